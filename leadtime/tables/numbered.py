"""Periods that name no year, such as Jan, W0 or d_1. They are given made-up dates."""

import re
from collections import Counter
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.tables.periods import (
    FIRST_YEAR,
    LAST_YEAR,
    MONTHLY,
    QUARTERLY,
    WEEKLY,
    YEARLY,
    Meant,
    Period,
    months_in,
    period_called,
    plain,
    seconds_at,
)

_MADE_UP_YEAR = 2001  # it began on a Monday
_NUMBERED = re.compile(r"(?P<word>[^\W\d_]*)[._ ]*(?P<number>\d{1,4})")
_ANY_PERIOD = ("", "p", "t", "period", "periode", "cycle")
_IN_A_YEAR = {WEEKLY: 52, MONTHLY: 12, QUARTERLY: 4}
_FEWEST = 3


class Yearless(NamedTuple):
    """Periods whose names have no year."""

    period: Period
    starts: Floats  # in made-up years; NaN for any other text
    passes_new_year: bool
    doubt: str = ""  # a warning, if the length of the period is a guess


def periods_without_a_year(texts: Sequence[str], meant: Meant, may_skip: bool) -> Yearless | None:
    """Reads distinct texts, in the order of the table.

    If they follow each other, forwards or backwards, they may run into a new year. Otherwise they go by their numbers,
    if they ``may_skip`` and come in any order.
    """
    found = _months(texts) or _numbers(texts, meant)
    if found is None:
        return None
    period, numbers, doubt = found
    places, starts = np.flatnonzero(numbers >= 0), np.full(len(texts), np.nan)
    origin = period.units_at(np.array([seconds_at(date(_MADE_UP_YEAR, 1, 1))]))
    if period == YEARLY and numbers[places].min() >= FIRST_YEAR:
        numbers = numbers - _MADE_UP_YEAR + 1
    for in_order in (places, places[::-1]):
        before, after = numbers[in_order[:-1]], numbers[in_order[1:]]
        is_new_year = (after == 1) & (before >= _IN_A_YEAR.get(period, np.inf))
        if ((after == before + 1) | is_new_year).all():
            starts[in_order] = period.start_of(origin + period.length * (before[0] - 1 + np.arange(len(places))))
            return Yearless(period, starts, bool(is_new_year.any()), doubt)
    if not may_skip:
        return None
    starts[places] = period.start_of(origin + period.length * (numbers[places] - 1))
    return Yearless(period, starts, False, doubt)


def _months(texts: Sequence[str]) -> tuple[Period, Ints, str] | None:
    names = [plain(text) if text.rstrip(".").isalpha() else "" for text in texts]
    months = months_in({(name,) for name in names if name})
    numbers = np.array([months.get(name, -1) for name in names])
    return (MONTHLY, numbers, "") if np.count_nonzero(numbers >= 0) >= _FEWEST else None


def _numbers(texts: Sequence[str], meant: Meant) -> tuple[Period, Ints, str] | None:
    """The texts that have the commonest word before their number. That word may say how long a period is."""
    matches = [_NUMBERED.fullmatch(text) for text in texts]
    words = [plain(match["word"]) if match else None for match in matches]
    counts = Counter(word for word in words if word is not None and (word in _ANY_PERIOD or period_called(word)))
    if not counts or counts.most_common(1)[0][1] < _FEWEST:
        return None
    word = counts.most_common(1)[0][0]
    numbers = np.array(
        [int(match["number"]) if match and own == word else -1 for match, own in zip(matches, words, strict=True)]
    )
    are_years = not word and numbers[numbers >= 0].min() >= FIRST_YEAR and numbers.max() <= LAST_YEAR
    if not word and not are_years and numbers.max() >= 1_000:  # such as 2412, for December 2024
        return None
    if period := period_called(word) or meant.stated or (YEARLY if are_years else None):
        return period, numbers, ""
    if meant.cycle is None:
        return None
    return (
        meant.cycle,
        numbers,
        f"Each numbered period was taken for {meant.cycle}, as the cycle is; --period says otherwise.",
    )
