"""Constraints on each cycle, measures of one cycle, and one cycle's capacity."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import few_paths, only, rough_tuning, rows_of, shop, small, stall, volume

import leadtime

WEEKLY = {"measure": "fill_rate", "class": "wait0", "min": 0.9, "cycle": "each"}


def weekly(**keys):
    return volume(2, **({"cycles": 3, "capacity": 3, "constraints": [WEEKLY]} | keys))


@pytest.mark.parametrize("engine", ["stored", "swept"])
def test_each_stands_for_a_constraint_on_every_cycle(engine):
    spelt_out = leadtime.solve(weekly(constraints=[WEEKLY | {"cycle": cycle} for cycle in (1, 2, 3)]))
    with only(engine):
        solution = leadtime.solve(weekly())
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(spelt_out.profit)
    assert solution.profit < leadtime.solve(weekly(constraints=[WEEKLY | {"cycle": None}])).profit - 0.01
    assert [row.cycle for row in solution.constraints] == [1, 2, 3]
    for row in solution.constraints:
        assert solution.measure("fill_rate", "wait0", cycle=row.cycle) == pytest.approx(row.value)


def test_each_follows_the_horizon_and_skips_a_cycle_without_demand():
    longer = leadtime.with_parameters(weekly(), {"cycles": 4, "demand_factor": [1, 0, 1, 1]})
    assert [row.cycle for row in leadtime.solve(longer).constraints] == [1, 3, 4]


@pytest.mark.usefixtures("few_cards")
def test_each_with_files_pyomo_fractions_and_bounds(cli):
    scenario = weekly(cycles=2, periods=2)
    leadtime.save(scenario, "s.toml")
    assert leadtime.load("s.toml") == scenario
    profit = cli.json("solve", "s.toml", "--save", "policy")["profit"]
    assert leadtime.load_policy("policy").scenario == scenario
    assert leadtime.solve_model(leadtime.build(scenario)).profit == pytest.approx(profit)
    assert float(leadtime.solve_exactly(scenario).exact_profit) == pytest.approx(profit)
    with few_paths(), rough_tuning():
        assert leadtime.solve(scenario, "bounds").bounds.upper >= profit
    for options in (["--no-rule"], [], ["--details"]):
        table = cli("solve", "s.toml", *options).stdout.partition("in each cycle >= 0.9:")[2].split()
        assert table[0] == "cycle"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"cycles": "infinite"}, "needs a finite number of cycles"),
        ({"constraints": [WEEKLY | {"cycle": "every"}]}, 'neither the number of a cycle nor "each"'),
        ({"cycles": 600, "constraints": [WEEKLY, WEEKLY | {"class": "wait1"}]}, "1,200, past the limit"),
        ({"shared": [WEEKLY]}, "products can differ in their cycles"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(leadtime.InputError, match=message):
        weekly(**keys)


ONE_CLASS = {"periods": 3, "cycles": 3, "initial_stock": 1}


@pytest.mark.parametrize(
    ("engine", "scenario"),
    [
        ("reduction", shop(cycles=3, demand_factor=[1, 0.4, 1.2])),
        ("reducedmdp", shop(cycles=3, demand_factor=[1, 0.4, 1.2])),
        ("swept", shop(cycles=3, capacity=3)),
        ("position", stall((5, 1, 0, 3), ("any", 9, 0.4, {"waiting_cost": 4}), **ONE_CLASS)),
        ("pipeline", stall((5, 1, 0, 0), (0, 20, 0.4, {}), supplier_lead_time=1, **ONE_CLASS)),
    ],
)
def test_every_engine_gives_the_stored_models_measures_by_cycle(engine, scenario):
    with only(engine):
        ours = leadtime.solve(scenario, "dp")
    stored = leadtime.solve(scenario, "dp", model="full")
    for name in ("fill_rate", "immediate_rate", "cycle_service", "leftover", "purchase_spend"):
        by_cycle = [ours.measure(name, cycle=cycle) for cycle in (1, 2, 3)]
        assert by_cycle == pytest.approx([stored.measure(name, cycle=cycle) for cycle in (1, 2, 3)], abs=1e-6)
        if name in ("leftover", "purchase_spend"):
            assert sum(by_cycle) == pytest.approx(ours.measure(name))
    assert sum(ours.measure("cycle_service", cycle=c) for c in (1, 2, 3)) / 3 == pytest.approx(
        ours.measure("cycle_service")
    )


def test_a_measure_needs_a_cycle_that_exists():
    with pytest.raises(leadtime.InputError, match="cycle"):
        leadtime.solve(small()).measure("leftover", cycle=2)
    with pytest.raises(leadtime.InputError, match="infinitely many"):
        leadtime.solve(small(cycles="infinite")).measure("leftover", cycle=1)


def test_one_cycles_capacity_is_a_parameter():
    scenario = shop(cycles=3, capacity=3)
    assert leadtime.with_parameters(scenario, {"Capacity.2": 0, "capacity": 5, "cycles": 4}).capacity == (5, 0, 5, 5)
    with ThreadPoolExecutor(1) as pool:
        rows = leadtime.sweep(scenario, [{"capacity.2": 1}, {"capacity.9": 1}], executor=pool).rows
    assert rows[0]["profit"] == pytest.approx(leadtime.solve(scenario.replace(capacity=[3, 1, 3])).profit)
    assert "capacity.9: there is no such cycle" in rows[1]["message"]
    for keys, message in [({"capacity": None}, "set capacity too"), ({"cycles": "infinite"}, "finite number")]:
        with pytest.raises(leadtime.InputError, match=message):
            leadtime.with_parameters(scenario.replace(**keys), {"capacity.1": 2})


@pytest.mark.slow
def test_one_cycles_capacity_on_the_command_line(cli):
    leadtime.save(shop(cycles=3, capacity=3), "s.toml")
    cli("sweep", "s.toml", "--grid", "capacity.2=0,3", "--out", "out.csv", "--workers", 1)
    less, same = (float(row["profit"]) for row in rows_of("out.csv"))
    assert less < same == pytest.approx(leadtime.solve(shop(cycles=3, capacity=3)).profit)


def test_a_frontier_that_is_cut_short_has_its_points_spread_out(monkeypatch):
    points = []
    monkeypatch.setattr("dp.deadline.Deadline.report", lambda _, text: text.startswith("frontier") and points.append(1))
    monkeypatch.setattr(
        "dp.deadline.Deadline.expired", property(lambda limit: limit.remaining < 1e6 and len(points) >= 10)
    )
    curve = leadtime.frontier(volume(8, cycles=2, capacity=14), "fill_rate", "wait0")
    values = [point.value for point in curve.breakpoints]
    assert not curve.proven
    assert sum(value > 0.9995 for value in values) <= 4
    assert max(np.diff(values)) < (values[-1] - values[0]) / 3
