"""The long-run LP as a second proof, and as a method of its own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dp.average import best_average
from dp.deadline import GRACE_SECONDS, Deadline
from dp.errors import TooLarge
from dp.evaluation import evaluate, likeliest
from dp.induction import Optimum
from dp.mdp import MDP
from dp.optimum import optimise
from dp.total import best_total
from lpmodels import highs
from lpmodels.long_run import LongRunLP, policy_of_lp, solve_from_policy, solve_long_run
from lpmodels.occupancy import lp_obstacle
from lpmodels.side import Infeasible, Side
from validation.certificate import Certificate, Check
from validation.checks import TOTAL_TOLERANCE, probabilities
from validation.exact import MAX_ENTRIES, MAX_RECURRING_STATES, Rationals, as_written, exact_optimum, exact_values
from validation.judge import Evidence
from validation.long_run import certify_long_run

_COLD_PAIRS, _WARM_PAIRS, _LP_SECONDS = 60_000, 150_000, 5.0
_WARM_FIRST_STATES = 1_000  # from here on, a cold solve can take seconds
_EXACT_SECONDS = 30.0
_ALGORITHMS: tuple[highs.Algorithm, ...] = ("dual simplex", "interior point", "primal simplex")


def prove_long_run(
    mdp: MDP, method: str, deadline: Deadline, only_warm: bool = False
) -> tuple[Optimum, Certificate, str]:
    """The optimum without constraints, its certificate, and the method's name.

    With ``only_warm``, the LP that checks it starts from the policy's basis, and is never solved cold.
    """
    if method == "lp" and mdp.n_pairs > 20 * _COLD_PAIRS:
        raise TooLarge(f"method lp: {mdp.n_pairs:,} pairs are past its limit of {20 * _COLD_PAIRS:,}; use the default")
    solved = [_solved(mdp, _ALGORITHMS, deadline)] if method == "lp" and mdp.criterion == "average" else []
    if solved:
        # The LP leaves the actions open where its flows are negligible. Improving those is pivoting on.
        choice = np.flatnonzero(likeliest(mdp, policy_of_lp(mdp, solved[0])))
        best, name = best_average(mdp, mdp.reward, choice, deadline), "LP, then policy iteration from its policy"
    else:
        best = optimise(mdp, budget=deadline)
        name = "policy iteration" if mdp.criterion == "average" else "DP by strongly connected components"
    certificate = _certificate(mdp, best, deadline)
    if not (certificate.ok or deadline.expired) and (mdp.criterion == "total" or best.remainders[0] is None):
        # The quick answer is not precise enough where a gain is near 0, or where states are rarely left.
        if mdp.criterion == "average":
            precise = best_average(mdp, mdp.reward, best.choice, deadline)
        else:
            precise = best_total(mdp, mdp.reward, deadline, by_sweeps=False)
        if (second := _certificate(mdp, precise, deadline)).ok:
            best, certificate = precise, second
    if deadline.expired and not certificate.ok:
        step = "the proof" if best.finished else "policy iteration"
        return best, certificate.extended(notes=(f"The time limit stopped {step}.",)), name
    fits_fractions = mdp.stochastic and mdp.n_states <= MAX_RECURRING_STATES and mdp.n_entries <= MAX_ENTRIES
    if fits_fractions and not certificate.ok:
        return _in_fractions(mdp, best, certificate, name, deadline)
    if not certificate.ok:
        note = "Some states may be left too rarely for floating-point arithmetic."
        return best, certificate.extended(notes=(note,)), name
    if method == "dp":
        return best, certificate, name
    share = deadline if method == "lp" else deadline.at_most(_LP_SECONDS)
    ways, obstacle = _ways_to_solve(mdp, best, method, share, only_warm and method == "both")
    if solved:
        ways.insert(0, lambda: solved[0])
    if not ways:
        return best, certificate.extended(notes=(f"The whole LP was not solved: {obstacle}.",)), name
    certificate = _with_lp(mdp, best, certificate, ways, share)
    if certificate.kind == "dp-lp" and not solved:
        name += " and LP"
    return best, certificate, name


def _certificate(mdp: MDP, best: Optimum, deadline: Deadline) -> Certificate:
    deadline.report("checking the answer")
    sums = probabilities(mdp, mdp.policy_of(best.choice))
    return certify_long_run(mdp, best, sums, deadline=deadline.at_least(GRACE_SECONDS))


def _in_fractions(
    mdp: MDP, best: Optimum, certificate: Certificate, name: str, deadline: Deadline
) -> tuple[Optimum, Certificate, str]:
    """Floats cannot follow a way that takes some 1e15 steps. A small model can go on in rational arithmetic."""
    exact = as_written(mdp, Side.of([], mdp.n_pairs))
    try:
        values, choice = exact_optimum(exact, exact.reward, best.choice.tolist(), deadline.at_most(_EXACT_SECONDS))
    except highs.SolverFailure as failure:
        return best, certificate.extended(notes=(f"No proof in rational arithmetic: {failure}.",)), name
    earned, moved = (exact_values(exact, amounts, choice) for amounts in (exact.reward, list(map(abs, exact.reward))))

    def at_start(fractions: Rationals) -> float:
        return mdp.objective(np.array(fractions, dtype=float))

    evidence = Evidence(at_start(earned), at_start(values), at_start(moved), mdp.smallest_reward)
    checks = [Check("policy_value", float(earned != values), 0.0)]
    summary = f"in rational arithmetic, no action improves on the policy at any of the {mdp.n_states:,} states"
    optimum = Optimum(np.array(values, dtype=float), np.array(choice))
    return optimum, Certificate.judged("rational", summary, checks, evidence), f"{name} in rational arithmetic"


def _solved(mdp: MDP, algorithms: tuple[highs.Algorithm, ...], deadline: Deadline) -> LongRunLP:
    """The LP's solution with mass on every state, so that the duals are the values everywhere."""
    try:
        return solve_long_run(mdp, Side.of([], mdp.n_pairs), mdp.reward, mdp.starts_a_round, deadline, algorithms)
    except Infeasible:
        raise highs.SolverFailure("HiGHS calls the LP infeasible") from None


def _ways_to_solve(
    mdp: MDP, best: Optimum, method: str, deadline: Deadline, only_warm: bool
) -> tuple[list[Callable[[], LongRunLP]], str]:
    """The calls of HiGHS that are worth trying, in order; and why, if there are none."""
    if only_warm:
        is_small = mdp.n_pairs <= _WARM_PAIRS
        obstacle = lp_obstacle(mdp) if is_small else f"{mdp.n_pairs:,} pairs are past its limit of {_WARM_PAIRS:,}"
        return ([], obstacle) if obstacle else ([partial(solve_from_policy, mdp, best, deadline)], "")
    ways: list[Callable[[], LongRunLP]] = []
    obstacle = f"{mdp.n_pairs:,} pairs are past its limit of {_COLD_PAIRS:,}"
    if method == "lp" or mdp.n_pairs <= _COLD_PAIRS:
        ways = [partial(_solved, mdp, (algorithm,), deadline) for algorithm in _ALGORITHMS]
    # HiGHS factorises a total's basis by its components. An average's row of ones joins them all.
    basis = best.choice if mdp.criterion == "total" else None
    if len(mdp.stages) == 1 and not (obstacle := lp_obstacle(mdp, basis) or ""):
        if ways and mdp.n_states > _WARM_FIRST_STATES:
            ways.insert(0, partial(solve_from_policy, mdp, best, deadline.at_most(deadline.remaining / 2)))
        else:
            ways.append(partial(solve_from_policy, mdp, best, deadline))
    return ways, obstacle


def _with_lp(
    mdp: MDP, best: Optimum, certificate: Certificate, ways: list[Callable[[], LongRunLP]], deadline: Deadline
) -> Certificate:
    """An LP that disagrees refutes the optimum if its own policy earns more, and is otherwise inaccurate."""
    first, cause = len(mdp.initial), ""
    typical = 1e-2 * float(np.abs(mdp.reward[best.choice]).mean()) * len(mdp.stages)
    size = np.abs(best.values[:first]) + max(typical, 1e-3 * min(1.0, float(np.abs(mdp.reward).max())), 1e-300)
    for solve in ways:
        try:
            lp = solve()
        except highs.SolverFailure as failure:
            cause = str(failure)
            if deadline.expired:
                break
            continue
        errors = np.abs(lp.values - best.values)[:first] / size
        check = Check(
            "value_difference", float(errors.max()), TOTAL_TOLERANCE, mdp.describe_state(int(errors.argmax()))
        )
        if check.ok or ((evaluate(mdp, policy_of_lp(mdp, lp)) - best.values)[:first] > TOTAL_TOLERANCE * size).any():
            how = {"start": lp.start, "algorithm": lp.algorithm, "iterations": lp.iterations, "rows": mdp.n_states}
            agreed = certificate.extended(check, summary=f"the LP agrees (HiGHS {lp.algorithm} from {lp.start})")
            return replace(agreed, kind="dp-lp", details={"lp": how})
        cause = f"HiGHS's values are off by {check.error:.1e} of their size, and its policy is no better"
    return certificate.extended(notes=(f"No second proof: {cause}.",))
