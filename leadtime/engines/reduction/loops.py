"""Runs the reduction's hot loops, compiled when the job is large. Also the loop that moves the stock forward."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget, check_time
from dp.compiled import compiled, pays_to_compile

_ENTRIES_PER_CELL = 750  # an interpreted cell costs as much as this many numpy entries
_CELLS_PER_BLOCK = 200_000_000
# Smaller numbers are set to 0 before they become subnormal, which processors handle slowly.
TINY = 1e-250


def run_in_blocks(
    loop: Callable[..., None],
    periods: int,
    stocks: int,
    arguments: tuple[Any, ...],
    budget: Budget | None = None,
) -> None:
    """Calls ``loop(first, last, *arguments, scratch)`` on blocks of steps, so that progress shows and Ctrl-C works."""
    runner = compiled(loop) if pays_to_compile(periods * stocks * _ENTRIES_PER_CELL) else loop
    # Allocating inside a loop would double the time that it takes to compile.
    block, scratch = max(1, _CELLS_PER_BLOCK // stocks), np.zeros(stocks)
    for first in range(0, periods, block):
        check_time()
        if budget is not None and first:
            budget.report(f"period {first:,} of {periods:,}")
        runner(first, min(periods, first + block), *arguments, scratch)


def drain_loop(
    first: int,
    last: int,
    short: Floats,
    waiting: Floats,
    levels: Ints,
    mass: Floats,
    empty: Floats,
    held: Floats,
    leaving: Floats,
) -> None:
    """Moves the stock's distribution forward through the periods, for orders of one unit.

    Let m[n] be the mass at stock n, and d[n] the chance that a unit is delivered there in this period: that of an
    order that cannot wait (``short``), plus that of each ``waiting`` class whose level is below n. Then

        m'[n] = m[n] - d[n] m[n] + d[n + 1] m[n + 1],    with d[0] = 0.

    It notes per period the mass at 0 in ``empty``, and that at or below each class's level in ``held``.
    """
    # Only the stocks from bottom + 1 to top hold any mass, besides stock 0.
    bottom, top = 0, len(mass) - 1
    for period in range(first, last):
        while top > bottom and mass[top] == 0:
            top -= 1
        while bottom < top and mass[bottom + 1] == 0:
            bottom += 1
        stocked, from_above = mass[bottom + 1 : top + 1], leaving[1:]
        now, empty[period] = short[period], mass[0]
        for n in range(len(stocked)):
            leaving[n] = now * stocked[n]
        leaving[len(stocked)] = 0.0
        for group in range(len(levels)):
            wait, level, total = waiting[group, period], levels[group, period] - bottom, mass[0]
            for n in range(min(level, len(stocked))):
                total += stocked[n]
            held[group, period] = total
            for n in range(len(stocked)):
                leaving[n] += wait * stocked[n] if n >= level else 0.0
        for n in range(len(stocked)):
            value = stocked[n] - leaving[n] + from_above[n]
            stocked[n] = value if value > TINY else 0.0
        mass[bottom] += leaving[0]
        bottom = max(0, bottom - 1)
