"""What simulated paths show of a policy's objective and rows, and how far each figure may be off.

A margin has up to four parts.

1. **Noise**: a Student-t interval over the independent paths.
2. **The unseen**: an event can be too rare to have been simulated, and still move the mean.
3. **A rare order with a lasting effect**: where orders are whole or goods come in batches, one unusual order can
   leave a stock that blocks sales for good. Such orders are charged all that the rest of the horizon can lose. An
   average has no end to that, so its margin is then only an estimate.
4. **Drift**, for infinite cycles. Let V be the policy's value of a state. A cycle earns on average V(its state) less
   discount * V(the next). So over the settled cycles, the mean per cycle differs from the policy's true rate only by
   (V(first state) - V(last state)) / their number. Each path is charged that difference, as the distance between the
   two states times the most that a unit can be worth. A path that is still using up stock, filling its order book or
   living on one batch is thus denied what it gained by that. With a discount, the future after the last cycle starts
   from the last state rather than from a typical one, and that distance is charged too.

The worth of a unit is taken from the prices, the costs and the stock that the paths held. It is generous, not proven.
"""

import math
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from leadtime.engines.fluid.paths import Paths
from leadtime.engines.fluid.program import FluidProgram
from leadtime.model.demand import demand_by_cycle, demand_moments
from leadtime.model.goal import Goal
from leadtime.model.measures import cycle_count
from validation.intervals import deviations_for

CONFIDENCE = 0.999
_SEEN_ENOUGH = 100  # times in all paths together: the noise then shows what such an order does
_MOST_FOR_A_ROW = 1e-3  # rare orders in a path, which is about the share of a row's range that they are charged
_ROUNDING = 1e-13  # of a chance


class Estimates(NamedTuple):
    """Simulated means, and their margins of error."""

    terms: Floats  # the mean of each of the goal's terms
    means: Floats  # of the objective, and then of each row
    margins: Floats  # how far each of those may be off


class CoefficientSizes(NamedTuple):
    """The sizes of an objective's coefficients. With infinite cycles, they are those of one cycle."""

    answered: float  # the largest, for a unit that is served or not
    margin: float  # the largest, for buying and serving a unit rather than turning it away
    bought: float  # the largest, for a unit
    held: float  # for a unit in stock, summed over the cycles
    placed: float  # for an order to the factory, summed likewise
    service: float  # for ending empty or missing a unit, summed likewise


def coefficient_sizes(program: FluidProgram, gain: Floats) -> CoefficientSizes:
    """The sizes of an objective's coefficients in a program that has no opening cycles."""
    if program.scenario.is_infinite:
        gain = gain / cycle_count(program.scenario)
    size = np.abs(gain)
    margins = gain[program.served] - gain[program.unserved][:, :, None] + gain[program.ordered[0]]
    return CoefficientSizes(
        answered=float(max(size[program.served].max(), size[program.unserved].max())),
        margin=float(np.abs(margins).max()),
        bought=float(size[program.ordered].max()),
        held=float(size[program.left].sum()),
        placed=float(size[program.placed].sum()),
        service=float(size[program.empty].sum() + size[program.missed].sum()),
    )


def estimates_of(paths: Paths, goal: Goal, program: FluidProgram, term_gains: Floats) -> Estimates:
    """Estimates the goal from some paths. ``term_gains`` has each term's coefficients in the program."""
    scenario, count = paths.scenario, len(goal.terms)
    terms = np.column_stack([paths.profit(), *(paths.measure(term.measure(scenario)) for term in goal.terms[1:])])
    forms = np.vstack([goal.gain, goal.side.on_pairs.toarray()])
    means, errors, freedom = paths.estimate(np.hstack([terms, terms @ forms.T]))
    sizes, stay = [coefficient_sizes(program, gain) for gain in forms @ term_gains], _stay(paths)
    margins = deviations_for(CONFIDENCE, freedom) * errors[count:] + _unseen(paths, sizes, stay)
    if not scenario.is_average:
        margins += _rare_orders(paths, sizes)
    if scenario.is_infinite:
        margins += _drift(paths, sizes, stay)
    return Estimates(means[:count], means[count:], margins)


def _stay(paths: Paths) -> float:
    """The cycles for which one more unit may be held. It is 1 for a finite horizon, whose sizes are summed already."""
    scenario = paths.scenario
    demand = float(demand_by_cycle(scenario).sum())
    if not scenario.is_infinite or not demand:
        return 1.0
    first = paths.run.settled if scenario.is_average else 0
    most_stock = int(paths.closing[:, first:].max()) + scenario.smallest_order + scenario.largest_size
    return min(1 + most_stock / demand, math.inf if scenario.is_average else cycle_count(scenario))


def _unseen(paths: Paths, sizes: list[CoefficientSizes], stay: float) -> Floats:
    """Part 2 of the margins: as often as an event can happen unseen, times the most that one order can do.

    Its units may be sold, lost or held to the end, and take the place of others. Or it may set off an order to
    the factory: the fee, and the smallest order, which is then held to the end too.
    """
    scenario, units = paths.scenario, 2 * paths.scenario.largest_size
    times = -math.log(1 - CONFIDENCE) / len(paths.last)
    if scenario.is_infinite:
        orders = cycle_count(scenario) * scenario.peak_factor * float(scenario.arrivals.sum())
        times = min(times * float(paths.run.money.max()), orders)
    swings = []
    for at in sizes:
        for_the_customer = units * at.answered
        for_spare_units = (units + scenario.smallest_order - 1) * (stay * at.held + at.bought)
        swings.append(for_the_customer + for_spare_units + stay * at.service + at.placed)
    unseen: Floats = times * np.array(swings)
    return unseen


def rare_orders_per_path(paths: Paths) -> float:
    """The expected number of orders, or of periods without one, that may last and were too rare to judge."""
    scenario = paths.scenario
    has_whole_orders = scenario.largest_size > 1 and not scenario.splits
    if not (has_whole_orders or scenario.buys_in_batches):  # demand then wears any difference in stock away
        return 0.0
    factors = np.array(scenario.demand_factor or [1.0] * scenario.n_cycles)
    orders = factors.sum() * scenario.arrivals.sum(axis=1)  # by class
    expected = [(0, float(len(factors) * scenario.n_periods - orders.sum()))]  # a size, and how often it comes
    for of_class, customer in zip(orders.tolist(), scenario.classes, strict=True):
        expected += [(size, of_class * share) for size, share in customer.size_chances.items()]
    often = _SEEN_ENOUGH * len(factors) / (len(paths.last) * paths.run.cycles)
    common = [size for size, count in expected if count >= often]
    steps_by_one = math.gcd(*(size - common[0] for size in common)) == 1
    if steps_by_one and (1 in common or not has_whole_orders):  # so do common orders that can take any stock down
        return 0.0
    rare = sum(count for _, count in expected if _ROUNDING * scenario.n_periods < count < often)
    return rare * (cycle_count(scenario) if scenario.is_infinite else 1.0)


def rows_are_estimates(paths: Paths) -> bool:
    """Whether the rows' margins leave rare orders out. With few paths, no policy could clear so wide a margin."""
    return rare_orders_per_path(paths) > (0.0 if paths.scenario.is_average else _MOST_FOR_A_ROW)


def _rare_orders(paths: Paths, sizes: list[CoefficientSizes]) -> Floats:
    """Part 3 of the margins: as often as such orders come, times the loss of every sale, with the most stock held."""
    scenario, times = paths.scenario, min(1.0, rare_orders_per_path(paths))
    if not times:
        return np.zeros(len(sizes))
    cycles = cycle_count(scenario) if scenario.is_infinite else 1.0  # a finite horizon's sizes are summed already
    units = cycles * float(demand_by_cycle(scenario).sum())
    most_stock = int(paths.closing.max()) + scenario.smallest_order + scenario.largest_size
    losses = []
    for at in sizes:
        of_stock = most_stock * (cycles * at.held + at.bought)
        losses.append(units * max(at.margin, at.answered) + of_stock + cycles * (at.service + at.placed))
    lost: Floats = times * np.array(losses)
    if rows_are_estimates(paths):
        lost[1:] = 0.0
    return lost


def _drift(paths: Paths, sizes: list[CoefficientSizes], stay: float) -> Floats:
    """Part 4 of the margins: what a path may have gained by ending in another state than it began in."""
    scenario, run = paths.scenario, paths.run
    settled = paths.entering[:, run.settled :]
    moved = settled[:, :1] if scenario.is_average else settled
    # (paths, cycles). A unit that only moves between the stock and another column counts once.
    change = paths.last[:, None] - moved
    distance = np.abs(paths.position(change)) + np.abs(change[..., 1:]).sum(axis=-1)
    orders = np.count_nonzero(paths.bought)
    batch = paths.bought.sum() / orders if orders else scenario.smallest_order
    deviation = math.sqrt(max(1.0, float(demand_moments(scenario, scenario.peak_factor)[1].sum())))
    interest = min(1.0, (1 - scenario.discount) * (stay + scenario.longest_lead_time + scenario.supplier_lead_time))

    def worth_of_a_unit(at: CoefficientSizes) -> float:
        """Beyond its cost, which the paths have counted already."""
        per_cycle_held = at.held + at.service / deviation  # a unit shifts a chance by about 1 / deviation
        share_of_the_fee = at.placed / batch
        return at.margin + stay * per_cycle_held + interest * at.bought + share_of_the_fee

    worth = np.array([worth_of_a_unit(at) for at in sizes])
    drift: Floats = run.future * worth * distance[:, 0].mean() / settled.shape[1]
    if not scenario.is_average:
        full_worth = worth + [at.bought for at in sizes]
        drift += scenario.discount**run.cycles * full_worth * distance.mean()
    return drift
