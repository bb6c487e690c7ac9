"""A policy that is recomputed when it is asked for: one backward pass, or under constraints a mixture of several.

A mixture is a randomised policy. It draws lots in the states that several of its policies reach and differ in.
"""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints, owners_of
from dp.deadline import Deadline
from leadtime.engines.growth import likely_backlog, promise_bounds
from leadtime.engines.policy import Deliveries, RandomChoice, SolvedPolicy
from leadtime.engines.state_set import StateSet
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.decisions import RecomputedDecisions
from leadtime.engines.swept.forward import CycleWalk, Occupancy, WalkStep
from leadtime.engines.swept.layout import Layout, SellingStep, units_held
from leadtime.engines.swept.ledger import Ledger, OwnTables, evaluate, steps_of
from leadtime.engines.swept.space import END_STOCK, FIRST_STOCK, PAST_ALL_STOCK
from leadtime.model.answers import Order, answer_names, state_of
from leadtime.model.events import quantity_range
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals, total_of
from leadtime.model.timeline import moment_in_words

_SPARED_BYTES = 32_000_000  # of checkpoints, which save the spot check a pass
_LISTED_CHANCE, _LISTED_CHOICES = 1e-9, 1_000
_TOO_RARE_TO_FOLLOW = 1e-15
_MOST_STATES_WALKED = 150_000_000  # by all the policies of a mixture, to list where it draws lots

_NEAR_THE_EDGE = 1e-5  # the tail of the promises beyond which the truncation may sway a decision


def steps_together(
    recomputed: Sequence[RecomputedDecisions], starts: Sequence[Occupancy], negligible: float | None = None
) -> Iterator[tuple[WalkStep, ...]]:
    """Each step of all the policies."""
    walks = (steps_of(recomputed, start, negligible) for recomputed, start in zip(recomputed, starts, strict=True))
    return zip(*walks, strict=True)


def mass_in(layout: Layout, step: WalkStep, states: Ints) -> Floats:
    """The probability of each of some states at a step."""
    if step.states is None:
        cells, in_play_after = layout.selling[step.cycle].space.locate(states)
        return np.where(in_play_after <= step.elapsed, step.mass[np.minimum(cells, len(step.mass) - 1)], 0.0)
    known = StateSet(states.shape[1], may_owe=True)
    return np.append(np.bincount(known.add(step.states), step.mass), 0.0)[known.find(states)]


def likeliest_random_choices(
    shares: Floats, policies: Sequence[tuple[BackwardPass, Occupancy]], in_one_cycle: bool
) -> list[RandomChoice]:
    """The likeliest states in which a mixture is randomised. Policies that nearly tie differ in too many to list.

    ``in_one_cycle``, it stops after the first cycle that has any.
    """
    layout, found = policies[0][0].layout, list[RandomChoice]()
    with ThreadPoolExecutor(1) as helper:
        recomputed = [RecomputedDecisions(backward, helper) for backward, _ in policies]
        for steps in steps_together(recomputed, [start for _, start in policies], _TOO_RARE_TO_FOLLOW):
            if in_one_cycle and found and steps[0].period == 0:
                break
            floor = found[-1].probability if len(found) == _LISTED_CHOICES else _LISTED_CHANCE
            if steps[0].period == 0:
                new = _random_orders(layout, shares, steps, recomputed, floor)
            else:
                new = _random_answers(layout, shares, steps, floor)
            found = sorted([*found, *new], key=lambda choice: -choice.probability)[:_LISTED_CHOICES]
    return found


def _random_orders(
    layout: Layout, shares: Floats, steps: tuple[WalkStep, ...], recomputed: list[RecomputedDecisions], floor: float
) -> Iterator[RandomChoice]:
    likely = [step.states[step.mass > floor / 2] for step in steps if step.states is not None]
    states = np.unique(np.concatenate(likely), axis=0)
    masses = np.column_stack([mass_in(layout, step, states) for step in steps]) * shares
    quantities = np.column_stack([recomputed.quantities(steps[0].cycle, states) for recomputed in recomputed])
    for at in _mixed(masses, quantities, floor):
        actions = [f"order {quantity}" for quantity in quantities[at]]
        yield _choice(layout.dynamics.more_names, steps[0], states[at], (), masses[at], actions)


def _random_answers(
    layout: Layout, shares: Floats, steps: tuple[WalkStep, ...], floor: float
) -> Iterator[RandomChoice]:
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
    more_names: tuple[str, ...], step: WalkStep, state: Ints, order: tuple[Any, ...], masses: Floats, actions: list[str]
) -> RandomChoice:
    odds: dict[str, float] = {}
    for action, mass in zip(actions, masses.tolist(), strict=True):
        if mass:
            odds[action] = odds.get(action, 0.0) + mass / float(masses.sum())
    label = state_of(step.cycle + 1, state.tolist(), more_names, *order)
    return RandomChoice(step.cycle + 1, step.period, str(label), float(masses.sum()), odds)


def first_deliveries(backward: BackwardPass, start: Occupancy) -> Deliveries:
    """At which stocks a policy delivers to those who could wait, from a walk through its first cycle."""
    layout, scenario = backward.layout, backward.layout.scenario
    selling, orders = layout.selling[0], layout.options.orders
    space, moves = selling.space, selling.moves
    can_wait = [at for at, order in enumerate(orders) if order.customer in scenario.waiting and moves.delivery[at] >= 0]
    can_deliver = {at: _cells_that_allow(selling, moves.delivery[at]) for at in can_wait}
    possible, made = np.zeros((2, len(scenario.waiting), scenario.n_periods, space.top + 1))
    with ThreadPoolExecutor(1) as helper:
        for step in CycleWalk(layout, RecomputedDecisions(backward, helper), 0, _TOO_RARE_TO_FOLLOW).steps(start):
            if not step.period:
                continue
            reached = np.flatnonzero(step.mass[: space.cells_after(step.elapsed)] > _TOO_RARE_TO_FOLLOW)
            # A step of a split order is about one class, and its mass has that order's chance in it already.
            chances = np.eye(len(orders))[step.unit[0]] if scenario.splits else layout.chances(0)[step.period - 1]
            for at in can_wait:
                cells = reached[can_deliver[at][reached]]
                is_delivered = step.choice[at, cells] == moves.delivery[at] - moves.first_option[at]
                place, mass = (scenario.waiting.index(orders[at].customer), step.period - 1), step.mass[cells]
                possible[place] += chances[at] * np.bincount(space.stock[cells], mass, space.top + 1)
                made[place] += chances[at] * np.bincount(space.stock[cells], mass * is_delivered, space.top + 1)
    return Deliveries(possible, made)


def _cells_that_allow(selling: SellingStep, option: int) -> Bools:
    row, of_option = np.divmod(owners_of(selling.moves.first_segment), selling.moves.first_option[-1])
    segments, base = selling.moves.segments[of_option == option], selling.space.base[row[of_option == option]]
    begun, ended = (
        np.bincount(base + segments[:, edge], minlength=selling.space.size + 1) for edge in (FIRST_STOCK, END_STOCK)
    )
    is_inside: Bools = np.cumsum(begun - ended)[:-1] > 0
    return is_inside


@dataclass(eq=False)
class DeterministicPolicy:
    """One backward pass's deterministic policy."""

    backward: BackwardPass
    deadline: Deadline | None = None  # for showing progress
    own: OwnTables = ()  # to be totalled in its ledger
    near: Ledger | None = None  # that of a similar policy, to start from
    keeps_checkpoints: bool = False  # once its ledger is made

    @cached_property
    def ledger(self) -> Ledger:
        ledger = evaluate(self.backward.layout, self.backward, self.deadline or Deadline(), self.own, self.near)
        self.deadline = self.near = None
        if not self.keeps_checkpoints:
            self.backward.forget(_SPARED_BYTES)
        return ledger

    @property
    def known_ledger(self) -> Ledger | None:
        """Its own ledger if that has been made, and else the one that it would start from."""
        ledger: Ledger | None = vars(self).get("ledger", self.near)
        return ledger

    @property
    def start(self) -> Occupancy:
        """Where the walk through its cycles begins. With infinite cycles that is the typical start."""
        layout = self.backward.layout
        return self.ledger.start if layout.scenario.is_infinite else Occupancy(layout.start, np.ones(1))


class SweptPolicy(SolvedPolicy):
    """A mixture of deterministic policies, which answers as a randomised policy.

    Drawing one of them at the start is the same as drawing afresh in each state, with each policy weighted by its
    occupancy there. So the mixture needs no memory.

    The values that were last recomputed are kept for the next question, so threads take turns to ask.
    """

    form = "swept"

    def __init__(self, shares: Sequence[float], policies: Sequence[DeterministicPolicy]):
        self.shares, self.policies, self.layout = np.array(shares), list(policies), policies[0].backward.layout
        self._turn = threading.Lock()
        self._recomputed = [RecomputedDecisions(policy.backward) for policy in policies]
        self._cursor: tuple[Iterator[tuple[WalkStep, ...]], tuple[WalkStep, ...]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return SweptPolicy, (self.shares.tolist(), self.policies)

    @property
    def is_small(self) -> bool:
        return False

    def _steps_at(self, time: tuple[int, ...]) -> tuple[WalkStep, ...]:
        """The step of each policy's walk at this time. Going forward is cheap, and going back starts again."""
        cursor, self._cursor = self._cursor, None  # a walk that is interrupted cannot go on
        if cursor is None or cursor[1][0].time > time:
            walks = steps_together(self._recomputed, [policy.start for policy in self.policies])
            cursor = walks, next(walks)
        walks, steps = cursor
        while steps[0].time < time:
            steps = next(walks)
        self._cursor = walks, steps
        return steps

    def _odds(self, time: tuple[int, ...], states: Ints, decisions: Ints) -> Floats:
        """(states, policies): the chance that each policy of the mixture decides.

        The one with the largest share decides where all agree, and in states that none reaches.
        """
        odds = np.zeros(decisions.shape)
        if (differ := (decisions != decisions[:, :1]).any(axis=1)).any():
            masses = [mass_in(self.layout, step, states[differ]) for step in self._steps_at(time)]
            odds[differ] = np.column_stack(masses) * self.shares
        odds[odds.sum(axis=1) == 0, self.shares.argmax()] = 1.0
        normalised: Floats = odds / odds.sum(axis=1, keepdims=True)
        return normalised

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        with self._turn:
            quantities = np.column_stack([recomputed.quantities(cycle, states) for recomputed in self._recomputed])
            odds = self._odds((cycle, 0, 0, 0), states, quantities)
        same = quantities[:, :, None] == quantities[:, None, :]
        is_first = same.argmax(axis=2) == np.arange(len(self.policies))
        least, most = quantity_range(self.layout.dynamics, cycle, states)
        capacity = self.layout.scenario.largest_order(cycle)
        possible = (least <= most) & (capacity is None or least <= capacity)
        return quantities, (same * odds[:, None, :]).sum(axis=2) * is_first * possible[:, None]

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        chances = np.zeros((len(states), len(answer_names(self.layout.scenario.longest_lead_time))))
        time, remaining = (cycle, period, 0, 0), 0
        if self.layout.scenario.splits:
            time, remaining = (cycle, period, order.customer, -order.size), order.size
            order = Order(order.customer, 1)
        if order in (orders := self.layout.options.orders):
            with self._turn:
                answers = np.column_stack(
                    [
                        recomputed.answers(cycle, period, states, orders.index(order), remaining)
                        for recomputed in self._recomputed
                    ]
                )
                odds = self._odds(time, states, answers)
            np.add.at(chances, (np.arange(len(states))[:, None], answers), odds)
        dynamics = self.layout.dynamics
        return (
            chances if dynamics.overrides("answer", "replenish") else chances * dynamics.covers(cycle, states)[:, None]
        )

    def doubt(self, cycle: int, period: int, state: Ints) -> str:
        layout, scenario = self.layout, self.layout.scenario
        if period == 0 and cycle == 0 and np.array_equal(state, layout.start[0]):
            return ""
        if period == 0 and cycle == 0 and not scenario.is_infinite:
            if scenario.initial_promised or scenario.initial_on_order:
                return "the first cycle was solved for the scenario's opening state"
            top, most_held, elapsed, longest_backlog = scenario.initial_stock, None, 0, 0
        else:
            elapsed = period - 1
            if period == 0:  # an order is placed in a state in which the cycle before has closed
                cycle, elapsed = max(0, cycle - 1), scenario.n_periods
            top, most_held = layout.selling[cycle].space.top, layout.selling[cycle].most_held
            longest_backlog = self._longest_sound_backlog(cycle, elapsed)
        if state[0] > top:
            return f"the model was solved for stock up to {top:,} here"
        if most_held is not None and units_held(layout.dynamics, state[None, :])[0] > most_held:
            beyond = " beyond the backlog" if scenario.has_backorders else ""
            return f"the model was solved for up to {most_held:,} units in stock and on order{beyond} here"
        if layout.dynamics.units_backordered(state[None, :]).sum() > longest_backlog:
            return f"the model was solved for a backlog of up to {longest_backlog:,} here"
        promised = state[1 : 1 + scenario.longest_lead_time]
        if not promise_bounds(scenario, _NEAR_THE_EDGE, factor=layout.busiest).holds(cycle, elapsed, promised):
            return "no policy is likely to have promised so much by then"
        return ""

    def _longest_sound_backlog(self, cycle: int, elapsed: int) -> int:
        """The longest backlog at which the truncation does not sway a decision."""
        layout = self.layout
        if not layout.truncation.backlog:
            return layout.selling[cycle].longest_backlog(layout.dynamics)
        return int(likely_backlog(layout.scenario, _NEAR_THE_EDGE, elapsed, layout.busiest)[cycle])

    def value(self, cycle: int, period: int, state: Ints) -> float | None:
        """A state's value. It is known only where the backward pass's objective was the profit."""
        backward, selling = self.policies[0].backward, self.layout.selling[cycle]
        cells, in_play_after = selling.space.locate(state[None, :])
        is_profit = backward.weights.money == 1 and not backward.weights.priced and not backward.weights.own
        if not is_profit or self.layout.scenario.is_average:
            return None
        if in_play_after[0] >= period or self.doubt(cycle, period, state):
            return None
        cost = selling.period_cost[cells[0]] if period > 1 and len(selling.period_cost) else 0.0
        with self._turn:
            net = self._recomputed[0].values.at(cycle, period - 1)[cells[0]]
        return float(net / backward.weights.money_in(cycle) + cost + backward.left_out)

    def entering(self, cycle: int) -> tuple[Ints, Floats] | None:
        parts = [policy.ledger.accounts[cycle].entering for policy in self.policies]
        known = StateSet(self.layout.dynamics.width, may_owe=True)
        numbers = known.add(np.concatenate([states for states, _ in parts]))
        masses = np.concatenate([share * mass for share, (_, mass) in zip(self.shares, parts, strict=True)])
        return known.states, np.bincount(numbers, masses).astype(np.float64)

    def cycle_totals(self) -> list[Totals]:
        by_cycle = zip(*(policy.ledger.by_cycle for policy in self.policies), strict=True)
        return [total_of(list(zip(self.shares.tolist(), parts, strict=True))) for parts in by_cycle]

    def totals(self) -> Totals:
        return total_of([(1.0, totals) for totals in self.cycle_totals()])

    def levels(self, cycle: int) -> LevelReading:
        """The commitment levels, read at every stock wherever the promises are not improbable."""
        scenario, orders = self.layout.scenario, self.layout.options.orders
        held = np.max([policy.ledger.accounts[cycle].held for policy in self.policies], axis=0)
        given = np.min([policy.ledger.accounts[cycle].given for policy in self.policies], axis=0)
        levels, reasons = {}, []
        for customer, name in zip(scenario.waiting, scenario.waiting_names, strict=True):
            if (customer, 1) not in orders:
                reasons.append(f"Class {name} places no one-unit orders, so it has no level.")
                continue
            at = orders.index(Order(customer, 1))
            if not (odd := np.flatnonzero((given[:, at] <= held[:, at]) & (given[:, at] < PAST_ALL_STOCK))).size:
                levels[name] = held[:, at].tolist()
                continue
            cause = f"may deliver at stock {given[odd[0], at]} and yet hold back at stock {held[odd[0], at]}"
            if given[odd[0], at] == held[odd[0], at]:
                cause = f"looks at the promises, or draws lots, at stock {given[odd[0], at]}"
            when = moment_in_words(scenario, odd[0] + 1)
            reasons.append(f"Class {name} has no single level: {when} the policy {cause}.")
        return LevelReading(levels, tuple(reasons))

    def first_deliveries(self) -> Deliveries:
        by_policy = np.array([first_deliveries(policy.backward, policy.start) for policy in self.policies])
        return Deliveries(*np.tensordot(self.shares, by_policy, axes=1))

    @property
    def lists_lots_of_one_cycle(self) -> bool:
        is_long = len(self.policies) * self.layout.states_swept > _MOST_STATES_WALKED
        return is_long and self.layout.scenario.n_cycles > 1

    def random_choices(self) -> list[RandomChoice]:
        if len(self.policies) == 1:
            return []
        walks = [(policy.backward, policy.start) for policy in self.policies]
        found = likeliest_random_choices(self.shares, walks, self.lists_lots_of_one_cycle)
        for policy in self.policies:
            policy.backward.forget()
        return found
