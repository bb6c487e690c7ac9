"""What the studies do off the beaten path: refusals, notes, time limits, and workers that fail."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from support import EXAMPLES, PAPER, case, example_dynamics, few_paths, only, rough_tuning, rows_of, shop, small, volume

import dp
import leadtime
from leadtime import Dynamics


def with_choice(**keys):
    return leadtime.load(EXAMPLES / "choice.toml").replace(**keys)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda: leadtime.sweep(small(), [{"holding": 1}], workers=0), "workers: 0 is not a whole number"),
        (lambda: leadtime.sweep(small(), [{"colour": 1}]), "none of .*colour.* is a parameter"),
        (lambda: leadtime.best_price(small()), "choice: missing"),
        (lambda: leadtime.best_price(with_choice(), 90, 80), "must rise"),
        (lambda: leadtime.split_gain(with_choice(capacity=5)), "cannot be split under a capacity"),
        (lambda: leadtime.robustness(small(), error=1.5), "not between 0 and 1"),
        (lambda: leadtime.robustness(small(), {"longer": small(cycles=2)}), "longer: a belief may differ only in"),
        (lambda: leadtime.capacity_worth(small()), "capacity: there is none"),
        (lambda: leadtime.simulate(small(), confidence=1), "confidence: 1 is not between"),
        (lambda: leadtime.simulate(small(), paths=1), "paths must be from 2"),
        (lambda: leadtime.simulate(small(periods=200, cycles=50), paths=1_000_000), "use fewer"),
        (lambda: leadtime.frontier(small(), "leftover", bound="most"), "neither min nor max"),
        (lambda: leadtime.frontier(small(), "leftover", bound="min"), "max_stock: needed"),
        (lambda: leadtime.frontier(small(short=0), "fill_rate", "short"), "no order arrives"),
    ],
)
def test_refusals(request_, message):
    with pytest.raises(leadtime.InputError, match=message):
        request_()


def test_a_belief_must_have_the_true_state():
    regimes = leadtime.Problem(small(cycles=2), dynamics=example_dynamics("demand_regimes.py"))
    with pytest.raises(leadtime.InputError, match="must have the true model's state"):
        leadtime.robustness(small(cycles=2), {"regimes": regimes})


def test_a_belief_under_which_nothing_is_feasible_gets_a_note():
    scenario = small(capacity=3, constraints=[{"measure": "fill_rate", "class": "short", "min": 0.9}])
    result = leadtime.robustness(
        scenario, {"busy": small(0.65, 0.35).replace(capacity=3, constraints=scenario.constraints)}
    )
    assert not result.plans
    assert result.notes == ["With busy, no plan meets the constraints."]


def test_a_belief_whose_salvage_would_pass_the_purchase_is_left_out():
    result = leadtime.robustness(small(costs={"purchase": 70, "holding": 30, "salvage": 68}))
    names = {plan.belief for plan in result.plans}
    assert any(name.startswith("salvage -") for name in names)
    assert not any(name.startswith(("salvage +", "purchase -")) for name in names)


def test_separate_businesses_decline_a_class_that_does_not_pay():
    def separate(price):
        scenario = leadtime.with_parameters(small(allow_reject=True), {"long.price": price})
        return leadtime.compare(scenario)["separate businesses"].profit

    assert separate(60) == pytest.approx(separate(10))
    assert separate(95) == pytest.approx(separate(60) + 25 * 0.35 * 6)


def test_separate_businesses_are_left_out_with_later_opening_promises():
    result = leadtime.compare(volume(2, capacity=None, cycles=2, initial_promised=[0, 1]))
    assert any("not defined with opening promises" in note for note in result.notes)


def test_searches_without_time_say_so():
    assert not leadtime.best_price(with_choice(), time_limit=0).finished
    frontier = leadtime.frontier(case("paper"), "fill_rate", "short", time_limit=0)
    assert "breakpoints are missing" in frontier.verdict


def test_a_sweep_tells_an_infeasible_row_from_an_error():
    scenario = small(capacity=5, constraints=[{"measure": "fill_rate", "min": 0.5}])
    with ThreadPoolExecutor(1) as pool:
        result = leadtime.sweep(scenario, [{"constraints.1.min": 1.0}, {"salvage": 99}, {}], executor=pool)
    assert [row["status"] for row in result.rows] == ["infeasible", "error", "proven"]


class Refusing(ThreadPoolExecutor):
    def submit(self, *_):
        raise RuntimeError("shut down")


class Failing(ThreadPoolExecutor):
    def submit(self, *_):
        future = Future()
        future.set_exception(MemoryError("too little"))
        return future


def test_a_sweep_reports_an_executor_that_fails(tmp_path):
    with pytest.raises(leadtime.SolverFailure, match=r"the executor broke.*shut down"):
        leadtime.sweep(small(), [{"holding": 1}], executor=Refusing(1))
    (row,) = leadtime.sweep(small(), [{"holding": 1}], executor=Failing(1)).rows
    assert (row["status"], "too little" in row["message"]) == ("error", True)
    (tmp_path / "a file").touch()
    with pytest.raises(leadtime.InputError, match="cannot write"):
        leadtime.sweep(small(), [{"holding": 1}], tmp_path / "a file" / "out.csv", executor=Failing(1))


@pytest.mark.parametrize(("executor", "message"), [(Refusing, "take no more work"), (Failing, "a worker failed")])
def test_a_plan_reports_an_executor_that_fails(executor, message):
    with pytest.raises(leadtime.SolverFailure, match=message):
        leadtime.plan(small(cycles=2), [{"product": "a"}, {"product": "b"}], executor=executor(1))


def test_an_average_has_no_values_to_check(tmp_path):
    (tmp_path / "values.csv").write_text("period,stock,promised,value\n1,0,0,5\n")
    with pytest.raises(leadtime.InputError, match="only relative values"):
        leadtime.check(small(cycles="infinite"), tmp_path / "values.csv")


@pytest.mark.parametrize(
    ("keys", "method", "wrong", "message"),
    [
        ({"capacity": 1}, "order_range", lambda _, cycle, states: (np.full(len(states), 2),) * 2, "past the capacity"),
        ({"pack_size": 50}, "rounded_up", lambda _, units: units, "no whole number of packs"),
        ({}, "answers", lambda *_: [leadtime.DELIVER], "could be served was turned away"),
    ],
)
def test_the_simulator_catches_a_model_that_breaks_the_rules(monkeypatch, keys, method, wrong, message):
    monkeypatch.setattr(Dynamics, method, wrong)
    monkeypatch.setattr(Dynamics, "_rounded_down", lambda _, units: units)
    with pytest.raises(RuntimeError, match=message):
        leadtime.simulate(
            leadtime.solve(small(cycles=2, allow_reject=True, **keys).replace(allow_reject=False), "dp", model="full")
        )


@pytest.mark.slow
def test_claims_that_a_model_cannot_test_are_neither_true_nor_false():
    claims = leadtime.check_structure(leadtime.solve(shop(cycles=2), dynamics=example_dynamics("random_yield.py")))
    assert any(claim.holds is None and "the delivery is random" in claim.detail for claim in claims)


@pytest.mark.slow
def test_the_worth_of_capacity_for_a_bounded_answer_is_that_of_its_bound():
    scenario = volume(30, capacity=20)
    with few_paths(), rough_tuning():
        bounded = leadtime.capacity_worth(leadtime.solve(scenario, "bounds"))
    assert not bounded.is_exact
    assert bounded.gain == pytest.approx(leadtime.capacity_worth(scenario).gain, rel=0.15)


def test_the_commands_write_their_files(cli):
    cli("compare", PAPER, "--plot", "leftover.png")
    assert Path("leftover.png").read_bytes().startswith(b"\x89PNG")
    (first, *_) = cli.json("simulate", PAPER, "--paths", 50, "--out", "paths.csv")["policies"]
    profits = [float(row[first["policy"]]) for row in rows_of("paths.csv")]
    assert (len(profits), np.mean(profits)) == (50, pytest.approx(first["profit"]["mean"]))
    leadtime.save(small(periods=40, short=0.1, long=0.1), "long.toml")
    assert " at first, then " in cli("ration", "long.toml", "--changes", 1).stdout


def test_a_belief_whose_solve_was_cut_short_is_left_out(monkeypatch):
    scenario, limit = volume(4, constraints=[{"measure": "fill_rate", "class": "wait0", "min": 0.97}]), dp.Deadline(250)

    def run_out_of_time(text):
        if text.startswith("column generation"):
            monkeypatch.setattr(dp.Deadline, "expired", property(lambda deadline: deadline.remaining < 1e6))

    with only("swept"):
        optimum = leadtime.solve(scenario)
        monkeypatch.setattr(dp.Deadline, "report", lambda _, text: run_out_of_time(text))
        result = leadtime.robustness(optimum, {"dear": {"holding": 20}}, time_limit=limit)
    assert (result.plans, result.finished) == ([], False)
    assert "that belief is left out" in result.notes[0]
