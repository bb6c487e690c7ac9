"""The chance that a cycle's demand lets any policy promise more than the cut allows for.

Under the standard rules, what is promised for a cycle start or a later one is at most what was asked for by the classes
that can wait so long. No policy has a say in that. This follows its exact distribution through the periods, and shares
nothing with the inequality by which the cut was chosen.
"""

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.growth import PromiseBounds, opening_promises
from leadtime.scenario.schema import Scenario


def chance_of_unusual_demand(scenario: Scenario, bounds: PromiseBounds) -> float:
    """In any one cycle, at the highest demand factor."""
    ahead = scenario.longest_lead_time
    by_start = [_units_by_period(scenario, start) for start in range(ahead)]
    worst = 0.0
    for cycles_before, table in enumerate(bounds.table):
        history = ahead if scenario.is_infinite else cycles_before
        for_demand, chance = table - opening_promises(scenario, cycles_before), 0.0
        for start in range(ahead):
            # An order from k cycles ago is still promised for this start only if it could wait k more.
            earlier = [period for periods in by_start[start + 1 : start + 1 + history] for period in periods]
            limits = for_demand[np.searchsorted(bounds.elapsed, np.arange(scenario.n_periods + 1)), start]
            limits = np.append(np.full(len(earlier), limits[0]), limits[1:])
            chance += _chance_of_passing([*earlier, *by_start[start]], limits)
        worst = max(worst, chance)
    return worst


def _units_by_period(scenario: Scenario, start: int) -> Floats:
    """(periods, units): the distribution of what is asked for by the classes that can wait past ``start`` starts."""
    arrivals = scenario.arrivals_in(None)
    table = np.zeros((scenario.n_periods, scenario.largest_size + 1))
    for index, customer in enumerate(scenario.classes):
        if customer.latest_start > start:
            for size, share in customer.size_chances.items():
                table[:, size] += share * arrivals[index]
    table[:, 0] = np.maximum(0.0, 1 - table.sum(axis=1))
    return table


def _chance_of_passing(periods: list[Floats], limits: Ints) -> float:
    """That the running total of the periods' units is ever above that period's limit."""
    so_far, passed = np.ones(1), 0.0
    for units, limit in zip(periods, limits.tolist(), strict=True):
        so_far = np.convolve(so_far, units)
        passed += float(so_far[limit + 1 :].sum())
        so_far = so_far[: limit + 1]
    return passed
