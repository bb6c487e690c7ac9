"""What each event of a cycle adds to an objective. Both upper bounds read their coefficients here."""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from leadtime.model.answers import DECLINE, DELIVER, LOST
from leadtime.model.weights import Weights


class CycleGains(NamedTuple):
    """As present values at the start of the first cycle. A cost is a negative gain."""

    bought: float  # per unit
    placed: float  # per order to the factory
    served: Floats  # (classes, cycle starts ahead), per unit
    unserved: Floats  # per class, for a unit that is lost or declined
    closing: float  # per unit on hand at the close
    held: float  # per unit on hand at the end of a period
    ended: float  # for the cycle, however it ends
    empty: float  # on top of that, if it ends without stock
    missed: Floats  # if a unit is missed in the cycle: per class, and then for any class


def gains_in(weights: Weights, cycle: int) -> CycleGains:
    """Cycles count from 0. Past a finite horizon only ``bought`` has a meaning: that of the final settlement."""
    scenario, costs, classes = weights.scenario, weights.scenario.costs, weights.scenario.classes
    if scenario.is_infinite:
        # The measures of an unending run are discounted like its money.
        money, counted = weights.money_in(cycle), scenario.discount**cycle
    else:
        money, counted = weights.money_in(min(cycle, scenario.n_cycles)), 1.0
    measure = weights.measure_in(min(cycle, scenario.n_cycles - 1))
    starts_ahead = np.arange(scenario.longest_lead_time + 1)
    prices = np.array([customer.price - starts_ahead * customer.waiting_cost for customer in classes])
    lost_costs = np.array([customer.lost_cost for customer in classes])
    per_spent = counted * measure.per_spent - money
    return CycleGains(
        bought=per_spent * costs.purchase,
        placed=per_spent * costs.order_fee,
        served=counted * measure.per_unit[:, DELIVER:] + money * prices,
        unserved=counted * measure.per_unit[:, [LOST, DECLINE]].max(axis=1) - money * lost_costs,
        closing=counted * measure.per_leftover - money * costs.holding,
        held=-money * costs.holding_per_period,
        ended=counted * measure.per_stocked,
        empty=counted * (measure.per_stockout - measure.per_stocked),
        missed=counted * np.array([measure.per_missed.get(who, 0.0) for who in (*range(len(classes)), None)]),
    )


def salvage_gain(weights: Weights) -> float:
    """Per unit left after a finite horizon."""
    return weights.money_in(weights.scenario.n_cycles) * weights.scenario.costs.salvage


def best_margins(weights: Weights, gains: CycleGains) -> Floats:
    """Per class, the most by which serving a unit beats turning it away."""
    lead_time = np.array([[customer.lead_time] for customer in weights.scenario.classes])
    is_in_time = np.arange(gains.served.shape[1]) <= lead_time
    margins: Floats = np.where(is_in_time, gains.served, -np.inf).max(axis=1) - gains.unserved
    return margins
