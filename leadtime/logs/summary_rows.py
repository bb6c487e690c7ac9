"""Finds the rows of a log that only sum up others. Counted as demand, they would double it.

A sum alone shows nothing, since an order may well have lines of 2, 1 and 1. So a row must first be a *suspect*, by a
word such as "total" or by a cell that it lacks. And the sum must be more than chance.
"""

from collections.abc import Iterable

import numpy as np

from dp.arrays import Bools, Floats, Ints

_NEARLY_ALL = 0.95
_TOO_MANY_FOR_CHANCE = 10  # rows that one suspect sums up
_ENOUGH_SUMS = 3
_MOST_OUTLINES = 50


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
