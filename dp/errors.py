"""Errors whose message is written for the user, and help in wording such messages."""

import difflib
import re
import unicodedata
from collections.abc import Hashable, Iterable

_NUMBER = re.compile(r"(?P<sign>-?)\+?0*(?P<digits>\d+)(?:[.,]0*)?")
_BETWEEN_WORDS = re.compile(r"(?<=[^\W_])[_-](?=[^\W\d_])")


class InputError(ValueError):
    """The input is wrong; the message names the place and the cause."""


class TooLarge(InputError):
    """The model is past a size limit; the message says what to shrink."""


class SolverFailure(RuntimeError):
    """No answer was reached; the message says why."""


class OutOfTime(SolverFailure):
    """The time limit stopped a step that has nothing to show until it is complete."""


def require_choice(field: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{field}: {value!r} is not one of {', '.join(choices)}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The nearest known word, or else all of them, to end an error message."""
    options = list(known)
    by_lower = {option.lower(): option for option in options}
    near = difflib.get_close_matches(word.lower(), by_lower, n=1)
    listed = ", ".join(options[:40]) + (", ..." if len(options) > 40 else "")
    return f"did you mean {by_lower[near[0]]!r}?" if near else f"expected one of {listed}"


def counted(count: int, noun: str) -> str:
    """Such as "1 cycle" or "1,000 cycles"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def likeness(name: Hashable) -> str:
    """One key for names that probably mean the same: 2, "2.0" and "02", or "Worn out" and "worn_out"."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().lstrip("'").rstrip(".")
    text = " ".join(_BETWEEN_WORDS.sub(" ", text).split())
    number = _NUMBER.fullmatch(text)
    return number["sign"] + number["digits"] if number else text


def is_a_number(name: Hashable) -> bool:
    """Whether a name is a whole number, in any of its spellings."""
    return likeness(name).lstrip("-").isdecimal()


def alike(names: Iterable[Hashable]) -> list[tuple[Hashable, Hashable]]:
    """Pairs of distinct names with the same likeness. They stay apart, and the user is told."""
    first: dict[str, Hashable] = {}
    pairs = ((first.setdefault(likeness(name), name), name) for name in names)
    return [(one, other) for one, other in pairs if one != other]
