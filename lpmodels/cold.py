"""Solves an LP or a MILP from nothing, guarding against the ways in which HiGHS's tolerances mislead."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.deadline import Deadline
from lpmodels import highs
from lpmodels.highs import Algorithm, Outcome, Program

_SCALING_ROUNDS = 6
_ROUNDED_VIOLATION = 1e-7


def solve_cold(
    program: Program,
    algorithms: Sequence[Algorithm],
    deadline: Deadline,
    *,
    incumbent: Floats | None = None,
    gap: float = highs.MIP_GAP,
) -> tuple[Outcome, Algorithm]:
    """Tries the LP algorithms in turn, or branch and bound if there are integers, which come back rounded."""
    rows, columns = _scales(program)
    scaled = Program(
        program.gain * columns,
        sparse.diags_array(rows) @ program.matrix @ sparse.diags_array(columns),
        *(program.row_lower * rows, program.row_upper * rows, program.lower / columns, program.upper / columns),
        program.integer,
    )
    if program.integer is not None and program.integer.any():
        deadline.report(f"MILP with {len(rows):,} rows: branch and bound")
        algorithm: Algorithm = "branch and bound"
        outcome = _whole(scaled, algorithms, deadline, None if incumbent is None else incumbent / columns, gap)
    else:
        outcome, algorithm = _first_to_answer(scaled, algorithms, deadline)
    if outcome.point is not None:
        duals = outcome.duals * rows if len(outcome.duals) else outcome.duals
        outcome = replace(outcome, point=outcome.point * columns, duals=duals)
    return outcome, algorithm


def _first_to_answer(
    program: Program, algorithms: Sequence[Algorithm], deadline: Deadline
) -> tuple[Outcome, Algorithm]:
    for algorithm in algorithms:
        deadline.report(f"LP with {len(program.row_lower):,} rows: {algorithm}")
        outcome = highs.run(program, algorithm, deadline)
        if outcome.status != "failed":
            break
    return outcome, algorithm


def _scales(program: Program) -> tuple[Floats, Floats]:
    """Powers of 2 for the rows and columns that lift every coefficient above what HiGHS drops; else ones.

    Each round divides rows, then columns, by the geometric mean of their largest and smallest entries.
    """
    entries = sparse.coo_array(program.matrix)
    entries.eliminate_zeros()
    rows, columns = np.zeros(entries.shape[0]), np.zeros(entries.shape[1])
    unscaled, logs = (rows + 1, columns + 1), np.log2(np.abs(entries.data))
    if not logs.size or logs.min() > np.log2(highs.SMALLEST):
        return unscaled
    for _ in range(_SCALING_ROUNDS):
        for shifts, owner in ((rows, entries.row), (columns, entries.col)):
            now = logs + rows[entries.row] + columns[entries.col]
            largest, smallest = np.full(len(shifts), -1e4), np.full(len(shifts), 1e4)
            np.maximum.at(largest, owner, now)
            np.minimum.at(smallest, owner, now)
            shifts -= np.round((largest + smallest) / 2)
        if program.integer is not None:
            columns[program.integer] = 0.0
    spread = np.abs(logs + rows[entries.row] + columns[entries.col]).max()
    return (2.0**rows, 2.0**columns) if spread < -np.log2(highs.SMALLEST) - 10 else unscaled


def _whole(
    program: Program, algorithms: Sequence[Algorithm], deadline: Deadline, incumbent: Floats | None, gap: float
) -> Outcome:
    """HiGHS takes 1e-9 for 0, which a big-M coefficient turns into a real amount.

    So the integers are rounded, and if the best point with those is worse, the search goes on either side.
    """
    outcome = highs.run(program, "branch and bound", deadline, incumbent=incumbent, gap=gap)
    if outcome.point is None:
        return outcome
    assert program.integer is not None
    point = np.clip(outcome.point, program.lower, program.upper)
    rounded = np.where(program.integer, np.round(point), point)
    if highs.violation_of(program, rounded) <= _ROUNDED_VIOLATION:
        return replace(outcome, point=rounded)
    lower, upper = (np.where(program.integer, rounded, end) for end in (program.lower, program.upper))
    fixed, _ = _first_to_answer(replace(program, lower=lower, upper=upper, integer=None), algorithms, Deadline())
    claimed = float(program.gain @ point)
    if fixed.point is not None and program.gain @ fixed.point >= claimed - gap * abs(claimed):
        return replace(outcome, point=fixed.point)
    effect = np.abs(point - rounded) * abs(program.matrix).max(axis=0).toarray().ravel()
    if not effect.any():
        return Outcome("failed", "the integer point misses a constraint")
    split = np.arange(len(point)) == effect.argmax()
    below = replace(program, upper=np.where(split, np.floor(point), program.upper))
    above = replace(program, lower=np.where(split, np.ceil(point), program.lower))
    halves = [_whole(half, algorithms, deadline, None, gap) for half in (below, above)]
    return _best_of(program, [half for half in halves if half.status != "infeasible"], outcome.bound)


def _best_of(program: Program, parts: list[Outcome], outer_bound: float) -> Outcome:
    if not parts:
        return Outcome("infeasible", "infeasible")
    unsettled = next((part for part in parts if part.status != "optimal"), parts[0])
    points = [part.point for part in parts if part.point is not None]
    if not points or unsettled.status not in ("optimal", "time limit"):
        return unsettled
    best = max(points, key=lambda point: float(program.gain @ point))
    return replace(unsettled, point=best, bound=min(outer_bound, max(part.bound for part in parts)))
