"""Where the model is cut short, no verdict may rest on the cut. Stated figures are what their names say."""

import re
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from support import CASES, case, stall, volume

import dp
import leadtime


def backorders(waiting_cost, **keys):
    return stall((5, 1, 0, 0), ("any", 12, 0.9, {"waiting_cost": waiting_cost}), **keys)


@pytest.mark.slow
def test_the_floor_under_the_backlog_forces_no_spending():
    no_spending = {"measure": "purchase_spend", "max": 0, "cycle": 14}
    limited = leadtime.solve(backorders(1, periods=30, cycles=16, capacity=9, constraints=[no_spending]))
    closed = leadtime.solve(backorders(1, periods=30, cycles=16, capacity=[9] * 13 + [0, 9, 9]))
    assert limited.certificate.ok
    assert limited.profit == pytest.approx(closed.profit, abs=1e-5)


def test_a_conflict_names_the_floor_that_it_rests_on():
    scenario = backorders(1, periods=4, cycles="infinite", constraints=[{"measure": "purchase_spend", "max": 1}])
    with pytest.raises(leadtime.Infeasible, match="stock position to between -"):
        leadtime.solve(scenario)


@pytest.mark.parametrize(
    "keys",
    [
        {"shared": [{"measure": "fill_rate", "min": 0.5}]},
        {"constraints": [{"measure": "fill_rate", "min": 0.5}]},
        {"constraints": [{"measure": "purchase_spend", "min": 1}]},
        {"constraints": [{"measure": "leftover", "max": 3}, {"measure": "cycle_service", "min": 0.9}]},
    ],
)
@pytest.mark.filterwarnings("ignore:..shared")
def test_free_waiting_is_refused_unless_a_constraint_forbids_it(keys):
    with pytest.raises(leadtime.InputError, match="waiting_cost"):
        leadtime.solve(backorders(0, periods=4, cycles="infinite", **keys))


def test_a_service_level_may_stand_in_for_a_waiting_cost():
    service = [{"measure": "immediate_rate", "min": 0.9}]
    solution = leadtime.solve(backorders(0, periods=4, cycles="infinite", constraints=service))
    assert solution.measure("immediate_rate") == pytest.approx(0.9)
    assert "position" in solution.certificate.scope


def poisson(*lead_times, **keys):
    return stall((5, 1, 0, 0), *((wait, 12, None, {"rate": 1.5}) for wait in lead_times), **keys)


@pytest.mark.parametrize(
    ("lead_times", "limit", "keys"),
    [
        ((0,), {"measure": "fill_rate", "min": 1}, {}),
        ((0, 1), {"measure": "cycle_service", "class": "c0", "min": 1}, {}),
        ((1,), {"measure": "immediate_rate", "min": 1}, {}),
        ((1,), {"measure": "fill_rate", "min": 1}, {"capacity": 40}),
        ((1,), {"measure": "promised_units", "max": 0}, {"capacity": 100}),
        (("any",), {"measure": "stockout_probability", "max": 0}, {"cycles": 2, "supplier_lead_time": 1}),
        ((0,), {"measure": "stockout_probability", "max": 0}, {}),
        (("any",), {"measure": "promised_units", "max": 0}, {}),
    ],
)
def test_no_stock_covers_all_poisson_demand(lead_times, limit, keys):
    scenario = poisson(*lead_times, constraints=[limit], **keys)
    with pytest.raises((leadtime.Infeasible, leadtime.InputError), match="can pass any stock"):
        leadtime.solve(scenario)
    with pytest.raises((leadtime.Infeasible, leadtime.InputError), match="can pass any stock"):
        leadtime.plan(poisson(*lead_times, shared=[limit], **keys), [{"product": "a"}])


def test_a_rate_of_one_in_pyomo_is_out_of_reach_too():
    model = leadtime.build(poisson(0, 1))
    model.always = pyo.Constraint(expr=model.expected["fill_rate", "c0"] >= 1)
    with pytest.raises(leadtime.Infeasible, match="can pass any stock"):
        leadtime.solve_model(model)
    model = leadtime.build_catalogue(leadtime.read_catalogue(poisson(0), [{"product": "a"}]))
    model.never = pyo.Constraint(expr=model.expected["a", "stockout_probability"] <= 0)
    with pytest.raises(leadtime.InputError, match="can pass any stock"):
        leadtime.plan(model)


def test_poisson_orders_that_can_always_wait_can_all_be_accepted():
    everyone = [{"measure": "fill_rate", "class": "c1", "min": 1}]
    assert leadtime.solve(poisson(0, 1, constraints=everyone)).profit == pytest.approx(
        leadtime.solve(poisson(0, 1)).profit, abs=0.05
    )


def test_a_card_whose_average_depends_on_the_start_states_its_own():
    scenario = stall((1, 3, 0, 15), (0, 0, 1.0, {"lost_cost": 7}), periods=3, cycles="infinite", pack_size=2)
    rule = leadtime.practical_rule(scenario.replace(supplier_lead_time=2))
    stock, on_order, costs = 0, (0, 0), []
    for _ in range(660):
        (units,) = rule.orders(stock, on_order=on_order)
        stock, on_order = stock + on_order[0], (on_order[1], units)
        costs.append(units + 15 * bool(units) + 7 * max(0, 3 - stock) + 3 * max(0, stock - 3))
        stock = max(0, stock - 3)
    assert rule.profit == pytest.approx(-np.mean(costs[60:]), abs=1e-3)


def test_an_average_of_bounded_rewards_is_never_called_unbounded():
    rarely_left = dp.from_arrays([[[1 - 1e-9, 1e-9], [1, 0]], [[1, 0], [0, 1]]], [[2, 1], [-1, 3]], criterion="average")
    try:
        assert leadtime.solve_mdp(rarely_left, method="lp").objective == pytest.approx(3)
    except leadtime.SolverFailure as failure:
        assert not isinstance(failure, leadtime.Unbounded)
        assert "unbounded" not in str(failure)


def blocked_by_a_single(chance, cycles):
    """A rare order for one unit leaves one, which blocks all sales and orders until the next."""
    pairs = (0, 15, 1.0, {"sizes": [chance, 1 - chance]})
    return stall((5, 0.01, 0, 0), pairs, periods=1, max_stock=2, pack_size=2, cycles=cycles)


@pytest.mark.slow
def test_a_lower_bound_allows_for_a_rare_order_that_spoils_the_rest_of_the_horizon():
    scenario = blocked_by_a_single(2e-7, 400)
    assert leadtime.solve(scenario, "bounds", time_limit=4).bounds.lower <= leadtime.solve(scenario, "dp").profit


@pytest.mark.slow
def test_rare_large_orders_beside_common_single_ones_cost_no_allowance():
    sizes = [2.0**-size for size in range(1, 20)]
    scenario = stall(
        (70, 10, 20, 0), (0, 100, 0.5, {"sizes": [*sizes, sizes[-1]]}), periods=400, cycles=4, capacity=400
    )
    assert leadtime.solve(scenario, "bounds", time_limit=4).bounds.gap < 0.02


@pytest.mark.slow
def test_where_it_cannot_the_output_calls_it_an_estimate():
    solution = leadtime.solve(blocked_by_a_single(1e-9, "infinite"), "bounds", time_limit=4)
    assert "is an estimate" in str(solution)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [("export", "--out", "model.lp"), ("export", "--out", "model.npz"), ("graph",)],
)
def test_the_sizes_that_a_refusal_suggests_are_taken(cli, monkeypatch, command):
    # The suggested sizes are near the limits, and a model at the real ones takes long to write.
    monkeypatch.setattr("lpmodels.pyomo_models.MAX_PYOMO_PAIRS", 50_000)
    for module in ("leadtime.engines.table", "leadtime.engines.stored.cycle"):
        monkeypatch.setattr(f"{module}.MAX_PAIRS", 2_000_000)
    name, *options = command
    advice = cli.error(name, CASES / "volume-100.toml", *options)
    suggested = {
        key: int(count) for count, key in re.findall(r"(\d+) (period|cycle)s? (?:\([^)]*\) )?(?:or|would)", advice)
    }
    assert suggested, advice
    for key, count in suggested.items():
        leadtime.save(case("volume-100").replace(**{f"{key}s": count}), "smaller.toml")
        cli(name, "smaller.toml", *options)


def test_slow_dynamics_are_not_called_once_the_time_is_up(monkeypatch):
    monkeypatch.setattr(dp.deadline, "LEAST_SECONDS", 0)
    monkeypatch.setattr(dp.deadline, "GRACE_SECONDS", 0)
    budget, late_calls = dp.deadline.Deadline(0.3), []

    class Slow(leadtime.Dynamics):
        def answer(self, cycle, states, order, answer):
            late_calls.extend([cycle] * budget.expired)
            time.sleep(0.1)
            return super().answer(cycle, states, order, answer)

    with pytest.raises(leadtime.SolverFailure, match="time limit"):
        leadtime.solve(volume(30), dynamics=Slow, time_limit=budget)
    assert len(late_calls) <= 1
