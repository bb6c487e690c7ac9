"""An occupancy LP in Pyomo that its user edits, and the edits read back as side constraints."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from dp.arrays import Floats
from dp.errors import InputError
from dp.mdp import MDP
from lpmodels.pyomo_compile import compile_model, dual_suffix, load_values, set_booleans, variables_of
from lpmodels.pyomo_models import own_rows, primal_model, weighted_sum
from lpmodels.side import CONSTANT, Side, Variables

FLOWS_UNASKED = 150_000  # pairs up to which a model gets flows by default


@dataclass(frozen=True, eq=False)
class Edits:
    """The columns of ``side`` and ``gain`` are the flows and then the measures. ``gain`` is to be maximised."""

    side: Side  # the rows, and then the bounds that were put on flows and measures
    gain: Floats
    minimise: bool
    rows: list[Any]
    orientation: Floats  # per row: -1 where Pyomo holds it the other way round
    added: list[Any]  # the user's Pyomo variables, which come first among the side's

    def is_bound_on(self, row: int, column: int, lower: float | None, upper: float | None) -> bool:
        """Whether the row says just this about one column."""
        side = self.side.rows([row])
        ends = (-np.inf if lower is None else lower, np.inf if upper is None else upper)
        alone = side.on_pairs.count_nonzero() == 1 and not side.on_variables.count_nonzero()
        return bool(alone and side.on_pairs[0, column] == 1 and (side.lower[0], side.upper[0]) == ends)


class NoFlows(InputError, AttributeError):
    """The error for using a part that only a model with flows has.

    It is an AttributeError too, so that ``hasattr(model, "flow")`` stays the way to ask.
    """


class ModelWithoutFlows(pyo.ConcreteModel):  # type: ignore[misc]
    """Says what to use in place of the parts that only a model with flows has."""

    def __getattr__(self, name: str) -> Any:
        if name in ("pairs", "flow", "balance", "definition"):
            raise NoFlows(
                f"model.{name}: this model has no flows, as it is large, is a scenario's average or was built with "
                "flows=False; state the sum that you need with add_measure(model, name, function)"
            )
        return super().__getattr__(name)


class Editable:
    """``model.expected[key]`` is a variable per measure. Given an MDP, so is ``model.flow[period, state, action]``.

    Without flows the model stays tiny at any size, because whoever solves it supplies the balance rows.
    """

    def __init__(self, mdp: MDP | None):
        self.model = model = ModelWithoutFlows("occupancy") if mdp is None else primal_model(mdp)
        model.measures = pyo.Set(dimen=None)
        model.expected = pyo.Var(model.measures, domain=pyo.Reals)
        self._keys: list[Hashable] = []
        self._flows = [] if mdp is None else list(model.flow.values())
        self._fixed_rows: list[tuple[Any, Any]] = []
        self._own_rows: list[Any] = []
        self._long_run_parts = [part for part in map(model.component, ("transient", "stop")) if part is not None]
        if self._flows:
            model.del_component(model.total)
            model.definition = pyo.Constraint(model.measures)
            self._own_rows = [*own_rows(model), model.definition]
            self._fixed_rows = [(row, row.expr) for rows in self._own_rows for row in rows.values()]

    @property
    def n_flows(self) -> int:
        return len(self._flows)

    def add_measure(self, key: Hashable, values: Floats | None) -> Any:
        """Adds a variable for an expected measure. ``values`` are per flow, if it is a sum of flows."""
        if key in self._keys:
            raise InputError(f"measure {key!r} exists already")
        self._keys.append(key)
        self.model.measures.add(key)
        variable = self.model.expected[key]
        if self._flows and values is not None:
            self.model.definition[key] = variable == weighted_sum(values, self._flows)
            self._fixed_rows.append((self.model.definition[key], self.model.definition[key].expr))
        return variable

    def edits(self) -> Edits:
        model = self.model
        for row, expression in self._fixed_rows:
            if not row.active or row.expr is not expression or row.parent_block() is not model:
                raise InputError("balance and definition rows cannot be edited; subclass Dynamics to change them")
        ours = self._flows + [model.expected[key] for key in self._keys]
        found = compile_model(model, ours, self._own_rows)
        self._require_only_flows(found.columns[len(ours) :])
        # A bound on one of our variables is one more row.
        floors = [0] * len(self._flows) + [None] * len(self._keys)
        bounded = [i for i, v in enumerate(ours) if v.fixed or v.bounds != (floors[i], None) or not v.is_continuous()]
        limits = variables_of([ours[index] for index in bounded], np.zeros(len(bounded)))
        if limits.integer.any():
            raise InputError("flows and measures cannot be integer; link them to an integer variable of your own")
        picking = sparse.csr_array(
            (np.ones(len(bounded)), (np.arange(len(bounded)), bounded)),
            shape=(len(bounded), len(found.columns)),
        )
        matrix, added = sparse.vstack([found.matrix, picking], format="csr"), found.columns[len(ours) :]
        side = Side(
            tuple(row.name for row in found.rows) + limits.names,
            matrix[:, : len(ours)],
            matrix[:, len(ours) :],
            np.concatenate([found.lower, limits.lower]),
            np.concatenate([found.upper, limits.upper]),
            variables_of(added, found.gain[len(ours) :]),
            np.concatenate([found.offset, np.zeros(len(bounded))]),
        )
        if found.constant:
            one = Variables((CONSTANT,), np.ones(1), np.ones(1), np.array([found.constant]), np.zeros(1, dtype=bool))
            side = side.joined(Side.of_variables(one, len(ours)))
        return Edits(side, found.gain[: len(ours)], found.sign < 0, found.rows, found.orientation, added)

    def _require_only_flows(self, added: list[Any]) -> None:
        """The other variables of a long-run LP would be taken for the user's own, free of the MDP's rows."""
        for part in self._long_run_parts:
            is_used = any(variable.parent_component() is part for variable in added)
            if is_used or any(variable.fixed or variable.bounds != (0, None) for variable in part.values()):
                raise InputError(f"model.{part.name}: it cannot be constrained; constrain model.flow or a measure")

    def forget_duals(self) -> None:
        dual_suffix(self.model).clear()

    def load(
        self, edits: Edits, flow: Floats, measures: Floats, point: Floats, prices: Floats, values: Floats | None
    ) -> None:
        """Writes a solution into the model. ``prices`` (NaN if unknown) are per row, and ``values`` per state."""
        model, sign = self.model, -1.0 if edits.minimise else 1.0
        load_values(self._flows, flow)
        load_values((model.expected[key] for key in self._keys), measures)
        load_values(edits.added, point[: len(edits.added)])
        set_booleans(model)
        duals = list(zip(edits.rows, (sign * edits.orientation * prices[: len(edits.rows)]).tolist(), strict=True))
        if self._flows:
            worth = edits.side.priced(edits.gain, prices)[len(self._flows) :]
            by_key = zip(self._keys, (sign * worth).tolist(), strict=True)
            duals += [(model.definition[key], dual) for key, dual in by_key if key in model.definition]
        if values is not None:
            duals += zip(model.balance.values(), (sign * values).tolist(), strict=True)
        dual_suffix(model).update((row, dual + 0.0) for row, dual in duals if not np.isnan(dual))
