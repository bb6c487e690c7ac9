"""The range of each constraint's bound within which its shadow price holds."""

import math
from dataclasses import dataclass, replace
from functools import partial

from dp.deadline import Deadline
from dp.errors import InputError, SolverFailure
from leadtime.model.problem import Problem
from leadtime.studies.postoptimal.baseline import Baseline, proven, size_of
from leadtime.studies.postoptimal.ranges import Range
from lpmodels.parametric import End, Shortfall, end_of_a_price
from lpmodels.side import Infeasible

# As shares of the row's size.
_FIRST_STEP, _FURTHEST = 0.01, 10_000
_HAIR = 1e-9  # by which a limit is missed, since a rate of exactly 1 is a constraint of another kind
_NEAR = 1e-7  # an end that is so near to a limit is that limit
_TIED = 1e-10  # as a share of the profit
_PRICE_ERROR = 1e-7  # column generation may leave a shadow price off by this share


@dataclass(frozen=True)
class ConstraintRange:
    """A constraint's shadow price, and the bounds at which it holds.

    Attributes:
        name: The constraint.
        bound: Today's bound. Of a minimum and a maximum, it is the nearer one.
        shadow_price: The change in profit per unit rise of the bound. None if there is none.
        bound_range: The bounds that have this shadow price, all else fixed. None if there is no such range.
    """

    name: str
    bound: float
    shadow_price: float | None
    bound_range: Range | None


class _Row:
    """One row of the goal, with the bound that is nearer to binding."""

    def __init__(self, baseline: Baseline, row: int, deadline: Deadline):
        self._baseline, self._row, self._deadline = baseline, row, deadline
        self.result = result = baseline.answer.constraints[row]
        self._least = -math.inf if result.min is None else result.min
        self._most = math.inf if result.max is None else result.max
        is_nearer_the_least = result.value - self._least < self._most - result.value
        # The keys that move. Both do in an equation.
        self._keys = ("min", "max") if self._least == self._most else ("min",) if is_nearer_the_least else ("max",)
        self.bound = self._least if "min" in self._keys else self._most
        self._size = max(float(baseline.problem.goal.side.unit[row]), abs(result.value))

    def range(self) -> Range:
        (low, lowest), (high, highest) = self._end(-1), self._end(1)
        return Range(low, high, (lowest, highest), has_no_gap=True)

    def _end(self, direction: int) -> tuple[float | None, float]:
        """The end on one side, as in a Range, and how far the search got."""
        limit = self._limit(direction)
        loosens = self._keys == (("max",) if direction > 0 else ("min",))
        is_free = self.result.shadow_price == 0
        if loosens and is_free:
            return limit, limit
        # Nothing changes until the bound has taken up its slack.
        start = self.result.value if is_free and not loosens else self.bound
        room = max(0.0, min(direction * (limit - start) - _HAIR * self._size, _FURTHEST * self._size))
        end = End(0.0, is_found=True)
        if room:
            end = end_of_a_price(partial(self._shortfall, start, direction), _FIRST_STEP * self._size, room)
        reached = start + direction * end.distance
        if not end.is_found:
            return None, reached
        # A bisection stops just short of the last feasible bound, which is often the limit.
        is_at_the_limit = room - end.distance <= _NEAR * self._size
        return limit if is_at_the_limit else reached, reached

    def _limit(self, direction: int) -> float:
        """The furthest that the bound may go: to the row's other bound, or to where its measure ends."""
        lowest = self._least if self._keys == ("max",) else -math.inf
        highest = self._most if self._keys == ("min",) else math.inf
        stated = self._baseline.scenario.single_constraints
        if self._row < len(stated):
            traits = stated[self._row].traits
            lowest = lowest if traits.is_money else max(lowest, min(0.0, self.bound))
            highest = min(highest, 1.0) if traits.is_rate else highest
        return highest if direction > 0 else lowest

    def _shortfall(self, start: float, direction: int, distance: float) -> Shortfall:
        bound, price = start + direction * distance, self.result.shadow_price
        assert price is not None
        change = price * (bound - self.bound)
        predicted = self._baseline.answer.objective + change
        tolerance = _TIED * size_of(self._baseline.scenario, predicted) + _PRICE_ERROR * abs(change)
        try:
            moved = proven(self._with_bound(bound), self._deadline)
        except Infeasible:
            return Shortfall(math.inf, math.nan, tolerance)
        except InputError as error:
            raise SolverFailure(str(error)) from error
        price_there = moved.answer.constraints[self._row].shadow_price
        growth = math.nan if price_there is None else direction * (price - price_there)
        if math.isclose(
            price, price + growth, rel_tol=_PRICE_ERROR
        ):  # the same price, so any shortfall is the solver's
            return Shortfall(0.0, 0.0, tolerance)
        return Shortfall(predicted - moved.answer.objective, growth, tolerance + moved.gap)

    def _with_bound(self, bound: float) -> Problem:
        """The scenario's own rows come first, and then those that were added in Pyomo."""
        problem, stated = self._baseline.problem, self._baseline.scenario.single_constraints
        if self._row < len(stated):
            stated[self._row] = stated[self._row].model_copy(update=dict.fromkeys(self._keys, bound))
            return self._baseline.variant(problem.scenario.replace(constraints=stated))
        assert problem.edits is not None
        side, row = problem.edits.side, self._row - len(stated)
        bounds = {"min": side.lower.copy(), "max": side.upper.copy()}
        for key in self._keys:
            bounds[key][row] = bound - side.offset[row]
        edits = replace(problem.edits, side=replace(side, lower=bounds["min"], upper=bounds["max"]))
        return replace(problem, edits=edits, grid=None)


def bound_ranges(baseline: Baseline, deadline: Deadline) -> list[ConstraintRange]:
    """One for each row. With integer variables the profit is not concave in a bound, so no row has a range."""
    has_integers = baseline.problem.goal.side.variables.integer.any()
    found, count = [], len(baseline.answer.constraints)
    for index in range(count):
        # A row may take twice its share of the time, since many need less.
        row = _Row(baseline, index, deadline.at_most(2 * deadline.remaining / (count - index)))
        name, price = row.result.name, row.result.shadow_price
        deadline.report(f"finding the range of {name}")
        found.append(ConstraintRange(name, row.bound, price, None if price is None or has_integers else row.range()))
    return found
