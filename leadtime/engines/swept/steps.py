"""The three steps of a swept cycle as arrays: ordering, selling and closing."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of
from dp.errors import TooLarge
from leadtime.engines.growth import count_promises
from leadtime.engines.state_set import RowIndex
from leadtime.engines.swept.further_state import further_states, further_states_by_probing
from leadtime.engines.swept.moves import IN_PLAY_AFTER, AnswerOptions, Moves, first_change, read_moves
from leadtime.engines.swept.ordering import Groups
from leadtime.engines.swept.sizing import Cut
from leadtime.engines.swept.space import Space, promises_within
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import Choices, require_probabilities

_MOST_CELLS = 60_000_000
_NOTHING: Floats = np.zeros(0)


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

    @cached_property
    def largest_cash(self) -> float:
        return _largest(self.cash)


def expected_by_pair(by_way: Floats, chances: Floats | None) -> Floats:
    """From an amount for each pair and each way of delivering it."""
    if chances is None:
        return by_way
    by_pair: Floats = (by_way.reshape(chances.shape) * chances).sum(axis=1)
    return by_pair


def ordering_step(groups: Groups, choices: Choices, space: Space) -> OrderingStep:
    target, in_play_after = space.locate(choices.after)
    leaving = np.flatnonzero(in_play_after > 0)
    if leaving.size:
        target[leaving] = space.nearest(np.maximum(choices.after[leaving], 0), 0)
    quantity = choices.quantity.astype(np.int32)
    return OrderingStep(
        groups, choices.first_pair, quantity, choices.cash, choices.chances, target.astype(np.int32), leaving
    )


@dataclass(frozen=True, eq=False)
class SellingStep:
    space: Space
    moves: Moves
    period_cost: Floats  # per cell; empty if it is 0 everywhere
    demand_factor: Floats  # per cell; empty if it is 1 everywhere
    further: Ints  # the values that the columns after the promises can have
    most_held: int | None  # of stock and units on order together, where no path can have more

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

    def holds(self, dynamics: Dynamics, opening: Ints) -> bool:
        """Whether it has the stocks and the further states of all these."""
        if opening[:, 0].max() > self.space.top:
            return False
        if self.most_held is not None and _held(dynamics, opening).max() > self.most_held:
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
            excess = np.maximum(0, _held(dynamics, states) - self.most_held)
            states[:, 0] = np.maximum(lowest, states[:, 0] - excess)
        return states


def _held(dynamics: Dynamics, states: Ints) -> Ints:
    held: Ints = states[:, 0] + dynamics.on_order(states).sum(axis=1)
    return held


def selling_step(
    dynamics: Dynamics, cut: Cut, options: AnswerOptions, cycle: int, opening: Ints, before: SellingStep | None = None
) -> SellingStep:
    """For the states just after the order. It is the step ``before`` itself, if that has the same states."""
    top = int(opening[:, 0].max()) + cut.headroom
    most_held = int(_held(dynamics, opening).max()) if cut.trims_pipeline else None
    promised, in_play_after, further = _columns_after_stock(dynamics, cut, cycle, top, opening)
    is_as_high = before is not None and (top, most_held) == (before.space.top, before.most_held)
    if before is not None and is_as_high and np.array_equal(further, before.further):
        return before
    rows = np.column_stack([promised.repeat(len(further), axis=0), np.tile(further, (len(promised), 1))])
    space = Space(rows, in_play_after.repeat(len(further)), np.zeros(len(rows), dtype=np.int64), top, dynamics.ahead)
    if not dynamics.overrides("answer", "coverable", "replenish"):
        space = _coverable_part(dynamics, cycle, space)
    cost = factor = _NOTHING
    if dynamics.overrides("period_cost") or dynamics.costs.holding_per_period:
        cost = dynamics.period_cost(cycle, space.states(np.arange(space.size)))
    if dynamics.overrides("demand_factor"):
        factor = dynamics.demand_factor(cycle, space.states(np.arange(space.size)))
        require_probabilities(factor, dynamics.scenario.arrivals_in(cycle).sum(axis=0))
    return SellingStep(space, read_moves(dynamics, cycle, space, options), cost, factor, further, most_held)


def _columns_after_stock(dynamics: Dynamics, cut: Cut, cycle: int, top: int, opening: Ints) -> tuple[Ints, Ints, Ints]:
    """The promises, when each comes into play, and the further states."""
    scenario, bounds = dynamics.scenario, cut.promises
    most = top + scenario.largest_orders(scenario.n_cycles).max() * dynamics.ahead if dynamics.ahead else 0
    most += sum(scenario.initial_on_order)  # no capacity limits those
    most = np.inf if dynamics.overrides("answer", "coverable") else most
    within = np.minimum(bounds.in_cycle(cycle), most).astype(np.int64)
    copies = int(_MOST_CELLS // (count_promises(within[-1]) * (top + 1)))
    too_large = TooLarge(f"the model has over {_MOST_CELLS:,} states in one period")
    if not copies:
        raise too_large
    promised, in_play_after = promises_within(within, bounds.elapsed)
    if cut.is_closed:
        further = further_states(dynamics, cycle, opening, top, promised, copies)
    else:
        further = further_states_by_probing(dynamics, cycle, opening, top, copies)
    if len(further) > copies:
        raise too_large
    return promised, in_play_after, further


def _coverable_part(dynamics: Dynamics, cycle: int, space: Space) -> Space:
    rows = np.arange(len(space.low))

    def coverable(stock: Ints) -> Bools:
        return dynamics.covers(cycle, space.states_in(rows, stock))

    low = np.where(coverable(space.low), 0, first_change(coverable, space.low, space.top))
    kept = low <= space.top
    return replace(space, promised=space.promised[kept], in_play_after=space.in_play_after[kept], low=low[kept])


@dataclass(frozen=True, eq=False)
class ClosingStep:
    """Per cell. The last cycle's includes the final settlement, and leads nowhere."""

    cash: Floats
    spent: Floats | float
    onward: list[tuple[float | Floats, Ints]]  # (probability, group in the following cycle)

    @cached_property
    def largest_cash(self) -> float:
        return _largest(self.cash)
