"""Everything that a backward pass reads: each cycle's states, moves, replenishments and close."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.budget import Budget
from dp.errors import TooLarge
from leadtime.engines.growth import count_promises
from leadtime.engines.swept.further_state import further_states, further_states_by_probing
from leadtime.engines.swept.moves import AnswerOptions, Moves, first_change, read_moves
from leadtime.engines.swept.ordering import Groups, choices_within, group_states
from leadtime.engines.swept.sizing import Cut
from leadtime.engines.swept.space import Space, promises_within
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import order_chances
from leadtime.model.measures import Measure
from leadtime.model.weights import Weights

_MOST_CELLS = 60_000_000


@dataclass(frozen=True, eq=False)
class SellingStep:
    space: Space
    moves: Moves
    period_cost: Floats  # per cell; empty if it is 0 everywhere


@dataclass(frozen=True, eq=False)
class OrderingStep:
    groups: Groups
    first_pair: Ints  # per group
    quantity: Ints
    target: Ints  # the cell, or -1 if that is not in play when the cycle starts
    cash: Floats


@dataclass(frozen=True, eq=False)
class ClosingStep:
    """Per cell. The last cycle's includes the final settlement, and leads nowhere."""

    cash: Floats
    spent: Floats | float
    onward: list[tuple[float | Floats, Ints]]  # (probability, group in the next cycle)


class Layout:
    """Under the standard rules, cycles with the same states share their arrays."""

    def __init__(self, dynamics: Dynamics, cut: Cut, budget: Budget):
        self.dynamics, self.scenario, self.cut = dynamics, dynamics.scenario, cut
        self.options = AnswerOptions.of(dynamics)
        self._chances: dict[float, Floats] = {}
        self.ordering: list[OrderingStep] = []
        self.selling: list[SellingStep] = []
        self.closing: list[ClosingStep] = []
        start = dynamics.starting(self.scenario.initial_stock)
        self._open(0, group_states(dynamics, 0, start)[0])
        for cycle in range(1, self.scenario.n_cycles):
            budget.report(f"laying out cycle {cycle + 1} of {self.scenario.n_cycles}")
            if self._repeats(cycle):
                self.closing.append(self.closing[-1])
                self.ordering.append(self.ordering[-1])
                self.selling.append(self.selling[-1])
            else:
                self._open(cycle, self._close(cycle - 1))
        self._close_last()

    def chances(self, cycle: int) -> Floats:
        """(periods, orders)."""
        if (factor := self.scenario.factor_in(cycle)) not in self._chances:
            self._chances[factor] = np.ascontiguousarray(order_chances(self.scenario, self.options.orders, cycle))
        return self._chances[factor]

    def at_close(self, cycle: int, measure: Measure) -> Floats:
        """Per cell, what a measure counts at the cycle's end."""
        space, spent = self.selling[cycle].space, measure.per_spent * self.closing[cycle].spent
        if measure.per_missed:
            return measure.in_closing(self.dynamics, space.states(np.arange(space.size))) + spent
        return measure.at_close(space.stock) + spent

    def _is_like_the_one_before(self, cycle: int) -> bool:
        is_steady = not isinstance(self.scenario.capacity, tuple) and not self.dynamics.delay
        is_built_in = type(self.dynamics) is Dynamics and not self.scenario.has_new_rules
        return is_built_in and is_steady and cycle >= len(self.cut.promises.table)

    def _repeats(self, cycle: int) -> bool:
        """Whether the close before this cycle, its order and its states are those of the cycle before."""
        hold, limits = self.cut.hold, self.dynamics.limits
        if cycle < 2 or not self._is_like_the_one_before(cycle) or self.selling[-1] is not self.selling[-2]:
            return False
        return limits[cycle] == limits[cycle - 1] or (hold is not None and hold <= limits[cycle])

    def _open(self, cycle: int, groups: Groups) -> None:
        hold = None if cycle == 0 and self.dynamics.order_up_to is not None else self.cut.hold
        choices = choices_within(self.dynamics, cycle, groups.states, hold)
        top = int(choices.after[:, 0].max()) + self.cut.headroom
        if cycle and self._is_like_the_one_before(cycle) and top == self.selling[-1].space.top:
            self.selling.append(self.selling[-1])
        else:
            self.selling.append(self._selling(cycle, top, choices.after))
        cell, in_play_after = self.selling[-1].space.locate(choices.after)
        target = np.where(in_play_after == 0, cell, -1).astype(np.int32)
        self.ordering.append(
            OrderingStep(groups, choices.first_pair, choices.quantity.astype(np.int32), target, choices.cash)
        )

    def _selling(self, cycle: int, top: int, opening: Ints) -> SellingStep:
        dynamics, bounds, scenario = self.dynamics, self.cut.promises, self.scenario
        most = top + scenario.largest_orders(scenario.n_cycles).max() * dynamics.ahead if dynamics.ahead else 0
        most = np.inf if dynamics.overrides("answer", "coverable") else most
        within = np.minimum(bounds.in_cycle(cycle), most).astype(np.int64)
        copies = int(_MOST_CELLS // (count_promises(within[-1]) * (top + 1)))
        too_large = TooLarge(f"the model has over {_MOST_CELLS:,} states in one period")
        if not copies:
            raise too_large
        promised, in_play_after = promises_within(within, bounds.elapsed)
        if self.cut.is_closed:
            further = further_states(dynamics, cycle, opening, top, promised, copies)
        else:
            further = further_states_by_probing(dynamics, cycle, opening, top, copies)
        if len(further) > copies:
            raise too_large
        rows = np.column_stack([promised.repeat(len(further), axis=0), np.tile(further, (len(promised), 1))])
        space = Space(
            rows, in_play_after.repeat(len(further)), np.zeros(len(rows), dtype=np.int64), top, dynamics.ahead
        )
        if not dynamics.overrides("answer", "coverable", "replenish"):
            space = _coverable_part(dynamics, cycle, space)
        cost = (
            np.asarray(dynamics.period_cost(cycle, space.states(np.arange(space.size))), dtype=np.float64)
            if dynamics.overrides("period_cost") or self.scenario.costs.holding_per_period
            else np.zeros(0)
        )
        return SellingStep(space, read_moves(dynamics, cycle, space, self.options), np.ascontiguousarray(cost))

    def _ending(self, cycle: int) -> tuple[Ints, Floats, list[tuple[float | Floats, Ints]]]:
        space = self.selling[cycle].space
        states = space.states(np.arange(space.size))
        carried = self.dynamics.carry_over(cycle, states)
        return states, np.array(self.dynamics.close(cycle, states), dtype=np.float64), carried

    def _close(self, cycle: int) -> Groups:
        """Returns the next cycle's groups."""
        states, cash, carried = self._ending(cycle)
        entering = carried[0][1] if len(carried) == 1 else np.concatenate([after for _, after in carried])
        groups, group = group_states(self.dynamics, cycle + 1, entering)
        onward = [(chance, part) for (chance, _), part in zip(carried, group.reshape(-1, len(states)), strict=True)]
        self.closing.append(ClosingStep(cash, 0.0, onward))
        return groups

    def _close_last(self) -> None:
        cycle = self.scenario.n_cycles - 1
        states, cash, carried = self._ending(cycle)
        for chance, after in carried:
            cash += self.scenario.discount * chance * self.dynamics.settle(after)
        self.closing.append(ClosingStep(cash, self.dynamics.spent_on_closing(cycle, states), []))

    def bonus(self, weights: Weights, cycle: int) -> Floats:
        """Per option, what the priced measures add to its cash."""
        customer, size = np.array(self.options.orders)[self.options.order].T
        bonus: Floats = size * weights.measure_in(cycle).per_unit[customer, self.options.answer]
        return bonus

    def stock_thresholds(self, levels: Ints | None, otherwise: int) -> Ints:
        """(periods, orders): the stock at which delivering leaves a class's level, where it has one."""
        waiting, orders = self.scenario.waiting, self.options.orders
        table = np.full((self.scenario.n_periods, len(orders)), otherwise, dtype=np.int64)
        for at, (customer, size) in enumerate(orders):
            if levels is not None and customer in waiting:
                table[:, at] = levels[waiting.index(customer)] + size
        return table

    def most_at_stake(self, weights: Weights) -> float:
        """More than the objective of any path, and than its loss: every step at the largest amount of any step.

        Outside the space, stock and promises are allowed for as if demand had been at its most throughout.
        """
        scenario, costs, total = self.scenario, self.scenario.costs, 0.0
        most_units = scenario.n_periods * scenario.largest_size * self.dynamics.width
        most_units += max(*self.dynamics.limits, scenario.initial_stock)
        per_unit = (
            2 * costs.purchase + abs(costs.salvage) + costs.holding + scenario.n_periods * costs.holding_per_period
        )
        for cycle, (each_period, once) in enumerate(self._largest_cash):
            measure, money = weights.measure_in(cycle), abs(weights.money_in(cycle))
            total += (
                scenario.n_periods
                * (scenario.largest_size if scenario.splits else 1)
                * (money * each_period + float(np.abs(self.bonus(weights, cycle)).max()))
            )
            total += most_units * (
                money * per_unit + abs(measure.per_leftover) + 2 * costs.purchase * abs(measure.per_spent)
            )
            total += (money + abs(measure.per_spent)) * once + abs(measure.per_stockout) + abs(measure.per_stocked)
            total += sum(map(abs, measure.per_missed.values()))
        return total

    @cached_property
    def _largest_cash(self) -> list[tuple[float, float]]:
        def largest(*arrays: Floats) -> float:
            return sum(max(float(array.max(initial=0.0)), -float(array.min(initial=0.0))) for array in arrays)

        parts = zip(self.selling, self.ordering, self.closing, strict=True)
        return [(largest(s.moves.cash, s.period_cost), largest(o.cash, c.cash)) for s, o, c in parts]


def _coverable_part(dynamics: Dynamics, cycle: int, space: Space) -> Space:
    rows = np.arange(len(space.low))

    def coverable(stock: Ints) -> Bools:
        return dynamics.covers(cycle, space.states_in(rows, stock))

    low = np.where(coverable(space.low), 0, first_change(coverable, space.low, space.top))
    kept = low <= space.top
    return replace(space, promised=space.promised[kept], in_play_after=space.in_play_after[kept], low=low[kept])
