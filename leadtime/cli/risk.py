"""The command for a run's risk."""

from pathlib import Path
from typing import Annotated, Any

import typer

from leadtime.cli.common import GAP, SECONDS, AsJson, DynamicsOption, Gap, Plot, Seconds, job

_MDP_ENDINGS = (".json", ".npz")


def risk(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A scenario, or a general MDP as .json or .npz.")],
    share: Annotated[
        float, typer.Option(metavar="SHARE", help="The share of the runs that count as the worst.")
    ] = 0.05,
    below: Annotated[
        float | None, typer.Option(metavar="LEVEL", help="Also the chance of a lower profit; -900 is a cost over 900.")
    ] = None,
    maximise: Annotated[
        str | None, typer.Option("--maximise", "--maximize", metavar="cvar", help="Find the policy with the best CVaR.")
    ] = None,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A saved policy or FILE.py:name, in place of the optimum.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the distribution as CSV.")] = None,
    plot: Plot = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the policy for load_policy.")] = None,
    seed: Annotated[int, typer.Option(metavar="N")] = 0,
    gap: Gap = GAP,
    seconds: Seconds = SECONDS,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
) -> None:
    """Show how bad a run can be, or find the policy with the best worst runs."""
    with job(as_json, seconds, (file, policy), (out, save), dynamics=dynamics, plot=plot) as run:
        import leadtime
        from leadtime.files.dynamics_file import blaming, is_code, load_own_policy
        from leadtime.files.policy_file import load_scenario_policy
        from leadtime.present.risk import describe_risk
        from leadtime.tables.writing import write_csv

        is_an_mdp = file.suffix.lower() in _MDP_ENDINGS
        if (is_an_mdp and (dynamics or save)) or (policy and save):
            raise leadtime.InputError(
                "--save and --dynamics need a scenario, and --save does not combine with --policy"
            )
        source: Any = leadtime.load_mdp(file) if is_an_mdp else run.problem(file)
        given = None
        if policy is not None:
            kind = getattr(source, "dynamics", None)
            given = load_own_policy(policy) if is_code(policy) else load_scenario_policy(policy, kind)
        with blaming(policy or ""):
            found = leadtime.risk(
                source, share, below, maximise=maximise, policy=given, seed=seed, time_limit=run.deadline
            )

        solution, distribution = found.solution, found.distribution
        if save and isinstance(solution, leadtime.Solution):
            leadtime.save_policy(solution, save)
        if out:
            write_csv(
                out,
                ["profit", "probability"],
                zip(distribution.profits.tolist(), distribution.chances.tolist(), strict=True),
            )
        if plot:
            leadtime.save_figure(leadtime.plot_risk(found), plot)
        page = describe_risk(found).say(*(f"Wrote {path}." for path in (save, out, plot) if path))
        is_good = (
            solution.is_within(gap)
            if isinstance(solution, leadtime.Solution)
            else not solution or solution.certificate.ok
        )
        run.finish(found.to_dict(), page, is_good)


COMMANDS = (risk,)
