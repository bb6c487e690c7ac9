"""Infinite cycles without a discount."""

import pytest
from hypothesis import example, given
from support import CASES, case, scenarios, shop, stall

import leadtime


@pytest.mark.slow
@given(scenarios())
@example(stall((70, 0, 21, 0), (0, 60, 1.0, {"sizes": [0.5, 0.5]}), periods=2, allow_reject=True))
def test_the_average_profit_is_what_one_more_cycle_adds(scenario):
    bounded = scenario.replace(discount=1, max_stock=4, initial_stock=0)
    solution = leadtime.solve(bounded.replace(cycles="infinite"))
    nearly = leadtime.solve(bounded.replace(cycles="infinite", discount=1 - 1e-7), "dp").profit * 1e-7
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(nearly, abs=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit",
    [{"measure": "fill_rate", "min": 0.99}, {"measure": "leftover", "max": 0.3}, {"measure": "fill_rate", "min": 1}],
)
def test_constrained_average_profit(limit):
    scenario = shop(cycles="infinite", constraints=[limit])
    solution, full = leadtime.solve(scenario), leadtime.solve(scenario, model="full")
    assert (solution.certificate.ok, full.certificate.ok) == (True, True)
    assert solution.profit == pytest.approx(full.profit)
    assert solution.profit < leadtime.solve(shop(cycles="infinite")).profit
    assert solution.constraints[0].slack == pytest.approx(0, abs=1e-9)
    assert leadtime.simulate(solution, 500, confidence=0.999)[0].confirms


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_studies_of_the_average_profit(cli, monkeypatch, tmp_path):
    monkeypatch.setattr("leadtime.studies.run_length._USUAL_CYCLES", 60)
    file = CASES / "average-profit.toml"
    assert cli.json("solve", file, "--policy", "policy.csv")["profit"] == pytest.approx(102.75283)
    assert cli.json("check", file, "policy.csv")["optimal"]
    assert all(run["confirms"] for run in cli.json("simulate", file, "--paths", 300, "--confidence", 0.999)["policies"])
    assert cli.json("report", file)["proven"]
    assert "102.75 per cycle" in (tmp_path / "report.html").read_text()
    assert leadtime.frontier(case("average-profit").replace(periods=4, capacity=3), "fill_rate", "short").proven
    outcomes = leadtime.compare(shop(40, cycles="infinite")).outcomes
    assert all(o.proven and o.profit <= outcomes[0].profit for o in outcomes)
