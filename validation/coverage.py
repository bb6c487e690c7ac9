"""Whether the leaves of a branch-and-bound search cover its whole range, each point once.

Every point gets a pseudo-random weight whose total over a box is cheap to compute. A dropped or a doubled
branch then shows as a difference between the leaves' total and the range's.
"""

import math
import random
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from lpmodels.side import Leaf
from validation.certificate import Check

_PRIME = 2**61 - 1
_CELLS_AT_ONCE = 200_000


def _check(covered: bool) -> Check:
    return Check("search_coverage", float(not covered), 0.0, "" if covered else "a branch that was never bounded")


def boxes_cover(lowest: Any, highest: Any, leaves: Sequence[Leaf]) -> Check:
    """For boxes of whole numbers, whose ends may be infinite."""
    lots = random.Random(0)

    @cache
    def total_below(axis: int, edge: float) -> int:
        return lots.randrange(_PRIME)

    def weight(low: Any, high: Any) -> int:
        total = 1
        for axis, (first, last) in enumerate(zip(np.ceil(low).tolist(), np.floor(high).tolist(), strict=True)):
            total = total * (total_below(axis, last + 1) - total_below(axis, first)) % _PRIME
        return total

    return _check(sum(weight(leaf.lowest, leaf.highest) for leaf in leaves) % _PRIME == weight(lowest, highest))


def level_rules_cover(shape: tuple[int, int], never: int, changes: int, leaves: Sequence[Leaf]) -> Check:
    """For the rules whose levels, from 0 to ``never``, change at most ``changes`` times per group."""
    if changes == 0:
        static = [Leaf(leaf.lowest.max(axis=1), leaf.highest.min(axis=1), leaf.bound) for leaf in leaves]
        return boxes_cover([0] * shape[0], [never] * shape[0], static)
    changes = min(changes, shape[1] - 1)
    # Odd, so that no product of them is 0 in arithmetic that wraps round at 2^64.
    weights = np.random.default_rng(0).integers(0, 2**64, (*shape, never + 1), dtype=np.uint64) | np.uint64(1)
    whole = Leaf(np.zeros(shape, dtype=int), np.full(shape, never), math.inf)
    step = max(1, _CELLS_AT_ONCE // ((changes + 1) * (never + 1)))
    parts = (_rule_weight(leaves[first : first + step], weights, changes) for first in range(0, len(leaves), step))
    return _check(sum(parts) % 2**64 == _rule_weight([whole], weights, changes))


def _rule_weight(leaves: Sequence[Leaf], weights: Any, changes: int) -> int:
    """The total over the leaves' rules. A rule weighs the product of its levels' weights where they begin."""
    lowest, highest = np.array([leaf.lowest for leaf in leaves]), np.array([leaf.highest for leaf in leaves])
    levels, totals = np.arange(weights.shape[2]), np.ones(len(leaves), dtype=np.uint64)
    for group, by_slot in enumerate(weights):
        # Per leaf, changes so far and present level: the weight of the rules up to this slot.
        so_far = np.zeros((len(leaves), changes + 1, len(levels)), dtype=np.uint64)
        so_far[:, 0] = by_slot[0]
        for slot, starting in enumerate(by_slot):
            if slot:
                from_others = so_far[:, :-1].sum(axis=2, keepdims=True) - so_far[:, :-1]
                so_far[:, 1:] += from_others * starting
            inside = (levels >= lowest[:, group, slot, None]) & (levels <= highest[:, group, slot, None])
            so_far *= inside[:, None, :]
        totals *= so_far.sum(axis=(1, 2))
    return sum(totals.tolist()) % 2**64
