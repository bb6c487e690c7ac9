"""An order log as arrays, with every skipped row accounted for."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError
from leadtime.files.dates import read_dates
from leadtime.files.naming import PathLike, about
from leadtime.files.numbers import AmbiguousNumber, NumberReader
from leadtime.files.table import Table, key_of, open_table
from leadtime.scenario.schema import MAX_ORDER_SIZE

_EXAMPLES = 5


@dataclass(frozen=True)
class LogFormat:
    """Which columns of a log mean what. ``lead_times`` lists the classes; ``only`` keeps rows with these values."""

    time: str
    customer: str
    lead_times: Mapping[str, int]
    only: Mapping[str, str] = field(default_factory=dict)
    quantity: str | None = None
    lot_size: float = 1.0
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None


@dataclass(frozen=True)
class Skipped:
    reason: str
    rows: int
    first_line: int
    examples: dict[str, int]  # the commonest values, with their counts


@dataclass(frozen=True, eq=False)
class OrderLog:
    """The usable orders, in time order."""

    path: PathLike
    format: LogFormat
    seconds: Floats  # since 1970
    customer: Ints  # position in the format's lead times
    size: Ints  # in lots
    span: tuple[float, float]  # of all dated rows: a week in which only other products sold still counts
    skipped: list[Skipped]
    notes: list[str]

    @property
    def rows_skipped(self) -> int:
        return sum(group.rows for group in self.skipped)


class _Column:
    """A column as codes into its distinct texts, so that each text is stored and judged once."""

    def __init__(self, position: int):
        self.position, self.code_of, self.codes = position, dict[str, int](), list[int]()

    @property
    def texts(self) -> list[str]:
        return list(self.code_of)


def read_log(path: PathLike, layout: LogFormat) -> OrderLog:
    classes = {key_of(name): index for index, name in enumerate(layout.lead_times)}
    if not classes or len(classes) < len(layout.lead_times):
        raise InputError("--lead-times: name each class once")
    if not 0 < layout.lot_size < np.inf or (layout.lot_size != 1 and layout.quantity is None):
        raise InputError("--lot-size: expected a positive number, together with --quantity")
    names = [layout.time, layout.customer, *layout.only, *([layout.quantity] if layout.quantity else [])]
    table = open_table(path, names, layout.encoding, [*layout.lead_times, *layout.only.values()])
    time, customer, *others = columns = [_Column(table.column(name)) for name in names]
    lines, ragged, width = list[int](), list[int](), sum(map(bool, table.keys))
    for line, cells in table.rows():
        if len(cells) > width and table.overflows(cells):
            ragged.append(len(lines))
        lines.append(line)
        for column in columns:
            column.codes.append(column.code_of.setdefault(cells[column.position], len(column.code_of)))
    if not lines:
        raise table.error("there are no rows under the header")
    usable, skipped = np.ones(len(lines), dtype=bool), []

    def skip(reason: str, column: _Column, is_bad: Bools) -> None:
        bad = usable & is_bad
        if bad.any():
            counts, texts = np.bincount(np.array(column.codes)[bad]), column.texts
            top = np.argsort(-counts, kind="stable")[: min(_EXAMPLES, np.count_nonzero(counts))]
            examples = {texts[code].strip()[:60]: int(counts[code]) for code in top}
            skipped.append(Skipped(reason, int(bad.sum()), lines[int(bad.argmax())], examples))
            usable[bad] = False

    skip("the row has more cells than the header", time, np.isin(np.arange(len(lines)), ragged))
    for column, (name, wanted) in zip(others, layout.only.items(), strict=False):
        differs = np.array([key_of(text) != key_of(wanted) for text in column.texts])
        skip(f"{name} is not {wanted!r}", column, differs[column.codes])
    try:
        stamps, notes = read_dates(time.texts, layout.date_order)
    except InputError as error:
        raise table.error(str(error), column=time.position) from None
    seconds = stamps[time.codes]
    skip(f"{layout.time} is not a date", time, np.isnan(seconds))
    positions = np.array([classes.get(key_of(text), -1) for text in customer.texts])[customer.codes]
    skip(f"{layout.customer} is not one of the classes in --lead-times", customer, positions < 0)
    size = np.ones(len(lines), dtype=np.int64)
    if layout.quantity:
        amounts = _amounts(table, others[-1], lines, layout.decimal)[others[-1].codes]
        skip(f"{layout.quantity} is not a positive number", others[-1], ~(amounts > 0))
        if usable.any():
            size[usable] = _in_lots(table, amounts[usable], layout.lot_size, notes)
    if not usable.any():
        causes = "; ".join(f"in {g.rows:,} rows {g.reason} ({next(iter(g.examples))!r})" for g in skipped)
        raise table.error("; ".join([f"no row can be used: {causes}", *table.notes]))
    seconds = seconds[usable]
    order = np.argsort(seconds, kind="stable")
    return OrderLog(
        path,
        layout,
        seconds[order],
        positions[usable][order],
        size[usable][order],
        (float(np.nanmin(stamps)), float(np.nanmax(stamps))),
        skipped,
        table.notes + notes,
    )


def _amounts(table: Table, column: _Column, lines: list[int], decimal: str | None) -> Floats:
    with about(table.path):
        numbers = NumberReader(table, column.texts, decimal)
    amounts = np.full(len(column.code_of), np.nan)
    for code, text in enumerate(column.texts):
        try:
            amounts[code] = numbers.parse(text)
        except AmbiguousNumber as error:
            raise table.error(str(error), lines[column.codes.index(code)], column.position) from None
        except InputError:
            continue
    return amounts


def _in_lots(table: Table, amounts: Floats, lot_size: float, notes: list[str]) -> Ints:
    lots = np.maximum(1.0, np.floor(amounts / lot_size + 0.5))
    if lots.max() > MAX_ORDER_SIZE:
        raise table.error(
            f"the largest order is {lots.max():,.0f} lots, past the limit of {MAX_ORDER_SIZE}; "
            f"use a --lot-size of {np.ceil(amounts.max() / MAX_ORDER_SIZE):,.0f} or more "
            f"(the median order is {np.median(amounts):,.6g})"
        )
    if abs(change := float(lots.sum() * lot_size / amounts.sum() - 1)) > 0.005:
        notes.append(f"rounding each order to whole lots, at least one, changes the total quantity by {change:+.1%}")
    return lots.astype(np.int64)
