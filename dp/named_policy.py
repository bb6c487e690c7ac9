"""A policy by the names of its states and actions, and the way between that and an array over an MDP's pairs."""

import enum
import itertools
import re
import warnings
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints, starts_of
from dp.errors import InputError, counted
from dp.mdp import MDP

STAY = "stay for good"  # under a total, what a policy does with the chance that its actions leave over
_ASKED_AGAIN = 2_000  # calls that look for a function that draws lots
_SUM_TOLERANCE = 1e-6
# A field np.int64(1) equals 1, but prints otherwise.
_NUMPY_NUMBER = re.compile(r"np\.\w+\(([^()]*)\)|np\.(True|False)_")


def plain_name(name: Any) -> Hashable:
    """A state or an action as a file can hold it: numbers, texts, tuples and sets, and anything else as its repr."""
    if isinstance(name, enum.Enum) and isinstance(name, int | str):
        name = name.value
    if isinstance(name, np.generic):
        name = name.item()
    if name is None or isinstance(name, int | float | str):
        return name
    if isinstance(name, tuple | frozenset):
        return (tuple if isinstance(name, tuple) else frozenset)(map(plain_name, name))
    return _NUMPY_NUMBER.sub(lambda found: found[1] or found[2], repr(name))


@dataclass(frozen=True, eq=False)
class Decisions:
    """One period of a policy. A state's entries are ``first[state]:first[state + 1]``."""

    states: Sequence[Hashable]
    actions: Sequence[Hashable]
    first: Ints
    action: Ints  # per entry, a position in `actions`
    chance: Floats

    @cached_property
    def _numbers(self) -> dict[Hashable, int]:
        return {state: at for at, state in enumerate(self.states)}

    def number_of(self, state: Hashable) -> int | None:
        number = self._numbers.get(state)
        return self._numbers.get(plain_name(state)) if number is None else number

    def chances_of(self, number: int) -> dict[Hashable, float]:
        entries = range(self.first[number], self.first[number + 1])
        chances = {self.actions[self.action[entry]]: float(self.chance[entry]) for entry in entries}
        rest = 1 - sum(chances.values())
        return chances | {STAY: rest} if rest > _SUM_TOLERANCE / 1000 else chances


def decisions_of(mdp: MDP, policy: Floats) -> list[Decisions]:
    """For each stage, what the policy may do in each state."""
    chances, found = mdp.decision_chances(policy), []
    for index, stage in enumerate(mdp.stages):
        here = chances[mdp.pairs_of(index)]
        taken = here > 0
        first = starts_of(taken)[stage.first_pair]
        found.append(Decisions(stage.states, stage.actions, first, stage.action[taken], here[taken]))
    return found


class NamedPolicy:
    """Looks up a state's decision."""

    @property
    def _decisions(self) -> Sequence[Decisions]:
        """For each period in which there is a decision."""
        raise NotImplementedError

    @property
    def _repeats(self) -> bool:
        raise NotImplementedError

    def chances(self, state: Hashable, period: int = 1) -> dict[Hashable, float]:
        """The actions that the policy may take in a state, with their probabilities.

        Args:
            state: As the model's functions have it.
            period: From 1. An infinite horizon has the same decisions in all.

        Raises:
            InputError: The model has no such state in that period.
        """
        periods = self._decisions
        is_whole = isinstance(period, int | np.integer) and period >= 1
        if not is_whole or (period > len(periods) and not self._repeats):
            raise InputError(f"period: {period!r} is not one of the model's {counted(len(periods), 'period')}")
        decisions = periods[(period - 1) % len(periods)]
        state = tuple(state) if isinstance(state, list | np.ndarray) else state
        number = decisions.number_of(state) if isinstance(state, Hashable) else None
        if number is None:
            when = "" if self._repeats else f" in period {period}"
            raise InputError(f"state: the model has no state {state!r}{when}; it has such as {decisions.states[0]!r}")
        return decisions.chances_of(number)

    def decide(self, state: Hashable, period: int = 1) -> Any:
        """The action in a state.

        Args:
            state: As the model's functions have it.
            period: From 1. An infinite horizon has the same decisions in all.

        Raises:
            InputError: As ``chances``, and where the policy draws lots, so that there is no one action.
        """
        chances = self.chances(state, period)
        if len(chances) > 1:
            raise InputError(f"the policy chooses at random here, {chances}; draw from chances()")
        return next(iter(chances))


def policy_by_asking(mdp: MDP, ask: Callable[[int, Hashable, list[Hashable]], Any]) -> Floats:
    """The policy of a function ``ask(period, state, allowed)``, which gives an action or a dict of their chances.

    It follows the policy from the start, so it asks only about the states that are reached. The others get no action.
    """
    chances, moves = np.zeros(mdp.n_pairs), mdp.transition
    is_reached = mdp.start > 0
    waiting, asked = np.flatnonzero(is_reached).tolist(), list[tuple[int, dict[int, float]]]()
    overruled: set[int] = set()
    stage_of = np.arange(len(mdp.stages)).repeat(np.diff(mdp.state_starts))

    def answer_in(state: int) -> dict[int, float]:
        index, first = int(stage_of[state]), int(mdp.first_pair[state])
        stage, local = mdp.stages[index], state - mdp.state_starts[index]
        codes = stage.action[stage.first_pair[local] : stage.first_pair[local + 1]].tolist()
        allowed = [stage.actions[code] for code in codes]
        if len(allowed) == 1:
            if index < len(mdp.periods) and _wants_another(partial(ask, index + 1, stage.states[local]), allowed):
                overruled.add(state)
            return {first: 1.0}
        try:
            by_position = _as_chances(ask(index + 1, stage.states[local], list(allowed)), allowed)
        except InputError as error:
            raise InputError(f"policy: {mdp.describe_state(state)}: {error}") from None
        return {first + position: chance for position, chance in by_position.items()}

    for state in waiting:
        answer = answer_in(state)
        if len(asked) < _ASKED_AGAIN:
            asked.append((state, answer))
        for pair, chance in answer.items():
            chances[pair] = chance
            targets = moves.indices[moves.indptr[pair] : moves.indptr[pair + 1]]
            new = targets[~is_reached[targets]]
            is_reached[new] = True
            waiting += new.tolist()
    # A function that draws lots by itself would be taken for its first answers, so it is asked again, many times.
    for state, answer in itertools.islice(itertools.cycle(asked), _ASKED_AGAIN):
        if answer_in(state) != answer:
            raise InputError(
                f"policy: {mdp.describe_state(state)}: it gave two different answers. If it draws lots, let it return "
                "a dict of the actions and their probabilities"
            )
    if overruled:
        warnings.warn(
            f"the policy wants an action that is not allowed in {counted(len(overruled), 'state')} with only one, such "
            f"as {mdp.describe_state(min(overruled))}. It was judged as if it took that one",
            stacklevel=2,
        )
    return mdp.time_shares(chances)


def _wants_another(ask: Callable[[list[Hashable]], Any], only: list[Hashable]) -> bool:
    try:
        answer = ask(list(only))
    except Exception:  # a policy need not know the states that offer no choice, such as a final one
        return False
    try:
        _as_chances(answer, only)
    except InputError:
        return answer is not None
    return False


def _as_chances(answer: Any, allowed: list[Hashable]) -> dict[int, float]:
    """An answer as the probability of each position among the allowed actions."""
    chances = {}
    for action, chance in answer.items() if isinstance(answer, Mapping) else [(answer, 1.0)]:
        if not isinstance(chance, int | float | np.number) or not 0 <= chance <= 1 + _SUM_TOLERANCE:
            raise InputError(f"{chance!r} is not a probability")
        if chance > 0:
            chances[_position_of(action, allowed)] = float(chance)
    total = sum(chances.values())
    if abs(total - 1) > _SUM_TOLERANCE:
        raise InputError(f"the probabilities sum to {total:g}, not 1")
    return {position: chance / total for position, chance in chances.items()}


def _position_of(action: Any, allowed: list[Hashable]) -> int:
    if isinstance(action, Hashable) and action in allowed:
        return allowed.index(action)
    as_saved = list(map(plain_name, allowed))
    if plain_name(action) in as_saved:
        return as_saved.index(plain_name(action))
    if isinstance(action, str) and action == STAY:
        raise InputError(f"only the solution itself can follow {STAY!r}, so give that in place of a file or a function")
    raise InputError(f"{action!r} is not allowed; the actions there are {', '.join(map(repr, allowed[:20]))}")
