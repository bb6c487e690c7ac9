"""What a table of orders earns, and a bound on all policies. It goes through the demands one by one, with no matrix."""

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import check_time
from dp.fixed_point import infinite_total
from leadtime.engines.pipeline.box import Box, OrderLimits
from leadtime.model.demand import cycle_demand
from leadtime.model.money import negligible
from leadtime.model.stock_limit import TAIL
from leadtime.scenario.schema import Scenario
from validation.certificate import Check

_ROUNDING = 4e-16


def _step(box: Box, cycle: int, later: Floats, orders: Ints | None) -> Floats:
    """The values one cycle earlier, under these orders; or for None, under the best that the limits allow."""
    scenario, costs, (customer,) = box.dynamics.scenario, box.dynamics.costs, box.dynamics.scenario.classes
    demand, stock = cycle_demand(scenario, cycle), np.arange(box.top + 1)
    cash = np.zeros(len(stock))
    for asked, chance in enumerate(demand):
        sold = np.minimum(stock, asked)
        cash += chance * (customer.price * sold - customer.lost_cost * (asked - sold) - costs.holding * (stock - sold))

    values, capacity = np.full(box.shape, -np.inf), scenario.largest_order(cycle)
    for quantity in range(1 + min(box.limits.order, box.limits.order if capacity is None else capacity)):
        if quantity and (quantity < scenario.min_order or quantity % scenario.pack_size):
            continue
        check_time()
        if later.ndim == 1:
            onward = _after_demand(later, quantity, demand)
        else:
            by_arrival = [_after_demand(later[quantity], units, demand) for units in range(box.sizes_of_an_order)]
            onward = np.stack(by_arrival, axis=-2)
        paid = costs.purchase * quantity + costs.order_fee if quantity else 0.0
        is_taken = (box.position + quantity <= box.limits.position) | (quantity == 0)
        if orders is not None:
            is_taken &= orders == quantity
        values = np.where(is_taken, np.maximum(values, cash - paid + scenario.discount * onward), values)
    return values


def _after_demand(later: Floats, arriving: int, demand: Floats) -> Floats:
    """For each stock on the last axis, the expected value of what is left of it, once so many units have arrived."""
    by_left = np.moveaxis(later[..., arriving:], -1, 0).copy()
    expected = np.zeros((later.shape[-1], *later.shape[:-1]))
    expected[: len(by_left)] = by_left[0]
    by_left -= by_left[0].copy()  # so that running out needs no term of its own
    for asked, chance in enumerate(demand[: len(by_left)]):
        expected[asked : len(by_left)] += chance * by_left[: len(by_left) - asked]
    return np.moveaxis(expected, 0, -1)


def check_limits(scenario: Scenario, limits: OrderLimits, top: int) -> Check:
    """Checks that no good order lies past the limits. ``top`` is the end of the stock range, which is judged elsewhere.

    This restates the argument of OrderLimits. The error is how many times too likely the first unit past a limit is to
    be asked for.
    """
    if scenario.capacity is not None or scenario.buys_in_batches:  # the argument does not hold
        largest = min(top, scenario.largest_orders(scenario.n_cycles).max())
        return Check("order_limits", float(limits.position < top or limits.order < largest), 0.0)
    (customer,), holding, delay = scenario.classes, scenario.costs.holding, scenario.supplier_lead_time
    demand = until_it_arrives = cycle_demand(scenario, None)
    for _ in range(delay):
        until_it_arrives = np.convolve(until_it_arrives, demand)

    slowest = min(range(scenario.n_cycles), key=scenario.factor_in)
    least_demand = float(scenario.arrivals_in(slowest).sum()) * customer.mean_size
    cycles_held = delay + 1 + (limits.position + len(demand)) / max(least_demand, 1e-200)
    cycles_held = cycles_held if scenario.is_infinite else min(cycles_held, scenario.n_cycles)
    loss = customer.price + customer.lost_cost + max(0.0, -scenario.costs.salvage) + holding * cycles_held
    allowed = max(holding / (holding + loss) if holding else 0.0, negligible(TAIL, scenario))

    past_the_position = until_it_arrives[limits.position + 1 :].sum() if limits.position < top else 0.0
    past_the_order = demand[limits.order + 1 :].sum() if limits.order < limits.position else 0.0
    return Check("order_limits", float(max(past_the_position, past_the_order) / allowed), 1.001)


def worth(box: Box, orders: Ints | None, settled: Floats | None) -> float:
    """The least that the orders earn; or for None, the most that any policy does.

    Infinite cycles take one step from the solver's ``settled`` values. Every further cycle adds between the least and
    the most that this one adds to any state. These are the bounds of Odoni and of MacQueen.
    """
    scenario = box.dynamics.scenario
    if settled is None:
        values = scenario.costs.salvage * box.position
        for cycle in reversed(range(1, scenario.n_cycles)):
            values = _step(box, cycle, values, None if orders is None else orders[cycle])
        imposed = None if box.first_order is None else np.full(box.shape, box.first_order)
        return float(_step(box, 0, values, imposed if orders is None else orders[0])[box.opening])
    values = _step(box, 0, settled, None if orders is None else orders[0])
    rises, rounding = (values - settled)[box.is_state], _ROUNDING * float(np.abs(settled).max())
    rise = float(rises.max()) + rounding if orders is None else float(rises.min()) - rounding
    return infinite_total(float(values[box.opening]), rise, scenario.discount)
