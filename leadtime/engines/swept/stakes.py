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
    scenario, payoffs = layout.scenario, weights.payoffs_in(cycle)
    measure, money = weights.measure_in(cycle), abs(weights.money_in(cycle))
    answers = scenario.n_periods * (scenario.largest_size if scenario.splits else 1)
    per_answer = money * layout.selling[cycle].largest_cash + float(np.abs(layout.bonus(weights, cycle)).max())

    units = most_stock + scenario.n_periods * scenario.largest_size * layout.dynamics.width
    units += sum(scenario.initial_promised) + sum(scenario.initial_on_order)
    settlement = payoffs if scenario.is_infinite else weights.at_settlement
    per_unit = abs(payoffs.bought) + max(abs(payoffs.owed), abs(settlement.owed)) + abs(payoffs.salvaged)
    per_unit += abs(payoffs.left) + scenario.n_periods * abs(payoffs.held)

    once = (money + abs(measure.per_spent)) * (layout.ordering[cycle].largest_cash + layout.closing[cycle].largest_cash)
    once += abs(payoffs.if_empty) + abs(payoffs.if_stocked) + float(np.abs(payoffs.missed).sum())
    if (own := weights.own_in(cycle)) is not None:
        per_answer += float(np.abs(own.waiting).max() + np.abs(own.answering).max())
        once += float(np.abs(own.ordering).max() + np.abs(own.closing).max())
    return answers * per_answer + units * per_unit + once
