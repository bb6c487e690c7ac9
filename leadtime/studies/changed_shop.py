"""The supplier, order by order, under a user's dynamics. It shares those with the MDP, and nothing else."""

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.plan import Plan
from leadtime.model.answers import LOST, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import may_order, outcomes, quantity_range, units_served
from leadtime.studies.shop import RuleBroken, Shop


class ChangedShop(Shop):
    """``events`` draws what the dynamics leave to chance."""

    def __init__(
        self, dynamics: Dynamics, plan: Plan, runs: int, lots: np.random.Generator, events: np.random.Generator
    ):
        super().__init__(dynamics.scenario, plan, runs, lots)
        self._dynamics, self._events = dynamics, events
        self._rows = dynamics.opening_state().repeat(runs, axis=0)
        self.stock = self._rows[:, 0]

    def states(self, runs: Ints | slice) -> Ints:
        return self._rows[runs]

    def _drawn(self, ways: list[tuple[float | Floats, Ints]]) -> Ints:
        """For each run, the row of one of the ways."""
        lot, found = self._events.random(len(self._rows)), ways[0][1].copy()
        for chance, rows in ways:
            is_hit = (lot >= 0) & (lot < chance)
            found[is_hit], lot = rows[is_hit], lot - chance
        return found

    def arrival_factor(self) -> float | Floats:
        if not self._dynamics.overrides("demand_factor"):
            return super().arrival_factor()
        return super().arrival_factor() * self._dynamics.demand_factor(self._plan_cycle, self._rows)

    def replenish(self) -> None:
        dynamics, states, cycle = self._dynamics, self._rows, self._plan_cycle
        quantities, chances = self._plan.order_chances(cycle, states)
        quantity = quantities[np.arange(len(states)), self._draw(chances)[0]]
        least, most = quantity_range(dynamics, cycle, states)
        if ((quantity < least) | (quantity > most) | ~may_order(dynamics, cycle, states, quantity)).any():
            raise RuleBroken("an order is not one that the dynamics allow")
        states[:], cash = dynamics.replenish(cycle, states, self._drawn(dynamics.deliveries(cycle, states, quantity)))
        self._has_missed[:] = False
        self.profit += self._worth * cash

    def _answer(self, runs: Ints, period: int, order: Order, units: int) -> None:
        dynamics, states, cycle, unit = self._dynamics, self._rows[runs], self._plan_cycle, Order(order.customer, units)
        answers, _ = self._draw(self._plan.answer_chances(cycle, period, states, order))
        understood, accepted = np.zeros(len(runs), dtype=bool), np.zeros(len(runs), dtype=np.int64)
        for answer, (allowed, after, cash) in zip(
            (*dynamics.answers(unit), LOST), outcomes(dynamics, cycle, states, unit), strict=True
        ):
            given = (answers == answer) & allowed
            self._rows[runs[given]] = after[given]
            self.profit[runs[given]] += self._worth * cash[given]
            accepted[given] = np.add(*units_served(dynamics, cycle, states, unit, answer))[given]
            understood |= given
        if not understood.all():
            raise RuleBroken("an order got an answer that the dynamics do not allow")
        self._tally(order.customer, runs, units, accepted)

    def end_period(self) -> None:
        self.profit -= self._worth * self._dynamics.period_cost(self._plan_cycle, self._rows)

    def close(self) -> None:
        self.profit += self._worth * self._dynamics.close(self._plan_cycle, self._rows)
        carried = self._drawn(self._dynamics.carry_over(self._plan_cycle, self._rows))
        self._count_the_cycle()
        self._rows[:] = carried

    def settle(self) -> None:
        self.profit += self._worth * self._dynamics.settle(self._rows)
