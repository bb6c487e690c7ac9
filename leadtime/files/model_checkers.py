"""Any MDP in the form that a model checker takes: one set of states, one start, and no discount.

A discount becomes a chance of moving to an end state, and so does the end of a horizon. Several starts become a first
state that draws one. The MDP's own states keep their numbers, and these two come after them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse, owners_of
from dp.mdp import MDP

Pair = tuple[str, float, list[tuple[int, float]]]  # the action's name, the reward, and each target with its chance

_ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Listing:
    """An MDP's states and pairs, with its rewards in the user's sense."""

    first_pair: Ints
    actions: list[str]
    reward: Floats
    moves: Sparse
    start: int
    is_done: Bools
    question: str  # the property whose value at the start is the optimum

    def pairs_by_state(self) -> Iterator[list[Pair]]:
        first_pair, first_entry, rewards = self.first_pair.tolist(), self.moves.indptr.tolist(), self.reward.tolist()

        def listed(pair: int) -> Pair:
            entries = slice(first_entry[pair], first_entry[pair + 1])
            targets, chances = self.moves.indices[entries].tolist(), self.moves.data[entries].tolist()
            return self.actions[pair], rewards[pair], list(zip(targets, chances, strict=True))

        for first, last in zip(first_pair, first_pair[1:], strict=False):
            yield [listed(pair) for pair in range(first, last)]


def listing_of(mdp: MDP) -> Listing:
    moves, reward = mdp.transition, mdp.sign * mdp.reward + 0.0
    if mdp.criterion == "average" and len(mdp.stages) > 1:
        moves, reward = _per_step(mdp, reward)
    actions = [str(stage.actions[code]) for stage in mdp.stages for code in stage.action.tolist()]
    rows, starts = [moves], np.flatnonzero(mdp.start)
    if len(starts) > 1:
        rows.append(sparse.csr_array(mdp.start[None, :]))
        actions.append("start")
    if not mdp.is_long_run:
        rows.append(sparse.csr_array((1, mdp.n_states)))
        actions.append("stay")
    added = len(rows) - 1
    moves = sparse.vstack(rows, format="csr")
    moves.resize((mdp.n_pairs + added, mdp.n_states + added))
    is_done = np.zeros(mdp.n_states + added, dtype=bool)
    if not mdp.is_long_run:
        rest = 1 - moves.sum(axis=1)
        ending = np.flatnonzero(rest > _ROUNDING)
        moves = moves + sparse.csr_array((rest[ending], (ending, np.full(len(ending), len(is_done) - 1))), moves.shape)
        is_done[-1] = True
    elif mdp.goal is not None:
        is_done[: mdp.n_states] = mdp.goal
    until = "LRA" if mdp.criterion == "average" else 'F "done"' if is_done.any() else "C"
    return Listing(
        first_pair=np.append(mdp.first_pair, mdp.n_pairs + 1 + np.arange(added)),
        actions=actions,
        reward=np.append(reward, np.zeros(added)),
        moves=moves,
        start=mdp.n_states if len(starts) > 1 else int(starts[0]),
        is_done=is_done,
        question=f"R{'min' if mdp.minimise else 'max'}=? [ {until} ]",
    )


def _per_step(mdp: MDP, reward: Floats) -> tuple[Sparse, Floats]:
    """Transitions and rewards whose average per step is the MDP's average per round.

    A pair may skip stages, so it lasts some number of them on average. If it lasts three, it now moves on with a chance
    of a third, and earns a third of its reward for each try (Schweitzer's transformation). Then a step is a stage.
    """
    moves, owner, n_stages = mdp.transition, mdp.state_of_pair, len(mdp.stages)
    stage_of_state, pair = owners_of(np.array(mdp.state_starts)), owners_of(moves.indptr)
    stages_passed = (stage_of_state[moves.indices] - stage_of_state[owner[pair]] - 1) % n_stages + 1
    duration = np.bincount(pair, moves.data * stages_passed) / moves.sum(axis=1)
    staying = sparse.csr_array((1 - 1 / duration, (np.arange(mdp.n_pairs), owner)), moves.shape)
    return sparse.diags_array(1 / duration) @ moves + staying, reward * n_stages / duration
