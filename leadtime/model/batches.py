"""How large an order fee makes the orders, if demand were steady. These are first guesses, and no proof uses them."""

import math

from leadtime.scenario.schema import Scenario

_LONGEST_BATCH = 400  # in cycles of demand
_USUAL_BATCH = 12  # likewise


def economic_batch(scenario: Scenario, demand: float) -> float:
    """The order that balances the fee against holding and interest, at so many units a cycle."""
    fee, carrying, longest = scenario.costs.order_fee, _carrying_cost(scenario), _LONGEST_BATCH * demand
    if not fee:
        return 0.0
    return min(longest, math.sqrt(2 * fee * demand / carrying)) if carrying else longest


def room_for_a_batch(scenario: Scenario, demand: float) -> float:
    """The stock that a first range should leave for it.

    With no last cycle that is the whole batch: in a narrower range no order may pay its fee, and doubling that range
    would show no gain.
    """
    batch = min(economic_batch(scenario, demand), float(scenario.largest_orders(scenario.n_cycles).max()))
    if not scenario.is_infinite:
        return min(batch, min(_USUAL_BATCH, scenario.n_cycles - 1) * demand)
    return batch if _carrying_cost(scenario) else min(batch, _USUAL_BATCH * demand)


def _carrying_cost(scenario: Scenario) -> float:
    """Of one unit for one cycle."""
    costs = scenario.costs
    return costs.holding + scenario.n_periods * costs.holding_per_period + (1 - scenario.discount) * costs.purchase
