"""The side's own variables for a policy that came without them."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.deadline import Deadline
from lpmodels import highs
from lpmodels.cold import solve_cold
from lpmodels.side import Side


def best_variables(side: Side, flow: Floats, tolerance: float) -> Floats:
    """The values that earn most with this flow, or if none meet the rows, those that miss them least.

    Rows may be missed by ``tolerance`` times their unit, as flows read from a file are not exact.
    """
    own = side.variables
    if not own.names:
        return np.zeros(0)
    ends, _ = side.one_sided
    ends = ends.rows(np.flatnonzero(abs(ends.on_variables).sum(axis=1) > 0).tolist())
    rows, taken = len(ends.names), ends.on_pairs @ flow
    per_unit = sparse.diags_array(1 / ends.unit) @ ends.on_variables
    lower, upper = (ends.lower - taken) / ends.unit, (ends.upper - taken) / ends.unit
    program = highs.Program(own.gain, per_unit, lower, upper, own.lower, own.upper, own.integer)
    lenient = replace(program, row_lower=lower - tolerance / 2, row_upper=upper + tolerance / 2)
    nothing = np.zeros(2 * rows)
    elastic = highs.Program(
        np.concatenate([0 * own.gain, nothing - 1]),
        sparse.hstack([per_unit, sparse.eye_array(rows), -sparse.eye_array(rows)]),
        *(lower, upper, np.append(own.lower, nothing), np.append(own.upper, nothing + np.inf)),
        np.append(own.integer, nothing > 0),
    )
    for attempt in (lenient, elastic):
        outcome, _ = solve_cold(attempt, ("dual simplex", "interior point"), Deadline())
        if outcome.point is not None:
            return outcome.point[: len(own.names)]
    raise highs.SolverFailure(f"HiGHS found no values for the added variables ({outcome.detail})")
