"""Evaluates a saved practical rule, also in a scenario whose costs or demand have changed since."""

from dataclasses import replace

from dp.deadline import Deadline
from dp.errors import InputError
from leadtime.disk import FileError, PathLike
from leadtime.engines.card import CardPolicy
from leadtime.files.policy_file import SavedPolicy, load_policy
from leadtime.model.dynamics import Dynamics
from leadtime.model.problem import Problem
from leadtime.results.practical_rule import PracticalRule
from leadtime.scenario.schema import Scenario
from leadtime.solving.practical.finding import RuleFinder
from leadtime.solving.solve import solver_for_study
from validation.audit import POLICY_TOLERANCE, Audit


def load_rule(path: PathLike, problem: Problem) -> CardPolicy:
    """Loads a saved card. Raises InputError, naming the file, unless it has a meaning in this problem."""
    saved = load_policy(path, problem.dynamics)
    if not isinstance(saved.plan, CardPolicy):
        raise FileError(f"{path}: not a table or a practical rule; use what solve --policy or --save-rule writes")
    by_period = saved.plan.card.by_period
    theirs, ours = _shape(saved.scenario, by_period), _shape(problem.scenario, by_period)
    for key, value in theirs.items():
        if ours[key] != value:
            raise FileError(f"{path}: {key}: the rule was made for {value}, but the scenario has {ours[key]}")
    return saved.plan


def rule_for(finder: RuleFinder, policy: CardPolicy) -> PracticalRule:
    """A saved card, with what it earns in the finder's problem."""
    card = policy.card
    if card.first_order is not None:  # the opening state may need more, or the capacity allow less
        card = replace(card, first_order=card.opening_quantity(finder.dynamics))
    return finder.evaluated(card)


def rule_as_saved(saved: SavedPolicy, deadline: Deadline | None) -> PracticalRule:
    """A saved card, with what it earns in the scenario that it was saved with."""
    if not isinstance(saved.plan, CardPolicy):
        raise InputError("solutions: of saved policies, only a practical rule can be simulated; solve the others again")
    kind = type(saved.plan.dynamics)
    solver = solver_for_study(Problem(saved.scenario, None if kind is Dynamics else kind), deadline)
    return rule_for(RuleFinder(solver, solver.solve()), saved.plan)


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
    return replace(audit, error=max(rule.margin, optimum._noise))
