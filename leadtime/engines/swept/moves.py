"""What each answer does in every state of a space, read from Dynamics and packed for the compiled loops.

Along a row an answer mostly moves each stock in the same way, for the same cash. So it is kept as
*segments*: runs of stocks whose targets are consecutive cells. Rules that vary more give shorter runs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of, starts_of
from dp.budget import check_time
from dp.errors import TooLarge
from leadtime.engines.swept.space import NEVER, Space
from leadtime.model.answers import DELIVER, LOST, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import Outcome, orders_of, outcomes, units_served

FIRST_STOCK, END_STOCK, SHIFT, IN_PLAY_AFTER = range(4)
MAX_SEGMENTS = 60_000_000
_CELLS_AT_ONCE = 100_000


class Moves(NamedTuple):
    """An *option* is an order with one of its answers. An order's options are in the order that wins ties."""

    first_option: Ints  # per order
    delivery: Ints  # per order: its option that delivers, or -1
    first_segment: Ints  # per row and option
    # Stocks from FIRST_STOCK to just below END_STOCK lead to the cell SHIFT + stock. That is in play once
    # IN_PLAY_AFTER periods have gone.
    segments: Ints
    cash: Floats  # per segment


class Gains(NamedTuple):
    """An option adds ``money * cash + bonus[option]`` to the objective."""

    money: float
    bonus: Floats


class Period(NamedTuple):
    """Below ``may_deliver`` an order is delivered only if nothing else is allowed; from ``must_deliver`` always."""

    number: int  # from 1
    chances: Floats  # these three are per order
    may_deliver: Ints
    must_deliver: Ints


@dataclass(frozen=True, eq=False)
class AnswerOptions:
    orders: list[Order]
    order: Ints  # per option
    answer: Ints

    @staticmethod
    def of(dynamics: Dynamics) -> "AnswerOptions":
        orders = orders_of(dynamics.scenario)
        pairs = np.array(
            [(at, answer) for at, order in enumerate(orders) for answer in (*dynamics.answers(order), LOST)]
        )
        return AnswerOptions(orders, pairs[:, 0], pairs[:, 1])


def first_change(flags: Callable[[Ints], Bools], low: Ints, top: int) -> Ints:
    """Per row, by bisection: the first stock at which a flag that changes at most once differs from that at ``low``."""
    at_low, below, above = flags(low), low, np.full(len(low), top + 1)
    while (above - below > 1).any():
        middle = (below + above) // 2
        changed = flags(middle) != at_low
        below, above = np.where(changed, below, middle), np.where(changed, middle, above)
    return above


def read_moves(dynamics: Dynamics, cycle: int, space: Space, options: AnswerOptions) -> Moves:
    """Standard answers are asked only where they can change along a row; a user's are asked in every state."""
    parts, total = [], 0
    for first_option, order in zip(
        np.searchsorted(options.order, range(len(options.orders))), options.orders, strict=True
    ):
        probes = (
            _every_state(space)
            if dynamics.overrides("answer", "answers", "coverable", "lose", "served")
            else _turning_points(dynamics, cycle, space, order)
        )
        for rows, stock in probes:
            check_time()
            for option, outcome in enumerate(
                outcomes(dynamics, cycle, space.states_in(rows, stock), order), start=first_option
            ):
                if dynamics.overrides("answer", "served"):
                    _require_whole(
                        dynamics, cycle, space.states_in(rows, stock)[outcome[0]], order, options.answer[option]
                    )
                row, segments, cash = _segments(space, rows, stock, outcome)
                parts.append((row * len(options.order) + option, segments, cash))
                if (total := total + len(cash)) > MAX_SEGMENTS:
                    raise TooLarge(f"dynamics: their answers take over {MAX_SEGMENTS:,} distinct moves in one cycle")
    owner, segments, cash = (np.concatenate(column) for column in zip(*parts, strict=True))
    by_owner = np.argsort(owner, kind="stable")
    delivery = np.full(len(options.orders), -1)
    delivery[options.order[options.answer == DELIVER]] = np.flatnonzero(options.answer == DELIVER)
    return Moves(
        starts_of(np.bincount(options.order)),
        delivery,
        starts_of(np.bincount(owner, minlength=len(space.low) * len(options.order))),
        np.ascontiguousarray(segments[by_owner], dtype=np.int32),
        cash[by_owner],
    )


def _require_whole(dynamics: Dynamics, cycle: int, states: Ints, order: Order, answer: int) -> None:
    if answer >= DELIVER and len(states):
        served = units_served(dynamics, cycle, states, order, answer)
        if (served[int(answer > DELIVER)] != order.size).any():
            raise TooLarge("dynamics: answers that serve part of an order need the stored model")


def _every_state(space: Space) -> Iterator[tuple[Ints, Ints]]:
    step = max(1, _CELLS_AT_ONCE // (space.top + 1))
    for first in range(0, len(space.low), step):
        starts = space.start[first : first + step + 1]
        yield first + owners_of(starts), space.stock[starts[0] : starts[-1]].astype(np.int64)


def _turning_points(dynamics: Dynamics, cycle: int, space: Space, order: Order) -> Iterator[tuple[Ints, Ints]]:
    """Under the standard rules, more stock never forbids an answer and does not change its cash."""
    rows, points = np.arange(len(space.low)), [space.low]
    for answer in dynamics.answers(order):
        if answer >= DELIVER:

            def allowed(stock: Ints, answer: int = answer) -> Bools:
                return dynamics.answer(cycle, space.states_in(rows, stock), order, answer)[0]

            points.append(first_change(allowed, space.low, space.top))
    stocks = np.sort(np.column_stack(points), axis=1)
    distinct = (np.diff(stocks, axis=1, prepend=-1) > 0) & (stocks <= space.top)
    yield np.nonzero(distinct)[0], stocks[distinct]


def _segments(space: Space, rows: Ints, stock: Ints, outcome: Outcome) -> tuple[Ints, Ints, Floats]:
    """From probes sorted by row and stock, each of which stands for the stocks up to the next."""
    allowed, after, cash = outcome
    cell, in_play_after = space.locate(after)
    shift, cash = np.where(in_play_after == NEVER, 0, cell - stock), np.asarray(cash, dtype=np.float64)
    begins = np.ones(len(rows), dtype=bool)
    begins[1:] = np.logical_or.reduce(
        [column[1:] != column[:-1] for column in (rows, allowed, shift, in_play_after, cash)]
    )
    first = np.flatnonzero(begins)
    ends_row = np.append(rows[first][1:] != rows[first][:-1], True)
    stop = np.where(ends_row, space.top + 1, np.roll(stock[first], -1))[allowed[first]]
    first = first[allowed[first]]
    return rows[first], np.column_stack([stock[first], stop, shift[first], in_play_after[first]]), cash[first]
