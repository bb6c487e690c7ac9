"""The Markov chain of one policy without discounting: its gain, bias, totals and long-run flows.

I - P is singular, once for each closed class. Each class therefore gives up the column of one state, whose
relative value is set to 0, and that column carries the class's gain instead. The result is regular, periodic
or not, and one factorisation of it answers every question here.

Where states are rarely left, a solve loses most of its digits. So values are refined: their residuals are computed
as in dp/precise.py and solved for again, until each is within the rounding of its own terms.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Sparse
from dp.elimination import Elimination, eliminate
from dp.links import by_gmres, factorise, factorises_sparsely, state_links
from dp.mdp import MDP
from dp.precise import ROUNDING, Precise, Steps
from dp.structure import closed_classes, reachable

_MOST_REFINEMENTS = 40
_UNDERFLOW = 1e-280
# Where floats cannot evaluate a policy, its improvements are noise, and need never repeat.
MOST_BLIND_STEPS = 20
# Classes whose gains differ by less than this share have the same one, or rounding would decide between them.
_SAME_GAIN = 2e-14


def lasting_states(mdp: MDP, links: Sparse | None = None) -> Bools:
    """The states that can belong to a closed class. A side ledger ends within its round, so it cannot.

    ``links`` are those of a policy, and by default those of all pairs.
    """
    if mdp.stochastic:
        return np.ones(mdp.n_states, dtype=bool)
    links = state_links(mdp, np.ones(mdp.n_pairs)) if links is None else links
    return reachable(links.T, mdp.starts_a_round > 0)


def steps_of(mdp: MDP) -> Steps:
    """The MDP's transitions as Steps, with a row for each pair."""
    return Steps(mdp.transition, mdp.state_of_pair, lasting_states(mdp))


class Chain:
    """The Markov chain of a policy. Rewards are per pair, and results per state.

    Where the policy's chances in a state sum to less than 1, the process stops with the rest. Unless it ``is_precise``,
    values are refined only as far as one float holds them, and dp/elimination.py is not tried for a total.
    """

    def __init__(self, mdp: MDP, policy: Floats, is_precise: bool = True):
        self._is_precise = is_precise
        self.mdp, self.policy, self.links = mdp, policy, state_links(mdp, policy)
        self.links.eliminate_zeros()
        self._rounds, self._stopping = mdp.starts_a_round, np.maximum(0.0, 1 - mdp.per_state(policy))
        self._stopping[self._stopping < 1e-12] = 0.0
        self._lasts = lasting_states(mdp, self.links)
        self.classes = closed_classes(self.links, self._stopping > 0, self._lasts)
        self.is_recurrent: Bools = self.classes >= 0
        recurrent = np.flatnonzero(self.is_recurrent)
        self._anchors = recurrent[np.unique(self.classes[recurrent], return_index=True)[1]]
        self.is_transient = self._lasts & ~self.is_recurrent
        self._factors: Any = None
        self.is_accurate = True  # False once some values could not be refined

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
        system = self._system.T if forward else self._system
        if not constant.any():
            return np.zeros(len(constant))
        if self._factors is None and self._fills_in and (found := by_gmres(system.dot, constant)) is not None:
            return found
        if self._factors is None:
            # The column that carries the gain of a class of several states is full of ones.
            is_dominant = not self._is_precise and len(self._anchors) == self.is_recurrent.sum()
            try:
                self._factors = factorise(self._system, is_dominant)
            except RuntimeError:  # some states are left so rarely that rounding has closed them in
                leaking = self._system + sparse.diags_array(1e-14 * ~self.is_recurrent)
                self._factors = factorise(leaking, is_dominant=False)
        solution: Floats = self._factors.solve(constant, "T" if forward else "N")
        if forward:  # values are refined in a better way
            solution += self._factors.solve(constant - system @ solution, "T")
        return solution

    @cached_property
    def _elimination(self) -> Elimination | None:
        is_tried = self._is_precise and self.mdp.criterion == "total" and self.mdp.stochastic
        return eliminate(self.links, self._stopping) if is_tried else None

    def _per_state(self, reward: Floats) -> Floats:
        return self.mdp.per_state(self.policy * np.where(self.policy > 0, reward, 0.0))

    @cached_property
    def _steps(self) -> Steps:
        return Steps(self.links, np.arange(self.mdp.n_states), self._lasts, self._stopping)

    @cached_property
    def _backwards(self) -> Sparse:
        return self.links.T.tocsr()

    def _correction(self, values: Precise, earned: Floats, charged: Floats | float, among: Bools) -> Floats | None:
        """What some states lack to solve v = earned - charged + P v; None if that is only rounding."""
        change, size = self._steps.change(values)
        residual = earned - charged + change
        if not self._is_precise:
            size += np.abs(values.high) / 16 + _UNDERFLOW
        is_off = among & (np.abs(residual) > ROUNDING * (np.abs(earned) + np.abs(charged) + size))
        if not is_off.any():
            return None
        elimination = self._elimination if among is self.is_transient else None
        correction = (self._solve if elimination is None else elimination.totals)(np.where(is_off, residual, 0.0))
        if not np.isfinite(correction).all():
            self.is_accurate = False
            return None
        # The solve's noise must not reach the states that no residual affects.
        is_affected = among if np.array_equal(is_off, among) else among & reachable(self._backwards, is_off)
        return np.where(is_affected, correction, 0.0)

    def _with_transients(self, values: Precise, earned: Floats, charged: Floats | float = 0.0) -> Precise:
        """Fills in the transient states, from the values of the others."""
        for _ in range(_MOST_REFINEMENTS):
            correction = self._correction(values, earned, charged, self.is_transient)
            if correction is None:
                return values
            values = values.plus(correction)
        self.is_accurate = False
        return values

    def _by_state(self, by_class: Floats) -> Floats:
        """Gives each state the figure of its closed class, and 0 outside those."""
        spread: Floats = np.append(by_class, 0.0)[self.classes]
        return spread

    def _within_classes(self, earned: Floats) -> tuple[Floats, Precise]:
        """Each closed class's gain, and its states' values relative to its anchor."""
        gains, relative = Precise.of(np.zeros(len(self._anchors))), Precise.of(np.zeros(len(earned)))
        for _ in range(_MOST_REFINEMENTS):
            correction = self._correction(
                relative, earned, self._rounds * self._by_state(gains.high), ~self.is_transient
            )
            if correction is None:
                return gains.high, relative
            gains = Precise.of(gains.plus(correction[self._anchors]).high)
            correction[self._anchors] = 0.0
            relative = relative.plus(correction)
        self.is_accurate = False
        return gains.high, relative

    def _gain_from(self, by_class: Floats) -> Precise:
        """A transient state has the mean gain of the classes that it ends in."""
        distinct, position = np.unique(by_class, return_inverse=True)
        is_new = np.diff(distinct, prepend=-np.inf) > _SAME_GAIN * np.abs(distinct)
        levels = distinct[is_new]
        if len(levels) == 1 and not self._stopping.any():
            return Precise.of(np.where(self._lasts, levels[0], 0.0))
        in_classes = self._by_state(levels[np.cumsum(is_new)[position] - 1])
        return self._with_transients(Precise.of(in_classes), np.zeros(len(in_classes)))

    def gain(self, reward: Floats) -> Floats:
        """The reward per round in the long run."""
        return self._gain_from(self._within_classes(self._per_state(reward))[0]).high

    def precise_gain_and_bias(self, reward: Floats) -> tuple[Precise, Precise]:
        """The bias is what a state earns in all beyond its gain. It averages 0 over each closed class."""
        earned = self._per_state(reward)
        by_class, relative = self._within_classes(earned)
        gain = self._gain_from(by_class)
        means = self._solve(self._rounds * relative.high)[self._anchors]
        bias = relative.plus(-self._by_state(means))
        return gain, self._with_transients(bias, earned, self._rounds * gain.high)

    def gain_and_bias(self, reward: Floats) -> tuple[Floats, Floats]:
        gain, bias = self.precise_gain_and_bias(reward)
        return gain.high, bias.high

    def precise_total(self, reward: Floats) -> Precise:
        """What is earned before a closed class is reached."""
        return self._with_transients(Precise.of(np.zeros(self.mdp.n_states)), self._per_state(reward))

    def is_endless(self, reward: Floats) -> Bools:
        """The recurrent states that go on earning or paying, or that are short of the MDP's goal."""
        is_short = False if self.mdp.goal is None else ~self.mdp.goal
        return self.is_recurrent & ((self._per_state(np.abs(reward)) > 0) | is_short)

    def total(self, reward: Floats) -> Floats:
        """Each state's total reward: infinite if it can earn or pay for ever, and NaN if that averages 0."""
        total = self.precise_total(reward).high
        if (endless := self.is_endless(reward)).any():
            if self.mdp.goal is not None:
                return np.where(reachable(self.links.T, endless), self.mdp.sign * np.inf, total)
            gain, noise = self.gain(reward), 1e-12 * self.gain(np.abs(reward))
            without_end = np.select([gain > noise, gain < -noise], [np.inf, -np.inf], np.nan)
            return np.where(reachable(self.links.T, endless), without_end, total)
        return total

    def visits(self, start: Floats) -> Floats:
        """The expected visits to each transient state."""
        if self._elimination is not None:
            return self._elimination.visits(start)
        found = self._solve(start * self.is_transient, forward=True)
        return np.maximum(found, 0.0) * (self.is_transient & reachable(self.links, start > 0))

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
