"""Size limits of the MDP, checked before its memory is taken."""

import math
import os
from collections.abc import Sequence

from dp.errors import TooLarge
from dp.mdp import MAX_PAIRS
from leadtime.model.dynamics import Dynamics
from leadtime.scenario.schema import Scenario

MAX_PERIODS_IN_ALL = 100_000
# Distinct states of one cycle, times the answers tried in each, times the length of a state.
MAX_TABLE_CELLS = 40_000_000
BYTES_PER_PAIR = 170  # to build, solve and check, without the LP


def _pairs_that_fit() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * 2 // 3 // BYTES_PER_PAIR
    except (AttributeError, ValueError, OSError):  # no sysconf on Windows
        return MAX_PAIRS


def least_states(scenario: Scenario, limits: Sequence[int], width: int) -> int:
    """A quick count of the states between orders: a lower bound, which is 0 where a rule cuts states."""
    if scenario.capacity is not None or scenario.supplier_lead_time or scenario.smallest_order > 1:
        return 0
    if scenario.has_backorders:
        return 0
    # After t periods, t orders or fewer have been promised for the `width - 1` coming cycle starts.
    return sum(limit + 1 for limit in limits) * math.comb(scenario.n_periods + width - 1, width)


class SizeGuard:
    """Refuses a model as soon as the states found so far show that it will not fit."""

    def __init__(self, dynamics: Dynamics, max_pairs: int | None = None):
        self._scenario = scenario = dynamics.scenario
        self._limit = min(max_pairs or MAX_PAIRS, _pairs_that_fit())
        if scenario.n_periods * scenario.n_cycles > MAX_PERIODS_IN_ALL:
            self._refuse(f"{scenario.n_periods * scenario.n_cycles:,} periods in all", f"{MAX_PERIODS_IN_ALL:,}")
        if dynamics.order_up_to is None and not dynamics.overrides("allows_order", "deliveries"):
            self.pairs(least_states(scenario, dynamics.limits, 1 + dynamics.ahead))

    def pairs(self, count: float) -> None:
        if count > self._limit:
            needed = f"about {count:.2g} state-action pairs or more ({count * BYTES_PER_PAIR / 1e9:.3g} GB)"
            self._refuse(needed, f"{self._limit:,}")

    def table(self, cells: int) -> None:
        if cells > MAX_TABLE_CELLS:
            self._refuse(f"a table of {cells:.2g} or more transitions for one cycle", f"{MAX_TABLE_CELLS:,}")

    def _refuse(self, needed: str, limit: str) -> None:
        scenario = self._scenario
        levers = {
            "periods": True,
            "cycles": scenario.n_cycles > 1,
            "the longest lead_time": scenario.longest_lead_time > 1,
            "sizes (count in larger lots)": any(len(customer.sizes) > 1 for customer in scenario.classes),
            "capacity": scenario.capacity is not None,
        }
        shrink = ", ".join(name for name, applies in levers.items() if applies)
        raise TooLarge(f"the model needs {needed}, past the limit of {limit}; shrink {shrink}, or set max_stock")
