"""An engine's optimal values, asked for in states of the full model; and the LP's windows onto them."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.unfolding import Unfolding
from leadtime.model.events import quantity_range
from leadtime.model.steps import Moment, Steps
from validation.spot_check import SEED, Window

WINDOW_PERIODS = 3
_ROWS_PER_SEED = 60
_TRIED_FOR_UNLIKELY = 400
_OVERRUN = 3  # a window stops in the middle of a period once it has so many times its rows


class StateValues(ABC):
    """The most that can be earned from each state on. Under constraints that is at their shadow prices.

    ``per_term`` says what each term of the goal counts for in them. They are discounted as Steps are. With infinite
    cycles they may leave out an amount that is the same for all states of a moment.
    """

    per_term: Floats = np.ones(1)

    @abstractmethod
    def at(self, moment: Moment, states: Ints) -> Floats:
        """NaN for a state that the engine does not hold. It is quickest if the periods come in their order."""

    def knows(self, moment: Moment) -> bool:
        """Whether ``at`` may be asked about this moment."""
        return moment.order is None


class Spot(NamedTuple):
    """Where a window begins: some likely states at the start of a period, or before an order."""

    moment: Moment
    states: Ints


class CheckableValues(StateValues):
    """The values of an engine that stores no MDP. The LP checks them against steps that come from Dynamics itself."""

    steps: Steps
    rise: float = 0.0  # with infinite cycles: what the values before an order leave out, against those after it
    leeway: float = 0.0  # as in a Window

    @abstractmethod
    def spots(self, random: np.random.Generator, count: int) -> list[Spot]:
        """At the start, in a cycle, and just before a close. Each has up to ``count`` likely states."""

    def most_to_order(self, cycle: int, states: Ints) -> Ints:
        """The largest quantities that the engine has tried. Its bound on all policies answers for larger ones."""
        return quantity_range(self.steps.dynamics, cycle, states)[1]


def windows_onto(values: CheckableValues, rows: int) -> list[Window]:
    """A window from each of the engine's spots, and within a cycle another from unlikely states at that moment."""
    random, windows = np.random.default_rng(SEED), []
    count = max(1, rows // 6 // _ROWS_PER_SEED)
    spots = values.spots(random, count)
    for moment, likely in spots:
        seeds = [likely, _unlikely(values, moment, likely, random, count)] if moment.period else [likely]
        windows += [_window(values, moment, states, rows // (2 * len(spots))) for states in seeds if len(states)]
    return [window for window in windows if window is not None]


def _unlikely(values: CheckableValues, moment: Moment, likely: Ints, random: np.random.Generator, count: int) -> Ints:
    """States drawn evenly from a wide box, of those that the engine holds. Most policies never come near them."""
    dynamics = values.steps.dynamics
    drawn = likely[random.integers(len(likely), size=_TRIED_FOR_UNLIKELY)]
    units = slice(0, dynamics.missed_columns.start)  # the stock, the promises, the units on order and the backlog
    widest = 2 * np.abs(likely[:, units]).max(axis=0) + 2
    widest[0] = widest.sum()
    drawn[:, units] = random.integers(widest, size=drawn[:, units].shape)
    drawn = drawn[dynamics.covers(values.steps.rules_of(moment), drawn)]
    for tried in (drawn[: 4 * count], drawn):  # the first few mostly do, and a value can take long
        held = tried[~np.isnan(values.at(moment, tried))] if len(tried) else tried
        if len(held) >= count:
            break
    return held[:count]


def _window(values: CheckableValues, first: Moment, seeds: Ints, most_rows: int) -> Window | None:
    """Takes every action from the seeds on, for a few periods, or as many as have about ``most_rows`` states."""
    steps, unfolding = values.steps, Unfolding()
    unfolding.reach(first, seeds)
    kinds_of_order = sum(len(customer.size_chances) for customer in steps.scenario.classes)
    rows, periods, has_stopped, claims = 0, 0, False, []
    for layer in unfolding.waiting():
        moment, states = layer.moment, layer.states
        claim = values.at(moment, states) if values.knows(moment) else np.full(len(states), np.nan)
        claims.append(claim)
        if moment.order is None and 1 <= moment.period <= steps.scenario.n_periods:
            periods += 1
            is_too_large = rows + len(states) * (1 + kinds_of_order) > most_rows
            has_stopped |= rows > 0 and (is_too_large or periods > WINDOW_PERIODS)
        has_stopped |= rows > _OVERRUN * most_rows and values.knows(moment)
        # Rules need not be written for states that the engine has left out, so those get no step.
        held = np.flatnonzero(~np.isnan(claim) | (not values.knows(moment)))
        if has_stopped or not held.size:
            continue
        layer, states = layer._replace(nodes=layer.nodes[held]), states[held]
        rows += len(states)
        if moment.period:
            unfolding.add(layer, steps.in_a_cycle(moment, states))
            continue
        cycle = steps.rules_of(moment)
        least, most = quantity_range(steps.dynamics, cycle, states)[0], values.most_to_order(cycle, states)
        unfolding.add(layer, steps.ordering(moment, states, least, np.maximum(least, most)))
    return _as_a_window(values, unfolding, claims) if rows else None


def _as_a_window(values: CheckableValues, unfolding: Unfolding, claims: list[Floats]) -> Window:
    claimed, is_an_order = np.empty(unfolding.n_states), np.zeros(unfolding.n_states, dtype=bool)
    for layer, claim in zip(unfolding.layers, claims, strict=True):
        claimed[layer.nodes], is_an_order[layer.nodes] = claim, layer.moment.period == 0

    def describe(node: int) -> str:
        layer = next(layer for layer in unfolding.layers if node in layer.nodes)
        return values.steps.describe(layer.moment, layer.states[layer.nodes == node][0].tolist())

    graph = unfolding.graph()
    reward = graph.amounts @ values.per_term - values.rise * is_an_order.repeat(np.diff(graph.first_pair))
    orders = sum(layer.moment.period == 0 for layer in unfolding.layers)
    return Window(graph.first_pair, reward, graph.moves, claimed, describe, (1 + orders) * values.leeway)


def drawn_by_mass(random: np.random.Generator, states: Ints, mass: Floats, count: int) -> Ints:
    """Some of the states, each as likely as its mass says."""
    return states[random.choice(len(states), size=count, p=mass / mass.sum())]


def spot_periods(n_periods: int) -> list[int]:
    """Where the windows within a cycle begin: in its middle, and in its last period, so as to cross the next order."""
    return sorted({(n_periods + 1) // 2, n_periods})


def periods_in_windows(n_periods: int) -> set[int]:
    """All that a window may ask about, the close included."""
    firsts = (1, *spot_periods(n_periods))
    return {min(first + later, n_periods + 1) for first in firsts for later in range(WINDOW_PERIODS + 1)}
