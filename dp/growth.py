"""Says which part of the state keeps a search for states from ending."""

import math
import sys
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from dp.errors import TooLarge
from dp.parts import WHOLE, parts_of

_LARGEST_STATE_BYTES = 20_000
_STATES_COMPARED = 20_000


def what_grows(states: Sequence[Hashable]) -> str:
    """Names the parts of the state that the last states found have still taken to new values.

    A part with a limit may fill its range late, so the last tenth of the search is asked first.
    """
    every = 1 + len(states) // _STATES_COMPARED
    for share in (0.9, 0.5):
        cut = int(share * len(states))
        # The extremes of a long search lie in its latest rounds, so the end of each half is read in full.
        earlier = _values_by_part([*states[:cut:every], *states[max(0, cut - _STATES_COMPARED) : cut]])
        later = _values_by_part([*states[cut::every], *states[max(cut, len(states) - _STATES_COMPARED) :]])
        if len(later) > len(earlier) > 0:
            return f"The state keeps getting longer: it has reached {len(later):,} parts. Give it a fixed length"
        growths = [_growth(name, earlier.get(name, []), values) for name, values in later.items()]
        if any(growths):
            return f"{'. '.join(filter(None, growths))}. Set a limit in your functions, or raise max_states"
    return "No single part of the state still grows, so they have too many combinations. Merge states"


def _values_by_part(states: Sequence[Hashable]) -> dict[str, list[Any]]:
    values = defaultdict(list)
    for state in states:
        for name, value in parts_of(state).items():
            values[name].append(value)
    return values


def _growth(name: str, earlier: list[Any], later: list[Any]) -> str:
    subject = "The state" if name == WHOLE else f"The part {name}"
    if earlier and all(isinstance(value, int | float | np.number) for value in (*earlier, *later)):
        if max(later) > max(earlier):
            return f"{subject} keeps growing: it has reached {max(later):,}"
        if min(later) < min(earlier):
            return f"{subject} keeps falling: it has reached {min(later):,}"
        if all(isinstance(value, int | np.integer) for value in later):
            return ""
    new = set(later) - set(earlier)
    return f"{subject} keeps taking new values, such as {repr(next(iter(new)))[:60]}" if new else ""


def require_a_small_state(state: Hashable, first: Hashable) -> None:
    """A state that holds its whole history would fill the memory long before there are too many states."""
    if _bytes_of(state) > _LARGEST_STATE_BYTES + 10 * _bytes_of(first):
        name, _ = max(parts_of(state).items(), key=lambda part: _bytes_of(part[1]))
        is_longer = len(parts_of(state)) > len(parts_of(first))
        subject = "the state" if is_longer or name == WHOLE else f"the part {name}"
        raise TooLarge(f"start: {subject} keeps growing, to over {_LARGEST_STATE_BYTES:,} bytes; give it a limit")


def _bytes_of(value: Hashable, depth: int = 0) -> float:
    if depth > 100:
        return math.inf
    parts = [part for part in parts_of(value).values() if part is not value]
    return sys.getsizeof(value) + sum(_bytes_of(part, depth + 1) for part in parts)
