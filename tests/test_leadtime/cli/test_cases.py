"""The reference scenarios, through the command line."""

import pytest
from support import CASES, EXPECTED, PAPER, case

import leadtime
from leadtime.cli import solve_steps

ONE_PRODUCT = {name: expected for name, expected in EXPECTED.items() if not name.startswith("catalogue/")}
SOLVABLE = [name for name, expected in ONE_PRODUCT.items() if expected["profit"] and "benchmark_only" not in expected]


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.usefixtures("few_cards")
def test_solve_matches(cli, monkeypatch, name):
    monkeypatch.setattr(solve_steps, "_QUICK_SECONDS", 1.0)  # only a quick case is solved again, to price its capacity
    expected, found = EXPECTED[name], cli.json("solve", CASES / f"{name}.toml")
    assert found["profit"] == pytest.approx(expected["profit"], rel=1e-8, abs=expected.get("tolerance", 0))
    assert found["certificate"]["ok"]
    for key in expected.keys() & {"order_up_to", "commitment_levels"}:
        assert found[key] == expected[key]
    prices = [abs(constraint["shadow_price"]) for constraint in found["constraints"]]
    assert prices == pytest.approx(expected.get("shadow_price_magnitudes", prices), abs=1e-4)


@pytest.mark.parametrize("method", ["dp", "lp"])
@pytest.mark.parametrize("name", ["paper", "overstocked", "four-cycles", "capacity", "two-constraints", "periods-100"])
def test_each_method_alone(name, method):
    solution, both = leadtime.solve(case(name), method), leadtime.solve(case(name))
    assert solution.profit == pytest.approx(EXPECTED[name]["profit"], rel=1e-8)
    assert solution.certificate.ok
    assert solution.commitment_levels == both.commitment_levels


def test_paper_is_proven_cold_on_the_full_model(cli):
    found = cli.json("solve", PAPER)
    assert found["certificate"]["lp"]["start"] == "a cold start"
    assert found["certificate"]["lp"]["iterations"] > 0
    assert "full model" in found["method"]


def test_past_the_lp_the_bound_is_named():
    certificate = leadtime.solve(case("periods-10000")).certificate
    assert certificate.kind == "bellman-residual"
    assert certificate["lp_spot_check"].ok


@pytest.mark.slow
def test_flat_profit_gives_the_smallest_order():
    solution = leadtime.solve(case("periods-400"), "dp")
    profits = leadtime.profit_by_order(solution)
    assert profits[solution.order_up_to] > solution.profit - 2e-9 > profits[solution.order_up_to - 2]
    assert solution.order_up_to == leadtime.solve(case("periods-400"), start="warm").order_up_to


@pytest.mark.parametrize("name", ["paper", "paper-h30"])
def test_ration_matches(cli, name):
    static, changing = (cli.json("ration", CASES / f"{name}.toml", *more) for more in ([], ["--changes", 1]))
    assert static["levels"] == EXPECTED[name]["ration"]["levels"]
    assert static["profit"] == pytest.approx(EXPECTED[name]["ration"]["profit"], abs=1e-6)
    assert {"milp_difference", "every_level_difference"} <= static["certificate"]["checks"].keys()
    assert changing["profit"] == pytest.approx(EXPECTED[name]["ration_one_change"]["profit"], abs=1e-6)
    assert len(set(changing["levels"]["long"])) == 2


def test_infeasible_is_explained(cli):
    found = cli.json("solve", CASES / "infeasible.toml", status=1)
    assert [conflict["name"] for conflict in found["conflicts"]] == ["fill_rate[short] >= 0.999", "leftover <= 0.01"]
    assert found["profit"] is None
