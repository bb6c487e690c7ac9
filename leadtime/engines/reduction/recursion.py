"""The reduction solved without building an MDP: levels, order quantities and profit in O(N + T) memory.

As dynamics.py shows, the worth of opening a cycle with y units falls into two parts that can be solved apart:

    opening(y) = A(y) - purchase * y + discount * E[future((y - demand)+)]
    future(x)  = the best opening(y) that an order from the surplus x can reach, less its fee

A is what the selling brings, and gives the levels. It is the same in all cycles with the same demand.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.kernels import least_that_ties
from leadtime.engines.reduction.dynamics import is_papers_model
from leadtime.engines.reduction.forward import TINY, CycleDemand, highest_stock, run_in_blocks
from leadtime.engines.reduction.policy import LevelPolicy
from leadtime.model.answers import DELIVER, LOST, promise
from leadtime.model.demand import largest_sizes, size_table
from leadtime.model.money import tie_tolerance, typical_amount
from leadtime.model.payoffs import Payoffs, cash_payoffs
from leadtime.scenario.schema import Scenario
from validation.checks import TOLERANCE

_UNLIKELY = 1e-30  # a demand with a smaller chance cannot change a float


class Selling(NamedTuple):
    """What the selling of one cycle brings."""

    worth: dict[int, Floats]  # at the start of period 1, and of any noted ones: A(n) - purchase * n, for each stock n
    levels: Ints  # (classes, periods)


class SellingTask(NamedTuple):
    """A cycle to sell in, with ``lowest`` and ``highest`` levels as in ``Reduction.between``."""

    cycle: int
    lowest: Ints
    highest: Ints
    noted: Collection[int] = ()  # the periods whose values are wanted, besides the first
    deadline: Deadline | None = None

    def stretches(self) -> list[tuple[int, range]]:
        """From the last noted period back to the first: each one, and the steps that lead back to it."""
        after_the_last = self.lowest.shape[1] + 1
        stops = sorted({1, *self.noted}, reverse=True)
        starts = [after_the_last, *stops[:-1]]
        return [
            (stop, range(after_the_last - start, after_the_last - stop))
            for start, stop in zip(starts, stops, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class ReducedOptimum:
    """The best policy of the reduction, and its profit."""

    policy: LevelPolicy
    profit: float
    by_opening: Floats  # the profit for each stock after the first order
    # Only where periods were noted: each cycle's selling; and future(x) at each cycle's start, and after the last.
    selling: Sequence[Selling] = ()
    futures: Sequence[Floats] = ()


class Reduction:
    """Solves one scenario's reduction. ``limits`` has the highest stock to order up to in each cycle."""

    def __init__(self, scenario: Scenario, limits: Sequence[int], order_up_to: int | None = None):
        self.scenario, self.limits, self.order_up_to = scenario, limits, order_up_to
        self.top = highest_stock(scenario, limits, order_up_to)
        self._demand, self._tie = CycleDemand(scenario, self.top), tie_tolerance(scenario)
        self._cash, self._by_margins = cash_payoffs(scenario), is_papers_model(scenario)

    def selling(self, task: SellingTask) -> Selling:
        method = _selling_by_margins if self._by_margins else _selling_by_values
        return method(self.scenario, self._cash, self.top, task)

    def in_every_cycle(self, levels: Ints | int) -> tuple[Ints, ...]:
        """Levels as a LevelPolicy holds them, from one level, or from a row for each class that can wait."""
        scenario = self.scenario
        table = np.zeros((len(scenario.classes), scenario.n_periods), dtype=np.int64)
        table[list(scenario.waiting)] = levels
        return (table,) * scenario.n_cycles

    def optimum(self, deadline: Deadline | None = None, noted: Collection[int] = ()) -> ReducedOptimum:
        return self.between(self.in_every_cycle(0), self.in_every_cycle(self.top), deadline, noted=noted)

    def levels_describe(self, optimum: ReducedOptimum) -> bool:
        """Whether one level for each class and period gives all of the optimum's answers."""
        levels = optimum.policy.tables
        if self._by_margins:
            return bool(levels[0].min() >= 0)
        lost = optimum.profit - self.between(levels, levels).profit
        return lost <= TOLERANCE * (abs(optimum.profit) + typical_amount(self.scenario))

    def between(
        self,
        lowest: Sequence[Ints],
        highest: Sequence[Ints],
        deadline: Deadline | None = None,
        imposed_targets: Ints | None = None,
        noted: Collection[int] = (),
    ) -> ReducedOptimum:
        """The best policy that promises at stocks up to the ``lowest`` levels, and delivers above the ``highest``.

        It keeps the values of any ``noted`` periods.
        """
        scenario, cash, stock = self.scenario, self._cash, np.arange(self.top + 1)
        # The surplus is valued as if it had to be bought again, so that its own cost drops out of the next order.
        future: Floats = (cash.salvaged + cash.bought) * stock
        targets = np.empty((scenario.n_cycles, self.top + 1), dtype=np.int64)
        tables: list[Ints] = []
        known: dict[tuple[float, int, int], Selling] = {}
        by_cycle, futures = [], [future]
        for cycle in reversed(range(scenario.n_cycles)):
            # Alike cycles share one array of levels, so its identity tells, without comparing every entry.
            alike = scenario.factor_in(cycle), id(lowest[cycle]), id(highest[cycle])
            if alike not in known:
                known[alike] = self.selling(SellingTask(cycle, lowest[cycle], highest[cycle], noted, deadline))
            selling = known[alike]
            opening = selling.worth[1] + scenario.discount * self._after_demand(cycle, future)
            targets[cycle] = self._best_targets(cycle, opening) if imposed_targets is None else imposed_targets[cycle]
            future = opening[targets[cycle]]
            if cash.placed:
                future[targets[cycle] > stock] += cash.placed
            # Imposed levels are kept as given; those found stop at the top of the range.
            tables.append(lowest[cycle] if lowest is highest else selling.levels)
            if noted:
                by_cycle.append(selling)
                futures.append(future)
        surplus, owned = max(0, scenario.stock_before_ordering), -cash.bought * scenario.stock_before_ordering
        by_opening = opening + owned
        by_opening[surplus + 1 :] += cash.placed
        policy = LevelPolicy(self._demand, tuple(tables[::-1]), targets)
        return ReducedOptimum(policy, float(future[surplus] + owned), by_opening, by_cycle[::-1], futures[::-1])

    def _after_demand(self, cycle: int, worth: Floats) -> Floats:
        """By opening stock y, E[worth((y - demand)+)]. Its steps are those of ``worth``, shifted by the demand."""
        demand, steps = self._demand.in_cycle(cycle), worth[1:] - worth[:-1]
        likely = (demand > _UNLIKELY).nonzero()[0]
        least, most = likely[0], likely[-1]
        expected, sellable = np.full(len(worth), worth[0]), len(steps) - least
        if sellable > 0:
            shifted = np.convolve(steps[:sellable], demand[least : most + 1][:sellable])
            expected[least + 1 :] += shifted[:sellable].cumsum()
        return expected

    def _best_targets(self, cycle: int, opening: Floats) -> Ints:
        """For each surplus, the stock to order up to. Of tied orders it takes the smallest."""
        scenario, targets = self.scenario, np.arange(self.top + 1)
        if cycle == 0 and self.order_up_to is not None:
            return np.maximum(targets, self.order_up_to)
        smallest = scenario.smallest_order
        best, best_stock = _best_by_whole_packs(opening[: self.limits[cycle] + 1], scenario.pack_size, self._tie)
        # From a surplus x, an order reaches x + smallest, and whole packs above that.
        ordering = best[smallest:] + self._cash.placed
        pays = opening[: len(ordering)] < least_that_ties(ordering, self._tie)
        np.copyto(targets[: len(ordering)], best_stock[smallest:], where=pays)
        return targets


def _best_by_whole_packs(worth: Floats, pack: int, tie: float) -> tuple[Floats, Ints]:
    """For each stock: the best worth among it and those whole packs above it, and the lowest stock that ties."""
    rows = -(-len(worth) // pack)
    # Each column holds stocks that are whole packs apart.
    table = np.full((rows, pack), -np.inf)
    table.ravel()[: len(worth)] = worth
    best = np.maximum.accumulate(table[::-1])[::-1]
    tied_stock = np.where(table >= least_that_ties(best, tie), np.arange(table.size).reshape(rows, pack), table.size)
    best_stock = np.minimum.accumulate(tied_stock[::-1])[::-1]
    return best.ravel()[: len(worth)], best_stock.ravel()[: len(worth)]


def _selling_by_values(scenario: Scenario, cash: Payoffs, top: int, task: SellingTask) -> Selling:
    stock, promise_cost = np.arange(top + 1), -scenario.discount * cash.bought
    gains = np.empty((len(scenario.classes), 2))
    for at, (customer, per_unit) in enumerate(zip(scenario.classes, cash.answered, strict=True)):
        otherwise = per_unit[promise(1)] - promise_cost if customer.lead_time else per_unit[LOST]
        gains[at] = per_unit[DELIVER], otherwise
    value, levels = (promise_cost + cash.left) * stock, np.zeros(task.lowest.shape, dtype=np.int64)
    largest = largest_sizes(scenario)
    orders = scenario.arrivals_in(task.cycle), size_table(scenario), largest
    terms = gains, -cash.held, tie_tolerance(scenario), task.lowest, task.highest
    arguments = *orders, *terms, levels, value, np.zeros((3, top + 1))
    worth = {}
    for period, steps in task.stretches():
        run_in_blocks(
            _selling_loop, scenario.n_periods, (top + 1) * int(largest.sum()), arguments, task.deadline, steps
        )
        worth[period] = value + cash.bought * stock
    return Selling(worth, levels)


def _selling_loop(
    first: int,
    last: int,
    chances: Floats,
    sizes: Floats,
    largest: Ints,
    gains: Floats,
    period_cost: float,
    tie: float,
    lowest: Ints,
    highest: Ints,
    levels: Ints,
    value: Floats,
    buffers: Floats,
    scratch: Floats,
) -> None:
    """Steps back through the periods. Let A[n] be the ``value`` of stock n a period later, net of its holding cost.

    ``gains[k]`` are g and h, the cash of delivering a unit to class k and of not doing so. With j units of its order
    still to answer, the stock is worth

        B_j[n] = max(h + B_(j-1)[n], g + B_(j-1)[n - 1]),    with B_0 = A.

    So with p[k] the ``chances`` of an order, and q[k, j] those of its ``sizes``,

        A'[n] = (1 - sum of p) A[n] + sum over k and j of p[k] q[k, j] B_j[n].

    A unit is held back at stocks up to ``lowest``, and delivered above ``highest``, in place of the max.
    """
    top, later = len(value) - 1, buffers[2]
    for step in range(first, last):
        period, idle = chances.shape[1] - 1 - step, 1.0
        for customer in range(len(chances)):
            idle -= chances[customer, period]
        for n in range(top + 1):
            later[n] = value[n] - period_cost * n
            value[n] = idle * later[n]
        for customer in range(len(chances)):
            given, held = gains[customer, 0], gains[customer, 1]
            low, high = min(lowest[customer, period], top), min(highest[customer, period], top)
            level = low
            while level < high and held + later[level + 1] >= given + later[level] - tie:
                level += 1
            levels[customer, period], before = level, later
            for size in range(1, largest[customer] + 1):
                after, share = buffers[size % 2], chances[customer, period] * sizes[customer, size]
                after[0], same, result = held + before[0], before[1:], after[1:]
                for n in range(top):
                    keep, give = held + same[n], given + before[n]
                    result[n] = give if (n >= high) | ((n >= low) & (give > keep)) else keep
                if share > 0:
                    for n in range(top + 1):
                        value[n] += share * after[n]
                before = after


def _selling_by_margins(scenario: Scenario, cash: Payoffs, top: int, task: SellingTask) -> Selling:
    """A quicker ``_selling_by_values`` for the paper's model. A level is -1 where none is optimal.

    It works in margins, the differences of the values. Those keep ties sharp at any horizon, and need no work for the
    stock that the remaining periods cannot sell.
    """
    arrivals, waiting = scenario.arrivals_in(task.cycle), np.array(scenario.waiting, dtype=np.int64)
    promise_cost = -scenario.discount * cash.bought
    gains = cash.answered[:, DELIVER] - promise_cost
    is_short = np.array([0.0 if customer.lead_time else 1.0 for customer in scenario.classes])

    margin, levels = np.full(top, cash.left), np.zeros(task.lowest.shape, dtype=np.int64)
    orders = is_short @ arrivals, (is_short * gains) @ arrivals, arrivals, waiting
    arguments = *orders, -cash.held, tie_tolerance(scenario), task.lowest, task.highest, margin, levels

    worth = {}
    for period, steps in task.stretches():
        run_in_blocks(_margin_loop, scenario.n_periods, top + 1, arguments, task.deadline, steps)
        # With no stock, all who can wait are promised.
        with_no_stock = (gains - is_short * gains) @ arrivals[:, period - 1 :].sum(axis=1)
        worth[period] = np.append(with_no_stock, margin + (promise_cost + cash.bought)).cumsum()
    return Selling(worth, levels)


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
