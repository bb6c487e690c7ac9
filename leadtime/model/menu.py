"""What a policy from outside may choose from: a Python function, or an agent in the environment.

Both depend on the problem alone, and not on the range of stock that its optimum was found on.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dp.arrays import Bools, Ints
from leadtime.model.answers import DECLINE, Order, answer_names
from leadtime.model.events import may_order, require_an_order
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange

_MOST_UNITS = 10**9
_LONGEST_FULL_MENU = 2_000  # up to this capacity, every quantity is listed


class Menu:
    """Lists the quantities to order. Without a capacity they have no end, so the list stops at ``largest``.

    For an agent it also numbers the actions: first the answers, and then the quantities from 0 up.
    """

    def __init__(self, problem: Problem):
        scenario, stock = problem.scenario, StockRange.first(problem)
        self.dynamics = stock.without_limits(problem)
        ample = 2 * max(stock.span, scenario.smallest_order) + max(0, -scenario.opening.position)
        capacity = scenario.largest_orders(scenario.n_cycles).max()
        self.largest = int(capacity) if capacity <= max(ample, _LONGEST_FULL_MENU) else ample
        self.answers = answer_names(scenario.longest_lead_time)[DECLINE:]
        self._has_gaps = scenario.smallest_order > 1 or self.dynamics.overrides("allows_order", "deliveries")

    def quantities(self, cycle: int, states: Ints) -> list[list[int]]:
        """For each state. The least quantity that keeps its promises is always listed."""
        least, most = require_an_order(self.dynamics, cycle, states)
        most = np.maximum(least, np.minimum(most, self.largest))
        listed = []
        for state, low, high in zip(states, least.tolist(), most.tolist(), strict=True):
            units = np.arange(low, high + 1)
            if self._has_gaps:
                is_allowed = may_order(self.dynamics, cycle, state[None, :].repeat(len(units), axis=0), units)
                units = units[is_allowed | (units == low)]
            listed.append(units.tolist())
        return listed

    def may_order(self, cycle: int, states: Ints, quantity: Ints) -> Bools:
        """Whether the rules allow each quantity, listed or not."""
        least, most = require_an_order(self.dynamics, cycle, states)
        is_allowed = (least <= quantity) & (quantity <= most)
        rows = np.flatnonzero(is_allowed & (quantity > least))
        if self._has_gaps and rows.size:
            is_allowed[rows] = may_order(self.dynamics, cycle, states[rows], quantity[rows])
        return is_allowed

    @property
    def actions(self) -> tuple[str, ...]:
        """The name of each action, by its number."""
        return (*self.answers, *(f"order {units}" for units in range(self.largest + 1)))

    def numbers(self, period: int, allowed: list[int]) -> list[int]:
        """The actions for some quantities or answers. The last action also stands for any larger quantity."""
        if period:
            return [answer - DECLINE for answer in allowed]
        return [len(self.answers) + min(units, self.largest) for units in allowed]

    @property
    def observed(self) -> tuple[str, ...]:
        """The name of each entry of an observation."""
        promised = (f"promised_{start + 1}" for start in range(self.dynamics.ahead))
        return "cycle", "period", "customer", "size", "stock", *promised, *self.dynamics.more_names


def observation_of(cycle: int, period: int, order: Order | None, state: Sequence[int]) -> Ints:
    """What an agent sees. Cycles and classes count from 1, and with no customer the class and the size are 0."""
    waiting = (0, 0) if order is None else (order.customer + 1, order.size)
    return np.array([cycle + 1, period, *waiting, *state], dtype=np.int64)


def nearest(numbers: list[int], action: int) -> int:
    """Which of the allowed actions stands in for this one: itself, or else the one with the nearest number."""
    if action in numbers:
        return numbers.index(action)
    return min(range(len(numbers)), key=lambda at: abs(numbers[at] - action))


def whole_number(value: Any) -> int | None:
    """The whole number that a value stands for, as 3.0 or an array of one 3 does; or None."""
    if hasattr(value, "item") and np.size(value) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) <= _MOST_UNITS:
        return None
    return int(value) if value == int(value) else None
