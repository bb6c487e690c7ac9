"""The rivals of a rolling backtest: two spreadsheet rules, stocking nothing, and for scale, perfect foresight."""

import math
from collections.abc import Sequence
from statistics import NormalDist

from dp.arrays import Floats
from leadtime.logs.stall import CyclePolicy, RealOrder, Stall
from leadtime.model.answers import DELIVER, LOST, promise
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.schema import Scenario

SPREADSHEET_CYCLES = 8
_HIGHEST_SERVICE = 0.999  # where holding costs nothing


def _first_come(stall: Stall, order: RealOrder) -> int:
    return DELIVER


def _promise_if_it_can_wait(stall: Stall, order: RealOrder) -> int:
    return promise(1)


STOCK_NOTHING = CyclePolicy(0, _first_come)


def spreadsheet_on_all(stall: Stall, past_units: Floats) -> CyclePolicy:
    """``past_units`` are by cycle and class."""
    everyone = range(len(stall.scenario.classes))
    return CyclePolicy(_newsvendor(stall, past_units, everyone) - stall.position, _first_come)


def spreadsheet_on_urgent(stall: Stall, past_units: Floats) -> CyclePolicy:
    urgent = [at for at, customer in enumerate(stall.scenario.classes) if not customer.lead_time]
    return CyclePolicy(_newsvendor(stall, past_units, urgent) - stall.position, _promise_if_it_can_wait)


def _newsvendor(stall: Stall, past_units: Floats, classes: Sequence[int]) -> int:
    """The stock at which a normal law, fitted to the last cycles, balances a unit too few against a unit too many."""
    scenario, cash, recent = stall.scenario, stall.payoffs, past_units[-SPREADSHEET_CYCLES:, list(classes)]
    if not recent.any():
        return 0
    by_class = (cash.served[:, 0] - cash.unserved)[list(classes)]
    too_few = float(recent.sum(axis=0) @ by_class / recent.sum()) + cash.bought
    regained = cash.salvaged if scenario.cycles == 1 else -cash.bought
    too_many = -cash.bought - cash.kept_for(scenario.periods or 0) - scenario.discount * regained
    if too_few <= 0:
        return 0
    deviations = NormalDist().inv_cdf(min(too_few / (too_few + max(0.0, too_many)), _HIGHEST_SERVICE))
    demand, cycles = recent.sum(axis=1), 1 + scenario.supplier_lead_time
    spread = float(demand.std(ddof=1)) if len(demand) > 1 else 0.0
    return max(0, round(cycles * float(demand.mean()) + deviations * spread * math.sqrt(cycles)))


def with_foresight(scenario: Scenario, units: Floats) -> Floats:
    """By cycle: every unit is bought just when it is wanted, if that pays. Fees and limits on ordering are left out."""
    margins, cash = [], cash_payoffs(scenario)
    for customer, per_unit in zip(scenario.classes, cash.answered, strict=True):
        may_be_missed = scenario.allow_reject or not customer.lead_time
        margin = per_unit[DELIVER] + cash.bought
        margins.append(max(margin, per_unit[LOST]) if may_be_missed else margin)
    profits: Floats = units @ margins
    return profits
