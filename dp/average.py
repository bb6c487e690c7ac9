"""Policy iteration for the average reward per round.

Each pair is compared with the present policy by its *advantage*, as dp/precise.py writes it. An advantage counts
once it is beyond the rounding of its own terms, however small it is: it may recur a billion times.
"""

import numpy as np

from dp.arrays import Floats, Ints
from dp.chain import MOST_BLIND_STEPS, Chain, steps_of
from dp.deadline import Deadline, check_time
from dp.induction import Optimum, backward_induction
from dp.kernels import best_pairs
from dp.mdp import MDP
from dp.precise import BETTER, Precise, Steps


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
        has_ended = hash(improved.tobytes()) in seen or blind_steps > MOST_BLIND_STEPS
        if has_ended or deadline.expired:
            return Optimum(gain.high, choice, has_ended, bias.high, (gain.low, bias.low))
        check_time()
        deadline.report(f"policy iteration {len(seen)}: gain {mdp.sign * mdp.objective(gain.high):.9g}")
        choice = improved


def _beyond_rounding(advantage: Floats, size: Floats) -> Floats:
    """The advantages, with 0 for those that are lost in the rounding of terms of this size."""
    return np.where(np.isfinite(size) & (np.abs(advantage) <= BETTER * size), 0.0, advantage)


def _advantage_in_bias(mdp: MDP, steps: Steps, reward: Floats, choice: Ints, gain: Precise, bias: Precise) -> Floats:
    """What each pair adds to the bias (the relative value), over the chosen pair.

    It counts only once, so an advantage far below both the smallest reward and the gain is taken for rounding.
    """
    owner = mdp.state_of_pair
    charged = (mdp.starts_a_round * gain.high)[owner]
    change, size = steps.change(bias)
    worth = reward - charged + change
    size += np.abs(reward) + np.abs(charged)
    least = np.minimum(np.where(gain.high == 0, np.inf, np.abs(gain.high)), mdp.smallest_reward)[owner]
    return _beyond_rounding(worth - worth[choice][owner], size + size[choice][owner] + least)
