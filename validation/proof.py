"""Solves any MDP by the methods asked for, and has each answer judged."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, get_args

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.deadline import Deadline
from dp.errors import InputError, TooLarge, require_choice
from dp.evaluation import occupancy
from dp.induction import Optimum
from dp.mdp import MDP, check_size
from dp.optimum import optimise
from dp.structure import free_loops, unable_to_rest
from dp.total import Endless
from lpmodels.conflicts import explain
from lpmodels.constrained import DIRECT_STATES, bar, solve_constrained
from lpmodels.deterministic import solve_deterministic
from lpmodels.direct import solve_directly
from lpmodels.highs import SolverFailure
from lpmodels.kinks import doubtful_rows, find_kinks, purify, rows_not_moved_alone
from lpmodels.long_run import flow_of, solve_long_run
from lpmodels.occupancy import COLD_START, Start, lp_obstacle, solve_occupancy
from lpmodels.side import Infeasible, Kink, Side, SideSolution
from validation.certificate import Certificate
from validation.checks import TOLERANCE, Residuals, certify, relative
from validation.constrained import certify_constrained, long_run_bound
from validation.long_run_lp import prove_long_run
from validation.spot_check import spot_checked, windows_of
from validation.traps import Traps, traps_of

Method = Literal["both", "dp", "lp"]

_SECOND_OPINION_SECONDS = 3.0
_KINK_SECONDS = 20.0


@dataclass(frozen=True, eq=False)
class Proof:
    """A policy for an MDP, with its certificate. All figures are in the maximising sense.

    Attributes:
        mdp: The MDP.
        side: Its further rows.
        policy: The probability of each pair's action.
        objective: What the policy earns.
        certificate: The evidence.
        method: How it was found.
        values: Without constraints, the optimal values.
        prices: The rows' shadow prices.
    """

    mdp: MDP
    side: Side
    policy: Floats
    objective: float
    certificate: Certificate
    method: str
    values: Floats | None = None  # optimal values; None under side constraints
    prices: Floats | None = None
    point: Floats | None = None  # the side's variables
    priced_optimum: float | None = None  # the most that any policy earns with the rows charged at their prices
    kinks: dict[int, Kink] = field(default_factory=dict)  # by row; see `with_kinks`
    bias: Floats | None = None  # under the average criterion without constraints: relative values
    mixture: tuple[tuple[float, Ints], ...] = ()  # these two as in SideSolution
    is_stationary: bool = True
    traps: Traps | None = None  # for a total without constraints; the `values` are 0 in them

    @cached_property
    def flow(self) -> Floats:
        """The policy's flow through each pair."""
        return flow_of(self.mdp, self.policy, self.mixture, self.is_stationary)

    @property
    def activity(self) -> Floats:
        """What each row comes to."""
        return self.side.activity(self.flow, np.zeros(0) if self.point is None else self.point)

    @property
    def usable_prices(self) -> Floats:
        """A price per row that is a dual of the LP; NaN where none is known."""
        if self.prices is None:
            return np.full(len(self.side.names), np.nan)
        prices = self.prices.copy()
        for row in np.flatnonzero(self.side.absolute).tolist():  # these were met by barring, not by a price
            prices[row] = self.kinks.get(row, Kink()).rate
        return prices

    def priced(self, deadline: Deadline | None = None) -> tuple[Floats, Optimum]:
        """The rewards with the rows charged at their prices, and the optimum for those."""
        reward = self.mdp.reward if self.prices is None else self.side.priced(self.mdp.reward, self.prices)
        if self.values is None:
            return reward, optimise(self.mdp, reward, budget=deadline)
        return reward, Optimum(self.values, np.flatnonzero(self.policy), bias=self.bias)

    @property
    def without_traps(self) -> "Proof":
        """The same proof, for the MDP in which no state risks a trap."""
        if self.traps is None:
            return self
        kept = self.traps.kept
        return replace(self, mdp=self.traps.rest, side=self.side.on(kept), policy=self.policy[kept], traps=None)

    def judged(self, certificate: Certificate) -> "Proof":
        """The same proof with another certificate."""
        proof = replace(self, certificate=certificate)
        vars(proof)["flow"] = self.flow  # spares a sweep
        return proof


def prove(
    mdp: MDP,
    side: Side | None = None,
    *,
    method: Method = "both",
    start: Start = "auto",
    deterministic: bool = False,
    reward: Floats | None = None,
    budget: Deadline | None = None,
    allowed: Bools | None = None,
    explained: bool = True,
) -> Proof:
    """Solves an MDP with any further rows, and certifies the answer.

    Args:
        mdp: The MDP.
        side: Further rows on the flows.
        method: "both" checks dynamic programming against the LP; "dp" or "lp" uses one.
        start: Whether HiGHS starts "cold", or "warm" from a policy's basis. "auto" goes by the size.
        deterministic: Whether to forbid drawing lots under constraints, which takes a MILP.
        reward: A reward for each pair, in place of the MDP's own.
        budget: The time left, and where progress goes.
        allowed: Which pairs may be used; by default all.
        explained: Whether to find the constraints that conflict, if they cannot be met.

    Returns:
        The policy with its certificate.

    Raises:
        Infeasible: No policy meets the rows. If ``explained``, it is a ConstraintsConflict.
        SolverFailure: No policy was found.
    """
    require_choice("method", method, get_args(Method))
    require_choice("start", start, get_args(Start))
    check_size(mdp.n_pairs, mdp.n_entries)
    budget = budget or Deadline()
    side = Side.of([], mdp.n_pairs) if side is None else side
    goal = mdp if reward is None else mdp.with_reward(reward)
    try:
        barred = bar(goal, side, allowed)
        if side.is_empty:
            proof = _around_traps(barred.mdp, barred.side, method, start, budget)
        else:
            proof = _constrained(barred.mdp, barred.side, method, start, deterministic, budget)
    except Infeasible as error:
        if error.args or not explained:
            raise
        _require_a_way_to_rest(mdp)
        raise explain(mdp, side, budget, allowed) from None
    # A proof in fractions is for a model that floats cannot follow, and the LP works in floats.
    is_unchecked = "lp" not in proof.certificate.details and proof.certificate.kind != "rational"
    if method == "both" and is_unchecked:
        proof = with_a_spot_check(proof, budget)
    if barred.kept is None and reward is None:
        return proof
    numbers = np.arange(mdp.n_pairs) if barred.kept is None else np.flatnonzero(barred.kept)
    mixture = tuple((weight, numbers[choice]) for weight, choice in proof.mixture)
    return replace(proof, mdp=mdp, side=side, policy=barred.spread(proof.policy), mixture=mixture)


def with_a_spot_check(proof: Proof, deadline: Deadline) -> Proof:
    """Where the whole LP was not solved, it checks windows. Under constraints their rewards are priced."""
    mdp = proof.mdp
    if deadline.expired or not proof.certificate.ok:
        return proof
    if proof.traps is not None or (mdp.criterion == "total" and proof.values is None):
        return proof
    reward, best = proof.priced(deadline)
    if not best.finished:
        return proof
    # The flows of a model that repeats would take a solve of their own.
    flow = proof.flow if not mdp.repeats or "flow" in vars(proof) else None
    checked = replace(proof, certificate=spot_checked(proof.certificate, windows_of(mdp, reward, best, flow)))
    return checked if flow is None else proof.judged(checked.certificate)


def _require_a_way_to_rest(mdp: MDP) -> None:
    """If the total is infinite from a start, the constraints are not what makes the LP infeasible."""
    if mdp.criterion != "total":
        return
    is_trap = (mdp.start > 0) & unable_to_rest(mdp, free_loops(mdp, mdp.reward))
    if is_trap.any():
        where = mdp.describe_state(int(is_trap.argmax()))
        raise InputError(f"initial: it may start in {where}, where the total is unbounded") from None


def with_kinks(proof: Proof, deadline: Deadline, side: Side | None = None, allowed: Bools | None = None) -> Proof:
    """Adds both rates for each row whose shadow price may be one-sided.

    ``side`` is the proof's own, with any further variables that are 0 at the optimum.
    """
    if proof.prices is None or proof.point is None or not proof.side.names or not proof.certificate.ok:
        return proof
    side = side or proof.side
    point = np.pad(proof.point, (0, len(side.variables.names) - len(proof.point)))
    side = replace(side, variables=side.variables.fixed_at(point))
    mdp, activity = proof.mdp, side.activity(proof.flow, point)
    if mdp.is_long_run:
        flows = ((weight, occupancy(mdp, mdp.policy_of(choice))) for weight, choice in proof.mixture)
        moves = [weight * (side.on_pairs @ (flow - proof.flow)) for weight, flow in flows]
        rows = rows_not_moved_alone(side, activity, moves, point)
    else:
        rows = doubtful_rows(mdp, side, proof.policy, point)
    if not rows.size:
        return proof
    deadline.report("finding the shadow prices on both sides of a kink")
    kinks = find_kinks(proof.mdp, side, rows, activity, proof.objective, deadline.at_most(_KINK_SECONDS), allowed)
    return replace(proof, kinks=kinks)


def _constrained(mdp: MDP, side: Side, method: Method, start: Start, deterministic: bool, deadline: Deadline) -> Proof:
    if deterministic and mdp.is_long_run:
        raise InputError(f"deterministic: not available under constraints on a long-run {mdp.criterion}")
    try:
        found = solve_constrained(mdp, side, deadline, prefer_direct=method == "lp")
    except Infeasible as error:
        if error.prices is not None:
            _require_no_policy_meets(mdp, side, error.prices)
        raise
    if deterministic:
        return _deterministic(mdp, side, found, deadline)
    proof = _judged(mdp, side, found)
    if not found.is_by_columns:
        proof = replace(proof, certificate=_with_the_whole_lp(proof.certificate, mdp))
    if method == "lp" and not proof.certificate.ok and not deadline.expired:
        # The direct LP's flows are only as accurate as HiGHS's tolerances.
        return _judged(mdp, side, solve_constrained(mdp, side, deadline))
    may_start_cold = not (start == "warm" and mdp.is_long_run)
    if method == "both" and found.is_by_columns and proof.certificate.ok and may_start_cold:
        return _with_direct_lp(proof, deadline)
    return proof


def _require_no_policy_meets(mdp: MDP, side: Side, prices: Floats) -> None:
    """Every policy must miss the sum of the rows, weighted by these prices."""
    charges = side.priced(np.zeros(mdp.n_pairs), prices)
    if mdp.is_long_run:
        bound = long_run_bound(mdp, side, charges)
        checks, nearest = bound.checks, bound.value
    else:
        residuals = Residuals(mdp, optimise(mdp, charges, exact_ties=True).values, charges)
        checks, nearest = [residuals.bellman()], residuals.upper_bound()
    is_missed = nearest + side.dual_constant(prices, 0 * side.variables.gain) < 0
    if not (is_missed and all(check.ok for check in checks)):
        raise SolverFailure("no feasible policy was found, but the proof that there is none does not hold") from None


def _around_traps(mdp: MDP, side: Side, method: Method, start: Start, deadline: Deadline) -> Proof:
    """Sets aside the states whose total is infinite.

    The solver fails on a state that cannot avoid such a total, so those are looked for only then. It would not notice
    a state that can choose to miss a goal.
    """
    traps = None if mdp.goal is None or mdp.minimise else traps_of(mdp, deadline)
    if traps is None:
        try:
            return _unconstrained(mdp, side, method, start, deadline)
        except Endless:
            if (traps := traps_of(mdp, deadline)) is None:
                raise
    proof = _unconstrained(traps.rest, side.on(traps.kept), method, start, deadline)
    policy = np.zeros(mdp.n_pairs)
    policy[traps.kept] = proof.policy
    return replace(proof, mdp=mdp, side=side, policy=policy, traps=traps)


def _unconstrained(mdp: MDP, side: Side, method: Method, start: Start, deadline: Deadline) -> Proof:
    if mdp.is_long_run:
        best, certificate, name = prove_long_run(mdp, method, deadline, only_warm=start == "warm")
        figures = mdp.policy_of(best.choice), mdp.objective(best.values), certificate, name, best.values
        return Proof(mdp, side, *figures, bias=best.bias)
    obstacle = None if method == "dp" else lp_obstacle(mdp)
    if method == "lp":
        if obstacle:
            raise TooLarge(f"method lp: {obstacle}; the default method proves it by its Bellman residual")
        lp = solve_occupancy(mdp, start=start, budget=deadline)
        policy = mdp.policy_of(lp.choice)
        certificate = certify(mdp, lp.values, policy, lp)
        certificate = replace(
            certificate,
            kind="lp",
            summary=certificate.summary.replace("DP and LP agree", "the LP's primal and dual agree"),
            checks=tuple(check for check in certificate.checks if check.name != "value_difference"),
        )
        return Proof(mdp, side, policy, mdp.objective(lp.values), certificate, "LP", lp.values)
    deadline.report(f"dynamic programming over {mdp.n_states:,} states")
    best = optimise(mdp, budget=deadline)
    policy, name = mdp.policy_of(best.choice), "policy iteration" if mdp.repeats else "backward induction"
    second, notes = None, [] if best.finished else ["The time limit stopped policy iteration."]
    if method == "both" and obstacle:
        notes.append(f"The whole LP was not solved: {obstacle}.")
    elif method == "both":
        try:
            second = solve_occupancy(mdp, start=start, starting_choice=best.choice, budget=deadline)
        except SolverFailure as failure:
            notes.append(f"No second proof: {failure}.")
    deadline.report("checking the answer")
    certificate = certify(mdp, best.values, policy, second).extended(notes=tuple(notes))
    name += " and LP" if second else ""
    return Proof(mdp, side, policy, mdp.objective(best.values), certificate, name, best.values)


_NOT_STATIONARY = {
    "average": "It needs one random choice, made at the start, between the deterministic policies of the mixture.",
    "total": "Where the chances sum to less than 1, the policy takes the rest to stay in a free loop for good.",
}


def _certified(mdp: MDP, side: Side, found: SideSolution) -> tuple[Certificate, float | None]:
    """The certificate, and the optimum with the rows charged at their prices. With integers that is no bound."""
    if not side.variables.integer.any():
        return certify_constrained(mdp, side, found)
    certificate, _ = certify_constrained(mdp, side, found, by_prices=False)
    if mdp.criterion == "total":
        return certificate, None
    return certificate, mdp.objective(optimise(mdp, side.priced(mdp.reward, found.prices)).values)


def _judged_in_the_long_run(mdp: MDP, side: Side, found: SideSolution) -> Proof:
    certificate, optimum = _certified(mdp, side, found)
    if not found.is_stationary:
        note = f"No stationary policy attains these optimal flows. {_NOT_STATIONARY[mdp.criterion]}"
        certificate = certificate.extended(notes=(note,))
    elif not certificate["policy_value"].ok:
        certificate = certificate.extended(notes=("No stationary policy was found that attains the LP's optimum.",))
        flow = occupancy(mdp, found.policy)
        found = replace(found, objective=float(mdp.reward @ flow + side.variables.gain @ found.point))
    figures = found.objective, certificate, found.method, None, found.prices, found.point, optimum
    return Proof(mdp, side, found.policy, *figures, mixture=found.mixture, is_stationary=found.is_stationary)


def _judged(mdp: MDP, side: Side, found: SideSolution) -> Proof:
    if mdp.is_long_run:
        return _judged_in_the_long_run(mdp, side, found)
    found = replace(found, policy=purify(mdp, side, found.policy, mdp.reward))
    if not found.finished:
        # Tidying an unfinished mixture can improve it.
        reached = float(mdp.reward @ occupancy(mdp, found.policy) + side.variables.gain @ found.point)
        found = replace(found, objective=reached)
    certificate, priced_optimum = _certified(mdp, side, found)
    figures = found.prices, found.point, priced_optimum
    return Proof(mdp, side, found.policy, found.objective, certificate, found.method, None, *figures)


def _with_direct_lp(proof: Proof, deadline: Deadline) -> Proof:
    if proof.mdp.n_states > DIRECT_STATES:
        return proof
    try:
        mdp, share = proof.mdp, deadline.at_most(_SECOND_OPINION_SECONDS)
        if mdp.is_long_run:
            direct = solve_long_run(mdp, proof.side, mdp.reward, mdp.start, share).objective
        else:
            direct = solve_directly(mdp, proof.side, share).objective
    except (SolverFailure, Infeasible) as failure:
        note = f"No second opinion from the direct LP: {str(failure) or 'HiGHS calls it infeasible'}."
        return replace(proof, certificate=proof.certificate.extended(notes=(note,)))
    # HiGHS may bend a constraint within its tolerance, which is worth the shadow price.
    worth = 0.0 if proof.prices is None else 1e-3 * float(np.abs(proof.prices) @ proof.side.unit)
    size = float(np.abs(proof.mdp.reward) @ proof.flow) + worth + 1.0
    check = relative("direct_lp_difference", direct - proof.objective, size, 1e-6)
    certificate = proof.certificate.extended(check, summary="the direct LP, solved cold, agrees")
    return replace(proof, certificate=_with_the_whole_lp(certificate, mdp), method=f"{proof.method} and direct LP")


def _with_the_whole_lp(certificate: Certificate, mdp: MDP) -> Certificate:
    return replace(certificate, details=certificate.details | {"lp": {"start": COLD_START, "rows": mdp.n_states}})


def _deterministic(mdp: MDP, side: Side, randomised: SideSolution, deadline: Deadline) -> Proof:
    if side.variables.names:
        raise InputError("deterministic: not available together with added variables")
    try:
        found = solve_deterministic(mdp, side, deadline)
    except Infeasible:
        raise Infeasible("no deterministic policy meets the constraints; a randomised one does") from None
    certificate, _ = certify_constrained(mdp, side, found, by_prices=False)
    certificate = replace(certificate, details={"randomised_objective": mdp.sign * randomised.objective})
    return Proof(mdp, side, found.policy, found.objective, certificate, found.method)


def bound_with_variables(
    proof: Proof, wider: Side, deadline: Deadline, allowed: Bools | None
) -> tuple[float | None, Proof]:
    """A bound on the optimum under ``wider``, the proof's side with more variables that run from 0 up.

    The proof's own bound stands if the variables only do harm, or cost more than they bring at the shadow
    prices. Otherwise the wider model is solved, and if it is no better, the returned proof has its prices.
    The bound is None for a deterministic policy, which no LP bounds closely.
    """
    if wider.only_harmed_by(slice(len(proof.side.variables.names), None)):
        return proof.certificate.bound, proof
    if proof.prices is None and not proof.side.is_empty:
        return None, proof
    prices = None if wider.variables.integer.any() else proof.prices  # with integers they prove nothing
    if prices is not None and math.isfinite(wider.dual_constant(prices, wider.variables.gain)):
        return proof.certificate.bound, proof
    deadline.report("bounding what more stock could earn")
    try:
        relaxed = prove(proof.mdp, wider, method="dp", budget=deadline, allowed=allowed, explained=False)
    except SolverFailure:
        return math.inf, proof
    size = float(np.abs(proof.mdp.reward) @ proof.flow)
    if prices is not None and relaxed.certificate.ok and relaxed.objective - proof.objective <= TOLERANCE * size:
        proof = replace(proof, prices=relaxed.prices)
    return relaxed.certificate.bound, proof
