"""Checks what a subclass of Dynamics returns, so that a fault names its method rather than spoiling a result."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dp.arrays import Bools, Floats, Ints
from dp.deadline import check_time
from dp.errors import InputError
from leadtime.model.answers import DECLINE, DELIVER
from leadtime.model.state_layout import StateLayout


@dataclass(frozen=True)
class _Reply:
    """Reads the parts of one method's result for so many states."""

    method: str
    layout: StateLayout
    count: int

    def fault(self, cause: str) -> InputError:
        return InputError(f"dynamics: {self.method} returned {cause}")

    def parts(self, result: Any, *names: str) -> Any:
        if not isinstance(result, tuple | list) or len(result) != len(names):
            raise self.fault(f"{type(result).__name__} in place of ({', '.join(names)})")
        return result

    def _array(self, given: Any, what: str, *columns: int) -> Any:
        try:
            array = np.asarray(given)
        except ValueError:
            array = np.asarray(None)
        shape = (self.count, *columns)
        if array.dtype.kind not in "biuf":
            raise self.fault(f"{type(given).__name__} for {what}, where numbers were expected")
        if array.shape != shape and (array.ndim or columns):
            raise self.fault(f"{what} of shape {array.shape}, not {shape}")
        return array if array.ndim else np.full(shape, array)

    def amounts(self, given: Any, what: str = "cash", where: Bools | bool = True) -> Floats:
        amounts: Floats = self._array(given, what).astype(np.float64, copy=False)
        if (wrong := ~np.isfinite(amounts) & where).any():
            hint = "; bar a quantity in allows_order" if self.method.endswith("replenish") else ""
            raise self.fault(f"{amounts[wrong][0]} as {what}{hint}")
        return amounts if where is True else np.where(where, amounts, 0.0)

    def units(self, given: Any, what: str, *columns: int) -> Ints:
        array = self._array(given, what, *columns)
        if array.dtype.kind == "f" and (wrong := ~(np.abs(array) < 2**53) | (array != np.floor(array))).any():
            raise self.fault(f"{array[wrong][0]} in {what}, where whole numbers were expected")
        units: Ints = array.astype(np.int64, copy=False)
        return units

    def states(self, given: Any) -> Ints:
        return self.units(given, "the states", self.layout.width)

    def flags(self, given: Any) -> Bools:
        array = self._array(given, "what is allowed")
        if array.dtype.kind != "b" and not np.isin(array, (0, 1)).all():
            raise self.fault("numbers, where true or false was expected")
        flags: Bools = array.astype(bool, copy=False)
        return flags

    def outcomes(self, result: Any, what: str, read: Callable[[Any], Ints]) -> list[tuple[Floats, Ints]]:
        if not isinstance(result, list | tuple) or not result:
            raise self.fault(f"no list of (probability, {what})")
        pairs = [self.parts(outcome, "probability", what) for outcome in result]
        found = [(self.amounts(chance, "a probability"), read(after)) for chance, after in pairs]
        total = sum(chance for chance, _ in found)
        if any((chance < 0).any() for chance, _ in found) or not np.allclose(total, 1.0, rtol=0, atol=1e-9):
            raise self.fault("probabilities that are negative or do not sum to 1")
        return found


def _answer(reply: _Reply, result: Any) -> Any:
    allowed, after, cash = reply.parts(result, "allowed", "states", "cash")
    return (flags := reply.flags(allowed)), reply.states(after), reply.amounts(cash, where=flags)


def _move(reply: _Reply, result: Any) -> Any:
    after, cash = reply.parts(result, "states", "cash")
    return reply.states(after), reply.amounts(cash)


def _replenish(reply: _Reply, result: Any) -> Any:
    after, cash = _move(reply, result)
    after[:, reply.layout.missed_columns] = 0
    return after, cash


def _not_negative(reply: _Reply, numbers: Any) -> Any:
    if (numbers < 0).any():
        raise reply.fault(f"{numbers.min():g}, which is below 0")
    return numbers


def _answers(reply: _Reply, result: Any) -> Any:
    known = range(DECLINE, DELIVER + reply.layout.ahead + 1)
    if not isinstance(result, list | tuple) or not result or any(answer not in known for answer in result):
        raise reply.fault(f"{result!r}, which is no list of DECLINE, DELIVER and promises within the lead times")
    return list(result)


_READERS: dict[str, Callable[[_Reply, Any], Any]] = {
    "order_range": lambda reply, result: tuple(
        reply.units(end, "a quantity") for end in reply.parts(result, "least", "most")
    ),
    "allows_order": _Reply.flags,
    "deliveries": lambda reply, result: reply.outcomes(
        result, "units", lambda units: _not_negative(reply, reply.units(units, "the units"))
    ),
    "replenish": _replenish,
    "coverable": _Reply.flags,
    "demand_factor": lambda reply, result: _not_negative(reply, reply.amounts(result, "a factor")),
    "answers": _answers,
    "answer": _answer,
    "lose": _move,
    "served": lambda reply, result: tuple(
        _not_negative(reply, reply.units(units, "the units")) for units in reply.parts(result, "now", "later")
    ),
    "period_cost": lambda reply, result: reply.amounts(result, "a cost"),
    "close": _Reply.amounts,
    "carry_over": lambda reply, result: reply.outcomes(result, "states", reply.states),
    "settle": _Reply.amounts,
}


def _checked(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def checked(self: StateLayout, *arguments: Any, **keywords: Any) -> Any:
        check_time()  # a user's method may be slow, and some steps call it very often
        # Copies, so that a method that writes into its arguments cannot change the model's own states.
        copies = [value.copy(order="K") if isinstance(value, np.ndarray) else value for value in arguments]
        count = next((len(value) for value in (*arguments, *keywords.values()) if isinstance(value, np.ndarray)), 0)
        result = method(self, *copies, **keywords)
        result = list(result) if inspect.isgenerator(result) else result
        return _READERS[name](_Reply(f"{type(self).__name__}.{name}", self, count), result)

    vars(checked)["is_checked"] = True
    return checked


def check_hooks(kind: Any, standard: type) -> None:
    """Wraps each method that the class has changed."""
    for name in _READERS:
        method = getattr(kind, name)
        if method is not getattr(standard, name) and not getattr(method, "is_checked", False):
            setattr(kind, name, _checked(name, method))
    own = kind.own_state
    if not isinstance(own, dict) or not all(
        isinstance(name, str) and name.isidentifier() and isinstance(start, int) and start >= 0
        for name, start in own.items()
    ):
        raise InputError(f"dynamics: {kind.__name__}.own_state must map names to whole numbers from 0 up")
