"""The operating rules: the classical models, and batches at volume."""

from collections.abc import Iterator
from pathlib import Path

import leadtime
from benchmarks.cases import EXPECTED, Row, agree, case
from benchmarks.measure import run_command

_GEOMETRIC = [(5 / 6) ** units / 6 for units in range(121)]
_DEMANDS: dict[str, dict[str, object]] = {
    "Poisson": {"rate": 5},
    "geometric": {
        "rate": None,
        "arrival": 1 - _GEOMETRIC[0],
        "sizes": [chance / sum(_GEOMETRIC[1:]) for chance in _GEOMETRIC[1:]],
    },
}
# Zipkin (2008), tables 3 and 4: the average cost for lead times 1 to 4, by demand and the cost of a lost sale.
_PUBLISHED = {
    ("Poisson", 4): (4.04, 4.40, 4.60, 4.73),
    ("Poisson", 19): (6.68, 7.66, 8.36, 8.89),
    ("geometric", 4): (9.82, 10.24, 10.47, 10.61),
}


def _backorders() -> Iterator[Row]:
    for name in ("backorders-zheng-federgruen", "backorders-cheap-waiting", "backorders-supplier-lead-time"):
        run = run_command("solve", case(name), "--json")
        agree(name, run.data["profit"], EXPECTED[name]["profit"])
        measured = f"{'proven' if run.data['proven'] else 'unproven'}, {run.seconds:.1f} s"
        yield f"`solve` {name}", measured, "proven, 5 s", run.data["proven"] and run.seconds <= 5
    run = run_command("solve", case("volume-30-backorders"), "--json")
    measured = f"{'proven' if run.data['proven'] else 'unproven'}, {run.seconds:.1f} s, {run.megabytes:,.0f} MB"
    yield "`solve` volume-30-backorders", measured, "proven, 15 s", run.data["proven"] and run.seconds <= 15


def _lost_sales(file: Path) -> Iterator[Row]:
    base = leadtime.load(case("lost-sales-from-a-rate"))
    for (demand, lost_cost), costs in _PUBLISHED.items():
        buyers = base.classes[0].to_dict() | _DEMANDS[demand] | {"lost_cost": lost_cost}
        scenario = base.replace(classes=[buyers], split_orders=True, periods=None if demand == "Poisson" else 1)
        times = []
        for delay, cost in enumerate(costs, start=1):
            leadtime.save(scenario.replace(supplier_lead_time=delay), file)
            run = run_command("solve", file, "--json", repeats=1)
            agree(f"Zipkin, {demand}, lead time {delay}", -run.data["profit"], cost, 0.005 / cost)
            times.append(run.seconds)
        measured = ", ".join(f"{seconds:.1f}" for seconds in times) + " s"
        yield f"Zipkin, {demand}, lost cost {lost_cost}, lead times 1 to 4", measured, "3 s", max(times) <= 3
    for delay in (5, 6):
        leadtime.save(base.replace(supplier_lead_time=delay), file)
        run = run_command("solve", file, "--json", "--gap", "1", "--time-limit", 1200, repeats=1)
        status = "proven" if run.data["proven"] else f"gap {run.data['bounds']['gap']:.0%}"
        measured = f"cost {-run.data['profit']:.3f}, {status}, {run.seconds:.0f} s, {run.megabytes:,.0f} MB"
        yield f"The same with Poisson demand and lost cost 19, lead time {delay}", measured, "", None


def rows(folder: Path) -> Iterator[Row]:
    file = folder / "rules.toml"
    yield from _backorders()
    yield from _lost_sales(file)
    leadtime.save(
        leadtime.with_parameters(leadtime.load(case("volume-100")), {"order_fee": 500, "pack_size": 10}), file
    )
    run = run_command("solve", file, "--json", repeats=1)
    measured = f"{'proven' if run.data['proven'] else 'unproven'}, {run.seconds:.1f} s, {run.megabytes:,.0f} MB"
    yield "`solve` volume-100, fee 500, packs of 10", measured, "proven, 60 s", run.data["proven"] and run.seconds <= 60
