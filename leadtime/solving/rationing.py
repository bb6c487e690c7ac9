"""The best rationing levels with their proof, beside first come first served and the dynamic optimum."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, get_args

import numpy as np

from dp.budget import Budget
from dp.errors import InputError
from leadtime.scenario.schema import Scenario
from leadtime.solving.level_search import LevelProblem, named_levels
from leadtime.solving.options import TimeLimit, budget_of
from leadtime.solving.solution import Solution
from leadtime.solving.solve import solve
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.certificate import Certificate
from validation.checks import relative
from validation.proof import require_choice

LevelMethod = Literal["both", "search", "milp"]

_MILP_SECONDS = 3.0


@dataclass(frozen=True, eq=False)
class Rationing:
    """The best levels, beside first come first served and the dynamic optimum."""

    levels: dict[str, Any]  # per class: a level, or with changes a list per period
    static: Solution
    first_come: Solution | None  # None if it cannot meet the constraints
    dynamic: Solution
    method: str
    certificate: Certificate
    by_level: dict[tuple[int, ...], float] = field(default_factory=dict)

    @property
    def profit(self) -> float:
        return self.static.profit

    @property
    def order_up_to(self) -> int:
        return self.static.order_up_to

    @property
    def gain_kept(self) -> float | None:
        """The share of the dynamic policy's gain over first come first served that the levels keep."""
        if self.first_come is None or self.dynamic.profit - self.first_come.profit <= 1e-9 * abs(self.dynamic.profit):
            return None
        return (self.profit - self.first_come.profit) / (self.dynamic.profit - self.first_come.profit)

    def to_dict(self) -> dict[str, Any]:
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
            "method": self.method,
            "first_come_first_served": brief(self.first_come),
            "dynamic": brief(self.dynamic),
            "gain_kept": self.gain_kept,
            "by_level": [{"levels": list(key), "profit": profit} for key, profit in self.by_level.items()],
            "constraints": [constraint.to_dict() for constraint in self.static.constraints],
            "certificate": self.certificate.to_dict(),
        }


def ration(
    scenario: Scenario,
    changes: int | None = None,
    *,
    method: LevelMethod = "both",
    time_limit: TimeLimit = None,
) -> Rationing:
    """The best static levels, or those that change at most ``changes`` times per class and cycle.

    ``both`` runs the exact search, and on small models also the MILP and a DP for every level.
    """
    require_choice("method", method, get_args(LevelMethod))
    if changes is not None and (not isinstance(changes, int | np.integer) or changes < 0):
        raise InputError(f"changes: {changes!r} is not a whole number from 0 up")
    budget, allowed_changes = budget_of(time_limit), changes or 0
    dynamic = solve(scenario, "dp", time_limit=budget)
    scenario = dynamic.scenario
    problem = LevelProblem(scenario, budget)
    try:
        best = problem.milp(allowed_changes, budget) if method == "milp" else problem.search(allowed_changes)
    except Infeasible:
        raise Infeasible("no such levels meet the constraints, although a dynamic policy does") from None
    levels = named_levels(scenario, best.levels, changes is not None)
    # The policy that was found is always evaluated, even when the search used up the time.
    static = solve(scenario, "dp" if budget.expired else "both", levels=levels)
    size = max(abs(static.profit), 1e-3 * scenario.costs.purchase, 1e-9)
    gap = relative(
        "level_search_gap",
        max(best.bound, best.objective) - static.profit,
        size,
        1e-6 if method == "milp" else 1e-7,
    )
    stopped = () if best.finished else (f"The time limit stopped the search: no levels earn over {best.bound:.6f}.",)
    certificate = static.certificate.extended(
        gap, notes=stopped, summary=f"no other levels earn more, by {best.method}"
    )
    by_level = {} if allowed_changes or method == "search" or budget.expired else problem.every_level()
    if by_level:
        check = relative("every_level_difference", max(by_level.values()) - static.profit, size)
        certificate = certificate.extended(check, summary="a DP for every level agrees")
    if method == "both" and not allowed_changes and problem.suits_milp:
        certificate = _with_milp(certificate, problem, static.profit, size, budget)
    try:
        first_come = solve(scenario, "dp", levels=0)
    except (Infeasible, SolverFailure):
        first_come = None
    return Rationing(levels, static, first_come, dynamic, best.method, replace(certificate, bound=best.bound), by_level)


def _with_milp(
    certificate: Certificate, problem: LevelProblem, profit: float, size: float, budget: Budget
) -> Certificate:
    try:
        found = problem.milp(0, budget.at_most(_MILP_SECONDS))
    except (SolverFailure, Infeasible) as failure:
        return certificate.extended(notes=(f"No second opinion from the MILP: {str(failure) or 'infeasible'}.",))
    if not found.finished:
        return certificate.extended(notes=("No second opinion from the MILP: it did not finish in its time.",))
    check = relative("milp_difference", found.objective - profit, size, 1e-6)
    return certificate.extended(check, summary="the MILP in HiGHS agrees")
