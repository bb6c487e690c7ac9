"""Where to cut a model, and what sweeping it would cost, before anything is built."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from leadtime.engines.engine import Cost
from leadtime.engines.growth import PromiseBounds, demand_moments, extent_of, promise_bounds
from leadtime.model.money import negligible
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.scenario.schema import Scenario

# Chernoff's bound is some thirty times the true tail, and the certificate measures what really matters.
_TAIL = 1e-11
# Measured on two cores, in seconds.
_PER_STATE_AND_OPTION, _PER_ROW_AND_OPTION, _PER_PERIOD = 0.12e-9, 7e-9, 50e-6
_PER_CLOSING_STATE, _PER_ASKED_STATE, _PER_FLUID_CYCLE = 0.25e-6, 60e-9, 0.15e-3
_PASSES_PER_SOLVE, _PASSES_PER_ROW = 5, 40


@dataclass(frozen=True, eq=False)
class Cut:
    """What is left out. It needs no justification here: the certificate bounds what it could be worth."""

    promises: PromiseBounds
    hold: int | None  # the most stock to order up to; None leaves that to the dynamics
    headroom: int = 0  # stock above what is ordered, for dynamics that add some during a cycle
    is_closed: bool = True  # False: the further state is only probed for, as in policies saved by version 0.1


def cut_of(scenario: Scenario, is_built_in: bool, more_stock: int = 0, more_promises: int = 0, knots: int = 200) -> Cut:
    """The first guess, or one with more room after so many failures of each kind."""
    promises = promise_bounds(scenario, negligible(_TAIL, scenario) * 1e-3**more_promises, knots)
    if not is_built_in:
        # A user's rules may promise more, or later, than the orders ask.
        if more_promises:
            widest = np.broadcast_to(promises.table[-1, :, :1] + 1, promises.table.shape)
            promises = replace(promises, table=widest * 2 ** (more_promises - 1))
        return Cut(promises, None, 0)
    if scenario.supplier_lead_time:  # an order does not lift the stock that a hold limit is about
        return Cut(promises, None)
    mean, variance = (float(moment.sum()) for moment in demand_moments(scenario, scenario.peak_factor))
    spread = math.sqrt(variance) + max(max(customer.size_chances) for customer in scenario.classes) / 2
    usual = min(mean + spread, scenario.largest_orders(scenario.n_cycles).max()) + scenario.smallest_order - 1
    # The fluid LP's error grows with the cycles, and holding the stock past the limit has to outweigh it.
    return Cut(promises, math.ceil(usual + (2 + math.sqrt(scenario.n_cycles)) * spread * 2**more_stock))


@dataclass(frozen=True)
class Effort:
    one_pass: float  # seconds
    layout: float  # seconds
    gigabytes: float


def effort_of(problem: Problem, stock: StockRange, more_stock: int = 0, more_promises: int = 0) -> Effort:
    is_built_in = problem.has_built_in_rules
    cut = cut_of(problem.scenario, is_built_in, more_stock, more_promises, knots=8)
    return _effort_within(problem.scenario, stock.limits, cut, is_built_in, problem.copies_of_a_state)


def cost_of(problem: Problem, stock: StockRange, more_stock: int = 0, more_promises: int = 0) -> Cost:
    """Of a solve with its proof."""
    effort = effort_of(problem, stock, more_stock, more_promises)
    passes = _PASSES_PER_SOLVE + _PASSES_PER_ROW * math.sqrt(len(problem.goal.side.names))
    return Cost(effort.layout + passes * effort.one_pass, 1_000 * effort.gigabytes)


def _effort_within(scenario: Scenario, limits: Sequence[int], cut: Cut, is_built_in: bool, copies: float) -> Effort:
    extent = extent_of(
        scenario,
        cut.promises,
        np.minimum(limits, cut.hold or max(limits)).tolist(),
        copies * (1 + scenario.supplier_lead_time),
    )
    periods, cycles = scenario.n_periods, scenario.n_cycles
    orders = sum(len(customer.size_chances) for customer in scenario.classes)
    other_answers = 3 if scenario.allow_reject else 2  # deliver, lose, and perhaps decline
    options = sum(
        (3 * max(c.size_chances) if scenario.splits else len(c.size_chances)) * (c.lead_time + other_answers)
        for c in scenario.classes
    )
    one_pass = options * (extent.states * _PER_STATE_AND_OPTION + extent.rows * _PER_ROW_AND_OPTION)
    one_pass += periods * cycles * _PER_PERIOD + extent.closing * 15e-9
    quantities = min(max(limits), cut.hold or math.inf, scenario.largest_orders(cycles).max())
    if is_built_in:
        is_steady = not isinstance(scenario.capacity, tuple) and not scenario.supplier_lead_time
        kept = extent.closing * min(1.0, (4 + scenario.longest_lead_time) / cycles if is_steady else 1.0)
        layout = kept * _PER_CLOSING_STATE + cycles**2 * options * _PER_FLUID_CYCLE / 10
        layout += kept / (quantities + 1) * options * 20 * _PER_ASKED_STATE
    else:
        kept = extent.closing
        layout = kept * (_PER_CLOSING_STATE + (options + quantities / 3) * _PER_ASKED_STATE)
    per_state = (
        8 * 2 * math.sqrt(periods) + orders + 30 * (2 + scenario.longest_lead_time) + 24 * options / (quantities + 1)
    )
    return Effort(one_pass, layout, (extent.widest * per_state + 20 * kept) / 1e9)
