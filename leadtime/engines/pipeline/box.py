"""The states before an order, as a dense array.

The last axis is the stock, with the units that arrive at this cycle start. The axis before it has the units that
arrive at the next start, and so on back to the latest order. So from one cycle to the next, the new order becomes the
first axis, and the last two axes merge into one.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Bools, Ints
from leadtime.engines.pipeline.limits import Limits
from leadtime.model.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class Box:
    dynamics: Dynamics
    limits: Limits

    def with_room_for_the_first_order(self) -> "Box":
        """An order that is imposed need not keep to the limits."""
        if not self.first_order:
            return self
        position = self.dynamics.scenario.opening.position + self.first_order
        return Box(self.dynamics, Limits(max(self.limits.position, position), max(self.limits.order, self.first_order)))

    @cached_property
    def top(self) -> int:
        """The highest position of any state. The opening one may be past the limits."""
        return max(self.limits.position, int(self.dynamics.position(self.dynamics.opening_state())[0]))

    @cached_property
    def sizes_of_an_order(self) -> int:
        return 1 + max((self.limits.order, *self.dynamics.scenario.initial_on_order[1:]))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.sizes_of_an_order,) * (self.dynamics.delay - 1) + (self.top + 1,)

    @cached_property
    def position(self) -> Ints:
        position: Ints = np.zeros(self.shape, dtype=np.int32)
        for units in np.indices(self.shape, dtype=np.int32, sparse=True):
            position += units
        return position

    @cached_property
    def is_state(self) -> Bools:
        """The other cells only fill the box. No state leads to one of them."""
        return self.position <= self.top

    @property
    def first_order(self) -> int | None:
        """The quantity, if that is imposed."""
        imposed = self.dynamics.order_up_to
        return None if imposed is None else imposed - self.dynamics.scenario.stock_before_ordering

    @property
    def opening(self) -> tuple[int, ...]:
        return tuple(self.cells_of(self.dynamics.opening_state())[:, 0].tolist())

    def cells_of(self, states: Ints) -> Ints:
        """(axes, states), from states of the full model. They may lie outside the box."""
        on_order = self.dynamics.on_order(states)
        return np.vstack([on_order[:, :0:-1].T, states[:, 0] + on_order[:, 0]])

    def states_in(self, cells: Ints) -> Ints:
        states = self.dynamics.starting(*cells[-1].tolist())
        self.dynamics.on_order(states)[:, :0:-1] = cells[:-1].T
        return states

    def quantities(self, cycle: int) -> list[int]:
        """Those other than 0 that the rules and the limit on one order allow."""
        scenario, capacity = self.dynamics.scenario, self.dynamics.scenario.largest_order(cycle)
        largest = self.limits.order if capacity is None else min(self.limits.order, capacity)
        return list(range(scenario.smallest_order, largest + 1, scenario.pack_size))

    def may_order(self, quantity: int) -> Bools:
        return self.position <= self.limits.position - quantity
