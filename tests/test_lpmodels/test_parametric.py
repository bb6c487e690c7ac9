"""The ranging searches, on curves whose ends are known."""

import math
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dp.errors import SolverFailure
from lpmodels.parametric import ChoiceRange, Reading, Shortfall, end_of_a_price


def highest(lines, at):
    return max(height + slope * at for height, slope in lines)


def search_of(ours, rivals, limit=1000.0):
    return ChoiceRange(lambda at: Reading(highest(ours, at), {0: highest(rivals, at)}, 1e-9), 1.0, limit)


def test_a_gap_that_a_step_jumps_over_is_found():
    search = search_of([(0, 0), (-25, 10)], [(-1, 0), (-12, 5)])  # the rival wins from 2.4 to 2.6
    search.find_end()
    assert search.end == (1000, True)
    search.close_gaps(40)
    assert search.end.distance == pytest.approx(2.4)
    assert search.has_no_gap


lines = st.lists(st.tuples(st.integers(-60, -1), st.integers(-5, 12)), min_size=1, max_size=5)


@settings(max_examples=150)
@given(lines, lines, st.integers(-5, 5))
def test_the_end_is_the_first_loss(ours, rivals, slope):
    ours = [(0, slope), *ours]
    crossings = {(a[0] - b[0]) / (b[1] - a[1]) for a, b in combinations(ours + rivals, 2) if a[1] != b[1]}
    losses = [at for at in crossings if at > 0 and highest(ours, at + 1e-4) < highest(rivals, at + 1e-4) - 1e-9]
    search = search_of(ours, rivals)
    search.find_end()
    search.close_gaps(100)
    assert search.end.is_found
    assert search.end.distance == pytest.approx(min(losses, default=1000), rel=1e-5)


def test_a_failed_solve_is_no_end():
    def read(at):
        if at > 5:
            raise SolverFailure("too hard")
        return Reading(1.0, {0: 0.0}, 1e-9)

    search = ChoiceRange(read, 1.0, 1000.0)
    search.find_end()
    assert not search.end.is_found
    assert 4 <= search.end.distance <= 5


@pytest.mark.parametrize(("feasible_up_to", "end"), [(math.inf, 3), (3.5, 3), (2, 2)])
def test_a_price_holds_up_to_a_kink_or_the_last_feasible_bound(feasible_up_to, end):
    def read(at):
        amount, growth = max((0, 0), (at - 3, 1), (4 * at - 18, 4))
        return Shortfall(amount, growth, 1e-9) if at <= feasible_up_to else Shortfall(math.inf, math.nan, 1e-9)

    assert end_of_a_price(read, 1.0, 100.0) == (pytest.approx(end, rel=1e-5), True)
