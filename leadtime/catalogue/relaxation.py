"""The catalogue's LP, in which first orders too may be randomised, solved by Lagrangian column generation.

The LP has each product's occupancy, and a few rows that link them. At any prices on those rows it falls apart into one
DP for each product. A column is the list of their best policies, so the master stays as small as the linking rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dp.arrays import Floats
from dp.deadline import Deadline
from dp.errors import OutOfTime
from leadtime.catalogue.choices import Choices, Selection, pick
from leadtime.catalogue.pricing import FIRST_TERM, PROFIT, Priced, for_profit
from lpmodels.columns import PricingCutShort, generate_columns
from lpmodels.conflicts import ConstraintsConflict, explain_by
from lpmodels.master import Column
from lpmodels.side import Side, SideSolution, Variables

CONSIDERED_STOCK = "for the stock positions that were considered"
_GAP = 1e-10
_MANY_ROWS = 5
_LP_ROUNDING = 1e-10  # of a row's size: by so much an LP's solution may miss it

_PENALTY = 1e3  # for missing a row by its own size, as a multiple of the money that all products move


class _Policies(NamedTuple):
    """What a column stands for."""

    selection: Selection
    is_confined: bool = False  # they are the best only for the stock that was considered


@dataclass(frozen=True, eq=False)
class Relaxed:
    """The LP's optimum: a mixture of lists of policies, with its bound and prices."""

    mixture: Selection  # as the master found it
    objective: float
    bound: float
    prices: Floats  # those that give the bound
    weights: Floats  # of each product's figures, at these prices
    is_confined: bool  # the bound holds only for the stock that was considered
    finished: bool


class Relaxation:
    """The LP. ``best_at`` gives each product's best policy at weights of the ``shape`` (products, figures)."""

    def __init__(self, best_at: Callable[[Floats], Priced], shape: tuple[int, int]):
        self._best_at, self._shape = best_at, shape
        self._was_confined = False

    def most_profitable(self, side: Side, deadline: Deadline, start: Floats | None = None) -> Relaxed:
        """Solves the LP, from a guess ``start`` at the prices. Raises plain Infeasible if no mixture meets the rows."""
        profit, columns = for_profit(self._shape[0], self._shape[1] - FIRST_TERM), []
        if len(side.names) >= _MANY_ROWS:
            selection, start = head_start(self._best_at, side, profit, deadline.at_most(deadline.remaining / 2))
            if selection is not None:
                column = _column(_Policies(selection), side, profit.ravel())
                columns.append(replace(column, rounding=np.maximum(column.rounding, _LP_ROUNDING * side.unit)))
        return self._solve(side, profit.ravel(), deadline, columns, start)

    def _solve(
        self, side: Side, reward: Floats, deadline: Deadline, columns: list[Column], start: Floats | None = None
    ) -> Relaxed:
        products = np.arange(self._shape[0])

        def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
            weights = side.priced(weight * reward, prices).reshape(self._shape)
            try:
                priced = self._best_at(weights)
            except OutOfTime as error:
                raise PricingCutShort(*error.args) from None
            self._was_confined = bool(priced.is_confined.any())
            one_each = Selection.certain(Choices.of(products, priced, weights))
            return float(priced.bounds.sum()), _column(_Policies(one_each, self._was_confined), side, reward)

        is_guided = len(side.names) < _MANY_ROWS  # with many, a guess at the prices costs more than it saves
        found = generate_columns(side, pricing, deadline, columns, _GAP, start=start, guided=is_guided)
        shares = zip(found.mixture.weights, columns, strict=False)
        used = [(share, column.choice.selection) for share, column in shares if share > 0]
        choices = Choices.joined([selection.choices for _, selection in used])
        chances = np.concatenate([share * selection.chances for share, selection in used])
        at_the_prices: _Policies = found.best_priced.choice
        return Relaxed(
            mixture=Selection(choices, chances, found.mixture.point),
            objective=found.mixture.objective,
            bound=found.bound,
            prices=found.prices,
            weights=at_the_prices.selection.choices.weights,
            is_confined=at_the_prices.is_confined,
            finished=found.finished,
        )

    def conflict(self, side: Side, deadline: Deadline) -> ConstraintsConflict:
        """Explains rows that ``most_profitable`` has just found infeasible."""
        scope = CONSIDERED_STOCK if self._was_confined else ""

        def solve(rows: Side, reward: Floats) -> SideSolution:
            found = self._solve(rows, reward, deadline, [])
            nothing = np.zeros(0)
            return SideSolution(nothing, found.mixture.point, found.objective, found.bound, nothing, "", found.finished)

        explained = explain_by(solve, side, deadline)
        return ConstraintsConflict(explained.conflicts, explained.smallest, scope)


def _column(policies: _Policies, side: Side, reward: Floats) -> Column:
    selection = policies.selection
    figures = selection.expected(np.nan_to_num(selection.choices.figures)).ravel()  # unknown ones have no weight
    return Column(policies, float(reward @ figures), side.on_pairs @ figures, side.rounding(figures))


def with_fewest_randomised(mixture: Selection, side: Side) -> Selection:
    """The same optimum with few randomised products.

    The master makes one random choice for the whole catalogue. At a vertex of the LP in which each product makes its
    own, no more products are randomised than there are rows.
    """
    picked = pick(mixture.choices, side, Deadline(), whole_orders=False).selection
    return picked or mixture


class HeadStart(NamedTuple):
    """Policies and prices from which column generation needs few more rounds."""

    selection: Selection | None  # it may miss the rows
    prices: Floats


def head_start(best_at: Callable[[Floats], Priced], side: Side, profit: Floats, deadline: Deadline) -> HeadStart:
    """Finds nearly optimal prices where many rows link the products. ``profit`` has the objective's weights.

    A master whose columns are whole lists of policies needs a round for every few corners of the prices, and with many
    rows there are too many. This one has a column for each policy of each product, so it can combine all that it has
    seen. It is larger, but takes few rounds. Its rows may be missed at a high penalty, so that it always has prices to
    offer.
    """
    products = np.arange(len(profit))

    def choices_at(prices: Floats) -> tuple[Choices, Priced]:
        weights = side.priced(profit.ravel(), prices).reshape(profit.shape)
        priced = best_at(weights)
        return Choices.of(products, priced, weights), priced

    found = HeadStart(None, np.zeros(len(side.names)))
    known, alone = choices_at(found.prices)
    money = float(np.maximum(alone.money_moved, np.abs(alone.figures[:, PROFIT])).sum()) or 1.0
    elastic = _with_penalties(side, _PENALTY * money / side.unit)
    while not deadline.expired:
        deadline.report(f"column generation: {len(known.product):,} policies of single products")
        picked = pick(known, elastic, deadline, whole_orders=False)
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
