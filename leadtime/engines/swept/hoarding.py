"""What stock above the hold limit can be worth, under the standard rules.

The idea is to bound what one more unit is worth. Call x the *position*: the stock less all promises. For a slope s, a
*line* c + s x is kept that lies above the value of every state at a cycle's start, however much stock it has.

Take a line c' + s' x for the next cycle's start, and a state with the stock n just after the order. Each unit that is
accepted lowers the position by one, so it brings at most its price less s'. Each unit of stock costs its holding h,
unless it is delivered. So the state is worth at most

    selling(s') + c' + s' x - h n,

where selling(s') is the expected demand, each unit with its best answer as if stock never ran short. That values every
order past the hold limit. With the swept values below the limit, it also gives this cycle's own lines.

The bound is too high by what shortage and safety stock cost in one cycle, however many cycles follow, since the lines
touch the swept values again in each. A few more units' holding outweighs that, so the limit need not grow with the
horizon. Several slopes are kept, and the lowest line counts.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.swept.layout import Layout
from leadtime.model.answers import DELIVER, promise
from leadtime.model.demand import demand_moments
from leadtime.model.weights import Weights

_EVEN_SLOPES = 24


class Lines(NamedTuple):
    """Each is above the value of every state before a cycle's order. An infinite constant says nothing."""

    slopes: Floats
    constants: Floats


class Hoarding:
    def __init__(self, layout: Layout, weights: Weights):
        self._layout, self._weights, self._scenario = layout, weights, layout.scenario
        self._demand = demand_moments(layout.scenario)[0]  # (classes, periods)
        self._payoffs_in = cache(weights.payoffs_in)

    def after_the_last_cycle(self) -> Lines:
        """The settlement: salvage for each unit left, and the purchase of each that is owed."""
        settlement, last = self._weights.at_settlement, self._scenario.n_cycles - 1
        per_left, per_owed = settlement.salvaged, -settlement.owed
        slopes = np.append(self._slopes(last), [per_left, per_owed])
        constants = np.maximum(0.0, slopes - per_owed) * self._most_promised(last, at_close=True)
        return Lines(slopes, np.where(slopes >= per_left, constants, np.inf))

    def lines_before(self, cycle: int, opening: Floats, later: Lines) -> Lines:
        """From the swept values just after this cycle's order, and the lines of the next cycle."""
        slopes = self._slopes(cycle)
        by_next_line = self._above_the_top(cycle, slopes[:, None], later.slopes) + later.constants
        constants = np.maximum(self._below_the_top(cycle, slopes, opening), by_next_line.min(axis=1))
        return Lines(slopes, constants + self._ordering(cycle, slopes))

    def lines_for_ever(self, opening: Floats, rise: float) -> tuple[Lines, float]:
        """With infinite cycles: lines that rise by no more than the swept values do from one cycle to the next.

        They are returned with the discount, as the cycle before sees them. Where even hoarding for ever might earn
        more than the ``rise``, the rise that is returned is the higher one.

        A line's constant c must cover the swept values, c + rise >= below + ordering, and the states above them,
        c + rise >= above + ordering + discount * c. For an average c cancels there, so a slope serves or it does not.
        """
        slopes, discount = self._slopes(0), self._scenario.discount
        if self._scenario.is_average and self._per_unit_in_stock(0) >= 0:
            # A rise bounds the average only if no policy can run the values down without end, for free.
            slopes = np.maximum(slopes, 0.0)
        ordering = self._ordering(0, slopes)
        per_cycle_above = self._above_the_top(0, slopes, discount * slopes) + ordering
        if self._scenario.is_average:
            rise = max(rise, float(per_cycle_above.min()))
            from_above = np.where(per_cycle_above <= rise, -np.inf, np.inf)
        else:
            from_above = (per_cycle_above - rise) / (1 - discount)
        if not np.isfinite(rise):
            return Lines(slopes, np.full(len(slopes), np.inf)), rise
        constants = np.maximum(self._below_the_top(0, slopes, opening) + ordering - rise, from_above)
        return Lines(discount * slopes, discount * constants), rise

    def of_orders_left_out(self, cycle: int, later: Lines) -> Floats:
        """Per group, the most that its larger quantities could earn. That is linear in them, so it tries both ends."""
        dynamics, ordering = self._layout.dynamics, self._layout.ordering[cycle]
        listed, most = quantities_listed_and_allowed(self._layout, cycle)
        values, cut = np.full(len(most), -np.inf), np.flatnonzero(most > listed)
        if not cut.size:
            return values
        constants = self._selling(cycle, later.slopes) + later.constants
        by_end = []
        for quantity in (dynamics.rounded_up(listed[cut] + 1), most[cut]):
            after, _ = dynamics.replenish(cycle, ordering.groups.states[cut], quantity)
            of_the_order = self._payoffs_in(cycle).of_orders(quantity)
            whatever_the_line = of_the_order + self._per_unit_in_stock(cycle) * after[:, 0]
            by_end.append(whatever_the_line[:, None] + np.outer(dynamics.position(after), later.slopes) + constants)
        values[cut] = np.maximum(*by_end).min(axis=1)
        return values

    def _below_the_top(self, cycle: int, slopes: Floats, opening: Floats) -> Floats:
        """Per slope, the least constant that puts a line above all the swept values just after the order."""
        space = self._layout.selling[cycle].space
        position = self._layout.dynamics.position(space.states(np.arange(len(opening))))
        return np.array([np.max(opening - slope * position) for slope in slopes])

    def _above_the_top(self, cycle: int, slopes: Floats, next_slopes: Floats) -> Floats:
        """What a line's constant must exceed the next cycle's by, to lie above all states with more stock."""
        per_unit = next_slopes + self._per_unit_in_stock(cycle) - slopes
        from_stock = np.where(per_unit <= 0, per_unit * (self._layout.selling[cycle].space.top + 1), np.inf)
        from_promises = np.maximum(0.0, slopes - next_slopes) * self._most_promised(cycle, at_close=False)
        needed: Floats = self._selling(cycle, next_slopes) + from_stock + from_promises
        return needed

    def _selling(self, cycle: int, slopes: Floats) -> Floats:
        """Per slope, the most that a cycle's orders and its close add, beyond holding the opening stock throughout."""
        scenario, payoffs = self._scenario, self._payoffs_in(cycle)
        total = np.full(len(slopes), max(payoffs.if_empty, payoffs.if_stocked) + np.maximum(0.0, payoffs.missed).sum())
        for index in range(len(scenario.classes)):
            accepted, refused = self._per_unit_answered(cycle, index)
            best = np.maximum(accepted[:, None] - slopes, refused)
            total += scenario.factor_in(cycle) * np.einsum("t,ts->s", self._demand[index], best)
        return total

    def _per_unit_answered(self, cycle: int, index: int) -> tuple[Floats, float]:
        """Of a class: per period the most that accepting a unit brings, and the most that not serving it does."""
        scenario, customer, payoffs = self._scenario, self._scenario.classes[index], self._payoffs_in(cycle)
        periods_left = np.arange(scenario.n_periods, 0, -1)
        holding_saved = -(payoffs.left + periods_left * payoffs.held)
        accepted = payoffs.answered[index, DELIVER] + holding_saved
        for start in range(1, customer.latest_start + 1):
            accepted = np.maximum(accepted, payoffs.answered[index, promise(start)])
        is_always_served = customer.lead_time and scenario.capacity is None and not scenario.allow_reject
        if is_always_served:
            return accepted, -np.inf
        return accepted, float(payoffs.unserved[index])

    def _ordering(self, cycle: int, slopes: Floats) -> Floats:
        """Per slope, the most that an order adds if each unit is worth that: none, the smallest or the largest."""
        scenario, payoffs = self._scenario, self._payoffs_in(cycle)
        per_unit, largest = slopes + payoffs.bought, scenario.largest_order(cycle)
        if largest == 0:
            return np.zeros(len(slopes))
        from_largest = np.inf if largest is None else per_unit * largest
        from_units = np.where(per_unit > 0, from_largest, per_unit * scenario.smallest_order)
        gain: Floats = np.maximum(0.0, from_units + payoffs.placed)
        return gain

    def _slopes(self, cycle: int) -> Floats:
        """Those at which buying a unit or accepting one just pays, and some evenly between them."""
        turning = [-self._payoffs_in(cycle).bought, self._payoffs_in(cycle).salvaged]
        for index in range(len(self._scenario.classes)):
            accepted, refused = self._per_unit_answered(cycle, index)
            if np.isfinite(refused):
                turning.append(float(accepted.mean()) - refused)
        return np.append(turning, np.linspace(min(turning), max(turning), _EVEN_SLOPES))

    def _per_unit_in_stock(self, cycle: int) -> float:
        """What a unit adds that stays on the shelf for the whole cycle."""
        return self._payoffs_in(cycle).kept_for(self._scenario.n_periods)

    def _most_promised(self, cycle: int, at_close: bool) -> int:
        """Unless demand is unusual, which the bound allows for by itself."""
        bounds = self._layout.cut.promises.in_cycle(cycle)
        return int(bounds[-1 if at_close else 0].max(initial=0))


def quantities_listed_and_allowed(layout: Layout, cycle: int) -> tuple[Ints, Ints]:
    """Per group, the largest of each."""
    ordering = layout.ordering[cycle]
    listed = ordering.quantity[ordering.first_pair[1:] - 1].astype(np.int64)
    return listed, layout.dynamics.order_range(cycle, ordering.groups.states)[1]


def cuts_stock(layout: Layout) -> bool:
    """Whether the hold limit leaves out any order."""
    if layout.cut.hold is None:
        return False
    cycles = (cycle for cycle in range(layout.scenario.n_cycles) if not layout.is_like_the_next(cycle))
    return any(np.less(*quantities_listed_and_allowed(layout, cycle)).any() for cycle in cycles)
