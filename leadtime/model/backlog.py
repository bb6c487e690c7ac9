"""How far a backlog may grow in the model: that of backorders, or of promises that may be late.

The *position* is the stock and the units on order, less the promises and the backlog. A supplier who never orders lets
it fall without end. So a long run is solved for the policies that always order back up to a *floor*, as far as the
capacity allows. Like the top of the stock range, the floor is moved until that no longer changes the answer.

Demand can still push the position below the floor. The model ends at a depth that it reaches with a negligible chance.
"""

import math

import numpy as np

from dp.arrays import Floats
from dp.errors import InputError
from leadtime.model.answers import LOST
from leadtime.model.demand import spread_and_mean, tilted_sizes
from leadtime.model.measures import Totals, cycle_count
from leadtime.model.money import negligible
from leadtime.model.stock_limit import demand_ceiling, economic_batch
from leadtime.scenario.schema import Scenario
from validation.certificate import Check

_LISTED_IN_FULL = 120  # units that the whole horizon can ask for
_SPREADS = 4.0
_LONGEST_STRETCH = 4.0  # of a batch, against the one that would be best without backorders
_WORTH_STOCKING_FOR = 0.02  # the chance of a run of high demand that the first guess covers
_BEYOND_THE_DEPTH, _TOLERATED = 1e-15, 1e-12  # chances: the one aimed for, and the one that a certificate accepts
_TILTS = np.geomspace(1e-5, 30, 200)


def needs_a_floor(scenario: Scenario) -> bool:
    """A finite horizon lists every backlog. One class takes a floor there too, since a bound can prove it harmless."""
    if scenario.is_infinite:
        return scenario.can_owe_ever_more
    is_one_class_with_backorders = scenario.has_backorders and len(scenario.classes) == 1
    return is_one_class_with_backorders and scenario.n_cycles * demand_ceiling(scenario) > _LISTED_IN_FULL


def lowest_reachable(scenario: Scenario) -> float:
    """The position at which a supplier who never orders may start the last cycle. A floor there forces no order."""
    if scenario.is_infinite:
        return -math.inf
    return scenario.opening.position - (scenario.n_cycles - 1) * demand_ceiling(scenario)


def is_waiting_cheaper_than_buying(scenario: Scenario) -> bool:
    """A unit that is bought now saves its waiting cost in every cycle from its arrival on."""
    saved = _cost_of_owing(scenario) * scenario.discount**scenario.supplier_lead_time
    return scenario.is_infinite and saved <= scenario.costs.purchase * (1 - scenario.discount)


def _cost_of_owing(scenario: Scenario) -> float:
    """What an overdue unit costs in each cycle, at the least."""
    if scenario.has_backorders and scenario.may_be_late:
        return min(scenario.backlog_cost, scenario.late_cost)
    return scenario.backlog_cost or scenario.late_cost


def first_positions(scenario: Scenario) -> tuple[int, int]:
    """A guess at the lowest and the highest position that a good policy orders up to."""
    spread, mean = spread_and_mean(scenario)
    cycles = scenario.supplier_lead_time + 1
    safety = _SPREADS * spread * math.sqrt(cycles) + scenario.smallest_order
    # The cheaper waiting is, the larger the batch, and the more of it goes to the backlog.
    holding, waiting = scenario.costs.holding, _cost_of_owing(scenario)
    share_in_stock = waiting / (holding + waiting) if waiting else 0.0
    stretch = min(_LONGEST_STRETCH, share_in_stock**-0.5) if waiting else _LONGEST_STRETCH
    largest_order = float(scenario.largest_orders(scenario.n_cycles).max())
    batch = min(1.25 * stretch * economic_batch(scenario, mean), largest_order)
    if not scenario.is_infinite:
        batch = min(batch, scenario.n_cycles * mean)

    top = cycles * mean + safety + share_in_stock * batch + _excursion(scenario, _WORTH_STOCKING_FOR)
    if scenario.is_infinite and len(scenario.classes) == 1 and scenario.has_backorders:
        floor = cycles * mean - safety - (1 - share_in_stock) * batch
    else:  # it need not pay to stock for every class, or for the last cycles
        floor = -cycles * mean - safety - batch
    return math.floor(floor), math.ceil(top)


def deepest_position(scenario: Scenario, floor: int) -> int:
    """Where the model ends: no order is backordered, or promised under ``late``, below this position."""
    depth = demand_ceiling(scenario) + scenario.smallest_order + _excursion(scenario, _BEYOND_THE_DEPTH)
    if scenario.allow_reject:  # an order can be declined there, so the depth is only a further limit on the policy
        depth += abs(floor)
    return min(floor, scenario.opening.position) - math.ceil(depth)


def depth_check(scenario: Scenario, chance: float) -> Check:
    """Checks the ``chance`` of a cycle in which the model's end stops a backorder. It must be negligible."""
    return Check("backlog_past_its_limit", chance, max(1e-14, negligible(_TOLERATED, scenario)))


def backorders_lost(scenario: Scenario, totals: Totals) -> float:
    """Per cycle. Who can wait without limit is lost only where the model ends, so this shows if a policy gets there."""
    can_wait = [scenario.waits_without_limit(customer) for customer in scenario.classes]
    return float(totals.units[can_wait, LOST].sum()) / cycle_count(scenario)


def _excursion(scenario: Scenario, chance: float) -> float:
    """How far a run of high demand can outstrip the largest orders, but for this chance.

    Let m(t) be E exp(t (demand - supply)) for one cycle. Over n cycles, the shortfall ever passes k with a probability
    of at most exp(-t k) max(1, m(t))^n, whatever t is. This is Lundberg's inequality.
    """
    supply, cause = _supply_per_cycle(scenario)
    if supply == math.inf or scenario.allow_reject:
        return 0.0
    rarity, tilts = -math.log(chance), _TILTS / scenario.largest_size
    growth = np.maximum(
        0.0, _log_moments_of_waiting_demand(scenario, tilts) + _log_moments_of_supply(scenario, supply, -tilts)
    )
    if scenario.is_average:
        is_stable = (growth == 0).any()
        if not is_stable:
            rounded = " in orders that keep to pack_size and min_order" if scenario.smallest_order > 1 else ""
            rounded += ", and fewer in a breakdown" if scenario.breakdown_chance else ""
            raise InputError(
                f"{cause}: it lets {supply:.6g} units a cycle through{rounded}, which is too few for the "
                "customers who can wait, so the backlog would grow without end; raise it, or set allow_reject"
            )
        return float(rarity / tilts[growth == 0].max())
    cycles = rarity / (1 - scenario.discount) if scenario.is_infinite else scenario.n_cycles
    return float(((rarity + cycles * growth) / tilts).min())


def _supply_per_cycle(scenario: Scenario) -> tuple[float, str]:
    """What the largest orders bring, and the key that limits it."""
    largest = float(scenario.largest_orders(scenario.n_cycles).min())
    delay, most_on_order = scenario.supplier_lead_time, scenario.max_stock
    if not delay or most_on_order is None:
        return largest, "capacity"
    in_packs = most_on_order // scenario.pack_size * scenario.pack_size
    order = min(largest, in_packs if in_packs >= scenario.smallest_order else 0)
    if not order:
        return 0.0, "max_stock" if largest else "capacity"
    on_their_way = most_on_order // order
    return (order, "capacity") if on_their_way >= delay else (order * on_their_way / delay, "max_stock")


def _log_moments_of_supply(scenario: Scenario, supply: float, tilts: Floats) -> Floats:
    """For each tilt t, log E exp(t * units) of what is sent, when a breakdown may cut the usual ``supply``."""
    chance = scenario.breakdown_chance
    if not chance:
        return tilts * supply
    in_a_breakdown = min(supply, float(scenario.sure_supplies(scenario.n_cycles).min()))
    with np.errstate(divide="ignore"):
        moments: Floats = np.logaddexp(np.log1p(-chance) + tilts * supply, math.log(chance) + tilts * in_a_breakdown)
    return moments


def _log_moments_of_waiting_demand(scenario: Scenario, tilts: Floats) -> Floats:
    """For each tilt t, log E exp(t * units) of one cycle. Those who cannot wait get nothing during a backlog."""
    waiting = list(scenario.waiting)
    periods, repeats = np.unique(scenario.arrivals_in(None)[waiting].T, axis=0, return_counts=True)
    moments: Floats = np.log1p(periods @ tilted_sizes(scenario, tilts, waiting)).T @ repeats
    return moments
