"""Lost sales with a supplier lead time."""

from unittest import mock

import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from support import case, only, stall

import leadtime
from leadtime.engines.pipeline.recursion import Recursion


def by_the_pipeline(scenario):
    with only("pipeline"):
        return leadtime.solve(scenario, "dp")


@st.composite
def lost_sales(draw, cycles):
    def pick(*options):
        return draw(st.sampled_from(options))

    cycles, delay, purchase = pick(*cycles), pick(1, 2), pick(0, 5, 70)
    buyers = (0, pick(0, 100), pick(0.5, 0.1, 1), {"lost_cost": pick(4, 90), "sizes": pick([1.0], [0.9, 0, 0.1])})
    keys = {"capacity": pick(None, None, 2), "pack_size": pick(1, 1, 2), "max_stock": pick(None, None, 3)}
    keys |= {"initial_stock": pick(0, 2, 9), "initial_on_order": [pick(0, 5) for _ in range(delay)]}
    if cycles != "infinite":
        keys["demand_factor"] = pick(None, [1, 0.5, 0, 1][:cycles])
    costs = (purchase, pick(10, 1, 0.01), pick(0, 1, -0.5) * purchase, pick(0, 0, 15))
    if cycles == "infinite":
        costs = (purchase, pick(10, 3), *costs[2:])
    rules = {"periods": 1, "split_orders": True, "discount": pick(1.0, 0.8)}
    return stall(costs, buyers, cycles=cycles, supplier_lead_time=delay, **rules, **keys)


@given(lost_sales(cycles=(2, 3, 4)))
def test_against_the_literal_recursion(scenario):
    solution = by_the_pipeline(scenario)
    assert solution.certificate.status.value == "proven"
    assert solution.profit == pytest.approx(reference.optimum(scenario), abs=1e-8)


@pytest.mark.slow
@settings(max_examples=settings().max_examples // 3)
@given(lost_sales(cycles=("infinite",)))
def test_infinite_cycles_against_all_states(scenario):
    solution, full = leadtime.solve(scenario, "dp"), leadtime.solve(scenario, "dp", model="full")
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(full.profit, abs=1e-6)


def test_measures_simulation_and_saving(cli):
    scenario = leadtime.with_parameters(case("lost-sales-from-a-rate"), {"supplier_lead_time": 2, "buyers.rate": 1.5})
    solution = leadtime.solve(scenario)
    full = leadtime.solve(scenario.replace(max_stock=12), "dp", model="full")
    for measure in ("fill_rate", "cycle_service", "leftover", "stockout_probability"):
        assert solution.measure(measure) == pytest.approx(full.measure(measure), abs=1e-7)
    assert leadtime.simulate(solution, paths=300, confidence=0.9999)[0].confirms
    (wrong,) = leadtime.robustness(solution, {"cheap": {"holding": 0.2}}).plans
    with only("stored"):
        (on_all_states,) = leadtime.robustness(full.scenario, {"cheap": {"holding": 0.2}}).plans
    assert 0 < wrong.loss == pytest.approx(on_all_states.loss, abs=1e-6)
    leadtime.save_policy(solution, "p")
    policy = leadtime.load_policy("p")
    assert policy.orders(1, on_order=(2, 1)) == full.orders(1, on_order=(2, 1))
    assert policy.orders(500, on_order=0) == {0: 1.0}
    with pytest.warns(UserWarning, match="orders of up to"):
        policy.orders(0, on_order=(0, solution.plan.box.limits.order + 1))


def test_a_wrong_solver_is_not_proven():
    step = Recursion.step

    def without_large_orders(self, *arguments, **keywords):
        with mock.patch.object(type(self.box), "quantities", lambda box, cycle: [1, 2, 3, 4]):
            return step(self, *arguments, **keywords)

    with mock.patch.object(Recursion, "step", without_large_orders):
        solution = by_the_pipeline(case("lost-sales-from-a-rate").replace(supplier_lead_time=1))
    assert not solution.certificate.ok


def test_a_refusal_names_no_key_that_is_not_set():
    scenario = case("lost-sales-from-a-rate").replace(supplier_lead_time=9)
    with pytest.raises(leadtime.TooLarge, match="shorten supplier_lead_time") as refusal:
        leadtime.solve(scenario, model="full", dynamics=type("Own", (leadtime.Dynamics,), {}))
    assert "max_stock" not in str(refusal.value)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"discount": 0.9, "min_order": 15}, {"supplier_lead_time": 2, "max_stock": 20}])
def test_a_product_that_is_not_worth_stocking(changes):
    scenario = leadtime.Scenario(
        **{"cycles": "infinite", "supplier_lead_time": 1} | changes,
        costs={"purchase": 5, "holding": 4, "salvage": 0},
        classes=[{"name": "a", "lead_time": 0, "price": 9, "rate": 0.3}],
    )
    solution = leadtime.solve(scenario)
    assert (solution.profit, solution.certificate.ok) == (pytest.approx(0, abs=1e-12), True)
