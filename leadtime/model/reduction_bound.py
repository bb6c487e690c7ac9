"""The Bellman-residual bound for the reduction, where no LP fits.

It shares no recursion with the solver: it evaluates the returned policy in values, not margins, and
adds up the most that any single change of decision could gain in each period.
"""

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from leadtime.model.loops import run_in_blocks
from leadtime.model.reduction import Reduced, Reduction
from validation.certificate import Certificate
from validation.checks import relative


def _value_loop(
    first: int,
    last: int,
    short: Floats,
    waiting: Floats,
    short_revenue: Floats,
    promise_cost: float,
    period_cost: float,
    levels: Ints,
    value: Floats,
    regret: Floats,
) -> None:
    size = len(value) - 1
    later = np.empty(size + 1)
    same, result = later[1:], value[1:]
    for step in range(first, last):
        period = len(levels) - 1 - step
        now, wait, level = short[period], waiting[period], levels[period]
        for n in range(size + 1):
            later[n] = value[n] - period_cost * n
        value[0] = later[0] - wait * promise_cost
        # Maxima do not vectorise, but counts do: look for the worst state only if one is worse than so far.
        worst, worse = regret[period + 1], 0
        for n in range(size):
            advantage = later[n] - (same[n] - promise_cost)
            worse += (advantage if n < level else -advantage) > worst
            answered = (advantage if n >= level else 0.0) - promise_cost
            result[n] = same[n] + short_revenue[period] + now * (later[n] - same[n]) + wait * answered
        if worse:
            for n in range(size):
                advantage = later[n] - (same[n] - promise_cost)
                worst = max(worst, advantage if n < level else -advantage)
        regret[period] = worst


def certify_reduction(problem: Reduction, answer: Reduced, budget: Budget | None = None) -> Certificate:
    scenario, costs, periods = problem.scenario, problem.scenario.costs, len(answer.levels)
    stock, nothing = np.arange(problem.top + 1), np.zeros(periods)
    promise_cost = scenario.discount * costs.purchase
    revenue = problem.prices[:, None] * problem.arrivals

    def sweep(at_close: Floats, short: Floats, waiting: Floats, takings: Floats, period_cost: float) -> Floats:
        regret = np.zeros(periods + 1)
        arguments = (short, waiting, takings, promise_cost, period_cost, answer.levels, at_close, regret)
        run_in_blocks(_value_loop, periods, len(stock), arguments, budget)
        return regret[:-1]

    selling: Floats = (promise_cost - costs.holding) * stock
    short_revenue = revenue[~problem.can_wait].sum(axis=0)
    regret = sweep(selling, problem.short, problem.waiting, short_revenue, costs.holding_per_period)
    selling += revenue[problem.can_wait].sum() - costs.purchase * stock
    per_cycle = 0.0 if answer.fixed_levels else float(problem.waiting @ regret)
    value: Floats = (costs.salvage - costs.purchase) * stock
    residual = 0.0
    for cycle in reversed(range(scenario.n_cycles)):
        sweep(value, problem.short + problem.waiting, nothing, nothing, 0.0)
        by_opening = selling + scenario.discount * value
        value = by_opening[answer.targets[cycle]]
        reachable = by_opening.copy()
        reachable[: problem.limit + 1] = np.maximum.accumulate(by_opening[problem.limit :: -1])[::-1]
        free = cycle > 0 or problem.order_up_to is None
        residual = scenario.discount * residual + per_cycle + free * max(0.0, float(np.max(reachable - value)))
    profit = float(value[scenario.initial_stock]) + costs.purchase * scenario.initial_stock
    size = abs(profit) + float(revenue.sum()) + max(costs.purchase, abs(costs.salvage))
    checks = (
        relative("policy_value", profit - answer.profit, size, 1e-9),
        relative("bellman_residual", residual, size, 1e-8),
    )
    summary = f"Bellman-residual bound by separate code (no LP): no policy earns over {residual:.1e} more"
    return Certificate("bellman-residual", summary, checks, profit + residual)
