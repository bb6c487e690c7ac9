"""The fluid LP: every quantity of the model replaced by its expectation.

Any policy's expected orders, answers and stocks satisfy its rows, so its optimum bounds every policy, for any
objective that is linear in the profit and the measures. Capacity holds only in expectation. An order fee
is paid with the chance of placing an order, which the least and the most that can be ordered confine. The final
settlement is written as further cycles without demand, in which what is still owed is bought.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints
from dp.budget import Budget
from leadtime.engines.growth import demand_by_cycle, demand_moments
from leadtime.model.answers import DECLINE, DELIVER, LOST
from leadtime.model.weights import Weights
from leadtime.scenario.schema import Scenario
from lpmodels import highs
from lpmodels.cold import solve_cold
from lpmodels.side import Infeasible, Side

_TANGENTS = 12
_NOISE, _ROUNDING = 1e-9, 1e-15


@dataclass(frozen=True, eq=False)
class FluidSolution:
    """``bound`` is certain: it is the Lagrangian at the duals, however accurate those are."""

    bound: float
    point: Floats
    unit_values: Floats  # per cycle start, of one more unit then
    prices: Floats  # of the side's rows


class FluidProgram:
    """Each variable's number is in an array named for its kind, and each variable and row belongs to a cycle."""

    def __init__(self, scenario: Scenario, order_up_to: int | None = None):
        self.scenario, cycles, classes = scenario, scenario.n_cycles, scenario.classes
        self.starts = cycles + max(1, scenario.longest_lead_time, delay := scenario.supplier_lead_time)
        self._by_period = demand_moments(scenario)[0]
        self.demand: Floats = demand_by_cycle(scenario)
        self._columns: dict[str, list[Floats]] = defaultdict(list)
        self._rows: dict[str, list[Floats]] = defaultdict(list)
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        can_wait = np.arange(scenario.longest_lead_time + 1) <= np.array([[c.lead_time] for c in classes])
        may_go_unserved = [
            scenario.allow_reject or scenario.capacity is not None or not c.lead_time or delay > 0 for c in classes
        ]
        self._largest = scenario.largest_orders(self.starts)
        most_ordered = np.where(np.arange(self.starts) + delay < self.starts, self._largest, 0.0)
        least_ordered = np.zeros(self.starts)
        if order_up_to is not None:
            least_ordered[0] = most_ordered[0] = order_up_to - scenario.initial_stock
        self.ordered = self._add_columns(most_ordered, least_ordered)
        self.left = self._add_columns(np.full(self.starts, np.inf))
        self.served = self._add_columns(self.demand[:, :, None] * can_wait)  # (cycles, classes, cycle starts ahead)
        self.unserved = self._add_columns(self.demand * may_go_unserved)
        self.empty = self._add_columns(np.ones(cycles))  # the chance of ending with no stock
        self.ended = self._add_columns(np.ones(cycles), 1.0)
        self.missed = self._add_columns(np.ones((cycles, len(classes) + 1)))  # the chance, per class and then for any
        self.in_passing = self._add_columns(scenario.n_periods * self.demand)  # periods held before a sale
        self.placed = self._add_columns(np.ones(cycles if scenario.costs.order_fee else 0))  # the chance of an order
        self._add_rows()
        self._add_order_rows(most_ordered)
        self.lower, self.upper, self.column_cycle = (
            np.concatenate(self._columns[key]) for key in ("lower", "upper", "cycle")
        )
        self.row_lower, self.row_upper, self.row_cycle = (
            np.concatenate(self._rows[key]) for key in ("lower", "upper", "cycle")
        )
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        self.matrix = sparse.csr_array((values, (rows, columns)), shape=(len(self.row_cycle), len(self.column_cycle)))

    @staticmethod
    def _number(table: dict[str, list[Floats]], lower: Floats | float, upper: Floats) -> Ints:
        """Numbers a block whose first axis is the cycle."""
        first = sum(map(len, table["cycle"]))
        table["cycle"].append(np.indices(upper.shape, dtype=np.float64)[0].ravel())
        table["lower"].append(np.broadcast_to(lower, upper.shape).ravel())
        table["upper"].append(upper.ravel())
        return first + np.arange(upper.size).reshape(upper.shape)

    def _add_columns(self, upper: Floats, lower: Floats | float = 0.0) -> Ints:
        return self._number(self._columns, lower, upper)

    def _enter(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        row, column, value = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
        self._entries.append((row, column, value.astype(float)))

    def _add_rows(self) -> None:
        scenario, cycles = self.scenario, self.scenario.n_cycles
        # What is left at the end of a cycle, and what it hands out, is what came into it.
        self.balance = self._number(self._rows, 0.0, np.zeros(self.starts))
        due = np.arange(cycles)[:, None, None] + np.arange(self.served.shape[2])
        self._enter(self.balance, self.left, 1.0)
        self._enter(self.balance[1:], self.left[:-1], -1.0)
        delay = scenario.supplier_lead_time
        self._enter(self.balance[delay:], self.ordered[: self.starts - delay], -1.0)
        self._enter(self.balance[due], self.served, 1.0)
        answered = self._number(self._rows, self.demand, self.demand)
        self._enter(answered[:, :, None], self.served, 1.0)
        self._enter(answered, self.unserved, 1.0)
        stocked = self._number(self._rows, 1.0, np.full(cycles, np.inf))
        self._enter(stocked, self.left[:cycles], 1.0)
        self._enter(stocked, self.empty, 1.0)
        if scenario.costs.holding_per_period:
            # Through each of the first r periods, the units that are delivered later are on the shelf.
            spans = np.unique(np.linspace(1, scenario.n_periods, _TANGENTS).astype(int))
            gone = np.cumsum(np.cumsum(self._by_period, axis=1), axis=1)[:, spans - 1]
            gone = np.multiply.outer([scenario.factor_in(cycle) for cycle in range(cycles)], gone)
            tangents = self._number(self._rows, -gone, np.full(gone.shape, np.inf))
            self._enter(tangents, self.in_passing[:, :, None], 1.0)
            self._enter(tangents, self.served[:, :, :1], -1.0 * spans)
        self._shelf = np.zeros(0, dtype=np.int64)
        if scenario.max_stock is not None and not delay and scenario.smallest_order == 1:
            self._shelf = self._number(self._rows, -np.inf, np.full(cycles, _most_expected_stock(scenario)))
            self._enter(self._shelf, self.left[:cycles], 1.0)
            self._enter(self._shelf[:, None], self.served[:, :, 0], 1.0)

    def _add_order_rows(self, most_ordered: Floats) -> None:
        """smallest order * placed <= ordered <= largest order * placed."""
        count = len(self.placed)
        ordered, largest = self.ordered[:count], most_ordered[:count]
        at_least = self._number(self._rows, 0.0, np.full(count, np.inf))
        self._enter(at_least, ordered, 1.0)
        self._enter(at_least, self.placed, -1.0 * self.scenario.smallest_order)
        # Without a capacity the largest orders can be as rare as one likes, so those rows are left open.
        has_end = np.isfinite(largest)
        at_most = self._number(self._rows, -np.inf, np.where(has_end, 0.0, np.inf))
        self._enter(at_most, ordered, 1.0)
        self._enter(at_most[has_end], self.placed[has_end], -largest[has_end])

    def unit_gains(self, gain: Floats) -> Floats:
        """Per cycle start, what ordering one more unit adds, with the fee spread over the largest order."""
        count, per_unit = len(self.placed), gain[self.ordered]
        per_unit[:count] += gain[self.placed] / np.maximum(1.0, self._largest[:count])
        return per_unit

    def gain(self, weights: Weights) -> Floats:
        """Each variable's coefficient in an objective."""
        scenario, costs, gain = self.scenario, self.scenario.costs, np.zeros(len(self.lower))
        prices = np.array([[customer.price] for customer in scenario.classes])
        prices = prices - np.outer([c.waiting_cost for c in scenario.classes], np.arange(self.served.shape[2]))
        lost_costs = np.array([customer.lost_cost for customer in scenario.classes])
        for cycle in range(self.starts):
            money = weights.money_in(min(cycle, scenario.n_cycles))
            measure = weights.measure_in(min(cycle, scenario.n_cycles - 1))
            gain[self.ordered[cycle]] = (measure.per_spent - money) * costs.purchase
            if cycle < len(self.placed):
                gain[self.placed[cycle]] = (measure.per_spent - money) * costs.order_fee
            if cycle < scenario.n_cycles:
                holding = costs.holding + scenario.n_periods * costs.holding_per_period
                gain[self.left[cycle]] = measure.per_leftover - money * holding
                gain[self.served[cycle]] = measure.per_unit[:, DELIVER:] + money * prices
                gain[self.unserved[cycle]] = measure.per_unit[:, [LOST, DECLINE]].max(axis=1) - money * lost_costs
                gain[[self.empty[cycle], self.ended[cycle]]] = (
                    measure.per_stockout - measure.per_stocked,
                    measure.per_stocked,
                )
                for who, weight in measure.per_missed.items():
                    gain[self.missed[cycle, -1 if who is None else who]] = weight
                gain[self.in_passing[cycle]] = -money * costs.holding_per_period
        gain[self.left[-1]] = weights.money_in(scenario.n_cycles) * costs.salvage
        return gain

    def swing(self, gain: Floats) -> float:
        """About the most by which one customer's order can move a path's total, with these coefficients.

        Its units may be sold, lost or held to the end, and take the place of others. Or it may set off an order to
        the factory: the fee, and the smallest order, which is then held to the end too.
        """
        scenario, size = self.scenario, np.abs(gain)
        held_to_the_end = size[self.left].sum() + size[self.ordered].max()
        answered = max(size[self.served].max(), size[self.unserved].max())
        once_a_cycle = size[self.empty].sum() + size[self.missed].sum() + size[self.placed].sum()
        units = 2 * scenario.largest_size
        return float(units * answered + (units + scenario.smallest_order - 1) * held_to_the_end + once_a_cycle)

    def solve(self, gain: Floats, side: Side) -> FluidSolution:
        """From the scenario's start, under further rows on the variables. Raises Infeasible or Unbounded."""
        inflow = np.zeros(len(self.row_cycle))
        inflow[self.balance[0]] = self.scenario.initial_stock
        ends, row_of = side.one_sided
        program = highs.Program(
            gain,
            sparse.vstack([self.matrix, sparse.diags_array(1 / ends.unit) @ ends.on_pairs], format="csr"),
            np.concatenate([self.row_lower + inflow, ends.lower / ends.unit]),
            np.concatenate([self.row_upper + inflow, ends.upper / ends.unit]),
            self.lower,
            self.upper,
        )
        point, duals, bound = _solve(program)
        prices = np.bincount(row_of, duals[len(inflow) :] / ends.unit, len(side.names)).astype(np.float64)
        return FluidSolution(bound, point, duals[self.balance], prices)

    def plane(self, gain: Floats, cycle: int, state: Ints) -> Floats:
        """(constant, slopes): a linear function that is above the value of every state just after a cycle's
        order, and as low as the LP allows at this one. The constant is infinite if the LP gives none.
        """
        rows, columns = np.flatnonzero(self.row_cycle >= cycle), np.flatnonzero(self.column_cycle >= cycle)
        rows = np.setdiff1d(rows, self._shelf)  # those hold on average from the start, not from every state
        lower, upper, inflow = self.lower.copy(), self.upper.copy(), np.zeros(len(self.row_cycle))
        lower[self.ordered[cycle]] = upper[self.ordered[cycle]] = 0.0
        signs, balance = np.append(1.0, -np.ones(len(state) - 1)), self.balance[cycle : cycle + len(state)]
        inflow[balance] = signs * state
        bounds = (self.row_lower + inflow)[rows], (self.row_upper + inflow)[rows], lower[columns], upper[columns]
        try:
            _, duals, bound = _solve(highs.Program(gain[columns], self.matrix[rows][:, columns], *bounds))
        except (Infeasible, highs.SolverFailure):
            return np.append(np.inf, np.zeros(len(state)))
        slopes = signs * duals[np.searchsorted(rows, balance)]
        return np.append(bound - slopes @ state, slopes)


def _most_expected_stock(scenario: Scenario) -> float:
    """After an order. Stock passes ``max_stock`` only for later promises that the capacity could not cover.

    Those are at most the demand that can wait so long, and Scarf's inequality bounds its excess.
    """
    most = max(scenario.max_stock or 0, scenario.initial_stock)
    if scenario.capacity is None:
        return most
    cycles = np.maximum(0, np.array([customer.lead_time for customer in scenario.classes]) - 1)
    mean, variance = (float(cycles @ moment.sum(axis=1)) for moment in demand_moments(scenario, scenario.peak_factor))
    room = most + scenario.largest_orders(scenario.n_cycles).min() - mean
    return float(most + (np.sqrt(cycles.max() * variance + room**2) - room) / 2)


def _solve(program: highs.Program) -> tuple[Floats, Floats, float]:
    """The optimal point, the duals, and the bound that those prove by themselves."""
    outcome, _ = solve_cold(program, ("dual simplex", "interior point"), Budget())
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
