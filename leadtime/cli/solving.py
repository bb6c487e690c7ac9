"""Commands that solve a scenario."""

import time
from contextlib import suppress
from dataclasses import asdict, replace
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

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
Solver = Annotated[
    str | None, typer.Option(metavar="NAME", help="A Pyomo solver for a second opinion, such as glpk or cbc.")
]

# After a solve that took longer, a second one is not started unasked.
_QUICK_SECONDS = 12.0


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

        from leadtime.files.atomic import write_text
        from leadtime.files.naming import FileError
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
    checks: Annotated[bool, typer.Option("--checks", help="List every check of the certificate.")] = False,
    gap: Gap = GAP,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
    save: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the policy for leadtime.load_policy, at any size.")
    ] = None,
) -> None:
    """Find the optimal order and policy, and prove it."""
    with job(as_json, seconds, (file,), (policy, table, values, plot, save), dynamics=dynamics) as run:
        import leadtime
        from leadtime.files.policy_out import write_values
        from leadtime.model.levels import decisions_beyond_levels
        from leadtime.present.studies import rule_text
        from leadtime.problem.options import Options
        from leadtime.solving.level_search import simple_rule_if_quick
        from leadtime.solving.second_opinion import with_second_opinion
        from leadtime.solving.solve import solver_for

        problem, started = run.problem(file), time.monotonic()
        imposed: Any = (
            None
            if levels is None
            else int(levels)
            if levels.isdecimal()
            else assignments("--levels", listed(levels), int)
        )
        restricted = imposed is not None or order_up_to is not None or deterministic
        if restricted and (exact or solver):
            raise leadtime.InputError(
                "--exact and --solver do not combine with --levels, --order-up-to or --deterministic"
            )
        kind = "full" if values and model == ModelKind.auto else model.value
        options = Options(method.value, kind, start.value, imposed, order_up_to, deterministic)  # type: ignore[arg-type]
        # What lists the model's states should be refused before it is solved some other way.
        is_listed = (
            table
            or values
            or solver
            or exact
            or (policy and decisions_beyond_levels(problem.scenario, problem.scenario.splits))
        )
        options = replace(options, stored=bool(is_listed), bounds_if_late=True)
        solving = solver_for(problem, options, run.budget)
        exactly: Any = method.value  # bounds have been refused, as they store nothing
        solution = leadtime.solve_exactly(solving.problem, exactly, time_limit=run.budget) if exact else solving.solve()
        if solver:
            solution = with_second_opinion(solution, solver, run.budget)
        is_exact = solution.certificate.floor is None
        needs_rule = bool(solution.beyond_levels and not restricted and problem.scenario.waiting and is_exact)
        rule = simple_rule_if_quick(solving) if needs_rule else None
        advice = "leadtime ration searches for the best static levels, and shows what they lose." * needs_rule
        worth = None
        if (
            problem.scenario.capacity is not None
            and not restricted
            and solution.certificate.ok
            and time.monotonic() - started < min(_QUICK_SECONDS, run.budget.remaining)
        ):
            with suppress(leadtime.TooLarge, leadtime.SolverFailure, leadtime.Infeasible):
                worth = leadtime.capacity_worth(solution, time_limit=run.budget)
        later = "leadtime report shows what more capacity is worth." * (
            problem.scenario.capacity is not None and not restricted
        )
        page = solution.page(rule_text(rule, solution.profit) if rule else advice, str(worth or later))
        page.say("It is optimal given what was imposed." * (restricted and solution.certificate.ok))
        if checks:
            page.table(
                ["check", "error", "limit"],
                ([c.title, f"{c.error:.1e}", f"{c.tolerance:.0e}"] for c in solution.certificate.checks),
            )
        for path, in_full in ((policy, False), (table, True)):
            if path:
                page.say(f"Wrote the {leadtime.write_policy(solution, path, in_full)} to {path}.")
        if values:
            write_values(solution, values)
            page.say(f"Wrote the values to {values}.")
        if save:
            leadtime.save_policy(solution, save)
            page.say(f"Saved the policy to {save}.")
        if plot:
            leadtime.save_figure(leadtime.plot_policy(solution), plot)
            page.say(f"Wrote {plot}.")
        run.finish(
            solution.to_dict() | {"simple_rule": rule and asdict(rule), "capacity_worth": worth and asdict(worth)},
            page,
            solution.is_within(gap),
        )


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
) -> None:
    """Find the best static rationing levels."""
    with job(as_json, seconds, (file,), (policy,), dynamics=dynamics) as run:
        import leadtime
        from leadtime.files.policy_out import write_levels
        from leadtime.present.studies import describe_rationing

        result = leadtime.ration(run.problem(file), changes, method=method.value, time_limit=run.budget)
        page = describe_rationing(result)
        if policy:
            write_levels(result.static.scenario, result.levels, policy)
            page.say(f"Wrote the levels to {policy}.")
        run.finish(result.to_dict(), page, result.certificate.ok)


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
        from leadtime.results.wording import verdict

        heading = title or f"Stocking and promising plan: {file.stem}"
        solution = leadtime.report(run.problem(file), out, title=heading, time_limit=run.budget)
        page = verdict(Page().say(f"Wrote {out}."), solution.certificate)
        run.finish(solution.to_dict() | {"files": [str(out)]}, page, solution.is_within(gap))


COMMANDS = (init, solve, ration, report)
