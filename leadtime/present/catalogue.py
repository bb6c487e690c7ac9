"""A catalogue's plan as a page."""

from collections import Counter
from collections.abc import Sequence
from itertools import groupby

from dp.errors import counted
from leadtime.catalogue.order_list import CataloguePlan, OrderLine
from leadtime.results import wording
from leadtime.results.page import Page

_LINES_ON_SCREEN = 15
_COMMON_REMARKS = 3
_LONGEST_LEVELS = 16  # longer lists are given as runs


def describe_plan(plan: CataloguePlan) -> Page:
    ordered = sum(line.order > 0 for line in plan.lines)
    within = "" if plan.budget is None else f" of {plan.budget.limit:,.2f}"
    page = Page().facts(
        {
            "Expected profit": f"{plan.profit:.6f}",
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
    order_rows(page, shown)
    page.say(budget_text(plan))
    wording.constraint_rows(page, plan.shared)
    page.say(*remarks_on(plan), *(f"Note: {note.rstrip('.')}." for note in plan.notes))
    wording.verdict(page, plan.certificate)
    return page


def dearest(plan: CataloguePlan) -> list[OrderLine]:
    return sorted(plan.lines, key=lambda line: -line.spend)


def order_rows(page: Page, lines: Sequence[OrderLine]) -> Page:
    classes = list(dict.fromkeys(name for line in lines for name in line.levels))
    return page.table(
        ["product", "order", "up to", "spend", "profit", "fill rate", *(f"levels of {name}" for name in classes)],
        (
            [
                line.product,
                f"{line.order:,}",
                f"{line.order_up_to:,}",
                f"{line.spend:,.2f}",
                f"{line.profit:,.2f}",
                "" if line.fill_rate is None else f"{line.fill_rate:.1%}",
                *(_levels_text(line.levels.get(name, [])) for name in classes),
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
    if not plan.budget.shadow_price:
        return "A larger budget would add nothing."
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
    sentences += [f"{counted(times, 'product')}: {remark}" for remark, times in times_made.most_common(_COMMON_REMARKS)]
    if len(times_made) > _COMMON_REMARKS:
        sentences.append("The order list's file has every product's remarks.")
    return sentences
