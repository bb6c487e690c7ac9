"""The reduced MDP's optimum once more, from the scenario alone.

DP and LP both read the MDP that ReducedDynamics builds, so they cannot see a fault in it. This recursion
shares none of that code. It splits the value as A(stock) + G(surplus) - cost * promised, as in the docs.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints
from dp.mdp import MDP
from dp.optimum import optimise
from dp.stages import stage_from_pairs
from leadtime.model.answers import DELIVER, LOST
from leadtime.model.measures import Measure
from leadtime.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class PricedReduction:
    """Maximises ``money * profit + sum(price * measure)``, never letting a ``barred`` measure count anything."""

    scenario: Scenario
    limits: Sequence[int]
    money: float = 1.0
    priced: Sequence[tuple[float, Measure]] = ()
    barred: Sequence[Measure] = ()
    levels: Ints | None = None
    order_up_to: int | None = None

    @property
    def _surplus(self) -> int:
        """That which the first cycle starts with."""
        return max(0, self.scenario.stock_before_ordering)

    @property
    def _stocks(self) -> Ints:
        return np.arange(1 + max(*self.limits, self._surplus, self.order_up_to or 0))

    def optimum(self) -> float:
        scenario = self.scenario
        if scenario.is_infinite:
            return self._unending()
        following: Floats = self.money * scenario.discount**scenario.n_cycles * scenario.costs.salvage * self._stocks
        for cycle in reversed(range(scenario.n_cycles)):
            surplus = following - self._unit_cost(cycle + 1) * self._stocks
            opening = self._selling(cycle) + self._after_demand(cycle, surplus) - self._unit_cost(cycle) * self._stocks
            if scenario.buys_in_batches:  # then there is one cycle
                return self._best_batch(opening) + self._unit_cost(0) * scenario.stock_before_ordering
            following = opening[self._targets(cycle, opening)] + self._unit_cost(cycle) * self._stocks
        return float(following[self._surplus] + self._unit_cost(0) * min(0, scenario.stock_before_ordering))

    def _after_demand(self, cycle: int, worth: Floats) -> Floats:
        """By opening stock (the first axis), the expected worth of what the cycle's demand leaves of it."""
        sizes, stocks = [customer.size_chances for customer in self.scenario.classes], self._stocks
        for chances in self.scenario.arrivals_in(cycle).T.tolist():
            by_size: dict[int, float] = {0: max(0.0, 1 - sum(chances))}
            for chance, shares in zip(chances, sizes, strict=True):
                by_size |= {size: by_size.get(size, 0.0) + chance * share for size, share in shares.items()}
            worth = np.sum([p * worth[np.maximum(stocks - size, 0)] for size, p in by_size.items() if p], axis=0)
        return worth

    def _best_batch(self, opening: Floats) -> float:
        scenario, owned = self.scenario, self._surplus
        fee = (self.money - sum(price * measure.per_spent for price, measure in self.priced)) * scenario.costs.order_fee
        if self.order_up_to is not None:
            return float(opening[self.order_up_to] - fee if self.order_up_to > owned else opening[self.order_up_to])
        batches = opening[owned + scenario.smallest_order : self.limits[0] + 1 : scenario.pack_size]
        return float(max(opening[owned], batches.max(initial=-np.inf) - fee))

    def _unit_cost(self, cycle: int) -> float:
        scenario = self.scenario
        credit = scenario.costs.purchase * sum(price * measure.per_spent for price, measure in self.priced)
        weight = scenario.discount**cycle
        return self.money * weight * scenario.costs.purchase - credit * (weight if scenario.is_infinite else 1.0)

    def _targets(self, cycle: int, opening: Floats) -> Ints:
        """The best stock to order up to from each stock."""
        targets = self._stocks
        if cycle == 0 and self.order_up_to is not None:
            return np.maximum(targets, self.order_up_to)
        for stock in reversed(range(self.limits[cycle])):
            if opening[targets[stock + 1]] > opening[stock]:
                targets[stock] = targets[stock + 1]
        return targets

    def _selling(self, cycle: int) -> Floats:
        """A at the start of a cycle."""
        scenario, stocks = self.scenario, self._stocks
        money, owed_cost = self.money * scenario.discount**cycle, self._unit_cost(cycle + 1)
        value = (owed_cost - money * scenario.costs.holding) * stocks
        gains = np.zeros((len(scenario.classes), DELIVER + 2))
        gains[:, DELIVER:] = money * np.array([[customer.price] for customer in scenario.classes]) - [0.0, owed_cost]
        gains[:, DELIVER + 1] -= money * np.array([customer.waiting_cost for customer in scenario.classes])
        gains[:, LOST] = -money * np.array([customer.lost_cost for customer in scenario.classes])
        for price, measure in [*self.priced, *((-np.inf, measure) for measure in self.barred)]:
            if measure.cycle in (None, cycle + 1):
                value = value + _times(price, measure.at_close(stocks))
                gains[:, : measure.per_unit.shape[1]] += _times(price, measure.per_unit[:, : DELIVER + 2])
        for period, chances in reversed(list(enumerate(scenario.arrivals_in(cycle).T.tolist()))):
            later = value - money * scenario.costs.holding_per_period * stocks
            value = (1 - sum(chances)) * later if sum(chances) < 1 else np.zeros(len(stocks))
            for index, chance in enumerate(chances):
                answered, sizes = later, scenario.classes[index].size_chances
                if chance:
                    for size in range(1, max(sizes) + 1):
                        answered = self._answered(index, period, gains[index], answered)
                        if size in sizes:
                            value += chance * sizes[size] * answered
        return value

    def _answered(self, customer: int, period: int, gains: Floats, later: Floats) -> Floats:
        delivered, waiting = gains[DELIVER] + later[:-1], self.scenario.waiting
        if customer not in waiting:
            return np.concatenate([gains[LOST] + later[:1], delivered])
        value: Floats = gains[DELIVER + 1] + later
        if self.levels is None:
            value[1:] = np.maximum(value[1:], delivered)
        else:
            level = self.levels[waiting.index(customer), period]
            value[level + 1 :] = delivered[level:]
        return value

    def _unending(self) -> float:
        """Policy iteration on the surplus that one cycle hands to the next."""
        scenario, stocks = self.scenario, self._stocks
        # A stock of d + 1 leaves exactly one unit when the demand is d.
        demand = np.append(self._after_demand(0, 1.0 * (stocks == 1))[1:], 0.0)
        sold = stocks[:, None] - stocks
        to_surplus = np.where(sold >= 0, demand[sold], 0.0)
        to_surplus[:, 0] = 1 - to_surplus[:, 1:].sum(axis=1)
        # Values are net of what the stock would cost, so an order earns `opening` of the stock that it reaches.
        selling = self._selling(0) - self._unit_cost(0) * stocks
        if scenario.is_average:
            return self._average(selling, to_surplus)
        net: Floats = np.zeros(len(stocks))
        seen: set[bytes] = set()
        while (targets := self._targets(0, selling + scenario.discount * to_surplus @ net)).tobytes() not in seen:
            seen.add(targets.tobytes())
            usable = np.isfinite(selling[targets])  # no safe policy reaches the others
            system: Floats = np.eye(len(stocks)) - scenario.discount * to_surplus[targets] * usable[:, None]
            net = np.linalg.solve(system, np.where(usable, selling[targets], 0.0))
        return float(net[self._surplus] + self._unit_cost(0) * scenario.stock_before_ordering)

    def _average(self, selling: Floats, to_surplus: Floats) -> float:
        """The gain of a small MDP in two stages: order up to any stock within the limit, and then sell."""
        stocks = self._stocks
        surplus, target = np.nonzero(
            (stocks[:, None] == stocks) | ((stocks[:, None] < stocks) & (stocks <= self.limits[0]))
        )
        moves = sparse.csr_array((np.ones(len(target)), (np.arange(len(target)), target)))
        ordering = stage_from_pairs(surplus, target, 0.0 * target, moves)
        selling_stage = stage_from_pairs(stocks, 0 * stocks, selling, np.maximum(to_surplus, 0.0))
        mdp = MDP((ordering, selling_stage), 1.0 * (stocks == self._surplus), 1.0, criterion="average")
        return mdp.objective(optimise(mdp).values)


def _times(price: float, amounts: Floats) -> Floats:
    """With an infinite price of nothing being 0."""
    return np.multiply(price, amounts, out=np.zeros(amounts.shape), where=amounts != 0)
