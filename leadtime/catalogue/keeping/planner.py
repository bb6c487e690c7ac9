"""Chooses the policies of a catalogue in which some goods keep.

1. Shared constraints are met by the rules: column generation prices them, and an LP picks each product's rule.
2. A budget is met by the first orders alone, since later cycles have none.
3. The plan is judged on fresh paths. If it then misses a constraint, or meets it with much to spare, the LP aims anew.
4. The Lagrangian at the LP's prices bounds all plans.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import OutOfTime, SolverFailure
from leadtime.catalogue.choices import Choices, Selection
from leadtime.catalogue.limits import Limits
from leadtime.catalogue.planner import Chosen, Planner, if_unfinished
from leadtime.catalogue.pricer import Failure, Pricer
from leadtime.catalogue.pricing import ANY_ORDER, PROFIT, SPEND, Menu, Priced, margin_of
from leadtime.catalogue.products import Product
from leadtime.catalogue.relaxation import PolicyPool, Pooled, Relaxation, Relaxed
from leadtime.catalogue.whole_orders import BUDGET_ROUNDING, Menus, best_within_budget, one_policy_each
from leadtime.model.measures import cycle_count
from leadtime.model.payoffs import cash_payoffs
from lpmodels.conflicts import Conflict, ConstraintsConflict
from lpmodels.side import Infeasible, Side
from validation.checks import TOLERANCE

_FOR_THE_SEARCH = 0.7  # of the time that is left
_AIMS, _AIMS_FOR_PROFIT = 8, 4  # the later ones only seek a plan within the limits
_NEAR_ENOUGH = 1e-4  # of the profit: what a search may leave where the figures are simulated anyway
_WORTH_A_NEW_AIM = 3e-4  # of the profit
# A new aim is further inside by this share of a row's margin. After more misses it grows, and counts the miss too.
_OVERSHOOT, _PER_MISS = 0.2, 3.0
_NEARBY_PRICES, _FEW_PRODUCTS = (0.5, 0.8, 1.25, 2.0), 10
_METHOD = "a reorder rule for each product, from a DP over its stock position"


class _FirstOrders(NamedTuple):
    """The first orders within a budget."""

    orders: Ints  # by product
    price: float = 0.0  # of the budget
    cost: float = 0.0  # what cutting the orders loses
    bound: float = math.inf  # on all whole orders, if the menus are exact
    menus: tuple[Menu, ...] = ()
    is_finished: bool = True


class _Judged(NamedTuple):
    """A plan with its figures from fresh paths."""

    selection: Selection
    final: Priced
    first: _FirstOrders | None
    prices: Floats  # of the shared rows
    spare: Floats  # (2, rows): by how much it is surely above each lower bound, and below each upper one
    margins: Floats


class KeptPlanner(Planner):
    """Plans a catalogue with products that follow reorder rules."""

    def _first_pass(self, pricer: Pricer, has_budget: bool, has_rows: bool) -> dict[int, Failure]:
        orders = np.full(len(pricer.products), ANY_ORDER)
        self._alone, failures = pricer.attempt(pricer.for_profit, orders, not has_rows, self._deadline)
        return failures

    def _choose(self, budget: float | None, explains: bool) -> Chosen:
        side, notes = self._limits.side, []
        # No first order moves an average, so there the budget can come last.
        early_budget = None if self._is_average else budget
        if side.is_empty:
            weights = self.pricer.for_profit
            alone = self._alone or self.pricer.best(weights, with_advice=True)
            selection = Selection.certain(Choices.of(np.arange(len(weights)), alone, weights))
            judged = self._judged(selection, np.zeros(0), early_budget, alone)
        else:
            judged, is_finished = self._under_the_rows(early_budget)
            notes = if_unfinished(is_finished)
        if budget is not None and early_budget is None:
            judged = self._with_first_orders(judged, self._first_orders(judged.selection, budget))
        first = judged.first
        prices = judged.prices if first is None else np.append(judged.prices, first.price)
        bound, is_confined = self._bound(judged, budget)
        relaxed = Relaxed(judged.selection, bound, bound, prices, self._weights(judged.prices), is_confined, True)
        method = _METHOD if side.is_empty else f"{_METHOD}, chosen by column generation"
        chosen = Chosen(judged.selection, self._limits.with_budget(budget), bound, method, relaxed, False, judged.final)
        if first is None:
            return replace(chosen, notes=notes)
        return replace(
            chosen,
            bound=min(bound, first.bound),
            method=f"{method}, and a MILP for the first orders" if first.price else method,
            has_whole_orders=True,
            notes=notes or if_unfinished(first.is_finished),
            menus=first.menus if math.isfinite(first.bound) else (),
            cost_of_the_budget=first.cost,
        )

    @property
    def _is_average(self) -> bool:
        return self.pricer.products[0].scenario.is_average

    def _weights(self, prices: Floats, of_profit: float = 1.0) -> Floats:
        profit = of_profit * self.pricer.for_profit
        return self._limits.side.priced(profit.ravel(), prices).reshape(profit.shape)

    def _under_the_rows(self, budget: float | None) -> tuple[_Judged, bool]:
        """The most profitable plan that was judged to meet the rows, and whether the search had the time it needed."""
        side, deadline = self._limits.side, self._for_a_search(_FOR_THE_SEARCH)
        money = sum(map(_cost_of_serving, self.pricer.products))
        pool = PolicyPool(self.pricer.best, side, self.pricer.for_profit, self._alone, money)
        aimed, best, last, misses = side, None, None, 0
        for attempt in range(_AIMS):
            found = pool.best_mixture(aimed, deadline, 0.0 if pool.is_exact else _NEAR_ENOUGH)
            if found.selection is None or (found.misses and not attempt and pool.is_exact):
                break
            selection = self._selection_of(pool, found, aimed)
            deadline.report(f"pass {pool.passes}: judging the plan on fresh paths")
            judged = self._judged(selection, found.prices, budget)
            last = found._replace(selection=judged.selection)
            is_met = bool((judged.spare >= -TOLERANCE * side.unit / 10).all())
            if is_met and (best is None or judged.selection.profit > best.selection.profit):
                best = judged
            given_away = np.abs(found.prices) @ np.maximum(0.0, judged.spare.min(axis=0))
            is_tight = given_away <= _WORTH_A_NEW_AIM * abs(judged.selection.profit) or attempt >= _AIMS_FOR_PROFIT
            if (is_met and is_tight) or deadline.expired or (found.misses and not is_met):
                break
            misses += not is_met
            aimed = _aimed_anew(side, selection, judged, _OVERSHOOT * _PER_MISS ** max(0, misses - 1))
        if best is None:
            raise self._no_plan(last or found, deadline.expired)
        return best, not deadline.expired

    def _selection_of(self, pool: PolicyPool, found: Pooled, aimed: Side) -> Selection:
        """A lottery meets a row exactly. Simulated figures cannot, so there it is only a last resort."""
        assert found.selection is not None
        has_no_lottery = len(found.selection.chances) == len(self.pricer.products)
        if has_no_lottery or found.misses or (pool.is_exact and not self.is_deterministic):
            return found.selection
        for factor in _NEARBY_PRICES if len(self.pricer.products) <= _FEW_PRODUCTS else ():
            pool.add_at(factor * found.prices)
        try:
            return one_policy_each(pool.known, self._weights(found.prices), aimed, self._deadline)
        except SolverFailure:
            if self.is_deterministic:
                raise
            return found.selection

    def _no_plan(self, found: Pooled, is_late: bool) -> Exception:
        """Prices that are high enough show either a plan, or that none can exist (Farkas)."""
        side = self._limits.side
        if is_late or found.selection is None:
            return OutOfTime("the time limit was reached before any plan met the shared constraints")
        figures = found.selection.expected(found.selection.choices.figures).ravel()
        values = side.activity(figures, found.selection.point) + side.offset
        involved = np.flatnonzero(found.prices) if found.prices.any() else range(len(values))
        nearest = ", ".join(f"{side.names[row]} (the nearest plan has {values[row]:.6g})" for row in involved)
        most = self.pricer.bounds(self._weights(found.prices, of_profit=0.0))[0].sum()
        most += side.dual_constant(found.prices, np.zeros(len(side.variables.names)))
        if most < -TOLERANCE * (np.abs(found.prices) @ side.unit):
            return Infeasible(f"no plan can meet these limits together: {nearest}")
        return SolverFailure(
            f"no reorder rules were found that surely meet {nearest}. A simulated plan needs room for its error, and "
            "its rules never hold stock or delay a customer needlessly; loosen a limit, or try --method dp"
        )

    def _judged(
        self, selection: Selection, prices: Floats, budget: float | None, final: Priced | None = None
    ) -> _Judged:
        choices, side = selection.choices, self._limits.side
        first = None if budget is None else self._first_orders(selection, budget)
        if final is None or (first is not None and not np.array_equal(first.orders, final.orders)):
            orders = None if first is None else first.orders[choices.product]
            final = self.pricer.only(choices.product).best(choices.weights, orders, with_advice=True)
        judged = replace(selection, choices=Choices.of(choices.product, final, choices.weights))
        activity = side.activity(judged.expected(np.nan_to_num(final.figures)).ravel(), judged.point)
        margins = margin_of(side.on_pairs, judged.expected(final.errors).ravel())
        spare = np.array([activity - margins - side.lower, side.upper - activity - margins])
        return _Judged(judged, final, first, prices, spare, margins)

    def _with_first_orders(self, judged: _Judged, first: _FirstOrders) -> _Judged:
        """The same plan for an average, with other first orders."""
        choices, figures = judged.selection.choices, judged.final.figures.copy()
        orders = first.orders[choices.product]
        products = [self.pricer.products[row] for row in choices.product.tolist()]
        figures[:, SPEND] = [product.cost_of(order) for product, order in zip(products, orders.tolist(), strict=True)]
        selection = replace(judged.selection, choices=choices._replace(order=orders, figures=figures))
        final = replace(judged.final, orders=orders, figures=figures)
        return judged._replace(selection=selection, final=final, first=first)

    def _first_orders(self, selection: Selection, budget: float) -> _FirstOrders:
        """Cuts the orders of each product's likeliest policy down to the budget, where that loses least."""
        pricer, choices = self.pricer, selection.choices
        by_chance = np.lexsort((-selection.chances, choices.product))
        likeliest = choices.rows(by_chance[np.unique(choices.product[by_chance], return_index=True)[1]])
        if likeliest.figures[:, SPEND].sum() <= budget * (1 + BUDGET_ROUNDING):
            return _FirstOrders(likeliest.order)
        pricer.report_stage("cutting the first orders to the budget")
        listed = pricer.menus(likeliest.weights)
        menus = Menus.of(pricer.products, listed)
        side = Limits(pricer.products, pricer.terms, (), None).with_budget(budget)
        if menus.least_spend > budget * (1 + BUDGET_ROUNDING):
            raise ConstraintsConflict((Conflict(side.names[0], 0, "max", budget, menus.least_spend),))
        is_exact = self._limits.side.is_empty and not self._is_average
        is_exact = is_exact and self._alone is not None and all(item.floor is None for item in self._alone.advice)
        uncut = float(menus.best(pricer.for_profit).figures[:, PROFIT].sum())
        if not is_exact:
            menus = menus.within(budget)
        deadline = self._deadline.at_least(1.0)
        relaxed = Relaxation(menus.best, self._limits.shape).most_profitable(side, deadline)
        allowance = None if is_exact else _NEAR_ENOUGH * float(relaxed.prices[-1]) * budget
        cut, bound = best_within_budget(menus, side, relaxed, pricer.for_profit, deadline, allowance)
        orders = np.zeros(len(pricer.products), dtype=np.int64)
        orders[cut.choices.product] = cut.choices.order
        value = cut.profit
        if not is_exact:
            orders, value = menus.topped_up(orders, budget)
        price, cost = float(relaxed.prices[-1]), uncut - value
        return _FirstOrders(orders, price, cost, bound if is_exact else math.inf, tuple(listed), not deadline.expired)

    def _bound(self, judged: _Judged, budget: float | None) -> tuple[float, bool]:
        """The Lagrangian bound, and whether it holds only for the stock that an engine considered."""
        side, weights = self._limits.side, self._weights(judged.prices)
        if side.is_empty and budget is None:
            return float(judged.final.bounds.sum()), False
        constant = side.dual_constant(judged.prices, side.variables.gain)
        if judged.first is not None and budget is not None and not self._is_average:
            weights[:, SPEND] = -judged.first.price
            constant += judged.first.price * budget
        self.pricer.report_stage("bounding all plans")
        bounds, is_confined = self.pricer.bounds(weights)
        return float(bounds.sum() + constant), is_confined


def _cost_of_serving(product: Product) -> float:
    """About what it costs to buy all of a product's demand, and to hold it for a lead time."""
    scenario, cash = product.scenario, cash_payoffs(product.scenario)
    per_unit = -cash.bought - cash.left * (scenario.supplier_lead_time + 1)
    return cycle_count(scenario) * (float(product.units_by_class.sum()) * per_unit - cash.placed)


def _aimed_anew(side: Side, planned: Selection, judged: _Judged, overshoot: float) -> Side:
    """The rows, moved by what judging changed in their values, and by their margins."""

    def activity(selection: Selection) -> Floats:
        return side.activity(selection.expected(np.nan_to_num(selection.choices.figures)).ravel(), selection.point)

    change = activity(judged.selection) - activity(planned)
    missed = np.maximum(0.0, -judged.spare.min(axis=0))
    inside = judged.margins + overshoot * np.maximum(judged.margins, missed * (overshoot > _OVERSHOOT))
    inside = np.minimum(inside, (side.upper - side.lower) / 2)
    return replace(side, lower=side.lower - change + inside, upper=side.upper - change - inside)
