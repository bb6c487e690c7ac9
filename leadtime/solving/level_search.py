"""The search for the best rationing levels on a scenario."""

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.errors import InputError, TooLarge
from dp.induction import optimise
from dp.safety import safe_pairs
from leadtime.model.inventory import InventoryModel
from leadtime.model.levels import threshold_rule
from leadtime.model.measures import scenario_side
from leadtime.model.reduction import Reduction
from leadtime.scenario.schema import Scenario
from leadtime.solving.absolute import forbidden_pairs, without_absolute
from leadtime.solving.options import Options, TimeLimit, budget_of
from leadtime.solving.solve import fits_kernel, on_grid
from lpmodels.columns import solve_by_columns
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from lpmodels.threshold_search import best_levels_by_search
from lpmodels.thresholds import BestLevels, best_levels_by_milp

MILP_STATES = 1_500  # where it runs unasked
_MILP_LIMIT = 200_000
_ENUMERATED_PAIRS = 3_000_000
_ASIDE_EFFORT, _ASIDE_SECONDS = 1_500_000, 2.5


class LevelProblem:
    """Bounds on the profit of levels within ranges, from the kernel where it applies and else the MDP."""

    def __init__(self, scenario: Scenario, budget: Budget, order_up_to: int | None = None):
        if not scenario.waiting:
            raise InputError("classes: no class can wait, so there is nothing to ration")
        self.scenario, self._budget = scenario, budget
        options = replace(Options.smallest(scenario), order_up_to=order_up_to)
        self._dynamics = options.dynamics_for(scenario)
        self._model: InventoryModel | None = None
        self.shape = (len(scenario.waiting), scenario.n_periods)
        self._kernel = Reduction(scenario, order_up_to) if fits_kernel(scenario, options) else None
        if self._kernel is not None:
            self.never = self._kernel.top
            self.pairs = 3 * (self.never + 1) * scenario.n_periods * scenario.n_cycles
        else:
            self.pairs = self.model.mdp.n_pairs
            self.never = self._rule.never

    @property
    def model(self) -> InventoryModel:
        if self._model is None:
            self._model = InventoryModel(self._dynamics)
            self._rule, self._side = threshold_rule(self._model), scenario_side(self._model)
            self._absolute = forbidden_pairs(self._model)
        return self._model

    @property
    def suits_milp(self) -> bool:
        return self.pairs <= 2 * MILP_STATES and self.model.mdp.n_states <= MILP_STATES and self._absolute is None

    @property
    def effort(self) -> int:
        """The work of one bound, in pairs: each stage has an overhead, and each constraint takes some ten DPs."""
        scenario = self.scenario
        return max(self.pairs, 500 * scenario.n_periods * scenario.n_cycles) * (1 + 10 * len(scenario.constraints))

    def relax(self, lowest: Ints, highest: Ints) -> tuple[float, Ints]:
        if self._kernel is not None:
            answer = self._kernel.solve(lowest, highest)
            return answer.profit, answer.levels
        mdp, allowed = self.model.mdp, self._rule.allowed(lowest, highest)
        side = self._side
        if self._absolute is not None:
            safe = safe_pairs(mdp, self._absolute | ~allowed)
            if safe is None:
                return -np.inf, lowest
            allowed, side = allowed & safe, without_absolute(self.scenario, side)
        if side.is_empty:
            best = optimise(mdp, np.where(allowed, mdp.reward, -np.inf))
            value, policy = mdp.objective(best.values), mdp.policy_of(best.choice)
        else:
            try:
                found = solve_by_columns(mdp, side, Budget(), allowed=allowed)
            except Infeasible:
                return -np.inf, lowest
            value, policy = found.objective, found.policy
        return value, lowest if lowest is highest else self._nearest_levels(policy)

    def _nearest_levels(self, policy: Floats) -> Ints:
        """Per class and period, the level that disagrees with the fewest of the policy's decisions."""
        rule, size = self._rule, (*self.shape, self.never + 1)
        cell = np.ravel_multi_index((rule.group, rule.slot, rule.score + 1), size)
        votes = np.bincount(cell, policy[rule.pair] * (1 - 2.0 * rule.is_trigger), int(np.prod(size)))
        levels: Ints = np.cumsum(votes.reshape(size), axis=2).argmax(axis=2)
        return levels

    def search(self, changes: int) -> BestLevels:
        best = best_levels_by_search(self.relax, self.shape, self.never, changes, self._budget)
        levels = best.levels
        for group in range(self.shape[0] * (changes == 0)):
            # Of tied levels, the lowest serves customers soonest.
            low, high = 0, int(levels[group, 0])
            while low < high and not self._budget.expired:
                lower = levels.copy()
                lower[group] = middle = (low + high) // 2
                if self.relax(lower, lower)[0] >= best.objective - 1e-12 * abs(best.objective):
                    levels, high = lower, middle
                else:
                    low = middle + 1
        return replace(best, levels=levels)

    def milp(self, changes: int, budget: Budget) -> BestLevels:
        if self.pairs > _MILP_LIMIT:
            raise TooLarge(f"method milp: {self.pairs:,} pairs are past its limit of {_MILP_LIMIT:,}; use search")
        return best_levels_by_milp(self.model.mdp, self._side, self._rule, changes, budget)

    def every_level(self) -> dict[tuple[int, ...], float]:
        """The profit of every combination of static levels; empty if there are too many to try."""
        if (self.never + 1) ** self.shape[0] * self.effort > _ENUMERATED_PAIRS:
            return {}
        profits = {}
        for levels in itertools.product(range(self.never + 1), repeat=self.shape[0]):
            table = np.repeat(np.array(levels)[:, None], self.shape[1], axis=1)
            profits[levels] = self.relax(table, table)[0]
        return profits


def named_levels(scenario: Scenario, table: Ints, per_period: bool) -> dict[str, Any]:
    rows = zip(scenario.waiting_names, table.tolist(), strict=True)
    return {name: row if per_period else row[0] for name, row in rows}


@dataclass(frozen=True)
class SimpleRule:
    levels: dict[str, int]
    profit: float
    is_best: bool  # False: the search was cut short


def best_simple_rule(
    scenario: Scenario, time_limit: TimeLimit = None, order_up_to: int | None = None
) -> SimpleRule | None:
    """The best static levels, without a certificate. None if no class can wait or no levels were found."""
    budget = budget_of(time_limit)
    scenario, _ = on_grid(scenario, budget)
    return _searched(LevelProblem(scenario, budget, order_up_to)) if scenario.waiting else None


def simple_rule_if_quick(scenario: Scenario, budget: Budget) -> SimpleRule | None:
    """The same, as an aside to a solve: None also where the search would keep the user waiting."""
    problem = LevelProblem(scenario, budget.at_most(_ASIDE_SECONDS)) if scenario.waiting else None
    return _searched(problem) if problem and problem.effort <= _ASIDE_EFFORT else None


def _searched(problem: LevelProblem) -> SimpleRule | None:
    try:
        best = problem.search(0)
    except (Infeasible, SolverFailure):
        return None
    return SimpleRule(named_levels(problem.scenario, best.levels, False), best.objective, best.finished)
