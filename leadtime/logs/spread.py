"""How far the orders over a lead time may stray from their forecast, judged by how far they strayed before.

The number of orders in the next H cycles is taken to be negative binomial: Poisson, with a mean that is itself unsure.
That mean's variance, as a share of its square, is the *spread*. It has two parts. Demand drifts, by about the same
share for all products. And a level that rests on n orders is only known to within about 1 / n.

The size of each part is chosen over all products at once, by the likelihood of their past forecasts for H cycles. As
in tracking.py, each cycle's result uses only that cycle and earlier ones.
"""

import numpy as np

from dp.arrays import Floats
from leadtime.logs.tracking import PRIOR_ORDERS, Tracked, log_likelihoods

_DRIFTS = (0.0, 0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.5, 0.8, 1.3, 2.0)
_PER_ORDER = (0.0, 1.0, 3.0)
_MOST_SPREAD = 4.0
_MOST_FORECASTS = 30_000  # that are scored. Of a larger catalogue, every so many products stand for all
_CLEAR_EVIDENCE = 2.0  # the log of the likelihood ratio against Poisson orders


def spreads(counts: Floats, exposure: Floats, tracked: Tracked, horizon: int) -> Floats:
    """(series, cycles): the spread of the forecast for the ``horizon`` cycles that follow each cycle."""
    series, cycles = counts.shape
    some = slice(None, None, -(-series * cycles // _MOST_FORECASTS))
    candidates = np.array([(drift, per_order) for per_order in _PER_ORDER for drift in _DRIFTS])
    evidence = np.zeros((len(candidates), cycles))
    # Until a forecast of the whole horizon has come due, the longest that has stands for it.
    for reach in sorted({min(2**power, horizon) for power in range(horizon.bit_length() + 1)}):
        if reach < cycles:
            known_from = 1 if reach == 1 else min(2 * reach, cycles)
            scores = _scores(counts[some], exposure, Tracked(*(rows[some] for rows in tracked)), reach, candidates)
            evidence[:, known_from:] = scores[:, known_from:]
    evidence[0] += _CLEAR_EVIDENCE
    drift, per_order = candidates[evidence.argmax(axis=0)].T
    return _spread_of(drift, per_order, tracked.orders)


def _spread_of(drift: Floats | float, per_order: Floats | float, orders: Floats) -> Floats:
    spread: Floats = np.minimum(drift + per_order / (orders + PRIOR_ORDERS), _MOST_SPREAD)
    return spread


def _scores(counts: Floats, exposure: Floats, tracked: Tracked, horizon: int, candidates: Floats) -> Floats:
    """(candidates, cycles): the log-likelihood of the forecasts that have come due by each cycle.

    Their spans overlap, so each counts for its share of a span.
    """

    def in_the_span(amounts: Floats) -> Floats:
        so_far = np.cumsum(amounts, axis=-1)
        return so_far[..., horizon:] - so_far[..., :-horizon]

    level, orders = tracked.level[:, :-horizon], tracked.orders[:, :-horizon]
    forecast = level * (1 + PRIOR_ORDERS / np.maximum(orders, 1e-9)) * in_the_span(exposure)
    is_scored = (orders > 1e-9) & (forecast > 0)
    due, observed = np.nonzero(is_scored)[1] + horizon, in_the_span(counts)[is_scored]
    scores = []
    for drift, per_order in candidates:
        shape = 1 / np.maximum(_spread_of(drift, per_order, orders[is_scored]), 1e-6)
        scores.append(np.bincount(due, log_likelihoods(observed, forecast[is_scored], shape), counts.shape[1]))
    so_far: Floats = np.cumsum(scores, axis=1) / horizon
    return so_far
