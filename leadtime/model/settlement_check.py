"""Warns of a subclass of Dynamics that changes what an order costs, but not the final settlement.

The settlement buys whatever is still owed. At the old price, it is a way round the new one: the policy then promises
in the last cycles what it would not buy, and the profit is too high.
"""

import warnings

import numpy as np

from leadtime.model.dynamics import Dynamics

_LARGEST_ORDER_PROBED = 1_000


def warn_of_a_stale_settlement(dynamics: Dynamics) -> None:
    scenario = dynamics.scenario
    if scenario.is_infinite or not scenario.waiting or type(dynamics).replenish is Dynamics.replenish:
        return
    if type(dynamics).settle is Dynamics.settle and _changes_the_cost_of_a_unit(dynamics):
        warnings.warn(
            f"{type(dynamics).__name__}.replenish changes what a unit costs, but settle still buys what is owed after "
            f"the last cycle at {scenario.costs.purchase:g} a unit; override settle too, if only to confirm that",
            stacklevel=2,
        )


def _changes_the_cost_of_a_unit(dynamics: Dynamics) -> bool:
    """In the last cycle. A fee for each order does not count, since the standard settlement pays none either."""
    cycle, capacity = dynamics.scenario.n_cycles - 1, dynamics.scenario.largest_order(dynamics.scenario.n_cycles - 1)
    quantities = np.arange(1, 1 + min(_LARGEST_ORDER_PROBED, dynamics.limits[cycle] if capacity is None else capacity))
    if len(quantities) < 2:
        return False
    states = dynamics.starting(0).repeat(len(quantities), axis=0)
    try:
        theirs = dynamics.replenish(cycle, states, quantities)[1]
    except Exception:  # the user's code need not be written for orders that it was never shown
        return False
    standard = Dynamics.replenish(dynamics, cycle, states, quantities)[1]
    return not np.allclose(np.diff(theirs), np.diff(standard), rtol=1e-9, atol=0)
