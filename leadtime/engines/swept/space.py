"""The states that one cycle is swept over."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dp.arrays import Ints, owners_of, starts_of
from leadtime.engines.growth import later_sums
from leadtime.engines.state_set import RowIndex

NEVER = 2**30


class SpaceRows(NamedTuple):
    """A space for the compiled loops. Row r has the stocks ``low[r]`` to ``top``, in cells ``base[r] + stock``."""

    low: Ints
    base: Ints
    top: int


@dataclass(frozen=True, eq=False)
class Space:
    """A *row* is one value of all but the stock, with every stock from its ``low`` to ``top`` in consecutive cells.

    A row comes into play once ``in_play_after`` periods have gone. Rows are sorted by that, so the states in play
    are always the first so many.
    """

    promised: Ints  # (rows, columns after the stock)
    in_play_after: Ints
    low: Ints
    top: int
    ahead: int  # of those columns, the promises

    @cached_property
    def start(self) -> Ints:
        return starts_of(self.top + 1 - self.low)

    @cached_property
    def base(self) -> Ints:
        """Per row: the cell of a stock is this plus the stock."""
        base: Ints = self.start[:-1] - self.low
        return base

    @property
    def rows(self) -> SpaceRows:
        return SpaceRows(self.low, self.base, self.top)

    @property
    def size(self) -> int:
        return int(self.start[-1])

    def rows_after(self, elapsed: int) -> int:
        return int(np.searchsorted(self.in_play_after, elapsed, side="right"))

    def cells_after(self, elapsed: int) -> int:
        return int(self.start[self.rows_after(elapsed)])

    @cached_property
    def stock(self) -> Ints:
        """Per cell."""
        return (np.arange(self.size) - self.base[owners_of(self.start)]).astype(np.int32)

    def states(self, cells: Ints) -> Ints:
        return self.states_in(np.searchsorted(self.start, cells, side="right") - 1, self.stock[cells])

    def states_in(self, rows: Ints, stock: Ints) -> Ints:
        # By columns, which is how dynamics read them.
        states = np.empty((1 + self.promised.shape[1], len(rows)), dtype=np.int64)
        states[0], states[1:] = stock, self.promised.T[:, rows]
        return states.T

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex(np.pad(self.promised, ((0, 0), (1, 0))))

    def row_of(self, states: Ints) -> Ints:
        """-1 for promises that are not in the space."""
        without_stock = states.copy()
        without_stock[:, 0] = 0
        return self._index.find(without_stock)

    def locate(self, states: Ints) -> tuple[Ints, Ints]:
        """Each state's cell, and when it comes into play: NEVER if it is not in the space."""
        rows, stock = self.row_of(states), states[:, 0]
        inside = (rows >= 0) & (stock >= self.low[rows]) & (stock <= self.top)
        return np.where(inside, self.base[rows] + stock, 0), np.where(inside, self.in_play_after[rows], NEVER)

    def nearest(self, states: Ints, elapsed: int) -> Ints:
        """A cell in play for every state: with less stock, and then fewer promises, where it is outside."""
        moved = states.copy()
        moved[:, 1:] = np.minimum(moved[:, 1:], self.promised[: self.rows_after(elapsed)].max(axis=0))
        while (outside := ((rows := self.row_of(moved)) < 0) | (self.in_play_after[rows] > elapsed)).any():
            is_spent = outside & ~moved[:, 1 : 1 + self.ahead].any(axis=1)
            moved[outside, 1 : 1 + self.ahead] = moved[outside, 1 : 1 + self.ahead] * 7 // 8
            moved[is_spent, 1:] = self.promised[0]
        cells: Ints = self.base[rows] + np.clip(moved[:, 0], self.low[rows], self.top)
        return cells


def promises_within(bounds: Ints, elapsed: Ints) -> tuple[Ints, Ints]:
    """Every vector of promises within a cycle's bounds (knots, cycle starts), and when it comes into play."""
    promised = np.zeros((1, 0), dtype=np.int64)
    for bound in bounds[-1, ::-1].tolist():
        first = starts_of(np.maximum(0, bound + 1 - promised.sum(axis=1)))
        owner = owners_of(first)
        promised = np.column_stack([np.arange(len(owner)) - first[owner], promised[owner]])
    sums = later_sums(promised)
    knot = np.zeros(len(promised), dtype=np.int64)
    for ahead in range(sums.shape[1]):
        knot = np.maximum(knot, np.searchsorted(bounds[:, ahead], sums[:, ahead]))
    # A bound holds from just after the knot before it.
    in_play_after = np.append(0, elapsed[:-1] + 1)[knot]
    order = np.argsort(in_play_after, kind="stable")
    return promised[order], in_play_after[order]
