"""Finds the states that a user's functions lead to, and lists each one's actions and outcomes.

The search is breadth first, and numbers the states as it meets them. It has two forms that give the same listing:
``StateByState`` calls the functions for one state at a time, and ``ByArrays`` for all the newly found states at once.
"""

import itertools
from array import array
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, cast

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError, TooLarge
from dp.growth import require_a_small_state, what_grows
from dp.mdp import MAX_ENTRIES, MAX_PAIRS, Outcomes
from dp.parts import parts_of
from dp.user_functions import is_one_number

MAX_STATES, MAX_STATES_BY_ARRAYS = 1_000_000, 2_000_000  # unless the user says otherwise
MAX_ROUNDS = 20_000  # of the search by arrays, where each step away from the start is one round of calls


@dataclass(frozen=True)
class Rules:
    """A model's functions. Each takes the period first."""

    actions: Callable[..., Any]
    outcomes: Callable[..., Any]
    per_pair: Callable[..., Any] | None  # one more number for each state and action
    # The user's names, for messages.
    outcomes_name: str
    per_pair_name: str
    weight_name: str  # "probability" or "rate"

    def not_outcomes(self, where: str) -> InputError:
        return InputError(f"{self.outcomes_name}: {where}: expected a list of ({self.weight_name}, next state, reward)")


class Listing(NamedTuple):
    """One period's pairs, and their outcomes in the user's terms."""

    states: Sequence[Hashable]
    next_states: Sequence[Hashable]  # the same ones, unless each period finds its own
    actions: Sequence[Hashable]
    state: Ints  # per pair
    action: Ints
    per_pair: Floats
    outcomes: Outcomes  # with rates, those stand in place of the probabilities

    def describe(self, pair: int) -> str:
        return f"state {self.states[self.state[pair]]}, action {self.actions[self.action[pair]]}"


def _without_an_action(state: Hashable) -> InputError:
    return InputError(f"actions: state {state} has none; give a final state one that stays there")


def _numbering(first: Iterable[Hashable] = ()) -> defaultdict[Hashable, int]:
    """A dictionary that gives each new key the next number."""
    numbers: defaultdict[Hashable, int] = defaultdict(itertools.count().__next__)
    for key in first:
        numbers[key]
    return numbers


class Search:
    """Lists one period after another.

    If the states are ``listed``, no other may be reached. Otherwise each period of a finite horizon has the states that
    the one before leads to, and an endless one has all that can be reached.
    """

    default_limit: int

    def __init__(self, rules: Rules, first: list[Hashable], listed: bool, repeats: bool, limit: int | None):
        if limit is not None and (isinstance(limit, bool) or not isinstance(limit, int | np.integer) or limit < 1):
            raise InputError(f"max_states: {limit!r} is not a whole number from 1 up")
        self._rules, self._listed, self._repeats = rules, listed, repeats
        self._states: Sequence[Hashable] = first
        self._limit = self.default_limit if limit is None else limit
        self._pairs_so_far = self._outcomes_so_far = 0

    def next_period(self, period: int) -> Listing:
        listing = self._list(period)
        self._states = listing.next_states
        self._pairs_so_far += len(listing.state)
        self._outcomes_so_far += len(listing.outcomes.pair)
        return listing

    def _list(self, period: int) -> Listing:
        raise NotImplementedError

    def _where(self, period: int, state: Hashable, action: Hashable) -> str:
        return ("" if self._repeats else f"period {period}, ") + f"state {state}, action {action}"

    def _too_many(self, states: int, pairs: int, outcomes: int) -> str:
        """The limit that these counts pass, if any."""
        if states > self._limit and not self._listed:
            return f"more than {self._limit:,} states can be reached, which is the limit max_states"
        if self._pairs_so_far + pairs > MAX_PAIRS:
            return f"the model has more than the limit of {MAX_PAIRS:,} state-action pairs"
        if self._outcomes_so_far + outcomes > MAX_ENTRIES:
            return f"the model has more than the limit of {MAX_ENTRIES:,} transitions"
        return ""

    def _refuse(self, cause: str, found: Sequence[Hashable]) -> NoReturn:
        if self._listed:
            raise TooLarge(f"states: {cause}; shorten the horizon or merge states")
        raise TooLarge(f"start: {cause}. {what_grows(found)}")


class StateByState(Search):
    """For states and actions of any hashable kind."""

    default_limit = MAX_STATES

    def _list(self, period: int) -> Listing:
        rules, states = self._rules, cast(list[Hashable], self._states)
        # In an endless model, the loop below runs on into the states that it finds.
        next_states = states if self._repeats or self._listed else []
        numbers, codes = {state: at for at, state in enumerate(next_states)}, _numbering()
        owners, actions, per_pair, counts = array("q"), array("q"), array("d"), array("q")
        targets, weights, rewards = array("q"), array("d"), array("d")
        for owner, state in enumerate(states):
            for action in self._actions_in(period, state):
                outcomes = self._call(rules.outcomes, period, state, action, as_list=True)
                before = len(targets)
                try:
                    for weight, following, reward in outcomes:
                        if weight == 0:  # it cannot happen, so it may lead outside the model
                            continue
                        target = numbers.get(following)
                        if target is None:
                            self._require_room_for(following, next_states, period, state, action)
                            target = numbers[following] = len(next_states)
                            next_states.append(following)
                        targets.append(target)
                        weights.append(weight)
                        rewards.append(reward)
                except InputError:
                    raise
                except (TypeError, ValueError, OverflowError):
                    raise self._fault_in(outcomes, self._where(period, state, action)) from None
                if rules.per_pair is not None:
                    per_pair.append(self._number_for(period, state, action))
                owners.append(owner)
                actions.append(codes[action])
                counts.append(len(targets) - before)
            if owner % 64 == 0 and (cause := self._too_many(0, len(owners), len(targets))):
                self._refuse(cause, next_states)
        pair = np.arange(len(counts)).repeat(np.array(counts))
        found = Outcomes(pair, np.array(targets), np.array(weights), np.array(rewards))
        return Listing(states, next_states, list(codes), np.array(owners), np.array(actions), np.array(per_pair), found)

    def _call(self, function: Callable[..., Any], period: int, state: Any, action: Any, as_list: bool = False) -> Any:
        """An error in the user's code stays what it is, and says where it arose."""
        try:
            result = function(period, state, action)
            return list(result) if as_list and isinstance(result, Iterator) else result
        except Exception as error:
            error.add_note(f"It arose for {self._where(period, state, action)}.")
            raise

    def _actions_in(self, period: int, state: Hashable) -> list[Hashable]:
        given = self._rules.actions(period, state)
        if (isinstance(given, str) and not self._listed) or not hasattr(given, "__iter__"):
            raise InputError(f"actions: state {state}: expected a list of actions, not {given!r}")
        says_where = isinstance(given, Mapping) and any(isinstance(flag, bool | np.bool_) for flag in given.values())
        actions = [action for action in given if given[action]] if says_where else list(given)
        if not actions:
            raise _without_an_action(state)
        try:
            hash(tuple(actions))
        except TypeError:
            raise InputError(f"actions: state {state}: an action cannot be a list or a dict; use a tuple") from None
        return actions

    def _number_for(self, period: int, state: Hashable, action: Hashable) -> float:
        assert self._rules.per_pair is not None
        number = self._call(self._rules.per_pair, period, state, action)
        if not is_one_number(number):
            where = self._where(period, state, action)
            raise InputError(f"{self._rules.per_pair_name}: {where}: expected a number, not {number!r}")
        return float(number)

    def _require_room_for(self, state: Hashable, found: list[Hashable], period: int, *pair: Hashable) -> None:
        if self._listed:
            raise InputError(f"{self._where(period, *pair)}: {state!r} is not one of the states")
        if len(found) >= self._limit:
            self._refuse(self._too_many(len(found) + 1, 0, 0), found)
        if len(found) % 256 == 255:
            require_a_small_state(state, found[0])

    def _fault_in(self, outcomes: Any, where: str) -> InputError:
        for outcome in outcomes if isinstance(outcomes, list | tuple) else ():
            if isinstance(outcome, tuple | list) and len(outcome) == 3:
                try:
                    hash(outcome[1])
                except TypeError:
                    cause = f"the next state {outcome[1]!r} can change; use a tuple, or a frozen dataclass"
                    return InputError(f"{self._rules.outcomes_name}: {where}: {cause}")
        return self._rules.not_outcomes(where)


class _Block(NamedTuple):
    """The pairs of one action in some states, and their outcomes. These number the pairs from 0."""

    state: Ints
    action: Ints
    per_pair: Floats
    outcomes: Outcomes


@dataclass(frozen=True, eq=False)
class _Names(Sequence[Hashable]):
    """Rows of whole numbers as states like the ``example``. Each is made only when someone looks at it."""

    rows: Ints
    example: Hashable

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return _Names(self.rows[index], self.example)
        return _like(self.example, self.rows[index].tolist())

    def __iter__(self) -> Iterator[Hashable]:
        return (_like(self.example, parts) for parts in zip(*self.rows.T.tolist(), strict=True))


def _like(example: Hashable, parts: Any) -> Any:
    """A state of the example's type, from its parts."""
    return getattr(example, "_make", tuple)(parts) if isinstance(example, tuple) else parts[0]


class ByArrays(Search):
    """For states that are whole numbers, or tuples of them. The functions get an array in place of each number."""

    default_limit = MAX_STATES_BY_ARRAYS

    def next_period(self, period: int) -> Listing:
        try:
            return super().next_period(period)
        except ValueError as error:
            if "truth value of an array" in str(error):
                error.add_note("With vectorised=True, write np.where for if, np.minimum for min, and & for and.")
            raise

    def _list(self, period: int) -> Listing:
        self._example = self._states[0]
        rows = self._as_rows(self._states)
        keeps_its_states = self._repeats or self._listed
        self._numbers, self._codes = _numbering(_keys(rows) if keeps_its_states else ()), _numbering()
        self._found = [rows] if keeps_its_states else []
        blocks, first, pairs, outcomes = [], 0, 0, 0
        for rounds in itertools.count(1):
            known = len(self._found)
            for action, allowed in self._actions_in(period, rows):
                block = self._block(period, rows[allowed], first + allowed, action)
                blocks.append(block._replace(outcomes=block.outcomes._replace(pair=pairs + block.outcomes.pair)))
                pairs, outcomes = pairs + len(allowed), outcomes + len(block.outcomes.pair)
                if cause := self._too_many(len(self._numbers), pairs, outcomes):
                    self._refuse(cause, self._names())
            if not self._repeats or len(self._found) == known:
                break
            if rounds >= MAX_ROUNDS:
                cause = f"states are still being found after the limit of {MAX_ROUNDS:,} steps, unless you list them"
                self._refuse(cause, self._names())
            first, rows = first + len(rows), np.concatenate(self._found[known:])
        *by_pair, by_block = zip(*blocks, strict=True)
        owners, codes, per_pair = map(np.concatenate, by_pair)
        next_states = self._states if self._listed else self._names()
        states = next_states if self._repeats else self._states
        return Listing(states, next_states, list(self._codes), owners, codes, per_pair, Outcomes.joined(by_block))

    def _as_rows(self, states: Sequence[Hashable]) -> Ints:
        if isinstance(states, _Names):
            return states.rows
        try:
            rows = np.array(states)
        except ValueError:  # tuples of several lengths
            rows = np.array([None])
        has_a_flag = any(isinstance(part, bool) for part in parts_of(states[0]).values())  # ~ would not negate it
        if has_a_flag or rows.dtype.kind not in "iu" or rows.ndim > 2 or not rows.size:
            raise InputError(f"vectorised: a state must be a whole number or a tuple of them, unlike {states[0]!r}")
        return rows.astype(np.int64).reshape(len(states), -1)

    def _columns(self, rows: Ints) -> Any:
        """The states as the user's functions get them. They are copies, which those may change."""
        return _like(self._example, rows.T.copy())

    def _names(self) -> _Names:
        return _Names(
            np.concatenate([np.zeros((0, len(parts_of(self._example))), np.int64), *self._found]), self._example
        )

    def _actions_in(self, period: int, rows: Ints) -> Iterator[tuple[Hashable, Ints]]:
        """Each action, with the positions of the states that allow it."""
        given = self._rules.actions(period, self._columns(rows))
        if isinstance(given, str) or not isinstance(given, Iterable):
            raise InputError(f"actions: expected a list of actions, or a dict of where each is allowed, not {given!r}")
        has_one = np.zeros(len(rows), dtype=bool)
        for action, flags in given.items() if isinstance(given, Mapping) else ((action, True) for action in given):
            allowed = np.flatnonzero(_spread(flags, len(rows), f"actions: action {action}"))
            has_one[allowed] = True
            if allowed.size:
                yield action, allowed
        if not has_one.all():
            raise _without_an_action(_like(self._example, rows[has_one.argmin()].tolist()))

    def _block(self, period: int, rows: Ints, owners: Ints, action: Hashable) -> _Block:
        rules, count = self._rules, len(rows)
        where = f"{rules.outcomes_name}: action {action}"
        given = rules.outcomes(period, self._columns(rows), action)
        parts = [Outcomes(*np.zeros((2, 0), dtype=np.int64), *np.zeros((2, 0)))]
        for outcome in given if isinstance(given, Iterable) else [None]:
            if not isinstance(outcome, tuple | list) or len(outcome) != 3:
                raise rules.not_outcomes(f"action {action}")
            weight, reward = _spread(outcome[0], count, where), _spread(outcome[2], count, where)
            pair = np.flatnonzero(weight)
            following = self._rows_of(outcome[1], count, pair, where)
            target, new = self._number(following)
            if new.size and self._listed:
                state, unknown = (_like(self._example, row.tolist()) for row in (rows[pair[new[0]]], following[new[0]]))
                raise InputError(f"{self._where(period, state, action)}: {unknown!r} is not one of the states")
            parts.append(Outcomes(pair, target, weight[pair], reward[pair]))
        per_pair: Floats = np.zeros(0)
        if rules.per_pair is not None:
            given = rules.per_pair(period, self._columns(rows), action)
            per_pair = _spread(given, count, f"{rules.per_pair_name}: action {action}").copy()
        return _Block(owners, np.full(count, self._codes[action]), per_pair, Outcomes.joined(parts))

    def _rows_of(self, following: Any, count: int, kept: Ints, where: str) -> Ints:
        """Some of the next states, from the user's array for each part."""
        columns = [following]
        if isinstance(self._example, tuple):
            if not isinstance(following, tuple | list) or len(following) != len(self._example):
                raise InputError(f"{where}: the next state must be a tuple of {len(self._example)} parts")
            columns = list(following)
        rows = np.column_stack([_spread(column, count, where)[kept] for column in columns])
        if (wrong := ~(np.abs(rows) < 2**53) | (rows != np.floor(rows))).any():
            name = list(parts_of(self._example))[int(wrong.any(axis=0).argmax())]
            raise InputError(f"{where}: {name} reaches {rows[wrong][0]:g}; it must be a whole number below 2**53")
        return rows.astype(np.int64)

    def _number(self, rows: Ints) -> tuple[Ints, Ints]:
        """Each state's number, and where those stand that were not known before."""
        known = len(self._numbers)
        numbers = np.fromiter(map(self._numbers.__getitem__, _keys(rows)), np.int64, len(rows))
        new = np.flatnonzero(numbers >= known)
        if new.size:
            new = new[np.unique(numbers[new], return_index=True)[1]]
            self._found.append(rows[new])
        return numbers, new


def _keys(rows: Ints) -> list[bytes]:
    keys: list[bytes] = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel().tolist()
    return keys


def _spread(value: Any, count: int, where: str) -> Floats:
    """A number for each of so many states, from one for all or from an array."""
    numbers = np.asarray(value, dtype=object if isinstance(value, tuple | list) else None)
    if numbers.shape not in ((), (count,)) or numbers.dtype.kind not in "biuf":
        raise InputError(f"{where}: expected a number, or an array with one for each state, not {repr(value)[:60]}")
    return np.full(count, float(numbers)) if numbers.ndim == 0 else numbers.astype(np.float64, copy=False)
