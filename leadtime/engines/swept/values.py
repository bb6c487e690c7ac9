"""A backward pass's values, in states of the full model."""

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.decisions import PeriodValues
from leadtime.engines.swept.layout import orders_within, units_held
from leadtime.engines.swept.search import BestMixture
from leadtime.engines.values import CheckableValues, Spot, drawn_by_mass
from leadtime.model.goal import Goal
from leadtime.model.steps import Moment, Steps, counted_for

_MOST_KEPT_BYTES = 400_000_000


class SweptValues(CheckableValues):
    """Those of the optimum. Under constraints they are those of the pass at the shadow prices."""

    def __init__(self, found: BestMixture, goal: Goal):
        self._likeliest = found.policies[int(found.shares.argmax())]
        backward, gain = self._likeliest.backward, goal.gain
        if found.generated is not None:
            gain = goal.side.priced(goal.gain, found.prices)
            backward = found.priced_pass or BackwardPass.over(
                backward.layout, found.terms.weights(gain), backward.levels, Deadline(), near=backward
            )
        self._backward, self._layout = backward, backward.layout
        self._in_periods, self._room = PeriodValues(backward), _MOST_KEPT_BYTES
        self._kept: dict[tuple[int, int], Floats] = {}
        self.per_term = found.terms.for_true_demand(gain)
        self.steps = Steps(self._layout.dynamics, counted_for(goal.terms, self._layout.dynamics), self._backward.levels)
        self.rise, self.leeway = self._backward.rise, self._backward.unevenness

    def at(self, moment: Moment, states: Ints) -> Floats:
        backward, cycle, period = self._backward, self.steps.rules_of(moment), moment.period
        if period == 0:
            group = self._layout.ordering[cycle].groups.find(self._layout.dynamics, cycle, states)
            return np.where(group >= 0, backward.entering[cycle][group], np.nan)
        selling = self._layout.selling[cycle]
        cells, in_play_after = selling.space.locate(states)
        is_held, values = in_play_after < period, np.full(len(states), np.nan)
        if selling.most_held is not None:  # no path gets past it, so the layout closes such states as if they had less
            is_held &= units_held(self._layout.dynamics, states) <= selling.most_held
        values[is_held] = self._after(cycle, period - 1)[cells[is_held]]
        if period > 1 and len(selling.period_cost):  # the pass has taken off the cost of the period before
            values += backward.weights.money_in(cycle) * selling.period_cost[cells]
        return values

    def _after(self, cycle: int, period: int) -> Floats:
        """The values at a period's end. A simulation comes back to them, so they are kept while there is room."""
        if (cycle, period) in self._kept:
            return self._kept[cycle, period]
        values = self._in_periods.at(cycle, period)[: self._layout.selling[cycle].space.cells_after(period)]
        if values.nbytes <= self._room:
            self._kept[cycle, period], self._room = values.copy(), self._room - values.nbytes
        return values

    def most_to_order(self, cycle: int, states: Ints) -> Ints:
        return orders_within(self._layout.dynamics, cycle, states, self._layout.truncation.hold)[1]

    def spots(self, random: np.random.Generator, count: int) -> list[Spot]:
        """They are all in the first cycle, and the last runs on into the second. Values take time to recompute."""
        likely = self._likeliest.ledger.accounts[0].likely
        spots = [Spot(Moment(0, period), drawn_by_mass(random, *likely[period], count)) for period in likely]
        return [Spot(Moment(0, 0), self._layout.start), *spots]
