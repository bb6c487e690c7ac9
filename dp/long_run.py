"""Policy iteration without a discount: for the average reward per round, and for the total reward."""

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.budget import Budget
from dp.chain import Chain
from dp.errors import InputError
from dp.induction import Optimum, backward_induction
from dp.kernels import best_pairs
from dp.mdp import MDP
from dp.structure import end_components, free_loops, heading_for

# As shares of the terms compared: what counts as an improvement, and as a tie.
_BETTER, TIED = 1e-12, 1e-10
_MOST_SWEEPS = 640


def best_average(mdp: MDP, reward: Floats, choice: Ints, budget: Budget, exact_ties: bool = False) -> Optimum:
    """Howard's multichain method: first move towards classes of higher gain, and else improve the bias.

    An action is kept unless another is strictly better, which is what makes it end.
    """
    owner, first, seen = mdp.state_of_pair, len(mdp.initial), set[int]()
    while True:
        seen.add(hash(choice.tobytes()))
        gain, bias = Chain(mdp, mdp.policy_of(choice)).gain_and_bias(reward)
        noise = _BETTER * (np.abs(gain).max() + 1e-2 * np.abs(reward[choice]).max())
        onward = np.where(np.isfinite(reward), mdp.expected(gain), -np.inf)
        highest, towards = best_pairs(onward, mdp.first_pair, 0.0)
        improved = np.where(highest > onward[choice] + noise, towards, choice)
        if np.array_equal(improved, choice):
            net = np.where(onward >= highest[owner] - 2 * noise, reward - (mdp.starts_a_round * gain)[owner], -np.inf)
            best = backward_induction(mdp, net, next_round=bias[:first], exact_ties=True)
            size = np.abs(reward[choice]) + mdp.expected(np.abs(bias))[choice]
            improved = np.where(best.values > bias + _BETTER * size + noise, best.choice, choice)
            if hash(improved.tobytes()) in seen:
                # Any policy that ties everywhere has the same gain, so ties can go to the first action.
                tidy = backward_induction(mdp, net, next_round=bias[:first], exact_ties=exact_ties)
                return Optimum(gain, tidy.choice, bias=bias)
        if budget.expired or hash(improved.tobytes()) in seen:
            return Optimum(gain, choice, not budget.expired, bias)
        budget.report(f"policy iteration {len(seen)}: gain {mdp.sign * mdp.objective(gain):.9g}")
        choice = improved


def best_total(mdp: MDP, reward: Floats, budget: Budget) -> Optimum:
    """Starts from a policy that ends in loops that earn nothing, and changes an action only for a better one.

    A loop that such a change closes must earn something, so the total is then unbounded. Any other policy on
    the way really attains its values, which one that merely ties with the best everywhere need not.
    """
    choice, stuck = heading_for(mdp, free_loops(mdp, reward), np.isfinite(reward))
    if stuck.any():
        raise _without_end(mdp, reward, stuck, budget)
    seen = set[int]()
    while True:
        seen.add(hash(choice.tobytes()))
        chain = Chain(mdp, mdp.policy_of(choice))
        if (endless := chain.is_endless(reward)).any():
            raise _without_end(mdp, reward, endless, budget)
        values = chain.total(reward)
        improved = _improved(mdp, reward, choice, values, min(_MOST_SWEEPS, 5 * 2 ** min(len(seen), 10)))
        if hash(improved.tobytes()) in seen:
            _require_defined(mdp, reward, values)
            return Optimum(values, choice)
        if budget.expired:
            return Optimum(values, choice, finished=False)
        budget.report(f"policy iteration {len(seen)}: total {mdp.sign * mdp.objective(values):.9g}")
        choice = improved


def _improved(mdp: MDP, reward: Floats, choice: Ints, values: Floats, sweeps: int) -> Ints:
    """Several sweeps, so that news travels down long chains of states between two evaluations."""
    for _ in range(sweeps):
        best = backward_induction(mdp, reward, next_round=values, exact_ties=True)
        size = np.abs(values) + np.abs(reward[best.choice]) + 1e-3 * min(1.0, np.abs(values).max())
        if not (rises := best.values > values + 10 * _BETTER * size).any():
            break
        choice, values = np.where(rises, best.choice, choice), np.where(rises, best.values, values)
    return choice


def _require_defined(mdp: MDP, reward: Floats, values: Floats) -> None:
    """A loop whose gains and losses cancel gives up nothing against the values, so it lies among the tied pairs."""
    slack = values[mdp.state_of_pair] - reward - mdp.expected(values)
    tied = np.isfinite(reward) & (slack <= TIED * (np.abs(reward) + mdp.expected(np.abs(values))))
    if (tied & (reward > 0)).any() and (swinging := end_components(mdp, tied)[0] & (reward > 0)).any():
        raise _undefined(mdp, int(mdp.state_of_pair[swinging.argmax()]))


def _undefined(mdp: MDP, state: int) -> InputError:
    cause = "gains and losses can follow each other for ever"
    return InputError(f"criterion: the total is undefined from {mdp.describe_state(state)}: {cause}; {_ADVICE}")


def _without_end(mdp: MDP, reward: Floats, suspects: Bools, budget: Budget) -> InputError:
    """The best average says which way the total runs."""
    gain = best_average(mdp, reward, backward_induction(mdp, reward).choice, budget).values
    state = int(np.argmax(np.where(suspects, np.abs(gain), -1.0)))
    if abs(gain[state]) <= _BETTER * np.abs(reward[np.isfinite(reward)]).max():
        return _undefined(mdp, state)
    who = "a policy can add" if gain[state] > 0 else "even the best policy adds"
    cause = f"{who} {mdp.sign * gain[state]:.6g} a step for ever"
    return InputError(f"criterion: the total is unbounded from {mdp.describe_state(state)}: {cause}; {_ADVICE}")


_ADVICE = "use criterion average, or a discount"
