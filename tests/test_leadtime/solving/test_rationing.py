"""The level search and the MILP against trying every rule."""

import itertools

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from support import scenarios, small

import leadtime


@pytest.mark.slow
@settings(max_examples=25)
@given(scenarios(must_wait=True))
def test_search_and_milp_agree_with_the_literal_recursion(scenario):
    scenario = scenario.replace(cycles=min(scenario.cycles, 2), initial_stock=min(scenario.initial_stock, 2))
    found = leadtime.ration(scenario, method="search")
    levels = {name: [level] * scenario.n_periods for name, level in found.levels.items()}
    assert found.certificate.ok
    assert found.profit == pytest.approx(reference.optimum(scenario, levels), abs=1e-7)
    assert found.first_come.profit - 1e-7 <= found.profit <= found.dynamic.profit + 1e-7
    assert leadtime.ration(scenario, method="milp").profit == pytest.approx(found.profit, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [0, 1, 2])
@pytest.mark.parametrize("keys", [{}, {"capacity": 3, "cycles": 2}])
def test_changing_levels_are_the_best_of_all(changes, keys):
    scenario = small(0.45, 0.45, periods=5, max_stock=3, **keys)
    rules = [row for row in itertools.product(range(4), repeat=5) if np.count_nonzero(np.diff(row)) <= changes]
    best = max(leadtime.solve(scenario, "dp", levels={"long": row}).profit for row in rules)
    for method in ("search", "milp"):
        found = leadtime.ration(scenario, changes, method=method)
        assert found.profit == pytest.approx(best)
        assert np.count_nonzero(np.diff(found.levels["long"])) <= changes
        assert found.certificate.ok


def test_enough_changes_keep_the_whole_gain():
    assert leadtime.ration(small(), 5).gain_kept == pytest.approx(1)


@pytest.mark.slow
def test_levels_respect_constraints():
    scenario = small(constraints=[{"measure": "fill_rate", "class": "short", "min": 0.95}])
    found = leadtime.ration(scenario)
    assert found.profit == pytest.approx(max(leadtime.solve(scenario, levels=level).profit for level in range(8)))
    assert found.static.measure("fill_rate", "short") >= 0.95 - 1e-12
    assert found.certificate["milp_difference"].ok


def test_nothing_to_ration_is_said():
    with pytest.raises(leadtime.InputError, match="no class can wait"):
        leadtime.ration(small().replace(classes=small().classes[:1]))


def test_a_small_average_is_rationed_without_the_milp():
    scenario = small(periods=2, cycles="infinite")
    result = leadtime.ration(scenario)
    assert result.certificate.ok
    assert result.profit == pytest.approx(max(leadtime.solve(scenario, levels=level).profit for level in range(3)))
    with pytest.raises(leadtime.InputError, match="method milp: not available for an average"):
        leadtime.ration(scenario, method="milp")
