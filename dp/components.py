"""Value iteration for a total, one strongly connected component after another.

A strongly connected component is a set of states that can all reach each other. Once the process has left one, it
never returns. So the components can be solved one at a time, starting with those that lead nowhere else. Most
components of a protocol or a project are single states, whose value then takes one step.

Within a larger component, each update uses the newest values of the other states (Gauss-Seidel). The states come in
the order in which a depth-first search finished with them, so a state mostly follows those that it leads to.
"""

from typing import Any

import numpy as np

from dp.arrays import Floats, Ints, loop_arrays
from dp.compiled import compiled, pays_to_compile
from dp.deadline import Deadline, check_time
from dp.kernels import ROUNDING
from dp.mdp import MDP

STOP = -1  # in place of a pair: the process ends here, and earns nothing more

# A component has settled once a sweep moves no value by more than this share of its terms.
_SETTLED = 1e-15
# It is left unsettled if so many sweeps do not cut its movement to a hundredth.
_PATIENCE, _PROGRESS = 48, 1e-2
_WORK_PER_ENTRY = 200  # of a sweep in plain Python, in entries that numpy handles meanwhile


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
    search = compiled(_tarjan_loop) if pays_to_compile(5 * _WORK_PER_ENTRY * len(target)) else _tarjan_loop
    order, first_state = np.empty(size, np.int32), np.empty(size + 1, np.int32)
    count = search(first_link.astype(np.int32, copy=False), target.astype(np.int32, copy=False), order, first_state)
    return order, first_state[: count + 1]


def _sweep_loop(
    component: int,
    most_sweeps: int,
    goes_on: bool,
    order: Ints,
    first_state: Ints,
    first_pair: Ints,
    reward: Floats,
    first_entry: Ints,
    target: Ints,
    probability: Floats,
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
                state = unsigned(order[unsigned(place)])
                kept = chosen = choice[state]
                best = best_size = 0.0
                to_beat = 0.0 if kept == STOP else -np.inf
                pair, last_pair = unsigned(first_pair[state]), unsigned(first_pair[state + one])
                while pair < last_pair:
                    worth, size, leaving = reward[pair], abs(reward[pair]), 0.0
                    entry, last_entry = unsigned(first_entry[pair]), unsigned(first_entry[pair + one])
                    while entry < last_entry:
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
    """The strongly connected components of an MDP, in the order in which they can be solved."""

    def __init__(self, mdp: MDP):
        self._mdp, self._moves = mdp, mdp.transition
        self._order, self._first_state = ordered_components(self._moves.indptr[mdp.first_pair], self._moves.indices)

    def _run(self, first: int, sweeps: int, goes_on: bool, reward: Floats, values: Floats, choice: Ints) -> Any:
        layout = self._order, self._first_state, self._mdp.first_pair
        moves = loop_arrays(self._moves)
        is_compiled = pays_to_compile(_WORK_PER_ENTRY * sweeps * self._moves.nnz)
        sweep = compiled(_sweep_loop, makes_arrays=False) if is_compiled else _sweep_loop
        with np.errstate(all="ignore"):  # a total without end is left to the caller
            return sweep(first, sweeps, goes_on, *layout, reward, *moves, values, choice)

    def settle(self, reward: Floats, choice: Ints, deadline: Deadline) -> tuple[Floats, Ints]:
        """Iterates from values of 0, and changes the ``choice`` in place. It gives up where a component mixes slowly.

        Returns the values, and the states that it has not settled. No other state leads to those.
        """
        values = np.zeros(self._mdp.n_states)
        component, moved = self._run(0, _PATIENCE, False, reward, values, choice)
        moved_before = 1.0
        while 0 < moved <= _PROGRESS * moved_before and not deadline.expired:
            check_time()
            slow_component, slow_moved = component, moved
            component, moved = self._run(component, _PATIENCE, False, reward, values, choice)
            moved_before = slow_moved if component == slow_component else 1.0
        return values, self._order[self._first_state[component] :]

    def improved(self, advantage: Floats, choice: Ints, sweeps: int) -> Ints:
        """A better choice, given each pair's advantage over the present one.

        Sweeps add up the advantages along the way, so that news travels down long chains of states at once.
        """
        better = choice.copy()
        self._run(0, sweeps, True, advantage, np.zeros(self._mdp.n_states), better)
        return better
