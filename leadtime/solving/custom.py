"""Build the LP in Pyomo, edit it, solve it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from dp.errors import InputError, TooLarge
from leadtime.model.answers import State
from leadtime.model.dynamics import Dynamics
from leadtime.model.inventory import InventoryModel
from leadtime.model.measures import all_measures, define, pair_values
from leadtime.model.reduced import ReducedDynamics, reduction_obstacle
from leadtime.scenario.schema import Scenario
from leadtime.solving.options import Options, TimeLimit, budget_of
from leadtime.solving.shadow_prices import constraint_results
from leadtime.solving.solution import Discretisation, Solution
from leadtime.solving.solve import on_grid, solution_of
from lpmodels.editable import Editable
from lpmodels.pyomo_models import MAX_PYOMO_PAIRS
from validation.proof import Method, prove

_FLOWS_UNASKED = 150_000  # pairs


@dataclass(frozen=True, eq=False)
class _Source:
    inventory: InventoryModel
    editable: Editable
    grid: Discretisation | None
    custom: list[str]


def build(scenario: Scenario, *, flows: bool | None = None, dynamics: type[Dynamics] | None = None) -> Any:
    """The scenario's LP as a Pyomo ConcreteModel, to edit and pass to ``solve_model``.

    ``model.expected`` has the named measures, ``model.limits`` the scenario's constraints and
    ``model.profit`` the objective. With ``flows`` (the default for small models) the model also has
    ``model.flow[period, state, action]`` over ``model.pairs``. Without, it works at any size.
    """
    scenario, grid = on_grid(scenario, options=Options(dynamics=dynamics))
    kind, inventory = dynamics or Dynamics, None
    if flows is not False:
        try:
            limit = MAX_PYOMO_PAIRS if flows else _FLOWS_UNASKED
            inventory = InventoryModel(kind(scenario, edited=True), every_order=True, max_pairs=limit)
        except TooLarge:
            if flows:
                raise
    has_flows = inventory is not None
    if inventory is None:
        kind = kind if dynamics or reduction_obstacle(scenario) else ReducedDynamics
        inventory = InventoryModel(kind(scenario, edited=True))
    editable = Editable(inventory.mdp, has_flows)
    model = editable.model
    model.profit = pyo.Objective(expr=editable.add_measure("profit", inventory.mdp.reward), sense=pyo.maximize)
    for (name, customer), measure in all_measures(scenario).items():
        editable.add_measure(name if customer is None else (name, customer), pair_values(inventory, measure))
    model.limits = pyo.Constraint(pyo.Any)
    for constraint in scenario.constraints:
        measure = define(scenario, constraint.measure, constraint.customer, constraint.cycle)
        if constraint.name not in model.limits:
            value = editable.add_measure(constraint.name, pair_values(inventory, measure))
            model.limits[constraint.name] = (constraint.min, value, constraint.max)
    model._leadtime = _Source(inventory, editable, grid, [])
    return model


def _source_of(model: Any) -> _Source:
    source = getattr(model, "_leadtime", None)
    if not isinstance(source, _Source) or source.editable.model is not model:
        raise InputError("model: expected a model from leadtime.build")
    return source


def add_measure(model: Any, name: str, value: Callable[[int, State, str], float]) -> Any:
    """Adds ``model.expected[name]``, the expected total of ``value(period, state, action)``, and returns it."""
    source = _source_of(model)
    if model.component("flow") is None:
        raise InputError(f"measure {name!r}: needs a model built with flows=True")
    values = np.array([value(*label) for label in model.pairs], dtype=float)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(f"measure {name!r}: the function must return one finite number for every pair")
    variable = source.editable.add_measure(name, values)
    source.custom.append(name)
    return variable


def solve_model(model: Any, method: Method = "both", *, time_limit: TimeLimit = None) -> Solution:
    """Solves an edited model with the usual certificate, and writes the values into its variables.

    ``profit`` is the objective if that is the profit plus terms of your own. Otherwise it is the
    policy's expected profit, and the certificate is about ``objective``.
    """
    source = _source_of(model)
    edits, mdp = source.editable.edits(), source.inventory.mdp
    unchanged = np.array_equal(edits.reward, mdp.reward)
    proof = prove(
        mdp,
        edits.side,
        method=method,
        reward=None if unchanged else edits.reward,
        budget=budget_of(time_limit),
    )
    source.editable.load(edits, proof.flow, np.zeros(0) if proof.point is None else proof.point)
    is_profit = edits.weights["profit"] == 1 and not edits.minimise
    signed = replace(proof, mdp=replace(mdp, minimise=edits.minimise))
    return replace(
        solution_of(source.inventory, proof, Options(method, dynamics=type(source.inventory.dynamics))),
        profit=proof.objective if is_profit else float(mdp.reward @ proof.flow),
        objective=signed.mdp.sign * proof.objective,
        constraints=constraint_results(signed, "profit" if is_profit else "the objective"),
        variables={variable.name: float(variable.value) for variable in edits.added},
        custom_measures={name: float(model.expected[name].value) for name in source.custom},
        discretisation=source.grid,
    )
