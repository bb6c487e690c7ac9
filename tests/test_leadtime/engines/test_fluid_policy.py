"""The policy of a bounded answer: what it earns, and how it is saved."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, stall, volume

import leadtime
from leadtime.engines.fluid import engine as fluid
from leadtime.engines.fluid.paths import Sample, run_for, simulate_paths
from leadtime.model.demand import demand_by_cycle

NEWER_ARRAYS = {"reorder_point", "reorder_target", "ignores_later_promises", "promises_early"}


@pytest.fixture(autouse=True)
def _fewer_paths(monkeypatch):
    monkeypatch.setattr(fluid, "_TUNING", fluid.Sample(20_000, 8, 300))
    monkeypatch.setattr(fluid, "_JUDGING", fluid.Sample(500_000, 200, 4_000))


def unending(discount, **rules):
    classes = (0, 100, 0.4, {}), (1, 95, 0.3, {"sizes": [0.5, 0.5]})
    return stall((70, 3, 20, 40), *classes, periods=3, cycles="infinite", discount=discount, max_stock=12, **rules)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("discount", "rules"),
    [
        (1, {"supplier_lead_time": 1, "pack_size": 2}),
        (1, {"initial_stock": 12, "capacity": 2, "allow_reject": True}),
        (1, {"constraints": [{"measure": "fill_rate", "class": "c0", "min": 0.99}]}),
        (0.8, {"initial_stock": 9}),
        (0.999, {"initial_stock": 9, "min_order": 6}),
    ],
)
def test_the_bracket_holds_the_optimum_of_infinite_cycles(discount, rules):
    scenario = unending(discount, **rules)
    bounds, optimum = leadtime.solve(scenario, "bounds").bounds, leadtime.solve(scenario, "dp").profit
    assert 0.9 * optimum < bounds.lower <= optimum <= bounds.upper


@pytest.mark.slow
@pytest.mark.parametrize("discount", [1, 0.9999])
def test_paths_that_live_on_one_batch_do_not_overstate_the_profit(discount):
    """The initial stock outlasts a path, so no path ever pays the fee."""
    rules = {"periods": 1, "cycles": "infinite", "discount": discount, "min_order": 300, "max_stock": 300}
    scenario = stall((70, 0.001, 20, 3_000), (0, 100, 0.1, {}), initial_stock=280, **rules)
    bounds, optimum = leadtime.solve(scenario, "bounds").bounds, leadtime.solve(scenario, "dp").profit
    assert bounds.lower <= optimum <= bounds.upper


@st.composite
def bought_in_batches(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    cycles, count = pick(6, 4, 10), pick(2, 1, 3)
    classes = [(pick(0, 1, 2), pick(100, 95, 80, 200), 0.7 / count, {}) for _ in range(count)]
    return stall(
        (70, pick(2, 0.5, 8), pick(20, 60), pick(100, 30, 300, 0)),
        *classes,
        periods=pick(8, 4, 14),
        cycles=cycles,
        allow_reject=pick(False, True),
        min_order=pick(8, 0, 20),
        pack_size=pick(1, 4),
        supplier_lead_time=pick(1, 0, 2),
        demand_factor=[pick(1, 1.4, 0.5, 0.2) for _ in range(cycles)],
    )


def plain_rule(scenario, template, reorder_cover, batch_cover):
    """First come, first served. Its reorder point and its batch each cover the demand of so many cycles."""
    cycles = np.arange(scenario.n_cycles + 1)
    so_far = np.append(0.0, np.cumsum(demand_by_cycle(scenario).sum(axis=1)))

    def demand_within(cover):
        return np.interp(cycles[:-1] + cover, cycles, so_far) - so_far[:-1]

    target = np.round(demand_within(reorder_cover + batch_cover))
    reorder_point = np.minimum(np.floor(demand_within(reorder_cover)), target - (scenario.smallest_order + 1) / 2)
    return template._replace(
        reserve=np.zeros_like(template.reserve),
        may_decline=False,
        promises_early=False,
        ignores_later_promises=False,
        reorder_point=reorder_point,
        reorder_target=target,
    )


@pytest.mark.slow
@settings(max_examples=8)
@given(bought_in_batches())
def test_it_never_loses_to_a_plain_reorder_point(scenario):
    def profits(rules, paths, seed):
        return simulate_paths(scenario, rules, run_for(scenario, Sample(0, paths, paths)), [seed], False).profit()

    bounded = leadtime.solve(scenario, "bounds").plan.rules
    covers = itertools.product((0, 1, 1.5, 2, 3, 4), (0, 1, 2, 4, 8))
    grid = [plain_rule(scenario, bounded, *cover) for cover in covers]
    plain = max(grid, key=lambda rules: profits(rules, 200, seed=11).mean())
    lead = profits(bounded, 2_000, seed=12) - profits(plain, 2_000, seed=12)
    assert lead.mean() >= -4 * lead.std() / math.sqrt(len(lead))


@pytest.mark.slow
def test_the_gap_with_holding_per_period(monkeypatch):
    monkeypatch.setattr(fluid, "_TUNING", fluid.Sample(100_000, 8, 300))
    monkeypatch.setattr(fluid, "_JUDGING", fluid.Sample(3_000_000, 200, 4_000))
    scenario = leadtime.with_parameters(volume(600), {"holding_per_period": 0.01})
    assert leadtime.solve(scenario, "bounds").bounds.gap < 0.008


def orders_and_answers(policy):
    scenario, found = policy.scenario, []
    for cycle, stock, promised in itertools.product(range(1, scenario.n_cycles + 1), range(0, 30, 2), [(0, 0), (0, 3)]):
        found.append(policy.orders(stock, promised, cycle))
        found += [policy.decide(2, stock, promised, customer=name, cycle=cycle) for name in ("c0", "c1")]
    return found


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [{"cycles": 5}, {"cycles": "infinite", "discount": 1}])
def test_a_saved_policy_keeps_its_reorder_points(tmp_path, horizon):
    scenario = stall((70, 2, 20, 150), (0, 100, 0.4, {}), (2, 95, 0.3, {}), periods=8, **horizon)
    solution = leadtime.solve(scenario, "bounds")
    rules = solution.plan.rules
    assert (rules.reorder_target - rules.reorder_point)[0] > 5
    leadtime.save_policy(solution, tmp_path / "policy.npz")
    policy = leadtime.load_policy(tmp_path / "policy.npz")
    assert orders_and_answers(policy) == orders_and_answers(solution)
    for name in NEWER_ARRAYS:
        assert np.array_equal(getattr(policy.plan.rules, name), getattr(rules, name))


def test_a_released_policy_without_reorder_points_loads():
    file = ROOT / "tests/data/policies/protection.npz"
    with np.load(file) as arrays:
        assert not NEWER_ARRAYS & set(arrays)
    policy = leadtime.load_policy(file)
    assert policy.plan.rules.reorder_point.size == 0
    assert policy.orders(policy.scenario.initial_stock) == {policy.order_up_to - policy.scenario.initial_stock: 1.0}


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [{"cycles": "infinite"}, {"cycles": "infinite", "discount": 0.99}, {"cycles": 110}])
def test_runs_too_long_for_the_shop_are_simulated_by_the_policy(monkeypatch, horizon):
    monkeypatch.setattr("leadtime.engines.fluid.policy._OWN_PERIODS", 10_000_000)
    scenario = volume(400, **horizon)
    policies = {
        name: leadtime.solve(scenario, "bounds", levels=levels, time_limit=1)
        for name, levels in (("best", None), ("first come", 0))
    }
    best, first_come = leadtime.simulate(policies, 30, confidence=0.9999)
    assert len(best.profits) == 30
    assert best.profit.mean == pytest.approx(policies["best"].profit, rel=0.01)
    assert best.fill_rates["wait2"].mean == pytest.approx(policies["best"].fill_rates["wait2"], abs=0.02)
    assert best.leftover.mean == pytest.approx(policies["best"].leftover, rel=0.3)
    assert first_come.difference.high < 0
    assert leadtime.simulate(policies["best"], 30)[0].profits.tolist() == best.profits.tolist()
