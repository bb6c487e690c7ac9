"""The Markov chain of one policy without discounting: its gain, bias, totals and long-run flows.

I - P is singular, once for each closed class. Each class therefore gives up the column of one state, whose
relative value is set to 0, and that column carries the class's gain instead. The result is regular, periodic
or not, and one factorisation of it answers every question here.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Sparse
from dp.links import by_gmres, factorises_sparsely, state_links
from dp.mdp import MDP
from dp.structure import closed_classes, reachable


class Chain:
    """Rewards are per pair, and results per state. Where the policy's chances sum to less than 1, the rest stops."""

    def __init__(self, mdp: MDP, policy: Floats):
        self.mdp, self.policy, self.links = mdp, policy, state_links(mdp, policy)
        self.links.eliminate_zeros()
        self._rounds, self._stopping = mdp.starts_a_round, np.maximum(0.0, 1 - mdp.per_state(policy))
        self._stopping[self._stopping < 1e-12] = 0.0
        # A side ledger ends within its round, and belongs to no class.
        self._lasts = np.ones(mdp.n_states, dtype=bool) if mdp.stochastic else reachable(self.links.T, self._rounds > 0)
        self.classes = closed_classes(self.links, self._stopping > 0, self._lasts)
        self.is_recurrent: Bools = self.classes >= 0
        recurrent = np.flatnonzero(self.is_recurrent)
        self._anchors = recurrent[np.unique(self.classes[recurrent], return_index=True)[1]]
        self._is_transient = self._lasts & ~self.is_recurrent
        self._factors: Any = None

    @cached_property
    def _system(self) -> Sparse:
        size, staying = self.mdp.n_states, self.links.diagonal()
        moving = self.links - sparse.diags_array(staying)
        # Summing the ways out keeps a chance of 1e-17 that subtracting from 1 would lose.
        leaving = moving.sum(axis=1) + self._stopping if self.mdp.stochastic else 1 - staying
        kept = sparse.diags_array(1.0 - np.bincount(self._anchors, minlength=size))
        rows = np.flatnonzero(self.is_recurrent & (self._rounds > 0))
        gains = sparse.csr_array((np.ones(len(rows)), (rows, self._anchors[self.classes[rows]])), (size, size))
        return sparse.csr_array((sparse.diags_array(leaving) - moving) @ kept + gains)

    @cached_property
    def _fills_in(self) -> bool:
        return len(self.mdp.stages) == 1 and not factorises_sparsely(self.links)

    def _solve(self, constant: Floats, forward: bool = False) -> Floats:
        from scipy.sparse.linalg import splu

        system = self._system.T if forward else self._system
        if not constant.any():
            return np.zeros(len(constant))
        if self._factors is None and self._fills_in and (found := by_gmres(system.dot, constant)) is not None:
            return found
        if self._factors is None:
            try:
                self._factors = splu(self._system.tocsc())
            except RuntimeError:  # some states are left so rarely that rounding has closed them in
                self._factors = splu((self._system + sparse.diags_array(1e-14 * ~self.is_recurrent)).tocsc())
        solution: Floats = self._factors.solve(constant, "T" if forward else "N")
        solution += self._factors.solve(constant - system @ solution, "T" if forward else "N")
        return solution

    def _per_state(self, reward: Floats) -> Floats:
        return self.mdp.per_state(self.policy * np.where(self.policy > 0, reward, 0.0))

    def _gain(self, earned: Floats) -> Floats:
        by_class = self._solve(earned)[self._anchors]
        if len(by_class) == 1 and not self._stopping.any():
            return np.where(self._lasts, by_class[0], 0.0)
        gain: Floats = np.append(by_class, 0.0)[self.classes]
        return np.where(self._is_transient, self._solve(self._is_transient * (self.links @ gain)), gain)

    def gain(self, reward: Floats) -> Floats:
        """The reward per round in the long run."""
        return self._gain(self._per_state(reward))

    def gain_and_bias(self, reward: Floats) -> tuple[Floats, Floats]:
        """The bias is what a state earns in all beyond its gain. It averages 0 over each closed class."""
        earned = self._per_state(reward)
        gain = self._gain(earned)
        relative = self._solve(earned - self._rounds * gain * self._is_transient)
        relative[self._anchors] = 0.0
        return gain, relative - self._gain(self._rounds * relative)

    def is_endless(self, reward: Floats) -> Bools:
        """The recurrent states that go on earning or paying."""
        return self.is_recurrent & (self._per_state(np.abs(reward)) > 0)

    def total(self, reward: Floats) -> Floats:
        """Infinite from where it can go on earning or paying for ever, and NaN where that averages 0."""
        total = np.where(self.is_recurrent, 0.0, self._solve(self._per_state(reward) * self._is_transient))
        if (endless := self.is_endless(reward)).any():
            gain, noise = self.gain(reward), 1e-12 * self.gain(np.abs(reward))
            without_end = np.select([gain > noise, gain < -noise], [np.inf, -np.inf], np.nan)
            return np.where(reachable(self.links.T, endless), without_end, total)
        return total

    def visits(self, start: Floats) -> Floats:
        """The expected visits to each transient state."""
        found = self._solve(start * self._is_transient, forward=True)
        return np.maximum(found, 0.0) * (self._is_transient & reachable(self.links, start > 0))

    def limit(self, start: Floats) -> Floats:
        """The visits per round in the long run. They are above 0 exactly where the long run goes."""
        shares, reached = np.zeros(len(start)), reachable(self.links, start > 0)
        if len(self._anchors) == 1 and not self._stopping.any():
            shares[self._anchors] = start.sum()
        else:
            arriving = (start + self.links.T @ self.visits(start))[self.is_recurrent]
            shares[self._anchors] = np.bincount(self.classes[self.is_recurrent], arriving)
        lasting = reachable(self.links, reached & self.is_recurrent)
        return np.maximum(self._solve(shares, forward=True), 1e-250) * lasting
