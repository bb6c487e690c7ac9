"""The links between states under a policy, and ways to solve linear equations that have their pattern."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse, owners_of, starts_of
from dp.deadline import check_time
from dp.mdp import MDP

# Up to this many states, even a densely filled factorisation is quick.
FACTORISABLE_STATES = 3_000
_FILL = 20_000_000
_HUBS, _MOST_LINKS = 50, 2_000
_GRID_CUT, _WIDEST_CUT = 4, 2_500  # times the square root of the states; and in states

_WIDEST = 64  # states below and above, together
_MOST_CELLS = 50_000_000


def _reach(links: Sparse) -> Floats:
    """How far back each state's links go, apart from a few hubs, once the states are ordered to keep that short.

    A factorisation in that order fills in no further. The longest reach is also about the size of the sets of states
    that cut the graph in two.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = (abs(links) + abs(links.T) + sparse.eye_array(links.shape[0])).tocsr()
    kept = np.sort(np.argsort(np.diff(pattern.indptr))[:-_HUBS])
    pattern = pattern[kept][:, kept]
    position = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    reach: Floats = 1.0 * (position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1]))
    return reach


def _is_narrow(reach: Floats, most_steps: float | None = None) -> bool:
    return bool(reach.sum() <= _FILL and reach @ reach <= (most_steps or 100 * _FILL))


def has_narrow_envelope(links: Sparse, most_steps: float | None = None) -> bool:
    """Whether the states can be ordered so that links stay near the diagonal, and a factorisation takes few steps."""
    return links.shape[0] <= FACTORISABLE_STATES or _is_narrow(_reach(links), most_steps)


def factorises_sparsely(links: Sparse) -> bool:
    """Whether SuperLU factorises equations with this square pattern without filling in.

    That holds for a narrow envelope, and for a graph that is cut in two as easily as a flat grid is: by about the
    square root of its states.
    """
    size = links.shape[0]
    if size <= FACTORISABLE_STATES:
        return True
    reach = _reach(links)
    return _is_narrow(reach) or bool(reach.max() <= min(_GRID_CUT * np.sqrt(size), _WIDEST_CUT))


def factorise(system: Sparse, is_dominant: bool = True) -> Any:
    """SuperLU's factors.

    If the diagonal ``is_dominant``, the pivots stay on it, since any other would mix huge values into small ones. That
    also allows an order that fills in less.
    """
    from scipy.sparse.linalg import splu

    check_time()
    columns = system.tocsc()
    if not is_dominant:
        return splu(columns)
    # These matrices are too sparse to gain from SuperLU's blocks.
    tuning = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 2}
    most_links = max(np.diff(columns.indptr).max(), np.bincount(columns.indices).max())
    if most_links > _MOST_LINKS:  # the better order is slow to find around a hub
        return splu(columns, **tuning)
    return splu(columns, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True}, **tuning)


def state_links(mdp: MDP, policy: Floats) -> Sparse:
    """(states, states): the discounted transitions under the policy."""
    mixing = sparse.csr_array((policy, np.arange(mdp.n_pairs), mdp.first_pair), (mdp.n_states, mdp.n_pairs))
    return mixing @ mdp.transition


def by_gmres(apply: Callable[[Floats], Floats], constant: Floats) -> Floats | None:
    """Solves ``apply(x) = constant`` to rounding, or gives None if that does not converge."""
    from scipy.sparse.linalg import LinearOperator, gmres

    def on_time(_: float) -> None:
        check_time()

    system = LinearOperator((len(constant),) * 2, matvec=apply, dtype=float)
    solution = np.zeros(len(constant))
    for _ in range(5):
        residual = constant - system @ solution
        if np.abs(residual).max() <= 1e-14 * np.abs(solution).max():
            return solution
        solution += gmres(
            system, residual, rtol=1e-9, restart=40, maxiter=5, callback=on_time, callback_type="pr_norm"
        )[0]
    return None


class Band:
    """Evaluates policies quickly where every transition goes to a state with a nearby number, as in a queue.

    Such a chain mixes slowly, so value iteration is of no use. But its equations form a narrow band, which LAPACK
    solves in about the time of one sweep. The MDP must be one discounted stage that repeats.
    """

    def __init__(self, mdp: MDP):
        self._stage = mdp.stages[0]
        self._lengths = np.diff(self._stage.first_entry)
        self._steps = self._stage.target - np.repeat(mdp.state_of_pair, self._lengths)
        self._down, self._up = -int(self._steps.min(initial=0)), int(self._steps.max(initial=0))

    @staticmethod
    def of(mdp: MDP) -> "Band | None":
        """The MDP's band; None if the MDP is of another kind, or if its transitions go too far."""
        if len(mdp.stages) > 1 or mdp.is_long_run or not mdp.stochastic:
            return None
        # A few states mostly settle it, which spares a large model the pass over all of its transitions.
        stage = mdp.stages[0]
        if stage.target[: stage.first_entry[stage.first_pair[min(8, stage.n_states)]]].max(initial=0) > 2 * _WIDEST:
            return None
        band = Band(mdp)
        width = band._down + band._up
        return band if width <= _WIDEST and 2 * width * stage.n_states <= _MOST_CELLS else None

    def values(self, choice: Ints, reward: Floats) -> Floats:
        """Solves v = r + discount P v for the pair that each state has chosen."""
        from scipy.linalg.lapack import dgbtrf, dgbtrs

        stage, starts = self._stage, starts_of(self._lengths[choice])
        state = owners_of(starts)
        entries = np.arange(starts[-1]) + (stage.first_entry[choice] - starts[:-1])[state]
        # LAPACK gets the transpose. Its diagonal dominates each column, so no pivot mixes huge values into small ones.
        diagonal, height = self._up + self._down, 2 * self._up + self._down + 1
        cells = state * height + diagonal + self._steps[entries]
        weights = -stage.discount * stage.probability[entries]
        columns = np.bincount(cells, weights, len(choice) * height).astype(np.float64).reshape(-1, height)
        columns[:, diagonal] += 1.0
        factors, pivots, _ = dgbtrf(columns.T, self._up, self._down, overwrite_ab=True)
        values: Floats = dgbtrs(factors, self._up, self._down, reward[choice], pivots, trans=1)[0]
        return values
