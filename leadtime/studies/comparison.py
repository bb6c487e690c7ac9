"""The dynamic policy beside simpler ones (the paper's sections 5 and 6)."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from dp.errors import OutOfTime, TooLarge
from leadtime.model.demand import demand_by_cycle
from leadtime.model.features import features, in_words
from leadtime.model.levels import ALWAYS_PROMISE
from leadtime.model.options import DEFAULT_GAP, QUICK, TimeLimit
from leadtime.model.payoffs import cash_payoffs
from leadtime.model.problem import Source
from leadtime.results.solution import Solution
from leadtime.scenario.parameters import with_arrivals
from leadtime.scenario.schema import Scenario
from leadtime.solving.level_search import SimpleRule, simple_rule
from leadtime.solving.solve import optimum_of, quick_like, solver_for, solver_for_study
from leadtime.solving.solver import Solver
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible
from validation.tabular import Record, Tabular, record_of

DYNAMIC, STATIC, FIRST_COME = "dynamic optimum", "best static level", "first come first served"
ALWAYS, SEPARATE = "always promise", "separate businesses"
_RULES = (STATIC, FIRST_COME, ALWAYS)
_GRACE_SECONDS = 1.0
_RULES_FOR_SEPARATE_BUSINESSES = features(
    *("max_stock", "allow_reject", "demand_factor", "split_orders", "holding_per_period", "lost_cost", "waiting_cost"),
    *("initial_promised", "initial_on_order"),
)


@dataclass(frozen=True)
class Outcome:
    """A policy's expected results, exact unless ``simulated``. The leftover is that of one cycle's end."""

    policy: str
    profit: float
    order_up_to: int
    fill_rates: dict[str, float]
    leftover_mean: float
    leftover_sd: float
    leftover_cv: float | None
    leftover_distribution: list[float]
    proven: bool
    simulated: bool = False


@dataclass(frozen=True)
class Comparison(Tabular):
    """The outcomes of the optimal policy and of some simpler ones."""

    outcomes: list[Outcome]
    static_levels: dict[str, int] | None
    notes: list[str]
    is_settled: bool = True  # every policy is proven, or the optimum is bounded within the default gap

    def __getitem__(self, policy: str) -> Outcome:
        return {outcome.policy: outcome for outcome in self.outcomes}[policy]

    def to_dict(self) -> dict[str, Any]:
        return {
            "policies": [asdict(o) for o in self.outcomes],
            "static_levels": self.static_levels,
            "notes": self.notes,
        }

    def to_records(self) -> list[Record]:
        """A row for each policy."""
        return list(map(record_of, self.outcomes))

    def _remarks(self) -> list[str]:
        return self.notes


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
        solution.is_simulated,
    )


def separate_businesses(scenario: Scenario, order_up_to: int | None = None, time_limit: TimeLimit = None) -> Outcome:
    """The non-choice model (equations 13 to 15): stock serves only those who cannot wait.

    Orders that can wait are bought when due, and leftovers never cover them.
    """
    arrivals, discount = scenario.arrivals, scenario.discount
    urgent = with_arrivals(scenario, arrivals * [[not customer.lead_time] for customer in scenario.classes])
    stocked = urgent.replace(classes=[c.to_dict() | {"lead_time": 0} for c in urgent.classes], constraints=())
    margin, cycles, cash = 0.0, np.arange(scenario.n_cycles), cash_payoffs(scenario)
    for index in scenario.waiting:
        customer, by_start = scenario.classes[index], []
        for ahead in range(1, customer.latest_start + 1):
            paid = cycles + ahead if scenario.is_infinite else np.minimum(cycles + ahead, scenario.n_cycles)
            by_start.append(cash.served[index, ahead] * discount**cycles + cash.bought * discount**paid)
        if scenario.allow_reject:
            by_start.append(cash.unserved[index] * discount**cycles)
        per_unit = np.max(by_start, axis=0)
        margin += float(per_unit @ demand_by_cycle(scenario)[:, index])
    margin /= 1 - discount if scenario.is_infinite and not scenario.is_average else 1
    solution = solver_for(stocked, replace(QUICK, order_up_to=order_up_to), time_limit).solve()
    return outcome_of(SEPARATE, solution, margin)


def standard_policies(
    optimum: Solution, solver: Solver, rules: tuple[str, ...] = _RULES
) -> tuple[dict[str, Solution], SimpleRule | None, list[str]]:
    """The optimum and some simpler rules for the solver's problem, with notes on them."""
    solutions, best, notes = {DYNAMIC: optimum}, None, []
    if not optimum.scenario.waiting:
        return solutions, None, ["No class can wait, so there is nothing to ration."]
    if optimum._serves_first_come:
        return solutions, None, ["There is one class, so there is nothing to ration."]
    if optimum.is_simulated and STATIC in rules:
        rules = tuple(name for name in rules if name != STATIC)
        notes.append("The best static levels are left out: finding them needs an exact solution.")
    for name in rules:
        if solver.deadline.overdue > _GRACE_SECONDS:
            notes.append(f"{name.capitalize()} is left out: the time limit was reached.")
            continue
        try:
            best = (
                simple_rule(solver, solver.deadline.at_most(0.7 * solver.deadline.remaining))
                if name == STATIC
                else best
            )
            levels: Any = {STATIC: best and best.levels, FIRST_COME: 0, ALWAYS: ALWAYS_PROMISE}[name]
            solutions[name] = solver.solve(
                deadline=solver.deadline.at_least(_GRACE_SECONDS),
                levels=levels,
                method=quick_like(optimum).method,
                bounds_if_late=False,
            )
        except Infeasible:
            notes.append(
                "No static level meets the constraints."
                if name == STATIC
                else f"{name.capitalize()} cannot meet the constraints."
            )
        except (SolverFailure, TooLarge) as failure:
            notes.append(f"{name.capitalize()} was not solved: {failure}.")
    if best is not None and not best.is_best:
        notes.append("The search for static levels was cut short; better ones may exist.")
    return solutions, best, notes


def compare(scenario: Source, *, order_up_to: int | None = None, time_limit: TimeLimit = None) -> Comparison:
    """Compares the optimal policy with simple ones, such as first come first served.

    Args:
        scenario: A scenario; or a problem, a solution or an edited Pyomo model, whose changes are kept.
        order_up_to: Starts all policies from this stock. By default each has its own best order.
        time_limit: Seconds, by default 300. What it cuts short is reported as unproven.

    Returns:
        Each policy's profit, fill rates and leftover. Index it by the policy's name.

    Raises:
        InputError: An argument is wrong, or the model is past a size limit.
        Infeasible: No policy meets the constraints.
        SolverFailure: No answer was found.

    Example:
        >>> import leadtime
        >>> scenario = leadtime.load("examples/paper.toml")
        >>> comparison = leadtime.compare(scenario)
        >>> round(comparison["dynamic optimum"].profit - comparison["first come first served"].profit, 2)
        12.46
    """
    if order_up_to is None and isinstance(scenario, Solution):
        order_up_to = scenario.options.order_up_to
    solver = solver_for_study(scenario, time_limit, order_up_to)
    problem = solver.problem
    problem.require_profit("compare")
    solutions, rule, notes = standard_policies(optimum_of(scenario, solver), solver)
    ran_out_of_time = solver.deadline.expired and len(solutions) <= len(_RULES) and bool(problem.scenario.waiting)
    unproven = STATIC if rule and not rule.is_best else None
    outcomes = [outcome_of(name, solution, proven=name != unproven) for name, solution in solutions.items()]
    if problem.is_edited:
        notes.append("Separate businesses are left out: they are not defined under changed dynamics or edits.")
    elif problem.scenario.capacity is not None or problem.has_goal:
        notes.append("Separate businesses are left out: they cannot share a capacity or constraints.")
    elif other_rules := problem.scenario.rules.keys() - _RULES_FOR_SEPARATE_BUSINESSES:
        notes.append(f"Separate businesses are left out: they are not defined with {in_words(other_rules)}.")
    elif problem.scenario.opening.promised_later:
        notes.append("Separate businesses are left out: they are not defined with opening promises for later cycles.")
    elif problem.scenario.waiting:
        try:
            separate = separate_businesses(problem.scenario, order_up_to, solver.deadline)
            outcomes.append(replace(separate, profit=problem.continuous_time.profit(separate.profit)))
        except OutOfTime:
            notes.append("Separate businesses are left out: the time limit was reached.")
            ran_out_of_time = True
    if scopes := [s.certificate.details["stock_range"] for s in solutions.values() if s.certificate.scope]:
        notes.append(f"The proofs hold for stock up to {min(scopes):,}.")
    optimum = solutions[DYNAMIC]
    if optimum.grid_correction:
        notes.append(f"Every profit includes the optimum's {optimum.grid_correction:+,.2f} for continuous time.")
    is_settled = all(outcome.proven for outcome in outcomes) and not ran_out_of_time
    if outcomes[0].simulated:
        notes.append(f"The first policy is {optimum.certificate.verdict}.")
        is_settled = optimum.is_within(DEFAULT_GAP)
    return Comparison(outcomes, rule.levels if rule else None, notes, is_settled)
