"""The labels of a table of totals: which say what a row is a total of, and which a pivot table has left blank."""

import re
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.logs.order_log import LogFormat
from leadtime.logs.sheet import Sheet, listed
from leadtime.tables.blocks import combinations
from leadtime.tables.rows import is_summary_word

_A_FIGURE = re.compile(r".*\b(ytd|price|cost|stock|on hand|inventory|lead time|budget|forecast|target)\b.*")


def has_no_heading(key: str) -> bool:
    """pandas writes "Unnamed: 3" for a column that had none."""
    return not key or key.startswith("unnamed:")


def heads_another_figure(key: str) -> bool:
    """Whether a heading is that of a total, a price or another figure that is not one period's demand."""
    return is_summary_word(key) or bool(_A_FIGURE.fullmatch(key))


def fill_in_labels(
    sheet: Sheet, layout: LogFormat, columns: list[int], of_times: list[int], has_a_figure: Bools
) -> None:
    """Repeats each label in the empty cells below it, if the table is laid out as a pivot table is.

    A pivot table prints "north" once, and then lists all its items. So no two rows have all labels alike, and no label
    is printed twice for one group. A column that is just sparse, such as a status, could pass those tests. It is left
    as it is unless the rows need it to tell them apart, or it stands where an outer label would. Its place alone is
    too little to remove rows by, so a column that a filter excludes by gets a warning instead.
    """
    if all(sheet.columns[at].is_filled.all() for at in columns):
        return
    table = sheet.table
    of_products = [table.column(name) for name in listed(layout.product)]
    excluding = {table.column(name) for name in layout.without if name != layout.customer} - {*of_products, *of_times}
    rows = _rows_of_the_body(sheet, columns, has_a_figure)
    printed = {at: sheet.columns[at].is_filled[rows] for at in columns}
    places = np.arange(len(rows))
    sources = {at: rows[np.maximum.accumulate(np.where(printed[at], places, 0))] for at in columns}
    candidates = [at for at in columns if len(rows) and printed[at][0] and not printed[at].all()]
    if not candidates:
        return
    labels = {at: sheet.columns[at].codes[sources[at] if at in candidates else rows] for at in columns}
    if not _are_distinct(list(labels.values())):
        return

    def is_printed_once(at: int) -> bool:
        changes_only_there = {other: printed[at][1:][np.diff(codes) != 0].all() for other, codes in labels.items()}
        if at in of_products and not all(changes_only_there[other] for other in of_products if other < at):
            return False  # a new item with no size does not have the size of the item above
        group = combinations(*(labels[other] for other in columns if changes_only_there[other]))
        return _are_distinct([group[printed[at]]])

    filled = []
    for at in filter(is_printed_once, candidates):
        is_needed = not _are_distinct([codes for other, codes in labels.items() if other != at] or [0 * places])
        is_outer = at < max(of_products, default=-1) or (at in of_products + of_times and printed[at].mean() < 0.5)
        if is_needed or (is_outer and at not in excluding):
            filled.append(at)
        elif is_outer:
            table.doubts.append(
                f"--filter kept the rows whose {table.header[at].strip()!r} is empty. If such a cell stands for the "
                "label above it, fill the column in."
            )
    for at in filled:
        source = np.arange(len(sheet))
        source[rows] = sources[at]
        sheet.columns[at] = sheet.columns[at].take(source)
    if filled:
        sheet.is_repeat[rows] = False
        names = " and ".join(repr(table.header[at].strip()) for at in filled)
        table.note(f"the labels in {names} are printed once, so each was taken for the empty cells below it too")


def _rows_of_the_body(sheet: Sheet, columns: list[int], has_a_figure: Bools) -> Ints:
    """The rows that are neither a subtotal nor a remark. A remark has one label and no figure."""
    labels_printed = np.sum([sheet.columns[at].is_filled for at in columns], axis=0)
    is_a_subtotal = sheet.says_total & (labels_printed < len(columns))
    return np.flatnonzero(((labels_printed > 1) | (has_a_figure & (labels_printed > 0))) & ~is_a_subtotal)


def _are_distinct(codes: list[Ints]) -> bool:
    return bool(combinations(*codes).max() + 1 == len(codes[0]))


def heads_of_groups(figures: Floats) -> Bools:
    """In a compact pivot table, the rows that name a group and hold the sums of the rows below them.

    ``figures`` has a row for each line, and a column for each period. Nothing but the sums marks such rows, so they
    must cut the whole table into groups, and some group must have two rows that sell.
    """
    is_head, so_far, head, is_telling = np.zeros(len(figures), dtype=bool), np.cumsum(figures, axis=0), 0, False
    in_all = so_far.sum(axis=1)
    while head < len(figures):
        wanted = so_far[head] + figures[head]
        last = max(head + 1, int(np.searchsorted(in_all, wanted.sum() * (1 + 1e-12), side="right")) - 1)
        if last >= len(figures) or not np.allclose(so_far[last], wanted):
            return np.zeros(len(figures), dtype=bool)
        is_telling |= bool(np.count_nonzero(figures[head + 1 : last + 1].any(axis=1)) > 1 and np.ptp(figures[head]))
        is_head[head], head = True, last + 1
    return is_head & is_telling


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
    unused = [at for at in range(len(table.keys)) if at not in table.used and at not in added_over]
    if not unused:
        return None
    others = Sheet(table, [*unused, *added_over])
    places = np.searchsorted(others.lines, sheet.lines[rows])
    totals = combinations(totals, *(others.columns[at].codes[places] for at in added_over))
    first_of_its_total = np.unique(totals, return_index=True)[1][totals]
    candidates = {at: others.columns[at].take(places) for at in unused}
    is_numeric = {at: all(text[:1] in "0123456789-" for text in column.texts) for at, column in candidates.items()}
    # Words come before numbers, and few kinds before many.
    for at in sorted(candidates, key=lambda at: (is_numeric[at], len(candidates[at].texts))):
        column = candidates[at]
        differs = column.codes != column.codes[first_of_its_total]
        is_a_kind = 2 * len(column.texts) <= len(rows)  # and not an amount or a number that each row has for itself
        is_a_flag = set(column.texts) <= {"0", "1", ""}
        if (
            is_numeric[at]
            and not is_a_flag
            and (has_no_heading(table.keys[at]) or heads_another_figure(table.keys[at]))
        ):
            continue  # a price or the like; and numbers under no heading only count the rows
        if is_a_kind and differs.any():
            one, other = int(first_of_its_total[differs.argmax()]), int(differs.argmax())
            lines = int(sheet.lines[rows[one]]), int(sheet.lines[rows[other]])
            return Difference(table.header[at].strip(), lines, (column[one], column[other]))
    return None
