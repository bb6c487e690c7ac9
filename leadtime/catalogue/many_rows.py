"""A head start for column generation, where many rows link the products.

A master whose columns are whole lists of policies needs a round for every few corners of the prices, and with many rows
there are too many. This one has a column for each policy of each product, so it can combine all that it has seen. It is
larger, but takes few rounds. Its rows may be missed at a high penalty, so that it always has prices to offer.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from leadtime.catalogue.choices import Choices, Selection, pick
from leadtime.catalogue.pricing import PROFIT, Priced
from lpmodels.side import Side, Variables

_PENALTY = 1e3  # for missing a row by its own size, as a multiple of the money that all products move


class HeadStart(NamedTuple):
    selection: Selection | None  # it may miss the rows
    prices: Floats


def head_start(best_at: Callable[[Floats], Priced], side: Side, profit: Floats, clock: Budget) -> HeadStart:
    """``profit`` is the weights of the objective, shaped (products, figures)."""
    products = np.arange(len(profit))

    def choices_at(prices: Floats) -> tuple[Choices, Priced]:
        weights = side.priced(profit.ravel(), prices).reshape(profit.shape)
        priced = best_at(weights)
        return Choices.of(products, priced, weights), priced

    found = HeadStart(None, np.zeros(len(side.names)))
    known, alone = choices_at(found.prices)
    money = float(np.maximum(alone.money_moved, np.abs(alone.figures[:, PROFIT])).sum()) or 1.0
    elastic = _with_penalties(side, _PENALTY * money / side.unit)
    while not clock.expired:
        clock.report(f"column generation: {len(known.product):,} policies of single products")
        picked = pick(known, elastic, clock, whole_orders=False)
        if picked.selection is None or picked.prices is None:
            break
        found = HeadStart(picked.selection, picked.prices)
        more = Choices.joined([known, choices_at(picked.prices)[0]]).distinct()
        if len(more.product) == len(known.product):
            break
        known = more
    return found


def _with_penalties(side: Side, penalties: Floats) -> Side:
    """Each row gets a variable that raises it and one that lowers it."""
    rows = len(side.names)
    names = tuple(f"{name} {way}" for way in ("raised", "lowered") for name in side.names)
    nothing = np.zeros(2 * rows)
    misses = Variables(names, nothing, nothing + np.inf, -np.tile(penalties, 2), nothing.astype(bool))
    return side.with_variables(misses, np.hstack([np.eye(rows), -np.eye(rows)]))
