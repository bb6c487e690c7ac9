"""The MDP over positions, solved by DP and as an LP, and then bounded for any position."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, owners_of
from dp.budget import Budget
from dp.errors import TooLarge
from dp.evaluation import occupancy
from dp.kernels import best_pairs
from dp.mdp import MDP
from dp.optimum import optimise
from leadtime.engines.card.plan import dynamics_for_cards
from leadtime.engines.engine import (
    NEGLIGIBLE_ESCAPE,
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
from leadtime.engines.plan import Plan
from leadtime.engines.position.check import bound_for_any_position
from leadtime.engines.position.model import PositionModel, position_range, states_at
from leadtime.engines.position.model_check import ModelCheck
from leadtime.engines.position.plan import PositionPlan
from leadtime.engines.shadow_prices import constraint_results, name_of_the_objective
from leadtime.engines.stored.check import require_stationary, with_smallest_amount, without_a_slow_lp
from leadtime.model.backlog import depth_check
from leadtime.model.card import Card
from leadtime.model.features import features
from leadtime.model.first_come import favours_delivering
from leadtime.model.goal import Goal
from leadtime.model.levels import level_table
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_limit import demand_ceiling
from leadtime.model.stock_range import StockRange
from lpmodels.conflicts import ConstraintsConflict, explain
from lpmodels.side import Infeasible, Side
from validation.audit import broken_rows
from validation.certificate import Check
from validation.checks import TOLERANCE
from validation.proof import Proof, prove, with_kinks

# For a pair or a transition, measured on two cores.
_SECONDS_EACH, _BYTES_EACH = 0.15e-6, 150
_SOLVES_WITHOUT_END, _SOLVES_FOR_A_GOAL = 10, 6


class PositionEngine(ExplainsConflicts, SearchesLevels, RanksFirstOrders):
    title = "the position"
    sums_demand = True
    supports = features(
        *("backorders", "infinite_cycles", "supplier_lead_time", "initial_on_order", "demand_factor", "split_orders"),
        *("capacity", "capacity_list", "max_stock", "min_order", "pack_size", "order_fee", "batches_over_cycles"),
        *("lost_cost", "waiting_cost", "costly_opening_stock", "goal", "cycle_spend", "method_lp"),
    )

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self.model = PositionModel(stock.dynamics(problem, options.order_up_to))
        self._model_check = ModelCheck(self.model)

    @classmethod
    def is_made_for(cls, problem: Problem) -> bool:
        scenario = problem.scenario
        if len(scenario.classes) > 1 or not scenario.has_backorders:
            return False
        # max_stock counts the units on order but not the backlog, which a position cannot tell apart.
        needs_more_state = scenario.max_stock is not None and scenario.supplier_lead_time > 0
        return not needs_more_state and favours_delivering(problem.goal)

    @classmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost:
        scenario, dynamics = problem.scenario, stock.dynamics(problem, options.order_up_to)
        lowest, highest = position_range(dynamics)
        count = highest + 1 - lowest
        targets = count if stock.floor is None or scenario.capacity is not None else stock.span
        quantities = min(targets, scenario.largest_orders(scenario.n_cycles).max()) / scenario.pack_size
        size = scenario.n_cycles * (count * (1 + 0.7 * quantities) + targets * demand_ceiling(scenario) / 4)
        solves = (_SOLVES_WITHOUT_END if scenario.is_infinite else 1) * (_SOLVES_FOR_A_GOAL if problem.has_goal else 1)
        return Cost(size * solves * _SECONDS_EACH, size * _BYTES_EACH / 1e6)

    @property
    def pairs(self) -> int:
        return self.model.mdp.n_pairs

    @property
    def covers_all_stock(self) -> bool:
        return self.stock.floor is None and self.stock.top == self.problem.scenario.max_stock

    @cached_property
    def _terms(self) -> Floats:
        """(terms of the goal, pairs)."""
        return np.array([self.model.values_of(term) for term in self.problem.goal.terms])

    @cached_property
    def _entry_checks(self) -> list[Check]:
        return self._model_check.of_the_entries(self.problem.goal.terms, self._terms)

    def program(self, goal: Goal) -> tuple[MDP, Side]:
        """The MDP with the goal's objective as its reward, and the goal's rows."""
        mdp = self.model.mdp
        if not goal.keeps_objective:
            mdp = replace(mdp.with_reward(goal.gain @ self._terms, keep_ties=goal.is_profit), minimise=goal.minimise)
        return mdp, replace(goal.side, on_pairs=sparse.csr_array(goal.side.on_pairs @ self._terms))

    def solve(self, task: Task) -> Answer:
        options, scenario, goal = task.options, self.problem.scenario, task.goal or self.problem.goal
        if not favours_delivering(goal) or (options.levels is not None and level_table(scenario, options.levels).any()):
            raise Unsuited
        assert options.method != "bounds"
        mdp, side = self.program(goal)
        method = without_a_slow_lp(options.method, scenario)
        proof = prove(mdp, side, method=method, start=options.start, budget=task.budget, explained=False)
        require_stationary(proof)
        proof = with_smallest_amount(proof, goal, scenario)
        depth = depth_check(scenario, self.model.chance_past_the_end(proof.flow))
        measures = self._model_check.of_the_measures(proof.flow)
        proof, bound = proof.judged(proof.certificate.extended(depth, *self._entry_checks, measures)), None
        if not self.problem.has_goal and task.goal is None:
            proof, bound = self._for_any_position(proof)
        if options.find_kinks:
            proof = with_kinks(proof, task.budget)
        objective = name_of_the_objective(goal, self.problem.scenario)
        return Answer(
            PositionPlan.of(self.model, proof.policy, proof.flow),
            proof.objective,
            f"{proof.method} on the stock position",
            proof.certificate,
            constraint_results(side, proof.activity, proof.prices, proof.kinks, mdp.sign, objective, goal.rate_rows),
            self._terms @ proof.flow,
            np.zeros(0),
            bound,
        )

    def _for_any_position(self, proof: Proof) -> tuple[Proof, float | None]:
        """The bound, if the policy reaches it. If not, the range is widened until that adds nothing."""
        evidence = proof.certificate.evidence
        values = proof.bias if self.problem.scenario.is_average else proof.values
        if evidence is None or values is None:
            return proof, None
        bound = bound_for_any_position(self.model, values[: len(self.model.before)])
        # The two recursions share no code, so a policy that beats the bound would show a fault in one of them.
        agreement = evidence.compared("separate_recursion", max(0.0, evidence.earned - bound))
        # Half of the tolerance is left for the certificate's own gap.
        is_reached = evidence.compared("gap", 2 * (bound - evidence.earned)).ok
        return proof.judged(proof.certificate.extended(agreement)), bound if is_reached else None

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict | None:
        if for_any_stock and not self.covers_all_stock:
            return None
        return explain(*self.program(task.goal or self.problem.goal), task.budget)

    @property
    def highest_level(self) -> int:
        """No other class needs the stock, so none is held back."""
        return 0

    def within_levels(self, lowest: Ints, highest: Ints, budget: Budget, to_beat: float) -> tuple[float, Ints]:
        if lowest.any():
            raise TooLarge("levels: one above 0 needs the full model, which is too large; with one class, 0 is best")
        mdp, side = self.program(self.problem.goal)
        try:
            return prove(mdp, side, method="dp", budget=budget, explained=False).objective, lowest
        except Infeasible:
            return -np.inf, lowest

    def follow(self, plan: Plan) -> Earnings:
        if not isinstance(plan, PositionPlan):
            raise Unsuited
        model, (mdp, side) = self.model, self.program(self.problem.goal)
        policy = np.ones(mdp.n_pairs)
        for cycle, orders in enumerate(model.orders):
            quantities, chances = plan.order_chances(cycle, states_at(model.dynamics, model.before))
            owner = owners_of(orders.first_pair)
            is_taken = quantities[owner] == orders.quantity[:, None]
            policy[model.ordering_pairs(cycle)] = (chances[owner] * is_taken).sum(axis=1)
        flow = occupancy(mdp, policy)
        broken, _ = broken_rows(side, flow, TOLERANCE)
        # Its answers to customers are the best ones, so with the best orders it would be the optimum.
        reordered = mdp.objective(optimise(mdp).values) if side.is_empty else None
        return Earnings(float(mdp.reward @ flow), reordered, tuple(side.names[row] for row in broken))

    def evaluate_card(self, card: Card, budget: Budget) -> CardFigures:
        if card.levels.any() or card.reserves.any():
            raise Unsuited
        model, mdp = self.model, self.model.mdp
        dynamics, states = dynamics_for_cards(self.problem, self.stock), states_at(model.dynamics, model.before)
        off_by = np.zeros(mdp.n_pairs)  # from the card's quantity
        for cycle, orders in enumerate(model.orders):
            wanted = card.quantities(dynamics, cycle, states)[owners_of(orders.first_pair)]
            off_by[model.ordering_pairs(cycle)] = np.abs(orders.quantity - wanted)
        flow = occupancy(mdp, mdp.policy_of(best_pairs(-off_by, mdp.first_pair, 0.0)[1]))
        if flow[off_by > 0].sum() + model.chance_past_the_end(flow) > NEGLIGIBLE_ESCAPE:
            raise Unsuited
        return CardFigures(self._terms @ flow, partial(model.totals, flow))

    def by_first_order(self) -> dict[int, float]:
        mdp, orders = self.model.mdp, self.model.orders[0]
        first, opening = mdp.stages[0], int(mdp.initial.argmax())
        profits = first.reward + first.transition @ optimise(mdp).values[mdp.targets_of(0)]
        pairs = slice(orders.first_pair[opening], orders.first_pair[opening + 1])
        return dict(zip(orders.reached[pairs].tolist(), profits[pairs].tolist(), strict=True))
