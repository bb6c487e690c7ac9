"""A column of dates in the usual spellings."""

import re
import warnings
from collections.abc import Sequence
from datetime import date, datetime

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError

DAY = 86_400
DATE_ORDERS = ("dmy", "mdy", "ymd")
_EPOCH = date(1970, 1, 1).toordinal()
_EXCEL_EPOCH = 25_569
_CLOCK = re.compile(
    r"(?:[Tt]|[\s,]+(?:at\s+)?)(\d{1,2}(?::\d\d){1,2}(?:[.,]\d+)?\s*(?:[AaPp]\.?[Mm]\.?)?|\d{1,2}\s*[AaPp][Mm])"
    r"\s*(Z|z|UTC|GMT)?\s*([+-]\d\d(?::?\d\d)?)?(?=$|\s)"
)
_NUMERIC = re.compile(r"(?:[A-Za-z]{3,9},?\s+)??(\d{1,4})\s*[-/.年 ]\s*(\d{1,2})\s*[-/.月 ]\s*(\d{1,4})[.日]?")


def read_dates(texts: Sequence[str], order: str | None = None) -> tuple[Floats, list[str]]:
    """Seconds since 1970, NaN where a text is no date, and notes on how they were read.

    Times with an offset become UTC; others stay as written. Days and clock times repeat far more
    than their combinations, so each is parsed once.
    """
    if order is not None and order not in DATE_ORDERS:
        raise InputError(f"--date-order: {order!r} is not one of {', '.join(DATE_ORDERS)}")
    days: dict[str, int] = {}
    clocks: dict[str, float] = {}
    which, seconds, has_offsets = [], [], False
    for text in texts:
        day, _, rest = text.partition(" " if " " in text else "T")
        if day in days and rest in clocks:
            time = clocks[rest]
        elif text not in days and (clock := _CLOCK.search(text)):
            day, rest = text[: clock.start()] + text[clock.end() :], text[clock.start() + 1 : clock.end()]
            time = clocks[rest] if rest in clocks else clocks.setdefault(rest, _seconds(clock[1], clock[3]))
            has_offsets |= clock[3] is not None
        else:
            day, time = text, 0.0
        which.append(days.setdefault(day, len(days)))
        seconds.append(time)
    spellings = [text.strip().lstrip("'") for text in days]
    notes = ["times with an offset were converted to UTC"] * has_offsets
    if order is None and (order := _order_shown(spellings)):
        notes.append(f"dates were read {'day' if order == 'dmy' else 'month'}-first")
    starts = np.array([_day_start(text, order) for text in spellings])
    return starts[np.array(which, dtype=np.intp)] + seconds, notes


def _seconds(clock: str, offset: str | None) -> float:
    half = clock.lower().replace(".m", "m").rstrip(". ")[-2:]
    hours, minutes, seconds = [*map(float, re.findall(r"\d+(?:\.\d+)?", clock.replace(",", "."))), 0.0, 0.0][:3]
    if hours > (12 if half in ("am", "pm") else 24) or minutes > 59 or seconds >= 61:
        return np.nan
    hours = hours % 12 + 12 * (half == "pm") if half in ("am", "pm") else hours
    digits = (offset or "+00").replace(":", "").ljust(5, "0")
    return 3600 * (hours - int(digits[:3])) + 60 * (minutes - int(digits[0] + digits[3:])) + seconds


def _order_shown(spellings: list[str]) -> str | None:
    """Day-first or month-first, as the whole column shows it."""
    shown: dict[str, str] = {}
    for text in spellings:
        parts = _NUMERIC.fullmatch(text)
        if parts and len(parts[1]) <= 2:
            valid = [order for order in ("dmy", "mdy") if not np.isnan(_day_start(text, order))]
            if len(valid) == 1 or (valid and int(parts[1]) != int(parts[2])):
                shown.setdefault(valid[0] if len(valid) == 1 else "either", text)
    settle = "settle it with --date-order dmy or --date-order mdy"
    if "dmy" in shown and "mdy" in shown:
        raise InputError(f"{shown['dmy']!r} is day-first but {shown['mdy']!r} is month-first; {settle}")
    if list(shown) == ["either"]:
        raise InputError(f"{shown['either']!r} could be day-first or month-first; {settle}")
    return next((order for order in shown if order != "either"), None)


def _day_start(text: str, order: str | None) -> float:
    try:
        if parts := _NUMERIC.fullmatch(text):
            by_role = dict(zip("ymd" if len(parts[1]) > 2 else order or "dmy", parts.groups(), strict=True))
            if len(by_role["y"]) not in (2, 4):
                return np.nan
            year = int(by_role["y"])
            day = date(
                year if year > 99 else year + (2000 if year < 69 else 1900),
                int(by_role["m"]),
                int(by_role["d"]),
            )
        elif re.fullmatch(r"\d+([.,]\d+)?", text):
            return _from_number(text)
        elif re.fullmatch(r"\d{8}T\d{4,6}Z?", text):
            return (datetime.fromisoformat(text.rstrip("Z")) - datetime(1970, 1, 1)).total_seconds()
        else:
            day = _with_month_name(text, order)
    except (ValueError, OverflowError):
        return np.nan
    # Exports write 1900-01-01 or 9999-12-31 for "no date".
    return float(day.toordinal() - _EPOCH) * DAY if 1950 <= day.year <= 2200 else np.nan


def _from_number(text: str) -> float:
    value = float(text.replace(",", "."))
    if text.isdigit() and len(text) in (8, 14):
        return (datetime.strptime(text.ljust(14, "0"), "%Y%m%d%H%M%S") - datetime(1970, 1, 1)).total_seconds()
    if 20_000 <= value < 80_000:  # a spreadsheet's day number
        return float(round((value - _EXCEL_EPOCH) * DAY))
    return next((value / unit for unit in (1, 1000) if 3e8 <= value / unit < 5e9), np.nan)  # Unix time


def _with_month_name(text: str, order: str | None) -> date:
    from dateutil import parser

    if len(text) > 60 or not re.search(r"\d", text) or not re.search("[A-Za-z]{3}", text):
        raise ValueError(text)
    with warnings.catch_warnings(action="ignore"):
        # A part that the text lacks would be taken from the default, so two defaults must agree.
        first, second = (
            parser.parse(text, default=default, dayfirst=True, yearfirst=order == "ymd").date()
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
    if first != second:
        raise ValueError(text)
    return first
