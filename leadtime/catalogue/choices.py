"""Picks among some known policies of each product: a mixture by an LP, or with whole first orders by a MILP."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dp.arrays import Floats, Ints, Sparse
from dp.deadline import Deadline
from leadtime.catalogue.pricing import PROFIT, Priced
from lpmodels import highs
from lpmodels.side import Side

_ROW_SIZE = 1e3  # small rows are stretched to this, since HiGHS's tolerances are absolute
_NO_SHARE = 1e-12


class Choices(NamedTuple):
    """Some known policies of the products, with a row for each policy."""

    product: Ints
    order: Ints  # its first order
    figures: Floats
    weights: Floats  # at which it is the best policy, if need be with that order imposed

    @staticmethod
    def of(products: Ints, priced: Priced, weights: Floats) -> "Choices":
        return Choices(products, priced.orders, priced.figures, weights)

    @staticmethod
    def joined(parts: Sequence["Choices"]) -> "Choices":
        return Choices(*(np.concatenate(columns) for columns in zip(*parts, strict=True)))

    def rows(self, kept: Ints) -> "Choices":
        return Choices(self.product[kept], self.order[kept], self.figures[kept], self.weights[kept])

    def distinct(self) -> "Choices":
        """The same choices without repeats, sorted by product and order."""
        return self.rows(np.unique(np.column_stack([self.product, self.order, self.figures]), True, axis=0)[1])


@dataclass(frozen=True, eq=False)
class Selection:
    """The chance with which each product takes each of its ``choices``. Nearly all have only one."""

    choices: Choices
    chances: Floats
    point: Floats  # the values of an analyst's own variables

    @staticmethod
    def certain(choices: Choices) -> "Selection":
        """The selection in which each product has one choice, and takes it for sure."""
        return Selection(choices, np.ones(len(choices.product)), np.zeros(0))

    @property
    def profit(self) -> float:
        return float(self.chances @ self.choices.figures[:, PROFIT])

    def expected(self, figures: Floats) -> Floats:
        """Each product's expected figures, from the figures of each choice."""
        totals = np.zeros((self.choices.product.max() + 1, figures.shape[1]))
        np.add.at(totals, self.choices.product, self.chances[:, None] * figures)
        return totals


class Picked(NamedTuple):
    """The best selection that an LP or a MILP found, with its bound and the prices of its rows."""

    selection: Selection | None  # None if none was found that meets the rows
    bound: float  # on all selections from these choices
    prices: Floats | None = None  # of the rows, unless the orders are whole


def pick(
    choices: Choices, side: Side, deadline: Deadline, whole_orders: bool, gap: float = 1e-9, definite: bool = False
) -> Picked:
    """The most profitable selection that meets the rows. Every product must have a choice.

    A variable is the chance of a choice. Its coefficients are the differences from its product's first choice, so the
    products with only one drop out. With ``whole_orders``, a binary for each product and order equals the sum of the
    chances of the choices that start with that order. If they are ``definite`` too, each choice has its own binary.
    """
    choices = choices.distinct()
    _, first, count = np.unique(choices.product, return_index=True, return_counts=True)
    base, is_open = choices.figures[first], count[choices.product] > 1
    open_choices = choices.rows(np.flatnonzero(is_open))
    all_or_none = np.arange(len(choices.product)) if definite else _numbered(choices.product, choices.order)
    program = _program(open_choices, base, side, all_or_none[is_open] if whole_orders else None)
    algorithm: highs.Algorithm = "branch and bound" if whole_orders else "dual simplex"
    outcome = highs.run(program, algorithm, deadline, tolerance=1e-9, gap=gap)
    if outcome.point is None:
        return Picked(None, -np.inf if outcome.status == "infeasible" else outcome.bound)

    chances, own = np.ones(len(choices.product)), len(side.variables.names)
    chances[is_open] = outcome.point[: is_open.sum()]
    if whole_orders:  # HiGHS's integers are whole only to within its tolerance
        chances[np.bincount(all_or_none, chances)[all_or_none] < 0.5] = 0.0
    chances[chances < _NO_SHARE] = 0.0
    chances /= np.bincount(choices.product, chances)[choices.product]
    used = np.flatnonzero(chances)
    selection = Selection(choices.rows(used), chances[used], outcome.point[is_open.sum() :][:own])
    if whole_orders:
        return Picked(selection, max(outcome.bound, selection.profit))
    return Picked(selection, selection.profit, side.usable(outcome.duals[: len(side.names)] * _stretch_of(side)))


def _stretch_of(side: Side) -> Floats:
    stretch: Floats = np.maximum(1.0, _ROW_SIZE / side.unit)
    return stretch


def _numbered(*keys: Ints) -> Ints:
    """A number from 0 up for each combination of the keys."""
    return np.unique(np.column_stack(keys), return_inverse=True, axis=0)[1].ravel()


def _sums_over(groups: Ints) -> Sparse:
    shape = groups.max(initial=-1) + 1, len(groups)
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape=shape)


def _program(choices: Choices, base: Floats, side: Side, all_or_none: Ints | None) -> highs.Program:
    """The LP of ``pick``; or its MILP, in which the choices with one number in ``all_or_none`` share a binary.

    Its columns are the chances, the side's variables, any binaries, and a 1 that carries the base's profit.
    """
    count, width = choices.figures.shape
    change = choices.figures - base[choices.product]
    places = choices.product[:, None] * width + np.arange(width)
    entries = change.ravel(), (places.ravel(), np.repeat(np.arange(count), width))
    stretch = _stretch_of(side)
    on_chances = sparse.diags_array(stretch) @ side.on_pairs @ sparse.csr_array(entries, shape=(base.size, count))
    on_chances.data[np.abs(on_chances.data) <= highs.SMALLEST] = 0.0
    at_base, rounding = side.on_pairs @ base.ravel(), side.rounding(base.ravel())

    by_product = _sums_over(_numbered(choices.product))
    by_order = sparse.csr_array((0, count)) if all_or_none is None else _sums_over(_numbered(all_or_none))
    products, binaries, own = by_product.shape[0], by_order.shape[0], side.variables
    matrix = sparse.block_array(
        [
            [on_chances, sparse.diags_array(stretch) @ side.on_variables, None, sparse.csr_array((len(stretch), 1))],
            [by_product, None, None, None],
            [by_order, None, -sparse.eye_array(binaries), None],
        ]
    )
    sums = np.concatenate([np.ones(products), np.zeros(binaries)])
    return highs.Program(
        gain=np.concatenate([change[:, PROFIT], own.gain, np.zeros(binaries), [base[:, PROFIT].sum()]]),
        matrix=sparse.csc_array(matrix),
        row_lower=np.concatenate([(side.lower - at_base - rounding) * stretch, sums]),
        row_upper=np.concatenate([(side.upper - at_base + rounding) * stretch, sums]),
        lower=np.concatenate([np.zeros(count), own.lower, np.zeros(binaries), [1.0]]),
        upper=np.concatenate([np.ones(count), own.upper, np.ones(binaries + 1)]),
        integer=np.concatenate([np.zeros(count + len(own.names)), np.ones(binaries), [0]]).astype(bool),
    )
