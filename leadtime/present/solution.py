"""A solution on one screen."""

from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from leadtime.present.page import Page
from leadtime.solving.general import MDPSolution
from leadtime.solving.level_search import SimpleRule
from leadtime.solving.shadow_prices import ConstraintResult
from leadtime.solving.solution import Solution
from validation.certificate import Certificate

_PERIODS_IN_FULL = 20
_PERIODS_SAMPLED = 11
_LISTED = 12


def verdict(page: Page, certificate: Certificate) -> Page:
    return page.say(f"{certificate.verdict}.", *certificate.notes)


def fraction(value: Fraction) -> str:
    if value.denominator.bit_length() < 130:
        return str(value)
    return f"a fraction over about {value.denominator.bit_length() * 0.30103:.0f} digits (--json prints it)"


def level_rows(page: Page, levels: dict[str, list[int]]) -> Page:
    """Every period of a short cycle, and each tenth of a long one."""
    count = len(next(iter(levels.values())))
    shown, rows = np.arange(count), []
    if count > _PERIODS_IN_FULL:
        shares = np.linspace(0, 1, _PERIODS_SAMPLED)
        shown, rows = np.round(shares * (count - 1)).astype(int), [["cycle gone", *(f"{s:.0%}" for s in shares)]]
    rows += [[name, *(str(row[t]) for t in shown)] for name, row in levels.items()]
    return page.table(["period", *(str(t + 1) for t in shown)], rows)


def constraint_rows(page: Page, constraints: Sequence[ConstraintResult]) -> Page:
    binding = sorted(constraints, key=lambda c: not c.shadow_price) if len(constraints) > _LISTED else constraints
    page.table(
        ["constraint", "value", "slack", "shadow price"],
        (
            [
                c.name,
                f"{c.value:.6g}",
                f"{c.slack:.4g}",
                "-" if c.shadow_price is None else f"{c.shadow_price:+,.4f}",
            ]
            for c in binding[:_LISTED]
        ),
    )
    page.say(*(f"{c.name}: {c.meaning}." for c in binding[:_LISTED] if c.shadow_price != 0))
    return page.say(f"{len(constraints) - _LISTED} more constraints are not shown." * (len(constraints) > _LISTED))


def random_rows(page: Page, solution: Solution) -> Page:
    choices = solution.random_choices
    if not choices:
        return page
    more = f" (the {_LISTED} likeliest of {len(choices)})" * (len(choices) > _LISTED)
    rows = (
        [
            str(c.period or "order"),
            c.state,
            f"{c.probability:.4g}",
            ", ".join(f"{name} {p:.2%}" for name, p in c.actions.items()),
        ]
        for c in choices[:_LISTED]
    )
    return page.say(f"The policy draws lots here{more}:").table(["period", "state", "reached", "choice"], rows)


def order_text(solution: Solution) -> str:
    chances, stock = solution.order_up_to_chances, solution.scenario.initial_stock
    if len(chances) > 1:
        return " or ".join(f"{level} ({chance:.2%})" for level, chance in chances.items())
    return f"{solution.order_up_to} (buy {solution.order_up_to - stock})"


def grid_text(solution: Solution) -> str:
    grid = solution.discretisation
    if grid is None:
        return ""
    text = f"{grid.periods:,} periods; the profit in continuous time is within an estimated {grid.error:.3g}"
    return text + ("" if grid.within_tolerance else ", as a finer grid did not fit the size or time limit")


def rule_text(solution: Solution, rule: SimpleRule) -> str:
    levels = ", ".join(f"{name} {level}" for name, level in rule.levels.items())
    found = "The best static levels" if rule.is_best else "The best static levels found in a short search"
    return f"{found} ({levels}) earn {rule.profit:,.2f}, which loses {max(0.0, solution.profit - rule.profit):,.2f}."


def describe(solution: Solution, rule: SimpleRule | None = None, suggest_ration: bool = False) -> Page:
    certificate, scenario = solution.certificate, solution.scenario
    unproven = "" if certificate.ok else f" (UNPROVEN; the bound is {certificate.bound:.6f})"
    facts = {
        "Expected profit": f"{solution.profit:.6f}{unproven}",
        "Objective": f"{solution.objective:.6f}" if solution.objective not in (None, solution.profit) else "",
        "Exactly": "" if solution.exact_profit is None else fraction(solution.exact_profit),
        "Order up to": order_text(solution),
        "Base stock by cycle": " ".join(map(str, (solution.base_stocks or [])[:30])) if scenario.cycles != 1 else "",
        "Fill rates": ", ".join(f"{name} {rate:.2%}" for name, rate in solution.fill_rates.items()),
        "Expected leftover": f"{solution.leftover:.4f} units"
        + ", summed over the cycles" * (scenario.cycles != 1)
        + " with their discount" * scenario.is_infinite,
        **{
            name: f"{value:.6g}"
            for name, value in list((solution.custom_measures | solution.variables).items())[:_LISTED]
        },
        "Grid": grid_text(solution),
        "Method": solution.method,
    }
    page = Page().facts({key: value for key, value in facts.items() if value})
    if solution.commitment_levels:
        first = " in the first cycle" * (scenario.n_cycles > 1)
        level_rows(
            page.say(f"Commitment levels{first} (deliver now when stock is above the level, else promise):"),
            solution.commitment_levels,
        )
    if solution.beyond_levels:
        page.say(
            "One level per period does not describe this policy; --policy FILE writes its decision table.",
            *solution.beyond_levels,
        )
    if rule is not None:
        page.say(rule_text(solution, rule))
    elif suggest_ration:
        page.say("leadtime ration searches for the best static levels, and shows what they lose.")
    random_rows(constraint_rows(page, solution.constraints), solution)
    if (randomised := certificate.details.get("randomised_objective")) is not None:
        page.say(
            f"Never randomising costs {max(0.0, randomised - solution.profit):.6f}, against {randomised:.6f} with lots."
        )
    return verdict(page, certificate)


def describe_mdp(solution: MDPSolution, with_objective: bool = True) -> Page:
    mdp, values = solution.proof.mdp, solution.values
    facts = {"Objective": f"{solution.objective:.9g}"} if with_objective else {}
    if with_objective and solution.exact_objective is not None:
        facts["Exactly"] = fraction(solution.exact_objective)
    page = Page().facts(facts | {"Method": solution.proof.method})
    exact = solution.exact_values
    rows = (
        [
            str(mdp.stages[0].states[at]),
            f"{values[at]:.9g}",
            *([fraction(exact[at])] if exact else []),
            ", ".join(f"{a} ({p:.2%})" for a, p in action.items()) if isinstance(action, dict) else str(action),
        ]
        for at, action in enumerate(solution.policy()[: 2 * _LISTED])
    )
    page.table(["state", "value", *(["exactly"] if exact else []), "action" if mdp.repeats else "first action"], rows)
    page.say(f"{len(values) - 2 * _LISTED:,} more states are not shown." * (len(values) > 2 * _LISTED))
    return verdict(constraint_rows(page, solution.constraints), solution.certificate)
