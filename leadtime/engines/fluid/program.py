"""The fluid LP: every quantity of the model replaced by its expectation.

Any policy's expected orders, answers and stocks satisfy its rows, so its optimum bounds every policy, for any
objective that is linear in the profit and the measures. Capacity holds only in expectation. An order fee
is paid with the chance of placing an order, which the least and the most that can be ordered confine. The final
settlement is written as further cycles without demand, in which what is still owed is bought.

With infinite cycles, the LP's last cycle stands for itself and all later ones. Its variables are their mean, in which
the i-th has the weight (1 - discount) discount^i. The same mean of their rows gives its rows. Without a discount that
is the long-run average, to which the opening state adds nothing.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse
from dp.deadline import Deadline
from leadtime.model.demand import DemandLaw, Part, demand_by_cycle, demand_moments, poisson_moments, transform_work
from leadtime.model.goal import Weights
from leadtime.model.measures import cycle_count
from leadtime.scenario.schema import Scenario
from lpmodels import highs
from lpmodels.cold import solve_cold
from lpmodels.side import Infeasible, Side

_NOISE, _ROUNDING = 1e-9, 1e-15

_MOST_OPENING_CYCLES = 300
_LEAST_WEIGHT = 1e-4  # a cycle that counts for less is not worth its own rows

_PACE_ROWS = 12  # per cycle and class
_MOST_SPANS, _MOST_SPANS_IN_ALL = 24, 1_500
_SHORTAGE_CHANCES = np.array([0.9, 0.7, 0.55, 0.4, 0.3, 0.2, 0.13, 0.08, 0.04, 0.02, 0.007, 0.001])
_MOST_TRANSFORM_WORK = 3e8
_TANGENT_ROUNDING = 1e-9


class Ranges:
    """The bounds of an LP's variables, or of its rows."""

    def __init__(self) -> None:
        self.lower: Floats = np.zeros(0)
        self.upper: Floats = np.zeros(0)

    def add(self, lower: Floats | float, upper: Floats | float) -> Ints:
        """Adds a block, and returns its numbers in the shape of its bounds."""
        lowest, highest = np.broadcast_arrays(lower, upper)
        numbers = len(self.lower) + np.arange(lowest.size).reshape(lowest.shape)
        self.lower, self.upper = np.append(self.lower, lowest), np.append(self.upper, highest)
        return numbers


class Builder:
    """Builds a sparse LP block by block."""

    def __init__(self) -> None:
        self.columns, self.rows = Ranges(), Ranges()
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def enter(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        """The three are broadcast together. Entries in the same place add up."""
        row, column, value = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
        self._entries.append((row, column, value.astype(float)))

    def matrix(self) -> Sparse:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(self.rows.lower), len(self.columns.lower)))
        matrix.eliminate_zeros()
        return matrix


def solve_for_bound(program: highs.Program) -> tuple[Floats, Floats, float]:
    """Solves an LP for a bound that does not rest on the solver's accuracy.

    Returns the optimal point, the duals, and the Lagrangian bound that those prove by themselves.
    """
    outcome, _ = solve_cold(program, ("dual simplex", "interior point"), Deadline())
    if outcome.status == "infeasible":
        raise Infeasible
    if outcome.status == "unbounded":
        raise highs.Unbounded("the model is unbounded: every further unit of stock improves the objective")
    if outcome.point is None:
        raise highs.SolverFailure(f"HiGHS did not solve the fluid LP ({outcome.detail})")
    row_ends = np.where(outcome.duals > 0, program.row_upper, program.row_lower)
    duals = np.where(np.isfinite(row_ends), outcome.duals, 0.0)
    reduced = program.gain - program.matrix.T @ duals
    ends = np.where(reduced > 0, program.upper, program.lower)
    is_noise = np.abs(reduced) <= _NOISE * (np.abs(program.gain) + abs(program.matrix.T) @ np.abs(duals))
    # A reduced gain within the rounding of its own terms is taken for 0, or an unbounded variable would make the
    # bound infinite. As a margin, it is still counted on as many units as this solution and the demand hold.
    plenty = np.abs(outcome.point).sum() + np.abs(program.row_lower[np.isfinite(program.row_lower)]).sum()
    ends = np.where(np.isinf(ends) & is_noise, plenty, ends)
    terms = np.append(duals * np.where(duals != 0, row_ends, 0.0), reduced * ends)
    # Huge costs can cancel in the sum.
    return outcome.point, duals, float(terms.sum() + _ROUNDING * np.abs(terms).sum())


@dataclass(frozen=True, eq=False)
class FluidSolution:
    """The LP's solution. ``bound`` is certain: it is the Lagrangian at the duals, however accurate those are."""

    bound: float
    point: Floats
    unit_values: Floats  # per cycle start, of one more unit then
    prices: Floats  # of the side's rows


def opening_cycles(scenario: Scenario) -> int:
    """How many discounted infinite cycles to follow one by one: until the initial stock is gone and orders flow."""
    if not scenario.is_infinite or scenario.is_average:
        return 0
    demand = float(demand_by_cycle(scenario).sum())
    to_use_up = 2 * scenario.opening.owned / demand if demand else math.inf
    to_fill = 2 * (scenario.supplier_lead_time + scenario.longest_lead_time + 1)
    return int(min(to_use_up + to_fill, math.log(_LEAST_WEIGHT, scenario.discount), _MOST_OPENING_CYCLES))


class FluidProgram:
    """The LP of one scenario. Each variable's number is in an array named for its kind, whose first axis is the cycle.

    With infinite cycles, ``opening`` of them come before the one that stands for all the others.
    """

    def __init__(self, scenario: Scenario, order_up_to: int | None = None, is_poisson: bool = False, opening: int = 0):
        self.scenario, classes, delay = scenario, scenario.classes, scenario.supplier_lead_time
        self.cycles = cycles = scenario.n_cycles + opening
        self.starts = cycles if scenario.is_infinite else cycles + max(1, scenario.longest_lead_time, delay)
        self.demand: Floats = np.broadcast_to(demand_by_cycle(scenario), (cycles, len(classes)))
        self._largest = scenario.largest_orders(self.starts)
        self._lp = Builder()
        can_wait = np.arange(scenario.longest_lead_time + 1) <= np.array([[c.lead_time] for c in classes])
        may_go_unserved = [
            scenario.allow_reject or scenario.capacity is not None or not c.lead_time or delay > 0 for c in classes
        ]
        can_arrive = scenario.is_infinite | (np.arange(self.starts) + delay < self.starts)
        least_ordered, most_ordered = np.zeros(self.starts), np.where(can_arrive, self._largest, 0.0)
        if order_up_to is not None:
            least_ordered[0] = most_ordered[0] = order_up_to - scenario.stock_before_ordering
        never_sold = max(0, scenario.opening.position) if scenario.is_average and not self.demand.any() else 0.0
        columns = self._lp.columns
        self.ordered = columns.add(least_ordered, most_ordered)
        self.left = columns.add(never_sold, np.full(self.starts, np.inf))
        self.served = columns.add(0.0, np.where(can_wait, self.demand[:, :, None], 0.0))  # by class and starts ahead
        self.unserved = columns.add(0.0, np.where(may_go_unserved, self.demand, 0.0))
        self.empty = columns.add(0.0, np.ones(cycles))  # the chance of ending with no stock
        self.ended = columns.add(1.0, np.ones(cycles))
        self.missed = columns.add(0.0, np.ones((cycles, len(classes) + 1)))  # the chance, per class and then for any
        self.in_passing = columns.add(0.0, scenario.n_periods * self.demand)  # periods held before a sale
        self.placed = columns.add(0.0, np.ones(cycles if scenario.costs.order_fee else 0))  # the chance of an order
        self.in_overtime = columns.add(0.0, most_ordered if scenario.overtime_capacity else np.zeros(0))
        self._add_balance_rows()
        self._add_overtime_rows()
        self._add_cycle_rows(is_poisson)
        self._add_order_rows(most_ordered)
        self._matrix = self._lp.matrix()

    def _add_balance_rows(self) -> None:
        """What is left at the end of a cycle, and what it hands out, is what came into it."""
        scenario, inflow = self.scenario, np.zeros(self.starts)
        for units, sign in (
            ([scenario.initial_stock], 1),
            (scenario.initial_on_order, 1),
            (scenario.initial_promised, -1),
        ):
            due = np.arange(len(units))
            np.add.at(inflow, np.minimum(due, self.starts - 1), sign * self._share_at(due) * units)
        # On average more may come in than goes out, if the stock grows without end.
        self._balance = self._lp.rows.add(-np.inf if scenario.is_average else inflow, inflow)
        self._enter_flow(self.left, 0, 1.0)
        self._enter_flow(self.left, 1, -1.0)
        self._enter_flow(self.ordered, scenario.supplier_lead_time, -1.0)
        for ahead in range(self.served.shape[2]):
            self._enter_flow(self.served[:, :, ahead], ahead, 1.0)

    def _share_at(self, due: Ints) -> Floats:
        """What a unit that comes or goes at each of these starts counts for, in the balance that it enters."""
        last, discount = self.starts - 1, self.scenario.discount
        if self.scenario.is_infinite:
            return np.where(due < last, 1.0, (1 - discount) * discount ** np.maximum(0, due - last))
        return np.where(due <= last, 1.0, 0.0)

    def _enter_flow(self, columns: Ints, ahead: int, sign: float) -> None:
        """Enters each cycle's columns in the balance of the cycle that comes ``ahead`` cycles later."""
        due, last = np.arange(len(columns)) + ahead, self.starts - 1
        share = self._share_at(due)
        if self.scenario.is_infinite:
            share[last] = self.scenario.discount**ahead
        rows = self._balance[np.minimum(due, last)]
        self._lp.enter(rows[:, None], columns.reshape(len(columns), -1), sign * share[:, None])

    def _add_cycle_rows(self, is_poisson: bool) -> None:
        scenario, lp, left = self.scenario, self._lp, self.left[: self.cycles]
        answered = lp.rows.add(self.demand, self.demand)
        lp.enter(answered[:, :, None], self.served, 1.0)
        lp.enter(answered, self.unserved, 1.0)
        stocked = lp.rows.add(np.ones(self.cycles), np.inf)
        lp.enter(stocked, left, 1.0)
        lp.enter(stocked, self.empty, 1.0)
        if scenario.costs.holding_per_period:
            factors = np.broadcast_to(scenario.demand_factor or 1.0, self.cycles)
            columns = ShelfColumns(self.served[:, :, 0], self.unserved, self.in_passing, left)
            add_pace_rows(lp, scenario, factors, columns)
            add_safety_rows(lp, scenario, factors, columns, is_poisson)
        if scenario.max_stock is not None and not scenario.supplier_lead_time and scenario.smallest_order == 1:
            shelf = lp.rows.add(-np.inf, np.full(self.cycles, _most_expected_stock(scenario, is_poisson)))
            lp.enter(shelf, left, 1.0)
            lp.enter(shelf[:, None], self.served[:, :, 0], 1.0)

    def _add_overtime_rows(self) -> None:
        """ordered - in_overtime <= regular capacity. By Jensen's inequality, that also holds in expectation."""
        lp, count = self._lp, len(self.in_overtime)
        regular = np.array([self.scenario.regular_capacities(start)[0][1] for start in range(count)], dtype=float)
        rows = lp.rows.add(-np.inf, regular)
        lp.enter(rows, self.ordered[:count], 1.0)
        lp.enter(rows, self.in_overtime, -1.0)

    def _add_order_rows(self, most_ordered: Floats) -> None:
        """smallest order * placed <= ordered <= largest order * placed."""
        lp, count = self._lp, len(self.placed)
        ordered, largest = self.ordered[:count], most_ordered[:count]
        at_least = lp.rows.add(np.zeros(count), np.inf)
        lp.enter(at_least, ordered, 1.0)
        lp.enter(at_least, self.placed, -1.0 * self.scenario.smallest_order)
        # Without a capacity the largest orders can be as rare as one likes, so those rows are left open.
        has_end = np.isfinite(largest)
        at_most = lp.rows.add(-np.inf, np.where(has_end, 0.0, np.inf))
        lp.enter(at_most, ordered, 1.0)
        lp.enter(at_most[has_end], self.placed[has_end], -largest[has_end])

    def unit_gains(self, gain: Floats) -> Floats:
        """Per cycle start, what ordering one more unit adds, with the fee spread over the largest order."""
        count, per_unit = len(self.placed), gain[self.ordered]
        per_unit[:count] += gain[self.placed] / np.maximum(1.0, self._largest[:count])
        return per_unit

    def at_starts(self, values: Floats, starts: Ints) -> Floats:
        """Looks up present values by cycle start. With infinite cycles, the LP must have no opening ones."""
        if self.scenario.is_infinite:
            repeated: Floats = values[0] * self.scenario.discount ** starts.astype(float)
            return repeated
        return values[np.clip(starts, 0, len(values) - 1)]

    def gain(self, weights: Weights) -> Floats:
        """Each variable's coefficient in an objective."""
        scenario, gain = self.scenario, np.zeros(self._matrix.shape[1])
        for cycle in range(self.starts):
            payoffs = weights.payoffs_in(cycle)
            repeats = cycle_count(scenario) if scenario.is_infinite and cycle == self.cycles - 1 else 1.0
            if len(self.in_overtime):
                gain[self.in_overtime[cycle]] = repeats * (payoffs.overtime if cycle < self.cycles else payoffs.excess)
            if cycle >= self.cycles:
                gain[self.ordered[cycle]] = payoffs.owed
                continue
            gain[self.ordered[cycle]] = repeats * payoffs.bought
            if len(self.placed):
                gain[self.placed[cycle]] = repeats * payoffs.placed
            gain[self.left[cycle]] = repeats * payoffs.kept_for(scenario.n_periods)
            gain[self.served[cycle]] = repeats * payoffs.served
            gain[self.unserved[cycle]] = repeats * payoffs.unserved
            gain[self.empty[cycle]] = repeats * (payoffs.if_empty - payoffs.if_stocked)
            gain[self.ended[cycle]] = repeats * payoffs.if_stocked
            gain[self.missed[cycle]] = repeats * payoffs.missed
            gain[self.in_passing[cycle]] = repeats * payoffs.held
        if not scenario.is_infinite:
            gain[self.left[-1]] = weights.at_settlement.salvaged
        return gain

    def solve(self, gain: Floats, side: Side) -> FluidSolution:
        """Solves the LP under further rows on its variables. Raises Infeasible or Unbounded."""
        rows, columns = self._lp.rows, self._lp.columns
        ends, row_of = side.one_sided
        program = highs.Program(
            gain,
            sparse.vstack([self._matrix, sparse.diags_array(1 / ends.unit) @ ends.on_pairs], format="csr"),
            np.concatenate([rows.lower, ends.lower / ends.unit]),
            np.concatenate([rows.upper, ends.upper / ends.unit]),
            columns.lower,
            columns.upper,
        )
        point, duals, bound = solve_for_bound(program)
        prices = np.bincount(row_of, duals[len(rows.lower) :] / ends.unit, len(side.names)).astype(np.float64)
        return FluidSolution(bound, point, duals[self._balance], prices)


def _most_expected_stock(scenario: Scenario, is_poisson: bool) -> float:
    """After an order. Stock passes ``max_stock`` only for later promises that the capacity could not cover.

    Those are at most the opening state's, and the demand that can wait so long. Scarf's inequality bounds its excess.
    """
    most = max(scenario.max_stock or 0, scenario.stock_before_ordering)
    if scenario.capacity is None:
        return most
    cycles = np.maximum(0, np.array([customer.lead_time for customer in scenario.classes]) - 1)
    mean, variance = (float(cycles @ moment.sum(axis=1)) for moment in demand_moments(scenario, scenario.peak_factor))
    if is_poisson:  # it varies more than the same demand with one order a period
        variance = scenario.peak_factor * float(cycles @ poisson_moments(scenario)[1])
    room = most + scenario.largest_orders(scenario.n_cycles).min() - mean
    return float(most + scenario.opening.promised_later + (np.sqrt(cycles.max() * variance + room**2) - room) / 2)


class ShelfColumns(NamedTuple):
    """The variables, by cycle and class, of the rows that keep the LP from understating ``holding_per_period``.

    Summed over a cycle's periods, the stock is the closing stock in every period, plus the periods that each unit
    delivered in the cycle was held *in passing*. Two facts bound the latter.

    1. Customers come at their own pace. Through each of the first r periods, the units delivered later are on the
       shelf.
    2. Urgent demand is uncertain. Let n be the stock after some period, D the urgent demand still to come, and U the
       part of it that goes unserved. Then U >= (D - n)^+. Since D is independent of n, Jensen's inequality gives E U >=
       E (D - E n)^+, which is above its tangent at any level k:

           E U >= E[D; D > k] - P(D > k) E n.

       The stock n goes to urgent orders (D - U), or it is *spare*: delivered to customers who could wait, or left. So

           P(D <= k) E U + P(D > k) E spare >= E[D - E D; D > k],

       and this stays true with all of the cycle's unserved urgent units for U.
    """

    delivered: Ints
    unserved: Ints
    in_passing: Ints
    left: Ints  # by cycle alone


def add_pace_rows(lp: Builder, scenario: Scenario, factors: Floats, columns: ShelfColumns) -> None:
    """Adds the rows for the first fact of ShelfColumns: customers come at their own pace."""
    spans = np.unique(np.linspace(1, scenario.n_periods, _PACE_ROWS).astype(int))
    asked_so_far = np.cumsum(demand_moments(scenario)[0], axis=1)
    gone = np.multiply.outer(factors, np.cumsum(asked_so_far, axis=1)[:, spans - 1])
    rows = lp.rows.add(-gone, np.inf)
    lp.enter(rows, columns.in_passing[:, :, None], 1.0)
    lp.enter(rows, columns.delivered[:, :, None], -1.0 * spans)


def add_safety_rows(lp: Builder, scenario: Scenario, factors: Floats, columns: ShelfColumns, is_poisson: bool) -> None:
    """Adds the rows for the second fact of ShelfColumns, at the start of each of a few spans of periods."""
    waiting = list(scenario.waiting)
    urgent = [index for index in range(len(scenario.classes)) if index not in waiting]
    if not urgent or transform_work(scenario, is_poisson, 1) > _MOST_TRANSFORM_WORK:
        return
    spans = int(np.clip(_MOST_SPANS_IN_ALL // len(factors), 1, _MOST_SPANS))
    edges = np.unique(np.linspace(0, scenario.n_periods, spans + 1).astype(int))
    # The units delivered, from each span's start on, to customers who could wait.
    early = lp.columns.add(0.0, np.full((len(factors), len(edges) - 1), np.inf))
    in_all = lp.rows.add(np.zeros(len(factors)), 0.0)
    lp.enter(in_all, early[:, 0], 1.0)
    lp.enter(in_all[:, None], columns.delivered[:, waiting], -1.0)
    # They were on the shelf through the span before.
    held = lp.rows.add(np.zeros(len(factors)), np.inf)
    lp.enter(held[:, None], columns.in_passing[:, waiting], 1.0)
    lp.enter(held[:, None], early[:, 1:], -1.0 * np.diff(edges)[:-1])

    law = DemandLaw.of(scenario, is_poisson, 1)
    by_factor = {factor: _tangents(law, Part(factor, tuple(urgent)), edges) for factor in set(factors.tolist())}
    short, surprise = np.stack([by_factor[factor] for factor in factors.tolist()], axis=1)
    rows = lp.rows.add(surprise, np.inf)  # (cycles, spans, levels)
    lp.enter(rows[..., None], columns.unserved[:, None, None, urgent], 1 - short[..., None])
    lp.enter(rows, early[:, :, None], short)
    lp.enter(rows, columns.left[:, None, None], short)


def _tangents(law: DemandLaw, urgent: Part, edges: Ints) -> Floats:
    """(2, spans, levels): P(D > k) and E[D - E D; D > k], for the demand D from each span's start on."""
    found = np.zeros((2, len(edges) - 1, len(_SHORTAGE_CHANCES)))
    units, still_to_come = np.arange(law.length), law.in_cycles([])
    for span in reversed(range(len(edges) - 1)):
        still_to_come = still_to_come * law.in_periods(urgent, int(edges[span]), int(edges[span + 1]))
        chances = law.chances(still_to_come)
        at_most, mean = np.cumsum(chances), float(units @ chances)
        levels = np.searchsorted(at_most, 1 - _SHORTAGE_CHANCES)
        short = 1 - at_most[levels]
        surprise = np.cumsum((mean - units) * chances)[levels] - _TANGENT_ROUNDING * law.length
        # A row of rounding errors would only trouble the solver.
        found[:, span] = np.where(short > _SHORTAGE_CHANCES[-1] / 1e3, [short, surprise], 0.0)
    return found
