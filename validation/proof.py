"""Solves any MDP by the methods asked for, and has each answer judged."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from dp.errors import InputError, TooLarge
from dp.evaluation import FACTORISABLE_STATES, factorises_sparsely, occupancy, state_links
from dp.induction import optimise
from dp.mdp import MDP, check_size
from lpmodels.conflicts import explain
from lpmodels.constrained import DIRECT_STATES, solve_constrained
from lpmodels.deterministic import GAP, solve_deterministic
from lpmodels.direct import solve_directly
from lpmodels.highs import SolverFailure
from lpmodels.occupancy import Start, solve_occupancy
from lpmodels.purify import purify
from lpmodels.side import Infeasible, Side, SideSolution
from validation.certificate import Certificate
from validation.checks import certify, certify_constrained, relative

Method = Literal["both", "dp", "lp"]

# HiGHS needs about a kilobyte per row.
LP_STATES = 1_500_000
LP_ENTRIES = 12_000_000
_SECOND_OPINION_SECONDS = 3.0


@dataclass(frozen=True, eq=False)
class Proof:
    """A policy for an MDP, with its certificate. All figures are in the maximising sense."""

    mdp: MDP
    side: Side
    policy: Floats
    objective: float
    certificate: Certificate
    method: str
    values: Floats | None = None  # optimal values; None under side constraints
    prices: Floats | None = None
    point: Floats | None = None  # the side's variables

    @cached_property
    def flow(self) -> Floats:
        return occupancy(self.mdp, self.policy)


def require_choice(field: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{field}: {value!r} is not one of {', '.join(choices)}")


def lp_obstacle(mdp: MDP) -> str | None:
    """Why the LP is not attempted unasked, if so."""
    if mdp.n_states > LP_STATES or mdp.n_entries > LP_ENTRIES:
        return (
            f"{mdp.n_states:,} rows and {mdp.n_entries:,} coefficients are past the LP limits of "
            f"{LP_STATES:,} and {LP_ENTRIES:,}"
        )
    recurring = mdp.repeats and len(mdp.initial) > FACTORISABLE_STATES
    if recurring and not factorises_sparsely(state_links(mdp, np.ones(mdp.n_pairs))):
        return f"a basis over these {len(mdp.initial):,} recurring states could fill in densely"
    return None


def prove(
    mdp: MDP,
    side: Side | None = None,
    *,
    method: Method = "both",
    start: Start = "auto",
    deterministic: bool = False,
    reward: Floats | None = None,
    budget: Budget | None = None,
) -> Proof:
    """The optimum with its certificate. ``reward`` replaces the objective of a model with a side.

    Raises ConstraintsConflict if no policy is feasible, and SolverFailure if none was found.
    """
    require_choice("method", method, get_args(Method))
    require_choice("start", start, get_args(Start))
    check_size(mdp.n_pairs, mdp.n_entries)
    budget = budget or Budget()
    side = Side.of([], mdp.n_pairs) if side is None else side
    if side.is_empty and reward is None:
        return _unconstrained(mdp, side, method, start, budget)
    try:
        found = solve_constrained(mdp, side, budget, reward=reward, prefer_direct=method == "lp")
    except Infeasible:
        raise explain(mdp, side, budget) from None
    gains = mdp.reward if reward is None else reward
    if deterministic:
        return _deterministic(mdp, side, found, budget)
    proof = _judged(mdp, side, found, gains)
    if method == "lp" and not proof.certificate.ok and not budget.expired:
        # The direct LP's flows are only as accurate as HiGHS's tolerances.
        return _judged(mdp, side, solve_constrained(mdp, side, budget, reward=reward), gains)
    if method == "both" and found.method.startswith("column") and proof.certificate.ok:
        return _with_direct_lp(proof, gains, budget)
    return proof


def _unconstrained(mdp: MDP, side: Side, method: Method, start: Start, budget: Budget) -> Proof:
    obstacle = lp_obstacle(mdp)
    if method == "lp":
        if obstacle:
            raise TooLarge(f"method lp: {obstacle}; the default method proves it by its Bellman residual")
        lp = solve_occupancy(mdp, start=start, budget=budget)
        policy = mdp.policy_of(lp.choice)
        certificate = certify(mdp, lp.values, policy, lp)
        certificate = replace(
            certificate,
            kind="lp",
            summary=certificate.summary.replace("DP and LP agree", "the LP's primal and dual agree"),
            checks=tuple(check for check in certificate.checks if check.name != "value_difference"),
        )
        return Proof(mdp, side, policy, mdp.objective(lp.values), certificate, "LP", lp.values)
    budget.report(f"dynamic programming over {mdp.n_states:,} states")
    best = optimise(mdp, budget=budget)
    policy, name = mdp.policy_of(best.choice), "policy iteration" if mdp.repeats else "backward induction"
    second, notes = None, [] if best.finished else ["The time limit stopped policy iteration."]
    if method == "both" and obstacle:
        notes.append(f"The LP was not solved: {obstacle}.")
    elif method == "both":
        try:
            second = solve_occupancy(mdp, start=start, starting_choice=best.choice, budget=budget)
        except SolverFailure as failure:
            notes.append(f"No second proof: {failure}.")
    budget.report("checking the answer")
    certificate = certify(mdp, best.values, policy, second).extended(notes=tuple(notes))
    name += " and LP" if second else ""
    return Proof(mdp, side, policy, mdp.objective(best.values), certificate, name, best.values)


def _judged(mdp: MDP, side: Side, found: SideSolution, gains: Floats) -> Proof:
    found = replace(found, policy=purify(mdp, side, found.policy, gains))
    priced = None if side.variables.integer.any() else optimise(mdp, side.priced(gains, found.prices)).values
    if not found.finished:
        # Tidying an unfinished mixture can improve it.
        reached = float(gains @ occupancy(mdp, found.policy) + side.variables.gain @ found.point)
        found = replace(found, objective=reached)
    certificate = certify_constrained(mdp, side, found, priced, gains)
    return Proof(mdp, side, found.policy, found.objective, certificate, found.method, None, found.prices, found.point)


def _with_direct_lp(proof: Proof, gains: Floats, budget: Budget) -> Proof:
    if proof.mdp.n_states > DIRECT_STATES:
        return proof
    try:
        direct = solve_directly(proof.mdp, proof.side, budget.at_most(_SECOND_OPINION_SECONDS), reward=gains)
    except (SolverFailure, Infeasible) as failure:
        note = f"No second opinion from the direct LP: {str(failure) or 'HiGHS calls it infeasible'}."
        return replace(proof, certificate=proof.certificate.extended(notes=(note,)))
    # HiGHS may bend a constraint within its tolerance, which is worth the shadow price.
    worth = 0.0 if proof.prices is None else 1e-3 * float(np.abs(proof.prices) @ proof.side.unit)
    size = float(np.abs(gains) @ proof.flow) + worth + 1.0
    check = relative("direct_lp_difference", direct.objective - proof.objective, size, 1e-6)
    certificate = proof.certificate.extended(check, summary="the direct LP, solved cold, agrees")
    return replace(proof, certificate=certificate, method=f"{proof.method} and direct LP")


def _deterministic(mdp: MDP, side: Side, randomised: SideSolution, budget: Budget) -> Proof:
    if side.variables.names:
        raise InputError("deterministic: not available together with added variables")
    try:
        found = solve_deterministic(mdp, side, budget)
    except Infeasible:
        raise Infeasible("no deterministic policy meets the constraints; a randomised one does") from None
    certificate = certify_constrained(mdp, side, found, None, mdp.reward, GAP)
    certificate = replace(certificate, details={"randomised_objective": mdp.sign * randomised.objective})
    return Proof(mdp, side, found.policy, found.objective, certificate, found.method)
