"""What the states that the layout leaves out can be worth. The certificate charges the truncation with these bounds.

- *Path bounds* are crude limits on what any path can earn or lose. They value the improbable paths that leave.
- The *chance of unusual demand* says how improbable those are, whatever the policy.
- The *stock bound* values the orders past the hold limit, which a policy could place at will.
"""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.growth import PromiseBounds, opening_promises
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.sizing import Truncation
from leadtime.model.answers import DELIVER, promise
from leadtime.model.cuts import can_always_wait
from leadtime.model.demand import demand_moments
from leadtime.model.factory import production
from leadtime.model.goal import Weights
from leadtime.scenario.schema import Scenario

_EVEN_SLOPES = 24


def largest_path_reward(layout: Layout, weights: Weights) -> float:
    """More than any path can earn or lose.

    With infinite cycles it covers the cycles that a path spends outside the space, until its promises have fallen due.
    """
    scenario, most_stock = layout.scenario, _most_stock(layout)
    if scenario.is_infinite:
        return (scenario.longest_lead_time + 2) * _largest_reward(layout, weights, 0, most_stock)
    return sum(_largest_reward(layout, weights, cycle, most_stock) for cycle in range(scenario.n_cycles))


def largest_cycle_reward(layout: Layout, weights: Weights, cycle: int) -> float:
    """More than any path can earn or lose in one cycle."""
    return _largest_reward(layout, weights, cycle, _most_stock(layout))


def _most_stock(layout: Layout) -> int:
    """The most that any order of the policy lifts the stock to."""
    limit = max(layout.dynamics.limits) if layout.truncation.hold is None else layout.truncation.hold
    return max(limit, layout.scenario.opening.owned, layout.selling[0].space.top)


def _most_overdue(layout: Layout, cycle: int) -> int:
    """The most backlog and late units on any path. With infinite cycles: on one that has just left the space."""
    scenario = layout.scenario
    if not scenario.can_owe_ever_more:
        return 0
    per_cycle = scenario.n_periods * scenario.largest_size
    if not scenario.is_infinite:
        return (cycle + 1) * per_cycle
    selling = layout.selling[0]
    late = int(selling.space.promised[:, 0].max()) if scenario.may_be_late else 0
    return late + selling.longest_backlog(layout.dynamics) + (scenario.longest_lead_time + 2) * per_cycle


def _largest_reward(layout: Layout, weights: Weights, cycle: int, most_stock: int) -> float:
    """Every step at the largest amount of any step, with stock and promises as if demand were always at its most."""
    scenario, payoffs = layout.scenario, weights.payoffs_in(cycle)
    measure, money = weights.measure_in(cycle), abs(weights.money_in(cycle))
    answers = scenario.n_periods * (scenario.largest_size if scenario.splits else 1)
    per_answer = money * layout.selling[cycle].largest_cash + float(np.abs(layout.bonus(weights, cycle)).max())

    units = most_stock + scenario.n_periods * scenario.largest_size * layout.dynamics.width
    units += sum(scenario.initial_promised) + sum(scenario.initial_on_order) + _most_overdue(layout, cycle)
    settlement = payoffs if scenario.is_infinite else weights.at_settlement
    per_unit = abs(payoffs.bought) + max(abs(payoffs.owed), abs(settlement.owed)) + abs(payoffs.salvaged)
    per_unit += abs(payoffs.left) + scenario.n_periods * abs(payoffs.held) + abs(payoffs.backlogged)
    per_unit += abs(payoffs.overtime) + abs(payoffs.late) + abs(settlement.excess)

    once = (money + abs(measure.per_spent)) * (layout.ordering[cycle].largest_cash + layout.closing[cycle].largest_cash)
    once += abs(payoffs.if_empty) + abs(payoffs.if_stocked) + float(np.abs(payoffs.missed).sum())
    if (own := weights.own_in(cycle)) is not None:
        per_answer += float(np.abs(own.waiting).max() + np.abs(own.answering).max())
        once += float(np.abs(own.ordering).max() + np.abs(own.closing).max())
    return answers * per_answer + units * per_unit + once


def chance_of_unusual_demand(scenario: Scenario, truncation: Truncation) -> float:
    """The chance that demand lets some policy owe more than the truncation holds, in the worst cycle.

    Under the standard rules, what is owed is at most what was asked for by the classes that can wait so long. No policy
    has a say in that. This follows its exact distribution through the periods, and shares nothing with the inequality
    by which the truncation was chosen.
    """
    return _chance_of_more_promises(scenario, truncation.promises) + _chance_of_more_backlog(scenario, truncation)


def _chance_of_more_backlog(scenario: Scenario, truncation: Truncation) -> float:
    """A backlog may never be cleared, so this is the chance of passing the limit in any cycle."""
    backorders = [customer.backorders for customer in scenario.classes]
    periods = [
        units for cycle in range(len(truncation.backlog)) for units in _units_by_period(scenario, backorders, cycle)
    ]
    return _chance_of_passing(periods, np.repeat(truncation.backlog, scenario.n_periods))


def _chance_of_more_promises(scenario: Scenario, bounds: PromiseBounds) -> float:
    ahead = scenario.longest_lead_time
    by_start = [
        _units_by_period(scenario, [customer.latest_start > start for customer in scenario.classes])
        for start in range(ahead)
    ]
    worst = 0.0
    for cycles_before, table in enumerate(bounds.table):
        history = ahead if scenario.is_infinite else cycles_before
        for_demand, chance = table - opening_promises(scenario, cycles_before), 0.0
        for start in range(ahead):
            if scenario.may_be_late and scenario.is_infinite and start == 0:
                continue  # the layout has all that can be promised before the model ends
            # An order from k cycles ago is still promised for this start only if it could wait k more.
            earlier = [period for periods in by_start[start + 1 : start + 1 + history] for period in periods]
            if scenario.may_be_late and start == 0:
                earlier = list(by_start[0]) * history
            limits = for_demand[np.searchsorted(bounds.elapsed, np.arange(scenario.n_periods + 1)), start]
            limits = np.append(np.full(len(earlier), limits[0]), limits[1:])
            chance += _chance_of_passing([*earlier, *by_start[start]], limits)
        worst = max(worst, chance)
    return worst


def _units_by_period(scenario: Scenario, is_counted: list[bool], cycle: int | None = None) -> Floats:
    """(periods, units): the distribution of what some classes ask for in a cycle; by default, in the busiest."""
    arrivals = scenario.arrivals_in(cycle)
    table = np.zeros((scenario.n_periods, scenario.largest_size + 1))
    for index, customer in enumerate(scenario.classes):
        if is_counted[index]:
            for size, share in customer.size_chances.items():
                table[:, size] += share * arrivals[index]
    table[:, 0] = np.maximum(0.0, 1 - table.sum(axis=1))
    return table


def _chance_of_passing(periods: list[Floats], limits: Ints) -> float:
    """The chance that the running total of the periods' units is ever above that period's limit."""
    so_far, passed = np.ones(1), 0.0
    for units, limit in zip(periods, limits.tolist(), strict=True):
        so_far = np.convolve(so_far, units)
        passed += float(so_far[limit + 1 :].sum())
        so_far = so_far[: limit + 1]
    return passed


class Lines(NamedTuple):
    """Lines in the position, each above the value of every state before an order. An infinite constant says nothing."""

    slopes: Floats
    constants: Floats


class StockBound:
    """What stock above the hold limit can be worth, under the standard rules.

    The idea is to bound what one more unit is worth. Call x the *position*: the stock less all that is owed. For a
    slope s, a *line* c + s x is kept that lies above the value of every state at a cycle's start, however much stock it
    has.

    Take a line c' + s' x for the next cycle's start, and a state with the stock n just after the order. Each unit that
    is accepted lowers the position by one, so it brings at most its price less s'. Each unit of stock costs its holding
    h, unless it is delivered. So the state is worth at most

        selling(s') + c' + s' x - h n,

    where selling(s') is the expected demand, each unit with its best answer as if stock never ran short. That values
    every order past the hold limit. With the swept values below the limit, it also gives this cycle's own lines.

    The bound is too high by what shortage and safety stock cost in one cycle, however many cycles follow, since the
    lines touch the swept values again in each. A few more units' holding outweighs that, so the limit need not grow
    with the horizon. Several slopes are kept, and the lowest line counts.
    """

    def __init__(self, layout: Layout, weights: Weights):
        self._layout, self._weights, self._scenario = layout, weights, layout.scenario
        self._demand = demand_moments(layout.scenario)[0]  # (classes, periods)
        self._payoffs = [weights.payoffs_in(cycle) for cycle in range(layout.scenario.n_cycles)]

    def after_the_last_cycle(self) -> Lines:
        """The settlement: salvage for each unit left, and the purchase of each that is owed."""
        settlement, last = self._weights.at_settlement, self._scenario.n_cycles - 1
        per_left, per_owed = settlement.salvaged, -settlement.owed
        slopes = np.append(self._slopes(last), [per_left, per_owed])
        per_unit_owed = np.maximum(0.0, slopes - per_owed) + max(0.0, settlement.excess)
        constants = per_unit_owed * self._most_owed(last, at_close=True)
        return Lines(slopes, np.where(slopes >= per_left, constants, np.inf))

    def lines_before(self, cycle: int, opening: Floats, later: Lines) -> Lines:
        """This cycle's lines, from the swept values just after its order and the lines of the next cycle."""
        slopes = self._slopes(cycle)
        by_next_line = self._above_the_top(cycle, slopes[:, None], later.slopes) + later.constants
        constants = np.maximum(self._below_the_top(cycle, slopes, opening), by_next_line.min(axis=1))
        return Lines(slopes, constants + self._ordering(cycle, slopes))

    def lines_for_ever(self, opening: Floats, rise: float) -> tuple[Lines, float]:
        """With infinite cycles: lines that rise by no more than the swept values do from one cycle to the next.

        They are returned with the discount, as the cycle before sees them. Where even piling up stock for ever might
        earn more than the ``rise``, the rise that is returned is the higher one.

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
        """Per group, the most that its larger quantities could earn.

        With or without a breakdown, that is linear in the units sent but for a kink where overtime starts. So each case
        gets the best of the two ends and its kink.
        """
        scenario, dynamics, payoffs = self._scenario, self._layout.dynamics, self._payoffs[cycle]
        listed, most = quantities_listed_and_allowed(self._layout, cycle)
        values, groups = np.full(len(most), -np.inf), np.flatnonzero(most > listed)
        if not groups.size:
            return values
        states = self._layout.ordering[cycle].groups.states[groups]
        first, last = dynamics.rounded_up(listed[groups] + 1), most[groups]
        kinks = [np.clip(regular, first, last) for _, regular in scenario.regular_capacities(cycle)]
        quantities = [first, last, *kinks] if scenario.overtime_capacity else [first, last]
        per_unit_in_stock = self._per_unit_in_stock(cycle)
        by_line = self._selling(cycle, later.slopes) + later.constants
        for ways in zip(*(production(scenario, cycle, quantity) for quantity in quantities), strict=True):
            tried = []
            for _, sent, in_overtime in ways:
                after, _ = dynamics.replenish(cycle, states, sent)
                stock, late = after[:, 0], dynamics.units_late(states, sent)
                if per_unit_in_stock < 0:
                    # Less what is overdue, the stock is linear in the units sent. That can only understate its cost.
                    stock = stock - late - dynamics.units_backordered(after).sum(axis=1)
                whatever_the_line = payoffs.of_orders(sent, in_overtime) + per_unit_in_stock * stock
                whatever_the_line += max(0.0, payoffs.late) * late
                tried.append(whatever_the_line[:, None] + np.outer(dynamics.position(after), later.slopes))
            by_line = by_line + ways[0].chance * np.max(tried, axis=0)
        values[groups] = by_line.min(axis=1)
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
        from_promises = np.maximum(0.0, slopes - next_slopes) * self._most_owed(cycle, at_close=False)
        needed: Floats = self._selling(cycle, next_slopes) + from_stock + from_promises
        return needed

    def _selling(self, cycle: int, slopes: Floats) -> Floats:
        """Per slope, the most that a cycle's orders and its close add, beyond holding the opening stock throughout."""
        scenario, payoffs = self._scenario, self._payoffs[cycle]
        total = np.full(len(slopes), max(payoffs.if_empty, payoffs.if_stocked) + np.maximum(0.0, payoffs.missed).sum())
        total += max(0.0, payoffs.backlogged) * (self._layout.truncation.backlog_in(cycle) or 0)
        for index in range(len(scenario.classes)):
            accepted, refused = self._per_unit_answered(cycle, index)
            best = np.maximum(accepted[:, None] - slopes, refused)
            total += scenario.factor_in(cycle) * np.einsum("t,ts->s", self._demand[index], best)
        return total

    def _per_unit_answered(self, cycle: int, index: int) -> tuple[Floats, float]:
        """The most that accepting a class's unit brings in each period, and the most that not serving it does."""
        scenario, customer, payoffs = self._scenario, self._scenario.classes[index], self._payoffs[cycle]
        periods_left = np.arange(scenario.n_periods, 0, -1)
        holding_saved = -(payoffs.left + periods_left * payoffs.held)
        accepted = payoffs.answered[index, DELIVER] + holding_saved
        for start in range(1, customer.latest_start + 1):
            accepted = np.maximum(accepted, payoffs.answered[index, promise(start)])
        if customer.backorders:  # it waits at least through this cycle's close
            accepted = np.maximum(accepted, payoffs.answered[index, promise(1)] + payoffs.backlogged)
        if can_always_wait(scenario, customer) and not scenario.allow_reject:
            return accepted, -np.inf
        return accepted, float(payoffs.unserved[index])

    def _ordering(self, cycle: int, slopes: Floats) -> Floats:
        """Per slope, the most that an order adds if each unit is worth that, even if breakdowns were foreseen.

        The best order is none, the smallest, the regular capacity or the largest.
        """
        scenario, payoffs = self._scenario, self._payoffs[cycle]
        if scenario.capacity is None:
            per_unit = slopes + payoffs.bought
            return np.where(per_unit > 0, np.inf, np.maximum(0.0, per_unit * scenario.smallest_order + payoffs.placed))
        gain = np.full(len(slopes), max(0.0, payoffs.late) * self._most_owed(cycle, at_close=False))
        for chance, regular in scenario.regular_capacities(cycle):
            largest = scenario.order_within(regular + scenario.overtime_capacity)
            sent = np.minimum(largest, [0, scenario.smallest_order, regular, largest])
            by_order = np.outer(slopes, sent) + payoffs.of_orders(sent, np.maximum(0, sent - regular))
            gain += chance * by_order.max(axis=1)
        return gain

    def _slopes(self, cycle: int) -> Floats:
        """The slopes at which buying a unit or accepting one just pays, and some evenly between them."""
        payoffs = self._payoffs[cycle]
        turning = [-payoffs.bought, payoffs.salvaged]
        if payoffs.overtime:
            turning.append(-payoffs.bought - payoffs.overtime)
        for index in range(len(self._scenario.classes)):
            accepted, refused = self._per_unit_answered(cycle, index)
            if np.isfinite(refused):
                turning.append(float(accepted.mean()) - refused)
        return np.append(turning, np.linspace(min(turning), max(turning), _EVEN_SLOPES))

    def _per_unit_in_stock(self, cycle: int) -> float:
        """What a unit adds that stays on the shelf for the whole cycle."""
        return self._payoffs[cycle].kept_for(self._scenario.n_periods)

    def _most_owed(self, cycle: int, at_close: bool) -> int:
        """At the close, or just after an order to above the top. Unusual demand is allowed for elsewhere."""
        truncation = self._layout.truncation
        promised = int(truncation.promises.in_cycle(cycle)[-1 if at_close else 0].max(initial=0))
        # An order leaves a backlog only where the promises need all the stock.
        if not at_close and self._layout.selling[cycle].space.top >= promised:
            return promised
        return promised + (truncation.backlog_in(cycle) or 0)


def quantities_listed_and_allowed(layout: Layout, cycle: int) -> tuple[Ints, Ints]:
    """Per group, the largest of each."""
    ordering = layout.ordering[cycle]
    listed = ordering.quantity[ordering.first_pair[1:] - 1].astype(np.int64)
    return listed, layout.dynamics.order_range(cycle, ordering.groups.states)[1]


def truncates_stock(layout: Layout) -> bool:
    """Whether the hold limit leaves out any order. A user's rules are proven only up to that limit in any case."""
    if layout.truncation.hold is None or not layout.has_built_in_rules:
        return False
    cycles = (cycle for cycle in range(layout.scenario.n_cycles) if not layout.is_like_the_next(cycle))
    return any(np.less(*quantities_listed_and_allowed(layout, cycle)).any() for cycle in cycles)
