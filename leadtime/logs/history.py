"""One product's orders and forecasts, as a rolling backtest hands them to a worker."""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.logs.forecast import LeadTimeTerms
from leadtime.scenario.schema import Scenario

TOO_LATE = "the time limit was reached before it was replayed"


@dataclass(frozen=True, eq=False)
class History:
    """All that a worker needs to replay one product."""

    name: str
    scenario: Scenario  # in units, without demand
    positions: Floats
    customer: Ints
    size: Ints
    first_whole: int  # the log's first whole cycle
    cycles: range  # those to replay
    rates: Floats  # (those cycles, classes, parts), each from the cycles before it
    lead_time_terms: list[LeadTimeTerms]  # by those cycles, for goods that keep

    def units(self) -> Floats:
        """(cycles, classes): the units that were asked for."""
        units, is_inside = np.zeros((self.cycles.stop, len(self.scenario.classes))), self.positions < self.cycles.stop
        np.add.at(units, (self.positions[is_inside].astype(np.int64), self.customer[is_inside]), self.size[is_inside])
        return units
