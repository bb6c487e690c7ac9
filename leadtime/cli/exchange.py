"""Commands for models and answers that come from, or go to, other tools."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from leadtime.cli.common import (
    SECONDS,
    AnyModelFile,
    AsJson,
    Decimal,
    DynamicsOption,
    Encoding,
    Job,
    Method,
    MethodOption,
    Seconds,
    job,
)
from leadtime.cli.solving import Deterministic, Exact, ProofOption, Solver

if TYPE_CHECKING:
    from leadtime.files.mdp_file import MDPFile


Horizon = Annotated[int | None, typer.Option(metavar="T", help="For a general MDP: the number of periods.")]
Discount = Annotated[float | None, typer.Option(metavar="FACTOR", help="For a general MDP: per period.")]
Criterion = Annotated[str | None, typer.Option(metavar="average|total", help="In place of a discount.")]
Sense = Annotated[str | None, typer.Option(metavar="max|min", help="For a general MDP: rewards or costs.")]
Until = Annotated[
    str | None,
    typer.Option(metavar="LABEL", help="For UMB or DRN: where it ends. Alone, the chance of getting there."),
]
Reward = Annotated[str | None, typer.Option(metavar="NAME", help="For UMB or DRN: the reward to optimise.")]
Limits = Annotated[
    list[str] | None,
    typer.Option("--constraint", metavar="LIMIT", help='For UMB or DRN: such as "time<=200". Repeatable.'),
]
_OF_AN_MDP = ("horizon", "discount", "criterion", "sense", "until", "reward")


def _load_mdp(given: dict[str, Any]) -> "MDPFile":
    """Loads the MDP that a command's parameters describe."""
    import leadtime

    options = {key: given[key] for key in (*_OF_AN_MDP, "encoding", "decimal")}
    return leadtime.load_mdp(given["file"], constraints=given["constraint"] or (), **options)


def _load(given: dict[str, Any], run: Job) -> Any:
    import leadtime
    from leadtime.files.mdp_file import is_mdp_file

    if not is_mdp_file(given["file"]):
        if misplaced := [key for key in (*_OF_AN_MDP, "constraint") if given[key] not in (None, [], ())]:
            raise leadtime.InputError(f"--{misplaced[0]} is for a general MDP; a scenario has keys of its own")
        return run.problem(given["file"])
    if given["dynamics"] is not None:
        raise leadtime.InputError("--dynamics changes a scenario's rules; a general MDP has none")
    return _load_mdp(given)


def _require_a_proof_to_be_possible(
    given: "MDPFile", deterministic: bool, folder: Path, others: tuple[Path | None, ...]
) -> None:
    """Refuses before the solve what ``write_proof`` would refuse after it."""
    from leadtime.disk import require_room_for
    from leadtime.files.proof_folder import require_a_free_folder
    from leadtime.solving.claims import require_multipliers
    from lpmodels.side import Side
    from validation.portable.writing import require_a_provable_model

    require_a_free_folder(folder, others)
    require_room_for(folder, "cannot write the proof")
    require_multipliers(deterministic, bool(given.constraints))
    require_a_provable_model(given.mdp, Side.of(given.constraints, given.mdp.n_pairs))


def mdp(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An MDP: JSON, .npz, .umb, .drn, or a table.")],
    method: MethodOption = Method.both,
    policy: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the policy for all periods as CSV.")
    ] = None,
    deterministic: Deterministic = False,
    exact: Exact = False,
    solver: Solver = None,
    horizon: Horizon = None,
    discount: Discount = None,
    criterion: Criterion = None,
    sense: Sense = None,
    until: Until = None,
    reward: Reward = None,
    constraint: Limits = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    seconds: Seconds = SECONDS,
    as_json: AsJson = False,
    proof: ProofOption = None,
    save: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the policy for load_policy or check.")] = None,
) -> None:
    """Solve any finite MDP, with the same certificate."""
    parameters = dict(locals())
    with job(as_json, seconds, (file,), (policy, save)) as run:
        import leadtime
        from leadtime.tables.writing import write_csv

        given = _load_mdp(parameters)
        if solver and deterministic:
            raise leadtime.InputError("--solver does not combine with --deterministic")
        if proof:
            _require_a_proof_to_be_possible(given, deterministic, proof, (policy, save))
        solution = leadtime.solve_mdp(
            given.mdp,
            given.constraints,
            method.value,
            deterministic=deterministic,
            exact=exact,
            time_limit=run.deadline,
        )
        if given.has_initial and solution.traps is not None and solution.traps.include_a_start:
            trap = solution.unbounded_states[0]
            raise leadtime.InputError(f"initial: it may start in state {trap}, where the total is unbounded")
        if solver:
            from leadtime.solving.second_opinion import second_opinion

            found = solution.proof
            objective = found.mdp.sign * found.objective
            verdict = second_opinion(found.mdp, found.side, objective, found.certificate, solver, run.deadline)
            solution = replace(solution, proof=replace(found, certificate=verdict))
        has_start = given.has_initial or bool(given.constraints)
        page = solution.page(has_start)
        if given.question:
            page.say(f"The objective is {given.question}.")
        if has_start and not given.has_initial:
            page.say("The file gives no initial distribution, so all states start equally likely.")
        if policy and solution.mixture:
            drawn = enumerate(solution.mixture, start=1)
            parts = ([n, p, *pair] for n, (p, acts) in drawn for pair in zip(solution.states, acts, strict=True))
            write_csv(policy, ["policy", "drawn with", "state", "action"], parts)
            page.say(f"Wrote the mixture to {policy}.")
        elif policy:
            periods = range(1, len(given.mdp.periods) + 1)
            taken = (
                (t, state, action)
                for t in periods
                for state, action in zip(solution.states, solution.policy(t), strict=True)
            )
            rows = (
                (t, s, *pair)
                for t, s, act in taken
                for pair in (act.items() if isinstance(act, dict) else [(act, 1.0)])
            )
            write_csv(policy, ["period", "state", "action", "probability"], rows)
            page.say(f"Wrote the policy to {policy}.")
        if save:
            leadtime.save_policy(solution, save)
            page.say(f"Saved the policy to {save}.")
        data = {key: value for key, value in solution.to_dict().items() if has_start or "objective" not in key}
        if proof:
            run.keep(data, page)
            written = leadtime.write_proof(solution, proof, time_limit=run.deadline)
            data["proof"] = written.to_dict()
            page.say(f"Wrote the proof to {proof}.")
        run.finish(data, page, solution.certificate.ok)


def check(
    file: AnyModelFile,
    policy: Annotated[
        Path,
        typer.Argument(
            metavar="POLICY",
            help="Levels, a decision or value table, a saved policy, a solution of the exported LP, or FILE.py:name.",
        ),
    ],
    seconds: Seconds = SECONDS,
    horizon: Horizon = None,
    discount: Discount = None,
    criterion: Criterion = None,
    sense: Sense = None,
    until: Until = None,
    reward: Reward = None,
    constraint: Limits = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
    paths: Annotated[
        int | None, typer.Option(metavar="N", help="Simulate a function or saved policy on N paths.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N")] = 0,
) -> None:
    """Judge a policy, value table or LP solution from elsewhere."""
    parameters = dict(locals())
    with job(as_json, seconds, (file, policy), dynamics=dynamics) as run:
        import leadtime
        from leadtime.files.dynamics_file import blaming, is_code, load_own_policy
        from leadtime.model.money import PROFITS, framing_of
        from leadtime.present.studies import describe_audit

        source = _load(parameters, run)
        answer = load_own_policy(policy) if is_code(policy) else policy
        with blaming(policy):
            audit = leadtime.check(
                source, answer, time_limit=run.deadline, encoding=encoding, decimal=decimal, paths=paths, seed=seed
            )
        framing = framing_of(source.scenario) if isinstance(source, leadtime.Problem) else PROFITS
        run.finish(audit.to_dict(), describe_audit(audit, framing), audit.optimal)


def export(
    file: AnyModelFile,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Ending in .lp, .mps, .prism, .drn, .npz or .tex.")],
    file_format: Annotated[
        str | None, typer.Option("--format", metavar="NAME", help="The format, if not the ending's.")
    ] = None,
    horizon: Horizon = None,
    discount: Discount = None,
    criterion: Criterion = None,
    sense: Sense = None,
    until: Until = None,
    reward: Reward = None,
    constraint: Limits = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
) -> None:
    """Write the model for another solver."""
    parameters = dict(locals())
    with job(as_json, reads=(file,), writes=(out,), dynamics=dynamics) as run:
        import leadtime
        from leadtime.results.page import Page

        written = leadtime.export(_load(parameters, run), out, file_format)
        remarks = {
            "mps": "It always minimises: a profit appears with its sign changed.",
            "npz": "It always maximises: a cost appears with its sign changed.",
            **dict.fromkeys(("prism", "drn"), "Its first line gives the property to check."),
        }
        run.finish({"format": written, "files": [str(out)]}, Page().say(f"Wrote {out}.", remarks.get(written, "")))


def graph(
    file: AnyModelFile,
    out: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Ending in .graphml, .dot, .png, .svg or .pdf. Repeatable."),
    ] = None,
    seconds: Seconds = SECONDS,
    horizon: Horizon = None,
    discount: Discount = None,
    criterion: Criterion = None,
    sense: Sense = None,
    until: Until = None,
    reward: Reward = None,
    constraint: Limits = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    dynamics: DynamicsOption = None,
    as_json: AsJson = False,
) -> None:
    """Check the state-transition graph, and write or draw it."""
    parameters = dict(locals())
    with job(as_json, seconds, (file,), tuple(out or ()), dynamics=dynamics) as run:
        import leadtime
        from dp.graph import flow_imbalance, unreachable_states
        from leadtime.results.page import Page

        for path in out or []:
            from leadtime.present.graph_file import graph_ending

            graph_ending(path)  # refuses an ending before the work
        source = _load(parameters, run)
        network = leadtime.graph(source, run.deadline)
        for path in out or []:
            run.deadline.report(f"writing {path}")
            leadtime.write_graph(network, path)
        run.deadline.report("checking the graph")
        states = sum(kind == "state" for _, kind in network.nodes(data="kind"))
        unreachable, imbalance = len(unreachable_states(network)), flow_imbalance(network)
        data = {
            "states": states,
            "actions": len(network) - states,
            "edges": network.size(),
            "unreachable": unreachable,
        }
        page = Page().facts(
            {key.capitalize(): f"{n:,}" for key, n in data.items()} | {"Flow imbalance": f"{imbalance:.1e}"}
        )
        page.say(*([f"Wrote {path}." for path in out] if out else ["--out FILE writes GraphML, DOT or a picture."]))
        page.say(f"The policy is {network.graph['verdict']}.")
        # A general MDP may have states that its start never reaches, and so may the stages of split orders.
        must_reach = isinstance(source, leadtime.Problem) and not source.scenario.splits
        ok = network.graph["proven"] and imbalance <= 1e-8 and not (unreachable and must_reach)
        run.finish(data | {"flow_imbalance": imbalance, "files": [str(path) for path in out or []]}, page, ok)


COMMANDS = (mdp, check, export, graph)
