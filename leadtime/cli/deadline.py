"""Stops a command whose work has not found its own way to end near the time limit."""

import _thread
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Past the limit, this long (or a tenth of the limit) is left to finish a step and to write what was found.
GRACE_SECONDS = 3.0


class OutOfTime(Exception):
    pass


@contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    """Interrupts as Ctrl-C does, which every solver call and every write is safe against."""
    if seconds is None or not seconds < 1e6 or threading.current_thread() is not threading.main_thread():
        yield
        return
    has_rung = threading.Event()

    def ring() -> None:
        has_rung.set()
        _thread.interrupt_main()

    alarm = threading.Timer(seconds + max(GRACE_SECONDS, seconds / 10), ring)
    alarm.daemon = True
    alarm.start()
    try:
        yield
    except (KeyboardInterrupt, SystemError):  # compiled code wraps the one in the other
        if has_rung.is_set():
            raise OutOfTime from None
        raise
    finally:
        alarm.cancel()
