"""Vertices of the LP: moves a randomised policy to one, and finds the one-sided shadow prices at a kink."""

from dataclasses import replace

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.deadline import Deadline
from dp.evaluation import likeliest, occupancy, policy_from_flow
from dp.mdp import MDP
from lpmodels.constrained import solve_constrained
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible, Kink, Side

_NEGLIGIBLE_FLOW = 1e-15
_PAIR_VISITS = 50_000_000  # effort limit; stopping early leaves a policy that is as good, only less tidy

# All in a row's own unit.
BINDING = 1e-9
_STEPS = (1e-5, 1e-8, 1e-11)
_MOST_PROBED_ROWS = 8
_MOST_RANDOM_CHOICES = 200


def purify(mdp: MDP, side: Side, policy: Floats, reward: Floats) -> Floats:
    """A policy with the same constraint values, no less reward, and at most one random choice per row.

    With more random choices than rows, some blend of shifts between them leaves every row unchanged.
    Following that blend until a flow reaches zero removes one choice.
    """
    rows = len(side.names)
    flow = occupancy(mdp, policy)
    for _ in range(1 + _PAIR_VISITS // ((rows + 2) * max(mdp.n_pairs, 20_000))):
        policy = policy_from_flow(mdp, flow, likeliest(mdp, policy), _NEGLIGIBLE_FLOW)
        main = likeliest(mdp, policy)
        spare = np.flatnonzero((policy > 0) & (main == 0))
        if len(spare) <= rows:
            break
        moved = spare[np.argsort(flow[spare])[: rows + 1]]
        usual = np.flatnonzero(main)[mdp.state_of_pair[moved]]
        shifts = np.array([flow_shift(mdp, policy, pair) for pair in np.column_stack([moved, usual])])
        effects = (side.on_pairs @ shifts.T) / side.unit[:, None]
        direction = (np.linalg.svd(effects)[2][-1] if rows else np.ones(1)) @ shifts
        direction *= 1.0 if reward @ direction >= 0 else -1.0
        shrinking = np.flatnonzero((policy > 0) & (policy < 1) & (direction < 0))
        if not shrinking.size:
            break
        room = flow[shrinking] / -direction[shrinking]
        flow = flow + room.min() * direction
        flow[shrinking[room.argmin()]] = 0.0
    return policy_from_flow(mdp, flow, likeliest(mdp, policy), _NEGLIGIBLE_FLOW)


def flow_shift(mdp: MDP, policy: Floats, to_and_from: Ints) -> Floats:
    """The change in occupancy when a unit of flow moves from one pair of a state to another."""
    direct = np.zeros(mdp.n_pairs)
    direct[to_and_from] = 1.0, -1.0
    return direct + occupancy(mdp, policy, mdp.transition.T @ direct)


def doubtful_rows(mdp: MDP, side: Side, policy: Floats, point: Floats) -> Ints:
    """The binding rows whose price may not be unique.

    A price is unique if the optimum can follow its bound both ways while the other binding rows hold. It does
    that by shifting the odds of its random choices, and by moving variables that are between their bounds.
    """
    flow, main = occupancy(mdp, policy), likeliest(mdp, policy)
    spare = np.flatnonzero((flow > 0) & (main == 0))
    spare = spare[:0] if len(spare) > _MOST_RANDOM_CHOICES else spare
    usual = np.flatnonzero(main)[mdp.state_of_pair[spare]]
    moves = [
        flow[pair[0]] * (side.on_pairs @ flow_shift(mdp, policy, pair)) for pair in np.column_stack([spare, usual])
    ]
    return rows_not_moved_alone(side, side.activity(flow, point), moves, point)


def rows_not_moved_alone(side: Side, activity: Floats, moves: list[Floats], point: Floats) -> Ints:
    """The binding rows that no blend of these changes in the rows' values, and of the variables, moves by itself."""
    nearer = np.where(activity - side.lower < side.upper - activity, side.lower, side.upper)
    unit = side.unit_at(nearer)
    binding = np.flatnonzero(np.isfinite(nearer) & (np.abs(activity - nearer) <= BINDING * unit))
    if not binding.size:
        return binding
    room = np.minimum(point - side.variables.lower, side.variables.upper - point) * ~side.variables.integer
    by_variables = side.on_variables.toarray().T * np.clip(room, 0.0, 1.0)[:, None]
    reach = np.reshape([*moves, *by_variables], (-1, len(side.names)))[:, binding] / unit[binding]
    return binding[~_moved_alone(reach)]


def _moved_alone(reach: Floats) -> Bools:
    """Per column: whether some blend of the rows changes it, and no other."""
    if not len(reach):
        return np.zeros(reach.shape[1], dtype=bool)
    _, sizes, directions = np.linalg.svd(reach, full_matrices=False)
    spanned: Bools = np.sum(directions[sizes > BINDING] ** 2, axis=0) > 1 - 1e-9
    return spanned


def find_kinks(
    mdp: MDP,
    side: Side,
    rows: Ints,
    activity: Floats,
    objective: float,
    deadline: Deadline,
    allowed: Bools | None = None,
) -> dict[int, Kink]:
    """Solves again with each of these rows' bounds moved a little either way. ``side`` has no integers."""
    if len(rows) > _MOST_PROBED_ROWS:
        return dict.fromkeys(rows.tolist(), Kink())

    def rate(row: int, direction: float) -> float:
        ends = np.array([side.lower[row], side.upper[row]])
        bound = ends[np.abs(ends - activity[row]).argmin()]
        for step in direction * np.array(_STEPS) * side.unit_at(np.full(len(side.names), bound))[row]:
            lower, upper = side.lower.copy(), side.upper.copy()
            lower[row], upper[row] = np.where(ends == bound, bound + step, ends)
            try:
                moved = solve_constrained(mdp, replace(side, lower=lower, upper=upper), deadline, allowed=allowed)
            except Infeasible:
                if abs(step) <= 2 * _STEPS[1] * max(side.unit[row], abs(bound)):
                    return -direction * np.inf
                continue
            except SolverFailure:
                break
            # The optimum is concave in the bound, so it is straight all the way if the tangent there passes here.
            expected = float(moved.prices[row] * step)
            if moved.finished and abs(moved.objective - objective - expected) <= 1e-6 * abs(expected) + 1e-11 * abs(
                objective
            ):
                return float(moved.prices[row])
        return np.nan

    return {row: Kink(rate(row, -1.0), rate(row, 1.0)) for row in rows.tolist()}
