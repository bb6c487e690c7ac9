"""The certificate of a policy under side constraints."""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from dp.chain import Chain
from dp.evaluation import evaluate
from dp.long_run import best_total_among_resting
from dp.mdp import MDP
from dp.optimum import optimise
from dp.structure import reachable
from lpmodels.long_run import flow_of, resting_pairs
from lpmodels.side import Leaf, Side, SideSolution, Variables
from validation.certificate import Certificate
from validation.checks import TOLERANCE, TOTAL_TOLERANCE, Residuals, evidence_of, flow_residual, probabilities
from validation.coverage import boxes_cover
from validation.judge import Check, Evidence
from validation.long_run import average_errors, total_errors

# At the optimal prices a loop can earn exactly nothing, and rounding can make that a gain without end.
_PRICE_NUDGES = (1.0, 1 + 1e-10, 1 - 1e-10)
_STATES_EVALUATED_TWICE = 200_000
_ROWS_EVALUATED_TWICE = 50


@dataclass(frozen=True)
class _Bound:
    value: float
    checks: list[Check]
    notes: tuple[str, ...] = ()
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
    certificate = Certificate.judged(kind, summary, checks, evidence).extended(notes=bound.notes)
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
    if mdp.criterion == "total":
        return _bound_on_a_total(mdp, side, prices)
    priced, repaid = side.priced(mdp.reward, prices), side.dual_constant(prices, side.variables.gain)
    best = optimise(mdp, priced)
    if mdp.criterion == "average":
        errors = average_errors(mdp, best, priced)
        return _Bound(errors.upper_bound + repaid, errors.bound_checks, errors.notes, mdp.objective(best.values))
    # The prices can cancel the rewards, and leave values that are nothing but the rewards' rounding.
    sample = np.abs(mdp.reward[:: 1 + mdp.n_pairs // 10_000])
    floor = 1e-4 * float(np.median(sample[sample > 0])) if sample.any() else 0.0
    residuals = Residuals(mdp, best.values, priced, floor)
    return _Bound(residuals.upper_bound() + repaid, [residuals.bellman()], (), mdp.objective(best.values))


def _bound_on_a_total(mdp: MDP, side: Side, prices: Floats) -> _Bound:
    resting = resting_pairs(mdp, side)
    for nudge in _PRICE_NUDGES:
        priced = side.priced(mdp.reward, nudge * prices)
        found = best_total_among_resting(mdp, priced, resting, Budget())
        if found is None:
            continue
        best, usable = found
        errors = total_errors(mdp, best, priced, resting, usable)
        bound = errors.upper_bound + side.dual_constant(nudge * prices, side.variables.gain)
        if np.isfinite(bound):
            return _Bound(bound, errors.bound_checks, errors.notes)
    return _Bound(np.inf, [Check("bellman_residual", np.inf, TOLERANCE, "a loop that pays at the shadow prices")])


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
    """A state that is never started from may have an infinite total."""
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
