"""The named measures, each defined once: as weights on answers, closing stock and units bought."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError, suggestion
from leadtime.model.answers import DELIVER
from leadtime.model.state_layout import StateLayout, Watched
from leadtime.scenario.constraints import MEASURES, RISK_MEASURES, MeasureTraits
from leadtime.scenario.fields import FieldError
from leadtime.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class Totals:
    """What a policy is expected to do over the horizon (discounted, if that is infinite)."""

    units: Floats  # (classes, answers): units asked for, by the answer that they got
    closing: Floats  # per stock level, the number of cycles that end there
    spent: float  # on purchases
    missed: Mapping[int | None, float] = field(default_factory=dict)  # per watched class: cycles with a unit missed
    late: float = 0.0  # units, each counted at every cycle start that it misses


def total_of(parts: Sequence[tuple[float, Totals]]) -> Totals:
    """A weighted sum."""
    closing = np.zeros(max(len(totals.closing) for _, totals in parts))
    for weight, totals in parts:
        closing[: len(totals.closing)] += weight * totals.closing
    units = np.sum([weight * totals.units for weight, totals in parts], axis=0)
    missed = {who: sum(weight * totals.missed[who] for weight, totals in parts) for who in parts[0][1].missed}
    spent = sum(weight * totals.spent for weight, totals in parts)
    return Totals(units, closing, spent, missed, sum(weight * totals.late for weight, totals in parts))


@dataclass(frozen=True, eq=False)
class Measure:
    """An expected total that is linear in the occupancy: a weight for each answer, for the close and for spending."""

    per_unit: Floats  # (classes, answers)
    per_leftover: float = 0.0
    per_stockout: float = 0.0
    per_spent: float = 0.0
    cycle: int | None = None  # from 1; None counts all
    undefined: bool = False  # a rate of no demand
    per_stocked: float = 0.0  # per cycle that ends with stock
    per_missed: Mapping[int | None, float] = field(default_factory=dict)  # per cycle in which a class misses a unit
    asked: float = 0.0  # of a rate of units: the demand that its weights divide by
    per_late: float = 0.0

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
        return float(by_unit + closing + self.per_spent * totals.spent + self.per_late * totals.late)

    def over(self, by_cycle: Sequence[Totals]) -> float:
        return self.of(
            total_of([(1.0, totals) for totals in by_cycle]) if self.cycle is None else by_cycle[self.cycle - 1]
        )


def units_asked_for(rate: Measure) -> Measure:
    """The rate's weight on every answer. Under the scenario's own demand it comes to 1."""
    every_answer = np.repeat(rate.per_unit.max(axis=1, keepdims=True), rate.per_unit.shape[1], axis=1)
    return replace(rate, per_unit=every_answer, asked=0.0)


def demand_share(least: float, most: float) -> float:
    """The demand under a user's dynamics, from the least and the most that ``units_asked_for`` can come to.

    A rate is linear only if no policy can change that.
    """
    if most - least > 1e-8 * most or not most:
        raise InputError("dynamics: demand_factor lets the policy change the demand, so a rate cannot be bounded")
    return most


def cycle_count(scenario: Scenario) -> float:
    return 1 / (1 - scenario.discount) if scenario.is_infinite and not scenario.is_average else scenario.n_cycles


@dataclass(frozen=True)
class _Scope:
    """Whom and when a measure is about. None stands for all classes, or all cycles."""

    scenario: Scenario
    customer: int | None
    cycle: int | None  # from 1
    units: Floats | None  # asked for in a cycle, by class, if the scenario does not give the demand

    @property
    def cycles(self) -> float:
        return 1.0 if self.cycle else cycle_count(self.scenario)

    @property
    def customers(self) -> list[int]:
        return list(range(len(self.scenario.classes))) if self.customer is None else [self.customer]

    def counting(self, answers: slice) -> Floats:
        """(classes, answers): 1 for these answers to its customers, and else 0."""
        weights = np.zeros((len(self.scenario.classes), DELIVER + 1 + self.scenario.longest_lead_time))
        weights[self.customers, answers] = 1.0
        return weights

    def units_asked(self) -> float:
        if self.units is not None:
            return float(self.cycles * self.units[self.customers].sum())
        scenario, arrivals = self.scenario, self.scenario.arrivals
        factor = scenario.factor_in(self.cycle - 1) if self.cycle else float(np.mean(scenario.demand_factor or 1))
        per_cycle = sum(arrivals[at].sum() * scenario.classes[at].mean_size for at in self.customers)
        return float(factor * self.cycles * per_cycle)


_NO_ANSWER, _DELIVERED = slice(0), slice(DELIVER, DELIVER + 1)
_PROMISED, _ACCEPTED = slice(DELIVER + 1, None), slice(DELIVER, None)


def _share_of_demand(scope: _Scope, answers: slice) -> Measure:
    """A rate of service, so it is reported as 1 where nothing is asked for."""
    asked = scope.units_asked()
    if not asked:
        return Measure(scope.counting(_NO_ANSWER), undefined=True)
    return Measure(scope.counting(answers) / asked, asked=asked)


def _cycle_service(scope: _Scope) -> Measure:
    """Every cycle counts, however it ends, less those in which a unit is missed."""
    share = 1 / scope.cycles
    return Measure(
        scope.counting(_NO_ANSWER), per_stockout=share, per_stocked=share, per_missed={scope.customer: -share}
    )


_DEFINITIONS: dict[str, Callable[[_Scope], Measure]] = {
    "fill_rate": lambda scope: _share_of_demand(scope, _ACCEPTED),
    "immediate_rate": lambda scope: _share_of_demand(scope, _DELIVERED),
    "promised_units": lambda scope: Measure(scope.counting(_PROMISED)),
    "cycle_service": _cycle_service,
    "leftover": lambda scope: Measure(scope.counting(_NO_ANSWER), per_leftover=1.0),
    "stockout_probability": lambda scope: Measure(scope.counting(_NO_ANSWER), per_stockout=1 / scope.cycles),
    "purchase_spend": lambda scope: Measure(scope.counting(_NO_ANSWER), per_spent=1.0),
    "late_units": lambda scope: Measure(scope.counting(_NO_ANSWER), per_late=1.0),
}


def define(
    scenario: Scenario, name: str, customer: str | None = None, cycle: int | None = None, units: Floats | None = None
) -> Measure:
    """A measure of one class, or of all together. ``units`` replace the scenario's demand in a cycle, by class."""
    if name in RISK_MEASURES:
        raise FieldError("measure", f"{name} is not an expected total; leadtime.risk gives it")
    if name not in MEASURES:
        raise FieldError("measure", f"unknown measure {name!r}; {suggestion(name, MEASURES)}")
    if customer is not None and not MEASURES[name].per_class:
        raise FieldError("class", f"{name} is not measured per class")
    position = None if customer is None else scenario.class_index(customer)
    return replace(_DEFINITIONS[name](_Scope(scenario, position, cycle, units)), cycle=cycle)


def measures_of(scenario: Scenario) -> dict[str, MeasureTraits]:
    """The measures that are worth reporting for a scenario."""
    return {name: traits for name, traits in MEASURES.items() if scenario.may_be_late or not traits.counts_lateness}


def all_measures(scenario: Scenario, watched: Watched = ()) -> dict[tuple[str, str | None], Measure]:
    """Every measure by (name, class). One that follows misses is known only for those who are ``watched``."""
    found = {}
    for name, traits in measures_of(scenario).items():
        subjects: dict[int | None, str | None] = {None: None}
        if traits.per_class:
            subjects |= {position: customer.name for position, customer in enumerate(scenario.classes)}
        for position, customer in subjects.items():
            if position in watched or not traits.follows_misses:
                found[name, customer] = define(scenario, name, customer)
    return found
