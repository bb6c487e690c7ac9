"""Value iteration for a total, one strongly connected component after another.

A strongly connected component is a set of states that can all reach each other. Once the process has left one, it
never returns. So the components can be solved one at a time, starting with those that lead nowhere else. Most
components of a protocol or a project are single states, whose value then takes one step.

Within a larger component, each update uses the newest values of the other states (Gauss-Seidel). The states come in
the order in which a depth-first search finished with them, so a state mostly follows those that it leads to.
"""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dp.arrays import Bools, Floats, Ints, loop_arrays, starts_of
from dp.compiled import Loop, compiled, pays_to_compile
from dp.deadline import Deadline, check_time
from dp.kernels import ROUNDING
from dp.mdp import MDP

STOP = -1  # in place of a pair: the process ends here, and earns nothing more

# A component has settled once a sweep moves no value by more than this share of its terms.
_SETTLED = 1e-15
# After some rounds of sweeps to get going, it is left unsettled if a round does not cut its movement to a quarter.
_SWEEPS_IN_A_ROUND, _FIRST_ROUNDS, _PROGRESS = 16, 4, 0.25
UNDERFLOW = 1e-300  # a smaller value counts as 0; arithmetic is a hundred times slower where floats end
_WORK_PER_ENTRY = 1_000  # of a pass in plain Python, in entries that numpy handles meanwhile


def _tarjan_loop(first_link: Ints, target: Ints, order: Ints, first_state: Ints) -> int:
    """Tarjan's algorithm, without recursion. The links of the state s are ``first_link[s] : first_link[s + 1]``.

    It lists the states in ``order``, component by component, and each component after all that it leads to. It writes
    where each starts into ``first_state``, and returns their number.
    """
    size = len(order)
    assigned = size + 1  # above every time of discovery, so that it lowers none
    discovered, earliest = np.zeros(size, np.int32), np.zeros(size, np.int32)
    path, next_link = np.empty(size, np.int32), first_link[:size].copy()
    waiting = np.empty(size, np.int32)  # the states that are finished, but have no component yet
    clock = n_waiting = n_listed = n_components = 0
    for root in range(size):
        if discovered[root]:
            continue
        clock += 1
        discovered[root] = earliest[root] = clock
        path[0], depth = root, 0
        while depth >= 0:
            state = path[depth]
            link, last_link = next_link[state], first_link[state + 1]
            while link < last_link and discovered[target[link]]:
                earliest[state] = min(earliest[state], earliest[target[link]])
                link += 1
            next_link[state] = link  # an unseen target is looked at again, once the search is back from it
            if link < last_link:
                clock += 1
                depth += 1
                path[depth] = target[link]
                discovered[target[link]] = earliest[target[link]] = clock
                continue
            depth -= 1
            waiting[n_waiting] = state
            n_waiting += 1
            if earliest[state] < discovered[state]:
                continue
            # Nothing leads back above this state, so it closes a component with those discovered after it.
            first_member = n_waiting - 1
            while first_member > 0 and discovered[waiting[first_member - 1]] > discovered[state]:
                first_member -= 1
            first_state[n_components] = n_listed
            n_components += 1
            for member in range(first_member, n_waiting):
                order[n_listed] = waiting[member]
                earliest[waiting[member]] = assigned
                n_listed += 1
            n_waiting = first_member
    first_state[n_components] = n_listed
    return n_components


def ordered_components(first_link: Ints, target: Ints) -> tuple[Ints, Ints]:
    """The states, component by component, with each component after all that it leads to; and where each starts."""
    size = len(first_link) - 1
    search = compiled(_tarjan_loop) if pays_to_compile(_WORK_PER_ENTRY * len(target)) else _tarjan_loop
    order, first_state = np.empty(size, np.int32), np.empty(size + 1, np.int32)
    count = search(first_link.astype(np.int32, copy=False), target.astype(np.int32, copy=False), order, first_state)
    return order, first_state[: count + 1]


def _sweep_loop(
    component: int,
    most_sweeps: int,
    goes_on: bool,
    first_state: Ints,
    first_pair: Ints,
    first_entry: Ints,
    target: Ints,
    probability: Floats,
    reward: Floats,
    values: Floats,
    choice: Ints,
) -> tuple[int, float]:
    """Sweeps each component from the given one on, until it settles. A choice changes only for a better one.

    A pair is worth what it earns if it is taken until its state is left. So a state that only leads back to itself
    needs no second sweep.

    Unless it ``goes_on``, it returns the first component that ``most_sweeps`` do not settle, and how far it still
    moves. Otherwise it returns the number of components.
    """
    unsigned: Any = np.uint64  # spares numba its test for negative indices
    one = unsigned(1)
    while component < len(first_state) - 1:
        first, last = first_state[component], first_state[component + 1]
        moved = 0.0
        for _ in range(most_sweeps):
            moved = 0.0
            for place in range(first, last):
                state = unsigned(place)
                kept = chosen = choice[state]
                best = best_size = 0.0
                to_beat = 0.0 if kept == STOP else -np.inf
                pair, last_pair = unsigned(first_pair[state]), unsigned(first_pair[state + one])
                while pair < last_pair:
                    worth, size, leaving = reward[pair], abs(reward[pair]), 0.0
                    entry, last_entry = unsigned(first_entry[pair]), unsigned(first_entry[pair + one])
                    while entry < last_entry and worth > -np.inf:
                        onward = unsigned(target[entry])
                        if onward != state:
                            worth += probability[entry] * values[onward]
                            size += probability[entry] * abs(values[onward])
                            leaving += probability[entry]
                        entry += one
                    if leaving == 0.0:
                        worth, size = (0.0 if worth == 0.0 else worth * np.inf), 0.0
                    elif leaving != 1.0:
                        worth, size = worth / leaving, size / leaving
                    # A rival must win by more than its rounding.
                    score = worth if np.int64(pair) == kept else worth - ROUNDING * size
                    if score > to_beat or (score == to_beat and np.int64(pair) == kept):
                        to_beat, best, best_size, chosen = score, worth, size, np.int64(pair)
                    pair += one
                best = 0.0 if abs(best) < UNDERFLOW else best
                change = abs(best - values[state])
                if change > moved * best_size:
                    moved = change / max(best_size, change)
                values[state], choice[state] = best, chosen
            if last - first == 1:
                moved = 0.0
            if moved <= _SETTLED:
                break
        if not (moved <= _SETTLED or goes_on):
            return component, moved
        component += 1
    return component, 0.0


class Components:
    """The strongly connected components of an MDP, in the order in which they can be solved.

    It holds a copy of the MDP's arrays with the states numbered in that order, so that a sweep reads memory in
    sequence. Its methods take and give arrays in the MDP's own order.
    """

    def __init__(self, mdp: MDP):
        self.order, self._first_state = ordered_components(
            mdp.transition.indptr[mdp.first_pair], mdp.transition.indices
        )
        self._place = np.empty_like(self.order)
        self._place[self.order] = np.arange(mdp.n_states, dtype=np.int32)
        counts = np.diff(mdp.first_pair)[self.order]
        first_pair = starts_of(counts).astype(np.int32)
        # Per state, what its pairs' numbers in the MDP exceed those in the copy by.
        self._shift = mdp.first_pair[self.order] - first_pair[:-1]
        self._pairs = np.arange(mdp.n_pairs) + np.repeat(self._shift, counts)
        first_entry, target, probability = loop_arrays(mdp.transition[self._pairs])
        self.arrays = self._first_state, first_pair, first_entry, self._place[target], probability

    @property
    def in_larger_ones(self) -> Ints:
        """The states whose component has others too."""
        sizes = np.diff(self._first_state)
        return self.order[np.repeat(sizes > 1, sizes)]

    def in_order(self, per_pair: Floats) -> Floats:
        return per_pair[self._pairs]

    def by_state(self, in_order: Floats) -> Floats:
        return in_order[self._place]

    def loop(self, loop: Loop, sweeps: int) -> Loop:
        """A loop over the ``arrays``: compiled, if that pays for so many sweeps."""
        work = _WORK_PER_ENTRY * sweeps * len(self.arrays[-1])
        return compiled(loop, makes_arrays=False) if pays_to_compile(work) else loop

    def _sweep(self, first: int, sweeps: int, goes_on: bool, reward: Floats, values: Floats, choice: Ints) -> Any:
        with np.errstate(all="ignore"):  # a total without end is left to the caller
            return self.loop(_sweep_loop, sweeps)(first, sweeps, goes_on, *self.arrays, reward, values, choice)

    def _choice_in_order(self, choice: Ints) -> Ints:
        listed = choice[self.order]
        return np.where(listed == STOP, STOP, listed - self._shift)

    def _choice_by_state(self, choice: Ints) -> Ints:
        return np.where(choice == STOP, STOP, choice + self._shift)[self._place]

    def settle(self, reward: Floats, choice: Ints, deadline: Deadline) -> tuple[Floats, Ints, Bools]:
        """Iterates from this choice and from values of 0. It gives up where a component mixes slowly.

        Returns the values, the choice, and which states it has not settled. No other state leads to those.
        """
        reward, values, choice = self.in_order(reward), np.zeros(len(choice)), self._choice_in_order(choice)
        component, movements = 0, list[float]()
        while True:
            reached, moved = self._sweep(component, _SWEEPS_IN_A_ROUND, False, reward, values, choice)
            component, movements = reached, [*movements, moved] if reached == component else [moved]
            is_slow = len(movements) >= _FIRST_ROUNDS and not moved <= _PROGRESS * movements[-2]
            if moved == 0 or is_slow or deadline.expired:
                break
            check_time()
        return self.by_state(values), self._choice_by_state(choice), self._place >= self._first_state[component]

    def improved(self, advantage: Floats, choice: Ints, sweeps: int) -> Ints:
        """A better choice, given each pair's advantage over the present one.

        Sweeps add up the advantages along the way, so that news travels down long chains of states at once.
        """
        better = self._choice_in_order(choice)
        self._sweep(0, sweeps, True, self.in_order(advantage), np.zeros(len(choice)), better)
        return self._choice_by_state(better)


_known: "WeakKeyDictionary[MDP, Components]" = WeakKeyDictionary()


def components_of(mdp: MDP) -> Components:
    """They are found once for an MDP, however many rewards it is solved for."""
    if mdp not in _known:
        _known[mdp] = Components(mdp)
    return _known[mdp]
