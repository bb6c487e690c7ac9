"""A swept policy. Its decisions are too many to list, so the values at the cycle starts are kept.

They hold all that the later cycles contribute, so an answer needs only its own cycle swept again.
"""

from typing import Any

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from dp.errors import InputError
from leadtime.model.dynamics import Dynamics
from leadtime.model.growth import PromiseBounds
from leadtime.model.measures import Measure
from leadtime.model.weights import Weights
from leadtime.results.plan import Adviser
from leadtime.swept.layout import Layout
from leadtime.swept.plan import Policy, SweptPlan
from leadtime.swept.sizing import Cut
from leadtime.swept.sweep import Sweep

_AMOUNTS = ("per_leftover", "per_stockout", "per_spent", "per_stocked")
_NONE = -1  # for a hold limit, and for "all classes"


def _fingerprint(layout: Layout) -> Floats:
    """Sums that other rules would change."""
    return np.array(
        [
            [
                selling.space.size,
                selling.moves.segments.sum(dtype=np.float64),
                *(cash.sum() for cash in (selling.moves.cash, selling.period_cost, ordering.cash, closing.cash)),
                sum(np.sum(chance * group) for chance, group in closing.onward),
            ]
            for selling, ordering, closing in zip(layout.selling, layout.ordering, layout.closing, strict=True)
        ]
    )


def pack(plan: SweptPlan) -> dict[str, Any]:
    layout, cut = plan.layout, plan.layout.cut
    arrays: dict[str, Any] = {
        "shares": plan.shares,
        "promise_periods": cut.promises.elapsed,
        "promise_bounds": cut.promises.table,
        "hold": _NONE if cut.hold is None else cut.hold,
        "headroom": cut.headroom,
    }
    if type(layout.dynamics) is not Dynamics:
        arrays["fingerprint"] = _fingerprint(layout)
    for cycle, ordering in enumerate(layout.ordering):
        arrays[f"starts.{cycle}"] = ordering.groups.states
    for number, policy in enumerate(plan.policies):
        sweep = policy.sweep
        arrays[f"money.{number}"] = sweep.weights.money
        if sweep.levels is not None:
            arrays[f"levels.{number}"] = sweep.levels
        for cycle, (values, units) in enumerate(sweep.starts):
            parts: dict[str, Any] = {"values": values, "units": units}
            if sweep.weights.priced:
                measure = sweep.weights.measure_in(cycle)
                parts["per_unit"] = measure.per_unit
                parts["amounts"] = [getattr(measure, name) for name in _AMOUNTS]
                parts["per_missed"] = [(_NONE if who is None else who, w) for who, w in measure.per_missed.items()]
            arrays |= {f"{name}.{number}.{cycle}": part for name, part in parts.items()}
    return arrays


def unpack(arrays: dict[str, Any], dynamics: Dynamics) -> Adviser:
    hold, bounds = int(arrays["hold"]), PromiseBounds(arrays["promise_periods"], arrays["promise_bounds"])
    layout = Layout(dynamics, Cut(bounds, None if hold == _NONE else hold, int(arrays["headroom"])), Budget())
    other_rules = InputError("dynamics: these are not the rules that the policy was solved with")
    if "fingerprint" in arrays and not np.allclose(arrays["fingerprint"], _fingerprint(layout), rtol=1e-12):
        raise other_rules
    # The layout's own order of its groups is no part of the format.
    rows = []
    for cycle, ordering in enumerate(layout.ordering):
        made_for = layout.ordering.index(ordering)  # cycles that repeat share an earlier one's groups
        groups = ordering.groups.find(dynamics, made_for, arrays[f"starts.{cycle}"])
        if not np.array_equal(np.sort(groups), np.arange(len(ordering.groups.states))):
            raise other_rules
        rows.append(np.argsort(groups))
    policies = []
    for number in range(len(arrays["shares"])):
        starts = [
            (arrays[f"values.{number}.{cycle}"][order], arrays[f"units.{number}.{cycle}"][order])
            for cycle, order in enumerate(rows)
        ]
        priced = [(1.0, _measure(arrays, number, c)) for c in range(len(rows)) if f"per_unit.{number}.{c}" in arrays]
        weights = Weights(dynamics.scenario, float(arrays[f"money.{number}"]), priced)
        policies.append(Policy(Sweep.resumed(layout, weights, arrays.get(f"levels.{number}"), starts)))
    return SweptPlan(arrays["shares"].tolist(), policies)


def _measure(arrays: dict[str, Any], number: int, cycle: int) -> Measure:
    per_unit, amounts, missed = (arrays[f"{name}.{number}.{cycle}"] for name in ("per_unit", "amounts", "per_missed"))
    return Measure(
        per_unit,
        cycle=cycle + 1,
        per_missed={None if who == _NONE else int(who): weight for who, weight in missed.tolist()},
        **dict(zip(_AMOUNTS, amounts.tolist(), strict=True)),
    )
