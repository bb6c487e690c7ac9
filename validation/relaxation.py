"""Whether more variables could improve on a proven optimum."""

import math
from dataclasses import replace

import numpy as np

from dp.arrays import Bools
from dp.budget import Budget
from lpmodels.highs import SolverFailure
from lpmodels.side import Side
from validation.checks import TOLERANCE
from validation.proof import Proof, prove


def bound_with_variables(
    proof: Proof, wider: Side, budget: Budget, allowed: Bools | None
) -> tuple[float | None, Proof]:
    """A bound on the optimum under ``wider``, the proof's side with more variables that run from 0 up.

    The proof's own bound stands if the variables only do harm, or cost more than they bring at the shadow
    prices. Otherwise the wider model is solved, and if it is no better, the returned proof has its prices.
    The bound is None for a deterministic policy, which no LP bounds closely.
    """
    added = slice(len(proof.side.variables.names), None)
    gain, on_rows = wider.variables.gain[added], wider.on_variables[:, added].toarray()
    helps = (on_rows > 0) & np.isfinite(wider.lower)[:, None] | (on_rows < 0) & np.isfinite(wider.upper)[:, None]
    if (gain <= 0).all() and not helps.any():
        return proof.certificate.bound, proof
    if proof.prices is None and not proof.side.is_empty:
        return None, proof
    prices = None if wider.variables.integer.any() else proof.prices  # with integers they prove nothing
    if prices is not None and math.isfinite(wider.dual_constant(prices, wider.variables.gain)):
        return proof.certificate.bound, proof
    budget.report("bounding what more stock could earn")
    try:
        relaxed = prove(proof.mdp, wider, method="dp", budget=budget, allowed=allowed, explained=False)
    except SolverFailure:
        return math.inf, proof
    size = float(np.abs(proof.mdp.reward) @ proof.flow)
    if prices is not None and relaxed.certificate.ok and relaxed.objective - proof.objective <= TOLERANCE * size:
        proof = replace(proof, prices=relaxed.prices)
    return relaxed.certificate.bound, proof
