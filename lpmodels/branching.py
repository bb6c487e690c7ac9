"""Branch and bound on the side's integer variables, over any way of solving the LP."""

import heapq
import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dp.arrays import Floats
from dp.budget import Budget
from lpmodels.highs import MIP_GAP, SolverFailure
from lpmodels.side import Infeasible, Leaf, Side, SideSolution, Variables

_NEARLY_WHOLE = 1e-6


def branch_on_integers(side: Side, relax: Callable[[Side], SideSolution], budget: Budget) -> SideSolution:
    """Best bound first. ``relax`` solves a side with its integer variables relaxed.

    A point counts only once its integers are rounded and the LP is solved again with them fixed, since a
    big-M coefficient turns 1e-10 into a real amount. If that falls short of the node's bound, the node is split.
    """
    order, root = itertools.count(), side.variables
    lower = np.where(root.integer, np.ceil(root.lower), root.lower)
    upper = np.where(root.integer, np.floor(root.upper), root.upper)
    queue = [(-np.inf, next(order), replace(root, lower=lower, upper=upper))]
    best: SideSolution | None = None
    leaves: list[Leaf] = []

    def close(variables: Variables, bound: float) -> None:
        leaves.append(Leaf(variables.lower[root.integer], variables.upper[root.integer], bound))

    def is_beaten(bound: float) -> bool:
        return best is not None and bound <= best.objective + MIP_GAP * abs(best.objective)

    while queue and not (budget.expired and best is not None):
        parent, _, variables = heapq.heappop(queue)
        if is_beaten(-parent):
            close(variables, -parent)
            continue
        try:
            node = relax(replace(side, variables=variables))
        except Infeasible:
            close(variables, -np.inf)
            continue
        point = np.clip(node.point, variables.lower, variables.upper)
        distance = np.abs(point - np.round(point)) * root.integer
        is_fixed = not (root.integer & (variables.lower < variables.upper)).any()
        if distance.max() <= _NEARLY_WHOLE:
            with suppress(Infeasible):
                whole = node if is_fixed else relax(replace(side, variables=variables.fixed_at(point)))
                best = whole if best is None or whole.objective > best.objective else best
        halves = () if is_fixed or is_beaten(node.bound) else _halves(variables, point, distance)
        if not halves:
            close(variables, node.bound)
        elif budget.expired and best is None:
            raise SolverFailure("the time limit was reached before any integer solution was found")
        for half in halves:
            heapq.heappush(queue, (-node.bound, next(order), half))
    if best is None:
        raise Infeasible
    for parent, _, variables in queue:
        close(variables, -parent)
    bound = max(best.objective, *(leaf.bound for leaf in leaves))
    return replace(
        best,
        bound=bound,
        method="branch and price",
        finished=not queue and best.finished,
        leaves=tuple(leaves),
        is_by_columns=False,
    )


def _halves(variables: Variables, point: Floats, distance: Floats) -> tuple[Variables, ...]:
    """Splits at the most fractional variable. If all look whole, splits one that has a finite range, if any."""
    if distance.any():
        index = int(distance.argmax())
    else:
        width = variables.upper - variables.lower
        candidates = np.flatnonzero(variables.integer & (width > 0) & np.isfinite(width))
        if not candidates.size:
            return ()
        index = int(candidates[0])
    cut = min(np.floor(point[index]), variables.upper[index] - 1)
    split = np.arange(len(point)) == index
    below = replace(variables, upper=np.where(split, cut, variables.upper))
    return below, replace(variables, lower=np.where(split, cut + 1, variables.lower))
