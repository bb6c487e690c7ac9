"""Fits a saved policy or practical rule to a problem, whose costs or demand may have changed since."""

from dataclasses import replace

from dp.deadline import Deadline
from dp.errors import InputError
from leadtime.engines.card import CardPolicy
from leadtime.engines.refitted import Refitted
from leadtime.files.policy_file import SavedPolicy
from leadtime.model.dynamics import Dynamics
from leadtime.model.menu import Menu
from leadtime.model.problem import Problem
from leadtime.model.stock_range import StockRange
from leadtime.results.practical_rule import PracticalRule
from leadtime.results.solution import Solution
from leadtime.scenario.schema import Scenario
from leadtime.solving.grid import on_grid
from leadtime.solving.practical.finding import RuleFinder
from leadtime.solving.risk import without_risk
from leadtime.solving.solver import Solver
from validation.audit import POLICY_TOLERANCE, Audit


def require_a_fit(saved: SavedPolicy, problem: Problem) -> None:
    """Raises InputError unless the policy has a meaning in this problem, whose periods are set."""
    is_a_card = isinstance(saved.plan, CardPolicy)
    by_period = saved.plan.card.by_period if isinstance(saved.plan, CardPolicy) else True
    theirs, ours = _shape(saved.scenario, by_period), _shape(problem.scenario, by_period)
    if not is_a_card:
        theirs |= _state_shape(saved._dynamics)
        ours |= _state_shape(StockRange.first(problem).dynamics(problem))
    for key, value in theirs.items():
        if ours[key] != value:
            made = f"the {'rule' if is_a_card else 'policy'} was made for {value}"
            raise InputError(f"{key}: {made}, but the scenario has {ours[key]}")


def problem_for(saved: SavedPolicy, problem: Problem, deadline: Deadline) -> Problem:
    """Where rates leave the periods open, a policy with a decision for each period is judged on its own."""
    if isinstance(saved.plan, CardPolicy) or not (problem.scenario.needs_grid or problem.scenario.is_pooled):
        return problem
    return on_grid(problem, deadline, periods=saved.scenario.n_periods)


def problem_as_saved(saved: SavedPolicy) -> Problem:
    """The scenario and the dynamics that it was saved with. A file holds no Pyomo edits."""
    kind, name = type(saved._dynamics), saved._header and saved._header.dynamics
    if name and kind.__name__ != name:
        raise InputError(f"policy: it was solved with {name}; simulate(Problem(scenario, {name}), policy=...) runs it")
    return Problem(saved.scenario, None if kind is Dynamics else kind)


def as_saved(solved: Solution | PracticalRule) -> SavedPolicy:
    """What saving and loading would give, without a file."""
    solution = solved._as_solution() if isinstance(solved, PracticalRule) else solved
    figures = solution.profit, solved.order_up_to, False, ""
    return SavedPolicy(solution.scenario, *figures, solution.plan, solution._dynamics, None)


def refitted(saved: SavedPolicy, solver: Solver, menu: Menu) -> Refitted:
    """The policy, made to decide in all states of the solver's problem, and within its rules."""
    for_the_mean = solver
    if solver.problem.has_risk:  # that optimum needs the profit so far, which the policy may not follow
        for_the_mean = Solver(without_risk(solver.problem), solver.options, solver.deadline)
    return Refitted(saved.plan, saved.scenario, menu, lambda: for_the_mean.answer()[0].policy)


def is_as_saved(saved: SavedPolicy, problem: Problem) -> bool:
    """Whether its saved profit holds in this problem. A file does not say what rates or edits have added to that."""
    header, scenario = saved._header, saved.scenario
    if header is None or scenario != problem.scenario or problem.edits is not None:
        return False
    is_on_a_grid = any(customer.rate is not None for customer in scenario.classes) and not scenario.is_pooled
    may_have_edits = header.edited and header.dynamics is None
    return header.dynamics == (problem.dynamics and problem.dynamics.__name__) and not (is_on_a_grid or may_have_edits)


def rule_for(finder: RuleFinder, policy: CardPolicy) -> PracticalRule:
    """A saved card, with what it earns in the finder's problem."""
    card = policy.card
    if card.first_order is not None:  # the opening state may need more, or the capacity allow less
        card = replace(card, first_order=card.opening_quantity(finder.dynamics))
    return finder.evaluated(card)


def _state_shape(dynamics: Dynamics) -> dict[str, object]:
    """What gives a solved policy's states their meaning."""
    scenario = dynamics.scenario
    return {
        "state": ", ".join(("stock", *["promised"] * dynamics.ahead, *dynamics.more_names)),
        "split_orders": str(scenario.splits).lower(),
    }


def _shape(scenario: Scenario, by_period: bool) -> dict[str, object]:
    """What gives a card's numbers their meaning."""
    return {
        "classes": ", ".join(f"{customer.name} (lead time {customer.lead_time})" for customer in scenario.classes),
        "cycles": scenario.cycles,
        "periods": scenario.n_periods if by_period else None,
        "allow_reject": str(scenario.allow_reject).lower(),
        "pack_size": scenario.pack_size,
        "min_order": scenario.smallest_order,
    }


def audit_of(rule: PracticalRule) -> Audit:
    optimum, is_feasible = rule.optimum, rule.meets_constraints
    problems = tuple(
        f"{row.name} is not met: the value is {row.value:.9g}" for row in rule.constraints if not row.is_met
    )
    loses_nothing = not rule.is_simulated and rule.loss <= POLICY_TOLERANCE * abs(optimum.profit)
    is_optimal = is_feasible and loses_nothing and optimum.certificate.ok
    figures = rule.profit, optimum.profit, rule.loss
    coverage = f"The rule was simulated, so its figure may be off by {rule.margin:.2g}." if rule.is_simulated else ""
    audit = Audit("practical rule", *figures, is_feasible, is_optimal, problems, (), optimum.certificate, coverage)
    return replace(audit, error=max(rule.margin, optimum._noise), margin=rule.margin)
