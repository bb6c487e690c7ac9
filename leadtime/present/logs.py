"""Fits and backtests as pages."""

from dp.errors import counted
from leadtime.logs.backtesting import Backtest
from leadtime.logs.fitting import Fit
from leadtime.logs.order_log import OrderLog
from leadtime.logs.rolling_result import OPTIMAL, STATIC, Losses, Pooled, RollingBacktest
from leadtime.model.money import PROFITS, framing_of
from leadtime.present.studies import describe_runs
from leadtime.results.page import Page
from leadtime.results.wording import named_with_causes


def _log_rows(page: Page, log: OrderLog) -> Page:
    orders = "assumed orders" if log.is_of_totals else "orders"
    joined = f", which make {len(log.seconds):,} {orders}," if log.rows_used != len(log.seconds) else ""
    page.say(f"Used {log.rows_used:,} rows{joined} and skipped {log.rows_skipped:,}.")
    for group in log.skipped:
        examples = ", ".join(f"{text!r} ({count:,})" for text, count in group.examples.items())
        page.say(f"Skipped {group.rows:,} where {group.reason}, first on line {group.first_line}: {examples}.")
    return page.say(*(f"Note: {note}." for note in log.notes))


def describe_fit(fitted: Fit) -> Page:
    calendar = fitted.calendar
    page = _log_rows(Page(), fitted.log)
    page.say(
        f"The log covers {calendar.last - calendar.first:.1f} cycles of {calendar.cycle}, "
        f"counted from {calendar.start:%A %Y-%m-%d %H:%M}."
    )
    page.table(
        ["class", "lead time", "orders", "per cycle", "mean size"],
        (
            [
                c["name"],
                str(c["lead_time"]),
                f"{count:,}",
                f"{sum(c['rate']):.3f}",
                f"{sum(at * p for at, p in enumerate(c.get('sizes', [1]), start=1)):.2f}",
            ]
            for c, count in zip(fitted.tables["classes"], fitted.orders, strict=True)
        ),
    )
    page.say(str(fitted.forecast), *(f"Warning: {warning}" for warning in fitted.warnings))
    if fitted.to_fill_in:
        page.say(f"Fill in before solving: {', '.join(fitted.to_fill_in)}.")
    return page


def describe_backtest(result: Backtest) -> Page:
    page = _log_rows(Page(), result.fit.log).say(*(f"Warning: {warning}" for warning in result.warnings))
    what = (
        f"Fitted on {result.training_cycles:.0f} cycles; "
        f"replayed {result.orders:,} later orders in {result.runs} runs. Per run"
    )
    page.blocks += describe_runs(result.policies, result.confidence, what, framing_of(result.fit.scenario)).blocks
    return page.say(result.verdict, str(result.fit.forecast), *result.notes)


def describe_rolling(result: RollingBacktest) -> Page:
    page = _log_rows(Page(), result.log).say(*(f"Warning: {warning}" for warning in result.warnings))
    page.blocks += rolling_outcome(result).blocks
    return page


def _less_the_first(pooled: Pooled, sign: float = 1.0) -> str:
    return "" if pooled.policy == OPTIMAL else pooled.difference.times(sign).text("+,.2f").replace("± +", "± ")


def _percent(share: float | None) -> str:
    return "" if share is None else f"{share:.1%}"


def _profit_rows(page: Page, result: RollingBacktest) -> None:
    framing = result.framing
    has_shares = framing == PROFITS  # with costs alone, even foresight earns nothing
    page.table(
        ["policy", framing.noun, *(["of foresight"] if has_shares else []), "fill rate", "less the optimal, per cycle"],
        (
            [
                pooled.policy,
                f"{framing.shown(pooled.profit):,.2f}",
                *([_percent(pooled.share_of_foresight)] if has_shares else []),
                _percent(pooled.fill_rate),
                _less_the_first(pooled, framing.sign),
            ]
            for pooled in result.policies
        ),
    )


def _cost_rows(page: Page, result: RollingBacktest) -> None:
    """For goods that keep, costs tell the rules apart better than profits do."""
    shown = [(pooled, pooled.costs) for pooled in result.policies if pooled.costs and pooled.policy != STATIC]
    kinds = [kind for kind in Losses._fields if kind != "waiting" or any(costs[kind] for _, costs in shown)]
    page.table(
        ["policy", *(kind.replace("_", " ") for kind in kinds), "all costs", "fill rate", "gain on ours, per cycle"],
        (
            [
                result.name_of(pooled.policy),
                *(f"{costs[kind]:,.0f}" for kind in kinds),
                f"{pooled.cost:,.0f}",
                _percent(pooled.fill_rate),
                _less_the_first(pooled),
            ]
            for pooled, costs in shown
        ),
    )


def rolling_outcome(result: RollingBacktest) -> Page:
    whose = "" if result.log.format.product is None else f" of {counted(len(result.products), 'product')}"
    page = Page().say(
        f"Replayed {result.cycles:,} cycles{whose}, each after fitting and solving on the cycles before it. The last "
        f"column is a {result.confidence:.0%} interval that takes the cycles for independent:"
    )
    (_cost_rows if result.has_reorder_rules else _profit_rows)(page, result)
    page.say(result.verdict, *(f"{note}." if note[-1] != "." else note for note in result.notes))
    return page.say(
        *named_with_causes("Not replayed", result.failed), *named_with_causes("Unmatched", result.unmatched)
    )
