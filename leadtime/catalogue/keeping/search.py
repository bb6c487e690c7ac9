"""Finds a good reorder rule for an item whose position does not tell everything.

The DP over the position suggests a rule. That is nearly the best one while shortages are rare. Where they are common,
the rule is tuned on simulated orders, and may get a cap on its orders: after a run of sales, ordering it all again
would bring more at once than can be sold. Demand with a spread gets no cap, since its level may really have risen.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from leadtime.catalogue.keeping.by_position import ByPosition
from leadtime.catalogue.keeping.item import (
    BACKLOG,
    LEFT,
    LOST,
    NO_LIMIT,
    POSITION,
    PROMISED,
    STOCK_NOTHING,
    Item,
    ReorderRule,
    of_classes,
)
from leadtime.catalogue.keeping.positions import PositionMDP, ceiling_of, rough_values
from leadtime.catalogue.keeping.simulation import BATCHES, Effort, Sample
from leadtime.model.demand import chance_of_at_least

_TIE = 1e-9  # of the rewards' range
_LEAST_HOLDING = 1e-6  # of the dearest shortage; with no cost at all, no stock would be too much
_COMMON_SHORTAGE = 0.02  # holding over a lost sale's cost, which is about the chance of a shortage in a cycle
_TUNING_EFFORT, TUNING_SEED = Effort(usual=20_000, most=60_000), 1
_FIRST_STEP, _LAST_STEP = 0.4, 0.1  # in standard deviations of the demand over the lead time and one cycle
_MOST_STEPS = 30
_FIRST_CAP = 1.3  # in mean demands
_CLEAR_GAIN = 1.0  # in standard errors


class Suggestion(NamedTuple):
    """The rule that the position suggests, and what the position says of it."""

    rule: ReorderRule
    gain: float  # in an average cycle
    mdp: PositionMDP
    values: Floats  # relative ones, before ordering

    @property
    def steepest_rise(self) -> float:
        """The most that one more unit adds to the values."""
        return max(0.0, float(np.diff(self.values).max()) / self.mdp.step)

    @property
    def of_later_cycles(self) -> Floats:
        """What each position after ordering is worth beyond its own reward."""
        ordered, rewards = ceiling_of(self.mdp, self.values).ordered, self.mdp.rewards
        return np.subtract(ordered, rewards, out=np.zeros(len(rewards)), where=np.isfinite(rewards))


def with_some_holding(gains: Floats) -> Floats:
    """The gains with a cost for stock. A shadow price can cancel it, and then there is no best rule."""
    shortage = max(-of_classes(gains, LOST).min(), -of_classes(gains, PROMISED).min(), -gains[BACKLOG], 1e-300)
    adjusted = gains.copy()
    adjusted[POSITION] = min(gains[POSITION], 0.0)
    adjusted[LEFT] = min(gains[LEFT], -_LEAST_HOLDING * shortage)
    return adjusted


def suggest(guide: ByPosition, gains: Floats) -> Suggestion:
    item, mdp = guide.item, guide.mdp(gains, is_exact=False)
    lot, pack = guide.lot, max(1, round(item.scenario.pack_size / guide.lot))
    if mdp.fee or mdp.smallest_order > pack:
        policy, values = rough_values(mdp)
        coarse, gain = policy.mdp, policy.gain
        ordering = np.flatnonzero(policy.after > np.arange(len(policy.after)))
        if not ordering.size:
            return Suggestion(STOCK_NOTHING, gain, mdp, values)
        # Packs spread the orders around the best position.
        target = int(coarse.positions[policy.after[ordering[0]]]) - item.scenario.pack_size // 2
        reorder_point = min(int(coarse.positions[ordering[-1]]) + coarse.step // 2, target - 1)
    else:
        first, gain = _best_window(mdp.target_rewards, pack)
        target, values = int(mdp.positions[first]), np.zeros(len(mdp.positions))
        reorder_point = target - 1
    if mdp.is_floored and mdp.rewards[0] >= gain:
        return Suggestion(STOCK_NOTHING, float(mdp.rewards[0]), mdp, values)
    rule = ReorderRule(reorder_point, target, lot * _to_keep_back(guide, gains))
    return Suggestion(_tidied(item, rule), gain, mdp, values)


def _best_window(rewards: Floats, width: int) -> tuple[int, float]:
    """Where the run of so many rewards with the highest mean starts, and that mean.

    Without a fee, ordering whole packs keeps the position evenly spread over such a run.
    """
    allowed = np.flatnonzero(np.isfinite(rewards))
    if len(allowed) < width:
        return int(allowed[0]), -math.inf
    best = rewards[allowed].max()
    sums = np.cumsum(np.append(0.0, rewards[allowed] - best))
    means = (sums[width:] - sums[:-width]) / width
    first = int(np.argmax(means >= means.max() - _TIE * (best - rewards[allowed[0]]) / len(allowed)))
    return int(allowed[first]), float(best + means[first])


def _to_keep_back(guide: ByPosition, gains: Floats) -> int:
    """In lots: as many as the urgent orders of half a cycle are likely enough to want.

    Keeping a unit back costs its holding and a customer's wait. It saves a lost sale if the urgent orders need it.
    """
    item, units = guide.item, guide.item.demand.units
    is_urgent = item.has_demand & (item.lead_times == 0)
    if not (is_urgent.any() and item.can_wait.any()):
        return 0
    waiting = -of_classes(gains, PROMISED) - np.where(item.is_backordered, gains[BACKLOG], 0.0)
    cost = -gains[LEFT] + np.average(waiting[item.can_wait], weights=units[item.can_wait])
    saving = np.average(-of_classes(gains, LOST)[is_urgent], weights=units[is_urgent])
    is_needed = chance_of_at_least(guide.urgent_demand, np.arange(1, len(guide.urgent_demand)))
    return int(np.count_nonzero(saving * is_needed > max(cost, _LEAST_HOLDING * abs(saving))))


def _tidied(item: Item, rule: ReorderRule) -> ReorderRule:
    """The same rule in the plainest figures."""
    reorder_point, target, keep_back, cap = rule
    if not item.has_backorders:  # promises lift the position to 0 anyway
        reorder_point, target = max(-1, reorder_point), max(0, target)
    target = min(target, item.highest_target)
    reorder_point = min(reorder_point, target - 1)
    if reorder_point < 0 and not item.can_wait.any():
        return STOCK_NOTHING
    most_stock = max(0, target, reorder_point + item.scenario.smallest_order) + item.scenario.pack_size - 1
    if cap < NO_LIMIT:
        cap = max(item.scenario.smallest_order, cap // item.scenario.pack_size * item.scenario.pack_size)
    return ReorderRule(
        reorder_point, target, min(max(0, keep_back), most_stock), NO_LIMIT if cap >= most_stock else cap
    )


def has_common_shortages(item: Item, gains: Floats) -> bool:
    """Whether stock costs so much that a good rule often loses sales."""
    cheapest_loss = np.min(-of_classes(gains, LOST), where=item.can_be_lost, initial=np.inf)
    return bool(-gains[LEFT] - gains[POSITION] >= _COMMON_SHORTAGE * cheapest_loss)


def best_rule(item: Item, gains: Floats, suggested: ReorderRule) -> ReorderRule:
    """The suggested rule, or a tuned one that is clearly better."""
    if not has_common_shortages(item, gains):
        return suggested
    sample = Sample(item, suggested, _TUNING_EFFORT, TUNING_SEED)

    @cache
    def by_batch(rule: ReorderRule) -> Floats:
        return gains @ sample.events(rule)

    def is_better(rule: ReorderRule, other: ReorderRule) -> bool:
        lead = by_batch(rule) - by_batch(other)
        return bool(lead.mean() > _CLEAR_GAIN * lead.std(ddof=1) / math.sqrt(BATCHES))

    tuned = _climbed(item, suggested, is_better)
    if not item.delay or item.scenario.costs.order_fee or item.has_backorders or item.demand.spread:
        return tuned
    capped = _tidied(item, tuned._replace(cap=math.ceil(_FIRST_CAP * item.mean_units)))
    capped = _climbed(item, capped, is_better)
    return capped if is_better(capped, tuned) else tuned


def _climbed(item: Item, rule: ReorderRule, is_better: Callable[[ReorderRule, ReorderRule], bool]) -> ReorderRule:
    """Takes the first step that gains, again and again. When none does, it halves the steps."""
    share = _FIRST_STEP
    for _ in range(_MOST_STEPS):
        neighbours = (_tidied(item, neighbour) for neighbour in _neighbours(item, rule, share))
        better = next((neighbour for neighbour in neighbours if is_better(neighbour, rule)), None)
        if better is None and (share <= _LAST_STEP or share * item.window_deviation < 1.5):
            break
        rule, share = (rule, share / 2) if better is None else (better, share)
    return rule


def _neighbours(item: Item, rule: ReorderRule, share: float) -> Iterator[ReorderRule]:
    reorder_point, target, keep_back, cap = rule
    step = max(1, round(share * item.window_deviation))
    cap_step = max(item.scenario.pack_size, round(share * item.mean_units / 2))
    for sign in (1, -1):
        shifted = rule._replace(reorder_point=reorder_point + sign * step, target=target + sign * step)
        yield shifted
        if item.scenario.costs.order_fee or item.scenario.smallest_order > item.scenario.pack_size:
            yield rule._replace(reorder_point=reorder_point + sign * step)
        if item.can_wait.any() and np.count_nonzero(item.has_demand) > 1:
            yield rule._replace(keep_back=keep_back + sign * step)
        if cap < NO_LIMIT:  # a lower cap goes with a higher target
            yield rule._replace(cap=cap - sign * cap_step)
            yield shifted._replace(cap=cap - sign * cap_step)
