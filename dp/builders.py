"""Checked MDPs from the layouts that other tools use."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Sparse, owners_of
from dp.errors import InputError
from dp.mdp import MDP, check_size
from dp.stages import as_matrix, assemble, check_horizon, checked_names, is_minimum, numbers, stage_from_pairs


def _stack_actions(by_action: Any) -> Sparse:
    """One (A * S, S) matrix, from an (A, S, S) array or a sequence of A dense or sparse matrices."""
    matrices = [as_matrix(matrix, f"transitions[{index}]") for index, matrix in enumerate(by_action)]
    size = matrices[0].shape[0]
    for index, matrix in enumerate(matrices):
        if matrix.shape != (size, size):
            raise InputError(f"transitions[{index}]: shape {matrix.shape} is not ({size}, {size})")
    return sparse.vstack(matrices, format="csr")


def _depth(data: Any) -> int:
    if sparse.issparse(data) or (isinstance(data, np.ndarray) and data.dtype != object):
        return int(data.ndim)
    return 1 + _depth(data[0]) if isinstance(data, list | tuple | np.ndarray) and len(data) else 0


def _by_period(data: Any, field: str, depth: int, layout: str, horizon: int | None) -> list[Any]:
    if _depth(data) == depth:
        return [data]
    if _depth(data) != depth + 1:
        raise InputError(f"{field}: expected {layout} or [T]{layout}")
    for period, entry in enumerate(data):
        if _depth(entry) != depth:
            raise InputError(f"{field}[{period}]: expected {layout}")
    if len(data) != horizon:
        raise InputError(f"{field}: given for {len(data)} periods, but the horizon is {horizon or 'infinite'}")
    return list(data)


def from_arrays(
    transitions: Any,
    rewards: Any,
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    sense: str = "max",
    terminal: Any = None,
    initial: Any = None,
    criterion: str = "discounted",
    states: Sequence[Hashable] | None = None,
    actions: Sequence[Hashable] | None = None,
) -> MDP:
    """An MDP from dense arrays.

    Args:
        transitions: Probabilities shaped [A][S][S], or [T][A][S][S] if they vary by period.
        rewards: Shaped [S][A] or [T][S][A]; None bars an action.
        horizon: The number of periods, or None for no end.
        discount: The weight of the next period, against this one.
        sense: "max" for rewards, or "min" for costs.
        terminal: Each state's value after the last period; by default 0.
        initial: The starting distribution; by default uniform.
        criterion: "discounted"; or without horizon and discount, "average" or "total".
        states: The states' names.
        actions: The actions' names.

    Returns:
        The MDP.

    Raises:
        InputError: The data is not an MDP; the message names the entry at fault.
    """
    check_horizon(horizon, discount, criterion)
    minimise = is_minimum(sense)
    matrices = [_stack_actions(p) for p in _by_period(transitions, "transitions", 3, "[A][S][S]", horizon)]
    tables = _by_period(rewards, "rewards", 2, "[S][A]", horizon)
    periods = max(len(matrices), len(tables))
    check_size(periods * matrices[0].shape[0], periods * matrices[0].nnz)
    stages = []
    for period in range(periods):
        matrix, table = matrices[period % len(matrices)], tables[period % len(tables)]
        size = matrices[0].shape[1]
        gains = numbers(table, "rewards").copy()
        if matrix.shape[1] != size or size == 0 or gains.shape != (size, matrix.shape[0] // size):
            raise InputError(
                f"rewards: shape {gains.shape} does not fit transitions with {matrix.shape[1]} states and "
                f"{matrix.shape[0] // max(matrix.shape[1], 1)} actions; expected [S][A]"
            )
        if np.isnan(gains).any() and not sparse.issparse(table):
            # Only None bars an action: a NaN is more often an accident upstream.
            gains[np.equal(np.asarray(table, dtype=object), np.array(None))] = np.inf if minimise else -np.inf
        action, state = np.divmod(np.arange(matrix.shape[0]), size)
        where = f"period {period + 1}, " if periods > 1 else ""
        names: dict[str, Any] = {
            "states": checked_names(states, "states", size),
            "actions": checked_names(actions, "actions", gains.shape[1]),
        }
        stages.append(stage_from_pairs(state, action, gains.T.ravel(), matrix, **names, minimise=minimise, where=where))
    return assemble(stages, horizon, discount, sense, terminal, initial, criterion)


def from_pymdptoolbox(transitions: Any, reward: Any, discount: float = 1.0, **options: Any) -> MDP:
    """An MDP from pymdptoolbox's arrays.

    Args:
        transitions: Shaped (A, S, S), dense or sparse.
        reward: Shaped (S,), (S, A) or (A, S, S).
        discount: The weight of the next period, against this one.
        options: As for ``from_arrays``.

    Returns:
        The MDP.

    Raises:
        InputError: The data is not an MDP; the message names the entry at fault.
    """
    if _depth(transitions) != 3:
        raise InputError("transitions: expected one (S, S) matrix per action")
    mdp = from_arrays(transitions, expected_rewards(transitions, reward), discount=discount, **options)
    return with_rewards_by_transition(mdp, reward)


def with_rewards_by_transition(mdp: MDP, reward: Any) -> MDP:
    """A finite horizon keeps pymdptoolbox's rewards per transition, since its risk depends on them."""
    if _depth(reward) != 3 or mdp.repeats:
        return mdp
    stage = mdp.stages[0]
    outcomes, state = stage.all_outcomes(), owners_of(stage.first_pair)
    rows = (stage.action * stage.n_states + state)[outcomes.pair]
    outcomes = outcomes._replace(reward=mdp.sign * np.asarray(_stack_actions(reward)[rows, outcomes.target]).ravel())
    return replace(mdp, stages=(*(replace(each, outcomes=outcomes) for each in mdp.stages[:-1]), mdp.stages[-1]))


def expected_rewards(transitions: Any, reward: Any) -> Any:
    """The reward by state and action, from pymdptoolbox's rewards per state, per pair or per transition."""
    if _depth(reward) == 3:
        chances, gains = _stack_actions(transitions), _stack_actions(reward)
        if chances.shape != gains.shape:
            raise InputError("rewards: a reward per transition needs the shape of the transitions")
        reward = chances.multiply(gains).sum(axis=1).reshape(len(transitions), -1).T
    elif _depth(reward) == 1:
        reward = np.repeat(numbers(reward, "rewards")[:, None], len(transitions), axis=1)
    return reward


def from_quantecon(
    reward: Any,
    transition: Any,
    beta: float = 1.0,
    s_indices: Any = None,
    a_indices: Any = None,
    *,
    horizon: int | None = None,
    sense: str = "max",
    terminal: Any = None,
    initial: Any = None,
    criterion: str = "discounted",
) -> MDP:
    """An MDP from the arguments of QuantEcon's DiscreteDP.

    Args:
        reward: Shaped (S, A), or one for each pair.
        transition: Shaped (S, A, S), or a row for each pair.
        beta: The discount.
        s_indices: Each pair's state.
        a_indices: Each pair's action.
        horizon: The number of periods, or None for no end.
        sense: "max" for rewards, or "min" for costs.
        terminal: Each state's value after the last period; by default 0.
        initial: The starting distribution; by default uniform.
        criterion: "discounted"; or without horizon and discount, "average" or "total".

    Returns:
        The MDP.

    Raises:
        InputError: The data is not an MDP; the message names the entry at fault.
    """
    if (s_indices is None) != (a_indices is None):
        raise InputError("s_indices and a_indices must be given together")
    if s_indices is None:
        reward = numbers(reward, "rewards")
        transition = transition if sparse.issparse(transition) else numbers(transition, "transitions")
        if reward.ndim != 2 or transition.shape != (*reward.shape, len(reward)) or not reward.size:
            raise InputError(f"expected rewards (S, A) and transitions (S, A, S), not {transition.shape}")
        s_indices, a_indices = np.divmod(np.arange(reward.size), reward.shape[1])
        reward, transition = reward.ravel(), transition.reshape((reward.size, -1))
    stage = stage_from_pairs(s_indices, a_indices, reward, transition, minimise=is_minimum(sense))
    return assemble([stage], horizon, beta, sense, terminal, initial, criterion)
