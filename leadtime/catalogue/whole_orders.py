"""Whole first orders within a budget.

At the LP's prices, each first order of a product loses some amount against that product's best one. No plan that uses
an order can earn more than the LP's bound less that *loss*. So only the orders with the smallest losses go into a MILP.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of, starts_of
from dp.deadline import Deadline
from dp.errors import SolverFailure
from leadtime.catalogue.choices import Choices, Picked, Selection, pick
from leadtime.catalogue.pricer import Pricer
from leadtime.catalogue.pricing import PROFIT, SPEND, Menu, Priced
from leadtime.catalogue.products import Product
from leadtime.catalogue.relaxation import Relaxed
from lpmodels.side import Side

BUDGET_ROUNDING = 1e-12  # as a share of the budget: a sum of prices may be off by this much
_TIGHTENINGS = 12
_FEWEST_RIVALS, _GROWTH = 100, 4  # orders that join the MILP at first, and how that number grows
_CLOSE_ENOUGH = 1e-9  # as a share of the profit and the spend
# With shared constraints: each order comes with the policies for these multiples of the LP's prices.
_PRICE_FACTORS = (1.0, 0.5, 3.0)
_ROUNDING_GAP, _ROUNDING_SECONDS = 1e-6, 10.0


class Menus(NamedTuple):
    """Every product's first orders, with the best weighted figures that each allows."""

    first: Ints  # where each product's orders start, with the total last
    order: Ints
    value: Floats
    spend: Floats
    is_confined: Bools  # by product, as in a Menu
    is_best_confined: Bools

    @staticmethod
    def of(products: Sequence[Product], menus: Sequence[Menu]) -> "Menus":
        possible = [{order: value for order, value in menu.by_order.items() if value > -np.inf} for menu in menus]
        listed = [(product, order) for product, orders in zip(products, possible, strict=True) for order in orders]
        return Menus(
            starts_of(list(map(len, possible))),
            np.array([order for _, order in listed]),
            np.array([value for orders in possible for value in orders.values()]),
            np.array([product.spend_on(order) for product, order in listed], dtype=float),
            np.array([menu.is_confined for menu in menus]),
            np.array([menu.is_best_confined for menu in menus]),
        )

    @property
    def product(self) -> Ints:
        return owners_of(self.first)

    @property
    def cheapest(self) -> Ints:
        """The row of each product's smallest order, which is what its promises force."""
        return np.lexsort((self.order, self.product))[self.first[:-1]]

    @property
    def least_spend(self) -> float:
        return float(self.spend[self.cheapest].sum())

    def choices(self, rows: Ints, for_profit: Floats) -> Choices:
        """Some rows as Choices. The menus must be of profit."""
        product = self.product[rows]
        return Choices(product, self.order[rows], self.figures(rows, for_profit.shape[1]), for_profit[product])

    def losses(self, values: Floats) -> Floats:
        losses: Floats = np.maximum.reduceat(values, self.first[:-1])[self.product] - values
        return losses

    def figures(self, rows: Ints, width: int) -> Floats:
        """The profit and the spend of some rows, with the terms left at 0. The menus must be of profit."""
        figures = np.zeros((len(rows), width))
        figures[:, PROFIT], figures[:, SPEND] = self.value[rows], self.spend[rows]
        return figures

    def best(self, weights: Floats) -> Priced:
        """Prices the products without solving them again. The menus must be of profit."""
        values = weights[self.product, PROFIT] * self.value + weights[self.product, SPEND] * self.spend
        best_rows = np.flatnonzero(self.losses(values) == 0)
        rows = best_rows[np.searchsorted(best_rows, self.first[:-1])]
        figures = self.figures(rows, weights.shape[1])
        is_confined = np.where(weights[:, SPEND] == 0, self.is_best_confined, self.is_confined)
        return Priced(self.order[rows], figures, values[rows], np.zeros(len(rows)), is_confined)


def _growing_cores(losses: Floats, products: int) -> Iterator[tuple[Ints, float]]:
    """Ever more of the orders, by rising loss, each time with the smallest loss that is left out."""
    ranked, rivals = np.argsort(losses, kind="stable"), _FEWEST_RIVALS
    while products + rivals < len(ranked):
        yield ranked[: products + rivals], float(losses[ranked[products + rivals]])
        rivals *= _GROWTH
    yield ranked, np.inf


def _pick_within_budget(choices: Choices, side: Side, deadline: Deadline, gap: float = _CLOSE_ENOUGH) -> Picked:
    """The budget is the last row. HiGHS may pass it by a hair, and is then given a lower one."""
    budget, bound, margin = side.upper[-1], np.inf, 0.0
    for _ in range(_TIGHTENINGS):
        lowered = replace(side, upper=np.append(side.upper[:-1], budget - margin))
        picked = pick(choices, lowered, deadline.at_least(1.0), whole_orders=True, gap=gap)
        bound = bound if margin else picked.bound
        if picked.selection is None:
            break
        excess = float(picked.selection.chances @ picked.selection.choices.figures[:, SPEND]) - budget
        if excess <= BUDGET_ROUNDING * budget:
            return Picked(picked.selection, bound)
        margin = 4 * max(margin, excess)
    return Picked(None, bound)


def best_within_budget(
    menus: Menus, side: Side, relaxed: Relaxed, for_profit: Floats, deadline: Deadline
) -> tuple[Selection, float]:
    """Under a budget alone: the best whole orders, and a bound on all whole orders. ``menus`` are of profit."""
    # The LP's own policies are among the choices, since one list of them is within the budget.
    known = relaxed.mixture.choices
    known = known._replace(weights=for_profit[known.product])
    losses = menus.losses(menus.value - relaxed.prices[-1] * menus.spend)
    allowance = _CLOSE_ENOUGH * (abs(relaxed.bound) + float(menus.best(for_profit).figures[:, SPEND].sum()))
    best = Selection.certain(menus.choices(menus.cheapest, for_profit))
    bound = relaxed.bound
    for rows, least_left_out in _growing_cores(losses, len(for_profit)):
        deadline.report(f"choosing whole orders: none earn over {bound:,.2f}")
        picked = _pick_within_budget(Choices.joined([menus.choices(rows, for_profit), known]), side, deadline)
        if picked.selection is not None and picked.selection.profit >= best.profit:
            best = picked.selection
        if picked.bound > -np.inf:  # a verdict of infeasible can only be HiGHS's rounding
            bound = min(bound, max(picked.bound, relaxed.bound - least_left_out))
        if deadline.expired or bound - best.profit <= allowance:
            break
    return best, bound


def rounded_orders(pricer: Pricer, side: Side, relaxed: Relaxed, deadline: Deadline) -> Selection:
    """Under a budget and other rows: good whole orders, with policies that meet the rows. They are not proven best."""
    menus, for_profit = Menus.of(pricer.products, pricer.menus(relaxed.weights)), pricer.for_profit
    for rows, _ in _growing_cores(menus.losses(menus.value), len(for_profit)):
        deadline.report("choosing whole orders")
        has_rivals = np.bincount(menus.product[rows])[menus.product[rows]] > 1
        product, order = menus.product[rows][has_rivals], menus.order[rows][has_rivals]
        parts, rivals = [relaxed.mixture.choices], pricer.only(product)
        for factor in _PRICE_FACTORS if product.size else ():
            weights = (for_profit + factor * (relaxed.weights - for_profit))[product]
            parts.append(Choices.of(product, rivals.best(weights, order), weights))
        picked = _pick_within_budget(Choices.joined(parts), side, deadline.at_most(_ROUNDING_SECONDS), _ROUNDING_GAP)
        if picked.selection is not None:
            return picked.selection
        if deadline.expired:
            break
    raise SolverFailure(
        "the limits can be met if first orders are drawn by lot, but no whole orders were found that meet them; "
        "raise the budget a little, or loosen a constraint"
    )
