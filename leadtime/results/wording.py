"""The parts of a page that several results share, with no more digits than their errors allow."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction

from leadtime.engines.shadow_prices import ConstraintResult, price_in_words
from leadtime.model.continuous_time import Discretisation
from leadtime.model.money import COSTS, PROFITS, Framing, framing_of
from leadtime.model.timeline import Timeline, moment_in_words
from leadtime.results.page import Page, promises_key
from leadtime.results.solved import Solved
from leadtime.scenario.schema import Scenario
from validation.certificate import Certificate, nearness
from validation.judge import Status

_MOST_DECIMALS = 6

LISTED = 12


def with_error(value: float, error: float) -> str:
    """A value as "224.20 ± 0.03". The error is rounded up to one digit, and the value stops at the same place."""
    if not 10.0**-_MOST_DECIMALS < error < math.inf:
        return certain_digits(value, error)
    place = math.floor(math.log10(error))
    decimals, error = max(0, -place), math.ceil(error / 10.0**place - 1e-9) * 10.0**place
    return f"{round(value, -place) + 0.0:.{decimals}f} ± {error:.{decimals}f}"


def certain_digits(value: float, error: float, most_decimals: int = _MOST_DECIMALS) -> str:
    """A value with those decimals that its error cannot move by more than half of the last."""
    if not math.isfinite(value):
        return str(value)
    error = max(error if math.isfinite(error) else 0.0, 1e-13 * abs(value))  # floats have an error of their own
    decimals = most_decimals if not error else min(most_decimals, max(0, math.floor(-math.log10(2 * error))))
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def decimals_for(amount: float) -> int:
    """Cents; or for a small amount, enough to give it four digits."""
    if not amount or not math.isfinite(amount):
        return 2
    return min(_MOST_DECIMALS, max(2, 3 - math.floor(math.log10(abs(amount)))))


def rate_text(rate: float, is_exact: bool) -> str:
    """A rate from a grid or a simulation is good to about a tenth of a point."""
    return f"{rate:.2%}" if is_exact else f"{rate:.1%}"


def units_text(units: float, is_exact: bool) -> str:
    """Units from a grid or a simulation are good to a few percent."""
    return f"{units:.4f}" if is_exact else f"about {float(f'{units:.2g}'):,.10g}"


def verdict(page: Page, certificate: Certificate) -> Page:
    return page.say(f"{certificate.verdict}.", *certificate.notes)


def fraction(value: Fraction) -> str:
    if value.denominator.bit_length() < 130:
        return str(value)
    return f"a fraction over about {value.denominator.bit_length() * 0.30103:.0f} digits (--json prints it)"


def level_rows(page: Page, levels: Mapping[str, Sequence[int]], timeline: Timeline) -> Page:
    """Writes a table of levels on a page. ``levels`` has one for each class and period."""
    rows = ([name, *(str(row[period - 1]) for period in timeline.periods)] for name, row in levels.items())
    return page.table([timeline.title, *timeline.labels], rows)


def shadow_price(constraint: ConstraintResult, framing: Framing) -> str:
    if constraint.shadow_price is None:
        return "-"
    price = framing.shown(constraint.shadow_price)
    words = price_in_words(price, constraint.is_rate).replace("percentage point", "point")
    return f"+{words}" if price > 0 else words


def most_binding(constraints: Sequence[ConstraintResult], count: int) -> Sequence[ConstraintResult]:
    """The constraints to show: all in their own order, or if there are too many, the binding ones first."""
    return constraints if len(constraints) <= count else sorted(constraints, key=lambda c: not c.shadow_price)[:count]


def split_by_cycle(
    constraints: Sequence[ConstraintResult],
) -> tuple[list[ConstraintResult], dict[str, list[ConstraintResult]]]:
    """The constraints that stand alone; and by its name, the results of each that holds in each cycle."""
    by_cycle: dict[str, list[ConstraintResult]] = {}
    for constraint in constraints:
        if constraint.stated_as is not None:
            by_cycle.setdefault(constraint.stated_as, []).append(constraint)
    return [constraint for constraint in constraints if constraint.stated_as is None], by_cycle


def constraint_rows(page: Page, constraints: Sequence[ConstraintResult], framing: Framing = PROFITS) -> Page:
    def figures(constraint: ConstraintResult) -> list[str]:
        return [f"{constraint.value:.6g}", f"{constraint.slack:.4g}", shadow_price(constraint, framing)]

    constraints, by_cycle = split_by_cycle(constraints)
    for name, results in by_cycle.items():
        page.say(f"{name}:")
        page.table(["cycle", "value", "slack", "shadow price"], ([str(c.cycle), *figures(c)] for c in results))
    shown = most_binding(constraints, LISTED)
    if shown or not by_cycle:
        page.table(["constraint", "value", "slack", "shadow price"], ([c.name, *figures(c)] for c in shown))
    page.say(*(f"{c.name}: {c.meaning}." for c in shown if c.shadow_price != 0 or c.one_sided))
    if len(constraints) > LISTED:
        page.say(f"{len(constraints) - LISTED} more constraints are not shown.")
    return page


def named_with_causes(title: str, causes: Mapping[str, str]) -> list[str]:
    """A sentence for each cause, with the first few names that it is about."""
    names_by_cause: dict[str, list[str]] = {}
    for name, cause in causes.items():
        names_by_cause.setdefault(cause, []).append(name)
    sentences = []
    for cause, names in list(names_by_cause.items())[:LISTED]:
        more = f" and {len(names) - LISTED:,} more" if len(names) > LISTED else ""
        sentences.append(f"{title}: {', '.join(names[:LISTED])}{more}: {cause}{'' if cause.endswith('?') else '.'}")
    if len(names_by_cause) > LISTED:
        sentences.append(f"{title}: {len(causes):,} in all; --json names each of them.")
    return sentences


def random_rows(page: Page, solution: Solved) -> Page:
    choices, scenario = solution.random_choices, solution.scenario
    if not choices:
        return page
    more = f" (the {LISTED} likeliest of {len(choices)})" if len(choices) > LISTED else ""
    rows = (
        [
            moment_in_words(scenario, c.period).removeprefix("in ") if c.period else "ordering",
            c.state,
            f"{c.probability:.4g}",
            ", ".join(f"{name} {p:.2%}" for name, p in c.actions.items()),
        ]
        for c in choices[:LISTED]
    )
    page.say(f"The policy draws lots here{more}:").table(["when", "state", "chance", "choice"], rows)
    if (cycle := solution.random_choices_up_to_cycle) is not None:
        page.say(f"The cycles after cycle {cycle} are not listed, since that would take long.")
    return promises_key(page, (choice.state for choice in choices))


def grid_text(grid: Discretisation | None, framing: Framing) -> str:
    if grid is None:
        return ""
    text = f"{grid.periods:,} periods; the {framing.noun} is extrapolated, and its error estimated"
    return text if grid.within_tolerance else f"{text} (a finer one would take too long)"


def amount_text(solution: Solved, profit: float) -> str:
    """A profit as text, framed as a profit or a cost. It may be the solution's, or another policy's."""
    amount, error = framing_of(solution.scenario).shown(profit), solution._error
    return certain_digits(amount, error) if solution._is_exact else with_error(amount, error)


def rounded_amount(scenario: Scenario, profit: float, error: float) -> str:
    """A profit for a sentence: to the cent, or as far as its error allows."""
    amount = framing_of(scenario).shown(profit)
    text = with_error(amount, error) if error else f"{amount:,.{decimals_for(amount)}f}"
    return f"{text} per cycle" if scenario.is_average else text


def plain_verdict(solution: Solved, beside_a_rule: bool = False) -> str:
    """What is known of the answer, without how that was shown. ``beside_a_rule``, it says which answer is meant."""
    certificate, problem = solution.certificate, solution.problem
    if certificate.status is Status.BOUNDED:
        subject = "this policy is " if beside_a_rule else ""
        return f"BOUNDED: {subject}{nearness(solution.bounds.gap)} ({certificate.confidence:.1%} confidence)."
    if not certificate.ok:
        is_near = math.isfinite(solution.bounds.gap)
        return f"{certificate.verdict}." + (f" The policy is {nearness(solution.bounds.gap)}." if is_near else "")
    scopes = [certificate.scope, "on this grid" if solution.discretisation else ""]
    rivals = "policy"
    if solution.options.imposes_decisions:
        rivals = "policy that keeps to what was imposed"
    elif solution.options.deterministic and solution.constraints:
        rivals = "feasible policy without lots"
    elif solution.constraints:
        rivals = "policy that meets the constraints"
    better = "costs less" if framing_of(solution.scenario) is COSTS else "earns more"
    if problem.has_goal and not problem.goal.is_profit:
        better = "has a better objective"
    than = " than this optimum" if beside_a_rule else ""
    return f"{' '.join(filter(None, ['PROVEN', *scopes]))}: no {rivals} {better}{than}."


def fraction_text(value: Fraction) -> str:
    """A fraction as text. ``str`` would refuse integers of more than 4,300 digits."""
    return f"{Decimal(value.numerator):f}/{Decimal(value.denominator):f}".removesuffix("/1")
