"""What a solution says, and what is derived from it, holds for the problem as the user stated it."""

import pytest
from support import small, stall

import leadtime

RATES = leadtime.Scenario(
    costs={"purchase": 70, "holding": 30, "salvage": 20},
    classes=[
        {"name": "short", "lead_time": 0, "price": 100, "rate": 3},
        {"name": "long", "lead_time": 1, "price": 95, "rate": 3},
    ],
)


@pytest.mark.parametrize("keys", [{"constraints": [{"measure": "leftover", "max": 5}]}, {"cycles": "infinite"}])
def test_the_ordering_rule_buys_what_is_promised(keys):
    solution = leadtime.solve(stall((5, 1, 0, 0), (1, 8, 0.6, {}), **{"periods": 30, "cycles": 2} | keys))
    assert [rule.text for rule in solution.ordering_rules] == ["bring stock less promises up to 0"]


@pytest.mark.slow
def test_every_cycle_has_its_ordering_rule_and_the_page_says_what_it_leaves_out(cli):
    steady = leadtime.solve(stall((10, 1, 0, 0), (0, 20, 0.5, {}), periods=6, cycles=40))
    assert [rule.cycle for rule in steady.ordering_rules] == list(range(2, 41))
    assert "and 24 more" in " ".join(str(steady).split())
    seasons = {"demand_factor": [1, 0.3] * 20, "capacity": 20}
    seasonal = leadtime.solve(steady.scenario.replace(**seasons))
    assert "Cycle 40: " in str(seasonal)
    leadtime.save(seasonal.scenario, "seasonal.toml")
    assert "--details has the later cycles." in " ".join(cli("solve", "seasonal.toml", "--no-rule").stdout.split())


@pytest.mark.parametrize("options", [{"method": "dp"}, {"model": "reduced"}])
def test_no_order_is_part_of_a_pack(tmp_path, options):
    solution = leadtime.solve(small(periods=12, pack_size=5), **options)
    leadtime.save_policy(solution, tmp_path / "policy")
    for policy in (solution, leadtime.load_policy(tmp_path / "policy")):
        assert all(quantity % 5 == 0 for quantity in policy.orders(0))
        with pytest.raises(leadtime.InputError, match="no policy starts cycle 1"):
            policy.orders(0, 3)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dp", "bounds"])
def test_a_changed_solution_with_rates_gets_its_own_grid(method):
    from_scenario = leadtime.solve(leadtime.with_parameters(RATES, {"short.rate": 20}), "dp")
    solution = leadtime.solve(RATES, method)
    assert leadtime.solve(leadtime.with_parameters(solution, {"short.rate": 20}), "dp").profit == from_scenario.profit
    assert leadtime.solve(solution, "dp").profit == pytest.approx(leadtime.solve(RATES, "dp").profit)


def test_other_dynamics_keep_the_rates():
    class Same(leadtime.Dynamics):
        pass

    assert leadtime.Problem.of(leadtime.solve(RATES, "dp"), Same).scenario == RATES


@pytest.mark.slow
def test_rates_with_infinite_cycles_and_a_constraint():
    scenario = leadtime.with_parameters(RATES, {"short.rate": 0.5, "long.rate": 0.5}).replace(
        cycles="infinite", discount=0.5, constraints=[{"measure": "fill_rate", "min": 0.97}]
    )
    solution = leadtime.solve(scenario.replace(rate_tolerance=1_000), "dp")
    assert solution.certificate.ok
    assert solution.measure("fill_rate") == pytest.approx(0.97)


@pytest.mark.parametrize(
    ("truth", "belief"),
    [
        (small(periods=6_000), {"short.lost_cost": 1}),
        (leadtime.with_parameters(small(periods=6_000), {"short.lost_cost": 1}), {"short.lost_cost": 0}),
        (small(periods=40, cycles=3), {"order_fee": 300}),
        (leadtime.with_parameters(small(periods=150, cycles=3), {"order_fee": 300}), {"order_fee": 0}),
    ],
)
def test_a_belief_may_need_another_engine_than_the_truth(truth, belief):
    result = leadtime.robustness(truth, {"wrong": belief})
    (plan,) = result.plans
    assert -1e-6 <= plan.loss <= 0.5 * result.optimal_profit
