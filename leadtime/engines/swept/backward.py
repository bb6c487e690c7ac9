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
from leadtime.engines.swept.backward_loops import backward_loop, choice_loop
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.moves import Gains, Period
from leadtime.engines.swept.space import NEVER
from leadtime.engines.swept.threads import over_rows
from leadtime.model.money import tie_tolerance
from leadtime.model.weights import Weights

_KEPT_BYTES = 300_000_000  # of checkpoints from the first pass, which spare the forward pass from making them again
_NO_COST = np.zeros(0)


class BackwardPass:
    """The best policy within the layout for some weights, under imposed ``levels`` if any. Periods count from 1.

    Its results never change once it is made, so threads can share it.
    """

    def __init__(
        self, layout: Layout, weights: Weights, levels: Ints | None, starts: list[tuple[Floats, Ints]] | None = None
    ):
        """With the ``starts`` of an earlier pass, an answer needs only its own cycle again. Without, use ``over``."""
        self.layout, self.weights, self.levels = layout, weights, levels
        self.may_deliver, self.must_deliver = layout.stock_thresholds(levels, 0), layout.stock_thresholds(levels, NEVER)
        self.stride = math.isqrt(layout.scenario.n_periods) + 1  # between checkpoints
        tie = tie_tolerance(layout.scenario)
        self.ties = [abs(weights.money_in(cycle)) * tie for cycle in range(layout.scenario.n_cycles)]
        starts = starts or [(np.zeros(0), np.zeros(0, dtype=np.int32))] * layout.scenario.n_cycles
        self._entering = [values for values, _ in starts]  # per cycle and group
        self.quantity = [units for _, units in starts]
        self.by_first_order: Floats = np.zeros(0)
        self._kept: dict[int, dict[int, Floats]] = {}  # checkpoints by cycle

    @classmethod
    def over(
        cls, layout: Layout, weights: Weights, levels: Ints | None, budget: Budget, title: str = "sweeping"
    ) -> "BackwardPass":
        """Goes through all the cycles."""
        backward = cls(layout, weights, levels)
        backward._run(budget, title)
        return backward

    def _run(self, budget: Budget, title: str) -> None:
        layout, scenario = self.layout, self.layout.scenario
        all_cells = sum(selling.space.size for selling in layout.selling)
        keeps_all = 8 * all_cells * (scenario.n_periods // self.stride + 1) <= 2 * _KEPT_BYTES
        outside = -layout.most_at_stake(self.weights)
        for cycle in reversed(range(scenario.n_cycles)):
            budget.report(f"{title}: cycle {cycle + 1} of {scenario.n_cycles}, backwards")
            opening, self._kept[cycle] = self._through_cycle(cycle, keep=keeps_all or cycle == 0)
            by_pair = self._order_values(cycle, np.append(opening, outside))
            ordering = layout.ordering[cycle]
            self._entering[cycle], best = best_pairs(by_pair, ordering.first_pair, self.ties[cycle])
            self.quantity[cycle] = ordering.quantity[best]
        self.by_first_order = by_pair

    @property
    def value(self) -> float:
        return float(self._entering[0][0])

    @property
    def starts(self) -> list[tuple[Floats, Ints]]:
        """Per cycle: the value and the best order of each group of states that it can start in."""
        return list(zip(self._entering, self.quantity, strict=True))

    def forget(self) -> None:
        """Frees what can be recomputed."""
        self._kept = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def gains(self, cycle: int) -> Gains:
        return Gains(self.weights.money_in(cycle), self.layout.bonus(self.weights, cycle))

    def _period(self, cycle: int, number: int) -> Period:
        at = number - 1
        return Period(number, self.layout.chances(cycle)[at], self.may_deliver[at], self.must_deliver[at])

    def _at_close(self, cycle: int) -> Floats:
        closing, selling = self.layout.closing[cycle], self.layout.selling[cycle]
        measure, money = self.weights.measure_in(cycle), self.weights.money_in(cycle)
        values: Floats = money * (closing.cash - selling.period_cost if len(selling.period_cost) else closing.cash)
        if self.weights.priced:
            values += self.layout.at_close(cycle, measure)
        for chance, group in closing.onward:
            values += chance * self._entering[cycle + 1][group]
        return values

    def step(self, helpers: Executor, cycle: int, gains: Gains, number: int, later: Floats, out: Floats) -> None:
        """From the values at the end of the period with this ``number`` to those at its start."""
        selling, period = self.layout.selling[cycle], self._period(cycle, number)
        space, cost = selling.space, selling.period_cost if number > 1 else _NO_COST
        if not self.layout.scenario.splits:
            arguments = space.rows, selling.moves, gains, period, self.ties[cycle], cost, later, out
            over_rows(helpers, compiled(backward_loop), space, number - 1, *arguments)
            return
        cells = space.cells_after(number - 1)
        out[:cells] = (1 - period.chances.sum()) * later[:cells]
        if len(cost):
            out[:cells] -= gains.money * cost[:cells]
        for order in np.flatnonzero(period.chances).tolist():
            sizes = self.layout.scenario.classes[order].size_chances
            for size, values in enumerate(self.unit_by_unit(helpers, cycle, number, order, later), start=1):
                out[:cells] += period.chances[order] * sizes.get(size, 0.0) * values[:cells]

    def unit_by_unit(self, helpers: Executor, cycle: int, number: int, order: int, later: Floats) -> Iterator[Floats]:
        """The values with one unit of a split order still to answer, then with two, and so on."""
        layout, selling = self.layout, self.layout.selling[cycle]
        one_unit = self._period(cycle, number)._replace(chances=np.eye(len(layout.options.orders))[order])
        arguments = selling.space.rows, selling.moves, self.gains(cycle), one_unit, self.ties[cycle], _NO_COST
        for _ in range(max(layout.scenario.classes[order].size_chances)):
            values = np.empty(selling.space.cells_after(number))
            over_rows(helpers, compiled(backward_loop), selling.space, number, *arguments, later, values)
            yield values
            later = values

    def checkpoints_of(self, cycle: int) -> dict[int, Floats]:
        """By period, the values at its end: for every ``stride`` periods, and for the last."""
        return self._kept.get(cycle) or self._through_cycle(cycle, keep=True)[1]

    def _through_cycle(self, cycle: int, keep: bool) -> tuple[Floats, dict[int, Floats]]:
        """The values just after the order, and the checkpoints if it is to ``keep`` them."""
        space, periods, gains = self.layout.selling[cycle].space, self.layout.scenario.n_periods, self.gains(cycle)
        later, values, checkpoints = self._at_close(cycle), np.empty(space.size), {}
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for period in range(periods, 0, -1):
                if keep and (period % self.stride == 0 or period == periods):
                    checkpoints[period] = later[: space.cells_after(period)].copy()
                self.step(helpers, cycle, gains, period, later, values)
                later, values = values, later
        return later[: space.cells_after(0)], checkpoints

    def _order_values(self, cycle: int, opening: Floats) -> Floats:
        """The last of ``opening`` is for the orders that lead outside the space."""
        ordering = self.layout.ordering[cycle]
        values: Floats = opening[ordering.target] + self.weights.money_in(cycle) * ordering.cash
        return values - self.weights.measure_in(cycle).per_spent * ordering.cash

    def choose(self, cycle: int, number: int, rows: Ints, spans: Ints, later: Floats, choice: Ints) -> None:
        """Fills in a period's ``choice[order, cell]``, for a span of stocks in each of some rows."""
        selling, period = self.layout.selling[cycle], self._period(cycle, number)
        terms = self.gains(cycle), period, self.ties[cycle]
        compiled(choice_loop)(rows, spans, selling.space.rows, selling.moves, *terms, later, choice)
