"""A proof covers all stock, or says how much."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import defined_measures, paying, scenarios, shop

import leadtime


def limited(*constraints, **keys):
    return shop(**keys, constraints=[{"measure": measure, side: bound} for measure, side, bound in constraints])


@pytest.mark.slow
def test_a_fee_makes_large_orders_pay_over_infinite_cycles():
    scenario = shop(8, 1, 0.7, classes=1, cycles="infinite", discount=0.99)
    solution = leadtime.solve(scenario, dynamics=paying(lambda quantity: -300 * (quantity > 0)))
    assert solution.profit == pytest.approx(9221.8079, abs=1e-4)
    assert solution.certificate.verdict.startswith(
        f"PROVEN for stock up to {solution.certificate.details['stock_range']}"
    )


@pytest.mark.parametrize(("threshold", "rebate"), [(12, 35), (300, 59.9)])
def test_a_discount_far_past_the_demand_is_found(threshold, rebate):
    dynamics = paying(lambda quantity: rebate * quantity * (quantity >= threshold))
    solution = leadtime.solve(shop(8, 10, 0.7, classes=1), dynamics=dynamics)
    # Every order of the 5.6 expected sells at 100 rather than 10, and each unit costs 60 less the rebate.
    assert solution.profit == pytest.approx(5.6 * 90 - threshold * (60 - rebate))
    assert (solution.order_up_to, solution.certificate.ok) == (threshold, True)


def test_dynamics_that_reward_every_unit_are_not_proven():
    certificate = leadtime.solve(shop(), dynamics=paying(lambda quantity: 61.0 * quantity)).certificate
    assert not certificate.ok
    assert "kept rising" in certificate.notes[-1]
    bounded = leadtime.solve(shop(capacity=90), dynamics=paying(lambda quantity: 61.0 * quantity))
    assert (bounded.order_up_to, bounded.certificate.ok, bounded.certificate.scope) == (90, True, "")


def test_dynamics_that_fail_on_more_stock_are_not_proven_for_it():
    table = -3.0 * np.arange(9)
    certificate = leadtime.solve(shop(), dynamics=paying(lambda quantity: table[quantity])).certificate
    assert (certificate.ok, "IndexError" in certificate.notes[-1]) == (False, True)
    assert leadtime.solve(shop(max_stock=8), dynamics=paying(lambda quantity: table[quantity])).certificate.ok


@pytest.mark.parametrize(
    ("scenario", "profit"),
    [
        (limited(("purchase_spend", "min", 400), initial_stock=13), 93.392857),
        (limited(("purchase_spend", "min", 400), holding=70, arrival=0.4), -95.714286),
        (limited(("purchase_spend", "max", 0), periods=16, money=100, initial_stock=20), 118000),
        (limited(("purchase_spend", "max", 0), periods=16, money=1e9, initial_stock=20), 1180e9),
    ],
)
def test_scenario_constraints_are_proven_for_any_stock(scenario, profit):
    solution = leadtime.solve(scenario)
    assert solution.profit == pytest.approx(profit, rel=1e-7)
    assert solution.certificate.verdict.startswith("PROVEN: ")


@pytest.mark.slow
@pytest.mark.parametrize("flows", [True, False])
@pytest.mark.parametrize("least", [5, 200])
def test_a_minimum_in_pyomo_is_proven_for_any_stock(flows, least):
    model = leadtime.build(shop(8, 10, 0.7, classes=1), flows=flows)
    model.safety = pyo.Constraint(expr=model.expected["leftover"] >= least)
    solution = leadtime.solve_model(model)
    assert solution.profit == pytest.approx(5.6 * 30 - 60 * least)
    assert (solution.certificate.ok, solution.certificate.scope) == (True, "")
    assert (model.dual[model.safety], model.expected["leftover"].value) == pytest.approx((-60, least))


def test_rows_on_flows_cannot_be_escaped_through_more_stock():
    model = leadtime.build(shop(holding=0))
    delivered = [model.flow[key] for key in model.pairs if key[2] == "deliver"]
    model.few = pyo.Constraint(expr=sum(delivered) <= 0.5)
    assert leadtime.solve_model(model).certificate.verdict.startswith("PROVEN for stock up to")
    model.safety = pyo.Constraint(expr=model.expected["leftover"] >= 9)
    with pytest.raises(leadtime.SolverFailure, match="more stock might"):
        leadtime.solve_model(model)


@pytest.mark.slow
def test_constraints_that_need_much_stock_are_not_called_infeasible():
    solution = leadtime.solve(limited(("stockout_probability", "min", 0.99), ("leftover", "min", 2)))
    assert (solution.measure("stockout_probability"), solution.leftover) == pytest.approx((0.99, 2))
    assert max(solution.order_up_to_chances) >= 200


def test_a_conflict_holds_for_any_stock_or_names_its_range():
    scenario = limited(("leftover", "min", 30), ("purchase_spend", "max", 700), cycles=2)
    with pytest.raises(leadtime.ConstraintsConflict, match="cannot be met\\. ") as raised:
        leadtime.solve(scenario)
    with pytest.raises(leadtime.ConstraintsConflict) as wide:
        leadtime.solve(scenario.replace(max_stock=60))
    assert [c.attainable for c in raised.value.conflicts] == pytest.approx([c.attainable for c in wide.value.conflicts])
    with pytest.raises(leadtime.ConstraintsConflict, match="cannot be met with stock up to"):
        leadtime.solve(scenario, dynamics=paying(lambda quantity: 0 * quantity))


@pytest.mark.slow
def test_a_bound_that_no_policy_attains_is_named():
    # Orders lose money, so the cheapest leftover is a huge order that is almost never placed.
    classes = [{"name": "short", "lead_time": 0, "price": 40, "arrival": 0.5}]
    solution = leadtime.solve(limited(("leftover", "min", 2)).replace(classes=classes))
    assert not solution.certificate.ok
    assert solution.profit < solution.certificate.bound == pytest.approx(-2 * 60)
    assert "no best policy" in solution.certificate.notes[-1]


def test_an_unbounded_model_is_named():
    model = leadtime.build(shop())
    model.profit.expr += 500 * model.expected["leftover"]
    certificate = leadtime.solve_model(model).certificate
    assert (certificate["stock_limit_reached"].ok, certificate.bound) == (False, float("inf"))
    assert "unbounded" in certificate.notes[0]
    assert "max_stock" in certificate.notes[0]


def test_the_frontier_ends_where_the_capacity_does():
    curve = leadtime.frontier(shop(capacity=30), "leftover", bound="min")
    assert (curve.breakpoints[-1].value, curve.proven) == (pytest.approx(28.25), True)


def test_a_high_level_gets_the_stock_that_it_needs():
    scenario = shop(constraints=[{"measure": "immediate_rate", "class": "long", "min": 0.9}])
    solution = leadtime.solve(scenario, levels=12)
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(leadtime.solve(scenario.replace(max_stock=40), levels=12).profit)


@pytest.mark.slow
@settings(max_examples=60)
@given(st.booleans().flatmap(scenarios), st.integers(-4, 9), st.data())
def test_feasible_minimums_are_proven_in_any_money(scenario, power, data):
    money = {key: value * 10.0**power for key, value in scenario.costs}
    money |= {f"{customer.name}.price": customer.price * 10.0**power for customer in scenario.classes}
    scenario = leadtime.with_parameters(scenario.replace(cycles=min(scenario.cycles, 2)), money)
    # What a mixture of two real policies comes to can be met.
    quantities = st.integers(0, 12 if scenario.capacity is None else scenario.capacity)
    ends = [leadtime.solve(scenario, "dp", order_up_to=scenario.initial_stock + data.draw(quantities)) for _ in "ab"]
    keys = defined_measures(scenario)
    subjects = st.sampled_from([("leftover", None), ("purchase_spend", None)]) | st.sampled_from(keys)
    constraints = []
    for name, customer in data.draw(st.lists(subjects, min_size=1, max_size=2)):
        least = sum(end.measure(name, customer) for end in ends) / 2
        assume(least < 1e12)
        constraints.append({"measure": name, "class": customer, "min": max(0.0, least * (1 - 1e-12))})
    solution = leadtime.solve(scenario.replace(constraints=constraints))
    certificate, noise = solution.certificate, 1e-6 * max(abs(solution.profit), 10.0**power)
    wider = leadtime.solve(
        solution.scenario.replace(max_stock=min(solution.stock_range.top, 40) + 20), "dp", model="full"
    )
    assert wider.profit <= certificate.bound + noise
    if certificate.ok:
        assert wider.profit <= solution.profit + noise
    else:  # only where the optimum really goes on rising with the stock
        assert "no best policy" in certificate.notes[-1]
        assert wider.profit < solution.profit < certificate.bound


def test_rows_on_flows_claim_only_their_own_range():
    def built():
        model = leadtime.build(shop())
        return model, sum(int(key[2][6:]) * model.flow[key] for key in model.pairs if key[0] == 0)

    model, units = built()
    model.profit.expr += 65 * units
    certificate = leadtime.solve_model(model).certificate
    assert (certificate.ok, "model.flow" in certificate.notes[0]) == (False, True)
    model, units = built()
    model.least = pyo.Constraint(expr=units >= 9)
    with pytest.raises(leadtime.ConstraintsConflict, match="with stock up to 7\\."):
        leadtime.solve_model(model)


def test_dynamics_may_read_and_set_their_limits():
    class Sized(leadtime.Dynamics):
        def __init__(self, *arguments, **keys):
            super().__init__(*arguments, **keys)
            self.holding = 10.0 * np.arange(max(self.limits) + 1)

        def close(self, cycle, states):
            return -self.holding[states[:, 0]]

    class Shelf(leadtime.Dynamics):
        def __init__(self, *arguments, **keys):
            super().__init__(*arguments, **keys)
            self.limits = [1]

    for dynamics, same in ((Sized, shop()), (Shelf, shop(max_stock=1))):
        solution = leadtime.solve(shop(), dynamics=dynamics)
        assert (solution.profit, solution.certificate.ok) == (pytest.approx(leadtime.solve(same).profit), True)


@pytest.mark.slow
def test_a_price_break_in_a_later_cycle_is_found():
    class Sale(leadtime.Dynamics):
        def replenish(self, cycle, states, quantity):
            after, cash = super().replenish(cycle, states, quantity)
            return after, cash * np.where((quantity >= 200) & (quantity <= 300) & (cycle == 1), 0.1, 1)

    solution = leadtime.solve(shop(3, cycles=2), dynamics=Sale)
    assert (solution.orders(0, cycle=2), solution.certificate.ok) == ({300: 1.0}, True)
