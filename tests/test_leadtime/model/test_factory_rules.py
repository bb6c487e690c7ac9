"""Overtime, breakdowns and late delivery, beside the other rules, in every engine and study that takes them."""

import itertools

import numpy as np
import pytest
import reference
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import (
    case,
    example_dynamics,
    few_paths,
    only,
    paying,
    rough_tuning,
    scenarios,
    stall,
    volume,
    with_backorders,
)

import leadtime
from validation import Status


@st.composite
def factories(draw, breakdowns=True):
    def pick(*options):
        return draw(st.sampled_from(options))

    scenario = draw(with_backorders() if breakdowns and pick(False, False, True) else scenarios())
    keys = {"capacity": pick(1, 2, 0, 3, [2, 0, 3][: scenario.cycles]), "overtime_capacity": pick(1, 2, 0)}
    if breakdowns:
        keys |= {"breakdown_chance": pick(0.3, 0, 1), "breakdown_capacity": pick(0, 1, 2)}
        keys["late"] = pick(None, 12, 0, 300)
    if not scenario.has_backorders:
        keys |= {"pack_size": pick(1, 1, 2), "min_order": pick(0, 0, 3), "supplier_lead_time": pick(0, 0, 1)}
        keys |= {"max_stock": pick(None, None, 3), "order_fee": pick(0, 9)}
    return leadtime.with_parameters(scenario, keys | {"overtime": pick(15, 0, 200)})


@pytest.mark.parametrize("engine", ["stored", "swept"])
@given(factories())
def test_against_the_literal_recursion(engine, scenario):
    with only(engine):
        solution = leadtime.solve(scenario, "dp")
    assert solution.certificate.status is Status.PROVEN
    assert solution.profit == pytest.approx(reference.optimum(scenario), abs=1e-7)


@pytest.mark.slow
@given(factories())
def test_the_independent_checks_agree(scenario):
    solution = leadtime.solve(scenario, "dp")
    (run,) = leadtime.simulate(solution, paths=1_500, confidence=1 - 1e-6)
    assert run.confirms or np.ptp(run.profits) == 0
    assume(scenario.n_periods * scenario.cycles <= 4)
    exactly = leadtime.solve_exactly(scenario, "dp")
    assert exactly.certificate.ok
    assert float(exactly.exact_profit) == pytest.approx(solution.profit, abs=1e-7)


@pytest.mark.slow
@given(factories())
def test_the_swept_bound_holds_however_low_the_hold_limit(scenario):
    with only("swept"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("leadtime.engines.swept.sizing._hold_limit", lambda *_: 0)
        patch.setattr("leadtime.engines.swept.widening._MOST_FOR_STOCK", 0)
        certificate = leadtime.solve(scenario, "dp").certificate
    assume(certificate.status is not Status.PROVEN_IN_RANGE)
    assert certificate.bound >= reference.optimum(scenario) - 1e-7


@pytest.mark.slow
@settings(max_examples=25)
@given(factories(breakdowns=False))
def test_the_bounds_take_overtime(scenario):
    with few_paths(), rough_tuning():
        solution = leadtime.solve(scenario, "bounds")
    assert solution.bounds.lower - 1e-7 <= reference.optimum(scenario) <= solution.bounds.upper + 1e-7
    assert leadtime.simulate(solution, 2_000, confidence=0.999999)[0].profit.high >= solution.bounds.lower - 1e-7


def strained(**changes):
    keys = {"capacity": 2, "overtime_capacity": 2, "overtime": 15, "breakdown_chance": 0.25, "breakdown_capacity": 1}
    return leadtime.with_parameters(volume(2.4, cycles=2), keys | changes)


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [None, paying(lambda quantity: -9.0 * (quantity > 2))])
@pytest.mark.parametrize("horizon", [{}, {"late": 5, "cycles": 3}, {"cycles": "infinite", "max_stock": 6}])
@pytest.mark.parametrize("limit", [{"measure": "fill_rate", "min": 0.95}, {"measure": "purchase_spend", "max": 150}])
def test_the_engines_agree_under_constraints_and_own_dynamics(dynamics, horizon, limit):
    scenario = strained(**horizon).replace(constraints=[limit])
    with only("stored"):
        stored = leadtime.solve(scenario, "dp", dynamics=dynamics)
    with only("swept"):
        swept = leadtime.solve(scenario, "dp", dynamics=dynamics)
    assert swept.certificate.ok
    assert swept.profit == pytest.approx(stored.profit, rel=1e-6)
    assert leadtime.simulate(swept, 1_000, confidence=0.99999)[0].confirms


def test_the_spend_counts_overtime_and_only_what_is_sent():
    solution = leadtime.solve(strained(cycles=1, **{"wait1.arrival": 0, "wait2.arrival": 0}), order_up_to=4)
    assert solution.measure("purchase_spend") == pytest.approx(0.75 * (4 * 70 + 2 * 15) + 0.25 * (3 * 70 + 2 * 15))


@pytest.mark.parametrize("engine", ["stored", "swept"])
def test_late_units_count_the_charges_and_are_not_spent(tmp_path, engine):
    scenario = strained(late=5, cycles=3, capacity=1, overtime=30, allow_reject=False)
    with only(engine):
        free = leadtime.solve(scenario, "dp")
        limit = [{"measure": "late_units", "max": round(free.measure("late_units") / 2, 3)}]
        limited = leadtime.solve(scenario.replace(constraints=limit), "dp")
    dearer, free_units = (
        leadtime.with_parameters(scenario, change)
        for change in ({"late": 6}, {"purchase": 0, "overtime": 0, "salvage": -1})
    )
    assert free.measure("late_units") > 0.1
    assert free.profit - reference.optimum(dearer, policy=free) == pytest.approx(free.measure("late_units"))
    assert leadtime.solve(free_units.replace(capacity=0, overtime_capacity=0)).measure(
        "purchase_spend"
    ) == pytest.approx(0, abs=1e-9)
    assert limited.certificate.ok
    assert limited.measure("late_units") == pytest.approx(limit[0]["max"])
    assert float(leadtime.solve_exactly(scenario.replace(constraints=limit, periods=2)).exact_profit) == pytest.approx(
        leadtime.solve(scenario.replace(constraints=limit, periods=2)).profit
    )
    leadtime.save_policy(limited, tmp_path / "policy")
    assert reference.optimum(scenario, policy=leadtime.load_policy(tmp_path / "policy")) == pytest.approx(
        limited.profit
    )


def late_for_ever(*classes, **keys):
    scenario = stall((70, 5, 0, 0), (1, 100, 0.5, {}), *classes, periods=2, cycles="infinite", capacity=1)
    return leadtime.with_parameters(scenario, {"late": 60}).replace(**keys)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["stored", "swept"])
@pytest.mark.parametrize("keys", [{}, {"allow_reject": True, "initial_promised": 4}, {"supplier_lead_time": 1}])
def test_late_delivery_over_infinite_cycles(tmp_path, engine, keys):
    scenario = late_for_ever(discount=0.3, **keys)
    with only(engine):
        solution = leadtime.solve(scenario, "dp")
    assert solution.certificate.status is Status.PROVEN_IN_RANGE
    assert solution.measure("late_units") > 0.01
    assert solution.profit == pytest.approx(reference.optimum(scenario, cut=(14, 4)), abs=1e-3)
    leadtime.save_policy(solution, tmp_path / "policy")
    behind = {"stock": 0, "promised": 3} | ({"on_order": 1} if scenario.supplier_lead_time else {})
    # A unit that arrives a cycle later saves too little of the discounted charges to pay for itself.
    expected = {0 if scenario.supplier_lead_time else 1: 1.0}
    assert leadtime.load_policy(tmp_path / "policy").orders(**behind) == solution.orders(**behind) == expected


@pytest.mark.slow
def test_a_floor_that_asks_for_more_than_a_breakdown_sends():
    keys = {"discount": 0.3, "breakdown_chance": 0.2, "breakdown_capacity": 0}
    scenario = late_for_ever(("any", 100, 0.3, {"waiting_cost": 3}), **keys).replace(capacity=3)
    with only("swept"):
        swept = leadtime.solve(scenario, "dp")
    with only("stored"):
        assert swept.profit == pytest.approx(leadtime.solve(scenario, "dp").profit)
    assert swept.certificate.ok


def test_late_units_that_pile_up_for_ever_are_refused():
    with pytest.raises(leadtime.InputError, match="capacity: it lets 1 units a cycle through"):
        leadtime.solve(late_for_ever())


def test_a_users_deliveries_follow_a_breakdown():
    scenario = strained(**{"wait1.lead_time": 0, "wait2.lead_time": 0})
    solution = leadtime.solve(scenario, dynamics=example_dynamics("random_yield.py"))
    assert solution.certificate.ok
    assert leadtime.simulate(solution, 4_000, confidence=0.9999)[0].confirms


@pytest.mark.slow
@pytest.mark.parametrize(("engine", "late"), [("stored", None), ("swept", None), ("stored", 5), ("swept", 5)])
@pytest.mark.usefixtures("few_cards")
def test_the_commands(cli, engine, late):
    leadtime.save(scenario := strained(late=late), "s.toml")
    optimum = reference.optimum(scenario)
    with only(engine):
        found = cli.json("solve", "s.toml", "--save", "s.policy")
        assert found["profit"] == pytest.approx(optimum)
        assert cli.json("ration", "s.toml", "--method", "search")["profit"] <= optimum + 1e-9
        assert cli.json("compare", "s.toml")["policies"][0]["profit"] == pytest.approx(optimum)
        assert all(plan["loss"] > -1e-7 for plan in cli.json("robustness", "s.toml")["plans"])
        assert cli.json("frontier", "s.toml", "--measure", "leftover")["proven"]
        rule = leadtime.practical_rule(scenario)
    assert rule.profit == pytest.approx(reference.optimum(scenario, policy=rule))
    assert reference.optimum(scenario, policy=leadtime.load_policy("s.policy")) == pytest.approx(optimum)
    cli("solve", "s.toml", "--table", "table.csv", "--no-rule")
    assert cli.json("check", "s.toml", "table.csv")["optimal"]
    cli("report", "s.toml", "--out", "report.html")
    leadtime.export(scenario, "s.prism")
    assert leadtime.solve_model(leadtime.build(scenario)).profit == pytest.approx(optimum)


@pytest.mark.slow
def test_a_budget_holds_whether_or_not_the_factory_breaks_down():
    def cost(order):
        return max(70 * order + 15 * max(0, order - 2), 70 * min(order, 3) + 15 * max(0, min(order, 3) - 1))

    prices = {"a": 100, "b": 400}
    products = [{"product": name, "wait0.price": price} for name, price in prices.items()]
    by_order = [
        [reference.optimum(strained(**{"wait0.price": price}), first=order) for order in range(5)]
        for price in prices.values()
    ]
    affordable = [pair for pair in itertools.product(range(5), repeat=2) if sum(map(cost, pair)) <= 290]
    plan = leadtime.plan(strained(), products, budget=290, workers=1)
    assert plan.profit == pytest.approx(max(by_order[0][a] + by_order[1][b] for a, b in affordable))
    assert plan.spend == pytest.approx(sum(map(cost, plan.orders.values())))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"capacity": None}, "overtime_capacity: needs a capacity"),
        ({"breakdown_capacity": None}, "breakdown_capacity: missing"),
        ({"breakdown_chance": 20}, "breakdown_chance"),
        ({"initial_promised": 4}, "the capacity in a breakdown allows no more"),
        ({"late": 0, "cycles": "infinite"}, "late: must be above 0 over infinite cycles"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(leadtime.InputError, match=message):
        strained(**changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "profit"), [("overtime", 9455.210542), ("breakdowns", 8728.243661), ("all-three", 8992.138145)]
)
def test_a_quarter_at_thirty_orders_a_week(name, profit):
    solution = leadtime.solve(case(f"quarter-30-{name}"))
    assert solution.certificate.status is Status.PROVEN
    assert solution.profit == pytest.approx(profit, abs=1e-5)
