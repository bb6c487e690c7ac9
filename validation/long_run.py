"""Optimality conditions for the average and the total reward."""

import numpy as np

from dp.arrays import Bools, Floats
from dp.chain import Chain
from dp.induction import Optimum
from dp.long_run import TIED
from dp.mdp import MDP
from dp.structure import free_loops
from validation.certificate import Certificate, Check

_TOLERANCE = 1e-8
_ROUNDING = 4e-15


def _worst(mdp: MDP, name: str, per_state: Floats) -> Check:
    state = int(np.argmax(per_state))  # a NaN wins
    return Check(name, float(per_state[state]), _TOLERANCE, mdp.describe_state(state))


def _most(mdp: MDP, per_pair: Floats) -> Floats:
    return np.maximum.reduceat(per_pair, mdp.first_pair[:-1])


class AverageResiduals:
    """Gains g and relative values h bound every policy if no pair leads to a better gain, and none that keeps the
    gain has r + P h - h above it: a policy can take the other pairs only so often. A policy that takes only
    pairs with equality in both earns g. Errors are in units of reward per round.
    """

    def __init__(self, mdp: MDP, best: Optimum, reward: Floats, floor: float = 0.0):
        assert best.bias is not None
        self.mdp, self.values, owner, gain = mdp, best.values, mdp.state_of_pair, best.values
        typical = float(np.abs(reward[best.choice]).mean()) * len(mdp.stages)
        self._unit = max(
            float(np.abs(gain).max()), 1e-2 * typical, floor, 1e-3 * min(1.0, np.abs(reward).max()), 1e-300
        )
        is_level = mdp.stochastic and np.ptp(gain) == 0
        self.gain_slack: Floats = np.zeros(mdp.n_pairs) if is_level else gain[owner] - mdp.expected(gain)
        self.slack: Floats = (best.bias + mdp.starts_a_round * gain)[owner] - reward - mdp.expected(best.bias)
        # A residual within the rounding of its own terms says nothing, unless those swamp the gain.
        self._noise = np.minimum(_ROUNDING * (np.abs(best.bias)[owner] + np.abs(reward)), 1e-6 * self._unit)
        self._excess = _most(mdp, np.where(self.gain_slack <= 1e-3 * TIED * self._unit, -self.slack - self._noise, 0.0))

    def checks(self) -> list[Check]:
        return [
            _worst(self.mdp, "gain_residual", np.maximum(0.0, _most(self.mdp, -self.gain_slack)) / self._unit),
            _worst(self.mdp, "bellman_residual", np.maximum(0.0, self._excess) / self._unit),
        ]

    def attained_by(self, policy: Floats) -> Check:
        missed = np.abs(self.gain_slack) + np.maximum(0.0, np.abs(self.slack) - self._noise)
        return _worst(self.mdp, "policy_value", self.mdp.per_state(policy * missed) / self._unit)

    def upper_bound(self) -> float:
        by_stage = np.maximum.reduceat(np.maximum(0.0, self._excess), np.unique(self.mdp.state_starts)[:-1])
        return self.mdp.objective(self.values) + float(by_stage.sum())


class TotalResiduals:
    """Values bound every policy if no pair beats them, and none is below 0 where one can rest for nothing.

    A policy that takes only pairs with equality earns them, provided that it comes to rest where they are 0.
    """

    def __init__(self, mdp: MDP, values: Floats, reward: Floats, resting: Bools, counted: Bools, floor: float = 0.0):
        self.mdp, self.values, self._reward, self._counted = mdp, values, reward, counted
        self.slack: Floats = values[mdp.state_of_pair] - reward - mdp.expected(values)
        self._unit = max(floor, min(1.0, float(np.abs(values).max()))) or 1.0
        self._size = np.abs(reward) + mdp.expected(np.abs(values)) + self._unit
        self._can_rest = mdp.per_state(1.0 * resting) > 0

    def checks(self) -> list[Check]:
        beaten = np.maximum(0.0, _most(self.mdp, -self.slack / self._size)) * self._counted
        below_rest = np.maximum(0.0, -self.values) / self._unit * (self._can_rest & self._counted)
        return [_worst(self.mdp, "bellman_residual", beaten), _worst(self.mdp, "worth_of_resting", below_rest)]

    def attained_by(self, policy: Floats) -> Check:
        chain = Chain(self.mdp, policy)
        unpaid = np.where(chain.is_endless(self._reward), np.inf, np.abs(self.values) / self._unit * chain.is_recurrent)
        return _worst(self.mdp, "policy_value", unpaid + self.mdp.per_state(policy * np.abs(self.slack) / self._size))

    def upper_bound(self) -> float:
        """Infinite unless the checks hold, as a residual can recur any number of times."""
        return self.mdp.objective(self.values) if all(check.ok for check in self.checks()) else np.inf


def residuals_of(mdp: MDP, best: Optimum, reward: Floats) -> AverageResiduals | TotalResiduals:
    if mdp.criterion == "average":
        return AverageResiduals(mdp, best, reward)
    return TotalResiduals(mdp, best.values, reward, free_loops(mdp, reward), np.ones(mdp.n_states, dtype=bool))


def certify_long_run(mdp: MDP, best: Optimum, *more: Check) -> Certificate:
    residuals = residuals_of(mdp, best, mdp.reward)
    checks = *more, *residuals.checks(), residuals.attained_by(mdp.policy_of(best.choice))
    what = "gain and bias solve" if mdp.criterion == "average" else "totals solve"
    summary = f"the {what} the optimality equations at all {mdp.n_states:,} states, and the policy attains them"
    return Certificate("bellman-residual", summary, checks, residuals.upper_bound())
