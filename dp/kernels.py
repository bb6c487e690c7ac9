"""One stage of a backward or forward sweep, in numpy and as a loop for numba."""

from concurrent.futures import Executor
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints, first_true
from dp.compiled import compiled, usable_cores
from dp.mdp import Stage

# Values that differ by less than this share of their size differ by rounding only.
ROUNDING = 2e-14
_ENTRIES_PER_THREAD = 150_000


def least_that_ties(best: Floats, tie: float | Floats) -> Floats:
    """The lowest value that counts as equal to the best: within ``tie`` of it, or within rounding."""
    least: Floats = best - np.maximum(tie, ROUNDING * np.abs(best))
    return least


def best_pairs(pair_values: Floats, first_pair: Ints, tie: float | Floats) -> tuple[Floats, Ints]:
    """Each state's best value, and the first pair that ties with it."""
    best = np.maximum.reduceat(pair_values, first_pair[:-1])
    if len(best) == len(pair_values):
        return best, first_pair[:-1]
    good_enough = least_that_ties(best, tie)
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
    """For each state s from ``first`` to before ``last``, over its pairs a and their targets t,

        values[s] = max over a of (reward[a] + discount * sum over t of probability[a, t] * later[t]).

    ``choice[s]`` is the first pair within a ``tie`` of that, counted from ``offset``.
    """
    # Unsigned counters spare numba its test for negative indices, and plain while loops keep it from
    # unrolling rows of two or three entries.
    unsigned: Any = np.uint64
    one, state, pair = unsigned(1), unsigned(last), unsigned(first_pair[last])
    entry = unsigned(first_entry[pair])
    while state > unsigned(first):
        state -= one
        best, chosen, state_start = -np.inf, pair, unsigned(first_pair[state])
        # Last to first, so that an earlier pair takes over whenever it ties with the best so far.
        while pair > state_start:
            pair -= one
            expected, pair_start = 0.0, unsigned(first_entry[pair])
            while entry > pair_start:
                entry -= one
                expected += probability[entry] * later[unsigned(target[entry])]
            value = reward[pair] + discount * expected
            best = value if value > best else best
            margin = ROUNDING * abs(best)
            chosen = pair if value >= best - (margin if margin > tie else tie) else chosen
        values[state] = best
        choice[state] = offset + np.int64(chosen)


def bellman_step(
    stage: Stage,
    reward: Floats,
    tie: float,
    later: Floats,
    offset: int,
    values: Floats,
    choice: Ints,
    helpers: Executor | None,
) -> None:
    """Fills ``values`` and ``choice`` (pairs counted from ``offset``) from the ``later`` values.

    With ``helpers`` it runs compiled, and a large stage is split between their threads and this one.
    numba's own pools are not used: they are unsafe under a fork or several callers, and sweeps do both.
    """
    if helpers is None:
        best, pairs = best_pairs(reward + stage.discount * (stage.transition @ later), stage.first_pair, tie)
        values[:], choice[:] = best, pairs
        choice += offset
        return
    loop, parts = compiled(_bellman_loop), len(stage.target) // _ENTRIES_PER_THREAD
    parts = min(parts, usable_cores()) if parts > 1 else 1
    arrays = (stage.first_pair, reward, stage.first_entry, stage.target, stage.probability)
    arguments = (*arrays, stage.discount, tie, later, offset, values, choice)
    cuts = [stage.n_states * part // parts for part in range(parts + 1)]
    others = [helpers.submit(loop, cuts[part], cuts[part + 1], *arguments) for part in range(1, parts)]
    loop(0, cuts[1], *arguments)
    for other in others:
        other.result()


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
    """For each pair a of each state s, and each of its targets t,

    flow[a]   = mass[s] * policy[a]
    later[t] += discount * flow[a] * probability[a, t].
    """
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
