"""The stored model's values, looked up by state."""

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.values import StateValues
from leadtime.model.steps import Moment


class StoredValues(StateValues):
    """``values`` has one for each state of the model's MDP, which must be the full one."""

    def __init__(self, model: InventoryModel, values: Floats, per_term: Floats):
        self._model, self._values, self.per_term = model, values, per_term

    def at(self, moment: Moment, states: Ints) -> Floats:
        model = self._model
        cycle = 0 if model.scenario.is_infinite else moment.cycle
        if moment.period:
            stage, listed = model.arrival_stage(cycle, moment.period), model.cycles[cycle].states
        else:
            stage, listed = model.ordering_stage(cycle), model.cycles[cycle].ordering.entry
        values, number = self._values[model.mdp.states_of(stage)], listed.find(states)
        return np.where((number >= 0) & (number < len(values)), values.take(number, mode="clip"), np.nan)
