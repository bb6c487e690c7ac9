"""The units that customers ask for: their moments, their distribution, and the stock or shortage that they leave.

A *distribution* is an array with the chance of 0, 1, 2, … units.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from dp.arrays import Floats, Ints
from dp.deadline import check_time
from leadtime.scenario.schema import Scenario

Transform: TypeAlias = NDArray[np.complex128]

_NO_CHANCE = 1e-24  # a tail that is dropped, so that sums of many periods stay short
_TAIL_EXPONENT = 42.0  # exp(-42) is below the rounding of a probability
_LEAST_BLOCK, _MOST_KEPT_CHANCES = 4, 10_000_000  # of RemainingDemand
_CHERNOFF_TILTS = np.geomspace(1e-4, 40, 40)  # per largest size
_DAMPED_LENGTHS, _DAMPING = 3, 1e-11  # a damped transform is so many times as long as needed, and fades to this


@dataclass(frozen=True, eq=False)
class CycleOrders:
    """The customers' orders of one cycle, in units, and of any size.

    With a ``spread``, each cycle's Poisson rates are multiplied by a gamma variable of mean 1 and this variance, which
    makes the number of orders negative binomial.
    """

    arrivals: Floats  # (classes, periods): the chance of an order; or if they are Poisson, the expected orders
    sizes: Ints  # all that occur, rising
    shares: Floats  # (classes, sizes): of each class's orders
    is_poisson: bool
    spread: float = 0.0

    @staticmethod
    def of(scenario: Scenario, is_poisson: bool) -> "CycleOrders":
        """A scenario's orders, without any demand factor."""
        table = size_table(scenario)
        sizes = np.flatnonzero(table.any(axis=0))
        return CycleOrders(scenario.arrivals, sizes, table[:, sizes], is_poisson)

    @cached_property
    def orders(self) -> Floats:
        """The expected orders, by class."""
        orders: Floats = self.arrivals.sum(axis=1)
        return orders

    @cached_property
    def units(self) -> Floats:
        """The expected units, by class."""
        return self.orders * (self.shares @ self.sizes)

    @property
    def mean_square_size(self) -> float:
        return float(self.orders @ self.shares @ np.square(self.sizes, dtype=float) / (self.orders.sum() or 1.0))

    @property
    def variance(self) -> float:
        """Of all the units, or a little more if the orders are not Poisson."""
        return float(self.orders.sum() * self.mean_square_size + self.spread * self.units.sum() ** 2)

    def in_lots(self, lot: int) -> "CycleOrders":
        """The same orders, with each size rounded to lots in both ways."""
        if lot == 1:
            return self
        lots, halves = rounded_both_ways(self.sizes, self.shares, lot)
        sizes, which = np.unique(lots, return_inverse=True)
        return replace(self, sizes=sizes, shares=np.array([np.bincount(which, row) for row in halves]))

    def most_units(self, cycles: int, exponent: float) -> int:
        """The demand of so many cycles passes it with a chance under exp(-exponent) (Chernoff)."""
        tilts = _CHERNOFF_TILTS / max(1, self.sizes[-1], self.spread * self.units.sum())
        growth = np.expm1(np.outer(tilts, self.sizes)) @ (self.orders @ self.shares)
        if self.spread:
            is_finite = self.spread * growth < 1
            tilts, growth = tilts[is_finite], -np.log1p(-self.spread * growth[is_finite]) / self.spread
        return max(math.ceil(np.min((cycles * growth + exponent) / tilts)), int(self.sizes[-1]))


def rounded_both_ways(units: Ints, weights: Floats | float, lot: int) -> tuple[Ints, Floats]:
    """The whole lots below and above each amount, with its weight shared between the two so as to keep the mean."""
    below, odd = np.divmod(units, lot)
    return np.append(below, below + 1), np.hstack([weights * (1 - odd / lot), weights * odd / lot])


def size_table(scenario: Scenario) -> Floats:
    """(classes, units from 0): the distribution of one order's size."""
    table = np.zeros((len(scenario.classes), scenario.largest_size + 1))
    for row, customer in zip(table, scenario.classes, strict=True):
        chances = customer.size_chances
        row[list(chances)] = list(chances.values())
    return table


def largest_sizes(scenario: Scenario) -> Ints:
    """Per class, the most units in one order."""
    return np.array([max(customer.size_chances) for customer in scenario.classes])


def _size_moments(scenario: Scenario) -> tuple[Floats, Floats]:
    """Per class, the mean and the mean square of one order's size."""
    sizes = [customer.size_chances.items() for customer in scenario.classes]
    mean = [sum(size * chance for size, chance in chances) for chances in sizes]
    square = [sum(size**2 * chance for size, chance in chances) for chances in sizes]
    return np.array(mean), np.array(square)


def demand_moments(scenario: Scenario, factor: float = 1.0) -> tuple[Floats, Floats]:
    """(classes, periods): the mean and the variance of the units asked for, under a demand factor."""
    arrivals, (mean_size, square_size) = np.minimum(scenario.arrivals * factor, 1.0), _size_moments(scenario)
    mean = arrivals * mean_size[:, None]
    return mean, arrivals * square_size[:, None] - mean**2


def demand_by_cycle(scenario: Scenario) -> Floats:
    """(cycles, classes): the expected units asked for."""
    return np.outer(scenario.demand_factor or np.ones(scenario.n_cycles), demand_moments(scenario)[0].sum(axis=1))


def spread_and_mean(scenario: Scenario) -> tuple[float, float]:
    """The standard deviation and the mean of all the units of the busiest cycle."""
    mean, square = np.array(_size_moments(scenario)) @ scenario.arrivals_in(None)  # of each period's units
    return math.sqrt(max(0.0, float(square.sum() - mean @ mean))), float(mean.sum())


def poisson_moments(scenario: Scenario) -> tuple[Floats, Floats]:
    """Per class, the mean and the variance of a cycle's units if orders are Poisson. On a grid they vary less."""
    orders, (mean_size, square_size) = scenario.arrivals.sum(axis=1), _size_moments(scenario)
    return orders * mean_size, orders * square_size


def tilted_sizes(scenario: Scenario, tilts: Floats, classes: Sequence[int]) -> Floats:
    """(classes, tilts): E exp(tilt * size) - 1, for one order. Chernoff's and Lundberg's inequalities need it."""
    sizes = (np.array(list(scenario.classes[at].size_chances.items())).T for at in classes)
    return np.array([np.expm1(np.outer(tilts, units)) @ chances for units, chances in sizes])


def most_units(scenario: Scenario, factors: float, exponent: float = _TAIL_EXPONENT) -> int:
    """Demand over cycles whose factors have this sum passes it with a chance under exp(-exponent) (Bernstein)."""
    mean, variance = (factors * float(moment.sum()) for moment in poisson_moments(scenario))
    return math.ceil(mean + math.sqrt(2 * variance * exponent) + 2 / 3 * scenario.largest_size * exponent)


def cycle_demand(scenario: Scenario, cycle: int | None, top: int | None = None, first_period: int = 1) -> Floats:
    """The distribution of all the units of a cycle, which counts from 0; for None, of the busiest.

    It is made by convolution, so that even its far tail is exact. ``top`` is as in ``added``.
    """
    sizes = size_table(scenario)
    periods, repeats = np.unique(scenario.arrivals_in(cycle).T[first_period - 1 :], axis=0, return_counts=True)
    total: Floats = np.ones(1)
    for arrivals, count in zip(periods, repeats.tolist(), strict=True):
        check_time()
        total = added(total, repeated(_period_demand(arrivals, sizes), count, top), top)
    return total


def _period_demand(arrivals: Floats, sizes: Floats) -> Floats:
    demand: Floats = arrivals @ sizes
    demand[0] = max(0.0, 1 - arrivals.sum())
    return demand


class RemainingDemand:
    """The distribution of the units that are still to come in a cycle. It works out a block of periods at a time."""

    def __init__(self, scenario: Scenario):
        self._scenario = scenario
        self._known: dict[tuple[float, int], Floats] = {}  # by demand factor and period

    def from_period(self, cycle: int, period: int) -> Floats:
        """That period is included. After the last one, no demand remains."""
        scenario, factor = self._scenario, self._scenario.factor_in(cycle)
        if (factor, period) not in self._known:
            if sum(map(len, self._known.values())) > _MOST_KEPT_CHANCES:
                self._known = {}
            # A spot check asks about a few periods, and a simulation about all. So the blocks grow with use.
            block = _LEAST_BLOCK + min(len(self._known), math.isqrt(scenario.n_periods))
            last = min(period + block, scenario.n_periods + 1)
            demand = self._known[factor, last] = cycle_demand(scenario, cycle, first_period=last)
            arrivals, sizes = scenario.arrivals_in(cycle), size_table(scenario)
            for earlier in range(last - 1, period - 1, -1):
                demand = self._known[factor, earlier] = added(demand, _period_demand(arrivals[:, earlier - 1], sizes))
        return self._known[factor, period]


def expected_after(demand: Floats, worth: Floats, stocks: Ints) -> Floats:
    """For each stock, E worth[(stock - demand)+]."""
    units = np.flatnonzero(demand > _NO_CHANCE)
    distinct, which = np.unique(stocks, return_inverse=True)
    expected: Floats = worth[np.maximum(0, distinct[:, None] - units)] @ demand[units]
    return expected[which]


def added(first: Floats, second: Floats, top: int | None = None) -> Floats:
    """The distribution of the sum of two independent demands.

    A negligible tail is truncated. With a ``top`` nothing is, and the entry for that many units includes all above.
    """
    total = np.convolve(first, second)
    if top is None:
        total = total[: np.flatnonzero(total > _NO_CHANCE)[-1] + 1]
    elif len(total) > top:
        total = np.append(total[:top], total[top:].sum())
    scaled: Floats = total / total.sum()
    return scaled


def repeated(demand: Floats, count: int, top: int | None = None) -> Floats:
    """The distribution of the sum of so many copies, by repeated doubling."""
    if count <= 1:
        return demand if count else np.ones(1)
    half = repeated(demand, count // 2, top)
    return added(added(half, half, top), repeated(demand, count % 2), top)


def units_left(demand: Floats, stocks: Ints) -> Floats:
    """The expected leftover, E max(0, stock - demand), for each stock."""
    at_most = np.cumsum(demand)
    by_stock = np.append(0.0, np.cumsum(at_most))
    left: Floats = by_stock[np.clip(stocks, 0, len(demand))] + np.maximum(0, stocks - len(demand)) * at_most[-1]
    return left


def units_short(demand: Floats, stocks: Ints) -> Floats:
    """The loss function, E max(0, demand - stock). It mirrors ``units_left``, so a small tail keeps its digits."""
    return units_left(demand[::-1], len(demand) - 1 - stocks)


def chance_of_at_least(demand: Floats, units: Ints) -> Floats:
    tails: Floats = np.append(np.cumsum(demand[::-1])[::-1], 0.0)
    return tails[np.clip(units, 0, len(demand))]


class Part(NamedTuple):
    """The demand of some classes in one cycle."""

    factor: float
    classes: tuple[int, ...]


def quick_length(least: int) -> int:
    """A length from this one up, for which a Fourier transform is quick."""
    from scipy.fft import next_fast_len  # slow to load, and every command imports this module

    return int(next_fast_len(least, real=True))


class DemandLaw:
    """Distributions by Fourier transform, for any classes and periods, and totals of fewer than ``length`` units.

    Periods are independent, so the transform of a total is the product of its periods' transforms. If an order of class
    k comes with the chance p[k], and its size has the transform s[k], then a period's transform is 1 + sum of
    p[k] (s[k] - 1). Poisson demand has the exponential of that sum instead, and negative binomial demand a power.

    It is quick at any size, but each probability is right only to about 1e-16, so it says nothing of the far tail.

    Larger totals would wrap around. A law that ``is_damped`` fades them out instead, so it gives the chances of fewer
    than ``length`` units, to about 1e-11, however much more may be asked for.
    """

    def __init__(self, orders: CycleOrders, length: int, is_damped: bool = False):
        self._orders, self._arrivals = orders, orders.arrivals
        self._width = quick_length(_DAMPED_LENGTHS * length if is_damped else length)
        self.length: int = length if is_damped else self._width
        self._fading = np.exp(math.log(_DAMPING) / self._width * np.arange(self.length)) if is_damped else 1.0
        is_listed = orders.sizes < self.length
        self.size_table = np.zeros((len(orders.shares), self.length))
        self.size_table[:, orders.sizes[is_listed]] = orders.shares[:, is_listed]
        self._per_order: Transform = self.transform(self.size_table) - 1
        self._whole_cycles: dict[Part, Transform] = {}
        self._alike: dict[tuple[int, int], tuple[Floats, Ints]] = {}

    @staticmethod
    def of(scenario: Scenario, is_poisson: bool, cycles: int) -> "DemandLaw":
        """The law for a scenario's totals over at most so many cycles."""
        return DemandLaw(CycleOrders.of(scenario, is_poisson), most_units(scenario, cycles * scenario.peak_factor) + 1)

    def transform(self, chances: Floats) -> Transform:
        """The inverse of ``chances``."""
        return np.fft.rfft(chances * self._fading, self._width)

    def per_order_of(self, orders: Floats, classes: Sequence[int]) -> Transform:
        """The sum of p[k] (s[k] - 1) over some classes. A matrix product would set every core spinning."""
        total = np.zeros(self._per_order.shape[1], dtype=np.complex128)
        for expected, customer in zip(orders.tolist(), classes, strict=True):
            total += expected * self._per_order[customer]
        return total

    def in_periods(self, part: Part, first: int, stop: int) -> Transform:
        """The transform of the demand in the periods from ``first`` up to ``stop``, counted from 0."""
        classes = list(part.classes)
        if self._orders.is_poisson:
            exponent = self.per_order_of(part.factor * self._arrivals[classes, first:stop].sum(axis=1), part.classes)
            if spread := self._orders.spread:
                base = 1 - spread * exponent  # numpy's own complex logarithm is several times slower
                exponent = -(np.log(np.abs(base)) + 1j * np.angle(base)) / spread
            return np.asarray(np.exp(exponent), dtype=np.complex128)
        chances, counts = self._distinct_periods(first, stop)
        product = np.ones(self._per_order.shape[1], dtype=np.complex128)
        for in_period, count in zip(part.factor * chances[:, classes], counts.tolist(), strict=True):
            product *= (1 + self.per_order_of(in_period, part.classes)) ** count
        return product

    def in_cycles(self, parts: Iterable[Part]) -> Transform:
        """The transform of the total of some parts, each from another cycle."""
        product = np.ones(self._per_order.shape[1], dtype=np.complex128)
        for part in parts:
            if part not in self._whole_cycles:
                self._whole_cycles[part] = self.in_periods(part, 0, self._arrivals.shape[1])
            product *= self._whole_cycles[part]
        return product

    def chances(self, transform: Transform) -> Floats:
        """The probability of 0, 1, 2, … units."""
        chances: Floats = np.maximum(0.0, np.fft.irfft(transform, self._width)[: self.length] / self._fading)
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
