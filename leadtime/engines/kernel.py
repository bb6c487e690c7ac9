"""The reduction in O(N + T) memory, for the paper's model without constraints."""

from functools import partial

import numpy as np

from dp.arrays import Ints
from dp.budget import Budget
from leadtime.engines.engine import Answer, Earnings, Task, Unsuited
from leadtime.engines.unstored import UnstoredEngine
from leadtime.model.levels import level_table
from leadtime.model.reduction import MAX_CELLS, MAX_ORDER_TABLE, Reduction
from leadtime.model.reduction_bound import certify_reduction
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange
from leadtime.results.level_plan import LevelPlan
from leadtime.results.plan import Plan
from validation.certificate import Certificate


class KernelEngine(UnstoredEngine):
    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self._reduction = Reduction(problem.scenario, options.order_up_to, stock.top)

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str | None:
        return super().obstacle(problem, options) or ("operating rules" if problem.scenario.has_rules else None)

    @classmethod
    def size(cls, problem: Problem, stock: StockRange) -> float:
        """The share of its limits that it needs."""
        scenario = problem.scenario
        table = max(stock.top, scenario.initial_stock) * scenario.n_cycles
        return max(table * scenario.n_periods / MAX_CELLS, table / MAX_ORDER_TABLE)

    @property
    def pairs(self) -> int:
        scenario = self.problem.scenario
        return 3 * (self.never + 1) * scenario.n_periods * scenario.n_cycles

    def solve(self, task: Task) -> Answer:
        options = task.options
        levels = None if options.levels is None else level_table(self.problem.scenario, options.levels)
        found = self._reduction.solve(levels, levels, task.budget)
        if found.levels.min(initial=0) < 0:
            raise Unsuited  # one level per period cannot describe the answer
        plan = LevelPlan(self._reduction, found)
        evidence = partial(_certificate, plan, options.method == "both")
        return Answer(plan, found.profit, "backward induction on the O(TN) reduction", evidence)

    @property
    def never(self) -> int:
        return self._reduction.top

    def within_levels(self, lowest: Ints, highest: Ints, budget: Budget) -> tuple[float, Ints]:
        found = self._reduction.solve(lowest, highest)
        return found.profit, found.levels

    def follow(self, plan: Plan) -> Earnings:
        if not isinstance(plan, LevelPlan):
            raise Unsuited
        levels = np.minimum(plan.answer.levels, self.never)

        def ordering(cycle: int, stock: Ints) -> Ints:
            return stock + plan.order_chances(cycle, stock[:, None])[0][:, 0]

        as_planned = self._reduction.solve(levels, levels, ordering=ordering)
        return Earnings(as_planned.profit, self._reduction.solve(levels, levels).profit)

    def by_first_order(self) -> dict[int, float]:
        return dict(list(enumerate(self._reduction.solve().by_opening.tolist()))[self.problem.scenario.initial_stock :])


def _certificate(plan: LevelPlan, lp_was_wanted: bool) -> Certificate:
    reduction, scenario = plan.problem, plan.problem.scenario
    certificate = certify_reduction(reduction, plan.answer, plan.totals(scenario.discount))
    if not lp_was_wanted:
        return certificate
    rows = 2 * (reduction.limit + 1) * scenario.n_periods * scenario.n_cycles
    return certificate.extended(notes=(f"The LP was not solved: with {rows:,} rows it is too large to try unasked.",))
