"""A table with a column for each period, unfolded into a row for each of its cells."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from leadtime.disk import FileTooLarge
from leadtime.logs.order_log import LogFormat
from leadtime.logs.sheet import Sheet, dates_in
from leadtime.tables.blocks import TextColumn
from leadtime.tables.dates import Dates
from leadtime.tables.delimited import MAX_ROWS
from leadtime.tables.periods import periods_without_a_year
from leadtime.tables.rows import looks_like_a_period
from leadtime.tables.table import Table

_YEAR_HEADINGS = ("year", "yr", "fy", "fiscal year", "calendar year", "jahr", "année", "año", "anno", "jaar")


class Unfolded(NamedTuple):
    """A wide table as a log, with a row for each of its cells."""

    sheet: Sheet
    time: TextColumn
    dates: Dates
    quantity: TextColumn


def unfold(table: Table, layout: LogFormat) -> Unfolded:
    """Makes a row of each cell.

    An empty cell is 0. But where all cells are empty at the start or the end, no period was observed.
    """
    columns, dates, year = _period_columns(table, layout)
    sheet = Sheet(table, table.used)
    sheet.find_repeats()
    if len(sheet) * len(columns) > MAX_ROWS:
        raise FileTooLarge(f"{table.path}: past the limit of {MAX_ROWS:,} totals")
    row, period = np.divmod(np.arange(len(sheet) * len(columns)), len(columns))
    by_column = TextColumn(pa.concat_arrays([sheet.columns.pop(at).cells for at in columns]))
    cells = by_column.take(period * len(sheet) + row)
    is_heading = cells.where(lambda text: looks_like_a_period(text) and not re.fullmatch(r"[\d., ]+", text))
    if is_heading.sum() > 1:
        line = int(sheet.lines[row[is_heading.argmax()]])
        raise table.error("other periods start here; put all of them side by side, under one header", line)
    time = TextColumn.of([table.header[at].strip() for at in columns]).take(period)
    if year is None:
        dates = dates._replace(seconds=dates.seconds[period])
    else:
        time = time.joined_with(sheet.columns[year].take(row))
        dates = dates_in(table, time, layout, year)

    with_a_figure = dates.seconds[cells.is_filled & ~np.isnan(dates.seconds)]
    if not with_a_figure.size:
        raise table.error("no period has a figure")
    is_outside = (dates.seconds < with_a_figure.min()) | (dates.seconds > with_a_figure.max())
    if is_outside.any():
        table.note("periods at the start or the end with no figure at all were left out")
    kept = np.flatnonzero(~is_outside)
    table.note(
        "each cell of a period counts as a row" + ("" if cells.is_filled[kept].all() else ", and an empty one as 0")
    )
    sheet.take(row[kept])
    quantity = cells.take(kept).changed(lambda text: "0" if text in ("", "-", "–") else text)
    return Unfolded(sheet, time.take(kept), dates._replace(seconds=dates.seconds[kept]), quantity)


def _period_columns(table: Table, layout: LogFormat) -> tuple[list[int], Dates, int | None]:
    """The columns that are headed by a period, and their dates. If those have no year: the column that has it."""
    free, year = table.unused_columns(), None
    headings = [table.header[at].strip() for at in free]
    dates = dates_in(table, TextColumn.of(headings), layout, None) if free else Dates(np.zeros(0), [])
    if np.isnan(dates.seconds).all() and (found := periods_without_a_year(headings)):
        dates = Dates(found.starts, ["the headings have no year, so the years are made up"], found.period)
        year = table.find(*_YEAR_HEADINGS)
        if year is not None and found.passes_new_year:
            raise table.error("the periods run into the next year; give each heading its year", column=year)
    is_period = ~np.isnan(dates.seconds)
    if is_period.sum() < 2:
        raise table.error(
            "--time: name the column of each order's time. Without it, the table needs a column for each period, "
            "headed as in 2026-01-05, 2026-W02, 2026-01 or Jan; --time-format reads other headings"
        )
    first, last = np.flatnonzero(is_period)[[0, -1]]
    for at in range(first, last):
        if not is_period[at] and headings[at].replace(".", "", 1).isdigit() and "." in headings[at]:
            raise table.error("this is no period; has a spreadsheet dropped its last 0?", table.header_line, free[at])
    columns = np.array(free)[is_period].tolist()
    if len(set(dates.seconds[is_period])) < len(columns):
        raise table.error("two columns are headed by the same period", table.header_line)
    table.used.update(columns)
    return columns, dates._replace(seconds=dates.seconds[is_period]), year
