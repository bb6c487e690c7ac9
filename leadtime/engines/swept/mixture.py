"""The best policy within one layout. Under constraints it is a mixture, which column generation finds."""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.bound import UpperBound
from leadtime.engines.swept.forward import Ledger
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.plan import Policy
from leadtime.model.goal import Goal
from lpmodels.columns import Generated, generate_columns
from lpmodels.master import Column
from lpmodels.side import Side

_COLUMN_GAP = 2e-8


@dataclass(frozen=True, eq=False)
class Found:
    """The best mixture within one layout, and a bound on all policies."""

    policies: list[Policy]
    shares: Floats
    objective: float
    bound: float
    upper: UpperBound
    generated: Generated | None = None
    is_settled: bool = True  # False: what was cut may matter, so the backward pass's objective may not be the policy's

    @property
    def point(self) -> Floats:
        return np.zeros(0) if self.generated is None else self.generated.mixture.point


def terms_of(goal: Goal, layout: Layout, ledger: Ledger) -> Floats:
    """What each of the goal's terms comes to."""
    measures = [term.measure(layout.scenario) for term in goal.terms[1:]]
    return np.array([ledger.profit, *(measure.over(ledger.by_cycle) for measure in measures)])


def best_policy(layout: Layout, goal: Goal, levels: Ints | None, budget: Budget) -> Found:
    """Without constraints."""
    weights = goal.weights(layout.scenario, goal.gain)
    backward, upper = BackwardPass.over(layout, weights, levels, budget), UpperBound(layout, weights)
    return Found([Policy(backward, budget)], np.ones(1), backward.value, upper.within(levels, levels, budget), upper)


def best_mixture(
    layout: Layout, goal: Goal, side: Side, levels: Ints | None, budget: Budget, seconds_to_finish: float
) -> Found:
    """A small LP mixes the policies found so far, and its prices tell the next backward pass what to look for.

    At the last prices, the bound on the priced problem is one on the constrained problem too.
    """
    scenario = layout.scenario
    columns: list[Column] = []

    def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
        weights = goal.weights(scenario, side.priced(weight * goal.gain, prices))
        backward = BackwardPass.over(layout, weights, levels, budget, f"pricing policy {len(columns) + 1}")
        policy = Policy(backward, budget)
        terms = terms_of(goal, layout, policy.ledger)
        return backward.value, Column(policy, float(goal.gain @ terms), side.on_pairs @ terms, 1e-11 * side.unit)

    kept_back = min(seconds_to_finish, budget.remaining / 2)
    generated = generate_columns(side, pricing, budget.at_most(budget.remaining - kept_back), columns, _COLUMN_GAP)
    mixture, prices = generated.mixture, generated.prices
    used = np.flatnonzero(mixture.weights > 0)
    upper = UpperBound(layout, goal.weights(scenario, side.priced(goal.gain, prices)))
    bound = upper.within(levels, levels, budget) + side.dual_constant(prices, side.variables.gain)
    policies = [columns[at].choice for at in used]
    return Found(policies, mixture.weights[used], mixture.objective, bound, upper, generated)
