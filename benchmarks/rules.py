"""The operating rules: Zipkin's lost-sales figures, and batches at volume."""

import math
from collections.abc import Iterator
from pathlib import Path

import leadtime
from benchmarks.cases import Row, agree, case
from benchmarks.measure import run_command

_DEMANDS = {
    "Poisson": [math.exp(-5) * 5**units / math.factorial(units) for units in range(31)],
    "geometric": [(5 / 6) ** units / 6 for units in range(121)],
}
# Zipkin (2008), tables 3 and 4: the average cost for lead times 1 to 4, by demand and the cost of a lost sale.
_PUBLISHED = {
    ("Poisson", 4): (4.04, 4.40, 4.60, 4.73),
    ("Poisson", 19): (6.68, 7.66, 8.36, 8.89),
    ("geometric", 4): (9.82, 10.24, 10.47, 10.61),
}


def rows(folder: Path) -> Iterator[Row]:
    file, base = folder / "rules.toml", leadtime.load(case("lost-sales-zipkin"))
    for (demand, lost_cost), costs in _PUBLISHED.items():
        nobody, *sizes = _DEMANDS[demand]
        buyers = base.classes[0].to_dict() | {"lost_cost": lost_cost, "arrival": 1 - nobody}
        buyers["sizes"] = [chance / sum(sizes) for chance in sizes]
        times = []
        for delay, cost in enumerate(costs, start=1):
            leadtime.save(base.replace(classes=[buyers], supplier_lead_time=delay, max_stock=6 * delay + 12), file)
            run = run_command("solve", file, "--json", repeats=1)
            agree(f"Zipkin, {demand}, lead time {delay}", -run.data["profit"], cost, 0.005 / cost)
            times.append(run.seconds)
        measured = ", ".join(f"{seconds:.0f}" for seconds in times) + " s"
        yield (
            f"Zipkin, {demand}, lost cost {lost_cost}, lead times 1 to 4",
            measured,
            "30 s up to 3",
            max(times[:3]) <= 30,
        )
    leadtime.save(
        leadtime.with_parameters(leadtime.load(case("volume-100")), {"order_fee": 500, "pack_size": 10}), file
    )
    run = run_command("solve", file, "--json", repeats=1)
    measured = f"{'proven' if run.data['proven'] else 'unproven'}, {run.seconds:.1f} s, {run.megabytes:,.0f} MB"
    yield "`solve` volume-100, fee 500, packs of 10", measured, "proven, 60 s", run.data["proven"] and run.seconds <= 60
