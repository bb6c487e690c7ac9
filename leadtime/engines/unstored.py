"""What the engines share that solve the reduction without an MDP."""

from leadtime.engines.engine import Engine
from leadtime.engines.stored import ReducedEngine
from leadtime.model.replenishing import check_first_order
from leadtime.problem.options import Options
from leadtime.problem.problem import Problem
from leadtime.problem.stock_range import StockRange


class UnstoredEngine(Engine):
    is_reduced = True
    seconds_per_size = 100.0

    def __init__(self, problem: Problem, options: Options, stock: StockRange):
        super().__init__(problem, options, stock)
        if options.order_up_to is not None:
            check_first_order(problem.scenario, options.order_up_to)

    @classmethod
    def obstacle(cls, problem: Problem, options: Options) -> str | None:
        if problem.has_goal or problem.scenario.is_infinite or options.stored or options.method == "lp":
            return "a task that needs the MDP"
        return ReducedEngine.obstacle(problem, options)

    @property
    def covers_all_stock(self) -> bool:
        return self.stock.top == self.problem.scenario.max_stock
