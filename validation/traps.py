"""Under the total criterion, sets aside the states from which every policy loses without end.

A total is finite only if the policy surely comes to rest in a loop that earns nothing. A *trap* is a state from which
no policy is sure to, and whose best average per step is a loss. No other state should ever risk a trap. So those
actions are barred, and the rest is solved as usual.
"""

from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Bools
from dp.budget import Budget
from dp.mdp import MDP
from dp.optimum import optimise
from dp.structure import free_loops, surely_reaching
from validation.long_run import errors_of


@dataclass(frozen=True, eq=False)
class Traps:
    states: Bools
    include_a_start: bool
    rest: MDP  # with the same states. The traps earn nothing in it, and no other state leads to one


def traps_of(mdp: MDP, budget: Budget) -> Traps | None:
    """None if there are none. Also None where the solver is to refuse the model, and say why."""
    if mdp.criterion != "total" or len(mdp.stages) > 1:
        return None
    resting = free_loops(mdp, mdp.reward)
    is_trap = ~surely_reaching(mdp, mdp.per_state(1.0 * resting) > 0, np.ones(mdp.n_pairs, dtype=bool))
    in_a_trap = is_trap[mdp.state_of_pair]
    is_risky = ~in_a_trap & (mdp.transition @ is_trap > 0)
    has_a_choice_outside = (~in_a_trap & ~resting).any()
    include_a_start = bool(mdp.initial[is_trap].any())
    starts_anywhere = np.ptp(mdp.initial) == 0  # as it does if no start was given
    if not is_trap.any() or not has_a_choice_outside or (include_a_start and not starts_anywhere):
        return None
    if not _surely_lose(mdp, is_trap, budget):
        return None
    initial = np.where(is_trap, 0.0, mdp.initial)
    rest = mdp.with_reward(np.where(in_a_trap, 0.0, mdp.reward), keep_ties=True).restricted(~is_risky)
    return Traps(is_trap, include_a_start, replace(rest, initial=initial / initial.sum()))


def _surely_lose(mdp: MDP, is_trap: Bools, budget: Budget) -> bool:
    """Whether the best average is proven to be below 0 in each trap, and nowhere is it above 0."""
    by_average = replace(mdp, criterion="average")
    best = optimise(by_average, budget=budget)
    errors = errors_of(by_average, best, mdp.reward)
    is_proven = best.finished and all(check.ok for check in errors.bound_checks)
    return is_proven and bool((best.values + errors.above < 0)[is_trap].all() and (best.values <= errors.above).all())
