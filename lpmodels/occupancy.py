"""The occupancy LP without side constraints, as matrices."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse
from dp.deadline import Deadline
from dp.induction import greedy
from dp.links import FACTORISABLE_STATES, has_narrow_envelope, state_links
from dp.mdp import MDP
from dp.optimum import optimise
from dp.structure import within_components
from lpmodels import highs

Start = Literal["auto", "cold", "warm"]
COLD_START, WARM_START = "a cold start", "a policy's basis"

# Cold solves are quick up to here, and slow or fragile beyond.
COLD_STATES = 6_000
COLD_ENTRIES = 100_000
_COLD_SECONDS = 5.0
# HiGHS needs about a kilobyte per row.
LP_STATES = 1_500_000
LP_ENTRIES = 12_000_000
_LONG_RUN_STEPS = 1e8  # of factorising a basis: a few seconds, which HiGHS does not interrupt


@dataclass(frozen=True, eq=False)
class OccupancySolution:
    """The LP with weight 1 on every state, whose duals are the value function everywhere.

    Attributes:
        values: The duals, one for each state.
        flow: For each pair.
        choice: The pair that each state uses.
        start: Whether HiGHS started cold or warm.
        algorithm: Which of its methods succeeded.
        iterations: How many that took.
        failures: The ways that were tried before.
    """

    values: Floats  # the duals of the balance rows
    flow: Floats
    choice: Ints  # per state, the first pair whose reduced cost is zero
    start: str
    algorithm: str
    iterations: int
    failures: tuple[str, ...]  # the attempts that came before


def balance_matrix(mdp: MDP) -> Sparse:
    """The flow LP's rows: what leaves a state, less the discounted flow that enters it.

    Args:
        mdp: The MDP.

    Returns:
        A sparse matrix shaped (states, pairs).
    """
    ones, numbers = np.ones(mdp.n_pairs), np.arange(mdp.n_pairs + 1, dtype=np.int32)
    leaving = sparse.csr_array((ones, mdp.state_of_pair.astype(np.int32), numbers), mdp.transition.shape)
    return (leaving - mdp.transition).T


def lp_obstacle(mdp: MDP, choice: Ints | None = None) -> str | None:
    """Why the LP is not attempted unasked, if so. ``choice`` is the policy whose basis it would start from."""
    if mdp.n_states > LP_STATES or mdp.n_entries > LP_ENTRIES:
        return (
            f"{mdp.n_states:,} rows and {mdp.n_entries:,} coefficients are past the LP limits of "
            f"{LP_STATES:,} and {LP_ENTRIES:,}"
        )
    if mdp.repeats and len(mdp.initial) > FACTORISABLE_STATES:
        links = state_links(mdp, np.ones(mdp.n_pairs)) if choice is None else within_components(mdp.transition[choice])
        if not has_narrow_envelope(links, _LONG_RUN_STEPS if mdp.is_long_run else None):
            return f"a basis over these {len(mdp.initial):,} recurring states could fill in densely"
    return None


def solve_occupancy(
    mdp: MDP, *, start: Start = "auto", starting_choice: Ints | None = None, budget: Deadline | None = None
) -> OccupancySolution:
    """Solves the LP, trying each way in turn until one gives duals that satisfy the dual LP.

    Cold: primal simplex, interior point, dual simplex. Warm: primal then dual simplex from the basis of
    ``starting_choice`` (default: the DP's policy). ``auto`` goes cold first on small models, else warm first.

    Args:
        mdp: The MDP.
        start: Whether HiGHS starts "cold", or "warm" from a policy's basis. "auto" goes by the size.
        starting_choice: A pair's number for each state, as the starting basis.
        budget: The time left, and where progress goes.

    Returns:
        The flows, their duals, and how HiGHS found them.

    Raises:
        SolverFailure: No way gave a solution.
    """
    budget = budget or Deadline()
    ones, zeros = np.ones(mdp.n_states), np.zeros(mdp.n_pairs)
    program = highs.Program(mdp.reward, balance_matrix(mdp), ones, ones, zeros, np.full(mdp.n_pairs, np.inf))
    cold: list[tuple[bool, highs.Algorithm]] = [
        (False, "primal simplex"),
        (False, "interior point"),
        (False, "dual simplex"),
    ]
    warm: list[tuple[bool, highs.Algorithm]] = [(True, "primal simplex"), (True, "dual simplex")]
    small = mdp.n_states <= COLD_STATES and mdp.n_entries <= COLD_ENTRIES
    attempts = {"cold": cold, "warm": warm, "auto": cold + warm if small else warm + cold[1:2]}[start]
    failures: list[str] = []
    for from_basis, algorithm in attempts:
        origin = WARM_START if from_basis else COLD_START
        budget.report(f"LP with {mdp.n_states:,} rows: {algorithm} from {origin}")
        basic = None
        if from_basis:
            starting_choice = optimise(mdp, budget=budget).choice if starting_choice is None else starting_choice
            basic = mdp.policy_of(starting_choice) > 0
        share = budget.at_most(_COLD_SECONDS) if start == "auto" and not from_basis else budget
        outcome = highs.run(program, algorithm, share, basic=basic)
        if outcome.point is not None and _is_accurate(mdp, outcome.point, outcome.duals):
            values = outcome.duals
            return OccupancySolution(
                values,
                outcome.point,
                greedy(mdp, values),
                origin,
                algorithm,
                outcome.iterations,
                tuple(failures),
            )
        cause = outcome.detail if outcome.point is None else "its answer is too inaccurate"
        failures.append(f"{algorithm} from {origin}: {cause}")
        if budget.expired:
            raise highs.SolverFailure("the time limit was reached before HiGHS solved the LP")
    raise highs.SolverFailure(f"HiGHS did not solve the LP ({'; '.join(failures)})")


def _is_accurate(mdp: MDP, flow: Floats, values: Floats) -> bool:
    """Whether each state's tightest dual constraint binds, relative to its own terms, and the two objectives meet."""
    slack = values[mdp.state_of_pair] - mdp.reward - mdp.transition @ values
    size = np.abs(mdp.reward) + mdp.transition @ np.abs(values) + smallest_unit(values)
    tightest = np.minimum.reduceat(slack / size, mdp.first_pair[:-1])
    gap = abs(mdp.reward @ flow - values.sum()) / (np.abs(mdp.reward) @ np.abs(flow) + smallest_unit(values))
    return bool(np.abs(tightest).max() <= 1e-9 and gap <= 1e-8)


def smallest_unit(values: Floats) -> float:
    """The size against which errors in values near zero are judged: 1, or less if all values are tiny."""
    return min(1.0, float(np.abs(values).max(initial=0.0))) or 1.0
