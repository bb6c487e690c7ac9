"""The measures that a constraint can name, and bounds on them: for one product, or for a whole catalogue.

model/measures.py says what each measure counts.
"""

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, field_validator, model_validator

from dp.errors import suggestion
from leadtime.scenario.fields import MAX_CYCLES, FieldError, Section, Signed, shown, whole_in


@dataclass(frozen=True)
class MeasureTraits:
    """What other code must know of a measure.

    Attributes:
        per_class: It can be asked of a single class.
        is_rate: It lies between 0 and 1.
        is_service: More of it is better, so a frontier traces a minimum.
        is_money: It counts money, so amounts can cancel and a total of 0 does not mean "never".
        grows_with_stock: Stock that never sells adds to it without end.
        follows_misses: The state must remember whether a unit was missed in this cycle.
        counts_lateness: It is 0 unless promises may be missed, and results then leave it out.
        risk_key: For a measure of a whole run's profit, the key that gives its figure.
    """

    per_class: bool = False
    is_rate: bool = False
    is_service: bool = False
    is_money: bool = False
    grows_with_stock: bool = False
    follows_misses: bool = False
    counts_lateness: bool = False
    risk_key: str = ""


MEASURES = {
    "fill_rate": MeasureTraits(per_class=True, is_rate=True, is_service=True),
    "immediate_rate": MeasureTraits(per_class=True, is_rate=True, is_service=True),
    "promised_units": MeasureTraits(per_class=True),
    "cycle_service": MeasureTraits(per_class=True, is_rate=True, is_service=True, follows_misses=True),
    "leftover": MeasureTraits(grows_with_stock=True),
    "stockout_probability": MeasureTraits(is_rate=True),
    "purchase_spend": MeasureTraits(is_money=True, grows_with_stock=True),
    "late_units": MeasureTraits(counts_lateness=True),
}
# These are not expected totals. dp/distribution.py defines them.
RISK_MEASURES = {
    "profit_below": MeasureTraits(is_rate=True, risk_key="level"),
    "cvar": MeasureTraits(is_money=True, risk_key="share"),
}
ALL_MEASURES = MEASURES | RISK_MEASURES
SMALLEST_SHARE = 1e-6


def _cycle(value: Any) -> int | str:
    if not isinstance(value, str) or value.strip().isdigit():
        return whole_in(1, MAX_CYCLES)(value)
    if value.strip().lower() != "each":
        raise ValueError(f'{shown(value)} is neither the number of a cycle nor "each"')
    return "each"


class Constraint(Section):
    """Bounds on an expected measure.

    Args:
        measure: ``fill_rate``, ``immediate_rate``, ``promised_units``, ``cycle_service``, ``leftover``,
            ``stockout_probability``, ``purchase_spend`` or ``late_units``; or for risk, ``profit_below`` or
            ``cvar``.
        customer: Restricts it to one class. Files call this ``class``.
        cycle: Restricts it to one cycle, from 1. "each" stands for one such constraint for every cycle.
        min: The least that it may be.
        max: The most that it may be.
        level: For ``profit_below``, the profit that a run should reach.
        share: For ``cvar``, the share of the worst runs whose mean profit it is.

    Raises:
        InputError: A key is unknown or a value is not allowed; the message names the field.
    """

    measure: str
    customer: str | None = Field(None, alias="class")
    cycle: Annotated[int | Literal["each"], PlainValidator(_cycle)] | None = None
    min: Signed | None = None
    max: Signed | None = None
    level: Signed | None = None
    share: Signed | None = None

    @field_validator("measure")
    @classmethod
    def _known(cls, measure: str) -> str:
        if measure.strip().lower() not in ALL_MEASURES:
            raise ValueError(f"unknown measure {shown(measure)}; {suggestion(measure, ALL_MEASURES)}")
        return measure.strip().lower()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min is None and self.max is None:
            raise FieldError("min", "give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise FieldError("min", f"{self.min:g} is above max ({self.max:g})")
        if self.customer is not None and not self.traits.per_class:
            raise FieldError("class", f"{self.measure} is not measured per class")
        for key, bound in (("min", self.min), ("max", self.max)):
            if self.traits.is_rate and bound is not None and not 0 <= bound <= 1:
                raise FieldError(key, f"{bound:g} is not from 0 to 1 (write 95% as 0.95)")
        self._check_risk()
        return self

    def _check_risk(self) -> None:
        for name, traits in RISK_MEASURES.items():
            is_given = getattr(self, traits.risk_key) is not None
            if is_given != (self.measure == name):
                raise FieldError(traits.risk_key, f"only {name} takes it" if is_given else f"missing; {name} needs it")
        if self.share is not None and not SMALLEST_SHARE <= self.share <= 1:
            raise FieldError("share", f"{self.share:g} is not from {SMALLEST_SHARE:g} to 1 (write 5% as 0.05)")
        if self.figure is not None and self.cycle is not None:
            raise FieldError("cycle", f"{self.measure} is about the profit of the whole horizon")
        if self.measure == "cvar" and self.max is not None:
            raise FieldError("max", "cvar is the profit of the worst runs, so it takes a min")
        if self.measure == "profit_below" and self.min is not None:
            raise FieldError("min", "profit_below is the chance of a bad run, so it takes a max")

    @property
    def figure(self) -> float | None:
        """The level or the share of a measure of risk."""
        return self.share if self.level is None else self.level

    @property
    def traits(self) -> MeasureTraits:
        """The traits of its measure."""
        return ALL_MEASURES[self.measure]

    @property
    def single_cycle(self) -> int | None:
        """The one cycle that it is about, if any. Use ``Scenario.single_constraints`` to spell out "each" first."""
        assert self.cycle != "each"
        return self.cycle

    @property
    def is_absolute(self) -> bool:
        """Whether a single exception, however unlikely, breaks it."""
        return (self.max == 0 and not self.traits.is_money) or (self.min == 1 and self.traits.is_rate)

    @property
    def subject(self) -> str:
        """What it bounds, in words."""
        if self.figure is not None:
            return f"{self.measure}[{self.figure:.12g}]"
        whose = f"[{self.customer}]" if self.customer else ""
        when = f" in cycle {self.cycle}" if self.cycle else ""
        if self.cycle == "each":
            when = " in each cycle"
        return self.measure + whose + when

    @property
    def name(self) -> str:
        """What results call it."""
        subject = self.subject
        if self.min is not None and self.max is not None:
            return f"{self.min:.12g} <= {subject} <= {self.max:.12g}"
        return f"{subject} >= {self.min:.12g}" if self.min is not None else f"{subject} <= {self.max:.12g}"


def naming_risk(measure: str, level: float | None = None, share: float | None = None) -> Constraint:
    """A constraint that only names a measure of risk and checks its figure. Its bound means nothing."""
    any_bound: dict[str, Any] = {"min": 0.0} if measure == "cvar" else {"max": 1.0}
    return Constraint(measure=measure, level=level, share=share, **any_bound)


class SharedConstraint(Constraint):
    """Bounds on an expected measure over all products. Only ``plan`` applies them.

    Amounts are summed. A rate is the sum of its numerators over the sum of its denominators.

    Args:
        measure: As in Constraint.
        customer: Restricts it to one class. Files call this ``class``.
        cycle: Restricts it to one cycle, from 1.
        min: The least that it may be.
        max: The most that it may be.
        level: As in Constraint, though risk cannot be shared.
        share: Likewise.
        weight: A column of the table of products, such as pallets per unit, that multiplies each product's part.

    Raises:
        InputError: A key is unknown or a value is not allowed; the message names the field.
    """

    weight: str | None = None

    @model_validator(mode="after")
    def _names_its_cycle(self) -> Self:
        if self.figure is not None:
            raise FieldError("measure", f"{self.measure} is about one product's profit; put it under [[constraints]]")
        if self.cycle == "each":
            raise FieldError("cycle", 'products can differ in their cycles, so "each" is unclear; name the cycles')
        return self

    @property
    def subject(self) -> str:
        """What it bounds, in words."""
        return super().subject + (f" by {self.weight}" if self.weight else "")
