"""Searches for the best policy within a truncation, and widens that until the bound shows that it is harmless.

Under constraints the best policy is a mixture, which Lagrangian column generation finds. With integer variables, each
node of a branch and bound is such a search: that is branch and price.
"""

import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import GRACE_SECONDS, Deadline
from dp.errors import OutOfTime, TooLarge
from leadtime.engines.engine import MOST_SECONDS
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.bound import UpperBound
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.ledger import GoalOnLayout
from leadtime.engines.swept.policy import DeterministicPolicy
from leadtime.engines.swept.sizing import Widenings, cost_of, effort_of, seconds_for_a_proof, truncation_of
from leadtime.engines.swept.truncation import largest_cycle_reward, largest_path_reward
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import require_an_order
from leadtime.model.goal import Goal
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.branching import branch_on_integers
from lpmodels.columns import Generated, PricingCutShort, allowed_gap, generate_columns
from lpmodels.highs import SolverFailure
from lpmodels.master import FEASIBLE, Column, best_mixture
from lpmodels.side import Infeasible, Leaf, Side, SideSolution
from validation.checks import TOTAL_TOLERANCE
from validation.judge import Evidence

_COLUMN_GAP = 2e-8
_NEAR_ENOUGH = 1e-3  # the gap at which column generation stops if a proof would take too long
_PRICINGS_TO_FINISH = 1.0  # the time to keep for the bound, the certificate and reading the policy
_MOST_BYTES_TO_KEEP = 250_000_000

_MOST_FOR_STOCK, _MOST_FOR_PROMISES = 5, 2  # widenings
# Once more stock has added nothing, a proof for any stock is pursued only while a solve takes no longer than this.
_PATIENT_SECONDS = 30.0
# Constraints that no policy has met yet get more widenings, while a solve is this quick.
_MOST_FOR_A_CONFLICT, _QUICK_SECONDS = 12, 3.0


class Outbid(Exception):
    """Column generation has stopped, since these prices show that its optimum is below the figure to beat."""

    def __init__(self, upper: UpperBound, constant: float):
        self.upper, self.constant = upper, constant


class NodeProof(NamedTuple):
    """The prices that bound one node of branch and price. With the weight 0, they show that it is infeasible."""

    side: Side
    prices: Floats
    weight: float = 1.0


@dataclass(frozen=True, eq=False)
class Branching:
    """How branch and price ended."""

    root: "BestMixture"  # with all the integers relaxed
    leaves: tuple[Leaf, ...]
    proofs: tuple[NodeProof, ...]
    confined_to: int | None  # the lowest hold limit that the bound of any node rests on
    is_finished: bool


@dataclass(frozen=True, eq=False)
class BestMixture:
    """The best mixture within one layout, and a bound on all policies."""

    terms: GoalOnLayout
    policies: list[DeterministicPolicy]
    shares: Floats
    objective: float
    bound: float
    upper: UpperBound
    generated: Generated | None = None
    constant: float = 0.0  # what the rows' prices add to the figure of `upper`
    truncation_may_matter: bool = False  # then the backward pass's objective may not be the policy's
    seconds_wanted: float | None = None  # the time limit to ask for, if the search has not tried for a proof
    branching: Branching | None = None  # with integer variables; all else is then about the best whole values

    @property
    def confined_to(self) -> int | None:
        """The hold limit, if the bound is only on the policies that keep to it."""
        if self.branching is not None:
            return self.branching.confined_to
        return self.upper.layout.truncation.hold if self.upper.is_confined else None

    @property
    def is_finished(self) -> bool:
        if self.branching is not None:
            return self.branching.is_finished
        return self.generated is None or self.generated.finished

    def proofs(self, side: Side) -> tuple[NodeProof, ...]:
        """All the prices that the bound rests on."""
        if self.branching is not None:
            return self.branching.proofs
        return (NodeProof(side, self.prices),)

    def as_side_solution(self) -> SideSolution:
        """For the searches of lpmodels. The shares stand for the policy."""
        return SideSolution(self.shares, self.point, self.objective, self.bound, np.zeros(0), "", self.is_finished)

    @property
    def prices(self) -> Floats:
        return np.zeros(0) if self.generated is None else self.generated.prices

    @property
    def point(self) -> Floats:
        return np.zeros(0) if self.generated is None else self.generated.mixture.point

    def confined(self, levels: Ints | None, deadline: Deadline) -> "BestMixture":
        """The same mixture, with a bound on only those policies that keep to the hold limit."""
        upper = self.upper.confined()
        return replace(self, upper=upper, bound=upper.within(levels, levels, deadline) + self.constant)


@dataclass(frozen=True, eq=False)
class MixtureValue:
    """What the forward pass makes of a mixture."""

    terms: Floats
    on_paths_inside: float  # the objective, on the paths that never leave the space
    at_risk: float  # the most by which the true objective could be lower
    evidence: Evidence


def value_of(found: BestMixture, goal: Goal) -> MixtureValue:
    ledgers = [policy.ledger for policy in found.policies]
    terms = found.shares @ np.array([found.terms.totals(ledger) for ledger in ledgers])
    inside, at_risk = goal.value(terms, found.point), possible_error(found, goal.gain, _spread_of_values(found))
    moved = goal.money_moved(terms, found.point, float(found.shares @ [ledger.money_moved for ledger in ledgers]))
    evidence = Evidence(inside - at_risk, found.bound, moved, goal.smallest_amount(found.terms.layout.scenario))
    return MixtureValue(terms, inside, at_risk, evidence)


def _spread_of_values(found: BestMixture) -> float:
    """How much the state that a cycle starts in can matter. Only cycles that were not walked need it."""
    if not any(policy.ledger.imbalance for policy in found.policies):
        return 0.0
    return max(float(np.ptp(values)) for policy in found.policies for values in policy.backward.entering)


def chance_of_leaving(found: BestMixture) -> float:
    return float(found.shares @ [policy.ledger.escaped for policy in found.policies])


def possible_error(found: BestMixture, per_term: Floats, spread: float = 0.0) -> float:
    """By how much a sum of the terms may be off: from paths that leave the space, and cycles that were not walked."""
    layout, weights = found.terms.layout, found.terms.weights(per_term)
    imbalance = float(found.shares @ [policy.ledger.imbalance for policy in found.policies])
    from_escapes = chance_of_leaving(found) * (largest_path_reward(layout, weights) + spread)
    return from_escapes + imbalance * (largest_cycle_reward(layout, weights, 0) + spread)


@dataclass(frozen=True)
class Generation:
    """Where one column generation starts, and when it may stop early."""

    start: Floats | None = None  # a guess at the prices
    to_beat: float = -np.inf  # it raises Outbid as soon as that seems out of reach
    near_enough: float = 0.0  # the gap at which it stops
    columns: dict[Layout, list[Column]] = field(default_factory=dict)  # which the nodes of branch and price share


class Search:
    """Finds policies on one layout. With infinite cycles, each search starts from where the last one ended."""

    def __init__(self, terms: GoalOnLayout):
        self.terms, self.layout = terms, terms.layout
        self._last: DeterministicPolicy | None = None

    def best_policy(self, goal: Goal, levels: Ints | None, deadline: Deadline) -> BestMixture:
        """The best policy without constraints."""
        policy = self._policy(goal.gain, levels, deadline, "sweeping")
        upper = self.upper_bound(goal.gain, policy)
        return BestMixture(
            self.terms, [policy], np.ones(1), policy.backward.value, upper.within(levels, levels, deadline), upper
        )

    def best_mixture(self, goal: Goal, levels: Ints | None, deadline: Deadline, how: Generation) -> BestMixture:
        """Column generation: a small LP mixes the policies so far, and its prices set the Lagrangian of the next pass.

        At the last prices, the bound on the priced problem is one on the constrained problem too. No pricing starts
        unless there is time for it, and for that bound.
        """
        side, columns, seconds_per_pricing = goal.side, how.columns.setdefault(self.layout, []), 0.0

        def timed_pricing(weight: float, prices: Floats) -> tuple[float, Column]:
            nonlocal seconds_per_pricing
            is_slow = seconds_per_pricing > GRACE_SECONDS
            if is_slow and deadline.for_a_first_answer.remaining < (1 + _PRICINGS_TO_FINISH) * seconds_per_pricing:
                raise PricingCutShort("the time limit was reached before any policy met the constraints")
            started = time.monotonic()
            priced = pricing(weight, prices)
            seconds_per_pricing = time.monotonic() - started
            return priced

        def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
            gain = side.priced(weight * goal.gain, prices)
            policy = self._policy(gain, levels, deadline, f"pricing policy {len(columns) + 1}")
            constant = side.dual_constant(prices, side.variables.gain) if weight else np.inf
            if policy.backward.value + constant < how.to_beat:
                raise Outbid(self.upper_bound(gain), constant)
            if weight and _closes_the_gap(side, columns, policy.backward.value, prices):
                policy.backward.forget()
                return policy.backward.value, columns[-1]  # evaluating the new policy would add nothing
            # The answer is mostly a mixture of the last two policies, which are then walked through once more.
            policy.keeps_checkpoints = policy.backward.kept_bytes <= _MOST_BYTES_TO_KEEP
            for older in columns[:-1]:
                older.choice.backward.forget()
            totals = self.terms.totals(policy.ledger)
            # Branch and price compares its nodes within a share of the objective alone.
            money_moved = 0.0 if side.variables.integer.any() else abs(goal.gain[0]) * policy.ledger.money_moved
            column = Column(policy, float(goal.gain @ totals), side.on_pairs @ totals, 1e-11 * side.unit, money_moved)
            return policy.backward.value, column

        for_search = deadline.at_most(max(deadline.remaining / 2, deadline.remaining - 2 * GRACE_SECONDS))
        generated = generate_columns(
            side, timed_pricing, for_search, columns, _COLUMN_GAP, start=how.start, near_enough=how.near_enough
        )
        mixture, prices = generated.mixture, generated.prices
        used = np.flatnonzero(mixture.weights > 0)
        upper = self.upper_bound(side.priced(goal.gain, prices), generated.best_priced.choice)
        constant = side.dual_constant(prices, side.variables.gain)
        bound = upper.within(levels, levels, deadline) + constant
        policies = [columns[at].choice for at in used]
        return BestMixture(
            self.terms, policies, mixture.weights[used], mixture.objective, bound, upper, generated, constant
        )

    def upper_bound(self, gain: Floats, near: DeterministicPolicy | None = None) -> UpperBound:
        """The bound for the objective with these coefficients of the terms."""
        near = near or self._last
        assert near is not None
        return UpperBound(self.layout, self.terms.weights(gain), near.backward.entering[0])

    def refutation(self, goal: Goal, prices: Floats) -> tuple[UpperBound, float]:
        """A bound on the priced rows alone, and its constant. Where their sum is below 0, no policy is feasible."""
        side = goal.side
        return self.upper_bound(side.priced(0 * goal.gain, prices)), side.dual_constant(prices, 0 * side.variables.gain)

    def _policy(self, gain: Floats, levels: Ints | None, deadline: Deadline, title: str) -> DeterministicPolicy:
        near = self._last
        weights = self.terms.weights(gain)
        backward = BackwardPass.over(self.layout, weights, levels, deadline, title, near.backward if near else None)
        self._last = DeterministicPolicy(backward, deadline, self.terms.own, near.known_ledger if near else None)
        return self._last


def _closes_the_gap(side: Side, columns: list[Column], priced_optimum: float, prices: Floats) -> bool:
    """Whether the bound at these prices shows that a mixture of the columns so far is the best."""
    if not columns or best_mixture(side, columns, seek_feasible=True).objective < -FEASIBLE:
        return False
    mixture = best_mixture(side, columns, seek_feasible=False)
    bound = priced_optimum + side.dual_constant(prices, side.variables.gain)
    return bound - mixture.objective <= allowed_gap(_COLUMN_GAP, mixture, columns)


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
        proofs: list[NodeProof] = []
        shared = Generation()

        def relax(side: Side) -> SideSolution:
            try:
                start = nodes[-1].prices if nodes else None
                node = self._best_relaxed(replace(goal, side=side), levels, deadline, replace(shared, start=start))
            except Infeasible as error:
                if error.prices is not None:
                    proofs.append(NodeProof(side, error.prices, 0.0))
                raise
            nodes.append(node)
            proofs.extend(node.proofs(side))
            return node.as_side_solution()

        whole = branch_on_integers(goal.side, relax, deadline, 2 * _COLUMN_GAP)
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
                if not found.is_finished:
                    return narrower or replace(found, truncation_may_matter=True)
                evaluation = value_of(found, goal)
                allowed = TOTAL_TOLERANCE / 2 * evaluation.evidence.scale
                is_about_promises = max(evaluation.at_risk, found.upper.from_unusual_demand) >= allowed / 2
                for_stock = found.upper.truncates_stock and not is_about_promises
                if for_stock and narrower is not None and self._has_enough_stock(narrower, found, allowed):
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
        tries_for_a_proof = seconds_wanted <= max(2 * MOST_SECONDS, deadline.remaining)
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


def _require_orders(layout: Layout) -> None:
    """Raises InputError if a short delivery can leave a promise that no order is sure to keep.

    More room would not mend that.
    """
    if layout.dynamics.overrides("deliveries"):
        for cycle, ordering in enumerate(layout.ordering):
            require_an_order(layout.dynamics, cycle, ordering.groups.states)
