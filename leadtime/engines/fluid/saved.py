"""The saved form "protection": the protection levels of a bounded answer."""

from typing import Any

import numpy as np

from leadtime.engines.fluid.plan import ProtectionPlan
from leadtime.engines.fluid.protection import Rules, rules_of_scenario
from leadtime.engines.plan import Adviser
from leadtime.engines.saved_arrays import Arrays, Damaged
from leadtime.model.dynamics import Dynamics


def pack(plan: ProtectionPlan) -> dict[str, Any]:
    return plan.rules._asdict()


def unpack(arrays: Arrays, dynamics: Dynamics) -> Adviser:
    scenario = dynamics.scenario
    cycles, classes, periods = scenario.n_cycles, len(scenario.classes), scenario.n_periods
    starts = max(dynamics.ahead, dynamics.delay) + 2
    if dynamics.own_state or scenario.is_infinite:
        raise Damaged("header", "protection levels know neither infinite cycles nor a state of the user's")
    # These only repeat the scenario.
    repeated = rules_of_scenario(scenario, dynamics.order_up_to)
    for name, value in repeated.items():
        if not np.array_equal(arrays.real(name, np.shape(value)), value):
            raise Damaged(name, "it is not what the scenario says")
    reserve = arrays.real("reserve", (cycles, None, classes + 1, starts))
    rules = Rules(
        **repeated,
        levels=arrays.whole("levels", (0, 0) if arrays.is_empty("levels") else (classes, periods)),
        knot=arrays.whole("knot", (periods,), high=reserve.shape[1] - 2),
        share=arrays.real("share", (periods,), 0, 1),
        reserve=reserve,
        pays=arrays.whole("pays", (cycles, classes), high=1),
        target=arrays.real("target", (cycles, starts), -1e18, 1e15),
        ceiling=arrays.real("ceiling", (cycles,)),
    )
    return ProtectionPlan(dynamics, rules, [], np.zeros((0, cycles, dynamics.width), dtype=np.int64))
