"""Solves within a cut, and makes more room for as long as the bound shows that what was cut might matter."""

from dataclasses import replace

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.errors import OutOfTime, TooLarge
from leadtime.engines.swept.check import value_of
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.mixture import Found, Search
from leadtime.engines.swept.sizing import Room, cost_of, cut_of, effort_of
from leadtime.engines.swept.terms import Terms
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import require_an_order
from leadtime.model.goal import Goal
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.checks import TOTAL_TOLERANCE

_MOST_FOR_STOCK, _MOST_FOR_PROMISES = 5, 2  # widenings
_PASSES_TO_FINISH = 12  # after column generation: the last pricing, the bound, and reading the policy
# Once more stock has added nothing, a proof for any stock is pursued only while a solve takes no longer than this.
_PATIENT_SECONDS = 30.0
# Constraints that no policy has met yet get more widenings, while a solve is this quick.
_MOST_FOR_A_CONFLICT, _QUICK_SECONDS = 12, 3.0


class Widening:
    """It keeps its widest layout, for the next solve of the same problem."""

    def __init__(self, problem: Problem, stock: StockRange, dynamics: Dynamics):
        self._problem, self._stock, self._dynamics = problem, stock, dynamics
        self._room = Room()
        self._search: Search | None = None
        self.prices: Floats | None = None  # of the problem's own rows, from the last solve or a similar problem
        self.infeasible_up_to: int | None = None  # the stock, if that is all that has been shown of some rows

    def search(self, budget: Budget) -> Search:
        if self._search is None:
            layout = self._laid_out(budget)
            if layout.busiest > self._room.demand_factor:  # only the layout shows what a user's dynamics do to demand
                self._room = self._room._replace(demand_factor=layout.busiest)
                layout = self._laid_out(budget)
            self._search = Search(Terms(layout, self._problem.goal))
        return self._search

    def _laid_out(self, budget: Budget) -> Layout:
        return Layout(self._dynamics, cut_of(self._problem, self._stock, self._room), budget)

    def is_current(self, layout: Layout) -> bool:
        return self._search is not None and layout is self._search.layout

    def best(self, goal: Goal, levels: Ints | None, budget: Budget) -> Found:
        """The first of these that comes about, as the cut is widened step by step:

        1. The policy reaches the bound on all policies.
        2. More stock has added nothing, and the policy reaches the bound on those that keep to the hold limit.
        3. There is no more room or time. The last policy is returned with its bound, which it does not reach.
        """
        narrower: Found | None = None
        while True:
            try:
                search = self.search(budget)
                found = self._best_within(search, goal, levels, budget)
                if _is_tight(found, goal):
                    return found
                _require_orders(search.layout)
                evaluation = value_of(found, goal)
                allowed = TOTAL_TOLERANCE / 2 * evaluation.evidence.scale
                is_about_promises = max(evaluation.at_risk, found.upper.from_unusual_demand) >= allowed / 2
                for_stock = found.upper.cuts_stock and not is_about_promises
                if for_stock and narrower is not None and self._has_enough_stock(narrower, found, allowed):
                    confined = found.confined(levels, budget)
                    if _is_tight(confined, goal):
                        return confined
            except (OutOfTime, TooLarge):
                if narrower is None:
                    raise
                return narrower
            except Infeasible as error:
                self._widen_unless_infeasible(error, search, goal, levels, budget)
                continue
            is_for_stock = for_stock and (narrower is None or self._room.stock < _MOST_FOR_STOCK)
            narrower = replace(found, cut_may_matter=True)
            values_have_settled = all(policy.backward.leeway <= allowed for policy in found.policies)
            if not values_have_settled or not self.widen(is_for_stock, budget):
                return narrower

    def _best_within(self, search: Search, goal: Goal, levels: Ints | None, budget: Budget) -> Found:
        if goal.side.is_empty:
            return search.best_policy(goal, levels, budget)
        seconds_to_finish = _PASSES_TO_FINISH * effort_of(self._problem, self._stock).one_pass
        is_own_goal = goal is self._problem.goal
        found = search.best_mixture(goal, levels, budget, seconds_to_finish, self.prices if is_own_goal else None)
        if is_own_goal and found.generated is not None:
            self.prices = found.generated.prices
        return found

    def _has_enough_stock(self, narrower: Found, found: Found, allowed: float) -> bool:
        """Whether a higher hold limit has added nothing, and a proof for any stock is out of reach."""
        cut = found.terms.layout.cut
        if cut.hold == narrower.terms.layout.cut.hold or found.objective - narrower.objective > allowed:
            return False
        # Where the stock has no limit to reach, only a bound that is falling gives hope.
        is_hopeless = cut.replaces_limits and not found.bound < narrower.bound - allowed
        return is_hopeless or not self._can_afford_more_stock(_MOST_FOR_STOCK, _PATIENT_SECONDS)

    def _can_afford_more_stock(self, most_widenings: int, seconds: float) -> bool:
        wider = self._room._replace(stock=self._room.stock + 1)
        return wider.stock <= most_widenings and cost_of(self._problem, self._stock, wider).is_within(seconds)

    def _widen_unless_infeasible(
        self, error: Infeasible, search: Search, goal: Goal, levels: Ints | None, budget: Budget
    ) -> None:
        """No policy in the layout meets the rows. Raises that again if the bound shows it of all policies."""
        if error.prices is None:
            raise error
        side = goal.side
        upper = search.upper_bound(side.priced(0 * goal.gain, error.prices))
        constant = side.dual_constant(error.prices, 0 * side.variables.gain)
        if upper.within(levels, levels, budget) + constant < 0:
            raise error
        for_stock = upper.cuts_stock and (
            self._room.stock == 0
            or self._can_afford_more_stock(_MOST_FOR_STOCK, _PATIENT_SECONDS)
            or self._can_afford_more_stock(_MOST_FOR_A_CONFLICT, _QUICK_SECONDS)
        )
        if upper.cuts_stock and not for_stock and upper.confined().within(levels, levels, budget) + constant < 0:
            if self.infeasible_up_to is None:  # the limit only ever rises, so the first is the lowest
                self.infeasible_up_to = search.layout.cut.hold
            raise error
        if not self.widen(for_stock, budget):
            raise SolverFailure("no policy was found that meets the constraints, nor a proof that none does") from None

    def widen(self, for_stock: bool, budget: Budget) -> bool:
        """Makes more room for stock, or else for promises. False if it cannot."""
        room = self._room
        room = room._replace(stock=room.stock + 1) if for_stock else room._replace(promises=room.promises + 1)
        if budget.expired or room.promises > _MOST_FOR_PROMISES:
            return False
        if not cost_of(self._problem, self._stock, room).is_within():
            return False
        self._room, self._search = room, None
        return True


def _is_tight(found: Found, goal: Goal) -> bool:
    # The policy moves at least as much money as it earns, so this mostly spares evaluating it.
    # Under a user's rules only the evaluation shows whether there is always something to order.
    is_near = abs(found.bound - found.objective) <= TOTAL_TOLERANCE / 2 * abs(found.objective)
    if is_near and found.terms.layout.has_built_in_rules:
        return True
    evidence = value_of(found, goal).evidence
    return evidence.bound - evidence.earned <= TOTAL_TOLERANCE / 2 * evidence.scale


def _require_orders(layout: Layout) -> None:
    """A short delivery can leave a promise that no order is sure to keep. More room would not mend that."""
    if layout.dynamics.overrides("deliveries"):
        for cycle, ordering in enumerate(layout.ordering):
            require_an_order(layout.dynamics, cycle, ordering.groups.states)
