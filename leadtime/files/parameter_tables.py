"""Rows that each override some parameters of a scenario: those of a sweep, and the products of a catalogue."""

import difflib
import itertools
import math
import os
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal, InvalidOperation
from typing import Any

from dp.errors import InputError, TooLarge, alike, counted, suggestion
from leadtime.disk import PathLike
from leadtime.scenario.parameters import Place, find_parameter, is_parameter, parameter_paths
from leadtime.scenario.schema import Scenario
from leadtime.tables.numbers import AmbiguousNumber, NumberReader
from leadtime.tables.opening import Spelling, open_table
from leadtime.tables.rows import words_in
from leadtime.tables.table import Table, key_of
from leadtime.tables.typed import frame_table, is_frame

MAX_ROWS = 200_000
_WORDS = {"true": True, "yes": True, "false": False, "no": False, "none": None, "infinite": "infinite"}

NAME = "product"
# What planners call the opening state.
_OTHER_NAMES = {
    "stock": "initial_stock",
    "on hand": "initial_stock",
    "promised": "initial_promised",
    "on order": "initial_on_order",
}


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
    scenario: Scenario, table: Table, also_numeric: Collection[str] = ()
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
    records = table.records(MAX_ROWS, is_record)
    if len(records) > 1 and _gives_units(records[0][1], labels):
        table.note(f"{table.place(records.pop(0)[0])} has no name and no number, and was taken for the columns' units")
    for column in labels:
        holds_numbers = any(re.match(r"[^\w#]*\d", cells[column]) for _, cells in records)
        if holds_numbers and (near := difflib.get_close_matches(table.keys[column], known, n=1, cutoff=0.8)):
            raise table.error(f"unknown parameter; did you mean {near[0]!r}?", column=column)
    numbers = NumberReader(table, {cells[columns[name]] for _, cells in records for name in numeric})
    if empty := [line for line, cells in records for name in numeric if not cells[columns[name]]]:
        table.note(f"{len(empty):,} empty cells, the first on {table.place(empty[0])}, keep the scenario's value")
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


@dataclass(frozen=True)
class ProductRow:
    """One product's row: where it stands, the parameters that it sets, and its weights in shared constraints."""

    place: str  # for messages, such as "products.csv: line 7"
    values: dict[Place, Any]  # an empty cell keeps the scenario's value
    weights: dict[str, Any]  # by the columns that shared constraints name


@dataclass(frozen=True)
class ProductTable:
    """The products of a table by name, and why any others could not be read."""

    rows: dict[str, ProductRow] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)  # rows without a name of their own
    notes: list[str] = field(default_factory=list)


def read_products(
    scenario: Scenario, source: Any, encoding: str | None = None, decimal: str | None = None
) -> ProductTable:
    """Reads the products from a file, a DataFrame or a list of dictionaries."""
    weights = [constraint.weight for constraint in scenario.shared if constraint.weight]
    if is_frame(source):
        table = frame_table(source, decimal)
    elif isinstance(source, str | os.PathLike):
        table = open_table(source, [NAME, *header_words(scenario), *weights], Spelling(encoding, decimal))
    else:
        return _from_rows(scenario, _listed_rows(source), weights, [])
    for name in (NAME, *weights):
        table.column(name)
    numeric = {*map(key_of, weights), *_OTHER_NAMES}
    rows = [(f"{table.path}: {table.place(line)}", row) for line, row in parameter_rows(scenario, table, numeric)]
    try:
        return _from_rows(scenario, rows, weights, table.notes)
    except InputError as error:
        raise table.error(str(error)) from None


def _listed_rows(source: Any) -> list[tuple[str, Mapping[str, Any]]]:
    rows = list(source) if isinstance(source, Iterable) else []
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InputError("products: expected a table's file name, a DataFrame, or a list of dictionaries")
    if len(rows) > MAX_ROWS:
        raise TooLarge(f"products: past the limit of {MAX_ROWS:,} rows")
    return [(f"row {number}", row) for number, row in enumerate(rows, start=1)]


def _from_rows(
    scenario: Scenario, rows: Iterable[tuple[str, Mapping[str, Any]]], weights: list[str], notes: list[str]
) -> ProductTable:
    rows = list(rows)
    columns = list(dict.fromkeys(column for _, row in rows for column in row))
    name_column = _column_called(NAME, columns)
    weight_columns = {weight: _column_called(weight, columns) for weight in weights}
    places = _parameter_places(scenario, columns)
    table = ProductTable(notes=list(notes))
    if unused := [c for c in columns if c not in (name_column, *places, *weight_columns.values())]:
        table.notes.append(f"these columns of the products were not used: {', '.join(map(repr, unused))}")
    names = [_name_of(row.get(name_column)) for _, row in rows]
    times_named = Counter(names)
    for name, (place, row) in zip(names, rows, strict=True):
        if not name:
            table.failed[place] = "the product has no name"
        elif times_named[name] > 1:
            table.failed.setdefault(name, f"{place}: the product has {times_named[name]} rows")
        else:
            values = {at: row[column] for column, at in places.items() if not _is_blank(row.get(column, ""))}
            table.rows[name] = ProductRow(place, values, {weight: row.get(c) for weight, c in weight_columns.items()})
    if pairs := alike(table.rows):
        table.notes.append(
            f"the products {pairs[0][0]!r} and {pairs[0][1]!r} are spelled nearly alike, and were kept apart"
        )
    bare = [name for name, row in table.rows.items() if not row.values]
    if 0 < len(bare) < len(table.rows):  # it may be a footer
        table.notes.append(f"{counted(len(bare), 'product')} got all values from the scenario, the first {bare[0]!r}")
    return table


def _column_called(name: str, columns: list[str]) -> str:
    for column in columns:
        if key_of(column) == key_of(name):
            return column
    raise InputError(f"no column {name!r}; {suggestion(name, columns)}")


def _parameter_places(scenario: Scenario, columns: list[str]) -> dict[str, Place]:
    places: dict[str, Place] = {}
    for column in columns:
        name = _OTHER_NAMES.get(key_of(column), column)
        if not is_parameter(scenario, name):
            continue
        place = find_parameter(scenario, name)
        if same := [other for other, taken in places.items() if taken == place]:
            raise InputError(f"the columns {same[0]!r} and {column!r} both set {place[-1]}")
        places[column] = place
    return places


def _is_blank(value: Any) -> bool:
    return (isinstance(value, str) and not value.strip()) or (isinstance(value, float) and math.isnan(value))


def _name_of(cell: Any) -> str:
    return "" if cell is None or _is_blank(cell) else str(cell).strip()
