"""What other code must know of a rule. Each rule declares this beside its key, in ``schema.py``.

A rule is an optional key that changes the paper's model. Every key counts as one unless it is listed here as basic,
so a new key is refused by every engine until one says that it supports it.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

from leadtime.scenario.fields import Section

# Every engine handles these. Some of their values make features of their own, which model/features.py lists.
_BASIC_KEYS = {
    *("periods", "cycles", "discount", "initial_stock", "costs", "classes"),
    *("constraints", "shared", "choice", "rate_tolerance", "notes", "week_starts"),
    *("purchase", "holding", "salvage"),
    *("name", "lead_time", "price", "arrival", "rate", "sizes", "pooled"),
}


@dataclass(frozen=True)
class Rule:
    """A rule that is stated in Dynamics alone, so that nothing else may assume anything of it.

    It is solved like a user's own dynamics: every method is asked in every state, and the stock range is doubled
    until the answer stops moving. The defaults are the safe ones. They cost time, but never a wrong answer.

    Attributes:
        words: What a refusal and the manual call it.
        shapes_states: Whether it decides which states and actions there are, and not only their cash or chances.
        rewards_buying_ahead: Whether it can pay to buy for later cycles, so that more stock must be considered.
        effect: For a key whose values can mean the same, or nothing: what it comes to in a scenario, or None.
    """

    words: str
    shapes_states: bool = True
    rewards_buying_ahead: bool = True
    effect: Callable[[Any], Any] | None = None


class BuiltInRule(Rule):
    """A rule that the builders' shortcuts, the stock limits, the simulator and the exact check all allow for."""


# This rule is a value of lead_time, and has no key of its own.
BACKORDERS = BuiltInRule("backorders", rewards_buying_ahead=False)


@cache
def rules_of(section: type[Section]) -> dict[str, Rule]:
    """By key, the rules that a section of the scenario can set."""
    rules = {}
    for key, field in section.model_fields.items():
        if key not in _BASIC_KEYS:
            declared = [note for note in field.metadata if isinstance(note, Rule)]
            rules[key] = declared[0] if declared else Rule(key)
    return rules


@cache
def _defaults_of(section: type[Section]) -> list[tuple[str, Any, Rule]]:
    return [(key, section.model_fields[key].default, rule) for key, rule in rules_of(section).items()]


def rules_in_effect(scenario: Section, parts: Iterable[Section]) -> dict[str, Rule]:
    """By key, the rules that the scenario or any of its parts sets to other than the default, to some effect."""
    found = {}
    for section in (scenario, *parts):
        values = vars(section)
        for key, default, rule in _defaults_of(type(section)):
            if values[key] != default and (rule.effect is None or rule.effect(scenario) is not None):
                found[key] = rule
    return found
