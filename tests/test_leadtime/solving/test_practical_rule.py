"""The practical rule: what it keeps, and that it is saved, simulated and checked like any policy."""

from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from reference_card import card_profit
from support import CASES, EXAMPLES, PAPER, case, paying, scenarios, small, stall, volume

import leadtime
from leadtime.solving.practical import finding

THREE = CASES / "three-lead-times.toml"


@pytest.fixture(scope="module")
def rule():
    return leadtime.practical_rule(case("three-lead-times"))


def is_confirmed(rule):
    return leadtime.simulate(rule, 4_000, confidence=0.9999)[0].confirms


def test_it_keeps_over_99_percent_with_three_lead_times(rule):
    assert 0.99 * rule.optimum.profit < rule.profit < rule.optimum.profit
    assert rule.loss == pytest.approx(rule.optimum.profit - rule.profit)
    assert rule.profit == pytest.approx(card_profit(rule.scenario, rule.to_dict()), abs=1e-9)
    assert is_confirmed(rule)


@pytest.mark.slow
def test_it_keeps_over_99_percent_at_volume_and_is_evaluated_exactly():
    rule = leadtime.practical_rule(case("volume-30"))
    assert 0.99 * rule.optimum.profit < rule.profit < rule.optimum.profit
    assert (rule.is_simulated, rule.margin) == (False, 0.0)
    assert is_confirmed(rule)


@pytest.mark.slow
@settings(max_examples=max(20, settings.default.max_examples // 2))
@given(scenarios())
def test_its_profit_is_that_of_its_card_and_never_beats_the_optimum(scenario):
    rule = leadtime.practical_rule(scenario)
    assert not rule.is_simulated
    assert rule.profit == pytest.approx(card_profit(scenario, rule.to_dict()), abs=1e-7)
    assert rule.loss >= -1e-7


@pytest.mark.parametrize("name", ["paper", "order-fee", "four-cycles", "backorders-zheng-federgruen"])
def test_an_optimum_of_a_simple_form_is_its_own_rule(name):
    rule = leadtime.practical_rule(case(name))
    assert rule.optimum.has_simple_form
    assert rule.loss == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_it_declines_cheap_orders_where_capacity_is_short():
    rule = leadtime.practical_rule(case("capacity-reject"))
    assert rule.profit > 0.99 * rule.optimum.profit
    assert rule.decide(1, stock=5, cycle=1) == "decline"
    assert rule.decide(1, stock=5, cycle=3) == "promise"  # no later customer needs that capacity


@pytest.mark.slow
def test_lost_sales_get_a_capped_base_stock():
    rule = leadtime.practical_rule(leadtime.load(EXAMPLES / "gallery/lost-sales.toml"))
    assert rule.to_dict()["cap"] == 6
    assert rule.verdict == "A practical rule costs 8.954 per cycle: 0.067 (0.76%) more than the optimum."


@pytest.mark.parametrize("name", ["fill-rate", "two-constraints", "cycle-service"])
def test_it_meets_the_constraints(name):
    rule = leadtime.practical_rule(case(name))
    assert rule.meets_constraints
    assert 0 < rule.loss < 0.04 * rule.profit
    for constraint in rule.scenario.constraints:
        value = rule.measure(constraint.measure, constraint.customer)
        assert (constraint.min or 0) <= value <= (constraint.max or np.inf)


@pytest.mark.slow
def test_it_says_when_only_lots_can_meet_a_constraint(cli):
    limit = {"measure": "leftover", "min": 0.1, "max": 0.11}  # no units leave 0, and one leaves 0.2
    leadtime.save(leadtime.load(EXAMPLES / "two-periods.toml").replace(periods=1, constraints=[limit]), "s.toml")
    assert not cli.json("solve", "s.toml")["practical_rule"]["meets_constraints"]
    text = cli("solve", "s.toml", "--save-rule", "rule").stdout
    assert "does NOT MEET" in text.splitlines()[0]
    assert not cli.json("check", "s.toml", "rule", status=1)["feasible"]
    assert "does NOT MEET" in cli("simulate", "s.toml", "--paths", "200").stdout
    cli("report", "s.toml")
    assert "follow the practical rule" not in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_it_finds_a_card_far_from_the_optimums_to_meet_a_strict_constraint():
    classes = (0, 100, 0.27, {}), (1, 70, 0.15, {}), (2, 150, 0.11, {"sizes": [0.5, 0.5], "lost_cost": 20})
    always = {"measure": "immediate_rate", "class": "c0", "min": 1}
    scenario = stall((10, 5, 0, 60), *classes, periods=4, cycles=2, capacity=4, constraints=[always])
    assert leadtime.practical_rule(scenario).meets_constraints


def test_the_card_says_how_to_round_and_that_promises_come_first():
    rule = leadtime.practical_rule(small(cycles=4, pack_size=6, supplier_lead_time=1))
    text = " ".join(str(rule).split())
    assert "the nearest pack of 6 (a half goes up), but to at least 6 units" in text
    assert "Always order what promises need" in text


@pytest.mark.slow
def test_a_search_by_simulation_still_meets_a_constraint_exactly(monkeypatch):
    monkeypatch.setattr(finding, "_SEARCH_PAIRS", 0)
    rule = leadtime.practical_rule(volume(6, constraints=[{"measure": "fill_rate", "class": "wait0", "min": 0.96}]))
    assert (rule.meets_constraints, rule.is_simulated) == (True, False)
    assert rule.fill_rates["wait0"] >= 0.96


@pytest.mark.slow
def test_a_bounded_answer_gets_a_simulated_rule_that_says_so():
    scenario = volume(6)
    rule = leadtime.practical_rule(leadtime.solve(scenario, "bounds", time_limit=4), time_limit=8)
    assert rule.is_simulated
    assert "(simulated), within" in rule.verdict
    assert abs(rule.profit - card_profit(rule.scenario, rule.to_dict())) < rule.margin


@pytest.mark.slow
def test_rules_of_the_users_own_and_pyomo_edits_are_kept(tmp_path):
    fee = paying(lambda quantity: -30.0 * (quantity > 0))
    scenario = small(cycles=3, capacity=6)
    rule = leadtime.practical_rule(leadtime.Problem(scenario, fee))
    with_fee = leadtime.with_parameters(scenario, {"order_fee": 30})
    assert rule.profit == pytest.approx(card_profit(with_fee, rule.to_dict()))
    assert is_confirmed(rule)
    leadtime.save_policy(rule, tmp_path / "rule")
    with pytest.raises(leadtime.InputError, match="pass that class"):
        leadtime.load_policy(tmp_path / "rule")
    assert leadtime.check(rule.problem, tmp_path / "rule").profit == pytest.approx(rule.profit)

    model = leadtime.build(small())
    model.few = pyo.Constraint(expr=model.expected["promised_units"] <= 0.5)
    edited = leadtime.practical_rule(model)
    assert edited.meets_constraints
    assert edited.measure("promised_units") <= 0.5


def test_a_saved_rule_answers_alike_and_is_never_called_proven(rule, tmp_path):
    leadtime.save_policy(rule, tmp_path / "rule")
    saved = leadtime.load_policy(tmp_path / "rule")
    assert (saved.profit, saved.proven, saved.verdict) == (rule.profit, False, rule.verdict)
    fresh, loaded = leadtime.simulate({"fresh": rule, "loaded": saved}, 300)
    assert np.array_equal(fresh.profits, loaded.profits)
    for stock in (0, 3, 40):
        assert saved.orders(stock, (1, 2), cycle=2) == rule.orders(stock, (1, 2), cycle=2)
        for time in (0, 0.5, 1):
            order = {"time": time, "stock": stock, "promised": (1, 2), "customer": "long"}
            assert saved.decide(**order) == rule.decide(**order)


@pytest.mark.parametrize(
    ("name", "value"), [("levels", np.zeros((2, 8), int)), ("target", np.zeros(9, int)), ("cap", 0)]
)
def test_a_damaged_rule_is_refused(rule, tmp_path, name, value):
    leadtime.save_policy(rule, tmp_path / "rule")
    np.savez(tmp_path / "bad.npz", **dict(np.load(tmp_path / "rule")) | {name: value})
    with pytest.raises(leadtime.InputError, match=f"damaged: {name}"):
        leadtime.load_policy(tmp_path / "bad.npz")


@pytest.mark.slow
def test_check_judges_a_saved_rule_also_after_a_change(cli, rule):
    leadtime.save_policy(rule, "rule")
    audit = cli.json("check", THREE, "rule", status=1)
    assert (audit["profit"], audit["loss"]) == pytest.approx((rule.profit, rule.loss))
    assert audit["mistakes"]
    tighter = rule.scenario.replace(capacity=3)
    card = rule.to_dict() | {"order_up_to": 3}
    assert leadtime.check(tighter, "rule").profit == pytest.approx(card_profit(tighter, card))
    assert "rule: classes: the rule was made for" in cli.error("check", PAPER, "rule")
    leadtime.save(tighter, "tighter.toml")
    simulated = cli.json("simulate", "tighter.toml", "--rule", "rule", "--paths", "200")["policies"][-1]
    assert simulated["expected_profit"] == pytest.approx(card_profit(tighter, card))


@pytest.mark.slow
def test_the_command_gives_a_rule_only_where_one_is_needed(cli, rule):
    assert cli.json("solve", THREE)["practical_rule"]["profit"] == rule.profit
    for arguments in ([PAPER], [THREE, "--no-rule"], [THREE, "--levels", "2"]):
        assert cli.json("solve", *arguments)["practical_rule"] is None
    assert "no time left" in cli("solve", THREE, "--time-limit", "2").stdout
    assert cli.json("simulate", THREE, "--paths", "200")["policies"][-1]["policy"] == "practical rule"
    cli("solve", PAPER, "--save-rule", "rule")
    assert cli.json("check", PAPER, "rule")["optimal"]
    assert "--save-rule does not combine" in cli.error("solve", PAPER, "--levels", "2", "--save-rule", "other")
    assert not Path("other").exists()
