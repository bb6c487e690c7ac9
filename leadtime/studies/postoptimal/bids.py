"""Bid prices: what a unit of stock, and a unit promised for each cycle start, is worth through a cycle.

An order in period t is answered by comparing the values of the states that its answers lead to. A bid price is the
difference between two such values. Under constraints they are the values of the Lagrangian, in which every measure
counts at its shadow price, since that is what the optimal policy maximises.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.errors import InputError, TooLarge
from dp.optimum import optimise
from leadtime.engines.mdp_engine import MDPEngine
from leadtime.engines.values import StateValues
from leadtime.model.answers import Order
from leadtime.model.events import askable_sizes
from leadtime.model.options import TimeLimit
from leadtime.model.problem import Source
from leadtime.model.steps import Moment, Steps, counted_for
from leadtime.results.advising import Units, require_whole
from leadtime.solving.solver import Solver
from leadtime.studies.postoptimal.baseline import Baseline
from validation.tabular import Record, Tabular

MOST_PERIODS, MOST_STOCKS = 200, 200  # a larger table lists so many, evenly spread
STOCK_UNIT = "unit of stock"


@dataclass(frozen=True, eq=False)
class BidPrices(Tabular):
    """What units are worth when an order arrives, in the money of that cycle.

    Each array has a row for each of ``periods`` and a column for each of ``stocks``. NaN marks what cannot happen, such
    as a promise that could not be kept. An infinite figure comes from a constraint that allows no exception.

    Attributes:
        cycle: The cycle, from 1.
        periods: The periods in which the order arrives.
        stocks: The units on hand.
        state: The rest of the state, which is the same throughout the table.
        prices: What is given up later by parting with a "unit of stock", by a "promise for start 1" and so on, or
            by a "backorder".
        gains: By class and answer, what a one-unit order adds, net of the bid price. The optimal answer has the most.
        notes: What the figures leave out.
    """

    cycle: int
    periods: list[int]
    stocks: list[int]
    state: dict[str, int]
    prices: dict[str, Floats]
    gains: dict[str, dict[str, Floats]]
    notes: list[str]

    def to_records(self) -> list[Record]:
        """A row for each period and stock that can occur, with None for what cannot happen."""
        columns = dict(self.prices)
        for customer, by_answer in self.gains.items():
            columns |= {f"gain of {customer}: {answer}": gain for answer, gain in by_answer.items()}
        records = []
        for row, period in enumerate(self.periods):
            for column, stock in enumerate(self.stocks):
                figures = {name: float(table[row, column]) for name, table in columns.items()}
                if not np.isnan(list(figures.values())).all():
                    known = {name: None if np.isnan(figure) else figure for name, figure in figures.items()}
                    records.append({"cycle": self.cycle, "period": period, "stock": stock, **self.state, **known})
        return records

    def to_dict(self) -> dict[str, Any]:
        """The rows and the notes."""
        return {"rows": self.to_records(), "notes": self.notes}

    def _remarks(self) -> list[str]:
        return self.notes


def bid_prices(
    source: Source,
    *,
    cycle: int = 1,
    stocks: Sequence[int] | None = None,
    promised: Units | None = None,
    on_order: Units | None = None,
    backlog: int = 0,
    more: Mapping[str, int] | None = None,
    time_limit: TimeLimit = None,
) -> BidPrices:
    """Finds what a unit of stock, and a unit promised for each cycle start, is worth in each period of a cycle.

    Under constraints the figures count each measure at its shadow price, so they agree with the optimal decisions.
    If no part of the state is given, all but the stock is as just after the first order.

    Args:
        source: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        cycle: The cycle, from 1.
        stocks: The units on hand to list. By default they go from 0 to the stock after the first order.
        promised: The units promised for the next cycle start, or one number for each coming start.
        on_order: With a supplier lead time, the units that arrive at each coming cycle start.
        backlog: With backorders, the units that wait.
        more: Any other state, by name.
        time_limit: Seconds, by default 300.

    Returns:
        The bid prices by period and stock, and what each answer to an order gains at those prices.

    Raises:
        InputError: An argument is wrong, no policy can be in that state, or the optimum can only be bounded.
        Infeasible: No policy meets the constraints.
        SolverFailure: The optimum was not proven in time.

    Example:
        >>> import leadtime
        >>> bids = leadtime.bid_prices(leadtime.load("examples/paper.toml"), stocks=[9])
        >>> [round(float(bids.prices[name][0, 0]), 2) for name in ("unit of stock", "promise for start 1")]
        [70.4, 69.77]
    """
    for stock in () if stocks is None else stocks:
        require_whole("stocks", stock, 0, 10**9)
    baseline = Baseline.of(source, "bid_prices", time_limit)
    is_given = promised is not None or on_order is not None or bool(backlog) or more is not None
    _, state = baseline.solution._state(0, 0 if promised is None else promised, cycle, on_order, more, backlog)
    return bid_prices_of(baseline, baseline.solver.deadline, cycle, stocks, state if is_given else None)


def bid_prices_of(
    baseline: Baseline,
    deadline: Deadline,
    cycle: int = 1,
    stocks: Sequence[int] | None = None,
    state: Ints | None = None,
) -> BidPrices:
    """The table for one row of ``state``, whose stock is replaced by each of ``stocks``."""
    scenario, solution = baseline.scenario, baseline.solution
    valuer = _Valuer(_with_values(baseline, deadline), min(cycle, scenario.n_cycles) - 1)
    dynamics = valuer.steps.dynamics
    first_order = np.array([solution.order_up_to - scenario.stock_before_ordering])
    after_ordering, _ = dynamics.replenish(0, dynamics.opening_state(), first_order)
    if stocks is None:
        stocks = _spread(0, max(1, int(after_ordering[0, 0]), *solution.order_up_to_chances), MOST_STOCKS)
    if not len(stocks):
        raise InputError("stocks: give at least one")
    states = (after_ordering if state is None else state).repeat(len(stocks), axis=0)
    states[:, 0] = stocks

    periods, prices, gains = _spread(1, scenario.n_periods, MOST_PERIODS), [], []
    with deadline.enforced(), np.errstate(invalid="ignore"):  # two barred states have no difference
        for period in periods:
            unchanged = valuer.without_an_order(period, states)
            prices.append(valuer.prices(period, states, unchanged))
            gains.append(valuer.gains(period, states, unchanged))
    by_class: dict[str, dict[str, Floats]] = {}
    for (customer, answer), gain in _stacked(gains).items():
        by_class.setdefault(customer, {})[answer] = gain
    names = [*(f"promised_{start + 1}" for start in range(dynamics.ahead)), *dynamics.more_names]
    rest = dict(zip(names, states[0, 1:].tolist(), strict=True))
    found = BidPrices(cycle, periods, list(map(int, stocks)), rest, _stacked(prices), by_class, valuer.notes())
    if not found.prices and not found.gains:
        raise InputError(f"no policy reaches any of these stocks in cycle {cycle} with {rest}")
    return found


def _spread(first: int, last: int, most: int) -> list[int]:
    """All whole numbers between two ends, or at most so many of them."""
    return sorted(set(np.linspace(first, last, min(most, last - first + 1)).round().astype(int).tolist()))


def _stacked(by_period: list[dict[Any, Floats]]) -> dict[Any, Floats]:
    """One array for each key, with a row for each period. What can never happen is left out."""
    tables = {key: np.array([figures[key] for figures in by_period]) for key in by_period[0]}
    return {key: table for key, table in tables.items() if not np.isnan(table).all()}


def _with_values(baseline: Baseline, deadline: Deadline) -> Baseline:
    """The reduced MDP has no values for states with promises, so the full model is solved in its place."""
    if baseline.answer.values is not None:
        return baseline
    try:
        return Baseline.proven_by(Solver(baseline.problem, replace(baseline.solver.options, model="full"), deadline))
    except TooLarge as error:
        raise TooLarge(f"bid prices need the full model here: {error}") from None


class _Valuer:
    """Reads an engine's values for the orders of one cycle, which counts from 0."""

    def __init__(self, optimum: Baseline, cycle: int):
        self._optimum, self._cycle, self._goal = optimum, cycle, optimum.problem.goal
        dynamics = optimum.engine.stock.dynamics(optimum.problem)
        self.steps = Steps(dynamics, counted_for(self._goal.terms, dynamics))
        self._values = self._lagrangian_values()
        self._in_its_own_money = optimum.scenario.discount**-cycle

    def _lagrangian_values(self) -> StateValues:
        """A constraint that allows no exception has no price. Its pairs are barred instead, at a cost without end."""
        answer, engine, side = self._optimum.answer, self._optimum.engine, self._goal.side
        assert answer.values is not None
        if side.variables.integer.any():
            raise InputError("bid prices need shadow prices, which a model with integer variables does not have")
        proof = answer.proof
        if proof is None or not proof.side.absolute.any():
            return answer.values()
        if self._optimum.scenario.is_infinite:
            raise InputError("bid prices need a finite number of cycles under a constraint that allows no exception")
        assert isinstance(engine, MDPEngine)
        assert proof.prices is not None
        prices = np.where(proof.side.absolute, 0.0, proof.prices)
        is_barred = proof.side.exceptions() > 0
        reward = np.where(is_barred, -np.inf, proof.side.priced(proof.mdp.reward, prices))
        per_term = side.priced(self._goal.gain, prices)[self._goal.n_flows :]
        return engine.state_values(optimise(proof.mdp, reward).values, per_term)

    def _at_the_start(self, period: int, states: Ints) -> Floats:
        """The values at the start of a period. NaN for a state that cannot occur."""
        values = np.full(len(states), np.nan)
        is_possible = states.min(axis=1) >= 0
        is_possible[is_possible] = self.steps.dynamics.covers(self._cycle, states[is_possible])
        if is_possible.any():
            values[is_possible] = self._values.at(Moment(self._cycle, period), states[is_possible])
        return values

    def _ending_in(self, period: int, states: Ints) -> Floats:
        """What it is worth to end the period in each state."""
        cost = self.steps.period_cost(Moment(self._cycle, period), np.maximum(states, 0)) @ self._values.per_term
        return self._at_the_start(period + 1, states) - cost

    def without_an_order(self, period: int, states: Ints) -> Floats:
        """What each state is worth if nobody comes. NaN if the model does not have that state so early."""
        can_occur = ~np.isnan(self._at_the_start(period, states))
        return np.where(can_occur, self._ending_in(period, states), np.nan)

    def prices(self, period: int, states: Ints, unchanged: Floats) -> dict[str, Floats]:
        """By name: how much lower the value is with one unit less in stock, or one more owed."""
        dynamics = self.steps.dynamics
        changes = {STOCK_UNIT: (0, -1)}  # each as a column of the state, and what is added to it
        changes |= {f"promise for start {start}": (start, 1) for start in range(1, self._latest_start() + 1)}
        if dynamics.scenario.has_backorders:
            changes["backorder"] = (dynamics.column("backlog"), 1)
        prices: dict[str, Floats] = {}
        for name, (column, units) in changes.items():
            changed = states.copy()
            changed[:, column] += units
            prices[name] = (unchanged - self._ending_in(period, changed)) * self._in_its_own_money
        return prices

    def _latest_start(self) -> int:
        return max((each.latest_start for each in self.steps.scenario.classes if not each.backorders), default=0)

    def gains(self, period: int, states: Ints, unchanged: Floats) -> dict[tuple[str, str], Floats]:
        """By class and answer: what a one-unit order adds, against a period without any order."""
        if self._goal.layout is not None:
            return {}
        scenario, side = self.steps.scenario, self._goal.side
        held = np.flatnonzero(np.isfinite(unchanged))
        gains: dict[tuple[str, str], Floats] = {}
        for index, customer in enumerate(scenario.classes):
            if 1 not in askable_sizes(scenario, index):
                continue
            by_answer = np.full((len(self.steps.answer_names), len(states)), np.nan)
            if held.size:
                step = self.steps.in_a_cycle(Moment(self._cycle, period, Order(index, 1)), states[held])
                worth = step.amounts @ self._values.per_term + self._at_the_start(period + 1, step.moves[0].states)
                is_barred = (side.on_pairs[np.flatnonzero(side.absolute)] @ step.amounts.T).any(axis=0)
                by_answer[step.action, held[step.owner]] = np.where(is_barred, -np.inf, worth)
            for answer, worth in zip(self.steps.answer_names, by_answer, strict=True):
                gains[customer.name, answer] = (worth - unchanged) * self._in_its_own_money
        return gains

    def notes(self) -> list[str]:
        notes = []
        if self._goal.side.names:
            notes.append("The bid prices and the gains count each constraint at its shadow price.")
        if self._goal.layout is not None:
            notes.append("The edits put prices on single flows, so the gain of each answer is not listed.")
        if self._optimum.scenario.is_pooled:
            notes.append("A cycle's demand is solved as one order, so these are the prices for its last unit.")
        elif self._optimum.problem.grid is not None:
            notes.append(f"The bid prices are for a grid of {self._optimum.scenario.n_periods:,} periods.")
        return notes
