"""The command for many products."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from leadtime.cli.common import GAP, SECONDS, AsJson, Decimal, Encoding, Gap, Job, Seconds, job
from leadtime.cli.logs import (
    Batches,
    Cost,
    Customer,
    DateOrder,
    DropRepeats,
    HalfLife,
    Ignore,
    InColumns,
    Keep,
    KeepSummaries,
    Like,
    LotSize,
    Only,
    OrderId,
    OrderSize,
    Parts,
    PeriodOption,
    Prices,
    ProductColumn,
    ProductsTable,
    Quantity,
    Rows,
    Split,
    Start,
    SupplierLeadTime,
    Time,
    TimeFormat,
    Timezone,
    WorkerCount,
    log_and_terms,
)

if TYPE_CHECKING:
    from leadtime.catalogue.order_list import CataloguePlan
    from leadtime.catalogue.products import Catalogue
    from leadtime.logs.order_log import OrderLog
    from leadtime.logs.rolling_result import RollingBacktest
    from leadtime.logs.terms import Terms
    from leadtime.results.page import Page

_NEEDED_FOR_A_LOG = {
    "lead_times": "--lead-times (all=0, if no customer waits)",
    "cycle": "--cycle",
}
_ONLY_FOR_A_LOG = (
    *_NEEDED_FOR_A_LOG,
    *("product", "period", "ignore", "products_in_columns"),
    *("start", "only", "order_id", "drop_repeats", "split_orders", "batches", "timezone", "quantity", "lot_size"),
    *("parts", "half_life", "prices", "purchase", "holding", "salvage", "like", "date_order"),
    *("time", "customer", "time_format", "rows", "order_size", "keep_summaries", "supplier_lead_time"),
)
_FOR_THE_BACKTEST = 0.7  # of the time that is left


def plan(
    context: typer.Context,
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="A scenario (TOML): what the products have in common.")
    ] = None,
    products: ProductsTable = None,
    budget: Annotated[
        float | None, typer.Option(metavar="MONEY", help="The most to pay for all the first orders, with their fees.")
    ] = None,
    keep: Keep = False,
    deterministic: Annotated[
        bool, typer.Option("--deterministic", help="Meet shared constraints with definite orders, drawing no lots.")
    ] = False,
    method: Annotated[
        str, typer.Option(metavar="auto|dp", help="dp solves goods that keep as solve does, not by reorder rules.")
    ] = "auto",
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the order list (.csv or .xlsx).")] = None,
    report: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a report (HTML); from a log, with a backtest.")
    ] = None,
    log: Annotated[
        Path | None, typer.Option("--log", metavar="LOG", help="Forecast the demand from these orders.")
    ] = None,
    time: Time = None,
    customer: Customer = None,
    lead_times: Annotated[
        str | None, typer.Option(metavar="CLASS=CYCLES,...", help="The classes to use, and how long each can wait.")
    ] = None,
    cycle: Annotated[str | None, typer.Option(metavar="LENGTH", help="Such as 8h, 7d, 2w or 1mo.")] = None,
    product: ProductColumn = None,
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
    supplier_lead_time: SupplierLeadTime = None,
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
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster. Its scheduler and workers need leadtime too.")
    ] = None,
    workers: WorkerCount = None,
    gap: Gap = GAP,
    seconds: Seconds = SECONDS,
    as_json: AsJson = False,
) -> None:
    """Write this cycle's order list for many products."""
    given = dict(locals())
    with job(as_json, seconds, writes=(out, report)) as run:
        import leadtime
        from leadtime.catalogue.order_list import is_workbook

        _check_options(context, given)
        if out is not None:
            is_workbook(out)  # refuses an ending before the work
        catalogue, logged = _catalogue(given)
        how = {key: given[key] for key in ("budget", "deterministic", "method", "scheduler", "workers")}
        found = leadtime.plan(catalogue, time_limit=run.deadline, **how)
        if out is not None:
            found.save(out)
        if report is not None:
            run.keep(*_output(found, out))
            run.deadline.report("writing the report")
            replayed, why_not = (None, "") if logged is None else _backtest(*logged, given, run)
            leadtime.report_catalogue(
                catalogue, found, report, backtest=replayed, why_no_backtest=why_not, time_limit=run.deadline
            )
        data, page = _output(found, out, report)
        if not found.is_within(gap) and found.certificate.brackets:
            page.say(f"That gap is above --gap {gap:g}, so the exit status is 1. The list still meets its limits.")
        run.finish(data, page, ok=found.is_within(gap) and not found.failed)


def _output(found: "CataloguePlan", *written: Path | None) -> tuple[dict[str, Any], "Page"]:
    from leadtime.present.catalogue import describe_plan

    files = [str(path) for path in written if path is not None]
    return found.to_dict() | {"files": files}, describe_plan(found).say(*(f"Wrote {path}." for path in files))


def _check_options(context: typer.Context, given: dict[str, Any]) -> None:
    from dp.errors import InputError

    if given["log"] is not None:
        if missing := [option for name, option in _NEEDED_FOR_A_LOG.items() if not given[name]]:
            raise InputError(f"--log: it also needs {', '.join(missing)}")
        if not given["product"] and not given["products_in_columns"]:
            if not given["time"] or given["quantity"] or given["order_id"]:
                raise InputError("--log: it also needs --product")
            given["products_in_columns"] = True  # the only layout left; the reader refuses any other
        if given["file"] is not None and given["like"] is not None:
            raise InputError("--scenario: FILE is the scenario already")
        return
    for option in context.command.params:
        if option.name in _ONLY_FOR_A_LOG and given[option.name] not in (option.default, None, []):
            raise InputError(f"{option.opts[0]}: it is only for use with --log")
    if given["file"] is None or given["products"] is None:
        raise InputError("give a scenario FILE and --products TABLE, or --log LOG")


def _catalogue(given: dict[str, Any]) -> tuple["Catalogue", tuple["OrderLog", "Terms"] | None]:
    import leadtime
    from leadtime.files.scenario_file import load_without_demand

    if given["log"] is None:
        scenario, formats = leadtime.load(given["file"]), {key: given[key] for key in ("encoding", "decimal", "keep")}
        return leadtime.read_catalogue(scenario, given["products"], **formats), None
    orders, terms = log_and_terms(given, None if given["file"] is None else load_without_demand(given["file"]))
    how = {key: given[key] for key in ("start", "parts", "half_life")}
    return leadtime.fit_catalogue(orders, given["cycle"], terms, given["products"], **how), (orders, terms)


def _backtest(
    orders: "OrderLog", terms: "Terms", given: dict[str, Any], run: Job
) -> tuple["RollingBacktest | None", str]:
    """The backtest for the report, or else why there is none. The order list is worth having without it."""
    import warnings

    import leadtime
    from dp.errors import OutOfTime
    from leadtime.logs.rolling_result import RollingBacktest

    how = {key: given[key] for key in ("start", "parts", "half_life", "products", "workers")}
    deadline = run.deadline.at_most(_FOR_THE_BACKTEST * run.deadline.remaining)
    try:
        replayed = leadtime.backtest(orders, given["cycle"], terms, time_limit=deadline, **how)
    except (leadtime.InputError, leadtime.SolverFailure) as error:
        warnings.warn(f"the report has no backtest: {error}", stacklevel=1)
        if isinstance(error, OutOfTime):
            return None, "The backtest ran out of time before any product was replayed. Raise --time-limit to get one."
        return None, f"There is no backtest: {str(error).rstrip('.')}."
    assert isinstance(replayed, RollingBacktest)
    if replayed.cut_short:
        warnings.warn(replayed.cut_short, stacklevel=1)
    return replayed, ""


COMMANDS = (plan,)
