"""``--proof`` and ``write_proof``: the proofs of scenarios, what is refused, and the care for the user's files."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import CASES, EXAMPLES, EXPECTED, PAPER, case, only, small

import leadtime
from leadtime.files import proof_folder
from leadtime.solving import claims
from leadtime.solving.solver import Solver
from validation.portable import verify, writing

TWO_STATES = EXAMPLES / "mdps" / "puterman-two-state.json"


@pytest.fixture(scope="module")
def solution():
    return leadtime.solve(small())


def assert_brackets(proof, objective):
    assert proof.lower <= objective <= proof.upper <= proof.lower + 1e-7 * max(1, abs(objective))


@pytest.mark.parametrize(
    ("name", "trusted"),
    [
        ("fill-rate", "the reduction is exact"),
        ("average-profit", "built this MDP correctly"),
        ("cycle-service", "more stock than the model allows"),
        ("backorders-zheng-federgruen", "the stock position is all"),
    ],
)
def test_a_scenario_is_proven_and_says_what_is_trusted(tmp_path, name, trusted):
    proof = leadtime.write_proof(leadtime.solve(case(name), "dp"), tmp_path / "proof")
    assert (proof.lower, proof.upper) == pytest.approx((EXPECTED[name]["profit"],) * 2, abs=1e-6)
    assert trusted in proof.report


@pytest.mark.parametrize(
    ("keys", "options", "trusted"),
    [
        ({"cycles": "infinite", "discount": 0.9}, {"model": "reduced"}, "the reduction"),
        ({"cycles": "infinite", "discount": 1}, {"model": "reduced"}, "the reduction"),
        ({"cycles": "infinite", "discount": 0.9, "capacity": 2}, {}, "built this MDP"),
        ({"constraints": [{"measure": "fill_rate", "class": "short", "min": 1}]}, {}, "with no tolerance"),
        ({}, {"levels": 3}, "your rationing levels"),
        ({}, {"order_up_to": 1}, "the first order that you imposed"),
    ],
)
def test_discounts_limits_and_imposed_decisions(tmp_path, keys, options, trusted):
    solution = leadtime.solve(small(**keys), **options)
    proof = leadtime.write_proof(solution, tmp_path / "proof")
    assert_brackets(proof, solution.profit)
    assert trusted in proof.report


def test_the_policy_of_an_engine_without_an_mdp_is_proven_on_a_stored_one(tmp_path):
    with only("swept"):
        solution = leadtime.solve(small(cycles=2, capacity=2), "dp")
    assert_brackets(leadtime.write_proof(solution, tmp_path / "proof"), solution.profit)


def test_with_rates_the_bracket_is_that_of_the_grid(tmp_path):
    classes = [{"name": "now", "price": 100, "rate": 0.5, "lead_time": 0}]
    classes += [{"name": "later", "price": 95, "rate": 0.5, "lead_time": 1}]
    costs = {"purchase": 30, "holding": 5, "salvage": 10}
    solution = leadtime.solve(leadtime.Scenario(classes=classes, costs=costs), "dp")
    proof = leadtime.write_proof(solution, tmp_path / "proof")
    assert_brackets(proof, solution.discretisation.grid_profit)
    assert f"The reported profit, {solution.profit:.6f}, adds an extrapolation" in proof.report


def test_pyomo_edits_are_kept_but_added_variables_are_refused(tmp_path):
    import pyomo.environ as pyo

    model = leadtime.build(small())
    model.enough = pyo.Constraint(expr=model.expected["fill_rate", "short"] >= 0.9)
    model.profit.deactivate()
    model.least = pyo.Objective(expr=model.expected["leftover"], sense=pyo.minimize)
    solution = leadtime.solve_model(model)
    assert_brackets(leadtime.write_proof(solution, tmp_path / "proof"), solution.objective)

    model.extra = pyo.Var(bounds=(0, 1))
    model.tied = pyo.Constraint(expr=model.expected["leftover"] >= model.extra)
    with pytest.raises(leadtime.InputError, match="added variables"):
        leadtime.write_proof(leadtime.solve_model(model), tmp_path / "other")


@pytest.mark.parametrize("arguments", [("solve", PAPER), ("solve", PAPER, "--exact"), ("mdp", TWO_STATES, "--exact")])
def test_both_commands_write_a_proof_that_its_script_accepts(cli, arguments):
    data = cli.json(*arguments, "--proof", "new/proof")["proof"]
    done = subprocess.run([sys.executable, "-I", "new/proof/verify.py"], capture_output=True, text=True, check=True)
    assert f"[{data['lower']}, {data['upper']}]" in done.stdout
    assert os.listdir("new") == ["proof"]
    assert sorted(os.listdir(data["folder"])) == sorted([*verify.FILES, "SHA256SUMS"])


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (("solve", PAPER, "--method", "bounds"), "only a proven answer"),
        (("solve", CASES / "fill-rate.toml", "--deterministic"), "deterministic policy"),
        (("solve", CASES / "periods-10000.toml"), "past the limits of 3,000,000"),
        (("solve", PAPER, "--policy", "proof/policy.csv"), "also writes another result there"),
        (("mdp", "total.json"), "not available for a total"),
    ],
)
def test_what_can_have_no_proof_is_refused_before_the_solve(cli, monkeypatch, arguments, reason):
    Path("total.json").write_text('{"transitions": [[[1]]], "rewards": [[0]], "criterion": "total"}')
    monkeypatch.delattr(Solver, "solve")
    monkeypatch.setattr(leadtime, "solve_mdp", None)
    assert reason in cli.error(*arguments, "--proof", "proof")
    assert os.listdir() == ["total.json"]


def test_each_size_limit_is_heeded(cli, monkeypatch):
    monkeypatch.setattr(writing, "MAX_CONSTRAINT_NUMBERS", 10)
    assert "past the limits" in cli.error("solve", CASES / "fill-rate.toml", "--proof", "proof")
    monkeypatch.setattr(claims, "MAX_PAIRS", 100)
    assert "past the limits of 100 " in cli.error("solve", PAPER, "--proof", "proof")
    monkeypatch.setattr(writing, "MAX_TRANSITIONS", 2)
    assert "transitions are past the limits" in cli.error("mdp", TWO_STATES, "--proof", "proof")


def test_only_a_proven_solution_has_a_proof(tmp_path, solution):
    unchecked = leadtime.Solution(solution.scenario, solution.profit, "a guess", solution.plan, solution.options)
    with pytest.raises(leadtime.InputError, match="only a proven answer"):
        leadtime.write_proof(unchecked, tmp_path / "proof")
    with pytest.raises(leadtime.InputError, match="not Scenario"):
        leadtime.write_proof(solution.scenario, tmp_path / "proof")


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_an_empty_folder_or_an_earlier_proof_is_replaced(cli, tmp_path):
    Path("real").mkdir()
    Path("link").symlink_to("real")
    assert "Wrote the proof to link." in cli("mdp", TWO_STATES, "--proof", "link").stdout
    assert "Wrote the proof to real." in cli("solve", PAPER, "--proof", "real").stdout
    assert "319.798285" in verify.verify(tmp_path / "link")
    assert sorted(os.listdir()) == ["link", "real"]


@pytest.mark.parametrize("name", ["notes.txt", "README.md", "SHA256SUMS", "folder/model.txt"])
@pytest.mark.parametrize("beside_a_proof", [False, True])
def test_a_file_of_the_user_is_never_lost(tmp_path, solution, name, beside_a_proof):
    folder = tmp_path / "proof"
    if beside_a_proof:
        leadtime.write_proof(solution, folder)
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    (folder / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(leadtime.InputError, match="name a new folder"):
        leadtime.write_proof(solution, folder)
    assert contents(tmp_path) == before


def test_a_file_or_the_working_folder_is_no_place_for_a_proof(cli):
    assert "working folder" in cli.error("mdp", TWO_STATES, "--proof", ".")
    Path("file").write_text("mine")
    for folder in ("file", "file/proof"):
        assert "file is not a folder" in cli.error("mdp", TWO_STATES, "--proof", folder)
    assert "cannot write the proof" in cli.error("mdp", TWO_STATES, "--proof", "x" * 300)


def test_a_failure_leaves_the_earlier_proof(tmp_path, solution, monkeypatch):
    leadtime.write_proof(solution, tmp_path / "proof")
    before, rename = contents(tmp_path), Path.rename

    def fail_to_publish(path, target):
        if path.suffix == ".draft":
            raise OSError(28, "No space left on device")
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", fail_to_publish)
    with pytest.raises(leadtime.InputError, match="No space left"):
        leadtime.write_proof(solution, tmp_path / "proof")
    assert contents(tmp_path) == before


def test_a_file_that_appears_during_the_work_is_kept(tmp_path, solution, monkeypatch):
    def verified_slowly(draft, deadline):
        (tmp_path / "notes.txt").write_text("mine")
        return writing.verified(draft, deadline)

    monkeypatch.setattr(proof_folder, "verified", verified_slowly)
    with pytest.raises(leadtime.InputError, match="notes.txt"):
        leadtime.write_proof(solution, tmp_path)
    assert os.listdir(tmp_path) == ["notes.txt"]


def test_a_trusted_script_checks_the_folder_that_it_is_given_which_states_its_problem(cli):
    scenario = leadtime.load(PAPER).replace(
        classes=[{"name": "é", "lead_time": 0, "price": 99, "arrival": 0.5}], periods=3
    )
    for name in ("trusted", "doubted"):
        leadtime.write_proof(leadtime.solve(scenario), name)
    assert leadtime.load("doubted/problem.txt") == scenario

    def status(*folders):
        return subprocess.run([sys.executable, "-I", "trusted/verify.py", *folders], capture_output=True).returncode

    assert (status("doubted"), status("absent"), status("doubted", "trusted")) == (0, 1, 1)
    claim = Path("doubted/claim.txt")
    claim.write_text(claim.read_text().replace("\nobjective", "\nobjective\t999\nobjective"))
    writing.write_sums(Path("doubted"))
    assert (status("doubted"), status()) == (1, 0)
