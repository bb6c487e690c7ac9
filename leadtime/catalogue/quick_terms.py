"""A scenario as the quick loops see it: its kinds of order, and its figures as sums of counts."""

from collections.abc import Sequence

import numpy as np

from dp.arrays import Floats, starts_of
from leadtime.catalogue.pricing import FIRST_TERM, PROFIT, SPEND
from leadtime.catalogue.products import Product
from leadtime.catalogue.quick_loops import (
    ANSWERS,
    BOUGHT,
    BY_CLASS,
    DELIVERED,
    EMPTY,
    HELD,
    LEFT,
    OWED,
    PLACED,
    PROMISED,
    REFUSED,
    SURPLUS,
    Demands,
)
from leadtime.model.answers import DELIVER, LOST, promise
from leadtime.model.goal import Term
from leadtime.scenario.schema import Scenario


def kinds_of(scenario: Scenario) -> list[tuple[int, int, float]]:
    """(class, size, share of the class's orders) for each kind of order."""
    kinds = []
    for at, customer in enumerate(scenario.classes):
        chances = customer.size_chances
        sizes = range(1, max(chances) + 1) if scenario.split_orders else chances
        kinds += [(at, size, chances.get(size, 0.0)) for size in sizes]
    return kinds


def demands_of(scenarios: Sequence[Scenario]) -> Demands:
    kinds = [kinds_of(scenario) for scenario in scenarios]
    customers, sizes, shares = zip(*(kind for own in kinds for kind in own), strict=True)
    return Demands(
        first_period=starts_of([scenario.n_periods for scenario in scenarios]),
        arrivals=np.ascontiguousarray(np.concatenate([scenario.arrivals_in(0).T for scenario in scenarios])),
        first_kind=starts_of(list(map(len, kinds))),
        customer=np.array(customers, dtype=np.int64),
        size=np.array(sizes, dtype=np.int64),
        share=np.array(shares, dtype=np.float64),
        can_wait=np.array([[customer.lead_time > 0 for customer in scenario.classes] for scenario in scenarios]),
        splits=np.array([scenario.split_orders for scenario in scenarios]),
        may_decline=np.array([scenario.allow_reject for scenario in scenarios]),
        promised_later=np.array([scenario.opening.promised_later for scenario in scenarios], dtype=np.int64),
    )


def figures_per_count(product: Product, terms: Sequence[Term]) -> Floats:
    """(figures, counts): what one of each count adds to each figure."""
    scenario, costs = product.scenario, product.scenario.costs
    table = np.zeros((FIRST_TERM + len(terms), BY_CLASS + ANSWERS * len(scenario.classes)))
    by_answer = table[:, BY_CLASS:].reshape(len(table), -1, ANSWERS)  # a view

    table[SPEND, BOUGHT], table[SPEND, PLACED] = costs.purchase, costs.order_fee
    table[PROFIT] = -table[SPEND]
    table[PROFIT, LEFT], table[PROFIT, HELD] = -costs.holding, -costs.holding_per_period
    table[PROFIT, SURPLUS], table[PROFIT, OWED] = scenario.discount * costs.salvage, -scenario.discount * costs.purchase
    for at, customer in enumerate(scenario.classes):
        by_answer[PROFIT, at] = -customer.lost_cost, customer.price, customer.price - customer.waiting_cost

    for figure, term in enumerate(terms, start=FIRST_TERM):
        measure = term.measure(scenario)
        table[figure] = measure.per_spent * table[SPEND]
        table[figure, OWED] = measure.per_spent * costs.purchase
        table[figure, LEFT], table[figure, EMPTY] = measure.per_leftover, measure.per_stockout
        by_answer[figure, :, REFUSED] = measure.per_unit[:, LOST]
        by_answer[figure, :, DELIVERED] = measure.per_unit[:, DELIVER]
        if scenario.longest_lead_time:
            by_answer[figure, :, PROMISED] = measure.per_unit[:, promise(1)]
        table[figure] *= product.units_in(term)
    return table


def figures_at_no_count(product: Product, terms: Sequence[Term]) -> list[float]:
    """A rate of no demand is reported as 1."""
    undefined = [term.traits.is_rate and not product.denominator(term) for term in terms]
    return [0.0] * FIRST_TERM + list(map(float, undefined))
