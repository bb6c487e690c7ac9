"""Replays one product's real orders, one by one and in units, under our policy or a rival's.

The rivals are two spreadsheet rules, stocking nothing, and for scale, perfect foresight.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from leadtime.model.answers import DECLINE, DELIVER, LOST, promise
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.schema import Scenario

SPREADSHEET_CYCLES = 8
_HIGHEST_SERVICE = 0.999  # where holding costs nothing


class RealOrder(NamedTuple):
    """One order of the log."""

    time: float  # the share of its cycle that has passed
    customer: int
    units: int


class CyclePolicy(NamedTuple):
    """One cycle's order, and its answers to customers.

    The replay repairs an infeasible decision: it orders what the promises need, and serves an order if it can.
    """

    order: int
    answer: Callable[["Replay", RealOrder], int]
    lot: int | None = None  # a split order is answered so many units at a time; None: all that can be, alike


class Replay:
    """One product's stock and promises as its real orders come in.

    Goods keep if the scenario has more than one cycle. Otherwise every cycle ends with the final settlement.
    """

    def __init__(self, scenario: Scenario):
        self.scenario, self._capacity = scenario, scenario.largest_order(0)
        self.payoffs = cash_payoffs(scenario)
        self.stock = self.asked = self.accepted = 0
        self.due, self.on_order = [0] * scenario.longest_lead_time, [0] * scenario.supplier_lead_time

    @property
    def position(self) -> int:
        return self.stock + sum(self.on_order) - sum(self.due)

    def run_cycle(self, policy: CyclePolicy, orders: Iterable[RealOrder]) -> tuple[int, float]:
        """Orders, and then serves a cycle's customers. Returns the units that were ordered, and the cycle's cash."""
        scenario, payoffs = self.scenario, self.payoffs
        bought = self._replenish(policy.order)
        cash, periods_paid = payoffs.of_orders(bought), 0
        periods = scenario.periods or 0  # holding per period needs them set
        for order in orders:
            period = int(order.time * periods)
            cash += payoffs.held * self.stock * (period - periods_paid)
            cash += self._serve(policy, order)
            periods_paid = period
        cash += payoffs.kept_for(periods - periods_paid) * self.stock
        return bought, cash + (self.settle() if scenario.cycles == 1 else 0.0)

    def settle(self) -> float:
        """Buys what is owed, or salvages what is left."""
        cash = float(self.payoffs.of_settlement(self.position))
        self.stock, self.due, self.on_order = 0, [0] * len(self.due), [0] * len(self.on_order)
        return cash

    def _replenish(self, wanted: int) -> int:
        scenario = self.scenario
        if scenario.max_stock is not None:
            room = scenario.max_stock - (self.stock + sum(self.on_order) - sum(self.due[:1]))
            wanted = min(
                wanted, room // scenario.pack_size * scenario.pack_size if room >= scenario.smallest_order else 0
            )
        arriving, *later = [*self.on_order, 0]
        self.stock, self.on_order = self.stock + arriving - sum(self.due[:1]), later
        self.due = [*self.due[1:], 0] if self.due else []
        # Orders placed before the supplier's lead time has passed cannot be helped by this one.
        needed = -min(self._spare_by_start()[len(self.on_order) :], default=0)
        units = max(wanted, needed)
        units = max(scenario.smallest_order, -(-units // scenario.pack_size) * scenario.pack_size) if units > 0 else 0
        units = units if self._capacity is None else min(units, self._capacity)
        if self.on_order:
            self.on_order[-1] = units
        else:
            self.stock += units
        return units

    def _spare_by_start(self) -> list[int]:
        """The units that are free now, and after each coming cycle start if the largest orders are placed."""
        spare = [self.stock]
        for start, due in enumerate(self.due):
            arriving = self.on_order[start] if start < len(self.on_order) else self._capacity
            if arriving is None:
                break
            spare.append(spare[-1] + arriving - due)
        return spare

    def _serve(self, policy: CyclePolicy, order: RealOrder) -> float:
        customer, cash, left = self.scenario.classes[order.customer], 0.0, order.units
        per_unit: list[float] = self.payoffs.answered[order.customer].tolist()
        self.asked += left
        while left:
            spare = self._spare_by_start()
            room = [min(spare[ahead:], default=left) for ahead in range(customer.latest_start + 1)]
            least = 1 if self.scenario.split_orders else left
            possible = [ahead for ahead, units in enumerate(room) if units >= least]
            if not possible:
                return cash + per_unit[LOST] * left
            units = min(left, policy.lot or left) if self.scenario.split_orders else left
            answer = policy.answer(self, order._replace(units=units)) if self._has_a_choice(possible) else DELIVER
            if answer == DECLINE and self.scenario.allow_reject:
                cash += per_unit[DECLINE] * units
            else:
                ahead = answer - DELIVER if answer - DELIVER in possible else _nearest(possible, answer)
                units = min(units, room[ahead])
                self._accept(units, ahead)
                cash += per_unit[DELIVER + ahead] * units
            left -= units
        return cash

    def _has_a_choice(self, possible: list[int]) -> bool:
        return len(possible) > 1 or self.scenario.allow_reject

    def _accept(self, units: int, ahead: int) -> None:
        self.accepted += units
        if ahead:
            self.due[ahead - 1] += units
        else:
            self.stock -= units


def _nearest(possible: list[int], answer: int) -> int:
    """The soonest way to serve an order; but a promise stays a promise, if it can."""
    later = [ahead for ahead in possible if ahead]
    return later[0] if later and answer >= promise(1) else possible[0]


def _first_come(replay: Replay, order: RealOrder) -> int:
    return DELIVER


def _promise_if_it_can_wait(replay: Replay, order: RealOrder) -> int:
    return promise(1)


STOCK_NOTHING = CyclePolicy(0, _first_come)


def spreadsheet_on_all(replay: Replay, past_units: Floats) -> CyclePolicy:
    """A newsvendor on all demand, served first come, first served. ``past_units`` are by cycle and class."""
    everyone = range(len(replay.scenario.classes))
    return CyclePolicy(
        newsvendor(replay.scenario, past_units[-SPREADSHEET_CYCLES:], everyone) - replay.position, _first_come
    )


def spreadsheet_on_urgent(replay: Replay, past_units: Floats) -> CyclePolicy:
    """A newsvendor on the demand that cannot wait. All other orders are promised."""
    urgent = [at for at, customer in enumerate(replay.scenario.classes) if not customer.lead_time]
    return CyclePolicy(
        newsvendor(replay.scenario, past_units[-SPREADSHEET_CYCLES:], urgent) - replay.position, _promise_if_it_can_wait
    )


def newsvendor(scenario: Scenario, past_units: Floats, classes: Sequence[int]) -> int:
    """The stock at which a normal law, fitted to these cycles, balances a unit too few against a unit too many."""
    cash, recent = cash_payoffs(scenario), past_units[:, list(classes)]
    if not recent.any():
        return 0
    backorders = [customer.backorders for customer in scenario.classes]
    by_class = np.where(backorders, -cash.backlogged, cash.served[:, 0] - cash.unserved + cash.bought)[list(classes)]
    too_few = float(recent.sum(axis=0) @ by_class / recent.sum())
    regained = cash.salvaged if scenario.cycles == 1 else -cash.bought
    too_many = -cash.bought - cash.kept_for(scenario.periods or 0) - scenario.discount * regained
    if too_few <= 0:
        return 0
    deviations = NormalDist().inv_cdf(min(too_few / (too_few + max(0.0, too_many)), _HIGHEST_SERVICE))
    demand, cycles = recent.sum(axis=1), 1 + scenario.supplier_lead_time
    spread = float(demand.std(ddof=1)) if len(demand) > 1 else 0.0
    return max(0, round(cycles * float(demand.mean()) + deviations * spread * math.sqrt(cycles)))


def with_foresight(scenario: Scenario, units: Floats) -> Floats:
    """Each cycle's profit if every unit is bought just when it is wanted, provided that it pays.

    Fees and limits on ordering are left out.
    """
    margins, cash = [], cash_payoffs(scenario)
    for customer, per_unit in zip(scenario.classes, cash.answered, strict=True):
        may_be_missed = scenario.allow_reject or (
            customer.latest_start <= scenario.supplier_lead_time and not customer.backorders
        )
        margin = per_unit[DELIVER] + cash.bought
        margins.append(max(margin, per_unit[LOST]) if may_be_missed else margin)
    profits: Floats = units @ margins
    return profits
