"""Profit against one measure, and against the first order."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.deadline import LEAST_SECONDS, Deadline
from dp.errors import InputError, OutOfTime, require_choice
from dp.parts import name_of
from leadtime.engines.table import refusal
from leadtime.model.first_come import is_helped_by_delivering
from leadtime.model.goal import Goal, Term
from leadtime.model.money import COSTS, framing_of
from leadtime.model.options import QUICK, TimeLimit, deadline_of
from leadtime.model.problem import Problem, Source
from leadtime.model.stock_range import StockRange
from leadtime.results.advising import require_a_cycle
from leadtime.results.solution import Solution
from leadtime.scenario.constraints import MEASURES, RISK_MEASURES, Constraint, MeasureTraits
from leadtime.solving.general.problem import MDPProblem, MDPSource, is_general, measure_of
from leadtime.solving.grid import on_grid
from leadtime.solving.solve import quick_like, solver_for
from leadtime.solving.solver import Solver
from lpmodels.frontier import Curve, Point, trace_frontier
from lpmodels.highs import SolverFailure
from lpmodels.side import Constraint as Row
from lpmodels.side import Infeasible, Side
from validation.certificate import Certificate
from validation.proof import prove
from validation.tabular import Record, Tabular, as_text, record_of

_ORDERS_TRIED = 6  # on each side of the optimum, under constraints
# Of the way from the best mean to the best CVaR. If time runs out, the points so far are spread over the range.
_SHARES_OF_A_CVAR = (0.5, 0.75, 0.25, 0.875, 0.625, 0.375, 0.125)
_EACH_PIECE = "each breakpoint, and each straight piece between two, has a certificate"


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
    is_complete: bool = True  # if not, the profit between two breakpoints may be off the straight line
    objective: str = "Expected profit"  # what each breakpoint's `profit` holds: for a general MDP it may be a cost
    is_of_costs: bool = False  # every price is 0, so text and plots show each profit as a cost

    def as_shown(self) -> "Frontier":
        """For a model of costs, the same curve with every profit as a cost, that in a measure of risk included."""
        if not self.is_of_costs:
            return self
        name, _, figure = self.measure.rstrip("]").partition("[")
        measure, bound, sign = self.measure, self.bound, 1.0
        if name == "cvar":
            measure, bound, sign = f"{measure} of the cost", "max", -1.0
        elif name == "profit_below":
            measure = f"chance of a cost over {COSTS.shown(float(figure)):,.12g}"
        points = [
            Breakpoint(
                sign * p.value + 0.0, COSTS.shown(p.profit), p.shadow_price and sign * COSTS.shown(p.shadow_price)
            )
            for p in self.breakpoints
        ]
        return replace(
            self, measure=measure, bound=bound, breakpoints=points, objective="Expected cost", is_of_costs=False
        )

    def to_records(self) -> list[Record]:
        """A row for each breakpoint."""
        return list(map(record_of, self.breakpoints))

    def _remarks(self) -> list[str]:
        return [f"The value is the {self.bound} of {self.measure}.", self.verdict]

    def __str__(self) -> str:
        return as_text(self)


def frontier(
    scenario: Source | MDPSource,
    measure: str | Callable[..., float],
    customer: str | None = None,
    bound: str | None = None,
    *,
    cycle: int | None = None,
    time_limit: TimeLimit = None,
    level: float | None = None,
    share: float | None = None,
) -> Frontier:
    """Traces the best profit against a bound on one measure.

    The scenario's constraints hold throughout, except those on the same measure.

    Args:
        scenario: A scenario or a general MDP; or a problem, a solution or an edited Pyomo model, whose changes are
            kept.
        measure: Such as "fill_rate" or "leftover". For a general MDP, a function as ``mdp_constraint`` takes it, or
            the name of a constraint.
        customer: Restricts the measure to one class.
        bound: "min" or "max"; by default a minimum for rates of service, and else a maximum.
        cycle: Restricts the measure to one cycle, counted from 1.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.
        level: For the measure "profit_below", the profit that a run should reach.
        share: For the measure "cvar", the share of the worst runs; by default 0.05.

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
    if is_general(scenario):
        if customer in ("min", "max") and bound is None:  # it has no classes, so that is meant as the bound
            customer, bound = None, customer
        if (customer, cycle, level, share) != (None, None, None, None):
            raise InputError("customer, cycle, level and share: these are for a scenario, not for a general MDP")
        return _of_an_mdp(MDPProblem.of(scenario).without_risk("frontier"), measure, bound, deadline_of(time_limit))
    if not isinstance(measure, str):
        raise InputError('measure: for a scenario, expected a name such as "fill_rate"')
    problem, deadline, measure = Problem.of(scenario), deadline_of(time_limit), measure.strip().lower()
    problem.require_profit("frontier")
    is_of_costs = framing_of(problem.scenario) is COSTS
    if measure in RISK_MEASURES or level is not None or share is not None:
        stated: dict[str, Any] = {"measure": measure, "class": customer, "cycle": cycle, "level": level}
        stated["share"] = 0.05 if share is None and measure == "cvar" else share
        stated[bound or ("min" if measure == "cvar" else "max")] = 1.0
        return replace(_against_risk(problem, Term.of(Constraint(**stated)), deadline), is_of_costs=is_of_costs)
    if any(term.name == "cvar" for term in problem.goal.terms):
        raise InputError("frontier: under a limit on cvar, profit is not concave in a bound; sweep the bound instead")
    traits = MEASURES.get(measure, MeasureTraits())  # an unknown name is refused below
    bound = bound or ("min" if traits.is_service else "max")
    if bound not in ("min", "max"):
        raise InputError(f"bound: {bound!r} is neither min nor max")
    may_hold_back = bool(problem.scenario.waiting) and not is_helped_by_delivering(measure, bound)
    if cycle is not None:
        require_a_cycle(problem.scenario, cycle)
    problem = _without_limits_on(problem, Term(measure, customer, cycle))
    problem = on_grid(problem, deadline, replace(QUICK, keeps_periods=may_hold_back))
    term = _term_for(problem, measure, customer, cycle)
    is_endless = problem.scenario.max_stock is None and problem.scenario.capacity is None and not problem.is_edited
    if bound == "min" and traits.grows_with_stock and is_endless:
        raise InputError(f"max_stock: needed for a minimum on {measure}, which has no end otherwise")
    subject = f"{measure}[{customer}]" if customer else measure
    found = _traced(problem, term, bound, subject + (f" in cycle {cycle}" if cycle else ""), deadline)
    return replace(found, is_of_costs=is_of_costs)


def _traced(problem: Problem, term: Term, bound: str, subject: str, deadline: Deadline) -> Frontier:
    """For a measure that is linear in the flows."""
    goal, sign = problem.goal.with_term(term), 1.0 if bound == "min" else -1.0
    _require_no_integers(goal.side)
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
    return _judged(
        subject, bound, _breakpoints(curve.points, sign, problem.continuous_time.profit), curve, certificates
    )


def _of_an_mdp(
    problem: MDPProblem, measure: str | Callable[..., float], bound: str | None, deadline: Deadline
) -> Frontier:
    """The problem's rows hold throughout, except those on this very measure. A bound of theirs says which way to go."""
    mdp, side = problem.mdp, problem.side
    if isinstance(measure, str):
        subject, (amounts, constant) = measure, problem.measure_called(measure)
    else:
        subject, amounts, constant = name_of(measure, "your measure"), measure_of(mdp, measure, "measure"), 0.0
    own = _rows_on(amounts, side)
    ceilings = [side.upper[row] if factor > 0 else side.lower[row] for row, factor in own.items()]
    bound = bound or ("min" if own and np.isinf(ceilings).all() else "max")
    require_choice("bound", bound, ("min", "max"))
    side, sign = side.rows([row for row in range(len(side.names)) if row not in own]), 1.0 if bound == "min" else -1.0
    _require_no_integers(side)
    if mdp.criterion == "total":  # rows without bounds, so that a policy may rest only where neither of the two counts
        side = side.joined(Side.of([Row("the objective", mdp.reward), Row(subject, amounts)], mdp.n_pairs))
    certificates: list[Certificate] = []

    def best(weight: float, price: float) -> Point:
        tilted = replace(side, variables=replace(side.variables, gain=weight * side.variables.gain))
        reward = weight * mdp.reward + sign * price * amounts
        try:
            time_left = deadline.at_least(LEAST_SECONDS)
            proof = prove(mdp, tilted, method="dp", reward=reward, budget=time_left, explained=False)
        except Infeasible:
            prove(mdp, problem.side, method="dp", budget=deadline)  # names the user's own rows, if they conflict
            raise InputError(f"measure: under every policy, {subject} or the objective has no end") from None
        certificates.append(proof.certificate)
        from_variables = 0.0 if proof.point is None else float(side.variables.gain @ proof.point)
        return Point(sign * (constant + float(amounts @ proof.flow)), float(mdp.reward @ proof.flow) + from_variables)

    curve = trace_frontier(best, float(np.abs(amounts).max()), deadline)
    found = _judged(subject, bound, _breakpoints(curve.points, sign, lambda gain: mdp.sign * gain), curve, certificates)
    kind = "Average" if mdp.criterion == "average" else "Expected"
    return replace(found, objective=f"{kind} {'cost' if mdp.minimise else 'reward'}")


def _rows_on(amounts: Floats, side: Side) -> dict[int, float]:
    """The rows whose left side is a multiple of these amounts, each with its factor."""
    largest, factors = int(np.abs(amounts).argmax()), {}
    for row, others in side.plain_rows().items():
        factor = others[largest] / amounts[largest] if amounts[largest] else 1.0
        if factor and np.allclose(others, factor * amounts, rtol=1e-12, atol=0):
            factors[row] = float(factor)
    return factors


def _require_no_integers(side: Side) -> None:
    if side.variables.integer.any():
        raise InputError("frontier: with integer variables profit is not concave in a bound; sweep the bound instead")


def _judged(
    subject: str, bound: str, points: list[Breakpoint], curve: Curve, certificates: list[Certificate]
) -> Frontier:
    is_proven = curve.finished and all(certificate.ok for certificate in certificates)
    return Frontier(subject, bound, points, is_proven, _verdict(certificates, curve.finished), curve.finished)


def _against_risk(problem: Problem, term: Term, deadline: Deadline) -> Frontier:
    """The profit is not concave in a bound on a CVaR, so that frontier has no straight pieces to find.

    Its points are the optima for evenly spaced bounds, from the CVaR of the best mean to the best CVaR.
    """
    others = [each for each in problem.scenario.constraints if Term.of(each.model_copy(update={"cycle": None})) != term]
    problem = replace(problem, scenario=problem.scenario.replace(constraints=others))
    edits = (problem.edits or Goal.plain()).with_term(term)
    problem = on_grid(replace(problem, edits=edits), deadline)
    if term.name != "cvar" and not any(each.name == "cvar" for each in problem.goal.terms):
        return _traced(problem, term, "max", str(term.risk), deadline)

    goal, solver, sign = problem.goal, Solver(problem, QUICK, deadline), 1.0 if term.name == "cvar" else -1.0
    column, certificates = goal.column(term), list[Certificate]()

    def point_of(changed: Goal) -> Point:
        answer, _ = solver.answer(changed, thorough=False)
        if deadline.expired and certificates and not answer.certificate.ok:
            raise OutOfTime("the time limit was reached")
        certificates.append(answer.certificate)
        assert answer.columns is not None
        assert answer.point is not None
        return Point(float(answer.columns[column]), goal.value(answer.columns, answer.point))

    def with_at_least(least: float) -> Goal:
        row = Row(str(term.risk), sign * (np.arange(len(goal.gain)) == column), sign * least)
        return replace(goal, side=goal.side.joined(Side.of([row], len(goal.gain))))

    points, is_finished = [point_of(goal), point_of(goal.tilted(0.0, term, sign))], True
    first, last = points[0].measure, points[1].measure
    try:
        if abs(last - first) > 1e-9 * abs(last):
            for share in _SHARES_OF_A_CVAR:
                points.append(point_of(with_at_least(first + share * (last - first))))
        else:
            del points[1]
    except OutOfTime:
        is_finished = False
    points.sort(key=lambda point: sign * point.measure)
    verdict = _verdict(certificates, is_finished).replace(_EACH_PIECE, "each point has a certificate")
    is_proven = is_finished and all(certificate.ok for certificate in certificates)
    bound = "min" if sign > 0 else "max"
    breakpoints = _breakpoints(points, 1.0, problem.continuous_time.profit)
    return Frontier(str(term.risk), bound, breakpoints, is_proven, verdict, is_complete=False)


def _breakpoints(points: Sequence[Point], sign: float, as_reported: Callable[[float], float]) -> list[Breakpoint]:
    values = [sign * point.measure + 0.0 for point in points]
    profits = [as_reported(point.objective) for point in points]
    runs, rises = np.diff(values).tolist(), np.diff(profits).tolist()
    slopes = [None, *(rise / run if run else None for rise, run in zip(rises, runs, strict=True))]
    return [Breakpoint(*row) for row in zip(values, profits, slopes, strict=True)]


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
    if term.risk:
        return 1.0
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
    return f"PROVEN{scope}: {_EACH_PIECE}"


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
