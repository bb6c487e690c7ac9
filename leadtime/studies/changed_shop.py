"""The supplier, order by order, under a user's dynamics. It shares those with the MDP, and nothing else."""

import numpy as np

from dp.arrays import Ints
from leadtime.model.answers import DELIVER, LOST, Order
from leadtime.model.dynamics import Dynamics
from leadtime.results.plan import Plan
from leadtime.studies.shop import RuleBroken, Shop


class ChangedShop(Shop):
    """``events`` draws what the dynamics leave to chance."""

    def __init__(
        self, dynamics: Dynamics, plan: Plan, runs: int, lots: np.random.Generator, events: np.random.Generator
    ):
        super().__init__(dynamics.scenario, plan, runs, lots)
        self._dynamics, self._events = dynamics, events

    @property
    def _states(self) -> Ints:
        return np.column_stack([self.stock, self.due])

    def _move(self, runs: Ints | slice, states: Ints) -> None:
        self.stock[runs], self.due[runs] = states[:, 0], states[:, 1:]

    def replenish(self) -> None:
        states, cycle = self._states, self._plan_cycle
        quantities, chances = self._plan.order_chances(cycle, states)
        quantity = quantities[np.arange(len(states)), self._draw(chances)[0]]
        least, most = self._dynamics.order_range(cycle, states)
        if ((quantity < least) | (quantity > most)).any():
            raise RuleBroken("an order is outside the range that the dynamics allow")
        after, cash = self._dynamics.replenish(cycle, states, quantity)
        self._move(slice(None), after)
        self.profit += self._worth * cash

    def serve(self, runs: Ints, period: int, order: Order) -> None:
        states, cycle = np.column_stack([self.stock[runs], self.due[runs]]), self._plan_cycle
        answers, _ = self._draw(self._plan.answer_chances(cycle, period, states, order))
        understood = answers == LOST
        for answer in self._dynamics.answers(order):
            allowed, after, cash = self._dynamics.answer(cycle, states, order, answer)
            given = answers == answer
            if (given & ~allowed).any() or (allowed & (answers == LOST)).any():
                raise RuleBroken("an order got an answer that the dynamics do not allow")
            self._move(runs[given], after[given])
            self.profit[runs[given]] += self._worth * cash[given]
            understood |= given
        if not understood.all():
            raise RuleBroken("an order got an answer that the dynamics do not know")
        self._tally(order, runs, runs[answers >= DELIVER])

    def end_period(self) -> None:
        self.profit -= self._worth * self._dynamics.period_cost(self._plan_cycle, self._states)

    def close(self) -> None:
        states, cycle = self._states, self._plan_cycle
        self.profit += self._worth * self._dynamics.close(cycle, states)
        self.leftover += self._count * self.stock
        lot, undecided = self._events.random(len(states)), np.ones(len(states), dtype=bool)
        for chance, carried in self._dynamics.carry_over(cycle, states):
            lot = lot - chance
            drawn = np.flatnonzero(undecided & (lot < 0))
            self._move(drawn, carried[drawn])
            undecided[drawn] = False
        self._cycle += 1

    def settle(self) -> None:
        self.profit += self._worth * self._dynamics.settle(self._states)
