"""Weeks, months and quarters, and the names by which tables give them."""

import re
from collections.abc import Sequence
from datetime import date
from typing import Literal, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.tables.month_names import months_in, plain

DAY = 86_400
FIRST_YEAR, LAST_YEAR = 1950, 2200  # exports write 1900-01-01 or 9999-12-31 for "no date"
_EPOCH = date(1970, 1, 1).toordinal()
_MADE_UP_YEAR = 2001  # it began on a Monday

_YEAR, _SEPARATOR, _WEEK = r"(?P<year>\d{4})", r"[-/. _]?", r"(?:week|wk|cw|kw|w)\.? ?(?P<number>\d\d?)"
_NAME = r"(?P<name>[^\W\d]{3,})\.?"


class Period(NamedTuple):
    """A length of time: so many days ("D") or months ("M")."""

    unit: Literal["D", "M"]
    length: int

    def __str__(self) -> str:
        usual = {DAILY: "a day", WEEKLY: "a week", MONTHLY: "a month", QUARTERLY: "a quarter"}
        return usual.get(self, f"{self.length} {'days' if self.unit == 'D' else 'months'}")

    def units_at(self, seconds: Floats) -> Ints:
        """The days or months since 1970."""
        return np.floor(seconds).astype("datetime64[s]").astype(f"datetime64[{self.unit}]").astype(np.int64)

    def start_of(self, units: Ints) -> Floats:
        return units.astype(f"datetime64[{self.unit}]").astype("datetime64[s]").astype(np.float64)


DAILY, WEEKLY, MONTHLY, QUARTERLY = Period("D", 1), Period("D", 7), Period("M", 1), Period("M", 3)
_NAMED = (
    (WEEKLY, f"{_YEAR}{_SEPARATOR}{_WEEK}"),
    (WEEKLY, f"{_WEEK}[-/., _]+{_YEAR}"),
    (QUARTERLY, rf"{_YEAR}{_SEPARATOR}q(?P<number>\d)"),
    (QUARTERLY, rf"q(?P<number>\d){_SEPARATOR}{_YEAR}"),
    (MONTHLY, rf"{_YEAR}(?:[-/ _]|[- ]?m|年|\.(?=\d\d))(?P<number>\d\d?)月?"),
    (MONTHLY, rf"{_YEAR}(?P<number>\d\d)"),
    (MONTHLY, rf"(?P<number>\d\d?)[-/.]{_YEAR}"),
    (MONTHLY, rf"{_NAME}(?:[-/, ]*| de ){_YEAR}"),
    (MONTHLY, rf"{_YEAR}[-/ ]*{_NAME}"),
    (MONTHLY, rf"{_NAME}[-/ ']+(?P<year>\d\d)"),
)
_PATTERNS = [(period, re.compile(pattern, re.IGNORECASE)) for period, pattern in _NAMED]


def seconds_at(day: date) -> float:
    """Since 1970; NaN for a year that no log has."""
    return float(day.toordinal() - _EPOCH) * DAY if FIRST_YEAR <= day.year <= LAST_YEAR else np.nan


def full_year(year: int) -> int:
    if year > 99:
        return year
    return year + (2000 if year < 69 else 1900)


def named_periods(texts: Sequence[str]) -> tuple[Period, Floats] | None:
    """The kind of period that most of these texts name, and each one's start; NaN for any other text."""
    found: dict[int, tuple[Period, dict[str, str]]] = {}
    for at, text in enumerate(texts):
        matches = ((period, pattern.fullmatch(text)) for period, pattern in _PATTERNS)
        if first := next(((period, match.groupdict()) for period, match in matches if match), None):
            found[at] = first
    if not found or _could_be_something_else([texts[at] for at in found]):
        return None
    months = months_in({(plain(parts["name"]),) for _, parts in found.values() if "name" in parts})
    kinds = [period for period, _ in found.values()]
    period, starts = max(dict.fromkeys(kinds), key=kinds.count), np.full(len(texts), np.nan)
    for at, (kind, parts) in found.items():
        number = months.get(plain(parts["name"]), 0) if "name" in parts else int(parts["number"])
        if kind == period:
            starts[at] = _start(period, full_year(int(parts["year"])), number)
    return None if np.isnan(starts).all() else (period, starts)


def _could_be_something_else(texts: list[str]) -> bool:
    """202413 shows that 202401 is a week or a day. Jan-05 beside Jan-06 is a day without its year."""
    if any(int(text[-2:]) > 12 for text in texts if re.fullmatch(r"\d{4}[-/. _]?\d\d", text)):
        return True
    short = [found.groups() for text in texts if (found := re.fullmatch(r"(\D+)(\d\d)", text))]
    years = {year for _, year in short}
    return len(years) > 1 + (len(short) + 3) // 4


def _start(period: Period, year: int, number: int) -> float:
    try:
        if period == WEEKLY:
            return seconds_at(date.fromisocalendar(year, number, 1))
        return seconds_at(date(year, (number - 1) * period.length + 1, 1))
    except ValueError:
        return np.nan


def periods_without_a_year(headings: Sequence[str]) -> tuple[Period, Floats] | None:
    """For headings such as Jan or Week 1, in their order. The years are made up; a lower number starts the next."""
    weeks = [re.fullmatch(_WEEK, heading, re.IGNORECASE) for heading in headings]
    if any(weeks):
        period, numbers = WEEKLY, [int(week["number"]) if week else 0 for week in weeks]
    else:
        months = months_in({(plain(heading),) for heading in headings})
        period, numbers = (
            MONTHLY,
            [months.get(plain(name), 0) if name.rstrip(".").isalpha() else 0 for name in headings],
        )
    if np.count_nonzero(numbers) < 3:
        return None
    units, passed, latest = np.zeros(len(headings), dtype=np.int64), 0, 0
    for at in np.flatnonzero(numbers):
        if numbers[at] < latest:
            passed += max(latest, 52 if period == WEEKLY else 12)
        latest = numbers[at]
        units[at] = (passed + latest - 1) * period.length
    origin = period.units_at(np.array([seconds_at(date(_MADE_UP_YEAR, 1, 1))]))
    return period, np.where(np.array(numbers) > 0, period.start_of(origin + units), np.nan)
