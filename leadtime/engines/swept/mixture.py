"""The best policy within one layout. Under constraints it is a mixture, which column generation finds."""

from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.bound import UpperBound
from leadtime.engines.swept.plan import Policy
from leadtime.engines.swept.terms import Terms
from leadtime.model.goal import Goal
from lpmodels.columns import Generated, generate_columns
from lpmodels.master import FEASIBLE, Column, best_mixture
from lpmodels.side import Side

_COLUMN_GAP = 2e-8
_MOST_BYTES_TO_KEEP = 250_000_000


@dataclass(frozen=True, eq=False)
class Found:
    """The best mixture within one layout, and a bound on all policies."""

    terms: Terms
    policies: list[Policy]
    shares: Floats
    objective: float
    bound: float
    upper: UpperBound
    generated: Generated | None = None
    constant: float = 0.0  # what the rows' prices add to the figure of `upper`
    cut_may_matter: bool = False  # then the backward pass's objective may not be the policy's

    @property
    def point(self) -> Floats:
        return np.zeros(0) if self.generated is None else self.generated.mixture.point

    def confined(self, levels: Ints | None, budget: Budget) -> "Found":
        """With a bound on only those policies that keep to the hold limit."""
        upper = self.upper.confined()
        return replace(self, upper=upper, bound=upper.within(levels, levels, budget) + self.constant)


class Search:
    """Finds policies on one layout. With infinite cycles, each search starts from where the last one ended."""

    def __init__(self, terms: Terms):
        self.terms, self.layout = terms, terms.layout
        self._last: Policy | None = None

    def best_policy(self, goal: Goal, levels: Ints | None, budget: Budget) -> Found:
        """Without constraints."""
        policy = self._policy(goal.gain, levels, budget, "sweeping")
        upper = self.upper_bound(goal.gain, policy)
        return Found(
            self.terms, [policy], np.ones(1), policy.backward.value, upper.within(levels, levels, budget), upper
        )

    def best_mixture(
        self, goal: Goal, levels: Ints | None, budget: Budget, seconds_to_finish: float, start: Floats | None
    ) -> Found:
        """A small LP mixes the policies found so far, and prices on the rows tell the next pass what to look for.

        The prices ``start`` from a guess, if there is one. At the last of them, the bound on the priced problem is one
        on the constrained problem too.
        """
        side = goal.side
        columns: list[Column] = []

        def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
            gain = side.priced(weight * goal.gain, prices)
            policy = self._policy(gain, levels, budget, f"pricing policy {len(columns) + 1}")
            if weight and _closes_the_gap(side, columns, policy.backward.value, prices):
                policy.backward.forget()
                return policy.backward.value, columns[-1]  # evaluating the new policy would add nothing
            # The answer is mostly a mixture of the last two policies, which are then walked through once more.
            policy.keeps_checkpoints = policy.backward.kept_bytes <= _MOST_BYTES_TO_KEEP
            for older in columns[:-1]:
                older.choice.backward.forget()
            totals = self.terms.totals(policy.ledger)
            column = Column(policy, float(goal.gain @ totals), side.on_pairs @ totals, 1e-11 * side.unit)
            return policy.backward.value, column

        kept_back = min(seconds_to_finish, budget.remaining / 2)
        for_search = budget.at_most(budget.remaining - kept_back)
        generated = generate_columns(side, pricing, for_search, columns, _COLUMN_GAP, start=start)
        mixture, prices = generated.mixture, generated.prices
        used = np.flatnonzero(mixture.weights > 0)
        upper = self.upper_bound(side.priced(goal.gain, prices), generated.best_priced.choice)
        constant = side.dual_constant(prices, side.variables.gain)
        bound = upper.within(levels, levels, budget) + constant
        policies = [columns[at].choice for at in used]
        return Found(self.terms, policies, mixture.weights[used], mixture.objective, bound, upper, generated, constant)

    def upper_bound(self, gain: Floats, near: Policy | None = None) -> UpperBound:
        """For these coefficients of the terms."""
        near = near or self._last
        assert near is not None
        return UpperBound(self.layout, self.terms.weights(gain), near.backward.entering[0])

    def _policy(self, gain: Floats, levels: Ints | None, budget: Budget, title: str) -> Policy:
        near = self._last
        weights = self.terms.weights(gain)
        backward = BackwardPass.over(self.layout, weights, levels, budget, title, near.backward if near else None)
        self._last = Policy(backward, budget, self.terms.own, near.known_ledger if near else None)
        return self._last


def _closes_the_gap(side: Side, columns: list[Column], priced_optimum: float, prices: Floats) -> bool:
    """Whether the bound at these prices shows that a mixture of the columns so far is the best."""
    if not columns or best_mixture(side, columns, seek_feasible=True).objective < -FEASIBLE:
        return False
    earned = best_mixture(side, columns, seek_feasible=False).objective
    return priced_optimum + side.dual_constant(prices, side.variables.gain) - earned <= _COLUMN_GAP * abs(earned)
