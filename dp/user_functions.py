"""Calls a user's functions of states and actions, which may leave out the period."""

import inspect
import warnings
from collections.abc import Callable, Collection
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


def _parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except ValueError:
        return []


def starts_with(function: Callable[..., Any], names: Collection[str]) -> bool:
    """Whether its first parameter has one of these names."""
    return any(first.name in names for first in _parameters_of(function)[:1])


def wants_one_more(function: Callable[..., Any], count: int, last: str) -> bool:
    """Whether to call it with one argument more than so many. ``last`` is what its last argument then is.

    One that fits both calls, as ``step(state, action, chance=0.3)`` does, must ask for that by the parameter's name.
    Otherwise a default of the user's would be overwritten.
    """
    if not (takes(function, count + 1) and takes(function, count)):
        return takes(function, count + 1)
    parameters = _parameters_of(function)
    if any(each.kind is each.VAR_POSITIONAL for each in parameters):
        return True
    return bool(parameters) and parameters[count].name == last


def taking_the_period(function: Any, field: str, *arguments: str, if_it_fits: bool = False) -> Callable[..., Any]:
    """The function as one of ``(period, *arguments)``, whether or not the user's has a period.

    With ``if_it_fits``, one that can be called either way gets the period, unless its first parameter is the state.
    """
    forms, count = f"({', '.join(arguments)}) or of (period, {', '.join(arguments)})", len(arguments)
    if not callable(function):
        raise InputError(f"{field}: expected a function of {forms}, not {type(function).__name__}")
    given: Callable[..., Any] = function
    if wants_one_more(given, count, arguments[-1]) or (takes(given, count + 1) and starts_with(given, ["period"])):
        return given
    if if_it_fits and takes(given, count + 1) and not starts_with(given, ("s", "state")):
        advice = "Call its first parameter 'period' if that is right, and 'state' if not"
        warnings.warn(f"{field}: it was given the period as its first argument. {advice}", stacklevel=3)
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
