"""The rows that tie the products together: shared constraints, an analyst's own, and the budget."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from dp.arrays import Floats
from dp.errors import InputError
from leadtime.catalogue.pricing import FIRST_TERM, SPEND
from leadtime.catalogue.products import Product
from leadtime.model.goal import Term
from leadtime.scenario.constraints import SharedConstraint
from lpmodels import side as sides
from lpmodels.side import Side

LISTED_TERMS = (Term("fill_rate"), Term("leftover"))  # the order list shows these
Figure = int | Term  # PROFIT, SPEND or a measure


@dataclass(frozen=True, eq=False)
class Links:
    """An analyst's rows. Each column of ``side.on_pairs`` is one figure of one product."""

    side: Side
    columns: list[tuple[str, Figure]]


def terms_for(shared: Sequence[SharedConstraint], links: Links | None) -> tuple[Term, ...]:
    linked = [figure for _, figure in links.columns if isinstance(figure, Term)] if links else []
    return tuple(dict.fromkeys([*LISTED_TERMS, *map(Term.of, shared), *linked]))


def with_absolute_limits(product: Product, shared: Sequence[SharedConstraint]) -> Product:
    """A shared bound that allows no exception binds each product alone, where the engines can hold it exactly."""
    own = []
    for constraint in shared:
        term = Term.of(constraint)
        if constraint.is_absolute and _weight(product, constraint) and not product.measure(term).undefined:
            own.append(constraint.model_dump(exclude={"weight"}))
    if not own:
        return product
    product = without_a_rule(product)
    return replace(product, scenario=product.scenario.replace(constraints=[*product.scenario.constraints, *own]))


def without_a_rule(product: Product) -> Product:
    """The product as the engines take it."""
    if product.for_an_engine is None:
        return product
    plain = product.for_an_engine()
    return replace(
        plain,
        weights=product.weights,
        remarks=tuple(dict.fromkeys(product.remarks + plain.remarks)),
        forecast=product.forecast,
    )


def _weight(product: Product, constraint: SharedConstraint) -> float:
    return 1.0 if constraint.weight is None else product.weights[constraint.weight]


class Limits:
    """The columns of their rows are the figures of the first product, then those of the second, and so on."""

    def __init__(
        self,
        products: Sequence[Product],
        terms: Sequence[Term],
        shared: Sequence[SharedConstraint],
        links: Links | None,
    ):
        self._products, self._terms = products, list(terms)
        self.shape = len(products), FIRST_TERM + len(terms)
        self._size = self.shape[0] * self.shape[1]
        rows = [self._shared_row(number, constraint) for number, constraint in enumerate(shared, start=1)]
        self.side = Side.of(rows, self._size)
        if links is not None:
            self.side = self.side.joined(self._linked_rows(links))

    def with_budget(self, budget: float | None) -> Side:
        """The budget is the last row."""
        if budget is None:
            return self.side
        row = sides.Constraint(f"budget <= {budget:,.12g}", self._on(SPEND, 1.0), upper=budget)
        return self.side.joined(Side.of([row], self._size))

    def _place_of(self, figure: Figure) -> int:
        return FIRST_TERM + self._terms.index(figure) if isinstance(figure, Term) else figure

    def _on(self, figure: Figure, coefficients: Floats | float) -> Floats:
        row = np.zeros(self.shape)
        row[:, self._place_of(figure)] = coefficients
        return row.ravel()

    def _shared_row(self, number: int, constraint: SharedConstraint) -> sides.Constraint:
        term = Term.of(constraint)
        parts = np.array([_weight(product, constraint) for product in self._products])
        if term.traits.is_rate:
            parts *= [product.denominator(term) for product in self._products]
            if not parts.any():
                raise InputError(f"shared[{number}]: {constraint.subject} has no meaning where no order counts")
            parts /= parts.sum()
        lower = -np.inf if constraint.min is None else constraint.min
        upper = np.inf if constraint.max is None else constraint.max
        return sides.Constraint(constraint.name, self._on(term, parts), lower, upper)

    def _linked_rows(self, links: Links) -> Side:
        row_of = {product.name: row for row, product in enumerate(self._products)}
        places = [row_of[name] * self.shape[1] + self._place_of(figure) for name, figure in links.columns]
        count = len(places)
        spread = sparse.csr_array((np.ones(count), (np.arange(count), places)), shape=(count, self._size))
        return replace(links.side, on_pairs=sparse.csr_array(links.side.on_pairs @ spread))
