"""Calls a user's functions of states and actions, which may leave out the period."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError
from dp.mdp import MDP


def takes(function: Callable[..., Any], arguments: int) -> bool:
    """Whether it can be called with so many. Some built-in functions do not tell, and are trusted."""
    try:
        inspect.signature(function).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def may_start_with_a_period(function: Callable[..., Any]) -> bool:
    """Decides for a function that fits with and without the period, as ``step(state, action, chance=0.3)`` does."""
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return True
    return parameters[0].name in ("period", "t") or any(each.kind is each.VAR_POSITIONAL for each in parameters)


def taking_the_period(function: Any, field: str, *arguments: str) -> Callable[..., Any]:
    """The function as one of ``(period, *arguments)``, whether or not the user's has a period."""
    forms = f"({', '.join(arguments)}) or of (period, {', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{field}: expected a function of {forms}, not {type(function).__name__}")
    given: Callable[..., Any] = function
    fits_with, fits_without = takes(given, len(arguments) + 1), takes(given, len(arguments))
    if not fits_with and not fits_without:
        raise InputError(f"{field}: expected a function of {forms}, not of {inspect.signature(given)}")
    if fits_with and (not fits_without or may_start_with_a_period(given)):
        return given
    return lambda period, *rest: given(*rest)


def amounts_by_pair(mdp: MDP, function: Any, field: str) -> Floats:
    """What a function of ``(state, action)`` gives for each pair. The last stage of a finite horizon gets 0."""
    amount_of, amounts = taking_the_period(function, field, "state", "action"), np.zeros(mdp.n_pairs)
    for index, stage in enumerate(mdp.periods):
        owners = (mdp.state_of_pair[mdp.pairs_of(index)] - mdp.state_starts[index]).tolist()
        pairs = enumerate(zip(owners, stage.action.tolist(), strict=True), start=mdp.pair_starts[index])
        for pair, (owner, code) in pairs:
            state, action = stage.states[owner], stage.actions[code]
            amount = amount_of(stage.period, state, action)
            if not isinstance(amount, float | int) and not hasattr(amount, "__float__"):
                raise InputError(f"{field}: state {state}, action {action}: expected a number, not {amount!r}")
            amounts[pair] = amount
    return amounts
