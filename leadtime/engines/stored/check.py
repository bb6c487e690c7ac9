"""What the stored engine adds to the general proof of validation/proof.py, which knows nothing of inventory."""

from dataclasses import replace

from dp.arrays import Bools
from dp.budget import Budget
from dp.mdp import MDP
from leadtime.model.goal import Goal
from leadtime.scenario.schema import Scenario
from lpmodels.conflicts import may_be_met
from lpmodels.constrained import solve_constrained
from lpmodels.side import Side
from validation.proof import Proof


def with_smallest_amount(proof: Proof, goal: Goal, scenario: Scenario) -> Proof:
    """Judged by the scenario's smallest amount. A reward may be a tiny chance of an amount, and so smaller."""
    assert proof.certificate.evidence is not None
    evidence = replace(proof.certificate.evidence, smallest_amount=goal.smallest_amount(scenario))
    return proof.judged(proof.certificate.with_evidence(evidence))


def is_feasible(mdp: MDP, side: Side, budget: Budget, allowed: Bools | None) -> bool:
    """True also where that could not be settled."""
    return may_be_met(lambda rows, reward: solve_constrained(mdp, rows, budget, reward=reward, allowed=allowed), side)
