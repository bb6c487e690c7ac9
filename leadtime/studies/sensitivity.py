"""How the best profit moves with each figure of a scenario."""

import math
from dataclasses import replace

import numpy as np

from dp.arrays import Ints
from dp.budget import Budget
from dp.errors import InputError
from leadtime.engines.fluid.engine import upper_bound
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario
from leadtime.solving.solve import quick_like, solver_for
from leadtime.studies.robustness import Robustness, standard_beliefs
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible

SHARE = 0.1  # by which each figure is varied


def sensitivity_of(solution: Solution, known: Robustness | None, budget: Budget) -> dict[str, tuple[float, float]]:
    """By figure, the change when it is lower and when it is higher. NaN where there is no answer in time.

    ``known`` has the optima for all but the capacity. A bounded solution has none, and gets the change in its bound.
    """
    scenario, changes = solution.scenario, {}
    before = solution.certificate.bound if known is None else known.optimal_profit
    if scenario.capacity is not None:
        capacities = np.array(scenario.capacity)
        step = scenario.pack_size * max(1, round(SHARE * capacities.mean() / scenario.pack_size))
        lower, higher = (_with_capacity(solution, capacities + by, budget) for by in (-step, step))
        changes[f"capacity (by {step:,})"] = lower - before, higher - before
    beliefs = standard_beliefs(scenario, SHARE)
    if known is None:
        gains = {name: _best(solution, belief, budget) - before for name, belief in beliefs.items()}
    else:
        gains = {plan.belief: plan.believed_profit - before for plan in known.plans}
    for name in dict.fromkeys(belief.rpartition(" ")[0] for belief in beliefs):
        if_lower, if_higher = (gains.get(f"{name} {change:+.0%}", math.nan) for change in (-SHARE, SHARE))
        changes[name.replace(".", " ").replace("_", " ")] = if_lower, if_higher
    return changes


def _with_capacity(solution: Solution, capacities: Ints, budget: Budget) -> float:
    try:
        scenario = solution.scenario.replace(capacity=np.maximum(0, capacities).tolist())
    except InputError:  # too little for the opening promises
        return math.nan
    return _best(solution, scenario, budget)


def _best(solution: Solution, scenario: Scenario, budget: Budget) -> float:
    if budget.expired:
        return math.nan
    try:
        problem = replace(solution.problem.with_scenario(scenario), grid=solution.problem.grid)
        if solution.is_simulated:
            return upper_bound(problem, solution.options.order_up_to)
        found = solver_for(problem, quick_like(solution), budget).solve()
    except (InputError, Infeasible, SolverFailure):
        return math.nan
    return found.profit if found.certificate.ok else math.nan
