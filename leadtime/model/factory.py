"""What the factory makes of an order: breakdowns limit what it sends, and overtime adds to what that costs."""

from typing import NamedTuple

import numpy as np

from dp.arrays import Ints
from leadtime.model.payoffs import Payoffs
from leadtime.scenario.schema import Scenario


class Production(NamedTuple):
    """One way in which some orders may go."""

    chance: float
    sent: Ints
    in_overtime: Ints  # of those units


def production(scenario: Scenario, cycle: int, quantity: Ints) -> list[Production]:
    """Without a breakdown, and then with one if that can happen."""
    if not (scenario.overtime_capacity or scenario.breakdown_chance):
        return [Production(1.0, quantity, np.zeros_like(quantity))]
    ways: list[Production] = []
    for chance, regular in scenario.regular_capacities(cycle):
        # Only a breakdown cuts an order. A user's dynamics may allow one past the usual capacity.
        sent = np.minimum(quantity, scenario.order_within(regular + scenario.overtime_capacity)) if ways else quantity
        ways.append(Production(chance, sent, np.maximum(0, sent - regular) if scenario.overtime_capacity else 0 * sent))
    return ways


def most_paid_for(scenario: Scenario, cash: Payoffs, quantity: int) -> float:
    """The most that a first order can cost, whether or not the factory breaks down."""
    ways = production(scenario, 0, np.array([quantity]))
    return max(float(0.0 - cash.of_orders(way.sent, way.in_overtime)[0]) for way in ways)
