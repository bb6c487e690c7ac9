"""A bounded policy as tables, and the compiled loops that decide by them and simulate them.

With infinite cycles, each table has one cycle.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import DECLINE, DELIVER, LOST
from leadtime.model.card import Card, cycles_with_a_reserve
from leadtime.scenario.schema import Scenario

UNLIMITED = 1e15
_LOOK_AHEAD = 24  # cycles past the longest lead time


class Rules(NamedTuple):
    """All that the compiled policy reads. A table's last start stands for all the later ones too."""

    lead_time: Ints  # per class
    may_decline: bool
    capacity: Floats  # the largest order of each cycle, also past the horizon
    most_stock: float
    first_order: int  # -1: not imposed
    levels: Ints  # (classes, periods), if imposed; else empty
    knot: Ints  # per period, the knot before its end
    share: Floats  # and how far it is from there to the next
    reserve: Floats  # (cycles, knots, classes + 1, starts): for higher margins than a class's; last, for all planned
    pays: Ints  # (cycles, classes): whether an order is worth buying a unit for
    target: Floats  # (cycles, starts): what should be available after replenishing
    ceiling: Floats  # per cycle: the stock past which building stops
    ahead: int  # the columns of promises in a state; the units on order follow them
    delay: int
    smallest_order: int
    pack: int
    splits: bool
    # If these two are given, they decide the orders, rather than `target` and `ceiling`.
    reorder_point: Floats = np.zeros(0)  # per cycle
    reorder_target: Floats = np.zeros(0)
    ignores_later_promises: bool = False  # whether those two leave out the promises due after the order arrives
    promises_early: bool = False  # for the first start that has a unit to spare, rather than for the last allowed
    cap: float = UNLIMITED  # the most to order at once, unless promises need more


def starts_seen(scenario: Scenario) -> int:
    """How many cycle starts a policy looks at, from the present one on."""
    further = _LOOK_AHEAD if scenario.is_infinite else min(scenario.n_cycles - 1, _LOOK_AHEAD)
    return max(scenario.longest_lead_time, scenario.supplier_lead_time) + 2 + further


def rules_of_scenario(scenario: Scenario, order_up_to: int | None) -> dict[str, Any]:
    """The fields of Rules that are the same for every policy."""
    return {
        "lead_time": np.array([customer.lead_time for customer in scenario.classes]),
        "may_decline": scenario.allow_reject,
        "capacity": np.minimum(UNLIMITED, scenario.largest_orders(scenario.n_cycles + starts_seen(scenario))),
        "most_stock": UNLIMITED if scenario.max_stock is None else float(scenario.max_stock),
        "first_order": -1 if order_up_to is None else order_up_to - scenario.stock_before_ordering,
        "ahead": scenario.longest_lead_time,
        "delay": scenario.supplier_lead_time,
        "smallest_order": scenario.smallest_order,
        "pack": scenario.pack_size,
        "splits": scenario.splits,
    }


def rules_of_card(card: Card, scenario: Scenario) -> Rules:
    """A card in the tables of the compiled loops.

    A class that is never promised is given the lead time 0. Nothing is kept back but the card's reserves.
    """
    cycles, (classes, columns) = scenario.n_cycles, card.reserves.shape
    starts = max(scenario.longest_lead_time, scenario.supplier_lead_time) + 2
    knot, share = card.places(scenario.n_periods)
    fixed = rules_of_scenario(scenario, None)
    fixed["lead_time"] = np.where(card.may_promise, fixed["lead_time"], 0)
    fixed["first_order"] = -1 if card.first_order is None else card.first_order
    reserve = np.zeros((cycles, columns + 1, classes + 1, starts))
    for customer, last_start in enumerate(fixed["lead_time"]):
        reserve[: cycles_with_a_reserve(scenario, last_start), :columns, customer, last_start] = card.reserves[customer]
    return Rules(
        **fixed,
        levels=np.ascontiguousarray(card.levels_in(scenario.n_periods)),
        knot=knot,
        share=share,
        reserve=reserve,
        pays=np.ones((cycles, classes), dtype=np.int64),
        target=np.zeros((cycles, starts)),
        ceiling=np.zeros(cycles),
        reorder_point=card.reorder_point.astype(np.float64),
        reorder_target=card.target.astype(np.float64),
        ignores_later_promises=not card.counts_later_promises,
        promises_early=card.promises_early,
        cap=UNLIMITED if card.cap is None else float(card.cap),
    )


def quantity_of(rules: Rules, cycle: int, state: Ints) -> int:
    """Enough to keep every promise, and then to bring what is available by each start up to its target.

    Let a[j] be what is available by the cycle start j without this order: the stock and the units on order, and the
    whole capacity of later orders, less the promises due by then. Over the starts j from this order's arrival on,

        least  = max of -a[j]
        wanted = max of target[j] - a[j].

    It orders ``wanted``, within the ceiling, the capacity and the packs, but never less than ``least``. With a
    reorder point, ``wanted`` is instead what lifts the position to its target, once it has fallen to that point.
    """
    # Start 0 is this one. The order comes at start `delay`; before that come those on order, and after it later ones.
    owned = state[0] + state[1 + rules.ahead : 1 + rules.ahead + rules.delay].sum()
    on_arrival = float(owned - state[1 : 1 + min(rules.delay + 1, rules.ahead)].sum())
    available, least, for_later_starts = on_arrival, max(0.0, -on_arrival), -np.inf
    for start in range(rules.delay + 1, rules.target.shape[1]):
        if start < rules.ahead:
            available -= state[start + 1]
        available += rules.capacity[cycle + start - rules.delay]
        for_later_starts = max(for_later_starts, rules.target[cycle, start] - available)
        least = max(least, -available)

    if len(rules.reorder_point):
        position = on_arrival
        if not rules.ignores_later_promises:
            position -= state[2 + rules.delay : 1 + rules.ahead].sum()
        wanted, is_due = rules.reorder_target[cycle] - position, position <= rules.reorder_point[cycle]
    else:
        below_ceiling = rules.ceiling[cycle] * (1 + rules.delay) - on_arrival
        wanted = max(rules.target[cycle, rules.delay] - on_arrival, min(for_later_starts, below_ceiling))
        is_due = 2 * wanted >= rules.smallest_order
    chosen = 0
    if cycle == 0 and rules.first_order >= 0:
        chosen = rules.first_order
    elif is_due:
        due_now = state[1] if rules.ahead else 0
        chosen = _nearest_allowed(rules, cycle, wanted, rules.most_stock - (owned - due_now))
    if least > 0:
        return int(max(chosen, rules.smallest_order, math.ceil(least / rules.pack) * rules.pack))
    return chosen


def _nearest_allowed(rules: Rules, cycle: int, wanted: float, room: float) -> int:
    """The order nearest to the wanted one, in whole packs and within all limits; 0 if those allow no order."""
    most = min(rules.capacity[cycle], rules.cap, math.floor(room / rules.pack) * rules.pack)
    if most < rules.smallest_order:
        return 0
    nearest = max(rules.smallest_order, math.floor(wanted / rules.pack + 0.5) * rules.pack)
    return int(min(nearest, most))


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
    available, first_spare = float(state[0] - size), 1
    for ahead in range(reserve.shape[3]):
        if ahead:
            if ahead <= rules.delay:
                available += state[starts + ahead]
            else:
                available += rules.capacity[cycle + ahead - rules.delay]
            if ahead <= starts:
                available -= state[ahead]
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
    if rules.may_decline:
        if not is_wanted:
            return DECLINE
        if not rules.pays[cycle, customer] and not _is_surplus(rules, cycle, period, state, size):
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


def _replenish(rules: Rules, state: Ints, quantity: int) -> None:
    """Takes in what arrives, delivers the promises due, and moves all later ones and all on order one start closer."""
    first_on_order = 1 + rules.ahead
    if rules.delay:
        state[0] += state[first_on_order]
        for column in range(first_on_order, len(state) - 1):
            state[column] = state[column + 1]
        state[-1] = quantity
    else:
        state[0] += quantity
    if rules.ahead:
        state[0] -= state[1]
        for column in range(1, rules.ahead):
            state[column] = state[column + 1]
        state[rules.ahead] = 0


HELPERS = (quantity_of, _nearest_allowed, answer_of, _is_surplus, _replenish)


def quantity_loop(rules: Rules, cycle: int, states: Ints, found: Ints) -> None:
    """Fills ``found`` with the order of each state."""
    for row in range(len(states)):
        found[row] = quantity_of(rules, cycle, states[row])


def answer_loop(rules: Rules, cycle: int, period: int, states: Ints, customer: int, size: int, found: Ints) -> None:
    """Fills ``found`` with the answer in each state."""
    for row in range(len(states)):
        found[row] = answer_of(rules, cycle, period, states[row], customer, size)


class Arrivals(NamedTuple):
    """The demand, as the compiled simulation reads it."""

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


def path_loop(rules: Rules, seed: int, arrivals: Arrivals, counts: Counts) -> None:
    """Simulates each path from its state in ``counts.last``. The other counts are empty.

    The draws do not depend on the policy, so all see the same orders.

    A period with m expected orders has n of them with the chance P(n) = P(n - 1) m / n, from P(0) = ``none_arrives``;
    on a grid it has at most one. One uniform draw is reduced by P(0), P(1), ... for as long as it lasts.
    """
    orders, chances, factors, none_arrives, is_poisson = arrivals
    units, closing, bought, held, last, entering = counts
    np.random.seed(seed)
    for path in range(len(units)):
        state = last[path]
        for elapsed in range(units.shape[1]):
            cycle = min(elapsed, len(factors) - 1)  # infinite cycles repeat the first
            for column in range(len(state)):
                entering[path, elapsed, column] = state[column]
            bought[path, elapsed] = quantity = quantity_of(rules, cycle, state)
            _replenish(rules, state, quantity)
            stock_periods = 0
            for period in range(len(chances)):
                expected, term = chances[period, -1], none_arrives[cycle, period]
                uniform, count = np.random.random() - term, 0
                while uniform >= 0 and term > 0:
                    count += 1
                    term = term * factors[cycle] * expected / count if is_poisson else np.inf
                    uniform -= term
                    kind, draw = 0, np.random.random() * expected
                    while kind < len(orders) - 1 and draw >= chances[period, kind]:
                        kind += 1
                    customer, size, parts = orders[kind, 0], orders[kind, 1], 1
                    if rules.splits:
                        size, parts = 1, size
                    for _ in range(parts):
                        answer = answer_of(rules, cycle, period, state, customer, size)
                        units[path, elapsed, customer, answer] += size
                        if answer == DELIVER:
                            state[0] -= size
                        elif answer > DELIVER:
                            state[answer - DELIVER] += size
                stock_periods += state[0]
            closing[path, elapsed], held[path, elapsed] = state[0], stock_periods
