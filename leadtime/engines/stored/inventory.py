"""The scenario's MDP. A cycle has a stage to replenish, stages for each period, and a stage to close."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse
from dp.mdp import MDP, Criterion, Stage
from leadtime.engines.state_set import StateSet
from leadtime.engines.stored.cycle import Cycle, SizeGuard, deciding_orders, enumerate_cycle
from leadtime.engines.stored.periods import DecisionStage, OrderLabels, PeriodStages, SplitPeriodStages, StateLabels
from leadtime.model.answers import answer_names
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import orders_of
from leadtime.model.money import tie_tolerance


class InventoryModel:
    """The MDP, and where each cycle and period lies in it. Cycles count from 0 and periods from 1.

    Finite horizons have the discount in their rewards, so that flows are plain probabilities.
    ``all_openings`` adds lower opening stocks, with nothing promised or on order, so that levels can be read at every
    stock.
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
        self.orders, self.periods = orders_of(scenario), scenario.n_periods
        self.answer_names = answer_names(scenario.longest_lead_time)
        guard = SizeGuard(dynamics, max_pairs)
        opening = dynamics.opening_state()
        entry = StateSet(dynamics.width, may_owe=opening[0, 0] < 0)
        entry.add(opening)
        if all_openings:
            highest = min(max(0, scenario.stock_before_ordering), dynamics.limits[0])
            entry.add(dynamics.starting(*range(highest + 1)))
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

        # A split order has a decision stage for each number of units that may remain.
        sizes = np.array([max(scenario.classes[customer].size_chances) for customer, _ in self.orders])
        self._decisions = int(sizes[deciding_orders(dynamics, every_order)].max(initial=1)) if scenario.splits else 1
        kind = SplitPeriodStages if scenario.splits else PeriodStages
        self.selling = [kind(dynamics, index, cycle, self._decisions) for index, cycle in enumerate(self.cycles)]

    def ordering_stage(self, cycle: int) -> int:
        return cycle * ((1 + self._decisions) * self.periods + 2)

    def arrival_stage(self, cycle: int, period: int) -> int:
        """Period ``periods + 1`` is the close."""
        return self.ordering_stage(cycle) + (1 + self._decisions) * (period - 1) + 1

    def blocks(self, cycle: int, period: int) -> list[tuple[int, DecisionStage]]:
        """The period's decision stages, each with its number."""
        return list(enumerate(self.selling[cycle].blocks(period), start=self.arrival_stage(cycle, period) + 1))

    def closing_stage(self, cycle: int) -> int:
        return self.arrival_stage(cycle, self.periods + 1)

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
            first_entry=counting[: len(ordering.cash) + 1] * np.int32(len(ordering.target) // len(ordering.cash)),
            target=ordering.target,
            probability=ones[: len(ordering.cash)] if ordering.chances is None else ordering.chances.ravel(),
            width=cycle.counts[0],
            period=0,
            states=StateLabels(index + 1, ordering.entry.states, len(ordering.entry), self.dynamics.more_names),
            actions=OrderLabels(int(ordering.quantity.max())),
            tie=weight * tie_tolerance(scenario),
        )
        stages = [
            first,
            *self.selling[index].stages(first.tie, counting, ones),
            self._closing(index, counting),
        ]
        bypass = self._exits[index][1]
        if bypass.shape[1]:
            skipped = sum(stage.n_states for stage in stages[2:]) - stages[1].width
            onward = bypass * (scenario.discount if scenario.is_infinite else 1.0)
            parts = [stages[1].transition, sparse.csr_array((cycle.counts[0], skipped)), onward]
            stages[1] = _with_transition(stages[1], sparse.hstack(parts, format="csr"))
        return stages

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
            states=StateLabels(index + 1, states, len(states), dynamics.more_names),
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
