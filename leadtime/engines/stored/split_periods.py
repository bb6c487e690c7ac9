"""The stages of a period whose orders are answered a unit at a time."""

from functools import cached_property

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse, owners_of, starts_of
from dp.budget import check_time
from dp.mdp import Stage
from leadtime.engines.stored.periods import Block, Periods


class SplitPeriods(Periods):
    """An order of d units enters the stage for d units remaining, and goes on through those for fewer.

    A class that has no choice needs no stages: its units are followed to their end once, for all periods.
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

    def blocks(self, period: int) -> list[Block]:
        selling, found = self.cycle.selling, []
        for remaining in range(self.decisions, 0, -1):
            count, classes = int(self.cycle.steps[period - 1, -remaining]), self._classes_at(remaining)
            if (key := (count, tuple(classes))) not in self._known:
                nodes = selling.node[:count, classes].ravel()
                first = starts_of(np.diff(selling.first_pair)[nodes])
                owner = owners_of(first)
                self._known[key] = nodes, selling.first_pair[nodes][owner] + np.arange(len(owner)) - first[owner]
            found.append(Block(*self._known[key], remaining))
        return found

    @cached_property
    def _followed(self) -> tuple[dict[int, Sparse], Sparse]:
        """For the classes without a choice: where an order leaves each state; and by (state, order), flattened,
        how often one of its units is answered in each (state, order).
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

    def _answered(self, block: Block) -> tuple[Ints, Ints, Floats, Ints]:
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

    def _arrival(self, period: int, blocks: list[Block], forced: Floats, counting: Ints) -> Stage:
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
