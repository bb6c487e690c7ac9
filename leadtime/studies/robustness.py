"""The loss from planning with wrong costs or probabilities (the paper's section 5.1)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np

from dp.errors import InputError, TooLarge
from leadtime.model.options import DEFAULT_GAP, TimeLimit
from leadtime.model.problem import Problem, Source, structure_of
from leadtime.model.stock_range import StockRange
from leadtime.scenario.parameters import with_arrivals, with_parameters
from leadtime.scenario.schema import Scenario
from leadtime.solving.solve import optimum_of, quick_like, solver_for, solver_for_study
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.tabular import Record, Tabular, record_of


@dataclass(frozen=True)
class Misplanning:
    """What a policy made on a wrong belief earns in the true scenario."""

    belief: str
    believed_profit: float  # the optimum if the belief were true
    believed_order_up_to: int
    profit: float
    loss: float
    # With the policy's answers to orders but the right order quantities: the paper's convention.
    profit_reordered: float | None
    broken_constraints: tuple[str, ...] = ()


@dataclass(frozen=True)
class Robustness(Tabular):
    """The true optimum, and what the policy of each wrong belief loses against it."""

    optimal_profit: float
    plans: list[Misplanning]
    notes: list[str]
    finished: bool

    def to_records(self) -> list[Record]:
        """A row for each belief."""
        return list(map(record_of, self.plans))

    def _remarks(self) -> list[str]:
        return [f"The optimum earns {self.optimal_profit:,.2f}.", *self.notes]


@overload
def shift_arrivals(scenario: Scenario, customer: str, shift: float = 0.0, factor: float = 1.0) -> Scenario: ...
@overload
def shift_arrivals(scenario: Problem, customer: str, shift: float = 0.0, factor: float = 1.0) -> Problem: ...
def shift_arrivals(scenario: Source, customer: str, shift: float = 0.0, factor: float = 1.0) -> Scenario | Problem:
    """One class's probabilities scaled and moved, as far as each period has room; or if pooled, its rate.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        customer: The class's name.
        shift: What is added to each period's probability.
        factor: What multiplies it first.

    Returns:
        A changed scenario; or a problem, if it was given more than a scenario.

    Raises:
        InputError: There is no such class.
    """
    if not isinstance(scenario, Scenario):
        problem = Problem.of(scenario)
        return problem.with_scenario(shift_arrivals(problem.scenario, customer, shift, factor))
    arrivals, index = scenario.arrivals, scenario.class_index(customer)
    if scenario.is_pooled:
        (only,) = scenario.classes
        return scenario.replace(classes=[only.to_dict() | {"rate": max(0.0, factor * only.orders_per_cycle + shift)}])
    room = 1 / max(1.0, scenario.peak_factor) - (arrivals.sum(axis=0) - arrivals[index])
    arrivals[index] = np.clip(factor * arrivals[index] + shift, 0.0, np.maximum(room, 0.0))
    return with_arrivals(scenario, arrivals)


def standard_beliefs(scenario: Scenario, error: float = 0.1) -> dict[str, Scenario]:
    """Each cost, price and class's demand too low and too high by the share ``error``."""
    if not 0 < error < 1:
        raise InputError(f"error: {error} is not between 0 and 1")
    # Prices are changed with the demand held, also where [choice] would move it.
    held = with_arrivals(scenario, scenario.arrivals) if scenario.choice else scenario
    money = dict(scenario.costs) | {
        f"{c.name}.{key}": getattr(c, key) for key in ("price", "lost_cost", "waiting_cost") for c in scenario.classes
    }
    beliefs = {}
    for name, value in money.items():
        if value:
            for change in (-error, error):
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


def _believed(truth: Problem, name: str, belief: Any) -> Problem:
    """The problem as a belief has it.

    A scenario, or parameter changes, keep the true dynamics and edits. A problem or a solution has its own.
    """
    if isinstance(belief, Mapping):
        belief = with_parameters(truth.scenario, belief)
    scenario = Problem.of(belief).scenario
    if truth.scenario.is_pooled:
        scenario = scenario.with_pooling(True)
    elif scenario.needs_grid or scenario.is_pooled:
        scenario = scenario.replace(periods=truth.scenario.n_periods)
    if structure_of(scenario) != structure_of(truth.scenario):
        raise InputError(f"{name}: a belief may differ only in costs, prices, discount and probabilities")
    believed = (truth if isinstance(belief, Scenario) else Problem.of(belief)).with_scenario(scenario)
    ours, theirs = (StockRange.first(problem).dynamics(problem).more_names for problem in (truth, believed))
    if ours != theirs:
        raise InputError(f"{name}: a belief must have the true model's state, {ours}, and not {theirs}")
    return believed


def robustness(
    scenario: Source,
    beliefs: Mapping[str, Source | Mapping[str, Any]] | None = None,
    *,
    error: float = 0.1,
    time_limit: TimeLimit = None,
) -> Robustness:
    """Finds what is lost by planning with wrong figures.

    It plans on each belief, and evaluates that plan under the true scenario.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        beliefs: By name: a scenario, a problem, or parameter changes. By default each figure is wrong in turn.
        error: The share by which the default beliefs are wrong.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        What each plan expects, earns and loses.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.
    """
    solver = solver_for_study(scenario, time_limit)
    truth, deadline = solver.problem, solver.deadline
    truth.require_profit("robustness")
    optimum = optimum_of(scenario, solver)
    plans, notes, finished = [], [], optimum.is_within(DEFAULT_GAP)
    # A policy of the reduction is no use where the truth needs the promises. With these rules no belief has one.
    is_never_reduced = truth.scenario.has_backorders or truth.scenario.supplier_lead_time > 0
    options = replace(quick_like(optimum), may_reduce=optimum.plan.ignores_promises or is_never_reduced)
    for name, belief in (standard_beliefs(truth.scenario, error) if beliefs is None else beliefs).items():
        believed = _believed(truth, name, belief)
        if deadline.expired:
            notes.append(f"The time limit was reached before {name} and the beliefs after it.")
            finished = False
            break
        deadline.report(f"planning with {name}")
        try:
            # A policy is made on the true grid, and a simulated one in continuous time if the truth is.
            planned = solver_for(replace(believed, grid=truth.grid), options, deadline).solve()
            stock = solver.stock.covering(truth.scenario, planned.stock_range)
            earned = solver.follow(planned.plan, stock, method=options.method)
        except Infeasible:
            notes.append(f"With {name}, no plan meets the constraints.")
            continue
        except (SolverFailure, TooLarge) as failure:
            notes.append(f"With {name}, no plan was found: {failure}.")
            finished = False
            continue
        is_unproven = not (planned.is_simulated or planned.certificate.ok)
        if is_unproven and deadline.expired:
            notes.append(f"The time limit was reached while planning with {name}, so that belief is left out.")
            finished = False
            continue
        if is_unproven:
            notes.append(f"The plan with {name} is {planned.certificate.verdict}.")
        figures = earned.profit, optimum.profit - earned.profit, earned.reordered, earned.broken_constraints
        plans.append(Misplanning(name, planned.profit, planned.order_up_to, *figures))
    if not optimum.certificate.ok or optimum.certificate.scope:
        notes.append(f"The optimum is {optimum.certificate.verdict}.")
    return Robustness(optimum.profit, plans, notes, finished)
