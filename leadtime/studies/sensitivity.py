"""How the best profit moves with each figure of a scenario, and with its capacity."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Ints
from dp.deadline import Deadline
from dp.errors import InputError
from leadtime.engines.fluid.engine import upper_bound
from leadtime.model.options import TimeLimit
from leadtime.model.problem import Source
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario
from leadtime.solving.solve import optimum_of, quick_like, solver_for, solver_for_study
from leadtime.studies.robustness import Robustness, standard_beliefs
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.tabular import Tabular

SHARE = 0.1  # by which each figure is varied


def sensitivity_of(solution: Solution, known: Robustness | None, deadline: Deadline) -> dict[str, tuple[float, float]]:
    """By figure, the change when it is lower and when it is higher. NaN where there is no answer in time.

    ``known`` has the optima for all but the capacity. A bounded solution has none, and gets the change in its bound.
    """
    scenario, changes = solution.scenario, {}
    before = solution.certificate.bound if known is None else known.optimal_profit
    if scenario.capacity is not None:
        capacities = np.array(scenario.capacity)
        step = scenario.pack_size * max(1, round(SHARE * capacities.mean() / scenario.pack_size))
        lower, higher = (_with_capacity(solution, capacities + by, deadline) for by in (-step, step))
        changes[f"capacity (by {step:,})"] = lower - before, higher - before
    beliefs = standard_beliefs(scenario, SHARE)
    if known is None:
        gains = {name: _best(solution, belief, deadline) - before for name, belief in beliefs.items()}
    else:
        gains = {policy.belief: policy.believed_profit - before for policy in known.plans}
    for name in dict.fromkeys(belief.rpartition(" ")[0] for belief in beliefs):
        if_lower, if_higher = (gains.get(f"{name} {change:+.0%}", math.nan) for change in (-SHARE, SHARE))
        changes[name.replace(".", " ").replace("_", " ")] = if_lower, if_higher
    return changes


def _with_capacity(solution: Solution, capacities: Ints, deadline: Deadline) -> float:
    try:
        scenario = solution.scenario.replace(capacity=np.maximum(0, capacities).tolist())
    except InputError:  # too little for the opening promises
        return math.nan
    return _best(solution, scenario, deadline)


def _best(solution: Solution, scenario: Scenario, deadline: Deadline) -> float:
    if deadline.expired:
        return math.nan
    try:
        problem = replace(solution.problem.with_scenario(scenario), grid=solution.problem.grid)
        if solution.is_simulated:
            return upper_bound(problem, solution.options.order_up_to)
        found = solver_for(problem, quick_like(solution), deadline).solve()
    except (InputError, Infeasible, SolverFailure):
        return math.nan
    return found.profit if found.certificate.ok else math.nan


@dataclass(frozen=True)
class CapacityWorth(Tabular):
    """What more capacity would earn.

    Attributes:
        units: How many more in every cycle: 1, or the fewest that allow a larger order.
        gain: What they add to the profit.
        is_exact: False if it is the difference of two bounds, or if either answer is unproven.
    """

    units: int
    gain: float
    is_exact: bool

    def __str__(self) -> str:
        about, gain = "" if self.is_exact else "about ", round(self.gain, 2) + 0.0
        if self.units == 1:
            return f"One more unit of capacity in every cycle is worth {about}{gain:,.2f}."
        return f"The {self.units} more units of capacity that a larger order needs are worth {about}{gain:,.2f}."


def capacity_worth(source: Source, *, time_limit: TimeLimit = None) -> CapacityWorth:
    """Finds what more capacity would earn, by solving again with more in every cycle.

    Args:
        source: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        The units added, and the gain.

    Raises:
        InputError: There is no capacity to raise.
        SolverFailure: No answer was found in time.
    """
    solver = solver_for_study(source, time_limit)
    problem, scenario = solver.problem, solver.problem.scenario
    problem.require_profit("capacity_worth")
    if scenario.capacity is None:
        raise InputError("capacity: there is none, so more of it is worth nothing")
    before, capacities = optimum_of(source, solver), np.array(scenario.capacity)
    larger = np.maximum(scenario.smallest_order, (capacities // scenario.pack_size + 1) * scenario.pack_size)
    units = int((larger - capacities).min())
    wider = replace(problem.with_scenario(scenario.replace(capacity=(capacities + units).tolist())), grid=problem.grid)
    if before.is_simulated:
        return CapacityWorth(units, upper_bound(wider, solver.options.order_up_to) - before.certificate.bound, False)
    after = solver_for(wider, quick_like(before), solver.deadline).solve()
    return CapacityWorth(units, after.profit - before.profit, before.certificate.ok and after.certificate.ok)
