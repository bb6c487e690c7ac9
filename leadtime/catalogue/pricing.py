"""The question that the catalogue puts to each product: what is your best policy at these weights?

A policy comes to some *figures*: its expected profit, the cost of its first order, and then a value for each term
that a limit or the order list needs. They are in units, whatever the product's lot. *Weights* are the coefficients of
an objective over those figures, with a row for each product.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np

from dp.arrays import Bools, Floats, Ints, Sparse
from leadtime.catalogue.keeping.item import ReorderRule
from leadtime.catalogue.products import Product

PROFIT, SPEND, FIRST_TERM = 0, 1, 2  # the columns of figures and weights
ANY_ORDER = -1
# A simulated figure is trusted to within so many standard errors. That leaves room for a skewed one.
STANDARD_ERRORS, CONFIDENCE = 3.0, 0.99
ONLY_A_GUIDE = "The levels are a guide: the figures are those of a policy that does not always answer as they say."


def for_profit(products: int, terms: int) -> Floats:
    weights = np.zeros((products, FIRST_TERM + terms))
    weights[:, PROFIT] = 1.0
    return weights


@dataclass(frozen=True)
class Advice:
    """What a planner needs to know of one policy, in lots."""

    levels: dict[str, list[int]]  # by class and period of the first cycle
    remarks: tuple[str, ...] = ()
    # Of a policy that is not proven optimal: what it earns at least, and how sure that is.
    floor: float | None = None
    confidence: float = 1.0
    rule: ReorderRule | None = None  # for goods that keep
    # If that was simulated, each figure's standard error. Its floor is then the estimate, and the plan has one margin.
    errors: Floats | None = None
    immediate_rate: float | None = None  # with a rule


def margin_of(sums: Sparse | Floats, errors: Floats) -> Floats:
    """How far weighted sums of figures may be off, if the figures have these independent errors."""
    margins: Floats = STANDARD_ERRORS * np.sqrt((sums * sums) @ np.square(errors))
    return margins


@dataclass(frozen=True, eq=False)
class Priced:
    """A best policy for each of some products."""

    orders: Ints  # the first order, in lots
    figures: Floats  # (products, figures), from evaluating the policy
    bounds: Floats  # no policy's weighted figures come to more
    money_moved: Floats
    is_confined: Bools  # the bound holds only for the stock that was considered
    advice: list[Advice] = field(default_factory=list)  # if it was asked for

    @property
    def errors(self) -> Floats:
        """The standard errors of the figures. It needs the advice."""
        exact = np.zeros(self.figures.shape[1])
        return np.array([exact if item.errors is None else item.errors for item in self.advice])

    @staticmethod
    def joined(parts: Sequence["Priced"], order: Ints) -> "Priced":
        """The rows of all the parts, taken in this order."""
        advice = [item for part in parts for item in part.advice]
        return Priced(
            np.concatenate([part.orders for part in parts])[order],
            np.concatenate([part.figures for part in parts])[order],
            np.concatenate([part.bounds for part in parts])[order],
            np.concatenate([part.money_moved for part in parts])[order],
            np.concatenate([part.is_confined for part in parts])[order],
            [advice[at] for at in order] if advice else [],
        )


class Menu(NamedTuple):
    """One product's first orders, each with the best weighted figures that it allows."""

    by_order: dict[int, float]  # -inf where the order breaks the product's own constraints
    # Whether a figure is the best only for the stock and the backlog that were considered: any, and the best order's.
    is_confined: bool
    is_best_confined: bool

    @property
    def best_order(self) -> int:
        """The smallest, if several tie."""
        return max(sorted(self.by_order), key=self.by_order.__getitem__)

    def missing(self, product: Product) -> list[int]:
        """The orders that it must list and does not. A smaller order than the best one can win under a budget."""
        most = self.best_order if self.by_order else 0
        return [order for order in product.orders_up_to(most) if order not in self.by_order]


class Batch(Protocol):
    """Some products that are priced in one call. It keeps no state, so any worker can take it, or take it again."""

    def best(self, weights: Floats, orders: Ints, with_advice: bool, seconds: float) -> Priced:
        """Each product's best policy. ``orders`` imposes its first order, unless that is ANY_ORDER."""

    def menus(self, weights: Floats, seconds: float, slack: float = 0.0) -> list[Menu]:
        """Each product's menu of first orders.

        Orders past the best one may be left out, so a menu serves only where spending is never rewarded. The one-cycle
        kernel lists all that lose less than the ``slack``.
        """


@dataclass(frozen=True, eq=False)
class Shifted:
    """A batch whose real figures differ from those of its scenarios by constants, shaped (products, figures)."""

    batch: Batch
    shifts: Floats

    def best(self, weights: Floats, orders: Ints, with_advice: bool, seconds: float) -> Priced:
        priced = self.batch.best(weights, orders, with_advice, seconds)
        advice = [
            item if item.floor is None else replace(item, floor=item.floor + shift)
            for item, shift in zip(priced.advice, self.shifts[:, PROFIT].tolist(), strict=False)
        ]
        bounds = priced.bounds + np.sum(weights * self.shifts, axis=1)
        return replace(priced, figures=priced.figures + self.shifts, bounds=bounds, advice=advice)

    def menus(self, weights: Floats, seconds: float, slack: float = 0.0) -> list[Menu]:
        menus, shifts = self.batch.menus(weights, seconds, slack), np.sum(weights * self.shifts, axis=1).tolist()
        return [
            menu._replace(by_order={order: value + shift for order, value in menu.by_order.items()})
            for menu, shift in zip(menus, shifts, strict=True)
        ]
