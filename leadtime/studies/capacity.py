"""What more capacity would earn."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Ints
from dp.budget import Budget
from dp.errors import InputError
from leadtime.problem.options import Method, TimeLimit
from leadtime.problem.problem import Source
from leadtime.results.solution import Solution
from leadtime.solving.solve import optimum_of, quick_like, solver_for
from leadtime.solving.solver import Solver
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.tabular import Tabular


@dataclass(frozen=True)
class CapacityWorth(Tabular):
    """``units`` more in every cycle earn ``gain`` more. It is 1, or the fewest that allow a larger order."""

    units: int
    gain: float
    is_exact: bool  # False: the difference of two upper bounds, or of two answers that the time limit stopped

    def __str__(self) -> str:
        about, gain = "" if self.is_exact else "about ", round(self.gain, 2) + 0.0
        if self.units == 1:
            return f"One more unit of capacity in every cycle is worth {about}{gain:,.2f}."
        return f"The {self.units} more units of capacity that a larger order needs are worth {about}{gain:,.2f}."


def capacity_worth(source: Source, *, time_limit: TimeLimit = None) -> CapacityWorth:
    """Solves again with more capacity in every cycle. Raises InputError if there is no capacity to raise."""
    solver = solver_for(source, quick_like(source), time_limit)
    problem, scenario = solver.problem, solver.problem.scenario
    problem.require_profit("capacity_worth")
    if scenario.capacity is None:
        raise InputError("capacity: there is none, so more of it is worth nothing")
    before, capacities = optimum_of(source, solver), np.array(scenario.capacity)
    larger = np.maximum(scenario.smallest_order, (capacities // scenario.pack_size + 1) * scenario.pack_size)
    units = int((larger - capacities).min())
    if before.certificate.floor is not None:
        after = _solved_with(solver, capacities + units, "bounds", solver.budget.at_most(0))
        return CapacityWorth(units, after.certificate.bound - before.certificate.bound, False)
    after = _solved_with(solver, capacities + units, solver.options.method, solver.budget)
    is_exact = before.certificate.ok and not solver.budget.expired
    return CapacityWorth(units, after.profit - before.profit, is_exact and not after.method.endswith("simulated"))


def profits_by_capacity(solution: Solution, share: float, budget: Budget) -> dict[int, float]:
    """The best profit with a ``share`` less capacity in every cycle, and with as much more, by the change in units.

    The change is at least a pack. What has no answer in time, or cannot meet the constraints, is left out.
    """
    solver, scenario = solver_for(solution, quick_like(solution), budget), solution.scenario
    capacities, profits = np.array(scenario.capacity), dict[int, float]()
    step = scenario.pack_size * max(1, round(share * capacities.mean() / scenario.pack_size))
    method = solver.options.method if solution.certificate.floor is None else "bounds"
    for units in (-step, step):
        with suppress(InputError, Infeasible, SolverFailure):
            if not budget.expired:
                profit = _solved_with(solver, np.maximum(0, capacities + units), method, budget).profit
                profits |= {} if budget.expired else {units: profit}
    return profits


def _solved_with(solver: Solver, capacities: Ints, method: Method, budget: Budget) -> Solution:
    problem = solver.problem
    changed = replace(problem.with_scenario(problem.scenario.replace(capacity=capacities.tolist())), grid=problem.grid)
    return solver_for(changed, replace(solver.options, method=method), budget).solve()
