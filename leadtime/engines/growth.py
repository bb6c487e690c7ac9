"""How far promises and backlog can grow, whatever the policy: for sizing a model, and for truncating it.

The units promised for cycle start j or later came from classes that can wait that long: in this cycle from
lead times of j or more, in the one before from j + 1 or more, and so on. So demand bounds each such sum,
together with what is left of the opening state's promises. Where promises may be missed, their total is bounded
only by the demand of all the cycles so far, and over infinite cycles by where the model ends. The backlog is at most
all that its class has asked for.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.model.backlog import deepest_position
from leadtime.model.demand import largest_sizes, tilted_sizes
from leadtime.scenario.schema import Scenario

_TILTS = np.geomspace(1e-3, 30, 60)
_COUNTED_EXACTLY = 2_000
_ANY_NUMBER = 10**6  # of promises; `most_promised` limits them instead


@dataclass(frozen=True, eq=False)
class PromiseBounds:
    """``table[c, k, j]`` bounds the units promised for start j + 1 or later, ``elapsed[k]`` periods into cycle c."""

    elapsed: Ints
    table: Ints

    def in_cycle(self, cycle: int) -> Ints:
        """The table stops at the first cycle with a full history of promises. Infinite cycles have only that one."""
        bounds: Ints = self.table[min(cycle, len(self.table) - 1)]
        return bounds

    def holds(self, cycle: int, elapsed: int, promised: Ints) -> bool:
        bounds = self.in_cycle(cycle)[np.searchsorted(self.elapsed, elapsed)]
        return bool((later_sums(promised[None, :]) <= bounds).all())


def later_sums(promised: Ints) -> Ints:
    """Per row, the units promised for each cycle start or a later one."""
    return np.cumsum(promised[:, ::-1], axis=1)[:, ::-1]


def promise_bounds(scenario: Scenario, tail: float, knots: int = 200, factor: float = 1.0) -> PromiseBounds:
    """Bounds that demand passes with a probability under ``tail``, by Chernoff's inequality; certain if that is 0.

    ``factor`` multiplies the demand.
    """
    periods, ahead = scenario.n_periods, scenario.longest_lead_time
    elapsed = np.unique(np.linspace(0, periods, knots + 1).round().astype(np.int64))
    waits = np.array([customer.latest_start for customer in scenario.classes]) > np.arange(ahead)[:, None]
    largest = largest_sizes(scenario)
    certain = _with_history(elapsed[:, None] * (waits * largest).max(axis=1, initial=0), scenario)
    from_before = np.array([opening_promises(scenario, cycle) for cycle in range(len(certain))])[:, None, :]
    if scenario.may_be_late and scenario.is_infinite:
        from_before[..., 0] = _ANY_NUMBER
    if not tail or not ahead:
        return PromiseBounds(elapsed, certain.astype(np.int64) + from_before)
    tilts, lengths = _TILTS / largest.max(), np.diff(elapsed)
    # Averaging the probabilities between two knots can only raise the bound.
    chances = factor * np.add.reduceat(scenario.arrivals_in(None), elapsed[:-1], axis=1) / lengths
    per_order = tilted_sizes(scenario, tilts, range(len(largest)))
    per_span = lengths[:, None, None] * np.log1p(np.einsum("jc,ck,ct->kjt", waits, chances, per_order))
    so_far = np.concatenate([np.zeros((1, ahead, len(tilts))), np.cumsum(per_span, axis=0)])
    likely = ((_with_history(so_far, scenario) - math.log(tail)) / tilts).min(axis=-1)
    return PromiseBounds(elapsed, np.minimum(certain, np.floor(likely)).astype(np.int64) + from_before)


def opening_promises(scenario: Scenario, cycle: int) -> Ints:
    """The opening state's units that are promised for each start or a later one, as seen from within a cycle."""
    promised = scenario.initial_promised[cycle + 1 :]
    units = np.array([sum(promised[start:]) for start in range(scenario.longest_lead_time)], dtype=np.int64)
    if scenario.may_be_late:
        units[0] = sum(scenario.initial_promised)
    return units


def cycles_of_history(scenario: Scenario) -> int:
    """How many of the first cycles have bounds of their own. All later ones have those of the last of these."""
    if scenario.may_be_late:  # infinite cycles count as one
        return scenario.n_cycles
    return max(1, min(scenario.longest_lead_time, scenario.n_cycles))


def _with_history(this_cycle: Floats | Ints, scenario: Scenario) -> Floats:
    """Per cycle, from an additive figure by (knot, start, ...): adds what the earlier cycles left promised."""
    ahead = scenario.longest_lead_time
    cycles = max(1, ahead) if scenario.is_infinite else cycles_of_history(scenario)
    table = np.repeat(this_cycle[None].astype(float), cycles, axis=0)
    for back in range(1, min(cycles, ahead)):
        table[back:, :, : ahead - back] += this_cycle[-1, back:]
    if scenario.may_be_late and not scenario.is_infinite:
        for cycle in range(cycles):
            table[cycle, :, 0] = this_cycle[:, 0] + cycle * this_cycle[-1, 0]
    return table[-1:] if scenario.is_infinite else table


def count_promises(bounds: Ints) -> float:
    """The number of promise vectors within one row of bounds."""
    step = 1 + int(bounds.max(initial=0)) // _COUNTED_EXACTLY
    ways = np.ones(1)
    for bound in (bounds[::-1] // step).tolist():
        ways = np.cumsum(np.append(ways, np.zeros(max(0, bound + 1 - len(ways))))[: bound + 1])
    return float(ways.sum()) * float(step) ** len(bounds)


@dataclass(frozen=True)
class Extent:
    """An estimate of a model's size. A row is one promise vector, with every stock."""

    rows: float  # over all periods and cycles
    states: float  # the same, between orders
    widest: float  # the most states in one period
    closing: float  # the states at all cycles' ends


def most_promised(scenario: Scenario, top: int, deepest: int | None) -> float:
    """The most that standard answers can promise in all, with this most stock. The model may end at a position."""
    largest_order = scenario.largest_orders(scenario.n_cycles).max()
    opening = sum(scenario.initial_on_order)  # no capacity limits those
    if not scenario.may_be_late:
        return float(top + largest_order * scenario.longest_lead_time + opening) if scenario.longest_lead_time else 0
    if deepest is None:
        return math.inf
    on_order = scenario.supplier_lead_time * largest_order + opening
    return float(max(top + on_order - deepest, sum(scenario.initial_promised)))


def extent_of(
    scenario: Scenario, bounds: PromiseBounds, limits: Sequence[int], copies: float = 1.0, floor: int | None = None
) -> Extent:
    """Estimates the states up to these stock ``limits``. Any further state makes so many ``copies`` of each."""
    tops = np.maximum(np.maximum.accumulate(limits), scenario.opening.owned).astype(float)
    capacities = scenario.largest_orders(len(tops))
    if scenario.capacity is not None:
        forever = math.inf if scenario.is_infinite and capacities.any() else 1
        tops = np.minimum(tops, scenario.opening.owned + np.cumsum(capacities) * forever)
    deepest = None if floor is None or not scenario.may_be_late else deepest_position(scenario, floor)
    most = most_promised(scenario, int(tops.max()), deepest)
    if delay := scenario.supplier_lead_time:
        packs = int(max(limits)) // scenario.pack_size
        copies *= min(
            math.comb(packs + delay, delay) / (delay + 1),
            (min(capacities.max() / scenario.pack_size, packs) + 1) ** delay,
        )
    counts = max(1.0, copies) * np.array(
        [[count_promises(np.minimum(row, most).astype(np.int64)) for row in table] for table in bounds.table]
    )
    history = np.minimum(np.arange(len(tops)), len(counts) - 1)
    rows, at_close = np.trapezoid(counts, bounds.elapsed)[history], counts[history, -1] * (tops + 1)
    return Extent(float(rows.sum()), float(rows @ (tops + 1)), float(at_close.max()), float(at_close.sum()))


def likely_backlog(scenario: Scenario, tail: float, elapsed: int, factor: float = 1.0) -> Ints:
    """Per cycle, once ``elapsed`` of its periods have gone: a backlog that is passed with a chance under ``tail``.

    This is Chernoff's inequality for Poisson demand, which has the heavier tail. ``factor`` multiplies the demand.
    """
    (index,) = (index for index, customer in enumerate(scenario.classes) if customer.backorders)
    arrivals, largest = factor * scenario.arrivals[index], largest_sizes(scenario)[index]
    by_cycle = np.array([scenario.factor_in(cycle) for cycle in range(scenario.n_cycles)])
    orders = (np.cumsum(by_cycle) - by_cycle) * arrivals.sum() + by_cycle * arrivals[:elapsed].sum()
    tilts = _TILTS / largest
    log_moments = np.outer(orders, tilted_sizes(scenario, tilts, [index]))
    likely = np.floor(((log_moments - math.log(tail)) / tilts).min(axis=1))
    certain = largest * (scenario.n_periods * np.arange(scenario.n_cycles) + elapsed)
    limits: Ints = np.minimum(certain, likely).astype(np.int64)
    return limits


def backlog_sizes(scenario: Scenario, floor: int | None) -> float:
    """About how many sizes the backlog can have in one period; 1 without backorders."""
    if not scenario.has_backorders:
        return 1.0
    (largest,) = (max(customer.size_chances) for customer in scenario.classes if customer.backorders)
    per_cycle = scenario.n_periods * largest
    so_far = math.inf if scenario.is_infinite else scenario.n_cycles * per_cycle / 2
    if floor is None:
        return 1 + so_far
    return 1 + min(so_far, scenario.supplier_lead_time * per_cycle - min(0, deepest_position(scenario, floor)))
