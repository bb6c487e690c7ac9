"""Forecasts the orders over a lead time, and how far they may stray, by how such forecasts fared before.

The number of orders in the next H cycles is taken to be negative binomial: Poisson, with a mean that is itself unsure.
That mean's variance, as a share of its square, is the *spread*. It has two parts. Demand drifts, by about the same
share for all products. And a level that rests on n orders is only known to within about 1 / n.

The half-life of the level and both parts of the spread are chosen over all products at once, by the likelihood of
their past forecasts for H cycles. But a product that is dying must not be bought for long. So where its own record
shows a clear fall, it gets the shorter half-life of tracking.py. As there, each cycle's result uses only that cycle and
earlier ones.
"""

import math
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.logs.tracking import PRIOR_ORDERS, Tracked, log_likelihoods, track

_HALF_LIVES = (math.inf, 24, 12, 6, 3, 1.5)
_DRIFTS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 2.0)
_PER_ORDER = (0.0, 1.0, 3.0)
_SPREADS = np.array([(drift, per_order) for per_order in _PER_ORDER for drift in _DRIFTS])
_REACHES = (1, 2, 3, 4, 6, 9, 13, 20, 30, 45)  # the horizons that are scored; the nearest below stands for any other
_MOST_SPREAD = 4.0
_MOST_FROM_ONE = 2.5  # of evidence, so that one product that stops dead cannot outvote the steady ones
_CLEAR_FALL = 0.5  # of the common forecast
_MOST_FORECASTS = 12_000  # that are scored. Of a larger catalogue, every so many products stand for all
_CLEAR_EVIDENCE = 2.0  # the log of the likelihood ratio against Poisson orders, and against the plain mean


class Forecast(NamedTuple):
    """For the cycles of a horizon, as they looked after each cycle. Each array is (series, cycles)."""

    tracked: Tracked
    spread: Floats  # of the whole horizon's orders


class LeadTimeForecasts:
    """``counts`` are by series and cycle, as for ``track``. A ``half_life`` is imposed unless it is None."""

    def __init__(self, counts: Floats, exposure: Floats, half_life: float | None, gap: int = 0):
        self._counts, self._exposure, self._gap = counts, exposure, gap
        own, is_imposed = track(counts, exposure, half_life, gap=gap), half_life is not None
        self._by_half_life = [
            _unless_fallen(track(counts, exposure, common, is_imposed=is_imposed), own)
            for common in ([half_life] if is_imposed else _HALF_LIVES)
        ]
        self._likeliest: dict[int, Ints] = {}
        self._forecasts: dict[int, Forecast] = {}

    def over(self, horizon: int) -> Forecast:
        if horizon not in self._forecasts:
            half_life, spread = self._choices(horizon)
            tracked = Tracked(*(np.choose(half_life, choices) for choices in zip(*self._by_half_life, strict=True)))
            drift, per_order = _SPREADS[spread].T
            self._forecasts[horizon] = Forecast(tracked, _spread_of(drift, per_order, tracked.orders))
        return self._forecasts[horizon]

    def _choices(self, horizon: int) -> Ints:
        """(2, cycles): the half-life and the spread. Until enough forecasts have come due, shorter ones stand in."""
        cycles = self._counts.shape[1]
        choices = np.zeros((2, cycles), dtype=np.int64)
        for reach in _REACHES:
            if reach > horizon or (known_from := 2 * reach - 1 + self._gap) >= cycles:
                break
            if reach not in self._likeliest:
                self._likeliest[reach] = self._likeliest_over(reach)
            choices[:, known_from:] = self._likeliest[reach][:, known_from:]
        return choices

    def _likeliest_over(self, horizon: int) -> Ints:
        """Each product has a limited say between the half-lives, at its own spread. The winner gets one spread."""
        spreads, by_series = [], []
        for tracked in self._by_half_life:
            scores = self._scores_of(tracked, horizon)
            in_all = scores.sum(axis=1)
            in_all[0] += _CLEAR_EVIDENCE
            spreads.append(in_all.argmax(axis=0))
            by_series.append(scores.max(axis=0))
        half_life = np.zeros(self._counts.shape[1], dtype=np.int64)
        for rival in range(1, len(by_series)):
            lead = by_series[rival] - np.choose(half_life, by_series)
            needed = np.where(half_life == 0, _CLEAR_EVIDENCE, 0.0)
            half_life[np.clip(lead, -_MOST_FROM_ONE, _MOST_FROM_ONE).sum(axis=0) > needed] = rival
        return np.array([half_life, np.choose(half_life, spreads)])

    def _scores_of(self, tracked: Tracked, horizon: int) -> Floats:
        """(spreads, series, cycles): the log-likelihood of the forecasts that have come due by each cycle.

        Their spans overlap, so each counts for its share of a span.
        """

        wait = self._gap + horizon  # the cycles until a forecast has come due

        def in_the_span(amounts: Floats) -> Floats:
            so_far = np.cumsum(amounts, axis=-1)
            return so_far[..., wait:] - so_far[..., self._gap : -horizon]

        some = slice(None, None, math.ceil(self._counts.size / _MOST_FORECASTS))
        counts, level, orders = self._counts[some], tracked.level[some, :-wait], tracked.orders[some, :-wait]
        exposure = np.broadcast_to(in_the_span(self._exposure), level.shape)
        is_scored = (np.cumsum(counts, axis=1)[:, :-wait] > 0) & (exposure > 0)
        orders = np.maximum(orders[is_scored], 1e-300)
        forecast = np.maximum(level[is_scored] * (1 + PRIOR_ORDERS / orders) * exposure[is_scored], 1e-9)
        observed, scores = in_the_span(counts)[is_scored], np.zeros((len(_SPREADS), *counts.shape))
        for when_due, (drift, per_order) in zip(scores[..., wait:], _SPREADS, strict=True):
            shape = 1 / np.maximum(_spread_of(drift, per_order, orders), 1e-6)
            when_due[is_scored] = log_likelihoods(observed, forecast, shape)
        so_far: Floats = np.cumsum(scores, axis=2) / horizon
        return so_far


def _unless_fallen(common: Tracked, own: Tracked) -> Tracked:
    has_fallen = (own.half_life < common.half_life) & (own.level < _CLEAR_FALL * common.level)
    return Tracked(*(np.where(has_fallen, one, other) for one, other in zip(own, common, strict=True)))


def _spread_of(drift: Floats | float, per_order: Floats | float, orders: Floats) -> Floats:
    spread: Floats = np.minimum(drift + per_order / (orders + PRIOR_ORDERS), _MOST_SPREAD)
    return spread
