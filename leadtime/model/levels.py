"""Rationing levels on the MDP: imposing them, and reading them from a policy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from dp.errors import InputError
from leadtime.model.answers import DELIVER, Order
from leadtime.model.inventory import InventoryModel
from leadtime.scenario.schema import Scenario
from lpmodels.thresholds import ThresholdRule

# Per class that can wait: one level, or one per period.
Levels = int | Mapping[str, int | Sequence[int]]
ALWAYS_PROMISE = 2**40


def level_table(scenario: Scenario, levels: Levels) -> Ints:
    """(classes that can wait, periods). A single number serves all the classes."""
    given = levels if isinstance(levels, Mapping) else dict.fromkeys(scenario.waiting_names, levels)
    by_class = {scenario.class_index(name, "levels"): values for name, values in given.items()}
    if set(by_class) != set(scenario.waiting):
        raise InputError(f"levels: give one for each class that can wait: {', '.join(scenario.waiting_names)}")
    table = np.zeros((len(by_class), scenario.n_periods), dtype=np.int64)
    for row, index in enumerate(scenario.waiting):
        values, name = np.asarray(by_class[index]), scenario.classes[index].name
        if values.dtype.kind not in "iu" or values.min() < 0 or values.shape not in ((), (scenario.n_periods,)):
            raise InputError(f"levels: {name}: expected a whole number from 0 up, or {scenario.n_periods} of them")
        table[row] = values
    return table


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


@dataclass(frozen=True)
class LevelReading:
    levels: dict[str, list[int]]  # of the classes whose one-unit orders follow a level in every period
    reasons: tuple[str, ...]  # why the others have none


def read_levels(model: InventoryModel, policy: Floats, index: int) -> LevelReading:
    """The commitment levels of one cycle."""
    cycle, selling, mdp = model.cycles[index], model.cycles[index].selling, model.mdp
    levels, reasons = {}, []
    for customer in model.scenario.waiting:
        name = model.scenario.classes[customer].name
        if (customer, 1) not in model.orders:
            reasons.append(f"Class {name} places no one-unit orders, so it has no level.")
            continue
        is_unit = selling.node_order == model.orders.index(Order(customer, 1))
        nodes = np.flatnonzero(
            is_unit & (selling.delivery >= 0) & ((np.diff(selling.first_pair) > 1) | (not model.scenario.splits))
        )
        stocks, pairs = cycle.states.states[selling.node_state[nodes], 0], selling.delivery[nodes]
        found = []
        for period in range(1, model.periods + 1):
            stage, block = model.blocks(index, period)[-1]
            count = np.searchsorted(nodes, block.nodes[-1] + 1 if len(block.nodes) else 0)
            local = np.searchsorted(block.pairs, pairs[:count]) if block.remaining else pairs[:count]
            share, stock = policy[mdp.pair_starts[stage] + local], stocks[:count]
            found.append(int(stock[share < 1].max(initial=0)))
            odd = np.flatnonzero((share > 0) & (stock <= found[-1]))
            if odd.size:
                delivered = odd[stock[odd].argmin()]
                held = np.flatnonzero((share < 1) & (stock == found[-1]))[0]
                first, second = (mdp.stages[stage].states[nodes[at]] for at in (delivered, held))
                cause = f"delivers at ({first}) but not at ({second})"
                cause = f"chooses at random at ({first})" if share[delivered] < 1 else cause
                reasons.append(f"Class {name} has no single level: in period {period} the policy {cause}.")
                break
        else:
            levels[name] = found
    return LevelReading(levels, tuple(reasons))


def nearest_levels(rule: ThresholdRule, policy: Floats) -> Ints:
    """Per class and period, the level that disagrees with the fewest of the policy's decisions."""
    size = (*rule.shape, rule.never + 1)
    cell = np.ravel_multi_index((rule.group, rule.slot, rule.score + 1), size)
    votes = np.bincount(cell, policy[rule.pair] * (1 - 2.0 * rule.is_trigger), int(np.prod(size)))
    levels: Ints = np.cumsum(votes.reshape(size), axis=2).argmax(axis=2)
    return levels


def decisions_beyond_levels(scenario: Scenario, units_follow_levels: bool = False) -> list[str]:
    """What levels cannot say in this scenario, whatever the policy."""
    reasons = []
    if scenario.allow_reject:
        reasons.append("Whether to decline an order depends on the state.")
    if not units_follow_levels and any(max(scenario.classes[index].size_chances) > 1 for index in scenario.waiting):
        reasons.append("Orders of several units have rules of their own.")
    if scenario.longest_lead_time > 1 and (
        scenario.cycles != 1 or scenario.capacity is not None or scenario.supplier_lead_time
    ):
        reasons.append("Which cycle to promise depends on the state.")
    return reasons


def periods_of(levels: Levels | None) -> int | None:
    """The number of periods that levels are given for, unless they are static."""
    rows = levels.values() if isinstance(levels, Mapping) else ()
    return next((np.size(row) for row in rows if np.ndim(row)), None)
