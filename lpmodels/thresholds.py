"""Threshold policies: the actions that given levels bar, and the best levels, by a MILP or by branch and bound."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints
from dp.deadline import Deadline
from dp.errors import OutOfTime
from dp.mdp import MDP
from lpmodels.branching import Node, best_first
from lpmodels.constrained import bar
from lpmodels.deterministic import flow_ceiling
from lpmodels.direct import solve_directly
from lpmodels.highs import SolverFailure
from lpmodels.side import Leaf, Side, Variables


class LevelBound(NamedTuple):
    """What is known of the policies whose decisions between two tables of levels are free."""

    bound: float  # the most that any of them earns; -inf if none is feasible
    nearest: Ints | None = None  # the levels that come nearest to the best one's decisions, if they are known
    earned: float | None = None  # by the best one that was found, if that may be less than the bound

    @property
    def value(self) -> float:
        return self.bound if self.earned is None else self.earned


# Takes the lowest and the highest levels.
Relaxation = Callable[[Ints, Ints], LevelBound]
# Hears which of those a relaxation will be given next.
Preparation = Callable[[list[tuple[Ints, Ints]]], None]

_GAP = 1e-10
_SMALL_LEVEL = 8


@dataclass(frozen=True, eq=False)
class ThresholdRule:
    """In a governed state, the trigger pair is taken exactly when ``score >= levels[group, slot]``.

    All arrays have one entry per pair of the governed states. Levels have shape (groups, slots).
    """

    pair: Ints
    is_trigger: Bools
    group: Ints
    slot: Ints
    score: Ints
    shape: tuple[int, int]
    n_pairs: int  # of the MDP

    @property
    def never(self) -> int:
        """The lowest level at which no trigger fires."""
        return int(self.score.max(initial=-1)) + 1

    def allowed(self, lowest: Ints, highest: Ints) -> Bools:
        """The pairs that some levels between ``lowest`` and ``highest`` allow."""
        may_fire = self.score >= lowest[self.group, self.slot]
        may_hold = self.score < highest[self.group, self.slot]
        mask = np.ones(self.n_pairs, dtype=bool)
        mask[self.pair] = np.where(self.is_trigger, may_fire, may_hold)
        return mask

    def nearest_levels(self, policy: Floats) -> Ints:
        """Per group and slot, the level that disagrees with the fewest of the policy's decisions."""
        size = (*self.shape, self.never + 1)
        cell = np.ravel_multi_index((self.group, self.slot, self.score + 1), size)
        votes = np.bincount(cell, policy[self.pair] * (1 - 2.0 * self.is_trigger), int(np.prod(size)))
        levels: Ints = np.cumsum(votes.reshape(size), axis=2).argmax(axis=2)
        return levels


@dataclass(frozen=True, eq=False)
class BestLevels:
    """The best threshold levels that a search found, and a bound on all levels."""

    levels: Ints  # (groups, slots)
    objective: float
    bound: float
    finished: bool
    method: str
    leaves: tuple[Leaf, ...] | None = None  # of the search; the MILP has none


def threshold_rows(mdp: MDP, rule: ThresholdRule, changes: int) -> Side:
    """A binary ``fires[group, slot, score]``, rising in the score, that opens and closes the flows.

    With changes allowed, a binary ``changed[group, slot]`` must be 1 wherever two slots differ.
    """
    groups, slots = rule.shape[0], rule.shape[1] if changes else 1
    fires = np.arange(groups * slots * rule.never).reshape(groups, slots, rule.never)
    changed = fires.size + np.arange(groups * (slots - 1)).reshape(groups, slots - 1)
    width = fires.size + changed.size

    def rows(*terms: tuple[float, Ints]) -> sparse.csr_array:
        count = terms[0][1].size
        parts = (
            sparse.csr_array((np.full(count, sign), (np.arange(count), column.ravel())), shape=(count, width))
            for sign, column in terms
        )
        return sum(parts, sparse.csr_array((count, width)))

    # One link per slot, score and side: a slot's states exclude each other, so their flows can share it.
    stage = np.searchsorted(mdp.pair_starts, rule.pair, side="right")
    switch = fires[rule.group, rule.slot if changes else 0, rule.score]
    links, link = np.unique(np.column_stack([switch, rule.is_trigger, stage]), axis=0, return_inverse=True)
    link = link.ravel()
    ceilings = flow_ceiling(mdp)
    ceiling = np.minimum(np.bincount(link, ceilings[mdp.state_of_pair[rule.pair]]), max(1.0, ceilings.max()))
    opens = links[:, 1] == 1
    later, earlier = fires[:, 1:], fires[:, :-1]
    excuse = np.broadcast_to(changed[:, :, None], later.shape)
    counting = sparse.csr_array(
        (np.ones(changed.size), (np.repeat(np.arange(groups), slots - 1), changed.ravel())),
        shape=(groups, width),
    )
    blocks = [
        sparse.diags_array(np.where(opens, -ceiling, ceiling)) @ rows((1.0, links[:, 0])),
        rows((1.0, fires[:, :, :-1]), (-1.0, fires[:, :, 1:])),
        rows((1.0, later), (-1.0, earlier), (-1.0, excuse)),
        rows((1.0, earlier), (-1.0, later), (-1.0, excuse)),
        counting,
    ]
    on_variables = sparse.vstack(blocks, format="csr")
    count = on_variables.shape[0]
    upper = np.zeros(count)
    upper[: len(links)], upper[-groups:] = np.where(opens, 0.0, ceiling), changes
    return Side(
        tuple(f"threshold {row}" for row in range(count)),
        sparse.csr_array((np.ones(len(link)), (link, rule.pair)), shape=(count, mdp.n_pairs)),
        on_variables,
        np.full(count, -np.inf),
        upper,
        Variables.binaries([f"switch {column}" for column in range(width)]),
    )


def best_levels_by_milp(mdp: MDP, side: Side, rule: ThresholdRule, changes: int, deadline: Deadline) -> BestLevels:
    """The best levels, and every other decision with them."""
    barred = bar(mdp, side)
    rows = threshold_rows(mdp, rule, changes)
    found = solve_directly(barred.mdp, barred.side.joined(barred.on(rows)), deadline)
    groups, slots = rule.shape[0], rule.shape[1] if changes else 1
    fires = found.point[len(side.variables.names) :][: groups * slots * rule.never].reshape(groups, slots, rule.never)
    levels = np.broadcast_to((fires < 0.5).sum(axis=2), rule.shape).copy()
    return BestLevels(levels, found.objective, found.bound, found.finished, found.method)


class _Ranges(NamedTuple):
    """A node of the search. Each table is (groups, slots)."""

    lowest: Ints
    highest: Ints
    wanted: Ints | None  # the levels nearest to the relaxation's decisions


def best_levels_by_search(
    relax: Relaxation,
    shape: tuple[int, int],
    never: int,
    changes: int,
    deadline: Deadline,
    guesses: Iterable[Ints] = (),
    prepare: Preparation = lambda ranges: None,
    polishes: bool = False,
) -> BestLevels:
    """Levels from 0 to ``never`` that change at most ``changes`` times per group.

    A node is a range of levels for each slot. Freeing the decisions inside the ranges bounds all the
    node's rules with one DP solve. If no levels meet the constraints, the objective is -inf.

    The ``guesses`` are tried first, or else level 0. If it ``polishes``, it then moves the best one's levels by one
    while that helps. Once some levels are feasible, running out of time only ends the search.
    """
    search, zeros = _Search(relax, prepare, changes, deadline), np.zeros(shape, dtype=np.int64)
    with search.until_time_is_up():
        for guess in guesses:
            search.attempt(guess)
            if search.must_stop():
                break
        if not search.tried:
            search.attempt(zeros)
        if polishes:
            search.polish(never)
    roots = [search.bounded(zeros.copy(), zeros + never)]
    tree = best_first(roots, search.split, lambda bound: not search.beats_best(bound), search.must_stop)
    leaves = tuple(Leaf(ranges.lowest, ranges.highest, bound) for ranges, bound, _ in tree.leaves)
    if search.best is None:
        if tree.is_finished:
            return BestLevels(zeros, -np.inf, -np.inf, True, "branch and bound", leaves)
        raise SolverFailure("the time limit was reached before any levels met the constraints")
    bound = max([search.best_value, *(leaf.bound for leaf in leaves)])
    method = f"branch and bound with DP bounds (nodes: {tree.splits:,})"
    return BestLevels(search.best, search.best_value, bound, tree.is_finished, method, leaves)


class _Search:
    """The best levels so far, and how a node is bounded and split."""

    def __init__(self, relax: Relaxation, prepare: Preparation, changes: int, deadline: Deadline):
        self._relax, self._prepare, self._changes, self._deadline = relax, prepare, changes, deadline
        self.best: Ints | None = None
        self.best_value = -np.inf
        self.tried: dict[bytes, float] = {}  # the bound of each single rule
        self._was_cut_short = False

    def beats_best(self, value: float) -> bool:
        return value > -np.inf if self.best is None else value > self.best_value + _GAP * abs(self.best_value)

    def must_stop(self) -> bool:
        deadline = self._deadline.for_a_first_answer if self.best is None else self._deadline
        return self._was_cut_short or deadline.expired

    @contextmanager
    def until_time_is_up(self) -> Iterator[None]:
        try:
            yield
        except SolverFailure as error:
            if self.best is None or not (isinstance(error, OutOfTime) or self._deadline.expired):
                raise
            self._was_cut_short = True

    def attempt(self, levels: Ints) -> float:
        if levels.tobytes() not in self.tried:
            found = self._relax(levels, levels)
            self.tried[levels.tobytes()] = found.bound
            if self.beats_best(found.value):
                self.best, self.best_value = levels, found.value
        return self.tried[levels.tobytes()]

    def polish(self, never: int) -> None:
        """Moves one group's level up or down by one, for as long as any such move does better."""
        before = None
        while self.best is not None and self.best is not before:
            before = self.best
            for group, move in itertools.product(range(len(before)), (1, -1)):
                if self.must_stop():
                    return
                moved = self.best.copy()
                moved[group] = np.clip(moved[group] + move, 0, never)
                self.attempt(moved)

    def bounded(self, lowest: Ints, highest: Ints, parent: Node[_Ranges] | None = None) -> Node[_Ranges]:
        if np.array_equal(lowest, highest):
            return Node(_Ranges(lowest, highest, lowest), self.attempt(lowest), is_leaf=True)
        if parent is not None and self._needs_no_bound(lowest, highest, parent):
            return Node(_Ranges(lowest, highest, None), parent.bound)
        bound, nearest, _ = self._relax(lowest, highest)
        wanted = None if nearest is None else np.clip(nearest, lowest, highest)
        return Node(_Ranges(lowest, highest, wanted), bound if parent is None else min(bound, parent.bound))

    def _needs_no_bound(self, lowest: Ints, highest: Ints, parent: Node[_Ranges]) -> bool:
        """Ranges that hold the best levels will be split anyway. Their relaxation can only help to say where."""
        if self.best is None or self._changes or parent.region.wanted is not None:
            return False
        return bool(np.all((lowest <= self.best) & (self.best <= highest)))

    def _has_a_rule(self, lowest: Ints, highest: Ints) -> bool:
        """Whether some levels in these ranges have few enough changes. It narrows the ranges to those, in place."""
        return all(_tighten(low, high, self._changes) for low, high in zip(lowest, highest, strict=True))

    def split(self, node: Node[_Ranges]) -> list[Node[_Ranges]]:
        lowest, highest, wanted = node.region
        self._deadline.report(
            f"level search: {self.best_value:.6f}, at most {node.bound:.6f}, {len(self.tried):,} rules tried"
        )
        has_a_lead = wanted is not None or self._changes > 0 or self.best is None
        wanted = lowest if wanted is None else wanted
        rounded = np.array([_round(*rows, self._changes) for rows in zip(wanted, lowest, highest, strict=True)])
        group, slot, cut = _branch(lowest, highest, wanted, rounded)
        below, above = highest.copy(), lowest.copy()
        below[group, slot], above[group, slot] = cut, cut + 1
        halves = [half for half in ((above, highest.copy()), (lowest.copy(), below)) if self._has_a_rule(*half)]
        with self.until_time_is_up():
            if has_a_lead:
                self.attempt(rounded)
            self._prepare([half for half in halves if not self._needs_no_bound(*half, node)])
            return [self.bounded(*half, node) for half in halves]
        return [node]  # it stays open, with the bound that it has


def _runs(lowest: list[int], highest: list[int]) -> tuple[Ints, Ints, Ints]:
    """For each slot: the fewest changes that reach it, and the range of levels that need no more."""
    count, low, high = 0, lowest[0], highest[0]
    rows = []
    for slot_low, slot_high in zip(lowest, highest, strict=True):
        low, high = max(low, slot_low), min(high, slot_high)
        if low > high:
            count, low, high = count + 1, slot_low, slot_high
        rows.append((count, low, high))
    table = np.array(rows)
    return table[:, 0], table[:, 1], table[:, 2]


def _tighten(lowest: Ints, highest: Ints, changes: int) -> bool:
    """Narrows one group's ranges, in place, to levels on some path with few enough changes."""
    if changes == 0:
        lowest[:], highest[:] = lowest.max(), highest.min()
        return bool(lowest[0] <= highest[0])
    before, low_before, high_before = _runs(lowest.tolist(), highest.tolist())
    if before[-1] > changes:
        return False
    after, low_after, high_after = (part[::-1] for part in _runs(lowest[::-1].tolist(), highest[::-1].tolist()))
    # Leaving the cheapest range on either side costs one more change.
    spare = changes - before - after
    cases = [spare == 0, spare == 1]
    lowest[:] = np.select(cases, [np.maximum(low_before, low_after), np.minimum(low_before, low_after)], lowest)
    highest[:] = np.select(cases, [np.minimum(high_before, high_after), np.maximum(high_before, high_after)], highest)
    return True


def _round(wanted: Ints, lowest: Ints, highest: Ints, changes: int) -> Ints:
    """Levels near the wanted ones with few enough changes: cut where they must change, then where they vary."""
    cuts = [0, *(np.flatnonzero(np.diff(_runs(lowest.tolist(), highest.tolist())[0])) + 1), len(wanted)]
    while len(cuts) - 2 < changes:
        spans = [(float(np.var(wanted[a:b]) * (b - a)), a, b) for a, b in itertools.pairwise(cuts)]
        spread, first, last = max(spans)
        if spread == 0:
            break
        steps = first + 1 + np.flatnonzero(np.diff(wanted[first:last]))
        cuts = sorted([*cuts, int(steps[len(steps) // 2])])
    levels = np.empty_like(wanted)
    for first, last in itertools.pairwise(cuts):
        span = slice(first, last)
        levels[span] = np.clip(int(np.median(wanted[span])), lowest[span].max(), highest[span].min())
    return levels


def _branch(lowest: Ints, highest: Ints, wanted: Ints, rounded: Ints) -> tuple[int, int, int]:
    """Splits where rounding moved a level furthest, or else a wide range. High levels rarely differ in effect."""
    moved, low, high = np.abs(wanted - rounded), lowest + _SMALL_LEVEL, highest + _SMALL_LEVEL
    score = moved if moved.any() else 1 / low - 1 / high
    ties = np.flatnonzero(score == score.max())
    place = np.unravel_index(ties[len(ties) // 2], score.shape)
    cut = (wanted + rounded) // 2 if moved.any() else np.sqrt(low * high).astype(np.int64) - _SMALL_LEVEL
    return int(place[0]), int(place[1]), int(cut[place])
