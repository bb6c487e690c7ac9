"""The one module that talks to HiGHS. Every call's status and every returned point is checked."""

import threading
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Sparse
from dp.deadline import Deadline
from dp.errors import SolverFailure as SolverFailure

Status = Literal["optimal", "infeasible", "unbounded", "infeasible or unbounded", "time limit", "failed"]
Algorithm = Literal["dual simplex", "primal simplex", "interior point", "branch and bound"]

# HiGHS's default of 1e-4 loses cents.
MIP_GAP = 1e-8
# HiGHS drops matrix entries of this size or less, and refuses those from _LARGEST up.
SMALLEST = 1e-12
_LARGEST = 1e15
_CORRECTIONS = 8
_ENTRIES_WORTH_A_THREAD = 2_000
_OPTIONS: dict[Algorithm, dict[str, Any]] = {
    "dual simplex": {"solver": "simplex", "simplex_strategy": 1},
    "primal simplex": {"solver": "simplex", "simplex_strategy": 4},
    "interior point": {"solver": "ipm", "run_crossover": "on"},
    "branch and bound": {"mip_abs_gap": 0.0, "mip_feasibility_tolerance": 1e-7},
}


class Unbounded(SolverFailure):
    """The objective can be improved without end."""


@dataclass(frozen=True, eq=False)
class Program:
    """Maximise ``gain @ x`` with ``row_lower <= matrix @ x <= row_upper`` and ``lower <= x <= upper``."""

    gain: Floats
    matrix: Sparse
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Bools | None = None


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one call of HiGHS gave. It has a point only if that passed our check."""

    status: Status
    detail: str
    point: Floats | None = None  # feasible; after a time limit, the best found
    duals: Floats = field(default_factory=lambda: np.zeros(0))  # gain per unit of each row's bound
    bound: float = np.inf  # branch and bound's
    iterations: int = 0


def run(
    program: Program,
    algorithm: Algorithm,
    deadline: Deadline,
    *,
    basic: Bools | None = None,
    incumbent: Floats | None = None,
    tolerance: float = 1e-7,
    gap: float = MIP_GAP,
    dual_rounding: float = 0.0,
) -> Outcome:
    """Solves once. ``basic`` marks the columns of a starting basis of an all-equality program.

    ``dual_rounding`` is for a basis that is far from triangular. HiGHS then factorises it with larger pivots, and
    takes a reduced cost within that amount for 0.
    """
    if deadline.expired:
        return Outcome("time limit", "no time was left")
    matrix = sparse.csc_array(program.matrix)
    if not matrix.shape[1]:
        return _without_columns(program)
    sizes = np.abs(matrix.data)
    if not (sizes < _LARGEST).all() or not np.isfinite(program.gain).all():
        return Outcome("failed", f"a coefficient of {sizes.max():.3g} is past what HiGHS accepts")
    dropped = None
    if ((sizes > 0) & (sizes <= SMALLEST)).any():
        dropped = matrix.copy()
        dropped.data[sizes > SMALLEST] = 0.0
        dropped.eliminate_zeros()
        matrix = matrix - dropped
    try:
        session = _Session(program, matrix, algorithm, tolerance, gap)
        if basic is not None:
            session.start_from(basic, dual_rounding)
        if incumbent is not None:
            session.suggest(incumbent)
        outcome = session.solve(deadline)
        if dropped is not None and algorithm != "branch and bound":
            outcome = session.correct(outcome, dropped, deadline)
    except SolverFailure as failure:
        return Outcome("failed", str(failure))
    if outcome.status == "infeasible or unbounded":
        outcome = _infeasible_or_unbounded(program, algorithm, deadline, tolerance)
    if dropped is not None and outcome.status in ("infeasible", "unbounded"):
        return Outcome("failed", f"{outcome.status}, but only after dropping coefficients of {SMALLEST:g} or less")
    if outcome.point is not None and (violation := violation_of(program, outcome.point)) > 1e-5:
        return Outcome("failed", f"the returned point misses a constraint by {violation:.3g}")
    return outcome


def _without_columns(program: Program) -> Outcome:
    """HiGHS calls such a model empty, whatever its rows say."""
    if (program.row_lower > 0).any() or (program.row_upper < 0).any():
        return Outcome("infeasible", "a row without variables is outside its bounds")
    return Outcome("optimal", "empty", np.zeros(0), np.zeros(len(program.row_lower)), 0.0)


def _infeasible_or_unbounded(program: Program, algorithm: Algorithm, deadline: Deadline, tolerance: float) -> Outcome:
    """Tells the two apart: with no objective, a model cannot be unbounded."""
    if not program.gain.any():
        return Outcome("infeasible", "infeasible")
    feasibility = run(replace(program, gain=0 * program.gain), algorithm, deadline, tolerance=tolerance)
    return feasibility if feasibility.point is None else Outcome("unbounded", "unbounded")


def violation_of(program: Program, point: Floats) -> float:
    """The worst miss of a row or a bound, relative to its terms."""
    activity = program.matrix @ point
    size = 1 + abs(program.matrix) @ np.abs(point)
    rows = np.maximum(program.row_lower - activity, activity - program.row_upper) / size
    columns = np.maximum(program.lower - point, point - program.upper) / (1 + np.abs(point))
    return float(np.nan_to_num(np.concatenate([rows, columns]).max(initial=0.0), nan=np.inf))


def _gain_scale(gain: Floats) -> float:
    """A power of 2 that brings unusual gains to a usual size, since HiGHS's tolerances are absolute."""
    sizes = np.abs(gain[gain != 0])
    if not sizes.size:
        return 1.0
    smallest, typical, largest = np.quantile(sizes, [0, 0.5, 1]).tolist()
    # Shrinking stops before the small gains would sink into the tolerances.
    factor = 100 / largest if largest < 1 else min(1.0, max(1e4 / typical, 1e-3 / smallest))
    return float(2.0 ** np.round(np.log2(min(factor, 1e18 / largest, 1e200))))


class _Session:
    """One Highs object. It minimises, so gains and duals change sign at this border."""

    def __init__(self, program: Program, matrix: Sparse, algorithm: Algorithm, tolerance: float, gap: float):
        import highspy

        self._api, self._highs, self._program = highspy, highspy.Highs(), program
        self._mixed = algorithm == "branch and bound"
        self._long = self._mixed or matrix.nnz > _ENTRIES_WORTH_A_THREAD
        self._scale = -_gain_scale(program.gain)
        options: dict[str, Any] = {
            "output_flag": False,
            "mip_rel_gap": gap,
            "small_matrix_value": SMALLEST,
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": min(tolerance, 1e-8),
        }
        if not self._mixed:
            # Where everything ties to within rounding, HiGHS can cycle until the time limit.
            options |= {"simplex_iteration_limit": 1_000 + 5 * sum(matrix.shape), "ipm_iteration_limit": 500}
        for name, value in (options | _OPTIONS[algorithm]).items():
            self._set(name, value)
        rows, columns = matrix.shape
        integer = program.integer if self._mixed and program.integer is not None else np.zeros(columns)
        status = self._highs.passModel(
            *(
                columns,
                rows,
                matrix.nnz,
                int(highspy.MatrixFormat.kColwise),
                int(highspy.ObjSense.kMinimize),
                0.0,
            ),
            *(self._scale * program.gain, program.lower, program.upper, program.row_lower, program.row_upper),
            *(matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data),
            integer.astype(np.int32),
        )
        self._require(status, "the model")

    def _require(self, status: Any, what: str) -> None:
        if status == self._api.HighsStatus.kError:
            raise SolverFailure(f"HiGHS refused {what}")

    def _set(self, name: str, value: Any) -> None:
        self._require(self._highs.setOptionValue(name, value), f"the option {name}")

    def start_from(self, basic: Bools, dual_rounding: float) -> None:
        if dual_rounding:
            self._set("factor_pivot_threshold", 0.5)
            self._set("dual_feasibility_tolerance", max(dual_rounding * abs(self._scale), 1e-8))
        kinds = self._api.HighsBasisStatus
        basis = self._api.HighsBasis()
        basis.col_status = np.array([kinds.kLower, kinds.kBasic], dtype=object)[basic.astype(np.intp)].tolist()
        basis.row_status = [kinds.kLower] * len(self._program.row_lower)
        basis.alien = False  # a policy's basis is square and regular; checking costs a factorisation
        self._require(self._highs.setBasis(basis), "the starting basis")

    def suggest(self, point: Floats) -> None:
        solution = self._api.HighsSolution()
        solution.col_value = point
        self._require(self._highs.setSolution(solution), "the starting point")

    def _run_in_thread(self) -> None:
        self._highs.run()
        # On Windows, a thread that ends while it still owns HiGHS's scheduler can deadlock.
        kind = self._api.Highs
        reset = getattr(kind, "resetThreadScheduler", None) or kind.resetGlobalScheduler  # its name in older highspy
        reset(False)

    def _run(self) -> None:
        if not self._long:
            self._highs.run()
            return
        # Python sees Ctrl-C only in its main thread, and only outside native calls.
        self._highs.HandleUserInterrupt = True
        worker = threading.Thread(target=self._run_in_thread, daemon=True)
        worker.start()
        try:
            while worker.is_alive():
                worker.join(0.1)
        except KeyboardInterrupt:
            self._highs.cancelSolve()
            worker.join(1.0)
            raise
        finally:
            if not worker.is_alive():
                self._highs.HandleUserInterrupt = False

    def solve(self, deadline: Deadline) -> Outcome:
        # HiGHS counts its time limit over all runs of one object.
        self._set("time_limit", self._highs.getRunTime() + max(deadline.remaining, 1e-3))
        self._run()
        kinds, found = self._api.HighsModelStatus, self._highs.getModelStatus()
        known: dict[Any, Status] = {
            kinds.kOptimal: "optimal",
            kinds.kInfeasible: "infeasible",
            kinds.kUnbounded: "unbounded",
            kinds.kUnboundedOrInfeasible: "infeasible or unbounded",
            kinds.kModelEmpty: "optimal",  # `run` answers models without columns itself
            kinds.kTimeLimit: "time limit",
        }
        status, detail = known.get(found, "failed"), self._highs.modelStatusToString(found).lower()
        info = self._highs.getInfo()
        bound = info.mip_dual_bound / self._scale if self._mixed else np.inf
        feasible = info.primal_solution_status == int(self._api.kSolutionStatusFeasible)
        if status != "optimal" and not (status == "time limit" and self._mixed and feasible):
            return Outcome(status, detail, bound=bound if status == "time limit" else np.inf)
        solution = self._highs.getSolution()
        steps = max(info.simplex_iteration_count, 0) + max(info.ipm_iteration_count, 0)
        duals = np.array(solution.row_dual) / self._scale
        return Outcome(status, detail, np.array(solution.col_value), duals, bound, steps)

    def correct(self, outcome: Outcome, dropped: Sparse, deadline: Deadline) -> Outcome:
        """Moves the entries that HiGHS would drop into the gains, at the current duals, until that settles.

        Without this, a probability of 1e-12 of reaching a value of 1e12 would count for nothing.
        """
        program, columns = self._program, len(self._program.gain)
        applied = np.zeros(columns)
        for _ in range(_CORRECTIONS):
            if outcome.status != "optimal":
                break
            correction = dropped.T @ outcome.duals
            if np.all(np.abs((correction - applied) * self._scale) <= 1e-10 + 1e-13 * np.abs(correction)):
                break
            applied = correction
            costs = self._scale * (program.gain - correction)
            self._require(self._highs.changeColsCost(columns, np.arange(columns, dtype=np.int32), costs), "costs")
            outcome = self.solve(deadline)
        return outcome
