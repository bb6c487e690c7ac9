"""The prices, costs and rules that a log does not tell, as the tables of a scenario without its demand."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from dp.errors import InputError, suggestion
from leadtime.files.scenario_file import PLACEHOLDER
from leadtime.logs.order_log import OrderLog
from leadtime.scenario.schema import Scenario
from leadtime.tables.table import key_of

_COSTS = ("purchase", "holding", "salvage")


@dataclass(frozen=True)
class Terms:
    """The prices and costs per lot, which a log does not tell.

    Args:
        prices: By class.
        purchase: As in Costs.
        holding: As in Costs.
        salvage: As in Costs.
        like: A scenario that supplies what is not given here, and rules such as the capacity.
        keep: Whether the goods keep. The cycles are then infinite, and no salvage is needed.
        supplier_lead_time: As in Scenario.
    """

    prices: Mapping[str, float] = field(default_factory=dict)
    purchase: float | None = None
    holding: float | None = None
    salvage: float | None = None
    like: Scenario | None = None
    keep: bool = False
    supplier_lead_time: int | None = None


def tables_of(log: OrderLog, terms: Terms) -> dict[str, Any]:
    """The scenario's tables for a log, with a placeholder for each price or cost that is not given."""
    names = {key_of(name): name for name in log.format.lead_times}
    for name in terms.prices:
        if key_of(name) not in names:
            raise InputError(f"--prices: no class {name!r}; {suggestion(name, names.values())}")
    tables = {} if terms.like is None else terms.like.to_dict()
    for key in ("choice", "notes", "demand_factor", "week_starts"):  # the log says what the demand is
        tables.pop(key, None)
    tables |= {"split_orders": True} if log.format.split_orders or log.format.batches else {}
    tables |= {"cycles": "infinite"} if terms.keep else {}
    tables |= {} if terms.supplier_lead_time is None else {"supplier_lead_time": terms.supplier_lead_time}
    known = ({"salvage": 0.0} if terms.keep else {}) | tables.get("costs", {})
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


def to_fill_in(tables: dict[str, Any]) -> list[str]:
    costs = [key for key, value in tables["costs"].items() if value == PLACEHOLDER]
    return costs + [f"price of {c['name']}" for c in tables["classes"] if c["price"] == PLACEHOLDER]


def require_filled_in(tables: dict[str, Any]) -> None:
    if missing := to_fill_in(tables):
        raise InputError(
            f"not given: {', '.join(missing)}; use --prices, --purchase, --holding, --salvage or --scenario, "
            "or such a column in a table of products"
        )


def with_stand_ins(tables: dict[str, Any]) -> Scenario:
    """Validates what was given, with harmless values for the rest."""
    return Scenario(**filled_in(tables))


def filled_in(tables: dict[str, Any]) -> dict[str, Any]:
    stand_ins = {"purchase": 1e12, "holding": 0.0, "salvage": -1e12}
    costs = {key: stand_ins[key] if value == PLACEHOLDER else value for key, value in tables["costs"].items()}
    classes = [{"rate": 0.0, **c, "price": 0.0 if c["price"] == PLACEHOLDER else c["price"]} for c in tables["classes"]]
    return {**tables, "costs": costs, "classes": classes}
