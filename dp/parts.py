"""The parts of a state, such as the two queues of ``(3, 5)``, and how a user names one."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

from dp.errors import InputError, suggestion

# A field's name, a position in a tuple, or a function of the state.
Part: TypeAlias = str | int | Callable[[Any], Any]

WHOLE = "state"


def parts_of(state: Hashable) -> dict[str, Any]:
    """Its parts by name. A plain tuple's are "state[0]" and so on, and anything else is its own only part."""
    if dataclasses.is_dataclass(state):
        return {field.name: getattr(state, field.name) for field in dataclasses.fields(state)}
    if not isinstance(state, tuple):
        return {WHOLE: state}
    names = getattr(state, "_fields", None) or [f"{WHOLE}[{at}]" for at in range(len(state))]
    return dict(zip(names, state, strict=True))


def reader_of(part: Part, example: Hashable, field: str) -> tuple[str, Callable[[Any], Any]]:
    """The part's name, and a function that takes it from any state like the ``example``."""
    if callable(part):
        return name_of(part, "your function"), part
    names = list(parts_of(example))
    if isinstance(part, int) and not isinstance(part, bool) and -len(names) <= part < len(names):
        name = names[part]
    elif part in names:
        name = str(part)
    else:
        advice = suggestion(str(part), names)
        raise InputError(f"{field}: the state {example!r} has no part {part!r}; {advice}, or a position from 0")

    def read(state: Hashable) -> Any:
        parts = parts_of(state)
        if name not in parts:
            raise InputError(f"{field}: the state {state!r} has no part {name}; give a function of the state instead")
        return parts[name]

    return name, read


def name_of(function: Callable[..., Any], otherwise: str) -> str:
    """What results call a user's function."""
    name = getattr(function, "__name__", "<lambda>")
    return otherwise if name == "<lambda>" else name
