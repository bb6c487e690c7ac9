"""A policy of protection levels, which a bounded answer has, and its saved form "protection"."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.compiled import compiled
from leadtime.engines.fluid.paths import Sample, run_for, simulate_paths
from leadtime.engines.fluid.rules import HELPERS, Rules, answer_loop, quantity_loop, rules_of_scenario
from leadtime.engines.policy import Adviser, RandomChoice, Runs, SolvedPolicy
from leadtime.engines.saved_arrays import Arrays, Damaged
from leadtime.model.answers import DELIVER, Order
from leadtime.model.dynamics import Dynamics
from leadtime.model.levels import LevelReading
from leadtime.model.measures import Totals, total_of

_OWN_PERIODS, _FEWEST_OWN_PATHS = 200_000_000, 400
_OWN_SEED = 4  # apart from those by which the policy was tuned and judged


@dataclass(frozen=True, eq=False)
class ProtectionPolicy(SolvedPolicy):
    """A policy that the compiled loops answer for, with the totals of its simulation."""

    form = "protection"

    dynamics: Dynamics
    rules: Rules
    by_cycle: list[Totals]  # simulated
    first_states: Ints  # (some paths, cycles, columns)

    @staticmethod
    def following(dynamics: Dynamics, rules: Rules) -> "ProtectionPolicy":
        """The policy of some rules that have not been simulated yet, and so have no totals."""
        no_states = np.zeros((0, dynamics.scenario.n_cycles, dynamics.width), dtype=np.int64)
        return ProtectionPolicy(dynamics, rules, [], no_states)

    @property
    def is_small(self) -> bool:
        return False

    def order_chances(self, cycle: int, states: Ints) -> tuple[Ints, Floats]:
        found = np.zeros(len(states), dtype=np.int64)
        compiled(quantity_loop, *HELPERS)(self.rules, cycle, np.ascontiguousarray(states, dtype=np.int64), found)
        is_possible = found <= self.rules.capacity[cycle]
        return found[:, None], np.where(is_possible, 1.0, 0.0)[:, None]

    def answer_chances(self, cycle: int, period: int, states: Ints, order: Order) -> Floats:
        found, rows = np.zeros(len(states), dtype=np.int64), np.ascontiguousarray(states, dtype=np.int64)
        size = 1 if self.rules.splits else int(order.size)
        compiled(answer_loop, *HELPERS)(self.rules, cycle, period - 1, rows, int(order.customer), size, found)
        chances: Floats = np.eye(DELIVER + 1 + self.rules.ahead)[found]
        chances[~self.dynamics.covers(cycle, states)] = 0.0
        return chances

    def entering(self, cycle: int) -> tuple[Ints, Floats] | None:
        states, counts = np.unique(self.first_states[:, cycle], axis=0, return_counts=True)
        return np.pad(states, ((0, 0), (0, self.dynamics.width - states.shape[1]))), counts / counts.sum()

    def levels(self, cycle: int) -> LevelReading:
        if self.rules.reserve.any():
            reason = "It keeps back stock and capacity for the better orders to come"
        else:
            reason = "It serves first come, first served"
        return LevelReading({}, (f"{reason}, so each answer depends on the promises.",))

    def random_choices(self) -> list[RandomChoice]:
        return []

    def cycle_totals(self) -> list[Totals]:
        return self.by_cycle

    def totals(self) -> Totals:
        return total_of([(1.0, totals) for totals in self.by_cycle])

    def own_runs(self, most: int, seed: int, is_poisson: bool) -> Runs | None:
        scenario = self.dynamics.scenario
        run = run_for(scenario, Sample(_OWN_PERIODS, min(most, _FEWEST_OWN_PATHS), most))
        return simulate_paths(scenario, self.rules, run, (_OWN_SEED, seed), is_poisson).runs()


def pack(policy: ProtectionPolicy) -> dict[str, Any]:
    return policy.rules._asdict()


def unpack(arrays: Arrays, dynamics: Dynamics) -> Adviser:
    scenario = dynamics.scenario
    cycles, classes, periods = scenario.n_cycles, len(scenario.classes), scenario.n_periods
    starts = max(dynamics.ahead, dynamics.delay) + 2
    if dynamics.own_state:
        raise Damaged("header", "protection levels know no state of the user's")
    # These only repeat the scenario.
    repeated = rules_of_scenario(scenario, dynamics.order_up_to)
    for name, value in repeated.items():
        if not np.array_equal(arrays.real(name, np.shape(value)), value):
            raise Damaged(name, "it is not what the scenario says")
    reserve = arrays.real("reserve", (cycles, None, classes + 1, starts), low=0)
    rules = Rules(
        **repeated,
        levels=arrays.whole("levels", (0, 0) if arrays.is_empty("levels") else (classes, periods)),
        knot=arrays.whole("knot", (periods,), high=reserve.shape[1] - 2),
        share=arrays.real("share", (periods,), 0, 1),
        reserve=reserve,
        pays=arrays.whole("pays", (cycles, classes), high=1),
        target=arrays.real("target", (cycles, starts), -1e18, 1e15),
        ceiling=arrays.real("ceiling", (cycles,)),
    )
    # Files of the first release have none of these.
    if any(name in arrays for name in Rules._field_defaults):
        points = (0,) if arrays.is_empty("reorder_point") else (cycles,)
        rules = rules._replace(
            reorder_point=arrays.real("reorder_point", points),
            reorder_target=arrays.real("reorder_target", points, -1e15, 1e15),
            ignores_later_promises=bool(arrays.whole("ignores_later_promises", (), high=1)),
            promises_early=bool(arrays.whole("promises_early", (), high=1)),
        )
    if scenario.overtime_capacity:
        rules = rules._replace(cap=float(arrays.real("cap", (), low=0)))
    return ProtectionPolicy.following(dynamics, rules)
