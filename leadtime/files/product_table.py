"""The table of products: a row for each, with its own prices, costs, rules and stock."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

from dp.errors import InputError, TooLarge, alike, counted, suggestion
from leadtime.disk import about
from leadtime.files.parameter_tables import MAX_ROWS, header_words, parameter_rows
from leadtime.files.product_headings import (
    NAMES,
    USUAL_HEADINGS,
    Meaning,
    meanings_of,
    name_columns,
    rank_of,
    resembled_heading,
    usual_meaning,
)
from leadtime.scenario.parameters import Place
from leadtime.scenario.schema import Scenario
from leadtime.tables.blocks import TextColumn
from leadtime.tables.cells import cell_text
from leadtime.tables.names import BETWEEN_PARTS, product_names
from leadtime.tables.opening import Spelling, is_a_path, open_table
from leadtime.tables.rows import is_only_a_total, is_summary_word, summary_kind
from leadtime.tables.table import key_of
from leadtime.tables.typed import is_frame
from leadtime.tables.workbook import UNCOMPUTED

_STOCK, _PROMISED = ("initial_stock",), ("initial_promised",)
_MOST_ROWS_SUMMED = 5_000

_NamedRow = tuple[str, tuple[str, Mapping[str, Any]]]  # a name, a place and the cells


class Beside(NamedTuple):
    """What the log beside a table of products says of it."""

    product_columns: Sequence[str] = ()
    cycle_days: float | None = None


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


def read_products(scenario: Scenario, source: Any, spelling: Spelling, beside: Beside) -> ProductTable:
    """Reads the products from a file, a frame or a list of dictionaries."""
    weights = [constraint.weight for constraint in scenario.shared if constraint.weight]
    if not (is_a_path(source) or is_frame(source)):
        return _from_rows(scenario, _listed_rows(source), weights, beside, [])
    names = [*NAMES, *beside.product_columns]
    table = open_table(source, [*names, *header_words(scenario), *USUAL_HEADINGS, *weights], spelling)
    headings = [heading.strip() for heading in table.header if heading.strip()]
    with about(table.path):
        name_columns(headings, list(beside.product_columns))  # a table without names is refused for that first
        numeric = {key_of(heading) for heading in headings if usual_meaning(heading)} | set(map(key_of, weights))
        rows = [
            (f"{table.path}: {table.place(line)}", row)
            for line, row in parameter_rows(scenario, table, numeric, notes_a_summary=False)
        ]
        return _from_rows(scenario, rows, weights, beside, table.notes)


def _listed_rows(source: Any) -> list[tuple[str, Mapping[str, Any]]]:
    rows = list(source) if isinstance(source, Iterable) else []
    if not rows or not all(isinstance(row, Mapping) for row in rows):
        raise InputError("products: expected a table's file name, a DataFrame, or a list of dictionaries")
    if len(rows) > MAX_ROWS:
        raise TooLarge(f"products: past the limit of {MAX_ROWS:,} rows")
    return [(f"row {at}", {str(key): cell for key, cell in row.items()}) for at, row in enumerate(rows, start=1)]


def _from_rows(
    scenario: Scenario,
    rows: Sequence[tuple[str, Mapping[str, Any]]],
    weights: list[str],
    beside: Beside,
    notes: list[str],
) -> ProductTable:
    columns, table = list(dict.fromkeys(column for _, row in rows for column in row)), ProductTable(notes=list(notes))
    naming = name_columns(columns, list(beside.product_columns))
    if key_of(naming[0]) != NAMES[0]:
        table.notes.append(f"the products are named by {' and '.join(map(repr, naming))}")
    weight_columns = {weight: _column_called(weight, columns) for weight in weights}
    # A heading that is only a usual one, such as "in stock", sets nothing if it holds only words, as "yes" and "no".
    wordy = [c for c in columns if rank_of(scenario, c) > 1 and all(_is_a_word(row.get(c)) for _, row in rows)]
    meanings = meanings_of(scenario, [c for c in columns if c not in (*naming, *wordy)], beside.cycle_days, table.notes)
    if unused := [c for c in columns if c not in (*naming, *meanings, *weight_columns.values())]:
        table.notes.append(f"these columns of the products were not used: {', '.join(map(repr, unused))}")
    with_numbers = [c for c in unused if any(re.match(r"\W*\d", cell_text(row.get(c))) for _, row in rows)]
    _warn_of_likely_parameters(scenario, with_numbers, meanings, table)
    names = product_names([TextColumn.of([cell_text(row.get(c)).strip() for _, row in rows]) for c in naming])
    named = _without_totals(list(zip(names.cells.to_pylist(), rows, strict=True)), list(meanings), table)
    times_named, adjusted = Counter(name for name, _ in named), list[str]()
    for name, (place, row) in named:
        if not name or UNCOMPUTED in name:
            table.failed[place] = "its name is a formula that was never computed" if name else "the product has no name"
        elif times_named[name] > 1:
            table.failed.setdefault(name, f"{place}: the product has {times_named[name]} rows")
        else:
            values = _values_of(row, meanings)
            if _make_the_stock_whole(values):
                adjusted.append(name)
            table.rows[name] = ProductRow(place, values, {weight: row.get(c) for weight, c in weight_columns.items()})
    if adjusted:
        table.notes.append(
            f"{counted(len(adjusted), 'product')} had a negative or fractional stock, the first {adjusted[0]!r}. "
            "A stock was rounded down, and a negative one counts as units that are owed now"
        )
    if pairs := alike(table.rows):
        table.notes.append(
            f"the products {pairs[0][0]!r} and {pairs[0][1]!r} are spelled nearly alike, and were kept apart"
        )
    bare = [name for name, row in table.rows.items() if not row.values]
    if 0 < len(bare) < len(table.rows):  # it may be a footer
        table.notes.append(f"{counted(len(bare), 'product')} got all values from the scenario, the first {bare[0]!r}")
    return table


def _warn_of_likely_parameters(
    scenario: Scenario, unused: list[str], meanings: Mapping[str, Meaning], table: ProductTable
) -> None:
    """To leave out the stock or the lead time changes the orders, so that deserves more than a note."""
    given = {place for meaning in meanings.values() for place in meaning.places}
    for column in unused:
        if (usual := resembled_heading(column)) and given.isdisjoint(
            meanings_of(scenario, [usual], None, [])[usual].places
        ):
            text = f"the column {column!r} of the products was not used; if it is the {usual!r}, give it that heading"
            table.notes.insert(0, text)
            warnings.warn(text, stacklevel=2)


def _column_called(name: str, columns: list[str]) -> str:
    for column in columns:
        if key_of(column) == key_of(name):
            return column
    raise InputError(f"no column {name!r}; {suggestion(name, columns)}")


def _without_totals(named: list[_NamedRow], columns: list[str], table: ProductTable) -> list[_NamedRow]:
    """A total is never ordered. Its name may say so by itself, as "Total" does; "Colgate Total" must also add up."""
    kept, figures, since_a_total = [], list[list[str]](), 0
    for number, (name, (place, row)) in enumerate(named, start=1):
        own, line = [cell_text(row.get(column)) for column in columns], place.rpartition(": ")[2]
        has_the_word, is_checked = is_summary_word(name), len(figures) <= _MOST_ROWS_SUMMED
        adds_up = has_the_word and is_checked and (_sums_up(own, figures) or _sums_up(own, figures[since_a_total:]))
        if adds_up or any(map(is_only_a_total, name.split(BETWEEN_PARTS))):
            table.notes.append(f"{line} was left out as a total: {name!r}")
            since_a_total = len(figures)
            continue
        if number == len(named) and is_checked and len(figures) > 2 and summary_kind(own, figures) >= ("total", 2):
            table.failed[name or place] = (
                f"{place}: its figures are the sums of those above; if it is a product, move it up"
            )
            continue
        if has_the_word:
            table.notes.append(f"{line}, {name!r}, is no sum of the rows above, so it was planned as a product")
        kept.append((name, (place, row)))
        figures.append(own)
    return kept


def _sums_up(own: list[str], above: list[list[str]]) -> bool:
    """A subtotal may add up the stock and average the prices. That of a single row repeats it."""
    if len(above) == 1:
        return own == above[0] and sum(map(bool, own)) > 1
    by_column = (summary_kind([cell], [[row[at]] for row in above])[0] for at, cell in enumerate(own))
    return "total" in by_column or bool(summary_kind(own, above)[0])


def _values_of(row: Mapping[str, Any], meanings: Mapping[str, Meaning]) -> dict[Place, Any]:
    values: dict[Place, Any] = {}
    for column, meaning in meanings.items():
        value = row.get(column, "")
        if meaning.cycles_per_unit is not None and _is_a_number(value):
            # A lead time of 31 days is a month, so a thirtieth of a cycle does not count.
            value = math.ceil(value * meaning.cycles_per_unit - (0.03 if value * meaning.cycles_per_unit > 1 else 1e-9))
        is_no_pack = meaning.places == (("pack_size",),) and cell_text(value) == "0"  # as exports write it
        if not _is_blank(value) and not is_no_pack:
            values |= dict.fromkeys(meaning.places, value)
    return values


def _make_the_stock_whole(values: dict[Place, Any]) -> bool:
    """Part of a unit serves no order, and a negative stock is owed. Returns whether it has changed anything."""
    stock, promised = values.get(_STOCK, 0), values.get(_PROMISED, 0)
    if not _is_a_number(stock) or (stock >= 0 and stock == int(stock)):
        return False
    values[_STOCK], owed = max(0, math.floor(stock)), max(0, -math.floor(stock))
    if owed:
        by_start = (
            map(cell_text, promised) if isinstance(promised, list | tuple) else re.split("[;|]", cell_text(promised))
        )
        units = [text.strip() or "0" for text in by_start] or ["0"]
        if all(map(str.isdecimal, units)):  # any other is refused later
            values[_PROMISED] = [int(units[0]) + owed, *map(int, units[1:])]
    return True


def _is_a_word(value: Any) -> bool:
    return isinstance(value, bool) or (isinstance(value, str) and not re.search(r"^#|\d", value))


def _is_a_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_blank(value: Any) -> bool:
    """None is a value, as for no capacity. The others are how pandas writes a missing one."""
    return value is not None and cell_text(value).strip() in ("", "<NA>", "NaT")
