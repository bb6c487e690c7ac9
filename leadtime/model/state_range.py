"""Which states a model must cover."""

from dataclasses import dataclass

from leadtime.scenario.schema import Scenario

# Whose service in a cycle is followed: a class's position, or None for all classes together.
Watched = tuple[int | None, ...]


@dataclass(frozen=True)
class StateRange:
    limits: tuple[int, ...]  # per cycle, the most stock to consider
    watched: Watched
    floor: int | None = None  # with backorders, the position to order up to at least; see backlog.py


def watched_by(scenario: Scenario) -> Watched:
    """Those that the scenario's constraints ask about."""
    names = [constraint.customer for constraint in scenario.constraints if constraint.traits.follows_misses]
    return tuple(dict.fromkeys(None if name is None else scenario.class_index(name) for name in names))
