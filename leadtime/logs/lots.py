"""A product's scenario from its forecast and its past orders, counted in lots that keep the model small.

An order of q units is q / lot lots on average. It counts as the whole number below or above, with the chances that
keep that mean, and an order of no lots does not count. So rounding leaves the expected demand as it was.
"""

import math
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.catalogue.products import Product, on_a_grid
from leadtime.model.goal import Term
from leadtime.scenario.schema import Scenario

# A busy cycle's demand is about so many lots. Each cycle more multiplies the work, so several cycles get fewer.
_LOTS_IN_ONE_CYCLE, _LOTS_IN_SEVERAL = 50, 25
_MOST_LOTS_IN_STOCK = 150
_USUAL_ORDERS = 0.95  # the share of the orders by which the lot is chosen; the others may be of any size
_LARGEST_LOT = 2.0  # in usual orders. Larger lots would make demand far more erratic than it is
_NO_DEMAND = 1e-3  # orders in a cycle; the forecast of a product that has died fades to less
_PER_UNIT_COSTS = ("purchase", "holding", "salvage", "holding_per_period")
_PER_UNIT_TERMS = ("price", "lost_cost", "waiting_cost")


def product_in_lots(name: str, in_units: Scenario, rates: Floats, customer: Ints, size: Ints) -> Product:
    """``in_units`` has all but the demand. ``rates`` are by class and part; the others are of the past orders."""
    if rates.sum() < _NO_DEMAND:
        rates = np.zeros(rates.shape)
    lots_wanted = _LOTS_IN_ONE_CYCLE if in_units.cycles == 1 else _LOTS_IN_SEVERAL
    lot = _lot_for(in_units, float(rates.sum()), size, lots_wanted)
    tables, largest = _in_lots(in_units, lot), lots_wanted * lot
    for at, own in enumerate(tables["classes"]):
        counted, own["sizes"] = _sizes_in_lots(np.minimum(size[customer == at], largest), lot)
        own["rate"] = (counted * rates[at]).tolist()
    scenario, remarks = Scenario(**tables), []
    if huge := np.count_nonzero(size > largest):
        remarks.append(f"{huge:,} of its past orders were for over {largest:,} units, and count as that many.")
    odd_units = in_units.stock_before_ordering - lot * scenario.stock_before_ordering
    return on_a_grid(Product(name, scenario, lot, remarks=tuple(remarks), odd_units=odd_units))


def _lot_for(scenario: Scenario, orders: float, size: Ints, lots_wanted: int) -> int:
    lot = 1
    if size.max(initial=1) > 1:
        usual = np.minimum(size, np.sort(size)[int(_USUAL_ORDERS * (len(size) - 1))]).astype(float)
        busy_cycle = max(orders * usual.mean() + 2 * math.sqrt(orders * np.mean(usual**2)), usual.max())
        for_the_cycle = min(busy_cycle / lots_wanted, _LARGEST_LOT * usual.mean())
        for_the_stock = max(scenario.stock_before_ordering, scenario.smallest_order) / _MOST_LOTS_IN_STOCK
        lot = math.ceil(max(for_the_cycle, usual.max() / lots_wanted, for_the_stock))
    pack = scenario.pack_size
    if lot >= pack:
        return lot // pack * pack
    return max(divisor for divisor in range(1, lot + 1) if pack % divisor == 0)


def _sizes_in_lots(size: Ints, lot: int) -> tuple[float, list[float]]:
    """The share of the orders that count, and the chances of their sizes."""
    if not len(size):
        return 1.0, [1.0]
    below, odd = np.divmod(size, lot)
    weights = np.bincount(np.concatenate([below, below + 1]), np.concatenate([1 - odd / lot, odd / lot]))
    counted = np.trim_zeros(weights[1:], "b")
    return float(counted.sum() / len(size)), (counted / counted.sum()).tolist()


def _in_lots(scenario: Scenario, lot: int) -> dict[str, Any]:
    """Its tables. Limits are rounded so that what the model allows is allowed in units too."""
    tables = scenario.to_dict()
    if lot == 1:
        return tables
    for table, keys in ((tables["costs"], _PER_UNIT_COSTS), *((own, _PER_UNIT_TERMS) for own in tables["classes"])):
        table |= {key: table[key] * lot for key in keys if key in table}
    for constraint in tables.get("constraints", []):
        traits = Term(constraint["measure"]).traits
        if not (traits.is_rate or traits.is_money):
            constraint |= {end: constraint[end] / lot for end in ("min", "max") if end in constraint}
    for key in ("capacity", "max_stock"):
        if key in tables:
            tables[key] = (np.array(tables[key]) // lot).tolist()
    tables |= {"min_order": -(-scenario.min_order // lot), "pack_size": max(1, scenario.pack_size // lot)}
    return tables | _opening_in_lots(scenario, lot)


def _opening_in_lots(scenario: Scenario, lot: int) -> dict[str, Any]:
    """What arrives and leaves at the first cycle start is netted first, so that it is rounded only once."""
    at_once = scenario.initial_stock + sum(scenario.initial_on_order[:1]) - sum(scenario.initial_promised[:1])
    stock = round(at_once / lot) if at_once >= 0 else at_once // lot
    return {
        "initial_stock": max(0, stock),
        "initial_promised": [max(0, -stock), *(-(-units // lot) for units in scenario.initial_promised[1:])],
        "initial_on_order": [0, *(round(units / lot) for units in scenario.initial_on_order[1:])],
    }
