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
_MOST_PASSES = 200
_LP_ROUNDING = 1e-10  # of a row's size: by so much an LP's solution may miss it

# For missing a row by its own size, as a multiple of the money that all products move. Extreme prices make a pass slow,
# so it grows only while a row is missed.
_FIRST_PENALTY, _PENALTY_GROWTH, _PENALTY = 0.3, 4.0, 1e3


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
            pool = PolicyPool(self._best_at, side, profit)
            selection, start, _ = pool.best_mixture(side, deadline.at_most(deadline.remaining / 2))
            if selection is not None:
                column = _column(_Policies(selection), side, profit.ravel())
                columns.append(replace(column, rounding=np.maximum(column.rounding, _LP_ROUNDING * side.unit)))
        return self._solve(side, profit.ravel(), deadline, columns, start)

    def nearly(self, side: Side, deadline: Deadline, near_enough: float, alone: Priced | None) -> Relaxed | None:
        """Solves the LP in few passes, to within a share of its profit. None if it finds no feasible mixture.

        ``alone`` are the most profitable policies, if they are at hand.
        """
        profit = for_profit(self._shape[0], self._shape[1] - FIRST_TERM)
        pool = PolicyPool(self._best_at, side, profit, alone)
        selection, prices, misses = pool.best_mixture(side, deadline, near_enough)
        if selection is None or misses or not np.array_equal(prices, pool.last_prices):
            return None
        weights, priced = side.priced(profit.ravel(), prices).reshape(self._shape), pool.last_priced
        bound = float(priced.bounds.sum()) + side.dual_constant(prices, side.variables.gain)
        is_confined = bool(priced.is_confined.any())
        return Relaxed(selection, selection.profit, bound, prices, weights, is_confined, not deadline.expired)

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


class Pooled(NamedTuple):
    """The best mixture of the policies in a pool, and the prices of the rows there."""

    selection: Selection | None
    prices: Floats
    misses: bool = False  # a row


class PolicyPool:
    """Column generation with a column for each policy of each product. ``profit`` has the objective's weights.

    A master whose columns are whole lists of policies needs a pass for every few corners of the prices. That is too
    many where there are many rows, or where a pass is slow. This one can combine all that it has seen. It is larger,
    but takes few passes. Its rows may be missed at a high penalty, so that it always has prices to offer.

    The penalty goes by the money that the most profitable policies move, which are ``alone`` if they are at hand. Those
    may stock nothing, so ``money`` may give a larger amount.
    """

    def __init__(
        self,
        best_at: Callable[[Floats], Priced],
        side: Side,
        profit: Floats,
        alone: Priced | None = None,
        money: float = 0.0,
    ):
        self._best_at, self._side, self._profit = best_at, side, profit
        alone = alone or best_at(profit)
        self.known, self.passes = Choices.of(np.arange(len(profit)), alone, profit), 1
        self.last_prices: Floats = np.zeros(len(side.names))
        self.last_priced = alone
        self._penalty = _FIRST_PENALTY
        self.is_exact = bool(np.isfinite(alone.bounds).all())
        moved = float(np.maximum(alone.money_moved, np.abs(alone.figures[:, PROFIT])).sum())
        self._money = max(moved, money) or 1.0

    def add_at(self, prices: Floats) -> float:
        """Adds each product's best policy at these prices. Returns what those gain there on the policies in hand."""
        weights = self._side.priced(self._profit.ravel(), prices).reshape(self._profit.shape)
        priced, known = self._best_at(weights), self.known
        in_hand = np.full(len(weights), -np.inf)
        np.maximum.at(in_hand, known.product, np.sum(weights[known.product] * known.figures, axis=1))
        self.known = Choices.joined([known, Choices.of(np.arange(len(weights)), priced, weights)]).distinct()
        self.is_exact = self.is_exact and bool(np.isfinite(priced.bounds).all())
        self.passes, self.last_prices, self.last_priced = self.passes + 1, prices, priced
        return float(np.maximum(0.0, np.sum(weights * priced.figures, axis=1) - in_hand).sum())

    def best_mixture(self, side: Side, deadline: Deadline, near_enough: float = 0.0) -> Pooled:
        """Solves the LP with these bounds on the rows, to within the share ``near_enough`` of its profit."""
        found, own = Pooled(None, np.zeros(len(side.names))), len(side.variables.names)
        for _ in range(_MOST_PASSES):
            elastic = _with_penalties(side, self._penalty * self._money / side.unit)
            picked = pick(self.known, elastic, deadline.at_least(1.0), whole_orders=False)
            if picked.selection is None or picked.prices is None:
                break
            selection = replace(picked.selection, point=picked.selection.point[:own])
            misses = picked.selection.point[own:] > _LP_ROUNDING * np.tile(side.unit, 2)
            found = Pooled(selection, picked.prices, bool(misses.any()))
            if deadline.expired:
                break
            try:
                gain = self.add_at(picked.prices)
            except OutOfTime:
                break
            gap = gain / max(abs(selection.profit), _GAP * self._money)
            outlook = "seeking a plan within the limits" if found.misses else f"gap {gap:.2%} to the best policies"
            deadline.report(f"pass {self.passes}: {outlook}")
            if found.misses and self._penalty < _PENALTY:
                self._penalty *= _PENALTY_GROWTH
            elif gap <= max(near_enough, _GAP):
                break
        return found


def _with_penalties(side: Side, penalties: Floats) -> Side:
    """Each row gets a variable that raises it and one that lowers it."""
    rows = len(side.names)
    names = tuple(f"{name} {way}" for way in ("raised", "lowered") for name in side.names)
    nothing = np.zeros(2 * rows)
    misses = Variables(names, nothing, nothing + np.inf, -np.tile(penalties, 2), nothing.astype(bool))
    return side.with_variables(misses, np.hstack([np.eye(rows), -np.eye(rows)]))
