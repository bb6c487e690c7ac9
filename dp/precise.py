"""Values without a discount, kept precise enough to see a chance of 1e-12.

The usual residual r + P v - v subtracts large values from each other, and so loses whatever is rare. Written as

    r + sum over targets t of p(t) * (v(t) - v(s))

it is exactly 0 where the values are equal, and accurate beside its own terms elsewhere. That needs accurate
differences, so each value is held as the sum of two floats.
"""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Bools, Floats, Ints, Sparse, owners_of

# A residual below this share of its own terms is their rounding.
ROUNDING = 4e-15
# What a correction leaves of a number is taken for 0 below these shares: of its own correction, and of the largest.
_CANCELLED, _SPILLED = 1e-10, 1e-14
_UNDERFLOW = 1e-290


@dataclass(frozen=True, eq=False)
class Precise:
    """Numbers ``high + low``, where ``high`` is the nearest float."""

    high: Floats
    low: Floats

    @staticmethod
    def of(values: Floats, remainders: Floats | None = None) -> "Precise":
        return Precise(values, np.zeros(len(values)) if remainders is None else remainders)

    def plus(self, correction: Floats) -> "Precise":
        """Knuth's two-sum. Traces are dropped, or a value of 0 would only be approached for ever.

        A trace that was real comes back with a later, smaller correction.
        """
        size = np.abs(correction)
        trace = np.where(size > 0, _CANCELLED * size + _SPILLED * size.max(initial=0.0), 0.0)
        added = self.low + correction
        added[np.abs(added) <= trace] = 0.0
        high = self.high + added
        taken = high - self.high
        low = (self.high - (high - taken)) + (added - taken)
        is_left = np.abs(high) > trace
        return Precise(high * is_left, low * is_left)


class Steps:
    """Rows of transition probabilities, each out of the state ``origin``.

    A row that sums to 1 only up to rounding stays where it is with the rest. ``ending`` is each row's chance that the
    process ends. States that do not ``last`` are a side ledger: its value is added to that of the true target.
    """

    def __init__(self, moves: Sparse, origin: Ints, lasts: Bools, ending: Floats | float = 0.0):
        self._moves, self._origin, self._row = moves, origin, owners_of(moves.indptr)
        self._source = origin[self._row]
        self._replaces_source = lasts[moves.indices]
        self._ending = np.where(lasts[origin], ending, 1.0)

    def change(self, values: Precise, strictly: bool = False) -> tuple[Floats, Floats]:
        """Per row: the expected change of the values in one step, and the size of its terms.

        Two floats cannot hold a difference below 1e-32 of a value either. Unless it is asked ``strictly``, the size
        allows for that.
        """
        target, source, chance = self._moves.indices, self._source, self._moves.data
        differences = values.high[target] - values.high[source] * self._replaces_source
        differences += values.low[target] - values.low[source] * self._replaces_source
        sizes = np.abs(differences)
        if not strictly:
            sizes += np.where(sizes > 0, np.abs(values.low[target]) / 4, 0.0)
        given_up = self._ending * values.high[self._origin]
        return self._summed(chance * differences) - given_up, self._summed(chance * sizes) + np.abs(given_up)

    def underflows(self, values: Precise) -> Bools:
        """Per row: whether a difference of values, times its chance, is too small for a float to hold."""
        target, source = self._moves.indices, self._source
        differences = values.high[target] - values.high[source] + (values.low[target] - values.low[source])
        is_lost = (differences != 0) & (self._moves.data > 0) & (np.abs(differences) * self._moves.data < _UNDERFLOW)
        return self._summed(1.0 * is_lost) > 0

    def _summed(self, per_entry: Floats) -> Floats:
        return np.bincount(self._row, per_entry, len(self._origin)).astype(np.float64, copy=False)
