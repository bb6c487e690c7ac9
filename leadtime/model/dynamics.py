"""What happens in a cycle. The MDP is built from this class alone; subclass it to change the model."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError
from leadtime.model.answers import DECLINE, DELIVER, Order, promise
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.schema import Scenario


class Dynamics:
    """The events of a cycle, in order, each applied to many states at once.

    ``states`` has a row per state: stock on hand, then the units promised for each coming cycle start.
    ``cycle`` counts from 0. Methods return new arrays, and cash in the money of their own cycle.
    """

    is_reduced = False
    bought_per_promised_unit = 0.0

    def __init__(self, scenario: Scenario, order_up_to: int | None = None, edited: bool = False):
        self.scenario, self.costs, self.order_up_to = scenario, scenario.costs, order_up_to
        self.width = 1 + scenario.longest_lead_time
        self.limits: list[int] = vars(self).get("limits") or stock_limits(scenario, edited=edited)
        if order_up_to is not None:
            check_first_order(scenario, order_up_to)

    @classmethod
    def up_to(cls, limits: Sequence[int], scenario: Scenario, order_up_to: int | None, edited: bool) -> Self:
        """With these stock limits, set first so that a subclass's ``__init__`` can read or change them."""
        dynamics = cls.__new__(cls)
        dynamics.limits = list(limits)
        dynamics.__init__(scenario, order_up_to, edited=edited)  # type: ignore[misc]
        return dynamics

    def overrides(self, *methods: str) -> bool:
        """Whether a subclass has changed any of these methods."""
        return any(getattr(type(self), name) is not getattr(Dynamics, name) for name in methods)

    def is_last(self, cycle: int) -> bool:
        return cycle == self.scenario.n_cycles - 1 and not self.scenario.is_infinite

    def coverable(self, states: Ints) -> Bools:
        """Whether every promise can still be kept."""
        covered: Bools = states[:, 0] >= 0
        if self.scenario.capacity is not None:
            spare = states[:, 0]
            for ahead in range(1, self.width):
                spare = spare + (self.scenario.capacity - states[:, ahead])
                covered &= spare >= 0
        return covered

    # 1. Replenish.

    def order_range(self, cycle: int, states: Ints) -> tuple[Ints, Ints]:
        """The least and the most units to consider ordering."""
        capacity, later = self.scenario.capacity, states[:, 2:].sum(axis=1)
        on_hand = states[:, 0] - states[:, 1:2].sum(axis=1)
        least = np.maximum(0, -on_hand)
        if cycle == 0 and self.order_up_to is not None:
            return (np.maximum(least, self.order_up_to - on_hand),) * 2
        if capacity is None:
            return least, np.maximum(least, self.limits[cycle] - on_hand)
        for ahead in range(2, self.width):
            least = np.maximum(least, states[:, 2 : ahead + 1].sum(axis=1) - on_hand - (ahead - 1) * capacity)
        ceiling = self.limits[cycle] + later
        if self.scenario.max_stock is not None:
            ceiling = np.minimum(ceiling, self.scenario.max_stock)
        return least, np.maximum(least, np.minimum(capacity, ceiling - on_hand))

    def replenish(self, cycle: int, states: Ints, quantity: Ints) -> tuple[Ints, Floats]:
        """The order arrives and the promises due are delivered."""
        after = np.zeros_like(states)
        after[:, 0] = states[:, 0] + quantity - states[:, 1:2].sum(axis=1)
        after[:, 1:-1] = states[:, 2:]
        return after, -self.costs.purchase * quantity

    # 2. Sell.

    def answers(self, order: Order) -> list[int]:
        """The answers to consider. Of tied answers the first is chosen."""
        lead_time = min(self.scenario.classes[order.customer].lead_time, max(1, self.width - 1))
        return [*map(promise, range(1, lead_time + 1)), DELIVER, *([DECLINE] * self.scenario.allow_reject)]

    def answer(self, cycle: int, states: Ints, order: Order, answer: int) -> tuple[Bools, Ints, Floats]:
        """Where the answer is allowed, the states after it, and the cash. With none allowed, the order is lost."""
        after, cash = states.copy(order="K"), np.zeros(len(states))
        if answer == DECLINE:
            # An order that cannot be served is lost, not declined.
            servable = (self.answer(cycle, states, order, other)[0] for other in self.answers(order)[:-1])
            return np.logical_or.reduce(list(servable)), after, cash
        after[:, answer - DELIVER] += -order.size if answer == DELIVER else order.size
        return self.coverable(after), after, cash + self.scenario.classes[order.customer].price * order.size

    def period_cost(self, cycle: int, states: Ints) -> Floats:
        """Charged at the end of each period."""
        return self.costs.holding_per_period * states[:, 0]

    # 3. Close.

    def close(self, cycle: int, states: Ints) -> Floats:
        return -self.costs.holding * states[:, 0]

    def carry_over(self, cycle: int, states: Ints) -> list[tuple[float | Floats, Ints]]:
        """(probability, states) for each way in which the cycle's last states reach the next cycle."""
        return [(1.0, states)]

    def settle(self, states: Ints) -> Floats:
        """After the last cycle: buy what is still owed, or salvage what is left."""
        surplus = states[:, 0] - states[:, 1:].sum(axis=1)
        cash: Floats = np.where(surplus < 0, self.costs.purchase, self.costs.salvage) * surplus
        return cash

    # Hooks of the reduced model.

    def bypass(self, cycle: int, opening: Ints) -> tuple[Ints, Ints, Floats] | None:
        """(rows, next cycle's states, probabilities) of transitions that skip the cycle."""
        return None

    def project(self, states: Ints, before_ordering: bool) -> Ints:
        """This model's states for states of the full model."""
        return states

    def bought_on_ordering(self, cycle: int, after: Ints, quantity: Ints) -> Floats:
        return quantity.astype(np.float64)

    def bought_on_closing(self, cycle: int, states: Ints) -> Floats:
        owed: Floats = np.maximum(0.0, states[:, 1:].sum(axis=1) - states[:, 0]) * self.is_last(cycle)
        return owed


def check_first_order(scenario: Scenario, order_up_to: int) -> None:
    lowest = scenario.initial_stock
    highest = 1_000_000 if scenario.capacity is None else lowest + scenario.capacity
    highest = highest if scenario.max_stock is None else min(highest, max(lowest, scenario.max_stock))
    if scenario.is_infinite:
        raise InputError("order_up_to: cannot be fixed with infinite cycles")
    if not isinstance(order_up_to, int | np.integer) or not lowest <= order_up_to <= highest:
        raise InputError(f"order_up_to: {order_up_to!r} is not a whole number from {lowest} to {highest:,}")
