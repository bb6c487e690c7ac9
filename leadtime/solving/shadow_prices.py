"""What each constraint came to, and what it costs."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from validation.proof import Proof


@dataclass(frozen=True)
class ConstraintResult:
    name: str
    value: float
    min: float | None
    max: float | None
    slack: float  # to the nearer bound
    # The change in the objective per unit rise of the binding bound. None where `meaning` says why.
    shadow_price: float | None
    meaning: str

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def constraint_results(proof: Proof, objective: str = "profit") -> tuple[ConstraintResult, ...]:
    side = proof.side
    if not side.names:
        return ()
    values = side.on_pairs @ proof.flow if proof.point is None else side.activity(proof.flow, proof.point)
    results = []
    for row, name in enumerate(side.names):
        value, lower, upper = float(values[row]), float(side.lower[row]), float(side.upper[row])
        slack = min(value - lower, upper - value)
        if abs(slack) <= 1e-11 * side.unit[row]:  # binding, up to rounding
            value, slack = min(lower, upper, key=lambda end: abs(end - value)), 0.0
        price = None if proof.prices is None else proof.mdp.sign * float(proof.prices[row]) + 0.0
        if price is None:
            meaning = "a deterministic policy has no shadow prices"
        elif math.isnan(price):
            price, meaning = None, "it allows no exception, so it is met by barring actions and has no shadow price"
        elif price == 0:
            meaning = f"a small change of this bound leaves {objective} as it is"
        else:
            bound = "maximum" if proof.mdp.sign * price > 0 else "minimum"
            effect = "raises" if price > 0 else "lowers"
            meaning = f"raising the {bound} {effect} {objective}, at {abs(price):,.6g} per unit"
        bounds = (end if math.isfinite(end) else None for end in (lower, upper))
        results.append(ConstraintResult(name, value, next(bounds), next(bounds), slack, price, meaning))
    return tuple(results)
