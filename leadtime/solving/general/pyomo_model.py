"""A general MDP's LP in Pyomo, and its user's edits read back as a problem."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from dp.arrays import Floats, Sparse
from dp.errors import InputError, TooLarge
from dp.evaluation import total_of
from dp.mdp import MDP
from leadtime.model.options import TimeLimit
from leadtime.solving.general.problem import MDPProblem
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.general.solve import solve_mdp
from lpmodels.editable import FLOWS_UNASKED, Editable, Edits
from validation.proof import Proof

_TOTAL = "total"


class MDPModel:
    """Stands behind a model from ``build``.

    Every column of that model is a sum over the MDP's pairs: a flow is one of them, and a measure weighs them all. So
    any edit can be written on the pairs alone, and is solved as ``solve_mdp`` would. With rates, the model's flows are
    (discounted) times, and not counts of uniformised steps.
    """

    def __init__(self, problem: MDPProblem, flows: bool | None):
        self.mdp, side = problem.mdp, problem.side
        if side.variables.names:
            raise InputError("build: it has Pyomo variables of its own; go on editing the model that they came from")
        has_flows = self.mdp.n_pairs <= FLOWS_UNASKED if flows is None else flows
        in_time = replace(self.mdp, initial=self.mdp.time_per_flow * self.mdp.initial)
        try:
            self._editable = Editable(in_time if has_flows else None)
        except TooLarge as error:
            raise TooLarge(f"flows: {error}; without flows, add_measure still works") from None
        self._measures: dict[Hashable, Sparse] = {}
        self.model = model = self._editable.model
        sense = pyo.minimize if self.mdp.minimise else pyo.maximize
        model.total = pyo.Objective(expr=self.add(_TOTAL, self.mdp.sign * self.mdp.reward), sense=sense)
        model.limits = pyo.Constraint(pyo.Any)
        for row, name in enumerate(side.names):
            key = f"{name} {row + 1}" if name in model.measures else name
            low, high = (float(end[row]) if math.isfinite(end[row]) else None for end in (side.lower, side.upper))
            model.limits[key] = (low, self.add(key, side.on_pairs[[row]].toarray()[0]), high)
        # Every study looks for this method. It is the object itself, so that a clone of the model gets a clone of it.
        model._as_mdp_problem = self

    @staticmethod
    def behind(model: Any) -> "MDPModel | None":
        found = getattr(model, "_as_mdp_problem", None)
        return found if isinstance(found, MDPModel) else None

    def __call__(self) -> MDPProblem:
        return self._problem_of(self._editable.edits())

    def add(self, key: Hashable, amounts: Floats) -> Any:
        variable = self._editable.add_measure(key, amounts / self.mdp.time_per_flow)
        self._measures[key] = sparse.csr_array(amounts[None, :])
        return variable

    def _columns(self) -> Sparse:
        """(the model's flows and measures, the MDP's pairs)."""
        flows = self.mdp.time_per_flow * sparse.eye_array(self._editable.n_flows, self.mdp.n_pairs)
        return sparse.vstack([flows, *self._measures.values()], format="csr")

    def _problem_of(self, edits: Edits) -> MDPProblem:
        columns, mdp = self._columns(), self.mdp
        reward = columns.T @ edits.gain
        if edits.minimise != mdp.minimise or not np.array_equal(reward, mdp.reward):
            # The measure "total" was added first, so its column comes right after the flows.
            own_weight = mdp.sign * float(edits.gain[self._editable.n_flows])
            mdp = replace(_with_reward(mdp, reward, own_weight), minimise=edits.minimise)
        on_pairs = sparse.csr_array(edits.side.on_pairs @ columns)
        on_pairs.sort_indices()
        measures = {str(key): amounts for key, amounts in self._measures.items()}
        return MDPProblem(mdp, replace(edits.side, on_pairs=on_pairs), measures=measures)

    def solve(self, method: Any, time_limit: TimeLimit) -> MDPSolution:
        """Solves the model as it now stands, and writes the values and the duals into it."""
        self._editable.forget_duals()
        edits = self._editable.edits()
        solution = solve_mdp(self._problem_of(edits), method=method, time_limit=time_limit)
        proof, flow = solution.proof, solution.proof.flow
        if solution.traps is not None:  # the proof leaves out the pairs that risk one
            flow = np.zeros(self.mdp.n_pairs)
            flow[solution.traps.kept] = proof.flow
        flows, measures = np.split(self._columns() @ flow, [self._editable.n_flows])
        if self.mdp.criterion == "total":
            kept = slice(None) if solution.traps is None else solution.traps.kept
            amounts = (each.toarray()[0][kept] for each in self._measures.values())
            measures = np.array([total_of(proof.mdp, proof.policy, proof.flow, each) for each in amounts])
        point = np.zeros(0) if proof.point is None else proof.point
        self._editable.load(edits, flows, measures, point, proof.usable_prices, self._duals_of_the_balance(proof))
        return solution

    def _duals_of_the_balance(self, proof: Proof) -> Floats | None:
        """The optimal values with the rows charged at their prices. Without a discount they are not unique."""
        if not self._editable.n_flows or self.mdp.is_long_run or np.isnan(proof.usable_prices).any():
            return None
        return proof.priced()[1].values / self.mdp.time_per_flow


def _with_reward(mdp: MDP, reward: Floats, own_weight: float) -> MDP:
    """The MDP with another mean reward for each pair.

    The old reward varies with the outcome, which matters to risk and simulation. The new objective counts it
    ``own_weight`` times, so each outcome keeps that multiple of its distance from the mean.
    """
    stages = []
    for index, stage in enumerate(mdp.stages):
        here, outcomes = reward[mdp.pairs_of(index)], stage.outcomes
        if outcomes is not None:
            beyond_the_mean = outcomes.reward - stage.reward[outcomes.pair]
            outcomes = outcomes._replace(reward=here[outcomes.pair] + own_weight * beyond_the_mean)
        stages.append(replace(stage, reward=here, outcomes=outcomes))
    return replace(mdp, stages=tuple(stages))
