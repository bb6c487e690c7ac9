"""The saved form "levels"."""

from typing import Any

import numpy as np

from leadtime.engines.reduction.conditions import is_reducible
from leadtime.engines.reduction.demand import CycleDemand, highest_stock
from leadtime.engines.reduction.plan import LevelPlan
from leadtime.engines.saved_arrays import Arrays, Damaged
from leadtime.model.dynamics import Dynamics


def pack(plan: LevelPlan) -> dict[str, Any]:
    """``levels`` are (cycles, classes, periods). A single cycle stands for all."""
    are_alike = all(table is plan.tables[0] for table in plan.tables)
    return {"levels": np.array(plan.tables[:1] if are_alike else plan.tables), "targets": plan.targets}


def unpack(arrays: Arrays, dynamics: Dynamics) -> LevelPlan:
    scenario = dynamics.scenario
    if not is_reducible(scenario) or dynamics.more_names:
        raise Damaged("header", "levels and targets cannot describe a policy for its scenario")
    can_wait = np.array([customer.latest_start > 0 for customer in scenario.classes])
    levels = arrays.whole("levels", (None, len(scenario.classes), scenario.n_periods))
    if len(levels) not in (1, scenario.n_cycles) or levels[:, ~can_wait].any():
        raise Damaged("levels", "expected them for one cycle or for all, and only for classes that can wait")
    top = highest_stock(scenario, dynamics.limits, dynamics.order_up_to)
    targets = arrays.whole("targets", (scenario.n_cycles, top + 1), high=top)
    if (targets < np.arange(top + 1)).any():
        raise Damaged("targets", "one is below the stock that it is for")
    tables = (levels[0],) * scenario.n_cycles if len(levels) == 1 else tuple(levels)
    return LevelPlan(CycleDemand(scenario, top), tables, targets)
