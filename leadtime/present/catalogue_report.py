"""One self-contained HTML page on a catalogue's plan."""

from typing import Any

import numpy as np

from dp.deadline import Deadline
from dp.errors import InputError, SolverFailure, counted
from leadtime.catalogue.order_list import CataloguePlan
from leadtime.catalogue.planning import profit_by_budget
from leadtime.catalogue.products import Catalogue
from leadtime.disk import PathLike, require_writable
from leadtime.logs.rolling_result import NOTHING, ON_ALL, ON_URGENT, OPTIMAL, RollingBacktest
from leadtime.model.money import COSTS
from leadtime.model.options import TimeLimit, deadline_of
from leadtime.present import figures
from leadtime.present.catalogue import budget_text, dearest, order_rows, remarks_on
from leadtime.present.html_page import ReportFigure, ReportSection, write_report
from leadtime.present.logs import rolling_outcome
from leadtime.results.page import Page
from leadtime.results.wording import constraint_rows

_BARS = 12
_MOST_LINES = 2_000
# Of the plan's own budget or spend. The nearest come first, in case the time runs out.
_BUDGET_SHARES = (0.75, 1.25, 0.5, 1.5, 0.25, 0.9, 1.1, 0.0)
_SECONDS_FOR_THE_CURVE = 60.0
_HOW_TO_READ_LEVELS = (
    "Deliver an order that could wait if that leaves at least its class's level in stock, and otherwise promise it. "
    "The levels run from the start of the cycle to its end; 3x5 means a level of 3 for 5 periods."
)
_HOW_TO_READ_RULES = (
    "A product is ordered up to its target when its stock and units on order, less its promises, are at or below its "
    "reorder point. Deliver an order that could wait if that leaves the units to keep back, and otherwise promise it."
)


def report_catalogue(
    source: Catalogue | Any,
    plan: CataloguePlan,
    path: PathLike,
    *,
    backtest: RollingBacktest | None = None,
    title: str = "Order list",
    time_limit: TimeLimit = None,
    why_no_backtest: str = "",
) -> None:
    """Writes a self-contained HTML page: the order list, where the budget goes, and what another budget would earn.

    Args:
        source: The catalogue that was planned, or its model from ``build_catalogue``.
        plan: From ``plan``.
        path: The file to write. It is written whole or not at all.
        backtest: A rolling backtest to show.
        title: The page's heading.
        time_limit: Seconds for planning with other budgets, by default 300. At most a minute of them is used.
        why_no_backtest: A sentence on why a backtest that was tried gave nothing, such as that its time ran out.

    Raises:
        InputError: The file cannot be written.
    """
    clock = deadline_of(time_limit)
    require_writable(path)
    sections = [
        _spending(plan),
        _budget_curve(source, plan, clock.at_most(min(_SECONDS_FOR_THE_CURVE, clock.remaining / 2))),
        ReportSection("Shared constraints", constraint_rows(Page(), plan.shared, plan.framing)),
        _backtest(backtest, why_no_backtest),
        _order_list(plan),
    ]
    clock.report("drawing the report")
    notes = ReportSection("Notes", Page().say(*(f"{note.rstrip('.')}." for note in plan.notes or ["There are none"])))
    advice = _advice(plan, backtest, why_no_backtest)
    write_report(path, title, advice, sections, plan, notes, framing=plan.framing, notes=plan.notes)


def _advice(plan: CataloguePlan, backtest: RollingBacktest | None, why_no_backtest: str) -> list[str]:
    ordered = sum(line.order > 0 for line in plan.lines)
    shown = plan.framing.shown
    amount = f"{shown(plan.profit_per_cycle):,.2f} a cycle" if plan.has_reorder_rules else f"{shown(plan.profit):,.2f}"
    advice = [
        f"Order {ordered:,} of the {counted(len(plan.lines), 'product')}, for {plan.spend:,.2f}. "
        f"The expected {plan.framing.noun} is {amount}.",
        budget_text(plan),
        why_no_backtest if backtest is None else f"On the log's own past: {backtest.verdict}",
        *remarks_on(plan),
    ]
    return list(filter(None, advice))


def _spending(plan: CataloguePlan) -> ReportSection:
    section, ranked = ReportSection("Where the budget goes"), [line for line in dearest(plan) if line.spend > 0]
    if not ranked:
        return ReportSection(section.title, Page().say("Nothing is ordered."))
    bars = figures.plot_bars({line.product: line.spend for line in ranked[:_BARS]}, "Cost of the first order")
    section.figures.append(ReportFigure(bars, "The dearest orders."))
    so_far = np.cumsum([line.spend for line in ranked]) / plan.spend
    half, most = (int(np.searchsorted(so_far, share)) + 1 for share in (0.5, 0.9))
    section.page.say(f"Half of the spend goes to {counted(half, 'product')}, and 90% of it to {most:,}.")
    return section


def _budget_curve(source: Catalogue | Any, plan: CataloguePlan, clock: Deadline) -> ReportSection:
    noun = plan.framing.noun
    section = ReportSection(f"{noun.capitalize()} against budget")
    own = plan.spend if plan.budget is None else min(plan.budget.limit, 1.5 * plan.spend) or plan.budget.limit
    if not own:
        return section
    try:
        profits = profit_by_budget(source, [share * own for share in _BUDGET_SHARES], time_limit=clock)
    except (InputError, SolverFailure) as error:
        return ReportSection(section.title, Page().say(f"Left out: {error}."))
    if len(profits) < len(_BUDGET_SHARES):
        section.page.say("Budgets are left out where no plan meets the limits, or where the time ran out.")
    if plan.budget is not None and not plan.budget.cost:
        profits[own] = plan.profit
    if len(profits) > 1:
        curve = dict(sorted(profits.items()))
        picture = figures.plot_lines({noun: curve}, "Budget", f"Expected {noun}", framing=plan.framing)
        picture.axes[0].axvline(plan.spend, color=figures.ORANGE, linestyle="--")
        section.figures.append(
            ReportFigure(picture, "The best plan found for each budget. The dashed line is this plan's spend.")
        )
    return section


def _backtest(backtest: RollingBacktest | None, why_no_backtest: str) -> ReportSection:
    if backtest is None:
        why = why_no_backtest or "None was made. It takes an order log of some cycles."
        return ReportSection("Backtest", Page().say(why))
    page = rolling_outcome(backtest).say("The backtest has no budget: it judges the forecast and the model.")
    without_stock = backtest.cash_by_cycle(NOTHING)
    gains = {
        backtest.name_of(policy): dict(
            enumerate(np.cumsum(backtest.cash_by_cycle(policy) - without_stock).tolist(), start=1)
        )
        for policy in (OPTIMAL, ON_URGENT, ON_ALL)
    }
    label, caption = "Gain over stocking nothing", "What each policy had earned so far, beyond stocking nothing."
    if backtest.framing == COSTS:
        label, caption = "Cost saved", "How much less each policy had cost so far than stocking nothing."
    picture = figures.plot_lines(gains, "Cycles replayed", label)
    return ReportSection("Backtest", page, [ReportFigure(picture, caption)])


def _order_list(plan: CataloguePlan) -> ReportSection:
    for_rules = f"{_HOW_TO_READ_RULES} The forecast and the {plan.framing.noun} are per cycle."
    page = Page().say(for_rules if plan.has_reorder_rules else _HOW_TO_READ_LEVELS)
    if len(plan.lines) <= _MOST_LINES:
        return ReportSection("Order list", order_rows(page, plan.lines, plan.framing))
    page.say(f"These are the {_MOST_LINES:,} dearest orders. The CSV file or workbook has all {len(plan.lines):,}.")
    return ReportSection("Order list", order_rows(page, dearest(plan)[:_MOST_LINES], plan.framing))
