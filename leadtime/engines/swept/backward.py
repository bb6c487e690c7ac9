"""Backward induction over a layout, one period at a time, with its compiled loops.

An answer that would leave the states in play is valued as a lost order, less a little, which keeps the edge from
distorting the states near it. The loops count with unsigned integers, which spares numba its test for negative indices.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled, usable_cores
from dp.deadline import Deadline
from dp.fixed_point import BellmanStep, relative_value_iteration
from dp.kernels import ROUNDING, best_pairs
from leadtime.engines.swept.layout import Layout, even_rise, expected_by_pair
from leadtime.engines.swept.space import (
    END_STOCK,
    FIRST_STOCK,
    IN_PLAY_AFTER,
    PAST_ALL_STOCK,
    SHIFT,
    Moves,
    OptionGains,
    PeriodInputs,
    SpaceRows,
    over_rows,
)
from leadtime.engines.swept.stretches import Stretches
from leadtime.engines.swept.truncation import largest_path_reward
from leadtime.model.goal import Weights
from leadtime.model.money import tie_tolerance

_KEPT_BYTES = 1_000_000_000  # of checkpoints from the first pass, which spare the forward pass from making them again
_NO_COST = np.zeros(0)

_BARRED = 1e200
_TIES_FOR_LEAVING = 10  # by so many ties, an answer that leaves the states in play is worse than losing the order


class BackwardPass:
    """The best policy within the layout for some weights, under imposed ``levels`` if any. Periods count from 1.

    The values at a period's end are net of that period's cost. With infinite cycles they are relative: they leave out
    the same amount in every state. Its results never change once it is made, so threads can share it.
    """

    def __init__(
        self, layout: Layout, weights: Weights, levels: Ints | None, starts: list[tuple[Floats, Ints]] | None = None
    ):
        """Use ``over``, unless the ``starts`` of an earlier pass are known. An answer then needs only its own cycle."""
        self.layout, self.weights, self.levels = layout, weights, levels
        self.may_deliver, self.must_deliver = (
            layout.stock_thresholds(levels, 0),
            layout.stock_thresholds(levels, PAST_ALL_STOCK),
        )
        self.stride = math.isqrt(layout.scenario.n_periods) + 1  # between checkpoints
        self._checkpoints = {*range(self.stride, layout.scenario.n_periods, self.stride), layout.scenario.n_periods}
        tie = tie_tolerance(layout.scenario)
        self.ties = [abs(weights.money_in(cycle)) * tie for cycle in range(layout.scenario.n_cycles)]
        starts = starts or [(np.zeros(0), np.zeros(0, dtype=np.int32))] * layout.scenario.n_cycles
        self.entering = [values for values, _ in starts]  # per cycle and group
        self.quantity = [units for _, units in starts]
        self.value = math.nan  # the objective
        self.leeway = 0.0  # how far that may be off, where infinite cycles have not quite settled
        self.left_out = 0.0  # by the relative values within a cycle, under a discount
        self.rise = 0.0  # what one more of infinite cycles adds to the values
        self.unevenness = 0.0  # how far that differs between states; likewise for the cycles that were copied
        self.by_first_order: Floats = np.zeros(0)
        self.copied: set[int] = set()  # the cycles whose policy is that of the next
        self._kept: dict[int, dict[int, Floats]] = {}  # checkpoints by cycle
        self._gains: dict[int, OptionGains] = {}

    @classmethod
    def over(
        cls,
        layout: Layout,
        weights: Weights,
        levels: Ints | None,
        deadline: Deadline,
        title: str = "sweeping",
        near: "BackwardPass | None" = None,
    ) -> "BackwardPass":
        """Goes through all the cycles. Infinite ones settle sooner from the values of a pass that is ``near``."""
        backward = cls(layout, weights, levels)
        if layout.scenario.is_infinite:
            backward._run_for_ever(deadline, title, near)
        else:
            backward._run(deadline, title)
        return backward

    def _run(self, deadline: Deadline, title: str) -> None:
        layout, scenario, entering = self.layout, self.layout.scenario, self.entering
        cells = sum(selling.space.cells_after(period) for selling in layout.selling for period in self._checkpoints)
        keeps_all = 8 * cells <= _KEPT_BYTES
        for_leaving = largest_path_reward(layout, self.weights)
        for cycle in reversed(range(scenario.n_cycles)):
            rise = None
            if cycle + 2 < scenario.n_cycles:
                rise = even_rise(layout, self.weights, cycle, entering[cycle + 1], entering[cycle + 2])
            if rise is not None:
                entering[cycle] = entering[cycle + 1] / scenario.discount + rise.middle
                self.quantity[cycle] = self.quantity[cycle + 1]
                self.copied.add(cycle)
                self.unevenness = max(self.unevenness, rise.most - rise.least)
                continue
            deadline.report(f"{title}: cycle {cycle + 1} of {scenario.n_cycles}, backwards")
            opening, self._kept[cycle] = self._through_cycle(cycle, keep=keeps_all or cycle == 0)
            entering[cycle] = self._best_orders(cycle, opening, for_leaving)
        self.value = float(entering[0][0])

    def _run_for_ever(self, deadline: Deadline, title: str, near: "BackwardPass | None") -> None:
        """Relative value iteration: sweeps the cycle again, until it raises the values of all states alike."""
        layout = self.layout
        for_leaving = largest_path_reward(layout, self.weights)

        def one_more_cycle(values: Floats) -> Floats:
            self.entering[0] = values
            return self._best_orders(0, self._through_cycle(0, keep=False)[0], for_leaving)

        def report(step: BellmanStep) -> None:
            deadline.report(f"{title}: one more cycle adds from {step.rise.least:,.6f} to {step.rise.most:,.6f}")

        guess = np.zeros(len(layout.ordering[0].groups.keys)) if near is None else near.entering[0]
        last = relative_value_iteration(one_more_cycle, guess, layout.start_group, layout.scenario.discount, report)
        self.value, self.left_out = last.estimate, last.left_out
        self.leeway = last.total(last.rise.most) - last.estimate
        self.rise, self.unevenness = last.rise.middle, last.rise.most - last.rise.least
        self.by_first_order = self.by_first_order + self.left_out

    def _best_orders(self, cycle: int, opening: Floats, for_leaving: float) -> Floats:
        """Notes each group's quantity, and returns its value. An order that leaves the space pays ``for_leaving``."""
        ordering = self.layout.ordering[cycle]
        by_way = opening[ordering.target]
        by_way[ordering.leaving] -= for_leaving
        by_pair = self._order_values(cycle, expected_by_pair(by_way, ordering.chances))
        values, best = best_pairs(by_pair, ordering.first_pair, self.ties[cycle])
        self.quantity[cycle] = ordering.quantity[best]
        if cycle == 0:
            first, stop = ordering.first_pair[self.layout.start_group :][:2]
            self.by_first_order = by_pair[first:stop].copy()
        return values

    def _order_values(self, cycle: int, onward: Floats) -> Floats:
        ordering = self.layout.ordering[cycle]
        return onward + self.order_gains(cycle, ordering.quantity, ordering.cash, ordering.late)

    def order_gains(self, cycle: int, quantity: Ints, cash: Floats, late: Floats | float) -> Floats:
        """What some orders add to the objective themselves."""
        gains = self.weights.of_orders(cycle, cash, late)
        if (own := self.weights.own_in(cycle)) is not None:
            gains += own.ordering.take(quantity, mode="clip")
        return gains

    @property
    def starts(self) -> list[tuple[Floats, Ints]]:
        """Per cycle: the value and the best order of each group of states that it can start in."""
        return list(zip(self.entering, self.quantity, strict=True))

    @property
    def kept_bytes(self) -> int:
        return sum(values.nbytes for checkpoints in self._kept.values() for values in checkpoints.values())

    def forget(self, spared_bytes: int = 0) -> None:
        """Frees what can be recomputed. The first cycle's checkpoints stay if they take no more than so many bytes."""
        self._kept = {cycle: checkpoints for cycle, checkpoints in self._kept.items() if cycle == 0}
        if self.kept_bytes > spared_bytes:
            self._kept = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def gains(self, cycle: int) -> OptionGains:
        if cycle not in self._gains:
            self._gains[cycle] = OptionGains(self.weights.money_in(cycle), self.layout.bonus(self.weights, cycle))
        return self._gains[cycle]

    def by_stock(self, cycle: int, number: int) -> Floats | None:
        """(options, stocks): what a user's measures add to each answer in a period, if there are any."""
        own = self.weights.own_in(cycle)
        return None if own is None else own.answering_in(number)

    def _period(self, cycle: int, number: int) -> PeriodInputs:
        at = number - 1
        return PeriodInputs(number, self.layout.chances(cycle)[at], self.may_deliver[at], self.must_deliver[at])

    def _at_close(self, cycle: int) -> Floats:
        layout, closing, selling = self.layout, self.layout.closing[cycle], self.layout.selling[cycle]
        measure, money = self.weights.measure_in(cycle), self.weights.money_in(cycle)
        values: Floats = money * (closing.cash - selling.period_cost if len(selling.period_cost) else closing.cash)
        if self.weights.priced:
            values += layout.at_close(cycle, measure)
        if (own := self.weights.own_in(cycle)) is not None:
            values += own.closing[selling.space.stock]
        for chance, group in closing.onward:
            values += chance * (layout.onward_weight * self.entering[layout.following(cycle)])[group]
        return values

    def step(self, helpers: Executor, cycle: int, gains: OptionGains, number: int, later: Floats, out: Floats) -> None:
        """Fills ``out`` with the values at the start of a period, from the ``later`` ones at its end."""
        selling, period = self.layout.selling[cycle], self._period(cycle, number)
        space, cost = selling.space, selling.period_cost if number > 1 else _NO_COST
        cells = space.cells_after(number - 1)
        if self.layout.scenario.splits:
            self._step_by_units(helpers, cycle, period, later, out[:cells])
        else:
            terms = gains, self.by_stock(cycle, number), period, self.ties[cycle]
            arguments = space.rows, selling.stretches, *terms, later, out
            over_rows(helpers, compiled(backward_loop), space, number - 1, *arguments)
        if len(selling.demand_factor):
            # All that an order adds is in proportion to its chance.
            out[:cells] = later[:cells] + selling.demand_factor[:cells] * (out[:cells] - later[:cells])
        if len(cost):
            out[:cells] -= gains.money * cost[:cells]
        if (own := self.weights.own_in(cycle)) is not None and own.waiting[number - 1].any():
            out[:cells] += own.waiting[number - 1][space.stock[:cells]]

    def _step_by_units(self, helpers: Executor, cycle: int, period: PeriodInputs, later: Floats, out: Floats) -> None:
        out[:] = (1 - period.chances.sum()) * later[: len(out)]
        for order in np.flatnonzero(period.chances).tolist():
            sizes = self.layout.scenario.classes[order].size_chances
            for size, values in enumerate(self.unit_by_unit(helpers, cycle, period.number, order, later), start=1):
                out += period.chances[order] * sizes.get(size, 0.0) * values[: len(out)]

    def unit_by_unit(self, helpers: Executor, cycle: int, number: int, order: int, later: Floats) -> Iterator[Floats]:
        """The values with one unit of a split order still to answer, then with two, and so on."""
        layout, selling = self.layout, self.layout.selling[cycle]
        one_unit = self._period(cycle, number)._replace(chances=np.eye(len(layout.options.orders))[order])
        terms = self.gains(cycle), self.by_stock(cycle, number), one_unit, self.ties[cycle]
        for _ in range(max(layout.scenario.classes[order].size_chances)):
            values = np.empty(selling.space.cells_after(number))
            arguments = selling.space.rows, selling.stretches, *terms, later, values
            over_rows(helpers, compiled(backward_loop), selling.space, number, *arguments)
            yield values
            later = values

    def checkpoints_of(self, cycle: int) -> dict[int, Floats]:
        """The values at the end of every ``stride`` periods and of the last, by period."""
        return self._kept.get(cycle) or self._through_cycle(cycle, keep=True)[1]

    def _through_cycle(self, cycle: int, keep: bool) -> tuple[Floats, dict[int, Floats]]:
        """The values just after the order, and the checkpoints if it is to ``keep`` them."""
        space, periods, gains = self.layout.selling[cycle].space, self.layout.scenario.n_periods, self.gains(cycle)
        later, values, checkpoints = self._at_close(cycle), np.empty(space.size), {}
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for period in range(periods, 0, -1):
                if keep and period in self._checkpoints:
                    checkpoints[period] = later[: space.cells_after(period)].copy()
                self.step(helpers, cycle, gains, period, later, values)
                later, values = values, later
        return later[: space.cells_after(0)], checkpoints

    def choose(self, cycle: int, number: int, rows: Ints, spans: Ints, later: Floats, choice: Ints) -> None:
        """Fills in a period's ``choice[order, cell]``, for a span of stocks in each of some rows."""
        selling, period = self.layout.selling[cycle], self._period(cycle, number)
        terms = self.gains(cycle), self.by_stock(cycle, number), period, self.ties[cycle]
        compiled(choice_loop)(rows, spans, selling.space.rows, selling.moves, *terms, later, choice)


def backward_loop(
    first_row: int,
    last_row: int,
    rows: SpaceRows,
    stretches: Stretches,
    gains: OptionGains,
    by_stock: Floats | None,
    period: PeriodInputs,
    tie: float,
    later: Floats,
    values: Floats,
) -> None:
    """One period back. Let V be the ``later`` values, and p[o] the chance of the order o. In each cell s,

        values[s] = (1 - sum of p) V[s] + sum over o of p[o] max over o's options of (gain + V[target]).

    ``by_stock[option, stock]`` adds to the gain. Where it is None, numba compiles the loop without it.

    For speed, up to four ways are compared in one loop: a and b are the first two, and y and z the last two.
    """
    low, row_base, top = rows
    first_of_row, orders, bases, starts, stops, first_way, delivers, options, shifts, in_play_after, cash = stretches
    money, bonus = gains
    now, chances, may_deliver, must_deliver = period
    unsigned: Any = np.uint64
    signed: Any = np.int64

    def way_out(way: int, base: int, stock: int) -> tuple[int, float]:
        """The cell that a way leads to from this stock, and its gain."""
        at = unsigned(way)
        if in_play_after[at] > now:
            return unsigned(base + stock), -_TIES_FOR_LEAVING * tie
        return unsigned(shifts[at] + stock), money * cash[at] + bonus[options[at]]

    best, idle = np.empty(top + 1), 1.0
    for chance in chances:
        idle -= chance
    for cell in range(unsigned(row_base[first_row] + low[first_row]), unsigned(row_base[last_row - 1] + top + 1)):
        values[cell] = idle * later[cell]
    for stretch in range(unsigned(first_of_row[first_row]), unsigned(first_of_row[last_row])):
        order, base, start = orders[stretch], signed(bases[stretch]), signed(starts[stretch])
        chance = chances[order]
        # The levels cut the stretch into at most three parts. In each, the ways from `first` to `last` compete.
        while chance != 0.0 and start < stops[stretch]:
            first, last = signed(first_way[stretch]), signed(first_way[stretch + unsigned(1)]) - 1
            stop = signed(stops[stretch])
            if delivers[stretch] and first < last:
                if start < may_deliver[order]:
                    last, stop = last - 1, min(stop, may_deliver[order])
                elif start < must_deliver[order]:
                    stop = min(stop, must_deliver[order])
                else:
                    first = last
            here, width = unsigned(base + start), unsigned(stop - start)
            to_a, of_a = way_out(first, base, start)
            to_z, of_z = way_out(last, base, start)
            if by_stock is None and last - first < 2:
                for at in range(width):
                    values[here + at] += chance * max(of_a + later[to_a + at], of_z + later[to_z + at])
            elif by_stock is None and last - first < 4:
                to_b, of_b = way_out(first + 1, base, start)
                to_y, of_y = way_out(last - 1, base, start)
                for at in range(width):
                    of_a_or_b = max(of_a + later[to_a + at], of_b + later[to_b + at])
                    of_y_or_z = max(of_y + later[to_y + at], of_z + later[to_z + at])
                    values[here + at] += chance * max(of_a_or_b, of_y_or_z)
            else:
                for at in range(width):
                    best[at] = -np.inf
                for way in range(first, last + 1):
                    there, gain = way_out(way, base, start)
                    for at in range(width):
                        value = gain + later[there + at]
                        if by_stock is not None:
                            value += by_stock[options[way], unsigned(start) + at]
                        best[at] = max(best[at], value)
                for at in range(width):
                    values[here + at] += chance * best[at]
            start = stop


def choice_loop(
    chosen_rows: Ints,
    spans: Ints,
    rows: SpaceRows,
    moves: Moves,
    gains: OptionGains,
    by_stock: Floats | None,
    period: PeriodInputs,
    tie: float,
    later: Floats,
    choice: Ints,
) -> None:
    """The arg max that goes with ``backward_loop``, for a span of stocks in each of some rows:

        choice[o, s] = the option of the order o with the most gain + later[target], counted within o's options.

    A later option takes over only if it is better by more than a tie.
    """
    _, base, top = rows
    first_option, delivery, first_segment, segments, cash = moves
    money, bonus = gains
    now, _, may_deliver, must_deliver = period
    unsigned: Any = np.uint64
    best, options = np.empty(top + 1), len(bonus)
    for place in range(len(chosen_rows)):
        row, first, last = chosen_rows[place], spans[place, 0], spans[place, 1]
        margin = max(tie, ROUNDING * abs(later[base[row] + first]), ROUNDING * abs(later[base[row] + last - 1]))
        for order in range(len(delivery)):
            chosen = choice[order]
            for at in range(unsigned(first), unsigned(last)):
                best[at] = -np.inf
            for option in range(first_option[order], first_option[order + 1]):
                code = np.int8(option - first_option[order])
                for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                    start, stop = max(first, segments[segment, FIRST_STOCK]), min(last, segments[segment, END_STOCK])
                    shift, gain = np.int64(segments[segment, SHIFT]), money * cash[segment] + bonus[option]
                    if segments[segment, IN_PLAY_AFTER] > now:
                        shift, gain = base[row], -_TIES_FOR_LEAVING * tie
                    may, must = (may_deliver[order], must_deliver[order]) if option == delivery[order] else (0, stop)
                    mine, cell, theirs = unsigned(start), unsigned(base[row] + start), unsigned(shift + start)
                    for at in range(unsigned(max(0, stop - start))):
                        stock, so_far = start + np.int64(at), best[mine + at]
                        value = gain + later[theirs + at]
                        if by_stock is not None:
                            value += by_stock[option, mine + at]
                        value = -_BARRED if stock < may else _BARRED if stock >= must else value
                        better = value > so_far + margin
                        best[mine + at] = value if better else so_far
                        chosen[cell + at] = code if better else chosen[cell + at]
