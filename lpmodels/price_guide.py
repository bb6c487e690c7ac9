"""Chooses the prices that column generation tries, by a curved model of the Lagrangian bound.

Each policy gives a plane below the bound, which touches it at the prices where the policy was found. The master LP
knows only these planes, so it takes the bound for a few flat facets, and its prices jump about. A large model's bound
is curved, with a kink wherever a weighty decision flips. So here each plane is bent upwards around its own prices:

model(p) = max over policies i of gain[i] - excess[i] @ p + bend[i] * step(i, p) @ curvature @ step(i, p) / 2

The curvature is the largest that the points near the best one allow. Where the bound is smooth, the model's lowest
point is thus a damped Newton step, and where it is piecewise linear, the master's prices. Nothing here need be exact:
it only chooses the prices to try.
"""

import math
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats
from lpmodels.master import Column
from lpmodels.side import Side

# The share that is used of the curvature that the points allow.
# Too little only overshoots, but too much makes the search crawl.
_BEND = 0.5
_UNSEEN_CURVATURE = 0.3  # in new directions: of one that would undo the largest excess within the span tried
_LEAST_SPAN = 0.003
_ELLIPSOID_ROUNDS = 40
_ROUNDING = 1e-14  # of a bound, relative to it

_FLOOR = 0.3  # below this share of a price, differences count and no longer ratios
# A step is at most so many times the span of the prices tried, and so many times the price's size.
_GROWTH, _MOST_REACH = 6.0, 4.0
_OVERSHOOT = 0.1  # of a step, while the rows are unmet: a mixture needs policies on both sides of their bounds
_SETTLED = 0.1  # a saving below this share of the tolerance is not worth a pricing


@dataclass(frozen=True, eq=False)
class Planes:
    """At prices p, policy i earns ``gain[i] - excess[i] @ p``."""

    gain: Floats
    excess: Floats  # (policies, rows): the activity less the row's bound

    def at(self, prices: Floats) -> Floats:
        earned: Floats = self.gain - self.excess @ prices
        return earned


class PriceModel:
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


class _Progress:
    """Counts the rounds since a figure last fell to a half."""

    def __init__(self) -> None:
        self._mark, self._rounds = math.inf, 0

    def stalled_rounds(self, figure: float) -> int:
        if figure < self._mark / 2:
            self._mark, self._rounds = figure, 0
        else:
            self._rounds += 1
        return self._rounds


class PriceGuide:
    """Guesses the next prices. A guess of None leaves them to the master LP.

    Unless the shortfall or the gap keeps halving, the master gets at least every other turn, so the search ends as
    surely as it would without a guide. There are no guesses if the rows have variables that are not fixed. Those
    confine the prices in ways that only the master knows.
    """

    def __init__(self, side: Side):
        self._side = side
        self._is_fixed = side.variables.lower == side.variables.upper
        self._fixed = np.where(self._is_fixed, side.variables.lower, 0.0)
        self._tried: list[Floats] = []
        self._gains: list[float] = []
        self._activities: list[Floats] = []  # with the fixed variables
        self._bounds: list[float] = []
        self._is_on_a_facet = False
        self._shortfall, self._gap = _Progress(), _Progress()

    def record(self, prices: Floats, column: Column, bound: float, is_new: bool) -> None:
        """The column is the best policy at these prices, which give this bound."""
        # The same policy at other prices shows a flat facet, and the master finds the end of a facet at once.
        self._is_on_a_facet = not is_new and bool(self._tried)
        self._tried.append(prices)
        self._gains.append(column.gain)
        self._activities.append(column.activity + self._side.on_variables @ self._fixed)
        self._bounds.append(bound)

    def while_unmet(self, shortfall: float, direction: Floats, tolerance: float) -> Floats | None:
        """While no mixture meets the rows. ``direction`` has the master's prices for the least shortfall.

        Policies that ignore the objective would meet the rows sooner, but are of no use afterwards.
        """
        is_stalled = self._shortfall.stalled_rounds(shortfall) > self._priced_rows
        if not self._can_guess or is_stalled or not direction.any():
            return None
        if len(self._tried) == 1 and not self._centre.any():
            return np.sign(direction) * self._scale
        model = self._model(self._scale)
        prices = self._lowest_point(model)
        if model.saving_at(prices) > _SETTLED * tolerance:
            return self._side.usable(prices + _OVERSHOOT * (prices - model.centre))
        far_off = model.centre + direction / np.abs(direction / model.size).max()
        return self._if_untried(model.step_towards(far_off, tolerance))

    def while_open(self, gap: float, masters: Floats, tolerance: float) -> Floats | None:
        """While the best mixture is this gap below the bound. ``masters`` are its prices."""
        stalled = self._gap.stalled_rounds(gap)
        is_masters_turn = stalled > self._priced_rows + 1 and stalled % 2 == 1
        if not self._can_guess or is_masters_turn or not self._centre.any():
            return None
        model = self._model(np.where(masters != 0, np.abs(masters), self._scale))
        prices = self._lowest_point(model)
        if model.saving_at(prices) <= _SETTLED * tolerance:
            # The bound is as low as it gets. The mixture lacks a policy from close by, on the master's side.
            prices = model.step_towards(masters, tolerance)
        return self._if_untried(prices)

    @property
    def _best(self) -> int:
        return int(np.argmin(self._bounds))

    @property
    def _centre(self) -> Floats:
        return self._tried[self._best]

    @property
    def _priced_rows(self) -> int:
        return max(1, int(np.count_nonzero(self._centre)))

    @property
    def _scale(self) -> Floats:
        """A first idea of the prices: at these, each row weighs as much as the objective."""
        return abs(self._gains[0]) / self._side.unit

    @property
    def _can_guess(self) -> bool:
        return not self._is_on_a_facet and bool(self._is_fixed.all() and np.all(self._scale > 0))

    def _if_untried(self, prices: Floats) -> Floats | None:
        prices = self._side.usable(prices)
        return None if any(np.array_equal(prices, tried) for tried in self._tried) else prices

    def _signs(self) -> Floats:
        """1 for a row that is priced at its maximum, and -1 at its minimum. Without a price, the tighter one counts."""
        side, activity = self._side, self._activities[self._best]
        tighter = np.where(side.upper - activity < activity - side.lower, 1.0, -1.0)
        return np.where(self._centre != 0, np.sign(self._centre), tighter)

    def _model(self, expected: Floats) -> PriceModel:
        """The curved model so far. ``expected`` is the magnitude of the price for rows that have none yet."""
        ends = np.where(self._signs() > 0, self._side.upper, self._side.lower)
        excess = np.where(np.isfinite(ends), np.array(self._activities) - ends, 0.0)
        planes = Planes(np.array(self._gains), excess)
        floor = _FLOOR * np.where(self._centre != 0, np.abs(self._centre), expected)
        return PriceModel(planes, np.array(self._tried), self._best, floor)

    def _lowest_point(self, model: PriceModel) -> Floats:
        """The model is trusted only some way past the prices tried. So a given start is first searched closely."""
        reach = min(_GROWTH * model.span, _MOST_REACH) * model.size
        is_positive = self._signs() > 0
        lower = np.maximum(model.centre - reach, np.where(is_positive, 0.0, -np.inf))
        upper = np.minimum(model.centre + reach, np.where(is_positive, np.inf, 0.0))
        return model.lowest_point(self._side.usable(lower), self._side.usable(upper))
