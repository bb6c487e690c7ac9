"""Where in which cycle each order falls, and how much of each cycle a log has seen."""

import math
import re
from collections import deque
from dataclasses import dataclass
from datetime import datetime, time, timedelta

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError, TooLarge
from leadtime.logs.order_log import OrderLog
from leadtime.logs.period_totals import even_shares
from leadtime.scenario.fields import WEEKDAYS
from leadtime.tables.dates import read_dates
from leadtime.tables.periods import DAILY, DAY, DAYS_IN_A_MONTH, Period

MAX_CYCLES = 1_000_000
_UNITS = {"min": 60, "h": 3600, "d": DAY, "w": 7 * DAY}
_MONDAY = 4 * DAY  # 1970 began on a Thursday

_CYCLES_COMPARED, _FEWEST_COMPARED = 12, 3
_BUSY = 10  # rows, in a cycle or a part of it. Below that, none may well be chance


@dataclass(frozen=True, eq=False)
class Calendar:
    """Time in cycles: 2.5 is the middle of the third."""

    cycle: str
    start: datetime
    positions: Floats  # of the log's orders
    first: float  # the span that the log covers
    last: float
    natural_parts: int
    dates_only: bool
    activity: Floats  # the positions of all its rows, filtered or not
    period: Period | None = None  # as in the log
    is_weekly: bool = False

    @property
    def assumptions(self) -> list[str]:
        """Sentences on what was assumed of the orders' times, which a replay depends on."""
        if self.period is not None:
            return [f"The log has no time finer than {self.period}, so the replay spreads the demand evenly over each."]
        if self.dates_only:
            return ["The log has no times of day, so each day's orders were spread evenly in the order of the file."]
        return []

    @property
    def cycles_in_a_period(self) -> int:
        """Over how many cycles one figure of the log was spread. It is 1 unless its periods are longer than a cycle."""
        if self.period is None:
            return 1
        return max(1, math.ceil(self.period.mean_days / days_of_a_cycle(self.cycle) - 0.05))

    @property
    def week_starts(self) -> str | None:
        """The first day, if a cycle is seven whole days."""
        return WEEKDAYS[self.start.weekday()] if self.is_weekly and self.start.time() == time() else None

    @property
    def whole_cycles(self) -> range:
        return range(int(np.ceil(self.first - 1e-9)), int(np.floor(self.last + 1e-9)))


def _moment(seconds: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=seconds)


def _spelled(cycle: str) -> re.Match[str]:
    """A cycle's number and its unit."""
    spec = re.fullmatch(r"(\d{1,6}(?:\.\d+)?)\s*(min|mo|h|d|w)[a-z]*", cycle.strip().lower())
    if not spec or not float(spec[1]) or (spec[2] == "mo" and not spec[1].isdigit()):
        raise InputError(f"--cycle: {cycle!r} is not a length such as 8h, 7d, 2w or 1mo")
    return spec


def period_of_a_cycle(cycle: str) -> Period | None:
    """None unless it is whole days or months."""
    count, unit = _spelled(cycle).groups()
    if unit == "mo":
        return Period("M", int(count))
    days = float(count) * _UNITS[unit] / DAY
    return Period("D", int(days)) if days.is_integer() else None


def days_of_a_cycle(cycle: str) -> float:
    count, unit = _spelled(cycle).groups()
    return float(count) * (DAYS_IN_A_MONTH if unit == "mo" else _UNITS[unit] / DAY)


def place_orders(log: OrderLog, cycle: str, start: str | None = None) -> Calendar:
    """Finds the cycle of each order, and its place in that.

    ``start`` is any moment at which a cycle starts. By default weeks start on Monday, months on the 1st, and other
    cycles on the log's first day. Weekly totals bring their own first day.
    """
    spec = _spelled(cycle)
    anchor = None if start is None else float(read_dates([start], log.format.date_order, log.format.timezone)[0][0])
    if anchor is not None and np.isnan(anchor):
        raise InputError(f"--start: {start!r} is not a date such as 2026-01-05")
    seconds, dates_only = log.seconds, log.period is not None or not (log.seconds % DAY).any()
    if dates_only and log.period is None:
        seconds = _spread_over_days(seconds)
    earliest, latest = log.span
    opened, closed = earliest // DAY * DAY, (latest // DAY + 1) * DAY
    if spec[2] == "mo":
        length, edges = 30 * DAY * int(spec[1]), _month_edges(opened, closed, int(spec[1]), anchor)
    else:
        length = max(1, round(float(spec[1]) * _UNITS[spec[2]]))
        if anchor is None:
            starts_on_monday = length % _UNITS["w"] == 0 and log.period in (None, DAILY)
            anchor = opened - (opened - _MONDAY) % _UNITS["w"] if starts_on_monday else opened
        if length < DAY:
            if dates_only:
                raise InputError(f"--cycle: {cycle} is shorter than a day, but the log has no times of day")
            opened, closed = (
                earliest - (earliest - anchor) % length,
                latest + length - (latest - anchor) % length,
            )
        if (closed - opened) / length > MAX_CYCLES:
            raise TooLarge(f"--cycle: the log spans over {MAX_CYCLES:,} cycles of {cycle}")
        edges = np.arange(opened - (opened - anchor) % length, closed + length, length, dtype=np.float64)
    cycles = np.arange(len(edges))
    first_position, last_position = np.interp([opened, closed], edges, cycles).tolist()
    # A row without a time of day stands for its whole day, as its order does.
    activity = _spread_over_days(np.sort(log.activity)) if dates_only else log.activity
    days = length / DAY
    if log.period not in (None, DAILY):  # it shows no shape within a cycle
        parts = 1
    elif days.is_integer() and 1 < days <= 14:
        parts = int(days)
    else:
        parts = 1 if dates_only and days < 4 else 4
    positions, active = np.interp(seconds, edges, cycles), np.interp(activity, edges, cycles)
    span, is_weekly = (first_position, last_position), length == _UNITS["w"]
    return Calendar(cycle, _moment(float(edges[0])), positions, *span, parts, dates_only, active, log.period, is_weekly)


def _spread_over_days(seconds: Floats) -> Floats:
    """A day's orders are spread evenly over it, in the order of the file."""
    days = DAILY.units_at(seconds)
    spread: Floats = DAY * (days + even_shares(days))
    return spread


def _month_edges(opened: float, closed: float, months: int, anchor: float | None) -> Floats:
    from dateutil.relativedelta import relativedelta

    first, last = _moment(opened), _moment(closed)
    origin = first.replace(day=1) if anchor is None else _moment(anchor)
    steps = [((end.year - origin.year) * 12 + end.month - origin.month) // months for end in (first, last)]
    try:
        moments = [origin + relativedelta(months=months * step) for step in range(steps[0] - 1, steps[1] + 2)]
    except ValueError:
        raise InputError(f"--cycle: {months} months is longer than any log") from None
    edges = np.array([(moment - _moment(0)).total_seconds() for moment in moments])
    return edges[np.searchsorted(edges, opened, side="right") - 1 :]


def parts_of(positions: Floats, parts: int) -> Ints:
    return np.minimum((positions % 1 * parts).astype(np.int64), parts - 1)


def covered(first: float, end: float, parts: int) -> Floats:
    """(cycles, parts): the share of each part that lies between two positions."""
    starts = np.arange(max(1, int(np.ceil(end - 1e-9))) * parts, dtype=float).reshape(-1, parts)
    shares: Floats = np.clip(end * parts - starts, 0, 1) - np.clip(first * parts - starts, 0, 1)
    return shares


def closed_parts(rows: Floats, cover: Floats) -> Bools:
    """The parts in which the whole log has no row, though that part is always busy. Only earlier cycles count."""
    is_closed = np.zeros(rows.shape, dtype=bool)
    for part in np.flatnonzero(rows.max(axis=0) >= _BUSY):
        recent: deque[float] = deque(maxlen=_CYCLES_COMPARED)
        for cycle in np.flatnonzero(cover[:, part] > 0.5).tolist():
            count = rows[cycle, part]
            if not count and _is_always_busy(recent):
                is_closed[cycle, part] = True
            else:
                recent.append(count)
    return is_closed


def closed_cycles(rows: Floats, cover: Floats) -> Bools:
    """The cycles in which the business was closed. That shows where single days are too quiet to tell."""
    return closed_parts(rows.sum(axis=1, keepdims=True), cover.min(axis=1, keepdims=True))[:, 0]


def _is_always_busy(counts: deque[float]) -> bool:
    if len(counts) < _FEWEST_COMPARED or sum(counts) < _BUSY * len(counts):
        return False
    return bool(np.mean(counts) > 2 * np.std(counts, ddof=1))


def exposure_by_cycle(rows: Floats, seen: Floats) -> Floats:
    """The share of a full cycle's demand that each cycle could show, by the shape that the cycles had until then."""
    seen_so_far = np.cumsum(seen, axis=0)
    usual = np.cumsum(rows, axis=0) / np.maximum(seen_so_far, 1e-12)
    on_average = usual.sum(axis=1, keepdims=True) / np.maximum(1, np.count_nonzero(seen_so_far, axis=1, keepdims=True))
    usual = np.where(seen_so_far > 0, usual, on_average) + 1e-9
    exposure: Floats = np.sum(usual * seen, axis=1) / usual.sum(axis=1)
    return exposure
