"""A growing set of integer state vectors, numbered in the order in which they were found."""

import math

import numpy as np

from dp.arrays import Ints
from dp.errors import InputError, TooLarge


class StateSet:
    """Numbers states as they are found. With ``may_owe`` the stock can be negative, as in an opening state."""

    def __init__(self, width: int, may_owe: bool = False):
        self._lowest = np.zeros(width, dtype=np.int64)
        if may_owe:
            self._lowest[0] = np.iinfo(np.int64).min
        self.states: Ints = np.zeros((0, width), dtype=np.int64)
        self._radix = np.ones(width, dtype=np.int64)
        self._sorted_keys: Ints = np.zeros(0, dtype=np.int64)
        self._numbers: Ints = np.zeros(0, dtype=np.int64)

    def __len__(self) -> int:
        return len(self.states)

    def _keys(self, states: Ints) -> Ints:
        keys: Ints = states[:, 0].astype(np.int64)
        for column in range(1, len(self._radix)):
            keys = keys * self._radix[column] + states[:, column]
        return keys

    def _look_up(self, keys: Ints) -> Ints:
        if not len(self):
            return np.full(len(keys), -1)
        position = np.minimum(np.searchsorted(self._sorted_keys, keys), len(self) - 1)
        return np.where(self._sorted_keys[position] == keys, self._numbers[position], -1)

    def find(self, states: Ints) -> Ints:
        """Each state's number, or -1."""
        inside = ((states >= self._lowest) & (states < self._radix)).all(axis=1)
        return np.where(inside, self._look_up(self._keys(states)), -1)

    def add(self, states: Ints) -> Ints:
        """Each state's number, numbering the new ones in sorted order."""
        if states.min(initial=0) < 0 and (states < self._lowest).any():
            raise InputError("dynamics: an allowed action leads to negative stock or promises")
        needed = states.max(axis=0, initial=0) + 1
        if (needed > self._radix).any():
            self._radix = np.maximum(self._radix, needed)
            if math.prod(self._radix.tolist()) >= 2**62:
                raise TooLarge("lead_time: too many combinations of promises; shorten the longest lead time")
            # A change of radix keeps the keys' order.
            self._sorted_keys = self._keys(self.states[self._numbers])
        keys = self._keys(states)
        numbers = self._look_up(keys)
        missing = np.flatnonzero(numbers < 0)
        if missing.size:
            new_keys, first, rank = np.unique(keys[missing], return_index=True, return_inverse=True)
            numbers[missing] = len(self) + rank
            position = np.searchsorted(self._sorted_keys, new_keys)
            self._sorted_keys = np.insert(self._sorted_keys, position, new_keys)
            self._numbers = np.insert(self._numbers, position, len(self) + np.arange(len(new_keys)))
            self.states = np.concatenate([self.states, states[missing[first]]])
        return numbers


class RowIndex:
    """Finds states in an array of distinct ones."""

    def __init__(self, states: Ints):
        self._known = StateSet(states.shape[1], may_owe=True)
        self._rows: Ints = np.append(np.argsort(self._known.add(states)), -1)

    def find(self, states: Ints) -> Ints:
        """Each state's row, or -1."""
        return self._rows[self._known.find(states)]


def find_by_surplus(listed: StateSet | RowIndex, position: Ints) -> tuple[Ints, Ints]:
    """For orders that are listed by stock less promises: each position's row, and the units owed on top of its order.

    A shortfall orders as a surplus of 0 does, unless it is the opening state's, which has a row of its own.
    """
    stock = np.where(listed.find(position)[:, None] >= 0, position, np.maximum(0, position))
    return listed.find(stock), stock - position
