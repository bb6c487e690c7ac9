"""A plan of any form as probabilities on a stored MDP, for the questions that only those can answer."""

from dataclasses import dataclass
from functools import cached_property

from dp.arrays import Ints
from leadtime.engines.plan import Plan
from leadtime.engines.reduction.dynamics import ReducedDynamics
from leadtime.engines.stored.adoption import tabulate
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.plan import TablePlan
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange


@dataclass(frozen=True, eq=False)
class Tabulation:
    """It builds each MDP when that is first needed."""

    plan: Plan
    problem: Problem
    stock: StockRange
    order_up_to: int | None

    @cached_property
    def full(self) -> TablePlan:
        return self._on_mdp(reduced=False)

    @cached_property
    def smallest(self) -> TablePlan:
        """On the reduced MDP, if the plan ignores the promises."""
        return self._on_mdp(reduced=True) if self.plan.ignores_promises else self.full

    def _on_mdp(self, reduced: bool) -> TablePlan:
        if isinstance(self.plan, TablePlan) and self.plan.ignores_promises == reduced:
            return self.plan
        dynamics = self.stock.dynamics(self.problem, self.order_up_to, ReducedDynamics if reduced else None)
        return tabulate(InventoryModel(dynamics), self.plan)

    def value(self, cycle: int, period: int, state: Ints) -> float | None:
        """In the money of its own cycle, which counts from 0. None if no policy reaches the state."""
        model = self.full.model
        number = int(model.cycles[cycle].states.find(state[None, :])[0])
        if not 0 <= number < model.cycles[cycle].counts[period - 1]:
            return None
        first_state = model.mdp.state_starts[model.arrival_stage(cycle, period)]
        return float(self.full.values[first_state + number] / model.scenario.discount**cycle)
