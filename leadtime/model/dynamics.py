"""What happens in a cycle. The MDP is built from this class alone; subclass it to change the model."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError
from leadtime.model.answers import DECLINE, DELIVER, Order, promise
from leadtime.model.backlog import deepest_position
from leadtime.model.hook_checks import check_hooks
from leadtime.model.state_layout import StateLayout, StateRange, Watched, watched_by
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.schema import Scenario

_ANY_QUANTITY = 10**12


class Dynamics(StateLayout):
    """The events of a cycle, each applied to many states at once: replenish, sell, close.

    ``states`` has a row per state: stock on hand, the units promised for each coming cycle start, and then any
    further columns (see ``promised``, ``on_order`` and ``column``). ``cycle`` counts from 0. Methods return new
    arrays, and cash in the money of their own cycle. What a subclass returns is checked, and a fault raises
    InputError, naming the method.

    Args:
        scenario: The scenario. leadtime makes the instances itself; pass it the class.
        order_up_to: The stock after the first order, if that is imposed.
        edited: Whether the model was changed, so that more stock must be considered.
        state_range: The stock limits and the classes to watch. By default they follow from the scenario.

    Example:
        >>> import leadtime
        >>> class Rent(leadtime.Dynamics):
        ...     def close(self, cycle, states):
        ...         return super().close(cycle, states) - 100
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> round(leadtime.solve(scenario, dynamics=Rent).profit, 2)  # 319.8 without the rent
        219.8
    """

    is_standard = True  # marks the class that `overrides` compares with
    is_reduced = False
    # Empty until a range is given, or the constructor works them out.
    limits: list[int] = []  # per cycle, the most stock to consider
    watched: Watched = ()
    # Where ever more can be owed: the position to order up to at least, and the one at which the model ends.
    position_floor: int | None = None
    deepest_position: int | None = None
    bought_per_promised_unit = 0.0

    def __init_subclass__(cls, **keywords: Any):
        super().__init_subclass__(**keywords)
        if cls.__init__ is not Dynamics.__init__:
            cls.__init__ = _taking_a_range(cls.__init__)  # type: ignore[method-assign]
        if not cls.is_reduced:
            check_hooks(cls, Dynamics)

    def __init__(
        self,
        scenario: Scenario,
        order_up_to: int | None = None,
        edited: bool = False,
        *,
        state_range: StateRange | None = None,
    ):
        if state_range is not None:
            self._cover(state_range)
        ahead = 0 if self.is_reduced else scenario.longest_lead_time
        StateLayout.__init__(self, scenario, ahead, self.watched or watched_by(scenario))
        self.order_up_to = order_up_to
        self.limits = self.limits or stock_limits(scenario, edited=edited)
        if self.position_floor is not None:
            self.deepest_position = deepest_position(scenario, self.position_floor)
        if order_up_to is not None:
            check_first_order(scenario, order_up_to)

    def _cover(self, state_range: StateRange) -> None:
        self.limits, self.watched = list(state_range.limits), state_range.watched
        self.position_floor = state_range.floor

    @classmethod
    def up_to(
        cls,
        limits: Sequence[int],
        scenario: Scenario,
        order_up_to: int | None,
        edited: bool,
        watched: Watched | None = None,
        floor: int | None = None,
    ) -> Self:
        """An instance with these stock limits, which a subclass's ``__init__`` can read or change."""
        state_range = StateRange(tuple(limits), watched or (), floor)
        return cls(scenario, order_up_to, edited=edited, state_range=state_range)

    # Replenishing: what may be ordered, and what an order does.

    def order_range(self, cycle: int, states: Ints) -> tuple[Ints, Ints]:
        """The least and the most units to consider ordering. The least keeps every promise that must be kept."""
        scenario, promised, on_order = self.scenario, self.promised(states), self.on_order(states)
        on_hand = states[:, 0] + on_order[:, :1].sum(axis=1) - promised[:, :1].sum(axis=1)
        # Under a supplier lead time, this order comes too late for what is due now.
        least = np.zeros_like(on_hand) if self.delay else np.maximum(0, -on_hand)
        spare = on_hand
        for start in range(1, self.ahead):
            # This order is the one that arrives `delay` starts from now.
            later = scenario.sure_supply(cycle + start - self.delay) if start > self.delay else 0
            if later is None:
                break
            spare = spare + (on_order[:, start] if start < self.delay else later) - promised[:, start]
            least = np.maximum(least, -spare) if start >= self.delay else least
        least = np.zeros_like(least) if self.may_be_late else self.rounded_up(least)
        held = on_hand + on_order[:, 1:].sum(axis=1)
        if cycle == 0 and self.order_up_to is not None:
            return (np.maximum(least, self.order_up_to - held),) * 2
        capacity = scenario.largest_order(cycle)
        buys_ahead = capacity is not None or self.delay or scenario.buys_in_batches
        ceiling = self.limits[cycle] + (promised[:, 1:].sum(axis=1) if buys_ahead else np.zeros_like(least))
        if scenario.has_backorders:
            return self._range_with_backlog(cycle, states, least, ceiling - held)
        if scenario.max_stock is not None and buys_ahead:
            # What is late now makes no room for an order that arrives later.
            late = self.units_late(states, least) if self.delay else np.zeros_like(least)
            ceiling = np.minimum(ceiling, scenario.max_stock - late)
        most = ceiling - held if capacity is None else np.minimum(capacity, ceiling - held)
        return self._up_to_the_floor(states, least, np.maximum(least, self._rounded_down(most)))

    def _up_to_the_floor(self, states: Ints, least: Ints, most: Ints) -> tuple[Ints, Ints]:
        if self.position_floor is not None:
            least = np.clip(self.rounded_up(self.position_floor - self.position(states)), least, most)
        return least, most

    def _range_with_backlog(self, cycle: int, states: Ints, least: Ints, room: Ints) -> tuple[Ints, Ints]:
        """``order_range`` with backorders. The backlog may be bought on top of the ``room`` that the limit leaves."""
        max_stock, capacity = self.scenario.max_stock, self.scenario.largest_order(cycle)
        most = room + self.units_backordered(states)[:, 0]
        if capacity is not None:
            most = np.minimum(most, capacity)
        if max_stock is not None:
            # Backorders that are delivered at once do not count. Beyond them, each unit ordered is one more held.
            excess = self._held_after(cycle, states, np.full(len(states), _ANY_QUANTITY)) - max_stock
            is_full = self._held_after(cycle, states, least) > max_stock
            most = np.where(is_full, least, np.minimum(most, _ANY_QUANTITY - excess))
        return self._up_to_the_floor(states, least, np.maximum(least, self._rounded_down(most)))

    def _held_after(self, cycle: int, states: Ints, quantity: Ints) -> Ints:
        """The stock and units on order after an order, under the standard rules."""
        after, _ = Dynamics.replenish(self, cycle, states, quantity)
        held: Ints = after[:, 0] + self.on_order(after).sum(axis=1)
        return held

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
        """(probability, units) for each amount that the supplier may send. Those units go to ``replenish``.

        A breakdown has already cut the ``quantity``. Its overtime is charged apart from ``replenish``.
        """
        return [(1.0, quantity)]

    def replenish(self, cycle: int, states: Ints, quantity: Ints) -> tuple[Ints, Floats]:
        """The units are paid for, whatever is due arrives, and the promises due are delivered, and then backorders."""
        after, promised, on_order = states.copy(order="K"), self.promised(states), self.on_order(states)
        after[:, 0] += (on_order[:, 0] if self.delay else quantity) - promised[:, :1].sum(axis=1)
        if self.ahead:
            self.promised(after)[:, :-1], self.promised(after)[:, -1] = promised[:, 1:], 0
        if self.delay:
            self.on_order(after)[:, :-1], self.on_order(after)[:, -1] = on_order[:, 1:], quantity
        after[:, self.missed_columns] = 0
        cash: Floats = -self.costs.purchase * quantity
        if self.may_be_late:
            late = self.units_late(states, quantity)
            after[:, 0] += late
            self.promised(after)[:, 0] += late
            cash = cash - self.scenario.late_cost * late
        if self.scenario.has_backorders:
            self._deliver_backorders(cycle, after)
        return after, cash - self.costs.order_fee * (quantity > 0) if self.costs.order_fee else cash

    def _deliver_backorders(self, cycle: int, states: Ints) -> None:
        """Delivers backorders in place, as far as the states stay coverable."""
        backlog = self.units_backordered(states)[:, 0]
        delivered = np.clip(self._free_stock(states, cycle), 0, backlog)
        states[:, 0] -= delivered
        backlog -= delivered
        # A subclass may keep more stock for its promises, so units are taken back until it is content.
        while self.overrides("coverable") and (too_many := (delivered > 0) & ~self.covers(cycle, states)).any():
            states[:, 0] += too_many
            backlog += too_many
            delivered -= too_many

    # Selling: how often orders come, and what each answer does.

    def demand_factor(self, cycle: int, states: Ints) -> Floats:
        """What multiplies the arrival probabilities in each state, besides the scenario's own factor."""
        return np.ones(len(states))

    def answers(self, order: Order) -> list[int]:
        """The answers to consider. Of tied answers the first is chosen."""
        customer = self.scenario.classes[order.customer]
        # To backorder is to promise without a date. It takes the code of a promise for the next start.
        lead_time = 1 if customer.backorders else min(customer.latest_start, max(1, self.ahead))
        answers = [*map(promise, range(1, lead_time + 1)), DELIVER]
        if self.scenario.allow_reject:
            answers.append(DECLINE)
        return answers

    def answer(self, cycle: int, states: Ints, order: Order, answer: int) -> tuple[Bools, Ints, Floats]:
        """Where the answer is allowed, the states after it, and the cash. With none allowed, the order is lost."""
        customer = self.scenario.classes[order.customer]
        if answer == DECLINE:
            # An order that cannot be served is lost, not declined. Who can wait without limit can always be served.
            can_wait = self.scenario.waits_without_limit(customer)
            servable = [self.answer(cycle, states, order, other)[0] for other in self.answers(order)[:-1]]
            return np.logical_or.reduce(servable) | can_wait, *self.lose(cycle, states, order)
        starts_waited = 0 if customer.backorders else answer - DELIVER  # a backlog is charged at each close instead
        per_unit = customer.price - starts_waited * customer.waiting_cost
        after, cash = states.copy(order="K"), np.full(len(states), per_unit * order.size)
        if customer.backorders and answer > DELIVER:
            self.units_backordered(after)[:] += order.size
            return self._is_within_the_depth(after), after, cash
        after[:, answer - DELIVER] += -order.size if answer == DELIVER else order.size
        if self.may_be_late and answer > DELIVER:
            return self.covers(cycle, after) & self._is_within_the_depth(after), after, cash
        return self.covers(cycle, after), after, cash

    def _is_within_the_depth(self, states: Ints) -> Bools:
        return self.position(states) >= (-np.inf if self.deepest_position is None else self.deepest_position)

    def lose(self, cycle: int, states: Ints, order: Order) -> tuple[Ints, Floats]:
        """The states and the cash after an order that is lost or declined."""
        cost = self.scenario.classes[order.customer].lost_cost * order.size
        return states.copy(order="K"), np.full(len(states), 0.0 - cost)

    def served(self, cycle: int, states: Ints, order: Order, answer: int) -> tuple[Ints, Ints]:
        """The units that an accepting answer delivers now, and that it promises. The measures count these.

        They are read from how the stock and the promises change. An answer that is paid for and changes
        neither is taken to serve the whole order from elsewhere.
        """
        _, after, cash = self.answer(cycle, states, order, answer)
        now = np.clip(states[:, 0] - after[:, 0], 0, order.size)
        change = after - states
        newly_owed = self.promised(change).sum(axis=1) + self.units_backordered(change).sum(axis=1)
        later = np.clip(newly_owed, 0, order.size - now)
        from_elsewhere = order.size * ((now + later == 0) & (cash > 0))
        return (now + from_elsewhere, later) if answer == DELIVER else (now, later + from_elsewhere)

    def period_cost(self, cycle: int, states: Ints) -> Floats:
        """Charged at the end of each period."""
        return self.costs.holding_per_period * states[:, 0]

    # Closing.

    def close(self, cycle: int, states: Ints) -> Floats:
        """The cash at a cycle's end."""
        waiting = self.scenario.backlog_cost * self.units_backordered(states).sum(axis=1)
        cash: Floats = -self.costs.holding * states[:, 0] - waiting
        return cash

    def carry_over(self, cycle: int, states: Ints) -> list[tuple[float | Floats, Ints]]:
        """(probability, states) for each way in which the cycle's last states reach the next cycle."""
        return [(1.0, states)]

    def settle(self, states: Ints) -> Floats:
        """After the last cycle: buy what is still owed, in overtime or late where need be, or salvage what is left."""
        surplus = self.position(states)
        cash: Floats = np.where(surplus < 0, self.costs.purchase, self.costs.salvage) * surplus
        if self.scenario.excess_cost:
            cash -= self.scenario.excess_cost * self.excess_to_settle(states)
        return cash

    # Hooks of the reduced model.

    def bypass(self, cycle: int, opening: Ints) -> tuple[Ints, Ints, Floats] | None:
        """(rows, next cycle's states, probabilities) of transitions that skip the cycle."""
        return None

    def project(self, states: Ints, before_ordering: bool) -> Ints:
        """This model's states for states of the full model."""
        return states

    # What purchase_spend counts: the cash that was paid, unless a subclass says how many units were bought.

    def bought_on_ordering(self, cycle: int, after: Ints, quantity: Ints) -> Floats:
        """The units that count as bought when an order is placed."""
        return quantity.astype(np.float64)

    def bought_on_closing(self, cycle: int, states: Ints) -> Floats:
        """The units that count as bought at a cycle's end, to settle what is owed."""
        if not self.is_last(cycle):
            return np.zeros(len(states))
        owed: Floats = np.maximum(0.0, -self.position(states))
        return owed

    def spent_on_ordering(self, cycle: int, after: Ints, quantity: Ints, cash: Floats) -> Floats:
        """What an order adds to the measure ``purchase_spend``."""
        if not self.overrides("bought_on_ordering"):
            return -cash
        fees: Floats = np.where(quantity > 0, self.costs.order_fee, 0.0)
        return self.costs.purchase * self.bought_on_ordering(cycle, after, quantity) + fees

    def spent_on_closing(self, cycle: int, states: Ints) -> Floats:
        """What a cycle's end adds to ``purchase_spend``: after the last one, the cost of what is still owed."""
        if self.overrides("bought_on_closing"):
            return self.costs.purchase * self.bought_on_closing(cycle, states)
        scenario, spent = self.scenario, np.zeros(len(states))
        if self.is_last(cycle):
            for chance, carried in self.carry_over(cycle, states):
                excess = self.excess_to_settle(carried) if scenario.excess_cost else 0
                for_units = np.where(
                    self.position(carried) < 0, -self.settle(carried) - scenario.excess_cost * excess, 0.0
                )
                for_overtime = self.costs.overtime * excess if scenario.overtime_capacity else 0.0
                spent += chance * (for_units + for_overtime)
        return spent


def _taking_a_range(constructor: Callable[..., None]) -> Callable[..., None]:
    """A subclass's own ``__init__`` need not know of ``state_range``. It finds the limits set when it starts."""

    @functools.wraps(constructor)
    def with_range(self: Dynamics, *arguments: Any, state_range: StateRange | None = None, **keywords: Any) -> None:
        if state_range is not None:
            self._cover(state_range)
        constructor(self, *arguments, **keywords)

    return with_range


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
