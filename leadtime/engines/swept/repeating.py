"""What a backward recursion can conclude from cycles that repeat.

Let T take the values at a cycle's end to those at its start. Adding a constant to the one adds it to the other, and
higher values never give lower ones. So if T has raised every value by between ``least`` and ``most``, each further
cycle does the same, apart from the discount. That brackets the optimum of infinite cycles (the bounds of Odoni for an
average, and of MacQueen for a discounted total). And once the two ends meet, the earlier cycles of a long horizon need
no sweep of their own.
"""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from dp.kernels import ROUNDING
from leadtime.engines.swept.layout import Layout
from leadtime.model.weights import Weights

_SAME_RISE = 2e-9  # as a share of the rise


class Rise(NamedTuple):
    """By how much one more cycle raises the values."""

    least: float
    most: float
    rounding: float

    @staticmethod
    def between(before: Floats, after: Floats) -> "Rise":
        change = after - before
        return Rise(float(change.min()), float(change.max()), 4 * ROUNDING * float(np.abs(after).max()))

    @property
    def middle(self) -> float:
        return (self.least + self.most) / 2

    @property
    def tolerance(self) -> float:
        return max(_SAME_RISE * abs(self.middle), self.rounding, 1e-300)

    @property
    def unevenness(self) -> float:
        """As a multiple of the tolerance: at most 1 if all values rise alike."""
        return (self.most - self.least) / self.tolerance


def for_ever(layout: Layout, first_value: float, rise: float) -> float:
    """The objective of infinite cycles, from the value of the start after one more cycle and the rise in each."""
    if layout.scenario.is_average:
        return rise
    discount = layout.scenario.discount
    return first_value + rise * discount / (1 - discount)


def even_rise(layout: Layout, weights: Weights, cycle: int, next_values: Floats, values_after: Floats) -> Rise | None:
    """If the two cycles after this one show that its values are ``next_values / discount`` plus a constant: that."""
    if not (layout.is_like_the_next(cycle) and weights.is_like_the_next(cycle)):
        return None
    is_finite = np.isfinite(next_values)
    if not np.array_equal(is_finite, np.isfinite(values_after)):
        return None
    rise = Rise.between(values_after[is_finite] / layout.scenario.discount, next_values[is_finite])
    return rise if rise.unevenness <= 1 else None
