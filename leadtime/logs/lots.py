"""A product's scenario from its forecast and its past orders, counted in lots that keep the model small.

An order of q units is q / lot lots on average. It counts as the whole number below or above, with the chances that
keep that mean, and an order of no lots does not count. So rounding leaves the expected demand as it was.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError
from leadtime.catalogue.products import Product, on_a_grid
from leadtime.logs.lot_choice import lot_for
from leadtime.model.goal import Term
from leadtime.scenario.schema import Scenario

_NO_DEMAND = 1e-3  # orders in a cycle; the forecast of a product that has died fades to less
_PER_UNIT_COSTS = ("purchase", "holding", "salvage", "holding_per_period")
_PER_UNIT_TERMS = ("price", "lost_cost", "waiting_cost")


class _Opening(NamedTuple):
    tables: dict[str, Any]  # in lots
    odd: int  # as in Product
    spared: int


def product_in_lots(name: str, in_units: Scenario, rates: Floats, customer: Ints, size: Ints) -> Product:
    """``in_units`` has all but the demand. ``rates`` are by class and part; the others are of the past orders."""
    if rates.sum() < _NO_DEMAND:
        rates = np.zeros(rates.shape)
    lot, largest = lot_for(in_units, float(rates.sum()), size)
    opening = _opening_in_lots(in_units, lot)
    tables = _in_lots(in_units, lot, opening)
    for at, own in enumerate(tables["classes"]):
        counted, own["sizes"] = _sizes_in_lots(np.minimum(size[customer == at], largest), lot)
        own["rate"] = (counted * rates[at]).tolist()
    try:
        scenario = Scenario(**tables)
    except InputError as error:
        raise InputError(f"counted in lots of {lot:,} units, {error}") from None
    remarks = _rounded_limits(in_units, scenario, lot)
    if huge := np.count_nonzero(size > largest):
        remarks.append(f"{huge:,} of its past orders were for over {largest:,} units, and count as that many.")
    product = Product(name, scenario, lot, remarks=tuple(remarks), odd_units=opening.odd, spared_units=opening.spared)
    return on_a_grid(product)


def _rounded_limits(in_units: Scenario, in_lots: Scenario, lot: int) -> list[str]:
    remarks = []
    for key in ("capacity", "max_stock", "min_order"):
        given, used = getattr(in_units, key), getattr(in_lots, key)
        if given and not np.array_equal(given, lot * np.array(used)):
            remarks.append(f"In whole lots, its {key} counts as {(lot * np.array(used)).tolist()} units.")
    return remarks


def _sizes_in_lots(size: Ints, lot: int) -> tuple[float, list[float]]:
    """The share of the orders that count, and the chances of their sizes."""
    if not len(size):
        return 1.0, [1.0]
    below, odd = np.divmod(size, lot)
    weights = np.bincount(np.concatenate([below, below + 1]), np.concatenate([1 - odd / lot, odd / lot]))
    counted = np.trim_zeros(weights[1:], "b")
    return float(counted.sum() / len(size)), (counted / counted.sum()).tolist()


def _in_lots(scenario: Scenario, lot: int, opening: _Opening) -> dict[str, Any]:
    """Its tables. Limits are rounded so that a first order that the model allows is allowed in units too."""
    tables = scenario.to_dict()
    if lot == 1:
        return tables
    for table, keys in ((tables["costs"], _PER_UNIT_COSTS), *((own, _PER_UNIT_TERMS) for own in tables["classes"])):
        table |= {key: table[key] * lot for key in keys if key in table}
    for constraint in tables.get("constraints", []):
        traits = Term(constraint["measure"]).traits
        if not (traits.is_rate or traits.is_money):
            constraint |= {end: constraint[end] / lot for end in ("min", "max") if end in constraint}
    if scenario.capacity is not None:
        tables["capacity"] = (np.array(scenario.capacity) // lot).tolist()
    if scenario.max_stock is not None:
        tables["max_stock"] = max(0, scenario.max_stock - max(0, opening.odd - opening.spared)) // lot
    if scenario.min_order:
        tables["min_order"] = math.ceil((scenario.min_order + opening.spared) / lot)
    return tables | {"pack_size": max(1, scenario.pack_size // lot)} | opening.tables


def _opening_in_lots(scenario: Scenario, lot: int) -> _Opening:
    """What arrives and leaves at the first cycle start is netted first, so that it is rounded only once.

    A shortfall is rounded up, so the model orders for some promises that do not exist. The real order spares those.
    """
    at_once = scenario.opening.spare_by(1)
    stock = round(at_once / lot) if at_once >= 0 else at_once // lot
    on_order = [round(units / lot) for units in scenario.initial_on_order[1:]]
    tables = {
        "initial_stock": max(0, stock),
        "initial_promised": [max(0, -stock), *(math.ceil(units / lot) for units in scenario.initial_promised[1:])],
        "initial_on_order": [0, *on_order],
    }
    is_owed = at_once < 0 and not scenario.supplier_lead_time
    spared = (at_once - lot * stock) // scenario.pack_size * scenario.pack_size if is_owed else 0
    return _Opening(tables, scenario.stock_before_ordering - lot * (stock + sum(on_order)), spared)
