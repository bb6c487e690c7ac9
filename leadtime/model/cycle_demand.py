"""The units that one cycle asks for, from all classes together. A distribution has the chance of 0, 1, 2, … units."""

import math

import numpy as np

from dp.arrays import Floats
from dp.budget import check_time
from leadtime.scenario.schema import Scenario

_NO_CHANCE = 1e-24  # a tail that is dropped, so that sums of many periods stay short


def spread_and_mean(scenario: Scenario) -> tuple[float, float]:
    """The standard deviation and the mean, in the busiest cycle."""
    arrivals = scenario.arrivals_in(None)
    sizes = [customer.size_chances for customer in scenario.classes]
    per_order = [[sum(size**power * p for size, p in chances.items()) for chances in sizes] for power in (1, 2)]
    mean, square = per_order @ arrivals  # of each period's units
    return math.sqrt(max(0.0, float(square.sum() - mean @ mean))), float(mean.sum())


def cycle_demand(scenario: Scenario, cycle: int | None) -> Floats:
    """The distribution in a cycle, which counts from 0; for None, in the busiest."""
    by_size = np.zeros((len(scenario.classes), scenario.largest_size + 1))
    for row, customer in zip(by_size, scenario.classes, strict=True):
        row[list(customer.size_chances)] = list(customer.size_chances.values())
    periods, repeats = np.unique(scenario.arrivals_in(cycle).T, axis=0, return_counts=True)
    total: Floats = np.ones(1)
    for arrivals, count in zip(periods, repeats.tolist(), strict=True):
        check_time()
        in_a_period = arrivals @ by_size
        in_a_period[0] = max(0.0, 1 - arrivals.sum())
        total = added(total, repeated(in_a_period, count))
    return total


def added(first: Floats, second: Floats) -> Floats:
    """The distribution of the sum of two independent demands."""
    total = np.convolve(first, second)
    total = total[: np.flatnonzero(total > _NO_CHANCE)[-1] + 1]
    scaled: Floats = total / total.sum()
    return scaled


def repeated(demand: Floats, count: int) -> Floats:
    """The distribution of the sum of so many copies, by repeated doubling."""
    if count <= 1:
        return demand if count else np.ones(1)
    half = repeated(demand, count // 2)
    return added(added(half, half), repeated(demand, count % 2))
