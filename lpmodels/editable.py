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
from lpmodels.pyomo_compile import compile_model, load_values, variables_of
from lpmodels.pyomo_models import primal_model, weighted_sum
from lpmodels.side import Side, Variables


@dataclass(frozen=True, eq=False)
class Edits:
    side: Side
    reward: Floats  # the objective per pair, to be maximised
    minimise: bool
    added: list[Any]  # the user's Pyomo variables, which come first among the side's
    weights: dict[Hashable, float]  # of the measures in the objective


class Editable:
    """``model.expected[key]`` is a variable per measure. With ``flows``, so is ``model.flow[period, state, action]``.

    Without flows the model stays tiny at any size, because the MDP itself supplies the balance rows.
    """

    def __init__(self, mdp: MDP, flows: bool):
        self.mdp, self.measures = mdp, dict[Hashable, Floats]()
        self.model = model = primal_model(mdp) if flows else pyo.ConcreteModel("occupancy")
        model.measures = pyo.Set(dimen=None)
        model.expected = pyo.Var(model.measures, domain=pyo.Reals)
        self._flows = list(model.flow.values()) if flows else []
        self._fixed_rows: list[tuple[Any, Any]] = []
        if flows:
            model.del_component(model.total)
            model.definition = pyo.Constraint(model.measures)
            self._fixed_rows = [(row, row.expr) for row in model.balance.values()]

    def add_measure(self, key: Hashable, values: Floats) -> Any:
        if key in self.measures:
            raise InputError(f"measure {key!r} exists already")
        self.measures[key] = values
        self.model.measures.add(key)
        variable = self.model.expected[key]
        if self._flows:
            self.model.definition[key] = variable == weighted_sum(values, self._flows)
            self._fixed_rows.append((self.model.definition[key], self.model.definition[key].expr))
        return variable

    def edits(self) -> Edits:
        model = self.model
        for row, expression in self._fixed_rows:
            if not row.active or row.expr is not expression or row.parent_block() is not model:
                raise InputError("balance and definition rows cannot be edited; subclass Dynamics to change them")
        ours = self._flows + [model.expected[key] for key in self.measures]
        found = compile_model(model, ours, (model.balance, model.definition) if self._flows else ())
        # A bound on one of our variables is one more row.
        floors = [0] * len(self._flows) + [None] * len(self.measures)
        bounded = [i for i, v in enumerate(ours) if v.fixed or v.bounds != (floors[i], None) or not v.is_continuous()]
        limits = variables_of([ours[index] for index in bounded], np.zeros(len(bounded)))
        if limits.integer.any():
            raise InputError("flows and measures cannot be integer; link them to an integer variable of your own")
        picking = sparse.csr_array(
            (np.ones(len(bounded)), (np.arange(len(bounded)), bounded)),
            shape=(len(bounded), len(found.columns)),
        )
        matrix = sparse.vstack([found.matrix, picking, sparse.csr_array(found.gain[None, :])], format="csc")
        used = np.diff(matrix.indptr)[len(self._flows) : len(ours)] > 0
        expansion = [sparse.eye_array(len(self._flows), self.mdp.n_pairs)] + [
            sparse.csr_array(values[None, :] if needed else (1, self.mdp.n_pairs))
            for values, needed in zip(self.measures.values(), used, strict=True)
        ]
        on_pairs = sparse.csr_array(matrix[:, : len(ours)] @ sparse.vstack(expansion, format="csr"))
        added = found.columns[len(ours) :]
        side = Side(
            tuple(row.name for row in found.rows) + limits.names,
            on_pairs[:-1],
            sparse.csr_array(matrix[:-1, len(ours) :]),
            np.concatenate([found.lower, limits.lower]),
            np.concatenate([found.upper, limits.upper]),
            variables_of(added, found.gain[len(ours) :]),
        )
        if found.constant:
            one = Variables(("constant",), np.ones(1), np.ones(1), np.array([found.constant]), np.zeros(1, dtype=bool))
            empty = Side.of([], self.mdp.n_pairs)
            side = side.joined(Side((), empty.on_pairs, sparse.csr_array((0, 1)), empty.lower, empty.upper, one))
        weights = dict(zip(self.measures, found.gain[len(self._flows) : len(ours)].tolist(), strict=True))
        return Edits(side, on_pairs[[-1]].toarray()[0], found.sign < 0, added, weights)

    def load(self, edits: Edits, flow: Floats, point: Floats) -> None:
        """Writes a solution into the model's variables."""
        load_values(self._flows, flow[: len(self._flows)])
        measures = np.array([values @ flow for values in self.measures.values()])
        load_values((self.model.expected[key] for key in self.measures), measures)
        load_values(edits.added, point[: len(edits.added)])
