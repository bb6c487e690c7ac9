"""Reads an order log, and accounts for every row and column."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of, starts_of
from dp.errors import InputError
from leadtime.disk.naming import PathLike, about
from leadtime.logs.log_warnings import gap_warnings, name_warnings, row_warnings, stray, telling_columns
from leadtime.logs.order_log import ALL_ORDERS, LogFormat, OrderLog
from leadtime.logs.sheet import Column, Sheet
from leadtime.scenario.customers import MAX_ORDER_SIZE
from leadtime.tables.dates import DAY, read_dates
from leadtime.tables.frame import frame_table, is_frame
from leadtime.tables.numbers import AmbiguousNumber, NumberReader
from leadtime.tables.table import Table, key_of, open_table

_MANY_SKIPPED = 0.02
_MOST_UNITS = 1_000_000_000  # in one order of a log with products


def read_log(path: PathLike | Any, layout: LogFormat) -> OrderLog:
    """Reads the orders in a log, and accounts for every row.

    Args:
        path: A CSV file, a workbook, or a pandas DataFrame.
        layout: Which columns mean what.

    Returns:
        The usable orders, with the rows that were skipped and why.

    Raises:
        InputError: A column is missing, the dates are ambiguous, or no row can be used.
    """
    classes = {key_of(name): index for index, name in enumerate(layout.lead_times)}
    if not classes or len(classes) < len(layout.lead_times):
        raise InputError("--lead-times: name each class once")
    if not 0 < layout.lot_size < np.inf or (layout.lot_size != 1 and layout.quantity is None):
        raise InputError("--lot-size: expected a positive number, together with --quantity")
    optional = layout.quantity, layout.order_id, layout.product
    names = [layout.customer, *layout.only, *layout.without, *filter(None, optional)]
    values = [value for wanted in (*layout.only.values(), *layout.without.values()) for value in _listed(wanted)]
    times = _listed(layout.time)
    if is_frame(path):
        table = frame_table(path)
    else:
        table = open_table(path, [*times, *_parts(times[0]), *names], layout.encoding, [*layout.lead_times, *values])
    timing, place = _time_columns(table, times), {name: table.column(name) for name in names}
    sheet = Sheet(table, [*table.used, *(at for at in telling_columns(table) if at is not None)])
    column = {name: sheet.columns[at] for name, at in place.items()}
    orders = np.arange(len(sheet.lines))
    if layout.order_id:
        orders = _orders(column[layout.order_id])
        # Exports often state the time, the class and the status on an order's first line only.
        for at in {*timing, *(place[name] for name in (layout.customer, *layout.only, *layout.without))}:
            sheet.columns[at].fill_from(orders)
    time, customer = _joined([sheet.columns[at] for at in timing]), column[layout.customer]
    lost = sheet.skip(
        "the row has more cells than the header", time, _shifted(sheet, table, place.get(layout.quantity or ""))
    )
    if layout.drop_repeats:
        sheet.skip("the row repeats an earlier one", time, sheet.is_repeat)
    for name, wanted in layout.only.items():
        reason = f"{name} is not {' or '.join(map(repr, _listed(wanted)))}"
        sheet.skip(reason, column[name], ~_matches(table, name, column[name], wanted))
    for name, unwanted in layout.without.items():
        sheet.skip(
            f"{name} is {' or '.join(map(repr, _listed(unwanted)))}",
            column[name],
            _matches(table, name, column[name], unwanted),
        )
    try:
        stamps, notes = read_dates(time.texts, layout.date_order, layout.timezone, table.counts_from_1904)
    except InputError as error:
        raise table.error(str(error), column=timing[0]) from None
    seconds, positions = (
        stamps[time.codes],
        np.array([classes.get(key_of(t), -1) for t in customer.texts])[customer.codes],
    )
    lost += sheet.skip(f"{' and '.join(times)} is not a date", time, np.isnan(seconds))
    lost += sheet.skip(f"{layout.customer} is not one of the classes in --lead-times", customer, positions < 0)
    dated = ~np.isnan(seconds) & (positions >= 0)
    far, warnings = stray(seconds, dated), []
    sheet.skip("the date is far from all the others", time, far)
    if far.any():
        where = f"{table.place(sheet.lines[far][0])} ({time.texts[time.codes[far][0]].strip()!r})"
        warnings.append(f"{far.sum():,} rows with a date far from all the others were left out, the first on {where}.")
    if layout.product:
        lost += sheet.skip(
            f"{layout.product} is empty", column[layout.product], ~column[layout.product].where(str.strip)
        )
    amounts: Floats = np.ones(len(seconds))
    if layout.quantity:
        amounts = _amounts(table, place[layout.quantity], sheet, layout.decimal)
        if returns := sheet.skip(f"{layout.quantity} is negative", column[layout.quantity], amounts < 0):
            warnings.append(
                f"{returns:,} rows with a negative --quantity were left out as returns; their orders still count."
            )
        lost += sheet.skip(f"{layout.quantity} is not a positive number", column[layout.quantity], ~(amounts > 0))
    if not (used := sheet.usable).any():
        causes = "; ".join(f"in {g.rows:,} rows {g.reason} ({next(iter(g.examples))!r})" for g in sheet.skipped)
        raise table.error("; ".join([f"no row can be used: {causes}", *table.notes]))
    if (share := lost / (lost + used.sum())) > _MANY_SKIPPED:
        warnings.append(
            f"{lost:,} rows could not be used. If they are real orders, the rates are up to {share:.0%} too low."
        )
    span = seconds[dated & ~far]
    products, product = _products(column[layout.product] if layout.product else None, used)
    warnings += gap_warnings(span) + row_warnings(sheet, table, layout, bool((span % DAY).any()), product)
    warnings += name_warnings(products)
    if unused := [repr(table.header[at].strip()) for at in table.unused_columns()]:
        more = ", and more" if len(unused) > 12 else ""
        notes.append(f"these columns were not used: {', '.join(unused[:12])}{more}")
    if not all(table.keys[min(table.used) :]):
        notes.append("cells under no heading were not used")
    # Orders are told apart by their product as they are by their class.
    kinds, numbers = product * len(classes) + positions, orders * len(products) + product
    moments, kinds, lots = _as_orders(table, layout, numbers[used], seconds[used], kinds[used], amounts[used], notes)
    return OrderLog(
        table.path,
        layout,
        seconds=moments,
        customer=kinds % len(classes),
        size=lots,
        span=(float(span.min()), float(span.max())),
        skipped=sheet.skipped,
        notes=table.notes + notes,
        warnings=warnings,
        rows_joined=int(used.sum()) - len(moments),
        products=products,
        product=kinds // len(classes),
        activity=span,
    )


def _products(column: Column | None, used: Bools) -> tuple[list[str], Ints]:
    """The names that the usable rows have, and each row's position among them. Only spaces at the ends are ignored."""
    if column is None:
        return [ALL_ORDERS], np.zeros(len(used), dtype=np.int64)
    names = sorted({column.texts[code].strip() for code in np.unique(column.codes[used])})
    position = {name: at for at, name in enumerate(names)}
    return names, np.array([position.get(text.strip(), 0) for text in column.texts])[column.codes]


def _listed(values: str | Sequence[str]) -> list[str]:
    return [values] if isinstance(values, str) else list(values)


def _parts(text: str) -> list[str]:
    return [part.strip() for part in re.split(r"[,+|]", text)]


def _time_columns(table: Table, names: list[str]) -> list[int]:
    if len(names) == 1 and key_of(names[0]) not in table.keys:
        names = _parts(names[0])
    if len(found := list(dict.fromkeys(map(table.column, names)))) > 2:
        raise InputError("--time: name one column, or a date column and a time column")
    return found


def _joined(columns: list[Column]) -> Column:
    """A date column and a time column as one."""
    if len(columns) == 1:
        return columns[0]
    day, clock = sorted(
        columns, key=lambda column: np.mean([":" in text and len(text) < 16 for text in column.texts[:99]])
    )
    days = [re.sub(r"[ T]00:00(:00)?$", "", text.strip()) for text in day.texts]
    clocks = list(map(_clock_text, clock.texts))
    pairs, codes = np.unique(day.codes * len(clocks) + clock.codes, return_inverse=True)
    return Column(
        [f"{days[pair // len(clocks)]} {clocks[pair % len(clocks)]}".strip() for pair in pairs.tolist()], codes
    )


def _clock_text(text: str) -> str:
    """A spreadsheet may give a share of the day, or a time on its day zero."""
    if re.fullmatch(r"0[.,]\d{3,}|0[.,]\d|0", text := text.strip()):
        minutes, seconds = divmod(round(float(text.replace(",", ".")) * DAY), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return re.sub(r"^(\d\d?)(\d\d)$", r"\1:\2", re.sub(r"^(1899|1900|1904)-\d\d-\d\d[ T]", "", text))


def _orders(numbers: Column) -> Ints:
    """A group for each order number, and one for each row that has none."""
    keys = np.unique([text.strip() for text in numbers.texts], return_inverse=True)[1][numbers.codes]
    return np.where(numbers.where(str.strip), keys, len(numbers.texts) + np.arange(len(keys)))


def _shifted(sheet: Sheet, table: Table, quantity: int | None) -> Bools:
    """A separator without quotes does no harm if it can have come after the columns in use."""
    shifted, has_spare_column = np.zeros(len(sheet.lines), dtype=bool), max(table.used) < len(table.header) - 1
    for row, cells in sheet.overflowing.items():
        may_be_in_a_number = quantity is not None and cells[quantity + 1].strip().isdigit()
        shifted[row] = not has_spare_column or may_be_in_a_number
    if harmless := [row for row in sheet.overflowing if not shifted[row]]:
        first = table.place(sheet.lines[harmless[0]])
        table.note(
            f"{len(harmless):,} rows, the first on {first}, have more cells than the header, and were read as far as it"
        )
    return shifted


def _matches(table: Table, name: str, column: Column, values: str | Sequence[str]) -> Bools:
    """A value that the column lacks may be a list, such as ``open,shipped``."""
    present, wanted = set(map(key_of, column.texts)), set[str]()
    for value in _listed(values):
        wanted |= set(map(key_of, [value] if key_of(value) in present else re.split(r"[,|]", value)))
    if absent := wanted - present:
        table.note(f"no row has the {name} {min(absent)!r}")
    return column.where(lambda text: key_of(text) in wanted)


def _amounts(table: Table, position: int, sheet: Sheet, decimal: str | None) -> Floats:
    column = sheet.columns[position]
    with about(table.path):
        numbers = NumberReader(table, column.texts, decimal)
    amounts = np.full(len(column.texts), np.nan)
    for code, text in enumerate(column.texts):
        try:
            amounts[code] = numbers.parse(text)
        except AmbiguousNumber as error:
            raise table.error(str(error), int(sheet.lines[column.codes == code][0]), position) from None
        except InputError:
            continue
    return amounts[column.codes]


def _merged(keys: Ints, seconds: Floats, customer: Ints, amounts: Any) -> tuple[Floats, Ints, Floats]:
    """Rows of one key and class, which are in time order, as one at the time of the first."""
    _, first, group = np.unique(keys * (customer.max() + 1) + customer, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return seconds[first[order]], customer[first[order]], np.bincount(group, amounts).astype(np.float64)[order]


def _as_orders(
    table: Table, layout: LogFormat, orders: Ints, seconds: Floats, customer: Ints, amounts: Floats, notes: list[str]
) -> tuple[Floats, Ints, Ints]:
    """(seconds, class, lots) in time order."""
    by_time = np.argsort(seconds, kind="stable")
    seconds, customer, amounts = seconds[by_time], customer[by_time], amounts[by_time]
    if layout.order_id:
        seconds, customer, amounts = _merged(orders[by_time], seconds, customer, amounts)
        if mixed := len(seconds) - len(np.unique(orders)):
            notes.append(f"an order with lines of several classes counts once for each, which adds {mixed:,} orders")
    # Each product gets a lot of its own later on.
    most = MAX_ORDER_SIZE if layout.product is None else _MOST_UNITS
    lots = (
        _in_lots(table, amounts, layout.lot_size, most, notes) if layout.quantity else np.ones(len(seconds), np.int64)
    )
    if not layout.batches:
        return seconds, customer, lots
    seconds, customer, sums = _merged(np.unique(seconds, return_inverse=True)[1], seconds, customer, lots)
    first = starts_of(np.ceil(sums / most).astype(np.int64))
    batch = owners_of(first)
    if len(batch) > len(sums):
        notes.append(f"batches of over {most:,} lots were cut into several; a larger --lot-size avoids that")
    left = sums[batch] - most * (np.arange(len(batch)) - first[batch])
    return seconds[batch], customer[batch], np.minimum(left, most).astype(np.int64)


def _in_lots(table: Table, amounts: Floats, lot_size: float, most: int, notes: list[str]) -> Ints:
    lots = np.maximum(1.0, np.floor(amounts / lot_size + 0.5))
    if lots.max() > most:
        raise table.error(
            f"the largest order is {lots.max():,.0f} lots, past the limit of {most:,}; "
            f"use a --lot-size of {np.ceil(amounts.max() / most):,.0f} or more "
            f"(the median order is {np.median(amounts):,.6g})"
        )
    if abs(change := float(lots.sum() * lot_size / amounts.sum() - 1)) > 0.005:
        notes.append(f"rounding each order to whole lots, at least one, changes the total quantity by {change:+.1%}")
    return lots.astype(np.int64)
