"""The pipeline's values, in states of the full model.

The recursion has them only before an order. Within a cycle nothing is decided, so a state is worth what the rest of the
demand makes of its stock.
"""

import copy

import numpy as np

from dp.arrays import Floats, Ints
from dp.fixed_point import Rise
from leadtime.engines.pipeline.box import Box
from leadtime.engines.pipeline.policy import PipelinePolicy
from leadtime.engines.pipeline.recursion import Recursion
from leadtime.engines.values import CheckableValues, Spot, spot_periods
from leadtime.model.answers import DELIVER, LOST
from leadtime.model.demand import RemainingDemand, chance_of_at_least, units_short
from leadtime.model.events import quantity_range
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.steps import Moment, Steps

_ANY_STOCK = 10**9
_MOST_KEPT_VALUES = 100_000_000


class PipelineValues(CheckableValues):
    """``by_cycle`` has the values before the first few orders. Infinite cycles have one array, and its ``rise``."""

    def __init__(self, box: Box, by_cycle: dict[int, Floats], rise: Rise | None, policy: PipelinePolicy):
        self._box, self._by_cycle, self._policy, self._scenario = box, by_cycle, policy, box.dynamics.scenario
        self._cash, self._remaining = cash_payoffs(self._scenario), RemainingDemand(self._scenario)
        self._has_all_cycles = self._scenario.is_infinite
        dynamics = copy.copy(box.dynamics)
        dynamics.limits = [_ANY_STOCK] * len(dynamics.limits)  # the box has limits of its own
        self.steps = Steps(dynamics)
        if rise is not None:
            self.rise, self.leeway = rise.middle, rise.most - rise.least

    def knows(self, moment: Moment) -> bool:
        return True

    def at(self, moment: Moment, states: Ints) -> Floats:
        cycle = self.steps.rules_of(moment)
        if moment.period:
            values = self._in_a_cycle(cycle, moment, states)
        elif moment.cycle == 0 and self._box.first_order is not None:
            values = np.full(len(states), np.nan)  # the recursion's own are for a free order
        else:
            values = self._before_ordering(cycle, states)
        return self._scenario.discount**cycle * values

    def _before_ordering(self, cycle: int, states: Ints) -> Floats:
        box, values = self._box, np.full(len(states), np.nan)
        if cycle not in self._by_cycle and not self._has_all_cycles:
            kept = _MOST_KEPT_VALUES // box.position.size
            self._by_cycle, self._has_all_cycles = (
                self._by_cycle | Recursion(box).from_the_second_cycle(None, kept),
                True,
            )
        if cycle in self._by_cycle:
            cells = box.cells_of(states)
            is_inside = (box.shape > cells.T).all(axis=1) & (cells.sum(axis=0) <= box.top)
            values[is_inside] = self._by_cycle[cycle][tuple(cells[:, is_inside])]
        return values

    def _in_a_cycle(self, cycle: int, moment: Moment, states: Ints) -> Floats:
        if moment.order is None:
            demand = self._remaining.from_period(cycle, moment.period)
        else:
            demand = np.append(np.zeros(moment.order.size), self._remaining.from_period(cycle, moment.period + 1))
        stock, (per_unit,) = states[:, 0], self._cash.answered
        lost = units_short(demand, stock)
        values: Floats = per_unit[DELIVER] * (np.arange(len(demand)) @ demand - lost) + per_unit[LOST] * lost

        # A row for each state, and a column for each number of units that it may sell.
        sold = np.arange(min(len(demand), stock.max() + 1))
        chances = np.where(sold < stock[:, None], demand[sold], chance_of_at_least(demand, stock)[:, None])
        row, units = np.nonzero((sold <= stock[:, None]) & (chances > 0))
        closing = states[row]
        closing[:, 0] -= units
        later = self._before_ordering(0 if self._scenario.is_infinite else cycle + 1, closing)
        worth = self._cash.left * closing[:, 0] + self._scenario.discount * later
        return values + np.bincount(row, chances[row, units] * worth, len(states))

    def most_to_order(self, cycle: int, states: Ints) -> Ints:
        dynamics, limits = self.steps.dynamics, self._box.limits
        least, most = quantity_range(dynamics, cycle, states)
        room = np.minimum(limits.order, limits.position - dynamics.position(states))
        return np.maximum(least, np.minimum(most, room))

    def spots(self, random: np.random.Generator, count: int) -> list[Spot]:
        """The likely states are those of some runs of the policy. Infinite cycles first fill the pipeline."""
        dynamics, scenario = self.steps.dynamics, self._scenario
        states, demand = dynamics.opening_state().repeat(count, axis=0), self._remaining.from_period(0, 1)
        for _ in range(2 * dynamics.delay + 1 if scenario.is_infinite else 1):
            stocked, _ = dynamics.replenish(0, states, self._policy.order_chances(0, states)[0][:, 0])
            asked = random.choice(len(demand), size=count, p=demand)
            states = _after_selling(stocked, asked)
        spots = [Spot(Moment(0, 0), dynamics.opening_state())]
        for period in spot_periods(scenario.n_periods):
            spots.append(Spot(Moment(0, period), _after_selling(stocked, asked * (period - 1) // scenario.n_periods)))
        return spots


def _after_selling(states: Ints, asked: Ints) -> Ints:
    after = states.copy()
    after[:, 0] = np.maximum(0, states[:, 0] - asked)
    return after
