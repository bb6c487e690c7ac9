"""An MDP's transitions, one to a row of a table or to a JSON object."""

import difflib
import re
from functools import cache
from typing import Any, NamedTuple

from dp.errors import InputError, suggestion
from leadtime.disk import PathLike
from leadtime.tables.numbers import NumberReader
from leadtime.tables.opening import Spelling, open_table
from leadtime.tables.table import Row, Table, key_of

TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".xls", ".ods", ".gz", ".parquet")
MAX_ROWS = 3_000_000
_REWARDS = ("reward", "r", "rewards", "immediate reward", "expected reward", "payoff", "profit", "revenue", "utility")
_COSTS = ("cost", "costs", "immediate cost", "expected cost")
# If several headings of one field are there, the first in its list counts.
_HEADINGS = {
    "state": (
        *("state", "from", "from state", "s", "state from", "current state", "start state", "source", "origin"),
        "idstatefrom",
    ),
    "action": ("action", "a", "decision", "control", "choice", "idaction"),
    "next state": (
        *("next state", "next", "to", "to state", "s'", "s’", "s′", "state'", "state to", "new state", "end state"),
        *("successor", "destination", "target", "s prime", "s next", "next s", "s2", "sp", "idstateto"),
    ),
    "probability": ("probability", "prob", "p", "probabilities", "transition probability", "chance", "pr"),
    "reward": ("reward", "cost", *_REWARDS, *_COSTS),
}
_IN_WORDS = "state, action, next state, probability, and reward or cost"
_NEXT_TIME = re.compile(r"^(.*?)\W*t ?\+ ?1\W*$")
_UNIT = re.compile(r"\s*(\(.*\)|\[.*\]|[$€£¥%]|\.| in (?:\w{3}|[$€£¥%])| (?:usd|eur|gbp|chf|jpy))$")
_FIGURE = re.compile(r"[^\w]*\d[\d\W]*(?:[eE][-+]?\d+)?")
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,14}", re.ASCII)


class Transitions(NamedTuple):
    """The rows of an MDP, and whether their amounts are costs."""

    rows: list[Any]  # each is (state, action, next state, probability, reward)
    are_costs: bool


@cache
def _bare(heading: str) -> str:
    """A heading without its unit and its spaces, so that "Cost ($)" is cost and "NextState" is next state."""
    key = _NEXT_TIME.sub(r"next \1", key_of(heading))  # as in "State (t+1)"
    return _UNIT.sub("", key).replace(" ", "")


_FIELD_OF = {_bare(heading): field for field, headings in _HEADINGS.items() for heading in headings}
_COST_HEADINGS = frozenset(map(_bare, _COSTS))
_REWARD_HEADINGS = frozenset(map(_bare, _REWARDS))


def from_records(records: list[Any]) -> Transitions:
    """Reads transitions from JSON objects. The reward may be left out."""
    rows = [_as_row(record, number) for number, record in enumerate(records, start=1)]
    keys = {_bare(key) for record in records for key in record}
    if keys & _COST_HEADINGS and keys & _REWARD_HEADINGS:
        raise InputError("transitions: some have a reward and others a cost; write a cost of 3 as a reward of -3")
    return Transitions(rows, bool(keys & _COST_HEADINGS))


def _as_row(record: Any, number: int) -> list[Any]:
    if not isinstance(record, dict):
        raise InputError(f"transitions[{number}]: expected an object, as the first one is")
    given: dict[str, Any] = {}
    for key, value in record.items():
        if (field := _FIELD_OF.get(_bare(key))) is None:
            raise InputError(f"transitions[{number}].{key}: unknown key; {suggestion(key, _HEADINGS)}")
        if field in given:
            raise InputError(f"transitions[{number}].{key}: another key gives the {field} already")
        given[field] = value
    given.setdefault("reward", 0.0)
    if missing := [field for field in _HEADINGS if given.get(field) is None]:
        raise InputError(f"transitions[{number}]: {missing[0]} is missing")
    return [given[field] for field in _HEADINGS]


def read_transitions(path: PathLike, spelling: Spelling) -> Transitions:
    """A name is its exact text. If all states, or all actions, are plain whole numbers, they stay numbers."""
    table = open_table(path, [heading for headings in _HEADINGS.values() for heading in headings], spelling)
    _require_a_header(table)
    columns = state, action, following, chance, reward = [_column_for(table, field) for field in _HEADINGS]
    records = table.records(MAX_ROWS, lambda cells: all(cells[column] for column in columns))
    table.account(records)
    numbers = NumberReader(table, {cells[column] for _, cells in records for column in (chance, reward)})
    states, actions = _names(table, records, state, following), _names(table, records, action)
    is_in_percent = "%" in table.header[chance]
    rows = []
    for record in records:
        cells, probability = record[1], numbers.number(record, chance)
        if is_in_percent and "%" not in cells[chance]:
            probability /= 100
        names = states[cells[state]], actions[cells[action]], states[cells[following]]
        rows.append((*names, probability, numbers.number(record, reward)))
    return Transitions(rows, _bare(table.header[reward]) in _COST_HEADINGS)


def _column_for(table: Table, field: str) -> int:
    for heading in _HEADINGS[field]:
        found = [name for name in table.header if _bare(name) == _bare(heading)]
        if len(found) > 1:
            raise table.error(f"both {found[0].strip()!r} and {found[1].strip()!r} could be the {field}")
        if found:
            return table.column(found[0])
    raise table.error("; ".join([f"no column {field!r}", _hint_for(field, table.header), *table.notes]))


def _hint_for(field: str, header: list[str]) -> str:
    headings = [name.strip() for name in header if name.strip()]
    for name in headings:
        # A heading that is nearer to another field's is no misspelling of this one's.
        near = difflib.get_close_matches(_bare(name), _FIELD_OF, n=1, cutoff=0.8)
        if near and _FIELD_OF[near[0]] == field:
            return f"did you mean {name!r}?"
    return f"the columns must be headed {_IN_WORDS}, but are headed {', '.join(headings[:12])}"


def _require_a_header(table: Table) -> None:
    """A transition has two numbers. Its names prove nothing, since a state may be named "a" or "s"."""
    figures = sum(bool(_FIGURE.fullmatch(name.strip())) for name in table.header)
    fields = {_FIELD_OF.get(_bare(name)) for name in table.header}
    if figures >= 2 and not fields.issuperset(_HEADINGS):
        raise table.error(f"the table seems to have no header; add a first row that names its columns: {_IN_WORDS}")


def _names(table: Table, records: list[Row], *columns: int) -> dict[str, str | int]:
    """The name that each text stands for: a number if all are plain whole numbers, and else the text."""
    for line, cells in records:
        if empty := [column for column in columns if not cells[column]]:
            raise table.error("the cell is empty", line, empty[0])
    texts = {cells[column] for column in columns for _, cells in records}
    are_numbers = all(map(_WHOLE_NUMBER.fullmatch, texts))
    return {text: int(text) if are_numbers else text for text in texts}
