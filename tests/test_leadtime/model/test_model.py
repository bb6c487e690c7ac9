"""The MDP against a literal recursion, the simulator, and the model's limiting cases."""

import numpy as np
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import EXAMPLES, case, scenarios, small

import leadtime
from leadtime import Dynamics


def close(value):
    return pytest.approx(value, rel=1e-8, abs=1e-7)


def profit(scenario, **options):
    return leadtime.solve(scenario, "dp", **options).profit


@pytest.mark.slow
@given(scenarios())
def test_dp_and_lp_equal_the_literal_recursion(scenario):
    expected = reference.optimum(scenario)
    for method in ("both", "lp"):
        solution = leadtime.solve(scenario, method, model="full")
        assert solution.profit == close(expected)
        assert solution.certificate.ok
        assert solution.certificate.kind == {"both": "dp-lp", "lp": "lp"}[method]


@pytest.mark.slow
@given(scenarios(must_wait=True), st.data())
def test_imposed_levels_equal_the_literal_recursion(scenario, data):
    row = st.lists(st.integers(0, 3), min_size=scenario.n_periods, max_size=scenario.n_periods)
    levels = {name: data.draw(row) for name in scenario.waiting_names}
    for method in ("dp", "both"):
        solution = leadtime.solve(scenario, method, levels=levels)
        assert solution.profit == close(reference.optimum(scenario, levels))
        assert solution.certificate.ok


@given(scenarios())
def test_the_simulator_confirms_the_profit_and_breaks_no_promise(scenario):
    solution = leadtime.solve(scenario, "dp")
    (result,) = leadtime.simulate(solution, 3000, confidence=1 - 1e-7)
    assert result.confirms
    assert abs(result.leftover.mean - solution.leftover) <= result.leftover.high - result.leftover.mean + 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", ["paper", "capacity", "three-lead-times", "order-sizes", "two-constraints", "infinite"]
)
def test_the_simulator_confirms_the_examples(path):
    solution = leadtime.solve(leadtime.load(EXAMPLES / f"{path}.toml"), "dp")
    (result,) = leadtime.simulate(solution, 2000 if path == "infinite" else 20_000, confidence=0.999)
    assert result.confirms
    assert all(rate in result.fill_rates[name] or rate > 0.9999 for name, rate in solution.fill_rates.items())


def test_the_simulator_catches_a_wrong_model(monkeypatch):
    monkeypatch.setattr(Dynamics, "close", lambda self, cycle, states: np.zeros(len(states)))
    assert not leadtime.simulate(leadtime.solve(small()))[0].confirms


def test_the_simulator_catches_an_unkept_promise(monkeypatch):
    monkeypatch.setattr(Dynamics, "coverable", lambda self, states: states[:, 0] >= 0)
    with pytest.raises(RuntimeError, match="cannot be served in time"):
        leadtime.simulate(leadtime.solve(small(capacity=1, cycles=2)))


@pytest.mark.slow
@given(scenarios())
def test_ample_capacity_equals_none(scenario):
    assert profit(scenario.replace(capacity=60)) == close(profit(scenario.replace(capacity=None)))


@pytest.mark.slow
@given(scenarios(), st.integers(0, 3))
def test_more_capacity_never_lowers_profit(scenario, capacity):
    # Without the right to decline, capacity can force a loss-making order on the supplier.
    less, more = (profit(scenario.replace(capacity=c, allow_reject=True)) for c in (capacity, capacity + 1))
    assert more >= less - 1e-9


def test_more_capacity_helps_on_the_papers_data():
    profits = [profit(case("capacity").replace(capacity=capacity)) for capacity in range(0, 14, 2)]
    assert profits == sorted(profits)


@given(scenarios())
def test_in_one_cycle_without_capacity_lead_time_two_equals_one(scenario):
    scenario = scenario.replace(cycles=1, capacity=None)
    shorter = [c.to_dict() | {"lead_time": min(c.lead_time, 1)} for c in scenario.classes]
    assert profit(scenario, model="full") == close(profit(scenario.replace(classes=shorter), model="full"))


@pytest.mark.parametrize("keys", [{}, {"capacity": 3, "max_stock": 8}, {"allow_reject": True, "initial_stock": 11}])
def test_infinite_cycles_are_the_limit_of_many(keys):
    scenario = small(periods=4, discount=0.6, **keys)
    solution = leadtime.solve(scenario.replace(cycles="infinite"))
    assert solution.certificate.ok
    assert solution.profit == close(profit(scenario.replace(cycles=50)))


def test_the_stock_limit_loses_nothing():
    scenario = small(0.02, 0.02, periods=120, costs={"purchase": 1, "holding": 0, "salvage": 0.999999})
    assert leadtime.solve(scenario).stock_range.top < 70
    assert max(profit(scenario, order_up_to=stock) for stock in range(121)) == close(profit(scenario))


def test_periods_share_their_arrays():
    model = leadtime.solve(small(), model="full").as_table(full=True).model
    second, last = (model.mdp.stages[model.blocks(0, period)[-1][0]] for period in (2, 6))
    assert np.shares_memory(second.target, last.target)
    assert np.shares_memory(second.transition.indices, last.target)


def test_a_solution_answers_questions():
    solution = leadtime.solve(case("paper"))
    assert [solution.decide(3, stock, 1) for stock in (0, 8, 9)] == ["promise", "promise", "deliver"]
    assert solution.decide(1, 40, 7) == "deliver"
    assert [solution.decide(5, stock, customer="short") for stock in (0, 1)] == ["lost", "deliver"]
    assert solution.value(17, 3, 5) == -70 * 2 - 70 * 3  # equation 5
    assert solution.value(1, 9) - 70 * 9 == close(solution.profit)
    with pytest.raises(leadtime.InputError, match="period: 17"):
        solution.decide(17, 1)


def test_a_base_stock_per_cycle_with_promises_delivered_first():
    for method in ("dp", "both"):
        solution = leadtime.solve(case("four-cycles"), method)
        assert solution.base_stocks == [10, 10, 10, 9]
        assert solution.orders(stock=1, promised=4, cycle=2) == {13: 1.0}


@pytest.mark.slow
def test_a_policy_without_levels_says_why_and_what_a_rule_loses(cli):
    found = cli.json("solve", EXAMPLES / "three-lead-times.toml")
    assert found["commitment_levels"] == {}
    assert "no single level" in found["beyond_levels"][0]
    assert found["simple_rule"]["profit"] == close(456.038043)


def test_dynamics_can_be_changed_from_outside():
    class Fee(leadtime.Dynamics):
        def replenish(self, cycle, states, quantity):
            after, cash = super().replenish(cycle, states, quantity)
            return after, cash - 5 * (quantity > 0)

    solution = leadtime.solve(small(), dynamics=Fee)
    assert solution.certificate.ok
    assert solution.profit == close(profit(small()) - 5)


@pytest.mark.slow
def test_continuous_time_reaches_the_limit():
    solution = leadtime.solve(leadtime.load(EXAMPLES / "poisson.toml"))
    grid = solution.discretisation
    assert abs(solution.profit - 224.20268) <= grid.error <= 0.05
    assert grid.extrapolated_profit == pytest.approx(224.20268, abs=1e-3)
    assert solution.order_up_to == 5


def test_rates_spread_over_any_number_of_periods():
    classes = [{"name": "a", "lead_time": 0, "price": 100, "rate": [1.0, 0.5]}]
    assert small(classes=classes, periods=3).arrivals[0] == close([2 / 3, 0.5, 1 / 3])
