"""Checks that no action beats some values, with every rounding error counted against them.

Say that u >= r + P u holds for every pair, in exact arithmetic. Then a policy earns, in any number of steps, at most
u at its start less u where it has got to. So u is a *ceiling* on every total, however rarely states are left. It does
not matter how u was found.

Each residual r + P u - u is computed as r + sum over t of p(t) (u(t) - u(s)), so that a rare transition is not lost
beside large values. A sum of n products is off by at most n roundings of the size of its terms, and more than that
is added to it. A pair with no reward, whose targets all have its own state's value, comes to exactly 0.
"""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Bools, Floats, Ints, loop_arrays
from dp.chain import lasting_states
from dp.compiled import compiled, pays_to_compile
from dp.mdp import MDP
from dp.precise import Precise

# Twice the most that one operation on floats is off, as a share of its result; and far more than an underflow loses.
_TWO_ROUNDINGS, _UNDERFLOW = 2.0**-52, 1e-300
_WORK_PER_ENTRY = 300  # of the loop in plain Python, in entries that numpy handles meanwhile


@dataclass(frozen=True, eq=False)
class Ceiling:
    """Values, and their residuals for each pair. They are a ceiling if it ``holds``."""

    values: Precise
    residual: Floats  # at most, in exact arithmetic
    size: Floats  # of its terms
    spread: Floats  # the furthest that a target's value lies from the state's own

    @property
    def holds(self) -> bool:
        return bool((self.residual <= 0).all())

    @property
    def is_level(self) -> Bools:
        """The pairs that earn nothing, and keep the value exactly. If it holds, every other pair gives up something."""
        is_level: Bools = (self.residual == 0) & (self.size == 0) & (self.spread == 0)
        return is_level


def _residual_loop(
    first_pair: Ints,
    first_entry: Ints,
    target: Ints,
    probability: Floats,
    lasts: Bools,
    reward: Floats,
    high: Floats,
    low: Floats,
    residual: Floats,
    size: Floats,
    spread: Floats,
) -> None:
    """A state that does not last is a side ledger, as in dp/precise.py: its value is added, and replaces none."""
    for state in range(len(high)):
        for pair in range(first_pair[state], first_pair[state + 1]):
            if reward[pair] == -np.inf:
                residual[pair], size[pair], spread[pair] = -np.inf, 0.0, 0.0
                continue
            found, terms, furthest = reward[pair], abs(reward[pair]), 0.0
            if not lasts[state]:
                found, terms = found - high[state] - low[state], terms + abs(high[state])
            for entry in range(first_entry[pair], first_entry[pair + 1]):
                in_high, in_low = high[target[entry]], low[target[entry]]
                if lasts[target[entry]]:
                    in_high, in_low = in_high - high[state], in_low - low[state]
                distance = abs(in_high) + abs(in_low)
                found += probability[entry] * (in_high + in_low)
                terms += probability[entry] * distance
                furthest = max(furthest, distance)
            if terms > 0 or furthest > 0:
                operations = first_entry[pair + 1] - first_entry[pair] + 4
                found += operations * _TWO_ROUNDINGS * terms + _UNDERFLOW
            residual[pair], size[pair], spread[pair] = found, terms, furthest


def checked(mdp: MDP, values: Precise, reward: Floats) -> Ceiling:
    """The values with their residuals. A reward of -inf bars its pair."""
    loop = compiled(_residual_loop) if pays_to_compile(_WORK_PER_ENTRY * mdp.n_entries) else _residual_loop
    per_pair = np.empty(mdp.n_pairs), np.empty(mdp.n_pairs), np.empty(mdp.n_pairs)
    with np.errstate(all="ignore"):  # a residual that is not a number does not hold
        loop(
            mdp.first_pair,
            *loop_arrays(mdp.transition),
            lasting_states(mdp),
            reward,
            values.high,
            values.low,
            *per_pair,
        )
    return Ceiling(values, *per_pair)
