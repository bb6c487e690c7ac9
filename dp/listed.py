"""MDPs from a list of transitions, as a table or Gymnasium has them."""

import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Ints
from dp.errors import InputError, alike, is_a_number
from dp.mdp import MDP, Outcomes
from dp.stages import assemble, checked_names, is_minimum, numbers, stage_from_pairs

END = "end"


def _numbered(column: Sequence[Hashable], names: Any, field: str) -> tuple[list[Hashable], Ints]:
    """Without given names, whole numbers go in their own order, and other names in that of their first use."""
    try:
        used: list[Any] = list(dict.fromkeys(column))
    except TypeError:
        raise InputError(f"transitions: the {field} must be names or whole numbers") from None
    known = checked_names(names, field) or (
        sorted(used) if all(isinstance(n, int | np.integer) for n in used) else used
    )
    known = [int(name) if isinstance(name, np.integer) else name for name in known]
    number: dict[Hashable, int] = {name: at for at, name in enumerate(known)}
    if not all(name in number for name in used):
        number = _by_text_or_position(known, used) | number
    if not all(isinstance(name, int) for name in known) and (pairs := alike(known)):
        spelled = "; ".join(f"{one!r} and {other!r}" for one, other in pairs[:3])
        warnings.warn(f"these {field} are spelled nearly alike, and were kept apart: {spelled}", stacklevel=3)
    if unknown := [name for name in used if name not in number]:
        raise InputError(f"transitions: {unknown[0]!r} is not one of the {field}")
    return known, np.array([number[name] for name in column], dtype=np.int64)


def _by_text_or_position(known: list[Hashable], used: list[Hashable]) -> dict[Hashable, int]:
    """2 and "2" find each other. A number is a position only if none of the names is a number."""
    if all(isinstance(name, str) and not is_a_number(name) for name in known):
        return {at: at for at in range(len(known))}
    by_text = {str(name): at for at, name in enumerate(known)}
    return {name: by_text[str(name)] for name in used if str(name) in by_text}


def from_transitions(
    transitions: Iterable[Sequence[Any]],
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
    """An MDP from a list of transitions. A state without rows is taken as final, with a warning.

    Args:
        transitions: Rows of (state, action, next state, probability, reward). A reward is earned on its own row.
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
    rows = list(transitions)
    for number, row in enumerate(rows, start=1):
        if not isinstance(row, list | tuple | np.ndarray) or len(row) != 5:
            raise InputError(f"transitions: row {number} is not (state, action, next state, probability, reward)")
    if not rows:
        raise InputError("transitions: there are none")
    sources, moves, targets, chances, rewards = zip(*rows, strict=True)
    state_names, both = _numbered(sources + targets, states, "states")
    action_names, action = _numbered(moves, actions, "actions")
    (state, target), chance, reward = both.reshape(2, -1), numbers(chances, "probability"), numbers(rewards, "reward")
    for field, values in (("probability", chance), ("reward", reward)):
        if values.ndim != 1 or (wrong := ~np.isfinite(values) | ((values < 0) & (values is chance))).any():
            place = f"row {wrong.argmax() + 1}: " if values.ndim == 1 else ""
            wanted = "a number from 0 up" if values is chance else "a number"
            raise InputError(f"transitions: {place}the {field} is not {wanted}")
    if (final := np.setdiff1d(np.arange(len(state_names)), state)).size:
        named = ", ".join(repr(state_names[at]) for at in final[:5])
        if len(final) > 5:
            named += ", …"
        warnings.warn(f"no transition leaves {named}, so the process stays there and earns nothing", stacklevel=2)
        state, target, action = np.append(state, final), np.append(target, final), np.append(action, 0 * final)
        chance, reward = np.append(chance, np.ones(len(final))), np.append(reward, np.zeros(len(final)))
    pairs, first, pair = np.unique(state * len(action_names) + action, return_index=True, return_inverse=True)
    # Measured from a pair's first reward, so that a reward common to its rows stays exactly as written.
    expected = reward[first] + np.bincount(pair, chance * (reward - reward[first][pair]))
    expected[np.abs(expected) <= 1e-15 * np.bincount(pair, np.abs(chance * reward))] = 0.0
    matrix = sparse.csr_array((chance, (pair, target)), shape=(len(pairs), len(state_names)))
    stage = stage_from_pairs(
        state[first],
        action[first],
        expected,
        matrix,
        states=state_names,
        actions=action_names,
        minimise=is_minimum(sense),
        outcomes=None if criterion == "average" else Outcomes(pair, target, chance, reward),
    )
    return assemble([stage], horizon, discount, sense, terminal, initial, criterion)


def from_gymnasium(environment: Any, **options: Any) -> MDP:
    """An MDP from a Gymnasium toy-text environment.

    Nothing is earned after ``done``. Where the table goes on from there, a last state named "end" is added.

    Args:
        environment: The environment, which also gives the ``initial`` distribution; or its ``P``, ``{state: {action:
            [(probability, next state, reward, done)]}}``.
        options: As for ``from_arrays``.

    Returns:
        The MDP.

    Raises:
        InputError: The data is not an MDP; the message names the entry at fault.
    """
    inner = getattr(environment, "unwrapped", environment)
    table = getattr(inner, "P", inner)
    try:
        steps = [
            (state, action, *step)
            for state, by_action in _items(table)
            for action, outcomes in _items(by_action)
            for step in outcomes
        ]
        goes_on = {state for state, _, _, following, reward, _ in steps if reward or following != state}
    except (TypeError, ValueError):
        raise InputError("P: expected {state: {action: [(probability, next state, reward, done)]}}") from None
    rows = [(s, a, END if done and to in goes_on else to, p, reward) for s, a, p, to, reward, done in steps]
    states = [state for state, _ in _items(table)]
    if has_end := any(row[2] is END for row in rows):
        rows.append((END, rows[0][1], END, 1.0, 0.0))
    initial = options.pop("initial", getattr(inner, "initial_state_distrib", None))
    if has_end and not isinstance(initial, Mapping):
        given = np.full(len(states), 1 / len(states)) if initial is None else numbers(initial, "initial")
        initial = np.append(given, 0.0) if given.size == len(states) else given.ravel()
    return from_transitions(rows, states=[*states, END] if has_end else states, initial=initial, **options)


def _items(table: Any) -> Iterable[tuple[Any, Any]]:
    return table.items() if isinstance(table, Mapping) else enumerate(table)
