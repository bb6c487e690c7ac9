"""Which states lead to which: closed classes of a chain, and the loops that an MDP can stay in."""

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse, first_true, owners_of
from dp.compiled import compiled
from dp.mdp import MDP

_COMPILED_ENTRIES = 200_000


def strong_components(links: Sparse) -> Ints:
    from scipy.sparse.csgraph import connected_components

    labels: Ints = connected_components(links, connection="strong")[1]
    return labels


def reachable(links: Sparse, sources: Bools) -> Bools:
    """The sources, and the states that links lead to from them."""
    from scipy.sparse.csgraph import breadth_first_order

    size, seeds = len(sources), sparse.csr_array(1.0 * sources[None, :])
    with_root = sparse.vstack([sparse.csr_array(links), seeds], format="csr")
    with_root.resize((size + 1, size + 1))
    found = np.zeros(size + 1, dtype=bool)
    found[breadth_first_order(with_root, size, return_predecessors=False)] = True
    return found[:size]


def closed_classes(links: Sparse, leaks: Bools, counted: Bools) -> Ints:
    """Per state, the number of the class that it never leaves, or -1. Only links among ``counted`` states count."""
    labels, source = strong_components(links), owners_of(links.indptr)
    leaving = (labels[source] != labels[links.indices]) & counted[links.indices]
    is_closed = np.ones(labels.max() + 1, dtype=bool)
    is_closed[labels[source[leaving]]] = is_closed[labels[leaks | ~counted]] = False
    return np.where(is_closed[labels], np.cumsum(is_closed)[labels] - 1, -1)


def _drop_stranded(kept: Bools, left: Ints, stack: Ints, count: int, owner: Ints, first: Ints, entering: Ints) -> None:
    """Drops the pairs that can lead to a state without any, which may strand their own states in turn.

    ``left[s]`` counts the ``kept`` pairs of the state s, and the first ``count`` states of the ``stack`` have none.
    The pairs that can lead to s are ``entering[first[s] : first[s + 1]]``.
    """
    while count:
        count -= 1
        state = stack[count]
        for at in range(first[state], first[state + 1]):
            pair = entering[at]
            if kept[pair]:
                kept[pair] = False
                left[owner[pair]] -= 1
                if left[owner[pair]] == 0:
                    stack[count] = owner[pair]
                    count += 1


def end_components(mdp: MDP, among: Bools) -> tuple[Bools, Ints]:
    """The pairs that a policy can take for ever, using only those ``among``; and a label per state that groups them.

    Pairs that can leave their strongly connected component are dropped, until none can.
    """
    moves, owner, kept = mdp.transition, mdp.state_of_pair, among.copy()
    pair_of_entry, by_target = owners_of(moves.indptr), moves.tocsc()
    drop = compiled(_drop_stranded) if moves.nnz > _COMPILED_ENTRIES else _drop_stranded
    while True:
        left = np.bincount(owner[kept], minlength=mdp.n_states)
        stack = np.argsort(left > 0, kind="stable")
        drop(kept, left, stack, int((left == 0).sum()), owner, by_target.indptr, by_target.indices)
        used = kept[pair_of_entry]
        source, target = owner[pair_of_entry[used]], moves.indices[used]
        labels = strong_components(sparse.csr_array((np.ones(len(source)), (source, target)), (mdp.n_states,) * 2))
        leaving = pair_of_entry[used][labels[source] != labels[target]]
        if not leaving.size:
            return kept, labels
        kept[leaving] = False


def free_loops(mdp: MDP, *amounts: Floats) -> Bools:
    """The pairs that can be taken for ever, adding nothing to any of these amounts per pair."""
    return end_components(mdp, np.logical_and.reduce([amount == 0 for amount in amounts]))[0]


def heading_for(mdp: MDP, resting: Bools, usable: Bools) -> tuple[Ints, Bools]:
    """A usable pair per state that may bring it nearer to the ``resting`` pairs, and the states that have none.

    Of such pairs it takes the one that gets nearest on average, so that the way is not needlessly long.
    """
    from scipy.sparse.csgraph import dijkstra

    moves, owner = mdp.transition, mdp.state_of_pair
    pair, is_home = owners_of(moves.indptr), mdp.per_state(1.0 * resting) > 0
    if not is_home.any():
        return mdp.first_pair[:-1], ~is_home
    used = usable[pair]
    back = sparse.csr_array((np.ones(used.sum()), (moves.indices[used], owner[pair[used]])), (mdp.n_states,) * 2)
    steps = dijkstra(back, indices=np.flatnonzero(is_home), unweighted=True, min_only=True)
    stuck, steps = np.isinf(steps), np.minimum(steps, mdp.n_states)
    progresses = usable & (np.bincount(pair, steps[moves.indices] < steps[owner[pair]], mdp.n_pairs) > 0)
    distance = np.where(resting, -1.0, np.where(progresses, moves @ steps, np.inf))
    return first_true(distance <= np.minimum.reduceat(distance, mdp.first_pair[:-1])[owner], mdp.first_pair), stuck


def surely_reaching(mdp: MDP, goal: Bools, among: Bools) -> Bools:
    """The states from which the pairs ``among`` lead to a goal with probability 1, however long that takes.

    Pairs that risk a state with no way to a goal are dropped, until none does. No chance is multiplied by another.
    """
    moves, owner = mdp.transition, mdp.state_of_pair
    pair_of_entry, by_target = owners_of(moves.indptr), moves.tocsc()
    kept = among & ~goal[owner]
    drop = compiled(_drop_stranded) if moves.nnz > _COMPILED_ENTRIES else _drop_stranded
    while True:
        used = kept[pair_of_entry] & (moves.data > 0)
        source, target = owner[pair_of_entry[used]], moves.indices[used]
        has_a_way = reachable(sparse.csr_array((np.ones(len(source)), (target, source)), (mdp.n_states,) * 2), goal)
        if has_a_way[target].all():
            return has_a_way
        kept &= has_a_way[owner]
        left = np.bincount(owner[kept], minlength=mdp.n_states)
        stack = np.argsort(has_a_way, kind="stable")
        drop(kept, left, stack, int((~has_a_way).sum()), owner, by_target.indptr, by_target.indices)


def safe_pairs(mdp: MDP, forbidden: Bools, in_doomed_states: bool = True) -> Bools | None:
    """The pairs that never risk a forbidden one later, however small the chance; None if the start has none.

    States with no safe pair keep all of theirs if ``in_doomed_states``, since no safe policy goes there.
    """
    doomed, risky, first = np.zeros(mdp.n_states + len(mdp.initial)), forbidden.copy(), len(mdp.initial)
    while True:
        for index in reversed(range(len(mdp.stages))):
            stage, pairs = mdp.stages[index], mdp.pairs_of(index)
            risky[pairs] |= stage.transition @ doomed[mdp.targets_of(index)] > 0
            doomed[mdp.states_of(index)] = np.logical_and.reduceat(risky[pairs], stage.first_pair[:-1])
        if not mdp.repeats or np.array_equal(doomed[:first], doomed[mdp.n_states :]):
            break
        doomed[mdp.n_states :] = doomed[:first]
    return None if mdp.objective(doomed) > 0 else ~risky | ((doomed[mdp.state_of_pair] > 0) & in_doomed_states)
