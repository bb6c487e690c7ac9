"""What stops a whole plan, where going on without some products would give their share of the limits to the rest."""

import numpy as np

from dp.errors import InputError, OutOfTime
from leadtime.catalogue.limits import Links
from leadtime.catalogue.pricer import Failure, Pricer
from leadtime.catalogue.pricing import SPEND
from leadtime.catalogue.products import Catalogue
from lpmodels.side import Infeasible


def require_a_horizon_for(catalogue: Catalogue, has_budget: bool, has_rows: bool) -> None:
    scenarios = [product.scenario for product in catalogue.products]
    if len({scenario.is_average for scenario in scenarios}) > 1:
        raise InputError("cycles: an average per cycle cannot be added to the total profits of other products")
    if has_budget and any(scenario.is_average for scenario in scenarios):
        raise InputError("budget: one order does not move a long-run average; set a discount, such as 0.998 a week")
    if has_budget and has_rows and any(scenario.is_infinite for scenario in scenarios):
        raise InputError("budget: together with shared constraints it needs a finite number of cycles, such as 8")


def require_a_price_on_spend(pricer: Pricer, links: Links | None) -> None:
    """An engine lists first orders only up to the best one, and cannot impose one on infinite cycles."""
    if links is None:
        return
    by_engine = {
        product.name: product
        for product, is_quick in zip(pricer.products, pricer.is_quick, strict=True)
        if not is_quick
    }
    side = links.side
    for column, (name, figure) in enumerate(links.columns):
        if figure != SPEND or name not in by_engine:
            continue
        if by_engine[name].scenario.is_infinite:
            raise InputError(f"product {name!r}: a constraint on its spend needs a finite number of cycles")
        coefficients = side.on_pairs[:, [column]].toarray().ravel()
        rewards = ((coefficients > 0) & np.isfinite(side.lower)) | ((coefficients < 0) & np.isfinite(side.upper))
        if rewards.any():
            raise InputError(
                f"{side.names[rewards.argmax()]}: a minimum on the spend of {name!r} needs one cycle, with no capacity "
                "and no constraints of its own"
            )


def require_a_turn_for_most(late: int, products: int) -> None:
    if late and 2 * late >= products:
        raise OutOfTime(
            f"the time limit is too short: under shared limits each product is solved several times, and {late:,} of "
            f"the {products:,} were not solved once; raise --time-limit, or check that a cluster has workers"
        )


def require_absolute_limits(catalogue: Catalogue, pricer: Pricer, failures: dict[int, Failure]) -> None:
    """Each product meets such a limit alone. If that is all that stops one, no plan meets it."""
    for row, failure in sorted(failures.items()):
        original = catalogue.products[row]
        if failure.is_infeasible and pricer.products[row].scenario.constraints != original.scenario.constraints:
            without = Pricer([original], pricer.terms, pricer.workers, pricer.clock, stands_alone=True)
            if without.first_look(pricer.clock)[0] is not None:
                raise Infeasible(
                    f"a shared limit allows no exception, and for product {original.name!r} {failure.cause}"
                )
