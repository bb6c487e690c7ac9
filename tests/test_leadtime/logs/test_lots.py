"""From a log to an order list: the model counts lots, and the list counts units."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from made_logs import COLUMNS, MONEY, TERMS, log_of, orders, write
from support import small

import leadtime
from leadtime.logs.lots import product_in_lots


@given(st.lists(st.sampled_from([1, 3, 12, 24, 50]), min_size=1, max_size=9), st.sampled_from([1, 5, 12]))
def test_lots_keep_the_expected_demand_and_the_packs(sizes, pack):
    rates, customer = np.array([[20.0], [0.0]]), np.zeros(len(sizes), dtype=int)
    classes = [
        {"name": "now", "lead_time": 0, "price": 100, "rate": 0},
        {"name": "later", "lead_time": 1, "price": 95, "rate": 0},
    ]
    product = product_in_lots(
        "p", small(periods=None, classes=classes, pack_size=pack), rates, customer, np.array(sizes)
    )
    now = product.scenario.classes[0]
    assert sum(now.rate) * now.mean_size * product.lot == pytest.approx(20 * np.mean(sizes))
    assert product.scenario.pack_size * product.lot % pack == 0
    assert now.price == 100 * product.lot


@pytest.mark.slow
def test_from_a_log_and_a_table_to_an_order_list(cli):
    rows = orders([8] * 20, "pump", 1, largest=30) + orders([8] * 20, "hose", 2) + orders([3] * 20, "unlisted", 3)
    write(Path("log.csv"), rows)
    command = ["plan", "--log", "log.csv", *COLUMNS, *MONEY, "--product", "p", "--quantity", "q", "--products", "p.csv"]
    Path("p.csv").write_text("product,stock,promised\npump,0,0\nhose,0,0\nunsold,0,4\n")
    empty = cli.json(*command)
    Path("p.csv").write_text("product,stock,promised\npump,7,0\nhose,1,3\nunsold,0,4\n")
    found = cli.json(*command, "--out", "o.xlsx", "--report", "r.html")
    assert found["unmatched"].keys() == {"unsold", "unlisted"}
    assert (found["orders"]["hose"], found["orders"]["unsold"]) == (empty["orders"]["hose"] + 2, 4)
    pump = found["products"][0]
    assert pump["lot"] > 1
    assert pump["order_up_to"] == pump["order"] + 7
    assert abs(pump["order_up_to"] - empty["orders"]["pump"]) < pump["lot"]
    assert found["spend"] == 70 * sum(found["orders"].values())
    assert "spreadsheet on urgent demand" in Path("r.html").read_text(encoding="utf-8")
    Path("p.csv").write_text("product,stock\nPump,7\nhose,1\n")
    assert "is it the log's 'pump'?" in cli.json(*command)["unmatched"]["Pump"]


@pytest.fixture(scope="module")
def in_bulk(tmp_path_factory):
    """Plans a product whose lot is about 30."""
    log = log_of(tmp_path_factory.mktemp("bulk"), orders([20] * 12, largest=100), product="p")

    def plan(budget=None, **row):
        return leadtime.plan(leadtime.fit_catalogue(log, "7d", TERMS, [{"product": "p", **row}]), budget=budget)

    return plan


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.fixed_dictionaries(
        {"stock": st.sampled_from([0, 17, 44]), "promised": st.sampled_from([0, 1, 50])},
        optional={
            "max_stock": st.sampled_from([101, 280]),
            "min_order": st.sampled_from([7, 60]),
            "pack_size": st.sampled_from([6, 37]),
            "order_fee": st.just(40),
        },
    )
)
def test_the_order_is_allowed_in_units(in_bulk, row):
    found = in_bulk(**row)
    (line,) = found.lines
    assert 0 <= line.order_up_to == row["stock"] - row["promised"] + line.order <= row.get("max_stock", 1e9)
    assert line.order % row.get("pack_size", 1) == 0
    assert line.order == 0 or line.order >= row.get("min_order", 0)
    assert line.spend == pytest.approx(70 * line.order + row.get("order_fee", 0) * (line.order > 0))
    assert found.certificate.ok
    assert "in whole lots" in found.certificate.verdict


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"capacity": 60}])
def test_a_promise_of_one_unit_costs_one_unit(in_bulk, rules):
    found = in_bulk(70, promised=1, **rules)
    assert (found.orders, found.spend) == ({"p": 1}, pytest.approx(70))
    assert found.certificate.ok
    if not rules:
        assert found.profit == pytest.approx(in_bulk(0).profit - 70)


@pytest.mark.slow
def test_a_capacity_under_one_usual_lot_is_used(in_bulk):
    assert 15 <= in_bulk(capacity=25).orders["p"] <= 25
    assert in_bulk(capacity=100, min_order=100).orders == {"p": 100}


def test_lots_leave_room_for_overtime_and_say_how_they_round_it():
    keys = {"short.rate": 1, "long.rate": 1, "capacity": 0, "overtime_capacity": 31, "overtime": 5}
    in_units = leadtime.with_parameters(small(), keys).replace(periods=None)
    product = product_in_lots("p", in_units, np.full((2, 1), 4.0), np.arange(20) % 2, np.arange(40, 60))
    assert product.lot * product.scenario.overtime_capacity == 30
    assert "its overtime_capacity counts as 30 units" in " ".join(product.remarks)
