"""Takes one problem through its engines, as often as a study needs, building each model once."""

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dp.deadline import LEAST_SECONDS, Deadline
from dp.errors import InputError, OutOfTime, TooLarge
from leadtime.engines.demand_checks import check_ceiling, check_demand
from leadtime.engines.engine import Answer, Engine, ExplainsConflicts, RanksFirstOrders, Task, Unsuited
from leadtime.engines.policy import SolvedPolicy
from leadtime.engines.shadow_prices import with_cycles
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.table import can_bound, engines_for, refusal, seconds_if_exact
from leadtime.engines.values import CheckableValues, windows_onto
from leadtime.model.continuous_time import ContinuousTime
from leadtime.model.cuts import require_a_reason_to_deliver, require_exceptions_for_rates
from leadtime.model.goal import PROFIT, Goal
from leadtime.model.levels import ALWAYS_PROMISE, level_table
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.settlement_check import warn_of_a_stale_settlement
from leadtime.model.stock_range import StockRange, spare_units_only_lose_money
from leadtime.results.solution import Solution
from leadtime.solving.ranging import Settled, Trial, first_range, ranked_on_any_floor, settle
from leadtime.solving.risk import TooManyForRisk, solve_with_risk
from lpmodels.conflicts import ConstraintsConflict
from lpmodels.side import Infeasible
from validation.audit import broken_rows
from validation.certificate import Certificate
from validation.checks import TOLERANCE
from validation.proof import Proof
from validation.spot_check import rows_of_windows, spot_checked

Result = TypeVar("Result")


_BOUNDS_SECONDS = 2.0  # what a bounded answer gets to tune its policy, even when the time is up
_LONGEST_ESTIMATE = 200.0  # with more seconds left than this, an exact method is tried without estimating its time
_TOO_LATE = "The time limit was too short for an exact answer."


@dataclass(frozen=True)
class Earnings:
    """What a policy that was made for another scenario comes to in this one."""

    profit: float
    reordered: float | None  # with its answers to orders, but the best order quantities
    broken_constraints: tuple[str, ...]


def is_in_time(seconds: float, deadline: Deadline) -> bool:
    """Whether a job with this estimate is worth starting."""
    return seconds <= max(deadline.remaining, LEAST_SECONDS)


class Solver:
    """Puts questions about one problem to the engines, and keeps the models that they build.

    ``problem`` has its periods set. ``stock`` is the range to start from; it grows as solves need more.
    """

    def __init__(self, problem: Problem, options: Options, deadline: Deadline, stock: StockRange | None = None):
        require_a_reason_to_deliver(problem)
        if problem.grid is not None or problem.scenario.is_pooled:
            require_exceptions_for_rates(problem)
        if problem.grid is not None and problem.grid.is_for_bounds and can_bound(problem, options):
            options = replace(options, method="bounds")
        self.problem, self.options, self.deadline = problem, options, deadline
        self.stock = stock or first_range(problem, options)
        if problem.dynamics is not None:
            warn_of_a_stale_settlement(self.stock.dynamics(problem))
        self._engines: dict[tuple[Any, ...], Engine] = {}
        self._plain_answers: dict[Engine, Answer] = {}  # the latest of each engine for large models
        self._inherited: dict[Engine, Answer] = {}

    def take_over(self, probe: "Solver") -> None:
        """Takes the models and answers of a solver whose problem lacked only the correction to continuous time."""
        for engine in probe._engines.values():
            engine.problem = self.problem
        self._engines, self._inherited = probe._engines, probe._plain_answers

    def _solve_on(self, engine: Engine, task: Task) -> Answer:
        # An engine for large models answers alike whatever the method; the LP's spot check comes afterwards.
        options = task.options
        if self.problem.has_risk:
            assert isinstance(engine, StoredEngine)
            return _with_demand_checked(engine, solve_with_risk(engine, task))
        is_plain = task.goal is None and options.levels is None and not options.deterministic
        if not (is_plain and engine.is_for_large_models):
            return _with_demand_checked(engine, engine.solve(task))
        answer = self._inherited.pop(engine) if engine in self._inherited else engine.solve(task)
        self._plain_answers[engine] = answer
        return _with_demand_checked(engine, answer)

    def ask(
        self,
        question: Callable[[Engine], Result],
        stock: StockRange | None = None,
        deadline: Deadline | None = None,
        **changes: Any,
    ) -> Result:
        """Puts a question to the first engine that can answer it. ``changes`` are to the options."""
        stock, options = stock or self.stock, replace(self.options, **changes) if changes else self.options
        too_large, reason = None, ""
        for kind in engines_for(self.problem, options, stock):
            key = kind, stock, options.of_the_model
            try:
                with (deadline or self.deadline).enforced() if kind.is_exact else nullcontext():
                    if key not in self._engines:
                        self.deadline.report("building the model")
                        self._engines[key] = kind(self.problem, options, stock)
                    return question(self._engines[key])
            except Unsuited as error:
                reason = str(error) or reason
            except TooManyForRisk:
                raise
            except TooLarge as error:  # larger than was estimated
                too_large = error
        if too_large is not None and (options.max_pairs or options.method == "lp" or options.deterministic):
            raise too_large  # a limit of this task's own
        raise TooLarge(reason) if reason else refusal(self.problem, options)

    def engine(self, stock: StockRange | None = None) -> Engine:
        """The engine that would solve the problem quickest."""
        return self.ask(lambda engine: engine, stock, method="bounds" if self.options.method == "bounds" else "dp")

    def stored(self, stock: StockRange | None = None) -> StoredEngine:
        engine = self.ask(lambda engine: engine, stock, stored=True)
        assert isinstance(engine, StoredEngine)
        return engine

    def answer(
        self, goal: Goal | None = None, *, thorough: bool = True, deadline: Deadline | None = None, **changes: Any
    ) -> tuple[Answer, Engine]:
        """The optimum on a range that is wide enough, with a certificate that says so. ``changes`` as in ``ask``."""
        options = replace(self.options, **changes) if changes else self.options
        task = Task(options, deadline or self.deadline, goal)
        answer, engine = self._answer_in_time(task, thorough, changes)
        if options.method == "both" and answer.proof is None and answer.values is not None:
            rows = rows_of_windows(engine.cost(self.problem, options, engine.stock).seconds)
            answer = replace(answer, evidence=partial(_with_a_spot_check, answer, rows))
        return answer, engine

    def _answer_in_time(self, task: Task, thorough: bool, changes: dict[str, Any]) -> tuple[Answer, Engine]:
        options = task.options
        if not options.bounds_if_late or options.method == "bounds":
            return self._answer(task, thorough, changes)
        if task.deadline.remaining > _LONGEST_ESTIMATE or not self._is_too_slow(task):
            try:
                return self._answer(task, thorough, changes)
            except OutOfTime:
                if not can_bound(self.problem, options):
                    raise
        for kept in (self._engines, self._plain_answers, self._inherited):
            kept.clear()
        hurried = Task(replace(options, method="bounds"), task.deadline.at_least(_BOUNDS_SECONDS), task.goal)
        answer, engine = self._answer(hurried, thorough, changes | {"method": "bounds"})
        return replace(answer, evidence=answer.certificate.extended(notes=(_TOO_LATE,))), engine

    def _is_too_slow(self, task: Task) -> bool:
        """Whether bounds are to be had, and the exact method is not expected to finish in time."""
        if not can_bound(self.problem, task.options):
            return False
        seconds = seconds_if_exact(self.problem, task.options, self.stock)
        return math.isfinite(seconds) and not is_in_time(seconds, task.deadline)

    def _answer(self, task: Task, thorough: bool, changes: dict[str, Any]) -> tuple[Answer, Engine]:
        problem, options, solve = self.problem, task.options, self._solve_on
        if not problem.needs_ranging:
            answer, engine = self.ask(lambda engine: (solve(engine, task), engine), None, task.deadline, **changes)
            if engine.is_exact:
                answer = replace(answer, evidence=partial(_with_ceiling, answer, problem, self.stock))
            return answer, engine

        def attempt(stock: StockRange, in_full: bool) -> Trial[Answer]:
            method = options.method if in_full else "dp"
            how = replace(task, options=replace(options, method=method, find_kinks=in_full and options.find_kinks))
            return self.ask(
                partial(_trial, task=how, solve=solve), stock, task.deadline, **(changes | {"method": method})
            )

        first = self._with_room_for_levels(options)
        settled = settle(problem, first, attempt, task.deadline, thorough)
        answer, engine = settled.result(), settled.trial.engine
        was_probed = engine.stock != first and (options.method != "dp" or options.find_kinks)
        if was_probed and settled.ok and not task.deadline.expired:
            with suppress(OutOfTime):  # the answer in hand is proven too
                again = attempt(engine.stock, True)
                if again.result is not None and again.is_proven:
                    answer, engine = again.result, again.engine
        if options.levels is None:
            self.stock = engine.stock
        certificate = _for_the_problem(answer, settled, engine)
        return replace(answer, evidence=certificate), engine

    def proof(self, **changes: Any) -> Proof:
        """The optimum with its proof on the stored MDP. ``stored`` gives that same MDP afterwards."""
        self.problem.require_no_risk("this task")
        answer, _ = self.answer(stored=True, **changes)
        assert answer.proof is not None
        return answer.proof.judged(answer.certificate)

    def _with_room_for_levels(self, options: Options) -> StockRange:
        """The range to start from. Under constraints it can pay to stock all that can sell above an imposed level."""
        if options.levels is None or self.problem.goal.layout is not None:
            return self.stock
        built = (engine for engine in self._engines.values() if engine.stock == self.stock)
        if any(engine.is_exact and engine.is_for_large_models and engine.covers_all_stock for engine in built):
            return self.stock
        levels = level_table(self.problem.scenario, options.levels)
        highest = min(int(levels[levels < ALWAYS_PROMISE].max(initial=0)), self.stock.top)
        return self.stock.at_least(self.problem.scenario, tuple(np.array(self.stock.limits) + highest))

    def solve(self, *, deadline: Deadline | None = None, **changes: Any) -> Solution:
        answer, engine = self.answer(deadline=deadline, **changes)
        return solution_of(answer, engine, replace(self.options, **changes) if changes else self.options)

    def follow(self, policy: SolvedPolicy, stock: StockRange, **changes: Any) -> Earnings:
        """What a policy that was made for another scenario earns in this one."""
        goal, to_time = self.problem.goal, self.problem.continuous_time

        def earnings(engine: Engine) -> Earnings:
            found = engine.evaluate(policy, Deadline())
            broken, from_variables = broken_rows(goal.side, found.columns, TOLERANCE)
            profit, reordered = float(goal.gain @ found.columns) + from_variables, None
            if found.with_best_orders is not None and goal.side.is_empty:
                reordered = to_time.profit(found.with_best_orders())
            return Earnings(to_time.profit(profit), reordered, tuple(goal.side.names[row] for row in broken))

        return self.ask(earnings, stock, **changes)

    def by_first_order(self) -> dict[int, float]:
        """Without constraints, the optimum for each stock after the first order, from the smallest order up."""
        if self.problem.scenario.is_average:
            raise InputError("cycles: one order does not move a long-run average, so first orders cannot be ranked")
        profits = ranked_on_any_floor(self.problem, self.stock, self._ranked)
        return {stock: self.problem.continuous_time.profit(profit) for stock, profit in profits.items()}

    def _ranked(self, stock: StockRange) -> dict[int, float]:
        def rank(engine: Engine) -> dict[int, float]:
            if not isinstance(engine, RanksFirstOrders):
                raise Unsuited
            return engine.by_first_order()

        return self.ask(rank, stock, method="dp")


def _with_a_spot_check(answer: Answer, rows: int) -> Certificate:
    """The certificate of an engine that stores no MDP, with the LP's check of some windows. Only a proof gets one."""
    certificate = answer.certificate
    if not certificate.ok or answer.values is None:
        return certificate
    values = answer.values()
    assert isinstance(values, CheckableValues)
    return spot_checked(certificate, windows_onto(values, rows))


def _with_demand_checked(engine: Engine, answer: Answer) -> Answer:
    scenario = engine.problem.scenario
    if not (engine.sums_demand or scenario.is_pooled):
        return answer
    return replace(answer, evidence=lambda: answer.certificate.extended(check_demand(scenario)))


def _trial(engine: Engine, task: Task, solve: Callable[[Engine, Task], Answer]) -> Trial[Answer]:
    try:
        answer = solve(engine, task)
    except Infeasible as error:
        if isinstance(error, ConstraintsConflict) and engine.problem.has_risk:
            is_final = spare_units_only_lose_money(engine.problem, engine.stock, engine.problem.goal, task.options)
            return Trial(engine, None, bound=-np.inf if is_final else None, conflict=error)
        if error.args:
            raise
        assert isinstance(engine, ExplainsConflicts)
        # Spare units that only last a cycle would misstate how near the constraints can be met.
        is_exact = engine.stock.ahead or engine.problem.scenario.is_infinite
        conflict = engine.conflict(task, for_any_stock=True) if is_exact else None
        bound = None if conflict is None else -np.inf
        conflict = conflict or engine.conflict(task, for_any_stock=False)
        return Trial(engine, None, bound=bound, conflict=conflict, confined_to=engine.infeasible_up_to)
    certificate = answer.certificate
    # The certificate has judged the gap within the range; only what more stock adds to it is at issue here.
    bound = answer.bound_for_any_stock
    if bound is not None and bound <= certificate.bound:
        bound = answer.objective
    assert certificate.evidence is not None
    return Trial(
        engine,
        replace(answer, evidence=certificate),
        answer.objective,
        certificate.evidence.scale,
        is_proven=certificate.ok,
        bound=bound,
        chance_at_limit=answer.chance_at_limit,
        confined_to=certificate.details.get("stock_range"),
    )


def _for_the_problem(answer: Answer, settled: Settled[Answer], engine: Engine) -> Certificate:
    # A range with a floor is not chosen to outlast the demand, so its bound does not count on that.
    may_outlast = not engine.covers_all_stock and engine.problem.has_built_in_rules and engine.stock.floor is None
    rests_on_demand = settled.for_any_stock and settled.ok and may_outlast
    return settled.judge(_with_ceiling(answer, engine.problem, engine.stock) if rests_on_demand else answer.certificate)


def _with_ceiling(answer: Answer, problem: Problem, stock: StockRange) -> Certificate:
    certain = problem.has_goal and problem.goal.allows_no_exception
    return answer.certificate.extended(
        check_ceiling(problem.scenario, stock.limits, stock.ahead, problem.has_goal, certain)
    )


def solution_of(answer: Answer, engine: Engine, options: Options) -> Solution:
    problem = engine.problem
    grid, to_time = problem.grid, problem.continuous_time
    if not engine.is_exact:
        options = replace(options, method="bounds")  # so that its studies are bounded too
        grid, to_time = None, ContinuousTime()  # a simulation is in continuous time already
    solution = Solution(
        problem.scenario,
        to_time.profit(answer.objective),
        answer.method,
        answer.policy,
        options,
        with_cycles(answer.constraints, problem.scenario),
        grid,
        problem=problem,
        stock_range=engine.stock,
        evidence=answer.evidence,
        grid_correction=to_time.correction,
    )
    if problem.edits is None:
        return solution
    assert answer.columns is not None
    assert answer.point is not None
    goal = problem.goal
    cash = float(answer.columns[goal.column(PROFIT)])
    profit = answer.objective if goal.is_profit else cash
    return replace(
        solution,
        profit=to_time.profit(profit),
        objective=-answer.objective if goal.minimise else to_time.objective(answer.objective),
        variables=goal.side.variables.by_name(answer.point),
        custom_measures={term.name: float(answer.columns[goal.column(term)]) for term in goal.terms if term.own},
        edited_profit=profit - cash,
    )
