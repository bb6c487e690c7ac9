"""Simulates a policy of tables, and estimates its expected totals.

A path of infinite cycles has to end. Its later cycles are taken for *settled*: they share the weight of all the cycles
that never came, which for an average is all of the weight. margins.py allows for their not having settled.
"""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled, usable_cores
from leadtime.engines.fluid.rules import HELPERS, Arrivals, Counts, Rules, path_loop
from leadtime.engines.policy import Runs
from leadtime.model.answers import DELIVER, Order
from leadtime.model.demand import demand_by_cycle, demand_moments
from leadtime.model.measures import Measure, Totals, cycle_count, define
from leadtime.model.payoffs import Payoffs, cash_payoffs, measure_payoffs
from leadtime.model.state_layout import StateLayout
from leadtime.model.stock_limit import economic_batch
from leadtime.scenario.opening import Opening
from leadtime.scenario.schema import Scenario

_MOST_COUNTS = 10_000_000
_LAST_WEIGHT = 1e-6  # a discounted path ends when its cycles count for less
_WARM_UP = 0.2  # the share of a path that an average leaves out
_FEWEST_CYCLES, _CYCLES_PER_LEAD_TIME = 40, 5
_CYCLES_OF_SURPLUS = 30  # more stock than that is more than any policy protects or builds

_BATCHES = 8  # whatever the number of cores, so that a seed gives the same paths everywhere
_PATHS_PER_CONTROL = 25
_STARTS_KEPT = 2_000


class Sample(NamedTuple):
    """How much to simulate."""

    periods: int  # in all paths together
    fewest_paths: int
    most_paths: int


@dataclass(frozen=True, eq=False)
class Run:
    """The number of paths, the state that they start in, and the weight of each of their cycles."""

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
    """The fewest cycles in a path."""
    if not scenario.is_infinite:
        return scenario.n_cycles
    return _FEWEST_CYCLES + _CYCLES_PER_LEAD_TIME * (scenario.longest_lead_time + scenario.supplier_lead_time)


def run_for(scenario: Scenario, sample: Sample) -> Run:
    """The run for a sample. It does not depend on the policy, so that all policies can be given the same paths."""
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


@dataclass(frozen=True, eq=False)
class Paths:
    """Counts by (path, cycle), and each path's last state."""

    scenario: Scenario
    run: Run
    units: Ints  # and by class and answer
    closing: Ints
    bought: Ints
    held: Ints  # the stock, summed over the periods
    last: Ints
    entering: Ints  # the state before each order

    def position(self, states: Ints) -> Ints:
        """Stock and units on order, less all promises. The last axis has a state's columns."""
        promised = states[..., 1 : 1 + self.scenario.longest_lead_time].sum(axis=-1)
        position: Ints = states.sum(axis=-1) - 2 * promised
        return position

    @cached_property
    def _cash(self) -> Payoffs:
        return cash_payoffs(self.scenario)

    def profit(self) -> Floats:
        scenario = self.scenario
        profit: Floats = self._by_cycle(self._cash) @ self.run.money
        if not scenario.is_infinite:
            profit += scenario.discount**scenario.n_cycles * self._settlement(self._cash)
        return profit

    def measure(self, measure: Measure) -> Floats:
        by_cycle = self._counted(measure_payoffs(measure, self._cash))
        total: Floats = by_cycle @ self.run.counted if measure.cycle is None else by_cycle[:, measure.cycle - 1]
        return total

    def _counted(self, payoffs: Payoffs) -> Floats:
        """(paths, cycles) of a measure. The final settlement counts with the last cycle."""
        by_cycle = self._by_cycle(payoffs)
        if not self.scenario.is_infinite:
            by_cycle[:, -1] += self._settlement(payoffs)
        return by_cycle

    def _settlement(self, payoffs: Payoffs) -> Floats:
        total: Floats = payoffs.of_settlement(self.position(self.last))
        if payoffs.excess:
            layout = StateLayout(self.scenario, self.scenario.longest_lead_time, ())
            total += payoffs.excess * layout.excess_to_settle(self.last)
        return total

    @cached_property
    def _in_overtime(self) -> Ints | int:
        """(paths, cycles): the units bought beyond the regular capacity."""
        if not self.scenario.overtime_capacity:
            return 0
        regular = [self.scenario.regular_capacities(cycle)[0][1] for cycle in range(self.run.cycles)]
        units: Ints = np.maximum(0, self.bought - regular)
        return units

    def _by_cycle(self, payoffs: Payoffs) -> Floats:
        """(paths, cycles): what the events of each cycle pay."""
        total: Floats = np.einsum("pcka,ka->pc", self.units, payoffs.answered)
        total += payoffs.of_orders(self.bought, self._in_overtime)
        total += payoffs.left * self.closing + payoffs.held * self.held
        if payoffs.if_empty or payoffs.if_stocked:
            total += np.where(self.closing == 0, payoffs.if_empty, payoffs.if_stocked)
        for who, weight in zip((*range(len(self.scenario.classes)), None), payoffs.missed.tolist(), strict=True):
            if weight:
                total += weight * self._missed(who)
        first = self.run.settled
        if first < self.run.cycles:
            # In the long run the units bought are those sold. Counting them so takes out most of the noise.
            piled_up = self.position(self.last) - self.position(self.entering[:, first])
            total[:, first:] -= payoffs.bought * piled_up[:, None] / (self.run.cycles - first)
        return total

    def _missed(self, who: int | None) -> Floats:
        turned_away = self.units[..., :DELIVER].sum(axis=3)
        units = turned_away.sum(axis=2) if who is None else turned_away[..., who]
        return np.where(units > 0, 1.0, 0.0)

    def totals(self) -> list[Totals]:
        """Per cycle; for infinite cycles, one for them all."""
        scenario, asked = self.scenario, demand_by_cycle(self.scenario)
        spent = self._counted(measure_payoffs(define(scenario, "purchase_spend"), self._cash))
        missed = {who: self._missed(who).mean(axis=0) for who in (None, *range(len(scenario.classes)))}

        def over(cycles: slice, expected: Floats) -> Totals:
            """Each class's answers are scaled to its expected demand, so that rates never pass 1."""
            weights, closing = self.run.counted[cycles], self.closing[:, cycles]
            units = np.einsum("cka,c->ka", self.units[:, cycles].sum(axis=0), weights)
            seen = units.sum(axis=1, keepdims=True)
            return Totals(
                units * np.divide(expected[:, None], seen, out=np.zeros(seen.shape), where=seen > 0),
                np.bincount(closing.ravel(), np.tile(weights, len(closing))) / len(closing),
                float(spent[:, cycles].mean(axis=0) @ weights),
                {who: float(shares[cycles] @ weights) for who, shares in missed.items()},
            )

        if scenario.is_infinite:
            return [over(slice(None), cycle_count(scenario) * asked[0])]
        return [over(slice(cycle, cycle + 1), asked[cycle]) for cycle in range(scenario.n_cycles)]

    def runs(self) -> Runs:
        """What each path came to. A few more may have been simulated to fill the batches, and those are left out."""
        wanted, counted = slice(self.run.paths), self.run.counted
        units = np.einsum("pcka,c->kpa", self.units[wanted], counted)
        is_served = [1 - self._missed(who)[wanted] for who in range(len(self.scenario.classes))]
        return Runs(
            profit=self.profit()[wanted],
            leftover=self.closing[wanted] @ counted,
            asked=units.sum(axis=2),
            accepted=units[..., DELIVER:].sum(axis=2),
            served_cycles=np.array(is_served) @ counted,
            cycles=float(counted.sum()),
        )

    def some_starts(self) -> Ints:
        """(samples, the scenario's cycles, columns): states in which its cycles began."""
        if not self.scenario.is_infinite:
            return self.entering[:_STARTS_KEPT].copy()
        later_half = self.entering[:, self.run.cycles // 2 :].reshape(-1, 1, self.entering.shape[2])
        evenly: Ints = np.linspace(0, len(later_half) - 1, _STARTS_KEPT).astype(np.int64)
        return later_half[evenly]

    def keeps_promises(self) -> bool:
        """From the counts alone: no stock is negative, no order passes the capacity, and what is owed can be bought."""
        scenario, cycles, starts = self.scenario, self.run.cycles, self.units.shape[3] - DELIVER
        capacity, due = scenario.largest_orders(cycles + starts), np.zeros((len(self.last), cycles + starts))
        for ahead in range(starts):
            due[:, ahead : ahead + cycles] += self.units[..., DELIVER + ahead].sum(axis=2)
        placed = np.column_stack([self.bought, np.tile(capacity[cycles:], (len(due), 1))])
        arriving = np.pad(placed, ((0, 0), (scenario.supplier_lead_time, 0)))[:, : cycles + starts]
        from_before = [self.run.opening.spare_by(start + 1) for start in range(cycles + starts)]
        stock = np.array(from_before) + np.cumsum(arriving - due, axis=1)
        is_batch = (self.bought >= scenario.smallest_order) & (self.bought % scenario.pack_size == 0)
        is_allowed = ((self.bought == 0) | is_batch) & (self.bought <= capacity[:cycles])
        return bool(np.array_equal(stock[:, :cycles], self.closing) and (stock >= 0).all() and is_allowed.all())

    def estimate(self, samples: Floats) -> tuple[Floats, Floats, int]:
        """The means of (paths, figures), their standard errors, and the degrees of freedom.

        Most of the noise is the luck of how much each class asked for. That has a known mean, so it is regressed out.
        """
        count, asked = len(samples), self.units.sum(axis=3)
        luck = np.einsum("pck,c->pk", asked - demand_by_cycle(self.scenario), self.run.money)
        # A class that hardly ever orders would only add noise.
        paths_with_orders = np.count_nonzero(asked.sum(axis=1), axis=0)
        most_controls = count // _PATHS_PER_CONTROL
        luck = luck[:, paths_with_orders >= _PATHS_PER_CONTROL][:, :most_controls]
        design = np.column_stack([np.ones(count), luck[:, luck.std(axis=0) > 1e-9]])
        inverse = np.linalg.pinv(design)
        fitted, freedom = inverse @ samples, count - design.shape[1]
        spread = np.sqrt(((samples - design @ fitted) ** 2).sum(axis=0) / freedom)
        return fitted[0], spread * float(np.linalg.norm(inverse[0])), freedom


def _arrivals_of(scenario: Scenario, is_poisson: bool) -> Arrivals:
    classes, arrivals = scenario.classes, scenario.arrivals
    orders = [Order(index, size) for index, customer in enumerate(classes) for size in customer.size_chances]
    by_order = [arrivals[index] * classes[index].size_chances[size] for index, size in orders]
    chances = np.cumsum(np.column_stack(by_order), axis=1)
    factors = np.array(scenario.demand_factor or np.ones(scenario.n_cycles))
    expected = np.outer(factors, chances[:, -1])
    none_arrives = np.exp(-expected) if is_poisson else np.maximum(1e-300, 1 - expected)
    return Arrivals(np.array(orders), chances, factors, none_arrives, is_poisson)


def _empty_counts(scenario: Scenario, paths: int, cycles: int) -> Counts:
    answers = DELIVER + 1 + scenario.longest_lead_time
    width = 1 + scenario.longest_lead_time + scenario.supplier_lead_time
    return Counts(
        units=np.zeros((paths, cycles, len(scenario.classes), answers), dtype=np.int64),
        closing=np.zeros((paths, cycles), dtype=np.int64),
        bought=np.zeros((paths, cycles), dtype=np.int64),
        held=np.zeros((paths, cycles), dtype=np.int64),
        last=np.zeros((paths, width), dtype=np.int64),
        entering=np.zeros((paths, cycles, width), dtype=np.int64),
    )


def simulate_paths(scenario: Scenario, rules: Rules, run: Run, seed: Sequence[int], is_poisson: bool) -> Paths:
    """Simulates the policy. The same run and seed give the same orders."""
    arrivals, per_batch = _arrivals_of(scenario, is_poisson), math.ceil(run.paths / _BATCHES)
    counts = _empty_counts(scenario, _BATCHES * per_batch, run.cycles)
    counts.last[:] = run.opening.as_row(scenario.longest_lead_time, scenario.supplier_lead_time)
    seeds = np.random.SeedSequence(seed).generate_state(_BATCHES)

    def simulate_batch(batch: int, count: int = per_batch) -> None:
        paths = slice(batch * per_batch, batch * per_batch + count)
        of_batch = Counts(*(array[paths] for array in counts))
        compiled(path_loop, *HELPERS, makes_arrays=False)(rules, int(seeds[batch]), arrivals, of_batch)

    simulate_batch(0, count=0)  # so that one thread compiles
    with ThreadPoolExecutor(usable_cores()) as threads:
        list(threads.map(simulate_batch, range(_BATCHES)))
    return Paths(scenario, run, *counts)
