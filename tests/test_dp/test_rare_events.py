"""Average and total reward where a chance is tiny, or one state's amounts are huge."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import dp
import leadtime
from dp.induction import Optimum
from lpmodels.side import Side
from validation.exact import as_written, exact_optimum, exact_values
from validation.long_run import certify_long_run


def ladder(rungs, chance, prize=5):
    """Each try climbs a rung with this chance, and else falls back. Staying earns 1; another state earns 1e12."""
    rows = [(0, "stay", 0, 1, 1), (rungs, "stay", rungs, 1, prize), (rungs + 1, "stay", rungs + 1, 1, 1e12)]
    for rung in range(rungs):
        rows += [(rung, "try", rung + 1, chance, 0), (rung, "try", 0, 1 - chance, 0)]
    return rows


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dp", "both"])
@pytest.mark.parametrize(("rungs", "chance"), [(1, 1e-9), (1, 1e-12), (2, 1e-6), (3, 1e-12), (80, 0.5), (28, 1e-12)])
def test_the_rare_way_to_a_better_gain_is_found(rungs, chance, method):
    solution = leadtime.solve_mdp(dp.from_transitions(ladder(rungs, chance), criterion="average"), method=method)
    assert solution.certificate.ok
    assert (solution.values[0], solution.policy()[0]) == (pytest.approx(5), "try")


@pytest.mark.parametrize(
    ("rungs", "chance", "is_proven"),
    [(1, 1e-12, True), (2, 1e-6, True), (300, 0.5, False), (1100, 0.5, False), (28, 1e-12, False)],
)
def test_past_the_size_for_fractions_it_is_right_or_unproven(rungs, chance, is_proven):
    others = [(state, "stay", state, 1, 2) for state in range(rungs + 2, rungs + 200)]
    solution = leadtime.solve_mdp(dp.from_transitions(ladder(rungs, chance) + others, criterion="average"), method="dp")
    assert solution.certificate.ok >= is_proven
    assert not solution.certificate.ok or solution.values[0] == pytest.approx(5)


@pytest.mark.parametrize(("rungs", "chance"), [(28, 1e-12), (330, 0.1)])
def test_a_way_to_a_better_total_whose_chance_underflows(rungs, chance):
    rows = [(0, "quit", "end", 1, 1), (rungs, "quit", "end", 1, 5), ("end", "stay", "end", 1, 0)]
    rows += [row for row in ladder(rungs, chance) if row[1] == "try"]
    solution = leadtime.solve_mdp(dp.from_transitions(rows, criterion="total"), method="dp")
    assert (solution.certificate.ok, solution.values[0]) == (True, pytest.approx(5))


def test_a_chance_of_ruin_that_underflows_is_still_proven():
    rows = [(0, "stay", 0, 1, 0), (3000, "collect", 0, 1, 1)]
    for capital in range(1, 3000):
        rows += [(capital, "bet", capital + 1, 0.3, 0), (capital, "bet", capital - 1, 0.7, 0)]
    assert leadtime.solve_mdp(dp.from_transitions(rows, criterion="total"), method="dp").certificate.ok


def test_a_rival_whose_huge_rewards_nearly_cancel():
    rows = [("a", "swing", "b", 1, 1e12), ("a", "stop", "end", 1, 1), ("end", "stay", "end", 1, 0)]
    rows += [("b", "back", "a", 1 - 1e-9, -1e12 + 0.01), ("b", "back", "end", 1e-9, -1e12 + 0.01)]
    total = leadtime.solve_mdp(dp.from_transitions(rows, criterion="total"), method="dp")
    assert (total.certificate.ok, total.values[0]) == (True, pytest.approx(1e7, rel=1e-2))
    rows = [("a", "stay", "a", 1, 1), ("a", "swing", "b", 1, 1e12), ("b", "back", "a", 1, -1e12 + 2.004)]
    average = leadtime.solve_mdp(dp.from_transitions(rows, criterion="average"), method="dp")
    assert (average.certificate.ok, average.values[0]) == (True, pytest.approx(1.002, rel=1e-4))


@pytest.mark.parametrize("criterion", ["average", "total"])
def test_an_ordinary_tie_with_doing_nothing_is_proven(criterion):
    rows = [("end", "stay", "end", 1, 0)]
    for offer in range(300):
        rows += [(offer, "leave", "end", 1, 0), (offer, "buy", -1 - offer, 1, -70.1)]
        rows += [(-1 - offer, "sell", offer if criterion == "average" else "end", 1, 70.1)]
    assert leadtime.solve_mdp(dp.from_transitions(rows, criterion=criterion), method="dp").certificate.ok


def test_staying_is_not_proven_however_rare_the_way():
    mdp = dp.from_transitions(ladder(1, 1e-30), criterion="average")
    staying = Optimum(np.array([1, 5, 1e12]), np.array([0, 2, 3]), bias=np.zeros(3))
    certificate = certify_long_run(mdp, staying)
    assert not certificate["value_error"].ok
    assert certificate.evidence.bound > mdp.objective(staying.values) + 1


def test_a_tiny_reward_that_recurs_a_billion_times_counts():
    rows = [("a", "stop", "end", 1, 1), ("a", "wait", "a", 1 - 1e-12, 2e-12), ("a", "wait", "end", 1e-12, 2e-12)]
    mdp = dp.from_transitions([*rows, ("end", "stop", "end", 1, 0)], criterion="total")
    assert leadtime.solve_mdp(mdp).values[0] == pytest.approx(2)
    assert not certify_long_run(mdp, Optimum(np.array([1.0, 0.0]), np.array([0, 2]))).ok


def test_a_finite_total_with_rare_exits():
    first = [[1 - 1e-9, 1e-9, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    second = [[0.25, 0, 0, 0.75], [0, 0, 1, 0], [1e-9, 1 - 1e-9, 0, 0], [0, 0, 0, 1]]
    solution = leadtime.solve_mdp(
        dp.from_arrays([first, second], [[-1, 0], [-3, 0], [-3, 1], [0, 0]], criterion="total")
    )
    assert solution.certificate.ok
    assert solution.values == pytest.approx([0, 1e9, 1e9, 0], rel=1e-12)


@pytest.mark.parametrize(
    "loop",
    [
        [("a", "go", "b", 1, 1), ("b", "go", "a", 1, -1), ("b", "stop", "end", 1, 0)],
        [("a", "go", "b", 1, 2), ("b", "go", "a", 0.5, -1), ("b", "go", "b", 0.5, -1), ("b", "stop", "end", 1, -9)],
    ],
)
def test_a_loop_that_never_settles_or_beats_leaving_has_no_total(loop):
    with pytest.raises(leadtime.InputError, match="undefined from state a"):
        leadtime.solve_mdp(dp.from_transitions([*loop, ("end", "stop", "end", 1, 0)], criterion="total"))


@pytest.mark.parametrize("chance", [0.4, 0.5, 0.6])
def test_a_gambler_is_proven_although_all_bets_tie_or_ruin_is_remote(chance):
    rows = [(0, 0, 0, 1, 0), (200, 0, 200, 1, 0)]
    for held in range(1, 200):
        for bet in range(1, min(held, 200 - held) + 1):
            rows += [(held, bet, held + bet, chance, held + bet == 200), (held, bet, held - bet, 1 - chance, 0)]
    solution = leadtime.solve_mdp(dp.from_transitions(rows, criterion="total"), method="dp")
    assert solution.certificate.ok
    assert solution.values[100] == pytest.approx(1 if chance > 0.5 else chance)


@st.composite
def rare_mdps(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    size, criterion, rows = draw(st.integers(2, 7)), pick("average", "total"), []
    for state in range(size - 1):
        for action in range(draw(st.integers(1, 3))):
            reward = pick(0, 0, 1, -1, -3, 1e12, -1e12, 1e-6)
            ways = [(draw(st.integers(0, size - 1)), pick(0.3, 1e-3, 1e-9, 1e-12)) for _ in range(pick(0, 1, 2))]
            if criterion == "total" and reward > 0:  # so that no loop earns for ever
                ways.append((size - 1, pick(0.3, 1e-9, 1e-12)))
            ways.append((draw(st.integers(0, size - 1)), 1 - sum(chance for _, chance in ways)))
            rows += [(state, action, target, chance, reward) for target, chance in ways]
    rows.append((size - 1, 0, size - 1, 1, 0 if criterion == "total" else pick(0, 2, 1e9)))
    return dp.from_transitions(rows, criterion=criterion)


def optimum_of(mdp):
    exact = as_written(mdp, Side.of([], mdp.n_pairs))
    return exact_optimum(exact, exact.reward, mdp.first_pair[:-1].tolist(), dp.Deadline())[0]


@given(rare_mdps())
def test_every_state_has_its_exact_value(mdp):
    exact = as_written(mdp, Side.of([], mdp.n_pairs))
    assume(mdp.criterion == "average" or not any(optimum_of(replace(mdp, criterion="average"))))  # else it has a trap
    optimum = optimum_of(mdp)
    solution = leadtime.solve_mdp(mdp, method="dp")
    choice = np.flatnonzero(solution.proof.policy).tolist()
    earned, moved = (
        np.array(exact_values(exact, part, choice), float) for part in (exact.reward, list(map(abs, exact.reward)))
    )
    assert solution.certificate.ok
    for found in (solution.values, earned):
        assert np.all(np.abs(found - np.array(optimum, float)) <= 1e-7 * moved + 1e-18)
