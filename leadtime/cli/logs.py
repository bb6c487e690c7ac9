"""The commands that start from an order log, and their options."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from leadtime.cli.common import (
    SECONDS,
    AsJson,
    Confidence,
    Decimal,
    Encoding,
    Seconds,
    assignments,
    job,
    listed,
)

if TYPE_CHECKING:
    from leadtime.logs.order_log import OrderLog
    from leadtime.logs.terms import Terms
    from leadtime.scenario.schema import Scenario

Log = Annotated[
    Path, typer.Argument(metavar="LOG", help="The orders: CSV, TSV, Parquet or xlsx (FILE#SHEET names a sheet).")
]
Time = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN",
        help="When each order was placed. Repeat it for date and time, or for year and month. "
        "Leave it out if each period has a column.",
    ),
]
Customer = Annotated[
    str | None, typer.Option("--class", metavar="COLUMN", help="Each order's class. One class needs none.")
]
LeadTimes = Annotated[
    str, typer.Option(metavar="CLASS=CYCLES,...", help="The classes to use, and how long each can wait.")
]
Cycle = Annotated[str, typer.Option(metavar="LENGTH", help="Such as 8h, 7d, 2w or 1mo.")]
Start = Annotated[
    str | None,
    typer.Option(metavar="DATE", help="Any moment at which a cycle starts. Weeks default to Monday."),
]
Only = Annotated[
    list[str] | None,
    typer.Option("--filter", metavar="COLUMN=VALUE", help="Use only such rows; != leaves them out. Repeatable."),
]
Quantity = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Each order's quantity; without it an order is one unit.")
]
LotSize = Annotated[float, typer.Option(metavar="N", help="The quantity that counts as one unit.")]
Parts = Annotated[
    int | None,
    typer.Option(metavar="N", help="Parts of the cycle with a rate of their own; by default its days."),
]
Prices = Annotated[str | None, typer.Option(metavar="CLASS=PRICE,...", help="Per unit.")]
Cost = Annotated[float | None, typer.Option(metavar="MONEY", help="Per unit.")]
Like = Annotated[
    Path | None,
    typer.Option("--scenario", metavar="FILE", help="Take prices, costs and rules from this scenario."),
]
DateOrder = Annotated[str | None, typer.Option(metavar="dmy|mdy|ymd", help="If the dates are ambiguous.")]
TimeFormat = Annotated[
    str | None, typer.Option(metavar="PATTERN", help="For times that are not recognised, as in '%d.%m.%Y %H:%M'.")
]
Rows = Annotated[
    str, typer.Option(metavar="auto|orders|totals", help="Whether a row is an order, or a period's total demand.")
]
OrderSize = Annotated[float | None, typer.Option(metavar="N", help="With totals, the quantity of a typical order.")]
KeepSummaries = Annotated[bool, typer.Option("--keep-summaries", help="Count rows that only sum up others.")]
OrderId = Annotated[str | None, typer.Option(metavar="COLUMN", help="Rows that share it are lines of one order.")]
Timezone = Annotated[str | None, typer.Option(metavar="ZONE", help="Move times to this clock, such as Europe/Paris.")]
DropRepeats = Annotated[bool, typer.Option("--drop-repeats", help="Leave out rows that equal an earlier one.")]
Split = Annotated[bool, typer.Option("--split-orders", help="Part of an order may be served.")]
Batches = Annotated[
    bool, typer.Option("--batches", help="Orders that arrive together are one batch, which may be split.")
]
HalfLife = Annotated[
    str, typer.Option(metavar="auto|none|CYCLES", help="After how long an order weighs half in the forecast.")
]
ProductColumn = Annotated[
    list[str] | None,
    typer.Option("--product", metavar="COLUMN", help="Each order's product. Repeat it for store and item."),
]
InColumns = Annotated[bool, typer.Option("--products-in-columns", help="Each product has a column of totals.")]
PeriodOption = Annotated[
    str | None, typer.Option("--period", metavar="day|week|month", help="What a period's number means, as in 202503.")
]
Ignore = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Read the table as if it lacked this column. Repeatable."),
]
ProductsTable = Annotated[
    Path | None,
    typer.Option("--products", metavar="TABLE", help="A row for each product, with its name, prices and stock."),
]
Keep = Annotated[bool, typer.Option("--keep", help="The goods keep, and there is no last cycle.")]
SupplierLeadTime = Annotated[int | None, typer.Option(metavar="CYCLES", help="Until an order to the supplier arrives.")]
WorkerCount = Annotated[int | None, typer.Option("--workers", metavar="N", help="By default, one for each core.")]

_FORMAT_OPTIONS = (
    "quantity",
    "lot_size",
    "date_order",
    "decimal",
    "encoding",
    "order_id",
    "timezone",
    "drop_repeats",
    "split_orders",
    "batches",
    "time_format",
    "rows",
    "order_size",
    "keep_summaries",
    "period",
    "products_in_columns",
)


def _filters(texts: list[str]) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The values to keep, and those to leave out, by column."""
    from dp.errors import InputError

    only: dict[str, list[str]] = {}
    without: dict[str, list[str]] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or not name.removesuffix("!"):
            raise InputError(f"--filter: {text!r} is neither COLUMN=VALUE nor COLUMN!=VALUE")
        (without if name.endswith("!") else only).setdefault(name.removesuffix("!").strip(), []).append(value)
    return only, without


def _lead_time(text: str) -> int | Literal["any"]:
    return "any" if text.lower() == "any" else int(text)


def log_and_terms(given: dict[str, Any], like: "Scenario | None" = None) -> tuple["OrderLog", "Terms"]:
    """The log and the terms that a command's parameters describe. ``like`` stands in for --scenario."""
    import leadtime
    from leadtime.files.scenario_file import load_without_demand

    only, without = _filters(given["only"] or [])
    if given["like"] is not None:
        like = load_without_demand(given["like"])
    prices = assignments("--prices", listed(given["prices"]), float)
    terms = leadtime.Terms(
        prices, given["purchase"], given["holding"], given["salvage"], like, given["keep"], given["supplier_lead_time"]
    )
    products = given.get("product") or []
    layout = leadtime.LogFormat(
        given["time"],
        given["customer"],
        assignments("--lead-times", listed(given["lead_times"]), _lead_time, "a whole number"),
        only,
        without=without,
        product=products[0] if len(products) == 1 else products or None,
        ignore=given["ignore"] or (),
        **{key: given[key] for key in _FORMAT_OPTIONS},
    )
    return leadtime.read_log(given["log"], layout, cycle=given["cycle"]), terms


def fit(
    log: Log,
    lead_times: LeadTimes,
    cycle: Cycle,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The scenario to write.")],
    time: Time = None,
    customer: Customer = None,
    start: Start = None,
    only: Only = None,
    order_id: OrderId = None,
    drop_repeats: DropRepeats = False,
    split_orders: Split = False,
    batches: Batches = False,
    timezone: Timezone = None,
    quantity: Quantity = None,
    lot_size: LotSize = 1.0,
    parts: Parts = None,
    half_life: HalfLife = "auto",
    prices: Prices = None,
    purchase: Cost = None,
    holding: Cost = None,
    salvage: Cost = None,
    like: Like = None,
    date_order: DateOrder = None,
    time_format: TimeFormat = None,
    rows: Rows = "auto",
    order_size: OrderSize = None,
    keep_summaries: KeepSummaries = False,
    period: PeriodOption = None,
    ignore: Ignore = None,
    products_in_columns: InColumns = False,
    decimal: Decimal = None,
    encoding: Encoding = None,
    keep: Keep = False,
    supplier_lead_time: SupplierLeadTime = None,
    as_json: AsJson = False,
) -> None:
    """Estimate a scenario from an order log."""
    given = dict(locals())
    with job(as_json, None, writes=(out,)) as run:
        import leadtime
        from leadtime.present.logs import describe_fit

        orders, terms = log_and_terms(given)
        fitted = leadtime.fit(orders, cycle, terms, start=start, parts=parts, half_life=half_life)
        fitted.save(out)
        run.finish(fitted.to_dict() | {"files": [str(out)]}, describe_fit(fitted).say(f"Wrote {out}."))


def backtest(
    log: Log,
    lead_times: LeadTimes,
    cycle: Cycle,
    time: Time = None,
    customer: Customer = None,
    train: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Of the cycles, before the replay: 0.7; if rolling, 8 cycles.")
    ] = None,
    rolling: Annotated[bool, typer.Option("--rolling", help="Fit and solve again before every cycle.")] = False,
    keep: Keep = False,
    supplier_lead_time: SupplierLeadTime = None,
    product: ProductColumn = None,
    products: ProductsTable = None,
    min_orders: Annotated[
        float, typer.Option(metavar="N", help="Replay only the products with so many orders a cycle.")
    ] = 0.0,
    workers: WorkerCount = None,
    start: Start = None,
    only: Only = None,
    order_id: OrderId = None,
    drop_repeats: DropRepeats = False,
    split_orders: Split = False,
    batches: Batches = False,
    timezone: Timezone = None,
    quantity: Quantity = None,
    lot_size: LotSize = 1.0,
    parts: Parts = None,
    half_life: HalfLife = "auto",
    prices: Prices = None,
    purchase: Cost = None,
    holding: Cost = None,
    salvage: Cost = None,
    like: Like = None,
    date_order: DateOrder = None,
    time_format: TimeFormat = None,
    rows: Rows = "auto",
    order_size: OrderSize = None,
    keep_summaries: KeepSummaries = False,
    period: PeriodOption = None,
    ignore: Ignore = None,
    products_in_columns: InColumns = False,
    decimal: Decimal = None,
    encoding: Encoding = None,
    confidence: Confidence = 0.95,
    seconds: Seconds = SECONDS,
    as_json: AsJson = False,
) -> None:
    """Fit on early cycles, then replay the later real orders."""
    given = dict(locals())
    with job(as_json, seconds) as run:
        import leadtime
        from leadtime.logs.rolling_result import RollingBacktest
        from leadtime.present.logs import describe_backtest, describe_rolling

        orders, terms = log_and_terms(given)
        result = leadtime.backtest(
            orders,
            cycle,
            terms,
            train=train,
            start=start,
            parts=parts,
            confidence=confidence,
            time_limit=run.deadline,
            half_life=half_life,
            rolling=rolling,
            products=products,
            min_orders=min_orders,
            workers=workers,
        )
        if isinstance(result, RollingBacktest):
            run.finish(result.to_dict(), describe_rolling(result), ok=not result.failed)
        run.finish(result.to_dict(), describe_backtest(result))


COMMANDS = (fit, backtest)
