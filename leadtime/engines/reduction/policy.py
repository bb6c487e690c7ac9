"""The reduction's policy, and its saved form "levels".

It has a level for each class and period, and a stock to order up to from each surplus.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.policy import RandomChoice, SolvedPolicy
from leadtime.engines.reduction.dynamics import is_reducible
from leadtime.engines.reduction.forward import CycleDemand, Flows, answer_if_not_delivered, flows_of, highest_stock
from leadtime.engines.saved_arrays import Arrays, Damaged
from leadtime.model.answers import DELIVER, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals
from leadtime.scenario.schema import Scenario


@dataclass(frozen=True, eq=False)
class LevelPolicy(SolvedPolicy):
    """Commitment levels, and base stocks."""

    form = "levels"

    demand: CycleDemand
    # Per cycle, the levels by (class, period); 0 for those who cannot wait. Cycles that are alike share one array.
    tables: tuple[Ints, ...]
    targets: Ints  # (cycles, surplus stocks)

    @property
    def scenario(self) -> Scenario:
        return self.demand.scenario

    @property
    def ignores_promises(self) -> bool:
        return True

    @property
    def is_all_levels(self) -> bool:
        return True

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        """Orders what brings stock less promises to the target that goes with the surplus."""
        position = states[:, 0] - states[:, 1:].sum(axis=1)
        target = self.targets[cycle, np.clip(position, 0, self.demand.top)]
        return np.maximum(0, target - position)[:, None], np.ones((len(states), 1))

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        otherwise = answer_if_not_delivered(self.scenario, order.customer)
        level = self.tables[cycle][order.customer, period - 1]
        answers = np.where(states[:, 0] > level, DELIVER, otherwise)
        return np.eye(DELIVER + states.shape[1])[answers]

    def levels(self, cycle: int) -> LevelReading:
        rows = np.minimum(self.tables[cycle][list(self.scenario.waiting)], self.demand.top)
        return LevelReading(dict(zip(self.scenario.waiting_names, rows.tolist(), strict=True)), ())

    def random_choices(self) -> list[RandomChoice]:
        return []

    def flows(self, weights: Floats) -> Flows:
        """What the policy comes to, with a weight for each cycle or for the first so many."""
        return flows_of(self.demand, self.tables, self.targets, weights)

    def totals(self) -> Totals:
        flows = self.flows(np.ones(self.scenario.n_cycles))
        return flows.totals(flows.owed)

    def cycle_totals(self) -> list[Totals]:
        """What a cycle leaves owed is bought at the next one's start, or by the last one itself."""
        found, owed_before, last = [], 0.0, self.scenario.n_cycles - 1
        for cycle in range(last + 1):
            flows = self.flows(np.append(np.zeros(cycle), 1.0))
            found.append(flows.totals(owed_before + flows.owed if cycle == last else owed_before))
            owed_before = flows.owed
        return found


def pack(policy: LevelPolicy) -> dict[str, Any]:
    """The arrays to save. ``levels`` are (cycles, classes, periods), and a single cycle stands for all."""
    are_alike = all(table is policy.tables[0] for table in policy.tables)
    return {"levels": np.array(policy.tables[:1] if are_alike else policy.tables), "targets": policy.targets}


def unpack(arrays: Arrays, dynamics: Dynamics) -> LevelPolicy:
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
    return LevelPolicy(CycleDemand(scenario, top), tables, targets)
