"""The distribution of the units that some classes ask for in some cycles, from its Fourier transform.

Periods are independent, so the transform of a total is the product of its periods' transforms. If an order of class k
comes with the chance p[k], and its size has the transform s[k], then a period's transform is 1 + sum of
p[k] (s[k] - 1). Poisson demand has the exponential of that sum instead.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dp.arrays import Floats, Ints
from leadtime.scenario.schema import Scenario

Transform: TypeAlias = NDArray[np.complex128]

_TAIL_EXPONENT = 42.0  # exp(-42) is below the rounding of a probability


class Part(NamedTuple):
    """The demand of some classes in one cycle."""

    factor: float
    classes: tuple[int, ...]


def quick_length(least: int) -> int:
    """For a transform."""
    from scipy.fft import next_fast_len  # slow to load, and every command imports this module

    return int(next_fast_len(least, real=True))


def most_units(scenario: Scenario, factors: float, exponent: float = _TAIL_EXPONENT) -> int:
    """Demand over cycles whose factors have this sum passes it with a chance under exp(-exponent) (Bernstein)."""
    mean, square = (factors * float(moment.sum()) for moment in units_and_squares(scenario))
    return math.ceil(mean + math.sqrt(2 * square * exponent) + 2 / 3 * scenario.largest_size * exponent)


def units_and_squares(scenario: Scenario) -> tuple[Floats, Floats]:
    """Per class, a cycle's expected units, and its expected sum of squared sizes. That is the variance, or above it."""
    orders = scenario.arrivals.sum(axis=1)
    squares = [sum(size**2 * chance for size, chance in customer.size_chances.items()) for customer in scenario.classes]
    return orders * [customer.mean_size for customer in scenario.classes], orders * squares


def mean_shortfall(chances: Floats, levels: Ints) -> Floats:
    """E (level - demand)^+ for each level."""
    at_most = np.cumsum(chances)
    table = np.append(0.0, np.cumsum(at_most))
    past_the_table = np.maximum(0, levels - len(chances))
    shortfall: Floats = table[np.clip(levels, 0, len(chances))] + past_the_table * at_most[-1]
    return shortfall


def mean_excess(chances: Floats, levels: Ints) -> Floats:
    """E (demand - level)^+ for each level."""
    above = np.cumsum(chances[::-1])[::-1][1:]
    table = np.append(np.cumsum(above[::-1])[::-1], 0.0)
    excess: Floats = table[np.clip(levels, 0, len(table) - 1)] + np.maximum(0, -levels)
    return excess


class DemandLaw:
    """For totals over at most ``cycles`` cycles. Each probability is right but for rounding."""

    def __init__(self, scenario: Scenario, is_poisson: bool, cycles: int):
        self._arrivals, self._is_poisson = scenario.arrivals, is_poisson
        self.length: int = quick_length(most_units(scenario, cycles * scenario.peak_factor) + 1)
        sizes = np.zeros((len(scenario.classes), self.length))
        for row, customer in zip(sizes, scenario.classes, strict=True):
            row[list(customer.size_chances)] = list(customer.size_chances.values())
        self._per_order: Transform = np.fft.rfft(sizes, axis=1) - 1
        self._whole_cycles: dict[Part, Transform] = {}
        self._alike: dict[tuple[int, int], tuple[Floats, Ints]] = {}

    def in_periods(self, part: Part, first: int, stop: int) -> Transform:
        """Of the periods from ``first`` up to ``stop``, counted from 0."""
        chances, counts = self._distinct_periods(first, stop)
        chances, per_order = part.factor * chances[:, list(part.classes)], self._per_order[list(part.classes)]
        if self._is_poisson:
            return np.asarray(np.exp(counts @ chances @ per_order), dtype=np.complex128)
        product = np.ones(per_order.shape[1], dtype=np.complex128)
        for in_period, count in zip(chances, counts.tolist(), strict=True):
            product *= (1 + in_period @ per_order) ** count
        return product

    def in_cycles(self, parts: Iterable[Part]) -> Transform:
        """Each part is another cycle's."""
        product = np.ones(self._per_order.shape[1], dtype=np.complex128)
        for part in parts:
            if part not in self._whole_cycles:
                self._whole_cycles[part] = self.in_periods(part, 0, self._arrivals.shape[1])
            product *= self._whole_cycles[part]
        return product

    def chances(self, transform: Transform) -> Floats:
        """The probability of 0, 1, 2, … units."""
        chances: Floats = np.maximum(0.0, np.fft.irfft(transform, self.length))
        return chances

    def _distinct_periods(self, first: int, stop: int) -> tuple[Floats, Ints]:
        """(kinds of period, classes): the chance of an order; and how many periods are of each kind."""
        if (first, stop) not in self._alike:
            self._alike[first, stop] = np.unique(self._arrivals[:, first:stop].T, axis=0, return_counts=True)
        return self._alike[first, stop]


def transform_work(scenario: Scenario, is_poisson: bool, cycles: int) -> int:
    """About the products that it takes to transform every different cycle once."""
    kinds_of_period = 1 if is_poisson else np.unique(scenario.arrivals, axis=1).shape[1]
    kinds_of_cycle = len(set(scenario.demand_factor or (1.0,)))
    return kinds_of_cycle * kinds_of_period * most_units(scenario, cycles * scenario.peak_factor)
