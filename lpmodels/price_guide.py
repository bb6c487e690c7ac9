"""Chooses the prices that column generation tries next.

The master LP's own prices jump about, since it takes the Lagrangian bound for a few flat facets. Two models of the
bound do better. With many rows, Newton steps (newton_prices.py) lead for as long as they make progress. With few rows,
or where kinks have stalled those steps, bent planes (bent_planes.py) lead.
"""

import math

import numpy as np

from dp.arrays import Floats
from lpmodels.bent_planes import BentPlanes, Planes
from lpmodels.master import Column
from lpmodels.newton_prices import NewtonModel
from lpmodels.side import Side

_OVERSHOOT = 0.1  # of a step, while the rows are unmet: a mixture needs policies on both sides of their bounds

_FLOOR = 0.3  # below this share of a price, differences count and no longer ratios
# A step is at most so many times the span of the prices tried, and so many times the price's size.
_GROWTH, _MOST_REACH = 6.0, 4.0
_SETTLED = 0.1  # a saving below this share of the tolerance is not worth a pricing

_MANY_ROWS = 5
_NEWTON_PATIENCE = 3  # rounds in which the gap has not halved, unless the bound is still falling
_NEWTON_SETTLED = 0.5  # as _SETTLED
_SHARE_OF_THE_GAP = 0.1  # after a step that failed, another is tried only for so much of the gap
_NUDGE = 0.05  # of a price
_TOWARDS_THE_MASTER = 0.3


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
    surely as it would without a guide. Variables that are not fixed confine the prices in ways that only the master
    knows. So Newton steps leave the rows with such variables to it. In place of the bent planes, a guess is then a
    point between the best prices so far and the master's (Wentges's smoothing).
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
        self._is_plain = abs(side.on_variables) @ ~self._is_fixed == 0  # the rows without a variable that is free
        self._takes_newton_steps = bool(np.count_nonzero(self._is_plain) >= _MANY_ROWS)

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
        stalled = self._shortfall.stalled_rounds(shortfall)
        self._takes_newton_steps &= stalled <= _NEWTON_PATIENCE
        if not self._can_guess or not direction.any():
            return None
        if self._takes_newton_steps:
            return self._newton_while_unmet(direction, tolerance)
        if stalled > self._priced_rows or not self._is_fixed.all():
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
        self._takes_newton_steps &= stalled <= _NEWTON_PATIENCE or self._best >= len(self._tried) - 2
        if not self._can_guess or is_masters_turn:
            return None
        if self._takes_newton_steps:
            return self._newton_while_open(gap, masters, tolerance)
        if not self._is_fixed.all():
            return self._smoothed(masters)
        if not self._centre.any():
            return None
        model = self._model(np.where(masters != 0, np.abs(masters), self._scale))
        prices = self._lowest_point(model)
        if model.saving_at(prices) <= _SETTLED * tolerance:
            # The bound is as low as it gets. The mixture lacks a policy from close by, on the master's side.
            prices = model.step_towards(masters, tolerance)
        return self._if_untried(prices)

    def _smoothed(self, masters: Floats) -> Floats | None:
        if len(self._side.names) < _MANY_ROWS or not math.isfinite(self._bounds[self._best]):
            return None
        return self._if_untried(self._centre + _TOWARDS_THE_MASTER * (masters - self._centre))

    def _newton_while_unmet(self, direction: Floats, tolerance: float) -> Floats | None:
        direction, centre = np.where(self._is_plain, direction, 0.0), self._centre
        if not direction.any():
            return None
        if len(self._tried) == 1 and centre[self._is_plain].any():
            return self._nudged_start(centre)
        if len(self._tried) == 1:
            return centre + np.sign(direction) * self._scale / np.count_nonzero(self._is_plain)
        if (model := self._newton_model()) is None:
            return None
        if model.saving > _NEWTON_SETTLED * tolerance:
            return self._with_plain_rows_at(model.lowest_point(_OVERSHOOT), centre)
        far_off = centre + direction / np.abs(direction[self._is_plain] / model.size).max()
        return self._with_plain_rows_at(model.step_towards(self._magnitudes(far_off), tolerance), centre)

    def _newton_while_open(self, gap: float, masters: Floats, tolerance: float) -> Floats | None:
        if len(self._tried) == 1 and self._centre[self._is_plain].any():
            return self._nudged_start(masters)
        if (model := self._newton_model()) is None:
            return None
        last_step_helped = self._best == len(self._tried) - 1
        worth_a_pricing = tolerance if last_step_helped else max(tolerance, _SHARE_OF_THE_GAP * gap)
        if model.saving > _NEWTON_SETTLED * worth_a_pricing:
            return self._with_plain_rows_at(model.lowest_point(), masters)
        # The bound is as low as it gets. The mixture lacks a policy from close by, on the master's side.
        return self._with_plain_rows_at(model.step_towards(self._magnitudes(masters), tolerance), masters)

    def _nudged_start(self, others: Floats) -> Floats | None:
        """A given start, with each price moved a little the way that its row asks. That shows how the rows answer."""
        start, unit = self._magnitudes(self._centre), self._side.unit[self._is_plain]
        violation = (self._signs() * self._excess()[0])[self._is_plain]
        nudge = _NUDGE * np.sign(violation) * (start + np.mean(start * unit) / unit)
        return self._with_plain_rows_at(np.maximum(0.0, start + nudge), others)

    def _newton_model(self) -> NewtonModel | None:
        """The model of the plain rows; None while the points show no curvature."""
        tried, violations = self._magnitudes(np.array(self._tried)), (self._signs() * self._excess())[:, self._is_plain]
        if not (tried[self._best].any() or tried[-1].any()):
            return None
        try:
            return NewtonModel(tried, violations, self._best, self._side.unit[self._is_plain])
        except (np.linalg.LinAlgError, RuntimeError):  # the latter is how nnls gives up
            return None

    def _magnitudes(self, prices: Floats) -> Floats:
        """The plain rows' prices as the Newton model takes them."""
        return np.maximum(0.0, self._signs() * prices)[..., self._is_plain]

    def _with_plain_rows_at(self, magnitudes: Floats, others: Floats) -> Floats | None:
        prices = others.copy()
        prices[self._is_plain] = self._signs()[self._is_plain] * magnitudes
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
        return not self._is_on_a_facet and bool(np.all(self._scale > 0))

    def _if_untried(self, prices: Floats) -> Floats | None:
        prices = self._side.usable(prices)
        return None if any(np.array_equal(prices, tried) for tried in self._tried) else prices

    def _signs(self) -> Floats:
        """1 for a row that is priced at its maximum, and -1 at its minimum. Without a price, the tighter one counts."""
        side, activity = self._side, self._activities[self._best]
        tighter = np.where(side.upper - activity < activity - side.lower, 1.0, -1.0)
        return np.where(self._centre != 0, np.sign(self._centre), tighter)

    def _excess(self) -> Floats:
        """(policies, rows): the activity less the bound at which the row is priced."""
        ends = np.where(self._signs() > 0, self._side.upper, self._side.lower)
        return np.where(np.isfinite(ends), np.array(self._activities) - ends, 0.0)

    def _model(self, expected: Floats) -> BentPlanes:
        """The bent planes so far. ``expected`` is the magnitude of the price for rows that have none yet."""
        planes = Planes(np.array(self._gains), self._excess())
        floor = _FLOOR * np.where(self._centre != 0, np.abs(self._centre), expected)
        return BentPlanes(planes, np.array(self._tried), self._best, floor)

    def _lowest_point(self, model: BentPlanes) -> Floats:
        """The model is trusted only some way past the prices tried. So a given start is first searched closely."""
        reach = min(_GROWTH * model.span, _MOST_REACH) * model.size
        is_positive = self._signs() > 0
        lower = np.maximum(model.centre - reach, np.where(is_positive, 0.0, -np.inf))
        upper = np.minimum(model.centre + reach, np.where(is_positive, np.inf, 0.0))
        return model.lowest_point(self._side.usable(lower), self._side.usable(upper))
