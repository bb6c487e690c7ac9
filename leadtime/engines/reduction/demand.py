"""The distribution of a whole cycle's demand, which alone decides the surplus that the next cycle starts with."""

from collections.abc import Sequence

import numpy as np

from dp.arrays import Floats
from leadtime.engines.reduction.loops import drain_loop, run_in_blocks
from leadtime.model.demand import cycle_demand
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
        if self.scenario.largest_size > 1:
            return cycle_demand(self.scenario, cycle, self.top)
        # With 100,000 periods, only the compiled loop is quick enough.
        return demand_distribution(self.scenario.arrivals_in(cycle).sum(axis=0), self.top)


def demand_distribution(any_order: Floats, top: int) -> Floats:
    """P(orders in a cycle = d) for d from 0 to min(top, periods); the last entry includes all above."""
    periods = len(any_order)
    mass = np.zeros(min(top, periods) + 1)
    mass[-1] = 1.0
    nobody = np.zeros((0, periods))
    arguments = (any_order, nobody, nobody.astype(np.int64), mass, np.empty(periods), nobody)
    run_in_blocks(drain_loop, periods, len(mass), arguments)
    return mass[::-1].copy()
