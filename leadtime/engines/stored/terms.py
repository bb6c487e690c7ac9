"""What each pair of a stored model adds to each term of a goal."""

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, owners_of
from dp.optimum import optimise
from leadtime.engines.mdp_engine import GoalOnPairs
from leadtime.engines.state_set import StateSet
from leadtime.engines.stored.cycle import Cycle
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.periods import positions
from leadtime.model.answers import DELIVER
from leadtime.model.goal import Goal, OwnMeasure, StoredModel, Term
from leadtime.model.measures import Measure, demand_share, units_asked_for
from leadtime.model.problem import structure_of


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
        of_orders = measure.per_spent * cycle.ordering.spent + measure.per_late * cycle.ordering.late
        values[mdp.pairs_of(model.ordering_stage(index))] = of_orders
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


def term_values(model: InventoryModel, term: Term) -> Floats:
    """Per pair, what it adds to the term."""
    if term.is_measure:
        return pair_values(model, term.measure(model.scenario))
    if term.own is None:
        return model.mdp.reward
    layout = term.own.layout
    if layout is not None:
        is_alike = type(model.dynamics) is type(layout.dynamics) and model.dynamics.limits == layout.dynamics.limits
        if is_alike and structure_of(model.scenario) == structure_of(layout.scenario):
            return term.own.values[counterparts(model, layout)]
    term.own.require_unchanged(term.name)
    return OwnMeasure.of(term.name, term.own.function, model).values


def goal_on_pairs(model: InventoryModel, goal: Goal) -> GoalOnPairs:
    flows = None
    if goal.layout is not None:
        counterpart = counterparts(model, goal.layout)
        pairs = np.flatnonzero(counterpart >= 0)
        shape = (goal.n_flows, model.mdp.n_pairs)
        flows = sparse.csr_array((np.ones(len(pairs)), (counterpart[pairs], pairs)), shape=shape)
    return GoalOnPairs(model.mdp, [term_values(model, term) for term in goal.terms], flows)


def counterparts(model: InventoryModel, other: StoredModel) -> Ints:
    """For each pair of ``model``, the same pair of ``other``, which differs only in its stock range and costs.

    A pair past the other's range gets the one with the most stock, or the largest order, that it has; -1 if
    there is none. Both models have a decision node for every order.
    """
    assert isinstance(other, InventoryModel)
    found = np.full(model.mdp.n_pairs, -1)

    def note(stage: int, local: Ints) -> None:
        here, there = model.mdp.pairs_of(stage), other.mdp.pairs_of(stage)
        local = local[: here.stop - here.start]
        found[here] = np.where((local >= 0) & (local < there.stop - there.start), there.start + local, -1)

    for index, (ours, theirs) in enumerate(zip(model.cycles, other.cycles, strict=True)):
        note(model.ordering_stage(index), _same_orders(ours, theirs))
        state = _nearest(ours.states.states, theirs.states)
        answer = _same_answers(ours, theirs, state)
        for period in range(1, model.periods + 1):
            note(model.arrival_stage(index, period), state)
            for (stage, block), (_, their_block) in zip(
                model.blocks(index, period), other.blocks(index, period), strict=True
            ):
                note(stage, positions(their_block.pairs, answer[block.pairs]))
        note(model.closing_stage(index), state)
    return found


def _nearest(states: Ints, known: StateSet) -> Ints:
    """Each state's number, after lowering its stock until it is known."""
    lowered = states.copy()
    lowered[:, 0] = np.minimum(lowered[:, 0], known.states[:, 0].max())
    numbers = known.find(lowered)
    while (open_rows := np.flatnonzero((numbers < 0) & (lowered[:, 0] > 0))).size:
        lowered[open_rows, 0] -= 1
        numbers[open_rows] = known.find(lowered[open_rows])
    return numbers


def _same_orders(ours: Cycle, theirs: Cycle) -> Ints:
    entry = _nearest(ours.ordering.entry.states, theirs.ordering.entry)[owners_of(ours.ordering.first_pair)]
    first, last = theirs.ordering.first_pair[entry], theirs.ordering.first_pair[entry + 1] - 1
    span = 1 + int(max(ours.ordering.quantity.max(), theirs.ordering.quantity.max()))
    keys = owners_of(theirs.ordering.first_pair) * span + theirs.ordering.quantity
    pair = np.clip(np.searchsorted(keys, entry * span + ours.ordering.quantity), first, last)
    return np.where(entry >= 0, pair, -1)


def _same_answers(ours: Cycle, theirs: Cycle, state: Ints) -> Ints:
    by_node = np.full(
        (len(theirs.selling.node_state), 1 + max(ours.selling.answer.max(), theirs.selling.answer.max())), -1
    )
    by_node[theirs.selling.node_of_pair, theirs.selling.answer] = np.arange(len(theirs.selling.answer))
    node = ours.selling.node_of_pair
    there = state[ours.selling.node_state[node]]
    known = (there >= 0) & (there < len(theirs.selling.node))
    their_node = theirs.selling.node[there * known, ours.selling.node_order[node]]
    return np.where(known, by_node[their_node, ours.selling.answer], -1)
