"""Backward induction over a layout, one period at a time."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.compiled import compiled, usable_cores
from dp.kernels import best_pairs
from leadtime.model.money import tie_tolerance
from leadtime.model.weights import Weights
from leadtime.swept.layout import Layout
from leadtime.swept.loops import backward_loop, choice_loop
from leadtime.swept.space import NEVER
from leadtime.swept.threads import over_rows

_KEPT_BYTES = 300_000_000  # of checkpoints from the first sweep, which spare the next pass one sweep


class Sweep:
    """The best policy within the layout for some weights, under imposed ``levels`` if any. Periods count from 1.

    Its results never change once it is made, so threads can share it.
    """

    def __init__(self, layout: Layout, weights: Weights, levels: Ints | None, budget: Budget, title: str = "sweeping"):
        self._prepare(layout, weights, levels)
        scenario = layout.scenario
        all_cells = sum(selling.space.size for selling in layout.selling)
        keeps_all = 8 * all_cells * (scenario.n_periods // self.stride + 1) <= 2 * _KEPT_BYTES
        for cycle in reversed(range(scenario.n_cycles)):
            budget.report(f"{title}: cycle {cycle + 1} of {scenario.n_cycles}, backwards")
            opening, self._kept[cycle] = self._sweep_cycle(cycle, keep=keeps_all or cycle == 0)
            by_pair = self._order_values(cycle, opening)
            ordering = layout.ordering[cycle]
            self._entering[cycle], best = best_pairs(by_pair, ordering.first_pair, self.tie(cycle))
            self.quantity[cycle] = ordering.quantity[best]
        self.value, self.by_first_order = float(self._entering[0][0]), by_pair

    @classmethod
    def resumed(
        cls, layout: Layout, weights: Weights, levels: Ints | None, starts: list[tuple[Floats, Ints]]
    ) -> "Sweep":
        """From the ``starts`` of an earlier sweep. An answer then costs only its own cycle's sweep."""
        sweep = cls.__new__(cls)
        sweep._prepare(layout, weights, levels)
        sweep._entering, sweep.quantity = [values for values, _ in starts], [units for _, units in starts]
        return sweep

    @property
    def starts(self) -> list[tuple[Floats, Ints]]:
        """Per cycle: the value and the best order of each group of states that it can start in."""
        return list(zip(self._entering, self.quantity, strict=True))

    def _prepare(self, layout: Layout, weights: Weights, levels: Ints | None) -> None:
        self.layout, self.weights, self.levels, scenario = layout, weights, levels, layout.scenario
        self.may_deliver, self.must_deliver = layout.stock_thresholds(levels, 0), layout.stock_thresholds(levels, NEVER)
        self._outside, self.stride = -layout.most_at_stake(weights), math.isqrt(scenario.n_periods) + 1
        self._entering: list[Floats] = [np.zeros(0)] * scenario.n_cycles  # per cycle and group
        self.quantity: list[Ints] = [np.zeros(0, dtype=np.int32)] * scenario.n_cycles
        self._kept: dict[int, dict[int, Floats]] = {}  # checkpoints by cycle

    def forget(self) -> None:
        """Frees what can be recomputed."""
        self._kept = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def tie(self, cycle: int) -> float:
        return abs(self.weights.money_in(cycle)) * tie_tolerance(self.layout.scenario)

    def terms(self, cycle: int) -> tuple[Any, ...]:
        """The arguments that both loops share."""
        return (
            *self.layout.selling[cycle].moves,
            self.weights.money_in(cycle),
            self.layout.bonus(self.weights, cycle),
            self.tie(cycle),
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

    def step(
        self, helpers: Executor, cycle: int, terms: tuple[Any, ...], period: int, later: Floats, out: Floats
    ) -> None:
        selling, at = self.layout.selling[cycle], period - 1
        space, cost = selling.space, selling.period_cost if period > 1 else selling.period_cost[:0]
        arguments = period, space.low, space.base, space.top, *terms, self.may_deliver[at], self.must_deliver[at]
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
            for size, values in enumerate(self.unit_by_unit(helpers, cycle, period, order, later), start=1):
                out[:cells] += chances[order] * sizes.get(size, 0.0) * values[:cells]

    def unit_by_unit(self, helpers: Executor, cycle: int, period: int, order: int, later: Floats) -> Iterator[Floats]:
        """The values with one unit of a split order still to answer, then with two, and so on."""
        layout, space, at = self.layout, self.layout.selling[cycle].space, period - 1
        arguments = (
            period,
            space.low,
            space.base,
            space.top,
            *self.terms(cycle),
            self.may_deliver[at],
            self.must_deliver[at],
        )
        certain = 1.0 * (np.arange(len(layout.options.orders)) == order)
        for _ in range(max(layout.scenario.classes[order].size_chances)):
            values = np.empty(space.cells_after(period))
            over_rows(helpers, compiled(backward_loop), space, period, *arguments, certain, np.zeros(0), later, values)
            yield (later := values)

    def checkpoints_of(self, cycle: int) -> dict[int, Floats]:
        """By period, the values at its end: for every ``stride`` periods, and for the last."""
        return self._kept.get(cycle) or self._sweep_cycle(cycle, keep=True)[1]

    def _sweep_cycle(self, cycle: int, keep: bool) -> tuple[Floats, dict[int, Floats]]:
        """The values just after the order, and the checkpoints if it is to ``keep`` them."""
        space, periods, terms = self.layout.selling[cycle].space, self.layout.scenario.n_periods, self.terms(cycle)
        later, values, checkpoints = self._at_close(cycle), np.empty(space.size), {}
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for period in range(periods, 0, -1):
                if keep and (period % self.stride == 0 or period == periods):
                    checkpoints[period] = later[: space.cells_after(period)].copy()
                self.step(helpers, cycle, terms, period, later, values)
                later, values = values, later
        return later[: space.cells_after(0)], checkpoints

    def _order_values(self, cycle: int, opening: Floats) -> Floats:
        ordering = self.layout.ordering[cycle]
        values: Floats = (
            np.append(opening, self._outside)[ordering.target] + self.weights.money_in(cycle) * ordering.cash
        )
        return values - self.weights.measure_in(cycle).per_spent * ordering.cash

    def choose(self, cycle: int, period: int, rows: Ints, spans: Ints, later: Floats, choice: Ints) -> None:
        """Fills in ``choice[order, cell]`` for a span of stocks in each of some rows."""
        space, at = self.layout.selling[cycle].space, period - 1
        arguments: Any = period, space.base, space.top, *self.terms(cycle), self.may_deliver[at], self.must_deliver[at]
        arguments += later, choice
        compiled(choice_loop)(rows, spans, *arguments)
