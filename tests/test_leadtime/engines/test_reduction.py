"""The reduction against the full model."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from support import case, only, scenarios, small

import leadtime
from dp import compiled
from leadtime.engines.reduction import forward, recursion
from leadtime.model.measures import all_measures
from leadtime.model.options import Options
from leadtime.model.stock_limit import stock_limits
from leadtime.solving.solve import solver_for


def close(value):
    return pytest.approx(value, rel=1e-8, abs=1e-7)


def profit(scenario, **options):
    return leadtime.solve(scenario, "dp", **options).profit


@pytest.mark.slow
@given(scenarios(reducible=True))
def test_the_reduction_equals_the_full_model(scenario):
    full = leadtime.solve(scenario, "dp", model="full")
    for method in ("dp", "both"):  # the kernel, then the reduced MDP and its LP
        reduced = leadtime.solve(scenario, method, model="reduced")
        assert reduced.certificate.ok
        assert reduced.profit == close(full.profit)
        assert reduced.order_up_to == full.order_up_to
        if full.commitment_levels == reduced.commitment_levels:
            for key in all_measures(scenario):
                assert reduced.measure(*key) == close(full.measure(*key)), key
        else:  # only where ties leave the policy open
            assert profit(scenario, model="full", levels=reduced.commitment_levels or None) == close(full.profit)


def test_infinite_cycles_reduce_too():
    limit = {"measure": "purchase_spend", "max": 2500}
    scenario = small(cycles="infinite", discount=0.9, constraints=[limit])
    full, reduced = (leadtime.solve(scenario, model=kind) for kind in ("full", "reduced"))
    assert reduced.profit == close(full.profit)
    assert reduced.measure("purchase_spend") == close(2500) == full.measure("purchase_spend")


def test_compiled_and_interpreted_loops_agree(monkeypatch):
    answers = []
    for threshold in (np.inf, -1):
        monkeypatch.setattr(compiled, "_ENTRIES_WORTH_LOADING", threshold)
        solutions = [leadtime.solve(case(name), "dp") for name in ("four-cycles", "capacity-reject")]
        assert all(solution.certificate.ok for solution in solutions)
        answers.append([figure for s in solutions for figure in (s.profit, s.leftover, s.order_up_to)])
    assert answers[0] == pytest.approx(answers[1], rel=1e-12)


@pytest.mark.slow
def test_the_kernel_equals_the_mdp_where_its_tails_underflow():
    rising = np.linspace(0.1, 0.6, 900)
    costs = {"purchase": 70, "holding": 5, "salvage": 20, "holding_per_period": 0.05}
    scenario = small(rising, 0.35, periods=900, costs=costs)
    kernel = leadtime.solve(scenario, "dp")
    table = solver_for(scenario, Options("dp", stored=True)).solve()
    assert (kernel.order_up_to, kernel.commitment_levels) == (table.order_up_to, table.commitment_levels)
    assert kernel.profit == close(table.profit)
    assert all(kernel.measure(*key) == close(table.measure(*key)) for key in all_measures(scenario))


def test_blocks_of_periods_join_up(monkeypatch):
    def figures():
        solutions = [leadtime.solve(case("four-cycles"), "dp", levels=levels) for levels in (None, 12)]
        return [figure for s in solutions for figure in (s.profit, s.leftover, *s.commitment_levels["long"])]

    whole = figures()
    monkeypatch.setattr(forward, "_CELLS_PER_BLOCK", 50)
    assert figures() == whole


@given(scenarios(reducible=True))
def test_the_fast_path_equals_the_general_recursion(scenario):
    def optimum():
        reduction = recursion.Reduction(scenario, stock_limits(scenario))
        solved = reduction.optimum()
        return solved, reduction.levels_describe(solved)

    by_margins, has_levels = optimum()
    with mock.patch.object(recursion, "is_papers_model", lambda scenario: False):
        by_values, _ = optimum()
    assert by_margins.by_opening == pytest.approx(by_values.by_opening, abs=1e-8)
    if has_levels:
        flows = by_margins.policy.flows(scenario.discount ** np.arange(scenario.n_cycles))
        assert flows.profit() == pytest.approx(by_values.profit, abs=1e-8)


@pytest.mark.parametrize("keys", [{}, {"demand_factor": [1, 0.5, 1]}, {"initial_stock": 9}])
def test_each_cycles_totals_are_the_full_models(keys):
    scenario = small(cycles=3, discount=0.9, **keys)
    with only("swept"):
        expected = leadtime.solve(scenario, "dp").plan.cycle_totals()
    for ours, theirs in zip(leadtime.solve(scenario, "dp").plan.cycle_totals(), expected, strict=True):
        assert ours.spent == pytest.approx(theirs.spent)
        assert ours.units == pytest.approx(theirs.units, abs=1e-9)
