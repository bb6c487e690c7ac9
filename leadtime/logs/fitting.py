"""Estimates each class's rate through the cycle and its order sizes from a log, and writes them as a scenario."""

import math
import textwrap
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError, TooLarge
from leadtime.disk import PathLike, write_text
from leadtime.engines.table import engines_for
from leadtime.files.scenario_file import PLACEHOLDER
from leadtime.logs.calendar import Calendar, place_orders
from leadtime.logs.forecast import Forecasts, Outlook
from leadtime.logs.order_log import OrderLog
from leadtime.logs.terms import Terms as Terms
from leadtime.logs.terms import require_filled_in, tables_of, to_fill_in, with_stand_ins
from leadtime.logs.tracking import HalfLife, burst_warnings, checked_half_life
from leadtime.model.options import QUICK
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.scenario.lot_note import lot_note
from leadtime.scenario.schema import Scenario
from leadtime.solving.grid import coarsest_grid
from validation.tabular import Record, Tabular

_THIN_ORDERS, _THIN_CYCLES = 30, 8
_DRIFT = 1.5

_WIDTH = 118
_ONE_CYCLE = (
    "This is one cycle: what is left at its end is salvaged, and what is still promised is bought then. For goods that "
    'keep, add cycles = "infinite" (or a number) below this comment, and let holding be the cost of keeping a unit '
    "for one cycle. initial_stock and initial_promised give what you hold and owe today."
)
_OWN_TABLES = ("costs", "classes", "constraints", "shared", "notes")


@dataclass(frozen=True, eq=False)
class Fit(Tabular):
    """A scenario that was fitted to a log, with what the fit rests on and its warnings."""

    log: OrderLog
    calendar: Calendar
    tables: dict[str, Any]  # the scenario's keys, with a placeholder for each figure not given
    orders: list[int]  # per class
    warnings: list[str]
    forecast: Outlook

    @property
    def to_fill_in(self) -> list[str]:
        return to_fill_in(self.tables)

    @property
    def scenario(self) -> Scenario:
        require_filled_in(self.tables)
        return Scenario(**self.tables)

    @property
    def half_life(self) -> float | None:
        """The one that was used, in cycles; None if all cycles weigh the same."""
        return self.forecast.half_life

    def save(self, path: PathLike) -> None:
        write_text(path, as_toml(self.tables, self.orders, self._heading()))

    def _heading(self) -> list[str]:
        log, calendar = self.log, self.calendar
        unit = f"one lot of {log.format.lot_size:g}" if log.format.quantity or log.is_of_totals else "one order"
        orders = "assumed orders, from the totals" if log.is_of_totals else "orders"
        return [
            f"Fitted by `leadtime fit` to {len(log.seconds):,} {orders} in {Path(log.path).name}; "
            f"{log.rows_skipped:,} rows were skipped.",
            f"Cycles of {calendar.cycle} start at {calendar.start:%A %Y-%m-%d %H:%M}. "
            f"Stock, prices and costs count {unit} as a unit.",
            str(self.forecast),
        ]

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
            "half_life": self.half_life,
            "forecast": asdict(self.forecast),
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
            str(self.forecast),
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
    half_life: HalfLife = "auto",
) -> Fit:
    """Estimates a scenario for the next cycle from an order log.

    The plain mean is the orders in one part of the cycle, divided by the number of times that the log covers that part.
    Where demand has moved, recent cycles weigh more.

    Args:
        log: From ``read_log``.
        cycle: The length of a cycle, such as "8h", "7d", "2w" or "1mo".
        terms: The prices and costs.
        start: Any moment at which a cycle starts.
        parts: How many parts of the cycle get a rate of their own; by default its days.
        half_life: The cycles after which an order weighs half. "none" gives the plain mean. "auto" chooses it by the
            log's own one-step forecasts, and keeps the plain mean unless there is clear evidence of drift.

    Returns:
        The fit, with its ``scenario``, its ``forecast``, its ``warnings`` and ``save``.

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
    return fit_until(log, calendar, calendar.last, terms or Terms(), parts, half_life)


def fit_until(
    log: OrderLog, calendar: Calendar, end: float, terms: Terms, parts: int | None, half_life: HalfLife = "auto"
) -> Fit:
    forecasts = Forecasts(log, calendar, end, parts, half_life, by_product=False)
    (rates,) = forecasts.rates(forecasts.cycles)
    outlook = forecasts.outlook(0, forecasts.cycles, rates)
    tables, seen = tables_of(log, terms), calendar.positions < end
    if calendar.week_starts:
        tables["week_starts"] = calendar.week_starts
    orders = []
    for index, customer in enumerate(tables["classes"]):
        own = seen & (log.customer == index)
        orders.append(int(own.sum()))
        customer["rate"] = [float(f"{rate:.6g}") for rate in rates[index]]
        if log.size[own].max(initial=1) > 1:
            customer["sizes"] = [round(float(share), 9) for share in np.bincount(log.size[own])[1:] / orders[-1]]
    drift = _drift(forecasts.by_whole_cycle[0]) if outlook.is_plain else []
    if not drift and checked_half_life(half_life) == math.inf:
        drift = _unfollowed(Forecasts(log, calendar, end, parts, "auto", by_product=False), outlook)
    warnings = [
        *log.warnings,
        *_thin_data(log, end - calendar.first, orders),
        *burst_warnings(log, forecasts.by_whole_cycle),
        *drift,
        *_solvability(tables),
    ]
    # What was assumed of the orders changes the answer, so it travels with the scenario.
    assumed = [f"{log.assumption[0].upper()}{log.assumption[1:]}."] if log.is_of_totals else []
    if log.format.lot_size != 1:
        assumed.append(lot_note(log.format.lot_size))
    if warnings or assumed:
        tables["notes"] = assumed + warnings
    return Fit(log, calendar, tables, orders, warnings, outlook)


def _thin_data(log: OrderLog, cycles: float, orders: list[int]) -> list[str]:
    found = [
        f"Thin data: class {name} has {count} orders"
        + (f", so its rate is uncertain by about {count**-0.5:.0%}." if count else ".")
        for name, count in zip(log.format.lead_times, orders, strict=True)
        if count < _THIN_ORDERS
    ]
    if cycles < _THIN_CYCLES:
        found.append(f"Thin data: the log covers {cycles:.1f} cycles.")
    return found


def _drift(counts: Floats) -> list[str]:
    """Warnings of a change in the level of demand.

    It compares the two halves of the log; and if they are alike, the two sides of its clearest step.
    """
    if len(counts) < 3 or not counts.any():
        return []
    half, step = len(counts) // 2, _clearest_step(counts)
    early, late = counts[:half], counts[half:]
    if _differ(early, late, 3 * _noise_between(early, late)):
        return [_drift_warning(early, late, "the first half", "the second")]
    early, late = counts[:step], counts[step:]
    # A few cycles may agree by chance, so the shorter side is taken to vary as much as any.
    least_noise = np.sqrt(max(early.var(), late.var(), counts.mean()) / min(len(early), len(late)))
    if step != half and _differ(early, late, 5 * max(_noise_between(early, late), least_noise)):
        return [_drift_warning(early, late, f"the first {step} cycles", "the others")]
    return []


def _noise_between(early: Floats, late: Floats) -> float:
    """The standard error of the difference of their means."""
    return float(np.sqrt(early.var() / len(early) + late.var() / len(late)))


def _differ(early: Floats, late: Floats, by_chance: float) -> bool:
    lower, higher = sorted((early.mean(), late.mean()))
    return bool(higher > _DRIFT * lower and higher - lower > by_chance)


def _drift_warning(early: Floats, late: Floats, first: str, rest: str) -> str:
    return (
        f"Demand drifts: {early.mean():.3g} orders per cycle in {first}, {late.mean():.3g} in {rest}. "
        "A --half-life in cycles makes the forecast follow it."
    )


def _clearest_step(counts: Floats) -> int:
    """The number of cycles before the clearest step. Two or more lie on each side, if the log is long enough."""
    before = np.arange(2, len(counts) - 1)
    if not before.size:
        return len(counts) // 2
    surplus = np.cumsum(counts - counts.mean())[before - 1]
    return int(before[np.argmax(surplus**2 / (before * (len(counts) - before)))])


def _unfollowed(tracked: Forecasts, plain: Outlook) -> list[str]:
    orders = float(tracked.rates(tracked.cycles).sum())
    if plain.orders_per_cycle / _DRIFT <= orders <= plain.orders_per_cycle * _DRIFT:
        return []
    return [f"Demand drifts: --half-life auto would forecast {orders:.3g} orders, not {plain.orders_per_cycle:.3g}."]


def _solvability(tables: dict[str, Any]) -> list[str]:
    """Validates what was given, and warns if the model will not fit."""
    scenario = with_stand_ins(tables)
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


def as_toml(tables: dict[str, Any], orders: list[int], heading: list[str]) -> str:
    """The fitted scenario as TOML with comments. ``orders`` counts those that each class was fitted to."""
    import tomli_w

    lines = []
    for remark in [*heading, _ONE_CYCLE] if tables.get("cycles", 1) == 1 else heading:
        # A line break or control character in a name would end the comment.
        printable = "".join(char if char.isprintable() else " " for char in remark)
        lines += [f"# {line}" for line in textwrap.wrap(printable, _WIDTH, break_on_hyphens=False)]
    lines += _entries({key: value for key, value in tables.items() if key not in _OWN_TABLES}, {})
    if "notes" in tables:
        lines.append(tomli_w.dumps({"notes": tables["notes"]}).strip())
    lines += ["", "[costs]", *_entries(tables["costs"], {"holding": "per unit on hand at a cycle's end"})]
    for customer, count in zip(tables["classes"], orders, strict=True):
        comments = {
            "rate": f"expected orders in equal parts of the cycle, from {count:,} orders",
            "sizes": "chances of 1, 2, ... lots",
        }
        lines += ["", "[[classes]]", *_entries(customer, comments)]
    for key in ("constraints", "shared"):
        for constraint in tables.get(key, []):
            lines += ["", f"[[{key}]]", *_entries(constraint, {})]
    return "\n".join([*lines, ""])


def _entries(table: dict[str, Any], comments: dict[str, str]) -> list[str]:
    import tomli_w

    lines = []
    for key, value in table.items():
        line = f"{key} = {value}" if isinstance(value, list) else tomli_w.dumps({key: value}).strip()
        comment = "replace with a number" if value == PLACEHOLDER and key != "name" else comments.get(key)
        lines.append(f"{line}  # {comment}" if comment else line)
    return lines
