"""Recomputes a backward pass's values in any period.

The pass keeps only what each cycle's order leads to. A period's values come from checkpoints about sqrt(T) periods
apart, a *block* of periods at a time. So going through the periods in order costs at most two more passes.
"""

from concurrent.futures import Executor, Future, ThreadPoolExecutor

import numpy as np

from dp.arrays import Floats
from dp.compiled import usable_cores
from leadtime.engines.swept.backward import BackwardPass

_CELLS_TO_WORK_AHEAD = 40_000

Block = dict[int, Floats]  # by period


class PeriodValues:
    """For one caller at a time. Given an executor to ``work_ahead``, it prepares each next block in the meantime.

    That suits a walk through the periods, which keeps only one core busy.
    """

    def __init__(self, backward: BackwardPass, work_ahead: Executor | None = None):
        self._backward, self._layout, self._work_ahead = backward, backward.layout, work_ahead
        self._cycle = -1
        self._checkpoints: Block = {}
        self._block: Block = {}
        self._next: Future[Block] | None = None  # of the same cycle
        self._buffers: list[Floats] = [np.zeros((0, 0))] * 2  # for the block, and for the next

    def at(self, cycle: int, period: int) -> Floats:
        """Per cell in play, the value at the end of a period; period 0 is the order. It lasts until the next call."""
        if cycle == self._cycle and period in self._block:
            return self._block[period]
        prepared = {} if self._next is None else self._next.result()
        self._block, self._next = {}, None  # the arrays are about to be overwritten, and this may be interrupted
        if cycle != self._cycle:
            self._checkpoints, self._cycle, prepared = self._backward.checkpoints_of(cycle), cycle, {}
        if period in prepared:
            self._buffers.reverse()
            self._block = prepared
        else:
            self._block = self._block_with(period, buffer=0)
        last, is_large = max(self._block), self._layout.selling[cycle].space.size >= _CELLS_TO_WORK_AHEAD
        if self._work_ahead is not None and is_large and last < self._layout.scenario.n_periods:
            self._next = self._work_ahead.submit(self._block_with, last + 1, buffer=1)
        return self._block[period]

    def _block_with(self, period: int, buffer: int) -> Block:
        backward, cycle, stride = self._backward, self._cycle, self._backward.stride
        blocks_before = max(0, period - 1) // stride
        checkpoint = min(self._layout.scenario.n_periods, (blocks_before + 1) * stride)
        earliest = blocks_before * stride + 1 if blocks_before else 0
        cells = self._layout.selling[cycle].space.size
        if self._buffers[buffer].shape[1] < cells:
            self._buffers[buffer] = np.empty((stride, cells))
        block, gains = {checkpoint: self._checkpoints[checkpoint]}, backward.gains(cycle)
        with ThreadPoolExecutor(usable_cores()) as helpers:
            for step in range(checkpoint, earliest, -1):
                block[step - 1] = self._buffers[buffer][checkpoint - step]
                backward.step(helpers, cycle, gains, step, block[step], block[step - 1])
        return block
