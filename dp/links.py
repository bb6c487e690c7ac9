"""The links between states under a policy, and linear equations with their pattern."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Sparse
from dp.budget import check_time
from dp.mdp import MDP

# Up to this many states, even a densely filled factorisation is quick.
FACTORISABLE_STATES = 3_000
_FILL = 20_000_000
_HUBS = 50


def factorises_sparsely(links: Sparse) -> bool:
    """Whether equations with this square pattern can be factorised without filling in.

    That holds if, apart from a few hubs, the states can be ordered so that links stay near the diagonal.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = links.shape[0]
    if size <= FACTORISABLE_STATES:
        return True
    pattern = (abs(links) + abs(links.T) + sparse.eye_array(size)).tocsr()
    kept = np.sort(np.argsort(np.diff(pattern.indptr))[:-_HUBS])
    pattern = pattern[kept][:, kept]
    position = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    reach = position - np.minimum.reduceat(position[pattern.indices], pattern.indptr[:-1])
    return int(reach.sum()) <= _FILL and float(reach @ reach) <= 100 * _FILL


def state_links(mdp: MDP, policy: Floats) -> Sparse:
    """(states, states): the discounted transitions under the policy."""
    mixing = sparse.csr_array((policy, np.arange(mdp.n_pairs), mdp.first_pair), (mdp.n_states, mdp.n_pairs))
    return mixing @ mdp.transition


def by_gmres(apply: Callable[[Floats], Floats], constant: Floats) -> Floats | None:
    """Solves ``apply(x) = constant`` to rounding, or gives None if that does not converge."""
    from scipy.sparse.linalg import LinearOperator, gmres

    system = LinearOperator((len(constant),) * 2, matvec=apply, dtype=float)
    solution = np.zeros(len(constant))
    for _ in range(5):
        check_time()
        residual = constant - system @ solution
        if np.abs(residual).max() <= 1e-14 * np.abs(solution).max():
            return solution
        solution += gmres(system, residual, rtol=1e-9, restart=40, maxiter=5)[0]
    return None
