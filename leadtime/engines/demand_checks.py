"""Confirms what the engines take for granted of demand: how high it can go, and its distribution in a cycle.

Each check works from the scenario, by other mathematics than the code that it checks.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from dp.arrays import Floats
from leadtime.model.demand import cycle_demand
from leadtime.model.money import negligible
from leadtime.scenario.schema import Scenario
from validation.certificate import Check

_NEGLIGIBLE = 1e-15
_TILTS = np.geomspace(1e-5, 60, 90)
_FREQUENCIES = 16
_TOLERANCE = 1e-10  # of a characteristic function


def check_ceiling(scenario: Scenario, limits: Sequence[int], ahead: bool, spare: int, certain: bool) -> Check:
    """The chance that demand takes a stock limit down to under ``spare`` units. With ``certain``, it must be 0.

    A limit must last its own cycle, or if ``ahead`` the rest of the horizon. The chance is Chernoff's bound.
    """
    periods, repeats = np.unique(scenario.arrivals_in(None).T, axis=0, return_counts=True)
    largest = np.array([max(customer.size_chances) for customer in scenario.classes])
    most = int(repeats @ (largest * (periods > 0)).max(axis=1))
    left = np.arange(len(limits), 0, -1)  # the cycles to go
    if scenario.is_infinite:
        left += scenario.supplier_lead_time
    buys_ahead = ahead or any(rule.rewards_buying_ahead for rule in scenario.rules.values())
    cycles_to_last = left if buys_ahead else np.minimum(left, scenario.supplier_lead_time + 1)
    enough = np.array(limits) - spare - (scenario.smallest_order - 1)
    may_run_out = (enough < cycles_to_last * most) & (np.array(limits) != scenario.max_stock)
    chance = float(may_run_out.any())
    if may_run_out.any() and not certain:
        # log E[exp(tilt * demand)] of one cycle; then P(demand > d) <= exp(that - tilt * (d + 1)) for every tilt.
        tilts = _TILTS / largest.max()
        sizes = [np.array(list(customer.size_chances.items())).T for customer in scenario.classes]
        by_class = np.array([np.expm1(np.outer(tilts, units)) @ chances for units, chances in sizes])
        growth = np.array([repeats @ np.log1p(periods @ per_order) for per_order in by_class.T])
        exponents = np.outer(cycles_to_last[may_run_out], growth) - np.outer(enough[may_run_out] + 1, tilts)
        chance = float(np.exp(min(0.0, exponents.min(axis=1).max())))
    return Check("demand_past_stock_limit", chance, negligible(_NEGLIGIBLE, scenario), f"stock {limits[0]}")


def check_demand(scenario: Scenario) -> Check:
    """The largest error in any cycle's distribution, which some engines and their checks take from the same code.

    It compares characteristic functions, E exp(i t D), at some frequencies t. Under the scenario that is a closed
    formula, with no convolution and no tail to cut. A distribution with a wrong mean, spread or tail does not match it.
    """
    first_with_factor = {scenario.factor_in(cycle): cycle for cycle in reversed(range(scenario.n_cycles))}
    errors = {cycle: _error_in(scenario, cycle) for cycle in first_with_factor.values()}
    worst = max(errors, key=errors.__getitem__)
    return Check("demand_distribution", errors[worst], _TOLERANCE, f"cycle {worst + 1}")


def _error_in(scenario: Scenario, cycle: int) -> float:
    chances = cycle_demand(scenario, cycle)
    frequencies = np.geomspace(1 / len(chances), math.pi, _FREQUENCIES)
    return float(np.abs(_transform(chances, frequencies) - _from_the_scenario(scenario, cycle, frequencies)).max())


def _transform(chances: Floats, frequencies: Floats) -> NDArray[np.complex128]:
    """The characteristic function of a distribution of 0, 1, 2, … units, at these frequencies."""
    return np.asarray(np.exp(1j * np.outer(frequencies, np.arange(len(chances)))) @ chances, dtype=np.complex128)


def _from_the_scenario(scenario: Scenario, cycle: int, frequencies: Floats) -> NDArray[np.complex128]:
    """The characteristic function of a cycle's demand, in closed form. Independent demands multiply theirs."""
    sizes = [np.array([0.0, *customer.sizes]) / sum(customer.sizes) for customer in scenario.classes]
    added = np.array([_transform(chances, frequencies) - 1 for chances in sizes])
    if scenario.is_pooled:
        return np.asarray(np.exp(np.sum(scenario.classes[0].rate or 0.0) * added[0]))
    return np.asarray(np.prod(1 + scenario.arrivals_in(cycle).T @ added, axis=0))
