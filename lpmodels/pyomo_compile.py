"""Reads a linear Pyomo model as matrices, and solves it through this package's own HiGHS calls.

Pyomo's HiGHS interfaces can drop constraints without a word, so they are not used.
"""

import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.core.base.component import ActiveComponent
from pyomo.core.expr.numvalue import is_fixed, is_potentially_variable
from pyomo.repn import generate_standard_repn
from scipy import sparse

from dp.arrays import Floats, Sparse
from dp.deadline import Deadline
from dp.errors import InputError, OutOfTime
from lpmodels import highs
from lpmodels.cold import solve_cold
from lpmodels.side import Infeasible, Variables

# The options to try in turn. Chances of 1e-20 mislead GLPK's scaling, and it then calls a poor solution optimal.
# Its presolve always scales, so that comes second.
_OPTIONS: dict[str, list[dict[str, str]]] = {"glpk": [{"nopresol": "", "noscale": ""}, {}]}
_NO_OPTIMUM = (pyo.TerminationCondition.infeasible, pyo.TerminationCondition.unbounded)
# Of the components that can be active, and so can say something about the solution.
_UNDERSTOOD = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix)


@dataclass(frozen=True, eq=False)
class Compiled:
    """A model as ``lower <= matrix @ x <= upper``, with ``sign * (gain @ x + constant)`` its objective."""

    columns: list[Any]
    rows: list[Any]
    matrix: Sparse
    lower: Floats
    upper: Floats
    gain: Floats
    constant: float
    sign: float  # -1 if the model minimises
    offset: Floats  # per row, the constants that were moved into its bounds
    orientation: Floats  # per row: -1 where Pyomo's own form, to which its dual refers, is the negative of ours


def variables_of(columns: list[Any], gain: Floats) -> Variables:
    for variable in columns:
        if not (variable.is_continuous() or variable.is_integer()):
            raise InputError(f"{variable.name}: its domain is neither an interval nor a range of integers")
    ends = [(v.value, v.value) if v.fixed else v.bounds for v in columns]
    return Variables(
        tuple(variable.name for variable in columns),
        np.array([-np.inf if low is None else low for low, _ in ends], dtype=float),
        np.array([np.inf if high is None else high for _, high in ends], dtype=float),
        gain,
        np.array([variable.is_integer() for variable in columns], dtype=bool),
    )


def compile_model(model: Any, first_columns: Iterable[Any] = (), skip: Iterable[Any] = ()) -> Compiled:
    """Reads a linear Pyomo model as matrices.

    ``first_columns`` come first whether used or not. The constraint components in ``skip`` are left out.
    """
    for kind in model.collect_ctypes(active=True):
        is_foreign = issubclass(kind, ActiveComponent) and kind not in _UNDERSTOOD
        if is_foreign and next(model.component_data_objects(kind, active=True), None) is not None:
            raise InputError(f"{kind.__name__}: only linear constraints are understood; transform the model first")
    objectives = list(model.component_data_objects(pyo.Objective, active=True))
    if len(objectives) != 1:
        raise InputError(f"the model needs one active objective, not {len(objectives)}")
    position = ComponentMap((variable, index) for index, variable in enumerate(first_columns))

    def linear(owner: Any, expression: Any) -> tuple[list[int], list[float], float]:
        terms = generate_standard_repn(expression, quadratic=False)
        if not terms.is_linear():
            raise InputError(f"{owner.name}: not linear; to bound a ratio, multiply through by its denominator")
        if not np.isfinite([terms.constant, *terms.linear_coefs]).all():
            raise InputError(f"{owner.name}: a coefficient is not a finite number")
        for variable in terms.linear_vars:
            if variable not in position and variable.model() is not model.model():
                raise InputError(f"{owner.name}: {variable.name} is not a variable of this model; was it built again?")
        places = [position.setdefault(variable, len(position)) for variable in terms.linear_vars]
        return places, list(terms.linear_coefs), float(terms.constant)

    skipped = {id(component) for component in skip}
    constraints = model.component_data_objects(pyo.Constraint, active=True)
    rows = [row for row in constraints if id(row.parent_component()) not in skipped]
    written = [_as_written(row) for row in rows]
    parts = [linear(row, body) for row, (_, body, _, _) in zip(rows, written, strict=True)]
    places, weights, constant = linear(objectives[0], objectives[0].expr)
    sign = 1.0 if objectives[0].sense == pyo.maximize else -1.0
    matrix = sparse.csr_array(
        (
            np.array([weight for part in parts for weight in part[1]], dtype=float),
            np.array([place for part in parts for place in part[0]], dtype=np.int64),
            np.cumsum([0, *(len(part[0]) for part in parts)]),
        ),
        shape=(len(rows), len(position)),
    )
    offsets = np.array([part[2] for part in parts], dtype=float)
    lower = np.array([-np.inf if low is None else low for low, _, _, _ in written], dtype=float) - offsets
    upper = np.array([np.inf if high is None else high for _, _, high, _ in written], dtype=float) - offsets
    orientation = np.array([turn for _, _, _, turn in written], dtype=float)
    gain = np.zeros(len(position))
    gain[places] = sign * np.array(weights, dtype=float)
    return Compiled(list(position), rows, matrix, lower, upper, gain, sign * constant, sign, offsets, orientation)


def _as_written(row: Any) -> tuple[float | None, Any, float | None, float]:
    """(lower, body, upper, orientation). Unlike Pyomo, it takes a side of fixed variables for a bound."""
    sides = row.expr.args
    if len(sides) == 2 and all(map(is_potentially_variable, sides)):
        left, right = sides
        if is_fixed(right):
            bound = generate_standard_repn(right).constant
            return bound if row.equality else None, left, bound, 1.0
        if is_fixed(left):
            bound = generate_standard_repn(left).constant
            return bound, right, bound if row.equality else None, -1.0
    try:
        return row.lb, row.body, row.ub, 1.0
    except ValueError:
        raise InputError(
            f"{row.name}: a bound is not a finite number; write a range with variable ends as two rows"
        ) from None


def dual_suffix(model: Any) -> Any:
    if model.component("dual") is None:
        model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if not isinstance(model.dual, pyo.Suffix):
        return ComponentMap()  # the name means something else to this user
    return model.dual


def set_booleans(model: Any) -> None:
    """Gives transformed Boolean variables the values of their binaries."""
    for variable in model.component_data_objects(pyo.BooleanVar):
        binary = variable.get_associated_binary()
        if binary is not None and binary.value is not None and not variable.fixed:
            variable.set_value(binary.value > 0.5)


def load_values(columns: Iterable[Any], values: Floats) -> None:
    for variable, value in zip(columns, values.tolist(), strict=True):
        if not variable.fixed:
            variable.set_value(value, skip_validation=True)


def solve_pyomo(model: Any, time_limit: float | None = None) -> float:
    """Solves any linear Pyomo model with HiGHS.

    The variables get their values, and for an LP ``model.dual[constraint]`` holds the duals.

    Args:
        model: An LP or a MILP.
        time_limit: Seconds.

    Returns:
        The optimum.

    Raises:
        InputError: The model is not linear.
        Infeasible: It has no solution.
        SolverFailure: It is unbounded, or was not solved.
    """
    dual_suffix(model).clear()
    found = compile_model(model)
    variables = variables_of(found.columns, found.gain)
    bounds = found.lower, found.upper, variables.lower, variables.upper
    program = highs.Program(found.gain, found.matrix, *bounds, variables.integer)
    outcome, _ = solve_cold(program, ("interior point", "primal simplex"), Deadline(time_limit))
    if outcome.status == "infeasible":
        raise Infeasible("the model is infeasible")
    if outcome.status == "unbounded":
        raise highs.Unbounded("the model is unbounded: its objective can be improved without end")
    if outcome.status != "optimal" or outcome.point is None:
        raise highs.SolverFailure(f"HiGHS did not solve the model ({outcome.detail})")
    load_values(found.columns, outcome.point)
    set_booleans(model)
    if not variables.integer.any():
        duals = found.sign * found.orientation * outcome.duals
        dual_suffix(model).update(zip(found.rows, duals.tolist(), strict=True))
    return found.sign * float(found.gain @ outcome.point + found.constant)


def solve_with(model: Any, solver_name: str, deadline: Deadline) -> float:
    """The optimum according to any solver that Pyomo can find. Raises Infeasible if it says that there is none."""
    from pyomo.common.log import LoggingIntercept

    with LoggingIntercept():
        try:
            solver = pyo.SolverFactory(solver_name)
            available = solver.available(exception_flag=False)
        except Exception:  # Pyomo's plugins fail in many ways when their solver is missing
            available = False
        if not available:
            raise InputError(f"solver: Pyomo cannot find {solver_name!r}; install it, or try glpk, cbc or highs")
        *first_tries, last_try = _OPTIONS.get(solver_name, [{}])
        for options in first_tries:
            try:
                return _optimum_by(solver, solver_name, model, options, deadline)
            except OutOfTime:
                raise
            except (Infeasible, highs.SolverFailure):
                continue
        return _optimum_by(solver, solver_name, model, last_try, deadline)


def _optimum_by(solver: Any, name: str, model: Any, options: dict[str, str], deadline: Deadline) -> float:
    seconds, started = int(min(deadline.remaining, 1e6)) + 1, time.monotonic()
    try:
        results = solver.solve(model, load_solutions=False, timelimit=seconds, options=options)
        condition = results.solver.termination_condition
        if condition == pyo.TerminationCondition.optimal:
            model.solutions.load_from(results)
            return float(pyo.value(model.total))
    except Exception as error:  # its text is a command line, or a solver's whole log
        condition = f"it stopped with {type(error).__name__}"
    # Solvers report a time limit in many ways, and Pyomo may kill them first. So the clock decides too.
    if condition == pyo.TerminationCondition.maxTimeLimit or time.monotonic() - started >= 0.9 * seconds:
        raise OutOfTime(f"{name} ran out of time after {seconds:,} s")
    if condition in _NO_OPTIMUM:
        raise Infeasible(f"{name} calls the LP {condition}")
    raise highs.SolverFailure(f"{name} did not solve the LP ({condition})")
