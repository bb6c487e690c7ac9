"""An objective that blends the profit with named measures, cycle by cycle."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from leadtime.model.answers import DELIVER
from leadtime.model.measures import Measure
from leadtime.model.own_amounts import OwnAmounts, blend
from leadtime.model.payoffs import Payoffs, cash_payoffs, measure_payoffs, weighted_sum
from leadtime.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class Weights:
    """The objective ``money * profit + sum(price * measure)``, such as a Lagrangian. Cycles count from 0."""

    scenario: Scenario
    money: float = 1.0
    priced: Sequence[tuple[float, Measure]] = ()
    own: Sequence[tuple[float, Sequence[OwnAmounts]]] = ()  # a user's measures, each with its amounts per cycle
    _blended: dict[int, OwnAmounts] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def of_measure(scenario: Scenario, measure: Measure) -> "Weights":
        """One measure alone."""
        return Weights(scenario, 0.0, [(1.0, measure)])

    @cached_property
    def _cash(self) -> Payoffs:
        return cash_payoffs(self.scenario)

    def payoffs_in(self, cycle: int) -> Payoffs:
        """A cycle's table, as present values at the start of the first cycle. It leaves out a user's own measures."""
        scenario = self.scenario
        if scenario.is_infinite:  # the measures of an unending run are discounted like its money
            money, counted = self.money_in(cycle), scenario.discount**cycle
        else:
            money, counted = self.money_in(min(cycle, scenario.n_cycles)), 1.0
        if not self.priced:
            return weighted_sum((money, self._cash))
        measured = measure_payoffs(self.measure_in(min(cycle, scenario.n_cycles - 1)), self._cash)
        return weighted_sum((money, self._cash), (counted, measured))

    @property
    def at_settlement(self) -> Payoffs:
        """The table for the final settlement of a finite horizon."""
        return self.payoffs_in(self.scenario.n_cycles)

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

    def own_in(self, cycle: int) -> OwnAmounts | None:
        """The user's measures as one, if any is priced."""
        if not self.own:
            return None
        if all(by_cycle[cycle] is by_cycle[0] for _, by_cycle in self.own):
            cycle = 0
        if cycle not in self._blended:
            self._blended[cycle] = blend([(price, by_cycle[cycle]) for price, by_cycle in self.own])
        return self._blended[cycle]

    def is_like_the_next(self, cycle: int) -> bool:
        """Whether the next cycle's objective is this one's, times the discount."""
        if self.scenario.discount != 1:  # it does not apply to measures
            return not self.priced and not self.own
        singles_one_out = any(measure.cycle in (cycle + 1, cycle + 2) for _, measure in self.priced)
        return not singles_one_out and all(by_cycle[cycle] is by_cycle[cycle + 1] for _, by_cycle in self.own)
