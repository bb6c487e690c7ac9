"""What ``solve`` prints: one screen of advice, which leads with a practical rule if the optimum has no simple form."""

from collections.abc import Sequence

from leadtime.engines.shadow_prices import ConstraintResult
from leadtime.model.money import framing_of
from leadtime.results import wording
from leadtime.results.ordering_rules import rule_lines
from leadtime.results.page import Page
from leadtime.results.practical_rule import PracticalRule
from leadtime.results.solution import Solution, add_levels, add_verdict, facts_of
from leadtime.results.wording import certain_digits

_ORDERING_LINES, _CONSTRAINTS = 6, 4
_CYCLES = 13  # in the table of a constraint on each cycle


def summary_page(solution: Solution, rule: PracticalRule | None, remarks: Sequence[str]) -> Page:
    page = Page(is_one_screen=True)
    if rule is not None:
        page.blocks += rule.page(in_full=False).blocks
        page.gap().say(f"{name_of(solution)} has no simple form (--details describes it):")
        page.facts(facts_of(solution, with_service=False))
    elif solution.has_simple_form:
        _add_simple_form(page.facts(facts_of(solution)), solution)
    else:
        page.facts(facts_of(solution)).say(f"{name_of(solution)} has no simple form; --details describes it.")
    add_constraints(page, solution, rule, _CONSTRAINTS)
    return add_verdict(page.say(*remarks), solution, beside_a_rule=rule is not None)


def details_page(solution: Solution, rule: PracticalRule | None, remarks: Sequence[str]) -> Page:
    page = Page()
    if rule is not None:
        page.blocks += rule.page().blocks
        add_constraints(page, solution, rule, len(solution.constraints))
        page.gap().say(f"{name_of(solution)}:")
    page.blocks += solution.page(*remarks).blocks
    return page


def add_checks(page: Page, solution: Solution) -> Page:
    certificate = solution.certificate
    pooled = "each cycle's demand is exactly Poisson, with no grid" if solution.scenario.is_pooled else ""
    facts = {"Method": solution.method, "Demand": pooled, "Argument": certificate.summary}
    facts["LP check"] = certificate.lp_coverage
    page.facts({name: text for name, text in facts.items() if text})
    rows = (
        [check.title, f"{check.error:.1e}", f"{check.tolerance:.0e}", "ok" if check.ok else "FAILED"]
        for check in certificate.checks
    )
    return page.table(["check", "error", "limit", "result"], rows)


def name_of(solution: Solution) -> str:
    return "The optimum" if solution.certificate.ok else "The solver's own policy"


def _add_simple_form(page: Page, solution: Solution) -> None:
    lines = [] if solution.base_stocks else rule_lines(solution.ordering_rules, solution.scenario.is_infinite)
    if len(lines) > _ORDERING_LINES:
        lines[_ORDERING_LINES - 1 :] = ["--details has the later cycles."]
    add_levels(page.say(*lines), solution)


def add_constraints(page: Page, solution: Solution, rule: PracticalRule | None, most: int) -> Page:
    """What each comes to under the rule and under the optimum, and its shadow price."""
    constraints, framing = solution.constraints, framing_of(solution.scenario)
    under_rule = {} if rule is None else {row.name: row for row in rule.constraints}
    values = ["value"] if rule is None else ["rule", "optimum" if solution.certificate.ok else "solver's"]

    def figures(constraint: ConstraintResult) -> list[str]:
        of_rule = []
        if (row := under_rule.get(constraint.name)) is not None:
            of_rule = [_value(constraint, row.value, row.margin) + (", met" if row.is_met else ", NOT MET")]
        # A simulated optimum is judged on as many paths as the rule, so its values are about as far off.
        error = 0.0 if not solution.is_simulated else row.margin if row else 5e-4 * abs(constraint.value)
        return [*of_rule, _value(constraint, constraint.value, error), wording.shadow_price(constraint, framing)]

    alone, by_cycle = wording.split_by_cycle(constraints)
    shown = list(wording.most_binding(alone, most))
    page.table(["constraint", *values, "shadow price"], [[each.name, *figures(each)] for each in shown])
    for name, results in by_cycle.items():
        listed = results[: max(most, _CYCLES)]
        page.say(f"{name}:")
        page.table(["cycle", *values, "shadow price"], [[str(each.cycle), *figures(each)] for each in listed])
        shown += listed
    if len(shown) < len(constraints):
        page.say(f"--details has {len(constraints) - len(shown)} more constraints.")
    if any(constraint.shadow_price for constraint in shown):
        noun = framing.noun if solution.problem.goal.is_profit else "objective"
        page.say(f"A shadow price is the change in the best {noun} when that bound is raised.")
    unusual = [c for c in shown if c.one_sided or c.shadow_price is None]
    meanings = {c.name: c.meaning for c in unusual}
    for name, results in by_cycle.items():
        if results[0].name in meanings and len({each.meaning for each in results}) == 1:  # one note serves all cycles
            of_others = meanings.keys() - {each.name for each in results}
            meanings = {name: results[0].meaning} | {key: meanings[key] for key in meanings if key in of_others}
    return page.say(*wording.named_with_causes("Note", meanings))


def _value(constraint: ConstraintResult, value: float, error: float) -> str:
    if not constraint.is_rate:
        return certain_digits(value, error, 4) if error else f"{value:,.6g}"
    # One decimal more than the bound has, or meeting 99.999% and missing it would look alike.
    percents = [f"{100 * bound:.6f}".rstrip("0") for bound in (constraint.min, constraint.max) if bound is not None]
    in_the_bounds = max((len(text.partition(".")[2]) for text in percents), default=0)
    return f"{certain_digits(100 * value, 100 * error, max(2, in_the_bounds + 1))}%"
