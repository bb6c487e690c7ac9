"""The simulator's supplier, who serves order by order.

``Shop`` states the standard rules afresh. It shares no code with the MDP, so it can catch a wrong one.
"""

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.engines.policy import Decider, Runs, SolvedPolicy
from leadtime.model.answers import DECLINE, DELIVER, LOST, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import may_order, order_outcomes, outcomes, quantity_range, units_served
from leadtime.model.state_layout import Watched
from leadtime.scenario.customers import CustomerClass
from leadtime.scenario.schema import Scenario
from leadtime.studies.run_length import cycle_weights


class RuleBroken(RuntimeError):
    """A policy broke a promise or another rule of the model."""


class Shop:
    """Many independent runs of one policy, side by side.

    With ``improvise``, a state that the policy does not know gets first come first served rather than an error.
    ``lots`` draws what the policy leaves to chance, and ``events`` what the model does, such as a breakdown.
    """

    def __init__(
        self,
        scenario: Scenario,
        policy: SolvedPolicy,
        runs: int,
        lots: np.random.Generator,
        improvise: bool = False,
        watched: Watched = (),
        events: np.random.Generator | None = None,
    ):
        self._events = events or lots
        self.scenario, self._policy, self._lots, self._improvise = scenario, policy, lots, improvise
        ahead = scenario.longest_lead_time
        opening = np.tile(scenario.opening.as_row(ahead, scenario.supplier_lead_time), (runs, 1))
        self.stock, self.due, self.on_order = opening[:, 0], opening[:, 1 : 1 + ahead], opening[:, 1 + ahead :]
        self.backlog = np.zeros(runs, dtype=np.int64)
        self.profit, self.leftover = np.zeros(runs), np.zeros(runs)
        self.asked, self.accepted = np.zeros((2, len(scenario.classes), runs))
        self._watched, self._has_missed = watched, np.zeros((len(scenario.classes), runs), dtype=bool)
        self.served_cycles, self.cycles = np.zeros(self._has_missed.shape), 0.0
        self.improvised, self.added_profit = 0, 0.0  # that is part of no event, such as what Pyomo edits add
        self._cycle, self._weights = 0, cycle_weights(scenario)

    @property
    def _worth(self) -> float:
        if not self.scenario.is_infinite:
            return self.scenario.discount**self._cycle
        return self._weights[self._cycle] if self._cycle < len(self._weights) else 0.0  # there is no settlement

    @property
    def _count(self) -> float:
        """The weight of this cycle in the measures."""
        return self._worth if self.scenario.is_infinite else 1.0

    @property
    def _policy_cycle(self) -> int:
        return 0 if self.scenario.is_infinite else self._cycle

    def _policy_in(self, runs: Ints | slice) -> Decider:
        return self._policy.given(self.profit[runs]) if self._policy.follows_profit else self._policy

    def states(self, runs: Ints | slice) -> Ints:
        missed = [
            self._has_missed[:, runs].any(axis=0) if who is None else self._has_missed[who, runs]
            for who in self._watched
        ]
        backlog = [self.backlog[runs]] if self.scenario.has_backorders else []
        return np.column_stack([self.stock[runs], self.due[runs], self.on_order[runs], *backlog, *missed])

    def arrival_factor(self) -> float | Floats:
        """What multiplies the arrival probabilities now; per run, where that differs."""
        return self.scenario.factor_in(self._policy_cycle)

    def _draw(self, chances: Floats) -> tuple[Ints, Ints]:
        """An alternative for each row, and the rows that offer none."""
        totals = np.cumsum(chances, axis=1)
        unknown = np.flatnonzero(totals[:, -1] == 0)
        if unknown.size and not self._improvise:
            raise RuleBroken("the policy does not cover a state that the simulation reached")
        self.improvised += unknown.size
        lots = self._lots.random(len(chances)) * totals[:, -1]
        return (totals > lots[:, None]).argmax(axis=1), unknown

    def replenish(self) -> None:
        scenario, runs = self.scenario, np.arange(len(self.stock))
        quantities, chances = self._policy_in(slice(None)).order_chances(self._policy_cycle, self.states(runs))
        picked, unknown = self._draw(chances)
        quantity, capacity = quantities[runs, picked], scenario.largest_order(self._policy_cycle)
        owed = np.maximum(0, self.due.sum(axis=1) + self.backlog - self.stock - self.on_order.sum(axis=1))
        owed = np.where(
            owed > 0, np.maximum(scenario.smallest_order, -(-owed // scenario.pack_size) * scenario.pack_size), 0
        )
        quantity[unknown] = owed[unknown] if capacity is None else np.minimum(owed, capacity)[unknown]
        if quantity.min() < 0 or (capacity is not None and quantity.max() > capacity):
            raise RuleBroken("an order is negative or past the capacity")
        if ((quantity > 0) & (quantity < scenario.min_order)).any() or (quantity % scenario.pack_size).any():
            raise RuleBroken("an order is below the minimum, or no whole number of packs")
        quantity, in_overtime = self._produced(quantity)
        self.profit -= self._worth * (scenario.costs.purchase * quantity + scenario.costs.order_fee * (quantity > 0))
        self.profit -= self._worth * scenario.costs.overtime * in_overtime
        pipeline = np.column_stack([self.on_order, quantity])
        self.stock, self.on_order = self.stock + pipeline[:, 0], pipeline[:, 1:]
        self._has_missed[:] = False
        if self.due.size:
            self.stock -= self.due[:, 0]
            self.due = np.column_stack([self.due[:, 1:], np.zeros_like(self.stock)])
        if scenario.may_be_late:
            late = np.maximum(0, -self.stock)
            self.stock, self.due[:, 0] = self.stock + late, self.due[:, 0] + late
            self.profit -= self._worth * scenario.late_cost * late
        if self.stock.min() < 0:
            raise RuleBroken("a promise was not kept")
        free = self.stock if scenario.may_be_late else self._spare(runs).min(axis=1).clip(0)
        delivered = np.minimum(self.backlog, free).astype(np.int64)
        self.stock, self.backlog = self.stock - delivered, self.backlog - delivered

    def _produced(self, quantity: Ints) -> tuple[Ints, Ints]:
        """Per run, the units that the factory sends, and those of them that it makes in overtime."""
        scenario, capacities = self.scenario, self.scenario.regular_capacities(self._policy_cycle)
        if not capacities:
            return quantity, np.zeros_like(quantity)
        regular = np.full(len(quantity), capacities[0][1])
        if scenario.breakdown_chance:
            regular[self._events.random(len(quantity)) < scenario.breakdown_chance] = capacities[1][1]
        sent = np.minimum(quantity, regular + scenario.overtime_capacity) // scenario.pack_size * scenario.pack_size
        sent[sent < scenario.min_order] = 0
        return sent, np.maximum(0, sent - regular)

    def _spare(self, runs: Ints, with_overtime: bool = True) -> Floats:
        """Per run: the stock now, and the most that is sure to be left after each coming cycle start."""
        supply = self.scenario.sure_supply if with_overtime else self.scenario.sure_regular_supply
        delay, spare = self.scenario.supplier_lead_time, [1.0 * self.stock[runs]]
        for ahead in range(1, self.due.shape[1] + 1):
            largest = supply(self._policy_cycle + max(0, ahead - delay))
            if_ordered_later = np.inf if largest is None else largest
            arriving = self.on_order[runs, ahead - 1] if ahead <= delay else if_ordered_later
            spare.append(spare[-1] + arriving - self.due[runs, ahead - 1])
        return np.column_stack(spare)

    def _possible(self, runs: Ints, customer: CustomerClass, units: int) -> Bools:
        """Per run: whether delivering now, and promising for each later cycle start, keeps every promise."""
        spare_from_then_on = np.minimum.accumulate(self._spare(runs)[:, ::-1], axis=1)[:, ::-1]
        possible: Bools = spare_from_then_on[:, : 1 + customer.latest_start] >= units
        if self.scenario.may_be_late:
            possible[:, 0], possible[:, 1:] = self.stock[runs] >= units, True
        return np.column_stack([possible, np.ones(len(runs), dtype=bool)]) if customer.backorders else possible

    def serve_all(self, period: int, arrivals: list[tuple[Ints, Order]]) -> None:
        """Each kind of order, with its runs. Split orders that have as many units left are answered together."""
        if not self.scenario.splits:
            for runs, order in arrivals:
                self.serve(runs, period, order)
            return
        units_left = np.zeros(self.asked.shape, dtype=np.int64)
        for runs, order in arrivals:
            units_left[order.customer, runs] = order.size
        for customer, sizes in enumerate(units_left):
            for remaining in range(sizes.max(), 0, -1):
                self._answer(np.flatnonzero(sizes >= remaining), period, Order(customer, remaining), 1)

    def serve(self, runs: Ints, period: int, order: Order) -> None:
        """The same kind of order arrives in each of these runs."""
        if not self.scenario.splits:
            return self._answer(runs, period, order, order.size)
        largest = max(self.scenario.classes[order.customer].size_chances)  # a log may pass it
        for remaining in range(order.size, 0, -1):
            self._answer(runs, period, Order(order.customer, min(remaining, largest)), 1)
        return None

    def _answer(self, runs: Ints, period: int, order: Order, units: int) -> None:
        states, customer = self.states(runs), self.scenario.classes[order.customer]
        chances = self._policy_in(runs).answer_chances(self._policy_cycle, period, states, order)
        later = period
        # After several orders in one period, the state is one that the model reaches a little later.
        while self._improvise and later < self.scenario.n_periods and (open_rows := ~chances.any(axis=1)).any():
            later = min(self.scenario.n_periods, 2 * later - period + 1)
            policy = self._policy_in(runs[open_rows])
            chances[open_rows] = policy.answer_chances(self._policy_cycle, later, states[open_rows], order)
        answers, unknown = self._draw(chances)
        possible = self._possible(runs, customer, units)
        answers[unknown] = np.where(possible.any(axis=1), DELIVER + possible.argmax(axis=1), LOST)[unknown]
        taken = np.flatnonzero(answers >= DELIVER)
        ahead = answers[taken] - DELIVER
        if (ahead >= possible.shape[1]).any() or not possible[taken, ahead].all():
            raise RuleBroken("an order was accepted that cannot be served in time")
        refused = (answers == LOST) | ((answers == DECLINE) & (not self.scenario.allow_reject))
        if possible[refused].any():
            raise RuleBroken("an order that could be served was turned away")
        now, promised = runs[taken[ahead == 0]], runs[taken[ahead > 0]]
        self.stock[now] -= units
        if customer.backorders:
            self.backlog[promised] += units
        else:
            self.due[promised, ahead[ahead > 0] - 1] += units
        waiting_cost = 0.0 if customer.backorders else customer.waiting_cost  # a backlog is charged at each close
        earned = customer.price - (answers - DELIVER) * waiting_cost
        per_unit = np.where(answers >= DELIVER, earned, -customer.lost_cost)
        self.profit[runs] += self._worth * per_unit * units
        self._tally(order.customer, runs, units, units * (answers >= DELIVER))

    def _tally(self, customer: int, runs: Ints, asked: int, accepted: Ints) -> None:
        self.asked[customer, runs] += self._count * asked
        self.accepted[customer, runs] += self._count * accepted
        self._has_missed[customer, runs] |= accepted < asked

    def end_period(self) -> None:
        if self.scenario.costs.holding_per_period:
            self.profit -= self._worth * self.scenario.costs.holding_per_period * self.stock

    def close(self) -> None:
        self.profit -= self._worth * self.scenario.costs.holding * self.stock
        self.profit -= self._worth * self.scenario.backlog_cost * self.backlog
        self._count_the_cycle()

    def _count_the_cycle(self) -> None:
        self.leftover += self._count * self.stock
        self.served_cycles += self._count * ~self._has_missed
        self.cycles += self._count
        self._cycle += 1

    def settle(self) -> None:
        costs, owed = self.scenario.costs, self.due.sum(axis=1) + self.backlog - self.on_order.sum(axis=1)
        cash = costs.salvage * np.maximum(0, self.stock - owed) - costs.purchase * np.maximum(0, owed - self.stock)
        if self.scenario.overtime_capacity or self.scenario.may_be_late:
            short = -self._spare(np.arange(len(owed)), with_overtime=False).min(axis=1)
            cash -= max(costs.overtime, costs.late or 0.0) * np.maximum(0, short)
        self.profit += self._worth * cash

    def runs(self) -> Runs:
        profit = self.profit + self.added_profit
        return Runs(profit, self.leftover, self.asked, self.accepted, self.served_cycles, self.cycles)


class ChangedShop(Shop):
    """The supplier under a user's dynamics. It shares those with the MDP, and nothing else."""

    def __init__(
        self,
        dynamics: Dynamics,
        policy: SolvedPolicy,
        runs: int,
        lots: np.random.Generator,
        events: np.random.Generator,
    ):
        super().__init__(dynamics.scenario, policy, runs, lots, events=events)
        self._dynamics = dynamics
        self._rows = dynamics.opening_state().repeat(runs, axis=0)
        self.stock = self._rows[:, 0]

    def states(self, runs: Ints | slice) -> Ints:
        return self._rows[runs]

    def _drawn(self, ways: list[tuple[float | Floats, Ints]]) -> Ints:
        """Draws one of the ways for each run, and returns its row."""
        lot, found = self._events.random(len(self._rows)), ways[0][1].copy()
        for chance, rows in ways:
            is_hit = (lot >= 0) & (lot < chance)
            found[is_hit], lot = rows[is_hit], lot - chance
        return found

    def arrival_factor(self) -> float | Floats:
        if not self._dynamics.overrides("demand_factor"):
            return super().arrival_factor()
        return super().arrival_factor() * self._dynamics.demand_factor(self._policy_cycle, self._rows)

    def replenish(self) -> None:
        dynamics, states, cycle = self._dynamics, self._rows, self._policy_cycle
        quantities, chances = self._policy_in(slice(None)).order_chances(cycle, states)
        quantity = quantities[np.arange(len(states)), self._draw(chances)[0]]
        least, most = quantity_range(dynamics, cycle, states)
        if ((quantity < least) | (quantity > most) | ~may_order(dynamics, cycle, states, quantity)).any():
            raise RuleBroken("an order is not one that the dynamics allow")
        ways = order_outcomes(dynamics, cycle, states, quantity)
        way = self._drawn([(each.chance, np.full(len(states), number)) for number, each in enumerate(ways)])
        runs = np.arange(len(states))
        states[:] = np.stack([each.after for each in ways])[way, runs]
        self._has_missed[:] = False
        self.profit += self._worth * np.stack([each.cash for each in ways])[way, runs]

    def _answer(self, runs: Ints, period: int, order: Order, units: int) -> None:
        dynamics, states, cycle, unit = (
            self._dynamics,
            self._rows[runs],
            self._policy_cycle,
            Order(order.customer, units),
        )
        answers, _ = self._draw(self._policy_in(runs).answer_chances(cycle, period, states, order))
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
        self.profit -= self._worth * self._dynamics.period_cost(self._policy_cycle, self._rows)

    def close(self) -> None:
        self.profit += self._worth * self._dynamics.close(self._policy_cycle, self._rows)
        carried = self._drawn(self._dynamics.carry_over(self._policy_cycle, self._rows))
        self._count_the_cycle()
        self._rows[:] = carried

    def settle(self) -> None:
        self.profit += self._worth * self._dynamics.settle(self._rows)
