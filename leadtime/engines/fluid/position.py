"""A relaxation whose only state is the *position*: the stock and the units on order, less all promises.

The fluid LP spreads an order fee thin, and needs no safety stock. This model pays for both. Let y be the position after
the order of cycle t, and D the supplier's lead time. The *window* of t is the cycles t to t + D. No later order arrives
within it, and its demand is independent of y. Under every policy:

1. **Holding.** At any time in cycle t + D, the stock is at least (y - the window's demand so far)^+.
2. **Shortage.** Let W be the window's demand that falls due within it, and P the units that were promised before t for
   starts after t + D. At least (W - y - P)^+ units of W go unserved. So, for any level p,

       E unserved units of W  >=  E (W - y - p)^+  -  E (P - p)^+.

   This holds for any set of classes, and stays true if P is all the demand that could have been promised so.
3. **Floor.** Promises are kept, so y >= -P, and E (-y - p)^+ <= E (P - p)^+.

The model charges the holding of 1. It adds 2 and 3, each times a price of its own; the slack of a true inequality can
only raise a policy's objective. A shortage is thus charged to the window that foresees it, and each unserved unit is
refunded once for every window that it lies in. The first D cycles have windows that start before the horizon, with
what the opening state leaves by their last start for y. Past the horizon there is no demand. The model does not hold
if the opening state has promises past the first order's arrival, since demand then does not bound P.

**Units are booked at a value**, which is their cost or more. Adding the change in the position's book value to each
cycle leaves the total as it was. A sale then earns its margin over that value, and a position costs the value's fall.

**Selling is relaxed.** Every unit with a margin counts as sold. After seeing the cycle's demand, the model may take any
number of units back, at the least margin of a *steady* class less its refund. It may also shed any number, at the best
margin of the other classes, or at no gain. Whatever a policy sells can be reached so, for no less.

**No position is left out.** The highest one stands for all above it, and the lowest for all below it. Each gets the
best reward and the best successors of those that it stands for.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.model.demand import DemandLaw, Part, Transform, demand_by_cycle, most_units, units_left, units_short
from leadtime.model.goal import Weights
from leadtime.model.payoffs import Payoffs
from leadtime.model.stock_limit import economic_batch
from leadtime.scenario.schema import Scenario

_HOLDING_SPANS = 48  # in a cycle; each is charged for the stock at its end
_RANGE_EXPONENT = 10.0  # the range only has to be wide enough for a tight bound
_BATCHES_IN_RANGE = 2.5
_RARE = 1e-10


class Shortage(NamedTuple):
    """How inequality 2 is priced."""

    classes: tuple[int, ...]
    price: float  # per unit short, in the money of the window's last cycle
    is_refunded: bool = True  # if not, the model is no relaxation, but a better guide to ordering


class RelaxedCycle(NamedTuple):
    """One cycle of the model, in present values."""

    reward: Floats  # per position after the order
    fee: float
    per_ordered: float  # a unit's book value less its cost; 0 without a capacity
    largest_order: float
    steady_demand: Floats  # the chances of 0, 1, 2, … units
    taking_back: float  # the cost per unit
    shedding: float | None  # the same; None if all classes are steady


@dataclass(frozen=True)
class PositionRange:
    """The positions that are told apart."""

    lowest: int
    highest: int
    is_capped: bool  # then no position is higher
    highest_target: int  # no order leads to a higher position in the span

    @cached_property
    def positions(self) -> Ints:
        return np.arange(self.lowest, self.highest + 1)

    def index(self, position: int) -> int:
        return min(max(position, self.lowest), self.highest) - self.lowest


def cycles_in_a_total(scenario: Scenario) -> int:
    """The most cycles whose demand the model adds up."""
    return max(scenario.supplier_lead_time + 1, scenario.longest_lead_time)


def range_of(scenario: Scenario, most_positions: int) -> PositionRange | None:
    """The positions to tell apart; None if so few cannot even hold a window's demand."""

    def likely_demand(cycles: float) -> int:
        return most_units(scenario, cycles * scenario.peak_factor, _RANGE_EXPONENT)

    lowest = -likely_demand(max(1, scenario.longest_lead_time - scenario.supplier_lead_time))
    in_window = likely_demand(scenario.supplier_lead_time + 1)
    if in_window - lowest >= most_positions:
        return None
    peak_demand = float(demand_by_cycle(scenario).sum(axis=1).max())
    wanted = in_window + math.ceil(_BATCHES_IN_RANGE * economic_batch(scenario, peak_demand))
    if scenario.capacity is not None and not scenario.is_infinite:  # room to build stock for a season
        beyond_capacity = demand_by_cycle(scenario).sum(axis=1) - scenario.largest_orders(scenario.n_cycles)
        wanted += math.ceil(np.maximum(0.0, beyond_capacity).sum())
    if not scenario.is_infinite:
        wanted = min(wanted, likely_demand(scenario.n_cycles))
    wanted += 2 * scenario.smallest_order
    if not scenario.is_average:
        wanted = max(wanted, scenario.opening.position + in_window)
    highest = min(wanted, lowest + most_positions)
    if scenario.max_stock is None:
        return PositionRange(lowest, highest, False, highest)
    # An order that promises force may pass max_stock, but it leaves less than one smallest order to spare.
    highest_target = max(scenario.max_stock, scenario.smallest_order)
    ceiling = max(highest_target, scenario.opening.position)
    return PositionRange(lowest, min(highest, ceiling), ceiling <= highest, min(highest, highest_target))


class PositionRelaxation:
    """The relaxation for one objective.

    ``scarcity`` is, per cycle, the present value to book a unit at if the capacity makes that more than its cost.
    """

    def __init__(self, weights: Weights, is_poisson: bool, span: PositionRange, scarcity: Floats):
        self.scenario = scenario = weights.scenario
        self.span, self._weights, self._delay = span, weights, scenario.supplier_lead_time
        self._law = DemandLaw.of(scenario, is_poisson, cycles_in_a_total(scenario))
        self._everyone = tuple(range(len(scenario.classes)))
        self._lead_time = np.array([customer.lead_time for customer in scenario.classes])
        self._payoffs = [weights.payoffs_in(cycle) for cycle in range(scenario.n_cycles + self._delay + 1)]
        self.book_values = self._book_values(scarcity)
        # (cycles, classes)
        self.margins = np.array([self._best_margins(payoffs) for payoffs in self._payoffs[: scenario.n_cycles]])
        self.margins -= self.book_values[1:, None]
        self._rewards: dict[int, Floats] = {}
        self._shortages: dict[tuple[Part, ...], Floats] = {}
        self._steady_demands: dict[Part, Floats] = {}
        self._through_the_cycle: dict[float, Transform] = {}

    def _best_margins(self, payoffs: Payoffs) -> Floats:
        """Per class, the most by which serving a unit beats turning it away."""
        is_in_time = np.arange(payoffs.served.shape[1]) <= self._lead_time[:, None]
        margins: Floats = np.where(is_in_time, payoffs.served, -np.inf).max(axis=1) - payoffs.unserved
        return margins

    def _book_values(self, scarcity: Floats) -> Floats:
        """Per cycle, and then for the one after. None rises by more than the holding cost."""
        scenario, cycles = self.scenario, self.scenario.n_cycles
        values = np.array([-payoffs.bought for payoffs in self._payoffs[: cycles + 1]])
        if not scenario.is_infinite:
            values[cycles] = -self._weights.at_settlement.owed
        if scenario.capacity is None:
            return values
        values[:cycles] = np.maximum(values[:cycles], scarcity)
        if scenario.is_infinite:
            return np.array([values[0], scenario.discount * values[0]])
        for cycle in reversed(range(cycles)):
            values[cycle] = max(values[cycle], values[cycle + 1] - self._holding_cost(cycle))
        return values

    @property
    def is_valid(self) -> bool:
        """Whether more stock is always a burden, as the highest position assumes. A priced row can undo that."""
        scenario, values = self.scenario, self.book_values
        if any(payoffs.left > 0 or payoffs.held > 0 for payoffs in self._payoffs) or values.min() < 0:
            return False
        if any(payoffs.overtime > 0 for payoffs in self._payoffs):  # the model takes overtime for free
            return False
        if not scenario.is_infinite and self._weights.at_settlement.salvaged > values[-1]:
            return False
        return all(values[at] >= values[at + 1] - self._holding_cost(at) for at in range(scenario.n_cycles))

    def _exists(self, cycle: int) -> bool:
        return cycle >= 0 and (self.scenario.is_infinite or cycle < self.scenario.n_cycles)

    def _factor(self, cycle: int) -> float:
        if not self._exists(cycle):
            return 0.0
        return self.scenario.factor_in(0 if self.scenario.is_infinite else cycle)

    def _holding_cost(self, window: int) -> float:
        """The cost of a unit that stays through the window's last cycle."""
        if not self._exists(window + self._delay):
            return 0.0
        payoffs = self._payoffs[window + self._delay]
        return -payoffs.kept_for(self.scenario.n_periods)

    def _holding(self, window: int, positions: Ints) -> tuple[Floats, Floats]:
        """The cost by inequality 1, and a line below it whose slope is the whole holding cost."""
        last, law = window + self._delay, self._law
        if not self._exists(last):
            return np.zeros(len(positions)), np.zeros(len(positions))
        payoffs = self._payoffs[last]
        before = law.in_cycles(Part(self._factor(cycle), self._everyone) for cycle in range(window, last))
        charged = [(-payoffs.left, law.in_cycles([Part(self._factor(last), self._everyone)]))]
        if payoffs.held:
            charged.append((-payoffs.held * self.scenario.n_periods, self._so_far(self._factor(last))))
        cost, line = np.zeros((2, len(positions)))
        for per_unit, in_last_cycle in charged:
            chances = law.chances(before * in_last_cycle)
            cost += per_unit * units_left(chances, positions)
            line += per_unit * (positions - np.arange(law.length) @ chances)
        return cost, line

    def _so_far(self, factor: float) -> Transform:
        """The transform of a cycle's demand up to a period drawn at random, and on to the end of that period's span."""
        if factor not in self._through_the_cycle:
            periods, so_far = self.scenario.n_periods, self._law.in_cycles([])
            edges = np.unique(np.linspace(0, periods, _HOLDING_SPANS + 1).astype(int)).tolist()
            mixture = np.zeros_like(so_far)
            for first, stop in zip(edges, edges[1:], strict=False):
                so_far = so_far * self._law.in_periods(Part(factor, self._everyone), first, stop)
                mixture += (stop - first) / periods * so_far
            self._through_the_cycle[factor] = mixture
        return self._through_the_cycle[factor]

    def _due_within(self, window: int, classes: tuple[int, ...]) -> tuple[Part, ...]:
        """W of inequality 2."""
        last = window + self._delay
        return tuple(
            Part(self._factor(cycle), tuple(index for index in classes if cycle + self._lead_time[index] <= last))
            for cycle in range(window, last + 1)
        )

    def _promised_past(self, window: int) -> tuple[Part, ...]:
        """The demand that bounds P. Infinite cycles all get that of a full history, which is the most."""
        parts = []
        for back in range(1, self.scenario.longest_lead_time - self._delay):
            factor = self._factor(0 if self.scenario.is_infinite else window - back)
            parts.append(Part(factor, tuple(np.flatnonzero(self._lead_time > self._delay + back).tolist())))
        return tuple(parts)

    def _excess(self, parts: tuple[Part, ...]) -> Floats:
        """E (their demand - level)^+ for the levels 0, 1, 2, …, up to one that it rarely passes."""
        if parts not in self._shortages:
            excess = units_short(self._law.chances(self._law.in_cycles(parts)), np.arange(self._law.length))
            self._shortages[parts] = excess[: np.count_nonzero(excess > _RARE) + 1].copy()
        return self._shortages[parts]

    def _short(self, window: int, classes: tuple[int, ...], positions: Ints) -> Floats:
        """E (W - position)^+, or a little less."""
        excess = np.append(self._excess(self._due_within(window, classes)), 0.0)
        short: Floats = excess[np.clip(positions, 0, len(excess) - 1)] + np.maximum(0, -positions)
        return short

    def _shortage_price(self, window: int, shortage: Shortage) -> float:
        return float(shortage.price * self.scenario.discount ** (window + self._delay))

    def refunds(self, shortage: Shortage) -> Floats:
        """Per class, for a unit that goes unserved, in the money of its own cycle."""
        prices = shortage.price * self.scenario.discount ** np.arange(self._delay + 1.0)
        refunds = np.zeros(len(self._lead_time))
        if shortage.is_refunded:
            for index in shortage.classes:
                refunds[index] = prices[self._lead_time[index] :].sum()
        return refunds

    def _reward_of_position(self, cycle: int) -> Floats:
        """All that does not depend on the shortage's price: holding, the fall in book value, and the floor."""
        if cycle not in self._rewards:
            positions, values = self.span.positions, self.book_values
            holding, line = self._holding(cycle, positions)
            if not self.span.is_capped:
                holding[-1] = line[-1]
            promised = self._excess(self._promised_past(cycle))
            level = min(len(promised) - 1, -self.span.lowest)
            # Below the lowest position the reward must go on falling, or the span would hide better positions. So
            # the price outweighs all that a unit less can save: its book value, its margin and the fee.
            floor_price = values[cycle] + np.abs(self.margins[cycle]).max() + abs(self._payoffs[cycle].placed)
            floor = floor_price * (np.maximum(0, -level - positions) - promised[level])
            self._rewards[cycle] = -holding - (values[cycle] - values[cycle + 1]) * positions - floor
        return self._rewards[cycle]

    def _shortage_cost(self, cycle: int, shortage: Shortage) -> Floats:
        price, promised = self._shortage_price(cycle, shortage), self._excess(self._promised_past(cycle))
        # A higher level p saves the model safety stock, and a lower one leaves it more of E (P - p)^+.
        carrying = self._holding_cost(cycle) + self.book_values[cycle] - self.book_values[cycle + 1]
        level = int(np.argmin(carrying * np.arange(len(promised)) + price * promised))
        short = self._short(cycle, shortage.classes, self.span.positions + level)
        if not self.span.is_capped:
            short[-1] = 0.0
        cost: Floats = price * (short - promised[level])
        return cost

    def is_steady(self, cycle: int) -> Bools:
        """Per class, whether its margin pays for a good part of its share in a fee."""
        scenario = self.scenario
        batch = max(1.0, economic_batch(scenario, float(self._demand[cycle].sum())))
        noise = 1e-6 * self.book_values[cycle + 1]
        steady: Bools = self.margins[cycle] > noise + max(0.0, -self._payoffs[cycle].placed) / batch / 2
        return steady

    @cached_property
    def _demand(self) -> Floats:
        return demand_by_cycle(self.scenario)

    def _steady_demand(self, part: Part) -> Floats:
        if part not in self._steady_demands:
            length = most_units(self.scenario, part.factor) + 1
            self._steady_demands[part] = self._law.chances(self._law.in_cycles([part]))[:length].copy()
        return self._steady_demands[part]

    def stage(self, cycle: int, shortage: Shortage) -> RelaxedCycle:
        scenario, payoffs, demand = self.scenario, self._payoffs[cycle], self._demand[cycle]
        refunds = self.refunds(shortage) * scenario.discount**cycle
        margins = self.margins[cycle] - refunds
        is_steady = self.is_steady(cycle)
        steady, others = np.flatnonzero(is_steady & (demand > 0)), np.flatnonzero(~is_steady & (demand > 0))
        if_all_sold = demand @ (payoffs.unserved + refunds + np.maximum(0.0, margins)) + _most_for_service(payoffs)
        capacity = scenario.largest_order(cycle)
        return RelaxedCycle(
            reward=if_all_sold + self._reward_of_position(cycle) - self._shortage_cost(cycle, shortage),
            fee=-payoffs.placed,
            per_ordered=self.book_values[cycle] + payoffs.bought,
            largest_order=math.inf if capacity is None else capacity,
            steady_demand=self._steady_demand(Part(self._factor(cycle), tuple(steady.tolist()))),
            taking_back=max(0.0, margins[steady].min(initial=math.inf)),
            shedding=max(0.0, -margins[others].max()) if len(others) else None,
        )

    def settlement(self) -> Floats:
        """Per position after a finite horizon. What is owed is bought at its book value."""
        written_off = float(self.book_values[-1]) - self._weights.at_settlement.salvaged
        return -written_off * np.maximum(0.0, self.span.positions)

    def opening(self, shortage: Shortage) -> float:
        """The opening position's book value, less the costs of the windows that start before the horizon."""
        if self.scenario.is_average:
            return 0.0
        opening = self.scenario.opening
        total = self.book_values[:1] * opening.position
        for window in range(-self._delay, 0):
            stock = np.array([opening.spare_by(window + self._delay + 1)])
            total -= self._holding(window, stock)[0]
            total -= self._shortage_price(window, shortage) * self._short(window, shortage.classes, stock)
        return float(total[0])


def _most_for_service(payoffs: Payoffs) -> float:
    """The model knows neither whether a cycle ends empty nor who misses a unit, so it is granted the better case."""
    return max(payoffs.if_stocked, payoffs.if_empty) + float(np.maximum(0.0, payoffs.missed).sum())
