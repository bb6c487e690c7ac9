"""Is someone else's answer feasible and optimal, and if not, where does it lose?"""

from dataclasses import replace
from typing import Any

import numpy as np

from dp.budget import Budget
from dp.evaluation import occupancy
from dp.mdp import MDP
from leadtime.files import policy_in
from leadtime.files.export import exported_model, program_of
from leadtime.files.mdp_file import MDPFile
from leadtime.files.naming import PathLike, about
from leadtime.files.solver_solution import read_flows, solution_text
from leadtime.files.table import Table, open_table
from leadtime.model.dynamics import Dynamics, check_first_order
from leadtime.model.inventory import InventoryModel
from leadtime.model.levels import Levels, level_table, threshold_rule
from leadtime.model.measures import scenario_side
from leadtime.model.reduction import Reduction
from leadtime.model.size import least_states
from leadtime.scenario.schema import Scenario
from leadtime.solving.adoption import adopt, with_best_orders
from leadtime.solving.options import Options, TimeLimit, budget_of
from leadtime.solving.solve import REDUCED_LP_ROWS, fits_kernel, on_grid, solve
from lpmodels.columns import solve_by_columns
from lpmodels.side import Infeasible, Side
from validation.audit import (
    POLICY_TOLERANCE,
    Audit,
    Describe,
    Mistake,
    audit_flow,
    audit_policy,
    audit_values,
)
from validation.proof import Proof, prove

_BLOCKS = 10


def check(source: Scenario | MDP | MDPFile, answer: PathLike, *, time_limit: TimeLimit = None) -> Audit:
    """Judges a file: levels, a decision table, a value table, or a solution of the exported LP."""
    budget, text = budget_of(time_limit), solution_text(answer)
    if not isinstance(source, Scenario):
        mdp, side = program_of(source)
        if text is not None:
            return audit_flow(prove(mdp, side, budget=budget), read_flows(answer, text, mdp))
        is_values, numbers = policy_in.read_mdp_table(open_table(answer, policy_in.COLUMNS), mdp)
        proof = prove(mdp, side, budget=budget)
        with about(answer):
            return audit_values(proof, numbers) if is_values else audit_policy(proof, numbers)
    scenario, _ = on_grid(source, budget)
    if text is not None:
        model = exported_model(scenario)
        return audit_flow(_optimum(model, budget), read_flows(answer, text, model.mdp), _describer(model))
    table = open_table(answer, [*policy_in.COLUMNS, *scenario.waiting_names])
    has_states = table.find("stock", "n") is not None
    if has_states and table.find("decision", "action") is not None:
        return _check_decisions(scenario, table, budget)
    if has_states and table.find("value") is not None:
        model = InventoryModel(Dynamics(scenario))
        values, proof = policy_in.read_values(table, model), _optimum(model, budget)
        with about(answer):
            return audit_values(proof, values, _describer(model))
    levels, order_up_to = policy_in.read_levels(table, scenario)
    if order_up_to is not None:
        with about(answer):
            check_first_order(scenario, order_up_to)
    return check_levels(scenario, levels, order_up_to, time_limit=budget)


def _optimum(model: InventoryModel, budget: Budget) -> Proof:
    return prove(model.mdp, scenario_side(model), budget=budget)


def _describer(model: InventoryModel) -> Describe:
    """Names a state without its promises where they do not matter, so that like mistakes are listed once."""
    if not Options().may_reduce(model.scenario):
        return model.mdp.describe_state

    def describe(state: int) -> str:
        period, label = model.mdp.state_label(state)
        known: Any = label
        return f"period {period}, {replace(known, promised=()) if period else known}"

    return describe


def _make_room(dynamics: Dynamics, stock: int) -> Dynamics:
    """Someone else may order more than is worth considering."""
    allowed = stock if dynamics.scenario.max_stock is None else min(stock, dynamics.scenario.max_stock)
    dynamics.limits = [max(limit, allowed) for limit in dynamics.limits]
    return dynamics


def check_levels(
    scenario: Scenario, levels: Levels, order_up_to: int | None = None, *, time_limit: TimeLimit = None
) -> Audit:
    """Judges levels. Every decision that they leave open is made as well as possible."""
    budget = budget_of(time_limit)
    scenario, _ = on_grid(scenario, budget)
    options, table = Options.smallest(scenario), level_table(scenario, levels)
    dynamics = _make_room(options.dynamics_for(scenario), order_up_to or 0)
    if fits_kernel(scenario, options) and 2 * least_states(dynamics) > REDUCED_LP_ROWS:
        return _check_levels_by_kernel(scenario, levels, order_up_to)
    model = InventoryModel(dynamics)
    mdp, proof, allowed = model.mdp, _optimum(model, budget), threshold_rule(model).allowed(table, table)
    if order_up_to is not None:
        check_first_order(scenario, order_up_to)
        first = slice(0, mdp.first_pair[1])
        allowed[first] = mdp.stages[0].action[first] == order_up_to - scenario.initial_stock
    try:
        best = solve_by_columns(mdp, proof.side, budget, allowed=allowed)
    except Infeasible:  # the audit then names the constraints that the levels break
        best = solve_by_columns(mdp, Side.of([], mdp.n_pairs), budget, allowed=allowed)
    return replace(audit_policy(proof, best.policy, _describer(model)), kind="levels")


def _check_levels_by_kernel(scenario: Scenario, levels: Levels, order_up_to: int | None) -> Audit:
    """Past the MDP's size, the loss is split by freeing the periods a block at a time, last first."""
    optimum, table, problem = (
        solve(scenario, "dp"),
        level_table(scenario, levels),
        Reduction(scenario, order_up_to),
    )
    edges = np.unique(np.linspace(0, scenario.n_periods, _BLOCKS + 1).astype(int))
    bound = np.arange(scenario.n_periods) < edges[:, None]
    profits = [problem.solve(table * fixed, np.where(fixed, table, problem.top)).profit for fixed in bound]
    mistakes = [
        Mistake(
            "period 0",
            f"order up to {order_up_to}",
            f"order up to {optimum.order_up_to}",
            optimum.profit - profits[0],
        )
    ]
    for at, cost in enumerate(-np.diff(profits)):
        mistakes.append(
            Mistake(
                f"periods {edges[at] + 1} to {edges[at + 1]}",
                "these levels",
                "the optimal levels",
                float(cost),
            )
        )
    loss, noise = optimum.profit - profits[-1], POLICY_TOLERANCE * abs(optimum.profit)
    ranked = tuple(sorted((m for m in mistakes if m.cost > noise), key=lambda m: -m.cost))
    optimal = loss <= noise and optimum.certificate.ok
    return Audit("levels", profits[-1], optimum.profit, loss, True, optimal, (), ranked, optimum.certificate)


def _check_decisions(scenario: Scenario, table: Table, budget: Budget) -> Audit:
    plan = policy_in.read_decisions(table, scenario)
    dynamics = Options.smallest(scenario).dynamics_for(scenario) if plan.width == 1 else Dynamics(scenario)
    model = InventoryModel(
        _make_room(dynamics, plan.highest_stock if scenario.capacity is None else 0), every_order=True
    )
    mdp, proof, adopted = model.mdp, _optimum(model, budget), adopt(model, plan)
    # A decision that is not allowed is replaced by the optimal one, so that the rest can still be judged.
    policy = np.where(adopted.illegal[mdp.state_of_pair], proof.policy, adopted.policy)
    if not plan.has_orders:
        chosen = with_best_orders(model, adopted.completed(proof.policy))
        for index in range(len(model.cycles)):
            pairs = mdp.pairs_of(model.ordering_stage(index))
            policy[pairs] = chosen[pairs]
    with about(table.path):
        audit = replace(audit_policy(proof, policy, _describer(model)), kind="decision table")
    broken = np.flatnonzero(adopted.illegal & (mdp.per_state(occupancy(mdp, policy)) > 0))
    if not broken.size:
        return audit
    problem = (
        f"{broken.size:,} decisions are not allowed, the first at {mdp.describe_state(int(broken[0]))}; "
        f"optimal ones stand in for them"
    )
    return replace(audit, feasible=False, optimal=False, problems=(problem, *audit.problems))
