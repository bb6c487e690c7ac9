"""An order log, and how to read one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from dp.arrays import Floats, Ints
from leadtime.files.naming import PathLike


@dataclass(frozen=True)
class LogFormat:
    """Which columns of a log mean what. ``lead_times`` lists the classes; ``only`` keeps rows with these values.

    ``without`` leaves out rows with its values; both take one value or several per column. ``time`` may be a date
    column and a time column. Rows with the same ``order_id`` are one order. ``batches`` joins a class's orders of
    the same moment, which implies ``split_orders``. ``drop_repeats`` leaves out rows that equal an earlier one.
    """

    time: str | Sequence[str]
    customer: str
    lead_times: Mapping[str, int]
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
    # Of the rows of known classes, filtered or not: a week in which only other products sold still counts.
    span: tuple[float, float]
    skipped: list[Skipped]
    notes: list[str]
    warnings: list[str] = field(default_factory=list)
    rows_joined: int = 0  # to another row's order or batch

    @property
    def rows_used(self) -> int:
        return len(self.seconds) + self.rows_joined

    @property
    def rows_skipped(self) -> int:
        return sum(group.rows for group in self.skipped)
