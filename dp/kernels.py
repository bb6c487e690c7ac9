"""One stage of a backward or forward sweep, in numpy and as a loop for numba."""

import numpy as np

from dp.arrays import Floats, Ints, first_true
from dp.compiled import compiled, in_threads, usable_cores
from dp.mdp import Stage

# Values that differ by less than this share of their size differ by rounding only.
ROUNDING = 2e-14
_ENTRIES_PER_THREAD = 150_000


def best_pairs(pair_values: Floats, first_pair: Ints, tie: float | Floats) -> tuple[Floats, Ints]:
    """Each state's best value, and the first pair that ties with it."""
    best = np.maximum.reduceat(pair_values, first_pair[:-1])
    if len(best) == len(pair_values):
        return best, first_pair[:-1]
    good_enough = best - np.maximum(tie, ROUNDING * np.abs(best))
    tied = pair_values >= np.repeat(good_enough, first_pair[1:] - first_pair[:-1])
    return best, first_true(tied, first_pair)


def _bellman_loop(
    first: int,
    last: int,
    first_pair: Ints,
    reward: Floats,
    first_entry: Ints,
    target: Ints,
    probability: Floats,
    discount: float,
    tie: float,
    later: Floats,
    offset: int,
    values: Floats,
    choice: Ints,
) -> None:
    # Unsigned indices spare numba its test for negative ones.
    index = np.uint64
    for state in range(index(first), index(last)):
        best = -np.inf
        chosen = 0
        # Last to first, so that an earlier pair takes over whenever it ties with the best so far.
        for pair in range(first_pair[state + index(1)] - 1, first_pair[state] - 1, -1):
            expected = 0.0
            for entry in range(index(first_entry[index(pair)]), index(first_entry[index(pair + 1)])):
                expected += probability[entry] * later[index(target[entry])]
            value = reward[index(pair)] + discount * expected
            best = max(best, value)
            if value >= best - max(tie, ROUNDING * abs(best)):
                chosen = pair
        values[state] = best
        choice[state] = offset + chosen


def bellman_step(
    stage: Stage,
    reward: Floats,
    tie: float,
    later: Floats,
    offset: int,
    values: Floats,
    choice: Ints,
    fast: bool,
) -> None:
    """Fills ``values`` and ``choice`` (pairs counted from ``offset``) from the ``later`` values."""
    if not fast:
        best, pairs = best_pairs(reward + stage.discount * (stage.transition @ later), stage.first_pair, tie)
        values[:], choice[:] = best, pairs
        choice += offset
        return
    loop = compiled(_bellman_loop)
    arrays = (stage.first_pair, reward, stage.first_entry, stage.target, stage.probability)

    def run(first: int, last: int) -> None:
        loop(first, last, *arrays, stage.discount, tie, later, offset, values, choice)

    threads = len(stage.target) // _ENTRIES_PER_THREAD
    if threads < 2:
        run(0, stage.n_states)
    else:
        in_threads(run, stage.n_states, min(threads, usable_cores()))


def _flow_loop(
    first_pair: Ints,
    first_entry: Ints,
    target: Ints,
    probability: Floats,
    discount: float,
    mass: Floats,
    policy: Floats,
    flow: Floats,
    later: Floats,
) -> None:
    for state in range(len(mass)):
        for pair in range(first_pair[state], first_pair[state + 1]):
            flow[pair] = mass[state] * policy[pair]
            if flow[pair] != 0.0:
                for entry in range(first_entry[pair], first_entry[pair + 1]):
                    later[target[entry]] += discount * flow[pair] * probability[entry]


def flow_step(stage: Stage, mass: Floats, policy: Floats, flow: Floats, later: Floats, fast: bool) -> None:
    """Splits each state's ``mass`` into ``flow`` by the policy, and adds what moves on to ``later``."""
    if fast:
        arrays = (stage.first_pair, stage.first_entry, stage.target, stage.probability)
        compiled(_flow_loop)(*arrays, stage.discount, mass, policy, flow, later)
        return
    flow[:] = policy * np.repeat(mass, stage.first_pair[1:] - stage.first_pair[:-1])
    moving = stage.probability * np.repeat(flow, stage.first_entry[1:] - stage.first_entry[:-1])
    later += stage.discount * np.bincount(stage.target, moving, stage.width)
