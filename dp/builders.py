"""Checked MDPs from the layouts that other tools use."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse, starts_of
from dp.errors import InputError, TooLarge
from dp.mdp import MDP, Stage, check_size

MAX_HORIZON = 100_000
MAX_STATES = 200_000_000  # over all periods; backward induction keeps a value and a choice for each
# Wide enough for float32 rows; accepted rows are rescaled to sum to 1.
_ROW_SUM_TOLERANCE = 1e-6


def numbers(data: Any, field: str) -> Floats:
    """An array of floats; None becomes NaN."""
    try:
        if sparse.issparse(data):
            data = data.toarray()
        if np.iscomplexobj(data):
            raise TypeError
        return np.asarray(data, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{field}: expected numbers in lists of equal length") from None


def _indices(data: Any, field: str, limit: int) -> Ints:
    values = numbers(data, field)
    if values.ndim != 1:
        raise InputError(f"{field}: expected one index per pair, not shape {values.shape}")
    wrong = np.flatnonzero(~((values >= 0) & (values < limit) & (values == np.floor(values))))
    if wrong.size:
        raise InputError(f"{field}[{wrong[0]}]: index {values[wrong[0]]:g} is out of range 0 to {limit - 1}")
    return values.astype(np.int64)


def _matrix(data: Any, field: str) -> Sparse:
    values = data if sparse.issparse(data) else numbers(data, field)
    if values.ndim != 2:
        raise InputError(f"{field}: expected a matrix, not shape {values.shape}")
    return sparse.csr_array(values, dtype=np.float64)


def stage_from_pairs(
    state: Any,
    action: Any,
    reward: Any,
    transition: Any,
    *,
    states: Sequence[Hashable] | None = None,
    actions: Sequence[Hashable] | None = None,
    minimise: bool = False,
    where: str = "",
) -> Stage:
    """A checked stage from one row per pair, in any order. An infinitely bad reward bars its pair."""
    matrix = _matrix(transition, "transitions")
    states = range(matrix.shape[1]) if states is None else states
    state = _indices(state, "state indices", len(states))
    action = _indices(action, "action indices", 2**31 if actions is None else len(actions))
    actions = range(int(action.max(initial=0)) + 1) if actions is None else actions
    gain = numbers(reward, "rewards") * (-1.0 if minimise else 1.0)
    if not gain.shape == state.shape == action.shape == matrix.shape[:1]:
        raise InputError(
            f"rewards {gain.shape}, state indices {state.shape}, action indices {action.shape} and "
            f"transitions {matrix.shape} must have one entry per pair"
        )
    kept = np.lexsort((action, state))

    def refuse(flags: Any, field: str, cause: Callable[[int], str]) -> None:
        if np.any(flags):
            row = int(np.argmax(flags))
            pair = f"state {states[state[kept[row]]]}, action {actions[action[kept[row]]]}"
            raise InputError(f"{field}: {where}{pair}: {cause(row)}")

    repeated = (np.diff(state[kept]) == 0) & (np.diff(action[kept]) == 0)
    refuse(repeated, "pairs", lambda _: "duplicate state-action pair")
    kept = kept[gain[kept] != -np.inf]
    refuse(~np.isfinite(gain[kept]), "rewards", lambda _: "not a finite number")
    refuse(np.abs(gain[kept]) > 1e150, "rewards", lambda _: "past the limit of 1e150")
    counts = np.bincount(state[kept], minlength=len(states))
    if not counts.all():
        raise InputError(f"rewards: {where}state {states[int(np.argmin(counts))]} has no action allowed")
    matrix = matrix[kept]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    invalid = np.bincount(np.repeat(np.arange(len(kept)), lengths), ~(matrix.data >= 0), len(kept))
    refuse(invalid > 0, "transitions", lambda _: "a probability is negative or not a number")
    sums = matrix.sum(axis=1)
    off = ~(np.abs(sums - 1) <= _ROW_SUM_TOLERANCE)
    refuse(off, "transitions", lambda row: f"the probabilities sum to {sums[row]:.9g}, not 1")
    # Rows that are right to rounding stay as written, so that exact arithmetic sees the user's decimals.
    sums[np.abs(sums - 1) < 1e-14] = 1.0
    return Stage(
        first_pair=starts_of(counts).astype(np.int32),
        action=action[kept],
        reward=gain[kept],
        first_entry=matrix.indptr.astype(np.int32),
        target=matrix.indices.astype(np.int32),
        probability=matrix.data / np.repeat(sums, lengths),
        width=matrix.shape[1],
        period=1,
        states=states,
        actions=actions,
    )


def check_horizon(horizon: Any, discount: Any) -> None:
    if isinstance(discount, bool) or not isinstance(discount, int | float | np.number) or not 0 <= discount <= 1:
        raise InputError(f"discount: {discount!r} is not a number from 0 to 1")
    if horizon is None:
        if discount == 1:
            raise InputError("discount: an infinite horizon needs a discount below 1")
    elif isinstance(horizon, bool) or not isinstance(horizon, int | np.integer) or horizon < 1:
        raise InputError(f"horizon: {horizon!r} is not a whole number from 1 up, or null for infinite")
    elif horizon > MAX_HORIZON:
        raise TooLarge(f"horizon: {horizon:,} is past the limit of {MAX_HORIZON:,}")


def _per_state(data: Any, field: str, size: int) -> Floats:
    values = numbers(data, field)
    if values.shape != (size,) or not np.isfinite(values).all():
        raise InputError(f"{field}: expected {size} finite numbers, one per state")
    return values


def is_minimum(sense: Any) -> bool:
    if not isinstance(sense, str) or sense.strip().lower() not in ("max", "min"):
        raise InputError(f"sense: {sense!r} is neither 'max' nor 'min'")
    return sense.strip().lower() == "min"


def assemble(
    stages: Sequence[Stage], horizon: int | None, discount: float, sense: str, terminal: Any, initial: Any
) -> MDP:
    """An MDP over one state set, from one stage per period or one stage for all periods."""
    check_horizon(horizon, discount)
    size, minimise = stages[0].n_states, is_minimum(sense)
    if size == 0:
        raise InputError("transitions: there are no states")
    start = np.full(size, 1 / size) if initial is None else _per_state(initial, "initial", size)
    if start.min() < 0 or abs(start.sum() - 1) > _ROW_SUM_TOLERANCE:
        raise InputError(f"initial: expected probabilities that sum to 1; they sum to {start.sum():.9g}")
    if abs(start.sum() - 1) > 1e-14:
        start = start / start.sum()
    final = np.zeros(size) if terminal is None else _per_state(terminal, "terminal", size)
    if horizon is None:
        if final.any():
            raise InputError("terminal: an infinite horizon has no terminal values")
        return MDP((replace(stages[0], discount=float(discount)),), start, float(discount), minimise)
    periods = list(stages) * (horizon // len(stages))
    if size * horizon > MAX_STATES:
        raise TooLarge(f"horizon: {size * horizon:,} states over all periods are past the limit of {MAX_STATES:,}")
    numbered = [replace(s, period=t, discount=float(discount)) for t, s in enumerate(periods, start=1)]
    end = Stage(
        first_pair=np.arange(size + 1, dtype=np.int32),
        action=np.zeros(size, dtype=np.int32),
        reward=-final if minimise else final.copy(),
        first_entry=np.zeros(size + 1, dtype=np.int32),
        target=np.zeros(0, dtype=np.int32),
        probability=np.zeros(0),
        width=0,
        period=horizon + 1,
        states=stages[0].states,
        actions=("stop",),
    )
    return MDP((*numbered, end), start, None, minimise)


def _stack_actions(by_action: Any) -> Sparse:
    """(A, S, S), dense or a sequence of dense and sparse matrices, as one (A * S, S) matrix."""
    matrices = [_matrix(matrix, f"transitions[{index}]") for index, matrix in enumerate(by_action)]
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
) -> MDP:
    """Transitions [A][S][S] or [T][A][S][S]; rewards [S][A] or [T][S][A], None where not allowed."""
    check_horizon(horizon, discount)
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
        stages.append(stage_from_pairs(state, action, gains.T.ravel(), matrix, minimise=minimise, where=where))
    return assemble(stages, horizon, discount, sense, terminal, initial)


def from_pymdptoolbox(transitions: Any, reward: Any, discount: float = 1.0, **options: Any) -> MDP:
    """Transitions (A, S, S), dense or sparse; reward (S,), (S, A) or (A, S, S). Options as from_arrays."""
    if _depth(transitions) != 3:
        raise InputError("transitions: expected one (S, S) matrix per action")
    if _depth(reward) == 3:
        chances, gains = _stack_actions(transitions), _stack_actions(reward)
        if chances.shape != gains.shape:
            raise InputError("rewards: a reward per transition needs the shape of the transitions")
        reward = chances.multiply(gains).sum(axis=1).reshape(len(transitions), -1).T
    elif _depth(reward) == 1:
        reward = np.repeat(numbers(reward, "rewards")[:, None], len(transitions), axis=1)
    return from_arrays(transitions, reward, discount=discount, **options)


def from_quantecon(
    reward: Any,
    transition: Any,
    beta: float,
    s_indices: Any = None,
    a_indices: Any = None,
    *,
    horizon: int | None = None,
    sense: str = "max",
    terminal: Any = None,
    initial: Any = None,
) -> MDP:
    """DiscreteDP's arguments: (S, A) and (S, A, S), or one row per pair with its indices."""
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
    return assemble([stage], horizon, beta, sense, terminal, initial)


def from_function(
    states: Iterable[Hashable],
    actions: Callable[[int, Any], Iterable[Hashable]],
    step: Callable[[int, Any, Any], Iterable[tuple[float, Hashable, float]]],
    *,
    horizon: int | None = None,
    discount: float = 1.0,
    sense: str = "max",
    terminal: Callable[[Any], float] | None = None,
    initial: Mapping[Any, float] | None = None,
) -> MDP:
    """``actions(period, state)`` lists the allowed actions, and ``step(period, state, action)`` yields
    (probability, next state, reward). Periods count from 1; an infinite horizon is asked for period 1 only.
    """
    check_horizon(horizon, discount)
    labels = list(states)
    number = {label: index for index, label in enumerate(labels)}
    if len(number) < len(labels):
        raise InputError("states: a state is listed twice")
    check_size(len(labels) * (horizon or 1), 0)

    def find(label: Hashable, where: str) -> int:
        if label not in number:
            raise InputError(f"{where}: {label!r} is not one of the states")
        return number[label]

    stages = []
    for period in range(1, (horizon or 1) + 1):
        pairs = [(state, action) for state in labels for action in actions(period, state)]
        check_size(len(pairs) * (horizon or 1), 0)
        codes = {action: code for code, action in enumerate(dict.fromkeys(action for _, action in pairs))}
        rows, columns, chances, gains = [], [], [], np.zeros(len(pairs))
        for row, (state, action) in enumerate(pairs):
            for chance, following, gain in step(period, state, action):
                rows.append(row)
                columns.append(find(following, f"period {period}, state {state}, action {action}"))
                chances.append(chance)
                gains[row] += chance * gain
        stages.append(
            stage_from_pairs(
                [number[state] for state, _ in pairs],
                [codes[action] for _, action in pairs],
                gains,
                sparse.csr_array((chances, (rows, columns)), shape=(len(pairs), len(labels))),
                states=labels,
                actions=list(codes),
                minimise=is_minimum(sense),
                where=f"period {period}, ",
            )
        )
    start = None
    if initial is not None:
        start = np.zeros(len(labels))
        start[[find(label, "initial") for label in initial]] = list(initial.values())
    final = None if terminal is None else [terminal(label) for label in labels]
    return assemble(stages, horizon, discount, sense, final, start)
