"""What the stored engine adds to the general proof of validation/proof.py, which knows nothing of inventory."""

from dataclasses import replace

import numpy as np

from dp.arrays import Bools
from dp.budget import Budget
from dp.errors import SolverFailure
from dp.mdp import MDP
from leadtime.model.goal import Goal
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange, can_bound_spare_units, with_spare_units
from leadtime.scenario.schema import Scenario
from lpmodels.constrained import solve_constrained
from lpmodels.side import Infeasible, Side
from validation.proof import Proof


def with_smallest_amount(proof: Proof, goal: Goal, scenario: Scenario) -> Proof:
    """Judged by the scenario's smallest amount. A reward may be a tiny chance of an amount, and so smaller."""
    assert proof.certificate.evidence is not None
    evidence = replace(proof.certificate.evidence, smallest_amount=goal.smallest_amount(scenario))
    return proof.judged(proof.certificate.with_evidence(evidence))


def with_any_stock(problem: Problem, stock: StockRange, goal: Goal, side: Side, options: Options) -> Side | None:
    """The rows with variables for stock beyond the range; None where nobody knows what such stock does."""
    if goal.needs_labels or not can_bound_spare_units(problem, stock, goal, options.levels):
        return None
    return with_spare_units(side, goal, problem.scenario, stock, options.order_up_to is None)


def is_feasible(mdp: MDP, side: Side, budget: Budget, allowed: Bools | None) -> bool:
    """True also where that could not be settled."""
    no_gain = replace(side, variables=replace(side.variables, gain=0 * side.variables.gain))
    try:
        solve_constrained(mdp, no_gain, budget, reward=np.zeros(mdp.n_pairs), allowed=allowed)
    except Infeasible:
        return False
    except SolverFailure:
        pass
    return True
