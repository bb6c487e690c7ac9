"""Prices any one product with the engines, as a problem whose objective is the weighted figures."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.errors import InputError, OutOfTime, SolverFailure
from leadtime.catalogue.pricing import ANY_ORDER, FIRST_TERM, ONLY_A_GUIDE, PROFIT, SPEND, Advice, Menu, Priced
from leadtime.catalogue.products import Product
from leadtime.engines.engine import Answer
from leadtime.model import goal as goals
from leadtime.model.cuts import require_exceptions_for_rates
from leadtime.model.dynamics import check_first_order
from leadtime.model.goal import Goal, Term
from leadtime.model.options import DEFAULT_GAP, QUICK, Options
from leadtime.model.problem import Problem
from leadtime.model.stock_limit import has_known_limit
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario
from leadtime.solving.solver import Solver, solution_of
from lpmodels.side import Infeasible, Side
from validation.judge import Status


def quickest_for(scenario: Scenario) -> Options:
    """The options that solve a product soonest.

    With infinite cycles the reduction is stored, and split orders make that far slower than the sweep.
    """
    has_no_reduction = scenario.has_backorders or scenario.supplier_lead_time > 0  # but a small model of its own
    return replace(QUICK, may_reduce=has_no_reduction or not (scenario.is_infinite and scenario.splits))


def proven_if_possible(problem: Problem, options: Options, deadline: Deadline) -> tuple[Solver, Answer, Solution]:
    """Solves a product, and again on the stored MDP if the first answer is unproven.

    Where stock lasts very many cycles, the sweep's values may not settle.
    """

    def solved(how: Options) -> tuple[Solver, Answer, Solution]:
        solver = Solver(problem, how, deadline)
        answer, engine = solver.answer(thorough=False)
        return solver, answer, solution_of(answer, engine, how)

    solver, answer, solution = solved(options)
    if solution.certificate.status is Status.UNPROVEN:
        with suppress(InputError, SolverFailure):
            return solved(replace(options, stored=True, bounds_if_late=False))
    return solver, answer, solution


@dataclass(frozen=True, eq=False)
class _Found:
    solution: Solution
    figures: Floats
    solver: Solver


@dataclass(frozen=True, eq=False)
class SolvedProduct:
    """A batch of one. Prices need proven answers, so only a product that ``stands_alone`` may have any other."""

    product: Product
    terms: Sequence[Term]
    stands_alone: bool = False

    def best(self, weights: Floats, orders: Ints, with_advice: bool, seconds: float) -> Priced:
        own, order, deadline = weights[0], int(orders[0]), Deadline(seconds)
        if self.product.scenario.is_infinite and order != ANY_ORDER:
            return self._for_ever_after(own, order, deadline)
        found = self._solve(own, order, deadline)
        is_confined = False
        if order == ANY_ORDER and own[SPEND]:
            menu = self._menu(own, found, deadline)
            order, is_confined = menu.best_order, menu.is_confined
            if found.solution.order_up_to_chances != {self._before + order: 1.0}:
                found = self._solve(own, order, deadline)
        certificate = found.solution.certificate
        bound = certificate.bound + own[SPEND] * found.figures[SPEND]
        priced = self._priced(found, found.solution.order_up_to - self._before, found.figures, bound, with_advice)
        return replace(priced, is_confined=priced.is_confined | is_confined)

    def menus(self, weights: Floats, seconds: float, slack: float = 0.0) -> list[Menu]:
        deadline = Deadline(seconds)
        return [self._menu(weights[0], self._solve(weights[0], ANY_ORDER, deadline), deadline)]

    @property
    def _before(self) -> int:
        return self.product.scenario.stock_before_ordering

    def _solve(self, weights: Floats, order: int, deadline: Deadline) -> _Found:
        """Solves at these weights, but for that on the first order's cost, which no engine knows."""
        scenario, units = self.product.scenario, np.array([self.product.units_in(term) for term in self.terms])
        gain = np.append(weights[PROFIT], weights[FIRST_TERM:] * units)
        needs_a_goal = gain[0] != 1 or gain[1:].any() or any(t.cycle or t.traits.follows_misses for t in self.terms)
        goal = Goal((goals.PROFIT, *self.terms), Side.of([], len(gain)), gain) if needs_a_goal else None
        order_up_to = None if order == ANY_ORDER else self._before + order
        options = replace(quickest_for(scenario), order_up_to=order_up_to, bounds_if_late=self.stands_alone)
        problem = Problem(scenario, edits=goal)
        if self.product.has_rates:
            require_exceptions_for_rates(problem)
        solver, answer, solution = proven_if_possible(problem, options, deadline)
        if deadline.expired and solution.certificate.status is Status.UNPROVEN and not solution.is_within(DEFAULT_GAP):
            raise OutOfTime("the time limit was reached before its policy was known to be any good")
        if not (solution.certificate.ok or self.stands_alone):
            cause = f"under shared limits it needs a proven answer, and got {solution.certificate.verdict}"
            if any(
                term.traits.grows_with_stock and price > 0 for term, price in zip(self.terms, gain[1:], strict=True)
            ):
                cause += ". A minimum rewards ever more stock, so set a max_stock"
            raise SolverFailure(cause)
        if goal is None or answer.columns is None:
            profit, measures = answer.objective, [term.measure(scenario).of(solution.totals) for term in self.terms]
        else:
            profit, *measures = answer.columns[: len(gain)].tolist()
        first_orders = solution.order_up_to_chances.items()
        spend = sum(chance * self.product.cost_of(stock - self._before) for stock, chance in first_orders)
        return _Found(solution, np.array([profit, spend, *(measures * units)]), solver)

    def _menu(self, weights: Floats, free: _Found, deadline: Deadline) -> Menu:
        scenario = self.product.scenario
        if scenario.constraints:
            by_order = self._menu_under_constraints(weights, free, deadline)
        else:
            by_order = {stock - self._before: value for stock, value in free.solver.by_first_order().items()}
        with_spend = {order: value + weights[SPEND] * self.product.cost_of(order) for order, value in by_order.items()}
        # The certificate's argument about more stock, or a longer backlog, is for the best first order only.
        has_an_open_end = not has_known_limit(scenario) or free.solver.stock.cuts_the_backlog(scenario)
        has_a_scope = bool(free.solution.certificate.scope)
        menu = Menu(
            with_spend, has_a_scope or has_an_open_end, has_a_scope or (has_an_open_end and bool(weights[SPEND]))
        )
        if missing := menu.missing(self.product):
            raise SolverFailure(f"its first orders could not be ranked: the profit of ordering {missing[0]} is unknown")
        return menu

    def _menu_under_constraints(self, weights: Floats, free: _Found, deadline: Deadline) -> dict[int, float]:
        """The menu by one solve for each first order, since each has to meet the product's constraints by itself."""
        scenario = self.product.scenario
        if scenario.is_infinite:
            raise InputError("constraints: under a budget, a product's own constraints need a finite number of cycles")
        most = free.solver.stock.top + sum(scenario.initial_promised) + scenario.smallest_order
        most += max(0, -self._before)
        by_order = dict.fromkeys(filter(self._may_order, self.product.orders_up_to(most)), -math.inf)
        for order in by_order:
            with suppress(Infeasible):
                by_order[order] = self._solve(weights, order, deadline).solution.objective_on_grid
        if max(by_order.values()) == -math.inf:
            raise Infeasible("no single first order meets its constraints, and a budget allows no lottery of orders")
        return by_order

    def _may_order(self, order: int) -> bool:
        try:
            check_first_order(self.product.scenario, self._before + order)
        except InputError:
            return False
        return True

    def _for_ever_after(self, weights: Floats, order: int, deadline: Deadline) -> Priced:
        """The figures of an imposed first order with infinite cycles.

        A stationary policy cannot be made to start otherwise. So for an order other than its own, only the profit is
        known.
        """
        found = self._solve(weights, ANY_ORDER, deadline)
        figures = found.figures
        if order != found.solution.order_up_to - self._before:
            profit = found.solver.by_first_order()[self._before + order]
            figures = np.array([profit, self.product.cost_of(order), *[math.nan] * len(self.terms)])
        bound = weights[PROFIT] * figures[PROFIT] + weights[SPEND] * figures[SPEND]
        return self._priced(found, order, figures, bound, with_advice=True)

    def _priced(self, found: _Found, order: int, figures: Floats, bound: float, with_advice: bool) -> Priced:
        certificate = found.solution.certificate
        moved = 0.0 if certificate.evidence is None else certificate.evidence.money_moved
        return Priced(
            np.array([order]),
            figures[None, :],
            np.array([bound]),
            np.array([moved if found.solution.problem.goal.keeps_objective else abs(figures[PROFIT]) + figures[SPEND]]),
            np.array([bool(certificate.scope)]),
            [self._advice(found.solution)] if with_advice else [],
        )

    def _advice(self, solution: Solution) -> Advice:
        certificate, remarks = solution.certificate, list(solution.beyond_levels)
        draws_lots_for_answers = any(choice.period for choice in solution.random_choices)
        has_a_choice = bool(solution.scenario.waiting) or solution.scenario.allow_reject
        if has_a_choice and (remarks or draws_lots_for_answers):
            remarks.insert(0, ONLY_A_GUIDE)
        if len(chances := solution.order_up_to_chances) > 1:
            lots = (f"{self.product.units_ordered(stock - self._before):,} ({p:.1%})" for stock, p in chances.items())
            remarks.append(f"Its own constraints make it draw lots between the orders {', '.join(lots)}.")
        if certificate.ok:
            return Advice(solution.commitment_levels, tuple(remarks))
        remarks.append(f"{certificate.verdict}.")
        return Advice(solution.commitment_levels, tuple(remarks), certificate.bracket[0], certificate.confidence)
