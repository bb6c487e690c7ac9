"""The states whose total is infinite, and the MDP that is left without them.

A total is finite only if the policy surely comes to rest in a loop that earns nothing. A *trap* is a state from which
no policy is sure to, and whose best average per step is a loss. No other state should ever risk a trap. So those
actions are barred, and the rest is solved as usual.

An MDP with a goal follows the model checkers: a policy that may never reach the goal has an infinite total, whatever it
earns on the way. Its traps are found from the graph alone. If it maximises, they are the states from which some policy
may miss the goal.
"""

from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Bools
from dp.deadline import Deadline
from dp.mdp import MDP
from dp.optimum import optimise
from dp.structure import free_loops, missing_the_goal, unable_to_rest
from validation.long_run import average_errors


@dataclass(frozen=True, eq=False)
class Traps:
    """The states whose total is infinite, and the MDP without them."""

    states: Bools
    include_a_start: bool
    rest: MDP  # with the same states. The traps earn nothing in it, and no other state leads to one
    kept: Bools  # the pairs that the rest has

    @property
    def value(self) -> float:
        """What a trap is worth, in the maximising sense."""
        return -np.inf if self.rest.goal is None else self.rest.sign * np.inf


def traps_of(mdp: MDP, deadline: Deadline) -> Traps | None:
    """The MDP's traps; None if there are none, or if the solver is to refuse the model and say why."""
    if mdp.criterion != "total" or len(mdp.stages) > 1:
        return None
    is_trap = _losing_for_ever(mdp, deadline) if mdp.goal is None else missing_the_goal(mdp)
    if not is_trap.any():
        return None
    in_a_trap = is_trap[mdp.state_of_pair]
    kept = in_a_trap | ~(mdp.transition @ is_trap > 0)
    rest = mdp.with_reward(np.where(in_a_trap, 0.0, mdp.reward), keep_ties=True).restricted(kept)
    initial = np.where(is_trap, 0.0, mdp.initial)
    goal = None if mdp.goal is None else mdp.goal | is_trap
    rest = replace(rest, initial=initial / (initial.sum() or 1.0), goal=goal)
    return Traps(is_trap, bool(mdp.initial[is_trap].any()), rest, kept)


def _losing_for_ever(mdp: MDP, deadline: Deadline) -> Bools:
    """The traps of an MDP without a goal; or none, if nothing worth solving would be left."""
    resting = free_loops(mdp, mdp.reward)
    is_trap = unable_to_rest(mdp, resting)
    has_a_choice_outside = (~is_trap[mdp.state_of_pair] & ~resting).any()
    starts_anywhere = np.ptp(mdp.initial) == 0  # as it does if no start was given
    if not is_trap.any() or not has_a_choice_outside or (mdp.initial[is_trap].any() and not starts_anywhere):
        return np.zeros(mdp.n_states, dtype=bool)
    # Without any gain, whatever does not come to rest loses.
    return is_trap & (mdp.reward.max() <= 0 or _surely_lose(mdp, is_trap, deadline))


def _surely_lose(mdp: MDP, is_trap: Bools, deadline: Deadline) -> bool:
    """Whether the best average is proven to be below 0 in each trap, and nowhere is it above 0."""
    by_average = replace(mdp, criterion="average")
    best = optimise(by_average, budget=deadline)
    bound = average_errors(by_average, best, mdp.reward, deadline).bound
    has_no_gain = best.values <= bound.values - best.values
    return best.finished and bound.holds and bool((bound.values < 0)[is_trap].all() and has_no_gain.all())
