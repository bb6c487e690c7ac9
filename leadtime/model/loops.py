"""The reduction's hot loops. They need O(N + T) memory, and run compiled when the job is large."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.budget import Budget, check_time
from dp.compiled import compiled, pays_to_compile

_ENTRIES_PER_CELL = 750  # an interpreted cell costs as much as this many numpy entries
_CELLS_PER_BLOCK = 200_000_000
# Smaller numbers are set to 0 before they become subnormal, which processors handle slowly.
_TINY = 1e-250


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


def margin_loop(
    first: int,
    last: int,
    short: Floats,
    waiting: Floats,
    short_gain: Floats,
    period_cost: float,
    tie: float,
    lowest: Ints,
    highest: Ints,
    margin: Floats,
    levels: Ints,
    spent: Floats,
) -> None:
    """Steps back through the periods. ``margin[n - 1]`` is what the n-th unit is worth beyond a promise's cost.

    A waiting order is promised while the margin is not negative, within the given levels. Working with
    margins rather than values keeps ties sharp at any horizon. A level of -1 means that no level is optimal.
    ``waiting`` and the levels have a row per class that can wait.
    """
    size, (groups, periods) = len(margin), levels.shape
    above = spent[1:]
    # Units that the remaining periods cannot sell all have one margin, so the last active cell stands for them.
    active = size
    while active > 2 and margin[active - 2] == margin[size - 1]:
        active -= 1
    for step in range(first, last):
        period = periods - 1 - step
        needed = active + (active > 1 and margin[active - 2] != margin[active - 1])
        for group in range(groups):
            for bound in (lowest[group, period], highest[group, period]):
                needed = max(needed, bound + 2) if bound < size else needed
        while active < min(needed, size):
            margin[active] = margin[active - 1]
            active += 1
        now, spent[0] = short[period], short_gain[period]
        for n in range(active):
            margin[n] -= period_cost
            above[n] = now * margin[n]
        for group in range(groups):
            low, high = min(lowest[group, period], size), min(highest[group, period], size)
            wait, level, end = waiting[group, period], low, min(high, active)
            for n in range(active):
                delivered = margin[n] if n >= high else min(margin[n], 0.0)
                above[n] += wait * (delivered if n >= low else 0.0)
            while level < end and margin[level] >= -tie:
                level += 1
            rest, worth_keeping = margin[level:end], 0
            for n in range(len(rest)):
                worth_keeping += rest[n] > tie
            levels[group, period] = -1 if worth_keeping else high if level == end else level
        for n in range(active):
            value = margin[n] + (spent[n] - above[n])
            margin[n] = value if abs(value) > _TINY else 0.0
    for n in range(active, size):
        margin[n] = margin[active - 1]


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
    """Moves the stock's distribution forward, noting per period the mass at 0 and that at or below each level."""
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
            stocked[n] = value if value > _TINY else 0.0
        mass[bottom] += leaving[0]
        bottom = max(0, bottom - 1)


def demand_distribution(any_order: Floats, top: int) -> Floats:
    """P(orders in a cycle = d) for d from 0 to min(top, periods); the last entry includes all above."""
    periods = len(any_order)
    mass = np.zeros(min(top, periods) + 1)
    mass[-1] = 1.0
    nobody = np.zeros((0, periods))
    arguments = (any_order, nobody, nobody.astype(np.int64), mass, np.empty(periods), nobody)
    run_in_blocks(drain_loop, periods, len(mass), arguments)
    return mass[::-1].copy()
