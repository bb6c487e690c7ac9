"""A model of costs is told in costs, and a report says that it counts in lots or that its backtest ran out of time."""

import html
import re
from dataclasses import replace
from pathlib import Path

import openpyxl
import pytest
from support import EXAMPLES, rows_of, small

import leadtime
from dp.errors import OutOfTime
from leadtime.logs import rolling
from leadtime.present import figures

COSTS = leadtime.Scenario(
    periods=2,
    costs={"purchase": 3, "holding": 1, "salvage": 0},
    classes=[{"name": "all", "lead_time": 0, "price": 0, "lost_cost": 12, "arrival": 0.5}],
)
# It orders 1, and then costs 4, 3 or 15 with no order, one or two.
COST = 0.25 * 4 + 0.5 * 3 + 0.25 * 15
LOG = ["log.csv", "--time", "placed", "--quantity", "units", "--lead-times", "all=0", "--cycle", "7d", "--parts", 1]
TERMS = ["--prices", "all=10", "--purchase", 6, "--holding", 1, "--salvage", 2]
PLAN = ["plan", "--log", *LOG, "--product", "item", "--workers", 1, "--report", "r.html"]


@pytest.fixture
def shop(cli, monkeypatch):
    leadtime.save(COSTS, "c.toml")
    Path("p.csv").write_text("product,purchase\nbolt,3\nnut,3\n")
    rows = [f"2025-01-{day:02} 10:00,{item},10\n" for day in range(6, 32, 2) for item in ("bolt", "nut")]
    Path("log.csv").write_text("placed,item,units\n" + "".join(rows) + "2025-02-03 10:00,nut,10\n")
    monkeypatch.setattr("leadtime.present.catalogue_report._BUDGET_SHARES", (0.5, 1.5))
    return cli


@pytest.fixture
def drawn(monkeypatch):
    """The first axes of each picture, which is not rendered."""
    found = []
    monkeypatch.setattr(figures.Picture, "to_bytes", lambda picture, _: found.append(picture.axes[0]) or b"")
    return found


def labelled(drawn, label):
    (axes,) = (each for each in drawn if label in (each.get_xlabel(), each.get_ylabel()))
    return axes


def report_text():
    return html.unescape(Path("r.html").read_text("utf-8"))


def advice():
    return re.findall(r"<li>(.*?)</li>", report_text())


def test_a_plan_of_costs(shop, drawn):
    plan = ["plan", "c.toml", "--products", "p.csv", "--budget", 6, "--workers", 1]
    text = shop(*plan, "--out", "o.xlsx", "--report", "r.html").stdout
    assert f"Expected cost  {2 * COST:.6f}" in text
    assert f"The expected cost is {2 * COST:.2f}." in advice()[0]
    assert not re.search(r"profit|earn|-6\.25", text + report_text())
    assert next(openpyxl.load_workbook("o.xlsx")["summary"].values) == ("cost", pytest.approx(2 * COST))
    curve, best = labelled(drawn, "Expected cost").lines[:2]
    assert list(curve.get_ydata()) == pytest.approx([12 + COST, 2 * COST, 2 * COST])
    assert list(best.get_ydata()) == pytest.approx([2 * COST])
    assert shop.json(*plan, "--out", "o.csv")["profit"] == pytest.approx(-2 * COST)
    assert [float(rows_of("o.csv")[0][key]) for key in ("profit", "expected_cost")] == [-COST, COST]
    header, first, _ = openpyxl.load_workbook("o.xlsx")["orders"].values
    assert (header[-1], first[-1]) == ("expected_cost", COST)


def test_one_price_makes_it_a_plan_of_profits(shop):
    Path("p.csv").write_text("product,all.price\nbolt,0\nnut,20\n")
    assert "Expected profit" in shop("plan", "c.toml", "--products", "p.csv", "--workers", 1, "--out", "o.csv").stdout
    assert "expected_cost" not in rows_of("o.csv")[0]


@pytest.mark.slow
def test_a_sweep_of_costs(shop):
    sweep = ["sweep", "c.toml", "--out", "o.csv", "--workers", 1, "--grid"]
    assert "The expected cost runs from 6.25 to 6.50." in shop(*sweep, "holding=1,2").stdout
    assert [float(rows_of("o.csv")[0][key]) for key in ("profit", "expected_cost")] == [-COST, COST]
    assert "cost" not in shop(*sweep, "all.price=0,20").stdout
    assert list(rows_of("o.csv")[0])[-1] == "message"


def test_a_frontier_of_costs(shop, drawn):
    found = shop.json("frontier", "c.toml", "--plot", "f.png")
    assert [point["profit"] for point in found["breakpoints"]] == pytest.approx([-COST, -7])
    assert list(labelled(drawn, "Expected cost").lines[0].get_ydata()) == pytest.approx([COST, 7])
    shop("frontier", "c.toml", "--measure", "cvar", "--plot", "f.png")
    worst = labelled(drawn, "Maximum cvar[0.05] of the cost").lines[0].get_xdata()
    assert (worst[0], worst[-1]) == pytest.approx((15, 8))


def test_the_risk_of_costs(shop, drawn):
    lines = [
        " ".join(line.split()) for line in shop("risk", "c.toml", "--below", -10, "--plot", "r.png").stdout.split("\n")
    ]
    assert lines[:3] == ["Mean cost 6.250000", "Mean of the worst 5% (CVaR) 15.000000", "Chance of more than 10 0.25"]
    assert "this policy 3.00 3.00 3.00 4.00 15.00 15.00" in lines
    assert set(labelled(drawn, "Cost of one run").lines[0].get_xdata()) == {3, 4, 15}
    assert shop.json("risk", "c.toml")["cvar"] == pytest.approx(-15)


@pytest.mark.slow
def test_the_price_in_a_model_of_costs(shop, drawn):
    Path("c.toml").write_text(re.sub("price = .*", "price = 0", (EXAMPLES / "choice.toml").read_text()))
    assert "= cost" in shop("price", "c.toml", "--low", 0, "--high", 5, "--plot", "p.png").stdout
    assert min(labelled(drawn, "Expected cost").lines[0].get_ydata()) > 0


def test_a_graph_of_costs(tmp_path):
    leadtime.write_graph(leadtime.graph(COSTS), tmp_path / "g.dot")
    dot = (tmp_path / "g.dot").read_text()
    assert f"cost {COST}" in dot
    assert "cost -" not in dot
    assert 'label="-' not in dot
    texts = [text.get_text() for text in leadtime.draw_graph(leadtime.graph(COSTS)).axes[0].texts]
    assert any(text.endswith(f"V = {COST}") for text in texts)
    assert not any("V = -" in text for text in texts)


@pytest.mark.slow
def test_a_report_of_costs(shop, drawn):
    leadtime.report(COSTS, "r.html")
    assert not re.search(r"profit|earn", report_text(), re.IGNORECASE)
    assert list(labelled(drawn, "Expected cost").lines[1].get_ydata()) == pytest.approx([COST])


def test_the_bounds_in_a_report_of_costs(shop, drawn):
    catalogue = leadtime.read_catalogue(COSTS, "p.csv")
    found = leadtime.plan(catalogue, workers=1)
    evidence = replace(found.certificate.evidence, earned=-13.0)
    bounded = replace(found, certificate=replace(found.certificate, evidence=evidence, floor=-13.0, confidence=0.99))
    leadtime.report_catalogue(catalogue, bounded, "r.html")
    assert re.search(r"it costs at most 13.00.*no plan can cost under\s12.50", report_text())


@pytest.mark.slow
def test_a_backtest_of_costs(shop, drawn):
    shop(*PLAN, "c.toml")
    assert not re.search(r"profit|earn", report_text(), re.IGNORECASE)
    assert labelled(drawn, "Cost saved").lines[0].get_ydata()[-1] > 0
    for how in ["--rolling"], ["--train", 0.5]:
        text = shop("backtest", *LOG, "--scenario", "c.toml", "--lot-size", 10, "--workers", 1, *how).stdout
        assert re.search(r"policy +cost", text)
        assert not re.search(r"profit|earn|optim\w+( policy)? +-", text)


@pytest.mark.slow
def test_a_report_in_lots_says_so_first(shop, drawn):
    shop("fit", *LOG, *TERMS, "--lot-size", 10, "--out", "fitted.toml")
    for command in (
        ["report", "fitted.toml", "--out", "r.html"],
        ["plan", "fitted.toml", "--products", "p.csv", "--workers", 1, "--report", "r.html"],
        [*PLAN, *TERMS, "--lot-size", 10],
    ):
        shop(*command)
        assert advice()[0].startswith("All quantities are in lots of 10:")
        assert "lots of" not in "".join(advice()[1:])


def test_a_report_in_units_does_not(shop, drawn):
    catalogue = leadtime.read_catalogue(small(), [{"product": "nut"}])
    leadtime.report_catalogue(catalogue, leadtime.plan(catalogue, workers=1), "r.html")
    assert advice()[0].startswith("Order 1 of")


@pytest.mark.parametrize(
    ("late", "said"),
    [(["nut"], "so it covers only 1 of 2 products."), (["bolt", "nut"], "before any product was replayed.")],
)
def test_a_backtest_that_ran_out_of_time(shop, drawn, monkeypatch, late, said):
    really_run = rolling._ProductRun.run

    def run(product):
        if product._history.name in late:
            raise OutOfTime("the time limit was reached before there was an answer")
        return really_run(product)

    monkeypatch.setattr(rolling._ProductRun, "run", run)
    shop(*PLAN, *TERMS, "--lot-size", 10)
    assert any("The backtest ran out of time" in line and said in line for line in advice())
    assert "It takes an order log" not in report_text()
