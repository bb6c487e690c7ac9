"""The front door: from a scenario, or a problem, to its solution."""

import warnings
from dataclasses import replace

from dp.deadline import Deadline
from leadtime.engines.stored.policy import TablePolicy
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import Levels
from leadtime.model.options import QUICK, Method, ModelKind, Options, Start, TimeLimit, deadline_of
from leadtime.model.problem import Problem, Source
from leadtime.results.solution import Solution
from leadtime.solving.grid import solver_on_grid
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
    """Finds the optimal policy, with its certificate. Whatever is not imposed is optimised.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        method: "both" checks dynamic programming against the LP; "dp" or "lp" uses one; "bounds" gives a policy and a
            bound at any size.
        model: "full" follows the stock and all promises; "reduced" follows the stock alone, where that is exact.
        start: Whether HiGHS starts "cold", or "warm" from a policy's basis. "auto" goes by the size.
        levels: Rationing levels to impose: one for all, or by class a level or a list with one per period.
        order_up_to: Imposes the stock after the first order.
        deterministic: Whether to forbid drawing lots under constraints, which takes a MILP.
        dynamics: A subclass of Dynamics with rules of your own.
        time_limit: Seconds, by default 300. Where that is too short for an exact answer, the answer is bounded or
            unproven.

    Returns:
        The solution. It is proven optimal if ``certificate.ok``.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> solution = leadtime.solve(scenario)
        >>> round(solution.profit, 2), solution.order_up_to, solution.certificate.ok
        (319.8, 9, True)

        An order that can wait is promised while the stock may be needed for urgent ones, and delivered later on.

        >>> solution.decide(period=1, stock=9), solution.decide(period=13, stock=2)
        ('promise', 'deliver')
    """
    options = Options(method, model, start, levels, order_up_to, deterministic, bounds_if_late=True)
    return solver_for(Problem.of(scenario, dynamics), options, time_limit).solve()


def quick_like(source: Source) -> Options:
    """The options for a study of the source. A solution that was asked for with bounds is studied with bounds."""
    is_bounded = isinstance(source, Solution) and source.is_simulated
    return replace(QUICK, method="bounds") if is_bounded else QUICK


def solver_for_study(source: Source, time_limit: TimeLimit, order_up_to: int | None = None) -> Solver:
    """A solver for a study that can make do with a bounded optimum.

    The study's further solves should be ``quick_like`` that one.
    """
    return solver_for(source, replace(quick_like(source), order_up_to=order_up_to, bounds_if_late=True), time_limit)


def solver_for(source: Source, options: Options = QUICK, time_limit: TimeLimit = None) -> Solver:
    """A solver for the problem behind any source. A solution's stock range is where it starts."""
    deadline = deadline_of(time_limit)
    if isinstance(source, Solution):
        return solver_on_grid(source.problem, options, deadline, source.stock_range)
    problem = Problem.of(source)
    if problem.scenario.shared:
        warnings.warn("[[shared]] constraints are left out: only plan applies them, to a catalogue", stacklevel=3)
    return solver_on_grid(problem, options, deadline)


def optimum_of(source: Source, solver: Solver, deadline: Deadline | None = None) -> Solution:
    """The solver's optimum, which the source may be already."""
    if not isinstance(source, Solution):
        return solver.solve(deadline=deadline)
    is_it = (
        replace(source.options, order_up_to=None).is_plain and source.options.order_up_to == solver.options.order_up_to
    )
    return source if is_it else solver.solve(deadline=deadline)


def listed(solution: Solution, full: bool = False) -> TablePolicy:
    """The policy in every state. A swept one says nothing sure of the truncated states, so it is solved again."""
    if solution.plan.is_small or solution.is_simulated:
        return solution.as_table(full)
    return solver_for(solution, replace(solution.options, method="dp", stored=True)).solve().as_table(full)
