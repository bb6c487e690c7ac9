"""A log's times: from one column or from several, as dates, or as periods that have only a name or a number."""

import functools
import re

import numpy as np

from dp.errors import InputError
from leadtime.logs.order_log import LogFormat
from leadtime.logs.sheet import time_parts
from leadtime.tables.blocks import TextColumn
from leadtime.tables.cells import MOMENT
from leadtime.tables.dates import Dates, read_dates
from leadtime.tables.numbered import periods_without_a_year
from leadtime.tables.periods import DAILY, DAY, FIRST_YEAR, LAST_YEAR, YEARLY, Meant, Period, period_called
from leadtime.tables.table import Table, key_of

_AT_MOST = "--time: name one column; or a date and a time of day; or a year and its parts"
FISCAL_YEAR_HEADINGS = ("fy", "fiscal year")
YEAR_HEADINGS = ("year", "yr", *FISCAL_YEAR_HEADINGS, "calendar year", "jahr", "année", "año", "anno", "jaar")
MADE_UP_YEARS = "the periods have no year, so the years are made up"


def time_columns(table: Table, names: list[str]) -> list[int]:
    if len(names) == 1 and key_of(names[0]) not in table.keys:
        names = time_parts(names[0])
    if len(found := list(dict.fromkeys(map(table.column, names)))) > 3:
        raise InputError(_AT_MOST)
    return found


def meant_by(layout: LogFormat, headings: list[str], cycle: Period | None) -> Meant:
    """What --period says of a number, or else the headings of the time's columns."""
    if layout.period is None:
        return Meant(period_called(" ".join(headings)), cycle)
    if (stated := period_called(layout.period)) is None:
        raise InputError(f"--period: {layout.period!r} is not one of day, week, month, quarter, year")
    return Meant(stated, cycle)


def joined_times(columns: list[TextColumn], headings: list[str], layout: LogFormat) -> TextColumn:
    """As one column: a date and a time of day; a year and a month, week or quarter; or a year, a month and a day."""
    if len(columns) == 1:
        return columns[0]
    if layout.time_format is not None:  # the pattern is for the cells as they stand
        return functools.reduce(TextColumn.joined_with, columns)
    columns = [
        column.changed(_in_four_digits) if key_of(heading) in YEAR_HEADINGS else column
        for heading, column in zip(headings, columns, strict=True)
    ]
    years = [column for column in columns if _holds_years(column)]
    if len(years) == 1:
        parts = [(period_called(heading) == DAILY, column) for heading, column in zip(headings, columns, strict=True)]
        rest = [column for _, column in sorted(parts, key=lambda part: part[0]) if column is not years[0]]
        if len(rest) > 1 and columns[0] is not years[0] and not any(is_the_day for is_the_day, _ in parts):
            raise InputError("--time: name the three columns in the order year, month, day")
        return functools.reduce(TextColumn.joined_with, [*years, *rest])
    if len(columns) > 2:
        raise InputError(_AT_MOST)
    day, clock = sorted(columns, key=_share_of_clock_times)
    days = day.changed(lambda text: re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text))
    has_seconds = any(text.isdigit() and len(text) > 4 for text in clock.texts)
    return days.joined_with(clock.changed(lambda text: _clock_text(text, has_seconds)))


def _in_four_digits(year: str) -> str:
    if not re.fullmatch(r"\d\d?", year):
        return year
    return str(FIRST_YEAR + (int(year) - FIRST_YEAR) % 100)


def _holds_years(column: TextColumn) -> bool:
    numbers = [int(text) for text in column.texts[:99] if text.isdecimal()]
    is_mostly_numbers = 2 * len(numbers) >= len(column.texts[:99]) - 2  # beside an empty cell and a total
    return bool(numbers) and is_mostly_numbers and min(numbers) >= FIRST_YEAR and max(numbers) <= LAST_YEAR


def _share_of_clock_times(column: TextColumn) -> float:
    return float(np.mean([bool(re.fullmatch(r"\d\d?:.{2,16}|\d{1,6}|0[.,]\d+", text)) for text in column.texts[:99]]))


def _clock_text(text: str, has_seconds: bool) -> str:
    """A spreadsheet may give a share of the day, a time on its day zero, or digits that have lost their first zeros."""
    if re.fullmatch(r"0[.,]\d{3,}|0[.,]\d|0[.,](25|75)", text):
        minutes, seconds = divmod(round(float(text.replace(",", ".")) * DAY), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if re.fullmatch(r"\d{1,6}", text):
        return ":".join(re.findall("..", text.zfill(6 if has_seconds else 4)))
    return re.sub(r"^(1899|1900|1904)-\d\d-\d\d[ T]", "", text)


def dates_in(table: Table, times: TextColumn, layout: LogFormat, meant: Meant, column: int | None) -> Dates:
    def read(texts: TextColumn, pattern: str | None) -> Dates:
        return read_dates(texts, layout.date_order, layout.timezone, table.counts_from_1904, pattern, meant)

    try:
        dates = read(times, layout.time_format)
        # Arrow keeps a heading as text, whatever its type was.
        if layout.time_format is not None and table.typed is not None and (table.typed.has_dates or column is None):
            typed = np.flatnonzero(times.where(MOMENT.fullmatch))  # the pattern is only for what was written as text
            if typed.size == times.is_filled.sum():
                return read(times, None)
            if typed.size:
                dates.seconds[typed] = read(times.take(typed), None).seconds
        return dates
    except InputError as error:
        raise table.error(str(error), column=column) from None


def require_no_unused_year(table: Table, dates: Dates, column: int) -> None:
    """Periods must not get made-up years beside a column that has the real ones."""
    unused = [at for at, key in enumerate(table.keys) if key in YEAR_HEADINGS and at not in table.used]
    if MADE_UP_YEARS in dates.notes and unused and dates.period != YEARLY:
        year, period = (table.header[at].strip() for at in (unused[0], column))
        raise table.error(f'the periods have their year in another column; use --time "{year}" --time "{period}"')


def dates_or_numbers_in(table: Table, times: TextColumn, layout: LogFormat, meant: Meant, column: int) -> Dates:
    """The dates of a column; or if it has none, made-up ones for its periods."""
    dates = dates_in(table, times, layout, meant, column)
    if layout.time_format is not None or np.isnan(dates.seconds).mean() <= 0.5:
        return dates
    found = periods_without_a_year(times.texts, meant, may_skip=True)
    if found is None or np.isnan(found.starts[times.codes]).sum() >= np.isnan(dates.seconds).sum():
        return dates
    return Dates(found.starts[times.codes], [MADE_UP_YEARS], found.period, found.doubt)
