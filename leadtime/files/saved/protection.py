"""The protection levels of a bounded answer."""

from typing import Any

import numpy as np

from leadtime.fluid.plan import ProtectionPlan
from leadtime.fluid.protection import Rules
from leadtime.model.dynamics import Dynamics
from leadtime.results.plan import Adviser


def pack(plan: ProtectionPlan) -> dict[str, Any]:
    return plan.rules._asdict()


def unpack(arrays: dict[str, Any], dynamics: Dynamics) -> Adviser:
    rules = Rules(*(arrays[name] if arrays[name].ndim else arrays[name].item() for name in Rules._fields))
    scenario = dynamics.scenario
    # The compiled policy does not check its indexes.
    if (len(rules.knot), rules.pays.shape[1], rules.ahead) != (
        scenario.n_periods,
        len(scenario.classes),
        dynamics.ahead,
    ):
        raise ValueError("the levels do not fit the scenario")
    return ProtectionPlan(dynamics, rules, [], np.zeros((0, scenario.n_cycles, dynamics.width), dtype=np.int64))
