"""Rationing levels: an order that can wait is delivered now only if that leaves at least its class's level in stock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from dp.arrays import Ints
from dp.errors import InputError
from leadtime.scenario.schema import Scenario

# Per class that can wait: one level, or one per period.
Levels = int | Mapping[str, int | Sequence[int]]
ALWAYS_PROMISE = 2**40


def level_table(scenario: Scenario, levels: Levels) -> Ints:
    """(classes that can wait, periods): the user's levels. A single number serves all the classes."""
    given = levels if isinstance(levels, Mapping) else dict.fromkeys(scenario.waiting_names, levels)
    by_class = {scenario.class_index(name, "levels"): values for name, values in given.items()}
    if set(by_class) != set(scenario.waiting):
        raise InputError(f"levels: give one for each class that can wait: {', '.join(scenario.waiting_names)}")
    table = np.zeros((len(by_class), scenario.n_periods), dtype=np.int64)
    for row, index in enumerate(scenario.waiting):
        values, name = np.asarray(by_class[index]), scenario.classes[index].name
        if values.dtype.kind not in "iu" or values.min() < 0 or values.shape not in ((), (scenario.n_periods,)):
            raise InputError(f"levels: {name}: expected a whole number from 0 up, or {scenario.n_periods} of them")
        table[row] = values
    return table


@dataclass(frozen=True)
class LevelReading:
    """The commitment levels that a policy turns out to have."""

    levels: dict[str, list[int]]  # of the classes whose one-unit orders follow a level in every period
    reasons: tuple[str, ...]  # why the others have none


def decisions_beyond_levels(scenario: Scenario, units_follow_levels: bool = False) -> list[str]:
    """What levels cannot say in this scenario, whatever the policy."""
    reasons = []
    if scenario.allow_reject:
        reasons.append("Whether to decline an order depends on the state.")
    units_follow_levels = units_follow_levels or scenario.is_pooled
    if not units_follow_levels and any(max(scenario.classes[index].size_chances) > 1 for index in scenario.waiting):
        reasons.append("Orders of several units have rules of their own.")
    if scenario.longest_lead_time > 1 and (
        scenario.cycles != 1 or scenario.capacity is not None or scenario.supplier_lead_time
    ):
        reasons.append("Which cycle to promise depends on the state.")
    return reasons


def periods_of(levels: Levels | None) -> int | None:
    """The number of periods that levels are given for, unless they are static."""
    rows = levels.values() if isinstance(levels, Mapping) else ()
    return next((np.size(row) for row in rows if np.ndim(row)), None)
