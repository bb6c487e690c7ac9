"""The states before an order, as a dense array, within limits that no good policy passes.

The last axis is the stock, with the units that arrive at this cycle start. The axis before it has the units that
arrive at the next start, and so on back to the latest order. So from one cycle to the next, the new order becomes the
first axis, and the last two axes merge into one.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.model.demand import chance_of_at_least, cycle_demand, repeated, spread_and_mean
from leadtime.model.dynamics import Dynamics
from leadtime.model.money import negligible
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.stock_limit import TAIL
from leadtime.model.stock_range import StockRange
from leadtime.scenario.schema import Scenario


class OrderLimits(NamedTuple):
    """The most that it can pay to order, and to have in stock and on order.

    Take the last unit of an order, and put it off by one cycle. Sell the oldest units first.

    - If it would not have sold in the cycle in which it arrives, that saves its holding cost h, and changes nothing
      else.
    - If it would have, a sale is lost, and the unit is left over. It is held until it sells, or until a later order has
      been made one unit smaller and has arrived. Call all of that the *loss*.

    So putting it off pays if it sells with a probability under h / (h + loss). It can sell only if that cycle asks for
    the whole order, and if the cycles until then ask for the whole position. That limits both. The argument runs from
    the last cycle back, so later orders keep to the limits too. Morton (1969) has slightly tighter limits of this kind.

    A fee, a minimum, packs or a capacity can make it costly or impossible to put a unit off. There is no such limit
    then.
    """

    position: int  # the most in stock and on order, after an order
    order: int


def limits_of(scenario: Scenario, stock: StockRange) -> OrderLimits:
    if scenario.capacity is not None or scenario.buys_in_batches:
        return OrderLimits(stock.top, int(min(stock.top, scenario.largest_orders(scenario.n_cycles).max())))
    demand = cycle_demand(scenario, None)
    until_it_arrives = _chances_of_more(repeated(demand, scenario.supplier_lead_time + 1))
    worth_putting_off = _chance_worth_putting_off(scenario, np.arange(len(until_it_arrives)) + len(demand))
    position = int(np.argmax(until_it_arrives <= worth_putting_off))
    order = int(np.argmax(_chances_of_more(demand) <= worth_putting_off[position]))
    return OrderLimits(min(position, stock.top), min(order, position, stock.top))


def _chances_of_more(demand: Floats) -> Floats:
    """For 0, 1, 2, … units, the chance that more are asked for."""
    return chance_of_at_least(demand, np.arange(len(demand)) + 1)


def _chance_worth_putting_off(scenario: Scenario, units: Ints) -> Floats:
    """The chance of selling below which a unit is better ordered a cycle later.

    ``units`` is a position plus one cycle's largest demand. By Wald's identity, it bounds how long stock lasts.
    """
    cash = cash_payoffs(scenario)
    holding, lost_sale = -cash.left, float(cash.served[0, 0] - cash.unserved[0])
    busiest, slowest = scenario.peak_factor, min(scenario.demand_factor or (1.0,))
    least_demand = spread_and_mean(scenario)[1] * slowest / busiest if busiest else 0.0
    cycles_held = scenario.supplier_lead_time + 1 + units / max(least_demand, 1e-200)
    if not scenario.is_infinite:
        cycles_held = np.minimum(cycles_held, scenario.n_cycles)
    loss = lost_sale + max(0.0, -cash.salvaged) + holding * cycles_held
    chance = holding / (holding + loss) if holding else np.zeros(len(units))
    at_least_negligible: Floats = np.maximum(chance, negligible(TAIL, scenario))
    return at_least_negligible


@dataclass(frozen=True, eq=False)
class Box:
    """The shape of the array of states, and the way between its cells and the states of the full model."""

    dynamics: Dynamics
    limits: OrderLimits

    def with_room_for_the_first_order(self) -> "Box":
        """The box with limits that hold an imposed first order, which need not keep to the usual ones."""
        if not self.first_order:
            return self
        position = self.dynamics.scenario.opening.position + self.first_order
        return Box(
            self.dynamics, OrderLimits(max(self.limits.position, position), max(self.limits.order, self.first_order))
        )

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
        """(axes, states): the cell of each state of the full model. It may lie outside the box."""
        on_order = self.dynamics.on_order(states)
        return np.vstack([on_order[:, :0:-1].T, states[:, 0] + on_order[:, 0]])

    def states_in(self, cells: Ints) -> Ints:
        states = self.dynamics.starting(*cells[-1].tolist())
        self.dynamics.on_order(states)[:, :0:-1] = cells[:-1].T
        return states

    def quantities(self, cycle: int) -> list[int]:
        """The quantities other than 0 that the rules and the limit on one order allow."""
        scenario, capacity = self.dynamics.scenario, self.dynamics.scenario.largest_order(cycle)
        largest = self.limits.order if capacity is None else min(self.limits.order, capacity)
        return list(range(scenario.smallest_order, largest + 1, scenario.pack_size))

    def may_order(self, quantity: int) -> Bools:
        return self.position <= self.limits.position - quantity
