"""The Gymnasium environment's class. Only this file needs that package."""

import itertools
from bisect import bisect_right
from collections.abc import Generator
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from dp.arrays import Floats, Ints
from dp.errors import InputError
from leadtime.model.answers import LOST, Order
from leadtime.model.events import order_outcomes, outcomes, require_probabilities
from leadtime.model.menu import Menu, nearest, observation_of, whole_number
from leadtime.model.problem import Problem

Row = tuple[int, ...]  # a state

_LARGEST_ENTRY = 2**40  # of an observation
_STOCKS_AT_ONCE = 32
_MOST_REMEMBERED = 300_000


class Question(NamedTuple):
    """A decision that waits for the agent."""

    cycle: int
    period: int
    order: Order | None
    state: Row
    allowed: list[int]  # quantities, or the codes of answers


class Answers(NamedTuple):
    """Those that an order allows in one state, with the state after each and its cash."""

    codes: list[int]
    after: list[Row]
    cash: list[float]


class RememberedRules:
    """Dynamics for one state at a time. Asking about one takes as long as about many, so the replies are kept."""

    def __init__(self, problem: Problem, menu: Menu):
        self._dynamics, scenario = menu.dynamics, problem.scenario
        self._is_built_in = problem.has_built_in_rules
        self._are_cycles_alike = self._is_built_in and not isinstance(scenario.capacity, tuple)
        self._varies_by_state = self._dynamics.overrides("demand_factor", "period_cost")
        self._holding = scenario.costs.holding_per_period
        self._answers: dict[tuple[int, Order, Row], Answers] = {}
        self._in_a_period: dict[tuple[int, Row], tuple[float, float]] = {}

    def answers(self, cycle: int, order: Order, state: Row) -> Answers:
        cycle = 0 if self._are_cycles_alike else cycle
        if (cycle, order, state) not in self._answers:
            self._ask_for_answers(cycle, order, self._with_neighbours(state))
        return self._answers[cycle, order, state]

    def _with_neighbours(self, state: Row) -> Ints:
        """The state with lower stocks too, which come next. A user's rules need not be written for those."""
        count = min(state[0] + 1, _STOCKS_AT_ONCE) if self._is_built_in else 1
        states = np.array([state] * count)
        states[:, 0] -= np.arange(count)
        return states

    def _ask_for_answers(self, cycle: int, order: Order, states: Ints) -> None:
        if len(self._answers) > _MOST_REMEMBERED:
            self._answers = {}
        found = [Answers([], [], []) for _ in states]
        codes = (*self._dynamics.answers(order), LOST)
        by_code = dict(zip(codes, outcomes(self._dynamics, cycle, states, order), strict=True))
        for code in sorted(by_code):
            is_allowed, after, cash = (part.tolist() for part in by_code[code])
            for row in itertools.compress(range(len(states)), is_allowed):
                found[row].codes.append(code)
                found[row].after.append(tuple(after[row]))
                found[row].cash.append(cash[row])
        for state, answers in zip(states.tolist(), found, strict=True):
            self._answers[cycle, order, tuple(state)] = answers

    def in_a_period(self, cycle: int, state: Row) -> tuple[float, float]:
        """The state's demand factor, and its cost at a period's end."""
        if not self._varies_by_state:
            return 1.0, self._holding * state[0]
        if (cycle, state) not in self._in_a_period:
            if len(self._in_a_period) > _MOST_REMEMBERED:
                self._in_a_period = {}
            states = np.array([state])
            factor, cost = self._dynamics.demand_factor(cycle, states), self._dynamics.period_cost(cycle, states)
            require_probabilities(factor, self._dynamics.scenario.arrivals_in(cycle).sum(axis=0))
            self._in_a_period[cycle, state] = float(factor[0]), float(cost[0])
        return self._in_a_period[cycle, state]


class InventoryEnvironment(gymnasium.Env[Ints, Any]):
    """A problem, decision by decision. ``leadtime.environment`` makes one, and describes it."""

    def __init__(self, problem: Problem, cycles: int):
        self.problem, self._scenario, self._cycles = problem, problem.scenario, cycles
        self._menu = Menu(problem)
        self._dynamics, self._rules = self._menu.dynamics, RememberedRules(problem, self._menu)
        self.actions, self.observed = self._menu.actions, self._menu.observed
        self.action_space = gymnasium.spaces.Discrete(len(self.actions))
        lowest = np.where(np.array(self.observed) == "stock", min(0, int(self._dynamics.opening_state()[0, 0])), 0)
        self.observation_space = gymnasium.spaces.Box(lowest, np.full(len(lowest), _LARGEST_ENTRY), dtype=np.int64)
        self.spec = EnvSpec("leadtime-v1", lambda **_: InventoryEnvironment(problem, cycles))

        classes = self._scenario.classes
        self._orders = [Order(at, size) for at, customer in enumerate(classes) for size in customer.size_chances]
        self._cuts_by_factor: dict[float, list[list[float]]] = {}
        self._episode: Generator[Question, int, Question] | None = None
        self._question: Question | None = None
        self._reward = 0.0  # since the last decision

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Ints, dict[str, Any]]:
        """Starts before the first order. A seed fixes the customers of each episode, whatever the agent does."""
        super().reset(seed=seed)
        self._episode, self._reward = self._play(*self.np_random.spawn(2)), 0.0
        return self._showing(next(self._episode))

    def step(self, action: Any) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        """Makes the decision that waits, and goes on to the next one."""
        if self._episode is None or self._question is None:
            raise gymnasium.error.ResetNeeded("call reset to start an episode")
        number, numbers = whole_number(action), self._menu.numbers(self._question.period, self._question.allowed)
        if number is None or not 0 <= number < len(self.actions):
            raise InputError(f"action: {action!r} is not a whole number from 0 to {len(self.actions) - 1}")
        chosen = nearest(numbers, number)
        try:
            question = self._episode.send(chosen)
        except StopIteration as end:
            question, self._episode = end.value, None
        observation, info = self._showing(question)
        reward, self._reward, is_over, is_infinite = (
            self._reward,
            0.0,
            self._episode is None,
            self._scenario.is_infinite,
        )
        info["action_taken"] = numbers[chosen]
        return observation, reward, is_over and not is_infinite, is_over and is_infinite, info

    def action_masks(self) -> NDArray[np.bool_]:
        """Which actions are allowed now."""
        if self._question is None:
            raise gymnasium.error.ResetNeeded("call reset to start an episode")
        mask = np.zeros(len(self.actions), dtype=bool)
        mask[self._menu.numbers(self._question.period, self._question.allowed)] = True
        return mask

    def _showing(self, question: Question) -> tuple[Ints, dict[str, Any]]:
        self._question = question
        observation = observation_of(question.cycle, question.period, question.order, question.state)
        return observation, {"action_mask": self.action_masks().view(np.int8)}

    def _play(self, customers: np.random.Generator, events: np.random.Generator) -> Generator[Question, int, Question]:
        """One episode. It yields each decision, is sent the place of the choice, and returns the last state."""
        scenario, dynamics = self._scenario, self._dynamics
        states = dynamics.opening_state()
        for count in range(self._cycles):
            cycle, worth = 0 if scenario.is_infinite else count, scenario.discount**count
            question = self._about_the_order(cycle, states)
            quantity = question.allowed[(yield question)]
            ways = order_outcomes(dynamics, cycle, states, np.array([quantity]))
            way = ways[_drawn([each.chance for each in ways], events)]
            self._reward += worth * float(way.cash[0])

            state = yield from self._sell(cycle, tuple(way.after[0].tolist()), worth, customers)
            states = np.array([state])
            self._reward += worth * float(dynamics.close(cycle, states)[0])
            carried = dynamics.carry_over(cycle, states)
            states = carried[_drawn([chance for chance, _ in carried], events)][1]
        if scenario.is_infinite:
            return self._about_the_order(0, states)
        self._reward += scenario.discount**self._cycles * float(dynamics.settle(states)[0])
        return Question(self._cycles, 0, None, tuple(states[0].tolist()), [0])

    def _about_the_order(self, cycle: int, states: Ints) -> Question:
        return Question(cycle, 0, None, tuple(states[0].tolist()), self._menu.quantities(cycle, states)[0])

    def _sell(
        self, cycle: int, state: Row, worth: float, customers: np.random.Generator
    ) -> Generator[Question, int, Row]:
        rules, splits = self._rules, self._scenario.splits
        draws = customers.random(self._scenario.n_periods).tolist()
        for period, (cuts, draw) in enumerate(zip(self._cuts_in(cycle), draws, strict=True), start=1):
            factor, _ = rules.in_a_period(cycle, state)
            if draw < factor * cuts[-1]:
                customer, size = self._orders[min(bisect_right(cuts, draw / factor), len(cuts) - 1)]
                for remaining in range(size, 0, -1) if splits else (size,):
                    answers, chosen = rules.answers(cycle, Order(customer, 1 if splits else size), state), 0
                    if len(answers.codes) > 1:
                        chosen = yield Question(cycle, period, Order(customer, remaining), state, answers.codes)
                    state = answers.after[chosen]
                    self._reward += worth * answers.cash[chosen]
            self._reward -= worth * rules.in_a_period(cycle, state)[1]
        return state

    def _cuts_in(self, cycle: int) -> list[list[float]]:
        """For each period, the running sums of the chances of the kinds of order."""
        scenario, factor = self._scenario, self._scenario.factor_in(cycle)
        if factor not in self._cuts_by_factor:
            arrivals = scenario.arrivals_in(cycle)
            chances = [arrivals[at] * scenario.classes[at].size_chances[size] for at, size in self._orders]
            self._cuts_by_factor[factor] = np.cumsum(chances, axis=0).T.tolist()
        return self._cuts_by_factor[factor]

    def __getstate__(self) -> dict[str, Any]:
        """A copy needs ``reset``, since an episode under way cannot be copied."""
        return vars(self) | {"_episode": None, "_question": None}


def _drawn(chances: list[float | Floats], random: np.random.Generator) -> int:
    """The place of one of some ways in which a single state may go on."""
    if len(chances) == 1:
        return 0
    totals = np.cumsum([np.ravel(chance)[0] for chance in chances])
    return int((totals > random.random() * totals[-1]).argmax())
