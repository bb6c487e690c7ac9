"""The front door: from a scenario, or a problem, to its solution."""

from dataclasses import replace

from dp.budget import Budget
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import Levels
from leadtime.problem.options import QUICK, Method, ModelKind, Options, Start, TimeLimit, budget_of
from leadtime.problem.problem import Problem, Source
from leadtime.results.solution import Solution
from leadtime.solving.grid import choose_grid
from leadtime.solving.solver import Solver


def solve(
    scenario: Source,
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
    """The optimal policy of a scenario or a problem, with its certificate.

    ``levels`` imposes rationing levels and ``order_up_to`` the first order; all else is still optimised.
    ``deterministic`` forbids the randomising that constraints may call for. ``dynamics`` is a subclass of
    Dynamics. Raises InputError, ConstraintsConflict, or SolverFailure if no feasible policy was found.
    """
    options = Options(method, model, start, levels, order_up_to, deterministic)
    return solver_for(Problem.of(scenario, dynamics), options, time_limit).solve()


def solver_for(source: Source, options: Options = QUICK, time_limit: TimeLimit = None) -> Solver:
    """A solver for the problem behind any source. A solution's stock range is where it starts."""
    budget = budget_of(time_limit)
    stock = source.stock_range if isinstance(source, Solution) else None
    return Solver(on_grid(Problem.of(source), budget, options.model), options, budget, stock)


def optimum_of(source: Source, solver: Solver) -> Solution:
    """The solver's optimum, which the source may be already."""
    if not isinstance(source, Solution):
        return solver.solve()
    is_it = (
        replace(source.options, order_up_to=None).is_plain and source.options.order_up_to == solver.options.order_up_to
    )
    return source if is_it else solver.solve()


def on_grid(problem: Problem, budget: Budget | None = None, model: ModelKind = "auto") -> Problem:
    """The problem with its periods chosen, if its rates leave them open."""
    if not problem.scenario.needs_grid:
        return problem
    limit = budget_of(budget)

    def profit_on(periods: int, max_pairs: int | None) -> float:
        gridded = problem.with_scenario(problem.scenario.replace(periods=periods))
        solver = Solver(gridded, replace(QUICK, model=model, max_pairs=max_pairs), limit)
        return solver.answer(thorough=False)[0].objective

    grid = choose_grid(problem.scenario, profit_on, limit)
    return replace(problem, scenario=problem.scenario.replace(periods=grid.periods), grid=grid)
