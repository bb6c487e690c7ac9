"""The upper bound of a bounded answer, against exact optima."""

from dataclasses import replace

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import sparse
from support import case, stall, volume

import leadtime
from leadtime.engines.fluid.engine import Relaxations, upper_bound
from leadtime.engines.fluid.program import FluidProgram

HORIZONS = ["finite", "average", "discounted"]


@st.composite
def nearly_relaxed(draw, horizon):
    """Mostly one class and steady demand, where the relaxations give little away and so a fault in them shows."""

    def pick(*options):
        return draw(st.sampled_from(options))

    cycles = pick(3, 1, 2, 4) if horizon == "finite" else 1
    count = pick(1, 1, 2)
    classes = [
        {
            "name": f"class {index}",
            "lead_time": pick(0, 0, 1, 2),
            "price": pick(100, 300, 75, 60),
            "arrival": pick(0.8, 1.0, 0.3) / count,
            "sizes": pick([1.0], [0.0, 1.0], [0.5, 0.5]),
            "lost_cost": pick(0, 20),
            "waiting_cost": pick(0, 3),
        }
        for index in range(count)
    ]
    return leadtime.Scenario(
        classes=classes,
        periods=pick(2, 1, 3),
        cycles=cycles if horizon == "finite" else "infinite",
        discount={"finite": pick(1.0, 0.8), "average": 1.0, "discounted": pick(0.9, 0.6)}[horizon],
        initial_stock=pick(0, 3, 9),
        capacity=pick(None, None, 2, 5, [pick(2, 0, 7) for _ in range(cycles)]),
        max_stock=pick(None, 0, 3, 6) if horizon == "finite" else pick(6, 0, 3),
        allow_reject=pick(True, False),
        min_order=pick(0, 0, 3),
        pack_size=pick(1, 1, 2),
        supplier_lead_time=pick(0, 1, 0, 2),
        split_orders=pick(True, False),
        demand_factor=[pick(1, 0.5, 0) for _ in range(cycles)] if horizon == "finite" else None,
        costs={
            "purchase": 70,
            "holding": pick(8, 1, 0, 40),
            "salvage": pick(20, 69, -30),
            "order_fee": pick(40, 0, 5, 150),
            "holding_per_period": pick(0, 2),
        },
    )


def bound_of(scenario, order_up_to=None):
    return upper_bound(leadtime.Problem(scenario), order_up_to)


def fluid_bound_of(scenario):
    problem = leadtime.Problem(scenario)
    return Relaxations(problem, None).tightest.solve(problem.goal.side, problem.goal.gain).bound


def assert_bounds_the_optimum(scenario, order_up_to=None):
    optimum = leadtime.solve(scenario, "dp", order_up_to=order_up_to).profit
    assert bound_of(scenario, order_up_to) >= optimum - 1e-7 * (1 + abs(optimum))


@pytest.mark.slow
@pytest.mark.parametrize("horizon", HORIZONS)
@settings(max_examples=20)
@given(data=st.data())
def test_no_policy_earns_more(horizon, data):
    assert_bounds_the_optimum(data.draw(nearly_relaxed(horizon)))


@pytest.mark.slow
@settings(max_examples=12)
@given(nearly_relaxed("finite"), st.sampled_from([1, 0, 4]))
def test_no_policy_earns_more_after_an_imposed_first_order(scenario, smallest_orders):
    units = smallest_orders * scenario.smallest_order
    assume(units <= scenario.largest_orders(1)[0])
    assume(scenario.max_stock is None or scenario.initial_stock + units <= scenario.max_stock)
    assert_bounds_the_optimum(scenario, scenario.initial_stock + units)


def with_a_fee(horizon, **rules):
    length = {
        "finite": {"cycles": 6},
        "average": {"cycles": "infinite", "discount": 1},
        "discounted": {"cycles": "infinite", "discount": 0.9},
    }
    return stall((70, 4, 20, 60), (0, 100, 0.6, {}), periods=4, max_stock=16, **length[horizon], **rules)


@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize(("delay", "most_left"), [(0, 0.2), (1, 0.5)])
def test_the_position_bound_closes_most_of_the_fluid_lps_gap_with_a_fee(horizon, delay, most_left):
    scenario = with_a_fee(horizon, supplier_lead_time=delay)
    optimum = leadtime.solve(scenario, "dp").profit
    assert 0 <= bound_of(scenario) - optimum < most_left * (fluid_bound_of(scenario) - optimum)


def test_the_position_bound_is_the_optimum_when_demand_is_certain():
    """Each batch lasts three cycles of two units, and four and then two of them are held."""
    scenario = stall((70, 4, 20, 30), (0, 100, 1.0, {}), periods=2, cycles=6)
    assert bound_of(scenario) == pytest.approx(2 * (6 * (100 - 70) - 30 - 4 * (4 + 2)))


@pytest.mark.parametrize("horizon", HORIZONS)
@pytest.mark.parametrize("constraint", [{"measure": "fill_rate", "min": 0.99}, {"measure": "leftover", "max": 2}])
def test_no_policy_that_meets_a_constraint_earns_more(horizon, constraint):
    assert_bounds_the_optimum(with_a_fee(horizon, constraints=[constraint]))


@pytest.mark.parametrize("orders", [6, 20])
def test_the_rows_for_holding_per_period_hold(orders):
    scenario = leadtime.with_parameters(volume(orders, cycles=2), {"holding_per_period": 6 / orders})
    assert fluid_bound_of(scenario) >= leadtime.solve(scenario, "dp").profit


def test_the_shelf_of_poisson_demand_does_not_depend_on_the_grid():
    """One order a period varies less than Poisson demand, and the less so the fewer the periods."""

    def bound_with(periods):
        classes = (0, 300, 3 / periods, {}), (2, 95, 4 / periods, {})
        scenario = stall((70, 1, 20, 0), *classes, periods=periods, cycles=3, capacity=6, max_stock=1)
        program, goal = FluidProgram(scenario, is_poisson=True), leadtime.Problem(scenario).goal
        gain = program.gain(goal.weights(scenario, goal.gain))
        no_rows = replace(goal.side, on_pairs=sparse.csr_array((0, len(gain))))
        return program.solve(gain, no_rows).bound

    assert bound_with(8) == pytest.approx(bound_with(800))


@pytest.mark.slow
def test_the_bound_of_a_year_with_a_fee():
    """A simulated policy earns 101,347, and the fluid LP allows over 107,000."""
    assert 101_347 < bound_of(case("year-with-fee").replace(periods=200)) < 102_200
