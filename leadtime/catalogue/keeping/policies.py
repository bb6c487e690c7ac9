"""An item's best policy at any gains of its events: exactly where its position tells everything, and else a rule."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.catalogue.keeping.bound import bound_on
from leadtime.catalogue.keeping.by_position import EXACT_TAIL, MOST_POSITIONS, Arrival, ByPosition
from leadtime.catalogue.keeping.item import LEFT, NO_LIMIT, PLACED, STOCK_NOTHING, Item, ReorderRule
from leadtime.catalogue.keeping.positions import Ceiling, PositionPolicy, ceiling_of
from leadtime.catalogue.keeping.search import TUNING_SEED, best_rule, has_common_shortages, suggest, with_some_holding
from leadtime.catalogue.keeping.simulation import Effort, Sample, first_order_of, quantity_of, shop_of
from leadtime.catalogue.pricing import ANY_ORDER
from leadtime.model.payoffs import cash_payoffs

_MOST_MOVES = 4_000_000  # between the states of a band that is solved exactly
_WIDENINGS = (1.0, 2.0, 4.0)
_CLOSED = 1e-9  # of the money in a cycle: so near to its ceiling, a policy needs no wider band
_WORTH_KEEPING = 2_000  # positions; longer tables of events are worked out again
_SEARCHING_EFFORT, _NO_EFFORT = Effort(usual=0, most=12_000), Effort(0, 0)
_ORDERS_ON_A_MENU = 200
_TILT = 1e-3  # of the holding cost


class Outcome(NamedTuple):
    """A policy, and what it does."""

    rule: ReorderRule
    order: int  # the first one
    events: Floats  # (events, batches), of an average cycle. There is one batch if they are exact
    bound: float = math.inf  # on the policies with that first order, if it was found on the way
    follows_the_rule: bool = True


class OrderMenu(NamedTuple):
    """First orders up to a policy's own, and what each is worth. Unless it is exact, that lacks a constant."""

    orders: Ints
    values: Floats


@dataclass(frozen=True, eq=False)
class _Optimum:
    """The exact answer of the DP over the position."""

    table: ByPosition
    policy: PositionPolicy
    ceiling: Ceiling

    @property
    def first_order(self) -> int:
        mdp = self.policy.mdp
        if mdp.opening_position >= mdp.positions[0]:
            return int(mdp.positions[self.policy.after[mdp.state_of(mdp.opening_position)]]) - mdp.opening_position
        orders, values = self.ceiling.by_first_order()
        return int(orders[np.argmax(values)])

    def as_a_rule(self) -> tuple[ReorderRule, bool]:
        """The nearest rule, and whether it orders as the policy does."""
        item, mdp, after = self.table.item, self.policy.mdp, self.policy.after
        ordering = np.flatnonzero(after > np.arange(len(after)))
        if not ordering.size:
            return STOCK_NOTHING, True
        rule = ReorderRule(int(mdp.positions[ordering[-1]]), int(mdp.positions[after[ordering]].min()))
        shop, table = shop_of(item), np.array(rule)
        # Further down, all orders repeat with the packs.
        checked = range(max(0, ordering[-1] - 2 * mdp.smallest_order - mdp.pack), ordering[-1] + 1)
        positions, reached = mdp.positions[checked].tolist(), mdp.positions[after[checked]].tolist()
        by_the_rule = [at + quantity_of(shop, table, at, 0, item.highest_target - at) for at in positions]
        return rule, by_the_rule == reached


class Policies:
    """Finds and evaluates an item's policies. It remembers what it has worked out, which changes no result."""

    def __init__(self, item: Item):
        self.item = item
        self._tables: dict[bool, ByPosition] = {}
        self._rules: dict[bytes, ReorderRule] = {}
        self._menus: dict[bytes, OrderMenu] = {}
        self._exact: dict[tuple[bytes, int], Outcome | None] = {}
        self._simulated: dict[tuple[ReorderRule, int, Effort, int], Floats] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A worker makes the tables again sooner than they could be sent."""
        return vars(self) | {"_tables": {}, "_simulated": {}}

    @cached_property
    def _may_be_exact(self) -> bool:
        item = self.item
        return item.is_told_by_position and item.demand.most_units(item.delay + 1, EXACT_TAIL) <= MOST_POSITIONS

    def _table(self, is_exact: bool) -> ByPosition:
        table = self._tables.get(is_exact) or Arrival(self.item, is_exact).usual()
        if table.events.shape[1] <= _WORTH_KEEPING:
            self._tables[is_exact] = table
        return table

    def _optimum(self, gains: Floats) -> _Optimum | None:
        """None unless the position tells everything at these gains, and a small band has a proven best policy."""
        has_no_best_batch = gains[PLACED] > 0 or (gains[PLACED] and gains[LEFT] >= 0)
        if not self._may_be_exact or has_no_best_batch or self.item.may_gain_by_waiting(gains):
            return None
        table = self._table(is_exact=True)
        mdp = table.mdp(gains, is_exact=True)
        mdp = mdp.in_lots(1 if mdp.is_floored else math.gcd(mdp.pack, *self.item.demand.sizes.tolist()))
        if mdp.has_no_best:
            return None
        for widening in _WIDENINGS:
            band = mdp.band(widening)
            if len(band) * (min(len(band), len(mdp.demand)) + mdp.smallest_order) > _MOST_MOVES:
                return None
            policy = PositionPolicy(mdp, band)
            ceiling = ceiling_of(mdp, policy.values)
            if abs(ceiling.gain - policy.gain) <= _CLOSED * (abs(policy.gain) + policy.money_at_stake):
                return _Optimum(table, policy, ceiling._replace(at_the_opening=float(gains @ self._before_any_order)))
        return None

    @cached_property
    def _before_any_order(self) -> Floats:
        if self.item.scenario.is_average or not self.item.delay:
            return np.zeros(self.item.events)
        return Arrival(self.item, is_exact=True).before_any_order()

    def exactly(self, gains: Floats, order: int = ANY_ORDER) -> Outcome | None:
        """The optimal policy, perhaps with its first order imposed; None if it cannot be had."""
        if (key := (gains.tobytes(), order)) not in self._exact:
            optimum = self._optimum(gains)
            self._exact[key] = None if optimum is None else self._outcome_of(optimum, order)
        return self._exact[key]

    def _outcome_of(self, optimum: _Optimum, imposed: int) -> Outcome:
        mdp, order = optimum.policy.mdp, optimum.first_order if imposed == ANY_ORDER else imposed
        occupancy = optimum.policy.occupancy(mdp.state_of(mdp.opening_position + order))
        used = np.flatnonzero(occupancy.after_ordering)
        events = optimum.table.at(mdp.positions[used]) @ occupancy.after_ordering[used] + self._before_any_order
        events[PLACED] = occupancy.orders
        if order:
            events[PLACED] += 1 - mdp.discount  # the first cycle's weight
        bound = optimum.ceiling.total()
        if imposed != ANY_ORDER and mdp.discount < 1:
            orders, values = optimum.ceiling.by_first_order()
            bound = float(values[orders == order][0])
        rule, follows_it = optimum.as_a_rule()
        return Outcome(rule, order, events[:, None], bound, follows_it)

    def rule(self, gains: Floats) -> ReorderRule:
        """The best rule that is found."""
        if (exact := self.exactly(gains)) is not None:
            return exact.rule
        if not self.item.mean_units:
            return STOCK_NOTHING
        if (key := gains.tobytes()) not in self._rules:
            guide, costs = self._table(is_exact=False), with_some_holding(gains)
            self._rules[key] = best_rule(self.item, costs, suggest(guide, costs).rule)
        return self._rules[key]

    def simulated(self, gains: Floats, order: int, effort: Effort, seed: int) -> Outcome:
        """The best rule, with its events on drawn orders."""
        item, rule = self.item, self.rule(gains)
        order = first_order_of(item, rule) if order == ANY_ORDER else order
        if (key := (rule, ANY_ORDER if item.scenario.is_average else order, effort, seed)) not in self._simulated:
            sample = Sample(item, rule, effort if item.mean_units else _NO_EFFORT, seed)
            self._simulated[key] = sample.events(rule, order)
        return Outcome(rule, order, self._simulated[key])

    def roughly(self, gains: Floats, order: int) -> Outcome:
        """The best rule, with events that are good enough to compare it with the item's other rules."""
        if not self._is_like_its_guide:
            return self.simulated(gains, order, _SEARCHING_EFFORT, TUNING_SEED)
        item, rule, guide = self.item, self.rule(gains), self._table(is_exact=False)
        packs = 1 if rule == STOCK_NOTHING and not item.can_wait.any() else item.scenario.pack_size
        # Whole packs spread the position evenly above the target.
        events = guide.at(np.arange(rule.target, rule.target + packs, guide.lot) // guide.lot).mean(axis=1)
        return Outcome(rule, first_order_of(item, rule) if order == ANY_ORDER else order, events[:, None])

    @cached_property
    def _is_like_its_guide(self) -> bool:
        item, scenario = self.item, self.item.scenario
        has_plain_packs = not scenario.costs.order_fee and scenario.smallest_order == scenario.pack_size
        is_tuned = has_common_shortages(item, item.per_event(cash_payoffs(scenario)))
        return bool(item.mean_units and has_plain_packs and scenario.max_stock is None and not is_tuned)

    def ceiling(self, gains: Floats) -> Ceiling | None:
        """A bound on all policies; None where there is none."""
        if (optimum := self._optimum(gains)) is not None:
            return optimum.ceiling
        suggestion = suggest(self._table(is_exact=False), with_some_holding(gains))
        return bound_on(self.item, gains, suggestion.gain, suggestion.steepest_rise)

    def menu(self, gains: Floats) -> OrderMenu:
        """What each first order is worth if the best policy follows it."""
        if (key := gains.tobytes()) not in self._menus:
            self._menus[key] = self._menu(gains)
        return self._menus[key]

    def _menu(self, gains: Floats) -> OrderMenu:
        item, scenario = self.item, self.item.scenario
        if (optimum := self._optimum(gains)) is not None:
            orders, values = optimum.ceiling.by_first_order()
            return OrderMenu(orders[orders <= optimum.first_order], values[orders <= optimum.first_order])
        least, most = (first_order_of(item, rule) for rule in (ReorderRule(-NO_LIMIT, 0), self.rule(gains)))
        if least == most:
            return OrderMenu(np.array([least]), np.zeros(1))
        packs = np.geomspace(max(least, scenario.smallest_order), most, _ORDERS_ON_A_MENU) / scenario.pack_size
        orders = np.union1d([least], scenario.pack_size * np.round(packs).astype(np.int64))
        values = self._first_order_values(with_some_holding(gains), orders)
        # Units past the best order could wait a cycle at no loss. They are bought now if money is left over.
        best = int(np.argmax(values))
        values[best:] = values[best] - _TILT * gains[LEFT] * (orders[best:] - orders[best])
        # If the best is to save the fee, the small orders are not worth that much, so it is all or nothing.
        kept = [0, -1] if not orders[best] and gains[PLACED] else slice(None)
        return OrderMenu(orders[kept], values[kept])

    def _first_order_values(self, gains: Floats, orders: Ints) -> Floats:
        item = self.item
        suggestion, first = suggest(self._table(is_exact=False), gains), Arrival(item, False).of_the_first_order()
        mdp = suggestion.mdp
        by_position = first.at(mdp.positions // first.lot, gains) + suggestion.of_later_cycles
        values: Floats = np.interp(item.opening_position + orders, mdp.positions, by_position)
        values[orders > 0] += gains[PLACED]
        return values
