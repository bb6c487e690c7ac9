"""A log's rows: the time, class, product and quantity of each, and which of them can be used."""

import re
from functools import cached_property
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.disk import PathLike
from leadtime.logs.labels import fill_in_labels, heads_of_groups
from leadtime.logs.log_warnings import stray, telling_columns
from leadtime.logs.order_lines import (
    later_lines,
    orders_by_number,
    sums_without_a_word,
    sure_sums,
    without_reused_numbers,
)
from leadtime.logs.order_log import ALL_ORDERS, LogFormat
from leadtime.logs.period_totals import spacing_of
from leadtime.logs.sheet import (
    Sheet,
    amounts_in,
    apply_filters,
    has_row_numbers,
    listed,
    named_columns,
    open_log,
    outline_of,
)
from leadtime.logs.times import (
    YEAR_HEADINGS,
    dates_or_numbers_in,
    joined_times,
    meant_by,
    require_no_unused_year,
    time_columns,
)
from leadtime.logs.wide import NOT_IN_COLUMNS, unfold_periods, unfold_products
from leadtime.tables.blocks import TextColumn, combinations
from leadtime.tables.dates import Dates
from leadtime.tables.names import product_names, totals_among
from leadtime.tables.periods import DAILY, DAY, Period
from leadtime.tables.table import key_of

_FOOTER_ROWS, _TIMES_TO_COMPARE = 3, 10


class LogRows:
    """Reads a log's rows, and marks those that cannot be used. Each array has an entry for every row of the sheet."""

    sheet: Sheet
    time: TextColumn
    dates: Dates
    quantity: TextColumn | None = None
    amounts: Floats  # NaN where a quantity is no number
    orders: Ints | None = None  # with order numbers: the same for the rows of one order
    customer: Ints  # the position among the classes, or -1
    is_observed: Bools  # whether the row shows that the log covers its time
    product: TextColumn | None = None

    def __init__(self, source: PathLike | Any, layout: LogFormat, cycle: Period | None):
        self.layout = layout
        self.lost = 0  # rows that were skipped, though they may be real orders
        self.unreadable = 0  # those that surely matter: not of another class, and not said to have no date
        self.table = table = open_log(source, layout)
        self.warnings = table.doubts
        self._timing = timing = time_columns(table, listed(layout.time))
        self._meant = meant_by(layout, [table.header[at] for at in timing], cycle)
        for name in named_columns(layout):
            table.column(name)
        self.ignored = [table.column(name) for name in listed(layout.ignore)]
        self._labels = sorted(table.used - {table.column(layout.quantity) if layout.quantity else None})
        self._of_products = [table.column(name) for name in listed(layout.product)]
        if layout.products_in_columns:
            self._read_columns_of_products()
        elif timing:
            self.sheet = Sheet(table, [*table.used, *(at for at in telling_columns(table) if at is not None)])
            self._read_rows()
        else:
            (self.sheet, self.time, self.quantity), self.dates = unfold_periods(table, layout, self._meant)
            self.amounts = amounts_in(self.sheet, self.quantity, None)
        if layout.product:
            self.product = product_names([self._column(name) for name in listed(layout.product)])
        self.warnings += filter(None, [self.dates.doubt])
        self._is_summary = np.zeros(len(self.sheet), dtype=bool)
        self._skip_what_is_not_wanted()
        self._skip_what_cannot_be_used()

    @property
    def seconds(self) -> Floats:
        return self.dates.seconds

    @property
    def year_heading(self) -> str:
        """That of a column of years beside the periods; empty if the time has none."""
        keys = [self.table.keys[at] for at in self._timing] if len(self._timing) > 1 else []
        return next((key for key in keys if key in YEAR_HEADINGS), "")

    def _column(self, name: str) -> TextColumn:
        return self.sheet.columns[self.table.column(name)]

    def _read_columns_of_products(self) -> None:
        table = self.table
        columns = [at for at in range(int(has_row_numbers(table)), len(table.keys)) if at not in table.used]
        self.sheet = sheet = Sheet(table, [*table.used, *columns])
        sheet.find_repeats()
        has_a_figure = np.any([sheet.columns[at].is_filled for at in columns] or [np.zeros(len(sheet), bool)], axis=0)
        fill_in_labels(sheet, self.layout, self._labels, self._timing, has_a_figure)
        self._read_times([sheet.columns[at] for at in self._timing])
        times = self.time.take(np.flatnonzero(~np.isnan(self.seconds)))
        if len(times.texts) < len(times) and self._labels == sorted(self._timing) and not self.layout.drop_repeats:
            twice = times.texts[int(np.bincount(times.codes).argmax())]
            raise table.error(f"{twice!r} has several rows. {NOT_IN_COLUMNS}")
        (_, self.product, self.quantity), row = unfold_products(sheet, columns, self.seconds)
        self.time, self.dates = self.time.take(row), self.dates._replace(seconds=self.seconds[row])
        self.amounts = amounts_in(sheet, self.quantity, None)
        table.note("each further column was read as the totals of a product")

    def _read_rows(self) -> None:
        layout, sheet = self.layout, self.sheet
        self.amounts = np.broadcast_to(1.0, len(sheet))
        if layout.quantity:
            self.quantity = self._column(layout.quantity)
            self.amounts = amounts_in(sheet, self.quantity, self.table.column(layout.quantity))
        if layout.order_id:
            self._read_orders(self._column(layout.order_id), [sheet.columns[at] for at in self._timing])
            return
        sheet.find_repeats()
        has_clock_times = any(re.search(r":(?!00)\d\d|[1-9]0?:\d\d", sheet.columns[at][0]) for at in self._timing)
        if self.quantity is not None and not has_clock_times:
            fill_in_labels(sheet, layout, self._labels, self._timing, self.quantity.is_filled)
        self._read_times([sheet.columns[at] for at in self._timing])

    def _read_times(self, times: list[TextColumn]) -> None:
        position = self._timing[0]
        self.time = joined_times(times, [self.table.header[at] for at in self._timing], self.layout)
        self.dates = dates_or_numbers_in(self.table, self.time, self.layout, self._meant, position)
        require_no_unused_year(self.table, self.dates, position)
        undated = np.flatnonzero(np.isnan(self.seconds))
        is_heading = times[0].take(undated).where(lambda text: key_of(text) == self.table.keys[position])
        if is_heading.any():
            line = int(self.sheet.lines[undated[is_heading.argmax()]])
            raise self.table.error("a second header starts here, with other headings; make them the same", line)

    def _read_orders(self, numbers: TextColumn, times: list[TextColumn]) -> None:
        """Joins the lines of each order. Exports often state its number, time, class and status only once."""
        layout, sheet = self.layout, self.sheet
        has_time = np.any([column.is_filled for column in times], axis=0)
        is_later_line = later_lines(~numbers.is_filled & ~has_time & ~self._looks_like_a_total, self.amounts)
        orders = orders_by_number(sheet, numbers, is_later_line, self.warnings)
        self._read_times([column.filled_within(orders, also_from_below=True) for column in times])
        self.orders = orders = without_reused_numbers(orders, self.seconds, numbers, self.warnings)
        sheet.find_repeats(np.where(has_time, 0, orders))  # the later lines of different orders may well be alike
        for name in filter(None, {layout.customer, *layout.only, *layout.without} - set(listed(layout.product))):
            filled = self._column(name).filled_within(orders, also_from_below=name == layout.customer)
            sheet.columns[self.table.column(name)] = filled

    @cached_property
    def _looks_like_a_total(self) -> Bools:
        """The rows that say "total", or that have nothing but a quantity which sums up the rows above."""
        sheet = self.sheet
        if self.layout.quantity is None:
            return sheet.says_total
        is_bare = sheet.outlines == outline_of(self.table.column(self.layout.quantity))
        whole_log, figures = np.zeros(len(sheet), dtype=np.int64), np.where(sheet.says_total, 0.0, self.amounts)
        return sheet.says_total | sure_sums(is_bare, [whole_log], figures)

    @cached_property
    def _is_called_a_total(self) -> Bools:
        """The rows whose product has a name that only a total has."""
        if self.product is None:
            return np.zeros(len(self.sheet), dtype=bool)
        return self.product.where(totals_among(self.product.texts).__contains__)

    def _skip_what_is_not_wanted(self) -> None:
        sheet = self.sheet
        self.lost += sheet.skip("the row has more cells than the header", self.time, self._is_shifted())
        if self.layout.drop_repeats:
            sheet.skip("the row repeats an earlier one", self.time, sheet.is_repeat)
        if self.quantity is not None and self.orders is not None:
            has_lines = np.bincount(self.orders, self.quantity.is_filled)[self.orders] > 0
            sheet.skip("the row has no quantity, but its order has", self.time, has_lines & ~self.quantity.is_filled)
        if self.quantity is not None and not self.layout.keep_summaries:
            self._skip_summaries(self.quantity)
        if self.product is not None and not self.layout.keep_summaries:
            is_a_total = self._is_called_a_total
            self._is_summary |= is_a_total
            if sheet.skip(
                "the product is a total (see --keep-summaries)", self.product, is_a_total & ~np.isnan(self.seconds)
            ):
                name = self.product[is_a_total.argmax()]
                self.warnings.append(f"{name!r} was taken for a total, and left out; --keep-summaries counts it.")
        if not self._timing and not self.layout.keep_summaries:
            self._skip_heads_of_groups()
        apply_filters(sheet, self.layout, self.warnings)

    def _skip_heads_of_groups(self) -> None:
        sheet, rows = self.sheet, np.flatnonzero(self.sheet.usable & ~self.sheet.says_total)
        lines, line = np.unique(sheet.lines[rows], return_inverse=True)
        if not 0 < len(lines) * len(self.time.texts) <= 2 * len(sheet):  # each row has a year of its own
            return
        figures = np.zeros((len(lines), len(self.time.texts)))
        figures[line, self.time.codes[rows]] = np.nan_to_num(self.amounts[rows])
        is_head = np.isin(sheet.lines, lines[heads_of_groups(figures)])
        if sheet.skip("the row only sums up those below (see --keep-summaries)", self.product or self.time, is_head):
            self.warnings.append(
                f"The rows that head a group and sum it up, the first on {sheet.place(is_head)}, were left out; "
                "--keep-summaries counts them."
            )

    def _is_shifted(self) -> Bools:
        """The rows in which a separator without quotes may have moved a cell that is in use."""
        sheet, table = self.sheet, self.table
        has_spare_column = bool(self.layout.time) and max(table.used) < len(table.header) - 1
        quantity = None if self.layout.quantity is None else table.column(self.layout.quantity)
        shifted, harmless = list[int](), list[int]()
        for line, cells in sheet.overflowing.items():
            may_be_in_a_number = quantity is not None and cells[quantity + 1].strip().isdigit()
            (harmless if has_spare_column and not may_be_in_a_number else shifted).append(line)
        if harmless:
            table.note(
                f"{len(harmless):,} rows, the first on {table.place(harmless[0])}, have more cells than the header, "
                "and were read as far as it"
            )
        return np.isin(sheet.lines, shifted)

    def _skip_summaries(self, quantity: TextColumn) -> None:
        """Leaves out the totals of an order, of a date or of the whole log."""
        sheet = self.sheet
        if not (sheet.says_total.any() or np.ptp(sheet.outlines)):
            return
        times = self.time.codes
        groupings = [times, np.zeros(len(sheet), dtype=np.int64)]
        if self.layout.customer:
            classes = self._column(self.layout.customer)
            groupings.append(combinations(times, classes.codes))
        if len(self._of_products) > 1:  # the subtotal of a store
            groupings.append(combinations(times, sheet.columns[min(self._of_products)].codes))
        if self.orders is not None:
            groupings.insert(0, self.orders)
        is_dated = ~np.isnan(self.seconds)
        amounts = np.where(sheet.usable & is_dated, self.amounts, 0.0)
        is_summary = sure_sums(sheet.says_total & sheet.usable & is_dated, groupings, amounts, say_total=True)
        may_be_one = np.zeros(len(sheet), dtype=bool)
        for groups in groupings:
            rows = np.flatnonzero(sheet.usable & is_dated & ~is_summary)
            surely, perhaps = sums_without_a_word(sheet.outlines[rows], groups[rows], self.amounts[rows])
            if self.layout.product:  # a row that names its product is a complete record
                is_named = np.all([self._column(name).is_filled[rows] for name in listed(self.layout.product)], axis=0)
                surely, perhaps = surely & ~is_named, surely | perhaps
            is_summary[rows[surely]], may_be_one[rows[perhaps]] = True, True
        self._is_summary = is_summary
        if left_out := sheet.skip("the row only sums up others (see --keep-summaries)", quantity, is_summary):
            self.warnings.append(
                f"{left_out:,} rows only sum up others, the first on {sheet.place(is_summary)}, and were left out; "
                "--keep-summaries counts them."
            )
        may_be_one &= ~self._is_called_a_total  # those are left out next
        if (may_be_one := may_be_one & sheet.usable).any():
            self.warnings.append(
                f"{may_be_one.sum():,} rows may only sum up others, the first on {sheet.place(may_be_one)}, yet count."
            )

    def _skip_what_cannot_be_used(self) -> None:
        layout, sheet = self.layout, self.sheet
        is_dated = ~np.isnan(self.seconds)
        sheet.skip("the row is a total without a date", self.time, ~is_dated & self._looks_like_a_total)
        # A text without a digit, such as "not captured", says that there is no date.
        undated = np.flatnonzero(sheet.usable & ~is_dated)
        self.unreadable += int(self.time.take(undated).where(lambda text: not text or re.search(r"\d", text)).sum())
        when = " and ".join(listed(layout.time)) or "the period"
        self.lost += sheet.skip(f"{when} is not a date", self.time, ~is_dated)
        self.customer = np.zeros(len(sheet), dtype=np.int64)
        if layout.customer:
            names, classes = self._column(layout.customer), list(map(key_of, layout.lead_times))
            positions = [classes.index(key) if key in classes else -1 for key in map(key_of, names.texts)]
            self.customer = np.array(positions)[names.codes]
            reason = f"{layout.customer} is not one of the classes in --lead-times"
            self.lost += sheet.skip(reason, names, self.customer < 0)
        is_dated &= self._is_complete() & ~self._is_summary
        is_footer = self._footer(is_dated)
        if sheet.skip("the row is a footer", self.time, is_footer):
            self.warnings.append(f"The row on {sheet.place(is_footer)} was taken for a footer, and left out.")
        is_dated &= ~is_footer
        far = stray(self.seconds, is_dated)
        self.is_observed = is_dated & ~far
        sheet.skip("the date is far from all the others", self.time, far)
        if far.any():
            self.warnings.append(
                f"{far.sum():,} rows with a date far from all the others were left out, the first on "
                f"{sheet.place(far)} ({self.time[far.argmax()]!r})."
            )
        if self.product is not None:
            empty = f"{' and '.join(listed(layout.product))} is empty"
            nameless = sheet.skip(empty, self.product, ~self.product.is_filled)
            self.lost, self.unreadable = self.lost + nameless, self.unreadable + nameless

    @property
    def _names(self) -> list[TextColumn]:
        """The columns of the class and of the product, if there are any."""
        classes = self._column(self.layout.customer) if self.layout.customer else None
        return [column for column in (classes, self.product) if column is not None]

    def _is_complete(self) -> Bools:
        """Only such a row shows that the log covers its date. A footer or a period still to come has a date too."""
        is_complete: Bools = np.all([~np.isnan(self.amounts), *(column.is_filled for column in self._names)], axis=0)
        return is_complete

    def _footer(self, is_dated: Bools) -> Bools:
        """Those of the last rows that are dated after all others, share no class or product with them, and are odd."""
        sheet, is_footer = self.sheet, np.zeros(len(is_dated), dtype=bool)
        is_last = np.isin(sheet.lines, np.unique(sheet.lines[-_FOOTER_ROWS:]))
        while (is_last & is_dated & ~is_footer).any():
            row = np.flatnonzero(is_dated & ~is_footer)[-1]
            above = is_dated & (sheet.lines < sheet.lines[row])
            if above.sum() < _FOOTER_ROWS or self.seconds[row] <= self.seconds[above].max():
                break
            is_odd = self._is_unlike(row, above)
            if not is_odd or any((column.codes[above] == column.codes[row]).any() for column in self._names):
                break
            is_footer |= sheet.lines == sheet.lines[row]
        return is_footer

    def skip_odd_quantities(self, are_totals: bool) -> None:
        """Leaves out quantities that are no demand. A total of 0 is an observation, but an order of 0 is none."""
        if self.quantity is None:
            return
        name = self.layout.quantity or "the total"
        if returns := self.sheet.skip(f"{name} is negative", self.quantity, self.amounts < 0):
            outcome = "count as no demand" if are_totals else "were left out as returns; their orders still count"
            self.warnings.append(f"{returns:,} rows with a negative --quantity {outcome}.")
        is_unread = self.sheet.usable & np.isnan(self.amounts) & self.quantity.is_filled
        self.unreadable += int(is_unread.sum())
        if are_totals:
            self.lost += self.sheet.skip(f"{name} is not a number", self.quantity, np.isnan(self.amounts))
        else:
            self.lost += self.sheet.skip(f"{name} is not a positive number", self.quantity, ~(self.amounts > 0))

    def products(self) -> tuple[list[str], Ints]:
        """The names that the usable rows have, and each row's position among them."""
        if self.product is None:
            return [ALL_ORDERS], np.broadcast_to(0, len(self.sheet))
        column = self.product
        names = sorted(column.texts[code] for code in np.unique(column.codes[self.sheet.usable]))
        position = {name: at for at, name in enumerate(names)}
        return names, np.array([position.get(text, 0) for text in column.texts])[column.codes]

    def _is_unlike(self, row: int, above: Bools) -> bool:
        """Whether a last row with a new name differs from the rows above in a way that a first order would not."""
        sheet = self.sheet
        times, rows_at_each = np.unique(self.seconds[above], return_counts=True)
        wait, longest_wait = self.seconds[row] - times[-1], np.diff(times).max(initial=0)
        lacks_a_cell = bool(np.bitwise_and.reduce(sheet.outlines[above]) & ~sheet.outlines[row])
        reads_like_a_footer = (
            self.customer[row] < 0
            or self.amounts[row] == 0 < self.amounts[above].min()
            or (self.product is not None and self.product[row].endswith(":"))
            or (sheet.says_total[row] and not sheet.says_total[above].any())
            or (self.quantity is None and lacks_a_cell and wait > longest_wait)  # the newest real order may lack one
        )
        if reads_like_a_footer or self.product is None:
            return bool(reads_like_a_footer)
        # Every other product would count as unsold up to this row's date.
        is_of_periods = len(times) >= _FOOTER_ROWS and spacing_of(times).period != DAILY
        is_alone_in_its_period = is_of_periods and bool(self._timing) and rows_at_each.min() > 1
        comes_far_too_late = len(times) >= _TIMES_TO_COMPARE and wait > max(2 * longest_wait, DAY)
        return bool(is_alone_in_its_period or comes_far_too_late)
