"""The loss from planning with wrong costs or probabilities (the paper's section 5.1)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Ints
from dp.errors import InputError
from dp.evaluation import occupancy
from dp.induction import optimise
from leadtime.model.inventory import InventoryModel
from leadtime.model.levels import level_table
from leadtime.model.measures import scenario_side
from leadtime.model.reduction import Reduction
from leadtime.model.stock_limit import stock_limits
from leadtime.scenario.parameters import with_arrivals, with_parameters
from leadtime.scenario.schema import Scenario
from leadtime.solving.adoption import adopt, with_best_orders
from leadtime.solving.level_plan import LevelPlan
from leadtime.solving.options import Options, TimeLimit, budget_of
from leadtime.solving.solution import Solution
from leadtime.solving.solve import fits_kernel, solve
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible

_STRUCTURE = ("n_periods", "cycles", "initial_stock", "capacity", "max_stock", "allow_reject")


@dataclass(frozen=True)
class Misplanning:
    """What a plan made on a wrong belief earns in the true scenario."""

    belief: str
    believed_profit: float  # the optimum if the belief were true
    believed_order_up_to: int
    profit: float
    loss: float
    # With the plan's answers to orders but the right order quantities: the paper's convention.
    profit_reordered: float | None
    broken_constraints: tuple[str, ...] = ()


@dataclass(frozen=True)
class Robustness:
    optimal_profit: float
    plans: list[Misplanning]
    notes: list[str]
    finished: bool


def shift_arrivals(scenario: Scenario, customer: str, shift: float = 0.0, factor: float = 1.0) -> Scenario:
    """One class's probabilities scaled and moved, as far as each period has room."""
    arrivals, index = scenario.arrivals, scenario.class_index(customer)
    room = 1 - (arrivals.sum(axis=0) - arrivals[index])
    arrivals[index] = np.clip(factor * arrivals[index] + shift, 0.0, np.maximum(room, 0.0))
    return with_arrivals(scenario, arrivals)


def standard_beliefs(scenario: Scenario, error: float = 0.1) -> dict[str, Scenario]:
    """Each cost, price and class's demand too low and too high by the share ``error``."""
    if not 0 < error < 1:
        raise InputError(f"error: {error} is not between 0 and 1")
    # Prices are changed with the demand held, also where [choice] would move it.
    held = with_arrivals(scenario, scenario.arrivals) if scenario.choice else scenario
    money = dict(scenario.costs) | {f"{c.name}.price": c.price for c in scenario.classes}
    beliefs = {}
    for name, value in money.items():
        for change in (-error, error) if value else ():
            try:
                beliefs[f"{name} {change:+.0%}"] = with_parameters(held, {name: value * (1 + change)})
            except InputError:
                continue  # salvage would pass purchase
    for customer in scenario.classes:
        for change in (-error, error):
            beliefs[f"{customer.name} demand {change:+.0%}"] = shift_arrivals(
                scenario, customer.name, factor=1 + change
            )
    return beliefs


def _earnings(truth: Scenario, planned: Solution) -> tuple[float, float | None, tuple[str, ...]]:
    options, plan = Options.smallest(truth), planned.plan
    if fits_kernel(truth, options) and isinstance(plan, LevelPlan):
        problem, levels = (
            Reduction(truth, top=plan.problem.top),
            level_table(truth, planned.commitment_levels),
        )

        def ordering(cycle: int, stock: Ints) -> Ints:
            return stock + plan.order_chances(cycle, stock[:, None])[0][:, 0]

        return (
            problem.solve(levels, levels, ordering=ordering).profit,
            problem.solve(levels, levels).profit,
            (),
        )
    dynamics = options.dynamics_for(truth)
    dynamics.limits = list(map(max, dynamics.limits, stock_limits(planned.scenario)))
    model = InventoryModel(dynamics)
    mdp, side = model.mdp, scenario_side(model)
    policy = adopt(model, plan).completed(mdp.policy_of(optimise(mdp).choice))
    flow = occupancy(mdp, policy)
    if side.names:
        broken = np.flatnonzero(side.violation(flow, np.zeros(0)) > 1e-8)
        return float(mdp.reward @ flow), None, tuple(side.names[row] for row in broken)
    return float(mdp.reward @ flow), float(mdp.reward @ occupancy(mdp, with_best_orders(model, policy))), ()


def robustness(
    scenario: Scenario,
    beliefs: Mapping[str, Scenario | Mapping[str, Any]] | None = None,
    *,
    error: float = 0.1,
    time_limit: TimeLimit = None,
) -> Robustness:
    """Plans on each belief (a scenario, or parameter changes) and evaluates the plan under ``scenario``."""
    budget = budget_of(time_limit)
    optimum = solve(scenario, "dp", time_limit=budget)
    truth, plans, notes, finished = optimum.scenario, [], [], optimum.certificate.ok
    for name, belief in (standard_beliefs(truth, error) if beliefs is None else beliefs).items():
        believed = belief if isinstance(belief, Scenario) else with_parameters(truth, belief)
        believed = believed.replace(periods=truth.n_periods) if believed.needs_grid else believed
        shapes = [
            [(c.name, c.lead_time, set(c.size_chances)) for c in s.classes] + [getattr(s, key) for key in _STRUCTURE]
            for s in (truth, believed)
        ]
        if shapes[0] != shapes[1]:
            raise InputError(f"{name}: a belief may differ only in costs, prices, discount and probabilities")
        if budget.expired:
            notes.append(f"The time limit was reached before {name} and the beliefs after it.")
            finished = False
            break
        budget.report(f"planning with {name}")
        try:
            planned = solve(believed, "dp", model=Options.smallest(truth).model)
        except (Infeasible, SolverFailure):
            notes.append(f"With {name}, no plan meets the constraints.")
            continue
        profit, reordered, broken = _earnings(truth, planned)
        plans.append(
            Misplanning(name, planned.profit, planned.order_up_to, profit, optimum.profit - profit, reordered, broken)
        )
    return Robustness(optimum.profit, plans, notes, finished)
