"""The front door for many products: from a catalogue to its order list."""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np

from dp.deadline import Deadline
from dp.errors import InputError, SolverFailure
from leadtime.catalogue.check import certify
from leadtime.catalogue.keeping.planner import KeptPlanner
from leadtime.catalogue.limits import Links, with_absolute_limits, without_a_rule
from leadtime.catalogue.listing import notes_on, order_lines, shared_results
from leadtime.catalogue.order_list import BudgetResult, CataloguePlan, common_framing
from leadtime.catalogue.planner import Chosen, Planner
from leadtime.catalogue.pricer import Pricer
from leadtime.catalogue.pricing import ANY_ORDER, FIRST_TERM, PROFIT, Advice, Priced
from leadtime.catalogue.products import Catalogue, Products, read_catalogue
from leadtime.model.continuous_time import ContinuousTime
from leadtime.model.options import DEFAULT_GAP, TimeLimit, deadline_of
from leadtime.scenario.lot_note import lot_notes_in
from leadtime.scenario.schema import Scenario
from leadtime.studies.workers import Workers
from lpmodels.side import Infeasible

_TO_FINISH = 4.0  # seconds that the chosen policies get to be solved afresh, even when the time is up
_FEW_PRODUCTS, _QUICK_SECONDS = 100, 3.0
_MILD_DISCOUNT = 0.99
_SMALL_ENOUGH = (
    "Reorder rules could not be shown to come within 1% of the best plan here. The products are small enough to solve "
    "whole, so the list gives their optimal orders and levels instead."
)


def plan(
    source: Scenario | Catalogue | Any,
    products: Products | None = None,
    *,
    budget: float | None = None,
    executor: Executor | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    time_limit: TimeLimit = None,
    keep: bool = False,
    deterministic: bool = False,
    method: Literal["auto", "dp"] = "auto",
) -> CataloguePlan:
    """Plans this cycle's orders for many products, within a budget and their shared constraints.

    Args:
        source: A scenario, together with ``products``; or a catalogue, or a model from ``build_catalogue``.
        products: A CSV file, a workbook, a DataFrame or a list of dictionaries, as for ``read_catalogue``.
        budget: The most to pay for all the first orders, with their fees. Each order is then one whole quantity.
        executor: Any ``concurrent.futures`` executor. By default all cores are used.
        scheduler: The address of a Dask scheduler. It needs leadtime installed, as its workers do.
        workers: How many cores to use.
        time_limit: Seconds, by default 300. What it cuts short is reported with its gap, or as failed.
        keep: Whether the goods keep. That gives a scenario infinite cycles; a catalogue must have been made with it.
        deterministic: Whether shared constraints must be met with no product drawing lots.
        method: "auto" plans goods that keep by reorder rules. "dp" solves each as ``solve`` does, which is far slower.

    Returns:
        The plan. A product that cannot be planned is named in its ``failed``, and does not stop the rest.

    Raises:
        InputError: The table cannot be read, or no product can be planned.
        Infeasible: No plan meets the limits.
        SolverFailure: No plan was found.

    Example:
        >>> import leadtime
        >>> shop = leadtime.load("examples/shop.toml")
        >>> found = leadtime.plan(shop, "examples/catalogue.csv", budget=750)
        >>> found.spend <= 750, found.certificate.ok
        (True, True)
    """
    deadline = deadline_of(time_limit)
    _check_budget(budget)
    catalogue, links = catalogue_in(source, products, keep)
    if method not in ("auto", "dp"):
        raise InputError(f"method: {method!r} is neither auto nor dp")
    with Workers(executor, scheduler, workers) as pool:
        planned = partial(_planned, links, budget, deterministic, pool, deadline)
        if method == "dp":
            return planned(_for_the_engines(catalogue))
        try:
            found = planned(catalogue)
        except SolverFailure:
            if (exact := _if_quick_for_engines(planned, catalogue)) is None:
                raise
            return exact
        # With a lead time, a rule is far easier to follow than a whole policy. But a steep discount loosens its bound.
        scenarios = (product.scenario for product in catalogue.products)
        needs_rules = any(each.supplier_lead_time and each.discount >= _MILD_DISCOUNT for each in scenarios)
        if found.is_within(DEFAULT_GAP) or needs_rules:
            return found
        return _if_quick_for_engines(planned, catalogue) or found


def _if_quick_for_engines(planned: Callable[[Catalogue], CataloguePlan], catalogue: Catalogue) -> CataloguePlan | None:
    """The proven plan by whole policies, if it is a small table of goods that keep and those are quick to find."""
    products = catalogue.products
    is_a_small_table = len(products) <= _FEW_PRODUCTS and not any(product.forecast for product in products)
    if not is_a_small_table or not any(product.kept for product in products):
        return None
    plain = _for_the_engines(catalogue)
    if Pricer(plain.products, (), Workers(count=1), Deadline(), False).estimated_seconds().sum() > _QUICK_SECONDS:
        return None
    with suppress(InputError, SolverFailure):
        exact = planned(plain)
        if exact.certificate.ok and exact.failed == catalogue.failed:
            return replace(exact, notes=[*exact.notes, _SMALL_ENOUGH])
    return None


def _planned(
    links: Links | None,
    budget: float | None,
    deterministic: bool,
    pool: Workers,
    deadline: Deadline,
    catalogue: Catalogue,
) -> CataloguePlan:
    planner = _planner_for(catalogue)(catalogue, links, budget is not None, pool, deadline, deterministic)
    chosen, (added, errors) = planner.choose(budget)
    final = chosen.evaluated or _evaluated(planner.pricer, chosen, deadline.at_least(_TO_FINISH))
    deadline.report("checking the plan")
    certificate = certify(chosen, final, planner.pricer, catalogue.shared, budget, len(planner.failed))
    planned, expected = planner.pricer.products, chosen.selection.expected(final.figures)
    profits, error = expected[:, PROFIT] + added, float(errors.sum())
    framing = common_framing(product.scenario for product in planned)
    in_lots = lot_notes_in(note for product in planned for note in product.scenario.notes)
    return CataloguePlan(
        lines=order_lines(planned, chosen, final, expected, profits),
        profit=float(profits.sum()),
        budget=None
        if budget is None or chosen.relaxed is None
        else BudgetResult(budget, float(chosen.relaxed.prices[-1]), chosen.cost_of_the_budget),
        shared=shared_results(catalogue, chosen, expected, budget is not None, framing),
        variables=dict(zip(chosen.side.variables.names, chosen.selection.point.tolist(), strict=True)),
        certificate=certificate,
        method=chosen.method,
        failed=planner.failed,
        unmatched=catalogue.unmatched,
        notes=[*in_lots, *catalogue.notes, *notes_on(planned, error, planner.late_products, framing)],
        warnings=catalogue.warnings,
        continuous_time=ContinuousTime(float(added.sum()), error),
        framing=framing,
    )


def _planner_for(catalogue: Catalogue) -> type[Planner]:
    limited = (with_absolute_limits(product, catalogue.shared) for product in catalogue.products)
    return KeptPlanner if any(product.kept is not None for product in limited) else Planner


def _for_the_engines(catalogue: Catalogue) -> Catalogue:
    products, failed = [], dict(catalogue.failed)
    for product in catalogue.products:
        try:
            products.append(without_a_rule(product))
        except InputError as error:
            failed[product.name] = str(error)
    return replace(catalogue, products=products, failed=failed)


def _evaluated(pricer: Pricer, chosen: Chosen, deadline: Deadline) -> Priced:
    """The chosen policies, solved afresh with their levels. One that fails now keeps what is known of it."""
    choices = chosen.selection.choices
    orders = choices.order if chosen.has_whole_orders else np.full(len(choices.order), ANY_ORDER)
    priced, failures = pricer.only(choices.product).attempt(choices.weights, orders, True, deadline)
    late, parts = np.array(sorted(failures), dtype=np.int64), [] if priced is None else [priced]
    if not failures:
        return parts[0]
    figures, unknown = choices.figures[late], np.zeros(len(late))
    if chosen.menus:  # they know only the profit and the spend
        figures[:, FIRST_TERM:] = math.nan
    advice = [
        Advice({}, (f"Its order stands, but it has no levels and was not checked: {failures[row].cause}.",), -math.inf)
        for row in late.tolist()
    ]
    parts.append(Priced(choices.order[late], figures, unknown, unknown, unknown > 0, advice))
    return Priced.joined(parts, np.argsort(np.append(np.setdiff1d(np.arange(len(orders)), late), late)))


def profit_by_budget(
    source: Scenario | Catalogue | Any,
    budgets: Iterable[float],
    products: Products | None = None,
    *,
    time_limit: TimeLimit = None,
) -> dict[float, float]:
    """The profit of the best plan that is found for each of some budgets.

    Args:
        source: A scenario, together with ``products``; or a catalogue, or a model from ``build_catalogue``.
        budgets: The budgets.
        products: As for ``plan``.
        time_limit: Seconds, by default 300.

    Returns:
        The profit by budget. A budget is left out if no plan was found for it, or if the time ran out before it.
        No budget moves a long-run average, so there it is one cycle's profit, less what the budget costs once.

    Raises:
        InputError: As for ``plan``.
    """
    deadline, profits = deadline_of(time_limit), {}
    with Workers() as pool:
        catalogue, links = catalogue_in(source, products)
        planner = _planner_for(catalogue)(catalogue, links, True, pool, deadline)
        for budget in budgets:
            _check_budget(budget)
            if deadline.expired:
                break
            try:
                chosen, (added, _) = planner.choose(budget, explains=False)
            except (Infeasible, SolverFailure):
                continue
            is_average = catalogue.products[0].scenario.is_average
            once = (chosen.cost_of_the_budget or 0.0) if is_average else 0.0
            profits[budget] = chosen.selection.profit + float(added.sum()) - once
    return profits


def _check_budget(budget: Any) -> None:
    if budget is not None and (
        isinstance(budget, bool) or not isinstance(budget, Real) or not 0 <= float(budget) <= 1e18
    ):
        raise InputError(f"budget: {budget!r} is not an amount from 0 up")


def catalogue_in(source: Any, products: Products | None, keep: bool = False) -> tuple[Catalogue, Links | None]:
    reader = getattr(source, "_leadtime_catalogue", None)
    if reader is None and not isinstance(source, Catalogue):
        if products is None:
            raise InputError("products: missing; a scenario needs a table of products")
        return read_catalogue(source, products, keep=keep), None
    if products is not None:
        raise InputError("products: the catalogue has its products already")
    catalogue = source if reader is None else reader.catalogue
    if keep and not all(product.scenario.is_infinite for product in catalogue.products):
        raise InputError("keep: the catalogue is made already; give it to read_catalogue, or in the Terms of a log")
    return catalogue, None if reader is None else reader.links_in(source)
