"""Rounds a randomised policy to a feasible deterministic one that loses little."""

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.evaluation import evaluate, likeliest, occupancy
from dp.mdp import MDP
from lpmodels import highs
from lpmodels.side import Side, SideSolution

_FEASIBLE = 1e-10
_ROUNDS = 8
_CANDIDATES = 60
_SECONDS_PER_ROUND = 0.25


def round_policy(mdp: MDP, side: Side, policy: Floats, prices: Floats, budget: Budget) -> SideSolution | None:
    """Switches the action in a few states at a time, chosen by a small knapsack MILP.

    One switch changes each total by the state's occupancy times the action's advantage. Several
    interact a little, so each round evaluates exactly and corrects what the last one left.
    """
    policy, nothing = likeliest(mdp, policy), np.zeros(0)
    rows = [mdp.reward, *side.on_pairs.toarray()]
    best: SideSolution | None = None
    for _ in range(_ROUNDS):
        flow = occupancy(mdp, policy)
        objective = float(mdp.reward @ flow)
        if side.violation(flow, nothing).max(initial=0.0) <= _FEASIBLE and (not best or objective > best.objective):
            best = SideSolution(policy, nothing, objective, np.inf, np.zeros(len(side.names)), "rounding the LP")
        mass = mdp.per_state(flow)[mdp.state_of_pair]
        effects = np.array([mass * _advantage(mdp, policy, row) for row in rows])
        others = np.flatnonzero((policy == 0) & (mass > 0))
        switches = _choose(mdp, side, side.activity(flow, nothing), effects, others, prices, budget)
        if not switches.size:
            break
        policy = np.where(np.isin(mdp.state_of_pair, mdp.state_of_pair[switches]), 0.0, policy)
        policy[switches] = 1.0
    return best


def _advantage(mdp: MDP, policy: Floats, per_pair: Floats) -> Floats:
    values = evaluate(mdp, policy, per_pair)
    advantage: Floats = per_pair + mdp.transition @ values - values[mdp.state_of_pair]
    return advantage


def _choose(
    mdp: MDP, side: Side, activity: Floats, effects: Floats, others: Ints, prices: Floats, budget: Budget
) -> Ints:
    gains, moves = effects[0, others], effects[1:, others]
    # Worth trying: switches that move the rows noticeably, and waste least at the shadow prices.
    reach = np.abs(moves / side.unit[:, None]).sum(axis=0)
    waste = prices @ moves - gains
    useful = np.flatnonzero((reach > 1e-9) | (gains > 1e-9))
    picked = useful[np.argsort(waste[useful] / np.sqrt(reach[useful] + 1e-9))[:_CANDIDATES]]
    if not picked.size:
        return picked
    states, row = np.unique(mdp.state_of_pair[others[picked]], return_inverse=True)
    stretch, ones = 1e4 / side.unit, np.ones(len(picked))
    one_each = sparse.csr_array((ones, (row, np.arange(len(picked)))))
    program = highs.Program(
        gains[picked],
        sparse.vstack([sparse.csr_array(moves[:, picked] * stretch[:, None]), one_each]),
        np.concatenate([(side.lower - activity) * stretch, np.zeros(len(states))]),
        np.concatenate([(side.upper - activity) * stretch, np.ones(len(states))]),
        0 * ones,
        ones,
        ones > 0,
    )
    outcome = highs.run(program, "branch and bound", budget.at_most(_SECONDS_PER_ROUND), gap=1e-4)
    return picked[:0] if outcome.point is None else others[picked[outcome.point > 0.5]]
