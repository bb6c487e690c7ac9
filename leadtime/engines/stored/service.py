"""The service in a cycle of a class that the state does not follow."""

import numpy as np

from dp.kernels import flow_step
from leadtime.engines.stored.plan import TablePlan
from leadtime.model.answers import DELIVER
from leadtime.model.measures import cycle_count


def unwatched_service(plan: TablePlan, who: int | None) -> float:
    """Follows each cycle from its order to its close, dropping the paths on which the class misses a unit."""
    model, mdp, served = plan.model, plan.model.mdp, 0.0
    is_miss = np.zeros((len(model.scenario.classes), len(model.answer_names)))
    is_miss[slice(None) if who is None else who, :DELIVER] = 1.0
    for index, (cycle, periods) in enumerate(zip(model.cycles, model.selling, strict=True)):
        decided_misses = periods.decided_units @ is_miss.ravel() > 0
        opening, closing = model.ordering_stage(index), model.closing_stage(index)
        mass = np.zeros(mdp.n_states + len(mdp.initial))
        mass[mdp.targets_of(opening)] = mdp.stages[opening].transition.T @ plan.flow[mdp.pairs_of(opening)]
        for period in range(1, model.periods + 1):
            arrival, following = (model.arrival_stage(index, at) for at in (period, period + 1))
            here = mass[mdp.states_of(arrival)]
            mass[mdp.targets_of(arrival)] += mdp.stages[arrival].transition.T @ here
            mass[mdp.states_of(following)] -= periods.missing(period, here, is_miss.ravel())[: cycle.counts[period]]
            for stage, block in model.blocks(index, period):
                policy = plan.policy[mdp.pairs_of(stage)] * ~decided_misses[block.pairs]
                flow_step(
                    mdp.stages[stage],
                    mass[mdp.states_of(stage)],
                    policy,
                    policy.copy(),
                    mass[mdp.targets_of(stage)],
                    False,
                )
        served += float(mass[mdp.states_of(closing)].sum())
    return served / cycle_count(model.scenario)
