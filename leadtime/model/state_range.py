"""Which states a model must cover, and how that reaches the constructor of any subclass of Dynamics."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from leadtime.scenario.schema import Scenario

# Whose service in a cycle is followed: a class's position, or None for all classes together.
Watched = tuple[int | None, ...]


@dataclass(frozen=True)
class StateRange:
    limits: tuple[int, ...]  # per cycle, the most stock to consider
    watched: Watched


def watched_by(scenario: Scenario) -> Watched:
    """Those that the scenario's constraints ask about."""
    names = [constraint.customer for constraint in scenario.constraints if constraint.traits.follows_misses]
    return tuple(dict.fromkeys(None if name is None else scenario.class_index(name) for name in names))


# A user's own __init__ takes only (scenario, order_up_to, edited), so it cannot pass a range on to ours. Yet it may
# read the limits as soon as ours returns. So the range waits here while such a class is being constructed.
_WAITING: ContextVar[tuple[type, StateRange] | None] = ContextVar("waiting_range", default=None)


@contextmanager
def handing_over(state_range: StateRange, to: type) -> Iterator[None]:
    token = _WAITING.set((to, state_range))
    try:
        yield
    finally:
        _WAITING.reset(token)


def handed_to(kind: type) -> StateRange | None:
    waiting = _WAITING.get()
    return waiting[1] if waiting is not None and waiting[0] is kind else None
