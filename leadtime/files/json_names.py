"""The names of states and actions in JSON, as names that Python keeps apart."""

import json
from collections.abc import Callable
from typing import Any

from dp.errors import InputError

_COLUMNS = {"states": (0, 2), "actions": (1,)}


def with_plain_names(rows: list[Any], options: dict[str, Any]) -> list[Any]:
    """The transitions with their names made plain. Those among the ``options`` are changed in place."""
    rows = [list(row) if isinstance(row, list | tuple) else row for row in rows]
    whole = [row for row in rows if isinstance(row, list) and len(row) == 5]  # the others are refused later
    for number, row in enumerate(whole, start=1):
        if isinstance(row[3], bool) or isinstance(row[4], bool):
            raise InputError(f"transitions: row {number}: true and false are not numbers")
    for field, columns in _COLUMNS.items():
        listed = options[field] if isinstance(options.get(field), list) else []
        plain = _namer([*listed, *(row[column] for row in whole for column in columns)])
        if listed:
            options[field] = list(map(plain, listed))
        for row in whole:
            for column in columns:
                row[column] = plain(row[column])
    for field in ("initial", "terminal"):
        if isinstance(options.get(field), dict):
            options[field] = _by_plain_name(field, options[field], options.get("states") or [row[0] for row in whole])
    return rows


def _namer(names: list[Any]) -> Callable[[Any], Any]:
    """A list becomes its text, such as "[0, 1]". So does true beside other names, since Python takes it for 1."""
    has_other_than_truths = not all(isinstance(name, bool) for name in names)
    texts = {name.strip() for name in names if isinstance(name, str)}

    def plain(name: Any) -> Any:
        if isinstance(name, list) or (isinstance(name, bool) and has_other_than_truths):
            text = json.dumps(name, ensure_ascii=False)
            if text in texts:
                raise InputError(f"the name {text} is given both with and without quotes")
            return text
        return name.strip() if isinstance(name, str) else name

    return plain


def _by_plain_name(field: str, values: dict[str, Any], states: Any) -> dict[str, Any]:
    """A key such as "[0,1]" finds the state [0, 1], whatever its spaces."""
    listed = states if isinstance(states, list) else []
    lists = {name.replace(" ", ""): name for name in listed if isinstance(name, str) and name.startswith("[")}
    lists |= {json.dumps(name): str(name) for name in listed if isinstance(name, bool)}
    known = {name for name in listed if isinstance(name, str)}
    plain = {}
    for key, value in values.items():
        name = key.strip() if key.strip() in known else lists.get(key.replace(" ", ""), key.strip())
        if name in plain:
            raise InputError(f"{field}: {name!r} is given twice")
        plain[name] = value
    return plain
