"""One rule decides what is proven, and no bound rests on a check that failed."""

import math

import pytest
import reference
from support import ROOT, only, small, stall, volume

import dp
import leadtime
from leadtime.engines.swept.backward import BackwardPass
from leadtime.model.options import QUICK
from leadtime.solving.solver import Solver
from leadtime.studies import sensitivity
from validation import Certificate, Check, Status, judge
from validation.judge import Evidence


def judged(earned, bound, *failed, moved=1_000.0):
    checks = [Check("probabilities", 0, 0), *(Check(name, 1, 0) for name in failed)]
    return Certificate.judged("", "", checks, Evidence(earned, bound, moved, smallest_amount=1.0))


def test_the_gap_is_measured_against_the_money_moved():
    assert judged(5, 5 + 0.9e-4).status is Status.PROVEN
    assert judged(5, 5 + 1.1e-4).status is Status.UNPROVEN
    assert judged(0, 1e-13, moved=0).ok
    assert not judged(0, 1e-10, moved=0).ok
    assert not judged(5, 5).with_bound(6).ok


@pytest.mark.parametrize(
    ("certificate", "bracket"),
    [
        (judged(5, 7), (5, 7)),
        (judged(5, 7, "bellman_residual"), (5, math.inf)),
        (judged(5, 7, "constraint_violation"), (-math.inf, math.inf)),
        (judged(5, 7, "a check that nobody has classified"), (-math.inf, math.inf)),
        (judged(7, 5), (-math.inf, math.inf)),
    ],
)
def test_a_failed_check_takes_away_its_end_of_the_bracket(certificate, bracket):
    assert certificate.bracket == bracket


@pytest.mark.slow
@pytest.mark.parametrize("lost_cost", [1e6, 1e8, 1e10, 1e12])
def test_a_huge_cost_that_is_never_paid_sets_no_tolerance(lost_cost):
    classes = (0, 20, 0.5, {}), (1, 15, 0.3, {"lost_cost": lost_cost})
    solution = leadtime.solve(stall((10, 0.05, 5, 30), *classes, periods=40, cycles=8, allow_reject=True))
    assert (solution.certificate.kind, solution.certificate.status) == ("swept", Status.PROVEN)
    assert solution.profit == pytest.approx(1997.17715, abs=1e-4)
    assert solution.bounds.gap < 1e-6


def test_a_sweep_that_claims_too_much_gives_no_lower_bound(monkeypatch):
    true = BackwardPass._at_close
    monkeypatch.setattr(BackwardPass, "_at_close", lambda self, cycle: true(self, cycle) + 5)
    with only("swept"):
        solution = leadtime.solve(small(capacity=3))
    assert solution.bounds.lower == -math.inf
    assert not solution.is_within(0.5)


def test_a_discount_too_near_1_for_floats_is_not_proven():
    mdp = dp.from_arrays([[[1.0]], [[1.0]]], [[1.0, 1.00001]], discount=1 - 1e-12)
    assert not leadtime.solve_mdp(mdp).certificate.ok


def with_budget(fee, *more):
    limits = [{"measure": "purchase_spend", "max": 140}, *more]
    return stall((10, 0, 0, fee), (0, 30, 0.8, {}), periods=30, capacity=30, constraints=limits)


@pytest.mark.slow
@pytest.mark.parametrize("scenario", [with_budget(0.1), with_budget(5, {"measure": "fill_rate", "min": 0.5})])
def test_the_fluid_lp_is_a_relaxation_with_a_fee_and_a_budget(scenario):
    bounds = leadtime.solve(scenario, "bounds").bounds
    assert bounds.lower <= leadtime.solve(scenario).profit <= bounds.upper


@pytest.mark.parametrize(("fee", "rules"), [(1e9, {}), (0, {"min_order": 2_000})])
def test_a_simulated_lower_bound_allows_for_a_rare_order_to_the_factory(fee, rules):
    scenario = stall((10, 1e3, 0, fee), (1, 20, 1e-6, {}), periods=2, cycles=3, **rules)
    assert leadtime.solve(scenario, "bounds").bounds.lower <= leadtime.solve(scenario, "dp").profit < -1


class SecondPromise(leadtime.Dynamics):
    """A second promise in a cycle costs 4 at the close."""

    own_state = {"twice": 0}

    def answer(self, cycle, states, order, answer):
        allowed, after, cash = super().answer(cycle, states, order, answer)
        if answer > leadtime.DELIVER:
            after[self.promised(states).sum(axis=1) >= 1, self.column("twice")] = 1
        return allowed, after, cash

    def close(self, cycle, states):
        return super().close(cycle, states) - 4.0 * states[:, self.column("twice")]


class SalesFromStockTwo(leadtime.Dynamics):
    """Counts up to three sales from a stock of exactly 2, each of which brings 3 at every close."""

    own_state = {"count": 0}

    def answer(self, cycle, states, order, answer):
        allowed, after, cash = super().answer(cycle, states, order, answer)
        if answer == leadtime.DELIVER:
            after[:, self.column("count")] += (states[:, 0] == 2) & (states[:, self.column("count")] < 3)
        return allowed, after, cash

    def close(self, cycle, states):
        return super().close(cycle, states) + 3.0 * states[:, self.column("count")]


@pytest.mark.parametrize(
    ("dynamics", "constraints"),
    [
        (SecondPromise, []),
        (SalesFromStockTwo, []),
        (None, [{"measure": "cycle_service", "class": "long", "min": 0.9}]),
    ],
)
def test_the_sweep_finds_every_further_state(dynamics, constraints):
    scenario = small(cycles=2, capacity=4, constraints=constraints)
    stored = leadtime.solve(scenario, dynamics=dynamics)
    with only("swept"):
        swept = leadtime.solve(scenario, dynamics=dynamics)
    assert swept.certificate.ok
    assert swept.profit == pytest.approx(stored.profit, rel=1e-7)


def test_a_solver_builds_again_for_another_first_order():
    solver = Solver(leadtime.Problem(small()), QUICK, dp.Deadline())
    assert solver.solve().profit == pytest.approx(reference.optimum(small()))
    assert solver.solve(order_up_to=1).profit == pytest.approx(leadtime.solve(small(), order_up_to=1).profit)


def test_the_worth_of_capacity_is_exact_only_if_both_solves_are_proven(monkeypatch):
    solution, real = leadtime.solve(volume(3)), sensitivity.solver_for
    assert leadtime.capacity_worth(solution).is_exact

    def unproven(*arguments):
        monkeypatch.setattr(Certificate, "status", property(lambda self: Status.PROVEN if self is proven else None))
        return real(*arguments)

    proven = solution.certificate
    monkeypatch.setattr(sensitivity, "solver_for", unproven)
    assert not leadtime.capacity_worth(solution).is_exact


def test_the_judge_names_only_checks_that_exist():
    """A renamed check would otherwise change which ends of a bracket are kept."""
    files = [path for package in ("validation", "leadtime") for path in (ROOT / package).rglob("*.py")]
    source = "".join(path.read_text(encoding="utf-8") for path in files if path.name != "judge.py")
    named = (judge._ABOUT_THE_GAP | judge._ABOUT_THE_BOUND) - {judge.GAP_CHECK}
    assert [name for name in named if f'"{name}"' not in source] == []
