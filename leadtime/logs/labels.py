"""The labels of a table of totals: which say what a row is a total of, and which a pivot table has left blank."""

from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Ints
from leadtime.logs.sheet import Sheet
from leadtime.tables.blocks import TextColumn, combinations


def fill_in_labels(sheet: Sheet, columns: list[int], has_a_figure: Bools) -> None:
    """Repeats each label in the empty cells below it, if the table is laid out as a pivot table is.

    Such a table prints a label only once within the labels to its left, and no two of its rows have all labels alike.
    A log in which some cells are just missing breaks one of those rules, and is left as it is.
    """
    if not columns:
        return
    is_filled = np.array([sheet.columns[at].is_filled for at in columns])
    rows = np.flatnonzero(has_a_figure & ~sheet.says_total & is_filled.any(axis=0))
    if is_filled[:, rows].all() or not is_filled[:, rows[0]].all():
        return
    labels, filled_in = np.zeros(len(rows), dtype=np.int64), {}
    for at, is_printed in zip(columns, is_filled[:, rows], strict=True):
        sources = np.arange(len(sheet))
        sources[rows] = rows[np.maximum.accumulate(np.where(is_printed, np.arange(len(rows)), 0))]
        outer, labels = labels, combinations(labels, sheet.columns[at].codes[sources[rows]])
        if not is_printed.all():
            starts_a_group = np.diff(outer, prepend=-1) != 0
            if len(np.unique(labels[is_printed])) < is_printed.sum() or not is_printed[starts_a_group].all():
                return
            filled_in[at] = sheet.columns[at].take(sources)
    if labels.max() + 1 < len(rows):
        return
    sheet.columns |= filled_in
    sheet.is_repeat[rows] = False
    names = " and ".join(repr(sheet.table.header[at].strip()) for at in filled_in)
    sheet.table.note(f"the labels in {names} are printed once, so each was taken for the empty cells below it too")


class Difference(NamedTuple):
    """Two rows that would be added up, and a column that tells them apart."""

    heading: str
    lines: tuple[int, int]
    values: tuple[str, str]


def difference_within(sheet: Sheet, rows: Ints, totals: Ints, added_over: list[int]) -> Difference | None:
    """Looks for an unused column that sorts the rows of one total into kinds, such as "units" and "revenue".

    ``totals`` says to which each of the ``rows`` belongs. Rows that differ in a column of ``added_over`` are meant to
    be added. Only a log with such rows needs the other columns, so they are read only here.
    """
    table = sheet.table
    unused = [at for at in table.unused_columns() if at not in added_over]
    if not unused:
        return None
    others = Sheet(table, [*unused, *added_over])
    places = np.searchsorted(others.lines, sheet.lines[rows])
    totals = combinations(totals, *(others.columns[at].codes[places] for at in added_over))
    first_of_its_total = np.unique(totals, return_index=True)[1][totals]
    candidates = {at: others.columns[at].take(places) for at in unused}
    for at, column in sorted(candidates.items(), key=lambda item: _rank(item[1])):
        differs = column.codes != column.codes[first_of_its_total]
        is_a_kind = 2 * len(column.texts) <= len(rows)  # and not an amount or a number that each row has for itself
        if is_a_kind and differs.any():
            one, other = int(first_of_its_total[differs.argmax()]), int(differs.argmax())
            lines = int(sheet.lines[rows[one]]), int(sheet.lines[rows[other]])
            return Difference(table.header[at].strip(), lines, (column[one], column[other]))
    return None


def _rank(column: TextColumn) -> tuple[bool, int]:
    """Words come before numbers, and few kinds before many."""
    return all(text[:1] in "0123456789-" for text in column.texts), len(column.texts)
