"""Dynamics for one state at a time, in plain Python values, as an environment needs them."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import LOST, Order
from leadtime.model.events import order_outcomes, outcomes, require_probabilities
from leadtime.model.menu import Menu
from leadtime.model.problem import Problem

Row = tuple[int, ...]  # a state
Reply = TypeVar("Reply")

_STOCKS_AT_ONCE = 32
_MOST_REMEMBERED = 300_000


class Answers(NamedTuple):
    """Those that an order allows in one state, with the state after each and its cash."""

    codes: list[int]
    after: list[Row]
    cash: list[float]


class Way(NamedTuple):
    """One way in which an order or a close may go."""

    chance: float
    after: Row
    cash: float


def _remembered(method: Callable[..., Reply]) -> Callable[..., Reply]:
    @functools.wraps(method)
    def with_a_memory(rules: "RememberedRules", *question: Any) -> Reply:
        key = method.__name__, question
        if key not in rules.replies:
            rules.make_room()
            rules.replies[key] = method(rules, *question)
        reply: Reply = rules.replies[key]
        return reply

    return with_a_memory


class RememberedRules:
    """Asking Dynamics about one state takes as long as about many, so the replies are kept."""

    def __init__(self, problem: Problem, menu: Menu):
        self._menu, self._dynamics, scenario = menu, menu.dynamics, problem.scenario
        self._is_built_in = problem.has_built_in_rules
        self._are_cycles_alike = self._is_built_in and not isinstance(scenario.capacity, tuple)
        self._varies_by_state = self._dynamics.overrides("demand_factor", "period_cost")
        self._holding = scenario.costs.holding_per_period
        self.replies: dict[tuple[Any, ...], Any] = {}

    def make_room(self) -> None:
        if len(self.replies) > _MOST_REMEMBERED:
            self.replies.clear()

    @_remembered
    def quantities(self, cycle: int, state: Row) -> list[int]:
        return self._menu.quantities(cycle, np.array([state]))[0]

    @_remembered
    def ordering(self, cycle: int, state: Row, quantity: int) -> list[Way]:
        ways = order_outcomes(self._dynamics, cycle, np.array([state]), np.array([quantity]))
        return [_way(way.chance, way.after, way.cash) for way in ways]

    @_remembered
    def closing(self, cycle: int, state: Row) -> list[Way]:
        states = np.array([state])
        cash = self._dynamics.close(cycle, states)
        return [_way(chance, carried, cash) for chance, carried in self._dynamics.carry_over(cycle, states)]

    @_remembered
    def settling(self, state: Row) -> float:
        return float(self._dynamics.settle(np.array([state]))[0])

    def in_a_period(self, cycle: int, state: Row) -> tuple[float, float]:
        """The state's demand factor, and its cost at a period's end."""
        return self._by_own_rules(cycle, state) if self._varies_by_state else (1.0, self._holding * state[0])

    @_remembered
    def _by_own_rules(self, cycle: int, state: Row) -> tuple[float, float]:
        states = np.array([state])
        factor, cost = self._dynamics.demand_factor(cycle, states), self._dynamics.period_cost(cycle, states)
        require_probabilities(factor, self._dynamics.scenario.arrivals_in(cycle).sum(axis=0))
        return float(factor[0]), float(cost[0])

    def answers(self, cycle: int, order: Order, state: Row) -> Answers:
        cycle = 0 if self._are_cycles_alike else cycle
        if (cycle, order, state) not in self.replies:
            self.make_room()
            self._ask_for_answers(cycle, order, self._with_neighbours(state))
        answers: Answers = self.replies[cycle, order, state]
        return answers

    def _with_neighbours(self, state: Row) -> Ints:
        """The state with lower stocks too, which come next. A user's rules need not be written for those."""
        count = min(state[0] + 1, _STOCKS_AT_ONCE) if self._is_built_in else 1
        states = np.array([state]).repeat(count, axis=0)
        states[:, 0] -= np.arange(count)
        return states

    def _ask_for_answers(self, cycle: int, order: Order, states: Ints) -> None:
        found = [Answers([], [], []) for _ in range(len(states))]
        codes = (*self._dynamics.answers(order), LOST)
        by_code = dict(zip(codes, outcomes(self._dynamics, cycle, states, order), strict=True))
        for code in sorted(by_code):
            is_allowed, after, cash = (part.tolist() for part in by_code[code])
            for row in itertools.compress(range(len(states)), is_allowed):
                found[row].codes.append(code)
                found[row].after.append(tuple(after[row]))
                found[row].cash.append(cash[row])
        for state, answers in zip(states.tolist(), found, strict=True):
            self.replies[cycle, order, tuple(state)] = answers


def _way(chance: float | Floats, after: Ints, cash: Floats) -> Way:
    return Way(float(np.ravel(chance)[0]), tuple(after[0].tolist()), float(cash[0]))
