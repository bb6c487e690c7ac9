"""The catalogue's LP, in which first orders too may be drawn by lot, solved by column generation.

The LP has each product's occupancy, and a few rows that link them. At any prices on those rows it falls apart into one
DP for each product. A column is the list of their best policies, so the master stays as small as the linking rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from leadtime.catalogue.choices import Choices, Selection, pick
from leadtime.catalogue.pricing import Priced
from lpmodels.columns import generate_columns
from lpmodels.conflicts import ConstraintsConflict, explain_by
from lpmodels.master import Column
from lpmodels.side import Side, SideSolution

_GAP = 1e-10


@dataclass(frozen=True, eq=False)
class Relaxed:
    mixture: Selection  # as the master found it
    objective: float
    bound: float
    prices: Floats  # those that give the bound
    weights: Floats  # of each product's figures, at these prices
    is_confined: bool  # the bound holds only for the stock that was considered
    finished: bool


class Relaxation:
    """``best_at`` gives each product's best policy at some weights, which have the ``shape`` (products, figures)."""

    def __init__(self, best_at: Callable[[Floats], Priced], shape: tuple[int, int]):
        self._best_at, self._shape = best_at, shape
        self._was_confined = False

    def solve(self, side: Side, reward: Floats, clock: Budget, start: Floats | None = None) -> Relaxed:
        """Raises plain Infeasible if no mixture meets the rows."""

        def pricing(weight: float, prices: Floats) -> tuple[float, Column]:
            weights = side.priced(weight * reward, prices).reshape(self._shape)
            priced = self._best_at(weights)
            self._was_confined = bool(priced.is_confined.any())
            figures = np.nan_to_num(priced.figures).ravel()  # those that are unknown have no weight
            column = Column((priced, weights), float(reward @ figures), side.on_pairs @ figures, side.rounding(figures))
            return float(priced.bounds.sum()), column

        columns: list[Column] = []
        found = generate_columns(side, pricing, clock, columns, _GAP, start=start)
        used = [(share, column) for share, column in zip(found.mixture.weights, columns, strict=False) if share > 0]
        products = np.arange(self._shape[0])
        choices = Choices.joined([Choices.of(products, *column.choice) for _, column in used])
        mixture = Selection(choices, np.repeat([share for share, _ in used], len(products)), found.mixture.point)
        priced, weights = found.best_priced.choice
        is_confined = bool(priced.is_confined.any())
        return Relaxed(
            mixture, found.mixture.objective, found.bound, found.prices, weights, is_confined, found.finished
        )

    def conflict(self, side: Side, clock: Budget) -> ConstraintsConflict:
        """Explains rows that ``solve`` has just found infeasible."""
        scope = CONSIDERED_STOCK if self._was_confined else ""

        def solve(rows: Side, reward: Floats) -> SideSolution:
            found = self.solve(rows, reward, clock)
            nothing = np.zeros(0)
            return SideSolution(nothing, found.mixture.point, found.objective, found.bound, nothing, "", found.finished)

        explained = explain_by(solve, side, clock)
        return ConstraintsConflict(explained.conflicts, explained.smallest, scope)


CONSIDERED_STOCK = "for the stock that was considered"


def with_fewest_lots(mixture: Selection, side: Side) -> Selection:
    """The master draws one lot for the whole catalogue. At a vertex of the LP in which each product draws its own, no
    more products draw lots than there are rows.
    """
    picked = pick(mixture.choices, side, Budget(), whole_orders=False).selection
    return picked or mixture
