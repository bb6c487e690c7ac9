"""The swept certificate. forward.py says what the policy earns, and bound.py what any policy could."""

from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats
from leadtime.engines.swept.mixture import Found, terms_of
from leadtime.engines.swept.spot_check import check_demand, check_moves
from leadtime.model.goal import Goal
from validation.certificate import Certificate, Check
from validation.checks import TOLERANCE
from validation.judge import Evidence


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What the forward pass makes of a mixture."""

    terms: Floats
    on_paths_inside: float  # the objective, on the paths that never leave the space
    escaped: float  # the probability of the others
    at_risk: float  # the most that they could lose
    evidence: Evidence


def evaluation_of(found: Found, goal: Goal) -> Evaluation:
    layout, ledgers = found.upper.layout, [policy.ledger for policy in found.policies]
    terms = found.shares @ np.array([terms_of(goal, layout, ledger) for ledger in ledgers])
    inside, escaped = goal.value(terms, found.point), float(found.shares @ [ledger.escaped for ledger in ledgers])
    at_risk = escaped * layout.most_at_stake(goal.weights(layout.scenario, goal.gain))
    moved = goal.money_moved(terms, found.point, float(found.shares @ [ledger.money_moved for ledger in ledgers]))
    evidence = Evidence(inside - at_risk, found.bound, moved, goal.smallest_amount(layout.scenario))
    return Evaluation(terms, inside, escaped, at_risk, evidence)


def certify(found: Found, goal: Goal) -> Certificate:
    """The policy is evaluated forward, and must reach the separate bound less all that its cut paths could lose."""
    layout, side, evaluation = found.upper.layout, goal.side, evaluation_of(found, goal)
    evidence, ledgers = evaluation.evidence, [policy.ledger for policy in found.policies]
    disagreement = abs(evaluation.on_paths_inside - found.objective)
    checks = [
        check_moves(layout),
        check_demand(layout),
        Check("probabilities", max(abs(ledger.stayed + ledger.escaped - 1) for ledger in ledgers), TOLERANCE),
        evidence.compared("policy_value", max(0.0, disagreement - evaluation.at_risk)),
        evidence.compared("cut_states", evaluation.at_risk),
    ]
    if side.names:
        # The paths that escape could add to a row, or take from it, as much as any path can.
        at_stake = [layout.most_at_stake(goal.weights(layout.scenario, row)) for row in side.on_pairs.toarray()]
        at_risk = evaluation.escaped * np.array(at_stake) / side.unit_at(side.activity(evaluation.terms, found.point))
        violations = side.violation(evaluation.terms, found.point) + at_risk
        worst = int(violations.argmax())
        checks.append(Check("constraint_violation", float(violations[worst]), TOLERANCE, side.names[worst]))
    summary = (
        "the policy, evaluated forward, reaches a bound from separate code that values every cut state at its most "
        f"(no LP): no policy earns over {max(0.0, evidence.bound - evidence.earned):.1e} more"
    )
    certificate = Certificate.judged("swept", summary, checks, evidence)
    if found.generated is not None and not found.generated.finished and not certificate.ok:
        certificate = certificate.extended(notes=("The search stopped early: this is the best feasible policy found.",))
    most_stock = max(selling.space.top for selling in layout.selling)
    return replace(certificate, details={"cut": {"probability": evaluation.escaped, "most_stock": most_stock}})
