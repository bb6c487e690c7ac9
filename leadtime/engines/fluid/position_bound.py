"""Solves the position relaxation by DP, for the least bound over the price of a shortage, and for reorder points.

With U the values before the next cycle's order, one cycle back is

    closing(x) = max over z of  U(z) - the cost of taking back z - x units, or of shedding x - z
    ordered(y) = reward(y) + E closing(y - the steady demand)
    before(x)  = max of ordered(x), and of  ordered(x + q) + per_ordered q - fee  over the allowed orders q.

For infinite cycles it iterates. The bounds of Odoni and MacQueen are valid wherever that stops.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.fixed_point import BellmanStep, infinite_total, relative_value_iteration
from leadtime.engines.fluid.candidates import NO_REORDER_POINT, ReorderPoints
from leadtime.engines.fluid.position import PositionRelaxation, RelaxedCycle, Shortage, cycles_in_a_total, range_of
from leadtime.model.demand import demand_by_cycle, quick_length, transform_work
from leadtime.model.goal import Weights

_ROUNDING = 1e-10  # of a cycle's largest value: far more than the transforms lose
_DIRECT_PRODUCTS = 400_000  # up to so many, a plain convolution is quicker than transforms
_SETTLED = 2e-6  # of a cycle's profit
_MOST_ITERATIONS, _MOST_ITERATED_POSITIONS = 1_500, 6_000_000

# Past these sizes the model takes too long, and the fluid LP is the only bound.
_MOST_POSITIONS, _MOST_POSITIONS_IN_ALL = 200_000, 8_000_000
_MOST_TRANSFORM_WORK = 2e8
_SEARCH_STEPS = 9
_GOLDEN = (math.sqrt(5) - 1) / 2
_WIDER_MARGIN = 1.5  # leaving out the classes with thinner margins is tried if the price can rise by this factor
_MOST_SETS = 3


class RelaxedOptimum(NamedTuple):
    """What the relaxation comes to at one price of a shortage."""

    bound: float  # infinite if time ran out
    points: ReorderPoints | None  # nearest to how the model orders


class PositionSolver:
    """Solves the relaxation by DP. Each solve of infinite cycles starts from the values of the one before."""

    def __init__(self, model: PositionRelaxation, order_up_to: int | None):
        self._model, self._span, self._scenario, self._order_up_to = model, model.span, model.scenario, order_up_to
        self._values: Floats = np.zeros(len(model.span.positions))

    def solve(self, shortage: Shortage, deadline: Deadline) -> RelaxedOptimum:
        if self._scenario.is_infinite:
            return self._iterate(shortage, deadline)
        model, cycles = self._model, self._scenario.n_cycles
        values, rounding, points = model.settlement(), 0.0, np.zeros((2, cycles))
        for cycle in reversed(range(cycles)):
            if deadline.expired:
                return RelaxedOptimum(math.inf, None)
            stage = model.stage(cycle, shortage)
            rounding += _rounding(stage, values)
            ordered = self._after_ordering(stage, values)
            values = self._before_ordering(stage, ordered)
            points[:, cycle] = self._reorder_point(stage, ordered, values)
        position = self._scenario.opening.position
        if self._order_up_to is None:
            start = values[self._span.index(position)]
        else:
            units = self._order_up_to - self._scenario.stock_before_ordering
            start = (
                ordered[self._span.index(position + units)] + stage.per_ordered * units - (stage.fee if units else 0)
            )
        opening = model.opening(shortage)
        return RelaxedOptimum(float(start + opening + rounding + _ROUNDING * abs(opening)), ReorderPoints(*points))

    def _iterate(self, shortage: Shortage, deadline: Deadline) -> RelaxedOptimum:
        scenario, stage = self._scenario, self._model.stage(0, shortage)
        steps, most_steps = itertools.count(1), min(_MOST_ITERATIONS, _MOST_ITERATED_POSITIONS // len(self._values))

        def one_more_cycle(values: Floats) -> Floats:
            return self._before_ordering(stage, self._after_ordering(stage, scenario.discount * values))

        def is_enough(step: BellmanStep) -> bool:
            least, most, _ = step.rise
            is_settled = most - least <= _SETTLED * max(abs(least), abs(most)) + _rounding(stage, step.before)
            return is_settled or next(steps) >= most_steps or deadline.expired

        start = self._span.index(scenario.opening.position)
        last = relative_value_iteration(one_more_cycle, self._values, start, scenario.discount, is_enough)
        self._values, rounding, opening = last.before, _rounding(stage, last.before), self._model.opening(shortage)
        bound = last.total(last.rise.most) + infinite_total(rounding, rounding, scenario.discount)
        ordered = self._after_ordering(stage, scenario.discount * last.before)
        reorder, target = self._reorder_point(stage, ordered, last.after)
        return RelaxedOptimum(
            bound + opening + _ROUNDING * abs(opening), ReorderPoints(np.array([reorder]), np.array([target]))
        )

    def _after_ordering(self, stage: RelaxedCycle, following: Floats) -> Floats:
        closing, chances = following, stage.steady_demand
        if stage.shedding is not None:
            closing = best_below(closing, stage.shedding)
        if math.isfinite(stage.taking_back):
            closing = best_below(closing[::-1], stage.taking_back)[::-1]
        expected = mean_after_demand(closing, chances)
        if not self._span.is_capped:
            # The highest position stands for higher ones too, so it may fall by any amount up to the demand.
            best_within = np.maximum.accumulate(closing[::-1])
            expected[-1] = chances @ best_within[np.minimum(np.arange(len(chances)), len(closing) - 1)]
        return stage.reward + expected

    def _before_ordering(self, stage: RelaxedCycle, ordered: Floats) -> Floats:
        span, smallest, pack = self._span, self._scenario.smallest_order, self._scenario.pack_size
        if stage.largest_order < smallest:
            return ordered
        count, offsets = len(ordered), np.arange(len(ordered))
        targets = np.where(span.positions <= span.highest_target, ordered, -np.inf)
        choices = int(min(stage.largest_order - smallest, count)) // pack + 1
        reached = best_of_next(targets + stage.per_ordered * offsets, choices, pack)
        best = np.full(count, -np.inf)
        if smallest < count:
            best[: count - smallest] = reached[smallest:] - stage.per_ordered * offsets[: count - smallest]
        # An order from the lowest position, or to the highest, may be of any allowed size.
        most_gained = stage.per_ordered * stage.largest_order if stage.per_ordered else 0.0
        best[0] = most_gained + targets[offsets <= stage.largest_order].max()
        if not span.is_capped:
            can_reach = span.positions + stage.largest_order >= span.highest
            best[can_reach] = np.maximum(best[can_reach], most_gained + targets[-1])
        before: Floats = np.maximum(ordered, best - stage.fee)
        return before

    def _reorder_point(self, stage: RelaxedCycle, ordered: Floats, before: Floats) -> tuple[float, float]:
        """The highest position from which the model orders, below the best one to order up to; and that one."""
        positions = self._span.positions
        worth = np.where(positions <= self._span.highest_target, ordered + stage.per_ordered * positions, -np.inf)
        noise = _rounding(stage, ordered)
        target = int(np.argmax(worth >= worth.max() - noise))
        ordering = np.flatnonzero(before[:target] > ordered[:target] + noise)
        return float(positions[ordering[-1]]) if len(ordering) else NO_REORDER_POINT, float(positions[target])


def _rounding(stage: RelaxedCycle, values: Floats) -> float:
    taking_back = stage.taking_back if math.isfinite(stage.taking_back) else 0.0
    slopes = stage.per_ordered + taking_back + (stage.shedding or 0.0)
    return _ROUNDING * float(np.abs(values).max() + np.abs(stage.reward).max() + slopes * len(values))


def best_below(values: Floats, cost: float) -> Floats:
    """For each entry, the best of it and those before it, less a cost for each step back."""
    steps = cost * np.arange(len(values))
    best: Floats = np.maximum.accumulate(values + steps) - steps
    return best


def best_of_next(values: Floats, count: int, stride: int) -> Floats:
    """For each entry, the best of ``count`` entries from it on, ``stride`` apart. Each pass doubles those covered."""
    best, covered = values.copy(), 1
    while covered < count and (shift := stride * min(covered, count - covered)) < len(best):
        best[:-shift] = np.maximum(best[:-shift], best[shift:])
        covered += shift // stride
    return best


def mean_after_demand(values: Floats, chances: Floats) -> Floats:
    """E values[position - demand], where the first entry also stands for all positions below it."""
    padded = np.append(np.full(len(chances) - 1, values[0]), values)
    if len(values) * len(chances) <= _DIRECT_PRODUCTS:
        return np.convolve(padded, chances, "valid")
    length = quick_length(len(padded))
    wrapped: Floats = np.fft.irfft(np.fft.rfft(padded, length) * np.fft.rfft(chances, length), length)
    return wrapped[len(chances) - 1 : len(padded)]


def position_relaxation(weights: Weights, is_poisson: bool, scarcity: Floats) -> PositionRelaxation | None:
    """The relaxation; None where it is too large, or does not hold for this objective or this opening state."""
    scenario = weights.scenario
    if len(scenario.initial_promised) > scenario.supplier_lead_time + 1:
        return None
    span = range_of(scenario, min(_MOST_POSITIONS, _MOST_POSITIONS_IN_ALL // scenario.n_cycles))
    if span is None or transform_work(scenario, is_poisson, cycles_in_a_total(scenario)) > _MOST_TRANSFORM_WORK:
        return None
    model = PositionRelaxation(weights, is_poisson, span, scarcity)
    return model if model.is_valid else None


def least_bound(model: PositionRelaxation, order_up_to: int | None, deadline: Deadline) -> float:
    """The least bound over the prices of a shortage. Every price gives a valid one, so the search may stop early."""
    solver = PositionSolver(model, order_up_to)

    def least_for(dearest: Shortage) -> float:
        return _minimum(
            lambda share: solver.solve(dearest._replace(price=share * dearest.price), deadline).bound, deadline
        )

    return min(map(least_for, _dearest_shortages(model)))


def suggested_points(model: PositionRelaxation, deadline: Deadline) -> list[ReorderPoints]:
    """How the model orders if a lost unit's margin is shared among its windows, and if each is charged all of it."""
    solver, shared = PositionSolver(model, None), _dearest_shortages(model)[0]._replace(is_refunded=False)
    windows = model.scenario.supplier_lead_time + 1
    prices = dict.fromkeys((shared.price, windows * shared.price))
    solved = (solver.solve(shared._replace(price=price), deadline) for price in prices)
    return [relaxed.points for relaxed in solved if relaxed.points is not None]


def _dearest_shortages(model: PositionRelaxation) -> list[Shortage]:
    """Sets of classes to count in a shortage, each with the price at which a refund takes a class's whole margin."""
    scenario = model.scenario
    everyone, worth = tuple(range(len(scenario.classes))), scenario.discount ** np.arange(scenario.n_cycles)
    is_steady = np.array([model.is_steady(cycle) for cycle in range(scenario.n_cycles)])
    margins = np.where(is_steady, model.margins, 0.0).sum(axis=0) / np.maximum(worth @ is_steady, 1e-300)
    windows = model.refunds(Shortage(everyone, 1.0))
    counts = (margins > 0) & (windows > 0) & demand_by_cycle(scenario).any(axis=0)
    prices = np.divide(margins, windows, out=np.zeros(len(margins)), where=counts)
    found: list[Shortage] = []
    for price in np.sort(prices[counts]).tolist():
        if not found or price >= _WIDER_MARGIN * found[-1].price:
            found.append(Shortage(tuple(np.flatnonzero(prices >= price).tolist()), price))
    # With no class to count, the inequality still says that promises must be covered.
    return found[:_MOST_SETS] or [Shortage((), float(margins.max()))]


def _minimum(function: Callable[[float], float], deadline: Deadline) -> float:
    """The least value that a golden-section search between 0 and 1 meets. The function is convex, or nearly so."""
    low, high = 0.0, 1.0
    left, right = 1 - _GOLDEN, _GOLDEN
    at_right, at_left = function(right), function(left)
    for _ in range(_SEARCH_STEPS):
        if deadline.expired:
            break
        if at_left < at_right:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = function(left)
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = function(right)
    # Where nothing is saved by turning units away, the best price is an end of the range.
    at_the_ends = [function(end) for end in (0.0, 1.0) if end in (low, high)]
    return min(at_left, at_right, *at_the_ends)
