"""Risk, against an enumeration of all runs: the distribution, the limits, and the best CVaR."""

from functools import partial
from pathlib import Path
from unittest import mock

import enumeration
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from support import PAPER, case, example_dynamics, only, small, stall, volume

import dp
import leadtime
import validation
from dp.profit_so_far import with_profit_so_far
from leadtime.solving import risk as solving
from leadtime.studies.following import exactly, runs
from lpmodels.tails import Box, Tails


@st.composite
def tiny_problems(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    classes = [
        (wait, price, pick(0.3, 0.45), {"sizes": pick([1.0], [1.0], [0.5, 0.5]), "lost_cost": pick(0, 8)})
        for wait, price in ((0, pick(100, 130.25)), (pick(1, 2, 0), 95))
    ]
    cycles = pick(1, 2)
    keys = {
        "periods": pick(2, 3) if cycles == 1 else 1,
        "cycles": cycles,
        "discount": pick(1.0, 0.9),
        "capacity": pick(2, 3),
    }
    keys |= {"initial_stock": pick(0, 1), "split_orders": draw(st.booleans()), "allow_reject": draw(st.booleans())}
    keys |= pick(
        {}, {}, {"supplier_lead_time": 1}, {"breakdown_chance": 0.2, "breakdown_capacity": 1}, {"pack_size": 2}
    )
    scenario = stall((70, pick(10, 40), 20, pick(0, 5)), *classes, **keys)
    scenario = leadtime.with_parameters(scenario, {"holding_per_period": pick(0, 1.5)})
    own = pick(None, None, None, "custom_dynamics.py", "demand_regimes.py")
    return leadtime.Problem(scenario, own and example_dynamics(own))


def best_cvar(problem, share):
    thresholds = np.array(enumeration.attainable(problem))
    by_threshold = enumeration.best(problem, lambda profit: thresholds - np.maximum(0, thresholds - profit) / share)
    return leadtime.risk(problem, share, maximise="cvar"), by_threshold.max()


@settings(max_examples=20, phases=[Phase.generate])  # shrinking an enumeration takes minutes
@given(tiny_problems(), st.sampled_from([0.05, 0.3, 1.0]))
def test_the_best_cvar_is_that_of_all_runs_and_its_policy_earns_it(problem, share):
    found, expected = best_cvar(problem, share)
    assert found.certificate.ok
    assert found.cvar == pytest.approx(expected, abs=1e-6)
    chances = enumeration.distribution(problem, found.solution)
    assert enumeration.cvar(chances, share) == pytest.approx(found.cvar, abs=1e-6)
    assert sum(profit * chance for profit, chance in chances.items()) == pytest.approx(found.profit)
    usual = enumeration.distribution(problem, found.best_mean.solution)
    assert enumeration.cvar(usual, share) == pytest.approx(found.best_mean.cvar, abs=1e-6)


@settings(max_examples=20, phases=[Phase.generate])  # shrinking an enumeration takes minutes
@given(tiny_problems())
def test_a_chance_constraint_meets_its_lagrangian_bound_over_all_runs(problem):
    level = leadtime.risk(problem).distribution.quantile(0.3)
    usual, least = (
        leadtime.risk(problem, below=level).profit_below,
        -enumeration.best(problem, lambda x: -float(x < level - 1e-7)),
    )
    most = round((usual + least) / 2 + 5e-7, 6)
    limit = {"measure": "profit_below", "level": level, "max": most}
    solution = leadtime.solve(problem.with_scenario(problem.scenario.replace(constraints=[limit])))
    price = solution.constraints[0].shadow_price
    assert solution.certificate.ok
    assert enumeration.best(problem, lambda x: x - price * (x < level - 1e-7)) + price * most == pytest.approx(
        solution.profit, abs=1e-6
    )
    assert enumeration.below(enumeration.distribution(problem, solution), level) <= most + 1e-9


def test_the_papers_figures():
    usual = leadtime.risk(case("paper"), below=250)
    assert (usual.cvar, usual.profit_below) == pytest.approx((194.162785, 0.069536), abs=1e-6)
    assert not usual.is_simulated
    assert leadtime.risk(case("paper"), 0.25, maximise="cvar").cvar == pytest.approx(275.407287, abs=1e-6)
    limited = case("paper").replace(constraints=[{"measure": "profit_below", "level": 250, "max": 0.02}])
    assert leadtime.solve(limited).profit == pytest.approx(313.163074, abs=1e-6)


def by_every_threshold(problem, rows):
    """The best mean with a minimum on the CVaR, from one LP for each threshold."""

    profits = []
    with mock.patch.object(Tails, "search", autospec=True, side_effect=Tails.search) as search:
        solution = leadtime.solve(problem.replace(constraints=rows))
    tails = search.call_args_list[0].args[0]
    for place in range(len(tails.thresholds)):
        places = place * np.array([measure.name == "cvar" for measure in tails.program.measures])
        try:
            profits.append(validation.prove(*tails.within(Box(places, places)), method="dp", explained=False).objective)
        except leadtime.Infeasible:
            continue
    return solution, max(profits)


@pytest.mark.parametrize("service", [[], [{"measure": "fill_rate", "class": "short", "min": 0.75}]])
def test_a_minimum_on_the_cvar_is_not_met_by_drawing_its_threshold(service):
    scenario, share = small(periods=4, capacity=3), 0.2
    usual, careful = (
        leadtime.risk(scenario.replace(constraints=service), share, maximise=how) for how in (None, "cvar")
    )
    least = (usual.cvar + careful.cvar) / 2
    solution, expected = by_every_threshold(scenario, [{"measure": "cvar", "share": share, "min": least}, *service])
    assert solution.certificate.ok
    assert careful.profit < solution.profit == pytest.approx(expected)
    assert solution.profit < usual.profit
    assert enumeration.cvar(enumeration.distribution(scenario, solution), share) >= least - 1e-7
    assert solution.constraints[0].shadow_price < 0


def test_two_cvars_and_a_chance_hold_together_and_a_slack_one_shows_its_true_value():
    limits = [{"measure": "cvar", "share": 0.05, "min": -30}, {"measure": "cvar", "share": 0.5, "min": -500}]
    limits.append({"measure": "profit_below", "level": 0, "max": 0.05})
    solution = leadtime.solve(small(periods=4).replace(constraints=limits))
    chances = enumeration.distribution(small(periods=4), solution)
    true = [enumeration.cvar(chances, 0.05), enumeration.cvar(chances, 0.5), enumeration.below(chances, 0)]
    assert solution.certificate.ok
    assert [row.value for row in solution.constraints] == pytest.approx(true)
    assert all(row.slack >= 0 for row in solution.constraints)


def test_no_loss_at_all_and_imposed_decisions_combine_with_it():
    never = small(constraints=[{"measure": "profit_below", "level": 0, "max": 0}])
    assert min(enumeration.distribution(small(), leadtime.solve(never))) >= 0
    limited = small(constraints=[{"measure": "profit_below", "level": 20, "max": 0.2}])
    imposed = leadtime.solve(limited, levels=1, order_up_to=2)
    assert (imposed.certificate.ok, imposed.order_up_to) == (True, 2)
    assert imposed.profit == pytest.approx(leadtime.solve(small(), levels=1, order_up_to=2).profit)


@pytest.mark.parametrize(
    ("limit", "kind"),
    [
        ({"measure": "cvar", "share": 0.1, "min": 90}, "min"),
        ({"measure": "profit_below", "level": 100, "max": 0.01}, "max"),
    ],
)
def test_a_limit_out_of_reach_says_how_near_it_can_come(limit, kind):
    with pytest.raises(leadtime.ConstraintsConflict) as raised:
        leadtime.solve(small(constraints=[limit]))
    (conflict,) = raised.value.conflicts
    assert leadtime.solve(
        small(constraints=[limit | {kind: conflict.attainable + (1e-7 if kind == "max" else -1e-6)}])
    ).certificate.ok
    with pytest.raises(leadtime.Infeasible):
        leadtime.solve(small(constraints=[limit | {kind: conflict.attainable + (-1e-4 if kind == "max" else 1e-2)}]))


def test_a_grid_brackets_the_exact_figures(tmp_path):
    scenario = small(periods=3, cycles=3, discount=0.93, capacity=2)
    exact = leadtime.risk(scenario, 0.2, 50, maximise="cvar")
    pairs = exact.solution.plan._found.proof.mdp.n_pairs
    with mock.patch.object(solving, "with_profit_so_far", partial(with_profit_so_far, most_pairs=pairs - 1)):
        rounded = leadtime.risk(scenario, 0.2, 50, maximise="cvar")
    bounds = rounded.solution.bounds
    assert rounded.certificate.status.value == "bounded"
    assert bounds.lower < exact.cvar < bounds.upper < bounds.lower + 15
    with pytest.warns(UserWarning, match="profits rounded down"):
        followed = enumeration.distribution(scenario, rounded.solution)
    assert enumeration.cvar(followed, 0.2) <= exact.cvar + 1e-7
    leadtime.save_policy(rounded.solution, tmp_path / "saved")
    with pytest.warns(UserWarning, match="profits rounded down"):
        leadtime.load_policy(tmp_path / "saved").orders(0, profit_so_far=0)
    assert "rounded" in rounded.certificate.notes[0]

    with mock.patch.object(runs, "_MOST_PAIRS", 2_000):
        usual = leadtime.risk(scenario, 0.2, 50)
    assert usual.cvar_bounds[0] < exact.best_mean.cvar < usual.cvar_bounds[1]
    assert usual.profit_below_bounds[0] <= exact.best_mean.profit_below <= usual.profit_below_bounds[1]


def first_come(period, state, allowed):
    return ("deliver" if "deliver" in allowed else allowed[-1]) if period else min(allowed, key=lambda q: abs(q - 3))


def test_past_the_exact_size_it_simulates_and_says_so():
    scenario = volume(4, cycles=2, breakdown_chance=0.3, breakdown_capacity=1)
    for policy in (None, first_come):
        with only("swept"):
            exact = leadtime.risk(scenario, 0.1, 50, policy=policy)
            with mock.patch.multiple(exactly, _MOST_STATES=1, _MOST_STATES_OF_OWN_CODE=1):
                simulated = leadtime.risk(scenario, 0.1, 50, policy=policy)
        assert (exact.is_simulated, simulated.is_simulated) == (False, True)
        assert "simulated" in simulated.notes[0]
        assert simulated.cvar_bounds[0] < exact.cvar < simulated.cvar_bounds[1]
        assert simulated.profit_below_bounds[0] < exact.profit_below < simulated.profit_below_bounds[1]


def test_a_policy_that_reads_the_profit_is_saved_simulated_and_checked(tmp_path):
    free = small(periods=4, cycles=2, discount=0.9, capacity=3)
    limited = free.replace(constraints=[{"measure": "profit_below", "level": 60, "max": 0.07}])
    solution = leadtime.solve(limited)
    leadtime.save_policy(solution, tmp_path / "saved")
    saved = leadtime.load_policy(tmp_path / "saved")
    assert enumeration.distribution(free, saved) == pytest.approx(enumeration.distribution(free, solution))
    (run,) = leadtime.simulate(saved, 40_000, confidence=0.999)
    assert run.confirms
    assert np.mean(run.profits < 60) == pytest.approx(solution.constraints[0].value, abs=0.006)
    audit = leadtime.check(limited, saved, paths=2_000)
    assert abs(audit.loss) <= audit.margin
    assert solution.measure("leftover", cycle=1) + solution.measure("leftover", cycle=2) == pytest.approx(
        solution.leftover
    )
    with pytest.raises(leadtime.InputError, match="profit_so_far"):
        leadtime.write_policy(solution, tmp_path / "table.csv")

    (problem,) = leadtime.check(limited, leadtime.solve(free)).problems
    assert float(problem.split()[-1]) == pytest.approx(leadtime.risk(free, below=60).profit_below)


@pytest.mark.parametrize("flows", [False, True])
def test_pyomo_takes_both_measures(flows):
    model = leadtime.build(small(), flows=flows)
    model.rare = pyo.Constraint(expr=leadtime.risk_measure(model, "profit_below", level=20) <= 0.08)
    stated = leadtime.solve(small(constraints=[{"measure": "profit_below", "level": 20, "max": 0.08}]))
    assert leadtime.solve_model(model).profit == pytest.approx(stated.profit)
    assert model.dual[model.rare] == pytest.approx(stated.constraints[0].shadow_price)
    model.rare.deactivate()
    model.profit.expr = leadtime.risk_measure(model, "cvar", share=0.1)
    assert leadtime.solve_model(model).objective == pytest.approx(leadtime.risk(small(), 0.1, maximise="cvar").cvar)
    assert model.expected["cvar", 0.1].value == pytest.approx(pyo.value(model.profit))
    model.profit.sense = pyo.minimize
    with pytest.raises(leadtime.InputError, match="can only be maximised"):
        leadtime.solve_model(model)


@pytest.mark.parametrize("figure", [{"level": 20}, {"share": 0.1}])
def test_the_frontiers_points_are_fresh_solves(figure):
    measure, kind = ("cvar", "min") if "share" in figure else ("profit_below", "max")
    scenario = small(periods=4, capacity=3)
    curve = leadtime.frontier(scenario, measure, **figure)
    assert curve.proven
    assert curve.breakpoints[0].profit == pytest.approx(leadtime.solve(scenario).profit)
    for point in curve.breakpoints[1::2]:
        limit = {"measure": measure, kind: point.value + (1e-10 if kind == "max" else -1e-9)} | figure
        assert leadtime.solve(scenario.replace(constraints=[limit])).profit == pytest.approx(point.profit, abs=1e-4)


GAMBLE = [("s", "safe", "s", 1, 1), ("s", "bet", "s", 0.5, 5), ("s", "bet", "s", 0.5, -1)]


def test_an_mdp_of_ones_own_keeps_the_rewards_of_each_outcome():
    mdp = dp.from_transitions(GAMBLE, horizon=2, discount=0.5)
    usual = leadtime.risk(mdp, 0.25, 0)
    assert usual.distribution.profits.tolist() == [-1.5, 1.5, 4.5, 7.5]
    assert (usual.cvar, usual.profit_below) == (-1.5, 0.25)
    assert leadtime.risk(mdp, 0.25, maximise="cvar").cvar == pytest.approx(1.5)
    # Betting twice earns 3 at a risk of 0.25, and betting only the second time earns 2 at none.
    limit = leadtime.Constraint(measure="profit_below", level=0, max=0.125)
    assert leadtime.solve_mdp(mdp, [limit]).objective == pytest.approx((3 + 2) / 2)

    moves, rewards = [[[0.5, 0.5]] * 2], [[[5, -1]] * 2]
    by_function = dp.from_function([0], lambda *_: ["bet"], lambda *_: [(0.5, 0, 5), (0.5, 0, -1)], horizon=1)
    for other in (dp.from_pymdptoolbox(moves, rewards, horizon=1), by_function):
        assert leadtime.risk(other).distribution.profits.tolist() == [-1, 5]
    costs = leadtime.risk(dp.from_pymdptoolbox(moves, rewards, horizon=1, sense="min"), 0.5)
    assert (costs.cvar, costs.profit) == (-5, -2)


@pytest.mark.parametrize(
    ("limit", "message"),
    [
        ({"measure": "cvar", "min": 1}, "share: missing"),
        ({"measure": "cvar", "share": 5, "min": 1}, "write 5% as 0.05"),
        ({"measure": "cvar", "share": 0.1, "max": 1}, "takes a min"),
        ({"measure": "cvar", "share": 0.1, "min": 1, "cycle": 1}, "whole horizon"),
        ({"measure": "profit_below", "level": 1, "min": 0.1}, "takes a max"),
        ({"measure": "profit_below", "level": 1, "max": 2}, "not from 0 to 1"),
        ({"measure": "leftover", "level": 1, "max": 2}, "only profit_below takes it"),
    ],
)
def test_a_wrong_limit_is_named(limit, message):
    with pytest.raises(leadtime.InputError, match=message):
        small(constraints=[limit])


def test_what_cannot_heed_a_limit_refuses_it(tmp_path):
    limited = small(constraints=[{"measure": "profit_below", "level": 20, "max": 0.08}])
    Path(tmp_path / "products.csv").write_text("product,holding\na,30\n")
    tasks = (leadtime.ration, leadtime.solve_exactly, leadtime.graph, leadtime.practical_rule, leadtime.compare)
    for task in (*tasks, partial(leadtime.export, path=tmp_path / "model.lp")):
        with pytest.raises(leadtime.InputError, match="risk"):
            task(limited)
    for scenario, message in (
        (limited.replace(cycles="infinite"), "number of cycles"),
        (limited.replace(periods=300), "would fit"),
    ):
        with pytest.raises(leadtime.InputError, match=message):
            leadtime.solve(scenario)
    plan = leadtime.plan(limited, tmp_path / "products.csv")
    assert plan.profit == pytest.approx(leadtime.solve(limited).profit)


def test_the_command_and_the_report(cli):
    leadtime.save(small(), "shop.toml")
    found = cli.json("risk", "shop.toml", "--maximise", "cvar", "--share", 0.2, "--below", 20, "--save", "saved")
    assert {"profit", "cvar", "profit_below", "is_simulated", "order_up_to", "certificate"} <= found.keys()
    assert found["cvar"] > found["best_mean"]["cvar"]
    assert "first orders" in found["differences"][0]
    again = cli.json(
        "risk", "shop.toml", "--share", 0.2, "--policy", "saved", "--out", "runs.csv", "--plot", "runs.png"
    )
    assert not again["is_simulated"] and again["cvar"] == pytest.approx(found["cvar"], rel=1e-12)
    assert Path("runs.csv").read_text().startswith("profit,probability")
    assert "share" in cli.error("risk", PAPER, "--share", 5)
    assert "maximise" in cli.error("risk", PAPER, "--maximise", "mean")

    leadtime.save(
        small(cycles=2, periods=3, constraints=[{"measure": "cvar", "share": 0.2, "min": 10}]), "careful.toml"
    )
    assert cli.json("solve", "careful.toml")["proven"]
    cli("report", "careful.toml", "--out", "report.html")
    assert "Mean of the worst 20%" in Path("report.html").read_text()


@pytest.mark.parametrize("penalty", [1e9, 1e12, 1e20])
def test_a_penalty_that_would_swamp_the_other_amounts_is_refused(penalty):
    outcomes = {"safe": [(1.0, 0, 1)], "risky": [(0.5, 0, 10), (0.5, 0, -4)], "barred": [(1.0, 0, -penalty)]}
    mdp = dp.from_function(states=[0], actions=lambda *_: list(outcomes), step=lambda t, s, a: outcomes[a], horizon=3)
    with pytest.raises(leadtime.TooLarge, match="cannot be told apart"):
        leadtime.solve_mdp(mdp, [leadtime.Constraint(measure="profit_below", level=0, max=0.05)])


def test_with_rates_every_listed_profit_can_occur():
    classes = [{"name": "now", "lead_time": 0, "price": 100, "rate": 2}]
    classes.append({"name": "later", "lead_time": 1, "price": 95, "rate": 1})
    scenario = leadtime.Scenario(costs={"purchase": 70, "holding": 10, "salvage": 20}, classes=classes)
    found = leadtime.risk(scenario, 0.3, 30)
    assert not found.is_simulated
    assert found.distribution.profits / 5 == pytest.approx(np.rint(found.distribution.profits / 5), abs=1e-9)


@pytest.mark.parametrize("changes", [{}, {"cycles": 2, "discount": 0.9, "capacity": 2, "periods": 3}])
def test_a_saved_policy_that_reads_the_profit_is_judged_exactly(changes, tmp_path):
    scenario = small(**changes)
    careful = leadtime.risk(scenario, 0.2, maximise="cvar")
    least = (careful.cvar + careful.best_mean.cvar) / 2
    limited = scenario.replace(constraints=[{"measure": "cvar", "share": 0.2, "min": least}])
    solution = leadtime.solve(limited)
    leadtime.save_policy(solution, tmp_path / "saved")
    found = leadtime.risk(scenario, 0.2, policy=leadtime.load_policy(tmp_path / "saved"))
    assert not found.is_simulated
    assert (found.profit, found.cvar) == pytest.approx((solution.profit, least))
    assert leadtime.check(limited, tmp_path / "saved").optimal
    with pytest.raises(leadtime.InputError, match="value: not available"):
        solution.value(1, 1)
    with pytest.raises(leadtime.InputError, match="sensitivity: not available"):
        leadtime.sensitivity(limited)


def test_the_states_of_a_general_solution_name_their_profits():
    outcomes = {"safe": [(1.0, 0, 1)], "risky": [(0.5, 0, 10), (0.5, 0, -4)]}
    mdp = dp.from_function(states=[0], actions=lambda *_: list(outcomes), step=lambda t, s, a: outcomes[a], horizon=3)
    solution = leadtime.solve_mdp(mdp, cvar_share=0.5)
    assert [state.profit for state in solution.states_in(2)] == [-4, 1, 10]
    assert solution.policy(2) == ["risky", "safe", "risky"]
