"""Every engine that evaluates a card is held to a literal recursion."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import event, given, note, settings
from hypothesis import strategies as st
from reference_card import card_profit
from support import stall, volume

import leadtime
from dp.deadline import Deadline
from leadtime.engines import table
from leadtime.engines.card import CardPolicy
from leadtime.engines.engine import Unsuited
from leadtime.engines.fluid.policy import ProtectionPolicy
from leadtime.engines.fluid.rules import rules_of_card
from leadtime.engines.stored.adoption import tabulate
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.swept.engine import SweptEngine
from leadtime.model.answers import DELIVER
from leadtime.model.card import OUT_OF_REACH
from leadtime.model.events import orders_of
from leadtime.model.options import QUICK
from leadtime.model.stock_range import StockRange
from leadtime.results.practical_rule import PracticalRule
from leadtime.solving.practical.start import Draft

ROOM = 16  # more stock than any card here holds


@st.composite
def scenarios_with_cards(draw):
    def pick(*options):
        return draw(st.sampled_from(options))

    cycles, periods, is_plain = pick(2, 3, 1), pick(2, 3, 1), pick(False, False, True)
    classes = [
        (
            pick(1, 0) if is_plain else pick(1, 0, 2),
            pick(100, 90, 60),
            pick(0.3, 0.2),
            {"lost_cost": pick(0, 8), "waiting_cost": pick(0, 3), "sizes": pick([1.0], [0.5, 0.5])},
        )
        for _ in range(pick(2, 3, 1))
    ]
    keys = {"cycles": cycles, "periods": periods, "discount": pick(1.0, 0.9), "initial_stock": pick(0, 3)}
    keys |= {"split_orders": is_plain or draw(st.booleans()), "demand_factor": pick(None, [1, 0.5, 0.8][:cycles])}
    keys["initial_promised"] = pick(0, 0, keys["initial_stock"])
    if not is_plain:
        keys |= {"capacity": pick(2, None, 4, [3, 0, 2][:cycles]), "allow_reject": draw(st.booleans())}
        keys |= {"supplier_lead_time": pick(0, 0, 1, 2), "max_stock": pick(None, None, 4)}
        keys |= {"pack_size": pick(1, 1, 2), "min_order": pick(0, 0, 3)}
    scenario = stall((70, 10, 20, 0 if is_plain else pick(0, 15)), *classes, **keys)

    def numbers(low, high, *shape):
        count = int(np.prod(shape))
        return np.array(draw(st.lists(st.integers(low, high), min_size=count, max_size=count)), float).reshape(shape)

    by_period = draw(st.booleans())
    shape = len(classes), periods if by_period else 3
    can_wait = np.array([bool(wait) for wait, *_ in classes])
    draft = Draft(
        first_order=pick(2, 0, 4),
        target=numbers(0, 4, cycles)
        if is_plain
        else np.where(numbers(0, 6, cycles) == 6, OUT_OF_REACH, numbers(-1, 4, cycles)),
        batch=np.ones(cycles) if is_plain else numbers(1, 3, cycles),
        cap=np.inf if is_plain else pick(np.inf, 2),
        counts_later_promises=draw(st.booleans()),
        levels=numbers(0, 3, *shape),
        reserves=numbers(0, 4 if scenario.allow_reject else 0, *shape),
        by_period=by_period,
        may_promise=can_wait & (numbers(0, 3 if scenario.allow_reject else 0, len(classes)) < 3),
        promises_early=draw(st.booleans()),
    )
    return scenario, draft


def set_up(scenario, draft):
    problem = leadtime.Problem(scenario)
    stock = StockRange.first(problem).at_least(scenario, ROOM)
    dynamics = stock.without_limits(problem)
    return problem, stock, CardPolicy(draft.card(dynamics), dynamics)


def as_json(scenario, plan, totals):
    rule = PracticalRule(leadtime.solve(scenario, "dp"), plan, 0.0, False, 0.0, (), totals)
    note(str(rule))
    return rule.to_dict()


@pytest.mark.slow
@settings(max_examples=max(80, settings.default.max_examples))
@given(scenarios_with_cards())
def test_every_exact_engine_gives_the_literal_profit(drawn):
    scenario, draft = drawn
    problem, stock, plan = set_up(scenario, draft)
    stored = StoredEngine(problem, QUICK, stock)
    totals = stored.evaluate(plan, Deadline()).totals()
    expected = pytest.approx(card_profit(scenario, as_json(scenario, plan, totals)), abs=1e-8)
    assert stored.model.mdp.reward @ tabulate(stored.model, plan).flow == expected  # so decide() answers as the card
    for kind in table.all_engines():
        if kind.is_exact and kind.accepts(problem, QUICK):
            try:
                figures = kind(problem, QUICK, stock).evaluate(plan, Deadline())
            except Unsuited:
                continue
            event(kind.title)
            assert figures.columns[0] == expected, kind.title
            assert figures.totals().units.sum(axis=1) == pytest.approx(totals.units.sum(axis=1)), kind.title
            assert figures.totals().units[:, DELIVER] == pytest.approx(totals.units[:, DELIVER]), kind.title


@given(scenarios_with_cards())
def test_the_compiled_simulation_decides_as_the_card_does(drawn):
    scenario, draft = drawn
    problem, stock, plan = set_up(scenario, draft)
    compiled = ProtectionPolicy.following(plan.dynamics, rules_of_card(plan.card, scenario))
    for index, cycle in enumerate(StoredEngine(problem, replace(QUICK, reachable_only=True), stock).model.cycles):
        entering, states = cycle.ordering.entry.states, cycle.states.states
        assert np.array_equal(compiled.order_chances(index, entering)[0], plan.order_chances(index, entering)[0])
        for period in range(1, scenario.n_periods + 1):
            for order in orders_of(scenario):
                ours, theirs = (each.answer_chances(index, period, states, order) for each in (plan, compiled))
                assert np.array_equal(ours[:, DELIVER:], theirs[:, DELIVER:])  # the others both turn the order away


def topping_up(scenario, target, **changes):
    shape, cycles = (len(scenario.classes), scenario.n_periods), scenario.n_cycles
    may_promise = np.array([bool(customer.lead_time) for customer in scenario.classes])
    fields = np.full(cycles, target), np.ones(cycles), np.inf, True, np.zeros(shape), np.zeros(shape), True
    return replace(Draft(target, *fields, may_promise, False), **changes)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"cycles": "infinite"}, {"cycles": "infinite", "discount": 0.9}, {"cycles": 60}])
def test_long_horizons_are_swept_to_the_stored_figure(keys):
    scenario = volume(3, **keys)
    reserves = np.array([[0], [0], [5.0]]).repeat(scenario.n_periods, axis=1)
    draft = topping_up(scenario, 3.0, levels=np.ones(reserves.shape), reserves=reserves)
    problem, stock, plan = set_up(scenario, draft)
    stock = replace(stock, limits=(ROOM,) * scenario.n_cycles)
    stored, swept = (kind(problem, QUICK, stock).evaluate(plan, Deadline()) for kind in (StoredEngine, SweptEngine))
    assert swept.columns == pytest.approx(stored.columns, rel=1e-8)


@pytest.mark.parametrize("lead_time", [0, "any"])
@pytest.mark.parametrize("cycles", [4, "infinite"])
def test_the_classical_engines_give_the_stored_figure(lead_time, cycles):
    more = {"lost_cost": 9, "waiting_cost": 4}
    scenario = stall((5, 1, 2, 3), (lead_time, 8, 0.4, more), periods=3, cycles=cycles, supplier_lead_time=2)
    problem, stock, plan = set_up(scenario, topping_up(scenario, 5.0, batch=np.full(scenario.n_cycles, 2.0)))
    stock = replace(stock, limits=(8,) * scenario.n_cycles)
    special = next(table.engines_for(problem, QUICK, stock)) if lead_time else table.PipelineEngine
    ours, stored = (kind(problem, QUICK, stock).evaluate(plan, Deadline()) for kind in (special, StoredEngine))
    assert special is not StoredEngine
    assert ours.columns == pytest.approx(stored.columns, rel=1e-7)


@pytest.mark.parametrize("kind", [StoredEngine, SweptEngine])
def test_a_card_that_leaves_the_model_gets_no_figure(kind):
    scenario = volume(3, capacity=None)
    problem, stock, plan = set_up(scenario, topping_up(scenario, 500.0))
    with pytest.raises(Unsuited):
        kind(problem, QUICK, stock).evaluate(plan, Deadline())
