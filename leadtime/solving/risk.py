"""Solves a problem whose goal names a measure of risk: on the stored MDP, with the profit so far in its states."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from dp.errors import InputError, TooLarge, counted
from dp.profit_so_far import TooManyProfits, WithProfit, with_profit_so_far
from leadtime.engines.engine import Answer, Task
from leadtime.engines.shadow_prices import constraint_results, name_of_the_objective
from leadtime.engines.stored.by_profit import RiskPolicy
from leadtime.engines.stored.cash import units_of_money, with_cash_by_outcome
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.stored.terms import goal_on_pairs
from leadtime.model.goal import PROFIT, Goal
from leadtime.model.levels import level_table
from leadtime.model.problem import Problem
from leadtime.model.stock_range import spare_units_only_lose_money
from lpmodels.tails import RiskProgram
from validation.proof import with_kinks
from validation.risk import prove_with_risk

_GROWTH = 3.5  # the pairs grow at least with about this power of the periods
_KINK_STATES = 300_000  # past this, the two sides of a kink would take too long to find

# A frontier solves one engine's model many times. They are kept by the levels that were imposed.
_built: WeakKeyDictionary[StoredEngine, dict[bytes, tuple[WithProfit, WithProfit]]] = WeakKeyDictionary()


def solve_with_risk(engine: StoredEngine, task: Task) -> Answer:
    """As ``Engine.solve``. Raises ConstraintsConflict if no policy in the engine's range meets the constraints."""
    goal, options, scenario = task.goal or engine.problem.goal, task.options, engine.problem.scenario
    if options.deterministic:
        raise InputError("deterministic: not available together with a limit on risk")
    assert options.method != "bounds"
    on_pairs = goal_on_pairs(engine.model, goal)  # it has no amounts for the measures of risk
    columns = [goal.column(term) for term in goal.terms if term.risk]
    measures = [term.risk for term in goal.terms if term.risk]
    on_rows = goal.side.on_pairs[:, columns].toarray()
    program = RiskProgram(on_pairs.mdp(goal).reward, on_pairs.side(goal), measures, goal.gain[columns], on_rows)

    found = prove_with_risk(program, _models(engine, task), options.method, task.deadline)
    proof, policy = found.proof, RiskPolicy(engine.model, found)
    if options.find_kinks and proof.mdp.n_states <= _KINK_STATES:
        proof = with_kinks(proof, task.deadline)
    certificate = proof.certificate.extended(*engine.checks_of_the_range(policy.on_average.flow))
    totals = on_pairs.columns(policy.on_average.flow)
    totals[columns] = [measure.of(found.distribution) for measure in measures]
    sign, objective = -1.0 if goal.minimise else 1.0, name_of_the_objective(goal, scenario)
    return Answer(
        policy,
        proof.objective,
        proof.method,
        certificate,
        constraint_results(proof.side, found.activity, proof.prices, proof.kinks, sign, objective, goal.rate_rows),
        totals,
        np.zeros(0) if proof.point is None else proof.point,
        certificate.bound if spare_units_only_lose_money(engine.problem, engine.stock, goal, options) else None,
    )


def _models(engine: StoredEngine, task: Task) -> tuple[WithProfit, WithProfit]:
    model, levels = engine.model, task.options.levels
    table = None if levels is None else level_table(model.scenario, levels)
    built, key = _built.setdefault(engine, {}), b"" if table is None else table.tobytes()
    if key not in built:
        task.deadline.report("adding the profit so far to the states")
        allowed = None if table is None else engine.allowed_between(table, table)
        try:
            built[key] = with_profit_so_far(with_cash_by_outcome(model), allowed, units_of_money(model))
        except TooManyProfits as error:
            raise TooManyForRisk(f"{error}; {_what_would_fit(engine.problem, error)}") from None
        except TooLarge as error:
            raise TooManyForRisk(str(error)) from None
    return built[key]


class TooManyForRisk(TooLarge):
    """No other engine could help, so the solver passes this refusal on as it is."""


def _what_would_fit(problem: Problem, error: TooManyProfits) -> str:
    scenario = problem.scenario
    # The forecast of the pairs is on the low side.
    share = (error.limit / (3 * error.pairs)) ** (1 / _GROWTH)
    sizes = []
    if periods := int(share * scenario.n_periods):
        sizes.append(counted(periods, "period"))
    if cycles := int(share**2 * scenario.n_cycles):
        sizes.append(counted(cycles, "cycle"))
    fitting = f"about {' or '.join(sizes)} would fit, so " if sizes else ""
    return f"{fitting}count stock and orders in larger lots, or use rounder prices and no discount"


def for_the_best_cvar(problem: Problem, share: float) -> Problem:
    """The problem with the CVaR as its objective, under all its constraints."""
    edits = problem.edits or Goal.plain()
    if not edits.keeps_objective or edits.side.variables.gain.any():
        raise InputError("maximise: the Pyomo model has an objective of its own; put risk_measure into that instead")
    term = replace(PROFIT, name="cvar", figure=share)
    return replace(problem, edits=edits.with_term(term).tilted(0.0, term, 1.0))


def without_risk(problem: Problem) -> Problem:
    """The problem without the rows that name a measure of risk, and for the best mean if its objective names one."""
    if not problem.has_risk:
        return problem
    kept, edits = [each for each in problem.scenario.constraints if each.figure is None], problem.edits
    if edits is not None and edits.has_risk:
        is_risk = np.append(np.zeros(edits.n_flows, dtype=bool), [term.risk is not None for term in edits.terms])
        rows = np.flatnonzero(abs(edits.side.on_pairs) @ is_risk == 0).tolist()
        gain, minimise = edits.gain, edits.minimise
        if gain[is_risk].any():
            gain, minimise = 1.0 * (np.arange(len(gain)) == edits.column(PROFIT)), False
        terms = tuple(term for term in edits.terms if term.risk is None)
        edits = Goal(terms, edits.side.rows(rows).on(~is_risk), gain[~is_risk], minimise, edits.layout)
        edits = None if edits.keeps_objective and edits.side.is_empty else edits
    return replace(problem, scenario=problem.scenario.replace(constraints=kept), edits=edits)
