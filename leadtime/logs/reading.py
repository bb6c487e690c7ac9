"""Reads an order log, or a table of totals for each period, and accounts for every row and column."""

from dataclasses import replace
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError
from leadtime.disk.naming import PathLike, about
from leadtime.logs import columns, period_totals
from leadtime.logs.filters import apply_filters
from leadtime.logs.log_warnings import gap_warnings, name_warnings, row_warnings, stray, telling_columns
from leadtime.logs.order_lines import orders_by_number, summary_rows, without_reused_numbers
from leadtime.logs.order_log import ALL_ORDERS, LogFormat, OrderLog
from leadtime.logs.orders import Demand, as_orders
from leadtime.logs.period_totals import Periods
from leadtime.logs.sheet import Sheet
from leadtime.tables.column import Column
from leadtime.tables.periods import DAY, Period
from leadtime.tables.table import key_of

_MANY_SKIPPED = 0.02
_KINDS_OF_ROW = ("auto", "orders", "totals")


def read_log(path: PathLike | Any, layout: LogFormat) -> OrderLog:
    """Reads the orders in a log, and accounts for every row.

    Args:
        path: A CSV file, a workbook, a Parquet file or a pandas DataFrame.
        layout: Which columns mean what.

    Returns:
        The usable orders, with the rows that were skipped and why. Totals for each period become assumed orders.

    Raises:
        InputError: A column is missing, the dates are ambiguous, or no row can be used.
    """
    _check(layout)
    reader = _Reader(path, layout)
    reader.skip_what_is_not_wanted()
    reader.skip_what_cannot_be_used()
    with about(reader.table.path):
        return reader.log()


def _check(layout: LogFormat) -> None:
    if not layout.lead_times or len(set(map(key_of, layout.lead_times))) < len(layout.lead_times):
        raise InputError("--lead-times: name each class once")
    if layout.customer is None and len(layout.lead_times) > 1:
        raise InputError("--class: name the column of each order's class; only a single class needs none")
    has_quantities = layout.quantity is not None or not layout.time
    if not 0 < layout.lot_size < np.inf or (layout.lot_size != 1 and not has_quantities):
        raise InputError("--lot-size: expected a positive number, together with --quantity")
    if layout.rows not in _KINDS_OF_ROW:
        raise InputError(f"--rows: {layout.rows!r} is not one of {', '.join(_KINDS_OF_ROW)}")
    if layout.order_size is not None and not 0 < layout.order_size < np.inf:
        raise InputError("--order-size: expected a positive number")
    if not layout.time and (layout.quantity or layout.order_id or layout.rows == "orders"):
        raise InputError("--time: name the column of each row's time")
    if layout.rows == "totals" and (not has_quantities or layout.order_id):
        raise InputError("--rows totals: it needs --quantity, and does not combine with --order-id")


class _Reader:
    """Each array has an entry for every row of the sheet."""

    time: Column
    quantity: Column | None
    amounts: Floats  # NaN where a quantity is no number
    orders: Ints | None = None  # rows of one order have the same number

    def __init__(self, path: PathLike | Any, layout: LogFormat):
        self.layout, self.warnings, self.lost = layout, list[str](), 0
        self.table = table = columns.open_log(path, layout)
        timing = columns.time_columns(table, columns.listed(layout.time))
        for name in columns.named_columns(layout):
            table.column(name)
        if timing:
            self.sheet = Sheet(table, [*table.used, *(at for at in telling_columns(table) if at is not None)])
            self._read_rows(timing)
        else:
            periods, dates = columns.period_columns(table, layout)
            self.sheet = Sheet(table, table.used)
            self.time, self.dates, self.quantity = columns.unfold(self.sheet, periods, dates)
            self.amounts = columns.amounts_in(self.sheet, self.quantity, None)
        self.seconds = self.dates.seconds

    def _column(self, name: str) -> Column:
        return self.sheet.columns[self.table.column(name)]

    def _read_rows(self, timing: list[int]) -> None:
        """Exports often state the time, the class and the status on an order's first line only."""
        layout, sheet = self.layout, self.sheet
        self.quantity, self.amounts = None, np.ones(len(sheet))
        if layout.quantity:
            self.quantity = self._column(layout.quantity)
            self.amounts = columns.amounts_in(sheet, self.quantity, self.table.column(layout.quantity))
        times = [sheet.columns[at] for at in timing]
        if layout.order_id:
            has_time = np.any([column.is_filled for column in times], axis=0)
            self.orders = orders_by_number(sheet, self._column(layout.order_id), has_time, self.amounts, self.warnings)
            times = [column.filled_within(self.orders) for column in times]
        self.time = columns.joined_times(times, layout)
        self.dates = columns.dates_in(self.table, self.time, layout, timing[0])
        if layout.order_id and self.orders is not None:
            numbers = self._column(layout.order_id)
            self.orders = without_reused_numbers(self.orders, self.dates.seconds, numbers, self.warnings)
            for name in filter(None, (layout.customer, *layout.only, *layout.without)):
                if name != layout.product:
                    sheet.columns[self.table.column(name)] = self._column(name).filled_within(self.orders)

    def skip_what_is_not_wanted(self) -> None:
        self.lost += self.sheet.skip("the row has more cells than the header", self.time, self._shifted())
        if self.layout.drop_repeats:
            self.sheet.skip("the row repeats an earlier one", self.time, self.sheet.is_repeat)
        if not self.layout.keep_summaries:
            self._skip_summaries()
        apply_filters(self.sheet, self.layout, self.warnings)

    def _shifted(self) -> Bools:
        """A separator without quotes does no harm if it can have come after the columns in use."""
        sheet, table = self.sheet, self.table
        has_spare_column = max(table.used) < len(table.header) - 1
        quantity = None if self.layout.quantity is None else table.column(self.layout.quantity)
        shifted, harmless = list[int](), list[int]()
        for line, cells in sheet.overflowing.items():
            may_be_in_a_number = quantity is not None and cells[quantity + 1].strip().isdigit()
            (harmless if has_spare_column and self.layout.time and not may_be_in_a_number else shifted).append(line)
        if harmless:
            table.note(
                f"{len(harmless):,} rows, the first on {table.place(harmless[0])}, have more cells than the header, "
                "and were read as far as it"
            )
        return np.isin(sheet.lines, shifted)

    def _skip_summaries(self) -> None:
        """Those of an order, a date or the whole log would otherwise pass as demand."""
        sheet = self.sheet
        if self.quantity is None or not np.ptp(sheet.outlines):
            return
        groupings = [self.time.codes, np.zeros(len(sheet), dtype=np.int64)]
        if self.layout.customer:
            classes = self._column(self.layout.customer)
            groupings.append(np.unique(self.time.codes * len(classes.texts) + classes.codes, return_inverse=True)[1])
        if self.orders is not None:
            groupings.insert(0, self.orders)
        is_summary, may_be_one = np.zeros((2, len(sheet)), dtype=bool)
        for groups in groupings:
            rows = np.flatnonzero(sheet.usable & ~is_summary & ~np.isnan(self.seconds))
            surely, perhaps = summary_rows(sheet.outlines[rows], groups[rows], self.amounts[rows])
            is_summary[rows[surely]], may_be_one[rows[perhaps]] = True, True
        if left_out := sheet.skip("the row only sums up others", self.quantity, is_summary):
            self.warnings.append(
                f"{left_out:,} rows only sum up others, the first on {sheet.place(is_summary)}, and were left out; "
                "--keep-summaries counts them."
            )
        if (may_be_one := may_be_one & sheet.usable).any():
            self.warnings.append(f"The row on {sheet.place(may_be_one)} may only sum up others, yet it counts.")

    def skip_what_cannot_be_used(self) -> None:
        layout, sheet = self.layout, self.sheet
        is_dated = ~np.isnan(self.seconds)
        self.lost += sheet.skip(f"{' and '.join(columns.listed(layout.time))} is not a date", self.time, ~is_dated)
        self.customer = np.zeros(len(sheet), dtype=np.int64)
        if layout.customer:
            names, classes = self._column(layout.customer), list(map(key_of, layout.lead_times))
            positions = [classes.index(key) if key in classes else -1 for key in map(key_of, names.texts)]
            self.customer = np.array(positions)[names.codes]
            reason = f"{layout.customer} is not one of the classes in --lead-times"
            self.lost += sheet.skip(reason, names, self.customer < 0)
            is_dated &= names.is_filled  # a footer may have a date too
        self.is_observed = is_dated & ~self._skip_stray_dates(is_dated)
        if layout.product:
            products = self._column(layout.product)
            self.lost += sheet.skip(f"{layout.product} is empty", products, ~products.is_filled)

    def _skip_stray_dates(self, is_dated: Bools) -> Bools:
        far = stray(self.seconds, is_dated)
        self.sheet.skip("the date is far from all the others", self.time, far)
        if far.any():
            self.warnings.append(
                f"{far.sum():,} rows with a date far from all the others were left out, the first on "
                f"{self.sheet.place(far)} ({self.time[far.argmax()]!r})."
            )
        return far

    def _skip_odd_quantities(self, are_totals: bool) -> None:
        """A total of 0 is an observation. An order of 0 is none."""
        if self.quantity is None:
            return
        name = self.layout.quantity or "the total"
        if returns := self.sheet.skip(f"{name} is negative", self.quantity, self.amounts < 0):
            outcome = "count as no demand" if are_totals else "were left out as returns; their orders still count"
            self.warnings.append(f"{returns:,} rows with a negative --quantity {outcome}.")
        if are_totals:
            self.lost += self.sheet.skip(f"{name} is not a number", self.quantity, np.isnan(self.amounts))
            self.is_observed &= ~np.isnan(self.amounts)  # such as the periods still to come
        else:
            self.lost += self.sheet.skip(f"{name} is not a positive number", self.quantity, ~(self.amounts > 0))

    def _period_of_totals(self, rows: Demand) -> Period | None:
        """None if each row is an order."""
        layout, used = self.layout, np.flatnonzero(self.sheet.usable)
        if layout.rows == "orders" or self.quantity is None or layout.order_id or not used.size:
            return None
        if layout.rows == "totals" or not layout.time or layout.order_size is not None:
            return self.dates.period or period_totals.spacing_of(self.seconds[self.is_observed])
        period = period_totals.period_of_totals(rows.take(used), self.dates.period)
        # What was filtered out must keep to the same periods.
        return period if period and period == (self.dates.period or self._spacing_of_all()) else None

    def _spacing_of_all(self) -> Period:
        return period_totals.spacing_of(self.seconds[self.is_observed])

    def _products(self) -> tuple[list[str], Ints]:
        """The names that the usable rows have, and each row's position among them."""
        if self.layout.product is None:
            return [ALL_ORDERS], np.zeros(len(self.sheet), dtype=np.int64)
        column = self._column(self.layout.product)
        names = sorted(column.texts[code] for code in np.unique(column.codes[self.sheet.usable]))
        position = {name: at for at, name in enumerate(names)}
        return names, np.array([position.get(text, 0) for text in column.texts])[column.codes]

    def log(self) -> OrderLog:
        layout, classes, notes = self.layout, len(self.layout.lead_times), self.dates.notes
        totals = self._period_of_totals(
            Demand(self.seconds, self._products()[1] * classes + self.customer, self.amounts)
        )
        if totals is None and layout.order_size is not None:
            raise InputError("--order-size: it is only for totals, which need --quantity")
        self._skip_odd_quantities(are_totals=totals is not None)
        self._require_rows()
        (products, product), used = self._products(), np.flatnonzero(self.sheet.usable)
        rows = Demand(self.seconds[used], product[used] * classes + self.customer[used], self.amounts[used])
        activity, period = self.seconds[self.is_observed], totals or self.dates.period
        self._warn(activity, products, product, are_totals=totals is not None)
        span = float(activity.min()), float(activity.max())
        if period is not None:
            periods = Periods.covering(period, activity)
            if totals and (missing := periods.total - len(np.unique(periods.number_at(activity)))):
                notes.append(f"{missing:,} of the periods have no row, and count as no demand")
            # Every period was observed alike, so none is taken for a closing.
            edges = periods.edges
            span, activity = (float(edges[0]), float(edges[-1]) - 1), (edges[:-1] + edges[1:]) / 2
        if totals is not None:
            orders = period_totals.assumed_orders(rows, periods, layout, notes)
            splits = layout.split_orders or bool(orders.amount.max() > 1)
            layout = replace(layout, split_orders=splits, batches=False)
        else:
            numbers = None if self.orders is None else (self.orders * len(products) + product)[used]
            orders = as_orders(rows, numbers, layout, notes)
            if period is not None:
                notes.append(f"each date names {period}, so its orders were spread evenly over that")
                orders = orders._replace(seconds=period_totals.spread_over(periods, orders.seconds))
        return OrderLog(
            self.table.path,
            layout,
            seconds=orders.seconds,
            customer=orders.kind % classes,
            size=orders.amount.astype(np.int64),
            span=span,
            skipped=self.sheet.skipped,
            notes=self.table.notes + notes + self._unused_columns(),
            warnings=self.warnings,
            rows_joined=len(used) - len(orders.seconds),
            products=products,
            product=orders.kind // classes,
            activity=activity,
            period=period,
            is_of_totals=totals is not None,
        )

    def _require_rows(self) -> None:
        sheet = self.sheet
        if not sheet.usable.any():
            causes = [f"in {g.rows:,} rows {g.reason} ({next(iter(g.examples))!r})" for g in sheet.skipped]
            raise self.table.error(
                "no row can be used: " + "; ".join([*causes, *self._date_advice(), *self.table.notes])
            )

    def _date_advice(self) -> list[str]:
        """If times that are written could not be read."""
        is_unread = np.isnan(self.seconds) & self.time.is_filled
        if is_unread.sum() <= max(1, _MANY_SKIPPED * len(self.sheet)) and not is_unread.all():
            return []
        return ["--time-format reads any other dates by a pattern, such as '%d.%m.%Y %H:%M'"]

    def _warn(self, times: Floats, products: list[str], product: Ints, are_totals: bool) -> None:
        sheet = self.sheet
        if (share := self.lost / (self.lost + sheet.usable.sum())) > _MANY_SKIPPED:
            too_low = f"If they are real orders, the rates are up to {share:.0%} too low"
            self.warnings.append(f"{self.lost:,} rows could not be used. {'; '.join([too_low, *self._date_advice()])}.")
        if (totals := sheet.says_total & sheet.usable).any() and not self.layout.keep_summaries:
            self.warnings.append(
                f"{totals.sum():,} rows look like totals, the first on {sheet.place(totals)}, yet count."
            )
        self.warnings += gap_warnings(times) + name_warnings(products)
        self.warnings += row_warnings(sheet, self.layout, bool((times % DAY).any()), product, are_totals)

    def _unused_columns(self) -> list[str]:
        table, notes = self.table, []
        if unused := [repr(table.header[at].strip()) for at in table.unused_columns()]:
            more = ", and more" if len(unused) > 12 else ""
            notes.append(f"these columns were not used: {', '.join(unused[:12])}{more}")
        if not all(table.keys[min(table.used) :]):
            notes.append("cells under no heading were not used")
        return notes
