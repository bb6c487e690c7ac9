"""The occupancy LP and its dual as Pyomo models, indexed by period, state and action."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import LinearExpression
from scipy import sparse

from dp.arrays import Floats
from dp.errors import TooLarge
from dp.mdp import MDP
from lpmodels.occupancy import balance_matrix
from lpmodels.side import Side

MAX_PYOMO_PAIRS = 1_000_000


def _indices(labels: list[Any]) -> list[tuple[Hashable, ...]]:
    # Pyomo would splice a tuple into its index.
    return [tuple(str(part) if isinstance(part, tuple) else part for part in label) for label in labels]


def _indexed_model(name: str, mdp: MDP) -> Any:
    if mdp.n_pairs > MAX_PYOMO_PAIRS:
        raise TooLarge(f"{mdp.n_pairs:,} variables are past the limit of {MAX_PYOMO_PAIRS:,} for a Pyomo model")
    model = pyo.ConcreteModel(name)
    model.states = pyo.Set(dimen=2, initialize=_indices(mdp.state_labels), doc="(period, state)")
    model.pairs = pyo.Set(dimen=3, initialize=_indices(mdp.pair_labels), doc="(period, state, action)")
    return model


def weighted_sum(weights: Any, variables: list[Any], positions: Any = None) -> Any:
    """``sum(weights[i] * variables[positions[i]])``, without the zero terms."""
    if positions is None:
        positions = np.flatnonzero(weights)
        weights = weights[positions]
    if not len(positions):
        return 0.0 * variables[0] + 0.0
    return LinearExpression(constant=0, linear_coefs=weights.tolist(), linear_vars=[variables[i] for i in positions])


def _row(matrix: Any, row: int, variables: list[Any]) -> Any:
    entries = slice(matrix.indptr[row], matrix.indptr[row + 1])
    return weighted_sum(matrix.data[entries], variables, matrix.indices[entries])


def primal_model(mdp: MDP, weights: Floats | None = None, side: Side | None = None) -> Any:
    """The occupancy LP. ``weights`` is the mass that starts in each state (default: the MDP's start).

    With the start, flows are probabilities and the objective is the optimum. With 1 everywhere, the
    duals of ``balance`` are the value function at every state, reached or not.
    """
    source = mdp.start if weights is None else weights
    model = _indexed_model("occupancy", mdp)
    model.flow = pyo.Var(model.pairs, domain=pyo.NonNegativeReals, doc="probability of the state and action")
    flows, matrix = list(model.flow.values()), balance_matrix(mdp).tocsr()

    # What leaves a state, less what flows into it, is the mass that starts there.
    # Rows are set one by one because a rule would stay in the model, and keep it from being pickled.
    model.balance = pyo.Constraint(model.states)
    for row, state in enumerate(model.states):
        model.balance[state] = _row(matrix, row, flows) == float(source[row])
    sense = pyo.minimize if mdp.minimise else pyo.maximize
    model.total = pyo.Objective(expr=weighted_sum(mdp.sign * mdp.reward, flows), sense=sense)
    if side is not None and not side.is_empty:
        _add_side(model, side, mdp.sign)
    return model


def _finite(bound: float) -> float | None:
    return float(bound) if np.isfinite(bound) else None


def _add_side(model: Any, side: Side, sign: float) -> None:
    columns, own = list(model.flow.values()), side.variables
    if own.names:
        model.added = pyo.Var(range(len(own.names)), doc="the side's own variables")
        for index, variable in model.added.items():
            variable.domain = pyo.Integers if own.integer[index] else pyo.Reals
            variable.bounds = _finite(own.lower[index]), _finite(own.upper[index])
        model.total.expr += weighted_sum(sign * own.gain, list(model.added.values()))
        columns += model.added.values()
    matrix = sparse.hstack([side.on_pairs, side.on_variables], format="csr")
    model.limits = pyo.ConstraintList()
    for row in range(len(side.names)):
        model.limits.add((_finite(side.lower[row]), _row(matrix, row, columns), _finite(side.upper[row])))


def dual_model(mdp: MDP, weights: Floats | None = None) -> Any:
    """The value LP: the least values that no action can beat. ``weights`` defaults to 1 on every state."""
    model = _indexed_model("values", mdp)
    model.value = pyo.Var(model.states, domain=pyo.Reals, doc="expected total from the state on")
    values, matrix = list(model.value.values()), balance_matrix(mdp).T.tocsr()

    # A state is worth at least an action's reward plus the expected value of where it leads.
    model.bellman = pyo.Constraint(model.pairs)
    for row, pair in enumerate(model.pairs):
        difference, reward = _row(matrix, row, values), mdp.sign * float(mdp.reward[row])
        model.bellman[pair] = difference <= reward if mdp.minimise else difference >= reward
    total = weighted_sum(np.ones(mdp.n_states) if weights is None else weights, values)
    model.total = pyo.Objective(expr=total, sense=pyo.maximize if mdp.minimise else pyo.minimize)
    return model
