"""Simulates a protection-level policy, and estimates its expected totals."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled, usable_cores
from leadtime.fluid.loops import HELPERS, path_loop
from leadtime.fluid.protection import Rules
from leadtime.model.answers import DELIVER, Order
from leadtime.model.growth import demand_moments
from leadtime.model.inventory import order_chances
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

    @cached_property
    def _owed(self) -> Ints:
        owed: Ints = self.last[:, 1:].sum(axis=1) - self.last[:, 0]
        return owed

    def profit(self) -> Floats:
        scenario, costs = self.scenario, self.scenario.costs
        revenue = self.units[..., DELIVER:].sum(axis=3) @ np.array([customer.price for customer in scenario.classes])
        cash = (
            revenue - costs.purchase * self.bought - costs.holding * self.closing - costs.holding_per_period * self.held
        )
        settlement = -self._owed * np.where(self._owed > 0, costs.purchase, costs.salvage)
        profit: Floats = np.column_stack([cash, settlement]) @ scenario.discount ** np.arange(scenario.n_cycles + 1.0)
        return profit

    @cached_property
    def _all_bought(self) -> Ints:
        bought = self.bought.copy()
        bought[:, -1] += np.maximum(0, self._owed)
        return bought

    def measure(self, measure: Measure) -> Floats:
        by_cycle = np.einsum("pcka,ka->pc", self.units, measure.per_unit) + measure.at_close(self.closing)
        by_cycle += measure.per_bought * self._all_bought
        total: Floats = by_cycle.sum(axis=1) if measure.cycle is None else by_cycle[:, measure.cycle - 1]
        return total

    def totals(self) -> list[Totals]:
        """Per cycle. Each class's answers are scaled to its expected demand, so that rates never pass 1."""
        asked, units = demand_moments(self.scenario)[0].sum(axis=1), self.units.sum(axis=0).astype(float)
        seen = units.sum(axis=2, keepdims=True)
        units *= np.divide(asked[:, None], seen, out=np.zeros(seen.shape), where=seen > 0)
        return [
            Totals(
                units[cycle],
                np.bincount(self.closing[:, cycle]) / len(self.last),
                float(self._all_bought[:, cycle].mean()),
            )
            for cycle in range(self.scenario.n_cycles)
        ]

    def keeps_promises(self) -> bool:
        """From the counts alone: no stock is negative, no order passes the capacity, and what is owed can be bought."""
        capacity = np.inf if self.scenario.capacity is None else self.scenario.capacity
        due = np.zeros((len(self.last), self.scenario.n_cycles + self.last.shape[1]))
        for ahead in range(self.last.shape[1]):
            due[:, ahead : ahead + self.scenario.n_cycles] += self.units[..., DELIVER + ahead].sum(axis=2)
        arriving = np.pad(self.bought.astype(float), ((0, 0), (0, self.last.shape[1])), constant_values=capacity)
        stock = self.scenario.initial_stock + np.cumsum(arriving - due, axis=1)
        adds_up = np.array_equal(stock[:, : self.scenario.n_cycles], self.closing)
        return bool(adds_up and (stock >= 0).all() and (self.bought >= 0).all() and (self.bought <= capacity).all())

    def estimate(self, samples: Floats) -> tuple[Floats, Floats, int]:
        """The means of (paths, figures), their standard errors, and the degrees of freedom.

        Most of the noise is the luck of how much each class asked for. That has a known mean, so it is regressed out.
        """
        count, asked = len(samples), self.units.sum(axis=3)
        worth = self.scenario.discount ** np.arange(self.scenario.n_cycles)
        luck = np.einsum("pck,c->pk", asked - demand_moments(self.scenario)[0].sum(axis=1), worth)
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
    chances = np.ascontiguousarray(np.cumsum(order_chances(scenario, orders), axis=1))
    none_arrives = np.exp(-chances[:, -1]) if is_poisson else np.maximum(1e-300, 1 - chances[:, -1])
    width, each = 1 + scenario.longest_lead_time, -(-count // _BATCHES)
    shape = (_BATCHES, each, scenario.n_cycles)
    arrays = [
        np.zeros(size, dtype=np.int64)
        for size in ((*shape, len(scenario.classes), DELIVER + width), shape, shape, shape)
    ]
    arrays.append(np.zeros((_BATCHES, each, width), dtype=np.int64))
    start, seeds = (
        np.pad([scenario.initial_stock], (0, width - 1)),
        np.random.SeedSequence(seed).generate_state(_BATCHES),
    )

    def run(batch: int) -> None:
        model = start, np.array(orders), chances, none_arrives, is_poisson
        compiled(path_loop, *HELPERS)(rules, int(seeds[batch]), *model, *(array[batch] for array in arrays))

    run(0)  # alone, so that one thread compiles
    with ThreadPoolExecutor(usable_cores()) as helpers:
        list(helpers.map(run, range(1, _BATCHES)))
    return Paths(scenario, *(array.reshape(-1, *array.shape[2:]) for array in arrays))
