"""Optimal values and policies: backward induction, and policy iteration for MDPs that repeat."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.compiled import usable_cores
from dp.evaluation import evaluate, wants_compiled
from dp.kernels import bellman_step, best_pairs
from dp.mdp import MDP

# Cheap sweeps between evaluations, more each round, carry news down long chains of states.
_SWEEPS_PER_EVALUATION = 10


@dataclass(frozen=True, eq=False)
class Optimum:
    values: Floats  # per state
    choice: Ints  # per state, the best pair
    finished: bool = True  # False: policy iteration ran out of time; these are its last policy's values


def backward_induction(
    mdp: MDP,
    reward: Floats | None = None,
    *,
    next_round: Floats | None = None,
    exact_ties: bool = False,
    use_compiled: bool | None = None,
) -> Optimum:
    """One sweep of V(s) = max_a r(s, a) + discount * sum_s' p(s' | s, a) V(s'), last stage first.

    ``reward`` replaces the MDP's own; -inf bars a pair. ``exact_ties`` drops the stages' tie
    tolerance, for rewards that are not in the MDP's units.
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


def optimise(
    mdp: MDP, reward: Floats | None = None, *, exact_ties: bool = False, budget: Budget | None = None
) -> Optimum:
    """The optimum: by backward induction, or by policy iteration if the MDP repeats."""
    best = backward_induction(mdp, reward, exact_ties=exact_ties)
    if not mdp.repeats:
        return best
    budget = budget or Budget()
    first = len(mdp.initial)
    seen: set[int] = set()
    while True:
        values = evaluate(mdp, mdp.policy_of(best.choice), reward)
        seen.add(hash(best.choice.tobytes()))
        improved = backward_induction(mdp, reward, next_round=values[:first], exact_ties=exact_ties)
        gain = improved.values - values
        # A policy met before means that only rounding or ties tell the candidates apart.
        if hash(improved.choice.tobytes()) in seen or np.all(gain <= 1e-13 * np.abs(values)):
            return improved
        if budget.expired:
            return Optimum(values, best.choice, finished=False)
        budget.report(f"policy iteration {len(seen)}: largest gain {gain.max():.3g}")
        best = improved
        for _ in range(_SWEEPS_PER_EVALUATION * min(2 ** (len(seen) - 1), 64) if len(mdp.stages) == 1 else 0):
            best = backward_induction(mdp, reward, next_round=best.values[:first], exact_ties=exact_ties)
        if hash(best.choice.tobytes()) in seen:
            best = improved


def greedy(mdp: MDP, values: Floats, reward: Floats | None = None) -> Ints:
    """Each state's best pair against the given values, with ties broken as backward induction does."""
    pair_values = (mdp.reward if reward is None else reward) + mdp.transition @ values
    ties = np.repeat([stage.tie for stage in mdp.stages], np.diff(mdp.state_starts))
    return best_pairs(pair_values, mdp.first_pair, ties)[1]
