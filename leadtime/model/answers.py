"""The words of the model: states, orders, and the answers that an order can get."""

from dataclasses import dataclass
from typing import NamedTuple

LOST, DECLINE, DELIVER = 0, 1, 2


def promise(cycles_ahead: int) -> int:
    return DELIVER + cycles_ahead


def answer_names(longest_lead_time: int) -> tuple[str, ...]:
    """Names by code. ``promise`` is for the next cycle start, ``promise 2`` for the one after."""
    promises = ["promise" if ahead == 1 else f"promise {ahead}" for ahead in range(1, longest_lead_time + 1)]
    return ("lost", "decline", "deliver", *promises)


class Order(NamedTuple):
    """A customer's order."""

    customer: int  # position of its class
    size: int


@dataclass(frozen=True, repr=False)
class State:
    """A state of the MDP, as Pyomo models and graphs name it.

    Attributes:
        cycle: From 1.
        stock: The units on hand.
        promised: The units promised for each coming cycle start.
        customer: The class of an order that waits for its answer.
        size: That order's units.
        more: Any other state, as (name, value) pairs.
    """

    cycle: int
    stock: int
    promised: tuple[int, ...]  # per coming cycle start; empty in the reduced model
    customer: str | None = None
    size: int = 0  # of a split order, the units that are still to be answered
    more: tuple[tuple[str, int], ...] = ()  # by name: units on order, and any other state

    def __repr__(self) -> str:
        parts = [f"cycle {self.cycle}"] if self.cycle > 1 else []
        parts.append(f"stock {self.stock}")
        if self.promised:
            parts.append("promised " + "+".join(map(str, self.promised)))
        parts += [f"{name.replace('_', ' ')} = {value}" for name, value in self.more]
        if self.customer is not None:
            parts.append(f"{self.customer} order" + (f" of {self.size}" if self.size > 1 else ""))
        return ", ".join(parts)


def state_of(
    cycle: int, row: list[int], more_names: tuple[str, ...], customer: str | None = None, size: int = 0
) -> State:
    split = len(row) - len(more_names)
    return State(cycle, row[0], tuple(row[1:split]), customer, size, tuple(zip(more_names, row[split:], strict=True)))
