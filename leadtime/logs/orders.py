"""From a log's usable rows to its orders, counted in lots."""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints, owners_of, starts_of
from dp.errors import InputError
from leadtime.logs.order_log import LogFormat
from leadtime.scenario.customers import MAX_ORDER_SIZE

_MOST_UNITS = 1_000_000_000  # in one order of a log with products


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
    """In lots. Each product gets a lot of its own later on."""
    return MAX_ORDER_SIZE if layout.product is None else _MOST_UNITS


def as_orders(rows: Demand, numbers: Ints | None, layout: LogFormat, notes: list[str]) -> Demand:
    """In time order. Rows with the same one of the ``numbers`` are joined."""
    by_time = np.argsort(rows.seconds, kind="stable")
    orders = rows.take(by_time)
    if numbers is not None:
        orders = _merged(numbers[by_time], orders)
        if mixed := len(orders.kind) - np.count_nonzero(np.diff(np.sort(numbers), prepend=-1)):
            notes.append(f"an order with lines of several classes counts once for each, which adds {mixed:,} orders")
    lots = _in_lots(orders.amount, layout, notes) if layout.quantity else np.ones(len(orders.kind))
    orders = orders._replace(amount=lots)
    return _in_batches(orders, largest_order(layout), notes) if layout.batches else orders


def _merged(keys: Ints, rows: Demand) -> Demand:
    """Rows of one key and kind, which are in time order, as one at the time of the first."""
    _, first, group = np.unique(keys * (rows.kind.max() + 1) + rows.kind, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return rows.take(first[order])._replace(amount=np.bincount(group, rows.amount).astype(np.float64)[order])


def _in_lots(amounts: Floats, layout: LogFormat, notes: list[str]) -> Floats:
    lots: Floats = np.maximum(1.0, np.floor(amounts / layout.lot_size + 0.5))
    most = largest_order(layout)
    if lots.max() > most:
        raise InputError(
            f"the largest order is {lots.max():,.0f} lots, past the limit of {most:,}; "
            f"use a --lot-size of {np.ceil(amounts.max() / most):,.0f} or more "
            f"(the median order is {np.median(amounts):,.6g})"
        )
    if abs(change := float(lots.sum() * layout.lot_size / amounts.sum() - 1)) > 0.005:
        notes.append(f"rounding each order to whole lots, at least one, changes the total quantity by {change:+.1%}")
    return lots


def _in_batches(orders: Demand, most: int, notes: list[str]) -> Demand:
    sums = _merged(np.unique(orders.seconds, return_inverse=True)[1], orders)
    first = starts_of(np.ceil(sums.amount / most).astype(np.int64))
    batch = owners_of(first)
    if len(batch) > len(sums.amount):
        notes.append(f"batches of over {most:,} lots were cut into several; a larger --lot-size avoids that")
    left = sums.amount[batch] - most * (np.arange(len(batch)) - first[batch])
    return sums.take(batch)._replace(amount=np.minimum(left, most))
