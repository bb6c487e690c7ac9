"""The saved form "pipeline"."""

from typing import Any

import numpy as np

from leadtime.engines.pipeline.box import Box
from leadtime.engines.pipeline.limits import Limits
from leadtime.engines.pipeline.plan import PipelinePlan
from leadtime.engines.saved_arrays import Arrays, Damaged
from leadtime.model.dynamics import Dynamics


def pack(plan: PipelinePlan) -> dict[str, Any]:
    """``limits`` are those on the position and on one order. box.py gives the axes of each cycle's ``orders``."""
    return {"limits": np.array(plan.box.limits), "orders": plan.orders}


def unpack(arrays: Arrays, dynamics: Dynamics) -> PipelinePlan:
    scenario = dynamics.scenario
    if scenario.waiting or not scenario.supplier_lead_time:
        raise Damaged("header", "a pipeline cannot describe a policy for its scenario")
    box = Box(dynamics, Limits(*arrays.whole("limits", (2,)).tolist()))
    orders = arrays.whole("orders", (scenario.n_cycles, *box.shape), high=box.limits.order, dtype=np.int16)
    for cycle, quantities in enumerate(orders):
        is_too_much = (quantities > 0) & (box.position + quantities > box.limits.position)
        if is_too_much.any() or not np.isin(quantities, [0, *box.quantities(cycle)]).all():
            raise Damaged("orders", "it has a quantity that cannot be ordered")
    return PipelinePlan(box, orders)
