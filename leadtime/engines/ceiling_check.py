"""Confirms that demand cannot reach the stock limits, by Chernoff's bound rather than the code that set them."""

from collections.abc import Sequence

import numpy as np

from leadtime.model.money import negligible
from leadtime.scenario.schema import Scenario
from validation.certificate import Check

_NEGLIGIBLE = 1e-15
_TILTS = np.geomspace(1e-5, 60, 90)


def check_ceiling(scenario: Scenario, limits: Sequence[int], ahead: bool, spare: int, certain: bool) -> Check:
    """The chance that demand leaves fewer than ``spare`` units of a limit. With ``certain``, it must be 0.

    A limit must last its own cycle, or if ``ahead`` the rest of the horizon.
    """
    periods, repeats = np.unique(scenario.arrivals_in(None).T, axis=0, return_counts=True)
    largest = np.array([max(customer.size_chances) for customer in scenario.classes])
    most = int(repeats @ (largest * (periods > 0)).max(axis=1))
    left = np.arange(len(limits), 0, -1)  # the cycles to go
    if scenario.is_infinite:
        left += scenario.supplier_lead_time
    keeps = ahead or any(rule.rewards_buying_ahead for rule in scenario.rules.values())
    lasting = left if keeps else np.minimum(left, scenario.supplier_lead_time + 1)
    enough = np.array(limits) - spare - (scenario.smallest_order - 1)
    doubtful = (enough < lasting * most) & (np.array(limits) != scenario.max_stock)
    chance = float(doubtful.any())
    if doubtful.any() and not certain:
        # log E[exp(tilt * demand)] of one cycle; then P(demand > d) <= exp(that - tilt * (d + 1)) for every tilt.
        tilts = _TILTS / largest.max()
        sizes = [np.array(list(customer.size_chances.items())).T for customer in scenario.classes]
        by_class = np.array([np.expm1(np.outer(tilts, units)) @ chances for units, chances in sizes])
        growth = np.array([repeats @ np.log1p(periods @ per_order) for per_order in by_class.T])
        exponents = np.outer(lasting[doubtful], growth) - np.outer(enough[doubtful] + 1, tilts)
        chance = float(np.exp(min(0.0, exponents.min(axis=1).max())))
    return Check("demand_past_stock_limit", chance, negligible(_NEGLIGIBLE, scenario), f"stock {limits[0]}")
