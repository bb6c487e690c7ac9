"""Crude bounds on what a path can earn or lose. They value the improbable paths that leave the space."""

import numpy as np

from leadtime.engines.swept.layout import Layout
from leadtime.model.weights import Weights


def most_at_stake(layout: Layout, weights: Weights) -> float:
    """More than the objective of any path, and than its loss.

    With infinite cycles it is that of the cycles which a path spends outside, until its promises have fallen due.
    """
    scenario, most_stock = layout.scenario, _most_stock(layout)
    if scenario.is_infinite:
        return (scenario.longest_lead_time + 2) * _at_stake(layout, weights, 0, most_stock)
    return sum(_at_stake(layout, weights, cycle, most_stock) for cycle in range(scenario.n_cycles))


def at_stake_in(layout: Layout, weights: Weights, cycle: int) -> float:
    """The same for one cycle."""
    return _at_stake(layout, weights, cycle, _most_stock(layout))


def _most_stock(layout: Layout) -> int:
    """That any order of the policy lifts the stock to."""
    limit = max(layout.dynamics.limits) if layout.cut.hold is None else layout.cut.hold
    return max(limit, layout.scenario.opening.owned, layout.selling[0].space.top)


def _at_stake(layout: Layout, weights: Weights, cycle: int, most_stock: int) -> float:
    """Every step at the largest amount of any step, with stock and promises as if demand were always at its most."""
    scenario, costs = layout.scenario, layout.scenario.costs
    measure, money = weights.measure_in(cycle), abs(weights.money_in(cycle))
    answers = scenario.n_periods * (scenario.largest_size if scenario.splits else 1)
    per_answer = money * layout.selling[cycle].largest_cash + float(np.abs(layout.bonus(weights, cycle)).max())

    units = most_stock + scenario.n_periods * scenario.largest_size * layout.dynamics.width
    units += sum(scenario.initial_promised) + sum(scenario.initial_on_order)
    holding = costs.holding + scenario.n_periods * costs.holding_per_period
    per_unit = money * (2 * costs.purchase + abs(costs.salvage) + holding)
    per_unit += abs(measure.per_leftover) + 2 * costs.purchase * abs(measure.per_spent)

    once = (money + abs(measure.per_spent)) * (layout.ordering[cycle].largest_cash + layout.closing[cycle].largest_cash)
    once += abs(measure.per_stockout) + abs(measure.per_stocked) + sum(map(abs, measure.per_missed.values()))
    if (own := weights.own_in(cycle)) is not None:
        per_answer += float(np.abs(own.waiting).max() + np.abs(own.answering).max())
        once += float(np.abs(own.ordering).max() + np.abs(own.closing).max())
    return answers * per_answer + units * per_unit + once
