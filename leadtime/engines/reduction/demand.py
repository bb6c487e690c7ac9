"""The distribution of a whole cycle's demand, which alone decides the surplus that the next cycle starts with."""

from collections.abc import Sequence

import numpy as np

from dp.arrays import Floats
from dp.budget import check_time
from leadtime.engines.reduction.loops import drain_loop, run_in_blocks
from leadtime.scenario.schema import Scenario


def highest_stock(scenario: Scenario, limits: Sequence[int], order_up_to: int | None) -> int:
    return max(*limits, scenario.stock_before_ordering, order_up_to or 0)


class CycleDemand:
    """For stocks up to ``top``. Cycles with the same demand factor share their distribution."""

    def __init__(self, scenario: Scenario, top: int):
        self.scenario, self.top = scenario, top
        self._by_factor: dict[float, Floats] = {}

    def in_cycle(self, cycle: int) -> Floats:
        """P(units asked for = d), for d from 0 to at most ``top``. The last entry includes all above."""
        factor = self.scenario.factor_in(cycle)
        if factor not in self._by_factor:
            self._by_factor[factor] = self._units_asked(cycle)
        return self._by_factor[factor]

    def _units_asked(self, cycle: int) -> Floats:
        arrivals, top = self.scenario.arrivals_in(cycle), self.top
        if self.scenario.largest_size == 1:
            return demand_distribution(arrivals.sum(axis=0), top)
        mass: Floats = np.ones(1)
        for in_period in arrivals.T @ size_table(self.scenario):
            check_time()
            in_period[0] = max(0.0, 1 - in_period.sum())
            mass = np.convolve(mass, in_period)
            if len(mass) > top:
                mass = np.append(mass[:top], mass[top:].sum())
        return mass


def size_table(scenario: Scenario) -> Floats:
    """(classes, sizes from 0): their probabilities."""
    table = np.zeros((len(scenario.classes), scenario.largest_size + 1))
    for row, customer in zip(table, scenario.classes, strict=True):
        for size, chance in customer.size_chances.items():
            row[size] = chance
    return table


def demand_distribution(any_order: Floats, top: int) -> Floats:
    """P(orders in a cycle = d) for d from 0 to min(top, periods); the last entry includes all above."""
    periods = len(any_order)
    mass = np.zeros(min(top, periods) + 1)
    mass[-1] = 1.0
    nobody = np.zeros((0, periods))
    arguments = (any_order, nobody, nobody.astype(np.int64), mass, np.empty(periods), nobody)
    run_in_blocks(drain_loop, periods, len(mass), arguments)
    return mass[::-1].copy()
