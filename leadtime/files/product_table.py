"""The table of products: a row for each, with its own prices, costs, rules and stock."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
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
    in_cycles,
    lead_time_with_a_unit,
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
from leadtime.tables.names import product_names, totals_among
from leadtime.tables.opening import Spelling, is_a_path, open_table
from leadtime.tables.rows import is_summary_word, summary_kind
from leadtime.tables.table import key_of
from leadtime.tables.typed import is_frame
from leadtime.tables.workbook import UNCOMPUTED

_STOCK, _PROMISED = ("initial_stock",), ("initial_promised",)
_ON_ORDER, _LEAD_TIME = ("initial_on_order",), ("supplier_lead_time",)
_MOST_ROWS_SUMMED = 5_000

_NamedRow = tuple[str, tuple[str, Mapping[str, Any]]]  # a name, a place and the cells


class Beside(NamedTuple):
    """What the log beside a table of products says of it."""

    product_columns: Sequence[str] = ()
    cycle_days: float | None = None
    products: Collection[str] = ()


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

    def warn(self, text: str) -> None:
        self.notes.insert(0, text)
        warnings.warn(text, stacklevel=3)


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
        notes = [f"in the table of products, {note}" for note in table.notes]
        return _from_rows(scenario, rows, weights, beside, notes)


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
    records = [row for _, row in rows]
    naming = _naming_columns(columns, records, beside)
    if key_of(naming[0]) != NAMES[0]:
        table.notes.append(f"the products are named by {' and '.join(map(repr, naming))}")
    weight_columns = {weight: _column_called(weight, columns) for weight in weights}
    setting = [c for c in columns if c not in naming and _may_set_a_parameter(scenario, c, records)]
    meanings = meanings_of(scenario, setting, beside.cycle_days, table.notes)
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
            values = _values_of(row, meanings, beside.cycle_days)
            if _make_the_stock_whole(values):
                adjusted.append(name)
            table.rows[name] = ProductRow(place, values, {weight: row.get(c) for weight, c in weight_columns.items()})
    if adjusted:
        table.notes.append(
            f"{counted(len(adjusted), 'product')} had a negative or fractional stock, the first {adjusted[0]!r}. "
            "A stock was rounded down, and a negative one counts as units that are owed now"
        )
    if due_now := [name for name, row in table.rows.items() if _has_undated_units_on_order(scenario, row.values)]:
        table.notes.append(
            f"{counted(len(due_now), 'product')} had one figure on order, the first {due_now[0]!r}. It was taken to "
            "arrive now; write 0;0;40 for 40 units that arrive in two cycles"
        )
    if pairs := alike(table.rows):
        table.notes.append(
            f"the products {pairs[0][0]!r} and {pairs[0][1]!r} are spelled nearly alike, and were kept apart"
        )
    bare = [name for name, row in table.rows.items() if not row.values]
    if 0 < len(bare) < len(table.rows):  # it may be a footer
        table.notes.append(f"{counted(len(bare), 'product')} got all values from the scenario, the first {bare[0]!r}")
    return table


def _naming_columns(columns: list[str], rows: list[Mapping[str, Any]], beside: Beside) -> list[str]:
    """Beside the log's own heading, a column "product" may hold descriptions. Then it matches no name of the log."""
    as_in_the_log = list(beside.product_columns)
    naming = name_columns(columns, as_in_the_log)
    others = [
        column for column in columns if column not in naming and [key_of(column)] == list(map(key_of, as_in_the_log))
    ]
    matches = any(cell_text(row.get(naming[0])).strip() in beside.products for row in rows)
    return others if others and not matches else naming


def _may_set_a_parameter(scenario: Scenario, column: str, rows: list[Mapping[str, Any]]) -> bool:
    """An empty column leaves its parameter to another. So does a usual heading over words, as "in stock" over "yes"."""
    cells = [row.get(column, "") for row in rows]
    is_wordy = rank_of(scenario, column) > 1 and all(map(_is_a_word, cells))
    return not is_wordy and not all(map(_is_blank, cells))


def _has_undated_units_on_order(scenario: Scenario, values: Mapping[Place, Any]) -> bool:
    on_order, lead_time = values.get(_ON_ORDER), values.get(_LEAD_TIME, scenario.supplier_lead_time)
    return _is_a_number(on_order) and bool(on_order) and _is_a_number(lead_time) and lead_time > 1


def _warn_of_likely_parameters(
    scenario: Scenario, unused: list[str], meanings: Mapping[str, Meaning], table: ProductTable
) -> None:
    """To leave out the stock or the lead time changes the orders, so that deserves more than a note.

    A heading may be in any language. So for goods that keep, every unused column of numbers is a suspect while one of
    those two is given nowhere.
    """
    given = {place for meaning in meanings.values() for place in meaning.places}
    unknown = []
    for column in unused:
        if (usual := resembled_heading(column)) is None:
            unknown.append(column)
        elif given.isdisjoint(meanings_of(scenario, [usual], None, [])[usual].places):
            table.warn(
                f"the column {column!r} of the products was not used; if it is the {usual!r}, give it that heading"
            )
    wanted = {"stock": (_STOCK, scenario.initial_stock), "lead time": (_LEAD_TIME, scenario.supplier_lead_time)}
    missing = [heading for heading, (place, common) in wanted.items() if place not in given and not common]
    if scenario.is_infinite and unknown and missing:
        table.warn(
            f"no column gives the {' or the '.join(missing)} of the products, so 0 was taken. If one of "
            f"{', '.join(map(repr, unknown))} does, give it the heading {' or '.join(map(repr, missing))}"
        )


def _column_called(name: str, columns: list[str]) -> str:
    for column in columns:
        if key_of(column) == key_of(name):
            return column
    raise InputError(f"no column {name!r}; {suggestion(name, columns)}")


def _without_totals(named: list[_NamedRow], columns: list[str], table: ProductTable) -> list[_NamedRow]:
    """A total is never ordered. Its name may say so by itself, as "Total" does; "Colgate Total" must also add up.

    A row that may be a total or a product is not planned, and is reported as such.
    """
    cells = [[cell_text(row.get(column)) for column in columns] for _, (_, row) in named]
    surely = totals_among(name for name, _ in named)
    has_the_word = [name in surely or is_summary_word(name) for name, _ in named]
    last_with_a_figure = max((at for at, own in enumerate(cells) if any(own)), default=None)
    kept, above, since_a_total = [], list[list[str]](), 0
    for at, (name, (place, row)) in enumerate(named):
        own, line = cells[at], place.rpartition(": ")[2]
        is_a_total, is_checked = name in surely, len(above) <= _MOST_ROWS_SUMMED
        if has_the_word[at] and is_checked and not is_a_total:
            next_total = next((after for after in range(at + 1, len(named)) if has_the_word[after]), len(named))
            heads_a_group = summary_kind(own, cells[at + 1 : next_total])[0] == "total"
            is_a_total = heads_a_group or _sums_up(own, above) or _sums_up(own, above[since_a_total:])
        if is_a_total:
            table.notes.append(f"{line} was left out as a total: {name!r}")
            since_a_total = len(above)
            continue
        follows_a_total = bool(above) and since_a_total == len(above)
        if last_with_a_figure is not None and at > last_with_a_figure and follows_a_total:
            table.warn(f"{place} was left out as a footer: {name!r}. If it is a product, move it above the total")
        elif last_with_a_figure is not None and has_the_word[at] and not any(own):
            table.failed[name] = f"{place}: it may be a total; if it is a product, give it a figure, such as its stock"
        elif at == len(named) - 1 and is_checked and _is_an_unnamed_total(own, above):
            cause = "its figures are the sums of those above; if it is a product, move it up"
            table.failed[name or place] = f"{place}: {cause}"
        else:
            if has_the_word[at]:
                table.notes.append(f"{line}, {name!r}, is no sum of other rows, so it was planned as a product")
            kept.append((name, (place, row)))
            above.append(own)
    return kept


def _is_an_unnamed_total(own: list[str], above: list[list[str]]) -> bool:
    """One sum could be chance, unless the row also lacks a cell that all others have."""
    kind, sums = summary_kind(own, above) if len(above) > 2 else ("", 0)
    lacks_a_cell = any(not cell and all(row[at] for row in above) for at, cell in enumerate(own))
    return kind == "total" and (sums > 1 or lacks_a_cell)


def _sums_up(own: list[str], above: list[list[str]]) -> bool:
    """A subtotal may add up the stock and average the prices. That of a single row repeats it."""
    if len(above) == 1:
        return own == above[0] and sum(map(bool, own)) > 1
    by_column = (summary_kind([cell], [[row[at]] for row in above])[0] for at, cell in enumerate(own))
    return "total" in by_column or bool(summary_kind(own, above)[0])


def _values_of(row: Mapping[str, Any], meanings: Mapping[str, Meaning], cycle_days: float | None) -> dict[Place, Any]:
    values: dict[Place, Any] = {}
    for column, meaning in meanings.items():
        value = row.get(column, "")
        if meaning.cycles_per_unit is not None and _is_a_number(value):
            value = in_cycles(value, meaning.cycles_per_unit)
        elif meaning.places == (_LEAD_TIME,) and not _is_a_number(value):
            cycles = lead_time_with_a_unit(cell_text(value), cycle_days)
            value = value if cycles is None else cycles
        is_no_pack = meaning.places == (("pack_size",),) and cell_text(value) == "0"  # as exports write it
        if not _is_blank(value) and not is_no_pack:
            values |= dict.fromkeys(meaning.places, value)
    return values


def _make_the_stock_whole(values: dict[Place, Any]) -> bool:
    """Part of a unit serves no order, and a negative stock is owed. Returns whether it has changed anything."""
    stock, promised = values.get(_STOCK, 0), values.get(_PROMISED, 0)
    if not _is_a_number(stock):
        return False
    if stock != (tidy := round(stock, 6)):  # a spreadsheet's 0.3 / 0.1 falls just short of 3
        values[_STOCK] = stock = int(tidy) if tidy == int(tidy) else tidy
    if stock >= 0 and stock == int(stock):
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
