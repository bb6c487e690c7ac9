"""A solved scenario."""

import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError
from leadtime.model.dynamics import Dynamics
from leadtime.model.inventory import InventoryModel
from leadtime.model.levels import LevelReading, decisions_beyond_levels
from leadtime.model.measures import Totals, define
from leadtime.model.reduced import reduction_obstacle
from leadtime.problem.options import Options
from leadtime.problem.problem import Discretisation, Problem
from leadtime.problem.stock_range import StockRange
from leadtime.results import wording
from leadtime.results.adoption import tabulate
from leadtime.results.answering import Answering, Units, require_whole
from leadtime.results.ordering_rules import OrderingRule, ordering_rules, rule_rows
from leadtime.results.page import Page
from leadtime.results.plan import Plan, RandomChoice
from leadtime.results.service import unwatched_service
from leadtime.results.shadow_prices import ConstraintResult
from leadtime.results.table_plan import TablePlan
from leadtime.scenario.schema import CLASS_MEASURES, MEASURES, SERVICE, Scenario
from validation.certificate import Certificate, gap_between, nearness
from validation.tabular import Record, Tabular, record_of

_BASE_STOCKS_SHOWN = 30
_UNCHECKED = Certificate("none", "", ())


@dataclass(frozen=True)
class Bounds:
    """``upper`` is certain. ``lower`` is what the policy earns, with ``confidence``. An unchecked end is infinite."""

    lower: float
    upper: float
    gap: float  # (upper - lower) / |upper|
    confidence: float


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Answering, Tabular):
    """The best policy found. It is optimal if ``certificate.ok``; ``certificate.bound`` bounds the profit.

    Cycles and periods count from 1. The certificate and the measures are computed when first read.

    Attributes:
        scenario: The scenario, with its periods chosen.
        profit: The policy's expected profit.
        method: How it was found.
        constraints: Each constraint's value, slack and shadow price.
        discretisation: For demand as rates, the grid and its estimated error.
        exact_profit: From ``solve_exactly``, the optimum as a fraction.
        objective: The value of an objective that was set in Pyomo.
        variables: The values of variables that were added in Pyomo.
        custom_measures: The values of those from ``add_measure``.
        problem: The scenario with its dynamics and edits.
    """

    scenario: Scenario
    profit: float
    method: str
    plan: Plan
    options: Options
    constraints: tuple[ConstraintResult, ...] = ()
    discretisation: Discretisation | None = None
    exact_profit: Fraction | None = None
    objective: float | None = None  # of an objective set in Pyomo
    variables: dict[str, float] = field(default_factory=dict)  # those added in Pyomo
    custom_measures: dict[str, float] = field(default_factory=dict)
    problem: Problem = field(default=None, kw_only=True)  # type: ignore[assignment]
    stock_range: StockRange = field(default=None, kw_only=True)  # type: ignore[assignment]
    evidence: Certificate | Callable[[], Certificate] = field(default=_UNCHECKED, kw_only=True)
    edited_profit: float = field(default=0.0, kw_only=True)  # the part of the profit that Pyomo edits add
    grid_correction: float = field(default=0.0, kw_only=True)  # the part that extrapolating to continuous time adds

    def __post_init__(self) -> None:
        object.__setattr__(self, "problem", self.problem or Problem(self.scenario))
        object.__setattr__(self, "stock_range", self.stock_range or StockRange.first(self.problem))

    @cached_property
    def certificate(self) -> Certificate:
        """The evidence that it is optimal, or of how far from optimal it can be."""
        return self.evidence if isinstance(self.evidence, Certificate) else self.evidence()

    @cached_property
    def bounds(self) -> Bounds:
        """Where the optimum lies. With rates, both ends allow for the grid's estimated error."""
        certificate, grid, goal = self.certificate, self.discretisation, self.problem.edits
        is_profit = goal is None or goal.is_profit
        sign, shift = (-1.0 if goal and goal.minimise else 1.0), self.grid_correction * is_profit
        reached = self.profit - shift if self.objective is None else sign * self.objective - shift
        error = grid.error if grid and is_profit else 0.0
        lower, upper = certificate.bracket
        if certificate.ok:  # the profit is the solver's, and the two ends differ from it by rounding
            lower, upper = min(lower, reached), max(upper, reached)
        lower, upper = lower + shift - error, upper + shift + error
        lower, upper = (lower, upper) if sign > 0 else (-upper, -lower)
        return Bounds(lower, upper, gap_between(lower, upper), certificate.confidence)

    def is_within(self, gap: float) -> bool:
        """Whether it is proven optimal, or else known to lose at most this share of the best possible."""
        return self.certificate.ok or self.bounds.gap <= gap

    @cached_property
    def totals(self) -> Totals:
        """The expected quantities from which every measure follows."""
        return self.plan.totals()

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self.stock_range.dynamics(self.problem, self.options.order_up_to)

    @cached_property
    def ordering_rules(self) -> list[OrderingRule]:
        """How each cycle after the first orders; or with infinite cycles, how every one does."""
        return ordering_rules(self.plan, self._dynamics)

    @cached_property
    def order_up_to_chances(self) -> dict[int, float]:
        """The stock after the first replenishment. Under constraints there may be several."""
        stock = self.scenario.initial_stock
        first = self.orders(stock, on_order=0, more=self._dynamics.own_state)
        return {stock + quantity: chance for quantity, chance in first.items()}

    @property
    def order_up_to(self) -> int:
        """The (most likely) stock after the first replenishment."""
        return max(self.order_up_to_chances, key=self.order_up_to_chances.__getitem__)

    @cached_property
    def base_stocks(self) -> list[int] | None:
        """Each cycle's order-up-to level, where the paper's theorem 4.2 says that there is one."""
        is_standard = not (reduction_obstacle(self.scenario) or self.problem.has_goal or self.problem.is_edited)
        if not (is_standard and self.options.is_plain and self.plan.is_small) or self.scenario.buys_in_batches:
            return None
        empty = np.zeros((1, 1 + self.scenario.longest_lead_time), dtype=np.int64)
        found = [self.plan.order_chances(cycle, empty) for cycle in range(self.scenario.n_cycles)]
        if not all(chances.any() for _, chances in found):
            return None  # the opening stock is so high that some cycle cannot start empty
        return [int(quantities[0, chances[0].argmax()]) for quantities, chances in found]

    @cached_property
    def _reading(self) -> LevelReading:
        return self.plan.levels(0)

    @property
    def commitment_levels(self) -> dict[str, list[int]]:
        """By class and period of the first cycle, the stock above which a one-unit order is delivered now.

        Classes whose policy has no such form are left out; ``beyond_levels`` says why.
        """
        return self._reading.levels

    @cached_property
    def beyond_levels(self) -> tuple[str, ...]:
        """Why the levels do not give every answer to an order. Empty if they do."""
        scenario = self.scenario
        reasons = list(self._reading.reasons)
        if not reasons and any(self.plan.levels(cycle) != self._reading for cycle in range(1, scenario.n_cycles)):
            reasons.append("The levels differ from cycle to cycle.")
        return (*reasons, *decisions_beyond_levels(scenario, self.plan.is_all_levels))

    @property
    def _complete_levels(self) -> dict[str, list[int]] | None:
        unconstrained = (
            self.scenario.capacity is None and self.problem.dynamics is None and not self._dynamics.more_names
        )
        if unconstrained and not self.beyond_levels and all(len(c.sizes) == 1 for c in self.scenario.classes):
            return self.commitment_levels
        return None

    @cached_property
    def random_choices(self) -> list[RandomChoice]:
        """The states in which the policy draws lots, the likeliest first."""
        return self.plan.random_choices()

    def measure(self, name: str, customer: str | None = None) -> float:
        """An expected measure, of one class or of all."""
        if name in self.custom_measures:
            return self.custom_measures[name]
        measure = define(self.scenario, name, customer)
        if unwatched := [who for who in measure.per_missed if who not in self.totals.missed]:
            return unwatched_service(self.as_table(), unwatched[0])
        return measure.of(self.totals)

    @property
    def fill_rates(self) -> dict[str, float]:
        """By class, the share of the units asked for that are delivered or promised."""
        return {c.name: self.measure("fill_rate", c.name) for c in self.scenario.classes}

    @property
    def leftover(self) -> float:
        """The expected stock at a cycle's end, summed over the cycles."""
        return self.measure("leftover")

    @property
    def leftover_distribution(self) -> Floats:
        """The probability of each stock level at the end of a cycle (of one drawn at random, if several)."""
        trimmed: Floats = np.trim_zeros(self.totals.closing, "b")
        return trimmed / float(trimmed.sum())

    def as_table(self, full: bool = False) -> TablePlan:
        """The same policy as probabilities on an MDP; with ``full``, on the unreduced one."""
        return self._full_table if full or not self.plan.ignores_promises else self._reduced_table

    @cached_property
    def _full_table(self) -> TablePlan:
        return self._table(reduced=False)

    @cached_property
    def _reduced_table(self) -> TablePlan:
        return self._table(reduced=True)

    def _table(self, reduced: bool) -> TablePlan:
        if isinstance(self.plan, TablePlan) and self.plan.ignores_promises == reduced:
            return self.plan
        return tabulate(
            InventoryModel(self.stock_range.dynamics(self.problem, self.options.order_up_to, reduced)), self.plan
        )

    def value(
        self,
        period: int,
        stock: int,
        promised: Units = 0,
        cycle: int = 1,
        *,
        on_order: Units | None = None,
        more: Mapping[str, int] | None = None,
    ) -> float:
        """V(t, n, m): the expected profit from the start of a period on. Period T + 1 is the close."""
        require_whole("period", period, 1, self.scenario.n_periods + 1)
        index, state = self._state(stock, promised, cycle, on_order, more)
        self._warn_of_what_is_left_out(on_order, more, in_cycle=True)
        if (at_hand := self.plan.value(index, period, state[0])) is not None:
            return at_hand
        if doubt := self.plan.doubt(index, period, state[0]):
            raise InputError(f"{doubt.partition(', so')[0]}; solve with model='full' for the value of every state")
        plan = self.as_table(full=True)
        layout = plan.model.cycles[index]
        number = int(layout.states.find(state)[0])
        if not 0 <= number < layout.counts[period - 1]:
            raise InputError(f"no policy reaches stock {stock} with {promised} promised in period {period}")
        start = plan.model.mdp.state_starts[plan.model.arrival_stage(index, period)]
        return float(plan.values[start + number] / self.scenario.discount**index)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``--json`` prints it."""
        names = [customer.name for customer in self.scenario.classes]
        measures = {
            name: {c: self.measure(name, c) for c in names} if name in CLASS_MEASURES else self.measure(name)
            for name in MEASURES
            if name != SERVICE
        }
        # Unless the state follows it, it takes a pass of its own for each class.
        is_cheap = isinstance(self.plan, TablePlan) and self.plan.model.mdp.n_pairs * len(names) < 1_000_000
        if served := {
            c: self.measure(SERVICE, c) for at, c in enumerate(names) if is_cheap or at in self.totals.missed
        }:
            measures[SERVICE] = served
        return {
            "profit": self.profit,
            "proven": self.certificate.ok,
            "method": self.method,
            "periods": self.scenario.n_periods,
            "order_up_to": self.order_up_to,
            "order_up_to_chances": {str(stock): chance for stock, chance in self.order_up_to_chances.items()},
            "base_stocks": self.base_stocks,
            "ordering_rules": [asdict(rule) for rule in self.ordering_rules],
            "commitment_levels": self.commitment_levels,
            "beyond_levels": list(self.beyond_levels),
            "measures": measures | self.custom_measures,
            "constraints": [constraint.to_dict() for constraint in self.constraints],
            "random_choices": [asdict(choice) for choice in self.random_choices],
            "objective": self.profit if self.objective is None else self.objective,
            "exact_profit": None if self.exact_profit is None else wording.fraction_text(self.exact_profit),
            "variables": self.variables,
            "discretisation": self.discretisation and asdict(self.discretisation),
            "bounds": asdict(self.bounds),
            "certificate": self.certificate.to_dict(),
        }

    def __repr__(self) -> str:
        return f"Solution(profit={self.profit:.6f}, order_up_to={self.order_up_to}, method={self.method!r})"

    def page(self, *remarks: str) -> Page:
        """The solution on one screen, with any remarks after its levels."""
        certificate, scenario = self.certificate, self.scenario
        page = Page().facts({key: value for key, value in self._facts().items() if value})
        if not self.base_stocks:
            rule_rows(page, self.ordering_rules, scenario.is_infinite)
        if self.commitment_levels:
            first = " in the first cycle" * (scenario.n_cycles > 1)
            page.say(f"Commitment levels{first} (deliver now when stock is above the level, else promise):")
            wording.level_rows(page, self.commitment_levels)
        if self.beyond_levels:
            how = (
                "--policy FILE writes its decision table"
                if self.plan.is_small
                else "decide() and orders() give its answers"
            )
            page.say(f"One level per period does not describe this policy; {how}.")
        page.say(*self.beyond_levels, *remarks)
        wording.random_rows(wording.constraint_rows(page, self.constraints), self.random_choices)
        if (randomised := certificate.details.get("randomised_objective")) is not None:
            cost = max(0.0, randomised - self.profit)
            page.say(f"Never randomising costs {cost:.6f}, against {randomised:.6f} with lots.")
        wording.verdict(page, certificate)
        page.say("The proof is for the grid; the step to continuous time is an estimate." * bool(self.discretisation))
        is_near = not certificate.ok and certificate.floor is None and math.isfinite(self.bounds.gap)
        return page.say(f"The policy is {nearness(self.bounds.gap)}." * is_near)

    def _facts(self) -> dict[str, str]:
        certificate, scenario, chances = self.certificate, self.scenario, self.order_up_to_chances
        profit = f"{self.profit:.6f}"
        if certificate.floor is not None:
            profit = f"{self.profit:.2f} (simulated; {nearness(self.bounds.gap)})"
        elif not certificate.ok:
            profit += f" (UNPROVEN; the bound is {certificate.bracket[1] + self.grid_correction:.6f})"
        order = f"{self.order_up_to} (buy {self.order_up_to - scenario.initial_stock})"
        if len(chances) > 1:
            order = " or ".join(f"{level} ({chance:.2%})" for level, chance in chances.items())
        summed = ", summed over the cycles" * (scenario.cycles != 1) + " with their discount" * scenario.is_infinite
        if scenario.is_average:
            profit, summed = f"{profit} per cycle, in the long run", " per cycle"
        by_cycle = self.base_stocks or []
        base_stocks = " ".join(map(str, by_cycle[:_BASE_STOCKS_SHOWN]))
        if len(by_cycle) > _BASE_STOCKS_SHOWN:
            base_stocks += f" and {len(by_cycle) - _BASE_STOCKS_SHOWN:,} more (--json has all)"
        own = list((self.custom_measures | self.variables).items())[: wording.LISTED]
        return {
            "Expected profit": profit,
            "Objective": f"{self.objective:.6f}" if self.objective not in (None, self.profit) else "",
            "Exactly": "" if self.exact_profit is None else wording.fraction(self.exact_profit),
            "Order up to": order,
            "Base stock by cycle": base_stocks if scenario.cycles != 1 else "",
            "Fill rates": ", ".join(f"{name} {rate:.2%}" for name, rate in self.fill_rates.items()),
            "Expected leftover": f"{self.leftover:.4f} units{summed}",
            **{name: f"{value:.6g}" for name, value in own},
            "Grid": wording.grid_text(self.discretisation),
            "Method": self.method,
        }

    def __str__(self) -> str:
        return self.page().text()

    def _repr_html_(self) -> str:
        return self.page().html()

    def to_records(self) -> list[Record]:
        """One row with the profit, the first order and the service. ``commitment_levels`` has the policy."""
        names = ("profit", "order_up_to", "fill_rates", "leftover", "bounds", "method")
        return [record_of({"proven": self.certificate.ok} | {name: getattr(self, name) for name in names})]

    def _remarks(self) -> list[str]:
        return [self.certificate.verdict]
