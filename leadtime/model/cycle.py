"""One cycle's states and transitions, enumerated once for all of its periods.

States are numbered by the period in which they first become reachable. Each period's states, decisions
and pairs are then a prefix of the cycle's arrays, and the periods share them. Orders count as possible
in every period, also where their probability is 0, so that a policy has an answer for them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints, owners_of, starts_of
from dp.errors import InputError
from leadtime.model.answers import DELIVER, LOST, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.size import SizeGuard
from leadtime.model.state_set import StateSet


def orders_of(dynamics: Dynamics) -> list[Order]:
    classes = dynamics.scenario.classes
    return [Order(index, size) for index, customer in enumerate(classes) for size in customer.size_chances]


@dataclass(frozen=True, eq=False)
class Ordering:
    """Every quantity worth considering in every state before the replenishment."""

    entry: StateSet
    first_pair: Ints
    quantity: Ints
    target: Ints
    cash: Floats


@dataclass(frozen=True, eq=False)
class Selling:
    """An order with several allowed answers gets a decision node; one with a single answer needs none."""

    node: Ints  # (states, orders): the decision node, or -1
    forced_answer: Ints  # (states, orders), where there is no node
    forced_target: Ints
    forced_cash: Floats
    idle_cash: Floats  # (states,) when no order arrives
    node_state: Ints  # (nodes,)
    node_order: Ints
    first_pair: Ints
    answer: Ints  # (pairs,)
    target: Ints
    cash: Floats

    @cached_property
    def node_of_pair(self) -> Ints:
        return owners_of(self.first_pair)

    @cached_property
    def delivery(self) -> Ints:
        """Per node, the pair that delivers, or -1."""
        pairs = np.flatnonzero(self.answer == DELIVER)
        found = np.full(len(self.node_state), -1)
        found[self.node_of_pair[pairs]] = pairs
        return found


@dataclass(frozen=True, eq=False)
class Cycle:
    ordering: Ordering
    states: StateSet
    counts: list[int]  # states at the start of each period, and at the close
    selling: Selling
    node_counts: list[int]  # decision nodes in each period

    @cached_property
    def pairs_in_all(self) -> int:
        return len(self.ordering.cash) + sum(self.counts) + int(self.selling.first_pair[self.node_counts].sum())


def enumerate_cycle(
    dynamics: Dynamics, cycle: int, entry: StateSet, guard: SizeGuard, pairs_before: int, every_order: bool
) -> Cycle:
    """``every_order`` gives a decision node also to orders that have a single answer."""
    scenario, orders = dynamics.scenario, orders_of(dynamics)
    states = StateSet(dynamics.width)
    ordering = _ordering(dynamics, cycle, entry, states, guard)
    options = [(index, code) for index, order in enumerate(orders) for code in dynamics.answers(order)]
    counts: list[int] = []
    targets, cashes = [], []
    pairs_per_period, pairs = 0, pairs_before + len(ordering.cash)
    while len(counts) < scenario.n_periods:
        frontier = states.states[counts[-1] if counts else 0 :]
        if not len(frontier):
            counts += counts[-1:] * (scenario.n_periods - len(counts))
            break
        counts.append(len(states))
        guard.table(len(states) * len(options) * dynamics.width)
        outcomes = [dynamics.answer(cycle, frontier, orders[index], code) for index, code in options]
        allowed = np.array([outcome[0] for outcome in outcomes])
        # Later periods have at least as many pairs as this one, and later cycles about as many.
        pairs_per_period += len(frontier) + max(0, int(allowed.sum()) - len(frontier) * len(orders))
        pairs += pairs_per_period
        guard.pairs(pairs + pairs_per_period * ((scenario.n_cycles - cycle) * scenario.n_periods - len(counts)))
        target = np.full(allowed.shape, -1, dtype=np.int32)
        target[allowed] = states.add(np.concatenate([after[where] for where, after, _ in outcomes]))
        targets.append(target.T)
        cashes.append(np.array([outcome[2] for outcome in outcomes], dtype=np.float64).T)
    counts.append(len(states))
    period_cash = -np.asarray(dynamics.period_cost(cycle, states.states), dtype=np.float64)
    selling = _selling(np.array(options), np.concatenate(targets), np.concatenate(cashes), period_cash, every_order)
    result = Cycle(ordering, states, counts, selling, np.searchsorted(selling.node_state, counts[:-1]).tolist())
    guard.pairs(pairs_before + result.pairs_in_all * (scenario.n_cycles - cycle))
    guard.pairs(sum(counts) * len(orders) / 4)  # the arrival stages' transitions
    return result


def _ordering(dynamics: Dynamics, cycle: int, entry: StateSet, states: StateSet, guard: SizeGuard) -> Ordering:
    least, most = dynamics.order_range(cycle, entry.states)
    if (most < least).any():
        raise InputError("dynamics: order_range leaves a state with no quantity to order")
    first_pair = starts_of(most - least + 1)
    guard.table(int(first_pair[-1]) * dynamics.width)
    owner = owners_of(first_pair)
    quantity = least[owner] + np.arange(len(owner)) - first_pair[owner]
    after, cash = dynamics.replenish(cycle, entry.states[owner], quantity)
    target = states.add(after).astype(np.int32)
    return Ordering(entry, first_pair.astype(np.int32), quantity, target, np.asarray(cash, dtype=np.float64))


def _selling(options: Ints, target: Ints, cash: Floats, period_cash: Floats, every_order: bool) -> Selling:
    """From (states, options) tables, where a target of -1 marks an answer that is not allowed."""
    size, orders = len(target), np.arange(options[-1, 0] + 1)
    starts = np.searchsorted(options[:, 0], orders)
    choices = np.add.reduceat(target >= 0, starts, axis=1, dtype=np.int32)
    # Each order gets one more option, "lost", which is allowed when no other is.
    options = np.insert(options, starts, np.column_stack([orders, np.full(len(orders), LOST)]), axis=0)
    target = np.insert(target, starts, np.where(choices == 0, np.arange(size)[:, None], -1), axis=1)
    cash = np.insert(cash, starts, 0.0, axis=1)
    state, option = np.nonzero(target >= 0)
    order, answer, target = options[option, 0], options[option, 1], target[state, option]
    cash = cash[state, option] + period_cash[target]
    choices = np.maximum(choices, 1)
    has_node = choices > (0 if every_order else 1)
    node = np.where(has_node, np.cumsum(has_node).reshape(has_node.shape) - 1, -1).astype(np.int32)
    first = starts_of(choices.ravel())[:-1].reshape(choices.shape)
    decided = has_node[state, order]
    node_state, node_order = np.nonzero(has_node)
    return Selling(
        node=node,
        forced_answer=answer[first],
        forced_target=target[first],
        forced_cash=np.where(has_node, 0.0, cash[first]),
        idle_cash=period_cash[:size],
        node_state=node_state,
        node_order=node_order,
        first_pair=starts_of(choices[has_node]).astype(np.int32),
        answer=answer[decided],
        target=target[decided],
        cash=cash[decided],
    )
