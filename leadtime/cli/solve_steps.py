"""The steps of the command ``solve``: solve, write the files, look for a practical rule, and make the page."""

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import leadtime
from dp.deadline import Deadline
from dp.errors import InputError, SolverFailure, TooLarge
from leadtime.disk import require_room_for
from leadtime.files.policy_out import write_policy, write_values
from leadtime.files.proof_folder import require_a_free_folder
from leadtime.model.levels import decisions_beyond_levels
from leadtime.model.money import framing_of
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.present.studies import rule_text
from leadtime.present.summary import add_checks, details_page, summary_page
from leadtime.results.page import Page
from leadtime.results.practical_rule import PracticalRule
from leadtime.results.solution import Solution
from leadtime.results.wording import plain_verdict
from leadtime.solving.claims import require_a_provable_problem
from leadtime.solving.level_search import SimpleRule, simple_rule_if_quick
from leadtime.solving.practical.finding import RuleFinder, rule_if_needed
from leadtime.solving.second_opinion import is_classical, with_second_opinion
from leadtime.solving.solve import solver_for
from leadtime.solving.solver import Solver
from leadtime.studies.sensitivity import CapacityWorth, capacity_worth
from lpmodels.side import Infeasible

# After a solve that took longer, a second one is not started unasked.
_QUICK_SECONDS = 12.0
_QUICK_WITH_A_ROW_PER_CYCLE = 2.0  # those rows take many pricings again, even from good prices


@dataclass(frozen=True)
class Files:
    """The files that the user asked for."""

    policy: Path | None
    table: Path | None
    values: Path | None
    save: Path | None
    plot: Path | None
    rule: Path | None
    proof: Path | None = None

    def list_every_state(self, problem: Problem) -> bool:
        scenario = problem.scenario
        return bool(self.table or self.values or (self.policy and decisions_beyond_levels(scenario, scenario.splits)))


@dataclass(frozen=True)
class SolveRun:
    """A solution, with the solver that the later steps reuse."""

    solution: Solution
    solver: Solver
    started: float  # by time.monotonic


@dataclass(frozen=True)
class Asides:
    """What ``solve`` reports beside the optimum, where there was time for the further searches and solves."""

    rule: PracticalRule | None
    why_no_rule: str  # if one was wanted
    static_levels: SimpleRule | None
    worth: CapacityWorth | None

    def to_dict(self) -> dict[str, Any]:
        return {
            "practical_rule": self.rule and self.rule.to_dict(),
            "simple_rule": self.static_levels and asdict(self.static_levels),
            "capacity_worth": self.worth and asdict(self.worth),
        }


NO_ASIDES = Asides(None, "", None, None)


class Written(NamedTuple):
    """A file with the optimum's policy or values."""

    verb: str
    content: str
    path: Path

    def sentence(self, beside_a_rule: bool) -> str:
        whose = "solver's " if beside_a_rule and self.content not in ("values", "proof") else ""
        return f"{self.verb} the {whose}{self.content} to {self.path}."


def solved(
    problem: Problem, options: Options, files: Files, exact: bool, second_solver: str | None, deadline: Deadline
) -> SolveRun:
    started = time.monotonic()
    if not options.is_plain and (exact or second_solver):
        raise InputError("--exact and --solver do not combine with --levels, --order-up-to or --deterministic")
    if files.rule and options.imposes_decisions:
        raise InputError("--save-rule does not combine with --levels or --order-up-to")
    if files.proof:
        require_a_free_folder(
            files.proof, (files.policy, files.table, files.values, files.save, files.plot, files.rule)
        )
        require_room_for(files.proof, "cannot write the proof")
    if files.values and options.model == "auto":
        options = replace(options, model="full")
    # What lists the model's states should be refused before it is solved some other way.
    needs_lp = bool(second_solver) and not is_classical(problem)
    is_listed = exact or needs_lp or files.list_every_state(problem)
    solver = solver_for(problem, replace(options, stored=is_listed, bounds_if_late=True), deadline)
    if files.proof:
        require_a_provable_problem(solver.problem, options, solver.stock)
    if exact and options.method != "bounds":  # bounds store no model, so their own solve refuses them
        solution = leadtime.solve_exactly(solver.problem, options.method, time_limit=deadline)
    else:
        solution = solver.solve()
    return SolveRun(solution, solver, started)


def with_second_solver(solved: SolveRun, name: str) -> SolveRun:
    return replace(solved, solution=with_second_opinion(solved.solution, name, solved.solver.deadline))


def _needs_simple_rule(solution: Solution) -> bool:
    is_free_and_exact = solution.options.is_plain and not solution.is_simulated and not solution.problem.has_risk
    return bool(solution.beyond_levels and solution.scenario.waiting and is_free_and_exact)


def _has_capacity_to_price(solution: Solution) -> bool:
    return solution.scenario.capacity not in (None, 0) and solution.options.is_plain


def asides_of(solved: SolveRun, files: Files, with_rule: bool, with_static_levels: bool) -> Asides:
    solution, deadline = solved.solution, solved.solver.deadline
    worth = None
    if _has_capacity_to_price(solution) and solution.certificate.ok:
        has_a_row_per_cycle = any(constraint.stated_as for constraint in solution.constraints)
        quick = _QUICK_WITH_A_ROW_PER_CYCLE if has_a_row_per_cycle else _QUICK_SECONDS
        if time.monotonic() - solved.started < min(quick, deadline.remaining):
            with suppress(TooLarge, SolverFailure, Infeasible):
                worth = capacity_worth(solution, time_limit=deadline)
    rule, why_no_rule = None, ""
    if files.rule:
        rule = RuleFinder(solved.solver, solution).best_rule()
    elif with_rule:
        rule, why_no_rule = rule_if_needed(solved.solver, solution)
    needs_static_levels = with_static_levels and _needs_simple_rule(solution)
    return Asides(rule, why_no_rule, simple_rule_if_quick(solved.solver) if needs_static_levels else None, worth)


def page_of(
    solution: Solution, asides: Asides, written: Sequence[Written], with_details: bool, with_checks: bool
) -> Page:
    remarks = [asides.why_no_rule, str(asides.worth or "")]
    rule = None if solution.has_simple_form else asides.rule
    if with_details:
        if asides.static_levels:
            remarks.append(rule_text(asides.static_levels, solution.profit, framing_of(solution.scenario)))
        elif _needs_simple_rule(solution):
            remarks.append("leadtime ration searches for the best static levels, and shows what they lose.")
        if not asides.worth and _has_capacity_to_price(solution):
            remarks.append("leadtime report shows what more capacity is worth.")
    page = details_page(solution, asides.rule, remarks) if with_details else summary_page(solution, rule, remarks)
    if with_checks:
        page.is_one_screen = False
        add_checks(page, solution)
    return page.say(*(file.sentence(beside_a_rule=rule is not None) for file in written))


def headline(solution: Solution, written: Sequence[Written]) -> tuple[dict[str, Any], Page]:
    """The data and the page of what is known at once, with no pass over the policy."""
    certificate, framing = solution.certificate, framing_of(solution.scenario)
    data = {
        "profit": solution.profit,
        "order_up_to": solution.order_up_to,
        "proven": certificate.ok,
        "method": solution.method,
        "certificate": certificate.to_dict(),
    }
    facts = {
        f"Expected {framing.noun}": f"{framing.shown(solution.profit):.6f}",
        "Order up to": str(solution.order_up_to),
    }
    page = Page().facts(facts).say(plain_verdict(solution), *certificate.notes)
    return data, page.say(*(file.sentence(beside_a_rule=False) for file in written))


def write_optimum(solution: Solution, files: Files, deadline: Deadline) -> Iterator[Written]:
    """The saved policy comes first, since it takes no further work."""
    if files.save:
        leadtime.save_policy(solution, files.save)
        yield Written("Saved", "policy", files.save)
    for path, in_full in ((files.policy, False), (files.table, True)):
        if path:
            deadline.report(f"writing {path}")
            yield Written("Wrote", write_policy(solution, path, in_full), path)
    if files.values:
        deadline.report(f"writing {files.values}")
        write_values(solution, files.values)
        yield Written("Wrote", "values", files.values)


def write_rule_and_plot(solution: Solution, rule: PracticalRule | None, files: Files, page: Page) -> None:
    """Says on the page what it has written."""
    if files.rule and rule is not None:
        leadtime.save_policy(rule, files.rule)
        page.say(
            f"Saved the practical rule to {files.rule}." + (f" {rule.verdict}" if solution.has_simple_form else "")
        )
    if files.plot:
        leadtime.save_figure(leadtime.plot_policy(solution), files.plot)
        page.say(f"Wrote {files.plot}.")
