"""Names that differ, but probably mean one thing. They stay apart; the user is told."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

_NUMBER = re.compile(r"(?P<sign>-?)\+?0*(?P<digits>\d+)(?:[.,]0*)?")
_BETWEEN_WORDS = re.compile(r"(?<=[^\W_])[_-](?=[^\W\d_])")


def likeness(name: Hashable) -> str:
    """The same for 2, "2.0" and "02", and for "Worn out" and "worn_out"."""
    text = unicodedata.normalize("NFKC", str(name)).casefold().lstrip("'").rstrip(".")
    text = " ".join(_BETWEEN_WORDS.sub(" ", text).split())
    number = _NUMBER.fullmatch(text)
    return number["sign"] + number["digits"] if number else text


def is_a_number(name: Hashable) -> bool:
    """A whole one, in any of its spellings."""
    return likeness(name).lstrip("-").isdecimal()


def alike(names: Iterable[Hashable]) -> list[tuple[Hashable, Hashable]]:
    """Pairs of distinct names with the same likeness."""
    first: dict[str, Hashable] = {}
    pairs = ((first.setdefault(likeness(name), name), name) for name in names)
    return [(one, other) for one, other in pairs if one != other]
