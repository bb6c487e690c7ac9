"""The replenishment, over a million states and a hundred quantities each.

Most states offer the same choice as many others: under the standard rules only the stock less the promises
due matters. So states are grouped by what ordering does to them, and each *group* is solved once.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Ints
from dp.budget import check_time
from dp.errors import TooLarge
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import Choices, choices_of, quantity_range

MAX_PAIRS = 40_000_000
_AT_ONCE = 50_000
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True, eq=False)
class Groups:
    """The states before one cycle's order."""

    keys: Ints  # sorted
    states: Ints  # one of each group
    by_effect: bool  # False: every state is its own group

    def find(self, dynamics: Dynamics, cycle: int, states: Ints) -> Ints:
        """Each state's group, or -1."""
        keys = _keys(dynamics, cycle, states, self.by_effect)
        group = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[group] == keys, group, -1)


def group_states(dynamics: Dynamics, cycle: int, states: Ints) -> tuple[Groups, Ints]:
    """The groups, and each state's. A user's rules are tried with every quantity, to confirm the grouping."""
    for by_effect in (True, False):
        chunks = [_keys(dynamics, cycle, states[chunk], by_effect) for chunk in _chunks(len(states))]
        keys, first, group = np.unique(np.concatenate(chunks), return_index=True, return_inverse=True)
        groups = Groups(keys, states[first], by_effect)
        if (
            not by_effect
            or not dynamics.overrides("replenish", "allows_order", "deliveries")
            or _holds(dynamics, cycle, states, groups, group)
        ):
            break
    return groups, group.astype(np.int32)


def _chunks(count: int) -> Iterator[slice]:
    for first in range(0, count, _AT_ONCE):
        check_time()
        yield slice(first, first + _AT_ONCE)


def _keys(dynamics: Dynamics, cycle: int, states: Ints, by_effect: bool) -> Ints:
    """A 64-bit hash of the state, or of its range of quantities and what the two ends of that do."""
    columns = list(states.T)
    if by_effect:
        least, most = quantity_range(dynamics, cycle, states)
        columns = [least, most]
        for quantity in (least, np.maximum(least, most)):
            after, cash = dynamics.replenish(cycle, states, quantity)
            columns += [*after.T, (np.asarray(cash, dtype=np.float64) + 0.0).view(np.int64)]
    keys = np.zeros(len(states), dtype=np.uint64)
    for column in columns:
        keys += np.asarray(column, dtype=np.int64).view(np.uint64)
        keys *= _MIXER
        keys ^= keys >> np.uint64(29)
    return keys.view(np.int64)


def _holds(dynamics: Dynamics, cycle: int, states: Ints, groups: Groups, group: Ints) -> bool:
    """Whether every quantity does to every state what it does to the one that stands for its group."""
    least, most = quantity_range(dynamics, cycle, groups.states)
    by_group = np.argsort(group, kind="stable")
    for chunk in _chunks(len(states)):
        members = np.asfortranarray(states[by_group[chunk]])
        present, counts = np.unique(group[by_group[chunk]], return_counts=True)
        for extra in range(max(0, int((most - least)[present].max())) + 1):
            check_time()
            quantity = np.minimum(least + extra, np.maximum(least, most))[present]
            theirs = _changed_effects(dynamics, cycle, groups.states[present], quantity)
            ours = _changed_effects(dynamics, cycle, members, np.repeat(quantity, counts))
            if len(ours) != len(theirs):
                return False
            if not all(np.array_equal(a, np.repeat(b, counts)) for a, b in zip(ours, theirs, strict=True)):
                return False
    return True


def _changed_effects(dynamics: Dynamics, cycle: int, states: Ints, quantity: Ints) -> list[Any]:
    """What a user's methods make of an order, as arrays with an entry for each state. The keys cover the others."""
    effects: list[Any] = []
    if dynamics.overrides("allows_order"):
        effects.append(dynamics.allows_order(cycle, states, quantity))
    for chance, units in dynamics.deliveries(cycle, states, quantity):
        if dynamics.overrides("deliveries"):
            effects += [np.broadcast_to(chance, len(states)), units]
        if dynamics.overrides("replenish"):
            after, cash = dynamics.replenish(cycle, states, units)
            effects += [cash, *after.T]
    return effects


def choices_within(dynamics: Dynamics, cycle: int, states: Ints, hold: int | None) -> Choices:
    """With ``hold``, quantities that would lift the stock past it are left out, unless they are the least."""
    least, most = quantity_range(dynamics, cycle, states)
    most = np.maximum(least, most)  # only states that no policy reaches have no quantity at all
    if hold is not None:
        room = hold - dynamics.replenish(cycle, states, least)[0][:, 0]
        most = np.clip(least + room, least, most)
    return choices_of(dynamics, cycle, states, (least, most), _guard)


def _guard(pairs: int) -> None:
    if pairs > MAX_PAIRS:
        raise TooLarge(f"the model has {pairs:,} distinct replenishments in a cycle, past the limit of {MAX_PAIRS:,}")
