"""A time limit and a progress channel, shared by all the steps of one job."""

import math
import time
from collections.abc import Callable

from dp.errors import InputError


class Budget:
    """The time left for a job.

    Args:
        seconds: The limit, or None for none.
        on_progress: Receives a line of text as the job advances.

    Raises:
        InputError: The limit is not a valid number of seconds.
    """

    def __init__(self, seconds: float | None = None, on_progress: Callable[[str], None] | None = None):
        if seconds is not None and not seconds >= 0:
            raise InputError(f"time limit: {seconds} is not a number of seconds from 0 up")
        self._deadline = math.inf if seconds is None else time.monotonic() + seconds
        self._on_progress = on_progress

    @property
    def remaining(self) -> float:
        """The seconds that are left."""
        return max(0.0, self._deadline - time.monotonic())

    @property
    def expired(self) -> bool:
        """Whether no time is left."""
        return self.remaining == 0

    @property
    def overdue(self) -> float:
        """The seconds since it expired."""
        return max(0.0, time.monotonic() - self._deadline)

    def at_most(self, seconds: float) -> "Budget":
        """A share of this budget, for a step that must leave time to the others."""
        share = Budget(seconds, self._on_progress)
        share._deadline = min(share._deadline, self._deadline)
        return share

    def report(self, text: str) -> None:
        """Passes a line of progress on."""
        if self._on_progress is not None:
            self._on_progress(text)
