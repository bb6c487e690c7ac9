"""Chooses the prices that column generation tries, for as long as that does better than the master's own."""

import math

import numpy as np

from dp.arrays import Floats
from lpmodels.master import Column
from lpmodels.price_model import Planes, PriceModel
from lpmodels.side import Side

_FLOOR = 0.3  # below this share of a price, differences count and no longer ratios
# A step is at most so many times the span of the prices tried, and so many times the price's size.
_GROWTH, _MOST_REACH = 6.0, 4.0
_OVERSHOOT = 0.1  # of a step, while the rows are unmet: a mixture needs policies on both sides of their bounds
_SETTLED = 0.1  # a saving below this share of the tolerance is not worth a pricing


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
    """A guess of None leaves the prices to the master. Unless the shortfall or the gap keeps halving, the master gets
    at least every other turn, so the search ends as surely as it would without a guide.

    There are no guesses if the rows have variables that are not fixed. Those confine the prices in ways that only the
    master knows.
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
        """``expected`` is the magnitude of the price for rows that have none yet."""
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
