"""The named measures, each defined once: as weights on answers, closing stock and units bought."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import DELIVER
from leadtime.model.state_layout import StateLayout, Watched
from leadtime.scenario.fields import FieldError, suggestion
from leadtime.scenario.schema import CLASS_MEASURES, MEASURES, SERVICE, Scenario


@dataclass(frozen=True, eq=False)
class Totals:
    """What a policy is expected to do over the horizon (discounted, if that is infinite)."""

    units: Floats  # (classes, answers): units asked for, by the answer that they got
    closing: Floats  # per stock level, the number of cycles that end there
    spent: float  # on purchases
    missed: Mapping[int | None, float] = field(default_factory=dict)  # per watched class: cycles with a unit missed


def total_of(parts: Sequence[tuple[float, Totals]]) -> Totals:
    """A weighted sum."""
    closing = np.zeros(max(len(totals.closing) for _, totals in parts))
    for weight, totals in parts:
        closing[: len(totals.closing)] += weight * totals.closing
    units = np.sum([weight * totals.units for weight, totals in parts], axis=0)
    missed = {who: sum(weight * totals.missed[who] for weight, totals in parts) for who in parts[0][1].missed}
    return Totals(units, closing, sum(weight * totals.spent for weight, totals in parts), missed)


@dataclass(frozen=True, eq=False)
class Measure:
    per_unit: Floats  # (classes, answers)
    per_leftover: float = 0.0
    per_stockout: float = 0.0
    per_spent: float = 0.0
    cycle: int | None = None  # from 1; None counts all
    undefined: bool = False  # a rate of no demand
    per_stocked: float = 0.0  # per cycle that ends with stock
    per_missed: Mapping[int | None, float] = field(default_factory=dict)  # per cycle in which a class misses a unit
    asked: float = 0.0  # of a rate of units: the demand that its weights divide by

    def complement(self) -> "Measure":
        """1 less a rate: the same weight on whatever the rate does not count."""
        if self.per_missed:
            return Measure(self.per_unit, cycle=self.cycle, per_missed={who: -w for who, w in self.per_missed.items()})
        missed = self.per_unit.max(axis=1, keepdims=True) * (self.per_unit == 0)
        return replace(self, per_unit=missed, per_stockout=self.per_stocked, per_stocked=self.per_stockout)

    def at_close(self, stock: Ints) -> Floats:
        weights: Floats = self.per_leftover * stock + np.where(stock == 0, self.per_stockout, self.per_stocked)
        return weights

    def in_closing(self, layout: StateLayout, states: Ints) -> Floats:
        """``at_close`` for whole states, which also say who has missed a unit."""
        weights = self.at_close(states[:, 0])
        for who, weight in self.per_missed.items():
            weights = weights + weight * states[:, layout.missed_columns.start + layout.watched.index(who)]
        return weights

    def of(self, totals: Totals) -> float:
        if self.undefined:
            return 1.0
        closing = self.at_close(np.arange(len(totals.closing))) @ totals.closing
        closing += sum(weight * totals.missed[who] for who, weight in self.per_missed.items())
        by_unit = float(np.sum(self.per_unit * totals.units))
        # Dynamics may have changed the demand.
        if (
            self.asked
            and abs((asked := totals.units[self.per_unit.any(axis=1)].sum()) - self.asked) > 1e-7 * self.asked
        ):
            return by_unit * self.asked / float(asked) if asked else 1.0
        return float(by_unit + closing + self.per_spent * totals.spent)

    def over(self, by_cycle: Sequence[Totals]) -> float:
        return self.of(
            total_of([(1.0, totals) for totals in by_cycle]) if self.cycle is None else by_cycle[self.cycle - 1]
        )


def cycle_count(scenario: Scenario) -> float:
    return 1 / (1 - scenario.discount) if scenario.is_infinite and not scenario.is_average else scenario.n_cycles


def define(scenario: Scenario, name: str, customer: str | None = None, cycle: int | None = None) -> Measure:
    """A measure of one class, or of all together."""
    if name not in MEASURES:
        raise FieldError("measure", f"unknown measure {name!r}; {suggestion(name, MEASURES)}")
    if customer is not None and name not in CLASS_MEASURES:
        raise FieldError("class", f"{name} is not measured per class")
    weights = np.zeros((len(scenario.classes), DELIVER + 1 + scenario.longest_lead_time))
    cycles = 1.0 if cycle else cycle_count(scenario)
    if name not in CLASS_MEASURES:
        return Measure(
            weights,
            per_leftover=float(name == "leftover"),
            per_stockout=(name == "stockout_probability") / cycles,
            per_spent=float(name == "purchase_spend"),
            cycle=cycle,
        )
    if name == SERVICE:
        who = None if customer is None else scenario.class_index(customer)
        return Measure(
            weights, per_stockout=1 / cycles, per_stocked=1 / cycles, cycle=cycle, per_missed={who: -1 / cycles}
        )
    rows = list(range(len(weights))) if customer is None else [scenario.class_index(customer)]
    arrivals = scenario.arrivals
    factor = scenario.factor_in(cycle - 1) if cycle else float(np.mean(scenario.demand_factor or 1))
    asked = factor * cycles * sum(arrivals[row].sum() * scenario.classes[row].mean_size for row in rows)
    if name == "promised_units":
        weights[rows, DELIVER + 1 :] = 1.0
    elif asked:
        weights[rows, DELIVER : None if name == "fill_rate" else DELIVER + 1] = 1 / asked
    return Measure(
        weights,
        cycle=cycle,
        undefined=name != "promised_units" and not asked,
        asked=float(asked) * (name != "promised_units"),
    )


def all_measures(scenario: Scenario, watched: Watched = ()) -> dict[tuple[str, str | None], Measure]:
    """By (name, class). Service is known only for those who are ``watched``."""
    names = [customer.name for customer in scenario.classes]
    keys = [(name, c) for name in MEASURES for c in (None, *names[: len(names) * (name in CLASS_MEASURES)])]
    known = ((name, c) for name, c in keys if name != SERVICE or (None if c is None else names.index(c)) in watched)
    return {key: define(scenario, *key) for key in known}
