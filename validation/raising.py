"""Raises a solver's values a little, until they are a ceiling.

A solver's values miss the Bellman inequalities by their rounding. Each method here guesses values that meet them with
a small margin, and validation/ceiling.py checks the guess. So a fault in this file can lose a proof, but not fake one.
The methods are tried in this order, from the quickest to the most general.

*Stretching.* If every step costs something, or every step earns something, stretch the values by a small share. That
changes each residual by the same share of its reward.

*Sweeps.* Go through the strongly connected components, and lift each state that some pair beats, until none is beaten.
This is optimistic value iteration (Hartmanns and Kaminski, 2020), and it ends soon unless a component mixes slowly.

*A second MDP.* Take each pair's residual, with a margin, for its reward, and let the process stop at any time. The best
total of that MDP is just the rise that makes up for all residuals. No margin can be had on a loop that earns nothing,
and none is needed if its values are exactly equal. So the states of each such loop are joined in a *plateau* with one
value. A policy may also be able to linger for 1e50 steps among states of the same value, where margins would add up
beyond use. So if that ceiling is loose, a last one joins all states that reach each other for nothing, and have the
same value up to rounding.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, starts_of
from dp.components import STOP, components_of
from dp.deadline import Deadline
from dp.mdp import MDP, bare_total
from dp.precise import Precise
from dp.structure import end_components, links_of, stays_within, strong_components
from dp.total import best_with_stopping
from validation.ceiling import Ceiling, checked

TINY = 1e-260  # below this, a value is not told from 0
# These three are shares of a state's value.
_FLAT = 2e-13  # the most that it differs from its neighbours on a plateau
_NEAR = 1e-6  # the most that a near tie loses
_TIGHT = 1e-9  # the most that a tight ceiling lies above it
# The margin: a share of the residual's terms, a share of the state's value, and an amount that no underflow can eat.
_MARGIN_ON_TERMS, _MARGIN_ON_VALUE, _LEAST_MARGIN = 1e-14, 1e-25, 1e-290
_LEAST_CHANGE = 1e-280
# A sweep asks for this share of the size of a pair's worth, for each of its terms. It gives many times that.
_MARGIN_PER_TERM, _GENEROSITY = 5e-16, 100
_MOST_SWEEPS, _MOST_ATTEMPTS = 100, 4


def ceiling_over(mdp: MDP, values: Precise, reward: Floats, deadline: Deadline) -> Ceiling:
    """A ceiling just above these values, or else an attempt at one. A reward of -inf bars its pair."""
    given = checked(mdp, values, reward)
    if given.holds or not np.isfinite(values.high).all():
        return given

    def looseness(ceiling: Ceiling) -> float:
        with np.errstate(over="ignore"):
            rise = (ceiling.values.high - values.high) / (np.abs(values.high) + TINY)
        return float(rise.max()) if ceiling.holds else np.inf

    def in_loops(is_flat: Bools) -> Ints:
        return end_components(mdp, is_flat)[1]

    def in_components(is_flat: Bools) -> Ints:
        return strong_components(links_of(mdp, is_flat))

    methods: list[Callable[[], Ceiling]] = [
        lambda: _by_stretching(mdp, given, reward),
        lambda: _by_sweeps(mdp, given, reward),
        lambda: _by_a_second_mdp(mdp, given, reward, in_loops, deadline),
        lambda: _by_a_second_mdp(mdp, given, reward, in_components, deadline),
    ]
    best, least = given, np.inf
    for method in methods:
        if (loose := looseness(found := method())) < least:
            best, least = found, loose
        if least <= _TIGHT or deadline.expired:
            break
    return best


def _by_stretching(mdp: MDP, given: Ceiling, reward: Floats) -> Ceiling:
    is_beaten = ~(given.residual <= 0)
    amounts = reward[is_beaten]
    if not (amounts.min() > 0 or amounts.max() < 0):
        return given
    with np.errstate(over="ignore"):
        share = 2 * float((given.residual[is_beaten] / np.abs(amounts)).max())
    if not share <= _TIGHT:
        return given
    return checked(mdp, given.values.exactly_plus(np.sign(amounts[0]) * share * given.values.high), reward)


def _lifting_loop(
    first_state: Ints,
    first_pair: Ints,
    first_entry: Ints,
    target: Ints,
    probability: Floats,
    reward: Floats,
    values: Floats,
) -> bool:
    """Returns whether each component came to an end. A pair without a reward lifts no state above its best target."""
    unsigned: Any = np.uint64  # spares numba its test for negative indices
    for component in range(len(first_state) - 1):
        first, last = first_state[component], first_state[component + 1]
        for sweep in range(_MOST_SWEEPS + 1):
            has_lifted = False
            for state in range(unsigned(first), unsigned(last)):
                for pair in range(unsigned(first_pair[state]), unsigned(first_pair[state + unsigned(1)])):
                    if reward[pair] == -np.inf:
                        continue
                    worth, size, leaving, highest, terms = reward[pair], abs(reward[pair]), 0.0, -np.inf, 4
                    for entry in range(unsigned(first_entry[pair]), unsigned(first_entry[pair + unsigned(1)])):
                        terms += 1
                        if unsigned(target[entry]) != state:
                            onward = values[unsigned(target[entry])]
                            worth += probability[entry] * onward
                            size += probability[entry] * abs(onward)
                            leaving += probability[entry]
                            highest = max(highest, onward)
                    is_free = reward[pair] == 0
                    if leaving == 0 or (is_free and highest <= values[state]):
                        continue
                    margin = terms * _MARGIN_PER_TERM * size + _LEAST_MARGIN
                    if worth + margin > leaving * values[state]:
                        lifted = (worth + _GENEROSITY * margin) / leaving
                        values[state], has_lifted = (min(lifted, highest) if is_free else lifted), True
            if not has_lifted or last - first == 1:
                break
            if sweep == _MOST_SWEEPS:
                return False
    return True


def _by_sweeps(mdp: MDP, given: Ceiling, reward: Floats) -> Ceiling:
    components = components_of(mdp)
    values = given.values.rounded_up()[components.order]
    with np.errstate(all="ignore"):
        has_ended = components.loop(_lifting_loop, _MOST_SWEEPS // 4)(
            *components.arrays, components.in_order(reward), values
        )
    return checked(mdp, Precise.of(components.by_state(values)), reward) if has_ended else given


def _by_a_second_mdp(
    mdp: MDP, ceiling: Ceiling, reward: Floats, plateaus_of: Callable[[Bools], Ints], deadline: Deadline
) -> Ceiling:
    """``plateaus_of`` numbers each state's plateau, given the pairs that earn nothing and barely change the value.

    Each attempt removes what the one before has left of the residuals.
    """
    barely = _FLAT * np.abs(ceiling.values.high)[mdp.state_of_pair] + _LEAST_CHANGE
    is_flat, plateau = (reward == 0) & (ceiling.spread <= barely), None
    for _ in range(_MOST_ATTEMPTS):
        if ceiling.holds or deadline.expired:
            break
        if plateau is None:
            plateau = plateaus_of(is_flat)
            ceiling = checked(mdp, _levelled(ceiling.values, plateau), reward)
        rise, on_an_endless_loop = _rise(mdp, ceiling, plateau, deadline)
        if not on_an_endless_loop.any():
            ceiling = checked(mdp, ceiling.values.exactly_plus(rise), reward)
        elif (reward[on_an_endless_loop] == 0).all():
            is_flat, plateau = is_flat | on_an_endless_loop, None
        else:
            break
    return ceiling


def _levelled(values: Precise, plateau: Ints) -> Precise:
    """Gives each state the highest value on its plateau."""
    ranked = np.lexsort((values.low, values.high))
    highest_rank = np.zeros(len(plateau), dtype=np.intp)
    np.maximum.at(highest_rank, plateau[ranked], np.arange(len(ranked)))
    highest = ranked[highest_rank[plateau]]
    return Precise(values.high[highest], values.low[highest])


def _rise(mdp: MDP, ceiling: Ceiling, plateau: Ints, deadline: Deadline) -> tuple[Floats, Bools]:
    """What each state must gain for every pair to keep its margin; and the pairs of any loop for which none will do."""
    own_value = np.abs(ceiling.values.high)[mdp.state_of_pair]
    shortfall = ceiling.residual + _MARGIN_ON_TERMS * ceiling.size + _MARGIN_ON_VALUE * own_value + _LEAST_MARGIN
    is_near_a_tie = shortfall >= -_NEAR * (ceiling.size + own_value)
    is_inside = stays_within(mdp, ceiling.is_level, plateau)
    second, pairs, state_in_second = _joined(mdp, is_near_a_tie & ~is_inside, shortfall, plateau)
    best, endless = best_with_stopping(second, second.reward, deadline)
    on_an_endless_loop = np.zeros(mdp.n_pairs, dtype=bool)
    on_an_endless_loop[pairs[best.choice[endless & (best.choice != STOP)]]] = True
    return best.values[state_in_second], on_an_endless_loop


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
