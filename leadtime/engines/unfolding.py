"""The states that some steps reach, numbered and joined into one graph."""

import heapq
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse, starts_of
from leadtime.engines.state_set import StateSet
from leadtime.model.steps import Moment, Step


class Layer(NamedTuple):
    """Some states at one moment, with their numbers in the graph."""

    moment: Moment
    states: Ints
    nodes: Ints


class Graph(NamedTuple):
    """The pairs of an unfolding, sorted by state. A state whose step was never added has none."""

    first_pair: Ints
    action: Ints
    amounts: Floats
    moves: Sparse  # (pairs, states), with any discount multiplied in


class Unfolding:
    """Grows a graph. Its user takes the earliest states that have no step yet, and adds their step.

    With ``repeats``, a close leads back to the first cycle, so the graph is complete once no new state turns up.
    """

    def __init__(self, repeats: bool = False):
        self.n_states = 0
        self.layers: list[Layer] = []  # all states, in the order in which they were taken
        self._repeats = repeats
        self._known: dict[Moment, StateSet] = {}
        self._nodes: dict[Moment, Ints] = defaultdict(lambda: np.zeros(0, dtype=np.int64))
        self._taken: dict[Moment, int] = defaultdict(int)
        self._waiting: list[tuple[int, tuple[int, ...], Moment]] = []  # a heap, by round and time
        self._round = 0
        self._pairs: list[tuple[Ints, Ints, Floats]] = []
        self._n_pairs = 0
        self._entries: list[tuple[Ints, Ints, Floats]] = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]

    def reach(self, moment: Moment, states: Ints) -> Ints:
        """The numbers of these states. New ones then wait for their step."""
        is_next_round = self._repeats and moment.cycle > 0
        moment = moment._replace(cycle=0) if is_next_round else moment
        if moment not in self._known:
            self._known[moment] = StateSet(states.shape[1], may_owe=True)
        known, before = self._known[moment], len(self._known[moment])
        places = known.add(states)
        if new := len(known) - before:
            if self._taken[moment] == before:
                heapq.heappush(self._waiting, (self._round + is_next_round, moment.rank, moment))
            self._nodes[moment] = np.append(self._nodes[moment], self.n_states + np.arange(new))
            self.n_states += new
        return self._nodes[moment][places]

    def find(self, moment: Moment, states: Ints) -> Ints:
        """The numbers of states that have been reached."""
        return self._nodes[moment][self._known[moment].find(states)]

    def waiting(self) -> Iterator[Layer]:
        """Takes the states that wait, a moment at a time and the earliest first. Adding steps makes more of them."""
        while self._waiting:
            self._round, _, moment = heapq.heappop(self._waiting)
            first, self._taken[moment] = self._taken[moment], len(self._known[moment])
            self.layers.append(Layer(moment, self._known[moment].states[first:], self._nodes[moment][first:]))
            yield self.layers[-1]

    def add(self, layer: Layer, step: Step) -> None:
        for move in step.moves:
            if (possible := np.flatnonzero(move.chance > 0)).size:
                targets = self.reach(move.moment, move.states[possible])
                self._entries.append((self._n_pairs + possible, targets, step.discount * move.chance[possible]))
        self._pairs.append((layer.nodes[step.owner], step.action, step.amounts))
        self._n_pairs += len(step.owner)

    def graph(self) -> Graph:
        owner, action, amounts = map(np.concatenate, zip(*self._pairs, strict=True))
        pair, target, chance = map(np.concatenate, zip(*self._entries, strict=True))
        by_state = np.argsort(owner, kind="stable")
        moves = sparse.csr_array((chance, (pair, target)), shape=(self._n_pairs, self.n_states))[by_state]
        first_pair = starts_of(np.bincount(owner, minlength=self.n_states))
        return Graph(first_pair, action[by_state], amounts[by_state], moves)
