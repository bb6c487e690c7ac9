"""The least bound that the position model gives, over the price of a shortage; and the ordering that it suggests."""

import math
from collections.abc import Callable

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from leadtime.engines.fluid.batching import ReorderPoints
from leadtime.engines.fluid.position import PositionModel, Shortage, cycles_in_a_total, span_of
from leadtime.engines.fluid.position_values import PositionSolver
from leadtime.model.demand import demand_by_cycle, transform_work
from leadtime.model.weights import Weights

# Past these sizes the model takes too long, and the fluid LP is the only bound.
_MOST_POSITIONS, _MOST_POSITIONS_IN_ALL = 200_000, 8_000_000
_MOST_TRANSFORM_WORK = 2e8
_SEARCH_STEPS = 9
_GOLDEN = (math.sqrt(5) - 1) / 2
_WIDER_MARGIN = 1.5  # leaving out the classes with thinner margins is tried if the price can rise by this factor
_MOST_SETS = 3


def position_model(weights: Weights, is_poisson: bool, scarcity: Floats) -> PositionModel | None:
    """None where it is too large, or does not hold for this objective or this opening state."""
    scenario = weights.scenario
    if len(scenario.initial_promised) > scenario.supplier_lead_time + 1:
        return None
    span = span_of(scenario, min(_MOST_POSITIONS, _MOST_POSITIONS_IN_ALL // scenario.n_cycles))
    if span is None or transform_work(scenario, is_poisson, cycles_in_a_total(scenario)) > _MOST_TRANSFORM_WORK:
        return None
    model = PositionModel(weights, is_poisson, span, scarcity)
    return model if model.is_valid else None


def least_bound(model: PositionModel, order_up_to: int | None, budget: Budget) -> float:
    """Every price gives a valid bound, so the search may stop at any time."""
    solver = PositionSolver(model, order_up_to)

    def least_for(dearest: Shortage) -> float:
        return _minimum(lambda share: solver.solve(dearest._replace(price=share * dearest.price), budget).bound, budget)

    return min(map(least_for, _dearest_shortages(model)))


def suggested_points(model: PositionModel, budget: Budget) -> list[ReorderPoints]:
    """How the model orders if a lost unit's margin is shared among its windows, and if each is charged all of it."""
    solver, shared = PositionSolver(model, None), _dearest_shortages(model)[0]._replace(is_refunded=False)
    windows = model.scenario.supplier_lead_time + 1
    prices = dict.fromkeys((shared.price, windows * shared.price))
    solved = (solver.solve(shared._replace(price=price), budget) for price in prices)
    return [relaxed.points for relaxed in solved if relaxed.points is not None]


def _dearest_shortages(model: PositionModel) -> list[Shortage]:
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


def _minimum(function: Callable[[float], float], budget: Budget) -> float:
    """The least value that a golden-section search between 0 and 1 meets. The function is convex, or nearly so."""
    low, high = 0.0, 1.0
    left, right = 1 - _GOLDEN, _GOLDEN
    at_right, at_left = function(right), function(left)
    for _ in range(_SEARCH_STEPS):
        if budget.expired:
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
