"""The periods of a cycle: how often orders come, and what each answer does."""

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.model.answers import DECLINE, DELIVER, Order, promise
from leadtime.model.state_layout import StateLayout


class Selling(StateLayout):
    deepest_position: int | None = None  # with backorders: where the model ends

    def demand_factor(self, cycle: int, states: Ints) -> Floats:
        """What multiplies the arrival probabilities in each state, besides the scenario's own factor."""
        return np.ones(len(states))

    def answers(self, order: Order) -> list[int]:
        """The answers to consider. Of tied answers the first is chosen."""
        customer = self.scenario.classes[order.customer]
        # To backorder is to promise without a date. It takes the code of a promise for the next start.
        lead_time = 1 if customer.backorders else min(customer.latest_start, max(1, self.ahead))
        answers = [*map(promise, range(1, lead_time + 1)), DELIVER]
        if self.scenario.allow_reject:
            answers.append(DECLINE)
        return answers

    def answer(self, cycle: int, states: Ints, order: Order, answer: int) -> tuple[Bools, Ints, Floats]:
        """Where the answer is allowed, the states after it, and the cash. With none allowed, the order is lost."""
        customer = self.scenario.classes[order.customer]
        if answer == DECLINE:
            # An order that cannot be served is lost, not declined. A backorder can always be served.
            servable = [self.answer(cycle, states, order, other)[0] for other in self.answers(order)[:-1]]
            return np.logical_or.reduce(servable) | customer.backorders, *self.lose(cycle, states, order)
        if customer.backorders and answer > DELIVER:
            return self._backorder(states, order)
        after = states.copy(order="K")
        after[:, answer - DELIVER] += -order.size if answer == DELIVER else order.size
        per_unit = customer.price - (answer - DELIVER) * customer.waiting_cost
        return self.covers(cycle, after), after, np.full(len(states), per_unit * order.size)

    def _backorder(self, states: Ints, order: Order) -> tuple[Bools, Ints, Floats]:
        """Its waiting is charged at each close."""
        after, price = states.copy(order="K"), self.scenario.classes[order.customer].price
        self.units_backordered(after)[:] += order.size
        deepest = -np.inf if self.deepest_position is None else self.deepest_position
        return self.position(after) >= deepest, after, np.full(len(states), price * order.size)

    def lose(self, cycle: int, states: Ints, order: Order) -> tuple[Ints, Floats]:
        """The states and the cash after an order that is lost or declined."""
        cost = self.scenario.classes[order.customer].lost_cost * order.size
        return states.copy(order="K"), np.full(len(states), 0.0 - cost)

    def served(self, cycle: int, states: Ints, order: Order, answer: int) -> tuple[Ints, Ints]:
        """The units that an accepting answer delivers now, and that it promises. The measures count these.

        They are read from how the stock and the promises change. An answer that is paid for and changes
        neither is taken to serve the whole order from elsewhere.
        """
        _, after, cash = self.answer(cycle, states, order, answer)
        now = np.clip(states[:, 0] - after[:, 0], 0, order.size)
        change = after - states
        newly_owed = self.promised(change).sum(axis=1) + self.units_backordered(change).sum(axis=1)
        later = np.clip(newly_owed, 0, order.size - now)
        from_elsewhere = order.size * ((now + later == 0) & (cash > 0))
        return (now + from_elsewhere, later) if answer == DELIVER else (now, later + from_elsewhere)

    def period_cost(self, cycle: int, states: Ints) -> Floats:
        """Charged at the end of each period."""
        return self.costs.holding_per_period * states[:, 0]
