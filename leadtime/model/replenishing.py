"""The first step of a cycle: what may be ordered, and what an order does."""

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError
from leadtime.model.state_layout import StateLayout
from leadtime.scenario.schema import Scenario


class Replenishing(StateLayout):
    limits: list[int]  # per cycle, the most stock to consider
    order_up_to: int | None

    def order_range(self, cycle: int, states: Ints) -> tuple[Ints, Ints]:
        """The least and the most units to consider ordering. The least keeps every promise."""
        scenario, promised, on_order = self.scenario, self.promised(states), self.on_order(states)
        on_hand = states[:, 0] + on_order[:, :1].sum(axis=1) - promised[:, :1].sum(axis=1)
        # Under a supplier lead time, this order comes too late for what is due now.
        least = np.zeros_like(on_hand) if self.delay else np.maximum(0, -on_hand)
        spare = on_hand
        for start in range(1, self.ahead):
            # This order is the one that arrives `delay` starts from now.
            later = scenario.largest_order(cycle + start - self.delay) if start > self.delay else 0
            if later is None:
                break
            spare = spare + (on_order[:, start] if start < self.delay else later) - promised[:, start]
            least = np.maximum(least, -spare) if start >= self.delay else least
        least, held = self.rounded_up(least), on_hand + on_order[:, 1:].sum(axis=1)
        if cycle == 0 and self.order_up_to is not None:
            return (np.maximum(least, self.order_up_to - held),) * 2
        capacity = scenario.largest_order(cycle)
        buys_ahead = capacity is not None or self.delay or scenario.buys_in_batches
        ceiling = self.limits[cycle] + (promised[:, 1:].sum(axis=1) if buys_ahead else 0)
        if scenario.max_stock is not None and buys_ahead:
            ceiling = np.minimum(ceiling, scenario.max_stock)
        most = ceiling - held if capacity is None else np.minimum(capacity, ceiling - held)
        return least, np.maximum(least, self._rounded_down(most))

    def rounded_up(self, units: Ints) -> Ints:
        """The smallest order that the minimum and the packs allow for so many units."""
        smallest, pack = self.scenario.smallest_order, self.scenario.pack_size
        return units if smallest == 1 else np.where(units > 0, np.maximum(smallest, -(-units // pack) * pack), 0)

    def _rounded_down(self, units: Ints) -> Ints:
        smallest, pack = self.scenario.smallest_order, self.scenario.pack_size
        return units if smallest == 1 else np.where(units >= smallest, units // pack * pack, 0)

    def allows_order(self, cycle: int, states: Ints, quantity: Ints) -> Bools:
        """Whether each quantity may be ordered."""
        allowed: Bools = quantity == self.rounded_up(quantity)
        return allowed

    def deliveries(self, cycle: int, states: Ints, quantity: Ints) -> list[tuple[float | Floats, Ints]]:
        """(probability, units) for each amount that the supplier may send. Those units go to ``replenish``."""
        return [(1.0, quantity)]

    def replenish(self, cycle: int, states: Ints, quantity: Ints) -> tuple[Ints, Floats]:
        """The units are paid for, whatever is due arrives, and the promises due are delivered."""
        after, promised, on_order = states.copy(order="K"), self.promised(states), self.on_order(states)
        after[:, 0] += (on_order[:, 0] if self.delay else quantity) - promised[:, :1].sum(axis=1)
        if self.ahead:
            self.promised(after)[:, :-1], self.promised(after)[:, -1] = promised[:, 1:], 0
        if self.delay:
            self.on_order(after)[:, :-1], self.on_order(after)[:, -1] = on_order[:, 1:], quantity
        after[:, self.missed_columns] = 0
        cash: Floats = -self.costs.purchase * quantity
        return after, cash - self.costs.order_fee * (quantity > 0) if self.costs.order_fee else cash


def check_first_order(scenario: Scenario, order_up_to: int) -> None:
    held, capacity = scenario.stock_before_ordering, scenario.largest_order(0)
    lowest = held + scenario.least_first_order
    highest = max(lowest, 1_000_000) if capacity is None else held + capacity
    highest = highest if scenario.max_stock is None else min(highest, max(lowest, scenario.max_stock))
    if scenario.is_infinite:
        raise InputError("order_up_to: cannot be fixed with infinite cycles")
    if not isinstance(order_up_to, int | np.integer) or not lowest <= order_up_to <= highest:
        raise InputError(f"order_up_to: {order_up_to!r} is not a whole number from {lowest} to {highest:,}")
    if (units := order_up_to - held) and (units < scenario.smallest_order or units % scenario.pack_size):
        raise InputError(f"order_up_to: min_order and pack_size do not allow an order of {units}")
