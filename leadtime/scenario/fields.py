"""Field types and the base class that turns pydantic's errors into one line."""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError

from dp.errors import InputError, suggestion

MAX_CYCLES = 1_000
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MAX_PERIODS = 200_000
MAX_MONEY = 1e12


def shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 40 else text[:37] + "..."


def number_in(low: float, high: float, what: str = "a number") -> Callable[[Any], float]:
    def check(value: Any) -> float:
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            is_quoted = isinstance(value, str) and re.fullmatch(r"\d[\d._eE+-]*", value)
            hint = "; write it without quotes" if is_quoted else ""
            raise ValueError(f"{shown(value)} is not a number{hint}")
        if not low <= value <= high:  # type: ignore[operator]
            raise ValueError(f"{shown(value)} is not {what} from {low:,.15g} to {high:,.15g}")
        return float(value)

    return check


def whole_in(low: int, high: int) -> Callable[[Any], int]:
    def check(value: Any) -> int:
        number = number_in(-math.inf, math.inf)(value) if not isinstance(value, int) else value
        if isinstance(value, bool) or not low <= number or (number <= high and number != int(number)):
            raise ValueError(f"{shown(value)} is not a whole number from {low} up")
        if number > high:
            raise ValueError(f"{shown(value)} is past the limit of {high:,}")
        return int(number)

    return check


def list_of(check: Callable[[Any], float], longest: int) -> Callable[[Any], tuple[float, ...]]:
    def check_all(values: Any) -> tuple[float, ...]:
        values = values.tolist() if isinstance(values, np.ndarray) else values
        if not isinstance(values, list | tuple) or not values:
            raise ValueError(f"{shown(values)} is not a list of numbers")
        if len(values) > longest:
            raise ValueError(f"{len(values):,} entries are past the limit of {longest:,}")
        checked = []
        for position, value in enumerate(values, start=1):
            try:
                checked.append(check(value))
            except ValueError as error:
                raise ValueError(f"entry {position}: {error}") from None
        return tuple(checked)

    return check_all


def one_or_list(check: Callable[[Any], float]) -> PlainValidator:
    many = list_of(check, MAX_PERIODS)
    return PlainValidator(lambda value: many(value) if isinstance(value, list | tuple | np.ndarray) else check(value))


probability = number_in(0, 1, "a probability")
Series = float | tuple[float, ...]
Money = Annotated[float, PlainValidator(number_in(0, MAX_MONEY))]
Signed = Annotated[float, PlainValidator(number_in(-MAX_MONEY, MAX_MONEY))]
Units = Annotated[int, PlainValidator(whole_in(0, 1_000_000))]
Probabilities = Annotated[Series, one_or_list(probability)]


class FieldError(InputError):
    """An error in a field; enclosing tables add their part of its path."""

    def __init__(self, path: str, cause: str):
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}" if self.path else self.cause


class Section(BaseModel):
    """A frozen table of a scenario. A bad value raises InputError, naming the field."""

    model_config = ConfigDict(frozen=True, extra="forbid", populate_by_name=True)

    def __init__(self, /, **data: Any):
        fields = type(self).model_fields
        keys = [field.alias or name for name, field in fields.items()]
        for key in data:
            if key not in keys and key not in fields:
                raise FieldError(shown(key).strip("'"), f"unknown key; {suggestion(key, keys)}")
        try:
            super().__init__(**data)
        except ValidationError as error:
            raise _first_problem(error.errors()[0]) from None

    def to_dict(self) -> dict[str, Any]:
        """The keys as a file spells them, without those left at their defaults."""

        def plain(value: Any) -> Any:
            if isinstance(value, Section):
                return value.to_dict()
            return [plain(item) for item in value] if isinstance(value, tuple) else value

        return {
            field.alias or name: plain(getattr(self, name))
            for name, field in type(self).model_fields.items()
            if getattr(self, name) != field.default
        }


def _first_problem(problem: Mapping[str, Any]) -> FieldError:
    path = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
    inner = problem.get("ctx", {}).get("error")
    if isinstance(inner, FieldError):
        return FieldError(f"{path}.{inner.path}".strip("."), inner.cause)
    causes = {
        "missing": "missing",
        "model_type": "expected a table of keys",
        "tuple_type": "expected a list of texts"
        if path == ".notes"
        else f"expected a list of tables, each headed [[{path.strip('.')}]]",
        "bool_type": f"{shown(problem['input'])} is neither true nor false",
        "string_type": f"{shown(problem['input'])} is not text in quotes",
    }
    return FieldError(path.strip("."), str(inner) if inner else causes.get(problem["type"], problem["msg"]))


def weekday(value: Any) -> str:
    """A day's English name, from that or its first three letters, in any case."""
    for day in WEEKDAYS:
        if isinstance(value, str) and value.strip().lower() in (day.lower(), day[:3].lower()):
            return day
    raise ValueError(f'{shown(value)} is not a weekday, such as "Monday"')
