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
def _compile(
    loop: Callable[..., Any], reorder: bool, makes_arrays: bool, helpers: tuple[Callable[..., Any], ...]
) -> Callable[..., Any]:
    import numba

    for helper in helpers:
        _inline(helper)
    options = {"nogil": True, "fastmath": {"reassoc"} if reorder else False, "_nrt": makes_arrays}
    try:
        dispatcher = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # nowhere to write the cache
        dispatcher = numba.njit(**options)(loop)

    def run(*arguments: Any) -> Any:
        nonlocal dispatcher
        try:
            return dispatcher(*arguments)
        except (EOFError, pickle.UnpicklingError, OSError, AttributeError, ImportError):
            # A crash or a full disk has damaged the cache, or it names a class that has since moved. The loop has
            # not started, so it is safe to run again.
            with suppress(OSError):
                dispatcher.recompile()  # empties the cache's index, which the call then fills again
                return dispatcher(*arguments)
            dispatcher = numba.njit(**options)(loop)
            return dispatcher(*arguments)

    return run


@cache
def _inline(helper: Callable[..., Any]) -> None:
    from numba.extending import register_jitable

    register_jitable(inline="always")(helper)


def compiled(loop: Loop, *helpers: Callable[..., Any], reorder: bool = False, makes_arrays: bool = True) -> Loop:
    """``helpers`` are the functions that it calls. ``reorder`` lets it add up sums in any order, which is faster.

    A loop that never ``makes_arrays`` need not count references to them, which is slow where it passes many around.
    """
    return cast(Loop, _compile(loop, reorder, makes_arrays, helpers))


def pays_to_compile(entries: int) -> bool:
    """True once this process has done enough work that loading the compiled loops is the cheaper way."""
    global _entries_so_far
    _entries_so_far += entries
    return _entries_so_far > _ENTRIES_WORTH_LOADING


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
