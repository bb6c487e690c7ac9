"""The fast path of recursion.py, for the paper's model. It works in the differences of the values.

Margins keep ties sharp at any horizon, and need no work for the stock that the remaining periods cannot sell.
"""

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from leadtime.engines.reduction.loops import TINY, run_in_blocks
from leadtime.model.answers import DELIVER
from leadtime.model.money import tie_tolerance
from leadtime.model.payoffs import Payoffs
from leadtime.scenario.schema import Scenario


def selling_by_margins(
    scenario: Scenario, cash: Payoffs, cycle: int, top: int, lowest: Ints, highest: Ints, budget: Budget | None
) -> tuple[Floats, Ints]:
    """The same as ``_selling_by_values``, except that a level is -1 where none is optimal."""
    arrivals, waiting = scenario.arrivals_in(cycle), np.array(scenario.waiting, dtype=np.int64)
    promise_cost = -scenario.discount * cash.bought
    gains = cash.answered[:, DELIVER] - promise_cost
    is_short = np.array([0.0 if customer.lead_time else 1.0 for customer in scenario.classes])

    margin, levels = np.full(top, cash.left), np.zeros(lowest.shape, dtype=np.int64)
    orders = is_short @ arrivals, (is_short * gains) @ arrivals, arrivals, waiting
    terms = -cash.held, tie_tolerance(scenario), lowest, highest
    run_in_blocks(_margin_loop, scenario.n_periods, top + 1, (*orders, *terms, margin, levels), budget)

    net_value = np.empty(top + 1)
    net_value[0] = (gains - is_short * gains) @ arrivals.sum(axis=1)  # with no stock, all who can wait are promised
    net_value[1:] = margin + (promise_cost + cash.bought)
    return net_value.cumsum(), levels


def _margin_loop(
    first: int,
    last: int,
    short: Floats,
    short_gain: Floats,
    arrivals: Floats,
    waiting: Ints,
    period_cost: float,
    tie: float,
    lowest: Ints,
    highest: Ints,
    margin: Floats,
    levels: Ints,
    used_up: Floats,
) -> None:
    """Steps back through the periods. ``margin[n - 1]`` is M[n], what the n-th unit is worth beyond a promise's cost.

    Let s be the chance of an order that cannot wait (``short``), and w[k] the ``arrivals`` of a ``waiting`` class k.
    An order that can wait is promised while the margin is not negative. With M net of the period's holding cost,

        U[n]  = s M[n] + sum over k of w[k] min(M[n], 0)      (what using the n-th unit gives up)
        M'[n] = M[n] + U[n - 1] - U[n],                       with U[0] = ``short_gain``.

    A class is promised at stocks up to its ``lowest`` level, where min(M[n], 0) becomes 0, and delivered above its
    ``highest``, where it becomes M[n]. Each class's level is written to ``levels``; -1 means that none is optimal.
    """
    size, periods = len(margin), levels.shape[1]
    above = used_up[1:]
    # Units that the remaining periods cannot sell all have one margin, so the last active cell stands for them.
    active = size
    while active > 2 and margin[active - 2] == margin[size - 1]:
        active -= 1
    for step in range(first, last):
        period = periods - 1 - step
        has_spread = active > 1 and margin[active - 2] != margin[active - 1]
        needed = active + 1 if has_spread else active
        for group in waiting:
            for bound in (lowest[group, period], highest[group, period]):
                needed = max(needed, bound + 2) if bound < size else needed
        while active < min(needed, size):
            margin[active] = margin[active - 1]
            active += 1
        now, used_up[0] = short[period], short_gain[period]
        for n in range(active):
            margin[n] -= period_cost
            above[n] = now * margin[n]
        for group in waiting:
            low, high = min(lowest[group, period], size), min(highest[group, period], size)
            wait, level, end = arrivals[group, period], low, min(high, active)
            for n in range(active):
                delivered = margin[n] if n >= high else min(margin[n], 0.0)
                above[n] += wait * (delivered if n >= low else 0.0)
            while level < end and margin[level] >= -tie:
                level += 1
            rest, worth_keeping = margin[level:end], 0
            for n in range(len(rest)):
                worth_keeping += rest[n] > tie
            levels[group, period] = -1 if worth_keeping else high if level == end else level
        for n in range(active):
            value = margin[n] + (used_up[n] - above[n])
            margin[n] = value if abs(value) > TINY else 0.0
    for n in range(active, size):
        margin[n] = margin[active - 1]
