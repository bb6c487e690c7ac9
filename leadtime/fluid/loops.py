"""The protection-level policy and its simulation, as loops for numba."""

import math

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.fluid.protection import Rules
from leadtime.model.answers import DECLINE, DELIVER, LOST


def quantity_of(rules: Rules, cycle: int, state: Ints) -> int:
    """Enough to keep every promise, and then to bring what is available by each start up to its target."""
    starts = len(state) - 1
    on_hand = state[0] - (state[1] if starts else 0)
    least, wanted, available = -1.0 * on_hand, -np.inf, 1.0 * on_hand
    for ahead in range(1, starts + 2):
        available += rules.capacity[cycle + ahead] - (state[ahead + 1] if ahead < starts else 0)
        least, wanted = max(least, -available), max(wanted, rules.target[cycle, ahead] - available)
    wanted = max(rules.target[cycle, 0] - on_hand, min(wanted, rules.ceiling[cycle] - on_hand))
    wanted = min(math.floor(wanted + 0.5), rules.capacity[cycle], rules.most_stock - on_hand)
    return int(max(0.0, least, rules.first_order if cycle == 0 and rules.first_order >= 0 else wanted))


def answer_of(rules: Rules, cycle: int, period: int, state: Ints, customer: int, size: int) -> int:
    """Delivers now if that leaves enough for those who cannot wait as long; else promises as late as it may."""
    starts, lead, everyone = len(state) - 1, rules.lead_time[customer], len(rules.lead_time)
    knot, share, reserve = rules.knot[period], rules.share[period], rules.reserve
    can_deliver = can_serve = is_wanted = is_spare = True
    available = 1.0 * state[0] - size
    for ahead in range(starts + 2):
        if ahead:
            available += rules.capacity[cycle + ahead] - (state[ahead] if ahead <= starts else 0)
        group = customer if ahead >= lead else everyone
        level = (1 - share) * reserve[cycle, knot, group, ahead] + share * reserve[cycle, knot + 1, group, ahead]
        can_deliver &= available >= 0
        if ahead >= lead:
            can_serve &= available >= 0
            is_wanted &= available + 0.5 >= level
        else:
            is_spare &= available + 0.5 >= level
    if not can_serve:
        return LOST
    if lead and len(rules.levels):
        is_spare = state[0] - size >= rules.levels[customer, period]
        if is_spare and can_deliver:
            return DELIVER
    if rules.may_decline and not (
        is_wanted and (rules.pays[cycle, customer] or _is_surplus(rules, cycle, period, state, size))
    ):
        return DECLINE
    return DELIVER if can_deliver and is_spare else DELIVER + lead


def _is_surplus(rules: Rules, cycle: int, period: int, state: Ints, size: int) -> bool:
    """Whether the stock covers all promises and all planned orders that are near, with this much to spare."""
    spare = state[0] - size
    for ahead in range(1, len(state)):
        spare -= state[ahead]
    return bool(spare >= rules.reserve[cycle, rules.knot[period], len(rules.lead_time), len(state) - 1])


HELPERS = (quantity_of, answer_of, _is_surplus)


def quantity_loop(rules: Rules, cycle: int, states: Ints, found: Ints) -> None:
    for row in range(len(states)):
        found[row] = quantity_of(rules, cycle, states[row])


def answer_loop(rules: Rules, cycle: int, period: int, states: Ints, customer: int, size: int, found: Ints) -> None:
    for row in range(len(states)):
        found[row] = answer_of(rules, cycle, period, states[row], customer, size)


def path_loop(
    rules: Rules,
    seed: int,
    start: Ints,
    orders: Ints,
    chances: Floats,
    none_arrives: Floats,
    is_poisson: bool,
    units: Ints,
    closing: Ints,
    bought: Ints,
    held: Ints,
    last: Ints,
) -> None:
    """Counts, per path and cycle, what happened. The draws do not depend on the policy, so all see the same orders.

    ``chances`` are cumulative over the orders. If ``is_poisson``, several can arrive in a period.
    """
    np.random.seed(seed)
    starts = len(start) - 1
    for path in range(len(units)):
        state = last[path]
        state[:] = start
        for cycle in range(units.shape[1]):
            bought[path, cycle] = quantity_of(rules, cycle, state)
            state[0] += bought[path, cycle] - (state[1] if starts else 0)
            for ahead in range(1, starts + 1):
                state[ahead] = state[ahead + 1] if ahead < starts else 0
            stock_periods = 0
            for period in range(len(chances)):
                expected, term = chances[period, -1], none_arrives[period]
                lot, count = np.random.random() - term, 0
                while lot >= 0 and term > 0:
                    count += 1
                    term = term * expected / count if is_poisson else np.inf
                    lot -= term
                    kind, draw = 0, np.random.random() * expected
                    while kind < len(orders) - 1 and draw >= chances[period, kind]:
                        kind += 1
                    customer, size = orders[kind, 0], orders[kind, 1]
                    answer = answer_of(rules, cycle, period, state, customer, size)
                    units[path, cycle, customer, answer] += size
                    if answer >= DELIVER:
                        state[answer - DELIVER] += size if answer > DELIVER else -size
                stock_periods += state[0]
            closing[path, cycle], held[path, cycle] = state[0], stock_periods
