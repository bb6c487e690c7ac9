"""Demand as rates is solved on a grid of periods. This is the way back, from that grid to continuous time.

solving/grid.py chooses the grid, and extrapolates the optimum to infinitely many periods. What that adds to the
optimum is then added to the profit of every policy, so that differences between policies stay as they were solved.
Engines and certificates know only the grid.
"""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Discretisation:
    """The grid chosen for demand in continuous time."""

    periods: int
    error: float  # an estimate of |extrapolated profit - the continuous-time profit|
    extrapolated_profit: float
    within_tolerance: bool
    grid_profit: float = math.nan  # the optimum on this grid; NaN where the answer is only bounded

    @property
    def is_for_bounds(self) -> bool:
        """Whether it only says when each simulated order arrives, so that an optimum on it has no correction."""
        return math.isnan(self.grid_profit)


@dataclass(frozen=True)
class ContinuousTime:
    """Converts figures between the grid and continuous time. Without rates it changes nothing."""

    correction: float = 0.0
    error: float = 0.0
    objective_is_profit: bool = True  # any other objective stays as it is on the grid

    @staticmethod
    def beyond(grid: Discretisation | None, objective_is_profit: bool) -> "ContinuousTime":
        if grid is None or grid.is_for_bounds:
            return ContinuousTime()
        return ContinuousTime(grid.extrapolated_profit - grid.grid_profit, grid.error, objective_is_profit)

    def profit(self, on_grid: float) -> float:
        return on_grid + self.correction

    def objective(self, on_grid: float) -> float:
        return on_grid + self.correction if self.objective_is_profit else on_grid

    def objective_on_grid(self, objective: float) -> float:
        return objective - self.correction if self.objective_is_profit else objective

    def bracket(self, lower: float, upper: float) -> tuple[float, float]:
        """Bounds on the objective, from those on the grid. They allow for the estimated error."""
        error = self.error if self.objective_is_profit else 0.0
        return self.objective(lower) - error, self.objective(upper) + error
