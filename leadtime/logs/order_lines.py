"""Which rows of a log are lines of one order, and which only sum up others."""

import re

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.logs.sheet import SAYS_TOTAL, Sheet
from leadtime.tables.column import Column
from leadtime.tables.periods import DAY

_LONGEST_ORDER = 6 * DAY  # from its first line to its last; numbers that start again every week are further apart
_ROUNDED = re.compile(r"\d(?:[.,](\d+))?E\+(\d\d)", re.IGNORECASE)
_NEARLY_ALL, _BEYOND_CHANCE = 0.95, 3
_MOST_OUTLINES = 50


def is_rounded(name: str) -> bool:
    """Whether a spreadsheet has cut a long number short, as in 5.1E+12."""
    found = _ROUNDED.fullmatch(name)
    return found is not None and len(found[1] or "") < int(found[2])


def has_own_number(numbers: Column) -> Bools:
    """Whether each row has a number that tells its order from others."""
    has_number = numbers.is_filled
    suspects = np.flatnonzero(numbers.containing("+"))
    has_number[suspects] = ~numbers.take(suspects).where(is_rounded)
    return has_number


def orders_by_number(sheet: Sheet, numbers: Column, has_time: Bools, amounts: Floats, warnings: list[str]) -> Ints:
    """A group for each order number. A row without one is an order by itself, or without a time too, a later line."""
    has_number, rows = has_own_number(numbers), np.arange(len(sheet))
    if (rounded := numbers.is_filled & ~has_number).any():
        warnings.append(
            f"{rounded.sum():,} rows have an order number that a spreadsheet has rounded, as "
            f"{numbers[rounded.argmax()]!r} on {sheet.place(rounded)}. Each counts as an order; export the numbers as "
            "text to join them."
        )
    continues = ~has_number & ~has_time & ~sheet.says_total
    continues[-1] &= not (len(sheet) > 3 and np.isclose(amounts[-1], np.nansum(amounts[:-1])))  # a grand total
    groups = np.where(has_number, numbers.groups, len(sheet) + rows)
    return groups[np.maximum.accumulate(np.where(continues, 0, rows))]


def without_reused_numbers(orders: Ints, seconds: Floats, numbers: Column, warnings: list[str]) -> Ints:
    """A number whose rows lie a week or more apart was used again. It then stands for one order on each day."""
    earliest, latest = np.full(orders.max() + 1, np.inf), np.full(orders.max() + 1, -np.inf)
    np.fmin.at(earliest, orders, seconds)
    np.fmax.at(latest, orders, seconds)
    is_reused = latest - earliest > _LONGEST_ORDER
    rows = np.flatnonzero(is_reused[orders] & ~np.isnan(seconds))
    if not rows.size:
        return orders
    examples = ", ".join(map(repr, [name for name in numbers.take(rows[:1000]).texts if name][:3]))
    warnings.append(
        f"{is_reused.sum():,} order numbers come back after a week or more, such as {examples}. "
        "They were taken as reused, so only their rows of one day were joined."
    )
    days = (seconds[rows] // DAY).astype(np.int64)
    days -= days.min()
    separated = orders.copy()
    separated[rows] = len(is_reused) + np.unique(orders[rows] * (days.max() + 1) + days, return_inverse=True)[1]
    return separated


def summary_rows(outlines: Ints, groups: Ints, amounts: Floats) -> tuple[Bools, Bools]:
    """The rows that sum up the others of their group, such as an order: those that surely do, and those that may.

    A sum alone shows nothing, since an order may well have lines of 2, 1 and 1. A summary also looks different from
    the lines: it says "total", or other cells are filled. And nearly all rows that look like it are such sums.
    """
    surely, perhaps = np.zeros((2, len(groups)), dtype=bool)
    amounts = np.nan_to_num(amounts)
    others = np.bincount(groups)[groups] - 1
    is_sum = (others > 0) & np.isclose(amounts, np.bincount(groups, amounts)[groups] - amounts)
    kinds, counts = np.unique(outlines[is_sum & (amounts > 0)], return_counts=True)
    for outline in kinds[np.argsort(-counts)][:_MOST_OUTLINES]:
        looks_so = outlines == outline
        is_alone = np.bincount(groups, looks_so)[groups] == 1
        sums = looks_so & is_alone & is_sum
        if sums.sum() < _NEARLY_ALL * looks_so.sum():
            continue
        of_several = np.count_nonzero(sums & (others > 1) & (amounts > 0))
        # With one line beside it, either row could be the summary. It is the one that lacks a cell, or says so.
        lacks_a_cell = (outlines[~looks_so & np.isin(groups, groups[sums])] & ~outline & ~SAYS_TOTAL).all()
        is_varied = lacks_a_cell and len(np.unique(amounts[sums])) >= _BEYOND_CHANCE
        if outline & SAYS_TOTAL or of_several >= _BEYOND_CHANCE or (is_varied and not surely.any()):
            surely |= sums
        elif of_several and lacks_a_cell:
            perhaps |= sums
    return surely, perhaps
