"""The position's values, in states of the full model.

The MDP charges a cycle's costs with the last order that arrives in time for it. So a state is worth what the next order
is, and on top the cycles that this order comes too late for.
"""

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.position.model import OnArrival, PositionModel
from leadtime.engines.values import StateValues
from leadtime.model.demand import RemainingDemand, added, expected_after, units_left, units_short
from leadtime.model.goal import Weights
from leadtime.model.steps import Moment


class PositionValues(StateValues):
    """``values`` has one for each state of the model's MDP, for the objective that the ``weights`` give."""

    def __init__(self, model: PositionModel, values: Floats, weights: Weights, per_term: Floats):
        self._model, self._values, self._weights, self.per_term = model, values, weights, per_term
        self._scenario, self._remaining = model.scenario, RemainingDemand(model.scenario)

    def at(self, moment: Moment, states: Ints) -> Floats:
        dynamics = self._model.dynamics
        cycle = 0 if self._scenario.is_infinite else moment.cycle
        stock, backlog, position = states[:, 0], dynamics.units_backordered(states)[:, 0], dynamics.position(states)
        # The stock less the backlog with all that has arrived by each cycle, were there no demand.
        supplied = np.cumsum(np.column_stack([stock - backlog, dynamics.on_order(states)]), axis=1)
        if moment.period:
            demand = self._remaining.from_period(cycle, moment.period)
            values = self._until_it_arrives(cycle, supplied, demand)
            values += self._after_the_close(cycle, position, demand)
        else:
            values = self._until_it_arrives(cycle, supplied[:, 1:], self._model.demand_in(cycle))
            values += self._before_ordering(cycle, position, np.ones(1))
        # The model serves every customer while stock lasts, so it never has stock beside a backlog.
        is_held = (position >= self._model.lowest) & (position <= self._model.before[-1]) & (stock * backlog == 0)
        return np.where(is_held, values, np.nan)

    def _until_it_arrives(self, first: int, supplied: Ints, demand: Floats) -> Floats:
        """What the cycles from the ``first`` on add, one for each column. ``demand`` is what remains of that one."""
        values: Floats = np.zeros(len(supplied))
        demand_before: Floats = np.ones(1)
        for cycle, units in enumerate(supplied.T, start=first):
            if cycle >= self._scenario.n_cycles and not self._scenario.is_infinite:
                break
            demand = demand if cycle == first else self._model.demand_in(cycle)
            values += OnArrival(units, demand_before, demand).worth(self._weights.payoffs_in(cycle))
            demand_before = added(demand_before, demand)
        return values

    def _after_the_close(self, cycle: int, position: Ints, demand: Floats) -> Floats:
        if self._scenario.is_infinite:
            return self._scenario.discount * self._before_ordering(0, position, demand)
        if not self._model.dynamics.is_last(cycle):
            return self._before_ordering(cycle + 1, position, demand)
        settlement = self._weights.at_settlement
        return settlement.owed * units_short(demand, position) + settlement.salvaged * units_left(demand, position)

    def _before_ordering(self, cycle: int, position: Ints, demand: Floats) -> Floats:
        """The expected value of that cycle's order, once the demand has lowered each position."""
        model = self._model
        by_position = self._values[model.mdp.states_of(2 * cycle)][model.before >= model.lowest]
        return expected_after(demand, by_position, np.clip(position - model.lowest, 0, len(by_position) - 1))
