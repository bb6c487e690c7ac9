"""Long searches in the swept engine: rows for each cycle, rationing levels, and the stock of a user's rules."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import case, only, paying, volume

import leadtime
from leadtime.engines.swept import policy, widening

pytestmark = pytest.mark.slow


def weekly(least=0.8, orders=2.4, cycles=5):
    each = {"measure": "fill_rate", "class": "wait0", "min": least, "cycle": "each"}
    return volume(orders, cycles=cycles, constraints=[each])


@pytest.fixture(scope="module")
def optimum():
    with only("stored"):
        return leadtime.solve(weekly(0.9), "dp")


def test_newton_steps_reach_the_stored_optimum(optimum):
    with only("swept"):
        swept = leadtime.solve(weekly(0.9), "dp")
    assert sum(row.shadow_price < 0 for row in optimum.constraints) >= 4
    assert swept.certificate.ok
    assert swept.profit == pytest.approx(optimum.profit, rel=1e-6)


def test_a_proof_that_would_take_too_long_leaves_a_bracket(monkeypatch, optimum):
    monkeypatch.setattr(widening, "seconds_for_a_proof", lambda *_: 1_000.0)
    with only("swept"):
        near, patient = (leadtime.solve(weekly(0.9), "dp", time_limit=seconds) for seconds in (300, 2_100))
    assert (near.certificate.ok, patient.certificate.ok) == (False, True)
    assert near.bounds.lower <= optimum.profit <= near.bounds.upper <= 1.0031 * near.bounds.lower
    assert min(row.value for row in near.constraints) >= 0.9 - 1e-8
    assert "time limit of 2,100 s" in " ".join(near.certificate.notes)


def test_a_short_list_of_lots_says_where_it_ends(monkeypatch):
    with only("swept"):
        whole = leadtime.solve(weekly(0.9), "dp").to_dict()
        monkeypatch.setattr(policy, "_MOST_STATES_WALKED", 0)
        short = leadtime.solve(weekly(0.9), "dp")
    first = min(choice["cycle"] for choice in whole["random_choices"])
    assert (whole["random_choices_up_to_cycle"], short.random_choices_up_to_cycle) == (None, first)
    assert short.to_dict()["random_choices"] == [each for each in whole["random_choices"] if each["cycle"] == first]
    assert f"after cycle {first} are not listed" in str(short)


@pytest.mark.parametrize("scenario", [volume(3.6, cycles=3), weekly(0.8, cycles=2), weekly(0.93, cycles=2)])
def test_the_best_levels_and_their_bracket_at_any_time_limit(scenario):
    with only("stored"):
        stored = leadtime.ration(scenario, method="search")
    with only("swept"):
        swept, hurried = (leadtime.ration(scenario, method="search", time_limit=seconds) for seconds in (None, 0))
    assert swept.certificate.ok
    assert swept.profit == pytest.approx(stored.profit, rel=1e-6)
    assert not hurried.certificate.ok
    assert hurried.bounds.lower - 1e-6 <= stored.profit <= hurried.bounds.upper < np.inf
    assert hurried.bounds.lower == pytest.approx(hurried.profit)
    assert all(row.slack >= -1e-8 for row in hurried.static.constraints)


def test_the_command_gives_levels_in_no_time(cli):
    leadtime.save(case("volume-30"), "s.toml")
    found = cli.json("ration", "s.toml", "--time-limit", 0, "--gap", 0.1)
    assert not found["proven"]
    assert 0 < found["bounds"]["gap"] < 0.1


def test_a_users_rules_start_narrow_and_still_find_a_distant_price_break():
    scenario = volume(6, cycles=3, capacity=None)
    bulk = paying(lambda quantity: 65.0 * quantity * (quantity == 19))
    with only("swept"):
        swept = leadtime.solve(scenario, "dp", dynamics=bulk)
    with only("stored"):
        assert swept.profit == pytest.approx(leadtime.solve(scenario, "dp", dynamics=bulk).profit)
    assert (swept.certificate.ok, swept.order_up_to) == (True, 19)


def with_vans(scenario):
    model = leadtime.build(scenario, flows=False)
    model.vans = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.cover = pyo.Constraint(expr=model.expected["promised_units"] <= 0.25 * model.vans)
    model.profit.expr -= 0.5 * model.vans
    return model


def test_levels_with_an_integer_variable_in_no_time():
    hurried = leadtime.ration(with_vans(volume(3, cycles=2)), method="search", time_limit=0)
    assert hurried.static.variables["vans"] >= 4 * hurried.static.measure("promised_units") - 1e-6


@pytest.mark.usefixtures("few_cards")
def test_a_card_has_its_own_whole_numbers():
    rule = leadtime.practical_rule(with_vans(volume(4.2, cycles=3)))
    vans = rule.variables["vans"]
    assert vans == np.ceil(4 * rule.measure("promised_units")) != rule.optimum.variables["vans"]
    assert f"set vans {vans:g}." in str(rule)
    assert rule._as_solution().added_profit == pytest.approx(-0.5 * vans)


def test_the_frontier_of_one_cycle_keeps_the_bounds_of_the_others():
    scenario = weekly(0.85, orders=1.2, cycles=2)
    curve = leadtime.frontier(scenario, "fill_rate", "wait0", cycle=2)
    point = curve.breakpoints[1]
    first, second = scenario.single_constraints
    bounded = scenario.replace(constraints=[first, second.model_copy(update={"min": point.value - 1e-12})])
    assert (curve.measure, curve.proven) == ("fill_rate[wait0] in cycle 2", True)
    assert point.profit == pytest.approx(leadtime.solve(bounded).profit)
