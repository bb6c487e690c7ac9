"""Commands that solve a scenario."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from leadtime.cli.common import (
    GAP,
    SECONDS,
    AsJson,
    DynamicsOption,
    Gap,
    Plot,
    ScenarioFile,
    ScenarioMethod,
    ScenarioMethodOption,
    Seconds,
    assignments,
    job,
    listed,
)

Exact = Annotated[bool, typer.Option("--exact", help="Also verify optimality in rational arithmetic.")]
Deterministic = Annotated[bool, typer.Option("--deterministic", help="Under constraints, never draw lots (a MILP).")]
ProofOption = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="Write a proof that anyone can check, with its script.")
]
Solver = Annotated[
    str | None, typer.Option(metavar="NAME", help="A Pyomo solver for a second opinion, such as glpk or cbc.")
]


class ModelKind(StrEnum):
    auto = "auto"
    full = "full"
    reduced = "reduced"


class Start(StrEnum):
    auto = "auto"
    cold = "cold"
    warm = "warm"


class LevelMethod(StrEnum):
    both = "both"
    search = "search"
    milp = "milp"


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("scenario.toml"),
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
    as_json: AsJson = False,
) -> None:
    """Write a commented starter scenario."""
    with job(as_json, writes=(file,)) as run:
        from importlib import resources

        from leadtime.disk import FileError, write_text
        from leadtime.results.page import Page

        if file.exists() and not force:
            raise FileError(f"{file}: exists already; --force replaces it")
        write_text(file, resources.files("leadtime").joinpath("starter.toml").read_text("utf-8"))
        run.finish({"files": [str(file)]}, Page().say(f"Wrote {file}. Edit it, then run: leadtime solve {file}"))


def solve(
    file: ScenarioFile,
    method: ScenarioMethodOption = ScenarioMethod.both,
    policy: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write the policy as CSV: levels, or the decision table if levels do not say all.",
        ),
    ] = None,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the decision table as CSV in any case.")
    ] = None,
    values: Annotated[Path | None, typer.Option(metavar="FILE", help="Write V(t, n, m) as CSV.")] = None,
    plot: Plot = None,
    levels: Annotated[str | None, typer.Option(metavar="CLASS=L,...", help="Impose static levels.")] = None,
    order_up_to: Annotated[
        int | None, typer.Option(metavar="N", help="Impose the stock after the first order.")
    ] = None,
    deterministic: Deterministic = False,
    exact: Exact = False,
    solver: Solver = None,
    model: Annotated[ModelKind, typer.Option(help="The full (n, m) model, or the O(TN) reduction.")] = ModelKind.auto,
    start: Annotated[Start, typer.Option(help="Start HiGHS cold, or from the DP policy's basis.")] = Start.auto,
    checks: Annotated[
        bool, typer.Option("--checks", help="Show the method, and every check of the certificate.")
    ] = False,
    gap: Gap = GAP,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the policy for leadtime.load_policy, at any size.")
    ] = None,
    details: Annotated[bool, typer.Option("--details", help="Say all there is, and not only one screen.")] = False,
    save_rule: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the practical rule, for load_policy and check.")
    ] = None,
    no_rule: Annotated[bool, typer.Option("--no-rule", help="Do not search for a practical rule.")] = False,
    proof: ProofOption = None,
) -> None:
    """Find the optimal order and policy, and prove it."""
    with job(as_json, seconds, (file,), (policy, table, values, save, save_rule), dynamics=dynamics, plot=plot) as run:
        import leadtime
        from leadtime.cli import solve_steps as steps
        from leadtime.model.options import Options

        problem = run.problem(file)
        files = steps.Files(policy, table, values, save, plot, save_rule, proof)
        options = Options(method.value, model.value, start.value, _levels_in(levels), order_up_to, deterministic)
        solved = steps.solved(problem, options, files, exact, solver, run.deadline)
        run.keep(*steps.headline(solved.solution, []))
        if solver:
            solved = steps.with_second_solver(solved, solver)
        # Each step keeps what it adds, since the next one may use up the time.
        solution, written = solved.solution, []
        for file_written in steps.write_optimum(solution, files, run.deadline):
            written.append(file_written)
            run.keep(*steps.headline(solution, written))
        run.deadline.report("working out the policy's measures")
        data = solution.to_dict()
        if proof:
            run.keep(data, steps.page_of(solution, steps.NO_ASIDES, written, details, checks))
            data["proof"] = leadtime.write_proof(solution, proof, time_limit=run.deadline).to_dict()
            written.append(steps.Written("Wrote", "proof", proof))
        run.keep(data | steps.NO_ASIDES.to_dict(), steps.page_of(solution, steps.NO_ASIDES, written, details, checks))
        asides = steps.asides_of(solved, files, with_rule=not no_rule, with_static_levels=details or as_json)
        data, page = data | asides.to_dict(), steps.page_of(solution, asides, written, details, checks)
        run.keep(data, page)
        steps.write_rule_and_plot(solution, asides.rule, files, page)
        run.finish(data, page, solution.is_within(gap))


def _levels_in(text: str | None) -> int | dict[str, int] | None:
    """One level for all classes, or ``CLASS=L,...``."""
    if text is None:
        return None
    return int(text) if text.isdecimal() else assignments("--levels", listed(text), int, "a whole number")


def ration(
    file: ScenarioFile,
    changes: Annotated[
        int | None, typer.Option(metavar="K", help="Let each class's level change up to K times in a cycle.")
    ] = None,
    method: Annotated[
        LevelMethod, typer.Option(help="Exact search, MILP, or both where the MILP is quick.")
    ] = LevelMethod.both,
    policy: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the levels as CSV.")] = None,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
    gap: Gap = GAP,
) -> None:
    """Find the best static rationing levels."""
    with job(as_json, seconds, (file,), (policy,), dynamics=dynamics, is_patient=True) as run:
        import leadtime
        from leadtime.files.policy_out import write_levels
        from leadtime.present.studies import describe_rationing

        result = leadtime.ration(run.problem(file), changes, method=method.value, time_limit=run.deadline)
        page = describe_rationing(result)
        if policy:
            write_levels(result.static.scenario, result.levels, policy)
            page.say(f"Wrote the levels to {policy}.")
        run.finish(result.to_dict(), page, result.certificate.ok or result.bounds.gap <= gap)


def report(
    file: ScenarioFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The page to write.")] = Path("report.html"),
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The page's heading.")] = None,
    gap: Gap = GAP,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
) -> None:
    """Write a self-contained HTML decision report."""
    with job(as_json, seconds, (file,), (out,), dynamics=dynamics) as run:
        import leadtime
        from leadtime.results.page import Page
        from leadtime.results.wording import plain_verdict

        heading = title or f"Stocking and promising plan: {file.stem}"
        solution = leadtime.report(run.problem(file), out, title=heading, time_limit=run.deadline)
        page = Page().say(f"Wrote {out}.", *solution.certificate.notes, plain_verdict(solution))
        run.finish(solution.to_dict() | {"files": [str(out)]}, page, solution.is_within(gap))


COMMANDS = (init, solve, ration, report)
