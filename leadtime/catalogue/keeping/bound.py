"""A bound on all policies of an item whose position does not tell everything, as with lost sales and a lead time.

Let y be the position after an order, and D the supplier's lead time. The *window* is that cycle and the next D. No
later order arrives within it, so whatever falls due in it is served from y, or not in time. Under every policy:

1. **Holding.** At the window's close, the stock is at least (y - all its demand)^+.
2. **Shortage.** Split the demand that falls due into the *last part*, which starts with the last cycle in which every
   class that can be lost still has orders due, and the earlier demand W. If u units of W were lost, at most
   I = y - W + u are left for the last part. Then at least (its demand - I)^+ units go unserved, and at least every
   whole order that is larger than I.

A lost unit lies in the last part of some windows, and in the earlier part of others. Its cost is shared out among
them: ``refund`` for each earlier part, and the rest for the last parts. Each window is then charged the least that any
u would leave. Every refund gives a valid bound, and a few are tried.

With a fee or a minimum order, or too much stock at the opening, it also matters how the position moves. It falls by
the demand, less the units that are lost. A further share of their cost pays for that, and the DP over the position
gives the bound. Packs count as a minimum order.
"""

import math

import numpy as np

from dp.arrays import Bools, Floats
from leadtime.catalogue.keeping.by_position import EXACT_TAIL, MOST_POSITIONS, mdp_of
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
from leadtime.catalogue.keeping.positions import Ceiling, PositionMDP, ceiling_of, rough_values
from leadtime.engines.fluid.position_bound import best_below, mean_after_demand
from leadtime.model.demand import DemandLaw, Part, units_left

_REFUND_SHARES = (1.0, 0.35, 0.1)  # of the refund at which all windows pay alike
_SMALL_BATCH = 0.25  # in standard deviations of a window's demand. Packs of less cost next to nothing
_MOST_FOR_MOVING = 0.5  # of the cheapest lost unit's cost


class _Windows:
    """The least that a window costs, for the positions -1, 0, …, ``top``, and for the windows of the opening.

    The *patience* is the longest lead time of a class that can be lost, so the last part starts so many cycles before
    the window's last. A lost unit's cost is split three ways: ``for_moving``, a ``refund`` for each of the earlier
    cycles, and the rest evenly over the cycles that its class has in the last part.
    """

    def __init__(self, item: Item, gains: Floats, top: int):
        self._item, self._gains, demand = item, gains, item.demand
        self._law, self._stocks = DemandLaw(demand, top + 1, is_damped=True), np.arange(top + 1)
        # Each unit counts as getting its best answer. The other answers then cost something.
        if_lost = np.where(item.can_be_lost, of_classes(gains, LOST), -np.inf)
        if_promised = np.where(item.can_wait, of_classes(gains, PROMISED), -np.inf)
        best = np.maximum(0.0, np.maximum(if_lost, if_promised))
        self.lost_costs, self._promise_costs = best - if_lost, best - if_promised
        rewarded = np.maximum(0.0, [gains[EMPTY], gains[ANY_MISSED], *of_classes(gains, MISSED)])
        self.best_cycle = float(gains[CYCLE] + demand.units @ best + rewarded.sum())
        self._counted = item.can_be_lost & (self.lost_costs > 0)
        self._patience = int(item.lead_times[self._counted].max(initial=0))
        self._earlier_cycles = item.delay - self._patience
        self._last_cycles = np.where(self._counted, self._patience - item.lead_times + 1, self._patience + 1)
        self._excesses: dict[bytes, Floats] = {}
        self._totals: dict[tuple[int, bytes], Floats] = {}

    def _total(self, cycles: int, classes: Bools) -> Floats:
        """The chances of 0, 1, …, top units."""
        if (key := (cycles, classes.tobytes())) not in self._totals:
            one_cycle = Part(1.0, tuple(np.flatnonzero(classes).tolist()))
            self._totals[key] = self._law.chances(self._law.in_cycles([one_cycle] * cycles))
        return self._totals[key]

    def _left(self, cycles: int, classes: Bools) -> Floats:
        """By position from -1 up, what is expected to be left after that demand."""
        at_most = np.cumsum(self._total(cycles, classes))
        return np.append([0.0, 0.0], np.cumsum(at_most[:-1]))

    @property
    def cycle_demand(self) -> Floats:
        return self._total(1, self._item.has_demand)

    def _excess(self, classes: Bools) -> Floats:
        """By the units left for the last part, the least that these classes go without."""
        if (key := classes.tobytes()) not in self._excesses:
            item, demand, cycles = self._item, self._item.demand, np.where(classes, self._last_cycles, 0)
            parts = (Part(1.0, tuple(np.flatnonzero(cycles > cycle).tolist())) for cycle in range(cycles.max()))
            chances = self._law.chances(self._law.in_cycles(parts))
            excess = cycles @ demand.units - self._stocks + units_left(chances, self._stocks)
            if not item.splits and not (self._patience and item.has_backorders):
                by_size = (cycles * demand.orders) @ self._law.size_table * self._stocks
                excess = np.maximum(excess, cycles @ demand.units - np.cumsum(by_size))
            self._excesses[key] = np.maximum(0.0, excess)
        return self._excesses[key]

    def refunds(self, for_moving: float) -> list[float]:
        if not self._counted.any():
            return [math.inf]
        windows = self._earlier_cycles + self._last_cycles
        alike = float(np.min(((self.lost_costs - for_moving) / windows)[self._counted]))
        return [share * alike for share in _REFUND_SHARES] if self._earlier_cycles else [math.inf]

    def _last_part(self, refund: float, for_moving: float) -> tuple[Floats, float]:
        """Its least cost by the position less the earlier demand, from 0 up; and the cost of each unit below 0."""
        item, prices, per_backlog = self._item, np.zeros(len(self.lost_costs)), -self._gains[BACKLOG]
        refunded = refund * self._earlier_cycles if math.isfinite(refund) else 0.0
        prices[self._counted] = ((self.lost_costs - for_moving - refunded) / self._last_cycles)[self._counted]
        if not self._patience:  # the last part is one cycle, so what waits in it is not delivered at once
            always_served = item.can_wait & ~item.can_be_lost
            prices[always_served] = (self._promise_costs + per_backlog * item.is_backordered)[always_served]
        elif item.has_backorders:  # promises come before the backlog, so a shortage may fall on either
            per_backlog = min(per_backlog, prices[self._counted].min())
            prices[self._counted | item.is_backordered] = per_backlog
        # The cheapest class goes short first, so each step in price counts the classes that cost at least that much.
        cost, steps = np.zeros(len(self._stocks)), np.unique(np.append(0.0, prices))
        for lower, price in zip(steps, steps[1:], strict=False):
            cost += (price - lower) * self._excess(prices >= price)
        if math.isinf(refund):
            return cost, per_backlog
        # Losing u earlier units leaves u more for the last part, and costs the refund for each. The last entry stands
        # for all higher stocks, so it is given the least cost that there can be.
        cost[-1] = 0.0
        return -best_below(-cost[::-1], refund)[::-1], min(refund, per_backlog) if item.has_backorders else refund

    def costs(self, refund: float, for_moving: float, cycles: int) -> Floats:
        """By position from -1 up, the least cost of a window with so many cycles before its last."""
        item, positions = self._item, np.arange(-1, len(self._stocks))
        holding: Floats = -self._gains[LEFT] * self._left(cycles + 1, item.has_demand)
        if cycles < self._patience:
            return holding
        last_part, per_unit_below = self._last_part(refund, for_moving)
        classes = self._counted | item.is_backordered
        earlier = self._total(cycles - self._patience, classes)
        below_zero = (cycles - self._patience) * item.demand.units[classes].sum() - positions
        below_zero += self._left(cycles - self._patience, classes)
        from_zero = mean_after_demand(last_part - last_part[0], earlier) + last_part[0]
        shortage = np.append(last_part[0], from_zero) + per_unit_below * below_zero
        # Past the top the costs go on in a straight line. A tangent to the holding alone lies below the true ones.
        shortage[-2:] = 0.0
        in_all: Floats = holding + np.maximum(0.0, shortage)
        return in_all

    def rewards(self, refund: float, for_moving: float) -> Floats:
        item = self._item
        interest = self._gains[POSITION] * (np.arange(-1, len(self._stocks)) - item.opening_position)
        costs = item.scenario.discount**item.delay * self.costs(refund, for_moving, item.delay)
        rewards: Floats = self.best_cycle + interest - costs
        return rewards

    def of_the_opening(self, refund: float, for_moving: float) -> float:
        """What the windows that start before the first cycle add to an average cycle."""
        item, discount, cost = self._item, self._item.scenario.discount, 0.0
        for cycle in range(0 if discount == 1 else item.delay):
            costs, supply = self.costs(refund, for_moving, cycle), item.supply_by(cycle)
            past_the_top = max(0, supply + 2 - len(costs)) * (costs[-1] - costs[-2])
            cost += discount**cycle * (costs[np.clip(supply + 1, 0, len(costs) - 1)] + past_the_top)
        return -(1 - discount) * cost


def bound_on(item: Item, gains: Floats, known_gain: float, steepest_rise: float) -> Ceiling | None:
    """The bound for these gains of the events; None where they reward more stock without end.

    Two estimates only make it tight: the ``known_gain`` of a good rule in an average cycle, and the most that one more
    unit in the position is worth to that rule, beyond the cycle's own reward.
    """
    if max(gains[LEFT], gains[POSITION], gains[PLACED], gains[BACKLOG]) > 0:
        return None
    scenario, per_unit_held = item.scenario, -(gains[LEFT] + gains[POSITION])
    # Past the top, holding alone costs more than the good rule does in all.
    worth_holding = max(0.0, gains[CYCLE] - known_gain) / per_unit_held if per_unit_held else math.inf
    top = (item.delay + 1) * item.mean_units + worth_holding + 2 * scenario.smallest_order
    top = min(top, item.demand.most_units(item.delay + 1, EXACT_TAIL), MOST_POSITIONS)
    windows = _Windows(item, gains, math.ceil(top) + 3)

    def relaxed(rewards: Floats) -> PositionMDP:
        return mdp_of(item, rewards, 1, windows.cycle_demand, -gains[PLACED], scenario.smallest_order, 1)

    by_refund = [windows.rewards(refund, 0.0) for refund in windows.refunds(0.0)]
    choice = int(np.argmin([rewards[1:].max() for rewards in by_refund]))
    refund = windows.refunds(0.0)[choice]
    mdp, promised_later = relaxed(by_refund[choice]), _promised_later(item)
    if mdp.has_no_best:
        return None
    # Without the position's moves, every cycle may have the best one.
    best = float(mdp.rewards[mdp.positions <= max(mdp.highest_target, scenario.opening.owned)].max())
    first = np.full(len(mdp.rewards), best) if promised_later else mdp.rewards
    bound = Ceiling(mdp, best, first, windows.of_the_opening(refund, 0.0) + per_unit_held * promised_later)
    is_overstocked = scenario.discount < 1 and item.opening_position > mdp.positions[np.argmax(mdp.rewards)]
    has_batches = mdp.fee or scenario.smallest_order > max(1, _SMALL_BATCH * item.window_deviation)
    if promised_later or not (has_batches or is_overstocked) or not item.mean_units:
        return bound

    cheapest_loss = float(windows.lost_costs.min())
    for_moving = min(steepest_rise, _MOST_FOR_MOVING * cheapest_loss) if math.isfinite(cheapest_loss) else 0.0
    refund = windows.refunds(for_moving)[choice]
    mdp = relaxed(windows.rewards(refund, for_moving))
    ceiling = ceiling_of(mdp, rough_values(mdp)[1], for_moving if item.can_be_lost.any() else math.inf)
    return min(bound, ceiling._replace(at_the_opening=windows.of_the_opening(refund, for_moving)), key=Ceiling.total)


def _promised_later(item: Item) -> float:
    """The most units that can, on average, be promised for after the window.

    The window's position leaves those out. They can still be delivered early, which saves their holding.
    """
    dated = np.where(item.is_backordered, 0, item.lead_times)
    at_the_opening = sum(item.scenario.initial_promised[item.delay + 1 :]) * int(dated.max())
    each_cycle = item.demand.units @ np.maximum(0, dated - item.delay - 1)
    return float(each_cycle + (1 - item.scenario.discount) * at_the_opening)
