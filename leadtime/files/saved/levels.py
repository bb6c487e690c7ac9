"""A policy of levels and order-up-to targets."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import DELIVER, LOST, Order, promise
from leadtime.model.dynamics import Dynamics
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


def unpack(arrays: dict[str, Any], dynamics: Dynamics) -> Adviser:
    can_wait = [customer.lead_time > 0 for customer in dynamics.scenario.classes]
    return _Levels(arrays["levels"], arrays["targets"], can_wait)


@dataclass(frozen=True, eq=False)
class _Levels(Adviser):
    levels: Ints
    targets: Ints  # (cycles, surplus stocks)
    can_wait: list[bool]

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        return orders_up_to(self.targets[cycle], states)

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        level = self.levels[min(cycle, len(self.levels) - 1), order.customer, period - 1]
        otherwise = promise(1) if self.can_wait[order.customer] else LOST
        return np.eye(DELIVER + states.shape[1])[np.where(states[:, 0] > level, DELIVER, otherwise)]
