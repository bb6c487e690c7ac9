"""Opens a log, and reads its columns of times and quantities."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError
from leadtime.disk.naming import PathLike, about
from leadtime.logs.order_log import LogFormat
from leadtime.logs.sheet import Sheet
from leadtime.tables.column import Column
from leadtime.tables.dates import Dates, read_dates
from leadtime.tables.frame import frame_table, is_frame
from leadtime.tables.numbers import AmbiguousNumber, NumberReader
from leadtime.tables.opening import Spelling, open_table
from leadtime.tables.periods import DAY
from leadtime.tables.table import Table, key_of


def listed(values: str | Sequence[str] | None) -> list[str]:
    return [values] if isinstance(values, str) else list(values or ())


def named_columns(layout: LogFormat) -> list[str]:
    """All but those of the time."""
    optional = layout.customer, layout.quantity, layout.order_id, layout.product
    return [*filter(None, optional), *layout.only, *layout.without]


def open_log(source: PathLike | Any, layout: LogFormat) -> Table:
    if is_frame(source):
        return frame_table(source, layout.decimal)
    times = listed(layout.time)
    names = [*times, *(part for name in times for part in _parts(name)), *named_columns(layout)]
    values = [value for wanted in (*layout.only.values(), *layout.without.values()) for value in listed(wanted)]
    spelling = Spelling(layout.encoding, layout.decimal)
    return open_table(source, names, spelling, [*layout.lead_times, *values], has_periods=not times)


def _parts(text: str) -> list[str]:
    return [part.strip() for part in re.split(r"[,+|]", text)]


def time_columns(table: Table, names: list[str]) -> list[int]:
    if len(names) == 1 and key_of(names[0]) not in table.keys:
        names = _parts(names[0])
    if len(found := list(dict.fromkeys(map(table.column, names)))) > 2:
        raise InputError("--time: name one column, or a date column and a time column")
    return found


def joined_times(columns: list[Column], layout: LogFormat) -> Column:
    """A date column and a time column as one."""
    if len(columns) == 1:
        return columns[0]
    if layout.time_format is not None:  # the pattern is for the cells as they stand
        return columns[0].joined_with(columns[1])
    day, clock = sorted(columns, key=_share_of_clock_times)
    days = day.changed(lambda text: re.sub(r"[ T]00:00(:00(\.0+)?)?$", "", text))
    has_seconds = any(text.isdigit() and len(text) > 4 for text in clock.texts)
    return days.joined_with(clock.changed(lambda text: _clock_text(text, has_seconds)))


def _share_of_clock_times(column: Column) -> float:
    return float(np.mean([bool(re.fullmatch(r"\d\d?:.{2,16}|\d{1,6}|0[.,]\d+", text)) for text in column.texts[:99]]))


def _clock_text(text: str, has_seconds: bool) -> str:
    """A spreadsheet may give a share of the day, a time on its day zero, or digits that have lost their first zeros."""
    if re.fullmatch(r"0[.,]\d{3,}|0[.,]\d|0[.,](25|75)", text):
        minutes, seconds = divmod(round(float(text.replace(",", ".")) * DAY), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if re.fullmatch(r"\d{1,6}", text):
        return ":".join(re.findall("..", text.zfill(6 if has_seconds else 4)))
    return re.sub(r"^(1899|1900|1904)-\d\d-\d\d[ T]", "", text)


def dates_in(table: Table, times: Column, layout: LogFormat, column: int | None) -> Dates:
    try:
        return read_dates(times, layout.date_order, layout.timezone, table.counts_from_1904, layout.time_format)
    except InputError as error:
        raise table.error(str(error), column=column) from None


def amounts_in(sheet: Sheet, column: Column, position: int | None) -> Floats:
    """NaN where a cell is no number."""
    table = sheet.table
    with about(table.path):
        numbers = NumberReader(table, column.texts)
    amounts = np.full(len(column.texts), np.nan)
    for code, text in enumerate(column.texts):
        try:
            amounts[code] = numbers.parse(text)
        except AmbiguousNumber as error:
            raise table.error(str(error), int(sheet.lines[column.codes == code][0]), position) from None
        except InputError:
            continue
    return amounts[column.codes]
