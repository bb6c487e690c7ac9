"""Backward induction: one sweep through the stages."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import usable_cores
from dp.evaluation import wants_compiled
from dp.kernels import bellman_step, best_pairs
from dp.mdp import MDP
from dp.precise import Precise


@dataclass(frozen=True, eq=False)
class Optimum:
    """What dynamic programming found.

    Attributes:
        values: For each state. Under the average criterion they are gains.
        choice: The number of each state's best pair.
        finished: False if the time limit stopped it.
        bias: Under the average criterion, what each state earns beyond its gain.
        remainders: Without a discount, what rounding has taken off the values and off the bias.
    """

    values: Floats  # per state
    choice: Ints  # per state, the best pair
    finished: bool = True  # False: policy iteration ran out of time; these are its last policy's values
    bias: Floats | None = None  # under the average criterion, where the values are gains: relative values
    remainders: tuple[Floats | None, Floats | None] = (None, None)

    @property
    def precise_values(self) -> Precise:
        """The values with their remainders."""
        return Precise.of(self.values, self.remainders[0])

    @property
    def precise_bias(self) -> Precise:
        """The bias with its remainders."""
        assert self.bias is not None
        return Precise.of(self.bias, self.remainders[1])


def backward_induction(
    mdp: MDP,
    reward: Floats | None = None,
    *,
    next_round: Floats | None = None,
    exact_ties: bool = False,
    use_compiled: bool | None = None,
) -> Optimum:
    """One sweep of V(s) = max_a r(s, a) + discount * sum_s' p(s' | s, a) V(s'), last stage first.

    Args:
        mdp: The MDP.
        reward: A reward for each pair, in place of the MDP's own; -inf bars a pair.
        next_round: For an MDP that repeats, the values of its first stage one round later.
        exact_ties: Drops the stages' tie tolerance, for rewards that are not in the MDP's units.
        use_compiled: Whether to use the compiled loop; by default it goes by the size.

    Returns:
        Each state's value and best pair.
    """
    fast = wants_compiled(mdp) if use_compiled is None else use_compiled
    values = np.empty(mdp.n_states + len(mdp.initial))
    values[mdp.n_states :] = 0.0 if next_round is None else next_round
    choice: Ints = np.empty(mdp.n_states, dtype=np.int32 if mdp.n_pairs < 2**31 else np.int64)
    with ThreadPoolExecutor(usable_cores()) if fast else nullcontext() as helpers:
        for index in reversed(range(len(mdp.stages))):
            stage, states, pairs = mdp.stages[index], mdp.states_of(index), mdp.pairs_of(index)
            gains = stage.reward if reward is None else reward[pairs]
            later, tie = values[mdp.targets_of(index)], 0.0 if exact_ties else stage.tie
            bellman_step(stage, gains, tie, later, pairs.start, values[states], choice[states], helpers)
    return Optimum(values[: mdp.n_states], choice)


def greedy(mdp: MDP, values: Floats, reward: Floats | None = None) -> Ints:
    """Each state's best pair against the given values, with ties broken as backward induction does.

    Args:
        mdp: The MDP.
        values: A value for each state.
        reward: A reward for each pair, in place of the MDP's own.

    Returns:
        A pair's number for each state.
    """
    pair_values = (mdp.reward if reward is None else reward) + mdp.transition @ values
    ties = np.repeat([stage.tie for stage in mdp.stages], np.diff(mdp.state_starts))
    return best_pairs(pair_values, mdp.first_pair, ties)[1]
