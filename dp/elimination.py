"""The total reward of a Markov chain, by eliminating its states one at a time.

Each state's equation is v(s) = r(s) + sum over t of p(t) v(t). Eliminating a state puts its equation into those that
use it. This is Gaussian elimination in the form of Grassmann, Taksar and Heyman: a state's chance of being left is the
sum of its ways out, and never 1 less its chance of staying. No chance is ever subtracted, so each value keeps its
digits, even if the way to rest takes 1e50 steps.

The strongly connected components are solved one after another, in the order of dp/components.py. That keeps the
equations short in protocols and queues. In a large grid they grow long, and the method gives up.
"""

import heapq

import numpy as np

from dp.arrays import Bools, Floats, Ints, Sparse, loop_arrays
from dp.compiled import compiled, pays_to_compile
from dp.components import UNDERFLOW, ordered_components

# For each transition of the chain, and in any case: the most terms that it stores, and the most that it handles.
_TERMS_PER_ENTRY, _TERMS = 20, 100_000
_STEPS_PER_TERM = 8
_WORK_PER_ENTRY = 5_000  # of the loop in plain Python, in entries that numpy handles meanwhile


def _elimination_loop(
    order: Ints,
    first_state: Ints,
    first_entry: Ints,
    target: Ints,
    probability: Floats,
    earned: Floats,
    most_terms: int,
    values: Floats,
    is_recurrent: Bools,
) -> bool:
    """Fills in the ``values``, and returns whether it got through. States go by their *place* in the ``order``.

    A state's reduced equation has a constant, a chance of leaving the component, and terms for later places only.
    """
    size = len(order)
    place_of = np.empty(size, np.int32)
    for place in range(size):
        place_of[order[place]] = place
    constant, leaving, first_term = np.zeros(size), np.zeros(size), np.zeros(size + 1, np.int64)
    term_place, term_weight = np.empty(most_terms, np.int32), np.empty(most_terms)
    # The equation at hand: its weight on each place, and which places those are, before its own and after.
    weight, used_by = np.zeros(size), np.full(size, -1, np.int32)
    earlier, later = [0][:0], np.empty(size, np.int32)
    steps_left = _STEPS_PER_TERM * most_terms
    for component in range(len(first_state) - 1):
        first, last = first_state[component], first_state[component + 1]
        n_terms, is_closed = 0, True
        for place in range(first, last):
            state, n_later = order[place], 0
            amount, way_out = earned[state], 0.0
            if first_entry[state] == first_entry[state + 1]:
                way_out, is_closed = 1.0, False  # the process stops here
            for entry in range(first_entry[state], first_entry[state + 1]):
                other = place_of[target[entry]]
                if other < first:
                    amount += probability[entry] * values[target[entry]]
                    way_out, is_closed = way_out + probability[entry], False
                elif other != place:
                    weight[other], used_by[other] = probability[entry], place
                    if other < place:
                        heapq.heappush(earlier, np.int64(other))
                    else:
                        later[n_later] = other
                        n_later += 1
            while earlier:
                gone = heapq.heappop(earlier)
                share = weight[gone]
                amount += share * constant[gone]
                way_out += share * leaving[gone]
                steps_left -= 1 + first_term[gone + 1] - first_term[gone]
                for term in range(first_term[gone], first_term[gone + 1]):
                    other = term_place[term]
                    if used_by[other] == place:
                        weight[other] += share * term_weight[term]
                    elif other != place:
                        weight[other], used_by[other] = share * term_weight[term], place
                        if other < place:
                            heapq.heappush(earlier, np.int64(other))
                        else:
                            later[n_later] = other
                            n_later += 1
            if steps_left < 0 or n_terms + n_later > most_terms:
                return False
            moving = way_out
            for term in range(n_later):
                moving += weight[later[term]]
            if moving < 1e-280:  # nothing leaves, or too little for a float
                if not is_closed or place < last - 1:
                    return False
                moving = np.inf
            constant[place], leaving[place], first_term[place] = amount / moving, way_out / moving, n_terms
            for term in range(n_later):
                term_place[n_terms], term_weight[n_terms] = later[term], weight[later[term]] / moving
                n_terms += 1
            first_term[place + 1] = n_terms
        for place in range(last - 1, first - 1, -1):
            value = constant[place]
            for term in range(first_term[place], first_term[place + 1]):
                value += term_weight[term] * values[order[term_place[term]]]
            is_nothing = is_closed or abs(value) < UNDERFLOW
            values[order[place]], is_recurrent[order[place]] = (0.0 if is_nothing else value), is_closed
    return True


def eliminate(links: Sparse, earned: Floats) -> tuple[Floats, Bools] | None:
    """What each state earns before it is in a closed class, and which states are in one; or None if it gives up.

    A state without links stops the process.
    """
    values, is_recurrent = np.zeros(len(earned)), np.zeros(len(earned), dtype=bool)
    most_terms = _TERMS + _TERMS_PER_ENTRY * links.nnz
    loop = compiled(_elimination_loop) if pays_to_compile(_WORK_PER_ENTRY * links.nnz) else _elimination_loop
    layout = ordered_components(links.indptr, links.indices)
    with np.errstate(all="ignore"):
        got_through = loop(*layout, *loop_arrays(links), earned, most_terms, values, is_recurrent)
    return (values, is_recurrent) if got_through and np.isfinite(values).all() else None
