"""The range of a figure within which something holds, as far as a search has found it."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Range:
    """An interval around today's value.

    Attributes:
        low: Its lower end: -inf if that is open, and None if it was not found.
        high: Its upper end: inf if that is open, and None if it was not found.
        reached: The lowest and the highest value that the search got to. At an end that is open or was not found,
            this is how far it has been checked.
        has_no_gap: Whether it is proven to hold at every value in between, and not only at those that were solved.
    """

    low: float | None
    high: float | None
    reached: tuple[float, float]
    has_no_gap: bool

    @property
    def is_found(self) -> bool:
        """Whether both ends were found."""
        return self.low is not None and self.high is not None

    def ends(self) -> list[float | None] | None:
        """``[low, high]`` with None for an open end, as in JSON. It is None itself unless both ends were found."""
        if self.low is None or self.high is None:
            return None
        return [None if math.isinf(end) else end for end in (self.low, self.high)]
