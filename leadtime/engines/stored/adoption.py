"""Puts a policy that was made elsewhere onto the MDP's pairs: any Decider, or more quickly a card."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of
from dp.evaluation import occupancy
from dp.kernels import best_pairs
from dp.mdp import MDP
from leadtime.engines.policy import Decider
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.policy import TablePolicy
from leadtime.model.card import Card, left_to_sell
from leadtime.model.dynamics import Dynamics


@dataclass(frozen=True, eq=False)
class Adopted:
    """A policy as a probability for each pair, as far as it has anything to say."""

    mdp: MDP
    policy: Floats  # 0 for all of a state's pairs where the policy is silent
    illegal: Bools  # per state: the policy does something that is not allowed there

    def completed(self, elsewhere: Floats) -> Floats:
        covered = np.abs(self.mdp.per_state(self.policy) - 1) < 1e-9
        return np.where(covered[self.mdp.state_of_pair], self.policy, elsewhere)


def adopt(model: InventoryModel, decider: Decider) -> Adopted:
    mdp, padding = model.mdp, ((0, 0), (0, model.scenario.longest_lead_time - model.dynamics.ahead))
    policy, stated = np.zeros(mdp.n_pairs), np.zeros(mdp.n_states)
    for index, cycle in enumerate(model.cycles):
        ordering, selling, states = cycle.ordering, cycle.selling, np.pad(cycle.states.states, padding)
        quantities, chances = decider.order_chances(index, np.pad(ordering.entry.states, padding))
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
                        known[nodes] = decider.answer_chances(
                            index, period, asked, order._replace(size=block.remaining or order.size)
                        )
                policy[mdp.pairs_of(stage)] = known[owner, mdp.stages[stage].action]
                stated[mdp.states_of(stage)] = known.sum(axis=1)
    illegal = stated - mdp.per_state(policy) > 1e-9
    forced = (np.diff(mdp.first_pair) == 1) & (stated == 0)
    policy[mdp.first_pair[:-1][forced]] = 1.0
    return Adopted(mdp, policy, illegal)


def tabulate(model: InventoryModel, decider: Decider) -> TablePolicy:
    """The policy on the model. States that it does not know, and so never reaches, take their first action."""
    mdp = model.mdp
    policy = adopt(model, decider).completed(mdp.policy_of(mdp.first_pair[:-1]))
    return TablePolicy(model, policy, occupancy(mdp, policy))


class _Answers(NamedTuple):
    """Facts on each pair that answers an order. The last two are what is left if the order is accepted."""

    pair: Ints
    period: Ints  # from 0
    customer: Ints
    answer: Ints
    stock: Ints
    to_sell: Ints  # if the class may be promised


class CardPolicies:
    """Puts cards onto a model's pairs. For a search's sake, it looks up once what does not depend on the card.

    ``dynamics`` are the model's, without its range of stock.
    """

    def __init__(self, model: InventoryModel, dynamics: Dynamics):
        self._model, self._dynamics = model, dynamics
        parts = []
        for cycle in range(len(model.cycles)):
            of_cycle = self._by_pair_of(cycle)
            for period in range(model.periods):
                for stage, block in model.blocks(cycle, period + 1):
                    pairs = model.mdp.pair_starts[stage] + np.arange(len(block.pairs))
                    parts.append((pairs, np.full(len(pairs), period), *of_cycle[:, block.pairs]))
        self._answers = _Answers(*map(np.concatenate, zip(*parts, strict=True)))

    def _by_pair_of(self, cycle: int) -> Ints:
        """The last four fields of _Answers, for the pairs that the cycle's periods share."""
        selling, states = self._model.cycles[cycle].selling, self._model.cycles[cycle].states.states
        customer, size = np.array(self._model.orders)[selling.node_order[selling.node_of_pair]].T
        state, classes = selling.node_state[selling.node_of_pair], range(len(self._model.scenario.classes))
        to_sell = np.array([left_to_sell(self._dynamics, cycle, states, each, may_promise=True) for each in classes])
        return np.array([customer, selling.answer, states[state, 0] - size, to_sell[customer, state] - size])

    def policy(self, card: Card) -> tuple[Floats, Bools]:
        """The policy, and the pairs that order another quantity than the card, because the model lacks that one."""
        model, answers = self._model, self._answers
        cell = answers.customer, answers.period
        to_sell = np.where(card.may_promise[answers.customer], answers.to_sell, answers.stock)
        keeps_level = (answers.stock >= card.levels_in(model.periods)[cell]).astype(np.int8)
        keeps_reserve = (to_sell >= card.reserves_in(model.periods)[cell]).astype(np.int8)
        ranks = card.ranks(model.scenario.longest_lead_time)

        preference = np.zeros(model.mdp.n_pairs)
        preference[answers.pair] = ranks[answers.customer, answers.answer, keeps_level, keeps_reserve]
        for index, cycle in enumerate(model.cycles):
            ordering = cycle.ordering
            wanted = card.quantities(self._dynamics, index, ordering.entry.states)[owners_of(ordering.first_pair)]
            preference[model.mdp.pairs_of(model.ordering_stage(index))] = -np.abs(ordering.quantity - wanted)
        return model.mdp.policy_of(best_pairs(preference, model.mdp.first_pair, 0.0)[1]), preference < 0
