"""The saved form "position"."""

from typing import Any

import numpy as np

from leadtime.engines.position.plan import PositionOrders
from leadtime.engines.saved_arrays import MOST_UNITS, Arrays, Damaged
from leadtime.model.dynamics import Dynamics


def pack(plan: PositionOrders) -> dict[str, Any]:
    """``quantities`` and ``chances`` are (cycles, positions, alternatives)."""
    return {"positions": plan.positions, "quantities": plan.quantities, "chances": plan.chances}


def unpack(arrays: Arrays, dynamics: Dynamics) -> PositionOrders:
    scenario = dynamics.scenario
    if len(scenario.classes) > 1 or not scenario.has_backorders:
        raise Damaged("header", "positions cannot describe a policy for its scenario")
    positions = arrays.whole("positions", (None,), low=-MOST_UNITS)
    if (np.diff(positions) <= 0).any():
        raise Damaged("positions", "they do not rise")
    chances = arrays.chances("chances", (scenario.n_cycles, len(positions), None))
    quantities = arrays.whole("quantities", chances.shape)
    if (quantities != dynamics.rounded_up(quantities)).any():
        raise Damaged("quantities", "one of them cannot be ordered")
    return PositionOrders(dynamics, positions, quantities, chances)
