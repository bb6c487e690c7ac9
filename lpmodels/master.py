"""The master LP of column generation: the best mixture of some policies, with the side's own variables."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.deadline import Deadline
from lpmodels import highs
from lpmodels.side import Infeasible, Side

UNBOUNDED = "the model is unbounded: its objective can be improved without end; give the added variables bounds"
# Rows are stretched to this size, because a rate of 0.9999 leaves little room for tolerances.
_ROW_SIZE = 1e3
FEASIBLE = 1e-9  # total violation, in stretched units
_ATTEMPTS: tuple[tuple[highs.Algorithm, float], ...] = (
    ("dual simplex", 1e-10),
    ("primal simplex", 10 * FEASIBLE),
    ("interior point", 1e-7),
)


@dataclass(frozen=True, eq=False)
class Column:
    """A deterministic policy, in whatever form its finder keeps it, and what it comes to."""

    choice: Any
    gain: float
    activity: Floats
    rounding: Floats | float = 0.0  # how far the activity may be off
    money_moved: float = 0.0  # the gain's amounts without their signs, if they are known


@dataclass(frozen=True, eq=False)
class Mixture:
    """The master LP's solution: a weight for each column, and a price for each row."""

    weights: Floats
    point: Floats
    objective: float
    prices: Floats


def best_mixture(side: Side, columns: list[Column], *, seek_feasible: bool) -> Mixture:
    """The best mixture of the columns, or the one that violates the rows least."""
    if (side.variables.lower > side.variables.upper).any():
        raise Infeasible
    ends, row_of = side.one_sided
    rows, count, extra = len(row_of), len(columns), side.variables
    stretch = _ROW_SIZE / ends.unit
    # Fixed variables are constants, however large their coefficients.
    constants = np.where(extra.lower == extra.upper, extra.lower, 0.0)
    free = np.flatnonzero(extra.lower < extra.upper)
    # Weights sum to 1, so columns can be measured from any origin; the bounds are the one that keeps
    # nearly equal columns apart.
    origin = np.where(np.isfinite(ends.lower), ends.lower, np.where(np.isfinite(ends.upper), ends.upper, 0.0))
    excess = np.array([column.activity[row_of] for column in columns]) + ends.on_variables @ constants - origin
    rounding = np.array([np.broadcast_to(column.rounding, len(side.names))[row_of] for column in columns])
    activities = np.where(np.abs(excess) <= rounding, 0.0, excess).T * stretch[:, None]
    gains = np.array([column.gain for column in columns])
    # A column with a huge activity can only be used in a tiny amount.
    shrink = 1 / np.maximum(1.0, np.abs(activities).max(axis=0, initial=0.0) / 1e9)
    on_free = ends.on_variables.toarray()[:, free] * stretch[:, None]
    scale = _variable_scale(on_free)
    elastic = np.hstack([np.eye(rows), -np.eye(rows)])
    matrix = np.block([[activities * shrink, on_free * scale, elastic], [shrink, np.zeros(len(free) + 2 * rows)]])
    if seek_feasible:
        gain = np.concatenate([np.zeros(count + len(free)), -np.ones(2 * rows)])
    else:
        gain = np.concatenate([(gains - gains[-1]) * shrink, extra.gain[free] * scale, np.zeros(2 * rows)])
    program = highs.Program(
        gain,
        sparse.csc_array(np.where(np.abs(matrix) > highs.SMALLEST, matrix, 0.0)),
        np.append((ends.lower - origin) * stretch, 1.0),
        np.append((ends.upper - origin) * stretch, 1.0),
        np.concatenate([np.zeros(count), extra.lower[free] / scale, np.zeros(2 * rows)]),
        np.concatenate(
            [np.full(count, np.inf), extra.upper[free] / scale, np.full(2 * rows, np.inf if seek_feasible else 0.0)]
        ),
    )
    solved, duals = _solve(program)
    weights = np.maximum(solved[:count], 0.0) * shrink
    weights /= weights.sum()
    point = constants.copy()
    point[free] = solved[count : count + len(free)] * scale
    objective = gain @ solved if seek_feasible else gains @ weights + extra.gain @ point
    prices = np.bincount(row_of, ends.usable(duals[:rows] * stretch), len(side.names)).astype(np.float64)
    return Mixture(weights, point, float(objective), prices)


def _variable_scale(coefficients: Floats) -> Floats:
    """Powers of 2 that bring each variable's largest coefficient near the rows' size, unless it is within reach."""
    largest = np.abs(coefficients).max(axis=0, initial=0.0)
    wanted = np.clip(largest, 1.0, 1e6)
    scale: Floats = 2.0 ** np.round(np.log2(np.divide(wanted, largest, out=np.ones(len(largest)), where=largest > 0)))
    return scale


def _solve(program: highs.Program) -> tuple[Floats, Floats]:
    for algorithm, tolerance in _ATTEMPTS:
        outcome = highs.run(program, algorithm, Deadline(), tolerance=tolerance)
        if outcome.point is not None:
            return outcome.point, outcome.duals
        if outcome.status == "unbounded":
            raise highs.Unbounded(UNBOUNDED)
    raise highs.SolverFailure(f"HiGHS did not solve the master LP ({outcome.detail})")
