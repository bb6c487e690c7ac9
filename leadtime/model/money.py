"""A scenario's money: its scale, from which tolerances follow, and whether results are told as a profit or a cost.

A huge amount may be one that no good policy pays, so none sets a tolerance.
"""

from typing import NamedTuple

import numpy as np

from leadtime.model.answers import DELIVER
from leadtime.model.measures import Totals
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.schema import Scenario

# Amounts up to this many times the typical one are ordinary.
_ORDINARY = 100


def _amounts(scenario: Scenario) -> list[float]:
    """The size of every price and cost other than 0; or 1, if there is none."""
    figures = [abs(amount) for _, amount in scenario.costs]
    for customer in scenario.classes:
        figures += [customer.price, customer.lost_cost, customer.waiting_cost]
    return [figure for figure in figures if figure > 0] or [1.0]


def smallest_amount(scenario: Scenario) -> float:
    return min(_amounts(scenario))


def typical_amount(scenario: Scenario) -> float:
    """The least that a unit is bought or sold for."""
    per_unit = [scenario.costs.purchase, *(customer.price for customer in scenario.classes)]
    paid = [amount for amount in per_unit if amount > 0]
    return min(paid) if paid else smallest_amount(scenario)


def tie_tolerance(scenario: Scenario) -> float:
    """Choices that differ by less money than this are tied: 1e-9 when prices are near 100."""
    costs = scenario.costs
    largest = max(costs.purchase, abs(costs.salvage), *(customer.price for customer in scenario.classes))
    # Where an order brings nothing, the smallest cost may be all that its answer is about.
    has_free_orders = any(customer.price == 0 for customer in scenario.classes)
    least = smallest_amount(scenario) if has_free_orders else typical_amount(scenario)
    return 1e-11 * min(largest or least, _ORDINARY * least)


def negligible(chance: float, scenario: Scenario) -> float:
    """A chance that can be ignored at ordinary amounts, made smaller in proportion to any larger one."""
    return chance * min(1.0, _ORDINARY * typical_amount(scenario) / max(_amounts(scenario)))


def money_moved(scenario: Scenario, discounted: Totals) -> float:
    """What a policy receives and pays under the standard rules, leaving out salvage and holding per period."""
    cash, leftover = cash_payoffs(scenario), np.arange(len(discounted.closing)) @ discounted.closing
    on_delivery = cash.answered[:, [DELIVER]]
    # A promise brings the price, and costs its waiting. Both are money that moves.
    per_unit = np.abs(np.column_stack([cash.answered[:, :DELIVER], on_delivery + np.abs(on_delivery - cash.served)]))
    return float(discounted.spent + abs(cash.left) * leftover + np.sum(per_unit * discounted.units))


class Framing(NamedTuple):
    """Whether results are told as a profit or as a cost. JSON, CSV files and attributes always hold the profit."""

    noun: str
    verb: str  # what a policy does: it earns, or it costs
    sign: float

    @property
    def at_best(self) -> str:
        """The words before a bound on all policies."""
        return "at most" if self.sign > 0 else "at least"

    def shown(self, profit: float) -> float:
        return self.sign * profit + 0.0


PROFITS, COSTS = Framing("profit", "earn", 1.0), Framing("cost", "cost", -1.0)
COST_COLUMN = "expected_cost"  # last in a table of a model of costs, so that no other column moves


def framing_of(scenario: Scenario) -> Framing:
    """A model in which every price is 0 is one of costs alone."""
    return PROFITS if any(customer.price for customer in scenario.classes) else COSTS
