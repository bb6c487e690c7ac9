"""A swept policy's expected results, from moving the probability of every state forward.

It shares no recursion with the sweep, and it asks Dynamics afresh for every order, close and settlement.
"""

from collections.abc import Generator, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget
from dp.compiled import compiled
from leadtime.model.answers import answer_names
from leadtime.model.events import quantity_range
from leadtime.model.measures import Totals
from leadtime.swept.layout import Layout
from leadtime.swept.moves import BORN, FROM, SHIFT, TO
from leadtime.swept.space import NEVER
from leadtime.swept.sweep import Sweep

_NEGLIGIBLE = 1e-19  # such a state is dropped, and counted with what leaves the space
LIKELY_ROW = 1e-6  # levels are read where the promises are at least this likely


@dataclass(eq=False)
class Ledger:
    """What a policy comes to, on the paths that stay inside the space."""

    profit: float = 0.0
    by_cycle: list[Totals] = field(default_factory=list)
    escaped: float = 0.0  # the probability of the other paths
    # Per cycle, by (period, order): the most stock at which it is held back, and the least at which it is delivered.
    held: list[Ints] = field(default_factory=list)
    given: list[Ints] = field(default_factory=list)
    entering: list[tuple[Ints, Floats]] = field(default_factory=list)  # per cycle, its likely first states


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
        return self.period - (not self.unit[1])


def _support_loop(rows: int, low: Ints, base: Ints, top: int, mass: Floats, spans: Ints, totals: Floats) -> None:
    """Per row, the span of stocks outside which the mass is negligible, and the row's mass."""
    unsigned: Any = np.uint64
    for row in range(rows):
        first, last, total, here = low[row], top + 1, 0.0, base[row]
        for cell in range(unsigned(here + first), unsigned(here + last)):
            total += mass[cell]
        if total <= _NEGLIGIBLE:
            last = first
        while first < last and mass[here + first] <= _NEGLIGIBLE:
            first += 1
        while first < last and mass[here + last - 1] <= _NEGLIGIBLE:
            last -= 1
        spans[row, 0], spans[row, 1], totals[row] = first, last, total


def _move_loop(
    rows: Ints,
    spans: Ints,
    period: int,
    base: Ints,
    first_option: Ints,
    first_segment: Ints,
    segments: Ints,
    cash: Floats,
    chances: Floats,
    choice: Ints,
    mass: Floats,
    moved: Floats,
    by_option: Floats,
) -> float:
    """Adds to ``moved`` and ``by_option``, and returns the expected cash. Mass that leaves the space is lost."""
    unsigned: Any = np.uint64
    takings, idle, options = 0.0, 1.0, len(by_option)
    for chance in chances:
        idle -= chance
    for place in range(len(rows)):
        row, first, last = rows[place], spans[place, 0], spans[place, 1]
        for cell in range(unsigned(base[row] + first), unsigned(base[row] + last)):
            moved[cell] += idle * mass[cell]
        for order in range(len(chances)):
            chosen, chance = choice[order], chances[order]
            for option in range(first_option[order], first_option[order + 1]):
                code = option - first_option[order]
                for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                    start, stop = max(first, segments[segment, FROM]), min(last, segments[segment, TO])
                    if stop <= start or segments[segment, BORN] > period:
                        continue
                    here, there, total = unsigned(base[row] + start), unsigned(segments[segment, SHIFT] + start), 0.0
                    for at in range(unsigned(stop - start)):
                        flow = chance * mass[here + at] * (chosen[here + at] == code)
                        moved[there + at] += flow
                        total += flow
                    by_option[option] += total
                    takings += total * cash[segment]
    return takings


def _level_loop(
    rows: Ints,
    base: Ints,
    first_option: Ints,
    delivery: Ints,
    first_segment: Ints,
    segments: Ints,
    choice: Ints,
    held: Ints,
    given: Ints,
) -> None:
    options = first_option[-1]
    for row in rows:
        for order in range(len(delivery)):
            option = delivery[order]
            if option < 0:
                continue
            chosen, code, most, least = choice[order], option - first_option[order], held[order], given[order]
            for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                for stock in range(np.int64(segments[segment, FROM]), np.int64(segments[segment, TO])):
                    delivers = chosen[np.uint64(base[row] + stock)] == code
                    most, least = max(most, 0 if delivers else stock), min(least, stock if delivers else NEVER)
            held[order], given[order] = most, least


def walk(layout: Layout, sweep: Sweep, ledger: Ledger, budget: Budget) -> Iterator[Step]:
    """Follows the sweep's policy under the layout's rules and demand, filling in the ledger. Both have one space."""
    scenario, dynamics = layout.scenario, layout.dynamics
    states, mass = dynamics.starting(scenario.initial_stock), np.ones(1)
    for cycle in range(scenario.n_cycles):
        budget.report(f"evaluating the policy: cycle {cycle + 1} of {scenario.n_cycles}")
        space, worth = layout.selling[cycle].space, scenario.discount**cycle
        quantity = sweep.quantities(cycle, states)
        yield Step(cycle, 0, mass, quantity, states)
        ledger.entering.append((states[mass > 1e-8], mass[mass > 1e-8]))
        least, most = quantity_range(dynamics, cycle, states)
        after, cash = dynamics.replenish(cycle, states, quantity)
        cells, born = space.locate(after)
        mass = mass * (
            (born == 0) & (quantity >= least) & (quantity <= most) & dynamics.allows_order(cycle, states, quantity)
        )
        ledger.profit += worth * float(mass @ cash)
        spent = -float(mass @ cash)
        by_option = np.zeros(len(layout.options.order))
        at_close = np.bincount(cells, mass, space.size).astype(np.float64)
        yield from _sell(layout, sweep, cycle, at_close, by_option, ledger)
        cells = np.flatnonzero(at_close > _NEGLIGIBLE)
        states, mass = space.states(cells), at_close[cells]
        ledger.profit += worth * float(mass @ dynamics.close(cycle, states))
        spent += float(mass @ dynamics.spent_on_closing(cycle, states))
        missed = dict(zip(dynamics.watched, (mass @ states[:, dynamics.missed_columns]).tolist(), strict=True))
        closing = np.bincount(states[:, 0], mass, space.top + 1).astype(np.float64)
        ledger.by_cycle.append(Totals(_units(layout, by_option), closing, spent, missed))
        carried = dynamics.carry_over(cycle, states)
        states, mass = np.concatenate([after for _, after in carried]), np.concatenate([p * mass for p, _ in carried])
    ledger.profit += scenario.discount**scenario.n_cycles * float(mass @ dynamics.settle(states))
    ledger.escaped = max(0.0, 1 - float(mass.sum()))


def _sell(layout: Layout, sweep: Sweep, cycle: int, mass: Floats, by_option: Floats, ledger: Ledger) -> Iterator[Step]:
    """Moves ``mass``, in place, from a cycle's start to its close."""
    selling, periods, worth = layout.selling[cycle], layout.scenario.n_periods, layout.scenario.discount**cycle
    space, (first_option, delivery, first_segment, segments, cash) = selling.space, selling.moves
    choice = np.zeros((len(delivery), space.size), dtype=np.int8)
    spans, row_mass = np.zeros((len(space.low), 2), dtype=np.int64), np.zeros(len(space.low))
    held, given = np.zeros((periods, len(delivery)), dtype=np.int64), np.full((periods, len(delivery)), NEVER)
    now, moved, tables = mass, np.zeros(space.size), (first_segment, segments)

    def advance(step: Step, chances: Floats, onto: Floats) -> Generator[Step, None, float]:
        """Adds what the step's mass moves to ``onto``, and returns the cash."""
        period, count = step.period, space.rows_after(step.elapsed)
        compiled(_support_loop, reorder=True)(count, space.low, space.base, space.top, step.mass, spans, row_mass)
        rows = np.flatnonzero(spans[:count, 1] > spans[:count, 0])
        is_likely, occupied = (row_mass[rows] >= LIKELY_ROW) & (step.unit[1] <= 1), spans[rows]
        whole = np.column_stack([space.low[rows], np.full(len(rows), space.top + 1)])
        later = sweep.after_unit(cycle, period, *step.unit)
        sweep.choose(cycle, period, rows, np.where(is_likely[:, None], whole, occupied), later, choice)
        yield step
        seen = held[period - 1], given[period - 1]
        compiled(_level_loop)(rows[is_likely], space.base, first_option, delivery, *tables, choice, *seen)
        arguments = first_option, *tables, cash, chances, choice, step.mass, onto, by_option
        return compiled(_move_loop, reorder=True)(rows, occupied, period, space.base, *arguments)

    for period in range(1, periods + 1):
        cells, chances, takings = space.cells_after(period), layout.chances(cycle)[period - 1], 0.0
        moved[:cells] = (1 - chances.sum()) * now[:cells] if layout.scenario.splits else 0.0
        if not layout.scenario.splits:
            takings = yield from advance(Step(cycle, period, now, choice), chances, moved)
        for order, customer in enumerate(layout.scenario.classes if layout.scenario.splits else ()):
            waiting, certain, sizes = np.zeros(cells), np.eye(len(chances))[order], customer.size_chances
            for remaining in range(max(sizes), 0, -1):
                waiting, step = (
                    np.zeros(cells),
                    Step(
                        cycle,
                        period,
                        waiting + chances[order] * sizes.get(remaining, 0.0) * now[:cells],
                        choice,
                        None,
                        (order, remaining),
                    ),
                )
                takings += yield from advance(step, certain, waiting)
            moved[:cells] += waiting
        now, moved = moved, now
        cost = float(np.einsum("i,i", now[:cells], selling.period_cost[:cells])) if len(selling.period_cost) else 0.0
        ledger.profit += worth * (takings - cost)
    mass[:] = now
    ledger.held.append(held)
    ledger.given.append(given)


def _units(layout: Layout, by_option: Floats) -> Floats:
    customer, size = np.array(layout.options.orders)[layout.options.order].T
    units = np.zeros((len(layout.scenario.classes), len(answer_names(layout.scenario.longest_lead_time))))
    np.add.at(units, (customer, layout.options.answer), size * by_option)
    return units


def evaluate(layout: Layout, sweep: Sweep, budget: Budget) -> Ledger:
    ledger = Ledger()
    for _ in walk(layout, sweep, ledger, budget):
        pass
    sweep.forget()
    return ledger
