"""The cards that the search starts from, as drafts whose numbers are not yet rounded.

Their orders are fitted to those of the optimum. Their levels keep back what more urgent customers are expected to ask
for in the rest of the cycle.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.engines.policy import Deliveries
from leadtime.model.card import OUT_OF_REACH, Card, nearest_allowed, position_of
from leadtime.model.demand import demand_moments
from leadtime.model.dynamics import Dynamics
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.timeline import Timeline
from leadtime.results.ordering_rules import CycleOrders, orders_by_cycle
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario

_CYCLES_KEPT_APART = 4
# With more cycles, one shares the next one's rule if that misses its orders by only so many deviations of demand more.
_SAME_RULE = 0.15
_FEW_ANSWERS = 1e-4  # a share of them that is too small to tell two levels apart
_AMPLE_DEVIATIONS = 4.0
_USUAL_ORDER = 0.9  # the quantile of the optimum's orders at which a cap starts


@dataclass(frozen=True, eq=False)
class Draft:
    """A card during the search. Its numbers are not yet rounded, so small steps can add up."""

    first_order: float
    target: Floats
    batch: Floats  # the target less the reorder point
    cap: float  # infinite if there is none
    counts_later_promises: bool
    levels: Floats
    reserves: Floats
    by_period: bool
    may_promise: Bools
    promises_early: bool

    def card(self, dynamics: Dynamics) -> Card:
        scenario, pack = dynamics.scenario, dynamics.scenario.pack_size
        first_order, cap = None, None
        if not scenario.is_infinite:
            wanted = np.array([pack * round(self.first_order / pack)])
            first_order = int(nearest_allowed(dynamics, 0, dynamics.opening_state(), wanted)[0])
        if np.isfinite(self.cap):
            cap = max(scenario.smallest_order, pack * round(self.cap / pack))
        orders = self.target > OUT_OF_REACH / 2
        target = np.where(orders, _whole(self.target), 0)
        return Card(
            first_order=first_order,
            reorder_point=np.where(orders, target - np.maximum(1, _whole(self.batch)), OUT_OF_REACH),
            target=target,
            cap=cap,
            counts_later_promises=self.counts_later_promises,
            levels=np.where(self.may_promise[:, None], as_on_the_card(self.levels), 0),
            reserves=as_on_the_card(self.reserves),
            by_period=self.by_period,
            may_promise=self.may_promise,
            promises_early=self.promises_early,
        )


def as_on_the_card(rows: Floats) -> Ints:
    """A draft's levels or reserves in whole units, none below 0."""
    return np.maximum(0, _whole(rows))


def _whole(numbers: Floats) -> Ints:
    whole: Ints = np.floor(numbers + 0.5).astype(np.int64)
    return whole


class DemandToCome(NamedTuple):
    """(classes, columns): the units that some other classes will ask for in the rest of the cycle."""

    mean: Floats
    deviation: Floats


def demand_to_come(scenario: Scenario, timeline: Timeline, standing: Floats) -> DemandToCome:
    """For each class, the demand still to come from the classes that have a higher ``standing``."""
    is_above = standing[None, :] > standing[:, None]
    # The order at hand takes up its own period. The cycle's end comes after the last one.
    periods_gone = timeline.periods if timeline.by_period else [*timeline.periods[:-1], scenario.n_periods]
    to_come = []
    for by_period in demand_moments(scenario, float(np.mean(scenario.demand_factor or 1.0))):
        so_far = np.cumsum(by_period, axis=1)
        to_come.append(np.maximum(0.0, is_above @ (so_far[:, -1:] - so_far[:, np.array(periods_gone) - 1])))
    return DemandToCome(to_come[0], np.sqrt(to_come[1]))


def more_urgent_demand(scenario: Scenario, timeline: Timeline) -> DemandToCome:
    waits = [math.inf if customer.backorders else customer.latest_start for customer in scenario.classes]
    return demand_to_come(scenario, timeline, -np.array(waits))


def better_paying_demand(scenario: Scenario, timeline: Timeline) -> DemandToCome:
    cash = cash_payoffs(scenario)
    return demand_to_come(scenario, timeline, cash.served[:, 0] - cash.unserved)


def protective_reserves(scenario: Scenario, timeline: Timeline) -> Floats:
    """What better-paying classes will ask for until a class's last start, as far as the capacity could serve it."""
    in_this_cycle = better_paying_demand(scenario, timeline).mean
    capacity = float(scenario.largest_orders(scenario.n_cycles).mean())
    later_cycles = np.array([[customer.latest_start] for customer in scenario.classes])
    reserves: Floats = in_this_cycle + later_cycles * np.minimum(capacity, in_this_cycle[:, :1])
    return reserves


def deviation_of_a_cycle(scenario: Scenario) -> float:
    """The standard deviation of a cycle's demand, but at least 1."""
    return max(1.0, math.sqrt(float(demand_moments(scenario)[1].sum())))


def first_drafts(optimum: Solution, dynamics: Dynamics) -> list[Draft]:
    """The cards to start from.

    There is one for each way to count the position and each first order that the optimum may draw, with reserves and
    without.
    """
    scenario, timeline = optimum.scenario, Timeline.of(optimum.problem)
    levels = _first_levels(optimum, timeline)
    by_cycle = [orders for orders in orders_by_cycle(optimum.plan, optimum._dynamics) if len(orders.states)]
    cap = _first_cap(scenario, by_cycle)
    has_later_promises = by_cycle and dynamics.ahead > dynamics.delay + 1

    drafts = []
    for counts_later_promises in (True, False) if has_later_promises else (True,):
        target, batch = _fitted_orders(dynamics, by_cycle, cap, counts_later_promises)
        draft = Draft(
            first_order=0.0,
            target=target,
            batch=batch,
            cap=cap,
            counts_later_promises=counts_later_promises,
            levels=levels,
            reserves=np.zeros(levels.shape),
            by_period=timeline.by_period,
            may_promise=np.array([bool(customer.lead_time) for customer in scenario.classes]),
            promises_early=scenario.capacity is None and not scenario.supplier_lead_time,
        )
        for stock in optimum.order_up_to_chances:
            drafts.append(replace(draft, first_order=stock - scenario.stock_before_ordering))
    if scenario.allow_reject and not scenario.has_backorders:
        reserves = protective_reserves(scenario, timeline)
        drafts += [replace(draft, reserves=reserves) for draft in drafts]
    return drafts + _extremes(drafts[0], scenario)


def ample_stock(scenario: Scenario) -> float:
    """More than a cycle is likely to be asked for."""
    return float(demand_moments(scenario)[0].sum()) + _AMPLE_DEVIATIONS * deviation_of_a_cycle(scenario)


def _extremes(draft: Draft, scenario: Scenario) -> list[Draft]:
    """Cards that small steps would not reach: first come first served, and under constraints, one that stocks amply."""
    extremes = [replace(draft, levels=np.zeros(draft.levels.shape))]
    if scenario.constraints:
        ample = (1 + scenario.supplier_lead_time) * ample_stock(scenario)
        stocked = replace(
            draft, first_order=ample, target=np.full(scenario.n_cycles, ample), batch=np.ones(scenario.n_cycles)
        )
        extremes += [
            replace(stocked, levels=np.full(draft.levels.shape, level), cap=math.inf) for level in (0.0, ample)
        ]
    return extremes


def _first_levels(optimum: Solution, timeline: Timeline) -> Floats:
    scenario, periods = optimum.scenario, np.array(timeline.periods) - 1
    levels = more_urgent_demand(scenario, timeline).mean
    # Constraints can put the best levels far from what demand suggests, so there the optimum's answers are read.
    deliveries = optimum.plan.first_deliveries() if optimum.problem.has_goal else None
    if deliveries is not None:
        waiting, agreeing = list(scenario.waiting), _levels_that_agree(deliveries, periods)
        nearest = np.clip(levels[waiting], *agreeing)
        never_rising = np.maximum.accumulate(nearest[:, ::-1], axis=1)[:, ::-1]
        levels[waiting] = np.clip(never_rising, *agreeing)
    for name, by_period in optimum.commitment_levels.items():
        levels[scenario.class_index(name)] = np.array(by_period)[periods]
    return levels


def _levels_that_agree(deliveries: Deliveries, periods: Ints) -> tuple[Floats, Floats]:
    """The lowest and the highest level that give as many of the optimum's answers as any level does."""
    possible, made = deliveries.possible[:, periods], deliveries.made[:, periods]
    # Raising a level past a stock gains the orders held back there, and loses those delivered.
    agreement = np.cumsum(possible - 2 * made, axis=2)
    is_best = agreement >= agreement.max(axis=2, keepdims=True) - _FEW_ANSWERS * possible.sum(axis=2, keepdims=True)
    highest = is_best.shape[2] - 1 - is_best[:, :, ::-1].argmax(axis=2)
    return is_best.argmax(axis=2), np.where(is_best[:, :, -1], np.inf, highest)


def _first_cap(scenario: Scenario, by_cycle: list[CycleOrders]) -> float:
    """A cap helps where orders take time: a run of high demand is no reason to send a large order after it."""
    if not scenario.supplier_lead_time or scenario.buys_in_batches or not by_cycle:
        return math.inf
    usual = [
        np.quantile(orders.bought.ravel(), _USUAL_ORDER, weights=orders.weights, method="inverted_cdf")
        for orders in by_cycle
    ]
    return float(max(usual))


class _Observed(NamedTuple):
    """Pairs of a position and a quantity that the optimum orders there, with their probabilities."""

    position: Ints
    quantity: Ints
    chance: Floats
    largest_order: float

    def miss(self, target: float, batch: float) -> float:
        """By how many units a rule misses these orders, on average."""
        by_rule = np.where(self.position <= target - batch, np.minimum(self.largest_order, target - self.position), 0)
        return float(self.chance @ np.abs(by_rule - self.quantity))


def _fitted_orders(
    dynamics: Dynamics, by_cycle: list[CycleOrders], cap: float, counts_later_promises: bool
) -> tuple[Floats, Floats]:
    """Each cycle's target and batch. From the last cycle back, each keeps the next one's rule if that fits it too."""
    scenario = dynamics.scenario
    largest_orders = np.minimum(cap, scenario.largest_orders(scenario.n_cycles))
    leeway = _SAME_RULE * deviation_of_a_cycle(scenario) if len(by_cycle) > _CYCLES_KEPT_APART else 1e-9
    rules = np.tile([float(OUT_OF_REACH), 1.0], (scenario.n_cycles, 1))
    following = None
    for orders in reversed(by_cycle):
        position = position_of(dynamics, orders.states, counts_later_promises).repeat(orders.bought.shape[1])
        pairs, kind = np.unique(np.column_stack([position, orders.bought.ravel()]), axis=0, return_inverse=True)
        chance = np.bincount(kind.ravel(), orders.weights) / orders.mass.sum()
        observed = _Observed(pairs[:, 0], pairs[:, 1], chance, largest_orders[orders.cycle])
        own = _best_fit(observed, may_buy_in_batches(dynamics))
        if following is None or observed.miss(*following) > observed.miss(*own) + leeway:
            following = own
        rules[orders.cycle] = following
    return rules[:, 0], rules[:, 1]


def may_buy_in_batches(dynamics: Dynamics) -> bool:
    """A user's rules for ordering may make that pay, as a fee or a minimum does."""
    is_changed = dynamics.overrides("replenish", "allows_order", "rounded_up", "order_range")
    return dynamics.scenario.buys_in_batches or is_changed


def _best_fit(observed: _Observed, has_batches: bool) -> tuple[float, float]:
    """The target and the batch. The reorder point is the one that best parts the states that order from the others."""
    is_order = (observed.quantity > 0) & (observed.chance > 0)
    if not is_order.any():
        return OUT_OF_REACH, 1.0
    targets = np.unique((observed.position + observed.quantity)[is_order]).tolist()
    reorder = math.inf
    if has_batches:
        # The pairs are sorted by position, so this counts the orders less the others up to each of them.
        reorder = observed.position[np.cumsum(np.where(is_order, observed.chance, -observed.chance)).argmax()]
    return min(((target, max(1.0, target - reorder)) for target in targets), key=lambda rule: observed.miss(*rule))
