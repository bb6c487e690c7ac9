"""What every engine asks of Dynamics, put together from its methods."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of, starts_of
from dp.errors import InputError
from leadtime.model.answers import DECLINE, DELIVER, LOST, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.factory import production
from leadtime.scenario.schema import Scenario

_FURTHEST_ORDER = 20_000

Outcome = tuple[Bools, Ints, Floats]


class OrderOutcome(NamedTuple):
    """One way in which some orders to the factory may go."""

    chance: float | Floats
    after: Ints
    cash: Floats
    late: Ints  # units


def orders_of(scenario: Scenario) -> list[Order]:
    """What gets an answer: each class's orders of each size, or where those are split, one unit of them."""
    classes = enumerate(scenario.classes)
    return [Order(index, size) for index, c in classes for size in ((1,) if scenario.splits else c.size_chances)]


def askable_sizes(scenario: Scenario, customer: int) -> Collection[int]:
    """The sizes of a class's orders. Of a split order, any number of units may remain."""
    sizes = scenario.classes[customer].size_chances
    return range(1, max(sizes) + 1) if scenario.splits else sizes


def order_chances(scenario: Scenario, orders: list[Order], cycle: int) -> Floats:
    """(periods, orders): the chance of each. That of a split order's unit is the chance of any order of its class."""
    classes, arrivals = scenario.classes, scenario.arrivals_in(cycle)
    return np.column_stack([arrivals[k] * (scenario.splits or classes[k].size_chances[size]) for k, size in orders])


def outcomes(dynamics: Dynamics, cycle: int, states: Ints, order: Order) -> list[Outcome]:
    """For each of the order's answers, and last for losing it: where it happens, the states after it, and the cash."""
    answers = dynamics.answers(order)
    found = [dynamics.answer(cycle, states, order, answer) for answer in answers]
    unserved = ~np.logical_or.reduce([allowed for allowed, _, _ in found])
    found.append((unserved, *dynamics.lose(cycle, states, order)))
    watching = [at for at, who in enumerate(dynamics.watched) if who in (None, order.customer)]
    if watching:
        for answer, (_, after, _) in zip((*answers, LOST), found, strict=True):
            is_short = sum(units_served(dynamics, cycle, states, order, answer)) < order.size
            after[:, dynamics.missed_columns.start + np.array(watching)] |= np.reshape(is_short, (-1, 1))
    return found


def serves_in_full(dynamics: Dynamics) -> bool:
    return dynamics.is_reduced or not dynamics.overrides("answer", "served")


def units_served(dynamics: Dynamics, cycle: int, states: Ints, order: Order, answer: int) -> tuple[Ints, Ints]:
    """The units that an answer delivers now, and those that it promises."""
    if answer > DECLINE and not serves_in_full(dynamics):
        return dynamics.served(cycle, states, order, answer)
    now = order.size if answer == DELIVER else 0
    later = order.size if answer > DELIVER else 0
    return np.full(len(states), now), np.full(len(states), later)


def is_supply_random(dynamics: Dynamics) -> bool:
    return dynamics.scenario.breakdown_chance > 0 or dynamics.overrides("deliveries")


def order_outcomes(dynamics: Dynamics, cycle: int, states: Ints, quantity: Ints) -> list[OrderOutcome]:
    """Each way in which some orders may go: through the factory, then ``deliveries``, and then ``replenish``."""
    found = []
    for chance, sent, in_overtime in production(dynamics.scenario, cycle, quantity):
        for share, units in dynamics.deliveries(cycle, states, sent):
            after, cash = dynamics.replenish(cycle, states, units)
            if dynamics.scenario.overtime_capacity:
                cash = cash - dynamics.costs.overtime * in_overtime
            found.append(
                OrderOutcome(
                    chance * share, after, np.asarray(cash, dtype=np.float64), dynamics.units_late(states, units)
                )
            )
    return found


def may_order(dynamics: Dynamics, cycle: int, states: Ints, quantity: Ints) -> Bools:
    """A quantity within the range must be allowed, and keep every promise whatever the supplier sends."""
    allowed = dynamics.allows_order(cycle, states, quantity)
    if dynamics.overrides("deliveries"):
        for chance, after, *_ in order_outcomes(dynamics, cycle, states, quantity):
            allowed = allowed & (dynamics.covers(cycle, after) | (chance == 0))
    return allowed


def quantity_range(dynamics: Dynamics, cycle: int, states: Ints) -> tuple[Ints, Ints]:
    """``order_range``, with the least raised until it may be ordered. The most is below it if nothing may."""
    least, most = dynamics.order_range(cycle, states)
    if not dynamics.overrides("allows_order", "deliveries"):
        return least, most
    least, capacity = np.array(least), dynamics.scenario.largest_order(cycle)
    is_imposed = cycle == 0 and dynamics.order_up_to is not None
    furthest = most if is_imposed else np.maximum(most, least + _FURTHEST_ORDER if capacity is None else capacity)
    barred = np.flatnonzero(least <= furthest)
    while (barred := barred[~may_order(dynamics, cycle, states[barred], least[barred])]).size:
        least[barred] += 1
        if not (barred := barred[least[barred] <= furthest[barred]]).size:
            break
    return least, np.where(least <= furthest, np.maximum(least, most), least - 1)


@dataclass(frozen=True, eq=False)
class OrderChoices:
    """The quantities that some states may order. ``after`` has a row for each pair and each way that it may go."""

    first_pair: Ints
    quantity: Ints
    cash: Floats
    spent: Floats
    after: Ints
    chances: Floats | None  # (pairs, ways); None where there is one way
    late: Floats | float = 0.0  # the expected units
    cash_by_way: Floats | None = None  # as ``chances``


def choices_of(
    dynamics: Dynamics, cycle: int, states: Ints, ends: tuple[Ints, Ints], guard: Callable[[int], None]
) -> OrderChoices:
    """Lists every order between two ``ends``. ``guard`` is told their number before the memory is taken."""
    (least, most), scenario = ends, dynamics.scenario
    step = 1 if dynamics.overrides("allows_order", "deliveries", "order_range") else scenario.pack_size
    first_pair = starts_of((most - least) // step + 1)
    guard(int(first_pair[-1]))
    owner = owners_of(first_pair)
    quantity = least[owner] + step * (np.arange(len(owner)) - first_pair[owner])
    if scenario.smallest_order > step or dynamics.overrides("allows_order", "deliveries"):
        kept = may_order(dynamics, cycle, states[owner], quantity) | (quantity == least[owner])
        owner, quantity, first_pair = owner[kept], quantity[kept], starts_of(kept)[first_pair]
    found = order_outcomes(dynamics, cycle, states.T[:, owner].T, quantity)
    late = sum(way.chance * way.late for way in found) if dynamics.may_be_late else 0.0
    for_lateness = scenario.late_cost * late
    if not is_supply_random(dynamics):
        ((_, after, cash, _),) = found
        spent = dynamics.spent_on_ordering(cycle, after, quantity, cash + for_lateness)
        return OrderChoices(first_pair, quantity, cash, spent, after, None, late)
    ways = [(np.broadcast_to(way.chance, len(quantity)), way.after, way.cash) for way in found]
    chances, afters, cashes = (np.stack(part, axis=1) for part in zip(*ways, strict=True))
    # A way that cannot happen may lead anywhere, so the likeliest stands in for it.
    likeliest = afters[np.arange(len(afters)), chances.argmax(axis=1)]
    after, cash = np.where(chances[:, :, None] > 0, afters, likeliest[:, None]), (chances * cashes).sum(axis=1)
    return OrderChoices(
        first_pair, quantity, cash, -cash - for_lateness, after.reshape(-1, dynamics.width), chances, late, cashes
    )


def units_bought(dynamics: Dynamics, cycle: int, states: Ints, quantity: Ints) -> Ints:
    """What an order adds to the stock or the units on order, which a subclass may round up."""
    if dynamics.is_reduced or not dynamics.overrides("replenish"):
        return quantity
    with_it, without = (dynamics.position(dynamics.replenish(cycle, states, q)[0]) for q in (quantity, 0 * quantity))
    return with_it - without


def require_an_order(dynamics: Dynamics, cycle: int, states: Ints) -> tuple[Ints, Ints]:
    least, most = quantity_range(dynamics, cycle, states)
    if (stuck := most < least).any():
        methods = [name for name in ("order_range", "allows_order", "deliveries") if dynamics.overrides(name)]
        stock, promised = states[stuck][0, 0], dynamics.promised(states[stuck])[0].tolist()
        raise InputError(
            f"dynamics: {' with '.join(methods)} leaves no quantity to order that keeps every promise, "
            f"in cycle {cycle + 1} with stock {stock} and promises {promised}; "
            "change coverable too, so that no more is promised than is sure to arrive"
        )
    return least, most


def require_probabilities(factors: Floats, any_order: Floats) -> None:
    """Raises InputError if a user's demand factors lift a period's chance of any order past 1."""
    if (busiest := factors.max() * any_order.max()) > 1 + 1e-9:
        raise InputError(f"dynamics: demand_factor makes a period's probabilities sum to {busiest:.6g}, past 1")
