"""The last stop of a time limit. Our own loops watch the clock; this is for other code, such as a user's."""

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# Past the limit, this long (or a tenth of the limit) is left to find a bounded answer and to write what was found.
GRACE_SECONDS = 15.0
# A shell's background job ignores SIGINT, and Python then skips its handler. No real signal is sent.
_ALARM = getattr(signal, "SIGUSR2", signal.SIGINT)


class Overdue(Exception):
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
        _thread.interrupt_main(_ALARM)

    handler_before = signal.signal(_ALARM, signal.default_int_handler)
    alarm = threading.Timer(seconds + max(GRACE_SECONDS, seconds / 10), ring)
    alarm.daemon = True
    alarm.start()
    try:
        yield
    except (KeyboardInterrupt, SystemError):  # compiled code wraps the one in the other
        if has_rung.is_set():
            raise Overdue from None
        raise
    finally:
        alarm.cancel()
        signal.signal(_ALARM, handler_before)
