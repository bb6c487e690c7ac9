"""Rows that each override some parameters of a scenario, as those of a sweep do, and the products of a catalogue."""

import difflib
import itertools
import math
import re
from collections.abc import Collection, Sequence
from decimal import Decimal, InvalidOperation
from typing import Any

from dp.errors import InputError, TooLarge
from leadtime.disk import PathLike
from leadtime.scenario.parameters import find_parameter, is_parameter, parameter_paths
from leadtime.scenario.schema import Scenario
from leadtime.tables.numbers import AmbiguousNumber, NumberReader
from leadtime.tables.opening import Spelling, open_table
from leadtime.tables.rows import words_in
from leadtime.tables.table import Table, key_of

MAX_ROWS = 200_000
_WORDS = {"true": True, "yes": True, "false": False, "no": False, "none": None, "infinite": "infinite"}


def parse_value(text: str) -> Any:
    """A number, or one of true, false, none and infinite."""
    if text.strip().lower() in _WORDS:
        return _WORDS[text.strip().lower()]
    try:
        return _tidy(float(text))
    except ValueError:
        raise InputError(f"{text.strip()!r} is not a number") from None


def _tidy(number: float) -> float:
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def _axis(values: str) -> list[Any]:
    if ":" not in values:
        return [parse_value(text) for text in values.split(",")]
    try:
        first, last, step = map(Decimal, values.split(":"))
        count = math.floor((last - first) / step) + 1
    except (InvalidOperation, ValueError, ArithmeticError):
        count = 0
    if count < 1:
        raise InputError(f"{values!r} is not a range first:last:step")
    if count > MAX_ROWS:
        raise TooLarge(f"{count:,} values are past the limit of {MAX_ROWS:,}")
    return [_tidy(float(first + at * step)) for at in range(count)]


def grid_rows(scenario: Scenario, axes: Sequence[str]) -> list[dict[str, Any]]:
    """Every combination of ``name=1,2,3`` and ``name=first:last:step``."""
    grid = {}
    for axis in axes:
        name, equals, values = (part.strip() for part in axis.rpartition("="))
        try:
            if not equals or name in grid:
                raise InputError("expected NAME=VALUES, once per name")
            find_parameter(scenario, name)
            grid[name] = _axis(values)
        except InputError as error:
            raise InputError(f"--grid {axis}: {error}") from None
    if math.prod(map(len, grid.values())) > MAX_ROWS:
        raise TooLarge(f"--grid: {math.prod(map(len, grid.values())):,} rows are past the limit of {MAX_ROWS:,}")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())]


def table_rows(
    scenario: Scenario,
    path: PathLike,
    encoding: str | None = None,
    decimal: str | None = None,
    notes: list[str] | None = None,
) -> list[dict[str, Any]]:
    """A row per product. An empty cell keeps the scenario's value; other columns are carried along as labels.

    ``notes`` collects what had to be guessed about the file.
    """
    table = open_table(path, header_words(scenario), Spelling(encoding, decimal))
    rows = parameter_rows(scenario, table)
    if not any(is_parameter(scenario, name) for name in rows[0][1]):
        raise table.error(f"no column is a parameter; expected some of {', '.join(parameter_paths(scenario))}")
    if notes is not None:
        notes += table.notes
    return [row for _, row in rows]


def header_words(scenario: Scenario) -> list[str]:
    """The names by which a table of parameters is recognised."""
    known = list(parameter_paths(scenario))
    return [*known, *(f"{group}.{name}" for group in ("costs", "classes") for name in known)]


def parameter_rows(
    scenario: Scenario, table: Table, also_numeric: Collection[str] = (), notes_a_summary: bool = True
) -> list[tuple[int, dict[str, Any]]]:
    """Each row's line, and its cells by column. Those of parameters, and of the keys ``also_numeric``, are parsed."""
    known = list(parameter_paths(scenario))
    columns = {name.strip(): table.column(name) for name in table.header if name.strip()}
    numeric = [name for name in columns if is_parameter(scenario, name) or key_of(name) in also_numeric]
    labels = [column for name, column in columns.items() if name not in numeric]

    def is_record(cells: list[str]) -> bool:
        """Any cell may be empty. Only text in place of a number shows that a row is something else."""
        filled = [cells[columns[name]] for name in numeric] + [c for at, c in enumerate(cells) if at not in headed]
        return all(word.lower() in _WORDS for word in words_in(filled))

    headed = set(columns.values())
    records = table.records(MAX_ROWS, is_record, notes_a_summary)
    if len(records) > 1 and _gives_units(records[0][1], labels):
        table.note(f"{table.place(records.pop(0)[0])} has no name and no number, and was taken for the columns' units")
    for column in labels:
        holds_numbers = any(re.match(r"[^\w#]*\d", cells[column]) for _, cells in records)
        if holds_numbers and (near := difflib.get_close_matches(table.keys[column], known, n=1, cutoff=0.8)):
            raise table.error(f"unknown parameter; did you mean {near[0]!r}?", column=column)
    numbers = NumberReader(table, {cells[columns[name]] for _, cells in records for name in numeric})
    if empty := [line for line, cells in records for name in numeric if not cells[columns[name]]]:
        table.note(
            f"an empty cell keeps the common value: {len(empty):,} of them, the first on {table.place(empty[0])}"
        )
    if any(cell for _, cells in records for at, cell in enumerate(cells) if at not in headed):
        table.note("cells under no heading were not used")

    def value(line: int, name: str, text: str) -> Any:
        if name not in numeric or not text:
            return text
        try:
            return _WORDS[text.lower()] if text.lower() in _WORDS else _tidy(numbers.parse(text))
        except AmbiguousNumber as error:
            raise table.error(str(error), line, columns[name]) from None
        except InputError:
            return text  # validation fails this row alone

    return [
        (line, {name: value(line, name, cells[column]) for name, column in columns.items()}) for line, cells in records
    ]


def _gives_units(cells: list[str], labels: list[int]) -> bool:
    has_a_value = any(re.search(r"\d", cell) or cell.lower() in _WORDS for cell in cells)
    return not has_a_value and not any(cells[at].strip("-") for at in labels)
