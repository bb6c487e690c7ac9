"""A policy listed state by state. It needs neither the model nor the user's dynamics to answer."""

from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.answers import Order, answer_names
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import units_bought
from leadtime.model.state_set import RowIndex
from leadtime.results.answering import askable_sizes
from leadtime.results.plan import Adviser
from leadtime.results.table_plan import TablePlan
from leadtime.scenario.schema import Scenario

_UNKNOWN, _BY_LOT = -1, -2


def _orders(scenario: Scenario) -> list[Order]:
    return [Order(at, size) for at in range(len(scenario.classes)) for size in askable_sizes(scenario, at)]


def pack(plan: TablePlan) -> dict[str, Any]:
    """Per cycle: the states that it ``starts`` in with their orders, and the ``states`` within it with their answers.

    An answer is a code for each period, order and state. Where it is drawn by lot, ``lots`` has a row with those three
    places and the probabilities.
    """
    model, orders = plan.model, _orders(plan.model.scenario)
    arrays: dict[str, Any] = {"ignores_promises": plan.ignores_promises}
    for index, cycle in enumerate(model.cycles):
        starts, states = cycle.ordering.entry.states, cycle.states.states
        quantities, chances = plan.order_chances(index, starts)
        likeliest = np.argsort(-chances, axis=1, kind="stable")[:, : (chances > 0).sum(axis=1).max()]
        quantities, chances = np.take_along_axis(quantities, likeliest, 1), np.take_along_axis(chances, likeliest, 1)
        bought = np.column_stack([units_bought(model.dynamics, index, starts, column) for column in quantities.T])
        answers = np.full((model.periods, len(orders), len(states)), _UNKNOWN, dtype=np.int8)
        lots = [np.zeros((0, 3 + len(model.answer_names)))]
        for period in range(model.periods):
            in_play = states[: cycle.counts[period + 1]]
            for at, order in enumerate(orders):
                found = plan.answer_chances(index, period + 1, in_play, order)
                ways = (found > 0).sum(axis=1)
                codes = np.select([ways == 1, ways > 1], [found.argmax(axis=1), _BY_LOT], _UNKNOWN)
                answers[period, at, : len(in_play)] = codes
                drawn = np.flatnonzero(ways > 1)
                lots.append(np.column_stack([np.tile([period, at], (len(drawn), 1)), drawn, found[drawn]]))
        parts = {"starts": starts, "units": bought, "chances": chances, "states": states, "answers": answers}
        arrays |= {f"{name}.{index}": part for name, part in (parts | {"lots": np.concatenate(lots)}).items()}
    return arrays


def unpack(arrays: dict[str, Any], dynamics: Dynamics) -> Adviser:
    return _Listed(arrays, dynamics.scenario)


class _Listed(Adviser):
    def __init__(self, arrays: dict[str, Any], scenario: Scenario):
        self._arrays, self._ignores_promises = arrays, bool(arrays["ignores_promises"])
        self._orders, self._answers = _orders(scenario), len(answer_names(scenario.longest_lead_time))
        self._indexes: dict[str, RowIndex] = {}
        for cycle in range(scenario.n_cycles):  # a file that lacks a part is refused now, not at some later order
            _ = [arrays[f"{name}.{cycle}"] for name in ("starts", "units", "chances", "states", "answers", "lots")]

    def _rows(self, name: str, states: Ints) -> Ints:
        """Where an array of states has these, or -1."""
        if name not in self._indexes:
            self._indexes[name] = RowIndex(self._arrays[name])
        return self._indexes[name].find(states)

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        owed = np.zeros((len(states), 1), dtype=np.int64)
        if self._ignores_promises:  # it is listed by surplus, and buys what is owed on top
            position = states[:, :1] - states[:, 1:].sum(axis=1, keepdims=True)
            states, owed = np.maximum(0, position), np.maximum(0, -position)
        rows = self._rows(f"starts.{cycle}", states)
        chances = self._arrays[f"chances.{cycle}"][rows] * (rows >= 0)[:, None]
        return self._arrays[f"units.{cycle}"][rows] + owed, chances

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        rows = self._rows(f"states.{cycle}", states[:, :1] if self._ignores_promises else states)
        at, lots = self._orders.index(order), self._arrays[f"lots.{cycle}"]
        codes = np.where(rows >= 0, self._arrays[f"answers.{cycle}"][period - 1, at, rows], _UNKNOWN)
        chances: Floats = 1.0 * (codes[:, None] == np.arange(self._answers))
        for drawn in np.flatnonzero(codes == _BY_LOT):
            chances[drawn] = lots[(lots[:, :3] == (period - 1, at, rows[drawn])).all(axis=1)][0, 3:]
        return chances
