"""The certificate of a policy under side constraints: by the Lagrangian bound, or by the leaves of a search."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.chain import Chain
from dp.deadline import Deadline
from dp.evaluation import evaluate
from dp.mdp import MDP
from dp.optimum import optimise
from dp.structure import reachable
from dp.total import RestingPolicies, has_both_signs
from lpmodels.long_run import flow_of, resting_pairs
from lpmodels.side import Leaf, Side, SideSolution, Variables
from validation.certificate import Certificate, Check
from validation.checks import TOLERANCE, TOTAL_TOLERANCE, Residuals, evidence_of, flow_residual, probabilities
from validation.judge import Evidence
from validation.long_run import average_errors, total_bound
from validation.raising import TINY

# At the optimal prices a loop can earn exactly nothing, and rounding can make that a gain without end.
_PRICE_NUDGES = (1.0, 1 + 1e-10, 1 - 1e-10)
_STATES_EVALUATED_TWICE = 200_000
_ROWS_EVALUATED_TWICE = 50

_PRIME = 2**61 - 1
_CELLS_AT_ONCE = 200_000


@dataclass(frozen=True)
class _Bound:
    value: float
    checks: list[Check]
    priced_optimum: float | None = None


def certify_constrained(
    mdp: MDP, side: Side, found: SideSolution, by_prices: bool = True
) -> tuple[Certificate, float | None]:
    """Evaluates the policy afresh, and compares it with the Lagrangian bound at the shadow prices.

    Not ``by_prices`` (integer variables, or a deterministic policy), the bound is the one that branch and bound
    reached. It also returns the most that any policy earns with the rows charged at their prices, if it used that.
    """
    flow, extra = flow_of(mdp, found.policy, found.mixture, found.is_stationary), side.variables
    # A big-M coefficient can turn the last bit of a nearly whole number into a real amount.
    point = np.where(extra.integer, np.round(found.point), found.point)
    earned = float(mdp.reward @ flow + extra.gain @ point)
    money_moved = float(np.abs(mdp.reward) @ flow + np.abs(extra.gain) @ np.abs(point))
    if by_prices:
        kind, proof = "lagrangian", "the dual bound at its shadow prices"
        bound = _lagrangian_bound(mdp, side, found.prices)
    else:
        kind, proof = "branch-and-bound", "the bound of branch and bound"
        bound = _Bound(found.bound, [])
        if found.leaves is not None:
            highest = max([earned, *(leaf.bound for leaf in found.leaves)])
            bound = _Bound(highest, [_leaves_cover(extra, found.leaves)])
    evidence = evidence_of(mdp, earned, bound.value, money_moved)
    if mdp.criterion == "total" and money_moved > 0 and not has_both_signs(mdp.reward):
        evidence = replace(evidence, smallest_amount=TINY)  # as without constraints, however small a probability is
    checks = [
        _comes_to_rest(mdp, side, found) if mdp.criterion == "total" else probabilities(mdp, found.policy),
        flow_residual(mdp, flow, mdp.start),
        evidence.compared("policy_value", earned - found.objective),
        _rows_hold(side, flow, point),
        *bound.checks,
    ]
    if by_prices:
        binding = np.where(found.prices > 0, side.upper, np.where(found.prices < 0, side.lower, 0.0))
        unused = float(np.abs(found.prices) @ np.abs(side.activity(flow, point) - binding))
        checks.append(evidence.compared("complementary_slackness", unused))
    if mdp.is_long_run and mdp.n_states <= _STATES_EVALUATED_TWICE:
        checks.append(_flows_match_values(mdp, side, found, flow, evidence))
    summary = f"the policy, evaluated afresh, meets the constraints and reaches {proof}"
    certificate = Certificate.judged(kind, summary, checks, evidence)
    if not found.finished and not certificate.ok:
        certificate = certificate.extended(notes=("The search stopped early: this is the best feasible policy found.",))
    return certificate, bound.priced_optimum


def _rows_hold(side: Side, flow: Floats, point: Floats) -> Check:
    extra = side.variables
    outside = np.maximum(extra.lower - point, point - extra.upper) / np.maximum(1.0, np.abs(point))
    violations = np.concatenate([side.violation(flow, point), outside, [0.0]])
    worst = int(np.argmax(violations))
    return Check("constraint_violation", float(violations[worst]), TOLERANCE, (*side.names, *extra.names, "")[worst])


def _lagrangian_bound(mdp: MDP, side: Side, prices: Floats) -> _Bound:
    """No feasible policy earns more than the optimum with the rows charged at these prices, and their bounds repaid."""
    if mdp.is_long_run:
        for nudge in _PRICE_NUDGES if mdp.criterion == "total" else [1.0]:
            bound = long_run_bound(mdp, side, side.priced(mdp.reward, nudge * prices))
            if np.isfinite(bound.value):
                break
        return replace(bound, value=bound.value + side.dual_constant(nudge * prices, side.variables.gain))
    priced, repaid = side.priced(mdp.reward, prices), side.dual_constant(prices, side.variables.gain)
    best = optimise(mdp, priced)
    # The prices can cancel the rewards, and leave values that are nothing but the rewards' rounding.
    sample = np.abs(mdp.reward[:: 1 + mdp.n_pairs // 10_000])
    floor = 1e-4 * float(np.median(sample[sample > 0])) if sample.any() else 0.0
    residuals = Residuals(mdp, best.values, priced, floor)
    return _Bound(residuals.upper_bound() + repaid, [residuals.bellman()], mdp.objective(best.values))


def long_run_bound(mdp: MDP, side: Side, priced: Floats) -> _Bound:
    """The most that a policy earns of the priced reward. For a total, it must come to rest where no row counts."""
    if mdp.criterion == "average":
        best = optimise(mdp, priced)
        bound = average_errors(mdp, best, priced, Deadline()).bound
        return _Bound(bound.at_the_start(mdp), bound.checks, mdp.objective(best.values))
    policies = RestingPolicies(mdp, resting_pairs(mdp, side))
    found = policies.best(priced, Deadline())
    if found is None:
        return _Bound(np.inf, [Check("bellman_residual", np.inf, TOLERANCE, "a loop that pays at the shadow prices")])
    reward, worth_of_resting = np.where(policies.usable, priced, -np.inf), np.where(policies.can_rest, 0.0, -np.inf)
    bound = total_bound(mdp, found.precise_values, reward, worth_of_resting, Deadline())
    return _Bound(bound.at_the_start(mdp), bound.checks)


def _flows_match_values(mdp: MDP, side: Side, found: SideSolution, flow: Floats, evidence: Evidence) -> Check:
    """Flows that nearly balance can be far off where states are rarely left. The values are refined, and so are not."""
    if found.is_stationary or mdp.criterion == "total":
        parts = [(1.0, found.policy)]
    else:
        parts = [(weight, mdp.policy_of(choice)) for weight, choice in found.mixture]

    def difference(amounts: Floats) -> float:
        by_values = sum(weight * _from_the_start(mdp, evaluate(mdp, policy, amounts)) for weight, policy in parts)
        return abs(by_values - float(amounts @ flow))

    errors = [difference(mdp.reward) / evidence.scale]
    for row in range(min(len(side.names), _ROWS_EVALUATED_TWICE)):
        amounts = side.on_pairs[[row]].toarray()[0]
        errors.append(difference(amounts) / max(side.unit[row], float(np.abs(amounts) @ flow)))
    return Check("flows_match_values", float(np.max(errors)), TOTAL_TOLERANCE)


def _from_the_start(mdp: MDP, values: Floats) -> float:
    """The expected value at the start. It skips the states that have no mass there, whose totals may be infinite."""
    starts = mdp.start > 0
    return float(mdp.start[starts] @ values[starts])


def _comes_to_rest(mdp: MDP, side: Side, found: SideSolution) -> Check:
    """Under the total criterion: wherever the policy stays or stops for good, nothing more is counted."""
    chain, resting = Chain(mdp, found.policy), resting_pairs(mdp, side)
    stops_elsewhere = (np.abs(mdp.per_state(found.policy) - 1) > TOLERANCE) & (mdp.per_state(1.0 * resting) == 0)
    restless = (chain.is_endless(1.0 * ~resting) | stops_elsewhere) & reachable(chain.links, mdp.start > 0)
    return Check("comes_to_rest", float(restless.any()), 0.0, mdp.describe_state(int(restless.argmax())))


def _leaves_cover(variables: Variables, leaves: tuple[Leaf, ...]) -> Check:
    """The search is over the integer variables, or without any, over whether each of some pairs is taken."""
    if variables.integer.any():
        return boxes_cover(variables.lower[variables.integer], variables.upper[variables.integer], leaves)
    binaries = len(leaves[0].lowest) if leaves else 0
    return boxes_cover([0] * binaries, [1] * binaries, leaves)


def _check(covered: bool) -> Check:
    return Check("search_coverage", float(not covered), 0.0, "" if covered else "a branch that was never bounded")


def boxes_cover(lowest: Any, highest: Any, leaves: Sequence[Leaf]) -> Check:
    """Checks that a search's leaves cover a box of whole numbers, each point once. Its ends may be infinite.

    Every point gets a pseudo-random weight whose total over a box is cheap to compute. A dropped or a doubled branch
    then shows as a difference between the leaves' total and the box's.
    """
    lots = random.Random(0)

    @cache
    def total_below(axis: int, edge: float) -> int:
        return lots.randrange(_PRIME)

    def weight(low: Any, high: Any) -> int:
        total = 1
        for axis, (first, last) in enumerate(zip(np.ceil(low).tolist(), np.floor(high).tolist(), strict=True)):
            total = total * (total_below(axis, last + 1) - total_below(axis, first)) % _PRIME
        return total

    return _check(sum(weight(leaf.lowest, leaf.highest) for leaf in leaves) % _PRIME == weight(lowest, highest))


def level_rules_cover(shape: tuple[int, int], never: int, changes: int, leaves: Sequence[Leaf]) -> Check:
    """Like ``boxes_cover``, for the rules with levels from 0 to ``never`` and at most ``changes`` changes per group."""
    if changes == 0:
        static = [Leaf(leaf.lowest.max(axis=1), leaf.highest.min(axis=1), leaf.bound) for leaf in leaves]
        return boxes_cover([0] * shape[0], [never] * shape[0], static)
    changes = min(changes, shape[1] - 1)
    # Odd, so that no product of them is 0 in arithmetic that wraps round at 2^64.
    weights = np.random.default_rng(0).integers(0, 2**64, (*shape, never + 1), dtype=np.uint64) | np.uint64(1)
    whole = Leaf(np.zeros(shape, dtype=int), np.full(shape, never), math.inf)
    step = max(1, _CELLS_AT_ONCE // ((changes + 1) * (never + 1)))
    parts = (_rule_weight(leaves[first : first + step], weights, changes) for first in range(0, len(leaves), step))
    return _check(sum(parts) % 2**64 == _rule_weight([whole], weights, changes))


def _rule_weight(leaves: Sequence[Leaf], weights: Any, changes: int) -> int:
    """The total over the leaves' rules. A rule weighs the product of its levels' weights where they begin."""
    lowest, highest = np.array([leaf.lowest for leaf in leaves]), np.array([leaf.highest for leaf in leaves])
    levels, totals = np.arange(weights.shape[2]), np.ones(len(leaves), dtype=np.uint64)
    for group, by_slot in enumerate(weights):
        # Per leaf, changes so far and present level: the weight of the rules up to this slot.
        so_far = np.zeros((len(leaves), changes + 1, len(levels)), dtype=np.uint64)
        so_far[:, 0] = by_slot[0]
        for slot, starting in enumerate(by_slot):
            if slot:
                from_others = so_far[:, :-1].sum(axis=2, keepdims=True) - so_far[:, :-1]
                so_far[:, 1:] += from_others * starting
            inside = (levels >= lowest[:, group, slot, None]) & (levels <= highest[:, group, slot, None])
            so_far *= inside[:, None, :]
        totals *= so_far.sum(axis=(1, 2))
    return sum(totals.tolist()) % 2**64
