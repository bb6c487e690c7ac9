"""Moves a randomised policy to a vertex of the LP, where it randomises in few states."""

import numpy as np

from dp.arrays import Floats, Ints
from dp.evaluation import likeliest, occupancy, policy_from_flow
from dp.mdp import MDP
from lpmodels.side import Side

_NEGLIGIBLE_FLOW = 1e-15
_PAIR_VISITS = 50_000_000  # effort limit; stopping early leaves a policy that is as good, only less tidy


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
