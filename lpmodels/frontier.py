"""The exact trade-off between an MDP's objective and one other expected total."""

import heapq
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dp.deadline import Deadline
from dp.errors import OutOfTime

# A point counts as a breakpoint if it lies above its neighbours' chord by this share of the objective.
RESOLUTION = 1e-9


@dataclass(frozen=True, order=True)
class Point:
    """One policy's measure and objective."""

    measure: float
    objective: float


@dataclass(frozen=True)
class Curve:
    """The breakpoints of a frontier. It is not ``finished`` if time ran out."""

    points: tuple[Point, ...]  # from the best objective to the highest measure; linear in between
    finished: bool  # False: time ran out, so the true curve may lie above these points' chords


def trace_frontier(best: Callable[[float, float], Point], measure_size: float, deadline: Deadline) -> Curve:
    """The best objective for each minimum on a measure whose values are of about ``measure_size``.

    ``best(a, b)`` maximises a * objective + b * measure. The curve is concave and piecewise linear, so
    pricing the measure at a chord's slope either finds a point above the chord or proves that there is none.

    The chord over the widest range of the measure goes first, so a curve that is cut short has its points spread out.
    """
    left, right = best(1.0, 0.0), best(0.0, 1.0)
    height = RESOLUTION * max(abs(left.objective), abs(right.objective), 1e-300)
    width = 1e-13 * max(abs(left.measure), abs(right.measure), measure_size)
    points, chords = [left, right], [(0.0, left, right)]
    while chords and not deadline.expired:
        _, low, high = heapq.heappop(chords)
        if high.measure - low.measure <= width or low.objective - high.objective <= height:
            continue
        price = (low.objective - high.objective) / (high.measure - low.measure)
        try:
            found = best(1.0, price)
        except OutOfTime:
            return Curve(_corners(points, width, height), False)
        above = found.objective - low.objective + price * (found.measure - low.measure)
        if above > height + price * width:
            points.append(found)
            heapq.heappush(chords, (low.measure - found.measure, low, found))
            heapq.heappush(chords, (found.measure - high.measure, found, high))
            deadline.report(f"frontier: {len(points)} breakpoints")
    return Curve(_corners(points, width, height), not chords)


def _corners(points: list[Point], width: float, height: float) -> tuple[Point, ...]:
    """Drops dominated points, and those that ties put in the middle of a straight piece."""
    kept: list[Point] = []
    for point in sorted(points):
        if kept and point.measure - kept[-1].measure <= width and point.objective <= kept[-1].objective:
            continue
        while kept and point.objective >= kept[-1].objective - height:
            kept.pop()
        while len(kept) > 1:
            before, middle = kept[-2:]
            chord = np.interp(middle.measure, [before.measure, point.measure], [before.objective, point.objective])
            if middle.objective - chord > height / 100:
                break
            kept.pop()
        kept.append(point)
    return tuple(kept)
