"""The parts of a page that several results share."""

import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from leadtime.engines.plan import RandomChoice
from leadtime.engines.shadow_prices import ConstraintResult
from leadtime.model.account import PROFITS, Account
from leadtime.model.continuous_time import Discretisation
from leadtime.results.page import Page
from validation.certificate import Certificate

_PERIODS_IN_FULL = 20
_PERIODS_SAMPLED = 11
LISTED = 12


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


def constraint_rows(page: Page, constraints: Sequence[ConstraintResult], account: Account = PROFITS) -> Page:
    binding = sorted(constraints, key=lambda c: not c.shadow_price) if len(constraints) > LISTED else constraints
    page.table(
        ["constraint", "value", "slack", "shadow price"],
        (
            [
                c.name,
                f"{c.value:.6g}",
                f"{c.slack:.4g}",
                "-" if c.shadow_price is None else f"{account.shown(c.shadow_price):+,.4f}",
            ]
            for c in binding[:LISTED]
        ),
    )
    page.say(*(f"{c.name}: {c.meaning}." for c in binding[:LISTED] if c.shadow_price != 0 or c.one_sided))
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
        sentences.append(f"{title}: {', '.join(names[:LISTED])}{more}: {cause}.")
    if len(names_by_cause) > LISTED:
        sentences.append(f"{title}: {len(causes):,} in all; --json names each of them.")
    return sentences


def random_rows(page: Page, choices: list[RandomChoice]) -> Page:
    if not choices:
        return page
    more = f" (the {LISTED} likeliest of {len(choices)})" if len(choices) > LISTED else ""
    rows = (
        [
            str(c.period or "order"),
            c.state,
            f"{c.probability:.4g}",
            ", ".join(f"{name} {p:.2%}" for name, p in c.actions.items()),
        ]
        for c in choices[:LISTED]
    )
    page.say(f"The policy draws lots here{more}:").table(["period", "state", "reached", "choice"], rows)
    return promises_key(page, (choice.state for choice in choices))


def grid_text(grid: Discretisation | None, account: Account) -> str:
    if grid is None:
        return ""
    text = f"{grid.periods:,} periods; the {account.noun} is extrapolated to continuous time"
    text += f", to an estimated ±{grid.error:.3g}"
    return text if grid.within_tolerance else f"{text} (a finer grid would take too long)"


def fraction_text(value: Fraction) -> str:
    """As ``str``, which refuses integers of more than 4,300 digits."""
    return f"{Decimal(value.numerator):f}/{Decimal(value.denominator):f}".removesuffix("/1")


def promises_key(page: Page, states: Iterable[str]) -> Page:
    """Explains a table's "promised 1+0", where it has that."""
    if not any(re.search(r"promised \d+\+", state) for state in states):
        return page
    return page.say("'Promised 1+0' means 1 unit for the nearest cycle start, 0 for the one after, and so on.")
