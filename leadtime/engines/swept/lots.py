"""Where a mixture of policies draws lots: the states that several of them reach, and in which they differ."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.plan import RandomChoice
from leadtime.engines.state_set import StateSet
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.forward import Spread, Step
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.ledger import steps_of
from leadtime.engines.swept.replay import Replay
from leadtime.model.answers import answer_names, state_of

_LISTED_CHANCE, _LISTED_CHOICES = 1e-9, 1_000
_TOO_RARE_TO_FOLLOW = 1e-15


def steps_together(
    replays: Sequence[Replay], starts: Sequence[Spread], negligible: float | None = None
) -> Iterator[tuple[Step, ...]]:
    """Each step of all the policies."""
    walks = (steps_of(replay, start, negligible) for replay, start in zip(replays, starts, strict=True))
    return zip(*walks, strict=True)


def mass_in(layout: Layout, step: Step, states: Ints) -> Floats:
    """The probability of each of some states at a step."""
    if step.states is None:
        cells, in_play_after = layout.selling[step.cycle].space.locate(states)
        return np.where(in_play_after <= step.elapsed, step.mass[np.minimum(cells, len(step.mass) - 1)], 0.0)
    known = StateSet(states.shape[1], may_owe=True)
    return np.append(np.bincount(known.add(step.states), step.mass), 0.0)[known.find(states)]


def likeliest_lots(shares: Floats, policies: Sequence[tuple[BackwardPass, Spread]]) -> list[RandomChoice]:
    """Of policies with their starts. Those that nearly tie differ in too many improbable states to list all."""
    layout, found = policies[0][0].layout, list[RandomChoice]()
    with ThreadPoolExecutor(1) as helper:
        replays = [Replay(backward, helper) for backward, _ in policies]
        for steps in steps_together(replays, [start for _, start in policies], _TOO_RARE_TO_FOLLOW):
            floor = found[-1].probability if len(found) == _LISTED_CHOICES else _LISTED_CHANCE
            if steps[0].period == 0:
                new = _random_orders(layout, shares, steps, replays, floor)
            else:
                new = _random_answers(layout, shares, steps, floor)
            found = sorted([*found, *new], key=lambda choice: -choice.probability)[:_LISTED_CHOICES]
    return found


def _random_orders(
    layout: Layout, shares: Floats, steps: tuple[Step, ...], replays: list[Replay], floor: float
) -> Iterator[RandomChoice]:
    likely = [step.states[step.mass > floor / 2] for step in steps if step.states is not None]
    states = np.unique(np.concatenate(likely), axis=0)
    masses = np.column_stack([mass_in(layout, step, states) for step in steps]) * shares
    quantities = np.column_stack([replay.quantities(steps[0].cycle, states) for replay in replays])
    for at in _mixed(masses, quantities, floor):
        actions = [f"order {quantity}" for quantity in quantities[at]]
        yield _choice(layout.dynamics.more_names, steps[0], states[at], (), masses[at], actions)


def _random_answers(layout: Layout, shares: Floats, steps: tuple[Step, ...], floor: float) -> Iterator[RandomChoice]:
    cycle, period = steps[0].cycle, steps[0].period
    space, names = layout.selling[cycle].space, answer_names(layout.scenario.longest_lead_time)
    count, (unit_of, remaining) = space.cells_after(steps[0].elapsed), steps[0].unit
    cells = np.flatnonzero(np.logical_or.reduce([step.mass[:count] > floor for step in steps]))
    for at, (customer, size) in enumerate(layout.options.orders):
        if remaining and at != unit_of:
            continue
        codes = np.stack([step.choice[at, cells] for step in steps])
        differ = np.flatnonzero((codes != codes[0]).any(axis=0))
        reach = np.column_stack([step.mass[cells[differ]] for step in steps]) * shares
        if not remaining:
            reach *= layout.chances(cycle)[period - 1, at]
        answers = layout.options.answer[layout.selling[cycle].moves.first_option[at] + codes[:, differ].T]
        order = layout.scenario.classes[customer].name, remaining or size
        for row in _mixed(reach, answers, floor):
            state, actions = space.states(cells[differ[[row]]])[0], [names[answer] for answer in answers[row]]
            yield _choice(layout.dynamics.more_names, steps[0], state, order, reach[row], actions)


def _mixed(masses: Floats, decisions: Ints, floor: float) -> list[int]:
    """The likeliest states in which the policies that are really there decide differently."""
    reach = masses.sum(axis=1)
    main = np.take_along_axis(decisions, masses.argmax(axis=1)[:, None], axis=1)
    mixed = np.flatnonzero((reach > floor) & ((masses * (decisions != main)).sum(axis=1) > 1e-9 * reach))
    likeliest: list[int] = mixed[np.argsort(-reach[mixed])[:_LISTED_CHOICES]].tolist()
    return likeliest


def _choice(
    more_names: tuple[str, ...], step: Step, state: Ints, order: tuple[Any, ...], masses: Floats, actions: list[str]
) -> RandomChoice:
    odds: dict[str, float] = {}
    for action, mass in zip(actions, masses.tolist(), strict=True):
        if mass:
            odds[action] = odds.get(action, 0.0) + mass / float(masses.sum())
    label = state_of(step.cycle + 1, state.tolist(), more_names, *order)
    return RandomChoice(step.cycle + 1, step.period, str(label), float(masses.sum()), odds)
