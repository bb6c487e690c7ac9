"""From a table of products to an order list: failures, files and workers."""

import os
import signal
import sys
import zipfile
from pathlib import Path

import pytest
from support import CASES, EXAMPLES, EXPECTED, rows_of, shop

import leadtime

SHOP = [EXAMPLES / "shop.toml", "--products"]


def test_each_product_is_what_solve_gives_it():
    rows = [
        {"product": "plain"},
        {"product": "keeps", "cycles": 3, "stock": 2, "promised": 3},
        {"product": "slow", "cycles": 3, "supplier_lead_time": 1, "on order": 2},
    ]
    scenarios = [
        shop(periods=3),
        shop(periods=3, cycles=3, initial_stock=2, initial_promised=[3]),
        shop(periods=3, cycles=3, supplier_lead_time=1, initial_on_order=[2]),
    ]
    found = leadtime.plan(shop(periods=3), rows)
    for line, scenario in zip(found.lines, scenarios, strict=True):
        solution = leadtime.solve(scenario, "dp")
        assert (line.profit, line.order_up_to) == pytest.approx((solution.profit, solution.order_up_to))
        assert line.order == solution.order_up_to - scenario.stock_before_ordering
    assert found.certificate.ok


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "sizes"),
    [(0.027, [1.0]), (0.14, [0.3, 0.3, 0.1, 0, 0.22, *[0] * 11, 0.08]), (2e-5, [0.5, *[0] * 22, 0.5])],
)
def test_goods_that_keep_and_hardly_sell_have_no_wide_gap(rate, sizes):
    """Their policies move little or no money, so rounding is all that there is to judge."""
    classes = [
        {"name": "now", "lead_time": 0, "price": 100, "rate": rate, "sizes": sizes},
        {"name": "later", "lead_time": 1, "price": 95, "rate": rate if rate < 1e-3 else 0, "sizes": sizes},
    ]
    costs = {"purchase": 70, "holding": 2, "salvage": 20}
    scenario = leadtime.Scenario(periods=7, cycles="infinite", discount=0.998, costs=costs, classes=classes)
    found = leadtime.plan(scenario, [{"product": "p"}])
    assert (found.is_within(0.01), found.orders) == (True, {"p": 0})


@pytest.mark.parametrize("limits", [[], ["--budget", 200]])
def test_a_product_that_fails_is_named_and_the_rest_go_on(cli, limits):
    Path("p.csv").write_text(
        "product,purchase,short.arrival\ngood,70,\nloss,10,\nbusy,,7\ntwice,,\ntwice,60,\n,50,\nwords,dear,\n"
    )
    found = cli.json("plan", *SHOP, "p.csv", "--out", "o.csv", *limits, status=1)
    assert list(found["orders"]) == ["good"]
    assert found["failed"].keys() == {"loss", "busy", "twice", "words", "p.csv: line 7"}
    assert "p.csv: line 3" in found["failed"]["loss"]
    assert "without the 5" in found["certificate"]["verdict"]
    listed = {row["product"]: row for row in rows_of("o.csv")}
    assert (listed["loss"]["order"], listed["good"]["order"]) == ("", str(found["orders"]["good"]))
    assert listed["twice"]["remarks"].startswith("Not planned")


def test_a_product_that_cannot_meet_its_own_constraint_fails_alone():
    common = shop(periods=3, constraints=[{"measure": "fill_rate", "class": "short", "min": 0.9}])
    found = leadtime.plan(common, [{"product": "fine"}, {"product": "starved", "capacity": 0}], budget=500)
    assert (list(found.orders), list(found.failed)) == (["fine"], ["starved"])


def test_the_leftover_is_that_of_one_cycle():
    average, discounted = (
        leadtime.plan(shop(cycles="infinite", discount=discount), [{"product": "p"}]).lines[0].leftover
        for discount in (1, 0.9999)
    )
    assert discounted == pytest.approx(average, rel=1e-3)


def test_a_table_as_a_spreadsheet_saves_it(cli):
    Path("clean.csv").write_text("product,purchase,stock\n007,60.5,2\nCafé,50,0\n", encoding="utf-8")
    Path("saved.csv").write_bytes(
        "Week 12\r\n\r\nProduct;Purchase;On Hand\r\n007;60,5;2\r\n;;\r\nCafé;50;0\r\n".encode("cp1252")
    )
    clean, saved = (cli.json("plan", *SHOP, name) for name in ("clean.csv", "saved.csv"))
    assert list(clean["orders"]) == ["007", "Café"]
    assert saved["products"] == clean["products"]


def test_a_column_that_is_not_used_is_named(cli):
    assert "'pallets'" in cli("plan", *SHOP, EXAMPLES / "catalogue.csv").stdout


def test_a_row_with_only_a_name_is_pointed_out():
    found = leadtime.plan(shop(), [{"product": "pump", "purchase": 60}, {"product": "Printed on Monday"}])
    assert any("'Printed on Monday'" in note for note in found.notes)


@pytest.mark.slow
def test_names_stay_text_in_every_file(cli):
    Path("p.csv").write_text("product\n=1+1\n<script>x</script>\n$\\frac$\n")
    cli("plan", *SHOP, "p.csv", "--out", "o.csv", "--report", "r.html", "--budget", 600)
    cli("plan", *SHOP, "p.csv", "--out", "o.xlsx")
    assert rows_of("o.csv")[0]["product"] == "'=1+1"
    with zipfile.ZipFile("o.xlsx") as workbook:
        parts = "".join(workbook.read(name).decode() for name in workbook.namelist())
    assert "=1+1" in parts
    assert "<f>" not in parts
    page = Path("r.html").read_text(encoding="utf-8")
    assert "<script>x" not in page
    assert "&lt;script&gt;x" in page
    assert all(title in page for title in ("Where the budget goes", "Profit against budget", "Order list"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([EXAMPLES / "shop.toml"], "--products TABLE"),
        ([*SHOP, EXAMPLES / "arrivals.csv"], "product"),
        ([*SHOP, EXAMPLES / "catalogue.csv", "--cycle", "7d"], "only for use with --log"),
        ([*SHOP, EXAMPLES / "catalogue.csv", "--out", "o.xls"], ".xlsx or .csv"),
        ([*SHOP, EXAMPLES / "catalogue.csv", "--workers", 0], "workers"),
        (["--log", EXAMPLES / "generated-orders.csv", "--time", "placed"], "it also needs --lead-times"),
    ],
)
def test_bad_options_are_named(cli, arguments, message):
    assert message in cli.error("plan", *arguments)


def test_solve_says_that_it_ignores_shared_constraints(cli):
    assert "shared" in cli("solve", CASES / "catalogue/shop-fill-rate.toml").output


def test_a_time_limit_names_the_products_that_it_cut():
    rows = [{"product": "quick"}, {"product": "slow", "cycles": 3}]
    found = leadtime.plan(shop(), rows, time_limit=1e-9)
    assert list(found.orders) == ["quick"]
    assert "time limit" in found.failed["slow"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_cluster_goes_on_when_a_worker_is_killed(cli, tmp_path):
    from distributed import Client, LocalCluster, WorkerPlugin

    killed = tmp_path / "killed"

    class DiesAtWork(WorkerPlugin):
        """The first worker that has priced a batch is killed before it hands that in."""

        def transition(self, key, start, finish, **_):
            if start == "executing" and not killed.exists():
                killed.write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster, Client(cluster) as client:
        client.register_plugin(DiesAtWork())
        case = [CASES / "catalogue/shop-fill-rate.toml", "--products", CASES / "catalogue/products.csv"]
        found = cli.json("plan", *case, "--scheduler", cluster.scheduler_address)
    assert int(killed.read_text()) != os.getpid()
    assert found["profit"] == pytest.approx(EXPECTED["catalogue/shop-fill-rate"]["profit"], rel=1e-9)
    assert found["certificate"]["ok"]
