"""Evaluates a policy exactly, on the Markov chain of just the states that it reaches."""

from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dp.arrays import Floats, Sparse, owners_of
from dp.deadline import Deadline
from dp.fixed_point import steady_state
from leadtime.engines.engine import NEGLIGIBLE_ESCAPE
from leadtime.engines.unfolding import Layer, Unfolding
from leadtime.model.measures import cycle_count
from leadtime.model.steps import Moment, Move, Step
from leadtime.studies.following.follower import Follower, Taken
from leadtime.studies.following.regrets import Regrets

_STATES_PER_LAYER = 150  # so many states take as long as the fixed work of one more step
_SAME_MASS, _SETTLED = 1e-12, 1e-10  # the share that may still move from cycle to cycle: the aim, and the most


class Visited(NamedTuple):
    """Some states that the policy reaches, with what it does there."""

    layer: Layer
    taken: Taken


def totals_exactly(follower: Follower, regrets: Regrets | None, most_states: int, deadline: Deadline) -> Floats | None:
    """The expected total of each column, with the regrets added up on the way.

    None if the policy reaches more than ``most_states``, or if its infinite cycles do not settle.
    """
    unfolding = Unfolding(repeats=follower.scenario.is_infinite)
    visited = _explore(follower, unfolding, most_states, deadline)
    if visited is None:
        return None
    graph = unfolding.graph()
    owner = owners_of(graph.first_pair)
    by_state = sparse.csr_array((np.ones(len(owner)), (owner, np.arange(len(owner)))), (unfolding.n_states, len(owner)))
    visited.sort(key=lambda each: each.layer.moment.rank)
    mass = _occupancy(follower, by_state @ graph.moves, [each.layer for each in visited])
    if mass is None:
        return None
    _require_decisions(follower, visited, mass)
    if regrets is not None:
        _add_regrets(regrets, visited, mass)
    totals: Floats = mass[owner] @ graph.amounts
    return totals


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

    entering = start = 1.0 * (np.arange(entries) == 0)
    if scenario.is_infinite:
        into_the_next, discount = moves[:, :entries].T, scenario.discount
        entering = steady_state(lambda mass: into_the_next @ through(mass), start, discount, _SAME_MASS)
        following = into_the_next @ through(entering)
        unsettled = (1 - discount) * start + discount * following / following.sum() - entering
        if not np.abs(unsettled).sum() <= _SETTLED:
            return None
        entering = entering * cycle_count(scenario)
    return through(entering)[np.argsort(by_time)]


def _require_decisions(follower: Follower, visited: list[Visited], mass: Floats) -> None:
    """A solved policy need say nothing of the states that its model left out as too unlikely."""
    undecided = 0.0
    for (moment, states, nodes), (step, chance) in visited:
        left_open = mass[nodes] * (np.bincount(step.owner, chance, len(nodes)) == 0)
        undecided += left_open.sum()
        if undecided > NEGLIGIBLE_ESCAPE * cycle_count(follower.scenario):
            raise follower.has_no_decision(moment, states[left_open.argmax()])


def _add_regrets(regrets: Regrets, visited: list[Visited], mass: Floats) -> None:
    """``visited`` is in the order of time."""
    for _, in_a_period in groupby(visited, key=lambda each: each.layer.moment[:2]):
        decisions = [each for each in in_a_period if each.layer.moment.is_a_decision]
        regrets.worth.look_ahead([(layer.moment, layer.states) for layer, _ in decisions if layer.moment.period])
        for layer, taken in decisions:
            regrets.add(layer.moment, layer.states, taken, mass[layer.nodes])
