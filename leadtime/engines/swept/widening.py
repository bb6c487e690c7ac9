"""Widens the truncation until the bound shows that it is harmless, and branches on any integer variables.

Each node of that branch and bound is a column generation, within the truncation so far: that is branch and price.
"""

from dataclasses import replace

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.errors import OutOfTime, TooLarge
from leadtime.engines.engine import MOST_SECONDS
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.ledger import GoalOnLayout
from leadtime.engines.swept.search import (
    COLUMN_GAP,
    BestMixture,
    Branching,
    Generation,
    NodeProof,
    Outbid,
    Search,
    value_of,
)
from leadtime.engines.swept.sizing import (
    Widenings,
    cost_of,
    effort_of,
    needs_a_proof,
    seconds_for_a_proof,
    truncation_of,
)
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import require_an_order
from leadtime.model.goal import Goal
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.branching import branch_on_integers
from lpmodels.highs import SolverFailure
from lpmodels.master import Column
from lpmodels.side import Infeasible, Side, SideSolution
from validation.checks import TOTAL_TOLERANCE

_NEAR_ENOUGH = 3e-3  # the gap at which column generation stops if a proof would take too long

_MOST_FOR_STOCK, _MOST_FOR_PROMISES = 5, 2  # widenings
# Once more stock has added nothing, a proof for any stock is pursued only while a solve takes no longer than this.
_PATIENT_SECONDS = 30.0
# Constraints that no policy has met yet get more widenings, while a solve is this quick.
_MOST_FOR_A_CONFLICT, _QUICK_SECONDS = 12, 3.0


class Widening:
    """Solves within ever wider truncations. It keeps its widest layout, for the next solve of the same problem."""

    def __init__(self, problem: Problem, stock: StockRange, dynamics: Dynamics):
        self._problem, self._stock, self._dynamics = problem, stock, dynamics
        self._room = Widenings()
        self._search: Search | None = None
        self.prices: Floats | None = None  # of the problem's own rows, from the last solve or a similar problem
        self.infeasible_up_to: int | None = None  # the stock, if that is all that has been shown of some rows

    def search(self, deadline: Deadline) -> Search:
        if self._search is None:
            layout = self._laid_out(deadline)
            if layout.busiest > self._room.demand_factor:  # only the layout shows what a user's dynamics do to demand
                self._room = self._room._replace(demand_factor=layout.busiest)
                layout = self._laid_out(deadline)
            self._search = Search(GoalOnLayout(layout, self._problem.goal))
        return self._search

    def _laid_out(self, deadline: Deadline) -> Layout:
        return Layout(self._dynamics, truncation_of(self._problem, self._stock, self._room), deadline)

    def best(self, goal: Goal, levels: Ints | None, deadline: Deadline, to_beat: float = -np.inf) -> BestMixture:
        """The best policy, and a bound on all. Raises Infeasible if none meets the rows, and perhaps Outbid."""
        if goal.side.variables.integer.any():
            return self._branch_and_price(goal, levels, deadline)
        return self._best_relaxed(goal, levels, deadline, Generation(to_beat=to_beat))

    def _branch_and_price(self, goal: Goal, levels: Ints | None, deadline: Deadline) -> BestMixture:
        """The nodes differ only in the variables' bounds, so each starts with the policies of those before it."""
        nodes: list[BestMixture] = []
        whole_objectives: list[float] = []  # of the nodes in which every integer is fixed
        proofs: list[NodeProof] = []
        columns: dict[Layout, list[Column]] = {}

        def relax(side: Side) -> SideSolution:
            how = Generation(columns=columns)
            if nodes:
                last, to_beat = nodes[-1], max(whole_objectives, default=-np.inf)
                how = replace(how, start=last.prices, to_beat=to_beat, has_enough_stock=last.upper.is_confined)
            try:
                node = self._best_relaxed(replace(goal, side=side), levels, deadline, how)
            except Infeasible as error:
                if error.prices is not None:
                    proofs.append(NodeProof(side, error.prices, 0.0))
                raise
            except Outbid as outbid:
                upper = outbid.upper.confined() if how.has_enough_stock else outbid.upper
                bound = upper.within(levels, levels, deadline) + outbid.constant
                if bound <= how.to_beat:
                    proofs.append(NodeProof(side, outbid.prices))
                    return replace(nodes[0].as_side_solution(), objective=-np.inf, bound=bound)
                node = self._best_relaxed(replace(goal, side=side), levels, deadline, replace(how, to_beat=-np.inf))
            nodes.append(node)
            proofs.extend(node.proofs(side))
            if not (side.variables.integer & (side.variables.lower < side.variables.upper)).any():
                whole_objectives.append(node.objective)
            return node.as_side_solution()

        whole = branch_on_integers(goal.side, relax, deadline, 2 * COLUMN_GAP)
        assert whole.leaves is not None
        limits = [self.infeasible_up_to, *(node.confined_to for node in nodes)]
        confined_to = min((limit for limit in limits if limit is not None), default=None)
        branching = Branching(nodes[0], whole.leaves, tuple(proofs), confined_to, whole.finished)
        best = next(node for node in nodes if node.shares is whole.policy)
        return replace(best, bound=whole.bound, branching=branching)

    def _best_relaxed(self, goal: Goal, levels: Ints | None, deadline: Deadline, how: Generation) -> BestMixture:
        """Widens the truncation step by step, until one of these comes about:

        1. The policy reaches the bound on all policies.
        2. More stock has added nothing, and the policy reaches the bound on those that keep to the hold limit.
        3. There is no more room or time. The last policy is returned with its bound, which it does not reach.
        """
        narrower: BestMixture | None = None
        while True:
            try:
                search = self.search(deadline)
                found = self._best_within(search, goal, levels, deadline, how)
                if _is_tight(found, goal):
                    return found
                _require_orders(search.layout)
                if not found.is_finished and not _stopped_near_a_narrow_optimum(found):
                    unfinished = replace(found, truncation_may_matter=True)
                    return min(unfinished, narrower or unfinished, key=lambda each: each.bound - each.objective)
                evaluation = value_of(found, goal)
                allowed = TOTAL_TOLERANCE / 2 * evaluation.evidence.scale
                is_about_promises = max(evaluation.at_risk, found.upper.from_unusual_demand) >= allowed / 2
                for_stock = found.upper.truncates_stock and not is_about_promises
                is_quiet = narrower is not None and for_stock and self._has_enough_stock(narrower, found, allowed)
                if is_quiet or (for_stock and how.has_enough_stock):
                    confined = found.confined(levels, deadline)
                    if _is_tight(confined, goal):
                        return confined
            except (OutOfTime, TooLarge):
                if narrower is None:
                    raise
                return narrower
            except Infeasible as error:
                self._widen_unless_infeasible(error, search, goal, levels, deadline)
                continue
            is_for_stock = for_stock and (narrower is None or self._room.stock < _MOST_FOR_STOCK)
            narrower = replace(found, truncation_may_matter=True)
            values_have_settled = all(policy.backward.leeway <= allowed for policy in found.policies)
            if not values_have_settled or not self.widen(is_for_stock, deadline):
                return narrower

    def _best_within(
        self, search: Search, goal: Goal, levels: Ints | None, deadline: Deadline, how: Generation
    ) -> BestMixture:
        if goal.side.is_empty:
            return search.best_policy(goal, levels, deadline)
        # A long proof is tried only with plenty of time, since the estimate is rough.
        seconds_wanted = 2 * seconds_for_a_proof(effort_of(self._problem, self._stock), len(goal.side.names))
        tries_for_a_proof = seconds_wanted <= max(2 * MOST_SECONDS, deadline.remaining) or needs_a_proof(self._problem)
        is_own_goal = goal is self._problem.goal
        start = self.prices if is_own_goal else how.start
        how = replace(how, start=start, near_enough=0.0 if tries_for_a_proof else _NEAR_ENOUGH)
        found = search.best_mixture(goal, levels, deadline, how)
        if is_own_goal:
            self.prices = found.prices
        return found if tries_for_a_proof else replace(found, seconds_wanted=seconds_wanted)

    def _has_enough_stock(self, narrower: BestMixture, found: BestMixture, allowed: float) -> bool:
        """Whether a higher hold limit has added nothing, and a proof for any stock is out of reach."""
        truncation = found.terms.layout.truncation
        if truncation.hold == narrower.terms.layout.truncation.hold or found.objective - narrower.objective > allowed:
            return False
        # Where the stock has no limit to reach, only a bound that is falling gives hope.
        is_hopeless = truncation.replaces_limits and not found.bound < narrower.bound - allowed
        return is_hopeless or not self._can_afford_more_stock(_MOST_FOR_STOCK, _PATIENT_SECONDS)

    def _can_afford_more_stock(self, most_widenings: int, seconds: float) -> bool:
        wider = self._room._replace(stock=self._room.stock + 1)
        return wider.stock <= most_widenings and cost_of(self._problem, self._stock, wider).is_within(seconds)

    def _widen_unless_infeasible(
        self, error: Infeasible, search: Search, goal: Goal, levels: Ints | None, deadline: Deadline
    ) -> None:
        """No policy in the layout meets the rows. Raises that again if the bound shows it of all policies."""
        if error.prices is None:
            raise error
        upper, constant = search.refutation(goal, error.prices)
        if upper.within(levels, levels, deadline) + constant < 0:
            raise error
        for_stock = upper.truncates_stock and (
            self._room.stock == 0
            or self._can_afford_more_stock(_MOST_FOR_STOCK, _PATIENT_SECONDS)
            or self._can_afford_more_stock(_MOST_FOR_A_CONFLICT, _QUICK_SECONDS)
        )
        if upper.truncates_stock and not for_stock and upper.confined().within(levels, levels, deadline) + constant < 0:
            if self.infeasible_up_to is None:  # the limit only ever rises, so the first is the lowest
                self.infeasible_up_to = search.layout.truncation.hold
            raise error
        if not self.widen(for_stock, deadline):
            raise SolverFailure("no policy was found that meets the constraints, nor a proof that none does") from None

    def widen(self, for_stock: bool, deadline: Deadline) -> bool:
        """Makes more room for stock, or else for promises. False if it cannot."""
        room = self._room
        room = room._replace(stock=room.stock + 1) if for_stock else room._replace(promises=room.promises + 1)
        if deadline.expired or room.promises > _MOST_FOR_PROMISES:
            return False
        if not cost_of(self._problem, self._stock, room).is_within():
            return False
        self._room, self._search = room, None
        return True


def _is_tight(found: BestMixture, goal: Goal) -> bool:
    # The policy moves at least as much money as it earns, so this mostly spares evaluating it.
    # Under a user's rules only the evaluation shows whether there is always something to order.
    is_near = abs(found.bound - found.objective) <= TOTAL_TOLERANCE / 2 * abs(found.objective)
    if is_near and found.terms.layout.has_built_in_rules:
        return True
    evidence = value_of(found, goal).evidence
    return evidence.bound - evidence.earned <= TOTAL_TOLERANCE / 2 * evidence.scale


def _stopped_near_a_narrow_optimum(found: BestMixture) -> bool:
    """Whether a search that did not try for a proof has most of its gap from the truncation, so that room may help."""
    if found.seconds_wanted is None or found.generated is None:
        return False
    return found.bound - found.generated.bound > _NEAR_ENOUGH * abs(found.objective)


def _require_orders(layout: Layout) -> None:
    """Raises InputError if a short delivery can leave a promise that no order is sure to keep.

    More room would not mend that.
    """
    if layout.dynamics.overrides("deliveries"):
        for cycle, ordering in enumerate(layout.ordering):
            require_an_order(layout.dynamics, cycle, ordering.groups.states)
