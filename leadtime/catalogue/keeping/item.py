"""A product that keeps, as the loops of this folder see it: its terms, its demand in units, and the events they count.

Whatever a policy earns or measures is linear in how often each *event* happens in an average cycle. With a discount,
cycle t has the weight (1 - discount) discount^t in that average.

Purchases are no event. The units bought are those accepted plus the rise in the *position*, which is the stock and the
units on order, less the promises and the backlog. So a unit is charged when it is accepted, and the position bears the
interest.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.model import answers
from leadtime.model.demand import CycleOrders
from leadtime.model.features import features
from leadtime.model.payoffs import Payoffs, cash_payoffs
from leadtime.scenario.schema import Scenario

# A cycle; its position after ordering, less the opening one; an order and its units; and at the close, the stock, no
# stock, the backlog, and a unit missed. The events of each class follow.
CYCLE, POSITION, PLACED, ORDERED, LEFT, EMPTY, BACKLOG, ANY_MISSED, BY_CLASS = range(9)
# Units that are asked for, lost, and promised or backordered; their starts waited after the first; a cycle with a miss.
ASKED, LOST, PROMISED, LATER, MISSED, PER_CLASS = range(6)

NO_LIMIT = 10**15
WITHOUT_A_DATE = 1_000  # the lead time of backorders

_RULES = features(
    *("supplier_lead_time", "pack_size", "min_order", "order_fee", "max_stock", "split_orders", "backorders"),
    *("lost_cost", "waiting_cost", "initial_promised", "initial_on_order", "demand_factor"),
)


class ReorderRule(NamedTuple):
    """How to order a product that keeps, and how to answer its customers. All figures are in units.

    When the position is at or below the ``reorder_point``, order the least that the packs and the minimum allow and
    that lifts it to the ``target``. Order no more than the ``cap``, unless promises need more. Deliver to a customer
    who could wait only if that leaves ``keep_back`` units.
    """

    reorder_point: int
    target: int
    keep_back: int = 0
    cap: int = NO_LIMIT


STOCK_NOTHING = ReorderRule(reorder_point=-1, target=0)


def why_no_rule(scenario: Scenario) -> str:
    """What keeps a scenario with infinite cycles from being planned by a reorder rule; empty if nothing does."""
    if scenario.constraints:
        return "a constraint on the product alone (a shared one that allows no exception is such)"
    if others := [rule.words for key, rule in scenario.rules.items() if key not in _RULES]:
        return others[0]
    cash = cash_payoffs(scenario)
    interest = (1 - scenario.discount) * -cash.bought
    if not (cash.left or interest):
        return "no holding cost"
    waiting = scenario.backlog_cost * scenario.discount**scenario.supplier_lead_time
    if scenario.has_backorders and interest > waiting:
        return "backorders that cost less than the interest on buying them"
    return ""


@dataclass(frozen=True, eq=False)
class Item:
    """A product that keeps. Its ``demand`` replaces any that its scenario has."""

    scenario: Scenario
    demand: CycleOrders
    backlog: int = 0  # at the opening, beyond the scenario's promises

    @property
    def delay(self) -> int:
        return self.scenario.supplier_lead_time

    @cached_property
    def lead_times(self) -> Ints:
        classes = self.scenario.classes
        return np.array([WITHOUT_A_DATE if customer.backorders else customer.latest_start for customer in classes])

    @cached_property
    def has_demand(self) -> Bools:
        """By class."""
        return self.demand.units > 0

    @cached_property
    def can_be_lost(self) -> Bools:
        """By class. Who can wait for an order that is placed at the next start is always served."""
        return self.has_demand & (self.lead_times <= self.delay)

    @cached_property
    def can_wait(self) -> Bools:
        return self.has_demand & (self.lead_times > 0)

    @cached_property
    def is_backordered(self) -> Bools:
        """By class."""
        return np.array([customer.backorders for customer in self.scenario.classes])

    @property
    def has_backorders(self) -> bool:
        return self.scenario.has_backorders

    @cached_property
    def splits(self) -> bool:
        """Whether every order can be served as far as the stock goes."""
        return self.scenario.split_orders or bool(self.demand.sizes[-1] == 1)

    @property
    def mean_units(self) -> float:
        return float(self.demand.units.sum())

    @property
    def window_deviation(self) -> float:
        """The standard deviation of the demand over the lead time and one cycle."""
        return math.sqrt((self.delay + 1) * self.demand.variance)

    @cached_property
    def opening_position(self) -> int:
        return self.scenario.opening.position - self.backlog

    def supply_by(self, cycle: int) -> int:
        """What the opening state leaves for new orders by the start of a cycle, which counts from 0."""
        return self.scenario.opening.spare_by(cycle + 1) - self.backlog

    @property
    def highest_target(self) -> int:
        return NO_LIMIT if self.scenario.max_stock is None else self.scenario.max_stock

    @cached_property
    def is_told_by_position(self) -> bool:
        """Whether the position is all that an optimal policy needs to know, and tells exactly what it earns.

        That takes one class, which is served as far as the stock goes. Then a shortage is backordered; or without a
        supplier lead time, it is lost or promised for the next start.
        """
        (lead_time, *others), is_limited = self.lead_times.tolist(), self.scenario.max_stock is not None
        if others or not self.splits or not self.mean_units:
            return False
        if self.delay:
            return self.has_backorders and not is_limited
        return self.has_backorders or lead_time == 0 or (lead_time == 1 and not is_limited)

    def may_gain_by_waiting(self, gains: Floats) -> bool:
        """Whether it can pay to make a customer wait while there is stock. A shadow price can bring that about.

        The position then does not tell everything, since it takes every customer for served while the stock lasts.
        """
        rewards_stock = gains[LEFT] > 0 or gains[EMPTY] < 0
        return bool(self.can_wait.any() and (rewards_stock or of_classes(gains, PROMISED).max() > 0))

    @property
    def events(self) -> int:
        return BY_CLASS + PER_CLASS * len(self.lead_times)

    def per_event(self, payoffs: Payoffs) -> Floats:
        """What one of each event adds. A cycle counts as if all its demand were delivered at once."""
        discount, row = self.scenario.discount, np.zeros(self.events)
        delivered = payoffs.served[:, 0] + discount * payoffs.bought
        row[CYCLE] = self.demand.units @ delivered + payoffs.if_stocked
        row[POSITION], row[PLACED] = (1 - discount) * payoffs.bought, payoffs.placed
        row[LEFT], row[BACKLOG] = payoffs.left, payoffs.backlogged
        row[EMPTY], row[ANY_MISSED] = payoffs.if_empty - payoffs.if_stocked, payoffs.missed[-1]
        by_start = np.diff(payoffs.served, axis=1)
        of_classes(row, LOST)[:] = payoffs.answered[:, answers.LOST] - delivered
        of_classes(row, PROMISED)[:] = by_start[:, :1].sum(axis=1)
        of_classes(row, LATER)[:] = by_start[:, 1:2].sum(axis=1)
        of_classes(row, MISSED)[:] = payoffs.missed[:-1]
        return row


def of_classes(by_event: Floats, event: int) -> Floats:
    """A view of one event of each class. The events are on the first axis."""
    return by_event[BY_CLASS + event :: PER_CLASS]
