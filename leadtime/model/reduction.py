"""The reduction solved without building an MDP: levels, order quantities and profit in O(N + T) memory."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.errors import TooLarge
from dp.kernels import ROUNDING
from leadtime.model.loops import demand_distribution, margin_loop, run_in_blocks
from leadtime.model.money import tie_tolerance
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.schema import Scenario

MAX_CELLS = 30_000_000_000
MAX_ORDER_TABLE = 50_000_000


@dataclass(frozen=True, eq=False)
class Reduced:
    profit: float
    levels: Ints  # per class that can wait and period, the same in every cycle; -1 where no level is optimal
    targets: list[Ints]  # per cycle and surplus stock, the stock to order up to
    by_opening: Floats  # the profit for each stock after the first order
    fixed_levels: bool = False


class Reduction:
    """A scenario's data for the loops. ``limit`` is the highest stock to order up to."""

    def __init__(self, scenario: Scenario, order_up_to: int | None = None, limit: int | None = None):
        self.scenario, self.order_up_to = scenario, order_up_to
        self.limit = stock_limits(scenario)[0] if limit is None else limit
        self.top = max(self.limit, scenario.initial_stock, order_up_to or 0)
        periods, cycles = scenario.n_periods, scenario.n_cycles
        if periods * self.top * cycles > MAX_CELLS or self.top * cycles > MAX_ORDER_TABLE:
            raise TooLarge(
                f"periods: {periods:,} periods, {self.top:,} stock levels and {cycles:,} cycles are past the limit "
                f"of {MAX_CELLS:.0e} cells; use fewer periods or cycles, or count stock in larger lots"
            )
        self.arrivals = scenario.arrivals
        self.can_wait = np.array([customer.lead_time > 0 for customer in scenario.classes])
        self.prices = np.array([customer.price for customer in scenario.classes])
        self.later_purchase = scenario.discount * scenario.costs.purchase
        self.short, self.waiting = ~self.can_wait @ self.arrivals, self.arrivals[self.can_wait]
        self.demand = demand_distribution(self.arrivals.sum(axis=0), self.top)

    def solve(
        self,
        lowest: Ints | None = None,
        highest: Ints | None = None,
        budget: Budget | None = None,
        ordering: Callable[[int, Ints], Ints] | None = None,
    ) -> Reduced:
        """The optimum among policies that promise at stock up to ``lowest`` and deliver above ``highest``.

        ``ordering(cycle, surplus stocks)`` imposes the stocks to order up to.
        """
        scenario, costs, shape = self.scenario, self.scenario.costs, self.waiting.shape
        tie, gains = tie_tolerance(scenario), self.prices - self.later_purchase
        margin, levels = np.full(self.top, -costs.holding), np.zeros(shape, dtype=np.int64)
        fixed = lowest is not None and lowest is highest
        lowest = np.zeros(shape, dtype=np.int64) if lowest is None else lowest
        highest = np.full(shape, self.top, dtype=np.int64) if highest is None else highest
        short_gain = (gains * ~self.can_wait) @ self.arrivals
        arguments = (
            self.short,
            self.waiting,
            short_gain,
            costs.holding_per_period,
            tie,
            lowest,
            highest,
            margin,
            levels,
        )
        run_in_blocks(margin_loop, shape[1], self.top + 1, arguments, budget)
        margin += self.later_purchase - costs.purchase
        from_promises = float((gains * self.can_wait) @ self.arrivals.sum(axis=1))
        # `future[x]`: the worth of starting the next cycle with x units, had they been bought then.
        stock = np.arange(self.top + 1)
        future: Floats = (costs.salvage - costs.purchase) * stock
        targets = []
        for cycle in reversed(range(scenario.n_cycles)):
            if cycle == scenario.n_cycles - 1:
                below = np.cumsum(np.append(self.demand, np.zeros(self.top + 1 - len(self.demand))))[:-1]
                carried: Floats = (costs.salvage - costs.purchase) * below
            else:
                carried = self._after_demand(np.diff(future))
            steps = np.concatenate([[0.0], np.cumsum(margin + scenario.discount * carried)])
            by_opening = from_promises + scenario.discount * future[0] + steps
            future, target = _best_from(by_opening, self.limit, tie)
            if ordering is not None or (cycle == 0 and self.order_up_to is not None):
                target = ordering(cycle, stock) if ordering else np.maximum(stock, self.order_up_to or 0)
                future = by_opening[target]
            targets.append(target)
        owned = costs.purchase * scenario.initial_stock
        profit = float(future[scenario.initial_stock] + owned)
        return Reduced(profit, lowest if fixed else levels, targets[::-1], by_opening + owned, fixed)

    def _after_demand(self, steps: Floats) -> Floats:
        """``sum_d P(d) steps[y - d]``, skipping demands too unlikely to change a double."""
        likely = np.flatnonzero(self.demand > 1e-30)
        result = np.zeros(len(steps))
        if likely[0] < len(steps):
            spread = np.convolve(steps, self.demand[likely[0] : likely[-1] + 1])
            result[likely[0] :] = spread[: len(steps) - likely[0]]
        return result


def _best_from(by_opening: Floats, limit: int, tie: float) -> tuple[Floats, Ints]:
    """For each stock: the best value that ordering can reach, and the smallest stock that ties with it."""
    best = by_opening.copy()
    best[: limit + 1] = np.maximum.accumulate(by_opening[limit::-1])[::-1]
    stock = np.arange(len(best))
    content = by_opening >= best - np.maximum(tie, ROUNDING * np.abs(best))
    return best, np.minimum.accumulate(np.where(content, stock, len(best))[::-1])[::-1]
