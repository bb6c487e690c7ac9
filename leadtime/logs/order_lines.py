"""Which rows of a log are lines of one order."""

import re

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.logs.sheet import Sheet
from leadtime.logs.summary_rows import sure_sums
from leadtime.tables.column import Column
from leadtime.tables.periods import DAY

_LONGEST_ORDER = 6 * DAY  # from its first line to its last; numbers that start again every week are further apart
_ROUNDED = re.compile(r"\d(?:[.,](\d+))?E\+(\d\d)", re.IGNORECASE)
_FEWEST_ABOVE_A_TOTAL = 10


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


def later_lines(suspects: Bools, amounts: Floats) -> Bools:
    """Of the rows without a number or a time, those that are no subtotal, and no total of all the rows above."""
    places, figures = np.arange(len(amounts)), np.nan_to_num(amounts)
    is_grand_total = (places >= _FEWEST_ABOVE_A_TOTAL) & np.isclose(2 * figures, np.cumsum(figures))
    return suspects & ~is_grand_total & ~sure_sums(suspects, [0 * places], amounts)


def orders_by_number(sheet: Sheet, numbers: Column, is_later_line: Bools, warnings: list[str]) -> Ints:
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


def without_reused_numbers(orders: Ints, seconds: Floats, numbers: Column, warnings: list[str]) -> Ints:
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
