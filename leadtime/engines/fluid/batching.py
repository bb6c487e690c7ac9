"""Ordering by a reorder point and a target for each cycle: when the position is at the point or below, order up."""

import math
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.batches import economic_batch
from leadtime.model.demand import demand_by_cycle, poisson_moments
from leadtime.model.payoffs import cash_payoffs
from leadtime.scenario.schema import Scenario

NEVER = -1e15  # as a reorder point


class ReorderPoints(NamedTuple):
    """Per cycle."""

    reorder: Floats
    target: Floats


class Shifts(NamedTuple):
    """How tuning moves the points. Each step is about a standard deviation of the demand that it concerns."""

    both: float = 0.0
    reordering: float = 0.0  # the reorder point alone
    batch: float = 0.0  # the target alone
    ending: float = 0.0  # the targets that are to last until the horizon
    opening: float = 0.0  # the first cycle's target


class Season:
    """Per cycle, the demand that its order has to allow for."""

    def __init__(self, scenario: Scenario):
        self._scenario, delay = scenario, scenario.supplier_lead_time
        cycle = np.arange(scenario.n_cycles)[:, None]
        lead_time = np.array([customer.lead_time for customer in scenario.classes])
        units, squares = poisson_moments(scenario)
        # What falls due before the next cycle's order can arrive.
        self._due: Floats = self._factors(cycle, cycle + np.maximum(0, delay + 1 - lead_time)) @ units
        # What was promised for cycle starts after this order's arrival.
        self.promised_later: Floats = self._factors(cycle - np.maximum(0, lead_time - delay - 1), cycle) @ units
        self._deviation = np.sqrt(np.maximum(1.0, self._factors(cycle, cycle + delay + 1)[:, 0] * squares.sum()))
        # The demand until the horizon that the final settlement cannot serve.
        remaining = self._factors(cycle, np.maximum(cycle, scenario.n_cycles - np.maximum(0, lead_time - delay)))
        self._remaining = np.full(1, np.inf) if scenario.is_infinite else remaining @ units
        self._remaining_deviation = np.sqrt(np.maximum(1.0, remaining @ squares))
        self._is_in_time = scenario.is_infinite | (cycle[:, 0] + delay < scenario.n_cycles + lead_time.max())
        self._batch = self._batches(float(units.sum()))

    def _factors(self, first: Ints, stop: Ints) -> Floats:
        """The sum of the demand factors from each first cycle up to each stop."""
        scenario = self._scenario
        if scenario.is_infinite:
            return scenario.factor_in(0) * (stop - first)
        so_far = np.append(0.0, np.cumsum(scenario.demand_factor or np.ones(scenario.n_cycles)))
        total: Floats = so_far[np.clip(stop, 0, scenario.n_cycles)] - so_far[np.clip(first, 0, scenario.n_cycles)]
        return total

    def _batches(self, units: float) -> Floats:
        """The economic batch for the demand of the cycles that an order usually lasts."""
        scenario = self._scenario
        usual = float(demand_by_cycle(scenario).sum(axis=1).mean())
        lasts = max(1, round(economic_batch(scenario, usual) / usual)) if usual else 1
        arrival = np.arange(scenario.n_cycles) + scenario.supplier_lead_time
        if not scenario.is_infinite:
            lasts = min(lasts, scenario.n_cycles)
            arrival = np.minimum(arrival, scenario.n_cycles - lasts)
        demand = units * self._factors(arrival, arrival + lasts) / lasts
        return np.array([max(1.0, economic_batch(scenario, per_cycle)) for per_cycle in demand.tolist()])

    def plain_points(self) -> ReorderPoints:
        """The textbook rule: reorder at a safety stock, and buy an economic batch, but no more than can still sell."""
        scenario, cash = self._scenario, cash_payoffs(self._scenario)
        reorder = self._due - self.promised_later + self._deviation
        target = np.minimum(reorder + self._batch, self._remaining)
        margin = float((cash.served[:, 0] - cash.unserved).max()) + cash.bought
        pays_the_fee = -cash.placed / margin if margin > 0 else math.inf
        least = np.maximum(np.minimum(self._batch, pays_the_fee), 1.0)
        reorder = np.minimum(reorder, np.minimum(target - least, self._remaining - scenario.smallest_order / 2))
        return ReorderPoints(np.where(self._is_in_time, reorder, NEVER), target)

    def shifted(self, points: ReorderPoints, shifts: Shifts) -> ReorderPoints:
        is_last_batch = points.target >= self._remaining - self._remaining_deviation
        step = self._deviation / 2
        both = np.where(is_last_batch, shifts.ending * self._remaining_deviation / 2, shifts.both * step)
        batch = np.where(is_last_batch, 0.0, shifts.batch * np.maximum(step, self._batch / 5))
        reorder = points.reorder + shifts.reordering * step + np.where(self._batch > 1, shifts.both * step, both)
        target = points.target + both + batch
        target[0] += shifts.opening * max(step[0], self._due[0] / 4)
        return ReorderPoints(np.floor(reorder), np.round(target))
