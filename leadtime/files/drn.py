"""Reads and writes Storm's explicit text format (DRN).

After a header of ``@`` keys, the file lists each state, then each of its actions, then where that leads. Rewards stand
in brackets, one for each name in the header, and a state's labels follow them.

    state 0 [1] init
        action go [2.5]
            1 : 0.25
            2 : 3/4
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from typing import TextIO

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, owners_of
from dp.deadline import check_time
from dp.errors import InputError, TooLarge
from dp.labelled import LabelledModel, check_counts, refusal_of, require_a_chain
from dp.mdp import MDP
from leadtime.disk import PathLike, checked_file, detect_encoding, open_text, replacing
from leadtime.files.model_checkers import listing_of

MAX_BYTES = 500_000_000
_BLOCK = 1 << 20  # characters; no line is longer
_MOST_HEADER_LINES = 100_000
_NO_NAME = "__NOLABEL__"
_UNNAMED_REWARD = "default"  # as Storm names it in a UMB file
_OTHER_KINDS = {"ctmc": "CTMC", "pomdp": "POMDP", "ma": "Markov automaton", "smg": "stochastic game"}
_KEYS = ("type", "value_type", "parameters", "placeholders", "reward_models", "nr_states", "nr_choices")
_KEY = re.compile(r"@(\w+)\s*:?\s*(.*)")
_STATE_OR_ACTION = re.compile(r"(state|action)\s+([^\s\[]+)\s*(?:\[([^\]]*)\])?\s*(.*)")
_LABEL = re.compile(r'"([^"]*)"|(\S+)')
_COMMENT = re.compile(r'("[^"]*")|//.*')  # or else a label in quotes
_FRACTION = re.compile(r"[+-]?\d{1,400}\s*/\s*\d{1,400}")
_UNSAFE_IN_A_NAME = re.compile(r"[^\w.#+-]")

Lines = Iterator[tuple[int, str]]


def _numbered_lines(stream: TextIO) -> Lines:
    """The lines that are not empty, with their numbers."""
    number, unfinished = 0, ""
    while block := stream.read(_BLOCK):
        check_time()
        if "\n" not in block and len(block) == _BLOCK:
            raise InputError(f"line {number + 1}: it has over {_BLOCK:,} characters")
        *lines, unfinished = (unfinished + block).split("\n")
        if not block.isspace() or lines[:1] != [""]:
            yield from ((at, line) for at, line in enumerate(lines, start=number + 1) if line)
        number += len(lines)
    if unfinished:
        yield number + 1, unfinished


def _read_header(lines: Lines) -> dict[str, list[str]]:
    """The lines of each key, up to ``@model``."""
    header: dict[str, list[str]] = {}
    values = None
    for number, line in lines:
        text = line.strip().lstrip("\ufeff")
        if number > _MOST_HEADER_LINES:
            break
        if text.startswith("//") or (not text and values is None):
            continue
        if key := _KEY.fullmatch(text):
            name = key[1].lower()
            if name == "model":
                return header
            if name not in _KEYS or name in header:
                raise InputError(f"line {number}: @{name[:40]} is {'given twice' if name in header else 'unknown'}")
            values = header[name] = [key[2]] if key[2] else []
        elif values is None:
            raise InputError(f"line {number}: not a DRN file, which starts with a key such as '@type: MDP'")
        else:
            values.append(line)
    raise InputError("@model: missing, so this is not a DRN file, or not a whole one")


def _word(header: dict[str, list[str]], key: str) -> str:
    return " ".join(header.get(key, [])).strip()


def _count(header: dict[str, list[str]], key: str) -> int:
    text = _word(header, key)
    if not re.fullmatch(r"[0-9]{1,30}", text):
        raise InputError(f"@{key}: {f'{text[:40]!r} is not a whole number' if text else 'missing'}")
    return int(text)


def _require_supported(header: dict[str, list[str]]) -> None:
    kind, numbers = _word(header, "type"), _word(header, "value_type").lower()
    if not kind:
        raise InputError("@type: missing")
    if kind.lower() not in ("mdp", "dtmc"):
        raise refusal_of(_OTHER_KINDS.get(kind.lower(), kind[:40]))
    if _word(header, "parameters") or "parametric" in numbers:
        raise refusal_of("parametric model")
    if "interval" in numbers:
        raise refusal_of("model with intervals")


class _Model:
    """The part after ``@model``, gathered line by line."""

    def __init__(self, header: dict[str, list[str]]):
        self._n_states = _count(header, "nr_states")
        self._n_choices = _count(header, "nr_choices") if "nr_choices" in header else None
        self._reward_line = (header.get("reward_models") or [""])[0]
        check_counts(self._n_states, self._n_choices or self._n_states, None, len(self._reward_line.split()))
        self._numbers: dict[str, float] = {}  # those that float() cannot read
        for line in filter(str.strip, header.get("placeholders", [])):
            name, _, value = line.partition(":")
            self._numbers[name.strip()] = self._number(value)
        self._first_pair, self._first_entry, self._action = array("i"), array("i"), array("i")
        self._target, self._chance = array("i"), array("d")
        self._action_numbers: dict[str, int] = {}
        self._labelled: dict[str, list[int]] = defaultdict(list)
        # Few of the lists of rewards differ. So each is read once, and states and actions have its number.
        self._reward_lists: dict[str | None, int] = {None: 0}
        self._amounts: list[list[float]] = [[]]
        self._list_of_state, self._list_of_pair = array("i"), array("i")
        self._has_action = False

    def _number(self, text: str) -> float:
        text = text.strip()
        if text not in self._numbers:
            try:
                self._numbers[text] = float(Fraction(text.replace(" ", "")) if _FRACTION.fullmatch(text) else text)
            except (ValueError, ZeroDivisionError, OverflowError):
                if text.startswith("["):
                    raise refusal_of("model with intervals") from None
                raise InputError(f"{text[:40]!r} is not a number") from None
        return self._numbers[text]

    def _reward_list(self, text: str | None) -> int:
        if text not in self._reward_lists:
            amounts = [self._number(amount) for amount in (text or "").split(",")]
            if len(self._amounts) > 1 and len(amounts) != len(self._amounts[1]):
                raise InputError(f"it has {len(amounts)} rewards, and earlier lines have {len(self._amounts[1])}")
            self._reward_lists[text] = len(self._amounts)
            self._amounts.append(amounts)
        return self._reward_lists[text]

    def read(self, lines: Lines) -> None:
        for number, line in lines:
            text = line.strip()
            try:
                if text[:1].isdigit():
                    self._add_transition(text)
                elif text and not text.startswith("//"):
                    self._add_state_or_action(text)
            except TooLarge:
                raise
            except InputError as error:
                raise InputError(f"line {number}: {error}") from None

    def _add_transition(self, text: str) -> None:
        target, colon, chance = text.partition(":")
        if not colon or not self._has_action or not target.rstrip().isdecimal() or len(target) > 30:
            raise InputError("expected a state, an action, or after an action 'next state : probability'")
        if int(target) >= self._n_states:
            raise InputError(f"there is no state {int(target)}, as @nr_states is {self._n_states}")
        self._target.append(int(target))
        try:
            self._chance.append(float(chance))
        except ValueError:
            self._chance.append(self._number(chance))

    def _add_state_or_action(self, text: str) -> None:
        if not (parts := _STATE_OR_ACTION.fullmatch(text)):
            raise InputError("expected a state, an action, or after an action 'next state : probability'")
        word, name, rewards, rest = parts.groups()
        rest, state = _COMMENT.sub(r"\1", rest).strip() if "//" in rest else rest, len(self._first_pair)
        self._has_action = word == "action"
        if word == "state":
            if name != str(state) or state == self._n_states:
                expected = f"state {state} comes next" if state < self._n_states else f"@nr_states is {state}"
                raise InputError(f"it has state {name[:40]}, but {expected}")
            if "[" in rest and not rest.startswith('"'):
                raise InputError("the rewards must stand in one pair of brackets, before the labels")
            self._first_pair.append(len(self._action))
            self._list_of_state.append(self._reward_list(rewards))
            for quoted, plain in _LABEL.findall(rest) if rest else ():
                self._labelled[quoted or plain].append(state)
        elif not state or rest:
            raise InputError("expected 'action NAME [rewards]', after a state")
        else:
            # Storm writes the position of an action that has no name.
            is_unnamed = name in (_NO_NAME, str(len(self._action) - self._first_pair[-1]))
            self._action.append(self._action_numbers.setdefault("" if is_unnamed else name, len(self._action_numbers)))
            self._first_entry.append(len(self._target))
            self._list_of_pair.append(self._reward_list(rewards))

    def _reward_names(self, count: int) -> list[str]:
        """Storm writes a space after each name, so a reward without a name shows only as one more space."""
        names = self._reward_line.split()
        if count and len(names) != count:
            names = self._reward_line.removesuffix(" ").split(" ")
        names = [name or _UNNAMED_REWARD for name in names]
        if (count and len(names) != count) or len(set(names)) < len(names):
            raise InputError(f"@reward_models: expected {count or len(names)} different names, one for each reward")
        return names

    def _rewards(self, state_of_pair: Ints) -> dict[str, Floats]:
        names = self._reward_names(len(self._amounts[-1]))
        amounts = np.array([[0.0] * len(names), *self._amounts[1:]])
        of_state, of_pair = np.asarray(self._list_of_state)[state_of_pair], np.asarray(self._list_of_pair)
        with np.errstate(all="ignore"):  # a reward that is not finite is refused if it is used
            return {name: amounts[of_state, column] + amounts[of_pair, column] for column, name in enumerate(names)}

    def _flags(self, states: list[int]) -> Bools:
        flags = np.zeros(self._n_states, dtype=bool)
        flags[states] = True
        return flags

    def finished(self) -> LabelledModel:
        n_pairs = len(self._action)
        for key, given, found in (
            ("states", self._n_states, len(self._first_pair)),
            ("choices", self._n_choices, n_pairs),
        ):
            if given not in (None, found):
                raise InputError(f"@nr_{key}: it says {given:,}, but the file has {found:,}; is it cut short?")
        check_counts(self._n_states, n_pairs, len(self._target), len(self._amounts[-1]), len(self._labelled))
        first_pair, first_entry = np.append(self._first_pair, n_pairs), np.append(self._first_entry, len(self._target))
        moves = sparse.csr_array((self._chance, self._target, first_entry), (n_pairs, self._n_states))
        labels = {name: self._flags(states) for name, states in self._labelled.items()}
        is_initial, rewards = self._flags(self._labelled["init"]), self._rewards(owners_of(first_pair))
        actions = np.asarray(self._action), list(self._action_numbers)
        return LabelledModel(first_pair, moves, is_initial, labels, rewards, *actions)


def read_drn(path: PathLike, encoding: str | None = None) -> LabelledModel:
    file = checked_file(path, MAX_BYTES)
    found = detect_encoding(file, encoding)
    try:
        with open_text(file, found) as stream:
            lines = _numbered_lines(stream)
            header = _read_header(lines)
            _require_supported(header)
            model = _Model(header)
            model.read(lines)
    except UnicodeError:
        raise InputError(f"not valid {found.name} text; save it as UTF-8") from None
    finished = model.finished()
    if _word(header, "type").lower() == "dtmc":
        require_a_chain(finished.first_pair)
    return finished


def write_drn(mdp: MDP, path: PathLike) -> None:
    """Any MDP, with the property to check in the first line."""
    listing = listing_of(mdp)
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as stream:
        stream.write(f"// Check: {listing.question}\n@type: MDP\n@parameters\n\n@reward_models\nreward\n")
        stream.write(f"@nr_states\n{listing.moves.shape[1]}\n@nr_choices\n{listing.moves.shape[0]}\n@model\n")
        is_done = listing.is_done.tolist()
        for state, pairs in enumerate(listing.pairs_by_state()):
            start_label, end_label = " init" if state == listing.start else "", " done" if is_done[state] else ""
            stream.write(f"state {state} [0]{start_label}{end_label}\n")
            for name, reward, moves in pairs:
                stream.write(f"\taction {_UNSAFE_IN_A_NAME.sub('_', name) or '_'} [{reward!r}]\n")
                stream.writelines(f"\t\t{target} : {chance!r}\n" for target, chance in moves)
