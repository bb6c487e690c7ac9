"""The features that a problem can use. Each engine lists those that it supports, by these names.

A rule's feature is named after its key, and that of a changed method of Dynamics after the method. The others are
declared here, each with the words that a refusal uses and the test that finds it.
"""

import inspect
from collections.abc import Callable, Iterable
from typing import Generic, NamedTuple, TypeVar

from leadtime.model.dynamics import Dynamics
from leadtime.model.goal import Goal
from leadtime.model.money import typical_amount
from leadtime.model.options import Options
from leadtime.model.state_layout import StateLayout
from leadtime.scenario.customers import CustomerClass
from leadtime.scenario.rules import BACKORDERS, rules_of
from leadtime.scenario.schema import Costs, Scenario

Features = frozenset[str]
Subject = TypeVar("Subject")

_SWAMPING = 1e5  # times the typical amount


class Feature(NamedTuple, Generic[Subject]):
    """What a refusal calls a feature, and the test that finds it."""

    words: str
    is_in: Callable[[Subject], bool]


def _swamps_the_prices(scenario: Scenario) -> bool:
    return scenario.stock_before_ordering != 0 and scenario.costs.purchase > _SWAMPING * typical_amount(scenario)


def _limits_one_cycles_spend(goal: Goal) -> bool:
    return any(term.cycle and term.traits.is_money for term in goal.terms)


_OF_A_SCENARIO: dict[str, Feature[Scenario]] = {
    "infinite_cycles": Feature("infinite cycles", lambda scenario: scenario.is_infinite),
    "capacity_list": Feature("a capacity for each cycle", lambda scenario: isinstance(scenario.capacity, tuple)),
    "whole_orders": Feature(
        "orders of several units", lambda scenario: scenario.largest_size > 1 and not scenario.splits
    ),
    "batches_over_cycles": Feature(
        "a fee, minimum or packs over several cycles",
        lambda scenario: scenario.buys_in_batches and scenario.cycles != 1,
    ),
    "long_promises": Feature(
        "lead times past 1 over several cycles",
        lambda scenario: scenario.longest_lead_time > 1 and scenario.cycles != 1,
    ),
    "later_promises": Feature(
        "initial_promised past the first cycle start", lambda scenario: scenario.opening.promised_later > 0
    ),
    "forced_batch": Feature(
        "a fee, minimum or packs when the promises due exceed the opening stock",
        lambda scenario: scenario.buys_in_batches and scenario.stock_before_ordering < 0,
    ),
    "costly_opening_stock": Feature(
        "an opening stock whose cost would swamp the prices in rounding", _swamps_the_prices
    ),
}
_OF_A_GOAL: dict[str, Feature[Goal]] = {
    "goal": Feature("constraints or Pyomo edits", lambda goal: True),
    "cycle_service": Feature("cycle_service", lambda goal: any(term.traits.follows_misses for term in goal.terms)),
    "cycle_spend": Feature("one cycle's purchase_spend", _limits_one_cycles_spend),
    "risk": Feature("a limit on risk", lambda goal: goal.has_risk),
    "no_exception": Feature("a bound that allows no exception", lambda goal: goal.allows_no_exception),
    "flow_edits": Feature("edits that name states or actions", lambda goal: goal.layout is not None),
    "own_measures": Feature("a measure from add_measure", lambda goal: any(term.own for term in goal.terms)),
    "own_variables": Feature("added variables or constants", lambda goal: bool(goal.side.variables.names)),
    "integer_variables": Feature("integer variables", lambda goal: bool(goal.side.variables.integer.any())),
}
_OF_THE_OPTIONS: dict[str, Feature[Options]] = {
    "stored_model": Feature(
        "a task that needs the stored model", lambda options: options.stored or options.every_order
    ),
    "method_lp": Feature("method lp", lambda options: options.method == "lp"),
    "model_full": Feature("model full", lambda options: options.model == "full" or not options.may_reduce),
    "model_reduced": Feature("model reduced", lambda options: options.model == "reduced"),
}
# The methods of Dynamics that state a rule, as against those that only say where a state keeps what.
_HOOKS = [
    name
    for name, _ in inspect.getmembers(Dynamics, inspect.isfunction)
    if not name.startswith("_") and (name == "coverable" or not hasattr(StateLayout, name))
]

# Every feature, with its words, in the order in which they are listed to users.
WORDS: dict[str, str] = {
    **{key: rule.words for section in (Scenario, Costs, CustomerClass) for key, rule in rules_of(section).items()},
    "backorders": BACKORDERS.words,
    **{name: feature.words for name, feature in _OF_A_SCENARIO.items()},
    **{name: feature.words for name, feature in _OF_A_GOAL.items()},
    "average_without_exception": "a long-run average that allows no exception",
    "shortfall_without_end": "constraints over infinite cycles when the promises due exceed the opening stock",
    "deterministic": "a deterministic policy under constraints",
    "dynamics": "changed dynamics",
    **{f"Dynamics.{hook}": f"Dynamics.{hook}" for hook in _HOOKS},
    **{name: feature.words for name, feature in _OF_THE_OPTIONS.items()},
}


def features(*names: str) -> Features:
    """A set of features, such as those that an engine supports. A misspelt name fails at once."""
    unknown = set(names) - WORDS.keys()
    assert not unknown, f"no such features: {unknown}"
    return frozenset(names)


# Those of an engine that can start from any state.
ANY_OPENING = features(
    "initial_promised", "initial_on_order", "later_promises", "forced_batch", "shortfall_without_end"
)


def hooks(*methods: str) -> Features:
    """The features of changing these methods of Dynamics."""
    return features(*(f"Dynamics.{method}" for method in methods))


ANY_HOOK = hooks(*_HOOKS)


def _found_in(subject: Subject, declared: dict[str, Feature[Subject]]) -> Features:
    return frozenset(name for name, feature in declared.items() if feature.is_in(subject))


def scenario_features(scenario: Scenario) -> Features:
    """Leaving its constraints aside."""
    return _found_in(scenario, _OF_A_SCENARIO) | frozenset(scenario.rules)


def goal_features(goal: Goal, scenario: Scenario) -> Features:
    found = _found_in(goal, _OF_A_GOAL)
    if scenario.is_average and goal.side.absolute.any():
        found |= {"average_without_exception"}
    if scenario.is_infinite and scenario.stock_before_ordering < 0:
        found |= {"shortfall_without_end"}
    return found


def dynamics_features(kind: type[Dynamics]) -> Features:
    changed = [hook for hook in _HOOKS if getattr(kind, hook) is not getattr(Dynamics, hook)]
    return hooks(*changed) | {"dynamics"}


def option_features(options: Options, goal: Goal | None) -> Features:
    found = _found_in(options, _OF_THE_OPTIONS)
    if options.deterministic and goal is not None and goal.side.names:
        found |= {"deterministic"}
    return found


def in_words(names: Iterable[str]) -> str:
    """Some features as a refusal names them, such as "a capacity and packs"."""
    wanted = set(names)
    if "dynamics" in wanted:  # then the single methods add nothing
        wanted -= ANY_HOOK
    return " and ".join(dict.fromkeys(words for name, words in WORDS.items() if name in wanted))
