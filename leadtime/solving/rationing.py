"""The best rationing levels with their proof, beside first come first served and the dynamic optimum."""

import time
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from dp.deadline import FIRST_ANSWER_SECONDS, LEAST_SECONDS, Deadline
from dp.errors import InputError, require_choice
from leadtime.engines.engine import for_stock_up_to
from leadtime.model.options import QUICK, TimeLimit, deadline_of
from leadtime.model.problem import Source
from leadtime.results.solution import Solution
from leadtime.results.solved import Bounds
from leadtime.solving.level_search import FoundLevels, LevelSearch, find_levels, named_levels
from leadtime.solving.solve import optimum_of, solver_for
from leadtime.solving.solver import Solver
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.certificate import Certificate, gap_between
from validation.levels import among_all_levels, with_the_milp
from validation.tabular import Record, Tabular

LevelMethod = Literal["both", "search", "milp"]

_SOLVES_AFTER_SEARCH = 4


@dataclass(frozen=True, eq=False)
class Rationing(Tabular):
    """The best levels, beside first come first served and the dynamic optimum.

    Attributes:
        levels: For each class its level, or with changes, a list with one for each period.
        static: The solution under those levels.
        first_come: The solution under level 0, or None if there is none.
        dynamic: The optimal solution.
        method: How the levels were found.
        certificate: The evidence that they are the best levels.
        by_level: The profit of the levels that were tried.
        first_come_failure: Why ``first_come`` was not solved, unless it cannot meet the constraints.
    """

    levels: dict[str, Any]  # per class: a level, or with changes a list per period
    static: Solution
    first_come: Solution | None  # None if it cannot meet the constraints, or `first_come_failure` says why not
    dynamic: Solution
    method: str
    certificate: Certificate
    by_level: dict[tuple[int, ...], float] = field(default_factory=dict)
    first_come_failure: str = ""

    @property
    def profit(self) -> float:
        """What the best levels earn."""
        return self.static.profit

    @property
    def order_up_to(self) -> int:
        """The stock after the first order, under those levels."""
        return self.static.order_up_to

    @property
    def bounds(self) -> Bounds:
        """What these levels earn at least, and what no levels exceed. No levels beat the dynamic optimum either."""
        if self.certificate.ok:
            return self.static.bounds
        lower, upper = self.static.problem.continuous_time.bracket(*self.certificate.bracket)
        upper = min(upper, self.dynamic.bounds.upper)
        return Bounds(lower, upper, gap_between(lower, upper), 1.0)

    @property
    def gain_kept(self) -> float | None:
        """The share of the dynamic policy's gain over first come first served that the levels keep."""
        if self.first_come is None or self.dynamic.profit - self.first_come.profit <= 1e-9 * abs(self.dynamic.profit):
            return None
        return (self.profit - self.first_come.profit) / (self.dynamic.profit - self.first_come.profit)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``--json`` prints it."""

        def brief(solution: Solution | None) -> dict[str, Any] | None:
            return (
                None
                if solution is None
                else {"profit": solution.profit, "order_up_to": solution.order_up_to, "proven": solution.certificate.ok}
            )

        return {
            "profit": self.profit,
            "proven": self.certificate.ok,
            "order_up_to": self.order_up_to,
            "levels": self.levels,
            "bounds": asdict(self.bounds),
            "method": self.method,
            "first_come_first_served": brief(self.first_come),
            "dynamic": brief(self.dynamic),
            "gain_kept": self.gain_kept,
            "by_level": [{"levels": list(key), "profit": profit} for key, profit in self.by_level.items()],
            "constraints": [constraint.to_dict() for constraint in self.static.constraints],
            "certificate": self.certificate.to_dict(),
        }

    def to_records(self) -> list[Record]:
        """A row for each of the three policies."""
        policies = {"first come first served": self.first_come, "best levels": self.static, "dynamic": self.dynamic}
        return [
            {
                "policy": name,
                "profit": solution.profit,
                "order_up_to": solution.order_up_to,
                "loss": self.dynamic.profit - solution.profit,
                "proven": (self if solution is self.static else solution).certificate.ok,
            }
            for name, solution in policies.items()
            if solution is not None
        ]

    def _remarks(self) -> list[str]:
        return [*(f"Level of {name}: {level}." for name, level in self.levels.items()), self.certificate.verdict]


def ration(
    scenario: Source,
    changes: int | None = None,
    *,
    method: LevelMethod = "both",
    time_limit: TimeLimit = None,
) -> Rationing:
    """Finds the best rationing levels that stay the same through a cycle, or change only a few times.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        changes: How often each class's level may change in a cycle; by default never.
        method: "search" or "milp". "both" searches, and on small models also solves the MILP and a DP for every level.
        time_limit: Seconds, by default 300. Then the best levels so far are returned as unproven, with their
            ``bounds``. If there are none yet, it goes on for up to 30 s more.

    Returns:
        The levels, beside first come first served and the dynamic optimum.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> result = leadtime.ration(scenario)
        >>> result.levels
        {'long': 0}
        >>> round(result.profit, 2), round(result.dynamic.profit, 2)
        (307.34, 319.8)
    """
    require_choice("method", method, get_args(LevelMethod))
    if changes is not None and (not isinstance(changes, int | np.integer) or changes < 0):
        raise InputError(f"changes: {changes!r} is not a whole number from 0 up")
    solver = solver_for(scenario, QUICK, deadline_of(time_limit).patient(FIRST_ANSWER_SECONDS))
    solver.problem.require_profit("ration")
    # This refuses what the search cannot do before the optimum is paid for.
    solver.stock = LevelSearch(solver).engine.stock_for_levels
    deadline, started, allowed_changes = solver.deadline, time.monotonic(), changes or 0
    has_rows = not solver.problem.goal.side.is_empty
    dynamic = optimum_of(scenario, solver, deadline.at_most(deadline.remaining / 3) if has_rows else deadline)
    # The levels that are found, and first come first served, each take about as long to solve as the optimum did.
    kept_back = min(_SOLVES_AFTER_SEARCH * (time.monotonic() - started), deadline.remaining / 4)
    try:
        found = find_levels(solver, allowed_changes, deadline.at_most(deadline.remaining - kept_back), method == "milp")
    except Infeasible as error:
        raise Infeasible(f"{error}, although a dynamic policy does") from None
    best, search = found.best, found.search
    levels, solver.stock = named_levels(dynamic.scenario, best.levels, changes is not None), search.engine.stock
    static = solver.solve(
        deadline=deadline.at_least(LEAST_SECONDS),
        method="dp" if deadline.expired else "both",
        levels=levels,
        find_kinks=True,
    )
    certificate, deadline = _certificate_of(found, static), deadline.strict
    evidence = certificate.evidence
    assert evidence is not None
    by_level = {} if allowed_changes or method == "search" or deadline.expired else search.every_level()
    if by_level:
        check = evidence.compared("every_level_difference", max(by_level.values()) - static.profit)
        certificate = certificate.extended(check, summary="a DP for every level agrees")
    if method == "both" and not allowed_changes and search.suits_milp:
        certificate = with_the_milp(certificate, partial(search.milp, 0), static.objective_on_grid, deadline)
    first_come, failure = _first_come(solver, deadline)
    return Rationing(levels, static, first_come, dynamic, best.method, certificate, by_level, failure)


def _certificate_of(found: FoundLevels, static: Solution) -> Certificate:
    """The certificate of the solution under some levels, judged again by the bound on all levels."""
    best = found.best
    certificate = among_all_levels(static.certificate, static.objective_on_grid, best, found.checks)
    if not best.finished:
        most = static.problem.continuous_time.profit(best.bound)
        stopped = f"The time limit stopped the search: no levels earn over {most:.6f}."
        certificate = certificate.extended(notes=(stopped,))
    if (most_stock := found.search.engine.levels_bounded_up_to) is not None:
        certificate = for_stock_up_to(most_stock, certificate)
    return certificate if found.settled is None else found.settled.judge(certificate, "level_search_stock_limit")


def _first_come(solver: Solver, deadline: Deadline) -> tuple[Solution | None, str]:
    """The solution under level 0; or else why it was not found, unless it is infeasible."""
    if deadline.expired and solver.engine().is_for_large_models:
        return None, "the time limit was reached"
    try:
        return solver.solve(deadline=deadline.at_least(LEAST_SECONDS), levels=0), ""
    except Infeasible:
        return None, ""
    except SolverFailure as error:
        return None, str(error)
