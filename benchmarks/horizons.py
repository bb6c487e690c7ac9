"""A year, and infinite cycles, at real volumes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import leadtime
from benchmarks.cases import EXPECTED, Row, agree, case
from benchmarks.measure import Process, run_command, timed
from benchmarks.volumes import proven_profit

_LARGEST = "volume-1000-five-lead-times"


def _solved(folder: Path, name: str, repeats: int = 1, **changes: Any) -> Process:
    leadtime.save(leadtime.load(case(name)).replace(**changes), folder / "horizon.toml")
    return run_command("solve", folder / "horizon.toml", "--json", repeats=repeats)


def _row(work: str, run: Process, wanted: str, is_met: bool, seconds: int, megabytes: int) -> Row:
    bounds = run.data["bounds"]
    answer = "proven" if run.data["proven"] else f"at least {bounds['lower']:,.0f}, gap {bounds['gap']:.2%}"
    measured = f"{answer}, {run.seconds:.1f} s, {run.megabytes:,.0f} MB"
    is_met = is_met and run.seconds <= seconds and run.megabytes <= megabytes
    return f"`solve` {work}", measured, f"{wanted}, {seconds} s, {megabytes:,} MB", is_met


def proven(folder: Path) -> Iterator[Row]:
    times = {}
    for name, seconds, megabytes in (
        ("year-30", 20, 1000),
        ("steady-40", 20, 1000),
        ("steady-100-discounted", 120, 2000),
    ):
        run = _solved(folder, name)
        agree(name, run.data["profit"], EXPECTED[name]["profit"], 1e-8)
        times[name] = run.seconds
        yield _row(name, run, "proven", run.data["proven"], seconds, megabytes)
    ratio = times["year-30"] / _solved(folder, "volume-30", repeats=3).seconds
    yield "`solve` year-30 against volume-30", f"{ratio:.1f}x the time", "13x", ratio <= 13
    run = _solved(folder, "steady-40-rates")
    yield _row("steady-40-rates", run, "proven on its grid", run.data["proven"], 90, 2000)


def bounded(folder: Path) -> Iterator[Row]:
    run = _solved(folder, "year-with-fee")
    is_met = run.data["bounds"]["lower"] > 101_000 and run.data["bounds"]["gap"] < 0.02
    yield _row("year-with-fee", run, "101,000, 2%", is_met, 60, 2000)
    run = _solved(folder, _LARGEST, cycles="infinite")
    yield _row(f"{_LARGEST}, infinite cycles", run, "1%", run.data["bounds"]["gap"] < 0.01, 60, 2000)
    costs = {"purchase": 70, "holding": 0, "salvage": 20, "holding_per_period": 0.01}
    run = _solved(folder, "volume-30", periods=1000, capacity=540, costs=costs)
    gap = f"gap {run.data['bounds']['gap']:.2%}, {run.seconds:.1f} s"
    yield "`solve` volume-30's model at 600 orders, with `holding_per_period`", gap, "", None


def growth() -> Iterator[Row]:
    """A season keeps the cycles from sharing their work."""
    for title, factors in (("alike", (1.0,)), ("in seasons", (1.0, 0.9, 0.8, 0.9))):
        shorter, longer = (_seconds_for(cycles, factors) for cycles in (40, 400))
        measured = f"{longer / shorter:.1f}x the time ({longer:.1f} s)"
        yield f"volume-30, proven, 400 cycles against 40, {title}", measured, "about 10x", longer / shorter <= 11


def _seconds_for(cycles: int, factors: tuple[float, ...]) -> float:
    scenario = leadtime.load(case("volume-30"))
    proven_profit(scenario)  # loads the compiled loops
    longer = scenario.replace(cycles=cycles, demand_factor=factors * (cycles // len(factors)))
    return timed(lambda: proven_profit(longer), 1, warm_up=False)[0]
