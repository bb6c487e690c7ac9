"""Finds the rows of a log that are no orders by themselves: totals, and the lines of one order.

A total would double the demand. But a sum alone shows nothing, since an order may well have lines of 2, 1 and 1. So a
row must first be a *suspect*, by a word such as "total" or by a cell that it lacks. And the sum must be more than
chance.
"""

import re
from collections.abc import Iterable

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.logs.sheet import Sheet
from leadtime.tables.blocks import TextColumn
from leadtime.tables.periods import DAY

_NEARLY_ALL = 0.95
_TOO_MANY_FOR_CHANCE = 10  # rows that one suspect sums up
_ENOUGH_SUMS = 3
_MOST_OUTLINES = 50

_LONGEST_ORDER = 6 * DAY  # from its first line to its last; numbers that start again every week are further apart
_ROUNDED = re.compile(r"\d(?:[.,](\d+))?E\+(\d\d)", re.IGNORECASE)
_FEWEST_ABOVE_A_TOTAL = 10


def rows_summed(suspects: Bools, groups: Ints, amounts: Floats) -> Ints:
    """For each suspect, the number of other rows whose sum it is; else 0.

    Those are all the others of its group, or the ones since the group's previous suspect.
    """
    by_group = np.argsort(groups, kind="stable")
    is_suspect, group, amount = suspects[by_group], groups[by_group], np.nan_to_num(amounts[by_group])
    starts_a_run = np.append(True, is_suspect[:-1] | (np.diff(group) != 0))
    summed = np.zeros(len(groups), dtype=np.int64)
    for part in (np.cumsum(starts_a_run), group):
        count, total = (np.bincount(part, ~is_suspect * weight)[part] for weight in (1, amount))
        is_sum = is_suspect & (count > 0) & np.isclose(amount, total)
        summed[by_group[is_sum]] = count[is_sum]
    return summed


def sure_sums(suspects: Bools, groupings: Iterable[Ints], amounts: Floats, say_total: bool = False) -> Bools:
    """The suspects that sum up very many rows. If nearly all suspects are sums, the others that are, too."""
    if not suspects.any():
        return suspects
    summed = np.max([rows_summed(suspects, groups, amounts) for groups in groupings], axis=0)
    is_sum: Bools = summed > 0
    # To equal a single row proves little: two lines of an order often have the same quantity.
    is_telling = summed.max() > 1 or (say_total and is_sum.sum() >= _ENOUGH_SUMS)
    return is_sum if is_telling and is_sum.sum() >= _NEARLY_ALL * suspects.sum() else summed >= _TOO_MANY_FOR_CHANCE


def sums_without_a_word(outlines: Ints, groups: Ints, amounts: Floats) -> tuple[Bools, Bools]:
    """The rows that surely sum up their group, and those that may.

    The suspects are all the rows of one outline, if they lack a cell that the rest of their groups have, such as the
    item. They are sure if several of them sum up two rows or more.
    """
    surely, perhaps = np.zeros((2, len(groups)), dtype=bool)
    kinds, counts = np.unique(outlines[_is_sum_of_the_rest(groups, amounts)], return_counts=True)
    for outline in kinds[np.argsort(-counts)][:_MOST_OUTLINES]:
        suspects = outlines == outline
        summed = rows_summed(suspects, groups, amounts)
        is_sum = summed > 0
        their_lines = ~suspects & np.isin(groups, groups[is_sum])
        lacking = np.bitwise_and.reduce(outlines[their_lines]) & ~outline
        if not lacking or is_sum.sum() < _NEARLY_ALL * suspects.sum():
            continue
        of_several = np.count_nonzero((summed > 1) & (amounts > 0))
        if of_several >= _ENOUGH_SUMS or summed.max() >= _TOO_MANY_FOR_CHANCE:
            surely |= is_sum
        elif of_several or len(np.unique(amounts[is_sum])) >= _ENOUGH_SUMS:
            perhaps |= is_sum
    return surely, perhaps


def sums_in_every_period(periods: Ints, amounts: Floats) -> Bools:
    """In a table of totals, the rows that sum up two others or more, if nearly every period has one."""
    is_sum = _is_sum_of_the_rest(periods, amounts) & (np.bincount(periods)[periods] > 2)
    busy = np.count_nonzero(np.bincount(periods, np.nan_to_num(amounts)))
    is_everywhere = len(np.unique(periods[is_sum])) >= max(_ENOUGH_SUMS, _NEARLY_ALL * busy)
    return is_sum & is_everywhere


def _is_sum_of_the_rest(groups: Ints, amounts: Floats) -> Bools:
    amounts = np.nan_to_num(amounts)
    return (amounts > 0) & np.isclose(2 * amounts, np.bincount(groups, amounts)[groups])


def is_rounded(name: str) -> bool:
    """Whether a spreadsheet has cut a long number short, as in 5.1E+12."""
    found = _ROUNDED.fullmatch(name)
    return found is not None and len(found[1] or "") < int(found[2])


def has_own_number(numbers: TextColumn) -> Bools:
    """Whether each row has a number that tells its order from others."""
    has_number = numbers.is_filled
    suspects = np.flatnonzero(numbers.containing("+"))
    has_number[suspects] = ~numbers.take(suspects).where(is_rounded)
    return has_number


def later_lines(suspects: Bools, amounts: Floats) -> Bools:
    """The rows without a number or a time that continue an order: no subtotal, and no total of all the rows above."""
    places, figures = np.arange(len(amounts)), np.nan_to_num(amounts)
    is_grand_total = (places >= _FEWEST_ABOVE_A_TOTAL) & np.isclose(2 * figures, np.cumsum(figures))
    return suspects & ~is_grand_total & ~sure_sums(suspects, [0 * places], amounts)


def orders_by_number(sheet: Sheet, numbers: TextColumn, is_later_line: Bools, warnings: list[str]) -> Ints:
    """A group for each order number. A row without one is an order by itself, unless it continues the row above."""
    has_number, rows = has_own_number(numbers), np.arange(len(sheet))
    if (rounded := numbers.is_filled & ~has_number).any():
        warnings.append(
            f"{rounded.sum():,} rows have an order number that a spreadsheet has rounded, as "
            f"{numbers[rounded.argmax()]!r} on {sheet.place(rounded)}. Each counts as an order; export the numbers as "
            "text to join them."
        )
    if is_later_line.any():
        sheet.table.note(
            f"{is_later_line.sum():,} rows with no number and no time, the first on {sheet.place(is_later_line)}, "
            "were added to the order above them"
        )
    groups = np.where(has_number, numbers.groups, len(sheet) + rows)
    first_line_above = np.maximum.accumulate(np.where(is_later_line, 0, rows))
    return groups[first_line_above]


def without_reused_numbers(orders: Ints, seconds: Floats, numbers: TextColumn, warnings: list[str]) -> Ints:
    """A number whose rows lie a week or more apart was used again. It then stands for one order on each day."""
    earliest, latest = np.full(orders.max() + 1, np.inf), np.full(orders.max() + 1, -np.inf)
    np.fmin.at(earliest, orders, seconds)
    np.fmax.at(latest, orders, seconds)
    is_reused = latest - earliest > _LONGEST_ORDER
    takes_days = (latest - earliest >= DAY / 2) & (np.floor(latest / DAY) > np.floor(earliest / DAY)) & ~is_reused

    def examples(is_named: Bools) -> str:
        names = numbers.take(np.flatnonzero(is_named[orders])[:1000]).texts
        return ", ".join(map(repr, [name for name in names if name][:3]))

    if takes_days.any():
        warnings.append(
            f"{takes_days.sum():,} order numbers have rows on several days of a week, such as {examples(takes_days)}. "
            "Each counts as one order; if the numbers are reused, leave out --order-id."
        )
    rows = np.flatnonzero(is_reused[orders] & ~np.isnan(seconds))
    if not rows.size:
        return orders
    warnings.append(
        f"{is_reused.sum():,} order numbers come back after a week or more, such as {examples(is_reused)}. "
        "They were taken as reused, so only their rows of one day were joined."
    )
    days = (seconds[rows] // DAY).astype(np.int64)
    days -= days.min()
    separated = orders.copy()
    separated[rows] = len(is_reused) + np.unique(orders[rows] * (days.max() + 1) + days, return_inverse=True)[1]
    return separated
