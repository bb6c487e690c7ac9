"""The sensitivity study: the paper's known figures, and a quarter at working size."""

from collections.abc import Iterator

import leadtime
from benchmarks.cases import Row, agree, case
from benchmarks.measure import run_command

_SECONDS = 60
_PAST_THE_END = 1e-4


def rows() -> Iterator[Row]:
    run = run_command("sensitivity", case("paper"), "--json")
    slope, (low, _) = (run.data["parameters"]["holding"][key] for key in ("slope", "order_range"))
    agree("the slope in holding", slope, -0.0855302)
    agree("the lowest holding for an order of 9", low, 23.0288, 1e-4)
    measured = f"{slope:.7f} and {low:.4f}, {run.seconds:.1f} s"
    yield "`sensitivity` paper: the slope in holding, and its range's low end", measured, "-0.0855302 and 23.0288", True

    run = run_command("sensitivity", case("quarter-30"), "--json", repeats=1)
    scenario, (_, high) = leadtime.load(case("quarter-30")), run.data["parameters"]["purchase"]["order_range"]
    inside, outside = (
        leadtime.solve(leadtime.with_parameters(scenario, {"purchase": high + change}), "dp").order_up_to
        for change in (-_PAST_THE_END, _PAST_THE_END)
    )
    if inside != run.data["order_up_to"] or outside == inside:
        raise SystemExit(f"quarter-30: fresh solves order {inside} and {outside} around a purchase cost of {high}")
    measured = f"{run.seconds:.0f} s, {run.megabytes:,.0f} MB"
    yield "`sensitivity` quarter-30", measured, f"{_SECONDS} s", run.seconds <= _SECONDS
