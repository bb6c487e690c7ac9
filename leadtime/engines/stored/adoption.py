"""Puts a plan made elsewhere onto a model's pairs."""

from dataclasses import dataclass

import numpy as np

from dp.arrays import Bools, Floats, owners_of
from dp.evaluation import occupancy
from dp.mdp import MDP
from leadtime.engines.plan import Decider
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.plan import TablePlan


@dataclass(frozen=True, eq=False)
class Adopted:
    mdp: MDP
    policy: Floats  # 0 for all of a state's pairs where the plan is silent
    illegal: Bools  # per state: the plan does something that is not allowed there

    def completed(self, elsewhere: Floats) -> Floats:
        covered = np.abs(self.mdp.per_state(self.policy) - 1) < 1e-9
        return np.where(covered[self.mdp.state_of_pair], self.policy, elsewhere)


def adopt(model: InventoryModel, plan: Decider) -> Adopted:
    mdp, padding = model.mdp, ((0, 0), (0, model.scenario.longest_lead_time - model.dynamics.ahead))
    policy, stated = np.zeros(mdp.n_pairs), np.zeros(mdp.n_states)
    for index, cycle in enumerate(model.cycles):
        ordering, selling, states = cycle.ordering, cycle.selling, np.pad(cycle.states.states, padding)
        quantities, chances = plan.order_chances(index, np.pad(ordering.entry.states, padding))
        owner, stage = owners_of(ordering.first_pair), model.ordering_stage(index)
        policy[mdp.pairs_of(stage)] = (chances[owner] * (quantities[owner] == ordering.quantity[:, None])).sum(axis=1)
        stated[mdp.states_of(stage)] = chances.sum(axis=1)
        for period in range(1, model.periods + 1):
            for stage, block in model.blocks(index, period):
                kinds, owner = selling.node_order[block.nodes], owners_of(mdp.stages[stage].first_pair)
                known = np.zeros((len(kinds), len(model.answer_names)))
                for number, order in enumerate(model.orders):
                    if (nodes := np.flatnonzero(kinds == number)).size:
                        asked = states[selling.node_state[block.nodes[nodes]]]
                        known[nodes] = plan.answer_chances(
                            index, period, asked, order._replace(size=block.remaining or order.size)
                        )
                policy[mdp.pairs_of(stage)] = known[owner, mdp.stages[stage].action]
                stated[mdp.states_of(stage)] = known.sum(axis=1)
    illegal = stated - mdp.per_state(policy) > 1e-9
    forced = (np.diff(mdp.first_pair) == 1) & (stated == 0)
    policy[mdp.first_pair[:-1][forced]] = 1.0
    return Adopted(mdp, policy, illegal)


def tabulate(model: InventoryModel, plan: Decider) -> TablePlan:
    """The plan on the model. States that it does not know, and so never reaches, take their first action."""
    mdp = model.mdp
    policy = adopt(model, plan).completed(mdp.policy_of(mdp.first_pair[:-1]))
    return TablePlan(model, policy, occupancy(mdp, policy))
