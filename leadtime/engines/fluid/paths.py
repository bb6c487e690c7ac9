"""Simulates a protection-level policy, and estimates its expected totals."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled, usable_cores
from leadtime.engines.fluid.loops import HELPERS, Arrivals, Counts, path_loop
from leadtime.engines.fluid.protection import Rules
from leadtime.engines.growth import demand_by_cycle
from leadtime.model.answers import DELIVER, Order
from leadtime.model.measures import Measure, Totals
from leadtime.scenario.schema import Scenario

_BATCHES = 8  # whatever the number of cores, so that a seed gives the same paths everywhere
_PATHS_PER_CONTROL = 25


@dataclass(frozen=True, eq=False)
class Paths:
    """Counts by (path, cycle), and each path's last state."""

    scenario: Scenario
    units: Ints  # and by class and answer
    closing: Ints
    bought: Ints
    held: Ints  # the stock, summed over the periods
    last: Ints
    entering: Ints  # the state before each order

    @cached_property
    def _owed(self) -> Ints:
        ahead = self.scenario.longest_lead_time
        owed: Ints = self.last[:, 1 : 1 + ahead].sum(axis=1) - self.last[:, 0] - self.last[:, 1 + ahead :].sum(axis=1)
        return owed

    def profit(self) -> Floats:
        scenario, costs = self.scenario, self.scenario.costs
        starts = np.arange(scenario.longest_lead_time + 1)
        per_unit = [[-c.lost_cost] * DELIVER + list(c.price - starts * c.waiting_cost) for c in scenario.classes]
        cash = np.einsum("pcka,ka->pc", self.units, np.array(per_unit)) - self._paid
        cash -= costs.holding * self.closing + costs.holding_per_period * self.held
        settlement = -self._owed * np.where(self._owed > 0, costs.purchase, costs.salvage)
        profit: Floats = np.column_stack([cash, settlement]) @ scenario.discount ** np.arange(scenario.n_cycles + 1.0)
        return profit

    @cached_property
    def _paid(self) -> Floats:
        return self.scenario.costs.purchase * self.bought + self.scenario.costs.order_fee * (self.bought > 0)

    @cached_property
    def _spent(self) -> Floats:
        spent = self._paid.copy()
        spent[:, -1] += self.scenario.costs.purchase * np.maximum(0, self._owed)
        return spent

    def _missed(self, who: int | None) -> Floats:
        turned_away = self.units[..., :DELIVER].sum(axis=3)
        missed: Floats = 1.0 * ((turned_away.sum(axis=2) if who is None else turned_away[..., who]) > 0)
        return missed

    def measure(self, measure: Measure) -> Floats:
        by_cycle = np.einsum("pcka,ka->pc", self.units, measure.per_unit) + measure.at_close(self.closing)
        by_cycle += measure.per_spent * self._spent + sum(
            w * self._missed(who) for who, w in measure.per_missed.items()
        )
        total: Floats = by_cycle.sum(axis=1) if measure.cycle is None else by_cycle[:, measure.cycle - 1]
        return total

    def totals(self) -> list[Totals]:
        """Per cycle. Each class's answers are scaled to its expected demand, so that rates never pass 1."""
        asked, units = demand_by_cycle(self.scenario), self.units.sum(axis=0).astype(float)
        seen = units.sum(axis=2, keepdims=True)
        units *= np.divide(asked[:, :, None], seen, out=np.zeros(seen.shape), where=seen > 0)
        missed = {who: self._missed(who).mean(axis=0) for who in (None, *range(len(self.scenario.classes)))}
        return [
            Totals(
                units[cycle],
                np.bincount(self.closing[:, cycle]) / len(self.last),
                float(self._spent[:, cycle].mean()),
                {who: float(shares[cycle]) for who, shares in missed.items()},
            )
            for cycle in range(self.scenario.n_cycles)
        ]

    def keeps_promises(self) -> bool:
        """From the counts alone: no stock is negative, no order passes the capacity, and what is owed can be bought."""
        scenario, cycles, starts = self.scenario, self.scenario.n_cycles, self.units.shape[3] - DELIVER
        capacity, due = scenario.largest_orders(cycles + starts), np.zeros((len(self.last), cycles + starts))
        for ahead in range(starts):
            due[:, ahead : ahead + cycles] += self.units[..., DELIVER + ahead].sum(axis=2)
        placed = np.column_stack([self.bought, np.tile(capacity[cycles:], (len(due), 1))])
        arriving = np.pad(placed, ((0, 0), (scenario.supplier_lead_time, 0)))[:, : cycles + starts]
        stock = scenario.initial_stock + np.cumsum(arriving - due, axis=1)
        is_batch = (self.bought >= scenario.smallest_order) & (self.bought % scenario.pack_size == 0)
        is_allowed = ((self.bought == 0) | is_batch) & (self.bought <= capacity[:cycles])
        return bool(np.array_equal(stock[:, :cycles], self.closing) and (stock >= 0).all() and is_allowed.all())

    def estimate(self, samples: Floats) -> tuple[Floats, Floats, int]:
        """The means of (paths, figures), their standard errors, and the degrees of freedom.

        Most of the noise is the luck of how much each class asked for. That has a known mean, so it is regressed out.
        """
        count, asked = len(samples), self.units.sum(axis=3)
        worth = self.scenario.discount ** np.arange(self.scenario.n_cycles)
        luck = np.einsum("pck,c->pk", asked - demand_by_cycle(self.scenario), worth)
        # A class that hardly ever orders would only add noise.
        luck = luck[:, (asked.sum(axis=1) > 0).sum(axis=0) >= _PATHS_PER_CONTROL][:, : count // _PATHS_PER_CONTROL]
        design = np.column_stack([np.ones(count), luck[:, luck.std(axis=0) > 1e-9]])
        inverse = np.linalg.pinv(design)
        fitted, freedom = inverse @ samples, count - design.shape[1]
        spread = np.sqrt(((samples - design @ fitted) ** 2).sum(axis=0) / freedom)
        return fitted[0], spread * float(np.linalg.norm(inverse[0])), freedom


def simulate_paths(scenario: Scenario, rules: Rules, count: int, seed: Sequence[int], is_poisson: bool) -> Paths:
    """About ``count`` paths. The same seed gives the same orders."""
    orders = [Order(index, size) for index, customer in enumerate(scenario.classes) for size in customer.size_chances]
    arrivals, factors = scenario.arrivals, np.array(scenario.demand_factor or np.ones(scenario.n_cycles))
    chances = np.cumsum(
        np.column_stack([arrivals[k] * scenario.classes[k].size_chances[size] for k, size in orders]), axis=1
    )
    expected = np.outer(factors, chances[:, -1])
    none_arrives = np.exp(-expected) if is_poisson else np.maximum(1e-300, 1 - expected)
    width, each = 1 + scenario.longest_lead_time + scenario.supplier_lead_time, -(-count // _BATCHES)
    shape = (_BATCHES, each, scenario.n_cycles)
    arrays = [
        np.zeros(size, dtype=np.int64)
        for size in ((*shape, len(scenario.classes), DELIVER + 1 + scenario.longest_lead_time), shape, shape, shape)
    ]
    arrays += [np.zeros((_BATCHES, each, width), dtype=np.int64), np.zeros((*shape, width), dtype=np.int64)]
    start, seeds = (
        np.pad([scenario.initial_stock], (0, width - 1)),
        np.random.SeedSequence(seed).generate_state(_BATCHES),
    )

    demand = Arrivals(np.array(orders), chances, factors, none_arrives, is_poisson)

    def run(batch: int) -> None:
        counts = Counts(*(array[batch] for array in arrays))
        compiled(path_loop, *HELPERS)(rules, int(seeds[batch]), start, demand, counts)

    run(0)  # alone, so that one thread compiles
    with ThreadPoolExecutor(usable_cores()) as helpers:
        list(helpers.map(run, range(1, _BATCHES)))
    return Paths(scenario, *(array.reshape(-1, *array.shape[2:]) for array in arrays))
