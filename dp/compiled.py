"""Compiles hot loops with numba, on first use, so that small jobs never import it."""

import os
import threading
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

Loop = TypeVar("Loop", bound=Callable[..., Any])

# Loading numba takes about as long as numpy needs for this many matrix entries.
_ENTRIES_WORTH_LOADING = 100_000_000
_entries_so_far = 0


@cache
def _compile(loop: Callable[..., Any]) -> Any:
    import numba

    try:
        return numba.njit(cache=True, nogil=True)(loop)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(nogil=True)(loop)


def compiled(loop: Loop) -> Loop:
    return cast(Loop, _compile(loop))


def pays_to_compile(entries: int) -> bool:
    """True once this process has done enough work that loading the compiled loops is the cheaper way."""
    global _entries_so_far
    _entries_so_far += entries
    return _entries_so_far > _ENTRIES_WORTH_LOADING


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(task: Callable[[int, int], None], size: int, parts: int) -> None:
    """Runs ``task(first, last)`` on equal parts of ``range(size)`` at once.

    Plain threads round loops that release the GIL: numba's own pools are unsafe under a fork or
    when called from several threads, and sweeps do both.
    """
    cuts = [size * part // parts for part in range(parts + 1)]
    helpers = [threading.Thread(target=task, args=span) for span in zip(cuts[1:-1], cuts[2:], strict=True)]
    for helper in helpers:
        helper.start()
    task(cuts[0], cuts[1])
    for helper in helpers:
        helper.join()
