"""What each event of a cycle pays, as one table: in cash, in a measure, or in an objective that blends those.

``Dynamics`` states the rules state by state. Code that works on expected counts of events reads this table instead:
the special engines, the bounds, the catalogue's kernel and the replay of a log. So they know no price and no cost.
The independent checks do not read it.
"""

from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import DECLINE, DELIVER, LOST
from leadtime.model.measures import Measure
from leadtime.scenario.schema import Scenario


class Payoffs(NamedTuple):
    """What one of each event adds. A cost is negative."""

    bought: float  # a unit that is ordered
    placed: float  # an order, whatever its size
    overtime: float  # on top, a unit beyond the regular capacity
    late: float  # a promised unit at a cycle start that it misses
    # (classes, answers): a unit that is lost, declined, delivered, or promised for start 1, 2, … A backorder counts as
    # a promise for start 1.
    answered: Floats
    held: float  # a unit on hand at the end of a period
    left: float  # a unit on hand at the close
    backlogged: float  # a unit of the backlog at the close
    if_stocked: float  # a close with stock
    if_empty: float  # a close without
    missed: Floats  # a cycle in which a unit is missed: by each class, and then by any class
    # The final settlement, which comes one cycle after the last, and is not discounted here.
    owed: float  # a unit that is still owed
    excess: float  # on top, one that the regular capacity cannot make in time
    salvaged: float  # a unit beyond what is owed

    @property
    def served(self) -> Floats:
        """(classes, cycle starts ahead): a unit that is delivered now, or promised."""
        return self.answered[:, DELIVER:]

    @property
    def unserved(self) -> Floats:
        """Per class, the better of losing a unit and declining it."""
        best: Floats = np.maximum(self.answered[:, LOST], self.answered[:, DECLINE])
        return best

    def kept_for(self, periods: int) -> float:
        """A unit that stays on the shelf through so many periods and the close."""
        return periods * self.held + self.left

    def of_orders(self, quantity: Ints | int, in_overtime: Ints | int = 0) -> Any:
        """Buying each quantity, with so many of its units made in overtime."""
        return self.bought * quantity + self.placed * (quantity > 0) + self.overtime * in_overtime

    def of_settlement(self, position: Ints | int) -> Any:
        """Ending the horizon with each position."""
        return self.owed * np.maximum(0, -position) + self.salvaged * np.maximum(0, position)


def cash_payoffs(scenario: Scenario) -> Payoffs:
    """The profit, in the money of the event's own cycle."""
    costs, starts = scenario.costs, scenario.longest_lead_time
    answered = []
    for customer in scenario.classes:
        # A backorder has no date, so its waiting is charged at each close instead.
        per_start = 0.0 if customer.backorders else customer.waiting_cost
        served = [customer.price - ahead * per_start for ahead in range(starts + 1)]
        answered.append([-customer.lost_cost, -customer.lost_cost, *served])
    return Payoffs(
        bought=-costs.purchase,
        placed=-costs.order_fee,
        overtime=-costs.overtime if scenario.overtime_capacity else 0.0,
        late=-scenario.late_cost,
        answered=np.array(answered, dtype=np.float64),
        held=-costs.holding_per_period,
        left=-costs.holding,
        backlogged=-scenario.backlog_cost,
        if_stocked=0.0,
        if_empty=0.0,
        missed=np.zeros(len(answered) + 1),
        owed=-costs.purchase,
        excess=-scenario.excess_cost,
        salvaged=costs.salvage,
    )


def measure_payoffs(measure: Measure, cash: Payoffs) -> Payoffs:
    """What a measure counts. Money is *spent* on orders, and on what is owed in the end."""
    subjects = (*range(len(measure.per_unit)), None)
    return Payoffs(
        bought=-measure.per_spent * cash.bought,
        placed=-measure.per_spent * cash.placed,
        overtime=-measure.per_spent * cash.overtime,
        late=measure.per_late,
        answered=measure.per_unit,
        held=0.0,
        left=measure.per_leftover,
        backlogged=0.0,
        if_stocked=measure.per_stocked,
        if_empty=measure.per_stockout,
        missed=np.array([measure.per_missed.get(who, 0.0) for who in subjects]),
        owed=-measure.per_spent * cash.owed,
        excess=-measure.per_spent * cash.overtime,
        salvaged=0.0,
    )


def weighted_sum(*parts: tuple[float, Payoffs]) -> Payoffs:
    """The sum of some tables, each times its weight."""
    return Payoffs._make(sum(weight * getattr(table, event) for weight, table in parts) for event in Payoffs._fields)
