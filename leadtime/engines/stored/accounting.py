"""The expected totals of a flow on a stored model."""

import numpy as np

from dp.arrays import Floats
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.model.answers import DELIVER
from leadtime.model.measures import Totals


def totals_of(model: InventoryModel, flow: Floats) -> Totals:
    mdp, dynamics, scenario = model.mdp, model.dynamics, model.scenario
    units = np.zeros((len(scenario.classes), len(model.answer_names)))
    closing = np.zeros(1 + max(int(cycle.states.states[:, 0].max()) for cycle in model.cycles))
    spent, missed = 0.0, np.zeros(len(dynamics.watched))
    for index, (cycle, periods) in enumerate(zip(model.cycles, model.selling, strict=True)):
        selling, states = cycle.selling, cycle.states.states
        arrived, decided = np.zeros(selling.node.shape), np.zeros(len(selling.answer))
        for period in range(1, model.periods + 1):
            arriving = flow[mdp.pairs_of(model.arrival_stage(index, period))]
            arrived[: len(arriving)] += arriving[:, None] * periods.chances(period)
            for stage, block in model.blocks(index, period):
                decided[block.pairs if block.remaining else slice(len(block.pairs))] += flow[mdp.pairs_of(stage)]
        units += (arrived.ravel() @ periods.forced_units + decided @ periods.decided_units).reshape(units.shape)
        ending = flow[mdp.pairs_of(model.closing_stage(index))]
        closing += np.bincount(states[:, 0], ending, len(closing))
        missed += ending @ states[:, dynamics.missed_columns]
        spent += float(flow[mdp.pairs_of(model.ordering_stage(index))] @ cycle.ordering.spent)
        spent += float(ending @ dynamics.spent_on_closing(index, states))
    spent += dynamics.costs.purchase * dynamics.bought_per_promised_unit * float(units[:, DELIVER + 1 :].sum())
    return Totals(units, closing, spent, dict(zip(dynamics.watched, missed.tolist(), strict=True)))
