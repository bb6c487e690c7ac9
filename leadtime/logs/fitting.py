"""Each class's rate through the cycle and its order sizes, from a log."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dp.errors import InputError, TooLarge, suggestion
from leadtime.disk.atomic import write_text
from leadtime.disk.naming import PathLike, about
from leadtime.engines.table import engines_for
from leadtime.files.scenario_file import PLACEHOLDER
from leadtime.logs.calendar import Calendar, place_orders
from leadtime.logs.order_log import OrderLog
from leadtime.model.options import QUICK
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.scenario.schema import Scenario
from leadtime.solving.grid import coarsest_grid
from leadtime.tables.table import key_of
from validation.tabular import Record, Tabular

MAX_PARTS = 1_000
_COSTS = ("purchase", "holding", "salvage")
_THIN_ORDERS, _THIN_CYCLES = 30, 8
_BURSTY = 2.0  # variance over mean of the orders per cycle; the model has 1
_DRIFT = 1.5


@dataclass(frozen=True)
class Terms:
    """The prices and costs per lot, which a log does not tell.

    Args:
        prices: By class.
        purchase: As in Costs.
        holding: As in Costs.
        salvage: As in Costs.
        like: A scenario that supplies what is not given here, and rules such as the capacity.
    """

    prices: Mapping[str, float] = field(default_factory=dict)
    purchase: float | None = None
    holding: float | None = None
    salvage: float | None = None
    like: Scenario | None = None


@dataclass(frozen=True, eq=False)
class Fit(Tabular):
    log: OrderLog
    calendar: Calendar
    tables: dict[str, Any]  # the scenario's keys, with a placeholder for each figure not given
    orders: list[int]  # per class
    warnings: list[str]

    @property
    def to_fill_in(self) -> list[str]:
        costs = [key for key, value in self.tables["costs"].items() if value == PLACEHOLDER]
        return costs + [f"price of {c['name']}" for c in self.tables["classes"] if c["price"] == PLACEHOLDER]

    @property
    def scenario(self) -> Scenario:
        if self.to_fill_in:
            raise InputError(
                f"not given: {', '.join(self.to_fill_in)}; use --prices, --purchase, --holding, --salvage or --scenario"
            )
        return Scenario(**self.tables)

    def save(self, path: PathLike) -> None:
        write_text(path, _toml(self))

    def to_dict(self) -> dict[str, Any]:
        classes = zip(self.tables["classes"], self.orders, strict=True)
        return {
            "rows_used": self.log.rows_used,
            "rows_skipped": self.log.rows_skipped,
            "skipped": [asdict(group) for group in self.log.skipped],
            "cycles": self.calendar.last - self.calendar.first,
            "cycle_start": self.calendar.start.isoformat(),
            "classes": {
                c["name"]: {"orders": count, "rate": c["rate"], "sizes": c.get("sizes", [1.0])} for c, count in classes
            },
            "to_fill_in": self.to_fill_in,
            "warnings": self.warnings,
            "notes": self.log.notes,
        }

    def to_records(self) -> list[Record]:
        """A row for each class."""
        return [
            {"class": c["name"], "lead_time": c["lead_time"], "orders": count, "orders_per_cycle": sum(c["rate"])}
            for c, count in zip(self.tables["classes"], self.orders, strict=True)
        ]

    def _remarks(self) -> list[str]:
        return [
            f"Used {self.log.rows_used:,} rows and skipped {self.log.rows_skipped:,}.",
            *self.warnings,
            *self.log.notes,
        ]


def fit(
    log: OrderLog,
    cycle: str,
    terms: Terms | None = None,
    *,
    start: str | None = None,
    parts: int | None = None,
) -> Fit:
    """Estimates a scenario from an order log.

    A rate is the orders in one part of the cycle, divided by the number of times that the log covers that part.

    Args:
        log: From ``read_log``.
        cycle: The length of a cycle, such as "8h", "7d", "2w" or "1mo".
        terms: The prices and costs.
        start: Any moment at which a cycle starts.
        parts: How many parts of the cycle get a rate of their own; by default its days.

    Returns:
        The fit, with its ``scenario``, its ``warnings`` and ``save``.

    Raises:
        InputError: The cycle or the terms do not fit the log.

    Example:
        >>> import leadtime
        >>> layout = leadtime.LogFormat(time="placed", customer="service", lead_times={"Express": 0, "Standard": 1})
        >>> log = leadtime.read_log("examples/generated-orders.csv", layout)
        >>> terms = leadtime.Terms({"Express": 100, "Standard": 95}, purchase=70, holding=30, salvage=20)
        >>> fitted = leadtime.fit(log, "7d", terms)
        >>> round(sum(sum(customer.rate) for customer in fitted.scenario.classes))  # orders a week
        10
    """
    calendar = place_orders(log, cycle, start)
    return fit_until(log, calendar, calendar.last, terms or Terms(), parts)


def fit_until(log: OrderLog, calendar: Calendar, end: float, terms: Terms, parts: int | None) -> Fit:
    parts = calendar.natural_parts if parts is None else parts
    if not 1 <= parts <= MAX_PARTS:
        raise InputError(f"--parts: {parts} is not from 1 to {MAX_PARTS:,}")

    def observed(until: float) -> Any:
        return np.floor(until) + np.clip(until % 1 * parts - np.arange(parts), 0, 1)

    exposure = observed(end) - observed(calendar.first)
    if exposure.min() < 1e-6:
        with about(log.path):
            raise InputError(
                f"the log covers only {end - calendar.first:.2g} of a cycle; use a shorter --cycle or --parts 1"
            )
    tables, seen = _terms(log, terms), calendar.positions < end
    part = np.minimum((calendar.positions % 1 * parts).astype(int), parts - 1)
    orders = []
    for index, customer in enumerate(tables["classes"]):
        own = seen & (log.customer == index)
        orders.append(int(own.sum()))
        customer["rate"] = [float(f"{rate:.6g}") for rate in np.bincount(part[own], minlength=parts) / exposure]
        if log.size[own].max(initial=1) > 1:
            customer["sizes"] = [round(float(share), 9) for share in np.bincount(log.size[own])[1:] / orders[-1]]
    warnings = log.warnings + _warnings(log, calendar, end, orders) + _solvability(tables)
    tables |= {"notes": warnings} if warnings else {}
    return Fit(log, calendar, tables, orders, warnings)


def _terms(log: OrderLog, terms: Terms) -> dict[str, Any]:
    names = {key_of(name): name for name in log.format.lead_times}
    for name in terms.prices:
        if key_of(name) not in names:
            raise InputError(f"--prices: no class {name!r}; {suggestion(name, names.values())}")
    tables = {} if terms.like is None else terms.like.to_dict()
    for key in ("choice", "notes", "demand_factor"):  # the log says what the demand is
        tables.pop(key, None)
    tables |= {"split_orders": True} if log.format.split_orders or log.format.batches else {}
    known = tables.get("costs", {})
    if not known.get("holding_per_period"):
        tables.pop("periods", None)
    elif terms.like is not None:
        tables["periods"] = terms.like.n_periods  # that cost means something on this grid only
    prices = {key_of(c["name"]): c["price"] for c in tables.get("classes", [])}
    prices |= {key_of(name): price for name, price in terms.prices.items()}
    given = {key: getattr(terms, key) for key in _COSTS if getattr(terms, key) is not None}
    tables["costs"] = dict.fromkeys(_COSTS, PLACEHOLDER) | known | given
    costs = {key_of(c["name"]): {key: c[key] for key in c if key.endswith("_cost")} for c in tables.get("classes", [])}
    tables["classes"] = [
        {"name": name, "lead_time": lead_time, "price": prices.get(key_of(name), PLACEHOLDER)}
        | costs.get(key_of(name), {})
        for name, lead_time in log.format.lead_times.items()
    ]
    return tables


def _warnings(log: OrderLog, calendar: Calendar, end: float, orders: list[int]) -> list[str]:
    from scipy.special import chdtrc

    found = [
        f"Thin data: class {name} has {count} orders"
        + (f", so its rate is uncertain by about {count**-0.5:.0%}." if count else ".")
        for name, count in zip(log.format.lead_times, orders, strict=True)
        if count < _THIN_ORDERS
    ]
    if end - calendar.first < _THIN_CYCLES:
        found.append(f"Thin data: the log covers {end - calendar.first:.1f} cycles.")
    whole = range(calendar.whole_cycles.start, min(calendar.whole_cycles.stop, int(end + 1e-9)))
    counts = np.bincount(calendar.positions.astype(int), minlength=whole.stop)[whole.start : whole.stop]
    if len(counts) < 3 or not counts.any():
        return found
    dispersion = counts.var(ddof=1) / counts.mean()
    if dispersion > _BURSTY and chdtrc(len(counts) - 1, dispersion * (len(counts) - 1)) < 0.01:
        found.append(
            f"Orders are much burstier than the model assumes: their variance per cycle is {dispersion:.1f} times "
            "their mean, not 1. Expect lower profit and service than it predicts; a backtest shows how much."
        )
        if not log.format.batches:
            found[-1] += " If orders come together, --batches fits them as such, with split_orders."
    early, late = counts[: len(counts) // 2], counts[len(counts) // 2 :]
    noise = np.sqrt(early.var() / len(early) + late.var() / len(late))
    if (
        max(early.mean(), late.mean()) > _DRIFT * min(early.mean(), late.mean())
        and abs(early.mean() - late.mean()) > 3 * noise
    ):
        found.append(
            f"Demand drifts: {early.mean():.3g} orders per cycle in the first half, {late.mean():.3g} in the second."
        )
    return found


def _solvability(tables: dict[str, Any]) -> list[str]:
    """Validates what was given, with harmless stand-ins for the rest, and warns if the model will not fit."""
    stand_ins = {"purchase": 1e12, "holding": 0.0, "salvage": -1e12}
    costs = {key: stand_ins[key] if value == PLACEHOLDER else value for key, value in tables["costs"].items()}
    classes = [{**c, "price": 0.0 if c["price"] == PLACEHOLDER else c["price"]} for c in tables["classes"]]
    scenario = Scenario(**{**tables, "costs": costs, "classes": classes})
    try:
        problem = Problem(scenario.replace(periods=scenario.periods or 4 * coarsest_grid(scenario)))
        engine = next(engines_for(problem, QUICK, StockRange.first(problem)), None)
    except TooLarge:
        engine = None
    except InputError as error:
        return [f"This scenario cannot be solved as it is: {error}."]
    if engine is not None and engine.is_exact:
        return []
    remedies = "a larger --lot-size, a shorter --cycle, or one product"
    if scenario.largest_size > 1 and not scenario.split_orders:
        remedies = f"--split-orders if part of an order may be served, or {remedies}"
    outcome = "too large to solve" if engine is None else "too large to solve exactly, and will get bounds"
    return [f"This scenario is {outcome}; use {remedies}."]


def _toml(result: Fit) -> str:
    import tomli_w

    def entries(table: dict[str, Any], comments: dict[str, str]) -> list[str]:
        lines = []
        for key, value in table.items():
            line = f"{key} = {value}" if isinstance(value, list) else tomli_w.dumps({key: value}).strip()
            comment = "replace with a number" if value == PLACEHOLDER and key != "name" else comments.get(key)
            lines.append(f"{line}  # {comment}" if comment else line)
        return lines

    log, calendar, tables = result.log, result.calendar, result.tables
    unit = f"one lot of {log.format.lot_size:g}" if log.format.quantity else "one order"
    remarks = [
        f"Fitted by `leadtime fit` to {len(log.seconds):,} orders in {Path(log.path).name}; "
        f"{log.rows_skipped:,} rows were skipped.",
        f"Cycles of {calendar.cycle} start at {calendar.start:%A %Y-%m-%d %H:%M}. "
        f"Stock, prices and costs count {unit} as a unit.",
    ]
    # A line break or control character in a name would end the comment.
    lines = ["# " + "".join(char if char.isprintable() else " " for char in remark) for remark in remarks]
    lines += entries(
        {key: tables[key] for key in tables if key not in ("costs", "classes", "constraints", "notes")}, {}
    )
    if result.warnings:
        lines.append(tomli_w.dumps({"notes": result.warnings}).strip())
    lines += ["", "[costs]", *entries(tables["costs"], {"holding": "per unit on hand at a cycle's end"})]
    for customer, count in zip(tables["classes"], result.orders, strict=True):
        comments = {
            "rate": f"expected orders in equal parts of the cycle, from {count:,} orders",
            "sizes": "chances of 1, 2, ... lots",
        }
        lines += ["", "[[classes]]", *entries(customer, comments)]
    for constraint in tables.get("constraints", []):
        lines += ["", "[[constraints]]", *entries(constraint, {})]
    return "\n".join([*lines, ""])
