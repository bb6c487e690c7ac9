"""The reduction's values, in states of the full model.

In the terms of recursion.py, a state with the stock n and with M units promised is worth, at the start of period t,

    A_t(n) - discount * purchase * M + discount * E[future((n - M - the demand from t on)+)].

Before an order, a state with the position x is worth future(x+) + purchase * x.
"""

from collections.abc import Callable

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.reduction.recursion import ReducedOptimum, Reduction, SellingTask
from leadtime.engines.values import CheckableValues, Spot, spot_periods
from leadtime.model.demand import RemainingDemand, expected_after, size_table
from leadtime.model.dynamics import Dynamics
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.steps import Moment, Steps

_MOST_KEPT_VALUES = 20_000_000
_ROUNDING = 1e-13  # a value is a sum of margins, which may cancel


class ReducedValues(CheckableValues):
    """Those of an optimum, under any imposed ``levels``. Periods that its solve did not note are solved again."""

    def __init__(
        self, reduction: Reduction, solved: ReducedOptimum, dynamics: Callable[[], Dynamics], levels: Ints | None
    ):
        self._reduction, self._solved, self._scenario = reduction, solved, reduction.scenario
        self._purchase, self._remaining = -cash_payoffs(self._scenario).bought, RemainingDemand(self._scenario)
        self._lowest = reduction.in_every_cycle(0 if levels is None else levels)[0]
        self._highest = reduction.in_every_cycle(reduction.top)[0] if levels is None else self._lowest
        self._again: dict[tuple[float, int], Floats] = {}  # by demand factor and period
        self.steps = Steps(dynamics(), levels=levels)
        self.leeway = _ROUNDING * max(float(np.abs(worth).max()) for worth in solved.selling[0].worth.values())

    def at(self, moment: Moment, states: Ints) -> Floats:
        cycle, period, top = moment.cycle, moment.period, self._reduction.top
        stock, position = states[:, 0], self.steps.dynamics.position(states)
        surplus, discount, purchase = np.clip(position, 0, top), self._scenario.discount, self._purchase
        if period == 0:
            values = self._solved.futures[cycle][surplus] + purchase * position
            return np.where(position <= top, discount**cycle * values, np.nan)
        selling = self._selling(cycle, period)[np.minimum(stock, top)] + purchase * stock
        later = expected_after(self._remaining.from_period(cycle, period), self._solved.futures[cycle + 1], surplus)
        values = selling + discount * (later - purchase * (stock - position))
        return np.where(np.maximum(stock, position) <= top, discount**cycle * values, np.nan)

    def _selling(self, cycle: int, period: int) -> Floats:
        if period in (noted := self._solved.selling[cycle].worth):
            return noted[period]
        factor, after_the_last = self._scenario.factor_in(cycle), self._scenario.n_periods + 1
        if (factor, period) not in self._again:
            room = _MOST_KEPT_VALUES // (self._reduction.top + 1)
            periods = range(period, min(period + room, after_the_last) + 1)
            found = self._reduction.selling(SellingTask(cycle, self._lowest, self._highest, periods))
            self._again = {(factor, each): worth for each, worth in found.worth.items()}
        return self._again[factor, period]

    def spots(self, random: np.random.Generator, count: int) -> list[Spot]:
        """In a cycle, the likely states are those near where one random run of the policy is."""
        dynamics, scenario, policy = self.steps.dynamics, self._scenario, self._solved.policy
        opening = dynamics.opening_state()
        (state,), _ = dynamics.replenish(0, opening, policy.order_chances(0, opening)[0][:, 0])
        spots, periods = [Spot(Moment(0, 0), opening)], spot_periods(scenario.n_periods)
        stock, promised, levels, waiting = int(state[0]), 0, policy.tables[0].tolist(), scenario.waiting
        for period, (customer, size) in enumerate(self._drawn_orders(random), start=1):
            if period in periods:
                near = state[None, :].repeat(count, axis=0)
                near[:, 0] = np.clip(stock + np.arange(count) - count // 2, 0, self._reduction.top)
                dynamics.promised(near)[:, :1] += promised
                spots.append(Spot(Moment(0, period), near))
            if size:
                delivered = min(size, max(0, stock - levels[customer][period - 1]))
                stock -= delivered
                promised += size - delivered if customer in waiting else 0
        return spots

    def _drawn_orders(self, random: np.random.Generator) -> list[tuple[int, int]]:
        """Each period's customer and units. There are no units where nobody comes."""
        arrivals, sizes = self._scenario.arrivals_in(0), size_table(self._scenario)
        customers = (arrivals.cumsum(axis=0) <= random.random(arrivals.shape[1])).sum(axis=0)
        units = np.zeros(len(customers), dtype=np.int64)
        for customer, chances in enumerate(sizes):
            comes = customers == customer
            units[comes] = random.choice(len(chances), size=comes.sum(), p=chances / chances.sum())
        return list(zip(customers.tolist(), units.tolist(), strict=True))
