"""Backorders beside other classes, in the engine for large models."""

import numpy as np
import pytest
import reference
from hypothesis import given
from support import backorders_and_urgent, case, only, stall, with_backorders

import leadtime
from validation import Status


def three_classes(**keys):
    classes = [(0, 100, 0.25, {}), (1, 95, 0.25, {}), ("any", 90, 0.25, {"waiting_cost": 2})]
    rules = {"periods": 5, "cycles": 3, "capacity": 3, "allow_reject": True}
    return stall((70, 10, 20, 0), *classes, **(rules | keys))


def by_both(job):
    with only("stored"):
        stored = job()
    with only("swept"):
        return job(), stored


@given(with_backorders())
def test_against_the_literal_recursion(scenario):
    with only("swept"):
        solution = leadtime.solve(scenario, "dp")
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(reference.optimum(scenario), abs=1e-7)


@pytest.mark.parametrize(
    "rules",
    [
        {},
        {"allow_reject": False},
        {"capacity": None, "discount": 0.9},
        {"capacity": [5, 0, 2], "demand_factor": [0.5, 0, 1]},
        {"capacity": 6, "pack_size": 2, "min_order": 4},
        {"supplier_lead_time": 1, "initial_on_order": [2], "periods": 3},
        {"constraints": [{"measure": "immediate_rate", "class": "c2", "min": 0.5}]},
        {"constraints": [{"measure": "cycle_service", "class": "c0", "min": 0.9}]},
    ],
)
def test_agrees_with_the_stored_model(rules):
    swept, stored = by_both(lambda: leadtime.solve(three_classes(**rules), "dp"))
    assert swept.certificate.status is Status.PROVEN
    assert swept.profit == pytest.approx(stored.profit, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "rules", [{"capacity": 2}, {"discount": 0.9}, {"capacity": 1, "allow_reject": True}, {"supplier_lead_time": 1}]
)
def test_infinite_cycles_agree_with_the_stored_model(rules):
    swept, stored = by_both(lambda: leadtime.solve(backorders_and_urgent(periods=2, cycles="infinite", **rules), "dp"))
    assert swept.certificate.status is Status.PROVEN_IN_RANGE
    assert "the stock position to between" in swept.certificate.verdict
    assert swept.certificate["backlog_past_its_limit"].ok
    assert swept.profit == pytest.approx(stored.profit, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scenario", [three_classes(), backorders_and_urgent(periods=1, cycles="infinite", discount=0.95)]
)
@pytest.mark.usefixtures("few_wider_ranges")
def test_studies_give_the_stored_figures(scenario):
    def figures():
        return [
            leadtime.ration(scenario, method="search").profit,
            leadtime.practical_rule(scenario).profit,
            *(outcome.profit for outcome in leadtime.compare(scenario).outcomes),
            *(plan.profit for plan in leadtime.robustness(scenario).plans),
        ]

    swept, stored = by_both(figures)
    assert swept == pytest.approx(stored, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rules", [{}, {"cycles": "infinite", "discount": 0.5, "periods": 3}])
def test_a_saved_policy_answers_as_the_stored_model_does(tmp_path, rules):
    scenario = three_classes(**rules)
    swept, stored = by_both(lambda: leadtime.solve(scenario, "dp"))
    leadtime.save_policy(swept, tmp_path / "policy")
    saved, cycle = leadtime.load_policy(tmp_path / "policy"), min(2, scenario.n_cycles)
    for stock, backlog in [(0, 0), (0, 2), (2, 1)]:
        state = {"cycle": cycle, "backlog": backlog}
        assert saved.orders(stock, 1, **state) == stored.orders(stock, 1, **state)
        for name in ("c1", "c2"):
            assert saved.decide(3, stock, 1, customer=name, **state) == stored.decide(
                3, stock, 1, customer=name, **state
            )
    with pytest.warns(UserWarning, match="solved for a backlog of up to"):
        saved.decide(2, 1, 0, customer="c2", cycle=cycle, backlog=5_000)


class CostlyQueue(leadtime.Dynamics):
    def close(self, cycle, states):
        return super().close(cycle, states) - self.units_backordered(states)[:, 0] ** 2


class Balking(leadtime.Dynamics):
    def answer(self, cycle, states, order, answer):
        allowed, after, cash = super().answer(cycle, states, order, answer)
        return allowed & (self.units_backordered(after)[:, 0] <= 2), after, cash


@pytest.mark.parametrize("dynamics", [CostlyQueue, Balking])
def test_own_dynamics(dynamics):
    swept, stored = by_both(lambda: leadtime.solve(three_classes(), "dp", dynamics=dynamics))
    assert swept.certificate.ok
    assert swept.profit == pytest.approx(stored.profit, rel=1e-7)
    assert swept.profit < leadtime.solve(three_classes(), "dp").profit - 0.01


@pytest.mark.slow
@given(with_backorders(cycles=(2, 3)))
def test_the_bound_holds_however_low_the_hold_limit(scenario):
    with only("swept"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("leadtime.engines.swept.sizing._hold_limit", lambda *_: 0)
        patch.setattr("leadtime.engines.swept.widening._MOST_FOR_STOCK", 0)
        certificate = leadtime.solve(scenario, "dp").certificate
    if certificate.status is not Status.PROVEN_IN_RANGE:
        assert certificate.bound >= reference.optimum(scenario) - 1e-7


def test_truncating_a_likely_backlog_is_not_proven(monkeypatch):
    scenario = three_classes(capacity=1)
    optimum = leadtime.solve(scenario, "dp").profit
    monkeypatch.setattr("leadtime.engines.swept.sizing.likely_backlog", lambda *_: np.array([1, 2, 2]))
    with only("swept"):
        certificate = leadtime.solve(scenario, "dp").certificate
    assert not certificate.ok
    assert certificate.bound >= optimum


@pytest.mark.slow
def test_thirty_orders_a_cycle():
    solution = leadtime.solve(case("volume-30-backorders"))
    assert solution.certificate.status is Status.PROVEN
    assert solution.certificate.details["cut"]["probability"] < 1e-9
    assert leadtime.simulate(solution, paths=4_000, confidence=0.999)[0].confirms


def test_a_backlog_past_the_model_is_still_ordered_for():
    with only("swept"):
        solution = leadtime.solve(three_classes(), "dp")
    with pytest.warns(UserWarning, match="not proven"):
        assert solution.orders(0, 1, cycle=2, backlog=500) == solution.orders(0, 1, cycle=2, backlog=4) == {3: 1.0}


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [CostlyQueue, Balking])
def test_own_dynamics_for_ever_with_a_supplier_lead_time(dynamics):
    classes = [(1, 100, 0.3, {}), ("any", 90, 0.3, {"waiting_cost": 20})]
    rules = {"periods": 6, "cycles": "infinite", "discount": 0.9, "capacity": 6, "supplier_lead_time": 1}
    scenario = stall((70, 10, 20, 0), *classes, **rules)
    solution = leadtime.solve(scenario, "dp", dynamics=dynamics, time_limit=30)
    with only("stored"):
        stored = leadtime.solve(scenario, "dp", dynamics=dynamics)
    assert (solution.profit, solution.certificate.status) == (pytest.approx(stored.profit), stored.certificate.status)
