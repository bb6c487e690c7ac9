"""A bound on all policies, whatever positions they go to. It shares only the demand with the MDP.

It is a backward recursion over the same positions, in which each end stands for all that lie beyond it.

- Above the highest, a unit is worth at most its purchase cost, since holding only grows from there. So the highest
  position may buy further units after it has seen the demand, without a fee or a capacity.
- Below the lowest, each further unit owed costs at least a *slope*. It is either bought, or waits one more cycle. So
  the lowest position may order any quantity within the capacity, without the minimum or the packs.

Both ends are better off than the positions that they stand for. If no good policy gains by that, the bound is reached.
With infinite cycles, one step from the solver's values is enough: no cycle can add more than it adds to any of them.
"""

from functools import cache

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import check_time
from dp.fixed_point import infinite_total
from leadtime.engines.position.model import PositionModel


class _Recursion:
    """Values leave out the revenue, which no policy changes."""

    def __init__(self, model: PositionModel):
        self._model, self._scenario, self._costs = model, model.scenario, model.scenario.costs
        self.positions: Ints = np.arange(model.before[0], model.before[-1] + 1)
        max_stock = self._scenario.max_stock
        self._may_order_to = self.positions <= (np.inf if max_stock is None else max_stock)
        self._may_pass_the_top = max_stock is None or max_stock > self.positions[-1]
        self._charges_at = cache(self._charges_over)

    def closing_cost(self, lowest: int, highest: int, cycles: range) -> Floats:
        """From each position between these two: the expected holding and waiting cost after these cycles' demand."""
        demands = [self._model.demand_in(cycle) for cycle in cycles]
        net_stock = np.arange(lowest - sum(len(demand) - 1 for demand in demands), highest + 1)
        cost: Floats = np.maximum(self._costs.holding * net_stock, -self._scenario.backlog_cost * net_stock)
        for demand in demands:
            cost = np.convolve(cost, demand, mode="valid")
        return cost

    def _charges_over(self, cycle: int) -> Floats:
        """What the position after this cycle's order costs, with one more position at each end."""
        arrival = cycle + self._scenario.supplier_lead_time
        if arrival >= self._scenario.n_cycles and not self._scenario.is_infinite:
            return np.zeros(len(self.positions) + 2)
        cost = self.closing_cost(self.positions[0] - 1, self.positions[-1] + 1, range(cycle, arrival + 1))
        return self._scenario.discount**self._scenario.supplier_lead_time * cost

    def waiting_slope(self, cycle: int) -> float:
        """What one more unit owed below the lowest position costs in this cycle, at least."""
        below, lowest = self._charges_at(cycle)[:2]
        return float(below - lowest)

    def after_ordering(self, cycle: int, later: Floats, later_slope: float) -> Floats:
        demand, charges, discount = self._model.demand_in(cycle), self._charges_at(cycle), self._scenario.discount
        below = later[0] - later_slope * np.arange(len(demand) - 1, 0, -1)
        extended = np.concatenate([below, later])
        values: Floats = discount * np.convolve(extended, demand, mode="valid") - charges[1:-1]
        if self._may_pass_the_top:
            bought = self._costs.purchase * np.arange(len(extended))
            # For each position, the best of it and all higher ones, less the cost of buying up to them.
            topped_up = np.maximum.accumulate((extended - bought)[::-1])[::-1] + bought
            values[-1] = discount * float(topped_up[::-1][: len(demand)] @ demand) - charges[-2]
            if charges[-1] < charges[-2]:  # more stock would still lower the cost
                values[-1] = np.inf
        return values

    def before_ordering(self, cycle: int, after: Floats) -> Floats:
        scenario, costs, count = self._scenario, self._costs, len(after)
        capacity = scenario.largest_order(cycle)
        largest = count if capacity is None else min(count, capacity)
        # The value of each target, less the fee and the cost of buying all the way from the lowest position.
        bought = costs.purchase * np.arange(count)
        targets = np.where(self._may_order_to, after - bought - costs.order_fee, -np.inf)
        best = np.full(count, -np.inf)
        for quantity in range(scenario.smallest_order, min(largest, count - 1) + 1, scenario.pack_size):
            np.maximum(best[:-quantity], targets[quantity:], out=best[:-quantity])
        best[0] = targets[1 : largest + 1].max(initial=-np.inf)  # the lowest position may order any quantity
        if self._may_pass_the_top and largest:  # an order that could pass the top may stop there instead
            best[-largest:] = np.maximum(best[-largest:], targets[-1])
        values: Floats = np.maximum(after, best + bought)
        return values

    def step(self, cycle: int, later: Floats, later_slope: float) -> Floats:
        check_time()
        return self.before_ordering(cycle, self.after_ordering(cycle, later, later_slope))


def bound_for_any_position(model: PositionModel, values: Floats) -> float:
    """``values`` are the solver's, before an order. For an average they are relative ones."""
    scenario, recursion = model.scenario, _Recursion(model)
    with np.errstate(invalid="ignore"):
        bound = _for_ever(model, recursion, values) if scenario.is_infinite else _over_a_horizon(model, recursion)
    if not scenario.is_average:
        delay = scenario.supplier_lead_time
        for cycle in range(delay if scenario.is_infinite else min(delay, scenario.n_cycles)):  # no order reaches these
            owned = scenario.opening.spare_by(cycle + 1)
            bound -= scenario.discount**cycle * float(recursion.closing_cost(owned, owned, range(cycle + 1))[0])
    return bound + _revenue(model) if np.isfinite(bound) else np.inf


def _revenue(model: PositionModel) -> float:
    scenario, (customer,) = model.scenario, model.scenario.classes
    weights = scenario.discount ** np.arange(scenario.n_cycles) * (scenario.demand_factor or 1)
    if scenario.is_infinite and not scenario.is_average:
        weights /= 1 - scenario.discount
    return float(customer.price * customer.mean_size * scenario.arrivals.sum() * weights.sum())


def _over_a_horizon(model: PositionModel, recursion: _Recursion) -> float:
    scenario, costs, positions = model.scenario, model.scenario.costs, recursion.positions
    values: Floats = np.where(positions < 0, costs.purchase, costs.salvage) * positions
    slope = costs.purchase if positions[0] <= 0 else costs.salvage
    for cycle in reversed(model.cycles[1:]):
        values = recursion.step(cycle, values, slope)
        slope = min(costs.purchase, recursion.waiting_slope(cycle) + scenario.discount * slope)
    after = recursion.after_ordering(0, values, slope)
    opening, imposed = scenario.opening.position, model.dynamics.order_up_to
    if imposed is None:
        return float(recursion.before_ordering(0, after)[opening - positions[0]])
    paid = costs.purchase * (imposed - opening) + costs.order_fee if imposed > opening else 0.0
    return float(after[imposed - positions[0]]) - paid


def _for_ever(model: PositionModel, recursion: _Recursion, solved: Floats) -> float:
    """The bounds of Odoni for an average, and of MacQueen for a discounted total. Any values would give a bound."""
    scenario, discount, positions = model.scenario, model.scenario.discount, recursion.positions
    per_cycle = recursion.waiting_slope(0)
    if per_cycle < 0:
        return np.inf
    slope = scenario.costs.purchase if scenario.is_average else min(scenario.costs.purchase, per_cycle / (1 - discount))
    values = np.interp(positions, model.before, solved)
    # The solver has no values of its own for the lowest end, or for a gap below that. They are set so that one
    # more cycle raises them by as much as it raises most other positions, which keeps the bound tight.
    stepped, is_low = recursion.step(0, values, slope), positions <= model.lowest
    usual_rise = np.median((stepped - values)[positions >= model.lowest])
    values[is_low] = stepped[is_low] - usual_rise

    stepped = recursion.step(0, values, slope)
    rise = float((stepped - values).max())
    return infinite_total(float(stepped[scenario.opening.position - positions[0]]), rise, discount)
