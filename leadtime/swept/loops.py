"""The solver's compiled loops: one period back, and the choices that go with it.

An answer that would leave the states in play is valued as a lost order, less a little, which keeps the edge
from distorting the states near it. Counters are unsigned, which spares numba its test for negative indices.
"""

from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.kernels import ROUNDING
from leadtime.swept.moves import BORN, FROM, SHIFT, TO

_BARRED = 1e200


def backward_loop(
    first_row: int,
    last_row: int,
    period: int,
    low: Ints,
    base: Ints,
    top: int,
    first_option: Ints,
    delivery: Ints,
    first_segment: Ints,
    segments: Ints,
    cash: Floats,
    money: float,
    bonus: Floats,
    tie: float,
    may_deliver: Ints,
    must_deliver: Ints,
    chances: Floats,
    period_cost: Floats,
    later: Floats,
    values: Floats,
) -> None:
    """``later`` and ``values`` are net of the cost of the period that ends in each state.

    Below ``may_deliver`` an order is delivered only if nothing else is allowed; from ``must_deliver`` always.
    """
    unsigned: Any = np.uint64
    best, idle, options = np.empty(top + 1), 1.0, len(bonus)
    for chance in chances:
        idle -= chance
    for row in range(first_row, last_row):
        lowest, here, width = unsigned(low[row]), unsigned(base[row] + low[row]), unsigned(top + 1 - low[row])
        for at in range(width):
            values[here + at] = idle * later[here + at]
        if len(period_cost):
            for at in range(width):
                values[here + at] -= money * period_cost[here + at]
        for order in range(len(chances)):
            chance = chances[order]
            if chance == 0.0:
                continue
            for at in range(width):
                best[lowest + at] = -np.inf
            # The delivery comes last, since levels let it override the others.
            for turn in range(first_option[order], first_option[order + 1] + 1):
                delivers = turn == first_option[order + 1]
                option = delivery[order] if delivers else turn
                if option < 0 or (option == delivery[order]) != delivers:
                    continue
                for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                    start, stop = np.int64(segments[segment, FROM]), np.int64(segments[segment, TO])
                    shift, gain = np.int64(segments[segment, SHIFT]), money * cash[segment] + bonus[option]
                    if segments[segment, BORN] > period:
                        shift, gain = base[row], -10 * tie
                    free, forced = start, stop
                    if delivers:
                        free = min(max(start, may_deliver[order]), stop)
                        forced = min(max(free, must_deliver[order]), stop)
                    for stock in range(start, free):
                        if best[stock] == -np.inf:
                            best[stock] = gain + later[shift + stock]
                    mine, theirs = unsigned(free), unsigned(shift + free)
                    for at in range(unsigned(forced - free)):
                        value, so_far = gain + later[theirs + at], best[mine + at]
                        best[mine + at] = value if value > so_far else so_far
                    for stock in range(forced, stop):
                        best[unsigned(stock)] = gain + later[unsigned(shift + stock)]
            for at in range(width):
                values[here + at] += chance * best[lowest + at]


def choice_loop(
    rows: Ints,
    spans: Ints,
    period: int,
    base: Ints,
    top: int,
    first_option: Ints,
    delivery: Ints,
    first_segment: Ints,
    segments: Ints,
    cash: Floats,
    money: float,
    bonus: Floats,
    tie: float,
    may_deliver: Ints,
    must_deliver: Ints,
    later: Floats,
    choice: Ints,
) -> None:
    """Sets ``choice[order, cell]``, counted within the order's options, for a span of stocks in each of ``rows``.

    A later option takes over only if it is better by more than a tie.
    """
    unsigned: Any = np.uint64
    best, options = np.empty(top + 1), len(bonus)
    for place in range(len(rows)):
        row, first, last = rows[place], spans[place, 0], spans[place, 1]
        margin = max(tie, ROUNDING * abs(later[base[row] + first]), ROUNDING * abs(later[base[row] + last - 1]))
        for order in range(len(delivery)):
            chosen = choice[order]
            for at in range(unsigned(first), unsigned(last)):
                best[at] = -np.inf
            for option in range(first_option[order], first_option[order + 1]):
                code = np.int8(option - first_option[order])
                for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                    start, stop = max(first, segments[segment, FROM]), min(last, segments[segment, TO])
                    shift, gain = np.int64(segments[segment, SHIFT]), money * cash[segment] + bonus[option]
                    if segments[segment, BORN] > period:
                        shift, gain = base[row], -10 * tie
                    may, must = (may_deliver[order], must_deliver[order]) if option == delivery[order] else (0, stop)
                    mine, cell, theirs = unsigned(start), unsigned(base[row] + start), unsigned(shift + start)
                    for at in range(unsigned(max(0, stop - start))):
                        stock, so_far = start + np.int64(at), best[mine + at]
                        value = gain + later[theirs + at]
                        value = -_BARRED if stock < may else _BARRED if stock >= must else value
                        better = value > so_far + margin
                        best[mine + at] = value if better else so_far
                        chosen[cell + at] = code if better else chosen[cell + at]
