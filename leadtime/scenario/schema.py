"""The scenario: validated and frozen."""

import re
from collections.abc import Generator, Iterable
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainValidator, StrictBool, model_validator

from dp.arrays import Floats
from dp.errors import suggestion
from leadtime.scenario.choice import Choice, choice_shares
from leadtime.scenario.constraints import Constraint, SharedConstraint
from leadtime.scenario.customers import CustomerClass
from leadtime.scenario.fields import (
    MAX_CYCLES,
    MAX_PERIODS,
    FieldError,
    Money,
    Section,
    Series,
    Signed,
    Units,
    list_of,
    number_in,
    one_or_list,
    shown,
    weekday,
    whole_in,
)
from leadtime.scenario.opening import Opening
from leadtime.scenario.rules import BACKORDERS, BuiltInRule, Rule, rules_in_effect, rules_of

MAX_CLASSES = 50
MAX_SUPPLIER_LEAD_TIME = 60
MAX_CONSTRAINTS = 100
MAX_SINGLE_CONSTRAINTS = 1_000  # with cycle = "each" spelt out

_MOST_POOLED_UNITS = 20_000  # expected in a cycle
_ROUNDING = 1e-9

_LeadTime = Annotated[int, PlainValidator(whole_in(0, MAX_SUPPLIER_LEAD_TIME))]
_Capacity = Annotated[int | tuple[int, ...], one_or_list(whole_in(0, 1_000_000))]
_Factors = Annotated[tuple[float, ...], PlainValidator(list_of(number_in(0, 1e6), MAX_CYCLES))]


def _by_start(value: Any) -> tuple[float, ...]:
    """A list of units, or one number for the first start. A table's cell writes a list as "3;2". Last zeros go."""
    if isinstance(value, str) and re.fullmatch(r"\d+(\s*[;|]\s*\d+)+", value.strip()):
        value = [int(part) for part in re.split("[;|]", value)]
    listed = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
    units = list(list_of(whole_in(0, 1_000_000), MAX_SUPPLIER_LEAD_TIME)(listed or [0]))
    while units and not units[-1]:
        units.pop()
    return tuple(units)


_ByStart = Annotated[tuple[int, ...], PlainValidator(_by_start)]


class Costs(Section):
    """What the supplier pays.

    Args:
        purchase: For each unit bought.
        holding: For each unit on hand at a cycle's end.
        salvage: Received for each unit left after the last cycle. It may be negative. It is below ``purchase``;
            or equal to it, if holding or a capacity limits the order.
        holding_per_period: For each unit on hand at a period's end.
        order_fee: For each order to the factory, but not in the final settlement.
        overtime: On top of ``purchase``, for each unit that is sent beyond the cycle's regular capacity.
        late: For each promised unit and each cycle start at which it is due and not delivered. Setting it, even to 0,
            allows promises to be missed.

    Raises:
        InputError: A key is unknown or a value is not allowed; the message names the field.
    """

    purchase: Money
    holding: Money
    salvage: Signed
    holding_per_period: Annotated[
        Money, BuiltInRule("holding_per_period", shapes_states=False, rewards_buying_ahead=False)
    ] = 0.0
    order_fee: Annotated[Money, BuiltInRule("an order fee", shapes_states=False)] = 0.0
    overtime: Annotated[
        Money,
        BuiltInRule("the cost of overtime", shapes_states=False, effect=lambda scenario: scenario.excess_cost or None),
    ] = 0.0
    late: Annotated[
        Money | None, BuiltInRule("late delivery", effect=lambda scenario: scenario.may_be_late or None)
    ] = None

    def __iter__(self) -> Generator[tuple[str, Any], None, None]:
        """Each key with its amount. ``late`` is left out unless it is set, so that every value is a number."""
        return ((key, amount) for key, amount in super().__iter__() if amount is not None)


def _cycles(value: Any) -> int | str:
    if (isinstance(value, str) and value.strip().lower() == "infinite") or value == np.inf:
        return "infinite"
    return whole_in(1, MAX_CYCLES)(value)


def _minimum_past_one_pack(scenario: "Scenario") -> int | None:
    return scenario.smallest_order if scenario.smallest_order > scenario.pack_size else None


def _capacity_in_a_breakdown(scenario: "Scenario") -> int | None:
    return scenario.breakdown_capacity if scenario.breakdown_chance else None


class Scenario(Section):
    """A supplier's costs, customers and rules. The keys are those of the TOML file.

    Time runs in *cycles*. Each starts with an order to the factory, and has *periods* in which at most one
    customer's order arrives. A scenario cannot be changed; ``replace`` gives a changed copy.

    Args:
        costs: The Costs, or a dictionary of their keys. With a capacity of 0 they may be left out.
        classes: The CustomerClass of each kind of customer, or dictionaries of their keys.
        periods: The periods in a cycle. By default it is the arrival lists' length; with rates, it is chosen.
        cycles: A number, by default 1; or "infinite", which without a discount means the average per cycle.
        discount: The weight of the next cycle's money; by default 1.
        initial_stock: The units on hand before the first order.
        capacity: The most units in one order to the factory, or a list with one for each cycle.
        max_stock: The most stock to order up to, with the units on order, unless promises need more.
        allow_reject: Whether an order that could be served may be declined.
        min_order: The fewest units in an order to the factory, other than none.
        pack_size: Orders to the factory are multiples of it.
        supplier_lead_time: The cycle starts until such an order arrives.
        demand_factor: A list with one for each cycle, which multiplies all demand.
        split_orders: Whether a customer's order is answered a unit at a time.
        rate_tolerance: With rates, the error in profit to aim for when choosing the periods.
        constraints: Each Constraint on an expected measure, or dictionaries of their keys.
        choice: A Choice, which derives the arrivals from what customers would pay.
        initial_promised: The units promised for each coming cycle start. The first order is placed at start 1.
        initial_on_order: The units that arrive at each coming cycle start. They were paid for earlier.
        shared: Each SharedConstraint over the products of a catalogue, or dictionaries of their keys.
        notes: Warnings, such as a fit's, that ``solve`` and the report show.
        week_starts: If a cycle is a week, its first day, such as "Monday". Levels are then shown by weekday.
        overtime_capacity: The units that may be ordered beyond ``capacity``, each at the extra cost ``overtime``.
        breakdown_chance: The probability of a breakdown in a cycle. It shows only after the order is placed.
        breakdown_capacity: The regular capacity in a cycle with a breakdown.

    Raises:
        InputError: A key is unknown or a value is not allowed; the message names the field.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.Scenario(
        ...     periods=1,
        ...     costs={"purchase": 6, "holding": 0, "salvage": 2},
        ...     classes=[{"name": "walk-in", "lead_time": 0, "price": 10, "arrival": 0.75}],
        ... )

        One unit costs 6. It sells for 10 three times in four, and is otherwise salvaged for 2.

        >>> leadtime.solve(scenario).profit
        2.0
    """

    periods: Annotated[int, PlainValidator(whole_in(1, MAX_PERIODS))] | None = None
    cycles: Annotated[int | Literal["infinite"], PlainValidator(_cycles)] = 1
    discount: Annotated[float, PlainValidator(number_in(1e-6, 1))] = 1.0
    initial_stock: Units = 0
    capacity: Annotated[_Capacity | None, BuiltInRule("a capacity")] = None
    max_stock: Annotated[Units | None, BuiltInRule("max_stock", rewards_buying_ahead=False)] = None
    allow_reject: Annotated[StrictBool, BuiltInRule("allow_reject", rewards_buying_ahead=False)] = False
    rate_tolerance: Annotated[float, PlainValidator(number_in(1e-9, 1e12))] = 0.05
    costs: Costs
    classes: tuple[CustomerClass, ...]
    constraints: tuple[Constraint, ...] = ()
    choice: Choice | None = None
    min_order: Annotated[Units, BuiltInRule("a minimum order", effect=_minimum_past_one_pack)] = 0
    pack_size: Annotated[int, PlainValidator(whole_in(1, 1_000_000)), BuiltInRule("packs")] = 1
    supplier_lead_time: Annotated[_LeadTime, BuiltInRule("a supplier lead time", rewards_buying_ahead=False)] = 0
    split_orders: Annotated[
        StrictBool,
        BuiltInRule("split_orders", rewards_buying_ahead=False, effect=lambda scenario: scenario.splits or None),
    ] = False
    notes: tuple[str, ...] = ()
    demand_factor: Annotated[
        _Factors | None, BuiltInRule("demand_factor", shapes_states=False, rewards_buying_ahead=False)
    ] = None
    initial_promised: Annotated[_ByStart, BuiltInRule("initial_promised", rewards_buying_ahead=False)] = ()
    initial_on_order: Annotated[_ByStart, BuiltInRule("initial_on_order", rewards_buying_ahead=False)] = ()
    shared: tuple[SharedConstraint, ...] = ()
    week_starts: Annotated[str, PlainValidator(weekday)] | None = None
    overtime_capacity: Annotated[Units, BuiltInRule("overtime")] = 0
    breakdown_chance: Annotated[
        float, PlainValidator(number_in(0, 1)), BuiltInRule("breakdowns", shapes_states=False)
    ] = 0.0
    breakdown_capacity: Annotated[Units | None, BuiltInRule("breakdowns", effect=_capacity_in_a_breakdown)] = None

    @model_validator(mode="before")
    @classmethod
    def _costs_of_a_fixed_stock(cls, keys: Any) -> Any:
        """Where nothing can be bought, the costs may be left out."""
        if not (isinstance(keys, dict) and isinstance(keys.get("capacity"), int) and keys["capacity"] == 0):
            return keys
        if keys.get("overtime_capacity"):
            return keys
        given = keys.get("costs", {})
        if not isinstance(given, dict):
            return keys
        return keys | {"costs": {"purchase": 0, "holding": 0, "salvage": 0} | given}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key, count, limit in (
            ("classes", len(self.classes), MAX_CLASSES),
            ("constraints", len(self.constraints), MAX_CONSTRAINTS),
            ("shared", len(self.shared), MAX_CONSTRAINTS),
        ):
            if count > limit:
                raise FieldError(key, f"{count:,} are past the limit of {limit}")
        if not self.classes:
            raise FieldError("classes", "give at least one class")
        names = [customer.name.strip().casefold() for customer in self.classes]
        for index, name in enumerate(names):
            if name in names[:index]:
                raise FieldError(f"classes[{index + 1}].name", f"{self.classes[index].name!r} is used twice")
        for key in ("capacity", "demand_factor"):
            if isinstance(listed := getattr(self, key), tuple) and len(listed) != self.n_cycles:
                cycles = "infinite cycles take one" if self.is_infinite else f"cycles is {self.cycles}"
                raise FieldError(key, f"has {len(listed)} entries, but {cycles}")
        if any(customer.pooled for customer in self.classes) and not self.can_be_pooled:
            # This is a changed copy of a solved scenario, and needs a grid after all.
            vars(self)["classes"] = tuple(customer.model_copy(update={"pooled": False}) for customer in self.classes)
        self._check_factory()
        self._check_salvage()
        self._check_demand()
        self._check_backorders()
        self._check_constraints()
        self._check_opening()
        return self

    def _check_factory(self) -> None:
        for key in ("overtime_capacity", "breakdown_chance"):
            if getattr(self, key) and self.capacity is None:
                raise FieldError(key, "needs a capacity, which is then the regular one")
        if self.costs.late is not None and self.capacity is None:
            raise FieldError("costs.late", "needs a capacity")
        if self.may_be_late and self.is_average and not self.costs.late:
            raise FieldError("costs.late", "must be above 0 over infinite cycles, or it would pay never to deliver")
        if self.costs.late is not None and self.initial_promised and not self.may_be_late:
            raise FieldError("costs.late", "initial_promised can be late only if some class has a lead time")
        if self.breakdown_chance and self.breakdown_capacity is None:
            raise FieldError("breakdown_capacity", "missing; give the regular capacity in a breakdown, which may be 0")

    def _check_salvage(self) -> None:
        costs, can_buy = self.costs, self.capacity != 0 or self.overtime_capacity > 0
        if costs.salvage < costs.purchase or not (can_buy or self.has_backorders):
            return
        cause = f"{costs.salvage:g} must be below purchase ({costs.purchase:g}), or no order is too large"
        if costs.salvage > costs.purchase:
            raise FieldError("costs.salvage", cause)
        if not (costs.holding or costs.holding_per_period) and self.capacity is None and self.max_stock is None:
            raise FieldError("costs.salvage", f"{cause}; a holding cost, a capacity or max_stock would do as well")

    def _check_backorders(self) -> None:
        numbers = [number for number, customer in enumerate(self.classes, start=1) if customer.backorders]
        if len(numbers) > 1:
            raise FieldError(f"classes[{numbers[1]}].lead_time", 'only one class can have "any"')
        if numbers and self.is_average and not self.backlog_cost and not (self.constraints or self.shared):
            cause = "must be above 0 for backorders over infinite cycles, or it would pay never to deliver them"
            raise FieldError(f"classes[{numbers[0]}].waiting_cost", cause)

    def _check_opening(self) -> None:
        delay = self.supplier_lead_time
        for key, most, limit in (
            ("initial_promised", self.longest_lead_time, "the longest lead_time"),
            ("initial_on_order", delay, "supplier_lead_time"),
        ):
            if (count := len(getattr(self, key))) > max(1, most):
                raise FieldError(key, f"has units for cycle start {count}, but {limit} is {most}")
        if self.may_be_late:
            return
        for start in range(1, len(self.initial_promised) + 1):
            short = -self.opening.spare_by(start) - self.sure_supplies(max(0, start - delay)).sum()
            if short > 0:
                due = sum(self.initial_promised[:start])
                cause = f"{due:,} due by cycle start {start}, but only {due - int(short):,} can be there by then"
                if start <= delay:
                    raise FieldError("initial_promised", f"{cause}: no new order arrives before start {delay + 1}")
                limit = "in a breakdown allows" if self.breakdown_chance else "allows"
                raise FieldError("initial_promised", f"{cause}: the capacity {limit} no more")

    def _check_demand(self) -> None:
        if self.choice is not None and (len(self.classes) != 2 or len(self.waiting) != 1):
            raise FieldError("choice", "needs two classes: one of lead time 0 and one that can wait")
        for index, customer in enumerate(self.classes, start=1):
            given = customer.arrival is not None or customer.rate is not None
            if given == (self.choice is not None):
                cause = "leave it out: [choice] sets the arrivals" if given else "missing; give arrival or rate"
                raise FieldError(f"classes[{index}].arrival", cause)
        lengths = self._list_lengths()
        for key, length in lengths.items():
            first, expected = ("periods", self.periods) if self.periods else next(iter(lengths.items()))
            if length != expected:
                raise FieldError(key, f"has {length} entries, but {first} has {expected}")
        if self.needs_grid:
            if any(customer.rate is None for customer in self.classes):
                raise FieldError("periods", "missing; needed when no arrival list gives the number of periods")
            if self.costs.holding_per_period:
                raise FieldError("periods", "missing; needed to give holding_per_period a meaning")
            return
        totals = self._raw_arrivals().sum(axis=0)
        if totals.max() > 1 + _ROUNDING:
            key, advice = ("rate", "; raise periods") if any(c.rate for c in self.classes) else ("arrival", "")
            cause = f"the probabilities in period {totals.argmax() + 1} sum to {totals.max():.9g}, past 1{advice}"
            raise FieldError(f"classes.{key}", cause)
        if (busiest := totals.max() * self.peak_factor) > 1 + _ROUNDING:
            cause = f"{self.peak_factor:g} makes the probabilities in period {totals.argmax() + 1} sum to {busiest:.9g}"
            raise FieldError("demand_factor", f"{cause}, past 1; use more periods with lower probabilities")

    def has_cycle_of(self, constraint: Constraint) -> bool:
        """False if the constraint singles out a cycle that does not exist here, or one of infinitely many."""
        if constraint.cycle is None:
            return True
        return not self.is_infinite and (constraint.cycle == "each" or constraint.cycle <= self.n_cycles)

    def spelt_out(self, constraint: Constraint) -> list[Constraint]:
        """The constraint itself, or for "each" one for every cycle. A cycle without demand has no service to bound."""
        if constraint.cycle != "each":
            return [constraint]
        cycles = list(range(self.n_cycles))
        if constraint.traits.is_service:
            cycles = [cycle for cycle in cycles if self.factor_in(cycle)] or cycles
        return [constraint.model_copy(update={"cycle": cycle + 1}) for cycle in cycles]

    @property
    def single_constraints(self) -> list[Constraint]:
        """The constraints as the rows of the LP, with each ``cycle = "each"`` spelt out."""
        return [single for constraint in self.constraints for single in self.spelt_out(constraint)]

    def _check_constraints(self) -> None:
        for key, constraints in (("constraints", self.constraints), ("shared", self.shared)):
            for index, constraint in enumerate(constraints, start=1):
                if constraint.cycle == "each" and self.is_infinite:
                    raise FieldError(f"{key}[{index}].cycle", '"each" needs a finite number of cycles; leave it out')
                if not self.has_cycle_of(constraint):
                    raise FieldError(f"{key}[{index}].cycle", f"there is no cycle {constraint.cycle} to single out")
                if constraint.customer is not None:
                    self.class_index(constraint.customer, f"{key}[{index}].class")
        rows = sum(self.n_cycles if constraint.cycle == "each" else 1 for constraint in self.constraints)
        if rows > MAX_SINGLE_CONSTRAINTS:
            raise FieldError(
                "constraints", f'with "each" they make {rows:,}, past the limit of {MAX_SINGLE_CONSTRAINTS:,}'
            )

    def _list_lengths(self) -> dict[str, int]:
        series: dict[str, Any] = {f"classes[{i}].arrival": c.arrival for i, c in enumerate(self.classes, start=1)}
        series |= self.choice.series if self.choice else {}
        return {key: len(values) for key, values in series.items() if isinstance(values, tuple)}

    @property
    def is_infinite(self) -> bool:
        """Whether the cycles never end."""
        return self.cycles == "infinite"

    @property
    def is_average(self) -> bool:
        """Whether the profit and the measures are long-run averages per cycle."""
        return self.is_infinite and self.discount == 1

    @property
    def n_cycles(self) -> int:
        """The cycles that the model holds. If they are infinite, that is one, repeated."""
        return self.cycles if isinstance(self.cycles, int) else 1

    @property
    def needs_grid(self) -> bool:
        """Whether demand is in continuous time, with the number of periods left to the solver."""
        return self.periods is None and not self._list_lengths() and not self.is_pooled

    @property
    def is_pooled(self) -> bool:
        """Whether the cycle is one period, in which all of its Poisson orders arrive together."""
        return self.classes[0].pooled

    @property
    def can_be_pooled(self) -> bool:
        """Whether demand is a rate, and no good answer to an order depends on the time at which it comes.

        One class that takes part of an order is best served from stock while that lasts. It is then promised the next
        cycle start or backordered, if it can wait. So only the cycle's total matters.
        """
        customer, *others = self.classes
        if others or customer.rate is None or self.periods is not None or self.demand_factor is not None:
            return False
        if self.allow_reject or self.costs.holding_per_period or customer.latest_start > 1:
            return False
        mean_size = sum(size * chance for size, chance in enumerate(customer.sizes, start=1))
        is_divisible = self.split_orders or not any(customer.sizes[1:])
        return is_divisible and customer.orders_per_cycle * mean_size <= _MOST_POOLED_UNITS

    def with_pooling(self, pooled: bool) -> "Scenario":
        """A copy whose demand is pooled, if it can be; or one whose demand is not."""
        return self.replace(classes=[customer.to_dict() | {"pooled": pooled} for customer in self.classes])

    @property
    def n_periods(self) -> int:
        """The periods in a cycle."""
        if self.needs_grid:
            raise FieldError("periods", "not set; use the scenario of a solution, whose grid has been chosen")
        if self.is_pooled:
            return 1
        return self.periods or next(iter(self._list_lengths().values()))

    @property
    def longest_lead_time(self) -> int:
        """The most cycle starts that any class can be promised. Backorders count as 1."""
        return max(1 if customer.backorders else customer.latest_start for customer in self.classes)

    @property
    def has_backorders(self) -> bool:
        """Whether a class has the lead time "any"."""
        return any(customer.backorders for customer in self.classes)

    @property
    def backlog_cost(self) -> float:
        """What each backordered unit costs at a cycle's end."""
        return sum(customer.waiting_cost for customer in self.classes if customer.backorders)

    @property
    def may_be_late(self) -> bool:
        """Whether promises can be made, and may be missed."""
        return self.costs.late is not None and self.longest_lead_time > 0

    @property
    def can_owe_ever_more(self) -> bool:
        """Whether a supplier who never orders can go on accepting orders: as backorders, or to deliver them late."""
        return self.has_backorders or self.may_be_late

    def waits_without_limit(self, customer: CustomerClass) -> bool:
        """Whether a class's orders can be accepted whatever is owed already."""
        return customer.backorders or (customer.latest_start > 0 and self.may_be_late)

    @property
    def late_cost(self) -> float:
        """What a unit costs at each cycle start that it misses."""
        return (self.costs.late or 0.0) if self.may_be_late else 0.0

    @property
    def excess_cost(self) -> float:
        """In the final settlement, the extra cost of a unit that the regular capacity cannot make in time."""
        return max(self.costs.overtime, self.late_cost) if self.overtime_capacity or self.may_be_late else 0.0

    @property
    def waiting(self) -> tuple[int, ...]:
        """Positions of the classes that can wait."""
        return tuple(index for index, customer in enumerate(self.classes) if customer.lead_time)

    @property
    def waiting_names(self) -> tuple[str, ...]:
        """The names of the classes that can wait."""
        return tuple(self.classes[index].name for index in self.waiting)

    def class_index(self, name: str, field: str = "class") -> int:
        """A class's position. Raises InputError, naming ``field``, if there is no such class."""
        names = [customer.name for customer in self.classes]
        for index, known in enumerate(names):
            if known.strip().casefold() == name.strip().casefold():
                return index
        raise FieldError(field, f"no class {shown(name)}; {suggestion(name, names)}")

    def _raw_arrivals(self) -> Floats:
        periods = self.n_periods
        table = np.empty((len(self.classes), periods))
        if self.is_pooled:
            return -np.expm1([[-self.classes[0].orders_per_cycle]])
        if self.choice is not None:
            long = self.waiting[0]
            shares = choice_shares(self.choice, self.classes[1 - long].price, self.classes[long].price, periods)
            table[1 - long], table[long] = shares.short, shares.long
            return table
        for index, customer in enumerate(self.classes):
            table[index] = customer.arrival if customer.rate is None else _spread(customer.rate, periods)
        return table

    @property
    def arrivals(self) -> Floats:
        """The probability that an order arrives, by class and period."""
        table = self._raw_arrivals()
        within_one: Floats = table / np.maximum(1.0, table.sum(axis=0))
        return within_one

    def factor_in(self, cycle: int) -> float:
        """What multiplies the demand of a cycle. Cycles count from 0."""
        return self.demand_factor[cycle] if self.demand_factor else 1.0

    @property
    def peak_factor(self) -> float:
        """The highest demand factor of any cycle."""
        return max(self.demand_factor or (1.0,))

    def arrivals_in(self, cycle: int | None) -> Floats:
        """The arrival probabilities with a cycle's demand factor; for None, with the highest factor."""
        if self.demand_factor is None:
            return self.arrivals
        table = self.arrivals * (self.peak_factor if cycle is None else self.factor_in(cycle))
        within_one: Floats = table / np.maximum(1.0, table.sum(axis=0))
        return within_one

    @property
    def opening(self) -> Opening:
        """The state before the first order."""
        return Opening(self.initial_stock, self.initial_promised, self.initial_on_order)

    @property
    def stock_before_ordering(self) -> int:
        """The opening stock and all units on order, less the promises due at once. The first order adds to this."""
        return self.initial_stock + sum(self.initial_on_order) - sum(self.initial_promised[:1])

    @property
    def least_first_order(self) -> int:
        """The smallest allowed order that keeps the opening promises, if all later orders are the largest."""
        if self.may_be_late:
            return 0
        delay, short = self.supplier_lead_time, 0.0
        for start in range(delay + 1, len(self.initial_promised) + 1):
            short = max(short, -self.opening.spare_by(start) - self.sure_supplies(start - delay)[1:].sum())
        return max(self.smallest_order, -(-int(short) // self.pack_size) * self.pack_size) if short else 0

    @property
    def smallest_order(self) -> int:
        """The fewest units that the minimum and the packs allow, if anything is ordered."""
        return max(1, -(-self.min_order // self.pack_size)) * self.pack_size

    def regular_capacities(self, cycle: int) -> list[tuple[float, int]]:
        """(probability, regular capacity): without a breakdown, and then with one if that can happen.

        It is empty without a capacity. Cycles count from 0, and those past the horizon are like the last.
        """
        if self.capacity is None:
            return []
        usual = self.capacity if isinstance(self.capacity, int) else self.capacity[min(cycle, self.n_cycles - 1)]
        if not self.breakdown_chance:
            return [(1.0, usual)]
        return [(1 - self.breakdown_chance, usual), (self.breakdown_chance, min(usual, self.breakdown_capacity or 0))]

    def order_within(self, units: int) -> int:
        """The largest order of at most so many units that the minimum and the packs allow."""
        return units // self.pack_size * self.pack_size if units >= self.smallest_order else 0

    def largest_order(self, cycle: int) -> int | None:
        """The largest order that a cycle allows, with overtime; None without a capacity."""
        regular = self.regular_capacities(cycle)
        return self.order_within(regular[0][1] + self.overtime_capacity) if regular else None

    def sure_supply(self, cycle: int) -> int | None:
        """The largest order that is sent in full even in a breakdown, so that a promise may count on it."""
        regular = self.regular_capacities(cycle)
        return self.order_within(regular[-1][1] + self.overtime_capacity) if regular else None

    def sure_regular_supply(self, cycle: int) -> int | None:
        """``sure_supply`` without overtime."""
        regular = self.regular_capacities(cycle)
        return self.order_within(regular[-1][1]) if regular else None

    def largest_orders(self, cycles: int) -> Floats:
        """The largest order of each of the first so many cycles; infinite without a capacity."""
        return _or_infinite(map(self.largest_order, range(cycles)))

    def sure_supplies(self, cycles: int) -> Floats:
        """The sure supply of each of the first so many cycles; infinite without a capacity."""
        return _or_infinite(map(self.sure_supply, range(cycles)))

    @property
    def buys_in_batches(self) -> bool:
        """Whether a fee, a minimum or packs can make it pay to buy more at once than is needed."""
        return self.smallest_order > 1 or self.costs.order_fee > 0

    @property
    def largest_size(self) -> int:
        """The most units in any order."""
        return max(max(customer.size_chances) for customer in self.classes)

    @property
    def splits(self) -> bool:
        """Whether ``split_orders`` has anything to split."""
        return (self.split_orders or self.is_pooled) and self.largest_size > 1

    @property
    def rules(self) -> dict[str, Rule]:
        """By key, the rules that are set and have an effect."""
        rules = rules_in_effect(self, (self.costs, *self.classes))
        if self.splits:  # pooled orders are split, whatever the key says
            rules["split_orders"] = rules_of(Scenario)["split_orders"]
        if self.has_backorders:
            rules["backorders"] = BACKORDERS
        return rules

    @property
    def has_new_rules(self) -> bool:
        """Whether it sets a rule that only Dynamics knows. Every released rule is built in."""
        return not all(isinstance(rule, BuiltInRule) for rule in self.rules.values())

    @property
    def has_rules(self) -> bool:
        """Whether it has a rule beyond one capacity, ``max_stock``, declining and holding per period."""
        others = self.rules.keys() - {"capacity", "max_stock", "allow_reject", "holding_per_period"}
        return bool(others) or isinstance(self.capacity, tuple)

    def replace(self, **changes: Any) -> "Scenario":
        """A validated copy with some top-level keys changed."""
        return Scenario(**{**{name: getattr(self, name) for name in Scenario.model_fields}, **changes})


def _or_infinite(limits: Iterable[int | None]) -> Floats:
    return np.array([np.inf if limit is None else limit for limit in limits], float)


@lru_cache(maxsize=2 * MAX_CLASSES)  # `arrivals` is asked for often, and copies it
def _spread(rate: Series, periods: int) -> Floats:
    """Each period's expected orders, from those of equal parts of the cycle."""
    parts = np.atleast_1d(rate)
    so_far = np.concatenate([[0.0], np.cumsum(parts)])
    if periods % len(parts) == 0:
        return np.repeat(parts * len(parts) / periods, periods // len(parts))
    edges = np.interp(np.linspace(0, len(parts), periods + 1), np.arange(len(parts) + 1), so_far)
    spread: Floats = np.maximum(np.diff(edges), 0.0)
    return spread
