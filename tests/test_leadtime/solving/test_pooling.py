"""Demand as a rate, where the time within a cycle cannot matter."""

import numpy as np
import pytest
from scipy import stats

import leadtime


def one_class(customer=None, **keys):
    buyers = {"name": "buyers", "lead_time": 0, "price": 10, "rate": 3} | (customer or {})
    costs = {"purchase": 4, "holding": 1, "salvage": 1, "order_fee": 3}
    return leadtime.Scenario(**({"cycles": 2, "costs": costs, "classes": [buyers]} | keys))


@pytest.mark.parametrize("rate", [0, 1e-9, 0.3, 20, 900])
def test_the_sizes_are_poisson(rate):
    scenario = one_class({"rate": [rate / 4, 3 * rate / 4]}).with_pooling(True)
    sizes, chances = map(np.array, zip(*scenario.classes[0].size_chances.items(), strict=True))
    assert scenario.arrivals[0, 0] * chances == pytest.approx(stats.poisson.pmf(sizes, rate), rel=1e-9, abs=0)
    assert stats.poisson.sf(sizes.max(), rate) < 1e-18


@pytest.mark.parametrize(
    "scenario",
    [
        one_class(),
        one_class({"lead_time": 1, "waiting_cost": 2}, capacity=2),
        one_class({"lead_time": "any", "waiting_cost": 2}, supplier_lead_time=1),
        one_class({"sizes": [0.5, 0, 0.5], "rate": 1}, split_orders=True),
        one_class(constraints=[{"measure": "fill_rate", "min": 0.97}]),
    ],
)
def test_it_is_the_limit_of_fine_grids(scenario):
    exact = leadtime.solve(scenario, "dp")
    assert (exact.discretisation, exact.scenario.n_periods, exact.certificate.ok) == (None, 1, True)
    coarse, fine = (leadtime.solve(scenario.replace(periods=periods), "dp").profit for periods in (60, 120))
    assert exact.profit == pytest.approx(2 * fine - coarse, abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario",
    [
        one_class(allow_reject=True),
        one_class({"lead_time": 2}),
        one_class({"sizes": [0.5, 0.5]}),
        one_class(demand_factor=[1, 0.5]),
        one_class({"lead_time": "any", "rate": 1}, constraints=[{"measure": "stockout_probability", "max": 0.1}]),
    ],
)
def test_other_models_keep_their_grid(scenario):
    assert leadtime.solve(scenario.replace(rate_tolerance=1), "dp").discretisation is not None


@pytest.mark.slow
def test_a_changed_copy_follows_its_rate():
    solved = leadtime.solve(one_class()).scenario
    for changes in ({"buyers.rate": 5}, {"allow_reject": True}, {"periods": 12}):
        fresh, copy = (leadtime.solve(leadtime.with_parameters(s, changes), "dp") for s in (one_class(), solved))
        assert copy.profit == fresh.profit
    busier = leadtime.shift_arrivals(solved, "buyers", factor=2)
    assert leadtime.solve(busier).profit == leadtime.solve(one_class({"rate": 6})).profit
    assert leadtime.build(solved, flows=False).profit is not None


def test_a_fee_over_infinite_cycles():
    costs = {"purchase": 0, "holding": 1, "salvage": 0, "order_fee": 64}
    solution = leadtime.solve(one_class({"price": 0, "lost_cost": 9, "rate": 10}, costs=costs, cycles="infinite"))
    assert solution.certificate.ok
    demand, (s, S) = stats.poisson(10), solution.ordering_rules[0].s_and_S
    # The stationary distribution of the stock after ordering, under that rule.
    stocks, asked = np.arange(S + 1), np.arange(200)
    left = np.maximum(0, stocks[:, None] - asked)
    moves = np.zeros((S + 1, S + 1))
    np.add.at(moves, (stocks[:, None], np.where(left <= s, S, left)), demand.pmf(asked))
    cost = (left + 9 * np.maximum(0, asked - stocks[:, None]) + 64 * (left <= s)) @ demand.pmf(asked)
    assert -solution.profit == pytest.approx(np.linalg.matrix_power(moves, 4096)[S] @ cost)
