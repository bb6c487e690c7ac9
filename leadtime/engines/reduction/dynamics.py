"""The O(T N) reduction, whose state is the stock alone: when it is exact, and its rules as a Dynamics.

A sale is lost only at stock 0, so the surplus (stock - promised)+ at the end of a cycle is
(opening stock - demand)+ under every policy. Each promise can then be charged when it is made and
the closing stock credited, while the surplus bypasses the cycle and sets the next one's start.
"""

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of, starts_of
from leadtime.engines.reduction.forward import CycleDemand, highest_stock
from leadtime.model.answers import DELIVER, Order
from leadtime.model.card import Card
from leadtime.model.demand import units_left
from leadtime.model.dynamics import Dynamics
from leadtime.model.features import features, scenario_features
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.schema import Scenario

# A fee, a minimum or packs over several cycles are a feature of their own, which is not among these. Nor are
# promises past the first cycle start, or a batch that the promises force. Of the opening state, only the stock before
# ordering is then left. A shortfall in it is bought on top of the first order.
EXACT_WITH = features(
    *("max_stock", "demand_factor", "split_orders", "holding_per_period", "lost_cost", "waiting_cost"),
    *("min_order", "pack_size", "order_fee", "initial_promised", "initial_on_order"),
)
_PAPERS_RULES = features("max_stock", "holding_per_period", "initial_promised", "initial_on_order")


def is_reducible(scenario: Scenario) -> bool:
    """Whether its optimum without constraints ignores the promises, whichever engine finds it."""
    return scenario_features(scenario) <= EXACT_WITH | features("infinite_cycles", "costly_opening_stock")


def is_papers_model(scenario: Scenario) -> bool:
    """Whether a reducible scenario has orders for one unit, cycles that are alike, and refusals that cost nothing."""
    return scenario.rules.keys() <= _PAPERS_RULES


def can_follow(card: Card, scenario: Scenario) -> bool:
    """Whether a card does as the reduction assumes: it promises the next start, and later orders only top up."""
    first_by_rule = 0 if card.first_order is None else 1
    tops_up = card.cap is None and bool(np.all(card.reorder_point[first_by_rule:] == card.target[first_by_rule:] - 1))
    is_as_assumed = card.may_promise[list(scenario.waiting)].all() and not card.reserves.any()
    return bool(tops_up and is_as_assumed and (card.promises_early or scenario.longest_lead_time < 2))


class ReducedDynamics(Dynamics):
    """The rules of the reduced MDP, in which a state has no promises."""

    is_reduced = True

    def __init__(self, scenario: Scenario, order_up_to: int | None = None, edited: bool = False):
        super().__init__(scenario, order_up_to, edited)
        # Totals over infinite cycles are discounted, and what is owed is bought a cycle later.
        self.bought_per_promised_unit = scenario.discount if scenario.is_infinite else 1.0
        self._cash = cash_payoffs(scenario)
        self._later_purchase = -scenario.discount * self._cash.bought
        self._demand = CycleDemand(scenario, highest_stock(scenario, self.limits, order_up_to))

    def _expected_surplus(self, cycle: int, opening: Ints) -> Floats:
        return units_left(self._demand.in_cycle(cycle), opening[:, 0])

    def replenish(self, cycle: int, states: Ints, quantity: Ints) -> tuple[Ints, Floats]:
        after = states + quantity[:, None]
        # Closing credits all stock, but the surplus saves no purchase: it is salvaged or carried over.
        salvage = self.scenario.discount * self._cash.salvaged if self.is_last(cycle) else 0.0
        per_surplus = salvage - self._later_purchase
        return after, per_surplus * self._expected_surplus(cycle, after) + self._cash.of_orders(quantity)

    def answer(self, cycle: int, states: Ints, order: Order, answer: int) -> tuple[Bools, Ints, Floats]:
        cash = np.full(len(states), self._cash.answered[order.customer, answer])
        if answer == DELIVER:
            return states[:, 0] > 0, states - 1, cash
        return np.ones(len(states), dtype=bool), states, cash - self._later_purchase

    def close(self, cycle: int, states: Ints) -> Floats:
        return (self._later_purchase + self._cash.left) * states[:, 0]

    def carry_over(self, cycle: int, states: Ints) -> list[tuple[float | Floats, Ints]]:
        return []

    def bypass(self, cycle: int, opening: Ints) -> tuple[Ints, Ints, Floats] | None:
        if self.is_last(cycle):
            return None
        stock, asked = opening[:, 0], self._demand.in_cycle(cycle)
        starts = starts_of(np.minimum(stock, len(asked) - 1) + 1)
        rows = owners_of(starts)
        demand = np.arange(len(rows)) - starts[rows]
        at_least = np.cumsum(asked[::-1])[::-1]
        chances = np.where(demand == stock[rows], at_least[demand], asked[demand])
        return rows, (stock[rows] - demand)[:, None], chances

    def project(self, states: Ints, before_ordering: bool) -> Ints:
        if not before_ordering:
            return states[:, :1]
        position: Ints = states[:, :1] - states[:, 1:].sum(axis=1, keepdims=True)
        return position

    # What is owed at a cycle's end is promised - stock + surplus; each part is counted where it is known.

    def bought_on_ordering(self, cycle: int, after: Ints, quantity: Ints) -> Floats:
        return quantity + self.bought_per_promised_unit * self._expected_surplus(cycle, after)

    def bought_on_closing(self, cycle: int, states: Ints) -> Floats:
        return -self.bought_per_promised_unit * states[:, 0]
