"""Demand as a rate needs no grid where the time within a cycle cannot matter. Its Poisson total is then exact."""

import math

from leadtime.engines.table import can_bound, seconds_if_exact
from leadtime.model.features import hooks
from leadtime.model.first_come import favours_delivering
from leadtime.model.levels import periods_of
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange

# Changing one of these can give the supplier a choice within the cycle, or make its timing count.
_WITHIN_A_CYCLE = hooks("demand_factor", "answers", "answer", "lose", "served", "period_cost", "coverable")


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
