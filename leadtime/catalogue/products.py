"""A catalogue: a scenario for each product, and the limits that they share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError, counted
from leadtime.catalogue.keeping.item import Item, why_no_rule
from leadtime.disk import PathLike
from leadtime.files.product_table import Beside, ProductTable, read_products
from leadtime.model.answers import DELIVER, LOST
from leadtime.model.continuous_time import ContinuousTime, Discretisation
from leadtime.model.demand import CycleOrders, demand_by_cycle
from leadtime.model.factory import most_paid_for
from leadtime.model.goal import Term
from leadtime.model.measures import Measure, cycle_count
from leadtime.model.payoffs import Payoffs, cash_payoffs, measure_payoffs
from leadtime.model.problem import Problem
from leadtime.scenario.constraints import SharedConstraint
from leadtime.scenario.fields import MAX_PERIODS
from leadtime.scenario.parameters import set_values
from leadtime.scenario.schema import Scenario
from leadtime.solving.grid import coarsest_grid
from leadtime.tables.opening import Spelling

# Rates start on a grid whose busiest period has an order at most once in so many times. rates.py takes them further.
GRID_FINENESS = 8
_PARTS_FOR_A_STEADY_RATE = 4
_TO_CATCH_UP = 1.1  # times the demand: a supply below that leaves a backlog that hardly ever clears
FOR_GOODS_THAT_KEEP = 'To plan goods that keep, use --keep, or a scenario with cycles = "infinite"'

Products = PathLike | Sequence[Mapping[str, Any]] | Any  # or a DataFrame


@dataclass(frozen=True, eq=False)
class Product:
    """One product of a catalogue. Its scenario has its periods set, and counts in lots of ``lot`` units.

    But a product that is ``kept`` by a reorder rule counts in units, and takes its demand from that item.
    """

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
    kept: Item | None = None
    for_an_engine: Callable[[], "Product"] | None = None  # if it is kept: the same product without a reorder rule
    # By class, a cycle's units in the tails of huge orders. The scenario lacks them, as no stock of its reaches them.
    past_the_stock: tuple[float, ...] = ()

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
        backlog = 0 if self.kept is None else self.kept.backlog
        return self.scenario.stock_before_ordering * self.lot + self.odd_units - backlog

    @property
    def units_by_class(self) -> Floats:
        """The demand in an average cycle."""
        if self.kept is not None:
            return self.kept.demand.units
        units: Floats = self.lot * demand_by_cycle(self.scenario).mean(axis=0) + np.array(self.past_the_stock or 0.0)
        return units

    def measure(self, term: Term) -> Measure:
        return term.measure(self.scenario, None if self.kept is None else self.kept.demand.units)

    def units_in(self, term: Term) -> float:
        """What converts a term from its scenario's lots and demand to the real ones."""
        if self.past_the_stock and (asked := self.measure(term).asked):
            return asked * self.lot / self.denominator(term)
        return 1 if term.traits.is_rate or term.traits.is_money else self.lot

    def denominator(self, rate: Term) -> float:
        """What a rate divides by: the units asked for, or else the cycles."""
        measure = self.measure(rate)
        if measure.asked or measure.undefined:
            left_out = np.sum(np.array(self.past_the_stock or 0.0) * measure.per_unit.any(axis=1))
            return measure.asked * self.lot + float(left_out)
        return 1.0 if rate.cycle else cycle_count(self.scenario)

    def beyond_its_scenario(self, terms: Sequence[Term]) -> Floats | None:
        """What the real profit, first spend and terms have on top of its scenario's; None if nothing.

        The units that rounding to lots ordered in excess are refunded. Those past the stock are lost, or promised and
        bought in the final settlement.
        """
        if not (self.excess_units or self.past_the_stock):
            return None
        scenario, cash = self.scenario, self._cash
        tables = [cash, *(measure_payoffs(self.measure(term), cash) for term in terms)]
        in_units = np.array([1.0, *map(self.units_in, terms)])
        is_counted = [not scenario.is_average and term.cycle in (None, 1) for term in (Term("profit"), *terms)]
        added = -np.array([table.bought for table in tables]) * is_counted * self.excess_units / self.lot
        owed = np.array([scenario.discount * cash.owed, *(table.owed for table in tables[1:])])
        for at, units in enumerate(self.past_the_stock):
            if scenario.classes[at].latest_start:
                per_lot = np.array([table.answered[at, DELIVER + 1] for table in tables]) + owed
            else:
                per_lot = np.array([table.answered[at, LOST] for table in tables])
            added += per_lot * units / self.lot
        return np.insert(in_units * added, 1, -self.excess_cost)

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
        products: Those that can be planned. Each has a ``name`` and a ``scenario``. For goods that keep and come from
            a log, the scenario has no demand: that is in ``kept.demand``, since its orders may be of any size.
        shared: The constraints over all of them.
        failed: By name, why each of the others cannot.
        notes: What was guessed or left out in reading them.
        unmatched: By name, the products that are in only one of a log and the table, and what was done with them.
        warnings: Those of the notes that warn of the log.
    """

    products: list[Product]
    shared: tuple[SharedConstraint, ...] = ()
    failed: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    unmatched: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"Catalogue({len(self.products):,} products, {len(self.failed):,} failed)"


def read_catalogue(
    scenario: Scenario,
    products: Products,
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    keep: bool = False,
) -> Catalogue:
    """Makes a scenario for each row of a table, whose columns override the scenario's parameters.

    Args:
        scenario: What the products have in common, with any ``shared`` constraints.
        products: A file, a table of pandas, polars or Arrow, or a list of dictionaries, with a row for each product.
        encoding: The file's encoding, if it is not recognised.
        decimal: The decimal mark, if it is ambiguous.
        keep: Whether the goods keep. That gives the scenario infinite cycles.

    Returns:
        The catalogue. A row that makes no valid scenario is among its ``failed``.

    Raises:
        InputError: The table cannot be read, or lacks a column.
    """
    problem = Problem.of(scenario)
    problem.require_standard("plan")
    scenario = problem.scenario.replace(cycles="infinite") if keep else problem.scenario
    table = read_products(scenario, products, Spelling(encoding, decimal), Beside())

    def product_named(name: str) -> Product:
        tables = scenario.to_dict()
        tables.pop("shared", None)
        set_values(tables, table.rows[name].values)
        own, backlog = with_its_backlog(tables)
        if not has_a_rule(own):
            return on_a_grid(Product(name, own))
        return kept(name, Item(own, _orders_of(own), backlog), lambda: on_a_grid(Product(name, Scenario(**tables))))

    return catalogue_of(table.rows, product_named, table, scenario.shared)


def has_a_rule(scenario: Scenario) -> bool:
    """Whether a product with this scenario is planned by a reorder rule."""
    return scenario.is_infinite and not why_no_rule(scenario)


def kept(name: str, item: Item, for_an_engine: Callable[[], Product]) -> Product:
    """A product that follows a reorder rule, with remarks on what no order can mend in time."""
    scenario, backordered = item.scenario, item.demand.units[item.is_backordered].sum()
    in_flight = scenario.order_within(item.highest_target) / (item.delay + 1)
    if scenario.is_average and item.delay and backordered and in_flight < _TO_CATCH_UP * backordered:
        raise InputError("max_stock: with this supplier_lead_time, it lets too little arrive to clear the backorders")
    remarks = []
    if item.backlog and not item.has_backorders:
        remarks.append(f"Of its promised units, {item.backlog:,} will be late. The order makes up for them.")
    if short := [cycle for cycle in range(item.delay) if item.supply_by(cycle) + 1 <= (cycle + 1) * item.mean_units]:
        when = f"in {counted(short[0], 'cycle')}" if short[0] else "in this cycle"
        remarks.append(f"At the forecast it runs out {when}, before a new order can arrive.")
    return Product(name, item.scenario, remarks=tuple(remarks), kept=item, for_an_engine=for_an_engine)


def with_its_backlog(tables: dict[str, Any]) -> tuple[Scenario, int]:
    """A product's scenario, and the promised units that its supplier's lead time makes late.

    A reorder rule delivers those as soon as it can. Any other product with late promises is refused.
    """
    if not (tables.get("initial_promised") and tables.get("supplier_lead_time")):
        return Scenario(**tables), 0
    scenario = Scenario(**{key: value for key, value in tables.items() if key != "initial_promised"})
    if not has_a_rule(scenario):
        return Scenario(**tables), 0
    at_once = scenario.replace(supplier_lead_time=0, initial_on_order=(), initial_promised=tables["initial_promised"])
    in_time = list(at_once.initial_promised)
    for start in range(min(scenario.supplier_lead_time, len(in_time))):
        in_time[start] = min(in_time[start], scenario.opening.spare_by(start + 1) - sum(in_time[:start]))
    return scenario.replace(initial_promised=in_time), sum(at_once.initial_promised) - sum(in_time)


def _orders_of(scenario: Scenario) -> CycleOrders:
    """The orders of a scenario with infinite cycles. Rates are Poisson, unless it sets their periods."""
    is_poisson = scenario.needs_grid or scenario.is_pooled
    if not is_poisson:
        return replace(CycleOrders.of(scenario, is_poisson), arrivals=scenario.arrivals_in(0))
    classes = tuple(customer.model_copy(update={"pooled": False}) for customer in scenario.classes)
    rates = [np.atleast_1d(customer.rate or 0.0) for customer in classes]
    # The parts of the cycle in which no rate changes.
    edges = np.unique(np.concatenate([np.arange(len(rate) + 1) / len(rate) for rate in rates]))
    so_far = [np.interp(edges * len(rate), np.arange(len(rate) + 1), np.append(0.0, np.cumsum(rate))) for rate in rates]
    in_one_period = scenario.model_copy(update={"classes": classes, "periods": 1})
    arrivals = scenario.factor_in(0) * np.maximum(0.0, np.diff(so_far))
    return replace(CycleOrders.of(in_one_period, is_poisson), arrivals=arrivals)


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
