"""An order log, and how to read one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.disk.naming import PathLike
from leadtime.tables.periods import Period

ALL_ORDERS = "all orders"  # the one product of a log that names none


@dataclass(frozen=True)
class LogFormat:
    """Which columns of a log mean what.

    Args:
        time: The column of each order's time; or a date column and a time column. None means that the table has a
            column for each period, headed by its date.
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
        product: The column of its product, for ``fit_catalogue`` and a rolling backtest.
        time_format: A pattern for ``strptime``, if the times are not recognised.
        rows: Whether a row is one of the "orders", or one of the "totals" of a period. "auto" tells by the dates.
        order_size: With totals, the quantity of a typical order. By default it follows from how much they vary.
        keep_summaries: Counts the rows that only sum up others, which are otherwise left out.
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
    product: str | None = None
    time_format: str | None = None
    rows: str = "auto"
    order_size: float | None = None
    keep_summaries: bool = False


@dataclass(frozen=True)
class Skipped:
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
