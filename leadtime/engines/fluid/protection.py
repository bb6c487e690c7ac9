"""Protection levels from the fluid LP's duals.

The duals price a unit at each cycle start, and so give each class in each cycle a *margin* over what its
units are worth elsewhere. What is *available* by a cycle start is the stock, plus the capacity until then, less
the promises due. An order is accepted if, for every start that it draws on, enough stays available for the
coming orders with a higher margin. The LP knows no randomness, so each level gets a safety margin, in
standard deviations of the demand that it protects; simulation tunes those.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dp.arrays import Bools, Floats, Ints
from leadtime.engines.fluid.program import FluidProgram, FluidSolution
from leadtime.engines.fluid.rules import Rules, rules_of_scenario, starts_seen
from leadtime.model.demand import demand_moments

_MOST_KNOTS, _MOST_ENTRIES = 48, 4_000_000
_TIE = 1e-7  # margins count as equal within this share of the largest price


class Safety(NamedTuple):
    """The safety margins of the protection levels, in standard deviations."""

    accepting: float = 0.0  # for the orders with a higher margin
    delivering: float = 1.5  # for this cycle's urgent orders, before delivering one that could wait
    drawing_early: float = 0.0  # the same for the orders due at later starts
    stocking: float = 2.0  # for this cycle's urgent orders, when replenishing
    building: float = 2.0  # for the orders due at later starts, when replenishing
    overstocking: float = 0.0  # how far building may take the stock past what the cycle can deliver


@dataclass(frozen=True, eq=False)
class Protection:
    """The demand to protect, from which ``rules`` makes a policy for any safety margins."""

    template: Rules
    mean: Floats  # (cycles, knots, classes + 1, starts ahead)
    deviation: Floats
    usable: Floats  # per cycle: the planned orders and the stock to carry over
    usable_deviation: Floats

    def rules(self, safety: Safety) -> Rules:
        by_start = np.full(self.mean.shape[2:], safety.accepting)
        by_start[-1], by_start[-1, 0] = safety.drawing_early, safety.delivering
        reserve = np.maximum(0.0, self.mean + by_start * self.deviation)
        opening = self.mean[:, 0, -1] + safety.building * self.deviation[:, 0, -1]
        first = self.template.delay
        opening[:, first] = self.mean[:, 0, -1, first] + safety.stocking * self.deviation[:, 0, -1, first]
        return self.template._replace(
            reserve=self._folded(reserve),
            target=self._folded(opening[:, None, None, :])[:, 0, 0].copy(),
            ceiling=self.usable + safety.overstocking * self.usable_deviation,
        )

    def first_come(self) -> Rules:
        """Rules that protect nothing: they take every order that they can, and deliver at once where they can."""
        rules = self.rules(Safety())
        return rules._replace(reserve=np.zeros_like(rules.reserve), pays=np.ones_like(rules.pays))

    def _folded(self, table: Floats) -> Floats:
        """The table with one number, the worst, for all starts past the longest lead time."""
        last = max(self.template.ahead, self.template.delay) + 1
        windows = np.arange(len(table))[:, None] + np.arange(last, table.shape[-1])
        arriving = np.cumsum(self.template.capacity[windows - self.template.delay], axis=1)
        worst = (table[..., last:] - (arriving - arriving[:, :1])[:, None, None, :]).max(axis=-1, keepdims=True)
        return np.concatenate([table[..., :last], worst], axis=-1)


def protection_from(
    program: FluidProgram, gain: Floats, solved: FluidSolution, levels: Ints | None, order_up_to: int | None
) -> Protection:
    """The demand to protect, from the LP's solution. ``gain`` is its Lagrangian, with any rows at their prices."""
    scenario, cycles, classes = program.scenario, program.scenario.n_cycles, len(program.scenario.classes)
    lead_time = np.array([customer.lead_time for customer in scenario.classes])
    horizon = starts_seen(scenario)
    margin, pays = _margins(program, gain, solved, lead_time)
    planned = _planned_shares(program, solved, pays, lead_time)
    counted = _counted(program, margin, pays, planned, _TIE * np.abs(gain[program.served]).max(axis=(1, 2)))
    factors = np.array([scenario.factor_in(min(cycle, cycles - 1)) for cycle in range(cycles + horizon)])
    counted *= factors[np.arange(cycles)[:, None] + np.arange(horizon)][:, None, :, None]
    periods, planned = scenario.n_periods, planned * factors[:cycles, None]
    knots, knot, share = _knots(periods, _MOST_ENTRIES // (cycles * (classes + 1) * horizon))
    moments = demand_moments(scenario)
    mean, variance = (_due_by_each_start(counted, moment, knots, lead_time) for moment in moments)
    by_class = np.zeros((classes, periods) if levels is not None else (0, 0), dtype=np.int64)
    if levels is not None:
        by_class[list(scenario.waiting)] = levels
    nothing = np.zeros(0)
    template = Rules(
        **rules_of_scenario(scenario, order_up_to),
        levels=by_class,
        knot=knot,
        share=share,
        reserve=nothing,
        pays=pays.astype(np.int64),
        target=nothing,
        ceiling=nothing,
    )
    usable = planned @ moments[0].sum(axis=1) + solved.point[program.left[:cycles]]
    return Protection(template, mean, np.sqrt(variance), usable, np.sqrt(planned @ moments[1].sum(axis=1)))


def _knots(periods: int, most: int) -> tuple[Ints, Ints, Floats]:
    """The periods at which levels are tabled; and per period, the knot before its end and its share of the way on."""
    count = int(np.clip(most, 3, _MOST_KNOTS))
    # Closer together towards the end of a cycle, where a standard deviation falls fastest.
    knots = np.unique(np.round(periods * (1 - np.linspace(1, 0, count) ** 2)).astype(int))
    ends = np.arange(1, periods + 1)
    before = np.minimum(np.searchsorted(knots, ends, side="right") - 1, len(knots) - 2)
    return knots, before, (ends - knots[before]) / np.diff(knots)[before]


def _planned_shares(program: FluidProgram, solved: FluidSolution, pays: Bools, lead_time: Ints) -> Floats:
    """(cycles, classes): the share of the demand that the policy plans to serve."""
    demand = program.demand
    served: Floats = 1 - np.divide(solved.point[program.unserved], demand, out=np.zeros(demand.shape), where=demand > 0)
    if program.scenario.allow_reject:
        return np.clip(served, 0.0, 1.0)
    return np.where((lead_time > 0) | pays, 1.0, np.maximum(served, 0.0))


def _margins(program: FluidProgram, gain: Floats, solved: FluidSolution, lead_time: Ints) -> tuple[Floats, Bools]:
    """(cycles, classes): what a unit of each order earns over its dual price, and whether it covers its purchase."""
    cycles, _, starts = program.served.shape
    due = np.arange(cycles)[:, None, None] + np.arange(starts)
    worth = np.where(np.arange(starts) <= lead_time[:, None], gain[program.served], -np.inf)
    worth = worth - gain[program.unserved][:, :, None]
    buying = program.unit_gains(gain)
    bought = program.at_starts(buying, due - program.scenario.supplier_lead_time)
    pays = (worth + bought).max(axis=2) >= -1e-9 * np.abs(buying).max()
    return (worth - program.at_starts(solved.unit_values, due)).max(axis=2), pays


def _counted(program: FluidProgram, margin: Floats, pays: Bools, planned: Floats, tie: Floats) -> Floats:
    """(cycles, classes + 1, cycles later, classes): the share of each later demand that an order must leave room for.

    That is all of a higher margin, and what the LP plans for another class of the same margin.
    """
    cycles, classes = margin.shape
    later = np.arange(cycles)[:, None] + np.arange(starts_seen(program.scenario))
    exists = (program.scenario.is_infinite | (later < cycles))[:, None, :, None]
    later_margin = np.stack([program.at_starts(of_class, later) for of_class in margin.T], axis=-1)
    advantage, tolerance = later_margin[:, None] - margin[:, :, None, None], tie[:, None, None, None]
    later = np.minimum(later, cycles - 1)
    later_pays, later_planned = pays[later][:, None], planned[later][:, None]
    is_another_class = ~np.eye(classes, dtype=bool)[:, None, :]
    is_better = (advantage > tolerance) & later_pays
    is_tied = (np.abs(advantage) <= tolerance) & is_another_class
    by_class = np.select([is_better, is_tied], [1.0, later_planned], 0.0)
    return np.where(exists, np.concatenate([by_class, later_planned], axis=1), 0.0)


def _due_by_each_start(counted: Floats, by_period: Floats, knots: Ints, lead_time: Ints) -> Floats:
    """(cycles, knots, classes + 1, starts ahead): the total of a mean or a variance over the counted demand."""
    horizon, whole = counted.shape[2], by_period.sum(axis=1)
    still_to_come = whole[:, None] - np.pad(np.cumsum(by_period, axis=1), ((0, 0), (1, 0)))[:, knots]
    is_due = lead_time <= np.arange(horizon)[:, None]
    total = np.einsum("cak,hk,kn->cnah", counted[:, :, 0], is_due, np.maximum(still_to_come, 0.0), optimize=True)
    for customer, lead in enumerate(lead_time.tolist()):
        total[..., lead + 1 :] += np.cumsum(
            counted[:, None, :, 1 : horizon - lead, customer] * whole[customer], axis=-1
        )
    return np.ascontiguousarray(total)
