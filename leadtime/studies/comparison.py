"""The dynamic policy beside simpler ones (the paper's sections 5 and 6)."""

from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dp.budget import Budget
from leadtime.model.levels import ALWAYS_PROMISE
from leadtime.scenario.schema import Scenario
from leadtime.solving.level_search import SimpleRule, best_simple_rule
from leadtime.solving.options import TimeLimit, budget_of
from leadtime.solving.solution import Solution
from leadtime.solving.solve import solve
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible

DYNAMIC, STATIC, FIRST_COME = "dynamic optimum", "best static level", "first come first served"
ALWAYS, SEPARATE = "always promise", "separate businesses"


@dataclass(frozen=True)
class Outcome:
    """A policy's exact expected results. The leftover is that of one cycle's end."""

    policy: str
    profit: float
    order_up_to: int
    fill_rates: dict[str, float]
    leftover_mean: float
    leftover_sd: float
    leftover_cv: float | None
    leftover_distribution: list[float]
    proven: bool


@dataclass(frozen=True)
class Comparison:
    outcomes: list[Outcome]
    static_levels: dict[str, int] | None
    notes: list[str]

    def __getitem__(self, policy: str) -> Outcome:
        return {outcome.policy: outcome for outcome in self.outcomes}[policy]

    def to_dict(self) -> dict[str, Any]:
        return {
            "policies": [asdict(o) for o in self.outcomes],
            "static_levels": self.static_levels,
            "notes": self.notes,
        }


def outcome_of(name: str, solution: Solution, extra_profit: float = 0.0, proven: bool = True) -> Outcome:
    chances = solution.leftover_distribution
    mean = float(np.arange(len(chances)) @ chances)
    deviation = float(np.sqrt((np.arange(len(chances)) - mean) ** 2 @ chances))
    return Outcome(
        name,
        solution.profit + extra_profit,
        solution.order_up_to,
        solution.fill_rates,
        *(mean, deviation, deviation / mean if mean else None),
        chances.tolist(),
        proven and solution.certificate.ok,
    )


def separate_businesses(scenario: Scenario, order_up_to: int | None = None, time_limit: TimeLimit = None) -> Outcome:
    """The non-choice model (equations 13 to 15): stock serves only those who cannot wait.

    Orders that can wait are bought when due, and leftovers never cover them.
    """
    arrivals, discount = scenario.arrivals, scenario.discount
    alone = [
        {
            **customer.to_dict(),
            "rate": None,
            "arrival": arrivals[index] * (not customer.lead_time),
            "lead_time": 0,
        }
        for index, customer in enumerate(scenario.classes)
    ]
    stocked = scenario.replace(classes=alone, choice=None, constraints=())
    margin, cycles = 0.0, np.arange(scenario.n_cycles)
    for index in scenario.waiting:
        customer, due = scenario.classes[index], cycles + scenario.classes[index].lead_time
        paid = due if scenario.is_infinite else np.minimum(due, scenario.n_cycles)
        per_unit = customer.price * discount**cycles - scenario.costs.purchase * discount**paid
        per_unit = np.maximum(per_unit, 0.0) if scenario.allow_reject else per_unit
        margin += float(per_unit.sum() * arrivals[index].sum()) * customer.mean_size
    margin /= 1 - discount if scenario.is_infinite else 1
    return outcome_of(SEPARATE, solve(stocked, "dp", order_up_to=order_up_to, time_limit=time_limit), margin)


def standard_policies(
    optimum: Solution, budget: Budget, order_up_to: int | None = None
) -> tuple[dict[str, Solution], SimpleRule | None, list[str]]:
    """The optimum, the best static level, first come first served and always promise, with notes on them."""
    scenario, solutions, notes = optimum.scenario, {DYNAMIC: optimum}, []
    if not scenario.waiting:
        return solutions, None, ["No class can wait, so there is nothing to ration."]
    rule = best_simple_rule(scenario, budget, order_up_to)
    if rule is None:
        notes.append("No static level was found that meets the constraints.")
    elif not rule.is_best:
        notes.append("The time limit stopped the search for static levels; better ones may exist.")
    candidates: dict[str, Any] = ({STATIC: rule.levels} if rule else {}) | {
        FIRST_COME: 0,
        ALWAYS: ALWAYS_PROMISE,
    }
    for name, levels in candidates.items():
        with suppress(Infeasible, SolverFailure):
            solutions[name] = solve(scenario, "dp", levels=levels, order_up_to=order_up_to)
        if name not in solutions:
            notes.append(f"{name.capitalize()} cannot meet the constraints.")
    return solutions, rule, notes


def compare(
    scenario: Scenario | Solution, *, order_up_to: int | None = None, time_limit: TimeLimit = None
) -> Comparison:
    """Each policy with its own best replenishment, or all from the same ``order_up_to``."""
    budget = budget_of(time_limit)
    optimum = (
        scenario
        if isinstance(scenario, Solution)
        else solve(scenario, "dp", order_up_to=order_up_to, time_limit=budget)
    )
    solutions, rule, notes = standard_policies(optimum, budget, order_up_to)
    unproven = STATIC if rule and not rule.is_best else None
    outcomes = [outcome_of(name, solution, proven=name != unproven) for name, solution in solutions.items()]
    if optimum.scenario.capacity is not None or optimum.scenario.constraints:
        notes.append("Separate businesses are left out: they cannot share a capacity or constraints.")
    elif optimum.scenario.waiting:
        outcomes.append(separate_businesses(optimum.scenario, order_up_to))
    return Comparison(outcomes, rule.levels if rule else None, notes)
