"""A Markov chain's totals and visits before it comes to rest, by eliminating its states one at a time.

Each state's equation is v(s) = r(s) + sum over t of p(t) v(t). Eliminating a state puts its equation into those that
use it. This is Gaussian elimination in the form of Grassmann, Taksar and Heyman: a state's chance of being left is the
sum of its ways out, and never 1 less its chance of staying. No chance is ever subtracted, so each value keeps its
digits, even if the way to rest takes 1e50 steps.

The strongly connected components are solved one after another, in the order of dp/components.py. That keeps the
equations short in protocols and queues. In a large grid they grow long, and the method gives up.

The loops number the states by their *place* in that order. The equation of place i ends up as

    x(i) = (r(i) + sum of share * x(earlier place)) / moving(i),    v(i) = x(i) + sum of weight * v(later place).

Its later places are all in its own component. For an earlier place in another component, x is the final value.
"""

import heapq
from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints, Sparse, loop_arrays
from dp.compiled import Loop, compiled, pays_to_compile
from dp.components import UNDERFLOW, ordered_components

# The most terms that it stores, for each transition of the chain and in any case; and the most steps for each term.
_TERMS_PER_ENTRY, _TERMS, _STEPS_PER_TERM = 40, 20_000, 4
_MOST_TERMS = 200_000_000
_WORK_PER_STEP = 200  # of a loop in plain Python, in entries that numpy handles meanwhile


def _elimination_loop(
    order: Ints,
    first_state: Ints,
    first_entry: Ints,
    target: Ints,
    probability: Floats,
    stopping: Floats,
    moving: Floats,
    first_term: Ints,
    first_later: Ints,
    term_place: Ints,
    term_factor: Floats,
) -> bool:
    """Fills in the last five arrays, and returns whether it got through.

    The terms of place i start at ``first_term[i]``: first its shares, and from ``first_later[i]`` on its weights. A
    closed class gets no terms, and ``moving`` stays infinite there.
    """
    size, n_terms, steps_left = len(order), 0, _STEPS_PER_TERM * len(term_place)
    place_of, leaving = np.empty(size, np.int32), np.zeros(size)  # the chance of leaving the component next
    for place in range(size):
        place_of[order[place]] = place
    # The equation at hand: its weight on each place, and which places those are, before its own and after.
    weight, used_by = np.zeros(size), np.full(size, -1, np.int32)
    earlier: list[Any] = [0][:0]  # an empty heap, of a type that numba can tell
    later = np.empty(size, np.int32)
    for component in range(len(first_state) - 1):
        first, last = first_state[component], first_state[component + 1]
        is_closed = True
        for state in order[first:last]:
            is_closed &= stopping[state] == 0
            for entry in range(first_entry[state], first_entry[state + 1]):
                is_closed &= place_of[target[entry]] >= first
        if is_closed:
            first_later[first:last] = first_term[first + 1 : last + 1] = n_terms
            continue
        for place in range(first, last):
            state, n_later = order[place], 0
            way_out = stopping[state]
            if steps_left < 0 or n_terms + size > len(term_place):
                return False
            for entry in range(first_entry[state], first_entry[state + 1]):
                other = place_of[target[entry]]
                if other < first:
                    term_place[n_terms], term_factor[n_terms] = other, probability[entry]
                    n_terms, way_out = n_terms + 1, way_out + probability[entry]
                elif other < place:
                    weight[other], used_by[other] = probability[entry], place
                    heapq.heappush(earlier, np.int64(other))
                elif other > place:
                    weight[other], used_by[other] = probability[entry], place
                    later[n_later], n_later = other, n_later + 1
            while earlier:
                gone = heapq.heappop(earlier)
                share = weight[gone]
                term_place[n_terms], term_factor[n_terms] = gone, share
                n_terms, way_out = n_terms + 1, way_out + share * leaving[gone]
                steps_left -= 1 + first_term[gone + 1] - first_later[gone]
                for term in range(first_later[gone], first_term[gone + 1]):
                    other = term_place[term]
                    if used_by[other] == place:
                        weight[other] += share * term_factor[term]
                    elif other < place:
                        weight[other], used_by[other] = share * term_factor[term], place
                        heapq.heappush(earlier, np.int64(other))
                    elif other > place:
                        weight[other], used_by[other] = share * term_factor[term], place
                        later[n_later], n_later = other, n_later + 1
            moving[place], first_later[place] = way_out, n_terms
            for term in range(n_later):
                moving[place] += weight[later[term]]
            if moving[place] < 1e-280:  # too little for a float
                return False
            leaving[place] = way_out / moving[place]
            for term in range(n_later):
                term_place[n_terms], term_factor[n_terms] = later[term], weight[later[term]] / moving[place]
                n_terms += 1
            first_term[place + 1] = n_terms
    return True


def _totals_loop(
    first_state: Ints, moving: Floats, first_term: Ints, first_later: Ints, place: Ints, factor: Floats, values: Floats
) -> None:
    """Turns each place's reward into its total."""
    for component in range(len(first_state) - 1):
        first, last = first_state[component], first_state[component + 1]
        for own in range(first, last):
            for term in range(first_term[own], first_later[own]):
                values[own] += factor[term] * values[place[term]]
            values[own] = 0.0 if abs(values[own]) < UNDERFLOW else values[own] / moving[own]
        for own in range(last - 1, first - 1, -1):
            for term in range(first_later[own], first_term[own + 1]):
                values[own] += factor[term] * values[place[term]]
            values[own] = 0.0 if abs(values[own]) < UNDERFLOW else values[own]


def _visits_loop(
    first_state: Ints, moving: Floats, first_term: Ints, first_later: Ints, place: Ints, factor: Floats, mass: Floats
) -> None:
    """Turns the mass that starts in each place into its visits, by the steps of the totals in reverse."""
    for component in range(len(first_state) - 2, -1, -1):
        first, last = first_state[component], first_state[component + 1]
        for own in range(first, last):
            for term in range(first_later[own], first_term[own + 1]):
                mass[place[term]] += factor[term] * mass[own]
        for own in range(last - 1, first - 1, -1):
            mass[own] /= moving[own]
            for term in range(first_term[own], first_later[own]):
                mass[place[term]] += factor[term] * mass[own]


def _runner(loop: Loop, steps: int) -> Loop:
    return compiled(loop) if pays_to_compile(_WORK_PER_STEP * steps) else loop


@dataclass(frozen=True, eq=False)
class Elimination:
    """A chain's reduced equations. Its methods give 0 for the states of a closed class."""

    is_recurrent: Bools
    _order: Ints
    _equations: tuple[Any, ...]

    def totals(self, earned: Floats) -> Floats:
        """What each state earns before the chain is in a closed class."""
        return self._solved(_totals_loop, earned)

    def visits(self, start: Floats) -> Floats:
        """How often the chain is in each state."""
        return self._solved(_visits_loop, start)

    def _solved(self, loop: Any, given: Floats) -> Floats:
        by_place, by_state = given[self._order].astype(np.float64, copy=False), np.empty(len(given))
        with np.errstate(all="ignore"):
            _runner(loop, len(given) + int(self._equations[2][-1]))(*self._equations, by_place)
        by_state[self._order] = by_place
        return by_state


def eliminate(links: Sparse, stopping: Floats) -> Elimination | None:
    """The reduced equations of a chain that also has this chance of ``stopping``; or None if they grow too long."""
    size, most_terms = len(stopping), min(_TERMS + _TERMS_PER_ENTRY * links.nnz, _MOST_TERMS) + len(stopping)
    order, first_state = ordered_components(links.indptr, links.indices)
    moving, first_term, first_later = np.full(size, np.inf), np.zeros(size + 1, np.int64), np.zeros(size, np.int64)
    # Memory is only taken as far as these two are filled.
    equations: tuple[Any, ...] = moving, first_term, first_later, np.empty(most_terms, np.int32), np.empty(most_terms)
    most_steps = min(_STEPS_PER_TERM * most_terms, int((np.diff(first_state).astype(float) ** 3).sum()) + links.nnz)
    if not _runner(_elimination_loop, most_steps)(order, first_state, *loop_arrays(links), stopping, *equations):
        return None
    is_recurrent = np.empty(size, dtype=bool)
    is_recurrent[order] = np.isinf(moving)
    return Elimination(is_recurrent, order, (first_state, *equations))
