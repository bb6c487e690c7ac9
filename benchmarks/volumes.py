"""The extended model at real volumes."""

from collections.abc import Iterator
from pathlib import Path

import leadtime
from benchmarks import peers
from benchmarks.bare_sweep import bare_optimum
from benchmarks.cases import EXPECTED, Row, agree, case
from benchmarks.measure import run_command, timed

_SERVICE = [{"measure": "fill_rate", "class": "wait0", "min": 0.999}]
_LARGEST = "volume-1000-five-lead-times"
_STORM_ORDERS = 20
_BOX = (76, 146, 150)  # for volume-100


def whole_processes(folder: Path) -> Iterator[Row]:
    for name, note, changes, gap, seconds, megabytes in (
        ("volume-30", "", {}, 0, 3, 500),
        ("volume-200-sizes", "", {}, 0, 5, 1000),
        ("volume-100", "", {}, 0, 30, 2000),
        ("volume-100", ", fill rate 0.999", {"constraints": _SERVICE}, 0, 30, 2000),
        ("volume-500-two-classes", "", {}, 1e-6, 60, 2000),
        ("volume-30-rates", "", {}, 1e-3, 20, 1000),
        (_LARGEST, "", {}, 0.01, 60, 2000),
        (_LARGEST, ", capacity 700", {"capacity": 700}, 0.01, 60, 2000),
        (_LARGEST, ", capacity 300", {"capacity": 300}, 0.01, 60, 2000),
    ):
        leadtime.save(leadtime.load(case(name)).replace(**changes), folder / "volume.toml")
        run = run_command("solve", folder / "volume.toml", "--json", repeats=3 if seconds <= 5 else 1)
        found = run.data["bounds"]["gap"]
        if name in EXPECTED and not changes:
            agree(name, run.data["profit"], EXPECTED[name]["profit"], max(gap, 1e-8))
        answer = "proven" if run.data["proven"] else f"gap {found:.2%}"
        if run.data["discretisation"]:
            found = abs(run.data["profit"] / EXPECTED[name]["profit"] - 1)
            answer = f"{found:.3%} off"
        met = (found <= gap if gap else run.data["proven"]) and run.seconds <= seconds and run.megabytes <= megabytes
        target = f"{f'{gap:g}' if gap else 'proven'}, {seconds} s, {megabytes:,} MB"
        yield f"`solve` {name}{note}", f"{answer}, {run.seconds:.1f} s, {run.megabytes:,.0f} MB", target, met


def against_a_bare_sweep() -> Iterator[Row]:
    scenario = leadtime.load(case("volume-100"))
    bare, found = timed(lambda: bare_optimum(scenario, _BOX), 1)
    agree("the bare sweep", found, EXPECTED["volume-100"]["profit"])
    ours, _ = timed(lambda: proven_profit(scenario), 1)
    measured = f"{ours / bare:.1f}x the time: {ours:.1f} s against {bare:.1f} s"
    yield "volume-100, proven, against a bare sweep with no policy or proof", measured, "", None


def proven_profit(scenario: leadtime.Scenario) -> float:
    solution = leadtime.solve(scenario)
    if not solution.certificate.ok:
        raise SystemExit(solution.certificate.verdict)
    return solution.profit


def against_storm(folder: Path) -> Iterator[Row]:
    size = {"periods": round(_STORM_ORDERS / 0.6), "capacity": round(0.9 * _STORM_ORDERS)}
    scenario = leadtime.load(case("volume-30")).replace(**size)
    leadtime.export(scenario, folder / "volume.prism")
    theirs, (found, states) = timed(lambda: peers.storm_value(folder / "volume.prism"), 1, warm_up=False)
    ours, profit = timed(lambda: proven_profit(scenario), 3)
    agree("Storm at volume", found, profit)
    measured = f"{theirs / ours:.0f}x: {ours:.2f} s against {theirs:.0f} s ({states:,} states)"
    yield f"volume-30's model at {_STORM_ORDERS} orders, proven, against Storm", measured, "100x", theirs / ours >= 100
