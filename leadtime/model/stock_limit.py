"""The first guess at the most stock worth ordering up to, which is what makes the model finite."""

import math

import numpy as np

from leadtime.model.demand import largest_sizes, spread_and_mean
from leadtime.model.money import negligible
from leadtime.scenario.schema import Scenario

# Demand passes the ceiling with a probability below this, far under the rounding of any profit.
TAIL = 1e-18
# Under constraints: one unit that keeps the shelf from ever emptying, and one that nothing sensible wants.
SPARE_UNITS = 2
_SPREADS_AT_THE_START = 2.5

_LONGEST_BATCH = 400  # in cycles of demand
_USUAL_BATCH = 12  # likewise


def demand_ceiling(scenario: Scenario, certain: bool = False) -> int:
    """The most units that a cycle can ask for, or Bernstein's bound on them if that is lower and will do."""
    arrivals, largest = scenario.arrivals_in(None), largest_sizes(scenario)
    most = int(np.where(arrivals > 0, largest[:, None], 0).max(axis=0).sum())
    if certain:
        return most
    spread, mean = spread_and_mean(scenario)
    log_odds = -math.log(negligible(TAIL, scenario))
    reach = int(largest.max()) * log_odds / 3
    return min(most, math.ceil(mean + reach + math.sqrt(reach**2 + 2 * spread**2 * log_odds)))


def buys_ahead(scenario: Scenario) -> bool:
    """Whether it can pay to buy in one cycle what is sold in a later one."""
    by_a_rule = any(rule.rewards_buying_ahead for rule in scenario.rules.values())
    return by_a_rule or any(constraint.cycle for constraint in scenario.constraints)


def has_known_limit(scenario: Scenario) -> bool:
    """Whether demand says how much stock to consider.

    With infinite cycles it does not say how large a batch to buy, or how much to build up under a capacity.
    """
    may_build_up = scenario.buys_in_batches or scenario.capacity is not None
    return not (scenario.is_infinite and may_build_up and scenario.max_stock is None)


def cycles_to_last(scenario: Scenario, ahead: bool) -> list[int]:
    """Per cycle: the cycles whose demand its stock limit must outlast."""
    until_sold = scenario.supplier_lead_time + 1
    if scenario.is_infinite:
        return [until_sold]
    return [left if ahead else min(left, until_sold) for left in range(scenario.n_cycles, 0, -1)]


def _is_only_a_start(scenario: Scenario, constrained: bool) -> bool:
    """Whether the range will be doubled anyway, in a model that grows with a high power of it."""
    is_doubled = constrained or not has_known_limit(scenario)
    return is_doubled and scenario.is_infinite and scenario.supplier_lead_time > 0 and not scenario.waiting


def stock_limits(scenario: Scenario, *, edited: bool = False, certain: bool = False) -> list[int]:
    """Per cycle, the highest stock to order up to, beyond what is promised for later cycles.

    A unit that cannot be sold in the cycle in which it arrives is as cheaply bought a cycle later, unless a
    capacity, batches, a budget for one cycle or the user's edits prevent that; then the rest of the horizon's
    demand counts. There is room for the smallest order on top, and with no last cycle for the batch that a fee makes.
    """
    constrained = edited or bool(scenario.constraints)
    if scenario.max_stock is not None and (constrained or scenario.is_infinite):
        return [scenario.max_stock] * scenario.n_cycles
    spare = SPARE_UNITS if constrained else 0
    spare += scenario.opening.promised_later  # they take stock as demand does
    for constraint in scenario.constraints:
        per_unit = scenario.costs.purchase if constraint.traits.is_money else 1.0
        if constraint.min is not None and constraint.traits.grows_with_stock and per_unit:
            spare += max(0, math.ceil(constraint.min / per_unit))
    if scenario.is_infinite:
        spare += math.ceil(room_for_a_batch(scenario, spread_and_mean(scenario)[1]))
    ceiling, lasting = demand_ceiling(scenario, certain), cycles_to_last(scenario, edited or buys_ahead(scenario))
    if not certain and _is_only_a_start(scenario, constrained):
        spread, mean = spread_and_mean(scenario)
        ceiling = min(ceiling, math.ceil(mean + _SPREADS_AT_THE_START * spread / math.sqrt(lasting[0])))
    limits = [ceiling * cycles + spare + scenario.smallest_order - 1 for cycles in lasting]
    return limits if scenario.max_stock is None else [min(limit, scenario.max_stock) for limit in limits]


def economic_batch(scenario: Scenario, demand: float) -> float:
    """The economic order quantity, at so many units a cycle. It is a first guess, and no proof uses it."""
    fee, carrying, longest = scenario.costs.order_fee, _carrying_cost(scenario), _LONGEST_BATCH * demand
    if not fee:
        return 0.0
    return min(longest, math.sqrt(2 * fee * demand / carrying)) if carrying else longest


def room_for_a_batch(scenario: Scenario, demand: float) -> float:
    """The stock that a first range should leave for the economic batch.

    With no last cycle that is the whole batch: in a narrower range no order may pay its fee, and doubling that range
    would show no gain.
    """
    batch = min(economic_batch(scenario, demand), float(scenario.largest_orders(scenario.n_cycles).max()))
    if not scenario.is_infinite:
        return min(batch, min(_USUAL_BATCH, scenario.n_cycles - 1) * demand)
    return batch if _carrying_cost(scenario) else min(batch, _USUAL_BATCH * demand)


def _carrying_cost(scenario: Scenario) -> float:
    """The holding cost and interest of one unit for one cycle."""
    costs = scenario.costs
    return costs.holding + scenario.n_periods * costs.holding_per_period + (1 - scenario.discount) * costs.purchase
