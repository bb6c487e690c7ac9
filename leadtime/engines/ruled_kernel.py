"""The reduction in O(N + T) memory, under the operating rules that keep it exact."""

from functools import partial

import numpy as np

from dp.arrays import Ints
from dp.budget import Budget
from leadtime.engines.engine import Answer, Earnings, Task, Unsuited
from leadtime.engines.unstored import UnstoredEngine
from leadtime.model.levels import level_table
from leadtime.model.measures import total_of
from leadtime.model.money import typical_amount
from leadtime.model.reduced import reduced_evidence
from leadtime.model.reduction_check import PricedReduction
from leadtime.model.ruled_reduction import RuledReduction
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange
from leadtime.results.level_plan import LevelPlan
from leadtime.results.plan import Plan
from leadtime.results.ruled_plan import RuledPlan
from validation.certificate import Certificate
from validation.checks import TOLERANCE

_MAX_CELLS = 2e10


class RuledKernelEngine(UnstoredEngine):
    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        self._reduction = RuledReduction(problem.scenario, options.order_up_to, stock.limits)

    @classmethod
    def size(cls, problem: Problem, stock: StockRange) -> float:
        """The share of its limit that it needs. Each step has an overhead of some thousand cells."""
        scenario = problem.scenario
        steps = scenario.n_cycles * scenario.n_periods * sum(max(c.size_chances) for c in scenario.classes)
        return steps * (max(stock.top, scenario.initial_stock) + 2_000) / _MAX_CELLS

    @property
    def pairs(self) -> int:
        scenario = self.problem.scenario
        return (self.never + 1) * scenario.n_periods * scenario.n_cycles * (2 + scenario.largest_size // 8)

    @property
    def never(self) -> int:
        return self._reduction.top

    def solve(self, task: Task) -> Answer:
        reduction, scenario = self._reduction, self.problem.scenario
        levels = None if task.options.levels is None else level_table(scenario, task.options.levels)
        found = reduction.solve(reduction.by_class(levels, 0), reduction.by_class(levels, self.never), task.budget)
        plan = RuledPlan(reduction, found)
        if levels is None:
            lost_by_levels = found.profit - reduction.solve(found.levels, found.levels).profit
            if lost_by_levels > TOLERANCE * (abs(found.profit) + typical_amount(scenario)):
                raise Unsuited  # one level per period cannot describe the answer
        separate = PricedReduction(scenario, self.stock.limits, levels=levels, order_up_to=reduction.order_up_to)
        return Answer(
            plan, found.profit, "backward induction on the O(TN) reduction", partial(_certificate, plan, separate)
        )

    def within_levels(self, lowest: Ints, highest: Ints, budget: Budget) -> tuple[float, Ints]:
        found = self._reduction.solve(self._reduction.by_class(lowest, 0), self._reduction.by_class(highest, 0))
        return found.profit, found.levels[0, list(self.problem.scenario.waiting)]

    def follow(self, plan: Plan) -> Earnings:
        if not isinstance(plan, RuledPlan | LevelPlan) or plan.problem.top > self.never:
            raise Unsuited
        levels = plan.answer.levels if isinstance(plan, RuledPlan) else self._reduction.by_class(plan.answer.levels, 0)
        targets = np.tile(np.arange(self.never + 1), (len(plan.answer.targets), 1))
        targets[:, : plan.problem.top + 1] = plan.answer.targets
        return Earnings(
            self._reduction.solve(levels, levels, imposed=targets).profit, self._reduction.solve(levels, levels).profit
        )

    def by_first_order(self) -> dict[int, float]:
        reduction, scenario = self._reduction, self.problem.scenario
        profits = reduction.solve(reduction.by_class(None, 0), reduction.by_class(None, self.never)).by_opening
        ordered = range(scenario.initial_stock + scenario.smallest_order, self.never + 1, scenario.pack_size)
        return {stock: float(profits[stock]) for stock in (scenario.initial_stock, *ordered)}


def _certificate(plan: RuledPlan, separate: PricedReduction) -> Certificate:
    scenario, bound = plan.problem.scenario, separate.optimum()
    discounted = total_of([(scenario.discount**cycle, totals) for cycle, totals in enumerate(plan.cycle_totals())])
    evidence = reduced_evidence(scenario, plan.profit, bound, discounted)
    checks = (
        evidence.compared("policy_value", plan.profit - plan.answer.profit),
        evidence.compared("separate_recursion", bound - plan.answer.profit),
    )
    summary = "the policy, evaluated forward, reaches the optimum of a separate recursion (no LP)"
    return Certificate.judged("bellman-residual", summary, checks, evidence)
