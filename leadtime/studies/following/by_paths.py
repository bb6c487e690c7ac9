"""Evaluates a policy by simulation, with the optimal values to take the luck out of each path.

At each random event, the *luck* is the optimal value of what happened, less that of what was to be expected. Its mean
is 0 under any policy. A path's profit less its luck is the optimum less the regrets of its decisions, which vary far
less than profits do. Where the engine has no value the luck counts as 0, so wrong or missing values widen the margin,
and do not bias the estimate.
"""

import math
import time
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.errors import OutOfTime
from leadtime.model.money import typical_amount
from leadtime.model.steps import Moment
from leadtime.studies.following.follower import Follower, Taken
from leadtime.studies.following.regrets import Regrets
from leadtime.studies.run_length import cycle_weights
from validation.intervals import estimate_mean

CONFIDENCE = 0.99
FEWEST_PATHS = 100
_FIRST_BATCH, _PERIODS_OF_THE_FIRST_BATCH = (300, 1_000), 650_000  # its fewest and most paths; their periods in all
_LARGEST_BATCH, _MOST_PATHS = 20_000, 200_000
_AIM = 0.015  # the margin to reach, as a share of the loss
_LEAST_SECONDS = 10.0  # for the first batch, whatever the time limit
_USUAL_SECONDS = 20.0  # after which a wider margin will do
_STEPS_OF_A_RUN, _FEWEST_CYCLES, _MOST_CYCLES = 3_000, 24, 180  # of infinite cycles
_DRIFT_CONFIDENCE = 0.9999
_MOST_WEIGHT = 1.5  # of the luck; where that hardly varies, a fit would make much of its rounding


class Batch(NamedTuple):
    """What each of some paths came to."""

    totals: Floats  # (paths, the follower's columns)
    profits: Floats  # the cash that each really made; the totals have expectations where an outcome was uncertain
    luck: Floats
    drift: Floats  # with infinite cycles: how far the position has moved since the run was taken for settled


@dataclass(frozen=True, eq=False)
class Simulated:
    """The estimates from some paths."""

    by_path: Floats  # (paths, terms)
    objective: float
    margin: float
    cycles: int
    drifts: bool  # whether the stock or the backlog still grows at the end of a run


def simulated(
    follower: Follower,
    regrets: Regrets | None,
    gain: Floats,
    optimum: float,
    paths: int | None,
    seed: int,
    deadline: Deadline,
) -> Simulated:
    """Runs so many ``paths``; or batches of them, until the margin is a small share of the loss or time is up."""
    random, weights = np.random.default_rng(seed), _weights_of_cycles(follower)
    started, allowed = time.monotonic(), deadline.remaining if paths else min(deadline.remaining, _USUAL_SECONDS)
    batches: list[Batch] = []
    # A batch takes a fixed time for each period too, so that of a short run is not made smaller than need be.
    size = int(np.clip(_PERIODS_OF_THE_FIRST_BATCH // (len(weights) * follower.scenario.n_periods), *_FIRST_BATCH))
    size = min(size, paths or size)
    while True:
        batch_started = time.monotonic()
        # A later batch was sized to fit, and its regrets are being counted, so only the first is cut short.
        limit = deadline.at_least(math.inf if batches else _LEAST_SECONDS)
        batches.append(_Run(follower, regrets, weights, size, random).to_the_end(limit))
        found = _estimates(follower, Batch(*map(np.concatenate, zip(*batches, strict=True))), gain, weights)
        done, now = len(found.by_path), time.monotonic()
        wanted = paths or _paths_for_the_aim(found, optimum)
        in_time = int(size * (started + allowed - now) / (now - batch_started))
        if done >= wanted or in_time < FEWEST_PATHS:
            return found
        size = min(wanted - done, in_time, _LARGEST_BATCH)


def _paths_for_the_aim(found: Simulated, optimum: float) -> int:
    done, aim = len(found.by_path), _AIM * abs(optimum - found.objective)
    if found.margin <= aim:
        return done
    needed = 1.1 * done * (found.margin / max(aim, 1e-3 * found.margin)) ** 2
    return min(_MOST_PATHS, max(math.ceil(needed), done + FEWEST_PATHS))


def _weights_of_cycles(follower: Follower) -> list[float]:
    """What each cycle's amounts count for. Those of a finite horizon are present values already."""
    scenario = follower.scenario
    if not scenario.is_infinite:
        return [1.0] * scenario.n_cycles
    steps = scenario.n_periods * (1 + sum(max(customer.size_chances) for customer in scenario.classes))
    return cycle_weights(scenario, int(np.clip(_STEPS_OF_A_RUN // steps, _FEWEST_CYCLES, _MOST_CYCLES)))


def _estimates(follower: Follower, paths: Batch, gain: Floats, cycles: list[float]) -> Simulated:
    """The luck is a control variate. Its weight is fitted, and with exact values and no constraints it is about 1."""
    terms = follower.terms_of(paths.totals, paths.profits)
    earned, centred = terms @ gain, paths.luck - paths.luck.mean()
    weight = np.clip(centred @ (earned - earned.mean()) / (centred @ centred or 1.0), 0.0, _MOST_WEIGHT)
    estimate = estimate_mean(earned - weight * paths.luck, CONFIDENCE)
    # A mistake that no path has met may still occur this often. It is taken to cost about one unit's price.
    unseen = -math.log(1 - CONFIDENCE) / len(earned) * max(cycles) * abs(gain[0]) * typical_amount(follower.scenario)
    drifts = 0.0 not in estimate_mean(paths.drift, _DRIFT_CONFIDENCE)
    return Simulated(terms, estimate.mean, float(estimate.high - estimate.mean + unseen), len(cycles), drifts)


class _Run:
    """One batch of paths, side by side. All those at the earliest moment take their step together."""

    def __init__(
        self, follower: Follower, regrets: Regrets | None, weights: list[float], paths: int, random: np.random.Generator
    ):
        self._follower, self._regrets, self._weights, self._random = follower, regrets, weights, random
        self._states = follower.steps.dynamics.opening_state().repeat(paths, axis=0)
        self._waiting: dict[Moment, list[Ints]] = defaultdict(list, {Moment(0, 0): [np.arange(paths)]})
        self._totals, self._luck = np.zeros((paths, follower.n_columns)), np.zeros(paths)
        self._profits = np.zeros(paths)
        self._values: list[Floats] = []  # before each order of infinite cycles
        self._positions: list[Ints] = []

    def to_the_end(self, deadline: Deadline) -> Batch:
        scenario = self._follower.scenario
        while self._waiting:
            moment = min(self._waiting, key=lambda each: each.rank)
            paths = np.concatenate(self._waiting.pop(moment))
            if moment.period == 0 and scenario.is_infinite:
                self._note_the_start(moment)
            if deadline.expired:
                raise OutOfTime(
                    f"the time limit was reached in cycle {moment.cycle + 1} of the simulation's first paths"
                )
            if moment.cycle < len(self._weights):
                deadline.report(f"simulating {len(self._states):,} paths: cycle {moment.cycle + 1}")
                self._step(moment, paths)
        drift = np.zeros(len(self._states))
        if scenario.is_infinite and sum(self._weights) > 0 and self._weights[-1] > 1e-6:
            drift += self._positions[-1] - self._positions[2 * len(self._positions) // 3]
        return Batch(self._totals, self._profits, self._luck - self._change_of_value(), drift)

    def _note_the_start(self, moment: Moment) -> None:
        self._positions.append(self._follower.steps.dynamics.position(self._states))
        if self._regrets is not None:
            self._values.append(self._regrets.worth.at(moment, self._states))

    def _change_of_value(self) -> Floats:
        """Infinite cycles are cut short, so a path's last state is luck too. Over settled cycles its mean is 0."""
        if not self._values:
            return np.zeros(len(self._states))
        values = np.nan_to_num(np.array(self._values) - self._values[0])
        change: Floats = np.array(self._weights) @ (self._follower.scenario.discount * values[1:] - values[:-1])
        return change

    def _step(self, moment: Moment, paths: Ints) -> None:
        states, weight, regrets = self._states[paths], self._weights[moment.cycle], self._regrets
        taken = self._follower.take(moment, states, self._profits[paths])
        if not weight:  # the run is still forgetting its start
            regrets = None
        if regrets is not None and moment.is_a_decision:
            regrets.add(moment, states, taken, np.full(len(paths), weight))

        step, pairs = taken.step, self._drawn_pairs(states, taken)
        self._totals[paths] += weight * step.amounts[pairs]
        self._profits[paths] += weight * step.amounts[pairs, 0]
        if len(step.endings) > 1:
            chances, surprises = (np.column_stack(parts)[pairs] for parts in zip(*step.endings, strict=True))
            self._profits[paths] += surprises[np.arange(len(paths)), self._drawn(chances)]
        if not step.moves:
            return
        chances = np.array([move.chance[pairs] for move in step.moves])
        way = self._drawn(chances.T)
        for number, move in enumerate(step.moves):
            if (going := np.flatnonzero(way == number)).size:
                self._states[paths[going]] = move.states[pairs[going]]
                self._profits[paths[going]] += weight * np.broadcast_to(move.surprise, len(step.owner))[pairs[going]]
                self._waiting[move.moment].append(paths[going])
        if regrets is None or len(step.moves) == 1:
            return
        if 1 <= moment.period <= self._follower.scenario.n_periods:
            worth = regrets.worth.of_arrivals(step, states)
            waiting = [(later, np.concatenate(going)) for later, going in self._waiting.items() if later.order]
            regrets.worth.look_ahead([(later, self._states[going]) for later, going in waiting])
        else:
            worth = np.array([regrets.worth.after(move)[pairs] for move in step.moves])
        self._luck[paths] += weight * step.discount * _luck(worth, chances, way)

    def _drawn_pairs(self, states: Ints, taken: Taken) -> Ints:
        owner = taken.step.owner
        first_pair = np.searchsorted(owner, np.arange(len(states)))
        alternative = np.arange(len(owner)) - first_pair[owner]
        chances = np.zeros((len(states), alternative.max() + 1))
        chances[owner, alternative] = taken.chance
        return first_pair + self._drawn(chances)

    def _drawn(self, chances: Floats) -> Ints:
        """A column for each row."""
        totals = chances.cumsum(axis=1)
        drawn: Ints = (totals > self._random.random((len(totals), 1)) * totals[:, -1:]).argmax(axis=1)
        return drawn


def _luck(worth: Floats, chances: Floats, way: Ints) -> Floats:
    """``worth`` and ``chances`` are (ways, paths), and ``way`` is the one that each path has taken."""
    worth = np.where(chances > 0, worth, 0.0)
    luck: Floats = worth[way, np.arange(len(way))] - (chances * worth).sum(axis=0) / chances.sum(axis=0)
    # Whether the luck counts must not depend on what happened. It does not, since any NaN is in the expectation too.
    return np.nan_to_num(luck)
