"""What more capacity would earn."""

from dataclasses import dataclass, replace

import numpy as np

from dp.errors import InputError
from leadtime.engines.fluid.engine import upper_bound
from leadtime.model.options import TimeLimit
from leadtime.model.problem import Source
from leadtime.solving.solve import optimum_of, quick_like, solver_for, solver_for_study
from validation.tabular import Tabular


@dataclass(frozen=True)
class CapacityWorth(Tabular):
    """What more capacity would earn.

    Attributes:
        units: How many more in every cycle: 1, or the fewest that allow a larger order.
        gain: What they add to the profit.
        is_exact: False if it is the difference of two bounds, or if either answer is unproven.
    """

    units: int
    gain: float
    is_exact: bool

    def __str__(self) -> str:
        about, gain = "" if self.is_exact else "about ", round(self.gain, 2) + 0.0
        if self.units == 1:
            return f"One more unit of capacity in every cycle is worth {about}{gain:,.2f}."
        return f"The {self.units} more units of capacity that a larger order needs are worth {about}{gain:,.2f}."


def capacity_worth(source: Source, *, time_limit: TimeLimit = None) -> CapacityWorth:
    """Finds what more capacity would earn, by solving again with more in every cycle.

    Args:
        source: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        The units added, and the gain.

    Raises:
        InputError: There is no capacity to raise.
        SolverFailure: No answer was found in time.
    """
    solver = solver_for_study(source, time_limit)
    problem, scenario = solver.problem, solver.problem.scenario
    problem.require_profit("capacity_worth")
    if scenario.capacity is None:
        raise InputError("capacity: there is none, so more of it is worth nothing")
    before, capacities = optimum_of(source, solver), np.array(scenario.capacity)
    larger = np.maximum(scenario.smallest_order, (capacities // scenario.pack_size + 1) * scenario.pack_size)
    units = int((larger - capacities).min())
    wider = replace(problem.with_scenario(scenario.replace(capacity=(capacities + units).tolist())), grid=problem.grid)
    if before.is_simulated:
        return CapacityWorth(units, upper_bound(wider, solver.options.order_up_to) - before.certificate.bound, False)
    after = solver_for(wider, quick_like(before), solver.budget).solve()
    return CapacityWorth(units, after.profit - before.profit, before.certificate.ok and after.certificate.ok)
