"""The values of each price and cost at which the first order stays optimal."""

import math
from contextlib import suppress
from functools import partial
from typing import Self

from dp.deadline import Deadline
from dp.errors import InputError, SolverFailure
from leadtime.model.money import typical_amount
from leadtime.model.problem import Problem
from leadtime.studies.postoptimal.amounts import Amount
from leadtime.studies.postoptimal.baseline import Baseline, proven, size_of, solver_of, variant_of
from leadtime.studies.postoptimal.ranges import Range
from leadtime.studies.workers import Workers
from lpmodels.parametric import ChoiceRange, Reading
from lpmodels.side import Infeasible

FURTHEST = 1_000  # an end is open if the order holds over so many times the largest price or cost
_FIRST_STEP = 0.2  # as a share of the typical amount
# Profits that differ by less than this share are tied. A solve under constraints is less exact.
_TIED, _TIED_UNDER_CONSTRAINTS = 1e-10, 1e-9
# For ruling out gaps on one side. Under constraints the rival is the free optimum, so our order can at best tie.
# More readings seldom help then.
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


def order_ranges(baseline: Baseline, amounts: list[Amount], workers: Workers, deadline: Deadline) -> dict[str, Range]:
    """The ranges by name. All ends are found first, and then the gaps are ruled out.

    No search gets all the time at first, so a hard one cannot starve the others.
    """
    if not amounts:
        return {}
    problem, by_name = baseline.problem, {amount.name: amount for amount in amounts}
    furthest = FURTHEST * max([typical_amount(problem.scenario), *(abs(each.value) for each in amounts)])
    sharing: dict[Amount, list[Amount]] = {}
    for amount in amounts:
        sharing.setdefault(_stand_in_for(amount, by_name, problem), []).append(amount)
    order_up_to = baseline.solution.order_up_to
    groups = [_Searches(problem, order_up_to, varied, members, furthest) for varied, members in sharing.items()]
    with suppress(SolverFailure):  # each search then fails by itself
        groups[0].share_todays_reading(groups, deadline)
    for step, share in ((_Searches.find_ends, 0.25), (_Searches.find_ends, 1.0), (_Searches.close_gaps, 1.0)):
        calls = [(step, (group, deadline.silent, share)) for group in groups]
        for number, advanced in workers.run(calls, len(calls), in_threads=False):
            groups[number] = advanced
            deadline.report(f"searching for the range of {advanced.varied.name}")
    found = {name: each for group in groups for name, each in group.ranges().items()}
    return {name: found[name] for name in by_name}


def _stand_in_for(amount: Amount, by_name: dict[str, Amount], problem: Problem) -> Amount:
    """A class's price, for its cost of a lost unit, so that the two share their solves.

    Each unit is either sold or lost. So a rise in one differs from the same rise in the other by a sum that no
    policy can change. That holds only while the price need not fall below 0.
    """
    customer, _, key = amount.name.rpartition(".")
    if key != "lost_cost" or problem.edits is not None or not problem.has_built_in_rules:
        return amount
    price = by_name[f"{customer}.price"]
    return amount if price.moves_demand or price.value < amount.value else price


class _Searches:
    """A search in both directions for each of some amounts. They share their solves, in which ``varied`` changes.

    A step may run in another process, on a copy. So each returns the searches.
    """

    def __init__(self, problem: Problem, order_up_to: int, varied: Amount, amounts: list[Amount], furthest: float):
        self._problem, self._order_up_to, self._furthest = problem, order_up_to, furthest
        self.varied, self._amounts = varied, amounts
        self._has_constraints = not problem.goal.side.is_empty
        self._readings: dict[float, Reading] = {}
        self._deadline = Deadline()  # that of the search in progress
        self._searches = {
            (amount.name, direction): self._search(amount, direction) for amount in amounts for direction in _DIRECTIONS
        }

    def share_todays_reading(self, others: list[Self], deadline: Deadline) -> None:
        """All searches start from the same solve."""
        self._deadline = deadline.silent
        for other in others:
            other._readings[0.0] = self._read(1, 0.0)

    def find_ends(self, deadline: Deadline, share: float) -> Self:
        """Each search that has no end yet gets this share of the time that is left."""
        for search in self._searches.values():
            self._deadline = deadline.at_most(share * deadline.remaining)
            if not search.end.is_found:
                search.find_end()
        return self

    def close_gaps(self, deadline: Deadline, share: float) -> Self:
        self._deadline = deadline.at_most(share * deadline.remaining)
        for search in self._searches.values():
            search.close_gaps(_MOST_READINGS_UNDER_CONSTRAINTS if self._has_constraints else _MOST_READINGS)
        return self

    def ranges(self) -> dict[str, Range]:
        return {amount.name: self._range(amount) for amount in self._amounts}

    def _search(self, amount: Amount, direction: int) -> ChoiceRange:
        first_step = _FIRST_STEP * typical_amount(self._problem.scenario)
        limit = min(amount.room(direction), self._furthest)
        bends = [] if amount.bend is None else [direction * (amount.bend - amount.value)]
        return ChoiceRange(partial(self._read, direction), first_step, limit, bends)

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
        problem = self._problem
        if amount.moves_demand or not problem.has_built_in_rules:
            return False
        goal = problem.goal
        if goal.side.on_pairs[:, [goal.n_flows]].count_nonzero():  # a row on the profit itself
            return False
        counts_spending = any(term.is_measure and term.traits.is_money for term in goal.terms)
        return not (counts_spending and amount.name in ("purchase", "order_fee", "overtime"))

    def _read(self, direction: int, distance: float) -> Reading:
        change = direction * distance
        if change not in self._readings:
            try:
                variant = variant_of(self._problem, self.varied.moved(self._problem.scenario, change))
                self._readings[change] = self._compared(variant) if self._has_constraints else self._ranked(variant)
            except InputError as error:
                raise SolverFailure(str(error)) from error
        return self._readings[change]

    def _ranked(self, variant: Problem) -> Reading:
        """Without constraints, one solve gives the profit of every first order."""
        solver = solver_of(variant, self._deadline)
        if variant.needs_ranging:
            Baseline.proven_by(solver)  # settles the range of stock
        profits = solver.by_first_order()
        tolerance = _TIED * size_of(self._problem.scenario, max(profits.values()))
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
        tolerance = _TIED_UNDER_CONSTRAINTS * size_of(self._problem.scenario, best)
        if list(free.solution.order_up_to_chances) == [self._order_up_to]:
            return Reading(best, rivals, tolerance)
        if variant.scenario.is_infinite:  # no first order can be imposed there
            return Reading(-math.inf, rivals, tolerance)
        try:
            ours = proven(variant, self._deadline, self._order_up_to)
        except Infeasible:
            return Reading(-math.inf, rivals, tolerance)
        return Reading(ours.answer.objective, rivals, tolerance + ours.gap)
