"""Values that no action beats, with every rounding error counted against them.

Say that u >= r + P u holds for every pair, in exact arithmetic. Then a policy earns, in any number of steps, at most
u at its start less u where it has got to. So u is a *ceiling* on every total, however rarely states are left.
`ceiling_over` checks these inequalities with each residual rounded up, and nothing else in this file needs to be right.

A solver's values miss the inequalities by their rounding, so they are first raised a little. Take each pair's residual,
with a small margin, for its reward in a second MDP, in which one may stop at any time. The best total of that MDP is
just the rise that makes up for all residuals. Only pairs that tie, or nearly, play a part in it.

No margin can be had on a loop that earns nothing, and none is needed: if its values are exactly equal, its residuals
are exactly 0. So the states of each such loop are joined in a *plateau* with one value. A policy may also be able to
linger for 1e50 steps among states of the same value, where margins would add up beyond use. So if the first ceiling is
loose, a second one joins all states that reach each other for nothing and have the same value up to rounding.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, starts_of
from dp.chain import steps_of
from dp.components import STOP
from dp.deadline import Deadline
from dp.mdp import MDP, bare_total
from dp.precise import Precise, Residual
from dp.structure import end_components, links_of, stays_within, strong_components
from dp.total import best_with_stopping

# Shares of a state's value: how little it may differ from its neighbours on a plateau, and what a near tie may lose.
_FLAT, _NEAR = 2e-13, 1e-6
# The margin: a share of the residual's terms, a share of the state's value, and an amount that no underflow can eat.
_MARGIN_ON_TERMS, _MARGIN_ON_VALUE, _LEAST_MARGIN = 1e-14, 1e-25, 1e-290
_LEAST_CHANGE = 1e-280
TINY = 1e-260  # below this, a value is not told from 0
_TIGHT = 1e-9
_MOST_ATTEMPTS = 6


@dataclass(frozen=True, eq=False)
class Ceiling:
    """Values, and their residuals. They are a ceiling if no residual is above 0."""

    values: Floats  # per state, rounded up
    residual: Residual

    @property
    def holds(self) -> bool:
        return bool((self.residual.at_most <= 0).all())

    @property
    def excess(self) -> Floats:
        """Per pair, by how much it may beat the values, as a share of its terms."""
        at_most = self.residual.at_most
        return np.where(at_most <= 0, 0.0, at_most / np.maximum(self.residual.size, _LEAST_MARGIN))

    @property
    def is_level(self) -> Bools:
        """The pairs that earn nothing, and keep the value exactly. Every other pair gives up something."""
        is_level: Bools = self.residual.at_most == 0
        return is_level & (self.residual.size == 0)


def ceiling_over(mdp: MDP, values: Precise, reward: Floats, deadline: Deadline) -> Ceiling:
    """A ceiling just above these values, or else an attempt at one. A reward of -inf bars its pair."""
    search = _Search(mdp, values, reward, deadline)
    narrow = search.with_plateaus(lambda is_flat: end_components(mdp, is_flat)[1])
    if search.looseness(narrow) <= _TIGHT:
        return narrow
    wide = search.with_plateaus(lambda is_flat: strong_components(links_of(mdp, is_flat)))
    return wide if search.looseness(wide) < search.looseness(narrow) else narrow


class _Search:
    """Raises a solver's values until they are a ceiling."""

    def __init__(self, mdp: MDP, values: Precise, reward: Floats, deadline: Deadline):
        self._mdp, self._values, self._reward, self._deadline = mdp, values, reward, deadline
        self._steps = steps_of(mdp)
        self._residual = self._steps.residual(values, reward)

    def looseness(self, ceiling: Ceiling) -> float:
        """The most that it lies above a state's value, as a share of that; infinite if it is no ceiling."""
        given = self._values.high
        with np.errstate(over="ignore"):
            return float(((ceiling.values - given) / (np.abs(given) + TINY)).max()) if ceiling.holds else np.inf

    def with_plateaus(self, plateaus_of: Callable[[Bools], Ints]) -> Ceiling:
        """``plateaus_of`` numbers each state's plateau, given the pairs that earn nothing and barely change the value.

        Each attempt removes what the one before has left of the residuals.
        """
        mdp, values, reward, residual = self._mdp, self._values, self._reward, self._residual
        barely = _FLAT * np.abs(values.high)[mdp.state_of_pair] + _LEAST_CHANGE
        is_flat, plateau = (reward == 0) & (residual.spread <= barely), None
        for _ in range(_MOST_ATTEMPTS):
            if (residual.at_most <= 0).all() or not np.isfinite(values.high).all():
                break
            if plateau is None:
                plateau = plateaus_of(is_flat)
                if (levelled := _levelled(values, plateau)) is not values:
                    values, residual = levelled, self._steps.residual(levelled, reward)
            rise, on_an_endless_loop = _rise(mdp, values, residual, plateau, self._deadline)
            if rise is not None:
                values = values.exactly_plus(rise)
                residual = self._steps.residual(values, reward)
            elif on_an_endless_loop.any() and (reward[on_an_endless_loop] == 0).all():
                is_flat, plateau = is_flat | on_an_endless_loop, None
            else:
                break
        return Ceiling(values.rounded_up(), residual)


def _levelled(values: Precise, plateau: Ints) -> Precise:
    """Gives each state the highest value on its plateau. It returns the same object if that changes nothing."""
    shared = np.flatnonzero(np.bincount(plateau)[plateau] > 1)
    ranked = shared[np.lexsort((values.low[shared], values.high[shared]))]
    highest = np.empty(len(plateau), dtype=np.intp)
    highest[plateau[ranked]] = ranked  # the last one written stays
    high, low = values.high.copy(), values.low.copy()
    high[shared], low[shared] = high[highest[plateau[shared]]], low[highest[plateau[shared]]]
    return values if np.array_equal(high, values.high) and np.array_equal(low, values.low) else Precise(high, low)


def _rise(mdp: MDP, values: Precise, residual: Residual, plateau: Ints, deadline: Deadline) -> tuple[Floats | None, Bools]:
    """What each state must gain for every pair to keep its margin, or None; and the pairs of any loop that prevents it."""
    owner = mdp.state_of_pair
    own_value = np.abs(values.high)[owner]
    shortfall = residual.at_most + _MARGIN_ON_TERMS * residual.size + _MARGIN_ON_VALUE * own_value + _LEAST_MARGIN
    is_near_a_tie = shortfall >= -_NEAR * (residual.size + own_value)
    is_inside = stays_within(mdp, residual.at_most == 0, plateau)
    second, pairs, state_in_second = _joined(mdp, is_near_a_tie & ~is_inside, shortfall, plateau)
    best, endless = best_with_stopping(second, second.reward, deadline)
    on_an_endless_loop = np.zeros(mdp.n_pairs, dtype=bool)
    on_an_endless_loop[pairs[best.choice[endless & (best.choice != STOP)]]] = True
    return best.values[state_in_second] if best.finished and not endless.any() else None, on_an_endless_loop


def _joined(mdp: MDP, kept: Bools, reward: Floats, plateau: Ints) -> tuple[MDP, Ints, Ints]:
    """An MDP of the kept pairs, with one state for each plateau. A last state stands for all that have no pair.

    Also returns the numbers of its pairs in the given MDP, and where each given state is in it.
    """
    pairs = np.flatnonzero(kept)
    owner = plateau[mdp.state_of_pair[pairs]]
    pairs = pairs[np.argsort(owner, kind="stable")]
    counts = np.bincount(owner, minlength=mdp.n_states)
    has_pairs = counts > 0
    last = int(has_pairs.sum())
    joined_state = np.where(has_pairs, np.cumsum(has_pairs) - 1, last).astype(np.int32)[plateau]
    moves = mdp.transition[pairs]
    first_entry = np.append(moves.indptr, moves.indptr[-1])
    joined = sparse.csr_array((moves.data, joined_state[moves.indices], first_entry), (len(pairs) + 1, last + 1))
    second = bare_total(starts_of(np.append(counts[has_pairs], 1)), np.append(reward[pairs], -np.inf), joined)
    return second, pairs, joined_state
