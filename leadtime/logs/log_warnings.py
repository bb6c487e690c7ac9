"""What a log may be hiding: stray dates, gaps, repeats, returns, and orders of several lines."""

import re
from collections import defaultdict

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.logs.order_log import LogFormat
from leadtime.logs.sheet import Sheet
from leadtime.tables.dates import DAY
from leadtime.tables.table import Table, key_of

_ID = re.compile(r"((order|invoice|amazon order) ?)?(id|no\.?|nr\.?|number|#)|order|invoice")
_QUANTITY = re.compile(r".*\b(qty|quantity|units|menge|quantité|cantidad)\b.*")
_MOST_STRAY = 0.02


def telling_columns(table: Table) -> tuple[int | None, int | None]:
    """Those that look like an order's number, and like its quantity."""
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
    spellings = defaultdict(list)
    for name in products:
        spellings[key_of(name).rstrip(".")].append(name)
    alike = [names for names in spellings.values() if len(names) > 1]
    if not alike:
        return []
    count, (one, other, *_) = sum(map(len, alike)), alike[0]
    return [f"{count:,} products have nearly the name of another, as {one!r} and {other!r}. Each counts as its own."]


def row_warnings(sheet: Sheet, table: Table, layout: LogFormat, has_times: bool, product: Ints) -> list[str]:
    (number, quantity), used, found = telling_columns(table), sheet.usable, []
    repeats = sheet.is_repeat & used
    # Without a number or a time of day, equal rows are usually different orders.
    if repeats.any() and (number is not None or (has_times and repeats.sum() > 0.01 * used.sum())):
        found.append(
            f"{repeats.sum():,} rows repeat an earlier one, the first on {table.place(sheet.lines[repeats][0])}, "
            "and were counted again; --drop-repeats leaves them out, and --order-id joins the rows of one order."
        )
    if number is not None and layout.order_id is None:
        numbered = sheet.columns[number].codes * (product.max() + 1) + product
        codes = np.sort(numbered[used & ~repeats & sheet.columns[number].where(str.strip)])
        if shared := np.count_nonzero(np.diff(codes) == 0):
            name = table.header[number].strip()
            found.append(
                f"{shared:,} rows share their {name} with another, yet each counts as an order; see --order-id."
            )
    if quantity is not None and layout.quantity is None:
        returns = (
            sheet.columns[quantity].where(lambda text: re.fullmatch(r"[-−(]\s*\d.*|\d[\d.,]*-", text.strip())) & used
        )
        if returns.any():
            name = table.header[quantity].strip()
            found.append(
                f"{returns.sum():,} rows have a negative {name} and may be returns, yet count as orders; "
                "--quantity or --filter leaves them out."
            )
    return found
