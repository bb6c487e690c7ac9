"""Slopes, ranges and bid prices, held to fresh solves and to the policy's own decisions."""

import math
from contextlib import suppress

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import EXAMPLES, PAPER, only, rows_of, shop, small, stall

import leadtime
from dp.errors import OutOfTime
from leadtime.studies.postoptimal import order_ranges, study
from leadtime.studies.postoptimal.amounts import amounts_of
from leadtime.studies.workers import Workers


@pytest.fixture
def studied(monkeypatch):
    """A study of some amounts only, which keeps these tests short."""

    def run(source, *names):
        monkeypatch.setattr(study, "amounts_of", lambda given: [a for a in amounts_of(given) if a.name in names])
        result = leadtime.sensitivity(source)
        assert result.finished, result.notes
        assert set(result.parameters) == set(names)
        return result

    return run


def solved(source, changes, **options):
    return leadtime.solve(leadtime.with_parameters(source, changes), "dp", **options)


def stays_best(source, name, value, order_up_to):
    free = solved(source, {name: value})
    if list(free.order_up_to_chances) == [order_up_to]:
        return True
    if free.scenario.is_infinite:
        return False
    return solved(source, {name: value}, order_up_to=order_up_to).profit >= free.profit - 1e-8


def assert_as_fresh_solves(source, result):
    for name, parameter in result.parameters.items():
        value, found = parameter.value, parameter.order_range
        rise = (solved(source, {name: value + 1e-4}).profit - result.profit) / 1e-4
        assert parameter.slope == pytest.approx(rise, rel=1e-4, abs=1e-4), name
        if found is None:
            continue
        for end, reached, outwards in zip((found.low, found.high), found.reached, (-1, 1), strict=True):
            assert stays_best(source, name, value + 0.999 * (reached - value), result.order_up_to), name
            if math.isfinite(end):
                with suppress(leadtime.InputError, leadtime.Infeasible):  # past all values that are allowed
                    assert not stays_best(source, name, end + outwards * 1e-3 * max(1, abs(end)), result.order_up_to)


def assert_bids_decide(source, bids, **state):
    solution, compared = leadtime.solve(source, "dp"), 0
    for customer, by_answer in bids.gains.items():
        for row, column in np.ndindex(len(bids.periods), len(bids.stocks)):
            gains = {answer: gain[row, column] for answer, gain in by_answer.items() if not np.isnan(gain[row, column])}
            if gains:
                where = {"customer": customer, "cycle": bids.cycle, **state}
                for answer in solution.chances(bids.periods[row], bids.stocks[column], **where):
                    assert gains[answer] >= max(gains.values()) - 1e-6
                    compared += 1
    assert compared


def test_the_papers_figures_on_the_command_line(cli):
    data = cli.json("sensitivity", PAPER, "--bid-prices", "bids.csv")
    holding = data["parameters"]["holding"]
    assert holding["slope"] == pytest.approx(-0.0855302, abs=1e-7)
    assert holding["order_range"] == pytest.approx([23.0288, 628.223], rel=1e-5)
    assert [solved(leadtime.load(PAPER), {"holding": h}).order_up_to for h in (23, 23.1, 628, 629)] == [10, 9, 9, 8]
    assert data["parameters"]["long.price"]["order_range"] == [0, None]
    assert data["capacity_by_cycle"] == []
    rows, solution = rows_of("bids.csv"), leadtime.solve(leadtime.load(PAPER))
    for row in (row for row in rows if row["unit of stock"]):
        delivers = float(row["unit of stock"]) < float(row["promise for start 1"]) - 1e-9
        assert delivers == (solution.decide(int(row["period"]), int(row["stock"])) == "deliver")


@st.composite
def with_one_amount(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    classes = [(0, 100, 0.3, {"lost_cost": pick(0, 8)}), (pick(1, 2), 95, 0.4, {"waiting_cost": pick(0, 3)})]
    rules = pick({}, {"capacity": 2}, {"capacity": 1, "overtime_capacity": 1}, {"supplier_lead_time": 1})
    keys = {"periods": pick(2, 3), "cycles": pick(1, 2), "discount": pick(1, 0.9), "allow_reject": pick(False, True)}
    scenario = stall((70, pick(10, 3), pick(20, -5), pick(0, 15)), *classes, **keys, **rules)
    if scenario.overtime_capacity:
        scenario = leadtime.with_parameters(scenario, {"overtime": 12, "late": pick(8, 20)})
    return scenario, pick(*(amount.name for amount in amounts_of(scenario)))


@settings(max_examples=12)
@given(with_one_amount())
def test_random_scenarios_agree_with_fresh_solves(studied, drawn):
    scenario, name = drawn
    names = {name, name.replace("lost_cost", "price")}
    assert_as_fresh_solves(scenario, studied(scenario, *names))


BY_ENGINE = {
    "stored": shop(3, cycles=2, capacity=2, discount=0.9),
    "swept": shop(3, cycles=2, capacity=2, allow_reject=True),
    "reduction": shop(4, cycles=2, discount=0.9),
    "reducedmdp": shop(3, cycles="infinite", discount=0.8),
    "position": stall((70, 4, 20, 10), ("any", 90, 0.6, {"waiting_cost": 16}), periods=3, cycles=2),
    "pipeline": stall((70, 4, 20, 0), (0, 120, 0.6, {}), periods=3, cycles=3, supplier_lead_time=1, initial_stock=2),
}


@pytest.mark.parametrize("engine", BY_ENGINE)
def test_each_engine(studied, engine):
    scenario = BY_ENGINE[engine]
    with only(engine):
        result = studied(scenario, "holding")
    assert result.parameters["holding"].order_range.has_no_gap
    assert_as_fresh_solves(scenario, result)
    bids = leadtime.bid_prices(scenario) if engine == "reducedmdp" else result.bid_prices  # they need the full model
    assert_bids_decide(scenario, bids, on_order=bids.state.get("on_order_1", 0))
    for cycle, gain in enumerate(result.capacity_by_cycle):
        wider = scenario.replace(capacity=[2 + (each == cycle) for each in range(2)])
        assert gain == pytest.approx(leadtime.solve(wider, "dp").profit - result.profit)
    assert len(result.capacity_by_cycle) == (2 if scenario.capacity else 0)


def assert_the_price_holds_in_its_range(constraint, profit_at):
    def shortfall(bound):
        try:
            return profit_at(constraint.bound) + constraint.shadow_price * (bound - constraint.bound) - profit_at(bound)
        except leadtime.Infeasible:
            return math.inf

    for end, outwards in ((constraint.bound_range.low, -1), (constraint.bound_range.high, 1)):
        step = outwards * 1e-3 * constraint.bound
        assert shortfall(end - step) == pytest.approx(0, abs=1e-6)
        assert shortfall(end + step) > 1e-6


@pytest.mark.parametrize("engine", ["stored", "swept"])
def test_a_limit_on_spending_moves_with_the_purchase_cost(studied, monkeypatch, engine):
    scenario = shop(3, capacity=2, allow_reject=True, constraints=[{"measure": "purchase_spend", "max": 100}])
    monkeypatch.setattr(study, "why_no_first_order", lambda baseline: "Its range is not what this tests.")
    with only(engine):
        result = studied(scenario, "purchase")
    assert_as_fresh_solves(scenario, result)
    (limit,) = result.constraints
    assert limit.shadow_price > 0
    assert_the_price_holds_in_its_range(limit, lambda bound: solved(scenario, {"constraints.1.max": bound}).profit)


def test_a_first_order_under_a_constraint(studied):
    scenario = small(periods=4, constraints=[{"measure": "immediate_rate", "class": "long", "min": 0.5}])
    result = studied(scenario, "holding")
    assert result.order_up_to is not None
    assert_as_fresh_solves(scenario, result)


def test_an_order_that_is_drawn_by_lot_has_no_range(studied):
    result = studied(shop(3, constraints=[{"measure": "fill_rate", "class": "short", "min": 0.97}]), "holding")
    assert result.to_dict()["parameters"]["holding"]["order_range"] is None
    assert "drawn by lot" in " ".join(result.notes)


def test_a_slack_constraint_is_free_until_it_binds(studied):
    scenario = shop(3, constraints=[{"measure": "leftover", "max": 5}])
    (limit,) = studied(scenario).constraints
    assert limit.bound_range.ends() == [pytest.approx(leadtime.solve(shop(3)).leftover), None]


def test_an_average_has_slopes_but_no_ranges(studied):
    scenario = shop(3, cycles="infinite")
    result = studied(scenario, "purchase", "order_fee")
    assert_as_fresh_solves(scenario, result)
    assert result.order_up_to is None
    assert result.parameters["order_fee"].one_sided


def test_own_dynamics_need_not_be_linear(studied):
    class Steep(leadtime.Dynamics):
        def close(self, cycle, states):
            return -(self.costs.holding**2) / 10 * states[:, 0]

    problem = leadtime.Problem(shop(3, max_stock=4), Steep)
    result = studied(problem, "holding")
    assert_as_fresh_solves(problem, result)
    assert not result.parameters["holding"].order_range.has_no_gap


def test_a_row_that_was_added_in_pyomo(studied):
    def edited(bound):
        model = leadtime.build(shop(3, max_stock=4))
        model.shelf = pyo.Constraint(expr=model.expected["leftover"] <= bound)
        return model

    result = studied(edited(0.02), "salvage")
    assert_as_fresh_solves(leadtime.Problem.of(edited(0.02)), result)
    assert_the_price_holds_in_its_range(result.constraints[0], lambda bound: leadtime.solve(edited(bound), "dp").profit)


def test_with_rates_the_slope_is_that_of_continuous_time(studied):
    scenario = leadtime.with_parameters(shop(), {"short.rate": 1.5, "long.rate": 1.0}).replace(periods=None)
    higher, lower = (solved(scenario, {"holding": holding}).profit for holding in (10.01, 9.99))
    assert studied(scenario, "holding").parameters["holding"].slope == pytest.approx((higher - lower) / 0.02, rel=1e-3)


@pytest.mark.parametrize("least", [0.95, 1])
def test_bid_prices_under_a_constraint_agree_with_the_decisions(least):
    scenario = small(cycles=2, discount=0.9, constraints=[{"measure": "fill_rate", "class": "short", "min": least}])
    bids = leadtime.bid_prices(scenario, cycle=2, promised=1)
    assert_bids_decide(scenario, bids, promised=1)
    assert np.isinf(bids.prices["unit of stock"]).any() == (least == 1)
    with pytest.warns(UserWarning, match="not bid prices"):
        leadtime.solve(scenario, "dp").value(1, 2)


def test_without_constraints_bid_prices_are_differences_of_values():
    scenario = small(cycles=2, discount=0.9, capacity=3)
    solution, bids = leadtime.solve(scenario, "dp"), leadtime.bid_prices(scenario, cycle=2, stocks=[2])
    here = solution.value(4, 2, cycle=2)
    assert bids.prices["unit of stock"][2, 0] == pytest.approx(here - solution.value(4, 1, cycle=2))
    assert bids.prices["promise for start 1"][2, 0] == pytest.approx(here - solution.value(4, 2, 1, cycle=2))


def test_what_is_cut_short_is_not_an_open_end(cli, monkeypatch):
    def out_of_time(*arguments):
        raise OutOfTime("the time limit was reached")

    monkeypatch.setattr(order_ranges, "solver_of", out_of_time)
    data = cli.json("sensitivity", EXAMPLES / "two-periods.toml", status=1)
    assert not data["finished"]
    assert {parameter["order_range"] for parameter in data["parameters"].values()} == {None}
    text = cli("sensitivity", EXAMPLES / "two-periods.toml", "--bid-prices", "bids.svg", status=1).stdout
    assert "not found" in text
    assert "open" not in text


def test_the_report_has_the_study_and_keeps_names_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr("leadtime.present.report._RANGING_SECONDS", 300)
    scenario = small(periods=2, name="<b>long")
    leadtime.report(scenario, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f"{leadtime.sensitivity(scenario).parameters['purchase'].order_range.high:.6g}" in text
    assert "What parting with a unit" in text
    assert "&lt;b&gt;long.price" in text
    assert "<b>long" not in text


def test_refusals(cli):
    assert "only be bounded" in cli.error("sensitivity", PAPER.with_name("volume-1000-five-lead-times.toml"))
    with pytest.raises(leadtime.InputError, match="cycle"):
        leadtime.bid_prices(shop(), cycle=2)
    with pytest.raises(leadtime.InputError, match="no policy reaches"):
        leadtime.bid_prices(shop(capacity=1), promised=50)


def test_other_processes_find_the_same(monkeypatch):
    scenario = small(cycles=8, periods=3, capacity=2)
    here = leadtime.sensitivity(scenario, bid_prices=False)
    monkeypatch.setattr(study, "_workers_for", lambda *_: Workers(count=2))
    there = leadtime.sensitivity(scenario, bid_prices=False)
    assert here.finished
    assert there.capacity_by_cycle == pytest.approx(here.capacity_by_cycle, abs=1e-9)
    assert there.to_records() == [pytest.approx(record, abs=1e-6) for record in here.to_records()]
