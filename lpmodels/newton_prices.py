"""A quadratic model of the Lagrangian bound, whose Newton steps move the prices of many rows at once.

With a row for each cycle, a row's activity answers mostly to its own price. So the model starts from a diagonal
curvature, with one secant for each row, and BFGS updates then add what the points show of the rows' effect on each
other. That finds the prices of a smooth bound in about ten rounds, however many rows there are. It knows nothing of
kinks. Nothing here need be exact: it only chooses the prices to try.

Prices are magnitudes here, and a row's *violation* is positive where its price is too low. A service level responds to
the ratio of two prices, so the unknowns are *steps*: log((floor + price) / (floor + the best price so far)).
"""

import math

import numpy as np

from dp.arrays import Floats

_FLOOR = 0.3  # of the rows' mean price: below that, differences count and no longer ratios
_LONGEST_STEP = math.log(4)
_LEAST_SHARE = 0.2  # a measured curvature counts for at least this share of the expected one


class NewtonModel:
    """``tried`` and ``violations`` are (points, rows), and the point ``best`` gave the lowest bound.

    ``unit`` is each row's natural size. Some price must be positive at the best point, or else at the last.
    """

    def __init__(self, tried: Floats, violations: Floats, best: int, unit: Floats):
        in_money = unit * (tried[best] if tried[best].any() else tried[-1])
        self._floor: Floats = _FLOOR * in_money[in_money > 0].mean() / unit
        self.size: Floats = self._floor + tried[best]

        steps = np.log((self._floor + tried) / self.size)
        relief = (violations[best] - violations) * self.size  # about curvature @ step
        distance = np.linalg.norm(steps, axis=1)
        far_to_near = [point for point in np.argsort(-distance) if distance[point] > 0]
        if not far_to_near:
            raise np.linalg.LinAlgError("no price has moved")
        steps, relief = steps[far_to_near], relief[far_to_near]
        self._curvature = np.diag(_own_curvatures(steps, relief, self.size * unit))
        for step, its_relief in zip(steps, relief, strict=True):
            self._curvature = _bfgs_update(self._curvature, step, its_relief)

        pull = violations[best] * self.size
        self._step = np.minimum(self._newton_step(pull), _LONGEST_STEP)
        self.saving = float(pull @ self._step) - self._rise(self._step)  # by so much should the step lower the bound

    def _rise(self, step: Floats) -> float:
        return float(step @ self._curvature @ step) / 2

    def _newton_step(self, pull: Floats) -> Floats:
        """Minimises ``rise(step) - pull @ step`` with no price below 0, as a non-negative least squares problem."""
        from scipy.optimize import nnls

        to_zero = np.log(self._floor / self.size)
        root = np.linalg.cholesky(self._curvature).T
        above_zero: Floats = nnls(root, np.linalg.solve(root.T, pull) - root @ to_zero)[0]
        return to_zero + above_zero

    def lowest_point(self, overshoot: float = 0.0) -> Floats:
        """The prices that minimise the model. Each is higher by the share ``overshoot`` of its step."""
        prices = self.size * np.exp(self._step + overshoot * np.abs(self._step)) - self._floor
        # A slack row's price must be 0, and not merely tiny.
        return np.where(prices < 1e-9 * self.size, 0.0, prices)

    def step_towards(self, target: Floats, rise: float) -> Floats:
        """Prices on the way from the lowest point to the target, where the bound has risen by ``rise``."""
        lowest = self.lowest_point()
        move = target - lowest
        whole_rise = self._rise(move / self.size)
        return target if whole_rise <= rise else lowest + move * math.sqrt(rise / whole_rise)


def _own_curvatures(steps: Floats, relief: Floats, in_money: Floats) -> Floats:
    """For each row, the least-squares secant of its relief over its own step. Every point weighs the same.

    A row that has hardly moved shows mostly the others' effect. So it is taken to be about as elastic as they are.
    """
    weights = 1 / np.sum(steps**2, axis=1)
    moved = weights @ steps**2
    secants = np.divide(weights @ (steps * relief), moved, out=np.zeros(len(moved)), where=moved > 0)
    elasticity = secants / in_money
    if not (elasticity > 0).any():
        raise np.linalg.LinAlgError("no row has answered to its price")
    typical = np.median(elasticity[elasticity > 0])
    curvatures: Floats = in_money * np.where(elasticity > 0, np.maximum(elasticity, _LEAST_SHARE * typical), typical)
    return curvatures


def _bfgs_update(curvature: Floats, step: Floats, relief: Floats) -> Floats:
    """The nearest curvature that explains the relief. Powell's damping keeps it positive definite."""
    expected = curvature @ step
    expected_rise, rise = step @ expected, step @ relief
    if rise < _LEAST_SHARE * expected_rise:
        believed = (1 - _LEAST_SHARE) * expected_rise / (expected_rise - rise)
        relief = believed * relief + (1 - believed) * expected
    updated: Floats = curvature - np.outer(expected, expected) / expected_rise
    updated += np.outer(relief, relief) / (step @ relief)
    return updated
