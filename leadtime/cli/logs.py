"""Commands that start from an order log."""

from pathlib import Path
from typing import Annotated

import typer

from leadtime.cli.common import (
    SECONDS,
    AsJson,
    Confidence,
    Decimal,
    Encoding,
    Seconds,
    job,
)
from leadtime.cli.log_options import (
    Batches,
    Cost,
    Customer,
    Cycle,
    DateOrder,
    DropRepeats,
    HalfLife,
    KeepSummaries,
    LeadTimes,
    Like,
    Log,
    LotSize,
    Only,
    OrderId,
    OrderSize,
    Parts,
    Prices,
    ProductColumn,
    ProductsTable,
    Quantity,
    Rows,
    Split,
    Start,
    Time,
    TimeFormat,
    Timezone,
    WorkerCount,
    log_and_terms,
)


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
    decimal: Decimal = None,
    encoding: Encoding = None,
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
            time_limit=run.budget,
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
