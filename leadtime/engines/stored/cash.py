"""The stored MDP with what each outcome pays. Its own rewards are expectations, which would hide some of the risk."""

from dataclasses import replace

import numpy as np

from dp.arrays import Floats, Ints, owners_of
from dp.mdp import MDP, Outcomes, Stage
from leadtime.engines.stored.inventory import InventoryModel
from leadtime.model.steps import Moment, Steps


def with_cash_by_outcome(model: InventoryModel) -> MDP:
    """The model must have a decision node for every order. Then the cash is uncertain in only three kinds of stage."""
    steps, stages = Steps(model.dynamics), list(model.mdp.stages)
    for index, cycle in enumerate(model.cycles):
        ordering, at = cycle.ordering, model.ordering_stage(index)
        if ordering.chances is not None:  # a breakdown, or a supplier who may send less
            states = ordering.entry.states[owners_of(ordering.first_pair)]
            quantity = ordering.quantity.astype(np.int64)
            moves = steps.ordering(Moment(index, 0), states, quantity, quantity).moves
            surprise = np.column_stack([move.surprise for move in moves]).ravel()
            stages[at] = _with_surprises(stages[at], surprise)
        period_cost = steps.period_cost(Moment(index, 1), cycle.states.states)[:, 0]
        for period in range(1, model.periods + 1) if period_cost.any() else ():
            at, nodes = model.arrival_stage(index, period), sum(len(b.nodes) for _, b in model.blocks(index, period))
            stages[at] = _with_cost_if_nobody_comes(stages[at], period_cost, nodes)
    stages[-1] = _with_each_settlement(stages[-1], steps, model.cycles[-1].states.states)
    return replace(model.mdp, stages=tuple(stages))


def units_of_money(model: InventoryModel) -> Floats:
    """For each stage, the discount that its rewards include."""
    return model.scenario.discount ** np.arange(len(model.cycles), dtype=np.float64).repeat(model.ordering_stage(1))


def _with_surprises(stage: Stage, surprise: Floats) -> Stage:
    outcomes = stage.all_outcomes()
    return replace(stage, outcomes=outcomes._replace(reward=outcomes.reward + surprise))


def _with_cost_if_nobody_comes(stage: Stage, period_cost: Floats, nodes: int) -> Stage:
    """An arrival that skips the decision nodes ends the period. After an order, the answer is charged instead."""
    outcomes = stage.all_outcomes()
    reward = np.where(outcomes.target >= nodes, -period_cost[outcomes.pair], 0.0)
    return replace(stage, outcomes=outcomes._replace(reward=reward))


def _with_each_settlement(stage: Stage, steps: Steps, states: Ints) -> Stage:
    """A user's rules may carry the last stock over in several ways."""
    scenario = steps.scenario
    endings = steps.in_a_cycle(Moment(scenario.n_cycles - 1, scenario.n_periods + 1), states).endings
    pair = np.arange(stage.n_pairs).repeat(len(endings))
    chance, surprise = (np.column_stack(parts).ravel() for parts in zip(*endings, strict=True))
    return replace(stage, outcomes=Outcomes(pair, np.full(len(pair), -1), chance, stage.reward[pair] + surprise))
