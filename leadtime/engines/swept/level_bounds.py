"""Bounds on whole ranges of rationing levels, for the search for the best ones."""

import numpy as np

from dp.arrays import Ints
from dp.budget import Budget
from leadtime.engines.swept.bound import UpperBound
from leadtime.engines.swept.mixture import Found
from leadtime.engines.swept.widening import Widening
from leadtime.model.goal import Goal
from lpmodels.side import Infeasible

_PRICES_KEPT = 3


class LevelBounds:
    def __init__(self, widening: Widening, goal: Goal):
        self._widening, self._goal = widening, goal
        self._upper: UpperBound | None = None
        self._priced: list[tuple[UpperBound, float]] = []  # each with the constant of its prices
        self.confined_to: int | None = None  # the lowest hold limit that any of the bounds rests on

    def within(self, lowest: Ints, highest: Ints, budget: Budget, to_beat: float) -> float:
        if self._goal.side.is_empty:
            return self._unconstrained(lowest, highest, budget, to_beat)
        if np.array_equal(lowest, highest):
            return self._of_one_rule(lowest, budget)
        # For a range of levels, the Lagrangian bound at the prices of the last few single rules will do.
        bounds = [
            upper.within(lowest, highest, Budget(), to_beat - constant) + constant for upper, constant in self._priced
        ]
        return min(bounds, default=np.inf)

    def _unconstrained(self, lowest: Ints, highest: Ints, budget: Budget, to_beat: float) -> float:
        if self._upper is None or not self._widening.is_current(self._upper.layout):
            # A rule that is worse than the optimum needs more room before the bound ignores what was cut.
            self._upper = self._best(lowest, budget).upper
        return self._upper.within(lowest, highest, Budget(), to_beat)

    def _of_one_rule(self, levels: Ints, budget: Budget) -> float:
        try:
            found = self._best(levels, budget)
        except Infeasible:
            self._note_limit(self._widening.infeasible_up_to)
            return -np.inf
        self._priced = [*self._priced, (found.upper, found.constant)][-_PRICES_KEPT:]
        return found.bound

    def _best(self, levels: Ints, budget: Budget) -> Found:
        found = self._widening.best(self._goal, levels, budget)
        if found.upper.is_confined:
            self._note_limit(found.upper.layout.cut.hold)
        return found

    def _note_limit(self, hold: int | None) -> None:
        if self.confined_to is None:  # the limit only ever rises, so the first is the lowest
            self.confined_to = hold
