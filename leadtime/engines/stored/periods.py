"""A cycle's periods as stages of the MDP, with names for their states: an order arrives, and then it is answered."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse, owners_of, starts_of
from dp.deadline import check_time
from dp.mdp import Stage
from leadtime.engines.stored.cycle import Cycle
from leadtime.model.answers import DECLINE, DELIVER, LOST, answer_names, state_of
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import order_chances, orders_of, require_probabilities, serves_in_full, units_served


@dataclass(frozen=True, eq=False)
class StateLabels(Sequence[Hashable]):
    """The names of a stage's states, made only when someone looks at them."""

    cycle: int  # from 1
    states: Ints
    size: int
    more_names: tuple[str, ...]
    # For decision nodes: each node's state and order, and each order's class and size.
    nodes: tuple[Ints, Ints, list[tuple[str, int]]] | None = None

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: Any) -> Any:
        if not 0 <= index < self.size:
            raise IndexError(index)
        if self.nodes is None:
            return state_of(self.cycle, self.states[index].tolist(), self.more_names)
        node_state, node_order, orders = self.nodes
        return state_of(
            self.cycle, self.states[node_state[index]].tolist(), self.more_names, *orders[node_order[index]]
        )


@dataclass(frozen=True)
class OrderLabels(Sequence[Hashable]):
    """The names of the order quantities, made likewise."""

    most: int

    def __len__(self) -> int:
        return self.most + 1

    def __getitem__(self, index: Any) -> Any:
        if not 0 <= index <= self.most:
            raise IndexError(index)
        return f"order {index}"


@dataclass(frozen=True, eq=False)
class DecisionStage:
    """One decision stage: which of the cycle's nodes and pairs it has, in their order."""

    nodes: Ints
    pairs: Ints
    remaining: int = 0  # of a split order, the units that are still to be answered; else 0


def positions(numbers: Ints, wanted: Ints) -> Ints:
    """Where each wanted number is among sorted ones, or -1."""
    found = np.minimum(np.searchsorted(numbers, wanted), max(0, len(numbers) - 1))
    return np.where(numbers[found] == wanted, found, -1) if len(numbers) else np.full(len(wanted), -1)


class PeriodStages:
    """Makes the stages of a cycle's periods, which count from 1.

    A period's states, nodes and pairs are the first so many of the cycle's.
    """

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

    def blocks(self, period: int) -> list[DecisionStage]:
        selling = self.cycle.selling
        nodes = int(np.searchsorted(selling.node_state, self.cycle.counts[period - 1]))
        return [DecisionStage(self._counting[:nodes], self._counting[: selling.first_pair[nodes]])]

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
        """(pairs, classes x answers): the units that each pair books."""
        selling, node = self.cycle.selling, self.cycle.selling.node_of_pair
        return self._booked(selling.node_state[node], selling.node_order[node], selling.answer)

    @cached_property
    def forced_units(self) -> Sparse:
        """The same for orders that have no decision node, with a row for each state and order."""
        return self._of_one_answer()

    def _of_one_answer(self) -> Sparse:
        selling = self.cycle.selling
        state, order = np.indices(selling.node.shape).reshape(2, -1)
        return sparse.diags_array(1.0 * (selling.node < 0).ravel()) @ self._booked(
            state, order, selling.forced_answer.ravel()
        )

    def missing(self, period: int, mass: Floats, is_miss: Floats) -> Floats:
        """The part of this mass on a period's states that reaches each state by a forced answer that misses a unit."""
        selling, count = self.cycle.selling, len(mass)
        misses = (self.forced_units @ is_miss > 0).reshape(selling.node.shape)[:count]
        flow = mass[:, None] * self.chances(period) * misses
        return np.bincount(selling.forced_target[:count].ravel(), flow.ravel(), len(self.cycle.states)).astype(
            np.float64
        )

    def _labels(self, count: int, block: DecisionStage | None = None) -> StateLabels:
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
        """The stages of all periods. ``counting`` and ``ones`` are long arrays for them to share."""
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


class SplitPeriodStages(PeriodStages):
    """The stages of periods whose orders are answered a unit at a time.

    An order of d units enters the stage for d units remaining, and goes on through those for fewer. A class that has no
    choice needs no stages: its units are followed to their end once, for all periods.
    """

    @cached_property
    def _sizes(self) -> list[dict[int, float]]:
        return [customer.size_chances for customer in self.scenario.classes]

    @cached_property
    def _decides(self) -> list[bool]:
        return list(self.cycle.selling.node[0] >= 0)

    def _classes_at(self, remaining: int) -> list[int]:
        return [at for at, sizes in enumerate(self._sizes) if self._decides[at] and max(sizes) >= remaining]

    @cached_property
    def _known(self) -> dict[tuple[int, tuple[int, ...]], tuple[Ints, Ints]]:
        return {}

    def blocks(self, period: int) -> list[DecisionStage]:
        selling, found = self.cycle.selling, []
        for remaining in range(self.decisions, 0, -1):
            count, classes = int(self.cycle.steps[period - 1, -remaining]), self._classes_at(remaining)
            if (key := (count, tuple(classes))) not in self._known:
                nodes = selling.node[:count, classes].ravel()
                first = starts_of(np.diff(selling.first_pair)[nodes])
                owner = owners_of(first)
                self._known[key] = nodes, selling.first_pair[nodes][owner] + np.arange(len(owner)) - first[owner]
            found.append(DecisionStage(*self._known[key], remaining))
        return found

    @cached_property
    def _followed(self) -> tuple[dict[int, Sparse], Sparse]:
        """What the classes without a choice do.

        First, where an order leaves each state. Second, by (state, order), flattened: how often one of its units is
        answered in each (state, order).
        """
        selling, count, classes = self.cycle.selling, self.cycle.counts[-2], len(self.orders)
        ends, visits = {}, sparse.csr_array((selling.node.size,) * 2)
        for at, sizes in enumerate(self._sizes):
            if self._decides[at]:
                continue
            chances = np.array([sizes.get(size, 0.0) for size in range(1, max(sizes) + 1)])
            at_least = np.cumsum(chances[::-1])[::-1]
            start = here = np.arange(count)
            ending, passing = [], []
            for unit in range(len(chances)):
                after = selling.forced_target[here, at]
                stays = after == here  # and so it does for all the remaining units
                passing.append((start, here, np.where(stays, at_least[unit:].sum(), at_least[unit])))
                ending.append((start, after, np.where(stays, at_least[unit], chances[unit])))
                start, here = start[~stays], after[~stays]
            rows, columns, amounts = map(np.concatenate, zip(*ending, strict=True))
            ends[at] = sparse.csr_array((amounts, (rows, columns)), (count, len(self.cycle.states)))
            rows, columns, amounts = map(np.concatenate, zip(*passing, strict=True))
            visits += sparse.csr_array((amounts, (rows * classes + at, columns * classes + at)), visits.shape)
        return ends, visits

    @cached_property
    def forced_units(self) -> Sparse:
        return self._followed[1] @ self._of_one_answer()

    def missing(self, period: int, mass: Floats, is_miss: Floats) -> Floats:
        selling, found = self.cycle.selling, np.zeros(len(self.cycle.states))
        misses = (self._of_one_answer() @ is_miss > 0).reshape(selling.node.shape)
        for at in self._followed[0]:
            flow, here = mass * self.chances(period)[..., at], np.arange(len(mass))
            has_missed = np.zeros(len(mass), dtype=bool)
            for size in range(1, max(self._sizes[at]) + 1):
                has_missed, here = has_missed | misses[here, at], selling.forced_target[here, at]
                found += self._sizes[at].get(size, 0.0) * np.bincount(here, flow * has_missed, len(found))
        return found

    def stages(self, tie: float, counting: Ints, ones: Floats) -> list[Stage]:
        selling, (ends, visits), stages = self.cycle.selling, self._followed, []
        forced = (visits @ selling.forced_cash.ravel()).reshape(selling.node.shape)
        for at, matrix in ends.items():
            forced[: matrix.shape[0], at] += matrix @ selling.period_cash
        made: dict[tuple[int, int, bool], tuple[Ints, Ints, Floats, Ints]] = {}
        for period in range(1, self.scenario.n_periods + 1):
            check_time()
            blocks = self.blocks(period)
            stages.append(self._arrival(period, blocks, forced, counting))
            for block, following in zip(blocks, [*blocks[1:], None], strict=True):
                key = id(block.pairs), len(self._classes_at(block.remaining - 1)), following is None
                if key not in made:
                    made[key] = self._answered(block)
                first_pair, action, reward, target = made[key]
                width = self.cycle.counts[period] if following is None else len(following.nodes)
                moves = counting[: len(action) + 1], target, ones[: len(action)]
                labels = self._labels(len(block.nodes), block)
                stages.append(
                    Stage(first_pair, action, reward, *moves, width, period, labels, self.answer_names, tie=tie)
                )
        return stages

    def _answered(self, block: DecisionStage) -> tuple[Ints, Ints, Floats, Ints]:
        selling = self.cycle.selling
        target, cash = selling.target[block.pairs], selling.cash[block.pairs]
        if block.remaining == 1:
            cash = cash + selling.period_cash[target]
        else:
            classes = self._classes_at(block.remaining - 1)
            target = target * len(classes) + np.searchsorted(
                classes, selling.node_order[selling.node_of_pair[block.pairs]]
            )
        first_pair = starts_of(np.diff(selling.first_pair)[block.nodes]).astype(np.int32)
        return first_pair, selling.answer[block.pairs], self._weight * cash, target.astype(np.int32)

    def _arrival(self, period: int, blocks: list[DecisionStage], forced: Floats, counting: Ints) -> Stage:
        count, starts = self.cycle.counts[period - 1], starts_of([len(block.nodes) for block in blocks])
        chances, states = np.broadcast_to(self.chances(period), (count, len(self.orders))), np.arange(count)
        idle = np.maximum(0.0, 1 - chances.sum(axis=1))
        parts = [(states, starts[-1] + states, idle)]
        for block, start in zip(blocks, starts, strict=False):
            for place, at in enumerate(classes := self._classes_at(block.remaining)):
                if share := self._sizes[at].get(block.remaining):
                    parts.append((states, start + states * len(classes) + place, share * chances[:, at]))
        for at, matrix in self._followed[0].items():
            ends = matrix[:count].tocoo()
            parts.append((ends.row, starts[-1] + ends.col, ends.data * chances[ends.row, at]))
        rows, columns, amounts = map(np.concatenate, zip(*parts, strict=True))
        width = int(starts[-1]) + self.cycle.counts[period]
        matrix = sparse.csr_array((amounts, (rows, columns)), (count, width))
        reward = self._weight * (self.on_arrival(period, forced) + idle * self.cycle.selling.period_cash[:count])
        moves = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        return self._arriving(period, reward, moves, width, counting)
