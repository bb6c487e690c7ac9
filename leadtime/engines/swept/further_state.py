"""What a cycle's states can hold past the stock and the promises: units on order, missed units and a user's own."""

import itertools
from collections.abc import Callable

import numpy as np

from dp.arrays import Ints
from dp.budget import check_time
from leadtime.engines.state_set import StateSet
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import orders_of, outcomes

_STATES_AT_ONCE = 200_000


def further_states(dynamics: Dynamics, cycle: int, opening: Ints, top: int, promised: Ints, most: int) -> Ints:
    """By closure: from those just after the order, all that answers lead to at any stock and with any promises.

    It stops early once there are more than ``most``.
    """
    if dynamics.more_names and dynamics.overrides("answer", "lose"):
        plain = np.column_stack([np.tile(np.arange(top + 1), len(promised)), promised.repeat(top + 1, axis=0)])
        return _closure(dynamics, opening, lambda further: _reached(dynamics, cycle, plain, further), most)
    # The standard answers only ever note that a watched class has missed a unit.
    first = 1 + dynamics.ahead
    missed = range(dynamics.missed_columns.start - first, dynamics.missed_columns.stop - first)
    return _closure(dynamics, opening, lambda further: _with_one_more_miss(further, missed), most)


def further_states_by_probing(dynamics: Dynamics, cycle: int, opening: Ints, top: int, most: int) -> Ints:
    """Only what answers lead to at two stocks with no promises. Policies saved by version 0.1 were laid out so."""
    plain = np.pad([[0], [top]], ((0, 0), (0, dynamics.ahead)))
    return _closure(dynamics, opening, lambda further: _reached(dynamics, cycle, plain, further, False), most)


def _closure(dynamics: Dynamics, opening: Ints, successors: Callable[[Ints], Ints], most: int) -> Ints:
    if not dynamics.more_names:
        return np.zeros((1, 0), dtype=np.int64)
    known, followed = StateSet(len(dynamics.more_names)), 0
    known.add(opening[:, 1 + dynamics.ahead :])
    # A counter could grow for ever, but a cycle has only so many answers.
    for _ in range(dynamics.scenario.n_periods * dynamics.scenario.largest_size):
        if followed == len(known) or len(known) > most:
            break
        new, followed = known.states[followed:], len(known)
        known.add(successors(new))
    return known.states


def _reached(dynamics: Dynamics, cycle: int, plain: Ints, further: Ints, only_allowed: bool = True) -> Ints:
    """Where one answer takes these further states, with each of the ``plain`` rows of stock and promises."""
    reached, count = StateSet(further.shape[1]), len(plain) * len(further)
    for first, order in itertools.product(range(0, count, _STATES_AT_ONCE), orders_of(dynamics.scenario)):
        check_time()
        which_further, which_plain = np.divmod(np.arange(first, min(count, first + _STATES_AT_ONCE)), len(plain))
        before = further[which_further]
        for allowed, after, _ in outcomes(dynamics, cycle, np.hstack([plain[which_plain], before]), order):
            after = np.maximum(after[:, plain.shape[1] :], 0)
            changed = (after != before).any(axis=1)
            reached.add(after[changed & allowed if only_allowed else changed])
    return reached.states


def _with_one_more_miss(further: Ints, missed: range) -> Ints:
    copies = [further]
    for column in missed:
        copies.append(further.copy())
        copies[-1][:, column] = 1
    return np.concatenate(copies)
