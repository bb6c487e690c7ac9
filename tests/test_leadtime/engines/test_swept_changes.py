"""The swept engine with random deliveries, demand that depends on the state, and a user's own measures."""

import copy
import dataclasses

import pyomo.environ as pyo
import pytest
from support import case, example_dynamics, only, volume

import leadtime

RandomYield = example_dynamics("random_yield.py")
Regimes = example_dynamics("demand_regimes.py")


class Display(leadtime.Dynamics):
    """A full shelf draws customers."""

    def demand_factor(self, cycle, states):
        return 0.5 + 0.2 * states[:, 0].clip(max=4)


@pytest.mark.parametrize("dynamics", [RandomYield, Regimes, Display])
@pytest.mark.parametrize(
    "keys",
    [
        {"cycles": 3},
        {"cycles": "infinite"},
        {"cycles": "infinite", "discount": 0.9, "pack_size": 2},
        {"cycles": 2, "constraints": [{"measure": "leftover", "max": 0.4}]},
    ],
)
def test_agrees_with_the_stored_model(dynamics, keys):
    scenario = volume(3, capacity=None, max_stock=7, **keys)
    stored = leadtime.solve(scenario, "dp", dynamics=dynamics)
    with only("swept"):
        solution = leadtime.solve(scenario, dynamics=dynamics)
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(stored.profit, rel=1e-7)
    assert stored.profit != pytest.approx(leadtime.solve(scenario, "dp").profit, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [RandomYield, Regimes])
def test_the_examples_pass_toy_size(tmp_path, dynamics):
    solution = leadtime.solve(case("order-fee").replace(periods=70), dynamics=dynamics)
    assert (solution.certificate.kind, solution.certificate.ok) == ("swept", True)
    assert leadtime.simulate(solution, 2_000, confidence=0.999)[0].confirms
    leadtime.save_policy(solution, tmp_path / "policy")
    state = {"stock": 3, "promised": 20, "cycle": 2, "more": dict.fromkeys(dynamics.own_state, 1)}
    assert leadtime.load_policy(tmp_path / "policy", dynamics).orders(**state) == solution.orders(**state)


@pytest.mark.parametrize("cycles", [3, "infinite"])
def test_a_promise_that_a_short_delivery_would_break_is_an_error(cycles):
    with only("swept"), pytest.raises(leadtime.InputError, match="leaves no quantity to order.*change coverable"):
        leadtime.solve(volume(4, cycles=cycles), dynamics=RandomYield)


def empty_periods(period, state, action):
    return action == "wait" and state.stock == 0


def late_declines(period, state, action):
    return state.size * (action == "decline" and period > 2 and state.cycle == 2)


def orders_placed(period, state, action):
    return action.startswith("order") and action != "order 0"


def limited(scenario, function, most, **options):
    model = leadtime.build(scenario, **options)
    model.limit = pyo.Constraint(expr=leadtime.add_measure(model, "own", function) <= most)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("function", "most", "keys"),
    [
        (empty_periods, 0.1, {"cycles": 2}),
        (empty_periods, 0.5, {"cycles": "infinite", "discount": 0.9}),
        (late_declines, 0.001, {"cycles": 3, "capacity": 1}),
        (orders_placed, 1.5, {"cycles": 3}),
    ],
)
def test_a_measure_without_flows_is_the_one_with_them(function, most, keys):
    scenario = volume(2, max_stock=5, **keys)
    stored = leadtime.solve_model(limited(scenario, function, most, flows=True))
    without_flows = leadtime.solve_model(limited(scenario, function, most, flows=False))
    with only("swept"):
        swept = leadtime.solve_model(limited(scenario, function, most, flows=False))
    assert stored.profit < leadtime.solve(scenario).profit - 1e-3
    for solution in (without_flows, swept):
        assert solution.certificate.ok
        assert solution.profit == pytest.approx(stored.profit, rel=1e-7)
        assert solution.custom_measures["own"] == pytest.approx(most, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("cycles", [2, "infinite"])
def test_a_measure_on_a_model_too_large_for_flows(tmp_path, cycles):
    scenario = volume(16, cycles=cycles)
    free = leadtime.solve_model(limited(scenario, empty_periods, 1e6))
    most = free.custom_measures["own"] / 2
    solution = leadtime.solve_model(limited(scenario, empty_periods, most))
    assert (solution.certificate.kind, solution.certificate.ok) == ("swept", True)
    assert solution.profit < free.profit == pytest.approx(leadtime.solve(scenario).profit)
    assert solution.custom_measures["own"] == pytest.approx(most)
    leadtime.save_policy(solution, tmp_path / "policy")
    policy, state = leadtime.load_policy(tmp_path / "policy"), (9, 2, (3, 1))
    assert policy.chances(*state, customer="wait1") == pytest.approx(solution.chances(*state, customer="wait1"))


def test_what_needs_flows_is_refused_with_advice_that_works():
    model = leadtime.build(case("volume-30"))
    assert not hasattr(model, "flow")
    with pytest.raises(leadtime.InputError, match=r"model.pairs: this model has no flows.*add_measure"):
        list(model.pairs)
    with pytest.raises(leadtime.TooLarge, match="without flows, add_measure"):
        leadtime.build(case("volume-30"), flows=True)
    backlog = leadtime.add_measure(model, "backlog", lambda period, state, action: sum(state.promised))
    model.limit = pyo.Constraint(expr=backlog <= 100)
    with pytest.raises(leadtime.TooLarge, match=r"measure 'backlog': it reads state.promised"):
        leadtime.solve_model(model)


def share_of_the_stock(period, state, action):
    return 1 / state.stock if action == "deliver" else 0


def by_the_pallet(period, state, action):
    return {"order 0": 0, "order 2": 1, "order 4": 1.5}[action] if period == 0 else 0


@pytest.mark.slow
@pytest.mark.parametrize("function", [share_of_the_stock, by_the_pallet])
def test_a_measure_need_not_be_written_for_pairs_that_cannot_occur(function):
    scenario = volume(2, cycles=2, capacity=4, pack_size=2, max_stock=4)
    stored = leadtime.solve_model(limited(scenario, function, 1.2, flows=True))
    with only("swept"):
        swept = leadtime.solve_model(limited(scenario, function, 1e3, flows=False))
        bound = leadtime.solve_model(limited(scenario, function, 1.2, flows=False))
    assert swept.profit == pytest.approx(leadtime.solve(scenario).profit)
    assert bound.profit == pytest.approx(stored.profit, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("copied", [copy.copy, dataclasses.replace])
def test_a_measure_that_copies_the_state_has_read_all_of_it(copied):
    model = limited(volume(2, max_stock=4), lambda period, state, action: copied(state).stock, 5, flows=False)
    with only("swept"), pytest.raises(leadtime.TooLarge, match=r"it reads state.promised"):
        leadtime.solve_model(model)


def test_a_measure_that_fails_on_a_real_pair_is_named():
    model = limited(volume(2, max_stock=4), lambda period, state, action: period and 1 / state.stock, 5, flows=False)
    with only("swept"), pytest.raises(leadtime.InputError, match=r"'own': its function fails for period 1.*stock 0"):
        leadtime.solve_model(model)
