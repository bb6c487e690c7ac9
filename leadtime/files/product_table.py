"""The table of a catalogue: a row for each product, with its name and the parameters that it overrides."""

import math
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from dp.errors import InputError, TooLarge, counted, suggestion
from dp.spellings import alike
from leadtime.files.sweep_input import MAX_ROWS, header_words, parameter_rows
from leadtime.scenario.parameters import Place, find_parameter, is_parameter
from leadtime.scenario.schema import Scenario
from leadtime.tables.frame import frame_table, is_frame
from leadtime.tables.opening import Spelling, open_table
from leadtime.tables.table import key_of

NAME = "product"
# What planners call the opening state.
_OTHER_NAMES = {
    "stock": "initial_stock",
    "on hand": "initial_stock",
    "promised": "initial_promised",
    "on order": "initial_on_order",
}


@dataclass(frozen=True)
class ProductRow:
    place: str  # for messages, such as "products.csv: line 7"
    values: dict[Place, Any]  # an empty cell keeps the scenario's value
    weights: dict[str, Any]  # by the columns that shared constraints name


@dataclass(frozen=True)
class ProductTable:
    rows: dict[str, ProductRow] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)  # rows without a name of their own
    notes: list[str] = field(default_factory=list)


def read_products(
    scenario: Scenario, source: Any, encoding: str | None = None, decimal: str | None = None
) -> ProductTable:
    """From a file, a DataFrame or a list of dictionaries."""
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
