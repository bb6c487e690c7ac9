"""How many units a product's model counts as one. Small lots are more exact, and the work grows with their number."""

import math
from typing import NamedTuple

import numpy as np

from dp.arrays import Ints
from leadtime.scenario.customers import MAX_ORDER_SIZE
from leadtime.scenario.schema import Scenario

# A busy cycle's demand is about so many lots. Each cycle more multiplies the work, so several cycles get fewer.
_LOTS_IN_ONE_CYCLE, _LOTS_IN_SEVERAL = 50, 25
_MOST_LOTS_IN_STOCK = 150
_USUAL_ORDERS = 0.95  # the share of the orders by which the lot is chosen; the others may be of any size
_LARGEST_LOT = 2.0  # in mean orders, for the sake of a busy cycle. More would make demand far more erratic than it is
_FEWEST_LOTS_IN_A_LIMIT = 5


class Lot(NamedTuple):
    units: int
    largest_order: int  # in units; larger past orders count as this


def lot_for(scenario: Scenario, orders: float, size: Ints) -> Lot:
    """``orders`` are those expected in a cycle, and ``size`` has the units of each past order."""
    lots_wanted = _LOTS_IN_ONE_CYCLE if scenario.cycles == 1 else _LOTS_IN_SEVERAL
    if size.max(initial=1) == 1:
        return Lot(1, 1)
    usual = np.minimum(size, np.sort(size)[int(_USUAL_ORDERS * (len(size) - 1))]).astype(float)
    busy_cycle = orders * usual.mean() + 2 * math.sqrt(orders * np.mean(usual**2))  # the mean and two deviations
    for_a_busy_cycle = min(busy_cycle / lots_wanted, _LARGEST_LOT * usual.mean())
    for_a_large_order = usual.max() / lots_wanted
    for_the_stock = max(scenario.stock_before_ordering, scenario.min_order) / _MOST_LOTS_IN_STOCK
    wanted = math.ceil(max(for_a_busy_cycle, for_a_large_order, for_the_stock))
    finest = math.ceil(max(usual.max() / MAX_ORDER_SIZE, for_the_stock))
    lot = _fitted_to_packs(_fitted_to_limits(wanted, finest, scenario), scenario.pack_size)
    return Lot(lot, min(lots_wanted * max(wanted, lot), MAX_ORDER_SIZE * lot))


def _fitted_to_limits(wanted: int, finest: int, scenario: Scenario) -> int:
    """Small enough that the tightest limit holds a few lots; and near that, the one that rounds the limits least."""
    capacities = [] if scenario.capacity is None else np.atleast_1d(scenario.capacity).tolist()
    ceilings = [limit for limit in {*capacities, scenario.max_stock} if limit]
    if not ceilings and not scenario.min_order:
        return wanted
    largest = max(finest, min([wanted, *(limit // _FEWEST_LOTS_IN_A_LIMIT for limit in ceilings)]))

    def rounding(lot: int) -> float:
        lost = sum(limit % lot / limit for limit in ceilings)
        return lost + -scenario.min_order % lot / max(scenario.min_order, wanted)

    return min(range(largest, max(finest, math.ceil(0.6 * largest)) - 1, -1), key=rounding)


def _fitted_to_packs(wanted: int, pack: int) -> int:
    """A multiple of the pack, or a divisor of it. One that is too small costs by its square, as the work does."""
    if wanted >= pack:
        return wanted // pack * pack
    divisors = [divisor for divisor in range(1, pack + 1) if pack % divisor == 0]
    return min(divisors, key=lambda lot: max(lot / wanted, (wanted / lot) ** 2))
