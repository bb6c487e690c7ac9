"""Arrivals from willingness to pay (the paper's section 7)."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, model_validator

from dp.arrays import Floats
from dp.errors import suggestion
from leadtime.scenario.fields import (
    MAX_MONEY,
    FieldError,
    Money,
    Probabilities,
    Section,
    Series,
    list_of,
    number_in,
    one_or_list,
)

_any_amount = number_in(-MAX_MONEY, MAX_MONEY)
_MAX_INTEGRALS = 2_000


class Willingness(Section):
    """The distribution of what a visitor would pay.

    Args:
        distribution: The name of a continuous distribution in scipy.stats. Uniform runs from ``loc`` to ``loc +
            scale``.
        loc: As in scipy, or a list with one for each period.
        scale: As in scipy, or a list with one for each period.
        shape: Any shape parameters, as in scipy.

    Raises:
        InputError: A key is unknown or a value is not allowed; the message names the field.
    """

    distribution: str = "uniform"
    loc: Annotated[Series, one_or_list(_any_amount)] = 0.0
    scale: Annotated[Series, one_or_list(number_in(1e-9, MAX_MONEY))]
    shape: Annotated[tuple[float, ...], PlainValidator(list_of(_any_amount, 8))] | None = None

    @model_validator(mode="after")
    def _known(self) -> Self:
        if self.is_uniform and not self.shape:
            return self
        from scipy import stats

        family = getattr(stats, self.distribution.lower(), None)
        if not isinstance(family, stats.rv_continuous):
            known = (name for name in dir(stats) if isinstance(getattr(stats, name), stats.rv_continuous))
            raise FieldError("distribution", f"not in scipy.stats; {suggestion(self.distribution, known)}")
        shape = self.shape or ()
        if len(shape) != family.numargs or np.isnan(family.support(*shape)).any():
            raise FieldError("shape", f"{family.name} needs valid values for [{family.shapes or ''}]")
        return self

    @property
    def is_uniform(self) -> bool:
        """Whether the closed forms of the uniform distribution apply."""
        return self.distribution.lower() == "uniform"

    def frozen(self, loc: float, scale: float) -> Any:
        """The scipy distribution with this location and scale."""
        from scipy import stats

        return getattr(stats, self.distribution.lower())(*(self.shape or ()), loc=loc, scale=scale)


class Choice(Section):
    """A visitor would pay ``short`` for delivery now and, independently, ``long`` for delivery next cycle.

    The offer "now or next cycle" is worth ``delivery_chance * short + (1 - delivery_chance) * long - premium``.

    Args:
        short: The Willingness to pay for delivery now.
        long: The Willingness to pay for delivery next cycle.
        delivery_chance: How likely visitors think it that the long offer is delivered now.
        premium: What that uncertainty takes off its worth.
        traffic: The probability of a visitor in a period, or a list.

    Raises:
        InputError: A key is unknown or a value is not allowed; the message names the field.
    """

    short: Willingness
    long: Willingness
    delivery_chance: Annotated[float, PlainValidator(number_in(0, 0.999999, "a probability"))] = 0.5
    premium: Money = 0.0
    traffic: Probabilities = 1.0

    @property
    def series(self) -> dict[str, Series]:
        """The figures that may vary by period, by their keys."""
        return {
            "choice.short.loc": self.short.loc,
            "choice.short.scale": self.short.scale,
            "choice.long.loc": self.long.loc,
            "choice.long.scale": self.long.scale,
            "choice.traffic": self.traffic,
        }


@dataclass(frozen=True, eq=False)
class Shares:
    """Probabilities per period."""

    without_choice: Floats  # buys when only delivery now is offered
    induced: Floats  # buys only because the long lead time is offered
    cannibalised: Floats  # would have bought now, and switches

    @property
    def short(self) -> Floats:
        return np.maximum(self.without_choice - self.cannibalised, 0.0)

    @property
    def long(self) -> Floats:
        return self.induced + self.cannibalised


@lru_cache(maxsize=64)
def choice_shares(choice: Choice, short_price: float, long_price: float, periods: int) -> Shares:
    """Who buys what. A visitor takes the offer with the larger surplus, if that is not negative."""
    *parameters, traffic = (np.broadcast_to(values, periods) for values in choice.series.values())
    distinct, period_of = np.unique(np.column_stack(parameters), axis=0, return_inverse=True)
    closed_form = choice.short.is_uniform and choice.long.is_uniform
    if not closed_form and len(distinct) > _MAX_INTEGRALS:
        raise FieldError("choice", f"{len(distinct):,} different periods are past the limit of {_MAX_INTEGRALS:,}")
    # With w the short willingness, the long offer wins when the long willingness passes a line in w:
    # against not buying below the short price (equation 19), and against buying now above it (21).
    rest = 1 - choice.delivery_chance
    cost = long_price + choice.premium
    lines = ((cost / rest, -choice.delivery_chance / rest), ((cost - short_price) / rest, 1.0))
    rows = [
        _uniform(short_price, lines, *row) if closed_form else _integrated(choice, short_price, lines, *row)
        for row in distinct
    ]
    return Shares(*(np.clip(rows, 0.0, 1.0)[period_of.ravel()].T * traffic))


Lines = tuple[tuple[float, float], tuple[float, float]]


def _uniform(price: float, lines: Lines, low: float, width: float, long_low: float, long_width: float) -> list[float]:
    """Equations 18, 20 and 22, with the integrands clipped to [0, 1], which the paper omits."""
    cut = min(max(price, low), low + width)
    shares = [(low + width - cut) / width]
    for (level, slope), span in zip(lines, ((low, cut), (cut, low + width)), strict=True):
        kinks = [(end - level) / slope for end in (long_low, long_low + long_width)] if slope else []
        points = np.unique(np.clip([*span, *kinks], *span))
        # The integrand is linear between these points, so the trapezoid rule is exact.
        heights = np.clip((long_low + long_width - level - slope * points) / long_width, 0.0, 1.0)
        shares.append(float(np.trapezoid(heights, points)) / width)
    return shares


def _integrated(choice: Choice, price: float, lines: Lines, *parameters: float) -> list[float]:
    """The same integrals over the short willingness's quantiles, which keeps the range finite."""
    short, long = choice.short.frozen(*parameters[:2]), choice.long.frozen(*parameters[2:])
    cut = float(short.cdf(price))
    shares = [1 - cut]
    tails = 10.0 ** -np.arange(2, 13)
    quantiles = np.concatenate([np.linspace(0, 1, 21), tails, 1 - tails])
    nodes, weights = np.polynomial.legendre.leggauss(20)
    for (level, slope), span in zip(lines, ((0.0, cut), (cut, 1.0)), strict=True):
        # Pieces end at both distributions' quantiles, so neither changes fast inside one.
        steep = short.cdf((long.ppf(quantiles) - level) / slope) if slope else []
        edges = np.unique(np.clip(np.concatenate([quantiles, steep, span]), *span))
        halves = np.diff(edges)[:, None] / 2
        inside = np.clip(edges[:-1, None] + halves * (1 + nodes), 1e-300, 1 - 1e-16)
        shares.append(float(np.sum(halves * weights * long.sf(level + slope * short.ppf(inside)))))
    return shares
