"""One cycle of one product, backward and forward, on a triangle of states.

With one cycle and no capacity, promises matter only in the final settlement. So the state is the stock n and the
*surplus* x = (n - promised)+, with x <= n. Accepting d units lowers x by d; what x cannot cover is *owed*, and is
counted at once.

All that a policy earns or measures is linear in its expected *counts*: the totals below, and then each class's units
by answer. So the loops know nothing of prices and costs, only a gain for each count.
"""

from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints

BOUGHT, PLACED, LEFT, EMPTY, HELD, SURPLUS, OWED, BY_CLASS = range(8)
REFUSED, DELIVERED, PROMISED, ANSWERS = range(4)
FREE = -1  # in place of a static level


class Demands(NamedTuple):
    """A row for each product. A *kind* of order is a class and a size; a class's kinds are in rising size."""

    first_period: Ints  # where its periods start in `arrivals`, with the total last
    arrivals: Floats  # (all periods, classes)
    first_kind: Ints  # likewise
    customer: Ints  # by kind
    size: Ints  # by kind. With split orders, every size up to the largest is listed
    share: Floats  # by kind, of its class's orders
    can_wait: Bools  # (products, classes)
    splits: Bools
    may_decline: Bools
    promised_later: Ints  # at the opening, for cycle starts after the first


class Request(NamedTuple):
    """A row for each product that is to be solved."""

    products: Ints
    tops: Ints  # the highest stock
    gains: Floats  # by count
    ties: Floats  # gains that differ by less are tied
    levels: Ints  # by class: a static level, or FREE


def solve_products(
    demands: Demands, request: Request, by_opening: Floats, openings: Ints, counts: Floats, room: Ints
) -> None:
    """Finds each product's best policy, and then evaluates it.

    ``by_opening`` comes with the gain of ordering up to each stock, and leaves with all that follows added.
    ``openings`` gets the lowest stock that ties for the best, and ``counts`` what the policy does from there.
    ``room`` ends up with the last product's answers, by (period, kind, stock, surplus).
    """
    for row in range(len(request.products)):
        product, stocks = request.products[row], request.tops[row] + 1
        periods = demands.first_period[product + 1] - demands.first_period[product]
        kinds = demands.first_kind[product + 1] - demands.first_kind[product]
        answers = room[: periods * kinds * stocks * stocks].reshape((periods, kinds, stocks, stocks))
        values = backward(demands, request, row, answers)
        best, later = -np.inf, demands.promised_later[product]
        for stock in range(stocks):
            by_opening[row, stock] += values[stock, max(0, stock - later)]
            best = max(best, by_opening[row, stock])
        opening = 0
        while by_opening[row, opening] < best - request.ties[row]:
            opening += 1
        openings[row] = opening
        forward(demands, product, answers, opening, counts[row])


def backward(demands: Demands, request: Request, row: int, answers: Ints) -> Floats:
    """Fills in the best answers, and returns the values of the first period.

    Let V be the values a period later, with that period's holding. An order for d units is worth the best of

        deliver   gain * d + owing + V[n - d, (x - d)+]
        promise   gain * d + owing + V[n,     (x - d)+]
        refuse    gain * d         + V[n, x]

    A split order is answered a unit at a time, so its V is the worth of an order with one unit less.
    """
    product, gains, tie = request.products[row], request.gains[row], request.ties[row]
    periods, kinds, stocks, _ = answers.shape
    first_period, first_kind = demands.first_period[product], demands.first_kind[product]
    values, later = np.zeros((stocks, stocks)), np.zeros((stocks, stocks))
    worths = np.zeros((2, stocks, stocks))  # of this kind of order, and of the one before
    for n in range(stocks):
        for x in range(n + 1):
            values[n, x] = gains[LEFT] * n + gains[SURPLUS] * x + (gains[EMPTY] if n == 0 else 0.0)
    for period in range(periods - 1, -1, -1):
        arrivals = demands.arrivals[first_period + period]
        idle = 1.0 - arrivals.sum()
        for n in range(stocks):
            for x in range(n + 1):
                later[n, x] = values[n, x] + gains[HELD] * n
                values[n, x] = idle * later[n, x]
        for kind in range(kinds):
            customer, size = demands.customer[first_kind + kind], demands.size[first_kind + kind]
            units = 1 if demands.splits[product] else size
            after = worths[1 - kind % 2] if units < size else later
            worth, chosen = worths[kind % 2], answers[period, kind]
            chance = arrivals[customer] * demands.share[first_kind + kind]
            own = BY_CLASS + ANSWERS * customer
            refusing = units * gains[own + REFUSED]
            delivering = units * gains[own + DELIVERED]
            promising = units * gains[own + PROMISED]
            can_wait, may_decline = demands.can_wait[product, customer], demands.may_decline[product]
            level, per_owed = request.levels[row, customer] if can_wait else FREE, gains[OWED]
            for n in range(stocks):
                may_deliver = n - units >= max(0, level)
                must_deliver = may_deliver and level != FREE
                may_promise = can_wait and not must_deliver
                may_refuse = not must_deliver and (may_decline or not (may_deliver or can_wait))
                promise = promising if may_promise else -np.inf
                deliver = delivering if may_deliver else -np.inf
                refuse, rest = refusing if may_refuse else -np.inf, max(0, n - units)
                # Unsigned places need no test for counting from the end, so the second loop can take several at once.
                for x in range(np.uint64(min(units, n + 1))):  # some units are owed, and no surplus is left
                    owing = per_owed * (units - np.float64(x))
                    if_promised, if_delivered = promise + owing + after[n, 0], deliver + owing + after[rest, 0]
                    best = max(if_promised, if_delivered, refuse + after[n, x])
                    worth[n, x], chosen[n, x] = best, first_of(if_promised, if_delivered, best - tie)
                    values[n, x] += chance * best
                for surplus in range(np.uint64(max(0, n + 1 - units))):
                    at = surplus + np.uint64(units)
                    if_promised, if_delivered = promise + after[n, surplus], deliver + after[rest, surplus]
                    best = max(if_promised, if_delivered, refuse + after[n, at])
                    worth[n, at], chosen[n, at] = best, first_of(if_promised, if_delivered, best - tie)
                    values[n, at] += chance * best
    return values


def first_of(if_promised: float, if_delivered: float, enough: float) -> int:
    """The first answer that is worth enough: to promise, to deliver, or else to refuse. It takes no branch."""
    return max(PROMISED * (if_promised >= enough), DELIVERED * (if_delivered >= enough))


def forward(demands: Demands, product: int, answers: Ints, opening: int, counts: Floats) -> None:
    """Pushes the probabilities of the states through the periods, and adds up the counts.

    A class's split orders are followed from the largest down. Once an order has had a unit answered, it is like a new
    one of a unit less, and joins those.
    """
    periods, kinds, stocks = answers.shape[0], answers.shape[1], opening + 1
    first_period, first_kind = demands.first_period[product], demands.first_kind[product]
    mass, moved = np.zeros((stocks, stocks)), np.zeros((stocks, stocks))
    unfinished = np.zeros((2, stocks, stocks))  # orders of this kind, and of the next smaller one
    mass[opening, max(0, opening - demands.promised_later[product])] = 1.0
    for period in range(periods):
        arrivals = demands.arrivals[first_period + period]
        idle = 1.0 - arrivals.sum()
        for n in range(stocks):
            for x in range(n + 1):
                moved[n, x] = idle * mass[n, x]
        for kind in range(kinds - 1, -1, -1):
            customer, size = demands.customer[first_kind + kind], demands.size[first_kind + kind]
            units = 1 if demands.splits[product] else size
            waiting = unfinished[kind % 2]
            after = unfinished[1 - kind % 2] if units < size else moved
            chance = arrivals[customer] * demands.share[first_kind + kind]
            for n in range(stocks):
                for x in range(n + 1):
                    flow = chance * mass[n, x] + waiting[n, x]
                    if not flow:
                        continue
                    answer = answers[period, kind, n, x]
                    waiting[n, x] = 0.0
                    counts[BY_CLASS + ANSWERS * customer + answer] += flow * units
                    if answer == REFUSED:
                        after[n, x] += flow
                    else:
                        counts[OWED] += flow * max(0, units - x)
                        after[n - units if answer == DELIVERED else n, max(0, x - units)] += flow
        for n in range(stocks):
            for x in range(n + 1):
                mass[n, x] = moved[n, x]
                counts[HELD] += mass[n, x] * n
    counts[EMPTY] += mass[0, 0]
    for n in range(stocks):
        for x in range(n + 1):
            counts[LEFT] += mass[n, x] * n
            counts[SURPLUS] += mass[n, x] * x
