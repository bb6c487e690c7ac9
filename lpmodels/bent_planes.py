"""A model of the Lagrangian bound that has both its curvature and its kinks.

Each policy gives a plane below the bound, which touches it at the prices where the policy was found. The master LP
knows only these planes, so it takes the bound for a few flat facets, and its prices jump about. A large model's bound
is curved, with a kink wherever a weighty decision flips. So here each plane is bent upwards around its own prices:

model(p) = max over policies i of gain[i] - excess[i] @ p + bend[i] * step(i, p) @ curvature @ step(i, p) / 2

The curvature is the largest that the points near the best one allow. Where the bound is smooth, the model's lowest
point is thus a damped Newton step, and where it is piecewise linear, the master's prices. Nothing here need be exact:
it only chooses the prices to try.
"""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats

# The share that is used of the curvature that the points allow.
# Too little only overshoots, but too much makes the search crawl.
_BEND = 0.5
_UNSEEN_CURVATURE = 0.3  # in new directions: of one that would undo the largest excess within the span tried
_LEAST_SPAN = 0.003
_ELLIPSOID_ROUNDS = 40
_ROUNDING = 1e-14  # of a bound, relative to it


@dataclass(frozen=True, eq=False)
class Planes:
    """At prices p, policy i earns ``gain[i] - excess[i] @ p``."""

    gain: Floats
    excess: Floats  # (policies, rows): the activity less the row's bound

    def at(self, prices: Floats) -> Floats:
        earned: Floats = self.gain - self.excess @ prices
        return earned


class BentPlanes:
    """Plane i touches the bound at ``tried[i]``, and ``tried[best]`` gave the lowest bound.

    A service level responds to the ratio of two prices rather than to their difference. So steps are measured against
    the size of a price, which is its magnitude plus its ``floor``.
    """

    def __init__(self, planes: Planes, tried: Floats, best: int, floor: Floats):
        self._planes, self._tried, self._floor = planes, tried, floor
        self.centre: Floats = tried[best]
        self.size: Floats = floor + np.abs(self.centre)
        self.span = max(_LEAST_SPAN, float(np.abs((tried - self.centre) / self.size).max()))  # of the prices tried
        self._lowest_seen = float(planes.at(self.centre)[best])

        distance = np.linalg.norm(self._steps_to(self.centre), axis=1)
        near = np.argsort(distance)[: 2 * max(1, int(np.count_nonzero(self.centre))) + 2]
        self._radius = float(np.abs((tried[near] - self.centre) / self.size).max())

        # Both by near point and plane: the step to that point, and how far the plane lies below the bound there.
        steps = np.array([self._steps_to(tried[point]) for point in near])
        room = np.array([planes.at(tried[point])[point] - planes.at(tried[point]) for point in near])
        room = np.maximum(room, _ROUNDING * np.abs(planes.gain).max())
        self._depth = float(room[:, near].max())

        # A near plane stays below a near point if step @ curvature @ step <= 2 * room.
        limits = (steps / np.sqrt(2 * room)[:, :, None])[:, near].reshape(-1, len(floor))
        unseen = _UNSEEN_CURVATURE * self.size * np.abs(planes.excess).max(axis=0) / min(self.span, 1.0)
        self._curvature = _smallest_ellipsoid(np.vstack([limits, np.diag(np.maximum(unseen, room.min()) ** -0.5)]))
        # The curvature may be less further out, so those planes are bent only as far as the near points allow.
        self._bend = _BEND / np.maximum(1.0, (self._rise(steps) / room).max(axis=0))

    def _lengths_to(self, prices: Floats) -> Floats:
        """What each step is measured against. This mean suits an excess that falls as 1 / price."""
        return np.cbrt((self._floor + np.abs(self._tried)) ** 2 * (self._floor + np.abs(prices)))

    def _steps_to(self, prices: Floats) -> Floats:
        return (prices - self._tried) / self._lengths_to(prices)

    def _rise(self, steps: Floats) -> Floats:
        rise: Floats = np.sum(steps @ self._curvature * steps, axis=-1) / 2
        return rise

    def _heights(self, prices: Floats) -> Floats:
        """The height of each bent plane at these prices, above the lowest bound seen."""
        rise: Floats = self._bend * self._rise(self._steps_to(prices))
        heights: Floats = self._planes.at(prices) - self._lowest_seen + rise
        return heights

    def _slopes(self, prices: Floats, sign: Floats) -> Floats:
        """(planes, rows): the derivatives of ``_heights``."""
        steps = self._steps_to(prices)
        step_per_price = 1 / self._lengths_to(prices) - steps * sign / (3 * (self._floor + np.abs(prices)))
        slopes: Floats = self._bend[:, None] * (steps @ self._curvature) * step_per_price - self._planes.excess
        return slopes

    def saving_at(self, prices: Floats) -> float:
        """By how much these prices should lower the bound."""
        return -float(self._heights(prices).max())

    def lowest_point(self, lower: Floats, upper: Floats) -> Floats:
        """The prices that minimise the model, within a box around the centre in which no price changes its sign."""
        from scipy.optimize import minimize

        # The unknowns are the move from the centre and the model's height, both scaled to be about 1.
        width = np.minimum(self._radius * self.size, upper - lower) if self._radius else upper - lower
        width = np.where(width > 0, width, self.size)
        depth = max(self._depth, float(np.abs(self._planes.excess * width).sum(axis=1).min()))
        sign = np.sign(lower + upper)
        height_only = np.append(np.zeros(len(width)), 1.0)

        def prices_of(unknowns: Floats) -> Floats:
            return self.centre + width * unknowns[:-1]

        def clearance(unknowns: Floats) -> Floats:
            above_planes: Floats = unknowns[-1] - self._heights(prices_of(unknowns)) / depth
            return above_planes

        def clearance_slopes(unknowns: Floats) -> Floats:
            by_move = -self._slopes(prices_of(unknowns), sign) * width / depth
            return np.column_stack([by_move, np.ones(len(by_move))])

        found = minimize(
            lambda unknowns: unknowns[-1],
            np.zeros(len(height_only)),
            jac=lambda unknowns: height_only,
            method="SLSQP",
            bounds=[*zip((lower - self.centre) / width, (upper - self.centre) / width, strict=True), (None, None)],
            constraints={"type": "ineq", "fun": clearance, "jac": clearance_slopes},
            options={"ftol": 1e-10},
        )
        prices = np.clip(prices_of(np.nan_to_num(found.x)), lower, upper)
        # A slack row's price must be 0, and not merely tiny.
        return np.where(np.abs(prices) < 1e-9 * self.size, 0.0, prices)

    def step_towards(self, target: Floats, rise: float) -> Floats:
        """Prices on the way from the centre to the target, where the curvature has raised the bound by ``rise``."""
        move = target - self.centre
        whole_rise = float(self._rise(move / self.size))
        if whole_rise <= rise:
            return target
        return self.centre + move * float(np.sqrt(rise / whole_rise))


def _smallest_ellipsoid(points: Floats) -> Floats:
    """About the largest matrix M with ``x @ M @ x <= 1`` for each of the points, which must span the space.

    This is Titterington's iteration: M is the inverse of the points' weighted scatter, and each round moves
    weight to the points that stick out most.
    """
    extent = np.abs(points).max(axis=0)
    points = points / extent
    weights = np.full(len(points), 1 / len(points))
    keeps_it_regular = 1e-13 * np.eye(len(extent))
    for _ in range(_ELLIPSOID_ROUNDS):
        shape = np.linalg.inv(points.T @ (weights[:, None] * points) + keeps_it_regular)
        reach = np.sum(points @ shape * points, axis=1)
        weights = weights * reach / (weights @ reach)
    matrix: Floats = shape / reach.max() / np.outer(extent, extent)
    return matrix
