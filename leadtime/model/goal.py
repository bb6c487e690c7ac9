"""What is maximised, and within which limits: linear in some expected totals, whichever engine computes them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.distribution import RiskMeasure
from dp.errors import InputError
from dp.mdp import MDP
from leadtime.model.answers import DELIVER
from leadtime.model.dynamics import Dynamics
from leadtime.model.measures import Measure, define
from leadtime.model.money import smallest_amount
from leadtime.model.own_amounts import Label, OwnAmounts, OwnFunction, blend, checked_value, sample_pairs
from leadtime.model.payoffs import Payoffs, cash_payoffs, measure_payoffs, weighted_sum
from leadtime.scenario import constraints
from leadtime.scenario.constraints import ALL_MEASURES, MeasureTraits
from leadtime.scenario.fields import FieldError
from leadtime.scenario.schema import Scenario
from lpmodels.side import Constraint, Side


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
        """The objective that is one measure alone."""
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
        names = ("per_leftover", "per_stockout", "per_spent", "per_stocked", "per_late")
        amounts: dict[str, Any] = {
            name: sum(price * getattr(measure, name) for price, measure in counted) for name in names
        }
        missed: dict[int | None, float] = {}
        for price, measure in counted:
            missed |= {who: missed.get(who, 0.0) + price * weight for who, weight in measure.per_missed.items()}
        return Measure(per_unit, **amounts, per_missed=missed)

    def of_orders(self, cycle: int, cash: Floats, late: Floats | float) -> Floats:
        """What some orders add, from their cash and their late units. The cost of those is not *spent*."""
        measure = self.measure_in(cycle)
        per_late = measure.per_late - measure.per_spent * self.scenario.late_cost
        return (self.money_in(cycle) - measure.per_spent) * cash + per_late * late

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


class StoredModel(Protocol):
    """The MDP whose states and actions a user's edits name."""

    scenario: Scenario
    dynamics: Dynamics

    @property
    def mdp(self) -> MDP: ...


@dataclass(frozen=True, eq=False)
class OwnMeasure:
    """A user's function of period, state and action, and its values on the model that it was added to.

    Where that has no flows, the values are those of a ``sample`` of pairs. They only serve to notice a change.
    """

    function: OwnFunction
    layout: StoredModel | None
    values: Floats
    sample: Sequence[Label] = ()

    @staticmethod
    def of(name: str, function: OwnFunction, model: StoredModel) -> "OwnMeasure":
        return OwnMeasure(function, model, _values(name, function, model.mdp.pair_labels))

    @staticmethod
    def sampled(name: str, function: OwnFunction, dynamics: Dynamics) -> "OwnMeasure":
        sample = [label for label in sample_pairs(dynamics) if _has_a_value(function, label)]
        if not sample:
            _values(name, function, sample_pairs(dynamics))  # to raise its error
        return OwnMeasure(function, None, _values(name, function, sample), sample)

    def has_changed(self) -> bool:
        """Whether the function now gives other values, as a lambda in a loop does once the loop has moved on."""
        labels = self.sample if self.layout is None else self.layout.mdp.pair_labels
        try:
            return not np.array_equal(_values("", self.function, labels), self.values)
        except Exception:  # what it refers to may be gone
            return True

    def require_unchanged(self, name: str) -> None:
        if not self.has_changed():
            return
        if self.layout is not None:
            raise InputError(f"measure {name!r}: its function has changed since the model was read; solve that again")
        raise InputError(
            f"measure {name!r}: its function has changed since it was added; a lambda in a loop must keep the "
            "loop's variable, as in lambda period, state, action, limit=limit: ..."
        )


def _has_a_value(function: OwnFunction, label: Label) -> bool:
    """A function need not be written for a pair that cannot occur, such as a delivery from no stock."""
    try:
        function(*label)
    except (ArithmeticError, LookupError):
        return False
    return True


def _values(name: str, function: OwnFunction, labels: Sequence[Any]) -> Floats:
    return np.array([checked_value(name, function(*label)) for label in labels])


@dataclass(frozen=True)
class Term:
    """An expected total: the profit, a named measure, or a user's function of period, state and action."""

    name: str
    customer: str | None = None
    cycle: int | None = None
    own: OwnMeasure | None = None
    missed: bool = False  # 1 less the rate
    figure: float | None = None  # the level or the share of a measure of risk

    @staticmethod
    def of(constraint: constraints.Constraint) -> "Term":
        """What a single constraint bounds."""
        return Term(constraint.measure, constraint.customer, constraint.single_cycle, figure=constraint.figure)

    @property
    def is_measure(self) -> bool:
        return self.own is None and self.name != "profit"

    @property
    def risk(self) -> RiskMeasure | None:
        if self.figure is None:
            return None
        return RiskMeasure("cvar" if self.name == "cvar" else "profit_below", self.figure)

    @property
    def traits(self) -> MeasureTraits:
        if self.is_measure:
            return ALL_MEASURES[self.name]
        return MeasureTraits(is_money=self.own is None)

    def measure(self, scenario: Scenario, units: Floats | None = None) -> Measure:
        """A measure of risk adds nothing at any single event. Whoever accepts one must work it out from whole runs."""
        if self.risk:
            return Measure(0 * define(scenario, "promised_units").per_unit)
        measure = define(scenario, self.name, self.customer, self.cycle, units)
        return measure.complement() if self.missed else measure


PROFIT = Term("profit")


@dataclass(frozen=True, eq=False)
class Goal:
    """The columns of ``side`` and ``gain`` are the flows of ``layout``, if there is one, and then the terms.

    The first term is the profit. ``gain`` is to be maximised; ``minimise`` says that the user wrote its negative.
    """

    terms: tuple[Term, ...]
    side: Side
    gain: Floats
    minimise: bool = False
    layout: StoredModel | None = None

    @staticmethod
    def plain() -> "Goal":
        return Goal((PROFIT,), Side.of([], 1), np.ones(1))

    @property
    def n_flows(self) -> int:
        return len(self.gain) - len(self.terms)

    def column(self, term: Term) -> int:
        return self.n_flows + self.terms.index(term)

    @property
    def is_profit(self) -> bool:
        """Whether the objective is the profit, perhaps with terms of the user's own."""
        return bool(self.gain[self.n_flows] == 1) and not self.minimise

    @property
    def keeps_objective(self) -> bool:
        """Whether the flows and terms earn the profit and nothing else."""
        return self.is_profit and np.count_nonzero(self.gain) == 1

    @property
    def has_risk(self) -> bool:
        return any(term.risk for term in self.terms)

    @property
    def needs_labels(self) -> bool:
        """Whether it speaks of single states and actions, which only the full model has."""
        return self.layout is not None or any(term.own for term in self.terms)

    @cached_property
    def allows_no_exception(self) -> bool:
        """Whether some row is broken by an event of any probability, however small."""
        rows = self.side.on_pairs[np.flatnonzero(self.side.absolute)]
        of_money = self.n_flows + np.flatnonzero([term.traits.is_money for term in self.terms])
        return bool((abs(rows[:, of_money]).sum(axis=1) == 0).any())

    @property
    def rate_rows(self) -> list[int]:
        """The rows that bound one rate, as it is."""
        matrix, rows = sparse.csr_array(self.side.on_pairs), []
        for row in np.flatnonzero(np.diff(matrix.indptr) == 1).tolist():
            term, weight = matrix.indices[matrix.indptr[row]] - self.n_flows, matrix.data[matrix.indptr[row]]
            if term >= 0 and self.terms[term].traits.is_rate and abs(weight) == 1:
                rows.append(row)
        return rows

    def with_term(self, term: Term) -> "Goal":
        if term in self.terms:
            return self
        wider = sparse.hstack([self.side.on_pairs, sparse.csr_array((len(self.side.names), 1))], format="csr")
        return replace(
            self, terms=(*self.terms, term), side=replace(self.side, on_pairs=wider), gain=np.append(self.gain, 0)
        )

    def tilted(self, weight: float, term: Term, price: float) -> "Goal":
        """The goal with ``weight * objective + price * term`` as its objective."""
        gain, own = weight * self.gain, self.side.variables
        gain[self.column(term)] += price
        return replace(self, gain=gain, side=replace(self.side, variables=replace(own, gain=weight * own.gain)))

    def weights(self, scenario: Scenario, per_term: Floats) -> Weights:
        """An objective with these coefficients, for a goal of named measures."""
        priced = [
            (weight, term.measure(scenario))
            for weight, term in zip(per_term[1:].tolist(), self.terms[1:], strict=True)
            if weight
        ]
        return Weights(scenario, float(per_term[0]), priced)

    def value(self, columns: Floats, point: Floats) -> float:
        return float(self.gain @ columns + self.side.variables.gain @ point)

    def money_moved(self, columns: Floats, point: Floats, behind_profit: float) -> float:
        """The objective's amounts without their signs, given those of the profit."""
        amounts = np.abs(columns)
        amounts[self.n_flows] = max(amounts[self.n_flows], behind_profit)
        return float(np.abs(self.gain) @ amounts + np.abs(self.side.variables.gain) @ np.abs(point))

    def smallest_amount(self, scenario: Scenario) -> float:
        """The smallest amount, other than 0, that the objective counts."""
        amounts = np.abs(np.append(self.gain, self.side.variables.gain))
        amounts[self.n_flows] *= smallest_amount(scenario)
        return float(amounts[amounts > 0].min()) if amounts.any() else 1.0


def goal_of(scenario: Scenario, edits: Goal | None) -> Goal:
    """The scenario's constraints, in their order, and then the edits."""
    goal = edits or Goal.plain()
    for number, stated in enumerate(scenario.constraints, start=1):
        for term in map(Term.of, scenario.spelt_out(stated)):
            if term.measure(scenario).undefined:
                raise FieldError(f"constraints[{number}]", f"{term.name} has no meaning where no order arrives")
            goal = goal.with_term(term)
    if goal.has_risk and scenario.is_infinite:
        raise FieldError("cycles", "risk is about the profit of a whole run, so it needs a number of cycles")
    rows = []
    for constraint in scenario.single_constraints:
        picked = 1.0 * (np.arange(len(goal.gain)) == goal.column(Term.of(constraint)))
        lower = -np.inf if constraint.min is None else constraint.min
        rows.append(Constraint(constraint.name, picked, lower, np.inf if constraint.max is None else constraint.max))
    if rows:
        goal = replace(goal, side=Side.of(rows, len(goal.gain)).joined(goal.side))
    if any(term.traits.is_rate for term in goal.terms):
        for row in range(len(goal.side.names)):
            goal = _with_misses_counted(goal, row, scenario)
    return goal


def _with_misses_counted(goal: Goal, row: int, scenario: Scenario) -> Goal:
    """Restates "a rate of at least 1" as "no misses". Floats can tell 1e-30 from 0, but not 1 - 1e-30 from 1."""
    side = goal.side
    first, stop = side.on_pairs.indptr[row : row + 2]
    if stop - first != 1 or side.on_pairs.indices[first] < goal.n_flows or side.on_variables[[row]].count_nonzero():
        return goal
    term, weight = goal.terms[side.on_pairs.indices[first] - goal.n_flows], side.on_pairs.data[first]
    if not term.traits.is_rate or term.missed or term.risk or term.measure(scenario).undefined:
        return goal
    if (side.lower if weight > 0 else side.upper)[row] != weight:
        return goal
    goal = goal.with_term(missed := replace(term, missed=True))
    matrix, shift = goal.side.on_pairs.copy(), weight * (np.arange(len(side.names)) == row)
    matrix.indices[first], matrix.data[first] = goal.column(missed), -weight
    restated = replace(
        side, on_pairs=matrix, lower=side.lower - shift, upper=side.upper - shift, offset=side.offset + shift
    )
    return replace(goal, side=restated)
