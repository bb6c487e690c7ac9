"""Reorder rules for goods that keep, against the engines' optima and a literal shop."""

import itertools
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import ROOT, case, rows_of

import leadtime
from dp.deadline import Deadline
from leadtime.catalogue import planning
from leadtime.catalogue.keeping import item as events
from leadtime.catalogue.keeping import positions
from leadtime.catalogue.keeping.item import ReorderRule, of_classes
from leadtime.catalogue.keeping.simulation import Run, follow, shop_of

FAULTS = ROOT / "tests/data/faults/plans"
OF_ORDERS = ["--time", "placed", "--class", "service", "--product", "product", "--quantity", "quantity"]
OF_ORDERS += ["--cycle", "7d", "--lead-times", "now=0"]
ONE = [{"product": "p"}]


@pytest.fixture(autouse=True)
def _always_by_rules(monkeypatch, request):
    if "small_enough" not in request.node.name:
        monkeypatch.setattr(planning, "_FEW_PRODUCTS", 0)


def keeping(*classes, holding=0.3, fee=0, **rules):
    """Each class is a lead time and its other keys."""
    listed = [
        {"name": f"c{at}", "lead_time": lead_time, "price": 10, "waiting_cost": 2 * (lead_time == "any")} | keys
        for at, (lead_time, keys) in enumerate(classes)
    ]
    costs = {"purchase": 6, "holding": holding, "salvage": 0, "order_fee": fee}
    return leadtime.Scenario(**{"cycles": "infinite", "costs": costs, "classes": listed} | rules)


@st.composite
def tiny(draw, lead_times, most_classes=2):
    chosen = draw(st.lists(st.sampled_from(lead_times), min_size=1, max_size=most_classes, unique=True))
    sizes = st.sampled_from([[1.0], [0.6, 0.4], [0.8, 0, 0.2], [0, 1.0]])
    classes = []
    for lead_time in chosen:
        keys = {"arrival": draw(st.sampled_from([0.1, 0.33])), "sizes": draw(sizes), "price": draw(st.integers(7, 20))}
        classes.append((lead_time, keys | ({"waiting_cost": draw(st.sampled_from([1, 4]))} if lead_time else {})))
    delay = draw(st.integers(0, 2))
    return keeping(
        *classes,
        periods=draw(st.integers(1, 2)),
        holding=draw(st.sampled_from([0.3, 1.5])),
        fee=draw(st.sampled_from([0, 0, 3])),
        discount=draw(st.sampled_from([1, 0.9])),
        supplier_lead_time=delay,
        pack_size=draw(st.sampled_from([1, 1, 2, 3])),
        min_order=draw(st.sampled_from([0, 0, 4])),
        split_orders=most_classes == 1 or draw(st.booleans()),
        initial_stock=draw(st.sampled_from([0, 1, 7])),
        initial_on_order=[0, 2] if delay == 2 and draw(st.booleans()) else [],
    )


@settings(max_examples=25)
@given(tiny(["any", 0, 1], most_classes=1))
def test_where_the_position_is_exact_the_plan_is_the_proven_optimum(scenario):
    if not scenario.has_backorders:
        scenario = scenario.replace(supplier_lead_time=0, initial_on_order=[])
    found, best = leadtime.plan(scenario, ONE, workers=1), leadtime.solve(scenario, "dp")
    assert found.certificate.ok
    assert found.profit == pytest.approx(best.profit, abs=1e-6)


@pytest.mark.slow
@settings(max_examples=25)
@given(tiny([0, 1, 2, "any"]))
@example(keeping((0, {"arrival": 0.5}), (2, {"arrival": 0.4}), periods=2, discount=0.9, initial_promised=[0, 3]))
def test_the_bounds_hold_the_optimum(scenario):
    scenario = scenario.replace(max_stock=None if scenario.has_backorders else 10)
    found, best = leadtime.plan(scenario, ONE, workers=1), leadtime.solve(scenario, "dp")
    assert best.certificate.ok
    assert found.bounds.lower - 1e-6 <= best.profit <= found.bounds.upper + 1e-6
    assert np.isfinite(found.bounds.gap) or not found.bounds.upper


def literal_shop(scenario, rule, cycles):
    """The units lost, promised and left, and the orders placed. It tries every answer against the definition."""
    delay, stock, backlog, due, arriving = scenario.supplier_lead_time, scenario.initial_stock, 0, {}, {}
    lost = promised = left = placed = 0

    def spare_from(start):
        by_start = [
            sum(arriving.get(now + j, 0) - due.get(now + j, 0) for j in range(1, k + 1)) for k in range(delay + 1)
        ]
        return min((stock + units for units in by_start[start:]), default=10**9)

    for now, orders in enumerate(cycles):
        position = stock + sum(arriving.values()) - sum(due.values()) - backlog
        wanted = rule.target - position if position <= rule.reorder_point else 0
        allowed = (q for q in itertools.count(scenario.smallest_order, scenario.pack_size))
        needed = max(wanted, -(position + backlog))
        if needed > 0:
            arriving[now + delay], placed = next(q for q in allowed if q >= needed), placed + 1
        stock += arriving.pop(now, 0) - due.pop(now, 0)
        delivered = min(backlog, spare_from(0))
        stock, backlog = stock - delivered, backlog - delivered
        for customer, size in orders:
            lead_time = scenario.classes[customer].lead_time
            for units in [1] * size if scenario.split_orders else [size]:
                starts = [0] if lead_time == "any" else range(lead_time + 1)
                start = next((j for j in starts if spare_from(j) - units >= (rule.keep_back * (j != lead_time))), None)
                if start == 0:
                    stock -= units
                elif start is not None:
                    due[now + start], promised = due.get(now + start, 0) + units, promised + units
                elif lead_time == "any":
                    backlog, promised = backlog + units, promised + units
                else:
                    lost += units
        left += stock
    return lost, promised, left, placed


@settings(max_examples=40)
@given(
    tiny([0, 1, 3, "any"], most_classes=3),
    st.integers(-1, 8),
    st.integers(1, 4),
    st.integers(0, 3),
    st.randoms(use_true_random=True),
)
def test_the_simulation_follows_the_rule(scenario, reorder_point, batch, keep_back, random):
    scenario, rule = scenario.replace(initial_on_order=[]), ReorderRule(reorder_point, reorder_point + batch, keep_back)
    classes = len(scenario.classes)
    cycles = [
        [(random.randrange(classes), random.randint(1, 5)) for _ in range(random.randint(0, 3))] for _ in range(70)
    ]
    customer, size = np.array([order for orders in cycles for order in orders] + [(0, 1)]).T.copy()
    first = np.cumsum([0, *map(len, cycles)])
    run = Run(first, customer, size, np.ones(70), np.zeros(70, dtype=np.int64), np.arange(70) == 0)
    shop = shop_of(leadtime.read_catalogue(scenario, ONE).products[0].kept)._replace(splits=scenario.split_orders)
    counts = follow(shop, [rule], run)[:, 0]
    by_class = [of_classes(counts, event).sum() for event in (events.LOST, events.PROMISED)]
    assert (*by_class, counts[events.LEFT], counts[events.PLACED]) == literal_shop(scenario, rule, cycles)


def test_zheng_and_federgruen():
    found = leadtime.plan(case("backorders-zheng-federgruen"), ONE)
    assert (found.lines[0].reorder_point, found.lines[0].target) == (6, 40)
    assert (found.profit, found.certificate.ok) == (pytest.approx(-35.021555), True)


def test_a_band_that_is_too_narrow_is_never_proven(monkeypatch):
    monkeypatch.setattr(positions, "_SLACK", 0.02)
    found = leadtime.plan(case("backorders-zheng-federgruen"), ONE)
    assert not found.certificate.ok
    assert found.bounds.lower < -35.021555 < found.bounds.upper


def test_a_wide_band_is_solved_exactly_too():
    scenario = keeping(("any", {"rate": 40}), holding=0.01, fee=60, supplier_lead_time=2, pack_size=2)
    found = leadtime.plan(scenario, ONE)
    assert found.lines[0].target > 600
    assert (found.profit, found.certificate.ok) == (pytest.approx(leadtime.solve(scenario, "dp").profit), True)


@pytest.mark.parametrize(("delay", "optimum"), [(1, 4.04), (4, 4.73)])
def test_zipkins_cases_get_a_cap_and_come_near(delay, optimum):
    found = leadtime.plan(case("lost-sales-zipkin").replace(supplier_lead_time=delay), ONE)
    assert -found.profit == pytest.approx(optimum, rel=0.02)
    assert found.bounds.lower < -optimum < found.bounds.upper
    assert found.orders["p"] == found.lines[0].cap


def test_a_lead_time_of_sixty_cycles_and_a_backlog():
    scenario = keeping(("any", {"rate": 3}))
    rows = [{"product": "p", "supplier_lead_time": 60, "stock": 2, "promised": 30, "on order": [0] * 59 + [100]}]
    found = leadtime.plan(scenario, rows)
    line = found.lines[0]
    assert found.certificate.ok
    assert line.target == 198  # the 2 / 2.3 quantile of a Poisson total of 183
    assert (line.order, line.promised, line.on_order) == (198 - (2 + 100 - 30), 30, 100)


def test_a_product_without_demand_keeps_its_promises():
    scenario = keeping((0, {"rate": 0}), (1, {"rate": 0}), pack_size=4, initial_promised=[3])
    found = leadtime.plan(scenario, ONE)
    assert (found.orders, found.profit, found.certificate.ok) == ({"p": 4}, pytest.approx(-0.3), True)


SPARES = [{"product": name, "purchase": cost, "c0.rate": rate} for name, cost, rate in (("a", 2, 3), ("b", 9, 1))]
AT_ONCE = {"measure": "immediate_rate", "min": 0.97}


@pytest.mark.parametrize("discount", [1, 0.95])
def test_with_backorders_a_shared_constraint_is_proven(discount):
    scenario = keeping(("any", {"rate": 1}), supplier_lead_time=1, discount=discount, initial_stock=6, shared=[AT_ONCE])
    found, by_engines = (leadtime.plan(scenario, SPARES, method=method) for method in ("auto", "dp"))
    assert found.certificate.ok
    assert (found.profit, found.shared[0].value) == pytest.approx((by_engines.profit, 0.97))
    definite = leadtime.plan(scenario, SPARES, deterministic=True)
    assert [len(line.policies) for line in definite.lines] == [1, 1]
    assert definite.shared[0].value >= 0.97
    assert definite.profit <= found.profit == pytest.approx(definite.bounds.upper)


def test_with_backorders_and_a_discount_a_budget_is_proven():
    scenario = keeping(("any", {"rate": 1}), supplier_lead_time=2, discount=0.98, fee=1, pack_size=2)
    found, by_engines = (leadtime.plan(scenario, SPARES, budget=40, method=method) for method in ("auto", "dp"))
    assert found.certificate.ok
    assert (found.profit, found.orders) == (pytest.approx(by_engines.profit), by_engines.orders)
    assert found.spend <= 40 < leadtime.plan(scenario, SPARES).spend


SHOP = [
    {"product": f"p{at}", "c0.rate": 1 + at, "c1.rate": 4 - at, "supplier_lead_time": at, "pack_size": 1 + 2 * at}
    for at in range(4)
]
URGENT = {"measure": "fill_rate", "class": "c0", "min": 0.995}


@pytest.mark.slow
@pytest.mark.parametrize("discount", [1, 0.998])
@pytest.mark.parametrize("deterministic", [False, True])
def test_a_budget_and_a_fill_rate_together(discount, deterministic):
    classes = (0, {"rate": 1, "sizes": [0.7, 0.3]}), (1, {"rate": 1})
    scenario = keeping(*classes, holding=0.05, discount=discount, initial_stock=10)
    free, said = leadtime.plan(scenario, SHOP), []
    fill_rate = URGENT | {"min": 0.9995 if discount == 1 else 0.9965}
    found = leadtime.plan(
        scenario.replace(shared=[fill_rate]),
        SHOP,
        budget=0.7 * free.spend,
        deterministic=deterministic,
        time_limit=Deadline(300, said.append),
    )
    assert 0.5 * free.spend < found.spend <= 0.7 * free.spend
    assert found.shared[0].value >= fill_rate["min"]
    assert found.shared[0].shadow_price < 0 <= found.budget.shadow_price
    assert found.bounds.lower < found.profit < free.profit
    assert (found.certificate.ok, found.bounds.confidence, found.bounds.gap < 0.05) == (False, 0.99, True)
    assert all(len({policy.order for policy in line.policies}) == 1 for line in found.lines)
    assert not deterministic or all(len(line.policies) == 1 for line in found.lines)
    assert any("pass 3" in text and "gap" in text for text in said)


def test_a_tight_budget_goes_to_every_products_first_cycle():
    rows = [{"product": name, "supplier_lead_time": 4} for name in "abc"]
    found = leadtime.plan(keeping((0, {"rate": 10}), holding=0.03), rows, budget=6 * 33)
    assert list(found.orders.values()) == [11, 11, 11]
    assert found.budget.cost > 0


def test_limits_that_cannot_be_met_are_named():
    limits = [{"measure": "fill_rate", "min": 0.99}, {"measure": "leftover", "max": 0.5}]
    with pytest.raises(leadtime.Infeasible, match=r"fill_rate >= 0.99.*leftover <= 0.5"):
        leadtime.plan(keeping((0, {"rate": 4}), supplier_lead_time=2, shared=limits), ONE)
    with pytest.raises(leadtime.Infeasible, match="budget"):
        leadtime.plan(keeping((1, {"rate": 4}), initial_promised=[5]), ONE, budget=10)


def test_a_product_with_a_capacity_goes_to_an_engine_beside_the_others():
    rows = [{"product": "plain"}, {"product": "limited", "capacity": 3}]
    found = leadtime.plan(keeping((0, {"rate": 2}), discount=0.9), rows, budget=30)
    assert [line.target is None for line in found.lines] == [False, True]
    assert (found.certificate.ok, found.spend) == (True, 30)
    assert any("cannot take a capacity" in note for note in found.notes)


def test_a_table_that_is_small_enough_is_solved_whole_if_rules_leave_a_gap():
    scenario = keeping((0, {"arrival": 0.35}), (1, {"arrival": 0.35}), periods=6, holding=2.5)
    found = leadtime.plan(scenario, ONE)
    assert (found.certificate.ok, found.profit) == (True, pytest.approx(leadtime.solve(scenario).profit))


@pytest.mark.slow
def test_the_list_is_the_same_with_any_workers_and_time():
    scenario = keeping((0, {"rate": 1}), (1, {"rate": 2}), holding=0.03, supplier_lead_time=1)
    rows = [{"product": f"p{at}", "c0.rate": 0.2 + at / 100} for at in range(400)]
    one, two = (leadtime.plan(scenario, rows, workers=count, time_limit=200 * count) for count in (1, 2))
    assert one.to_records() == two.to_records()


def test_bulk_orders_count_in_full(cli):
    log = ["--log", FAULTS / "bulk-orders.csv", *OF_ORDERS, "--half-life", "none"]
    (kept,) = cli.json("plan", FAULTS / "keep.toml", *log)["products"]
    assert kept["forecast_units"] == pytest.approx(125, abs=3)
    assert kept["target"] > 600
    assert kept["profit_per_cycle"] == pytest.approx(0.002 * kept["profit"])
    terms = ["--prices", "now=10", "--purchase", 6, "--holding", 1, "--salvage", 2]
    (once,) = cli.json("plan", *log, *terms)["products"]
    assert (once["order"], once["forecast_units"]) == (5, pytest.approx(kept["forecast_units"]))
    assert once["fill_rate"] == pytest.approx(0.035, abs=0.002)
    (dear,) = cli.json("plan", *log, "--prices", "now=100", *terms[2:])["products"]
    assert dear["order"] >= 600


def test_in_one_cycle_a_bulk_order_that_can_wait_earns_in_full(cli):
    log = ["--log", FAULTS / "bulk-orders.csv", *OF_ORDERS[:-1], "now=1", "--half-life", "none"]
    (line,) = cli.json("plan", *log, "--prices", "now=10", "--purchase", 6, "--holding", 1, "--salvage", 2)["products"]
    assert (line["order"], line["fill_rate"]) == (0, pytest.approx(1))
    assert line["profit"] == pytest.approx(4 * line["forecast_units"])


def test_a_slow_supplier_gets_a_base_stock(cli):
    log = ["--log", FAULTS / "slow-supplier.csv", "--product", "item", "--cycle", "1mo", "--lead-times", "all=any"]
    found = cli.json("plan", FAULTS / "slow-supplier.toml", *log)
    assert (found["orders"], found["proven"]) == ({"seal": 18}, True)


def test_definite_orders_meet_a_shared_target(cli):
    found = cli.json("plan", FAULTS / "spares.toml", "--products", FAULTS / "spares-table.csv", "--deterministic")
    assert (list(found["orders"].values()), found["spend"], found["proven"]) == ([6, 2, 1], 32_000, True)


def test_keep_needs_no_scenario_and_explains_each_order(cli):
    Path("stock.csv").write_text("product,supplier_lead_time,pack_size,stock,on order\nA,2,6,4,0;5\n")
    options = ["--log", FAULTS / "steady.csv", *OF_ORDERS, "--products", "stock.csv"]
    options += ["--prices", "now=10", "--purchase", 6, "--holding", 0.03]
    assert "use --keep" in cli.error("plan", *options, "--salvage", 2)
    cli("plan", *options, "--keep", "--out", "o.csv")
    (row,) = rows_of("o.csv")
    assert (row["stock"], row["on_order"], row["promised"], row["supplier_lead_time"]) == ("4", "5", "0", "2")
    assert 0 <= 9 + int(row["order"]) - int(row["target"]) < 6
    assert float(row["profit"]) == pytest.approx(4 * float(row["forecast"]), rel=0.05)
    cli("plan", *options, "--keep", "--out", "o.xlsx")
    sheet = openpyxl.load_workbook("o.xlsx")["orders"]
    formats = {heading.value: cell.number_format for heading, cell in zip(sheet[1], sheet[2], strict=True)}
    assert (sheet.freeze_panes, sheet.auto_filter.ref[:3]) == ("B2", "A1:")
    assert (formats["fill_rate"], formats["spend"]) == ("0.0%", "#,##0.00")
    assert sheet.column_dimensions["G"].width > len("supplier_lead_time")


@pytest.mark.parametrize(
    ("customer", "rules", "limit", "optimum"),
    [
        (
            ("any", {"waiting_cost": 0.5}),
            {"supplier_lead_time": 1},
            {"measure": "stockout_probability", "max": 0.01},
            3.408,
        ),
        ((1, {"waiting_cost": 0.5}), {"fee": 20}, {"measure": "immediate_rate", "max": 0.3}, 0.427),
    ],
)
def test_nothing_is_proven_where_it_pays_to_make_customers_wait(customer, rules, limit, optimum):
    scenario = keeping((customer[0], customer[1] | {"arrival": 0.5}), periods=2, shared=[limit], **rules)
    found = leadtime.plan(scenario, ONE)
    assert not found.certificate.ok
    assert found.bounds.lower < optimum < found.bounds.upper


def test_a_small_enough_table_is_solved_whole_if_no_rule_meets_its_limit():
    scenario = keeping((0, {"arrival": 0.5}), periods=2, max_stock=10, shared=[{"measure": "leftover", "min": 5}])
    assert leadtime.plan(scenario, ONE).profit == pytest.approx(2.5)


def test_an_odd_unit_is_sold_off_where_all_orders_are_even():
    pairs = (0, {"arrival": 0.5, "sizes": [0, 1.0]})
    found = leadtime.plan(keeping(pairs, periods=1, split_orders=True, pack_size=2, initial_stock=1), ONE)
    assert (found.profit, found.certificate.ok) == (pytest.approx(3.7), True)


def test_a_product_that_the_budget_cannot_buy_leaves_it_to_the_others():
    rows = [{"product": "huge", "c0.rate": 900, "pack_size": 900}, *({"product": name} for name in "ab")]
    scenario = keeping((0, {"rate": 10}), holding=0.03, supplier_lead_time=2)
    free, found = leadtime.plan(scenario, rows), leadtime.plan(scenario, rows, budget=5_000)
    assert found.orders == free.orders | {"huge": 0}
    assert f"The budget cut its order from {free.orders['huge']:,}." in found.lines[0].remarks


def test_a_limit_on_stock_that_starves_the_backorders_is_refused():
    with pytest.raises(leadtime.InputError, match="max_stock: .* too little arrive"):
        leadtime.plan(keeping(("any", {"rate": 2}), supplier_lead_time=2, max_stock=3), ONE)


def test_promises_that_will_be_late_are_named_and_ordered_for():
    scenario = keeping((0, {"rate": 5}), (1, {"rate": 5}), holding=0.03, supplier_lead_time=2, initial_stock=10)
    late, in_time = leadtime.plan(
        scenario, [{"product": name, "promised": n} for name, n in (("a", 13), ("b", 10))]
    ).lines
    assert (late.order, late.promised) == (in_time.order + 3, 13)
    assert "3 will be late" in late.remarks[0]
    assert "runs out in this cycle" in in_time.remarks[0]


def test_a_service_target_needs_no_price():
    scenario = keeping((0, {"rate": 50, "price": 6}), holding=0.01, supplier_lead_time=1)
    found = leadtime.plan(scenario.replace(shared=[{"measure": "fill_rate", "min": 0.98}]), ONE)
    assert 0.98 <= found.shared[0].value < 0.99
