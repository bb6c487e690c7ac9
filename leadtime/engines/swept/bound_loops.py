"""The compiled loop of the upper bound. It shares nothing with those of the backward pass."""

from typing import Any

import numpy as np

from dp.arrays import Floats
from leadtime.engines.swept.moves import END_STOCK, FIRST_STOCK, IN_PLAY_AFTER, SHIFT, Gains, Moves, Period
from leadtime.engines.swept.space import SpaceRows


def gain_loop(
    first_row: int,
    last_row: int,
    rows: SpaceRows,
    moves: Moves,
    gains: Gains,
    by_stock: Floats | None,
    period: Period,
    windfall: float,
    later: Floats,
    values: Floats,
) -> None:
    """One period back. Let V be the ``later`` values, and p[o] the chance of the order o. In each cell s,

    landing[o] = max over o's options of (gain + by_stock[option, stock] + V[target])
    values[s]  = V[s] + sum over o of p[o] (landing[o] - V[s]).

    An option whose target was cut is worth the ``windfall``. If that is 0, it is worth V[s], as if no order had come.
    """
    low, base, top = rows
    first_option, delivery, first_segment, segments, cash = moves
    money, bonus = gains
    now, chances, may_deliver, must_deliver = period
    unsigned: Any = np.uint64
    landing, options = np.empty(top + 1), len(bonus)
    for row in range(first_row, last_row):
        cell, stock, count = unsigned(base[row] + low[row]), unsigned(low[row]), unsigned(top + 1 - low[row])
        first_of_row = row * options
        for at in range(count):
            values[cell + at] = later[cell + at]
        for order in range(len(chances)):
            if chances[order] == 0.0:
                continue
            for at in range(count):
                landing[stock + at] = -np.inf
            for option in range(first_option[order], first_option[order + 1]):
                if option == delivery[order]:
                    continue
                for segment in range(first_segment[first_of_row + option], first_segment[first_of_row + option + 1]):
                    start, stop = segments[segment, FIRST_STOCK], segments[segment, END_STOCK]
                    here, there = unsigned(start), unsigned(segments[segment, SHIFT] + start)
                    reward = money * cash[segment] + bonus[option]
                    if segments[segment, IN_PLAY_AFTER] > now:
                        if windfall:
                            landing[start:stop] = windfall
                            continue
                        there, reward = unsigned(base[row] + start), 0.0
                    for at in range(unsigned(stop - start)):
                        other, candidate = landing[here + at], reward + later[there + at]
                        if by_stock is not None:
                            candidate += by_stock[option, here + at]
                        landing[here + at] = other if other > candidate else candidate
            # The delivery comes last, since levels let it override the others.
            option, may, must = delivery[order], may_deliver[order], must_deliver[order]
            if option >= 0:
                for segment in range(first_segment[first_of_row + option], first_segment[first_of_row + option + 1]):
                    start, stop = segments[segment, FIRST_STOCK], segments[segment, END_STOCK]
                    here, there = unsigned(start), unsigned(segments[segment, SHIFT] + start)
                    reward = money * cash[segment] + bonus[option]
                    if segments[segment, IN_PLAY_AFTER] > now:
                        if windfall:
                            landing[start:stop] = windfall
                            continue
                        there, reward = unsigned(base[row] + start), 0.0
                    for at in range(unsigned(stop - start)):
                        level, other, candidate = start + np.int64(at), landing[here + at], reward + later[there + at]
                        if by_stock is not None:
                            candidate += by_stock[option, here + at]
                        delivers = (level >= must) | (other == -np.inf) | ((level >= may) & (candidate > other))
                        landing[here + at] = candidate if delivers else other
            chance = chances[order]
            for at in range(count):
                values[cell + at] += chance * (landing[stock + at] - later[cell + at])
