"""Any finite MDP, with the faults that users of such tools report."""

import json
import tracemalloc
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import MDPS, case, scenarios, small

import dp
import leadtime
from dp import kernels

PUBLISHED = json.loads((MDPS / "expected.json").read_text())
P = np.array([[[0.5, 0.5], [0.8, 0.2]], [[0, 1], [0.1, 0.9]]])
R = np.array([[5.0, 10], [-1, 2]])
V = [392.299107, 386.160714]


def solved(mdp, *constraints, **options):
    solution = leadtime.solve_mdp(mdp, constraints, **options)
    assert solution.certificate.ok, solution.certificate
    return solution


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize("options", [[], ["--method", "dp"], ["--method", "lp"], ["--exact"]])
def test_published_answers(cli, name, options):
    found, expected = cli.json("mdp", MDPS / f"{name}.json", *options), PUBLISHED[name]
    assert found["certificate"]["ok"]
    assert found.get("objective") == pytest.approx(expected.get("objective"), abs=expected["tolerance"])
    for value, published in zip(found["values"], expected.get("values", []), strict=False):
        assert published is None or value == pytest.approx(published, abs=expected["tolerance"])


def test_every_layout_gives_one_answer():
    pairs = P.transpose(1, 0, 2).reshape(4, 2)
    models = [
        dp.from_arrays(P.tolist(), R.tolist(), discount=0.99),
        dp.from_pymdptoolbox(np.asfortranarray(P), np.asfortranarray(R), 0.99),
        dp.from_pymdptoolbox([sparse.csc_matrix(P[0]), P[1]], sparse.csr_array(R), 0.99),
        dp.from_pymdptoolbox(P, np.repeat(R.T[:, :, None], 2, axis=2), 0.99),
        dp.from_pymdptoolbox(list(map(sparse.coo_array, P)), [sparse.csr_array(np.c_[r, r]) for r in R.T], 0.99),
        dp.from_quantecon(R, P.transpose(1, 0, 2), 0.99),
        dp.from_quantecon(np.asfortranarray(R), np.asfortranarray(P.transpose(1, 0, 2)), 0.99),
        dp.from_quantecon(R.ravel()[::-1], sparse.lil_matrix(pairs[::-1]), 0.99, [1, 1, 0, 0], [1, 0, 1, 0]),
        dp.from_function(
            [0, 1], lambda t, s: [0, 1], lambda t, s, a: [(P[a, s, to], to, R[s, a]) for to in (0, 1)], discount=0.99
        ),
    ]
    for model in models:
        assert solved(model).values == pytest.approx(V, abs=1e-6)
    assert solved(dp.from_arrays(P, -R, discount=0.99, sense="min")).values == pytest.approx(-np.array(V), abs=1e-6)


def test_npz_files(cli):
    np.savez("a.npz", transitions=P, rewards=R, discount=0.99)
    np.savez("b.npz", Q=P.transpose(1, 0, 2), R=R, beta=0.99)
    np.savez("c.npz", P=P, R=R, discount=0.99)
    np.savez("bad.npz", transitions=np.array([None]), rewards=R)
    for name in "abc":
        assert cli.json("mdp", f"{name}.npz")["values"] == pytest.approx(V, abs=1e-6)
    assert "bad.npz: not a readable" in cli.error("mdp", "bad.npz")


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [None, 3])
def test_a_large_sparse_model_is_never_made_dense(horizon):
    size, random = 100_000, np.random.default_rng(1)
    rows = np.repeat(np.arange(size), 2)
    matrices = [sparse.csr_array((np.full(2 * size, 0.5), (rows, random.integers(size, size=2 * size)))) for _ in "ab"]
    for matrix in matrices:
        matrix.resize((size, size))
    tracemalloc.start()
    solved(dp.from_pymdptoolbox(matrices, random.random((size, 2)), 0.9, horizon=horizon))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500e6


def test_a_long_chain_is_factorised_and_proven_by_the_lp():
    size = 20_000
    moves = [sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size), sparse.eye_array(size)]
    rewards = np.zeros((size, 2))
    rewards[-1, 1] = 1
    solution = solved(dp.from_pymdptoolbox(moves, rewards, 0.99))
    assert solution.values[-300] == pytest.approx(100 * 0.99**299)
    assert solution.certificate.kind == "dp-lp"


@pytest.mark.slow
def test_a_discount_very_near_one():
    weights = np.random.default_rng(0).random((5, 50, 50)) ** 8
    mdp = dp.from_arrays(weights / weights.sum(axis=2, keepdims=True), np.ones((50, 5)), discount=0.999999)
    solution = solved(mdp, time_limit=60)
    assert solution.values == pytest.approx(1e6, rel=1e-8)
    assert "time limit" not in " ".join(solution.certificate.notes)


def test_a_barred_action_is_never_chosen_and_ties_work():
    barred = dp.from_arrays([[[0, 0], [0, 1]], [[1, 0], [0, 0]]], [[None, -5], [-1, -np.inf]], discount=0.5)
    assert (solved(barred).policy(), solved(barred).values.tolist()) == ([1, 0], [-10, -2])
    for horizon in (None, 4):
        ties = solved(dp.from_arrays(P, 0 * R, discount=0.9, horizon=horizon))
        assert (ties.policy(), ties.values.tolist()) == ([0, 0], [0, 0])


def test_float32_thirds_are_accepted():
    thirds = np.full((1, 3, 3), 1 / 3, dtype=np.float32)
    assert solved(dp.from_arrays(thirds, np.ones((3, 1)), discount=0.999)).values == pytest.approx(1000, rel=1e-10)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dp.from_arrays(P * [[[1], [0.98]], [[1], [1]]], R, horizon=1), "state 1, action 0: .* sum to 0.98"),
        (lambda: dp.from_quantecon([1, 1, 1], np.eye(2)[[0, 0, 1]], 0.9, [0, 0, 1], [0, 0, 0]), "action 0: duplicate"),
        (lambda: dp.from_quantecon([1, 1], np.eye(2), 0.9, [0, 2], [0, 0]), r"state indices\[1\]: index 2 is out"),
        (lambda: dp.from_quantecon([1, 1], np.eye(2), 0.9, [0, 1], [0, -1]), "index -1 is out of range"),
        (lambda: dp.from_arrays(P, [[1, 2], [None, None]], horizon=1), "state 1 has no action"),
        (lambda: dp.from_arrays(P, R), "an infinite horizon needs a discount below 1"),
        (lambda: dp.from_arrays(P, [[1, np.nan], [1, 1]], horizon=1), "state 0, action 1: not a finite"),
        (lambda: dp.from_arrays([[[1.5, -0.5], [0, 1]]], [[1], [1]], horizon=1), "negative"),
        (lambda: dp.from_arrays([P, P], R, horizon=3), "given for 2 periods"),
        (lambda: dp.from_arrays(P, R[:1], horizon=1), "rewards: shape"),
        (lambda: dp.from_arrays(P, R, horizon=10**9), "past the limit"),
        (lambda: dp.from_arrays(P, R, horizon=1, initial=[0.5, 0.4]), "initial"),
        (lambda: dp.from_function([0], lambda t, s: ["a"], lambda t, s, a: [(1, 7, 0)], horizon=1), "7 is not one of"),
    ],
)
def test_bad_models_are_refused_by_name(build, message):
    with pytest.raises(dp.InputError, match=message):
        build()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"horizn": 1}, "did you mean 'horizon'"),
        ({"horizon": "3"}, "horizon"),
        ({"transitions": [[[1, 0], [0]]]}, "equal length"),
        ({"transitions": []}, "transitions"),
        ({"transitions": [P.tolist(), 1]}, "transitions[1]: expected [A][S][S]"),
        ({"rewards": [["a", 1], [1, 1]]}, "rewards"),
        ({"sense": "best"}, "sense"),
        ({"constraints": [{"values": [[1]], "op": "<=", "bound": 1}]}, "constraints[1].values"),
        ({"constraints": [{"values": R.tolist(), "op": "<", "bound": 1}]}, "constraints[1].op"),
        ({"constraints": [3]}, "constraints[1]"),
    ],
)
def test_bad_files_are_refused_by_name(cli, change, message):
    Path("m.json").write_text(json.dumps({"horizon": 2, "transitions": P.tolist(), "rewards": R.tolist()} | change))
    assert message in cli.error("mdp", "m.json").removeprefix("leadtime: m.json: ")


@st.composite
def random_arrays(draw):
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    states, actions = draw(st.integers(1, 6)), draw(st.integers(1, 3))
    weights = random.integers(0, 4, (actions, states, states)) * (random.random((actions, states, states)) < 0.5)
    weights[:, np.arange(states), np.arange(states)] += weights.sum(axis=2) == 0
    rewards = random.integers(-3, 4, (states, actions)) * draw(st.sampled_from([1.0, 1e-9, 1e9]))
    horizon = draw(st.sampled_from([None, 1, 4]))
    options = {"horizon": horizon, "discount": draw(st.sampled_from([0.9, 0.0, 0.5])), "initial": np.eye(states)[0]}
    return weights / weights.sum(axis=2, keepdims=True), rewards, options


@given(random_arrays(), st.sampled_from(["both", "lp"]))
def test_values_are_right_at_every_state_and_the_policy_earns_them(arrays, method):
    transitions, rewards, options = arrays
    expected = np.zeros(len(rewards))
    for _ in range(options["horizon"] or 400):
        expected = (rewards.T + options["discount"] * transitions @ expected).max(axis=0)
    mdp = dp.from_arrays(transitions, rewards, **options)
    solution = solved(mdp, method=method)
    close = pytest.approx(expected, abs=1e-9 * np.abs(rewards).max())
    assert solution.certificate.kind != "bellman-residual"
    assert solution.values == close
    assert dp.evaluate(mdp, solution.proof.policy)[: len(rewards)] == close


@pytest.mark.slow
@given(random_arrays(), st.sampled_from(["<=", ">=", "=="]))
def test_side_constraints_are_exactly_optimal(arrays, op):
    transitions, rewards, options = arrays
    mdp = dp.from_arrays(transitions, rewards, **options)
    usage = np.indices(rewards.shape).sum(axis=0) % 3
    evenly = 1 / np.diff(mdp.first_pair)[mdp.state_of_pair]
    level = float(leadtime.mdp_constraint(mdp, usage, op, 0).values @ dp.occupancy(mdp, evenly))
    solved(mdp, leadtime.mdp_constraint(mdp, usage, op, level))
    if op != "==":
        roomy = leadtime.mdp_constraint(mdp, usage, op, round(level + (0.01 if op == "<=" else -0.01), 3))
        solution = solved(mdp, roomy, exact=True)
        assert float(solution.exact_objective) == pytest.approx(solution.objective, abs=1e-9 * np.abs(rewards).max())


@pytest.mark.parametrize("method", ["both", "dp", "lp"])
@pytest.mark.parametrize("chance", [1e-12, 1e-15])
def test_a_tiny_chance_of_a_huge_reward_is_not_lost(method, chance):
    gamble, safe = [[0, chance, 1 - chance], [0, 0, 1], [0, 0, 1]], [[0, 0, 1]] * 3
    for options in ({"horizon": 2}, {"discount": 0.9}):
        mdp = dp.from_arrays([safe, gamble], [[0.5, 0], [1 / chance] * 2, [0, 0]], **options)
        solution = solved(mdp, method=method)
        assert solution.values[0] == pytest.approx(options.get("discount", 1.0))
        assert solution.policy()[0] == 1
        assert (solution.certificate.kind == "bellman-residual") == (method == "dp")


@pytest.mark.parametrize("method", ["both", "dp", "lp"])
def test_a_huge_coefficient_never_yields_a_wrong_optimum(method):
    stay = [[[1.0]]] * 3
    penalised = dp.from_arrays(stay, [[-1e16, 1, 1.001]], horizon=3)
    assert solved(penalised, method=method).values[0] == pytest.approx(3.003, rel=1e-12)
    mdp = dp.from_arrays(stay, [[10, 2, 1]], horizon=1)
    limit = leadtime.mdp_constraint(mdp, [[1e16, 1, 0]], "<=", 0.5)
    assert solved(mdp, limit, method=method).objective == pytest.approx(1.5)


def test_rounding_at_a_huge_unreached_value_does_not_void_the_bound():
    transitions = [[[1, 0, 0], [0, 0.6, 0.4], [0.5, 1 / 6, 1 / 3]]]
    mdp = dp.from_arrays(transitions, [[0], [-1e9], [2e9]], discount=0.9, initial=[1, 0, 0])
    assert solved(mdp, leadtime.mdp_constraint(mdp, [[0], [1], [2]], "<=", 0)).certificate.bound == pytest.approx(0)


@pytest.mark.slow
def test_the_compiled_kernel_on_two_threads_equals_numpy(monkeypatch):
    monkeypatch.setattr(kernels, "_ENTRIES_PER_THREAD", 10)
    mdp = leadtime.solve(case("capacity-reject"), "dp").plan.model.mdp
    plain, fast = (dp.backward_induction(mdp, use_compiled=flag) for flag in (False, True))
    assert fast.values == pytest.approx(plain.values, rel=1e-12, abs=1e-10)
    assert (fast.choice == plain.choice).all()


def test_exact_answers(cli):
    assert cli.json("mdp", MDPS / "puterman-inventory.json", "--exact")["exact_values"][0] == "67/16"
    assert cli.json("mdp", MDPS / "constrained-prism-cumulative.json", "--exact")["exact_objective"] == "2/5"
    assert leadtime.solve_exactly(small(0.9, 0.1, periods=1)).exact_profit == Fraction(59, 2)
    assert float(leadtime.solve_exactly(case("paper")).exact_profit) == pytest.approx(319.798285, abs=1e-6)


@pytest.mark.slow
def test_very_long_fractions_can_be_printed():
    solution = solved(dp.from_arrays(P, R, horizon=400, discount=2 / 3), exact=True)
    assert len(solution.to_dict()["exact_objective"]) > 10_000


def test_exact_arithmetic_sees_what_floats_cannot():
    # In floats 1e17 + 1 is 1e17, so the two actions tie and the first would be taken.
    mdp = dp.from_arrays([[[1.0]]] * 2, [[0, 1]], horizon=1, terminal=[1e17])
    solution = solved(mdp, exact=True)
    assert (solution.exact_values, solution.policy()) == ([10**17 + 1], [1])


@pytest.mark.slow
@given(scenarios())
def test_exact_scenarios(scenario):
    solution = leadtime.solve_exactly(scenario.replace(cycles=min(scenario.cycles, 2)), "dp")
    assert solution.certificate.ok
    assert float(solution.exact_profit) == pytest.approx(solution.profit, abs=1e-8)


@pytest.mark.parametrize(
    "limit",
    [
        {"measure": "fill_rate", "class": "short", "min": 0.97},
        {"measure": "stockout_probability", "max": 0.3},
        {"measure": "purchase_spend", "max": 230},
        {"measure": "leftover", "cycle": 2, "max": 0.01},
    ],
)
def test_exact_scenarios_with_constraints(limit):
    solution = leadtime.solve_exactly(small(periods=3, cycles=2, constraints=[limit]))
    assert solution.constraints[0].shadow_price != 0
    assert float(solution.exact_profit) == pytest.approx(solution.profit, abs=1e-9)
