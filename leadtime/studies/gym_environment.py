"""The Gymnasium environment's class. Only this file needs that package."""

import functools
import itertools
from bisect import bisect_right
from collections.abc import Generator
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from dp.arrays import Ints
from dp.errors import InputError
from leadtime.model.answers import Order
from leadtime.model.menu import Menu, nearest, observation_of, whole_number
from leadtime.model.problem import Problem
from leadtime.model.remembered import RememberedRules, Row, Way

_LARGEST_ENTRY = 2**40  # of an observation


class Question(NamedTuple):
    """A decision that waits for the agent."""

    cycle: int
    period: int
    order: Order | None
    state: Row
    allowed: list[int]  # quantities, or the codes of answers


class InventoryEnvironment(gymnasium.Env[Ints, Any]):
    """A problem, decision by decision. ``leadtime.environment`` makes one, and describes it."""

    def __init__(self, problem: Problem, cycles: int):
        self.problem, self._scenario, self._cycles = problem, problem.scenario, cycles
        self._menu = Menu(problem)
        self._rules = RememberedRules(problem, self._menu)
        self._opening: Row = tuple(self._menu.dynamics.opening_state()[0].tolist())
        self.actions, self.observed = self._menu.actions, self._menu.observed
        self.action_space = gymnasium.spaces.Discrete(len(self.actions))
        lowest = np.where(np.array(self.observed) == "stock", min(0, self._opening[0]), 0)
        self.observation_space = gymnasium.spaces.Box(lowest, self._highest(), dtype=np.int64)
        self.spec = EnvSpec("leadtime-v1", functools.partial(InventoryEnvironment, problem, cycles))

        classes = self._scenario.classes
        self._orders = [Order(at, size) for at, customer in enumerate(classes) for size in customer.size_chances]
        self._cuts_by_factor: dict[float, list[list[float]]] = {}
        self._episode: Generator[Question, int, Question] | None = None
        self._question: Question | None = None
        self._reward = 0.0  # since the last decision

    def _highest(self) -> Ints:
        """The most that each entry of an observation can be. Nothing is known of a user's own rules."""
        scenario = self._scenario
        most_in_a_cycle = self._menu.largest + scenario.smallest_order + scenario.n_periods * scenario.largest_size
        units = sum(map(abs, self._opening)) + self._cycles * most_in_a_cycle
        of_the_state = [units if self.problem.has_built_in_rules else _LARGEST_ENTRY] * len(self._opening)
        of_the_moment = [scenario.n_cycles + 1, scenario.n_periods, len(scenario.classes), scenario.largest_size]
        return np.array(of_the_moment + of_the_state)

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
        scenario, rules, state = self._scenario, self._rules, self._opening
        for count in range(self._cycles):
            cycle, worth = 0 if scenario.is_infinite else count, scenario.discount**count
            quantities = rules.quantities(cycle, state)
            chosen = yield Question(cycle, 0, None, state, quantities)
            ordered = _drawn(rules.ordering(cycle, state, quantities[chosen]), events)
            self._reward += worth * ordered.cash
            state = yield from self._sell(cycle, ordered.after, worth, customers)
            closed = _drawn(rules.closing(cycle, state), events)
            self._reward, state = self._reward + worth * closed.cash, closed.after
        if scenario.is_infinite:
            return Question(0, 0, None, state, rules.quantities(0, state))
        self._reward += scenario.discount**self._cycles * rules.settling(state)
        return Question(self._cycles, 0, None, state, [0])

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


def _drawn(ways: list[Way], random: np.random.Generator) -> Way:
    if len(ways) == 1:
        return ways[0]
    totals = list(itertools.accumulate(way.chance for way in ways))
    return ways[bisect_right(totals, random.random() * totals[-1])]
