"""How far an average or a total reward can be from the optimum.

A small residual alone proves nothing here, since a policy can meet it any number of times. Two arguments bound the
error of the value itself.

*Per round.* In the equation r + P h - h = g, a residual is earned at most once in each stage of a round. So the
largest residuals bound the error of the gain g (Odoni's bound).

*By perturbation.* Write a residual as in dp/precise.py, and let it be at most a share e of its own terms. Then the
values solve a model exactly whose rewards and chances of leaving a state differ by that share. By the Markov chain
tree theorem, the visits of a policy to each of n states then differ by a share of at most about 4 n e, however
rarely states are left. This bounds the error of a total, and of the way from a state to its closed classes.

Values that differ by less than 1e-32 of their size, as the chance of ruin does far from ruin, defeat the second
argument. Their residuals are that small too, so they count only for a policy that takes ages to settle. A proof
that leaves those policies out says so, and fails if the graph alone shows one that does better.

The second argument gives each policy's error as a share of the money that *it* moves. Where gains and losses cancel,
a policy that ties with ours may move far more than ours does, so the bound allows for the most that any tie moves.

*Traps.* A total is finite only if the policy surely comes to rest in a loop that earns nothing. A trap is a state from
which no policy is sure to, and whose best average per step is a loss. No other state should ever risk a trap. So those
actions are barred, and the rest is solved as usual.
"""

from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Bools, Floats
from dp.chain import Chain, steps_of
from dp.deadline import Deadline
from dp.errors import InputError
from dp.induction import Optimum
from dp.links import state_links
from dp.long_run import best_total
from dp.mdp import MDP
from dp.optimum import optimise
from dp.precise import ROUNDING, Precise, Steps
from dp.structure import end_components, free_loops, reachable, surely_reaching
from validation.certificate import Certificate
from validation.judge import TOLERANCE, Check, Evidence, scale_of

# The share of its own terms up to which a residual is explained by perturbation.
_PERTURBATION = 1e-13
# Of r + P h - h as it is usually written, as a share of the largest h. A row of P may miss 1 by 1e-14.
_PLAIN_ROUNDING = 2e-14
# A pair keeps the gain if all its targets have the same one, to this share: as nearly as two floats can tell.
_SAME_GAIN = 1e-28
_MOST_STEPS = 1e15
_FAR_MORE = 1e4  # times; the perturbation of so much is a hundredth of the judge's tolerance
_LEAVES_OUT = "The proof leaves out policies that need over 1e15 steps on average to reach a closed class."
_CANCELS = "The proof takes gains and losses that cancel to 13 digits in a loop to cancel exactly."


@dataclass(frozen=True, eq=False)
class ValueErrors:
    """The arrays are per state. A figure holds only if the checks that go with it pass."""

    mdp: MDP
    values: Floats
    above: Floats  # how much more than the values any policy can earn
    below: Floats  # how much less the policy can earn
    money_moved: Floats  # by the policy; or less
    bound_checks: list[Check]
    policy_check: Check
    notes: tuple[str, ...] = ()

    @property
    def upper_bound(self) -> float:
        is_sound = all(check.ok for check in self.bound_checks)
        return self.mdp.objective(self.values + self.above) if is_sound else np.inf

    @property
    def evidence(self) -> Evidence:
        earned, money_moved = self.mdp.objective(self.values - self.below), self.mdp.objective(self.money_moved)
        return Evidence(earned, self.upper_bound, money_moved, self.mdp.smallest_reward)

    @property
    def at_every_state(self) -> Check:
        """The judge's rule for each start by itself, so that one state's huge gain hides no error at another."""
        first = len(self.mdp.initial)
        scale = np.maximum(self.money_moved[:first], scale_of(0.0, self.mdp.smallest_reward))
        return _worst(self.mdp, "value_error", (self.above + self.below)[:first] / scale, TOLERANCE)


def _worst(mdp: MDP, name: str, per_state: Floats, tolerance: float) -> Check:
    state = int(np.argmax(per_state))  # a NaN wins
    return Check(name, float(per_state[state]), tolerance, mdp.describe_state(state))


class _Residuals:
    """The residuals of the equation v = reward + P v, for each pair."""

    def __init__(self, mdp: MDP, steps: Steps, values: Precise, reward: Floats | float):
        self._mdp = mdp
        change, size = steps.change(values, strictly=True)
        self.residual: Floats = reward + change
        self.size: Floats = np.abs(reward) + size
        beyond_perturbation = np.abs(self.residual) > _PERTURBATION * self.size
        resolvable = _PERTURBATION * (np.abs(reward) + steps.change(values)[1])
        self.is_too_fine = beyond_perturbation & (np.abs(self.residual) <= resolvable)
        self._underflows = steps.underflows(values)  # a residual of 0 may then be a positive one that was lost

    def unresolved(self, allowed: Bools, chosen: Bools) -> Bools:
        """The pairs that may gain, and the chosen ones that may lose, by less than floats can judge."""
        is_off = np.where(self.residual > 0, allowed, chosen)
        return (is_off & self.is_too_fine) | (allowed & self._underflows)

    def judged(self, name: str, sign: int, among: Bools) -> tuple[Check, Floats]:
        """Checks these pairs' residuals with this sign, each as a share of its own terms.

        Also gives, from each state, the most that the residuals too fine to judge that way could add up to.
        """
        counted = among & ~(sign * self.residual <= 0)
        shares = np.zeros(self._mdp.n_pairs)
        np.divide(np.abs(self.residual), self.size, out=shares, where=counted & ~self.is_too_fine)
        check = _worst(self._mdp, name, np.maximum.reduceat(shares, self._mdp.first_pair[:-1]), _PERTURBATION)
        too_fine = counted & self.is_too_fine
        return check, _MOST_STEPS * np.abs(self.residual[too_fine]).max(initial=0.0) * _leading_to(self._mdp, too_fine)


def _unresolved(mdp: MDP, values: Floats, unclear: Bools, harmless: Bools) -> tuple[list[Check], tuple[str, ...]]:
    """The check and the note that go with ``unclear`` pairs, whose residuals floats cannot resolve.

    A state is worth at least the worst of the states that it can surely reach by ``harmless`` pairs. That takes no
    arithmetic on chances, so it finds a better way of any rarity, as long as nothing is risked on it.
    """
    if not unclear.any():
        return [], ()
    margin = TOLERANCE * np.maximum(np.abs(values), mdp.smallest_reward)
    is_beaten, judged_up_to = np.zeros(mdp.n_states, dtype=bool), -np.inf
    owners = np.unique(mdp.state_of_pair[unclear])
    if mdp.stochastic:
        for state in owners[np.argsort(values[owners])]:
            is_better = values > values[state] + margin[state]
            if values[state] > judged_up_to and is_better.any():
                judged_up_to = values[state] + margin[state] / 2
                is_beaten |= surely_reaching(mdp, is_better, harmless) & (values <= judged_up_to)
    return [_worst(mdp, "sure_way_to_more", 1.0 * is_beaten, 0.0)], (_LEAVES_OUT,)


def _has_both_signs(reward: Floats) -> bool:
    finite = reward[np.isfinite(reward)]
    return bool((finite > 0).any() and (finite < 0).any())


def _is_far_more(mdp: MDP, amounts: Floats, money_moved: Floats) -> Bools:
    """Whether their rounding could show beside the money that our policy moves, or beside the smallest reward."""
    is_far_more: Bools = amounts > _FAR_MORE * np.maximum(money_moved, mdp.smallest_reward)
    return is_far_more


def _leading_to(mdp: MDP, pairs: Bools) -> Bools:
    """The states from which some policy can get to one of these pairs."""
    owners = mdp.per_state(1.0 * pairs) > 0
    return reachable(state_links(mdp, np.ones(mdp.n_pairs)).T, owners) if pairs.any() else owners


def _share_of_value(mdp: MDP, perturbation: float) -> float:
    return (4 * mdp.n_states + 1) * (perturbation + ROUNDING / 4)


def _per_round(mdp: MDP, residual: Floats, among: Bools) -> float:
    """The most that these pairs' residuals can add up to in a round."""
    by_stage = np.maximum.reduceat(np.where(among, residual, 0.0), np.unique(mdp.pair_starts)[:-1])
    return float(np.maximum(0.0, by_stage).sum())


def average_errors(mdp: MDP, best: Optimum, reward: Floats) -> ValueErrors:
    """Gains bound every policy if no pair leads to a better gain, and no loop earns more than its gain."""
    if np.ptp(best.values[: len(mdp.initial)]) == 0:
        errors = _errors_of_one_gain(mdp, best, reward)
        if errors.at_every_state.error <= TOLERANCE / 10:
            return errors
    policy, steps, owner = mdp.policy_of(best.choice), steps_of(mdp), mdp.state_of_pair
    chain, is_chosen, is_allowed = Chain(mdp, policy), policy > 0, np.isfinite(reward)
    of_gain = _Residuals(mdp, steps, best.precise_values, 0.0)
    no_better_gain, unseen_gain = of_gain.judged("gain_residual", +1, is_allowed)
    keeps_gain, unseen_loss = of_gain.judged("policy_value", -1, is_chosen)

    charged = (mdp.starts_a_round * best.values)[owner]
    change, size = steps.change(best.precise_bias)
    surplus = np.where(is_allowed, reward - charged + change, 0.0)
    rounding = np.where(is_allowed, _PERTURBATION * (np.abs(reward) + np.abs(charged) + size), 0.0)
    # A pair that can be taken for ever cannot change the gain. A side ledger is part of such a loop.
    can_recur = is_allowed & (of_gain.size <= _SAME_GAIN * np.abs(best.values)[owner])
    recurs = is_chosen & ~chain.is_transient[owner]
    money_moved = np.maximum(np.abs(best.values), chain.gain(np.abs(reward)))
    # Another loop may tie with ours only because its far larger gains and losses cancel, to their rounding.
    cancelled = np.zeros(mdp.n_pairs)
    if _has_both_signs(reward):
        may_tie = is_allowed & ~recurs & (surplus >= -rounding)
        is_large = _is_far_more(mdp, np.abs(reward), money_moved[owner])
        cancelled = np.where(may_tie & is_large, _PERTURBATION * np.abs(reward), 0.0)
    if mdp.stochastic and (can_recur & ((surplus > rounding) | (cancelled > 0))).any():
        can_recur = end_components(mdp, can_recur)[0]
    used = (can_recur & (surplus > 0) | recurs) & (np.abs(surplus) <= rounding) & (rounding > 0)
    explained = _PERTURBATION * float((np.abs(surplus[used]) / rounding[used]).max(initial=0.0))
    unexplained = np.where(np.abs(surplus) <= rounding, 0.0, surplus)

    blur = money_moved * _share_of_value(mdp, max(explained, no_better_gain.error, keeps_gain.error))
    excess, deficit = _per_round(mdp, unexplained, can_recur), _per_round(mdp, -unexplained, recurs)
    checks = [no_better_gain, _per_round_check(mdp, excess, money_moved)]
    above = excess * _leading_to(mdp, can_recur & (unexplained > 0)) + unseen_gain + blur
    below = deficit * _leading_to(mdp, recurs & (unexplained < 0)) + unseen_loss + blur
    above += _per_round(mdp, cancelled, can_recur) * _leading_to(mdp, can_recur & (cancelled > 0))
    by_graph, notes = _unresolved(mdp, best.values, of_gain.unresolved(is_allowed, is_chosen), is_allowed)
    return ValueErrors(mdp, best.values, above, below, money_moved, checks + by_graph, keeps_gain, notes)


def _per_round_check(mdp: MDP, excess: float, money_moved: Floats) -> Check:
    """The bound allows for any excess, so this fails only where the solver has gone wrong."""
    largest = max(float(money_moved.max()), mdp.smallest_reward)
    return Check("bellman_residual", excess / largest, TOLERANCE)


def _errors_of_one_gain(mdp: MDP, best: Optimum, reward: Floats) -> ValueErrors:
    """Where all starts have the same gain, the bound per round is enough, and takes one product with the matrix."""
    assert best.bias is not None
    gain, everywhere = float(best.values[0]), np.ones(mdp.n_states)
    surplus = reward + mdp.expected(best.bias) - (best.bias + mdp.starts_a_round * gain)[mdp.state_of_pair]
    rounding = _PLAIN_ROUNDING * (float(np.abs(best.bias).max()) + abs(gain)) * len(mdp.stages)
    excess = _per_round(mdp, surplus, np.isfinite(reward)) + rounding
    deficit = _per_round(mdp, -surplus, mdp.policy_of(best.choice) > 0) + rounding
    money_moved = abs(gain) * everywhere
    attained = Check("policy_value", deficit / scale_of(abs(gain), mdp.smallest_reward), TOLERANCE)
    # No pair can lead to a better gain, as there is none.
    checks = [Check("gain_residual", float(np.ptp(best.values[: len(mdp.initial)])), 0.0)]
    checks.append(_per_round_check(mdp, excess, money_moved))
    return ValueErrors(mdp, best.values, excess * everywhere, deficit * everywhere, money_moved, checks, attained)


def total_errors(mdp: MDP, best: Optimum, reward: Floats, resting: Bools, usable: Bools) -> ValueErrors:
    """Totals bound every policy if no usable pair beats them, and none is below 0 where one can rest for nothing.

    A policy that takes only pairs with equality earns them, provided that it comes to rest where they are 0.
    """
    values, policy = best.values, mdp.policy_of(best.choice) * usable
    residuals = _Residuals(mdp, steps_of(mdp), best.precise_values, reward)
    unbeaten, unseen_gain = residuals.judged("bellman_residual", +1, usable)
    can_rest = mdp.per_state(1.0 * (resting & usable)) > 0
    worth_resting = _worst(mdp, "worth_of_resting", np.maximum(0.0, -values) * can_rest, 0.0)

    chain = Chain(mdp, policy)
    attained, unseen_loss = residuals.judged("policy_value", -1, policy > 0)
    unpaid = chain.is_endless(reward) | (chain.is_recurrent & (values != 0))
    if unpaid.any():
        attained = replace(attained, error=np.inf, where=mdp.describe_state(int(unpaid.argmax())))
    money_moved = np.maximum(np.abs(values), chain.precise_total(np.abs(reward)).high)
    share = _share_of_value(mdp, max(unbeaten.error, min(attained.error, 1.0)))
    by_graph, notes = _unresolved(mdp, values, residuals.unresolved(usable, policy > 0), usable & (reward >= 0))
    most_moved = money_moved
    ties = usable & (policy == 0) & (residuals.residual >= -_PERTURBATION * residuals.size)
    if ties.any() and _has_both_signs(np.where(usable, reward, 0.0)):
        try:
            by_a_tie = _most_money_moved(mdp, reward, ties | (policy > 0))
            most_moved = np.where(_is_far_more(mdp, by_a_tie, money_moved), by_a_tie, money_moved)
        except InputError:  # a loop of ties moves money for ever
            notes += (_CANCELS,)
    above, below = unseen_gain + share * most_moved, unseen_loss + share * money_moved
    return ValueErrors(mdp, values, above, below, money_moved, [unbeaten, worth_resting, *by_graph], attained, notes)


def _most_money_moved(mdp: MDP, reward: Floats, among: Bools) -> Floats:
    """The most money that any policy of these pairs moves, from each state.

    Its amounts have one sign, so nothing cancels in this solve.
    """
    has_none = mdp.per_state(1.0 * among) == 0
    amounts = np.where(among, np.abs(reward), np.where(has_none[mdp.state_of_pair], 0.0, -np.inf))
    return best_total(mdp, amounts, Deadline()).values


def errors_of(mdp: MDP, best: Optimum, reward: Floats) -> ValueErrors:
    if mdp.criterion == "average":
        return average_errors(mdp, best, reward)
    return total_errors(mdp, best, reward, free_loops(mdp, reward), np.isfinite(reward))


def certify_long_run(mdp: MDP, best: Optimum, *more: Check) -> Certificate:
    errors = errors_of(mdp, best, mdp.reward)
    checks = [*more, *errors.bound_checks, errors.policy_check, errors.at_every_state]
    what = "gain and bias solve" if mdp.criterion == "average" else "totals solve"
    summary = f"the {what} the optimality equations at all {mdp.n_states:,} states, and the policy attains them"
    return Certificate.judged("bellman-residual", summary, checks, errors.evidence).extended(notes=errors.notes)


def pair_losses(mdp: MDP, best: Optimum, reward: Floats) -> tuple[Floats, Floats]:
    """Per pair, what it gives up against the optimum: in the total or the bias, and in the gain."""
    steps = steps_of(mdp)
    if mdp.criterion == "total":
        return -(reward + steps.change(best.precise_values)[0]), np.zeros(mdp.n_pairs)
    charged = (mdp.starts_a_round * best.values)[mdp.state_of_pair]
    return -(reward - charged + steps.change(best.precise_bias)[0]), -steps.change(best.precise_values)[0]


@dataclass(frozen=True, eq=False)
class Traps:
    """The states from which every policy loses without end, and the MDP without them."""

    states: Bools
    include_a_start: bool
    rest: MDP  # with the same states. The traps earn nothing in it, and no other state leads to one


def traps_of(mdp: MDP, deadline: Deadline) -> Traps | None:
    """The MDP's traps; None if there are none, or if the solver is to refuse the model and say why."""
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
    if not _surely_lose(mdp, is_trap, deadline):
        return None
    initial = np.where(is_trap, 0.0, mdp.initial)
    rest = mdp.with_reward(np.where(in_a_trap, 0.0, mdp.reward), keep_ties=True).restricted(~is_risky)
    return Traps(is_trap, include_a_start, replace(rest, initial=initial / initial.sum()))


def _surely_lose(mdp: MDP, is_trap: Bools, deadline: Deadline) -> bool:
    """Whether the best average is proven to be below 0 in each trap, and nowhere is it above 0."""
    by_average = replace(mdp, criterion="average")
    best = optimise(by_average, budget=deadline)
    errors = errors_of(by_average, best, mdp.reward)
    is_proven = best.finished and all(check.ok for check in errors.bound_checks)
    return is_proven and bool((best.values + errors.above < 0)[is_trap].all() and (best.values <= errors.above).all())
