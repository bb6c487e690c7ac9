"""A product as the quick loops see it, if they can take it: one cycle, no capacity and no constraints of its own."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dp.arrays import Floats, Ints, starts_of
from leadtime.catalogue.pricing import FIRST_TERM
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
from leadtime.model.answers import DELIVER, LOST
from leadtime.model.demand import demand_moments
from leadtime.model.features import features
from leadtime.model.goal import Term
from leadtime.model.measures import Measure
from leadtime.model.payoffs import Payoffs, cash_payoffs, measure_payoffs
from leadtime.model.stock_limit import SPARE_UNITS, demand_ceiling
from leadtime.scenario.schema import Scenario

Count = TypeVar("Count", int, Ints)

_RULES = features(
    *("max_stock", "demand_factor", "split_orders", "allow_reject", "holding_per_period", "lost_cost", "waiting_cost"),
    *("min_order", "pack_size", "order_fee", "initial_promised", "initial_on_order"),
)
_MOST_ANSWERS = 300_000_000  # of one product, at a byte each
_ROOM_TO_GROW = 1.8  # times the first guess at the highest stock
_ANY_STOCK = 10**9


class Stocks(NamedTuple, Generic[Count]):
    """The opening stocks of one product; or with arrays, of several."""

    before: Count  # before the first order. It is negative where promises are due
    lowest: Count  # after the smallest order that keeps the promises
    smallest_order: Count
    pack: Count
    most_allowed: Count  # by max_stock
    first_guess: Count  # at the highest stock worth considering
    past_demand: Count  # from here on, one more unit is never sold
    most_affordable: Count  # in memory


@dataclass(frozen=True, eq=False)
class QuickForm:
    scenario: Scenario
    stocks: Stocks[int]
    kinds: list[tuple[int, int, float]]  # of order: its class, its size, and its share of the class's orders
    mean_units: Floats  # asked for, by class
    per_count: Floats  # (figures, counts): what one of each count adds to each figure
    at_no_count: list[float]  # by figure. A rate of no demand is reported as 1

    @property
    def usual_answers(self) -> int:
        """About how many one solve works out."""
        return self.scenario.n_periods * len(self.kinds) * (self.stocks.first_guess + 1) ** 2


def quick_form(product: Product, terms: Sequence[Term]) -> QuickForm | None:
    """None if the product needs an engine."""
    scenario = product.scenario
    if scenario.cycles != 1 or scenario.constraints or not scenario.rules.keys() <= _RULES:
        return None
    if any(term.traits.follows_misses for term in terms):
        return None
    kinds, (means, variances) = _kinds_of(scenario), demand_moments(scenario, scenario.peak_factor)
    stocks = _stocks_of(scenario, float(means.sum() + np.sqrt(variances.sum()) / 3), len(kinds))
    wanted = max(_ROOM_TO_GROW * stocks.first_guess, stocks.before + stocks.smallest_order + stocks.first_guess)
    if min(wanted, stocks.past_demand) > stocks.most_affordable:
        return None
    measures = {term: term.measure(scenario) for term in terms}
    at_no_count = [0.0] * FIRST_TERM + [float(measure.undefined) for measure in measures.values()]
    return QuickForm(scenario, stocks, kinds, means.sum(axis=1), _figures_per_count(product, measures), at_no_count)


def _kinds_of(scenario: Scenario) -> list[tuple[int, int, float]]:
    kinds = []
    for at, customer in enumerate(scenario.classes):
        chances = customer.size_chances
        sizes = range(1, max(chances) + 1) if scenario.splits else chances
        kinds += [(at, size, chances.get(size, 0.0)) for size in sizes]
    return kinds


def _stocks_of(scenario: Scenario, usual_demand: float, kinds: int) -> Stocks[int]:
    before, smallest = scenario.stock_before_ordering, scenario.smallest_order
    lowest, later = before + scenario.least_first_order, scenario.opening.promised_later
    most_allowed = max(lowest, _ANY_STOCK if scenario.max_stock is None else scenario.max_stock)
    past_demand = max(demand_ceiling(scenario) + later + SPARE_UNITS + smallest - 1, lowest, before + smallest)
    first_guess = min(max(lowest, later + math.ceil(usual_demand) + 1), past_demand, most_allowed)
    most_affordable = math.isqrt(_MOST_ANSWERS // (scenario.n_periods * kinds)) - 1
    return Stocks(before, lowest, smallest, scenario.pack_size, most_allowed, first_guess, past_demand, most_affordable)


def _figures_per_count(product: Product, measures: Mapping[Term, Measure]) -> Floats:
    """(figures, counts): what one of each count adds to each figure."""
    scenario, cash = product.scenario, cash_payoffs(product.scenario)
    profit = _per_count(cash)
    profit[[SURPLUS, OWED]] *= scenario.discount
    first_spend = np.zeros(len(profit))
    first_spend[[BOUGHT, PLACED]] = -cash.bought, -cash.placed
    terms = [product.units_in(term) * _per_count(measure_payoffs(measure, cash)) for term, measure in measures.items()]
    return np.array([profit, first_spend, *terms])


def _per_count(payoffs: Payoffs) -> Floats:
    """The table in the order of the kernel's counts."""
    totals = np.zeros(BY_CLASS)
    totals[BOUGHT], totals[PLACED], totals[OWED] = payoffs.bought, payoffs.placed, payoffs.owed
    totals[LEFT], totals[HELD], totals[SURPLUS] = payoffs.left, payoffs.held, payoffs.salvaged
    totals[EMPTY] = payoffs.if_empty
    by_answer = np.empty((len(payoffs.answered), ANSWERS))
    by_answer[:, REFUSED], by_answer[:, DELIVERED] = payoffs.answered[:, LOST], payoffs.answered[:, DELIVER]
    by_answer[:, PROMISED] = payoffs.served[:, :2][:, -1]  # it is never counted where no class can wait
    return np.append(totals, by_answer)


def demands_of(forms: Sequence[QuickForm]) -> Demands:
    scenarios = [form.scenario for form in forms]
    customers, sizes, shares = zip(*(kind for form in forms for kind in form.kinds), strict=True)
    return Demands(
        first_period=starts_of([scenario.n_periods for scenario in scenarios]),
        arrivals=np.ascontiguousarray(np.concatenate([scenario.arrivals_in(0).T for scenario in scenarios])),
        first_kind=starts_of([len(form.kinds) for form in forms]),
        customer=np.array(customers, dtype=np.int64),
        size=np.array(sizes, dtype=np.int64),
        share=np.array(shares, dtype=np.float64),
        can_wait=np.array([[customer.latest_start > 0 for customer in scenario.classes] for scenario in scenarios]),
        splits=np.array([scenario.splits for scenario in scenarios]),
        may_decline=np.array([scenario.allow_reject for scenario in scenarios]),
        promised_later=np.array([scenario.opening.promised_later for scenario in scenarios], dtype=np.int64),
    )
