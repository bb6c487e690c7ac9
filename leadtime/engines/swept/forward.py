"""The forward pass: moves the occupancy (the probability of every state) through one cycle, and books what happens.

It shares no recursion and no loop with the backward pass, and it asks Dynamics afresh for every order and close.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled
from dp.deadline import check_time
from leadtime.engines.swept.decisions import periods_in_play
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.space import (
    END_STOCK,
    FIRST_STOCK,
    IN_PLAY_AFTER,
    PAST_ALL_STOCK,
    SHIFT,
    Moves,
    SpaceRows,
)
from leadtime.engines.values import spot_periods
from leadtime.model.answers import answer_names
from leadtime.model.events import may_order, order_outcomes, quantity_range
from leadtime.model.goal import Weights
from leadtime.model.measures import Totals
from leadtime.model.own_amounts import OwnAmounts

LIKELY_ROW = 1e-6  # levels are read where the promises are at least this likely
_LIKELY_START = 1e-8
_LIKELY_SHARE, _LIKELY_KEPT = 0.1, 200  # of the largest probability; and about the most states to note


class Occupancy(NamedTuple):
    """Some states, and the probability of each."""

    states: Ints
    mass: Floats


@dataclass(frozen=True, eq=False)
class WalkStep:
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
        return periods_in_play(self.period, self.unit[1])


class Decisions(Protocol):
    """A deterministic policy over a layout: that of a backward pass, or of a card."""

    weights: Weights  # what it is judged by

    def decides_as_in_the_next(self, cycle: int) -> bool:
        """Whether it decides in this cycle as it does in the following one."""

    def quantities(self, cycle: int, states: Ints) -> Ints: ...

    def choices(self, cycle: int, period: int, unit: tuple[int, int], rows: Ints, spans: Ints) -> Ints: ...


class CycleAccount:
    """What one cycle comes to in its own money, on the paths that stay inside the space."""

    totals: Totals
    entering: Occupancy  # its likely first states

    def __init__(self, layout: Layout, own_measures: int):
        self.profit = 0.0
        self.money_moved = 0.0  # the same amounts without their signs
        self.escaped = 0.0  # the probability of the other paths
        self.own = np.zeros(own_measures)
        self.likely: dict[int, Occupancy] = {}  # in the first cycle: the likeliest states at the start of a few periods
        # By (period, order): the most stock at which it is held back, and the least at which it is delivered.
        shape = layout.scenario.n_periods, len(layout.options.orders)
        self.held, self.given = np.zeros(shape, dtype=np.int64), np.full(shape, PAST_ALL_STOCK)

    def book(self, mass: Floats, cash: Floats) -> None:
        # einsum, since BLAS's threads would compete with ours.
        self.profit += float(np.einsum("i,i", mass, cash))
        self.money_moved += float(np.einsum("i,i", mass, np.abs(cash)))


class CycleWalk:
    """Follows some decisions under the layout's rules and demand. Both have one space.

    A state with less than a ``negligible`` probability is dropped, and counted with what leaves the space. Once
    ``steps`` has ended, it has the ``account``, the states that the cycle is ``leaving`` in, and their mass
    ``by_group`` of the following cycle.
    """

    leaving: Occupancy
    by_group: Floats

    def __init__(
        self,
        layout: Layout,
        decisions: Decisions,
        cycle: int,
        negligible: float,
        own: Sequence[OwnAmounts] = (),
        reads_levels: bool = False,
    ):
        self._layout, self._decisions, self._cycle = layout, decisions, cycle
        self._negligible, self._own, self._reads_levels = negligible, own, reads_levels
        self._selling, self._space = layout.selling[cycle], layout.selling[cycle].space
        self.account = CycleAccount(layout, len(own))
        self._by_option = np.zeros(len(layout.options.order))  # how often each is taken
        self._late = 0.0
        rows = len(self._space.low)
        self._spans, self._row_mass = np.zeros((rows, 2), dtype=np.int64), np.zeros(rows)

    def steps(self, entering: Occupancy) -> Iterator[WalkStep]:
        quantity = self._decisions.quantities(self._cycle, entering.states)
        yield WalkStep(self._cycle, 0, entering.mass, quantity, entering.states)
        opening = self._order(entering, quantity)
        spent = -self.account.profit - self._layout.scenario.late_cost * self._late
        at_close = yield from self._periods(opening)
        self._close(at_close, spent)

    def run(self, entering: Occupancy) -> "CycleWalk":
        for _ in self.steps(entering):
            pass
        return self

    def _order(self, entering: Occupancy, quantity: Ints) -> Floats:
        """The mass of each cell just after the order."""
        dynamics, cycle, account = self._layout.dynamics, self._cycle, self.account
        states, mass = entering
        account.entering = Occupancy(states[mass > _LIKELY_START], mass[mass > _LIKELY_START])
        least, most = quantity_range(dynamics, cycle, states)
        is_allowed = (quantity >= least) & (quantity <= most) & may_order(dynamics, cycle, states, quantity)
        account.own += [np.sum(mass * amounts.ordering.take(quantity, mode="clip")) for amounts in self._own]
        opening = np.zeros(self._space.size)
        for chance, after, cash, late in order_outcomes(dynamics, cycle, states, quantity):
            cells, in_play_after = self._space.locate(after)
            stays, this_way = is_allowed & (in_play_after == 0), chance * mass
            account.escaped += float(this_way[~stays].sum())
            account.book(this_way[stays], cash[stays])
            self._late += float(np.sum(this_way * late, where=stays))
            opening += np.bincount(cells[stays], this_way[stays], self._space.size)
        return opening

    def _periods(self, now: Floats) -> Generator[WalkStep, None, Floats]:
        """Moves the mass from just after the order, which it overwrites, to the close."""
        layout, space, factor = self._layout, self._space, self._selling.demand_factor
        moved: Floats = np.zeros(space.size)  # the two swap, and each is cleared once it has been moved
        for period in range(1, layout.scenario.n_periods + 1):
            check_time()
            cells, chances = space.cells_after(period), layout.chances(self._cycle)[period - 1]
            if self._reads_levels and self._cycle == 0 and period in spot_periods(layout.scenario.n_periods):
                self._note_likely_states(period, now[:cells])
            if any(amounts.waiting[period - 1].any() for amounts in self._own):
                by_stock = np.bincount(space.stock[:cells], now[:cells])
                self.account.own += [amounts.waiting[period - 1, : len(by_stock)] @ by_stock for amounts in self._own]
            if len(factor):
                # Orders that are f times as likely move the same mass as usual orders would from f times the mass.
                moved[:cells] = (1 - factor[:cells]) * now[:cells]
                now[:cells] *= factor[:cells]
            if layout.scenario.splits:
                moved[:cells] += (1 - chances.sum()) * now[:cells]
                for order, chance in enumerate(chances):
                    moved[:cells] += yield from self._split_order(period, order, chance * now[:cells])
                now[:cells] = 0.0
            else:
                yield from self._answer(period, (0, 0), now, chances, moved)
                compiled(clear_loop)(space.rows_after(period - 1), space.rows, self._row_mass, now)
            now, moved = moved, now
            if len(self._selling.period_cost):
                self.account.book(now[:cells], -self._selling.period_cost[:cells])
        return now

    def _note_likely_states(self, period: int, mass: Floats) -> None:
        cells = np.flatnonzero(mass >= _LIKELY_SHARE * mass.max())
        cells = cells[:: 1 + len(cells) // _LIKELY_KEPT]
        self.account.likely[period] = Occupancy(self._space.states(cells), mass[cells])

    def _split_order(self, period: int, order: int, arriving: Floats) -> Generator[WalkStep, None, Floats]:
        """The mass once all units of one class's order are answered. Each size joins when that many remain."""
        sizes = self._layout.scenario.classes[order].size_chances
        certain, answered = np.eye(len(self._layout.options.orders))[order], np.zeros(len(arriving))
        for remaining in range(max(sizes), 0, -1):
            waiting, answered = answered + sizes.get(remaining, 0.0) * arriving, np.zeros(len(arriving))
            yield from self._answer(period, (order, remaining), waiting, certain, answered)
        return answered

    def _answer(
        self, period: int, unit: tuple[int, int], mass: Floats, chances: Floats, onto: Floats
    ) -> Iterator[WalkStep]:
        """Adds to ``onto`` where the mass goes, and books its cash. ``unit`` is as in a WalkStep."""
        space, moves, account, spans = self._space, self._selling.moves, self.account, self._spans
        count = space.rows_after(periods_in_play(period, unit[1]))
        account.escaped += compiled(support_loop, reorder=True)(
            count, space.rows, mass, self._negligible, spans, self._row_mass
        )
        rows = np.flatnonzero(spans[:count, 1] > spans[:count, 0])
        occupied, wanted, likely = spans[rows], spans[rows], np.zeros(0, dtype=np.int64)
        if self._reads_levels and unit[1] <= 1:
            is_likely = self._row_mass[rows] >= LIKELY_ROW
            likely = rows[is_likely]
            wanted[is_likely, 0], wanted[is_likely, 1] = space.low[likely], space.top + 1
        choice = self._decisions.choices(self._cycle, period, unit, rows, wanted)
        yield WalkStep(self._cycle, period, mass, choice, unit=unit)
        compiled(level_loop)(likely, space.base, moves, choice, account.held[period - 1], account.given[period - 1])
        counts_answers = any(amounts.answering_in(period) is not None for amounts in self._own)
        by_stock = np.zeros(self._own[0].answering.shape[1:]) if counts_answers else None
        takings, money_moved, escaped = compiled(move_loop, reorder=True)(
            rows, occupied, space.base, moves, period, chances, choice, mass, onto, self._by_option, by_stock
        )
        account.profit += takings
        account.money_moved += money_moved
        account.escaped += escaped
        if by_stock is not None:
            account.own += [np.sum(amounts.answering[period - 1] * by_stock) for amounts in self._own]

    def _close(self, at_close: Floats, spent: float) -> None:
        layout, dynamics, cycle, account = self._layout, self._layout.dynamics, self._cycle, self.account
        cells = np.flatnonzero(at_close > self._negligible)
        account.escaped += float(at_close.sum(where=at_close <= self._negligible))
        states, mass = self._space.states(cells), at_close[cells]
        account.book(mass, dynamics.close(cycle, states))
        spent += float(np.sum(mass * dynamics.spent_on_closing(cycle, states)))
        missed = dict(zip(dynamics.watched, (mass @ states[:, dynamics.missed_columns]).tolist(), strict=True))
        closing = np.bincount(states[:, 0], mass, self._space.top + 1).astype(np.float64)
        account.own += [amounts.closing[: len(closing)] @ closing for amounts in self._own]
        account.totals = Totals(self._units(), closing, spent, missed, self._late)

        carried = dynamics.carry_over(cycle, states)
        self.leaving = Occupancy(
            np.concatenate([after for _, after in carried]), np.concatenate([chance * mass for chance, _ in carried])
        )
        self.by_group = np.zeros(0)
        if not dynamics.is_last(cycle):
            groups = np.concatenate([group[cells] for _, group in layout.closing[cycle].onward])
            count = len(layout.ordering[layout.following(cycle)].groups.keys)
            self.by_group = np.bincount(groups, self.leaving.mass, count).astype(np.float64)

    def _units(self) -> Floats:
        scenario, options = self._layout.scenario, self._layout.options
        customer, size = np.array(options.orders)[options.order].T
        units = np.zeros((len(scenario.classes), len(answer_names(scenario.longest_lead_time))))
        np.add.at(units, (customer, options.answer), size * self._by_option)
        return units


def support_loop(count: int, rows: SpaceRows, mass: Floats, negligible: float, spans: Ints, totals: Floats) -> float:
    """For each of the first ``count`` rows: the span of stocks outside which the mass is negligible, and its mass.

    Returns the mass outside the spans.
    """
    low, base, top = rows
    unsigned: Any = np.uint64
    dropped = 0.0
    for row in range(count):
        first, last, total, here = low[row], top + 1, 0.0, base[row]
        for cell in range(unsigned(here + first), unsigned(here + last)):
            total += mass[cell]
        if total <= negligible:
            dropped += total
            last = first
        while first < last and mass[here + first] <= negligible:
            dropped += mass[here + first]
            first += 1
        while first < last and mass[here + last - 1] <= negligible:
            dropped += mass[here + last - 1]
            last -= 1
        spans[row, 0], spans[row, 1], totals[row] = first, last, total
    return dropped


def clear_loop(count: int, rows: SpaceRows, totals: Floats, mass: Floats) -> None:
    """Sets the mass to 0 in those of the first ``count`` rows that have any. Most have none, and need no writing."""
    low, base, top = rows
    for row in range(count):
        if totals[row] != 0.0:
            mass[base[row] + low[row] : base[row] + top + 1] = 0.0


def move_loop(
    rows: Ints,
    spans: Ints,
    base: Ints,
    moves: Moves,
    period: int,
    chances: Floats,
    choice: Ints,
    mass: Floats,
    moved: Floats,
    by_option: Floats,
    by_stock: Floats | None,
) -> tuple[float, float, float]:
    """One period forward, for a span of stocks in each of ``rows``.

    With p[o] the chance of the order o, each cell s adds

        (1 - sum of p) mass[s]    to moved[s], and
        p[o] mass[s]              to moved[the target of choice[o, s]], and to that option's count in ``by_option``.

    ``by_stock``, unless it is None, counts the same by option and stock.

    Returns the cash with and without signs, and the mass whose target is not in play.
    """
    first_option, _, first_segment, segments, cash = moves
    unsigned: Any = np.uint64
    takings, money_moved, escaped = 0.0, 0.0, 0.0
    idle, options = 1.0, len(by_option)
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
                    start, stop = max(first, segments[segment, FIRST_STOCK]), min(last, segments[segment, END_STOCK])
                    if stop <= start:
                        continue
                    if segments[segment, IN_PLAY_AFTER] > period:
                        for cell in range(base[row] + start, base[row] + stop):
                            escaped += chance * mass[cell] * (chosen[cell] == code)
                        continue
                    here, there, total = unsigned(base[row] + start), unsigned(segments[segment, SHIFT] + start), 0.0
                    for at in range(unsigned(stop - start)):
                        flow = chance * mass[here + at] * (chosen[here + at] == code)
                        moved[there + at] += flow
                        total += flow
                        if by_stock is not None:
                            by_stock[option, unsigned(start) + at] += flow
                    by_option[option] += total
                    takings += total * cash[segment]
                    money_moved += total * abs(cash[segment])
    return takings, money_moved, escaped


def level_loop(rows: Ints, base: Ints, moves: Moves, choice: Ints, held: Ints, given: Ints) -> None:
    """Among the cells of ``rows`` in which the order o can be delivered,

        held[o]  rises to the most stock at which it is not,
        given[o] falls to the least stock at which it is.

    One level describes the choices if held[o] < given[o].
    """
    first_option, delivery, first_segment, segments, _ = moves
    options = first_option[-1]
    for row in rows:
        for order in range(len(delivery)):
            option = delivery[order]
            if option < 0:
                continue
            chosen, code, most, least = choice[order], option - first_option[order], held[order], given[order]
            for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                for stock in range(np.int64(segments[segment, FIRST_STOCK]), np.int64(segments[segment, END_STOCK])):
                    delivers = chosen[np.uint64(base[row] + stock)] == code
                    most, least = max(most, 0 if delivers else stock), min(least, stock if delivers else PAST_ALL_STOCK)
            held[order], given[order] = most, least
