"""A card, with what it earns and what it loses against the optimum."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, cast

import numpy as np

from dp.errors import InputError
from leadtime.engines.card import CardPolicy
from leadtime.engines.policy import SolvedPolicy
from leadtime.model.card import OUT_OF_REACH
from leadtime.model.dynamics import Dynamics
from leadtime.model.measures import Totals, define
from leadtime.model.money import framing_of
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.model.timeline import Timeline
from leadtime.results.advising import Advising
from leadtime.results.card_words import add_card, spans_of
from leadtime.results.page import Page
from leadtime.results.solution import Solution
from leadtime.results.wording import LISTED, certain_digits, decimals_for, rate_text, rounded_amount
from leadtime.scenario.schema import Scenario
from validation.certificate import Certificate, gap_between, nearness
from validation.tabular import Record, Tabular, record_of


@dataclass(frozen=True)
class RuleConstraint:
    """What a constraint comes to under a practical rule."""

    name: str
    value: float
    margin: float  # how far a simulated value may be off
    is_met: bool  # if simulated: even at the worse end of the margin


@dataclass(frozen=True, eq=False, repr=False)
class PracticalRule(Advising, Tabular):
    """A rule that fits on a card. It has the ``decide``, ``chances`` and ``orders`` of a solution.

    It is the best card that a search found, which need not be the best there is. Its figures do not rest on that.

    Attributes:
        optimum: The solution that it is measured against.
        profit: Its expected profit.
        is_simulated: Whether its figures come from a simulation. Otherwise they are exact.
        margin: How far a simulated profit may be off, with 99.9% confidence; else 0.
        constraints: Each constraint's ``name``, its ``value`` under the rule, and whether it ``is_met``.
        variables: The best values of your own Pyomo variables under this rule. They may differ from the optimum's.
        edited_profit: What Pyomo edits add to its profit.
    """

    optimum: Solution
    plan: CardPolicy
    profit: float
    is_simulated: bool
    margin: float
    constraints: tuple[RuleConstraint, ...]
    totals: Totals
    variables: dict[str, float] = field(default_factory=dict)
    edited_profit: float = 0.0

    @property
    def problem(self) -> Problem:
        """The scenario with its dynamics and edits."""
        return self.optimum.problem

    @property
    def scenario(self) -> Scenario:
        """The scenario, with its periods chosen."""
        return self.optimum.scenario

    @property
    def _dynamics(self) -> Dynamics:
        return self.plan.dynamics

    @property
    def _complete_levels(self) -> None:
        return None

    @property
    def loss(self) -> float:
        """The optimum's profit less the rule's.

        It can be negative where the rule breaks a constraint, or where the solution is not proven optimal.
        """
        loss = self.optimum.profit - self.profit
        return 0.0 if abs(loss) <= 1e-9 * abs(self.profit) else loss

    @property
    def meets_constraints(self) -> bool:
        """Whether it meets every constraint. A simulated value must do so with its margin to spare."""
        return all(row.is_met for row in self.constraints)

    @property
    def order_up_to(self) -> int:
        """The stock and units on order after the first replenishment."""
        return self.scenario.stock_before_ordering + self.plan.card.opening_quantity(self._dynamics)

    def measure(self, name: str, customer: str | None = None) -> float:
        """An expected measure, of one class or of all. ``cycle_service`` is known only if a constraint names it."""
        measure = define(self.scenario, name, customer)
        if any(who not in self.totals.missed for who in measure.per_missed):
            raise InputError(f"measure: {name} was not followed for this rule; simulate reports it")
        return measure.of(self.totals)

    @property
    def fill_rates(self) -> dict[str, float]:
        """By class, the share of the units asked for that are delivered or promised."""
        return {customer.name: self.measure("fill_rate", customer.name) for customer in self.scenario.classes}

    @property
    def verdict(self) -> str:
        """One sentence that says what it earns and loses."""
        optimum, framing = self.optimum, framing_of(self.scenario)
        decimals, error = decimals_for(self.profit), self.margin if self.is_simulated else optimum._noise
        text = f"A practical rule {framing.verb}s {rounded_amount(self.scenario, self.profit, error)}"
        if self.is_simulated:
            text += " (simulated)"
        if not self.meets_constraints:
            return f"{text}, but {self._unmet()}."
        if not optimum.certificate.ok:
            gap = gap_between(self.profit - self.margin, optimum.bounds.upper)
            return f"{text}, {nearness(gap)}." if np.isfinite(gap) else f"{text}."
        if abs(self.loss) <= max(self.margin, 0.5 * 10.0**-decimals):
            return f"{text}, about as much as the optimum."
        size = certain_digits(abs(self.loss), error / 2, decimals)
        share = f" ({abs(self.loss / optimum.profit):.{1 if error else 2}%})" if optimum.profit else ""
        is_more = framing.shown(self.profit) > framing.shown(optimum.profit)
        return f"{text}: {size}{share} {'more' if is_more else 'less'} than the optimum."

    def _unmet(self) -> str:
        names = " and ".join(row.name for row in self.constraints if not row.is_met)
        return f"{'is NOT SHOWN TO MEET' if self.is_simulated else 'does NOT MEET'} {names}"

    def _as_solution(self) -> Solution:
        """The rule as a Solution without a certificate, for code that needs only a policy and its profit."""
        any_stock = StockRange(tuple(self._dynamics.limits), True)
        policy, unchecked = cast(SolvedPolicy, self.plan), Certificate("none", "", ())
        followed = replace(self.optimum, plan=policy, profit=self.profit, stock_range=any_stock, evidence=unchecked)
        return replace(followed, variables=self.variables, edited_profit=self.edited_profit)

    def page(self, in_full: bool = True) -> Page:
        """The card. Unless it is ``in_full``, a long table of later orders is cut to the width of a screen."""
        card, timeline = self.plan.card, Timeline.of(self.problem)
        if not card.by_period and (timeline.by_period or len(timeline.labels) != card.levels.shape[1]):
            timeline = Timeline.in_shares(card.levels.shape[1], timeline.n_periods)  # it was made for another scenario
        page = add_card(Page().say(self.verdict).gap(), card, self._dynamics, timeline, in_full)
        is_exact = self.optimum._is_exact and not self.is_simulated
        rates = ", ".join(f"{name} {rate_text(rate, is_exact)}" for name, rate in self.fill_rates.items())
        if self.variables:
            values = ", ".join(f"{name} {value:.6g}" for name, value in list(self.variables.items())[:LISTED])
            page.say(f"With this rule, set {values}{', ...' if len(self.variables) > LISTED else '.'}")
        return page.say(f"Fill rates under this rule: {rates}.")

    def to_dict(self) -> dict[str, Any]:
        """The rule as plain data, as ``--json`` prints it."""
        card, names = self.plan.card, [customer.name for customer in self.scenario.classes]
        orders = [
            {"from_cycle": first, "to_cycle": None if self.scenario.is_infinite else last}
            | (
                {"reorder_point": None, "target": None}
                if point == OUT_OF_REACH
                else {"reorder_point": point, "target": target}
            )
            for first, last, point, target in spans_of(card)
        ]
        return {
            "profit": self.profit,
            "loss": self.loss,
            "is_simulated": self.is_simulated,
            "margin": self.margin,
            "meets_constraints": self.meets_constraints,
            "constraints": [asdict(row) for row in self.constraints],
            "variables": self.variables,
            "fill_rates": self.fill_rates,
            "order_up_to": self.order_up_to,
            "orders": orders,
            "cap": card.cap,
            "counts_later_promises": card.counts_later_promises,
            "times": None if card.by_period else np.linspace(0, 1, card.levels.shape[1]).round(12).tolist(),
            "levels": {names[at]: card.levels[at].tolist() for at in np.flatnonzero(card.may_promise)},
            "reserves": {names[at]: card.reserves[at].tolist() for at in np.flatnonzero(card.reserves.any(axis=1))},
            "promise": "earliest" if card.promises_early else "latest",
            "text": self.page().text(),
        }

    def to_records(self) -> list[Record]:
        """One row with the profit, the loss, the first order and the service."""
        names = ("profit", "loss", "is_simulated", "meets_constraints", "order_up_to", "fill_rates")
        return [record_of({name: getattr(self, name) for name in names})]

    def _remarks(self) -> list[str]:
        return [self.verdict]

    def __repr__(self) -> str:
        return f"PracticalRule(profit={self.profit:.6f}, loss={self.loss:.6f}, order_up_to={self.order_up_to})"

    def __str__(self) -> str:
        return self.page().text()

    def _repr_html_(self) -> str:
        return self.page().html()
