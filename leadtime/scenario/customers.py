"""A class of customers: what they pay, how long they wait, and how much they ask for."""

import math
import re
from functools import lru_cache
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import PlainValidator, StrictBool, model_validator

from dp.arrays import Floats
from leadtime.scenario.fields import (
    MAX_PERIODS,
    FieldError,
    Money,
    Probabilities,
    Section,
    Series,
    list_of,
    number_in,
    one_or_list,
    probability,
    shown,
    whole_in,
)
from leadtime.scenario.rules import BuiltInRule

MAX_LEAD_TIME = 24
MAX_ORDER_SIZE = 200
# A policy file has these columns beside one per class.
_RESERVED_NAMES = ("period", "order_up_to")

_NO_CHANCE = 1e-19  # beside the likeliest amount: far below the rounding of any profit


def _lead_time(value: Any) -> int | str:
    if isinstance(value, str) and value.strip().lower() == "any":
        return "any"
    if isinstance(value, str) and not value[:1].isdigit():
        raise ValueError(f'{shown(value)} is neither a number nor "any"')
    return whole_in(0, MAX_LEAD_TIME)(value)


class CustomerClass(Section):
    """Customers who pay the same and can wait equally long.

    Args:
        name: What results call them.
        lead_time: How many cycle starts they can wait; 0 means that they need delivery now. With "any" they wait
            as long as it takes, as backorders.
        price: For each unit, paid on ordering.
        arrival: The probability of an order in a period, or a list with one for each period.
        rate: Instead of ``arrival``: Poisson orders per cycle, or a list of the orders in equal parts of it.
        sizes: The probabilities that an order is for 1, 2, … units.
        lost_cost: For each unit that is lost or declined.
        waiting_cost: For each unit promised, and each cycle start that it waits. A backordered unit costs it at the
            end of each cycle.
        pooled: Whether a cycle's Poisson orders count as one order, which is split. ``solve`` sets this in place of
            choosing ``periods``, where the time within a cycle cannot matter. Anywhere else it is dropped.

    Raises:
        InputError: A key is unknown or a value is not allowed; the message names the field.
    """

    name: str
    lead_time: Annotated[int | Literal["any"], PlainValidator(_lead_time)]
    price: Money
    arrival: Probabilities | None = None
    rate: Annotated[Series, one_or_list(number_in(0, MAX_PERIODS))] | None = None
    sizes: Annotated[tuple[float, ...], PlainValidator(list_of(probability, MAX_ORDER_SIZE))] = (1.0,)
    lost_cost: Annotated[Money, BuiltInRule("lost_cost", shapes_states=False, rewards_buying_ahead=False)] = 0.0
    waiting_cost: Annotated[Money, BuiltInRule("waiting_cost", shapes_states=False, rewards_buying_ahead=False)] = 0.0
    pooled: StrictBool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (
            not self.name.strip()
            or len(self.name) > 200
            or re.search("[\\x00-\\x1f\\x7f-\\x9f\\ufffe\\uffff]", self.name)
        ):
            raise FieldError("name", "expected one line of 1 to 200 characters, without control characters")
        if self.name.strip().lower() in _RESERVED_NAMES:
            raise FieldError("name", f"{self.name!r} is the name of a column in policy files; choose another")
        if self.arrival is not None and self.rate is not None:
            raise FieldError("rate", "give arrival or rate, not both")
        if abs(sum(self.sizes) - 1) > 1e-6:
            raise FieldError("sizes", f"the probabilities sum to {sum(self.sizes):.9g}, not 1")
        return self

    @property
    def backorders(self) -> bool:
        """Whether an order that is not delivered now joins the backlog, which has no due date."""
        return self.lead_time == "any"

    @property
    def latest_start(self) -> int:
        """The last cycle start that it can be promised. That is its lead time, or 0 for backorders."""
        return 0 if self.lead_time == "any" else self.lead_time

    @property
    def orders_per_cycle(self) -> float:
        """All of its ``rate``; 0 if it has none."""
        return sum(self.rate) if isinstance(self.rate, tuple) else self.rate or 0.0

    @property
    def size_chances(self) -> dict[int, float]:
        """The sizes that occur, with probabilities that sum to 1."""
        if self.pooled:
            return pooled_sizes(self.orders_per_cycle, self.sizes)
        total = sum(self.sizes)
        return {size: chance / total for size, chance in enumerate(self.sizes, start=1) if chance > 0}

    @property
    def mean_size(self) -> float:
        """The expected units in one order."""
        return sum(size * chance for size, chance in self.size_chances.items())


@lru_cache(maxsize=64)
def pooled_sizes(rate: float, sizes: tuple[float, ...]) -> dict[int, float]:
    """The probability of each total, given that any order arrives. ``sizes`` are those of 1, 2, … units in one order.

    The orders of each size are a Poisson number of their own, so the total is built up size by size.
    """
    total = np.ones(1)
    for size, share in enumerate(sizes, start=1):
        counts = _poisson(rate * share / sum(sizes))
        with_this_size = np.zeros(len(total) + size * (len(counts) - 1))
        for count in np.flatnonzero(counts).tolist():
            with_this_size[size * count : size * count + len(total)] += counts[count] * total
        possible = np.flatnonzero(with_this_size > _NO_CHANCE * with_this_size[1:].max(initial=0))
        total = with_this_size[: possible[-1] + 1]
    total[0] = 0.0
    if not total.any():
        return {1: 1.0}
    units = np.flatnonzero(total > _NO_CHANCE * total.max())
    return dict(zip(units.tolist(), (total[units] / total[units].sum()).tolist(), strict=True))


def _poisson(mean: float) -> Floats:
    """The chances of 0, 1, 2, … Each follows from its neighbour, starting at the likeliest, so that none overflows."""
    likeliest, last = math.floor(mean), math.ceil(mean + 10 * math.sqrt(mean) + 20)
    above = np.cumprod(mean / np.arange(likeliest + 1, last + 1))
    below = np.cumprod(np.arange(likeliest, 0, -1) / max(1.0, mean))[::-1]
    weights = np.concatenate([below, [1.0], above])
    chances: Floats = np.where(weights > _NO_CHANCE * min(1.0, mean), weights, 0.0) / weights.sum()
    return chances
