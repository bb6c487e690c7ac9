"""Limits on risk: the reference figures, and how many periods the best CVaR can have."""

from collections.abc import Iterator
from pathlib import Path
from subprocess import CalledProcessError

from benchmarks.cases import EXPECTED, Row, agree, case
from benchmarks.measure import run_command

_MINUTE = 60
_PERIODS = range(36, 100, 2)


def reference_cases() -> Iterator[Row]:
    for name, limit in (("paper", 5), ("three-lead-times-undiscounted", 30)):
        for share, expected in EXPECTED[name]["best_cvar"].items():
            run = run_command("risk", case(name), "--maximise", "cvar", "--share", share, "--json")
            agree(f"the best CVaR of {name}", run.data["cvar"], expected)
            measured = f"{run.data['cvar']:.6f}, {run.seconds:.1f} s, {run.megabytes:,.0f} MB"
            yield f"The best CVaR of {name}, at a share of {share}", measured, f"{limit} s", run.seconds <= limit

    run = run_command("risk", case("paper"), "--below", 250, "--json")
    agree("the CVaR of paper", run.data["cvar"], EXPECTED["paper"]["cvar"]["0.05"])
    agree("profit_below of paper", run.data["profit_below"], EXPECTED["paper"]["profit_below"]["250"], 1e-5)
    yield "The risk of paper's best mean", f"{run.data['cvar']:.6f}, {run.seconds:.1f} s", "5 s", run.seconds <= 5

    name = "paper-chance-constraint"
    run = run_command("solve", case(name), "--json")
    agree(name, run.data["profit"], EXPECTED[name]["profit"])
    yield f"`solve` {name}", f"{run.data['profit']:.6f}, {run.seconds:.1f} s", "5 s", run.seconds <= 5


def most_periods(folder: Path) -> Iterator[Row]:
    """Adds periods to the paper's model with steady arrivals, until the proof takes a minute or is refused."""
    text, path, measured = case("periods-100").read_text(), folder / "periods.toml", "none"
    for periods in _PERIODS:
        path.write_text(text.replace("periods = 100", f"periods = {periods}"))
        try:
            run = run_command("risk", path, "--maximise", "cvar", "--json", repeats=1)
        except CalledProcessError:  # refused, or not proven
            break
        if run.seconds > _MINUTE:
            break
        measured = f"{periods} periods: {run.seconds:.0f} s, {run.megabytes:,.0f} MB"
    yield "The most periods whose best CVaR takes under a minute", measured, "", None
