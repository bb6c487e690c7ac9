"""The full model at real volumes: swept a period at a time, and proven by a separate bound."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.errors import TooLarge
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import (
    NEGLIGIBLE_ESCAPE,
    PAIRS_PER_SECOND,
    Answer,
    Cost,
    Evaluation,
    ExplainsConflicts,
    RanksFirstOrders,
    SearchesLevels,
    Task,
    Unsuited,
)
from leadtime.engines.policy import Decider
from leadtime.engines.shadow_prices import constraint_results, name_of_the_objective
from leadtime.engines.swept.check import certify
from leadtime.engines.swept.decisions import CardDecisions
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.ledger import GoalOnLayout, Ledger, evaluate, ledger_of
from leadtime.engines.swept.level_bounds import LevelBounds
from leadtime.engines.swept.policy import SweptPolicy
from leadtime.engines.swept.search import BestMixture, value_of
from leadtime.engines.swept.sizing import cost_of, effort_of, has_hold_limit, narrow_start, replaces_limits
from leadtime.engines.swept.truncation import quantities_listed_and_allowed
from leadtime.engines.swept.values import SweptValues
from leadtime.engines.swept.widening import Widening
from leadtime.model.events import units_bought
from leadtime.model.features import ANY_OPENING, features, hooks
from leadtime.model.goal import Goal
from leadtime.model.levels import level_table
from leadtime.model.measures import total_of
from leadtime.model.money import typical_amount
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange, with_any_stock
from leadtime.scenario.schema import Scenario
from lpmodels.conflicts import ConstraintsConflict, explain_by, may_be_met
from lpmodels.highs import SolverFailure
from lpmodels.kinks import rows_not_moved_alone
from lpmodels.side import Kink, Side, SideSolution
from lpmodels.thresholds import LevelBound

_NO_LEEWAY = 1e-8  # as a share of the objective
_UNSETTLED = 1e-5  # likewise
_LEAST_OVERLAP = 1e-6


class SweptEngine(ExplainsConflicts, SearchesLevels, RanksFirstOrders):
    """Solves the full model without storing it, within a truncation that the certificate pays for."""

    title = "the swept method"
    supports = features(
        *ANY_OPENING,
        *("capacity", "capacity_list", "max_stock", "allow_reject", "supplier_lead_time", "demand_factor"),
        *("overtime_capacity", "overtime", "breakdown_chance", "breakdown_capacity", "late"),
        *("min_order", "pack_size", "order_fee", "batches_over_cycles"),
        *("holding_per_period", "lost_cost", "waiting_cost", "costly_opening_stock"),
        *("whole_orders", "split_orders", "long_promises", "infinite_cycles", "backorders"),
        *("goal", "cycle_service", "cycle_spend", "own_variables", "integer_variables", "own_measures"),
        *("dynamics", "model_full"),
    ) | hooks(
        *("order_range", "rounded_up", "allows_order", "deliveries", "replenish", "coverable", "project"),
        *("demand_factor", "answers", "answer", "lose", "served", "period_cost"),
        *("close", "carry_over", "settle", "bought_on_closing", "spent_on_closing"),
    )
    is_for_large_models = True

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self._dynamics = stock.dynamics(problem, options.order_up_to)
        self._widening = Widening(problem, stock, self._dynamics)
        self._level_bounds = LevelBounds(self._widening, problem.goal)
        self._has_room_for_cards = False

    @classmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost:
        return cost_of(problem, stock)

    @classmethod
    def first_range(cls, problem: Problem, stock: StockRange, at_least: int) -> StockRange:
        return narrow_start(problem, stock, at_least)

    @cached_property
    def pairs(self) -> int:
        """The work of one pass. A user's dynamics are asked in every state, so their layout counts too."""
        effort = effort_of(self.problem, self.stock)
        seconds = effort.one_pass if self.problem.has_built_in_rules else effort.one_pass + effort.layout
        return int(seconds * PAIRS_PER_SECOND)

    @cached_property
    def covers_all_stock(self) -> bool:
        if replaces_limits(self.problem):
            return True
        if self.stock.floor is not None:
            return False
        dynamics = self._dynamics
        unlimited = self.stock.unlimited(self.problem, dynamics)
        if self.problem.has_built_in_rules:
            # The layout leaves out high stocks, so it cannot show whether the range would stop them.
            scenario = dynamics.scenario
            most = _stock_within_reach(scenario)
            if scenario.is_infinite and scenario.largest_order(0) != 0:  # orders without end can build any stock
                most[0] = np.inf
            return bool(np.all(np.minimum(unlimited.limits, most) <= dynamics.limits))
        layout = self._widening.search(Deadline()).layout
        for cycle, ordering in enumerate(layout.ordering):
            listed, allowed = quantities_listed_and_allowed(layout, cycle)
            considered = allowed if layout.truncation.hold is None else listed
            if np.any(unlimited.order_range(cycle, ordering.groups.states)[1] > considered):
                return False
        return True

    def _levels(self, options: Options) -> Ints | None:
        return None if options.levels is None else level_table(self.problem.scenario, options.levels)

    def solve(self, task: Task) -> Answer:
        goal, started = task.goal or self.problem.goal, time.monotonic()
        levels = self._levels(task.options)
        known = self._level_bounds.solved(levels) if task.goal is None else None
        found = known or self._widening.best(goal, levels, task.deadline)
        if task.goal is None and levels is None:
            self._level_bounds.learn_from(found)
        _require_settled_values(found)
        _require_one_steady_state(found)
        leeway = found.policies[0].backward.leeway
        is_own_figure = not found.truncation_may_matter and leeway <= _NO_LEEWAY * abs(found.objective)
        objective = found.objective if is_own_figure else value_of(found, goal).on_paths_inside
        policy = SweptPolicy(found.shares.tolist(), found.policies)
        method = f"backward induction, swept over {found.upper.layout.states_swept:,} states"
        answer = Answer(
            policy, objective, method, partial(certify, found, goal), values=partial(SweptValues, found, goal)
        )
        if task.deadline.remaining < 2 * (time.monotonic() - started):
            # Left until it is read, the certificate would take the job past its time limit.
            answer = replace(answer, evidence=answer.certificate)
        return self._with_goal(answer, found, goal, task) if self.problem.has_goal else answer

    def _with_goal(self, answer: Answer, found: BestMixture, goal: Goal, task: Task) -> Answer:
        """Adds what the goal's terms and rows come to."""
        by_policy = np.array([found.terms.totals(policy.ledger) for policy in found.policies])
        terms = found.shares @ by_policy
        answer = replace(
            answer, columns=terms, point=found.point, bound_for_any_stock=self._for_any_stock(goal, found, task)
        )
        if found.generated is None:
            return answer
        activity = goal.side.activity(terms, found.point)
        moves = found.shares[:, None] * (goal.side.on_pairs @ (by_policy - terms).T).T
        kinks = dict.fromkeys(rows_not_moved_alone(goal.side, activity, list(moves), found.point).tolist(), Kink())
        sign, name = -1.0 if goal.minimise else 1.0, name_of_the_objective(goal, self.problem.scenario)
        results = constraint_results(goal.side, activity, found.prices, kinks, sign, name, goal.rate_rows)
        search = "column generation" if found.branching is None else "branch and price"
        return replace(answer, method=f"{search} (HiGHS master) and {answer.method}", constraints=results)

    def _for_any_stock(self, goal: Goal, found: BestMixture, task: Task) -> float | None:
        """The bound, if it holds for any stock: units past the range must cost more than they bring at the prices."""
        if found.confined_to is not None:
            return None
        for side, prices, weight in found.proofs(goal.side):
            wider = with_any_stock(self.problem, self.stock, goal, side, task.options)
            if wider is None or not np.isfinite(wider.dual_constant(prices, weight * wider.variables.gain)):
                return None
        return found.bound

    def conflict(self, task: Task, for_any_stock: bool) -> ConstraintsConflict | None:
        goal, levels = task.goal or self.problem.goal, self._levels(task.options)
        side = goal.side

        def solve(rows: Side, gain: Floats) -> SideSolution:
            return self._widening.best(replace(goal, gain=gain, side=rows), levels, task.deadline).as_side_solution()

        if for_any_stock and not self.covers_all_stock:
            wider = with_any_stock(self.problem, self.stock, goal, side, task.options)
            if wider is None or may_be_met(solve, wider):
                return None
            side = wider
        return explain_by(solve, side, task.deadline)

    @property
    def infeasible_up_to(self) -> int | None:
        return self._widening.infeasible_up_to

    @property
    def highest_level(self) -> int:
        scenario = self.problem.scenario
        most = self.stock.top + scenario.n_periods * scenario.largest_size * self._dynamics.width
        if scenario.capacity is not None and self.problem.has_built_in_rules and not scenario.is_infinite:
            most = min(most, int(scenario.largest_orders(scenario.n_cycles).sum()))
        return max(scenario.opening.owned + most, self._dynamics.order_up_to or 0)

    @property
    def levels_bounded_up_to(self) -> int | None:
        return self._level_bounds.confined_to

    @property
    def stock_for_levels(self) -> StockRange:
        """All that the capacity allows, since the hold limit sets the work. One search then serves for any stock."""
        scenario = self.problem.scenario
        if scenario.capacity is None or scenario.is_infinite or not has_hold_limit(self.problem):
            return self.stock
        most = _stock_within_reach(scenario)
        return self.stock if self.covers_all_stock else self.stock.at_least(scenario, tuple(most.astype(int)))

    def promising_levels(self, deadline: Deadline) -> Iterator[Ints]:
        return self._level_bounds.promising(self.highest_level, deadline)

    def prepare_levels(self, ranges: Sequence[tuple[Ints, Ints]]) -> None:
        self._level_bounds.prepare(ranges)

    def within_levels(self, lowest: Ints, highest: Ints, deadline: Deadline, to_beat: float) -> LevelBound:
        return self._level_bounds.within(lowest, highest, deadline, to_beat)

    def evaluate(self, policy: Decider, deadline: Deadline) -> Evaluation:
        if isinstance(policy, CardPolicy):
            terms, ledger = self._ledger_of_a_card(policy, deadline)
            shares, ledgers = [1.0], [ledger]
        elif isinstance(policy, SweptPolicy):
            terms = GoalOnLayout(self._laid_out_like(policy.layout, deadline), self.problem.goal)
            shares = policy.shares.tolist()
            ledgers = [evaluate(terms.layout, each.backward, deadline, terms.own) for each in policy.policies]
            if max(ledger.escaped + ledger.backorders_lost(terms.layout) for ledger in ledgers) > NEGLIGIBLE_ESCAPE:
                raise SolverFailure("the true demand is too far past the believed for the policy to cover it")
        else:
            raise Unsuited
        columns = np.array(shares) @ np.array([terms.totals(ledger) for ledger in ledgers])
        mixed = list(zip(shares, ledgers, strict=True))
        return Evaluation(columns, lambda: total_of([(share, each) for share, one in mixed for each in one.by_cycle]))

    def _laid_out_like(self, theirs: Layout, deadline: Deadline) -> Layout:
        """This problem on the states of another."""
        stock = StockRange(tuple(theirs.dynamics.limits), True, theirs.dynamics.position_floor)
        layout = Layout(stock.dynamics(self.problem), theirs.truncation, deadline)
        for ours, other in zip(layout.selling, theirs.selling, strict=True):
            if not np.array_equal(ours.space.start, other.space.start):
                raise TooLarge("the belief's dynamics reach other states, and the model is too large to store")
        return layout

    def _ledger_of_a_card(self, policy: CardPolicy, deadline: Deadline) -> tuple[GoalOnLayout, Ledger]:
        """A card may hold more stock than the optimum does, so the layout is widened once if paths leave it."""
        while True:
            terms = self._widening.search(deadline).terms
            ledger = ledger_of(
                terms.layout, CardDecisions(terms.layout, policy.card, policy.dynamics), deadline, terms.own
            )
            if ledger.escaped + ledger.imbalance + ledger.backorders_lost(terms.layout) <= NEGLIGIBLE_ESCAPE:
                return terms, ledger
            if self._has_room_for_cards or not has_hold_limit(self.problem) or not self._widening.widen(True, deadline):
                raise Unsuited
            self._has_room_for_cards = True

    def by_first_order(self) -> dict[int, float]:
        goal, owned = self.problem.goal, self.problem.scenario.stock_before_ordering
        backward = self._widening.best(goal, None, Deadline()).policies[0].backward
        ordering, start = backward.layout.ordering[0], backward.layout.start_group
        quantities = ordering.quantity[ordering.first_pair[start] : ordering.first_pair[start + 1]].astype(np.int64)
        bought = units_bought(self._dynamics, 0, backward.layout.start.repeat(len(quantities), axis=0), quantities)
        return dict(sorted(zip((owned + bought).tolist(), backward.by_first_order.tolist(), strict=True)))


def _stock_within_reach(scenario: Scenario) -> Floats:
    """Per cycle, the stock of a supplier who places the largest orders and sells nothing."""
    return scenario.opening.owned + np.cumsum(scenario.largest_orders(scenario.n_cycles))


def _require_settled_values(found: BestMixture) -> None:
    """Raises Unsuited unless relative value iteration has settled.

    That needs one long-run average for all states. Orders that all come in pairs give two.
    """
    scenario = found.terms.layout.scenario
    if not scenario.is_average:
        return
    for policy in found.policies:
        if policy.backward.leeway > _UNSETTLED * max(abs(policy.backward.value), typical_amount(scenario)):
            raise Unsuited(
                "cycles: the long-run average did not settle, and the model is too large to store. That happens "
                "where the average depends on the state that it starts from, or where stock lasts very many cycles; "
                "count in the lots in which goods are bought and sold, or use a discount below 1"
            )


def _require_one_steady_state(found: BestMixture) -> None:
    """Refuses a mixture that no stationary randomised policy can match in the long run, since its paths never meet."""
    if len(found.policies) == 1 or not found.terms.layout.scenario.is_average:
        return
    starts = [policy.ledger.by_group for policy in found.policies]
    meet = np.array([[np.minimum(ours, theirs).sum() > _LEAST_OVERLAP for theirs in starts] for ours in starts])
    if not np.linalg.matrix_power(meet, len(starts)).all():
        raise SolverFailure(
            f"no stationary policy attains the optimum of {found.objective:.6f} a cycle: it needs a random choice "
            "between policies with hardly a state in common; use a discount just below 1"
        )
