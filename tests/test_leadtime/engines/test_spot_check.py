"""The LP checks every exact answer: it raises no false alarm, and it catches planted bugs."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import accepts, case, example_dynamics, only, scenarios, small, stall, volume, with_backorders

import dp
import leadtime
from leadtime.engines.pipeline import recursion as pipeline
from leadtime.engines.reduction import recursion as reduction
from leadtime.engines.swept import layout
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.decisions import PeriodValues
from leadtime.engines.values import windows_onto
from leadtime.model.options import QUICK
from leadtime.solving.solve import solver_for
from validation import long_run_lp, proof
from validation.certificate import Certificate
from validation.spot_check import spot_checked, windows_of


def lost_sales(**keys):
    return stall((5, 1, 2, 0), (0, 20, 0.5, {"sizes": [0.6, 0.4]}), periods=4, **{"split_orders": True} | keys)


def without_the_whole_lp():
    too_large = mock.Mock(return_value="it is too large")
    return (
        mock.patch.multiple(proof, lp_obstacle=too_large, DIRECT_STATES=0),
        mock.patch.multiple(long_run_lp, lp_obstacle=too_large, _COLD_PAIRS=0),
    )


def assert_spot_checked(certificate):
    assert certificate.ok, certificate.verdict
    assert certificate["lp_spot_check"].ok
    assert f"spot check of {certificate.details['lp_spot_check']['states']:,} states" in certificate.lp_coverage


@given(st.one_of(scenarios(), scenarios(reducible=True), with_backorders(cycles=(1, 2, "infinite"))), st.booleans())
def test_a_right_answer_always_passes(scenario, with_levels):
    for engine in ("reduction", "swept"):
        if accepts(engine, scenario):
            levels = 1 if with_levels and scenario.waiting else None
            with only(engine):
                try:
                    without = leadtime.solve(scenario, "dp", levels=levels).certificate
                except (leadtime.TooLarge, leadtime.SolverFailure):
                    continue
                if without.ok:
                    assert_spot_checked(leadtime.solve(scenario, levels=levels).certificate)


CASES = {
    "seasons and split orders": ("reduction", small(cycles=3, demand_factor=[1, 0.5, 1.2], discount=0.9), {}),
    "an imposed first order": ("reduction", small(cycles=2, initial_promised=[2]), {"order_up_to": 7}),
    "a fee and packs": ("reduction", small(pack_size=2, min_order=3), {}),
    "a pipeline": ("pipeline", lost_sales(supplier_lead_time=2, cycles=5, discount=0.9), {}),
    "a pipeline's first order": ("pipeline", lost_sales(supplier_lead_time=1, cycles=3), {"order_up_to": 9}),
    "an average pipeline": ("pipeline", lost_sales(supplier_lead_time=2, cycles="infinite"), {}),
    "a discounted pipeline": ("pipeline", lost_sales(supplier_lead_time=1, cycles="infinite", discount=0.8), {}),
    "a pipeline in packs": ("pipeline", lost_sales(supplier_lead_time=1, cycles=4, pack_size=3, capacity=6), {}),
    "an average": ("swept", volume(4, cycles="infinite"), {}),
    "many alike cycles": ("swept", volume(4, cycles=60, discount=0.99), {}),
    "a fill rate": ("swept", volume(4, constraints=[{"measure": "fill_rate", "class": "wait0", "min": 0.9}]), {}),
    "cycle service": ("swept", case("cycle-service"), {}),
    "a budget": ("swept", volume(4, supplier_lead_time=1, constraints=[{"measure": "purchase_spend", "max": 600}]), {}),
    "breakdowns": ("swept", volume(4, breakdown_chance=0.2, breakdown_capacity=2), {}),
    "max_stock and a supplier lead time": (
        "swept",
        volume(2, cycles="infinite", max_stock=7, supplier_lead_time=2),
        {},
    ),
    "spoilage": ("swept", small(cycles=3, max_stock=9), {"dynamics": example_dynamics("custom_dynamics.py")}),
    "regimes": ("swept", small(cycles=3, max_stock=9), {"dynamics": example_dynamics("demand_regimes.py")}),
    "random yield": ("swept", small(cycles=2, max_stock=9), {"dynamics": example_dynamics("random_yield.py")}),
}


@pytest.mark.parametrize("name", CASES)
def test_each_feature_is_spot_checked(name):
    engine, scenario, options = CASES[name]
    with only(engine):
        assert_spot_checked(leadtime.solve(scenario, **options).certificate)


@pytest.mark.parametrize("name", ["paper", "fill-rate", "average-profit", "backorders-zheng-federgruen"])
@pytest.mark.parametrize("keys", [{}, {"cycles": "infinite", "discount": 0.9}])
def test_a_stored_model_past_the_whole_lp_is_spot_checked(name, keys):
    first, second = without_the_whole_lp()
    with first, second:
        assert_spot_checked(leadtime.solve(case(name).replace(**keys)).certificate)


@pytest.mark.parametrize("name", ["backorders-cheap-waiting", "backorders-supplier-lead-time"])
def test_the_position_is_solved_as_a_whole_lp(name):
    certificate = leadtime.solve(case(name)).certificate
    assert certificate.ok
    assert certificate.lp_coverage.startswith("the whole LP")


def test_it_is_seeded_and_only_the_default_method_has_it():
    with only("swept"):
        first, second = (leadtime.solve(volume(6)).certificate for _ in range(2))
        assert first.to_dict() == second.to_dict()
        assert leadtime.solve(volume(6), "dp").certificate.lp_coverage == "none"


def test_checks_says_how_far_the_lp_went(cli):
    leadtime.save(volume(6), "shop.toml")
    assert "the whole LP, over all" in cli("solve", "shop.toml", "--checks", "--no-rule").stdout
    with only("swept"):
        assert "LP check  a spot check of" in cli("solve", "shop.toml", "--checks", "--no-rule").stdout
        assert cli.json("solve", "shop.toml", "--no-rule")["certificate"]["checks"]["lp_spot_check"]["ok"]


# Planted bugs. Each is in an engine alone, so Dynamics still has the right rules.


def spot_check_alone(engine, scenario):
    with only(engine):
        answer, _ = solver_for(scenario, QUICK).answer()
        return spot_checked(Certificate("none", "", ()), windows_onto(answer.values(), 900))["lp_spot_check"]


def changed(owner, name, change):
    """Within it, the function's result goes through ``change``."""
    right = getattr(owner, name)
    return mock.patch.object(owner, name, lambda *arguments, **keywords: change(right(*arguments, **keywords)))


def one_cent_more_for_holding(payoffs):
    return payoffs._replace(left=payoffs.left - 0.01)


BUGS = {
    "a period's chances are 0.01% low": ("swept", layout.Layout, "chances", lambda chances: chances * 0.9999),
    "the close is a cent out": ("swept", BackwardPass, "_at_close", lambda values: values + 0.01),
    "each order is a cent out": ("swept", BackwardPass, "order_gains", lambda gains: gains - 0.01),
    "the reduction's holding cost": ("reduction", reduction, "cash_payoffs", one_cent_more_for_holding),
    "the reduction's carry-over": ("reduction", reduction.Reduction, "_after_demand", lambda worth: worth + 0.01),
    "the pipeline's holding cost": ("pipeline", pipeline, "cash_payoffs", one_cent_more_for_holding),
    "the pipeline's demand is a unit high": (
        "pipeline",
        pipeline,
        "cycle_demand",
        lambda chances: np.append(0, chances),
    ),
}
MODELS = {"swept": volume(8), "reduction": small(cycles=3), "pipeline": lost_sales(supplier_lead_time=2, cycles=6)}


@pytest.mark.parametrize("name", BUGS)
def test_a_planted_bug_is_caught(name):
    engine, *bug = BUGS[name]
    assert spot_check_alone(engine, MODELS[engine]).ok
    with changed(*bug):
        check = spot_check_alone(engine, MODELS[engine])
    assert not check.ok
    assert check.where.startswith("period")


def test_a_bug_that_only_the_spot_check_sees_takes_the_proof_away():
    """These values are all wrong alike, so they still give the right decisions."""
    with only("swept"), changed(PeriodValues, "at", lambda values: values + 0.01):
        assert leadtime.solve(volume(8), "dp").certificate.ok
        certificate = leadtime.solve(volume(8)).certificate
    assert not certificate.ok
    assert "spot check" in certificate.verdict


def test_a_wrong_value_of_any_mdp_is_caught_where_a_window_meets_it():
    random = np.random.default_rng(0)
    mdp = dp.from_arrays(random.dirichlet(np.ones(5), (2, 5)), random.random((5, 2)), discount=0.9)
    best = dp.optimise(mdp)
    for error, is_ok in (0.0, True), (1e-5, False):
        wrong = replace(best, values=best.values + error * (np.arange(5) == 3))
        assert spot_checked(Certificate("none", "", ()), windows_of(mdp, mdp.reward, wrong, None)).checks[0].ok == is_ok
