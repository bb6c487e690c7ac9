"""Column generation on products that share resources, where the whole LP is small enough to solve directly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse

from dp.deadline import Deadline
from lpmodels.columns import generate_columns
from lpmodels.highs import SolverFailure
from lpmodels.master import Column
from lpmodels.side import Constraint, Infeasible, Side, Variables

GAP = 2e-8


class Products:
    """Each product takes one of its service levels, at a rising cost. Each row is a weighted mean of those levels."""

    def __init__(self, rows, count=200, levels=12, seed=0):
        random = np.random.default_rng(seed)
        missed = 0.2 * np.cumprod(random.uniform(0.4, 0.8, (count, levels)), axis=1)
        self.gain = 100 + random.uniform(1, 4, (count, 1)) * np.log(missed) - 30 * missed
        weights = random.uniform(size=(rows, count)) ** 4
        self.activity = (weights / weights.sum(axis=1, keepdims=True))[:, :, None] * (1 - missed)
        self.calls = 0

    def side(self, lower, upper=np.inf):
        ends = zip(*np.broadcast_arrays(lower, upper, self.activity[:, 0, 0])[:2], strict=True)
        rows = [Constraint(f"row {row}", self.activity[row].ravel(), *end) for row, end in enumerate(ends)]
        return Side.of(rows, self.gain.size)

    def pricing(self, weight, prices):
        self.calls += 1
        priced = weight * self.gain - np.tensordot(prices, self.activity, 1)
        products, choice = np.arange(len(priced)), priced.argmax(axis=1)
        activity = self.activity[:, products, choice].sum(axis=1)
        return priced.max(axis=1).sum(), Column(choice, self.gain[products, choice].sum(), activity, 1e-14)

    def solve(self, side, gap=GAP, budget=None, **keys):
        self.calls = 0
        return generate_columns(side, self.pricing, budget or Deadline(), [], gap, **keys)

    def optimum(self, side):
        count, levels = self.gain.shape
        one_each = optimize.LinearConstraint(sparse.kron(sparse.eye(count), np.ones((1, levels))), 1, 1)
        rows = optimize.LinearConstraint(1e3 * side.on_pairs, 1e3 * side.lower, 1e3 * side.upper)
        return -optimize.milp(-self.gain.ravel(), constraints=[one_each, rows]).fun


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "share"), [(1, 0.8), (2, 0.7), (3, 0.5), (5, 0.5)])
def test_guided_prices_reach_the_optimum_in_fewer_rounds(rows, share):
    calls = {True: 0, False: 0}
    for seed in range(3):
        products = Products(rows, seed=seed)
        side = products.side(0.99)
        optimum, exact = products.optimum(side), products.solve(side, 1e-13, guided=False)
        for guided in calls:
            found = products.solve(side, guided=guided)
            calls[guided] += products.calls
            assert found.finished
            assert found.mixture.objective == pytest.approx(optimum, rel=GAP)
            assert optimum - 1e-7 <= found.bound <= optimum * (1 + GAP)
            assert found.prices == pytest.approx(exact.prices, abs=0.01 * np.abs(exact.prices).max())
    assert calls[True] <= share * calls[False]


@pytest.mark.parametrize(("rows", "most"), [(1, 6), (3, 16)])
def test_a_neighbours_prices_save_rounds(rows, most):
    products = Products(rows)
    neighbour, side = products.solve(products.side(0.9901)), products.side(0.99)
    found = products.solve(side, start=neighbour.prices)
    assert products.calls <= most
    assert found.mixture.objective == pytest.approx(products.optimum(side), rel=GAP)


@pytest.mark.parametrize("start", [-1e9, -1e-7, 5.0])
def test_a_bad_start_does_no_harm_and_a_slack_row_has_no_price(start):
    products = Products(2)
    side = products.side([0.99, 0.5])
    found = products.solve(side, start=np.full(2, start))
    assert found.mixture.objective == pytest.approx(products.optimum(side), rel=GAP)
    assert found.prices[0] < 0
    assert found.prices[1] == 0


def test_a_tiny_start_is_not_taken_for_a_shadow_price():
    products = Products(1)
    assert products.solve(products.side(0.5), start=np.array([-1e-7])).prices == [0]


@pytest.mark.parametrize("seed", range(12))
def test_few_policies_give_the_exact_optimum_with_rows_of_any_kind(seed):
    products, random = Products(4, count=5, levels=4, seed=seed), np.random.default_rng(seed)
    shares = random.dirichlet(np.ones(4), 5)
    met = np.sum(products.activity * shares, axis=(1, 2))
    side = products.side(met - [0, np.inf, 0, 1e-3], met + np.array([np.inf, 0, 0, 1e-3]))
    found = products.solve(side, 1e-12)
    assert found.finished
    assert (found.mixture.objective, found.bound) == pytest.approx((products.optimum(side),) * 2, rel=1e-10)


def test_a_fixed_variable_only_moves_its_row():
    products = Products(1)
    fixed = Variables(("help",), np.ones(1), np.ones(1), np.array([7.0]), np.zeros(1, dtype=bool))
    found = products.solve(products.side(1.49).with_variables(fixed, np.array([[0.5]])))
    assert found.mixture.objective == pytest.approx(products.optimum(products.side(0.99)) + 7, rel=GAP)


def test_a_free_variable_caps_the_price():
    products = Products(1)
    bought = Variables(("help",), np.zeros(1), np.full(1, np.inf), np.array([-2e4]), np.zeros(1, dtype=bool))
    found = products.solve(products.side(0.99).with_variables(bought, np.ones((1, 1))), start=np.array([-1e6]))
    assert found.prices == pytest.approx([-2e4])
    assert found.bound == pytest.approx(found.mixture.objective, rel=GAP)


@pytest.mark.parametrize("rows", [1, 3])
def test_infeasible_rows_come_with_their_proof(rows):
    products = Products(rows)
    side = products.side(0.99999)
    with pytest.raises(Infeasible) as raised:
        products.solve(side)
    assert products.calls <= 10
    prices = raised.value.prices
    assert products.pricing(0.0, prices)[0] + side.dual_constant(prices, np.zeros(0)) < 0


def test_without_time_the_answer_is_feasible_and_bounded():
    products = Products(1)
    side = products.side(0.99)
    found = products.solve(side, budget=Deadline(0))
    assert (found.finished, products.calls) == (False, 2)
    assert found.mixture.objective < products.optimum(side) < found.bound
    with pytest.raises(SolverFailure, match="time limit"):
        opposed = Products(2)
        opposed.solve(replace(opposed.side([0.99, -np.inf]), upper=np.array([np.inf, 0.97])), budget=Deadline(0))


class Weeks:
    """A smooth bound. Each week misses less as its own price rises, and a little less as the next week's does."""

    def __init__(self, count):
        self.count, self.calls = count, 0
        self.worth = np.geomspace(1, 30, count)

    def pricing(self, weight, prices):
        self.calls += 1
        pull = 0.8 * np.abs(prices) + 0.2 * np.abs(np.roll(prices, -1))
        missed = 0.1 * self.worth / (self.worth + pull / weight)
        gain = 500 + np.sum(0.1 * self.worth * (np.log(missed / 0.1) - missed / 0.1))
        activity = 1 - 0.8 * missed - 0.2 * np.roll(missed, 1)
        return weight * gain - prices @ activity, Column(None, gain, activity, money_moved=5 * gain)

    def solve(self, **keys):
        side = Side.of(
            [Constraint(f"week {at}", row, 0.97, np.inf) for at, row in enumerate(np.eye(self.count))], self.count
        )
        return generate_columns(side, self.pricing, Deadline(), [], GAP, **keys)


@pytest.mark.parametrize("count", [6, 13, 26])
def test_each_further_row_takes_about_two_more_pricings(count):
    weeks = Weeks(count)
    found = weeks.solve()
    assert found.finished
    assert 0 <= found.bound - found.mixture.objective <= 5 * GAP * found.bound
    assert weeks.calls <= 12 + 2 * count


def test_a_search_that_is_near_enough_stops_unfinished():
    weeks = Weeks(13)
    found = weeks.solve(near_enough=1e-3)
    assert not found.finished
    assert found.bound - found.mixture.objective <= 1e-3 * found.bound
    assert weeks.calls <= 8
