"""The swept engine on infinite cycles and long horizons."""

import pickle

import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from support import case, only, scenarios, small, stall, volume

import leadtime
from leadtime.engines.swept import sizing, widening
from leadtime.engines.swept.backward import BackwardPass
from leadtime.studies.run_length import cycle_weights
from validation import Status

RULES = st.sampled_from(
    [
        {},
        {"min_order": 3},
        {"pack_size": 3},
        {"supplier_lead_time": 1},
        {"split_orders": True},
        {"costs": {"purchase": 70, "holding": 4, "salvage": 20, "order_fee": 60}},
    ]
)


def for_ever(orders, **keys):
    return volume(orders, cycles="infinite", **keys)


@pytest.mark.slow
@settings(max_examples=20)
@given(scenarios(), RULES)
def test_a_discounted_total_is_the_limit_of_the_recursion(scenario, rules):
    scenario = scenario.replace(discount=0.1, max_stock=4, initial_stock=2, **rules)
    with only("swept"):
        solution = leadtime.solve(scenario.replace(cycles="infinite"))
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(reference.optimum(scenario.replace(cycles=11)), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize("rules", [{}, {"supplier_lead_time": 1}, {"pack_size": 2}, {"split_orders": True}])
def test_an_average_is_what_one_more_cycle_adds_to_the_recursion(rules):
    classes = (0, 100, 0.4, {"sizes": [0.7, 0.3]}), (1, 90, 0.3, {"waiting_cost": 2})
    scenario = stall((70, 6, 20, 5), *classes, periods=2, capacity=2, max_stock=4, allow_reject=True, **rules)
    with only("swept"):
        solution = leadtime.solve(scenario.replace(cycles="infinite"))
    shorter, longer = (reference.optimum(scenario.replace(cycles=cycles)) for cycles in (44, 45))
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(longer - shorter, rel=1e-5)


@pytest.mark.parametrize("discount", [1, 0.9])
def test_the_range_is_found_without_max_stock(discount):
    scenario = for_ever(4, discount=discount)
    roomy, cramped = (leadtime.solve(scenario.replace(max_stock=most), "dp") for most in (30, 2))
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert (solution.certificate.ok, solution.certificate.scope) == (True, "")
    assert cramped.profit + 1 < solution.profit == pytest.approx(roomy.profit, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("cycles", ["infinite", 30])
@pytest.mark.parametrize("discount", [1, 0.9])
@pytest.mark.parametrize("hold", [0, 1, 3])
def test_the_stock_bound_holds_however_low_the_limit(monkeypatch, cycles, discount, hold):
    costs = {"purchase": 70, "holding": 1, "salvage": 20, "order_fee": 90}
    scenario = volume(2, cycles=cycles, discount=discount, capacity=9, max_stock=12).replace(costs=costs)
    optimum = leadtime.solve(scenario, "dp").profit
    monkeypatch.setattr(sizing, "_hold_limit", lambda *_: hold)
    monkeypatch.setattr(widening, "_MOST_FOR_STOCK", 0)
    monkeypatch.setattr("dp.fixed_point._MOST_STEPS", 300)  # one case never settles, and each step gives a bound
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert solution.profit < optimum - 0.01
    assert not solution.certificate.ok
    assert solution.certificate.bound >= optimum


@pytest.mark.parametrize("discount", [1, 0.9])
@pytest.mark.parametrize(
    "limit", [{"measure": "fill_rate", "class": "wait0", "min": 0.97}, {"measure": "leftover", "max": 0.2}]
)
def test_constraints(discount, limit):
    scenario = for_ever(3, discount=discount, max_stock=8, constraints=[limit])
    stored = leadtime.solve(scenario, "dp")
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(stored.profit, rel=1e-7)
    assert stored.constraints[0].shadow_price
    assert solution.constraints[0].shadow_price == pytest.approx(stored.constraints[0].shadow_price, rel=2e-2)


@pytest.mark.parametrize("discount", [1, 0.9])
def test_answers_as_the_stored_model_does(tmp_path, discount):
    scenario = for_ever(5, discount=discount, max_stock=12)
    stored = leadtime.solve(scenario, "dp")
    with only("swept"):
        solution = leadtime.solve(scenario)
    leadtime.save_policy(solution, tmp_path / "policy")
    for policy in (solution, pickle.loads(pickle.dumps(solution)), leadtime.load_policy(tmp_path / "policy")):
        for state in [(1, 4, (0, 0)), (7, 2, (3, 1)), (8, 1, (2, 2)), (3, 0, (1, 1))]:
            for name in ("wait0", "wait1", "wait2"):
                assert policy.decide(*state, customer=name) == stored.decide(*state, customer=name)
        assert policy.orders(1, (2, 1)) == stored.orders(1, (2, 1))
    assert solution.fill_rates == pytest.approx(stored.fill_rates)
    assert solution.leftover == pytest.approx(stored.leftover)
    if discount < 1:
        assert solution.value(7, 2, (3, 1)) == pytest.approx(stored.value(7, 2, (3, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("discount", [1, 0.9])
def test_studies_give_the_stored_figures(discount):
    scenario = for_ever(2, discount=discount, max_stock=4)

    def figures():
        rationing = leadtime.ration(scenario, method="search")
        assert rationing.certificate.ok
        return [
            rationing.profit,
            *(outcome.profit for outcome in leadtime.compare(scenario).outcomes),
            *(plan.profit for plan in leadtime.robustness(scenario).plans),
        ]

    stored = figures()
    with only("swept"):
        assert figures() == pytest.approx(stored, rel=1e-7)
        assert leadtime.simulate(scenario, 300, confidence=0.999)[0].confirms


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards")
def test_commands(cli, tmp_path):
    leadtime.save(for_ever(24), tmp_path / "shop.toml")
    solved = cli.json("solve", "shop.toml", "--save", "policy")
    assert (solved["proven"], solved["certificate"]["kind"]) == (True, "swept")
    assert leadtime.load_policy(tmp_path / "policy").profit == solved["profit"]
    assert cli.json("report", "shop.toml", "--time-limit", 3)["proven"]
    assert "per cycle" in (tmp_path / "report.html").read_text()


def test_an_average_that_depends_on_the_start_is_left_to_the_stored_model():
    in_pairs = (0, 100, 0.4, {"sizes": [0, 1]}), (1, 90, 0.3, {"sizes": [0, 1]})
    scenario = stall((70, 10, 20, 0), *in_pairs, periods=3, cycles="infinite", pack_size=2, capacity=4, max_stock=8)
    assert leadtime.solve(scenario).certificate.ok
    with only("swept"), pytest.raises(leadtime.TooLarge, match="did not settle"):
        leadtime.solve(scenario)


@pytest.mark.parametrize("discount", [1, 0.97])
def test_cycles_that_repeat_share_their_work(monkeypatch, discount):
    swept, real = [], BackwardPass._through_cycle
    monkeypatch.setattr(BackwardPass, "_through_cycle", lambda self, c, keep: swept.append(c) or real(self, c, keep))
    scenario = volume(2, cycles=200, discount=discount, capacity=3, max_stock=4)
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert solution.certificate.ok
    assert len(set(swept)) < 100
    assert solution.profit == pytest.approx(leadtime.solve(scenario, "dp", model="full").profit, rel=1e-8)


def test_a_late_season_is_not_taken_for_a_repeat():
    factors = [1.0] * 30 + [0.2] + [1.0] * 59
    scenario = small(periods=2, cycles=90, capacity=2, max_stock=3, allow_reject=True, demand_factor=factors)
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(leadtime.solve(scenario, "dp").profit, rel=1e-8)


@pytest.mark.slow
def test_the_stock_in_range_does_not_grow_with_the_horizon():
    short, long = (leadtime.solve(case("volume-30").replace(cycles=cycles)) for cycles in (4, 26))
    assert (short.certificate.ok, long.certificate.ok) == (True, True)
    assert long.certificate.details["cut"]["most_stock"] == short.certificate.details["cut"]["most_stock"]


def test_values_that_have_not_settled_prove_nothing(monkeypatch):
    monkeypatch.setattr("dp.fixed_point._find_fixed_point", lambda step, point: step(point))
    with only("swept"):
        assert not leadtime.solve(for_ever(4, discount=0.9)).certificate.ok


def test_a_start_that_is_not_typical_proves_nothing(monkeypatch):
    monkeypatch.setattr("leadtime.engines.swept.ledger.steady_state", lambda forward, start, *_: forward(start))
    with only("swept"):
        assert not leadtime.solve(for_ever(4)).certificate["steady_state"].ok


@pytest.mark.parametrize(("discount", "total"), [(1, 1), (0.5, 2), (0.99, 100), (0.9999, 10_000)])
@pytest.mark.parametrize("orders", [3, 100, 1000])
def test_a_simulated_run_stands_for_all_cycles(orders, discount, total):
    weights = cycle_weights(for_ever(orders, discount=discount))
    assert sum(weights) == pytest.approx(total, rel=1e-6)
    assert len(weights) * orders <= 60_000


def costing(scenario, **costs):
    return scenario.replace(costs={"purchase": 70, "holding": 10, "salvage": 20} | costs)


def test_a_reward_past_the_hold_limit_is_not_ruled_out():
    model = leadtime.build(volume(3, cycles=2, capacity=None), flows=False)
    huge = leadtime.add_measure(model, "huge", lambda period, state, action: action == "close" and state.stock >= 900)
    model.profit.expr += 1e6 * huge
    with only("swept"):
        certificate = leadtime.solve_model(model).certificate
    assert certificate.status is Status.PROVEN_IN_RANGE
    assert certificate.details["stock_range"] < 900


def test_a_reward_for_piling_up_free_stock_is_not_ruled_out():
    model = leadtime.build(costing(for_ever(3, capacity=6), holding=0), flows=False)
    model.profit.expr += 1.2 * model.expected["purchase_spend"]
    with only("swept"):
        assert leadtime.solve_model(model).certificate.status is not Status.PROVEN


def test_a_conflict_that_more_stock_would_end_says_how_far_it_holds():
    scenario = costing(for_ever(3, capacity=None, constraints=[{"measure": "purchase_spend", "min": 300}]), holding=0)
    with pytest.raises(leadtime.Infeasible, match="cannot be met with stock up to"):
        leadtime.solve(scenario)


@pytest.mark.slow
def test_a_minimum_far_past_the_hold_limit_is_met():
    scenario = volume(3, cycles=3, capacity=None, constraints=[{"measure": "leftover", "min": 900}])
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert solution.certificate.ok
    assert solution.leftover == pytest.approx(900)


@pytest.mark.slow
def test_the_first_range_has_room_for_a_batch_that_pays_its_fee():
    """In a range of some cycles' demand no order pays, so doubling that range would show no gain."""
    solution = leadtime.solve(
        costing(stall((70, 1, 20, 0), (0, 100, 0.5, {}), periods=2, cycles="infinite"), holding=0.1, order_fee=2000)
    )
    by_the_square_root_law = 30 - (2 * 2000 * 0.1) ** 0.5
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(by_the_square_root_law, abs=0.3)


@pytest.mark.slow
def test_values_settle_where_a_batch_lasts_many_cycles():
    scenario = costing(for_ever(3, capacity=None), holding=0.5, order_fee=600)
    stored = leadtime.solve(scenario.replace(max_stock=110), model="full", method="dp")
    with only("swept"):
        swept = leadtime.solve(scenario)
    assert swept.certificate.ok
    assert swept.profit == pytest.approx(stored.profit, rel=1e-7)


def test_infinite_cycles_past_the_lp_are_swept_and_proven_for_any_stock():
    certificate = leadtime.solve(costing(for_ever(10, capacity=None, discount=0.9), order_fee=300)).certificate
    assert certificate.status is Status.PROVEN
