"""Average and total reward, against enumerating every policy; and the fast solver for large models."""

import itertools
import json

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse
from support import MDPS, glpk_optimum

import dp
import leadtime
import lpmodels
from dp import optimum
from dp import optimum as optimum_module
from dp.induction import Optimum
from dp.links import Band
from validation import long_run_lp
from validation.long_run import certify_long_run

LONG_RUN = MDPS / "long-run"
PUBLISHED = json.loads((LONG_RUN / "expected.json").read_text())


@pytest.mark.parametrize("method", ["both", "dp", "lp"])
@pytest.mark.parametrize("name", PUBLISHED)
def test_published_answers(cli, name, method):
    expected, found = PUBLISHED[name], cli.json("mdp", LONG_RUN / f"{name}.json", "--method", method)
    for key in expected.keys() & {"values", "objective"}:
        assert found[key] == pytest.approx(expected[key], abs=expected["tolerance"])
    assert found["certificate"]["ok"]
    assert ("LP" in found["method"]) == (method != "dp") or "constrained" in name


@pytest.mark.parametrize("name", PUBLISHED)
def test_other_routes_agree(cli, tmp_path, name):
    file = LONG_RUN / f"{name}.json"
    solved = cli.json("mdp", file, "--policy", "policy.csv", "--exact")
    start = leadtime.load_mdp(file).mdp.initial
    assert cli.json("check", file, "policy.csv")["optimal"]
    cli("export", file, "--out", "model.lp")
    assert glpk_optimum(str(tmp_path / "model.lp")) == pytest.approx(start @ solved["values"], rel=1e-3)
    assert cli.json("graph", file, "--out", "model.dot")["flow_imbalance"] < 1e-9


@st.composite
def small_mdps(draw, rewards=(0, 0, 1, -1, 2, -3)):
    """Sparse rows give periodic and multichain models."""
    size, actions = draw(st.integers(1, 4)), draw(st.integers(1, 3))
    moves = np.zeros((actions, size, size))
    for action, state in itertools.product(range(actions), range(size)):
        for share in draw(st.sampled_from([[1.0], [1.0], [0.5, 0.5], [0.25, 0.75]])):
            moves[action, state, draw(st.integers(0, size - 1))] += share
    table = st.lists(st.sampled_from(rewards), min_size=size * actions, max_size=size * actions)
    return moves, *(np.reshape(draw(table), (size, actions)).astype(float) for _ in range(2))


def every_policy(moves):
    """(actions, transitions, their Cesaro limit), the limit by squaring the lazy chain."""
    states = np.arange(moves.shape[1])
    for actions in itertools.product(range(len(moves)), repeat=len(states)):
        step = moves[actions, states]
        limit = (np.eye(len(states)) + step) / 2
        for _ in range(14):
            limit = limit @ limit
        yield actions, step, np.where(limit > 1e-14, limit, 0.0)


def earned(rewards, actions):
    return rewards[np.arange(len(actions)), actions]


@given(small_mdps(), st.sampled_from(["both", "lp"]), st.sampled_from([1, -1]))
def test_average_against_enumeration(model, method, sign):
    moves, rewards, _ = model
    mdp = dp.from_arrays(moves, sign * rewards, criterion="average", sense="max" if sign > 0 else "min")
    solution = leadtime.solve_mdp(mdp, method=method, exact=True)
    policies = {actions: (step, limit) for actions, step, limit in every_policy(moves)}
    best = np.max([limit @ earned(rewards, actions) for actions, (_, limit) in policies.items()], axis=0)
    assert (solution.certificate.ok, solution.certificate.kind) == (True, "dp-lp")
    assert sign * solution.values == pytest.approx(best, abs=1e-9)
    step, limit = policies[chosen := tuple(solution.policy())]
    assert limit @ earned(rewards, chosen) == pytest.approx(best, abs=1e-9)
    deviation = np.linalg.inv(np.eye(len(step)) - step + limit) - limit
    assert sign * solution.bias == pytest.approx(deviation @ earned(rewards, chosen), abs=1e-8)


@pytest.mark.slow
@given(small_mdps(), st.sampled_from([-1, -0.3, 0, 0.4, 1]))
def test_constrained_average_against_enumeration(model, bound):
    moves, rewards, costs = model
    mdp = dp.from_arrays(moves, rewards, criterion="average")
    limit_row = [leadtime.mdp_constraint(mdp, costs, "<=", bound)]
    figures = np.array([[(L @ earned(t, a)).mean() for t in (rewards, costs)] for a, _, L in every_policy(moves)]).T
    mixed = optimize.linprog(-figures[0], figures[1:], [bound], np.ones_like(figures[:1]), [1])
    if not mixed.success:
        with pytest.raises(leadtime.Infeasible):
            leadtime.solve_mdp(mdp, limit_row)
        return
    solution = leadtime.solve_mdp(mdp, limit_row, exact=True)
    assert solution.certificate.ok, solution.certificate
    assert (solution.objective, solution.values.mean()) == pytest.approx((-mixed.fun,) * 2, abs=1e-7)
    assert bool(solution.mixture) == ("No stationary policy" in str(solution))


def with_an_end(moves, rewards):
    moves[:, -1], rewards[-1] = np.eye(len(rewards))[-1], 0.0


@given(small_mdps(rewards=(0, 0, 0, 1, -1, -2, -3)), st.booleans())
def test_total_against_enumeration(model, has_end):
    moves, rewards, _ = model
    if has_end:
        with_an_end(moves, rewards)
    totals, is_ill_posed, swings = {}, False, []
    for actions, step, limit in every_policy(moves):
        gains = earned(rewards, actions)
        recurs, endless = limit.diagonal() > 0, limit @ np.abs(gains) > 0
        is_ill_posed |= (recurs & endless & (limit @ gains > 1e-9)).any()
        if (cancels := recurs & endless & (limit @ gains > -1e-9)).any():
            swings.append((cancels, np.linalg.solve(np.eye(len(step)) - step + limit, gains)))
        totals[actions] = np.where(endless, -np.inf, np.linalg.solve(np.eye(len(step)) - step + limit, gains))
    best, mdp = np.max(list(totals.values()), axis=0), dp.from_arrays(moves, rewards, criterion="total")
    if is_ill_posed or np.isinf(best).all():
        with pytest.raises(leadtime.InputError, match=r"(unbounded|undefined) from state \d"):
            leadtime.solve_mdp(mdp)
        return
    try:
        solution = leadtime.solve_mdp(mdp, exact=True)
    except leadtime.InputError as error:
        # Traps are refused only where no other state has anything to solve.
        assert swings or not best[np.isfinite(best)].any()
        assert ("undefined from state" in str(error)) or (np.isinf(best).any() and "unbounded from" in str(error))
        return
    assert all((settled <= best + 1e-9)[cancels].all() for cancels, settled in swings)
    assert (solution.certificate.ok, solution.certificate.kind) == (True, "dp-lp")
    assert solution.values == pytest.approx(best, abs=1e-9)
    assert totals[tuple(solution.policy())] == pytest.approx(best, abs=1e-9)
    assert solution.unbounded_states == np.flatnonzero(np.isinf(best)).tolist()


def test_a_trap_that_can_be_avoided(cli, tmp_path):
    rows = "state,action,next state,probability,cost\ns,safe,end,1,5\ns,risky,end,0.9,1\ns,risky,trap,0.1,1\n"
    (tmp_path / "trap.csv").write_text(rows + "trap,stay,trap,1,1\nend,stay,end,1,0\n")
    found = cli.json("mdp", "trap.csv", "--criterion", "total")
    assert (found["values"][0], found["policy"][0], found["unbounded_states"]) == (5, "safe", ["trap"])
    assert "unbounded from these states: trap." in cli("mdp", "trap.csv", "--criterion", "total").stdout


@pytest.mark.parametrize(("down", "up"), [(1, 1), (0, 3), (5, 0)])
def test_a_band_of_states(down, up):
    size, random = 250, np.random.default_rng(down)
    moves = np.zeros((2, size, size))
    for step in range(-down, up + 1):
        np.add.at(moves, (slice(None), np.arange(size), np.clip(np.arange(size) + step, 0, size - 1)), random.random())
    moves[1] = (moves[1] + np.eye(size)) / (moves[1] + np.eye(size)).sum(axis=1, keepdims=True)
    moves[0] /= moves[0].sum(axis=1, keepdims=True)
    rewards = random.normal(size=(size, 2))
    mdp = dp.from_arrays(moves, rewards, discount=0.999)
    assert Band.of(mdp) is not None
    values = optimum.optimise(mdp).values
    assert (rewards.T + 0.999 * moves @ values).max(axis=0) == pytest.approx(values, abs=1e-9)


LEAVE_OR_STAY = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]


def test_an_optimum_that_no_stationary_policy_attains(cli, tmp_path):
    model = {"transitions": LEAVE_OR_STAY, "initial": [1, 0]}
    for criterion, table in (("average", [[0, 0], [1, None]]), ("total", [[0, 1], [0, None]])):
        row = {"values": table, "op": "<=", "bound": 0.25}
        text = json.dumps(model | {"criterion": criterion, "rewards": table, "constraints": [row]})
        (tmp_path / "model.json").write_text(text)
        found = cli.json("mdp", "model.json", "--policy", "policy.csv")
        assert (found["objective"], found["stationary"]) == (pytest.approx(0.25), False)
        assert "No stationary policy" in cli("mdp", "model.json").stdout
    assert found["policy"][0] == pytest.approx({"1": 0.25, "stay for good": 0.75})


def test_a_constraint_can_bound_a_total_that_is_otherwise_unbounded():
    mdp = dp.from_arrays(LEAVE_OR_STAY, [[2, 0], [0, None]], criterion="total", initial=[1, 0])
    solution = leadtime.solve_mdp(mdp, [leadtime.mdp_constraint(mdp, [[1, 1], [0, 0]], "<=", 5)])
    assert (solution.objective, solution.certificate.ok) == (pytest.approx(8), True)
    assert solution.constraints[0].shadow_price == pytest.approx(2)
    with pytest.raises(leadtime.InputError, match="unbounded from state 0: a policy can add 2"):
        leadtime.solve_mdp(mdp)


def test_a_policy_that_ties_but_never_collects_is_not_optimal(cli, tmp_path):
    (tmp_path / "idle.csv").write_text("state,action\n0,0\n1,0\n")
    found = cli.json("check", LONG_RUN / "free-loop.json", "idle.csv", status=1)
    assert (found["loss"], found["mistakes"][0]["where"]) == (pytest.approx(0.5), "state 0")
    (tmp_path / "leave.csv").write_text("state,action\n0,1\n1,0\n")
    found = cli.json("check", LONG_RUN / "two-classes-of-states.json", "leave.csv", status=1)
    assert found["mistakes"][0]["cost"] == pytest.approx(found["loss"]) == 0.5
    (tmp_path / "gains.csv").write_text("state,gain\n0,3\n1,3\n")
    assert not cli.json("check", LONG_RUN / "two-classes-of-states.json", "gains.csv", status=1)["optimal"]


@pytest.mark.parametrize(
    ("name", "wrong"),
    [
        ("free-loop", Optimum(np.array([1.0, 0]), np.array([0, 2]))),
        ("free-loop", Optimum(np.array([2.0, 1]), np.array([1, 2]))),
        ("two-classes-of-states", Optimum(np.array([2.0, 2]), np.array([1, 2]), bias=np.array([-1.0, 0]))),
        ("two-classes-of-states", Optimum(np.array([3.0, 3]), np.array([0, 2]), bias=np.zeros(2))),
    ],
)
def test_wrong_answers_fail_the_certificate_and_are_put_right(monkeypatch, name, wrong):
    mdp = leadtime.load_mdp(LONG_RUN / f"{name}.json").mdp
    assert not certify_long_run(mdp, wrong).ok
    monkeypatch.setattr(long_run_lp, "optimise", lambda *_, **__: wrong)
    assert leadtime.solve_mdp(mdp, method="dp").values == pytest.approx(PUBLISHED[name]["values"])


@pytest.mark.parametrize("name", ["tijms-maintenance", "two-classes-of-states", "free-loop", "transient"])
def test_the_pyomo_primal_and_dual(name):
    mdp = leadtime.load_mdp(LONG_RUN / f"{name}.json").mdp
    primal, dual = lpmodels.primal_model(mdp), lpmodels.dual_model(mdp)
    for model in (primal, dual):
        pyo.SolverFactory("appsi_highs").solve(model)
    assert [value.value for value in dual.value.values()] == pytest.approx(PUBLISHED[name]["values"], abs=1e-7)
    assert pyo.value(primal.total) == pytest.approx(np.mean(PUBLISHED[name]["values"]))


def random_model(size, seed, islands=1, **options):
    random, pairs = np.random.default_rng(seed), 3 * size
    island = np.repeat(np.arange(pairs) // 3 % islands, 6)
    targets = random.integers(size // islands, size=6 * pairs) * islands + island
    chances = random.dirichlet(np.ones(6), pairs).ravel()
    moves = sparse.csr_array((chances, (np.repeat(np.arange(pairs), 6), targets)), (pairs, size))
    return dp.from_quantecon(
        random.normal(size=pairs), moves, options.pop("beta", 1), *np.divmod(np.arange(pairs), 3), **options
    )


@pytest.mark.slow
@pytest.mark.parametrize("islands", [1, 2])
@pytest.mark.parametrize("options", [{"beta": 0.9}, {"beta": 0.9999}, {"criterion": "average"}])
def test_iteration_agrees_with_policy_iteration(monkeypatch, options, islands):
    mdp = random_model(3_200, 1, islands, **options)
    fast = leadtime.solve_mdp(mdp, method="dp")
    monkeypatch.setattr(optimum_module, "FACTORISABLE_STATES", 10**9)
    assert fast.certificate.ok
    assert fast.values == pytest.approx(dp.optimise(mdp).values, rel=1e-9)


def test_a_large_average_that_mixes_well_needs_no_policy_iteration(monkeypatch):
    for module in (optimum, long_run_lp):
        monkeypatch.setattr(module, "best_average", None)
    assert leadtime.solve_mdp(random_model(4_000, 0, criterion="average"), method="dp").certificate.ok


@pytest.mark.slow
def test_a_long_corridor():
    size = 5_000
    rows = [
        (s, step, min(max(s + step, 0), size), 1.0, 1.0 * (s + step == size)) for s in range(size) for step in (-1, 1)
    ]
    solution = leadtime.solve_mdp(dp.from_transitions([*rows, (size, 1, size, 1, 0)], criterion="total"), method="dp")
    assert (solution.certificate.ok, solution.values[0], set(solution.policy())) == (True, 1, {1})


MACHINE = (
    "State;Action;Next state;Probability;Cost\nnew;run;new;0,5;0\nnew;run;worn;0,5;0\n"
    + "worn;run;worn;1;3\nworn;=fix;new;1;6\n"
)


def test_a_table_of_named_transitions(cli, tmp_path):
    (tmp_path / "machine.csv").write_text("Maintenance\n\n" + MACHINE, encoding="utf-16")
    found = cli.json("mdp", "machine.csv", "--criterion", "average", "--policy", "policy.csv")
    assert (found["states"], found["policy"], found["values"]) == (
        ["new", "worn"],
        ["run", "=fix"],
        pytest.approx([2, 2]),
    )
    (tmp_path / "machine.json").write_text(
        '{"transitions": "machine.csv", "criterion": "average", "initial": {"new": 1}}'
    )
    assert cli.json("check", "machine.json", "policy.csv")["optimal"]
    assert "--criterion" in cli.error("mdp", "machine.csv")
    (tmp_path / "machine.csv").write_text(MACHINE.replace("new;0,5", "new;0,4"))
    assert "state new, action run: the probabilities sum to 0.9" in cli.error("mdp", "machine.json")


def test_json_layouts_agree(cli, tmp_path):
    rows = [["a", "stay", "a", 1, 1], ["a", "go", "b", 1, 30], ["b", "stay", "b", 1, 0]]
    keys = ("state", "action", "next_state", "probability", "reward")
    dense = {
        "transitions": LEAVE_OR_STAY,
        "rewards": [[1, 30], [0, None]],
        "states": ["a", "b"],
        "actions": ["stay", "go"],
    }
    for layout in (dense, {"transitions": rows}, {"transitions": [dict(zip(keys, row, strict=True)) for row in rows]}):
        (tmp_path / "model.json").write_text(json.dumps(layout | {"horizon": None, "discount": 0.9}))
        found = cli.json("mdp", "model.json")
        assert (found["values"], found["policy"]) == (pytest.approx([30, 0]), ["go", "stay"])
    (tmp_path / "model.json").write_text(json.dumps({"transitions": rows[:2], "criterion": "average"}))
    assert "no transition leaves 'b'" in cli("mdp", "model.json").stderr


def test_gymnasium_stops_at_done():
    table = {0: {0: [(0.5, 0, -1, False), (0.5, 1, 10, True)]}, 1: {0: [(1.0, 0, 5, False)]}}
    solution = leadtime.solve_mdp(dp.from_gymnasium(table, criterion="total"))
    assert (solution.states, solution.values.tolist()) == ([0, 1, "end"], pytest.approx([9, 14, 0]))


def test_float32_rows():
    moves = np.full((1, 300, 300), (1 + 2e-5) / 300)
    assert dp.from_arrays(moves.astype(np.float32), np.ones((300, 1)), discount=0.5).n_states == 300
    with pytest.raises(leadtime.InputError, match="sum to"):
        dp.from_arrays(moves, np.ones((300, 1)), discount=0.5)
