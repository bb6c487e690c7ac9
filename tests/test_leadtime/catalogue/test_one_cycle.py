"""The catalogue's own loops for one cycle, against the literal recursion and against the engines."""

from unittest import mock

import numpy as np
import pytest
import reference
from hypothesis import assume, given
from hypothesis import strategies as st
from support import shop

import leadtime
from leadtime.catalogue import one_cycle, one_cycle_kernel
from leadtime.catalogue.one_cycle import KernelBatch, kernel_inputs
from leadtime.catalogue.pricing import ANY_ORDER, FIRST_TERM, PROFIT, SPEND, for_profit
from leadtime.catalogue.products import Product
from leadtime.catalogue.solved_product import SolvedProduct
from leadtime.model.goal import Term

FREE = np.array([ANY_ORDER])
TERMS = (Term("fill_rate", "a"), Term("immediate_rate"), Term("leftover"), Term("purchase_spend"))


@st.composite
def single_cycle(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    periods, leads = draw(st.integers(1, 3)), (pick(0, 0, 1), pick(1, 1, 2))
    classes = [
        {
            "name": name,
            "lead_time": lead,
            "price": pick(100, 95, 300, 60),
            "arrival": [pick(0.1, 0.3, 0.5) for _ in range(periods)],
            "sizes": pick([1.0], [0.5, 0.5], [0.4, 0.0, 0.6]),
            "lost_cost": pick(0, 0, 40),
            "waiting_cost": pick(0, 0, 7) if lead else 0,
        }
        for name, lead in zip("ab", leads, strict=True)
    ]
    costs = {"purchase": 70, "holding": pick(0, 10, 70), "salvage": pick(20, 65, -30)}
    return leadtime.Scenario(
        periods=periods,
        classes=classes,
        costs=costs | {"holding_per_period": pick(0, 0, 2.5), "order_fee": pick(0, 0, 25)},
        discount=pick(1.0, 0.9),
        split_orders=draw(st.booleans()),
        allow_reject=draw(st.booleans()),
        min_order=pick(0, 0, 3),
        pack_size=pick(1, 1, 2),
        max_stock=pick(None, None, 4),
        initial_stock=pick(0, 0, 2, 4),
        initial_promised=pick([], [3], [1, 2])[: max(leads)],
    )


def batch_of(scenario, terms=()):
    form = kernel_inputs(Product("p", scenario), terms)
    assume(form is not None)
    return KernelBatch([form])


@given(single_cycle())
def test_the_profit_is_the_literal_recursions(scenario):
    priced = batch_of(scenario).best(for_profit(1, 0), FREE, False, 60)
    expected = pytest.approx(reference.optimum(scenario), abs=1e-8)
    assert (priced.bounds[0], priced.figures[0, PROFIT]) == (expected, expected)
    assert not priced.is_confined[0]


@given(single_cycle(), st.integers(0, 3))
def test_a_static_level_earns_what_the_literal_recursion_says(scenario, level):
    batch, levels = batch_of(scenario), {name: [level] * scenario.n_periods for name in scenario.waiting_names}
    top = np.minimum(batch.stocks.past_demand, batch.stocks.most_allowed)
    solved = batch.solve(np.array([0]), top, batch.gains_at(for_profit(1, 0)), FREE, np.full((1, 2), level))
    assert solved.by_opening.max() == pytest.approx(reference.optimum(scenario, levels), abs=1e-8)


@given(single_cycle(), st.sampled_from([0.0, -0.4]))
def test_a_price_on_the_first_order_is_a_dearer_first_order(scenario, price):
    weights, costs = for_profit(1, 0), scenario.costs
    weights[0, SPEND] = price
    expected = reference.optimum(scenario, extra=lambda q: price * (costs.purchase * q + costs.order_fee * (q > 0)))
    assert batch_of(scenario).best(weights, FREE, False, 60).bounds[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
@given(single_cycle(), st.tuples(*[st.sampled_from(pair) for pair in ([0, 400], [0, 90, -90], [0, -15], [0, -0.2])]))
def test_priced_measures_agree_with_the_engines(scenario, prices):
    weights = for_profit(1, len(TERMS))
    weights[0, FIRST_TERM:] = prices
    ours = batch_of(scenario, TERMS).best(weights, FREE, False, 60)
    theirs = SolvedProduct(Product("p", scenario), TERMS).best(weights, FREE, False, 60)
    assert ours.bounds[0] == pytest.approx(theirs.bounds[0], abs=1e-6)
    assert weights[0] @ ours.figures[0] == pytest.approx(theirs.bounds[0], abs=1e-6)


def test_the_levels_are_those_of_solve():
    scenario = shop(periods=16, holding=30)
    (line,) = leadtime.plan(scenario, [{"product": "p"}]).lines
    solution = leadtime.solve(scenario, "dp")
    assert (line.order_up_to, line.levels) == (solution.order_up_to, solution.commitment_levels)


def test_a_first_guess_that_is_far_too_low_is_raised():
    scenario = leadtime.with_parameters(shop(periods=12, arrival=0.05, holding=0), {"short.price": 1e9})
    assert leadtime.plan(scenario, [{"product": "p"}]).profit == pytest.approx(reference.optimum(scenario), rel=1e-9)


def test_a_planted_bug_in_the_forward_pass_is_not_proven():
    def miscounting(demands, product, answers, opening, counts, forward=one_cycle_kernel.forward):
        forward(demands, product, answers, opening, counts)
        counts[one_cycle_kernel.LEFT] += 0.01

    with (
        mock.patch.object(one_cycle, "pays_to_compile", return_value=False),
        mock.patch.object(one_cycle_kernel, "forward", miscounting),
    ):
        certificate = leadtime.plan(shop(), [{"product": "p"}]).certificate
    assert not certificate["policy_value"].ok


def test_a_planted_bug_that_both_passes_share_is_not_proven():
    def with_less_demand(forms, demands_of=one_cycle.demands_of):
        demands = demands_of(forms)
        return demands._replace(arrivals=0.99 * demands.arrivals)

    with mock.patch.object(one_cycle, "demands_of", with_less_demand):
        certificate = leadtime.plan(shop(), [{"product": "p"}]).certificate
    assert not certificate["second_opinion"].ok
