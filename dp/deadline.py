"""A time limit and a progress channel, shared by all the steps of one job.

A search that can stop with its best answer so far asks ``deadline.expired``. A loop that has nothing to show until it
ends calls ``check_time``, which raises OutOfTime inside a ``with deadline.enforced()``, and does nothing elsewhere.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dp.errors import InputError, OutOfTime

GRACE_SECONDS = 1.0  # an enforced step may run this long past the limit, to finish
LEAST_SECONDS = 3.0  # and this long in any case, so that small jobs are answered
FIRST_ANSWER_SECONDS = 30.0  # past the limit, for a search that promises an answer at any limit

_stop_at: ContextVar[float] = ContextVar("stop_at", default=math.inf)


def check_time() -> None:
    if time.monotonic() > _stop_at.get():
        raise OutOfTime("the time limit was reached before there was an answer")


class Deadline:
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
        self._ends_at = math.inf if seconds is None else time.monotonic() + seconds
        self._on_progress = on_progress
        self._patient_until = -math.inf  # for a step without which there would be no answer at all

    @property
    def remaining(self) -> float:
        """The seconds that are left."""
        return max(0.0, self._ends_at - time.monotonic())

    @property
    def expired(self) -> bool:
        """Whether no time is left."""
        return self.remaining == 0

    @property
    def overdue(self) -> float:
        """The seconds since it expired."""
        return max(0.0, time.monotonic() - self._ends_at)

    def at_most(self, seconds: float) -> "Deadline":
        """A share of the time, for a step that must leave time to the others."""
        return self._ending_at(min(Deadline(seconds)._ends_at, self._ends_at), self._patient_until)

    def at_least(self, seconds: float) -> "Deadline":
        """This deadline, or a slightly later one for a step without which there would be no answer."""
        return self if self.remaining >= seconds else self._ending_at(time.monotonic() + seconds, self._patient_until)

    def patient(self, seconds: float) -> "Deadline":
        """This deadline, which the work for a first answer may overrun by so many seconds. So may all its shares."""
        return self._ending_at(self._ends_at, self._ends_at + seconds)

    @property
    def strict(self) -> "Deadline":
        """This deadline without its patience, for the steps after a first answer."""
        return self._ending_at(self._ends_at, -math.inf)

    @property
    def for_a_first_answer(self) -> "Deadline":
        """The moment at which even the search for a first answer must stop."""
        return self._ending_at(max(self._ends_at, self._patient_until), -math.inf)

    @property
    def silent(self) -> "Deadline":
        """This deadline without its progress channel, so that another process on this machine can have it."""
        other = self._ending_at(self._ends_at, self._patient_until)
        other._on_progress = None
        return other

    def _ending_at(self, moment: float, patient_until: float) -> "Deadline":
        other = Deadline(None, self._on_progress)
        other._ends_at, other._patient_until = moment, patient_until
        return other

    @contextmanager
    def enforced(self) -> Iterator[None]:
        """Within it, the long loops of this thread raise OutOfTime soon after the limit."""
        stop_at = max(self._ends_at + GRACE_SECONDS, self._patient_until, time.monotonic() + LEAST_SECONDS)
        token = _stop_at.set(min(stop_at, _stop_at.get()))
        try:
            yield
        finally:
            _stop_at.reset(token)

    def report(self, text: str) -> None:
        """Passes a line of progress on."""
        if self._on_progress is not None:
            self._on_progress(text)


Budget = Deadline  # its released name
