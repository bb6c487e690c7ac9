"""Weeks, months and quarters, and the names by which tables give them, in any language."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from functools import cache
from typing import Any, Literal, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError

ENGLISH_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)

_COMMON = ("en", "de", "fr", "es", "it", "nl")

DAY = 86_400
DAYS_IN_A_MONTH = 365 / 12
FIRST_YEAR, LAST_YEAR = 1950, 2200  # exports write 1900-01-01 or 9999-12-31 for "no date"
_EPOCH = date(1970, 1, 1).toordinal()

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
    english = _with_abbreviations(zip(ENGLISH_MONTHS, range(1, 13), strict=True))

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


def is_a_month(word: str) -> bool:
    """Whether a plain word names a month in one of the languages that most tables are in."""
    languages = (months for locale, months in zip(_locales(), _languages(), strict=True) if locale.language in _COMMON)
    return any(word in months for months in languages)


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
        usual = {DAILY: "a day", WEEKLY: "a week", MONTHLY: "a month", QUARTERLY: "a quarter", YEARLY: "a year"}
        return usual.get(self, f"{self.length} {'days' if self.unit == 'D' else 'months'}")

    @property
    def mean_days(self) -> float:
        return self.length * (DAYS_IN_A_MONTH if self.unit == "M" else 1)

    def units_at(self, seconds: Floats) -> Ints:
        """The days or months since 1970, at these times."""
        return np.floor(seconds).astype("datetime64[s]").astype(f"datetime64[{self.unit}]").astype(np.int64)

    def start_of(self, units: Ints) -> Floats:
        return units.astype(f"datetime64[{self.unit}]").astype("datetime64[s]").astype(np.float64)


DAILY, WEEKLY, MONTHLY = Period("D", 1), Period("D", 7), Period("M", 1)
QUARTERLY, YEARLY = Period("M", 3), Period("M", 12)
_WORDS = {
    DAILY: "day days d dd tag jour dia",
    WEEKLY: "week weeks wk wks w cw kw woche semaine semana",
    MONTHLY: "month months m mm mo mth monat mois mes",
    QUARTERLY: "quarter quarters q qtr quartal trimestre",
    YEARLY: "year years y yr fy jahr annee ano anno jaar",
}
_CALLED = {word: period for period, words in _WORDS.items() for word in words.split()}

# A year and a bare number is a month, unless something shows that it is a week or a quarter.
_NUMBERED = (
    rf"{_YEAR}(?:[-/ _]|\.(?=\d\d))(?P<number>\d\d?)",
    rf"{_YEAR}(?P<number>\d\d)",
    rf"(?P<number>\d\d?)[-/.]{_YEAR}",
)
_NAMED = (
    (WEEKLY, f"{_YEAR}{_SEPARATOR}{_WEEK}"),
    (WEEKLY, f"{_WEEK}[-/., _]+{_YEAR}"),
    (QUARTERLY, rf"{_YEAR}{_SEPARATOR}q(?P<number>\d)"),
    (QUARTERLY, rf"q(?P<number>\d){_SEPARATOR}{_YEAR}"),
    (MONTHLY, rf"{_YEAR}(?:[- ]?m|年)(?P<number>\d\d?)月?"),
    (MONTHLY, rf"{_NAME}(?:[-/, ]*| de ){_YEAR}"),
    (MONTHLY, rf"{_YEAR}[-/ ]*{_NAME}"),
    (MONTHLY, rf"{_NAME}[-/ ']*(?P<year>\d\d)"),
    *((None, pattern) for pattern in _NUMBERED),
)
_PATTERNS = [(period, re.compile(pattern, re.IGNORECASE)) for period, pattern in _NAMED]
_RANGE = re.compile(r"(\d{4}-\d\d-\d\d) ?(?:/|to|-|–) ?(\d{4}-\d\d-\d\d)")
_MOST_FISCAL_PERIODS = 16  # an accounting year may have some after the 12th


class Meant(NamedTuple):
    """What is known of how long a table's periods are, beyond their own names."""

    stated: Period | None = None  # by the user, or by the heading of their column
    cycle: Period | None = None  # the length of the user's cycle, which is only a hint


class Named(NamedTuple):
    """Texts that name periods."""

    period: Period
    starts: Floats  # NaN for any other text
    doubt: str = ""  # a warning, if the length of the period is a guess


def period_called(text: str) -> Period | None:
    """The period that a word or a heading speaks of, as "wk" or "Calendar week" do. A year gives way to its parts."""
    words = [plain(word) for word in re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))]
    periods = {_CALLED[word] for word in words if word in _CALLED and (len(word) > 1 or len(words) == 1)}
    periods = periods - {YEARLY} or periods
    return periods.pop() if len(periods) == 1 else None


def seconds_at(day: date) -> float:
    """The seconds since 1970 at these days or months; NaN for a year that no log has."""
    return float(day.toordinal() - _EPOCH) * DAY if FIRST_YEAR <= day.year <= LAST_YEAR else np.nan


def full_year(year: int) -> int:
    if year > 99:
        return year
    return year + (2000 if year < 69 else 1900)


def named_periods(texts: Sequence[str], meant: Meant) -> Named | None:
    """The kind of period that most of these texts name, and each one's start."""
    if ranges := _ranges(texts):
        return ranges
    matched: dict[int, tuple[Period | None, dict[str, str]]] = {}
    for at, text in enumerate(texts):
        matches = ((period, pattern.fullmatch(text)) for period, pattern in _PATTERNS)
        if first := next(((period, match.groupdict()) for period, match in matches if match), None):
            matched[at] = first
    bare = {texts[at]: parts for at, (period, parts) in matched.items() if period is None}
    of_a_number, doubt = _period_of_a_number(bare, meant) if bare else (MONTHLY, "")
    if not matched or of_a_number is None:
        return None
    found = {at: (period or of_a_number, parts) for at, (period, parts) in matched.items()}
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
    return Named(period, starts, doubt)


def _period_of_a_number(by_text: dict[str, dict[str, str]], meant: Meant) -> tuple[Period | None, str]:
    """What the 03 of 202503 is, or None if that is unknown; and a warning, if it is a guess."""
    if meant.stated in (WEEKLY, MONTHLY, QUARTERLY):
        return meant.stated, ""
    pairs = {(int(parts["year"]), int(parts["number"])) for parts in by_text.values()}
    highest, example = max(number for _, number in pairs), next(iter(by_text))
    if highest > 12:
        may_be_days = all(re.fullmatch(r"\d\d(0[1-9]|1[0-2])[0-3]\d", text) for text in by_text)
        return WEEKLY if _MOST_FISCAL_PERIODS < highest <= 53 and not may_be_days else None, ""
    turns_the_year = any((year + 1, 1) in pairs for year, number in pairs if number == 12)
    if turns_the_year or not re.fullmatch(r"\d{4} ?\d\d?", example):  # 2025-03 is the usual way to write a month
        return MONTHLY, ""
    if meant.cycle is not None and meant.cycle.unit == "D":
        raise InputError(f"{example!r} could be a month or a week; settle it with --period month or --period week")
    return MONTHLY, f"{example} was read as a year and a month; for weeks, use --period week."


def _ranges(texts: Sequence[str]) -> Named | None:
    """Periods that are given by their first and their last day, as pandas writes its weeks."""
    periods, starts = [], np.full(len(texts), np.nan)
    for at, match in enumerate(map(_RANGE.fullmatch, texts)):
        if match is None:
            continue
        try:
            first, after = date.fromisoformat(match[1]), date.fromisoformat(match[2]) + timedelta(1)
        except (ValueError, OverflowError):
            continue
        months = 12 * (after.year - first.year) + after.month - first.month
        periods.append((at, Period("M", months) if first.day == after.day == 1 else Period("D", (after - first).days)))
        starts[at] = seconds_at(first)
    usual = Counter(period for _, period in periods).most_common(1)
    if not usual or usual[0][0].length < 1:
        return None
    starts[[at for at, period in periods if period != usual[0][0]]] = np.nan
    return Named(usual[0][0], starts)


def _start(period: Period, year: int, number: int) -> float:
    try:
        if period == WEEKLY:
            return seconds_at(date.fromisocalendar(year, number, 1))
        return seconds_at(date(year, (number - 1) * period.length + 1, 1))
    except ValueError:
        return np.nan
