"""Products whose demand is a rate get what ``solve`` would give each of them: exact demand, or a fine enough grid.

Where the time within a cycle cannot matter, the cycle's Poisson total is exact. Any other product is solved on grids
that double, all products at a time, and its profit is extrapolated as in solving/grid.py. How far that goes depends on
estimates of the work and not on the clock, so the same input gives the same list on any machine that has the time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from leadtime.catalogue.choices import Choices, Selection
from leadtime.catalogue.limits import Links
from leadtime.catalogue.pricer import Pricer
from leadtime.catalogue.pricing import ANY_ORDER, PROFIT
from leadtime.catalogue.products import GRID_FINENESS, Product
from leadtime.model.continuous_time import Discretisation
from leadtime.model.demand import spread_and_mean
from leadtime.model.first_come import is_helped_by_delivering
from leadtime.model.measures import cycle_count
from leadtime.model.options import QUICK
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.problem import Problem
from leadtime.scenario.constraints import SharedConstraint
from leadtime.scenario.fields import MAX_PERIODS
from leadtime.solving.grid import (
    AFFORDABLE_SECONDS,
    CHEAP_SECONDS,
    INFEASIBLE_GRIDS,
    WANTED_SHARE,
    coarsest_grid,
    extrapolate,
    pooled,
)

_SURELY_SMALL = 100  # orders in a single cycle, whose exact demand needs no estimate of its size
_FEWEST_GRIDS = 3  # for an estimate of the error
# Estimated seconds that the whole catalogue may spend on grids past the usual one: to reach the wanted share of each
# profit, and to go on from there to ``rate_tolerance``.
_FOR_THE_SHARE, _FOR_THE_TOLERANCE = 40.0, 10.0
_ROUNDS_OF_PRICES = 15  # under shared constraints, each product is solved about so many times

NOT_EXTRAPOLATED = "Its figures are for a grid of periods, on which demand varies a little less than a rate's does."
ROUGH_GRID = (
    f"Its money figures may be off by over {WANTED_SHARE:.1%} from continuous time: a finer grid was too costly."
)


def with_exact_demand(product: Product, shared: Sequence[SharedConstraint], links: Links | None) -> Product:
    """The product with each cycle's Poisson orders pooled into one, if that changes nothing."""
    if not product.has_rates or len(product.scenario.classes) > 1:
        return product
    scenario = product.scenario.replace(periods=None)
    if not scenario.can_be_pooled or (scenario.waiting and _may_reward_holding_back(shared, links)):
        return product
    is_plain = scenario.cycles == 1 and not scenario.constraints and not scenario.has_new_rules
    if is_plain and scenario.classes[0].orders_per_cycle <= _SURELY_SMALL:
        return replace(product, scenario=scenario.with_pooling(True))
    found = pooled(Problem(scenario), QUICK, None)
    return product if found is None else replace(product, scenario=found.scenario)


def _may_reward_holding_back(shared: Sequence[SharedConstraint], links: Links | None) -> bool:
    bounds = [(limit.measure, end) for limit in shared for end in ("min", "max") if getattr(limit, end) is not None]
    return links is not None or not all(is_helped_by_delivering(*bound) for bound in bounds)


def _on_periods(product: Product, periods: int) -> Product:
    """The product on another grid. None from the coarsest up can be invalid, so it is not validated again."""
    return replace(product, scenario=product.scenario.model_copy(update={"periods": periods}))


@dataclass
class _Refinement:
    """One product's way through the grids."""

    row: int
    product: Product
    periods: int  # of the next grid
    profits: list[float] = field(default_factory=list)  # on the latest grids
    infeasible_grids: int = 0

    def record(self, profit: float | None) -> None:
        """Notes the profit on the latest grid, or None if its constraints cannot be met there.

        That can be so on some grids only, and the finest one counts.
        """
        self.periods *= 2
        if profit is None:
            self.profits, self.infeasible_grids = [], self.infeasible_grids + 1
        else:
            self.profits.append(profit)

    @property
    def error(self) -> float:
        return extrapolate(self.profits)[1] if len(self.profits) >= _FEWEST_GRIDS else math.inf

    @property
    def wanted_error(self) -> float:
        return WANTED_SHARE * abs(self.profits[-1]) if self.profits else 0.0

    @property
    def is_finished(self) -> bool:
        if self.periods > MAX_PERIODS or self.infeasible_grids == INFEASIBLE_GRIDS:
            return True
        return self.error <= min(self.product.scenario.rate_tolerance, self.wanted_error)

    @property
    def is_past_the_usual_grid(self) -> bool:
        return len(self.profits) > math.log2(GRID_FINENESS)

    def result(self) -> Product:
        finest, tolerance = _on_periods(self.product, self.periods // 2), self.product.scenario.rate_tolerance
        if len(self.profits) < _FEWEST_GRIDS:
            finer = finest if finest.scenario.n_periods > self.product.scenario.n_periods else self.product
            return replace(finer, remarks=(*finer.remarks, NOT_EXTRAPOLATED))
        profit, error = extrapolate(self.profits)
        grid = Discretisation(self.periods // 2, error, profit, error <= tolerance, self.profits[-1])
        is_rough = error > max(tolerance, self.wanted_error)
        return replace(finest, grid=grid, remarks=(*finest.remarks, ROUGH_GRID) if is_rough else finest.remarks)


def on_fine_grids(
    products: Sequence[Product], pricer: Pricer, has_budget: bool, has_rows: bool, deadline: Deadline
) -> list[Product]:
    """The products, each on its finest grid. ``pricer`` says how to price them."""
    refinements = [
        _Refinement(row, product, coarsest_grid(product.scenario))
        for row, product in enumerate(products)
        if product.is_on_one_grid
    ]
    effort, going_on = _Effort(has_budget, has_rows), refinements
    while going_on and not deadline.expired:
        deadline.report(f"choosing grids for {len(going_on):,} products")
        on_the_next = pricer.exactly([_on_periods(each.product, each.periods) for each in going_on])
        rows = effort.affordable(going_on, on_the_next.estimated_seconds())
        priced, failures = on_the_next.only(rows).first_look(deadline)
        profits, answered = iter([] if priced is None else priced.figures[:, PROFIT].tolist()), []
        for at, row in enumerate(rows):
            if at not in failures or failures[at].is_infeasible:
                going_on[row].record(None if at in failures else next(profits))
                answered.append(going_on[row])
        going_on = [each for each in answered if not each.is_finished]
    refined = {each.row: each.result() for each in refinements}
    return [refined.get(row, product) for row, product in enumerate(products)]


class _Effort:
    """Shares the estimated seconds out among the products, the cheapest first."""

    def __init__(self, has_budget: bool, has_rows: bool):
        self._has_budget, solves = has_budget, _ROUNDS_OF_PRICES if has_rows else 1
        self._for_the_share, self._for_the_tolerance = _FOR_THE_SHARE / solves, _FOR_THE_TOLERANCE / solves

    def affordable(self, refinements: list[_Refinement], seconds: Floats) -> list[int]:
        """The places of those whose next grid is to be solved."""
        chosen = []
        for at in np.argsort(seconds, kind="stable").tolist():
            each, needed = refinements[at], float(seconds[at])
            if needed > AFFORDABLE_SECONDS:
                break
            if not each.is_past_the_usual_grid:
                chosen.append(at)
            elif self._has_budget and each.product.scenario.constraints:
                continue  # each of its first orders will take a solve of its own
            elif each.error > each.wanted_error and needed <= self._for_the_share:
                self._for_the_share -= needed
                chosen.append(at)
            elif needed <= min(CHEAP_SECONDS, self._for_the_tolerance):
                self._for_the_tolerance -= needed
                chosen.append(at)
        return sorted(chosen)


class Corrections(NamedTuple):
    """By product: what continuous time adds to its profit, and an estimate of the error in that."""

    added: Floats
    errors: Floats


def on_finer_grids(pricer: Pricer, selection: Selection, errors: Floats) -> Pricer | None:
    """A pricer on finer grids, since shared constraints can make a product far more sensitive to its grid.

    None if every product is within its tolerance, or if another search on finer grids is too costly.
    """
    products, profits = list(pricer.products), selection.expected(selection.choices.figures)[:, PROFIT]
    for row, product in enumerate(pricer.products):
        if product.grid is None:
            continue
        periods, wanted = 2 * product.scenario.n_periods, WANTED_SHARE * abs(profits[row])
        if errors[row] > min(product.scenario.rate_tolerance, wanted) and periods <= MAX_PERIODS:
            # Twice the periods about halve its correction without limits, which only serves as a fallback.
            halfway = product.grid.grid_profit + product.continuous_time.correction / 2
            grid = replace(product.grid, periods=periods, grid_profit=halfway)
            products[row] = replace(_on_periods(product, periods), grid=grid)
    if products == pricer.products:
        return None
    finer = pricer.exactly(products)
    return finer if _ROUNDS_OF_PRICES * finer.estimated_seconds().sum() <= CHEAP_SECONDS else None


def corrections(pricer: Pricer, selection: Selection, has_whole_orders: bool, deadline: Deadline) -> Corrections:
    """What continuous time adds to the profits of a plan's policies.

    Limits change a product's policy, and with it the correction. The optimum under limits moves from grid to grid as
    the products' weighted figures do. So those are extrapolated, at the weights for which each policy is the best, and
    with any order that was imposed on it.
    """
    by_choice = _corrections_by_choice(pricer, selection.choices, has_whole_orders, deadline)
    return Corrections(*selection.expected(np.column_stack(by_choice)).T)


def _most_on_one_grid(product: Product) -> float:
    """A generous guess at the error of a profit that was not extrapolated.

    The usual grid lacks at most an eighth of demand's variance, and so a sixteenth of its standard deviation. Each
    further unit of that leaves about 0.4 units short and as many over, in every cycle.
    """
    scenario = product.scenario
    deviation = spread_and_mean(scenario)[0] * math.sqrt(scenario.supplier_lead_time + 1)
    cash, waiting = cash_payoffs(scenario), [customer.waiting_cost for customer in scenario.classes]
    if_short = float(np.max(cash.served[:, 0] - cash.unserved + waiting))
    if_over = -cash.left + max(0.0, -cash.salvaged)
    return cycle_count(scenario) * 0.4 * deviation / (2 * GRID_FINENESS) * (if_short + if_over)


def _corrections_by_choice(
    pricer: Pricer, choices: Choices, has_whole_orders: bool, deadline: Deadline
) -> tuple[Floats, Floats]:
    products = [pricer.products[row] for row in choices.product.tolist()]
    alone = [product.continuous_time for product in products]
    added, errors = np.array([each.correction for each in alone]), np.array([each.error for each in alone])
    errors += [_most_on_one_grid(product) if product.is_on_one_grid else 0.0 for product in products]
    rows: Ints = np.flatnonzero([product.grid is not None for product in products])
    if pricer.stands_alone or not rows.size:
        return added, errors
    weights = choices.weights[rows]
    orders = choices.order[rows] if has_whole_orders else np.full(len(rows), ANY_ORDER)
    by_grid = np.full((len(rows), _FEWEST_GRIDS), np.nan)
    by_grid[:, -1] = np.sum(weights * np.nan_to_num(choices.figures[rows]), axis=1)
    for column, coarser in enumerate((4, 2)):
        on_it = [_on_periods(products[row], products[row].scenario.n_periods // coarser) for row in rows.tolist()]
        priced, failures = pricer.exactly(on_it).attempt(weights, orders, False, deadline)
        if priced is not None:
            solved = [at for at in range(len(rows)) if at not in failures]
            by_grid[solved, column] = np.sum(weights[solved] * np.nan_to_num(priced.figures), axis=1)
    for row, values in zip(rows.tolist(), by_grid.tolist(), strict=True):
        if np.isnan(values).any():  # the correction without limits has to do
            errors[row] += abs(added[row])
        else:
            limit, errors[row] = extrapolate(values)
            added[row] = limit - values[-1]
    return added, errors
