"""The best threshold levels by branch and bound, for models where the MILP is too slow."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dp.arrays import Ints
from dp.budget import Budget
from lpmodels.branching import Node, best_first
from lpmodels.highs import SolverFailure
from lpmodels.side import Leaf
from lpmodels.thresholds import BestLevels

# Given the lowest and highest levels: the optimum when every decision between them is free (-inf if
# infeasible), and the levels that come nearest to that optimum's decisions.
Relaxation = Callable[[Ints, Ints], tuple[float, Ints]]

_GAP = 1e-10
_SMALL_LEVEL = 8


class _Ranges(NamedTuple):
    """A node of the search. Each table is (groups, slots)."""

    lowest: Ints
    highest: Ints
    wanted: Ints  # the levels nearest to the relaxation's decisions


def best_levels_by_search(
    relax: Relaxation, shape: tuple[int, int], never: int, changes: int, budget: Budget
) -> BestLevels:
    """Levels from 0 to ``never`` that change at most ``changes`` times per group.

    A node is a range of levels for each slot. Freeing the decisions inside the ranges bounds all the
    node's rules with one DP solve. If no levels meet the constraints, the objective is -inf.
    """
    best_value = -np.inf
    best: Ints | None = None
    tried: dict[bytes, float] = {}

    def beats_best(value: float) -> bool:
        return value > -np.inf if best is None else value > best_value + _GAP * abs(best_value)

    def attempt(levels: Ints) -> float:
        nonlocal best, best_value
        if levels.tobytes() not in tried:
            value = tried[levels.tobytes()] = relax(levels, levels)[0]
            if beats_best(value):
                best, best_value = levels, value
        return tried[levels.tobytes()]

    def bounded(lowest: Ints, highest: Ints) -> list[Node[_Ranges]]:
        """The node for these ranges; none if no rule in them has few enough changes."""
        if not all(_tighten(low, high, changes) for low, high in zip(lowest, highest, strict=True)):
            return []
        if np.array_equal(lowest, highest):
            return [Node(_Ranges(lowest, highest, lowest), attempt(lowest), is_leaf=True)]
        bound, wanted = relax(lowest, highest)
        return [Node(_Ranges(lowest, highest, np.clip(wanted, lowest, highest)), bound)]

    def split(node: Node[_Ranges]) -> list[Node[_Ranges]]:
        lowest, highest, wanted = node.region
        budget.report(f"level search: {best_value:.6f}, at most {node.bound:.6f}, {len(tried):,} rules tried")
        rounded = np.array([_round(*rows, changes) for rows in zip(wanted, lowest, highest, strict=True)])
        attempt(rounded)
        group, slot, cut = _branch(lowest, highest, wanted, rounded)
        below, above = highest.copy(), lowest.copy()
        below[group, slot], above[group, slot] = cut, cut + 1
        return bounded(above, highest.copy()) + bounded(lowest.copy(), below)

    zeros = np.zeros(shape, dtype=np.int64)
    attempt(zeros)
    roots = bounded(zeros.copy(), zeros + never)
    tree = best_first(roots, split, lambda bound: not beats_best(bound), lambda: budget.expired)
    leaves = tuple(Leaf(ranges.lowest, ranges.highest, bound) for ranges, bound, _ in tree.leaves)
    if best is None:
        if tree.is_finished:
            return BestLevels(zeros, -np.inf, -np.inf, True, "branch and bound", leaves)
        raise SolverFailure("the time limit was reached before any levels met the constraints")
    bound = max([best_value, *(leaf.bound for leaf in leaves)])
    method = f"branch and bound with DP bounds (nodes: {tree.splits:,})"
    return BestLevels(best, best_value, bound, tree.is_finished, method, leaves)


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
