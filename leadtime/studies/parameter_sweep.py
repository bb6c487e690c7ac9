"""Many variants of a scenario, in parallel, to one CSV."""

import hashlib
import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    wait,
)
from dataclasses import dataclass
from typing import Any, get_args

import cloudpickle

from dp.compiled import usable_cores
from dp.deadline import Deadline
from dp.errors import InputError, require_choice
from leadtime.disk import FileError, PathLike, journal_beside, require_writable
from leadtime.model.money import COST_COLUMN, COSTS, framing_of
from leadtime.model.options import DEFAULT_GAP, Method
from leadtime.model.problem import Problem, Source, with_parameters
from leadtime.results.solution import Solution
from leadtime.scenario.parameters import is_parameter
from leadtime.solving.solve import solve
from leadtime.studies.workers import executor_for
from leadtime.tables.writing import write_csv
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.judge import Status
from validation.tabular import Record, Tabular

_IN_FLIGHT = 256
_RESUME = "the finished rows are kept beside the output, and the same command resumes from them"
_RESULTS = ("status", "profit", "order_up_to", "leftover")


@dataclass(frozen=True)
class Sweep(Tabular):
    """A row of results for each variant.

    Its ``status`` is proven, bounded (within 1% of the best), unproven, infeasible or error. If every
    price is 0, a last column ``expected_cost`` has the profit as a cost.
    """

    rows: list[dict[str, Any]]
    resumed: int

    @property
    def counts(self) -> dict[str, int]:
        statuses = [row["status"] for row in self.rows]
        return {status: statuses.count(status) for status in dict.fromkeys(statuses)}

    @property
    def costs(self) -> list[float]:
        """The expected cost of each variant that was solved; none, unless they are all models of costs."""
        has_costs = bool(self.rows) and list(self.rows[0])[-1] == COST_COLUMN
        return [row[COST_COLUMN] for row in self.rows if row[COST_COLUMN] is not None] if has_costs else []

    def to_records(self) -> list[Record]:
        """A row for each variant."""
        return list(map(dict, self.rows))


def solve_row(base: bytes, changes: dict[str, Any], method: Method, seconds: float | None) -> dict[str, Any]:
    """Solves one variant. ``base`` is the problem, pickled so that local classes and lambdas reach other processes."""
    try:
        solution = solve(with_parameters(cloudpickle.loads(base), changes), method, time_limit=seconds)
        fill_rates = {f"fill_rate.{name}": rate for name, rate in solution.fill_rates.items()}
        proven = solution.certificate.ok
        figures = (
            "proven" if proven else "bounded" if _is_bounded(solution) else "unproven",
            solution.profit,
            solution.order_up_to,
            solution.leftover,
        )
        message = "" if proven and not solution.certificate.scope else solution.certificate.verdict
        return {
            **dict(zip(_RESULTS, figures, strict=True)),
            **fill_rates,
            "method": solution.method,
            "message": message,
            COST_COLUMN: COSTS.shown(solution.profit) if framing_of(solution.scenario) is COSTS else None,
        }
    except Infeasible as error:
        return {"status": "infeasible", "message": " ".join(str(error).split())}
    except (InputError, SolverFailure, MemoryError) as error:
        return {"status": "error", "message": str(error) or "out of memory"}


def _is_bounded(solution: Solution) -> bool:
    return solution.certificate.status is Status.BOUNDED and solution.is_within(DEFAULT_GAP)


class _Journal:
    """Finished rows, a JSON line each, keyed by all that they depend on. A torn last line is ignored."""

    def __init__(self, out: PathLike | None):
        self.results: dict[str, dict[str, Any]] = {}
        self.path = None if out is None else journal_beside(out)
        if self.path is None:
            return
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch()
            lines = self.path.read_bytes().splitlines()
        except OSError as error:
            raise FileError(f"{self.path}: cannot write: {error.strerror}") from None
        for line in lines:
            try:
                key, result = json.loads(line)
                self.results[key] = dict(result)
            except (ValueError, TypeError):
                continue

    def record(self, key: str, result: dict[str, Any]) -> None:
        self.results[key] = result
        if self.path is not None:
            try:
                with self.path.open("a", encoding="utf-8") as stream:
                    stream.write("\n" + json.dumps([key, result]))
            except OSError as error:
                raise FileError(f"{self.path}: cannot write: {error.strerror}; {_RESUME}") from None


def sweep(
    scenario: Source,
    rows: Sequence[Mapping[str, Any]],
    out: PathLike | None = None,
    *,
    method: Method = "both",
    executor: Executor | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    time_limit: float | None = None,
    on_progress: Callable[[str], None] | None = None,
) -> Sweep:
    """Solves many variants of a scenario, in parallel.

    With ``out``, finished rows are kept in ``out.partial``, and the same call resumes from them, unless
    the problem was changed in Python: nobody can tell whether that code has changed since.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        rows: Each variant's parameters, as for ``with_parameters``. Other keys are labels.
        out: A CSV file for the results.
        method: "both" checks dynamic programming against the LP; "dp" or "lp" uses one; "bounds" gives a policy and a
            bound at any size.
        executor: Any ``concurrent.futures`` executor. By default it starts a process for each core.
        scheduler: The address of a Dask scheduler.
        workers: How many processes to start.
        time_limit: Seconds for each row.
        on_progress: Receives a line of text after each row.

    Returns:
        A row of results for each variant. One that fails has that as its ``status``.

    Raises:
        InputError: No key is a parameter, or a file cannot be written.
        SolverFailure: The executor broke.
    """
    require_choice("method", method, get_args(Method))
    Deadline(time_limit)  # refuses a bad limit once, rather than in every row
    if workers is not None and workers < 1:
        raise InputError(f"workers: {workers} is not a whole number from 1 up")
    problem = Problem.of(scenario)
    scenario = problem.scenario
    names = list(dict.fromkeys(name for row in rows for name in row))
    settable = [name for name in names if is_parameter(scenario, name)]
    if not settable:
        raise InputError(f"rows: none of {names} is a parameter of the scenario")
    base, stamp = cloudpickle.dumps(problem), _stamp(problem, method, time_limit)
    changes = [{name: row[name] for name in settable if name in row and not _is_blank(row[name])} for row in rows]
    keys = [stamp + json.dumps(change, default=lambda value: value.tolist()) for change in changes]
    if out is not None:
        require_writable(out)
    journal = _Journal(out)
    resumed = sum(key in journal.results for key in keys)
    waiting = {key: change for key, change in zip(keys, changes, strict=True) if key not in journal.results}
    crashed: dict[str, dict[str, Any]] = {}
    total = len(waiting)

    def run(batch: dict[str, dict[str, Any]], processes: int) -> None:
        queue, running = list(batch.items())[::-1], dict[Future[dict[str, Any]], str]()
        with executor_for(executor, scheduler, processes) as pool:
            while queue or running:
                while queue and len(running) < (_IN_FLIGHT if executor or scheduler else 2 * processes - 1):
                    key, change = queue.pop()
                    try:
                        running[pool.submit(solve_row, base, change, method, time_limit)] = key
                    except Exception as broken:
                        if executor or scheduler or not isinstance(broken, BrokenExecutor):
                            raise SolverFailure(f"the executor broke ({broken!r}); {_RESUME}") from None
                        queue.clear()
                # A future that is cancelled from outside wakes nobody, hence the timeout.
                finished = wait(running, 1.0, FIRST_COMPLETED).done
                for future in sorted(finished | {f for f in running if f.cancelled()}, key=_was_cancelled):
                    if _was_cancelled(future):
                        raise SolverFailure(f"the scheduler cancelled the work, as a restart does; {_RESUME}")
                    key = running.pop(future)
                    del waiting[key]
                    if (error := future.exception()) is None:
                        journal.record(key, future.result())
                        crashed.pop(key, None)
                    else:
                        crashed[key] = {"status": "error", "message": f"the worker failed: {error!r}"}
                    if on_progress is not None:
                        on_progress(f"sweep: {total - len(waiting):,} of {total:,} rows")

    while waiting:
        run(dict(waiting), min(len(waiting), workers or usable_cores()))
    if executor is None and scheduler is None:
        # A dying worker takes its neighbours' rows with it, so each gets one more try alone.
        for key in list(crashed):
            waiting[key] = changes[keys.index(key)]
            run(dict(waiting), 1)
    results = [crashed.get(key) or journal.results[key] for key in keys]
    columns = [*_RESULTS, *(f"fill_rate.{c.name}" for c in scenario.classes), "method", "message"]
    solved = [result for result in results if "profit" in result]
    if solved and all(result.get(COST_COLUMN) is not None for result in solved):
        columns.append(COST_COLUMN)  # last, so that the other columns keep their places
    labels = {name: f"input.{name}" if name in columns else name for name in names}
    table = [
        {labels[name]: row.get(name) for name in names} | {name: result.get(name) for name in columns}
        for row, result in zip(rows, results, strict=True)
    ]
    if out is not None:
        write_csv(out, [*labels.values(), *columns], (list(row.values()) for row in table))
        if not crashed and journal.path is not None:
            journal.path.unlink(missing_ok=True)
    return Sweep(table, resumed)


def _was_cancelled(future: Future[Any]) -> bool:
    return future.cancelled() or isinstance(future.exception(), CancelledError)


def _stamp(problem: Problem, method: Method, time_limit: float | None) -> str:
    """Names all that a row's result depends on, besides the row."""
    parts: list[Any] = [problem.scenario.to_dict(), method, time_limit]
    if problem.is_edited:
        text = vars(problem.dynamics).get("_source_text") if problem.dynamics and not problem.edits else None
        parts.append([problem.dynamics.__name__, text] if problem.dynamics and text else secrets.token_hex())
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def _is_blank(value: Any) -> bool:
    return isinstance(value, str) and not value
