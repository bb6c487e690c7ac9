"""The decisions that a forward pass follows over a layout: those of a backward pass, or those of a card.

A backward pass keeps only the values at each cycle's start. Its decisions are recomputed from checkpoints about
sqrt(T) periods apart, a *block* of periods at a time. So going through the periods in order costs at most two more
passes. A cycle that repeats for ever is gone through many times, so its decisions are kept if there is room.
"""

from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled, usable_cores
from dp.kernels import best_pairs
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.layout import Layout, choices_within, expected_by_pair
from leadtime.engines.swept.sizing import MOST_KEPT_DECISIONS
from leadtime.engines.swept.space import END_STOCK, FIRST_STOCK, Moves
from leadtime.model.card import Card, cycles_with_a_reserve, left_to_sell
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import outcomes, quantity_range
from leadtime.model.goal import Weights

_CELLS_TO_WORK_AHEAD = 40_000

Block = dict[int, Floats]  # by period

_DECISIVE = 1e200  # what an imposed level adds to an answer's worth, or takes from it


class PeriodValues:
    """Recomputes a backward pass's values in any period, for one caller at a time.

    Given an executor to ``work_ahead``, it prepares each next block in the meantime. That suits a walk through the
    periods, which keeps only one core busy.
    """

    def __init__(self, backward: BackwardPass, work_ahead: Executor | None = None):
        self._backward, self._layout, self._work_ahead = backward, backward.layout, work_ahead
        self._cycle = -1
        self._checkpoints: Block = {}
        self._block: Block = {}
        self._next: Future[Block] | None = None  # of the same cycle
        self._buffers: list[Floats] = [np.zeros((0, 0))] * 2  # for the block, and for the next

    def at(self, cycle: int, period: int) -> Floats:
        """Per cell in play, the value at the end of a period; period 0 is the order. It lasts until the next call."""
        if cycle == self._cycle and period in self._block:
            return self._block[period]
        prepared = {} if self._next is None else self._next.result()
        self._block, self._next = {}, None  # the arrays are about to be overwritten, and this may be interrupted
        if cycle != self._cycle:
            self._checkpoints, self._cycle, prepared = self._backward.checkpoints_of(cycle), cycle, {}
        if period in prepared:
            self._buffers.reverse()
            self._block = prepared
        else:
            self._block = self._block_with(period, buffer=0)
        last, is_large = max(self._block), self._layout.selling[cycle].space.size >= _CELLS_TO_WORK_AHEAD
        if self._work_ahead is not None and is_large and last < self._layout.scenario.n_periods:
            self._next = self._work_ahead.submit(self._block_with, last + 1, buffer=1)
        return self._block[period]

    def _block_with(self, period: int, buffer: int) -> Block:
        backward, cycle, stride = self._backward, self._cycle, self._backward.stride
        blocks_before = max(0, period - 1) // stride
        checkpoint = min(self._layout.scenario.n_periods, (blocks_before + 1) * stride)
        earliest = blocks_before * stride + 1 if blocks_before else 0
        cells = self._layout.selling[cycle].space.size
        if self._buffers[buffer].shape[1] < cells:
            self._buffers[buffer] = np.empty((stride, cells))
        block, gains = {checkpoint: self._checkpoints[checkpoint]}, backward.gains(cycle)
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for step in range(checkpoint, earliest, -1):
                block[step - 1] = self._buffers[buffer][checkpoint - step]
                backward.step(helpers, cycle, gains, step, block[step], block[step - 1])
        return block


def periods_in_play(period: int, remaining: int) -> int:
    """The periods whose states an answer can start from. Within a split order, they include the period itself."""
    return period if remaining else period - 1


class RecomputedDecisions:
    """The Decisions of a backward pass, recomputed from its values.

    It reuses its arrays, so it serves one caller at a time. Any number of these can share a backward pass.
    """

    def __init__(self, backward: BackwardPass, work_ahead: Executor | None = None):
        self.backward, self._layout = backward, backward.layout
        self.weights = backward.weights
        self.values = PeriodValues(backward, work_ahead)
        self._units_of: tuple[int, ...] = ()
        self._units: list[Floats] = []
        self._choice: Ints = np.zeros((0, 0), dtype=np.int8)
        self._kept: dict[tuple[int, ...], Ints] = {}  # by period and unit
        self._room = MOST_KEPT_DECISIONS if self._layout.scenario.is_infinite else 0

    def decides_as_in_the_next(self, cycle: int) -> bool:
        return cycle in self.backward.copied

    def after_unit(self, cycle: int, period: int, order: int, remaining: int) -> Floats:
        """The values once an order is answered, or one of the ``remaining`` units of a split order."""
        if remaining <= 1:
            return self.values.at(cycle, period)
        if self._units_of != (cycle, period, order):
            with ThreadPoolExecutor(usable_cores()) as helpers:
                self._units = list(
                    self.backward.unit_by_unit(helpers, cycle, period, order, self.values.at(cycle, period))
                )
            self._units_of = cycle, period, order
        return self._units[remaining - 2]

    def choices(self, cycle: int, period: int, unit: tuple[int, int], rows: Ints, spans: Ints) -> Ints:
        """(orders, cells): the option that is taken, at least for a span of stocks in each of some rows.

        ``unit`` is a split order and its remaining units, or (0, 0). The array lasts until the next call.
        """
        if self._choice.shape[1] < self._layout.selling[cycle].space.size:
            self._choice = self._blank(cycle)
        return self._choices_into(self._choice, cycle, period, unit, rows, spans)

    def _blank(self, cycle: int) -> Ints:
        return np.zeros((len(self._layout.options.orders), self._layout.selling[cycle].space.size), dtype=np.int8)

    def _choices_into(
        self, scratch: Ints, cycle: int, period: int, unit: tuple[int, int], rows: Ints, spans: Ints
    ) -> Ints:
        """As ``choices``. It writes to the ``scratch`` array, unless there is room to keep the whole period's."""
        if (period, *unit) in self._kept:
            return self._kept[period, *unit]
        space, orders = self._layout.selling[cycle].space, len(self._layout.options.orders)
        in_play = periods_in_play(period, unit[1])
        cells, later = space.cells_after(in_play), self.after_unit(cycle, period, *unit)
        if orders * cells > self._room:
            self.backward.choose(cycle, period, rows, spans, later, scratch)
            return scratch
        rows, choice = np.arange(space.rows_after(in_play)), np.zeros((orders, cells), dtype=np.int8)
        whole = np.column_stack([space.low[rows], np.full(len(rows), space.top + 1)])
        self.backward.choose(cycle, period, rows, whole, later, choice)
        self._kept[period, *unit] = choice
        self._room -= choice.size
        return choice

    def answers(self, cycle: int, period: int, states: Ints, order: int, remaining: int = 0) -> Ints:
        """The answer to an order in any states."""
        layout, space = self._layout, self._layout.selling[cycle].space
        unit = (order, remaining) if remaining else (0, 0)
        cells, in_play_after = space.locate(states)
        inside, codes = in_play_after <= periods_in_play(period, remaining), np.zeros(len(states), dtype=np.int64)
        if inside.any():
            rows, stock = space.row_of(states[inside]), states[inside, 0]
            # A new array, since a walk that is paused between two periods still reads the one from `choices`.
            spans = np.column_stack([stock, stock + 1])
            choice = self._choices_into(self._blank(cycle), cycle, period, unit, rows, spans)
            codes[inside] = choice[order, cells[inside]]
        if not inside.all():
            later = self.after_unit(cycle, period, *unit)
            codes[~inside] = self._choice_outside(cycle, period, states[~inside], order, later)
        answers: Ints = layout.options.answer[layout.selling[cycle].moves.first_option[order] + codes]
        return answers

    def _choice_outside(self, cycle: int, period: int, states: Ints, order: int, later: Floats) -> Ints:
        """The choice in states outside the space, where the nearest states' values stand in."""
        backward, layout, selling = self.backward, self._layout, self._layout.selling[cycle]
        money, bonus, worth = backward.weights.money_in(cycle), layout.bonus(backward.weights, cycle), []
        found = outcomes(layout.dynamics, cycle, states, layout.options.orders[order])
        for option, (allowed, after, cash) in enumerate(found, start=selling.moves.first_option[order]):
            value = money * cash + bonus[option] + later[selling.space.nearest(np.maximum(after, 0), period)]
            if (by_stock := backward.by_stock(cycle, period)) is not None:
                value += by_stock[option].take(states[:, 0], mode="clip")
            if option == selling.moves.delivery[order]:
                may, must = backward.may_deliver[period - 1, order], backward.must_deliver[period - 1, order]
                value = np.select([states[:, 0] < may, states[:, 0] >= must], [-_DECISIVE, _DECISIVE], value)
            worth.append(np.where(allowed, value, -np.inf))
        best: Ints = np.argmax(worth, axis=0)
        return best

    def quantities(self, cycle: int, states: Ints) -> Ints:
        """The units to order in any states."""
        backward, layout = self.backward, self._layout
        group = layout.ordering[cycle].groups.find(layout.dynamics, cycle, states)
        quantity = backward.quantity[cycle][group].astype(np.int64)
        unknown = group < 0
        if unknown.any():
            stand_ins = self._with_a_known_backlog(cycle, states[unknown])
            choices = choices_within(layout.dynamics, cycle, stand_ins, layout.truncation.hold)
            nearest = layout.selling[cycle].space.nearest(np.maximum(choices.after, 0), 0)
            values = expected_by_pair(self.values.at(cycle, 0)[nearest], choices.chances)
            values += backward.order_gains(cycle, choices.quantity, choices.cash, choices.late)
            quantity[unknown] = choices.quantity[best_pairs(values, choices.first_pair, backward.ties[cycle])[1]]
            if layout.scenario.can_owe_ever_more:
                least, _ = quantity_range(layout.dynamics, cycle, states[unknown])
                quantity[unknown] = np.maximum(least, quantity[unknown])
        return quantity

    def _with_a_known_backlog(self, cycle: int, states: Ints) -> Ints:
        """Shortens a backlog past the layout's. Else every order would lead to the same edge, and so seem useless."""
        dynamics, shortened = self._layout.dynamics, states.copy()
        longest = self._layout.selling[max(0, cycle - 1)].longest_backlog(dynamics)
        dynamics.units_backordered(shortened)[:] = np.minimum(dynamics.units_backordered(states), longest)
        return shortened


class CardDecisions:
    """The Decisions of a card. ``dynamics`` are the layout's, without its stock range."""

    def __init__(self, layout: Layout, card: Card, dynamics: Dynamics):
        self._layout, self._card, self._dynamics = layout, card, dynamics
        scenario, options = layout.scenario, layout.options
        self.weights = Weights(scenario)
        self._customer, size = np.array(options.orders).T
        # By (period, order): the least stock that keeps the level, and the least to sell that keeps the reserve.
        self._stock_needed = card.levels_in(scenario.n_periods).T[:, self._customer] + size
        self._to_sell_needed = card.reserves_in(scenario.n_periods).T[:, self._customer] + size
        rank = card.ranks(scenario.longest_lead_time)[self._customer[options.order], options.answer]
        by_order_and_rank = options.order[:, None, None] * (rank.max() + 1) + rank
        self._worst_first = np.ascontiguousarray(np.argsort(by_order_and_rank, axis=0))
        self._to_sell_of: tuple[int, Ints] | None = None
        self._choice: Ints = np.zeros((len(size), max(step.space.size for step in layout.selling)), dtype=np.int8)

    def decides_as_in_the_next(self, cycle: int) -> bool:
        card, scenario = self._card, self._layout.scenario
        orders_alike = cycle > 0 and all(
            table[cycle] == table[cycle + 1] for table in (card.reorder_point, card.target)
        )
        return orders_alike and cycle + 1 < cycles_with_a_reserve(scenario, scenario.longest_lead_time)

    def quantities(self, cycle: int, states: Ints) -> Ints:
        return self._card.quantities(self._dynamics, cycle, states)

    def _to_sell_beyond_stock(self, cycle: int) -> Ints:
        """(rows, orders): what is left to sell at a stock of 0. Along a row, each unit in stock adds one."""
        if self._to_sell_of is None or self._to_sell_of[0] != cycle:
            space, may_promise = self._layout.selling[cycle].space, self._card.may_promise
            empty = space.states_in(np.arange(len(space.low)), np.zeros(len(space.low), dtype=np.int64))
            by_order = [left_to_sell(self._dynamics, cycle, empty, each, may_promise[each]) for each in self._customer]
            self._to_sell_of = cycle, np.column_stack(by_order)
        return self._to_sell_of[1]

    def choices(self, cycle: int, period: int, unit: tuple[int, int], rows: Ints, spans: Ints) -> Ints:
        selling = self._layout.selling[cycle]
        for_level = np.ascontiguousarray(self._stock_needed[period - 1])
        for_reserve = self._to_sell_needed[period - 1] - self._to_sell_beyond_stock(cycle)[rows]
        compiled(card_loop)(
            rows, spans, selling.space.base, selling.moves, for_level, for_reserve, self._worst_first, self._choice
        )
        return self._choice


def card_loop(
    rows: Ints,
    spans: Ints,
    base: Ints,
    moves: Moves,
    for_level: Ints,
    for_reserve: Ints,
    worst_first: Ints,
    choice: Ints,
) -> None:
    """Fills in ``choice[order, cell]`` for a span of stocks in each of some rows.

    The stocks that keep the level, and those that keep the reserve, cut a span into at most three stretches. In each,
    the options are written wherever they are possible, from the card's last resort to its first choice.
    """
    first_option, _, first_segment, segments, _ = moves
    options = first_option[-1]
    for place in range(len(rows)):
        row = rows[place]
        for order in range(len(for_level)):
            first = spans[place, 0]
            while first < spans[place, 1]:
                keeps_level, keeps_reserve = first >= for_level[order], first >= for_reserve[place, order]
                last = spans[place, 1] if keeps_level else min(spans[place, 1], for_level[order])
                last = last if keeps_reserve else min(last, for_reserve[place, order])
                for turn in range(first_option[order], first_option[order + 1]):
                    option = worst_first[turn, int(keeps_level), int(keeps_reserve)]
                    owner = row * options + option
                    for segment in range(first_segment[owner], first_segment[owner + 1]):
                        start = max(first, segments[segment, FIRST_STOCK])
                        stop = min(last, segments[segment, END_STOCK])
                        if start < stop:
                            choice[order, base[row] + start : base[row] + stop] = option - first_option[order]
                first = last
