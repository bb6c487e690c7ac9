"""lead_time = "any", together with the other classes and rules."""

import shutil
from unittest import mock

import numpy as np
import pytest
import reference
from hypothesis import assume, given
from hypothesis import strategies as st
from support import EXAMPLES, backorders_and_urgent, case, only, stall, with_backorders

import leadtime
from leadtime.engines.position import check
from leadtime.engines.position.engine import PositionEngine
from leadtime.model import backlog, dynamics
from leadtime.model.options import QUICK
from leadtime.model.stock_range import StockRange


@given(with_backorders())
def test_against_the_literal_recursion(scenario):
    solution = leadtime.solve(scenario, "dp", model="full")
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(reference.optimum(scenario), abs=1e-8)
    (run,) = leadtime.simulate(solution, paths=1_500, confidence=1 - 1e-6)
    assert run.confirms or np.ptp(run.profits) == 0


@pytest.mark.slow
@given(with_backorders(others=(0,), cycles=(1, 3, 4)), st.booleans())
def test_the_position_is_all_the_state(scenario, has_a_floor):
    assume(PositionEngine.accepts(leadtime.Problem(scenario), QUICK))
    with mock.patch.object(backlog, "_LISTED_IN_FULL", 0 if has_a_floor else 1_000):
        solution = leadtime.solve(scenario)
    assert "position" in solution.method
    assert solution.certificate.status.value == "proven"
    assert solution.profit == pytest.approx(reference.optimum(scenario), abs=1e-8)
    on_all_states = solution.as_table(full=True).totals()
    assert solution.totals.units == pytest.approx(on_all_states.units, abs=1e-9)
    assert solution.totals.spent == pytest.approx(on_all_states.spent, abs=1e-9)
    assert solution.leftover == pytest.approx(np.arange(len(on_all_states.closing)) @ on_all_states.closing, abs=1e-9)


@pytest.mark.slow
@given(with_backorders(others=(0,), cycles=(3, 4)), st.integers(0, 2), st.integers(0, 2))
def test_the_bound_holds_on_a_range_that_is_too_narrow(scenario, depth, top):
    problem = leadtime.Problem(scenario)
    assume(PositionEngine.accepts(problem, QUICK))
    stock = StockRange((top,) * scenario.cycles, True, -depth)
    with mock.patch.object(dynamics, "deepest_position", lambda scenario, floor: floor):
        model = PositionEngine(problem, QUICK, stock).model
    assert check.bound_for_any_position(model, np.zeros(0)) >= reference.optimum(scenario) - 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"capacity": 2}, {"capacity": 1, "allow_reject": True}, {"pack_size": 2}])
def test_infinite_cycles_are_the_limit_of_many(rules):
    scenario = backorders_and_urgent(periods=2, discount=0.4, **rules)
    for_ever = leadtime.solve(scenario.replace(cycles="infinite"), "dp")
    assert "the stock position to between" in for_ever.certificate.verdict
    assert for_ever.profit == pytest.approx(leadtime.solve(scenario.replace(cycles=18), "dp").profit, abs=2e-4)


@pytest.mark.parametrize("rules", [{"pack_size": 3}, {"capacity": 2, "supplier_lead_time": 1}, {"discount": 0.9}])
def test_infinite_cycles_on_positions_and_on_all_states(rules):
    scenario = stall((5, 1, 0, 6), ("any", 9, 0.4, {"waiting_cost": 4}), periods=2, cycles="infinite", **rules)
    quick, full = leadtime.solve(scenario), leadtime.solve(scenario, "dp", model="full")
    assert quick.certificate.ok
    assert full.certificate.ok
    assert quick.profit == pytest.approx(full.profit, abs=1e-7)
    for measure in ("immediate_rate", "leftover", "stockout_probability", "purchase_spend"):
        assert quick.measure(measure) == pytest.approx(full.measure(measure), abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [3, "infinite"])
def test_a_service_level(cycles):
    buyers = ("any", 0, 0.4, {"waiting_cost": 0.2})
    target = [{"measure": "immediate_rate", "min": 0.6}]
    scenario = stall((0, 1, 0, 3), buyers, periods=2, cycles=cycles, constraints=target, supplier_lead_time=1)
    scenario = scenario.replace(initial_stock=1)
    solution = leadtime.solve(scenario, "dp")
    with only("stored"):
        full = leadtime.solve(scenario, "dp")
    assert "position" in solution.method
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(full.profit, abs=1e-7)
    assert solution.measure("immediate_rate") == pytest.approx(0.6)
    assert "raises the cost" in solution.constraints[0].meaning


def test_a_goal_that_rewards_holding_back_needs_all_states():
    target = [{"measure": "stockout_probability", "max": 0}]
    solution = leadtime.solve(stall((0, 1, 0, 0), ("any", 0, 0.5, {"waiting_cost": 1}), periods=2, constraints=target))
    assert solution.profit == pytest.approx(-1.5)  # two units, of which the last is kept back


def test_exact_arithmetic_and_own_dynamics():
    class Rent(leadtime.Dynamics):
        def close(self, cycle, states):
            return super().close(cycle, states) - 1

    scenario = backorders_and_urgent(periods=2, cycles=2)
    optimum = reference.optimum(scenario)
    assert float(leadtime.solve_exactly(scenario).exact_profit) == pytest.approx(optimum)
    changed = leadtime.solve(scenario, dynamics=Rent)
    assert changed.profit == pytest.approx(optimum - 2)
    assert leadtime.simulate(changed, paths=2_000, confidence=0.9999)[0].confirms
    levels = {"c0": [2, 1]}
    assert leadtime.solve(scenario, levels=levels).profit == pytest.approx(reference.optimum(scenario, levels))


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        backorders_and_urgent(periods=2),
        backorders_and_urgent(periods=1, cycles="infinite", discount=0.5),
        case("backorders-cheap-waiting"),
    ],
)
@pytest.mark.usefixtures("few_cards", "few_wider_ranges")
def test_the_commands(cli, scenario):
    leadtime.save(scenario, "b.toml")
    profit = cli.json("solve", "b.toml", "--save", "b.policy", "--table", "table.csv")["profit"]
    assert cli.json("check", "b.toml", "table.csv")["optimal"]
    assert cli.json("ration", "b.toml")["profit"] <= profit + 1e-9
    assert cli.json("compare", "b.toml")["policies"][0]["profit"] == pytest.approx(profit)
    assert all(plan["loss"] > -1e-7 for plan in cli.json("robustness", "b.toml")["plans"])
    assert cli.json("simulate", "b.toml", "--paths", 300, "--confidence", 0.9999)["policies"][0]["confirms"]
    assert cli.json("frontier", "b.toml", "--measure", "leftover")["proven"]
    solution, policy = leadtime.solve(scenario), leadtime.load_policy("b.policy")
    cycle = scenario.n_cycles
    assert policy.orders(0, backlog=2, cycle=cycle) == solution.orders(0, backlog=2, cycle=cycle)
    assert policy.decide(1, 0, customer=scenario.classes[0].name) == "promise"


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [3, "infinite"])
def test_wrong_beliefs_on_positions_and_on_all_states(cycles):
    buyers = ("any", 9, 0.4, {"waiting_cost": 4})
    scenario = stall((5, 1, 0, 6), buyers, periods=2, cycles=cycles, discount=0.9, supplier_lead_time=1)
    beliefs = {"no fee": {"order_fee": 0}, "dear": {"holding": 9}}
    with only("position"):
        quick = leadtime.robustness(scenario, beliefs)
    with only("stored"):
        full = leadtime.robustness(scenario, beliefs)
    assert len(quick.plans) == 2
    assert [plan.loss for plan in quick.plans] == pytest.approx([plan.loss for plan in full.plans], abs=1e-7)


def test_the_answer_is_s_and_S(cli):
    scenario = case("backorders-zheng-federgruen")
    solution = leadtime.solve(scenario)
    assert "(s, S) = (6, 40)" in str(solution)
    assert solution.to_dict()["ordering_rules"][0]["s_and_S"] == (6, 40)
    leadtime.save_policy(solution, "p")
    policy = leadtime.load_policy("p")
    assert [policy.orders(stock) for stock in (6, 7, 10**6)] == [{34: 1.0}, {0: 1.0}, {0: 1.0}]
    assert policy.orders(0, backlog=5_000) == {5_040: 1.0}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: s.replace(capacity=9), "capacity: it lets 9 units a cycle through"),
        (lambda s: s.replace(max_stock=30, supplier_lead_time=3), "max_stock: it lets 10 units"),
        (lambda s: leadtime.with_parameters(s, {"buyers.waiting_cost": 0}), "never to deliver"),
        (lambda s: leadtime.with_parameters(s, {"buyers.lead_time": "soon"}), 'neither a number nor "any"'),
        (lambda s: s.replace(classes=[*s.classes, s.classes[0].to_dict() | {"name": "b"}]), "only one class"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(leadtime.InputError, match=message):
        leadtime.solve(change(case("backorders-zheng-federgruen")))


def waiting_for_ever(waiting_cost, purchase=0, others=(), **rules):
    buyers = {"name": "a", "lead_time": "any", "price": 0, "waiting_cost": waiting_cost, "rate": 1}
    costs = {"purchase": purchase, "holding": 1, "salvage": 0}
    return leadtime.Scenario(cycles="infinite", costs=costs, classes=[buyers, *others], **rules)


def test_waiting_that_is_cheaper_than_buying():
    certificate = leadtime.solve(waiting_for_ever(0.1, purchase=5, discount=0.95)).certificate
    assert not certificate.ok
    assert "Waiting for ever costs less than buying" in " ".join(certificate.notes)
    assert leadtime.solve(waiting_for_ever(0.3, purchase=5, discount=0.95)).certificate.ok


@pytest.mark.slow
def test_the_end_of_the_model_does_not_spoil_the_levels():
    urgent = {"name": "b", "lead_time": 0, "price": 0, "lost_cost": 9, "rate": 1}
    assert leadtime.solve(waiting_for_ever(9, others=[urgent], periods=16)).commitment_levels == {"a": [0] * 16}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("glpsol"), reason="needs GLPK")
@pytest.mark.parametrize(("name", "words"), [("s-and-S", "glpk finds 35.02155"), ("lost-sales", "No second opinion")])
def test_another_solver_never_costs_the_answer(cli, name, words):
    text = cli("solve", EXAMPLES / f"gallery/{name}.toml", "--solver", "glpk", "--time-limit", 10).stdout
    assert ("NOT PROVEN" not in text, words in text) == (True, True)
