"""What the columns of a state mean, and which states a model must cover."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from dp.arrays import Bools, Ints
from dp.errors import InputError, suggestion
from leadtime.scenario.opening import Opening
from leadtime.scenario.schema import Scenario

# Whose service in a cycle is followed: a class's position, or None for all classes together.
Watched = tuple[int | None, ...]

BACKLOG = "backlog"  # the name of its column
# By overriding these, a subclass asks that purchase_spend count units rather than cash.
_ONLY_IF_OVERRIDDEN = {"bought_on_ordering", "bought_on_closing"}


@dataclass(frozen=True)
class StateRange:
    """The states that a model must cover."""

    limits: tuple[int, ...]  # per cycle, the most stock to consider
    watched: Watched
    floor: int | None = None  # with backorders, the position to order up to at least; see backlog.py


def watched_by(scenario: Scenario) -> Watched:
    """The classes whose cycle service the scenario's constraints ask about."""
    names = [constraint.customer for constraint in scenario.constraints if constraint.traits.follows_misses]
    return tuple(dict.fromkeys(None if name is None else scenario.class_index(name) for name in names))


class StateLayout:
    """A row of ``states`` has the stock on hand, and then the units promised for each coming cycle start.

    Any further columns follow: the units on order, the backlog, whether a watched class has missed a unit in this
    cycle, and the ``own_state`` of a subclass.
    """

    # Names of further whole numbers from 0 up, each with its value at the start.
    own_state: ClassVar[Mapping[str, int]] = {}

    def __init__(self, scenario: Scenario, ahead: int, watched: Watched):
        self.scenario, self.costs, self.watched = scenario, scenario.costs, watched
        self._has_new_rules = scenario.has_new_rules
        self.ahead = ahead  # the cycle starts that can be promised
        self.may_be_late = scenario.may_be_late
        self.delay = scenario.supplier_lead_time
        on_order = [f"on_order_{start + 1}" for start in range(self.delay)]
        missed = ["missed" if at is None else f"missed_{scenario.classes[at].name}" for at in watched]
        backlog = [BACKLOG] if scenario.has_backorders else []
        if backlog and BACKLOG in self.own_state:
            raise InputError(f"dynamics: own_state cannot have the name {BACKLOG!r}, which the backorders use")
        self.more_names = (*on_order, *backlog, *missed, *self.own_state)
        self.width = 1 + ahead + len(self.more_names)
        first_missed = 1 + ahead + self.delay + len(backlog)
        self.missed_columns = slice(first_missed, first_missed + len(missed))

    def overrides(self, *methods: str) -> bool:
        """Whether a subclass or a new rule may have changed any of these methods, so that no shortcut is safe."""
        if self._has_new_rules and not set(methods) <= _ONLY_IF_OVERRIDDEN:
            return True
        ours = next(kind for kind in type(self).__mro__ if vars(kind).get("is_standard"))
        return any(getattr(type(self), name) is not getattr(ours, name) for name in methods)

    def column(self, name: str) -> int:
        """Where ``states`` has a name of ``own_state``."""
        if name not in self.more_names:
            raise InputError(f"dynamics: no state is named {name!r}; {suggestion(name, self.more_names)}")
        return 1 + self.ahead + self.more_names.index(name)

    def promised(self, states: Ints) -> Ints:
        """The units promised for each coming cycle start."""
        return states[:, 1 : 1 + self.ahead]

    def on_order(self, states: Ints) -> Ints:
        """The units that arrive at each coming cycle start."""
        return states[:, 1 + self.ahead : 1 + self.ahead + self.delay]

    def units_backordered(self, states: Ints) -> Ints:
        """The backlog as one column; or no column, if no class has backorders."""
        return states[:, 1 + self.ahead + self.delay : self.missed_columns.start]

    def position(self, states: Ints) -> Ints:
        """Stock and units on order, less all promises and the backlog."""
        owed = self.promised(states).sum(axis=1) + self.units_backordered(states).sum(axis=1)
        position: Ints = states[:, 0] + self.on_order(states).sum(axis=1) - owed
        return position

    def starting(self, *stocks: int) -> Ints:
        """For each of these stocks, a state with nothing promised or on order."""
        states = np.zeros((len(stocks), self.width), dtype=np.int64)
        states[:, 0], states[:, self.width - len(self.own_state) :] = stocks, list(self.own_state.values())
        return states

    def opening_state(self, opening: Opening | None = None) -> Ints:
        """As one row: the state before the first order, or before another if its ``opening`` is given."""
        row, state = (opening or self.scenario.opening).as_row(self.ahead, self.delay), self.starting(0)
        state[0, : len(row)] = row
        return state

    def is_last(self, cycle: int) -> bool:
        """Whether the final settlement follows this cycle."""
        return cycle == self.scenario.n_cycles - 1 and not self.scenario.is_infinite

    def coverable(self, states: Ints, cycle: int | None = None) -> Bools:
        """Whether every promise can still be kept, from the stock, the units on order and the sure supply.

        Where promises may be missed, any stock from 0 up will do.
        """
        if cycle is None and isinstance(self.scenario.capacity, tuple):
            raise InputError("dynamics: coverable needs its argument cycle when the capacity is a list")
        return self._free_stock(states, cycle or 0) >= 0

    def excess_to_settle(self, states: Ints) -> Ints:
        """After the last cycle: the promised units that the regular capacity cannot be sure to make in time."""
        excess: Ints = np.maximum(0, -self._least_spare(states, self.scenario.n_cycles - 1, with_overtime=False))
        return excess

    def units_late(self, states: Ints, quantity: Ints) -> Ints:
        """Before an order of which so many units are sent: the units that are due now, and will not be delivered."""
        if not self.may_be_late:
            return np.zeros(len(states), dtype=np.int64)
        arriving = self.on_order(states)[:, 0] if self.delay else quantity
        late: Ints = np.maximum(0, self.promised(states)[:, 0] - states[:, 0] - arriving)
        return late

    def _free_stock(self, states: Ints, cycle: int) -> Ints:
        """The stock that need not be kept for a promise. It is negative if the state is not coverable."""
        return states[:, 0] if self.may_be_late else self._least_spare(states, cycle)

    def _least_spare(self, states: Ints, cycle: int, with_overtime: bool = True) -> Ints:
        """The least that is sure to be left, now and after each coming cycle start."""
        supply = self.scenario.sure_supply if with_overtime else self.scenario.sure_regular_supply
        free = spare = states[:, 0]
        for start in range(1, self.ahead + 1):
            is_ordered = start <= self.delay
            most = supply(cycle + start - self.delay) if not is_ordered else 0
            if most is None:
                break
            spare = spare + ((self.on_order(states)[:, start - 1] if is_ordered else most) - states[:, start])
            free = np.minimum(free, spare)
        return free

    def covers(self, cycle: int, states: Ints) -> Bools:
        """``coverable``, which a subclass may have written without the cycle."""
        return self.coverable(states, cycle) if isinstance(self.scenario.capacity, tuple) else self.coverable(states)
