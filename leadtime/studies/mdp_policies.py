"""Puts anyone's policy on a general MDP, for ``check`` and ``simulate``."""

import inspect
import os
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

from dp.arrays import Floats
from dp.errors import InputError
from dp.mdp import MDP
from dp.named_policy import NamedPolicy, policy_by_asking
from dp.user_functions import starts_with, takes, wants_one_more
from leadtime.files.policy_file import load_policy
from leadtime.solving.general.solution import MDPSolution
from leadtime.solving.general.thresholds import ThresholdPolicy


def policy_on(mdp: MDP, given: Any) -> Floats:
    """The probability of each pair's action. Another MDP's solution is matched by its states' and actions' names."""
    if isinstance(given, str | os.PathLike):
        given = load_policy(given)
    if isinstance(given, ThresholdPolicy):
        given = given.solution
    if isinstance(given, MDPSolution) and given.mixture:
        raise InputError("policy: it draws one of several policies at the start; give those of its mixture one by one")
    if isinstance(given, MDPSolution) and given.with_risk is not None:
        raise InputError("policy: under a limit on risk it decides by the profit so far too; see leadtime.risk")
    if isinstance(given, MDPSolution) and given.proof.mdp is mdp:
        return given.proof.policy
    return policy_by_asking(mdp, _asking(given))


def _asking(given: Any) -> Callable[[int, Hashable, list[Hashable]], Any]:
    if isinstance(given, NamedPolicy):
        return lambda period, state, allowed: given.chances(state, period)
    if isinstance(given, Mapping):
        return partial(_looked_up, given)
    if callable(given) and not inspect.isclass(given):
        function: Callable[..., Any] = given
        if wants_one_more(given, 2, "allowed"):
            return function
        if takes(given, 1) and not (takes(given, 2) and starts_with(given, ["period"])):
            return lambda period, state, allowed: function(state)
        if takes(given, 2) and starts_with(given, ("period", "t")):
            return lambda period, state, allowed: function(period, state)
    raise InputError(
        "policy: for a general MDP, expected a function of (state), (period, state) or (period, state, allowed), a "
        "dict of states and actions, or a policy that was solved or saved for an MDP"
    )


def _looked_up(actions: Mapping[Hashable, Any], period: int, state: Hashable, allowed: list[Hashable]) -> Any:
    try:
        return actions[state]
    except KeyError:
        raise InputError("the policy gets there, but has no action for it") from None
