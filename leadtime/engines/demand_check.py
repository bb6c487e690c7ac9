"""Confirms the distribution of a cycle's demand, which some engines and their checks take from the same code.

It compares characteristic functions, E exp(i t D), at some frequencies t. Under the scenario that is a closed formula,
with no convolution and no tail to cut. A distribution with a wrong mean, spread or tail does not match it.
"""

import math

import numpy as np
from numpy.typing import NDArray

from dp.arrays import Floats
from leadtime.model.cycle_demand import cycle_demand
from leadtime.scenario.schema import Scenario
from validation.certificate import Check

_FREQUENCIES = 16
_TOLERANCE = 1e-10


def check_demand(scenario: Scenario) -> Check:
    """The largest error in any cycle."""
    first_with_factor = {scenario.factor_in(cycle): cycle for cycle in reversed(range(scenario.n_cycles))}
    errors = {cycle: _error_in(scenario, cycle) for cycle in first_with_factor.values()}
    worst = max(errors, key=errors.__getitem__)
    return Check("demand_distribution", errors[worst], _TOLERANCE, f"cycle {worst + 1}")


def _error_in(scenario: Scenario, cycle: int) -> float:
    chances = cycle_demand(scenario, cycle)
    frequencies = np.geomspace(1 / len(chances), math.pi, _FREQUENCIES)
    return float(np.abs(_transform(chances, frequencies) - _from_the_scenario(scenario, cycle, frequencies)).max())


def _transform(chances: Floats, frequencies: Floats) -> NDArray[np.complex128]:
    """``chances`` are those of 0, 1, 2, … units."""
    return np.asarray(np.exp(1j * np.outer(frequencies, np.arange(len(chances)))) @ chances, dtype=np.complex128)


def _from_the_scenario(scenario: Scenario, cycle: int, frequencies: Floats) -> NDArray[np.complex128]:
    """Independent demands multiply their functions. Each class has ``added``: that of one order, less 1."""
    sizes = [np.array([0.0, *customer.sizes]) / sum(customer.sizes) for customer in scenario.classes]
    added = np.array([_transform(chances, frequencies) - 1 for chances in sizes])
    if scenario.is_pooled:
        return np.asarray(np.exp(np.sum(scenario.classes[0].rate or 0.0) * added[0]))
    return np.asarray(np.prod(1 + scenario.arrivals_in(cycle).T @ added, axis=0))
