"""A goal's terms on one layout: as weights for a backward pass, and as totals from a ledger."""

from dataclasses import replace

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from leadtime.engines.engine import Unsuited
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.ledger import Ledger
from leadtime.model.goal import Goal, Term
from leadtime.model.measures import demand_share, units_asked_for
from leadtime.model.own_amounts import NotTabular, OwnAmounts, tabulate
from leadtime.model.weights import Weights


class Terms:
    """It serves all goals with the same terms."""

    def __init__(self, layout: Layout, goal: Goal):
        self.layout, self._goal = layout, goal
        self._is_own = np.array([term.own is not None for term in goal.terms])
        self.own = [self._tabulated(term) for term in goal.terms if term.own is not None]
        self._demand_shares = np.array([self._demand_share(term) for term in goal.terms])

    def weights(self, per_term: Floats) -> Weights:
        """The objective with these coefficients."""
        of_named = np.where(self._is_own, 0.0, per_term / self._demand_shares)
        own = [
            (price, tables) for price, tables in zip(per_term[self._is_own].tolist(), self.own, strict=True) if price
        ]
        return replace(self._goal.weights(self.layout.scenario, of_named), own=own)

    def totals(self, ledger: Ledger) -> Floats:
        """What each term comes to."""
        totals, by_cycle = np.zeros(len(self._is_own)), ledger.by_cycle
        totals[0], totals[self._is_own] = ledger.profit, ledger.own
        for at, term in enumerate(self._goal.terms):
            if term.is_measure:
                totals[at] = term.measure(self.layout.scenario).over(by_cycle)
        return totals

    def _tabulated(self, term: Term) -> list[OwnAmounts]:
        assert term.own is not None
        term.own.require_unchanged(term.name)
        most_bought = max(int(ordering.quantity.max()) for ordering in set(self.layout.ordering))
        try:
            return tabulate(term.name, term.own.function, self.layout.dynamics, self.layout.top, most_bought)
        except NotTabular as reason:
            raise Unsuited(str(reason)) from None

    def _demand_share(self, term: Term) -> float:
        """Of a rate: the true demand over the scenario's, which its weights divide by."""
        layout = self.layout
        if not term.is_measure or not layout.dynamics.overrides("demand_factor"):
            return 1.0
        measure = term.measure(layout.scenario)
        if not measure.asked:
            return 1.0

        def best(sign: float) -> float:
            weights = Weights(layout.scenario, 0.0, [(sign, units_asked_for(measure))])
            return sign * BackwardPass.over(layout, weights, None, Budget()).value

        return demand_share(best(-1.0), best(1.0))
