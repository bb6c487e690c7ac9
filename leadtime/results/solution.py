"""A solved scenario, as data and as a page. solved.py has its content, and present/summary.py the short form."""

import math
from dataclasses import asdict, dataclass
from typing import Any

from leadtime.engines.stored.policy import TablePolicy
from leadtime.model.measures import measures_of
from leadtime.model.money import framing_of
from leadtime.model.timeline import Timeline
from leadtime.results import wording
from leadtime.results.ordering_rules import rule_rows
from leadtime.results.page import Page, promises_key
from leadtime.results.solved import Solved
from leadtime.results.wording import certain_digits, decimals_for, rate_text, units_text
from leadtime.scenario.schema import Scenario
from validation.tabular import Record, Tabular, record_of

_CHEAP_PAIRS = 1_000_000

_BASE_STOCKS_SHOWN = 16


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Solved, Tabular):
    """The best policy found. It is optimal if ``certificate.ok``; ``certificate.bound`` bounds the profit.

    Cycles and periods count from 1. The certificate and the measures are computed when first read.

    Attributes:
        scenario: The scenario, with its periods chosen.
        profit: The policy's expected profit.
        method: How it was found.
        constraints: Each constraint's value, slack and shadow price.
        discretisation: For demand as rates, the grid and its estimated error.
        exact_profit: From ``solve_exactly``, the optimum as a fraction.
        objective: The value of an objective that was set in Pyomo.
        variables: The values of variables that were added in Pyomo.
        custom_measures: The values of those from ``add_measure``.
        problem: The scenario with its dynamics and edits.
    """

    def to_dict(self) -> dict[str, Any]:
        """The result as plain data, as ``--json`` prints it."""
        return _solution_data(self)

    def page(self, *remarks: str) -> Page:
        """The solution in full, with any remarks after its levels."""
        return solution_page(self, remarks)

    def __repr__(self) -> str:
        return f"Solution(profit={self.profit:.6f}, order_up_to={self.order_up_to}, method={self.method!r})"

    def __str__(self) -> str:
        return self.page().text()

    def _repr_html_(self) -> str:
        return self.page().html()

    def to_records(self) -> list[Record]:
        """One row with the profit, the first order and the service. ``commitment_levels`` has the policy."""
        names = ("profit", "order_up_to", "fill_rates", "leftover", "bounds", "method")
        return [record_of({"proven": self.certificate.ok} | {name: getattr(self, name) for name in names})]

    def _remarks(self) -> list[str]:
        return [self.certificate.verdict]


def _solution_data(solution: Solved) -> dict[str, Any]:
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
        "random_choices_up_to_cycle": solution.random_choices_up_to_cycle,
        "objective": solution.profit if solution.objective is None else solution.objective,
        "exact_profit": None if solution.exact_profit is None else wording.fraction_text(solution.exact_profit),
        "variables": solution.variables,
        "discretisation": solution.discretisation and asdict(solution.discretisation),
        "bounds": asdict(solution.bounds),
        "warnings": list(solution.scenario.notes),
        "certificate": solution.certificate.to_dict(),
    }


def _measures(solution: Solved) -> dict[str, Any]:
    names = [customer.name for customer in solution.scenario.classes]
    # Unless the state follows a class's misses, they take a pass of their own.
    policy = solution.plan
    is_cheap = isinstance(policy, TablePolicy) and policy.model.mdp.n_pairs * len(names) < _CHEAP_PAIRS
    followed = [name for at, name in enumerate(names) if is_cheap or at in solution.totals.missed]
    measures: dict[str, Any] = {}
    for measure, traits in measures_of(solution.scenario).items():
        customers = followed if traits.follows_misses else names
        if not traits.per_class:
            measures[measure] = solution.measure(measure)
        elif customers:
            measures[measure] = {name: solution.measure(measure, name) for name in customers}
    return measures


def solution_page(solution: Solved, remarks: tuple[str, ...]) -> Page:
    page = Page().facts(facts_of(solution))
    if not solution.base_stocks:
        rule_rows(page, solution.ordering_rules, solution.scenario.is_infinite)
    add_levels(page, solution)
    if solution.beyond_levels:
        page.say("One level per period does not describe this policy.", *solution.beyond_levels)
        promises_key(page, solution.beyond_levels)
    page.say(*remarks)
    wording.constraint_rows(page, solution.constraints, framing_of(solution.scenario))
    wording.random_rows(page, solution)
    return add_verdict(page, solution)


def add_levels(page: Page, solution: Solved) -> None:
    if solution._serves_first_come:
        page.say("Deliver every order now, as long as there is stock.")
    elif solution.commitment_levels:
        is_first_only = solution.scenario.n_cycles > 1 and solution.beyond_levels
        page.say("These levels are for the first cycle." if is_first_only else "")
        page.say("Commitment levels (deliver now when stock is above the level, else promise):")
        wording.level_rows(page, solution.commitment_levels, Timeline.of(solution.problem))


def add_verdict(page: Page, solution: Solved, beside_a_rule: bool = False) -> Page:
    """Writes the verdict on a page, with all the warnings and notes that qualify it."""
    certificate = solution.certificate
    page.say(*(f"Warning: {note}" for note in solution.scenario.notes))
    if (randomised := certificate.details.get("randomised_objective")) is not None:
        cost = max(0.0, randomised - solution.objective_on_grid)
        page.say(f"Never randomising costs {certain_digits(cost, solution._error)}, against a policy that draws lots.")
    return page.say(*certificate.notes, wording.plain_verdict(solution, beside_a_rule))


def facts_of(solution: Solved, with_service: bool = True) -> dict[str, str]:
    has_own_objective = solution.objective not in (None, solution.profit)
    own = list((solution.custom_measures | solution.variables).items())[: wording.LISTED]
    framing, exact, scenario = framing_of(solution.scenario), solution.exact_profit, solution.scenario
    bound = solution.bounds.upper
    has_gap = not solution.certificate.ok and not has_own_objective and bound < math.inf
    facts = {
        f"Expected {framing.noun}": _profit(solution),
        "Best possible": f"{framing.at_best} {_outwards(framing.shown(bound), framing.sign)}" if has_gap else "",
        "Objective": f"{solution.objective:.6f}" if has_own_objective else "",
        "Exactly": "" if exact is None else wording.fraction(int(framing.sign) * exact),
        "Order up to": _first_order(solution),
        "Base stock by cycle": _base_stocks(solution) if scenario.cycles != 1 and with_service else "",
        **(_service(solution) if with_service else {}),
        **{name: f"{value:.6g}" for name, value in own},
        "Grid": wording.grid_text(solution.discretisation, framing),
    }
    return {name: text for name, text in facts.items() if text}


def _profit(solution: Solved) -> str:
    text = wording.amount_text(solution, solution.profit)
    if solution.scenario.is_average:
        text += " per cycle, in the long run"
    if solution.is_simulated:
        return f"{text} (simulated)"
    return text if solution.certificate.ok else f"{text} (UNPROVEN)"


def _outwards(bound: float, sign: float) -> str:
    """A bound as text, rounded away from the policy so that it is still a bound."""
    decimals = decimals_for(bound)
    return f"{sign * math.ceil(sign * bound * 10**decimals) / 10**decimals + 0.0:.{decimals}f}"


def _service(solution: Solved) -> dict[str, str]:
    is_exact, scenario = solution._is_exact, solution.scenario
    return {
        "Fill rates": ", ".join(f"{name} {rate_text(rate, is_exact)}" for name, rate in solution.fill_rates.items()),
        "Delivered at once": _delivered_at_once(solution),
        "Expected leftover": f"{units_text(solution.leftover, is_exact)} units{_over_the_cycles(scenario)}",
    }


def _delivered_at_once(solution: Solved) -> str:
    """The immediate rate of a class with backorders. Those count as filled, so its fill rate alone says little."""
    names = [customer.name for customer in solution.scenario.classes if customer.backorders]
    return ", ".join(
        f"{name} {rate_text(solution.measure('immediate_rate', name), solution._is_exact)}" for name in names
    )


def _first_order(solution: Solved) -> str:
    chances = solution.order_up_to_chances
    if len(chances) > 1:
        return " or ".join(f"{level} ({chance:.2%})" for level, chance in chances.items())
    return f"{solution.order_up_to} (buy {solution.order_up_to - solution.scenario.stock_before_ordering})"


def _base_stocks(solution: Solved) -> str:
    by_cycle = solution.base_stocks or []
    text = " ".join(map(str, by_cycle[:_BASE_STOCKS_SHOWN]))
    if len(by_cycle) > _BASE_STOCKS_SHOWN:
        text += f" and {len(by_cycle) - _BASE_STOCKS_SHOWN:,} more (--json has all)"
    return text


def _over_the_cycles(scenario: Scenario) -> str:
    if scenario.is_average:
        return " per cycle"
    if scenario.is_infinite:
        return ", summed over the cycles with their discount"
    return ", summed over the cycles" if scenario.cycles != 1 else ""
