"""The optimum of any MDP, by the method that suits its horizon and criterion."""

import numpy as np

from dp.arrays import Floats
from dp.banded import Band
from dp.budget import Budget, check_time
from dp.evaluation import evaluate
from dp.induction import Optimum, backward_induction
from dp.iteration import iterate
from dp.links import FACTORISABLE_STATES
from dp.long_run import best_average, best_total
from dp.mdp import MDP

# Cheap sweeps between evaluations, more each round, carry news down long chains of states.
_SWEEPS_PER_EVALUATION = 10
_FEWEST_IN_A_BAND = 200  # states
_ROUNDS_WITHOUT_SWEEPS = 12  # in a band, where an evaluation costs about as little as a sweep


def optimise(
    mdp: MDP, reward: Floats | None = None, *, exact_ties: bool = False, budget: Budget | None = None
) -> Optimum:
    """Solves an MDP, without a proof.

    It uses backward induction; or if the MDP repeats, value iteration where that is fast, else policy iteration.

    Args:
        mdp: The MDP.
        reward: A reward for each pair, in place of the MDP's own.
        exact_ties: Whether only exactly equal values tie.
        budget: The time left, and where progress goes.

    Returns:
        Each state's value and best pair.

    Raises:
        InputError: A total is unbounded or undefined; the message names a state.

    Example:
        Waiting earns 1 a step for ever, which at a discount of 0.9 is worth 10. Selling earns 8.

        >>> import dp
        >>> rows = [("own", "wait", "own", 1, 1), ("own", "sell", "sold", 1, 8), ("sold", "rest", "sold", 1, 0)]
        >>> dp.optimise(dp.from_transitions(rows, discount=0.9)).values.round(6).tolist()
        [10.0, 0.0]
    """
    if not mdp.repeats:
        return backward_induction(mdp, reward, exact_ties=exact_ties)
    budget = budget or Budget()
    if mdp.criterion == "total":
        return best_total(mdp, mdp.reward if reward is None else reward, budget)
    band = Band.of(mdp) if mdp.n_states >= _FEWEST_IN_A_BAND else None
    if band is not None or mdp.n_states <= FACTORISABLE_STATES:
        best = backward_induction(mdp, reward, exact_ties=exact_ties)
    elif (best := iterate(mdp, reward, exact_ties, budget)).finished:
        return best
    if mdp.criterion == "average":
        return best_average(mdp, mdp.reward if reward is None else reward, best.choice, budget, exact_ties)
    return _policy_iteration(mdp, reward, best, exact_ties, budget, band)


def _policy_iteration(
    mdp: MDP, reward: Floats | None, best: Optimum, exact_ties: bool, budget: Budget, band: Band | None
) -> Optimum:
    first = len(mdp.initial)
    seen: set[int] = set()
    while True:
        if band is None:
            values = evaluate(mdp, mdp.policy_of(best.choice), reward)
        else:
            values = band.values(best.choice, mdp.reward if reward is None else reward)
        seen.add(hash(best.choice.tobytes()))
        improved = backward_induction(mdp, reward, next_round=values[:first], exact_ties=exact_ties)
        gain = improved.values - values
        # A policy met before means that only rounding or ties tell the candidates apart.
        if hash(improved.choice.tobytes()) in seen or np.all(gain <= 1e-13 * np.abs(values)):
            return improved
        if budget.expired:
            return Optimum(values, best.choice, finished=False)
        check_time()
        budget.report(f"policy iteration {len(seen)}: largest gain {gain.max():.3g}")
        best = improved
        rounds = len(seen) if band is None else len(seen) - _ROUNDS_WITHOUT_SWEEPS
        sweeps = _SWEEPS_PER_EVALUATION * min(2 ** (rounds - 1), 64) if len(mdp.stages) == 1 and rounds > 0 else 0
        for _ in range(sweeps):
            best = backward_induction(mdp, reward, next_round=best.values[:first], exact_ties=exact_ties)
        if hash(best.choice.tobytes()) in seen:
            best = improved
