"""The distribution of a run's profit under any policy, from the Markov chain of the states that it reaches."""

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.distribution import Distribution
from dp.errors import TooLarge
from dp.evaluation import occupancy
from dp.mdp import MDP, Outcomes, Stage
from dp.profit_so_far import with_profit_so_far
from leadtime.engines.unfolding import Unfolding
from leadtime.studies.following.exactly import Visited, explore
from leadtime.studies.following.follower import Follower
from leadtime.studies.following.with_profit import follow_with_profit

_MOST_PAIRS = 6_000_000  # of states with their profits; so many take a few seconds


def distributions_of(mdp: MDP, policy: Floats, units: Floats | None = None) -> tuple[Distribution, Distribution]:
    """With the profits rounded down, and rounded up. Where they are exact, both are one object. Raises TooLarge."""
    down, up = with_profit_so_far(mdp, policy > 0, units, _MOST_PAIRS)
    low = down.distribution(occupancy(down.mdp, policy[down.original_pair]))
    return low, low if up is down else up.distribution(occupancy(up.mdp, policy[up.original_pair]))


def distributions_exactly(follower: Follower, deadline: Deadline) -> tuple[Distribution, Distribution] | None:
    """As ``distributions_of``, for a finite horizon. None where the states or the profits are too many."""
    if follower.policy.follows_profit:
        found = follow_with_profit(follower, deadline)
        return found and (found[1], found[1])
    unfolding = Unfolding()
    if (visited := explore(follower, unfolding, deadline)) is None:
        return None
    place = np.argsort(np.concatenate([layer.nodes for layer, _ in visited]))  # of each node, in the order of time
    ends = np.cumsum([len(layer.nodes) for layer, _ in visited])
    stages = tuple(_stage(each, unfolding, place, int(end)) for each, end in zip(visited, ends, strict=True))
    units = follower.scenario.discount ** np.array([layer.moment.cycle for layer, _ in visited], dtype=np.float64)
    chain = MDP(stages, np.ones(1))
    try:
        return distributions_of(chain, np.ones(chain.n_pairs), units)
    except TooLarge:
        return None


def _stage(visited: Visited, unfolding: Unfolding, place: Ints, end: int) -> Stage:
    """Each state has one action, which is to follow the policy. Only the outcomes are filled in."""
    (moment, states, _), (step, chance) = visited
    cash = step.amounts[:, 0]
    parts: list[Outcomes] = []
    for move in step.moves:
        if (pairs := np.flatnonzero(chance * move.chance)).size:
            targets = place[unfolding.find(move.moment, move.states[pairs])] - end
            gained = (cash + move.surprise)[pairs]
            parts.append(Outcomes(step.owner[pairs], targets, (chance * move.chance)[pairs], gained))
    for ending in step.endings:
        parts.append(Outcomes(step.owner, np.full(len(cash), -1), ending.chance, cash + ending.surprise))
    outcomes = Outcomes(*map(np.concatenate, zip(*parts, strict=True)))
    count, nothing = len(states), np.zeros(0, dtype=np.int64)
    return Stage(
        first_pair=np.arange(count + 1),
        action=np.zeros(count, dtype=np.int64),
        reward=np.zeros(count),
        first_entry=np.zeros(count + 1, dtype=np.int64),
        target=nothing,
        probability=np.zeros(0),
        width=0,
        period=moment.period,
        states=range(count),
        actions=("follow the policy",),
        outcomes=outcomes.where(np.argsort(outcomes.pair, kind="stable")),
    )
