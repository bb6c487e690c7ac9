"""Side constraints on an MDP's occupancy, with optional variables of their own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from dp.arrays import Bools, Floats, Sparse


@dataclass(frozen=True, eq=False)
class Constraint:
    """``lower <= values @ occupancy <= upper``, with one value per pair."""

    name: str
    values: Floats
    lower: float = -np.inf
    upper: float = np.inf


@dataclass(frozen=True, eq=False)
class Variables:
    names: tuple[str, ...] = ()
    lower: Floats = field(default_factory=lambda: np.zeros(0))
    upper: Floats = field(default_factory=lambda: np.zeros(0))
    gain: Floats = field(default_factory=lambda: np.zeros(0))
    integer: Bools = field(default_factory=lambda: np.zeros(0, dtype=bool))

    @staticmethod
    def binaries(names: Sequence[str]) -> "Variables":
        zeros = np.zeros(len(names))
        return Variables(tuple(names), zeros, zeros + 1, zeros, np.ones(len(names), dtype=bool))

    def fixed_at(self, point: Floats) -> "Variables":
        """The integer variables fixed, which leaves an LP."""
        lower, upper = (np.where(self.integer, np.round(point), end) for end in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper, integer=np.zeros_like(self.integer))


@dataclass(frozen=True, eq=False)
class Side:
    """Rows ``lower <= on_pairs @ occupancy + on_variables @ variables <= upper``."""

    names: tuple[str, ...]
    on_pairs: Sparse
    on_variables: Sparse
    lower: Floats
    upper: Floats
    variables: Variables = field(default_factory=Variables)

    @staticmethod
    def of(constraints: Sequence[Constraint], n_pairs: int) -> "Side":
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
        return not self.names and not self.variables.names

    @cached_property
    def unit(self) -> Floats:
        """Each row's natural size: its bound, or its coefficients (at most 1) where the bound is near 0."""
        bounds = np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0.0).max(axis=0)
        coefficients = abs(sparse.hstack([self.on_pairs, self.on_variables])).max(axis=1).toarray().ravel()
        size = np.maximum(bounds, np.minimum(coefficients, 1.0))
        return np.where(size > 0, size, 1.0)

    def activity(self, flow: Floats, point: Floats) -> Floats:
        total: Floats = self.on_pairs @ flow + self.on_variables @ point
        return total

    def violation(self, flow: Floats, point: Floats) -> Floats:
        """How far each row is outside its bounds, in its own unit."""
        activity = self.activity(flow, point)
        return np.maximum(0.0, np.maximum(self.lower - activity, activity - self.upper)) / self.unit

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

    def rows(self, kept: Sequence[int]) -> "Side":
        index = np.array(kept, dtype=np.intp)
        names = tuple(self.names[row] for row in kept)
        matrices = self.on_pairs[index], self.on_variables[index]
        return Side(names, *matrices, self.lower[index], self.upper[index], self.variables)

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
        )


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


class Infeasible(Exception):
    """No policy meets the constraints."""
