"""The compiled loops of the forward pass. They share nothing with those of the backward pass."""

from typing import Any

import numpy as np

from dp.arrays import Floats, Ints
from leadtime.engines.swept.moves import END_STOCK, FIRST_STOCK, IN_PLAY_AFTER, SHIFT, Moves
from leadtime.engines.swept.space import NEVER, SpaceRows


def support_loop(count: int, rows: SpaceRows, mass: Floats, negligible: float, spans: Ints, totals: Floats) -> float:
    """For each of the first ``count`` rows: the span of stocks outside which the mass is negligible, and its mass.

    Returns the mass outside the spans.
    """
    low, base, top = rows
    unsigned: Any = np.uint64
    dropped = 0.0
    for row in range(count):
        first, last, total, here = low[row], top + 1, 0.0, base[row]
        for cell in range(unsigned(here + first), unsigned(here + last)):
            total += mass[cell]
        if total <= negligible:
            dropped += total
            last = first
        while first < last and mass[here + first] <= negligible:
            dropped += mass[here + first]
            first += 1
        while first < last and mass[here + last - 1] <= negligible:
            dropped += mass[here + last - 1]
            last -= 1
        spans[row, 0], spans[row, 1], totals[row] = first, last, total
    return dropped


def clear_loop(count: int, rows: SpaceRows, totals: Floats, mass: Floats) -> None:
    """Sets the mass to 0 in those of the first ``count`` rows that have any. Most have none, and need no writing."""
    low, base, top = rows
    for row in range(count):
        if totals[row] != 0.0:
            mass[base[row] + low[row] : base[row] + top + 1] = 0.0


def move_loop(
    rows: Ints,
    spans: Ints,
    base: Ints,
    moves: Moves,
    period: int,
    chances: Floats,
    choice: Ints,
    mass: Floats,
    moved: Floats,
    by_option: Floats,
    by_stock: Floats | None,
) -> tuple[float, float, float]:
    """One period forward, for a span of stocks in each of ``rows``.

    With p[o] the chance of the order o, each cell s adds

        (1 - sum of p) mass[s]    to moved[s], and
        p[o] mass[s]              to moved[the target of choice[o, s]], and to that option's count in ``by_option``.

    ``by_stock``, unless it is None, counts the same by option and stock.

    Returns the cash with and without signs, and the mass whose target is not in play.
    """
    first_option, _, first_segment, segments, cash = moves
    unsigned: Any = np.uint64
    takings, money_moved, escaped = 0.0, 0.0, 0.0
    idle, options = 1.0, len(by_option)
    for chance in chances:
        idle -= chance
    for place in range(len(rows)):
        row, first, last = rows[place], spans[place, 0], spans[place, 1]
        for cell in range(unsigned(base[row] + first), unsigned(base[row] + last)):
            moved[cell] += idle * mass[cell]
        for order in range(len(chances)):
            chosen, chance = choice[order], chances[order]
            for option in range(first_option[order], first_option[order + 1]):
                code = option - first_option[order]
                for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                    start, stop = max(first, segments[segment, FIRST_STOCK]), min(last, segments[segment, END_STOCK])
                    if stop <= start:
                        continue
                    if segments[segment, IN_PLAY_AFTER] > period:
                        for cell in range(base[row] + start, base[row] + stop):
                            escaped += chance * mass[cell] * (chosen[cell] == code)
                        continue
                    here, there, total = unsigned(base[row] + start), unsigned(segments[segment, SHIFT] + start), 0.0
                    for at in range(unsigned(stop - start)):
                        flow = chance * mass[here + at] * (chosen[here + at] == code)
                        moved[there + at] += flow
                        total += flow
                        if by_stock is not None:
                            by_stock[option, unsigned(start) + at] += flow
                    by_option[option] += total
                    takings += total * cash[segment]
                    money_moved += total * abs(cash[segment])
    return takings, money_moved, escaped


def level_loop(rows: Ints, base: Ints, moves: Moves, choice: Ints, held: Ints, given: Ints) -> None:
    """Among the cells of ``rows`` in which the order o can be delivered,

        held[o]  rises to the most stock at which it is not,
        given[o] falls to the least stock at which it is.

    One level describes the choices if held[o] < given[o].
    """
    first_option, delivery, first_segment, segments, _ = moves
    options = first_option[-1]
    for row in rows:
        for order in range(len(delivery)):
            option = delivery[order]
            if option < 0:
                continue
            chosen, code, most, least = choice[order], option - first_option[order], held[order], given[order]
            for segment in range(first_segment[row * options + option], first_segment[row * options + option + 1]):
                for stock in range(np.int64(segments[segment, FIRST_STOCK]), np.int64(segments[segment, END_STOCK])):
                    delivers = chosen[np.uint64(base[row] + stock)] == code
                    most, least = max(most, 0 if delivers else stock), min(least, stock if delivers else NEVER)
            held[order], given[order] = most, least
