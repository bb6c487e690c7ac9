"""An MDP's transitions, one to a row of a table or to a JSON object."""

import re
from typing import Any

from dp.errors import InputError, suggestion
from leadtime.disk.naming import PathLike
from leadtime.tables.numbers import NumberReader
from leadtime.tables.table import key_of, open_table

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".gz")
MAX_ROWS = 3_000_000
_COLUMNS = (
    ("state", "from", "from state", "s"),
    ("action", "a"),
    ("next state", "next", "to", "to state", "nextstate", "s'"),
    ("probability", "prob", "p"),
    ("reward", "cost", "r"),
)
_PLACE = {name: place for place, names in enumerate(_COLUMNS) for name in names}


def record_as_row(record: Any, number: int) -> list[Any]:
    """(state, action, next state, probability, reward); the reward may be left out."""
    if not isinstance(record, dict):
        raise InputError(f"transitions[{number}]: expected an object, as the first one is")
    row: list[Any] = [None, None, None, None, 0.0]
    for key, value in record.items():
        if (place := _PLACE.get(key, _PLACE.get(key_of(key)))) is None:
            raise InputError(f"transitions[{number}].{key}: unknown key; {suggestion(key, [n[0] for n in _COLUMNS])}")
        row[place] = value
    if None in row:
        raise InputError(f"transitions[{number}]: {_COLUMNS[row.index(None)][0]} is missing")
    return row


def read_transitions(path: PathLike) -> list[Any]:
    """Names that differ only in letter case or spacing are one, and whole numbers stay numbers."""
    table = open_table(path, list(_PLACE))
    state, action, following, chance, reward = (table.column(*names) for names in _COLUMNS)
    rows = table.records(MAX_ROWS)
    table.account(rows)
    numbers = NumberReader(table, {cells[column] for _, cells in rows for column in (chance, reward)})

    def named(*columns: int) -> dict[str, Any]:
        for line, cells in rows:
            if empty := [column for column in columns if not cells[column]]:
                raise table.error("the cell is empty", line, empty[0])
        texts = dict.fromkeys(cells[column] for column in columns for _, cells in rows)
        if all(re.fullmatch(r"-?\d{1,15}(\.0+)?", text) for text in texts):
            return {text: int(float(text)) for text in texts}
        spelling: dict[str, str] = {}
        # Spellings that each have rows of their own are different names, as S and s may be.
        own = {cells[columns[0]] for _, cells in rows}
        return {
            text: text if text in own and len(text) < 3 else spelling.setdefault(key_of(text), text) for text in texts
        }

    states, actions = named(state, following), named(action)
    return [
        (
            states[row[1][state]],
            actions[row[1][action]],
            states[row[1][following]],
            numbers.number(row, chance),
            numbers.number(row, reward),
        )
        for row in rows
    ]


def is_cost_table(path: PathLike) -> bool:
    table = open_table(path, list(_PLACE))
    return table.find("reward") is None and table.find("cost") is not None
