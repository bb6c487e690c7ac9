"""An upper bound on every policy, also those that leave the space. It shares no recursion with the backward pass.

It is backward induction in which whatever was cut is worth at least its true value:

- A promise too improbable to have a state is worth more than any path can earn. The policy may steer towards
  it all it likes; that adds only its probability times that amount.
- Stock past the hold limit is worth what the fluid LP allows. If the limit is high enough, even that does
  not pay for holding the stock.
"""

from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.compiled import compiled, usable_cores
from leadtime.engines.fluid.program import FluidProgram
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.moves import END_STOCK, FIRST_STOCK, IN_PLAY_AFTER, SHIFT, Gains, Moves, Period
from leadtime.engines.swept.space import NEVER, SpaceRows
from leadtime.engines.swept.threads import over_rows
from leadtime.model.weights import Weights


def _gain_loop(
    first_row: int,
    last_row: int,
    rows: SpaceRows,
    moves: Moves,
    gains: Gains,
    period: Period,
    windfall: float,
    later: Floats,
    values: Floats,
) -> None:
    """One period back. Let V be the ``later`` values, and p[o] the chance of the order o. In each cell s,

    landing[o] = max over o's options of (gain + V[target]), or the ``windfall`` if a target was cut
    values[s]  = V[s] + sum over o of p[o] (landing[o] - V[s]).
    """
    low, base, top = rows
    first_option, delivery, first_segment, segments, cash = moves
    money, bonus = gains
    now, chances, may_deliver, must_deliver = period
    unsigned: Any = np.uint64
    landing, options = np.empty(top + 1), len(bonus)
    for row in range(first_row, last_row):
        cell, stock, count = unsigned(base[row] + low[row]), unsigned(low[row]), unsigned(top + 1 - low[row])
        first_of_row = row * options
        for at in range(count):
            values[cell + at] = later[cell + at]
        for order in range(len(chances)):
            if chances[order] == 0.0:
                continue
            for at in range(count):
                landing[stock + at] = -np.inf
            for option in range(first_option[order], first_option[order + 1]):
                if option == delivery[order]:
                    continue
                for segment in range(first_segment[first_of_row + option], first_segment[first_of_row + option + 1]):
                    start, stop = segments[segment, FIRST_STOCK], segments[segment, END_STOCK]
                    if segments[segment, IN_PLAY_AFTER] > now:
                        landing[start:stop] = windfall
                        continue
                    here, there = unsigned(start), unsigned(segments[segment, SHIFT] + start)
                    reward = money * cash[segment] + bonus[option]
                    for at in range(unsigned(stop - start)):
                        other, candidate = landing[here + at], reward + later[there + at]
                        landing[here + at] = other if other > candidate else candidate
            # The delivery comes last, since levels let it override the others.
            option, may, must = delivery[order], may_deliver[order], must_deliver[order]
            if option >= 0:
                for segment in range(first_segment[first_of_row + option], first_segment[first_of_row + option + 1]):
                    start, stop = segments[segment, FIRST_STOCK], segments[segment, END_STOCK]
                    if segments[segment, IN_PLAY_AFTER] > now:
                        landing[start:stop] = windfall
                        continue
                    here, there = unsigned(start), unsigned(segments[segment, SHIFT] + start)
                    reward = money * cash[segment] + bonus[option]
                    for at in range(unsigned(stop - start)):
                        level, other, candidate = start + np.int64(at), landing[here + at], reward + later[there + at]
                        delivers = (level >= must) | (other == -np.inf) | ((level >= may) & (candidate > other))
                        landing[here + at] = candidate if delivers else other
            chance = chances[order]
            for at in range(count):
                values[cell + at] += chance * (landing[stock + at] - later[cell + at])


class UpperBound:
    """For one layout and one objective; ``within`` can then be asked for many ranges of levels."""

    def __init__(self, layout: Layout, weights: Weights):
        self.layout, self.weights, self.windfall = layout, weights, layout.most_at_stake(weights)
        self._program = None if layout.cut.hold is None else FluidProgram(layout.scenario)
        self._gain = None if self._program is None else self._program.gain(weights)
        self._hoarding = [self._value_of_hoarding(cycle) for cycle in range(layout.scenario.n_cycles)]

    @property
    def cuts_stock(self) -> bool:
        return any(np.isfinite(values).any() for values in self._hoarding)

    def _value_of_hoarding(self, cycle: int) -> Floats:
        """Per group, the most that the quantities left out could earn. The bound is linear in them, so try the ends."""
        layout, ordering = self.layout, self.layout.ordering[cycle]
        states, kept = ordering.groups.states, ordering.quantity[ordering.first_pair[1:] - 1]
        if self._program is None:  # then no quantity was left out
            return np.full(len(states), -np.inf)
        most = layout.dynamics.order_range(cycle, states)[1]
        cut, values = np.flatnonzero(most > kept), np.full(len(states), -np.inf)
        if not cut.size:
            return values
        assert self._gain is not None
        ends = [
            (quantity, *layout.dynamics.replenish(cycle, states[cut], quantity))
            for quantity in (layout.dynamics.rounded_up(kept[cut] + 1), most[cut])
        ]
        width = 1 + layout.dynamics.ahead
        planes = np.array(
            [self._program.plane(self._gain, cycle, anchor) for anchor in _anchors(ends[0][1][:, :width])]
        )
        money, per_spent = self.weights.money_in(cycle), self.weights.measure_in(cycle).per_spent
        by_end = [
            ((money - per_spent) * cash)[:, None] + planes[:, 0] + after[:, :width] @ planes[:, 1:].T
            for _, after, cash in ends
        ]
        values[cut] = np.minimum(np.maximum(*by_end).min(axis=1), self.windfall)
        return values

    def within(self, lowest: Ints | None, highest: Ints | None, budget: Budget) -> float:
        """The bound on policies that promise at stock up to the lowest levels, and deliver above the highest."""
        layout, cycles = self.layout, self.layout.scenario.n_cycles
        may, must, entering = layout.stock_thresholds(lowest, 0), layout.stock_thresholds(highest, NEVER), np.zeros(0)
        for cycle in range(cycles - 1, -1, -1):
            budget.report(f"bounding every other policy: cycle {cycle + 1} of {cycles}, backwards")
            money, measure = self.weights.money_in(cycle), self.weights.measure_in(cycle)
            closing, ordering = layout.closing[cycle], layout.ordering[cycle]
            at_close = money * closing.cash + sum(chance * entering[group] for chance, group in closing.onward)
            if self.weights.priced:
                at_close += layout.at_close(cycle, measure)
            opening = self._selling(cycle, at_close, may, must)
            by_pair = (money - measure.per_spent) * ordering.cash + opening[ordering.target]
            by_pair[ordering.target < 0] = self.windfall
            entering = np.maximum(np.maximum.reduceat(by_pair, ordering.first_pair[:-1]), self._hoarding[cycle])
        return float(entering[0])

    def _selling(self, cycle: int, later: Floats, may: Ints, must: Ints) -> Floats:
        layout, selling = self.layout, self.layout.selling[cycle]
        gains = Gains(self.weights.money_in(cycle), layout.bonus(self.weights, cycle))
        values, cost = np.zeros(len(later)), gains.money * selling.period_cost
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for at in reversed(range(layout.scenario.n_periods)):
                period = Period(at + 1, layout.chances(cycle)[at], may[at], must[at])
                if len(cost):
                    cells = selling.space.cells_after(period.number)
                    later[:cells] -= cost[:cells]
                if layout.scenario.splits:
                    self._step_by_units(helpers, cycle, gains, period, later, values)
                else:
                    self._step(helpers, cycle, at, gains, period, later, values)
                later, values = values, later
        return later

    def _step(
        self, helpers: Executor, cycle: int, elapsed: int, gains: Gains, period: Period, later: Floats, values: Floats
    ) -> None:
        """For the states in play once ``elapsed`` periods have gone."""
        space, moves = self.layout.selling[cycle].space, self.layout.selling[cycle].moves
        arguments = space.rows, moves, gains, period, self.windfall, later, values
        over_rows(helpers, compiled(_gain_loop), space, elapsed, *arguments)

    def _step_by_units(
        self, helpers: Executor, cycle: int, gains: Gains, period: Period, later: Floats, values: Floats
    ) -> None:
        """A split order of n units is n one-unit orders in a row."""
        space = self.layout.selling[cycle].space
        cells = space.cells_after(period.number - 1)
        values[:cells] = later[:cells]
        for order in np.flatnonzero(period.chances).tolist():
            sizes, before = self.layout.scenario.classes[order].size_chances, later
            one_unit = period._replace(chances=np.eye(len(period.chances))[order])
            for size in range(1, max(sizes) + 1):
                after = np.empty(space.cells_after(period.number))
                self._step(helpers, cycle, period.number, gains, one_unit, before, after)
                values[:cells] += period.chances[order] * sizes.get(size, 0.0) * (after[:cells] - later[:cells])
                before = after


def _anchors(states: Ints) -> Ints:
    """A few of the states, spread over how much they have promised."""
    by_promises = np.argsort(states[:, 1:].sum(axis=1), kind="stable")
    return np.unique(states[by_promises[np.linspace(0, len(states) - 1, 4).astype(int)]], axis=0)
