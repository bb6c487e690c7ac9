"""The distribution of a run's profit, and the two measures of its risk."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from dp.arrays import Floats

_CHANCE_ROUNDING, _PROFIT_ROUNDING = 1e-12, 1e-11


@dataclass(frozen=True, eq=False)
class Distribution:
    """The profits that a run can end with, and their probabilities.

    Attributes:
        profits: Rising.
        chances: One for each.
        resolution: Profits that differ by less count as equal.
    """

    profits: Floats
    chances: Floats
    resolution: float = 0.0

    @staticmethod
    def of(profits: Floats, weights: Floats, resolution: float = 0.0) -> "Distribution":
        """From profits in any order, which may repeat, and weights that need not sum to 1."""
        by_profit = np.flatnonzero(weights > 0)[np.argsort(profits[weights > 0], kind="stable")]
        first = np.flatnonzero(np.diff(profits[by_profit], prepend=-np.inf) > resolution)
        chances = np.add.reduceat(weights[by_profit], first)
        return Distribution(profits[by_profit][first], chances / chances.sum(), resolution)

    @staticmethod
    def of_runs(profits: Floats, weights: Floats | None = None) -> "Distribution":
        """That of some runs, by default equally likely. Profits that differ only by rounding errors count as equal."""
        weights = np.ones(len(profits)) if weights is None else weights
        return Distribution.of(profits, weights, _PROFIT_ROUNDING * float(np.abs(profits[weights > 0]).max()))

    @property
    def mean(self) -> float:
        """The expected profit."""
        return float(self.profits @ self.chances)

    def below(self, level: float) -> float:
        """The probability of a profit strictly below the level."""
        return float(self.chances[self.profits < level - self.resolution].sum())

    def quantile(self, share: float) -> float:
        """The least profit that this share of the runs does not exceed: the value at risk."""
        place = np.searchsorted(np.cumsum(self.chances), share * (1 - _CHANCE_ROUNDING))
        return float(self.profits[min(int(place), len(self.profits) - 1)])

    def cvar(self, share: float) -> float:
        """The mean profit of the worst ``share`` of the runs: the conditional value at risk."""
        return float(RiskMeasure("cvar", share).by_run(self.profits, self) @ self.chances)

    def shifted(self, amount: float) -> "Distribution":
        """The same with this amount added to every profit."""
        return Distribution(self.profits + amount, self.chances, self.resolution)


class RiskMeasure(NamedTuple):
    """``profit_below`` a level, or the ``cvar`` of a share."""

    name: Literal["profit_below", "cvar"]
    figure: float

    def __str__(self) -> str:
        return f"{self.name}[{self.figure:.12g}]"

    @property
    def better(self) -> float:
        """1 if more of it is better, and -1 if less is."""
        return 1.0 if self.name == "cvar" else -1.0

    def of(self, distribution: Distribution) -> float:
        return distribution.cvar(self.figure) if self.name == "cvar" else distribution.below(self.figure)

    def by_run(self, profits: Floats, distribution: Distribution) -> Floats:
        """An amount for each profit, whose mean under the distribution is the measure."""
        threshold = distribution.quantile(self.figure) if self.name == "cvar" else self.figure
        return self.linear(profits, distribution.resolution, threshold, threshold)

    def linear(self, profits: Floats, resolution: float, lowest: float, highest: float) -> Floats:
        """The measure as the mean of an amount for each profit X. Only ``cvar`` reads the last two arguments.

        The CVaR is the largest value of g(e) = e - E(e - X)+ / share (Rockafellar and Uryasev, 2000), which is reached
        where e is the value at risk. Say that this lies from ``lowest`` to ``highest``. Since g is concave, its
        tangent at the one end, taken at the other, is at least the CVaR. Where the two ends meet, it is g itself.
        """
        if self.name == "profit_below":
            return 1.0 * (profits < self.figure - resolution)
        amounts: Floats = highest - np.where(profits < lowest, highest - profits, 0.0) / self.figure
        return amounts
