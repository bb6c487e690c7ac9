"""Saved policies answer as their solutions did."""

import itertools
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from support import PAPER, ROOT, case, example_dynamics, only, scenarios, small
from surface import Fee, answers, outcome

import leadtime
from leadtime.engines.swept.backward import BackwardPass

RELEASED = ROOT / "tests/data/policies"
FILL_RATE = [{"measure": "fill_rate", "class": "short", "min": 0.97}]


def assert_travels(solution, path, dynamics=None, **more):
    leadtime.save_policy(solution, path)
    policy = leadtime.load_policy(path, dynamics)
    expected = answers(solution, **more)
    assert answers(policy, **more) == expected
    assert (policy.profit, policy.proven) == (solution.profit, solution.certificate.ok)
    assert policy.orders(policy.scenario.initial_stock) == pytest.approx(solution.orders(policy.scenario.initial_stock))
    return expected


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"),
    [
        *((name, {}) for name in ("paper", "two-constraints", "three-lead-times-reject", "order-fee", "cycle-service")),
        *((name, {}) for name in ("supplier-lead-time", "split-orders", "order-sizes", "average-profit")),
        *((name, {"method": "dp"}) for name in ("four-cycles", "fill-rate", "lost-and-waiting-costs", "split-orders")),
        ("capacity", {"levels": 2, "order_up_to": 3}),
        ("three-lead-times", {"method": "bounds"}),
    ],
)
def test_a_saved_policy_answers_as_its_solution(tmp_path, name, options):
    found = assert_travels(leadtime.solve(case(name), **options), tmp_path / "policy")
    assert sum(isinstance(answer, dict) for answer in found) > 40


@pytest.mark.slow
@settings(max_examples=15)
@given(scenarios())
def test_any_small_policy_travels(tmp_path_factory, scenario):
    assert_travels(leadtime.solve(scenario, "dp"), tmp_path_factory.mktemp("saved") / "policy")


@pytest.mark.parametrize("model", ["full", "reduced"])
def test_lots_are_saved(tmp_path, model):
    scenario = small(constraints=[{"measure": "promised_units", "max": 0.35}])
    solution = leadtime.solve(scenario, model=model, order_up_to=4)
    leadtime.save_policy(solution, tmp_path / "p")
    states = list(itertools.product(range(1, scenario.n_periods + 1), range(5), range(3)))
    expected = [outcome(solution.chances, *state) for state in states]
    assert any(isinstance(answer, dict) and len(answer) > 1 for answer in expected)
    policy = leadtime.load_policy(tmp_path / "p")
    assert [outcome(policy.chances, *state) for state in states] == expected


@pytest.mark.parametrize(
    "keys", [{}, {"cycles": 9}, {"constraints": FILL_RATE}, {"supplier_lead_time": 1, "initial_stock": 3}]
)
def test_a_swept_policy_is_not_solved_again(tmp_path, monkeypatch, keys):
    with only("swept"):
        solution = leadtime.solve(small(**{"cycles": 3, "capacity": 4, "allow_reject": True} | keys))
    assert_travels(solution, tmp_path / "p")
    swept, real = [], BackwardPass._through_cycle
    monkeypatch.setattr(BackwardPass, "_through_cycle", lambda self, c, keep: swept.append(c) or real(self, c, keep))
    leadtime.load_policy(tmp_path / "p").chances(2, 3, cycle=1)
    assert set(swept) == {0}


def test_only_a_swept_policy_needs_its_dynamics(tmp_path):
    regimes = example_dynamics("demand_regimes.py")
    listed = leadtime.solve(small(cycles=2, max_stock=6), dynamics=regimes)
    assert_travels(listed, tmp_path / "p", more=dict.fromkeys(regimes.own_state, 1))
    with only("swept"):
        assert_travels(leadtime.solve(small(cycles=2, capacity=4), dynamics=Fee), tmp_path / "p", Fee)
    with pytest.raises(leadtime.InputError, match="solved with Fee; pass that class"):
        leadtime.load_policy(tmp_path / "p")
    with pytest.raises(leadtime.InputError, match="not the rules"):
        leadtime.load_policy(tmp_path / "p", leadtime.Dynamics)


@pytest.mark.parametrize("form", ["levels", "listed", "swept", "protection"])
def test_version_1_policies_still_answer(form):
    expected = json.loads((RELEASED / "answers.json").read_text())[form]
    assert answers(leadtime.load_policy(RELEASED / f"{form}.npz"), 25) == expected


def test_another_process_answers_from_the_command_s_file(cli):
    cli("solve", PAPER, "--save", "paper.policy")
    script = "import leadtime; print(leadtime.load_policy('paper.policy').decide(5, 7, 2))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "promise\n"


def test_a_bad_policy_file_is_named(tmp_path):
    good, bad = (RELEASED / "listed.npz").read_bytes(), tmp_path / "bad"
    for content in (b"", b"period,long", good[:500], good[:200] + bytes(50) + good[250:]):
        bad.write_bytes(content)
        with pytest.raises(leadtime.InputError, match=r"bad: .*policy file"):
            leadtime.load_policy(bad)
    arrays = dict(np.load(RELEASED / "listed.npz"))
    later = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 2}).encode()
    for change, words in [({"header": np.frombuffer(later, np.uint8)}, "upgrade"), ({"x": [{}]}, "damaged")]:
        np.savez(tmp_path / "bad.npz", **arrays | change)
        with pytest.raises(leadtime.InputError, match=words):
            leadtime.load_policy(tmp_path / "bad.npz")
