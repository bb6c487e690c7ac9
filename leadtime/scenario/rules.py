"""What other code must know of a rule. Each rule declares this beside its key, in ``schema.py``.

A rule is an optional key that changes the paper's model. Every key counts as one unless it is listed here as basic,
so a new key is refused by every engine until one says that it supports it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

from leadtime.scenario.fields import Section

# Every engine handles these. Some of their values make features of their own, which model/features.py lists.
_BASIC_KEYS = {
    *("periods", "cycles", "discount", "initial_stock", "costs", "classes"),
    *("constraints", "choice", "rate_tolerance", "notes"),
    *("purchase", "holding", "salvage"),
    *("name", "lead_time", "price", "arrival", "rate", "sizes"),
}


@dataclass(frozen=True)
class Rule:
    """The defaults are the safe ones: they cost time, but never a wrong answer.

    Attributes:
        words: What a refusal and the manual call it.
        shapes_states: Whether it decides which states and actions there are, and not only their cash or chances.
        rewards_buying_ahead: Whether it can pay to buy for later cycles, so that more stock must be considered.
        has_effect: For a key that can be set to no effect: tells from the scenario whether it has any.
    """

    words: str
    shapes_states: bool = True
    rewards_buying_ahead: bool = True
    has_effect: Callable[[Any], bool] = lambda scenario: True


@cache
def rules_of(section: type[Section]) -> dict[str, Rule]:
    """By key, the rules that a section of the scenario can set."""
    rules = {}
    for key, field in section.model_fields.items():
        if key not in _BASIC_KEYS:
            declared = [note for note in field.metadata if isinstance(note, Rule)]
            rules[key] = declared[0] if declared else Rule(key)
    return rules


def rules_set_in(section: Section) -> dict[str, Rule]:
    """Those that are not at their defaults."""
    fields = type(section).model_fields
    return {key: rule for key, rule in rules_of(type(section)).items() if getattr(section, key) != fields[key].default}
