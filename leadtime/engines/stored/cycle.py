"""One cycle's states and transitions, enumerated once for all of its periods, within limits on their number.

States are numbered by the period in which they first become reachable. Each period's states, decisions
and pairs are then a prefix of the cycle's arrays, and the periods share them. Orders count as possible
in every period, also where their probability is 0, so that a policy has an answer for them.
"""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of, starts_of
from dp.deadline import check_time
from dp.errors import TooLarge
from dp.mdp import MAX_PAIRS
from leadtime.engines.state_set import StateSet
from leadtime.model.answers import DELIVER, LOST
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import choices_of, orders_of, outcomes, require_an_order
from leadtime.scenario.schema import Scenario

MAX_PERIODS_IN_ALL = 100_000
# Distinct states of one cycle, times the answers tried in each, times the length of a state.
MAX_TABLE_CELLS = 40_000_000
BYTES_PER_PAIR = 170  # to build, solve and check, without the LP


def _pairs_that_fit() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") * 2 // 3 // BYTES_PER_PAIR
    except (AttributeError, ValueError, OSError):  # no sysconf on Windows
        return MAX_PAIRS


def least_states(scenario: Scenario, limits: Sequence[int], width: int) -> int:
    """A quick count of the states between orders: a lower bound, which is 0 where a rule cuts states."""
    if scenario.capacity is not None or scenario.supplier_lead_time or scenario.smallest_order > 1:
        return 0
    if scenario.has_backorders:
        return 0
    # After t periods, t orders or fewer have been promised for the `width - 1` coming cycle starts.
    return sum(limit + 1 for limit in limits) * math.comb(scenario.n_periods + width - 1, width)


class SizeGuard:
    """Refuses a model as soon as the states found so far show that it will not fit."""

    def __init__(self, dynamics: Dynamics, max_pairs: int | None = None):
        self._scenario = scenario = dynamics.scenario
        self._limit = min(max_pairs or MAX_PAIRS, _pairs_that_fit())
        if scenario.n_periods * scenario.n_cycles > MAX_PERIODS_IN_ALL:
            self._refuse(f"{scenario.n_periods * scenario.n_cycles:,} periods in all", f"{MAX_PERIODS_IN_ALL:,}")
        if dynamics.order_up_to is None and not dynamics.overrides("allows_order", "deliveries"):
            self.pairs(least_states(scenario, dynamics.limits, 1 + dynamics.ahead))

    def pairs(self, count: float) -> None:
        if count > self._limit:
            needed = f"about {count:.2g} state-action pairs or more ({count * BYTES_PER_PAIR / 1e9:.3g} GB)"
            self._refuse(needed, f"{self._limit:,}")

    def table(self, cells: int) -> None:
        if cells > MAX_TABLE_CELLS:
            self._refuse(f"a table of {cells:.2g} or more transitions for one cycle", f"{MAX_TABLE_CELLS:,}")

    def _refuse(self, needed: str, limit: str) -> None:
        scenario = self._scenario
        levers = {
            "periods": True,
            "cycles": scenario.n_cycles > 1,
            "the longest lead_time": scenario.longest_lead_time > 1,
            "sizes (count in larger lots)": any(len(customer.sizes) > 1 for customer in scenario.classes),
            "capacity": scenario.capacity is not None,
        }
        shrink = ", ".join(name for name, applies in levers.items() if applies)
        raise TooLarge(f"the model needs {needed}, past the limit of {limit}; shrink {shrink}, or set max_stock")


@dataclass(frozen=True, eq=False)
class OrderPairs:
    """Every quantity worth considering in every state before the replenishment."""

    entry: StateSet
    first_pair: Ints
    quantity: Ints
    target: Ints  # for each pair, and each way that its delivery may go
    cash: Floats
    spent: Floats
    chances: Floats | None  # (pairs, ways); None where there is one way
    late: Floats | float


@dataclass(frozen=True, eq=False)
class AnswerPairs:
    """An order with several allowed answers gets a decision node; one with a single answer needs none.

    Where orders are split, these are the answers to one unit, and a class has a node in every state or in none.
    """

    node: Ints  # (states, orders): the decision node, or -1
    forced_answer: Ints  # (states, orders), where there is no node
    forced_target: Ints
    forced_cash: Floats
    period_cash: Floats  # per state in which a period ends; the other cash leaves it out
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
    """One cycle's orders, states and answers."""

    ordering: OrderPairs
    states: StateSet
    counts: list[int]  # states at the start of each period, and at the close
    selling: AnswerPairs
    # (periods, units of the largest split order): the states in play before each unit, or else before each order.
    steps: Ints

    @cached_property
    def pairs_in_all(self) -> int:
        decided = self.selling.first_pair[np.searchsorted(self.selling.node_state, self.steps)]
        return len(self.ordering.cash) + sum(self.counts) + int(decided.sum())


def deciding_orders(dynamics: Dynamics, every_order: bool) -> Bools:
    """Which classes' units get decision nodes, where orders are split."""
    return np.array([every_order or len(dynamics.answers(order)) > 1 for order in orders_of(dynamics.scenario)])


def enumerate_cycle(
    dynamics: Dynamics, cycle: int, entry: StateSet, guard: SizeGuard, pairs_before: int, every_order: bool
) -> Cycle:
    """Finds all that a cycle can reach from the ``entry`` states.

    ``every_order`` gives a decision node also to orders that have a single answer.
    """
    scenario, orders = dynamics.scenario, orders_of(dynamics.scenario)
    states = StateSet(dynamics.width)
    ordering = _ordering(dynamics, cycle, entry, states, guard)
    options = [(index, code) for index, order in enumerate(orders) for code in (*dynamics.answers(order), LOST)]
    # An order of d units takes the last d steps of its period.
    units = [max(scenario.classes[order.customer].size_chances) if scenario.splits else 1 for order in orders]
    steps = np.zeros(scenario.n_periods * max(units), dtype=np.int64)
    targets: list[list[Ints]] = [[] for _ in orders]
    cashes: list[list[Floats]] = [[] for _ in orders]
    done = np.zeros(len(orders), dtype=np.int64)
    pairs_per_step, pairs = 0.0, float(pairs_before + len(ordering.cash))
    for step in range(len(steps)):
        check_time()
        steps[step] = count = len(states)
        if done.min() == count:
            steps[step:] = count
            break
        guard.table(count * (len(options) - len(orders)) * dynamics.width)
        active = [at for at in range(len(orders)) if max(units) - step % max(units) <= units[at] and done[at] < count]
        found = {at: outcomes(dynamics, cycle, states.states[done[at] : count], orders[at]) for at in active}
        reached = [after[allowed] for at in active for allowed, after, _ in found[at]]
        numbers, used = states.add(np.concatenate(reached)) if reached else np.zeros(0), 0
        for at in active:
            allowed = np.array([outcome[0] for outcome in found[at]])
            target = np.full(allowed.shape, -1, dtype=np.int32)
            target[allowed], used = numbers[used : used + allowed.sum()], used + int(allowed.sum())
            targets[at].append(target.T)
            cashes[at].append(np.array([outcome[2] for outcome in found[at]], dtype=np.float64).T)
            further_pairs = allowed.sum() - allowed.shape[1]
            pairs_per_step += (further_pairs * units[at] + allowed.shape[1] / len(orders)) / max(units)
            done[at] = count
        # Later steps have at least as many pairs as this one, and later cycles about as many.
        pairs += pairs_per_step
        guard.pairs(pairs + pairs_per_step * ((scenario.n_cycles - cycle) * len(steps) - step - 1))
    period_cash = -np.asarray(dynamics.period_cost(cycle, states.states), dtype=np.float64)
    has_node = deciding_orders(dynamics, every_order) if scenario.splits else np.full(len(orders), every_order)
    selling = _selling(
        np.array(options),
        np.hstack(list(map(np.concatenate, targets))),
        np.hstack(list(map(np.concatenate, cashes))),
        period_cash,
        has_node,
    )
    counts = [*steps[:: max(units)].tolist(), len(states)]
    result = Cycle(ordering, states, counts, selling, steps.reshape(scenario.n_periods, -1))
    guard.pairs(pairs_before + result.pairs_in_all * (scenario.n_cycles - cycle))
    guard.pairs(sum(counts) * len(orders) / 4)  # the arrival stages' transitions
    return result


def _ordering(dynamics: Dynamics, cycle: int, entry: StateSet, states: StateSet, guard: SizeGuard) -> OrderPairs:
    ends = require_an_order(dynamics, cycle, entry.states)
    found = choices_of(dynamics, cycle, entry.states, ends, lambda count: guard.table(count * dynamics.width))
    target = states.add(found.after).astype(np.int32)
    return OrderPairs(
        entry,
        found.first_pair.astype(np.int32),
        found.quantity,
        target,
        found.cash,
        found.spent,
        found.chances,
        found.late,
    )


def _selling(options: Ints, target: Ints, cash: Floats, period_cash: Floats, always_decided: Bools) -> AnswerPairs:
    """Packs the answers from (states, options) tables, in which a target of -1 marks one that is not allowed."""
    starts = np.searchsorted(options[:, 0], np.arange(len(always_decided)))
    choices = np.add.reduceat(target >= 0, starts, axis=1, dtype=np.int32)
    state, option = np.nonzero(target >= 0)
    order, answer, target, cash = options[option, 0], options[option, 1], target[state, option], cash[state, option]
    has_node = (choices > 1) | always_decided
    node = np.where(has_node, np.cumsum(has_node).reshape(has_node.shape) - 1, -1).astype(np.int32)
    first = starts_of(choices.ravel())[:-1].reshape(choices.shape)
    decided = has_node[state, order]
    node_state, node_order = np.nonzero(has_node)
    return AnswerPairs(
        node=node,
        forced_answer=answer[first],
        forced_target=target[first],
        forced_cash=np.where(has_node, 0.0, cash[first]),
        period_cash=period_cash,
        node_state=node_state,
        node_order=node_order,
        first_pair=starts_of(choices[has_node]).astype(np.int32),
        answer=answer[decided],
        target=target[decided],
        cash=cash[decided],
    )
