"""Demand in continuous time: chooses the number of periods, and extrapolates the profit to infinitely many.

One order per period understates the variance of demand, so a grid's profit is off by about a constant over
its number of periods. Each doubling halves that, which shows what is left to go.

Where the time within a cycle cannot matter, no grid is needed. The cycle's orders are then *pooled* into one, whose
size is the exact Poisson total.
"""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dp.deadline import Deadline
from dp.errors import InputError, OutOfTime, TooLarge
from leadtime.engines.table import can_bound, refusal, seconds_if_exact
from leadtime.model.continuous_time import Discretisation
from leadtime.model.cuts import require_exceptions_for_rates
from leadtime.model.features import hooks
from leadtime.model.first_come import favours_delivering
from leadtime.model.levels import periods_of
from leadtime.model.money import typical_amount
from leadtime.model.options import QUICK, Options, deadline_of
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.scenario.fields import MAX_PERIODS
from leadtime.scenario.schema import Scenario
from leadtime.solving.solver import Solver, is_in_time
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible

WANTED_SHARE = 1e-3  # of the profit
# A finer grid is tried if its estimated seconds are within the first, or for the wanted share within the second.
CHEAP_SECONDS, AFFORDABLE_SECONDS = 2.0, 40.0
# The best order can change between the finest grid and the limit, which no extrapolation sees.
_UNSEEN_SHARE = 0.25
_SIMULATED_GRID = 8
_RANGES_FOR_DYNAMICS = 4  # changed dynamics are solved on wider ranges too
INFEASIBLE_GRIDS = 4
_NEXT_GRID_AND_PROOF, _TWO_GRIDS_AND_PROOF = 5, 2

# Changing one of these can give the supplier a choice within the cycle, or make its timing count.
_WITHIN_A_CYCLE = hooks("demand_factor", "answers", "answer", "lose", "served", "period_cost", "coverable")


def coarsest_grid(scenario: Scenario, periods_per_order: int = 1) -> int:
    """The fewest periods that hold the busiest part's orders, with edges on the rates' own where that is cheap."""
    rates = [np.atleast_1d(customer.rate or 0.0) for customer in scenario.classes]
    at_the_busiest = scenario.peak_factor * sum(rate.max() * len(rate) for rate in rates)
    needed = max(4, math.ceil(periods_per_order * at_the_busiest))
    step = math.lcm(*(len(rate) for rate in rates))
    step = step if step <= 200 else 1
    return step * math.ceil(needed / step)


def extrapolate(profits: list[float]) -> tuple[float, float]:
    """The limit, and an estimate of its error, from the profits on two or more grids that double."""
    last_change = profits[-1] - profits[-2]
    if len(profits) == 2:
        return profits[-1] + last_change, abs(last_change)
    limit, limit_before = profits[-1] + last_change, 2 * profits[-2] - profits[-3]
    return limit + (limit - limit_before) / 3, abs(limit - limit_before) + _UNSEEN_SHARE * abs(last_change)


class _Probes:
    """Solves the trial grids. It keeps the last one's solver, since the answer is mostly wanted on that grid."""

    def __init__(self, deadline: Deadline):
        self.deadline = deadline
        self.last: Solver | None = None

    def optimum(self, problem: Problem, options: Options) -> float:
        self.last = None  # frees its memory for the finer grid
        solver = Solver(problem, options, self.deadline)
        answer, _ = solver.answer(thorough=False)
        self.last = solver
        return answer.objective


def solver_on_grid(problem: Problem, options: Options, deadline: Deadline, stock: StockRange | None = None) -> Solver:
    """A solver for ``on_grid`` of the problem, with what was built and solved while that grid was chosen.

    ``stock`` is the range to start from, unless the grid changes.
    """
    probes = _Probes(deadline)
    gridded = _choose_grid(problem, options, None, probes)
    solver = Solver(gridded, options, deadline, stock if gridded is problem else None)
    if probes.last is not None and probes.last.problem.scenario.n_periods == gridded.scenario.n_periods:
        solver.take_over(probes.last)
    return solver


def on_grid(
    problem: Problem, deadline: Deadline | None = None, options: Options = QUICK, periods: int | None = None
) -> Problem:
    """The problem with its periods chosen, if its rates leave them open. A policy's own ``periods`` are kept."""
    return _choose_grid(problem, options, periods, _Probes(deadline_of(deadline)))


def _choose_grid(problem: Problem, options: Options, periods: int | None, probes: _Probes) -> Problem:
    if problem.grid is not None and problem.grid.is_for_bounds and options.method != "bounds":
        problem = problem.with_rates()
    if (without_a_grid := pooled(problem, options, periods)) is not None:
        return without_a_grid
    if problem.scenario.is_pooled:
        problem = problem.with_rates()
    scenario, limit = problem.scenario, probes.deadline
    if not scenario.needs_grid:
        return problem
    if problem.has_risk:
        raise InputError("periods: missing; under a limit on risk, set it beside the rates, as no grid is chosen")
    coarsest = coarsest_grid(scenario)
    if 2 * coarsest > MAX_PERIODS:
        raise TooLarge(
            f"rate: it needs over {MAX_PERIODS:,} periods; up to {MAX_PERIODS // 2:,} orders a cycle would fit"
        )
    if (length := periods_of(options.levels)) is not None:
        periods, options = length, replace(options, levels=None)

    def gridded(count: int) -> Problem:
        return problem.with_scenario(scenario.replace(periods=count))

    require_exceptions_for_rates(gridded(coarsest))
    probe = replace(
        QUICK,
        model="reduced" if options.model == "reduced" else "auto",
        levels=options.levels,
        order_up_to=options.order_up_to,
    )

    def for_bounds() -> Problem:
        """The bounds hold in continuous time; the grid only says when each order arrives."""
        count = periods or coarsest * max(2, min(_SIMULATED_GRID, 20_000 // coarsest))
        return replace(gridded(count), grid=Discretisation(count, 0.0, math.nan, True, math.nan))

    has_bounds = can_bound(gridded(coarsest), options)
    is_past_exact = _seconds(gridded(min(4 * coarsest, MAX_PERIODS)), probe) == math.inf
    bounds_if_late = has_bounds and options.bounds_if_late
    is_late = bounds_if_late and not is_in_time(_TWO_GRIDS_AND_PROOF * _seconds(gridded(2 * coarsest), probe), limit)
    if options.method == "bounds" or (has_bounds and is_past_exact) or is_late:
        return for_bounds()
    if options.stored and _seconds(gridded(periods or coarsest), options) == math.inf:
        raise refusal(gridded(periods or coarsest), options)
    if _seconds(gridded(2 * coarsest), probe) == math.inf:
        raise refusal(gridded(2 * coarsest), probe, exact_only=True)

    def profit_on(count: int) -> float:
        return probes.optimum(gridded(count), probe)

    try:
        profits = _refined(scenario, profit_on, lambda count: _seconds(gridded(count), probe), limit)
    except OutOfTime:
        if not bounds_if_late:
            raise
        return for_bounds()
    if len(profits) < 2:  # the solve will say what cannot be met
        return gridded(periods or max(profits, default=2 * coarsest))
    # What needs the stored model gets the finest grid that can be stored.
    periods = periods or next(
        (count for count in reversed(profits) if _seconds(gridded(count), options) <= AFFORDABLE_SECONDS), min(profits)
    )
    profit, error = extrapolate(list(profits.values()))
    grid = Discretisation(
        periods,
        error,
        profit,
        error <= scenario.rate_tolerance,
        profits[periods] if periods in profits else profit_on(periods),
    )
    return replace(gridded(periods), grid=grid)


def _seconds(problem: Problem, options: Options) -> float:
    """The estimated time of an exact solve; infinite if no engine can make one."""
    seconds = seconds_if_exact(problem, options, StockRange.first(problem))
    return seconds if problem.has_built_in_rules else _RANGES_FOR_DYNAMICS * seconds


def _refined(
    scenario: Scenario, profit_on: Callable[[int], float], seconds: Callable[[int], float], deadline: Deadline
) -> dict[int, float]:
    """The profit by grid. It doubles until the error is within ``rate_tolerance``, or the next grid is too costly."""
    periods, failures, profits = coarsest_grid(scenario), 0, dict[int, float]()
    while True:
        started = time.monotonic()
        try:
            profits[periods] = profit_on(periods)
        except (Infeasible, SolverFailure, TooLarge) as failure:
            if len(profits) > 1 and not isinstance(failure, Infeasible):
                return profits
            if isinstance(failure, OutOfTime):
                raise
            # A constraint may be out of reach on some grids only; the finest one counts.
            profits, failures = {}, failures + 1
            if failures == INFEASIBLE_GRIDS or 2 * periods > MAX_PERIODS or seconds(2 * periods) > CHEAP_SECONDS:
                return {periods: math.nan}
        periods *= 2
        worth = math.inf if len(profits) < 2 else AFFORDABLE_SECONDS * 4
        if len(profits) > 2:
            profit, error = extrapolate(list(profits.values()))
            is_only_rounding = error <= 1e-12 * typical_amount(scenario)
            if is_only_rounding or error <= min(scenario.rate_tolerance, WANTED_SHARE * abs(profit)):
                return profits
            worth = CHEAP_SECONDS if error <= WANTED_SHARE * abs(profit) else AFFORDABLE_SECONDS
            deadline.report(f"choosing the grid: {periods // 2:,} periods leave an error near {error:.3g}")
        # The next grid takes twice as long as the last, and is then solved again with its proof.
        is_out_of_time = _NEXT_GRID_AND_PROOF * (time.monotonic() - started) >= deadline.remaining
        if periods > MAX_PERIODS or (len(profits) > 1 and (is_out_of_time or seconds(periods) > worth)):
            return profits


def pooled(problem: Problem, options: Options, periods: int | None) -> Problem | None:
    """The problem with each cycle's orders as one, or None if it needs a grid. ``periods`` are those of a policy."""
    scenario = problem.scenario
    has_own_periods = (periods or periods_of(options.levels) or 1) > 1
    if not scenario.can_be_pooled or has_own_periods or options.method == "bounds" or options.keeps_periods:
        return None
    found = problem if scenario.is_pooled else problem.with_scenario(scenario.with_pooling(True))
    if not _is_blind_to_time(found):
        return None
    is_too_large = seconds_if_exact(found, options, StockRange.first(found)) == math.inf
    return None if is_too_large and can_bound(found, options) else found


def _is_blind_to_time(problem: Problem) -> bool:
    """A pooled order shows the cycle's whole demand at once. No policy must be able to gain by that."""
    scenario = problem.scenario
    if scenario.has_new_rules or problem.features & _WITHIN_A_CYCLE or problem.goal.needs_labels:
        return False
    if not scenario.waiting:  # there is nothing to decide
        return True
    return problem.dynamics is None and favours_delivering(problem.goal)
