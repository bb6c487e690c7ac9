"""A policy as probabilities over the MDP's pairs, and what is read from it: its levels, its totals and its service."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from dp.chain import Chain
from dp.evaluation import evaluate
from dp.kernels import flow_step
from leadtime.engines.policy import Deliveries, RandomChoice, SolvedPolicy
from leadtime.engines.state_set import find_by_surplus
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.periods import positions
from leadtime.model.answers import DELIVER, Order, State
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals, cycle_count
from leadtime.model.timeline import moment_in_words


@dataclass(frozen=True, eq=False)
class TablePolicy(SolvedPolicy):
    """A probability for each state-action pair of a stored model, and the occupancy (``flow``) that those give."""

    form = "listed"

    model: InventoryModel
    policy: Floats
    flow: Floats

    @property
    def ignores_promises(self) -> bool:
        return self.model.dynamics.is_reduced

    @cached_property
    def values(self) -> Floats:
        """The expected profit from each state on. For an average per cycle, what is earned beyond that."""
        if self.model.scenario.is_average:
            return Chain(self.model.mdp, self.policy).gain_and_bias(self.model.mdp.reward)[1]
        return evaluate(self.model.mdp, self.policy)

    def _rows(self, stage_index: int, local: Ints) -> tuple[Ints, Floats]:
        """The actions of some of a stage's states, and their probabilities, padded to equal length."""
        stage = self.model.mdp.stages[stage_index]
        first, last = stage.first_pair[local], stage.first_pair[local + 1]
        pairs = first[:, None] + np.arange((last - first).max(initial=1))
        real = pairs < last[:, None]
        pairs = np.where(real, pairs, first[:, None])
        return stage.action[pairs], self.policy[self.model.mdp.pair_starts[stage_index] + pairs] * real

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        known = self.model.dynamics.project(states, before_ordering=True)
        entry = self.model.cycles[cycle].ordering.entry
        number, owed = find_by_surplus(entry, known) if self.ignores_promises else (entry.find(known), 0)
        quantity, chances = self._rows(self.model.ordering_stage(cycle), np.maximum(number, 0))
        return quantity + owed, chances * (number >= 0)[:, None]

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        model, layout = self.model, self.model.cycles[cycle]
        chances = np.zeros((len(states), len(model.answer_names)))
        blocks = model.blocks(cycle, period)
        stage, block = blocks[-min(order.size, len(blocks))] if model.scenario.splits else blocks[0]
        count = layout.steps[period - 1, -min(order.size, layout.steps.shape[1])]
        order = Order(order.customer, 1) if model.scenario.splits else order
        if order not in model.orders:
            return chances
        number = layout.states.find(model.dynamics.project(states, before_ordering=False))
        rows = np.flatnonzero((number >= 0) & (number < count))
        place = (number[rows], model.orders.index(order))
        node = layout.selling.node[place]
        chances[rows[node < 0], layout.selling.forced_answer[place][node < 0]] = 1.0
        local = positions(block.nodes, node[node >= 0]) if block.remaining else node[node >= 0]
        answers, shares = self._rows(stage, local)
        np.add.at(chances, (rows[node >= 0, None], answers), shares)
        return chances

    def entering(self, cycle: int) -> tuple[Ints, Floats] | None:
        model = self.model
        if model.dynamics.is_reduced:
            return None
        stage = model.ordering_stage(cycle)
        mass = np.add.reduceat(self.flow[model.mdp.pairs_of(stage)], model.mdp.stages[stage].first_pair[:-1])
        return model.cycles[cycle].ordering.entry.states, mass

    def levels(self, cycle: int) -> LevelReading:
        return read_levels(self.model, self.policy, cycle)

    def first_deliveries(self) -> Deliveries:
        return first_deliveries(self.model, self.flow)

    def random_choices(self) -> list[RandomChoice]:
        mdp, found = self.model.mdp, []
        for state in np.unique(mdp.state_of_pair[(self.policy > 0) & (self.policy < 1)]).tolist():
            pairs = range(mdp.first_pair[state], mdp.first_pair[state + 1])
            actions = {str(mdp.action_label(pair)): float(self.policy[pair]) for pair in pairs if self.policy[pair]}
            period, label = mdp.state_label(state)
            assert isinstance(label, State)
            assert isinstance(period, int)
            reach = float(self.flow[pairs.start : pairs.stop].sum())
            found.append(RandomChoice(label.cycle, period, str(label), reach, actions))
        return sorted(found, key=lambda choice: -choice.probability)

    def totals(self) -> Totals:
        return totals_of(self.model, self.flow)


def read_levels(model: InventoryModel, policy: Floats, index: int) -> LevelReading:
    """The commitment levels of one cycle."""
    cycle, selling, mdp = model.cycles[index], model.cycles[index].selling, model.mdp
    levels, reasons = {}, []
    # Far below the floor, the end of the model sways the answers; see backlog.py.
    floor = model.dynamics.position_floor
    is_above_floor = (
        True if floor is None else model.dynamics.position(cycle.states.states)[selling.node_state] >= floor
    )
    for customer in model.scenario.waiting:
        name = model.scenario.classes[customer].name
        if (customer, 1) not in model.orders:
            reasons.append(f"Class {name} places no one-unit orders, so it has no level.")
            continue
        is_unit = is_above_floor & (selling.node_order == model.orders.index(Order(customer, 1)))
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
                when = moment_in_words(model.scenario, period)
                reasons.append(f"Class {name} has no single level: {when} the policy {cause}.")
                break
        else:
            levels[name] = found
    return LevelReading(levels, tuple(reasons))


def first_deliveries(model: InventoryModel, flow: Floats) -> Deliveries:
    cycle, waiting = model.cycles[0], model.scenario.waiting
    selling, node = cycle.selling, cycle.selling.node_of_pair
    customer = np.array([order.customer for order in model.orders])[selling.node_order[node]]
    stock, can_deliver = cycle.states.states[selling.node_state[node], 0], selling.delivery[node] >= 0
    possible, made = np.zeros((2, len(model.scenario.classes), model.periods, int(stock.max(initial=0)) + 1))
    for period in range(model.periods):
        for stage, block in model.blocks(0, period + 1):
            place, taken = (customer[block.pairs], stock[block.pairs]), flow[model.mdp.pairs_of(stage)]
            np.add.at(possible[:, period], place, taken * can_deliver[block.pairs])
            np.add.at(made[:, period], place, taken * (selling.answer[block.pairs] == DELIVER))
    return Deliveries(possible[list(waiting)], made[list(waiting)])


def totals_of(model: InventoryModel, flow: Floats) -> Totals:
    mdp, dynamics, scenario = model.mdp, model.dynamics, model.scenario
    units = np.zeros((len(scenario.classes), len(model.answer_names)))
    closing = np.zeros(1 + max(int(cycle.states.states[:, 0].max()) for cycle in model.cycles))
    spent, late, missed = 0.0, 0.0, np.zeros(len(dynamics.watched))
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
        ordered = flow[mdp.pairs_of(model.ordering_stage(index))]
        spent += float(ordered @ cycle.ordering.spent)
        late += float(np.sum(ordered * cycle.ordering.late))
        spent += float(ending @ dynamics.spent_on_closing(index, states))
    spent += dynamics.costs.purchase * dynamics.bought_per_promised_unit * float(units[:, DELIVER + 1 :].sum())
    return Totals(units, closing, spent, dict(zip(dynamics.watched, missed.tolist(), strict=True)), late)


def unwatched_service(table: TablePolicy, who: int | None, only_cycle: int | None = None) -> float:
    """The cycle service of a class whose misses the state does not follow; in all cycles, or in one, counted from 1.

    It follows each cycle from its order to its close, and drops the paths on which the class misses a unit.
    """
    model, mdp, served = table.model, table.model.mdp, 0.0
    is_miss = np.zeros((len(model.scenario.classes), len(model.answer_names)))
    is_miss[slice(None) if who is None else who, :DELIVER] = 1.0
    for index, (cycle, periods) in enumerate(zip(model.cycles, model.selling, strict=True)):
        if only_cycle not in (None, index + 1):
            continue
        decided_misses = periods.decided_units @ is_miss.ravel() > 0
        opening, closing = model.ordering_stage(index), model.closing_stage(index)
        mass = np.zeros(mdp.n_states + len(mdp.initial))
        mass[mdp.targets_of(opening)] = mdp.stages[opening].transition.T @ table.flow[mdp.pairs_of(opening)]
        for period in range(1, model.periods + 1):
            arrival, following = (model.arrival_stage(index, at) for at in (period, period + 1))
            here = mass[mdp.states_of(arrival)]
            mass[mdp.targets_of(arrival)] += mdp.stages[arrival].transition.T @ here
            mass[mdp.states_of(following)] -= periods.missing(period, here, is_miss.ravel())[: cycle.counts[period]]
            for stage, block in model.blocks(index, period):
                policy = table.policy[mdp.pairs_of(stage)] * ~decided_misses[block.pairs]
                flow_step(
                    mdp.stages[stage],
                    mass[mdp.states_of(stage)],
                    policy,
                    policy.copy(),
                    mass[mdp.targets_of(stage)],
                    False,
                )
        served += float(mass[mdp.states_of(closing)].sum())
    return served if only_cycle else served / cycle_count(model.scenario)
