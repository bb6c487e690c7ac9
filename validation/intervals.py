"""Confidence intervals for simulated and replayed results."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats

MAX_STEPS = 2_000_000_000  # of all the paths of one simulation
_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@dataclass(frozen=True)
class Estimate:
    """A mean with its Student-t interval; one sample gives an unbounded interval.

    Attributes:
        mean: The estimate.
        low: The interval's lower end.
        high: Its upper end.
    """

    mean: float
    low: float
    high: float

    def __contains__(self, value: float) -> bool:
        rounding = 1e-9 * (1 + abs(value))
        return self.low - rounding <= value <= self.high + rounding

    def times(self, sign: float) -> "Estimate":
        """The estimate of the quantity itself for 1, and of its negative for -1."""
        return self if sign > 0 else replace(self, mean=0.0 - self.mean, low=0.0 - self.high, high=0.0 - self.low)

    def text(self, spec: str = ",.2f") -> str:
        """The mean and the interval's half width, in a format such as ``.2f``."""
        half = self.high - self.mean
        return f"{self.mean:{spec}} ± {half:{spec}}" if math.isfinite(half) else f"{self.mean:{spec}} ± ?"


def estimate_mean(samples: Floats, confidence: float = 0.95) -> Estimate:
    """The mean of independent samples, with a Student-t interval.

    Args:
        samples: The numbers.
        confidence: The probability that an interval covers the true mean.

    Returns:
        The mean and its interval, which is unbounded for one sample.
    """

    count, mean = len(samples), float(np.mean(samples))
    if count < 2:
        return Estimate(mean, -math.inf, math.inf)
    half = deviations_for((1 + confidence) / 2, count - 1) * float(np.std(samples, ddof=1)) / math.sqrt(count)
    return Estimate(mean, mean - half, mean + half)


def estimate_rate(served: Floats, asked: Floats, confidence: float = 0.95) -> Estimate:
    """Total served over total asked, by the delta method. With nothing asked, the rate is 1."""
    if not asked.any():
        return Estimate(1.0, 1.0, 1.0)
    rate = float(served.sum() / asked.sum())
    return estimate_mean(rate + (served - rate * asked) / asked.mean(), confidence)


def quantiles_of(samples: Floats) -> dict[str, float]:
    """What 5%, 25%, 50%, 75% and 95% of the samples do not exceed."""
    found = np.quantile(samples, _QUANTILES, method="inverted_cdf")
    return {f"{share:.0%}": float(figure) for share, figure in zip(_QUANTILES, found, strict=True)}


def mean_of_lowest(samples: Floats, share: float) -> float:
    """The mean of the lowest share of the samples. The one on the edge counts in part."""
    weights = np.clip(share * len(samples) - np.arange(len(samples)), 0, 1)
    return float(np.average(np.sort(samples), weights=weights))


def deviations_for(confidence: float, freedom: int) -> float:
    """How many standard errors a one-sided Student-t interval reaches."""
    from scipy.special import stdtrit

    return float(stdtrit(freedom, confidence))
