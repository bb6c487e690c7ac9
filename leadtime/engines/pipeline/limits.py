"""The most that it can pay to order, and to have in stock and on order.

Take the last unit of an order, and put it off by one cycle. Sell the oldest units first.

- If it would not have sold in the cycle in which it arrives, that saves its holding cost h, and changes nothing else.
- If it would have, a sale is lost, and the unit is left over. It is held until it sells, or until a later order has
  been made one unit smaller and has arrived. Call all of that the *loss*.

So putting it off pays if it sells with a probability under h / (h + loss). It can sell only if that cycle asks for the
whole order, and if the cycles until then ask for the whole position. That limits both. The argument runs from the last
cycle back, so later orders keep to the limits too. Morton (1969) has slightly tighter limits of this kind.

A fee, a minimum, packs or a capacity can make it costly or impossible to put a unit off. There is no such limit then.
"""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.demand import chance_of_at_least, cycle_demand, repeated, spread_and_mean
from leadtime.model.money import negligible
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.stock_limit import TAIL
from leadtime.model.stock_range import StockRange
from leadtime.scenario.schema import Scenario


class Limits(NamedTuple):
    position: int  # the most in stock and on order, after an order
    order: int


def limits_of(scenario: Scenario, stock: StockRange) -> Limits:
    if scenario.capacity is not None or scenario.buys_in_batches:
        return Limits(stock.top, int(min(stock.top, scenario.largest_orders(scenario.n_cycles).max())))
    demand = cycle_demand(scenario, None)
    until_it_arrives = _chances_of_more(repeated(demand, scenario.supplier_lead_time + 1))
    worth_putting_off = _chance_worth_putting_off(scenario, np.arange(len(until_it_arrives)) + len(demand))
    position = int(np.argmax(until_it_arrives <= worth_putting_off))
    order = int(np.argmax(_chances_of_more(demand) <= worth_putting_off[position]))
    return Limits(min(position, stock.top), min(order, position, stock.top))


def _chances_of_more(demand: Floats) -> Floats:
    """For 0, 1, 2, … units, the chance that more are asked for."""
    return chance_of_at_least(demand, np.arange(len(demand)) + 1)


def _chance_worth_putting_off(scenario: Scenario, units: Ints) -> Floats:
    """``units`` is a position plus one cycle's largest demand. By Wald's identity, it bounds how long stock lasts."""
    cash = cash_payoffs(scenario)
    holding, lost_sale = -cash.left, float(cash.served[0, 0] - cash.unserved[0])
    busiest, slowest = scenario.peak_factor, min(scenario.demand_factor or (1.0,))
    least_demand = spread_and_mean(scenario)[1] * slowest / busiest if busiest else 0.0
    cycles_held = scenario.supplier_lead_time + 1 + units / max(least_demand, 1e-200)
    if not scenario.is_infinite:
        cycles_held = np.minimum(cycles_held, scenario.n_cycles)
    loss = lost_sale + max(0.0, -cash.salvaged) + holding * cycles_held
    chance = holding / (holding + loss) if holding else np.zeros(len(units))
    at_least_negligible: Floats = np.maximum(chance, negligible(TAIL, scenario))
    return at_least_negligible
