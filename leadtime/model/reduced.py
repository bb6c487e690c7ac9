"""The O(T N) reduction as an MDP, whose state is the stock alone.

A sale is lost only at stock 0, so the surplus (stock - promised)+ at the end of a cycle is
(opening stock - demand)+ under every policy. Each promise can then be charged when it is made and
the closing stock credited, while the surplus bypasses the cycle and sets the next one's start.
"""

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of, starts_of
from dp.budget import check_time
from leadtime.model.answers import DELIVER, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.loops import demand_distribution
from leadtime.model.measures import Totals
from leadtime.model.money import money_moved, smallest_amount
from leadtime.model.state_layout import watched_by
from leadtime.scenario.schema import SERVICE, Scenario
from validation.judge import Evidence

# The credits and charges cancel only to this share of their size.
CREDIT_ROUNDING = 1e-15


def reduction_obstacle(scenario: Scenario) -> str | None:
    """Why the reduction would not be exact, if so."""
    obstacles = {
        "a capacity": scenario.capacity is not None,
        "allow_reject": scenario.allow_reject,
        "orders of several units": scenario.largest_size > 1 and not scenario.split_orders,
        "a supplier lead time": scenario.supplier_lead_time > 0,
        "a fee, minimum or packs over several cycles": scenario.buys_in_batches and scenario.cycles != 1,
        SERVICE: bool(watched_by(scenario)),
        "lead times past 1 over several cycles": scenario.longest_lead_time > 1 and scenario.cycles != 1,
    }
    return next((name for name, present in obstacles.items() if present), None)


def size_table(scenario: Scenario) -> Floats:
    """(classes, sizes from 0): their probabilities."""
    sizes = range(scenario.largest_size + 1)
    return np.array(
        [[chances.get(size, 0.0) for size in sizes] for chances in (c.size_chances for c in scenario.classes)]
    )


def units_asked(scenario: Scenario, cycle: int, top: int) -> Floats:
    """The distribution of a cycle's demand, from 0 to at most ``top``; the last entry includes all above."""
    arrivals = scenario.arrivals_in(cycle)
    if scenario.largest_size == 1:
        return demand_distribution(arrivals.sum(axis=0), top)
    mass: Floats = np.ones(1)
    for in_period in arrivals.T @ size_table(scenario):
        check_time()
        in_period[0] = max(0.0, 1 - in_period.sum())
        mass = np.convolve(mass, in_period)
        mass = np.append(mass[:top], mass[top:].sum()) if len(mass) > top else mass
    return mass


class ReducedDynamics(Dynamics):
    is_reduced = True

    def __init__(self, scenario: Scenario, order_up_to: int | None = None, edited: bool = False):
        super().__init__(scenario, order_up_to, edited)
        # Totals over infinite cycles are discounted, and what is owed is bought a cycle later.
        self.bought_per_promised_unit = scenario.discount if scenario.is_infinite else 1.0
        self._later_purchase = scenario.discount * scenario.costs.purchase
        self._demands: dict[float, Floats] = {}

    def _demand(self, cycle: int) -> Floats:
        if (factor := self.scenario.factor_in(cycle)) not in self._demands:
            top = max(*self.limits, self.scenario.initial_stock, self.order_up_to or 0)
            self._demands[factor] = units_asked(self.scenario, cycle, top)
        return self._demands[factor]

    def _expected_surplus(self, cycle: int, opening: Ints) -> Floats:
        at_most = np.ones(int(opening.max()))
        known = np.cumsum(self._demand(cycle))[: len(at_most)]
        at_most[: len(known)] = known
        return np.concatenate([[0.0], np.cumsum(at_most)])[opening[:, 0]]

    def replenish(self, cycle: int, states: Ints, quantity: Ints) -> tuple[Ints, Floats]:
        after = states + quantity[:, None]
        # Closing credits all stock, but the surplus saves no purchase: it is salvaged or carried over.
        per_surplus = self.scenario.discount * self.costs.salvage * self.is_last(cycle) - self._later_purchase
        return after, per_surplus * self._expected_surplus(cycle, after) - self._paid(quantity)

    def _paid(self, quantity: Ints) -> Floats:
        return self.costs.purchase * quantity + self.costs.order_fee * (quantity > 0)

    def answer(self, cycle: int, states: Ints, order: Order, answer: int) -> tuple[Bools, Ints, Floats]:
        price = np.full(len(states), self.scenario.classes[order.customer].price)
        if answer == DELIVER:
            return states[:, 0] > 0, states - 1, price
        return (
            np.ones(len(states), dtype=bool),
            states,
            price - self._later_purchase - self.scenario.classes[order.customer].waiting_cost,
        )

    def close(self, cycle: int, states: Ints) -> Floats:
        return (self._later_purchase - self.costs.holding) * states[:, 0]

    def carry_over(self, cycle: int, states: Ints) -> list[tuple[float | Floats, Ints]]:
        return []

    def bypass(self, cycle: int, opening: Ints) -> tuple[Ints, Ints, Floats] | None:
        if self.is_last(cycle):
            return None
        stock, asked = opening[:, 0], self._demand(cycle)
        starts = starts_of(np.minimum(stock, len(asked) - 1) + 1)
        rows = owners_of(starts)
        demand = np.arange(len(rows)) - starts[rows]
        at_least = np.cumsum(asked[::-1])[::-1]
        chances = np.where(demand == stock[rows], at_least[demand], asked[demand])
        return rows, (stock[rows] - demand)[:, None], chances

    def project(self, states: Ints, before_ordering: bool) -> Ints:
        if not before_ordering:
            return states[:, :1]
        surplus: Ints = np.maximum(0, states[:, :1] - states[:, 1:].sum(axis=1, keepdims=True))
        return surplus

    # What is owed at a cycle's end is promised - stock + surplus; each part is counted where it is known.

    def bought_on_ordering(self, cycle: int, after: Ints, quantity: Ints) -> Floats:
        return quantity + self.bought_per_promised_unit * self._expected_surplus(cycle, after)

    def bought_on_closing(self, cycle: int, states: Ints) -> Floats:
        return -self.bought_per_promised_unit * states[:, 0]


def reduced_evidence(scenario: Scenario, earned: float, bound: float, discounted: Totals) -> Evidence:
    """For a reduction that was solved without an MDP. It credits the opening stock as if that had been bought."""
    rounding = CREDIT_ROUNDING * scenario.costs.purchase * scenario.initial_stock * scenario.n_cycles
    moved = max(abs(earned), money_moved(scenario, discounted))
    return Evidence(earned - rounding, bound + rounding, moved, smallest_amount(scenario))
