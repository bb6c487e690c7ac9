"""The best expected total reward, without a discount and without a horizon.

A total is finite if the policy surely comes to *rest*: it ends up in a loop of pairs that earn nothing. The solver
takes three steps, and each leaves to the next only the states that are still open.

1. Value iteration, component by component (dp/components.py). That settles most models.
2. Graph analysis, where the total is the chance of winning a prize. It finds the states that surely win or surely do
   not, however long that takes.
3. Policy iteration, for components that mix slowly. It compares each pair with the present policy by its *advantage*,
   as dp/precise.py writes it.
"""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse, first_true, starts_of
from dp.average import best_average
from dp.chain import MOST_BLIND_STEPS, Chain, steps_of
from dp.components import STOP, components_of
from dp.deadline import Deadline, check_time
from dp.elimination import eliminate
from dp.errors import InputError
from dp.induction import Optimum, backward_induction
from dp.mdp import MDP
from dp.precise import BETTER, Precise
from dp.structure import (
    closed_classes,
    end_components,
    free_loops,
    heading_for,
    lasting_pairs,
    leading_to,
    links_of,
    reachable,
    states_with,
    surely_reaching,
)

_TIED = 1e-12  # of an advantage's terms: a loop that gives up less gives up nothing
_LAST_DIGITS = 1e-14  # of a value
_NEARLY_SURE = 1e-9
_MOST_SWEEPS = 640
_ADVICE = "use criterion average, or a discount"


class Endless(InputError):
    """The total is unbounded or undefined from some state."""


def has_both_signs(reward: Floats) -> bool:
    return bool((reward > 0).any() and (reward[reward < 0] > -np.inf).any())


def best_total(mdp: MDP, reward: Floats, deadline: Deadline, by_sweeps: bool = True) -> Optimum:
    """The best total among the policies that surely come to rest. Raises Endless if a state has no such best.

    Policy iteration alone, not ``by_sweeps``, is slower. But it sees advantages that are below a value's last digit.
    """
    best, endless = _best_resting(mdp, reward, None, deadline, by_sweeps)
    if endless.any():
        raise _without_end(mdp, reward, endless, deadline)
    if best.finished and has_both_signs(reward):
        _require_defined(mdp, reward, best.precise_values)
    return best


class RestingPolicies:
    """The policies that surely get from the start to some ``resting`` pairs, and stay there.

    Under side constraints, those are the loops that add nothing to the objective or to any row.
    """

    def __init__(self, mdp: MDP, resting: Bools, allowed: Bools | None = None):
        allowed = np.ones(mdp.n_pairs, dtype=bool) if allowed is None else allowed
        self.mdp, self.resting = mdp, end_components(mdp, resting & allowed)[0]
        self.can_rest: Bools = states_with(mdp, self.resting)
        is_safe = surely_reaching(mdp, self.can_rest, allowed)
        usable = allowed & is_safe[mdp.state_of_pair] & ~(mdp.transition @ ~is_safe > 0)
        self.usable: Bools = usable & reachable(links_of(mdp, usable), mdp.start > 0)[mdp.state_of_pair]
        self.exist = bool(is_safe[mdp.start > 0].all())

    def best(self, reward: Floats, deadline: Deadline) -> Optimum | None:
        """The best of them for this reward; None if a loop on their way earns without end."""
        mdp = self.mdp
        best, endless = _best_resting(mdp, np.where(self.usable, reward, -np.inf), self.resting, deadline)
        if endless.any():
            return None
        # A loop that earns nothing need not be one to rest in.
        to_rest = first_true(self.resting, mdp.first_pair)
        return replace(best, choice=np.where(self.can_rest & (best.values <= 0), to_rest, best.choice))


def best_with_stopping(mdp: MDP, reward: Floats, deadline: Deadline) -> tuple[Optimum, Bools]:
    """The best total if the process may also STOP in any state; and any states on a loop that earns without end."""
    values, choice, is_unsettled = components_of(mdp).settle(reward, np.full(mdp.n_states, STOP), deadline)
    is_open = is_unsettled if np.isfinite(values).all() else np.ones(mdp.n_states, dtype=bool)
    return _iterate_policies(mdp, reward, Optimum(values, choice), is_open, deadline, is_precise=False)


def _best_resting(
    mdp: MDP, reward: Floats, resting: Bools | None, deadline: Deadline, by_sweeps: bool = True
) -> tuple[Optimum, Bools]:
    """The three steps. Also returns the states from which the total has no end; then the optimum is of no use.

    ``resting`` is by default every free loop. A state whose pairs are all barred is left out, and gets the value 0.
    """
    usable = reward > -np.inf
    first_usable = mdp.first_pair[:-1] if usable.all() else first_true(usable, mdp.first_pair)
    is_counted = usable[first_usable]
    choice = np.where(is_counted, first_usable, STOP)
    values: Floats = np.zeros(mdp.n_states)
    is_open = is_counted
    may_rest = mdp.goal if resting is None else states_with(mdp, resting)
    if by_sweeps:
        swept, choice, is_unsettled = components_of(mdp).settle(reward, choice, deadline)
        is_unsettled &= is_counted
        if _comes_to_rest(mdp, reward, swept, np.where(is_unsettled, STOP, choice), may_rest):
            values, is_open = swept, is_unsettled
    if may_rest is None and (is_open.any() or _is_nearly_sure(reward, values[mdp.start > 0])):
        is_open = is_open & ~_decide_by_graph(mdp, reward, values, choice)
    if is_open.any():
        resting = free_loops(mdp, reward) if resting is None else resting
        towards_rest, stuck = heading_for(mdp, np.where(is_open[mdp.state_of_pair], resting, True), usable)
        if stuck.any():
            return Optimum(values, choice), stuck
        choice = np.where(is_open, towards_rest, choice)
    best, endless = _iterate_policies(mdp, reward, Optimum(values, choice), is_open, deadline, not by_sweeps)
    return replace(best, choice=np.where(is_counted, best.choice, first_usable)), endless


def _comes_to_rest(mdp: MDP, reward: Floats, values: Floats, choice: Ints, may_rest: Bools | None) -> bool:
    """Whether the policy attains the values that iteration has settled on, as it does if it rests where they are 0.

    A loop that earns nothing ties with any value, so a policy could go round it for ever and never collect.
    """
    if not np.isfinite(values).all():
        return False
    moves = mdp.transition
    is_restless = (values != 0) | (reward[choice] != 0)
    if may_rest is not None:
        is_restless |= ~may_rest
    first_entry = moves.indptr[choice]
    only_stays = (moves.indptr[choice + 1] == first_entry + 1) & (choice != STOP)
    only_stays[only_stays] = moves.indices[first_entry[only_stays]] == np.flatnonzero(only_stays)
    # Any other closed class lies within a component of several states.
    looping = components_of(mdp).in_larger_ones
    rows = moves[choice[looping]]
    among_them = rows[:, looping]
    leaks = (np.diff(among_them.indptr) < np.diff(rows.indptr)) | (choice[looping] == STOP)
    if looping.size and is_restless[looping][closed_classes(among_them, leaks, np.ones_like(leaks)) >= 0].any():
        return False
    return not (only_stays & is_restless).any()


def _is_nearly_sure(reward: Floats, values: Floats) -> bool:
    """Whether one of the values is nearly, but not exactly, the largest reward: as a chance of 1 is after iteration."""
    prize = float(np.abs(reward).max(where=reward > -np.inf, initial=0.0))
    miss = np.abs(np.abs(values) - prize)
    return bool(((miss > 0) & (miss < _NEARLY_SURE * prize)).any())


def _decide_by_graph(mdp: MDP, reward: Floats, values: Floats, choice: Ints) -> Bools:
    """Fills in the ``values`` and the ``choice`` of the states that the graph alone decides, and returns those.

    If all rewards have one sign, the graph shows which states are worth 0. Say further that a reward is only paid on
    moving to such a state. The largest such payment is the *prize*, and no total exceeds it. A state is worth the
    prize if the process surely ends by winning it: under some policy for a gain, and under every policy for a loss.
    """
    if has_both_signs(reward):
        return np.zeros(mdp.n_states, dtype=bool)
    owner, usable = mdp.state_of_pair, reward > -np.inf
    amount, is_gain = np.where(usable, np.abs(reward), 0.0), bool((reward > 0).any())
    if is_gain:
        is_worthless = ~leading_to(mdp, mdp.per_state(amount) > 0, usable)
        harmless = usable
    else:
        harmless = lasting_pairs(mdp, reward == 0)
        is_worthless = states_with(mdp, harmless)
    values[is_worthless] = 0.0
    choice[is_worthless] = first_true(harmless, mdp.first_pair)[is_worthless]

    ending, is_paid = mdp.transition @ is_worthless, (amount > 0) & ~is_worthless[owner]
    if not is_paid.any() or (ending[is_paid] == 0).any():
        return is_worthless
    prize = float((amount[is_paid] / ending[is_paid]).max())
    in_play = usable & ~is_worthless[owner]
    ends_by_winning = in_play & (amount >= prize * ending * (1 - 1e-15))
    if is_gain:
        is_sure = surely_reaching(mdp, is_worthless, ends_by_winning) & ~is_worthless
    else:
        can_end_cheaper = states_with(mdp, in_play & ~ends_by_winning)
        is_sure = ~leading_to(mdp, can_end_cheaper, in_play) & ~is_worthless
    is_decided: Bools = is_sure | is_worthless
    stays_sure = ends_by_winning & ~(mdp.transition @ ~is_decided > 0)
    values[is_sure] = prize if is_gain else -prize
    choice[is_sure] = heading_for(mdp, is_worthless[owner], stays_sure)[0][is_sure]
    return is_decided


class _Evaluation(NamedTuple):
    values: Precise
    endless: Bools  # the states on a loop that goes on earning or paying
    is_accurate: bool


class _Evaluator:
    """Evaluates policies by elimination; or by dp/chain.py if that gives up, or if values need more than one float."""

    def __init__(self, mdp: MDP, reward: Floats, is_precise: bool):
        self._mdp, self._reward, self._is_precise = mdp, reward, is_precise
        self._eliminates = not is_precise

    def __call__(self, choice: Ints) -> _Evaluation:
        mdp, is_taken = self._mdp, choice != STOP
        links = _links_under(mdp, choice)
        if self._eliminates:
            earned = np.where(is_taken, self._reward[choice], 0.0)
            found = eliminate(links, 1.0 * ~is_taken)
            if found is not None and np.isfinite(values := found.totals(earned)).all():
                return _Evaluation(Precise.of(values), _loops_through(links, found.is_recurrent & (earned != 0)), True)
            self._eliminates = False
        chain = Chain(mdp, mdp.policy_of(choice[is_taken]), is_precise=self._is_precise)
        endless = _loops_through(links, chain.is_endless(self._reward))
        return _Evaluation(chain.precise_total(self._reward), endless, chain.is_accurate)


def _loops_through(links: Sparse, recurrent: Bools) -> Bools:
    return reachable(links, recurrent) if recurrent.any() else recurrent


def _links_under(mdp: MDP, choice: Ints) -> Sparse:
    """(states, states): the transitions of the chosen pairs. A state that stops has none."""
    is_taken = choice != STOP
    taken = mdp.transition[choice[is_taken]]
    return sparse.csr_array((taken.data, taken.indices, taken.indptr[starts_of(is_taken)]), (mdp.n_states,) * 2)


def _iterate_policies(
    mdp: MDP, reward: Floats, start: Optimum, is_open: Bools, deadline: Deadline, is_precise: bool
) -> tuple[Optimum, Bools]:
    """Policy iteration on the open states. The ``start`` has the values of the others, and a policy that comes to rest.

    An action is changed only for a better one. A loop that such a change closes must earn something, so the search
    then stops, and returns the states of that loop. Any other policy on the way really attains its values.

    Where many policies tie, rounding can favour another in every round. So the search also ends once a round has
    raised no value. Unless it ``is_precise``, it takes an advantage in a value's last digits for rounding.
    """
    if not is_open.any():
        return start, is_open
    owner, known = mdp.state_of_pair, np.where(is_open, 0.0, start.values)
    with_known = np.where(is_open[owner], reward + mdp.transition @ known, -np.inf)
    evaluate, steps = _Evaluator(mdp, with_known, is_precise), steps_of(mdp)
    choice = np.where(is_open, start.choice, STOP)
    values, endless, is_accurate = evaluate(choice)
    blind_steps, most_blind_steps = int(not is_accurate), MOST_BLIND_STEPS if is_precise else 0
    for round_number in itertools.count(1):
        if endless.any() or deadline.expired or blind_steps > most_blind_steps:
            break
        check_time()
        change, size = steps.change(values)
        if not is_precise:  # the values themselves are rounded, and not only their differences
            size += np.abs(values.high)[owner] / 4
        # Each rival is charged its possible rounding, so that no loop of rivals can seem to gain.
        advantage = with_known + change - BETTER * (np.abs(with_known) + size)
        advantage[choice[choice != STOP]] = 0.0
        if not (advantage > 0).any():
            break
        # Noise must not close a loop, which would be taken for a total without end.
        sweeps = min(_MOST_SWEEPS, 5 * 2**round_number) if is_accurate else 1
        improved = components_of(mdp).improved(advantage, choice, sweeps)
        deadline.report(f"policy iteration {round_number}: {int((improved != choice).sum()):,} states change")
        after = evaluate(improved)
        is_blind = not (is_accurate and after.is_accurate)
        has_risen = (after.values.high - values.high > _LAST_DIGITS * np.abs(values.high)).any()
        if (is_blind and after.endless.any()) or not (has_risen or after.endless.any()):
            break
        choice, (values, endless, is_accurate), blind_steps = improved, after, blind_steps + is_blind
    whole_choice = np.where(is_open, choice, start.choice)
    return Optimum(known + values.high, whole_choice, not deadline.expired, remainders=(values.low, None)), endless


def _require_defined(mdp: MDP, reward: Floats, values: Precise) -> None:
    """Refuses a loop whose gains and losses cancel, unless its expected total settles and is no better than leaving.

    Such a loop gives up nothing against the values, so it lies among the tied pairs. After any number of steps in
    it, the expected total is the first state's value less that of where the loop has got to. That cannot beat the
    values if none is below 0, and it settles if the loop can linger in a state.
    """
    change, size = steps_of(mdp).change(values)
    tied = np.isfinite(reward) & (np.abs(reward + change) <= _TIED * (np.abs(reward) + size))
    if not (tied & (reward > 0)).any():
        return
    owner = mdp.state_of_pair
    in_a_loop, loop_of_state = end_components(mdp, tied)
    staying = mdp.transition[np.arange(mdp.n_pairs), owner]
    lingering = loop_of_state[owner[in_a_loop & (staying > 0) & (staying < 1)]]
    is_harmless = np.isin(loop_of_state, lingering) & ~np.isin(loop_of_state, loop_of_state[values.high < 0])
    swinging = in_a_loop & (reward > 0) & ~is_harmless[owner]
    if swinging.any():
        raise _undefined(mdp, int(owner[swinging.argmax()]))


def _undefined(mdp: MDP, state: int) -> Endless:
    cause = "gains and losses can follow each other for ever"
    return Endless(f"criterion: the total is undefined from {mdp.describe_state(state)}: {cause}; {_ADVICE}")


def _without_end(mdp: MDP, reward: Floats, suspects: Bools, deadline: Deadline) -> Endless:
    """The error for a total that has no end. The best average says whether it is a gain or a loss."""
    if mdp.goal is not None and not surely_reaching(mdp, mdp.goal, reward > -np.inf)[suspects].all():
        where = mdp.describe_state(int(suspects.argmax()))
        return Endless(f"the total is infinite from {where}: no policy is sure to reach the goal from there")
    best = best_average(mdp, reward, backward_induction(mdp, reward).choice, deadline)
    gain, moved = best.values, Chain(mdp, mdp.policy_of(best.choice)).gain(np.abs(reward))
    has_direction = suspects & (np.abs(gain) > _TIED * moved)
    if not has_direction.any():
        return _undefined(mdp, int(suspects.argmax()))
    state = int(np.argmax(np.where(has_direction, np.abs(gain), -1.0)))
    who = "a policy can add" if gain[state] > 0 else "even the best policy adds"
    cause = f"{who} {mdp.sign * gain[state]:.6g} a step for ever"
    return Endless(f"criterion: the total is unbounded from {mdp.describe_state(state)}: {cause}; {_ADVICE}")
