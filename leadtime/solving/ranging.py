"""Finds a stock range that is wide enough, and says how it is known that this truncation is harmless.

That a policy stays below its limit proves nothing once profit is not concave. So either the engine bounds
what more stock could earn, or the range is doubled until the answer has stopped moving.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from dp.deadline import Deadline
from dp.errors import OutOfTime, TooLarge
from leadtime.engines.engine import Engine
from leadtime.engines.table import all_engines, engines_for
from leadtime.model.backlog import is_waiting_cheaper_than_buying, lowest_reachable
from leadtime.model.goal import Goal
from leadtime.model.options import Options
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from lpmodels.conflicts import ConstraintsConflict
from lpmodels.highs import SolverFailure
from validation.certificate import Certificate, Check

Result = TypeVar("Result")

_SAME = 1e-7  # as a share of the objective's size
# In pairs: a settled answer is tested on wider ranges while they are this cheap, up to this many times its own.
_CHEAP, _FURTHEST = 60_000, 16
# An answer that keeps moving is followed for this many doublings, and then while the model is this small.
_DOUBLINGS, _AFFORDABLE = 3, 150_000
_AFFORDABLE_FOR_A_KNOWN_BREAK = 1_500_000
_LARGEST_ORDER_PROBED = 20_000
_DEEPENINGS, _SAME_PROFIT = 6, 1e-9  # of the floor, for a ranking of first orders


@dataclass(frozen=True, eq=False)
class Trial(Generic[Result]):
    """What came of one range: a result with its objective, or a conflict."""

    engine: Engine
    result: Result | None
    objective: float = -math.inf
    scale: float = 0.0  # what the judge measures its errors against
    is_proven: bool = True  # within the range
    # What any stock could earn: -inf if nothing is feasible, None if unknown.
    bound: float | None = None
    conflict: ConstraintsConflict | None = None
    chance_at_limit: float = 0.0
    confined_to: int | None = None  # the most stock that the proof covers, where the engine stopped short by itself

    @property
    def reach(self) -> int:
        """The most stock that the proof covers."""
        return self.engine.stock.top if self.confined_to is None else self.confined_to

    @property
    def gap(self) -> float:
        """What more stock might add, as a share of the objective."""
        if self.bound is None:
            return math.inf
        return 0.0 if self.bound <= self.objective else _share(self.bound, self)

    def moved_from(self, before: "Trial[Result]") -> float:
        if self.conflict is None or before.conflict is None:
            return 0.0 if self.objective <= before.objective else _share(self.objective, before)
        ours, theirs = ([(c.row, c.attainable) for c in trial.conflict.conflicts] for trial in (self, before))  # type: ignore[union-attr]
        same = len(ours) == len(theirs) and np.allclose(np.array(ours, float), np.array(theirs, float), _SAME, 0, True)
        return 0.0 if same else math.inf


def _share(higher: float, trial: Trial[Result]) -> float:
    if trial.result is None:
        return math.inf
    return (higher - trial.objective) / max(abs(trial.objective), 1e-2 * trial.scale)


@dataclass(frozen=True, eq=False)
class Settled(Generic[Result]):
    """Where the widening ended: the best trial, and what is known of the stock beyond it."""

    trial: Trial[Result]  # on the narrowest range that gave the best answer
    widest: int  # the most stock that any trial covered
    doubt: float  # what more stock added last, or might add, as a share; 0 if it adds nothing
    for_any_stock: bool  # the doubt is proven, and not only observed
    note: str = ""
    bound: float | None = None  # what any stock could earn, where a trial has shown that it is no more
    floor: int | None = None  # with backorders, the lowest that any trial covered
    ran_out_of_time: bool = False  # before a wider range was solved

    @property
    def ok(self) -> bool:
        return self.doubt <= _SAME

    def result(self) -> Result:
        """The best trial's result. Raises its conflict if it has none."""
        trial = self.trial
        if trial.result is not None:
            return trial.result
        if not self.ok or trial.conflict is None:
            advice = "set max_stock to the most that you can hold"
            if self.ran_out_of_time:
                advice = "the time limit was reached before that was tried"
            raise SolverFailure(
                f"no policy with stock up to {trial.reach:,} meets the constraints, but more stock might; {advice}"
            )
        scope = "" if self.for_any_stock else f"with stock up to {self.widest:,}"
        if self.floor is not None:
            scope = f"by orders that bring the stock position to between {self.floor:,} and {self.widest:,}"
        scenario = trial.engine.problem.scenario
        if not scenario.is_pooled and any(customer.rate is not None for customer in scenario.classes):
            scope = f"{scope} on a grid of {scenario.n_periods:,} periods (a finer grid may allow less)".strip()
        raise ConstraintsConflict(trial.conflict.conflicts, trial.conflict.smallest, scope)

    def judge(self, certificate: Certificate, name: str = "stock_limit_reached") -> Certificate:
        """The certificate for the range, made into one for the problem."""
        trial, top = self.trial, self.trial.engine.stock.top
        check = Check(name, self.doubt, _SAME, f"stock {top if self.ok else self.widest:,}")
        # An engine that finds its own range has said how far its proof reaches.
        own_range = certificate.details.get("stock_range")
        reach = own_range or (None if self.for_any_stock and self.ok else self.widest)
        certificate = replace(certificate, details=certificate.details | {"stock_range": reach})
        problem = trial.engine.problem
        has_rows = problem.has_goal and not problem.goal.side.is_empty
        if self.floor is not None and not has_rows and is_waiting_cheaper_than_buying(problem.scenario):
            certificate = certificate.extended(notes=(_CHEAP_WAITING,))
        elif problem.scenario.has_backorders and problem.scenario.is_average and not problem.scenario.backlog_cost:
            certificate = certificate.extended(notes=(_FREE_WAITING,))
        if not self.ok:
            bound = math.inf if trial.bound is None else max(trial.bound, certificate.bound)
            return certificate.with_bound(bound).extended(check, notes=(self.note,) if self.note else ())
        if self.for_any_stock:
            if self.bound is not None and self.bound > certificate.bound:
                certificate = certificate.with_bound(self.bound)
            return certificate.extended(
                check, summary="" if trial.engine.covers_all_stock else "more stock cannot help"
            )
        scope = f"for stock up to {reach:,}"
        if self.floor is not None:
            scope = f"for orders that bring the stock position to between {self.floor:,} and {reach:,}"
        said = "" if certificate.scope or top >= self.widest else f"stock beyond {top:,} added nothing"
        return replace(certificate, scope=scope).extended(check, summary=said)


def first_range(problem: Problem, options: Options) -> StockRange:
    """The range to start from. Under a user's rules it is doubled anyway, so a model too large to store starts low."""
    stock = StockRange.first(problem)
    if problem.dynamics is None:
        return stock
    on_this_range = next(engines_for(problem, options, stock), None)
    for engine in all_engines() if on_this_range is None else [on_this_range]:
        if engine.is_for_large_models and engine.accepts(problem, options):
            return engine.first_range(problem, stock, _past_price_breaks(problem))
    return stock


def settle(
    problem: Problem,
    stock: StockRange,
    attempt: Callable[[StockRange, bool], Trial[Result]],
    deadline: Deadline,
    thorough: bool = True,
) -> Settled[Result]:
    """Widens the stock range until more stock is shown, or seen, to add nothing.

    ``attempt(range, is_first)`` solves on one range. ``thorough`` goes on widening for as long as that is cheap.
    """
    settled, scenario = _widened(problem, stock, attempt, deadline, thorough), problem.scenario
    if settled.trial.result is not None or settled.floor is None or not _may_forbid_forced_orders(problem.goal):
        return settled
    if scenario.is_infinite or problem.goal.layout is not None:
        return settled
    # The floor forces orders, so the conflict may be its doing, and stay the same until the floor is nearly gone.
    without_a_floor = replace(stock, floor=int(lowest_reachable(scenario)))
    try:
        return _widened(problem, without_a_floor, attempt, deadline, thorough)
    except (TooLarge, OutOfTime) as error:
        raise SolverFailure(
            f"no policy that keeps the stock position above {settled.floor:,} meets the constraints, but a longer "
            f"backlog might, and that could not be tried: {error}"
        ) from None


def ranked_on_any_floor(
    problem: Problem, stock: StockRange, rank: Callable[[StockRange], dict[int, float]]
) -> dict[int, float]:
    """The profit of each first order. The optimum's floor rules out small ones, and may force the orders that follow.

    So it is lowered to the opening position, and then further until no profit moves.
    """
    scenario = problem.scenario
    if stock.floor is not None:
        stock = replace(stock, floor=min(stock.floor, scenario.opening.position))
    profits = rank(stock)
    for _ in range(_DEEPENINGS):
        if not stock.cuts_the_backlog(scenario):
            break
        stock, before = stock.deepened(scenario), profits
        try:
            profits = rank(stock)
        except TooLarge:
            break
        if all(math.isclose(profits[reached], before[reached], rel_tol=_SAME_PROFIT) for reached in before):
            break
    return profits


def _may_forbid_forced_orders(goal: Goal) -> bool:
    """Whether a row may count what is spent. A limit on service or on stock gains nothing from a longer backlog."""
    of_money = [goal.column(term) for term in goal.terms if term.traits.is_money]
    return goal.needs_labels or goal.side.on_pairs[:, of_money].count_nonzero() > 0


def _widened(
    problem: Problem,
    stock: StockRange,
    attempt: Callable[[StockRange, bool], Trial[Result]],
    deadline: Deadline,
    thorough: bool,
) -> Settled[Result]:
    best = last = attempt(stock, True)
    if problem.goal.layout is not None and not best.engine.covers_all_stock:
        return _within_the_flows(problem, best, attempt, deadline)
    doubt, doublings, obstacle, widest = math.inf, 0, "", 0
    ran_out_of_time = False
    needed = _past_price_breaks(problem) if thorough and not problem.has_built_in_rules else 0
    while True:
        stock, widest = last.engine.stock, max(widest, last.reach)
        if last.engine.covers_all_stock:  # a wider range would change nothing
            return Settled(best if doubt <= _SAME else last, widest, 0.0, for_any_stock=last.confined_to is None)
        if last.gap <= _SAME:
            narrowest = best if doubt <= _SAME and last.result is not None else last
            return Settled(narrowest, widest, last.gap, for_any_stock=last.confined_to is None, bound=last.bound)
        is_quiet = doubt <= _SAME and last.bound is None
        if not _worth_doubling(problem, best, last, is_quiet, doublings, thorough, needed):
            break
        if deadline.expired or not last.is_proven:
            ran_out_of_time = deadline.expired
            obstacle = "the time limit was reached" if ran_out_of_time else "the last range was not proven"
            break
        deadline.report(f"trying more stock than {stock.top:,}")
        try:
            wider = attempt(stock.doubled(problem.scenario), False)
        except Exception as error:  # a user's code may not be written for so much stock
            if (
                problem.has_built_in_rules
                and not problem.goal.needs_labels
                and not isinstance(error, ValueError | SolverFailure)
            ):
                raise
            ran_out_of_time = isinstance(error, OutOfTime) or (isinstance(error, SolverFailure) and deadline.expired)
            obstacle = f"a wider range failed ({type(error).__name__}: {error})"
            break
        if not wider.is_proven:
            obstacle = "a wider range was not proven"
            break
        last, doubt = wider, wider.moved_from(best)
        if not is_quiet:
            doublings += 1
        best = last if doubt > _SAME else best
    if last.bound is not None:
        return Settled(
            last, widest, last.gap, True, _open_gap(problem, last, obstacle), ran_out_of_time=ran_out_of_time
        )
    cause = obstacle or "the optimum kept rising with the range"
    note = f"More stock might earn more: {cause}. {_ADVICE}"
    if not last.engine.stock.cuts_the_backlog(problem.scenario):
        return Settled(best, widest, doubt, False, note, ran_out_of_time=ran_out_of_time)
    note = f"A longer backlog or more stock might earn more: {cause}."
    return Settled(best, widest, doubt, False, note, floor=last.engine.stock.floor, ran_out_of_time=ran_out_of_time)


_ADVICE = "Set max_stock to the most that you can hold."
_CHEAP_WAITING = (
    "Waiting for ever costs less than buying. So an order at a long backlog may only mark where the model ends; "
    "raise waiting_cost, or late, if all that is owed is to be delivered."
)
_FREE_WAITING = "Waiting costs nothing, so a policy that sometimes leaves the backlog for ever might earn more."
_PAST_THE_FLOWS = f"More stock than model.flow covers might change the optimum. {_ADVICE} Then build the model again."


def _within_the_flows(
    problem: Problem, trial: Trial[Result], attempt: Callable[[StockRange, bool], Trial[Result]], deadline: Deadline
) -> Settled[Result]:
    """Rows on single flows say nothing of more stock, so the proof is for the range that they were written on.

    It is withheld if the policy orders all of that, or if more would help with the top's coefficients continued.
    """
    stock, doubt = trial.engine.stock, trial.chance_at_limit
    if doubt <= _SAME and trial.is_proven:
        deadline.report(f"trying more stock than {stock.top:,}")
        try:
            doubt = attempt(stock.doubled(problem.scenario), False).moved_from(trial)
        except OutOfTime:
            return Settled(trial, stock.top, math.inf, False, "The time limit was reached before more stock was tried.")
    return Settled(trial, stock.top, doubt, False, _PAST_THE_FLOWS, floor=stock.floor)


def _worth_doubling(
    problem: Problem,
    best: Trial[Result],
    last: Trial[Result],
    is_quiet: bool,
    doublings: int,
    thorough: bool,
    needed: int,
) -> bool:
    goal, top = problem.goal, last.engine.stock.top
    # Rows take several passes, and a user's function is called for every pair.
    passes = 4 if goal.side.names else 1
    if any(term.own for term in goal.terms):
        passes += 10
    work = last.engine.pairs * passes
    if not is_quiet:
        has_an_end = problem.scenario.capacity is not None and not problem.scenario.is_infinite
        return doublings < _DOUBLINGS or has_an_end or last.engine.pairs <= _AFFORDABLE
    if top < needed and work <= _AFFORDABLE_FOR_A_KNOWN_BREAK:
        return True
    return thorough and work <= _CHEAP and last.engine.stock.span < _FURTHEST * best.engine.stock.span


def _open_gap(problem: Problem, last: Trial[Result], obstacle: str) -> str:
    if obstacle or problem.scenario.capacity is not None:
        return f"More stock might earn more, and {obstacle or 'that was not settled'}. {_ADVICE}"
    if last.bound == math.inf:
        return f"The model is unbounded: every further unit of stock improves the objective. {_ADVICE}"
    return (
        "There may be no best policy: ever larger orders, placed ever more rarely, meet the constraints ever more "
        f"cheaply, and only approach the bound. {_ADVICE}"
    )


def _past_price_breaks(problem: Problem) -> int:
    """A stock beyond the last quantity at which changed dynamics reprice an order, such as a volume discount."""
    stock = StockRange.first(problem)
    dynamics, quantities = stock.dynamics(problem), np.arange(_LARGEST_ORDER_PROBED)
    states = dynamics.opening_state().repeat(len(quantities), axis=0)
    last_break = -1
    for cycle in range(problem.scenario.n_cycles):
        try:
            with np.errstate(all="ignore"):
                cash = np.asarray(dynamics.replenish(cycle, states, quantities)[1], dtype=float)
                allowed = dynamics.allows_order(cycle, states, quantities)
                breaks = np.flatnonzero(np.abs(np.diff(cash, 2)) > 1e-9 * np.abs(cash[2:]))
                last_break = max(last_break, int(allowed[1:].argmax()) - 1)
        except Exception:  # the user's code need not be written for orders that it was never shown
            continue
        if breaks.size and breaks[-1] <= len(quantities) // 2:  # else the price changes for ever
            last_break = max(last_break, int(breaks[-1]))
    return 0 if last_break < 0 else problem.scenario.opening.owned + last_break + 2
