"""A policy of levels and order-up-to targets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.files.saved.arrays import Arrays, Damaged
from leadtime.model.answers import DELIVER, LOST, Order, promise
from leadtime.model.dynamics import Dynamics
from leadtime.model.reduced import reduction_obstacle
from leadtime.results.level_plan import LevelPlan, orders_up_to
from leadtime.results.plan import Adviser
from leadtime.results.ruled_plan import RuledPlan


def pack(plan: LevelPlan | RuledPlan) -> dict[str, Any]:
    """``levels`` are (cycles, classes, periods). A single cycle stands for all."""
    levels, scenario = plan.answer.levels, plan.problem.scenario
    if isinstance(plan, LevelPlan):
        levels = np.zeros((1, len(scenario.classes), scenario.n_periods), dtype=np.int64)
        levels[0, list(scenario.waiting)] = plan.answer.levels
    return {"levels": levels, "targets": np.array(plan.answer.targets)}


def unpack(arrays: Arrays, dynamics: Dynamics) -> Adviser:
    scenario = dynamics.scenario
    if reduction_obstacle(scenario) or dynamics.more_names:
        raise Damaged("header", "levels and targets cannot describe a policy for its scenario")
    can_wait = np.array([customer.lead_time > 0 for customer in scenario.classes])
    levels = arrays.whole("levels", (None, len(scenario.classes), scenario.n_periods))
    if len(levels) not in (1, scenario.n_cycles) or levels[:, ~can_wait].any():
        raise Damaged("levels", "expected them for one cycle or for all, and only for classes that can wait")
    top = max(*dynamics.limits, scenario.initial_stock, dynamics.order_up_to or 0)
    targets = arrays.whole("targets", (scenario.n_cycles, top + 1), high=top)
    if (targets < np.arange(top + 1)).any():
        raise Damaged("targets", "one is below the stock that it is for")
    return _Levels(levels, targets, can_wait.tolist())


@dataclass(frozen=True, eq=False)
class _Levels(Adviser):
    levels: Ints
    targets: Ints  # (cycles, surplus stocks)
    can_wait: list[bool]

    @property
    def ignores_promises(self) -> bool:
        return True

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        return orders_up_to(self.targets[cycle], states)

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        level = self.levels[min(cycle, len(self.levels) - 1), order.customer, period - 1]
        otherwise = promise(1) if self.can_wait[order.customer] else LOST
        return np.eye(DELIVER + states.shape[1])[np.where(states[:, 0] > level, DELIVER, otherwise)]
