"""Where to truncate a model, and what sweeping it would cost, before anything is built."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from leadtime.engines.engine import PAST_A_LIMIT, Cost
from leadtime.engines.growth import PromiseBounds, backlog_sizes, extent_of, likely_backlog, promise_bounds
from leadtime.model.backlog import needs_a_floor
from leadtime.model.demand import demand_moments
from leadtime.model.features import hooks
from leadtime.model.money import negligible
from leadtime.model.problem import Problem
from leadtime.model.stock_limit import has_known_limit, room_for_a_batch
from leadtime.model.stock_range import StockRange
from leadtime.scenario.schema import Scenario

# Chernoff's bound is some thirty times the true tail, and the certificate measures what really matters.
_TAIL = 1e-11
# Measured on two cores, in seconds.
_PER_STATE_AND_OPTION, _PER_ROW_AND_OPTION, _PER_PERIOD = 0.12e-9, 7e-9, 50e-6
_PER_CLOSING_STATE, _PER_ASKED_STATE = 0.25e-6, 60e-9
_PASSES_PER_SOLVE = 5
# Of column generation. Past a few rows, Newton steps move all prices at once, and each further row adds one pricing.
_PASSES_FOR_ONE_ROW, _MOST_PASSES_FOR_PRICES, _PASSES_PER_PRICING, _PASSES_TO_COME_NEAR = 40, 60, 3, 25
# Infinite cycles take about as long as so many finite ones. A long horizon stops sweeping later, as its cycles repeat.
_CYCLES_TO_SETTLE, _CYCLES_TO_REPEAT = 24, 80
_SPREADS_TO_SPARE = 2.0
_KNOTS, _KNOTS_TO_ESTIMATE = 200, 8  # the periods for which the bounds on promises are worked out
MOST_KEPT_DECISIONS = 500_000_000  # of a cycle that repeats for ever, at one byte each


@dataclass(frozen=True, eq=False)
class Truncation:
    """What is left out. It needs no justification here: the certificate bounds what it could be worth."""

    promises: PromiseBounds
    hold: int | None  # the most stock to order up to; None leaves that to the dynamics
    headroom: int = 0  # stock above what is ordered, for dynamics that add some during a cycle
    is_closed: bool = True  # False: the further state is only probed for, as in policies saved by version 0.1
    trims_pipeline: bool = False  # whether to set aside states with more in stock and on order than any path has
    replaces_limits: bool = False  # whether `hold` stands in for stock limits that are not known to be enough
    backlog: tuple[int, ...] = ()  # per cycle, the longest; empty without one, or where a floor ends the model
    trims_uncoverable: bool = False  # whether to leave those states out also where a user has changed `replenish`

    def backlog_in(self, cycle: int) -> int | None:
        return self.backlog[cycle] if self.backlog else None


class Widenings(NamedTuple):
    """How often the truncation has been widened for stock and for promises, and a user's highest factor of demand."""

    stock: int = 0
    promises: int = 0
    demand_factor: float = 1.0


_NOT_WIDENED = Widenings()


def truncation_of(
    problem: Problem, stock: StockRange, room: Widenings = _NOT_WIDENED, to_estimate: bool = False
) -> Truncation:
    """Chooses the truncation. One that is only ``to_estimate`` the work is coarser, and quicker to make."""
    scenario, knots = problem.scenario, _KNOTS_TO_ESTIMATE if to_estimate else _KNOTS
    tail = negligible(_TAIL, scenario) * 1e-3**room.promises
    backlog: tuple[int, ...] = ()
    if scenario.has_backorders and not needs_a_floor(scenario):
        backlog = tuple(likely_backlog(scenario, tail, scenario.n_periods, room.demand_factor).tolist())
    if not problem.has_built_in_rules:
        if scenario.is_infinite:  # nothing limits what such rules make of a path that has left, so none may leave
            tail, knots = 0.0, knots if to_estimate else scenario.n_periods
        promises = promise_bounds(scenario, tail, knots, room.demand_factor)
        if room.promises:  # a user's rules may promise more, or later, than the orders ask
            widest = np.broadcast_to(promises.table[-1, :, :1] + 1, promises.table.shape)
            promises = replace(promises, table=widest * 2 ** (room.promises - 1))
        headroom = stock.top * room.promises // 2
        return Truncation(
            promises,
            stock.top if _range_caps_the_stock(problem, stock) else None,
            headroom,
            trims_pipeline=_may_trim_pipeline(problem),
            backlog=backlog,
            trims_uncoverable=True,
        )
    promises = promise_bounds(scenario, tail, knots)
    if not has_hold_limit(problem):
        return Truncation(promises, None, trims_pipeline=True, backlog=backlog)
    hold = _hold_limit(scenario, room.stock)
    return Truncation(promises, hold, replaces_limits=replaces_limits(problem), backlog=backlog)


def _range_caps_the_stock(problem: Problem, stock: StockRange) -> bool:
    """Under a user's rules: whether orders stop at the range's top, with no room for later promises on top of that.

    Such proofs name that top as their scope anyway. It takes orders that are limited and sent in the standard way.
    """
    scenario = problem.scenario
    if scenario.supplier_lead_time or scenario.max_stock is not None or stock.floor is not None:
        return False
    if problem.dynamics is None or problem.features & hooks("order_range", "rounded_up", "allows_order", "deliveries"):
        return False
    return tuple(stock.dynamics(problem).limits) == stock.limits


def narrow_start(problem: Problem, stock: StockRange, at_least: int) -> StockRange:
    """The first range for a user's rules: what a cycle can deliver, and a margin. Doubling finds any more that pays."""
    if not _range_caps_the_stock(problem, stock) or _may_need_spare_stock(problem):
        return stock
    top = max(at_least, problem.scenario.opening.owned, _hold_limit(problem.scenario, 0))
    return replace(stock, limits=tuple(min(limit, top) for limit in stock.limits))


def _may_need_spare_stock(problem: Problem) -> bool:
    """Whether a row may ask for stock that nobody buys. Two narrow ranges could then both be infeasible."""
    constraints = problem.scenario.constraints
    asks_for_stock = any(each.min is not None and each.traits.grows_with_stock for each in constraints)
    return asks_for_stock or problem.edits is not None


def _may_trim_pipeline(problem: Problem) -> bool:
    """Whether there are units on order, and the answers to customers are the standard ones, which never add to them."""
    changes_answers = problem.scenario.has_new_rules or problem.features & hooks("answer", "lose")
    return problem.scenario.supplier_lead_time > 0 and not changes_answers


def has_hold_limit(problem: Problem) -> bool:
    """Whether orders stop at a *hold limit* on the stock, past which the StockBound values them.

    Under a supplier lead time, an order does not lift the stock that such a limit is about. A range with a floor
    on the position is widened as a whole, in solving/ranging.py.
    """
    scenario = problem.scenario
    return problem.has_built_in_rules and not scenario.supplier_lead_time and not needs_a_floor(scenario)


def replaces_limits(problem: Problem) -> bool:
    """Whether the engine finds the range of stock by itself, since demand does not give one."""
    has_own_measures = any(term.own for term in problem.goal.terms)
    return has_hold_limit(problem) and (has_own_measures or not has_known_limit(problem.scenario))


def _hold_limit(scenario: Scenario, widenings: int) -> int:
    """What a cycle can deliver, and a margin whose holding cost should outweigh the error of the StockBound."""
    mean, variance = (float(moment.sum()) for moment in demand_moments(scenario, scenario.peak_factor))
    spread = math.sqrt(variance) + scenario.largest_size / 2
    largest_order = float(scenario.largest_orders(scenario.n_cycles).max())
    usual = min(mean + spread, largest_order) + scenario.smallest_order - 1
    margin = _SPREADS_TO_SPARE * spread + room_for_a_batch(scenario, mean)
    return scenario.opening.promised_later + math.ceil(usual + margin * 2.0**widenings)


@dataclass(frozen=True)
class Effort:
    """An estimate of the time and the memory of a sweep."""

    one_pass: float  # seconds
    layout: float  # seconds
    gigabytes: float


def effort_of(problem: Problem, stock: StockRange, room: Widenings = _NOT_WIDENED) -> Effort:
    scenario, truncation = problem.scenario, truncation_of(problem, stock, room, to_estimate=True)
    if truncation.hold is not None and truncation.replaces_limits:
        stock = stock.at_least(scenario, truncation.hold)
    backlogs = 1 + max(truncation.backlog) if truncation.backlog else backlog_sizes(scenario, stock.floor)
    copies = problem.copies_of_a_state * backlogs
    effort = _effort_within(scenario, stock, truncation, problem.has_built_in_rules, copies)
    if scenario.is_infinite:
        return replace(effort, one_pass=_CYCLES_TO_SETTLE * effort.one_pass, layout=2 * effort.layout)
    if _cycles_repeat(problem):
        return replace(effort, one_pass=min(1.0, _CYCLES_TO_REPEAT / scenario.n_cycles) * effort.one_pass)
    return effort


def _cycles_repeat(problem: Problem) -> bool:
    scenario = problem.scenario
    has_seasons = isinstance(scenario.capacity, tuple) or len(set(scenario.demand_factor or ())) > 1
    if has_seasons or scenario.can_owe_ever_more:
        return False
    return has_hold_limit(problem) and (scenario.discount == 1 or not problem.has_goal)


def cost_of(problem: Problem, stock: StockRange, room: Widenings = _NOT_WIDENED) -> Cost:
    """The cost of an answer. Under constraints, that may be one that is near the optimum, and short of a proof."""
    if problem.scenario.is_infinite and problem.scenario.supplier_lead_time and not _may_trim_pipeline(problem):
        return PAST_A_LIMIT  # the top stock with units on order would raise the top, in every cycle
    effort = effort_of(problem, stock, room)
    seconds = seconds_for_a_proof(effort, len(problem.goal.side.names))
    if not needs_a_proof(problem):
        seconds = min(seconds, effort.layout + (_PASSES_PER_SOLVE + _PASSES_TO_COME_NEAR) * effort.one_pass)
    return Cost(seconds, 1_000 * effort.gigabytes)


def needs_a_proof(problem: Problem) -> bool:
    """Whether a search that stops early would have no bound that covers any stock."""
    return not has_hold_limit(problem) or any(term.own for term in problem.goal.terms)


def seconds_for_a_proof(effort: Effort, rows: int) -> float:
    for_prices = min(_PASSES_FOR_ONE_ROW * math.sqrt(rows), _MOST_PASSES_FOR_PRICES + _PASSES_PER_PRICING * rows)
    return effort.layout + (_PASSES_PER_SOLVE + for_prices) * effort.one_pass


def _effort_within(
    scenario: Scenario, stock: StockRange, truncation: Truncation, is_built_in: bool, copies: float
) -> Effort:
    tops = [limit if truncation.hold is None else min(limit, truncation.hold) for limit in stock.limits]
    extent = extent_of(scenario, truncation.promises, tops, copies * (1 + scenario.supplier_lead_time), stock.floor)
    periods, cycles = scenario.n_periods, scenario.n_cycles
    orders = sum(len(customer.size_chances) for customer in scenario.classes)
    other_answers = 3 if scenario.allow_reject else 2  # deliver, lose, and perhaps decline
    options = sum(
        (3 * max(c.size_chances) if scenario.splits else len(c.size_chances)) * (c.latest_start + other_answers)
        for c in scenario.classes
    )
    one_pass = options * (extent.states * _PER_STATE_AND_OPTION + extent.rows * _PER_ROW_AND_OPTION)
    one_pass += periods * cycles * _PER_PERIOD + extent.closing * 15e-9
    quantities = min(max(tops), scenario.largest_orders(cycles).max())
    if is_built_in:
        is_steady = not (isinstance(scenario.capacity, tuple) or scenario.supplier_lead_time or truncation.backlog)
        is_steady = is_steady and not scenario.may_be_late
        kept = extent.closing * min(1.0, (4 + scenario.longest_lead_time) / cycles if is_steady else 1.0)
        layout = kept * _PER_CLOSING_STATE
        layout += kept / (quantities + 1) * options * 20 * _PER_ASKED_STATE
    else:
        kept = extent.closing
        layout = kept * (_PER_CLOSING_STATE + (options + quantities / 3) * _PER_ASKED_STATE)
    per_state = (
        8 * 3 * math.sqrt(periods) + orders + 30 * (2 + scenario.longest_lead_time) + 24 * options / (quantities + 1)
    )
    decisions = min(MOST_KEPT_DECISIONS, orders * extent.states) if scenario.is_infinite else 0
    return Effort(one_pass, layout, (extent.widest * per_state + 20 * kept + decisions) / 1e9)
