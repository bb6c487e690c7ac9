"""Side constraints on an MDP's occupancy, with optional variables of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Ints, Sparse

# The variable, fixed at 1, that carries an objective's constant. Pyomo names have no spaces at their ends.
CONSTANT = " constant"
# A sum is known only to about this share of its terms' sizes.
_CANCELLATION = 1e-13


@dataclass(frozen=True, eq=False)
class Constraint:
    """A row on the flows: ``lower <= values @ occupancy <= upper``.

    Args:
        name: What results call it.
        values: A coefficient for each pair.
        lower: The least that the total may be.
        upper: The most that it may be.
    """

    name: str
    values: Floats
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True, eq=False)
class Variables:
    """The side constraints' own variables, beside the occupancy, with their bounds and their gain in the objective."""

    names: tuple[str, ...] = ()
    lower: Floats = field(default_factory=lambda: np.zeros(0))
    upper: Floats = field(default_factory=lambda: np.zeros(0))
    gain: Floats = field(default_factory=lambda: np.zeros(0))
    integer: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))

    @staticmethod
    def binaries(names: Sequence[str]) -> "Variables":
        zeros = np.zeros(len(names))
        return Variables(tuple(names), zeros, zeros + 1, zeros, np.ones(len(names), dtype=bool))

    def by_name(self, point: Floats) -> dict[str, float]:
        """Their values at a point, without the one that stands for constants."""
        return {name: value + 0.0 for name, value in zip(self.names, point.tolist(), strict=True) if name != CONSTANT}

    def fixed_at(self, point: Floats) -> "Variables":
        """The integer variables fixed, which leaves an LP."""
        lower, upper = (np.where(self.integer, np.round(point), end) for end in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, integer=np.zeros_like(self.integer))


@dataclass(frozen=True, eq=False)
class Side:
    """Rows ``lower <= on_pairs @ occupancy + on_variables @ variables <= upper``.

    The user wrote each row, and is told about it, with its ``offset`` added to the value and the bounds.

    Attributes:
        names: One for each row.
        on_pairs: The coefficients of the flows.
        on_variables: The coefficients of the further variables.
        lower: Each row's lower bound.
        upper: Each row's upper bound.
        variables: The further variables, with their bounds and gains.
        offset: Each row's constant.
    """

    names: tuple[str, ...]
    on_pairs: Sparse
    on_variables: Sparse
    lower: Floats
    upper: Floats
    variables: Variables = field(default_factory=Variables)
    offset: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not len(self.offset):
            object.__setattr__(self, "offset", np.zeros(len(self.names)))

    @staticmethod
    def of(constraints: Sequence[Constraint], n_pairs: int) -> "Side":
        """The rows of some Constraints, for an MDP with so many pairs."""
        rows = [sparse.csr_array(constraint.values[None, :]) for constraint in constraints]
        return Side(
            tuple(constraint.name for constraint in constraints),
            sparse.vstack(rows, format="csr") if rows else sparse.csr_array((0, n_pairs)),
            sparse.csr_array((len(rows), 0)),
            np.array([constraint.lower for constraint in constraints], dtype=float),
            np.array([constraint.upper for constraint in constraints], dtype=float),
        )

    @property
    def is_empty(self) -> bool:
        """Whether it adds nothing to the MDP."""
        return not self.names and not self.variables.names

    @staticmethod
    def of_variables(variables: Variables, n_pairs: int) -> "Side":
        """Variables that no row uses yet."""
        no_rows = sparse.csr_array((0, len(variables.names)))
        return replace(Side.of([], n_pairs), on_variables=no_rows, variables=variables)

    @cached_property
    def _magnitudes(self) -> Sparse:
        magnitudes = abs(sparse.csr_array(self.on_pairs))
        magnitudes.eliminate_zeros()
        return magnitudes

    @cached_property
    def _extremes(self) -> Floats:
        """(2, rows): the smallest and largest coefficient on the pairs, or 0 if there are none."""
        matrix, extremes = self._magnitudes, np.zeros((2, len(self.names)))
        filled = np.flatnonzero(np.diff(matrix.indptr))
        for extreme, pick in zip(extremes, (np.minimum, np.maximum), strict=True):
            extreme[filled] = pick.reduceat(matrix.data, matrix.indptr[filled]) if filled.size else 0.0
        return extremes

    @cached_property
    def _least_unit(self) -> Floats:
        """A row's size where its bound is near 0: 1, unless its coefficients are all smaller or all far larger.

        A big-M coefficient says nothing of how exactly the row must hold, so the variables' count last.
        """
        smallest, largest = self._extremes
        if self.on_variables.shape[1] and self.names:
            largest = np.where(largest > 0, largest, abs(self.on_variables).max(axis=1).toarray().ravel())
        return np.where(largest > 0, np.minimum(largest, np.maximum(1.0, 1e-3 * smallest)), 1.0)

    def unit_at(self, bounds: Floats) -> Floats:
        """Each row's natural size at one of its bounds; infinite where there is none."""
        return np.maximum(np.abs(bounds), self._least_unit)

    @cached_property
    def unit(self) -> Floats:
        """Each row's natural size at its stricter side."""
        stricter = np.minimum(self.unit_at(self.lower), self.unit_at(self.upper))
        return np.where(np.isfinite(stricter), stricter, self._least_unit)

    @cached_property
    def one_sided(self) -> tuple["Side", Ints]:
        """The rows with each range as two, so that each end is scaled by itself; and the row that each came from."""
        ranged = np.flatnonzero(np.isfinite(self.lower) & np.isfinite(self.upper) & (self.lower < self.upper))
        origin = np.concatenate([np.arange(len(self.names)), ranged])
        if not ranged.size:
            return self, origin
        doubled = self.rows(origin.tolist())
        lower, upper = doubled.lower.copy(), doubled.upper.copy()
        upper[ranged], lower[len(self.names) :] = np.inf, -np.inf
        return replace(doubled, lower=lower, upper=upper), origin

    @cached_property
    def absolute(self) -> Bools:
        """The rows that allow no exception, having a bound of 0 on terms that can only break it."""
        candidates = ((self.upper == 0) | (self.lower == 0)) & (abs(self.on_variables).sum(axis=1) == 0)
        if not candidates.any():
            return np.zeros(len(self.names), dtype=bool)
        rises, falls = (self.on_pairs > 0).sum(axis=1) > 0, (self.on_pairs < 0).sum(axis=1) > 0
        one_way = np.where(rises, self.upper == 0, self.lower == 0) & (rises != falls)
        found: Bools = candidates & one_way & (self.lower <= 0) & (self.upper >= 0)
        return found

    def exceptions(self) -> Floats:
        """For each pair, by how much it breaks the absolute rows."""
        amounts: Floats = abs(self.on_pairs[np.flatnonzero(self.absolute)]).sum(axis=0)
        return amounts

    def rounding(self, flow: Floats) -> Floats:
        """How far rounding alone can move each row's value; huge terms that cancel excuse no more than this."""
        most = 1e-7 * np.maximum(self.unit, self._extremes[0])
        noise: Floats = np.minimum(_CANCELLATION * (self._magnitudes @ np.abs(flow)), most)
        return noise

    def activity(self, flow: Floats, point: Floats) -> Floats:
        """Each row's value, for some flows and values of the variables."""
        total: Floats = self.on_pairs @ flow + self.on_variables @ point
        return total

    def violation(self, flow: Floats, point: Floats) -> Floats:
        """How far each row is outside its bounds, in the unit of the bound that it misses."""
        activity = self.activity(flow, point)
        below, above = self.lower - activity, activity - self.upper
        unit = self.unit_at(np.where(below > above, self.lower, self.upper))
        missed: Floats = np.maximum(0.0, np.maximum(below, above) - self.rounding(flow)) / unit
        # However unlikely, an exception breaks an absolute row outright.
        return np.where(self.absolute & (activity != 0), np.maximum(missed, 1.0), missed)

    def priced(self, reward: Floats, prices: Floats) -> Floats:
        """The Lagrangian's reward per pair."""
        charged: Floats = reward - self.on_pairs.T @ prices
        return charged

    def usable(self, prices: Floats) -> Floats:
        """Prices with the sign that their row's bounds allow: positive for upper, negative for lower."""
        return np.clip(prices, np.where(np.isinf(self.lower), 0, -np.inf), np.where(np.isinf(self.upper), 0, np.inf))

    def dual_constant(self, prices: Floats, gain: Floats) -> float:
        """What the bounds and the extra variables add to the priced MDP's optimum to make a bound."""
        rows = np.where(prices > 0, self.upper, np.where(prices < 0, self.lower, 0.0))
        reduced = gain - self.on_variables.T @ prices
        noise = 1e-9 * (np.abs(gain) + abs(self.on_variables.T) @ np.abs(prices)) + 1e-12
        ends = np.where(reduced > 0, self.variables.upper, self.variables.lower)
        ends = np.where(np.isinf(ends) & (np.abs(reduced) <= noise), 0.0, ends)
        return float(prices @ rows + reduced @ ends)

    def only_harmed_by(self, variables: slice) -> bool:
        """Whether raising these variables neither adds to the objective nor helps to meet any row."""
        on_rows = self.on_variables[:, variables].toarray()
        helps = (on_rows > 0) & np.isfinite(self.lower)[:, None] | (on_rows < 0) & np.isfinite(self.upper)[:, None]
        return bool((self.variables.gain[variables] <= 0).all() and not helps.any())

    def with_variables(self, variables: Variables, on_variables: Floats) -> "Side":
        """The same rows with more variables, whose coefficients are (rows, variables)."""
        wider = self.joined(Side.of_variables(variables, self.on_pairs.shape[1]))
        both = sparse.hstack([self.on_variables, sparse.csr_array(on_variables)], format="csr")
        return replace(wider, on_variables=both)

    def rows(self, kept: Sequence[int]) -> "Side":
        """A copy with only some of the rows."""
        index = np.array(kept, dtype=np.intp)
        names = tuple(self.names[row] for row in kept)
        matrices = self.on_pairs[index], self.on_variables[index]
        return Side(names, *matrices, self.lower[index], self.upper[index], self.variables, self.offset[index])

    def plain_rows(self) -> dict[int, Floats]:
        """The rows without any of the side's variables, each with its amounts per pair."""
        rows = (row for row in range(len(self.names)) if not self.on_variables[[row]].count_nonzero())
        return {row: self.on_pairs[[row]].toarray()[0] for row in rows}

    def on(self, allowed: Bools) -> "Side":
        """The same rows for the MDP restricted to the allowed pairs."""
        return replace(self, on_pairs=self.on_pairs[:, np.flatnonzero(allowed)])

    def joined(self, other: "Side") -> "Side":
        """Both sets of rows; the other's variables come last."""
        ours, theirs = self.variables, other.variables
        columns: list[Any] = [
            np.concatenate([getattr(ours, name), getattr(theirs, name)])
            for name in ("lower", "upper", "gain", "integer")
        ]
        return Side(
            self.names + other.names,
            sparse.vstack([self.on_pairs, other.on_pairs], format="csr"),
            sparse.block_diag([self.on_variables, other.on_variables], format="csr"),
            np.concatenate([self.lower, other.lower]),
            np.concatenate([self.upper, other.upper]),
            Variables(ours.names + theirs.names, *columns),
            np.concatenate([self.offset, other.offset]),
        )


@dataclass(frozen=True)
class Kink:
    """The objective's change per unit rise of the bound, on either side of it.

    Infinite where the constraints cannot be met on that side, and NaN where the rate was not found.
    """

    below: float = np.nan
    above: float = np.nan

    @property
    def rate(self) -> float:
        """The shadow price to report: that of raising the bound if it can be raised, and else that of lowering it."""
        return next((rate for rate in (self.above, self.below) if np.isfinite(rate)), np.nan)


@dataclass(frozen=True, eq=False)
class Leaf:
    """Where a branch-and-bound search stopped: no whole numbers in this box earn more than ``bound``."""

    lowest: Any
    highest: Any
    bound: float


@dataclass(frozen=True, eq=False)
class SideSolution:
    """The best policy found under side constraints, and an upper bound on any policy's objective."""

    policy: Floats
    point: Floats  # the extra variables
    objective: float
    bound: float
    prices: Floats  # change in the objective per unit rise of each row's bound
    method: str
    finished: bool = True
    leaves: tuple[Leaf, ...] | None = None  # of our own search, if there was one
    # Under the average criterion: deterministic policies (a pair per state) that earn the same when drawn at the start.
    mixture: tuple[tuple[float, Ints], ...] = ()
    is_stationary: bool = True  # False: the mixture, or a policy that stops for good, is needed
    is_by_columns: bool = False  # found by column generation alone, so the direct LP would be a second opinion


class Infeasible(Exception):
    """No policy meets the constraints."""

    prices: Floats | None = None  # if known: weights at which every policy misses the rows' weighted sum
