"""Weeks, months and quarters, and the names by which tables give them, in any language."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError

_ENGLISH = "january february march april may june july august september october november december"

DAY = 86_400
FIRST_YEAR, LAST_YEAR = 1950, 2200  # exports write 1900-01-01 or 9999-12-31 for "no date"
_EPOCH = date(1970, 1, 1).toordinal()
_MADE_UP_YEAR = 2001  # it began on a Monday

_YEAR, _SEPARATOR, _WEEK = r"(?P<year>\d{4})", r"[-/. _]?", r"(?:week|wk|cw|kw|w)\.? ?(?P<number>\d\d?)"
_NAME = r"(?P<name>[^\W\d]{3,})\.?"


def plain(word: str) -> str:
    """A word without case, accents and points."""
    return "".join(char for char in unicodedata.normalize("NFKD", word.casefold()) if char.isalpha())


def _with_abbreviations(names: Iterable[tuple[str, int]]) -> dict[str, int]:
    known = {plain(name): month for name, month in names if not any(map(str.isdigit, name))}
    for length in (3, 4):
        starts = [(name[:length], month) for name, month in known.items()]
        known = {start: month for start, month in starts if all(m == month for s, m in starts if s == start)} | known
    return known


@cache
def _locales() -> list[Any]:
    from babel import Locale, localedata

    return [Locale(name) for name in localedata.locale_identifiers() if len(name) == 2]


@cache
def _languages() -> list[dict[str, int]]:
    forms = [(context, width) for context in ("format", "stand-alone") for width in ("wide", "abbreviated")]
    found = []
    for locale in _locales():
        names = [(name, month) for context, width in forms for month, name in locale.months[context][width].items()]
        if locale.language == "de":
            names.append(("Mrz", 3))  # as Windows has it
        found.append(_with_abbreviations(names))
    return found


def months_in(dates: set[tuple[str, ...]]) -> dict[str, int]:
    """The month of each word, in the language that can read most of these dates, given by their plain words."""
    english = _with_abbreviations(zip(_ENGLISH.split(), range(1, 13), strict=True))

    def readable(months: dict[str, int]) -> int:
        return sum(any(word in months for word in words) for words in dates)

    if readable(english) == len(dates):
        return english
    most = max(map(readable, _languages()))
    if most == readable(english):
        return english
    best, *rivals = (months for months in _languages() if readable(months) == most)
    for word in {word for words in dates for word in words if word in best}:
        if any(months.get(word, best[word]) != best[word] for months in rivals):
            raise InputError(f"the month {word!r} differs between languages; write the dates in numbers")
    return english | best


@cache
def half_of_day(word: str) -> str | None:
    """Whether a word means am or pm."""
    if word in ("am", "pm"):
        return word
    tables = (locale.day_periods["format"][width] for locale in _locales() for width in ("abbreviated", "wide"))
    halves = {half for table in tables for half in ("am", "pm") if plain(table.get(half, "")) == word}
    return halves.pop() if len(halves) == 1 else None


class Period(NamedTuple):
    """A length of time: so many days ("D") or months ("M")."""

    unit: Literal["D", "M"]
    length: int

    def __str__(self) -> str:
        usual = {DAILY: "a day", WEEKLY: "a week", MONTHLY: "a month", QUARTERLY: "a quarter"}
        return usual.get(self, f"{self.length} {'days' if self.unit == 'D' else 'months'}")

    def units_at(self, seconds: Floats) -> Ints:
        """The days or months since 1970, at these times."""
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
    """The seconds since 1970 at these days or months; NaN for a year that no log has."""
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
    # 202413 shows that 202401 is a week or a day.
    if not found or any(int(texts[at][-2:]) > 12 for at in found if re.fullmatch(r"\d{4}[-/. _]?\d\d", texts[at])):
        return None
    months = months_in({(plain(parts["name"]),) for _, parts in found.values() if "name" in parts})
    kinds = [period for period, _ in found.values()]
    period, starts = max(dict.fromkeys(kinds), key=kinds.count), np.full(len(texts), np.nan)
    for at, (kind, parts) in found.items():
        number = months.get(plain(parts["name"]), 0) if "name" in parts else int(parts["number"])
        if kind == period:
            starts[at] = _start(period, full_year(int(parts["year"])), number)
    known = starts[~np.isnan(starts)]
    if not known.size:
        return None
    # In Jan-05 the number may be a day. Taken for years, days leave the months far apart.
    has_short_years = any(len(parts["year"]) == 2 for _, parts in found.values())
    if has_short_years and np.ptp(MONTHLY.units_at(known)) > QUARTERLY.length * len(known):
        return None
    return period, starts


def _start(period: Period, year: int, number: int) -> float:
    try:
        if period == WEEKLY:
            return seconds_at(date.fromisocalendar(year, number, 1))
        return seconds_at(date(year, (number - 1) * period.length + 1, 1))
    except ValueError:
        return np.nan


class Yearless(NamedTuple):
    """Periods whose headings name no year."""

    period: Period
    starts: Floats  # in made-up years; NaN for any other heading
    passes_new_year: bool


def periods_without_a_year(headings: Sequence[str]) -> Yearless | None:
    """Reads headings such as Jan or Week 1. They must follow each other, forwards or backwards."""
    weeks = [re.fullmatch(_WEEK, heading, re.IGNORECASE) for heading in headings]
    if any(weeks):
        period, numbers = WEEKLY, np.array([int(week["number"]) if week else 0 for week in weeks])
    else:
        names = [plain(heading) if heading.rstrip(".").isalpha() else "" for heading in headings]
        months = months_in({(name,) for name in names if name})
        period, numbers = MONTHLY, np.array([months.get(name, 0) for name in names])
    places, last_of_a_year = np.flatnonzero(numbers), 52 if period == WEEKLY else 12
    for in_order in (places, places[::-1]):
        before, after = numbers[in_order[:-1]], numbers[in_order[1:]]
        is_new_year = (after == 1) & (before >= last_of_a_year)
        if len(places) >= 3 and ((after == before + 1) | is_new_year).all():
            origin = period.units_at(np.array([seconds_at(date(_MADE_UP_YEAR, 1, 1))]))
            starts = np.full(len(headings), np.nan)
            starts[in_order] = period.start_of(origin + period.length * (before[0] - 1 + np.arange(len(places))))
            return Yearless(period, starts, bool(is_new_year.any()))
    return None
