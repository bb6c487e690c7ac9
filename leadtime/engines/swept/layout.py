"""Everything that a backward pass reads: for each cycle, the arrays of its three steps, ordering, selling and closing.

A replenishment can have a million states, with a hundred quantities each. But most states offer the same choice as
many others: under the standard rules only the stock less the promises due matters. So states are grouped by what
ordering does to them, and each *group* is solved once.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of
from dp.deadline import Deadline, check_time
from dp.errors import TooLarge
from dp.fixed_point import Rise
from leadtime.engines.growth import count_promises, most_promised
from leadtime.engines.state_set import RowIndex
from leadtime.engines.swept.sizing import Truncation
from leadtime.engines.swept.space import (
    IN_PLAY_AFTER,
    AnswerOptions,
    Moves,
    Space,
    first_change,
    further_states,
    further_states_by_probing,
    promises_within,
    read_moves,
)
from leadtime.engines.swept.stretches import Stretches, stretches_of
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import OrderChoices, choices_of, order_chances, quantity_range, require_probabilities
from leadtime.model.factory import production
from leadtime.model.goal import Weights
from leadtime.model.measures import Measure
from leadtime.model.stock_range import without_limits

MAX_PAIRS = 40_000_000
_AT_ONCE = 12_000  # states, whose arrays then stay in the processor's cache
_MIXER = np.uint64(0x9E3779B97F4A7C15)

_MOST_CELLS = 60_000_000
_NOTHING: Floats = np.zeros(0)

_MOST_ROUNDS = 60  # of laying out the cycle that repeats for ever


@dataclass(frozen=True, eq=False)
class Groups:
    """The states before one cycle's order."""

    keys: Ints  # sorted
    states: Ints  # one of each group
    by_effect: bool  # False: every state is its own group

    def find(self, dynamics: Dynamics, cycle: int, states: Ints) -> Ints:
        """Each state's group, or -1."""
        keys = _keys(dynamics, cycle, states, self.by_effect)
        group = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[group] == keys, group, -1)


def group_states(dynamics: Dynamics, cycle: int, states: Ints) -> tuple[Groups, Ints]:
    """The groups, and each state's. A user's rules are tried with every quantity, to confirm the grouping."""
    for by_effect in (True, False):
        chunks = [_keys(dynamics, cycle, states[chunk], by_effect) for chunk in _chunks(len(states))]
        keys, first, group = np.unique(np.concatenate(chunks), return_index=True, return_inverse=True)
        groups = Groups(keys, states[first], by_effect)
        if (
            not by_effect
            or not dynamics.overrides("replenish", "allows_order", "deliveries")
            or _holds(dynamics, cycle, states, groups, group)
        ):
            break
    return groups, group.astype(np.int32)


def _chunks(count: int) -> Iterator[slice]:
    for first in range(0, count, _AT_ONCE):
        check_time()
        yield slice(first, first + _AT_ONCE)


def _keys(dynamics: Dynamics, cycle: int, states: Ints, by_effect: bool) -> Ints:
    """A 64-bit hash of the state, or of its range of quantities and what the two ends of that do."""
    columns = list(states.T)
    if by_effect:
        least, most = quantity_range(dynamics, cycle, states)
        columns = [least, most]
        ends = [least, np.maximum(least, most)]
        if dynamics.scenario.breakdown_chance and dynamics.position_floor is not None:
            ends.append(production(dynamics.scenario, cycle, least)[-1].sent)  # a floor can ask for more than is sent
        for quantity in ends:
            after, cash = dynamics.replenish(cycle, states, quantity)
            columns += [*after.T, (np.asarray(cash, dtype=np.float64) + 0.0).view(np.int64)]
    keys = np.zeros(len(states), dtype=np.uint64)
    for column in columns:
        keys += np.asarray(column, dtype=np.int64).view(np.uint64)
        keys *= _MIXER
        keys ^= keys >> np.uint64(29)
    return keys.view(np.int64)


def _holds(dynamics: Dynamics, cycle: int, states: Ints, groups: Groups, group: Ints) -> bool:
    """Whether every quantity does the same to all states of a group. Each is compared with the next in its group."""
    least_of_group, most_of_group = quantity_range(dynamics, cycle, groups.states)
    by_group = np.argsort(group, kind="stable")
    for chunk in _chunks(len(states)):
        rows = by_group[chunk.start : chunk.stop + 1]  # the last is also the first of the next chunk
        members, their_groups = np.asfortranarray(states[rows]), group[rows]
        has_a_twin = their_groups[1:] == their_groups[:-1]
        least = least_of_group[their_groups]
        most = np.maximum(least, most_of_group[their_groups])
        for extra in range(int((most - least).max()) + 1):
            check_time()
            for effect in _changed_effects(dynamics, cycle, members, np.minimum(least + extra, most)):
                if ((effect[1:] != effect[:-1]) & has_a_twin).any():
                    return False
    return True


def _changed_effects(dynamics: Dynamics, cycle: int, states: Ints, quantity: Ints) -> list[Any]:
    """What a user's methods make of an order, as arrays with an entry for each state. The keys cover the others."""
    effects: list[Any] = []
    if dynamics.overrides("allows_order"):
        effects.append(dynamics.allows_order(cycle, states, quantity))
    for chance, units in dynamics.deliveries(cycle, states, quantity):
        if dynamics.overrides("deliveries"):
            effects += [np.broadcast_to(chance, len(states)), units]
        if dynamics.overrides("replenish"):
            after, cash = dynamics.replenish(cycle, states, units)
            effects += [cash, *after.T]
    return effects


def orders_within(dynamics: Dynamics, cycle: int, states: Ints, hold: int | None) -> tuple[Ints, Ints]:
    """The least and the most to order. Only the least may lift the stock past ``hold``."""
    least, most = quantity_range(dynamics, cycle, states)
    most = np.maximum(least, most)  # only states that no policy reaches have no quantity at all
    if hold is not None:
        after, _ = dynamics.replenish(cycle, states, least)
        room = np.maximum(0, hold - after[:, 0]) + dynamics.units_backordered(after).sum(axis=1)
        room += dynamics.units_late(states, least)
        most = np.minimum(least + room, most)
    return least, most


def choices_within(dynamics: Dynamics, cycle: int, states: Ints, hold: int | None) -> OrderChoices:
    return choices_of(dynamics, cycle, states, orders_within(dynamics, cycle, states, hold), _guard)


def _guard(pairs: int) -> None:
    if pairs > MAX_PAIRS:
        raise TooLarge(f"the model has {pairs:,} distinct replenishments in a cycle, past the limit of {MAX_PAIRS:,}")


def _largest(*arrays: Floats) -> float:
    return sum(max(float(array.max(initial=0.0)), -float(array.min(initial=0.0))) for array in arrays)


@dataclass(frozen=True, eq=False)
class OrderingStep:
    """A *pair* is a group with one of its quantities. The supplier may deliver it in several *ways*."""

    groups: Groups
    first_pair: Ints  # per group
    quantity: Ints
    cash: Floats
    chances: Floats | None  # (pairs, ways); None where there is one way
    target: Ints  # per pair and way: the cell, or the nearest one if that is not in play when the cycle starts
    leaving: Ints  # the places in `target` where it is not
    late: Floats | float  # per pair, the expected units

    @cached_property
    def largest_cash(self) -> float:
        return _largest(self.cash)


def expected_by_pair(by_way: Floats, chances: Floats | None) -> Floats:
    """Each pair's expected amount, from one for each way in which its order may be delivered."""
    if chances is None:
        return by_way
    by_pair: Floats = (by_way.reshape(chances.shape) * chances).sum(axis=1)
    return by_pair


def ordering_step(groups: Groups, choices: OrderChoices, space: Space) -> OrderingStep:
    target, in_play_after = space.locate(choices.after)
    leaving = np.flatnonzero(in_play_after > 0)
    if leaving.size:
        target[leaving] = space.nearest(np.maximum(choices.after[leaving], 0), 0)
    quantity = choices.quantity.astype(np.int32)
    return OrderingStep(
        groups,
        choices.first_pair,
        quantity,
        choices.cash,
        choices.chances,
        target.astype(np.int32),
        leaving,
        choices.late,
    )


@dataclass(frozen=True, eq=False)
class SellingStep:
    """The states of a cycle's periods, and the moves between them."""

    space: Space
    moves: Moves
    period_cost: Floats  # per cell; empty if it is 0 everywhere
    demand_factor: Floats  # per cell; empty if it is 1 everywhere
    further: Ints  # the values that the columns after the promises can have
    most_held: int | None  # the most `units_held`, where no path can have more

    @cached_property
    def stretches(self) -> Stretches:
        return stretches_of(self.space, self.moves)

    @cached_property
    def largest_cash(self) -> float:
        return _largest(self.moves.cash, self.period_cost)

    def can_be_left(self, splits: bool) -> bool:
        """Whether any answer leads to a state that is not in play by then."""
        options = len(self.moves.first_segment) // len(self.space.low)
        earliest_period = self.space.in_play_after[owners_of(self.moves.first_segment) // options]
        if not splits:  # with them, the state can be one that an earlier unit of the same order led to
            earliest_period = earliest_period + 1
        return bool((self.moves.segments[:, IN_PLAY_AFTER] > earliest_period).any())

    def longest_backlog(self, dynamics: Dynamics) -> int:
        states = np.pad(self.further, ((0, 0), (1 + dynamics.ahead, 0)))
        return int(dynamics.units_backordered(states).max(initial=0))

    def holds(self, dynamics: Dynamics, opening: Ints) -> bool:
        """Whether it has the stocks and the further states of all these."""
        if opening[:, 0].max() > self.space.top:
            return False
        if self.most_held is not None and units_held(dynamics, opening).max() > self.most_held:
            return False
        further = np.maximum(opening[:, 1 + dynamics.ahead :], 0)
        return not dynamics.more_names or bool((RowIndex(self.further).find(further) >= 0).all())

    def closing_states(self, dynamics: Dynamics, cells: Ints) -> Ints:
        """The cells' states, with less stock where stock and units on order pass ``most_held``.

        No path gets there. As they are, such states would raise the next cycle's top, and so on in every cycle.
        """
        states = self.space.states(cells)
        if self.most_held is not None:
            lowest = self.space.low[self.space.row_of(states)]
            excess = np.maximum(0, units_held(dynamics, states) - self.most_held)
            states[:, 0] = np.maximum(lowest, states[:, 0] - excess)
        return states


def units_held(dynamics: Dynamics, states: Ints) -> Ints:
    """The stock and the units on order, less the backlog. No answer raises that."""
    held: Ints = dynamics.position(states) + dynamics.promised(states).sum(axis=1)
    return held


def selling_step(
    dynamics: Dynamics,
    truncation: Truncation,
    options: AnswerOptions,
    cycle: int,
    opening: Ints,
    before: SellingStep | None = None,
) -> SellingStep:
    """Lays out a cycle's periods from the states just after its order.

    It returns the step ``before`` itself, if that has the same states.
    """
    top = int(opening[:, 0].max()) + truncation.headroom
    most_held = int(units_held(dynamics, opening).max()) if truncation.trims_pipeline else None
    promised, in_play_after, further = _columns_after_stock(dynamics, truncation, cycle, top, opening)
    is_as_high = before is not None and (top, most_held) == (before.space.top, before.most_held)
    if before is not None and is_as_high and np.array_equal(further, before.further):
        return before
    rows = np.column_stack([promised.repeat(len(further), axis=0), np.tile(further, (len(promised), 1))])
    space = Space(rows, in_play_after.repeat(len(further)), np.zeros(len(rows), dtype=np.int64), top, dynamics.ahead)
    if _stays_coverable(dynamics, truncation, cycle, opening):
        space = _coverable_part(dynamics, cycle, space)
    cost = factor = _NOTHING
    if dynamics.overrides("period_cost") or dynamics.costs.holding_per_period:
        cost = dynamics.period_cost(cycle, space.states(np.arange(space.size)))
    if dynamics.overrides("demand_factor"):
        factor = dynamics.demand_factor(cycle, space.states(np.arange(space.size)))
        require_probabilities(factor, dynamics.scenario.arrivals_in(cycle).sum(axis=0))
    return SellingStep(space, read_moves(dynamics, cycle, space, options), cost, factor, further, most_held)


def _columns_after_stock(
    dynamics: Dynamics, truncation: Truncation, cycle: int, top: int, opening: Ints
) -> tuple[Ints, Ints, Ints]:
    """The promises, when each comes into play, and the further states."""
    scenario, bounds = dynamics.scenario, truncation.promises
    most = most_promised(scenario, top, dynamics.deepest_position)
    if dynamics.overrides("answer", "coverable") and not (scenario.may_be_late and scenario.is_infinite):
        most = np.inf
    within = np.minimum(bounds.in_cycle(cycle), most).astype(np.int64)
    copies = int(_MOST_CELLS // (count_promises(within[-1]) * (top + 1)))
    too_large = TooLarge(f"the model has over {_MOST_CELLS:,} states in one period")
    if not copies:
        raise too_large
    promised, in_play_after = promises_within(within, bounds.elapsed)
    if truncation.is_closed:
        further = further_states(dynamics, cycle, opening, top, promised, copies, truncation.backlog_in(cycle))
    else:
        further = further_states_by_probing(dynamics, cycle, opening, top, copies)
    if len(further) > copies:
        raise too_large
    return promised, in_play_after, further


def _stays_coverable(dynamics: Dynamics, truncation: Truncation, cycle: int, opening: Ints) -> bool:
    """Whether no path can reach a state with a promise that cannot be kept. The standard answers never lead to one."""
    if dynamics.overrides("answer", "coverable"):
        return False
    if not dynamics.overrides("replenish"):
        return True
    return (
        truncation.trims_uncoverable and not dynamics.overrides("lose") and dynamics.covers(cycle, opening).all().item()
    )


def _coverable_part(dynamics: Dynamics, cycle: int, space: Space) -> Space:
    rows = np.arange(len(space.low))

    def coverable(stock: Ints) -> Bools:
        return dynamics.covers(cycle, space.states_in(rows, stock))

    low = np.where(coverable(space.low), 0, first_change(coverable, space.low, space.top))
    kept = low <= space.top
    return replace(space, promised=space.promised[kept], in_play_after=space.in_play_after[kept], low=low[kept])


@dataclass(frozen=True, eq=False)
class ClosingStep:
    """The cash of each cell's close, and where it leads. The last cycle's includes the settlement."""

    cash: Floats
    spent: Floats | float
    onward: list[tuple[float | Floats, Ints]]  # (probability, group in the following cycle)

    @cached_property
    def largest_cash(self) -> float:
        return _largest(self.cash)


class Layout:
    """The steps of all cycles. Under the standard rules, cycles with the same states share their arrays.

    With infinite cycles there is one cycle, whose close leads to its own start.
    """

    def __init__(self, dynamics: Dynamics, truncation: Truncation, deadline: Deadline):
        self.dynamics = without_limits(dynamics) if truncation.replaces_limits else dynamics
        self.scenario, self.truncation = dynamics.scenario, truncation
        self.options = AnswerOptions.of(dynamics)
        self.has_built_in_rules = type(dynamics) is Dynamics and not self.scenario.has_new_rules
        self._chances: dict[float, Floats] = {}
        self.ordering: list[OrderingStep] = []
        self.selling: list[SellingStep] = []
        self.closing: list[ClosingStep] = []
        self.start = dynamics.opening_state()
        self.start_group = 0
        if self.scenario.is_infinite:
            self._lay_out_for_ever(deadline)
        else:
            self._lay_out_in_turn(deadline)

    def following(self, cycle: int) -> int:
        return 0 if self.scenario.is_infinite else cycle + 1

    @property
    def onward_weight(self) -> float:
        """The discount on the following cycle's values. A finite horizon has it in each cycle's money instead."""
        return self.scenario.discount if self.scenario.is_infinite else 1.0

    @property
    def top(self) -> int:
        """The most stock in any cycle."""
        return max(selling.space.top for selling in self.selling)

    @cached_property
    def states_swept(self) -> int:
        """The states of all periods and cycles."""
        periods = range(self.scenario.n_periods)
        return sum(selling.space.cells_after(elapsed) for selling in self.selling for elapsed in periods)

    @cached_property
    def busiest(self) -> float:
        """The highest of a user's demand factors, or 1 if that is higher."""
        return max(float(selling.demand_factor.max(initial=1.0)) for selling in self.selling)

    @cached_property
    def can_be_left(self) -> bool:
        """Whether any answer or order leads to a truncated state."""
        by_an_answer = any(selling.can_be_left(self.scenario.splits) for selling in set(self.selling))
        return by_an_answer or any(ordering.leaving.size for ordering in self.ordering)

    def chances(self, cycle: int) -> Floats:
        """(periods, orders): the chance that each order arrives."""
        if (factor := self.scenario.factor_in(cycle)) not in self._chances:
            self._chances[factor] = np.ascontiguousarray(order_chances(self.scenario, self.options.orders, cycle))
        return self._chances[factor]

    def at_close(self, cycle: int, measure: Measure) -> Floats:
        """Per cell, what a measure counts at the cycle's end."""
        space, spent = self.selling[cycle].space, measure.per_spent * self.closing[cycle].spent
        if measure.per_missed:
            return measure.in_closing(self.dynamics, space.states(np.arange(space.size))) + spent
        return measure.at_close(space.stock) + spent

    def bonus(self, weights: Weights, cycle: int) -> Floats:
        """Per option, what the priced measures add to its cash."""
        customer, size = np.array(self.options.orders)[self.options.order].T
        bonus: Floats = size * weights.measure_in(cycle).per_unit[customer, self.options.answer]
        return bonus

    def stock_thresholds(self, levels: Ints | None, otherwise: int) -> Ints:
        """(periods, orders): the stock at which delivering leaves a class's level, where it has one."""
        waiting, orders = self.scenario.waiting, self.options.orders
        table = np.full((self.scenario.n_periods, len(orders)), otherwise, dtype=np.int64)
        for at, (customer, size) in enumerate(orders):
            if levels is not None and customer in waiting:
                table[:, at] = levels[waiting.index(customer)] + size
        return table

    def is_like_the_next(self, cycle: int) -> bool:
        """Whether this cycle and the next have the same states, moves and demand."""
        after = cycle + 1
        if after >= self.scenario.n_cycles or self.scenario.factor_in(cycle) != self.scenario.factor_in(after):
            return False
        return all(steps[cycle] is steps[after] for steps in (self.ordering, self.selling, self.closing))

    def _lay_out_in_turn(self, deadline: Deadline) -> None:
        self._open(0, group_states(self.dynamics, 0, self.start)[0])
        for cycle in range(1, self.scenario.n_cycles):
            deadline.report(f"laying out cycle {cycle + 1} of {self.scenario.n_cycles}")
            if self._repeats(cycle):
                self.closing.append(self.closing[-1])
                self.ordering.append(self.ordering[-1])
                self.selling.append(self.selling[-1])
            else:
                closing, groups = self._close(cycle - 1, self.selling[-1])
                self.closing.append(closing)
                self._open(cycle, groups)
        self.closing.append(self._last_close())

    def _lay_out_for_ever(self, deadline: Deadline) -> None:
        """Lays the cycle out again until it holds every state that its own close and an order lead to."""
        dynamics, scenario = self.dynamics, self.scenario
        opening = self._choices(0, group_states(dynamics, 0, self.start)[0]).after
        if scenario.largest_order(0) != 0:
            # Stock can build up to the limit, and saying so at once spares a round for each order that it takes.
            limit = (
                dynamics.limits[0] if self.truncation.hold is None else min(dynamics.limits[0], self.truncation.hold)
            )
            opening = np.concatenate([opening, dynamics.starting(limit)])
        for _ in range(_MOST_ROUNDS):
            deadline.report("laying out the cycle")
            selling = selling_step(dynamics, self.truncation, self.options, 0, opening)
            closing, groups = self._close(0, selling)
            choices = self._choices(0, groups)
            was_trimmed, may_trim = (
                _stays_coverable(dynamics, self.truncation, 0, each) for each in (opening, choices.after)
            )
            if selling.holds(dynamics, choices.after) and (may_trim or not was_trimmed):
                self.selling, self.closing = [selling], [closing]
                self.ordering = [ordering_step(groups, choices, selling.space)]
                self.start_group = int(groups.find(dynamics, 0, self.start)[0])
                return
            opening = np.concatenate([opening, choices.after])
        raise TooLarge("the states of the cycle keep growing from one cycle to the next")

    def _may_share(self, cycle: int) -> bool:
        """Whether nothing but the states themselves could make this cycle's moves differ from those before it."""
        truncation = self.truncation
        is_steady = not isinstance(self.scenario.capacity, tuple)
        has_same_backlog = truncation.backlog_in(cycle) == truncation.backlog_in(cycle - 1)
        return self.has_built_in_rules and is_steady and has_same_backlog and cycle >= len(truncation.promises.table)

    def _repeats(self, cycle: int) -> bool:
        """Whether the close before this cycle, its order and its states are those of the cycle before."""
        hold, limits = self.truncation.hold, self.dynamics.limits
        if cycle < 2 or not self._may_share(cycle) or self.selling[-1] is not self.selling[-2]:
            return False
        return limits[cycle] == limits[cycle - 1] or (hold is not None and hold <= limits[cycle])

    def _choices(self, cycle: int, groups: Groups) -> OrderChoices:
        hold = None if cycle == 0 and self.dynamics.order_up_to is not None else self.truncation.hold
        return choices_within(self.dynamics, cycle, groups.states, hold)

    def _open(self, cycle: int, groups: Groups) -> None:
        choices = self._choices(cycle, groups)
        before = self.selling[-1] if cycle and self._may_share(cycle) else None
        self.selling.append(selling_step(self.dynamics, self.truncation, self.options, cycle, choices.after, before))
        self.ordering.append(ordering_step(groups, choices, self.selling[-1].space))

    def _close(self, cycle: int, selling: SellingStep) -> tuple[ClosingStep, Groups]:
        """A cycle's closing step, and the groups of the following cycle's order."""
        cells = np.arange(selling.space.size)
        cash = np.array(self.dynamics.close(cycle, selling.space.states(cells)), dtype=np.float64)
        carried = self.dynamics.carry_over(cycle, selling.closing_states(self.dynamics, cells))
        entering = [after for _, after in carried]
        if self.scenario.is_infinite:
            entering.append(self.start)
        states = entering[0] if len(entering) == 1 else np.concatenate(entering)
        groups, group = group_states(self.dynamics, self.following(cycle), states)
        by_way = group[: len(carried) * len(cells)].reshape(len(carried), -1)
        onward = [(chance, part) for (chance, _), part in zip(carried, by_way, strict=True)]
        return ClosingStep(cash, 0.0, onward), groups

    def _last_close(self) -> ClosingStep:
        cycle, space = self.scenario.n_cycles - 1, self.selling[-1].space
        states = space.states(np.arange(space.size))
        cash = np.array(self.dynamics.close(cycle, states), dtype=np.float64)
        for chance, after in self.dynamics.carry_over(cycle, states):
            cash += self.scenario.discount * chance * self.dynamics.settle(after)
        return ClosingStep(cash, self.dynamics.spent_on_closing(cycle, states), [])


def even_rise(layout: Layout, weights: Weights, cycle: int, next_values: Floats, values_after: Floats) -> Rise | None:
    """The rise, if the two cycles after this one show that its values are ``next_values / discount`` plus a constant.

    Once one cycle raises all values alike, so do all like it. The earlier cycles of a long horizon then need no sweep.
    """
    if not (layout.is_like_the_next(cycle) and weights.is_like_the_next(cycle)):
        return None
    is_finite = np.isfinite(next_values)
    if not np.array_equal(is_finite, np.isfinite(values_after)):
        return None
    rise = Rise.between(values_after[is_finite] / layout.scenario.discount, next_values[is_finite])
    return rise if rise.unevenness() <= 1 else None
