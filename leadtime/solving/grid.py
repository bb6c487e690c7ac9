"""Chooses the number of periods for demand given in continuous time."""

import math
from collections.abc import Callable

import numpy as np

from dp.budget import Budget
from dp.errors import TooLarge
from leadtime.problem.problem import Discretisation
from leadtime.scenario.fields import MAX_PERIODS
from leadtime.scenario.schema import Scenario

# Models that need an MDP stop refining here, so that a solve stays within seconds.
GRID_PAIRS = 4_000_000
_ITERATED_PERIODS = 3_000  # in all cycles, where constraints or an infinite horizon take many sweeps
_SAFETY = 1.5


def coarsest_grid(scenario: Scenario) -> int:
    """The fewest periods that hold the busiest part's orders, with edges on the rates' own where that is cheap."""
    rates = [np.atleast_1d(customer.rate or 0.0) for customer in scenario.classes]
    needed = max(4, math.ceil(sum(rate.max() * len(rate) for rate in rates)))
    step = math.lcm(*(len(rate) for rate in rates))
    step = step if step <= 200 else 1
    return step * math.ceil(needed / step)


def choose_grid(scenario: Scenario, profit_on: Callable[[int, int | None], float], budget: Budget) -> Discretisation:
    """Doubles the periods until the profit settles within ``rate_tolerance``, or the model grows too large.

    The error halves with the grid's step, so it is about the last change in profit, and half the one
    before. The reported error is the larger of the two, with a margin. It is an estimate, not a proof.
    """
    periods = coarsest_grid(scenario)
    if 2 * periods > MAX_PERIODS:
        raise TooLarge(f"rate: it needs over {MAX_PERIODS:,} periods; count orders in larger lots")
    profits = [profit_on(count, None) for count in (periods, 2 * periods)]
    periods *= 2
    iterates = scenario.constraints or scenario.is_infinite
    finest = _ITERATED_PERIODS // scenario.n_cycles if iterates else MAX_PERIODS
    while True:
        changes = np.abs(np.diff(profits[-3:]))
        error = _SAFETY * float(max(changes[-1], changes[0] / 2))
        if (error <= scenario.rate_tolerance and len(profits) > 2) or budget.expired or 2 * periods > finest:
            break
        budget.report(f"choosing the grid: {periods:,} periods leave an error near {error:.3g}")
        try:
            profits.append(profit_on(2 * periods, GRID_PAIRS))
        except TooLarge:
            break
        periods *= 2
    return Discretisation(periods, error, 2 * profits[-1] - profits[-2], error <= scenario.rate_tolerance)
