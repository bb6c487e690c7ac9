"""Evaluates policies quickly where every transition goes to a state with a nearby number, as in a queue.

Such a chain mixes slowly, so value iteration is of no use. But its equations form a narrow band, which LAPACK solves
in about the time of one sweep.
"""

import numpy as np

from dp.arrays import Floats, Ints, owners_of, starts_of
from dp.mdp import MDP

_WIDEST = 64  # states below and above, together
_MOST_CELLS = 50_000_000


class Band:
    """For one discounted stage that repeats."""

    def __init__(self, mdp: MDP):
        self._stage = mdp.stages[0]
        self._lengths = np.diff(self._stage.first_entry)
        self._steps = self._stage.target - np.repeat(mdp.state_of_pair, self._lengths)
        self._down, self._up = -int(self._steps.min(initial=0)), int(self._steps.max(initial=0))

    @staticmethod
    def of(mdp: MDP) -> "Band | None":
        """None if the MDP is of another kind, or if its transitions go too far."""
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
