"""Follows a level that moves: an exponentially weighted mean, whose half-life is chosen by its own forecasts.

A *series* has a count for each cycle, and an *exposure*: how much of a full cycle that count stands for. Each half-life
on a list forecasts every cycle from those before it, and is scored by the negative binomial likelihood of what came.
That law allows for bursts, so that they are not taken for drift. The plain mean is kept unless it clearly loses.

Every result has a column for each cycle, and uses only that cycle and earlier ones.
"""

import math
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats
from dp.errors import InputError, counted
from leadtime.logs.order_log import OrderLog

HalfLife = float | str | None  # in cycles, or "auto" or "none". None is "none": the plain mean

_HALF_LIVES = (1, 1.5, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128, 256, math.inf)
_SHAPES = (0.5, 1, 2, 4, 8, 16, 32, 64, 256, 1e4)  # of the negative binomial. The larger, the nearer it is to Poisson
_CLEAR_EVIDENCE = 5.0  # the log of the likelihood ratio against the plain mean; steady demand hardly ever reaches it
_LONG_LOG, _LEAST_EVIDENCE = 32, 0.3  # a log of fewer cycles needs less evidence, down to this
_BORROWED_SERIES = 10  # the prior weight of the other products, in series
_FEW_ORDERS = 300  # with so many orders of its own, a series gives that prior half the weight
_MOST_FROM_ONE = 4.0  # of evidence, so that a few series that stop dead cannot outvote many steady ones
PRIOR_ORDERS = 0.1  # orders added to what a forecast has seen, so that an order after a long silence is not impossible
_UNLIKELY_WAIT = 0.002  # the chance of so late a first order, below which the series is taken to have started then

_BURSTY = 2.0  # variance over mean of the orders per cycle; the model has 1


class Tracked(NamedTuple):
    """The level of each series after each cycle, and how it was found. Each array is (series, cycles)."""

    level: Floats  # the forecast for one full cycle
    half_life: Floats  # infinite for the plain mean
    is_new: Bools  # the cycles before its first order were left out
    orders: Floats  # that the level rests on, each with its weight

    @property
    def is_plain(self) -> Bools:
        plain: Bools = np.isinf(self.half_life) & ~self.is_new
        return plain


def checked_half_life(half_life: object) -> float | None:
    """The user's half-life in cycles: infinite for the plain mean, and None for "auto"."""
    word = half_life.strip().lower() if isinstance(half_life, str) else ""
    if word == "auto":
        return None
    if word == "none" or half_life is None:
        return math.inf
    try:
        cycles = float(str(half_life))
    except ValueError:
        cycles = math.nan
    if not cycles >= 0.1:
        raise InputError(f"--half-life: {half_life!r} is not auto, none, or a number of cycles from 0.1 up")
    return cycles


def track(
    counts: Floats,
    exposure: Floats,
    half_life: float | None,
    borrows: bool = False,
    gap: int = 0,
    is_imposed: bool = True,
) -> Tracked:
    """Smooths each series. A missing ``half_life`` is fitted; the other series are its prior if it ``borrows``.

    A forecast is scored on the cycle that comes ``gap`` cycles after the next. That is for totals that were spread over
    several cycles, which would otherwise forecast each other. A plain mean that ``is_imposed`` by the user is over all
    cycles, even for a new product.
    """
    exposure = np.broadcast_to(exposure, counts.shape)
    has_started = np.cumsum(counts, axis=1) > 0
    since_the_start = exposure * has_started
    if half_life is None:
        chosen = _best_half_lives(counts, since_the_start, borrows, gap)
    else:
        chosen = np.full(counts.shape, half_life)
    is_new = _started_late(counts, exposure, since_the_start) & (half_life != math.inf or not is_imposed)
    level, orders = np.zeros((2, *counts.shape))
    for cycles in np.unique(chosen):
        seen = np.where(is_new, _decayed_sums(since_the_start, cycles), _decayed_sums(exposure, cycles))
        np.copyto(orders, _decayed_sums(counts, cycles), where=chosen == cycles)
        np.divide(orders, seen, out=level, where=(chosen == cycles) & (seen > 0))
    return Tracked(level, chosen, is_new, orders)


def _decayed_sums(amounts: Floats, half_life: float) -> Floats:
    """The sum so far, with each cycle's amount halved for every half-life since.

    Each pass doubles the number of cycles that a sum reaches back. scipy.signal would do it, but is slow to import.
    """
    sums, reach = np.array(amounts, dtype=float), 1
    while reach < sums.shape[1]:
        sums[:, reach:] += 0.5 ** (reach / half_life) * sums[:, :-reach]
        reach *= 2
    return sums


def _best_half_lives(counts: Floats, exposure: Floats, borrows: bool, gap: int) -> Floats:
    plain = _likelihood(counts, exposure, math.inf, gap)
    orders_so_far = np.cumsum(counts, axis=1)
    others = np.count_nonzero(orders_so_far, axis=0) - 1
    prior_weight = _BORROWED_SERIES / np.maximum(others, _BORROWED_SERIES) / (1 + (orders_so_far / _FEW_ORDERS) ** 2)
    # A short log cannot give clear evidence. But its plain mean is hardly steadier than a weighted one.
    share_of_a_long_log = np.minimum(1.0, np.cumsum(exposure, axis=1) / _LONG_LOG)
    best_evidence = np.maximum(_LEAST_EVIDENCE, _CLEAR_EVIDENCE * share_of_a_long_log**3)
    best = np.full(counts.shape, math.inf)
    for half_life in _HALF_LIVES[:-1]:
        evidence = _likelihood(counts, exposure, half_life, gap) - plain
        if borrows:
            votes = np.clip(evidence, -_MOST_FROM_ONE, _MOST_FROM_ONE)
            evidence = evidence + prior_weight * (votes.sum(axis=0) - votes)
        best[evidence > best_evidence] = half_life
        best_evidence = np.maximum(best_evidence, evidence)
    return best


def _likelihood(counts: Floats, exposure: Floats, half_life: float, gap: int) -> Floats:
    """The log-likelihood of the forecasts so far, at the shape that suits them best, less a constant."""
    made, due = np.s_[:, : -1 - gap], np.s_[:, 1 + gap :]
    orders, seen = _decayed_sums(counts, half_life)[made], _decayed_sums(exposure, half_life)[made]
    is_scored = (seen > 1e-3) & (exposure[due] > 0)
    observed = counts[due][is_scored]
    forecast = exposure[due][is_scored] * (orders[is_scored] + PRIOR_ORDERS) / seen[is_scored]
    by_cycle, best = np.zeros(counts.shape), np.full(counts.shape, -np.inf)
    for shape in _SHAPES:
        by_cycle[due][is_scored] = log_likelihoods(observed, forecast, shape)
        best = np.maximum(best, np.cumsum(by_cycle, axis=1))
    return best


def log_likelihoods(observed: Floats, forecast: Floats, shape: Floats | float) -> Floats:
    """Of whole counts under a negative binomial law, less a term that depends on the counts alone."""
    from scipy.special import gammaln

    if isinstance(shape, np.ndarray):
        coefficients = gammaln(observed + shape) - gammaln(shape)
    else:  # a table of the counts is quicker
        coefficients = (gammaln(np.arange(observed.max(initial=0) + 1) + shape) - gammaln(shape))[observed.astype(int)]
    logs: Floats = coefficients - observed * np.log1p(shape / forecast) - shape * np.log1p(forecast / shape)
    return logs


def _started_late(counts: Floats, exposure: Floats, since_the_start: Floats) -> Bools:
    """Under steady demand, each order falls after the first one's cycle with the share of the time that lies there.

    Orders of one cycle may have come together, so the number of independent ones lies between the number of orders and
    that of cycles with an order. Their geometric mean stands for it.
    """
    share = np.cumsum(since_the_start, axis=1) / np.maximum(np.cumsum(exposure, axis=1), 1e-12)
    independent_orders = np.sqrt(np.cumsum(counts, axis=1) * np.cumsum(counts > 0, axis=1))
    unlikely: Bools = share**independent_orders < _UNLIKELY_WAIT
    return unlikely


def burstiness(counts: Floats) -> float | None:
    """The variance of the orders per cycle around their trend, over their mean; None unless that is clearly too high.

    Each cycle is compared with the mean of its two neighbours, which a trend leaves where it is. A step in the level
    makes two large differences, so the test leaves out the two largest. Neighbouring differences overlap, so they count
    for half as many.
    """
    from scipy.special import chdtrc

    local_mean = (counts[:-2] + counts[1:-1] + counts[2:]) / 3
    variances = (counts[:-2] - 2 * counts[1:-1] + counts[2:]) ** 2 / 6
    ratios = np.sort(variances[local_mean > 0] / local_mean[local_mean > 0])  # each is 1 on average, for Poisson orders
    usual = ratios[: -min(2, len(ratios) // 5) or None]
    if len(usual) < 2 or usual.mean() <= _BURSTY or chdtrc(len(usual) / 2, usual.sum() / 2) >= 0.01:
        return None
    return float(variances.mean() / counts.mean())


def burst_warnings(log: OrderLog, counts: Floats) -> list[str]:
    """Warns of orders that come in bursts, which the model does not expect. ``counts`` are by product and cycle."""
    ratios = [ratio for ratio in map(burstiness, counts) if ratio is not None]
    if not ratios:
        return []
    whose = "Orders" if len(counts) == 1 else f"The orders of {counted(len(ratios), 'product')}"
    warning = (
        f"{whose} are much burstier than the model assumes: around their trend, their variance per cycle is "
        f"{np.median(ratios):.1f} times their mean, not 1. Expect lower profit and service than it predicts; a "
        "backtest shows how much."
    )
    if log.is_of_totals:
        warning += " A larger --order-size allows for that."
    elif not log.format.batches:
        warning += " If orders come together, --batches fits them as such, with split_orders."
    return [warning]
