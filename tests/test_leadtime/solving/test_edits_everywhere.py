"""Changed dynamics and Pyomo edits reach every study, file and command."""

import copy
import csv
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
import reference
from support import EXAMPLES, PAPER, glpk_optimum, paying, small

import leadtime

FEE = 40
SHOP = small(periods=4, cycles=2, costs={"purchase": 70, "holding": 3, "salvage": 20})
DYNAMICS_FILE = f"""
import leadtime
print("loading")

class Fee(leadtime.Dynamics):
    def replenish(self, cycle, states, quantity):
        after, cash = super().replenish(cycle, states, quantity)
        return after, cash - {FEE} * (quantity > 0)

class Broken(leadtime.Dynamics):
    def close(self, cycle, states):
        return 1 / 0
"""


def fee(quantity):
    return -FEE * (quantity > 0)


def by_dynamics():
    return leadtime.solve(SHOP, dynamics=paying(fee))


def by_measure():
    model = leadtime.build(SHOP)
    orders = leadtime.add_measure(model, "orders", lambda period, state, action: period == 0 and action != "order 0")
    model.profit.expr -= FEE * orders
    return leadtime.solve_model(model)


def by_flows():
    model = leadtime.build(SHOP)
    model.profit.expr -= FEE * sum(model.flow[key] for key in model.pairs if key[0] == 0 and key[2] != "order 0")
    return leadtime.solve_model(model)


@pytest.fixture(params=[by_dynamics, by_measure, by_flows], scope="module")
def with_fee(request):
    """One order fee, stated in each of the three ways."""
    return request.param()


def true_profit(scenario=SHOP, level=None):
    return reference.optimum(scenario, None if level is None else {"long": [level] * scenario.n_periods}, fee)


def test_the_optimum_pays(with_fee):
    assert with_fee.profit == pytest.approx(true_profit())
    assert with_fee.certificate.verdict.startswith("PROVEN for stock up to ")
    assert leadtime.solve(with_fee).profit == pytest.approx(with_fee.profit)


@pytest.mark.slow
def test_every_rule_pays(with_fee):
    best_static = max(true_profit(level=level) for level in range(10))
    outcomes = {outcome.policy: outcome.profit for outcome in leadtime.compare(with_fee).outcomes}
    assert outcomes == pytest.approx(
        {
            "dynamic optimum": true_profit(),
            "best static level": best_static,
            "first come first served": true_profit(level=0),
            "always promise": true_profit(level=99),
        }
    )
    rationing = leadtime.ration(with_fee)
    assert (rationing.profit, rationing.certificate.ok) == (pytest.approx(best_static), True)
    audit = leadtime.check_levels(with_fee, 2)
    assert (audit.profit, audit.optimal_profit) == pytest.approx((true_profit(level=2), true_profit()))
    assert max(leadtime.profit_by_order(with_fee).values()) == pytest.approx(true_profit())


def test_the_simulator_pays(with_fee):
    (result,) = leadtime.simulate(with_fee, 40_000, confidence=0.999)
    assert result.confirms
    assert leadtime.solve(SHOP).profit not in result.profit


def test_wrong_beliefs_pay(with_fee):
    result = leadtime.robustness(with_fee, {"dear": {"holding": 30}, "right": {}, "no fee": leadtime.Problem(SHOP)})
    dear, right, ignorant = result.plans
    assert dear.believed_profit == pytest.approx(true_profit(leadtime.with_parameters(SHOP, {"holding": 30})))
    assert (right.profit, right.loss) == pytest.approx((true_profit(), 0), abs=1e-9)
    assert dear.loss > 1 < ignorant.loss


@pytest.mark.slow
def test_the_frontier_pays(with_fee):
    curve = leadtime.frontier(with_fee, "fill_rate", "short")
    assert curve.proven
    assert curve.breakpoints[0].profit == pytest.approx(true_profit())
    middle = curve.breakpoints[len(curve.breakpoints) // 2]
    limited = SHOP.replace(constraints=[{"measure": "fill_rate", "class": "short", "min": middle.value}])
    assert middle.profit == pytest.approx(leadtime.solve(limited, dynamics=paying(fee)).profit)


def test_a_sweep_pays(with_fee):
    with ThreadPoolExecutor(1) as pool:
        dear, longer = leadtime.sweep(with_fee, [{"holding": 30}, {"cycles": 3}], executor=pool).rows
    assert dear["profit"] == pytest.approx(true_profit(leadtime.with_parameters(SHOP, {"holding": 30})))
    if with_fee.problem.goal.layout is None:
        assert longer["profit"] == pytest.approx(true_profit(SHOP.replace(cycles=3)))
    else:
        assert (longer["status"], "name single flows" in longer["message"]) == ("error", True)


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards", "few_wider_ranges")
def test_files_pay(with_fee, cli):
    leadtime.export(with_fee, "m.lp")
    assert glpk_optimum("m.lp", "glpk.txt") == pytest.approx(true_profit())
    assert leadtime.check(with_fee, "glpk.txt").optimal
    leadtime.export(with_fee, "m.npz")
    assert cli.json("mdp", "m.npz")["objective"] == pytest.approx(true_profit())
    assert leadtime.graph(with_fee).nodes["s0"]["value"] == pytest.approx(true_profit())
    leadtime.write_policy(with_fee, "table.csv", table=True)
    assert leadtime.check(with_fee, "table.csv").optimal
    assert not leadtime.check(SHOP, "table.csv").optimal
    leadtime.report(with_fee, "report.html")
    page = Path("report.html").read_text()
    assert "Proven optimal for stock up to" in page
    assert f"{true_profit(level=0):,.2f}" in page
    sections = page.split("<h2>")
    never_negative = [section for section in sections if not section.startswith(("Slopes", "Risk"))]
    assert ">-0." not in "".join(never_negative).replace(">-0.00<", "")


def with_trucks(scenario=SHOP, flows=None):
    model = leadtime.build(scenario, flows=flows)
    model.trucks = pyo.Var(domain=pyo.NonNegativeIntegers)
    model.room = pyo.Constraint(expr=model.expected["promised_units"] <= 0.5 * model.trucks)
    model.profit.expr += 7 - 4 * model.trucks
    return model


@pytest.mark.slow
@pytest.mark.parametrize("flows", [True, False])
@pytest.mark.usefixtures("few_wider_ranges")
def test_rows_and_variables_reach_everything(cli, flows):
    model = with_trucks(flows=flows)
    solution = leadtime.solve_model(model)

    def by_hand(**options):
        capped = (SHOP.replace(constraints=[{"measure": "promised_units", "max": n / 2}]) for n in range(4))
        return max(leadtime.solve(scenario, **options).profit + 7 - 4 * n for n, scenario in enumerate(capped))

    assert solution.profit == pytest.approx(by_hand())
    assert leadtime.compare(model)["first come first served"].profit == pytest.approx(by_hand(levels=0))
    assert leadtime.check_levels(solution, 0).profit == pytest.approx(by_hand(levels=0))
    assert leadtime.ration(solution).certificate.ok
    assert leadtime.simulate(solution, 40_000, confidence=0.999)[0].confirms
    assert leadtime.robustness(solution, {"right": {}}).plans[0].loss == pytest.approx(0, abs=1e-6)
    leadtime.export(solution, "m.lp")
    assert glpk_optimum("m.lp", integer=True) == pytest.approx(solution.profit)
    assert "trucks, a whole number" in leadtime.latex(with_trucks(small(periods=1)))
    for refused, cause in (
        (lambda: leadtime.frontier(solution, "fill_rate"), "integer variables"),
        (lambda: leadtime.export(solution, "m.prism"), "cannot hold them"),
        (lambda: leadtime.solve_exactly(solution), "cannot honour"),
        (lambda: leadtime.save(solution, "s.toml"), "cannot honour"),
        (lambda: leadtime.best_price(solution), "cannot honour"),
    ):
        with pytest.raises(leadtime.InputError, match=cause):
            refused()


@pytest.mark.slow
def test_another_objective_is_refused_where_profit_is_ranked(cli):
    model = leadtime.build(SHOP)
    model.profit.deactivate()
    model.waste = pyo.Objective(expr=model.expected["leftover"])
    model.enough = pyo.Constraint(expr=model.expected["profit"] >= 130)
    solution = leadtime.solve_model(model)
    for study in (leadtime.compare, leadtime.ration, leadtime.robustness):
        with pytest.raises(leadtime.InputError, match="another objective"):
            study(solution)
    leadtime.export(solution, "m.lp")
    assert glpk_optimum("m.lp") == pytest.approx(solution.leftover)
    leadtime.report(solution, "report.html")
    assert "another objective" in Path("report.html").read_text()
    assert leadtime.simulate(solution, 20_000, confidence=0.999)[0].confirms


@pytest.mark.slow
def test_random_dynamics_are_simulated():
    class Spoilage(leadtime.Dynamics):
        def carry_over(self, cycle, states):
            return [(0.5, states), (0.5, states * np.array([0, 1]))]

    for scenario in (SHOP, SHOP.replace(cycles="infinite", discount=0.6)):
        (result,) = leadtime.simulate(leadtime.solve(scenario, dynamics=Spoilage), 20_000, confidence=0.999)
        assert result.confirms
        assert leadtime.solve(scenario).profit not in result.profit


@pytest.mark.slow
@pytest.mark.parametrize(
    "duplicate", [lambda model: pickle.loads(pickle.dumps(model)), copy.deepcopy, pyo.ConcreteModel.clone]
)
def test_a_built_model_can_be_copied(duplicate):
    model = leadtime.build(SHOP, dynamics=paying(fee))
    lost = leadtime.add_measure(model, "lost", lambda period, state, action: action == "lost")
    twin = duplicate(model)
    model.few = pyo.Constraint(expr=lost <= 0.01)
    twin.few = pyo.Constraint(expr=twin.expected["lost"] <= 0.01)
    assert leadtime.solve_model(twin).profit == pytest.approx(leadtime.solve_model(model).profit)
    assert twin.expected["lost"].value == pytest.approx(0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("few_cards", "few_wider_ranges")
def test_the_commands_take_dynamics(cli):
    Path("rules.py").write_text(DYNAMICS_FILE)
    leadtime.save(SHOP, "s.toml")

    def run(command, *more, status=0):
        return cli.json(command, "s.toml", *more, "--dynamics", "rules.py:Fee", status=status)

    best = pytest.approx(true_profit())
    assert run("solve", "--table", "t.csv", "--solver", "highs")["profit"] == best
    assert run("check", "t.csv")["profit"] == best
    assert run("report")["profit"] == best
    assert run("ration")["dynamic"]["profit"] == best
    assert run("compare")["policies"][0]["profit"] == best
    assert run("simulate")["policies"][0]["expected_profit"] == best
    assert run("robustness")["optimal_profit"] == best
    assert run("frontier")["breakpoints"][0]["profit"] == best
    assert not {claim["name"]: claim["holds"] for claim in run("structure", status=1)["claims"]}["Theorem 4.2"]
    run("graph", "--out", "g.graphml")
    assert f"{true_profit():.5f}"[:-1] in Path("g.graphml").read_text()
    run("export", "--out", "m.mps")
    assert -glpk_optimum("m.mps") == best
    run("sweep", "--grid", "holding=3", "--out", "out.csv")
    with open("out.csv", newline="") as stream:
        assert float(next(csv.DictReader(stream))["profit"]) == best


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ("rules.py:Broken", "rules.py: line 12, in close: ZeroDivisionError"),
        ("rules.py:Fe", "did you mean 'Fee'"),
        ("rules.py", "name one"),
        ("absent.py:Fee", "absent.py: cannot read"),
        ("typo.py:Fee", "typo.py: line 1: not valid Python"),
        (f"{EXAMPLES / 'generate_orders.py'}:Fee", "defines no subclass"),
    ],
)
def test_bad_dynamics_get_one_line(cli, reference, message):
    Path("rules.py").write_text(DYNAMICS_FILE.replace('print("loading")', ""))
    Path("typo.py").write_text("class Fee(:")
    assert message in cli.error("solve", PAPER, "--dynamics", reference)


def test_the_dynamics_file_is_never_overwritten(cli):
    Path("rules.py").write_text(DYNAMICS_FILE)
    assert "also reads" in cli.error("solve", PAPER, "--dynamics", "rules.py:Fee", "--policy", "rules.py")
