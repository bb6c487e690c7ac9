"""The reduction's two engines.

One needs no MDP, and O(N + T) memory. The other stores the reduced MDP, which takes more memory, but gives it an LP,
constraints and infinite cycles.
"""

from functools import partial

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import (
    Answer,
    Cost,
    Evaluation,
    RanksFirstOrders,
    SearchesLevels,
    Task,
    Unsuited,
)
from leadtime.engines.policy import Decider
from leadtime.engines.reduction.check import certify, confirm
from leadtime.engines.reduction.dynamics import EXACT_WITH, ReducedDynamics, can_follow, is_papers_model
from leadtime.engines.reduction.forward import highest_stock
from leadtime.engines.reduction.policy import LevelPolicy
from leadtime.engines.reduction.recursion import Reduction
from leadtime.engines.reduction.values import ReducedValues
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.values import periods_in_windows
from leadtime.model.dynamics import check_first_order
from leadtime.model.features import features
from leadtime.model.levels import level_table
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.occupancy import LP_STATES
from lpmodels.thresholds import LevelBound
from validation.proof import Proof

# A cell is one stock in one step, and a target one stock in one cycle.
_SECONDS_PER_MARGIN_CELL, _SECONDS_PER_VALUE_CELL, _SECONDS_PER_TARGET = 100 / 3e10, 5e-9, 2e-6
_CELLS_OF_OVERHEAD = 2_000  # in each step of the check that goes with values
_BYTES_PER_TARGET = 24


class ReductionEngine(SearchesLevels, RanksFirstOrders):
    """Solves the reduction without an MDP."""

    title = "the reduction"
    supports = EXACT_WITH | features("model_reduced")

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self._reduction = Reduction(problem.scenario, stock.limits, options.order_up_to)

    @classmethod
    def cost(cls, problem: Problem, options: Options, stock: StockRange) -> Cost:
        scenario = problem.scenario
        if options.order_up_to is not None:
            check_first_order(scenario, options.order_up_to)
        stocks = highest_stock(scenario, stock.limits, options.order_up_to)
        targets, periods = stocks * scenario.n_cycles, scenario.n_periods * scenario.n_cycles
        if is_papers_model(scenario):
            seconds = max(periods * stocks * _SECONDS_PER_MARGIN_CELL, targets * _SECONDS_PER_TARGET)
        else:
            steps = periods * sum(max(customer.size_chances) for customer in scenario.classes)
            seconds = steps * (stocks + _CELLS_OF_OVERHEAD) * _SECONDS_PER_VALUE_CELL
        return Cost(seconds, targets * _BYTES_PER_TARGET / 1e6)

    @property
    def pairs(self) -> int:
        scenario = self.problem.scenario
        per_state = 3 if is_papers_model(scenario) else 2 + scenario.largest_size // 8
        return per_state * (self._reduction.top + 1) * scenario.n_periods * scenario.n_cycles

    @property
    def covers_all_stock(self) -> bool:
        return self.stock.top == self.problem.scenario.max_stock

    def solve(self, task: Task) -> Answer:
        reduction, levels = self._reduction, None
        noted = periods_in_windows(self.problem.scenario.n_periods)
        if task.options.levels is None:
            solved = reduction.optimum(task.deadline, noted)
            if not reduction.levels_describe(solved):
                raise Unsuited
        else:
            levels = level_table(self.problem.scenario, task.options.levels)
            imposed = reduction.in_every_cycle(levels)
            solved = reduction.between(imposed, imposed, task.deadline, noted=noted)
        dynamics = partial(self.stock.dynamics, self.problem, self.options.order_up_to)
        values = partial(ReducedValues, reduction, solved, dynamics, levels)
        method, evidence = "backward induction on the O(TN) reduction", partial(certify, reduction, solved, levels)
        return Answer(solved.policy, solved.profit, method, evidence, values=values)

    @property
    def highest_level(self) -> int:
        return self._reduction.top

    def within_levels(self, lowest: Ints, highest: Ints, deadline: Deadline, to_beat: float) -> LevelBound:
        reduction = self._reduction
        solved = reduction.between(reduction.in_every_cycle(lowest), reduction.in_every_cycle(highest))
        return LevelBound(solved.profit, solved.policy.tables[0][list(self.problem.scenario.waiting)])

    def evaluate(self, policy: Decider, deadline: Deadline) -> Evaluation:
        reduction, (levels, targets) = self._reduction, self._levels_and_targets(policy)
        solved = reduction.between(levels, levels, deadline, imposed_targets=targets)
        return Evaluation(
            np.array([solved.profit]),
            solved.policy.totals,
            with_best_orders=lambda: reduction.between(levels, levels).profit,
        )

    def _levels_and_targets(self, policy: Decider) -> tuple[tuple[Ints, ...], Ints]:
        """A policy's levels and order-up-to targets, for this engine's range of stock."""
        reduction, scenario = self._reduction, self.problem.scenario
        surplus = np.arange(reduction.top + 1)
        if isinstance(policy, LevelPolicy) and policy.demand.top <= reduction.top:
            targets = np.tile(surplus, (scenario.n_cycles, 1))  # from a surplus past its range, it orders nothing
            targets[:, : policy.demand.top + 1] = policy.targets
            return policy.tables, targets
        if not isinstance(policy, CardPolicy) or not can_follow(card := policy.card, scenario):
            raise Unsuited
        assert card.first_order is not None
        by_cycle = np.append(scenario.stock_before_ordering + card.first_order, card.target[1:])
        if by_cycle.max() > reduction.top:
            raise Unsuited
        levels = reduction.in_every_cycle(card.levels_in(scenario.n_periods)[list(scenario.waiting)])
        return levels, np.maximum(by_cycle[:, None], surplus)

    def by_first_order(self) -> dict[int, float]:
        scenario, profits = self.problem.scenario, self._reduction.optimum().by_opening.tolist()
        surplus = max(0, scenario.stock_before_ordering)
        ordered = range(surplus + scenario.smallest_order, len(profits), scenario.pack_size)
        return {stock: profits[stock] for stock in (surplus, *ordered)}


class ReducedMDPEngine(StoredEngine):
    """The stored engine on the reduced dynamics."""

    title = "the reduced MDP"
    # Not "deterministic": such a policy may use the promises in place of chance.
    supports = EXACT_WITH | features(
        *("infinite_cycles", "goal", "no_exception", "own_variables", "integer_variables"),
        *("stored_model", "method_lp", "model_reduced"),
    )
    model_name = "O(TN) reduction"
    dynamics_class = ReducedDynamics
    bytes_per_state = 300
    most_lp_states = LP_STATES

    @classmethod
    def states_between_orders(cls, problem: Problem, stock: StockRange) -> float:
        return problem.scenario.n_periods * sum(limit + 1 for limit in stock.limits)

    def confirmed(self, proof: Proof, task: Task) -> tuple[Proof, float | None]:
        goal, imposed = task.goal or self.problem.goal, task.options.levels
        levels = None if imposed is None else level_table(self.model.scenario, imposed)
        return confirm(proof, self.model, goal, self.goal_on_pairs.columns(proof.flow), levels), None

    def on_pairs(self, policy: Decider) -> tuple[Floats, Floats]:
        if isinstance(policy, CardPolicy):
            ignores_promises = can_follow(policy.card, self.problem.scenario)
        else:
            ignores_promises = policy.ignores_promises
        if not ignores_promises:
            raise Unsuited
        return super().on_pairs(policy)
