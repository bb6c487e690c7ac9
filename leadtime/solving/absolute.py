"""Constraints that allow no exception, such as a fill rate of 1 or no leftover at all.

A chance of 1e-30 breaks these, and no LP tolerance sees that. They are met by barring actions instead.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import compress

import numpy as np

from dp.arrays import Bools
from dp.mdp import MDP
from dp.safety import safe_pairs
from leadtime.model.inventory import InventoryModel
from leadtime.model.measures import define, pair_values
from leadtime.scenario.schema import Constraint, Scenario
from lpmodels.highs import SolverFailure
from lpmodels.side import Side
from validation.proof import Proof


def _breaking_pairs(model: InventoryModel, constraint: Constraint) -> Bools:
    measure = define(model.scenario, constraint.measure, constraint.customer, constraint.cycle)
    if constraint.max != 0:  # a minimum of 1: whatever the measure does not count breaks it
        missed = measure.per_unit.any(axis=1, keepdims=True) & (measure.per_unit == 0)
        measure = replace(measure, per_unit=missed * 1.0, per_leftover=measure.per_stockout, per_stockout=0.0)
    return pair_values(model, measure) > 0


def forbidden_pairs(model: InventoryModel) -> Bools | None:
    """The pairs that break an absolute constraint; None if there is no such constraint."""
    masks = [_breaking_pairs(model, constraint) for constraint in model.scenario.constraints if constraint.is_absolute]
    return np.logical_or.reduce(masks) if masks else None


def without_absolute(scenario: Scenario, side: Side) -> Side:
    """The scenario's rows, with the bounds of the absolute ones lifted."""
    lifted = [constraint.is_absolute for constraint in scenario.constraints]
    return replace(side, lower=np.where(lifted, -np.inf, side.lower), upper=np.where(lifted, np.inf, side.upper))


def prove_absolutely(
    model: InventoryModel, mdp: MDP, side: Side, allowed: Bools | None, prove: Callable[[MDP, Side], Proof]
) -> tuple[Proof, Bools | None]:
    """A proof for ``mdp``, which is the model's with the ``allowed`` pairs, and the pairs that the proof kept."""
    forbidden = forbidden_pairs(model)
    if forbidden is None:
        return prove(mdp, side), allowed
    is_absolute = [constraint.is_absolute for constraint in model.scenario.constraints]
    kept = np.ones(mdp.n_pairs, dtype=bool) if allowed is None else allowed.copy()
    safe = safe_pairs(mdp, forbidden[kept])
    if safe is None:
        proof = prove(mdp, side)  # raises the conflict, unless the shortfall is below its tolerance
        raise SolverFailure(
            f"{', '.join(compress(side.names, is_absolute))}: no policy meets this without exception, though one "
            f"that earns {proof.objective:.6f} misses it only by rounding; loosen the bound slightly"
        )
    # Where the LP gets there by itself, it also gives a shadow price.
    with suppress(SolverFailure):
        proof = prove(mdp, side)
        if proof.certificate.ok and not proof.flow[~safe].any():
            return proof, allowed
    side = side.on(safe)
    proof = prove(mdp.restricted(safe), without_absolute(model.scenario, side))
    kept[kept] = safe
    prices = None if proof.prices is None else np.where(is_absolute, np.nan, proof.prices)
    return replace(proof, side=side, prices=prices), kept
