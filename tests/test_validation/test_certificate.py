"""A certificate must be able to fail, and HiGHS's failures must be reported."""

from dataclasses import replace

import numpy as np
import pytest
from support import case, small

import dp
import leadtime
import lpmodels
from leadtime.engines.reduction import check as reduction_check
from leadtime.engines.reduction.recursion import Reduction
from leadtime.files.export import program_of
from leadtime.model.stock_limit import stock_limits
from lpmodels import highs
from lpmodels.columns import solve_by_columns
from validation import certify
from validation.constrained import certify_constrained

MDP, _ = program_of(small())
BEST = dp.optimise(MDP)
POLICY = MDP.policy_of(BEST.choice)
LP = lpmodels.solve_occupancy(MDP)


def failures(certificate):
    assert not certificate.ok
    assert certificate.verdict.startswith("NOT PROVEN")
    return {check.name for check in certificate.checks if not check.ok}


def nudged(array, index, amount):
    changed = array.copy()
    changed[index] += amount
    return changed


def worst_choice():
    return dp.optimise(MDP, -MDP.reward).choice


def test_the_true_answer_passes():
    assert certify(MDP, BEST.values, POLICY, LP).ok


@pytest.mark.parametrize("state", [0, 7, 150, MDP.n_states - 1])
@pytest.mark.parametrize("amount", [1e-3, -1e-3, np.nan])
def test_a_corrupt_value_is_caught_at_any_state(state, amount):
    wrong = nudged(BEST.values, state, amount)
    assert {"value_difference", "bellman_residual"} <= failures(certify(MDP, wrong, POLICY, LP))
    assert "bellman_residual" in failures(certify(MDP, wrong, POLICY))
    against_lp = certify(MDP, BEST.values, POLICY, replace(LP, values=wrong))
    assert "value_difference" in failures(against_lp)


def test_a_corrupt_flow_is_caught():
    assert "flow_residual" in failures(certify(MDP, BEST.values, POLICY, replace(LP, flow=nudged(LP.flow, 40, 1e-3))))


def test_balanced_flows_of_a_bad_policy_are_caught():
    flow = dp.occupancy(MDP, MDP.policy_of(worst_choice()), np.ones(MDP.n_states))
    found = failures(certify(MDP, BEST.values, POLICY, replace(LP, flow=flow)))
    assert found == {"lp_duality_gap", "complementary_slackness", "policy_agreement"}


def test_a_corrupt_policy_is_caught_even_where_it_never_goes():
    unreached = MDP.per_state(dp.occupancy(MDP, POLICY)) == 0
    state = np.flatnonzero(unreached & (worst_choice() != BEST.choice))[-1]
    choice = BEST.choice.copy()
    choice[state] = worst_choice()[state]
    certificate = certify(MDP, BEST.values, MDP.policy_of(choice), LP)
    assert failures(certificate) == {"policy_agreement"}
    assert certificate["policy_agreement"].where == MDP.describe_state(state)


def test_a_corrupt_transition_is_caught():
    def with_chances(chances):
        return replace(MDP, stages=(*MDP.stages[:3], replace(MDP.stages[3], probability=chances), *MDP.stages[4:]))

    leaking = nudged(MDP.stages[3].probability, 3, -0.01)
    moved = lpmodels.solve_occupancy(with_chances(nudged(leaking, 5, 0.01)))
    assert "value_difference" in failures(certify(MDP, BEST.values, POLICY, moved))
    best = dp.optimise(with_chances(leaking))
    assert "probabilities" in failures(certify(with_chances(leaking), best.values, MDP.policy_of(best.choice)))


@pytest.mark.parametrize(("name", "bound"), [("four-cycles", "bellman_residual"), ("seasons", "separate_recursion")])
def test_the_reductions_bound_catches_wrong_answers(name, bound):
    reduction = Reduction(case(name), stock_limits(case(name)))

    def judge(solved):
        return reduction_check.certify(reduction, solved, None)

    best = reduction.optimum()
    assert judge(best).ok
    assert "policy_value" in failures(judge(replace(best, profit=best.profit + 1e-2)))
    levels = reduction.in_every_cycle(best.policy.tables[0][1:] + 1)
    certificate = judge(reduction.between(levels, levels))
    assert failures(certificate) == {bound, "duality_gap"}
    assert certificate.bound >= best.profit - 1e-9
    hoarding = reduction.between(
        best.policy.tables, best.policy.tables, imposed_targets=np.maximum(best.policy.targets, 12)
    )
    assert failures(judge(hoarding)) == {bound, "duality_gap"}


def test_the_constrained_certificate_catches_wrong_answers():
    mdp, side = program_of(small(constraints=[{"measure": "fill_rate", "class": "short", "min": 0.97}]))
    found = solve_by_columns(mdp, side, dp.Deadline())

    def judge(answer):
        return certify_constrained(mdp, side, answer)[0]

    assert judge(found).ok
    assert failures(judge(replace(found, prices=found.prices * 2))) == {"duality_gap"}
    assert "constraint_violation" in failures(judge(replace(found, policy=mdp.policy_of(dp.optimise(mdp).choice))))


def test_a_wrong_starting_policy_is_pivoted_to_the_optimum():
    wrong, right = (
        lpmodels.solve_occupancy(MDP, start="warm", starting_choice=choice) for choice in (worst_choice(), BEST.choice)
    )
    assert right.iterations == 0 < wrong.iterations
    assert wrong.values == pytest.approx(BEST.values)
    assert (wrong.choice == BEST.choice).all()


def test_failures_fall_back_in_order_and_are_reported(monkeypatch):
    real, calls = highs.run, []

    def fail_when_cold(program, algorithm, budget, basic=None):
        calls.append((algorithm, basic is not None))
        return (
            highs.Outcome("failed", "solve error") if basic is None else real(program, algorithm, budget, basic=basic)
        )

    monkeypatch.setattr(highs, "run", fail_when_cold)
    certificate = leadtime.solve(small()).certificate
    cold = [(algorithm, False) for algorithm in ("primal simplex", "interior point", "dual simplex")]
    assert calls == [*cold, ("primal simplex", True)]
    assert (certificate.ok, len(certificate.notes)) == (True, 3)
    certificate = leadtime.solve(small(), start="cold").certificate
    assert certificate.kind == "bellman-residual"
    assert "solve error" in certificate.notes[0]
    with pytest.raises(leadtime.SolverFailure, match="solve error"):
        leadtime.solve(small(), "lp", start="cold")


def test_the_pyomo_primal_and_dual_each_give_values_and_policy():
    primal, dual = lpmodels.primal_model(MDP, np.ones(MDP.n_states)), lpmodels.dual_model(MDP)
    assert lpmodels.solve_pyomo(primal) == pytest.approx(lpmodels.solve_pyomo(dual))
    values = np.array([primal.dual[row] for row in primal.balance.values()])
    assert values == pytest.approx(BEST.values)
    assert [value.value for value in dual.value.values()] == pytest.approx(BEST.values)
    assert (dp.greedy(MDP, values) == BEST.choice).all()
    assert lpmodels.solve_pyomo(lpmodels.primal_model(MDP)) == pytest.approx(BEST.values[0])
