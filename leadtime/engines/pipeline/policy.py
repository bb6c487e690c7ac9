"""A table of orders by the stock and the units on order, and its saved form "pipeline".

Every customer is served from stock while that lasts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.pipeline.box import Box, OrderLimits
from leadtime.engines.pipeline.recursion import Recursion
from leadtime.engines.policy import RandomChoice, SolvedPolicy
from leadtime.engines.saved_arrays import Arrays, Damaged
from leadtime.model.answers import DELIVER, LOST, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals, total_of

_LIKELY = 1e-9


@dataclass(frozen=True, eq=False)
class PipelinePolicy(SolvedPolicy):
    """The quantity to order in each cell of a box, for each cycle."""

    form = "pipeline"

    box: Box
    orders: Ints  # by cycle, and then as in the box

    @property
    def is_small(self) -> bool:
        return False

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        """Looks the orders up. Where one on its way is larger than the box holds, the excess counts as stock."""
        cells = self.box.cells_of(states)
        excess = np.maximum(0, cells[:-1] - (self.box.sizes_of_an_order - 1))
        cells[:-1] -= excess
        cells[-1] = np.minimum(cells[-1] + excess.sum(axis=0), self.box.top)
        return self.orders[cycle][tuple(cells)].astype(np.int64)[:, None], np.ones((len(states), 1))

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        return np.eye(DELIVER + 1)[np.where(states[:, 0] > 0, DELIVER, LOST)]

    def doubt(self, cycle: int, period: int, state: Ints) -> str:
        cell, largest = self.box.cells_of(state[None, :])[:, 0], self.box.sizes_of_an_order - 1
        if period == 0 and (cell[:-1] > largest).any() and cell.sum() < self.box.limits.position:
            return f"the model was solved for orders of up to {largest:,} units"
        return ""

    @cached_property
    def _by_cycle(self) -> list[tuple[Totals, Ints, Floats]]:
        """Each cycle's totals, and the cells that it is likely to start in, with their probabilities."""
        recursion, found = Recursion(self.box), []
        for cycle, mass in enumerate(recursion.masses(self.orders)):
            is_likely = mass > _LIKELY
            totals = recursion.totals(cycle, mass, self.orders[cycle])
            found.append((totals, np.argwhere(is_likely).T, mass[is_likely]))
        return found

    def entering(self, cycle: int) -> tuple[Ints, Floats]:
        _, cells, mass = self._by_cycle[cycle]
        return self.box.states_in(cells), mass

    def levels(self, cycle: int) -> LevelReading:
        return LevelReading({}, ())

    def random_choices(self) -> list[RandomChoice]:
        return []

    def cycle_totals(self) -> list[Totals]:
        return [totals for totals, _, _ in self._by_cycle]

    def totals(self) -> Totals:
        return total_of([(1.0, totals) for totals in self.cycle_totals()])


def pack(policy: PipelinePolicy) -> dict[str, Any]:
    """The arrays to save: the ``limits`` on the position and on one order, and each cycle's ``orders``."""
    return {"limits": np.array(policy.box.limits), "orders": policy.orders}


def unpack(arrays: Arrays, dynamics: Dynamics) -> PipelinePolicy:
    scenario = dynamics.scenario
    if scenario.waiting or not scenario.supplier_lead_time:
        raise Damaged("header", "a pipeline cannot describe a policy for its scenario")
    box = Box(dynamics, OrderLimits(*arrays.whole("limits", (2,)).tolist()))
    orders = arrays.whole("orders", (scenario.n_cycles, *box.shape), high=box.limits.order, dtype=np.int16)
    for cycle, quantities in enumerate(orders):
        is_too_much = (quantities > 0) & (box.position + quantities > box.limits.position)
        if is_too_much.any() or not np.isin(quantities, [0, *box.quantities(cycle)]).all():
            raise Damaged("orders", "it has a quantity that cannot be ordered")
    return PipelinePolicy(box, orders)
