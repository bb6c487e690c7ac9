"""Names that differ, but probably mean one thing. They stay apart; the user is told."""

import re
from collections.abc import Hashable, Iterable

_NUMBER = re.compile(r"(?P<sign>-?)\+?0*(?P<digits>\d+)(?:[.,]0*)?")


def likeness(name: Hashable) -> str:
    """The same for 2, "2.0" and "02", and for "Worn out" and "worn_out"."""
    text = " ".join(re.sub(r"(?<=[^\W_])[_-](?=[^\W\d_])", " ", str(name)).split()).casefold().lstrip("'").rstrip(".")
    number = _NUMBER.fullmatch(text)
    return number["sign"] + number["digits"] if number else text


def alike(names: Iterable[Hashable]) -> list[tuple[Hashable, Hashable]]:
    """Pairs of distinct names with the same likeness."""
    first: dict[str, Hashable] = {}
    pairs = ((first.setdefault(likeness(name), name), name) for name in names)
    return [(one, other) for one, other in pairs if one != other]
