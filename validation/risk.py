"""Solves an MDP under limits on its risk, or for the least risk, and has the answer judged."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.distribution import Distribution
from dp.errors import SolverFailure
from dp.evaluation import occupancy
from dp.optimum import optimise
from dp.profit_so_far import WithProfit
from lpmodels.conflicts import Conflict, ConstraintsConflict, explain
from lpmodels.constrained import solve_constrained
from lpmodels.side import Constraint, Infeasible, Side
from lpmodels.tails import Box, Found, RiskProgram, Tails
from validation.certificate import Certificate, Check
from validation.checks import Residuals
from validation.constrained import boxes_cover
from validation.judge import GAP_CHECK, TOLERANCE
from validation.proof import Method, Proof, prove, with_a_spot_check

_WHOLE_LP_STATES = 60_000  # past this, the whole LP would take several times as long as the search
_FOR_THE_SEARCH = 0.7  # of the time, since the best threshold is then solved and proven
_TIED = 1e-11  # as a share of a value's terms
_GIVEN_UP_FOR_THE_MEAN = 1e-9  # of the objective's terms


@dataclass(frozen=True, eq=False)
class RiskProof:
    """The proof on the MDP with the profit so far. On a grid, it is the one whose profits are rounded down."""

    proof: Proof
    model: WithProfit
    distribution: Distribution
    activity: Floats  # what each row truly comes to


def prove_with_risk(
    program: RiskProgram, models: tuple[WithProfit, WithProfit], method: Method, deadline: Deadline
) -> RiskProof:
    """The best policy, with its certificate. ``models`` are from ``with_profit_so_far``.

    A policy that meets the limits with its profits rounded down meets them in truth. And no policy does better than the
    best one with its profits rounded up. So the two bracket the optimum.

    Raises ConstraintsConflict if no policy meets the rows.
    """
    down, up = models
    try:
        hopeful = _proven(Tails(program, up), method if up is down else "dp", deadline, with_best_mean=up is down)
    except Infeasible:
        raise _conflict(program, up, deadline) from None
    if up is down:
        return hopeful
    try:
        found = _proven(Tails(program, down), method, deadline, with_best_mean=True)
    except Infeasible:
        raise SolverFailure(
            f"risk: the profits had to be rounded, by up to {down.rounding:.3g} in a run, and whether the limits can "
            "be met depends on that; loosen them a little"
        ) from None
    return replace(
        found, proof=found.proof.judged(_bracketed(found.proof.certificate, hopeful.proof.certificate, down))
    )


def _proven(tails: Tails, method: Method, deadline: Deadline, with_best_mean: bool) -> RiskProof:
    """Searches for the thresholds, and proves the LP for the best ones in full. The search bounds all others."""
    program, model = tails.program, tails.model
    search = tails.search(deadline.at_most(_FOR_THE_SEARCH * deadline.remaining))
    mdp, side = tails.within(search.best)
    is_spot_checked = method == "both" and mdp.n_states > _WHOLE_LP_STATES
    proof = prove(mdp, side, method="dp" if is_spot_checked else method, budget=deadline, explained=False)
    if is_spot_checked:
        proof = with_a_spot_check(proof, deadline)
    if with_best_mean and not program.reward.any() and proof.certificate.ok:
        proof = _with_the_best_mean(proof, model.mdp.reward, deadline)
    distribution = model.distribution(proof.flow)
    # A CVaR that no row holds tight may be better than its threshold shows.
    activity = proof.activity - program.on_rows @ tails.overstated(search.best, proof.flow, distribution)
    certificate = _for_all_thresholds(proof, search, tails)
    method_name = f"{proof.method}, with the profit so far in the state ({mdp.n_states:,} states)"
    return RiskProof(replace(proof, method=method_name).judged(certificate), model, distribution, activity)


def _for_all_thresholds(proof: Proof, search: Found, tails: Tails) -> Certificate:
    certificate, evidence = proof.certificate, proof.certificate.evidence
    if not search.leaves or evidence is None:
        return certificate
    # A CVaR near 0 is what is left of larger amounts of money.
    weight_of_cvars = float(np.abs(tails.program.gain[tails.program.is_cvar]).sum())
    moved = max(evidence.money_moved, weight_of_cvars * float(np.abs(tails.model.mdp.reward) @ proof.flow))
    certificate = certificate.with_evidence(
        replace(evidence, bound=max(evidence.bound, search.bound), money_moved=moved)
    )
    summary = "a search bounds the policies with any other value at risk"
    return certificate.extended(boxes_cover(*search.whole, search.leaves), summary=summary)


def _with_the_best_mean(proof: Proof, profit: Floats, deadline: Deadline) -> Proof:
    """Risk alone says nothing of the runs that are safe. So of the tied policies, this takes the most profitable."""
    mdp, side, evidence = proof.mdp, proof.side, proof.certificate.evidence
    if side.variables.names or evidence is None:
        return proof
    policy = proof.policy
    if proof.values is not None:
        residuals = Residuals(mdp, proof.values)
        is_tied = (residuals.slack <= _TIED * residuals.size) | (proof.policy > 0)
        policy = mdp.policy_of(optimise(mdp, np.where(is_tied, profit, -np.inf)).choice)
    else:
        least = proof.objective - _GIVEN_UP_FOR_THE_MEAN * evidence.money_moved
        as_good = side.joined(Side.of([Constraint("the objective", mdp.reward, least)], mdp.n_pairs))
        with suppress(Infeasible, SolverFailure):
            policy = solve_constrained(mdp, as_good, deadline, reward=profit).policy
    flow = occupancy(mdp, policy)
    certificate = proof.certificate.with_evidence(replace(evidence, earned=float(mdp.reward @ flow)))
    if not certificate.ok or (side.violation(flow, np.zeros(0)) > TOLERANCE).any():
        return proof
    return replace(proof, policy=policy, certificate=certificate)


def _bracketed(rounded_down: Certificate, rounded_up: Certificate, model: WithProfit) -> Certificate:
    """The first has the policy, and the second the bound. Where they meet, the policy is optimal after all."""
    note = (
        f"The attainable profits were too many, so they were rounded on a grid, by up to {model.rounding:.3g} in a "
        "run. The figures are for a policy that rounds its profit down at each step. Given the true profit, as in "
        "decide and simulate, it may earn less or miss a constraint; check measures that."
    )
    bound_check = Check("rounded_up_optimum", float(not rounded_up.ok), 0.0)
    certificate = rounded_down.with_bound(max(rounded_up.bound, rounded_down.bound)).extended(
        bound_check, notes=(note,)
    )
    if certificate.ok or not (rounded_down.ok and rounded_up.ok) or certificate.evidence is None:
        return certificate
    checks = tuple(check for check in certificate.checks if check.name != GAP_CHECK)
    summary = "the optimum lies between those with every profit rounded down and rounded up"
    return replace(certificate, checks=checks, summary=summary, floor=certificate.evidence.earned)


def _conflict(program: RiskProgram, model: WithProfit, deadline: Deadline) -> Infeasible:
    """Names a smallest set of rows if those without a CVaR conflict. Else it says how near one with a CVaR can come."""
    with_cvar = np.flatnonzero(program.on_rows[:, program.is_cvar].any(axis=1)).tolist()
    rows = list(range(len(program.side.names)))
    for row in reversed(with_cvar):
        rows.remove(row)
        with suppress(Infeasible):
            return ConstraintsConflict((_nearest(program, model, row, rows, deadline),), smallest=not rows)
    tails = Tails(_with_rows(program, rows), model)
    nowhere = np.zeros(len(program.measures), dtype=np.int64)
    conflict = explain(*tails.within(Box(nowhere, nowhere)), deadline)
    renumbered = tuple(replace(each, row=rows[each.row]) for each in conflict.conflicts)
    return ConstraintsConflict(renumbered, conflict.smallest)


def _with_rows(program: RiskProgram, rows: list[int]) -> RiskProgram:
    return replace(program, side=program.side.rows(rows), on_rows=program.on_rows[rows])


def _nearest(program: RiskProgram, model: WithProfit, row: int, others: list[int], deadline: Deadline) -> Conflict:
    """The best that a row can come to while the others are met."""
    side = program.side
    kind, sign, bound = ("min", 1.0, side.lower[row]) if side.lower[row] > -np.inf else ("max", -1.0, side.upper[row])
    on_pairs, on_variables = (
        sign * sparse.csr_array(part)[[row]].toarray()[0] for part in (side.on_pairs, side.on_variables)
    )
    rest = _with_rows(program, others)
    rest_side = replace(rest.side, variables=replace(side.variables, gain=on_variables))
    tails = Tails(replace(rest, reward=on_pairs, side=rest_side, gain=sign * program.on_rows[row]), model)
    best = solve_constrained(*tails.within(tails.search(deadline).best), deadline).objective
    return Conflict(side.names[row], row, kind, float(bound + side.offset[row]), float(sign * best + side.offset[row]))
