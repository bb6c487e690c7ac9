"""Checks a user's numbers, and makes stages and an MDP of them."""

from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse, starts_of
from dp.errors import InputError, TooLarge
from dp.mdp import MDP, Criterion, Outcomes, Stage

MAX_HORIZON = 100_000
MAX_STATES = 200_000_000  # over all periods; backward induction keeps a value and a choice for each
# Accepted rows are rescaled to sum to 1.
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


def as_matrix(data: Any, field: str) -> Sparse:
    values = data if sparse.issparse(data) else numbers(data, field)
    if values.ndim != 2:
        raise InputError(f"{field}: expected a matrix, not shape {values.shape}")
    return sparse.csr_array(values, dtype=np.float64)


def _sum_tolerance(chances: Floats, lengths: Ints | int) -> Floats | float:
    """Probabilities that were computed in single precision are off by a rounding for each of them."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(chances.astype(np.float32), chances)
    return np.minimum(1e-5 + 1.2e-7 * lengths, 1e-3) if is_single else _ROW_SUM_TOLERANCE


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
    outcomes: Outcomes | None = None,
) -> Stage:
    """A checked stage from one row per pair, in any order. An infinitely bad reward bars its pair.

    ``outcomes`` are in the user's terms, like the other arguments. They are kept if a pair's rewards differ.
    """
    matrix = as_matrix(transition, "transitions")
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
    given, matrix = matrix, matrix[kept]
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    lengths = np.diff(matrix.indptr)
    if not matrix.data.min(initial=0.0) >= 0:
        invalid = np.bincount(np.repeat(np.arange(len(kept)), lengths), ~(matrix.data >= 0), len(kept))
        refuse(invalid > 0, "transitions", lambda _: "a probability is negative or not a number")
    sums = matrix @ np.ones(matrix.shape[1])
    if not np.all(np.abs(sums - 1) <= _ROW_SUM_TOLERANCE):
        off = ~(np.abs(sums - 1) <= _sum_tolerance(given.data, lengths))
        refuse(off, "transitions", lambda row: f"the probabilities sum to {sums[row]:.9g}, not 1")
    # Rows that are right to rounding stay as written, so that exact arithmetic sees the user's decimals.
    sums[np.abs(sums - 1) < 1e-14] = 1.0
    if (sums != 1).any():
        matrix.data /= np.repeat(sums, lengths)
    return Stage(
        first_pair=starts_of(counts).astype(np.int32),
        action=action[kept],
        reward=gain[kept],
        first_entry=matrix.indptr.astype(np.int32),
        target=matrix.indices.astype(np.int32, copy=False),
        probability=matrix.data,
        width=matrix.shape[1],
        period=1,
        states=states,
        actions=actions,
        outcomes=None if outcomes is None else _if_rewards_differ(outcomes.of_pairs(kept), minimise),
    )


def _if_rewards_differ(outcomes: Outcomes, minimise: bool) -> Outcomes | None:
    pair, target, chance, reward = outcomes.where(outcomes.probability > 0)
    if not ((np.diff(pair) == 0) & (np.diff(reward) != 0)).any():
        return None
    return Outcomes(pair, target, chance / np.bincount(pair, chance)[pair], -reward if minimise else reward)


def check_horizon(horizon: Any, discount: Any, criterion: Any) -> Criterion:
    if isinstance(discount, bool) or not isinstance(discount, int | float | np.number) or not 0 <= discount <= 1:
        raise InputError(f"discount: {discount!r} is not a number from 0 to 1")
    known: tuple[Criterion, ...] = get_args(Criterion)
    chosen = next((name for name in known if name == str(criterion).strip().lower()), None)
    if chosen is None:
        raise InputError(f"criterion: {criterion!r} is not one of {', '.join(known)}")
    if chosen != "discounted" and discount != 1:
        raise InputError(f"discount: leave it out with criterion {chosen}")
    if chosen == "average" and horizon is not None:
        raise InputError("horizon: criterion average needs an infinite one (null)")
    if horizon is None:
        if discount == 1 and chosen == "discounted":
            raise InputError("discount: an infinite horizon needs a discount below 1, or criterion average or total")
    elif isinstance(horizon, bool) or not isinstance(horizon, int | np.integer) or horizon < 1:
        raise InputError(f"horizon: {horizon!r} is not a whole number from 1 up, or null for infinite")
    elif horizon > MAX_HORIZON:
        raise TooLarge(f"horizon: {horizon:,} is past the limit of {MAX_HORIZON:,}")
    return chosen


def _per_state(data: Any, field: str, states: Sequence[Hashable]) -> Floats:
    """An array with a number for each state, from a sequence or from a mapping of some of their names."""
    size = len(states)
    if isinstance(data, Mapping):
        given, names = {str(name): value for name, value in data.items()}, list(map(str, states))
        if unknown := given.keys() - set(names):
            raise InputError(f"{field}: {min(unknown)!r} is not one of the states")
        data = [given.get(name, 0.0) for name in names]
    values = numbers(data, field)
    if values.shape != (size,) or not np.isfinite(values).all():
        raise InputError(f"{field}: expected {size} finite numbers, one per state")
    return values


def checked_names(names: Any, field: str, count: int | None = None) -> Sequence[Hashable] | None:
    if names is None:
        return None
    listed = names.tolist() if isinstance(names, np.ndarray) else names
    if not isinstance(listed, list | tuple | range) or not all(isinstance(name, Hashable) for name in listed):
        raise InputError(f"{field}: expected a list of names")
    if count not in (None, len(listed)):
        raise InputError(f"{field}: there are {len(listed):,} names for {count:,} {field}")
    if len(set(listed)) < len(listed):
        raise InputError(f"{field}: {Counter(listed).most_common(1)[0][0]!r} is listed twice")
    return list(listed)


def is_minimum(sense: Any) -> bool:
    if not isinstance(sense, str) or sense.strip().lower() not in ("max", "min"):
        raise InputError(f"sense: {sense!r} is neither 'max' nor 'min'")
    return sense.strip().lower() == "min"


def assemble(
    stages: Sequence[Stage],
    horizon: int | None,
    discount: float,
    sense: str,
    terminal: Any,
    initial: Any,
    criterion: str,
    final_states: Sequence[Hashable] | None = None,
) -> MDP:
    """An MDP from one stage per period, or one stage for all. By default it ends in the states that it starts with."""
    chosen = check_horizon(horizon, discount, criterion)
    size, minimise = stages[0].n_states, is_minimum(sense)
    if size == 0:
        raise InputError("transitions: there are no states")
    start = np.full(size, 1 / size) if initial is None else _per_state(initial, "initial", stages[0].states)
    if start.min() < 0 or abs(start.sum() - 1) > _sum_tolerance(start, size):
        raise InputError(f"initial: expected probabilities that sum to 1; they sum to {start.sum():.9g}")
    if abs(start.sum() - 1) > 1e-14:
        start = start / start.sum()
    final_states = stages[0].states if final_states is None else final_states
    final = np.zeros(len(final_states)) if terminal is None else _per_state(terminal, "terminal", final_states)
    if horizon is None:
        if final.any():
            raise InputError("terminal: an infinite horizon has no terminal values")
        return MDP((replace(stages[0], discount=float(discount)),), start, float(discount), minimise, criterion=chosen)
    periods = list(stages) * (horizon // len(stages))
    if size * horizon > MAX_STATES:
        raise TooLarge(f"horizon: {size * horizon:,} states over all periods are past the limit of {MAX_STATES:,}")
    numbered = [replace(s, period=t, discount=float(discount)) for t, s in enumerate(periods, start=1)]
    end = Stage(
        first_pair=np.arange(len(final) + 1, dtype=np.int32),
        action=np.zeros(len(final), dtype=np.int32),
        reward=-final if minimise else final.copy(),
        first_entry=np.zeros(len(final) + 1, dtype=np.int32),
        target=np.zeros(0, dtype=np.int32),
        probability=np.zeros(0),
        width=0,
        period=horizon + 1,
        states=final_states,
        actions=("stop",),
    )
    return MDP((*numbered, end), start, None, minimise)
