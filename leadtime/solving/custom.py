"""Build the LP in Pyomo, edit it, solve it."""

import copy
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import cloudpickle
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from dp.arrays import Floats
from dp.errors import InputError, TooLarge
from dp.optimum import optimise
from leadtime.engines.engine import Answer, Engine
from leadtime.engines.stored.by_profit import RiskPolicy
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.terms import counterparts, term_values
from leadtime.model.backlog import needs_a_floor
from leadtime.model.dynamics import Dynamics
from leadtime.model.goal import PROFIT, Goal, OwnMeasure, Term
from leadtime.model.measures import all_measures
from leadtime.model.options import QUICK, Method, Options, TimeLimit, deadline_of
from leadtime.model.problem import Problem, Source
from leadtime.model.stock_limit import stock_limits
from leadtime.model.stock_range import StockRange
from leadtime.results.solution import Solution
from leadtime.scenario.constraints import RISK_MEASURES, Constraint, naming_risk
from leadtime.scenario.schema import Scenario
from leadtime.solving.general.problem import MDPProblem, MDPSource, is_general, measure_of
from leadtime.solving.general.pyomo_model import MDPModel
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.grid import on_grid
from leadtime.solving.solver import Solver, solution_of
from lpmodels.conflicts import ConstraintsConflict
from lpmodels.editable import FLOWS_UNASKED, Editable, Edits
from lpmodels.pyomo_models import MAX_PYOMO_PAIRS
from lpmodels.side import Side
from validation.proof import Proof


@dataclass(eq=False)
class _Built:
    """What a model was built from. It may hold a user's lambdas and local classes, hence cloudpickle."""

    problem: Problem
    inventory: InventoryModel | None  # that of the flows
    terms: dict[Hashable, Term] = field(default_factory=dict)  # by key in `model.expected`

    def __getstate__(self) -> Any:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def __deepcopy__(self, memo: Any) -> "_Built":
        return _Built(self.problem, self.inventory, copy.copy(self.terms))


@dataclass(frozen=True, eq=False)
class _Reading:
    problem: Problem
    edits: Edits
    rows: list[int]  # for each row of the problem's goal, its place among the edits' rows


@dataclass(frozen=True, eq=False)
class _Origin:
    built: _Built
    editable: Editable

    def add(self, key: Hashable, term: Term) -> Any:
        inventory = self.built.inventory
        variable = self.editable.add_measure(
            key, None if inventory is None or term.risk else term_values(inventory, term)
        )
        self.built.terms[key] = term
        return variable

    def problem_in(self, model: Any) -> Problem:
        return _origin_of(model).read().problem

    def read(self) -> _Reading:
        """The scenario's constraints stay the scenario's while their rows are as built; all else is an edit."""
        edits, problem, n_flows = self.editable.edits(), self.built.problem, self.editable.n_flows
        keys, side = list(self.built.terms), edits.side
        place = {id(row): index for index, row in enumerate(edits.rows)}
        kept = {}
        for constraint in problem.scenario.single_constraints:
            row = (
                place.get(id(self.editable.model.limits[constraint.name])) if self._has_limit(constraint.name) else None
            )
            if row is not None and edits.is_bound_on(
                row, n_flows + keys.index(constraint.name), constraint.min, constraint.max
            ):
                kept[row] = constraint
        others = [row for row in range(len(side.names)) if row not in kept]
        side, gain = self._with_stale_measures_as_flows(side.rows(others), edits.gain)
        used = (abs(side.on_pairs).sum(axis=0) > 0) | (gain != 0)
        has_flows = bool(used[:n_flows].any())
        used[:n_flows], used[n_flows] = has_flows, True
        # Without flows, only the engine can total a measure of the user's, so it must know of all of them.
        is_for_engine = np.array([term.own is not None and not n_flows for term in self.built.terms.values()])
        used[n_flows:] |= is_for_engine
        terms = tuple(term for term, is_used in zip(self.built.terms.values(), used[n_flows:], strict=True) if is_used)
        goal = Goal(terms, side.on(used), gain[used], edits.minimise, self.built.inventory if has_flows else None)
        scenario = problem.scenario.replace(constraints=_as_stated(problem.scenario, list(kept.values())))
        is_edited = is_for_engine.any() or not (goal.keeps_objective and side.is_empty)
        return _Reading(replace(problem, scenario=scenario, edits=goal if is_edited else None), edits, [*kept, *others])

    def _with_stale_measures_as_flows(self, side: Side, gain: Floats) -> tuple[Side, Floats]:
        """A function that has changed since it was added still means what its row in ``model.definition`` says."""
        if self.built.inventory is None:
            return side, gain
        matrix = sparse.vstack([side.on_pairs, sparse.csr_array(gain[None, :])], format="csr")
        for column, term in enumerate(self.built.terms.values(), start=self.editable.n_flows):
            if term.own is not None and matrix[:, [column]].count_nonzero() and term.own.has_changed():
                as_flows = np.pad(term.own.values, (0, len(self.built.terms)))
                as_flows[column] = -1.0
                matrix = matrix + matrix[:, [column]] @ sparse.csr_array(as_flows[None, :])
        return replace(side, on_pairs=matrix[:-1]), matrix[[-1]].toarray()[0]

    def _has_limit(self, name: str) -> bool:
        limits = self.editable.model.component("limits")
        return limits is not None and name in limits


def build(scenario: Source | MDPSource, *, flows: bool | None = None, dynamics: type[Dynamics] | None = None) -> Any:
    """The scenario's LP as a Pyomo ConcreteModel, to edit and pass to ``solve_model`` or to any study.

    ``model.expected`` has the named measures, ``model.limits`` the scenario's constraints and
    ``model.profit`` the objective. With ``flows`` (the default for small models) the model also has
    ``model.flow[period, state, action]`` over ``model.pairs``. Without, it works at any size. For a general MDP
    the objective is ``model.total``.

    Args:
        scenario: A scenario or a general MDP; or a problem or a solution, whose constraints are kept.
        flows: Whether to make a variable for each state and action; by default, for small models.
        dynamics: A subclass of Dynamics with rules of your own.

    Returns:
        A Pyomo ConcreteModel.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
    """
    if is_general(scenario):
        if dynamics is not None:
            raise InputError("dynamics: they change a scenario's rules; a general MDP has none")
        return MDPModel(MDPProblem.of(scenario).without_risk("build"), flows).model
    problem = Problem.of(scenario, dynamics)
    if problem.edits is not None:
        raise InputError("scenario: it has Pyomo edits already; go on editing the model that they came from")
    problem, inventory = on_grid(problem, None, replace(QUICK, stored=bool(flows), keeps_periods=True)), None
    if flows and problem.scenario.is_average:
        raise InputError("flows: not available for an average per cycle; edit the measures, or see primal_model")
    if flows is not False and not problem.scenario.is_average and (flows or not problem.has_risk):
        try:
            limit = MAX_PYOMO_PAIRS if flows else FLOWS_UNASKED
            inventory = InventoryModel(_range_of(problem).dynamics(problem), every_order=True, max_pairs=limit)
        except TooLarge as error:
            if flows:
                raise TooLarge(
                    f"flows: {error}; without flows, add_measure and the named measures still work"
                ) from None
    origin = _Origin(_Built(problem, inventory), Editable(None if inventory is None else inventory.mdp))
    model = origin.editable.model
    model.profit = pyo.Objective(expr=origin.add("profit", PROFIT), sense=pyo.maximize)
    for name, customer in all_measures(problem.scenario, problem.watched):
        origin.add(name if customer is None else (name, customer), Term(name, customer))
    model.limits = pyo.Constraint(pyo.Any)
    for constraint in problem.scenario.single_constraints:
        if constraint.name not in model.limits:
            value = origin.add(constraint.name, Term.of(constraint))
            model.limits[constraint.name] = (constraint.min, value, constraint.max)
    model._leadtime = origin
    return model


def _range_of(problem: Problem) -> StockRange:
    """Edits may reward buying ahead, so a model is built with room for the rest of the horizon."""
    if needs_a_floor(problem.scenario):
        return StockRange.with_a_floor(problem.scenario).doubled(problem.scenario)
    certain = problem.goal.allows_no_exception
    return StockRange(tuple(stock_limits(problem.scenario, edited=True, certain=certain)), True)


def _origin_of(model: Any) -> _Origin:
    origin = getattr(model, "_leadtime", None)
    if not isinstance(origin, _Origin) or origin.editable.model is not model:
        raise InputError("model: expected a model from leadtime.build")
    return origin


def add_measure(model: Any, name: str, value: Callable[..., float]) -> Any:
    """Adds a measure of your own to a Pyomo model, as ``model.expected[name]``.

    Args:
        model: From ``build``.
        name: The measure's name.
        value: Gives what ``(period, state, action)`` adds to the measure. If the model is too large to store, it may
            not read the promises or any further state, nor the stock for a replenishment. For a general MDP it is a
            function as ``mdp_constraint`` takes it.

    Returns:
        The Pyomo variable for the measure's expected total.

    Raises:
        InputError: The name is taken, or the model is not from ``build``.
    """
    if (general := MDPModel.behind(model)) is not None:
        return general.add(name, measure_of(general.mdp, value, name))
    origin = _origin_of(model)
    if origin.built.inventory is None:
        dynamics = _range_of(origin.built.problem).dynamics(origin.built.problem)
        return origin.add(name, Term(name, own=OwnMeasure.sampled(name, value, dynamics)))
    return origin.add(name, Term(name, own=OwnMeasure.of(name, value, origin.built.inventory)))


def risk_measure(model: Any, measure: str, *, level: float | None = None, share: float | None = None) -> Any:
    """Adds a measure of risk to a Pyomo model, as ``model.expected[measure, figure]``.

    A ``cvar`` may be maximised or have a minimum, and a ``profit_below`` may be minimised or have a maximum. Neither is
    a sum of the model's flows, so only ``solve_model`` knows what it means.

    Args:
        model: From ``build``.
        measure: "profit_below" or "cvar".
        level: For ``profit_below``, the profit that a run should reach.
        share: For ``cvar``, the share of the worst runs whose mean profit it is.

    Returns:
        The Pyomo variable for the measure.

    Raises:
        InputError: An argument is wrong, or the model is not from ``build``.

    Example:
        >>> import leadtime
        >>> model = leadtime.build(leadtime.load("examples/paper.toml"), flows=False)
        >>> model.profit.expr += leadtime.risk_measure(model, "cvar", share=0.25)
        >>> round(leadtime.solve_model(model).objective, 1)
        589.8
    """
    if is_general(model):
        raise InputError("model: for a general MDP, pass the model and a Constraint on risk to solve_mdp")
    origin, name = _origin_of(model), str(measure).strip().lower()
    if name not in RISK_MEASURES:
        raise InputError(f"measure: {measure!r} is neither {' nor '.join(RISK_MEASURES)}")
    term = Term.of(naming_risk(name, level, share))
    key = name, term.figure
    return model.expected[key] if key in origin.built.terms else origin.add(key, term)


def solve_model(model: Any, method: Method = "both", *, time_limit: TimeLimit = None) -> Solution | MDPSolution:
    """Solves an edited model with the usual certificate, and writes its values and ``model.dual``.

    ``profit`` is the objective if that is the profit plus terms of your own. Otherwise it is the
    policy's expected profit, and the certificate is about ``objective``.

    Args:
        model: From ``build``, with your edits.
        method: "both" checks dynamic programming against the LP; "dp" or "lp" uses one; "bounds" gives a policy and a
            bound at any size.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        The solution; for a general MDP, an MDPSolution.

    Raises:
        InputError: An edit is not linear, or changes the MDP's own rows.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found, or the model is unbounded.

    Example:
        >>> import leadtime
        >>> import pyomo.environ as pyo
        >>> model = leadtime.build(leadtime.load("examples/paper.toml"), flows=False)
        >>> model.service = pyo.Constraint(expr=model.expected["fill_rate", "short"] >= 0.99)
        >>> solution = leadtime.solve_model(model)
        >>> round(solution.fill_rates["short"], 4), solution.certificate.ok
        (0.99, True)
    """
    if (general := MDPModel.behind(model)) is not None:
        return general.solve(method, time_limit)
    origin = _origin_of(model)
    origin.editable.forget_duals()
    reading, has_flows = origin.read(), origin.built.inventory is not None
    problem, names = reading.problem, reading.edits.side.names
    options = Options(method, "full" if has_flows else "auto", every_order=has_flows, bounds_if_late=True)
    stock = _range_of(origin.built.problem)
    if problem.goal.layout is None:
        stock = stock.at_least(problem.scenario, StockRange.first(problem).limits)
    try:
        answer, engine = Solver(problem, options, deadline_of(time_limit), stock).answer()
    except ConstraintsConflict as error:
        rows = [reading.rows[conflict.row] for conflict in error.conflicts]
        renamed = (replace(c, name=names[row], row=row) for c, row in zip(error.conflicts, rows, strict=True))
        raise ConstraintsConflict(tuple(renamed), error.smallest, error.scope) from None
    solution = solution_of(answer, engine, options)
    totals = {key: _total(solution, term) for key, term in origin.built.terms.items()}
    notes = _write_back(origin, reading, answer, engine, np.array(list(totals.values())))
    results = sorted(zip(reading.rows, solution.constraints, strict=True), key=lambda placed: placed[0])
    return replace(
        solution,
        objective=solution.profit if solution.objective is None else solution.objective,
        constraints=tuple(replace(result, name=names[row]) for row, result in results),
        custom_measures={term.name: totals[key] for key, term in origin.built.terms.items() if term.own},
        evidence=solution.certificate.extended(notes=notes),
    )


def _as_stated(scenario: Scenario, kept: list[Constraint]) -> list[Constraint]:
    """Some of a scenario's single constraints. A ``cycle = "each"`` is put back where all of its own are there."""
    found = []
    for stated in scenario.constraints:
        singles = scenario.spelt_out(stated)
        found += [stated] if all(single in kept for single in singles) else [each for each in singles if each in kept]
    return found


def _total(solution: Solution, term: Term) -> float:
    if term == PROFIT:
        return solution.profit - solution.added_profit
    if term.risk:
        return term.risk.of(solution.plan.distribution) if isinstance(solution.plan, RiskPolicy) else math.nan
    if term.is_measure:
        return solution.measure(term.name, term.customer, term.cycle)
    if term.own is not None and term.own.layout is None:
        return solution.custom_measures[term.name]
    table = solution._with_the_same_totals()
    if term.own is not None and term.own.layout is not None:
        is_on_other_range = table.model.dynamics.limits != term.own.layout.dynamics.limits
        if is_on_other_range and term.own.has_changed():
            return float(term.own.values[counterparts(table.model, term.own.layout)] @ table.flow)
    return float(term_values(table.model, term) @ table.flow)


def _write_back(origin: _Origin, reading: _Reading, answer: Answer, engine: Engine, totals: Floats) -> tuple[str, ...]:
    """Gives the model's variables and rows their values and duals. Returns notes on what it cannot hold."""
    built, goal = origin.built.inventory, reading.problem.goal
    proof = answer.proof if isinstance(engine, StoredEngine) else None  # only that MDP has the model's pairs
    if proof is None:
        shown = np.array([result.shadow_price for result in answer.constraints], dtype=float)
        prices = -shown if goal.minimise else shown
    else:
        prices = proof.usable_prices
    in_model_order = prices[np.argsort(reading.rows)] if len(prices) else prices
    point = np.zeros(0) if answer.point is None else answer.point
    if built is None:
        origin.editable.load(reading.edits, np.zeros(0), totals, point, in_model_order, None)
        return ()
    assert isinstance(engine, StoredEngine)
    pair, values = counterparts(built, engine.model), None
    flow = answer.policy.on_average.flow if isinstance(answer.policy, RiskPolicy) else cast(Proof, proof).flow
    if proof is not None and not np.isnan(prices).any():
        priced = optimise(engine.mdp, engine.side.priced(engine.mdp.reward, prices)).values
        values = priced[engine.mdp.state_of_pair[pair[built.mdp.first_pair[:-1]]]]
        # A rate of 1 was solved as "no misses"; in the user's form its price also falls on the rate's own flows.
        values = None if any(term.missed for term in goal.terms) else values
    origin.editable.load(reading.edits, flow[pair], totals, point, in_model_order, values)
    if np.delete(flow, pair).any():
        top = max(built.dynamics.limits)
        return (f"The policy may order past stock {top:,}, where model.flow has no variables to show it.",)
    return ()
