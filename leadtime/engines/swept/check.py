"""The swept certificate. forward.py says what the policy earns, and bound.py what any policy could.

Those two and the backward pass all read one layout. So that is compared with the scenario, and with Dynamics itself.
"""

import math
from dataclasses import replace

import numpy as np

from dp.arrays import Ints, owners_of
from leadtime.engines.engine import for_stock_up_to
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.search import BestMixture, chance_of_leaving, possible_error, value_of
from leadtime.engines.swept.space import END_STOCK, FIRST_STOCK, IN_PLAY_AFTER, NOT_IN_PLAY, SHIFT
from leadtime.model.backlog import depth_check
from leadtime.model.events import may_order, order_outcomes, outcomes, quantity_range
from leadtime.model.goal import Goal
from validation.certificate import Certificate, Check
from validation.checks import TOLERANCE
from validation.constrained import boxes_cover

_ANSWERS_TRIED = 60_000
_ORDERS_TRIED = 5_000
_CYCLES_TRIED_IN_FULL = 4  # more cycles with arrays of their own share the samples of so many


def certify(found: BestMixture, goal: Goal) -> Certificate:
    """Evaluates the policy forward. Less what its truncated paths could lose, it must reach the separate bound."""
    layout, side, evaluation = found.terms.layout, goal.side, value_of(found, goal)
    evidence, ledgers = evaluation.evidence, [policy.ledger for policy in found.policies]
    leeway = found.policies[0].backward.leeway if found.generated is None else 0.0
    disagreement = abs(evaluation.on_paths_inside - found.objective)
    checks = [
        check_moves(layout),
        check_demand(layout),
        Check("probabilities", max(ledger.unaccounted for ledger in ledgers), TOLERANCE),
        evidence.compared("policy_value", max(0.0, disagreement - evaluation.at_risk - leeway)),
        evidence.compared("cut_states", evaluation.at_risk),
    ]
    if layout.scenario.is_infinite:
        per_cycle = max(ledger.imbalance / float(ledger.counts[0]) for ledger in ledgers)
        checks.append(Check("steady_state", per_cycle, TOLERANCE))
    if layout.dynamics.position_floor is not None:
        lost = found.shares @ [ledger.backorders_lost(layout) for ledger in ledgers]
        checks.append(depth_check(layout.scenario, float(lost)))
    if side.names:
        at_risk = np.array([possible_error(found, row) for row in side.on_pairs.toarray()])
        at_risk /= side.unit_at(side.activity(evaluation.terms, found.point))
        violations = side.violation(evaluation.terms, found.point) + at_risk
        worst = int(violations.argmax())
        checks.append(Check("constraint_violation", float(violations[worst]), TOLERANCE, side.names[worst]))
    if found.branching is not None:
        own = side.variables
        checks.append(boxes_cover(own.lower[own.integer], own.upper[own.integer], found.branching.leaves))
    most_to_gain = max(0.0, evidence.bound - evidence.earned)
    summary = f"a separate bound on all policies shows that none earns over {most_to_gain:.1e} more"
    certificate = Certificate.judged("swept", summary, checks, evidence)
    if not found.is_finished and not certificate.ok:
        certificate = certificate.extended(notes=(_why_unfinished(found),))
    escaped = chance_of_leaving(found) / float(ledgers[0].counts[0])  # with infinite cycles, in each of them
    certificate = replace(certificate, details={"cut": {"probability": escaped, "most_stock": layout.top}})
    if found.confined_to is None:
        return certificate
    return for_stock_up_to(found.confined_to, certificate).extended(summary="a narrower range gave the same answer")


def _why_unfinished(found: BestMixture) -> str:
    note = "The search stopped early: this is the best feasible policy found, and its shadow prices are estimates."
    if found.seconds_wanted is None:
        return note
    return f"{note} To try for a proof, set a time limit of {100 * math.ceil(found.seconds_wanted / 100 + 0.5):,} s."


def check_demand(layout: Layout) -> Check:
    """Every kind of order is there, with the scenario's probability in each period."""
    scenario, arrivals, worst = layout.scenario, layout.scenario.arrivals, 0.0
    shares: dict[tuple[int, int], float] = {}
    for at, customer in enumerate(scenario.classes):
        by_size = {1: 1.0} if scenario.splits else customer.size_chances
        shares |= {(at, size): share for size, share in by_size.items()}
    if sorted(shares) != sorted(layout.options.orders):
        return Check("demand_matches_scenario", 1.0, 0.0, "a kind of order")
    unscaled = np.column_stack([arrivals[at] * shares[at, size] for at, size in layout.options.orders])
    for cycle in range(scenario.n_cycles):
        expected = scenario.factor_in(cycle) * unscaled
        worst = max(worst, float(np.max(np.abs(layout.chances(cycle) - expected) / (expected + 1e-300))))
    return Check("demand_matches_scenario", worst, 1e-8)


def check_moves(layout: Layout) -> Check:
    """Tries random states, and the stocks on either side of where segments end, in each cycle with its own arrays."""
    random, cycles = np.random.default_rng(0), layout.scenario.n_cycles
    for cycle in range(cycles):
        is_inner_repeat = 0 < cycle < cycles - 1 and layout.ordering[cycle - 1] is layout.ordering[cycle + 1]
        comparisons = _answers_agree, _stretches_agree, _orders_agree
        if not is_inner_repeat and not all(agree(layout, cycle, random) for agree in comparisons):
            return Check("moves_match_dynamics", 1.0, 0.0, f"cycle {cycle + 1}")
    return Check("moves_match_dynamics", 0.0, 0.0)


def _sample(layout: Layout, cycle: int, random: np.random.Generator) -> tuple[Ints, Ints]:
    space, moves, options = layout.selling[cycle].space, layout.selling[cycle].moves, len(layout.options.order)
    count = max(200, _ANSWERS_TRIED // options // math.ceil(len(set(layout.selling)) / _CYCLES_TRIED_IN_FULL))
    picked = random.integers(len(moves.cash), size=count)
    at_edges = (np.searchsorted(moves.first_segment, picked, side="right") - 1) // options
    edges = moves.segments[picked, random.choice([FIRST_STOCK, END_STOCK], count)] - random.integers(2, size=count)
    rows = np.append(at_edges, random.integers(len(space.low), size=count))
    stock = np.clip(np.append(edges, random.integers(space.top + 1, size=count)), space.low[rows], space.top)
    # A small model has only a few dozen states, so most draws repeat.
    _, distinct = np.unique(rows * (space.top + 1) + stock, return_index=True)
    return rows[distinct], stock[distinct]


def _answers_agree(layout: Layout, cycle: int, random: np.random.Generator) -> bool:
    space, moves, options = layout.selling[cycle].space, layout.selling[cycle].moves, len(layout.options.order)
    rows, stock = _sample(layout, cycle, random)
    states, span = space.states_in(rows, stock), space.top + 1
    factor = layout.selling[cycle].demand_factor
    if (layout.dynamics.demand_factor(cycle, states) != (factor[space.base[rows] + stock] if len(factor) else 1)).any():
        return False
    owner = owners_of(moves.first_segment)
    keys = owner * span + moves.segments[:, FIRST_STOCK]
    found = (outcome for order in layout.options.orders for outcome in outcomes(layout.dynamics, cycle, states, order))
    for option, (allowed, after, cash) in enumerate(found):
        segment = np.searchsorted(keys, (rows * options + option) * span + stock, side="right") - 1
        packed = moves.segments[segment]
        is_packed = (
            (owner[segment] == rows * options + option)
            & (packed[:, FIRST_STOCK] <= stock)
            & (stock < packed[:, END_STOCK])
        )
        inside = allowed & (packed[:, IN_PLAY_AFTER] != NOT_IN_PLAY)
        if (is_packed != allowed).any() or (moves.cash[segment] != cash)[allowed].any():
            return False
        if not np.array_equal(
            space.states(np.clip((packed[:, SHIFT] + stock)[inside], 0, space.size - 1)), after[inside]
        ):
            return False
    return True


def _stretches_agree(layout: Layout, cycle: int, random: np.random.Generator) -> bool:
    """Whether the ways out of some states are just the segments that hold those states, with any delivery last."""
    selling, options = layout.selling[cycle], len(layout.options.order)
    moves, stretches, span = selling.moves, selling.stretches, selling.space.top + 1
    rows, stock = _sample(layout, cycle, random)
    segment_keys = owners_of(moves.first_segment) * span + moves.segments[:, FIRST_STOCK]
    stretch_keys = (owners_of(stretches.first_of_row) * len(moves.delivery) + stretches.order) * span + stretches.start
    for order, delivery in enumerate(moves.delivery.tolist()):
        stretch = np.searchsorted(stretch_keys, (rows * len(moves.delivery) + order) * span + stock, side="right") - 1
        if (stock >= stretches.stop[stretch]).any() or (stretches.base[stretch] != selling.space.base[rows]).any():
            return False
        next_way = stretches.first_way[stretch].astype(np.int64)
        of_the_order = range(moves.first_option[order], moves.first_option[order + 1])
        for option in sorted(of_the_order, key=lambda option: option == delivery):
            owner = rows * options + option
            segment = np.searchsorted(segment_keys, owner * span + stock, side="right") - 1
            is_allowed = (segment >= moves.first_segment[owner]) & (stock < moves.segments[segment, END_STOCK])
            way, segment = np.minimum(next_way[is_allowed], len(stretches.cash) - 1), segment[is_allowed]
            ours = stretches.option[way], stretches.shift[way], stretches.in_play_after[way], stretches.cash[way]
            theirs = option, moves.segments[segment, SHIFT], moves.segments[segment, IN_PLAY_AFTER], moves.cash[segment]
            if any((a != b).any() for a, b in zip(ours, theirs, strict=True)):
                return False
            if option == delivery and (stretches.delivers[stretch] != is_allowed).any():
                return False
            next_way += is_allowed
        if (next_way != stretches.first_way[stretch + 1]).any():
            return False
    return True


def _orders_agree(layout: Layout, cycle: int, random: np.random.Generator) -> bool:
    dynamics, ordering, space = layout.dynamics, layout.ordering[cycle], layout.selling[cycle].space
    states, group = _first_states(layout, cycle, random)
    first, stop = ordering.first_pair[group], ordering.first_pair[group + 1]
    least, most = quantity_range(dynamics, cycle, states)
    if (ordering.quantity[first] != least).any() or (ordering.quantity[stop - 1] > np.maximum(least, most)).any():
        return False
    if not _lists_every_quantity(layout, cycle, states, group, random):
        return False
    pair = random.integers(first, stop)
    ways = order_outcomes(dynamics, cycle, states, ordering.quantity[pair].astype(np.int64))
    if len(ways) * len(ordering.quantity) != len(ordering.target):
        return False
    expected_cash = np.zeros(len(pair))
    for way, (chance, after, cash, _) in enumerate(ways):
        expected_cash += chance * cash
        if np.any(chance != (1.0 if ordering.chances is None else ordering.chances[pair, way])):
            return False
        place = pair * len(ways) + way
        inside = ~np.isin(place, ordering.leaving) & (chance > 0)
        if not np.array_equal(space.states(ordering.target[place[inside]]), after[inside]):
            return False
    return np.allclose(expected_cash, ordering.cash[pair], rtol=1e-14, atol=0)


def _first_states(layout: Layout, cycle: int, random: np.random.Generator) -> tuple[Ints, Ints]:
    """Some states that the cycle may start in, and the groups that the layout has put them in."""
    parts = [(layout.start, np.array([layout.start_group]))] if cycle == 0 else []
    if cycle or layout.scenario.is_infinite:
        before = max(0, cycle - 1)
        cells = random.integers(layout.selling[before].space.size, size=_ORDERS_TRIED)
        carried = layout.dynamics.carry_over(before, layout.selling[before].closing_states(layout.dynamics, cells))
        for (_, after), (_, groups) in zip(carried, layout.closing[before].onward, strict=True):
            parts.append((after, groups[cells]))
    return np.concatenate([states for states, _ in parts]), np.concatenate([groups for _, groups in parts])


def _lists_every_quantity(layout: Layout, cycle: int, states: Ints, group: Ints, random: np.random.Generator) -> bool:
    """Tries the largest, the next past the last that is listed, and one at random.

    Only a hold limit may end the list early, as the bound then values the quantities past it.
    """
    dynamics, ordering = layout.dynamics, layout.ordering[cycle]
    least, most = quantity_range(dynamics, cycle, states)
    last = ordering.quantity[ordering.first_pair[group + 1] - 1].astype(np.int64)
    most = np.maximum(least, most) if layout.truncation.hold is None else last
    span = int(max(most.max(), ordering.quantity.max())) + 1
    listed = owners_of(ordering.first_pair) * span + ordering.quantity
    for quantity in (most, np.minimum(dynamics.rounded_up(last + 1), most), random.integers(least, most + 1)):
        wanted = group.astype(np.int64) * span + quantity
        is_listed = listed[np.minimum(np.searchsorted(listed, wanted), len(listed) - 1)] == wanted
        if (may_order(dynamics, cycle, states, quantity) & ~is_listed).any():
            return False
    return True
