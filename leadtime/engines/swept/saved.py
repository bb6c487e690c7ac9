"""The saved form "swept". The decisions are too many to list, so the values at the cycle starts are kept.

They hold all that the later cycles contribute, so an answer needs only its own cycle swept again.
"""

from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.deadline import Deadline
from dp.errors import InputError
from leadtime.engines.growth import PromiseBounds, cycles_of_history
from leadtime.engines.policy import Adviser
from leadtime.engines.saved_arrays import Arrays, Damaged
from leadtime.engines.swept.backward import BackwardPass
from leadtime.engines.swept.layout import Layout
from leadtime.engines.swept.policy import DeterministicPolicy, SweptPolicy
from leadtime.engines.swept.sizing import Truncation
from leadtime.model.answers import answer_names
from leadtime.model.dynamics import Dynamics
from leadtime.model.goal import Weights
from leadtime.model.measures import Measure
from leadtime.model.own_amounts import OwnAmounts

_AMOUNTS = ("per_leftover", "per_stockout", "per_spent", "per_stocked")
# Of a truncation. A file without one has it off.
_FLAGS = ("is_closed", "trims_pipeline", "replaces_limits", "trims_uncoverable")
_NONE = -1  # for a hold limit, and for "all classes"
_MOST = 10**9  # units in any part of a state


def _fingerprint(layout: Layout) -> Floats:
    """Sums that other rules would change."""
    return np.array(
        [
            [
                selling.space.size,
                selling.moves.segments.sum(dtype=np.float64),
                selling.moves.cash.sum(),
                selling.period_cost.sum() + selling.demand_factor.sum(),
                ordering.cash.sum() + (0 if ordering.chances is None else ordering.chances.ravel() @ ordering.target),
                closing.cash.sum(),
                sum(np.sum(chance * group) for chance, group in closing.onward),
            ]
            for selling, ordering, closing in zip(layout.selling, layout.ordering, layout.closing, strict=True)
        ]
    )


def pack(mixture: SweptPolicy) -> dict[str, Any]:
    layout, truncation = mixture.layout, mixture.layout.truncation
    arrays: dict[str, Any] = {
        "shares": mixture.shares,
        "promise_periods": truncation.promises.elapsed,
        "promise_bounds": truncation.promises.table,
        "hold": _NONE if truncation.hold is None else truncation.hold,
        "headroom": truncation.headroom,
        **{name: getattr(truncation, name) for name in _FLAGS},
    }
    if truncation.backlog:
        arrays["backlog"] = truncation.backlog
    if type(layout.dynamics) is not Dynamics:
        arrays["fingerprint"] = _fingerprint(layout)
    for cycle, ordering in enumerate(layout.ordering):
        arrays[f"starts.{cycle}"] = ordering.groups.states
    for number, policy in enumerate(mixture.policies):
        backward = policy.backward
        arrays[f"money.{number}"] = backward.weights.money
        if backward.levels is not None:
            arrays[f"levels.{number}"] = backward.levels
        for cycle, (values, units) in enumerate(backward.starts):
            parts: dict[str, Any] = {"values": values, "units": units}
            if backward.weights.priced:
                measure = backward.weights.measure_in(cycle)
                parts["per_unit"] = measure.per_unit
                parts["amounts"] = [getattr(measure, name) for name in _AMOUNTS]
                if layout.scenario.may_be_late:
                    parts["per_late"] = measure.per_late
                parts["per_missed"] = [(_NONE if who is None else who, w) for who, w in measure.per_missed.items()]
            own = backward.weights.own_in(cycle)
            if own is not None and (cycle == 0 or own is not backward.weights.own_in(0)):
                parts |= {f"own_{name}": table for name, table in own._asdict().items()}
            arrays |= {f"{name}.{number}.{cycle}": part for name, part in parts.items()}
    return arrays


def unpack(arrays: Arrays, dynamics: Dynamics) -> Adviser:
    layout = Layout(dynamics, _truncation(arrays, dynamics), Deadline())
    if "fingerprint" in arrays or type(dynamics) is not Dynamics:
        ours = _fingerprint(layout)
        if not np.allclose(arrays.real("fingerprint", ours.shape), ours, rtol=1e-12):
            raise InputError("dynamics: these are not the rules that the policy was solved with")
    rows = [_rows_of_groups(arrays, layout, cycle) for cycle in range(dynamics.scenario.n_cycles)]
    shares = arrays.chances("shares", (None,))
    if f"money.{len(shares)}" in arrays:
        raise Damaged("shares", "the file has more policies")
    return SweptPolicy(shares.tolist(), [_policy(arrays, layout, number, rows) for number in range(len(shares))])


def _truncation(arrays: Arrays, dynamics: Dynamics) -> Truncation:
    scenario = dynamics.scenario
    elapsed = arrays.whole("promise_periods", (None,))
    if elapsed[0] != 0 or elapsed[-1] != scenario.n_periods or (np.diff(elapsed) <= 0).any():
        raise Damaged("promise_periods", "they must rise from 0 to the last period")
    ahead, tables = scenario.longest_lead_time, cycles_of_history(scenario)
    bounds = arrays.whole("promise_bounds", (tables, len(elapsed), ahead), high=_MOST)
    hold, headroom = int(arrays.whole("hold", (), _NONE, _MOST)), int(arrays.whole("headroom", (), high=_MOST))
    flags = {name: name in arrays and bool(arrays.whole(name, (), high=1)) for name in _FLAGS}
    if flags["replaces_limits"] and hold == _NONE:
        raise Damaged("replaces_limits", "there is no hold limit to replace them")
    backlog = []
    if scenario.has_backorders and dynamics.position_floor is None:
        backlog = arrays.whole("backlog", (scenario.n_cycles,), high=_MOST).tolist()
    return Truncation(
        PromiseBounds(elapsed, bounds), None if hold == _NONE else hold, headroom, **flags, backlog=tuple(backlog)
    )


def _rows_of_groups(arrays: Arrays, layout: Layout, cycle: int) -> Ints:
    """Where the file has each of a cycle's groups. The layout's own order of them is no part of the format."""
    ordering = layout.ordering[cycle]
    made_for = layout.ordering.index(ordering)  # cycles that repeat share an earlier one's groups
    starts = arrays.starts(f"starts.{cycle}", ordering.groups.states.shape, int(layout.start[0, 0]), _MOST)
    groups = ordering.groups.find(layout.dynamics, made_for, starts)
    if not np.array_equal(np.sort(groups), np.arange(len(starts))):
        raise Damaged(f"starts.{cycle}", "these are not the states that the rules lead to")
    return np.argsort(groups)


def _policy(arrays: Arrays, layout: Layout, number: int, rows: list[Ints]) -> DeterministicPolicy:
    scenario, starts = layout.scenario, []
    for cycle, (order, ordering) in enumerate(zip(rows, layout.ordering, strict=True)):
        values, units = f"values.{number}.{cycle}", f"units.{number}.{cycle}"
        quantity = arrays.whole(units, order.shape)[order]
        is_it = ordering.quantity == np.repeat(quantity, np.diff(ordering.first_pair))
        if not np.logical_or.reduceat(is_it, ordering.first_pair[:-1]).all():
            raise Damaged(units, "it has a quantity that cannot be ordered")
        starts.append((arrays.real(values, order.shape)[order], quantity))
    parts = (f"{name}.{number}.{cycle}" for name in ("per_unit", "amounts", "per_missed") for cycle in range(len(rows)))
    priced = []
    if any(part in arrays for part in parts):
        priced = [(1.0, _measure(arrays, layout.dynamics, number, cycle)) for cycle in range(len(rows))]
    weights = Weights(
        scenario, float(arrays.real(f"money.{number}", (), -1e100, 1e100)), priced, _own(arrays, layout, number)
    )
    levels = None
    if f"levels.{number}" in arrays:
        levels = arrays.whole(f"levels.{number}", (len(scenario.waiting), scenario.n_periods))
    return DeterministicPolicy(BackwardPass(layout, weights, levels, starts))


def _measure(arrays: Arrays, dynamics: Dynamics, number: int, cycle: int) -> Measure:
    name, per_missed = f"per_missed.{number}.{cycle}", {}
    if not arrays.is_empty(name):
        for code, weight in arrays.real(name, (None, 2)).tolist():
            if (None if code == _NONE else code) not in dynamics.watched:
                raise Damaged(name, "it names a class whose service is not followed")
            per_missed[None if code == _NONE else int(code)] = weight
    answers = len(answer_names(dynamics.scenario.longest_lead_time))
    per_unit = arrays.real(f"per_unit.{number}.{cycle}", (len(dynamics.scenario.classes), answers))
    amounts = arrays.real(f"amounts.{number}.{cycle}", (len(_AMOUNTS),)).tolist()
    by_name = dict(zip(_AMOUNTS, amounts, strict=True))
    if dynamics.may_be_late:
        by_name["per_late"] = float(arrays.real(f"per_late.{number}.{cycle}", ()))
    return Measure(per_unit, cycle=cycle + 1, per_missed=per_missed, **by_name)


def _own(arrays: Arrays, layout: Layout, number: int) -> list[tuple[float, list[OwnAmounts]]]:
    """What a user's measures add at their prices. A cycle without tables has those of the first."""
    periods, stocks = layout.scenario.n_periods, layout.top + 1
    shapes = (None,), (periods, stocks), (periods, len(layout.options.order), stocks), (stocks,)
    by_cycle: list[OwnAmounts] = []
    for cycle in range(layout.scenario.n_cycles):
        names = [f"own_{name}.{number}.{cycle}" for name in OwnAmounts._fields]
        if any(name in arrays for name in names):
            by_cycle.append(OwnAmounts(*map(arrays.real, names, shapes)))
        elif by_cycle:
            by_cycle.append(by_cycle[0])
        else:
            return []
    return [(1.0, by_cycle)]
