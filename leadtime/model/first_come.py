"""When a single class is best served first come, first served, so that only the orders to the factory are in question.

Delivering a unit now, in place of promising or backordering it, leaves the same position. It saves holding and waiting,
and takes no choice away from later orders. So it is better on every path, unless a goal rewards keeping stock back.
"""

import numpy as np

from leadtime.model.goal import Goal

# What delivering sooner does to a term: it raises it, lowers it, or leaves it as it is.
_EFFECT = {
    "profit": 1,
    "immediate_rate": 1,
    "stockout_probability": 1,
    "promised_units": -1,
    "leftover": -1,
    "fill_rate": 0,
    "cycle_service": 0,
    "purchase_spend": 0,
}


def favours_delivering(goal: Goal) -> bool:
    """Whether delivering sooner never lowers the objective, and never breaks a row."""
    if goal.needs_labels or any(term.name not in _EFFECT for term in goal.terms):
        return False
    effects = np.array([-_EFFECT[term.name] if term.missed else _EFFECT[term.name] for term in goal.terms])
    on_rows = goal.side.on_pairs.toarray() * effects
    may_fall_short = np.isfinite(goal.side.lower) & (on_rows < 0).any(axis=1)
    may_exceed = np.isfinite(goal.side.upper) & (on_rows > 0).any(axis=1)
    return bool((goal.gain * effects >= 0).all() and not (may_fall_short | may_exceed).any())


def is_helped_by_delivering(measure: str, bound: str) -> bool:
    """Whether delivering sooner never makes a "min" or a "max" on this measure harder to meet."""
    return measure in _EFFECT and _EFFECT[measure] != (-1 if bound == "min" else 1)
