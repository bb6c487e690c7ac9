"""Constraints, shadow prices, conflicts, deterministic policies and the frontier."""

import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from support import CASES, case, defined_measures, scenarios, small

import dp
import leadtime
import lpmodels
from leadtime.files.export import program_of
from lpmodels.deterministic import _one_action_per_state
from lpmodels.direct import solve_directly

BOUNDS = [
    ({"measure": "fill_rate", "class": "short"}, "min", 0.97),
    ({"measure": "immediate_rate", "class": "long"}, "min", 0.8),
    ({"measure": "leftover"}, "max", 0.05),
    ({"measure": "leftover"}, "min", 4.0),
    ({"measure": "stockout_probability"}, "max", 0.3),
    ({"measure": "promised_units"}, "max", 0.9),
    ({"measure": "purchase_spend"}, "max", 430.0),
]


@pytest.mark.parametrize(("subject", "side", "bound"), BOUNDS)
def test_shadow_prices_are_finite_differences(subject, side, bound):
    def solved(value):
        return leadtime.solve(small(cycles=2, constraints=[subject | {side: value}]))

    solution, step = solved(bound), 1e-6 * bound
    (constraint,) = solution.constraints
    assert solution.certificate.ok
    assert solution.measure(subject["measure"], subject.get("class")) == pytest.approx(bound)
    assert (constraint.value, constraint.slack) == (pytest.approx(bound, rel=1e-12), 0)
    assert constraint.shadow_price == pytest.approx((solved(bound + step).profit - solution.profit) / step, rel=1e-4)
    assert {"min": "minimum lowers", "max": "maximum raises"}[side] in constraint.meaning


def test_a_loose_constraint_has_slack_and_no_price():
    solution = leadtime.solve(small(constraints=[{"measure": "leftover", "max": 5}]))
    assert solution.constraints[0].slack == pytest.approx(5 - solution.leftover)
    assert solution.constraints[0].shadow_price == 0
    assert solution.profit == pytest.approx(leadtime.solve(small()).profit)


@pytest.mark.slow
@given(st.booleans().flatmap(lambda reducible: scenarios(reducible, must_wait=True)), st.data())
def test_column_generation_equals_the_pyomo_lp(scenario, data):
    # Bounds between two real policies can be met together, and often bind.
    scenario = scenario.replace(max_stock=7)
    ends = [leadtime.solve(scenario, "dp", levels=level) for level in (0, 3)]
    keys = defined_measures(scenario)
    constraints = []
    for name, customer in data.draw(st.lists(st.sampled_from(keys), min_size=1, max_size=3)):
        value = min(np.mean([end.measure(name, customer) for end in ends]), 1e9 if "_r" not in name else 1)
        assume(name != "stockout_probability" or value <= 1)
        constraints.append({"measure": name, "class": customer, data.draw(st.sampled_from(["min", "max"])): value})
    scenario = scenario.replace(constraints=constraints)
    solution = leadtime.solve(scenario)
    mdp, side = program_of(scenario)
    assert solution.certificate.ok, solution.certificate
    assert solution.profit == pytest.approx(lpmodels.solve_pyomo(lpmodels.primal_model(mdp, side=side)), abs=1e-3)
    assert sum(len(choice.actions) - 1 for choice in solution.random_choices) <= len(constraints)
    for constraint, result in zip(scenario.constraints, solution.constraints, strict=True):
        assert solution.measure(constraint.measure, constraint.customer) == pytest.approx(result.value, abs=1e-7)


def test_randomising_is_shown_where_it_happens():
    solution = leadtime.solve(case("two-constraints"))
    order, answer = solution.random_choices
    assert set(order.actions) == {"order 10", "order 11"}
    assert (answer.period, answer.state) == (7, "stock 5, long order")
    assert solution.chances(7, 5) == answer.actions
    with pytest.raises(leadtime.InputError, match="at random"):
        solution.decide(7, 5)


def test_a_constraint_on_one_cycle():
    budget = {"measure": "purchase_spend", "cycle": 1, "max": 70}
    assert leadtime.solve(small(cycles=2, constraints=[budget])).order_up_to_chances == {1: 1.0}


def test_a_shelf_that_never_empties_needs_more_than_all_demand():
    solution = leadtime.solve(small(constraints=[{"measure": "stockout_probability", "max": 0}]))
    assert (solution.order_up_to, solution.certificate.ok) == (7, True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["paper", "periods-400"])
def test_bounds_that_allow_no_exception_are_met_exactly(name):
    # Any stock may be left over, and every period may bring an urgent order.
    for limit, stock in (({"measure": "leftover", "max": 0}, 0), ({"measure": "fill_rate", "min": 1}, None)):
        scenario = case(name).replace(constraints=[limit])
        solution = leadtime.solve(scenario)
        assert solution.certificate.ok
        assert solution.order_up_to_chances == {scenario.n_periods if stock is None else stock: 1}
        assert solution.profit == pytest.approx(
            leadtime.solve(case(name), "dp", order_up_to=solution.order_up_to).profit
        )


@pytest.mark.slow
def test_no_exception_with_other_constraints_levels_and_infinite_cycles():
    limits = [{"measure": "fill_rate", "class": "short", "min": 1}, {"measure": "promised_units", "min": 1}]
    scenario = case("paper").replace(constraints=limits)
    assert leadtime.solve(scenario).measure("promised_units") == pytest.approx(1)
    assert leadtime.ration(scenario).certificate.ok
    unending = leadtime.solve(scenario.replace(cycles="infinite", discount=0.9))
    assert (unending.order_up_to, unending.certificate.ok) == (16, True)
    with pytest.raises((leadtime.ConstraintsConflict, leadtime.SolverFailure), match="fill_rate"):
        leadtime.solve(scenario.replace(capacity=15))


def test_the_smallest_conflict_and_its_nearest_bounds():
    first, second = (constraint.to_dict() for constraint in case("infeasible").constraints)
    harmless = {"measure": "promised_units", "max": 9}
    with pytest.raises(leadtime.ConstraintsConflict) as raised:
        leadtime.solve(case("paper").replace(constraints=[harmless, first, second]))
    assert [conflict.row for conflict in raised.value.conflicts] == [1, 2]
    for conflict, own, other in zip(raised.value.conflicts, (first, second), (second, first), strict=True):
        inward = 1e-6 if conflict.kind == "max" else -1e-6
        met, missed = (own | {conflict.kind: conflict.attainable + step} for step in (inward, -inward))
        assert leadtime.solve(case("paper").replace(constraints=[met, other])).certificate.ok
        with pytest.raises(leadtime.ConstraintsConflict):
            leadtime.solve(case("paper").replace(constraints=[missed, other]))


def test_a_conflict_among_many_constraints():
    many = [{"measure": "leftover", "max": 1 + bound} for bound in range(12)]
    with pytest.raises(leadtime.ConstraintsConflict) as raised:
        leadtime.solve(small(capacity=1, constraints=[*many, {"measure": "fill_rate", "min": 0.99}]))
    assert [conflict.name for conflict in raised.value.conflicts] == ["fill_rate >= 0.99"]


@pytest.mark.parametrize("rate", [0.45, 0.6, 0.85])
def test_the_deterministic_policy_is_the_best_of_all(rate):
    scenario = small(periods=2, max_stock=2, constraints=[{"measure": "immediate_rate", "min": rate}])
    mdp, side = program_of(scenario)
    choices = itertools.product(*map(range, mdp.first_pair[:-1], mdp.first_pair[1:]))
    flows = [dp.occupancy(mdp, mdp.policy_of(list(choice))) for choice in choices]
    best = max(mdp.reward @ flow for flow in flows if (side.on_pairs @ flow)[0] >= rate)
    solution = leadtime.solve(scenario, deterministic=True)
    assert (solution.certificate.ok, solution.random_choices) == (True, [])
    assert solution.profit == pytest.approx(best)
    milp = side.joined(_one_action_per_state(mdp, np.arange(mdp.n_pairs)))
    assert solve_directly(mdp, milp, dp.Deadline()).objective == pytest.approx(best)


@pytest.mark.slow
def test_the_cost_of_never_randomising_is_reported(cli):
    assert "Never randomising costs 4.37" in cli("solve", CASES / "two-constraints.toml", "--deterministic").stdout


class Steps(dp.Deadline):
    """Runs out after a number of progress reports, whatever the machine's speed."""

    def __init__(self, steps):
        super().__init__()
        self.steps = steps

    @property
    def remaining(self):
        return 1e6 * (self.steps > 0)

    def report(self, text):
        self.steps -= 1


def test_a_time_limit_gives_a_feasible_policy_and_a_bound_marked_unproven():
    solution = leadtime.solve(case("fill-rate"), time_limit=Steps(3))
    assert not solution.certificate.ok
    assert solution.measure("fill_rate", "short") >= 0.99 - 1e-12
    assert solution.profit < 277.190284 < solution.certificate.bound
    assert "UNPROVEN" in str(solution)


def test_no_time_at_all(cli):
    assert not cli.json("solve", CASES / "fill-rate.toml", "--time-limit", 0, status=1)["certificate"]["ok"]
    levels = cli.json("ration", CASES / "paper-h30.toml", "--time-limit", 0, status=1)
    assert levels["profit"] < 315.442655 < levels["certificate"]["bound"]
    unconstrained = cli.json("solve", CASES / "paper.toml", "--time-limit", 0)["certificate"]
    assert unconstrained["kind"] == "bellman-residual"
    assert "time limit" in unconstrained["notes"][0]


@pytest.mark.slow
@pytest.mark.parametrize(("measure", "customer"), [("fill_rate", "short"), ("leftover", None)])
@pytest.mark.parametrize("others", [[], [{"measure": "promised_units", "max": 1.5}]])
def test_the_frontier_is_exact_at_and_between_its_breakpoints(measure, customer, others):
    curve = leadtime.frontier(small(constraints=others), measure, customer)
    assert curve.proven
    assert len(curve.breakpoints) > 2
    for before, after in itertools.pairwise(curve.breakpoints):
        middle = {"measure": measure, "class": customer, curve.bound: (before.value + after.value) / 2}
        solution = leadtime.solve(small(constraints=[middle, *others]), "dp")
        assert solution.profit == pytest.approx((before.profit + after.profit) / 2, abs=1e-6)
        assert solution.constraints[0].shadow_price == pytest.approx(after.shadow_price, rel=1e-5)


def test_both_shadow_prices_are_given_at_a_kink():
    first, corner, last = leadtime.frontier(small(), "fill_rate", "short").breakpoints[1:4]
    for bound, is_kink in ((corner.value, True), ((first.value + corner.value) / 2, False)):
        (result,) = leadtime.solve(
            small(constraints=[{"measure": "fill_rate", "class": "short", "min": bound}])
        ).constraints
        assert result.one_sided == is_kink == ("one-sided" in result.meaning)
        assert result.shadow_price_below == pytest.approx(corner.shadow_price)
        assert (
            result.shadow_price
            == result.shadow_price_above
            == pytest.approx((last if is_kink else corner).shadow_price)
        )


def test_a_bound_at_its_extreme_has_one_side():
    (result,) = leadtime.solve(small(constraints=[{"measure": "fill_rate", "class": "short", "min": 1}])).constraints
    assert (result.one_sided, result.shadow_price_above) == (True, None)
    assert result.shadow_price == pytest.approx(
        leadtime.frontier(small(), "fill_rate", "short").breakpoints[-1].shadow_price
    )


@pytest.mark.slow
def test_no_exception_reaches_checks_frontiers_exact_arithmetic_and_milps():
    limit = [{"measure": "fill_rate", "class": "short", "min": 1}]
    rare = small(0.05, 0.05, periods=14, constraints=limit)  # the last unit sells with a chance of 6e-19
    optimum = leadtime.solve(rare)
    assert optimum.order_up_to == 14
    assert leadtime.check_levels(rare, optimum.commitment_levels).optimal
    assert "small chance" in leadtime.check_levels(rare, optimum.commitment_levels, 13).problems[0]
    curve = leadtime.frontier(rare, "promised_units")
    assert (curve.proven, curve.breakpoints[0].profit) == (True, pytest.approx(optimum.profit))
    exact = leadtime.solve_exactly(rare)
    assert (exact.certificate.ok, float(exact.exact_profit)) == (True, pytest.approx(optimum.profit))
    by_milp, by_search = (leadtime.ration(rare, method=method) for method in ("milp", "search"))
    assert (by_milp.certificate.ok, by_milp.profit) == (True, pytest.approx(by_search.profit))
