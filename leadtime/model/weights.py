"""An objective that blends the profit with named measures, cycle by cycle."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from leadtime.model.answers import DELIVER
from leadtime.model.measures import Measure
from leadtime.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class Weights:
    """``money * profit + sum(price * measure)``. Cycles count from 0."""

    scenario: Scenario
    money: float = 1.0
    priced: Sequence[tuple[float, Measure]] = ()

    def money_in(self, cycle: int) -> float:
        return float(self.money * self.scenario.discount**cycle)

    def measure_in(self, cycle: int) -> Measure:
        """The priced measures that count in a cycle, as one."""
        counted = [(price, measure) for price, measure in self.priced if price and measure.cycle in (None, cycle + 1)]
        per_unit = np.zeros((len(self.scenario.classes), DELIVER + 1 + self.scenario.longest_lead_time))
        for price, measure in counted:
            per_unit += price * measure.per_unit
        names = ("per_leftover", "per_stockout", "per_spent", "per_stocked")
        amounts: dict[str, Any] = {
            name: sum(price * getattr(measure, name) for price, measure in counted) for name in names
        }
        missed: dict[int | None, float] = {}
        for price, measure in counted:
            missed |= {who: missed.get(who, 0.0) + price * weight for who, weight in measure.per_missed.items()}
        return Measure(per_unit, **amounts, per_missed=missed)
