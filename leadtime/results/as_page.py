"""A solution on one screen."""

import math

from leadtime.model.account import Account, account_of
from leadtime.results import wording
from leadtime.results.ordering_rules import rule_rows
from leadtime.results.page import Page
from leadtime.results.solved_policy import SolvedPolicy
from leadtime.scenario.schema import Scenario
from validation.certificate import nearness
from validation.judge import Status

_BASE_STOCKS_SHOWN = 30


def solution_page(solution: SolvedPolicy, remarks: tuple[str, ...]) -> Page:
    page = Page().facts({key: value for key, value in _facts(solution).items() if value})
    if not solution.base_stocks:
        rule_rows(page, solution.ordering_rules, solution.scenario.is_infinite)
    _add_levels(page, solution)
    page.say(*remarks)
    wording.constraint_rows(page, solution.constraints, account_of(solution.scenario))
    wording.random_rows(page, solution.random_choices)
    page.say(*(f"Warning: {note}" for note in solution.scenario.notes))
    _add_verdict(page, solution)
    return page


def _add_levels(page: Page, solution: SolvedPolicy) -> None:
    if solution._serves_first_come:
        page.say("Deliver every order now, as long as there is stock.")
    elif solution.commitment_levels:
        when = " in the first cycle" if solution.scenario.n_cycles > 1 else ""
        page.say(f"Commitment levels{when} (deliver now when stock is above the level, else promise):")
        wording.level_rows(page, solution.commitment_levels)
    if solution.beyond_levels:
        how = "decide() and orders() give its answers"
        if solution.plan.is_small:
            how = "--policy FILE writes its decision table"
        page.say(f"One level per period does not describe this policy; {how}.", *solution.beyond_levels)


def _add_verdict(page: Page, solution: SolvedPolicy) -> None:
    certificate = solution.certificate
    if (randomised := certificate.details.get("randomised_objective")) is not None:
        cost = max(0.0, randomised - solution.profit)
        with_lots = account_of(solution.scenario).shown(randomised)
        page.say(f"Never randomising costs {cost:.6f}, against {with_lots:.6f} with lots.")
    wording.verdict(page, certificate)
    if solution.discretisation:
        page.say("The proof is for the grid; the step to continuous time is an estimate.")
    if certificate.status is Status.UNPROVEN and math.isfinite(solution.bounds.gap):
        page.say(f"The policy is {nearness(solution.bounds.gap)}.")


def _facts(solution: SolvedPolicy) -> dict[str, str]:
    """Those that are empty are not shown."""
    has_own_objective = solution.objective not in (None, solution.profit)
    own = list((solution.custom_measures | solution.variables).items())[: wording.LISTED]
    account, exact = account_of(solution.scenario), solution.exact_profit
    return {
        f"Expected {account.noun}": _profit(solution, account),
        "Objective": f"{solution.objective:.6f}" if has_own_objective else "",
        "Exactly": "" if exact is None else wording.fraction(int(account.sign) * exact),
        "Order up to": _first_order(solution),
        "Base stock by cycle": _base_stocks(solution) if solution.scenario.cycles != 1 else "",
        "Fill rates": ", ".join(f"{name} {rate:.2%}" for name, rate in solution.fill_rates.items()),
        "Delivered at once": _delivered_at_once(solution),
        "Expected leftover": f"{solution.leftover:.4f} units{_over_the_cycles(solution.scenario)}",
        **{name: f"{value:.6g}" for name, value in own},
        "Grid": wording.grid_text(solution.discretisation, account),
        "Demand": "exactly Poisson in each cycle, with no grid" if solution.scenario.is_pooled else "",
        "Method": solution.method,
    }


def _profit(solution: SolvedPolicy, account: Account) -> str:
    amount = account.shown(solution.profit)
    unit = " per cycle, in the long run" if solution.scenario.is_average else ""
    if solution.is_simulated:
        return f"{amount:.2f}{unit} (simulated; {nearness(solution.bounds.gap)})"
    if solution.certificate.status is Status.UNPROVEN:
        bound = solution.problem.continuous_time.objective(solution.certificate.bracket[1])
        return f"{amount:.6f}{unit} (UNPROVEN; the bound is {account.shown(bound):.6f})"
    return f"{amount:.6f}{unit}"


def _delivered_at_once(solution: SolvedPolicy) -> str:
    """Backorders count as filled, so their fill rate alone says little."""
    names = [customer.name for customer in solution.scenario.classes if customer.backorders]
    return ", ".join(f"{name} {solution.measure('immediate_rate', name):.2%}" for name in names)


def _first_order(solution: SolvedPolicy) -> str:
    chances = solution.order_up_to_chances
    if len(chances) > 1:
        return " or ".join(f"{level} ({chance:.2%})" for level, chance in chances.items())
    return f"{solution.order_up_to} (buy {solution.order_up_to - solution.scenario.stock_before_ordering})"


def _base_stocks(solution: SolvedPolicy) -> str:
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
