"""An upper bound on every policy, also those that leave the space. It shares no recursion with the backward pass.

It is backward induction that allows for all that the truncation leaves out:

- Stock past the hold limit is worth what the StockBound allows. If the limit is high enough, even that does not pay
  for holding the stock.
- Under the standard rules, no policy can pass the limits on promises and backlog unless demand is unusual. The
  recursion ignores such demand. The bound then adds its chance, times the most that one cycle can change the total.
- Under a user's rules, a truncated state is worth more than any path can earn. The policy may steer towards it all it
  likes; that adds only its probability times that amount.
"""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled, usable_cores
from dp.deadline import Deadline
from dp.fixed_point import BellmanStep, Rise, infinite_total, relative_value_iteration
from leadtime.engines.swept.layout import Layout, even_rise, expected_by_pair
from leadtime.engines.swept.space import PAST_ALL_STOCK, OptionGains, PeriodInputs, SpaceRows, over_rows
from leadtime.engines.swept.stretches import Stretches
from leadtime.engines.swept.truncation import (
    Lines,
    StockBound,
    chance_of_unusual_demand,
    largest_cycle_reward,
    largest_path_reward,
    truncates_stock,
)
from leadtime.model.goal import Weights

# Stands for an unknown value, since an infinite one would make NaNs. A bound that it has reached is no bound.
_UNKNOWN, _NEARLY_UNKNOWN = 1e100, 1e40
_NO_LINES = Lines(np.zeros(0), np.zeros(0))


class UpperBound:
    """The bound for one layout and one objective. ``within`` can then be asked for many ranges of levels.

    If it is ``confined``, it bounds only the policies that keep to the hold limit. With infinite cycles it starts from
    a ``guess`` at the relative values, which can make it quicker, but never wrong.
    """

    def __init__(self, layout: Layout, weights: Weights, guess: Floats, confined: bool = False):
        self.layout, self.weights, self._guess = layout, weights, guess
        self.is_confined, self.truncates_stock = confined, not confined and truncates_stock(layout)
        self.from_unusual_demand = 0.0  # that part of the last bound
        self._stock_bound = StockBound(layout, weights) if self.truncates_stock else None
        self._optimistic_value = self._unusual = 0.0
        if not layout.has_built_in_rules:
            self._optimistic_value = _UNKNOWN if layout.scenario.is_infinite else largest_path_reward(layout, weights)
        elif self.truncates_stock or layout.can_be_left:
            self._unusual = chance_of_unusual_demand(layout.scenario, layout.truncation)

    def confined(self) -> "UpperBound":
        return UpperBound(self.layout, self.weights, self._guess, confined=True)

    def within(
        self, lowest: Ints | None, highest: Ints | None, deadline: Deadline, to_beat: float = -math.inf
    ) -> float:
        """The bound on policies that promise at stock up to the lowest levels, and deliver above the highest.

        Infinite cycles are followed only until it is clear whether they can beat the figure ``to_beat``.
        """
        if self.truncates_stock and self.weights.own:
            return math.inf  # nobody knows what a user's measure makes of more stock
        may, must = self.layout.stock_thresholds(lowest, 0), self.layout.stock_thresholds(highest, PAST_ALL_STOCK)
        if self.layout.scenario.is_infinite:
            is_one_rule = lowest is None or highest is None or np.array_equal(lowest, highest)
            bound = self._over_infinite_cycles(may, must, deadline, to_beat, is_one_rule)
        else:
            bound = self._over_finite_cycles(may, must, deadline)
        return bound if bound < _NEARLY_UNKNOWN else math.inf

    def _over_finite_cycles(self, may: Ints, must: Ints, deadline: Deadline) -> float:
        layout, scenario = self.layout, self.layout.scenario
        lines = _NO_LINES if self._stock_bound is None else self._stock_bound.after_the_last_cycle()
        entering: Floats = np.zeros(0)
        for_unusual_demand = in_this_cycle = 0.0
        recent: list[Floats] = []  # the values and the lines' constants of the next cycle, and of the one after
        for cycle in reversed(range(scenario.n_cycles)):
            rise = even_rise(layout, self.weights, cycle, *recent) if len(recent) == 2 else None
            if rise is not None:
                entering = entering / scenario.discount + rise.most
                lines = Lines(lines.slopes / scenario.discount, lines.constants / scenario.discount + rise.most)
                in_this_cycle /= scenario.discount
            else:
                deadline.report(f"bounding every other policy: cycle {cycle + 1} of {scenario.n_cycles}, backwards")
                opening = self._opening(cycle, entering, may, must)
                entering = self._with_stock_bound(cycle, self._best_orders(cycle, opening), lines)
                if self._stock_bound is not None:
                    lines = self._stock_bound.lines_before(cycle, opening, lines)
                in_this_cycle = self._for_unusual_demand(cycle, opening)
            for_unusual_demand += in_this_cycle
            recent = [np.append(entering, lines.constants), *recent[:1]]
        self.from_unusual_demand = for_unusual_demand
        return float(entering[0]) + for_unusual_demand

    def _over_infinite_cycles(
        self, may: Ints, must: Ints, deadline: Deadline, to_beat: float, is_one_rule: bool
    ) -> float:
        """The bound for infinite cycles, from the most that one more cycle raises the relative values."""
        layout, discount, bounds = self.layout, self.layout.scenario.discount, []
        lines_rise, unusual = -math.inf, 0.0

        def one_more_cycle(values: Floats) -> Floats:
            nonlocal lines_rise, unusual
            opening = self._opening(0, layout.onward_weight * values, may, must)
            raised, unusual = self._best_orders(0, opening), self._for_unusual_demand(0, opening)
            if self._stock_bound is None:
                return raised
            lines, lines_rise = self._stock_bound.lines_for_ever(opening, Rise.between(values, raised).most)
            return self._with_stock_bound(0, raised, lines)

        def is_decided(step: BellmanStep) -> bool:
            self.from_unusual_demand = infinite_total(unusual, unusual, discount)
            bounds.append(step.total(max(step.rise.most, lines_rise)) + self.from_unusual_demand)
            deadline.report(f"bounding every other policy: none earns over {min(bounds):,.6f}")
            if step.rise.most > _NEARLY_UNKNOWN:
                return True
            self._guess = step.after - step.after[step.start]
            will_be_split = not is_one_rule and _clearly_beats(step.total(step.rise.least), bounds[-1], to_beat)
            return bounds[-1] < to_beat or will_be_split

        relative_value_iteration(one_more_cycle, self._guess, layout.start_group, discount, is_decided)
        return min(bounds)

    def _for_unusual_demand(self, cycle: int, opening: Floats) -> float:
        """What a cycle of unusual demand may add, times its chance.

        Such a cycle can earn the most instead of the least, and end in the best state instead of the worst. Each of the
        two can be off by its whole size in either direction, and the result is doubled to be safe.
        """
        known = opening[opening < _NEARLY_UNKNOWN]
        spread = float(np.ptp(known)) if known.size else 0.0
        return self._unusual * 4 * (largest_cycle_reward(self.layout, self.weights, cycle) + spread)

    def _best_orders(self, cycle: int, opening: Floats) -> Floats:
        """Each group's value, with the best of the quantities that are listed."""
        ordering = self.layout.ordering[cycle]
        by_way = opening[ordering.target]
        if self._optimistic_value:
            by_way[ordering.leaving] = self._optimistic_value
        by_pair = self.weights.of_orders(cycle, ordering.cash, ordering.late) + expected_by_pair(
            by_way, ordering.chances
        )
        if (own := self.weights.own_in(cycle)) is not None:
            by_pair += own.ordering[ordering.quantity]
        best: Floats = np.maximum.reduceat(by_pair, ordering.first_pair[:-1])
        return best

    def _with_stock_bound(self, cycle: int, entering: Floats, later: Lines) -> Floats:
        if self._stock_bound is None:
            return entering
        best: Floats = np.maximum(entering, np.minimum(self._stock_bound.of_orders_left_out(cycle, later), _UNKNOWN))
        return best

    def _opening(self, cycle: int, following: Floats, may: Ints, must: Ints) -> Floats:
        """The values just after the order, from those of the groups that the following cycle starts in."""
        layout, selling, closing = self.layout, self.layout.selling[cycle], self.layout.closing[cycle]
        gains, own = (
            OptionGains(self.weights.money_in(cycle), layout.bonus(self.weights, cycle)),
            self.weights.own_in(cycle),
        )
        later = gains.money * closing.cash + sum(chance * following[group] for chance, group in closing.onward)
        if self.weights.priced:
            later += layout.at_close(cycle, self.weights.measure_in(cycle))
        if own is not None:
            later += own.closing[selling.space.stock]
        values, cost = np.zeros(len(later)), gains.money * selling.period_cost
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for at in reversed(range(layout.scenario.n_periods)):
                period = PeriodInputs(at + 1, layout.chances(cycle)[at], may[at], must[at])
                at_start, at_end = selling.space.cells_after(at), selling.space.cells_after(at + 1)
                if len(cost):
                    later[:at_end] -= cost[:at_end]
                if layout.scenario.splits:
                    self._step_by_units(helpers, cycle, gains, period, later, values)
                else:
                    self._step(helpers, cycle, at, gains, period, later, values)
                if len(selling.demand_factor):
                    values[:at_start] += (selling.demand_factor[:at_start] - 1) * (values[:at_start] - later[:at_start])
                if own is not None and own.waiting[at].any():
                    values[:at_start] += own.waiting[at, selling.space.stock[:at_start]]
                later, values = values, later
        opening: Floats = later[: selling.space.cells_after(0)]
        return opening

    def _step(
        self,
        helpers: Executor,
        cycle: int,
        elapsed: int,
        gains: OptionGains,
        period: PeriodInputs,
        later: Floats,
        values: Floats,
    ) -> None:
        """One period back, for the states in play once ``elapsed`` periods have gone."""
        space, stretches = self.layout.selling[cycle].space, self.layout.selling[cycle].stretches
        own = self.weights.own_in(cycle)
        by_stock = None if own is None else own.answering_in(period.number)
        arguments = space.rows, stretches, gains, by_stock, period, self._optimistic_value, later, values
        over_rows(helpers, compiled(bound_loop), space, elapsed, *arguments)

    def _step_by_units(
        self, helpers: Executor, cycle: int, gains: OptionGains, period: PeriodInputs, later: Floats, values: Floats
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


def _clearly_beats(at_least: float, at_most: float, figure: float) -> bool:
    """Whether a bound beats the figure by twice its own uncertainty.

    Such a range of rules will be split, so its bound only has to rank it.
    """
    return figure > -math.inf and at_least - figure > 2 * (at_most - at_least)


def bound_loop(
    first_row: int,
    last_row: int,
    rows: SpaceRows,
    stretches: Stretches,
    gains: OptionGains,
    by_stock: Floats | None,
    period: PeriodInputs,
    optimistic_value: float,
    later: Floats,
    values: Floats,
) -> None:
    """One period back. Let V be the ``later`` values, and p[o] the chance of the order o. In each cell s,

    landing[o] = max over o's options of (gain + by_stock[option, stock] + V[target])
    values[s]  = (1 - sum of p) V[s] + sum over o of p[o] landing[o].

    An option whose target was truncated is worth the ``optimistic_value``. If that is 0, it is worth V[s], as if no
    order had come.

    For speed, up to four ways are compared in one loop: a and b are the first two, and y and z the last two.
    """
    low, row_base, top = rows
    first_of_row, orders, bases, starts, stops, first_way, delivers, options, shifts, in_play_after, cash = stretches
    money, bonus = gains
    now, chances, may_deliver, must_deliver = period
    unsigned: Any = np.uint64
    signed: Any = np.int64

    def target_and_reward(way: int, cell: int, stock: int) -> tuple[int, float]:
        if in_play_after[unsigned(way)] > now:
            return cell, 0.0
        return unsigned(shifts[unsigned(way)] + stock), money * cash[unsigned(way)] + bonus[options[unsigned(way)]]

    landing, no_order = np.empty(top + 1), 1 - chances.sum()
    for cell in range(unsigned(row_base[first_row] + low[first_row]), unsigned(row_base[last_row - 1] + top + 1)):
        values[cell] = no_order * later[cell]
    for stretch in range(unsigned(first_of_row[first_row]), unsigned(first_of_row[last_row])):
        order, stock, end = orders[stretch], signed(starts[stretch]), signed(stops[stretch])
        chance, may, must = chances[order], may_deliver[order], must_deliver[order]
        first_of_all, last_of_all = signed(first_way[stretch]), signed(first_way[stretch + unsigned(1)]) - 1
        levels_apply = delivers[stretch] and first_of_all < last_of_all
        is_optimistic = False
        if optimistic_value:
            for way in range(first_of_all, last_of_all + 1):
                is_optimistic |= in_play_after[unsigned(way)] > now
        # Each turn takes the stocks up to the next level.
        while chance != 0.0 and stock < end:
            first, last, until = first_of_all, last_of_all, end
            if levels_apply and stock < may:
                last, until = last_of_all - 1, min(end, may)
            elif levels_apply and stock >= must:
                first = last_of_all
            elif levels_apply:
                until = min(end, must)
            cell, count = unsigned(bases[stretch] + stock), unsigned(until - stock)
            to_a, of_a = target_and_reward(first, cell, stock)
            to_z, of_z = target_and_reward(last, cell, stock)
            if is_optimistic:
                for at in range(count):
                    values[cell + at] += chance * optimistic_value
            elif by_stock is None and last - first < 2:
                for at in range(count):
                    values[cell + at] += chance * max(of_a + later[to_a + at], of_z + later[to_z + at])
            elif by_stock is None and last - first < 4:
                to_b, of_b = target_and_reward(first + 1, cell, stock)
                to_y, of_y = target_and_reward(last - 1, cell, stock)
                for at in range(count):
                    best = max(of_a + later[to_a + at], of_b + later[to_b + at])
                    best = max(best, max(of_y + later[to_y + at], of_z + later[to_z + at]))
                    values[cell + at] += chance * best
            else:
                for at in range(count):
                    landing[at] = -np.inf
                for way in range(first, last + 1):
                    target, reward = target_and_reward(way, cell, stock)
                    for at in range(count):
                        candidate = reward + later[target + at]
                        if by_stock is not None:
                            candidate += by_stock[options[way], unsigned(stock) + at]
                        landing[at] = max(landing[at], candidate)
                for at in range(count):
                    values[cell + at] += chance * landing[at]
            stock = until
