"""The saved form "listed", state by state. It needs neither the model nor the user's dynamics to answer."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.engines.policy import Adviser
from leadtime.engines.saved_arrays import MOST_UNITS, Arrays, Damaged, require_sums_of_one
from leadtime.engines.state_set import RowIndex, StateSet, find_by_surplus
from leadtime.engines.stored.policy import TablePolicy
from leadtime.model.answers import LOST, Order, answer_names
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import askable_sizes, may_order, outcomes, quantity_range, units_bought
from leadtime.scenario.schema import Scenario

_UNKNOWN, _RANDOMISED = -1, -2


def _orders(scenario: Scenario) -> list[Order]:
    return [Order(at, size) for at in range(len(scenario.classes)) for size in askable_sizes(scenario, at)]


def pack(policy: TablePolicy) -> dict[str, Any]:
    """Per cycle: the states that it ``starts`` in with their orders, and the ``states`` within it with their answers.

    An answer is a code for each period, order and state. Where it is randomised, ``lots`` has a row with those three
    places and the probabilities.
    """
    model, orders = policy.model, _orders(policy.model.scenario)
    arrays: dict[str, Any] = {"ignores_promises": policy.ignores_promises}
    for index, cycle in enumerate(model.cycles):
        starts, states = cycle.ordering.entry.states, cycle.states.states
        quantities, chances = policy.order_chances(index, starts)
        likeliest = np.argsort(-chances, axis=1, kind="stable")[:, : (chances > 0).sum(axis=1).max()]
        quantities, chances = np.take_along_axis(quantities, likeliest, 1), np.take_along_axis(chances, likeliest, 1)
        bought = np.column_stack([units_bought(model.dynamics, index, starts, column) for column in quantities.T])
        answers = np.full((model.periods, len(orders), len(states)), _UNKNOWN, dtype=np.int8)
        lots = [np.zeros((0, 3 + len(model.answer_names)))]
        for period in range(model.periods):
            in_play = states[: cycle.counts[period + 1]]
            for at, order in enumerate(orders):
                found = policy.answer_chances(index, period + 1, in_play, order)
                ways = (found > 0).sum(axis=1)
                codes = np.select([ways == 1, ways > 1], [found.argmax(axis=1), _RANDOMISED], _UNKNOWN)
                answers[period, at, : len(in_play)] = codes
                drawn = np.flatnonzero(ways > 1)
                lots.append(np.column_stack([np.tile([period, at], (len(drawn), 1)), drawn, found[drawn]]))
        parts = {"starts": starts, "units": bought, "chances": chances, "states": states, "answers": answers}
        arrays |= {f"{name}.{index}": part for name, part in (parts | {"lots": np.concatenate(lots)}).items()}
    return arrays


@dataclass(frozen=True, eq=False)
class _Cycle:
    """The arrays that ``pack`` describes."""

    starts: RowIndex
    units: Ints
    chances: Floats
    states: RowIndex
    answers: Ints
    lots: Floats
    start_rows: Ints
    state_rows: Ints


def unpack(arrays: Arrays, dynamics: Dynamics) -> Adviser:
    ignores_promises = bool(arrays.whole("ignores_promises", (), high=1))
    scenario, width = dynamics.scenario, 1 if ignores_promises else dynamics.width
    cycles = [_cycle(arrays, scenario, cycle, width) for cycle in range(scenario.n_cycles)]
    return _Listed(cycles, scenario, ignores_promises)


def _cycle(arrays: Arrays, scenario: Scenario, cycle: int, width: int) -> _Cycle:
    starts = arrays.starts(f"starts.{cycle}", (None, width), scenario.stock_before_ordering)
    states = arrays.whole(f"states.{cycle}", (None, width))
    for name, rows in (("starts", starts), ("states", states)):
        if StateSet(width, may_owe=True).add(rows).max() + 1 < len(rows):
            raise Damaged(f"{name}.{cycle}", "a state is listed twice")
    chances = arrays.chances(f"chances.{cycle}", (len(starts), None))
    # A user's dynamics may buy less than nothing, as when stock is sent back.
    units = arrays.whole(f"units.{cycle}", chances.shape, low=-MOST_UNITS)
    kinds, shape = (
        len(answer_names(scenario.longest_lead_time)),
        (scenario.n_periods, len(_orders(scenario)), len(states)),
    )
    answers = arrays.whole(f"answers.{cycle}", shape, _RANDOMISED, kinds - 1, np.int8)
    drawn = np.argwhere(answers == _RANDOMISED)
    lots = arrays.real(f"lots.{cycle}", (len(drawn), 3 + kinds), low=0)
    if not np.array_equal(lots[:, :3], drawn):
        raise Damaged(f"lots.{cycle}", "they are not for the answers that are drawn by lot")
    require_sums_of_one(f"lots.{cycle}", lots[:, 3:])
    return _Cycle(RowIndex(starts), units, chances, RowIndex(states), answers, lots, starts, states)


def require_standard_decisions(policy: Adviser, dynamics: Dynamics) -> None:
    """Raises Damaged if a policy that was solved with the standard rules has a decision that they do not allow."""
    assert isinstance(policy, _Listed)
    for cycle, listed in enumerate(policy.cycles):
        padding = (0, 0), (0, dynamics.width - listed.start_rows.shape[1])
        starts, states = np.pad(listed.start_rows, padding), np.pad(listed.state_rows, padding)
        least, most = quantity_range(dynamics, cycle, starts)
        for units, chances in zip(listed.units.T, listed.chances.T, strict=True):
            is_allowed = (least <= units) & (units <= most) & may_order(dynamics, cycle, starts, units)
            if chances[~is_allowed].any():
                raise Damaged(f"units.{cycle}", "it has a quantity that cannot be ordered")
        for at, order in enumerate(_orders(dynamics.scenario)):
            allowed = _allowed_answers(dynamics, cycle, states, order)
            codes, lots = listed.answers[:, at], listed.lots[listed.lots[:, 1] == at]
            if not (allowed[np.arange(len(states)), np.maximum(codes, 0)] | (codes < 0)).all():
                raise Damaged(f"answers.{cycle}", "it has an answer that the rules do not allow")
            if lots[:, 3:][~allowed[lots[:, 2].astype(np.int64)]].any():
                raise Damaged(f"lots.{cycle}", "it has an answer that the rules do not allow")


def _allowed_answers(dynamics: Dynamics, cycle: int, states: Ints, order: Order) -> Bools:
    """(states, answers): whether the rules allow each answer to an order."""
    order = Order(order.customer, 1) if dynamics.scenario.splits else order
    allowed = np.zeros((len(states), len(answer_names(dynamics.scenario.longest_lead_time))), dtype=bool)
    for answer, outcome in zip((*dynamics.answers(order), LOST), outcomes(dynamics, cycle, states, order), strict=True):
        allowed[:, answer] = outcome[0]
    return allowed


class _Listed(Adviser):
    def __init__(self, cycles: list[_Cycle], scenario: Scenario, ignores_promises: bool):
        self.cycles, self._ignores_promises = cycles, ignores_promises
        self._orders, self._answers = _orders(scenario), len(answer_names(scenario.longest_lead_time))

    @property
    def ignores_promises(self) -> bool:
        return self._ignores_promises

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        listed, owed = self.cycles[cycle], np.zeros((len(states), 1), dtype=np.int64)
        if self._ignores_promises:  # it is listed by surplus, and buys what is owed on top
            position = states[:, :1] - states[:, 1:].sum(axis=1, keepdims=True)
            rows, owed = find_by_surplus(listed.starts, position)
        else:
            rows = listed.starts.find(states)
        return listed.units[rows] + owed, listed.chances[rows] * (rows >= 0)[:, None]

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        listed, at = self.cycles[cycle], self._orders.index(order)
        rows = listed.states.find(states[:, :1] if self._ignores_promises else states)
        codes = np.where(rows >= 0, listed.answers[period - 1, at, rows], _UNKNOWN)
        chances: Floats = 1.0 * (codes[:, None] == np.arange(self._answers))
        for drawn in np.flatnonzero(codes == _RANDOMISED):
            is_its_lot = (listed.lots[:, :3] == (period - 1, at, rows[drawn])).all(axis=1)
            chances[drawn] = listed.lots[is_its_lot][0, 3:]
        return chances
