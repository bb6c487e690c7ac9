"""A growing set of integer state vectors, numbered in the order in which they were found."""

import math

import numpy as np

from dp.arrays import Ints
from dp.errors import InputError, TooLarge


class StateSet:
    def __init__(self, width: int):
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
        inside = ((states >= 0) & (states < self._radix)).all(axis=1)
        return np.where(inside, self._look_up(self._keys(states)), -1)

    def add(self, states: Ints) -> Ints:
        """Each state's number, numbering the new ones in sorted order."""
        if states.min(initial=0) < 0:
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
        self._known = StateSet(states.shape[1])
        self._rows: Ints = np.append(np.argsort(self._known.add(states)), -1)

    def find(self, states: Ints) -> Ints:
        """Each state's row, or -1."""
        return self._rows[self._known.find(states)]
