"""Measures the figures of docs/benchmarks.md. It fails if two answers disagree, never because of a time."""

import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import dp
import leadtime
from benchmarks import (
    catalogue,
    cross_checks,
    functions,
    horizons,
    infinite,
    keeping,
    logs,
    model_checking,
    peers,
    practical,
    proofs,
    quarter,
    ranging,
    risk,
    rules,
    volumes,
)
from benchmarks.cases import DATA, EXPECTED, Row, agree, case
from benchmarks.measure import allocated, run_command, timed
from dp.compiled import usable_cores


def certified(name: str, solution: leadtime.Solution) -> None:
    agree(name, solution.profit, EXPECTED[name]["profit"])
    if not solution.certificate.ok or solution.certificate.kind != "dp-lp":
        raise SystemExit(f"{name}: no LP certificate ({solution.certificate.verdict})")


def against_quantecon() -> Iterator[Row]:
    scenario, profit = leadtime.load(case("periods-400")), EXPECTED["periods-400"]["profit"]
    grid = peers.grid_of(scenario)
    theirs, found = timed(peers.quantecon_solver(grid, 400), 3)
    agree("QuantEcon", found, profit)
    ours, found = timed(lambda: leadtime.solve(scenario, "dp").profit, 200)
    agree("the reduction", found, profit)
    measured = f"{theirs / ours:,.0f}x: {ours * 1e3:.2f} ms against {theirs:.2f} s"
    yield "periods-400, DP, warm, against QuantEcon", measured, "1000x", theirs / ours >= 1000
    mdp = dp.from_quantecon(
        grid.reward, grid.transition, 1.0, grid.states, grid.actions, horizon=400, terminal=grid.terminal
    )
    ours, found = timed(lambda: grid.profit(dp.backward_induction(mdp).values[mdp.states_of(0)]), 3)
    agree("the general kernel", found, profit)
    measured = f"{theirs / ours:.1f}x: {ours:.2f} s against {theirs:.2f} s"
    yield "General kernel on QuantEcon's arrays", measured, "2x", theirs / ours >= 2


def against_storm(folder: Path) -> Iterator[Row]:
    path = folder / "model.prism"
    for name in ("paper", "four-cycles-cheap-holding", "order-sizes", "capacity", "three-lead-times-reject"):
        leadtime.export(leadtime.load(case(name)), path)
        agree(f"Storm on {name}", peers.storm_value(path)[0], EXPECTED[name]["profit"])
    textbook = leadtime.load_mdp(DATA / "mdps" / "puterman-inventory.json")
    leadtime.export(textbook, path)
    agree("Storm on Puterman's example", peers.storm_value(path)[0], leadtime.solve_mdp(textbook.mdp).objective)
    scenario = leadtime.load(case("periods-100"))
    leadtime.export(scenario, path)
    theirs, (found, states) = timed(lambda: peers.storm_value(path), 1)
    agree("Storm", found, EXPECTED["periods-100"]["profit"])
    ours, solution = timed(lambda: leadtime.solve(scenario), 9)
    certified("periods-100", solution)
    measured = f"{theirs / ours:.0f}x: {ours:.3f} s against {theirs:.1f} s ({states:,} states)"
    yield "periods-100, certified LP, against Storm", measured, "20x", theirs / ours >= 20


def in_process() -> Iterator[Row]:
    scenario = leadtime.load(case("periods-100"))
    seconds, solution = timed(lambda: leadtime.solve(scenario, model="full"), 3)
    certified("periods-100", solution)
    rows = solution.certificate.details["lp"]["rows"]
    yield "periods-100, the full LP certified", f"{seconds:.1f} s ({rows:,} rows)", "5 s", seconds <= 5
    figures = []
    for periods in (10_000, 100_000):
        longer = scenario.replace(periods=periods)

        def call(longer: leadtime.Scenario = longer) -> float:
            return leadtime.solve(longer, "dp").profit

        figures.append((timed(call, 1 if periods > 10_000 else 5)[0], allocated(call)))
    (time, memory), (more_time, more_memory) = figures
    measured = f"{more_time / time:.0f}x the time ({more_time:.1f} s), {more_memory / memory:.1f}x the memory"
    met = more_time / time <= 110 and more_memory / memory <= 11
    yield "Kernel, 100,000 against 10,000 periods", measured, "about 100x, 10x", met


def whole_processes(folder: Path) -> Iterator[Row]:
    for name, options, seconds, megabytes in (
        ("paper", [], 2, None),
        ("periods-400", [], 5, 1000),
        ("periods-400-fill-rate", [], 5, 1000),
        ("periods-10000", ["--method", "dp"], 3, 300),
        ("three-lead-times-large", [], 10, 2000),
    ):
        run = run_command("solve", case(name), *options, "--json")
        agree(name, run.data["profit"], EXPECTED[name]["profit"])
        met = run.seconds <= seconds and run.megabytes <= (megabytes or np.inf)
        target = f"{seconds} s" + (f", {megabytes:,} MB" if megabytes else "")
        yield f"`solve` {' '.join([name, *options])}", f"{run.seconds:.1f} s, {run.megabytes:,.0f} MB", target, met
    first = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    run = run_command("solve", case("periods-10000"), "--method", "dp", environment=first, repeats=1)
    yield "periods-10000, first ever run (compiles)", f"{run.seconds:.1f} s, {run.megabytes:,.0f} MB", "", None
    for work, arguments, limit in (
        ("`ration` periods-400", ["ration", case("periods-400")], 5),
        ("`ration` paper --changes 1", ["ration", case("paper"), "--changes", 1], 10),
        ("`solve` paper --exact", ["solve", case("paper"), "--exact"], 5),
        ("`paper`", ["paper"], 20),
        ("`--help`", ["--help"], 0.3),
    ):
        run = run_command(*arguments)
        yield work, f"{run.seconds:.2f} s", f"{limit} s", run.seconds <= limit


def main() -> None:
    present = [name for name in ("highspy", "numba", "quantecon", "stormpy") if find_spec(name)]
    versions = ", ".join(f"{name} {version(name)}" for name in present)
    print(f"{usable_cores()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}\n")
    print("| Work | Measured | Target | Met |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        groups = [
            ("standard", "quantecon", against_quantecon()),
            ("standard", "stormpy", against_storm(folder)),
            ("standard", "", in_process()),
            ("standard", "", whole_processes(folder)),
            ("volumes", "", volumes.whole_processes(folder)),
            ("volumes", "", volumes.against_a_bare_sweep()),
            ("volumes", "stormpy", volumes.against_storm(folder)),
            ("horizons", "", horizons.proven(folder)),
            ("horizons", "", horizons.bounded(folder)),
            ("horizons", "", horizons.growth()),
            ("rules", "", rules.rows(folder)),
            ("quarter", "", quarter.rows(folder)),
            ("sensitivity", "", ranging.rows()),
            ("practical", "", practical.rows()),
            ("infinite", "", infinite.rows()),
            ("infinite", "", infinite.grid_rows()),
            ("functions", "", functions.rows()),
            ("totals", "stormpy", model_checking.published()),
            ("totals", "stormpy", model_checking.growth(folder)),
            ("totals", "stormpy", model_checking.round_trips(folder)),
            ("proofs", "", proofs.rows(folder)),
            ("checks", "", cross_checks.a_function()),
            ("checks", "gymnasium", cross_checks.the_environment()),
            ("checks", "", cross_checks.the_lp_check()),
            ("risk", "", risk.reference_cases()),
            ("risk", "", risk.most_periods(folder)),
            ("logs", "", logs.rows(folder)),
            ("catalogue", "", catalogue.reference_cases()),
            ("catalogue", "", catalogue.at_scale(folder)),
            ("catalogue", "", catalogue.against_one_lp(folder)),
            ("retail", "", catalogue.real_log(folder)),
            ("keeping", "", keeping.zipkin()),
            ("keeping", "", keeping.plans(folder)),
            ("keeping", "", keeping.backtests(folder)),
        ]
        for part, peer, rows in groups:
            if sys.argv[1:] and part not in sys.argv[1:]:
                continue
            for work, measured, target, met in (
                [(peer, "not installed", "", None)] if peer and not find_spec(peer) else rows
            ):
                print(
                    f"| {work} | {measured} | {target} | {'' if met is None else 'yes' if met else 'NO'} |", flush=True
                )


if __name__ == "__main__":
    main()
