"""Whole first orders, within a budget or for a plan that draws no lots.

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
_MOST_RIVALS_FOR_A_PROOF = 3_000


class Rounding(NamedTuple):
    """Why the first orders must be whole."""

    has_budget: bool  # it is then the last row
    is_definite: bool  # no product may draw lots at all, not even between its answers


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

    def within(self, budget: float) -> "Menus":
        """The menus without the orders that the budget could not buy beside all other products' smallest."""
        extra = self.spend - self.spend[self.cheapest][self.product]
        kept = np.flatnonzero((extra <= 0) | (extra <= budget * (1 + BUDGET_ROUNDING) - self.least_spend))
        first = starts_of(np.bincount(self.product[kept]))
        return self._replace(first=first, order=self.order[kept], value=self.value[kept], spend=self.spend[kept])

    def topped_up(self, orders: Ints, budget: float) -> tuple[Ints, float]:
        """Spends what some orders leave of the budget, where it gains most for the money. Also returns their value."""
        product = self.product
        rows = np.flatnonzero(self.order == orders[product])
        while True:
            left = budget - self.spend[rows].sum()
            extra, gain = self.spend - self.spend[rows][product], self.value - self.value[rows][product]
            steps = np.flatnonzero((extra > 0) & (extra <= left) & (gain > 0))
            if not steps.size:
                return self.order[rows], float(self.value[rows].sum())
            steps = steps[np.argsort(-gain[steps] / extra[steps], kind="stable")]
            steps = steps[np.sort(np.unique(product[steps], return_index=True)[1])]  # each product's best
            steps = steps[np.cumsum(extra[steps]) <= left]
            rows[product[steps]] = steps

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


def _growing_cores(losses: Floats, products: int | np.integer) -> Iterator[tuple[Ints, float]]:
    """Ever more of the orders, by rising loss, each time with the smallest loss that is left out."""
    ranked, rivals = np.argsort(losses, kind="stable"), _FEWEST_RIVALS
    while products + rivals < len(ranked):
        yield ranked[: products + rivals], float(losses[ranked[products + rivals]])
        rivals *= _GROWTH
    yield ranked, np.inf


def _pick_within_budget(
    choices: Choices, side: Side, deadline: Deadline, gap: float = _CLOSE_ENOUGH, definite: bool = False
) -> Picked:
    """The budget is the last row. HiGHS may pass it by a hair, and is then given a lower one."""
    budget, bound, margin = side.upper[-1], np.inf, 0.0
    for _ in range(_TIGHTENINGS):
        lowered = replace(side, upper=np.append(side.upper[:-1], budget - margin))
        picked = pick(choices, lowered, deadline.at_least(1.0), True, gap, definite)
        bound = bound if margin else picked.bound
        if picked.selection is None:
            break
        excess = float(picked.selection.chances @ picked.selection.choices.figures[:, SPEND]) - budget
        if excess <= BUDGET_ROUNDING * budget:
            return Picked(picked.selection, bound)
        margin = 4 * max(margin, excess)
    return Picked(None, bound)


def best_within_budget(
    menus: Menus, side: Side, relaxed: Relaxed, for_profit: Floats, deadline: Deadline, allowance: float | None = None
) -> tuple[Selection, float]:
    """Under a budget alone: the best whole orders, and a bound on all whole orders. ``menus`` are of profit.

    With an ``allowance``, orders that lose no more than that will do, or else the best from the first small MILP.
    """
    # The LP's own policies are among the choices, since one list of them is within the budget.
    known = relaxed.mixture.choices
    known = known._replace(weights=for_profit[known.product])
    losses = menus.losses(menus.value - relaxed.prices[-1] * menus.spend)
    is_rough, gap = allowance is not None, max(_CLOSE_ENOUGH, (allowance or 0.0) / (abs(relaxed.bound) or 1.0))
    allowance = _CLOSE_ENOUGH * (abs(relaxed.bound) + float(menus.best(for_profit).figures[:, SPEND].sum()))
    best = Selection.certain(menus.choices(menus.cheapest, for_profit))
    bound = relaxed.bound
    for rows, least_left_out in _growing_cores(losses, len(for_profit)):
        deadline.report(f"choosing whole orders: none earn over {bound:,.2f}")
        picked = _pick_within_budget(Choices.joined([menus.choices(rows, for_profit), known]), side, deadline, gap)
        if picked.selection is not None and picked.selection.profit >= best.profit:
            best = picked.selection
        if picked.bound > -np.inf:  # a verdict of infeasible can only be HiGHS's rounding
            bound = min(bound, max(picked.bound, relaxed.bound - least_left_out))
        if is_rough or deadline.expired or bound - best.profit <= allowance:
            break
    return best, bound


def _pick_whole(choices: Choices, side: Side, deadline: Deadline, how: Rounding, gap: float = _ROUNDING_GAP) -> Picked:
    deadline = deadline.at_most(_ROUNDING_SECONDS)
    if how.has_budget:
        return _pick_within_budget(choices, side, deadline, gap, how.is_definite)
    return pick(choices, side, deadline.at_least(1.0), True, gap, how.is_definite)


def _policies_for(pricer: Pricer, menus: Menus, rows: Ints, relaxed: Relaxed, factors: Sequence[float]) -> Choices:
    """The LP's policies, and for these rows of the menus, the best at some multiples of the LP's prices."""
    for_profit, has_rivals = pricer.for_profit, np.bincount(menus.product[rows])[menus.product[rows]] > 1
    product, order = menus.product[rows][has_rivals], menus.order[rows][has_rivals]
    parts, rivals = [relaxed.mixture.choices], pricer.only(product)
    for factor in factors if product.size else ():
        weights = (for_profit + factor * (relaxed.weights - for_profit))[product]
        parts.append(Choices.of(product, rivals.best(weights, order), weights))
    return Choices.joined(parts)


def rounded_orders(pricer: Pricer, side: Side, relaxed: Relaxed, how: Rounding, deadline: Deadline) -> Selection:
    """Under shared rows: good whole orders, with policies that meet the rows. They are not proven best."""
    menus = Menus.of(pricer.products, pricer.menus(relaxed.weights))
    for rows, _ in _growing_cores(menus.losses(menus.value), len(pricer.products)):
        deadline.report("choosing whole orders")
        picked = _pick_whole(_policies_for(pricer, menus, rows, relaxed, _PRICE_FACTORS), side, deadline, how)
        if picked.selection is not None:
            return picked.selection
        if deadline.expired:
            break
    raise _no_whole_orders(how.has_budget)


def _no_whole_orders(has_budget: bool) -> SolverFailure:
    remedy = "raise the budget a little, or loosen a constraint" if has_budget else "loosen a constraint a little"
    return SolverFailure(
        "the limits can be met if first orders are drawn by lot, but no whole orders were found that meet them; "
        f"{remedy}"
    )


def best_definite_orders(
    pricer: Pricer, side: Side, relaxed: Relaxed, known: Selection, how: Rounding, deadline: Deadline
) -> tuple[Selection, float]:
    """The best definite orders and a bound on them, for one-cycle products whose order settles their whole policy.

    A plan that beats the ``known`` one has no order that loses more than the known one's gap.
    """
    gap = max(0.0, relaxed.bound - known.profit)
    menus = Menus.of(pricer.products, pricer.menus(relaxed.weights, slack=gap))
    rows = np.flatnonzero(menus.losses(menus.value) <= gap)
    if menus.is_confined.any() or len(rows) > len(pricer.products) + _MOST_RIVALS_FOR_A_PROOF:
        return known, relaxed.bound
    choices = Choices.joined([known.choices, _policies_for(pricer, menus, rows, relaxed, (1.0,))])
    picked = _pick_whole(choices, side, deadline, how, _CLOSE_ENOUGH)
    if picked.selection is None or picked.selection.profit < known.profit - _CLOSE_ENOUGH * abs(known.profit):
        return known, relaxed.bound
    return picked.selection, min(relaxed.bound, picked.bound)


def one_policy_each(known: Choices, weights: Floats, side: Side, deadline: Deadline) -> Selection:
    """A good choice among known policies that meets the rows with no lottery. ``weights`` are at the LP's prices."""
    values = np.sum(weights[known.product] * known.figures, axis=1)
    best = np.full(len(weights), -np.inf)
    np.maximum.at(best, known.product, values)
    losses = best[known.product] - values
    for rows, _ in _growing_cores(losses, np.count_nonzero(losses == 0)):
        picked = _pick_whole(known.rows(rows), side, deadline, Rounding(has_budget=False, is_definite=True))
        if picked.selection is not None:
            return picked.selection
    raise _no_whole_orders(has_budget=False)
