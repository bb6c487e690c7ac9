"""The moves of a cycle, regrouped so that a recursion can compare all the answers to an order in one loop.

A *stretch* is a run of stocks in one row, within which no segment of an order's options ends. So the same options are
allowed all along it. Each of those is a *way* out of the stretch. Rows are short, and a loop for each segment would
spend most of its time on starting and stopping.
"""

from typing import NamedTuple

import numpy as np

from dp.arrays import Floats, Ints, owners_of, starts_of
from leadtime.engines.swept.space import END_STOCK, FIRST_STOCK, IN_PLAY_AFTER, SHIFT, Moves, Space


class Stretches(NamedTuple):
    """The stretches of every row and order, packed for the compiled loops."""

    first_of_row: Ints
    # Per stretch. Its cells are `base` plus the stocks from `start` to just below `stop`.
    order: Ints
    base: Ints
    start: Ints
    stop: Ints
    first_way: Ints
    delivers: Ints  # 1 if the order can be delivered. That is then the last way, since levels single it out
    # Per way, as in its segment.
    option: Ints
    shift: Ints
    in_play_after: Ints
    cash: Floats


def stretches_of(space: Space, moves: Moves) -> Stretches:
    orders, span = len(moves.delivery), space.top + 2
    row, option = np.divmod(owners_of(moves.first_segment), int(moves.first_option[-1]))
    order = owners_of(moves.first_option)[option]

    # Numbering the stocks on through all rows and orders puts the ends of all segments on one line.
    origin = (row.astype(np.int64) * orders + order) * span
    begins, ends = (origin + moves.segments[:, end] for end in (FIRST_STOCK, END_STOCK))
    cuts = np.unique(np.concatenate([begins, ends]))
    is_start = cuts[:-1] % span <= space.top
    starts, stops = cuts[:-1][is_start], cuts[1:][is_start]
    row_of_stretch, order_of_stretch = np.divmod(starts // span, orders)

    # Each segment is a way out of each stretch that it covers.
    first_covered = np.searchsorted(starts, begins)
    first_of_segment = starts_of(np.searchsorted(starts, ends) - first_covered)
    segment = owners_of(first_of_segment)
    stretch = first_covered[segment] + np.arange(len(segment)) - first_of_segment[segment]
    is_delivery = (option == moves.delivery[order])[segment]
    segment = segment[np.argsort(2 * stretch + is_delivery, kind="stable")]

    def packed(numbers: Ints) -> Ints:
        return numbers.astype(np.uint32)  # unsigned, which spares numba its test for negative indices

    return Stretches(
        first_of_row=packed(starts_of(np.bincount(row_of_stretch))),
        order=packed(order_of_stretch),
        base=space.base[row_of_stretch].astype(np.int32),
        start=(starts % span).astype(np.int32),
        stop=(stops % span).astype(np.int32),
        first_way=packed(starts_of(np.bincount(stretch))),
        delivers=np.bincount(stretch[is_delivery], minlength=len(starts)).astype(np.int8),
        option=packed(option[segment]),
        shift=moves.segments[segment, SHIFT],
        in_play_after=moves.segments[segment, IN_PLAY_AFTER],
        cash=moves.cash[segment],
    )
