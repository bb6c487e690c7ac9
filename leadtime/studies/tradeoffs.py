"""Profit against one measure, and against the first order."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from dp.errors import InputError
from dp.induction import optimise
from leadtime.model.inventory import InventoryModel
from leadtime.model.measures import define, pair_values, scenario_side
from leadtime.model.reduction import Reduction
from leadtime.scenario.schema import Scenario
from leadtime.solving.options import Options, TimeLimit, budget_of
from leadtime.solving.solution import Solution
from leadtime.solving.solve import fits_kernel, on_grid, solve
from lpmodels.conflicts import explain
from lpmodels.frontier import trace_frontier
from lpmodels.highs import SolverFailure
from lpmodels.side import Infeasible

_WANTED_HIGH = ("fill_rate", "immediate_rate")
_ORDERS_TRIED = 6  # on each side of the optimum, under constraints


@dataclass(frozen=True)
class Breakpoint:
    value: float
    profit: float
    shadow_price: float | None  # of the piece that ends here: profit per unit rise of the bound


@dataclass(frozen=True)
class Frontier:
    """From the most profitable policy to the tightest bound that can be met; profit is linear in between."""

    measure: str
    bound: str  # "min" or "max"
    breakpoints: list[Breakpoint]
    proven: bool  # False: time ran out, and breakpoints are missing


def frontier(
    scenario: Scenario,
    measure: str,
    customer: str | None = None,
    bound: str | None = None,
    *,
    time_limit: TimeLimit = None,
) -> Frontier:
    """``bound`` defaults to a minimum for rates of service and a maximum otherwise.

    The scenario's constraints hold throughout, except those on the same measure.
    """
    budget, measure = budget_of(time_limit), measure.strip().lower()
    bound = bound or ("min" if measure in _WANTED_HIGH else "max")
    if bound not in ("min", "max"):
        raise InputError(f"bound: {bound!r} is neither min nor max")
    if (
        bound == "min"
        and measure in ("leftover", "purchase_spend")
        and scenario.max_stock is None
        and scenario.capacity is None
    ):
        raise InputError(f"max_stock: needed for a minimum on {measure}, which has no end otherwise")

    def position(name: str | None) -> int | None:
        return None if name is None else scenario.class_index(name)

    others = [
        c
        for c in scenario.constraints
        if (c.measure, position(c.customer), c.cycle) != (measure, position(customer), None)
    ]
    scenario, _ = on_grid(scenario.replace(constraints=others), budget)
    defined = define(scenario, measure, customer)
    if defined.undefined:
        raise InputError(f"measure: {measure} has no meaning where no order arrives")
    kind = type(Options.smallest(scenario).dynamics_for(scenario))
    model = InventoryModel(kind(scenario, edited=True))
    side, sign = scenario_side(model), 1.0 if bound == "min" else -1.0
    try:
        curve = trace_frontier(model.mdp, side, sign * pair_values(model, defined), budget)
    except Infeasible:
        raise explain(model.mdp, side, budget) from None
    values, profits = np.array([(sign * point.measure + 0.0, point.objective) for point in curve.points]).T
    slopes = [None, *(np.diff(profits) / np.diff(values)).tolist()]
    points = [Breakpoint(*row) for row in zip(values.tolist(), profits.tolist(), slopes, strict=True)]
    return Frontier(measure + (f"[{customer}]" if customer else ""), bound, points, curve.finished)


def profit_by_order(solution: Solution) -> dict[int, float]:
    """The best profit for each stock after the first order. Under constraints, for those nearby that can meet them."""
    scenario = solution.scenario
    options, owned = Options.smallest(scenario), scenario.initial_stock
    if fits_kernel(scenario, options):
        return dict(list(enumerate(Reduction(scenario).solve().by_opening.tolist()))[owned:])
    if not scenario.constraints:
        mdp = InventoryModel(options.dynamics_for(scenario)).mdp
        first, values = mdp.stages[0], optimise(mdp).values[mdp.targets_of(0)]
        return {
            owned + int(first.action[p]): float(first.reward[p] + values[first.target[p]])
            for p in range(first.first_pair[1])
        }
    profits = {}
    for stock in range(solution.order_up_to - _ORDERS_TRIED, solution.order_up_to + _ORDERS_TRIED + 1):
        # An InputError means that this stock cannot be ordered.
        with suppress(Infeasible, SolverFailure, InputError):
            profits[stock] = solve(scenario, "dp", order_up_to=stock).profit
    return profits
