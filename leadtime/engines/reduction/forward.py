"""Moves the distribution of the stock forward: for a cycle's demand, and for what a policy of levels comes to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled, pays_to_compile
from dp.deadline import Deadline, check_time
from leadtime.model.answers import DELIVER, LOST, promise
from leadtime.model.demand import cycle_demand, size_table
from leadtime.model.measures import Totals
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.schema import Scenario

_ENTRIES_PER_CELL = 750  # an interpreted cell costs as much as this many numpy entries
_CELLS_PER_BLOCK = 200_000_000
# Smaller numbers are set to 0 before they become subnormal, which processors handle slowly.
TINY = 1e-250


def run_in_blocks(
    loop: Callable[..., None],
    periods: int,
    stocks: int,
    arguments: tuple[Any, ...],
    deadline: Deadline | None = None,
    steps: range | None = None,
) -> None:
    """Calls ``loop(first, last, *arguments, scratch)`` on blocks of steps, so that progress shows and Ctrl-C works.

    There is a step for each period. ``steps`` takes only some of them.
    """
    steps = range(periods) if steps is None else steps
    # The first steps stand for all, so that a long run is compiled from its start and is counted once.
    cells = periods * stocks if steps.start == 0 and steps else 0
    runner = compiled(loop) if pays_to_compile(cells * _ENTRIES_PER_CELL) else loop
    # Allocating inside a loop would double the time that it takes to compile.
    block, scratch = max(1, _CELLS_PER_BLOCK // stocks), np.zeros(stocks)
    for first in steps[::block]:
        check_time()
        if deadline is not None and first != steps.start:
            deadline.report(f"period {first:,} of {periods:,}")
        runner(first, min(steps.stop, first + block), *arguments, scratch)


def drain_loop(
    first: int,
    last: int,
    short: Floats,
    waiting: Floats,
    levels: Ints,
    mass: Floats,
    empty: Floats,
    held: Floats,
    leaving: Floats,
) -> None:
    """Moves the stock's distribution forward through the periods, for orders of one unit.

    Let m[n] be the mass at stock n, and d[n] the chance that a unit is delivered there in this period: that of an
    order that cannot wait (``short``), plus that of each ``waiting`` class whose level is below n. Then

        m'[n] = m[n] - d[n] m[n] + d[n + 1] m[n + 1],    with d[0] = 0.

    It notes per period the mass at 0 in ``empty``, and that at or below each class's level in ``held``.
    """
    # Only the stocks from bottom + 1 to top hold any mass, besides stock 0.
    bottom, top = 0, len(mass) - 1
    for period in range(first, last):
        while top > bottom and mass[top] == 0:
            top -= 1
        while bottom < top and mass[bottom + 1] == 0:
            bottom += 1
        stocked, from_above = mass[bottom + 1 : top + 1], leaving[1:]
        now, empty[period] = short[period], mass[0]
        for n in range(len(stocked)):
            leaving[n] = now * stocked[n]
        leaving[len(stocked)] = 0.0
        for group in range(len(levels)):
            wait, level, total = waiting[group, period], levels[group, period] - bottom, mass[0]
            for n in range(min(level, len(stocked))):
                total += stocked[n]
            held[group, period] = total
            for n in range(len(stocked)):
                leaving[n] += wait * stocked[n] if n >= level else 0.0
        for n in range(len(stocked)):
            value = stocked[n] - leaving[n] + from_above[n]
            stocked[n] = value if value > TINY else 0.0
        mass[bottom] += leaving[0]
        bottom = max(0, bottom - 1)


def highest_stock(scenario: Scenario, limits: Sequence[int], order_up_to: int | None) -> int:
    return max(*limits, scenario.stock_before_ordering, order_up_to or 0)


class CycleDemand:
    """Each cycle's distribution of demand, which alone decides the surplus that the next cycle starts with.

    It is for stocks up to ``top``. Cycles with the same demand factor share their distribution.
    """

    def __init__(self, scenario: Scenario, top: int):
        self.scenario, self.top = scenario, top
        self._by_factor: dict[float, Floats] = {}

    def in_cycle(self, cycle: int) -> Floats:
        """P(units asked for = d), for d from 0 to at most ``top``. The last entry includes all above."""
        factor = self.scenario.factor_in(cycle)
        if factor not in self._by_factor:
            self._by_factor[factor] = self._units_asked(cycle)
        return self._by_factor[factor]

    def _units_asked(self, cycle: int) -> Floats:
        if self.scenario.largest_size > 1:
            return cycle_demand(self.scenario, cycle, self.top)
        # With 100,000 periods, only the compiled loop is quick enough.
        return demand_distribution(self.scenario.arrivals_in(cycle).sum(axis=0), self.top)


def demand_distribution(any_order: Floats, top: int) -> Floats:
    """P(orders in a cycle = d) for d from 0 to min(top, periods); the last entry includes all above."""
    periods = len(any_order)
    mass = np.zeros(min(top, periods) + 1)
    mass[-1] = 1.0
    nobody = np.zeros((0, periods))
    arguments = (any_order, nobody, nobody.astype(np.int64), mass, np.empty(periods), nobody)
    run_in_blocks(drain_loop, periods, len(mass), arguments)
    return mass[::-1].copy()


@dataclass(eq=False)
class Flows:
    """Expected quantities, each summed over the cycles with their weights."""

    scenario: Scenario
    units: Floats  # (classes, answers)
    closing: Floats  # per stock, the cycles that end there
    stock_periods: float = 0.0  # the stock at each period's end
    orders: float = 0.0
    ordered: float = 0.0  # units, besides those owed from the cycle before
    surplus: float = 0.0  # what a cycle's end leaves beyond its promises
    last_surplus: float = 0.0  # that of the last cycle alone

    @property
    def owed(self) -> float:
        """The promises that the closing stock does not cover."""
        leftover = self.closing @ np.arange(len(self.closing))
        return float(self.units[:, DELIVER + 1 :].sum() - leftover + self.surplus)

    def totals(self, owed_and_bought: float) -> Totals:
        cash = cash_payoffs(self.scenario)
        spent = -cash.bought * max(0.0, self.ordered + owed_and_bought) - cash.placed * self.orders
        return Totals(self.units, self.closing, spent)

    def discounted_totals(self) -> Totals:
        """The totals, if the cycles were weighted by the discount. What is owed is bought a cycle later."""
        return self.totals(self.scenario.discount * self.owed)

    def profit(self) -> float:
        """The profit, if the cycles were weighted by the discount."""
        cash, leftover = cash_payoffs(self.scenario), self.closing @ np.arange(len(self.closing))
        from_answers = np.sum(cash.answered * self.units)
        from_stock = cash.left * leftover + cash.held * self.stock_periods
        from_salvage = self.scenario.discount * cash.salvaged * self.last_surplus
        return float(from_answers + from_stock + from_salvage - self.discounted_totals().spent)


def flows_of(demand: CycleDemand, tables: Sequence[Ints], targets: Ints, weights: Floats) -> Flows:
    """What a policy of levels and targets comes to, with a weight for each cycle.

    Selling is linear in the opening stock's distribution, so cycles that are alike are sold in one pass.
    """
    scenario, stock = demand.scenario, np.arange(demand.top + 1)
    answers = DELIVER + 1 + scenario.longest_lead_time
    flows = Flows(scenario, np.zeros((len(scenario.classes), answers)), np.zeros(len(stock)))
    surplus: Floats = np.where(stock == max(0, scenario.stock_before_ordering), 1.0, 0.0)
    flows.ordered = float(weights[0]) * max(0, -scenario.stock_before_ordering)
    first_alike: dict[tuple[float, int], int] = {}
    openings: dict[int, Floats] = {}  # by the first cycle of its kind
    for cycle, weight in enumerate(weights.tolist()):
        flows.ordered += weight * float(surplus @ (targets[cycle] - stock))
        flows.orders += weight * float(surplus @ (targets[cycle] > stock))
        opening: Floats = np.bincount(targets[cycle], surplus, len(stock)).astype(np.float64, copy=False)
        first = first_alike.setdefault((scenario.factor_in(cycle), id(tables[cycle])), cycle)
        openings[first] = openings.get(first, 0.0) + weight * opening
        surplus = _left_after(opening, demand.in_cycle(cycle))
        flows.last_surplus = weight * float(surplus @ stock)
        flows.surplus += flows.last_surplus
    sell = _sell_single_units if scenario.largest_size == 1 else _sell_split_orders
    for cycle, opening in openings.items():
        if opening.any():
            sell(flows, scenario.arrivals_in(cycle), tables[cycle], opening)
    return flows


def _left_after(mass: Floats, asked: Floats) -> Floats:
    """The distribution of (stock - units asked for)+, from those of the two."""
    occupied = np.flatnonzero(mass)
    if not occupied.size:
        return mass
    spread = np.convolve(mass[occupied[0] : occupied[-1] + 1], asked[::-1])
    least_left = occupied[0] - (len(asked) - 1)
    left = np.maximum(0, least_left + np.arange(len(spread)))
    return np.bincount(left, spread, len(mass)).astype(np.float64, copy=False)


def answer_if_not_delivered(scenario: Scenario, customer: int) -> int:
    return promise(1) if scenario.classes[customer].lead_time else LOST


def _sell_single_units(flows: Flows, arrivals: Floats, levels: Ints, opening: Floats) -> None:
    scenario, mass = flows.scenario, np.trim_zeros(opening, "b")
    total, opening_stock = mass.sum(), mass @ np.arange(len(mass))
    can_wait = np.array([customer.latest_start > 0 for customer in scenario.classes])
    empty, held = np.empty(scenario.n_periods), np.empty(arrivals[can_wait].shape)
    arguments = arrivals[~can_wait].sum(axis=0), arrivals[can_wait], levels[can_wait], mass, empty, held
    run_in_blocks(drain_loop, scenario.n_periods, len(mass), arguments)
    not_delivering = np.empty(arrivals.shape)
    not_delivering[can_wait], not_delivering[~can_wait] = held, empty
    delivered = arrivals * np.maximum(0.0, total - not_delivering)
    for customer in range(len(scenario.classes)):
        otherwise = answer_if_not_delivered(scenario, customer)
        flows.units[customer, otherwise] += arrivals[customer] @ not_delivering[customer]
    flows.units[:, DELIVER] += delivered.sum(axis=1)
    flows.stock_periods += float(np.sum(opening_stock - np.cumsum(delivered.sum(axis=0))))
    flows.closing[: len(mass)] += mass


def _sell_split_orders(flows: Flows, arrivals: Floats, levels: Ints, mass: Floats) -> None:
    """An order takes units until it is filled, or until the stock is down to its class's level."""
    scenario, stock, sizes = flows.scenario, np.arange(len(mass)), size_table(flows.scenario)
    delivered, total = np.zeros(len(scenario.classes)), mass.sum()
    for period, chances in enumerate(arrivals.T):
        moved = (1 - chances.sum()) * mass
        for customer in np.flatnonzero(chances):
            level, after = levels[customer, period], mass.copy()
            after[level:] = _left_after(mass[level:], sizes[customer])
            delivered[customer] += chances[customer] * float((mass - after) @ stock)
            moved += chances[customer] * after
        mass = moved
        flows.stock_periods += float(mass @ stock)
    for at, terms in enumerate(scenario.classes):
        asked = total * arrivals[at].sum() * terms.mean_size
        flows.units[at, answer_if_not_delivered(scenario, at)] += max(0.0, asked - delivered[at])
    flows.units[:, DELIVER] += delivered
    flows.closing += mass
