"""The next cycle's rates, for a whole log or for each of its products, as they looked after any cycle.

A rate is the product of three estimates: the level of all orders, the class's share of them, and the part's share of
the class's. The first two are tracked. The shape of a cycle changes slowly, so it is a plain mean.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError, TooLarge, counted
from leadtime.catalogue.products import has_a_rule
from leadtime.disk import about
from leadtime.logs.calendar import Calendar, closed_cycles, closed_parts, covered, exposure_by_cycle, parts_of
from leadtime.logs.lead_time_forecast import LeadTimeForecasts
from leadtime.logs.order_log import OrderLog
from leadtime.logs.tracking import HalfLife, Tracked, checked_half_life, track
from leadtime.model.demand import CycleOrders
from leadtime.scenario.schema import Scenario

MAX_PARTS = 1_000
NO_DEMAND = 1e-3  # orders in a cycle; the forecast of a product that has died fades to less
MAX_COUNTS = 100_000_000  # by product, class, cycle and part
_SLOWER = 4  # the sizes of orders change more slowly than their number, and get so many times its half-life
_NEARLY_WHOLE = 0.999  # of a cycle
_BORROWED_ORDERS = 20  # a product's shape is taken as if it also had so many orders in the shape of all products


@dataclass(frozen=True)
class Outlook:
    """How the next cycle was forecast."""

    half_life: float | None  # in cycles; None if all cycles weigh the same
    is_new: bool  # the cycles before the first order were left out
    tracks_shares: bool  # the classes' shares were tracked too
    orders_per_cycle: float
    plain_orders_per_cycle: float  # the mean over the whole log
    closed_cycles: float  # the time that was left out, since the whole log has no row in it

    @property
    def is_plain(self) -> bool:
        return self.half_life is None and not self.is_new and not self.tracks_shares and not self.closed_cycles

    def __str__(self) -> str:
        if self.is_plain:
            return f"The forecast is the plain mean of all cycles: {self.orders_per_cycle:.4g} orders a cycle."
        ways = []
        if self.half_life is not None:
            ways.append(f"weights recent cycles more, with a half-life of {self.half_life:g} cycles")
        if self.is_new:
            ways.append("starts at the first order, as for a new product")
        if self.tracks_shares and self.half_life is None:
            ways.append("follows the classes' shares as they move")
        if self.closed_cycles:
            ways.append(f"leaves out {self.closed_cycles:.2g} cycles in which the business was closed")
        return (
            f"The forecast for the next cycle is {self.orders_per_cycle:.4g} orders; the plain mean would be "
            f"{self.plain_orders_per_cycle:.4g}. It {', and '.join(ways)}."
        )


class LeadTimeTerms(NamedTuple):
    """The rest of a forecast for goods that keep."""

    spread: float = 0.0  # of each cycle's orders
    half_life_of_sizes: float = math.inf


class Forecasts:
    """Forecasts from the orders before the position ``end``.

    A *series* is a product, or without ``by_product`` the whole log.
    """

    def __init__(
        self, log: OrderLog, calendar: Calendar, end: float, parts: int | None, half_life: HalfLife, by_product: bool
    ):
        fixed, parts = checked_half_life(half_life), calendar.natural_parts if parts is None else parts
        if not 1 <= parts <= MAX_PARTS:
            raise InputError(f"--parts: {parts} is not from 1 to {MAX_PARTS:,}")
        series = log.product if by_product else np.zeros(len(log.seconds), dtype=np.int64)
        shape = len(log.products) if by_product else 1, len(log.format.lead_times), max(1, math.ceil(end - 1e-9)), parts
        self._cover = _checked_cover(log, calendar, end, shape)
        self._borrows = shape[0] > 1
        self._orders = _counted(shape, calendar.positions, end, series * shape[1] + log.customer)

        (rows,) = _counted((1, 1, *shape[2:]), calendar.activity, end, np.zeros(len(calendar.activity), np.int64))[0]
        # A closed cycle is left out even of a steady mean. Single closed days, such as holidays, belong in that.
        is_closed_cycle = closed_cycles(rows, self._cover) & (fixed != math.inf)
        is_closed = closed_parts(rows, self._cover) | is_closed_cycle[:, None]
        self._open_cover = self._cover * ~is_closed_cycle[:, None]
        self._cycles_closed = np.cumsum(is_closed_cycle)
        self._time_closed = np.cumsum(is_closed.sum(axis=1)) / parts
        exposure = exposure_by_cycle(rows, self._cover * ~is_closed)
        by_class = self._orders.sum(axis=3)
        by_cycle = by_class.sum(axis=1)
        self.by_whole_cycle = by_cycle[:, exposure > _NEARLY_WHOLE]  # the orders of each series
        self._by_cycle, self._exposure, self._fixed = by_cycle, exposure, fixed
        self._gap = gap = calendar.cycles_in_a_period - 1
        # A class's share is tracked as a level whose exposure is the number of all orders.
        self._shares = [track(by_class[:, at], by_cycle, fixed, gap=gap) for at in range(shape[1])]
        self._shares_move = [~share.is_plain for share in self._shares]

    @property
    def cycles(self) -> int:
        return len(self._cover)

    @cached_property
    def _for_one_cycle(self) -> Tracked:
        return track(self._by_cycle, self._exposure, self._fixed, self._borrows, self._gap)

    @cached_property
    def _for_lead_times(self) -> LeadTimeForecasts:
        return LeadTimeForecasts(self._by_cycle, self._exposure, self._fixed, self._gap)

    def _levels(self, horizon: int | None) -> Tracked:
        return self._for_one_cycle if horizon is None else self._for_lead_times.over(horizon).tracked

    def rates(self, cycles: int, horizon: int | None = None) -> Floats:
        """(series, classes, parts): the expected orders of the cycle that follows the first so many.

        With a ``horizon``, they are for each of so many cycles, and go with ``lead_time_terms``.
        """
        levels = self._levels(horizon)
        orders, last = self._orders[:, :, :cycles].sum(axis=2), cycles - 1
        cover = np.maximum(self._open_cover[:cycles].sum(axis=0), 1e-12)
        plain: Floats = orders / cover
        by_class = plain.sum(axis=2)
        shares = np.column_stack([share.level[:, last] for share in self._shares])
        level = np.where(levels.is_plain[:, last], by_class.sum(axis=1), levels.level[:, last])
        is_plain = levels.is_plain[:, last] & ~self._tracks_shares(slice(None), last)
        by_class = np.where(is_plain[:, None], by_class, level[:, None] * _as_shares(shares))
        if self._borrows:
            of_all_products = _as_shares(plain.sum(axis=0)) * cover / cover.mean()
            return by_class[..., None] * _as_shares((orders + _BORROWED_ORDERS * of_all_products) / cover)
        return plain if is_plain.all() else by_class[..., None] * _as_shares(plain)

    def lead_time_terms(self, series: int, cycles: int, horizon: int) -> LeadTimeTerms:
        """What goes with the rates for a ``horizon``, after so many cycles."""
        tracked, spread = self._for_lead_times.over(horizon)
        # The model takes cycles for independent, and the sum of H of them has the spread of one over H.
        return LeadTimeTerms(
            horizon * float(spread[series, cycles - 1]), _SLOWER * float(tracked.half_life[series, cycles - 1])
        )

    def outlook(self, series: int, cycles: int, rates: Floats, horizon: int | None = None) -> Outlook:
        """How one series was forecast after so many cycles. ``rates`` are its forecast."""
        last, levels = cycles - 1, self._levels(horizon)
        half_life = float(levels.half_life[series, last])
        is_plain = math.isinf(half_life) and not levels.is_new[series, last]
        plain = self._orders[series, :, :cycles].sum(axis=(0, 1)) / self._cover[:cycles].sum(axis=0)
        return Outlook(
            half_life=None if math.isinf(half_life) else half_life,
            is_new=bool(levels.is_new[series, last]),
            tracks_shares=bool(self._tracks_shares(series, last)),
            orders_per_cycle=float(rates.sum()),
            plain_orders_per_cycle=float(plain.sum()),
            closed_cycles=float((self._cycles_closed if is_plain else self._time_closed)[last]),
        )

    def _tracks_shares(self, series: int | slice, cycle: int) -> Bools:
        tracked: Bools = np.any([is_moving[series, cycle] for is_moving in self._shares_move], axis=0)
        return tracked & (len(self._shares) > 1)


def horizon_of(scenario: Scenario) -> int | None:
    """The cycles that a reorder rule's order must last for; None for any other product."""
    return scenario.supplier_lead_time + 1 if has_a_rule(scenario) else None


def orders_forecast(rates: Floats, customer: Ints, size: Ints, age: Floats, terms: LeadTimeTerms) -> CycleOrders:
    """A cycle's orders, with ``rates`` by class and part, and the sizes of each class's past orders."""
    sizes, which = np.unique(np.append(size, 1) if not len(size) else size, return_inverse=True)
    counts = np.zeros((len(rates), len(sizes)))
    np.add.at(counts, (customer, which[: len(size)]), 0.5 ** (age / terms.half_life_of_sizes))
    counts[~counts.any(axis=1), 0] = 1.0
    if rates.sum() < NO_DEMAND:
        rates = np.zeros(rates.shape)
    return CycleOrders(rates, sizes, _as_shares(counts), True, terms.spread)


def _checked_cover(log: OrderLog, calendar: Calendar, end: float, shape: tuple[int, int, int, int]) -> Floats:
    series, _, cycles, parts = shape
    with about(log.path):
        if math.prod(shape) > MAX_COUNTS:
            raise TooLarge(
                f"{counted(series, 'product')} in {cycles:,} cycles of {counted(parts, 'part')} are too many to count; "
                "use a longer --cycle, fewer --parts, or --filter"
            )
        cover = covered(calendar.first, end, parts)
        if cover.sum(axis=0).min() < 1e-6:
            raise InputError(
                f"the log covers only {end - calendar.first:.2g} of a cycle; use a shorter --cycle or --parts 1"
            )
    return cover


def _counted(shape: tuple[int, ...], positions: Floats, end: float, group: Ints) -> Floats:
    """Counts the orders by group, cycle and part. The groups take the first two axes of the shape."""
    cycles, parts = shape[2:]
    is_seen = positions < end
    cycle = np.minimum(positions[is_seen].astype(np.int64), cycles - 1)
    cells = (group[is_seen] * cycles + cycle) * parts + parts_of(positions[is_seen], parts)
    return np.bincount(cells, minlength=math.prod(shape)).astype(np.float64).reshape(shape)


def _as_shares(amounts: Floats) -> Floats:
    """Scales the last axis to a sum of 1. A row of zeros stays as it is."""
    shares: Floats = amounts / np.maximum(amounts.sum(axis=-1, keepdims=True), 1e-300)
    return shares
