"""The full MDP held in memory, and solved by DP and as an LP."""

from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.budget import Budget
from dp.evaluation import occupancy
from dp.mdp import MDP
from dp.optimum import optimise
from leadtime.engines.card.plan import dynamics_for_cards
from leadtime.engines.engine import (
    NEGLIGIBLE_ESCAPE,
    PAST_A_LIMIT,
    Answer,
    CardFigures,
    Cost,
    Earnings,
    ExplainsConflicts,
    RanksFirstOrders,
    SearchesLevels,
    Task,
    Unsuited,
)
from leadtime.engines.growth import backlog_sizes, extent_of, promise_bounds
from leadtime.engines.plan import Plan
from leadtime.engines.shadow_prices import constraint_results, name_of_the_objective
from leadtime.engines.stored.adoption import adopt
from leadtime.engines.stored.cards import CardPolicies
from leadtime.engines.stored.check import (
    backorders_lost,
    is_feasible,
    require_stationary,
    with_depth_check,
    with_smallest_amount,
    without_a_slow_lp,
)
from leadtime.engines.stored.expansion import Expansion
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.plan import TablePlan
from leadtime.engines.stored.size import MAX_PERIODS_IN_ALL
from leadtime.engines.stored.thresholds import nearest_levels, threshold_rule
from leadtime.model.card import Card
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import quantity_range, units_bought
from leadtime.model.features import ANY_HOOK, ANY_OPENING, features
from leadtime.model.goal import Goal
from leadtime.model.levels import level_table
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange, with_any_stock
from leadtime.scenario.schema import Scenario
from lpmodels.conflicts import ConstraintsConflict, explain
from lpmodels.constrained import solve_constrained
from lpmodels.side import Infeasible, Side
from lpmodels.thresholds import ThresholdRule
from validation.audit import broken_rows
from validation.checks import TOLERANCE
from validation.proof import LP_STATES, Proof, prove, with_kinks
from validation.relaxation import bound_with_variables

_SECONDS_PER_STATE, _SECONDS_PER_PERIOD = 0.3e-6, 200e-6
_SOLVES_FOR_A_GOAL, _SOLVES_WITHOUT_END = 6, 9


class StoredEngine(ExplainsConflicts, SearchesLevels, RanksFirstOrders):
    """The full model: every state that some orders and decisions reach."""

    title = "the stored MDP"
    supports = ANY_HOOK | features(
        *ANY_OPENING,
        *("capacity", "capacity_list", "max_stock", "allow_reject", "supplier_lead_time", "demand_factor"),
        *("min_order", "pack_size", "order_fee", "batches_over_cycles"),
        *("holding_per_period", "lost_cost", "waiting_cost", "costly_opening_stock"),
        *("whole_orders", "split_orders", "long_promises", "infinite_cycles", "backorders"),
        *("goal", "cycle_service", "cycle_spend", "no_exception", "average_without_exception", "deterministic"),
        *("flow_edits", "own_measures", "own_variables", "integer_variables", "dynamics"),
        *("stored_model", "method_lp", "model_full"),
    )
    model_name: ClassVar[str] = "full model"
    dynamics_class: ClassVar[type[Dynamics] | None] = None  # in place of the problem's own
    # The count of states can be three times too high, so the builder has the last word on these.
    bytes_per_state: ClassVar[int] = 133
    most_lp_states: ClassVar[int] = 3 * LP_STATES

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self.model = InventoryModel(
            stock.dynamics(problem, options.order_up_to, self.dynamics_class),
            every_order=options.every_order or problem.goal.needs_labels,
            all_openings=not options.reachable_only,
            max_pairs=options.max_pairs,
        )

    @classmethod
    def states_between_orders(cls, problem: Problem, stock: StockRange) -> float:
        scenario = problem.scenario
        promises = promise_bounds(scenario, 0.0, knots=8)
        copies = problem.copies_of_a_state * backlog_sizes(scenario, stock.floor)
        return extent_of(scenario, promises, stock.limits, copies).states

    @classmethod
    def states(cls, problem: Problem, stock: StockRange) -> float:
        """About those of the MDP, which has a decision node for each order that can have several answers."""
        scenario = problem.scenario
        if scenario.n_periods * scenario.n_cycles > MAX_PERIODS_IN_ALL:
            return np.inf
        return cls.states_between_orders(problem, stock) * (1 + _decisions(scenario))

    @classmethod
    def most_pairs(cls, problem: Problem, stock: StockRange) -> float:
        """An estimate that errs on the high side: every answer at every decision, and every order at a cycle start."""
        scenario = problem.scenario
        in_a_period = cls.states_between_orders(problem, stock) / scenario.n_periods
        quantities = min(stock.span, scenario.largest_orders(scenario.n_cycles).max()) / scenario.pack_size + 1
        answers = 2 + scenario.allow_reject + (scenario.longest_lead_time > 1)
        at_a_cycle_start = 3 * in_a_period  # promises pile up through a cycle, so its end has the most states
        return float(answers * cls.states(problem, stock) + at_a_cycle_start * quantities)

    @classmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost:
        scenario, states = problem.scenario, cls.states(problem, stock)
        if options.method == "lp" and not problem.has_goal and states > cls.most_lp_states:
            return PAST_A_LIMIT
        seconds = _SECONDS_PER_STATE * states + _SECONDS_PER_PERIOD * scenario.n_periods * scenario.n_cycles
        if problem.has_goal:
            seconds *= _SOLVES_FOR_A_GOAL
        if scenario.is_infinite:
            seconds *= _SOLVES_WITHOUT_END
        return Cost(seconds, states * cls.bytes_per_state / 1e6)

    @property
    def pairs(self) -> int:
        return self.model.mdp.n_pairs

    @cached_property
    def _cut_short(self) -> Ints:
        """The pairs that order as much as the range allows, where the problem would allow more."""
        model, pairs = self.model, []
        unlimited = self.stock.unlimited(self.problem, model.dynamics)
        for index, cycle in enumerate(model.cycles):
            largest = cycle.ordering.first_pair[1:] - 1
            most, ours = (quantity_range(d, index, cycle.ordering.entry.states)[1] for d in (unlimited, model.dynamics))
            pairs.append(model.mdp.pair_starts[model.ordering_stage(index)] + largest[most > ours])
        return np.concatenate(pairs)

    @property
    def covers_all_stock(self) -> bool:
        return not self._cut_short.size and self.stock.floor is None

    @cached_property
    def expansion(self) -> Expansion:
        return Expansion(self.model, self.problem.goal)

    @cached_property
    def mdp(self) -> MDP:
        """With the problem's objective as its reward."""
        return self.expansion.mdp(self.problem.goal)

    @cached_property
    def side(self) -> Side:
        return self.expansion.side(self.problem.goal)

    @cached_property
    def rule(self) -> ThresholdRule:
        return threshold_rule(self.model)

    def _program(self, task: Task) -> tuple[Goal, MDP, Side, Bools | None]:
        """The task's goal, its MDP and rows, and the pairs that its levels allow."""
        allowed = None
        if task.options.levels is not None:
            table = level_table(self.model.scenario, task.options.levels)
            allowed = self.rule.allowed(table, table)
        if task.goal is None:
            return self.problem.goal, self.mdp, self.side, allowed
        return task.goal, self.expansion.mdp(task.goal), replace(self.side, variables=task.goal.side.variables), allowed

    def solve(self, task: Task) -> Answer:
        options, budget = task.options, task.budget
        goal, mdp, side, allowed = self._program(task)
        assert options.method != "bounds"
        is_pooled = self.problem.scenario.is_pooled
        proof = prove(
            mdp,
            side,
            method=without_a_slow_lp(options.method, self.problem.scenario) if is_pooled else options.method,
            start=options.start,
            deterministic=options.deterministic,
            budget=budget,
            allowed=allowed,
            explained=False,
        )
        proof = self.confirmed(proof, goal, options)
        require_stationary(proof)
        bound, wider = None, self._with_any_stock(goal, side, options)
        if wider is not None:
            bound, proof = bound_with_variables(proof, wider, budget, allowed)
        if options.find_kinks:
            proof = with_kinks(proof, budget, wider, allowed)
        return Answer(
            TablePlan(self.model, proof.policy, proof.flow),
            proof.objective,
            f"{proof.method} on the {self.model_name}",
            proof.certificate,
            constraint_results(
                side,
                proof.activity,
                proof.prices,
                proof.kinks,
                mdp.sign,
                name_of_the_objective(goal, self.problem.scenario),
                goal.rate_rows,
            ),
            self.expansion.columns(proof.flow),
            np.zeros(0) if proof.point is None else proof.point,
            bound,
            proof,
            0.0 if goal.layout is None else self._chance_at_limit(proof.flow),
        )

    def _chance_at_limit(self, flow: Floats) -> float:
        quantity = np.concatenate([stage.action for stage in self.mdp.stages])[self._cut_short]
        return float(flow[self._cut_short] @ (quantity > 0))

    def confirmed(self, proof: Proof, goal: Goal, options: Options) -> Proof:
        """With any further checks on the model itself."""
        proof = with_smallest_amount(proof, goal, self.model.scenario)
        return proof if self.stock.floor is None else with_depth_check(proof, self.model)

    def _with_any_stock(self, goal: Goal, side: Side, options: Options) -> Side | None:
        if not self.problem.has_goal or self.covers_all_stock:
            return None
        return with_any_stock(self.problem, self.stock, goal, side, options)

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict | None:
        goal, mdp, side, allowed = self._program(task)
        if for_any_stock and not self.covers_all_stock:
            wider = self._with_any_stock(goal, side, task.options)
            if wider is None or is_feasible(mdp, wider, task.budget, allowed):
                return None
            side = wider
        return explain(mdp, side, task.budget, allowed)

    @property
    def highest_level(self) -> int:
        return self.rule.never

    def within_levels(self, lowest: Ints, highest: Ints, budget: Budget, to_beat: float) -> tuple[float, Ints]:
        mdp, allowed = self.mdp, self.rule.allowed(lowest, highest)
        if self.side.is_empty:
            best = optimise(mdp, np.where(allowed, mdp.reward, -np.inf))
            value, policy = mdp.objective(best.values), mdp.policy_of(best.choice)
        else:
            try:
                found = solve_constrained(mdp, self.side, Budget(), allowed=allowed)
            except Infeasible:
                return -np.inf, lowest
            value, policy = max(found.objective, found.bound), found.policy
        return value, lowest if lowest is highest else nearest_levels(self.rule, policy)

    def with_best_orders(self, policy: Floats) -> Floats:
        """The same answers to orders, with the replenishments that suit them best."""
        ordering = self.model.is_ordering
        best = optimise(self.mdp, np.where(ordering | (policy > 0), self.mdp.reward, -np.inf))
        return np.where(ordering, self.mdp.policy_of(best.choice), policy)

    def follow(self, plan: Plan) -> Earnings:
        mdp = self.mdp
        policy = adopt(self.model, plan).completed(mdp.policy_of(optimise(mdp).choice))
        flow = occupancy(mdp, policy)
        if self.side.is_empty:
            return Earnings(float(mdp.reward @ flow), float(mdp.reward @ occupancy(mdp, self.with_best_orders(policy))))
        broken, from_variables = broken_rows(self.side, flow, TOLERANCE)
        return Earnings(float(mdp.reward @ flow) + from_variables, None, tuple(self.side.names[row] for row in broken))

    @cached_property
    def _card_policies(self) -> CardPolicies:
        return CardPolicies(self.model, dynamics_for_cards(self.problem, self.stock, self.model.dynamics))

    def card_on_model(self, card: Card) -> TablePlan:
        """Raises Unsuited if the card leads to states that the model does not hold."""
        policy, is_other_order = self._card_policies.policy(card)
        flow = occupancy(self.model.mdp, policy)
        past_the_end = 0.0 if self.stock.floor is None else backorders_lost(self.model, flow)
        if flow[is_other_order].sum() + past_the_end > NEGLIGIBLE_ESCAPE:
            raise Unsuited
        return TablePlan(self.model, policy, flow)

    def evaluate_card(self, card: Card, budget: Budget) -> CardFigures:
        plan = self.card_on_model(card)
        return CardFigures(self.expansion.columns(plan.flow), plan.totals)

    def by_first_order(self) -> dict[int, float]:
        first, values = self.mdp.stages[0], optimise(self.mdp).values[self.mdp.targets_of(0)]
        profits, entry = first.reward + first.transition @ values, self.model.cycles[0].ordering.entry.states
        quantities = first.action[: first.first_pair[1]]
        bought = units_bought(self.model.dynamics, 0, entry[[0] * len(quantities)], quantities)
        # Of orders that come to the same stock, the best is listed.
        stocks = self.model.scenario.stock_before_ordering + bought
        return dict(sorted(zip(stocks.tolist(), profits.tolist(), strict=False)))


def _decisions(scenario: Scenario) -> int:
    """The decision nodes of one state in one period."""
    deciding = (c.size_chances for c in scenario.classes if c.lead_time or scenario.allow_reject)
    # A pooled order that needs no decision still has a transition for each of its sizes.
    as_much_again = scenario.largest_size // 4 if scenario.is_pooled else 0
    return sum(map(max if scenario.splits else len, deciding)) + as_much_again
