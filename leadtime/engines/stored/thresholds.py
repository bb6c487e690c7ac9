"""Imposes rationing levels on the MDP's pairs."""

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.model.answers import DELIVER
from lpmodels.thresholds import ThresholdRule


def threshold_rule(model: InventoryModel) -> ThresholdRule:
    """Deliver to a class that can wait exactly when that is allowed and leaves at least its level."""
    waiting = model.scenario.waiting
    group_of = np.array([waiting.index(k) if k in waiting else -1 for k, _ in model.orders], dtype=np.int32)
    size_of = np.array([size for _, size in model.orders], dtype=np.int32)
    parts = []
    for index, cycle in enumerate(model.cycles):
        selling, node = cycle.selling, cycle.selling.node_of_pair
        is_ruled = (
            (group_of[selling.node_order[node]] >= 0)
            & (selling.delivery[node] >= 0)
            & (np.diff(selling.first_pair)[node] > 1)
        )
        order = selling.node_order[node]
        left = (cycle.states.states[selling.node_state[node], 0] - size_of[order]).astype(np.int32)
        delivers, group = selling.answer == DELIVER, group_of[order]
        for period in range(1, model.periods + 1):
            for stage, block in model.blocks(index, period):
                local = np.flatnonzero(is_ruled[block.pairs])
                pairs, slot = block.pairs[local], np.full(len(local), period - 1, dtype=np.int32)
                parts.append((local + model.mdp.pair_starts[stage], delivers[pairs], group[pairs], slot, left[pairs]))
    pair, is_trigger, groups, slots, scores = (np.concatenate(column) for column in zip(*parts, strict=True))
    return ThresholdRule(pair, is_trigger, groups, slots, scores, (len(waiting), model.periods), model.mdp.n_pairs)


def nearest_levels(rule: ThresholdRule, policy: Floats) -> Ints:
    """Per class and period, the level that disagrees with the fewest of the policy's decisions."""
    size = (*rule.shape, rule.never + 1)
    cell = np.ravel_multi_index((rule.group, rule.slot, rule.score + 1), size)
    votes = np.bincount(cell, policy[rule.pair] * (1 - 2.0 * rule.is_trigger), int(np.prod(size)))
    levels: Ints = np.cumsum(votes.reshape(size), axis=2).argmax(axis=2)
    return levels
