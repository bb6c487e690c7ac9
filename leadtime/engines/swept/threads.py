"""Runs a compiled loop over a space's rows on all cores."""

from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from dp.budget import check_time
from dp.compiled import usable_cores
from leadtime.engines.swept.space import Space

_CELLS_PER_THREAD = 40_000  # with fewer, waking a thread costs more than it saves


def over_rows(helpers: Executor, loop: Callable[..., None], space: Space, elapsed: int, *arguments: Any) -> None:
    """Calls ``loop(first row, last row, *arguments)`` on shares of the rows in play."""
    check_time()
    rows = space.rows_after(elapsed)
    cells = int(space.start[rows])
    parts = min(usable_cores(), cells // _CELLS_PER_THREAD) if cells >= 2 * _CELLS_PER_THREAD else 1
    cuts = [0, *(int(np.searchsorted(space.start, cells * part // parts)) for part in range(1, parts)), rows]
    others = [helpers.submit(loop, cuts[part], cuts[part + 1], *arguments) for part in range(1, parts)]
    loop(0, cuts[1], *arguments)
    for other in others:
        other.result()
