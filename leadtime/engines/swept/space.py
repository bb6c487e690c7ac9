"""The states of one swept cycle, and the moves that each answer makes between them.

Along a row of states an answer mostly moves each stock in the same way, for the same cash. So its moves are read from
Dynamics once, and kept as *segments*: runs of stocks whose targets are consecutive cells. Rules that vary more give
shorter runs.
"""

import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of, starts_of
from dp.compiled import usable_cores
from dp.deadline import check_time
from dp.errors import TooLarge
from leadtime.engines.growth import later_sums
from leadtime.engines.state_set import RowIndex, StateSet
from leadtime.model.answers import DELIVER, LOST, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import Outcome, orders_of, outcomes, units_served
from leadtime.model.state_layout import BACKLOG

NOT_IN_PLAY = 2**30  # when a state outside the space comes into play
PAST_ALL_STOCK = 2**30  # a threshold that no stock reaches

_STATES_AT_ONCE = 200_000

FIRST_STOCK, END_STOCK, SHIFT, IN_PLAY_AFTER = range(4)
MAX_SEGMENTS = 60_000_000
_CELLS_AT_ONCE = 100_000

_CELLS_PER_THREAD = 40_000  # with fewer, waking a thread costs more than it saves


class SpaceRows(NamedTuple):
    """A space for the compiled loops. Row r has the stocks ``low[r]`` to ``top``, in cells ``base[r] + stock``."""

    low: Ints
    base: Ints
    top: int


@dataclass(frozen=True, eq=False)
class Space:
    """The states of a cycle's periods, as *cells* of one array.

    A *row* is one value of all but the stock, with every stock from its ``low`` to ``top`` in consecutive cells. A row
    comes into play once ``in_play_after`` periods have gone. Rows are sorted by that, so the states in play are always
    the first so many.
    """

    promised: Ints  # (rows, columns after the stock)
    in_play_after: Ints
    low: Ints
    top: int
    ahead: int  # of those columns, the promises

    @cached_property
    def start(self) -> Ints:
        return starts_of(self.top + 1 - self.low)

    @cached_property
    def base(self) -> Ints:
        """Per row: the cell of a stock is this plus the stock."""
        base: Ints = self.start[:-1] - self.low
        return base

    @property
    def rows(self) -> SpaceRows:
        return SpaceRows(self.low, self.base, self.top)

    @property
    def size(self) -> int:
        return int(self.start[-1])

    @property
    def is_worth_sharing(self) -> bool:
        """Whether the cores share the work of its last period."""
        return self.size >= 2 * _CELLS_PER_THREAD

    def rows_after(self, elapsed: int) -> int:
        return int(self.in_play_after.searchsorted(elapsed, "right"))

    def cells_after(self, elapsed: int) -> int:
        return int(self.start[self.rows_after(elapsed)])

    @cached_property
    def stock(self) -> Ints:
        """Per cell."""
        return (np.arange(self.size) - self.base[owners_of(self.start)]).astype(np.int32)

    def states(self, cells: Ints) -> Ints:
        return self.states_in(np.searchsorted(self.start, cells, side="right") - 1, self.stock[cells])

    def states_in(self, rows: Ints, stock: Ints) -> Ints:
        # By columns, which is how dynamics read them.
        states = np.empty((1 + self.promised.shape[1], len(rows)), dtype=np.int64)
        states[0], states[1:] = stock, self.promised.T[:, rows]
        return states.T

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex(np.pad(self.promised, ((0, 0), (1, 0))))

    def row_of(self, states: Ints) -> Ints:
        """-1 for promises that are not in the space."""
        without_stock = states.copy()
        without_stock[:, 0] = 0
        return self._index.find(without_stock)

    def locate(self, states: Ints) -> tuple[Ints, Ints]:
        """Each state's cell, and when it comes into play: NOT_IN_PLAY if it is not in the space."""
        rows, stock = self.row_of(states), states[:, 0]
        inside = (rows >= 0) & (stock >= self.low[rows]) & (stock <= self.top)
        return np.where(inside, self.base[rows] + stock, 0), np.where(inside, self.in_play_after[rows], NOT_IN_PLAY)

    def nearest(self, states: Ints, elapsed: int) -> Ints:
        """A cell in play for every state: with less stock, and then fewer promises, where it is outside."""
        moved = states.copy()
        moved[:, 1:] = np.minimum(moved[:, 1:], self.promised[: self.rows_after(elapsed)].max(axis=0))
        while (outside := ((rows := self.row_of(moved)) < 0) | (self.in_play_after[rows] > elapsed)).any():
            is_spent = outside & ~moved[:, 1 : 1 + self.ahead].any(axis=1)
            moved[outside, 1 : 1 + self.ahead] = moved[outside, 1 : 1 + self.ahead] * 7 // 8
            moved[is_spent, 1:] = self.promised[0]
        cells: Ints = self.base[rows] + np.clip(moved[:, 0], self.low[rows], self.top)
        return cells


def promises_within(bounds: Ints, elapsed: Ints) -> tuple[Ints, Ints]:
    """Every vector of promises within a cycle's bounds (knots, cycle starts), and when it comes into play."""
    promised = np.zeros((1, 0), dtype=np.int64)
    for bound in bounds[-1, ::-1].tolist():
        first = starts_of(np.maximum(0, bound + 1 - promised.sum(axis=1)))
        owner = owners_of(first)
        promised = np.column_stack([np.arange(len(owner)) - first[owner], promised[owner]])
    sums = later_sums(promised)
    knot = np.zeros(len(promised), dtype=np.int64)
    for ahead in range(sums.shape[1]):
        knot = np.maximum(knot, np.searchsorted(bounds[:, ahead], sums[:, ahead]))
    # A bound holds from just after the knot before it.
    in_play_after = np.append(0, elapsed[:-1] + 1)[knot]
    order = np.argsort(in_play_after, kind="stable")
    return promised[order], in_play_after[order]


def further_states(
    dynamics: Dynamics, cycle: int, opening: Ints, top: int, promised: Ints, most: int, longest_backlog: int | None
) -> Ints:
    """What the states can hold past the stock and the promises: units on order, backlog, missed units and a user's own.

    These are the values just after the order, and all that answers lead to from there, at any stock and with any
    promises. It stops early once there are more than ``most``.
    """
    if dynamics.more_names and dynamics.overrides("answer", "lose"):
        plain = np.column_stack([np.tile(np.arange(top + 1), len(promised)), promised.repeat(top + 1, axis=0)])
        return _closure(dynamics, opening, lambda further: _reached(dynamics, cycle, plain, further), most)
    # The standard answers only ever note that a watched class has missed a unit, or add to the backlog.
    first = 1 + dynamics.ahead
    missed = range(dynamics.missed_columns.start - first, dynamics.missed_columns.stop - first)
    further = _closure(dynamics, opening, lambda further: _with_one_more_miss(further, missed), most)
    if not dynamics.scenario.has_backorders:
        return further
    return _with_longer_backlogs(dynamics, further, top, longest_backlog, most)


def further_states_by_probing(dynamics: Dynamics, cycle: int, opening: Ints, top: int, most: int) -> Ints:
    """Only what answers lead to at two stocks with no promises. Policies saved by version 0.1 were laid out so."""
    plain = np.pad([[0], [top]], ((0, 0), (0, dynamics.ahead)))
    return _closure(dynamics, opening, lambda further: _reached(dynamics, cycle, plain, further, False), most)


def _closure(dynamics: Dynamics, opening: Ints, successors: Callable[[Ints], Ints], most: int) -> Ints:
    if not dynamics.more_names:
        return np.zeros((1, 0), dtype=np.int64)
    known, followed = StateSet(len(dynamics.more_names)), 0
    known.add(opening[:, 1 + dynamics.ahead :])
    # A counter could grow for ever, but a cycle has only so many answers.
    for _ in range(dynamics.scenario.n_periods * dynamics.scenario.largest_size):
        if followed == len(known) or len(known) > most:
            break
        new, followed = known.states[followed:], len(known)
        known.add(successors(new))
    return known.states


def _reached(dynamics: Dynamics, cycle: int, plain: Ints, further: Ints, only_allowed: bool = True) -> Ints:
    """Where one answer takes these further states, with each of the ``plain`` rows of stock and promises."""
    reached, count = StateSet(further.shape[1]), len(plain) * len(further)
    for first, order in itertools.product(range(0, count, _STATES_AT_ONCE), orders_of(dynamics.scenario)):
        check_time()
        which_further, which_plain = np.divmod(np.arange(first, min(count, first + _STATES_AT_ONCE)), len(plain))
        before = further[which_further]
        for allowed, after, _ in outcomes(dynamics, cycle, np.hstack([plain[which_plain], before]), order):
            after = np.maximum(after[:, plain.shape[1] :], 0)
            changed = (after != before).any(axis=1)
            reached.add(after[changed & allowed if only_allowed else changed])
    return reached.states


def _with_one_more_miss(further: Ints, missed: range) -> Ints:
    copies = [further]
    for column in missed:
        copies.append(further.copy())
        copies[-1][:, column] = 1
    return np.concatenate(copies)


def _with_longer_backlogs(dynamics: Dynamics, further: Ints, top: int, longest: int | None, most: int) -> Ints:
    """The further states with every backlog from their own up to the ``longest``, or else to where the model ends."""
    column = dynamics.more_names.index(BACKLOG)
    by_backlog = further[np.argsort(further[:, column], kind="stable")]
    _, shortest = np.unique(np.delete(by_backlog, column, axis=1), axis=0, return_index=True)
    seeds = by_backlog[shortest]
    if longest is None:
        assert dynamics.deepest_position is not None
        limits = top + seeds[:, : dynamics.delay].sum(axis=1) - dynamics.deepest_position
    else:
        limits = np.full(len(seeds), longest)
    first = np.minimum(starts_of(np.maximum(0, limits - seeds[:, column]) + 1), most + 1)
    owner = owners_of(first)
    longer = seeds[owner]
    longer[:, column] += np.arange(len(owner)) - first[owner]
    return np.unique(np.concatenate([further, longer]), axis=0)


class Moves(NamedTuple):
    """The segments of every row and option, packed for the compiled loops.

    An *option* is an order with one of its answers. An order's options are in the order that wins ties.
    """

    first_option: Ints  # per order
    delivery: Ints  # per order: its option that delivers, or -1
    first_segment: Ints  # per row and option
    # Stocks from FIRST_STOCK to just below END_STOCK lead to the cell SHIFT + stock. That is in play once
    # IN_PLAY_AFTER periods have gone.
    segments: Ints
    cash: Floats  # per segment


class OptionGains(NamedTuple):
    """An option adds ``money * cash + bonus[option]`` to the objective."""

    money: float
    bonus: Floats


class PeriodInputs(NamedTuple):
    """One period's demand and imposed levels, for the compiled loops.

    Below ``may_deliver`` an order is delivered only if nothing else is allowed, and from ``must_deliver`` always.
    """

    number: int  # from 1
    chances: Floats  # these three are per order
    may_deliver: Ints
    must_deliver: Ints


@dataclass(frozen=True, eq=False)
class AnswerOptions:
    """Every kind of order with each of its answers, in the order of the loops' *options*."""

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
    """Asks Dynamics for the moves: a user's in every state, and the standard ones only where they can change."""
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
    """The stocks in each row at which an answer becomes allowed.

    Under the standard rules, more stock never forbids an answer and does not change its cash.
    """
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
    """Makes segments of probes that are sorted by row and stock. Each stands for the stocks up to the next."""
    allowed, after, cash = outcome
    cell, in_play_after = space.locate(after)
    shift, cash = np.where(in_play_after == NOT_IN_PLAY, 0, cell - stock), np.asarray(cash, dtype=np.float64)
    begins = np.ones(len(rows), dtype=bool)
    begins[1:] = np.logical_or.reduce(
        [column[1:] != column[:-1] for column in (rows, allowed, shift, in_play_after, cash)]
    )
    first = np.flatnonzero(begins)
    ends_row = np.append(rows[first][1:] != rows[first][:-1], True)
    stop = np.where(ends_row, space.top + 1, np.roll(stock[first], -1))[allowed[first]]
    first = first[allowed[first]]
    return rows[first], np.column_stack([stock[first], stop, shift[first], in_play_after[first]]), cash[first]


def over_rows(helpers: Executor, loop: Callable[..., None], space: Space, elapsed: int, *arguments: Any) -> None:
    """Calls ``loop(first row, last row, *arguments)`` on shares of the rows in play."""
    check_time()
    rows = space.rows_after(elapsed)
    cells = int(space.start[rows])
    parts = min(usable_cores(), cells // _CELLS_PER_THREAD) if cells >= 2 * _CELLS_PER_THREAD else 1
    cuts = [0, *(int(np.searchsorted(space.start, cells * part // parts)) for part in range(1, parts)), rows]
    others = [helpers.submit(loop, cuts[part], cuts[part + 1], *arguments) for part in range(1, parts)]
    loop(0, cuts[1], *arguments)
    for other in others:
        other.result()
