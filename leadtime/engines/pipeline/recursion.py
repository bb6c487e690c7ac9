"""Values backward and probabilities forward, each as products with one matrix that holds a cycle's demand."""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline, check_time
from dp.fixed_point import BellmanStep, relative_value_iteration, steady_state
from leadtime.engines.pipeline.box import Box
from leadtime.model.answers import DELIVER, LOST
from leadtime.model.demand import cycle_demand
from leadtime.model.measures import Totals, cycle_count
from leadtime.model.money import smallest_amount, tie_tolerance
from leadtime.model.payoffs import cash_payoffs

# Shares of the probability that may still move from one cycle to the next: the aim, and the most that is accepted.
_SAME_MASS, _SETTLED = 1e-10, 1e-8
_KEPT_CYCLES = 2  # the spot check reads no later values


class Sales(NamedTuple):
    """What a cycle does with each stock that it starts with."""

    leaves: Floats  # (stock, stock left): probabilities
    sold: Floats
    lost: Floats
    chance_of_a_miss: Floats
    moves: Floats  # (units that arrive next x stock, next cycle's stock): probabilities


class Recursion:
    """The Bellman operator on a box, and the forward step of the occupancy."""

    def __init__(self, box: Box):
        self.box, self.scenario = box, box.dynamics.scenario
        self._cash = cash_payoffs(self.scenario)
        self._latest_sales = lru_cache(maxsize=1)(self._sales)

    def sales(self, cycle: int) -> Sales:
        return self._latest_sales(cycle if self.scenario.demand_factor else 0)

    def _sales(self, cycle: int) -> Sales:
        demand, top = cycle_demand(self.scenario, cycle), self.box.top
        stock, asked = np.arange(top + 1)[:, None], np.arange(len(demand))
        leaves = np.zeros((top + 1, top + 1))
        np.add.at(leaves, (stock, np.maximum(0, stock - asked)), demand)
        moves = np.zeros((self.box.sizes_of_an_order, top + 1, top + 1))
        for arriving, chances in enumerate(moves):
            chances[:, arriving:] = leaves[:, : top + 1 - arriving]
        sold, lost = np.minimum(stock, asked) @ demand, np.maximum(0, asked - stock) @ demand
        return Sales(leaves, sold, lost, (asked > stock) @ demand, moves.reshape(-1, top + 1))

    def _onward(self, sales: Sales, later: Floats, quantities: list[int]) -> Iterator[Floats]:
        """For each quantity, the expected ``later`` value from every state that orders it."""
        if later.ndim == 1:  # the order is what arrives next
            return iter((sales.moves @ later).reshape(-1, len(later))[quantities])
        return ((later[q].reshape(-1, later.shape[-1]) @ sales.moves.T).reshape(later.shape) for q in quantities)

    def step(self, cycle: int, later: Floats, orders: Ints | None = None) -> Floats:
        """The values one cycle earlier, under the best quantities. Those are written into ``orders``, if given."""
        check_time()
        by_quantity, tie = self._by_quantity(cycle, later), tie_tolerance(self.scenario)
        _, best = next(by_quantity)
        for quantity, value in by_quantity:
            is_allowed = self.box.may_order(quantity)
            if orders is not None:
                orders[is_allowed & (value > best + tie)] = quantity
            np.maximum(best, value, out=best, where=is_allowed)
        return best + self._cash_by_stock(cycle)

    def _by_quantity(self, cycle: int, later: Floats) -> Iterator[tuple[int, Floats]]:
        """Each quantity from 0 up, and for every state the discounted ``later`` value less what the order costs."""
        quantities = [0, *self.box.quantities(cycle)]
        onward = self._onward(self.sales(cycle), self.scenario.discount * later, quantities)
        for quantity, value in zip(quantities, onward, strict=True):
            if quantity:
                value += self._cash.of_orders(quantity)
            yield quantity, value

    def _cash_by_stock(self, cycle: int) -> Floats:
        """What the cycle's customers bring, less holding. No order of this cycle changes that."""
        (per_unit,), sales = self._cash.answered, self.sales(cycle)
        left = sales.leaves @ np.arange(len(sales.leaves))
        cash: Floats = per_unit[DELIVER] * sales.sold + per_unit[LOST] * sales.lost + self._cash.left * left
        return cash

    def by_first_order(self, later: Floats) -> dict[int, float]:
        """The opening state's value for each order that it may place. ``later`` are the second cycle's values."""
        opening = self.box.opening
        room, cash = self.box.limits.position - self.box.position[opening], self._cash_by_stock(0)[opening[-1]]
        by_quantity = self._by_quantity(0, later)
        return {quantity: float(value[opening] + cash) for quantity, value in by_quantity if quantity <= max(0, room)}

    def no_orders(self) -> Ints:
        orders: Ints = np.zeros((self.scenario.n_cycles, *self.box.shape), dtype=np.int16)
        return orders

    def over_a_horizon(self) -> tuple[Ints, float, dict[int, Floats]]:
        """The best orders by cycle and state, their profit, and the values at the start of the first few cycles."""
        orders, first_order = self.no_orders(), self.box.first_order
        values = self.from_the_second_cycle(orders)
        values[0] = self.step(0, values[1], orders[0])
        if first_order is None:
            return orders, float(values[0][self.box.opening]), values
        orders[0][self.box.opening] = first_order
        return orders, self.by_first_order(values[1])[first_order], values

    def from_the_second_cycle(self, orders: Ints | None, kept: int = _KEPT_CYCLES) -> dict[int, Floats]:
        """In a finite horizon, the values at the start of the cycles from 1 to ``kept``. The settlement counts as one.

        The best orders are written into ``orders``, if given.
        """
        n_cycles = self.scenario.n_cycles
        values: dict[int, Floats] = {n_cycles: self._cash.of_settlement(self.box.position)}
        for cycle in reversed(range(1, n_cycles)):
            later = values[cycle + 1] if cycle < kept else values.pop(cycle + 1)
            values[cycle] = self.step(cycle, later, None if orders is None else orders[cycle])
        return values

    def for_ever(self, deadline: Deadline) -> tuple[Floats, BellmanStep]:
        """Relative values that one more cycle raises all alike, in the shape of the box; and that last step."""
        box, is_state, values = self.box, self.box.is_state, np.zeros(self.box.shape)

        def one_more_cycle(by_state: Floats) -> Floats:
            values[is_state] = by_state
            stepped: Floats = self.step(0, values)[is_state]
            return stepped

        def report(step: BellmanStep) -> None:
            deadline.report(f"value iteration: the values still move by {step.rise.most - step.rise.least:.3g}")

        start = np.count_nonzero(is_state.ravel()[: np.ravel_multi_index(box.opening, box.shape)])
        guess, discount, smallest = (
            np.zeros(int(is_state.sum())),
            self.scenario.discount,
            smallest_amount(self.scenario),
        )
        return values, relative_value_iteration(one_more_cycle, guess, int(start), discount, report, smallest)

    def _pushed(self, cycle: int, mass: Floats, orders: Ints) -> Floats:
        """The probabilities one cycle later."""
        check_time()
        moves, later = self.sales(cycle).moves, np.zeros(mass.shape)
        if mass.ndim == 1:
            later += mass @ moves[orders.astype(np.int64) * len(mass) + np.arange(len(mass))]
            return later
        for quantity in (0, *self.box.quantities(cycle)):
            ordering = np.where(orders == quantity, mass, 0.0)
            later[quantity] = (ordering.reshape(-1, len(moves)) @ moves).reshape(mass.shape[1:])
        return later

    def masses(self, orders: Ints) -> Iterator[Floats]:
        """The occupancy of each cycle. For infinite cycles there is one: their average or their discounted sum."""
        scenario, start = self.scenario, np.zeros(self.box.shape)
        start[self.box.opening] = 1.0
        mass: Floats = start.copy()
        is_state = self.box.is_state

        def one_more_cycle(by_state: Floats) -> Floats:
            mass[is_state] = by_state
            later: Floats = self._pushed(0, mass, orders[0])[is_state]
            return later

        if scenario.is_infinite:
            mass[is_state] = steady_state(one_more_cycle, start[is_state], scenario.discount, _SAME_MASS)
            yield mass * cycle_count(scenario)
            return
        for cycle in range(scenario.n_cycles):
            yield mass
            mass = self._pushed(cycle, mass, orders[cycle])

    def profit_for_ever(self, orders: Ints) -> float | None:
        """What these orders earn from the opening state. None if the probabilities do not settle."""
        (mass,), discount = self.masses(orders), self.scenario.discount
        unsettled = discount * self._pushed(0, mass, orders[0]) - mass
        unsettled[self.box.opening] += 0.0 if self.scenario.is_average else 1.0
        if np.abs(unsettled).sum() > _SETTLED * cycle_count(self.scenario):
            return None
        return float(np.sum(mass * (self._cash_by_stock(0) + self._cash.of_orders(orders[0]))))

    def totals(self, cycle: int, mass: Floats, orders: Ints) -> Totals:
        sales = self.sales(cycle)
        by_stock = mass.reshape(-1, mass.shape[-1]).sum(axis=0)
        units = np.zeros((1, DELIVER + 1))
        units[0, LOST], units[0, DELIVER] = by_stock @ sales.lost, by_stock @ sales.sold
        spent = -float(np.sum(mass * self._cash.of_orders(orders)))
        missed = float(by_stock @ sales.chance_of_a_miss)
        return Totals(units, by_stock @ sales.leaves, spent, {None: missed, 0: missed})
