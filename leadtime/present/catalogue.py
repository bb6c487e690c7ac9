"""A catalogue's plan as a page."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import groupby

from dp.errors import counted
from leadtime.catalogue.order_list import CataloguePlan, OrderLine
from leadtime.model.money import COSTS, Framing
from leadtime.results import wording
from leadtime.results.page import Page
from leadtime.scenario.lot_note import lot_notes_in

_LINES_ON_SCREEN = 15
_COMMON_REMARKS, _FEW_NAMES = 3, 3
_LONGEST_LEVELS = 16  # longer lists are given as runs


def describe_plan(plan: CataloguePlan) -> Page:
    ordered = sum(line.order > 0 for line in plan.lines)
    within = "" if plan.budget is None else f" of {plan.budget.limit:,.2f}"
    in_lots = lot_notes_in(plan.notes)
    page = Page().say(*in_lots)
    page.facts(
        {
            **profit_facts(plan),
            "Products": f"{len(plan.lines):,}, with an order for {ordered:,}",
            "Spend": f"{plan.spend:,.2f}{within}",
            **{name: f"{value:.6g}" for name, value in list(plan.variables.items())[: wording.LISTED]},
            "Method": plan.method,
        }
    )
    shown = plan.lines
    if len(shown) > _LINES_ON_SCREEN:
        shown = dearest(plan)[:_LINES_ON_SCREEN]
        page.say(f"The {_LINES_ON_SCREEN} dearest orders; --out FILE writes them all:")
    order_rows(page, shown, plan.framing)
    page.say(budget_text(plan))
    wording.constraint_rows(page, plan.shared, plan.framing)
    notes = [note for note in plan.notes if note not in (*in_lots, *plan.warnings)]
    page.say(*remarks_on(plan), *(f"Note: {note.rstrip('.')}." for note in notes))
    page.say(*(f"Warning: {warning}" for warning in plan.warnings))
    wording.verdict(page, plan.certificate)
    return page


def profit_facts(plan: CataloguePlan) -> dict[str, str]:
    heading, shown = f"Expected {plan.framing.noun}", plan.framing.shown
    if not plan.has_reorder_rules:
        return {heading: f"{shown(plan.profit):.6f}"}
    facts = {heading: f"{shown(plan.profit_per_cycle):,.2f} a cycle"}
    if not math.isclose(plan.profit, plan.profit_per_cycle):
        facts["Discounted total"] = f"{shown(plan.profit):,.2f}"
    return facts


def dearest(plan: CataloguePlan) -> list[OrderLine]:
    return sorted(plan.lines, key=lambda line: -line.spend)


def order_rows(page: Page, lines: Sequence[OrderLine], framing: Framing) -> Page:
    classes = list(dict.fromkeys(name for line in lines for name in line.levels))
    if any(line.target is not None for line in lines):
        return _rule_rows(page, lines, framing)
    return page.table(
        ["product", "order", "up to", "spend", framing.noun, "fill rate", *(f"levels of {name}" for name in classes)],
        (
            [
                line.product,
                f"{line.order:,}",
                f"{line.order_up_to:,}",
                f"{line.spend:,.2f}",
                f"{framing.shown(line.profit):z,.2f}",
                "" if line.fill_rate is None else f"{line.fill_rate:z.1%}",
                *(_levels_text(line.levels.get(name, [])) for name in classes),
            ]
            for line in lines
        ),
    )


def _rule_rows(page: Page, lines: Sequence[OrderLine], framing: Framing) -> Page:
    columns: dict[str, Callable[[OrderLine], float | None]] = {
        "stock": lambda line: line.stock,
        "on order": lambda line: line.on_order,
        "promised": lambda line: line.promised,
        "reorder at": lambda line: line.reorder_point,
        "target": lambda line: line.target,
        "cap": lambda line: line.cap,
        "keep back": lambda line: next((levels[0] for levels in line.levels.values() if line.target is not None), None),
    }
    columns = {heading: cell for heading, cell in columns.items() if any(cell(line) is not None for line in lines)}
    rates: dict[str, Callable[[OrderLine], float | None]] = {"fill rate": lambda line: line.fill_rate}
    if any(line.levels for line in lines):
        rates["at once"] = lambda line: line.immediate_rate
    return page.table(
        ["product", "order", "forecast", *columns, "spend", framing.noun, *rates],
        (
            [
                line.product,
                f"{line.order:,}",
                f"{line.forecast_units:,.{1 if line.forecast_units >= 1 else 2}f}",
                *("" if (units := cell(line)) is None else f"{units:,}" for cell in columns.values()),
                f"{line.spend:,.2f}",
                f"{framing.shown(line.profit_per_cycle):z,.2f}",
                *("" if (share := cell(line)) is None else f"{share:z.1%}" for cell in rates.values()),
            ]
            for line in lines
        ),
    )


def _levels_text(levels: list[int]) -> str:
    if len(levels) <= _LONGEST_LEVELS:
        return " ".join(map(str, levels))
    runs = [(level, len(list(periods))) for level, periods in groupby(levels)]
    text = " ".join(f"{level}x{periods}" if periods > 1 else str(level) for level, periods in runs[:_LONGEST_LEVELS])
    return text if len(runs) <= _LONGEST_LEVELS else f"{text} ..."


def budget_text(plan: CataloguePlan) -> str:
    if plan.budget is None:
        return ""
    if plan.budget.cost:
        return (
            f"The budget cuts this cycle's orders, which loses about {plan.budget.cost:,.2f} once; later cycles catch "
            f"up. Each further unit of budget would save about {plan.budget.shadow_price:,.4g} of that, "
            "on average over the steps in which packs and fees let the orders grow."
        )
    if not plan.budget.shadow_price:
        return f"A larger budget would {'save' if plan.framing == COSTS else 'add'} nothing."
    if plan.framing == COSTS:
        return f"Each further unit of budget would cut the cost by about {plan.budget.shadow_price:,.4g}."
    return f"Each further unit of budget would add about {plan.budget.shadow_price:,.4g} to the profit."


def remarks_on(plan: CataloguePlan) -> list[str]:
    """Sentences on the products that need a planner's attention."""
    sentences = [
        *wording.named_with_causes("Not planned", plan.failed),
        *wording.named_with_causes("Unmatched", plan.unmatched),
    ]
    drawn = [line for line in plan.lines if len(line.policies) > 1]
    sentences += [f"{line.product}: {line.remarks[-1]}" for line in drawn[: wording.LISTED]]
    times_made = Counter(remark for line in plan.lines if len(line.policies) == 1 for remark in line.remarks)
    for remark, times in times_made.most_common(_COMMON_REMARKS):
        names = [line.product for line in plan.lines if remark in line.remarks]
        sentences.append(f"{', '.join(names) if times <= _FEW_NAMES else counted(times, 'product')}: {remark}")
    if len(times_made) > _COMMON_REMARKS:
        sentences.append("The order list's file has every product's remarks.")
    return sentences
