"""Bounded answers."""

import re

import pytest
import reference
from hypothesis import given
from support import CASES, PAPER, case, rough_tuning, scenarios, volume

import leadtime
from leadtime.engines.fluid import engine as fluid
from leadtime.engines.fluid import paths
from leadtime.engines.fluid.program import FluidProgram


@pytest.fixture(autouse=True)
def _fewer_paths(monkeypatch):
    monkeypatch.setattr(fluid, "_TUNING", fluid.Sample(100_000, 8, 300))
    monkeypatch.setattr(fluid, "_JUDGING", fluid.Sample(3_000_000, 200, 4_000))


@pytest.mark.slow
@given(scenarios())
def test_the_bracket_holds_the_optimum(scenario):
    with rough_tuning():
        solution, optimum = leadtime.solve(scenario, "bounds"), reference.optimum(scenario)
    assert solution.bounds.lower - 1e-7 <= optimum <= solution.bounds.upper + 1e-7
    assert not solution.certificate.ok
    assert solution.certificate.brackets
    # The independent simulator raises if the policy breaks a promise or the capacity.
    assert leadtime.simulate(solution, 2_000, confidence=0.999999)[0].profit.high >= solution.bounds.lower - 1e-7


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_a_bounded_answer_is_never_called_proven(cli, tmp_path):
    file = CASES / "volume-1000-five-lead-times.toml"
    text, found = cli("solve", file).stdout, cli.json("report", file, "--time-limit", 4)
    assert re.search(r"within 0\.\d+% of the best possible", text)
    assert "proven" not in (text + (tmp_path / "report.html").read_text().partition("<body>")[2]).lower()
    assert (found["proven"], found["certificate"]["ok"]) == (False, False)
    assert found["bounds"]["upper"] == pytest.approx(259_999.96, abs=0.01)
    assert 0 < found["bounds"]["gap"] < 0.01 < 0.99 <= found["bounds"]["confidence"] < 1


@pytest.mark.slow
def test_the_gap_decides_the_exit_status(cli):
    cli("solve", PAPER, "--method", "bounds", status=1)
    cli("solve", PAPER, "--method", "bounds", "--gap", 0.5)
    cli("solve", PAPER, "--gap", -1, status=2)
    exact = cli.json("solve", PAPER, "--gap", 0)["bounds"]
    assert (exact["confidence"], exact["lower"]) == (1, pytest.approx(exact["upper"]))


@pytest.mark.slow
@pytest.mark.parametrize("capacity", [700, 450, 150])
def test_scarce_capacity(capacity):
    solution = leadtime.solve(case("volume-1000-five-lead-times").replace(capacity=capacity))
    assert solution.bounds.gap < 0.01
    assert solution.fill_rates["wait4"] < 0.5 < solution.fill_rates["wait0"]
    assert solution.decide(1, 0, (capacity, capacity, capacity, 0), customer="wait4") == "decline"
    assert solution.orders(0, (capacity, 0, 0, 0), 2) == {capacity: 1.0}


@pytest.mark.slow
def test_constraints_are_met_and_bracketed():
    scenario = volume(30, constraints=[{"measure": "fill_rate", "class": "wait2", "min": 0.97}])
    solution, exact = leadtime.solve(scenario, "bounds"), leadtime.solve(scenario)
    assert solution.bounds.lower <= exact.profit <= solution.bounds.upper
    assert leadtime.simulate(solution, 4_000, confidence=0.999)[0].fill_rates["wait2"].high >= 0.97
    with pytest.raises(leadtime.ConstraintsConflict):
        leadtime.solve(volume(30, capacity=9, constraints=[{"measure": "fill_rate", "min": 0.9}]), "bounds")


def test_the_judging_paths_are_fresh(monkeypatch):
    seeds, true = [], paths.simulate_paths
    monkeypatch.setattr(fluid, "simulate_paths", lambda *a, **k: seeds.append(a[3]) or true(*a, **k))
    leadtime.solve(volume(10), "bounds")
    assert seeds[-1] not in seeds[:-1]


@pytest.mark.slow
def test_a_wrong_bound_is_caught(monkeypatch):
    true = FluidProgram.gain
    monkeypatch.setattr(FluidProgram, "gain", lambda self, weights: 0.5 * true(self, weights))
    solution = leadtime.solve(volume(30), "bounds")
    assert not solution.certificate["bound_holds"].ok
    assert not solution.is_within(0.5)


@pytest.mark.slow
@pytest.mark.parametrize("change", [{"max_stock": 100}, {"holding_per_period": 0.01}])
def test_the_bound_knows_the_shelf_and_its_cost(change):
    assert leadtime.solve(leadtime.with_parameters(volume(600), change)).bounds.gap < 0.015


@pytest.mark.parametrize(("capacity", "most"), [(1, 0), (2, 1), (None, 2)])
def test_the_bound_with_a_small_shelf_holds(capacity, most):
    scenario = volume(4, capacity=capacity, max_stock=most)
    assert leadtime.solve(scenario, "bounds").bounds.upper >= leadtime.solve(scenario, "dp").profit
