"""A budget, shared constraints and an analyst's links, against brute force and one large LP."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp
from support import CASES, EXAMPLES, EXPECTED, shop

import leadtime
from lpmodels.pyomo_compile import compile_model

PRODUCTS = CASES / "catalogue/products.csv"
THREE = [
    {"product": "a", "purchase": 71, "pallets": 1},
    {"product": "b", "purchase": 33, "short.price": 60, "short.arrival": 0.6, "stock": 1, "pallets": 0.2},
    {"product": "c", "purchase": 87, "short.price": 190, "short.arrival": 0.2, "promised": 1, "pallets": 3},
]
FILL_RATE = {"measure": "fill_rate", "class": "short", "min": 0.95}


def scenarios_of(common, rows=THREE):
    return [product.scenario for product in leadtime.read_catalogue(common, rows).products]


@pytest.mark.slow
def test_the_reference_cases(cli):
    command, expected = ["plan", CASES / "catalogue/shop.toml", "--products", PRODUCTS], EXPECTED["catalogue/shop"]
    free, within = cli.json(*command), cli.json(*command, "--budget", 3000)
    shared = cli.json("plan", CASES / "catalogue/shop-fill-rate.toml", "--products", PRODUCTS)
    assert (free["profit"], free["spend"]) == pytest.approx((expected["profit"], expected["spend"]), rel=1e-9)
    assert within["profit"] == pytest.approx(expected["with_budget_3000"], rel=1e-9)
    assert within["spend"] <= 3000
    assert shared["profit"] == pytest.approx(EXPECTED["catalogue/shop-fill-rate"]["profit"], rel=1e-9)
    assert shared["shared"][0]["value"] == pytest.approx(0.98)
    assert all(found["certificate"]["ok"] for found in (free, within, shared))


def best_by_brute_force(scenarios, budget):
    """For one cycle, where the only order is the first."""
    menus = []
    for scenario in scenarios:
        costs, menu = scenario.costs, []
        for order in range(9):
            profit = reference.optimum(scenario, extra=lambda q, order=order: -1e9 * (q != order))
            if profit > -1e8:
                menu.append((costs.purchase * order + costs.order_fee * (order > 0), profit))
        menus.append(menu)
    totals = (np.sum(choice, axis=0) for choice in itertools.product(*menus))
    return max(profit for spend, profit in totals if spend <= budget)


@pytest.mark.slow
@settings(max_examples=15)
@given(st.integers(250, 700), st.sampled_from([{}, {"order_fee": 12}, {"pack_size": 2}, {"capacity": 2}]))
def test_a_budget_gets_the_best_whole_orders(budget, rules):
    common = leadtime.with_parameters(shop(periods=3), rules)
    found = leadtime.plan(common, THREE, budget=budget, workers=1)
    assert found.profit == pytest.approx(best_by_brute_force(scenarios_of(common), budget))
    assert found.spend <= budget
    assert found.certificate.ok


@pytest.mark.parametrize("horizon", [{"cycles": 3}, {"cycles": "infinite", "discount": 0.9}])
def test_a_budget_caps_only_the_first_orders(horizon):
    common, budget = shop(periods=3, **horizon), 260
    menus = [
        [((stock - own.stock_before_ordering) * own.costs.purchase, profit) for stock, profit in by_order.items()]
        for own in scenarios_of(common)
        for by_order in [leadtime.profit_by_order(leadtime.solve(own, "dp"))]
    ]
    totals = [np.sum(choice, axis=0) for choice in itertools.product(*menus)]
    found = leadtime.plan(common, THREE, budget=budget, method="dp")
    assert found.profit == pytest.approx(max(profit for spend, profit in totals if spend <= budget))
    assert found.profit < leadtime.plan(common, THREE, method="dp").profit
    assert found.certificate.ok


def single_lp(scenarios, link):
    """Every product's occupancy LP as a block of one model. ``link`` makes a constraint from the blocks."""

    model, blocks = pyo.ConcreteModel(), [leadtime.build(scenario) for scenario in scenarios]
    objectives = [next(block.component_data_objects(pyo.Objective)) for block in blocks]
    for number, (block, objective) in enumerate(zip(blocks, objectives, strict=True)):
        objective.deactivate()
        model.add_component(f"product_{number}", block)
    model.profit = pyo.Objective(expr=sum(objective.expr for objective in objectives), sense=pyo.maximize)
    model.link = pyo.Constraint(expr=link(blocks))
    lp = compile_model(model, [])
    bounds = Bounds([-np.inf if variable.lb is None else variable.lb for variable in lp.columns])
    return lp.constant - milp(-lp.gain, constraints=LinearConstraint(lp.matrix, lp.lower, lp.upper), bounds=bounds).fun


@pytest.mark.parametrize("rules", [{}, {"cycles": 2, "capacity": 3}])
def test_a_shared_rate_is_the_single_lp(rules):
    common = shop(periods=3, **rules)
    scenarios, found = scenarios_of(common), leadtime.plan(common.replace(shared=[FILL_RATE]), THREE)
    asked = np.array([0.35, 0.6, 0.2])

    def link(blocks):
        return (
            sum(
                share * block.expected["fill_rate", "short"]
                for share, block in zip(asked / asked.sum(), blocks, strict=True)
            )
            >= 0.95
        )

    assert found.profit == pytest.approx(single_lp(scenarios, link))
    assert found.shared[0].value == pytest.approx(0.95)
    assert found.certificate.ok
    assert sum(len(line.policies) > 1 for line in found.lines) <= 1


def test_a_weighted_amount_is_the_single_lp():
    common, limit = shop(periods=4), {"measure": "leftover", "weight": "pallets", "max": 0.5}
    found = leadtime.plan(common.replace(shared=[limit]), THREE)

    def link(blocks):
        return sum(row["pallets"] * block.expected["leftover"] for row, block in zip(THREE, blocks, strict=True)) <= 0.5

    assert found.profit == pytest.approx(single_lp(scenarios_of(common), link))
    assert sum(row["pallets"] * line.leftover for row, line in zip(THREE, found.lines, strict=True)) == pytest.approx(
        0.5
    )


@pytest.mark.parametrize(
    "horizon", [{}, {"cycles": 2}, {"cycles": "infinite"}, {"cycles": "infinite", "discount": 0.9}]
)
@pytest.mark.parametrize(
    "limit", [FILL_RATE | {"min": 0.99}, FILL_RATE | {"min": 1}, {"measure": "leftover", "max": 0.2}]
)
def test_for_one_product_a_shared_constraint_is_its_own(horizon, limit):
    common = shop(periods=3, **horizon)
    found = leadtime.plan(common.replace(shared=[limit]), [{"product": "p"}], method="dp")
    assert found.profit == pytest.approx(leadtime.solve(common.replace(constraints=[limit])).profit)
    assert found.certificate.ok


def test_the_shadow_price_is_the_slope():
    def plan_at(least):
        return leadtime.plan(shop(shared=[FILL_RATE | {"min": least}]), THREE)

    slope = (plan_at(0.95001).profit - plan_at(0.95).profit) / 1e-5
    assert plan_at(0.95).shared[0].shadow_price == pytest.approx(slope, rel=1e-4)
    assert slope < 0


@pytest.mark.slow
def test_both_limits_give_whole_orders_and_a_gap():
    common = leadtime.load(CASES / "catalogue/shop-fill-rate.toml")
    found = leadtime.plan(common, PRODUCTS, budget=8700)
    assert found.spend <= 8700
    assert found.shared[0].value >= 0.98 - 1e-9
    assert all(len({policy.order for policy in line.policies}) == 1 for line in found.lines)
    assert found.bounds.lower == pytest.approx(found.profit)
    assert found.profit < found.bounds.upper < leadtime.plan(common, PRODUCTS).profit
    assert found.bounds.gap < 1e-3
    assert found.certificate.verdict.startswith("BOUNDED")


def test_a_conflict_names_only_its_members():
    common = shop(shared=[FILL_RATE, {"measure": "leftover", "max": 100}])
    with pytest.raises(leadtime.Infeasible) as raised:
        leadtime.plan(common, THREE, budget=150)
    assert "budget <= 150" in str(raised.value)
    assert "fill_rate" in str(raised.value)
    assert "leftover" not in str(raised.value)


def test_a_budget_must_pay_for_the_promises():
    assert leadtime.plan(shop(), THREE, budget=87).orders == {"a": 0, "b": 0, "c": 1}
    with pytest.raises(leadtime.Infeasible, match="budget"):
        leadtime.plan(shop(), THREE, budget=86.99)


def test_a_budget_a_cent_short_is_kept():
    rows = [{"product": at, "purchase": 1e5 + 7919.13 * at, "short.price": 4e5, "long.price": 3e5} for at in range(6)]
    budget = leadtime.plan(shop(periods=3), rows).spend - 0.01
    assert leadtime.plan(shop(periods=3), rows, budget=budget).spend <= budget


def test_a_rate_of_one_that_one_product_cannot_reach_is_a_conflict():
    with pytest.raises(leadtime.Infeasible, match="product 'a'"):
        leadtime.plan(shop(shared=[FILL_RATE | {"min": 1}]), [{"product": "a", "capacity": 1}, {"product": "b"}])


def test_a_product_must_have_the_cycle_that_a_shared_constraint_names():
    common = shop(periods=3, cycles=2, shared=[FILL_RATE | {"cycle": 2}])
    found = leadtime.plan(common, [{"product": "a", "cycles": 1}, {"product": "b"}])
    assert list(found.orders) == ["b"]
    assert "singles out cycle 2" in found.failed["a"]


def test_a_budget_is_not_spent_on_the_products_that_came_first():
    with pytest.raises(leadtime.SolverFailure, match="raise --time-limit"):
        leadtime.plan(shop(), [{"product": "a"}, {"product": "b", "cycles": 2}], budget=300, time_limit=1e-9)


def test_a_minimum_spend_is_met_or_refused():
    def with_a_minimum(common):
        model = leadtime.build_catalogue(leadtime.read_catalogue(common, [{"product": "a"}]))
        model.least = pyo.Constraint(expr=model.expected["a", "spend"] >= 490)
        return leadtime.plan(model)

    assert with_a_minimum(shop()).profit == pytest.approx(leadtime.solve(shop(), order_up_to=7).profit)
    with pytest.raises(leadtime.InputError, match="a minimum on the spend of 'a'"):
        with_a_minimum(shop(capacity=50))


def test_profit_rises_with_the_budget():
    profits = leadtime.profit_by_budget(shop(), [0, 100, 300, 1e6], THREE)
    assert list(profits) == [100, 300, 1e6]
    assert profits[100] < profits[300] < profits[1e6] == pytest.approx(leadtime.plan(shop(), THREE).profit)


@pytest.mark.parametrize(
    ("rules", "budget", "message"),
    [
        ({}, -1, "budget: -1 is not"),
        ({}, float("nan"), "budget: nan is not"),
        ({"cycles": "infinite", "capacity": 9}, 100, "long-run average"),
        ({"cycles": "infinite", "discount": 0.9, "capacity": 9, "shared": [FILL_RATE]}, 100, "finite number of cycles"),
        ({"shared": [FILL_RATE | {"weight": "palets"}]}, None, "did you mean 'pallets'"),
    ],
)
def test_what_cannot_be_planned_is_refused(rules, budget, message):
    with pytest.raises(leadtime.InputError, match=message):
        leadtime.plan(shop(**rules), THREE, budget=budget)


@pytest.fixture
def model():
    return leadtime.build_catalogue(leadtime.read_catalogue(shop(), THREE))


def test_a_link_in_pyomo_equals_the_shared_constraint(model):
    model.shelf = pyo.Constraint(
        expr=sum(row["pallets"] * model.expected[row["product"], "leftover"] for row in THREE) <= 1
    )
    shared = leadtime.plan(shop(shared=[{"measure": "leftover", "weight": "pallets", "max": 1}]), THREE)
    found = leadtime.plan(model)
    assert (found.profit, found.shared[0].shadow_price) == pytest.approx((shared.profit, shared.shared[0].shadow_price))
    assert found.certificate.ok


def test_links_may_have_variables_of_their_own(model):
    model.least = pyo.Var(bounds=(0.97, 1))
    model.fair = pyo.Constraint(model.products, rule=lambda m, name: m.expected[name, "fill_rate[short]"] >= m.least)
    alone = [
        leadtime.solve(own.replace(constraints=[FILL_RATE | {"min": 0.97}])).profit for own in scenarios_of(shop())
    ]
    found = leadtime.plan(model)
    assert (found.profit, found.variables["least"]) == pytest.approx((sum(alone), 0.97))


@pytest.mark.slow
def test_a_link_for_every_product():
    common = leadtime.load(EXAMPLES / "shop.toml")
    model = leadtime.build_catalogue(leadtime.read_catalogue(common, PRODUCTS))
    model.each = pyo.Constraint(model.products, rule=lambda m, name: m.expected[name, "fill_rate[short]"] >= 0.97)
    found = leadtime.plan(model)
    assert found.profit == pytest.approx(
        leadtime.plan(common.replace(constraints=[FILL_RATE | {"min": 0.97}]), PRODUCTS).profit
    )
    assert found.certificate.ok


def test_edits_that_would_be_ignored_are_refused(model):
    def edited(edit):
        clone = model.clone()
        edit(clone)
        with pytest.raises(leadtime.InputError) as raised:
            leadtime.plan(clone)
        return str(raised.value)

    def with_a_binary(clone):
        clone.on = pyo.Var(domain=pyo.Binary)
        clone.row = pyo.Constraint(expr=clone.expected["a", "spend"] <= 500 * clone.on)

    assert "bound it by a Constraint" in edited(lambda clone: clone.expected["a", "leftover"].setub(1))
    assert "objective" in edited(lambda clone: clone.profit.set_value(clone.expected["a", "profit"]))
    assert "integer" in edited(with_a_binary)
    assert "a rate of 1" in edited(
        lambda clone: clone.add_component("sure", pyo.Constraint(expr=clone.expected["a", "fill_rate"] >= 1))
    )
