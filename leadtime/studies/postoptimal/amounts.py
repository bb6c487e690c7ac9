"""The prices and costs of a scenario, each with the values that it may take."""

import math
from dataclasses import dataclass

from dp.errors import InputError
from leadtime.model.money import typical_amount
from leadtime.scenario.parameters import with_parameters
from leadtime.scenario.schema import Scenario

NUDGE = 1e-6  # a change that only breaks ties, as a share of the typical amount


@dataclass(frozen=True)
class Amount:
    """A price or a cost, under the name that a sweep gives it."""

    name: str
    value: float
    lowest: float = 0.0
    highest: float = math.inf
    # The profit of a fixed policy is linear in the amount, except at this value.
    bend: float | None = None
    moves_demand: bool = False  # then it is not linear anywhere

    def room(self, direction: int) -> float:
        """How far it may move up (+1) or down (-1)."""
        return self.highest - self.value if direction > 0 else self.value - self.lowest

    def moved(self, scenario: Scenario, change: float) -> Scenario:
        """The scenario with the amount changed. A limit that may only be approached is missed by a hair."""
        value = min(max(self.value + change, self.lowest), self.highest)
        try:
            return with_parameters(scenario, {self.name: value})
        except InputError:
            if value not in (self.lowest, self.highest):
                raise
        hair = math.copysign(NUDGE * typical_amount(scenario), change)
        return with_parameters(scenario, {self.name: value - hair})


def amounts_of(scenario: Scenario) -> list[Amount]:
    """Every price and cost that is set; and of those that are 0, each that something could be charged to."""
    costs = scenario.costs
    # Salvage may not pass the purchase cost, unless nothing can be bought.
    can_buy = scenario.capacity != 0 or scenario.overtime_capacity > 0 or scenario.has_backorders
    amounts = [
        Amount("purchase", costs.purchase, lowest=max(0.0, costs.salvage) if can_buy else 0.0),
        Amount("holding", costs.holding),
        Amount("salvage", costs.salvage, lowest=-math.inf, highest=costs.purchase if can_buy else math.inf),
    ]
    if not scenario.is_pooled:  # pooled demand has no periods to charge for
        amounts.append(Amount("holding_per_period", costs.holding_per_period))
    amounts.append(Amount("order_fee", costs.order_fee))
    # The final settlement charges the higher of the next two, so each has a bend at the other.
    if scenario.overtime_capacity or costs.overtime:
        amounts.append(Amount("overtime", costs.overtime, bend=scenario.late_cost or None))
    if costs.late is not None:
        amounts.append(Amount("late", costs.late, bend=costs.overtime or None))
    for customer in scenario.classes:
        amounts.append(Amount(f"{customer.name}.price", customer.price, moves_demand=scenario.choice is not None))
        amounts.append(Amount(f"{customer.name}.lost_cost", customer.lost_cost))
        if customer.lead_time or customer.waiting_cost:
            amounts.append(Amount(f"{customer.name}.waiting_cost", customer.waiting_cost))
    return amounts
