"""Months and halves of the day in any language, from Babel's copy of the Unicode locale data."""

import unicodedata
from collections.abc import Iterable
from functools import cache
from typing import Any

from dp.errors import InputError

_ENGLISH = "january february march april may june july august september october november december"


def plain(word: str) -> str:
    """Without case, accents and points."""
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
