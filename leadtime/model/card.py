"""A rule that fits on a card: a few numbers for ordering, and a row of numbers for each class.

An order from a customer is answered by the first of these that applies:

1. Deliver it now, if that leaves at least its class's *level* in stock.
2. Decline it, if that is allowed and accepting would leave less than its class's *reserve* to sell.
3. Promise it, for the earliest or for the latest cycle start that is possible.

A class that is never promised has no level. It is delivered unless its reserve says to decline.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.model.answers import DECLINE, DELIVER, LOST, promise
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import may_order, quantity_range
from leadtime.scenario.schema import Scenario

OUT_OF_REACH = -(10**9)  # a reorder point or a reserve that no state falls to
_PLENTY = 10**9


@dataclass(frozen=True, eq=False)
class Card:
    """Levels and reserves are the same in every cycle.

    They have a column for each period, or else for a few evenly spaced *marks* from the cycle's start to its end.
    Between two marks they change in a straight line.
    """

    first_order: int | None  # None with infinite cycles, where the first cycle is like all the others
    reorder_point: Ints  # per cycle: an order is placed if the position is at most this
    target: Ints  # per cycle: the position to order up to
    cap: int | None  # the most to order at once, unless promises need more
    counts_later_promises: bool  # whether the position also subtracts what falls due after the order has arrived
    levels: Ints  # (classes, columns)
    reserves: Ints  # (classes, columns)
    by_period: bool  # whether the columns are periods, and not marks
    may_promise: Bools  # per class
    promises_early: bool

    def position(self, dynamics: Dynamics, states: Ints) -> Ints:
        return position_of(dynamics, states, self.counts_later_promises)

    def quantities(self, dynamics: Dynamics, cycle: int, states: Ints) -> Ints:
        """The units to order in each state. ``dynamics`` must have no stock limit but the scenario's own."""
        if cycle == 0 and self.first_order is not None:
            return nearest_allowed(dynamics, cycle, states, np.full(len(states), self.first_order))
        scenario, position = dynamics.scenario, self.position(dynamics, states)
        nearest_packs = np.floor((self.target[cycle] - position) / scenario.pack_size + 0.5).astype(np.int64)
        wanted = np.clip(nearest_packs * scenario.pack_size, scenario.smallest_order, self.cap)
        return nearest_allowed(dynamics, cycle, states, np.where(position <= self.reorder_point[cycle], wanted, 0))

    def opening_quantity(self, dynamics: Dynamics) -> int:
        """The units to order now, in the scenario's opening state."""
        return int(self.quantities(dynamics, 0, dynamics.opening_state())[0])

    def places(self, periods: int) -> tuple[Ints, Floats]:
        """For each period: the column at or before its start, and how far that start is towards the next column."""
        if self.by_period:
            return np.arange(periods), np.zeros(periods)
        column, remainder = np.divmod(np.arange(periods) * (self.levels.shape[1] - 1), periods)
        return column, remainder / periods

    def levels_in(self, periods: int) -> Ints:
        """(classes, periods): the level in each period."""
        return self._in_periods(self.levels, periods)

    def reserves_in(self, periods: int) -> Ints:
        """(classes, periods): the reserve in each period. No reserve becomes a figure that every state keeps."""
        reserves = self._in_periods(self.reserves, periods)
        return np.where(reserves > 0, reserves, OUT_OF_REACH)

    def _in_periods(self, table: Ints, periods: int) -> Ints:
        """A half is rounded down."""
        column, share = self.places(periods)
        following = np.minimum(column + 1, table.shape[1] - 1)
        rounded: Ints = np.ceil((1 - share) * table[:, column] + share * table[:, following] - 0.5).astype(np.int64)
        return rounded

    def ranks(self, longest_lead_time: int) -> Ints:
        """(classes, answers, whether the level is kept, whether the reserve is kept).

        Of the answers that are possible, the card gives the one with the highest rank.
        """
        promises = [promise(start) for start in range(1, longest_lead_time + 1)]
        if not self.promises_early:
            promises.reverse()
        ranks = np.zeros((len(self.may_promise), DELIVER + 1 + longest_lead_time, 2, 2), dtype=np.int64)
        for customer, keeps_level, keeps_reserve in np.ndindex(len(self.may_promise), 2, 2):
            best_first = [DELIVER, DECLINE, *promises, LOST]
            if self.may_promise[customer]:
                best_first = [*promises, DELIVER, DECLINE, LOST]
            if not keeps_reserve:
                best_first = _with_first(DECLINE, best_first)
            if self.may_promise[customer] and keeps_level:
                best_first = _with_first(DELIVER, best_first)
            ranks[customer, best_first, keeps_level, keeps_reserve] = np.arange(len(best_first), 0, -1)
        return ranks

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for equal cards."""
        arrays = self.reorder_point, self.target, self.levels, self.reserves, self.may_promise
        options = self.first_order, self.cap, self.counts_later_promises, self.by_period, self.promises_early
        return *options, *(array.tobytes() for array in arrays)


def _with_first(answer: int, answers: list[int]) -> list[int]:
    return [answer, *(other for other in answers if other != answer)]


def position_of(dynamics: Dynamics, states: Ints, counts_later_promises: bool) -> Ints:
    """Stock and units on order, less the backlog, and less all promises or those due when an order would arrive."""
    if counts_later_promises:
        return dynamics.position(states)
    position: Ints = dynamics.position(states) + dynamics.promised(states)[:, dynamics.delay + 1 :].sum(axis=1)
    return position


def nearest_allowed(dynamics: Dynamics, cycle: int, states: Ints, wanted: Ints) -> Ints:
    """The largest allowed order up to the wanted one, but at least what the promises need."""
    least, most = quantity_range(dynamics, cycle, states)
    quantity: Ints = np.maximum(least, np.minimum(wanted, most))
    # Only a user's rules can bar a quantity that is in range and in whole packs.
    while (barred := (quantity > least) & ~may_order(dynamics, cycle, states, quantity)).any():
        quantity[barred] -= 1
    return quantity


def left_to_sell(dynamics: Dynamics, cycle: int, states: Ints, customer: int, may_promise: bool) -> Ints:
    """What a reserve is compared with: stock and all that can arrive by the class's last start, less what is due."""
    scenario, plenty = dynamics.scenario, np.full(len(states), _PLENTY)
    last_start = scenario.classes[customer].latest_start if may_promise else 0
    supplies = [scenario.sure_supply(cycle + 1 + later) for later in range(last_start - dynamics.delay)]
    if cycle >= cycles_with_a_reserve(scenario, last_start) or None in supplies:
        return plenty
    arriving = dynamics.on_order(states)[:, :last_start].sum(axis=1) + sum(filter(None, supplies))
    left: Ints = states[:, 0] + arriving - dynamics.promised(states)[:, :last_start].sum(axis=1)
    return left


def cycles_with_a_reserve(scenario: Scenario, last_start: int) -> int:
    """A promise for a start after the last cycle takes nothing from later customers, so no reserve holds it back."""
    return scenario.n_cycles if scenario.is_infinite else max(0, scenario.n_cycles - last_start)
