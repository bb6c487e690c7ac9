"""What a log may be hiding: stray dates, gaps, repeats, returns, and orders of several lines."""

import re

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import alike
from leadtime.logs.order_lines import has_own_number, is_rounded
from leadtime.logs.order_log import LogFormat
from leadtime.logs.sheet import Sheet
from leadtime.tables.periods import DAY
from leadtime.tables.table import Table, key_of

_ID = re.compile(r"((order|invoice|amazon order) ?)?(id|no\.?|nr\.?|number|#)|order|invoice")
_QUANTITY = re.compile(r".*\b(qty|quantity|units|menge|quantité|cantidad)\b.*")
_AMOUNT = re.compile(r"(unit |total )?(price|cost|amount|revenue|sales|demand|sold|value|kg|count)")
_NEGATIVE = re.compile(r"[-−(]\s*\d.*|\d[\d.,]*-")
_MOST_STRAY = 0.02


def is_about_quantities(heading: str) -> bool:
    """Whether a heading names what is counted or paid, and so is not a product's."""
    return bool(_QUANTITY.fullmatch(key_of(heading)) or _AMOUNT.fullmatch(key_of(heading)))


def telling_columns(table: Table) -> tuple[int | None, int | None]:
    """The columns that look like an order's number, and like its quantity."""
    # Shopify calls the number "Name".
    numbers = [
        at
        for at, key in enumerate(table.keys)
        if _ID.fullmatch(key) or (key == "name" and "lineitem name" in table.keys)
    ]
    numbers.sort(key=lambda at: "order" not in table.keys[at])
    return next(iter(numbers), None), next((at for at, key in enumerate(table.keys) if _QUANTITY.fullmatch(key)), None)


def stray(seconds: Floats, counted: Bools) -> Bools:
    """A few rows at either end, further from the rest than half of its span and than any gap in it."""
    times = np.sort(seconds[counted])
    low, high = 0, len(times)
    while high - low >= 10:
        gaps, few = np.diff(times[low:high]), max(1, int(_MOST_STRAY * len(times)))
        if (at := int(gaps.argmax())) >= few and at < len(gaps) - few:
            break
        rest = (low + at + 1, high) if at < few else (low, low + at + 1)
        inner = gaps[few:-few]
        if gaps[at] <= max(inner.sum() / 2, 3 * inner.max(), 14 * DAY) or rest[1] - rest[0] < len(times) - 2 * few:
            break
        low, high = rest
    return counted & ((seconds < times[low]) | (seconds > times[high - 1])) if len(times) else counted


def gap_warnings(seconds: Floats) -> list[str]:
    times = np.sort(seconds)
    times = times[np.diff(times, prepend=-np.inf) > 0]  # several times faster than np.unique
    gaps = np.diff(times)
    if len(gaps) < 10 or gaps.max() < max(0.1 * gaps.sum(), 4 * np.sort(gaps)[-3], 10 * DAY):
        return []
    first, last = (times[gaps.argmax() + step].astype("datetime64[s]").astype("datetime64[D]") for step in (0, 1))
    share = gaps.max() / gaps.sum()
    return [f"No order lies between {first} and {last}. That lowers the plain mean of the rates by {share:.0%}."]


def name_warnings(products: list[str]) -> list[str]:
    """Codes that differ only in case may be different products, so they are never merged."""
    found = []
    if pairs := alike(products):
        count, (one, other) = len({name for pair in pairs for name in pair}), pairs[0]
        found.append(
            f"{count:,} products have nearly the name of another, as {one!r} and {other!r}. Each counts as its own."
        )
    if rounded := list(filter(is_rounded, products)):
        found.append(f"A spreadsheet has rounded the product {rounded[0]!r}, which may now stand for several.")
    return found


def row_warnings(sheet: Sheet, layout: LogFormat, has_times: bool, product: Ints, are_totals: bool) -> list[str]:
    (number, quantity), used, found = telling_columns(sheet.table), sheet.usable, []
    repeats = sheet.is_repeat & used
    # Without a number or a time of day, equal rows are usually different orders.
    is_suspect = are_totals or number is not None or (has_times and repeats.sum() > 0.01 * used.sum())
    if repeats.any() and (layout.quantity if layout.order_id else is_suspect):
        outcome = "their quantities were added" if layout.order_id or are_totals else "were counted again"
        advice = "" if layout.order_id or are_totals else ", and --order-id joins the rows of one order"
        found.append(
            f"{repeats.sum():,} rows repeat an earlier one, the first on {sheet.place(repeats)}, "
            f"and {outcome}; --drop-repeats leaves them out{advice}."
        )
    if are_totals:
        return found
    if number is not None and layout.order_id is None:
        numbered = sheet.columns[number].groups * (product.max() + 1) + product
        codes = np.sort(numbered[used & ~repeats & has_own_number(sheet.columns[number])])
        if shared := np.count_nonzero(np.diff(codes) == 0):
            name = sheet.table.header[number].strip()
            found.append(
                f"{shared:,} rows share their {name} with another, yet each counts as an order; see --order-id."
            )
    if quantity is not None and layout.quantity is None:
        returns = sheet.columns[quantity].where(_NEGATIVE.fullmatch) & used
        if returns.any():
            name = sheet.table.header[quantity].strip()
            found.append(
                f"{returns.sum():,} rows have a negative {name} and may be returns, yet count as orders; "
                "--quantity or --filter leaves them out."
            )
    return found
