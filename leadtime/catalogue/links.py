"""A Pyomo model of a catalogue's expected measures, for constraints that link its products."""

from typing import Any

import numpy as np
from scipy import sparse

from dp.errors import InputError, TooLarge
from leadtime.catalogue.limits import Figure, Links
from leadtime.catalogue.pricing import PROFIT, SPEND
from leadtime.catalogue.products import Catalogue
from leadtime.model.cuts import bound_on_the_tail
from leadtime.model.goal import Term
from leadtime.scenario.constraints import MEASURES
from lpmodels.side import Side

MAX_LINKS = 200


class _Origin:
    """Stays in the model, to read what was added to it."""

    def __init__(self, catalogue: Catalogue):
        self.catalogue = catalogue
        self.figures: dict[str, Figure] = {"profit": PROFIT, "spend": SPEND}
        classes = catalogue.products[0].scenario.classes
        for name, traits in MEASURES.items():
            self.figures[name] = Term(name)
            if traits.per_class:
                self.figures |= {f"{name}[{customer.name}]": Term(name, customer.name) for customer in classes}

    def __deepcopy__(self, memo: Any) -> "_Origin":
        return self  # a cloned model is about the same catalogue

    def links_in(self, model: Any) -> Links | None:
        from lpmodels.pyomo_compile import compile_model, variables_of

        keys, measures = list(model.expected), list(model.expected.values())
        for variable in measures:
            if variable.fixed or variable.bounds != (None, None) or not variable.is_continuous():
                raise InputError(f"{variable.name}: bound it by a Constraint; it cannot be fixed or given a domain")
        compiled, count = compile_model(model, measures), len(measures)
        if len(compiled.rows) > MAX_LINKS:
            raise TooLarge(f"{len(compiled.rows):,} linking constraints are past the limit of {MAX_LINKS}")
        for_profit = [float(measure == "profit") for _, measure in keys] + [0.0] * (len(compiled.columns) - count)
        if compiled.sign != 1 or compiled.constant or not np.array_equal(compiled.gain, for_profit):
            raise InputError("the objective of a catalogue is its profit; add only constraints and their variables")
        own = variables_of(compiled.columns[count:], compiled.gain[count:])
        if own.integer.any():
            raise InputError(f"{own.names[own.integer.argmax()]}: a linking constraint cannot have integer variables")
        if not compiled.rows:
            return None
        matrix = sparse.csc_array(compiled.matrix)
        used = np.flatnonzero(np.diff(matrix.indptr)[:count])
        on_figures, on_own = sparse.csr_array(matrix[:, used]), sparse.csr_array(matrix[:, count:])
        names = tuple(row.name for row in compiled.rows)
        side = Side(names, on_figures, on_own, compiled.lower, compiled.upper, own, compiled.offset)
        links = Links(side, [(keys[at][0], self.figures[keys[at][1]]) for at in used])
        _refuse_rates_of_one(links)
        _refuse_bounds_on_the_tail(links, self.catalogue)
        return links


def _refuse_rates_of_one(links: Links) -> None:
    """Refuses a row that allows no miss. No finite price rules out one that is unlikely enough."""
    side = links.side
    is_a_rate = np.array([isinstance(figure, Term) and figure.traits.is_rate for _, figure in links.columns])
    for row, name in enumerate(side.names):
        coefficients = side.on_pairs[[row]].toarray().ravel()
        if side.on_variables[[row]].nnz or not coefficients.any() or coefficients[~is_a_rate].any():
            continue
        bound = side.lower[row] if coefficients.min() >= 0 else side.upper[row] if coefficients.max() <= 0 else np.nan
        if abs(bound - coefficients.sum()) <= 1e-12 * abs(coefficients.sum()):
            raise InputError(f"{name}: state a rate of 1 as a shared constraint, with a weight column for its products")


def _refuse_bounds_on_the_tail(links: Links, catalogue: Catalogue) -> None:
    """Refuses a row that high Poisson demand breaks, since that can pass any stock."""
    side, with_rates = links.side, {product.name for product in catalogue.products if product.has_rates}
    for row in np.flatnonzero(side.absolute).tolist():
        for name, figure in (links.columns[column] for column in side.on_pairs[[row]].nonzero()[1]):
            is_raised_by_demand = isinstance(figure, Term) and figure.name in ("stockout_probability", "promised_units")
            if is_raised_by_demand and name in with_rates:
                raise bound_on_the_tail(side.names[row])


def build_catalogue(catalogue: Catalogue) -> Any:
    """A Pyomo model to which you add linear constraints that link the products. Pass it to ``plan``.

    ``model.expected[product, measure]`` is a variable for each name in ``model.products`` and ``model.measures``. The
    measures are ``"profit"``, ``"spend"`` on the first order, and those of a Constraint, such as ``"leftover"`` and
    ``"fill_rate[short]"``.

    Args:
        catalogue: From ``read_catalogue`` or ``fit_catalogue``.

    Returns:
        The model.

    Raises:
        InputError: It is not a catalogue, or has no products.

    Example:
        >>> import leadtime
        >>> import pyomo.environ as pyo
        >>> catalogue = leadtime.read_catalogue(leadtime.load("examples/shop.toml"), "examples/catalogue.csv")
        >>> model = leadtime.build_catalogue(catalogue)
        >>> model.shelf = pyo.Constraint(expr=sum(model.expected[name, "leftover"] for name in model.products) <= 2)
        >>> round(leadtime.plan(model).shared[0].value, 6)
        2.0
    """
    import pyomo.environ as pyo

    if not isinstance(catalogue, Catalogue) or not catalogue.products:
        raise InputError("catalogue: expected one with products, from read_catalogue or fit_catalogue")
    origin, model = _Origin(catalogue), pyo.ConcreteModel()
    model._leadtime_catalogue = origin
    model.products = pyo.Set(initialize=[product.name for product in catalogue.products])
    model.measures = pyo.Set(initialize=list(origin.figures))
    model.expected = pyo.Var(model.products, model.measures, dense=True)  # a slice skips what does not exist yet
    model.profit = pyo.Objective(
        expr=sum(model.expected[name, "profit"] for name in model.products), sense=pyo.maximize
    )
    return model
