"""The proof of a general MDP holds exactly, and its script rejects every harmful edit, whatever the checksums say."""

import ast
import shutil
import subprocess
import sys
from dataclasses import replace
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import dp
import leadtime
from dp.deadline import Deadline
from leadtime.solving.claims import claim_of
from validation.portable import verify
from validation.portable.writing import write_files, write_sums

CRITERIA = {
    "finite": {"horizon": 3, "discount": 0.9},
    "discounted": {"discount": 0.9},
    "average": {"criterion": "average"},
}


def written(solution, folder):
    """Writes the files without starting the script, which would take most of a test's time."""
    folder.mkdir(exist_ok=True)
    write_files(claim_of(solution, Deadline()), folder, Deadline())
    return folder


def bracket(folder):
    first_line = verify.verify(folder).splitlines()[0]
    return ast.literal_eval(first_line.removeprefix("VERIFIED: the bracket is ").removesuffix("."))


def run_script(folder):
    command = [sys.executable, "-I", str(folder / "verify.py")]
    return subprocess.run(command, capture_output=True, text=True, cwd=folder.anchor)


def edit(folder, name, line, field, change):
    """Changes one field of a line, which counts from 0 after the heading, and computes the checksums again."""
    heading, *lines = (folder / name).read_text().splitlines()
    fields = lines[line].split("\t")
    fields[field] = str(change(fields[field]) if callable(change) else change)
    lines[line] = "\t".join(fields)
    (folder / name).write_text("\n".join([heading, *lines, ""]))
    write_sums(folder)


def plus(amount):
    return lambda text: Decimal(text) + Decimal(amount)


def machine(criterion):
    """Running fast earns more, but wears the machine, and a constraint limits it. The optimum draws lots."""
    slow, fast = [[0.9, 0.1], [0.6, 0.4]], [[0.5, 0.5], [0.2, 0.8]]
    mdp = dp.from_arrays([slow, fast], [[3, 9], [1, 4]], initial=[1, 0], **CRITERIA[criterion])
    most = {"finite": 0.7, "discounted": 3.0, "average": 0.3}[criterion]
    return leadtime.solve_mdp(mdp, [leadtime.mdp_constraint(mdp, [[0, 1], [0, 1]], "<=", most, "fast")])


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    return {criterion: written(machine(criterion), tmp_path_factory.mktemp(criterion)) for criterion in CRITERIA}


@pytest.fixture(params=list(CRITERIA))
def folder(request, originals, tmp_path):
    return shutil.copytree(originals[request.param], tmp_path / request.param)


def random_mdp(seed, criterion, sense):
    """Sparse rows, so that many of these have transient states or several closed classes."""
    random = np.random.default_rng(seed)
    states, actions = random.integers(1, 7), random.integers(1, 4)
    chances = random.random((actions, states, states)) * (random.random((actions, states, states)) < 0.3)
    chances += np.eye(states) * (chances.sum(axis=2, keepdims=True) == 0)
    chances /= chances.sum(axis=2, keepdims=True)
    rewards = random.integers(-5, 6, (states, actions)) * 10.0 ** random.integers(-6, 7)
    return dp.from_arrays(chances, rewards, sense=sense, **CRITERIA[criterion]), random


@pytest.mark.parametrize("operators", [(), ("<=",), (">=", "=="), ("never",)], ids=str)
@pytest.mark.parametrize("criterion", CRITERIA)
@settings(max_examples=max(12, settings().max_examples // 4))
@given(seed=st.integers(0, 10**9), sense=st.sampled_from(["max", "min"]))
def test_a_random_mdp_has_a_narrow_bracket_around_its_optimum(tmp_path_factory, criterion, operators, seed, sense):
    mdp, random = random_mdp(seed, criterion, sense)
    shape = mdp.stages[0].n_states, len(mdp.stages[0].actions)
    any_policy = 1 / np.diff(mdp.first_pair)[mdp.state_of_pair]
    constraints = []
    for operator in operators:
        if operator == "never":
            amounts = (random.random(shape) < 0.4) * (np.arange(shape[1]) > 0)
            constraints.append(leadtime.mdp_constraint(mdp, amounts, "<=", 0))
        else:
            amounts = random.integers(-2, 5, shape)
            attained = leadtime.mdp_constraint(mdp, amounts, operator, 0).values @ dp.occupancy(mdp, any_policy)
            constraints.append(leadtime.mdp_constraint(mdp, amounts, operator, float(attained)))
    solution = leadtime.solve_mdp(mdp, constraints, "dp")
    assume(solution.certificate.ok)
    folder = written(solution, tmp_path_factory.mktemp("random"))
    lower, upper = bracket(folder)
    largest = np.abs(mdp.reward).max() or 1.0
    assert lower <= solution.objective <= upper <= lower + 1e-7 * largest

    edit(folder, "claim.txt", 4, 1, solution.objective + 1e-4 * float(largest))
    with pytest.raises(verify.Rejected, match="not as claimed"):
        verify.verify(folder)


def test_the_script_runs_alone_from_any_folder(folder):
    done = run_script(folder)
    assert (done.returncode, done.stderr) == (0, "")
    assert 'The policy meets "fast" <=' in done.stdout
    assert "Taken on trust:\n- That states.txt" in done.stdout
    nodes = list(ast.walk(ast.parse((folder / "verify.py").read_text())))
    imported = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    imported |= {alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names}
    assert {name.partition(".")[0] for name in imported} <= sys.stdlib_module_names


@pytest.mark.parametrize("name", [*verify.FILES, "SHA256SUMS"])
def test_any_changed_or_missing_file_gets_one_line(originals, tmp_path, name):
    folder = shutil.copytree(originals["discounted"], tmp_path / "proof")
    (folder / name).write_text((folder / name).read_text() + "# 1\n")
    done = run_script(folder)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (1, "", 1)
    (folder / name).unlink()
    with pytest.raises(verify.Rejected, match=f"cannot read {name}"):
        verify.verify(folder)


# The file, line and field; what it becomes; and the reason that the script must give.
HARMFUL_EDITS = [
    ("claim.txt", 0, 1, "leadtime-proof 2", "not in the format"),
    ("claim.txt", 1, 1, "total", "criterion is unknown"),
    ("claim.txt", 2, 1, "min", "inequality fails"),
    ("claim.txt", 4, 1, plus("0.0001"), "not as claimed"),
    ("claim.txt", 4, 1, plus("-0.0001"), "not as claimed"),
    ("claim.txt", 4, 1, "NaN", "not a finite number"),
    ("claim.txt", 5, 1, "0.5", "tolerance"),
    ("states.txt", 0, 2, "0.5", "no distribution"),
    ("states.txt", 0, 3, "0.5", "inequality fails|probability 1"),
    ("states.txt", 0, 3, "1.5", "discount"),
    ("states.txt", 1, 0, "7", "where 1 is due"),
    ("model.txt", 0, 3, plus("1e-6"), "optimum: Bellman"),
    ("model.txt", 0, 3, plus("-1e-6"), "earned: Bellman"),
    ("model.txt", 0, 3, "1e999999999", "usable size"),
    ("model.txt", 0, 4, lambda text: text.replace("0.9", "0.8"), "no distribution"),
    ("model.txt", 0, 4, lambda text: text.replace("0.9", "0.8").replace("0.1", "0.2"), "inequality fails"),
    ("model.txt", 0, 4, lambda text: text.replace("0.9", "1.1").replace("0.1", "-0.1"), "no distribution"),
    ("model.txt", 0, 4, "-1 1", "indices below"),
    ("model.txt", 0, 1, "1", "order of their states"),
    ("constraints.txt", 0, 2, ">=", "inequality fails"),
    ("constraints.txt", 0, 3, plus("-0.001"), "may miss"),
    ("constraints.txt", 0, 3, plus("0.001"), "too wide"),
    ("constraints.txt", 0, 4, "0.001", "may miss"),
    ("constraints.txt", 0, 5, lambda text: f"{text} 0 1 2 1", "constraint 0: Bellman"),
    ("constraints.txt", 0, 5, lambda text: f"{text} 1 0", "twice"),
    ("multipliers.txt", 0, 1, plus("-0.01"), "optimum: Bellman"),
    ("multipliers.txt", 0, 1, plus("0.01"), "too wide"),
    ("multipliers.txt", 0, 1, "-1", "negative"),
    ("policy.txt", 0, 1, "2", "weights"),
    ("policy.txt", 1, 1, "0 0.99 1 0.01", "inequality fails"),
    ("policy.txt", 1, 1, "1 1", "inequality fails"),
    ("policy.txt", 1, 1, "0 0.5 1 0.6", "no distribution"),
    ("policy.txt", 1, 1, "0 -1 1 2", "no distribution"),
    ("policy.txt", 1, 1, "2 1", "no distribution"),
    ("values.txt", 0, 0, "earned", "lacks the block"),
    ("values.txt", 1, 1, plus("-1e-6"), "optimum: Bellman"),
    ("values.txt", 1, 1, "Infinity", "not a finite number"),
    ("values.txt", 1, 1, "much", "not in the format"),
]


@pytest.mark.parametrize(("name", "line", "field", "change", "reason"), HARMFUL_EDITS)
def test_the_mathematics_rejects_an_edit_with_fresh_checksums(folder, name, line, field, change, reason):
    edit(folder, name, line, field, change)
    with pytest.raises(verify.Rejected, match=reason):
        verify.verify(folder)


def test_no_value_at_the_start_can_be_lowered(folder):
    lines = (folder / "values.txt").read_text().splitlines()[1:]
    starts = [at for at, line in enumerate(lines) if line.startswith("0\t")]
    assert len(starts) == 4
    for at in starts:
        edit(folder, "values.txt", at, -1, plus("-1e-6"))
        with pytest.raises(verify.Rejected, match=lines[at - 1]):
            verify.verify(folder)
        edit(folder, "values.txt", at, -1, lines[at].split("\t")[-1])
    assert bracket(folder)


@pytest.mark.parametrize("name", verify.DATA)
def test_a_file_that_is_cut_short_is_rejected(folder, name):
    lines = (folder / f"{name}.txt").read_text().splitlines(keepends=True)
    (folder / f"{name}.txt").write_text("".join(lines[: 3 if name == "claim" else -1]))
    write_sums(folder)
    with pytest.raises(verify.Rejected):
        verify.verify(folder)


@pytest.mark.parametrize(
    ("criterion", "claimed", "reason"),
    [
        ("average", "discounted", "not discounted"),
        ("average", "finite", "may never end"),
        ("discounted", "average", "probability 1"),
        ("finite", "average", "probability 1"),
    ],
)
def test_the_criterion_must_fit_the_model(originals, tmp_path, criterion, claimed, reason):
    folder = shutil.copytree(originals[criterion], tmp_path / "proof")
    edit(folder, "claim.txt", 1, 1, claimed)
    with pytest.raises(verify.Rejected, match=reason):
        verify.verify(folder)


def test_a_worse_policy_gets_no_proof_even_with_values_that_fit_it(tmp_path):
    mdp = dp.from_arrays([[[1]], [[1]]], [[1, 1.0001]], discount=0.5)
    solution = leadtime.solve_mdp(mdp)
    worse = replace(solution, proof=replace(solution.proof, policy=np.array([1.0, 0.0]), objective=2.0))
    with pytest.raises(leadtime.SolverFailure, match="too wide"):
        leadtime.write_proof(worse, tmp_path / "proof")
    assert list(tmp_path.iterdir()) == []


def two_ways():
    """The start leads for good to a rich state or to a poor one."""
    rows = [("start", "left", "rich", 1, 0), ("start", "right", "poor", 1, 100)]
    rows += [("rich", "stay", "rich", 1, 5), ("poor", "stay", "poor", 1, 1)]
    return dp.from_transitions(rows, criterion="average", initial={"start": 1})


def test_the_gain_may_differ_by_state(tmp_path):
    folder = written(leadtime.solve_mdp(two_ways()), tmp_path)
    assert bracket(folder) == pytest.approx([5, 5])
    edit(folder, "values.txt", 1, 2, "1")
    with pytest.raises(verify.Rejected, match="higher gain"):
        verify.verify(folder)


def test_a_mixture_is_drawn_at_the_start(tmp_path):
    rows = [("home", "stay", "home", 1, 2), ("home", "leave", "away", 1, 0), ("away", "stay", "away", 1, 1)]
    mdp = dp.from_transitions(rows, criterion="average", initial={"home": 1})
    solution = leadtime.solve_mdp(mdp, [leadtime.mdp_constraint(mdp, [1, 0, 0], "<=", 0.25)])
    assert len(solution.mixture) == 2
    folder = written(solution, tmp_path)
    assert bracket(folder) == pytest.approx([1.25, 1.25])
    for line in (0, 3):
        edit(folder, "policy.txt", line, 1, "0.5")
    with pytest.raises(verify.Rejected, match="may miss"):
        verify.verify(folder)


@pytest.mark.parametrize("criterion", ["finite", "discounted"])
def test_a_constraint_without_exception_sees_the_least_chance(tmp_path, criterion):
    rows = [("up", "safe", "up", 1, 1), ("up", "bold", "up", 1, 2), ("up", "bold", "down", 1e-200, 2)]
    rows += [("down", "crash", "down", 1, 0)]
    mdp = dp.from_transitions(rows, initial={"up": 1}, **CRITERIA[criterion])
    solution = leadtime.solve_mdp(mdp, [leadtime.mdp_constraint(mdp, [0, 0, 1], "<=", 0, "crashes")])
    folder = written(solution, tmp_path)
    assert '"crashes" <= 0 with no tolerance' in verify.verify(folder)

    # Once the least exception is allowed, the bold action counts, and the values do not bound it.
    edit(folder, "constraints.txt", 0, 3, "1e-100")
    with pytest.raises(verify.Rejected, match="optimum: Bellman"):
        verify.verify(folder)

    bold = np.where([mdp.action_label(pair) == "safe" for pair in range(mdp.n_pairs)], 0.0, 1.0)
    written(replace(solution, proof=replace(solution.proof, policy=bold)), folder)
    with pytest.raises(verify.Rejected, match="may break"):
        verify.verify(folder)


@pytest.mark.parametrize("keys", [{"discount": 1 - 1e-7}, {"discount": 0.0}, {"criterion": "average"}], ids=str)
def test_huge_costs_and_rare_moves_leave_the_bracket_narrow(tmp_path, keys):
    rare = [[1 - 1e-9, 1e-9, 0], [2e-9, 1 - 2e-9, 0], [1 / 3, 1 / 3, 1 / 3]]
    mdp = dp.from_arrays([rare, np.full((3, 3), 1 / 3)], [[1, 1e12], [4, 1e12], [1e6, 1e12]], sense="min", **keys)
    solution = leadtime.solve_mdp(mdp, method="dp")
    lower, upper = bracket(written(solution, tmp_path))
    assert upper - lower <= 1e-8 * solution.objective


def test_names_stay_text(tmp_path):
    names = ["a\tb\n0\t1", '# "quoted" \\', "\x1b[2J é \u2028 \ud800"]
    mdp = dp.from_arrays([np.eye(3)] * 3, np.eye(3), discount=0.5, states=names, actions=names)
    constraints = [leadtime.mdp_constraint(mdp, np.eye(3), "<=", 1.5, name) for name in names]
    proof = leadtime.write_proof(leadtime.solve_mdp(mdp, constraints), tmp_path / "proof")
    assert (proof.lower, proof.upper) == pytest.approx((1.5, 1.5))
    assert proof.report.replace("\n", "").isprintable()
    with open(verify.__file__, "rb") as source:
        assert (proof.folder / "verify.py").read_bytes() == source.read()
