"""A policy stored as levels and order-up-to targets: the reduction's answer."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import DELIVER, LOST, Order, promise
from leadtime.model.levels import LevelReading
from leadtime.model.loops import drain_loop, run_in_blocks
from leadtime.model.measures import Totals
from leadtime.model.reduction import Reduced, Reduction
from leadtime.results.plan import Plan, RandomChoice


def orders_up_to(targets: Ints, states: Ints) -> tuple[Ints, Floats]:
    """The orders that bring stock less promises to the target that goes with each surplus."""
    position = states[:, 0] - states[:, 1:].sum(axis=1)
    target = targets[np.clip(position, 0, len(targets) - 1)]
    return np.maximum(0, target - position)[:, None], np.ones((len(states), 1))


@dataclass(frozen=True, eq=False)
class LevelPlan(Plan):
    problem: Reduction
    answer: Reduced

    @property
    def ignores_promises(self) -> bool:
        return True

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        return orders_up_to(self.answer.targets[cycle], states)

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        waiting = self.problem.scenario.waiting
        level, otherwise = 0, LOST
        if order.customer in waiting:
            level, otherwise = self.answer.levels[waiting.index(order.customer), period - 1], promise(1)
        answers = np.where(states[:, 0] - order.size >= level, DELIVER, otherwise)
        return np.eye(DELIVER + states.shape[1])[answers]

    def levels(self, cycle: int) -> LevelReading:
        levels = np.minimum(self.answer.levels, self.problem.top)
        return LevelReading(dict(zip(self.problem.scenario.waiting_names, levels.tolist(), strict=True)), ())

    def random_choices(self) -> list[RandomChoice]:
        return []

    def _openings(self) -> Iterator[Floats]:
        """Each cycle's distribution of stock after ordering."""
        size = self.problem.top + 1
        surplus = np.zeros(size)
        surplus[self.problem.scenario.initial_stock] = 1.0
        for cycle, targets in enumerate(self.answer.targets, start=1):
            opening = np.bincount(targets, surplus, size).astype(np.float64)
            yield opening
            if cycle < len(self.answer.targets):
                surplus = np.zeros(size)
                for stock in np.flatnonzero(opening).tolist():
                    chances = self.problem.demand[:stock]
                    surplus[stock - len(chances) + 1 : stock + 1] += opening[stock] * chances[::-1]
                    surplus[0] += opening[stock] * self.problem.demand[stock:].sum()

    def totals(self, discount: float = 1.0) -> Totals:
        problem, scenario = self.problem, self.problem.scenario
        # The levels are the same in every cycle, so one sweep of all the openings together serves.
        mass = np.zeros(problem.top + 1)
        weights = discount ** np.arange(scenario.n_cycles)
        for weight, last in zip(weights, self._openings(), strict=True):
            mass += weight * last
        mass = np.trim_zeros(mass, "b")
        empty, held = np.empty(len(problem.short)), np.empty(problem.waiting.shape)
        arguments = (problem.short, problem.waiting, self.answer.levels, mass, empty, held)
        run_in_blocks(drain_loop, len(empty), len(mass), arguments)
        units = np.zeros((len(scenario.classes), DELIVER + 1 + scenario.longest_lead_time))
        for index, arrivals in enumerate(problem.arrivals):
            waits, answer = (
                (held[scenario.waiting.index(index)], promise(1)) if problem.can_wait[index] else (empty, LOST)
            )
            units[index, answer] = arrivals @ waits
            units[index, DELIVER] = max(0.0, arrivals @ (weights.sum() - waits))
        demands = np.arange(len(problem.demand))
        surplus = sum(last[stock] * (np.maximum(0, stock - demands) @ problem.demand) for stock in np.flatnonzero(last))
        bought = max(0.0, float(units[:, DELIVER:].sum() + weights[-1] * surplus - scenario.initial_stock))
        return Totals(units, mass, scenario.costs.purchase * bought)
