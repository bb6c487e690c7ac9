"""A card (a practical rule) as a policy that answers in any state, and its saved form "card"."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.policy import Adviser
from leadtime.engines.saved_arrays import MOST_UNITS, Arrays, Damaged
from leadtime.model.answers import LOST, Order
from leadtime.model.card import Card, left_to_sell
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import outcomes, quantity_range

_FLAGS = ("counts_later_promises", "by_period", "promises_early")


@dataclass(frozen=True, eq=False)
class CardPolicy(Adviser):
    """A card's answers in any state, under any dynamics."""

    form = "card"

    card: Card
    dynamics: Dynamics

    @cached_property
    def _tables(self) -> tuple[Ints, Ints, Ints]:
        """The levels and the reserves by class and period, and the ranks of the answers."""
        card, scenario = self.card, self.dynamics.scenario
        levels = card.levels_in(scenario.n_periods)
        reserves = card.reserves_in(scenario.n_periods)
        return levels, reserves, card.ranks(scenario.longest_lead_time)

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        least, most = quantity_range(self.dynamics, cycle, states)
        capacity = self.dynamics.scenario.largest_order(cycle)
        is_possible = (least <= most) & (capacity is None or least <= capacity)
        return self.card.quantities(self.dynamics, cycle, states)[:, None], np.where(is_possible, 1.0, 0.0)[:, None]

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        dynamics, customer = self.dynamics, order.customer
        levels, reserves, ranks = self._tables
        if dynamics.scenario.splits:
            order = Order(customer, 1)
        to_sell = left_to_sell(dynamics, cycle, states, customer, self.card.may_promise[customer])
        keeps_level = (states[:, 0] - order.size >= levels[customer, period - 1]).astype(np.int8)
        keeps_reserve = (to_sell - order.size >= reserves[customer, period - 1]).astype(np.int8)

        answers = np.array([*dynamics.answers(order), LOST])
        is_possible = np.array([outcome[0] for outcome in outcomes(dynamics, cycle, states, order)])
        rank_if_possible = np.where(is_possible, ranks[customer, answers[:, None], keeps_level, keeps_reserve], 0)
        chances: Floats = np.eye(ranks.shape[1])[answers[rank_if_possible.argmax(axis=0)]]
        if not dynamics.overrides("answer", "replenish"):
            chances[~dynamics.covers(cycle, states)] = 0.0
        return chances


def pack(policy: CardPolicy) -> dict[str, Any]:
    """The fields of the card. One that is None is left out."""
    return {name: value for name in Card.__dataclass_fields__ if (value := getattr(policy.card, name)) is not None}


def unpack(arrays: Arrays, dynamics: Dynamics) -> CardPolicy:
    scenario = dynamics.scenario
    cycles, classes = scenario.n_cycles, len(scenario.classes)
    flags = {name: bool(arrays.whole(name, (), high=1)) for name in _FLAGS}
    levels = arrays.whole("levels", (classes, scenario.n_periods if flags["by_period"] else None))
    card = Card(
        first_order=None if scenario.is_infinite else int(arrays.whole("first_order", ())),
        reorder_point=arrays.whole("reorder_point", (cycles,), low=-MOST_UNITS),
        target=arrays.whole("target", (cycles,), low=-MOST_UNITS),
        cap=int(arrays.whole("cap", (), low=scenario.smallest_order)) if "cap" in arrays else None,
        levels=levels,
        reserves=arrays.whole("reserves", levels.shape),
        may_promise=arrays.whole("may_promise", (classes,), high=1, dtype=bool).astype(bool),
        **flags,
    )
    if card.cap is not None and card.cap % scenario.pack_size:
        raise Damaged("cap", "it is no whole number of packs")
    return CardPolicy(card, dynamics)
