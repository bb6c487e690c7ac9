"""A user's measure as tables, for models with too many states to call its function for each.

The function is shown a state that notes which of its fields are read. If it never reads the stock, one call stands
for every stock; if it never reads the cycle, one table serves all cycles. A function that reads the promises would
have to be called for every state after all, so it is refused.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dp.arrays import Floats
from dp.deadline import check_time
from dp.errors import InputError
from leadtime.model.answers import DELIVER, LOST, State, answer_names, state_of
from leadtime.model.dynamics import Dynamics
from leadtime.model.events import orders_of

OwnFunction = Callable[[int, State, str], float]
Label = tuple[int, State, str]  # the function's arguments

_MOST_CALLS = 20_000_000
_SAMPLED = 10_000  # pairs of each kind
_FIELDS = frozenset(State.__dataclass_fields__)


class NotTabular(Exception):
    """The function depends on more than the tables can hold."""


class OwnAmounts(NamedTuple):
    """What each action of one cycle adds to a measure."""

    ordering: Floats  # per quantity
    waiting: Floats  # (periods, stocks)
    answering: Floats  # (periods, each order's answers and then its loss, stocks)
    closing: Floats  # per stock

    def answering_in(self, period: int) -> Floats | None:
        """(answers, stocks); None if no answer adds anything in this period, which spares the loops much work."""
        table: Floats = self.answering[period - 1]
        return table if table.any() else None


def blend(parts: Sequence[tuple[float, OwnAmounts]]) -> OwnAmounts:
    """A weighted sum."""
    weighted = ([weight * table for table in amounts] for weight, amounts in parts)
    return OwnAmounts(*(np.sum(tables, axis=0) for tables in zip(*weighted, strict=True)))


def tabulate(
    name: str, function: OwnFunction, dynamics: Dynamics, most_stock: int, most_bought: int
) -> list[OwnAmounts]:
    """Per cycle. Raises NotTabular, with the reason."""
    tabulator = _Tabulator(name, function, dynamics, most_stock)
    by_cycle = [tabulator.amounts(0, most_bought)]
    for cycle in range(1, dynamics.scenario.n_cycles):
        by_cycle.append(tabulator.amounts(cycle, most_bought) if tabulator.reads_cycle else by_cycle[0])
    return by_cycle


def sample_pairs(dynamics: Dynamics) -> list[Label]:
    """Pairs of every kind, with their cycles, periods, stocks and promises drawn at random. Some cannot occur."""
    scenario, lots, answers = dynamics.scenario, np.random.default_rng(0), _answers(dynamics)
    most = max(dynamics.limits[-1], scenario.opening.owned)
    labels = []
    for cycle, period, answer, stock, promised, quantity in lots.integers(
        [scenario.n_cycles, scenario.n_periods, len(answers), most + 1, 3, most + 1], size=(_SAMPLED, 6)
    ).tolist():
        row = dynamics.starting(stock)
        dynamics.promised(row)[:] = promised
        action, customer, size = answers[answer]
        state = state_of(cycle + 1, row[0].tolist(), dynamics.more_names)
        labels.append((period + 1, replace(state, customer=customer, size=size), action))
        labels += [
            (0, state, f"order {quantity}"),
            (period + 1, state, "wait"),
            (scenario.n_periods + 1, state, "close"),
        ]
    return labels


def _answers(dynamics: Dynamics) -> list[tuple[str, str, int]]:
    """Each order's answers and then its loss: the action's name, the class and the size."""
    scenario = dynamics.scenario
    names = answer_names(scenario.longest_lead_time)
    return [
        (names[answer], scenario.classes[order.customer].name, order.size)
        for order in orders_of(scenario)
        for answer in (*dynamics.answers(order), LOST)
    ]


class _Watched(State):
    """A state that notes which of its fields are read. Making a copy reads them all, so the copy need not."""

    read: set[str] | None = None

    @staticmethod
    def of(state: State, read: set[str]) -> "_Watched":
        watched = _Watched(**vars(state))
        object.__setattr__(watched, "read", read)
        return watched

    def __getattribute__(self, name: str) -> Any:
        read = object.__getattribute__(self, "read")
        if read is not None and name in _FIELDS:
            read.add(name)
        elif read is not None and name in ("__dict__", "__reduce_ex__"):
            read.update(_FIELDS)
        return object.__getattribute__(self, name)

    def __eq__(self, other: object) -> bool:
        return State(*(getattr(self, name) for name in State.__dataclass_fields__)) == other

    __hash__ = State.__hash__


class _Tabulator:
    def __init__(self, name: str, function: OwnFunction, dynamics: Dynamics, most_stock: int):
        self._name, self._function, self._dynamics, self._most_stock = name, function, dynamics, most_stock
        self._calls, self.reads_cycle = 0, False
        self._is_standard = type(dynamics) is Dynamics
        self._delivering = answer_names(dynamics.scenario.longest_lead_time)[DELIVER]
        self._start = dynamics.starting(0)[0].tolist()
        self._barred = {"promised"} if dynamics.ahead else set()
        if dynamics.more_names:
            self._barred.add("more")

    def amounts(self, cycle: int, most_bought: int) -> OwnAmounts:
        scenario = self._dynamics.scenario
        periods, answers = range(1, scenario.n_periods + 1), _answers(self._dynamics)
        return OwnAmounts(
            np.array([self._for_an_order(cycle, quantity) for quantity in range(most_bought + 1)]),
            np.array([self._by_stock(cycle, period, "wait") for period in periods]),
            np.array([[self._by_stock(cycle, period, *answer) for answer in answers] for period in periods]),
            self._by_stock(cycle, scenario.n_periods + 1, "close"),
        )

    def _for_an_order(self, cycle: int, quantity: int) -> float:
        dynamics = self._dynamics
        if self._is_standard and not dynamics.allows_order(cycle, dynamics.starting(0), np.array([quantity]))[0]:
            return 0.0
        return self._call(cycle, 0, 0, f"order {quantity}")[0]

    def _by_stock(self, cycle: int, period: int, action: str, customer: str | None = None, size: int = 0) -> Floats:
        """The function is not asked about a delivery of more than is in stock."""
        check_time()
        values, least = np.zeros(self._most_stock + 1), 0
        if self._is_standard and action == self._delivering:
            least = 1 if self._dynamics.scenario.splits else size
        for stock in range(least, len(values)):
            value, reads_stock = self._call(cycle, period, stock, action, customer, size)
            if not reads_stock:
                values[stock:] = value
                break
            values[stock] = value
        return values

    def _call(
        self, cycle: int, period: int, stock: int, action: str, customer: str | None = None, size: int = 0
    ) -> tuple[float, bool]:
        """The function's value, and whether it read the stock."""
        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise NotTabular(f"measure {self._name!r}: its function would be called over {_MOST_CALLS:,} times")
        state = state_of(cycle + 1, [stock, *self._start[1:]], self._dynamics.more_names, customer, size)
        read: set[str] = set()
        try:
            value = checked_value(self._name, self._function(period, _Watched.of(state, read), action))
        except (ArithmeticError, LookupError) as error:
            self._require_tabular(read, period, action, size)
            raise InputError(
                f"measure {self._name!r}: its function fails for period {period}, the state ({state}) and the action "
                f"{action!r} ({type(error).__name__}: {error})"
            ) from error
        self._require_tabular(read, period, action, size)
        self.reads_cycle |= "cycle" in read
        return value, "stock" in read

    def _require_tabular(self, read: set[str], period: int, action: str, size: int) -> None:
        barred = read & self._barred
        if period == 0:
            barred |= read & {"stock"}
        if size and self._dynamics.scenario.splits:
            barred |= read & {"size"}
        if barred:
            raise NotTabular(
                f"measure {self._name!r}: it reads state.{min(barred)} for the action {action!r}, which needs a model "
                "that is small enough to store; at this size, test the action first, and read only the period, the "
                "cycle, the customer, the size (unless orders are split) and the stock (except for a replenishment)"
            )


def checked_value(name: str, value: Any) -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"measure {name!r}: the function must return one finite number for every pair")
    return number
