"""The header and arrays of a policy file, each checked as it is taken. Compiled loops check no index."""

from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from dp.arrays import Floats, Ints
from dp.errors import InputError

# None stands for any length from 1 up.
Shape = tuple[int | None, ...]
_Header = TypeVar("_Header", bound=BaseModel)

MOST_UNITS = 2**41  # past the level that means "always promise"


class Damaged(ValueError):
    """A part of the file cannot be what was saved."""

    def __init__(self, name: str, cause: str):
        super().__init__(f"{name}: {cause}")


def checked_header(fields: type[_Header], data: dict[str, Any], version: int) -> _Header:
    """The header of a file of this ``version``, once it has the expected ``fields``."""
    if data.get("version") != version:
        raise InputError(f"version: {data.get('version')!r} is not the {version} that this leadtime reads; upgrade it")
    try:
        return fields.model_validate(data)
    except ValidationError as error:
        problem = error.errors()[0]
        raise Damaged(f"header.{problem['loc'][0]}", problem["msg"].lower()) from None


class Arrays:
    """Hands out a file's arrays by name, once their shape and their range are as expected."""

    def __init__(self, arrays: Mapping[str, Any]):
        self._arrays = arrays

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def is_empty(self, name: str) -> bool:
        return bool(self._numbers(name).size == 0)

    def whole(self, name: str, shape: Shape, low: int = 0, high: int = MOST_UNITS, dtype: Any = np.int64) -> Ints:
        array = self._within(name, shape, low, high)
        if array.dtype.kind == "f":
            raise Damaged(name, "expected whole numbers")
        whole: Ints = np.asarray(array, dtype=dtype, order="C")
        return whole

    def starts(self, name: str, shape: Shape, opening_stock: int, high: int = MOST_UNITS) -> Ints:
        """States before an order. Only the stock can be negative, and only as far as the opening state's is."""
        states = self.whole(name, shape, min(0, opening_stock), high)
        if (states[:, 1:] < 0).any():
            raise Damaged(name, "it holds a negative number that is no stock")
        return states

    def real(self, name: str, shape: Shape, low: float = -1e200, high: float = 1e200) -> Floats:
        return np.asarray(self._within(name, shape, low, high), dtype=np.float64, order="C")

    def chances(self, name: str, shape: Shape) -> Floats:
        """Probabilities that sum to 1 along the last axis."""
        chances = self.real(name, shape, 0, 1 + 1e-9)
        require_sums_of_one(name, chances)
        return chances

    def _numbers(self, name: str) -> Any:
        if name not in self._arrays:
            raise Damaged(name, "missing")
        array = self._arrays[name]
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
            raise Damaged(name, "expected an array of numbers")
        return array

    def _within(self, name: str, shape: Shape, low: float, high: float) -> Any:
        array = self._numbers(name)
        lengths = zip(array.shape, shape, strict=False)
        if array.ndim != len(shape) or any(
            found == 0 if wanted is None else found != wanted for found, wanted in lengths
        ):
            expected = ", ".join("any" if length is None else str(length) for length in shape)
            raise Damaged(name, f"its shape is {array.shape}, where the scenario needs ({expected})")
        if array.size and not low <= array.min().item() <= array.max().item() <= high:  # a NaN fails too
            raise Damaged(name, f"it holds numbers outside {low:g} to {high:g}")
        return array


def require_sums_of_one(name: str, chances: Floats) -> None:
    if not np.allclose(chances.sum(axis=-1), 1.0, rtol=0, atol=1e-6):
        raise Damaged(name, "its probabilities do not sum to 1")
