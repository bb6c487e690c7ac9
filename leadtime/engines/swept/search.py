"""Searches for the best policy within one truncation.

Under constraints the best policy is a mixture, which Lagrangian column generation finds.
"""

import time
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import GRACE_SECONDS, LEAST_SECONDS, Deadline
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.bound import UpperBound
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.ledger import GoalOnLayout
from leadtime.engines.swept.policy import DeterministicPolicy
from leadtime.engines.swept.truncation import largest_cycle_reward, largest_path_reward
from leadtime.model.goal import Goal
from lpmodels.columns import NO_TIME_TO_MEET, Generated, PricingCutShort, allowed_gap, generate_columns
from lpmodels.master import FEASIBLE, Column, best_mixture
from lpmodels.side import Leaf, Side, SideSolution
from validation.judge import Evidence

COLUMN_GAP = 2e-8
_PRICINGS_TO_FINISH = 0.6  # the time to keep for the bound, the certificate and reading the policy
_MOST_BYTES_TO_KEEP = 250_000_000


class Outbid(Exception):
    """Column generation has stopped, since these prices show that its optimum is below the figure to beat."""

    def __init__(self, prices: Floats, upper: UpperBound, constant: float):
        self.prices, self.upper, self.constant = prices, upper, constant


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
    priced_pass: BackwardPass | None = None  # under constraints: the one at the shadow prices, if this search made it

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
    has_enough_stock: bool = False  # whether more stock has added nothing to an earlier node of branch and price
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
        passes: dict[bytes, BackwardPass] = {}  # by their coefficients

        def timed_pricing(weight: float, prices: Floats) -> tuple[float, Column]:
            nonlocal seconds_per_pricing
            # The first pricing may also have loaded the compiled loops.
            is_slow = seconds_per_pricing > (GRACE_SECONDS if len(columns) > 1 else LEAST_SECONDS)
            if is_slow and deadline.for_a_first_answer.remaining < (1 + _PRICINGS_TO_FINISH) * seconds_per_pricing:
                raise PricingCutShort(NO_TIME_TO_MEET)
            started = time.monotonic()
            priced = pricing(weight, prices)
            seconds_per_pricing = time.monotonic() - started
            return priced

        def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
            gain = side.priced(weight * goal.gain, prices)
            policy = self._policy(gain, levels, deadline, f"pricing policy {len(columns) + 1}")
            passes[gain.tobytes()] = policy.backward
            constant = side.dual_constant(prices, side.variables.gain) if weight else np.inf
            bound = policy.backward.value + constant
            if bound < how.to_beat:
                raise Outbid(prices, self.upper_bound(gain), constant)
            if weight and _closes_the_gap(side, columns, bound):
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
            side, timed_pricing, for_search, columns, COLUMN_GAP, start=how.start, near_enough=how.near_enough
        )
        mixture, prices = generated.mixture, generated.prices
        used = np.flatnonzero(mixture.weights > 0)
        priced_gain = side.priced(goal.gain, prices)
        upper = self.upper_bound(priced_gain, generated.best_priced.choice)
        constant = side.dual_constant(prices, side.variables.gain)
        bound = upper.within(levels, levels, deadline) + constant
        policies = [columns[at].choice for at in used]
        found = BestMixture(
            self.terms, policies, mixture.weights[used], mixture.objective, bound, upper, generated, constant
        )
        return replace(found, priced_pass=passes.get(priced_gain.tobytes()))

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


def _closes_the_gap(side: Side, columns: list[Column], bound: float) -> bool:
    """Whether this Lagrangian bound shows that a mixture of the columns so far is the best."""
    if not columns or best_mixture(side, columns, seek_feasible=True).objective < -FEASIBLE:
        return False
    mixture = best_mixture(side, columns, seek_feasible=False)
    return bound - mixture.objective <= allowed_gap(COLUMN_GAP, mixture, columns)
