"""Chooses a policy for every product, by the method that its limits call for.

A product that fails is left out of the plan. But under shared limits that would give its share to the others, so some
failures stop the whole plan.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import InputError, OutOfTime, SolverFailure
from leadtime.catalogue.choices import Choices, Selection
from leadtime.catalogue.keeping.item import why_no_rule
from leadtime.catalogue.limits import Limits, Links, terms_for, with_absolute_limits
from leadtime.catalogue.pricer import Failure, Pricer
from leadtime.catalogue.pricing import SPEND, Menu, Priced
from leadtime.catalogue.products import Catalogue, Product
from leadtime.catalogue.rates import Corrections, corrections, on_fine_grids, on_finer_grids, with_exact_demand
from leadtime.catalogue.relaxation import Relaxation, Relaxed, with_fewest_randomised
from leadtime.catalogue.whole_orders import (
    BUDGET_ROUNDING,
    Menus,
    Rounding,
    best_definite_orders,
    best_within_budget,
    rounded_orders,
)
from leadtime.studies.workers import Workers
from lpmodels.conflicts import Conflict, ConstraintsConflict
from lpmodels.side import Infeasible, Side

# Shares of the time that is left. Under limits every product is solved again: once for a budget alone, or else often.
_FOR_THE_GRIDS, _FOR_THE_MENUS, _FOR_A_FIRST_LOOK = 0.4, 0.6, 0.25
_FOR_THE_LP, _FOR_WHOLE_ORDERS = 0.6, 0.6
_NEAR_ENOUGH = 2e-5  # of the profit, for a large catalogue
_LARGE_PASS_SECONDS = 3.0  # estimated, for all products
_FOR_A_SMALL_JOB = 1.0  # seconds for the grids, and for the LP over menus, even when the time is up


@dataclass(frozen=True, eq=False)
class Chosen:
    """The policies that the planner chose, and a bound on all plans."""

    selection: Selection
    side: Side
    bound: float  # on all plans
    method: str
    relaxed: Relaxed | None = None  # if there are limits
    has_whole_orders: bool = False  # imposed on the selection's policies
    evaluated: Priced | None = None  # its policies with their advice, if that is at hand
    notes: list[str] = field(default_factory=list)
    menus: Sequence[Menu] = ()  # of profit, if the bound rests on them
    cost_of_the_budget: float | None = None  # for goods that keep: what cutting the first orders loses


class Planner:
    """Makes a plan. It first tries each product alone, and names those that fail in ``failed``."""

    def __init__(
        self,
        catalogue: Catalogue,
        links: Links | None,
        has_budget: bool,
        workers: Workers,
        deadline: Deadline,
        is_deterministic: bool = False,
    ):
        has_rows = bool(catalogue.shared) or links is not None
        self._deadline, self.is_deterministic, self._has_links = deadline, is_deterministic, links is not None
        self._alone: Priced | None = None
        self._shared = catalogue.shared
        terms, stands_alone = terms_for(catalogue.shared, links), not (has_rows or has_budget)
        products = [with_absolute_limits(product, catalogue.shared) for product in catalogue.products]
        require_a_horizon_for(products, has_budget, has_rows, is_deterministic)
        products = [with_exact_demand(product, catalogue.shared, links) for product in products]
        for_the_grids = self._share(_FOR_THE_GRIDS if stands_alone else _FOR_THE_GRIDS / 2).at_least(_FOR_A_SMALL_JOB)
        # Grids go by the profit, so only the terms that change how a product is solved matter to them.
        of_profit = Pricer([], [term for term in terms if term.traits.follows_misses], workers, deadline, False)
        products = on_fine_grids(products, of_profit, has_budget, has_rows, for_the_grids)
        pricer = Pricer(products, terms, workers, deadline, stands_alone)
        require_a_price_on_spend(pricer, links)
        self._first_menus: list[Menu] = []
        failures = self._first_pass(pricer, has_budget, has_rows)
        self.late_products = 0 if stands_alone else sum(failure.is_late for failure in failures.values())
        if not stands_alone:
            require_a_turn_for_most(self.late_products, len(products))
            require_absolute_limits(catalogue, pricer, failures)
        self.failed = catalogue.failed | {products[row].name: failures[row].cause for row in sorted(failures)}
        self._require_products(len(products) - len(failures), links)
        self.pricer = pricer.only([row for row in range(len(products)) if row not in failures])
        self._limits = Limits(self.pricer.products, terms, catalogue.shared, links)

    def _first_pass(self, pricer: Pricer, has_budget: bool, has_rows: bool) -> dict[int, Failure]:
        """Solves each product alone, keeps what will be needed again, and says by row why some fail."""
        if has_budget and not (has_rows and pricer.uses_kernel.all()):
            share = _FOR_A_FIRST_LOOK if has_rows else _FOR_THE_MENUS
            self._first_menus, failures = pricer.first_menus(self._share(share))
        else:
            self._alone, failures = pricer.first_look(self._share(_FOR_A_FIRST_LOOK) if has_rows else self._deadline)
        return failures

    def _require_products(self, count: int, links: Links | None) -> None:
        for name, _ in links.columns if links else ():
            if name in self.failed:
                raise SolverFailure(f"a constraint names the product {name!r}, which failed: {self.failed[name]}")
        if not count:
            examples = [f"{name}: {cause}" for name, cause in list(self.failed.items())[:3]]
            raise InputError("; ".join(["no product can be planned", *examples]))

    def _share(self, share: float) -> Deadline:
        return self._deadline.at_most(share * self._deadline.remaining)

    def _for_a_search(self, share: float) -> Deadline:
        return Deadline(share * self._deadline.remaining, self.pricer.report_stage)

    def choose(self, budget: float | None, explains: bool = True) -> tuple[Chosen, Corrections]:
        """Raises Infeasible if no plan meets the limits; if it ``explains``, with the smallest conflicting set.

        Under shared constraints it chooses again on finer grids, for as long as that is needed and cheap.
        """
        chosen = self._choose(budget, explains)
        while True:
            found = corrections(self.pricer, chosen.selection, chosen.has_whole_orders, self._deadline)
            may_refine = not (self._limits.side.is_empty or chosen.notes or self._deadline.expired)
            finer = on_finer_grids(self.pricer, chosen.selection, found.errors) if may_refine else None
            if finer is None:
                return chosen, found
            coarser, self.pricer, self._alone = self.pricer, finer, None
            try:
                again = self._choose(budget, explains)
            except SolverFailure:
                again = None
            if again is None or again.notes:  # it was cut short
                self.pricer = coarser
                return chosen, found
            chosen = again

    def _choose(self, budget: float | None, explains: bool) -> Chosen:
        side = self._limits.with_budget(budget)
        if side.is_empty:
            return self._without_limits(side)
        is_budget_alone = self._limits.side.is_empty
        if budget is not None and is_budget_alone and self._menus.least_spend > budget * (1 + BUDGET_ROUNDING):
            raise ConstraintsConflict((Conflict(side.names[0], 0, "max", budget, self._menus.least_spend),))
        relaxation = Relaxation(self._menus.best if is_budget_alone else self.pricer.best, self._limits.shape)
        deadline = self._for_a_search(_FOR_THE_LP).at_least(_FOR_A_SMALL_JOB if is_budget_alone else 0)
        try:
            is_rounded = not is_budget_alone and (budget is not None or self.is_deterministic)
            relaxed = (
                relaxation.nearly(side, deadline, _NEAR_ENOUGH, self._alone) if is_rounded and self._is_large else None
            )
            relaxed = relaxed or relaxation.most_profitable(side, deadline)
        except Infeasible:
            if not explains:
                raise
            conflict = relaxation.conflict(side, self._deadline)
            scope = conflict.scope if budget is None else f"{conflict.scope} {_RANDOMISED}".strip()
            raise ConstraintsConflict(conflict.conflicts, conflict.smallest, scope) from None
        if self.is_deterministic and not is_budget_alone:
            return self._without_lotteries(side, relaxed, Rounding(budget is not None, is_definite=True))
        if budget is None:
            selection = with_fewest_randomised(relaxed.mixture, side)
            return Chosen(selection, side, relaxed.bound, _BY_COLUMNS, relaxed, notes=if_unfinished(relaxed.finished))
        return self._under_a_budget(side, relaxed) if is_budget_alone else self._under_both(side, relaxed)

    @cached_property
    def _is_large(self) -> bool:
        """Whether a pass takes so long that a plan which cannot be proven anyway should make do with few."""
        return bool(self.pricer.estimated_seconds().sum() > _LARGE_PASS_SECONDS)

    def _without_limits(self, side: Side) -> Chosen:
        weights = self.pricer.for_profit
        priced = self._alone or self.pricer.best(weights, with_advice=True)
        selection = Selection.certain(Choices.of(np.arange(len(weights)), priced, weights))
        return Chosen(selection, side, float(priced.bounds.sum()), "each product by itself", evaluated=priced)

    @cached_property
    def _menus(self) -> Menus:
        return Menus.of(self.pricer.products, self._first_menus)

    def _under_a_budget(self, side: Side, relaxed: Relaxed) -> Chosen:
        deadline = self._share(_FOR_WHOLE_ORDERS)
        selection, bound = best_within_budget(self._menus, side, relaxed, self.pricer.for_profit, deadline)
        method = f"{_BY_COLUMNS}, and a MILP for whole orders"
        notes = if_unfinished(not deadline.expired)
        return Chosen(selection, side, bound, method, relaxed, True, notes=notes, menus=self._first_menus)

    def _without_lotteries(self, side: Side, relaxed: Relaxed, how: Rounding) -> Chosen:
        selection = rounded_orders(self.pricer, side, relaxed, how, self._share(_FOR_WHOLE_ORDERS))
        bound = relaxed.bound
        if self._orders_settle_all():
            deadline = self._share(_FOR_WHOLE_ORDERS)
            selection, bound = best_definite_orders(self.pricer, side, relaxed, selection, how, deadline)
        method = f"{_BY_COLUMNS}, and a MILP for definite orders"
        return Chosen(selection, side, bound, method, relaxed, True, notes=if_unfinished(relaxed.finished))

    def _orders_settle_all(self) -> bool:
        """Whether each product's order leaves it no choice, and stock that cannot sell helps no limit."""
        scenarios = [product.scenario for product in self.pricer.products]
        has_choices = any(scenario.waiting or scenario.allow_reject for scenario in scenarios)
        rewards_stock = any(limit.traits.grows_with_stock and limit.min is not None for limit in self._shared)
        return bool(self.pricer.uses_kernel.all()) and not (has_choices or rewards_stock or self._has_links)

    def _under_both(self, side: Side, relaxed: Relaxed) -> Chosen:
        """Rounds the LP's first orders, and then solves the LP again with those imposed, for the levels."""
        selection = rounded_orders(self.pricer, side, relaxed, Rounding(True, False), self._share(_FOR_WHOLE_ORDERS))
        orders = np.zeros(len(self.pricer.products), dtype=np.int64)
        orders[selection.choices.product] = selection.choices.order
        with_these_orders = Relaxation(partial(self.pricer.best, orders=orders), self._limits.shape)
        start: Floats = np.append(relaxed.prices[:-1], 0.0)
        if not self._is_large or relaxed.objective - selection.profit > _NEAR_ENOUGH * abs(relaxed.objective):
            with suppress(Infeasible, SolverFailure):  # the selection in hand meets the rows too
                again = with_these_orders.most_profitable(side, self._for_a_search(_FOR_THE_LP), start)
                if again.objective > selection.profit:
                    selection = with_fewest_randomised(again.mixture, side)
        method = f"{_BY_COLUMNS}, with its first orders rounded by a MILP"
        return Chosen(selection, side, relaxed.bound, method, relaxed, True, notes=if_unfinished(relaxed.finished))


_RANDOMISED = "even with first orders drawn by lot, so whole orders need a little more room than the figures below"
_BY_COLUMNS = "column generation (HiGHS master, a DP for each product)"


def if_unfinished(finished: bool) -> list[str]:
    return [] if finished else ["The time limit stopped the search: this is the best plan that was found."]


def require_a_horizon_for(products: list[Product], has_budget: bool, has_rows: bool, is_deterministic: bool) -> None:
    """An engine's policy for infinite cycles cannot be made to start with another order."""
    if len({product.scenario.is_average for product in products}) > 1:
        raise InputError("cycles: an average per cycle cannot be added to the total profits of other products")
    for product in products:
        if product.kept is not None or not product.scenario.is_infinite:
            continue
        cause = why_no_rule(product.scenario)
        which = f"product {product.name!r} has {f'{cause}, and so ' if cause else ''}no reorder rule"
        if has_budget and product.scenario.is_average:
            raise InputError(
                f"budget: {which}. One order does not move its long-run average; set a discount, such as 0.998 a week"
            )
        if has_rows and (has_budget or is_deterministic):
            option = "budget" if has_budget else "--deterministic"
            raise InputError(
                f"{option}: {which}. Together with shared constraints it needs a finite number of cycles, such as 8"
            )


def require_a_price_on_spend(pricer: Pricer, links: Links | None) -> None:
    """Refuses a link on a product's spend that its engine could not honour.

    An engine lists first orders only up to the best one, and cannot impose one on infinite cycles.
    """
    if links is None:
        return
    by_engine = {
        product.name: product
        for product, uses_kernel in zip(pricer.products, pricer.uses_kernel, strict=True)
        if not uses_kernel
    }
    side = links.side
    for column, (name, figure) in enumerate(links.columns):
        if figure != SPEND or name not in by_engine:
            continue
        if by_engine[name].scenario.is_infinite:
            raise InputError(f"product {name!r}: a constraint on its spend needs a finite number of cycles")
        coefficients = side.on_pairs[:, [column]].toarray().ravel()
        rewards = ((coefficients > 0) & np.isfinite(side.lower)) | ((coefficients < 0) & np.isfinite(side.upper))
        if rewards.any():
            raise InputError(
                f"{side.names[rewards.argmax()]}: a minimum on the spend of {name!r} needs one cycle, with no capacity "
                "and no constraints of its own"
            )


def require_a_turn_for_most(late: int, products: int) -> None:
    if late and 2 * late >= products:
        raise OutOfTime(
            f"the time limit is too short: under shared limits each product is solved several times, and {late:,} of "
            f"the {products:,} were not solved once; raise --time-limit, or check that a cluster has workers"
        )


def require_absolute_limits(catalogue: Catalogue, pricer: Pricer, failures: dict[int, Failure]) -> None:
    """Raises Infeasible if a shared limit that allows no exception is all that stops some product."""
    for row, failure in sorted(failures.items()):
        original = catalogue.products[row]
        if failure.is_infeasible and pricer.products[row].scenario.constraints != original.scenario.constraints:
            without = Pricer([original], pricer.terms, pricer.workers, pricer.deadline, stands_alone=True)
            if without.first_look(pricer.deadline)[0] is not None:
                raise Infeasible(
                    f"a shared limit allows no exception, and for product {original.name!r} {failure.cause}"
                )
