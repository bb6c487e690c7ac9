"""Solves within a cut, and makes more room for as long as the bound shows that what was cut might matter."""

from dataclasses import replace

from dp.arrays import Ints
from dp.budget import Budget
from dp.errors import OutOfTime, TooLarge
from leadtime.engines.swept.bound import UpperBound
from leadtime.engines.swept.check import evaluation_of
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.mixture import Found, best_mixture, best_policy
from leadtime.engines.swept.sizing import cost_of, cut_of, effort_of
from leadtime.model.dynamics import Dynamics
from leadtime.model.goal import Goal
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Side
from validation.checks import TOTAL_TOLERANCE

_MOST_FOR_STOCK, _MOST_FOR_PROMISES = 5, 2  # widenings
_PASSES_TO_FINISH = 12  # after column generation: the last pricing, the bound, and reading the policy


class Widening:
    """It keeps its widest layout, for the next solve of the same problem."""

    def __init__(self, problem: Problem, stock: StockRange, dynamics: Dynamics):
        self._problem, self._stock, self._dynamics = problem, stock, dynamics
        self._more_stock = self._more_promises = 0
        self._layout: Layout | None = None

    def layout(self, budget: Budget) -> Layout:
        if self._layout is None:
            scenario, is_built_in = self._problem.scenario, self._problem.has_built_in_rules
            cut = cut_of(scenario, is_built_in, self._more_stock, self._more_promises)
            if not is_built_in and self._more_promises:
                cut = replace(cut, headroom=self._stock.top * self._more_promises // 2)
            self._layout = Layout(self._dynamics, cut, budget)
        return self._layout

    def is_current(self, layout: Layout) -> bool:
        return layout is self._layout

    def best(self, goal: Goal, side: Side, levels: Ints | None, budget: Budget) -> Found:
        found = None
        while True:
            try:
                layout = self.layout(budget)
                found = self._best_within(layout, goal, side, levels, budget)
            except (OutOfTime, TooLarge):
                if found is None:
                    raise
                return found  # the narrower answer has its own bounds
            except Infeasible as error:
                self._widen_unless_infeasible(error, layout, goal, side, levels, budget)
                continue
            # The policy moves at least as much money as it earns, so this mostly spares evaluating it.
            if abs(found.bound - found.objective) <= TOTAL_TOLERANCE / 2 * abs(found.objective):
                return found
            evaluation = evaluation_of(found, goal)
            allowed = TOTAL_TOLERANCE / 2 * evaluation.evidence.scale
            if evaluation.evidence.bound - evaluation.evidence.earned <= allowed:
                return found
            found = replace(found, is_settled=False)
            if not self._widen(found.upper.cuts_stock and evaluation.at_risk < allowed / 2, budget):
                return found

    def _best_within(self, layout: Layout, goal: Goal, side: Side, levels: Ints | None, budget: Budget) -> Found:
        if side.is_empty:
            return best_policy(layout, goal, levels, budget)
        seconds_to_finish = _PASSES_TO_FINISH * effort_of(self._problem, self._stock).one_pass
        return best_mixture(layout, goal, side, levels, budget, seconds_to_finish)

    def _widen_unless_infeasible(
        self, error: Infeasible, layout: Layout, goal: Goal, side: Side, levels: Ints | None, budget: Budget
    ) -> None:
        """No policy in the layout meets the rows. Raises that again if the bound shows it of all policies."""
        if error.prices is None:
            raise error
        upper = UpperBound(layout, goal.weights(layout.scenario, side.priced(0 * goal.gain, error.prices)))
        if upper.within(levels, levels, budget) + side.dual_constant(error.prices, 0 * side.variables.gain) < 0:
            raise error
        if not self._widen(upper.cuts_stock, budget):
            raise SolverFailure("no policy was found that meets the constraints, nor a proof that none does") from None

    def _widen(self, for_stock: bool, budget: Budget) -> bool:
        """Makes more room for stock if that is wanted and possible, and else for promises. False if it cannot."""
        more_stock, more_promises = self._more_stock, self._more_promises
        if for_stock and more_stock < _MOST_FOR_STOCK:
            more_stock += 1
        else:
            more_promises += 1
        if budget.expired or more_promises > _MOST_FOR_PROMISES:
            return False
        if not cost_of(self._problem, self._stock, more_stock, more_promises).is_within():
            return False
        self._more_stock, self._more_promises, self._layout = more_stock, more_promises, None
        return True
