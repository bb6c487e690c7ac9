"""The steps of the command ``solve``: solve, look for asides, make the page, and write the files."""

import time
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import leadtime
from dp.budget import Budget
from dp.errors import InputError, SolverFailure, TooLarge
from leadtime.files.policy_out import write_policy, write_values
from leadtime.model.account import account_of
from leadtime.model.levels import decisions_beyond_levels
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.present.studies import rule_text
from leadtime.results.page import Page
from leadtime.results.solution import Solution
from leadtime.solving.level_search import SimpleRule, simple_rule_if_quick
from leadtime.solving.second_opinion import is_classical, with_second_opinion
from leadtime.solving.solve import solver_for
from leadtime.solving.solver import Solver
from leadtime.studies.capacity import CapacityWorth, capacity_worth
from lpmodels.side import Infeasible

# After a solve that took longer, a second one is not started unasked.
_QUICK_SECONDS = 12.0


@dataclass(frozen=True)
class Files:
    """Those that the user asked for."""

    policy: Path | None
    table: Path | None
    values: Path | None
    save: Path | None
    plot: Path | None

    def list_every_state(self, problem: Problem) -> bool:
        scenario = problem.scenario
        return bool(self.table or self.values or (self.policy and decisions_beyond_levels(scenario, scenario.splits)))


@dataclass(frozen=True)
class SolveRun:
    solution: Solution
    solver: Solver
    started: float  # by time.monotonic


@dataclass(frozen=True)
class Asides:
    """What further solves have found, where they were quick."""

    rule: SimpleRule | None = None
    worth: CapacityWorth | None = None

    def to_dict(self) -> dict[str, Any]:
        return {"simple_rule": self.rule and asdict(self.rule), "capacity_worth": self.worth and asdict(self.worth)}


def solved(
    problem: Problem, options: Options, files: Files, exact: bool, second_solver: str | None, budget: Budget
) -> SolveRun:
    started = time.monotonic()
    if not options.is_plain and (exact or second_solver):
        raise InputError("--exact and --solver do not combine with --levels, --order-up-to or --deterministic")
    if files.values and options.model == "auto":
        options = replace(options, model="full")
    # What lists the model's states should be refused before it is solved some other way.
    needs_lp = bool(second_solver) and not is_classical(problem)
    is_listed = exact or needs_lp or files.list_every_state(problem)
    solver = solver_for(problem, replace(options, stored=is_listed, bounds_if_late=True), budget)
    if exact and options.method != "bounds":  # bounds store no model, so their own solve refuses them
        solution = leadtime.solve_exactly(solver.problem, options.method, time_limit=budget)
    else:
        solution = solver.solve()
    if second_solver:
        solution = with_second_opinion(solution, second_solver, budget)
    return SolveRun(solution, solver, started)


def _needs_simple_rule(solution: Solution) -> bool:
    is_free_and_exact = solution.options.is_plain and not solution.is_simulated
    return bool(solution.beyond_levels and solution.scenario.waiting and is_free_and_exact)


def _has_capacity_to_price(solution: Solution) -> bool:
    return solution.scenario.capacity not in (None, 0) and solution.options.is_plain


def asides_of(solved: SolveRun) -> Asides:
    solution, budget = solved.solution, solved.solver.budget
    rule = simple_rule_if_quick(solved.solver) if _needs_simple_rule(solution) else None
    worth = None
    if _has_capacity_to_price(solution) and solution.certificate.ok:
        was_quick = time.monotonic() - solved.started < min(_QUICK_SECONDS, budget.remaining)
        if was_quick:
            with suppress(TooLarge, SolverFailure, Infeasible):
                worth = capacity_worth(solution, time_limit=budget)
    return Asides(rule, worth)


def page_of(solution: Solution, asides: Asides, with_checks: bool) -> Page:
    remarks = []
    if asides.rule:
        remarks.append(rule_text(asides.rule, solution.profit, account_of(solution.scenario)))
    elif _needs_simple_rule(solution):
        remarks.append("leadtime ration searches for the best static levels, and shows what they lose.")
    if asides.worth:
        remarks.append(str(asides.worth))
    elif _has_capacity_to_price(solution):
        remarks.append("leadtime report shows what more capacity is worth.")
    page = solution.page(*remarks)
    if solution.certificate.ok and not solution.options.is_plain:
        page.say("It is optimal given what was imposed.")
    if with_checks:
        rows = ([check.title, f"{check.error:.1e}", f"{check.tolerance:.0e}"] for check in solution.certificate.checks)
        page.table(["check", "error", "limit"], rows)
    return page


def write_files(solution: Solution, files: Files, page: Page) -> None:
    """Says on the page what it has written."""
    for path, in_full in ((files.policy, False), (files.table, True)):
        if path:
            page.say(f"Wrote the {write_policy(solution, path, in_full)} to {path}.")
    if files.values:
        write_values(solution, files.values)
        page.say(f"Wrote the values to {files.values}.")
    if files.save:
        leadtime.save_policy(solution, files.save)
        page.say(f"Saved the policy to {files.save}.")
    if files.plot:
        leadtime.save_figure(leadtime.plot_policy(solution), files.plot)
        page.say(f"Wrote {files.plot}.")
