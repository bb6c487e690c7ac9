"""Policy iteration without a discount: for the average reward per round, and for the total reward.

Each pair is compared with the present policy by its *advantage*, as dp/precise.py writes it. An advantage counts
once it is beyond the rounding of its own terms, however small it is: it may recur a billion times.
"""

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.chain import Chain, steps_of
from dp.deadline import Deadline, check_time
from dp.errors import InputError
from dp.induction import Optimum, backward_induction
from dp.kernels import best_pairs
from dp.links import state_links
from dp.mdp import MDP
from dp.precise import ROUNDING, Precise, Steps
from dp.structure import end_components, free_loops, heading_for, reachable

# As shares of an advantage's terms: what counts as an improvement, and what as a loop that gives up nothing.
_BETTER, _TIED = 10 * ROUNDING, 1e-12
_MOST_SWEEPS = 640
# Where floats cannot evaluate a policy, its improvements are noise, and need never repeat.
_MOST_BLIND_STEPS = 20
_ADVICE = "use criterion average, or a discount"


def best_average(mdp: MDP, reward: Floats, choice: Ints, deadline: Deadline, exact_ties: bool = False) -> Optimum:
    """Howard's multichain method: first move towards classes of higher gain, and else improve the bias.

    An action is kept unless another is strictly better, which is what makes it end.
    """
    steps, seen, blind_steps = steps_of(mdp), set[int](), 0
    while True:
        seen.add(hash(choice.tobytes()))
        chain = Chain(mdp, mdp.policy_of(choice))
        gain, bias = chain.precise_gain_and_bias(reward)
        blind_steps += not chain.is_accurate
        rise = _beyond_rounding(*steps.change(gain))
        rise[~np.isfinite(reward)] = -np.inf
        rise[choice] = 0.0
        highest, towards = best_pairs(rise, mdp.first_pair, 0.0)
        improved = np.where(highest > 0, towards, choice)
        if np.array_equal(improved, choice):
            advantage = np.where(rise == 0, _advantage_in_bias(mdp, steps, reward, choice, gain, bias), -np.inf)
            best = backward_induction(mdp, advantage, exact_ties=True)
            improved = np.where(best.values > 0, best.choice, choice)
            if np.array_equal(improved, choice):
                # Any policy that ties everywhere has the same gain, so ties can go to the first action.
                choice = improved = backward_induction(mdp, advantage, exact_ties=exact_ties).choice
                seen.add(hash(choice.tobytes()))
        has_ended = hash(improved.tobytes()) in seen or blind_steps > _MOST_BLIND_STEPS
        if has_ended or deadline.expired:
            return Optimum(gain.high, choice, has_ended, bias.high, (gain.low, bias.low))
        check_time()
        deadline.report(f"policy iteration {len(seen)}: gain {mdp.sign * mdp.objective(gain.high):.9g}")
        choice = improved


def _beyond_rounding(advantage: Floats, size: Floats) -> Floats:
    return np.where(np.isfinite(size) & (np.abs(advantage) <= _BETTER * size), 0.0, advantage)


def _advantage_in_bias(mdp: MDP, steps: Steps, reward: Floats, choice: Ints, gain: Precise, bias: Precise) -> Floats:
    """What each pair adds to the bias (the relative value), over the chosen pair.

    It counts only once, so an advantage far below the smallest reward is taken for rounding.
    """
    owner = mdp.state_of_pair
    charged = (mdp.starts_a_round * gain.high)[owner]
    change, size = steps.change(bias)
    worth = reward - charged + change
    size += np.abs(reward) + np.abs(charged)
    return _beyond_rounding(worth - worth[choice][owner], size + size[choice][owner] + mdp.smallest_reward)


def best_total(mdp: MDP, reward: Floats, deadline: Deadline) -> Optimum:
    """Starts from a policy that ends in loops that earn nothing, and changes an action only for a better one.

    A loop that such a change closes must earn something, so the total is then unbounded. Any other policy on
    the way really attains its values, which one that merely ties with the best everywhere need not.
    """
    choice, stuck = heading_for(mdp, free_loops(mdp, reward), np.isfinite(reward))
    if stuck.any():
        raise _without_end(mdp, reward, backward_induction(mdp, reward).choice, stuck, deadline)
    best, endless = _improve_total(mdp, reward, choice, np.ones(mdp.n_states, dtype=bool), deadline)
    if endless.any():
        raise _without_end(mdp, reward, best.choice, endless, deadline)
    if best.finished:
        _require_defined(mdp, reward, best.precise_values)
    return best


def best_total_among_resting(
    mdp: MDP, reward: Floats, resting: Bools, deadline: Deadline
) -> tuple[Optimum, Bools] | None:
    """The same among the policies that surely get from the start to the ``resting`` pairs; and the pairs they can use.

    None if a loop on their way earns without end.
    """
    usable = np.ones(mdp.n_pairs, dtype=bool)
    while True:
        choice, stuck = heading_for(mdp, resting, usable)
        risky = usable & (stuck[mdp.state_of_pair] | (mdp.transition @ stuck > 0))
        if not risky.any():
            break
        usable &= ~risky
    links = state_links(mdp, 1.0 * usable)
    links.eliminate_zeros()
    counted = reachable(links, mdp.start > 0) & ~stuck
    usable &= counted[mdp.state_of_pair]
    best, endless = _improve_total(mdp, np.where(usable, reward, -np.inf), choice, counted, deadline)
    return None if endless.any() else (best, usable)


def _improve_total(mdp: MDP, reward: Floats, choice: Ints, counted: Bools, deadline: Deadline) -> tuple[Optimum, Bools]:
    """Policy iteration on the ``counted`` states. It stops early at a policy with endless states, and returns those."""
    steps, seen, blind_steps = steps_of(mdp), set[int](), 0
    while True:
        seen.add(hash(choice.tobytes()))
        chain = Chain(mdp, mdp.policy_of(choice[counted]))
        endless = chain.is_endless(reward)
        if endless.any():
            return Optimum(chain.total(reward), choice), endless
        values = chain.precise_total(reward)
        blind_steps += not chain.is_accurate
        change, size = steps.change(values)
        advantage = _beyond_rounding(reward + change, np.abs(reward) + size)
        advantage[choice] = 0.0
        # Noise must not close a loop, which would be taken for a total without end.
        sweeps = min(_MOST_SWEEPS, 5 * 2 ** min(len(seen), 10)) if chain.is_accurate else 1
        improved = _improved(mdp, advantage, choice, counted, sweeps)
        has_ended = hash(improved.tobytes()) in seen or blind_steps > _MOST_BLIND_STEPS
        if not chain.is_accurate and Chain(mdp, mdp.policy_of(improved[counted])).is_endless(reward).any():
            has_ended = True
        if has_ended or deadline.expired:
            return Optimum(values.high, choice, has_ended, remainders=(values.low, None)), endless
        check_time()
        deadline.report(f"policy iteration {len(seen)}: total {mdp.sign * mdp.objective(values.high):.9g}")
        choice = improved


def _improved(mdp: MDP, advantage: Floats, choice: Ints, counted: Bools, sweeps: int) -> Ints:
    """Several sweeps, so that news travels down long chains of states between two evaluations."""
    gained: Floats = np.zeros(mdp.n_states)
    for _ in range(sweeps):
        best = backward_induction(mdp, advantage, next_round=gained, exact_ties=True)
        rises = counted & (best.values > gained * (1 + 1e-11))
        if not rises.any():
            break
        choice, gained = np.where(rises, best.choice, choice), np.where(rises, best.values, gained)
    return choice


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


def _undefined(mdp: MDP, state: int) -> InputError:
    cause = "gains and losses can follow each other for ever"
    return InputError(f"criterion: the total is undefined from {mdp.describe_state(state)}: {cause}; {_ADVICE}")


def _without_end(mdp: MDP, reward: Floats, choice: Ints, suspects: Bools, deadline: Deadline) -> InputError:
    """The error for a total that has no end. The best average says whether it is a gain or a loss."""
    best = best_average(mdp, reward, choice, deadline)
    gain, moved = best.values, Chain(mdp, mdp.policy_of(best.choice)).gain(np.abs(reward))
    has_direction = suspects & (np.abs(gain) > _TIED * moved)
    if not has_direction.any():
        return _undefined(mdp, int(suspects.argmax()))
    state = int(np.argmax(np.where(has_direction, np.abs(gain), -1.0)))
    who = "a policy can add" if gain[state] > 0 else "even the best policy adds"
    cause = f"{who} {mdp.sign * gain[state]:.6g} a step for ever"
    return InputError(f"criterion: the total is unbounded from {mdp.describe_state(state)}: {cause}; {_ADVICE}")
