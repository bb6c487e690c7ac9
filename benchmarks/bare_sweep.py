"""The least that a sweep can be: one model written out by hand over a dense box, with no policy and no proof."""

import numpy as np

import leadtime
from dp.arrays import Floats
from dp.compiled import compiled

_BARRED = -1e30


def bare_optimum(scenario: leadtime.Scenario, box: tuple[int, int, int]) -> float:
    """For lead times 0, 1 and 2 with a capacity and declining. The box is (promised later, promised next, stock)."""
    costs, capacity = scenario.costs, scenario.largest_order(0)
    assert capacity is not None
    prices = np.array([customer.price for customer in scenario.classes])
    later, due, stock = np.indices(box)
    surplus = stock - due - later
    entering = np.where(surplus < 0, costs.purchase, costs.salvage) * surplus
    for _ in range(scenario.n_cycles):
        values = entering - costs.holding * stock
        earlier = np.empty(box)
        for chances in scenario.arrivals.T[::-1]:
            compiled(_one_period)(values, earlier, np.ascontiguousarray(chances), prices, capacity)
            values, earlier = earlier, values
        entering = compiled(_before_ordering)(values, costs.purchase, capacity)[later, stock - due + box[1]]
    return float(entering[0, 0, scenario.initial_stock])


def _one_period(values: Floats, earlier: Floats, chances: Floats, prices: Floats, capacity: int) -> None:
    most_later, most_due, most_stock = values.shape
    for later in range(most_later):
        for due in range(most_due):
            for stock in range(most_stock):
                here = values[later, due, stock]
                spare_next, spare_later = stock + capacity - due, stock + 2 * capacity - due - later
                now = next_cycle = cycle_after = _BARRED
                if spare_later > 0:
                    if later + 1 < most_later:
                        cycle_after = values[later + 1, due, stock]
                    if spare_next > 0 and due + 1 < most_due:
                        next_cycle = values[later, due + 1, stock]
                    if spare_next > 0 and stock > 0:
                        now = values[later, due, stock - 1]
                within_one = max(now, next_cycle)
                earlier[later, due, stock] = (
                    here
                    + chances[0] * max(0.0, prices[0] + now - here)
                    + chances[1] * max(0.0, prices[1] + within_one - here)
                    + chances[2] * max(0.0, prices[2] + max(within_one, cycle_after) - here)
                )


def _before_ordering(opening: Floats, purchase: float, capacity: int) -> Floats:
    """By what is promised later, and by the stock less what is due, counted from the lowest."""
    most_later, most_due, most_stock = opening.shape
    best = np.full((most_later, most_due + most_stock), _BARRED)
    for later in range(most_later):
        for net in range(-most_due, most_stock):
            for stock in range(max(0, net, later - capacity), min(most_stock, net + capacity + 1)):
                value = opening[0, later, stock] - purchase * (stock - net)
                best[later, net + most_due] = max(best[later, net + most_due], value)
    return best
