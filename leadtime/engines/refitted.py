"""A solved policy in a problem whose rules have changed since, such as last month's policy under a new capacity."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.policy import Decider
from leadtime.model.answers import DECLINE, LOST, Order
from leadtime.model.events import outcomes
from leadtime.model.menu import Menu, nearest
from leadtime.model.problem import structure_of
from leadtime.model.steps import Moment, Steps
from leadtime.scenario.schema import Scenario

_ALL = slice(None)


class Refitted(Decider):
    """Where a decision is no longer allowed, the nearest that is stands in, so a lost order becomes a declined one.

    In a state that the policy does not know, the new ``optimum`` decides. If that has no decision either, the order is
    the least, and the customer gets the first answer that is allowed.
    """

    def __init__(self, saved: Decider, made_for: Scenario, menu: Menu, optimum: Callable[[], Decider]):
        self.saved, self._menu, self._find_the_optimum = saved, menu, optimum
        self._profit: Floats | None = None
        self._is_changed = made_for != menu.dynamics.scenario
        self.has_new_rules = structure_of(made_for) != structure_of(menu.dynamics.scenario)
        self._steps, self._first_replaced, self._first_unknown = Steps(menu.dynamics), "", ""

    @property
    def follows_profit(self) -> bool:
        return self.saved.follows_profit

    def given(self, profit: Floats) -> "Refitted":
        self._profit = profit  # no copy, so that what it notes is kept
        return self

    def _at_its_profit(self, policy: Decider, rows: Ints | slice = _ALL) -> Decider:
        return policy if self._profit is None else policy.given(self._profit[rows])

    @cached_property
    def _optimum(self) -> Decider:
        return self._find_the_optimum()

    @property
    def remark(self) -> str:
        """In the policy's own scenario, this happens only in the states that its solve left out as too unlikely."""
        remarks = []
        if self._first_replaced and self._is_changed:
            remarks.append(f"{self._first_replaced}. The nearest allowed decision stood in for any such.")
        if self._first_unknown and self._is_changed:
            remarks.append(f"The policy has no decision for {self._first_unknown}. The optimum decided in such states.")
        return " ".join(remarks)

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        quantities, chances = self._at_its_profit(self.saved).order_chances(cycle, states)
        quantities, chances = quantities.copy(), chances.copy()
        if (unknown := np.flatnonzero(~chances.any(axis=1))).size:
            self._note_unknown(Moment(cycle, 0), states[unknown[0]])
            others, their_chances = self._at_its_profit(self._optimum, unknown).order_chances(cycle, states[unknown])
            likeliest = others[np.arange(len(unknown)), their_chances.argmax(axis=1)]
            quantities[unknown, 0], chances[unknown, 0] = likeliest * their_chances.any(axis=1), 1.0
        rows, alternatives = np.nonzero(chances)
        is_barred = ~self._menu.may_order(cycle, states[rows], quantities[rows, alternatives])
        rows, alternatives = rows[is_barred], alternatives[is_barred]
        if rows.size:
            self._note_replaced(Moment(cycle, 0), states[rows[0]], int(quantities[rows[0], alternatives[0]]))
            for row, at, allowed in zip(rows, alternatives, self._menu.quantities(cycle, states[rows]), strict=True):
                quantities[row, at] = allowed[nearest(allowed, int(quantities[row, at]))]
        return quantities, chances

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        moment, dynamics = Moment(cycle, period, order), self._menu.dynamics
        chances = np.array(self._at_its_profit(self.saved).answer_chances(cycle, period, states, order))
        if not len(states):
            return chances
        unit = Order(order.customer, 1) if dynamics.scenario.splits else order
        is_allowed = np.zeros(chances.shape, dtype=bool)
        for answer, outcome in zip(
            (*dynamics.answers(unit), LOST), outcomes(dynamics, cycle, states, unit), strict=True
        ):
            is_allowed[:, answer] = outcome[0]
        if (unknown := np.flatnonzero(~chances.any(axis=1))).size:
            self._note_unknown(moment, states[unknown[0]])
            optimum = self._at_its_profit(self._optimum, unknown)
            chances[unknown] = optimum.answer_chances(cycle, period, states[unknown], order)
            undecided = unknown[~chances[unknown].any(axis=1)]
            chances[undecided, is_allowed[undecided].argmax(axis=1)] = 1.0

        rows, answers = np.nonzero(chances * ~is_allowed)
        distances = np.abs(np.arange(chances.shape[1]) - answers[:, None])
        instead = np.where(is_allowed[rows], distances, np.inf).argmin(axis=1)
        # To lose an order and to decline it come to the same.
        if (changed := np.flatnonzero(np.maximum(answers, instead) > DECLINE)).size:
            self._note_replaced(moment, states[rows[changed[0]]], int(answers[changed[0]]))
        np.add.at(chances, (rows, instead), chances[rows, answers])
        chances[rows, answers] = 0.0
        return chances

    def _note_unknown(self, moment: Moment, state: Ints) -> None:
        self._first_unknown = self._first_unknown or self._steps.describe(moment, state.tolist())

    def _note_replaced(self, moment: Moment, state: Ints, action: int) -> None:
        decision, where = self._steps.action_name(moment, action), self._steps.describe(moment, state.tolist())
        self._first_replaced = self._first_replaced or f"The policy's {decision!r} is not allowed at {where}"
