"""A local search over cards. It changes one thing at a time, and keeps each change that helps.

The steps start at about a standard deviation of demand, and are halved three times. Under constraints, a card is
charged for what it misses them by. The charge starts near each shadow price, which keeps the search close to the
optimum, and rises until meeting the constraints comes first.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from leadtime.engines.engine import Unsuited
from leadtime.model.card import Card
from leadtime.model.dynamics import Dynamics
from leadtime.model.goal import Goal
from leadtime.model.timeline import Timeline
from leadtime.solving.practical.start import (
    Draft,
    ample_stock,
    as_on_the_card,
    better_paying_demand,
    deviation_of_a_cycle,
    may_buy_in_batches,
    more_urgent_demand,
)
from lpmodels.completion import best_variables
from validation.checks import TOLERANCE

_SPANS_MOVED_ALONE = 4  # the last ones, where the horizon's end changes what is best

_STEPS = (1.0, 0.5, 0.25, 0.125)
_STRIDES, _ROUNDS = 8, 4
_CHARGES = (1.2, 4.0, 30.0, 1e6)  # times the shadow prices
# As shares of the objective: a gain that is more than rounding, and one that is worth a line on the card.
_REAL_GAIN, _WORTH_A_LINE = 1e-9, 5e-5


@dataclass(frozen=True, eq=False)
class Shift:
    """Adds to some of a draft's numbers. ``amounts`` has them by field, at the size of the coarsest step."""

    amounts: dict[str, Floats]
    least: float = 1.0  # a step changes some number by at least this, or it would be lost in rounding

    def applied(self, draft: Draft, step: float) -> Draft:
        largest = max(float(np.abs(amount).max()) for amount in self.amounts.values())
        step = math.copysign(max(abs(step), self.least / largest), step)
        shifted = replace(
            draft, **{name: getattr(draft, name) + step * amount for name, amount in self.amounts.items()}
        )
        return shifted if _rises(shifted) <= _rises(draft) else draft


def _rises(draft: Draft) -> int:
    """How often a row goes up during the cycle. A zigzag may gain a trifle, but nobody would trust such a card."""
    rows = as_on_the_card(np.vstack([draft.levels, draft.reserves]))
    return int((np.diff(rows) > 0).sum())


def order_shifts(draft: Draft, dynamics: Dynamics) -> Iterator[Shift]:
    """The targets move all together, and for each of the last spans of cycles that share a rule."""
    scenario, step = dynamics.scenario, np.array(deviation_of_a_cycle(dynamics.scenario) / 2)
    by_rule = np.arange(scenario.n_cycles) >= (0 if scenario.is_infinite else 1)
    span = np.append(0, np.cumsum((np.diff(draft.target) != 0) | (np.diff(draft.batch) != 0)))
    spans = [by_rule & (span == number) for number in np.unique(span[by_rule])[-_SPANS_MOVED_ALONE:]]
    for cycles in [by_rule, *spans] if len(spans) > 1 else spans:
        yield Shift({"target": step * cycles})
        if may_buy_in_batches(dynamics):
            yield Shift({"batch": step * cycles})  # the reorder point alone
            yield Shift({"target": 2 * step * cycles, "batch": 2 * step * cycles})  # the target alone
    if not scenario.is_infinite:
        yield Shift({"first_order": step}, least=scenario.pack_size)
    if math.isfinite(draft.cap):
        yield Shift({"cap": step}, least=scenario.pack_size)


def row_shifts(dynamics: Dynamics, timeline: Timeline) -> Iterator[Shift]:
    """Each row moves as a whole, in the shapes that demand gives it, so that it stays smooth."""
    scenario = dynamics.scenario
    demands = {"levels": more_urgent_demand(scenario, timeline), "reserves": better_paying_demand(scenario, timeline)}
    for name, customer in _rows(dynamics):
        is_row = (np.arange(len(scenario.classes)) == customer)[:, None]
        mean, deviation = demands[name]
        evenly = np.full(mean.shape, deviation_of_a_cycle(scenario) / 2)
        for shape in (mean / 2, deviation, evenly):
            if (amount := is_row * shape).any():
                yield Shift({name: amount})


def cell_shifts(draft: Draft, dynamics: Dynamics) -> Iterator[Shift]:
    """Single levels and reserves. Only exact figures can tell whether such a small change helps."""
    for name, customer in _rows(dynamics):
        for column in range(draft.levels.shape[1]):
            amount = np.zeros(draft.levels.shape)
            amount[customer, column] = 1.0
            yield Shift({name: amount})


def _rows(dynamics: Dynamics) -> Iterator[tuple[str, int]]:
    """The table and the class of each row that can matter."""
    scenario = dynamics.scenario
    for customer in scenario.waiting:
        yield "levels", customer
    for customer, terms in enumerate(scenario.classes):
        if scenario.allow_reject and not terms.backorders:
            yield "reserves", customer


def switched(draft: Draft, dynamics: Dynamics) -> Iterator[Draft]:
    """The draft with one of its yes-or-no choices made the other way."""
    scenario = dynamics.scenario
    if scenario.longest_lead_time > 1:
        yield replace(draft, promises_early=not draft.promises_early)
    if math.isfinite(draft.cap):
        yield replace(draft, cap=math.inf)
    if not scenario.allow_reject:
        return
    for customer in scenario.waiting:
        is_class = np.arange(len(scenario.classes)) == customer
        yield replace(draft, may_promise=draft.may_promise ^ is_class)
        if scenario.capacity is not None and not scenario.classes[customer].backorders:
            # So high a reserve declines every order that the level does not deliver.
            supply = scenario.largest_orders(scenario.n_cycles).max() * scenario.classes[customer].latest_start
            barring = np.where(is_class[:, None], supply + ample_stock(scenario), draft.reserves)
            yield replace(draft, may_promise=draft.may_promise | is_class, reserves=barring)


def shortened(draft: Draft) -> Iterator[Draft]:
    """The draft with one line less on its card."""
    if math.isfinite(draft.cap):
        yield replace(draft, cap=math.inf)
    for customer in np.flatnonzero(as_on_the_card(draft.reserves).any(axis=1)):
        is_class = np.arange(len(draft.reserves)) == customer
        yield replace(draft, reserves=np.where(is_class[:, None], 0.0, draft.reserves))


class Standing(NamedTuple):
    """How good a card is: its objective, and by how much it misses each constraint."""

    objective: float
    misses: Floats  # for each row, as a share of its bound

    @property
    def is_feasible(self) -> bool:
        return bool((self.misses <= TOLERANCE).all())

    @property
    def rank(self) -> tuple[float, float]:
        """A key to compare cards by. Meeting the constraints comes first."""
        return 0.0 if self.is_feasible else -float(self.misses.sum()), self.objective


def standing_of(columns: Floats, goal: Goal) -> Standing:
    point = best_variables(goal.side, columns, TOLERANCE)
    return Standing(goal.value(columns, point), goal.side.violation(columns, point))


class CardSearch:
    """The local search, which evaluates at most ``tries`` cards.

    ``evaluate`` gives a card's columns of the goal, or raises Unsuited.
    """

    def __init__(
        self, dynamics: Dynamics, goal: Goal, evaluate: Callable[[Card], Floats], tries: int, deadline: Deadline
    ):
        self._dynamics, self._goal, self._evaluate = dynamics, goal, evaluate
        self._tries, self._deadline = tries, deadline
        self._tried: dict[tuple[object, ...], tuple[Draft, Standing]] = {}
        self._unusable = Standing(-math.inf, np.full(len(goal.side.names), 1e9))

    def best(self, starts: Sequence[Draft], stages: Sequence[Sequence[Shift]], prices: Floats) -> Draft:
        """Each stage's shifts are tried until none helps. ``prices`` are those of missing a row by its whole bound."""
        for start in sorted(starts, key=lambda draft: self._worth(draft, prices), reverse=True):
            draft = start
            for charge in _CHARGES if len(prices) else _CHARGES[:1]:
                for shifts in stages:
                    draft = self._descended(draft, shifts, charge * prices)
        best, _ = max(self._tried.values(), key=lambda tried: tried[1].rank, default=(starts[0], None))
        return self._shortest(best)

    def _standing(self, draft: Draft, is_needed: bool = False) -> Standing:
        card = draft.card(self._dynamics)
        if card.key not in self._tried:
            if self._deadline.expired or (len(self._tried) >= self._tries and not is_needed):
                return self._unusable
            self._deadline.report(f"looking for a practical rule: {len(self._tried):,} tried")
            try:
                self._tried[card.key] = draft, standing_of(self._evaluate(card), self._goal)
            except Unsuited:
                self._tried[card.key] = draft, self._unusable
        return self._tried[card.key][1]

    def _worth(self, draft: Draft, charges: Floats) -> float:
        objective, misses = self._standing(draft)
        return objective - float(charges @ misses)

    def _descended(self, draft: Draft, shifts: Sequence[Shift], charges: Floats) -> Draft:
        worth = self._worth(draft, charges)

        def took(other: Draft) -> bool:
            """Moves to the other draft if that is better."""
            nonlocal draft, worth
            other_worth = self._worth(other, charges)
            is_better = other_worth > worth and not math.isclose(other_worth, worth, rel_tol=_REAL_GAIN)
            if is_better:
                draft, worth = other, other_worth
            return is_better

        for step in (*_STEPS, *[_STEPS[-1]] * _ROUNDS):
            if len(self._tried) >= self._tries or self._deadline.expired:
                break
            for other in switched(draft, self._dynamics):
                took(other)
            for shift in shifts:
                for direction in (step, -step):
                    strides = 0
                    while strides < _STRIDES and took(shift.applied(draft, direction)):
                        strides += 1
                    if strides:
                        break
        return draft

    def _shortest(self, draft: Draft) -> Draft:
        """The draft without the lines that add next to nothing."""
        best = self._standing(draft)
        for shorter in shortened(draft):
            standing = self._standing(shorter, is_needed=True)
            is_as_good = standing.objective >= best.objective - _WORTH_A_LINE * abs(best.objective)
            if is_as_good and standing.rank[0] >= best.rank[0]:
                return self._shortest(shorter)
        return draft
