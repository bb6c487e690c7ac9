"""A product on an order list gets what `solve` gives it, and the list says what its figures stand for."""

import itertools
from concurrent.futures import Executor, Future

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from support import EXAMPLES, PAPER, shop, stall

import leadtime
from dp.errors import OutOfTime
from leadtime.catalogue import pricer, rates
from leadtime.catalogue.pricing import ANY_ORDER
from leadtime.catalogue.products import Product
from leadtime.catalogue.solved_product import SolvedProduct
from leadtime.cli import common, solve_steps


def with_rates(*classes, **keys):
    """A class is (lead time, price, rate)."""
    return stall((6, 1, 2, 0), *((wait, price, None, {"rate": rate}) for wait, price, rate in classes), **keys)


def test_a_poisson_product_gets_the_newsvendors_order():
    means = np.arange(1, 101) / 10
    found = leadtime.plan(with_rates((0, 60, 1)), [{"product": str(rate), "c0.rate": rate} for rate in means])
    assert [line.order for line in found.lines] == stats.poisson.ppf(54 / 59, means).tolist()
    assert found.lines[23].profit == pytest.approx(leadtime.solve(with_rates((0, 60, 2.4))).profit, abs=1e-9)
    assert found.certificate.ok
    assert not found.notes


@pytest.mark.parametrize(
    "scenario",
    [
        with_rates((0, 60, 2.4), (1, 9, 1.1)),
        with_rates((0, 30, [0.2, 1.5, 0.4]), (1, 12, 0.7), allow_reject=True),
        with_rates((0, 60, 1.2), (1, 20, 0.6), cycles=3),
        with_rates((0, 60, 2.4), cycles=4, supplier_lead_time=1),
        with_rates(("any", 20, 2.4), cycles=3),
        with_rates((1, 20, 2.4), discount=0.9),
    ],
)
def test_rates_meet_the_tolerance_of_solve(scenario):
    solution, found = leadtime.solve(scenario, "dp"), leadtime.plan(scenario, [{"product": "a"}])
    assert found.orders == {"a": solution.order_up_to}
    assert found.profit == pytest.approx(solution.profit, abs=scenario.rate_tolerance)
    assert found.bounds.lower - 1e-6 <= found.profit == found.lines[0].profit <= found.bounds.upper + 1e-6


@pytest.mark.parametrize("order", [0, 2])
def test_under_a_budget_the_profit_is_that_of_the_order_in_continuous_time(order):
    scenario = with_rates((0, 60, 2.4), (1, 9, 1.1), rate_tolerance=0.5)
    found = leadtime.plan(scenario, [{"product": "a"}], budget=6 * order)
    assert found.profit == pytest.approx(leadtime.solve(scenario, "dp", order_up_to=order).profit, abs=0.05)
    assert leadtime.profit_by_budget(scenario, [6 * order], [{"product": "a"}]) == {
        6 * order: pytest.approx(found.profit)
    }


@pytest.mark.slow
def test_a_shared_limit_gives_a_single_product_what_its_own_would():
    limit = [{"measure": "fill_rate", "class": "c0", "min": 0.99}]
    classes = (0, 15, 2.4), (1, 9, 1.1)
    found = leadtime.plan(with_rates(*classes, shared=limit), [{"product": "a"}])
    assert found.profit == pytest.approx(leadtime.solve(with_rates(*classes, constraints=limit), "dp").profit, abs=0.05)


@pytest.mark.slow
def test_a_limit_that_only_some_grids_meet_is_judged_on_the_finest():
    def limited(**limit):
        return with_rates((0, 21, 2), (1, 9, 1), max_stock=2, constraints=[limit])

    only_on_fine_grids = limited(measure="stockout_probability", max=0.603)
    found = leadtime.plan(only_on_fine_grids, [{"product": "a"}])
    assert found.profit == pytest.approx(leadtime.solve(only_on_fine_grids, "dp").profit, abs=0.05)
    with pytest.raises(leadtime.InputError, match="cannot be met"):
        leadtime.plan(limited(measure="fill_rate", customer="c0", min=0.745), [{"product": "a"}])


def test_a_budget_that_does_not_bind_leaves_the_proof_whole():
    scenario = stall((5, 1, 0, 0), ("any", 12, 0.9, {"waiting_cost": 3}), periods=20, cycles=8)
    assert not leadtime.plan(scenario, [{"product": "a"}], budget=1000).certificate.scope
    assert "stock positions" in leadtime.plan(scenario, [{"product": "a"}], budget=20).certificate.scope


def test_goods_that_keep_get_the_small_model_that_solve_uses():
    scenario = stall((60, 0.6, 0, 15), ("any", 80, None, {"rate": 14, "waiting_cost": 2}), supplier_lead_time=2)
    scenario = scenario.replace(cycles="infinite", discount=0.998, pack_size=12)
    solution = leadtime.solve(scenario, "dp")
    found = leadtime.plan(scenario, [{"product": "a"}], time_limit=20)
    assert found.certificate.ok
    assert (found.orders["a"], found.profit) == (solution.order_up_to, pytest.approx(solution.profit))


def test_a_profit_that_was_not_extrapolated_has_bounds_that_allow_for_it(monkeypatch):
    scenario = with_rates((0, 60, 2.4), (1, 9, 1.1))
    monkeypatch.setattr(rates, "AFFORDABLE_SECONDS", 0)
    found = leadtime.plan(scenario, [{"product": "a"}])
    assert found.bounds.lower < leadtime.solve(scenario, "dp").profit < found.profit - 0.1
    assert "one grid" in found.notes[0]


def test_a_policy_that_was_stopped_halfway_is_not_listed():
    scenario = stall(
        (60, 0.6, 0, 15), (0, 80, None, {"rate": 3}), supplier_lead_time=1, cycles="infinite", discount=0.998
    )
    pooled = leadtime.solve(scenario.replace(max_stock=12), "dp").scenario
    unproven = SolvedProduct(Product("a", pooled.replace(max_stock=None)), (), stands_alone=True)
    with pytest.raises(OutOfTime):
        unproven.best(np.array([[1.0, 0.0]]), np.array([ANY_ORDER]), True, 0.0)


def test_an_order_that_cannot_arrive_is_refused_with_advice_that_works():
    rows = [{"product": "near"}, {"product": "far", "supplier_lead_time": 2}]
    found = leadtime.plan(with_rates((0, 10, 5)), rows)
    assert list(found.orders) == ["near"]
    assert "use --keep" in found.failed["far"]
    assert leadtime.plan(with_rates((0, 10, 5), cycles="infinite", discount=0.998), rows).orders["far"] > 0
    assert leadtime.plan(with_rates((0, 10, 5)), [rows[1] | {"cycles": 6}]).orders["far"] > 0


def test_a_slice_covers_every_product():
    model = leadtime.build_catalogue(leadtime.read_catalogue(shop(), [{"product": name} for name in "abc"]))
    model.shelf = pyo.Constraint(expr=sum(model.expected[:, "leftover"]) <= 0.2)
    assert sum(line.leftover for line in leadtime.plan(model).lines) == pytest.approx(0.2)


@pytest.mark.parametrize(
    ("shared", "is_a_guide"),
    [
        ([], False),
        ([{"measure": "fill_rate", "class": "c0", "min": 0.99}], False),
        (
            [{"measure": "stockout_probability", "min": 0.8}, {"measure": "immediate_rate", "class": "c1", "max": 0.3}],
            True,
        ),
    ],
)
def test_levels_are_called_a_guide_unless_they_give_the_stated_figures(shared, is_a_guide):
    scenario = stall((5, 0.2, 3, 0), (0, 20, 0.5, {}), (1, 9, 0.3, {}), periods=6, shared=shared)
    (line,), leftover = leadtime.plan(scenario, [{"product": "a"}]).lines, 0.0
    for policy, arrivals in itertools.product(line.policies, itertools.product(range(3), repeat=6)):
        stock = policy.order
        for level, who in zip(policy.levels["c1"], arrivals, strict=True):
            stock -= who < 2 and stock > (level if who else 0)
        leftover += policy.chance * np.prod(np.take([0.5, 0.3, 0.2], arrivals)) * stock
    assert any("guide" in remark for remark in line.remarks) == is_a_guide
    assert (leftover == pytest.approx(line.leftover)) != is_a_guide


def test_the_profit_by_order_reaches_below_the_floor_and_onto_the_pipeline():
    waiting = stall((5, 1, 0, 0), ("any", 12, 0.9, {"waiting_cost": 30}), periods=20, cycles="infinite", discount=0.9)
    lost = stall((5, 1, 0, 0), (0, 12, 0.5, {}), periods=8, cycles=5, supplier_lead_time=2)
    for scenario in (waiting, lost):
        solution = leadtime.solve(scenario, "dp")
        profits = leadtime.profit_by_order(solution)
        assert list(profits)[: solution.order_up_to + 1] == list(range(solution.order_up_to + 1))
        assert max(profits.values()) == pytest.approx(solution.profit)


# Time limits. A product is made late on purpose, so that no test depends on the machine's speed.

THREE = [{"product": name, "cycles": 2} for name in ("a", "b", "late")]


def late_in(monkeypatch, method, is_late=lambda *arguments: True):
    real = getattr(SolvedProduct, method)

    def stand_in(batch, *arguments):
        if batch.product.name == "late" and is_late(*arguments):
            raise OutOfTime("the time limit was reached before there was an answer")
        return real(batch, *arguments)

    monkeypatch.setattr(SolvedProduct, method, stand_in)


def test_under_a_budget_the_products_that_were_done_are_listed(monkeypatch):
    late_in(monkeypatch, "menus")
    found = leadtime.plan(shop(), THREE, budget=300)
    assert list(found.orders) == ["a", "b"]
    assert "time limit" in found.failed["late"]
    assert "whole budget" in found.notes[-1]


def test_orders_that_were_chosen_stand_when_their_levels_come_too_late(monkeypatch):
    in_full = leadtime.plan(shop(), THREE, budget=500)
    late_in(monkeypatch, "best", lambda weights, orders, with_advice, seconds: with_advice)
    found = leadtime.plan(shop(), THREE, budget=500)
    assert (found.orders, found.profit) == (in_full.orders, pytest.approx(in_full.profit))
    assert (found.lines[2].levels, found.lines[2].fill_rate) == ({}, None)
    assert not found.certificate.ok


def test_a_round_of_prices_that_is_cut_short_leaves_the_best_plan_so_far(monkeypatch):
    scenario, rounds = shop(shared=[{"measure": "fill_rate", "class": "short", "min": 0.99}]), []
    late_in(monkeypatch, "best", lambda *arguments: rounds.append(arguments))
    best = leadtime.plan(scenario, THREE)
    counter, last = itertools.count(), len(rounds) - 4
    late_in(
        monkeypatch, "best", lambda weights, orders, with_advice, seconds: next(counter) >= last and not with_advice
    )
    found = leadtime.plan(scenario, THREE)
    assert found.shared[0].value >= 0.99 - 1e-9
    assert found.profit <= best.profit + 1e-6 <= found.bounds.upper + 2e-6
    assert "time limit stopped the search" in found.certificate.notes[0]


class AnswersTheFirst(Executor):
    """Like a cluster whose workers have all gone after one call."""

    calls = 0

    def submit(self, function, *arguments):
        future, self.calls = Future(), self.calls + 1
        if self.calls == 1:
            future.set_result(function(*arguments))
        return future


@pytest.mark.slow
def test_workers_are_not_awaited_past_the_limit(monkeypatch):
    monkeypatch.setattr(pricer, "_ENGINE_GRACE", 0.1)
    found = leadtime.plan(shop(), [{"product": "quick"}, *THREE], executor=AnswersTheFirst(), time_limit=0.5)
    assert list(found.orders) == ["quick"]
    assert all("time limit" in cause for cause in found.failed.values())


@pytest.mark.slow
def test_a_cluster_without_workers_is_given_up_at_the_limit(cli):
    from distributed import LocalCluster

    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50) as cluster:
        how = ["--products", EXAMPLES / "catalogue.csv", "--scheduler", cluster.scheduler_address, "--time-limit", 1]
        said = cli("plan", EXAMPLES / "shop.toml", *how, status=2).stderr
    assert "has no workers" in said
    assert "time limit was reached" in said


def overdue(*arguments, **keywords):
    raise common.Overdue


@pytest.mark.slow
def test_an_order_list_is_printed_when_its_report_runs_out_of_time(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(leadtime, "report_catalogue", overdue)
    files = ["--out", "orders.csv", "--report", "report.html"]
    found = cli.json("plan", EXAMPLES / "shop.toml", "--products", EXAMPLES / "catalogue.csv", *files, status=1)
    assert found["proven"]
    assert found["files"] == ["orders.csv"] == [path.name for path in tmp_path.iterdir()]
    assert "writing the report" in found["error"]


@pytest.mark.parametrize("step", ["write_values", "asides_of", "write_rule_and_plot"])
def test_a_proven_policy_is_printed_when_a_later_step_runs_out_of_time(cli, monkeypatch, step):
    monkeypatch.setattr(solve_steps, step, overdue)
    done = cli("solve", PAPER, "--save", "policy", "--values", "values.csv", status=1)
    assert all(text in done.stdout for text in ("319.79", "PROVEN", "Saved the policy"))
    assert "time limit" in done.stderr
    assert leadtime.load_policy("policy").order_up_to == 9
