"""Promises and units on order before the first replenishment, on every engine and through every study."""

import pytest
import reference
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import ENGINES, accepts, few_paths, only, paying, rough_tuning, small

import leadtime

EXAMPLES = settings().max_examples


def waiting(*lead_times, **keys):
    classes = [{"name": f"c{at}", "lead_time": at, "price": 100 - 4 * at, "arrival": 0.3} for at in lead_times]
    return small(**{"classes": classes, "periods": 3, "cycles": 2} | keys)


@st.composite
def openings(draw, reducible=False, infinite=False):
    def pick(*options):
        return draw(st.sampled_from(options))

    cycles = "infinite" if infinite else pick(2, 1, 3)
    longest = pick(1, 0) if reducible else pick(2, 1, 0, 2 if infinite else 3)
    costs = {"purchase": 70, "holding": pick(10, 1), "salvage": 20, "holding_per_period": pick(0, 0, 2)}
    keys = {"cycles": cycles, "discount": pick(0.9, 1.0), "max_stock": pick(5, 3) if infinite else pick(None, None, 3)}
    classes = [
        {"name": f"c{at}", "lead_time": lead, "price": 100 - 5 * at, "arrival": 0.35, "lost_cost": pick(0, 0, 8)}
        for at, lead in enumerate((0, longest))
    ]
    if (cycles == 1 or not reducible) and pick(False, True):
        costs["order_fee"] = pick(15, 0)
        keys |= {"min_order": pick(0, 3), "pack_size": pick(1, 2)}
    if pick(False, False, True):
        classes[1]["sizes"], keys["split_orders"] = [0.5, 0.5], reducible or pick(False, True)
    if not reducible:
        keys["capacity"] = pick(None, 2, 4, None if infinite else [4, 0, 3][:cycles])
        keys |= {"supplier_lead_time": pick(0, 0, 1, 2), "allow_reject": pick(False, True)}

    def units(most):
        return [pick(2, 0, 1, 5) for _ in range(max(1, most))]

    keys |= {"initial_stock": pick(0, 1, 4), "initial_promised": units(longest)}
    keys["initial_on_order"] = pick([], units(keys.get("supplier_lead_time", 0)))
    try:
        return leadtime.Scenario(periods=2, costs=costs, classes=classes, **keys)
    except leadtime.InputError as error:
        assert "initial_promised" in str(error)
        assume(False)


def solved_by(engine, scenario, **options):
    assume(accepts(engine, scenario))
    with only(engine):
        return leadtime.solve(scenario, "dp", **options)


def upper_bound(scenario):
    with few_paths((500, 8, 8), (500, 50, 50)), rough_tuning():
        return leadtime.solve(scenario, "bounds").bounds.upper


def assert_optimal(solution, optimum):
    assert solution.certificate.ok
    assert solution.profit == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("engine", ["stored", "swept", "reduction", "reducedmdp"])
@settings(max_examples=EXAMPLES * 3 // 4)
@given(st.data())
def test_exact_engines_agree_with_the_recursion(engine, data):
    scenario = data.draw(openings(reducible=engine in ("reduction", "reducedmdp")))
    solution, optimum = solved_by(engine, scenario), reference.optimum(scenario)
    assert_optimal(solution, optimum)
    assert_optimal(solved_by(engine, scenario, order_up_to=solution.order_up_to), optimum)
    with only(engine):
        by_order = leadtime.profit_by_order(solution)
    assert by_order[solution.order_up_to] == pytest.approx(optimum, abs=1e-5)
    assert min(by_order) == scenario.stock_before_ordering + scenario.least_first_order
    assert f"(buy {solution.order_up_to - scenario.stock_before_ordering})" in str(solution)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["swept", "reducedmdp"])
@settings(max_examples=EXAMPLES // 4)
@given(st.data())
def test_infinite_cycles(engine, data):
    scenario = data.draw(openings(reducible=engine == "reducedmdp", infinite=True))
    optimum = solved_by("stored", scenario).profit
    assert_optimal(solved_by(engine, scenario), optimum)
    assert upper_bound(scenario) >= optimum - 1e-6


def test_infinite_cycles_are_the_limit_of_many():
    scenario = waiting(0, 2, periods=1, discount=0.3, capacity=2, max_stock=3, initial_promised=[1, 3])
    optimum = reference.optimum(scenario.replace(cycles=18))
    assert_optimal(leadtime.solve(scenario.replace(cycles="infinite")), optimum)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["swept", "reducedmdp"])
@settings(max_examples=EXAMPLES // 5)
@given(st.data())
def test_constraints(engine, data):
    scenario = data.draw(openings(reducible=engine == "reducedmdp"))
    spend = solved_by("stored", scenario).measure("purchase_spend")
    scenario = scenario.replace(constraints=[{"measure": "purchase_spend", "max": max(1.0, spend - 20)}])
    try:
        optimum = solved_by("stored", scenario).profit
    except leadtime.Infeasible:
        assume(False)
    solution = solved_by(engine, scenario)
    assert_optimal(solution, optimum)
    assert solution.as_table(full=True).totals().spent == pytest.approx(solution.measure("purchase_spend"), abs=1e-5)


@pytest.mark.slow
@given(openings())
def test_the_upper_bound_holds(scenario):
    assert upper_bound(scenario) >= reference.optimum(scenario) - 1e-6


SCENARIOS = {
    "a shortfall": small(cycles=2, initial_stock=1, initial_promised=4, initial_on_order=1),
    "nobody waits": waiting(0, initial_stock=1, initial_promised=4, pack_size=2),
    "nobody waits for a late supplier": waiting(0, supplier_lead_time=1, initial_promised=2, initial_on_order=3),
    "later promises": waiting(0, 2, capacity=3, initial_promised=[1, 4]),
    "a pipeline": waiting(0, 2, capacity=2, supplier_lead_time=2, initial_promised=[1, 5], initial_on_order=[2, 6]),
}
each_scenario = pytest.mark.parametrize("scenario", SCENARIOS.values(), ids=SCENARIOS)


@each_scenario
@pytest.mark.parametrize("engine", ENGINES)
def test_simulating_and_saving(scenario, engine, tmp_path):
    if not accepts(engine, scenario):
        return
    with few_paths((20_000, 200, 200), (20_000, 200, 2_000)), rough_tuning(), only(engine):
        solution = leadtime.solve(scenario, "dp")
    optimum = reference.optimum(scenario)
    assert solution.bounds.lower - 1e-5 <= optimum <= solution.bounds.upper + 1e-5
    assert leadtime.simulate(solution, 1_000, confidence=0.999)[0].confirms
    leadtime.save_policy(solution, tmp_path / "policy")
    stock, promised, on_order = scenario.opening
    orders = leadtime.load_policy(tmp_path / "policy").orders(stock, promised, on_order=on_order)
    assert orders == {solution.order_up_to - scenario.stock_before_ordering: 1.0}


@pytest.mark.slow
@each_scenario
def test_studies_and_files(scenario, tmp_path):
    solution, optimum = leadtime.solve(scenario), reference.optimum(scenario)
    assert float(leadtime.solve_exactly(scenario).exact_profit) == pytest.approx(optimum)
    assert leadtime.compare(scenario)["dynamic optimum"].profit == pytest.approx(optimum)
    assert_optimal(leadtime.solve(leadtime.build(scenario)), optimum)
    leadtime.write_policy(solution, tmp_path / "policy.csv", table=True)
    assert leadtime.check(scenario, tmp_path / "policy.csv").optimal


@pytest.mark.parametrize("engine", ["reduction", "reducedmdp", "stored", "swept"])
def test_rationing_and_the_table_of_a_shortfall(engine, tmp_path):
    scenario = SCENARIOS["a shortfall"].replace(periods=3)
    with only(engine):
        rationed, solution = leadtime.ration(scenario, method="search"), leadtime.solve(scenario, "dp")
    assert rationed.profit == pytest.approx(max(reference.optimum(scenario, {"long": [at] * 3}) for at in range(5)))
    leadtime.write_policy(solution, tmp_path / "policy.csv", table=True)
    assert leadtime.check(scenario, tmp_path / "policy.csv").optimal


@pytest.mark.slow
def test_a_sweep_takes_one_number_or_a_list():
    rows = [{"initial_promised": 3, "initial_on_order": 1}, {"initial_promised": "1;2"}]
    for row, result in zip(rows, leadtime.sweep(waiting(0, 2), rows).rows, strict=True):
        assert result["profit"] == pytest.approx(reference.optimum(waiting(0, 2, **row)))


@pytest.mark.parametrize(
    ("opening", "is_from_the_rules"), [({}, True), ({"initial_promised": 1}, False), ({"initial_on_order": 1}, False)]
)
def test_prism_lists_the_states_of_another_opening(tmp_path, opening, is_from_the_rules):
    """The model that is written from the rules starts with nothing promised."""
    leadtime.export(small(**opening), tmp_path / "model.prism")
    assert ("// cycles closed" in (tmp_path / "model.prism").read_text()) == is_from_the_rules


@each_scenario
@pytest.mark.parametrize("engine", ["stored", "swept"])
def test_changed_dynamics(scenario, engine):
    def rebate(quantity):
        return 9 * (quantity >= 2)

    with only(engine):
        solution = leadtime.solve(scenario, "dp", dynamics=paying(rebate))
    assert_optimal(solution, reference.optimum(scenario, extra=rebate))
    assert leadtime.simulate(solution, 1_000, confidence=0.999)[0].confirms


@pytest.mark.parametrize("engine", ["stored", "swept"])
def test_promises_far_past_the_demand(engine):
    scenario = waiting(0, 2, initial_promised=[0, 40])
    budget = {"measure": "purchase_spend", "cycle": 2, "max": 500}
    with only(engine):
        solution = leadtime.solve(scenario.replace(constraints=[budget]), "dp")
        assert_optimal(solution, leadtime.solve(scenario.replace(constraints=[budget], max_stock=60), "dp").profit)
    assert solution.order_up_to > 30


def test_the_reduction_takes_first_entries_only():
    assert "reduction" in leadtime.solve(SCENARIOS["a shortfall"], "dp").method
    for scenario, words in (
        (small(initial_promised=2, pack_size=3), "promises due exceed"),
        (waiting(0, 2, cycles=1, initial_promised=[0, 1]), "past the first cycle start"),
    ):
        with pytest.raises(leadtime.InputError, match=words):
            leadtime.solve(scenario, model="reduced")


def test_the_report_says_what_to_buy(tmp_path):
    """Its sensitivity study tries a capacity that cannot keep these promises."""
    leadtime.report(leadtime.solve(small(periods=2, capacity=3, initial_promised=3)), tmp_path / "report.html")
    assert "Order 3 units, to have 0 in stock after the promises due." in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"initial_promised": [0, 0, 1]}, "initial_promised: .* cycle start 3, but the longest lead_time is 2"),
        ({"initial_on_order": [0, 1]}, "initial_on_order: .* cycle start 2, but supplier_lead_time is 0"),
        (
            {"initial_promised": [1, 4], "capacity": 2},
            "initial_promised: 5 due by cycle start 2, but only 4 .*capacity",
        ),
        ({"initial_promised": 3, "capacity": 3, "pack_size": 2}, "initial_promised: 3 due .* only 2"),
        ({"initial_promised": 2, "initial_on_order": 1, "supplier_lead_time": 1}, "only 1 .* before start 2"),
    ],
)
def test_an_impossible_opening_is_refused(keys, message):
    with pytest.raises(leadtime.InputError, match=message):
        waiting(0, 2, **keys)


def test_an_imposed_first_order_must_keep_the_promises():
    with pytest.raises(leadtime.InputError, match="order_up_to: 0 is not a whole number from 1 to 2"):
        leadtime.solve(SCENARIOS["later promises"], order_up_to=0)
