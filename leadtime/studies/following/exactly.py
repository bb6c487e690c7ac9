"""Evaluates a policy exactly, on the Markov chain of just the states that it reaches."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from dp.arrays import Floats, Sparse, owners_of
from dp.chain import Chain
from dp.deadline import Deadline
from dp.fixed_point import steady_state
from dp.mdp import bare_total
from leadtime.engines.own_policy import DrawsLots, OwnPolicy
from leadtime.engines.unfolding import Layer, Unfolding
from leadtime.model.measures import cycle_count
from leadtime.model.steps import Moment, Move, Step
from leadtime.studies.following.follower import Follower, Taken
from leadtime.studies.following.regrets import Regrets

# Evaluating so many states exactly takes a few seconds.
_MOST_STATES_OF_OWN_CODE, _MOST_STATES = 700_000, 3_000_000
_STATES_PER_LAYER = 150  # so many states take as long as the fixed work of one more step
_MOST_ENTRIES_OF_A_MATRIX, _MOST_WORK_FOR_A_MATRIX = 2_000, 1e8  # states before an order; those times all states
_SAME_MASS, _SETTLED = 1e-12, 1e-10  # the share that may still move from cycle to cycle: the aim, and the most


class Visited(NamedTuple):
    """Some states that the policy reaches, with what it does there."""

    layer: Layer
    taken: Taken


def totals_exactly(follower: Follower, regrets: Regrets | None, deadline: Deadline) -> Floats | None:
    """The expected total of each column, with the regrets added up on the way.

    None if the policy reaches too many states, or if its infinite cycles do not settle.
    """
    unfolding = Unfolding(repeats=follower.scenario.is_infinite)
    visited = explore(follower, unfolding, deadline)
    if visited is None:
        return None
    graph = unfolding.graph()
    owner = owners_of(graph.first_pair)
    by_state = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))), (unfolding.n_states, len(owner)))
    visited.sort(key=lambda each: each.layer.moment.rank)
    mass = _occupancy(follower, by_state @ graph.moves, [each.layer for each in visited])
    if mass is None:
        return None
    if regrets is not None:
        _add_regrets(regrets, visited, mass)
    totals: Floats = mass[owner] @ graph.amounts
    return totals


def explore(follower: Follower, unfolding: Unfolding, deadline: Deadline) -> list[Visited] | None:
    """All that the policy reaches. None if that is too much, or if its decisions depend on more than the state."""
    policy = follower.policy
    if not isinstance(policy, OwnPolicy):
        return None if policy.follows_profit else _explore(follower, unfolding, _MOST_STATES, deadline)
    with suppress(DrawsLots), policy.repeating_itself():
        return _explore(follower, unfolding, _MOST_STATES_OF_OWN_CODE, deadline)
    return None


def _explore(follower: Follower, unfolding: Unfolding, most_states: int, deadline: Deadline) -> list[Visited] | None:
    scenario = follower.scenario
    visited: list[Visited] = []
    periods_in_all = scenario.n_cycles * scenario.n_periods
    unfolding.reach(Moment(0, 0), follower.steps.dynamics.opening_state())
    for layer in unfolding.waiting():
        moment, work = layer.moment, unfolding.n_states + _STATES_PER_LAYER * len(visited)
        # Later periods seldom have fewer states than those so far, so a horizon that is too long shows early.
        share_done = min(1.0, (moment.cycle * scenario.n_periods + moment.period + 1) / periods_in_all)
        if work > most_states * (1.0 if scenario.is_infinite else max(0.05, share_done)) or deadline.expired:
            return None
        deadline.report(f"following the policy through {unfolding.n_states:,} states")
        visited.append(Visited(layer, follower.take(moment, layer.states)))
        unfolding.add(layer, _weighted(visited[-1].taken))
    return visited


def _weighted(taken: Taken) -> Step:
    """The pairs that the policy uses, with its probability multiplied into their amounts and moves. No discount is."""
    step, used = taken.step, np.flatnonzero(taken.chance)
    chance = taken.chance[used]
    moves = [Move(move.moment, chance * move.chance[used], move.states[used]) for move in step.moves]
    return Step(step.owner[used], step.action[used], chance[:, None] * step.amounts[used], moves)


def _occupancy(follower: Follower, moves: Sparse, layers: list[Layer]) -> Floats | None:
    """The probability of each state. For infinite cycles it is their average, or their discounted sum.

    In the order of time every move leads forward, so one triangular system takes the probabilities from the first
    order to the end. Infinite cycles are cut before each order, and that is repeated until the probabilities settle.
    """
    scenario, size = follower.scenario, moves.shape[0]
    by_time = np.concatenate([layer.nodes for layer in layers])
    moves = moves[by_time][:, by_time]
    entries = sum(len(layer.nodes) for layer in layers if layer.moment == Moment(0, 0))
    forward = sparse.triu(moves, k=1, format="csr")
    system = splu(sparse.csc_array(sparse.eye_array(size) - forward.T), permc_spec="NATURAL", diag_pivot_thresh=0.0)

    def through(entering: Floats) -> Floats:
        mass: Floats = system.solve(np.pad(entering, (0, size - entries)))
        return mass

    entering: Floats | None = 1.0 * (np.arange(entries) == 0)
    if scenario.is_average and size * entries <= _MOST_WORK_FOR_A_MATRIX and entries <= _MOST_ENTRIES_OF_A_MATRIX:
        into_the_next = moves[:, :entries].T
        entering = _long_run_limit(np.array([into_the_next @ through(one) for one in np.eye(entries)]))
    elif scenario.is_infinite:
        entering = _settled(moves, entries, through, scenario.discount)
    if entering is None:
        return None
    return through(entering * cycle_count(scenario) if scenario.is_infinite else entering)[np.argsort(by_time)]


def _long_run_limit(next_entry: Floats) -> Floats:
    """From the chances between the states before an order. It is right however rarely some of them are left."""
    size, chances = len(next_entry), next_entry / next_entry.sum(axis=1, keepdims=True)
    chain = replace(bare_total(np.arange(size + 1), np.zeros(size), sparse.csr_array(chances)), criterion="average")
    return Chain(chain, np.ones(size)).limit(1.0 * (np.arange(size) == 0))


def _settled(moves: Sparse, entries: int, through: Callable[[Floats], Floats], discount: float) -> Floats | None:
    """The same by iteration, for many states or a discount. None if it does not settle."""
    into_the_next, start = moves[:, :entries].T, 1.0 * (np.arange(entries) == 0)
    entering = steady_state(lambda mass: into_the_next @ through(mass), start, discount, _SAME_MASS)
    following = into_the_next @ through(entering)
    unsettled = (1 - discount) * start + discount * following - entering
    if not np.abs(unsettled).sum() <= _SETTLED:
        return None
    if discount == 1:
        # States that are left for good, however rarely, only seem to have settled.
        _, parts = connected_components(moves, connection="strong")
        sources, targets = moves.nonzero()
        is_left = np.isin(parts[:entries], parts[sources[parts[sources] != parts[targets]]])
        if entering[is_left].sum() > _SETTLED:
            return None
    return entering


def _add_regrets(regrets: Regrets, visited: list[Visited], mass: Floats) -> None:
    """``visited`` is in the order of time."""
    for _, in_a_period in groupby(visited, key=lambda each: each.layer.moment[:2]):
        decisions = [each for each in in_a_period if each.layer.moment.is_a_decision]
        regrets.worth.look_ahead([(layer.moment, layer.states) for layer, _ in decisions if layer.moment.period])
        for layer, taken in decisions:
            regrets.add(layer.moment, layer.states, taken, mass[layer.nodes])
