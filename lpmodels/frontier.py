"""The exact trade-off between an MDP's objective and one other expected total."""

import heapq
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from dp.evaluation import occupancy
from dp.induction import optimise
from dp.mdp import MDP
from lpmodels.constrained import solve_constrained
from lpmodels.side import Side

# A point counts as a breakpoint if it lies above its neighbours' chord by this share of the objective.
RESOLUTION = 1e-9


@dataclass(frozen=True, order=True)
class Point:
    measure: float
    objective: float


@dataclass(frozen=True)
class Curve:
    points: tuple[Point, ...]  # from the best objective to the highest measure; linear in between
    finished: bool  # False: time ran out, so the true curve may lie above these points' chords


def trace_frontier(mdp: MDP, side: Side, measure: Floats, budget: Budget) -> Curve:
    """The best objective for each minimum on ``measure``, under the side constraints.

    The curve is concave and piecewise linear. Pricing the measure at a chord's slope either finds a
    point above the chord or proves that there is none.
    """

    def best(reward: Floats) -> Point:
        if side.is_empty:
            policy = mdp.policy_of(optimise(mdp, reward, exact_ties=True).choice)
        else:
            policy = solve_constrained(mdp, side, Budget(), reward=reward).policy
        flow = occupancy(mdp, policy)
        return Point(float(measure @ flow), float(mdp.reward @ flow))

    left, right = best(mdp.reward), best(measure)
    height = RESOLUTION * max(abs(left.objective), abs(right.objective), 1e-300)
    width = 1e-13 * max(abs(left.measure), abs(right.measure), float(np.abs(measure).max()))
    points, chords = [left, right], [(0.0, left, right)]
    while chords and not budget.expired:
        _, low, high = heapq.heappop(chords)
        if high.measure - low.measure <= width or low.objective - high.objective <= height:
            continue
        price = (low.objective - high.objective) / (high.measure - low.measure)
        found = best(mdp.reward + price * measure)
        above = found.objective - low.objective + price * (found.measure - low.measure)
        if above > height + price * width:
            points.append(found)
            heapq.heappush(chords, (-above, low, found))
            heapq.heappush(chords, (-above, found, high))
            budget.report(f"frontier: {len(points)} breakpoints")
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
