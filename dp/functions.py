"""MDPs that a user states by functions: step by step, with durations, or by rates in continuous time.

A model in which time passes unevenly is *uniformised*. It becomes an ordinary MDP whose steps all take the same short
time, and which stays where it is in the steps in which nothing happens. Its optimum and its best policies are the same.
"""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Sparse
from dp.errors import InputError
from dp.exploring import ByArrays, Listing, Rules, Search, StateByState
from dp.mdp import MDP, Stage, check_size
from dp.stages import assemble, check_horizon, is_minimum, stage_from_pairs
from dp.user_functions import takes, taking_the_period

Outcome = tuple[Any, Any, Any]
_WIDE_DURATIONS, _WIDEST_DURATIONS = 1e6, 1e9  # the longest over the shortest


def from_function(
    states: Iterable[Hashable] | None = None,
    actions: Callable[..., Iterable[Hashable]] | None = None,
    step: Callable[..., Iterable[Outcome]] | None = None,
    *,
    start: Hashable = None,
    horizon: int | None = None,
    discount: float = 1.0,
    sense: str = "max",
    terminal: Callable[[Any], float] | None = None,
    initial: Mapping[Any, float] | None = None,
    criterion: str = "discounted",
    duration: Callable[..., Any] | None = None,
    vectorised: bool = False,
    max_states: int | None = None,
) -> MDP:
    """An MDP from functions. It finds the states that can be reached from ``start``, unless you list them.

    ``actions``, ``step`` and ``duration`` may take the period, counted from 1, as a further first argument. An
    infinite horizon is asked for period 1 only.

    Args:
        states: All the states, if you would rather list them.
        actions: ``actions(state)`` lists the allowed actions.
        step: ``step(state, action)`` lists (probability, next state, reward).
        start: The first state: a number, a text, a tuple or anything else that can be a key of a dict.
        horizon: The number of periods, or None for no end.
        discount: The weight of the next period, against this one.
        sense: "max" for rewards, or "min" for costs.
        terminal: Gives one state's value after the last period.
        initial: In place of ``start``, the probability of each first state. Listed states are by default all alike.
        criterion: "discounted"; or without horizon and discount, "average" or "total".
        duration: ``duration(state, action)`` is the mean time until the next decision. The objective is then the
            average per unit of time (a semi-Markov model).
        vectorised: Whether the functions take many states at once, with an array in place of each whole number.
            ``actions`` may then give a dict that says for each action where it is allowed.
        max_states: The search gives up past this many; by default 1,000,000, or 2,000,000 if vectorised.

    Returns:
        The MDP.

    Raises:
        InputError: The functions do not describe an MDP; the message names the state and action at fault.
        TooLarge: The states do not end; the message names the part that grows.

    Example:
        A stock of up to 2 units meets a demand of 1 half the time. A sale earns 4, and a refill costs 3.

        >>> import dp, leadtime
        >>> def step(stock, action):
        ...     stock, cost = (2, 3) if action == "refill" else (stock, 0)
        ...     return [(0.5, stock, -cost), (0.5, max(stock - 1, 0), 4 * min(stock, 1) - cost)]
        >>> mdp = dp.from_function(start=0, actions=lambda stock: ["wait", "refill"], step=step, criterion="average")
        >>> round(leadtime.solve_mdp(mdp).objective, 6)
        1.25
    """
    if duration is not None:
        if horizon is not None or discount != 1 or str(criterion).strip().lower() == "total":
            raise InputError("duration: it is for an average, without horizon or discount; to discount, use from_rates")
        criterion = "average"
    chosen, minimise = check_horizon(horizon, discount, criterion), is_minimum(sense)
    as_released = states is not None and start is None  # that form was released with the period always given
    rules = Rules(
        actions=taking_the_period(actions, "actions", "state", if_it_fits=as_released),
        outcomes=taking_the_period(step, "step", "state", "action", if_it_fits=as_released),
        per_pair=None if duration is None else taking_the_period(duration, "duration", "state", "action"),
        outcomes_name="step",
        per_pair_name="duration",
        weight_name="probability",
    )
    if terminal is not None and not (callable(terminal) and takes(terminal, 1)):
        raise InputError("terminal: expected a function of the state alone")
    search, chances = _search(rules, states, start, initial, horizon, vectorised, max_states)
    stages = []
    for period in range(1, (horizon or 1) + 1):
        listing = search.next_period(period)
        where = "" if horizon is None else f"period {period}, "
        _, _, chance, reward = listing.outcomes
        _require(listing, _by_pair(listing, 1.0 * (chance < 0)) == 0, "step", "no negative probability")
        mean_reward = _by_pair(listing, chance * reward)
        outcomes = None if chosen == "average" else listing.outcomes
        stages.append(_stage(listing, mean_reward, _matrix(listing, chance), minimise, where=where, outcomes=outcomes))
    final = None if terminal is None else [terminal(state) for state in listing.next_states]
    mdp = assemble(stages, horizon, discount, sense, final, _over(stages[0], chances), criterion, listing.next_states)
    return mdp if duration is None else _with_durations(mdp, listing)


def from_rates(
    *,
    start: Hashable = None,
    actions: Callable[..., Iterable[Hashable]],
    events: Callable[..., Iterable[Outcome]],
    reward_rate: Callable[..., Any] | None = None,
    sense: str = "max",
    discount_rate: float | None = None,
    states: Iterable[Hashable] | None = None,
    initial: Mapping[Any, float] | None = None,
    vectorised: bool = False,
    max_states: int | None = None,
) -> MDP:
    """An MDP in continuous time. Its objective is the average per unit of time, unless you give a ``discount_rate``.

    Args:
        start: The first state, from which the others are found.
        actions: ``actions(state)`` lists the allowed actions.
        events: ``events(state, action)`` lists (rate, next state, lump reward). An event may leave the state as it is.
        reward_rate: ``reward_rate(state, action)`` accrues per unit of time, until the next event.
        sense: "max" for rewards, or "min" for costs.
        discount_rate: A reward at time t counts ``exp(-discount_rate * t)``. With 0, the objective is the plain total.
        states: All the states, if you would rather list them.
        initial: In place of ``start``, the probability of each first state.
        vectorised: As for ``from_function``.
        max_states: As for ``from_function``.

    Returns:
        The uniformised MDP. Its solutions report per unit of time.

    Raises:
        InputError: The functions do not describe an MDP; the message names the state and action at fault.
        TooLarge: The states do not end; the message names the part that grows.

    Example:
        A machine earns 6 an hour, and fails once in 2 hours. A repair takes an hour on average, and costs 3.

        >>> import dp, leadtime
        >>> def events(state, action):
        ...     return [(0.5, "down", 0)] if state == "up" else [(1.0, "up", -3)]
        >>> def earning(state, action):
        ...     return 6 if state == "up" else 0
        >>> mdp = dp.from_rates(start="up", actions=lambda state: ["go on"], events=events, reward_rate=earning)
        >>> round(leadtime.solve_mdp(mdp).objective, 6)
        3.0
    """
    is_a_rate = isinstance(discount_rate, int | float | np.number) and 0 <= discount_rate < math.inf
    if discount_rate is not None and (isinstance(discount_rate, bool) or not is_a_rate):
        raise InputError(f"discount_rate: {discount_rate!r} is not a number from 0 up")
    minimise = is_minimum(sense)
    rules = Rules(
        actions=taking_the_period(actions, "actions", "state"),
        outcomes=taking_the_period(events, "events", "state", "action"),
        per_pair=None if reward_rate is None else taking_the_period(reward_rate, "reward_rate", "state", "action"),
        outcomes_name="events",
        per_pair_name="reward_rate",
        weight_name="rate",
    )
    search, chances = _search(rules, states, start, initial, None, vectorised, max_states)
    listing = search.next_period(1)
    _, _, rate, lump = listing.outcomes
    _require(listing, _by_pair(listing, 1.0 * ~((rate >= 0) & (rate < 1e150))) == 0, "events", "a rate from 0 up")
    earning = _by_pair(listing, rate * lump) + (0.0 if reward_rate is None else listing.per_pair)
    moves, tick = _uniformised(_matrix(listing, rate), listing.state)
    if discount_rate is None:  # a step earns the rate itself, so that the gain per step is that per unit of time
        criterion, discount, step_time, reward = "average", 1.0, tick, earning
    else:
        # The wait for the next step is exponential, and these are its expected discount and discounted length.
        discount = 1 / (1 + float(discount_rate) * tick)
        if discount_rate and 1 - discount < 1e-9:
            raise InputError("discount_rate: it is under 1e-9 of the fastest rate; leave it out, for the average")
        criterion, step_time = "discounted" if discount_rate else "total", discount * tick
        reward = step_time * earning
    stage = _stage(listing, reward, moves, minimise)
    mdp = assemble([stage], None, discount, sense, None, _over(stage, chances), criterion)
    return replace(mdp, step_time=step_time)


def _search(
    rules: Rules,
    states: Iterable[Hashable] | None,
    start: Hashable,
    initial: Mapping[Any, float] | None,
    horizon: int | None,
    vectorised: bool,
    max_states: int | None,
) -> tuple[Search, Mapping[Any, float] | None]:
    """The search, and the probability of each first state if that was given."""
    if start is not None and initial is not None:
        raise InputError("start: give it or initial, not both")
    if initial is not None and not isinstance(initial, Mapping):
        raise InputError("initial: expected a dict of states and their probabilities; for one state, give start")
    try:
        chances = initial if start is None else {start: 1.0}
    except TypeError:
        raise InputError(f"start: {start!r} can change; use a tuple, or for several states, initial") from None
    if states is None and chances is None:
        raise InputError("start: give the first state, or list all of them as states")
    if states is not None and not hasattr(states, "__iter__"):
        raise InputError(f"states: expected a list of them, not {states!r}")
    first = list(states if states is not None else chances or ())
    if not first:
        raise InputError("transitions: there are no states")
    if states is not None:
        check_size(len(first) * (horizon or 1), 0)
        try:
            known = set(first)
        except TypeError:
            raise InputError("states: a state cannot be a list, an array or a dict; use a tuple") from None
        if len(known) < len(first):
            raise InputError("states: a state is listed twice")
        if unknown := [state for state in chances or () if state not in known]:
            raise InputError(f"{'initial' if start is None else 'start'}: {unknown[0]!r} is not one of the states")
    kind = ByArrays if vectorised else StateByState
    return kind(rules, first, states is not None, horizon is None, max_states), chances


def _over(stage: Stage, chances: Mapping[Any, float] | None) -> list[float] | None:
    """The probability of starting in each state. A search lists the first states first, so this soon ends."""
    if chances is None:
        return None
    by_state, missing = [0.0] * stage.n_states, len(chances)
    for number, state in enumerate(stage.states):
        if state in chances:
            by_state[number], missing = chances[state], missing - 1
            if not missing:
                break
    return by_state


def _by_pair(listing: Listing, per_outcome: Floats) -> Floats:
    return np.bincount(listing.outcomes.pair, per_outcome, len(listing.state)).astype(np.float64)


def _matrix(listing: Listing, weights: Floats) -> Sparse:
    places = listing.outcomes.pair, listing.outcomes.target
    return sparse.csr_array((weights, places), shape=(len(listing.state), len(listing.next_states)))


def _stage(listing: Listing, reward: Floats, moves: Sparse, minimise: bool, **more: Any) -> Stage:
    names: dict[str, Any] = {"states": listing.states, "actions": listing.actions}
    return stage_from_pairs(listing.state, listing.action, reward, moves, minimise=minimise, **names, **more)


def _require(listing: Listing, holds: Bools, field: str, wanted: str) -> None:
    if not holds.all():
        raise InputError(f"{field}: {listing.describe(int(holds.argmin()))}: expected {wanted}")


def _uniformised(rates: Sparse, state: Any) -> tuple[Sparse, float]:
    """The probabilities of a step that is short enough for the fastest pair, and the time of that step.

    ``rates`` has a row for each pair, and ``state`` says whose it is. A rate from a state to itself changes nothing.
    """
    entries, pairs = rates.tocoo(), np.arange(len(state))
    moves = entries.col != state[entries.row]
    row, column, rate = entries.row[moves], entries.col[moves], entries.data[moves]
    leaving = np.bincount(row, rate, len(state))
    fastest = float(leaving.max()) or 1.0
    chances = np.append(rate, fastest - leaving) / fastest
    return sparse.csr_array((chances, (np.append(row, pairs), np.append(column, state))), rates.shape), 1 / fastest


def _check_the_range(listing: Listing) -> None:
    """The shortest duration sets the step, so a tiny one that stands for "at once" swamps all other figures."""
    shortest = int(listing.per_pair.argmin())
    ratio = listing.per_pair.max() / listing.per_pair[shortest]
    cause = f"duration: {listing.describe(shortest)}: it is {ratio:.3g} times shorter than the longest"
    advice = "If the action takes no time, make it part of the step that follows it"
    if ratio > _WIDEST_DURATIONS:
        raise InputError(f"{cause}, past the limit of {_WIDEST_DURATIONS:g}. {advice}")
    if ratio > _WIDE_DURATIONS:
        warnings.warn(f"{cause}, so a constraint on it is met only roughly. {advice}", stacklevel=4)


def _with_durations(mdp: MDP, listing: Listing) -> MDP:
    """Schweitzer's transformation: in the long run, an action that takes a time t acts like events at the rate 1/t."""
    _require(listing, (listing.per_pair > 1e-150) & (listing.per_pair < 1e150), "duration", "a time above 0")
    _check_the_range(listing)
    (stage,), count = mdp.stages, len(listing.actions)
    # The stage has sorted the pairs, and dropped any whose reward bars it.
    listed, kept = listing.state * count + listing.action, mdp.state_of_pair * count + stage.action
    order = np.argsort(listed)
    duration = listing.per_pair[order[np.searchsorted(listed[order], kept)]]
    moves, tick = _uniformised(sparse.diags_array(1 / duration) @ stage.transition, mdp.state_of_pair)
    names: dict[str, Any] = {"states": stage.states, "actions": stage.actions}
    stage = stage_from_pairs(mdp.state_of_pair, stage.action, stage.reward / duration, moves, **names)
    return replace(mdp, stages=(replace(stage, duration=duration),), step_time=tick)
