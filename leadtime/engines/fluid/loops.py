"""The protection-level policy and its simulation, as loops for numba."""

import math
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.fluid.rules import Rules
from leadtime.model.answers import DECLINE, DELIVER, LOST


def quantity_of(rules: Rules, cycle: int, state: Ints) -> int:
    """Enough to keep every promise, and then to bring what is available by each start up to its target.

    Let a[j] be what is available by the cycle start j without this order: the stock and the units on order, and the
    whole capacity of later orders, less the promises due by then. Over the starts j from this order's arrival on,

        least  = max of -a[j]
        wanted = max of target[j] - a[j].

    It orders ``wanted``, within the ceiling, the capacity and the packs, but never less than ``least``. With a
    reorder point, ``wanted`` is instead what lifts the position to its target, once it has fallen to that point.
    """
    available, least, wanted, needed, held = 1.0 * state[0], 0.0, -np.inf, 0.0, 0.0
    # Start 0 is this one. The order comes at start `delay`; before that come those on order, and after it later ones.
    for start in range(rules.target.shape[1]):
        available -= state[start + 1] if start < rules.ahead else 0
        if start < rules.delay:
            available += state[1 + rules.ahead + start]
            continue
        if start == rules.delay:
            needed, held = rules.target[cycle, start] - available, available
        else:
            available += rules.capacity[cycle + start - rules.delay]
            wanted = max(wanted, rules.target[cycle, start] - available)
        least = max(least, -available)
    room = rules.most_stock - state[0] + (state[1] if rules.ahead else 0)
    for start in range(rules.delay):
        room -= state[1 + rules.ahead + start]
    wanted = max(needed, min(wanted, rules.ceiling[cycle] * (1 + rules.delay) - held))
    is_due = 2 * wanted >= rules.smallest_order
    if len(rules.reorder_point):
        position = held
        if not rules.ignores_later_promises:
            for start in range(rules.delay + 1, rules.ahead):
                position -= state[start + 1]
        wanted, is_due = rules.reorder_target[cycle] - position, position <= rules.reorder_point[cycle]
    nearest = max(rules.smallest_order, math.floor(wanted / rules.pack + 0.5) * rules.pack)
    most = min(rules.capacity[cycle], math.floor(room / rules.pack) * rules.pack)
    chosen = min(nearest, most) if is_due and most >= rules.smallest_order else 0
    least = max(rules.smallest_order, math.ceil(least / rules.pack) * rules.pack) if least > 0 else 0
    return int(max(least, rules.first_order if cycle == 0 and rules.first_order >= 0 else chosen))


def answer_of(rules: Rules, cycle: int, period: int, state: Ints, customer: int, size: int) -> int:
    """Delivers now if that leaves enough for those who cannot wait as long; else promises as late as it may.

    Let a[j] be what would be available by the cycle start j, less this order, and L the class's lead time. Then

        it can be served   if a[j] >= 0 for all j from L on,
        it is wanted       if a[j] >= reserve[j] of the better classes there,
        a unit is spare    if a[j] >= reserve[j] of all who cannot wait, for all j before L.

    With ``promises_early``, it promises for the first start from which on a unit is spare.
    """
    starts, lead, everyone = rules.ahead, rules.lead_time[customer], len(rules.lead_time)
    knot, share, reserve = rules.knot[period], rules.share[period], rules.reserve
    can_deliver = can_serve = is_wanted = is_spare = True
    available, first_spare = 1.0 * state[0] - size, 1
    for ahead in range(reserve.shape[3]):
        if ahead:
            arriving = (
                1.0 * state[starts + ahead] if ahead <= rules.delay else rules.capacity[cycle + ahead - rules.delay]
            )
            available += arriving - (state[ahead] if ahead <= starts else 0)
        group = customer if ahead >= lead else everyone
        level = (1 - share) * reserve[cycle, knot, group, ahead] + share * reserve[cycle, knot + 1, group, ahead]
        can_deliver &= available >= 0
        if ahead >= lead:
            can_serve &= available >= 0
            is_wanted &= available + 0.5 >= level
        elif available + 0.5 < level:
            is_spare, first_spare = False, ahead + 1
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
    if can_deliver and is_spare:
        return DELIVER
    return DELIVER + (min(first_spare, lead) if rules.promises_early else lead)


def _is_surplus(rules: Rules, cycle: int, period: int, state: Ints, size: int) -> bool:
    """Whether the stock covers all promises and all planned orders that are near, with this much to spare."""
    spare = state[0] - size
    for ahead in range(1, rules.ahead + 1):
        spare -= state[ahead]
    return bool(spare >= rules.reserve[cycle, rules.knot[period], len(rules.lead_time), rules.ahead])


HELPERS = (quantity_of, answer_of, _is_surplus)


def quantity_loop(rules: Rules, cycle: int, states: Ints, found: Ints) -> None:
    """``quantity_of`` each state."""
    for row in range(len(states)):
        found[row] = quantity_of(rules, cycle, states[row])


def answer_loop(rules: Rules, cycle: int, period: int, states: Ints, customer: int, size: int, found: Ints) -> None:
    """``answer_of`` each state."""
    for row in range(len(states)):
        found[row] = answer_of(rules, cycle, period, states[row], customer, size)


class Arrivals(NamedTuple):
    orders: Ints  # (kinds, 2): a class and a size
    chances: Floats  # (periods, kinds), summed over the kinds so far
    factors: Floats  # per cycle of the scenario
    none_arrives: Floats  # (cycles, periods)
    is_poisson: bool  # then several orders can arrive in a period


class Counts(NamedTuple):
    """What happened, by path and cycle."""

    units: Ints  # and by class and answer
    closing: Ints
    bought: Ints
    held: Ints  # the stock, summed over the periods
    last: Ints  # by path alone: the final state
    entering: Ints  # the state before the order


def path_loop(rules: Rules, seed: int, start: Ints, arrivals: Arrivals, counts: Counts) -> None:
    """Simulates each path from the state ``start``. The draws do not depend on the policy, so all see the same orders.

    A period with m expected orders has n of them with the chance P(n) = P(n - 1) m / n, from P(0) = ``none_arrives``;
    on a grid it has at most one. One uniform lot is reduced by P(0), P(1), ... for as long as it lasts.
    """
    orders, chances, factors, none_arrives, is_poisson = arrivals
    units, closing, bought, held, last, entering = counts
    np.random.seed(seed)
    starts, width = rules.ahead, len(start)
    for path in range(len(units)):
        state = last[path]
        state[:] = start
        for elapsed in range(units.shape[1]):
            cycle = min(elapsed, len(factors) - 1)  # infinite cycles repeat the first
            entering[path, elapsed] = state
            bought[path, elapsed] = quantity = quantity_of(rules, cycle, state)
            state[0] += (state[starts + 1] if rules.delay else quantity) - (state[1] if starts else 0)
            for column in range(1, width):
                state[column] = 0 if column == starts else quantity if column == width - 1 else state[column + 1]
            stock_periods = 0
            for period in range(len(chances)):
                expected, term = chances[period, -1], none_arrives[cycle, period]
                lot, count = np.random.random() - term, 0
                while lot >= 0 and term > 0:
                    count += 1
                    term = term * factors[cycle] * expected / count if is_poisson else np.inf
                    lot -= term
                    kind, draw = 0, np.random.random() * expected
                    while kind < len(orders) - 1 and draw >= chances[period, kind]:
                        kind += 1
                    customer, size = orders[kind, 0], 1 if rules.splits else orders[kind, 1]
                    for _ in range(orders[kind, 1] if rules.splits else 1):
                        answer = answer_of(rules, cycle, period, state, customer, size)
                        units[path, elapsed, customer, answer] += size
                        if answer >= DELIVER:
                            state[answer - DELIVER] += size if answer > DELIVER else -size
                stock_periods += state[0]
            closing[path, elapsed], held[path, elapsed] = state[0], stock_periods
