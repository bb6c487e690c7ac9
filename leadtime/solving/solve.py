"""Picks the model and the method for a scenario, and solves it."""

from dataclasses import replace
from functools import partial

import numpy as np

from dp.arrays import Bools, Floats
from dp.budget import Budget
from dp.errors import InputError
from leadtime.model.dynamics import Dynamics, check_first_order
from leadtime.model.inventory import InventoryModel
from leadtime.model.levels import Levels, level_table, threshold_rule
from leadtime.model.measures import scenario_side
from leadtime.model.reduction import Reduction
from leadtime.model.size import MAX_PERIODS_IN_ALL
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.schema import Scenario
from leadtime.solving.absolute import prove_absolutely
from leadtime.solving.grid import choose_grid
from leadtime.solving.level_plan import LevelPlan
from leadtime.solving.options import ModelKind, Options, TimeLimit, budget_of
from leadtime.solving.shadow_prices import constraint_results
from leadtime.solving.solution import Discretisation, Solution
from leadtime.solving.table_plan import TablePlan
from lpmodels.occupancy import Start
from validation.certificate import Certificate, Check
from validation.proof import Method, Proof, prove

# Beyond this the reduction's LP takes several seconds and gigabytes, and its own bound a fraction of one.
REDUCED_LP_ROWS = 600_000


def solve(
    scenario: Scenario,
    method: Method = "both",
    *,
    model: ModelKind = "auto",
    start: Start = "auto",
    levels: Levels | None = None,
    order_up_to: int | None = None,
    deterministic: bool = False,
    dynamics: type[Dynamics] | None = None,
    time_limit: TimeLimit = None,
) -> Solution:
    """The optimal policy, with its certificate.

    ``levels`` imposes rationing levels and ``order_up_to`` the first order; all else is still optimised.
    ``deterministic`` forbids the randomising that constraints may call for. ``dynamics`` is a subclass of
    Dynamics. Raises InputError, ConstraintsConflict, or SolverFailure if no feasible policy was found.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario: expected a Scenario, not {type(scenario).__name__}; see leadtime.load")
    options, budget = (
        Options(method, model, start, levels, order_up_to, deterministic, dynamics),
        budget_of(time_limit),
    )
    scenario, grid = on_grid(scenario, budget, options)
    solution = _solve(scenario, options, budget)
    return solution if grid is None else replace(solution, discretisation=grid)


def on_grid(
    scenario: Scenario, budget: Budget | None = None, options: Options | None = None
) -> tuple[Scenario, Discretisation | None]:
    """The scenario with its periods chosen, if its rates leave them open."""
    if not scenario.needs_grid:
        return scenario, None
    limit = budget_of(budget)
    base = Options("dp") if options is None else Options("dp", options.model, dynamics=options.dynamics)
    return choose_grid(scenario, lambda s, pairs: _solve(s, replace(base, max_pairs=pairs), limit).profit, limit)


def _solve(scenario: Scenario, options: Options, budget: Budget) -> Solution:
    if fits_kernel(scenario, options):
        periods = scenario.n_periods * scenario.n_cycles
        rows = 0 if options.method == "dp" else 2 * (stock_limits(scenario)[0] + 1) * periods
        past_lp = options.method == "both" and (rows > REDUCED_LP_ROWS or periods > MAX_PERIODS_IN_ALL)
        if options.method == "dp" or past_lp:
            notes = (
                (f"The LP was not solved: it has {rows:,} rows, and over {REDUCED_LP_ROWS:,} are not tried unasked.",)
                if past_lp
                else ()
            )
            if solution := _solve_by_kernel(scenario, options, budget, notes):
                return solution
    return solve_on_mdp(scenario, options, budget)


def fits_kernel(scenario: Scenario, options: Options) -> bool:
    return options.may_reduce(scenario) and not scenario.constraints and not scenario.is_infinite


def _solve_by_kernel(scenario: Scenario, options: Options, budget: Budget, notes: tuple[str, ...]) -> Solution | None:
    """None where one level per period cannot describe the answer."""
    levels = None if options.levels is None else level_table(scenario, options.levels)
    if options.order_up_to is not None:
        check_first_order(scenario, options.order_up_to)
    problem = Reduction(scenario, options.order_up_to)
    answer = problem.solve(levels, levels, budget)
    if answer.levels.min(initial=0) < 0:
        return None
    plan = LevelPlan(problem, answer, notes)
    return Solution(scenario, answer.profit, "backward induction on the O(TN) reduction", plan, options)


def solve_on_mdp(scenario: Scenario, options: Options, budget: Budget | None = None) -> Solution:
    budget = budget_of(budget)
    budget.report("building the model")
    model = InventoryModel(options.dynamics_for(scenario), max_pairs=options.max_pairs)
    mdp, side, allowed = model.mdp, scenario_side(model), None
    if options.levels is not None:
        table = level_table(scenario, options.levels)
        allowed = threshold_rule(model).allowed(table, table)
        mdp, side = mdp.restricted(allowed), side.on(allowed)
    how = partial(prove, method=options.method, start=options.start, deterministic=options.deterministic, budget=budget)
    proof, allowed = prove_absolutely(model, mdp, side, allowed, how)
    return solution_of(model, proof, options, allowed)


def solution_of(model: InventoryModel, proof: Proof, options: Options, allowed: Bools | None = None) -> Solution:
    """``allowed`` marks the model's pairs that the proof's MDP kept."""

    def on_model(per_pair: Floats) -> Floats:
        if allowed is None:
            return per_pair
        spread = np.zeros(len(allowed))
        spread[allowed] = per_pair
        return spread

    flow = on_model(proof.flow)
    plan = TablePlan(model, on_model(proof.policy), flow, _with_stock_check(model, flow, proof.certificate))
    method = f"{proof.method} on the {'O(TN) reduction' if model.dynamics.is_reduced else 'full model'}"
    return Solution(model.scenario, proof.objective, method, plan, options, constraint_results(proof))


def _with_stock_check(model: InventoryModel, flow: Floats, certificate: Certificate) -> Certificate:
    """Constraints and edits can reward stock that never sells; the model's own limit must not be what stops it."""
    dynamics = model.dynamics
    if not dynamics.limit_is_assumed:
        return certificate
    at_limit = 0.0
    for index, cycle in enumerate(model.cycles):
        after = cycle.states.states[cycle.ordering.target]
        owed_later = 0 if model.scenario.capacity is None else after[:, 1:].sum(axis=1)
        chosen = cycle.ordering.quantity > 0 if index or dynamics.order_up_to is None else False
        stopped = (after[:, 0] - owed_later >= dynamics.limits[index]) & chosen
        stopped &= after[:, 0] > 0
        at_limit += float(flow[model.mdp.pairs_of(model.ordering_stage(index))] @ stopped)
    check = Check("stock_limit_reached", at_limit, 1e-9, f"stock {dynamics.limits[0]}")
    advice = ("The policy orders all that the model allows, so more might be better: set max_stock.",)
    return certificate.extended(check, notes=() if check.ok else advice)
