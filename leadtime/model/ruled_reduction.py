"""The reduction under the operating rules that keep it exact, again without building an MDP.

Split orders, lost and waiting costs, seasons, and batches in a single cycle all leave a sale lost only at
stock 0. They end the symmetry that the paper's kernel uses, so this one works in values, cycle by cycle.
"""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from leadtime.model.loops import run_in_blocks
from leadtime.model.money import tie_tolerance
from leadtime.model.reduced import size_table, units_asked
from leadtime.scenario.schema import Scenario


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
    """Steps back through the periods. ``gains`` are per class: of delivering a unit, and of not doing so.

    A unit is held back at stocks up to ``lowest``, delivered above ``highest``, and between them as is best.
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
                for n in range((top + 1) * (share > 0)):
                    value[n] += share * after[n]
                before = after


@dataclass(frozen=True, eq=False)
class Ruled:
    profit: float
    levels: Ints  # (cycles, classes, periods); 0 for those who cannot wait
    targets: Ints  # (cycles, surplus stocks): the stock to order up to
    by_opening: Floats  # the profit for each stock after the first order


class RuledReduction:
    def __init__(self, scenario: Scenario, order_up_to: int | None, limits: tuple[int, ...]):
        self.scenario, self.order_up_to, self.limits = scenario, order_up_to, limits
        self.top, self.sizes = max(*limits, scenario.initial_stock, order_up_to or 0), size_table(scenario)
        by_factor = {scenario.factor_in(cycle): cycle for cycle in range(scenario.n_cycles)}
        self._demands = {factor: units_asked(scenario, cycle, self.top) for factor, cycle in by_factor.items()}

    def demand(self, cycle: int) -> Floats:
        return self._demands[self.scenario.factor_in(cycle)]

    def by_class(self, levels: Ints | None, otherwise: int) -> Ints:
        """(cycles, classes, periods), from a row for each class that can wait."""
        scenario = self.scenario
        table = np.zeros((len(scenario.classes), scenario.n_periods), dtype=np.int64)
        table[list(scenario.waiting)] = otherwise if levels is None else levels
        return np.broadcast_to(table, (scenario.n_cycles, *table.shape))

    def _selling(self, cycle: int, lowest: Ints, highest: Ints, budget: Budget | None) -> tuple[Floats, Ints]:
        scenario, costs = self.scenario, self.scenario.costs
        owed = scenario.discount * costs.purchase
        gains = np.array(
            [(c.price, c.price - owed - c.waiting_cost if c.lead_time else -c.lost_cost) for c in scenario.classes]
        )
        value, levels = (owed - costs.holding) * np.arange(self.top + 1.0), np.zeros(lowest.shape, dtype=np.int64)
        largest = np.array([max(customer.size_chances) for customer in scenario.classes])
        demand = scenario.arrivals_in(cycle), self.sizes, largest
        terms = gains, costs.holding_per_period, tie_tolerance(scenario), lowest.copy(), highest.copy()
        arguments = *demand, *terms, levels, value, np.zeros((3, self.top + 1))
        run_in_blocks(_selling_loop, scenario.n_periods, (self.top + 1) * int(largest.sum()), arguments, budget)
        return value, levels

    def solve(self, lowest: Ints, highest: Ints, budget: Budget | None = None, imposed: Ints | None = None) -> Ruled:
        """The optimum between two tables from ``by_class``. ``imposed`` are targets to keep to."""
        scenario, costs, stock = self.scenario, self.scenario.costs, np.arange(self.top + 1)
        # `future[x]`: the worth of starting the next cycle with x units, had they been bought then.
        future: Floats = (costs.salvage - costs.purchase) * stock
        known: dict[tuple[float, bytes, bytes], tuple[Floats, Ints]] = {}
        levels, targets = [], []
        for cycle in reversed(range(scenario.n_cycles)):
            if (key := (scenario.factor_in(cycle), lowest[cycle].tobytes(), highest[cycle].tobytes())) not in known:
                known[key] = self._selling(cycle, lowest[cycle], highest[cycle], budget)
            carried = future[0] + np.convolve(future - future[0], self.demand(cycle))[: self.top + 1]
            opening = known[key][0] - costs.purchase * stock + scenario.discount * carried
            target = self._best_targets(cycle, opening) if imposed is None else imposed[cycle]
            future = opening[target] - costs.order_fee * (target > stock)
            levels.append(known[key][1])
            targets.append(target)
        owned = costs.purchase * scenario.initial_stock
        by_opening = opening + owned - costs.order_fee * (stock > scenario.initial_stock)
        return Ruled(
            float(future[scenario.initial_stock] + owned), np.array(levels[::-1]), np.array(targets[::-1]), by_opening
        )

    def _best_targets(self, cycle: int, opening: Floats) -> Ints:
        scenario, limit, worth = self.scenario, self.limits[cycle], opening.tolist()
        targets, tie = np.arange(self.top + 1), tie_tolerance(scenario)
        if cycle == 0 and self.order_up_to is not None:
            return np.maximum(targets, self.order_up_to)
        best = list(range(limit + 1))  # of this stock, and those that whole packs add to it
        most, smallest, pack = worth.copy(), scenario.smallest_order, scenario.pack_size
        for stock in range(limit - pack, -1, -1):
            most[stock] = max(worth[stock], most[stock + pack])
            best[stock] = stock if worth[stock] >= most[stock] - tie else best[stock + pack]
        for stock in range(limit - smallest + 1):
            if most[stock + smallest] - scenario.costs.order_fee > worth[stock] + tie:
                targets[stock] = best[stock + smallest]
        return targets
