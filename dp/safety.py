"""The actions from which some pairs can be avoided for certain."""

import numpy as np

from dp.arrays import Bools
from dp.mdp import MDP


def safe_pairs(mdp: MDP, forbidden: Bools, in_doomed_states: bool = True) -> Bools | None:
    """The pairs that never risk a forbidden one later, however small the chance; None if the start has none.

    States with no safe pair keep all of theirs if ``in_doomed_states``, since no safe policy goes there.
    """
    doomed, risky, first = np.zeros(mdp.n_states + len(mdp.initial)), forbidden.copy(), len(mdp.initial)
    while True:
        for index in reversed(range(len(mdp.stages))):
            stage, pairs = mdp.stages[index], mdp.pairs_of(index)
            risky[pairs] |= stage.transition @ doomed[mdp.targets_of(index)] > 0
            doomed[mdp.states_of(index)] = np.logical_and.reduceat(risky[pairs], stage.first_pair[:-1])
        if not mdp.repeats or np.array_equal(doomed[:first], doomed[mdp.n_states :]):
            break
        doomed[mdp.n_states :] = doomed[:first]
    return None if mdp.objective(doomed) > 0 else ~risky | ((doomed[mdp.state_of_pair] > 0) & in_doomed_states)
