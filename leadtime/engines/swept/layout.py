"""Everything that a backward pass reads: each cycle's states, moves, replenishments and close."""

from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.errors import TooLarge
from dp.fixed_point import Rise
from leadtime.engines.swept.moves import AnswerOptions
from leadtime.engines.swept.ordering import Groups, choices_within, group_states
from leadtime.engines.swept.sizing import Cut
from leadtime.engines.swept.steps import ClosingStep, OrderingStep, SellingStep, ordering_step, selling_step
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import Choices, order_chances
from leadtime.model.measures import Measure
from leadtime.model.stock_range import without_limits
from leadtime.model.weights import Weights

_MOST_ROUNDS = 60  # of laying out the cycle that repeats for ever


class Layout:
    """Under the standard rules, cycles with the same states share their arrays.

    With infinite cycles there is one cycle, whose close leads to its own start.
    """

    def __init__(self, dynamics: Dynamics, cut: Cut, budget: Budget):
        self.dynamics = without_limits(dynamics) if cut.replaces_limits else dynamics
        self.scenario, self.cut = dynamics.scenario, cut
        self.options = AnswerOptions.of(dynamics)
        self.has_built_in_rules = type(dynamics) is Dynamics and not self.scenario.has_new_rules
        self._chances: dict[float, Floats] = {}
        self.ordering: list[OrderingStep] = []
        self.selling: list[SellingStep] = []
        self.closing: list[ClosingStep] = []
        self.start = dynamics.opening_state()
        self.start_group = 0
        if self.scenario.is_infinite:
            self._lay_out_for_ever(budget)
        else:
            self._lay_out_in_turn(budget)

    def following(self, cycle: int) -> int:
        return 0 if self.scenario.is_infinite else cycle + 1

    @property
    def onward_weight(self) -> float:
        """Of the following cycle's values. A finite horizon has the discount in each cycle's money instead."""
        return self.scenario.discount if self.scenario.is_infinite else 1.0

    @property
    def top(self) -> int:
        """The most stock in any cycle."""
        return max(selling.space.top for selling in self.selling)

    @cached_property
    def busiest(self) -> float:
        """The highest of a user's demand factors, or 1 if that is higher."""
        return max(float(selling.demand_factor.max(initial=1.0)) for selling in self.selling)

    @cached_property
    def can_be_left(self) -> bool:
        """Whether any answer or order leads to a state that was cut."""
        by_an_answer = any(selling.can_be_left(self.scenario.splits) for selling in set(self.selling))
        return by_an_answer or any(ordering.leaving.size for ordering in self.ordering)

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

    def is_like_the_next(self, cycle: int) -> bool:
        """Whether this cycle and the next have the same states, moves and demand."""
        after = cycle + 1
        if after >= self.scenario.n_cycles or self.scenario.factor_in(cycle) != self.scenario.factor_in(after):
            return False
        return all(steps[cycle] is steps[after] for steps in (self.ordering, self.selling, self.closing))

    def _lay_out_in_turn(self, budget: Budget) -> None:
        self._open(0, group_states(self.dynamics, 0, self.start)[0])
        for cycle in range(1, self.scenario.n_cycles):
            budget.report(f"laying out cycle {cycle + 1} of {self.scenario.n_cycles}")
            if self._repeats(cycle):
                self.closing.append(self.closing[-1])
                self.ordering.append(self.ordering[-1])
                self.selling.append(self.selling[-1])
            else:
                closing, groups = self._close(cycle - 1, self.selling[-1])
                self.closing.append(closing)
                self._open(cycle, groups)
        self.closing.append(self._last_close())

    def _lay_out_for_ever(self, budget: Budget) -> None:
        """Lays the cycle out again until it holds every state that its own close and an order lead to."""
        dynamics, scenario = self.dynamics, self.scenario
        opening = self._choices(0, group_states(dynamics, 0, self.start)[0]).after
        if scenario.largest_order(0) != 0:
            # Stock can build up to the limit, and saying so at once spares a round for each order that it takes.
            limit = dynamics.limits[0] if self.cut.hold is None else min(dynamics.limits[0], self.cut.hold)
            opening = np.concatenate([opening, dynamics.starting(limit)])
        for _ in range(_MOST_ROUNDS):
            budget.report("laying out the cycle")
            selling = selling_step(dynamics, self.cut, self.options, 0, opening)
            closing, groups = self._close(0, selling)
            choices = self._choices(0, groups)
            if selling.holds(dynamics, choices.after):
                self.selling, self.closing = [selling], [closing]
                self.ordering = [ordering_step(groups, choices, selling.space)]
                self.start_group = int(groups.find(dynamics, 0, self.start)[0])
                return
            opening = np.concatenate([opening, choices.after])
        raise TooLarge("the states of the cycle keep growing from one cycle to the next")

    def _may_share(self, cycle: int) -> bool:
        """Whether nothing but the states themselves could make this cycle's moves differ from those before it."""
        is_steady = not isinstance(self.scenario.capacity, tuple)
        return self.has_built_in_rules and is_steady and cycle >= len(self.cut.promises.table)

    def _repeats(self, cycle: int) -> bool:
        """Whether the close before this cycle, its order and its states are those of the cycle before."""
        hold, limits = self.cut.hold, self.dynamics.limits
        if cycle < 2 or not self._may_share(cycle) or self.selling[-1] is not self.selling[-2]:
            return False
        return limits[cycle] == limits[cycle - 1] or (hold is not None and hold <= limits[cycle])

    def _choices(self, cycle: int, groups: Groups) -> Choices:
        hold = None if cycle == 0 and self.dynamics.order_up_to is not None else self.cut.hold
        return choices_within(self.dynamics, cycle, groups.states, hold)

    def _open(self, cycle: int, groups: Groups) -> None:
        choices = self._choices(cycle, groups)
        before = self.selling[-1] if cycle and self._may_share(cycle) else None
        self.selling.append(selling_step(self.dynamics, self.cut, self.options, cycle, choices.after, before))
        self.ordering.append(ordering_step(groups, choices, self.selling[-1].space))

    def _close(self, cycle: int, selling: SellingStep) -> tuple[ClosingStep, Groups]:
        """With the following cycle's groups."""
        cells = np.arange(selling.space.size)
        cash = np.array(self.dynamics.close(cycle, selling.space.states(cells)), dtype=np.float64)
        carried = self.dynamics.carry_over(cycle, selling.closing_states(self.dynamics, cells))
        entering = [after for _, after in carried]
        if self.scenario.is_infinite:
            entering.append(self.start)
        states = entering[0] if len(entering) == 1 else np.concatenate(entering)
        groups, group = group_states(self.dynamics, self.following(cycle), states)
        by_way = group[: len(carried) * len(cells)].reshape(len(carried), -1)
        onward = [(chance, part) for (chance, _), part in zip(carried, by_way, strict=True)]
        return ClosingStep(cash, 0.0, onward), groups

    def _last_close(self) -> ClosingStep:
        cycle, space = self.scenario.n_cycles - 1, self.selling[-1].space
        states = space.states(np.arange(space.size))
        cash = np.array(self.dynamics.close(cycle, states), dtype=np.float64)
        for chance, after in self.dynamics.carry_over(cycle, states):
            cash += self.scenario.discount * chance * self.dynamics.settle(after)
        return ClosingStep(cash, self.dynamics.spent_on_closing(cycle, states), [])


def even_rise(layout: Layout, weights: Weights, cycle: int, next_values: Floats, values_after: Floats) -> Rise | None:
    """The rise, if the two cycles after this one show that its values are ``next_values / discount`` plus a constant.

    Once one cycle raises all values alike, so do all like it. The earlier cycles of a long horizon then need no sweep.
    """
    if not (layout.is_like_the_next(cycle) and weights.is_like_the_next(cycle)):
        return None
    is_finite = np.isfinite(next_values)
    if not np.array_equal(is_finite, np.isfinite(values_after)):
        return None
    rise = Rise.between(values_after[is_finite] / layout.scenario.discount, next_values[is_finite])
    return rise if rise.unevenness() <= 1 else None
