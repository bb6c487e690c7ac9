"""Evaluates a policy that reads the profit so far, exactly, by carrying that profit forward with each state."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.distribution import Distribution
from leadtime.engines.state_set import StateSet
from leadtime.model.money import typical_amount
from leadtime.model.steps import Moment
from leadtime.studies.following.follower import Follower

_MOST_STATES = 6_000_000  # with their profits; so many take several seconds
_SAME_PROFIT = 1e-11  # as a share of the typical amount


class _Runs(NamedTuple):
    """Where runs are at one moment, with what they have earned and how likely that is."""

    states: Ints
    profit: Floats
    mass: Floats


def follow_with_profit(follower: Follower, deadline: Deadline) -> tuple[Floats, Distribution] | None:
    """The expected total of each column, and the distribution of the profit. None if there are too many states."""
    tick, totals, count = _SAME_PROFIT * typical_amount(follower.scenario), np.zeros(follower.n_columns), 0
    arriving: dict[Moment, list[_Runs]] = defaultdict(list)
    arriving[Moment(0, 0)].append(_Runs(follower.steps.dynamics.opening_state(), np.zeros(1), np.ones(1)))
    endings: list[tuple[Floats, Floats]] = []
    while arriving:
        moment = min(arriving, key=lambda each: each.rank)
        runs = _merged(arriving.pop(moment), tick)
        count += len(runs.mass)
        if count > _MOST_STATES or deadline.expired:
            return None
        step, chance = follower.take(moment, runs.states, runs.profit)
        mass, profit = runs.mass[step.owner] * chance, runs.profit[step.owner] + step.amounts[:, 0]
        totals += mass @ step.amounts
        for move in step.moves:
            moved = mass * move.chance
            if (pairs := np.flatnonzero(moved)).size:
                arriving[move.moment].append(_Runs(move.states[pairs], (profit + move.surprise)[pairs], moved[pairs]))
        endings += [(profit + ending.surprise, mass * ending.chance) for ending in step.endings]
    profits, masses = map(np.concatenate, zip(*endings, strict=True))
    return totals, Distribution.of_runs(profits, masses)


def _merged(parts: list[_Runs], tick: float) -> _Runs:
    """One row for each state and profit."""
    states, profit, mass = map(np.concatenate, zip(*parts, strict=True))
    state_number = StateSet(states.shape[1], may_owe=True).add(states)
    profits, profit_number = np.unique(np.rint(profit / tick), return_inverse=True)
    keys = state_number.astype(np.int64) * len(profits) + profit_number
    _, first, row = np.unique(keys, return_index=True, return_inverse=True)
    return _Runs(states[first], profit[first], np.bincount(row, mass).astype(np.float64))
