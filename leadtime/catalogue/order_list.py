"""A catalogue's plan: this cycle's order list, with its profit, its shadow prices and its certificate."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from leadtime.disk import FileError, PathLike
from leadtime.engines.shadow_prices import ConstraintResult
from leadtime.model.continuous_time import ContinuousTime
from leadtime.model.money import COST_COLUMN, COSTS, PROFITS, Framing, framing_of
from leadtime.results.solved import Bounds
from leadtime.scenario.lot_note import lot_notes_in
from leadtime.scenario.schema import Scenario
from leadtime.tables.writing import Sheet, write_csv, write_workbook
from validation.certificate import Certificate, gap_between
from validation.tabular import Record, Tabular

_COLUMNS = ("product", "order", "order_up_to", "spend", "profit", "fill_rate", "leftover", "lot")
_COLUMNS_FOR_RULES = (
    *("product", "order", "forecast", "stock", "on_order", "promised", "supplier_lead_time", "reorder_point"),
    *("target", "cap", "order_up_to", "spend", "profit", "fill_rate", "immediate_rate", "leftover", "lot"),
)
_PER_CYCLE = {"forecast": "forecast_units", "profit": "profit_per_cycle"}  # the fields behind those columns
_MONEY, _RATE = "#,##0.00", "0.0%"
_NUMBER_FORMATS = {"spend": _MONEY, "profit": _MONEY, "fill_rate": _RATE, "immediate_rate": _RATE}
_NUMBER_FORMATS |= {"forecast": "#,##0.0#", "leftover": "#,##0.0", COST_COLUMN: _MONEY}


@dataclass(frozen=True)
class Policy:
    """One policy of a product, in units.

    An order that can wait is delivered now if that leaves at least its class's level in stock.
    """

    chance: float
    order: int
    levels: dict[str, list[int]]  # by class, for each period; or with rates, for equal parts of the cycle


@dataclass(frozen=True)
class OrderLine:
    """One product. Its order and levels are those of its likeliest policy, and its measures are over all of them."""

    product: str
    order: int
    order_up_to: int
    spend: float
    profit: float
    fill_rate: float | None
    leftover: float | None  # at the end of an average cycle
    lot: int  # the units that the model counted as one
    policies: list[Policy]  # the likeliest first; there are several where it draws lots
    remarks: tuple[str, ...]
    forecast: Mapping[str, Any] | None  # how its demand was forecast from a log
    forecast_units: float = 0.0  # asked for in a cycle
    profit_per_cycle: float = 0.0
    # With a reorder rule: if the stock and the units on order, less the promises, are at or below the reorder point,
    # it orders up to the target, but no more than any cap.
    stock: int | None = None
    on_order: int | None = None
    promised: int | None = None
    supplier_lead_time: int | None = None
    reorder_point: int | None = None
    target: int | None = None
    cap: int | None = None
    immediate_rate: float | None = None  # the share of the units that its likeliest rule delivers at once

    @property
    def levels(self) -> dict[str, list[int]]:
        return self.policies[0].levels


@dataclass(frozen=True)
class BudgetResult:
    """The budget of a plan, and its shadow price."""

    limit: float
    shadow_price: float  # what one more unit of money would add to the profit, if orders could be randomised
    cost: float | None = None  # for goods that keep: about what cutting this cycle's orders loses, once


@dataclass(frozen=True, eq=False, repr=False)
class CataloguePlan(Tabular):
    """What to order of each product, and how to answer its customers. It is optimal if ``certificate.ok``.

    Attributes:
        lines: The order list, with each product's ``order``, ``levels``, ``spend`` and ``profit``.
        profit: The expected profit of all products, as ``solve`` counts it. See also ``profit_per_cycle``.
        budget: Its ``limit`` and ``shadow_price``, if there is one.
        shared: Each shared constraint's value and shadow price, and then those of constraints added in Pyomo.
        variables: The values of variables that were added in Pyomo.
        certificate: The evidence that it is optimal, or of how far from optimal it can be.
        method: How it was found.
        failed: By name, why each product that is not on the list could not be planned.
        unmatched: By name, the products that are in only one of the log and the table, and what was done with them.
        notes: What else the reader must know.
        continuous_time: With rates on grids: the ``correction`` that ``profit`` includes, and its estimated ``error``.
        framing: Whether text and plots tell the profit as a cost, as they do if every price is 0.
        warnings: Those of the notes that warn of the log. Read them before you order.
    """

    lines: list[OrderLine]
    profit: float
    budget: BudgetResult | None
    shared: tuple[ConstraintResult, ...]
    variables: dict[str, float]
    certificate: Certificate
    method: str
    failed: dict[str, str]
    unmatched: dict[str, str]
    notes: list[str]
    continuous_time: ContinuousTime = field(default_factory=ContinuousTime)
    framing: Framing = PROFITS
    warnings: list[str] = field(default_factory=list)

    @property
    def orders(self) -> dict[str, int]:
        """The units to order now, by product."""
        return {line.product: line.order for line in self.lines}

    @property
    def spend(self) -> float:
        """What those orders cost, with their fees."""
        return float(sum(line.spend for line in self.lines))

    @property
    def profit_per_cycle(self) -> float:
        """The expected profit of an average cycle. With a discount, the nearer cycles weigh more."""
        return float(sum(line.profit_per_cycle for line in self.lines))

    @property
    def has_reorder_rules(self) -> bool:
        """Whether it is for goods that keep, so that its lines have reorder points and targets."""
        return any(line.target is not None for line in self.lines)

    @property
    def bounds(self) -> Bounds:
        """Where the best possible profit lies."""
        lower, upper = self.continuous_time.bracket(*self.certificate.bracket)
        return Bounds(lower, upper, gap_between(lower, upper), self.certificate.confidence)

    def is_within(self, gap: float) -> bool:
        """Whether it is proven optimal, or else known to lose at most this share of the best possible."""
        return self.certificate.ok or self.bounds.gap <= gap

    def __repr__(self) -> str:
        return f"CataloguePlan({len(self.lines):,} products, profit={self.profit:.6f}, spend={self.spend:.2f})"

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``--json`` prints it."""
        return {
            "profit": self.profit,
            "profit_per_cycle": self.profit_per_cycle,
            "proven": self.certificate.ok,
            "orders": self.orders,
            "spend": self.spend,
            "budget": None if self.budget is None else asdict(self.budget),
            "shared": [result.to_dict() for result in self.shared],
            "variables": self.variables,
            "bounds": asdict(self.bounds),
            "certificate": self.certificate.to_dict(),
            "method": self.method,
            "products": [vars(line) | {"policies": list(map(vars, line.policies))} for line in self.lines],
            "failed": self.failed,
            "unmatched": self.unmatched,
            "notes": self.notes,
            "warnings": self.warnings,
            "grid_correction": self.continuous_time.correction,
        }

    def to_records(self) -> list[Record]:
        """The order list. A product that was not planned has a row too, with no order and with the reason."""
        classes = list(dict.fromkeys(name for line in self.lines for name in line.levels))
        records, in_lots = [], lot_notes_in(self.notes)
        columns, fields = (_COLUMNS_FOR_RULES, _PER_CYCLE) if self.has_reorder_rules else (_COLUMNS, {})
        for line in self.lines:
            levels = {f"{name}.levels": _levels_cell(line, name) for name in classes}
            figures = {heading: getattr(line, fields.get(heading, heading)) for heading in columns}
            record = figures | levels | {"remarks": " ".join([*in_lots, *line.remarks])}
            if self.framing == COSTS:
                record[COST_COLUMN] = COSTS.shown(figures["profit"])
            records.append(record)
        planned = self.orders
        for name, cause in (self.unmatched | self.failed).items():
            if name not in planned:
                records.append(dict.fromkeys(records[0]) | {"product": name, "remarks": f"Not planned: {cause}"})
        return records

    def _remarks(self) -> list[str]:
        return [self.certificate.verdict, *self.certificate.notes, *self.notes]

    def save(self, path: PathLike) -> None:
        """Writes the order list: as a workbook if the name ends in .xlsx, and otherwise as CSV."""
        records = self.to_records()
        header, rows = list(records[0]), [list(map(_rounded, record.values())) for record in records]
        if is_workbook(path):
            per, profit = (" per cycle", self.profit_per_cycle) if self.has_reorder_rules else ("", self.profit)
            totals: list[list[Any]] = [
                [self.framing.noun + per, self.framing.shown(profit)],
                ["spend", self.spend],
                *([["budget", self.budget.limit]] if self.budget else []),
                *([["lost once by the budget", self.budget.cost]] if self.budget and self.budget.cost else []),
                *([limit.name, f"{limit.value:.6g}"] for limit in self.shared),
                *([remark] for remark in self._remarks()),
            ]
            formats = [_NUMBER_FORMATS.get(heading, "#,##0") for heading in header]
            write_workbook(
                path, {"orders": Sheet([header, *rows], formats, True), "summary": Sheet(totals, ["", _MONEY])}
            )
        else:
            write_csv(path, header, rows)


def common_framing(scenarios: Iterable[Scenario]) -> Framing:
    """Products together are a model of costs only if each of them is."""
    return COSTS if all(framing_of(scenario) is COSTS for scenario in scenarios) else PROFITS


def _levels_cell(line: OrderLine, customer: str) -> str | int:
    levels = line.levels.get(customer, [])
    return levels[0] if levels and line.target is not None else " ".join(map(str, levels))


def is_workbook(path: PathLike) -> bool:
    ending = Path(path).suffix.lower()
    if ending in (".xls", ".xlsm", ".xlsb", ".ods"):
        raise FileError(f"{path}: cannot write this kind of workbook; use a name that ends in .xlsx or .csv")
    return ending == ".xlsx"


def _rounded(cell: Any) -> Any:
    return round(cell, 6) + 0.0 if isinstance(cell, float) else cell
