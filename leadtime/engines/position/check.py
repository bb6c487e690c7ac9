"""The two checks of the position engine: that its MDP is right, and that no position outside it would earn more.

Both work from the scenario. They share only the distribution of demand with the MDP.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints, owners_of
from dp.deadline import check_time
from dp.fixed_point import infinite_total
from leadtime.engines.position.model import PositionModel
from leadtime.model.answers import DELIVER, promise
from leadtime.model.demand import cycle_demand
from leadtime.model.goal import PROFIT, Term
from validation.certificate import Check

_TOLERANCE = 1e-9  # of a term's largest entry
_REPORTED = tuple(map(Term, ("immediate_rate", "promised_units", "leftover", "stockout_probability", "purchase_spend")))


class _Cycle(NamedTuple):
    """Expectations for one cycle, by the position from which demand started."""

    asked: float
    backordered: Floats
    stock: Floats  # at its end
    backlog: Floats
    is_empty: Floats


class ModelCheck:
    """Confirms the MDP over positions entry by entry. A proof on that MDP is worth no more than its entries.

    Each entry is worked out again from the scenario. The model has formulas for the expected stock and backlog. This
    code writes an amount down for every net stock, and averages it over one cycle's demand after another.
    """

    def __init__(self, model: PositionModel):
        self._model, self._scenario = model, model.scenario
        self._factors = [self._scenario.factor_in(cycle) for cycle in model.cycles]
        self._demand_at = cache(lambda factor: cycle_demand(self._scenario, self._factors.index(factor)))
        self._cycle_after = cache(self._last_cycle_of)

    def of_the_entries(self, terms: tuple[Term, ...], values: Sequence[Floats]) -> list[Check]:
        """Checks the MDP's rewards, transitions and orders. ``values`` are the model's, by term and pair."""
        listed = [(PROFIT, self._model.mdp.reward), *zip(terms[1:], values[1:], strict=True)]
        errors = {term: _relative_error(found, self._values_of(term)) for term, found in listed}
        errors[PROFIT] = max(errors[PROFIT], _relative_error(values[0], self._model.mdp.reward))
        worst = max(errors, key=errors.__getitem__)
        return [
            Check("model_rewards", errors[worst], _TOLERANCE, worst.name),
            Check("model_transitions", max(map(self._transition_error, self._model.cycles)), _TOLERANCE),
            Check("model_orders", sum(map(self._wrong_orders, self._model.cycles)), 0.0),
        ]

    def of_the_measures(self, flow: Floats) -> Check:
        """The measures that a policy reports must be those of its flows."""
        totals, errors, used = self._model.totals(flow), {}, np.flatnonzero(flow)
        for term in _REPORTED:
            if not (measure := term.measure(self._scenario)).undefined:
                selling, per_paid = self._coefficients_of(term)
                largest = max(float(np.abs(selling).max()), abs(measure.of(totals)), 1e-300)
                found = self._at_pairs(selling, per_paid, used) @ flow[used]
                errors[term.name] = abs(measure.of(totals) - float(found)) / (largest * float(flow.sum()))
        worst = max(errors, key=errors.__getitem__)
        return Check("reported_measures", errors[worst], _TOLERANCE, worst)

    def _last_cycle_of(self, factors: tuple[float, ...], lowest: int, highest: int) -> _Cycle:
        """What happens in the last of a run of cycles with these demand factors, during which nothing arrives."""
        check_time()
        demands = [self._demand_at(factor) for factor in factors]

        def expected(amount_at: Callable[[Floats], Floats], met: list[Floats]) -> Floats:
            averaged = amount_at(np.arange(lowest - sum(len(demand) - 1 for demand in met), highest + 1.0))
            for demand in met:
                averaged = np.convolve(averaged, demand, mode="valid")
            return averaged

        backlog = expected(lambda net_stock: np.maximum(0, -net_stock), demands)
        backlog_before = expected(lambda net_stock: np.maximum(0, -net_stock), demands[:-1])
        return _Cycle(
            asked=float(demands[-1] @ np.arange(len(demands[-1]))),
            backordered=backlog - backlog_before,
            stock=expected(lambda net_stock: np.maximum(0, net_stock), demands),
            backlog=backlog,
            is_empty=expected(lambda net_stock: 1.0 * (net_stock <= 0), demands),
        )

    def _after(self, cycles: range, positions: Ints) -> _Cycle:
        factors = tuple(self._factors[0 if self._scenario.is_infinite else cycle] for cycle in cycles)
        return self._cycle_after(factors, int(positions[0]), int(positions[-1]))

    def _amount(self, term: Term, cycle: _Cycle) -> Floats:
        """What a cycle adds to a term, apart from its order."""
        scenario, (customer,) = self._scenario, self._scenario.classes
        if not term.is_measure:
            costs = scenario.costs.holding * cycle.stock + customer.waiting_cost * cycle.backlog
            return customer.price * cycle.asked - costs
        measure = term.measure(scenario)
        amount: Floats = measure.per_unit[0, DELIVER] * (cycle.asked - cycle.backordered)
        amount += measure.per_unit[0, promise(1)] * cycle.backordered + measure.per_leftover * cycle.stock
        amount += measure.per_stockout * cycle.is_empty + measure.per_stocked * (1 - cycle.is_empty)
        return amount

    def _values_of(self, term: Term) -> Floats:
        return self._at_pairs(*self._coefficients_of(term), np.arange(self._model.mdp.n_pairs))

    def _at_pairs(self, selling: Floats, per_paid: Floats, pairs: Ints) -> Floats:
        """A term's values at some pairs, which are in rising order."""
        mdp, costs, parts = self._model.mdp, self._scenario.costs, []
        by_stage = np.split(pairs, np.searchsorted(pairs, mdp.pair_starts[1 : len(mdp.stages)]))
        for cycle in self._model.cycles:
            ordering, sold = (by_stage[stage] - mdp.pair_starts[stage] for stage in (2 * cycle, 2 * cycle + 1))
            quantity = mdp.stages[2 * cycle].action[ordering]
            paid = costs.purchase * quantity + costs.order_fee * (quantity > 0)
            parts += [per_paid[cycle] * paid, selling[cycle, sold]]
        return np.concatenate(parts)

    def _coefficients_of(self, term: Term) -> tuple[Floats, Floats]:
        """By cycle: what each position after the order adds to a term, and what each unit of money paid for it does."""
        model, scenario, costs = self._model, self._scenario, self._scenario.costs
        delay, discount, last = scenario.supplier_lead_time, scenario.discount, model.cycles[-1]
        per_spent = term.measure(scenario).per_spent if term.is_measure else -1.0

        def weight_of(cycle: int) -> float:
            if term.is_measure and not scenario.is_infinite:
                return float(term.cycle in (None, cycle + 1))
            return float(discount**cycle)

        selling = np.zeros((len(model.cycles), len(model.after)))
        for cycle in range(delay if scenario.is_infinite else min(delay, scenario.n_cycles)):  # no order reaches these
            at_the_opening = self._after(range(cycle + 1), np.array([scenario.opening.spare_by(cycle + 1)]))
            share_of_a_round = 1 - discount if scenario.is_infinite else 1.0
            selling[0] += share_of_a_round * weight_of(cycle) * self._amount(term, at_the_opening)
        for placed in model.cycles:
            if scenario.is_infinite or placed + delay <= last:
                on_arrival = self._after(range(placed, placed + delay + 1), model.after)
                selling[placed] += weight_of(placed + delay) * self._amount(term, on_arrival)
        if not scenario.is_infinite:
            end = self._after(range(last, last + 1), model.after)
            settled = per_spent * costs.purchase * end.backlog
            selling[last] += weight_of(last) * (settled if term.is_measure else discount * settled)
            selling[last] += 0.0 if term.is_measure else weight_of(last + 1) * costs.salvage * end.stock
        return selling, np.array([weight_of(cycle) * per_spent for cycle in model.cycles])

    def _transition_error(self, cycle: int) -> float:
        """An irregular function of the next position must have the right expectation from every pair."""
        model, scenario = self._model, self._scenario
        ordering, selling = model.mdp.stages[2 * cycle : 2 * cycle + 2]
        reached = model.before[owners_of(ordering.first_pair)] + ordering.action
        is_wrong = (model.after[ordering.target] != reached).any() or (ordering.probability != 1).any()
        is_wrong |= model.before @ model.mdp.initial != scenario.opening.position
        is_wrong |= ordering.discount * selling.discount != (scenario.discount if scenario.is_infinite else 1.0)
        if is_wrong or model.dynamics.is_last(cycle):
            return float(is_wrong)
        demand = self._demand_at(self._factors[cycle])
        left = np.maximum(model.lowest, np.arange(model.after[0] - (len(demand) - 1), model.after[-1] + 1))
        expected = np.convolve(_irregular(left), demand, mode="valid")
        return float(np.abs(selling.transition @ _irregular(model.before) - expected).max())

    def _wrong_orders(self, cycle: int) -> int:
        """Counts the orders that break a rule, and the positions that lack an order into the range."""
        model, scenario, dynamics = self._model, self._scenario, self._model.dynamics
        stage = model.mdp.stages[2 * cycle]
        owner, quantity = owners_of(stage.first_pair), stage.action.astype(np.int64)
        reached = model.before[owner] + quantity
        if cycle == 0 and dynamics.order_up_to is not None:
            from_the_opening = reached[model.before[owner] == scenario.opening.position]
            return int(from_the_opening.tolist() != [dynamics.order_up_to])
        capacity, pack, smallest = scenario.largest_order(cycle), scenario.pack_size, scenario.smallest_order
        largest = np.inf if capacity is None else capacity
        fits = reached <= (np.inf if scenario.max_stock is None else scenario.max_stock)
        is_allowed = (quantity == 0) | ((quantity >= smallest) & (quantity <= largest) & (quantity % pack == 0) & fits)

        floor = -np.inf if dynamics.position_floor is None else dynamics.position_floor
        fewest_packs = np.ceil(np.maximum(smallest, floor - model.before) / pack)
        most_packs = np.floor(np.minimum(largest, dynamics.limits[cycle] - model.before) / pack)
        wanted = np.maximum(0, most_packs - fewest_packs + 1) + (model.before >= floor)
        is_in_range = (reached >= floor) & ((reached <= dynamics.limits[cycle]) | (quantity == 0))
        return int((~is_allowed).sum() + (np.bincount(owner, is_in_range) != wanted).sum())


def _irregular(positions: Ints) -> Floats:
    values: Floats = np.sin(positions) + np.sin(positions / 37.0)
    return values


def _relative_error(found: Floats, expected: Floats) -> float:
    return float(np.abs(found - expected).max() / max(float(np.abs(expected).max()), 1e-300))


class _Recursion:
    """A bound on all policies, whatever positions they go to. It shares only the demand with the MDP.

    It is a backward recursion over the same positions, in which each end stands for all that lie beyond it.

    - Above the highest, a unit is worth at most its purchase cost, since holding only grows from there. So the highest
      position may buy further units after it has seen the demand, without a fee or a capacity.
    - Below the lowest, each further unit owed costs at least a *slope*. It is either bought, or waits one more cycle.
      So the lowest position may order any quantity within the capacity, without the minimum or the packs.

    Both ends are better off than the positions that they stand for. If no good policy gains by that, the bound is
    reached. With infinite cycles, one step from the solver's values is enough: no cycle can add more than it adds to
    any of them. Values leave out the revenue, which no policy changes.
    """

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
    """A bound on all policies. ``values`` are the solver's before an order; for an average, relative values."""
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
