"""The content of a solution: its profit, bounds and measures, and its policy's orders, levels and values."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError
from leadtime.engines.policy import RandomChoice, SolvedPolicy
from leadtime.engines.reduction.dynamics import ReducedDynamics, is_reducible
from leadtime.engines.shadow_prices import ConstraintResult
from leadtime.engines.stored.adoption import tabulate
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.policy import TablePolicy, unwatched_service
from leadtime.model.continuous_time import ContinuousTime, Discretisation
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import LevelReading, decisions_beyond_levels
from leadtime.model.measures import Totals, define
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.results.advising import Advising, Units, require_a_cycle, require_whole
from leadtime.results.ordering_rules import OrderingRule, ordering_rules
from leadtime.scenario.schema import Scenario
from validation.certificate import Certificate, gap_between

_UNCHECKED = Certificate("none", "", ())
_NOT_BID_PRICES = (
    "under constraints, value() is the profit alone, so its differences are not bid prices and may contradict "
    "decide(); use leadtime.bid_prices, which counts the constraints at their shadow prices"
)


@dataclass(frozen=True, eq=False)
class Tabulation:
    """A policy of any form as probabilities on a stored MDP, for the questions that only those can answer.

    It builds each MDP when that is first needed.
    """

    plan: SolvedPolicy
    problem: Problem
    stock: StockRange
    order_up_to: int | None

    @cached_property
    def full(self) -> TablePolicy:
        return self._on_mdp(reduced=False)

    @cached_property
    def smallest(self) -> TablePolicy:
        """The policy on the reduced MDP if it ignores the promises, and else on the full one."""
        return self._on_mdp(reduced=True) if self.plan.ignores_promises else self.full

    def _on_mdp(self, reduced: bool) -> TablePolicy:
        if isinstance(self.plan, TablePolicy) and self.plan.ignores_promises == reduced:
            return self.plan
        dynamics = self.stock.dynamics(self.problem, self.order_up_to, ReducedDynamics if reduced else None)
        return tabulate(InventoryModel(dynamics), self.plan)

    def value(self, cycle: int, period: int, state: Ints) -> float | None:
        """A state's value in the money of its own cycle, which counts from 0. None if no policy reaches the state."""
        model = self.full.model
        number = int(model.cycles[cycle].states.find(state[None, :])[0])
        if not 0 <= number < model.cycles[cycle].counts[period - 1]:
            return None
        first_state = model.mdp.state_starts[model.arrival_stage(cycle, period)]
        return float(self.full.values[first_state + number] / model.scenario.discount**cycle)


@dataclass(frozen=True)
class Bounds:
    """Where the optimum lies.

    ``upper`` is certain. ``lower`` is what the policy earns, with ``confidence``. An unchecked end is infinite.
    """

    lower: float
    upper: float
    gap: float  # (upper - lower) / |upper|
    confidence: float


@dataclass(frozen=True, eq=False, repr=False)
class Solved(Advising):
    """All of a Solution but its text, which is written from this class. Solution documents the fields."""

    scenario: Scenario
    profit: float
    method: str
    plan: SolvedPolicy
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

    @property
    def is_simulated(self) -> bool:
        """Whether the policy was simulated, and so can be bounded at best."""
        return self.options.method == "bounds"

    @property
    def _continuous_time(self) -> ContinuousTime:
        error = self.discretisation.error if self.discretisation else 0.0
        return replace(self.problem.continuous_time, correction=self.grid_correction, error=error)

    @property
    def objective_on_grid(self) -> float:
        """What the engine found, and what the certificate is about. Without rates it is the objective itself."""
        return self._continuous_time.objective_on_grid(self.profit if self.objective is None else self.objective)

    @property
    def added_profit(self) -> float:
        """The part of the profit that no path of the model earns: that of Pyomo edits, and of continuous time."""
        return self._continuous_time.profit(self.edited_profit)

    @cached_property
    def bounds(self) -> Bounds:
        """Where the optimum lies. With rates, both ends allow for the grid's estimated error."""
        lower, upper = self.certificate.bracket
        if self.problem.edits is not None and self.problem.edits.minimise:
            lower, upper = -upper, -lower
        if self.certificate.ok:  # the objective is the solver's, and the two ends differ from it by rounding
            lower, upper = min(lower, self.objective_on_grid), max(upper, self.objective_on_grid)
        lower, upper = self._continuous_time.bracket(lower, upper)
        return Bounds(lower, upper, gap_between(lower, upper), self.certificate.confidence)

    @property
    def _is_exact(self) -> bool:
        """Whether its figures come neither from a grid nor from a simulation."""
        return self.discretisation is None and not self.is_simulated

    @property
    def _error(self) -> float:
        """How far ``profit`` may be from what the policy truly earns."""
        if self.is_simulated:
            return self.objective_on_grid - self.bounds.lower
        lower, upper = self.certificate.bracket
        return self._continuous_time.error + (upper - lower if self.certificate.ok and upper < np.inf else 0.0)

    @property
    def _noise(self) -> float:
        """The error of a grid or a simulation; 0 for an exact figure, whose error is only that of rounding."""
        return 0.0 if self._is_exact else self._error

    def is_within(self, gap: float) -> bool:
        """Whether it is proven optimal, or else known to lose at most this share of the best possible."""
        return self.certificate.ok or self.bounds.gap <= gap

    @cached_property
    def totals(self) -> Totals:
        """The expected quantities from which every measure follows."""
        return self.plan.totals()

    @cached_property
    def _tabulation(self) -> Tabulation:
        return Tabulation(self.plan, self.problem, self.stock_range, self.options.order_up_to)

    def measure(self, name: str, customer: str | None = None, cycle: int | None = None) -> float:
        """An expected measure, of one class or of all; over the whole horizon, or in one ``cycle``, counted from 1."""
        if cycle is not None:
            self._require_a_measure_by_cycle(name, cycle)
        if name in self.custom_measures:
            return self.custom_measures[name]
        measure = define(self.scenario, name, customer, cycle)
        if unwatched := [who for who in measure.per_missed if who not in self.totals.missed]:
            return unwatched_service(self._tabulation.smallest, unwatched[0], cycle)
        if cycle is None or measure.undefined:
            return measure.of(self.totals)
        if self._cycle_totals is not None:
            return measure.over(self._cycle_totals)
        from leadtime.engines.stored.terms import pair_values  # it loads the solvers, which a solution does not need

        if measure.per_missed:
            return unwatched_service(self.as_table(), next(iter(measure.per_missed)), cycle)
        # The reduction books a promised unit's purchase in the cycle of the promise, not in that of the order.
        table = self._with_the_same_totals(full=bool(measure.per_spent))
        return float(pair_values(table.model, measure) @ table.flow)

    def _require_a_measure_by_cycle(self, name: str, cycle: int) -> None:
        require_a_cycle(self.scenario, cycle)
        if name in self.custom_measures:
            raise InputError(f"cycle: {name} is known only as a total; add a measure that tests state.cycle")

    @cached_property
    def _cycle_totals(self) -> list[Totals] | None:
        return self.plan.cycle_totals()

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

    # What the policy does.

    @cached_property
    def _dynamics(self) -> Dynamics:
        return self.stock_range.dynamics(self.problem, self.options.order_up_to)

    @cached_property
    def ordering_rules(self) -> list[OrderingRule]:
        """How each cycle after the first orders; or with infinite cycles, how every one does."""
        return [] if self.plan.follows_profit else ordering_rules(self.plan, self._dynamics)

    @cached_property
    def order_up_to_chances(self) -> dict[int, float]:
        """The stock and units on order after the first replenishment. Under constraints there may be several."""
        stock, promised, on_order = self.scenario.opening
        first = self.orders(stock, promised, on_order=on_order, more=self._dynamics.own_state)
        return {self.scenario.stock_before_ordering + quantity: chance for quantity, chance in first.items()}

    @property
    def order_up_to(self) -> int:
        """The (most likely) stock and units on order after the first replenishment."""
        return max(self.order_up_to_chances, key=self.order_up_to_chances.__getitem__)

    @cached_property
    def base_stocks(self) -> list[int] | None:
        """Each cycle's order-up-to level, where the paper's theorem 4.2 says that there is one."""
        is_standard = is_reducible(self.scenario) and not (self.problem.has_goal or self.problem.is_edited)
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

    @property
    def _serves_first_come(self) -> bool:
        """Whether there is one class, with backorders or pooled demand, and no stock is held back from it."""
        levels = self.commitment_levels.values()
        is_classical = len(self.scenario.classes) == 1 and (self.scenario.has_backorders or self.scenario.is_pooled)
        return is_classical and bool(levels) and not self.beyond_levels and not any(map(any, levels))

    @cached_property
    def beyond_levels(self) -> tuple[str, ...]:
        """Why the levels do not give every answer to an order. Empty if they do."""
        scenario = self.scenario
        reasons = list(self._reading.reasons)
        if not reasons and any(self.plan.levels(cycle) != self._reading for cycle in range(1, scenario.n_cycles)):
            reasons.append("The levels differ from cycle to cycle.")
        return (*reasons, *decisions_beyond_levels(scenario, self.plan.is_all_levels))

    @property
    def has_simple_form(self) -> bool:
        """Whether one level per class and period, and an ordering rule in words, say all that the policy does."""
        if self.beyond_levels or self.random_choices:
            return False
        return bool(self.base_stocks) or not any(rule.table for rule in self.ordering_rules)

    @property
    def _complete_levels(self) -> dict[str, list[int]] | None:
        unconstrained = (
            self.scenario.capacity is None and self.problem.has_built_in_rules and not self._dynamics.more_names
        )
        if unconstrained and not self.beyond_levels and self.scenario.largest_size == 1:
            return self.commitment_levels
        return None

    @cached_property
    def random_choices(self) -> list[RandomChoice]:
        """The states in which the policy draws lots (is randomised), the likeliest first."""
        return self.plan.random_choices()

    @property
    def random_choices_up_to_cycle(self) -> int | None:
        """The last cycle that ``random_choices`` covers, where a large model's list stops short of the horizon."""
        return self.random_choices[0].cycle if self.plan.lists_lots_of_one_cycle and self.random_choices else None

    def as_table(self, full: bool = False) -> TablePolicy:
        """The same policy as probabilities on an MDP; with ``full``, on the unreduced one."""
        return self._tabulation.full if full else self._tabulation.smallest

    def _with_the_same_totals(self, full: bool = False) -> TablePolicy:
        """``as_table``; or for a policy that reads the profit so far, one that draws lots to the same effect."""
        on_average: TablePolicy | None = getattr(self.plan, "on_average", None)
        return on_average or self.as_table(full)

    def value(
        self,
        period: int,
        stock: int,
        promised: Units = 0,
        cycle: int = 1,
        *,
        on_order: Units | None = None,
        more: Mapping[str, int] | None = None,
        backlog: int = 0,
    ) -> float:
        """V(t, n, m): the expected profit from the start of a period on. Period T + 1 is the close.

        Under constraints the policy also pursues those, so differences of these values do not explain its decisions,
        and this warns. ``leadtime.bid_prices`` gives figures that do.
        """
        require_whole("period", period, 1, self.scenario.n_periods + 1)
        self.problem.require_no_risk("value")
        if self.constraints:
            warnings.warn(_NOT_BID_PRICES, stacklevel=2)
        index, state = self._state(stock, promised, cycle, on_order, more, backlog)
        self._warn_of_what_is_left_out(on_order, more, in_cycle=True)
        if (at_hand := self.plan.value(index, period, state[0])) is not None:
            return at_hand
        if doubt := self.plan.doubt(index, period, state[0]):
            raise InputError(f"{doubt}; solve with model='full' for the value of every state")
        value = self._tabulation.value(index, period, state[0])
        if value is None:
            raise InputError(f"no policy reaches stock {stock} with {promised} promised in period {period}")
        return value
