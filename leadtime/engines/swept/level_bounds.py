"""Bounds on whole ranges of rationing levels, and guesses at the best ones, for the search of ``ration``.

Without constraints, one pass of the upper bound values a single rule, or bounds a range of them. Under constraints a
rule's value takes a column generation. But the Lagrangian bound holds at any prices, so one pass at the prices of a
good rule mostly shows that another cannot beat it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from dp.arrays import Ints
from dp.compiled import usable_cores
from dp.deadline import Deadline
from leadtime.engines.swept.bound import UpperBound
from leadtime.engines.swept.search import BestMixture, Outbid
from leadtime.engines.swept.widening import Widening
from leadtime.model.goal import Goal
from lpmodels.side import Infeasible
from lpmodels.thresholds import LevelBound

_PRICES_KEPT = 3
_FIRST_STEP = 1 / 6  # of the most stock, for the pattern search


class PricedBound:
    """The Lagrangian bound at one set of prices. It remembers its figures."""

    def __init__(self, upper: UpperBound, constant: float):
        self.upper, self._constant = upper, constant
        self._known: dict[bytes, float] = {}

    def within(self, lowest: Ints, highest: Ints, to_beat: float = -math.inf) -> float:
        layout = self.upper.layout
        key = np.minimum([lowest, highest], layout.top).tobytes()  # levels from the most stock up are all alike
        # The bound of infinite cycles stops as soon as it settles `to_beat`, so it serves no other question.
        if key not in self._known or layout.scenario.is_infinite:
            self._known[key] = self.upper.within(lowest, highest, Deadline(), to_beat - self._constant) + self._constant
        return self._known[key]

    def prepare(self, ranges: Sequence[tuple[Ints, Ints]]) -> None:
        """Works out some figures side by side, where one pass is too small to share among the cores."""
        layout = self.upper.layout
        if len(ranges) > 1 and not layout.scenario.is_infinite and not layout.selling[-1].space.is_worth_sharing:
            with ThreadPoolExecutor(usable_cores()) as helpers:
                list(helpers.map(self.within, *zip(*ranges, strict=True)))


class LevelBounds:
    """Answers the level search from one engine's layouts. It keeps the prices and the policy of its best rules."""

    def __init__(self, widening: Widening, goal: Goal):
        self._widening, self._goal = widening, goal
        self._optimum: BestMixture | None = None  # without levels
        self._priced: list[PricedBound] = []  # the newest first
        self._refuting: PricedBound | None = None  # at the prices that last showed a rule to be infeasible
        self._best: tuple[Ints, BestMixture] | None = None
        self.confined_to: int | None = None  # the lowest hold limit that any of the bounds rests on

    def learn_from(self, optimum: BestMixture) -> None:
        """The optimum's prices are the first to bound with."""
        self._optimum = optimum

    def solved(self, levels: Ints | None) -> BestMixture | None:
        """The best policy under these levels, if they are the best that were solved."""
        if levels is None or self._best is None or not np.array_equal(levels, self._best[0]):
            return None
        return self._best[1]

    def promising(self, never: int, deadline: Deadline) -> Iterator[Ints]:
        """The levels with the highest bound at the newest prices, until solving them no longer changes the prices."""
        newest, climbed = self._newest(deadline), None
        scenario, top = newest.upper.layout.scenario, min(never, newest.upper.layout.top)
        step = math.ceil(_FIRST_STEP * top)

        def in_every_period(levels: tuple[int, ...]) -> Ints:
            return np.repeat(np.array(levels)[:, None], scenario.n_periods, axis=1)

        def heights(candidates: list[tuple[int, ...]]) -> list[float]:
            tables = [in_every_period(levels) for levels in candidates]
            newest.prepare([(table, table) for table in tables])
            return [newest.within(table, table) for table in tables]

        # Customers who can wait longer are mostly held back sooner.
        levels = tuple(min(top, step * max(1, scenario.classes[at].latest_start)) for at in scenario.waiting)
        while newest is not climbed:
            levels = _climb(heights, levels, step, top, deadline.at_most(deadline.remaining / 3))
            yield in_every_period(levels)
            newest, climbed, step = self._newest(deadline), newest, 1
        if self._best is None:
            yield in_every_period((never,) * len(levels))  # that leaves the most for the urgent orders

    def prepare(self, ranges: Sequence[tuple[Ints, Ints]]) -> None:
        if self._priced:
            self._priced[0].prepare(ranges)

    def within(self, lowest: Ints, highest: Ints, deadline: Deadline, to_beat: float) -> LevelBound:
        is_one_rule, bound = np.array_equal(lowest, highest), math.inf
        if self._refuting is not None and self._refuting.within(lowest, highest, 0.0) < 0:
            return LevelBound(-math.inf)
        if is_one_rule and to_beat == -math.inf:
            return self._of_one_rule(lowest, deadline, to_beat)
        if self._goal.side.is_empty and self._best is None:
            # This solve is only to widen the layout. A rule that is worse than the optimum needs more room before the
            # bound ignores what was truncated.
            self._of_one_rule(lowest, deadline, to_beat)
        newest = self._newest(deadline)
        for priced in [newest] if self._goal.side.is_empty else self._priced:
            bound = min(bound, priced.within(lowest, highest, to_beat))
            if bound <= to_beat:
                return LevelBound(bound)
        return self._of_one_rule(lowest, deadline, to_beat) if is_one_rule else LevelBound(bound)

    def _of_one_rule(self, levels: Ints, deadline: Deadline, to_beat: float) -> LevelBound:
        try:
            found = self._widening.best(self._goal, levels, deadline, to_beat)
        except Infeasible as error:
            self._note_limit(self._widening.infeasible_up_to)
            if error.prices is not None:
                refuting = self._widening.search(deadline).refutation(self._goal, error.prices)
                self._refuting = PricedBound(*refuting)
            return LevelBound(-math.inf)
        except Outbid as outbid:
            self._keep(PricedBound(outbid.upper, outbid.constant))
            bound = self._priced[0].within(levels, levels, to_beat)
            # What the truncation leaves out may still beat the figure. Only a whole solve would widen it.
            return LevelBound(bound) if bound <= to_beat else self._of_one_rule(levels, deadline, -math.inf)
        self._keep_prices_of(found)
        if self._best is None or found.objective > self._best[1].objective:
            self._best = levels, found
        # A rule that is solved counts with its bound, so that the rules that tie with it need no solves of their own.
        is_solved = found.is_finished and not found.truncation_may_matter
        return LevelBound(found.bound, earned=None if is_solved else found.objective)

    def _newest(self, deadline: Deadline) -> PricedBound:
        if not self._priced:
            share = deadline.at_most(deadline.remaining / 3)
            self._keep_prices_of(self._optimum or self._widening.best(self._goal, None, share))
        return self._priced[0]

    def _keep_prices_of(self, found: BestMixture) -> None:
        self._note_limit(found.confined_to)
        relaxed = found if found.branching is None else found.branching.root
        # Without constraints there are no prices, so only a wider layout or a confined bound is news.
        if self._priced and self._goal.side.is_empty:
            known = self._priced[0].upper
            if (known.layout, known.is_confined) == (relaxed.upper.layout, relaxed.upper.is_confined):
                return
        self._keep(PricedBound(relaxed.upper, relaxed.constant))

    def _keep(self, priced: PricedBound) -> None:
        self._priced = [priced, *self._priced][:_PRICES_KEPT]

    def _note_limit(self, hold: int | None) -> None:
        if self.confined_to is None:  # the limit only ever rises, so the first is the lowest
            self.confined_to = hold


def _climb(
    heights: Callable[[list[tuple[int, ...]]], list[float]],
    start: tuple[int, ...],
    step: int,
    top: int,
    deadline: Deadline,
) -> tuple[int, ...]:
    """A pattern search. It tries a step up and down for each level in turn, and halves the step once none gains."""
    best, known = start, dict[tuple[int, ...], float]()
    while step:
        before = best
        for group in range(len(start)):
            if deadline.expired:
                return best
            levels = (best[group], max(0, best[group] - step), min(top, best[group] + step))
            around = [(*best[:group], level, *best[group + 1 :]) for level in levels]
            new = [candidate for candidate in dict.fromkeys(around) if candidate not in known]
            known.update(zip(new, heights(new), strict=True))
            best = max(around, key=known.__getitem__)
        if best == before:
            step //= 2
    return best
