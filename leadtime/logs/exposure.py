"""How much of each cycle a log has seen: not what lies outside it, nor the days on which all was closed."""

from collections import deque

import numpy as np

from dp.arrays import Bools, Floats, Ints

_CYCLES_COMPARED, _FEWEST_COMPARED = 12, 3
_BUSY = 10  # rows, in a cycle or a part of it. Below that, none may well be chance


def parts_of(positions: Floats, parts: int) -> Ints:
    return np.minimum((positions % 1 * parts).astype(np.int64), parts - 1)


def covered(first: float, end: float, parts: int) -> Floats:
    """(cycles, parts): the share of each part that lies between two positions."""
    starts = np.arange(max(1, int(np.ceil(end - 1e-9))) * parts, dtype=float).reshape(-1, parts)
    shares: Floats = np.clip(end * parts - starts, 0, 1) - np.clip(first * parts - starts, 0, 1)
    return shares


def closed_parts(rows: Floats, cover: Floats) -> Bools:
    """The parts in which the whole log has no row, though that part is always busy. Only earlier cycles count."""
    is_closed = np.zeros(rows.shape, dtype=bool)
    for part in np.flatnonzero(rows.max(axis=0) >= _BUSY):
        recent: deque[float] = deque(maxlen=_CYCLES_COMPARED)
        for cycle in np.flatnonzero(cover[:, part] > 0.5).tolist():
            count = rows[cycle, part]
            if not count and _is_always_busy(recent):
                is_closed[cycle, part] = True
            else:
                recent.append(count)
    return is_closed


def closed_cycles(rows: Floats, cover: Floats) -> Bools:
    """Likewise for whole cycles, which shows a closing where single days are too quiet to."""
    return closed_parts(rows.sum(axis=1, keepdims=True), cover.min(axis=1, keepdims=True))[:, 0]


def _is_always_busy(counts: deque[float]) -> bool:
    if len(counts) < _FEWEST_COMPARED or sum(counts) < _BUSY * len(counts):
        return False
    return bool(np.mean(counts) > 2 * np.std(counts, ddof=1))


def exposure_by_cycle(rows: Floats, seen: Floats) -> Floats:
    """The share of a full cycle's demand that each cycle could show, by the shape that the cycles had until then."""
    seen_so_far = np.cumsum(seen, axis=0)
    usual = np.cumsum(rows, axis=0) / np.maximum(seen_so_far, 1e-12)
    on_average = usual.sum(axis=1, keepdims=True) / np.maximum(1, np.count_nonzero(seen_so_far, axis=1, keepdims=True))
    usual = np.where(seen_so_far > 0, usual, on_average) + 1e-9
    exposure: Floats = np.sum(usual * seen, axis=1) / usual.sum(axis=1)
    return exposure
