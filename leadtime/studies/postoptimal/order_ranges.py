"""The values of each price and cost at which the first order stays optimal."""

import math
from functools import partial

from dp.deadline import Deadline
from dp.errors import InputError, SolverFailure
from leadtime.model.money import typical_amount
from leadtime.model.problem import Problem
from leadtime.studies.postoptimal.amounts import Amount
from leadtime.studies.postoptimal.baseline import Baseline, proven, solver_of
from leadtime.studies.postoptimal.ranges import Range
from lpmodels.parametric import ChoiceRange, Reading
from lpmodels.side import Infeasible

FURTHEST = 1_000  # an end is open if the order holds over so many times the largest price or cost
_FIRST_STEP = 0.2  # as a share of the typical amount
# Profits that differ by less than this share are tied. A solve under constraints is less exact.
_TIED, _TIED_UNDER_CONSTRAINTS = 1e-10, 1e-9
# For ruling out gaps on one side. Under constraints the order never leads, so only a straight stretch can be proven.
_MOST_READINGS, _MOST_READINGS_UNDER_CONSTRAINTS = 40, 4
_DIRECTIONS = (-1, 1)
_ANY_ORDER = -1  # the one rival under constraints, which is free to choose its first order


def why_no_first_order(baseline: Baseline) -> str:
    """Why there is no first order to range, or "" if there is one."""
    if baseline.scenario.is_average:
        return "One order does not move a long-run average, so the first order has no ranges."
    if len(baseline.solution.order_up_to_chances) > 1:
        return "The first order is drawn by lot, with odds that the constraints set, so it has no ranges."
    return ""


class OrderRanges:
    """A search in both directions for each amount. All ends are found first, and then the gaps are ruled out."""

    def __init__(self, baseline: Baseline, amounts: list[Amount]):
        self._baseline, self._amounts = baseline, {amount.name: amount for amount in amounts}
        self._order_up_to = baseline.solution.order_up_to
        self._has_constraints = not baseline.problem.goal.side.is_empty
        self._furthest = FURTHEST * max([typical_amount(baseline.scenario), *(abs(each.value) for each in amounts)])
        self._readings: dict[tuple[str, float], Reading] = {}
        self._deadline = Deadline()  # that of the search in progress
        self._searches = {
            (amount.name, direction): self._search(amount, direction) for amount in amounts for direction in _DIRECTIONS
        }

    def find(self, deadline: Deadline) -> dict[str, Range]:
        """The ranges by name. No search gets all the time at first, so a hard one cannot starve the others."""
        for share in (0.25, 1.0):
            for (name, _), search in self._searches.items():
                self._deadline = deadline.at_most(share * deadline.remaining)
                if not search.end.is_found:
                    deadline.report(f"finding the range of {name}")
                    search.find_end()
        for (name, _), search in self._searches.items():
            deadline.report(f"checking the range of {name} for gaps")
            search.close_gaps(_MOST_READINGS_UNDER_CONSTRAINTS if self._has_constraints else _MOST_READINGS)
        return {name: self._range(amount) for name, amount in self._amounts.items()}

    def _search(self, amount: Amount, direction: int) -> ChoiceRange:
        first_step = _FIRST_STEP * typical_amount(self._baseline.scenario)
        limit = min(amount.room(direction), self._furthest)
        bends = [] if amount.bend is None else [direction * (amount.bend - amount.value)]
        return ChoiceRange(partial(self._read, amount, direction), first_step, limit, bends)

    def _range(self, amount: Amount) -> Range:
        ends: list[float | None] = []
        reached, has_no_gap = [], self._is_convex_in(amount)
        for direction in _DIRECTIONS:
            search = self._searches[amount.name, direction]
            distance, is_found = search.end
            value = amount.value + direction * distance
            if distance == amount.room(direction):
                value = amount.highest if direction > 0 else amount.lowest
            reached.append(value)
            has_no_gap &= search.has_no_gap or (is_found and distance == 0)
            if not is_found:
                ends.append(None)
            else:
                ends.append(direction * math.inf if distance == self._furthest else value)
        return Range(ends[0], ends[1], (reached[0], reached[1]), has_no_gap)

    def _is_convex_in(self, amount: Amount) -> bool:
        """Whether it changes only the objective, and that linearly. The proof that there is no gap rests on this."""
        problem = self._baseline.problem
        if amount.moves_demand or not problem.has_built_in_rules:
            return False
        goal = problem.goal
        if goal.side.on_pairs[:, [goal.n_flows]].count_nonzero():  # a row on the profit itself
            return False
        counts_spending = any(term.is_measure and term.traits.is_money for term in goal.terms)
        return not (counts_spending and amount.name in ("purchase", "order_fee", "overtime"))

    def _read(self, amount: Amount, direction: int, distance: float) -> Reading:
        amount, change = self._stand_in_for(amount), direction * distance
        key = amount.name if change else "", change
        if key not in self._readings:
            try:
                variant = self._baseline.variant(amount.moved(self._baseline.scenario, change))
                self._readings[key] = self._compared(variant) if self._has_constraints else self._ranked(variant)
            except InputError as error:
                raise SolverFailure(str(error)) from error
        return self._readings[key]

    def _stand_in_for(self, amount: Amount) -> Amount:
        """A class's price, for its cost of a lost unit, so that the two share their solves.

        Each unit is either sold or lost. So a rise in one differs from the same rise in the other by a sum that no
        policy can change. That holds only while the price need not fall below 0.
        """
        problem, (customer, _, key) = self._baseline.problem, amount.name.rpartition(".")
        if key != "lost_cost" or problem.edits is not None or not problem.has_built_in_rules:
            return amount
        price = self._amounts[f"{customer}.price"]
        return amount if price.moves_demand or price.value < amount.value else price

    def _ranked(self, variant: Problem) -> Reading:
        """Without constraints, one solve gives the profit of every first order."""
        solver = solver_of(variant, self._deadline)
        if variant.needs_ranging:
            Baseline.proven_by(solver)  # settles the range of stock
        profits = solver.by_first_order()
        tolerance = _TIED * self._baseline.size_of(max(profits.values()))
        ours = profits.pop(self._order_up_to, -math.inf)  # an order that is not listed is larger than the best
        return Reading(ours, profits, tolerance)

    def _compared(self, variant: Problem) -> Reading:
        """Under constraints a rival may draw lots, so the optimum is compared with that for our order alone."""
        try:
            free = proven(variant, self._deadline)
        except Infeasible:  # the amount has moved a constraint out of reach
            return Reading(-math.inf, {_ANY_ORDER: 0.0}, 0.0)
        best = free.answer.objective
        rivals = {_ANY_ORDER: best}
        tolerance = _TIED_UNDER_CONSTRAINTS * self._baseline.size_of(best)
        if list(free.solution.order_up_to_chances) == [self._order_up_to]:
            return Reading(best, rivals, tolerance)
        if variant.scenario.is_infinite:  # no first order can be imposed there
            return Reading(-math.inf, rivals, tolerance)
        try:
            ours = proven(variant, self._deadline, self._order_up_to)
        except Infeasible:
            return Reading(-math.inf, rivals, tolerance)
        return Reading(ours.answer.objective, rivals, tolerance + ours.gap)
