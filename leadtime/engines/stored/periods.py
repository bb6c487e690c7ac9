"""A cycle's periods as stages of the MDP: an order arrives, and then it is answered."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse
from dp.budget import check_time
from dp.mdp import Stage
from leadtime.engines.stored.cycle import Cycle
from leadtime.engines.stored.labels import StateLabels
from leadtime.model.answers import DECLINE, DELIVER, LOST, answer_names
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import order_chances, orders_of, require_probabilities, serves_in_full, units_served


@dataclass(frozen=True, eq=False)
class Block:
    """One decision stage: which of the cycle's nodes and pairs it has, in their order."""

    nodes: Ints
    pairs: Ints
    remaining: int = 0  # of a split order, the units that are still to be answered; else 0


def positions(numbers: Ints, wanted: Ints) -> Ints:
    """Where each wanted number is among sorted ones, or -1."""
    found = np.minimum(np.searchsorted(numbers, wanted), max(0, len(numbers) - 1))
    return np.where(numbers[found] == wanted, found, -1) if len(numbers) else np.full(len(wanted), -1)


class Periods:
    """Periods count from 1. A period's states, nodes and pairs are the first so many of the cycle's."""

    def __init__(self, dynamics: Dynamics, index: int, cycle: Cycle, decisions: int):
        self.dynamics, self.scenario, self.index, self.cycle = dynamics, dynamics.scenario, index, cycle
        self.orders, self.decisions = orders_of(self.scenario), decisions
        self.answer_names, self._weight = answer_names(self.scenario.longest_lead_time), self.scenario.discount**index
        self._chances = order_chances(self.scenario, self.orders, index)

    @cached_property
    def _factors(self) -> Floats | None:
        if not self.dynamics.overrides("demand_factor"):
            return None
        factors = self.dynamics.demand_factor(self.index, self.cycle.states.states[: self.cycle.counts[-2]])
        require_probabilities(factors, self._chances.sum(axis=1))
        return factors

    def chances(self, period: int) -> Floats:
        """Per order; or per state and order, where the dynamics make them differ."""
        chances: Floats = self._chances[period - 1]
        return chances if self._factors is None else self._factors[: self.cycle.counts[period - 1], None] * chances

    def on_arrival(self, period: int, table: Floats) -> Floats:
        """Per state, the expectation of an amount by (state, order)."""
        chances, rows = self.chances(period), table[: self.cycle.counts[period - 1]]
        return rows @ chances if chances.ndim == 1 else (rows * chances).sum(axis=1)

    @cached_property
    def _counting(self) -> Ints:
        return np.arange(len(self.cycle.selling.answer) + 1, dtype=np.int32)

    @cached_property
    def _zeros(self) -> Ints:
        return np.zeros(len(self.cycle.states), dtype=np.int32)

    def blocks(self, period: int) -> list[Block]:
        selling = self.cycle.selling
        nodes = int(np.searchsorted(selling.node_state, self.cycle.counts[period - 1]))
        return [Block(self._counting[:nodes], self._counting[: selling.first_pair[nodes]])]

    def _booked(self, state: Ints, order: Ints, answer: Ints) -> Sparse:
        """(answers given, classes x kinds of answer): the units that each really delivers, promises or turns away."""
        customer, size = np.array(self.orders)[order].T.reshape(2, -1)
        kinds, rows = len(self.answer_names), np.arange(len(order))
        shape, first = (len(order), len(self.scenario.classes) * kinds), customer * kinds
        if serves_in_full(self.dynamics):
            return sparse.csr_array((1.0 * size, first + answer, np.arange(len(order) + 1)), shape=shape)
        now, later = np.zeros((2, len(order)))
        for at, given in np.unique(np.column_stack([order, answer]), axis=0).tolist():
            same = np.flatnonzero((order == at) & (answer == given))
            states = self.cycle.states.states[state[same]]
            now[same], later[same] = units_served(self.dynamics, self.index, states, self.orders[at], given)
        promised = np.minimum(np.maximum(answer, DELIVER + 1), kinds - 1)
        columns = np.concatenate(
            [first + DELIVER, first + promised, first + np.where(answer == DECLINE, DECLINE, LOST)]
        )
        return sparse.csr_array((np.concatenate([now, later, size - now - later]), (np.tile(rows, 3), columns)), shape)

    @cached_property
    def decided_units(self) -> Sparse:
        """By pair."""
        selling, node = self.cycle.selling, self.cycle.selling.node_of_pair
        return self._booked(selling.node_state[node], selling.node_order[node], selling.answer)

    @cached_property
    def forced_units(self) -> Sparse:
        """By state and order, flattened; nothing where there is a node."""
        return self._of_one_answer()

    def _of_one_answer(self) -> Sparse:
        selling = self.cycle.selling
        state, order = np.indices(selling.node.shape).reshape(2, -1)
        return sparse.diags_array(1.0 * (selling.node < 0).ravel()) @ self._booked(
            state, order, selling.forced_answer.ravel()
        )

    def missing(self, period: int, mass: Floats, is_miss: Floats) -> Floats:
        """Of this mass on a period's states: what reaches each state by a forced answer that misses a unit."""
        selling, count = self.cycle.selling, len(mass)
        misses = (self.forced_units @ is_miss > 0).reshape(selling.node.shape)[:count]
        flow = mass[:, None] * self.chances(period) * misses
        return np.bincount(selling.forced_target[:count].ravel(), flow.ravel(), len(self.cycle.states)).astype(
            np.float64
        )

    def _labels(self, count: int, block: Block | None = None) -> StateLabels:
        cycle, selling = self.cycle, self.cycle.selling
        if block is None:
            return StateLabels(self.index + 1, cycle.states.states, count, self.dynamics.more_names)
        names = [(self.scenario.classes[customer].name, block.remaining or units) for customer, units in self.orders]
        kept = block.nodes if block.remaining else slice(None)
        nodes = selling.node_state[kept], selling.node_order[kept], names
        return StateLabels(self.index + 1, cycle.states.states, count, self.dynamics.more_names, nodes)

    def _arriving(
        self, period: int, reward: Floats, moves: tuple[Ints, Ints, Floats], width: int, counting: Ints
    ) -> Stage:
        count = len(reward)
        wait = self._zeros[:count]
        return Stage(counting[: count + 1], wait, reward, *moves, width, period, self._labels(count), ("wait",))

    def stages(self, tie: float, counting: Ints, ones: Floats) -> list[Stage]:
        """``counting`` and ``ones`` are long arrays for the stages to share."""
        cycle, selling = self.cycle, self.cycle.selling
        size, spread = len(selling.node), len(self.orders) + 1
        # Per state, one transition for each order and one for none: to a node, or past the nodes.
        skips = np.column_stack([selling.node < 0, np.ones(size, dtype=bool)]).ravel()
        direct = np.where(selling.node < 0, selling.forced_target, selling.node)
        targets = np.column_stack([direct, counting[:size]]).ravel().astype(np.int32)
        forced = selling.forced_cash + selling.period_cash[selling.forced_target] * (selling.node < 0)
        cash = self._weight * np.column_stack([forced, selling.period_cash[:size]])
        decided, first_entry = (
            self._weight * (selling.cash + selling.period_cash[selling.target]),
            counting[: size + 1] * spread,
        )
        stages, nodes_before = [], -1
        # Last period first: its arrays are the longest, and earlier periods take prefixes where they can.
        for period in range(self.scenario.n_periods, 0, -1):
            check_time()
            (block,), count = self.blocks(period), cycle.counts[period - 1]
            nodes, pairs, entries = len(block.nodes), len(block.pairs), count * spread
            if nodes_before < 0 or not np.array_equal(self._chances[period - 1], self._chances[period]):
                chances = np.broadcast_to(self.chances(period), (count, spread - 1))
                probability = np.column_stack([chances, np.maximum(0.0, 1 - chances.sum(axis=1))])
                reward = np.einsum("so,so->s", cash[:count], probability)
            if nodes != nodes_before:
                target, nodes_before = targets[:entries] + skips[:entries] * np.int32(nodes), nodes
            deciding = Stage(
                first_pair=selling.first_pair[: nodes + 1],
                action=selling.answer[:pairs],
                reward=decided[:pairs],
                first_entry=counting[: pairs + 1],
                target=selling.target[:pairs],
                probability=ones[:pairs],
                width=cycle.counts[period],
                period=period,
                states=self._labels(nodes, block),
                actions=self.answer_names,
                tie=tie,
            )
            moves = first_entry[: count + 1], target[:entries], probability.ravel()[:entries]
            stages += [deciding, self._arriving(period, reward[:count], moves, nodes + cycle.counts[period], counting)]
        return stages[::-1]
