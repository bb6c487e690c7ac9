"""The stock that a model considers, and what a unit beyond it would do."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from dp.arrays import Floats
from leadtime.model.backlog import first_positions, lowest_reachable, needs_a_floor
from leadtime.model.dynamics import Dynamics
from leadtime.model.features import features
from leadtime.model.goal import PROFIT, Goal, Term
from leadtime.model.levels import ALWAYS_PROMISE, Levels, level_table
from leadtime.model.options import Options
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.problem import Problem
from leadtime.model.stock_limit import SPARE_UNITS, buys_ahead, demand_ceiling, has_known_limit, stock_limits
from leadtime.scenario.schema import Scenario
from lpmodels.side import Side, Variables

_ANY_STOCK = 10**9
# Under these, `_effect` is all that a unit does if it is never sold. With any other rule the range is doubled instead.
_RULES_FOR_SPARE_UNITS = features(
    *("capacity", "max_stock", "allow_reject", "demand_factor", "split_orders"),
    *("min_order", "pack_size", "order_fee", "holding_per_period", "lost_cost", "waiting_cost"),
    *("initial_promised", "initial_on_order", "backorders"),
    *("overtime_capacity", "overtime", "breakdown_chance", "breakdown_capacity", "late"),
)


@dataclass(frozen=True)
class StockRange:
    """Per cycle, the highest stock to order up to.

    ``ahead``: each limit exceeds the demand of the rest of the horizon, and not only that of its own cycle.
    ``floor``: with backorders, the position to order up to at least; see backlog.py.
    """

    limits: tuple[int, ...]
    ahead: bool
    floor: int | None = None

    @staticmethod
    def first(problem: Problem, certain: bool = False) -> "StockRange":
        """The range to try first. With ``certain`` it ignores no demand, however improbable."""
        scenario = problem.scenario
        if problem.edits is not None and problem.edits.layout is not None:
            built = problem.edits.layout.dynamics
            return StockRange(tuple(built.limits), True, built.position_floor)
        if needs_a_floor(scenario):
            return StockRange.with_a_floor(scenario)
        certain = certain or (problem.has_goal and problem.goal.allows_no_exception)
        is_changed = problem.is_edited or not problem.has_built_in_rules
        limits = stock_limits(scenario, edited=is_changed, certain=certain)
        if not problem.has_built_in_rules and scenario.max_stock is None:
            # Nothing is known of these rules anyway, and doubling will find what they need.
            return StockRange(
                tuple(min(limit, (2 + scenario.supplier_lead_time) * limits[-1]) for limit in limits), True
            )
        return StockRange(tuple(limits), is_changed or buys_ahead(scenario) or scenario.cycles == 1)

    @staticmethod
    def with_a_floor(scenario: Scenario) -> "StockRange":
        floor, top = first_positions(scenario)
        if scenario.max_stock is not None:
            top = min(top, scenario.max_stock)
        return StockRange((top,) * scenario.n_cycles, True, min(floor, top - scenario.smallest_order))

    @property
    def top(self) -> int:
        return max(self.limits)

    @property
    def span(self) -> int:
        """The width of the range: from the floor, or else from 0, to the top."""
        return self.top - (self.floor or 0)

    def at_least(self, scenario: Scenario, limits: int | tuple[int, ...]) -> "StockRange":
        """The range with room for these stocks, as far as ``max_stock`` allows."""
        most = np.inf if scenario.max_stock is None else scenario.max_stock
        raised = np.minimum(np.maximum(self.limits, limits), most)
        return replace(self, limits=tuple(raised.astype(int).tolist()))

    def covering(self, scenario: Scenario, other: "StockRange") -> "StockRange":
        """The range with room for every policy of the other range."""
        floor = None if self.floor is None or other.floor is None else min(self.floor, other.floor)
        return replace(self.at_least(scenario, other.limits), floor=floor)

    def doubled(self, scenario: Scenario) -> "StockRange":
        limits = np.array(self.limits)
        wider = limits + np.maximum(np.maximum(limits, 1), scenario.opening.owned)
        if self.floor is not None:
            return self.deepened(scenario).at_least(scenario, tuple(wider))
        if self.ahead or scenario.is_infinite:
            return self.at_least(scenario, tuple(wider))
        return StockRange(self.limits, True).at_least(scenario, tuple(np.maximum(wider, np.cumsum(limits[::-1])[::-1])))

    def deepened(self, scenario: Scenario) -> "StockRange":
        """The range with room for about twice the backlog, as far as demand can take it."""
        assert self.floor is not None
        lower = self.floor - max(1, abs(self.floor), (self.top - self.floor) // 2)
        return replace(self, floor=min(self.floor, int(max(lower, lowest_reachable(scenario)))))

    def cuts_the_backlog(self, scenario: Scenario) -> bool:
        """Whether its floor forces an order on a policy that would not place one."""
        return self.floor is not None and self.floor > lowest_reachable(scenario)

    def outlasts(self, scenario: Scenario, levels: Levels | None) -> bool:
        """Whether demand leaves the top of the range above every level. If not, more stock could change an answer."""
        if levels is None:
            return True
        table = level_table(scenario, levels)
        highest = int(table[table < ALWAYS_PROMISE].max(initial=0))
        cycles = np.arange(scenario.n_cycles, 0, -1) if self.ahead else 1
        taken = cycles * demand_ceiling(scenario) + scenario.opening.promised_later
        return bool(np.all(np.array(self.limits) >= taken + highest + SPARE_UNITS + scenario.smallest_order - 1))

    def dynamics(
        self, problem: Problem, order_up_to: int | None = None, kind: type[Dynamics] | None = None
    ) -> Dynamics:
        """The problem's dynamics on this range, or those of another ``kind``."""
        kind = kind or problem.dynamics or Dynamics
        return kind.up_to(self.limits, problem.scenario, order_up_to, problem.is_edited, problem.watched, self.floor)

    def unlimited(self, problem: Problem, dynamics: Dynamics) -> Dynamics:
        """The dynamics of this range with all the stock that the problem allows. Limits of their own stay."""
        if self.doubled(problem.scenario).dynamics(problem).limits == dynamics.limits:
            return dynamics
        wide = copy.copy(dynamics)
        wide.limits = list(self.at_least(problem.scenario, _ANY_STOCK).limits)
        return wide

    def without_limits(self, problem: Problem, dynamics: Dynamics | None = None) -> Dynamics:
        """``unlimited``, and with any backlog. A policy from outside means the same whatever range was solved on."""
        unlimited = copy.copy(self.unlimited(problem, dynamics or self.dynamics(problem)))
        unlimited.position_floor = unlimited.deepest_position = None
        return unlimited


def without_limits(dynamics: Dynamics) -> Dynamics:
    """The standard dynamics with all the stock that the scenario allows."""
    wide, most = copy.copy(dynamics), dynamics.scenario.max_stock
    wide.limits = [_ANY_STOCK if most is None else most] * len(dynamics.limits)
    return wide


def with_any_stock(problem: Problem, stock: StockRange, goal: Goal, side: Side, options: Options) -> Side | None:
    """The rows with variables for stock beyond the range; None where nobody knows what such stock does."""
    if not _can_bound_spare_units(problem, stock, goal, options.levels):
        return None
    return _with_spare_units(side, goal, problem.scenario, stock, options.order_up_to is None)


def _can_bound_spare_units(problem: Problem, stock: StockRange, goal: Goal, levels: Levels | None) -> bool:
    """Whether the argument of ``_with_spare_units`` holds."""
    scenario = problem.scenario
    if not problem.has_built_in_rules or goal.needs_labels or not scenario.rules.keys() <= _RULES_FOR_SPARE_UNITS:
        return False
    if stock.floor is not None:  # a lower one might help too
        return False
    cash = cash_payoffs(scenario)
    # Units that are never sold are then worth more than `_effect` says: they bring fees or overtime, or pile up for
    # ever.
    piles_up_for_free = scenario.is_average and not cash.kept_for(scenario.n_periods)
    if (cash.placed or cash.overtime or piles_up_for_free) and _may_reward_spending(goal):
        return False
    return has_known_limit(scenario) and stock.outlasts(scenario, levels)


def _may_reward_spending(goal: Goal) -> bool:
    profit_is_in_a_row = goal.side.on_pairs[:, [0]].count_nonzero() > 0
    has_money_measure = any(term.is_measure and term.traits.is_money and not term.risk for term in goal.terms)
    return bool(goal.gain[0] < 0) or has_money_measure or profit_is_in_a_row


def _with_spare_units(side: Side, goal: Goal, scenario: Scenario, stock: StockRange, first_is_free: bool) -> Side:
    """The goal's rows, with a variable per cycle for the units that a policy might buy beyond the range.

    Under the standard rules such a unit changes no answer to an order, since demand cannot reach it. It is only
    bought and held, until it is salvaged or, if the range is not ``ahead``, saves a purchase a cycle later. So
    every policy with more stock is matched by one within the range and these variables, and their optimum
    bounds them all. It may be out of any policy's reach: the variables need no chance of being ordered.
    """
    cycles = range(0 if first_is_free else 1, scenario.n_cycles)
    effects = np.array([[_effect(term, scenario, cycle, stock.ahead) for cycle in cycles] for term in goal.terms])
    on_rows = goal.side.on_pairs @ effects
    possible = np.flatnonzero(~on_rows[side.absolute].any(axis=0))
    nothing = np.zeros(len(possible))
    names = tuple(f"spare units in cycle {cycles[at] + 1}" for at in possible)
    units = Variables(names, nothing, nothing + np.inf, (goal.gain @ effects)[possible], nothing > 0)
    return side.with_variables(units, on_rows[:, possible])


def _effect(term: Term, scenario: Scenario, bought_in: int, ahead: bool) -> float:
    """What one unit that is never sold adds to a term."""
    cash, discount = cash_payoffs(scenario), scenario.discount
    until = scenario.n_cycles if ahead else bought_in + 1
    is_salvaged = until == scenario.n_cycles and not scenario.is_infinite
    if not term.is_measure:
        weights: Floats = discount ** np.arange(bought_in, until + 1, dtype=float)
        kept = weights[:-1].sum() * cash.kept_for(scenario.n_periods)
        regained = cash.salvaged if is_salvaged else -cash.bought
        return float(weights[0] * cash.bought + kept + weights[-1] * regained)
    measure = term.measure(scenario)

    def counts(cycle: int) -> bool:
        return measure.cycle in (None, cycle + 1)

    if is_salvaged:
        saved = 0.0
    elif scenario.is_infinite:
        saved = discount
    else:
        saved = 1.0 if counts(until) else 0.0
    closes = sum(map(counts, range(bought_in, until)))
    bought = 1.0 if counts(bought_in) else 0.0
    return measure.per_leftover * closes - measure.per_spent * cash.bought * (bought - saved)


def spare_units_only_lose_money(problem: Problem, stock: StockRange, goal: Goal, options: Options) -> bool:
    """Whether a unit beyond the range helps no row, and lowers the profit of every run. Then it cannot lessen risk."""
    scenario = problem.scenario
    wider = with_any_stock(problem, stock, goal, goal.side, options)
    if wider is None or any(_effect(PROFIT, scenario, cycle, stock.ahead) > 0 for cycle in range(scenario.n_cycles)):
        return False
    return wider.only_harmed_by(slice(len(goal.side.variables.names), None))
