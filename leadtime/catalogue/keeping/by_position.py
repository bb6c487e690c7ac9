"""The events that each position leads to, in the cycle in which the latest order arrives.

By then all that was on order has arrived, and nothing that was ordered later. So an order of that cycle finds the
position less the demand ahead of it. That is exact if the item ``is_told_by_position``. Otherwise it is a guide, which
errs in letting the units that were lost use up stock too.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.catalogue.keeping.item import (
    ANY_MISSED,
    BACKLOG,
    CYCLE,
    EMPTY,
    LEFT,
    LOST,
    MISSED,
    PLACED,
    POSITION,
    PROMISED,
    Item,
    of_classes,
)
from leadtime.catalogue.keeping.positions import PositionMDP, room_for_batches
from leadtime.model.demand import DemandLaw, Part, Transform, chance_of_at_least, units_left, units_short

EXACT_TAIL, _ROUGH_TAIL = 34.0, 16.0  # the demand that is left out has the chance exp(-this)
MOST_POSITIONS = 2**19
_ROUGH_POSITIONS = 1_024
_ADDED_VARIANCE = 0.02  # the most that counting in lots may add to the variance of demand, as a share
_NO_CHANCE = 1e-16


@dataclass(frozen=True, eq=False)
class ByPosition:
    """The events, in units, for the positions -1, 0, 1, … lots. Beyond both ends they go on in a straight line."""

    item: Item
    lot: int
    events: Floats  # (events, positions)
    demand: Floats  # of one cycle, in lots
    urgent_demand: Floats  # of half a cycle

    def _rewards(self, gains: Floats) -> Floats:
        rewards: Floats = np.einsum("e,ep->p", gains, self.events)  # a matrix product would set every core spinning
        return rewards

    def at(self, lots: Ints, gains: Floats | None = None) -> Floats:
        """(events, positions) for any positions; or with ``gains`` for each event, what each position earns."""
        table = self.events if gains is None else self._rewards(gains)
        return on_a_line(table, lots + 1)

    def mdp(self, gains: Floats, is_exact: bool) -> PositionMDP:
        """The MDP for these gains. Unless it ``is_exact``, packs count as a minimum order only."""
        item, lot, scenario = self.item, self.lot, self.item.scenario
        smallest = max(1, round(scenario.smallest_order / lot))
        rewards = self._rewards(gains)
        return mdp_of(item, rewards, lot, self.demand, -gains[PLACED], smallest, scenario.pack_size if is_exact else 1)


def on_a_line(table: Floats, places: Ints) -> Floats:
    """The entries of the last axis at these places, continued in a straight line beyond both ends."""
    inside = np.clip(places, 0, table.shape[-1] - 1)
    slopes = np.where(places < 0, table[..., 1:2] - table[..., :1], table[..., -1:] - table[..., -2:-1])
    entries: Floats = table[..., inside] + slopes * (places - inside)
    return entries


def mdp_of(item: Item, rewards: Floats, lot: int, demand: Floats, fee: float, smallest: int, pack: int) -> PositionMDP:
    """The item's MDP, given the rewards of the positions -1, 0, 1, … lots."""
    fee, mean, opening = max(0.0, fee), item.mean_units / lot, item.opening_position // lot
    is_floored = not (item.can_wait.any() or item.has_backorders)
    shortage_slope = rewards[1] - rewards[0] if item.has_backorders else 0.0
    below = min(room_for_batches(fee, mean, shortage_slope, smallest), 8 * MOST_POSITIONS)
    above = min(room_for_batches(fee, mean, rewards[-2] - rewards[-1], smallest), 8 * MOST_POSITIONS)
    lots = np.arange(0 if is_floored else min(0, opening) - below, max(len(rewards), opening) + above)
    by_position = on_a_line(rewards, lots + 1)
    if not item.has_backorders:
        by_position[lots < 0] = -np.inf
    # An order that promises force may pass max_stock, but it leaves less than one smallest order to spare.
    is_forced = not is_floored and not item.is_told_by_position
    highest_target = max(item.highest_target, smallest * lot if is_forced else 0)
    terms = fee, smallest, pack, item.scenario.discount, highest_target, is_floored, item.opening_position
    return PositionMDP(lot * lots, by_position, demand, *terms)


class Arrival:
    """Works out the events of the cycle in which an order arrives, from the transforms of the demand."""

    def __init__(self, item: Item, is_exact: bool):
        most = item.demand.most_units(item.delay + 1, EXACT_TAIL if is_exact else _ROUGH_TAIL)
        self._item, self._lot = item, 1 if is_exact else _lot_for(item, most)
        self._demand = item.demand.in_lots(self._lot)
        self._law = DemandLaw(self._demand, most // self._lot + 3)
        self._everyone = tuple(range(len(item.lead_times)))
        self._cycle = self._law.in_cycles([Part(1.0, self._everyone)])

    @cached_property
    def _one_cycle(self) -> Floats:
        chances = self._law.chances(self._cycle)
        kept = chances[: self._demand.most_units(1, EXACT_TAIL) + 1]
        kept[kept < _NO_CHANCE] = 0.0  # the noise of the transform
        distribution: Floats = np.trim_zeros(kept, "b") / kept.sum()
        return distribution

    def usual(self) -> ByPosition:
        """For an order that is placed when the lead time's demand can all be served."""
        return self._after([self._cycle**cycles for cycles in self._cycles_ahead(self._item.delay)])

    def of_the_first_order(self) -> ByPosition:
        """For the first order. What the opening state cannot serve until that arrives is lost, and takes no stock."""
        item, law, taken = self._item, self._law, [np.ones(len(self._cycle), dtype=np.complex128)]
        patience = int(item.lead_times[item.has_demand].max(initial=0))
        for cycle in range(item.delay):
            taken.append(taken[-1] * self._cycle)
            supply = max(0, item.supply_by(cycle + patience)) // self._lot
            if cycle + patience < item.delay and supply < law.length:
                chances = law.chances(taken[-1])
                chances[supply], chances[supply + 1 :] = chances[supply:].sum(), 0.0
                taken[-1] = law.transform(chances)
        return self._after([taken[cycles] for cycles in self._cycles_ahead(item.delay)])

    def before_any_order(self) -> Floats:
        """What the first cycles, which no order reaches, add to the events of an average cycle."""
        item, events = self._item, np.zeros(self._item.events)
        for cycle in range(item.delay):
            then = self._after([self._cycle**cycles for cycles in self._cycles_ahead(cycle)])
            events += item.scenario.discount**cycle * then.at(np.array([item.supply_by(cycle)]))[:, 0]
        events[[CYCLE, POSITION]] = 0.0
        return (1 - item.scenario.discount) * events / item.scenario.discount**item.delay

    def _cycles_ahead(self, cycles: int) -> list[int]:
        """For each class, the cycles whose demand comes before its last orders that are due; and last, all cycles."""
        return [*np.maximum(0, cycles - self._item.lead_times).tolist(), cycles]

    def _after(self, taken: list[Transform]) -> ByPosition:
        """``taken`` are the units that leave the position in the cycles of ``_cycles_ahead``."""
        item, law, lot = self._item, self._law, self._lot
        lots, in_all = np.arange(-1, law.length), law.chances(taken[-1] * self._cycle)
        events = np.zeros((item.events, len(lots)))
        events[LEFT], events[EMPTY] = lot * units_left(in_all, lots), chance_of_at_least(in_all, lots)
        if item.has_backorders:
            # A class with no demand can still have a backlog from the opening, and then all that is owed is its own.
            backordered = item.demand.units[item.is_backordered].sum()
            share = backordered / item.mean_units if backordered else 1.0
            events[BACKLOG] = lot * units_short(in_all, lots) * share
        if item.can_be_lost.any():
            is_idle_and_short = self._one_cycle[0] * chance_of_at_least(law.chances(taken[-1]), lots + 1)
            events[ANY_MISSED] = chance_of_at_least(in_all, lots + 1) - is_idle_and_short
            of_classes(events, MISSED)[item.can_be_lost] = events[ANY_MISSED]
        for customer in np.flatnonzero(item.can_be_lost).tolist():
            rivals = tuple(np.flatnonzero(item.lead_times <= item.lead_times[customer]).tolist())
            of_classes(events, LOST)[customer] = self._unserved(customer, taken[customer], rivals)
        for customer in np.flatnonzero(item.can_wait).tolist():
            not_at_once = self._unserved(customer, taken[-1], self._everyone)
            of_classes(events, PROMISED)[customer] = np.maximum(0.0, not_at_once - of_classes(events, LOST)[customer])
        events *= item.scenario.discount**item.delay
        events[CYCLE], events[POSITION] = 1.0, lot * lots - item.opening_position
        urgent = Part(0.5, tuple(np.flatnonzero(item.lead_times == 0).tolist()))
        urgent_demand = law.chances(law.in_cycles([urgent])) if item.can_wait.any() else np.ones(1)
        return ByPosition(item, lot, events, self._one_cycle, urgent_demand)

    def _unserved(self, customer: int, taken: Transform, rivals: tuple[int, ...]) -> Floats:
        """By position, the units of a class's cycle that the stock cannot serve.

        Of N orders whose size has the transform s, the demand ahead of each has the transforms 1, s, …, s^(N - 1).
        Those add up to (1 - s^N) / (1 - s), and the mean of s^N is the transform of the whole cycle.
        """
        law, orders = self._law, self._demand.orders
        per_order = law.per_order_of(orders[list(rivals)], rivals)
        in_the_cycle = law.in_cycles([Part(1.0, rivals)]) - 1
        ahead = np.divide(in_the_cycle, per_order, out=np.ones_like(per_order), where=np.abs(per_order) > 1e-9)
        sizes = law.size_table[customer]
        if self._item.splits:  # the j-th unit of an order needs j units of stock
            by_stock_needed = np.append(0.0, np.cumsum(sizes[::-1])[::-1][1:])
        else:
            by_stock_needed = sizes * np.arange(law.length)
        by_position_needed = law.chances(taken * ahead * law.transform(by_stock_needed))
        per_order_unserved = chance_of_at_least(by_position_needed, np.arange(law.length + 1))
        return self._lot * float(orders[customer]) * per_order_unserved


def _lot_for(item: Item, most_units: int) -> int:
    """A lot for a guide. Rounding an order adds at most a quarter of the lot's square to its variance."""
    harmless = math.floor(math.sqrt(4 * _ADDED_VARIANCE * item.demand.mean_square_size))
    return max(1, min(harmless, math.ceil(most_units / _ROUGH_POSITIONS)), math.ceil(most_units / MOST_POSITIONS))
