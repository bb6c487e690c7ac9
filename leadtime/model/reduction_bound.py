"""The Bellman-residual bound for the reduction, where no LP fits.

It shares no recursion with the solver: it evaluates the returned policy in values, not margins, and
adds up the most that any single change of decision could gain in each period.
"""

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.loops import run_in_blocks
from leadtime.model.measures import Totals
from leadtime.model.reduced import reduced_evidence
from leadtime.model.reduction import Reduced, Reduction
from validation.certificate import Certificate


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
    later: Floats,
) -> None:
    size, (groups, periods) = len(value) - 1, levels.shape
    same, result = later[1:], value[1:]
    for step in range(first, last):
        period = periods - 1 - step
        now, takings = short[period], short_revenue[period]
        for n in range(size + 1):
            later[n] = value[n] - period_cost * n
        for n in range(size):
            result[n] = same[n] + takings + now * (later[n] - same[n])
        for group in range(groups):
            wait, level = waiting[group, period], levels[group, period]
            value[0] -= wait * promise_cost
            # Maxima do not vectorise, but counts do: seek the worst state only if one is worse than so far.
            worst, worse = regret[group, period + 1], 0
            for n in range(size):
                advantage = later[n] - (same[n] - promise_cost)
                worse += (advantage if n < level else -advantage) > worst
                result[n] += wait * ((advantage if n >= level else 0.0) - promise_cost)
            if worse:
                for n in range(size):
                    advantage = later[n] - (same[n] - promise_cost)
                    worst = max(worst, advantage if n < level else -advantage)
            regret[group, period] = worst


def certify_reduction(problem: Reduction, answer: Reduced, discounted: Totals) -> Certificate:
    """``discounted`` are the policy's totals, which say how much money it moves."""
    scenario, costs, periods = problem.scenario, problem.scenario.costs, len(problem.short)
    stock, nothing = np.arange(problem.top + 1), np.zeros(periods)
    promise_cost = scenario.discount * costs.purchase
    revenue = problem.prices[:, None] * problem.arrivals

    def sweep(at_close: Floats, short: Floats, waiting: Floats, takings: Floats, period_cost: float) -> Floats:
        regret = np.zeros((len(waiting), periods + 1))
        arguments = (
            short,
            waiting,
            takings,
            promise_cost,
            period_cost,
            answer.levels[: len(waiting)],
            at_close,
            regret,
        )
        run_in_blocks(_value_loop, periods, len(stock), arguments)
        return regret[:, :-1]

    selling: Floats = (promise_cost - costs.holding) * stock
    short_revenue = revenue[~problem.can_wait].sum(axis=0)
    regret = sweep(selling, problem.short, problem.waiting, short_revenue, costs.holding_per_period)
    selling += revenue[problem.can_wait].sum() - costs.purchase * stock
    per_cycle = 0.0 if answer.fixed_levels else float(np.sum(problem.waiting * regret))
    value: Floats = (costs.salvage - costs.purchase) * stock
    residual = 0.0
    for cycle in reversed(range(scenario.n_cycles)):
        sweep(value, problem.arrivals.sum(axis=0), problem.waiting[:0], nothing, 0.0)
        by_opening = selling + scenario.discount * value
        value = by_opening[answer.targets[cycle]]
        reachable = by_opening.copy()
        reachable[: problem.limit + 1] = np.maximum.accumulate(by_opening[problem.limit :: -1])[::-1]
        free = cycle > 0 or problem.order_up_to is None
        residual = scenario.discount * residual + per_cycle + free * max(0.0, float(np.max(reachable - value)))
    profit = float(value[scenario.initial_stock]) + costs.purchase * scenario.initial_stock
    evidence = reduced_evidence(scenario, profit, profit + residual, discounted)
    checks = (
        evidence.compared("policy_value", profit - answer.profit, 1e-8),
        evidence.compared("bellman_residual", residual),
    )
    summary = f"Bellman-residual bound by separate code (no LP): no policy earns over {residual:.1e} more"
    return Certificate.judged("bellman-residual", summary, checks, evidence)
