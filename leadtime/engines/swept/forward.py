"""A swept policy's expected results, from moving the probability of every state forward.

It shares no recursion with the backward pass, and it asks Dynamics afresh for every order, close and settlement.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget, check_time
from dp.compiled import compiled
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.forward_loops import level_loop, move_loop, support_loop
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.replay import Replay
from leadtime.engines.swept.space import NEVER
from leadtime.model.answers import answer_names
from leadtime.model.events import quantity_range
from leadtime.model.measures import Totals
from leadtime.model.money import typical_amount
from leadtime.model.weights import Weights

_NEGLIGIBLE = 1e-19  # at ordinary stakes such a state is dropped, and counted with what leaves the space
LIKELY_ROW = 1e-6  # levels are read where the promises are at least this likely


@dataclass(eq=False)
class Ledger:
    """What a policy comes to, on the paths that stay inside the space."""

    profit: float = 0.0
    money_moved: float = 0.0  # the same amounts without their signs
    by_cycle: list[Totals] = field(default_factory=list)
    # Each is summed by itself, since 1 less the other would lose all below 1e-16.
    stayed: float = 0.0  # the probability of those paths
    escaped: float = 0.0  # and that of the others
    # Per cycle, by (period, order): the most stock at which it is held back, and the least at which it is delivered.
    held: list[Ints] = field(default_factory=list)
    given: list[Ints] = field(default_factory=list)
    entering: list[tuple[Ints, Floats]] = field(default_factory=list)  # per cycle, its likely first states

    def book(self, mass: Floats, cash: Floats) -> None:
        self.profit += float(mass @ cash)
        self.money_moved += float(mass @ np.abs(cash))


@dataclass(frozen=True, eq=False)
class Step:
    """The start of a period, or with period 0 the moment before the order. It lasts until the next step."""

    cycle: int
    period: int
    mass: Floats  # per cell, or per row of `states`
    choice: Ints  # (orders, cells) where there is mass; or per row of `states` the quantity
    states: Ints | None = None
    unit: tuple[int, int] = (0, 0)  # within a period of split orders: the class, and the units that remain

    @property
    def time(self) -> tuple[int, ...]:
        return self.cycle, self.period, self.unit[0], -self.unit[1]

    @property
    def elapsed(self) -> int:
        """The periods whose states are in play."""
        return self.period if self.unit[1] else self.period - 1


def walk(layout: Layout, replay: Replay, ledger: Ledger, budget: Budget) -> Iterator[Step]:
    """Follows the replay's policy under the layout's rules and demand, filling in the ledger. Both have one space."""
    scenario, dynamics = layout.scenario, layout.dynamics
    stakes = layout.most_at_stake(replay.backward.weights) + layout.most_at_stake(Weights(scenario))
    negligible = min(_NEGLIGIBLE, 1e-12 * typical_amount(scenario) / stakes)
    states = dynamics.starting(scenario.initial_stock)
    mass: Floats = np.ones(1)
    for cycle in range(scenario.n_cycles):
        budget.report(f"evaluating the policy: cycle {cycle + 1} of {scenario.n_cycles}")
        space, worth = layout.selling[cycle].space, scenario.discount**cycle
        quantity = replay.quantities(cycle, states)
        yield Step(cycle, 0, mass, quantity, states)
        ledger.entering.append((states[mass > 1e-8], mass[mass > 1e-8]))
        least, most = quantity_range(dynamics, cycle, states)
        after, cash = dynamics.replenish(cycle, states, quantity)
        cells, in_play_after = space.locate(after)
        stays = (
            (in_play_after == 0)
            & (quantity >= least)
            & (quantity <= most)
            & dynamics.allows_order(cycle, states, quantity)
        )
        ledger.escaped += float(mass[~stays].sum())
        mass = mass * stays
        ledger.book(mass, worth * cash)
        spent = -float(mass @ cash)

        opening = np.bincount(cells, mass, space.size).astype(np.float64)
        selling = _Selling(layout, replay, cycle, ledger, negligible)
        at_close = yield from selling.periods(opening)

        cells = np.flatnonzero(at_close > negligible)
        ledger.escaped += float(at_close.sum(where=at_close <= negligible))
        states, mass = space.states(cells), at_close[cells]
        ledger.book(mass, worth * dynamics.close(cycle, states))
        spent += float(mass @ dynamics.spent_on_closing(cycle, states))
        missed = dict(zip(dynamics.watched, (mass @ states[:, dynamics.missed_columns]).tolist(), strict=True))
        closing = np.bincount(states[:, 0], mass, space.top + 1).astype(np.float64)
        ledger.by_cycle.append(Totals(_units(layout, selling.by_option), closing, spent, missed))
        carried = dynamics.carry_over(cycle, states)
        states, mass = np.concatenate([after for _, after in carried]), np.concatenate([p * mass for p, _ in carried])
    ledger.book(mass, scenario.discount**scenario.n_cycles * dynamics.settle(states))
    ledger.stayed = float(mass.sum())


class _Selling:
    """Moves the mass through the periods of one cycle."""

    def __init__(self, layout: Layout, replay: Replay, cycle: int, ledger: Ledger, negligible: float):
        self._layout, self._replay, self._cycle, self._ledger = layout, replay, cycle, ledger
        self._negligible, self._worth = negligible, layout.scenario.discount**cycle
        self._space, self._moves = layout.selling[cycle].space, layout.selling[cycle].moves
        orders, rows, periods = len(layout.options.orders), len(self._space.low), layout.scenario.n_periods
        self.by_option = np.zeros(len(layout.options.order))  # how often each is taken
        self._choice = np.zeros((orders, self._space.size), dtype=np.int8)
        self._spans, self._row_mass = np.zeros((rows, 2), dtype=np.int64), np.zeros(rows)
        self._held, self._given = np.zeros((periods, orders), dtype=np.int64), np.full((periods, orders), NEVER)

    def periods(self, now: Floats) -> Generator[Step, None, Floats]:
        """From the mass just after the order, which it overwrites, to that at the close."""
        layout = self._layout
        moved: Floats = np.zeros(self._space.size)
        period_cost = layout.selling[self._cycle].period_cost
        for period in range(1, layout.scenario.n_periods + 1):
            check_time()
            cells, chances = self._space.cells_after(period), layout.chances(self._cycle)[period - 1]
            if layout.scenario.splits:
                moved[:cells] = (1 - chances.sum()) * now[:cells]
                for order, chance in enumerate(chances):
                    moved[:cells] += yield from self._split_order(period, order, chance * now[:cells])
            else:
                moved[:cells] = 0.0
                yield from self._answer(Step(self._cycle, period, now, self._choice), chances, moved)
            now, moved = moved, now
            if len(period_cost):
                # einsum, since BLAS's threads would compete with ours.
                cost = self._worth * float(np.einsum("i,i", now[:cells], period_cost[:cells]))
                self._ledger.profit -= cost
                self._ledger.money_moved += abs(cost)
        self._ledger.held.append(self._held)
        self._ledger.given.append(self._given)
        return now

    def _split_order(self, period: int, order: int, arriving: Floats) -> Generator[Step, None, Floats]:
        """The mass once all units of one class's order are answered. Each size joins when that many remain."""
        sizes = self._layout.scenario.classes[order].size_chances
        certain, answered = np.eye(len(self._choice))[order], np.zeros(len(arriving))
        for remaining in range(max(sizes), 0, -1):
            waiting, answered = answered + sizes.get(remaining, 0.0) * arriving, np.zeros(len(arriving))
            step = Step(self._cycle, period, waiting, self._choice, unit=(order, remaining))
            yield from self._answer(step, certain, answered)
        return answered

    def _answer(self, step: Step, chances: Floats, onto: Floats) -> Iterator[Step]:
        """Adds to ``onto`` where the step's mass goes, and books its cash."""
        space, moves, ledger, period = self._space, self._moves, self._ledger, step.period
        count, spans = space.rows_after(step.elapsed), self._spans
        ledger.escaped += compiled(support_loop, reorder=True)(
            count, space.rows, step.mass, self._negligible, spans, self._row_mass
        )
        rows = np.flatnonzero(spans[:count, 1] > spans[:count, 0])
        is_likely, occupied = (self._row_mass[rows] >= LIKELY_ROW) & (step.unit[1] <= 1), spans[rows]
        whole = np.column_stack([space.low[rows], np.full(len(rows), space.top + 1)])
        later = self._replay.after_unit(self._cycle, period, *step.unit)
        wanted = np.where(is_likely[:, None], whole, occupied)
        self._replay.backward.choose(self._cycle, period, rows, wanted, later, self._choice)
        yield step
        held, given = self._held[period - 1], self._given[period - 1]
        compiled(level_loop)(rows[is_likely], space.base, moves, self._choice, held, given)
        takings, money_moved, escaped = compiled(move_loop, reorder=True)(
            rows, occupied, space.base, moves, period, chances, self._choice, step.mass, onto, self.by_option
        )
        ledger.profit += self._worth * takings
        ledger.money_moved += self._worth * money_moved
        ledger.escaped += escaped


def _units(layout: Layout, by_option: Floats) -> Floats:
    customer, size = np.array(layout.options.orders)[layout.options.order].T
    units = np.zeros((len(layout.scenario.classes), len(answer_names(layout.scenario.longest_lead_time))))
    np.add.at(units, (customer, layout.options.answer), size * by_option)
    return units


def evaluate(layout: Layout, backward: BackwardPass, budget: Budget) -> Ledger:
    ledger = Ledger()
    for _ in walk(layout, Replay(backward), ledger, budget):
        pass
    backward.forget()
    return ledger
