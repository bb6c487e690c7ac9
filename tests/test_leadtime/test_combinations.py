"""Any two or three features, through every front door. Each agrees with the literal recursion, or refuses by name.

`--hypothesis-profile long` draws many more combinations.
"""

import itertools
import math
import re
import warnings
from contextlib import contextmanager
from functools import cache

import pytest
import reference
from hypothesis import HealthCheck, assume, event, example, given, settings
from hypothesis import strategies as st

import leadtime

pytestmark = pytest.mark.slow

LEAST_FILL_RATE = 0.9
# What each feature sets: keys of the scenario, of its costs, of every class, or of its last class.
FEATURES = {
    "backorders": {"last": {"lead_time": "any", "waiting_cost": 5}},
    "cheap backorders": {"last": {"lead_time": "any", "waiting_cost": 0.5}},
    "two cycles to wait": {"last": {"lead_time": 2, "waiting_cost": 1}},
    "lost sales": {"last": {"lead_time": 0}},
    "discounted for ever": {"cycles": "infinite", "discount": 0.4},
    "average": {"cycles": "infinite"},
    "supplier_lead_time": {"supplier_lead_time": 1},
    "capacity": {"capacity": 2},
    "max_stock": {"max_stock": 2},
    "pack_size": {"pack_size": 2},
    "min_order": {"min_order": 3},
    "allow_reject": {"allow_reject": True},
    "initial_stock": {"initial_stock": 3},
    "initial_promised": {"initial_promised": [1]},
    "demand_factor": {"demand_factor": [1, 0.5, 1.2]},
    "order_fee": {"costs": {"order_fee": 3}},
    "holding_per_period": {"costs": {"holding_per_period": 0.4}},
    "lost_cost": {"classes": {"lost_cost": 4}},
    "whole orders": {"last": {"sizes": [0.6, 0.4]}},
    "split_orders": {"last": {"sizes": [0.6, 0.4]}, "split_orders": True},
    "constraints": {"constraints": [{"measure": "fill_rate", "min": LEAST_FILL_RATE}]},
}
# These are drawn more often, since the special engines are made for them.
OFTEN = ["backorders", "lost sales", "supplier_lead_time", "discounted for ever"]
NAMES_OF_FEATURES = "|".join(["cycles", "lead_time", "sizes", "no class can wait", *FEATURES])


def scenario_with(classes, *features):
    customers = [
        {"name": "urgent", "lead_time": 0, "price": 30, "arrival": 0.3},
        {"name": "other", "lead_time": 1, "price": 21, "arrival": 0.45},
    ][-classes:]
    tables = {"periods": 2, "cycles": 3, "costs": {"purchase": 4, "holding": 1, "salvage": 1}}
    for feature in features:
        keys = dict(FEATURES[feature])
        tables["costs"] |= keys.pop("costs", {})
        customers[-1] |= keys.pop("last", {})
        for_all = keys.pop("classes", {})
        customers = [customer | for_all for customer in customers]
        tables |= keys
    return leadtime.Scenario(classes=customers, **tables)


@st.composite
def combinations(draw):
    features = draw(st.lists(st.sampled_from([*FEATURES, *OFTEN, *OFTEN]), min_size=2, max_size=3, unique=True))
    try:
        return scenario_with(draw(st.sampled_from([1, 2])), *features)
    except leadtime.InputError:  # such as a demand factor for infinite cycles
        assume(False)


def literally(scenario, **how):
    """The recursion's figure. An average is what the later cycles of a long run add."""
    if not scenario.is_infinite:
        return reference.optimum(scenario, **how)
    if not scenario.is_average:
        return reference.optimum(scenario, cut=(13, 8), **how)
    lengths = (14, 20) if scenario.capacity is None or "policy" not in how else (60, 66)  # a capacity settles slowly
    shorter, longer = (reference.optimum(scenario, cut=(cycles, 8), **how) for cycles in lengths)
    return (longer - shorter) / 6


def near(value, scenario):
    return pytest.approx(value, abs=0.03 if scenario.is_average else 2e-3 if scenario.is_infinite else 1e-6)


def units_asked(scenario):
    cycles = sum(scenario.demand_factor or [1] * scenario.n_cycles)
    if scenario.is_infinite and not scenario.is_average:
        cycles = 1 / (1 - scenario.discount)
    return cycles * sum(sum(row) * c.mean_size for row, c in zip(scenario.arrivals, scenario.classes, strict=True))


def with_a_price_on_losses(scenario, per_unit):
    return scenario.replace(classes=[c.to_dict() | {"lost_cost": c.lost_cost + per_unit} for c in scenario.classes])


def lagrangian(scenario, fill_rate, price):
    """No policy with this fill rate earns more. At the shadow price, the best one earns just that."""
    return literally(with_a_price_on_losses(scenario, price / units_asked(scenario))) + price * (1 - fill_rate)


def followed(scenario, policy):
    """The profit and the fill rate of the policy's own decisions."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the states that it was not solved for
        profit = literally(scenario, policy=policy)
        lost = profit - literally(with_a_price_on_losses(scenario, 1), policy=policy) if scenario.constraints else 0
    return profit, 1 - lost / units_asked(scenario)


@contextmanager
def or_a_refusal_by_name(scenario):
    try:
        yield
    except leadtime.InputError as error:
        event(f"refused: {str(error)[:60]}")
        assert re.search(NAMES_OF_FEATURES, str(error)), error
    except leadtime.Infeasible:
        event("infeasible")
        assert scenario.constraints
        prize = 1e5  # so high that the recursion loses as few units as it can
        assert lagrangian(scenario, LEAST_FILL_RATE, prize) < 0


def over_combinations(test):
    for features in (
        (1, "backorders", "supplier_lead_time", "pack_size"),
        (1, "cheap backorders", "discounted for ever", "order_fee"),
        (1, "lost sales", "supplier_lead_time", "initial_stock"),
        (1, "lost sales", "supplier_lead_time", "discounted for ever"),
    ):
        test = example(scenario_with(*features))(test)
    fewer = settings(max_examples=settings().max_examples // 4, suppress_health_check=list(HealthCheck))
    return fewer(given(combinations())(test))


@over_combinations
def test_solve_and_the_saved_policy(tmp_path, scenario):
    with or_a_refusal_by_name(scenario):
        solution = leadtime.solve(scenario)
        assert solution.certificate.ok, solution.certificate.verdict
        price = -solution.constraints[0].shadow_price if scenario.constraints else 0
        assert solution.profit == near(lagrangian(scenario, LEAST_FILL_RATE, price), scenario)
        leadtime.save_policy(solution, tmp_path / "policy")
        profit, fill_rate = followed(scenario, leadtime.load_policy(tmp_path / "policy"))
        assert solution.profit == near(profit, scenario)
        assert fill_rate >= LEAST_FILL_RATE - 1e-3


@over_combinations
def test_ration(scenario):
    scenario = scenario.replace(constraints=[])
    with or_a_refusal_by_name(scenario):
        found = leadtime.ration(scenario, method="search")
        assert found.certificate.ok, found.certificate.verdict

        @cache
        def at_level(level):
            return literally(scenario, levels={"other": [level] * scenario.n_periods})

        level = found.levels.get("other", 0)
        assert found.profit == near(at_level(level), scenario)
        assert found.profit == near(max(map(at_level, {0, max(0, level - 1), level, level + 1})), scenario)


@over_combinations
def test_frontier(scenario):
    with or_a_refusal_by_name(scenario):
        curve = leadtime.frontier(scenario, "fill_rate", time_limit=60)
        assert curve.proven, curve.verdict
        for point in curve.breakpoints[:2]:
            assert point.profit == near(lagrangian(scenario, point.value, -(point.shadow_price or 0)), scenario)


@over_combinations
def test_the_practical_rule(scenario):
    with or_a_refusal_by_name(scenario):
        rule = leadtime.practical_rule(scenario)
        profit, fill_rate = followed(scenario, rule)
        assert max(rule.profit - rule.margin, min(rule.profit + rule.margin, profit)) == near(profit, scenario)
        if rule.meets_constraints:
            assert fill_rate >= LEAST_FILL_RATE - 1e-3


PRODUCTS = [{"product": "cheap", "purchase": 4}, {"product": "dear", "purchase": 7}]


def products_of(scenario):
    return [leadtime.with_parameters(scenario, {"purchase": row["purchase"]}) for row in PRODUCTS]


def is_proven_or_brackets(found, optimum):
    """Whether the plan is proven. Only reorder rules may leave a gap, and that must hold the optimum."""
    assert not found.failed
    if not found.certificate.ok:
        assert found.has_reorder_rules, found.certificate.verdict
        assert -math.inf < found.bounds.lower - 1e-4 <= optimum <= found.bounds.upper + 1e-4 < math.inf
    return found.certificate.ok


@over_combinations
def test_plan(scenario):
    with or_a_refusal_by_name(scenario):
        found = leadtime.plan(scenario, PRODUCTS, workers=1)
        optima = [leadtime.solve(own).profit if own.constraints else literally(own) for own in products_of(scenario)]
        if is_proven_or_brackets(found, sum(optima)):
            assert [line.profit for line in found.lines] == [near(best, scenario) for best in optima]


@over_combinations
def test_plan_under_a_budget(scenario):
    scenario, budget = scenario.replace(constraints=[]), 14
    if scenario.is_average:
        with pytest.raises(leadtime.InputError, match="average|capacity"):
            leadtime.plan(scenario, PRODUCTS, budget=budget, workers=1, method="dp")
        return
    with or_a_refusal_by_name(scenario):
        menus = []
        for product in products_of(scenario):
            spends = {q: q * product.costs.purchase + product.costs.order_fee * (q > 0) for q in range(4)}
            menus.append([(spend, literally(product, first=q)) for q, spend in spends.items() if spend <= budget])
        within = [a[1] + b[1] for a, b in itertools.product(*menus) if a[0] + b[0] <= budget]
        if not math.isfinite(max(within)):  # the promises need more than the budget
            with pytest.raises(leadtime.ConstraintsConflict, match="budget"):
                leadtime.plan(scenario, PRODUCTS, budget=budget, workers=1)
            return
        found = leadtime.plan(scenario, PRODUCTS, budget=budget, workers=1)
        assert found.spend <= budget
        if is_proven_or_brackets(found, max(within)):
            assert found.profit == near(max(within), scenario)
