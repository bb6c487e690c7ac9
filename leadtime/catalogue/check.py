"""The certificate of a catalogue's plan: its policies are solved and evaluated afresh, and held against the bound."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import InputError, SolverFailure
from leadtime.catalogue.order_list import common_framing
from leadtime.catalogue.planner import Chosen
from leadtime.catalogue.pricer import Pricer
from leadtime.catalogue.pricing import ANY_ORDER, CONFIDENCE, FIRST_TERM, PROFIT, SPEND, Menu, Priced, margin_of
from leadtime.catalogue.products import Product
from leadtime.catalogue.relaxation import CONSIDERED_STOCK
from leadtime.catalogue.whole_orders import BUDGET_ROUNDING
from leadtime.engines.demand_checks import check_demand
from leadtime.engines.table import seconds_if_exact
from leadtime.model.goal import Term
from leadtime.model.money import COSTS, smallest_amount
from leadtime.model.options import QUICK
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.scenario.constraints import SharedConstraint
from lpmodels.side import Side
from validation.certificate import Certificate
from validation.checks import TOLERANCE
from validation.judge import Check, Evidence

# So many products are drawn for a second opinion, and so many of those are solved, if each is estimated this quick.
_DRAWN, _SECOND_OPINIONS, _QUICK_SECONDS = 20, 3, 0.03
_SECONDS_FOR_AN_OPINION = 5.0


def certify(
    chosen: Chosen,
    final: Priced,
    pricer: Pricer,
    shared: Sequence[SharedConstraint],
    budget: float | None,
    left_out: int,
) -> Certificate:
    """Judges a plan. ``final`` is its policies solved afresh, with a row for each of the selection's choices."""
    selection, side, pricer = chosen.selection, chosen.side, pricer.in_this_process()
    chances = selection.chances
    floors = [
        profit if a.floor is None else a.floor for a, profit in zip(final.advice, final.figures[:, PROFIT], strict=True)
    ]
    smallest = min(smallest_amount(product.scenario) for product in pricer.products)
    errors = selection.expected(final.errors)
    estimate, margin = float(chances @ floors), float(margin_of(np.ones(len(errors)), errors[:, PROFIT]))
    # A simulation contradicts the bound only if it is above it by more than twice its margin.
    earned = min(estimate - margin, max(chosen.bound, estimate - 2 * margin))
    evidence = Evidence(earned, chosen.bound, float(chances @ final.money_moved), smallest)
    is_proven = np.array([advice.floor is None for advice in final.advice])
    checks = [_policy_values(chosen, final, is_proven, pricer), *_second_opinions(chosen, pricer)]
    checks += [*_menu_checks(chosen.menus, pricer), *_demand_checks(pricer.products)]
    if unsound := [at for at, floor in enumerate(floors) if not math.isfinite(floor)]:
        first = pricer.products[selection.choices.product[unsound[0]]]
        checks.append(Check("products_with_failed_checks", len(unsound), 0.0, first.name))
    expected = selection.expected(np.nan_to_num(final.figures))
    if side.names:
        violations = side.violation(expected.ravel(), selection.point)
        checks.append(
            Check("constraint_violation", float(violations.max()), TOLERANCE, side.names[violations.argmax()])
        )
        checks += _shared_weights(side, shared, pricer)
    if budget is not None:
        dearest = np.zeros(len(expected))
        np.maximum.at(dearest, selection.choices.product, final.figures[:, SPEND])
        checks.append(Check("over_budget", max(0.0, dearest.sum() - budget) / (budget or 1.0), BUDGET_ROUNDING))

    most_to_gain = max(0.0, evidence.bound - evidence.earned)
    is_of_costs = common_framing(product.scenario for product in pricer.products) is COSTS
    does, better = ("costs", "less") if is_of_costs else ("earns", "more")
    summary = f"no plan {does} over {most_to_gain:.1e} {better}" if most_to_gain else f"no plan {does} {better}"
    certificate = Certificate.judged("catalogue", summary, checks, evidence)
    if (
        not (evidence.gap_check.ok and is_proven.all())
        and math.isfinite(most_to_gain)
        and not evidence.contradicts_itself
    ):
        doubts = [1 - advice.confidence for advice in final.advice] + [1 - CONFIDENCE if margin else 0.0]
        confidence = round(max(0.0, 1 - sum(doubts)), 12)
        summary = f"no plan {does} over {most_to_gain:,.6g} {better}"
        if margin:
            summary += f", with {confidence:.0%} confidence in the simulation"
        certificate = replace(
            certificate, summary=summary, checks=tuple(checks), floor=evidence.earned, confidence=confidence
        )
    is_below_the_lp = chosen.relaxed is not None and chosen.bound < chosen.relaxed.bound - TOLERANCE * evidence.scale
    rests_on_confined_menus = is_below_the_lp and any(menu.is_confined for menu in chosen.menus)
    if final.is_confined.any() or rests_on_confined_menus or (chosen.relaxed and chosen.relaxed.is_confined):
        certificate = replace(certificate, scope=CONSIDERED_STOCK)
    provisos = []
    if any(product.lot > 1 for product in pricer.products):
        provisos.append("that is for the model in whole lots")
    if left_out:
        provisos.append(f"that is without the {left_out:,} of the products that failed")
    return certificate.extended(notes=tuple(chosen.notes), summary="; ".join(provisos))


def _scale(weights: Floats, priced: Priced) -> Floats:
    """By row, the weighted figures without their signs."""
    sizes = np.abs(np.nan_to_num(priced.figures))
    sizes[:, PROFIT] = np.maximum(sizes[:, PROFIT], priced.money_moved)
    scale: Floats = np.sum(np.abs(weights) * sizes, axis=1)
    return scale


def _policy_values(chosen: Chosen, final: Priced, is_proven: Floats, pricer: Pricer) -> Check:
    """Each policy, evaluated forward, must come to the value that the backward pass gave it."""
    weights, products = chosen.selection.choices.weights, chosen.selection.choices.product
    errors = np.where(is_proven, np.abs(np.sum(weights * np.nan_to_num(final.figures), axis=1) - final.bounds), 0.0)
    error = float(errors.sum() / max(_scale(weights, final).sum(), 1e-300))
    return Check("policy_value", error, 10 * TOLERANCE, pricer.products[products[errors.argmax()]].name)


def _second_opinions(chosen: Chosen, pricer: Pricer) -> list[Check]:
    """Prices some of the one-cycle kernel's products by the engines too, which share no code with it."""
    weights = pricer.for_profit if chosen.relaxed is None else chosen.relaxed.weights
    drawn = np.random.default_rng(0).permutation(np.flatnonzero(pricer.uses_kernel))[:_DRAWN]
    rows = [row for row in drawn.tolist() if _is_cheap(Problem(pricer.products[row].scenario))][:_SECOND_OPINIONS]
    if not rows:
        return []
    ours, errors = pricer.only(rows).best(weights[rows]), {}
    for at, row in enumerate(rows):
        by_an_engine = pricer.by_an_engine(row, stands_alone=False).batch  # so it gives a proven answer, or none
        try:
            theirs = by_an_engine.best(weights[[row]], np.array([ANY_ORDER]), False, _SECONDS_FOR_AN_OPINION)
        except (InputError, SolverFailure):
            continue
        if not (theirs.is_confined[0] or ours.is_confined[at]):
            scale = max(_scale(weights[rows], ours)[at], 1e-5 * smallest_amount(pricer.products[row].scenario))
            errors[pricer.products[row].name] = abs(float(theirs.bounds[0] - ours.bounds[at])) / scale
    if not errors:
        return []
    worst = max(errors, key=errors.__getitem__)
    return [Check("second_opinion", errors[worst], 100 * TOLERANCE, worst)]


def _menu_checks(menus: Sequence[Menu], pricer: Pricer) -> list[Check]:
    """Every menu must be complete. Some are also held against solves: a free one, and some with an order imposed."""
    if not menus:
        return []
    incomplete = [product.name for product, menu in zip(pricer.products, menus, strict=True) if menu.missing(product)]
    checks = [Check("incomplete_menus", len(incomplete), 0.0, "".join(incomplete[:1]))]
    drawn = np.random.default_rng(0).permutation(len(menus))[:_DRAWN]
    cheap = drawn[pricer.only(drawn).estimated_seconds() <= 2 * _QUICK_SECONDS]
    tried = [*cheap[pricer.uses_kernel[cheap]].tolist(), *cheap[~pricer.uses_kernel[cheap]][:_SECOND_OPINIONS].tolist()]
    asked = [(row, order) for row in tried for order in _orders_to_try(pricer.products[row], menus[row])]
    if not asked:
        return checks
    rows, orders = np.array(asked).T
    some = pricer.only(rows)
    priced, failures = some.attempt(some.for_profit, orders, False, Deadline(_SECONDS_FOR_AN_OPINION))
    if priced is None:
        return checks
    answered = [pair for at, pair in enumerate(asked) if at not in failures]
    listed = [menus[row].by_order[menus[row].best_order if order == ANY_ORDER else order] for row, order in answered]
    smallest = np.array([smallest_amount(pricer.products[row].scenario) for row, _ in answered])
    sizes = np.maximum(_scale(some.for_profit[: len(answered)], priced), 1e-5 * smallest)
    errors = np.abs(priced.figures[:, PROFIT] - listed) / sizes
    worst = pricer.products[answered[int(errors.argmax())][0]]
    return [*checks, Check("menu_values", float(errors.max()), 100 * TOLERANCE, worst.name)]


def _orders_to_try(product: Product, menu: Menu) -> list[int]:
    if product.scenario.constraints:  # each entry was a solve of its own
        return []
    if product.scenario.is_infinite:  # no order can be imposed
        return [ANY_ORDER]
    listed = sorted(menu.by_order)
    up_to_the_best = listed[: listed.index(menu.best_order) + 1]
    return list(dict.fromkeys([ANY_ORDER, up_to_the_best[0], up_to_the_best[len(up_to_the_best) // 2]]))


def _demand_checks(products: Sequence[Product]) -> list[Check]:
    """Checks the Poisson totals, which the one-cycle kernel and the engines take from the same code."""
    pooled = [product for product in products if product.scenario.is_pooled and product.kept is None]
    drawn = [pooled[at] for at in np.random.default_rng(0).permutation(len(pooled))[:_DRAWN]]
    checks = [replace(check_demand(product.scenario), where=product.name) for product in drawn]
    return [max(checks, key=lambda check: check.error)] if checks else []


def _shared_weights(side: Side, shared: Sequence[SharedConstraint], pricer: Pricer) -> list[Check]:
    """Each product's part in a shared row, worked out again from its scenario."""
    errors = {}
    for row, limit in enumerate(shared):
        parts = np.array([product.weights[limit.weight] if limit.weight else 1.0 for product in pricer.products])
        if limit.traits.is_rate:
            parts *= [_occasions(product, limit) for product in pricer.products]
            parts /= parts.sum()
        expected = np.zeros(pricer.for_profit.shape)
        expected[:, FIRST_TERM + list(pricer.terms).index(Term.of(limit))] = parts
        difference = side.on_pairs[[row]].toarray().ravel() - expected.ravel()
        errors[limit.name] = float(np.abs(difference).sum() / (parts.sum() or 1.0))
    if not errors:
        return []
    worst = max(errors, key=errors.__getitem__)
    return [Check("shared_weights", errors[worst], TOLERANCE, worst)]


def _occasions(product: Product, rate: SharedConstraint) -> float:
    """How many things the product's rate is a share of: units asked for, or cycles."""
    scenario = product.scenario
    cycles = [rate.single_cycle - 1] if rate.single_cycle else range(scenario.n_cycles)
    repeats = 1 / (1 - scenario.discount) if scenario.is_infinite and not scenario.is_average else 1.0
    if rate.measure not in ("fill_rate", "immediate_rate"):
        return repeats * len(cycles)
    if product.kept is not None:
        demand, factors = product.kept.demand, 1.0
        by_class = demand.arrivals.sum(axis=1) * (demand.shares @ demand.sizes)
    else:
        factors = sum(map(scenario.factor_in, cycles))
        by_class = scenario.arrivals.sum(axis=1) * [customer.mean_size for customer in scenario.classes]
        by_class = product.lot * by_class + np.array(product.past_the_stock or 0.0)
    units = by_class.sum() if rate.customer is None else by_class[scenario.class_index(rate.customer)]
    return float(repeats * units * factors)


def _is_cheap(problem: Problem) -> bool:
    return seconds_if_exact(problem, replace(QUICK, stored=True), StockRange.first(problem)) <= _QUICK_SECONDS
