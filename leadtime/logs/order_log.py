"""An order log: how to read one, and its orders, counted in lots."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints, owners_of, starts_of
from dp.errors import InputError
from leadtime.disk import PathLike
from leadtime.scenario.customers import MAX_ORDER_SIZE
from leadtime.tables.periods import Period

ALL_ORDERS = "all orders"  # the one product of a log that names none

MOST_ROUNDING = 0.1  # of the quantity of one product and class
_MOST_UNITS = 1_000_000_000  # in one order of a log with products


@dataclass(frozen=True)
class LogFormat:
    """Which columns of a log mean what.

    Args:
        time: The column of each order's time; or a date and a time column, or a year and a month or week. None means
            that the table has a column for each period, headed by its date.
        customer: The column of its class. With one class it may be None.
        lead_times: The classes to use, with the cycles that each can wait; "any" means backorders.
        only: Keeps only the rows with these values, one or several for each column.
        without: Leaves out the rows with these values.
        quantity: The column of its quantity. Without it, an order is one unit.
        lot_size: The quantity that counts as one unit.
        date_order: "dmy", "mdy" or "ymd", if the dates are ambiguous.
        decimal: The decimal mark, if it is ambiguous.
        encoding: The file's encoding, if it is not recognised.
        order_id: Rows that share this column's value are one order.
        timezone: Moves the times to this zone's clock.
        drop_repeats: Leaves out rows that equal an earlier one.
        split_orders: Whether part of an order may be served.
        batches: Joins a class's orders of the same moment, which implies ``split_orders``.
        product: The column of its product, for ``fit_catalogue`` and a rolling backtest; or several that name it.
        time_format: A pattern for ``strptime``, if the times are not recognised.
        rows: Whether a row is one of the "orders", or one of the "totals" of a period. "auto" tells by the dates.
        order_size: With totals, the quantity of a typical order. By default it follows from how much they vary.
        keep_summaries: Counts the rows that only sum up others, which are otherwise left out.
        period: "day", "week", "month", "quarter" or "year": what a number stands for, as in 202503 or P3.
        ignore: Columns that hold no demand, and do not tell totals apart. Rows that differ only in them are added up.
        products_in_columns: Whether each row is a period, and each further column holds the totals of a product.
    """

    time: str | Sequence[str] | None = None
    customer: str | None = None
    lead_times: Mapping[str, int | Literal["any"]] = field(default_factory=dict)
    only: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    quantity: str | None = None
    lot_size: float = 1.0
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    without: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    order_id: str | None = None
    timezone: str | None = None
    drop_repeats: bool = False
    split_orders: bool = False
    batches: bool = False
    product: str | Sequence[str] | None = None
    time_format: str | None = None
    rows: str = "auto"
    order_size: float | None = None
    keep_summaries: bool = False
    period: str | None = None
    ignore: str | Sequence[str] = ()
    products_in_columns: bool = False


@dataclass(frozen=True)
class Skipped:
    """Rows that were left out for one reason, with examples."""

    reason: str
    rows: int
    first_line: int
    examples: dict[str, int]  # the commonest values, with their counts


@dataclass(frozen=True, eq=False)
class OrderLog:
    """The usable orders, in time order."""

    path: PathLike
    format: LogFormat
    seconds: Floats  # since 1970, on the log's own clock
    customer: Ints  # position in the format's lead times
    size: Ints  # in lots
    # Of all dated rows: a week in which only other products sold, or other classes bought, still counts.
    span: tuple[float, float]
    skipped: list[Skipped]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    rows_joined: int = 0  # to another row's order or batch; below 0 where totals were split into orders
    products: list[str] = field(default_factory=lambda: [ALL_ORDERS])
    product: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))  # position in the products
    activity: Floats = field(default_factory=lambda: np.zeros(0))  # the seconds of all the rows that set the span
    period: Period | None = None  # if the log knows no finer time; each period's orders are then spread over it
    assumption: str = ""  # for a table of totals: the note on the orders that were assumed to make them up

    def __post_init__(self) -> None:
        if not len(self.product):
            object.__setattr__(self, "product", np.zeros(len(self.seconds), dtype=np.int64))
        if not len(self.activity):
            object.__setattr__(self, "activity", self.seconds)

    @property
    def is_of_totals(self) -> bool:
        return bool(self.assumption)

    @property
    def rows_used(self) -> int:
        return len(self.seconds) + self.rows_joined

    @property
    def rows_skipped(self) -> int:
        return sum(group.rows for group in self.skipped)


class Demand(NamedTuple):
    """Rows or orders. A *kind* is a product and a class."""

    seconds: Floats
    kind: Ints
    amount: Floats

    def take(self, which: Ints) -> "Demand":
        return Demand(self.seconds[which], self.kind[which], self.amount[which])

    def in_time_order(self) -> "Demand":
        return self.take(np.argsort(self.seconds, kind="stable"))


def largest_order(layout: LogFormat) -> int:
    """The most lots in one order. With products it is far more, since each gets its own lot later on."""
    return MAX_ORDER_SIZE if layout.product is None else _MOST_UNITS


def as_orders(rows: Demand, numbers: Ints | None, layout: LogFormat, notes: list[str], warnings: list[str]) -> Demand:
    """The rows as orders in time order. Rows with the same one of the ``numbers`` are joined."""
    by_time = np.argsort(rows.seconds, kind="stable")
    orders = rows.take(by_time)
    if numbers is not None:
        orders = _merged(numbers[by_time], orders)
        if mixed := len(orders.kind) - np.count_nonzero(np.diff(np.sort(numbers), prepend=-1)):
            notes.append(f"an order with lines of several classes counts once for each, which adds {mixed:,} orders")
    orders = (
        _in_lots(orders, layout, notes, warnings)
        if layout.quantity
        else orders._replace(amount=np.ones(len(orders.kind)))
    )
    return _in_batches(orders, largest_order(layout), notes) if layout.batches else orders


def _merged(keys: Ints, rows: Demand) -> Demand:
    """Rows of one key and kind, which are in time order, as one at the time of the first."""
    _, first, group = np.unique(keys * (rows.kind.max() + 1) + rows.kind, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return rows.take(first[order])._replace(amount=np.bincount(group, rows.amount).astype(np.float64)[order])


def _in_lots(orders: Demand, layout: LogFormat, notes: list[str], warnings: list[str]) -> Demand:
    """Each order is rounded to whole lots, at least one. Where that would distort a total, remainders are carried."""
    amounts, most = orders.amount, largest_order(layout)
    exact = amounts / layout.lot_size
    lots: Floats = np.maximum(1.0, np.floor(exact + 0.5))
    if lots.max() > most:
        raise InputError(
            f"the largest order is {lots.max():,.0f} lots, past the limit of {most:,}; "
            f"use a --lot-size of {np.ceil(amounts.max() / most):,.0f} or more "
            f"(the median order is {np.median(amounts):,.6g})"
        )
    error, total = np.bincount(orders.kind, lots - exact), np.bincount(orders.kind, exact)
    is_distorted = np.abs(error) > np.maximum(MOST_ROUNDING * total, 1.0)
    if is_distorted.any():
        carried = np.flatnonzero(is_distorted[orders.kind])
        lots[carried] = _with_remainders_carried(exact[carried], orders.kind[carried])
        worst = float(max((error / np.maximum(total, 1e-12))[is_distorted], key=abs))
        warnings.append(
            f"Rounding each order to whole lots would change a total quantity by {worst:+.0%}, so such orders were "
            "joined until they made up whole lots. A smaller --lot-size keeps them apart."
        )
        if not lots.any():
            raise InputError("--lot-size: all the orders together do not make up one lot; use a smaller one")
    if abs(change := float(lots.sum() / exact.sum() - 1)) > 0.005:
        notes.append(f"rounding each order to whole lots, at least one, changes the total quantity by {change:+.1%}")
    return orders._replace(amount=lots).take(np.flatnonzero(lots))


def _with_remainders_carried(exact: Floats, kind: Ints) -> Floats:
    """Rounds the running sum of each kind, which loses nothing over time. Some orders get no lot."""
    by_kind = np.argsort(kind, kind="stable")
    amounts, is_first = exact[by_kind], np.diff(kind[by_kind], prepend=-1) != 0
    so_far = np.cumsum(amounts)
    so_far -= (so_far - amounts)[is_first][np.cumsum(is_first) - 1]
    rounded, lots = np.floor(so_far + 0.5 + 1e-9), np.empty(len(exact))
    lots[by_kind] = np.where(is_first, rounded, np.diff(rounded, prepend=0.0))
    return lots


def _in_batches(orders: Demand, most: int, notes: list[str]) -> Demand:
    sums = _merged(np.unique(orders.seconds, return_inverse=True)[1], orders)
    first = starts_of(np.ceil(sums.amount / most).astype(np.int64))
    batch = owners_of(first)
    if len(batch) > len(sums.amount):
        notes.append(f"batches of over {most:,} lots were cut into several; a larger --lot-size avoids that")
    left = sums.amount[batch] - most * (np.arange(len(batch)) - first[batch])
    return sums.take(batch)._replace(amount=np.minimum(left, most))
