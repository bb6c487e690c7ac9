"""Backward induction over a layout, and the policy that it implies.

Only what each cycle's order leads to is kept. A period's values are recomputed when they are asked for, from
checkpoints about sqrt(T) periods apart, so going through the periods in order costs at most two more sweeps.
"""

import math
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.compiled import compiled, usable_cores
from dp.kernels import best_pairs
from leadtime.model.events import outcomes
from leadtime.model.reduction import tie_tolerance
from leadtime.model.weights import Weights
from leadtime.swept.layout import Layout
from leadtime.swept.loops import backward_loop, choice_loop
from leadtime.swept.ordering import choices_within
from leadtime.swept.space import NEVER
from leadtime.swept.threads import over_rows

_KEPT_BYTES = 300_000_000  # of checkpoints from the first sweep, which spare the next pass one sweep


class Sweep:
    """The best policy within the layout for some weights, under imposed ``levels`` if any. Periods count from 1."""

    def __init__(self, layout: Layout, weights: Weights, levels: Ints | None, budget: Budget, title: str = "sweeping"):
        self._prepare(layout, weights, levels)
        scenario = layout.scenario
        all_cells = sum(selling.space.size for selling in layout.selling)
        keeps_all = 8 * all_cells * (scenario.n_periods // self._stride + 1) <= 2 * _KEPT_BYTES
        for cycle in reversed(range(scenario.n_cycles)):
            budget.report(f"{title}: cycle {cycle + 1} of {scenario.n_cycles}, backwards")
            opening = self._sweep_cycle(cycle, keep=keeps_all or cycle == 0)
            by_pair = self._order_values(cycle, opening)
            ordering = layout.ordering[cycle]
            self._entering[cycle], best = best_pairs(by_pair, ordering.first_pair, self._tie(cycle))
            self._quantity[cycle] = ordering.quantity[best]
        self.value, self.by_first_order = float(self._entering[0][0]), by_pair

    @classmethod
    def resumed(
        cls, layout: Layout, weights: Weights, levels: Ints | None, starts: list[tuple[Floats, Ints]]
    ) -> "Sweep":
        """From the ``starts`` of an earlier sweep. An answer then costs only its own cycle's sweep."""
        sweep = cls.__new__(cls)
        sweep._prepare(layout, weights, levels)
        sweep._entering, sweep._quantity = [values for values, _ in starts], [units for _, units in starts]
        return sweep

    @property
    def starts(self) -> list[tuple[Floats, Ints]]:
        """Per cycle: the value and the best order of each group of states that it can start in."""
        return list(zip(self._entering, self._quantity, strict=True))

    def _prepare(self, layout: Layout, weights: Weights, levels: Ints | None) -> None:
        self.layout, self.weights, self.levels, scenario = layout, weights, levels, layout.scenario
        self._may, self._must = layout.stock_thresholds(levels, 0), layout.stock_thresholds(levels, NEVER)
        self._outside, self._stride = -layout.most_at_stake(weights), math.isqrt(scenario.n_periods) + 1
        self._entering: list[Floats] = [np.zeros(0)] * scenario.n_cycles  # per cycle and group
        self._quantity: list[Ints] = [np.zeros(0, dtype=np.int32)] * scenario.n_cycles
        self.forget()

    def forget(self) -> None:
        """Frees what can be recomputed."""
        self._checkpoints: dict[int, dict[int, Floats]] = {}
        self._block: tuple[int, dict[int, Floats]] = (-1, {})
        self._units: tuple[tuple[int, ...], list[Floats]] = ((), [])
        self._buffer: Floats = np.zeros((0, 0))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_checkpoints": {}, "_block": (-1, {}), "_units": ((), []), "_buffer": np.zeros((0, 0))}

    def _tie(self, cycle: int) -> float:
        return abs(self.weights.money_in(cycle)) * tie_tolerance(self.layout.scenario)

    def _terms(self, cycle: int) -> tuple[Any, ...]:
        """The arguments that both loops share."""
        return (
            *self.layout.selling[cycle].moves,
            self.weights.money_in(cycle),
            self.layout.bonus(self.weights, cycle),
            self._tie(cycle),
        )

    def _at_close(self, cycle: int) -> Floats:
        closing, selling = self.layout.closing[cycle], self.layout.selling[cycle]
        measure, money = self.weights.measure_in(cycle), self.weights.money_in(cycle)
        values: Floats = money * (closing.cash - selling.period_cost if len(selling.period_cost) else closing.cash)
        if self.weights.priced:
            values += self.layout.at_close(cycle, measure)
        for chance, group in closing.onward:
            values += chance * self._entering[cycle + 1][group]
        return values

    def _step(
        self, helpers: Executor, cycle: int, terms: tuple[Any, ...], period: int, later: Floats, out: Floats
    ) -> None:
        selling, at = self.layout.selling[cycle], period - 1
        space, cost = selling.space, selling.period_cost if period > 1 else selling.period_cost[:0]
        arguments = period, space.low, space.base, space.top, *terms, self._may[at], self._must[at]
        chances = self.layout.chances(cycle)[at]
        if not self.layout.scenario.splits:
            over_rows(helpers, compiled(backward_loop), space, at, *arguments, chances, cost, later, out)
            return
        cells = space.cells_after(at)
        out[:cells] = (1 - chances.sum()) * later[:cells] - (
            self.weights.money_in(cycle) * cost[:cells] if len(cost) else 0
        )
        for order in np.flatnonzero(chances).tolist():
            sizes = self.layout.scenario.classes[order].size_chances
            for size, values in enumerate(self._unit_by_unit(helpers, cycle, period, order, later), start=1):
                out[:cells] += chances[order] * sizes.get(size, 0.0) * values[:cells]

    def _unit_by_unit(self, helpers: Executor, cycle: int, period: int, order: int, later: Floats) -> Iterator[Floats]:
        """The values with one unit of a split order still to answer, then with two, and so on."""
        layout, space, at = self.layout, self.layout.selling[cycle].space, period - 1
        arguments = period, space.low, space.base, space.top, *self._terms(cycle), self._may[at], self._must[at]
        certain = 1.0 * (np.arange(len(layout.options.orders)) == order)
        for _ in range(max(layout.scenario.classes[order].size_chances)):
            values = np.empty(space.cells_after(period))
            over_rows(helpers, compiled(backward_loop), space, period, *arguments, certain, np.zeros(0), later, values)
            yield (later := values)

    def after_unit(self, cycle: int, period: int, order: int, remaining: int) -> Floats:
        """The values once an order is answered, or one of the ``remaining`` units of a split order."""
        if remaining <= 1:
            return self.later(cycle, period)
        if self._units[0] != (cycle, period, order):
            with ThreadPoolExecutor(usable_cores()) as helpers:
                found = list(self._unit_by_unit(helpers, cycle, period, order, self.later(cycle, period)))
            self._units = (cycle, period, order), found
        return self._units[1][remaining - 2]

    def _sweep_cycle(self, cycle: int, keep: bool) -> Floats:
        """The values just after the order. A checkpoint holds what ``later`` gives for its period."""
        space, periods, terms = self.layout.selling[cycle].space, self.layout.scenario.n_periods, self._terms(cycle)
        later, values, checkpoints = self._at_close(cycle), np.empty(space.size), {}
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for period in range(periods, 0, -1):
                if keep and (period % self._stride == 0 or period == periods):
                    checkpoints[period] = later[: space.cells_after(period)].copy()
                self._step(helpers, cycle, terms, period, later, values)
                later, values = values, later
        if keep:
            self._checkpoints[cycle] = checkpoints
        return later[: space.cells_after(0)]

    def _order_values(self, cycle: int, opening: Floats) -> Floats:
        ordering = self.layout.ordering[cycle]
        values: Floats = (
            np.append(opening, self._outside)[ordering.target] + self.weights.money_in(cycle) * ordering.cash
        )
        return values - self.weights.measure_in(cycle).per_spent * ordering.cash

    def later(self, cycle: int, period: int) -> Floats:
        """Per cell in play, the value at the end of a period; period 0 is the order. It lasts until the next call."""
        if self._block[0] != cycle or period not in self._block[1]:
            self._recompute_block(cycle, period)
        return self._block[1][period]

    def _recompute_block(self, cycle: int, period: int) -> None:
        if cycle not in self._checkpoints:
            self._checkpoints = {}
            self._sweep_cycle(cycle, keep=True)
        space, terms = self.layout.selling[cycle].space, self._terms(cycle)
        last = min(self.layout.scenario.n_periods, -(-max(period, 1) // self._stride) * self._stride)
        first = (last - 1) // self._stride * self._stride
        if self._buffer.shape[1] < space.size:
            self._buffer = np.empty((self._stride, space.size))
        block = {last: self._checkpoints[cycle][last]}
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for step in range(last, first + (first > 0), -1):
                block[step - 1] = self._buffer[last - step]
                self._step(helpers, cycle, terms, step, block[step], block[step - 1])
        self._block = cycle, block

    def choose(self, cycle: int, period: int, rows: Ints, spans: Ints, later: Floats, choice: Ints) -> None:
        """Fills in ``choice[order, cell]`` for a span of stocks in each of some rows."""
        space, at = self.layout.selling[cycle].space, period - 1
        arguments: Any = period, space.base, space.top, *self._terms(cycle), self._may[at], self._must[at]
        arguments += later, choice
        compiled(choice_loop)(rows, spans, *arguments)

    def answers(self, cycle: int, period: int, states: Ints, order: int, remaining: int = 0) -> Ints:
        """The answer to an order in any states. Outside the space, the nearest states' values stand in."""
        layout, space = self.layout, self.layout.selling[cycle].space
        cells, born = space.locate(states)
        later, elapsed = self.after_unit(cycle, period, order, remaining), period - (not remaining)
        inside, codes = born <= elapsed, np.zeros(len(states), dtype=np.int64)
        if inside.any():
            rows, stock = space.row_of(states[inside]), states[inside, 0]
            choice = np.empty((len(layout.options.orders), space.cells_after(elapsed)), dtype=np.int8)
            self.choose(cycle, period, rows, np.column_stack([stock, stock + 1]), later, choice)
            codes[inside] = choice[order, cells[inside]]
        first = layout.selling[cycle].moves.first_option[order]
        if not inside.all():
            bonus, worth = layout.bonus(self.weights, cycle)[first:], []
            for code, (allowed, after, cash) in enumerate(
                outcomes(layout.dynamics, cycle, states[~inside], layout.options.orders[order])
            ):
                value = (
                    self.weights.money_in(cycle) * cash
                    + bonus[code]
                    + later[space.nearest(np.maximum(after, 0), period)]
                )
                if first + code == layout.selling[cycle].moves.delivery[order]:
                    stock, may, must = states[~inside, 0], self._may[period - 1, order], self._must[period - 1, order]
                    value = np.select([stock < may, stock >= must], [-1e200, 1e200], value)
                worth.append(np.where(allowed, value, -np.inf))
            codes[~inside] = np.argmax(worth, axis=0)
        answers: Ints = layout.options.answer[first + codes]
        return answers

    def quantities(self, cycle: int, states: Ints) -> Ints:
        """The units to order in any states."""
        layout = self.layout
        group = layout.ordering[cycle].groups.find(layout.dynamics, cycle, states)
        quantity = self._quantity[cycle][group].astype(np.int64)
        if (unknown := group < 0).any():
            choices = choices_within(layout.dynamics, cycle, states[unknown], layout.cut.hold)
            opening = self.later(cycle, 0)[layout.selling[cycle].space.nearest(np.maximum(choices.after, 0), 0)]
            values = opening + self.weights.money_in(cycle) * choices.cash
            values += self.weights.measure_in(cycle).per_spent * choices.spent
            quantity[unknown] = choices.quantity[best_pairs(values, choices.first_pair, self._tie(cycle))[1]]
        return quantity
