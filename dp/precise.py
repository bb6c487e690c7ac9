"""Values without a discount, kept precise enough to see a chance of 1e-12.

The usual residual r + P v - v subtracts large values from each other, and so loses whatever is rare. Written as

    r + sum over targets t of p(t) * (v(t) - v(s))

it is exactly 0 where the values are equal, and accurate beside its own terms elsewhere. That needs accurate
differences, so each value is held as the sum of two floats.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse

# A residual below this share of its own terms is their rounding.
ROUNDING = 4e-15
# What a correction leaves of a number is taken for 0 below these shares: of its own correction, and of the largest.
_CANCELLED, _SPILLED = 1e-10, 1e-14
BETTER = 10 * ROUNDING  # an advantage counts from this share on


@dataclass(frozen=True, eq=False)
class Precise:
    """Numbers ``high + low``, where ``high`` is the nearest float."""

    high: Floats
    low: Floats

    @staticmethod
    def of(values: Floats, remainders: Floats | None = None) -> "Precise":
        return Precise(values, np.zeros(len(values)) if remainders is None else remainders)

    @staticmethod
    def sum_of(first: Floats, second: Floats) -> "Precise":
        """Knuth's two-sum, which loses nothing."""
        high = first + second
        taken = high - first
        return Precise(high, (first - (high - taken)) + (second - taken))

    def plus(self, correction: Floats) -> "Precise":
        """Adds a correction. Traces are dropped, or a value of 0 would only be approached for ever.

        A trace that was real comes back with a later, smaller correction.
        """
        size = np.abs(correction)
        trace = np.where(size > 0, _CANCELLED * size + _SPILLED * size.max(initial=0.0), 0.0)
        added = self.low + correction
        added[np.abs(added) <= trace] = 0.0
        total = Precise.sum_of(self.high, added)
        is_left = np.abs(total.high) > trace
        return Precise(total.high * is_left, total.low * is_left)

    def exactly_plus(self, correction: Floats) -> "Precise":
        return Precise.sum_of(self.high, self.low + correction)

    def __neg__(self) -> "Precise":
        return Precise(-self.high, -self.low)

    def rounded_up(self) -> Floats:
        rounded: Floats = np.nextafter(self.high, np.inf, out=self.high.copy(), where=self.low > 0)
        return rounded


class Steps:
    """Rows of transition probabilities, each out of the state ``origin``.

    A row that sums to 1 only up to rounding stays where it is with the rest. ``ending`` is each row's chance that the
    process ends. States that do not ``last`` are a side ledger: its value is added to that of the true target.
    """

    def __init__(self, moves: Sparse, origin: Ints, lasts: Bools, ending: Floats | float = 0.0):
        moves.sum_duplicates()  # scipy may sort a matrix in place later, and the arrays below must stay in step
        self._origin = origin
        self._source, self._target = np.repeat(origin, np.diff(moves.indptr)), moves.indices.astype(np.intp)
        self._to_a_ledger = np.zeros(0, dtype=np.intp) if lasts.all() else np.flatnonzero(~lasts[self._target])
        self._ending = np.where(lasts[origin], ending, 1.0)
        entries, shape = np.arange(moves.nnz, dtype=moves.indptr.dtype), (len(origin), moves.nnz)
        self._weighting = sparse.csr_array((moves.data, entries, moves.indptr), shape)

    def _differences(self, values: Floats) -> Floats:
        """Per transition, the value of its target less that of its source."""
        differences: Floats = values[self._target] - values[self._source]
        differences[self._to_a_ledger] = values[self._target[self._to_a_ledger]]
        return differences

    def change(self, values: Precise) -> tuple[Floats, Floats]:
        """Per row: the expected change of the values in one step, and the size of its terms.

        Two floats cannot hold a difference below 1e-32 of a value either. The size allows for that.
        """
        differences = self._differences(values.high) + self._differences(values.low)
        sizes = np.abs(differences)
        sizes += (sizes > 0) * np.abs(values.low[self._target]) / 4
        given_up = self._ending * values.high[self._origin]
        return self._weighting @ differences - given_up, self._weighting @ sizes + np.abs(given_up)
