"""Totals at working size: the components, the elimination, the graph analysis, and the ceilings that prove them."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import dp
import leadtime
from dp import elimination, links
from dp.components import ordered_components
from dp.errors import OutOfTime
from dp.induction import Optimum
from dp.precise import Precise
from validation import raising
from validation.ceiling import checked
from validation.long_run import certify_long_run


def model(size, actions, outcomes, **options):
    """``outcomes(states, action)`` gives the rewards, and a list of (targets, chances)."""
    states, rewards, matrices = np.arange(size), [], []
    for action in range(actions):
        reward, moves = outcomes(states, action)
        rewards.append(reward + np.zeros(size))
        parts = (sparse.csr_array((p + np.zeros(size), (states, t + 0 * states)), (size, size)) for t, p in moves)
        matrices.append(sum(parts))
    return dp.from_arrays(matrices, np.transpose(rewards), **{"criterion": "total"} | options)


def gambler(goal, chance, most=None, **options):
    rows = [(0, 0, 0, 1, 0), (goal, 0, goal, 1, 0)]
    for held in range(1, goal):
        for bet in range(1, min(held, goal - held, most or goal) + 1):
            rows += [(held, bet, held + bet, chance, held + bet == goal), (held, bet, held - bet, 1 - chance, 0)]
    return dp.from_transitions(rows, criterion="total", **options)


def walk(top, ups, reward, has_a_floor=False, **options):
    """Each action steps up with its own chance, and else down. It ends at the top, and at 0 unless it has a floor."""

    def outcomes(state, action):
        ends = (state == top) | ((state == 0) & (not has_a_floor))
        up, down = np.where(ends, state, state + 1), np.where(ends, state, np.maximum(state - 1, 0))
        return ~ends * reward(ups[action] * (up == top)), [(up, ups[action]), (down, 1 - ups[action])]

    return model(top + 1, len(ups), outcomes, **options)


def lake(side, slip, holes, reward, **options):
    """A grid with holes to fall into, and a goal in its last corner. A step slips in any direction."""
    size = side * side
    is_hole = np.isin(np.arange(size), np.random.default_rng(0).choice(np.arange(1, size - 1), holes, replace=False))
    ends = is_hole | (np.arange(size) == size - 1)

    def outcomes(state, action):
        moves = []
        for way, (down, right) in enumerate([(0, 1), (1, 0), (0, -1), (-1, 0)]):
            target = np.clip(state // side + down, 0, side - 1) * side + np.clip(state % side + right, 0, side - 1)
            moves.append((np.where(ends, state, target), 1 - slip if way == action else slip / 3))
        return ~ends * sum(p * reward(t == size - 1, is_hole[t]) for t, p in moves), moves

    return model(size, 4, outcomes, **options)


def proven(mdp, method="dp"):
    solution = leadtime.solve_mdp(mdp, method=method)
    assert solution.certificate.ok, solution.certificate
    assert solution.certificate.kind != "rational"
    return solution


def by_plain_iteration(mdp, sweeps):
    values = np.zeros(mdp.n_states)
    for _ in range(sweeps):
        values = np.maximum.reduceat(mdp.reward + mdp.transition @ values, mdp.first_pair[:-1])
    return mdp.sign * values


@st.composite
def chains(draw):
    size = draw(st.integers(1, 12))
    weights = np.zeros((size, size + 1))  # the last column stops the process
    for row in weights:
        for _ in range(draw(st.integers(1, 3))):
            row[draw(st.integers(0, size))] += draw(st.sampled_from([1, 2, 7]))
    weights /= weights.sum(axis=1, keepdims=True)
    return weights[:, :-1], weights[:, -1].copy()


@given(chains())
def test_components_come_after_all_that_they_lead_to(chain):
    moves = sparse.csr_array(chain[0])
    order, first_state = ordered_components(moves.indptr, moves.indices)
    component = np.repeat(np.arange(len(first_state) - 1), np.diff(first_state))[np.argsort(order)]
    labels = connected_components(moves, connection="strong")[1]
    assert np.array_equal(component[:, None] == component, labels[:, None] == labels)
    assert (component[moves.tocoo().row] >= component[moves.indices]).all()


@given(chains())
def test_elimination_against_a_dense_inverse(chain):
    moves, stopping = chain
    found, given = elimination.eliminate(sparse.csr_array(moves), stopping), np.sin(1.0 + np.arange(len(moves)))
    passing = ~found.is_recurrent
    assert np.allclose(np.linalg.matrix_power(moves, 2**20)[:, passing], 0)
    assert np.allclose(moves[~passing][:, ~passing].sum(axis=1), 1)
    inverse = np.linalg.inv(np.eye(passing.sum()) - moves[passing][:, passing])
    assert found.totals(given)[passing] == pytest.approx(inverse @ given[passing])
    assert found.visits(given)[passing] == pytest.approx(given[passing] @ inverse)
    assert not found.totals(given)[~passing].any()


@given(
    st.lists(
        st.tuples(*[st.sampled_from([0, 0.1, 1 / 3, 1, 1 + 2**-52, -0.7, 1e-200, 1e12])] * 3), min_size=3, max_size=3
    )
)
def test_no_exact_residual_is_above_the_checked_one(figures):
    values, rewards, weights = np.array(figures).T
    row = (np.abs(weights) + 1e-250) / (np.abs(weights) + 1e-250).sum()
    mdp = dp.from_arrays([[row, row[::-1], [0, 0, 1]]], rewards[:, None], criterion="total")
    precise = Precise.sum_of(values, values[::-1] * 1e-17)
    exact = [Fraction(high) + Fraction(low) for high, low in zip(precise.high, precise.low, strict=True)]
    for state, at_most in enumerate(checked(mdp, precise, mdp.reward).residual):
        chances = map(Fraction, mdp.transition.toarray()[state])
        change = sum(chance * (value - exact[state]) for chance, value in zip(chances, exact, strict=True))
        assert Fraction(rewards[state]) + change <= Fraction(at_most)


@pytest.mark.parametrize(
    ("chance", "sense", "from_one"),
    [(0.7, "max", 4 / 7), (0.5, "max", 1 / 110), (0.3, "min", (4 / 3) / (7 / 3) ** 110)],
)
def test_a_gambler_with_any_coin(chance, sense, from_one):
    assert proven(gambler(110, chance, sense=sense), "both").values[1] == pytest.approx(from_one, rel=1e-9, abs=0)


def test_a_tiny_probability_is_proven_to_its_own_digits():
    mdp = walk(300, [0.3], lambda winning: winning, initial={1: 1})
    solution, exact = proven(mdp), (4 / 3) / ((7 / 3) ** 300 - 1)
    assert solution.objective == pytest.approx(exact, rel=1e-9, abs=0)
    assert solution.certificate.bracket == pytest.approx((exact, exact), rel=1e-7, abs=0)
    a_little_off = solution.values * np.where(np.arange(301) < 100, 1 + 1e-6, 1)
    assert not certify_long_run(mdp, Optimum(a_little_off, mdp.first_pair[:-1])).ok


@pytest.mark.parametrize("sense", ["max", "min"])
def test_the_graph_shows_a_sure_win_that_takes_for_ages(sense):
    solution = proven(walk(1_000, [0.3, 0.2], lambda winning: winning, has_a_floor=True, sense=sense))
    assert solution.values.tolist() == [1.0] * 1_000 + [0.0]


def test_a_time_of_1e70_steps_is_found_but_not_proven():
    solution = leadtime.solve_mdp(walk(200, [0.3], lambda _: 1.0, has_a_floor=True), method="dp")
    rises = [(Fraction(7, 3) ** (level + 1) - 1) / Fraction(4, 10) for level in range(200)]
    assert solution.values[0] == pytest.approx(float(sum(rises)), rel=1e-9)
    assert solution.certificate.notes == ("Some states may be left too rarely for floating-point arithmetic.",)


@pytest.mark.parametrize(("top", "is_proven"), [(40, True), (110, False)])
def test_a_tiny_average_is_right_to_its_own_digits_or_unproven(top, is_proven):
    def outcomes(state, action):
        up = (0.2, 0.25)[action]
        return 1.0 * (state == top), [(np.minimum(state + 1, top), up), (np.maximum(state - 1, 0), 1 - up)]

    solution = leadtime.solve_mdp(model(top + 1, 2, outcomes, criterion="average"), method="dp")
    assert solution.certificate.ok >= is_proven
    assert not solution.certificate.ok or solution.objective == pytest.approx(2 / (3 ** (top + 1) - 1), rel=1e-7, abs=0)


def test_a_fair_walk_of_millions_of_steps():
    solution = proven(walk(5_000, [0.5], lambda _: 1.0))
    assert solution.values == pytest.approx(np.arange(5_001) * (5_000 - np.arange(5_001)), rel=1e-10)


def test_a_rival_that_can_linger_for_ages_among_equal_values():
    solution = proven(walk(1_000, [0.7, 0.3], lambda winning: winning / 2))
    assert solution.values[1] == pytest.approx(2 / 7)


@pytest.mark.slow
@pytest.mark.parametrize("without", ["nothing", "sweeps", "elimination"])
@pytest.mark.parametrize(
    ("holes", "reward", "sense"),
    [
        (2, lambda won, fell: 1.0 * won, "max"),
        (20, lambda won, fell: 1 + 100.0 * fell, "min"),
        (20, lambda won, fell: 10.0 * won - 0.01 - fell, "max"),
    ],
)
def test_a_grid_against_plain_iteration(monkeypatch, holes, reward, sense, without):
    if without != "nothing":
        monkeypatch.setattr(raising, "_by_sweeps", lambda mdp, given, reward: given)
        monkeypatch.setattr(dp.components, "_PROGRESS", 0.0)
        monkeypatch.setattr(dp.components, "_FIRST_ROUNDS", 2)
    if without == "elimination":
        monkeypatch.setattr(elimination, "_STEPS_PER_TERM", 0)
    mdp = lake(24, 0.3, holes, reward, sense=sense)
    assert proven(mdp, "both").values == pytest.approx(by_plain_iteration(mdp, 6_000), rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("fault", ["one value too high", "one value too low", "all too high", "a worse action"])
def test_a_planted_fault_fails_the_certificate(fault):
    mdp = lake(12, 0.3, 10, lambda won, fell: 1.0 * won)
    best = dp.optimise(mdp)
    assert certify_long_run(mdp, best).ok
    values, choice, state = best.values.copy(), best.choice.copy(), 0
    if fault == "a worse action":
        choice[state] = np.argmin((mdp.reward + mdp.transition @ values)[:4])
    elif fault == "all too high":
        values += 1e-6
    else:
        values[state] *= 1 + (1e-6 if fault == "one value too high" else -1e-6)
    assert not certify_long_run(mdp, Optimum(values, choice)).ok


def test_a_wrong_guess_cannot_fake_a_ceiling(monkeypatch):
    mdp = gambler(20, 0.4)
    timid = Optimum(dp.evaluate(mdp, mdp.policy_of(mdp.first_pair[:-1])), mdp.first_pair[:-1])
    monkeypatch.setattr(raising, "_by_sweeps", lambda mdp, given, reward: given)
    monkeypatch.setattr(raising, "_rise", lambda mdp, *_: (np.zeros(mdp.n_states), np.zeros(mdp.n_pairs, dtype=bool)))
    certificate = certify_long_run(mdp, timid)
    assert (certificate["bellman_residual"].ok, certificate.bound) == (False, np.inf)


def test_a_large_total_is_checked_by_the_lp_from_its_basis():
    certificate = proven(lake(40, 0.2, 30, lambda won, fell: 1 + 100.0 * fell, sense="min"), "both").certificate
    assert (certificate.kind, certificate.details["lp"]["start"]) == ("dp-lp", "a policy's basis")


@pytest.mark.slow
def test_a_constraint_on_a_large_total_against_the_direct_lp():
    mdp = lake(40, 0.2, 60, lambda won, fell: 1.0 * won, initial={0: 1})
    steps = lake(40, 0.2, 60, lambda won, fell: 1.0).reward
    limit = [leadtime.mdp_constraint(mdp, steps, "<=", 90)]
    by_columns, directly = (leadtime.solve_mdp(mdp, limit, method) for method in ("dp", "lp"))
    assert by_columns.certificate.ok
    assert "column generation" in by_columns.proof.method
    assert by_columns.objective == pytest.approx(directly.objective, rel=1e-6)
    assert by_columns.objective < proven(mdp).objective - 1e-3
    assert by_columns.constraints[0].value == pytest.approx(90)


def queues(side, **options):
    """A server works on one of two queues."""

    def outcomes(state, action):
        lengths = np.array(np.divmod(state, side))

        def moved(queue, step):
            after = np.clip(lengths + step * (np.arange(2) == queue)[:, None], 0, side - 1)
            return after[0] * side + after[1]

        return lengths[0] + 2.0 * lengths[1], [(moved(0, 1), 0.22), (moved(1, 1), 0.22), (moved(action, -1), 0.56)]

    return model(side * side, 2, outcomes, sense="min", **options)


@pytest.mark.slow
def test_a_grid_is_factorised_and_the_lp_checks_its_average(monkeypatch):
    monkeypatch.setattr(links, "_FILL", 1_000)  # as if it were 300 by 300
    for module in (dp.chain, dp.evaluation):
        monkeypatch.setattr(module, "by_gmres", None)
    mdp = queues(60, criterion="average")
    with monkeypatch.context() as patch:
        patch.setattr(dp.optimum, "best_average", None)
        gain = proven(mdp).values[0]
    careful = dp.average.best_average(mdp, mdp.reward, mdp.first_pair[:-1], dp.Deadline())
    assert gain == pytest.approx(-careful.values[0], rel=1e-9)
    nearly_one = 1 - 1e-6
    discounted = proven(queues(60, criterion="discounted", discount=nearly_one))
    assert discounted.values[0] * (1 - nearly_one) == pytest.approx(gain, rel=1e-3)
    monkeypatch.undo()
    assert proven(queues(35, criterion="average"), "both").certificate.details["lp"]["start"] == "a policy's basis"


def test_the_average_of_a_queue_whose_slowest_server_cannot_keep_up():
    def outcomes(length, server):
        served = 0.2 + 0.2 * server
        moves = [(np.minimum(length + 1, 999), 0.3), (np.maximum(length - 1, 0), served), (length, 0.7 - served)]
        return 0.05 * length + 4.0 * server**2, moves

    mdp = model(1_000, 3, outcomes, criterion="average", sense="min")
    solution = proven(mdp)
    served = 0.2 + 0.2 * np.array(solution.policy())
    shares = np.cumprod(np.append(1, 0.3 / served[1:]))
    assert solution.objective == pytest.approx(shares @ -mdp.reward[solution.proof.policy > 0] / shares.sum())


def test_gmres_watches_the_clock(monkeypatch):
    calls = []

    def check_time():
        calls.append(None)
        if len(calls) == 3:
            raise OutOfTime

    monkeypatch.setattr(links, "check_time", check_time)
    products = []
    with pytest.raises(OutOfTime):
        links.by_gmres(lambda x: products.append(None) or x - 0.999 * np.roll(x, 1), np.eye(500)[0])
    assert len(products) < 10


def test_a_time_limit_is_reported():
    solution = leadtime.solve_mdp(lake(40, 0.6, 60, lambda won, fell: 1.0 * won), time_limit=0)
    assert not solution.certificate.ok
    assert "The time limit stopped" in solution.certificate.notes[0]
