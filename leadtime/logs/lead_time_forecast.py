"""Forecasts the orders over a lead time, and how far they may stray, by how such forecasts fared before.

The number of orders in the next H cycles is taken to be negative binomial: Poisson, with a mean that is itself unsure.
That mean's variance, as a share of its square, is the *spread*. It has two parts. Demand drifts, by about the same
share for all products. And a level that rests on n orders is only known to within about 1 / n.

The half-life of the level and both parts of the spread are chosen over all products at once, by the likelihood of
their past forecasts for H cycles. As in tracking.py, each cycle's result uses only that cycle and earlier ones.
"""

import math
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from leadtime.logs.tracking import PRIOR_ORDERS, Tracked, log_likelihoods, track

_HALF_LIVES = (math.inf, 24, 12, 6, 3, 1.5)
_DRIFTS = (0.0, 0.02, 0.05, 0.1, 0.2, 0.35, 0.6, 1.0, 2.0)
_PER_ORDER = (0.0, 1.0, 3.0)
_SPREADS = np.array([(drift, per_order) for per_order in _PER_ORDER for drift in _DRIFTS])
_MOST_SPREAD = 4.0
_MOST_FORECASTS = 12_000  # that are scored. Of a larger catalogue, every so many products stand for all
_CLEAR_EVIDENCE = 2.0  # the log of the likelihood ratio against Poisson orders, and against the plain mean


class Forecast(NamedTuple):
    """For the cycles of a horizon, as they looked after each cycle. Each array is (series, cycles)."""

    tracked: Tracked
    spread: Floats  # of the whole horizon's orders


class LeadTimeForecasts:
    """``counts`` are by series and cycle, as for ``track``. A ``half_life`` is imposed unless it is None."""

    def __init__(self, counts: Floats, exposure: Floats, half_life: float | None):
        self._counts, self._exposure = counts, exposure
        self._by_half_life = [
            track(counts, exposure, each) for each in (_HALF_LIVES if half_life is None else [half_life])
        ]
        self._scores: dict[int, Floats] = {}
        self._forecasts: dict[int, Forecast] = {}

    def over(self, horizon: int) -> Forecast:
        if horizon not in self._forecasts:
            evidence = self._evidence(horizon)
            evidence[0] += _CLEAR_EVIDENCE
            evidence[:, 0] += _CLEAR_EVIDENCE
            cycles = np.arange(evidence.shape[2])
            half_life, spread = np.divmod(evidence.reshape(-1, len(cycles)).argmax(axis=0), len(_SPREADS))
            tracked = Tracked(*(np.choose(half_life, choices) for choices in zip(*self._by_half_life, strict=True)))
            drift, per_order = _SPREADS[spread].T
            self._forecasts[horizon] = Forecast(tracked, _spread_of(drift, per_order, tracked.orders))
        return self._forecasts[horizon]

    def _evidence(self, horizon: int) -> Floats:
        """(half-lives, spreads, cycles). Until enough forecasts so far ahead have come due, shorter ones stand in."""
        cycles = self._counts.shape[1]
        evidence = np.zeros((len(self._by_half_life), len(_SPREADS), cycles))
        for reach in (1, 2, 3, 4, 6, 9, 13, 20, 30, 45):
            if reach > horizon or (known_from := 2 * reach - 1) >= cycles:
                break
            if reach not in self._scores:
                self._scores[reach] = np.array([self._scores_of(tracked, reach) for tracked in self._by_half_life])
            evidence[..., known_from:] = self._scores[reach][..., known_from:]
        return evidence

    def _scores_of(self, tracked: Tracked, horizon: int) -> Floats:
        """(spreads, cycles): the log-likelihood of the forecasts that have come due by each cycle.

        Their spans overlap, so each counts for its share of a span.
        """

        def in_the_span(amounts: Floats) -> Floats:
            so_far = np.cumsum(amounts, axis=-1)
            return so_far[..., horizon:] - so_far[..., :-horizon]

        some = slice(None, None, math.ceil(self._counts.size / _MOST_FORECASTS))
        counts, level, orders = self._counts[some], tracked.level[some, :-horizon], tracked.orders[some, :-horizon]
        exposure = np.broadcast_to(in_the_span(self._exposure), level.shape)
        is_scored = (np.cumsum(counts, axis=1)[:, :-horizon] > 0) & (exposure > 0)
        orders = np.maximum(orders[is_scored], 1e-300)
        forecast = np.maximum(level[is_scored] * (1 + PRIOR_ORDERS / orders) * exposure[is_scored], 1e-9)
        due, observed, scores = np.nonzero(is_scored)[1] + horizon, in_the_span(counts)[is_scored], []
        for drift, per_order in _SPREADS:
            shape = 1 / np.maximum(_spread_of(drift, per_order, orders), 1e-6)
            scores.append(np.bincount(due, log_likelihoods(observed, forecast, shape), counts.shape[1]))
        so_far: Floats = np.cumsum(scores, axis=1) / horizon
        return so_far


def _spread_of(drift: Floats | float, per_order: Floats | float, orders: Floats) -> Floats:
    spread: Floats = np.minimum(drift + per_order / (orders + PRIOR_ORDERS), _MOST_SPREAD)
    return spread
