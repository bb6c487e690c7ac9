"""A policy with an order for each position, and its saved form "position".

Every customer is served from stock while that lasts.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints, owners_of
from leadtime.engines.policy import Adviser, RandomChoice, SolvedPolicy
from leadtime.engines.position.model import PositionModel, states_at
from leadtime.engines.saved_arrays import MOST_UNITS, Arrays, Damaged
from leadtime.model.answers import DELIVER, Order, promise
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals

_LIKELY = 1e-7


@dataclass(frozen=True, eq=False)
class PositionOrders(Adviser):
    """The orders of each cycle and position, with their probabilities. This much is saved."""

    dynamics: Dynamics
    positions: Ints  # sorted
    quantities: Ints  # (cycles, positions, alternatives)
    chances: Floats

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        """A position that is not listed orders as the next higher one does, and makes up the difference."""
        scenario, position = self.dynamics.scenario, self.dynamics.position(states)
        rows = np.minimum(np.searchsorted(self.positions, position), len(self.positions) - 1)
        difference = (self.positions[rows] - position)[:, None]
        listed = self.quantities[cycle, rows]
        in_packs = difference // scenario.pack_size * scenario.pack_size
        quantities = np.where((listed > 0) & (difference >= 0), listed + in_packs, 0)
        least, most = self.dynamics.order_range(cycle, states)
        return np.clip(quantities, least[:, None], most[:, None]), self.chances[cycle, rows]

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        after = states.copy()
        after[:, 0] -= 1
        return np.eye(promise(1) + 1)[np.where(self.dynamics.covers(cycle, after), DELIVER, promise(1))]

    def doubt(self, cycle: int, period: int, state: Ints) -> str:
        dynamics, floor = self.dynamics, self.dynamics.position_floor
        if dynamics.promised(state[None, :]).any():
            return "the model was solved for a backlog, and not for promises with a date"
        lowest = self.positions[0] if floor is None else floor
        if period == 0 and not dynamics.scenario.is_infinite and dynamics.position(state[None, :])[0] < lowest:
            return f"the model was solved for stock less backlog from {lowest:,} up"
        return ""


@dataclass(frozen=True, eq=False)
class PositionPolicy(PositionOrders, SolvedPolicy):
    """Those orders with the model and the occupancy that they were solved with."""

    form = "position"

    model: PositionModel
    flow: Floats

    @staticmethod
    def of(model: PositionModel, policy: Floats, flow: Floats) -> "PositionPolicy":
        """The policy that has these probabilities over the pairs of the model's MDP."""
        taken = [np.flatnonzero(policy[model.ordering_pairs(cycle)]) for cycle in model.cycles]
        rows = [owners_of(orders.first_pair)[pairs] for orders, pairs in zip(model.orders, taken, strict=True)]
        shape = len(taken), len(model.before), max(int(np.bincount(row).max()) for row in rows)
        quantities, chances = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        for cycle, (pairs, row) in enumerate(zip(taken, rows, strict=True)):
            alternative = np.arange(len(row)) - np.searchsorted(row, row)
            quantities[cycle, row, alternative] = model.orders[cycle].quantity[pairs]
            chances[cycle, row, alternative] = policy[model.ordering_pairs(cycle)][pairs]
        return PositionPolicy(model.dynamics, model.before, quantities, chances, model, flow)

    @property
    def is_all_levels(self) -> bool:
        return True

    def _mass_in(self, cycle: int) -> Floats:
        return np.add.reduceat(self.flow[self.model.ordering_pairs(cycle)], self.model.orders[cycle].first_pair[:-1])

    def entering(self, cycle: int) -> tuple[Ints, Floats]:
        """The states that a cycle starts in.

        Below the floor a position has to order, which says nothing of the rule. So it is shown only if it is likely.
        """
        mass, floor = self._mass_in(cycle), self.dynamics.position_floor
        shown = (mass > _LIKELY) | (floor is None or self.positions >= floor)
        return states_at(self.dynamics, self.positions[shown]), mass[shown]

    def levels(self, cycle: int) -> LevelReading:
        scenario = self.model.scenario
        return LevelReading({scenario.classes[0].name: [0] * scenario.n_periods}, ())

    def random_choices(self) -> list[RandomChoice]:
        found = []
        for cycle, row in np.argwhere((self.chances > 0).sum(axis=2) > 1).tolist():
            lots = zip(self.quantities[cycle, row].tolist(), self.chances[cycle, row].tolist(), strict=True)
            actions = {f"order {quantity}": chance for quantity, chance in lots if chance}
            when = f"cycle {cycle + 1}, " if cycle else ""
            state = f"{when}stock less backlog {self.positions[row]}"
            found.append(RandomChoice(cycle + 1, 0, state, float(self._mass_in(cycle)[row]), actions))
        return sorted(found, key=lambda choice: -choice.probability)

    def totals(self) -> Totals:
        return self.model.totals(self.flow)


def pack(policy: PositionOrders) -> dict[str, Any]:
    """The arrays to save. ``quantities`` and ``chances`` are (cycles, positions, alternatives)."""
    return {"positions": policy.positions, "quantities": policy.quantities, "chances": policy.chances}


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
