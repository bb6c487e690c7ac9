"""Profit against one measure, and against the first order."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from dp.deadline import LEAST_SECONDS
from dp.errors import InputError
from leadtime.engines.table import refusal
from leadtime.model.first_come import is_helped_by_delivering
from leadtime.model.goal import Term
from leadtime.model.options import QUICK, TimeLimit, deadline_of
from leadtime.model.problem import Problem, Source
from leadtime.model.stock_range import StockRange
from leadtime.results.advising import require_a_cycle
from leadtime.results.solution import Solution
from leadtime.scenario.constraints import MEASURES, MeasureTraits
from leadtime.solving.grid import on_grid
from leadtime.solving.solve import quick_like, solver_for
from leadtime.solving.solver import Solver
from lpmodels.frontier import Point, trace_frontier
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.certificate import Certificate
from validation.tabular import Record, Tabular, record_of

_ORDERS_TRIED = 6  # on each side of the optimum, under constraints


@dataclass(frozen=True)
class Breakpoint:
    """A corner of the frontier."""

    value: float
    profit: float
    shadow_price: float | None  # of the piece that ends here: profit per unit rise of the bound


@dataclass(frozen=True)
class Frontier(Tabular):
    """The best profit for each bound on a measure.

    Its breakpoints run from the most profitable policy to the tightest bound that can be met. Profit is linear in
    between.
    """

    measure: str
    bound: str  # "min" or "max"
    breakpoints: list[Breakpoint]
    proven: bool  # every point and every straight piece has a passing certificate
    verdict: str = ""
    is_complete: bool = True  # if not, the profit between two breakpoints may be above the straight line

    def to_records(self) -> list[Record]:
        """A row for each breakpoint."""
        return list(map(record_of, self.breakpoints))

    def _remarks(self) -> list[str]:
        return [f"The value is the {self.bound} of {self.measure}.", self.verdict]


def frontier(
    scenario: Source,
    measure: str,
    customer: str | None = None,
    bound: str | None = None,
    *,
    cycle: int | None = None,
    time_limit: TimeLimit = None,
) -> Frontier:
    """Traces the best profit against a bound on one measure.

    The scenario's constraints hold throughout, except those on the same measure.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        measure: Such as "fill_rate" or "leftover".
        customer: Restricts the measure to one class.
        bound: "min" or "max"; by default a minimum for rates of service, and else a maximum.
        cycle: Restricts the measure to one cycle, counted from 1.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        The breakpoints, between which the profit is linear.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> curve = leadtime.frontier(scenario, "fill_rate", "short")
        >>> freest, fullest = curve.breakpoints[0], curve.breakpoints[-1]
        >>> round(freest.profit, 2), round(fullest.value, 6), curve.proven
        (319.8, 1.0, True)
    """
    problem, deadline, measure = Problem.of(scenario), deadline_of(time_limit), measure.strip().lower()
    problem.require_profit("frontier")
    traits = MEASURES.get(measure, MeasureTraits())  # an unknown name is refused below
    bound = bound or ("min" if traits.is_service else "max")
    if bound not in ("min", "max"):
        raise InputError(f"bound: {bound!r} is neither min nor max")
    may_hold_back = bool(problem.scenario.waiting) and not is_helped_by_delivering(measure, bound)
    if cycle is not None:
        require_a_cycle(problem.scenario, cycle)
    problem = _without_limits_on(problem, Term(measure, customer, cycle))
    problem = on_grid(problem, deadline, replace(QUICK, keeps_periods=may_hold_back))
    term, sign = _term_for(problem, measure, customer, cycle), 1.0 if bound == "min" else -1.0
    is_endless = problem.scenario.max_stock is None and problem.scenario.capacity is None and not problem.is_edited
    if bound == "min" and traits.grows_with_stock and is_endless:
        raise InputError(f"max_stock: needed for a minimum on {measure}, which has no end otherwise")
    goal = problem.goal.with_term(term)
    if goal.side.variables.integer.any():
        raise InputError("frontier: with integer variables profit is not concave in a bound; sweep the bound instead")
    traced = replace(problem, scenario=problem.scenario.replace(constraints=()), edits=goal)
    stock = StockRange.first(traced)
    solver = Solver(traced, QUICK, deadline, stock.at_least(problem.scenario, StockRange.first(problem).limits))
    if not solver.engine().is_exact:
        raise refusal(traced, QUICK, exact_only=True)
    certificates: list[Certificate] = []

    def best(weight: float, price: float) -> Point:
        # A point that has been started gets a moment to finish, and the two ends get the widest search for more stock.
        tilted, is_an_end = goal.tilted(weight, term, sign * price), len(certificates) < 2
        answer, _ = solver.answer(tilted, thorough=is_an_end, deadline=deadline.at_least(LEAST_SECONDS))
        certificates.append(answer.certificate)
        assert answer.columns is not None
        assert answer.point is not None
        return Point(sign * float(answer.columns[goal.column(term)]), goal.value(answer.columns, answer.point))

    curve = trace_frontier(best, _unit_of(term, problem), deadline)
    values = [sign * point.measure + 0.0 for point in curve.points]
    profits = [problem.continuous_time.profit(point.objective) for point in curve.points]
    slopes = [None, *(np.diff(profits) / np.diff(values)).tolist()]
    points = [Breakpoint(*row) for row in zip(values, profits, slopes, strict=True)]
    is_proven = curve.finished and all(certificate.ok for certificate in certificates)
    subject = f"{measure}[{customer}]" if customer else measure
    subject += f" in cycle {cycle}" if cycle else ""
    return Frontier(subject, bound, points, is_proven, _verdict(certificates, curve.finished), curve.finished)


def _without_limits_on(problem: Problem, term: Term) -> Problem:
    scenario = problem.scenario

    def position(name: str | None) -> int | None:
        return None if name is None else scenario.class_index(name)

    subject = (term.name, position(term.customer), term.cycle)
    stated = scenario.single_constraints if term.cycle else scenario.constraints
    others = [c for c in stated if (c.measure, position(c.customer), c.cycle) != subject]
    return replace(problem, scenario=scenario.replace(constraints=others))


def _term_for(problem: Problem, measure: str, customer: str | None, cycle: int | None) -> Term:
    term = Term(measure, customer, cycle)
    if term.measure(problem.scenario).undefined:
        raise InputError(f"measure: {measure} has no meaning where no order arrives")
    return term


def _unit_of(term: Term, problem: Problem) -> float:
    """The most that one unit or one cycle adds to the measure."""
    measure = term.measure(problem.scenario)
    return max(
        float(measure.per_unit.max()),
        measure.per_leftover,
        measure.per_late,
        measure.per_stockout,
        measure.per_spent * problem.scenario.costs.purchase,
    )


def _verdict(certificates: list[Certificate], finished: bool) -> str:
    if failed := next((certificate for certificate in certificates if not certificate.ok), None):
        return " ".join([f"{failed.verdict}.", *failed.notes]).removesuffix(".")
    if not finished:
        return "NOT PROVEN: the time limit was reached, so breakpoints are missing"
    ranges = [certificate.details["stock_range"] for certificate in certificates if certificate.scope]
    scope = f" for stock up to {min(ranges):,}" if ranges else ""
    return f"PROVEN{scope}: each breakpoint, and each straight piece between two, has a certificate"


class ProfitByOrder(dict[int, float], Tabular):
    """The best profit for each stock after the first order."""

    def to_records(self) -> list[Record]:
        """A row for each stock."""
        return [{"order_up_to": stock, "profit": profit} for stock, profit in self.items()]


def profit_by_order(solution: Solution, *, time_limit: TimeLimit = None) -> ProfitByOrder:
    """The best profit for each stock after the first order.

    It is empty where the solution is only simulated, and for a long-run average, which one order does not move.
    Under constraints it covers the nearby stocks that can meet them, as far as the time allows.

    Args:
        solution: A result of ``solve``.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        A dictionary from the stock to the profit.

    Raises:
        InputError: The objective is not the profit.
    """
    solver = solver_for(solution, quick_like(solution), time_limit)
    problem = solver.problem
    problem.require_profit("profit_by_order")
    if not solver.engine().is_exact or problem.scenario.is_average:
        return ProfitByOrder()
    if problem.goal.side.is_empty:
        if problem.needs_ranging and not isinstance(solution, Solution):
            solver.solve()  # settles the stock range
        return ProfitByOrder(solver.by_first_order())
    optimum = solution if isinstance(solution, Solution) else solver.solve()
    profits = {}
    for step in sorted(range(-_ORDERS_TRIED, _ORDERS_TRIED + 1), key=abs):
        step *= problem.scenario.pack_size
        options = replace(QUICK, order_up_to=optimum.order_up_to + step)
        # An InputError means that this stock cannot be ordered.
        with suppress(Infeasible, SolverFailure, InputError):
            found = solver_for(optimum, options, solver.deadline).solve()
            if found.certificate.ok:
                profits[optimum.order_up_to + step] = found.profit
        if solver.deadline.expired:
            break
    return ProfitByOrder(sorted(profits.items()))
