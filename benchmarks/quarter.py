"""A quarter at working size: the capacity's rules, weekly service, an integer variable and static levels."""

from collections.abc import Iterator
from pathlib import Path

import leadtime
from benchmarks.cases import Row, agree, case
from benchmarks.measure import Process, run_command, run_python

# The case, its optimum from a separate implementation, and the target in seconds.
_RULES = (
    ("quarter-30-overtime", 9455.210542, 10),
    ("quarter-30-breakdowns", 8728.243661, 10),
    ("quarter-30-late", 9398.185968, 10),
    ("quarter-30-all-three", 8992.138145, 10),
    ("quarter-100-overtime", 31881.052917, 120),
    ("quarter-30-weekly-service", None, 10),
)
_MEGABYTES = 3_000

_WITH_AN_INTEGER = """
import json, sys, leadtime, pyomo.environ as pyo
model = leadtime.build(leadtime.load(sys.argv[1]))
model.crews = pyo.Var(domain=pyo.NonNegativeIntegers)
model.cover = pyo.Constraint(expr=model.expected["promised_units"] <= 50 * model.crews)
model.profit.expr -= 60 * model.crews
print(json.dumps({"proven": leadtime.solve_model(model).certificate.ok}))
"""
# Without a second argument, this solves the base model.
_AS_A_SUBCLASS = """
import json, sys, leadtime, numpy as np
class Overtime(leadtime.Dynamics):
    def replenish(self, cycle, states, quantity):
        after, cash = super().replenish(cycle, states, quantity)
        return after, cash - 15 * np.maximum(0, quantity - 27)
    def settle(self, states):
        short = np.cumsum(self.promised(states) - 27, axis=1) - states[:, :1]
        return super().settle(states) - 15 * np.maximum(0, short.max(axis=1))
base = leadtime.load(sys.argv[1])
solution = leadtime.solve(base.replace(capacity=36), dynamics=Overtime) if sys.argv[2:] else leadtime.solve(base)
print(json.dumps({"proven": solution.certificate.ok, "profit": solution.profit}))
"""


def rows(folder: Path) -> Iterator[Row]:
    quarter = case("quarter-30")
    base = run_command("solve", quarter, "--json", "--no-rule")

    def row(work: str, run: Process, seconds: int, gap: float = 0.0) -> Row:
        answer = "proven" if run.data["proven"] else f"gap {run.data['bounds']['gap']:.2%}"
        ratio = run.seconds / base.seconds
        measured = f"{answer}, {run.seconds:.1f} s ({ratio:.1f}x the base), {run.megabytes:,.0f} MB"
        is_near = run.data["proven"] or run.data["bounds"]["gap"] < gap
        target = f"{f'gap {gap:.1%}' if gap else 'proven'}, {seconds} s"
        return work, measured, target, is_near and run.seconds <= seconds and run.megabytes <= _MEGABYTES

    yield "`solve` quarter-30, the base", f"{base.seconds:.1f} s, {base.megabytes:,.0f} MB", "", None
    for name, optimum, seconds in _RULES:
        run = run_command("solve", case(name), "--json", "--no-rule", repeats=1)
        if optimum is not None:
            agree(name, run.data["profit"], optimum)
        yield row(f"`solve` {name}", run, seconds)

    busier = leadtime.load(case("quarter-100-overtime"))
    weekly = leadtime.load(case("quarter-30-weekly-service"))
    leadtime.save(weekly.replace(periods=busier.periods, classes=busier.classes, capacity=90), folder / "weekly.toml")
    run = run_command("solve", folder / "weekly.toml", "--json", "--no-rule", "--gap", 1, repeats=1)
    yield row("The same at 100 orders and a capacity of 90", run, 120, gap=0.005)
    yield row("quarter-30 with one integer variable", run_python("-c", _WITH_AN_INTEGER, quarter, repeats=1), 30)
    yield row("`ration` quarter-30", run_command("ration", quarter, "--json", "--gap", 1, repeats=1), 20)

    plain, own = (run_python("-c", _AS_A_SUBCLASS, quarter, *more) for more in ((), ("overtime",)))
    agree("overtime as a subclass", own.data["profit"], _RULES[0][1])
    ratio = own.seconds / plain.seconds
    measured = f"{ratio:.1f}x the time: {own.seconds:.1f} s against {plain.seconds:.1f} s"
    yield "Overtime as a subclass, against the base, in Python", measured, "5x", own.data["proven"] and ratio <= 5
