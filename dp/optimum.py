"""The optimum of any MDP, by the method that suits it: backward induction, value iteration or policy iteration."""

from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from dp.arrays import Floats
from dp.average import best_average
from dp.compiled import pays_to_compile, usable_cores
from dp.deadline import Deadline, check_time
from dp.evaluation import evaluate, gain_and_relative_values
from dp.fixed_point import infinite_total
from dp.induction import Optimum, backward_induction
from dp.kernels import bellman_step
from dp.links import FACTORISABLE_STATES, Band, factorises_sparsely, state_links
from dp.mdp import MDP
from dp.total import best_total

_SWEEPS_AT_FIRST = 10  # between two evaluations
_MOST_ROUGH_ROUNDS = 30
_FEWEST_IN_A_BAND = 200  # states
_ROUNDS_WITHOUT_SWEEPS = 12  # in a band, where an evaluation costs about as little as a sweep

_SHORTLISTS = 2
_MARGIN = 0.5  # of how unevenly the values last moved
# It gives up if this many sweeps do not cut the error to a tenth.
_PATIENCE = 45


def optimise(
    mdp: MDP, reward: Floats | None = None, *, exact_ties: bool = False, budget: Deadline | None = None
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
    budget = budget or Deadline()
    if mdp.criterion == "total":
        return best_total(mdp, mdp.reward if reward is None else reward, budget)
    band = Band.of(mdp) if mdp.n_states >= _FEWEST_IN_A_BAND else None
    if band is not None or mdp.n_states <= FACTORISABLE_STATES:
        best = backward_induction(mdp, reward, exact_ties=exact_ties)
    elif (best := iterate(mdp, reward, exact_ties, budget)).finished:
        return best
    if mdp.criterion != "average":
        return _policy_iteration(mdp, reward, best, exact_ties, budget, band)
    is_one_large_stage = mdp.n_states > FACTORISABLE_STATES and len(mdp.stages) == 1 and mdp.stochastic
    if is_one_large_stage and not budget.expired and factorises_sparsely(state_links(mdp, np.ones(mdp.n_pairs))):
        best = _policy_iteration(mdp, reward, best, exact_ties, budget, None)
        if best.finished:
            return best
    return best_average(mdp, mdp.reward if reward is None else reward, best.choice, budget, exact_ties)


def _policy_iteration(
    mdp: MDP, reward: Floats | None, best: Optimum, exact_ties: bool, deadline: Deadline, band: Band | None
) -> Optimum:
    """Evaluates a policy exactly, improves it by some sweeps of value iteration, and repeats.

    For an average it works with relative values in single floats, and only while the policy has one gain. If
    the result is not ``finished``, its choice is a start for the careful method of dp/average.py.
    """
    first, is_average = len(mdp.initial), mdp.criterion == "average"
    gains = mdp.reward if reward is None else reward
    seen: set[int] = set()
    while True:
        gain = 0.0
        if is_average:
            found = gain_and_relative_values(mdp, best.choice, gains) if len(seen) < _MOST_ROUGH_ROUNDS else None
            if found is None:
                return replace(best, finished=False)
            gain, values = found
        elif band is None:
            values = evaluate(mdp, mdp.policy_of(best.choice), reward)
        else:
            values = band.values(best.choice, gains)
        seen.add(hash(best.choice.tobytes()))
        improved = backward_induction(mdp, reward, next_round=values[:first], exact_ties=exact_ties)
        rise = improved.values - values
        # A policy met before means that only rounding or ties tell the candidates apart.
        if hash(improved.choice.tobytes()) in seen or np.all(rise - gain <= 1e-13 * (np.abs(values) + abs(gain))):
            return _finished(mdp, improved, rise, gains) if is_average else improved
        if deadline.expired:
            return Optimum(values, best.choice, finished=False)
        check_time()
        deadline.report(f"policy iteration {len(seen)}: largest gain {rise.max() - gain:.3g}")
        best = improved
        for _ in range(_sweeps_after(len(seen), mdp, band)):
            best = backward_induction(mdp, reward, next_round=best.values[:first] - gain, exact_ties=exact_ties)
        if hash(best.choice.tobytes()) in seen:
            best = improved


def _sweeps_after(evaluations: int, mdp: MDP, band: Band | None) -> int:
    """Cheap sweeps carry news down long chains of states. There are more each round."""
    rounds = evaluations if band is None else evaluations - _ROUNDS_WITHOUT_SWEEPS
    if len(mdp.stages) > 1 or rounds <= 0:
        return 0
    return _SWEEPS_AT_FIRST * min(2 ** (rounds - 1), 64)


def iterate(mdp: MDP, reward: Floats | None, exact_ties: bool, deadline: Deadline) -> Optimum:
    """Value iteration with shortlists, for large MDPs that repeat and mix well.

    A sweep shrinks the error in the values by the discount. But most of that error is soon the same in every state, and
    that part can be added at once: with a discount it is a geometric series, and without one it is the gain. What is
    left shrinks as fast as the chain mixes, even for a discount of 0.999.

    Most sweeps only look at each state's best actions so far. A sweep over all actions has the last word. If the result
    is not ``finished``, only its choice is of use, as a start for policy iteration.
    """
    first, discount, is_average = len(mdp.initial), mdp.round_discount or 0.0, mdp.criterion == "average"
    fast, gains = pays_to_compile(12 * mdp.n_entries), mdp.reward if reward is None else reward
    wanted = 5e-14 if is_average else float(np.clip(1e-10 * (1 - discount), 4e-15, 1e-11))
    values: Floats = np.zeros(first)
    sweeps, mark = 0, (0, np.inf)

    def extrapolated(values: Floats, change: Floats) -> Floats:
        common = float(change.max() + change.min()) / 2
        moved: Floats = values - values[0] if is_average else values + infinite_total(0.0, common, discount)
        return moved

    if len(mdp.stages) == 1:
        with ThreadPoolExecutor(usable_cores()) as helpers:
            values = _head_start(mdp, gains, extrapolated, wanted, helpers, fast)
    while True:
        best = backward_induction(mdp, reward, next_round=values, exact_ties=exact_ties, use_compiled=fast or None)
        change, sweeps = best.values[:first] - values, sweeps + 1
        span, size = float(np.ptp(change)), float(np.abs(best.values).max())
        if (span if is_average else np.abs(change).max()) <= wanted * size:
            return _finished(mdp, best, change, gains)
        if span < mark[1] / 10:
            mark = sweeps, span
        if sweeps - mark[0] > _PATIENCE or deadline.expired or not np.isfinite(span):
            return Optimum(best.values, best.choice, finished=False)
        check_time()
        deadline.report(f"value iteration {sweeps}: the values still move by {span:.3g}")
        values = extrapolated(best.values[:first], change)


def _head_start(
    mdp: MDP,
    gains: Floats,
    extrapolated: Callable[[Floats, Floats], Floats],
    wanted: float,
    helpers: Executor,
    is_compiled: bool,
) -> Floats:
    """Nearly optimal values of one stage. It lists the actions within reach of the best, and iterates on those."""
    stage, by_pair = replace(mdp.stages[0], reward=gains), gains
    values: Floats = np.zeros(stage.n_states)
    choice = np.empty(stage.n_states, dtype=np.int32)
    for attempt in range(_SHORTLISTS):
        best = np.maximum.reduceat(by_pair, stage.first_pair[:-1])
        span = float(np.ptp(best - values))
        # The first list has only the rewards to go by, and is soon replaced.
        margin, enough = (_MARGIN * span, 0.0) if attempt else (0.0, span / 100)
        short = stage.restricted(by_pair >= best[mdp.state_of_pair] - margin)
        values = best
        for _ in range(_PATIENCE):
            later = np.empty(len(values))
            is_compiled = is_compiled or pays_to_compile(10 * len(short.target))
            bellman_step(short, short.reward, 0.0, values, 0, later, choice, helpers if is_compiled else None)
            change = later - values
            values = extrapolated(later, change)
            if np.ptp(change) <= max(enough, wanted * np.abs(values).max() / 2):
                break
        if attempt == _SHORTLISTS - 1:
            break
        by_pair = gains + mdp.expected(values)
    return values


def _finished(mdp: MDP, best: Optimum, change: Floats, gains: Floats) -> Optimum:
    """The optimum, marked as finished only if the error is small beside each state's own terms.

    One huge value could hide the error of all the others.
    """
    first = len(mdp.initial)
    own = np.abs(best.values[:first]) + np.abs(gains[best.choice[:first]]) + min(1.0, np.abs(best.values).max())
    if mdp.criterion != "average":
        is_exact = np.all(np.abs(change) <= 2e-9 * (1 - (mdp.round_discount or 0.0)) * own)
        return Optimum(best.values, best.choice, finished=bool(is_exact))
    gain = np.full(first, (change.max() + change.min()) / 2)
    # Within a round, a state's gain is that of the rounds that it leads to; a side ledger leads to none.
    gains_within = backward_induction(mdp, np.zeros(mdp.n_pairs), next_round=gain).values
    gains_within[:first] = gain  # without that rounding, so that the certificate sees one gain and can be brief
    is_exact = np.ptp(change) <= 1e-9 * (np.abs(gain[0]) + np.median(np.abs(gains[best.choice])))
    return Optimum(gains_within, best.choice, bool(is_exact), best.values - mdp.starts_a_round * gain[0])
