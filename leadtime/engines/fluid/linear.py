"""Builds a sparse LP block by block, and solves it for a bound that does not rest on the solver's accuracy."""

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse
from dp.budget import Budget
from lpmodels import highs
from lpmodels.cold import solve_cold
from lpmodels.side import Infeasible

_NOISE, _ROUNDING = 1e-9, 1e-15


class Ranges:
    """The bounds of an LP's variables, or of its rows."""

    def __init__(self) -> None:
        self.lower: Floats = np.zeros(0)
        self.upper: Floats = np.zeros(0)

    def add(self, lower: Floats | float, upper: Floats | float) -> Ints:
        """Adds a block, and returns its numbers in the shape of its bounds."""
        lowest, highest = np.broadcast_arrays(lower, upper)
        numbers = len(self.lower) + np.arange(lowest.size).reshape(lowest.shape)
        self.lower, self.upper = np.append(self.lower, lowest), np.append(self.upper, highest)
        return numbers


class Builder:
    def __init__(self) -> None:
        self.columns, self.rows = Ranges(), Ranges()
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def enter(self, rows: Ints, columns: Ints, values: Floats | float) -> None:
        """The three are broadcast together. Entries in the same place add up."""
        row, column, value = (part.ravel() for part in np.broadcast_arrays(rows, columns, values))
        self._entries.append((row, column, value.astype(float)))

    def matrix(self) -> Sparse:
        rows, columns, values = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), shape=(len(self.rows.lower), len(self.columns.lower)))
        matrix.eliminate_zeros()
        return matrix


def solve_for_bound(program: highs.Program) -> tuple[Floats, Floats, float]:
    """The optimal point, the duals, and the bound that those prove by themselves."""
    outcome, _ = solve_cold(program, ("dual simplex", "interior point"), Budget())
    if outcome.status == "infeasible":
        raise Infeasible
    if outcome.status == "unbounded":
        raise highs.Unbounded("the model is unbounded: every further unit of stock improves the objective")
    if outcome.point is None:
        raise highs.SolverFailure(f"HiGHS did not solve the fluid LP ({outcome.detail})")
    row_ends = np.where(outcome.duals > 0, program.row_upper, program.row_lower)
    duals = np.where(np.isfinite(row_ends), outcome.duals, 0.0)
    reduced = program.gain - program.matrix.T @ duals
    ends = np.where(reduced > 0, program.upper, program.lower)
    is_noise = np.abs(reduced) <= _NOISE * (np.abs(program.gain) + abs(program.matrix.T) @ np.abs(duals))
    # A reduced gain within the rounding of its own terms is taken for 0, or an unbounded variable would make the
    # bound infinite. As a margin, it is still counted on as many units as this solution and the demand hold.
    plenty = np.abs(outcome.point).sum() + np.abs(program.row_lower[np.isfinite(program.row_lower)]).sum()
    ends = np.where(np.isinf(ends) & is_noise, plenty, ends)
    terms = np.append(duals * np.where(duals != 0, row_ends, 0.0), reduced * ends)
    # Huge costs can cancel in the sum.
    return outcome.point, duals, float(terms.sum() + _ROUNDING * np.abs(terms).sum())
