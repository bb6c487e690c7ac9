"""How many paths to simulate, for how long, and what each cycle of a path counts for.

A path of infinite cycles has to end. Its later cycles are taken for *settled*: they share the weight of all the cycles
that never came, which for an average is all of the weight. margins.py allows for their not having settled.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from leadtime.model.answers import DELIVER
from leadtime.model.batches import economic_batch
from leadtime.model.demand import demand_by_cycle, demand_moments
from leadtime.scenario.opening import Opening
from leadtime.scenario.schema import Scenario

_MOST_COUNTS = 10_000_000
_LAST_WEIGHT = 1e-6  # a discounted path ends when its cycles count for less
_WARM_UP = 0.2  # the share of a path that an average leaves out
_FEWEST_CYCLES, _CYCLES_PER_LEAD_TIME = 40, 5
_CYCLES_OF_SURPLUS = 30  # more stock than that is more than any policy protects or builds


class Sample(NamedTuple):
    periods: int  # in all paths together
    fewest_paths: int
    most_paths: int


@dataclass(frozen=True, eq=False)
class Run:
    paths: int
    opening: Opening
    money: Floats  # per cycle, the weight of its cash
    counted: Floats  # and its weight in the measures
    settled: int  # the first cycle that stands for later ones; past the last if none does
    future: float = 0.0  # the weight of those later ones

    @property
    def cycles(self) -> int:
        return len(self.money)


def fewest_cycles(scenario: Scenario) -> int:
    """In a path."""
    if not scenario.is_infinite:
        return scenario.n_cycles
    return _FEWEST_CYCLES + _CYCLES_PER_LEAD_TIME * (scenario.longest_lead_time + scenario.supplier_lead_time)


def run_for(scenario: Scenario, sample: Sample) -> Run:
    """It does not depend on the policy, so that all policies can be given the same paths."""
    counts = len(scenario.classes) * (DELIVER + 1 + scenario.longest_lead_time) + scenario.supplier_lead_time
    cycles_in_all = min(sample.periods // scenario.n_periods, _MOST_COUNTS // max(counts, 8))
    cycles, discount = fewest_cycles(scenario), scenario.discount
    if scenario.is_infinite:
        # Few long paths lose the least to their starts and ends.
        cycles = max(cycles, cycles_in_all // sample.fewest_paths)
        if not scenario.is_average:
            cycles = min(cycles, max(2, math.ceil(math.log(_LAST_WEIGHT, discount))))
    paths = int(np.clip(cycles_in_all // cycles, sample.fewest_paths, sample.most_paths))
    weights = discount ** np.arange(float(cycles))
    if not scenario.is_infinite:
        return Run(paths, scenario.opening, weights, np.ones(cycles), cycles)
    settled, opening = math.ceil(_WARM_UP * cycles), scenario.opening
    if scenario.is_average:
        weights, future = np.zeros(cycles), 1.0
        opening, to_use_up = _opening_for_an_average(scenario)
        settled = min(settled + to_use_up, cycles // 2)
    else:
        future = discount**cycles / (1 - discount)
    weights[settled:] += future / (cycles - settled)
    return Run(paths, opening, weights, weights, settled, future)


def _opening_for_an_average(scenario: Scenario) -> tuple[Opening, int]:
    """The state to start from, and about how many cycles its stock lasts.

    A policy sells a huge stock down without ordering, which adds nothing to its average, so the paths start further
    on. They keep the stock's remainder in the sizes of the customers' orders, since that may never sell.
    """
    demand, opening = float(demand_by_cycle(scenario).sum()), scenario.opening
    if not demand:
        return opening, 0
    cycles = _CYCLES_OF_SURPLUS + scenario.longest_lead_time + scenario.supplier_lead_time
    deviation = math.sqrt(cycles * float(demand_moments(scenario, scenario.peak_factor)[1].sum()))
    batch = max(economic_batch(scenario, demand), scenario.smallest_order)
    plenty = math.ceil(cycles * demand + 10 * deviation + 3 * batch + 20 * scenario.largest_size)
    step = math.gcd(*(size for customer in scenario.classes for size in customer.size_chances))
    surplus = max(0, opening.stock - sum(opening.promised) - plenty)
    opening = opening._replace(stock=opening.stock - surplus // step * step)
    return opening, math.ceil(min(2 * opening.owned / demand, 1e9))
