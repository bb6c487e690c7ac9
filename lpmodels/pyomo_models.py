"""The occupancy LP and its dual as Pyomo models, indexed by period, state and action."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.set import OrderedScalarSet
from pyomo.core.expr.numeric_expr import LinearExpression
from scipy import sparse

from dp.arrays import Floats
from dp.errors import TooLarge
from dp.mdp import MDP
from lpmodels.long_run import leaving_matrix, resting_pairs
from lpmodels.occupancy import balance_matrix
from lpmodels.side import Side

MAX_PYOMO_PAIRS = 1_000_000


class _Whole(tuple[Any, ...]):
    """A state or an action that is a tuple. Pyomo would splice a plain one into its index.

    It equals the user's tuple, so ``flow[1, (2, 3), "wait"]`` finds it, and it has that tuple's named fields.
    """

    _original: tuple[Any, ...]

    def __new__(cls, original: tuple[Any, ...]) -> "_Whole":
        whole = super().__new__(cls, original)
        whole._original = original
        for name in {"count", "index"} & set(getattr(original, "_fields", ())):  # a tuple's methods would hide these
            setattr(whole, name, getattr(original, name))
        return whole

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):  # the protocols of copying and pickling are this class's own
            raise AttributeError(name)
        return getattr(self._original, name)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Whole, (self._original,)

    def __str__(self) -> str:
        return str(self._original)


native_types.add(_Whole)  # Pyomo takes these as they are


def _index(label: Any) -> tuple[Hashable, ...]:
    return tuple(_Whole(part) if isinstance(part, tuple) and type(part) is not _Whole else part for part in label)


class _Labels(OrderedScalarSet):  # type: ignore[misc]
    """A set in which ``(period, state, action) in model.pairs`` holds for a state that is a plain tuple."""

    def get(self, value: Any, default: Any = None) -> Any:
        return super().get(_index(value) if type(value) is tuple else value, default)


def _indexed_model(name: str, mdp: MDP) -> Any:
    if mdp.n_pairs > MAX_PYOMO_PAIRS:
        raise TooLarge(f"{mdp.n_pairs:,} variables are past the limit of {MAX_PYOMO_PAIRS:,} for a Pyomo model")
    model = pyo.ConcreteModel(name)
    model.states = _Labels(dimen=2, initialize=list(map(_index, mdp.state_labels)), doc="(period, state)")
    model.pairs = _Labels(dimen=3, initialize=list(map(_index, mdp.pair_labels)), doc="(period, state, action)")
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

    Args:
        mdp: The MDP.
        weights: The mass that starts in each state.
        side: Further rows on the flows.

    Returns:
        A Pyomo model with ``flow``, ``balance`` and ``total``.

    Raises:
        TooLarge: It has too many pairs for Pyomo.
    """
    source = mdp.start if weights is None else weights
    model = _indexed_model("occupancy", mdp)
    model.flow = pyo.Var(model.pairs, domain=pyo.NonNegativeReals, doc="probability of the state and action")
    flows, matrix = list(model.flow.values()), balance_matrix(mdp).tocsr()

    columns = flows
    if mdp.criterion == "average":
        _add_transients(model, mdp, matrix, source)
        source = 0 * source
    elif mdp.criterion == "total":
        resting = np.flatnonzero(mdp.per_state(1.0 * resting_pairs(mdp, side)))
        places = list(model.states)
        model.stop = pyo.Var([places[s] for s in resting], domain=pyo.NonNegativeReals, doc="mass that stays for good")
        matrix = sparse.hstack([matrix, sparse.eye_array(mdp.n_states, format="csc")[:, resting]], format="csr")
        columns = flows + list(model.stop.values())

    # What leaves a state, less what flows into it, is the mass that starts there.
    # Rows are set one by one because a rule would stay in the model, and keep it from being pickled.
    model.balance = pyo.Constraint(model.states)
    for row, state in enumerate(model.states):
        model.balance[state] = _row(matrix, row, columns) == float(source[row])
    sense = pyo.minimize if mdp.minimise else pyo.maximize
    model.total = pyo.Objective(expr=weighted_sum(mdp.sign * mdp.reward, flows), sense=sense)
    if side is not None and not side.is_empty:
        _add_side(model, side, mdp.sign)
    return model


def own_rows(model: Any) -> list[Any]:
    """The constraint components of a ``primal_model`` that state the MDP."""
    return [model.component(name) for name in ("balance", "settling") if model.component(name) is not None]


def _add_transients(model: Any, mdp: MDP, balance: Any, source: Floats) -> None:
    """The starting mass is carried to the states where it recurs. The duals of these rows are the gains."""
    model.transient = pyo.Var(model.pairs, domain=pyo.NonNegativeReals, doc="visits before the long run")
    matrix = sparse.hstack([leaving_matrix(mdp), balance], format="csr")
    columns = [*model.flow.values(), *model.transient.values()]
    model.settling = pyo.Constraint(model.states)
    for row, state in enumerate(model.states):
        model.settling[state] = _row(matrix, row, columns) == float(source[row])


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
    """The value LP: the least values that no action can beat.

    Args:
        mdp: The MDP.
        weights: Each state's weight in the objective; by default 1.

    Returns:
        A Pyomo model with ``value``, ``bellman`` and ``total``.

    Raises:
        TooLarge: It has too many pairs for Pyomo.
    """
    model = _indexed_model("values", mdp)
    model.value = pyo.Var(model.states, domain=pyo.Reals, doc="expected total from the state on")
    values, matrix = list(model.value.values()), balance_matrix(mdp).T.tocsr()
    columns = values

    def at_least(left: Any, right: float) -> Any:
        return left <= right if mdp.minimise else left >= right

    if mdp.criterion == "average":
        # The values are gains, and no action leads to a better one.
        model.bias = pyo.Var(model.states, domain=pyo.Reals, doc="relative value")
        model.no_better_gain = pyo.Constraint(model.pairs)
        for row, pair in enumerate(model.pairs):
            model.no_better_gain[pair] = at_least(_row(matrix, row, values), 0.0)
        matrix, columns = sparse.hstack([leaving_matrix(mdp).T, matrix], format="csr"), [*values, *model.bias.values()]
    elif mdp.criterion == "total":
        for state in np.flatnonzero(mdp.per_state(1.0 * resting_pairs(mdp))):  # one can stay here for nothing
            values[state].bounds = (None, 0) if mdp.minimise else (0, None)

    # A state is worth at least an action's reward plus the expected value of where it leads.
    model.bellman = pyo.Constraint(model.pairs)
    for row, pair in enumerate(model.pairs):
        model.bellman[pair] = at_least(_row(matrix, row, columns), mdp.sign * float(mdp.reward[row]))
    everywhere = mdp.starts_a_round if mdp.criterion == "average" else np.ones(mdp.n_states)
    total = weighted_sum(everywhere if weights is None else weights, values)
    model.total = pyo.Objective(expr=total, sense=pyo.maximize if mdp.minimise else pyo.minimize)
    return model
