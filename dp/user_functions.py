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


def wants_all(function: Callable[..., Any], most: int, fewest: int) -> bool:
    """Whether to call it with the most arguments, of which the first is the period, or with the fewest.

    One that fits both, as ``step(state, action, chance=0.3)`` does, gets the period only if it asks for that by name.
    """
    if not (takes(function, most) and takes(function, fewest)):
        return takes(function, most)
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:
        return False
    return parameters[0].name == "period" or any(each.kind is each.VAR_POSITIONAL for each in parameters)


def taking_the_period(function: Any, field: str, *arguments: str, if_it_fits: bool = False) -> Callable[..., Any]:
    """The function as one of ``(period, *arguments)``, whether or not the user's has a period."""
    forms, count = f"({', '.join(arguments)}) or of (period, {', '.join(arguments)})", len(arguments)
    if not callable(function):
        raise InputError(f"{field}: expected a function of {forms}, not {type(function).__name__}")
    given: Callable[..., Any] = function
    if wants_all(given, count + 1, count) or (if_it_fits and takes(given, count + 1)):
        return given
    if not takes(given, count):
        raise InputError(f"{field}: expected a function of {forms}, not of {inspect.signature(given)}")
    return lambda period, *rest: given(*rest)


def is_one_number(value: Any) -> bool:
    return isinstance(value, float | int) or (hasattr(value, "__float__") and np.ndim(value) == 0)


def amounts_by_pair(mdp: MDP, function: Any, field: str) -> Floats:
    """What a function of ``(state, action)`` gives for each pair. The last stage of a finite horizon gets 0."""
    amount_of, amounts = taking_the_period(function, field, "state", "action"), np.zeros(mdp.n_pairs)
    for index, stage in enumerate(mdp.periods):
        owners = (mdp.state_of_pair[mdp.pairs_of(index)] - mdp.state_starts[index]).tolist()
        pairs = enumerate(zip(owners, stage.action.tolist(), strict=True), start=mdp.pair_starts[index])
        for pair, (owner, code) in pairs:
            state, action = stage.states[owner], stage.actions[code]
            amount = amount_of(stage.period, state, action)
            if not is_one_number(amount):
                raise InputError(f"{field}: state {state}, action {action}: expected a number, not {amount!r}")
            amounts[pair] = amount
    return amounts
