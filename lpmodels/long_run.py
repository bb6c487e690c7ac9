"""The LPs for the average and the total reward.

Average (Hordijk and Kallenberg): long-run flows x that balance by themselves, and transient flows y that carry
the starting mass to where x recurs. The duals are the bias and the gain, also where that differs by state.
Total: flows that balance with the starting mass, which may stop wherever a loop earns nothing.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse
from dp.chain import Chain
from dp.deadline import Deadline
from dp.evaluation import occupancy, policy_from_flow
from dp.induction import Optimum
from dp.links import state_links
from dp.mdp import MDP
from dp.optimum import optimise
from dp.structure import free_loops, heading_for, reachable, states_with
from lpmodels import highs
from lpmodels.cold import solve_cold
from lpmodels.master import UNBOUNDED
from lpmodels.occupancy import COLD_START, WARM_START, balance_matrix
from lpmodels.side import Infeasible, Side, SideSolution

# A queue's far states have long-run flows under HiGHS's tolerances, and huge biases. More mass lifts them.
_MASS = 1e5
_SAME_FLOW, _LP_NOISE = 1e-9, 1e-14
_DUAL_ROUNDING = 1e-11  # of the largest dual


def leaving_matrix(mdp: MDP) -> Sparse:
    """(states, pairs): the flow out of each state that starts a round."""
    owner = mdp.state_of_pair
    return sparse.csr_array((mdp.starts_a_round[owner], (owner, np.arange(mdp.n_pairs))), (mdp.n_states, mdp.n_pairs))


def resting_pairs(mdp: MDP, side: Side | None = None, reward: Floats | None = None) -> Bools:
    """Under the total criterion, the loops that add nothing to the objective or to any row."""
    in_rows = [] if side is None else [abs(side.on_pairs).sum(axis=0)]
    return free_loops(mdp, mdp.reward, *in_rows, *([] if reward is None else [reward]))


@dataclass(frozen=True, eq=False)
class LongRunLP:
    """The solution of a long-run LP, with its duals."""

    objective: float
    flow: Floats
    other: Floats  # the transient flow per pair, or the mass that stops in each state
    point: Floats
    values: Floats  # gains or totals
    prices: Floats
    algorithm: str
    iterations: int
    start: str = COLD_START


def solve_long_run(
    mdp: MDP,
    side: Side,
    reward: Floats,
    start: Floats,
    deadline: Deadline,
    algorithms: tuple[highs.Algorithm, ...] = ("dual simplex", "interior point"),
) -> LongRunLP:
    """Solves cold, from the mass ``start``. Raises Infeasible, Unbounded or SolverFailure."""
    balance, (ends, origin), own = balance_matrix(mdp), side.one_sided, side.variables
    reached = reachable(state_links(mdp, np.ones(mdp.n_pairs)), start > 0)
    most_flow = np.where(reached[mdp.state_of_pair], np.inf, 0.0)
    if mdp.criterion == "average":
        blocks, source = [[balance, None], [leaving_matrix(mdp), balance]], np.append(0 * start, start)
        most_other = most_flow
    else:
        blocks, source = [[balance, sparse.eye_array(mdp.n_states)]], start
        most_other = np.where(states_with(mdp, resting_pairs(mdp, side, reward)), np.inf, 0.0)
    per_unit, count = sparse.diags_array(1 / ends.unit), mdp.n_pairs + len(most_other)
    rows = [*([*row, None] for row in blocks), [per_unit @ ends.on_pairs, None, _MASS * per_unit @ ends.on_variables]]
    program = highs.Program(
        np.concatenate([reward, np.zeros(len(most_other)), _MASS * own.gain]),
        sparse.block_array(rows, format="csc"),
        _MASS * np.append(source, ends.lower / ends.unit),
        _MASS * np.append(source, ends.upper / ends.unit),
        np.append(np.zeros(count), own.lower),
        np.concatenate([most_flow, most_other, own.upper]),
        np.append(np.zeros(count, dtype=bool), own.integer),
    )
    outcome, algorithm = solve_cold(program, algorithms, deadline)
    if outcome.status == "infeasible":
        raise Infeasible
    if outcome.status == "unbounded":
        _explain_unbounded(mdp, side, reward, deadline)
    if outcome.point is None or outcome.status != "optimal":
        raise highs.SolverFailure(f"HiGHS did not solve the LP ({outcome.detail})")
    duals = np.zeros(len(program.row_lower)) if own.integer.any() else outcome.duals
    prices = np.bincount(origin, ends.usable(duals[len(source) :] / ends.unit), len(side.names)).astype(np.float64)
    flow, other = np.split(np.maximum(outcome.point[:count], 0.0) / _MASS, [mdp.n_pairs])
    objective, values = float(program.gain @ outcome.point) / _MASS, duals[len(source) - mdp.n_states : len(source)]
    return LongRunLP(objective, flow, other, outcome.point[count:], values, prices, algorithm, outcome.iterations)


def solve_from_policy(mdp: MDP, best: Optimum, deadline: Deadline) -> LongRunLP:
    """Solves the LP without side rows from a policy's basis, with mass on every state. Raises SolverFailure.

    HiGHS factorises and prices the basis itself, and pivots if it finds a better one. For a total, the basis has the
    policy's pairs, and in their place the mass that stops where it rests. For an average, the policy must have one
    closed class. The LP then asks only for the best long-run flows, so one of its balance rows follows from the others,
    and gives way to the row that makes the flows sum to 1.
    """
    policy, balance, size = mdp.policy_of(best.choice), balance_matrix(mdp), mdp.n_states
    chain = Chain(mdp, policy)
    if mdp.criterion == "total":
        matrix = sparse.hstack([balance, sparse.eye_array(size)], format="csc")
        source, most_other = np.ones(size), np.where(states_with(mdp, resting_pairs(mdp)), np.inf, 0.0)
        basic = np.append((policy > 0) & ~chain.is_recurrent[mdp.state_of_pair], chain.is_recurrent)
    elif chain.classes.max() == 0:
        others = np.flatnonzero(np.arange(size) != chain.is_recurrent.argmax())
        matrix = sparse.vstack([balance.tocsr()[others], mdp.starts_a_round[None, mdp.state_of_pair]], format="csc")
        source, most_other, basic = np.append(np.zeros(size - 1), 1.0), np.zeros(0), policy > 0
    else:
        raise highs.SolverFailure("the policy has several closed classes, so it gives HiGHS no basis")
    gain, most = np.append(mdp.reward, np.zeros(len(most_other))), np.append(np.full(mdp.n_pairs, np.inf), most_other)
    deadline.report(f"LP with {size:,} rows: primal simplex from a policy's basis")
    # Among pairs that tie, HiGHS would pivot on the rounding of large duals.
    rounding = _DUAL_ROUNDING * float(np.abs(best.values if best.bias is None else best.bias).max())
    program = highs.Program(gain, matrix, source, source, 0 * gain, most)
    outcome = highs.run(program, "primal simplex", deadline, basic=basic, dual_rounding=rounding)
    if outcome.point is None:
        raise highs.SolverFailure(f"HiGHS did not solve the LP from the policy's basis ({outcome.detail})")
    flow, other = np.split(np.maximum(outcome.point, 0.0), [mdp.n_pairs])
    values = outcome.duals
    if mdp.criterion == "average":
        other, values = policy, np.full(size, outcome.duals[-1])
    no_rows = np.zeros(0)
    figures = float(mdp.reward @ flow), flow, other, no_rows, values, no_rows
    return LongRunLP(*figures, "primal simplex", outcome.iterations, WARM_START)


def _explain_unbounded(mdp: MDP, side: Side, reward: Floats, deadline: Deadline) -> NoReturn:
    """Only an endless total or an added variable can make the objective endless. Otherwise HiGHS is wrong."""
    if mdp.criterion != "average":
        optimise(mdp, reward, budget=deadline)  # names a state, if the total is at fault
    own = side.variables
    if np.where(own.gain > 0, own.upper == np.inf, (own.gain < 0) & (own.lower == -np.inf)).any():
        raise highs.Unbounded(UNBOUNDED)
    raise highs.SolverFailure(
        "HiGHS did not solve the LP: it found no optimum, though there is one. Some states may be left too rarely for "
        'its tolerances; the method "dp" does not need it'
    )


def policy_of_lp(mdp: MDP, lp: LongRunLP) -> Floats:
    """Each state follows its flows, else its transient flows or its way to rest. What stops joins a final loop."""
    if mdp.criterion == "average":
        return policy_from_flow(mdp, lp.flow, policy_from_flow(mdp, lp.other, mdp.policy_of(mdp.first_pair[:-1])))
    return _coming_to_rest(mdp, lp.flow, lp.other, resting_pairs(mdp))


def _coming_to_rest(mdp: MDP, flow: Floats, stopping: Floats, resting: Bools, noise: float = _LP_NOISE) -> Floats:
    rest = mdp.policy_of(heading_for(mdp, resting, np.ones(mdp.n_pairs, dtype=bool))[0])
    return policy_from_flow(mdp, flow + rest * stopping[mdp.state_of_pair], rest, negligible=noise)


def policy_for_totals(
    mdp: MDP, side: Side, reward: Floats, flow: Floats, stopping: Floats, noise: float = _LP_NOISE
) -> tuple[Floats, bool]:
    """A policy with these flows, of which ``stopping`` comes to rest in each state; and whether it is stationary.

    If it is not, its chances in a state sum to less than 1, and it stays in a free loop for good with the rest.
    A flow up to ``noise`` is taken for 0.
    """
    policy = _coming_to_rest(mdp, flow, stopping, resting_pairs(mdp, side, reward), noise)
    counted = np.abs(reward) + abs(side.on_pairs).sum(axis=0) > 0
    if _is_same(occupancy(mdp, policy) * counted, flow * counted):
        return policy, True
    passing = (mdp.per_state(flow) + stopping)[mdp.state_of_pair]
    return np.divide(flow, passing, out=policy, where=passing > noise), not stopping.any()


def solve_with_side(mdp: MDP, side: Side, reward: Floats, deadline: Deadline) -> SideSolution:
    """The LP with side constraints, and a stationary policy that has its flows if one is found."""
    lp = solve_long_run(mdp, side, reward, mdp.start, deadline)
    method = f"LP (HiGHS {lp.algorithm} from a cold start)"
    figures = lp.point, lp.objective, lp.objective, lp.prices, method
    if mdp.criterion == "average":
        policy = stationary_policy(mdp, lp.flow, [policy_of_lp(mdp, lp)], deadline)
        if policy is None:
            raise highs.SolverFailure("no stationary policy was found with the LP's flows")
        return SideSolution(policy, *figures)
    policy, is_stationary = policy_for_totals(mdp, side, reward, lp.flow, lp.other)
    return SideSolution(policy, *figures, is_stationary=is_stationary)


def _is_same(flow: Floats, wanted: Floats) -> bool:
    return bool(np.abs(flow - wanted).sum() <= _SAME_FLOW * max(1.0, float(wanted.sum())))


def stationary_policy(mdp: MDP, flow: Floats, guesses: Iterable[Floats], deadline: Deadline) -> Floats | None:
    """A policy with these long-run flows, or None if there is none.

    The flows fix what it does where they recur. Elsewhere it must bring the right share of the start to each
    closed class: one of the ``guesses`` may do that, and else a small LP decides whether anything can.
    """
    for elsewhere in guesses:
        if _is_same(occupancy(mdp, policy := policy_from_flow(mdp, flow, elsewhere)), flow):
            return policy
    mass = mdp.per_state(flow)
    classes = np.where(mass > 0, Chain(mdp, policy).classes, -1)
    inside, outside = np.flatnonzero(classes >= 0), np.flatnonzero(mass[mdp.state_of_pair] == 0)
    # A row for each state without flows, and one for each class.
    row = np.where(classes >= 0, mdp.n_states + classes, np.arange(mdp.n_states))
    joined = sparse.csr_array((np.ones(mdp.n_states), (row, np.arange(mdp.n_states))))
    source = joined @ (mdp.start - mass * mdp.starts_a_round) * _MASS
    nothing = np.zeros(len(outside))
    program = highs.Program(
        nothing - 1, joined @ balance_matrix(mdp)[:, outside], source, source, nothing, nothing + np.inf
    )
    outcome, _ = solve_cold(program, ("dual simplex", "interior point"), deadline)
    if outcome.point is None or not inside.size:
        return None
    policy = policy_from_flow(mdp, np.bincount(outside, outcome.point, mdp.n_pairs).astype(float), policy)
    return policy if _is_same(occupancy(mdp, policy), flow) else None


def flow_of(mdp: MDP, policy: Floats, mixture: Iterable[tuple[float, Ints]], is_stationary: bool) -> Floats:
    if is_stationary or mdp.criterion != "average":
        return occupancy(mdp, policy)
    flow: Floats = np.sum([weight * occupancy(mdp, mdp.policy_of(choice)) for weight, choice in mixture], axis=0)
    return flow
