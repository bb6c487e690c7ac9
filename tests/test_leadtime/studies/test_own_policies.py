"""Anyone's policy, as a function, an agent or a saved file, against the literal recursion and against simulation."""

import math
import random
from pathlib import Path
from unittest import mock

import pyomo.environ as pyo
import pytest
import reference
from hypothesis import given
from hypothesis import strategies as st
from support import (
    PAPER,
    case,
    example_dynamics,
    few_paths,
    only,
    rough_tuning,
    scenarios,
    small,
    stall,
    volume,
    with_backorders,
)

import leadtime
from leadtime.studies.following import by_paths, exactly, verdict
from leadtime.studies.saved_rules import as_saved


def arbitrary(period, state, allowed):
    """Decides by whim, but always alike, and orders little."""
    whim = 7 * period + 3 * state.stock + 5 * sum(state.promised) + state.size + state.cycle
    if period == 0:
        allowed = allowed[:1] if state.stock > 1 or state.cycle > 2 else allowed[:2]
    return sorted(allowed)[whim % len(allowed)]


def up_to(target, level=1):
    def policy(period, state, allowed):
        if period == 0:
            more = dict(state.more)
            on_order = sum(units for name, units in more.items() if name.startswith("on_order"))
            position = state.stock + on_order - sum(state.promised) - more.get("backlog", 0)
            return min(allowed, key=lambda quantity: abs(position + quantity - target))
        if "deliver" in allowed and (state.stock > level or "promise" not in allowed):
            return "deliver"
        return "promise" if "promise" in allowed else allowed[-1]

    return policy


def short_runs():
    return mock.patch.object(by_paths, "_MOST_CYCLES", 24)


def one_class(lead_time, **keys):
    customer = (lead_time, 20, 0.5, {"sizes": [0.6, 0.4], "waiting_cost": 4 if lead_time else 0})
    return stall((5, 1, 2, 0), customer, periods=3, split_orders=True, **keys)


@given(st.one_of(scenarios(), with_backorders(cycles=(1, 2))))
def test_a_function_earns_what_the_literal_recursion_says(scenario):
    audit = leadtime.check(scenario, arbitrary)
    assert audit.margin == 0
    assert audit.profit == pytest.approx(reference.optimum(scenario, rule=arbitrary), abs=1e-7)
    assert audit.loss == pytest.approx(reference.optimum(scenario) - audit.profit, abs=1e-5)


CASES = {
    "stored": (small(cycles=2, capacity=5, allow_reject=True, discount=0.9), up_to(4)),
    "reduction": (case("split-orders").replace(cycles=2, discount=0.9), up_to(5)),
    "swept": (volume(4, cycles=3, breakdown_chance=0.2, breakdown_capacity=2), up_to(3)),
    "position": (one_class("any", cycles=5, supplier_lead_time=1, discount=0.9), up_to(8, level=0)),
    "pipeline": (one_class(0, cycles=6, supplier_lead_time=2), up_to(5)),
}


@pytest.mark.parametrize("engine", CASES)
@pytest.mark.parametrize(
    "horizon", [{}, {"cycles": "infinite", "discount": 1}, {"cycles": "infinite", "discount": 0.7}]
)
def test_the_mistakes_add_up_to_the_loss_and_a_simulation_agrees(engine, horizon):
    scenario, policy = CASES[engine]
    with mock.patch.object(verdict, "_LISTED", 99), only(engine if engine != "reduction" or not horizon else "swept"):
        exact = leadtime.check(scenario.replace(**horizon), policy)
        with short_runs():
            simulated = leadtime.check(scenario.replace(**horizon), policy, paths=300)
    assert exact.margin == 0 < simulated.margin < 0.3 * exact.loss
    assert sum(mistake.cost for mistake in exact.mistakes) == pytest.approx(exact.loss, rel=1e-5)
    assert abs(simulated.loss - exact.loss) <= 1.4 * simulated.margin  # 99.97%, as there are many of these


def test_summing_regrets_needs_far_fewer_paths_than_comparing_profits():
    scenario, policy = volume(8), up_to(5, level=2)
    (run,) = leadtime.simulate(scenario, policy, paths=1_000, confidence=0.99)
    audit = leadtime.check(scenario, policy, paths=1_000)
    assert leadtime.check(scenario, policy).profit in run.profit
    assert audit.margin < (run.profit.high - run.profit.mean) / 2
    assert run.confirms is None


def test_the_margin_holds_for_nearly_all_seeds_even_far_beyond_the_optimums_states():
    scenario, policy = volume(3, capacity=9, cycles=3), up_to(25)
    with only("swept"):
        exact = leadtime.check(scenario, policy)
        runs = [leadtime.check(scenario, policy, paths=200, seed=seed) for seed in range(8)]
        assert leadtime.check(scenario, policy, paths=200).loss == runs[0].loss != runs[1].loss
    assert sum(abs(run.loss - exact.loss) > run.margin for run in runs) == 0
    assert sum(mistake.cost for mistake in exact.mistakes) == pytest.approx(exact.loss)
    assert "too many" in exact.mistakes[0].chosen


def test_the_optimum_as_a_function_is_optimal_and_only_where_that_is_exact():
    solution = leadtime.solve(case("paper"))

    def optimal(period, state, allowed):
        return solution.decide(period, state.stock, state.promised, customer=state.customer) if period else 9

    exact, simulated = (leadtime.check(solution, optimal, paths=paths) for paths in (None, 200))
    assert exact.optimal
    assert not exact.mistakes
    assert not simulated.optimal
    assert abs(simulated.loss) < 1e-6 < simulated.margin


def test_a_function_that_draws_lots_is_never_taken_for_exact():
    lots = random.Random(0)

    def by_coin(period, state, allowed):
        return lots.choice(allowed) if period else 4

    def by_chances(period, state, allowed):
        return dict.fromkeys(allowed, 1 / len(allowed)) if period else 4

    simulated, exact = leadtime.check(small(), by_coin), leadtime.check(small(), by_chances)
    assert exact.margin == 0 < simulated.margin <= 0.02 * exact.loss
    assert abs(simulated.loss - exact.loss) <= simulated.margin


def test_broken_constraints_are_named_and_a_close_one_is_left_open():
    scenario, policy = small(), up_to(3)
    rate = leadtime.simulate(scenario, policy, paths=50_000)[0].fill_rates["short"]

    def audit(least, **keys):
        limited = scenario.replace(constraints=[{"measure": "fill_rate", "class": "short", "min": least}])
        return leadtime.check(limited, policy, **keys)

    (problem,) = audit(0.99).problems
    assert float(problem.split()[-1]) in rate
    assert "±" in audit(0.99, paths=500).problems[0]
    assert not audit(1).feasible
    assert not audit(1, paths=500).feasible
    assert audit(0.3, paths=500).feasible
    assert "cannot tell" in audit(round(rate.mean, 3), paths=500).coverage


@pytest.mark.parametrize("file", ["custom_dynamics.py", "demand_regimes.py", "random_yield.py"])
def test_own_dynamics_are_followed(file):
    problem, policy = leadtime.Problem(small(cycles=2, periods=4), example_dynamics(file)), up_to(4)
    exact, simulated = leadtime.check(problem, policy), leadtime.check(problem, policy, paths=500)
    assert exact.profit in leadtime.simulate(problem, policy=policy, confidence=0.999)[0].profit
    assert abs(simulated.loss - exact.loss) <= simulated.margin


@pytest.mark.parametrize("flows", [False, True])
def test_pyomo_edits_are_counted(flows):
    model = leadtime.build(small())
    promised = leadtime.add_measure(model, "later", lambda period, state, action: action == "promise")
    model.few = pyo.Constraint(expr=promised <= 0.5)
    if flows:
        model.unused = pyo.Constraint(expr=next(iter(model.flow.values())) <= 1)
    audit = leadtime.check(model, up_to(4, level=3))
    assert audit.profit == pytest.approx(leadtime.check(small(), up_to(4, level=3)).profit)
    assert "few is not met" in audit.problems[0]


def test_a_policy_that_piles_up_stock_for_ever_is_warned_of():
    scenario = small(periods=2, cycles="infinite", capacity=4)
    with pytest.warns(UserWarning, match="drifting"), mock.patch.object(exactly, "_MOST_STATES_OF_OWN_CODE", 5_000):
        audit = leadtime.check(scenario, lambda period, state, allowed: allowed[-1], paths=100)
    assert "drifting" in audit.coverage


def test_against_a_bounded_optimum_the_loss_says_so():
    with only("fluid"), few_paths(), rough_tuning():
        audit = leadtime.check(volume(4), up_to(3), time_limit=60)
    assert "only bounded" in audit.coverage
    assert audit.profit == pytest.approx(leadtime.check(volume(4), up_to(3)).profit)
    assert not audit.optimal


@pytest.mark.parametrize("judge", [leadtime.check, leadtime.simulate])
@pytest.mark.parametrize(
    ("order", "answer", "message"),
    [
        (
            2,
            "promise",
            r"'promise' is not allowed at period 1, stock 2, promised 0, short order; allowed are 'deliver'",
        ),
        (0, "deliver", r"'deliver' is not allowed at period 1, stock 0, promised 0, long order; allowed are 'promise'"),
        (2, None, "None is not allowed at period 1"),
        (2, ["deliver"], "is not allowed at period 1"),
        (2, {"deliver": 0.5}, "sum to 1"),
        (2, {"deliver": math.nan}, "sum to 1"),
        (-2, "deliver", "an order of -2 is not allowed at period 0, stock 0"),
        (3, "deliver", "an order of 3 is not allowed at period 0, stock 0, promised 0; allowed are 0, 2, 4, 6"),
        (8, "deliver", "an order of 8 is not allowed"),
        (2.5, "deliver", "2.5 is not allowed at period 0"),
        (math.inf, "deliver", "inf is not allowed at period 0"),
        ("deliver", "deliver", "'deliver' is not allowed at period 0"),
    ],
)
def test_a_decision_that_is_not_allowed_is_named_with_its_state(judge, order, answer, message):
    with pytest.raises(leadtime.InputError, match=message):
        judge(small(capacity=6, pack_size=2), lambda period, state, allowed: answer if period else order)


@pytest.mark.parametrize("policy", [3, None, lambda period, state: 0, dict])
def test_what_is_no_policy_is_refused(policy):
    with pytest.raises(leadtime.InputError, match="policy"):
        leadtime.check(small(), policy)


FORMS = {"levels": "reduction", "listed": "stored", "swept": "swept", "position": "position", "pipeline": "pipeline"}


@pytest.mark.parametrize("form", [*FORMS, "protection"])
def test_a_saved_policy_of_every_form_is_judged_and_simulated(form, tmp_path):
    scenario, path = CASES[FORMS[form]][0] if form in FORMS else volume(4, cycles=2), tmp_path / "saved"
    with only(FORMS.get(form, "fluid")), few_paths(), rough_tuning():
        solution = leadtime.solve(scenario, "dp" if form in FORMS else "bounds")
    assert solution.plan.form == form
    leadtime.save_policy(solution, path)
    audit, (run,) = leadtime.check(scenario, path), leadtime.simulate(leadtime.load_policy(path), confidence=0.999)
    assert audit.optimal == (form in FORMS)
    assert audit.profit in run.profit

    dearer = leadtime.with_parameters(scenario, {"holding": 5 * scenario.costs.holding})
    saved = leadtime.load_policy(path)
    assert leadtime.check(dearer, saved).profit == pytest.approx(reference.optimum(dearer, policy=saved))
    with pytest.raises(leadtime.InputError, match="saved: periods: the policy was made for"):
        leadtime.check(scenario.replace(periods=2), path)


def test_a_saved_policy_past_the_exact_size_is_evaluated_by_its_engine(tmp_path):
    with only("swept"), mock.patch.object(exactly, "_MOST_STATES", 10):
        leadtime.save_policy(leadtime.solve(volume(6)), tmp_path / "saved")
        assert leadtime.check(volume(6), tmp_path / "saved").optimal
        audit = leadtime.check(leadtime.with_parameters(volume(6), {"wait0.price": 200}), tmp_path / "saved")
    assert audit.margin == 0
    assert sum(mistake.cost for mistake in audit.mistakes) == pytest.approx(audit.loss, rel=0.2)


@pytest.mark.parametrize("engine", ["stored", "swept"])
def test_last_months_policy_is_judged_under_another_capacity(engine):
    with only(engine):
        before = leadtime.solve(volume(6))
        lower, higher = (leadtime.check(volume(6, capacity=capacity), before) for capacity in (3, 6))
        with pytest.warns(UserWarning, match="not allowed"):
            (run,) = leadtime.simulate(volume(6, capacity=3), as_saved(before), confidence=0.999)
    assert "'order 5' is not allowed at period 0, stock 0" in lower.coverage
    assert lower.profit in run.profit
    assert higher.profit == pytest.approx(before.profit)
    assert higher.loss > 0


def test_a_saved_optimum_with_a_truncated_backlog_is_optimal():
    keys = {"periods": 4, "cycles": "infinite", "capacity": 2, "max_stock": 4}
    scenario = stall((70, 10, 0, 0), ("any", 100, 0.3, {"waiting_cost": 9}), **keys)
    with only("stored"):
        assert leadtime.check(scenario, leadtime.solve(scenario, "dp")).optimal


@pytest.mark.parametrize("most_entries", [2_000, 0])
def test_a_trap_decides_the_average_however_rarely_it_is_entered(most_entries):
    keys = {"periods": 12, "cycles": "infinite", "max_stock": 12, "initial_stock": 12}
    scenario = stall((50, 0, 0, 0), (0, 100, 0.08, {}), **keys)
    with mock.patch.object(exactly, "_MOST_ENTRIES_OF_A_MATRIX", most_entries), short_runs():
        audit = leadtime.check(
            scenario, lambda period, state, allowed: 12 - state.stock if state.stock else 0, time_limit=1
        )
    assert not audit.optimal
    assert (audit.profit == pytest.approx(0) and audit.margin == 0) if most_entries else audit.margin > 0


def test_a_steep_discount_keeps_the_margin_honest():
    scenario = volume(2, cycles="infinite", discount=0.5, max_stock=4, supplier_lead_time=1)
    exact = leadtime.check(scenario, arbitrary)
    for seed in range(4):
        simulated = leadtime.check(scenario, arbitrary, paths=500, seed=seed)
        assert abs(simulated.loss - exact.loss) <= 1.4 * simulated.margin


def test_even_a_very_rare_lot_from_the_shared_generator_is_noticed():
    def rarely_other(period, state, allowed):
        return allowed[0] if period else 4 + (random.random() < 1e-12)

    assert leadtime.check(small(), rarely_other).margin > 0


def test_simulate_warns_that_a_function_gets_no_edited_profit():
    model = leadtime.build(small(), flows=False)
    model.profit.expr += 100
    with pytest.warns(UserWarning, match="cash alone"):
        leadtime.simulate(model, up_to(4), paths=100)


def test_a_function_runs_beside_solutions_on_the_same_orders():
    solution = leadtime.solve(small())
    mine, best = leadtime.simulate({"mine": up_to(6), "best": solution}, confidence=0.999)
    assert leadtime.check(small(), up_to(6)).loss in best.difference
    assert (mine.policy, mine.confirms, best.confirms) == ("mine", None, True)


def test_the_command_line_takes_a_file_of_python(cli):
    Path("mine.py").write_text(
        "def policy(period, state, allowed):\n"
        "    print('noise')\n"
        "    return 9 if period == 0 else allowed[0]\n"
        "def broken(period, state, allowed):\n"
        "    return 9 if period == 0 else 1 / 0\n"
    )
    found = cli.json("check", PAPER, "mine.py:policy", status=1)
    assert (round(found["loss"], 2), found["margin"]) == (33.96, 0)
    assert "±" in cli("check", PAPER, "mine.py", "--paths", 200, status=1).stdout
    assert cli.json("simulate", PAPER, "--rule", "mine.py", "--paths", 100)["policies"][-1]["expected_profit"] is None
    assert "did you mean" in cli.error("check", PAPER, "mine.py:polcy")
    for arguments in (["check", PAPER], ["simulate", PAPER, "--rule"]):
        line = cli.error(*arguments, "mine.py:broken")
        assert "mine.py: line 5, in broken: ZeroDivisionError" in line
        assert "period 1, stock 9" in line
    assert "absent.py" in cli.error("check", PAPER, "absent.py:policy")
    assert "paths" in cli.error("check", PAPER, "mine.py", "--paths", 3)
