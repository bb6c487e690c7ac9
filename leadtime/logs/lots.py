"""A product's scenario from its forecast and its past orders, counted in lots that keep the model small.

An order of q units is q / lot lots on average. It counts as the whole number below or above, with the chances that
keep that mean, and an order of no lots does not count. So rounding leaves the expected demand as it was.

A huge order would make the lots coarse. So where no stock for it could pay, the model takes only its first units, and
considers less stock than that. The rest is certain to be lost or promised, and the product counts it beside the model.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError
from leadtime.catalogue.one_cycle import ONE_CYCLE_RULES
from leadtime.catalogue.products import Product, on_a_grid
from leadtime.logs.forecast import NO_DEMAND
from leadtime.model.demand import rounded_both_ways
from leadtime.model.goal import Term
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.constraints import SharedConstraint
from leadtime.scenario.customers import MAX_ORDER_SIZE
from leadtime.scenario.schema import Scenario

# A busy cycle's demand is about so many lots. Each cycle more multiplies the work, so several cycles get fewer.
_LOTS_IN_ONE_CYCLE, _LOTS_IN_SEVERAL = 50, 25
_MOST_LOTS_IN_STOCK = 150
_USUAL_ORDERS = 0.95  # the share of the orders by which the lot is chosen; the others may be of any size
_LARGEST_LOT = 2.0  # in mean orders, for the sake of a busy cycle. More would make demand far more erratic than it is
_FEWEST_LOTS_IN_A_LIMIT = 5
_COARSE = 8  # times the median order
_SAFE_SIDE, _NEARLY = 1.5, 0.85  # factors on the stock and on the cost that decide whether an order is past the stock

_PER_UNIT_COSTS = ("purchase", "holding", "salvage", "holding_per_period", "overtime", "late")
_PER_UNIT_TERMS = ("price", "lost_cost", "waiting_cost")


class Lot(NamedTuple):
    """How many units a model counts as one, and the largest order that it takes."""

    units: int
    largest_order: int  # in units; the rest of a larger order is past the stock


def least_served(shared: Sequence[SharedConstraint]) -> float:
    """The share of a product's units that its stock must be able to reach, for the shared service targets."""
    target = max((limit.min or 0.0 for limit in shared if limit.traits.is_service), default=0.0)
    return (1 + target) / 2 if target else 0.0


def _largest_to_stock_for(scenario: Scenario, orders: float, size: Ints, served: float) -> int:
    """The largest past order that the stock may have to reach.

    Stock for an order can pay only if one as large is likely enough for its margin to outweigh an unsold unit.
    """
    ranked, cash = np.sort(size), cash_payoffs(scenario)
    if scenario.cycles != 1 or scenario.constraints or not scenario.rules.keys() <= ONE_CYCLE_RULES:
        return int(ranked[-1])
    if_unsold = -cash.bought - cash.left - scenario.discount * cash.salvaged
    best_price = float(np.max(cash.served[:, 0] - cash.unserved))
    if_sold = best_price - cash.kept_for(scenario.periods or 0) - scenario.discount * cash.salvaged  # against unsold
    as_large = orders * np.arange(len(ranked), 0, -1) / len(ranked)
    may_pay = as_large * if_sold >= _NEARLY * if_unsold
    is_needed = np.cumsum(ranked) - ranked < served * ranked.sum()
    return int(ranked[may_pay | is_needed].max(initial=1))


def lot_for(scenario: Scenario, orders: float, size: Ints, served: float = 0.0) -> Lot:
    """Chooses a product's lot. Small lots are more exact, and the work grows with the square of their number.

    ``orders`` are those expected in a cycle, and ``size`` has the units of each past order. The stock must be
    able to reach the share ``served`` of those units.
    """
    lots_wanted = _LOTS_IN_ONE_CYCLE if scenario.cycles == 1 else _LOTS_IN_SEVERAL
    if size.max(initial=1) == 1:
        return Lot(1, 1)
    usual = np.minimum(size, np.sort(size)[int(_USUAL_ORDERS * (len(size) - 1))]).astype(float)
    busy_cycle = orders * usual.mean() + 2 * math.sqrt(orders * np.mean(usual**2))  # the mean and two deviations
    for_a_busy_cycle = min(busy_cycle / lots_wanted, _LARGEST_LOT * usual.mean())
    large_order = max(usual.max(), _largest_to_stock_for(scenario, orders, size, served))
    for_a_large_order = large_order / lots_wanted
    # Where large orders make up much of the demand, they make it so erratic that coarser lots add little to that.
    counted = np.minimum(size, _SAFE_SIDE * large_order)
    for_a_busy_cycle = max(for_a_busy_cycle, min(orders * counted.mean() / lots_wanted, counted.std() / 2))
    for_the_stock = max(scenario.stock_before_ordering, scenario.min_order) / _MOST_LOTS_IN_STOCK
    wanted = math.ceil(max(for_a_busy_cycle, for_a_large_order, for_the_stock))
    finest = math.ceil(max(large_order / MAX_ORDER_SIZE, for_the_stock))
    lot = _fitted_to_packs(_fitted_to_limits(wanted, finest, scenario), scenario.pack_size)
    opening = max(0, scenario.stock_before_ordering) + sum(scenario.initial_promised) + scenario.smallest_order
    beyond_any_stock = _SAFE_SIDE * (max(busy_cycle, large_order) + opening)
    largest = min(int(size.max()), lot * math.ceil(max(beyond_any_stock / lot, lots_wanted)))
    lot = max(lot, _fitted_to_packs(math.ceil(largest / MAX_ORDER_SIZE), scenario.pack_size, least=True))
    return Lot(lot, lot * math.ceil(largest / lot))


def _fitted_to_limits(wanted: int, finest: int, scenario: Scenario) -> int:
    """Small enough that the tightest limit holds a few lots; and near that, the one that rounds the limits least."""
    capacities = [] if scenario.capacity is None else np.atleast_1d(scenario.capacity).tolist()
    of_the_factory = scenario.overtime_capacity, scenario.breakdown_capacity if scenario.breakdown_chance else None
    ceilings = [limit for limit in {*capacities, scenario.max_stock, *of_the_factory} if limit]
    if not ceilings and not scenario.min_order:
        return wanted
    largest = max(finest, min([wanted, *(limit // _FEWEST_LOTS_IN_A_LIMIT for limit in ceilings)]))

    def rounding(lot: int) -> float:
        lost = sum(limit % lot / limit for limit in ceilings)
        return lost + -scenario.min_order % lot / max(scenario.min_order, wanted)

    return min(range(largest, max(finest, math.ceil(0.6 * largest)) - 1, -1), key=rounding)


def _fitted_to_packs(wanted: int, pack: int, least: bool = False) -> int:
    """A multiple of the pack, or a divisor of it. One that is too small costs by its square, as the work does.

    If the wanted lot is the ``least`` that will do, it is rounded up.
    """
    if wanted >= pack:
        return (math.ceil(wanted / pack) if least else wanted // pack) * pack
    divisors = [divisor for divisor in range(wanted if least else 1, pack + 1) if pack % divisor == 0]
    return min(divisors, key=lambda lot: max(lot / wanted, (wanted / lot) ** 2))


class _Opening(NamedTuple):
    tables: dict[str, Any]  # in lots
    odd: int  # as in Product
    spared: int


def product_in_lots(
    name: str, in_units: Scenario, rates: Floats, customer: Ints, size: Ints, served: float = 0.0
) -> Product:
    """A product whose scenario counts in lots.

    ``in_units`` has all but the demand. ``rates`` are by class and part, and the other arrays describe the past orders.
    """
    if rates.sum() < NO_DEMAND:
        rates = np.zeros(rates.shape)
    lot, largest = lot_for(in_units, float(rates.sum()), size, served)
    opening = _opening_in_lots(in_units, lot)
    tables, past_the_stock = _in_lots(in_units, lot, opening), []
    for at, own in enumerate(tables["classes"]):
        counted, own["sizes"] = _sizes_in_lots(np.minimum(size[customer == at], largest), lot)
        own["rate"] = (counted * rates[at]).tolist()
        tails = np.maximum(0, size[customer == at] - largest)
        past_the_stock.append(float(rates[at].sum() * tails.sum() / max(1, len(tails))))
    if any(past_the_stock):
        tables["max_stock"] = min(tables.get("max_stock", largest), largest // lot - 1)
    try:
        scenario = Scenario(**tables)
    except InputError as error:
        raise InputError(f"counted in lots of {lot:,} units, {error}") from None
    remarks = _rounded_limits(in_units, scenario, lot)
    if len(size) and lot > _COARSE * np.median(size):
        remarks.append(
            f"Its large orders make it count in lots of {lot:,}, which is coarse for the usual order of "
            f"{np.median(size):,.0f}. An order of under one lot was not considered."
        )
    product = Product(name, scenario, lot, remarks=tuple(remarks), odd_units=opening.odd, excess_units=opening.spared)
    if any(past_the_stock):
        huge = (
            f"{np.count_nonzero(size > largest):,} of its past orders were for over {largest:,} units. They count in "
            "full, but are too rare to stock for, so only less stock than that was considered."
        )
        product = replace(product, past_the_stock=tuple(past_the_stock), remarks=(*remarks, huge))
    return on_a_grid(product)


def _rounded_limits(in_units: Scenario, in_lots: Scenario, lot: int) -> list[str]:
    remarks = []
    for key in ("capacity", "overtime_capacity", "breakdown_capacity", "max_stock", "min_order"):
        given, used = getattr(in_units, key), getattr(in_lots, key)
        is_past_the_stock = key == "max_stock" and given and given >= lot * (used + 2)
        if given and not is_past_the_stock and not np.array_equal(given, lot * np.array(used)):
            remarks.append(f"In whole lots, its {key} counts as {(lot * np.array(used)).tolist()} units.")
    return remarks


def _sizes_in_lots(size: Ints, lot: int) -> tuple[float, list[float]]:
    """The share of the orders that count, and the chances of their sizes."""
    if not len(size):
        return 1.0, [1.0]
    weights = np.bincount(*rounded_both_ways(size, 1.0, lot))
    counted = np.trim_zeros(weights[1:], "b")
    return float(counted.sum() / len(size)), (counted / counted.sum()).tolist()


def _in_lots(scenario: Scenario, lot: int, opening: _Opening) -> dict[str, Any]:
    """The scenario's tables in lots. Limits are rounded so that an order allowed in lots is allowed in units too."""
    tables = scenario.to_dict()
    if lot == 1:
        return tables
    for table, keys in ((tables["costs"], _PER_UNIT_COSTS), *((own, _PER_UNIT_TERMS) for own in tables["classes"])):
        table |= {key: table[key] * lot for key in keys if table.get(key)}
    for constraint in tables.get("constraints", []):
        traits = Term(constraint["measure"]).traits
        if not (traits.is_rate or traits.is_money):
            constraint |= {end: constraint[end] / lot for end in ("min", "max") if end in constraint}
    if scenario.capacity is not None:
        tables["capacity"] = (np.array(scenario.capacity) // lot).tolist()
    tables |= {key: tables[key] // lot for key in ("overtime_capacity", "breakdown_capacity") if tables.get(key)}
    if scenario.max_stock is not None:
        tables["max_stock"] = max(0, scenario.max_stock - max(0, opening.odd - opening.spared)) // lot
    if scenario.min_order:
        tables["min_order"] = math.ceil((scenario.min_order + opening.spared) / lot)
    return tables | {"pack_size": max(1, scenario.pack_size // lot)} | opening.tables


def _opening_in_lots(scenario: Scenario, lot: int) -> _Opening:
    """The opening state in lots. What arrives and leaves at once is netted first, so that it is rounded only once.

    A shortfall is rounded up, so the model orders for some promises that do not exist. The real order leaves those
    units out.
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
