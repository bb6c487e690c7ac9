"""A solution as plain data, which is what ``--json`` prints."""

from dataclasses import asdict
from typing import Any

from leadtime.engines.stored.plan import TablePlan
from leadtime.results import wording
from leadtime.results.solved_policy import SolvedPolicy
from leadtime.scenario.measures import MEASURES

_CHEAP_PAIRS = 1_000_000


def solution_data(solution: SolvedPolicy) -> dict[str, Any]:
    return {
        "profit": solution.profit,
        "proven": solution.certificate.ok,
        "method": solution.method,
        "periods": solution.scenario.n_periods,
        "order_up_to": solution.order_up_to,
        "order_up_to_chances": {str(stock): chance for stock, chance in solution.order_up_to_chances.items()},
        "base_stocks": solution.base_stocks,
        "ordering_rules": [asdict(rule) for rule in solution.ordering_rules],
        "commitment_levels": solution.commitment_levels,
        "beyond_levels": list(solution.beyond_levels),
        "measures": _measures(solution) | solution.custom_measures,
        "constraints": [constraint.to_dict() for constraint in solution.constraints],
        "random_choices": [asdict(choice) for choice in solution.random_choices],
        "objective": solution.profit if solution.objective is None else solution.objective,
        "exact_profit": None if solution.exact_profit is None else wording.fraction_text(solution.exact_profit),
        "variables": solution.variables,
        "discretisation": solution.discretisation and asdict(solution.discretisation),
        "bounds": asdict(solution.bounds),
        "warnings": list(solution.scenario.notes),
        "certificate": solution.certificate.to_dict(),
    }


def _measures(solution: SolvedPolicy) -> dict[str, Any]:
    names = [customer.name for customer in solution.scenario.classes]
    # Unless the state follows a class's misses, they take a pass of their own.
    plan = solution.plan
    is_cheap = isinstance(plan, TablePlan) and plan.model.mdp.n_pairs * len(names) < _CHEAP_PAIRS
    followed = [name for at, name in enumerate(names) if is_cheap or at in solution.totals.missed]
    measures: dict[str, Any] = {}
    for measure, traits in MEASURES.items():
        customers = followed if traits.follows_misses else names
        if not traits.per_class:
            measures[measure] = solution.measure(measure)
        elif customers:
            measures[measure] = {name: solution.measure(measure, name) for name in customers}
    return measures
