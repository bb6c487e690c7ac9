"""The scenario's MDP. A cycle is a replenishment stage, two stages per period, and a closing stage."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse
from dp.errors import InputError
from dp.mdp import MDP, Criterion, Stage
from leadtime.model.answers import Order, answer_names
from leadtime.model.cycle import Cycle, enumerate_cycle, orders_of
from leadtime.model.dynamics import Dynamics
from leadtime.model.labels import OrderLabels, StateLabels
from leadtime.model.reduction import tie_tolerance
from leadtime.model.size import SizeGuard
from leadtime.model.state_set import StateSet
from leadtime.scenario.schema import Scenario


def order_chances(scenario: Scenario, orders: list[Order]) -> Floats:
    """(periods, orders)."""
    classes, arrivals = scenario.classes, scenario.arrivals
    return np.column_stack([arrivals[k] * classes[k].size_chances[size] for k, size in orders])


class InventoryModel:
    """The MDP, and where each cycle and period lies in it. Cycles count from 0 and periods from 1.

    Finite horizons have the discount in their rewards, so that flows are plain probabilities.
    ``all_openings`` adds lower opening stocks, so that levels can be read at every stock.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        *,
        every_order: bool = False,
        all_openings: bool = True,
        max_pairs: int | None = None,
    ):
        self.dynamics, self.scenario = dynamics, dynamics.scenario
        scenario = self.scenario
        self.orders, self.periods = orders_of(dynamics), scenario.n_periods
        self.answer_names = answer_names(scenario.longest_lead_time)
        guard = SizeGuard(dynamics, max_pairs)
        entry = StateSet(dynamics.width)
        lower = range(min(scenario.initial_stock, dynamics.limits[0] + 1) if all_openings else 0)
        for stocks in ([scenario.initial_stock], lower):
            entry.add(np.pad(np.array(stocks, dtype=np.int64)[:, None], ((0, 0), (0, dynamics.width - 1))))
        self.cycles: list[Cycle] = []
        self._exits: list[tuple[Sparse, Sparse]] = []
        while len(self.cycles) < scenario.n_cycles:
            index, known = len(self.cycles), len(entry)
            before = sum(cycle.pairs_in_all for cycle in self.cycles)
            cycle = enumerate_cycle(dynamics, index, entry, guard, before, every_order)
            entry = entry if scenario.is_infinite else StateSet(dynamics.width)
            exits = self._leave(index, cycle, entry)
            # An unending run is enumerated again until it finds no new state to start a cycle from.
            if not scenario.is_infinite or len(entry) == known:
                self.cycles.append(cycle)
                self._exits.append(exits)

    @cached_property
    def order_chances(self) -> Floats:
        """(periods, orders)."""
        return order_chances(self.scenario, self.orders)

    def ordering_stage(self, cycle: int) -> int:
        return cycle * (2 * self.periods + 2)

    def arrival_stage(self, cycle: int, period: int) -> int:
        """Period ``periods + 1`` is the close."""
        return self.ordering_stage(cycle) + 2 * period - 1

    def decision_stage(self, cycle: int, period: int) -> int:
        return self.ordering_stage(cycle) + 2 * period

    def closing_stage(self, cycle: int) -> int:
        return self.arrival_stage(cycle, self.periods + 1)

    @cached_property
    def is_ordering(self) -> Bools:
        """Per pair: whether it is a replenishment."""
        ordering = np.zeros(self.mdp.n_pairs, dtype=bool)
        for cycle in range(len(self.cycles)):
            ordering[self.mdp.pairs_of(self.ordering_stage(cycle))] = True
        return ordering

    @cached_property
    def mdp(self) -> MDP:
        stages = [stage for index in range(len(self.cycles)) for stage in self._stages(index)]
        initial = np.zeros(stages[0].n_states)
        initial[0] = 1.0
        repeat = self.scenario.discount if self.scenario.is_infinite else None
        criterion: Criterion = "average" if self.scenario.is_average else "discounted"
        return MDP(tuple(stages), initial, repeat, stochastic=not self.dynamics.is_reduced, criterion=criterion)

    def _leave(self, index: int, cycle: Cycle, following: StateSet) -> tuple[Sparse, Sparse]:
        """Transitions into the next cycle: from the close, and bypassing the cycle from its first period."""
        closing, opening = cycle.states.states, cycle.states.states[: cycle.counts[0]]
        rows = np.arange(len(closing))
        outcomes = self.dynamics.carry_over(index, closing)
        carried = [(rows, states, np.broadcast_to(chance, len(rows))) for chance, states in outcomes]
        if carried and not np.allclose(sum(chances for _, _, chances in carried), 1.0, rtol=0, atol=1e-9):
            raise InputError("dynamics: the probabilities of carry_over do not sum to 1")
        bypass = self.dynamics.bypass(index, opening)
        groups = ([] if self.dynamics.is_last(index) else carried, [] if bypass is None else [bypass])
        numbered = [[(p, (r, following.add(states))) for r, states, p in group] for group in groups]

        def matrix(parts: list[tuple[Floats, tuple[Ints, Ints]]], height: int) -> Sparse:
            if not parts:
                return sparse.csr_array((height, 0))
            chances, places = np.concatenate([p for p, _ in parts]), np.hstack([place for _, place in parts])
            return sparse.csr_array((chances, tuple(places)), shape=(height, len(following)))

        return matrix(numbered[0], len(closing)), matrix(numbered[1], len(opening))

    def _stages(self, index: int) -> list[Stage]:
        scenario, cycle = self.scenario, self.cycles[index]
        ordering, weight = cycle.ordering, scenario.discount**index
        longest = max(len(cycle.states), len(ordering.cash), len(cycle.selling.cash))
        counting, ones = np.arange(longest + 1, dtype=np.int32), np.ones(longest)
        first = Stage(
            first_pair=ordering.first_pair,
            action=ordering.quantity,
            reward=weight * ordering.cash,
            first_entry=counting[: len(ordering.cash) + 1],
            target=ordering.target,
            probability=ones[: len(ordering.cash)],
            width=cycle.counts[0],
            period=0,
            states=StateLabels(index + 1, ordering.entry.states, len(ordering.entry)),
            actions=OrderLabels(int(ordering.quantity.max())),
            tie=weight * tie_tolerance(scenario),
        )
        stages = [
            first,
            *self._period_stages(index, first.tie, counting, ones),
            self._closing(index, counting),
        ]
        bypass = self._exits[index][1]
        if bypass.shape[1]:
            skipped = sum(stage.n_states for stage in stages[2:]) - stages[1].width
            onward = bypass * (scenario.discount if scenario.is_infinite else 1.0)
            parts = [stages[1].transition, sparse.csr_array((cycle.counts[0], skipped)), onward]
            stages[1] = _with_transition(stages[1], sparse.hstack(parts, format="csr"))
        return stages

    def _period_stages(self, index: int, tie: float, counting: Ints, ones: Floats) -> list[Stage]:
        cycle, weight = self.cycles[index], self.scenario.discount**index
        selling, states = cycle.selling, cycle.states.states
        size, spread = len(selling.node), len(self.orders) + 1
        # Per state, one transition for each order and one for none: to a node, or past the nodes.
        skips = np.column_stack([selling.node < 0, np.ones(size, dtype=bool)]).ravel()
        direct = np.where(selling.node < 0, selling.forced_target, selling.node)
        targets = np.column_stack([direct, counting[:size]]).ravel().astype(np.int32)
        cash, decided = (
            weight * np.column_stack([selling.forced_cash, selling.idle_cash]),
            weight * selling.cash,
        )
        chances = np.column_stack([self.order_chances, np.maximum(0.0, 1 - self.order_chances.sum(axis=1))])
        first_entry, wait = counting[: size + 1] * spread, np.zeros(size, dtype=np.int32)
        names = [(self.scenario.classes[customer].name, units) for customer, units in self.orders]
        stages = []
        # Last period first: its arrays are the longest, and earlier periods take prefixes where they can.
        for period in range(self.periods, 0, -1):
            count, nodes = cycle.counts[period - 1], cycle.node_counts[period - 1]
            pairs, entries, is_last = int(selling.first_pair[nodes]), count * spread, period == self.periods
            if is_last or not np.array_equal(chances[period - 1], chances[period]):
                probability, reward = np.tile(chances[period - 1], count), cash[:count] @ chances[period - 1]
            if is_last or nodes != cycle.node_counts[period]:
                target = targets[:entries] + skips[:entries] * np.int32(nodes)
            deciding = Stage(
                first_pair=selling.first_pair[: nodes + 1],
                action=selling.answer[:pairs],
                reward=decided[:pairs],
                first_entry=counting[: pairs + 1],
                target=selling.target[:pairs],
                probability=ones[:pairs],
                width=cycle.counts[period],
                period=period,
                states=StateLabels(index + 1, states, nodes, (selling.node_state, selling.node_order, names)),
                actions=self.answer_names,
                tie=tie,
            )
            arriving = Stage(
                first_pair=counting[: count + 1],
                action=wait[:count],
                reward=reward[:count],
                first_entry=first_entry[: count + 1],
                target=target[:entries],
                probability=probability[:entries],
                width=nodes + cycle.counts[period],
                period=period,
                states=StateLabels(index + 1, states, count),
                actions=("wait",),
            )
            stages += [deciding, arriving]
        return stages[::-1]

    def _closing(self, index: int, counting: Ints) -> Stage:
        scenario, dynamics, states = self.scenario, self.dynamics, self.cycles[index].states.states
        cash = np.array(dynamics.close(index, states), dtype=np.float64)
        if dynamics.is_last(index):
            for chance, carried in dynamics.carry_over(index, states):
                cash += scenario.discount * chance * dynamics.settle(carried)
        onward = self._exits[index][0]
        return Stage(
            first_pair=counting[: len(states) + 1],
            action=np.zeros(len(states), dtype=np.int32),
            reward=scenario.discount**index * cash,
            first_entry=onward.indptr.astype(np.int32),
            target=onward.indices.astype(np.int32),
            probability=onward.data,
            width=onward.shape[1],
            period=self.periods + 1,
            states=StateLabels(index + 1, states, len(states)),
            actions=("close",),
            discount=scenario.discount if scenario.is_infinite else 1.0,
        )


def _with_transition(stage: Stage, matrix: Sparse) -> Stage:
    return replace(
        stage,
        first_entry=matrix.indptr.astype(np.int32),
        target=matrix.indices.astype(np.int32),
        probability=matrix.data,
        width=matrix.shape[1],
    )
