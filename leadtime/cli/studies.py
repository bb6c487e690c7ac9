"""Commands that study a scenario."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from leadtime.cli.common import (
    GAP,
    SECONDS,
    AsJson,
    Confidence,
    Decimal,
    DynamicsOption,
    Encoding,
    Plot,
    ScenarioFile,
    ScenarioMethod,
    ScenarioMethodOption,
    Seconds,
    assignments,
    job,
    listed,
)

if TYPE_CHECKING:
    from leadtime.results.solution import Solution
    from leadtime.solving.solver import Solver


def compare(
    file: ScenarioFile,
    order_up_to: Annotated[int | None, typer.Option(metavar="N", help="Start every policy from this stock.")] = None,
    plot: Plot = None,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
) -> None:
    """Compare the optimal policy with simpler ones, exactly."""
    with job(as_json, seconds, (file,), dynamics=dynamics, plot=plot) as run:
        import leadtime
        from leadtime.model.money import framing_of
        from leadtime.present.studies import describe_comparison

        problem = run.problem(file)
        result = leadtime.compare(problem, order_up_to=order_up_to, time_limit=run.deadline)
        page = describe_comparison(result, framing_of(problem.scenario))
        if plot:
            from leadtime.present.figures import plot_distributions

            leftovers = {outcome.policy: outcome.leftover_distribution for outcome in result.outcomes}
            leadtime.save_figure(plot_distributions(leftovers, "Stock left at a cycle's end"), plot)
            page.say(f"Wrote {plot}.")
        run.finish(result.to_dict(), page, result.is_settled)


def simulate(
    file: ScenarioFile,
    paths: Annotated[int, typer.Option(metavar="N", help="Runs of the whole horizon.")] = 10_000,
    seed: Annotated[int, typer.Option(metavar="N")] = 0,
    confidence: Confidence = 0.95,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write each path's profits as CSV.")] = None,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
    rule_file: Annotated[
        Path | None,
        typer.Option("--rule", metavar="FILE", help="What solve --save-rule or --save wrote, or FILE.py:name."),
    ] = None,
) -> None:
    """Simulate the policies on the same seeded orders."""
    with job(as_json, seconds, (file, rule_file), (out,), dynamics=dynamics) as run:
        import leadtime
        from leadtime.files.dynamics_file import blaming
        from leadtime.model.money import framing_of
        from leadtime.present.studies import describe_runs
        from leadtime.solving.solve import solver_for_study
        from leadtime.tables.writing import write_csv

        solver = solver_for_study(run.problem(file), run.deadline.at_most(seconds / 2))
        optimum = solver.solve()
        standard, notes = _policies_to_simulate(optimum, solver)
        further, remarks = _further_policy(rule_file, solver, optimum)
        solutions: dict[str, Any] = standard | further
        notes += remarks
        with blaming(rule_file or ""):
            results = leadtime.simulate(solutions, paths, seed, confidence, run.deadline)
        if len(results[0].profits) < paths:
            notes.append(f"There was time for only {len(results[0].profits):,} of the {paths:,} paths.")
        paths = len(results[0].profits)
        framing = framing_of(optimum.scenario)
        page = describe_runs(results, confidence, f"{paths:,} paths from seed {seed}", framing)
        outside = ", ".join(result.policy for result in results if result.confirms is False)
        if outside:
            by_chance = f"By chance that happens {1 - confidence:.0%} of the time."
            page.say(f"The model's {framing.noun} is outside the interval for: {outside}. {by_chance}")
        else:
            policies = "every policy" if all(result.confirms for result in results) else "the solved policies"
            page.say(f"The model's {framing.noun} lies in the interval for {policies}.")
        if optimum.scenario.is_average:
            page.say(
                f"A path's {framing.noun} is its average over many cycles, "
                "so one cycle varies far more than the quantiles show."
            )
        page.say(*notes)
        if out:
            write_csv(
                out,
                ["path", *solutions],
                zip(range(1, paths + 1), *(r.profits.tolist() for r in results), strict=True),
            )
            page.say(f"Wrote {out}.")
        data = {
            "paths": paths,
            "seed": seed,
            "confidence": confidence,
            "policies": [r.to_dict() for r in results],
            "notes": notes,
        }
        run.finish(data, page, optimum.is_within(GAP))


def _policies_to_simulate(optimum: "Solution", solver: "Solver") -> tuple[dict[str, "Solution"], list[str]]:
    from leadtime.solving.risk import without_risk
    from leadtime.solving.solve import solver_for
    from leadtime.studies.comparison import standard_policies

    if optimum.problem.has_risk:
        usual = solver_for(without_risk(optimum.problem), solver.options, solver.deadline).solve()
        return {"optimal": optimum, "best mean": usual}, []
    standard, _, notes = standard_policies(optimum, solver)
    return standard, notes


def _further_policy(file: Path | None, solver: "Solver", optimum: "Solution") -> tuple[dict[str, Any], list[str]]:
    """By its name, the file's policy, or else a practical rule if one is needed; and any notes on it."""
    from leadtime.disk import about
    from leadtime.engines.card import CardPolicy
    from leadtime.files.dynamics_file import is_code, load_own_policy
    from leadtime.files.policy_file import load_scenario_policy
    from leadtime.solving.practical.finding import RuleFinder, rule_if_needed
    from leadtime.studies.saved_rules import require_a_fit, rule_for
    from leadtime.studies.simulation import PRACTICAL_RULE, as_a_solution, name_of

    if file is None:
        rule, why_no_rule = rule_if_needed(solver, optimum)
        if rule is None:
            return {}, [why_no_rule] if why_no_rule else []
    elif is_code(file):
        policy = load_own_policy(file)
        return {name_of(policy): policy}, []
    else:
        saved = load_scenario_policy(file, optimum.problem.dynamics)
        with about(file):
            require_a_fit(saved, optimum.problem)
        if not isinstance(saved.plan, CardPolicy):
            return {name_of(saved): as_a_solution(saved, optimum.problem, solver.deadline)}, []
        rule = rule_for(RuleFinder(solver, optimum), saved.plan)
    return {PRACTICAL_RULE: rule}, [] if rule.meets_constraints else [rule.verdict]


def robustness(
    file: ScenarioFile,
    assume: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE,...", help="A wrong belief, such as holding=50. Repeatable."),
    ] = None,
    shift: Annotated[
        list[str] | None,
        typer.Option(metavar="CLASS=DELTA", help="A class's probabilities, believed higher by DELTA. Repeatable."),
    ] = None,
    error: Annotated[
        float, typer.Option(metavar="SHARE", help="Without beliefs: every figure is wrong by this, in turn.")
    ] = 0.1,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
) -> None:
    """Price the mistake of planning with wrong figures."""
    with job(as_json, seconds, (file,), dynamics=dynamics) as run:
        import leadtime
        from leadtime.files.parameter_tables import parse_value
        from leadtime.model.money import framing_of
        from leadtime.present.studies import describe_robustness
        from leadtime.solving.solve import solver_for_study

        scenario = solver_for_study(run.problem(file), run.deadline).problem
        beliefs: dict[str, Any] = {text: assignments("--assume", listed(text), parse_value) for text in assume or []}
        for text in shift or []:
            ((name, delta),) = assignments("--shift", [text], float).items()
            beliefs[f"{name} {delta:+g}"] = leadtime.shift_arrivals(scenario, name, delta)
        result = leadtime.robustness(scenario, beliefs or None, error=error, time_limit=run.deadline)
        run.finish(asdict(result), describe_robustness(result, framing_of(scenario.scenario)), result.finished)


def price(
    file: ScenarioFile,
    low: Annotated[float | None, typer.Option(metavar="PRICE", help="The lowest price to try.")] = None,
    high: Annotated[
        float | None, typer.Option(metavar="PRICE", help="The highest; by default the short lead time's.")
    ] = None,
    plot: Plot = None,
    seconds: Seconds = SECONDS,
    as_json: AsJson = False,
) -> None:
    """Find the best long-lead-time price, with demand responding."""
    with job(as_json, seconds, (file,), plot=plot) as run:
        import leadtime
        from leadtime.model.money import PROFITS, framing_of
        from leadtime.present.studies import describe_pricing

        scenario = leadtime.load(file)
        result = leadtime.best_price(scenario, low, high, time_limit=run.deadline)
        # The prices that it tries may turn a model of costs into one that earns.
        framing = PROFITS if result.best.profit > 0 else framing_of(scenario)
        page = describe_pricing(result, framing)
        if plot:
            from leadtime.present.figures import plot_lines

            labels = "Long-lead-time price", f"Expected {framing.noun}"
            leadtime.save_figure(plot_lines({framing.noun: dict(result.curve)}, *labels, framing=framing), plot)
            page.say(f"Wrote {plot}.")
        run.finish(asdict(result), page, result.finished)


def structure(
    file: ScenarioFile, seconds: Seconds = SECONDS, dynamics: DynamicsOption = None, as_json: AsJson = False
) -> None:
    """Test the paper's lemmas and theorems on a scenario."""
    with job(as_json, seconds, (file,), dynamics=dynamics) as run:
        import leadtime
        from leadtime.present.studies import describe_structure

        claims = leadtime.check_structure(leadtime.solve(run.problem(file), "dp", time_limit=run.deadline))
        # Lemma 5.1 as printed is known to be false, so its failure is no news.
        ok = all(claim.holds is not False for claim in claims if "as printed" not in claim.name)
        run.finish({"claims": [asdict(claim) for claim in claims]}, describe_structure(claims), ok)


def frontier(
    file: ScenarioFile,
    measure: Annotated[str, typer.Option(metavar="NAME", help="As in [[constraints]].")] = "fill_rate",
    customer: Annotated[
        str | None, typer.Option("--class", metavar="NAME", help="One class; by default all together.")
    ] = None,
    bound: Annotated[
        str | None, typer.Option(metavar="min|max", help="By default min for service rates, else max.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the breakpoints as CSV.")] = None,
    plot: Plot = None,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
    cycle: Annotated[int | None, typer.Option(metavar="N", help="One cycle; by default the whole horizon.")] = None,
    level: Annotated[float | None, typer.Option(metavar="PROFIT", help="For the measure profit_below.")] = None,
    share: Annotated[float | None, typer.Option(metavar="SHARE", help="For the measure cvar; by default 0.05.")] = None,
) -> None:
    """Trace profit against one measure, with exact breakpoints."""
    with job(as_json, seconds, (file,), (out,), dynamics=dynamics, plot=plot) as run:
        import leadtime
        from leadtime.present.studies import describe_frontier
        from leadtime.tables.writing import write_csv

        problem = run.problem(file)
        result = leadtime.frontier(
            problem, measure, customer, bound, cycle=cycle, time_limit=run.deadline, level=level, share=share
        )
        if out:
            write_csv(
                out,
                [result.measure, "profit", "shadow_price"],
                ([p.value, p.profit, p.shadow_price] for p in result.breakpoints),
            )
        if plot:
            leadtime.save_figure(leadtime.plot_frontier(result), plot)
        page = describe_frontier(result)
        page.say(*(f"Wrote {path}." for path in (out, plot) if path))
        run.finish(asdict(result), page, result.proven)


def sweep(
    file: ScenarioFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV to write.")],
    grid: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUES", help="Such as holding=30,50 or long.price=80:100:5. Repeatable."),
    ] = None,
    table: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A table with a row per product and parameters as columns."),
    ] = None,
    method: ScenarioMethodOption = ScenarioMethod.both,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Processes; by default one per core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    seconds: Annotated[float, typer.Option("--time-limit", metavar="SECONDS", help="For each row.")] = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
) -> None:
    """Solve many variants in parallel; rerun to resume."""
    from leadtime.disk import journal_beside

    with job(as_json, None, (file, table), (out, journal_beside(out)), dynamics=dynamics) as run:
        import leadtime
        from leadtime.files.parameter_tables import MAX_ROWS, grid_rows, table_rows
        from leadtime.results.page import Page
        from leadtime.scenario.parameters import is_parameter

        problem = run.problem(file)
        scenario = problem.scenario
        if not grid and table is None:
            raise leadtime.InputError("give --grid, --table or both")
        notes: list[str] = []
        products, points = (
            table_rows(scenario, table, encoding, decimal, notes) if table else [{}],
            grid_rows(scenario, grid or []),
        )
        if len(products) * len(points) > MAX_ROWS:
            raise leadtime.TooLarge(f"{len(products) * len(points):,} rows are past the limit of {MAX_ROWS:,}")
        rows = [product | point for product in products for point in points]
        result = leadtime.sweep(
            problem,
            rows,
            out,
            method=method.value,
            scheduler=scheduler,
            workers=workers,
            time_limit=seconds,
            on_progress=run.deadline.report,
        )
        counts, labels = result.counts, [name for name in rows[0] if not is_parameter(scenario, name)]
        page = Page().say(
            f"Wrote {len(rows):,} rows to {out}: {', '.join(f'{n:,} {status}' for status, n in counts.items())}."
        )
        if costs := result.costs:
            page.say(
                f"The expected cost runs from {min(costs):,.2f} to {max(costs):,.2f}. It is in the column "
                "expected_cost; the column profit has it with a minus sign."
            )
        if result.resumed:
            page.say(f"{result.resumed:,} came from an earlier, interrupted run.")
        if labels:
            page.say(f"Copied as labels, not parameters: {', '.join(labels)}.")
        failed = [
            f"Row {number}: {row['message']}"
            for number, row in enumerate(result.rows, start=1)
            if row["status"] not in ("proven", "bounded")
        ]
        data = {"rows": len(rows), "counts": counts, "resumed": result.resumed, "notes": notes, "files": [str(out)]}
        run.finish(data, page.say(*(f"Note: {note}." for note in notes), *failed[:5]), not failed)


def paper(
    figures: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Draw Figures 2 to 5 there.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Also list the figures that match.")] = False,
    as_json: AsJson = False,
) -> None:
    """Recompute the tables of Wang and Yan (2006)."""
    with job(as_json) as run:
        import leadtime
        from leadtime.present.studies import describe_paper

        files = []
        if figures:  # first, so that a folder that cannot be written stops it at once
            from leadtime.present.paper_plots import draw_paper

            files = [str(path) for path in draw_paper(figures)]
        audit = leadtime.audit_paper()
        page = describe_paper(audit, everything).say(*(f"Wrote {name}." for name in files))
        run.finish({"figures": [asdict(figure) for figure in audit], "files": files}, page)


COMMANDS = (compare, simulate, robustness, frontier, price, structure, sweep, paper)
