"""The solver's compiled loops: one period back, and the choices that go with it.

An answer that would leave the states in play is valued as a lost order, less a little, which keeps the edge
from distorting the states near it. Counters are unsigned, which spares numba its test for negative indices.
"""

from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from dp.kernels import ROUNDING
from leadtime.engines.swept.moves import END_STOCK, FIRST_STOCK, IN_PLAY_AFTER, SHIFT, Gains, Moves, Period
from leadtime.engines.swept.space import SpaceRows

_BARRED = 1e200
_TIES_FOR_LEAVING = 10  # by so many ties, an answer that leaves the states in play is worse than losing the order


def backward_loop(
    first_row: int,
    last_row: int,
    rows: SpaceRows,
    moves: Moves,
    gains: Gains,
    by_stock: Floats | None,
    period: Period,
    tie: float,
    later: Floats,
    values: Floats,
) -> None:
    """One period back. Let V be the ``later`` values, and p[o] the chance of the order o. In each cell s,

        values[s] = (1 - sum of p) V[s] + sum over o of p[o] max over o's options of (gain + V[target]).

    ``by_stock[option, stock]`` adds to the gain. Where it is None, numba compiles the loop without it.
    """
    low, base, top = rows
    first_option, delivery, first_segment, segments, cash = moves
    money, bonus = gains
    now, chances, may_deliver, must_deliver = period
    unsigned: Any = np.uint64
    best, idle, options = np.empty(top + 1), 1.0, len(bonus)
    for chance in chances:
        idle -= chance
    for row in range(first_row, last_row):
        lowest, here, width = unsigned(low[row]), unsigned(base[row] + low[row]), unsigned(top + 1 - low[row])
        for at in range(width):
            values[here + at] = idle * later[here + at]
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
                    start, stop = np.int64(segments[segment, FIRST_STOCK]), np.int64(segments[segment, END_STOCK])
                    shift, gain = np.int64(segments[segment, SHIFT]), money * cash[segment] + bonus[option]
                    if segments[segment, IN_PLAY_AFTER] > now:
                        shift, gain = base[row], -_TIES_FOR_LEAVING * tie
                    free, forced = start, stop
                    if delivers:
                        free = min(max(start, may_deliver[order]), stop)
                        forced = min(max(free, must_deliver[order]), stop)
                    for stock in range(start, free):
                        if best[stock] == -np.inf:
                            best[stock] = gain + later[shift + stock]
                            if by_stock is not None:
                                best[stock] += by_stock[option, stock]
                    mine, theirs = unsigned(free), unsigned(shift + free)
                    for at in range(unsigned(forced - free)):
                        value, so_far = gain + later[theirs + at], best[mine + at]
                        if by_stock is not None:
                            value += by_stock[option, mine + at]
                        best[mine + at] = value if value > so_far else so_far
                    for stock in range(forced, stop):
                        best[unsigned(stock)] = gain + later[unsigned(shift + stock)]
                        if by_stock is not None:
                            best[stock] += by_stock[option, stock]
            for at in range(width):
                values[here + at] += chance * best[lowest + at]


def choice_loop(
    chosen_rows: Ints,
    spans: Ints,
    rows: SpaceRows,
    moves: Moves,
    gains: Gains,
    by_stock: Floats | None,
    period: Period,
    tie: float,
    later: Floats,
    choice: Ints,
) -> None:
    """The arg max that goes with ``backward_loop``, for a span of stocks in each of some rows:

        choice[o, s] = the option of the order o with the most gain + later[target], counted within o's options.

    A later option takes over only if it is better by more than a tie.
    """
    _, base, top = rows
    first_option, delivery, first_segment, segments, cash = moves
    money, bonus = gains
    now, _, may_deliver, must_deliver = period
    unsigned: Any = np.uint64
    best, options = np.empty(top + 1), len(bonus)
    for place in range(len(chosen_rows)):
        row, first, last = chosen_rows[place], spans[place, 0], spans[place, 1]
        margin = max(tie, ROUNDING * abs(later[base[row] + first]), ROUNDING * abs(later[base[row] + last - 1]))
        for order in range(len(delivery)):
            chosen = choice[order]
            for at in range(unsigned(first), unsigned(last)):
                best[at] = -np.inf
            for option in range(first_option[order], first_option[order + 1]):
                code = np.int8(option - first_option[order])
                for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                    start, stop = max(first, segments[segment, FIRST_STOCK]), min(last, segments[segment, END_STOCK])
                    shift, gain = np.int64(segments[segment, SHIFT]), money * cash[segment] + bonus[option]
                    if segments[segment, IN_PLAY_AFTER] > now:
                        shift, gain = base[row], -_TIES_FOR_LEAVING * tie
                    may, must = (may_deliver[order], must_deliver[order]) if option == delivery[order] else (0, stop)
                    mine, cell, theirs = unsigned(start), unsigned(base[row] + start), unsigned(shift + start)
                    for at in range(unsigned(max(0, stop - start))):
                        stock, so_far = start + np.int64(at), best[mine + at]
                        value = gain + later[theirs + at]
                        if by_stock is not None:
                            value += by_stock[option, mine + at]
                        value = -_BARRED if stock < may else _BARRED if stock >= must else value
                        better = value > so_far + margin
                        best[mine + at] = value if better else so_far
                        chosen[cell + at] = code if better else chosen[cell + at]
