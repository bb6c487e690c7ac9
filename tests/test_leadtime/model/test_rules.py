"""The operating rules, combined at random, in every engine against the literal recursion."""

import math
from unittest import mock

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import CASES, case, few_paths, glpk_optimum, only, rough_tuning, scenarios, shop

import leadtime


@st.composite
def with_rules(draw, reducible=False, must_wait=False):
    def pick(*options):
        return draw(st.sampled_from(options))

    plain = draw(scenarios(reducible, must_wait))
    cycles, may_batch = plain.cycles, not reducible or plain.cycles == 1
    periods = min(plain.n_periods, 3 if reducible else 2)
    classes = [
        c.to_dict()
        | {"lost_cost": pick(0, 40), "waiting_cost": pick(0, 6), "arrival": list(c.arrival[:periods])}
        | {"sizes": pick([1.0], [0.5, 0.5], [0.6, 0, 0.4] if reducible else [0, 1.0])}
        for c in plain.classes[-2:]
    ]
    return plain.replace(
        classes=classes,
        costs=plain.costs.to_dict() | {"order_fee": pick(0, 0, 25) * may_batch},
        min_order=pick(0, 0, 3) * may_batch,
        pack_size=pick(1, 1, 2) if may_batch else 1,
        capacity=None if reducible else pick(plain.capacity, [pick(0, 2, 5) for _ in range(cycles)]),
        demand_factor=pick(None, [pick(0, 0.5, 1) for _ in range(cycles)]),
        supplier_lead_time=0 if reducible else pick(0, 0, 1, 2),
        split_orders=reducible or draw(st.booleans()),
        max_stock=pick(None, None, 3),
    )


def close_to(value):
    return pytest.approx(value, rel=1e-9, abs=1e-7)


def is_confirmed(solution):
    """By the simulator, which also raises if a rule is broken."""
    found = leadtime.simulate(solution, 3_000, confidence=0.999999)[0]
    return found.profit.low - 1e-6 <= solution.profit <= found.profit.high + 1e-6


@pytest.mark.slow
@given(with_rules())
def test_the_stored_model(scenario):
    solution = leadtime.solve(scenario, "dp", model="full")
    assert solution.certificate.ok
    assert solution.profit == close_to(reference.optimum(scenario))
    assert is_confirmed(solution)
    assert str(solution)
    assert solution.to_dict()["profit"] == solution.profit


@pytest.mark.slow
@given(with_rules())
def test_the_sweep(scenario):
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert solution.certificate.ok
    assert solution.profit == close_to(reference.optimum(scenario))
    assert is_confirmed(solution)


@pytest.mark.slow
@given(with_rules())
def test_the_bounds(scenario):
    with few_paths(), rough_tuning():
        solution = leadtime.solve(scenario, "bounds")
    assert solution.certificate.brackets
    assert solution.bounds.lower - 1e-7 <= reference.optimum(scenario) <= solution.bounds.upper + 1e-7
    assert leadtime.simulate(solution, 2_000, confidence=0.999999)[0].profit.high >= solution.bounds.lower - 1e-7


@pytest.mark.slow
@given(with_rules(reducible=True), st.sampled_from(["dp", "lp"]))
def test_the_reduction(scenario, method):
    solution = leadtime.solve(scenario, method, model="reduced")
    assert solution.certificate.ok
    assert solution.profit == close_to(reference.optimum(scenario))
    assert is_confirmed(solution)
    table = solution.as_table(full=True)
    assert table.model.mdp.reward @ table.flow == close_to(solution.profit)
    assert solution.totals.spent == close_to(table.totals().spent)
    assert solution.totals.units.sum(axis=1) == close_to(table.totals().units.sum(axis=1))


@given(with_rules(must_wait=True), st.integers(0, 2))
def test_imposed_levels(scenario, level):
    levels = {name: [level] * scenario.n_periods for name in scenario.waiting_names}
    assert leadtime.solve(scenario, "dp", levels=level).profit == close_to(reference.optimum(scenario, levels))


@pytest.mark.slow
@given(with_rules(), st.booleans())
def test_cycle_service(scenario, swept):
    """A bound's shadow price, paid as a prize, gives the same optimum."""
    scenario, name = scenario.replace(discount=1), scenario.classes[0].name
    free = leadtime.solve(scenario, "dp").measure("cycle_service", name)
    limited = scenario.replace(
        constraints=[{"measure": "cycle_service", "class": name, "min": min(0.999, free + 0.02)}]
    )
    try:
        with only("swept") if swept else mock.MagicMock():
            solution = leadtime.solve(limited, "dp")
    except leadtime.ConstraintsConflict as conflict:
        most = reference.optimum(scenario, service=(name, 1e9)) / 1e9 / scenario.cycles
        assert conflict.conflicts[0].attainable == pytest.approx(most, abs=1e-4)
        return
    price, reached = -solution.constraints[0].shadow_price, solution.measure("cycle_service", name)
    assert solution.certificate.ok
    priced = reference.optimum(scenario, service=(name, price / scenario.cycles))
    assert solution.profit + price * reached == pytest.approx(priced, rel=1e-6, abs=1e-5)
    found = leadtime.simulate(solution, 3_000, confidence=0.999999)[0].cycle_service[name]
    assert found.low - 1e-9 <= reached <= found.high + 1e-9


@pytest.mark.parametrize("name", ["split-orders", "seasons", "supplier-lead-time"])
def test_service_of_a_class_that_is_not_followed(name):
    solution = leadtime.solve(case(name), "dp")
    for customer, found in leadtime.simulate(solution, 20_000, confidence=0.999)[0].cycle_service.items():
        assert solution.measure("cycle_service", customer) in found


EVERYTHING = shop(
    2,
    cycles=3,
    capacity=[4, 2, 4],
    demand_factor=[1, 0.5, 1.25],
    pack_size=2,
    supplier_lead_time=1,
    split_orders=True,
    initial_stock=2,
).replace(
    costs={"purchase": 70, "holding": 3, "salvage": 20, "order_fee": 5},
    classes=[
        {"name": "short", "lead_time": 0, "price": 100, "arrival": 0.4, "sizes": [0.5, 0.5], "lost_cost": 9},
        {"name": "long", "lead_time": 1, "price": 95, "arrival": 0.3, "sizes": [0.5, 0.5], "waiting_cost": 2},
    ],
)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [[], [{"measure": "cycle_service", "class": "short", "min": 0.9}]])
@pytest.mark.usefixtures("few_cards")
def test_every_command(cli, tmp_path, limits):
    leadtime.save(EVERYTHING.replace(constraints=limits), tmp_path / "all.toml")
    solved = cli.json("solve", "all.toml", "--policy", "policy.csv")
    assert cli.json("solve", "all.toml", "--exact")["profit"] == close_to(solved["profit"])
    assert cli.json("check", "all.toml", "policy.csv")["optimal"]
    cli("export", "all.toml", "--out", "model.lp")
    assert glpk_optimum(str(tmp_path / "model.lp")) == pytest.approx(solved["profit"])
    assert cli.json("ration", "all.toml")["profit"] <= solved["profit"] + 1e-9
    assert cli.json("frontier", "all.toml", "--measure", "cycle_service")["proven"]
    assert cli.json("report", "all.toml")["proven"]
    cli("graph", "all.toml", "--out", "model.graphml")
    assert leadtime.solve_model(leadtime.build(leadtime.load(tmp_path / "all.toml"))).profit == close_to(
        solved["profit"]
    )
    if not limits:
        cli("solve", "all.toml", "--values", "values.csv")
        assert cli.json("check", "all.toml", "values.csv")["optimal"]
        cli("export", "all.toml", "--out", "model.prism")


def lost_sales(chances, lost_cost, delay, most):
    buyers = {"name": "buyers", "lead_time": 0, "price": 1, "lost_cost": lost_cost, "arrival": 1 - chances[0]}
    buyers["sizes"] = np.array(chances[1:]) / sum(chances[1:])
    return case("lost-sales-zipkin").replace(classes=[buyers], supplier_lead_time=delay, max_stock=most)


POISSON = [math.exp(-5) * 5**d / math.factorial(d) for d in range(31)]
GEOMETRIC = [(5 / 6) ** d / 6 for d in range(121)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chances", "lost_cost", "delay", "cost"),
    [(POISSON, 4, 1, 4.04), (POISSON, 4, 3, 4.60), (POISSON, 19, 2, 7.66), (GEOMETRIC, 4, 2, 10.24)],
)
def test_zipkin(chances, lost_cost, delay, cost):
    solution = leadtime.solve(lost_sales(chances, lost_cost, delay, 30), "dp")
    assert (solution.profit, solution.certificate.ok) == (pytest.approx(-cost, abs=0.005), True)


def test_batches_without_end_find_their_own_range():
    scenario = leadtime.with_parameters(shop(3, holding=1, cycles="infinite"), {"order_fee": 60})
    solution = leadtime.solve(scenario, "dp")
    assert solution.certificate.verdict.startswith("PROVEN for stock up to")
    assert solution.profit == close_to(leadtime.solve(scenario.replace(max_stock=60), "dp").profit)
    assert "or below, order up to" in solution.ordering_rules[0].text


@pytest.mark.slow
def test_large_split_orders_run_on_the_reduction(monkeypatch):
    monkeypatch.setattr("validation.spot_check._LP_SECONDS", 0.0)  # the spot check's LP would only wait out its limit
    classes = [c.to_dict() | {"sizes": [1 / 150] * 150} for c in shop().classes]
    solution = leadtime.solve(shop(60, cycles=2, split_orders=True).replace(classes=classes))
    assert ("reduction" in solution.method, solution.certificate.ok, solution.beyond_levels) == (True, True, ())


def test_ordering_rules_say_what_the_policy_does(cli):
    found, solution = cli.json("solve", CASES / "order-fee.toml"), leadtime.solve(case("order-fee"))
    assert found["ordering_rules"][0]["text"] == "when stock less promises is 1 or below, order up to 10"
    assert [solution.orders(*state, cycle=2) for state in ((2, 0), (1, 0), (2, 4))] == [{0: 1}, {9: 1}, {12: 1}]
    assert len(leadtime.solve(lost_sales(POISSON, 4, 2, 20), "dp").ordering_rules[0].table) == 6


@pytest.mark.slow
def test_the_worth_of_capacity(cli):
    more = reference.optimum(case("seasons").replace(capacity=[7, 7, 2, 5])) - reference.optimum(case("seasons"))
    assert cli.json("solve", CASES / "seasons.toml")["capacity_worth"]["gain"] == close_to(more)
    assert leadtime.capacity_worth(case("packs")).units == 2


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"capacity": [3, 3]}, "capacity: has 2 entries, but cycles is 1"),
        ({"capacity": [-1]}, "capacity: entry 1: -1 is not"),
        ({"demand_factor": [2]}, "demand_factor: 2 makes the probabilities in period 1 sum to 1.4"),
        ({"pack_size": 0}, "pack_size: 0 is not a whole number from 1 up"),
        ({"supplier_lead_time": 1.5}, "supplier_lead_time: 1.5 is not"),
        ({"split_orders": "yes"}, "split_orders: 'yes' is neither"),
    ],
)
def test_bad_values(keys, message):
    with pytest.raises(leadtime.InputError, match=message):
        shop(**keys)
