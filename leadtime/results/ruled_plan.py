"""Levels and targets for each cycle: the answer of the reduction under operating rules."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import DELIVER, LOST, Order, promise
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals, total_of
from leadtime.model.ruled_reduction import Ruled, RuledReduction
from leadtime.results.level_plan import orders_up_to
from leadtime.results.plan import Plan, RandomChoice


def _less(mass: Floats, sizes: Floats) -> Floats:
    """The distribution of what is left, not below the first entry, after a number of units with these chances."""
    spread = np.convolve(mass, sizes[::-1])
    left: Floats = spread[len(sizes) - 1 :]
    left[0] += spread[: len(sizes) - 1].sum()
    return left


@dataclass(frozen=True, eq=False)
class RuledPlan(Plan):
    problem: RuledReduction
    answer: Ruled

    @property
    def ignores_promises(self) -> bool:
        return True

    @property
    def is_all_levels(self) -> bool:
        return True

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        return orders_up_to(self.answer.targets[cycle], states)

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        otherwise = promise(1) if self.problem.scenario.classes[order.customer].lead_time else LOST
        answers = np.where(states[:, 0] > self.answer.levels[cycle, order.customer, period - 1], DELIVER, otherwise)
        return np.eye(DELIVER + states.shape[1])[answers]

    def levels(self, cycle: int) -> LevelReading:
        scenario = self.problem.scenario
        rows = self.answer.levels[cycle, list(scenario.waiting)].tolist()
        return LevelReading(dict(zip(scenario.waiting_names, rows, strict=True)), ())

    def random_choices(self) -> list[RandomChoice]:
        return []

    @cached_property
    def _forward(self) -> tuple[list[Totals], float]:
        """The totals of each cycle and the profit, from the distribution of the stock alone."""
        problem, scenario, costs = self.problem, self.problem.scenario, self.problem.scenario.costs
        stock, by_cycle, profit = np.arange(problem.top + 1), [], 0.0
        surplus, owed = 1.0 * (stock == scenario.initial_stock), 0.0
        for cycle, targets in enumerate(self.answer.targets):
            spent = costs.purchase * (surplus @ (targets - stock) + owed) + costs.order_fee * (
                surplus @ (targets > stock)
            )
            opening = np.bincount(targets, surplus, len(stock)).astype(np.float64)
            units, closing, held = self._sell(cycle, opening)
            surplus = _less(opening, problem.demand(cycle))
            owed = float(units[:, DELIVER + 1 :].sum() - closing @ stock + surplus @ stock)
            per_unit = [
                [-c.lost_cost, 0, c.price, *[c.price - c.waiting_cost] * scenario.longest_lead_time]
                for c in scenario.classes
            ]
            cash = (
                np.sum(units * per_unit) - spent - costs.holding * (closing @ stock) - costs.holding_per_period * held
            )
            profit += scenario.discount**cycle * float(cash)
            by_cycle.append(
                Totals(units, closing, float(spent + costs.purchase * owed * (cycle == scenario.n_cycles - 1)))
            )
        settlement = costs.salvage * float(surplus @ stock) - costs.purchase * owed
        return by_cycle, profit + scenario.discount**scenario.n_cycles * settlement

    def _sell(self, cycle: int, mass: Floats) -> tuple[Floats, Floats, float]:
        """The units by answer, the closing stock, and the stock summed over the periods."""
        scenario, stock, held = self.problem.scenario, np.arange(len(mass)), 0.0
        units, arrivals = (
            np.zeros((len(scenario.classes), DELIVER + 1 + scenario.longest_lead_time)),
            scenario.arrivals_in(cycle),
        )
        for period, chances in enumerate(arrivals.T):
            moved = (1 - chances.sum()) * mass
            for customer in np.flatnonzero(chances):
                level, after = self.answer.levels[cycle, customer, period], mass.copy()
                after[level:] = _less(mass[level:], self.problem.sizes[customer])
                units[customer, DELIVER] += chances[customer] * float((mass - after) @ stock)
                moved += chances[customer] * after
            mass = moved
            held += float(mass @ stock)
        for at, terms in enumerate(scenario.classes):
            asked = arrivals[at].sum() * terms.mean_size
            units[at, promise(1) if terms.lead_time else LOST] = max(0.0, asked - units[at, DELIVER])
        return units, mass, held

    @property
    def profit(self) -> float:
        return self._forward[1]

    def cycle_totals(self) -> list[Totals]:
        return self._forward[0]

    def totals(self) -> Totals:
        return total_of([(1.0, totals) for totals in self.cycle_totals()])
