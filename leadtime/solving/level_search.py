"""The search for the best rationing levels on a problem."""

import itertools
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dp.arrays import Ints
from dp.deadline import Deadline
from dp.errors import InputError, OutOfTime, TooLarge
from leadtime.engines.engine import SearchesLevels
from leadtime.engines.stored.engine import StoredEngine
from leadtime.engines.table import refusal
from leadtime.model.money import smallest_amount
from leadtime.model.options import QUICK, TimeLimit
from leadtime.model.problem import Source
from leadtime.model.stock_range import StockRange
from leadtime.scenario.schema import Scenario
from leadtime.solving.ranging import Settled, Trial, settle
from leadtime.solving.solve import solver_for
from leadtime.solving.solver import Solver
from lpmodels.conflicts import ConstraintsConflict
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from lpmodels.thresholds import BestLevels, LevelBound, best_levels_by_milp, best_levels_by_search
from validation.certificate import Check
from validation.levels import MILP_STATES, coverage_of

_MILP_LIMIT = 200_000
_ENUMERATED_PAIRS = 3_000_000
_ASIDE_EFFORT, _ASIDE_SECONDS = 1_500_000, 2.5


class LevelSearch:
    """The best levels on one stock range."""

    def __init__(self, solver: Solver, stock: StockRange | None = None):
        self.scenario = solver.problem.scenario
        if not self.scenario.waiting:
            raise InputError("classes: no class can wait, so there is nothing to ration")
        engine = solver.engine(stock)
        if not isinstance(engine, SearchesLevels):
            raise refusal(solver.problem, QUICK, exact_only=True)
        self._solver, self.engine = solver, engine
        self.shape = (len(self.scenario.waiting), self.scenario.n_periods)

    @property
    def _pairs(self) -> int:
        """The state-action pairs of the model that the MILP would be stated on."""
        if self.engine.is_for_large_models:
            return 2 * int(min(StoredEngine.states(self.engine.problem, self.engine.stock), 1e15))
        return self.engine.pairs

    @property
    def suits_milp(self) -> bool:
        if self.scenario.is_average or not self.engine.highest_level:
            return False
        return self._pairs <= 2 * MILP_STATES and self._solver.stored(self.engine.stock).mdp.n_states <= MILP_STATES

    @property
    def effort(self) -> int:
        """The work of one bound, in pairs: each stage has an overhead, and each constraint takes some ten DPs."""
        scenario, rows = self.scenario, len(self.engine.problem.goal.side.names)
        return max(self.engine.pairs, 500 * scenario.n_periods * scenario.n_cycles) * (1 + 10 * rows)

    def search(self, changes: int, deadline: Deadline) -> BestLevels:
        to_beat = -np.inf

        def relax(lowest: Ints, highest: Ints) -> LevelBound:
            nonlocal to_beat
            has_an_answer = to_beat > -np.inf
            found = self.engine.within_levels(lowest, highest, deadline.strict if has_an_answer else deadline, to_beat)
            if np.array_equal(lowest, highest):
                to_beat = max(to_beat, found.value)
            return found

        never, guesses = self.engine.highest_level, self.engine.promising_levels(deadline)
        best = best_levels_by_search(relax, self.shape, never, changes, deadline, guesses, self.engine.prepare_levels)
        if not changes:
            with suppress(OutOfTime):
                return self._with_lowest_levels(best, deadline.strict)
        return best

    def _with_lowest_levels(self, best: BestLevels, deadline: Deadline) -> BestLevels:
        """Lowers static levels as far as they tie, which serves customers soonest. It bisects, class by class."""
        levels, as_good = best.levels, best.objective - 1e-12 * abs(best.objective)
        for group in range(self.shape[0]):
            low, high = 0, int(levels[group, 0])
            while low < high and not deadline.expired:
                lower = levels.copy()
                lower[group] = middle = (low + high) // 2
                if self.engine.within_levels(lower, lower, deadline, as_good).value >= as_good:
                    levels, high = lower, middle
                else:
                    low = middle + 1
        return replace(best, levels=levels)

    def profit_within(self, lowest: Ints, highest: Ints, deadline: Deadline) -> float:
        """The best that any decisions between two tables of levels earn, in continuous time."""
        return self.engine.problem.continuous_time.profit(
            self.engine.within_levels(lowest, highest, deadline, -np.inf).value
        )

    def milp(self, changes: int, deadline: Deadline) -> BestLevels:
        if self.scenario.is_average:
            raise InputError("method milp: not available for an average per cycle; use search")
        if self._pairs > _MILP_LIMIT:
            raise TooLarge(f"method milp: {self._pairs:,} pairs are past its limit of {_MILP_LIMIT:,}; use search")
        stored = self._solver.stored(self.engine.stock)
        try:
            return best_levels_by_milp(stored.mdp, stored.side, stored.rule, changes, deadline)
        except Infeasible:
            return BestLevels(np.zeros(self.shape, dtype=np.int64), -np.inf, -np.inf, True, "MILP")

    def every_level(self) -> dict[tuple[int, ...], float]:
        """The profit of every combination of static levels; empty if there are too many to try."""
        if (self.engine.highest_level + 1) ** self.shape[0] * self.effort > _ENUMERATED_PAIRS:
            return {}
        profits = {}
        for levels in itertools.product(range(self.engine.highest_level + 1), repeat=self.shape[0]):
            table = np.repeat(np.array(levels)[:, None], self.shape[1], axis=1)
            profits[levels] = self.profit_within(table, table, Deadline())
        return profits


@dataclass(frozen=True, eq=False)
class FoundLevels:
    """The best levels that a search found, with the checks on that search."""

    best: BestLevels
    search: LevelSearch
    checks: tuple[Check, ...]
    settled: Settled[Any] | None = None  # how the stock range was judged, where it was in doubt

    @property
    def is_best(self) -> bool:
        return self.best.finished and all(check.ok for check in self.checks) and (not self.settled or self.settled.ok)


def find_levels(solver: Solver, changes: int, deadline: Deadline, by_milp: bool = False) -> FoundLevels:
    """The best levels, on a stock range that is wide enough. Raises Infeasible if none meet the constraints."""

    def attempt(stock: StockRange, is_first: bool) -> Trial[FoundLevels]:
        search = LevelSearch(solver, stock)
        with solver.deadline.enforced():
            best = search.milp(changes, deadline) if by_milp else search.search(changes, deadline)
        checks, confined_to = (
            coverage_of(best, search.engine.highest_level, changes),
            search.engine.levels_bounded_up_to,
        )
        if best.objective > -np.inf:
            found = FoundLevels(best, search, checks)
            scale = smallest_amount(search.scenario)
            return Trial(search.engine, found, best.objective, scale, best.finished, confined_to=confined_to)
        if not all(check.ok for check in checks):
            raise SolverFailure("the level search found nothing feasible, but its branches do not cover every rule")
        return Trial(search.engine, None, conflict=ConstraintsConflict(()), confined_to=confined_to)

    problem = solver.problem
    if not problem.needs_ranging:
        found = attempt(solver.stock, True).result
        assert found is not None
        return found
    settled = settle(problem, solver.stock, attempt, deadline, thorough=not problem.has_goal)
    try:
        return replace(settled.result(), settled=settled)
    except ConstraintsConflict as conflict:
        raise Infeasible(" ".join(["no such levels meet the constraints", conflict.scope]).strip()) from None


def named_levels(scenario: Scenario, table: Ints, per_period: bool) -> dict[str, Any]:
    rows = zip(scenario.waiting_names, table.tolist(), strict=True)
    return {name: row if per_period else row[0] for name, row in rows}


@dataclass(frozen=True)
class SimpleRule:
    """One static level for each class that can wait, and what that earns."""

    levels: dict[str, int]
    profit: float
    is_best: bool  # False: the search was cut short


def simple_rule(solver: Solver, deadline: Deadline) -> SimpleRule:
    """The best static levels, without a certificate. Raises Infeasible or SolverFailure if none were found."""
    found = find_levels(solver, 0, deadline)
    levels = named_levels(solver.problem.scenario, found.best.levels, False)
    return SimpleRule(levels, solver.problem.continuous_time.profit(found.best.objective), found.is_best)


def best_simple_rule(source: Source, time_limit: TimeLimit = None) -> SimpleRule:
    solver = solver_for(source, QUICK, time_limit)
    return simple_rule(solver, solver.deadline)


def simple_rule_if_quick(solver: Solver) -> SimpleRule | None:
    """The best static levels as an aside to a solve; None if there are none, or if the search would be slow."""
    if not solver.problem.scenario.waiting or solver.engine().is_for_large_models:
        return None
    if LevelSearch(solver).effort > _ASIDE_EFFORT:
        return None
    try:
        return simple_rule(solver, solver.deadline.at_most(_ASIDE_SECONDS))
    except (Infeasible, SolverFailure):
        return None
