"""Turns the policies that a planner chose into the lines, the results and the notes of an order list."""

import math
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.errors import counted
from leadtime.catalogue.keeping.item import NO_LIMIT, why_no_rule
from leadtime.catalogue.keeping.simulation import first_order_of
from leadtime.catalogue.limits import LISTED_TERMS
from leadtime.catalogue.order_list import OrderLine, Policy
from leadtime.catalogue.planner import Chosen
from leadtime.catalogue.pricing import FIRST_TERM, ONLY_A_GUIDE, Advice, Priced
from leadtime.catalogue.products import Catalogue, Product
from leadtime.engines.shadow_prices import ConstraintResult, constraint_results
from leadtime.model.measures import cycle_count
from leadtime.model.money import COSTS, Framing
from leadtime.scenario.constraints import MEASURES
from lpmodels.side import Kink

_LEVELS_WITHIN_A_PART = (
    "The levels are a guide: each stands for a part of the cycle, within which the best one changes."
)


def order_lines(
    products: list[Product], chosen: Chosen, final: Priced, expected: Floats, profits: Floats
) -> list[OrderLine]:
    selection = chosen.selection
    rows_of: list[list[int]] = [[] for _ in products]
    for row in np.argsort(-selection.chances, kind="stable").tolist():
        rows_of[selection.choices.product[row]].append(row)
    lines = []
    for product, rows, figures, profit in zip(products, rows_of, expected.tolist(), profits.tolist(), strict=True):
        policies = [_policy(product, selection.chances[row], final.orders[row], final.advice[row]) for row in rows]
        order, remarks = int(final.orders[rows[0]]), _remarks_on(product, [final.advice[row] for row in rows])
        remarks += _cut_by_the_budget(product, final.advice[rows[0]], order, chosen)
        listed = figures[FIRST_TERM:][: len(LISTED_TERMS)]
        fill_rate, leftover = (None if math.isnan(figure) else figure for figure in listed)
        lines.append(
            OrderLine(
                product=product.name,
                order=product.units_ordered(order),
                order_up_to=product.stock_before_ordering + product.units_ordered(order),
                spend=product.spend_on(order),
                profit=profit,
                fill_rate=fill_rate,
                leftover=None if leftover is None else leftover / cycle_count(product.scenario),
                lot=product.lot,
                policies=policies,
                remarks=(*remarks, _lottery(policies)) if len(policies) > 1 else remarks,
                forecast=product.forecast,
                forecast_units=float(product.units_by_class.sum()),
                profit_per_cycle=profit / cycle_count(product.scenario),
                **_explanation(product, final.advice[rows[0]]),
            )
        )
    return lines


def _cut_by_the_budget(product: Product, advice: Advice, order: int, chosen: Chosen) -> tuple[str, ...]:
    if product.kept is None or advice.rule is None or not chosen.cost_of_the_budget:
        return ()
    wanted = first_order_of(product.kept, advice.rule)
    return (f"The budget cut its order from {wanted:,}.",) if order < wanted else ()


def _explanation(product: Product, advice: Advice) -> dict[str, Any]:
    """The fields of an order line that say why a reorder rule orders what it does."""
    if product.kept is None or (rule := advice.rule) is None:
        return {}
    opening = product.scenario.opening
    return {
        "stock": opening.stock,
        "on_order": sum(opening.on_order),
        "promised": sum(opening.promised) + product.kept.backlog,
        "supplier_lead_time": product.scenario.supplier_lead_time,
        "reorder_point": rule.reorder_point,
        "target": rule.target,
        "cap": None if rule.cap == NO_LIMIT else rule.cap,
        "immediate_rate": advice.immediate_rate,
    }


def _remarks_on(product: Product, advice: list[Advice]) -> tuple[str, ...]:
    """The order list's remarks on one product. ``advice`` is that of each policy that it may draw."""
    remarks = dict.fromkeys((*product.remarks, *(remark for item in advice for remark in item.remarks)))
    by_period = [levels for item in advice for levels in item.levels.values()]
    if ONLY_A_GUIDE not in remarks and not all(_is_listed_in_full(product, levels) for levels in by_period):
        return (*remarks, _LEVELS_WITHIN_A_PART)
    return tuple(remarks)


def _listed(product: Product, by_period: list[int]) -> list[int]:
    """The levels as the order list shows them. With rates, each part's middle period stands for the part."""
    if product.parts is None:
        return by_period
    return [by_period[len(by_period) * (2 * part + 1) // (2 * product.parts)] for part in range(product.parts)]


def _is_listed_in_full(product: Product, by_period: list[int]) -> bool:
    listed = _listed(product, by_period)
    return by_period == [listed[period * len(listed) // len(by_period)] for period in range(len(by_period))]


def _policy(product: Product, chance: float, order: int, advice: Advice) -> Policy:
    levels = {name: [level * product.lot for level in _listed(product, row)] for name, row in advice.levels.items()}
    return Policy(float(chance), product.units_ordered(int(order)), levels)


def _lottery(policies: list[Policy]) -> str:
    others = []
    for policy in policies[1:]:
        levels = "; ".join(f"{name} {' '.join(map(str, row))}" for name, row in policy.levels.items())
        with_levels = f" with the levels {levels}" if policy.levels != policies[0].levels else ""
        if not with_levels and policy.order == policies[0].order:
            with_levels = " with answers that the listed levels do not show"
        others.append(f"with chance {policy.chance:.4f} order {policy.order:,}{with_levels}")
    return f"To meet the shared constraints exactly, draw lots: {', and '.join(others)} instead."


def shared_results(
    catalogue: Catalogue, chosen: Chosen, expected: Floats, has_budget: bool, framing: Framing
) -> tuple[ConstraintResult, ...]:
    if chosen.relaxed is None:
        return ()
    side, prices = chosen.side, chosen.relaxed.prices
    activity = side.activity(np.nan_to_num(expected).ravel(), chosen.selection.point)
    at_their_prices = {row: Kink(price, price) for row, price in enumerate(prices.tolist())}
    rates = [row for row, constraint in enumerate(catalogue.shared) if MEASURES[constraint.measure].is_rate]
    results = list(constraint_results(side, activity, prices, at_their_prices, 1.0, f"the {framing.noun}", rates))
    for row, constraint in enumerate(catalogue.shared):
        if constraint.is_absolute:
            unpriced: dict[str, Any] = dict.fromkeys(("shadow_price", "shadow_price_below", "shadow_price_above"))
            meaning = "it allows no exception, so each product meets it alone, and it has no shadow price"
            results[row] = replace(results[row], meaning=meaning, **unpriced)
    return tuple(results[:-1] if has_budget else results)


def notes_on(products: list[Product], error: float, late: int, framing: Framing) -> list[str]:
    notes, rounded = [], float(f"{error:.2g}")
    noun, too_good = framing.noun, "low" if framing == COSTS else "high"
    if on_grids := sum(product.grid is not None for product in products):
        notes.append(
            f"The rates of {counted(on_grids, 'product')} were solved on grids of periods. The {noun} is extrapolated "
            f"to continuous time, with an estimated error of {rounded:,g}. The proof and measures are for the grids."
        )
    if as_on_a_grid := sum(product.is_on_one_grid for product in products):
        notes.append(
            f"The rates of {counted(as_on_a_grid, 'product')} were solved on one grid of periods, where demand varies "
            f"a little less. The {noun} may be too {too_good} by up to {rounded:,g}, and an order too low. A longer "
            "--time-limit may allow finer grids."
        )
    causes = Counter(why_no_rule(product.scenario) for product in products if product.scenario.is_infinite)
    notes += [
        f"A reorder rule cannot take {cause}. So {counted(count, 'product')} got a whole policy, as from solve, which "
        "is far slower."
        for cause, count in causes.items()
        if cause
    ]
    if late:
        notes.append(
            f"The time limit left out {counted(late, 'product')}, and the whole budget and all shared limits went to "
            "the others. Raise --time-limit before you order."
        )
    return notes
