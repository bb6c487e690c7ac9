"""Compiles hot loops with numba, on first use, so that small jobs never import it."""

import os
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

Loop = TypeVar("Loop", bound=Callable[..., Any])

# Loading numba takes about as long as numpy needs for this many matrix entries.
_ENTRIES_WORTH_LOADING = 100_000_000
_entries_so_far = 0


@cache
def _compile(loop: Callable[..., Any]) -> Callable[..., Any]:
    import numba

    try:
        dispatcher = numba.njit(cache=True, nogil=True)(loop)
    except RuntimeError:  # nowhere to write the cache
        dispatcher = numba.njit(nogil=True)(loop)

    def run(*arguments: Any) -> Any:
        nonlocal dispatcher
        try:
            return dispatcher(*arguments)
        except (EOFError, pickle.UnpicklingError, OSError):
            # A crash or a full disk has damaged the cache. The loop has not started, so it is safe to run again.
            with suppress(OSError):
                dispatcher.recompile()  # empties the cache's index, which the call then fills again
                return dispatcher(*arguments)
            dispatcher = numba.njit(nogil=True)(loop)
            return dispatcher(*arguments)

    return run


def compiled(loop: Loop) -> Loop:
    return cast(Loop, _compile(loop))


def pays_to_compile(entries: int) -> bool:
    """True once this process has done enough work that loading the compiled loops is the cheaper way."""
    global _entries_so_far
    _entries_so_far += entries
    return _entries_so_far > _ENTRIES_WORTH_LOADING


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
