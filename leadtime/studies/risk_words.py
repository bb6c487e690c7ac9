"""Says how a policy that heeds risk differs from the one with the best mean."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.policy import Decider
from leadtime.engines.state_set import StateSet
from leadtime.engines.stored.by_profit import WHEN, RiskPolicy
from leadtime.model.answers import DECLINE, DELIVER, Order
from leadtime.model.money import Framing, framing_of
from leadtime.results.solution import Solution

_MOST_KINDS, _RARE = 4, 0.005  # of changed decisions: how many kinds to name; and how often in a run is too rare
_MOSTLY = (0.1, 0.9)
_CLEARLY = 0.5  # the share by which a kind of change must lean to the runs that are behind, or ahead


class _Change(NamedTuple):
    """One kind of decision that differs: its rows among those that the policy reaches, and how often each is met."""

    words: str
    rows: Ints
    times: Floats


def differences_between(careful: Solution, usual: Solution) -> Iterator[str]:
    """The first order, the commonest changes in later decisions, and what all that does to the service."""
    plan = careful.plan
    assert isinstance(plan, RiskPolicy)
    first, usual_first = _first_order(careful), _first_order(usual)
    yield (
        f"It too first orders {first}."
        if first == usual_first
        else f"It first orders {first}, instead of {usual_first}."
    )

    changes = sorted(_changes(plan, usual), key=lambda change: -change.times.sum())
    changes = [change for change in changes if change.times.sum() >= _RARE]
    for change in changes[:_MOST_KINDS]:
        when = _when(plan, change, framing_of(careful.scenario))
        yield f"It {change.words} about {change.times.sum():.2g} times in a run{when}."
    if not changes:
        yield "In the states that it reaches, its later decisions hardly ever differ."

    rates = [
        f"{name} {careful.fill_rates[name]:.1%} against {rate:.1%}"
        for name, rate in usual.fill_rates.items()
        if abs(careful.fill_rates[name] - rate) >= 0.0005
    ]
    if rates:
        yield f"Its fill rates are {', and '.join(rates)}."
    if abs(careful.leftover - usual.leftover) >= 0.005:
        yield f"It leaves {careful.leftover:.2f} units over, against {usual.leftover:.2f}."


def _first_order(solution: Solution) -> str:
    held, chances = solution.scenario.stock_before_ordering, solution.order_up_to_chances
    if len(chances) == 1:
        return str(solution.order_up_to - held)
    return " or ".join(f"{stock - held} (with probability {100 * chance:.3g}%)" for stock, chance in chances.items())


def _usual_actions(keys: Ints, usual: Decider) -> Ints:
    """The likeliest action of the other policy in each state; -1 where it has none."""
    actions, moments = np.full(len(keys), -1), StateSet(WHEN)
    which = moments.add(keys[:, -WHEN:])
    by_moment = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
    for (cycle, period, customer, size), rows in zip(moments.states.tolist(), by_moment, strict=True):
        states = keys[rows, :-WHEN].astype(np.int64)
        if period:
            chances = usual.answer_chances(cycle, period, states, Order(customer - 1, size))
            likeliest = chances.argmax(axis=1)
        else:
            quantities, chances = usual.order_chances(cycle, states)
            likeliest = quantities[np.arange(len(rows)), chances.argmax(axis=1)]
        actions[rows] = np.where(chances.any(axis=1), likeliest, -1)
    return actions


def _changes(plan: RiskPolicy, usual: Solution) -> Iterator[_Change]:
    (keys, _, actions, chances), mass = plan.reached.decisions, plan.reached.mass
    theirs = _usual_actions(keys, usual.plan)
    rows, alternatives = np.nonzero((chances > 0) & (actions != theirs[:, None]) & (theirs >= 0)[:, None])
    ours, theirs, times = actions[rows, alternatives], theirs[rows], mass[rows] * chances[rows, alternatives]
    cycle, period, customer, _ = keys[rows, -WHEN:].T

    is_a_later_order = (period == 0) & (cycle > 0)
    for word, is_of_it in ("less", ours < theirs), ("more", ours > theirs):
        is_of_it &= is_a_later_order
        yield _Change(f"orders {word} in a later cycle", rows[is_of_it], times[is_of_it])
    for at, answer, instead in sorted(
        set(zip(*(part[period > 0].tolist() for part in (customer, ours, theirs)), strict=True))
    ):
        is_of_it = (period > 0) & (customer == at) & (ours == answer) & (theirs == instead)
        name = usual.scenario.classes[at - 1].name
        words = f"{_verb(answer)} a {name} order that the other {_verb(instead)}"
        yield _Change(words, rows[is_of_it], times[is_of_it])


def _verb(answer: int) -> str:
    if answer <= DELIVER:
        return "declines" if answer == DECLINE else "delivers"
    return "promises" if answer == DELIVER + 1 else f"promises for cycle start {answer - DELIVER}"


def _when(plan: RiskPolicy, change: _Change, framing: Framing) -> str:
    """The periods; and whether the runs concerned have so far earned less, or more, than others at that moment."""
    (keys, profit, *_), mass = plan.reached.decisions, plan.reached.mass
    periods = keys[change.rows, 1 - WHEN]
    in_order = np.argsort(periods)
    shares = np.cumsum(change.times[in_order]) / change.times.sum()
    first, last = periods[in_order][np.searchsorted(shares, _MOSTLY)].tolist()
    parts = [] if not last else [f"in period {first}" if first == last else f"in periods {first} to {last}"]

    # Stock and promises have been paid for and earned too, so runs are compared within one state.
    state = StateSet(keys.shape[1], may_owe=True).add(keys.astype(np.int64))
    lead = (profit - (np.bincount(state, mass * profit) / np.bincount(state, mass))[state])[change.rows]
    behind, ahead = (
        change.times[side].sum() / change.times.sum() for side in (lead < -plan.resolution, lead > plan.resolution)
    )
    if abs(behind - ahead) > _CLEARLY:
        how = "high" if framing.shown(ahead - behind) > 0 else "low"
        parts.append(f"when the {framing.noun} so far is {how} for its stock and promises")
    return f", mostly {' and '.join(parts)}" if parts else ""
