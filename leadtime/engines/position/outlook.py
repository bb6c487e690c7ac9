"""What a position leads to in the cycle in which the latest order arrives.

By then everything that was on order has arrived, and nothing that was ordered later. So the stock less the backlog is
the position less the demand in between. That is why the position is all that a policy needs to know.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.demand import added, chance_of_at_least, units_left, units_short
from leadtime.model.measures import Totals
from leadtime.model.payoffs import Payoffs


@dataclass(frozen=True, eq=False)
class Outlook:
    """Its results are expectations for that cycle, one for each of the consecutive ``positions``."""

    positions: Ints
    demand_before: Floats  # from the order until that cycle starts
    demand: Floats  # of that cycle

    @cached_property
    def _demand_in_all(self) -> Floats:
        return added(self.demand_before, self.demand)

    @cached_property
    def asked(self) -> float:
        return float(np.arange(len(self.demand)) @ self.demand)

    @cached_property
    def stock(self) -> Floats:
        return units_left(self._demand_in_all, self.positions)

    @cached_property
    def backlog(self) -> Floats:
        return units_short(self._demand_in_all, self.positions)

    @cached_property
    def backordered(self) -> Floats:
        """The units that join the backlog during the cycle."""
        return np.clip(self.backlog - units_short(self.demand_before, self.positions), 0.0, self.asked)

    @cached_property
    def chance_of_no_stock(self) -> Floats:
        return chance_of_at_least(self._demand_in_all, self.positions)

    def worth(self, payoffs: Payoffs) -> Floats:
        """What the cycle's answers and its close add to an objective."""
        per_delivered, per_backordered = payoffs.served[0]
        answers = per_delivered * (self.asked - self.backordered) + per_backordered * self.backordered
        is_empty = self.chance_of_no_stock
        by_ending = payoffs.if_empty * is_empty + payoffs.if_stocked * (1 - is_empty)
        worth: Floats = answers + by_ending + payoffs.left * self.stock + payoffs.backlogged * self.backlog
        return worth

    def totals(self, mass: Floats) -> Totals:
        """With this weight on each position. Nothing is ever lost, and the purchases are left out."""
        backordered = float(mass @ self.backordered)
        units = np.array([[0.0, 0.0, self.asked * mass.sum() - backordered, backordered]])
        by_net_stock = np.convolve(mass, self._demand_in_all[::-1])
        lowest = self.positions[0] - (len(self._demand_in_all) - 1)
        closing = np.bincount(np.maximum(0, lowest + np.arange(len(by_net_stock))), by_net_stock)
        return Totals(units, closing.astype(np.float64), 0.0, {None: 0.0, 0: 0.0})
