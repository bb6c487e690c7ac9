"""Bounded answers, refusals, and demand in continuous time."""

import re

import pytest
import reference
from hypothesis import given
from support import CASES, PAPER, case, paying, scenarios, volume

import leadtime
from leadtime.engines.fluid import engine as fluid
from leadtime.engines.fluid import paths


@pytest.fixture(autouse=True)
def _fewer_paths(monkeypatch):
    monkeypatch.setattr(fluid, "_TUNING", (100_000, 8, 300))
    monkeypatch.setattr(fluid, "_JUDGING", (3_000_000, 200, 4_000))


@given(scenarios())
def test_the_bracket_holds_the_optimum(scenario):
    solution, optimum = leadtime.solve(scenario, "bounds"), reference.optimum(scenario)
    assert solution.bounds.lower - 1e-7 <= optimum <= solution.bounds.upper + 1e-7
    assert not solution.certificate.ok
    assert solution.certificate.brackets
    # The independent simulator raises if the policy breaks a promise or the capacity.
    assert leadtime.simulate(solution, 2_000, confidence=0.999999)[0].profit.high >= solution.bounds.lower - 1e-7


def test_a_bounded_answer_is_never_called_proven(cli, tmp_path):
    file = CASES / "volume-1000-five-lead-times.toml"
    text, found = cli("solve", file).stdout, cli.json("report", file, "--time-limit", 4)
    assert re.search(r"within 0\.\d+% of the best possible", text)
    assert "proven" not in (text + (tmp_path / "report.html").read_text().partition("<body>")[2]).lower()
    assert (found["proven"], found["certificate"]["ok"]) == (False, False)
    assert found["bounds"]["upper"] == pytest.approx(259_999.96, abs=0.01)
    assert 0 < found["bounds"]["gap"] < 0.01 < 0.99 <= found["bounds"]["confidence"] < 1


def test_the_gap_decides_the_exit_status(cli):
    cli("solve", PAPER, "--method", "bounds", status=1)
    cli("solve", PAPER, "--method", "bounds", "--gap", 0.5)
    cli("solve", PAPER, "--gap", -1, status=2)
    exact = cli.json("solve", PAPER, "--gap", 0)["bounds"]
    assert (exact["confidence"], exact["lower"]) == (1, pytest.approx(exact["upper"]))


@pytest.mark.parametrize("capacity", [700, 450, 150])
def test_scarce_capacity(capacity):
    solution = leadtime.solve(case("volume-1000-five-lead-times").replace(capacity=capacity))
    assert solution.bounds.gap < 0.01
    assert solution.fill_rates["wait4"] < 0.5 < solution.fill_rates["wait0"]
    assert solution.decide(1, 0, (capacity, capacity, capacity, 0), customer="wait4") == "decline"
    assert solution.orders(0, (capacity, 0, 0, 0), 2) == {capacity: 1.0}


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


def test_a_wrong_bound_is_caught(monkeypatch):
    true = fluid.FluidProgram.gain
    monkeypatch.setattr(fluid.FluidProgram, "gain", lambda self, weights: 0.5 * true(self, weights))
    solution = leadtime.solve(volume(30), "bounds")
    assert not solution.certificate["bound_holds"].ok
    assert not solution.is_within(0.5)


def test_changed_dynamics_get_no_bound():
    with pytest.raises(leadtime.InputError, match="changed dynamics"):
        leadtime.solve(volume(5), "bounds", dynamics=paying(lambda quantity: quantity))


@pytest.mark.parametrize(
    "ask",
    [
        leadtime.ration,
        leadtime.frontier,
        lambda s: leadtime.solve(s, dynamics=paying(abs)),
        lambda s: leadtime.solve(s, "lp"),
    ],
)
def test_a_refusal_comes_before_any_work_and_says_what_fits(ask, monkeypatch):
    monkeypatch.setattr(fluid.FluidEngine, "solve", None)
    with pytest.raises(leadtime.TooLarge, match=r"1,000 orders a cycle.*orders a cycle\).*would fit"):
        ask(case("volume-1000-five-lead-times"), *["fill_rate"] * (ask is leadtime.frontier))


def with_rates(sizes=(1.0,), **keys):
    classes = [
        {"name": f"wait{lead}", "lead_time": lead, "price": 100 - 5 * lead, "rate": 1.5, "sizes": list(sizes)}
        for lead in range(2)
    ]
    return leadtime.Scenario(costs={"purchase": 70, "holding": 10, "salvage": 20}, classes=classes, **keys)


@pytest.mark.parametrize(
    "scenario",
    [
        with_rates(capacity=3, cycles=2, allow_reject=True),
        with_rates((0.5, 0.3, 0.2), capacity=5),
        with_rates(constraints=[{"measure": "fill_rate", "class": "wait0", "min": 0.9}]),
    ],
)
def test_the_error_for_rates_covers_the_true_one(scenario):
    solution = leadtime.solve(scenario, "dp")
    coarse, fine = (leadtime.solve(scenario.replace(periods=periods), "dp").profit for periods in (250, 500))
    limit = 2 * fine - coarse
    assert abs(solution.profit - limit) <= min(solution.discretisation.error, 1e-3 * limit)
    assert solution.bounds.lower <= limit <= solution.bounds.upper
    assert leadtime.compare(scenario).outcomes[0].profit == pytest.approx(solution.profit)
    assert leadtime.simulate(solution, 20_000, confidence=0.999)[0].confirms


def test_levels_for_rates_are_checked_on_their_own_grid(cli, tmp_path):
    leadtime.save(with_rates(), tmp_path / "rates.toml")
    solved = cli.json("solve", "rates.toml", "--policy", "levels.csv")
    checked = cli.json("check", "rates.toml", "levels.csv")
    assert (checked["optimal"], checked["profit"]) == (True, pytest.approx(solved["profit"]))
    (tmp_path / "older.csv").write_text("period,wait1\n" + "".join(f"{period},1\n" for period in range(1, 31)))
    assert cli.json("check", "rates.toml", "older.csv", status=1)["loss"] > 0


@pytest.mark.parametrize("change", [{"max_stock": 100}, {"holding_per_period": 0.01}])
def test_the_bound_knows_the_shelf_and_its_cost(change):
    assert leadtime.solve(leadtime.with_parameters(volume(600), change)).bounds.gap < 0.015


@pytest.mark.parametrize(("capacity", "most"), [(1, 0), (2, 1), (None, 2)])
def test_the_bound_with_a_small_shelf_holds(capacity, most):
    scenario = volume(4, capacity=capacity, max_stock=most)
    assert leadtime.solve(scenario, "bounds").bounds.upper >= leadtime.solve(scenario, "dp").profit
