"""The Bellman-residual bound for the paper's model, where no LP fits.

It shares no recursion with the solver: it evaluates the returned policy in values, not margins, and
adds up the most that any single change of decision could gain in each period.
"""

from collections.abc import Sequence

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.reduction.loops import run_in_blocks
from leadtime.engines.reduction.plan import LevelPlan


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
    """Steps back through the periods under given ``levels``. A is the ``value`` a period later, net of holding.

    Let s be the chance of an order that cannot wait, w[k] that of a ``waiting`` class, and c the cost of a promise.
    Delivering in place of promising gains D[n] = A[n - 1] - (A[n] - c). For n from 1,

        A'[n] = A[n] + short revenue + s (A[n - 1] - A[n]) + sum over k of w[k] (D[n] if n > level[k] else 0, less c).

    ``regret[k, period]`` becomes the most that the other answer gains at any stock, in that period or a later one.
    """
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


def value_and_residual(
    plan: LevelPlan, limits: Sequence[int], order_up_to: int | None, levels_are_imposed: bool
) -> tuple[float, float]:
    """The policy's profit in the paper's model, and the most that any other policy can earn beyond that."""
    scenario, costs, arrivals = plan.scenario, plan.scenario.costs, plan.scenario.arrivals
    stock, promise_cost = np.arange(plan.demand.top + 1), scenario.discount * costs.purchase
    can_wait = np.array([customer.latest_start > 0 for customer in scenario.classes])
    revenue = np.array([[customer.price] for customer in scenario.classes]) * arrivals
    waiting, levels = arrivals[can_wait], plan.tables[0][can_wait]

    selling: Floats = (promise_cost - costs.holding) * stock
    regret = np.zeros((len(waiting), scenario.n_periods + 1))
    orders = arrivals[~can_wait].sum(axis=0), waiting, revenue[~can_wait].sum(axis=0)
    arguments = *orders, promise_cost, costs.holding_per_period, levels, selling, regret
    run_in_blocks(_value_loop, scenario.n_periods, len(stock), arguments)
    selling += revenue[can_wait].sum() - costs.purchase * stock
    in_selling = 0.0 if levels_are_imposed else float(np.sum(waiting * regret[:, :-1]))

    # The surplus falls with every order, as if none could wait and none paid.
    any_order = arrivals.sum(axis=0), waiting[:0], np.zeros(scenario.n_periods), 0.0, 0.0, levels[:0]
    value: Floats = (costs.salvage - costs.purchase) * stock
    residual = 0.0
    for cycle in reversed(range(scenario.n_cycles)):
        run_in_blocks(_value_loop, scenario.n_periods, len(stock), (*any_order, value, regret[:0]))
        by_opening = selling + scenario.discount * value
        value = by_opening[plan.targets[cycle]]
        residual = scenario.discount * residual + in_selling
        if cycle > 0 or order_up_to is None:
            reachable = by_opening.copy()
            reachable[: limits[cycle] + 1] = np.maximum.accumulate(by_opening[limits[cycle] :: -1])[::-1]
            residual += max(0.0, float(np.max(reachable - value)))
    held = scenario.stock_before_ordering
    return float(value[max(0, held)]) + costs.purchase * held, residual
