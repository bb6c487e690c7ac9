"""Demand that is known only as a total for each period, and the orders that are assumed to make it up.

A total does not say how many orders there were. Its swings do: Poisson orders of k units give totals whose variance is
k times their mean. So each total is split into orders of about variance / mean units, spread evenly over its period.
The rest of the package then treats them as any other orders.
"""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints, owners_of, starts_of
from dp.errors import InputError, TooLarge
from leadtime.logs.order_log import Demand, LogFormat, largest_order
from leadtime.tables.periods import DAILY, DAY, MONTHLY, Period

_FEWEST_PERIODS, _NEARLY_ALL = 4, 0.8
_FEWEST_ZEROS = 0.05  # of daily rows
_MOST_TOTALS = 50_000_000
# These keep very large, very steady totals from becoming millions of orders.
_MOST_ORDERS_IN_A_PERIOD, _MOST_ORDERS = 1_000, 10_000_000


class Periods(NamedTuple):
    """An unbroken run of days, weeks or months."""

    period: Period
    first: int  # in the period's unit, since 1970
    how_many: int

    @staticmethod
    def covering(period: Period, seconds: Floats) -> "Periods":
        first, last = period.units_at(np.array([seconds.min(), seconds.max()])).tolist()
        return Periods(period, first, (last - first) // period.length + 1)

    def number_at(self, seconds: Floats) -> Ints:
        return (self.period.units_at(seconds) - self.first) // self.period.length

    @property
    def edges(self) -> Floats:
        return self.period.start_of(self.first + self.period.length * np.arange(self.how_many + 1))

    def moments(self, number: Ints, share: Floats) -> Floats:
        """The times that lie this share of the way into each of these periods."""
        edges = self.edges
        return edges[number] + share * np.diff(edges)[number]


class Spacing(NamedTuple):
    """The period between the dates of a table, and whether they keep to it exactly."""

    period: Period
    is_exact: bool  # else the dates lie only about so far apart, as where a holiday moves one


def spacing_of(seconds: Floats) -> Spacing:
    """How far apart the days of these times lie."""
    days = np.unique(DAILY.units_at(seconds)).astype("datetime64[D]")
    if len(days) < 2:
        return Spacing(DAILY, False)
    months, gaps = days.astype("datetime64[M]"), np.diff(days).astype(np.int64)
    month_gaps, usual_gap = np.diff(months).astype(np.int64), float(np.median(gaps))
    is_same_day, is_month_end = not np.ptp(days - months), ((days + 1).astype("datetime64[M]") > months).all()
    if is_same_day or is_month_end:
        return Spacing(Period("M", int(np.gcd.reduce(month_gaps))), True)
    if (step := int(np.gcd.reduce(gaps))) % 7 == 0:
        return Spacing(Period("D", step), True)
    if month_gaps.all() and np.mean(month_gaps == 1) >= _NEARLY_ALL:
        return Spacing(MONTHLY, False)
    if usual_gap in (7, 14, 28) and np.mean(np.abs(gaps - usual_gap) <= 2) >= _NEARLY_ALL:
        return Spacing(Period("D", int(usual_gap)), False)
    return Spacing(DAILY, True)


def on_the_usual_weekday(seconds: Floats, period: Period) -> Floats:
    """Moves each date to the nearest start of a period of days."""
    days = np.floor(seconds / DAY)
    usual = np.bincount((days[~np.isnan(days)] % period.length).astype(np.int64)).argmax()
    starts: Floats = DAY * (usual + period.length * np.round((days - usual) / period.length))
    return starts


def is_a_full_table(rows: Demand, periods: Periods) -> bool:
    """Whether nearly every period has rows, and nearly always the same number of them for a product and class."""
    number = periods.number_at(rows.seconds)
    present = np.count_nonzero(np.bincount(number))
    return bool(present >= max(_FEWEST_PERIODS, _NEARLY_ALL * periods.how_many)) and is_even(rows, periods)


def rows_per_total(rows: Demand, periods: Periods) -> Ints:
    """The number of rows of each product, class and period that has any."""
    return np.unique(rows.kind * periods.how_many + periods.number_at(rows.seconds), return_counts=True)[1]


def is_even(rows: Demand, periods: Periods) -> bool:
    """Whether a product and class nearly always has the same number of rows in a period."""
    counts = rows_per_total(rows, periods)
    return bool(np.bincount(counts).max() >= _NEARLY_ALL * len(counts))


def has_zeros(rows: Demand) -> bool:
    """Whether there are totals of 0. Only those tell a total for each day from one order a day."""
    return bool(np.mean(rows.amount == 0) >= _FEWEST_ZEROS)


def idle_at_the_end(rows: Demand, periods: Periods) -> int:
    """How many last periods have no demand at all; but 0 for a usual weekend, or a slow product's usual pause."""
    busy = np.unique(periods.number_at(rows.seconds[rows.amount > 0]))
    if not busy.size:
        return 0
    idle = periods.how_many - 1 - int(busy[-1])
    is_usual = idle < np.diff(busy).max(initial=0) and (periods.period == DAILY or not np.ptp(rows.kind))
    return 0 if is_usual else idle


def even_shares(periods: Ints) -> Floats:
    """How far into its period each order falls, if a period's orders are spread evenly in the order of the file."""
    number = periods - periods.min()
    by_period, counts = np.argsort(number, kind="stable"), np.bincount(number)
    turn = np.empty(len(number))
    turn[by_period] = np.arange(len(number)) - starts_of(counts)[number[by_period]]
    shares: Floats = (turn + 0.5) / counts[number]
    return shares


def spread_over(periods: Periods, seconds: Floats) -> Floats:
    """Times for orders that are dated by their period alone: evenly spread over it."""
    number = periods.number_at(seconds)
    return periods.moments(number, even_shares(number))


def assumed_orders(rows: Demand, periods: Periods, layout: LogFormat) -> tuple[Demand, str]:
    """Orders in whole lots, in time order, that add up to the totals; and in words, what was assumed of them."""
    kinds, kind_of = np.unique(rows.kind, return_inverse=True)
    if len(kinds) * periods.how_many > _MOST_TOTALS:
        raise TooLarge(f"{len(kinds):,} products and classes in {periods.how_many:,} periods are too many to count")
    cell = kind_of * periods.how_many + periods.number_at(rows.seconds)
    totals = np.bincount(cell, rows.amount / layout.lot_size, len(kinds) * periods.how_many).reshape(len(kinds), -1)
    # Rounding the running sum loses nothing over time.
    lots = np.diff(np.floor(np.cumsum(totals, axis=1) + 0.5 + 1e-9), axis=1, prepend=0.0)
    if not lots.any():
        raise InputError("every total is 0" if not totals.any() else "--lot-size: the totals do not make up one lot")
    size = _typical_sizes(lots, layout)
    counts = np.where(lots > 0, np.maximum(1, np.round(lots / size[:, None])), 0)
    if counts.sum() > 2 * _MOST_ORDERS:
        raise TooLarge(f"--order-size: the totals make {counts.sum():,.0f} orders of that size; raise it")
    first = starts_of(counts.ravel().astype(np.int64))
    cell = owners_of(first)
    turn, count, total = np.arange(len(cell)) - first[cell], counts.ravel()[cell], lots.ravel()[cell]
    amounts = (turn + 1) * total // count - turn * total // count
    if amounts.max() > largest_order(layout):
        needed = np.ceil(layout.lot_size * amounts.max() / largest_order(layout))
        raise InputError(
            f"the totals would make orders of {amounts.max():,.0f} lots, past the limit of {largest_order(layout):,}; "
            f"use a --lot-size of {needed:,.0f} or more"
        )
    seconds = periods.moments(cell % periods.how_many, (turn + 0.5) / count)
    orders = Demand(seconds, kinds[cell // periods.how_many], amounts).in_time_order()
    return orders, _assumption(periods, size[lots.any(axis=1)] * layout.lot_size, layout)


def _typical_sizes(lots: Floats, layout: LogFormat) -> Floats:
    """The lots in a typical order, for each product and class."""
    if layout.order_size is not None:
        return np.full(len(lots), max(1.0, layout.order_size / layout.lot_size))
    mean, variance = lots.mean(axis=1), np.zeros(len(lots))
    if lots.shape[1] > 1:
        # A trend swells the plain variance, but hardly the steps from one period to the next.
        variance = np.minimum(lots.var(axis=1, ddof=1), np.mean(np.diff(lots) ** 2, axis=1) / 2)
    most_orders = np.clip(_MOST_ORDERS / lots.size, 1, _MOST_ORDERS_IN_A_PERIOD)
    sizes: Floats = np.maximum(np.round(variance / np.maximum(mean, 1e-12)), np.ceil(mean / most_orders))
    return np.maximum(1.0, sizes)


def _assumption(periods: Periods, sizes: Floats, layout: LogFormat) -> str:
    size = f"{sizes.min():,.6g}" if sizes.min() == sizes.max() else f"{sizes.min():,.6g} to {sizes.max():,.6g}"
    why = (
        ""
        if layout.order_size
        else " That size was chosen to match how much the totals vary; --order-size states another."
    )
    overrule = " If each row is one order, use --rows orders." if layout.rows == "auto" and layout.quantity else ""
    return (
        f"the table was read as the totals of {periods.how_many:,} periods of {periods.period}. Totals do not show the "
        f"orders, so each is assumed to come evenly over its period, in orders of about {size} that may be served in "
        f"part.{why}{overrule}"
    ).removesuffix(".")
