"""Which states lead to which: closed classes of a chain, and the loops that an MDP can stay in."""

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse, first_true, owners_of, starts_of
from dp.compiled import compiled, pays_to_compile
from dp.mdp import MDP

_WORK_PER_ENTRY = 200  # of pruning in plain Python, in entries that numpy handles meanwhile


def strong_components(links: Sparse) -> Ints:
    from scipy.sparse.csgraph import connected_components

    labels: Ints = connected_components(links, connection="strong")[1]
    return labels


def within_components(links: Sparse) -> Sparse:
    """Only the links that lie on a loop."""
    labels, kept = strong_components(links), sparse.csr_array(links, copy=True)
    kept.data[labels[owners_of(kept.indptr)] != labels[kept.indices]] = 0.0
    kept.eliminate_zeros()
    return kept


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


class _Pruning:
    """Drops the pairs that can lead to a dead state. A state without pairs is dead in turn."""

    def __init__(self, mdp: MDP):
        self._owner, self._by_target = mdp.state_of_pair, mdp.transition.tocsc()
        is_compiled = pays_to_compile(_WORK_PER_ENTRY * self._by_target.nnz)
        self._drop = compiled(_drop_stranded) if is_compiled else _drop_stranded

    def prune(self, kept: Bools, is_dead: Bools | None = None) -> None:
        """Changes ``kept`` in place. By default the dead states are those that have no kept pair."""
        left = np.bincount(self._owner[kept], minlength=self._by_target.shape[1])
        dead = np.flatnonzero(left == 0 if is_dead is None else is_dead)
        stack = np.concatenate([dead, np.zeros(len(left) - len(dead), dtype=dead.dtype)])
        self._drop(kept, left, stack, len(dead), self._owner, self._by_target.indptr, self._by_target.indices)


def states_with(mdp: MDP, pairs: Bools) -> Bools:
    """The states that have one of these pairs."""
    has_one: Bools = mdp.per_state(1.0 * pairs) > 0
    return has_one


def links_of(mdp: MDP, pairs: Bools) -> Sparse:
    """(states, states): where these pairs can lead. It has an entry for each such link, and no others."""
    numbers = np.flatnonzero(pairs)
    mixing = sparse.csr_array(
        (np.ones(len(numbers)), numbers, starts_of(pairs)[mdp.first_pair]), mdp.transition.T.shape
    )
    return mixing @ mdp.transition


def lasting_pairs(mdp: MDP, among: Bools) -> Bools:
    """The pairs after which a policy can surely go on for ever, using only those ``among``."""
    kept = among.copy()
    if kept.any():
        _Pruning(mdp).prune(kept)
    return kept


def end_components(mdp: MDP, among: Bools) -> tuple[Bools, Ints]:
    """The pairs that a policy can take for ever, using only those ``among``; and a label per state that groups them.

    Pairs that can leave their strongly connected component are dropped, until none can.
    """
    kept, pruning = among.copy(), None
    while True:
        labels = strong_components(links_of(mdp, kept))
        leaving = kept & ~stays_within(mdp, kept, labels)
        if not leaving.any():
            return kept, labels
        kept &= ~leaving
        pruning = pruning or _Pruning(mdp)
        pruning.prune(kept)


def stays_within(mdp: MDP, pairs: Bools, labels: Ints) -> Bools:
    """Those of the pairs whose targets all have the label of their own state."""
    numbers = np.flatnonzero(pairs)
    moves = mdp.transition[numbers]
    pair_of_entry = np.repeat(numbers, np.diff(moves.indptr))
    stays = pairs.copy()
    stays[pair_of_entry[labels[moves.indices] != labels[mdp.state_of_pair[pair_of_entry]]]] = False
    return stays


def free_loops(mdp: MDP, *amounts: Floats) -> Bools:
    """The pairs that can be taken for ever, adding nothing to any of these amounts. With a goal, only those in it."""
    is_free = np.logical_and.reduce([amount == 0 for amount in amounts])
    if mdp.goal is not None:
        is_free &= mdp.goal[mdp.state_of_pair]
    return end_components(mdp, is_free)[0]


def leading_to(mdp: MDP, states: Bools, usable: Bools) -> Bools:
    """The states from which the ``usable`` pairs can lead to one of these states, and these themselves."""
    return reachable(links_of(mdp, usable).T, states)


def heading_for(mdp: MDP, resting: Bools, usable: Bools) -> tuple[Ints, Bools]:
    """A usable pair per state that may bring it nearer to the ``resting`` pairs, and the states that have none.

    Of such pairs it takes the one that gets nearest on average, so that the way is not needlessly long.
    """
    from scipy.sparse.csgraph import dijkstra

    moves, owner = mdp.transition, mdp.state_of_pair
    pair, is_home = owners_of(moves.indptr), states_with(mdp, resting)
    if not is_home.any():
        return mdp.first_pair[:-1], ~is_home
    steps = dijkstra(links_of(mdp, usable).T, indices=np.flatnonzero(is_home), unweighted=True, min_only=True)
    stuck, steps = np.isinf(steps), np.minimum(steps, mdp.n_states)
    progresses = usable & (np.bincount(pair, steps[moves.indices] < steps[owner[pair]], mdp.n_pairs) > 0)
    distance = np.where(resting, -1.0, np.where(progresses, moves @ steps, np.inf))
    return first_true(distance <= np.minimum.reduceat(distance, mdp.first_pair[:-1])[owner], mdp.first_pair), stuck


def surely_reaching(mdp: MDP, goal: Bools, among: Bools) -> Bools:
    """The states from which the pairs ``among`` lead to a goal with probability 1, however long that takes.

    Pairs that risk a state with no way to a goal are dropped, until none does. No chance is multiplied by another.
    """
    kept, pruning = among & ~goal[mdp.state_of_pair], None
    while True:
        has_a_way = leading_to(mdp, goal, kept)
        kept &= has_a_way[mdp.state_of_pair]
        if has_a_way.all() or not (kept & (mdp.transition @ ~has_a_way > 0)).any():
            return has_a_way
        pruning = pruning or _Pruning(mdp)
        pruning.prune(kept, ~has_a_way)


def unable_to_rest(mdp: MDP, resting: Bools) -> Bools:
    """The states from which no policy is sure to get to the ``resting`` pairs."""
    return ~surely_reaching(mdp, states_with(mdp, resting), np.ones(mdp.n_pairs, dtype=bool))


def missing_the_goal(mdp: MDP) -> Bools:
    """The states whose total until the MDP's goal is infinite.

    If the MDP minimises, no policy is sure to get there from them. If it maximises, some policy is not.
    """
    assert mdp.goal is not None
    on_the_way = ~mdp.goal[mdp.state_of_pair]
    if mdp.minimise:
        return ~surely_reaching(mdp, mdp.goal, on_the_way)
    can_keep_away = states_with(mdp, lasting_pairs(mdp, on_the_way))
    return leading_to(mdp, can_keep_away, on_the_way) if can_keep_away.any() else can_keep_away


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
