"""The units that a Poisson number of orders ask for."""

import math
from functools import lru_cache

import numpy as np

from dp.arrays import Floats

_NO_CHANCE = 1e-19  # beside the likeliest amount: far below the rounding of any profit


@lru_cache(maxsize=64)
def pooled_sizes(rate: float, sizes: tuple[float, ...]) -> dict[int, float]:
    """The probability of each total, given that any order arrives. ``sizes`` are those of 1, 2, … units in one order.

    The orders of each size are a Poisson number of their own, so the total is built up size by size.
    """
    total = np.ones(1)
    for size, share in enumerate(sizes, start=1):
        counts = _poisson(rate * share / sum(sizes))
        with_this_size = np.zeros(len(total) + size * (len(counts) - 1))
        for count in np.flatnonzero(counts).tolist():
            with_this_size[size * count : size * count + len(total)] += counts[count] * total
        possible = np.flatnonzero(with_this_size > _NO_CHANCE * with_this_size[1:].max(initial=0))
        total = with_this_size[: possible[-1] + 1]
    total[0] = 0.0
    if not total.any():
        return {1: 1.0}
    units = np.flatnonzero(total > _NO_CHANCE * total.max())
    return dict(zip(units.tolist(), (total[units] / total[units].sum()).tolist(), strict=True))


def _poisson(mean: float) -> Floats:
    """The chances of 0, 1, 2, … Each follows from its neighbour, starting at the likeliest, so that none overflows."""
    likeliest, last = math.floor(mean), math.ceil(mean + 10 * math.sqrt(mean) + 20)
    above = np.cumprod(mean / np.arange(likeliest + 1, last + 1))
    below = np.cumprod(np.arange(likeliest, 0, -1) / max(1.0, mean))[::-1]
    weights = np.concatenate([below, [1.0], above])
    chances: Floats = np.where(weights > _NO_CHANCE * min(1.0, mean), weights, 0.0) / weights.sum()
    return chances
