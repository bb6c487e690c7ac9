"""The labels of a table of totals: which say what a row is a total of, and which a pivot table has left blank."""

from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Ints
from leadtime.logs.sheet import Sheet
from leadtime.tables.blocks import TextColumn, combinations


def fill_in_labels(sheet: Sheet, columns: list[int], has_a_figure: Bools) -> None:
    """Repeats each label in the empty cells below it, if the table is laid out as a pivot table is.

    Such a table prints a label only once within its outer labels, and no two of its rows have all labels alike.
    A log in which some cells are just missing breaks one of those rules, and is left as it is.
    """
    if not columns:
        return
    is_filled = np.array([sheet.columns[at].is_filled for at in columns])
    labels_printed = is_filled.sum(axis=0)
    rows = np.flatnonzero((labels_printed >= np.where(has_a_figure, 1, 2)) & ~sheet.says_total)
    if is_filled[:, rows].all() or not is_filled[:, rows[0]].all():
        return
    sources = np.tile(np.arange(len(sheet)), (len(columns), 1))
    sources[:, rows] = rows[np.maximum.accumulate(np.where(is_filled[:, rows], np.arange(len(rows)), 0), axis=1)]
    labels = [sheet.columns[at].codes[source[rows]] for at, source in zip(columns, sources, strict=True)]
    if combinations(*labels).max() + 1 < len(rows):
        return
    filled_in = {}
    for at, source, is_printed in zip(columns, sources, is_filled[:, rows], strict=True):
        if is_printed.all():
            continue
        # This column's group: itself, and the outer labels, which change only where it is printed.
        group = combinations(*(each for each in labels if is_printed[1:][np.diff(each) != 0].all()))
        if len(np.unique(group[is_printed])) < is_printed.sum():
            return
        filled_in[at] = sheet.columns[at].take(source)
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
