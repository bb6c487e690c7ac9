"""What each constraint came to, and what it costs."""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dp.arrays import Floats
from leadtime.model.goal import Goal
from leadtime.model.money import COSTS, framing_of
from leadtime.scenario.schema import Scenario
from lpmodels.side import Kink, Side

_THE_COST = "the cost"  # it rises when the profit falls


@dataclass(frozen=True)
class ConstraintResult:
    """One constraint's value, slack and shadow price (its Lagrange multiplier)."""

    name: str
    value: float
    min: float | None
    max: float | None
    slack: float  # to the nearer bound
    # The change in the objective per unit rise of the binding bound. None where `meaning` says why.
    shadow_price: float | None
    meaning: str
    # At a kink the rate differs on the two sides of the bound. None: that side cannot be met, or was not found.
    one_sided: bool = False
    shadow_price_below: float | None = None
    shadow_price_above: float | None = None
    is_rate: bool = False  # then `meaning` is per percentage point; the figures are per unit all the same
    cycle: int | None = None  # that a constraint of the scenario singles out
    stated_as: str | None = None  # the name of the constraint with `cycle = "each"` that this one comes from

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def name_of_the_objective(goal: Goal, scenario: Scenario) -> str:
    if not goal.is_profit:
        return "the objective"
    return _THE_COST if framing_of(scenario) is COSTS else "profit"


def constraint_results(
    side: Side,
    activity: Floats,
    prices: Floats | None,
    kinks: dict[int, Kink],
    sign: float,
    objective: str,
    rates: Collection[int] = (),
) -> tuple[ConstraintResult, ...]:
    """Each row's result in the user's terms: with its constants, and for an objective of this ``sign`` and name.

    ``rates`` are the rows that bound a rate.
    """
    results = []
    for row, name in enumerate(side.names):
        value, lower, upper = (float(figures[row] + side.offset[row]) for figures in (activity, side.lower, side.upper))
        slack = float(min(activity[row] - side.lower[row], side.upper[row] - activity[row]))
        slack = (
            0.0 if abs(slack) <= 1e-11 * max(side.unit[row], abs(activity[row])) else slack
        )  # binding but for rounding
        bound = "bound" if lower == upper else "minimum" if value - lower < upper - value else "maximum"
        price = np.nan if prices is None else float(prices[row])
        kink = kinks.get(row, Kink() if side.absolute[row] else Kink(price, price))
        below, above = sign * kink.below + 0.0, sign * kink.above + 0.0
        one_sided = not math.isclose(below, above, rel_tol=1e-6)
        price = sign * (kink.rate if math.isfinite(kink.rate) or side.absolute[row] else price) + 0.0
        if prices is None:
            one_sided, meaning = False, "a deterministic policy has no shadow prices"
        elif math.isnan(price):
            meaning = "it allows no exception, so it is met by barring actions and has no shadow price"
        elif one_sided:
            meaning = _at_a_kink(bound, objective, below, above, row in rates)
        elif price == 0:
            meaning = f"a small change of this bound leaves {objective} as it is"
        else:
            meaning = f"raising the {bound} {_effect(price, objective, row in rates)}"
        figures = _finite(lower), _finite(upper), slack, _finite(price)
        sides = one_sided, _finite(below), _finite(above)
        results.append(ConstraintResult(name, value, *figures, meaning, *sides, is_rate=row in rates))
    return tuple(results)


def with_cycles(results: Sequence[ConstraintResult], scenario: Scenario) -> tuple[ConstraintResult, ...]:
    """Marks the results of the scenario's own constraints, which come first, with their cycles."""
    marked = list(results)
    rows = ((stated, single) for stated in scenario.constraints for single in scenario.spelt_out(stated))
    for row, (result, (stated, single)) in enumerate(zip(results, rows, strict=False)):
        marked[row] = replace(result, cycle=single.single_cycle, stated_as=None if stated is single else stated.name)
    return tuple(marked)


def _finite(number: float) -> float | None:
    return number if math.isfinite(number) else None


def _effect(change: float, objective: str, is_rate: bool) -> str:
    if math.isnan(change):
        return "has an effect that was not found"
    if math.isinf(change):
        return "leaves no feasible policy"
    if change == 0:
        return f"leaves {objective} as it is"
    rises = change < 0 if objective == _THE_COST else change > 0
    return f"{'raises' if rises else 'lowers'} {objective}, at {price_in_words(abs(change), is_rate)}"


def price_in_words(price: float, is_rate: bool) -> str:
    """A shadow price to four digits. A rate cannot rise by a whole unit, so its price is for a hundredth of one."""
    amount = float(f"{price / 100 if is_rate else price:.4g}")
    return f"{amount:,.10g} per {'percentage point' if is_rate else 'unit'}"


def _at_a_kink(bound: str, objective: str, below: float, above: float, is_rate: bool) -> str:
    if math.isnan(below) and math.isnan(above):
        return "the bound may lie at a kink, so its shadow price may be one-sided"
    return (
        f"the shadow price is one-sided, as the bound lies at a kink: raising the {bound} "
        f"{_effect(above, objective, is_rate)}; lowering it {_effect(-below, objective, is_rate)}"
    )
