"""The swept certificate. forward.py says what the policy earns, and bound.py what any policy could."""

from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats
from leadtime.engines.engine import for_stock_up_to
from leadtime.engines.swept.mixture import Found
from leadtime.engines.swept.spot_check import check_demand, check_moves
from leadtime.engines.swept.stakes import at_stake_in, most_at_stake
from leadtime.model.goal import Goal
from validation.certificate import Certificate, Check
from validation.checks import TOLERANCE
from validation.judge import Evidence


@dataclass(frozen=True, eq=False)
class MixtureValue:
    """What the forward pass makes of a mixture."""

    terms: Floats
    on_paths_inside: float  # the objective, on the paths that never leave the space
    at_risk: float  # the most by which the true objective could be lower
    evidence: Evidence


def value_of(found: Found, goal: Goal) -> MixtureValue:
    ledgers = [policy.ledger for policy in found.policies]
    terms = found.shares @ np.array([found.terms.totals(ledger) for ledger in ledgers])
    inside, at_risk = goal.value(terms, found.point), _at_risk(found, goal.gain, _spread_of_values(found))
    moved = goal.money_moved(terms, found.point, float(found.shares @ [ledger.money_moved for ledger in ledgers]))
    evidence = Evidence(inside - at_risk, found.bound, moved, goal.smallest_amount(found.terms.layout.scenario))
    return MixtureValue(terms, inside, at_risk, evidence)


def _spread_of_values(found: Found) -> float:
    """How much the state that a cycle starts in can matter. Only cycles that were not walked need it."""
    if not any(policy.ledger.imbalance for policy in found.policies):
        return 0.0
    return max(float(np.ptp(values)) for policy in found.policies for values in policy.backward.entering)


def _escaped(found: Found) -> float:
    return float(found.shares @ [policy.ledger.escaped for policy in found.policies])


def _at_risk(found: Found, per_term: Floats, spread: float = 0.0) -> float:
    """By how much a sum of the terms may be off: from paths that leave the space, and cycles that were not walked."""
    layout, weights = found.terms.layout, found.terms.weights(per_term)
    imbalance = float(found.shares @ [policy.ledger.imbalance for policy in found.policies])
    from_escapes = _escaped(found) * (most_at_stake(layout, weights) + spread)
    return from_escapes + imbalance * (at_stake_in(layout, weights, 0) + spread)


def certify(found: Found, goal: Goal) -> Certificate:
    """The policy is evaluated forward, and must reach the separate bound less all that its cut paths could lose."""
    layout, side, evaluation = found.terms.layout, goal.side, value_of(found, goal)
    evidence, ledgers = evaluation.evidence, [policy.ledger for policy in found.policies]
    leeway = found.policies[0].backward.leeway if found.generated is None else 0.0
    disagreement = abs(evaluation.on_paths_inside - found.objective)
    checks = [
        check_moves(layout),
        check_demand(layout),
        Check("probabilities", max(ledger.unaccounted for ledger in ledgers), TOLERANCE),
        evidence.compared("policy_value", max(0.0, disagreement - evaluation.at_risk - leeway)),
        evidence.compared("cut_states", evaluation.at_risk),
    ]
    if layout.scenario.is_infinite:
        per_cycle = max(ledger.imbalance / float(ledger.counts[0]) for ledger in ledgers)
        checks.append(Check("steady_state", per_cycle, TOLERANCE))
    if side.names:
        at_risk = np.array([_at_risk(found, row) for row in side.on_pairs.toarray()])
        at_risk /= side.unit_at(side.activity(evaluation.terms, found.point))
        violations = side.violation(evaluation.terms, found.point) + at_risk
        worst = int(violations.argmax())
        checks.append(Check("constraint_violation", float(violations[worst]), TOLERANCE, side.names[worst]))
    most_to_gain = max(0.0, evidence.bound - evidence.earned)
    summary = f"a separate bound on all policies shows that none earns over {most_to_gain:.1e} more (no LP)"
    certificate = Certificate.judged("swept", summary, checks, evidence)
    if found.generated is not None and not found.generated.finished and not certificate.ok:
        certificate = certificate.extended(notes=("The search stopped early: this is the best feasible policy found.",))
    escaped = _escaped(found) / float(ledgers[0].counts[0])  # with infinite cycles, in each of them
    certificate = replace(certificate, details={"cut": {"probability": escaped, "most_stock": layout.top}})
    if not found.upper.is_confined or layout.cut.hold is None:
        return certificate
    return for_stock_up_to(layout.cut.hold, certificate).extended(summary="a narrower range gave the same answer")
