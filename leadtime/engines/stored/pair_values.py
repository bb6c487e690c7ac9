"""A measure as a value for each pair of a stored model."""

import numpy as np

from dp.arrays import Floats
from dp.optimum import optimise
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.model.answers import DELIVER
from leadtime.model.measures import Measure, demand_share, units_asked_for


def pair_values(model: InventoryModel, measure: Measure) -> Floats:
    """The measure's value for each pair: its product with the occupancy is the expected measure."""
    mdp, dynamics = model.mdp, model.dynamics
    values = np.zeros(mdp.n_pairs)
    per_unit = measure.per_unit.copy()
    per_unit[:, DELIVER + 1 :] += measure.per_spent * dynamics.costs.purchase * dynamics.bought_per_promised_unit
    for index, (cycle, periods) in enumerate(zip(model.cycles, model.selling, strict=True)):
        if measure.cycle not in (None, index + 1):
            continue
        states = cycle.states.states
        values[mdp.pairs_of(model.ordering_stage(index))] = measure.per_spent * cycle.ordering.spent
        spent = measure.per_spent * dynamics.spent_on_closing(index, states) if measure.per_spent else 0.0
        values[mdp.pairs_of(model.closing_stage(index))] = measure.in_closing(dynamics, states) + spent
        if not per_unit.any():
            continue
        forced = (periods.forced_units @ per_unit.ravel()).reshape(cycle.selling.node.shape)
        decided = periods.decided_units @ per_unit.ravel()
        for period in range(1, model.periods + 1):
            values[mdp.pairs_of(model.arrival_stage(index, period))] = periods.on_arrival(period, forced)
            for stage, block in model.blocks(index, period):
                values[mdp.pairs_of(stage)] = decided[block.pairs]
    return values / _share_asked(model, measure) if measure.asked and dynamics.overrides("demand_factor") else values


def _share_asked(model: InventoryModel, measure: Measure) -> float:
    asked, mdp = pair_values(model, units_asked_for(measure)), model.mdp
    least, most = (sign * mdp.objective(optimise(mdp, sign * asked, exact_ties=True).values) for sign in (-1, 1))
    return demand_share(least, most)
