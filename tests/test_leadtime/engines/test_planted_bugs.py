"""A fault planted in any engine must cost it its proof."""

import functools
import heapq
import inspect
import itertools
import sys
import textwrap

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import case, only, small, stall

import leadtime
from dp import induction
from leadtime.catalogue.limits import Limits
from leadtime.catalogue.one_cycle import KernelBatch
from leadtime.catalogue.products import Product
from leadtime.engines.pipeline import box
from leadtime.engines.position import model as position
from leadtime.engines.reduction import forward, recursion
from leadtime.engines.reduction.dynamics import ReducedDynamics
from leadtime.engines.swept import layout
from leadtime.engines.swept.layout import Layout
from leadtime.model import demand, payoffs, stock_limit
from leadtime.model.answers import DELIVER
from leadtime.model.events import OrderChoices
from leadtime.model.goal import Weights
from leadtime.scenario import customers
from lpmodels import branching
from lpmodels.side import Leaf
from validation.constrained import boxes_cover, level_rules_cover

SERVICE = [{"measure": "fill_rate", "class": "short", "min": 0.97}]
REDUCED = {
    "plain": small(),
    "cycles": small(cycles=3, discount=0.9),
    "constrained": small(constraints=SERVICE),
    "infinite": small(cycles="infinite", discount=0.9, initial_stock=9, constraints=SERVICE),
    "absolute": small(constraints=[{"measure": "fill_rate", "min": 1}]),
}


def failed(certificate):
    return {check.name for check in certificate.checks if not check.ok}


def wrap(monkeypatch, owner, name, change):
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments, **keys: change(real(*arguments, **keys), *arguments))


@pytest.mark.parametrize("name", REDUCED)
@pytest.mark.parametrize("fault", ["cash", "no early delivery"])
def test_in_the_reduced_answers(monkeypatch, name, fault):
    def change(result, dynamics, cycle, states, order, answer):
        allowed, after, cash = result
        if fault == "cash":
            return allowed, after, cash + 0.01
        return allowed & (answer != DELIVER or order.customer == 0), after, cash

    assert leadtime.solve(REDUCED[name], model="reduced").certificate.ok
    wrap(monkeypatch, ReducedDynamics, "answer", change)
    assert "separate_recursion" in failed(leadtime.solve(REDUCED[name], model="reduced").certificate)


@pytest.mark.parametrize("name", REDUCED)
@pytest.mark.parametrize("method", ["dp", "both"])
def test_in_the_demand_distribution(monkeypatch, name, method):
    real = forward.demand_distribution
    monkeypatch.setattr(forward, "demand_distribution", lambda chances, top: real(0.99 * chances, top))
    found = failed(leadtime.solve(REDUCED[name], method, model="reduced").certificate)
    assert found & {"separate_recursion", "policy_value"}


def test_in_the_reduced_measures(monkeypatch):
    wrap(monkeypatch, ReducedDynamics, "bought_on_closing", lambda bought, *_: 0.99 * bought)
    solution = leadtime.solve(small(constraints=[{"measure": "purchase_spend", "max": 200}]))
    assert failed(solution.certificate) == {"separate_recursion"}


@pytest.mark.parametrize(
    ("scenario", "options"),
    [
        (small(), {}),
        (small(), {"method": "dp"}),
        (small(), {"model": "reduced"}),
        (small(cycles=2, capacity=9), {}),
        (small(constraints=[{"measure": "leftover", "max": 9}]), {}),
        (case("periods-400"), {"method": "dp"}),
    ],
)
def test_in_the_demand_ceiling(monkeypatch, scenario, options):
    wrap(monkeypatch, stock_limit, "demand_ceiling", lambda ceiling, *_: ceiling // 3)
    assert failed(leadtime.solve(scenario, **options).certificate) == {"demand_past_stock_limit"}


def test_in_the_kernel(monkeypatch):
    def careless(loop, periods, stocks, arguments, *others):
        forward.run_in_blocks(loop, periods, stocks, (0.99 * arguments[0], *arguments[1:]), *others)

    monkeypatch.setattr(recursion, "run_in_blocks", careless)
    assert "policy_value" in failed(leadtime.solve(small(), "dp").certificate)


@pytest.mark.parametrize("method", ["dp", "both"])
@pytest.mark.parametrize("constraints", [[], [{"measure": "leftover", "max": 0.05}]])
def test_in_backward_induction(monkeypatch, method, constraints):
    real = induction.bellman_step
    monkeypatch.setattr(
        induction,
        "bellman_step",
        lambda stage, reward, tie, later, *rest: real(stage, reward, tie, 0.99 * later, *rest),
    )
    assert "bellman_residual" in failed(leadtime.solve(small(capacity=9, constraints=constraints), method).certificate)


def test_in_the_proof_that_nothing_is_feasible(monkeypatch):
    real = induction.bellman_step
    monkeypatch.setattr(
        induction, "bellman_step", lambda stage, reward, tie, later, *rest: real(stage, reward, tie, 0.9 * later, *rest)
    )
    with pytest.raises(leadtime.SolverFailure, match="does not hold"):
        leadtime.solve(small(capacity=9, constraints=SERVICE))


def test_in_a_frontiers_points(monkeypatch):
    assert leadtime.frontier(small(), "fill_rate").proven
    wrap(monkeypatch, ReducedDynamics, "close", lambda cash, *_: 1.01 * cash)
    curve = leadtime.frontier(small(), "fill_rate")
    assert (curve.proven, curve.verdict[:10]) == (False, "NOT PROVEN")


class Forgetful:
    """A heapq that loses one node."""

    heappop = staticmethod(heapq.heappop)

    def __init__(self, lost):
        self.pushes, self.lost = itertools.count(), lost

    def heappush(self, queue, node):
        if next(self.pushes) != self.lost:
            heapq.heappush(queue, node)


@pytest.mark.parametrize("changes", [None, 1])
@pytest.mark.parametrize("lost", [0, 1])
def test_in_the_level_search(monkeypatch, changes, lost):
    monkeypatch.setattr(branching, "heapq", Forgetful(lost))
    assert "search_coverage" in failed(leadtime.ration(case("paper-h30"), changes, method="search").certificate)


def test_in_branch_and_price(monkeypatch):
    model = leadtime.build(small())
    model.trucks = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.room = pyo.Constraint(expr=model.expected["promised_units"] <= 0.4 * model.trucks)
    model.profit.expr -= 4 * model.trucks
    monkeypatch.setattr(branching, "heapq", Forgetful(1))
    assert "search_coverage" in failed(leadtime.solve_model(model).certificate)


def test_in_the_search_for_a_deterministic_policy(monkeypatch):
    monkeypatch.setattr(branching, "heapq", Forgetful(0))
    scenario = small(periods=2, max_stock=2, constraints=[{"measure": "immediate_rate", "min": 0.85}])
    assert "search_coverage" in failed(leadtime.solve(scenario, deterministic=True).certificate)


def test_boxes_cover_only_without_gaps_or_overlaps():
    def covered(*spans):
        return boxes_cover([0, -np.inf], [3, np.inf], [Leaf(low, high, 0.0) for low, high in spans]).ok

    left, right_low, right_high = ([0, -np.inf], [1, np.inf]), ([2, -np.inf], [3, 5]), ([2, 6], [3, np.inf])
    assert covered(left, right_low, right_high)
    assert not covered(left, right_low)
    assert not covered(left, right_low, ([2, 7], [3, np.inf]))
    assert not covered(left, right_low, right_low, right_high)


@given(st.integers(1, 2), st.data())
def test_level_coverage_equals_listing_the_rules(changes, data):
    rules = [rule for rule in itertools.product(range(3), repeat=4) if np.count_nonzero(np.diff(rule)) <= changes]
    slot, cut = data.draw(st.integers(0, 3)), data.draw(st.integers(0, 1))
    lowest, highest = np.zeros((2, 1, 4), dtype=int), np.full((2, 1, 4), 2)
    highest[0, 0, slot], lowest[1, 0, slot] = cut, cut + 1
    for _ in range(data.draw(st.integers(0, 3))):
        data.draw(st.sampled_from([lowest, highest]))[data.draw(st.integers(0, 1)), 0, data.draw(st.integers(0, 3))] = 1
    counts = [((lowest <= rule) & (rule <= highest)).all(axis=(1, 2)).sum() for rule in rules]
    leaves = [Leaf(low, high, 0.0) for low, high in zip(lowest, highest, strict=True)]
    assert level_rules_cover((1, 4), 2, changes, leaves).ok == (set(counts) == {1})


LATE_SUPPLIER = small(cycles=3, capacity=4, supplier_lead_time=1)


@pytest.mark.parametrize("scenario", [small(cycles=2, capacity=4), LATE_SUPPLIER])
def test_in_the_swept_probabilities(monkeypatch, scenario):
    wrap(monkeypatch, Layout, "chances", lambda chances, *_: 0.9 * chances)
    with only("swept"):
        solution = leadtime.solve(scenario)
    assert failed(solution.certificate) == {"demand_matches_scenario"}
    assert (solution.bounds.lower, solution.bounds.upper) == (-np.inf, np.inf)


@pytest.mark.parametrize("dropped", [4, 2])
def test_in_the_swept_quantities(monkeypatch, dropped):
    def without_one(choices, *_):
        kept = (choices.quantity != dropped) | np.isin(np.arange(len(choices.quantity)), choices.first_pair)
        first_pair = np.append(0, np.cumsum(kept))[choices.first_pair]
        parts = (part[kept] for part in (choices.quantity, choices.cash, choices.spent, choices.after))
        return OrderChoices(first_pair, *parts, None)

    wrap(monkeypatch, layout, "choices_of", without_one)
    with only("swept"):
        assert failed(leadtime.solve(LATE_SUPPLIER).certificate) == {"moves_match_dynamics"}


def with_one_line_changed(monkeypatch, owner, name, old, new):
    """Plants a fault in the text of a function, for every module that has imported it."""
    real = inspect.getattr_static(owner, name)
    function = inspect.unwrap(getattr(real, "func", real))
    source = textwrap.dedent(inspect.getsource(function))
    assert source.count(old) == 1
    made = {}
    exec(source.replace(old, new), function.__globals__, made)
    if isinstance(made[name], functools.cached_property):
        made[name].__set_name__(owner, name)
    importers = [module for module in list(sys.modules.values()) if vars(module).get(name) is real]
    for holder in {owner, *importers}:
        monkeypatch.setattr(holder, name, made[name])


def backordering(**keys):
    keys = {"periods": 4, "cycles": 4, "discount": 0.9, "supplier_lead_time": 1} | keys
    return stall((5, 1, 2, 3), ("any", 12, 0.6, {"waiting_cost": 4}), **keys)


ON_THE_POSITION = {
    "finite": backordering(),
    "for ever": backordering(cycles="infinite"),
    "constrained": backordering(constraints=[{"measure": "immediate_rate", "min": 0.7}]),
}
POSITION_FAULTS = [
    (position.OnArrival, "worth", "payoffs.backlogged *", "1.01 * payoffs.backlogged *"),
    (payoffs, "cash_payoffs", "left=-costs.holding", "left=-0.99 * costs.holding"),
    (position.OnArrival, "totals", "self.positions[0] -", "self.positions[0] + 1 -"),
    (demand, "units_short", "len(demand) - 1 -", "len(demand) -"),
    (position.PositionModel, "_charges", "opening.spare_by(cycle + 1)", "opening.spare_by(cycle + 1) - 1"),
    (position.PositionModel, "_moves_under", "self.after[:, None] - units", "self.after[:, None] - units - 1"),
    (position.PositionModel, "_orders_in", "states, ends,", "states, (ends[0], np.maximum(ends[0], ends[1] - 1)),"),
    (position.PositionModel, "values_of", "(payoffs[cycle].of_orders", "(1.001 * payoffs[cycle].of_orders"),
]


@pytest.mark.parametrize("name", ON_THE_POSITION)
@pytest.mark.parametrize("fault", POSITION_FAULTS, ids=lambda fault: fault[1])
def test_in_the_mdp_over_positions(monkeypatch, name, fault):
    assert "position" in leadtime.solve(ON_THE_POSITION[name], "dp").method
    with_one_line_changed(monkeypatch, *fault)
    certificate = leadtime.solve(ON_THE_POSITION[name], "dp").certificate
    assert failed(certificate) & {"model_rewards", "model_transitions", "model_orders", "reported_measures"}


@pytest.mark.parametrize(
    ("measure", "fault"),
    [
        ("immediate_rate", ("backordered", "demand_before, self.positions", "demand_before, self.positions + 1")),
        ("stockout_probability", ("chance_of_no_stock", "self.positions", "self.positions + 1")),
    ],
)
def test_in_a_constraint_on_the_position(monkeypatch, measure, fault):
    with_one_line_changed(monkeypatch, position.OnArrival, *fault)
    scenario = backordering(cycles="infinite", constraints=[{"measure": measure, "min": 0.5}])
    assert "model_rewards" in failed(leadtime.solve(scenario, "dp").certificate)


def test_in_one_of_two_rows_on_the_same_measure(monkeypatch):
    one_cycle_late = "measure.cycle in (None, cycle + 1)", "measure.cycle in (None, cycle + 2)"
    with_one_line_changed(monkeypatch, Weights, "measure_in", *one_cycle_late)
    limits = [{"measure": "leftover", "max": 50, "cycle": 3}, {"measure": "leftover", "max": 100}]
    assert "model_rewards" in failed(leadtime.solve(backordering(constraints=limits), "dp").certificate)


LOST_SALES = stall((5, 1, 0, 0), (0, 12, 0.5, {}), periods=8, cycles="infinite", supplier_lead_time=2)


@pytest.mark.parametrize(
    "fault",
    [
        ("limits_of", "scenario.supplier_lead_time + 1", "scenario.supplier_lead_time"),
        ("limits_of", "min(order, position, stock.top)", "min(order - 2, position, stock.top)"),
        ("_chance_worth_putting_off", "loss = lost_sale +", "loss ="),
    ],
)
def test_in_the_limits_of_the_pipeline(monkeypatch, fault):
    scenario = leadtime.with_parameters(LOST_SALES, {"c0.price": 200})
    assert leadtime.solve(scenario, "dp").certificate.ok
    with_one_line_changed(monkeypatch, box, *fault)
    assert "order_limits" in failed(leadtime.solve(scenario, "dp").certificate)


POISSON = stall((6, 1, 2, 0), (0, 20, None, {"rate": 3, "sizes": [0.7, 0.3]}), split_orders=True)
DEMAND_FAULTS = [
    (LOST_SALES, demand, "repeated", "count % 2", "1"),
    (backordering(), demand, "added", "total > _NO_CHANCE", "total > 0.2"),
    (backordering(demand_factor=[1, 1, 0.5, 1]), demand, "cycle_demand", "arrivals_in(cycle)", "arrivals_in(0)"),
    (POISSON, customers, "_poisson", "10 * math.sqrt(mean) + 20", "3 * math.sqrt(mean)"),
    (POISSON, customers, "pooled_sizes", "rate * share", "1.001 * rate * share"),
]


@pytest.mark.parametrize("fault", DEMAND_FAULTS, ids=lambda fault: fault[2])
def test_in_the_demand_that_solver_and_check_share(monkeypatch, request, fault):
    scenario, *line = fault
    right = leadtime.solve(scenario, "dp").profit
    with_one_line_changed(monkeypatch, *line)
    customers.pooled_sizes.cache_clear()
    request.addfinalizer(customers.pooled_sizes.cache_clear)
    assert "demand_distribution" in failed(leadtime.solve(scenario, "dp").certificate)
    found = leadtime.plan(scenario, [{"product": "a"}], workers=1)  # it may turn to an engine without the fault
    assert not found.certificate.ok or found.profit == pytest.approx(right, abs=1e-7)


@pytest.mark.parametrize(
    "line",
    [
        ("if gain > -math.inf", "if gain > -math.inf and stock != 1"),
        ("if gain > -math.inf", "if gain > -math.inf and stock < 3"),
        ("stock - before: gain", "stock - before: gain - 0.5 * (stock == 0)"),
    ],
)
def test_in_the_menu_of_first_orders(monkeypatch, line):
    products = [{"product": "a"}, {"product": "b", "purchase": 40}]
    assert leadtime.plan(small(), products, budget=150, workers=1).certificate.ok
    with_one_line_changed(monkeypatch, KernelBatch, "menus", *line)
    assert failed(leadtime.plan(small(), products, budget=150, workers=1).certificate) & {
        "incomplete_menus",
        "menu_values",
    }


@pytest.mark.parametrize(
    "fault",
    [
        (Limits, "_shared_row", "[product.denominator(term) for", "[1.0 for"),
        (Product, "denominator", "measure.asked * self.lot", "measure.asked ** 0.5"),
    ],
)
def test_in_the_weights_of_a_shared_rate(monkeypatch, fault):
    common = small(shared=[{"measure": "fill_rate", "class": "short", "min": 0.97}])
    products = [{"product": "a"}, {"product": "b", "short.arrival": 0.1}]
    assert leadtime.plan(common, products, workers=1).certificate.ok
    with_one_line_changed(monkeypatch, *fault)
    assert "shared_weights" in failed(leadtime.plan(common, products, workers=1).certificate)
