"""A user's own policy as a Decider: a Python function, or an agent that was trained in the environment."""

import inspect
import math
import pickle
import random
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain
from numbers import Real
from typing import Any, Protocol, TypeAlias

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import check_time
from dp.errors import InputError
from dp.user_functions import takes
from leadtime.engines.policy import Decider
from leadtime.model.answers import LOST, Order, State
from leadtime.model.events import outcomes
from leadtime.model.menu import Menu, nearest, observation_of, whole_number
from leadtime.model.steps import Moment, Steps

PolicyFunction: TypeAlias = Callable[[int, State, list[Any]], Any]
Chances: TypeAlias = dict[int, float]  # by quantity, or by the code of an answer

_LEAST_CALLS = 200  # at each moment, to notice a policy that draws lots
_LISTED_IN_FULL = 6
_KEPT_LABELS = 50_000


class Agent(Protocol):
    """Something that picks an action's number for an observation of the environment."""

    def act(self, observation: Any) -> Any: ...


OwnPolicyLike: TypeAlias = PolicyFunction | Agent | Callable[[Any], Any]


class DrawsLots(Exception):
    """The policy has made different decisions in the same state."""


class OwnPolicy(Decider):
    """Asks a user's code, one state at a time."""

    kind: str

    def __init__(self, menu: Menu):
        self.menu, self.dynamics, self._must_repeat_itself = menu, menu.dynamics, False
        scenario = self.dynamics.scenario
        self._steps = Steps(self.dynamics)
        self._names = self._steps.answer_names
        classes = range(len(scenario.classes))
        self._answers_offer_a_choice = any(len(self.dynamics.answers(Order(at, 1))) > 1 for at in classes)

    @abstractmethod
    def _decide(
        self, cycle: int, period: int, order: Order | None, state: list[int], allowed: list[int]
    ) -> Chances: ...

    @property
    def remark(self) -> str:
        """What the user should know of how its decisions were read."""
        return ""

    @contextmanager
    def repeating_itself(self) -> Iterator[None]:
        """Meanwhile each state is asked about several times, and another decision there raises DrawsLots."""
        self._must_repeat_itself = True
        try:
            yield
        finally:
            self._must_repeat_itself = False

    def _ask(self, cycle: int, period: int, order: Order | None, states: Ints, menus: list[list[int]]) -> list[Chances]:
        check_time()
        questions = list(zip(states.tolist(), menus, strict=True))
        lots_before = _state_of_the_lots() if self._must_repeat_itself else None
        decisions = [self._decide(cycle, period, order, state, allowed) for state, allowed in questions]
        if self._must_repeat_itself:
            if _state_of_the_lots() != lots_before:
                raise DrawsLots
            open_rows = [row for row, allowed in enumerate(menus) if len(allowed) > 1]
            for row in open_rows * math.ceil(_LEAST_CALLS / max(1, len(open_rows))):
                if self._decide(cycle, period, order, *questions[row]) != decisions[row]:
                    raise DrawsLots
        return decisions

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        menus = self.menu.quantities(cycle, states)
        decisions = self._ask(cycle, 0, None, states, menus)
        shape = len(states), max(map(len, decisions), default=1)
        quantities, chances = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        for row, decision in enumerate(decisions):
            quantities[row, : len(decision)], chances[row, : len(decision)] = list(decision), list(decision.values())
        rows, alternatives = np.nonzero(chances)
        is_allowed = self.menu.may_order(cycle, states[rows], quantities[rows, alternatives])
        if not is_allowed.all():
            row, alternative = rows[is_allowed.argmin()], alternatives[is_allowed.argmin()]
            label = self._label(cycle, None, states[row].tolist())
            raise _not_allowed(f"an order of {quantities[row, alternative]}", 0, label, menus[row])
        return quantities, chances

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        """An order that is lost needs no decision. Nor does any, in a model in which no class has a choice."""
        dynamics, chances = self.dynamics, np.zeros((len(states), len(self._names)))
        if not len(states):
            return chances
        unit = Order(order.customer, 1) if dynamics.scenario.splits else order
        answers = [*dynamics.answers(unit), LOST]
        is_allowed = np.array([outcome[0] for outcome in outcomes(dynamics, cycle, states, unit)]).T
        is_asked = ~is_allowed[:, -1] & self._answers_offer_a_choice
        chances[:, answers] = is_allowed & ~is_asked[:, None]

        # Few different menus occur, so each is made once. Its bits say which answers it has.
        rows = np.flatnonzero(is_asked)
        patterns = (is_allowed[rows] @ (1 << np.arange(len(answers)))).tolist()
        menus = {bits: sorted(code for at, code in enumerate(answers) if bits >> at & 1) for bits in set(patterns)}
        decisions = self._ask(cycle, period, order, states[rows], [menus[bits] for bits in patterns])
        owner = rows.repeat([len(decision) for decision in decisions])
        chances[owner, list(chain.from_iterable(decisions))] = list(chain.from_iterable(map(dict.values, decisions)))
        return chances

    def _label(self, cycle: int, order: Order | None, state: Sequence[int]) -> State:
        return self._steps.label(Moment(cycle, 0, order), list(state))  # a label has no period


class FunctionPolicy(OwnPolicy):
    """``function(period, state, allowed)`` returns one of ``allowed``, or a dict with their probabilities."""

    kind = "Python function"

    def __init__(self, function: PolicyFunction, menu: Menu):
        super().__init__(menu)
        self._function, self._codes = function, {name: code for code, name in enumerate(self._names)}
        self._recent_label = lru_cache(_KEPT_LABELS)(self._label)  # making one takes longer than most functions

    def _decide(self, cycle: int, period: int, order: Order | None, state: list[int], allowed: list[int]) -> Chances:
        label = self._recent_label(cycle, order, tuple(state))
        try:
            decision = self._function(period, label, self._as_offered(period, allowed))
        except Exception as error:
            error.add_note(f"The policy was asked about period {period}, {label}.")
            raise
        if type(decision) is str and period and (code := self._codes.get(decision)) in allowed:
            return {code: 1.0}  # most calls end here, so this case comes first
        if not isinstance(decision, Mapping):
            return {self._code_of(decision, period, label, allowed): 1.0}
        shares = list(decision.values())
        if not all(isinstance(share, Real) and float(share) >= 0 for share in shares) or abs(sum(shares) - 1) > 1e-9:
            raise InputError(f"policy: at period {period}, {label}, the chances {decision!r} must be >= 0 and sum to 1")
        chances: Chances = {}
        for choice, share in decision.items():
            if share:
                code = self._code_of(choice, period, label, allowed)
                chances[code] = chances.get(code, 0.0) + float(share / sum(shares))
        return chances

    def _as_offered(self, period: int, allowed: list[int]) -> list[Any]:
        """A new list, which the function may change."""
        return [self._names[code] for code in allowed] if period else allowed.copy()

    def _code_of(self, choice: Any, period: int, label: State, allowed: list[int]) -> int:
        """A quantity need not be listed. ``order_chances`` asks the rules about it."""
        if period == 0:
            is_written_out = isinstance(choice, str) and choice.removeprefix("order ").isdecimal()
            units = whole_number(int(choice.removeprefix("order ")) if is_written_out else choice)
            if units is not None:
                return units
        elif isinstance(choice, str) and self._codes.get(choice) in allowed:
            return self._codes[choice]
        raise _not_allowed(repr(choice), period, label, self._as_offered(period, allowed))


class AgentPolicy(OwnPolicy):
    """``act(observation)`` returns an action's number. It is asked, and corrected, just as in the environment."""

    kind = "agent"

    def __init__(self, act: Callable[..., Any], menu: Menu):
        super().__init__(menu)
        self._act, self._takes_a_mask = act, "action_mask" in _parameters_of(act)
        self._actions, self._first_corrected = menu.actions, ""

    @property
    def remark(self) -> str:
        if not self._first_corrected:
            return ""
        return f"{self._first_corrected}. As in the environment, the nearest allowed action stood in for any such."

    def _decide(self, cycle: int, period: int, order: Order | None, state: list[int], allowed: list[int]) -> Chances:
        if period and len(allowed) == 1:
            return {allowed[0]: 1.0}
        numbers, observation = self.menu.numbers(period, allowed), observation_of(cycle, period, order, state)
        if self._takes_a_mask:
            mask = np.zeros(len(self._actions), dtype=np.int8)
            mask[numbers] = 1
            returned = self._act(observation, action_mask=mask)
        else:
            returned = self._act(observation)
        action = whole_number(returned)
        if action is None or not 0 <= action < len(self._actions):
            where = f"period {period}, {self._label(cycle, order, state)}"
            raise InputError(f"policy: at {where}, {returned!r} is not an action from 0 to {len(self._actions) - 1}")
        if action not in numbers and not self._first_corrected:
            where = f"period {period}, {self._label(cycle, order, state)}"
            self._first_corrected = f"The action {self._actions[action]!r} is not allowed at {where}"
        return {allowed[nearest(numbers, action)]: 1.0}


def _state_of_the_lots() -> tuple[Any, bytes]:
    """That of Python's and numpy's shared generators. It shows even a lot that almost never changes a decision."""
    return random.getstate(), pickle.dumps(np.random.get_state())


def is_own_policy(given: object) -> bool:
    return callable(given) or callable(getattr(given, "act", None))


def require_own_policy(given: Any) -> None:
    if inspect.isclass(given):
        raise InputError(f"policy: {given.__name__} is a class; pass an instance of it")
    if not (_act_of(given) or (callable(given) and takes(given, 3))):
        raise InputError(
            "policy: expected a function of (period, state, allowed), an agent with act(observation), a solution, "
            "a saved policy or the name of a file"
        )


def own_policy(given: Any, menu: Menu) -> OwnPolicy:
    require_own_policy(given)
    act = _act_of(given)
    return FunctionPolicy(given, menu) if act is None else AgentPolicy(act, menu)


def _act_of(given: Any) -> Callable[..., Any] | None:
    """An agent's ``act``, which may also be passed by itself."""
    act: Callable[..., Any] | None = getattr(given, "act", None)
    if callable(act):
        return act
    if not callable(given):
        return None
    names = _parameters_of(given)
    is_for_an_observation = names[:1] in (["observation"], ["obs"]) or "action_mask" in names
    return given if is_for_an_observation or (takes(given, 1) and not takes(given, 3)) else None


def _parameters_of(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # some compiled functions do not say
        return []


def _not_allowed(decision: str, period: int, label: State, allowed: list[Any]) -> InputError:
    shown = list(map(repr, allowed))
    if len(shown) > _LISTED_IN_FULL:
        shown = [*shown[:3], "...", shown[-1]]
    return InputError(f"policy: {decision} is not allowed at period {period}, {label}; allowed are {', '.join(shown)}")
