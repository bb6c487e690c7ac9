"""Follows a reorder rule order by order, on drawn orders or on those of a log, and counts the events.

The loops take an order of any size in one step, and keep only the sums, so thousands of cycles take a millisecond.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.compiled import compiled
from dp.errors import TooLarge
from leadtime.catalogue.keeping.item import (
    ANY_MISSED,
    ASKED,
    BACKLOG,
    BY_CLASS,
    CYCLE,
    EMPTY,
    LATER,
    LEFT,
    LOST,
    MISSED,
    NO_LIMIT,
    ORDERED,
    PER_CLASS,
    PLACED,
    POSITION,
    PROMISED,
    STOCK_NOTHING,
    WITHOUT_A_DATE,
    Item,
    ReorderRule,
    of_classes,
)
from leadtime.catalogue.pricing import ANY_ORDER
from leadtime.scenario.opening import Opening

BATCHES = 32  # of cycles, whose means are taken for independent
_STARTS = 64  # that a state looks ahead: a power of two above the longest supplier lead time
_RING = _STARTS - 1
_SIZE_TABLE = 128
_SURE = 50.0  # the hazard of a period that always has an order

_USUAL_CYCLES, _ROUNDS_IN_A_BATCH, _MOST_CYCLES_NEEDED = 4_000, 5, 20_000
_MOST_ORDERS = 15_000_000
_LAST_WEIGHT = 1e-6  # a discounted path ends when its cycles count for less
_WARM_UP = 0.2  # the share of a discounted path that does not stand for later cycles


class Effort(NamedTuple):
    """How many cycles and orders to simulate, taken together."""

    usual: int
    most: int  # where rare shortages or slow orders need more cycles than that


class Shop(NamedTuple):
    """An item's terms, as the compiled loop reads them."""

    lead_times: Ints
    delay: int
    splits: bool
    smallest_order: int
    pack: int
    max_stock: int
    furthest_promise: int  # in cycle starts
    stock: int  # at the opening, as are the next three
    backlog: int
    promised: Ints
    on_order: Ints


class Run(NamedTuple):
    """The customers' orders in some cycles, and how each cycle is counted."""

    first_order: Ints  # where each cycle's orders start, with the total last
    customer: Ints
    size: Ints
    weight: Floats  # by cycle, as are the next two
    batch: Ints
    is_opening: Bools  # the state is set back to the opening one


def shop_of(item: Item, opening: Opening | None = None) -> Shop:
    """The item's terms, with its own opening state or another one."""
    scenario, backlog = item.scenario, item.backlog if opening is None else 0
    stock, promised, on_order = scenario.opening if opening is None else opening
    furthest = max(len(promised), min(scenario.longest_lead_time, item.delay + 1))
    by_start = (np.array([*units, *[0] * (_STARTS - len(units))]) for units in (promised, on_order))
    rules = scenario.smallest_order, scenario.pack_size, item.highest_target
    return Shop(item.lead_times, item.delay, item.splits, *rules, furthest, stock, backlog, *by_start)


def quantity_of(shop: Shop, rule: Ints, position: int, needed: int, room: int) -> int:
    """The rule's order. Promises have ``needed`` so many units, and max_stock leaves ``room`` for so many."""
    reorder_point, target, cap, pack = rule[0], rule[1], rule[3], shop.pack
    quantity = 0
    if position <= reorder_point:
        wanted = max(shop.smallest_order, -((position - target) // pack) * pack)
        most = min(cap, room) // pack * pack
        quantity = min(wanted, most) if most >= shop.smallest_order else 0
    if needed > quantity:
        quantity = max(shop.smallest_order, -(-needed // pack) * pack)
    return quantity


def first_order_of(item: Item, rule: ReorderRule) -> int:
    """What the rule orders in the item's opening state."""
    scenario = item.scenario
    room = item.highest_target - scenario.stock_before_ordering + (0 if item.delay else item.backlog)
    needed = -scenario.opening.spare_by(item.delay + 1) + (0 if item.has_backorders else item.backlog)
    return int(quantity_of(shop_of(item), np.array(rule), item.opening_position, needed, room))


def find_room(room: Ints, stock: int, due: Ints, arriving: Ints, now: int, starts: int) -> None:
    """Fills in the units that can be given away now, and by each of the next starts, without breaking a promise."""
    room[0] = stock
    for ahead in range(1, starts + 1):
        room[ahead] = room[ahead - 1] + arriving[(now + ahead) & _RING] - due[(now + ahead) & _RING]
    for ahead in range(starts - 1, -1, -1):
        room[ahead] = min(room[ahead], room[ahead + 1])


def follow_loop(shop: Shop, rules: Ints, first_order: int, run: Run, scratch: Ints, events: Floats) -> None:
    """Adds each cycle's events to those of its batch. ``rules`` has a row for each cycle, or one for all.

    An order is served at the first cycle start, from now on, at which it leaves the units to keep back. At the last
    start that the customer allows, any free unit will do. After the supplier's lead time there are always enough.
    """
    due, arriving, room = scratch[0], scratch[1], scratch[2]  # the first two are rings, by cycle
    starts = min(shop.furthest_promise, shop.delay)
    stock = backlog = promised = on_order = 0
    for now in range(len(run.weight)):
        if run.is_opening[now]:
            stock, backlog, promised, on_order = shop.stock, shop.backlog, shop.promised.sum(), shop.on_order.sum()
            for ahead in range(_STARTS):
                due[(now + ahead) & _RING], arriving[(now + ahead) & _RING] = shop.promised[ahead], shop.on_order[ahead]
        rule, batch, weight = rules[min(now, len(rules) - 1)], run.batch[now], run.weight[now]

        # Replenish.
        needed = promised - stock - on_order
        for ahead in range(shop.delay + 1, shop.furthest_promise):
            needed -= due[(now + ahead) & _RING]
        position = stock + on_order - promised - backlog
        below_the_limit = shop.max_stock - (stock + on_order - due[now & _RING]) + (0 if shop.delay else backlog)
        quantity = quantity_of(shop, rule, position, needed, below_the_limit)
        if run.is_opening[now] and first_order != ANY_ORDER:
            quantity = first_order
        arriving[(now + shop.delay) & _RING] += quantity
        stock += arriving[now & _RING] - due[now & _RING]
        on_order += quantity - arriving[now & _RING]
        promised -= due[now & _RING]
        due[now & _RING] = arriving[now & _RING] = 0
        if backlog:
            find_room(room, stock, due, arriving, now, starts)
            delivered = min(backlog, room[0])
            stock, backlog = stock - delivered, backlog - delivered

        # Sell.
        missed = 0  # a bit for each class
        for order in range(run.first_order[now], run.first_order[now + 1]):
            customer, left = run.customer[order], run.size[order]
            own, lead_time = BY_CLASS + PER_CLASS * customer, shop.lead_times[customer]
            events[batch, own + ASKED] += weight * left
            find_room(room, stock, due, arriving, now, starts)
            last, taken = 0 if lead_time == WITHOUT_A_DATE else min(lead_time, shop.delay + 1), 0
            for ahead in range(last + 1):
                free = room[ahead] - taken if ahead <= shop.delay else NO_LIMIT
                usable = free if ahead == min(lead_time, shop.delay + 1) else free - rule[2]
                units = left if usable >= left else max(0, usable) if shop.splits else 0
                if ahead:
                    due[(now + ahead) & _RING] += units
                    promised += units
                    events[batch, own + PROMISED] += weight * units
                    events[batch, own + LATER] += weight * units * (ahead - 1)
                else:
                    stock -= units
                left, taken = left - units, taken + units
                if not left:
                    break
            if left and lead_time == WITHOUT_A_DATE:
                backlog += left
                events[batch, own + PROMISED] += weight * left
            elif left:
                events[batch, own + LOST] += weight * left
                events[batch, own + MISSED] += 0.0 if missed >> customer & 1 else weight
                missed |= 1 << customer

        # Close.
        events[batch, POSITION] += weight * (position + quantity)
        events[batch, PLACED] += weight if quantity else 0.0
        events[batch, ORDERED] += weight * quantity
        events[batch, LEFT] += weight * stock
        events[batch, EMPTY] += 0.0 if stock else weight
        events[batch, BACKLOG] += weight * backlog
        events[batch, ANY_MISSED] += weight if missed else 0.0


def follow(shop: Shop, rules: Sequence[ReorderRule], run: Run, first_order: int = ANY_ORDER) -> Floats:
    """(events, batches): the weighted sums."""
    events = np.zeros((run.batch[-1] + 1, BY_CLASS + PER_CLASS * len(shop.lead_times)))
    loop, scratch = compiled(follow_loop, quantity_of, find_room, makes_arrays=False), np.zeros((3, _STARTS), np.int64)
    loop(shop, np.array(rules, dtype=np.int64), first_order, run, scratch, events)
    return events.T


class Hazards(NamedTuple):
    """The demand, as the compiled loop draws it. Hazards and chances are summed over the entries so far."""

    by_period: Floats
    class_chances: Floats  # (periods, classes)
    is_poisson: bool


class Draws(NamedTuple):
    """Random numbers, which numpy makes far faster than a compiled loop does."""

    levels: Floats  # of each cycle's demand
    steps: Floats  # exponential ones
    for_classes: Floats  # uniform, by order


def arrival_loop(hazards: Hazards, draws: Draws, first_order: Ints, customer: Ints) -> bool:
    """Finds each cycle's orders and their classes, by steps through its hazard. False if the draws run out.

    Unless the orders are Poisson, each ends its period.
    """
    count = 0
    for cycle in range(len(draws.levels)):
        period, reached, level = 0, 0.0, draws.levels[cycle]
        while count < len(customer):
            reached += draws.steps[count + cycle] / level
            if reached >= hazards.by_period[-1]:
                break
            while reached >= hazards.by_period[period]:
                period += 1
            who = 0
            while draws.for_classes[count] >= hazards.class_chances[period, who]:
                who += 1
            customer[count], count = who, count + 1
            reached = reached if hazards.is_poisson else hazards.by_period[period]
        first_order[cycle + 1] = count
    return count < len(customer)


def size_loop(chances: Floats, sizes: Ints, uniform: Floats, customer: Ints, size: Ints) -> None:
    """Draws each order's size from its class's summed ``chances``. A table says where to start looking."""
    starts = np.zeros((len(chances), _SIZE_TABLE), dtype=np.int64)
    for who in range(len(chances)):
        starts[who] = np.searchsorted(chances[who], np.arange(_SIZE_TABLE) / _SIZE_TABLE, side="right")
    for order in range(len(size)):
        who, draw = customer[order], uniform[order]
        which = starts[who, int(draw * _SIZE_TABLE)]
        while draw >= chances[who, which]:
            which += 1
        size[order] = sizes[which]


def _summed(chances: Floats) -> Floats:
    """Each row's shares so far. The last that has any gets exactly 1."""
    so_far = np.cumsum(chances, axis=1)
    total = so_far[:, -1:]
    return np.ascontiguousarray(np.where(so_far < total, so_far / np.maximum(total, 1e-300), 1.0))


def _drawn(item: Item, cycles: int, seed: int) -> tuple[Ints, Ints, Ints]:
    """The first three fields of a Run."""
    demand, random = item.demand, np.random.default_rng(seed)
    if cycles * demand.orders.sum() > _MOST_ORDERS:
        raise TooLarge(
            f"its {demand.orders.sum():,.0f} orders a cycle are too many to simulate over its lead time; "
            f"up to {_MOST_ORDERS // cycles:,} would fit"
        )
    by_period = demand.arrivals.sum(axis=0)
    if not demand.is_poisson:
        by_period = -np.log(np.maximum(1 - by_period, math.exp(-_SURE)))
    hazards = Hazards(np.cumsum(by_period), _summed(demand.arrivals.T), demand.is_poisson)
    levels = random.gamma(1 / demand.spread, demand.spread, cycles) + 1e-300 if demand.spread else np.ones(cycles)
    expected = float(levels.sum() * demand.orders.sum())
    room = math.ceil(expected + 10 * math.sqrt(expected)) + 100  # more orders have a chance under 1e-20
    draws = Draws(levels, random.standard_exponential(room + cycles), random.random(room))
    first_order, customer = np.zeros(cycles + 1, dtype=np.int64), np.empty(room, dtype=np.int64)
    had_room = compiled(arrival_loop, makes_arrays=False)(hazards, draws, first_order, customer)
    assert had_room
    size = np.empty(first_order[-1], dtype=np.int64)
    compiled(size_loop)(_summed(demand.shares), demand.sizes, random.random(len(size)), customer, size)
    return first_order, customer, size


class Sample:
    """Drawn orders on which rules like ``typical`` can be compared.

    For an average, one long path is cut into batches, after one more that is left out. With a discount, a batch is one
    or more paths from the opening state, whose later cycles also stand for those after its end.
    """

    def __init__(self, item: Item, typical: ReorderRule, effort: Effort, seed: int):
        self._item, discount = item, item.scenario.discount
        length = _cycles_in_a_batch(item, typical, effort)
        if discount == 1:
            weight = np.repeat(np.append(0.0, np.full(BATCHES, 1 / length)), length)
            batch = np.repeat(np.append(0, np.arange(BATCHES)), length)
            is_opening = np.arange(len(batch)) == 0
            self._shop = shop_of(item, _settled_opening(item, typical))
        else:
            longest = max(2 * item.delay + 2, math.ceil(math.log(_LAST_WEIGHT, discount)))
            paths, length = max(1, length // longest), min(length, longest)
            in_a_path, settled = (1 - discount) * discount ** np.arange(length), math.ceil(_WARM_UP * length)
            settled = min(max(settled, item.delay + 1), length - 1)
            in_a_path[settled:] += discount**length / (length - settled)
            weight, batch = np.tile(in_a_path / paths, BATCHES * paths), np.repeat(np.arange(BATCHES), paths * length)
            is_opening = np.arange(len(batch)) % length == 0
            self._shop = shop_of(item)
        self._run = Run(*_drawn(item, len(batch), seed), weight, batch, is_opening)

    def events(self, rule: ReorderRule, first_order: int = ANY_ORDER) -> Floats:
        """(events, batches): those of an average cycle.

        Each class's answers are scaled to its expected demand. That takes out some luck, and no rate passes 1.
        """
        item = self._item
        events = follow(self._shop, [rule], self._run, ANY_ORDER if item.scenario.is_average else first_order)
        events[CYCLE], events[POSITION] = 1.0, events[POSITION] - item.opening_position
        asked, expected = of_classes(events, ASKED), item.demand.units[:, None]
        seen = asked.mean(axis=1, keepdims=True)
        for event in (LOST, PROMISED, LATER):
            units = of_classes(events, event)
            if_unseen = item.can_be_lost[:, None] * float(event == LOST)
            share = np.divide(units.mean(axis=1, keepdims=True), seen, out=if_unseen, where=seen > 0)
            units += share * (expected - asked)
        return events


def _cycles_in_a_batch(item: Item, typical: ReorderRule, effort: Effort) -> int:
    """A batch must be long beside a *round*: the time in which an order arrives and is used up."""
    per_cycle = 1 + float(item.demand.orders.sum())
    batch = max(item.scenario.smallest_order, typical.target - typical.reorder_point)
    if typical == STOCK_NOTHING and not item.can_wait.any():
        batch = 0
    surplus = 0 if item.scenario.is_average else max(0, item.opening_position - typical.target)
    a_round = item.delay + 1 + item.scenario.longest_lead_time
    if item.mean_units:
        a_round += math.ceil((batch + surplus) / item.mean_units)
    needed = min(max(_USUAL_CYCLES, BATCHES * _ROUNDS_IN_A_BATCH * a_round), _MOST_CYCLES_NEEDED)
    cycles = max(effort.usual, min(needed * per_cycle, effort.most)) / per_cycle
    return max(math.ceil(cycles / BATCHES), 2 * (item.delay + 1 + item.scenario.longest_lead_time))


def _settled_opening(item: Item, typical: ReorderRule) -> Opening | None:
    """A state near the long run's, since the opening one adds nothing to an average; None if that never changes.

    It keeps the stock's remainder in the sizes of the customers' orders, since that may never sell.
    """
    if not item.mean_units:
        return None
    step = int(np.gcd.reduce(item.demand.sizes[item.demand.orders @ item.demand.shares > 0]))
    stock = max(0, typical.target)
    return Opening(stock - stock % step + item.opening_position % step, (), ())
