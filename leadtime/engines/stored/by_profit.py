"""A policy that also reads the profit so far, and its saved form "by profit".

For each state it lists the profits at which its decision changes. So it answers for any profit, as it does for the
nearest attainable one below.
"""

import copy
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.errors import InputError
from dp.evaluation import policy_from_flow
from leadtime.engines.policy import Adviser, Deliveries, RandomChoice, SolvedPolicy
from leadtime.engines.saved_arrays import MOST_UNITS, Arrays, Damaged
from leadtime.engines.state_set import RowIndex
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.engines.stored.policy import TablePolicy
from leadtime.model.answers import Order, answer_names
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals
from validation.risk import RiskProof

FOLLOWS_PROFIT = "The policy depends on the profit so far."
# A key is a state's columns, and then these: the cycle, the period, the class from 1 (0 for an order), and the size.
WHEN = 4

_ROUNDED = (
    "this policy was solved with profits rounded down, by up to {:.3g} in a run. With the true profit it decides a "
    "little differently, and may earn less or miss a constraint; leadtime check measures that"
)


class Decisions(NamedTuple):
    """A row for each key and profit. The rows of one key are together, with their profits rising."""

    keys: Ints
    profit: Floats
    actions: Ints  # (rows, alternatives)
    chances: Floats

    def where(self, kept: Bools) -> "Decisions":
        return Decisions(self.keys[kept], self.profit[kept], self.actions[kept], self.chances[kept])


class ByProfit(Adviser):
    """The decisions. This much is saved. Unless ``given`` the profits, it answers only where they do not matter."""

    def __init__(self, decisions: Callable[[], Decisions], resolution: float, rounding: float, n_answers: int):
        """The ``decisions`` are listed when they are first needed, which a frontier never does."""
        self._find_the_decisions, self.resolution, self._n_answers = decisions, resolution, n_answers
        self.rounding = rounding  # the most by which the solve has rounded a run's profit down
        self._profit: Floats | None = None

    @cached_property
    def _table(self) -> tuple[Decisions, Ints, RowIndex]:
        """The decisions, where each key's rows start, and an index of the keys."""
        decisions = self._find_the_decisions()
        first = np.append(np.flatnonzero(_starts_a_key(decisions.keys)), len(decisions.keys))
        return decisions, first, RowIndex(decisions.keys[first[:-1]])

    @property
    def decisions(self) -> Decisions:
        return self._table[0]

    @property
    def follows_profit(self) -> bool:
        return True

    def given(self, profit: Floats) -> "ByProfit":
        if self.rounding:
            warnings.warn(_ROUNDED.format(self.rounding), stacklevel=1)
        bound = copy.copy(self)
        bound._profit, bound._table = profit, self._table
        return bound

    def _look_up(self, states: Ints, *when: int) -> tuple[Ints, Floats]:
        _, first, index = self._table
        key = index.find(np.column_stack([states, np.tile(when, (len(states), 1))]))
        row, stop = first[np.maximum(key, 0)], first[np.maximum(key, 0) + 1]
        if self._profit is None and (stop - row)[key >= 0].max(initial=1) > 1:
            raise InputError(
                "profit_so_far: this policy limits risk, so it depends on the profit so far. decide, chances and "
                "orders take that, and simulate, risk and check follow it. It has no table of decisions or values"
            )
        while self._profit is not None and (stop - row > 1).any():  # bisection, in all rows at once
            middle = (row + stop) // 2
            is_reached = self.decisions.profit[middle] <= self._profit + self.resolution
            row, stop = np.where(is_reached, middle, row), np.where(is_reached, stop, np.maximum(middle, row + 1))
        return self.decisions.actions[row], self.decisions.chances[row] * (key >= 0)[:, None]

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        return self._look_up(states, cycle, 0, 0, 0)

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        answers, shares = self._look_up(states, cycle, period, order.customer + 1, order.size)
        chances = np.zeros((len(states), self._n_answers))
        np.add.at(chances, (np.arange(len(states))[:, None], np.where(shares > 0, answers, 0)), shares)
        return chances


@dataclass(frozen=True, eq=False)
class Reached:
    """The decisions that the policy really meets, each with the expected number of times that a run does."""

    decisions: Decisions
    mass: Floats


class RiskPolicy(ByProfit, SolvedPolicy):
    """Those decisions, with what they come to.

    ``on_average`` draws lots in place of reading the profit. It has the same expected totals, but not the same risk.
    """

    form = "by profit"

    def __init__(self, model: InventoryModel, found: RiskProof):
        super().__init__(self._where_it_changes, found.model.resolution, found.model.rounding, len(model.answer_names))
        self._model, self._found = model, found
        self.distribution = found.distribution
        flow = found.model.original_flow(found.proof.flow, model.mdp.n_pairs)
        first_actions = model.mdp.policy_of(model.mdp.first_pair[:-1])
        self.on_average = TablePolicy(model, policy_from_flow(model.mdp, flow, first_actions), flow)

    def _where_it_changes(self) -> Decisions:
        every, _ = _all_decisions(self._model, self._found)
        differs = (every.actions[1:] != every.actions[:-1]) | (every.chances[1:] != every.chances[:-1])
        changes = _starts_a_key(every.keys) | np.append(True, differs.any(axis=1))
        return every.where(changes)

    @cached_property
    def reached(self) -> Reached:
        every, mass = _all_decisions(self._model, self._found)
        return Reached(every.where(mass > 0), mass[mass > 0])

    def levels(self, cycle: int) -> LevelReading:
        return LevelReading({}, (FOLLOWS_PROFIT,))

    def random_choices(self) -> list[RandomChoice]:
        return _random_choices(self._found)

    def totals(self) -> Totals:
        return self.on_average.totals()

    def first_deliveries(self) -> Deliveries:
        return self.on_average.first_deliveries()


def _starts_a_key(keys: Ints) -> Any:
    return np.append(True, (keys[1:] != keys[:-1]).any(axis=1))


def _keys_by_stage(model: InventoryModel) -> dict[int, Ints]:
    """For each stage that decides, the key of each of its states."""
    found, orders = {}, np.array(model.orders)
    for index, cycle in enumerate(model.cycles):
        starts, selling = cycle.ordering.entry.states, cycle.selling
        found[model.ordering_stage(index)] = np.column_stack([starts, np.tile([index, 0, 0, 0], (len(starts), 1))])
        for period in range(1, model.periods + 1):
            for stage, block in model.blocks(index, period):
                customer, size = orders[selling.node_order[block.nodes]].T
                when = np.broadcast_arrays(index, period, customer + 1, block.remaining or size)
                found[stage] = np.column_stack([cycle.states.states[selling.node_state[block.nodes]], *when])
    return found


def _all_decisions(model: InventoryModel, found: RiskProof) -> tuple[Decisions, Floats]:
    """A row for each state that decides, with each attainable profit; and how often a run meets it."""
    mdp, policy, by_stage = found.proof.mdp, found.proof.policy, _keys_by_stage(model)
    original_state = model.mdp.state_of_pair[found.model.original_pair[mdp.first_pair[:-1]]]
    keys = [
        each.astype(np.int32)[original_state[mdp.states_of(at)] - model.mdp.state_starts[at]]
        for at, each in by_stage.items()
    ]
    states = np.concatenate([np.arange(mdp.n_states)[mdp.states_of(at)] for at in by_stage])

    taken = np.flatnonzero(policy)
    owner = mdp.state_of_pair[taken]
    alternative = np.arange(len(taken)) - np.searchsorted(owner, owner)
    shape = mdp.n_states, int(alternative.max()) + 1
    actions, chances = np.zeros(shape, dtype=np.int64), np.zeros(shape)
    actions[owner, alternative] = np.concatenate([stage.action for stage in mdp.stages])[taken]
    chances[owner, alternative] = policy[taken]
    decisions = Decisions(np.concatenate(keys), found.model.profit[states], actions[states], chances[states])
    return decisions, mdp.per_state(found.proof.flow)[states]


def _random_choices(found: RiskProof) -> list[RandomChoice]:
    mdp, policy, choices = found.proof.mdp, found.proof.policy, []
    for state in np.unique(mdp.state_of_pair[(policy > 0) & (policy < 1)]).tolist():
        pairs = range(mdp.first_pair[state], mdp.first_pair[state + 1])
        actions = {str(mdp.action_label(pair)): float(policy[pair]) for pair in pairs if policy[pair]}
        where: Any = mdp.state_label(state)
        period, label = where
        reach = float(found.proof.flow[pairs.start : pairs.stop].sum())
        choices.append(RandomChoice(label.state.cycle, period, str(label), reach, actions))
    return sorted(choices, key=lambda choice: -choice.probability)


def pack(policy: ByProfit) -> dict[str, Any]:
    """The arrays to save: the Decisions, the ``resolution`` within which profits are equal, and any ``rounding``."""
    return policy.decisions._asdict() | {"resolution": policy.resolution, "rounding": policy.rounding}


def unpack(arrays: Arrays, dynamics: Dynamics) -> ByProfit:
    scenario, n_answers = dynamics.scenario, len(answer_names(dynamics.scenario.longest_lead_time))
    keys = arrays.starts("keys", (None, dynamics.width + WHEN), scenario.stock_before_ordering)
    highest = scenario.n_cycles - 1, scenario.n_periods, len(scenario.classes), scenario.largest_size
    if (keys[:, -WHEN:] > highest).any():
        raise Damaged("keys", "one has a cycle, period, class or size that the scenario lacks")
    profit, starts = arrays.real("profit", (len(keys),)), _starts_a_key(keys)
    if len(np.unique(keys[starts], axis=0)) < starts.sum() or (np.diff(profit)[~starts[1:]] <= 0).any():
        raise Damaged("profit", "the rows of a state are not together, with their profits rising")
    chances = arrays.chances("chances", (len(keys), None))
    actions = arrays.whole("actions", chances.shape, high=MOST_UNITS)
    if (actions[keys[:, 1 - WHEN] > 0] >= n_answers).any():
        raise Damaged("actions", "one is no answer to an order")
    resolution, rounding = (float(arrays.real(name, (), low=0)) for name in ("resolution", "rounding"))
    return ByProfit(partial(Decisions, keys, profit, actions, chances), resolution, rounding, n_answers)
