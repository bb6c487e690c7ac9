"""A catalogue: a scenario for each product, and the limits that they share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

from dp.errors import InputError, counted
from leadtime.disk import PathLike
from leadtime.files.parameter_tables import ProductTable, read_products
from leadtime.model.continuous_time import ContinuousTime, Discretisation
from leadtime.model.factory import most_paid_for
from leadtime.model.goal import Term
from leadtime.model.measures import cycle_count
from leadtime.model.payoffs import Payoffs, cash_payoffs
from leadtime.model.problem import Problem
from leadtime.scenario.constraints import SharedConstraint
from leadtime.scenario.fields import MAX_PERIODS
from leadtime.scenario.parameters import with_values
from leadtime.scenario.schema import Scenario
from leadtime.solving.grid import coarsest_grid

# Rates start on a grid whose busiest period has an order at most once in so many times. rates.py takes them further.
GRID_FINENESS = 8
_PARTS_FOR_A_STEADY_RATE = 4
FOR_GOODS_THAT_KEEP = (
    'To plan goods that keep, give a scenario with more cycles, or with cycles = "infinite" and a discount such as '
    "0.998; or give the table a column cycles"
)

Products = PathLike | Sequence[Mapping[str, Any]] | Any  # or a DataFrame


@dataclass(frozen=True, eq=False)
class Product:
    """One product of a catalogue. Its scenario has its periods set, and counts in lots of ``lot`` units."""

    name: str
    scenario: Scenario
    lot: int = 1
    weights: Mapping[str, float] = field(default_factory=dict)  # by the columns that shared constraints name
    parts: int | None = None  # with rates: the equal parts of the cycle for which levels are listed
    remarks: tuple[str, ...] = ()
    odd_units: int = 0  # of its stock before ordering, which were lost in rounding to lots
    excess_units: int = 0  # in its first order, for promises that only the rounding to lots made
    forecast: Mapping[str, Any] | None = None  # how its demand was forecast from a log
    grid: Discretisation | None = None  # with rates, if its profit was extrapolated from several grids

    @property
    def has_rates(self) -> bool:
        """Whether its periods only stand for demand in continuous time."""
        return self.parts is not None

    @property
    def is_on_one_grid(self) -> bool:
        """Whether it has rates that are neither exact nor extrapolated."""
        return self.has_rates and not self.scenario.is_pooled and self.grid is None

    @property
    def continuous_time(self) -> ContinuousTime:
        """Converts the product's best profit without limits from its grid to continuous time."""
        return ContinuousTime.beyond(self.grid, objective_is_profit=True)

    @property
    def stock_before_ordering(self) -> int:
        """The opening stock and the units on order, less the promises due at once. It counts in units, not lots."""
        return self.scenario.stock_before_ordering * self.lot + self.odd_units

    def units_in(self, term: Term) -> int:
        """What converts a term from its scenario's lots to units."""
        return 1 if term.traits.is_rate or term.traits.is_money else self.lot

    def denominator(self, rate: Term) -> float:
        """What a rate divides by: the units asked for, or else the cycles."""
        measure = rate.measure(self.scenario)
        if measure.asked or measure.undefined:
            return measure.asked * self.lot
        return 1.0 if rate.cycle else cycle_count(self.scenario)

    def cost_of(self, order: int) -> float:
        """What its scenario pays for a first order of so many lots, with the fee."""
        return most_paid_for(self.scenario, self._cash, order)

    @cached_property
    def _cash(self) -> Payoffs:
        return cash_payoffs(self.scenario)

    def orders_up_to(self, most: int) -> list[int]:
        """The first orders that its promises, its minimum and its packs allow, in lots."""
        least, pack = self.scenario.least_first_order, self.scenario.pack_size
        return [least, *range(max(least + pack, self.scenario.smallest_order), most + 1, pack)]

    def units_ordered(self, order: int) -> int:
        """The units to really order for a first order of so many lots, without those that only rounding asked for."""
        return order * self.lot - self.excess_units

    @property
    def excess_cost(self) -> float:
        return -self._cash.bought * self.excess_units / self.lot if self.excess_units else 0.0

    def spend_on(self, order: int) -> float:
        """What such an order really costs."""
        return self.cost_of(order) - self.excess_cost


@dataclass(frozen=True, eq=False, repr=False)
class Catalogue:
    """The products that ``plan`` is to plan. ``read_catalogue`` and ``fit_catalogue`` make one.

    Attributes:
        products: Those that can be planned. Each has a ``name`` and a ``scenario``.
        shared: The constraints over all of them.
        failed: By name, why each of the others cannot.
        notes: What was guessed or left out in reading them.
        unmatched: By name, the products that are in only one of a log and the table, and what was done with them.
    """

    products: list[Product]
    shared: tuple[SharedConstraint, ...] = ()
    failed: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unmatched: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"Catalogue({len(self.products):,} products, {len(self.failed):,} failed)"


def read_catalogue(
    scenario: Scenario, products: Products, *, encoding: str | None = None, decimal: str | None = None
) -> Catalogue:
    """Makes a scenario for each row of a table, whose columns override the scenario's parameters.

    Args:
        scenario: What the products have in common, with any ``shared`` constraints.
        products: A CSV file, a workbook, a DataFrame or a list of dictionaries. The column ``product`` names the rows.
        encoding: The file's encoding, if it is not recognised.
        decimal: The decimal mark, if it is ambiguous.

    Returns:
        The catalogue. A row that makes no valid scenario is among its ``failed``.

    Raises:
        InputError: The table cannot be read, or lacks a column.
    """
    problem = Problem.of(scenario)
    problem.require_standard("plan")
    table = read_products(problem.scenario, products, encoding, decimal)
    common = problem.scenario.replace(shared=())

    def product_named(name: str) -> Product:
        return on_a_grid(Product(name, with_values(common, table.rows[name].values)))

    return catalogue_of(table.rows, product_named, table, problem.scenario.shared)


def catalogue_of(
    names: Iterable[str],
    product_named: Callable[[str], Product],
    table: ProductTable,
    shared: tuple[SharedConstraint, ...],
) -> Catalogue:
    """Makes each product and gives it its weights. One that raises InputError does not stop the rest."""
    products, failed = [], dict(table.failed)
    for name in names:
        row = table.rows.get(name)
        try:
            product = product_named(name)
            _require_cycles(product.scenario, shared)
            _require_time_to_arrive(product.scenario)
            products.append(product if row is None else replace(product, weights=_checked(row.weights)))
        except InputError as error:
            failed[name] = str(error) if row is None else f"{row.place}: {error}"
    return Catalogue(products, shared, failed, list(table.notes))


def _require_cycles(scenario: Scenario, shared: tuple[SharedConstraint, ...]) -> None:
    for number, constraint in enumerate(shared, start=1):
        if not scenario.has_cycle_of(constraint):
            raise InputError(f"cycles: shared[{number}] singles out cycle {constraint.cycle}, which it does not have")


def _require_time_to_arrive(scenario: Scenario) -> None:
    """Otherwise the list would say to order nothing, only because the horizon ends first."""
    delay = scenario.supplier_lead_time
    if not scenario.is_infinite and delay >= scenario.n_cycles:
        raise InputError(
            f"supplier_lead_time: an order takes {counted(delay, 'cycle')} to arrive, but the plan ends after "
            f"{scenario.n_cycles}. {FOR_GOODS_THAT_KEEP}"
        )


def _checked(weights: Mapping[str, Any]) -> dict[str, float]:
    for column, weight in weights.items():
        if isinstance(weight, bool) or not isinstance(weight, Real) or not 0 <= float(weight) <= 1e12:
            raise InputError(f"{column}: {weight!r} is not a weight from 0 up")
    return {column: float(weight) for column, weight in weights.items()}


def on_a_grid(product: Product) -> Product:
    """The product with its periods chosen, if its demand is given as rates."""
    scenario = product.scenario
    if not (scenario.needs_grid or scenario.is_pooled):
        return product
    periods = coarsest_grid(scenario, GRID_FINENESS)
    if periods > MAX_PERIODS:
        raise InputError(f"rate: up to {MAX_PERIODS // GRID_FINENESS:,} orders a cycle would fit")
    listed = [len(customer.rate) for customer in scenario.classes if isinstance(customer.rate, tuple)]
    parts = max(listed) if max(listed, default=1) > 1 else _PARTS_FOR_A_STEADY_RATE
    return replace(product, scenario=scenario.replace(periods=periods), parts=parts)
