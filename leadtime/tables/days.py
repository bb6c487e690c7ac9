"""Days in their usual spellings. The whole column settles which part comes first."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError
from leadtime.tables.periods import DAY, full_year, months_in, plain, seconds_at

DATE_ORDERS = ("dmy", "mdy", "ymd")
UNIX = re.compile(r"\d{9,10}(?:[.,]\d+)?|\d{12,13}|/Date\((?P<milliseconds>\d{12,13})(?:[+-]\d{4})?\)/")
_FIRST = {"dmy": "day", "mdy": "month", "ymd": "year"}
_EXCEL_EPOCH, _DAYS_TO_1904 = 25_569, 1_462
_FIRST_UNIX, _LAST_UNIX = 3e8, 2.2e9  # 1979 and 2039; 2601051430 is more likely a date in digits
# Three numbers, perhaps with a weekday on either side.
_WEEKDAY = r"\(?[^\W\d]{1,12}\.?\)?"
_NUMERIC = re.compile(
    rf"(?:{_WEEKDAY},?\s+)??(\d{{1,4}})\s*[-/.年년 ]\s*(\d{{1,2}})"
    rf"\s*[-/.月월 ]\s*(\d{{1,4}})[.日일]?,?\s*(?:{_WEEKDAY})?"
)
_COMPACT, _SHORT_COMPACT = re.compile(r"(\d{4})(\d\d)(\d\d)"), re.compile(r"(\d\d)(\d\d)(\d\d)")
_DAY_OF_A_WEEK = re.compile(r"(\d{4})-?W(\d\d)-?([1-7])", re.IGNORECASE)

Parts = tuple[str, ...]  # three numbers, as they are written


def day_starts(spellings: list[str], order: str | None, from_1904: bool, notes: list[str]) -> Floats:
    """Seconds since 1970; NaN where a text is no day."""
    numeric = {text: parts.groups() for text in spellings if (parts := _NUMERIC.fullmatch(text))}
    if order is not None:  # six digits say nothing by themselves
        numeric |= {text: parts.groups() for text in spellings if (parts := _SHORT_COMPACT.fullmatch(text))}
    worded = _with_month_names([text for text in spellings if text not in numeric])
    if order is None:
        # A month name between two short numbers leaves open which of them is the year.
        between = {text: parts for text, parts in worded.items() if re.search(r"\d\W*[^\W\d]{3}.*\d", text)}
        _require_the_year_last(between, "dmy")
        if order := _order_shown(numeric):
            notes.append(f"dates were read {_FIRST[order]}-first")

    def start(text: str) -> float:
        if text in numeric:
            return _from_parts(numeric[text], order or "dmy")
        if text in worded:
            return _from_parts(worded[text], "ymd" if order == "ymd" else "dmy")
        return _from_one_word(text, from_1904)

    return np.array([start(text) for text in spellings])


def _with_month_names(spellings: list[str]) -> dict[str, Parts]:
    """The spellings that have a month's name and two numbers, as the first number, the month and the second."""
    words = {
        text: tuple(map(plain, re.findall(r"[^\d\s,./-]{2,}", text)))
        for text in spellings
        if len(text) <= 60 and ":" not in text and len(re.findall(r"\d+", text)) == 2
    }
    months, worded = months_in(set(filter(None, words.values()))), dict[str, Parts]()
    for text, own in words.items():
        if named := [months[word] for word in own if word in months]:
            first, second = re.findall(r"\d+", text)
            worded[text] = first, str(named[-1]), second  # a weekday may look like a month, and comes before it
    return worded


def _order_shown(numeric: dict[str, Parts]) -> str | None:
    """Which part comes first, as the whole column shows it."""
    short = {text: parts for text, parts in numeric.items() if len(parts[0]) <= 2}
    if not short:
        return None
    read = {order: np.array([_from_parts(parts, order) for parts in short.values()]) for order in DATE_ORDERS}
    valid = {order: ~np.isnan(days) for order, days in read.items()}
    if valid["ymd"].sum() > max(valid["dmy"].sum(), valid["mdy"].sum()):
        return "ymd"
    texts, settle = list(short), "settle it with --date-order dmy or --date-order mdy"
    day_first, month_first = valid["dmy"] & ~valid["mdy"], valid["mdy"] & ~valid["dmy"]
    if day_first.any() and month_first.any():
        one, other = texts[day_first.argmax()], texts[month_first.argmax()]
        raise InputError(f"{one!r} is day-first but {other!r} is month-first; {settle}")
    order = "dmy" if day_first.any() else "mdy" if month_first.any() else None
    if order is None and (differs := valid["dmy"] & (read["dmy"] != read["mdy"])).any():
        raise InputError(f"{texts[differs.argmax()]!r} could be day-first or month-first; {settle}")
    _require_the_year_last(short, order or "dmy")
    return order


def _require_the_year_last(dates: dict[str, Parts], order: str) -> None:
    """Refuses dates with a year of two digits, if it looks as if that came first.

    A day that is taken for the year scatters a log over decades. If it is always the 1st, it puts all of it in 2001.
    """
    dates = {text: parts for text, parts in dates.items() if len(parts[0]) <= 2}
    year_last, year_first = (np.array([_from_parts(p, way) for p in dates.values()]) for way in (order, "ymd"))
    is_possible = ~np.isnan(year_first)
    if is_possible.sum() <= max(1, 0.9 * len(dates)):
        return
    firsts, _, lasts = ({int(number) for number in numbers} for numbers in zip(*dates.values(), strict=True))
    if firsts == {1}:  # the 1st of each month, and not the year 2001
        return
    year_last, year_first = year_last[is_possible], year_first[is_possible]
    fits_better = np.isnan(year_last).any() or np.ptp(year_first) < np.ptp(year_last)
    would_all_be_in_2001 = lasts == {1}
    if fits_better or would_all_be_in_2001:
        raise InputError(f"{next(iter(dates))!r} may start with its year; settle it with --date-order ymd, dmy or mdy")


def _from_parts(parts: Sequence[str], order: str) -> float:
    by_role = dict(zip("ymd" if len(parts[0]) > 2 else order, parts, strict=True))
    try:
        day = date(full_year(int(by_role["y"])), int(by_role["m"]), int(by_role["d"]))
    except (ValueError, OverflowError):
        return np.nan
    return seconds_at(day) if len(by_role["y"]) in (2, 4) else np.nan


def _from_one_word(text: str, from_1904: bool) -> float:
    if compact := _COMPACT.fullmatch(text):
        return _from_parts(compact.groups(), "ymd")
    if in_a_week := _DAY_OF_A_WEEK.fullmatch(text):
        try:
            return seconds_at(date.fromisocalendar(*map(int, in_a_week.groups())))
        except ValueError:
            return np.nan
    if (unix := UNIX.fullmatch(text)) and unix["milliseconds"]:
        text = unix["milliseconds"]
    if not re.fullmatch(r"\d+([.,]\d+)?", text):
        return np.nan
    value = float(text.replace(",", "."))
    if 20_000 <= value < 80_000:  # a spreadsheet's day number
        days = value + _DAYS_TO_1904 if from_1904 else value
        return float(round((days - _EXCEL_EPOCH) * DAY))
    return next((value / unit for unit in (1, 1000) if _FIRST_UNIX <= value / unit < _LAST_UNIX), np.nan)
