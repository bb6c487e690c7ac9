"""The MDP over positions. Each cycle has two stages: an order raises the position, and then demand lowers it.

The holding and waiting costs of a cycle are charged with the last order that arrives in time for it; see OnArrival.
The first cycles, which no order reaches, add a constant.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse, owners_of
from dp.deadline import check_time
from dp.mdp import MDP, Criterion, Stage, check_size
from leadtime.engines.stored.periods import OrderLabels
from leadtime.model.demand import added, chance_of_at_least, cycle_demand, units_left, units_short
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import choices_of
from leadtime.model.goal import Term, Weights
from leadtime.model.measures import Totals, cycle_count, total_of
from leadtime.model.money import tie_tolerance
from leadtime.model.payoffs import Payoffs
from leadtime.model.stock_limit import demand_ceiling

_NO_DEMAND = np.ones(1)


@dataclass(frozen=True, eq=False)
class OnArrival:
    """What a position leads to in the cycle in which the latest order arrives.

    By then everything that was on order has arrived, and nothing that was ordered later. So the stock less the backlog
    is the position less the demand in between. That is why the position is all that a policy needs to know.

    Its results are expectations for that cycle, one for each of the consecutive ``positions``.
    """

    positions: Ints
    demand_before: Floats  # from the order until that cycle starts
    demand: Floats  # of that cycle

    @cached_property
    def _demand_in_all(self) -> Floats:
        return added(self.demand_before, self.demand)

    @cached_property
    def asked(self) -> float:
        return float(np.arange(len(self.demand)) @ self.demand)

    @cached_property
    def stock(self) -> Floats:
        return units_left(self._demand_in_all, self.positions)

    @cached_property
    def backlog(self) -> Floats:
        return units_short(self._demand_in_all, self.positions)

    @cached_property
    def backordered(self) -> Floats:
        """The units that join the backlog during the cycle."""
        return np.clip(self.backlog - units_short(self.demand_before, self.positions), 0.0, self.asked)

    @cached_property
    def chance_of_no_stock(self) -> Floats:
        return chance_of_at_least(self._demand_in_all, self.positions)

    def worth(self, payoffs: Payoffs) -> Floats:
        """What the cycle's answers and its close add to an objective."""
        per_delivered, per_backordered = payoffs.served[0]
        answers = per_delivered * (self.asked - self.backordered) + per_backordered * self.backordered
        is_empty = self.chance_of_no_stock
        by_ending = payoffs.if_empty * is_empty + payoffs.if_stocked * (1 - is_empty)
        worth: Floats = answers + by_ending + payoffs.left * self.stock + payoffs.backlogged * self.backlog
        return worth

    def totals(self, mass: Floats) -> Totals:
        """The totals with this weight on each position. Nothing is ever lost, and the purchases are left out."""
        backordered = float(mass @ self.backordered)
        units = np.array([[0.0, 0.0, self.asked * mass.sum() - backordered, backordered]])
        by_net_stock = np.convolve(mass, self._demand_in_all[::-1])
        lowest = self.positions[0] - (len(self._demand_in_all) - 1)
        closing = np.bincount(np.maximum(0, lowest + np.arange(len(by_net_stock))), by_net_stock)
        return Totals(units, closing.astype(np.float64), 0.0, {None: 0.0, 0: 0.0})


class Orders(NamedTuple):
    """The quantities that each position may order."""

    first_pair: Ints
    quantity: Ints
    reached: Ints  # the position after the order


class Charge(NamedTuple):
    """One cycle's holding and waiting costs, and the order that they are charged with."""

    placed: int  # the cycle of that order
    cycle: int
    weight: float
    on_arrival: OnArrival


def states_at(dynamics: Dynamics, positions: Ints) -> Ints:
    """A state of the full model for each position: all of it in stock, or all of it owed."""
    states = dynamics.starting(*np.maximum(0, positions).tolist())
    dynamics.units_backordered(states)[:, 0] = np.maximum(0, -positions)
    return states


def position_range(dynamics: Dynamics) -> tuple[int, int]:
    """The lowest position that demand can leave, and the highest that there can be."""
    scenario, floor = dynamics.scenario, dynamics.position_floor
    opening = scenario.opening.position
    highest = max(*dynamics.limits, opening, dynamics.order_up_to or 0)
    if floor is None or dynamics.deepest_position is None:
        return opening - scenario.n_cycles * demand_ceiling(scenario), highest
    # Without a capacity, a free first order lifts a low opening position to the floor at once.
    is_lifted = scenario.capacity is None and dynamics.order_up_to is None
    lifted = max(0, floor - opening) if is_lifted else 0
    return dynamics.deepest_position + lifted, highest


class PositionModel:
    """Builds the MDP. ``before`` are the positions before an order, and ``after`` those after one.

    Cycles count from 0.
    """

    def __init__(self, dynamics: Dynamics):
        self.dynamics, self.scenario = dynamics, dynamics.scenario
        scenario = self.scenario
        self.lowest, highest = position_range(dynamics)
        self.before: Ints = np.union1d(np.arange(self.lowest, highest + 1), [scenario.opening.position])
        self.cycles = range(scenario.n_cycles)

        # Cycles with the same demand, or the same rules for an order, share their arrays.
        factors = [scenario.factor_in(cycle) for cycle in self.cycles]
        self._demand_at = cache(lambda factor: cycle_demand(scenario, factors.index(factor)))
        self._on_arrival_at, self._moves_at = cache(self._on_arrival_over), cache(self._moves_under)
        self.orders: list[Orders] = []
        for cycle in self.cycles:
            self.orders.append(self.orders[-1] if self._orders_as_before(cycle) else self._orders_in(cycle))
        self.after: Ints = np.arange(min(int(orders.reached.min()) for orders in self.orders), highest + 1)

    def _orders_as_before(self, cycle: int) -> bool:
        limits, largest = self.dynamics.limits, self.scenario.largest_order
        # The first cycle is never like another, since its order may be imposed.
        return cycle > 1 and limits[cycle] == limits[cycle - 1] and largest(cycle) == largest(cycle - 1)

    def _orders_in(self, cycle: int) -> Orders:
        states = states_at(self.dynamics, self.before)
        ends = self.dynamics.order_range(cycle, states)
        found = choices_of(self.dynamics, cycle, states, ends, lambda pairs: check_size(pairs * len(self.cycles), 0))
        reached = self.before[owners_of(found.first_pair)] + found.quantity
        return Orders(found.first_pair.astype(np.int32), found.quantity, reached)

    def _factor_in(self, cycle: int) -> float:
        return self.scenario.factor_in(0 if self.scenario.is_infinite else cycle)

    def demand_in(self, cycle: int) -> Floats:
        return self._demand_at(self._factor_in(cycle))

    def _on_arrival_over(self, factors: tuple[float, ...], opening: int | None = None) -> OnArrival:
        *earlier, last = map(self._demand_at, factors)
        positions = self.after if opening is None else np.array([opening])
        return OnArrival(positions, reduce(added, earlier, _NO_DEMAND), last)

    def _charges(self) -> Iterator[Charge]:
        scenario, delay = self.scenario, self.scenario.supplier_lead_time
        for cycle in range(delay + 1 if scenario.is_infinite else scenario.n_cycles):
            check_time()
            placed = max(0, cycle - delay)
            factors = tuple(map(self._factor_in, range(placed, cycle + 1)))
            opening = scenario.opening.spare_by(cycle + 1) if cycle < delay else None
            weight = scenario.discount**cycle if scenario.is_infinite else 1.0
            if scenario.is_infinite and opening is not None:
                # It happens once, but is charged in every round. An average gives it no weight at all.
                weight *= 1 - scenario.discount
            yield Charge(placed, cycle, weight, self._on_arrival_at(factors, opening))

    def _moves_under(self, factor: float) -> Sparse:
        """(after, before): where demand takes each position. The model ends at the lowest."""
        demand = self._demand_at(factor)
        units = np.flatnonzero(demand)
        check_size(0, len(units) * len(self.after) * len(self.cycles))
        targets = np.searchsorted(self.before, np.maximum(self.lowest, self.after[:, None] - units))
        rows = np.repeat(np.arange(len(self.after)), len(units))
        chances = np.tile(demand[units], len(self.after))
        return sparse.csr_array((chances, (rows, targets.ravel())), shape=(len(self.after), len(self.before)))

    def values_of(self, term: Term) -> Floats:
        """Per pair of the MDP, what it adds to the profit or to a measure."""
        scenario, last = self.scenario, self.cycles[-1]
        weights = Weights.of_measure(scenario, term.measure(scenario)) if term.is_measure else Weights(scenario)
        payoffs = [weights.payoffs_in(cycle) for cycle in self.cycles]

        selling = np.zeros((len(self.cycles), len(self.after)))
        for placed, cycle, weight, on_arrival in self._charges():
            selling[placed] += weight * on_arrival.worth(payoffs[min(cycle, last)])
        if not scenario.is_infinite:
            settlement, demand = weights.at_settlement, self.demand_in(last)
            selling[last] += settlement.owed * units_short(demand, self.after)
            selling[last] += settlement.salvaged * units_left(demand, self.after)
        ordering = (payoffs[cycle].of_orders(orders.quantity) for cycle, orders in enumerate(self.orders))
        return np.concatenate([part for stages in zip(ordering, selling, strict=True) for part in stages])

    @cached_property
    def mdp(self) -> MDP:
        scenario = self.scenario
        stages = [stage for cycle in self.cycles for stage in (self._ordering(cycle), self._selling(cycle))]
        initial = 1.0 * (self.before == scenario.opening.position)
        criterion: Criterion = "average" if scenario.is_average else "discounted"
        bare = MDP(tuple(stages), initial, scenario.discount if scenario.is_infinite else None, criterion=criterion)
        return bare.with_reward(self.values_of(Term("profit")), keep_ties=True)

    def _ordering(self, cycle: int) -> Stage:
        orders = self.orders[cycle]
        return Stage(
            first_pair=orders.first_pair,
            action=orders.quantity,
            reward=np.zeros(len(orders.quantity)),
            first_entry=np.arange(len(orders.quantity) + 1, dtype=np.int32),
            target=(orders.reached - self.after[0]).astype(np.int32),
            probability=np.ones(len(orders.quantity)),
            width=len(self.after),
            period=0,
            states=[f"cycle {cycle + 1}, position {position}" for position in self.before.tolist()],
            actions=OrderLabels(int(orders.quantity.max())),
            tie=self.scenario.discount**cycle * tie_tolerance(self.scenario),
        )

    def _selling(self, cycle: int) -> Stage:
        count = len(self.after)
        moves = sparse.csr_array((count, 0)) if self.dynamics.is_last(cycle) else self._moves_at(self._factor_in(cycle))
        return Stage(
            first_pair=np.arange(count + 1, dtype=np.int32),
            action=np.zeros(count, dtype=np.int32),
            reward=np.zeros(count),
            first_entry=moves.indptr.astype(np.int32, copy=False),
            target=moves.indices.astype(np.int32, copy=False),
            probability=moves.data,
            width=moves.shape[1],
            period=1,
            states=[f"cycle {cycle + 1}, position {position}" for position in self.after.tolist()],
            actions=("sell",),
            discount=self.scenario.discount if self.scenario.is_infinite else 1.0,
        )

    def ordering_pairs(self, cycle: int) -> slice:
        return self.mdp.pairs_of(2 * cycle)

    def _selling_pairs(self, cycle: int) -> slice:
        return self.mdp.pairs_of(2 * cycle + 1)

    def totals(self, flow: Floats) -> Totals:
        parts = []
        for placed, cycle, weight, on_arrival in self._charges():
            mass = flow[self._selling_pairs(placed)]
            if cycle < self.scenario.supplier_lead_time:  # no order reaches it, so it has the opening position alone
                mass = mass.sum(keepdims=True)
            parts.append((weight, on_arrival.totals(mass)))
        return replace(total_of(parts), spent=float(self.values_of(Term("purchase_spend")) @ flow))

    def chance_past_the_end(self, flow: Floats) -> float:
        """Per cycle, that demand takes the position below the lowest."""
        total = 0.0
        for cycle in self.cycles:
            if not self.dynamics.is_last(cycle):
                falls_through = chance_of_at_least(self.demand_in(cycle), self.after - self.lowest + 1)
                total += float(flow[self._selling_pairs(cycle)] @ falls_through)
        return total / cycle_count(self.scenario)
