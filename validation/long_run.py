"""How far an average or a total reward can be from the optimum.

A small residual alone proves nothing here, since a policy can meet it any number of times. So each bound is a set of
values whose inequalities hold exactly: a ceiling, as validation/ceiling.py checks it. What the policy earns
at least is the same bound, for the negated rewards and for the policy's own pairs alone.

*A total.* Against a ceiling, every pair gives up something unless it earns nothing and keeps the value. So a policy
either loses without end, or ends up in a loop of such pairs. If the ceiling is not below 0 there, it bounds the total.

*An average.* Every policy ends up in an end component: a set of states in which some policy can stay for ever. In the
equation r + P h - h = g, a residual is earned at most once in each stage of a round. So the largest residual in an end
component bounds the gain of staying there (Odoni's bound). A ceiling over those bounds, with no rewards, then bounds
the gain from every state.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, first_true
from dp.average import best_average
from dp.chain import Chain, lasting_states, steps_of
from dp.deadline import Deadline
from dp.induction import Optimum
from dp.mdp import MDP, bare_total
from dp.precise import Precise
from dp.structure import end_components, lasting_pairs, states_with
from dp.total import best_total, has_both_signs
from validation.ceiling import Ceiling, checked
from validation.certificate import Certificate
from validation.judge import TOLERANCE, Check, Evidence, scale_of
from validation.raising import TINY, ceiling_over

# Of r + P h - h as it is usually written, as a share of the largest h. A row of P may miss 1 by 1e-14.
_PLAIN_ROUNDING = 2e-14


@dataclass(frozen=True, eq=False)
class Bound:
    """From each state, what no policy exceeds, if the checks pass."""

    values: Floats
    checks: list[Check]

    @property
    def holds(self) -> bool:
        return all(check.ok for check in self.checks)

    def at_the_start(self, mdp: MDP) -> float:
        return mdp.objective(self.values) if self.holds else np.inf


@dataclass(frozen=True, eq=False)
class ValueErrors:
    """The optimum from each state lies between what the policy earns and the bound."""

    mdp: MDP
    values: Floats  # the solver's
    bound: Bound
    earned: Floats  # at least, if the policy's check passes
    policy_check: Check
    money_moved: Floats  # by the policy; or less
    smallest_amount: Floats  # per state, as in Evidence

    @property
    def evidence(self) -> Evidence:
        earned, money_moved = self.mdp.objective(self.earned), self.mdp.objective(self.money_moved)
        smallest_amount = float(self.smallest_amount[self.mdp.start > 0].max(initial=TINY))
        return Evidence(earned, self.bound.at_the_start(self.mdp), money_moved, smallest_amount)

    @property
    def at_every_state(self) -> Check:
        """The judge's rule for each start by itself, so that one state's huge gain hides no error at another."""
        first = len(self.mdp.initial)
        scale = _scales(self.money_moved, self.smallest_amount)[:first]
        width = np.maximum(self.bound.values, self.values) - np.minimum(self.earned, self.values)
        with np.errstate(over="ignore"):
            return _worst(self.mdp, "value_error", width[:first] / scale, TOLERANCE)


def _scales(money_moved: Floats, smallest_amount: Floats) -> Floats:
    """The judge's scale, for each state."""
    scales: Floats = np.maximum(money_moved, scale_of(0.0, 1.0) * smallest_amount)
    return scales


def _smallest_amounts(mdp: MDP, reward: Floats, values: Floats) -> Floats:
    """Amounts of one sign cannot cancel. So a value is then judged beside itself, however small it is.

    The exception is an average of exactly 0, since Odoni's bound always has some rounding in it.
    """
    if has_both_signs(reward):
        return np.full(mdp.n_states, mdp.smallest_reward)
    return np.where((values == 0) & (mdp.criterion == "average"), mdp.smallest_reward, TINY)


def _worst(mdp: MDP, name: str, per_state: Floats, tolerance: float) -> Check:
    state = int(np.argmax(per_state))  # a NaN wins
    return Check(name, float(per_state[state]), tolerance, mdp.describe_state(state))


def _is_unbeaten(mdp: MDP, name: str, ceiling: Ceiling) -> Check:
    """Its error is the largest residual, if that is above 0, as a share of its terms."""
    pair = int(np.argmax(ceiling.residual))  # a NaN wins
    excess = float(ceiling.residual[pair]) / max(float(ceiling.size[pair]), TINY)
    return Check(
        name, 0.0 if ceiling.holds else max(excess, TINY), 0.0, mdp.describe_state(int(mdp.state_of_pair[pair]))
    )


def _of_the_policy(bound: Bound) -> Check:
    """The checks of the bound on the negated rewards, as one."""
    failed = [check for check in bound.checks if not check.ok]
    return replace((failed or bound.checks)[0], name="policy_value")


def _negated_for(choice: Ints, reward: Floats) -> Floats:
    """The rewards whose optimum is the negative of what this policy earns."""
    negated = np.full(len(reward), -np.inf)
    negated[choice] = -reward[choice]
    return negated


def total_bound(mdp: MDP, values: Precise, reward: Floats, worth_of_resting: Floats, deadline: Deadline) -> Bound:
    """Bounds the totals. ``worth_of_resting`` is what a policy gets for staying in a free loop through each state."""
    ceiling = ceiling_over(mdp, values, reward, deadline)
    is_too_low = ceiling.values.high < worth_of_resting
    too_low = ceiling.is_level & is_too_low[mdp.state_of_pair]
    if too_low.any():
        too_low = lasting_pairs(mdp, too_low)
    where = mdp.describe_state(int(mdp.state_of_pair[too_low.argmax()]))
    rests_for_more = Check("worth_of_resting", float(too_low.any()), 0.0, where)
    return Bound(ceiling.values.rounded_up(), [_is_unbeaten(mdp, "bellman_residual", ceiling), rests_for_more])


def total_errors(mdp: MDP, best: Optimum, deadline: Deadline) -> ValueErrors:
    reward = mdp.reward
    # Resting short of the goal does not count. So no policy gains by it, and ours must not do it.
    resting = np.zeros(mdp.n_states) if mdp.goal is None else np.where(mdp.goal, 0.0, -np.inf)
    bound = total_bound(mdp, best.precise_values, reward, resting, deadline)
    lost = total_bound(mdp, -best.precise_values, _negated_for(best.choice, reward), -resting, deadline)
    money_moved, smallest_amount = np.abs(best.values), _smallest_amounts(mdp, reward, best.values)
    if has_both_signs(reward) and bound.holds and lost.holds:  # only then is the policy sure to come to rest
        amounts = _negated_for(best.choice, -np.abs(reward))
        money_moved = np.maximum(money_moved, best_total(mdp, amounts, deadline).values)
    return ValueErrors(mdp, best.values, bound, -lost.values, _of_the_policy(lost), money_moved, smallest_amount)


def average_errors(mdp: MDP, best: Optimum, reward: Floats, deadline: Deadline) -> ValueErrors:
    if np.ptp(best.values[: len(mdp.initial)]) == 0:
        errors = _errors_of_one_gain(mdp, best, reward)
        if errors.at_every_state.error <= TOLERANCE / 10:
            return errors
    money_moved = np.abs(best.values)
    if has_both_signs(reward):
        money_moved = np.maximum(money_moved, Chain(mdp, mdp.policy_of(best.choice)).gain(np.abs(reward)))
    smallest_amount = _smallest_amounts(mdp, reward, best.values)
    scale = _scales(money_moved, smallest_amount)
    gain, bias = best.precise_values, best.precise_bias
    bound = _average_bound(mdp, gain, bias, reward, scale, deadline)
    lost = _average_bound(mdp, -gain, -bias, _negated_for(best.choice, reward), scale, deadline)
    bound = replace(bound, checks=[*bound.checks, _per_round_check(mdp, (bound.values - best.values).max(), scale)])
    return ValueErrors(mdp, best.values, bound, -lost.values, _of_the_policy(lost), money_moved, smallest_amount)


def _average_bound(mdp: MDP, gain: Precise, bias: Precise, reward: Floats, scale: Floats, deadline: Deadline) -> Bound:
    """Bounds the gain of staying in each end component, and then puts a ceiling over those bounds."""
    usable, walk = reward > -np.inf, without_side_ledger(mdp)
    in_a_loop, component = end_components(walk, usable)
    lasts = lasting_states(mdp)
    is_ledger = usable & ~lasts[mdp.state_of_pair]
    can_stay = lasts & states_with(mdp, in_a_loop)

    def highest_in_component(per_state: Floats) -> Floats:
        highest = np.full(mdp.n_states, -np.inf)
        np.maximum.at(highest, component, per_state)
        return highest[component]

    def odoni(gain: Floats, bias: Precise, reward: Floats) -> tuple[Floats, Floats]:
        """Per state, the most that staying in its end component earns; and the residuals that this rests on."""
        charged = (mdp.starts_a_round * gain)[mdp.state_of_pair]
        surplus = checked(mdp, bias, np.where(in_a_loop | is_ledger, reward - charged, -np.inf)).residual
        per_step = np.maximum(0.0, highest_in_component(np.maximum.reduceat(surplus, mdp.first_pair[:-1])))
        excess = len(mdp.stages) * (per_step + surplus[is_ledger].max(initial=0.0))
        return _sum_rounded_up(highest_in_component(gain), excess), surplus

    staying, surplus = odoni(gain.high, bias, reward)
    if (staying - gain.high > scale * TOLERANCE / 100)[can_stay].any():
        # The worst residuals may lie where huge amounts are, and a policy is rarely. Their own best average tells.
        surplus[~(can_stay | ~lasts)[mdp.state_of_pair]] = 0.0
        second = best_average(mdp, surplus, first_true(surplus > -np.inf, mdp.first_pair), deadline)
        closer = _sum_rounded_up(highest_in_component(gain.high), odoni(second.values, second.precise_bias, surplus)[0])
        staying = np.minimum(staying, closer)
    is_raised = can_stay & ~(staying < gain.high)
    start = Precise(np.where(is_raised, staying, gain.high), np.where(is_raised, 0.0, gain.low))
    ceiling = ceiling_over(walk, start, np.where(usable, 0.0, -np.inf), deadline)
    check = _is_unbeaten(mdp, "gain_residual", ceiling)
    if not ((-ceiling.values).rounded_up() <= -staying)[can_stay].all():
        check = replace(check, error=np.inf)
    return Bound(ceiling.values.rounded_up(), [check])


def _sum_rounded_up(first: Floats, second: Floats) -> Floats:
    return np.where(second == 0, first, np.nextafter(first + second, np.inf))


def without_side_ledger(mdp: MDP) -> MDP:
    """The MDP with only the moves of the process itself. Each state of a side ledger then stays where it is.

    A side ledger is a branch that a transition adds beside its true target, to book an amount that falls due later in
    the round. Only an MDP that is not ``stochastic`` has one.
    """
    if mdp.stochastic:
        return mdp
    lasts, owner = lasting_states(mdp), mdp.state_of_pair
    staying = sparse.csr_array((1.0 * ~lasts[owner], (np.arange(mdp.n_pairs), owner)), mdp.transition.shape)
    return bare_total(mdp.first_pair, mdp.reward, mdp.transition @ sparse.diags_array(1.0 * lasts) + staying)


def _per_round(mdp: MDP, residual: Floats, among: Bools) -> float:
    """The most that these pairs' residuals can add up to in a round."""
    by_stage = np.maximum.reduceat(np.where(among, residual, 0.0), np.unique(mdp.pair_starts)[:-1])
    return float(np.maximum(0.0, by_stage).sum())


def _per_round_check(mdp: MDP, excess: float, money_moved: Floats) -> Check:
    """The largest residual of a round. The bound allows for any, so this fails only where the solver has gone wrong."""
    largest = max(float(money_moved.max()), mdp.smallest_reward)
    return Check("bellman_residual", float(excess) / largest, TOLERANCE)


def _errors_of_one_gain(mdp: MDP, best: Optimum, reward: Floats) -> ValueErrors:
    """Where all starts have the same gain, Odoni's bound is enough, and takes one product with the matrix."""
    assert best.bias is not None
    gain = float(best.values[0])
    surplus = reward + mdp.expected(best.bias) - (best.bias + mdp.starts_a_round * gain)[mdp.state_of_pair]
    rounding = _PLAIN_ROUNDING * (float(np.abs(best.bias).max()) + abs(gain)) * len(mdp.stages)
    excess = _per_round(mdp, surplus, np.isfinite(reward)) + rounding
    deficit = _per_round(mdp, -surplus, mdp.policy_of(best.choice) > 0) + rounding
    money_moved = np.full(mdp.n_states, abs(gain))
    attained = Check("policy_value", deficit / scale_of(abs(gain), mdp.smallest_reward), TOLERANCE)
    # No pair can lead to a better gain, as there is none.
    checks = [Check("gain_residual", float(np.ptp(best.values[: len(mdp.initial)])), 0.0)]
    bound = Bound(best.values + excess, [*checks, _per_round_check(mdp, excess, money_moved)])
    smallest_amount = _smallest_amounts(mdp, reward, best.values)
    return ValueErrors(mdp, best.values, bound, best.values - deficit, attained, money_moved, smallest_amount)


def certify_long_run(mdp: MDP, best: Optimum, *more: Check, deadline: Deadline | None = None) -> Certificate:
    deadline = deadline or Deadline()
    if mdp.criterion == "average":
        errors, what = average_errors(mdp, best, mdp.reward, deadline), "gain and bias solve"
    else:
        errors, what = total_errors(mdp, best, deadline), "totals solve"
    checks = [*more, *errors.bound.checks, errors.policy_check, errors.at_every_state]
    summary = f"the {what} the optimality equations at all {mdp.n_states:,} states, and the policy attains them"
    return Certificate.judged("bellman-residual", summary, checks, errors.evidence)


def pair_losses(mdp: MDP, best: Optimum, reward: Floats) -> tuple[Floats, Floats]:
    """Per pair, what it gives up against the optimum: in the total or the bias, and in the gain."""
    steps = steps_of(mdp)
    if mdp.criterion == "total":
        return -(reward + steps.change(best.precise_values)[0]), np.zeros(mdp.n_pairs)
    charged = (mdp.starts_a_round * best.values)[mdp.state_of_pair]
    return -(reward - charged + steps.change(best.precise_bias)[0]), -steps.change(best.precise_values)[0]
