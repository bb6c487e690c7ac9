"""Changing a scenario's parameters, as sweeps and sensitivity studies do."""

import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from dp.arrays import Floats
from dp.errors import suggestion
from leadtime.scenario.customers import CustomerClass
from leadtime.scenario.fields import MAX_CYCLES, FieldError
from leadtime.scenario.rules import rules_of
from leadtime.scenario.schema import Costs, Scenario

Place = tuple[str | int, ...]  # the keys that lead to a parameter in the scenario's tables
_TOP_LEVEL = ("periods", "cycles", "discount", "initial_stock", *rules_of(Scenario))
_OF_A_CLASS = ("price", "arrival", "rate", "lead_time", *rules_of(CustomerClass))


def parameter_paths(scenario: Scenario) -> dict[str, Place]:
    """Every settable name, with its place in the scenario's tables."""
    paths: dict[str, Place] = {key: (key,) for key in _TOP_LEVEL}
    paths |= {key: ("costs", key) for key in Costs.model_fields}
    for index, customer in enumerate(scenario.classes):
        for key in _OF_A_CLASS:
            paths[f"{customer.name}.{key}"] = ("classes", index, key)
    for index in range(len(scenario.constraints)):
        paths |= {f"constraints.{index + 1}.{key}": ("constraints", index, key) for key in ("min", "max")}
    if scenario.choice is not None:
        paths |= {f"choice.{key}": ("choice", key) for key in ("premium", "delivery_chance", "traffic")}
    return paths


def find_parameter(scenario: Scenario, name: str) -> Place:
    """The place of a name, in any letter case, with or without ``costs.`` or ``classes.`` before it.

    ``capacity.3`` is the capacity of cycle 3.
    """
    paths = parameter_paths(scenario)
    by_lower = {key.casefold(): path for key, path in paths.items()}
    key = name.strip().casefold()
    for candidate in (key, key.removeprefix("costs."), key.removeprefix("classes."), key.replace(" ", "_")):
        if candidate in by_lower:
            return by_lower[candidate]
    if one_cycle := re.fullmatch(r"capacity\.([1-9][0-9]{0,5})", key):
        return "capacity", int(one_cycle[1]) - 1
    raise FieldError(name, f"unknown parameter; {suggestion(name, paths)}")


def with_parameters(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """A validated copy: ``with_parameters(s, {"holding": 30, "long.price": 90})``."""
    values = {find_parameter(scenario, name): value for name, value in changes.items()}
    data = scenario.to_dict()
    set_values(data, values)
    return Scenario(**data)


def set_values(data: dict[str, Any], values: Mapping[Place, Any]) -> None:
    """Sets values in a scenario's tables, in place. They are not validated here."""
    by_cycle = {int(place[1]): value for place, value in values.items() if place[0] == "capacity" and place[1:]}
    for (*tables, key), value in values.items():
        if tables == ["capacity"]:
            continue
        table: Any = data
        for part in tables:
            table = table[part]
        if key in ("arrival", "rate"):
            table.pop("arrival", None)
            table.pop("rate", None)
        table[key] = value
    if by_cycle:  # last, so that they apply to any new capacity or number of cycles
        data["capacity"] = _capacities(data, by_cycle)


def _capacities(data: Mapping[str, Any], by_cycle: Mapping[int, Any]) -> list[Any]:
    """The capacity as a list, with new values in some cycles, which count from 0."""
    capacity, cycles, name = data.get("capacity"), data.get("cycles", 1), f"capacity.{max(by_cycle) + 1}"
    if capacity is None:
        raise FieldError(name, "the other cycles have no capacity; set capacity too")
    if isinstance(cycles, str) and not cycles.strip().isdigit():
        raise FieldError(name, "needs a finite number of cycles")
    listed = list(capacity) if isinstance(capacity, list | tuple) else [capacity] * int(min(float(cycles), MAX_CYCLES))
    if max(by_cycle) >= len(listed):
        raise FieldError(name, f"there is no such cycle; cycles is {len(listed)}")
    if len(listed) - 1 in by_cycle:
        warnings.warn(
            f"{name} is the last cycle's capacity, which also holds for the promises due after the horizon",
            stacklevel=2,
        )
    return [by_cycle.get(cycle, usual) for cycle, usual in enumerate(listed)]


def with_arrivals(scenario: Scenario, arrivals: Iterable[Floats | float], **changes: Any) -> Scenario:
    """A copy with these probabilities, a row per class, in place of its arrivals, rates or ``[choice]``."""
    classes = [{**c.to_dict(), "rate": None, "arrival": row} for c, row in zip(scenario.classes, arrivals, strict=True)]
    return scenario.replace(classes=classes, choice=None, **changes)


def is_parameter(scenario: Scenario, name: str) -> bool:
    try:
        find_parameter(scenario, name)
    except FieldError:
        return False
    return True
