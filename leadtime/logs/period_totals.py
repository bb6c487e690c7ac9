"""Demand that is known only as a total for each period, and the orders that are assumed to make it up.

A total does not say how many orders there were. Its swings do: Poisson orders of k units give totals whose variance is
k times their mean. So each total is split into orders of about variance / mean units, spread evenly over its period.
The rest of the package then treats them as any other orders.
"""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints, owners_of, starts_of
from dp.errors import InputError, TooLarge
from leadtime.logs.order_log import LogFormat
from leadtime.logs.orders import Demand, largest_order
from leadtime.tables.periods import DAILY, DAY, Period

READ_AS_TOTALS = "the table was read as the totals"
_FEWEST_PERIODS, _NEARLY_ALL = 4, 0.8
_MOST_TOTALS = 50_000_000
# These keep very large, very steady totals from becoming millions of orders.
_MOST_ORDERS_IN_A_PERIOD, _MOST_ORDERS = 1_000, 10_000_000


class Periods(NamedTuple):
    """An unbroken run of them."""

    period: Period
    first: int  # in the period's unit, since 1970
    total: int

    @staticmethod
    def covering(period: Period, seconds: Floats) -> "Periods":
        first, last = period.units_at(np.array([seconds.min(), seconds.max()])).tolist()
        return Periods(period, first, (last - first) // period.length + 1)

    def number_at(self, seconds: Floats) -> Ints:
        return (self.period.units_at(seconds) - self.first) // self.period.length

    @property
    def edges(self) -> Floats:
        return self.period.start_of(self.first + self.period.length * np.arange(self.total + 1))

    def moments(self, number: Ints, share: Floats) -> Floats:
        """So far into each of these periods."""
        edges = self.edges
        return edges[number] + share * np.diff(edges)[number]


def spacing_of(seconds: Floats) -> Period:
    """The longest period that has each of these days at its start, or in the case of months, at the same place."""
    days = np.unique(DAILY.units_at(seconds)).astype("datetime64[D]")
    if len(days) < 2:
        return DAILY
    months = days.astype("datetime64[M]")
    is_same_day, is_month_end = not np.ptp(days - months), ((days + 1).astype("datetime64[M]") > months).all()
    if is_same_day or is_month_end:
        return Period("M", int(np.gcd.reduce(np.diff(months).astype(np.int64))))
    return Period("D", int(np.gcd.reduce(np.diff(days).astype(np.int64))))


def period_of_totals(rows: Demand, named: Period | None) -> Period | None:
    """The period, if these rows look like its totals: one for each kind, or as many in every period.

    Dates must also be evenly spaced, and nearly all there. A total for each day looks just like one order a day, so
    it takes a zero to tell them apart.
    """
    if (rows.seconds % DAY).any():
        return None
    period = named or spacing_of(rows.seconds)
    periods = Periods.covering(period, rows.seconds)
    number = periods.number_at(rows.seconds)
    _, counts = np.unique(rows.kind * periods.total + number, return_counts=True)
    if counts.min() < counts.max():
        return None
    if named is not None:
        return named
    present = np.count_nonzero(np.bincount(number))
    if present < _FEWEST_PERIODS:
        return None
    if period.unit == "D" and period.length % 7:
        return DAILY if period == DAILY and (rows.amount == 0).any() else None
    return period if period.unit == "M" or present >= _NEARLY_ALL * periods.total else None


def spread_over(periods: Periods, seconds: Floats) -> Floats:
    """Orders that are dated by their period alone, spread evenly over it in the order of the file."""
    number = periods.number_at(seconds)
    by_period, counts = np.argsort(number, kind="stable"), np.bincount(number)
    turn = np.empty(len(number))
    turn[by_period] = np.arange(len(number)) - starts_of(counts)[number[by_period]]
    return periods.moments(number, (turn + 0.5) / counts[number])


def assumed_orders(rows: Demand, periods: Periods, layout: LogFormat, notes: list[str]) -> Demand:
    """Orders in whole lots, in time order, that add up to the totals."""
    kinds, kind_of = np.unique(rows.kind, return_inverse=True)
    if len(kinds) * periods.total > _MOST_TOTALS:
        raise TooLarge(f"{len(kinds):,} products and classes in {periods.total:,} periods are too many to count")
    cell = kind_of * periods.total + periods.number_at(rows.seconds)
    totals = np.bincount(cell, rows.amount / layout.lot_size, len(kinds) * periods.total).reshape(len(kinds), -1)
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
    notes.append(_assumption(periods, size[lots.any(axis=1)] * layout.lot_size, layout))
    seconds = periods.moments(cell % periods.total, (turn + 0.5) / count)
    return Demand(seconds, kinds[cell // periods.total], amounts).in_time_order()


def _typical_sizes(lots: Floats, layout: LogFormat) -> Floats:
    """For each kind, in lots."""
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
    why = "" if layout.order_size else " That size explains how much the totals vary; --order-size states another."
    overrule = " If each row is one order, use --rows orders." if layout.rows == "auto" and layout.time else ""
    return (
        f"{READ_AS_TOTALS} of {periods.total:,} periods of {periods.period}. Totals do not show the "
        f"orders, so each is assumed to come evenly over its period, in orders of about {size} that may be served in "
        f"part.{why}{overrule}"
    ).removesuffix(".")
