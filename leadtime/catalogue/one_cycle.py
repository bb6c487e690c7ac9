"""Prices many products in one call of the one-cycle kernel.

The kernel takes products with one cycle, no capacity and no constraints of their own.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from dp.arrays import Bools, Floats, Ints, starts_of
from dp.compiled import compiled, pays_to_compile
from leadtime.catalogue import one_cycle_kernel as kernel
from leadtime.catalogue.one_cycle_kernel import (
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
from leadtime.catalogue.pricing import ANY_ORDER, FIRST_TERM, ONLY_A_GUIDE, PROFIT, Advice, Menu, Priced
from leadtime.catalogue.products import Product
from leadtime.model.answers import DELIVER, LOST
from leadtime.model.demand import demand_moments
from leadtime.model.features import features
from leadtime.model.goal import Term
from leadtime.model.measures import Measure
from leadtime.model.payoffs import Payoffs, cash_payoffs, measure_payoffs
from leadtime.model.stock_limit import SPARE_UNITS, demand_ceiling
from leadtime.scenario.schema import Scenario

Count = TypeVar("Count", int, Ints)

ONE_CYCLE_RULES = features(
    *("max_stock", "demand_factor", "split_orders", "allow_reject", "holding_per_period", "lost_cost", "waiting_cost"),
    *("min_order", "pack_size", "order_fee", "initial_promised", "initial_on_order"),
)
_MOST_ANSWERS = 300_000_000  # of one product, at a byte each
_ROOM_TO_GROW = 1.8  # times the first guess at the highest stock
_ANY_STOCK = 10**9

_ENTRIES_PER_ANSWER = 1_500  # an interpreted answer costs as much as this many numpy entries
_TIE = 1e-12  # as a share of the gain of a unit that is bought or sold
_SETTLED = 1e-11  # likewise: what more stock may add, and still count for nothing
_FEWEST_STOCKS_FOR_LEVELS = 30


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
class KernelInputs:
    """The inputs of the one-cycle kernel, for one product."""

    scenario: Scenario
    stocks: Stocks[int]
    kinds: list[tuple[int, int, float]]  # of order: its class, its size, and its share of the class's orders
    mean_units: Floats  # asked for, by class
    per_count: Floats  # (figures, counts): what one of each count adds to each figure
    at_no_count: list[float]  # by figure. A rate of no demand is reported as 1

    @property
    def usual_answers(self) -> int:
        """About how many answers to orders one solve works out, as a measure of its time."""
        return self.scenario.n_periods * len(self.kinds) * (self.stocks.first_guess + 1) ** 2


def kernel_inputs(product: Product, terms: Sequence[Term]) -> KernelInputs | None:
    """The kernel's inputs for a product; None if it needs an engine."""
    scenario = product.scenario
    if scenario.cycles != 1 or scenario.constraints or not scenario.rules.keys() <= ONE_CYCLE_RULES:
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
    return KernelInputs(scenario, stocks, kinds, means.sum(axis=1), _figures_per_count(product, measures), at_no_count)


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


def demands_of(forms: Sequence[KernelInputs]) -> Demands:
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


@dataclass(frozen=True, eq=False)
class KernelResults:
    """A row for each product that was solved."""

    by_opening: Floats  # the best gain for each opening stock; -inf where no order leads to it
    openings: Ints
    counts: Floats
    last_answers: Ints  # of the last product, by (period, kind, stock, surplus)


class KernelBatch:
    """Products that the kernel solves together.

    Each is solved up to a guess at its highest stock, which is raised until a hindsight bound rules out more.
    """

    def __init__(self, forms: Sequence[KernelInputs]):
        self.demands = demands_of(forms)
        self.stocks: Stocks[Ints] = Stocks(*np.array([form.stocks for form in forms], dtype=np.int64).T)
        self._per_count = np.array([form.per_count for form in forms])
        self._at_no_count = np.array([form.at_no_count for form in forms])
        self._mean_units = np.array([form.mean_units for form in forms])
        self._class_names = [customer.name for customer in forms[0].scenario.classes]

    def best(self, weights: Floats, orders: Ints, with_advice: bool, seconds: float) -> Priced:
        gains = self.gains_at(weights)
        solved, is_confined = self.optimum(gains, orders)
        figures = np.einsum("pfc,pc->pf", self._per_count, solved.counts) + self._at_no_count
        bounds = solved.by_opening.max(axis=1) + np.sum(weights * self._at_no_count, axis=1)
        moved = np.sum(np.abs(self._per_count[:, PROFIT]) * solved.counts, axis=1)
        advice = [self._advice(row, gains, opening) for row, opening in enumerate(solved.openings) if with_advice]
        return Priced(solved.openings - self.stocks.before, figures, bounds, moved, is_confined, advice)

    def menus(self, weights: Floats, seconds: float, slack: float = 0.0) -> list[Menu]:
        solved, is_confined = self.optimum(self.gains_at(weights), np.full(len(weights), ANY_ORDER), slack)
        by_opening = solved.by_opening + np.sum(weights * self._at_no_count, axis=1, keepdims=True)
        return [
            Menu({stock - before: gain for stock, gain in enumerate(row) if gain > -math.inf}, confined, confined)
            for before, row, confined in zip(
                self.stocks.before.tolist(), by_opening.tolist(), is_confined.tolist(), strict=True
            )
        ]

    def gains_at(self, weights: Floats) -> Floats:
        """(products, counts): what one of each count adds to the objective with these weights."""
        gains: Floats = np.einsum("pf,pfc->pc", weights, self._per_count)
        return gains

    def optimum(self, gains: Floats, orders: Ints, slack: float = 0.0) -> tuple[KernelResults, Bools]:
        """The best policies, and the products for which more stock might be better, or lose less than the ``slack``."""
        stocks, is_free = self.stocks, orders == ANY_ORDER
        highest = np.minimum(stocks.past_demand, np.minimum(stocks.most_allowed, stocks.most_affordable))
        tops = np.where(is_free, stocks.first_guess, stocks.before + orders)
        allowance = _SETTLED * _unit_gain(gains) * (1 + self._mean_units.sum(axis=1)) - slack
        by_opening = np.full((len(gains), max(highest.max(), tops.max()) + 1), -np.inf)
        openings, counts = np.zeros(len(gains), dtype=np.int64), np.zeros(gains.shape)
        rows = np.arange(len(gains))
        while True:
            solved = self.solve(rows, tops[rows], gains[rows], orders[rows])
            by_opening[rows, : solved.by_opening.shape[1]] = solved.by_opening
            openings[rows], counts[rows] = solved.openings, solved.counts
            is_open = is_free & (self._most_above(tops, gains) > by_opening.max(axis=1) + allowance)
            rows = np.flatnonzero(is_open & (tops < highest))
            if not rows.size:
                return KernelResults(by_opening[:, : tops.max() + 1], openings, counts, solved.last_answers), is_open
            tops[rows] = np.minimum(highest, tops + tops // 3 + 2)[rows]

    def solve(self, rows: Ints, tops: Ints, gains: Floats, orders: Ints, levels: Ints | None = None) -> KernelResults:
        """Solves some of the products, up to these stocks. ``levels`` are static ones, by class."""
        stocks, demands = Stocks(*(column[rows, None] for column in self.stocks)), self.demands
        opening = np.arange(tops.max() + 1)
        bought, owed = opening - stocks.before, np.maximum(0, demands.promised_later[rows, None] - opening)
        is_allowed = (bought >= stocks.smallest_order) & (bought % stocks.pack == 0) & (opening <= stocks.most_allowed)
        is_allowed = (is_allowed | (opening == stocks.lowest)) & (opening <= tops[:, None])
        is_allowed &= (orders[:, None] == ANY_ORDER) | (orders[:, None] == bought)
        of_ordering = gains[:, [BOUGHT]] * bought + gains[:, [PLACED]] * (bought > 0) + gains[:, [OWED]] * owed
        by_opening = np.where(is_allowed, of_ordering, -np.inf)

        levels = np.full(demands.can_wait[rows].shape, kernel.FREE) if levels is None else levels
        request = kernel.Request(rows, tops, gains, _TIE * _unit_gain(gains), levels)
        periods, kinds = np.diff(demands.first_period)[rows], np.diff(demands.first_kind)[rows]
        answers = periods * kinds * (tops + 1) ** 2
        room = np.empty(answers.max(), dtype=np.int8)
        openings, counts = np.zeros(len(rows), dtype=np.int64), np.zeros(gains.shape)
        loop = kernel.solve_products
        if pays_to_compile(int(answers.sum()) * _ENTRIES_PER_ANSWER):
            loop = compiled(loop, kernel.backward, kernel.first_of, kernel.forward)
        loop(demands, request, by_opening, openings, counts, room)

        chosen = np.arange(len(rows)), openings
        counts[:, BOUGHT], counts[:, PLACED] = bought[chosen], bought[chosen] > 0
        counts[:, OWED] += owed[chosen]
        last_answers = room[: answers[-1]].reshape(periods[-1], kinds[-1], tops[-1] + 1, tops[-1] + 1)
        return KernelResults(by_opening, openings, counts, last_answers)

    def _most_above(self, tops: Ints, gains: Floats) -> Floats:
        """A bound on the policies that open with more stock than ``tops``.

        Let y be the opening stock less the later promises, and A the units that a policy accepts. It ends with a
        surplus of (y - A)+, and owes A - y + (y - A)+. So its gain is the sum of

            the order, and -OWED for each of the y units        a line in y
            for each unit asked, its answer (and OWED if taken)  at most ``from_demand``, with the best answers
            SURPLUS + OWED for each unit of surplus              ``per_surplus``
            LEFT and HELD for the stock, which is at least the surplus

        Where the last two lines are costs, they are least if all demand D is accepted, and by Jensen's inequality at
        least (y - E D)+ is left. The bound is then a line in y that bends down at E D, so it is highest at the bend
        or at the first stock above ``tops``. Past all demand, one more unit just adds ``never_sold``.
        """
        stocks, demands = self.stocks, self.demands
        by_answer = gains[:, BY_CLASS:].reshape(len(gains), -1, ANSWERS)
        promising = np.where(demands.can_wait, by_answer[..., kernel.PROMISED], -np.inf)
        accepting = np.maximum(by_answer[..., kernel.DELIVERED], promising) + gains[:, [OWED]]
        from_demand = np.sum(self._mean_units * np.maximum(accepting, by_answer[..., kernel.REFUSED]), axis=1)
        per_surplus = gains[:, SURPLUS] + gains[:, OWED]  # as against a unit that saves buying one that is owed
        per_unsold = gains[:, BOUGHT] + gains[:, SURPLUS] + gains[:, LEFT]

        def with_hindsight(opening: Floats | Ints) -> Floats:
            free = opening - demands.promised_later
            ordering = gains[:, BOUGHT] * (opening - stocks.before) + gains[:, PLACED] - gains[:, OWED] * free
            leftover = (per_surplus + gains[:, LEFT]) * np.maximum(0, free - self._mean_units.sum(axis=1))
            bound: Floats = from_demand + ordering + leftover + np.maximum(0, gains[:, EMPTY])
            return bound

        next_up = np.maximum(tops + 1, stocks.before + stocks.smallest_order)
        bend = np.maximum(next_up, demands.promised_later + self._mean_units.sum(axis=1))
        stock_is_a_cost = (per_surplus <= 0) & (gains[:, LEFT] <= 0) & (gains[:, HELD] <= 0) & (per_unsold <= 0)
        bound = np.where(stock_is_a_cost, np.maximum(with_hindsight(next_up), with_hindsight(bend)), np.inf)
        never_sold = per_unsold + gains[:, HELD] * np.diff(demands.first_period)
        is_pointless = (tops >= stocks.past_demand) & (never_sold <= 0)
        return np.where(is_pointless | (next_up > stocks.most_allowed), -np.inf, bound)

    def answers_of(self, row: int, gains: Floats, top: int, order: int, levels: Ints | None = None) -> Ints:
        """One product's answers by (period, kind, stock, surplus). ``gains`` are those of all products."""
        own_levels = None if levels is None else levels[[row]]
        return self.solve(np.array([row]), np.array([top]), gains[[row]], np.array([order]), own_levels).last_answers

    def _advice(self, row: int, gains: Floats, opening: int) -> Advice:
        """The level is the highest stock at which a class's smallest order is held back, with nothing promised."""
        demands, stocks = self.demands, self.stocks
        wanted = max(opening, min(_FEWEST_STOCKS_FOR_LEVELS, stocks.past_demand[row], stocks.most_affordable[row]))
        answers = self.answers_of(row, gains, wanted, opening - stocks.before[row])
        kinds = slice(*demands.first_kind[row : row + 2])
        customers, sizes, stock = demands.customer[kinds], demands.size[kinds], np.arange(wanted + 1)
        levels = np.zeros((len(self._class_names), len(answers)), dtype=np.int64)
        for at in np.flatnonzero(demands.can_wait[row]):
            kind = int(np.argmax(customers == at))
            is_held_back = answers[:, kind, stock, stock] != kernel.DELIVERED
            levels[at] = np.maximum(0, (is_held_back * stock).max(axis=1) - sizes[kind] + 1)
        listed = {self._class_names[at]: levels[at].tolist() for at in np.flatnonzero(demands.can_wait[row])}
        return Advice(listed, () if self._follows_levels(row, answers, levels, opening) else (ONLY_A_GUIDE,))

    def _follows_levels(self, row: int, answers: Ints, levels: Ints, opening: int) -> bool:
        """Whether the levels, by class and period, give the policy's answer at every stock up to the opening one."""
        demands = self.demands
        stock, surplus = np.tril_indices(opening + 1)
        for at, kind in enumerate(range(*demands.first_kind[row : row + 2])):
            customer, units = demands.customer[kind], 1 if demands.splits[row] else demands.size[kind]
            otherwise = kernel.PROMISED if demands.can_wait[row, customer] else kernel.REFUSED
            is_delivered = np.arange(opening + 1) - units >= levels[customer][:, None]
            by_the_levels = np.where(is_delivered, kernel.DELIVERED, otherwise).astype(np.int8)
            if not np.array_equal(answers[:, at, stock, surplus], by_the_levels[:, stock]):
                return False
        return True


def _unit_gain(gains: Floats) -> Floats:
    """About the least that buying or selling a unit comes to. A huge cost that is never paid must set no tolerance."""
    delivering = gains[:, BY_CLASS + kernel.DELIVERED :: ANSWERS]
    sizes = np.abs(np.column_stack([gains[:, BOUGHT], delivering]))
    least = np.where(sizes > 0, sizes, np.inf).min(axis=1)
    return np.where(np.isfinite(least), least, 0.0)
